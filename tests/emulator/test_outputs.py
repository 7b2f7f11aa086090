"""Named outputs of any shape, in any units, with missing cells and limits."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import stopped_at
from matplotlib.figure import Figure

import dgpfco_jax as dgp
from dgpfco_jax import cli, plots
from dgpfco_jax.emulator.levels import Levels

T, LAT, LON = np.linspace(0.0, 3.0, 15), np.linspace(-60.0, 60.0, 5), np.arange(0.0, 360.0, 60.0)
IS_SEA = np.add.outer(np.arange(5), np.arange(6)) % 4 == 0
RANDOM = np.random.default_rng(0)
DESIGN = pd.DataFrame(RANDOM.uniform(1.0, 2.0, (30, 2)), columns=["a", "b"])
NEW = pd.DataFrame(RANDOM.uniform(1.1, 1.9, (40, 2)), 100 + np.arange(40), ["a", "b"])


def simulate(params, xp=np):
    a, b = (xp.asarray(params[name]) for name in "ab")
    field = xp.sin(a[..., None, None] * LAT[:, None] / 60) + b[..., None, None] * np.cos(LON)
    return {
        "trace": 1e5 * xp.sin(a[..., None] * T),
        "peak": 1e-9 * xp.exp(b),
        "field": xp.where(IS_SEA, np.nan, field),
    }


def dataset(params):
    dims = {"trace": ("member", "t"), "peak": ("member",), "field": ("member", "lat", "lon")}
    coords = {"t": ("t", T, {"units": "s"}), "lat": LAT, "lon": LON, "member": params.index}
    return xr.Dataset({name: (dims[name], own) for name, own in simulate(params).items()}, coords)


def table(params):
    return pd.DataFrame({"speed": 1e6 * np.sin(3 * params.a), "time": 1e-6 * params.b**2})


@pytest.fixture(scope="module")
def of_mapping():
    return dgp.Emulator.fit(DESIGN, simulate(DESIGN))


@pytest.fixture(scope="module")
def of_dataset():
    return dgp.Emulator.fit(DESIGN, dataset(DESIGN))


@pytest.fixture(scope="module")
def of_table():
    return dgp.Emulator.fit(DESIGN, table(DESIGN))


def gathered(*arguments, **options):
    """The runs that training would be given."""
    with stopped_at(Levels, "train") as seen:
        dgp.Emulator.fit(*arguments, robust=False, **options)
    return seen[0].high


def test_each_output_is_accurate_and_covered_in_its_own_unit(of_mapping):
    (mean, sd), truth = of_mapping.predict(NEW), simulate(NEW)
    assert of_mapping.outputs == {"trace": (15,), "peak": (), "field": (5, 6)}
    for name, true in truth.items():
        assert type(mean[name]) is np.ndarray
        np.testing.assert_array_equal(np.isnan([mean[name], sd[name]]), [np.isnan(true)] * 2)
        error = np.abs(mean[name] - true)
        assert np.nanmax(error) < 3e-3 * np.nanstd(true)
        assert np.mean(error > 1.96 * sd[name]) < 0.1


def test_neither_units_nor_the_order_of_outputs_matter(of_mapping):
    factors = {"field": 2.0**40, "peak": 2.0**-30, "trace": 2.0**-20}
    runs = simulate(DESIGN)
    other = dgp.Emulator.fit(DESIGN, {name: runs[name] * by for name, by in factors.items()})
    for found, expected in zip(other.predict(NEW), of_mapping.predict(NEW), strict=True):
        assert list(found) == list(factors)
        for name, by in factors.items():
            np.testing.assert_allclose(found[name] / by, expected[name], rtol=1e-9, atol=1e-100)


def test_a_dataset_comes_back_with_its_coordinates_and_the_rows_labels(of_dataset):
    unit = dataset(NEW).std()
    xr.testing.assert_allclose(of_dataset(NEW) / unit, dataset(NEW) / unit, atol=3e-3)
    assert of_dataset(NEW).t.attrs == {"units": "s"}
    assert of_dataset(NEW.iloc[0]).field.dims == ("lat", "lon")
    for joint in (False, True):
        draws = of_dataset.draws(NEW[:2], 3, joint=joint)
        assert dict(draws.field.sizes) == {"draw": 3, "member": 2, "lat": 5, "lon": 6}


def test_a_table_is_an_array_that_also_has_names(of_table):
    mean, sd = of_table.predict(NEW)
    np.testing.assert_allclose(mean, table(NEW), rtol=1e-2)
    np.testing.assert_array_equal(mean["time"], mean[:, 1])
    assert mean[3]["time"] == mean[3, 1]
    assert list(sd.to_pandas()) == ["speed", "time"]
    assert (type(mean - sd), type(mean.max())) == (np.ndarray, np.float64)
    np.testing.assert_array_equal(of_table.x, [0.0, 1.0])
    with pytest.raises(dgp.InputError, match="unknown outputs: Time"):
        mean["Time"]


def test_the_covariance_joins_the_outputs_in_their_order(of_mapping):
    sd = np.concatenate([np.ravel(one) for one in of_mapping.predict(NEW.iloc[0])[1].values()])
    found = np.sqrt(of_mapping.covariance(NEW.iloc[0]).diagonal())
    np.testing.assert_allclose(found, sd, rtol=1e-6, atol=1e-100)


def test_named_outputs_work_under_jit_and_grad(of_dataset, x64):
    def peak(emulator, b):
        found = emulator({"a": 1.5, "b": b})
        return found["peak"] + 0.0 * jax.numpy.nansum(found["field"])

    slope = eqx.filter_jit(jax.grad(peak, 1))(of_dataset, jax.numpy.array(1.5))
    np.testing.assert_allclose(slope, 1e-9 * np.exp(1.5), rtol=1e-3)


ORDER = RANDOM.permutation(30)
FORMS = {
    "a mapping for each run": lambda: [simulate(row) for _, row in DESIGN.iterrows()],
    "runs by name": lambda: {i: simulate(DESIGN.loc[i]) for i in ORDER},
    "lists": lambda: {name: own.tolist() for name, own in simulate(DESIGN).items()},
    "shuffled runs, last": lambda: dataset(DESIGN.iloc[ORDER]).transpose(..., "member"),
    "DataArrays in their own orders": lambda: (
        dict(dataset(DESIGN)) | {"peak": dataset(DESIGN).peak[ORDER]}
    ),
    "pandas": lambda: (
        simulate(DESIGN)
        | {
            "trace": pd.DataFrame(simulate(DESIGN)["trace"], columns=T).iloc[ORDER],
            "peak": pd.Series(simulate(DESIGN)["peak"]).iloc[ORDER[::-1]],
        }
    ),
    "a Dataset for each run": lambda: [dataset(DESIGN).isel(member=i) for i in range(30)],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_runs(form):
    found, expected = gathered(DESIGN, FORMS[form]()), gathered(DESIGN, simulate(DESIGN))
    order = np.argsort(found.design.a.to_numpy()), np.argsort(expected.design.a.to_numpy())
    np.testing.assert_allclose(found.curves[order[0]], expected.curves[order[1]], rtol=1e-12)


@pytest.mark.parametrize(
    ("dims", "cells"),
    [(None, 6), (("run", "replicate", "x"), 6), (("run", "t", "seed"), 5), (("run", "y", "x"), 30)],
)
def test_only_an_unnamed_axis_or_one_named_so_holds_replicates(dims, cells):
    values = xr.DataArray(RANDOM.normal(size=(30, 5, 6)), dims=dims)
    runs = gathered(DESIGN, values)
    assert (runs.curves.shape, runs.sd.any()) == ((30, cells), cells != 30)


def test_a_frame_for_each_run_is_not_averaged_over_its_times():
    runs = [pd.DataFrame({"p": a * T, "q": b * T}, T) for a, b in DESIGN.to_numpy()]
    assert [one.label for one in gathered(DESIGN, runs).layout.quantities] == ["p", "q"]


@pytest.mark.parametrize("name", ["run", "member"])
def test_the_runs_may_be_last_even_in_a_square(name):
    square = xr.DataArray(np.outer(np.arange(30), DESIGN.a), dims=("time", name))
    for given in (square, square.to_dataset(name="y")):
        np.testing.assert_array_equal(gathered(DESIGN, given).curves, square.T)


def test_a_number_in_the_wrong_unit_is_still_wild():
    runs = simulate(DESIGN)
    runs["peak"][7] *= 1000
    with pytest.warns(dgp.FitWarning, match="left out.*: 7$"), stopped_at(Levels, "train"):
        dgp.Emulator.fit(DESIGN, runs)


def test_an_axis_of_samples_may_be_a_curve():
    runs = xr.Dataset({"signal": (("run", "sample"), simulate(DESIGN)["trace"])}, {"sample": T})
    assert gathered(DESIGN, runs).curves.shape == (30, 15)


def test_a_frame_that_its_errors_do_not_name_is_one_curve():
    runs = table(DESIGN)
    with pytest.warns(dgp.FitWarning, match="columns are taken for one curve"):
        found = gathered(DESIGN, runs, sd=runs.abs().add_suffix("_err"))
    np.testing.assert_array_equal(found.sd, runs.abs())


def test_a_tables_emulator_is_a_baseline_in_the_order_of_its_columns():
    runs = table(DESIGN)[["time", "speed"]] * [1e6, 1e-6]
    baseline = dgp.Emulator.fit(DESIGN, runs)
    found = dgp.Emulator.fit(DESIGN[:8], runs[:8].to_numpy(), baseline=baseline)
    np.testing.assert_allclose(found(DESIGN[:8].mean()), baseline(DESIGN[:8].mean()), atol=1e-3)


def test_outputs_in_proportion_lose_no_run_and_any_number_of_runs_can_test(of_mapping):
    k = np.linspace(1.0, 2.0, 12)
    runs = pd.DataFrame(np.outer(k, (-1.0) ** np.arange(20) * (20 + np.arange(20)))).add_prefix("y")
    assert dgp.Emulator.fit(k, runs).bounds == {"0": (1.0, 2.0)}
    assert len(dgp.validate(of_mapping, NEW[:3], simulate(NEW[:3])).names) == 3


def test_a_baselines_coordinates_count(of_dataset):
    layout, runs = of_dataset.layout, dataset(NEW)
    turned = runs.isel(t=slice(None, None, -1)).transpose(..., "lat")
    np.testing.assert_array_equal(*(layout.cells_of(one, (40,)) for one in (runs, turned)))


def test_an_axis_of_text_holds_quantities_in_their_own_units():
    def runs(params):
        a, b = params.to_numpy().T[..., None]
        values = np.stack([1e8 * np.sin(a * T), 1e-8 * np.exp(-b * T)], 1)
        return xr.DataArray(values, {"quantity": ["p", "q"], "t": T}, ("run", "quantity", "t"))

    emulator = dgp.Emulator.fit(DESIGN, runs(DESIGN))
    ax = plots.sensitivity(dgp.sensitivity(emulator), output="q", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[1].get_ydata()[1:], 1.0, atol=0.01)
    for label in "pq":
        assert (
            plots.components(emulator, output=label, ax=Figure().subplots())
            .lines[0]
            .get_ydata()
            .any()
        )
    errors = dgp.validate(emulator, NEW, runs(NEW)).by_output()
    assert list(errors.index) == ["p", "q"]
    assert errors.relative_error.max() < 1e-3


def test_a_plain_array_in_two_units_gets_a_warning():
    a, b = DESIGN.to_numpy().T[..., None]
    with pytest.warns(dgp.FitWarning, match="vary far less at 14 points.*name the quantities"):
        dgp.Emulator.fit(DESIGN, np.hstack([1e5 * np.sin(a * T), 1e-3 * np.exp(-b * T)]))


def test_missing_points_stay_missing_and_fractions_stay_fractions(tmp_path):
    rate = np.linspace(0.0, 1.0, 30)
    cover = np.hstack([np.full((30, 2), np.nan), np.clip(8 * (rate[:, None] - T / 3), 0, 1)])
    dgp.save(dgp.Emulator.fit(rate, cover, limits=(0, 1), robust=False), tmp_path / "cover.nc")
    emulator, new = dgp.load(tmp_path / "cover.nc"), np.linspace(0.1, 0.9, 50)[:, None]
    assert emulator.x.size == 17
    for found in (emulator(new), emulator.predict(new)[0], emulator.draws(new, 9)):
        assert np.isnan(found[..., :2]).all()
        assert (found[..., 2:].min(), found[..., 2:].max()) == (0.0, 1.0)


def test_sds_and_replicates_go_by_name():
    by_run = pd.Series(np.arange(30.0)).iloc[ORDER]
    runs = gathered(DESIGN, simulate(DESIGN), sd={"trace": T, "peak": by_run})
    found = runs.layout.shaped(runs.sd, {"run": None})
    np.testing.assert_array_equal(found["trace"], [T] * 30)
    np.testing.assert_array_equal(found["peak"], np.arange(30.0))
    assert np.nanmax(found["field"]) == 0
    noisy = xr.DataArray(RANDOM.normal(size=(30, 400)), dims=("member", "seed"))
    runs = gathered(DESIGN, dataset(DESIGN).assign(noisy=noisy))
    found = runs.layout.shaped(runs.sd, {"member": None})
    np.testing.assert_allclose(found.noisy, 0.05, rtol=0.2)
    assert found.field.max() < 1e-14


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is beyond the design")
@pytest.mark.parametrize("helper", ["cheaper", "emulator", "function"])
def test_a_few_named_runs_gain_from_cheap_ones(helper, of_mapping, tmp_path):
    def costly(params):
        return {name: 1.1 * own for name, own in simulate(params).items()}

    options = {
        "cheaper": dict(cheaper=dgp.Runs(DESIGN, dataset(DESIGN)[["field", "peak", "trace"]])),
        "emulator": dict(baseline=of_mapping),
        "function": dict(baseline=simulate),
    }[helper]
    dgp.save(dgp.Emulator.fit(DESIGN[:6], costly(DESIGN[:6]), **options), tmp_path / "saved.nc")
    found = dgp.validate(dgp.load(tmp_path / "saved.nc"), NEW, costly(NEW)).by_output()
    assert found.relative_error.max() < 0.02


def test_a_saved_emulator_keeps_its_numbers_and_labels(tmp_path):
    runs = dataset(DESIGN).assign_coords(t=pd.date_range("2024-01-01", periods=15))
    emulator = dgp.Emulator.fit(DESIGN, runs.assign_coords(zone=("lat", list("abcde"))))
    dgp.save(emulator, tmp_path / "saved.nc")
    found = dgp.load(tmp_path / "saved.nc")(NEW)
    xr.testing.assert_identical(found, emulator(NEW))
    assert (found.t[1] - found.t[0], found.zone[4]) == (np.timedelta64(1, "D"), "e")


def test_test_runs_are_scored_by_output_in_any_order(of_dataset):
    runs = dataset(NEW)
    found = dgp.validate(of_dataset, NEW, runs.isel(lat=slice(None, None, -1)).transpose(..., "t"))
    error = of_dataset(NEW) - runs
    np.testing.assert_allclose(found.error.field, error.field)
    relative = np.sqrt((error.field**2).mean() / np.nanmean(runs.field.values.var(axis=0)))
    assert found.by_output().relative_error["field"] == pytest.approx(float(relative))
    cell = found.by_x().xs(("field", 30.0, 120.0), level=("output", "lat", "lon"))
    assert cell.mse.item() == pytest.approx(float((error.field**2).mean("member")[3, 2]))
    assert "worst outputs" in repr(found)


def test_plain_test_runs_may_have_their_own_grid():
    def curves(params, x):
        return np.sin(params.a.to_numpy()[:, None] * x) * params.b.to_numpy()[:, None]

    emulator = dgp.Emulator.fit(DESIGN, curves(DESIGN, T), x=T)
    found = dgp.validate(emulator, NEW[:2].to_numpy(), curves(NEW[:2], T))
    np.testing.assert_allclose(found.error, emulator(NEW[:2]) - curves(NEW[:2], T))
    assert dgp.validate(emulator, NEW, curves(NEW, T[1:] - 0.1), x=T[1:] - 0.1).mse < 1e-6
    with pytest.raises(dgp.InputError, match="beyond the emulator's grid"):
        dgp.validate(emulator, NEW, curves(NEW, T), x=T + 1)


def test_sobol_indices_have_the_outputs_axes(of_dataset, of_table):
    found = dgp.sensitivity(of_dataset, samples=256)
    assert found["field"]["first"].dims == ("parameter", "lat", "lon")
    np.testing.assert_array_equal(found["field"]["total"].sel(parameter="a").isnull(), IS_SEA)
    np.testing.assert_allclose(found["peak"]["total"], [0.0, 1.0], atol=0.02)
    np.testing.assert_array_equal(found["trace"]["total"].sel(t=0.0), 0.0)
    direct = dgp.sensitivity(
        lambda rows: simulate(dict(zip("ab", rows.T, strict=True))), of_dataset.bounds, samples=256
    )
    np.testing.assert_allclose(direct["field"]["first"], found["field"]["first"], atol=1e-3)
    speed = dgp.sensitivity(of_table, samples=256)["total"].sel(output="speed")
    np.testing.assert_allclose(speed, [1.0, 0.0], atol=0.02)


@pytest.mark.parametrize("output", [None, "trace", "peak", "field", "table"])
def test_each_plot_shows_the_output_on_its_own_axes(of_dataset, of_table, output):
    emulator, runs = (of_table, table) if output == "table" else (of_dataset, dataset)
    scores, indices = dgp.validate(emulator, NEW, runs(NEW)), dgp.sensitivity(emulator, samples=16)
    across = {"field": "lon", "peak": "output", "table": "output"}.get(output, "t [s]")
    for plot, arguments in {
        plots.components: [emulator],
        plots.held_out: [scores],
        plots.error_by_x: [scores],
        plots.sensitivity: [indices],
        plots.main_effect: [indices, "b"],
    }.items():
        ax = plot(*arguments, output=None if output == "table" else output, ax=Figure().subplots())
        assert ax.get_xlabel() == across
        with pytest.raises(dgp.InputError, match="unknown outputs: other"):
            plot(*arguments, output="other", ax=ax)


def test_the_command_line_writes_each_cells_labels(of_dataset, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dgp.save(of_dataset, "saved.nc")
    NEW[:2].to_csv("at.csv", index=False)
    assert cli.main(["predict", "saved.nc", "at.csv", "--out", "out.csv"]) == 0
    found = pd.read_csv("out.csv").query("output == 'field'").set_index(["row", "lat", "lon"])
    np.testing.assert_allclose(found["mean"].to_xarray(), of_dataset(NEW[:2]).field)


def changed(**outputs):
    return simulate(DESIGN) | outputs


BAD = {
    r"trace has the shape \(2,\) in run 0, but \(3,\) in run 29": dict(
        curves=changed(trace=[[1, 2]] * 29 + [[1, 2, 3]])
    ),
    "first axis must be that of the runs.*peak has 29": dict(curves=changed(peak=np.ones(29))),
    "every cell of peak is missing": dict(curves=changed(peak=np.full(30, np.nan))),
    "every cell of the curves is missing": dict(curves=np.full((30, 4), np.nan)),
    "peak must be a rectangular array": dict(curves=changed(peak=["a"] * 30)),
    "value at peak of run 2 is nan": dict(curves=changed(peak=np.r_[1, 2, np.nan, 3:30])),
    "run 1 does not have the outputs of run 0": dict(curves=[{"a": 1}, {"b": 1}] * 15),
    "there are no outputs": dict(curves={}),
    "sd: unknown outputs: Peak": dict(sd={"Peak": 1.0}),
    "sd must be one number, or be given by": dict(sd=np.ones(30)),
    "limits: unknown outputs: cover": dict(limits={"cover": (0, 1)}),
    r"at field, axis_0 = \d.*outside the limits 0 to inf": dict(limits={"field": (0, None)}),
    "1 is not below 0": dict(limits=(1, 0)),
    "no output is a plain curve of that length": dict(x=np.arange(4.0)),
    "its outputs are peak, but must be": dict(cheaper=dgp.Runs(DESIGN, {"peak": DESIGN.a})),
    r"field has the shape \(5,\), but must have": dict(
        cheaper=dgp.Runs(DESIGN, dataset(DESIGN).rename(lat="axis_0").mean("lon"))
    ),
    "it must name its outputs": dict(cheaper=dgp.Runs(DESIGN, np.ones((30, 46)))),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_outputs_are_refused_by_name(message):
    with pytest.raises(dgp.InputError, match=message):
        dgp.Emulator.fit(DESIGN, **{"curves": simulate(DESIGN), "robust": False} | BAD[message])


def test_repeated_rows_share_a_fold():
    design = pd.concat([DESIGN[:12]] * 2, ignore_index=True).iloc[
        np.arange(24).reshape(2, -1).T.ravel()
    ]
    curves = design.b.to_numpy()[:, None] * np.sin(3 * design.a.to_numpy()[:, None] * T)
    twice, once = (
        dgp.cross_validate(design[::step], curves[::step], folds=3, robust=False) for step in (1, 2)
    )
    np.testing.assert_allclose(twice.error[::2], twice.error[1::2], atol=1e-9)
    assert 0.2 < twice.mse / once.mse < 5


def test_a_constant_point_does_not_raise_the_coverage(of_mapping):
    runs = simulate(NEW)
    runs["trace"][:, 1:] += 1e5
    found = dgp.validate(of_mapping, NEW, runs)
    assert found.by_output().coverage["trace"] == 0
    assert found.by_x().coverage.iloc[:2].tolist() == [1.0, 0.0]


def test_a_call_beyond_the_design_warns_once(of_table):
    emulator = jax.tree.map(lambda leaf: leaf, of_table)
    emulator([1.0, 2.0])
    with pytest.warns(dgp.FitWarning, match="b = 2.5 is beyond the design's range") as said:
        [emulator.predict([[1.5, 1.5], [1.5, 2.5]]), emulator([3.0, 1.5])]
    assert len(said) == 1


def test_a_rough_output_does_not_spoil_a_smooth_one():
    runs = {"smooth": DESIGN.a + DESIGN.b**2, "rough": DESIGN.a + RANDOM.normal(0, 0.3, 30)}
    with pytest.warns(dgp.FitWarning, match=r"explains little of rough \(\d+%\):"):
        emulator = dgp.Emulator.fit(DESIGN, runs, robust=False)
    np.testing.assert_allclose(emulator(NEW)["smooth"], NEW.a + NEW.b**2, atol=1e-3)


def each_run(form):
    if form == "dataset":
        return [dataset(DESIGN).sel(member=member) for member in DESIGN.index]
    runs = [simulate(row) for _, row in DESIGN.iterrows()]
    if form == "series":
        return [pd.Series(run["trace"], T) for run in runs]
    return runs if form == "mapping" else [run["trace"] for run in runs]


@pytest.mark.parametrize("form", ["array", "series", "mapping", "dataset", "by run", "by output"])
@pytest.mark.parametrize("failed", [0, 7])
def test_a_run_that_gave_none_has_failed(form, failed):
    def trained_on(runs, design, **options):
        runs = dict(zip(design.index, runs, strict=True)) if form == "by run" else runs
        return gathered(design, {"trace": runs} if form == "by output" else runs, **options)

    runs = each_run(form)
    expected = trained_on(runs[:failed] + runs[failed + 1 :], DESIGN.drop(failed))
    runs[failed] = None
    with pytest.raises(dgp.InputError, match=f"skip_failed.* {failed}$"):
        trained_on(runs, DESIGN)
    with pytest.warns(dgp.FitWarning, match=f" {failed}$"):
        found = trained_on(runs, DESIGN, skip_failed=True)
    np.testing.assert_array_equal(found.curves, expected.curves)
