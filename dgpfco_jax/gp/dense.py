"""The O(n³) solver. It takes any noise covariance, and the O(n) solvers are tested against it.

With K + Σ_ε = L·Lᵀ, the one-step errors are diag(L)·L⁻¹·y, and their variances diag(L)². The curve
given y has the mean K·(K + Σ_ε)⁻¹·y and the covariance K − K·(K + Σ_ε)⁻¹·K.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from dgpfco_jax._base.types import Numeric
from dgpfco_jax.gp import kalman
from dgpfco_jax.gp.covariance import DenseNoise, Vector


def _factor(kernel: Float[Numeric, "n n"], noise: DenseNoise) -> Float[Array, "n n"]:
    """Cholesky factor of kernel + noise, with unobserved points set apart as unit normals."""
    seen = noise.observed
    total = jnp.where(seen[:, None] & seen, kernel + noise.cov, jnp.eye(seen.shape[0]))
    return jnp.linalg.cholesky(total)


def innovations(
    t: Vector, y: Vector, noise: DenseNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Error and variance of predicting each y from those before it."""
    factor = _factor(kalman.covariance(t), noise)
    sd = jnp.diagonal(factor)
    return sd * solve_triangular(factor, y, lower=True), jnp.where(noise.observed, sd**2, jnp.inf)


def log_density(t: Vector, y: Vector, noise: DenseNoise) -> Float[Array, ""]:
    """The log density of y."""
    return kalman.innovation_log_density(*innovations(t, y, noise))


def _given(
    t: Vector, y: Vector, noise: DenseNoise, cross: Float[Numeric, "n n"], variance: float
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance, given y, of values that have this covariance with it."""
    factor = _factor(kalman.covariance(t), noise)
    half = solve_triangular(factor, cross * noise.observed[:, None], lower=True)
    return solve_triangular(factor, y, lower=True) @ half, variance - jnp.sum(half**2, axis=0)


def condition(
    t: Vector, y: Vector, noise: DenseNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance of the curve given y."""
    return _given(t, y, noise, kalman.covariance(t), 1.0 + kalman.NUGGET)


def condition_smooth(
    t: Vector, y: Vector, noise: DenseNoise, derivative: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The same for the curve without its nugget, or for the slope of that in t."""
    lag = jnp.subtract(t[:, None], t)
    r = jnp.abs(lag)
    if derivative:
        return _given(t, y, noise, lag * (1.0 + r) * jnp.exp(-r) / 3.0, 1.0 / 3.0)
    return _given(t, y, noise, kalman.correlation(r), 1.0)


def colour(t: Vector, normal: Vector, noise: DenseNoise, signal: float) -> Float[Array, " n"]:
    """Turn standard normals into a draw with covariance signal·K + noise."""
    return _factor(signal * kalman.covariance(t), noise) @ (normal * noise.observed)
