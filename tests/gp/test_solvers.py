import dataclasses

import jax
import numpy as np
import pytest
from helpers import condition, kernel, random_chain
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from dgpfco_jax import InputError, MaternProcess
from dgpfco_jax.gp import DenseNoise, MarkovNoise

N, BAND = 30, slice(6, 22)
SOLVERS = ["sequential", "dense"]


def problem(seed):
    """Inputs with a tie, and noise that is correlated in a band and white outside it."""
    random = np.random.default_rng(seed)
    w, theta = np.sort(random.random(N)), 10.0 ** random.uniform(-3, 0.5)
    w[3] = w[2]
    band, inner = random_chain(random, BAND.stop - BAND.start)
    cov = np.diag(10.0 ** random.uniform(-8, -1, N))
    cov[BAND, BAND] = inner
    noise = MarkovNoise(
        cov.diagonal(),
        band.transition[:, 0],
        band.readout[:, 0],
        band.cross[:, 0],
        start=BAND.start,
    )
    total = kernel(w, theta) + 1e-8 * np.eye(N) + cov
    return w, theta, noise, cov, total, np.linalg.cholesky(total) @ random.standard_normal(N)


def for_solver(solver, noise, cov):
    return cov if solver == "dense" else dataclasses.replace(noise, solver=solver)


@jax.jit
def solve(w, theta, noise, y):
    process = MaternProcess(w, theta, noise)
    return process.log_prob(y), *process.condition(y)


@pytest.mark.parametrize("solver", [*SOLVERS, pytest.param("parallel", marks=pytest.mark.slow)])
@given(seed=st.integers(0, 2**32))
def test_solvers_match_dense_algebra(solver, seed):
    w, theta, noise, cov, total, y = problem(seed)
    with jax.enable_x64(True):
        loglik, mean, variance = jax.device_get(solve(w, theta, for_solver(solver, noise, cov), y))
    expected = -0.5 * (np.linalg.slogdet(2 * np.pi * total)[1] + y @ np.linalg.solve(total, y))
    expected_mean, expected_cov = condition(w, theta, cov, y)
    assert loglik == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(mean, expected_mean, atol=1e-7)
    np.testing.assert_allclose(variance, expected_cov.diagonal(), rtol=1e-5, atol=1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
def test_unobserved_points_are_predicted_and_count_for_nothing(x64, solver):
    w, theta, noise, cov, total, y = problem(1)
    grid = np.sort(np.append(w, [-0.2, 0.31, 0.5, 1.3]))
    index = np.flatnonzero(np.isin(grid, w))
    values = np.full(grid.size, np.nan)
    values[index] = y
    placed = for_solver(solver, noise, DenseNoise(cov)).placed(index, grid.size)
    loglik, mean, _ = solve(grid, theta, placed, values)
    assert loglik == pytest.approx(multivariate_normal(cov=total).logpdf(y), abs=1e-5)
    cross = kernel(grid, theta, w) + 1e-8 * np.eye(grid.size)[:, index]
    np.testing.assert_allclose(mean, cross @ np.linalg.solve(total, y), atol=1e-6)


@pytest.mark.slow
def test_nested_vmap_and_gradient_match_the_dense_solver(x64):
    w, _, noise, cov, _, y = problem(2)
    thetas = np.geomspace(0.002, 0.2, 6).reshape(2, 3)

    def both(noise):
        def loglik(theta):
            return MaternProcess(w, theta, noise).log_prob(y)

        return [jax.jit(jax.vmap(jax.vmap(f)))(thetas) for f in (loglik, jax.grad(loglik))]

    np.testing.assert_allclose(both(noise), both(cov), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_draws_have_the_right_covariance(x64, solver):
    w, theta, noise, cov, total, y = problem(3)
    process, count = MaternProcess(w, theta, for_solver(solver, noise, cov)), 20_000
    keys = jax.random.split(jax.random.key(0), count)
    given_y = jax.jit(jax.vmap(lambda key: process.sample_conditional(key, y)))(keys)
    prior = jax.jit(lambda key: process.sample(key, (count,)))(keys[0])
    # Given y the nugget counts as noise. Equal inputs then make the covariance singular.
    gain = np.linalg.solve(total, kernel(w, theta)).T
    smooth = gain @ y, kernel(w, theta) - gain @ kernel(w, theta)
    for draws, (mean, expected) in ((given_y, smooth), (prior, (0, total))):
        variances, axes = np.linalg.eigh(expected)
        along, varies = axes.T @ (np.asarray(draws) - mean).T, variances > 1e-13
        white = along[varies] / np.sqrt(variances[varies, None])
        np.testing.assert_allclose(white @ white.T / count, np.eye(len(white)), atol=0.05)
        np.testing.assert_allclose(along[~varies], 0.0, atol=2e-6)


@pytest.mark.slow
def test_the_parallel_solver_gives_the_dense_ones_draws_gaps_and_gradient(x64):
    """Both colour the same normals by the Cholesky factor, so their draws are equal."""
    chain, cov = random_chain(np.random.default_rng(4), 5)
    w, index = np.array([0.0, 0.1, 0.3, 0.3, 0.45, 0.8, 1.0]), np.array([1, 2, 3, 5, 6])
    y = np.where(np.isin(np.arange(7), index), np.sin(5 * w), np.nan)

    @jax.jit
    def everything(noise):
        def loglik(theta):
            return MaternProcess(w, theta, noise).log_prob(y)

        process, key = MaternProcess(w, 0.1, noise), jax.random.key(0)
        draws = process.sample(key)[index], process.sample_conditional(key, y)
        return *jax.value_and_grad(loglik)(0.1), *process.condition(y), *draws

    noises = for_solver("parallel", chain.curve(0, 5), cov), DenseNoise(cov)
    for found, expected in zip(*(everything(n.placed(index, 7)) for n in noises), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, equal_nan=False)


def test_float32_is_refused():
    with pytest.raises(InputError, match="float64"):
        MaternProcess(np.linspace(0, 1, 5), 0.1, 0.1)


def test_many_long_curves_in_a_callers_own_jit(x64):
    x, thetas = np.linspace(0, 1, 1500), np.geomspace(0.01, 1, 64)
    means = jax.jit(jax.vmap(lambda t: MaternProcess(x, t, 0.01).condition(np.sin(x))[0]))(thetas)
    expected = condition(x, thetas[9], 0.01 * np.eye(x.size), np.sin(x))[0]
    np.testing.assert_allclose(means[9], expected, atol=1e-7)


def test_a_long_noise_chain_as_a_constant_of_the_callers_jit(x64):
    chain, cov = random_chain(np.random.default_rng(0), 300)
    x, noise = np.linspace(0, 1, 300), chain.curve(0, 300)
    loglik = jax.jit(lambda theta: MaternProcess(x, theta, noise).log_prob(np.sin(x)))(0.1)
    expected = multivariate_normal(cov=kernel(x, 0.1) + 1e-8 * np.eye(300) + cov).logpdf(np.sin(x))
    assert loglik == pytest.approx(expected, abs=1e-5)


def test_inputs_out_of_order_are_refused(x64):
    with pytest.raises(InputError, match="must ascend"):
        MaternProcess(np.array([0.0, 0.7, 0.3]), 0.1, 0.1)
