"""The two ways to move a chain: the default, "guided", and the paper's.

**Guided.** One ellipse passes through all sites at once, and is drawn from the surrogate.

A chain's position is a vector u, which the transport T maps to a point of the posterior π. The
density of u is π(T(u))·|det T′(u)|. That is N(u; 0, I)·L(u), as the slice step needs, with

    log L(u) = log π(T(u)) + log |det T′(u)| + ½·|u|² + a constant.

The closer T(u) comes to following π for normal u, the flatter L is, and the longer the steps are.

L is also the importance weight of a normal draw u. Such draws need no steps in sequence, so they
do the work of a pilot run: one round of them corrects T, and a second says where the chains start.
If the second round's weights are even enough, those starts are as good as draws of the posterior,
and need no burn-in. The weights never enter the result.

**The paper's.** Each θ in turn gets a Metropolis–Hastings proposal θ* ~ Uniform(θ/2, 2θ). With p
the posterior density of θ, and f = θ·p that of log θ, which is what `Target` evaluates, it is
accepted with probability

    min(1, p(θ*)/p(θ) · θ/θ*) = min(1, f(θ*)/f(θ) · (θ/θ*)²).

Then the latent layer is written g = μ_W + R·u, for R·Rᵀ = K(θ_W), and u gets one elliptical slice
iteration on the likelihood. A user's own sites join g if they are Gaussian, and otherwise get the
move of a θ on their unconstrained scale.

It mixes thousands of times more slowly (benchmarks/samplers.py), and is kept for comparison.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from dgpfco_jax._base.types import Numeric, Tree
from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import Ellipse, SliceState, StepInfo
from dgpfco_jax.sampling.surrogate import SEARCH_NORMALS, fit_transport
from dgpfco_jax.sampling.target import Draw, Probe, Target
from dgpfco_jax.sampling.transport import Transport

# The weighted draws of one round. They are evaluated in parts, which bounds the memory.
_PARTS, _PART = 4, 56
WEIGHTED_DRAWS = 2 * _PARTS * _PART
# The paper's range of θ*/θ. Each is the other's inverse, so that every move can be reversed.
_LOWEST_RATIO, _HIGHEST_RATIO = 0.5, 2.0


class Guide(NamedTuple):
    """What the chains of one curve share, and where they start.

    Attributes:
        transport: T, which the paper's scheme lacks.
        starts: a position for each chain.
        effective_draws: (Σ w)² / Σ w², of the weighted draws that the starts were taken from.
    """

    transport: Transport | None
    starts: Float[Numeric, "chain size"]
    effective_draws: Numeric | float


class Scheme(NamedTuple):
    """A way to move a chain, whose state is a tree with a `position` and a `draw`.

    Attributes:
        prepare: (probe, start, normals, chains) to a curve's guide, from the unconstrained `start`.
        init: (target, position) to the state of a chain at one of that guide's starts.
        at: (target, transport, unconstrained) to the state there, for when the target has changed.
        randoms: (seed, size) to the random numbers of one iteration.
        step: (those numbers, target, transport, state, skip) to the next state. `skip` is that of
            `elliptical.step`.
    """

    prepare: Callable[[Probe, Numeric, Numeric, int], Guide]
    init: Callable[[Target, Array], Tree]
    at: Callable[[Target, Transport, Array], Tree]
    randoms: Callable[[Array, int], Tree]
    step: Callable[..., tuple[Tree, StepInfo]]


def log_weights(
    probe: Probe, transport: Transport, normals: Float[Numeric, "draw size"]
) -> Float[Numeric, " draw"]:
    """log L at each u of one round. NaN counts as no weight."""
    xp = probe.xp
    points, log_jacobian = transport.push(normals, xp)
    parts = probe.layout.to_unconstrained(points, xp=xp).reshape(_PARTS, _PART, -1)
    log_density = probe.map(lambda rows: probe.at_rows("innovations", rows)[-1], parts)
    log_ratio = log_density.ravel() + log_jacobian + 0.5 * xp.sum(normals**2, axis=1)
    return xp.where(xp.isfinite(log_ratio), log_ratio, -np.finfo(float).max)


def normals_to_prepare(size: int) -> tuple[int, int]:
    """The shape of the standard normals that `Scheme.prepare` takes, for points of this size."""
    return SEARCH_NORMALS + WEIGHTED_DRAWS, size + 2


def _guided_prepare(
    probe: Probe,
    start: Float[Numeric, " size"],
    normals: Float[Numeric, "row size+2"],
    chains: int,
) -> Guide:
    """Search from the unconstrained sites `start`, correct the transport, and start the chains."""
    xp = probe.xp
    rounds = normals[SEARCH_NORMALS:].reshape(2, _PARTS * _PART, -1)

    def weigh(transport: Transport, given: tuple[Numeric]) -> tuple[Transport, tuple]:
        (draws,) = given
        logs = log_weights(probe, transport, draws)
        logs -= logs.max()
        weights = xp.exp(logs)
        weights *= weights.sum() / xp.sum(weights**2)  # They now add up to the effective draws.
        return transport.refitted(draws, weights, xp), (transport, logs, weights.sum())

    first = fit_transport(probe, start, normals[:SEARCH_NORMALS, 2 + probe.layout.axes :])
    _, found = probe.scan(weigh, first, (rounds[..., 2:],))
    transport, logs, effective_draws = jax.tree.map(lambda leaf: leaf[-1], found)
    # A race of exponential times, each over its draw's weight, samples without replacement.
    times = xp.sum(rounds[-1, :, :2] ** 2, axis=1)
    winners = xp.argsort(xp.log(times) - logs)[np.arange(chains) % times.size]
    return Guide(transport, rounds[-1, winners, 2:], effective_draws)


def _guided_init(target: Target, position: Float[Array, " size"]) -> SliceState:
    """A chain whose first iteration evaluates its start."""
    blank = Draw(target.blank_sites(), loglik=jnp.full((), jnp.nan, float))
    return elliptical.init(position, -jnp.inf, blank)


def _log_ratio(
    target: Target, transport: Transport, normal: Float[Array, " size"]
) -> tuple[Float[Array, ""], Draw]:
    point, log_jacobian = transport.push(normal)
    log_density, draw = target.evaluate(jnp.asarray(target.layout.to_unconstrained(point)))
    return log_density + log_jacobian + 0.5 * jnp.sum(normal**2), draw


def _guided_at(
    target: Target, transport: Transport, unconstrained: Float[Array, " size"]
) -> SliceState:
    """A chain that stands at these unconstrained sites."""
    position = transport.pull(jnp.asarray(target.layout.to_point(unconstrained)))
    return elliptical.init(position, *_log_ratio(target, transport, position))


def _guided_step(
    ellipse: Ellipse, target: Target, transport: Transport, state: SliceState, skip: ArrayLike = 0
) -> tuple[SliceState, StepInfo]:
    """Take one slice step, which costs one likelihood call."""
    return elliptical.step(ellipse, state, functools.partial(_log_ratio, target, transport), skip)


class _PaperState(NamedTuple):
    """A chain of the paper's scheme: the unconstrained sites, and the density and draw there."""

    position: Float[Array, " size"]
    log_density: Float[Array, ""]
    draw: Draw


def _paper_prepare(
    probe: Probe, start: Float[Numeric, " size"], normals: Float[Numeric, "row _"], chains: int
) -> Guide:
    """No transport, and every chain at the unconstrained sites `start`."""
    return Guide(None, probe.xp.tile(start, (chains, 1)), effective_draws=0.0)


def _evaluated(target: Target, position: Float[Array, " size"]) -> _PaperState:
    return _PaperState(position, *target.evaluate(position))


def _metropolis(
    key: PRNGKeyArray, target: Target, state: _PaperState, index: Int[Array, ""]
) -> _PaperState:
    """Update the entry of the position at `index`."""
    for_proposal, for_acceptance = jax.random.uniform(key, (2,))
    move = jnp.log(_LOWEST_RATIO + (_HIGHEST_RATIO - _LOWEST_RATIO) * for_proposal)
    proposal = _evaluated(target, state.position.at[index].add(move))
    accepted = jnp.log(for_acceptance) < proposal.log_density - state.log_density - 2.0 * move
    return elliptical.select(accepted, proposal, state)


def _paper_step(
    key: PRNGKeyArray, target: Target, transport: None, state: _PaperState, skip: ArrayLike = 0
) -> tuple[_PaperState, StepInfo]:
    """One whole iteration, so that there is nothing to `skip`."""
    layout = target.layout
    latent = slice(layout.axes, layout.axes + layout.knots)
    scalars = jnp.array([*range(latent.start), *range(latent.stop, layout.size)])
    keys = jax.random.split(key, scalars.size + 1)
    ellipse_key, scalar_keys = keys[0], keys[1:]

    def update_scalar(state: _PaperState, inputs: tuple[Array, Array]) -> tuple[_PaperState, None]:
        key, index = inputs
        return _metropolis(key, target, state, index), None

    state, _ = jax.lax.scan(update_scalar, state, (scalar_keys, scalars))
    if not layout.knots:
        calls = jnp.int32(scalars.size)
        return state, StepInfo(done=jnp.array(True), capped=jnp.array(False), calls=calls)

    # The ellipse's Gaussian must not depend on the entries that it moves.
    mean, cov, _ = target.latent_prior(state.position.at[latent].set(0.0))
    root = jnp.linalg.cholesky(cov)

    def log_ratio(normal: Float[Array, " knot"]) -> tuple[Float[Array, ""], _PaperState]:
        proposal = _evaluated(target, state.position.at[latent].set(mean + root @ normal))
        return proposal.log_density + 0.5 * normal @ normal, proposal

    normal = solve_triangular(root, state.position[latent] - mean, lower=True)
    first = elliptical.init(normal, state.log_density + 0.5 * normal @ normal, state)
    ellipse = elliptical.random_ellipse(jax.random.bits(ellipse_key, dtype="uint64"), layout.knots)
    last, info = elliptical.until_done(first, lambda now: elliptical.step(ellipse, now, log_ratio))
    return last.draw, info._replace(calls=info.calls + scalars.size)


SchemeName: TypeAlias = Literal["guided", "paper"]
SCHEMES: dict[SchemeName, Scheme] = {
    "guided": Scheme(
        _guided_prepare, _guided_init, _guided_at, elliptical.random_ellipse, _guided_step
    ),
    "paper": Scheme(
        _paper_prepare,
        _evaluated,
        at=lambda target, _, unconstrained: _evaluated(target, unconstrained),
        randoms=lambda seed, _: jax.random.key(seed),  # An iteration draws its numbers as it goes.
        step=_paper_step,
    ),
}
