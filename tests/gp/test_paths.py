import jax
import numpy as np
import pytest
from helpers import kernel, random_chain

from dgpfco_jax.gp import DenseNoise, distribution

pytestmark = pytest.mark.usefixtures("x64")
STEP = 1e-4


def covariances(t, derivative):
    """Of the curve or its slope: with the curve, and with itself. Slopes are by differences."""
    if not derivative:
        return kernel(t, 5.0), kernel(t, 5.0)
    up, down = kernel(t + STEP, 5.0, t), kernel(t - STEP, 5.0, t)
    return (up - down) / (2 * STEP), (2 * kernel(t, 5.0) - up - down) / STEP**2


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [0, 1])
@pytest.mark.parametrize("dense", [False, True])
def test_moments_and_draws_are_those_of_dense_algebra(derivative, dense):
    random, n = np.random.default_rng(derivative), 12
    seen = np.arange(n) % 4 != 1
    chain, cov = random_chain(random, n, seen)
    noise = chain.curve(0, n)
    noise = DenseNoise(noise.to_dense()) if dense else noise
    t, y = np.sort(random.uniform(0.0, 8.0, n)), random.standard_normal(n)
    cross, own = covariances(t, derivative)
    total = (kernel(t, 5.0) + cov + 1e-8 * np.eye(n))[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, cross[:, seen].T).T
    mean, posterior = gain @ y[seen], own - gain @ cross[:, seen].T

    found = jax.jit(distribution.condition, static_argnums=3)(t, y, noise, derivative)
    np.testing.assert_allclose(found, [mean, posterior.diagonal()], atol=1e-6)
    # A draw is linear in its normals, so unit vectors give its covariance exactly.
    units = np.eye(n * distribution.NORMALS).reshape(-1, n, distribution.NORMALS)
    draw = jax.jit(jax.vmap(lambda normal: distribution.draw(t, y, noise, normal, derivative)))
    root = draw(units) - found[0]
    np.testing.assert_allclose(root.T @ root, posterior, atol=1e-6)


def test_a_draws_slope_is_that_of_its_values_at_any_spacing():
    t = np.cumsum([0.0, 1e-6, 0.0, 100.0, 1e-4, 0.5, 1e-8])
    states = np.asarray(distribution.prior_states(t, jax.random.normal(jax.random.key(0), (3, 7))))
    values, slopes = states[:, 0], states[:, 1] - states[:, 0]
    near = [0, 3, 5]
    np.testing.assert_allclose(np.diff(values)[near] / np.diff(t)[near], slopes[near], atol=1e-3)
    np.testing.assert_array_equal(states[1], states[2])
