"""The GPU's kernels, run on the CPU: as plain JAX, and by Mosaic's own interpreter."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import condition, kernel, random_chain
from scipy.stats import multivariate_normal

from dgpfco_jax import MaternProcess
from dgpfco_jax.gp import MarkovNoise, fused

N, SEEN = 9, np.array([0, 2, 3, 4, 6, 7])
X = np.array([0.0, 0.1, 0.2, 0.2, 0.35, 0.5, 0.7, 0.9, 1.0])
Y = np.where(np.isin(np.arange(N), SEEN), np.sin(5 * X), np.nan)


def noise_and_matrix(seed, states=3):
    """A noise with gaps, whose band leaves out the last point."""
    random = np.random.default_rng(seed)
    if states:
        chain, cov = random_chain(random, SEEN.size)
        noise = chain.curve(0, SEEN.size)
    else:
        cov = np.diag(random.uniform(1e-6, 0.1, SEEN.size))
        noise = MarkovNoise.diagonal(cov.diagonal())
    return dataclasses.replace(noise.placed(SEEN, N), solver="fused"), cov


def solve(theta, noise):
    process = MaternProcess(X, theta, noise)
    return process.log_prob(Y), *process.condition(Y)


def dense_loglik(theta, cov):
    total = kernel(X[SEEN], theta) + 1e-8 * np.eye(SEEN.size) + cov
    return multivariate_normal(cov=total).logpdf(Y[SEEN])


def assert_is_dense_algebra(found, theta, cov):
    everywhere = 1e14 * np.eye(N)
    everywhere[np.ix_(SEEN, SEEN)] = cov
    mean, covariance = condition(X, theta, everywhere, np.nan_to_num(Y))
    expected = dense_loglik(theta, cov), mean, covariance.diagonal()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("states", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_the_kernels_match_dense_algebra(x64, fused_on_cpu, states):
    compiled = jax.jit(solve)
    for seed, theta in enumerate(np.geomspace(0.002, 2.0, 12)):
        noise, cov = noise_and_matrix(seed, states)
        assert_is_dense_algebra(compiled(theta, noise), theta, cov)


@pytest.mark.slow
@pytest.mark.parametrize("noises_outside", [True, False])
def test_nested_vmap_over_noises_and_more_problems_than_a_block_holds(
    x64, fused_on_cpu, noises_outside
):
    noises, covs = zip(
        *(noise_and_matrix(seed, 3 * noises_outside) for seed in (0, 1)), strict=True
    )
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *noises)
    thetas = np.geomspace(0.01, 1.0, 3 * 50).reshape(3, 50)
    if noises_outside:
        every = jax.vmap(jax.vmap(jax.vmap(solve, (0, None)), (0, None)), (None, 0))
    else:
        every = jax.vmap(jax.vmap(jax.vmap(solve, (None, 0)), (0, None), 1), (0, None), 1)
    found = jax.device_get(jax.jit(every)(thetas, stack))
    for noise, *index in [(0, 0, 0), (1, 0, 1), (0, 1, 7), (1, 2, 49), (0, 2, 30)]:
        own = [part[noise, *index] for part in found]
        assert_is_dense_algebra(own, thetas[*index], covs[noise])


@pytest.mark.slow
def test_derivatives_match_differences_of_dense_algebra(x64, fused_on_cpu):
    (noise, cov), thetas = noise_and_matrix(0), np.array([0.02, 0.3])
    slopes = jax.jit(jax.vmap(jax.grad(lambda t: MaternProcess(X, t, noise).log_prob(Y))))(thetas)
    expected = [(dense_loglik(t + 1e-6, cov) - dense_loglik(t - 1e-6, cov)) / 2e-6 for t in thetas]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)

    noise, _ = noise_and_matrix(0, states=0)
    means = jax.jit(lambda theta: jax.jvp(lambda t: solve(t, noise)[1], (theta,), (1.0,)))
    change = (means(0.1 + 1e-6)[0] - means(0.1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(means(0.1)[1], change, atol=1e-6)


@pytest.mark.slow
def test_so_they_do_in_mosaics_interpreter(x64):
    mosaic = pytest.importorskip("jax.experimental.pallas.mosaic_gpu")
    if not hasattr(mosaic, "force_gpu_interpret_mode") or jax.__version_info__ < (0, 12):
        pytest.skip("the interpreter needs JAX 0.12")
    noise, cov = noise_and_matrix(0)
    with mosaic.force_gpu_interpret_mode():
        assert_is_dense_algebra(jax.jit(lambda theta: solve(theta, noise))(0.1), 0.1, cov)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.0, 1e-7, np.nan])
def test_the_check_sees_one_wrong_lane(x64, fused_on_cpu, monkeypatch, error):
    right = fused._on_blocks

    def spoilt(*arguments):
        first, *others = right(*arguments)
        return [first.at[-1, -1, -1, 0].add(error), *others]

    monkeypatch.setattr(fused, "_on_blocks", spoilt)
    fault = fused.fault(0, jax.devices()[0])
    assert fault == (None if error == 0 else "it disagrees with the sequential filter")
