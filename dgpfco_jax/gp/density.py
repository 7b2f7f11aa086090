"""A Gaussian log density from one-step errors ε and their variances f:

−½·∑ (log(2π·f_i) + ε_i² / f_i).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Logarithms are slow, so variances are multiplied in groups first. A product of four variances
# between the nugget and 1e70 cannot overflow or underflow.
_LOG_GROUP = 4


def innovation_log_density(
    error: Float[Array, " n"], variance: Float[Array, " n"]
) -> Float[Array, ""]:
    """Normal log density from one-step errors; points of infinite variance count for nothing."""
    seen = variance != jnp.inf
    variance = jnp.where(seen, variance, 1.0 / (2.0 * np.pi))
    padded = jnp.pad(
        2.0 * np.pi * variance, (0, -variance.shape[0] % _LOG_GROUP), constant_values=1
    )
    log_det = jnp.sum(jnp.log(jnp.prod(padded.reshape(_LOG_GROUP, -1), axis=0)))
    # Two negative variances would cancel in the product, so each is made NaN here.
    squares = jnp.where(variance > 0, error**2 / variance, jnp.nan)
    return -0.5 * (log_det + jnp.sum(jnp.where(seen, squares, 0.0)))
