"""Solve many tiny linear systems at once, by Gauss–Jordan elimination with row pivoting.

It is written out in array operations, which fuse. For matrices of order six, `jnp.linalg.solve`
takes more kernels.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def solve(
    matrix: Float[Array, "system n n"], right: Float[Array, "system n column"]
) -> tuple[Float[Array, "system n column"], Float[Array, "system 1 1"]]:
    """matrix⁻¹·right, and the absolute value of the determinant."""
    order = matrix.shape[-1]
    rows = np.arange(order)[:, None]
    work, determinant = jnp.concatenate([matrix, right], axis=-1), jnp.ones(())
    # Each pass clears the first column that is left, and drops it.
    for j in range(order):
        largest = j + jnp.argmax(jnp.abs(work[:, j:, :1]), axis=1, keepdims=True)
        pivot_row = jnp.take_along_axis(work, largest, axis=1, mode="promise_in_bounds")
        pivot, scaled_row = pivot_row[..., :1], pivot_row[..., 1:] / pivot_row[..., :1]
        swapped = jnp.where(rows == largest, work[:, j, None], work)
        work = jnp.where(rows == j, scaled_row, swapped[..., 1:] - swapped[..., :1] * scaled_row)
        determinant *= jnp.abs(pivot)
    return work, determinant
