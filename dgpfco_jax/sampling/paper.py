"""The paper's plain scheme: Metropolis–Hastings for each θ, then an ellipse from the prior.

Each θ in turn gets a proposal θ* ~ Uniform(θ/2, 2θ). With p the posterior density of θ, and
f = θ·p that of log θ, which is what `Target` evaluates, it is accepted with probability

    min(1, p(θ*)/p(θ) · θ/θ*) = min(1, f(θ*)/f(θ) · (θ/θ*)²).

Then the latent layer is written g = μ_W + R·u, for R·Rᵀ = K(θ_W), and u gets one elliptical slice
iteration on the likelihood. A user's own sites join g if they are Gaussian, and otherwise get the
move of a θ on their unconstrained scale.

It mixes thousands of times more slowly than `guided` (benchmarks/samplers.py), and is kept for
comparison.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt64

from dgpfco_jax._base.types import Numeric
from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import StepInfo
from dgpfco_jax.sampling.guided import Guide
from dgpfco_jax.sampling.target import Draw, Probe, Target

# The paper's range of θ*/θ. Each is the other's inverse, so that every move can be reversed.
_LOWEST_RATIO, _HIGHEST_RATIO = 0.5, 2.0


class PlainState(NamedTuple):
    """The unconstrained sites, and the log density and the draw there."""

    position: Float[Array, " size"]
    log_density: Float[Array, ""]
    draw: Draw


def prepare(
    probe: Probe, start: Float[Numeric, " size"], normals: Float[Numeric, "row _"], chains: int
) -> Guide:
    """No transport, and every chain at the unconstrained sites `start`."""
    return Guide(None, probe.xp.tile(start, (chains, 1)), effective_draws=0.0)


def init(target: Target, position: Float[Array, " size"]) -> PlainState:
    """A chain at its start."""
    return PlainState(position, *target.evaluate(position))


def at(target: Target, transport: None, unconstrained: Float[Array, " size"]) -> PlainState:
    """A chain that stands at these unconstrained sites."""
    return init(target, unconstrained)


def randoms(seed: UInt64[Array, ""], size: int) -> PRNGKeyArray:
    """An iteration draws its random numbers as it goes."""
    return jax.random.key(seed)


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
    key: PRNGKeyArray, target: Target, transport: None, state: PlainState, skip: ArrayLike = 0
) -> tuple[PlainState, StepInfo]:
    """One whole iteration, so that there is nothing to `skip`."""
    layout = target.layout
    latent = slice(layout.axes, layout.axes + layout.knots)
    scalars = jnp.array([*range(latent.start), *range(latent.stop, layout.size)])
    keys = jax.random.split(key, scalars.size + 1)
    ellipse_key, scalar_keys = keys[0], keys[1:]

    def update_scalar(state: PlainState, inputs: tuple[Array, Array]) -> tuple[PlainState, None]:
        key, index = inputs
        return _metropolis(key, target, state, index), None

    state, _ = jax.lax.scan(update_scalar, state, (scalar_keys, scalars))
    if not layout.knots:
        calls = jnp.int32(scalars.size)
        return state, StepInfo(done=jnp.array(True), capped=jnp.array(False), calls=calls)

    # The ellipse's Gaussian must not depend on the entries that it moves.
    mean, cov, _ = target.latent_prior(state.position.at[latent].set(0.0))
    root = jnp.linalg.cholesky(cov)

    def log_ratio(normal: Float[Array, " knot"]) -> tuple[Float[Array, ""], PlainState]:
        position = state.position.at[latent].set(mean + root @ normal)
        proposal = PlainState(position, *target.evaluate(position))
        return proposal.log_density + 0.5 * normal @ normal, proposal

    normal = solve_triangular(root, state.position[latent] - mean, lower=True)
    first = elliptical.init(normal, state.log_density + 0.5 * normal @ normal, state)
    ellipse = elliptical.random_ellipse(jax.random.bits(ellipse_key, dtype="uint64"), layout.knots)
    last, info = elliptical.until_done(first, lambda now: elliptical.step(ellipse, now, log_ratio))
    return last.draw, info._replace(calls=info.calls + scalars.size)
