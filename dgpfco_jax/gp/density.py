"""A Gaussian log density from one-step errors ε and their variances f:

−½·∑ (log(2π·f_i) + ε_i² / f_i).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Logarithms are dear, so variances are multiplied in groups first. Four keep any product of
# variances between the nugget and 1e70 in range.
_LOG_GROUP = 4


def innovation_log_density(
    error: Float[Array, " n *lane"], variance: Float[Array, " n *lane"]
) -> Float[Array, "*lane"]:
    """Normal log density from one-step errors; points of infinite variance count for nothing."""
    seen, lanes = variance != jnp.inf, variance.shape[1:]
    variance = jnp.where(seen, variance, 1.0 / (2.0 * np.pi))
    padding = jnp.ones((-len(variance) % _LOG_GROUP, *lanes))
    groups = jnp.concatenate([2.0 * np.pi * variance, padding]).reshape(_LOG_GROUP, -1, *lanes)
    log_det = jnp.sum(jnp.log(jnp.prod(groups, axis=0)), axis=0)
    # Two negative variances would cancel in the product, so each is made NaN here.
    squares = jnp.where(variance > 0, error**2 / variance, jnp.nan)
    return -0.5 * (log_det + jnp.sum(jnp.where(seen, squares, 0.0), axis=0))
