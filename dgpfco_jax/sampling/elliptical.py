"""Elliptical slice sampling (Murray, Adams and MacKay 2010), one density call a step.

The target is N(0, I) times exp(log_ratio). A step tries one point of the current ellipse, then
either shrinks the bracket or starts the next iteration. Chains under `vmap` therefore never wait
for one another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

# After this many rejections the iteration ends where it began. That leaves the target invariant,
# since a move and its reverse take the same number of rejections.
MAX_SHRINKS = 40

LogRatio = Callable[[Array], tuple[Array, Any]]


class Ellipse(NamedTuple):
    """The iteration under way."""

    direction: Array
    threshold: Array
    angle: Array
    low: Array
    high: Array
    shrinks: Array


class SliceState(NamedTuple):
    """The chain's position, the log ratio and the caller's record there, and its next try."""

    position: Array
    log_ratio: Array
    draw: Any
    ellipse: Ellipse


class StepInfo(NamedTuple):
    """Whether the step ended an iteration, whether by the cap, and its likelihood calls."""

    done: Array
    capped: Array
    calls: Array


def select(condition: Array, yes: Any, no: Any) -> Any:
    """One tree of arrays or the other."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _randoms(key: Array, size: int) -> tuple[Array, Array]:
    """`size` normals and three uniforms, from one call of the generator."""
    uniform = jax.random.uniform(key, (size + 3,), minval=2.0**-54)
    return jnp.sqrt(2.0) * jax.lax.erf_inv(2.0 * uniform[3:] - 1.0), uniform[:3]


def _ellipse(log_ratio: Array, normal: Array, uniform: Array) -> Ellipse:
    angle = 2.0 * jnp.pi * uniform[0]
    threshold = log_ratio + jnp.log(uniform[1])
    return Ellipse(normal, threshold, angle, angle - 2.0 * jnp.pi, angle, jnp.zeros((), jnp.int32))


def init(key: Array, position: Array, log_ratio: Array, draw: Any) -> SliceState:
    """A chain at `position`, where the log ratio and the record are as given."""
    return SliceState(position, log_ratio, draw, _ellipse(log_ratio, *_randoms(key, position.size)))


def unevaluated(position: Array, draw: Any) -> SliceState:
    """A chain whose first step evaluates `position` itself, which saves compiling a second call."""
    zero, never = jnp.zeros(()), jnp.full((), -jnp.inf, float)
    ellipse = Ellipse(position, never, zero, zero - jnp.pi, zero + jnp.pi, jnp.zeros((), jnp.int32))
    return SliceState(position, never, draw, ellipse)


def step(key: Array, state: SliceState, log_ratio: LogRatio) -> tuple[SliceState, StepInfo]:
    """Try one point. A NaN density is a rejection."""
    old = state.ellipse
    proposal = state.position * jnp.cos(old.angle) + old.direction * jnp.sin(old.angle)
    value, draw = log_ratio(proposal)
    accepted = value > old.threshold
    capped = ~accepted & (old.shrinks >= MAX_SHRINKS)
    position, value, draw = select(accepted, (proposal, value, draw), state[:3])

    normal, uniform = _randoms(key, proposal.size)
    low = jnp.where(old.angle < 0, old.angle, old.low)
    high = jnp.where(old.angle < 0, old.high, old.angle)
    angle = low + (high - low) * uniform[2]
    shrunk = old._replace(angle=angle, low=low, high=high, shrinks=old.shrinks + 1)
    done = accepted | capped
    ellipse = select(done, _ellipse(value, normal, uniform), shrunk)
    info = StepInfo(done, capped, jnp.ones((), jnp.int32))
    return SliceState(position, value, draw, ellipse), info


def until_done(
    key: Array, state: Any, advance: Callable[[Array, Any], tuple[Any, StepInfo]]
) -> tuple[Any, StepInfo]:
    """Take steps until one whole iteration has ended."""

    def body(carry: tuple[Any, StepInfo]) -> tuple[Any, StepInfo]:
        state, before = carry
        state, info = advance(jax.random.fold_in(key, before.calls), state)
        return state, info._replace(calls=before.calls + info.calls)

    start = StepInfo(jnp.array(False), jnp.array(False), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda carry: ~carry[1].done, body, (state, start))
