import numpy as np
from helpers import X, replicates
from numpy.polynomial.legendre import legval
from scipy.special import expit

import dgpfco_jax as dgp
from dgpfco_jax.noise import scoring
from dgpfco_jax.noise.combining import combine_suite
from dgpfco_jax.noise.joint.run_noise import run_noise
from dgpfco_jax.noise.markov import BatchNoise


def test_the_covariance_is_the_one_that_the_module_states():
    params = np.random.default_rng(0).normal(0, 0.7, 13)
    level, slope, *bends, rate, rate_slope, white, slow, slow_slope, slow_rate, damping = params
    u = np.linspace(-0.2, 1.3, 20)
    clipped = np.clip(u, 0, 1)
    sd = np.exp(level + slope * (u - 0.5) + legval(2 * clipped - 1, [0, 0, *bends]))
    t = np.exp(rate + rate_slope * (u - 0.5)) / rate_slope
    zeta = np.array(0.2 + 0.78 * expit(damping))
    short_range = BatchNoise.damped(t[:, None], sd[:, None], zeta).curve(0, u.size).to_dense()
    a = np.exp(level + slow + slow_slope * (clipped - 0.5))
    amplitude_mode = np.outer(a, a) * np.exp(-np.exp(slow_rate) * np.abs(u - u[:, None]))
    step = np.diff(t)[[0, *range(u.size - 1)]]
    share = np.exp(2 * white) + 0.03 * (1 + step + step**2 / 3) * np.exp(-step)
    np.testing.assert_allclose(
        run_noise(params[None], u[:, None]).curve(0, u.size).to_dense(),
        short_range + amplitude_mode + np.diag(share * sd**2),
    )


def test_filtering_a_pools_rows_in_blocks_changes_no_noise(monkeypatch):
    suite = dgp.Suite(
        {name: dgp.Source(X, runs) for name, runs in zip("abc", replicates(3), strict=True)}
    )
    whole = combine_suite(suite, "joint", pool=True)["a"].noises[0]
    monkeypatch.setattr(scoring, "_ROW_BLOCK_NUMBERS", 2000)
    in_blocks = combine_suite(suite, "joint", pool=True)["a"].noises[0]
    np.testing.assert_allclose(in_blocks.variance, whole.variance, rtol=1e-6)
