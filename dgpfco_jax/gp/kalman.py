"""What all solvers share: the Matérn 5/2 kernel, its three states, and a filter's log density.

    k(r) = (1 + r + r²/3)·exp(−r),      r = √(5/θ)·|a − b|.

A process f with this kernel solves (D + 1)³·f = white noise, where D is the derivative. So its
state (f, (D + 1)·f, (D + 1)²·f) is Markov, and moves over a distance r by the triangular matrix

    exp(−r)·[[1, r, r²/2], [0, 1, r], [0, 0, 1]].
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dgpfco_jax._base.types import ArrayModule, Numeric

_Array = TypeVar("_Array", np.ndarray, jax.Array)

# The paper's, on the kernel's diagonal.
NUGGET = 1e-8
# The state's covariance, and the rows that read f and its slope D·f from it.
STATE_COVARIANCE = np.array([[3.0, 3.0, 2.0], [3.0, 4.0, 4.0], [2.0, 4.0, 8.0]]) / 3.0
READOUTS = np.array([[1.0, 0.0, 0.0], [-1.0, 1.0, 0.0]])
# The state's covariances with f.
STATE_CROSS = STATE_COVARIANCE[0]
# Logarithms are slow, so variances are multiplied in groups first. A product of four variances
# between the nugget and 1e70 cannot overflow or underflow.
_LOG_GROUP = 4


def correlation(r: _Array, xp: ArrayModule = jnp) -> _Array:
    """k(r), elementwise. `xp` is `jax.numpy` or `numpy`."""
    return (1.0 + r + r * r / 3.0) * xp.exp(-r)


def covariance(t: Float[Numeric, " n"], xp: ArrayModule = jnp) -> Float[Numeric, "n n"]:
    """The covariance at positions t = √(5/θ)·x, nugget included."""
    return correlation(xp.abs(t[:, None] - t), xp) + NUGGET * xp.eye(t.shape[0])


def transition_rows(step: _Array, decay: _Array) -> list[list[_Array]]:
    """The state's transition matrix over a distance `step`, given decay = exp(−step)."""
    zero, first = 0.0 * decay, decay * step
    return [[decay, first, 0.5 * first * step], [zero, decay, first], [zero, zero, decay]]


def innovation_log_density(
    error: Float[Array, " n"], variance: Float[Array, " n"]
) -> Float[Array, ""]:
    """−½·∑(log 2πf + ε²/f) of one-step errors ε. An infinite variance f counts for nothing."""
    seen = variance != jnp.inf
    variance = jnp.where(seen, variance, 1.0 / (2.0 * np.pi))
    padded = jnp.pad(
        2.0 * np.pi * variance, (0, -variance.shape[0] % _LOG_GROUP), constant_values=1
    )
    log_det = jnp.sum(jnp.log(jnp.prod(padded.reshape(_LOG_GROUP, -1), axis=0)))
    # Two negative variances would cancel in the product, so each is made NaN here.
    squares = jnp.where(variance > 0, error**2 / variance, jnp.nan)
    return -0.5 * (log_det + jnp.sum(jnp.where(seen, squares, 0.0)))
