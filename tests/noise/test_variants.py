import numpy as np
import pytest
from helpers import TRUTH, X, random_chain

from dgpfco_jax import Source, Suite
from dgpfco_jax.noise.combining import combine_suite
from dgpfco_jax.noise.variants import independent_values
from dgpfco_jax.posterior.conditional import mixture_quantile


def test_independent_values_match_dense_algebra():
    seen = np.arange(30) % 7 > 0
    noise, cov = random_chain(np.random.default_rng(0), 30, seen)
    sd = np.sqrt(cov.diagonal())
    correlation = (cov / sd / sd[:, None])[np.ix_(seen, seen)]
    assert independent_values(noise)[0] == pytest.approx(seen.sum() ** 2 / np.sum(correlation**2))


def test_runs_that_differ_by_a_gain_get_about_students_interval():
    random = np.random.default_rng(0)
    runs = (TRUTH + 1.5) * random.normal(1, 0.1, (12, 4, 1)) + random.normal(0, 0.01, (12, 4, 40))
    curves = combine_suite(Suite({i: Source(X, r) for i, r in enumerate(runs)}), "joint", False)
    ratios = []
    for one, its_runs in zip(curves.values(), runs, strict=True):
        np.testing.assert_allclose(one.y.mean(axis=0), one.y[0], atol=1e-12)
        sd = np.sqrt([noise.variance for noise in one.noises])
        half_width = one.scale * (mixture_quantile(one.y, sd, 0.975) - one.y[0])
        ratios.append(half_width / (3.182 * its_runs.std(axis=0, ddof=1) / 2))
    # At the curve's peak, the model alone gives under half of it.
    assert 0.8 < np.median(ratios, axis=0)[TRUTH.argmax()] < 1.2
