"""The paper's plain scheme: Metropolis–Hastings for each θ, then an ellipse from the prior.

Each θ in turn gets a proposal θ* ~ Uniform(θ/2, 2θ). With p the posterior density of θ, and
f = θ·p that of log θ, which is what `Target` evaluates, it is accepted with probability

    min(1, p(θ*)/p(θ) · θ/θ*) = min(1, f(θ*)/f(θ) · (θ/θ*)²).

A user's own sites get the same move on their unconstrained scale. Then the latent layer is written
g = μ_W + R·u, for R·Rᵀ = K(θ_W), and u gets one elliptical slice iteration on the likelihood.

It mixes thousands of times more slowly than `guided` (benchmarks/samplers.py), and is kept for
comparison.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import StepInfo
from dgpfco_jax.sampling.target import Draw, Target

# The paper's range of θ*/θ. Each is the other's inverse, so that every move can be reversed.
_LOWEST_RATIO, _HIGHEST_RATIO = 0.5, 2.0


class PlainState(NamedTuple):
    """The unconstrained sites, and the log density and the draw there."""

    position: Float[Array, " size"]
    log_density: Float[Array, ""]
    draw: Draw


def prepare(
    key: PRNGKeyArray, target: Target, start: Float[Array, " size"]
) -> Float[Array, " size"]:
    """The chains of one curve share only their start."""
    return start


def init(key: PRNGKeyArray, target: Target, start: Float[Array, " size"]) -> PlainState:
    """A chain at the start."""
    return PlainState(start, *target.evaluate(start))


def _metropolis(
    key: PRNGKeyArray, target: Target, state: PlainState, index: Int[Array, ""]
) -> PlainState:
    """Update the entry of the position at `index`."""
    for_proposal, for_acceptance = jax.random.uniform(key, (2,))
    move = jnp.log(_LOWEST_RATIO + (_HIGHEST_RATIO - _LOWEST_RATIO) * for_proposal)
    position = state.position.at[index].add(move)
    proposal = PlainState(position, *target.evaluate(position))
    accepted = jnp.log(for_acceptance) < proposal.log_density - state.log_density - 2.0 * move
    return elliptical.select(accepted, proposal, state)


def step(
    key: PRNGKeyArray, target: Target, start: Float[Array, " size"], state: PlainState
) -> tuple[PlainState, StepInfo]:
    """One whole iteration."""
    latent = target.slices["latent"]
    scalars = jnp.array([*range(latent.start), *range(latent.stop, target.size)])
    keys = jax.random.split(key, scalars.size + 2)
    ellipse_key, shrink_key, scalar_keys = keys[0], keys[1], keys[2:]

    def update_scalar(state: PlainState, inputs: tuple[Array, Array]) -> tuple[PlainState, None]:
        key, index = inputs
        return _metropolis(key, target, state, index), None

    state, _ = jax.lax.scan(update_scalar, state, (scalar_keys, scalars))
    if not target.knots:
        calls = jnp.int32(scalars.size)
        return state, StepInfo(done=jnp.array(True), capped=jnp.array(False), calls=calls)

    mean, cov, _ = target.latent_prior(state.position)
    root = jnp.linalg.cholesky(cov)

    def log_ratio(normal: Float[Array, " knot"]) -> tuple[Float[Array, ""], PlainState]:
        position = state.position.at[latent].set(mean + root @ normal)
        proposal = PlainState(position, *target.evaluate(position))
        return proposal.log_density + 0.5 * normal @ normal, proposal

    normal = solve_triangular(root, state.position[latent] - mean, lower=True)
    first = elliptical.init(ellipse_key, normal, state.log_density + 0.5 * normal @ normal, state)
    last, info = elliptical.until_done(
        shrink_key, first, lambda key, current: elliptical.step(key, current, log_ratio)
    )
    return last.draw, info._replace(calls=info.calls + scalars.size)
