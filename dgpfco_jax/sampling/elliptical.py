"""Elliptical slice sampling (Murray, Adams and MacKay 2010), one density call a step.

The target is N(u; 0, I)·L(u), and log L is called the log ratio. One iteration from u is:

1. Draw a direction ν ~ N(0, I), a threshold t = log L(u) + log Uniform(0, 1), and an angle
   a ~ Uniform(0, 2π). The bracket of angles is [a − 2π, a].
2. Propose u′ = u·cos a + ν·sin a. If log L(u′) > t, move to u′ and stop.
3. Otherwise move the end of the bracket that is on a's side of 0 to a, draw a new a uniformly in
   the bracket, and return to 2.

A step is one pass through 2, after which the chain either shrinks its bracket or starts its next
iteration. Chains under `vmap` therefore never wait for one another.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dgpfco_jax._base.types import Tree

# After this many rejections the iteration ends where it began. That leaves the target invariant,
# since a move and its reverse take the same number of rejections.
# tests/sampling/test_elliptical.py checks that the cap holds.
MAX_SHRINKS = 40

# Uniforms start here and not at 0, where their log would be infinite.
_SMALLEST_UNIFORM = 2.0**-54

# From u to log L(u), and whatever the caller wants kept if u is accepted.
LogRatio: TypeAlias = Callable[[Array], tuple[Array, Tree]]
_State = TypeVar("_State")


class Ellipse(NamedTuple):
    """The iteration under way: ν, t, the next angle to try, its bracket, and the rejections."""

    direction: Float[Array, " size"]
    threshold: Float[Array, ""]
    angle: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    shrinks: Int[Array, ""]


class SliceState(NamedTuple):
    """The chain's position u, the log ratio and the caller's record there, and its next try."""

    position: Float[Array, " size"]
    log_ratio: Float[Array, ""]
    draw: Tree
    ellipse: Ellipse


class StepInfo(NamedTuple):
    """Whether the step ended an iteration, whether by the cap, and its likelihood calls."""

    done: Bool[Array, ""]
    capped: Bool[Array, ""]
    calls: Int[Array, ""]


class _Randoms(NamedTuple):
    """All that a step may need: a standard normal direction, and three uniforms on (0, 1)."""

    direction: Float[Array, " size"]
    for_first_angle: Float[Array, ""]
    for_threshold: Float[Array, ""]
    for_next_angle: Float[Array, ""]


def select(condition: Bool[Array, ""], yes: Tree, no: Tree) -> Tree:
    """Choose between two trees of arrays, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _randoms(key: PRNGKeyArray, size: int) -> _Randoms:
    """A step's random numbers, from one call of the generator. The normals are Φ⁻¹ of uniforms."""
    uniform = jax.random.uniform(key, (size + 3,), minval=_SMALLEST_UNIFORM)
    direction = jnp.sqrt(2.0) * jax.lax.erf_inv(2.0 * uniform[3:] - 1.0)
    return _Randoms(direction, *uniform[:3])


def _new_ellipse(log_ratio: Float[Array, ""], randoms: _Randoms) -> Ellipse:
    angle = 2.0 * jnp.pi * randoms.for_first_angle
    return Ellipse(
        direction=randoms.direction,
        threshold=log_ratio + jnp.log(randoms.for_threshold),
        angle=angle,
        low=angle - 2.0 * jnp.pi,
        high=angle,
        shrinks=jnp.zeros((), jnp.int32),
    )


def init(
    key: PRNGKeyArray, position: Float[Array, " size"], log_ratio: Float[Array, ""], draw: Tree
) -> SliceState:
    """A chain at `position`, where the log ratio and the record are as given."""
    ellipse = _new_ellipse(log_ratio, _randoms(key, position.size))
    return SliceState(position, log_ratio, draw, ellipse)


def unevaluated(position: Float[Array, " size"], draw: Tree) -> SliceState:
    """A chain whose first step evaluates `position` itself, which saves compiling a second call.

    The angle 0 proposes `position`, and the threshold −∞ accepts any finite density there.
    """
    zero, minus_infinity = jnp.zeros(()), jnp.full((), -jnp.inf, float)
    ellipse = Ellipse(
        direction=position,
        threshold=minus_infinity,
        angle=zero,
        low=zero - jnp.pi,
        high=zero + jnp.pi,
        shrinks=jnp.zeros((), jnp.int32),
    )
    return SliceState(position, minus_infinity, draw, ellipse)


def step(key: PRNGKeyArray, state: SliceState, log_ratio: LogRatio) -> tuple[SliceState, StepInfo]:
    """Try one point. A NaN density is a rejection."""
    old = state.ellipse
    proposal = state.position * jnp.cos(old.angle) + old.direction * jnp.sin(old.angle)
    value, draw = log_ratio(proposal)
    accepted = value > old.threshold
    capped = ~accepted & (old.shrinks >= MAX_SHRINKS)
    position, value, draw = select(
        accepted, (proposal, value, draw), (state.position, state.log_ratio, state.draw)
    )

    randoms = _randoms(key, proposal.size)
    low = jnp.where(old.angle < 0, old.angle, old.low)
    high = jnp.where(old.angle < 0, old.high, old.angle)
    angle = low + (high - low) * randoms.for_next_angle
    shrunk = old._replace(angle=angle, low=low, high=high, shrinks=old.shrinks + 1)
    done = accepted | capped
    ellipse = select(done, _new_ellipse(value, randoms), shrunk)
    info = StepInfo(done, capped, calls=jnp.ones((), jnp.int32))
    return SliceState(position, value, draw, ellipse), info


def until_done(
    key: PRNGKeyArray, state: _State, advance: Callable[[Array, _State], tuple[_State, StepInfo]]
) -> tuple[_State, StepInfo]:
    """Take steps with `advance(key, state)` until one whole iteration has ended."""

    def unfinished(carry: tuple[_State, StepInfo]) -> Array:
        _, info = carry
        return ~info.done

    def one_step(carry: tuple[_State, StepInfo]) -> tuple[_State, StepInfo]:
        state, before = carry
        state, info = advance(jax.random.fold_in(key, before.calls), state)
        return state, info._replace(calls=before.calls + info.calls)

    start = StepInfo(done=jnp.array(False), capped=jnp.array(False), calls=jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(unfinished, one_step, (state, start))
