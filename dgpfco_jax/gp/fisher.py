"""Score and Fisher information of a Gaussian model from its one-step prediction errors.

With errors ε_i of variance f_i, write z_i = ε_i / √f_i, a_i = ∇ε_i / √f_i and b_i = ½·∇f_i / f_i:

    score = ∑ b_i·(z_i² − 1) − a_i·z_i,      information = ∑ a_i·a_iᵀ + (1 + z_i²)·b_i·b_iᵀ.

Fisher's information has 2, the mean of 1 + z_i², in the last term.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float


def score_and_information(
    error: Float[Array, "rows n"], variance: Float[Array, "rows n"], step: float
) -> tuple[Float[Array, " rows-1"], Float[Array, "rows-1 rows-1"]]:
    """Row 0 is at p parameters, and row 1 + j is `step` further along the jth.

    First differences are enough, and the information is never indefinite. Large errors raise the
    weight of their variance, as in the Hessian, which keeps scoring steps from overshooting.
    """
    seen = variance[0] < jnp.inf
    variance = jnp.where(seen, variance, 1.0)
    error = jnp.where(seen, error, 0.0) / jnp.sqrt(variance[0])
    shift = (error[1:] - error[0]) / step
    spread = (variance[1:] - variance[0]) / (2.0 * step * variance[0])
    score = jnp.sum(spread * (error[0] ** 2 - 1.0) - shift * error[0], axis=1)
    rows = jnp.concatenate([shift, spread * jnp.sqrt(1.0 + error[0] ** 2)], axis=1)
    return score, rows @ rows.T
