"""The arithmetic of a prediction: the components' weights, and their uncertainty."""

from typing import Any

import jax.numpy as jnp

from dgpfco_jax.emulator import process, training
from dgpfco_jax.emulator.training import Tables


def _cross(t: Tables, params: Any, kernel: str, xp: Any) -> tuple[Any, Any, Any]:
    """Scaled inputs; correlations with the design, on axes (..., m, q); and products with it."""
    u = training.unit(params, t.low, t.high)
    distance = process.separation(u[..., None, :], t.design, kernel, xp) @ t.rates.T
    return u, process.correlation(distance, kernel, xp), u @ t.design.T


def weight_means(t: Tables, params: Any, kernel: str, xp: Any = jnp) -> Any:
    """The (..., q) weights of the components."""
    _, near, products = _cross(t, params, kernel, xp)
    smooth = t.amplitude * xp.sum(near * t.dual.T, axis=-2)
    return smooth + t.trend * (products @ t.dual.T) + process.OFFSET * xp.sum(t.dual, axis=-1)


def weight_sds(t: Tables, params: Any, kernel: str) -> Any:
    """The (..., q + r) sds of the weights: of the components, then of the further modes."""
    u, near, products = _cross(t, params, kernel, jnp)
    cross = t.amplitude * near + t.trend * products[..., None] + process.OFFSET
    explained = jnp.sum(jnp.einsum("qij,...jq->...qi", t.whiten, cross) ** 2, axis=-1)
    prior = t.amplitude + t.trend * jnp.sum(u * u, axis=-1, keepdims=True) + process.OFFSET
    sds = jnp.sqrt(jnp.maximum(prior - explained, 0.0) + t.scatter)
    return jnp.concatenate([sds, jnp.ones((*sds.shape[:-1], t.rest.shape[0]))], axis=-1)


def error_modes(t: Tables) -> Any:
    """The (q + r, n) curves whose independent multiples make up the emulator's error."""
    return jnp.concatenate([t.basis, t.rest]) * t.calibration


def pointwise_sd(sds: Any, modes: Any) -> Any:
    """The sd of a sum of independent modes, safe from overflow in any units."""
    size = jnp.max(jnp.abs(modes))
    return size * jnp.sqrt(sds**2 @ (modes / size) ** 2 + 1e-300)
