import numpy as np
import pytest
from helpers import TRUTH, X
from replicate_sets import samples

from dgpfco_jax import Source, Suite, fit
from dgpfco_jax.fitting.conditional import mixture_quantile
from dgpfco_jax.noise.combining import combine_suite


def half_width(curve):
    sd = np.sqrt([noise.variance for noise in curve.noises])
    return curve.scale * (mixture_quantile(curve.y, sd, 0.975) - curve.y[0])


@pytest.mark.slow
def test_the_band_widens_on_the_flanks_of_a_moving_peak():
    x, runs, _ = samples("shifted peak", 10, 8, seed=0)
    result = fit(x, runs, model="gp", robust=False)
    curves = {name: one.data for name, one in result.fits.items()}
    flanks = np.isin(x, [8.5, 11.5])
    wanted = 1.96 * runs.std(axis=1, ddof=1) / np.sqrt(10)
    found = (result.upper - result.lower) / 2
    modelled = np.array([1.96 * c.scale * np.sqrt(c.noises[0].variance) for c in curves.values()])
    assert np.median((modelled / wanted)[:, flanks]) < 0.7
    assert 0.8 < np.median((found / wanted)[:, flanks]) < 1.1


def test_runs_that_differ_by_a_gain_get_about_students_interval_beside_another_source():
    random = np.random.default_rng(0)
    runs = (TRUTH + 1.5) * random.normal(1, 0.1, (12, 4, 1)) + random.normal(0, 0.01, (12, 4, 40))
    vague = Source(X, TRUTH + 1.5, name="vague", sd=1e4)
    suite = Suite({i: [Source(X, r), vague] for i, r in enumerate(runs)})
    curves = combine_suite(suite, "joint", False)
    ratios = []
    for one, its_runs in zip(curves.values(), runs, strict=True):
        np.testing.assert_allclose(one.y.mean(axis=0), one.y[0], atol=1e-6)
        ratios.append(half_width(one) / (3.182 * its_runs.std(axis=0, ddof=1) / 2))
    # At the curve's peak, the model alone gives under half of it.
    assert 0.8 < np.median(ratios, axis=0)[TRUTH.argmax()] < 1.2
