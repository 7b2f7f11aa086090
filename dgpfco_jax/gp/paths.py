"""The curve as a smooth function: without the kernel's nugget, and with its slope.

The nugget is white, so a draw that held it would have no slope. Here it counts as noise. A draw of
the prior follows the state of `matern`, which gains the covariance

    Q_ij = (16/3)·∫₀^r u^(4−i−j)·exp(−2u) du / ((2 − i)!·(2 − j)!)

over a distance r. By Matheron's rule, S′ + E[S | y − S′ − e′] is then a draw given y, for prior
draws S′ of the curve and e′ of the noise. All of it runs one point after another, on any device.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dgpfco_jax.gp import dense, markov, matern
from dgpfco_jax.gp.covariance import DenseNoise, Noise, Vector

# The standard normals that a draw takes at each point: for the state, the noise and the nugget.
NORMALS = 5
# Under 2r = 1 the integrals' closed form cancels, and this many terms of their series are exact.
_SERIES_TERMS = 18
# Over this distance the state forgets all, to double precision.
_FORGOTTEN = 40.0


def condition(
    t: Vector, y: Vector, noise: Noise, derivative: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance, given y, of the curve or of its slope in t."""
    y = jnp.where(noise.observed, y, 0.0)
    if isinstance(noise, DenseNoise):
        return dense.condition_smooth(t, y, noise, derivative)
    return markov.condition_smooth(t, y, noise, derivative)


def _moment(power: int, r: Array) -> Array:
    """The integral of v^power·exp(−2·r·v) for v from 0 to 1."""
    small, large = jnp.minimum(2.0 * r, 1.0), jnp.maximum(2.0 * r, 1.0)
    inverse_factorials = np.array([1.0 / math.factorial(k) for k in range(_SERIES_TERMS)])
    series = inverse_factorials / (np.arange(_SERIES_TERMS) + power + 1.0)
    first_terms = jnp.polyval(jnp.asarray(inverse_factorials[power::-1]), large)
    closed = math.factorial(power) * (1.0 - jnp.exp(-large) * first_terms) / large ** (power + 1)
    return jnp.where(2.0 * r < 1.0, jnp.polyval(jnp.asarray(series[::-1]), -small), closed)


def prior_states(t: Vector, normal: Float[Array, "3 n"]) -> Float[Array, "n 3"]:
    """Turn standard normals into the state at each t."""
    r = jnp.minimum(jnp.diff(t, prepend=t[:1] - _FORGOTTEN), _FORGOTTEN).clip(0.0)
    # The Cholesky factor of Q, from its last state to its first, less its powers of r.
    m = [_moment(power, r) for power in range(5)]
    a = jnp.sqrt(m[0])
    b, d = m[1] / a, m[2] / a
    c = jnp.sqrt(m[2] - b**2)
    e = (m[3] - b * d) / c
    f = jnp.sqrt(m[4] - d**2 - e**2)
    u, v, w = normal * jnp.sqrt(16.0 / 3.0 * r)
    gained = jnp.stack([0.5 * r**2 * (d * u + e * v + f * w), r * (b * u + c * v), a * u], axis=-1)

    def step(state: Array, point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        distance, decay, new = point
        state = jnp.sum(jnp.array(matern.transition_rows(distance, decay)) * state, axis=1) + new
        return state, state

    return jax.lax.scan(step, jnp.zeros(3), (r, jnp.exp(-r), gained))[1]


def draw(
    t: Vector,
    y: Vector,
    noise: Noise,
    normal: Float[Array, "n 5"],
    derivative: int = 0,
    noise_factor: Array | float = 1.0,
) -> Float[Array, " n"]:
    """Turn standard normals into a draw, given y, of the curve or of that same curve's slope in t.

    `noise_factor` multiplies e′, and so the part of the draw's error that the noise causes.
    """
    states = prior_states(t, normal.T[:3])
    solver: Any = dense if isinstance(noise, DenseNoise) else markov
    error = noise_factor * solver.colour(t, normal[:, 3], noise, 0.0)
    error += math.sqrt(matern.NUGGET) * normal[:, 4]
    rest, _ = condition(t, y - states[:, 0] - error, noise, derivative)
    return states @ matern.READOUTS[derivative] + rest
