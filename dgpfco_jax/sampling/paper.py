"""The paper's plain scheme: Metropolis–Hastings for each θ, then an ellipse from the prior.

It mixes about a thousand times more slowly than `guided`, and is kept for comparison.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import StepInfo
from dgpfco_jax.sampling.target import Draw, Target


class PlainState(NamedTuple):
    """The unconstrained sites, and the log density and the draw there."""

    position: Array
    log_density: Array
    draw: Draw


def prepare(key: Array, target: Target, start: Array) -> Array:
    """The chains of one curve share only their start."""
    return start


def init(key: Array, target: Target, start: Array) -> PlainState:
    """A chain at the start."""
    return PlainState(start, *target.evaluate(start))


def _metropolis(key: Array, target: Target, state: PlainState, index: Array) -> PlainState:
    """Propose Uniform(θ/2, 2θ). On log θ the proposal ratio θ/θ* enters twice."""
    along, level = jax.random.uniform(key, (2,))
    move = jnp.log(0.5 + 1.5 * along)
    position = state.position.at[index].add(move)
    proposal = PlainState(position, *target.evaluate(position))
    accepted = jnp.log(level) < proposal.log_density - state.log_density - 2.0 * move
    return elliptical.select(accepted, proposal, state)


def step(
    key: Array, target: Target, start: Array, state: PlainState
) -> tuple[PlainState, StepInfo]:
    """One whole iteration."""
    scalars = jnp.array([0, *range(1 + target.knots, target.size)])
    keys = jax.random.split(key, scalars.size + 2)
    state, _ = jax.lax.scan(
        lambda s, x: (_metropolis(x[0], target, s, x[1]), None), state, (keys[2:], scalars)
    )
    if not target.knots:
        return state, StepInfo(jnp.array(True), jnp.array(False), jnp.int32(scalars.size))

    mean, cov, _ = target.latent_prior(state.position)
    root, where = jnp.linalg.cholesky(cov), target.slices["latent"]

    def log_ratio(normal: Array) -> tuple[Array, PlainState]:
        position = state.position.at[where].set(mean + root @ normal)
        proposal = PlainState(position, *target.evaluate(position))
        return proposal.log_density + 0.5 * normal @ normal, proposal

    normal = jax.scipy.linalg.solve_triangular(root, state.position[where] - mean, lower=True)
    first = elliptical.init(keys[0], normal, state.log_density + 0.5 * normal @ normal, state)
    last, info = elliptical.until_done(
        keys[1], first, lambda k, s: elliptical.step(k, s, log_ratio)
    )
    return last.draw, info._replace(calls=info.calls + scalars.size)
