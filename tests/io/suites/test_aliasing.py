import numpy as np

from dgpfco_jax.io.suites.codes import find_tail

K = np.linspace(0.02, 3.0, 60)
FLATTENING = 1.0 + 1e3 * np.exp(-5 * K)


def test_noise_is_no_aliased_tail_but_a_rise_is():
    noise = np.exp(np.random.default_rng(0).normal(0, 0.15, (20, K.size)))
    assert [find_tail(K, FLATTENING * run, None, np.inf) for run in noise] == [None] * 20
    assert find_tail(K, FLATTENING + np.exp(4 * (K - 2.3)), None, np.inf) is not None
