"""The O(n³) solver: for any noise covariance, and the oracle of the O(n) one."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from dgpfco_jax.gp import matern
from dgpfco_jax.gp.covariance import DenseNoise


def _factor(kernel: Array, noise: DenseNoise) -> Array:
    """Cholesky factor of kernel + noise, with unobserved points set apart as unit normals."""
    seen = noise.observed
    total = jnp.where(seen[:, None] & seen, kernel + noise.cov, jnp.eye(seen.shape[0]))
    return jnp.linalg.cholesky(total)


def innovations(t: Array, y: Array, noise: DenseNoise) -> tuple[Array, Array]:
    """Error and variance of predicting each y from those before it."""
    factor = _factor(matern.covariance(t), noise)
    sd = jnp.diagonal(factor)
    return sd * solve_triangular(factor, y, lower=True), jnp.where(noise.observed, sd**2, jnp.inf)


def condition(t: Array, y: Array, noise: DenseNoise) -> tuple[Array, Array]:
    """Mean and variance of the curve given y."""
    kernel = matern.covariance(t)
    factor = _factor(kernel, noise)
    half = solve_triangular(factor, kernel * noise.observed[:, None], lower=True)
    mean = solve_triangular(factor, y, lower=True) @ half
    return mean, jnp.diagonal(kernel) - jnp.sum(half**2, axis=0)


def colour(t: Array, normal: Array, noise: DenseNoise, signal: float) -> Array:
    """Turn standard normals into a draw with covariance signal·K + noise."""
    return _factor(signal * matern.covariance(t), noise) @ (normal * noise.observed)
