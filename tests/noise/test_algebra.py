import numpy as np
from helpers import random_chain
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from dgpfco_jax.noise.markov import BatchNoise, Estimate, colour, compress, merge_all, whiten

N = 25


@given(seed=st.integers(0, 2**32))
def test_merging_is_generalised_least_squares(seed):
    random = np.random.default_rng(seed)
    estimates, precision, weighted = [], np.zeros((N, N)), np.zeros(N)
    for seen in (np.arange(N) < 15, np.arange(N) > 8, random.random(N) < 0.6):
        noise, cov = random_chain(random, N, seen)
        y, inverse = random.standard_normal(N) * seen, np.linalg.inv(cov[np.ix_(seen, seen)])
        estimates.append(Estimate(y[:, None], noise))
        precision[np.ix_(seen, seen)] += inverse
        weighted[seen] += inverse @ y[seen]
    merged, expected = merge_all(estimates), np.linalg.inv(precision)
    np.testing.assert_allclose(merged.y[:, 0], expected @ weighted, atol=1e-7)
    np.testing.assert_allclose(merged.noise.curve(0, N).to_dense(), expected, atol=1e-11)


@given(seed=st.integers(0, 2**32))
def test_whitening_is_a_cholesky_solve(seed):
    random = np.random.default_rng(seed)
    seen = (random.random(N) < 0.7) | (np.arange(N) == 9)
    (noise, cov), rows = random_chain(random, N, seen), random.standard_normal((N, 1, 2))
    white = whiten(rows, noise)[:, 0]
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    np.testing.assert_allclose(white[seen], np.linalg.solve(root, rows[seen, 0]), atol=1e-6)
    assert not white[~seen].any()
    np.testing.assert_allclose(colour(white, noise)[seen], rows[seen, 0], atol=1e-6)


@given(seed=st.integers(0, 2**32))
def test_compression_keeps_variances_and_loses_only_what_it_must(seed):
    random = np.random.default_rng(seed)
    (a, cov_a), (b, cov_b) = random_chain(random, N), random_chain(random, N)
    twice = compress(a.plus(a), 3).curve(0, N).to_dense()
    np.testing.assert_allclose(twice, 2 * cov_a, atol=1e-6)
    short = compress(a.plus(b), 3).curve(0, N).to_dense()
    np.testing.assert_allclose(short.diagonal(), (cov_a + cov_b).diagonal())
    assert np.linalg.eigvalsh(short).min() > 0


def test_damped_noise_has_its_filters_spectrum():
    t, damping = np.array([0.0, 0.4, 1.5, 4.0]), 0.4

    def spectrum(w):
        return abs((1j * w + 1) * (1 - w * w + 2j * damping * w)) ** -2

    expected = np.array([quad(spectrum, 0, 300, weight="cos", wvar=lag)[0] for lag in t])
    noise = BatchNoise.damped(t[:, None], np.ones((4, 1)), np.array(damping))
    np.testing.assert_allclose(noise.curve(0, 4).to_dense()[0], expected / expected[0], atol=1e-6)
