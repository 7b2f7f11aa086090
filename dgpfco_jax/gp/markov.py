"""The exact O(n) solver: a Kalman filter and smoother over the curve's and the noise's states.

The filter tracks the covariance that past points explain, in place of the one that remains, so
it needs no process noise. Every array inside has a trailing lane axis (see `lanes`).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dgpfco_jax.gp import matern
from dgpfco_jax.gp.covariance import MarkovNoise
from dgpfco_jax.gp.lanes import apply, dot, keep, over_lanes, sandwich


class _Point(NamedTuple):
    """One point's data and noise; `step` is the distance to the next, `decay` = exp(−step)."""

    step: Array
    decay: Array
    y: Array
    variance: Array
    transition: Array
    readout: Array
    cross: Array

    def curve_transition(self) -> Array:
        rows = matern.transition_rows(self.step, self.decay)
        return keep(jnp.stack([jnp.stack(row) for row in rows]))


class _State(NamedTuple):
    """A symmetric matrix and a vector, in blocks: s for the curve's states, n for the noise's."""

    ss: Array
    sn: Array
    nn: Array
    s: Array
    n: Array

    @classmethod
    def zeros(cls, states: int, lanes: int) -> "_State":
        shapes = [(3, 3), (3, states), (states, states), (3,), (states,)]
        return cls(*(jnp.zeros((*shape, lanes)) for shape in shapes))

    def moved(self, curve: Array, noise: Array) -> "_State":
        return _State(
            sandwich(curve, self.ss, curve),
            sandwich(curve, self.sn, noise),
            sandwich(noise, self.nn, noise),
            apply(curve, self.s),
            apply(noise, self.n),
        )

    def times(self, s: Array, n: Array) -> tuple[Array, Array]:
        return apply(self.ss, s) + apply(self.sn, n), dot(self.sn, s[:, None]) + apply(self.nn, n)


class _Update(NamedTuple):
    """What one point does to the filter. Gains are the next states' covariances with `error`."""

    curve: Array
    gain_s: Array
    gain_n: Array
    forecast: Array
    error: Array
    variance: Array


def _filter_step(
    state: _State, point: _Point, signal: float, simulate: bool
) -> tuple[_State, _Update]:
    curve = point.curve_transition()
    left_s, known_n = keep((
        signal * matern.STATE_CROSS[:, None] - state.ss[0] - apply(state.sn, point.readout),
        state.sn[0] + dot(state.nn, point.readout[:, None]),
    ))  # fmt: skip
    variance = left_s[0] + signal * matern.NUGGET + (point.variance - dot(point.readout, known_n))
    forecast = state.s[0] + dot(point.readout, state.n)
    if simulate:
        error = point.y * jnp.sqrt(jnp.where(variance < jnp.inf, variance, 0.0))
    else:
        error = point.y - forecast
    variance, error, gain_s, gain_n = keep(
        (variance, error, apply(curve, left_s), point.cross - apply(point.transition, known_n))
    )
    weight = keep(1.0 / variance)
    moved = state.moved(curve, point.transition)
    after = _State(
        moved.ss + gain_s[:, None] * weight * gain_s,
        moved.sn + gain_s[:, None] * weight * gain_n,
        moved.nn + gain_n[:, None] * weight * gain_n,
        moved.s + gain_s * weight * error,
        moved.n + gain_n * weight * error,
    )
    return after, _Update(curve, gain_s, gain_n, forecast, error, variance)


def _segments(step: Array, decay: Array, y: Array, noise: MarkovNoise) -> list[_Point]:
    """The points before, in and after the noise's band. Outside it there are three states."""

    def segment(start: int, stop: int, *chain: Array) -> _Point:
        empty = (jnp.zeros((stop - start, *shape, 1)) for shape in [(0, 0), (0,), (0,)])
        vectors = (array[start:stop] for array in (step, decay, y, noise.variance))
        return _Point(*vectors, *(chain or empty))

    segments = [
        segment(0, noise.start),
        segment(noise.start, noise.stop, noise.transition, noise.readout, noise.cross),
        segment(noise.stop, y.shape[0]),
    ]
    return [points for points in segments if points.y.shape[0]]


def _scan(
    step: Callable[[_State, Any], tuple[_State, Any]],
    segments: list[tuple[_Point, Any]],
    reverse: bool = False,
) -> list[Any]:
    """Scan each segment in turn, handing on the curve's states only."""
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(segments))
    state = _State.zeros(0, lanes)
    outputs = []
    order = -1 if reverse else 1
    for segment in segments[::order]:
        fresh = _State.zeros(segment[0].readout.shape[1], lanes)
        start = fresh._replace(ss=state.ss, s=state.s)
        state, output = jax.lax.scan(step, start, segment, reverse=reverse)
        outputs.append(output)
    return outputs[::order]


def _filter(
    points: list[_Point],
    pick: Callable[[_State, _Point, _Update], Any],
    signal: float = 1.0,
    simulate: bool = False,
) -> list[Any]:
    def step(state: _State, inputs: tuple[_Point, None]) -> tuple[_State, Any]:
        after, update = _filter_step(state, inputs[0], signal, simulate)
        return after, pick(state, inputs[0], update)

    return _scan(step, [(segment, None) for segment in points])


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def _steps(t: Array) -> tuple[Array, Array]:
    step = jnp.diff(t, append=t[-1:])
    return step, jnp.exp(-step)


@over_lanes
def _innovations(*inputs: Any) -> tuple[Array, Array]:
    return _joined(_filter(_segments(*inputs), lambda _s, _p, u: (u.error, u.variance)))


def innovations(t: Array, y: Array, noise: MarkovNoise) -> tuple[Array, Array]:
    """Error and variance of predicting each y from those before it."""
    return _innovations(*_steps(t), y, noise)


@functools.cache
def _colouring(signal: float) -> Callable[..., Array]:
    def run(*inputs: Any) -> Array:
        return _joined(
            _filter(_segments(*inputs), lambda _s, _p, u: u.forecast + u.error, signal, True)
        )

    return over_lanes(run)


def colour(t: Array, normal: Array, noise: MarkovNoise, signal: float) -> Array:
    """Turn standard normals into a draw with covariance signal·K + noise."""
    return _colouring(signal)(*_steps(t), normal, noise)


def _filtered(state: _State, point: _Point, update: _Update) -> tuple[Array, ...]:
    """The curve at a point given the data up to it, and what the smoother needs to go on."""
    weight = 1.0 / update.variance
    variance = 1.0 + matern.NUGGET - state.ss[0, 0]
    with_error = variance - dot(state.sn[0], point.readout)
    share = with_error * weight
    return (
        state.s[0] + share * update.error,
        variance - share * with_error,
        apply(update.curve, matern.STATE_CROSS[:, None] - state.ss[0]) - share * update.gain_s,
        -apply(point.transition, state.sn[0]) - share * update.gain_n,
        update.gain_s * weight,
        update.gain_n * weight,
        update.error * weight,
        weight,
    )


def _smoother_step(later: _State, inputs: Any) -> tuple[_State, tuple[Array, Array]]:
    """One backward step. `later` is the information that later points hold on the next states."""
    point, (mean, variance, link_s, link_n, gain_s, gain_n, score, weight) = inputs
    pull_s, pull_n = keep(later.times(link_s, link_n))
    mean = mean + dot(link_s, later.s) + dot(link_n, later.n)
    variance = variance - dot(link_s, pull_s) - dot(link_n, pull_n)

    push_s, push_n = keep(later.times(gain_s, gain_n))
    half = keep(0.5 * (weight + dot(gain_s, push_s) + dot(gain_n, push_n)))
    score = keep(score - dot(gain_s, later.s) - dot(gain_n, later.n))
    back_s, back_n = (jnp.swapaxes(m, 0, 1) for m in (point.curve_transition(), point.transition))
    read_s, read_n = jnp.eye(3, 1), point.readout
    push_s, push_n = keep(
        (half * read_s - apply(back_s, push_s), half * read_n - apply(back_n, push_n))
    )
    moved = later.moved(back_s, back_n)
    here = _State(
        moved.ss + read_s[:, None] * push_s + push_s[:, None] * read_s,
        moved.sn + read_s[:, None] * push_n + push_s[:, None] * read_n,
        moved.nn + read_n[:, None] * push_n + push_n[:, None] * read_n,
        moved.s + read_s * score,
        moved.n + read_n * score,
    )
    return here, (mean, variance)


@over_lanes
def _condition(*inputs: Any) -> tuple[Array, Array]:
    points = _segments(*inputs)
    segments = list(zip(points, _filter(points, _filtered), strict=True))
    return _joined(_scan(_smoother_step, segments, reverse=True))


def condition(t: Array, y: Array, noise: MarkovNoise) -> tuple[Array, Array]:
    """Mean and variance of the curve given y."""
    return _condition(*_steps(t), y, noise)
