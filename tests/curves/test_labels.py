"""What labels mean: x or row numbers, dates from their origin, and names that differ in case."""

import csv
import importlib
import tracemalloc
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import stopped_at

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax._base.checks import within
from dgpfco_jax.cli import main
from dgpfco_jax.emulator.levels import Levels

T, DAYS, RATE = np.linspace(0, 60, 40), np.arange(40.0), np.linspace(1, 2, 8)
MAY = pd.Timestamp("2023-05-01")
CALIBRATE = importlib.import_module("dgpfco_jax.calibration.calibrate")


def simulator(rate, x):
    return 2 + np.sin(np.multiply.outer(rate, x) / 30)


def dates(days):
    return MAY + pd.to_timedelta(days, "D")


@pytest.fixture(scope="module")
def emulators():
    """The same curves on a grid of times, of days, of dates, and on none."""
    grids = {"times": T, "days": DAYS, "dates": dates(DAYS), "none": None}
    return {n: dgp.Emulator.fit({"rate": RATE}, simulator(RATE, T), x=x) for n, x in grids.items()}


def data_of(call):
    """The data as `calibrate` has read them, when it is about to sample."""
    with stopped_at(CALIBRATE.Setup, "problem") as seen:
        call()
    return seen[0].data


def x_of(emulator, observed, **options):
    return data_of(lambda: dgp.calibrate(emulator, observed, **{"sd": 0.1} | options)).x


def series(index):
    return pd.Series(1.0, index)


@pytest.mark.parametrize(
    ("grid", "observed", "expected"),
    [
        ("days", series(0.8 * DAYS), 0.8 * DAYS),
        ("days", series(range(40)).drop(7), np.delete(DAYS, 7)),
        ("times", series(range(40)), T),
        ("times", series(DAYS), DAYS),
        ("times", series(range(40)).rename_axis("t"), DAYS),
        ("times", series([0, 15, 30, 60]), [0, 15, 30, 60]),
        ("times", xr.DataArray(np.ones(40), dims="t"), T),
        ("times", xr.DataArray(np.ones(40), {"t": range(40)}), DAYS),
        ("times", series(["1.5", "2.5"]), [1.5, 2.5]),
        ("dates", series(dates(DAYS[6:])), DAYS[6:]),
        ("dates", series(dates([2, 1]).tz_localize("Etc/GMT-12")), [1.5, 0.5]),
    ],
)
def test_an_index_is_x_unless_it_counts_the_rows(emulators, grid, observed, expected):
    np.testing.assert_allclose(x_of(emulators[grid], observed), expected)


def test_the_row_numbers_that_dropna_leaves_are_no_x(emulators):
    with pytest.raises(dgp.InputError, match=r"39 values.* have 40.* row numbers"):
        x_of(emulators["times"], series(range(40)).drop(7))


@pytest.mark.parametrize(
    ("grid", "index", "said", "expected"),
    [
        ("times", range(39, -1, -1), "taken for the rows", T[::-1]),
        ("times", range(0, 40, 2), "may be row numbers", DAYS[::2]),
        ("times", range(5, 50), "may be row numbers", np.arange(5, 50)),
        ("none", T / 2, "taken in order", DAYS),
        ("times", [f"point {i}" for i in range(40)], "taken in order", T),
    ],
)
def test_an_index_that_may_be_either_is_reported(emulators, grid, index, said, expected):
    with pytest.warns(dgp.FitWarning, match=said):
        np.testing.assert_allclose(x_of(emulators[grid], series(index)), expected)


def test_a_saved_emulator_knows_that_its_count_was_given(emulators, tmp_path):
    dgp.save(emulators["days"], tmp_path / "saved.nc")
    np.testing.assert_allclose(x_of(dgp.load(tmp_path / "saved.nc"), series(T / 2)), T / 2)


@pytest.mark.parametrize(
    ("own", "other"), [(T, T + 0.7), (list("abcd"), list("abce")), ([0, 1, 3, 4], [0, 2, 3, 4])]
)
def test_other_labels_of_the_same_kind_are_refused(own, other):
    with pytest.raises(dgp.InputError, match=r"sd \(.*\) and the values \(.*\) do not match"):
        dgp.Source(T[: len(own)], series(own), sd=series(other))


def test_repeated_labels_cannot_be_put_in_order():
    x = [1.0, 1.0, 2.0, 3.0]
    assert dgp.Source(x, series(x), sd=series(x)).sd.shape == (1, 4)
    with pytest.raises(dgp.InputError, match="repeat"):
        dgp.Source(x, series(x), sd=series(x[::-1]))


def test_labels_that_say_nothing_of_the_order_are_harmless():
    table = pd.DataFrame({"t": T[::-1], "y": DAYS, "sd": DAYS + 1}).drop(7).sort_values("t")
    for x, y, sd in (
        (table["t"].to_numpy(), table["y"], table["sd"]),
        (np.log1p(table["t"].to_numpy()), table.set_index("t")["y"], table["sd"].to_numpy()),
        (table["t"], table.set_index("t")["y"], table["sd"]),
    ):
        found = dgp.Source(x, y, sd=sd)
        np.testing.assert_array_equal([found.values[0], found.sd[0]], table[["y", "sd"]].T)


def test_labels_that_cannot_be_compared_are_reported():
    with pytest.warns(dgp.FitWarning, match="order alone is used"):
        dgp.Source(T[:4], series(T[:4]), sd=series(list("badc")))
    with pytest.warns(dgp.FitWarning, match="are not the values of x"):
        dgp.Source(T[:4], series([0.3, 0.1, 0.4, 0.2]))


def test_plain_parameters_are_in_the_order_of_a_shuffled_frame():
    frame = pd.DataFrame(simulator(RATE, T)).assign(rate=RATE).sample(frac=1, random_state=0)
    with stopped_at(Levels, "train") as seen:
        dgp.Emulator.fit({"rate": frame["rate"].to_numpy()}, frame.drop(columns="rate"))
    runs = seen[0].high
    np.testing.assert_allclose(runs.curves, simulator(runs.design["rate"].to_numpy(), T))


def test_the_labels_of_runs_are_their_x():
    by_name = {str(rate): pd.Series(simulator(rate, T), T) for rate in RATE}
    for curves in (by_name, pd.DataFrame(simulator(RATE, T), columns=list(map(str, T)))):
        with stopped_at(Levels, "train") as seen:
            dgp.Emulator.fit({"rate": RATE}, curves)
        np.testing.assert_allclose(seen[0].high.x, T)


def test_a_known_noise_may_be_one_number_for_each_named_curve():
    module = importlib.import_module("dgpfco_jax.fitting.fit")
    curves = {name: simulator(RATE[:1], T[:4]) for name in "abcd"}
    with stopped_at(module, "screen_suite") as seen:
        dgp.fit(T[:4], curves, noise_sd=pd.Series([4.0, 3.0, 2.0, 1.0], list("dcba")))
    assert [set(sources[0].sd[0]) for sources in seen[0].values()] == [{1}, {2}, {3}, {4}]


def command(tmp_path, emulator, observed, *flags):
    dgp.save(emulator, tmp_path / "emulator.nc")
    observed.to_csv(tmp_path / "observed.csv", index=False)
    files = (str(tmp_path / name) for name in ("emulator.nc", "observed.csv"))
    return data_of(lambda: main(["calibrate", *files, "--out", str(tmp_path), *map(str, flags)]))


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (T[:5], {}),
        (T[:5], {"index": False}),
        (T[:5], {"header": False}),
        (T[:5].round(2), {"sep": ";", "decimal": ","}),
        (list("vwxyz"), {}),
    ],
)
def test_the_labels_of_a_covariance_file_are_followed(emulators, tmp_path, labels, options):
    cov = pd.DataFrame(np.diag(RATE[:5]) + 0.1 * np.outer(RATE[:5], RATE[:5]), labels, labels)
    cov.iloc[[3, 0, 4, 1, 2], [3, 0, 4, 1, 2]].to_csv(tmp_path / "cov.csv", **options)
    observed = pd.DataFrame({"name": list("vwxyz"), "x": T[:5], "y": 2.0})
    data = command(tmp_path, emulators["times"], observed, "--cov", tmp_path / "cov.csv")
    np.testing.assert_allclose(data.covariance, cov)


# Dates.


def dated_table(days, rate=1.5, runs=3):
    noise = np.random.default_rng(0).normal(0, 0.01, (len(days), runs))
    frame = pd.DataFrame(simulator(rate, days)[:, None] + noise).add_prefix("run")
    return frame.set_axis(pd.Index(dates(days), name="date"))


def dated_suite(path, days):
    dated_table(days).to_csv(path)
    return dgp.load_suite(path)


@pytest.mark.slow
def test_a_fit_meets_an_emulator_on_its_dates(emulators, tmp_path):
    days = DAYS[6:30] + 0.5
    measured = dgp.fit(dated_suite(tmp_path / "a.csv", days), model="gp", progress=False)[0]
    assert measured.attrs["x_label"] == "date [h since 2023-05-07 12:00:00]"
    np.testing.assert_allclose(x_of(emulators["dates"], measured, sd=None), days)
    with pytest.warns(dgp.FitWarning, match="since 2023-05-07.* beside one that has no dates"):
        x_of(
            emulators["none"],
            dgp.fit(dated_suite(tmp_path / "a.csv", DAYS[6:]), model="gp"),
            sd=None,
        )


@pytest.mark.parametrize(
    "x", [{"date": dates(DAYS[6:])}, {"x [h since 2023-05-07 00:00:00]": 24 * DAYS[:34]}]
)
def test_a_measurement_meets_an_emulator_on_its_dates(emulators, tmp_path, x):
    data = command(tmp_path, emulators["dates"], pd.DataFrame(x | {"y": 2.0, "sd": 0.1}))
    np.testing.assert_allclose(data.x, DAYS[6:])


def test_dates_are_refused_beside_an_emulator_without_any(emulators):
    with pytest.raises(dgp.InputError, match="x holds dates"):
        x_of(emulators["days"], series(dates(DAYS[6:])))


def test_cheaper_runs_and_a_baseline_keep_their_dates():
    def runs(days):
        return {"rate": RATE}, pd.DataFrame(simulator(RATE, days), columns=dates(days))

    with stopped_at(Levels, "train") as seen:
        dgp.Emulator.fit(*runs(DAYS[6:]), cheaper=dgp.Runs(*runs(DAYS)))
    np.testing.assert_allclose(seen[0].low["cheaper[0]"].x, DAYS - 6)
    baseline = dgp.Emulator.fit(*runs(DAYS)).core.as_baseline_of
    term = baseline(seen[0].high, ["rate"], {"x_label": "date [days since 2023-05-01]"}).terms[0]
    np.testing.assert_allclose(term.mean(np.array([1.5]), np), simulator(1.5, DAYS[6:]), atol=1e-3)


def test_curves_from_two_tables_share_an_origin(tmp_path):
    late, early = dated_suite(tmp_path / "a.csv", DAYS[6:]), dated_suite(tmp_path / "b.csv", DAYS)
    both = dgp.Suite({**late, **early})
    assert both.attrs["x_label"] == "x [days since 2023-05-01]"
    np.testing.assert_array_equal(both["a"][0].x, DAYS[6:])
    np.testing.assert_array_equal(late["a"][0].x, DAYS[:34])


def described(folder, files, *sources):
    (folder / "design.csv").write_text("name,rate\na,1\nb,2\n")
    for name, days in files.items():
        dated_table(days, runs=2).to_csv(folder / f"{name}.csv")
    listed = (f'[[source]]\nname = "{s}"\nfiles = "{{name}}_{s}*.csv"\n' for s in sources)
    (folder / "suite.toml").write_text('[design]\nfile = "design.csv"\n' + "".join(listed))
    return dgp.load_suite(folder)


def test_the_files_of_a_suite_share_an_origin(tmp_path):
    files = {"a_one": DAYS[3:20], "a_two": DAYS[25:], "b_one": DAYS[:20], "b_two": DAYS[9:] + 0.25}
    suite = described(tmp_path, files, "one", "two")
    assert suite.attrs["x_label"] == "x [h since 2023-05-01 00:00:00]"
    for source, days in zip((*suite["a"], *suite["b"]), files.values(), strict=True):
        np.testing.assert_allclose(source.x, 24 * days)


def test_replicates_on_other_days_are_not_paired_row_by_row(tmp_path):
    with pytest.raises(dgp.InputError, match="its x differs"):
        described(tmp_path, {"a_s1": DAYS[:20], "a_s2": DAYS[3:23], "b_s": DAYS[:20]}, "s")


def test_separate_experiments_count_from_their_own_starts_and_say_so(tmp_path):
    files = {"a_s1": DAYS[:10], "a_s2": DAYS[10:20], "b_s": DAYS[30:]}
    with pytest.warns(dgp.FitWarning) as said:
        suite = described(tmp_path, files, "s")
    assert sum("have no dates in common" in str(one.message) for one in said) == 2
    np.testing.assert_array_equal([suite["a"][0].x, suite["b"][0].x], [DAYS[:10]] * 2)


# Names and tolerances.


@pytest.mark.parametrize("pair", [["k", "K"], ["k1", "k-1"], ["f", "f'"], ["rate", "%"]])
def test_an_exact_name_wins(tmp_path, capsys, pair):
    design = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (8, 2)), list("abcdefgh"), pair)
    design.rename_axis("name").to_csv(tmp_path / "design.csv")
    curves = pd.concat(pd.DataFrame({"curve": n, "x": T, "y": T, "sd": 1}) for n in design.index)
    curves.to_csv(tmp_path / "curves.csv", index=False)
    found = dgp.load_suite(tmp_path / "curves.csv", design=tmp_path / "design.csv").design
    pd.testing.assert_frame_equal(found, design)

    emulator = dgp.Emulator.fit(design, np.outer(design @ [1, 3], T))
    dgp.save(emulator, tmp_path / "emulator.nc")
    files = [str(tmp_path / name) for name in ("emulator.nc", "at.csv", "out.csv")]
    design[pair[::-1]].to_csv(files[1], index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert main(["predict", *files[:2], "--out", files[2]]) == 0
    np.testing.assert_allclose(pd.read_csv(files[2])["mean"], emulator(design).ravel(), atol=1e-6)
    design[pair[:1]].to_csv(files[1], index=False)
    assert main(["predict", *files[:2], "--out", files[2]]) == 2
    assert f"missing parameters: {pair[1]}" in capsys.readouterr().err


def test_a_frames_second_x_is_not_dropped():
    frame = pd.DataFrame({"x": T, "y": T, "sd": 0.1})
    module = importlib.import_module("dgpfco_jax.fitting.fit")
    with pytest.warns(dgp.FitWarning, match="not used: 'Y'"), stopped_at(module, "screen_suite"):
        dgp.fit(frame.assign(Y=1.0))
    with pytest.raises(dgp.InputError, match="several columns named 'y'"):
        dgp.fit(pd.concat([frame, frame["y"]], axis=1))


@pytest.mark.parametrize("offset", [0.0, 2460000.0, -1.7e9])
def test_a_tolerance_is_a_share_of_the_range(offset):
    assert within(offset + np.array([-1e-3, 0.0, 0.4, 0.401]), offset, offset + 0.4).tolist() == [
        *(False, True, True, False)
    ]
    assert not within(offset + 0.01, offset, offset)


def test_float32_reaches_the_ends_of_an_ordinary_range_and_any_constant():
    for low, high in ((0.9, 1.1), (2.1e-9, 2.2e-9), (0.9649, 0.9649), (1.989e33, 1.989e33)):
        assert within(np.float32([low, high]).astype(float), low, high).all()


def test_julian_dates_beyond_the_grid_or_the_design_are_reported(tmp_path, capsys):
    start = 2460000.0
    emulator = dgp.Emulator.fit({"t0": start + RATE / 10}, simulator(RATE, T), x=start + T / 150)
    with pytest.raises(dgp.InputError, match=r"x = 2460000.53 is outside .* to 2460000.4"):
        dgp.calibrate(emulator, [1.0], x=[start + 0.53], sd=0.1)
    dgp.save(emulator, tmp_path / "emulator.nc")
    (tmp_path / "at.csv").write_text(f"t0\n{start + 1.1}\n")
    files = [str(tmp_path / name) for name in ("emulator.nc", "at.csv", "out.csv")]
    with warnings.catch_warnings(action="default"):
        assert main(["predict", *files[:2], "--out", files[2]]) == 0
    assert "outside the design's range [2460000.1, 2460000.2]" in capsys.readouterr().err


REST = dict(H0=68, sigma8=0.8, ns=0.96, mnu=0.06, w=-1, wa=0)
N_OF_Z = np.linspace(0, 2, 21), np.sin(np.linspace(0, np.pi, 21)) ** 2
OF_A_COSMOLOGY = {
    "background": lambda params: cosmology.background(params, 1.0).hubble,
    "hmcode": lambda params: dgp.load_emulator("hmcode")(params, 0.1),
    "goku": lambda params: dgp.load_emulator("goku").on_grid(0.1, extend=True)(params),
    "shear": lambda params: cosmology.shear_spectra(dgp.load_emulator("goku"), params, 99, *N_OF_Z),
}


@pytest.mark.parametrize("name", OF_A_COSMOLOGY)
def test_omegam_is_what_it_is_in_a_chain(name):
    call, ours = OF_A_COSMOLOGY[name], REST | dict(Omega_m=0.3, Omega_b=0.048)
    cold = 0.3 - 0.048 - 0.06 / 93.14 / 0.68**2
    for theirs in (dict(omegam=0.3, ombh2=0.048 * 0.68**2), dict(omegac=cold, omegab=0.048)):
        np.testing.assert_allclose(call(REST | theirs), call(ours), 1e-9)
    with pytest.warns(UserWarning, match="omegab.* have the values of Ωh², and are read so"):
        physical = call(REST | dict(omegam=0.3 * 0.68**2, omegab=0.048 * 0.68**2))
    np.testing.assert_allclose(physical, call(ours), 1e-9)
    with pytest.warns(UserWarning, match="omegam is read as Omega_m"):
        call(REST | dict(omegam=0.16, Omega_b=0.048))
    with pytest.warns(UserWarning, match="omega_m is Ωh², but is as large as Ω"):
        large = call(REST | dict(omega_m=0.3, Omega_b=0.048))
    np.testing.assert_allclose(call(REST | dict(ommh2=0.3, Omega_b=0.048)), large, 1e-9)


def test_omegam_is_so_under_jit_and_in_a_table_and_a_design(tmp_path):
    rest, hmcode = REST | dict(ombh2=0.0222), dgp.load_emulator("hmcode")
    found = jax.jit(lambda m: OF_A_COSMOLOGY["background"](rest | {"omegam": m}))(0.22)
    np.testing.assert_allclose(found, OF_A_COSMOLOGY["background"](rest | {"Omega_m": 0.22}), 1e-6)

    pd.DataFrame([rest | {"omegam": 0.22}]).to_csv(tmp_path / "at.csv", index=False)
    assert main(["predict", "hmcode", str(tmp_path / "at.csv"), "--out", f"{tmp_path}/p.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "p.csv")["power"], hmcode(rest | {"Omega_m": 0.22})
    )

    design, k = {"omegam": np.linspace(0.27, 0.33, 4)}, np.geomspace(0.01, 1, 12)
    with stopped_at(Levels, "train") as seen:
        cosmology.PowerEmulator.from_spectra(design, k, hmcode(rest | design, k), theory=rest)
    assert list(seen[0].design) == ["Omega_m"]


def long_table(runs):
    random = np.random.default_rng(0)
    x = random.uniform(0, 3, 20 * runs)
    return pd.DataFrame({"replicate": np.arange(x.size) // 20, "x": x, "y": np.sin(x), "sd": 0.1})


def test_runs_at_their_own_x_take_memory_in_proportion_to_the_rows(tmp_path):
    table = long_table(1000)
    table.to_csv(tmp_path / "visits.csv", index=False)
    tracemalloc.start()
    (source,) = dgp.load_suite(tmp_path / "visits.csv")["visits"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    np.testing.assert_allclose(source.values, [table.sort_values("x")["y"]], atol=1e-12)
    with pytest.raises(dgp.InputError, match="20,000,000 values, counting a gap"):
        dgp.fit(table.drop(columns="sd"))


@pytest.mark.parametrize("name", [None, "run"])
def test_row_numbers_from_one_are_not_taken_for_an_x_of_the_same_numbers(name):
    dose = np.random.default_rng(0).permutation(12) + 1.0
    table = pd.DataFrame({"dose": dose, "y": 2 * dose}, pd.RangeIndex(1, 13, name=name))
    source = dgp.Source(table.dose, table.y, sd=1.0)
    np.testing.assert_array_equal(source.values[0], 2 * source.x)
    if name is None:
        with pytest.warns(dgp.FitWarning, match="taken for row numbers"):
            source = dgp.Source(dose, table.y, sd=1.0)
        np.testing.assert_array_equal(source.values[0], 2 * source.x)


def test_a_default_index_is_reordered_only_with_a_warning():
    x = pd.Series(T)[::-1]
    with pytest.warns(dgp.FitWarning, match="has the default index, and is put in the order of x"):
        source = dgp.Source(x, pd.Series(2 * T), sd=1.0)
    np.testing.assert_array_equal(source.values[0], 2 * source.x)


def test_errors_may_be_named_after_their_runs():
    values, sd = (
        pd.DataFrame(np.outer([1, 2], 1 + T), n) for n in (["a", "b"], ["a_err", "b_err"])
    )
    np.testing.assert_array_equal(dgp.Source(T, values, sd=sd).sd, sd)
    with pytest.warns(dgp.FitWarning, match="the order alone is used"):
        dgp.Source(T, values, sd=sd[::-1])


def test_later_runs_keep_their_labels_and_instants_match_in_any_zone():
    found = dgp.Source(T, [T, pd.Series(T, T)[::-1]], sd=1.0).values
    np.testing.assert_array_equal(found, [T, T])
    times = pd.date_range("2024-01-01", periods=T.size, freq="h", tz="Europe/Paris")
    sd = pd.Series(1 + T, times.tz_convert("UTC"))[::-1]
    np.testing.assert_array_equal(dgp.Source(T, pd.Series(T, times), sd=sd).sd.ravel(), 1 + T)


def test_parameters_broadcast_by_the_names_of_their_axes():
    matter, h = xr.DataArray([0.28, 0.32], dims="m"), xr.DataArray([0.65, 0.7], dims="h")
    found = cosmology.background({"h": h + 0 * matter, "Omega_m": h * 0 + 0.3}, h).hubble
    plain = {"h": h.values[:, None] * np.ones(2), "Omega_m": 0.3}
    np.testing.assert_allclose(found, cosmology.background(plain, h.values[:, None]).hubble)
    with pytest.warns(dgp.FitWarning, match="are paired by position"):
        cosmology.background({"h": h, "Omega_m": matter}, 1.0)


def test_a_grid_refuses_rows_in_another_order_than_its_z():
    params = pd.DataFrame(REST | dict(Omega_m=[0.3, 0.31], Omega_b=0.048), ["a", "b"])
    z, hmcode = pd.Series({"a": 0.0, "b": 1.0}), dgp.load_emulator("hmcode")
    np.testing.assert_allclose(hmcode.on_grid(0.1, z)(params), hmcode(params, 0.1, z[::-1]))
    with pytest.raises(dgp.InputError, match="must be in the order of the z of on_grid"):
        hmcode.on_grid(0.1, z[::-1])(params)


def test_a_small_omegam_is_physical_beside_our_own_names_and_under_a_trace():
    hubble = OF_A_COSMOLOGY["background"]
    with pytest.warns(UserWarning, match="omegam are Ω in a chain, but have the values of Ωh²"):
        found = hubble(REST | dict(omegam=0.143, omega_b=0.0224))
    assert found == hubble(REST | dict(omegamh2=0.143, Omega_b_h2=0.0224))
    traced = jax.jit(lambda m, b: hubble(REST | dict(omegam=m, omegab=b)))
    np.testing.assert_allclose(traced(0.143, 0.0224), found, 1e-6)
    beside = jax.jit(lambda m: hubble(REST | dict(omegam=m, omega_b=0.0224)))
    np.testing.assert_allclose(beside(0.143), found, 1e-6)
    np.testing.assert_allclose(traced(0.143 / 0.68**2, 0.0224 / 0.68**2), found, 1e-6)
