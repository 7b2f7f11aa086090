"""Several experiments, named outputs, unknown noise, and saved calibrations."""

import importlib
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from helpers import M000, stopped_at
from matplotlib.figure import Figure
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax import cli, plots
from dgpfco_jax.calibration.model import CHI_SQUARE
from dgpfco_jax.calibration.posterior import Setup
from dgpfco_jax.calibration.sampler import Chains, agrees, frozen_at
from dgpfco_jax.calibration.target import target_of
from dgpfco_jax.emulator.gathering import gathered
from dgpfco_jax.io.suites.measured import read_outputs

T, RANDOM = np.linspace(0.0, 3.0, 16), np.random.default_rng(0)
DESIGN = pd.DataFrame(RANDOM.uniform(1.0, 2.0, (30, 2)), columns=["k (1/s)", "load"])
K, LOADS = "k (1/s)", [{"load": 1.2}, {"load": 1.8}]
CALIBRATE = importlib.import_module("dgpfco_jax.calibration.calibrate")


def simulate(k, load):
    field = np.where(np.eye(3, 4), np.nan, k * np.arange(3.0)[:, None] + load * np.arange(4.0))
    return xr.Dataset(
        {"trace": ("t", load * np.exp(-k * T)), "map": (("y", "x"), field)}
        | {"time": 1e-3 * k * load, "speed": 1e3 * (k + load)},
        {"t": T, "y": [0.1, 0.2, 0.3]},
    )


@pytest.fixture(scope="module")
def emulator():
    return dgp.Emulator.fit(DESIGN, [simulate(*row) for row in DESIGN.to_numpy()])


def problem_of(*arguments, **options):
    with stopped_at(CALIBRATE, "run_chains") as seen:
        dgp.calibrate(*arguments, **options)
    return seen[0]


def setup_of(*arguments, **options):
    with stopped_at(Setup, "problem") as seen:
        dgp.calibrate(*arguments, **options)
    return seen[0]


TRUE = simulate(1.5, 1.2)
BETWEEN = pd.Series(1.2 * np.exp(-1.5 * (T[3:] - 0.1)), T[3:] - 0.1)
MEASURED = {
    "a Dataset": TRUE,
    "numbers": {"speed": 2700.0, "time": 1.8e-3},
    "a Series": pd.Series({"time": 1.8e-3, "speed": 2700.0}),
    "one row": pd.DataFrame({"time": [1.8e-3], "speed": [2700.0]}),
    "a curve at its own x": {"trace": BETWEEN[::-1]},
    "a turned field": {"map": TRUE["map"].T[:, ::-1]},
    "a part of a field": {"map": TRUE["map"].sel(y=[0.3, 0.1])},
    "a line of a field": {"map": TRUE["map"].sel(y=0.2)},
}


@pytest.mark.parametrize("form", MEASURED)
def test_the_emulator_is_read_where_the_data_are(emulator, form):
    problem = problem_of(emulator, MEASURED[form], sd=0.1, fixed=LOADS[0])
    found = problem.simulator.predicted({K: 1.5, "load": 1.2}, np).curve
    np.testing.assert_allclose(found, problem.observed, rtol=5e-3)


def test_errors_go_by_name_and_by_label(emulator):
    sd = {"speed": 5.0, "trace": (BETWEEN / 10)[::-1], "time": 1.0}
    data = setup_of(emulator, {"trace": BETWEEN, "speed": 2700.0}, sd=sd).data
    np.testing.assert_allclose(data.covariance**0.5, [5.0, *BETWEEN / 10])
    cov = pd.DataFrame([[1.0, 0.5], [0.5, 4.0]], ["time", "speed"], ["time", "speed"])
    found = setup_of(emulator, MEASURED["numbers"], cov=cov).data.covariance
    np.testing.assert_array_equal(found, [[4.0, 0.5], [0.5, 1.0]])


def test_plain_errors_are_in_the_order_of_the_data_and_labelled_ones_go_by_label(emulator):
    field = TRUE["map"].T[:, ::-1].fillna(1.0)
    for sd in (field.values + 1, (field + 1).T):
        with pytest.warns(dgp.FitWarning, match="not used: 3"):
            data = setup_of(emulator, {"map": field}, sd={"map": sd}).data
        np.testing.assert_allclose(data.covariance**0.5, data.values + 1)
    cov = pd.DataFrame(np.diag(BETWEEN), BETWEEN.index, BETWEEN.index).iloc[::-1, ::-1]
    data = setup_of(emulator, {"trace": BETWEEN}, cov=cov).data
    np.testing.assert_allclose(data.covariance.diagonal(), data.values)


def test_a_long_table_may_have_an_axis_y_and_name_its_experiments(emulator, tmp_path):
    rows = "experiment,output,y,x,value\nA,time,,,1\nB,speed,,,2\nB,time,,,3\nA,map,0.2,3,4\n"
    (tmp_path / "long.csv").write_text(rows)
    first, second = read_outputs(tmp_path / "long.csv", emulator.layout, emulator.names)["observed"]
    assert (first["time"], first["map"][1, 3], second) == (1, 4, {"speed": 2, "time": 3})


def test_dates_are_read_one_way_and_listed_as_they_were_measured(tmp_path):
    days = pd.date_range("2020-01-01", periods=16)
    runs = xr.DataArray(np.exp(-DESIGN[K].values[:, None] * T), {"day": days}, ("run", "day"))
    dated = dgp.Emulator.fit(DESIGN[[K]], {"level": runs})
    (tmp_path / "long.csv").write_text("day,y\n01.02.2020,1\n01.03.2020,2\n")
    with pytest.raises(dgp.InputError, match="no date like 2024-01-31"):
        read_outputs(tmp_path / "long.csv", dated.layout, dated.names)
    noon = days[2:5] + pd.Timedelta(12, "h")
    setup = setup_of(dated, {"level": pd.Series(0.5, noon)}, sd=0.1)
    draws = np.ones((2, 3))
    chains = Chains({K: draws, CHI_SQUARE: draws}, {}, 1.0, 6.0, False)
    assert dgp.Calibration(dated, setup, chains).to_frame().day.tolist() == list(noon)


def test_experiments_at_close_settings_share_the_emulators_error_and_the_discrepancy(emulator):
    fixed = pd.DataFrame({"load": [1.2, 1.2, 1.2001, 1.9]})
    observed = [{"trace": TRUE.trace[4:5]}] * 4
    simulator = problem_of(emulator, observed, sd=0.1, fixed=fixed, discrepancy=1.0).simulator
    values = {K: 1.5, "discrepancy_length[trace]": 0.3}
    for size, most in ((0.0, 0.9), (1.0, 0.4)):
        curve, sds, modes = simulator.predicted(values | {"discrepancy_sd[trace]": size}, np)
        cov = modes.T * sds**2 @ modes
        correlation = cov[0] / np.sqrt(cov[0, 0] * cov.diagonal())
        assert correlation[2] > 0.999
        assert abs(correlation[3]) < most
    np.testing.assert_allclose(curve, fixed.load * np.exp(-1.5 * T[4]), rtol=1e-3)
    np.testing.assert_allclose(cov.diagonal(), 1.0, atol=0.02)


def test_experiments_go_by_their_labels_and_each_has_its_own_error(emulator):
    traces = [simulate(1.5, **load)[["trace"]] for load in LOADS]
    observed = xr.concat(traces[::-1], pd.Index(["b", "a"], name="experiment"))
    both = problem_of(emulator, observed, sd=1e-9, fixed=pd.DataFrame(LOADS, ["a", "b"]))
    _, sds, modes = both.simulator.predicted({K: 1.4}, np)
    for own, trace, load in zip((slice(16, 32), slice(16)), traces, LOADS, strict=True):
        np.testing.assert_array_equal(both.observed[own], trace.trace)
        alone = setup_of(emulator, trace, sd=1e-9, fixed=load).problem(both.simulator.target)
        np.testing.assert_allclose(both.noise.whiten[own], alone.noise.whiten)
        _, its_sds, its_modes = alone.simulator.predicted({K: 1.4} | load, np)
        np.testing.assert_allclose(sds**2 @ modes[:, own] ** 2, its_sds**2 @ its_modes**2, 1e-3)


def test_the_independent_error_is_taken_where_runs_cluster_about_the_posterior(monkeypatch):
    monkeypatch.setattr("dgpfco_jax.calibration.posterior._SURER", 1.1)
    close = dgp.design({"a": (1.48, 1.52), "b": (1.48, 1.52)}, 10)
    design = pd.concat([dgp.design({"a": (1, 2), "b": (1, 2)}, 16), close], ignore_index=True)
    a, b = design.to_numpy().T[..., None]
    emulator = dgp.Emulator.fit(design, np.sin(a * T) * np.exp(-b * T / 3), robust=False)
    target, draws, true = target_of(emulator, []), close, np.sin(1.5 * T) * np.exp(-T / 2)
    precise, rough = (setup_of(emulator, true, sd=sd) for sd in (1e-8, 1.0))
    assert rough.narrowed(target, draws) is None
    assert precise.narrowed(target, pd.concat([draws, draws[:5] + 0.4])) is None
    before, after = (
        one.problem(target).noise for one in (precise, precise.narrowed(target, draws))
    )
    there = np.median(emulator.predict(close)[1] ** 2, axis=0) * (0.2 * 1.5) ** 2
    assert np.median(after.whiten / before.whiten) > 1.05
    np.testing.assert_allclose(after.whiten**-2, there + target.independent_variance, 0.3, 1e-15)


def test_each_output_has_its_own_discrepancy_unless_some_share_one(emulator):
    def covariance(observed, discrepancy):
        simulator = problem_of(emulator, observed, sd=1.0, discrepancy=discrepancy).simulator
        bias = simulator.discrepancy
        sds = bias.mode_sds(dict.fromkeys(simulator.sites, 1.0), np)
        return np.asarray(bias.modes.T * sds**2 @ bias.modes)

    numbers = MEASURED["numbers"]
    np.testing.assert_allclose(covariance(numbers, {"time": 2, "speed": 3}), [[9, 0], [0, 4]])
    np.testing.assert_allclose(covariance(numbers, {"time": 2}), [[0, 0], [0, 4]])
    np.testing.assert_allclose(covariance(numbers, {("time", "speed"): 2}), [[4, 4], [4, 4]])
    own, turned = covariance(numbers, True), covariance(dict(reversed(numbers.items())), True)
    np.testing.assert_array_equal(own, turned)
    np.testing.assert_allclose(own.diagonal() ** 0.5, [400, 6e-4], rtol=0.3)
    assert not covariance(TRUE[["trace", "map"]], 1.0)[:9, 9:].any()


NOISY = [simulate(1.5, **load).trace + RANDOM.normal(0, 0.03, 16) for load in LOADS]


@pytest.fixture(scope="module")
def posterior(emulator):
    observed = [{"trace": one} for one in NOISY]
    return dgp.calibrate(emulator, observed, sd=dist.HalfNormal(0.5), fixed=LOADS, progress=False)


def exact(emulator):
    """The posterior on a grid of the parameter and the sd, and each value's log density."""
    k, sd = np.meshgrid(np.linspace(*emulator.bounds[K], 800), np.linspace(0.01, 0.08, 200))
    means = np.hstack([load["load"] * np.exp(-k.reshape(-1, 1) * T) for load in LOADS])
    each = stats.norm(means, sd.reshape(-1, 1)).logpdf(np.concatenate(NOISY))
    weights = np.exp(each.sum(axis=1) + stats.halfnorm(scale=0.5).logpdf(sd.ravel()))
    return k.ravel(), sd.ravel(), weights / weights.sum(), each


@pytest.mark.slow
def test_two_experiments_and_an_unknown_noise_match_quadrature(emulator, posterior):
    k, sd, weights, _ = exact(emulator)
    for name, values in ((K, k), ("noise_sd", sd)):
        mean = weights @ values
        spread, row = np.sqrt(weights @ (values - mean) ** 2), posterior.summary().loc[name]
        assert abs(row["mean"] - mean) < 0.15 * spread
        assert row["sd"] == pytest.approx(spread, rel=0.12)
    assert list(posterior.draws) == [K]
    assert posterior.to_frame().groupby("experiment").t.max().tolist() == pytest.approx([3.0, 3.0])


@pytest.mark.slow
def test_it_predicts_outputs_and_experiments_that_were_not_measured(posterior):
    mean, sd = posterior.predict()
    assert dict(mean.trace.sizes) == {"experiment": 2, "t": 16}
    assert (abs(mean.speed - [2700, 3300]) < 3 * sd.speed).all()
    mean, sd = posterior.predict(fixed={"load": 1.5})
    np.testing.assert_allclose(mean.speed, 1e3 * (posterior.draws[K].mean() + 1.5), rtol=2e-3)
    np.testing.assert_allclose(sd.speed, 1e3 * posterior.draws[K].std(), rtol=0.2)


@pytest.mark.slow
def test_the_experiments_share_the_next_runs(posterior):
    runs = posterior.next_runs(6)
    assert runs.load.value_counts().to_dict() == {1.2: 3, 1.8: 3}
    assert runs[K].median() == pytest.approx(1.5, abs=0.1)


@pytest.mark.slow
def test_arviz_leaves_each_value_out(emulator, posterior):
    with warnings.catch_warnings(action="ignore"):
        import arviz

        found = arviz.loo(posterior.to_arviz())
    *_, weights, each = exact(emulator)
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert elpd == pytest.approx(-np.log(weights @ np.exp(-each)).sum(), abs=0.4)


@pytest.mark.slow
def test_a_saved_calibration_is_whole(posterior, tmp_path):
    dgp.save(posterior, tmp_path / "posterior.nc")
    found = dgp.load(tmp_path / "posterior.nc")
    assert repr(found) == repr(posterior)
    pd.testing.assert_frame_equal(found.to_frame(), posterior.to_frame())
    xr.testing.assert_allclose(found.predict()[1], posterior.predict()[1])
    for group in ("posterior", "sample_stats", "log_likelihood"):
        own, theirs = (one.to_arviz()[group] for one in (found, posterior))
        for name in theirs.data_vars:
            xr.testing.assert_allclose(own[name], theirs[name])
    ax = plots.calibration(found, experiment=1, ax=Figure().subplots())
    np.testing.assert_allclose(ax.containers[0].lines[0].get_ydata(), NOISY[1])


@pytest.mark.slow
def test_the_command_takes_a_long_table_of_experiments(emulator, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dgp.save(emulator, "emulator.nc")
    rows = [
        dict(load=load, output=name, t=t, y=float(simulate(1.5, load).sel(t=t or 0.0)[name]), sd=sd)
        for load in (1.2, 1.8)
        for name, t, sd in (("speed", None, 20.0), ("trace", T[5], 0.01))
    ]
    table = pd.DataFrame(rows)
    table.to_csv("measured.csv", index=False)
    line = "calibrate emulator.nc measured.csv --out out --no-progress"
    assert cli.main(line.split()) == 0
    found = dgp.load("out/calibration.nc")
    np.testing.assert_allclose(found.observed, table.y)
    assert found.draws[K].mean() == pytest.approx(1.5, abs=0.005)
    speeds = pd.read_csv("out/curve.csv").query("output == 'speed'")
    np.testing.assert_allclose(speeds["mean"], [2700, 3300], rtol=3e-3)


BAD = {
    "unknown outputs: Speed": dict(observed={"Speed": 1.0}),
    "observed must name its outputs": dict(observed=np.ones(30)),
    r"trace: it has the shape \(3,\), but must have \(16,\)": dict(observed={"trace": [1, 2, 3]}),
    r"map: it has the shape \(3,\)": dict(observed={"map": TRUE["map"].mean("x")}),
    "sd must be by the outputs' names": dict(sd=[0.1, np.ones(2)]),
    "prior of sd is too vague": dict(sd=dist.InverseGamma(1e-3, 1e-3)),
    "speed: it has no sd": dict(sd={"time": 1.0}),
    "sd: unknown outputs: other": dict(sd={"other": 1.0}),
    "prior of sd must be of a positive number": dict(sd=dist.Normal(1.0, 0.1)),
    "fixed is for 2 experiments, but observed is for 1": dict(fixed=LOADS),
    "All must fix the same parameters": dict(observed=[TRUE, TRUE], fixed=[LOADS[0], {}]),
    "experiment 1: observed holds nothing but NaN": dict(observed=[TRUE, {"time": np.nan}]),
    "discrepancy names trace, which was not measured": dict(discrepancy={"trace": 1.0}),
    "y = 0.25 is not on the emulator's grid": dict(
        observed={"map": TRUE["map"][:1].assign_coords(y=[0.25])}
    ),
    "x = 9 is outside the emulator's grid": dict(observed={"trace": pd.Series([1.0], [9.0])}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_data_are_refused_by_name(emulator, message):
    with pytest.raises(dgp.InputError, match=message):
        problem_of(emulator, **{"observed": MEASURED["numbers"], "sd": 1.0} | BAD[message])


def test_arviz_takes_a_value_that_is_the_same_in_every_run():
    emulator = dgp.Emulator.fit(DESIGN[[K]], np.exp(-DESIGN[[K]].to_numpy() * T))
    draws = RANDOM.normal(1.5, 0.01, (4, 100))
    chains = Chains({K: draws, CHI_SQUARE: draws}, {"lp": draws}, 1.0, 400.0, True)
    posterior = dgp.Calibration(emulator, setup_of(emulator, np.exp(-1.5 * T), sd=0.1), chains)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        assert arviz.loo(posterior.to_arviz(), pointwise=True).pareto_k.max() < 0.7


def test_data_in_missing_cells_are_reported(emulator):
    with pytest.warns(dgp.FitWarning, match="not used: 3 measured values"):
        data = setup_of(emulator, {"map": np.ones((3, 4))}, sd=1.0).data
    assert data.values.size == 9


@pytest.mark.slow
@pytest.mark.parametrize(("error", "is_frozen"), [(0.02, True), (2e-4, False)])
def test_a_spectrums_covariance_is_frozen_only_where_that_changes_nothing(error, is_frozen):
    goku = dgp.load_emulator("goku")
    spectrum = goku.on_grid(np.geomspace(0.05, 2.0, 8), 0.3, kind="total")
    truth = {name: np.mean(ends) for name, ends in goku.bounds.items()}
    measured = spectrum(truth) * (1 + max(error, 0.01) * RANDOM.normal(size=8))
    fixed = {name: value for name, value in truth.items() if name != "h"}
    problem = problem_of(spectrum, measured, sd=error * measured, fixed=fixed)
    draws = [truth | {"h": h} for h in truth["h"] + RANDOM.normal(0, 0.005, 20)]
    quick = frozen_at(problem, draws)
    assert agrees(problem, quick, draws) == is_frozen
    _, sds, modes = problem.simulator.predicted(truth, np)
    own, frozen = (np.linalg.inv(one.noise.whitened(np.eye(8))) for one in (problem, quick))
    expected = own.T @ own + modes.T * sds**2 @ modes
    np.testing.assert_allclose((frozen.T @ frozen).diagonal(), expected.diagonal(), rtol=0.1)


@pytest.mark.slow
def test_a_calibration_of_a_spectrum_is_saved_with_its_grid(tmp_path):
    hmcode, k = dgp.load_emulator("hmcode"), np.geomspace(0.05, 2.0, 8)
    spectrum = hmcode.on_grid(k, 0.3, kind="linear", h_units=True, extend=True)
    fixed = {name: value for name, value in M000.items() if name != "n_s"} | {"log_T_AGN": 7.8}
    measured = spectrum(M000)
    setup = setup_of(spectrum, measured, sd=0.02 * measured, fixed=fixed)
    draws = np.full((2, 3), M000["n_s"])
    stats = dict.fromkeys(("lp", "energy", "diverging", "n_steps"), draws)
    chains = Chains({"n_s": draws, CHI_SQUARE: draws}, stats, 1.0, 6.0, False)
    dgp.save(dgp.Calibration(spectrum, setup, chains), tmp_path / "saved.nc")
    np.testing.assert_allclose(dgp.load(tmp_path / "saved.nc").predict()[0], measured, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("speed (km/s),time (h)\n3,2\n", r"'speed \(km/s\)' is in km/s.* unit, m/s"),
        ("output,y [km/s]\nspeed,3\n", r"'y \[km/s\]' is in km/s.* unit, m/s"),
        ("output,t (ms),y\ntrace,0,3\n", r"'t \(ms\)' is in ms.* unit, s"),
    ],
)
def test_a_measured_column_in_another_unit_than_the_runs_is_named(tmp_path, text, doubt):
    runs = xr.concat([simulate(*row) for row in DESIGN.to_numpy()], "run")
    runs["speed"].attrs["units"], runs["t"].attrs["units"] = "m/s", "s"
    layout, file = gathered(runs, DESIGN).layout(), tmp_path / "measured.csv"
    file.write_text(text)
    with pytest.warns(dgp.FitWarning, match=doubt):
        read_outputs(file, layout, [K, "load"])
    file.write_text(text.replace("km/s", "m/s").replace("ms", "s"))
    (observed,) = read_outputs(file, layout, [K, "load"])["observed"]
    assert np.ravel(next(iter(observed.values())))[0] == 3


def test_the_command_refuses_to_overwrite_a_saved_emulator_before_it_samples(
    emulator, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(CALIBRATE, "run_chains", None)
    dgp.save(emulator, "calibration.nc")
    (tmp_path / "measured.csv").write_text("speed\n3000\n")
    assert cli.main(["calibrate", "calibration.nc", "measured.csv", "--sd", "9", "--out", "."]) != 0
    assert "also an input" in capsys.readouterr().err
