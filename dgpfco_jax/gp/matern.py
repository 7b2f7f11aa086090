"""The Matérn 5/2 kernel, as a function of distance and as a three-state Markov process."""

from typing import Any

import jax.numpy as jnp
import numpy as np

NUGGET = 1e-8

# The state is (f, (D+1)f, (D+1)²f), in which the transition is triangular.
# These are its covariances with f.
STATE_CROSS = np.array([1.0, 1.0, 2.0 / 3.0])


def correlation(r: Any, xp: Any = jnp) -> Any:
    """Correlation at distance r = √(5/θ)·|a − b|. `xp` is `jax.numpy` or `numpy`."""
    return (1.0 + r + r * r / 3.0) * xp.exp(-r)


def covariance(t: Any, xp: Any = jnp) -> Any:
    """The (n, n) covariance at positions t, nugget included."""
    return correlation(xp.abs(t[:, None] - t), xp) + NUGGET * xp.eye(t.shape[0])


def transition_rows(step: Any, decay: Any) -> list[list[Any]]:
    """The state's transition matrix over a distance `step`, given decay = exp(−step)."""
    zero, first = 0.0 * decay, decay * step
    return [[decay, first, 0.5 * first * step], [zero, decay, first], [zero, zero, decay]]
