"""The default scheme: one ellipse through all sites at once, drawn from the surrogate.

A chain's position is a vector u, which the transport T maps to a point of the posterior π. The
density of u is π(T(u))·|det T′(u)|. That is N(u; 0, I)·L(u), as the slice step needs, with

    log L(u) = log π(T(u)) + log |det T′(u)| + ½·|u|² + a constant.

The closer T(u) comes to following π for normal u, the flatter L is, and the longer the steps are.

L is also the importance weight of a normal draw u. Such draws need no steps in sequence, so they
do the work of a pilot run: one round of them corrects T, and a second says where the chains start.
If the second round's weights are even enough, those starts are as good as draws of the posterior,
and need no burn-in. The weights never enter the result.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt64

from dgpfco_jax._base.types import Numeric
from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import Ellipse, SliceState, StepInfo
from dgpfco_jax.sampling.surrogate import SEARCH_NORMALS, fit_transport
from dgpfco_jax.sampling.target import Draw, Probe, Target
from dgpfco_jax.sampling.transport import Transport

# The weighted draws of one round. They are evaluated in parts, which bounds the memory.
_PARTS, _PART = 4, 56
WEIGHTED_DRAWS = 2 * _PARTS * _PART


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


def log_weights(
    probe: Probe, transport: Transport, normals: Float[Numeric, "draw size"]
) -> Float[Numeric, " draw"]:
    """log L at each u of one round. NaN counts as no weight."""
    xp = probe.xp
    points, log_jacobian = transport.push(normals, xp)
    parts = probe.layout.to_unconstrained(points, xp=xp).reshape(_PARTS, _PART, -1)
    _, log_density = probe.scan(
        lambda _, rows: (None, probe.at_rows("innovations", *rows)[-1]), None, (parts,)
    )
    log_ratio = log_density.ravel() + log_jacobian + 0.5 * xp.sum(normals**2, axis=1)
    return xp.where(xp.isfinite(log_ratio), log_ratio, -np.finfo(float).max)


def normals_to_prepare(size: int) -> tuple[int, int]:
    """The shape of the standard normals that `prepare` takes, for points of this size."""
    return SEARCH_NORMALS + WEIGHTED_DRAWS, size + 2


def prepare(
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


def init(target: Target, position: Float[Array, " size"]) -> SliceState:
    """A chain whose first iteration evaluates its start."""
    blank = Draw(target.blank_sites(), loglik=jnp.full((), jnp.nan, float))
    return elliptical.init(position, -jnp.inf, blank)


def randoms(seed: UInt64[Array, ""], size: int) -> Ellipse:
    """The random numbers of one iteration."""
    return elliptical.random_ellipse(seed, size)


def _log_ratio(
    target: Target, transport: Transport, normal: Float[Array, " size"]
) -> tuple[Float[Array, ""], Draw]:
    point, log_jacobian = transport.push(normal)
    log_density, draw = target.evaluate(jnp.asarray(target.layout.to_unconstrained(point)))
    return log_density + log_jacobian + 0.5 * jnp.sum(normal**2), draw


def at(target: Target, transport: Transport, unconstrained: Float[Array, " size"]) -> SliceState:
    """A chain that stands at these unconstrained sites."""
    position = transport.pull(jnp.asarray(target.layout.to_point(unconstrained)))
    return elliptical.init(position, *_log_ratio(target, transport, position))


def step(
    ellipse: Ellipse, target: Target, transport: Transport, state: SliceState, skip: ArrayLike = 0
) -> tuple[SliceState, StepInfo]:
    """Take one slice step, which costs one likelihood call."""
    return elliptical.step(ellipse, state, functools.partial(_log_ratio, target, transport), skip)
