"""The monotone warp (the paper's W) of a latent Gaussian process (g) on evenly spaced knots.

    W_0 = min g
    W_j − W_j−1 = (max g − min g) · exp(g_j) / Σ_i≥1 exp(g_i)

at the knots j = 0, 1, ..., and W is linear between them.
"""

import contextvars

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dgpfco_jax._base.types import ArrayModule, Numeric

KNOTS = np.linspace(0.0, 1.0, 50)
# While the sampler reads a model, this list gathers each warp that is made, and its latent layer.
WARPS_MADE: contextvars.ContextVar[list[tuple[Array, ArrayLike]] | None] = contextvars.ContextVar(
    "warps_made", default=None
)


def monotone_warp(latent: ArrayLike, x: ArrayLike) -> Float[Array, "..."]:
    """Warp inputs x, scaled to [0, 1], by the running sum of exp(latent).

    The sum is mapped onto [min latent, max latent] and interpolated linearly between the knots.
    Beyond [0, 1] the end slopes continue.

    Args:
        latent: (knots,) values of the latent layer (the paper's g), evenly spaced over [0, 1].
            The models use 50 knots. Leading axes make a batch of warps, as under a `plate`.
        x: inputs of any shape; for a batch, (n,) or one such row for each warp.

    Returns:
        The warped inputs (the paper's W), in the shape of x, after the axes of any batch. They
        never fall as x rises.
    """
    warp = jnp.vectorize(_warp, signature="(k),(n)->(n)") if jnp.ndim(latent) > 1 else _warp
    warped = warp(jnp.asarray(latent), jnp.asarray(x))
    if (made := WARPS_MADE.get()) is not None:
        made.append((warped, latent))
    return warped


def _warp(latent: Float[Array, " knot"], x: Array) -> Array:
    low, high = jnp.min(latent), jnp.max(latent)
    rise = jnp.exp(latent[1:] - high)
    rise = rise * ((high - low) / jnp.sum(rise))
    # A product with a triangle of ones is much faster than `cumsum` on a CPU.
    base = low + rise @ np.triu(np.ones((rise.size, rise.size)), 1)
    position = x * rise.size
    cell = jnp.clip(jnp.floor(position), 0, rise.size - 1)
    index = cell.astype(jnp.int32)
    start, slope = (table.at[index].get(mode="promise_in_bounds") for table in (base, rise))
    return start + slope * (position - cell)


def log_slope_offset(
    latent: Float[Numeric, "*row knot"], floor: float = 0.0, xp: ArrayModule = jnp
) -> Float[Numeric, "*row 1"]:
    """The constant that turns latent[1:] into the log of the warp's rise between knots.

    A `floor` on the latent layer's range rounds off the pole where that layer is flat.
    """
    low, high = latent.min(axis=-1, keepdims=True), latent.max(axis=-1, keepdims=True)
    total = xp.exp(latent[..., 1:] - high).sum(axis=-1, keepdims=True)
    return 0.5 * xp.log((high - low) ** 2 + floor**2) - xp.log(total) - high
