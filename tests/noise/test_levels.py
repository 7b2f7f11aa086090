import numpy as np
import pytest
from helpers import TRUTH, X, replicates
from hypothesis import given, settings
from hypothesis import strategies as st
from replicate_sets import samples
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.noise.combining import combine_suite
from dgpfco_jax.noise.departures import fit_levels

QUICK = dict(max_iterations=300, progress=False)
quick_look = pytest.mark.filterwarnings("ignore::dgpfco_jax.FitWarning")


def levelled(seed, count):
    """Runs that differ by an offset and a gain alone."""
    offsets, gains = np.random.default_rng(seed).normal(0.0, 0.2, (2, count, 1))
    return offsets + (1.0 + gains) * TRUTH


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), count=st.integers(2, 9), power=st.integers(-50, 50))
def test_the_error_of_pure_levels_is_the_standard_error_of_the_mean(seed, count, power):
    runs = levelled(seed, count) * 10.0**power
    error = fit_levels(runs).error
    assert error.freedom == count - 1
    found = np.sqrt(error.squared_scale(runs.mean(axis=0)))
    np.testing.assert_allclose(found, stats.sem(runs), rtol=1e-5, atol=1e-7 * found.max())


def test_a_run_that_drops_out_leaves_no_step_in_the_mean():
    runs = TRUTH + np.array([[-1.0], [-0.5], [0.0], [1.5]])
    runs[3, 25:] = np.nan
    errors = np.nanmean(runs - fit_levels(runs).of_runs, axis=0) - TRUTH
    assert np.ptp(np.nanmean(runs, axis=0) - TRUTH) == pytest.approx(0.5)
    assert np.ptp(errors) < 0.05


def test_short_runs_and_equal_runs_have_no_levels():
    assert fit_levels(levelled(0, 4)[:, :7]) is None
    assert fit_levels(np.tile(TRUTH, (2, 1))) is None


@quick_look
def test_the_band_the_draws_and_new_x_all_have_students_interval():
    runs = levelled(3, 4) + np.random.default_rng(0).normal(0.0, 0.003, (4, 40))
    result = dgp.fit(X, runs, **QUICK)
    sem, draws = stats.sem(runs), result.draws(4096)
    for level in (0.5, 0.95):
        band, half = result.predict(level=level), stats.t.ppf(0.5 + level / 2, 3) * sem
        np.testing.assert_allclose(band.upper - band.mean, half, rtol=0.04)
        inside = (band.lower < draws) & (draws < band.upper)
        assert inside.mean() == pytest.approx(level, abs=0.02)
    np.testing.assert_allclose(draws.std(axis=0), result.sd, rtol=0.15)
    np.testing.assert_allclose(result.predict(X + 1e-6).sd, result.sd, rtol=1e-3)
    np.testing.assert_allclose(result.to_arviz()["summary"]["sd"][0], result.sd)
    one_run = np.sqrt(result.predict_runs()[1] ** 2 - result.sd**2)
    np.testing.assert_allclose(one_run, 2.0 * sem, rtol=0.05)


def test_a_pool_lends_pairs_of_runs_its_knowledge_of_levels():
    runs = replicates(60, 2) + np.random.default_rng(1).normal(0.0, 0.5, (60, 2, 1))
    suite = dgp.Suite({i: dgp.Source(X, pair) for i, pair in enumerate(runs)})
    alone, pooled = (
        [curve.level_error for curve in combine_suite(suite, "joint", pool).values()]
        for pool in (False, True)
    )
    assert {error.freedom for error in alone} == {1.0}
    assert {error.freedom for error in pooled} == {9.0}
    offset_sds = np.sqrt([error.scale[0, 0] for error in pooled])
    np.testing.assert_allclose(offset_sds, 0.5 / np.sqrt(2), rtol=0.5)


@pytest.mark.slow
@quick_look
@pytest.mark.parametrize("name", ["gain and counts", "fan"])
def test_the_fit_is_no_worse_than_the_mean_with_students_interval(name):
    x, runs, truth = samples(name, 5, 40, seed=0)
    result, plain = dgp.fit(x, runs, **QUICK), runs.mean(axis=1)
    students = np.mean(np.abs(plain - truth) < stats.t.ppf(0.975, 4) * stats.sem(runs, axis=1))
    assert np.mean((result.lower < truth) & (truth < result.upper)) > min(0.93, students - 0.02)
    assert np.linalg.norm(result.mean - truth) < 1.03 * np.linalg.norm(plain - truth)
    # The noisy end is not pulled towards the middle.
    assert abs(np.mean(result.mean - plain, axis=0)[-1]) < 0.02 * truth[0, -1]


@quick_look
@pytest.mark.parametrize(("name", "most"), [("chicks", 1.03), ("temperatures", 0.6)])
def test_real_replicates_are_fitted_as_well_as_by_their_mean(data, name, most):
    x, runs, truth = samples(name, 5, 40, seed=7)
    result = dgp.fit(x, runs, **QUICK)
    assert np.linalg.norm(result.mean - truth) < most * np.linalg.norm(runs.mean(axis=1) - truth)
    assert np.mean((result.lower < truth) & (truth < result.upper)) > 0.9
