import numpy as np
from scipy.signal import lfilter

from dgpfco_jax.fitting.predictive import check


def test_a_small_p_value_means_too_much_correlation():
    white = np.random.default_rng(0).standard_normal((1, 400))
    assert 0.05 < check(white)["p_correlation"] < 0.95
    assert check(lfilter([1.0], [1.0, -0.3], white))["p_correlation"] < 1e-4
