"""Elliptical slice sampling (Murray, Adams and MacKay 2010), one density call a step.

The target is N(u; 0, I)·L(u), and log L is called the log ratio. One iteration from u is:

1. Draw a direction ν ~ N(0, I), a threshold t = log L(u) + log Uniform(0, 1), and an angle
   a ~ Uniform(0, 2π). The bracket of angles is [a − 2π, a].
2. Propose u′ = u·cos a + ν·sin a. If log L(u′) > t, move to u′ and stop.
3. Otherwise move the end of the bracket that is on a's side of 0 to a, draw a new a uniformly in
   the bracket, and return to 2.

A step is one pass through 2, after which the chain either shrinks its bracket or starts its next
iteration. Chains under `vmap` therefore never wait for one another.

The angles do not depend on L, so an iteration draws them all at its start. Several can then be
tried side by side. If the first that passes is taken, the chain is the same, in fewer steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt64

from dgpfco_jax._base.types import Numeric, Tree

# After this many rejections the iteration ends where it began. That leaves the target invariant,
# since a move and its reverse take the same number of rejections.
# tests/sampling/test_elliptical.py checks that the cap holds.
MAX_SHRINKS = 40

# A bracket is its low end, the angle to try, and its high end.
_IS_ANGLE, _ENDS = np.array([False, True, False]), np.array([0.0, 0.0, 1.0])

# From u to log L(u), and whatever the caller wants kept if u is accepted.
LogRatio: TypeAlias = Callable[[Array], tuple[Array, Tree]]
_State = TypeVar("_State")


class Ellipse(NamedTuple):
    """An iteration's random numbers: ν, t − log L(u), and the angles in the order of trying."""

    direction: Float[Array, " size"]
    log_uniform: Float[Array, ""]
    angles: Float[Array, " angle"]


class SliceState(NamedTuple):
    """The position u, the log ratio and the caller's record there, and the rejections since."""

    position: Float[Array, " size"]
    log_ratio: Float[Array, ""]
    draw: Tree
    shrinks: Int[Array, ""]


class StepInfo(NamedTuple):
    """Whether the step ended an iteration, whether by the cap, and its likelihood calls."""

    done: Bool[Array, ""]
    capped: Bool[Array, ""]
    calls: Int[Array, ""]


def select(condition: Bool[Array, ""], yes: Tree, no: Tree) -> Tree:
    """Choose between two trees of arrays, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def splitmix(seed: UInt64[Numeric, ""], index: Int[Numeric, "*index"]) -> UInt64[Array, "*index"]:
    """Outputs of the generator SplitMix64 (Steele, Lea and Flood 2014), counted from 0.

    Any one can be had without those before it, as with JAX's own generator. But this one compiles
    to a single kernel, which takes half a second off a first fit.
    """
    bits = seed + jnp.asarray(index + 1, np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def random_ellipse(seed: UInt64[Array, ""], size: int) -> Ellipse:
    """An iteration's random numbers. ν is Φ⁻¹ of uniforms."""

    def uniform(index: Numeric) -> Array:
        """Strictly between 0 and 1."""
        return ((splitmix(seed, index) >> 12).astype(float) + 0.5) * 2.0**-52

    def shrink(bracket: Array, index: Array) -> tuple[Array, Array]:
        low, angle, high = bracket
        low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
        return low + (high - low) * jnp.where(_IS_ANGLE, uniform(index), _ENDS), angle

    first = 2.0 * jnp.pi * uniform(np.array(0)) - np.array([2.0 * np.pi, 0.0, 0.0])
    _, angles = jax.lax.scan(shrink, first, 2 + jnp.arange(MAX_SHRINKS + 1))
    direction = jnp.sqrt(2.0) * jax.lax.erf_inv(
        2.0 * uniform(3 + MAX_SHRINKS + np.arange(size)) - 1
    )
    return Ellipse(direction, jnp.log(uniform(np.array(1))), angles)


def init(position: Float[Array, " size"], log_ratio: ArrayLike, draw: Tree) -> SliceState:
    """A chain at `position`, where the log ratio and the record are as given.

    With a log ratio of −∞, its first step evaluates `position` itself, and accepts any finite
    density there. That saves compiling a second call.
    """
    return SliceState(position, jnp.asarray(log_ratio, float), draw, jnp.zeros((), jnp.int32))


def step(
    ellipse: Ellipse, state: SliceState, log_ratio: LogRatio, skip: ArrayLike = 0
) -> tuple[SliceState, StepInfo]:
    """Try one angle, supposing that the `skip` before it are rejected. NaN is a rejection."""
    shrinks = jnp.minimum(state.shrinks + skip, MAX_SHRINKS)
    is_unevaluated = (shrinks == 0) & (state.log_ratio == -jnp.inf)
    angle = jnp.where(is_unevaluated, 0.0, ellipse.angles.at[shrinks].get(mode="promise_in_bounds"))
    proposal = state.position * jnp.cos(angle) + ellipse.direction * jnp.sin(angle)
    value, draw = log_ratio(proposal)
    accepted = value > state.log_ratio + ellipse.log_uniform
    capped = ~accepted & (shrinks == MAX_SHRINKS)
    done = accepted | capped
    after = select(accepted, SliceState(proposal, value, draw, shrinks), state)
    info = StepInfo(done, capped, calls=shrinks + 1 - state.shrinks)
    return after._replace(shrinks=jnp.where(done, 0, shrinks + 1)), info


def until_done(
    state: _State, advance: Callable[[_State], tuple[_State, StepInfo]]
) -> tuple[_State, StepInfo]:
    """Take steps with `advance` until one whole iteration has ended."""

    def unfinished(carry: tuple[_State, StepInfo]) -> Array:
        _, info = carry
        return ~info.done

    def one_step(carry: tuple[_State, StepInfo]) -> tuple[_State, StepInfo]:
        state, before = carry
        state, info = advance(state)
        return state, info._replace(calls=before.calls + info.calls)

    start = StepInfo(done=jnp.array(False), capped=jnp.array(False), calls=jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(unfinished, one_step, (state, start))
