import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import TRUTH, X, replicates
from replicate_sets import damaged, samples, smooth_runs

import dgpfco_jax as dgp
from dgpfco_jax.cli.report import write_report
from dgpfco_jax.curves.inputs import as_suite
from dgpfco_jax.noise.outliers import _running_median, odd_runs, screen

RUNS = replicates(1, seed=4)[0]


def found(runs, **options):
    return [(one.run, one.x) for one in screen([dgp.Source(X, runs, **options)])[1]]


@pytest.mark.parametrize("count", [2, 3, 6, 20])
@pytest.mark.parametrize("at", [0, 17, 39])
def test_a_wild_value_is_found_wherever_it_is(count, at):
    runs = replicates(1, count, seed=1)[0]
    runs[1, at] += 5.0
    assert found(runs) == [(1, X[at])]


def test_what_all_runs_share_is_signal():
    for count in (2, 3, 6):
        assert found(RUNS[:count] + 30.0 * (np.arange(40) == 20)) == []
    assert found(RUNS[0] + 30.0 * (np.arange(40) == 20), sd=0.1) == []


def test_clean_runs_and_sparse_counts_rarely_raise_an_alarm():
    random = np.random.default_rng(0)
    counts = random.poisson(0.2 + 30 * np.exp(-(((X - 1) / 0.1) ** 2)), (50, 5, 40))
    offsets = replicates(50, 5) + random.normal(0, 0.3, (50, 5, 1))
    for sets in (replicates(50, 3), replicates(50, 10), counts, offsets):
        assert sum(bool(found(runs)) for runs in sets) <= 2


def test_two_wild_runs_do_not_hide_each_other_but_a_second_population_is_kept():
    runs = replicates(1, 20)[0]
    runs[:2] += 2.0 * np.cos(4 * X)
    assert [run for run, _ in found(runs)] == [0, 1]
    runs[2:8] += 2.0 * np.cos(4 * X)
    assert [run for run, x in found(runs) if np.isnan(x)] == []


def test_a_replaced_value_keeps_its_runs_offset():
    runs = RUNS + np.arange(6)[:, None]
    dirty = runs.copy()
    dirty[5, 20] = 100.0
    (one,) = screen([dgp.Source(X, dirty)])[1]
    assert one.expected == pytest.approx(runs[5, 20], abs=0.2)


@pytest.fixture(scope="module")
def dirty():
    runs = RUNS.copy()
    runs[2, 11], runs[4] = 50.0, TRUTH[::-1] + runs[4] - TRUTH
    suite = dgp.Suite({"a": dgp.Source(X, runs)})
    with pytest.warns(dgp.FitWarning, match=r"'a', all of run 4.*'a', run 2 at x = 0.5641, y = 50"):
        result = dgp.fit(suite)
    np.testing.assert_array_equal(suite["a"][0].values, runs)
    return suite, result


def test_the_fit_is_that_of_the_clean_runs(dirty, tmp_path):
    suite, result = dirty
    clean = dgp.fit(X, np.delete(RUNS, 4, axis=0))
    assert np.all(np.abs(result.mean - clean.mean) < clean.sd)
    dgp.save(result, tmp_path / "fit.nc")
    table = dgp.load(tmp_path / "fit.nc").outliers
    assert table.equals(result.outliers)
    assert table.iloc[1, :5].tolist() == ["a", "runs", 2, X[11], 50.0]
    with pytest.warns(dgp.FitWarning, match="did not reach"):
        kept = dgp.fit(suite, robust=False, max_iterations=10)
    assert kept.outliers.empty
    assert kept.observed[0, 11] == pytest.approx(suite["a"][0].values[:, 11].mean())
    assert kept.diagnostics.iterations.tolist() == [10]


@pytest.mark.slow
def test_the_plots_and_the_report_mark_them(dirty, tmp_path):
    suite, result = dirty
    lines = {line.get_label(): line for line in dgp.plots.sources(suite, about=result).lines}
    assert lines["wild value"].get_xydata().tolist() == [[X[11], 50.0 - result.mean[0, 11]]]
    np.testing.assert_allclose(
        lines["wild run"].get_ydata(), suite["a"][0].values[4] - result.mean[0]
    )
    assert "left out: run 4" in [line.get_label() for line in dgp.plots.fit(result).lines]
    write_report(tmp_path / "report.html", "a", [result], suite, {}, [], None)
    assert "<td>0.5641</td>" in (tmp_path / "report.html").read_text("utf-8")


def lost_runs(x, runs):
    return [one.run for one in screen([dgp.Source(x, runs)])[1] if np.isnan(one.x)]


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.05, 0.5, 1.0, 30.0])
def test_clean_sets_keep_their_runs_at_any_spread(spread):
    random, lost = np.random.default_rng(0), []
    for count in (3, 5, 10):
        x, sets, _ = smooth_runs(random, 150, count, spread)
        lost += [bool(lost_runs(x, runs)) for runs in sets]
    assert np.mean(lost) <= 0.01


@pytest.mark.parametrize("fault", ["slipped decimal", "dead run"])
@pytest.mark.parametrize("count", [3, 5, 10])
def test_a_broken_run_is_left_out_even_among_runs_with_a_gain(fault, count):
    x, sets, _ = damaged(samples("gain", count, 20, seed=0), [fault], seed=0)
    assert sum(lost_runs(x, runs) == [0] for runs in sets) >= 19


def test_a_run_that_is_stuck_at_the_usual_level_is_dead():
    runs = RUNS[:3] * [[1.0], [1.1], [0.9]]
    runs[1] = TRUTH.mean() + np.random.default_rng(0).normal(0.0, 0.05, X.size)
    assert lost_runs(X, runs) == [1]


def test_an_odd_run_is_kept_and_named_and_a_wild_value_names_its_column(tmp_path):
    table = pd.DataFrame(RUNS.T.copy(), pd.Index(X, name="x"), list("ABCDEF"))
    table["E"] += 0.6 * np.cos(4 * X)
    table.iloc[11, 2] = 50.0
    with pytest.warns(dgp.FitWarning) as caught:
        result = dgp.fit(table)
    wild, odd = (str(one.message) for one in caught)
    assert "run 2 [C] at x = 0.5641" in wild
    assert "odd, but were kept: (curve '0', run 4 [E]" in odd
    assert result.outliers.run.tolist() == [2]
    np.testing.assert_allclose(result.observed[:11], table.mean(axis=1).iloc[:11])
    dgp.save(result, tmp_path / "fit.nc")
    assert dgp.load(tmp_path / "fit.nc").odd_runs.equals(result.odd_runs)
    assert result.odd_runs.run.tolist() == [4]
    assert odd_runs([dgp.Source(X, RUNS)]) == ()


def test_runs_keep_their_names_from_tables_arrays_and_files(tmp_path):
    wide = pd.DataFrame(RUNS.T, pd.Index(X, name="x"), list("ABCDEF"))
    long = wide.reset_index().melt("x", var_name="replicate", value_name="y")
    array = xr.DataArray(RUNS, {"replicate": list("ABCDEF"), "x": X})
    wide.to_csv(tmp_path / "wide.csv")
    suites = [as_suite(data, None)[0] for data in (wide, long, array, array.expand_dims("curve"))]
    for suite in (*suites, dgp.load_suite(tmp_path / "wide.csv")):
        assert next(iter(suite.values()))[0].run_names == tuple("ABCDEF")
    with pytest.raises(dgp.InputError, match="2 run_names, for 6 runs"):
        dgp.Source(X, RUNS, run_names="AB")


@pytest.mark.parametrize("window", [7, 31])
def test_the_running_median_mirrors_a_curve_of_any_length(window):
    random = np.random.default_rng(0)
    for values in (random.random(size) for size in range(2, 40) for _ in range(5)):
        period = 2 * values.size - 2
        places = (np.arange(values.size)[:, None] + np.arange(window) - window // 2) % period
        expected = np.median(values[np.minimum(places, period - places)], axis=1)
        np.testing.assert_array_equal(_running_median(values, window), expected)
