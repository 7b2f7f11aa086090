import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dgpfco_jax.calibration.model import DataNoise, LowRankNormal, Modes, pointwise
from dgpfco_jax.calibration.simulator import wave_sds, waves
from dgpfco_jax.calibration.target import Reading


@pytest.mark.parametrize("count", [3, 9])
@pytest.mark.parametrize("correlated", [False, True])
def test_it_is_the_dense_normal(x64, count, correlated):
    random = np.random.default_rng(0)
    loc, modes, more = random.normal(size=6), *random.normal(size=(2, count, 6))
    sds, variances = random.uniform(0.1, 3, count), random.uniform(0.5, 2, 6)
    cov = np.diag(variances) + correlated * 0.4
    noise = DataNoise.of(cov if correlated else variances)
    if correlated:
        noise, cov = noise.plus(more), cov + more.T @ more
    cov = cov + modes.T * sds**2 @ modes
    normal = LowRankNormal(loc, sds, Modes.of(modes, noise), noise)
    values = random.normal(size=(4, 6))
    expected = stats.multivariate_normal(loc, cov).logpdf(values)
    np.testing.assert_allclose(jax.jit(normal.log_prob)(values), expected, rtol=1e-10)
    np.testing.assert_allclose(normal.covariance_matrix, cov, atol=1e-10)
    white = (normal.sample(jax.random.key(0), (20000,)) - loc) @ np.linalg.inv(
        np.linalg.cholesky(cov)
    ).T
    np.testing.assert_allclose(np.cov(white.T), np.eye(6), atol=0.04)


@pytest.mark.parametrize("length", [0.1, 0.3, 1.0])
def test_the_discrepancys_waves_add_up_to_its_kernel(length):
    x = np.linspace(5.0, 25.0, 30)
    errors = wave_sds(length, 1, np)[:, None] * waves((x[None] - 15.0) / 20)
    kernel = np.exp(-0.5 * ((x[:, None] - x) / 20 / length) ** 2)
    np.testing.assert_allclose(errors.T @ errors, kernel, atol=0.015)


def test_a_fields_waves_add_up_to_its_kernel():
    unit = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 30))
    errors = wave_sds(0.4, 2, np)[:, None] * waves(unit)
    kernel = np.exp(-0.5 * np.sum((unit[..., None] - unit[:, None]) ** 2, axis=0) / 0.4**2)
    np.testing.assert_allclose(errors.T @ errors, kernel, atol=0.015)


@pytest.mark.parametrize("count", [3, 9])
@pytest.mark.parametrize("correlated", [False, True])
def test_each_values_density_given_the_others_is_a_ratio_of_dense_normals(count, correlated):
    random = np.random.default_rng(count)
    errors, residual, root = (random.normal(size=s) for s in ((count, 6), 6, (6, 6)))
    own = root @ root.T if correlated else root[0] ** 2
    cov = errors.T @ errors + (own if correlated else np.diag(own))
    expected = [
        stats.multivariate_normal(cov=cov).logpdf(residual)
        - stats.multivariate_normal(cov=cov[np.ix_(rest, rest)]).logpdf(residual[rest])
        for rest in ~np.eye(6, dtype=bool)
    ]
    np.testing.assert_allclose(pointwise(residual, errors, DataNoise.of(own)), expected, rtol=1e-8)


@given(st.integers(0, 1000), st.integers(4, 20))
def test_a_cubic_is_read_exactly_from_any_grid(seed, size):
    random = np.random.default_rng(seed)
    grid = random.permutation(np.cumsum(random.uniform(0.2, 1, size)))
    x = np.append(random.uniform(grid.min(), grid.max(), 5), [grid.min(), grid.max()])
    cubic = np.polynomial.Polynomial(random.normal(size=4))
    np.testing.assert_allclose(Reading.at(x, grid)(cubic(grid)), cubic(x), atol=1e-8)
