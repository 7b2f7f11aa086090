"""The exact O(n) solver: a Kalman filter and smoother over the curve's and the noise's states.

The filter tracks the covariance that past points explain, in place of the one that remains, so
it needs no process noise.

The state stacks the curve's three (see `kalman`) and the noise's (see `MarkovNoise`). So y, their
sum, has a variance v_i, a readout h_i, a block-diagonal transition A_i and a cross c_i. With m_i
the state's mean given earlier points, and P_i the covariance of that mean, both zero at first,

    ε_i = y_i − h_iᵀ·m_i,      f_i = v_i − h_iᵀ·P_i·h_i,      k_i = c_i − A_i·P_i·h_i,
    m_{i+1} = A_i·m_i + k_i·ε_i / f_i,      P_{i+1} = A_i·P_i·A_iᵀ + k_i·k_iᵀ / f_i.

The smoother runs backwards from zero, with L_i = A_i − k_i·h_iᵀ / f_i:

    r_i = h_i·ε_i / f_i + L_iᵀ·r_{i+1},      N_i = h_i·h_iᵀ / f_i + L_iᵀ·N_{i+1}·L_i.

Later points add ℓ_iᵀ·r_{i+1} to the curve's filtered mean at i, and take ℓ_iᵀ·N_{i+1}·ℓ_i from its
variance. The link ℓ_i is the curve's covariance with the next state, given the data up to i.

The recursion runs over many independent problems ("lanes") at once. Three things decide its speed
on a CPU: the lanes are the last axis, so that loops vectorise; intermediate results are kept, not
recomputed; and the whole scan is one compiled kernel. None of them changes a result, on any device.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dgpfco_jax._base.compiling import SINGLE_THREADED
from dgpfco_jax._base.devices import experimental
from dgpfco_jax._base.types import Tree
from dgpfco_jax.gp import kalman
from dgpfco_jax.gp.covariance import MarkovNoise, Vector

# Whether XLA vectorises the loops over lanes. Where it does not, a lane costs as much in any batch.
VECTORISED = jax.__version_info__ >= (0, 11)
# An operation on at most this many values is taken to be too small for XLA to split among threads.
_UNSPLIT_VALUES = 8000
# XLA counts an operation as large if its arrays take 256 kB. A scan has none such if no input, and
# no two arrays with a value for each point and lane, hold more than half of that.
_SMALL_SCAN_VALUES = 16_384

# Stops XLA from fusing, and so repeating, a value into each of its users.
keep = jax.lax.optimization_barrier


def apply(matrix: Array, vector: Array) -> Array:
    """(i, j, lane) × (j, lane) -> (i, lane)."""
    return dot(jnp.swapaxes(matrix, 0, 1), vector)


def dot(left: Array, right: Array) -> Array:
    """Sum of products over the first axis, written out so that it fuses."""
    if not left.shape[0]:
        return jnp.zeros(jnp.broadcast_shapes(left.shape[1:], right.shape[1:]))
    terms = [a * b for a, b in zip(jnp.unstack(left), jnp.unstack(right), strict=True)]
    return sum(terms[1:], terms[0])


def sandwich(left: Array, middle: Array, right: Array) -> Array:
    """left · middle · rightᵀ, for matrices of shape (i, j, lane)."""
    half = keep(dot(jnp.swapaxes(left, 0, 1)[:, :, None], middle[:, None]))
    return dot(jnp.swapaxes(half, 0, 1)[:, :, None], jnp.swapaxes(right, 0, 1)[:, None])


def scan(
    step: Callable[[Tree, Tree], tuple[Tree, Tree]], start: Tree, inputs: Tree, reverse: bool
) -> tuple[Tree, Tree]:
    """`jax.lax.scan`, whose step gets each input with one lane or with all (see `over_lanes`).

    Large inputs go side by side in one table, and the outputs in another. From JAX 0.12.2, XLA
    makes no single kernel of a loop that could work on two large arrays at once. The loop then
    takes three times as long.
    """
    leaves = jax.tree.leaves(inputs)
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(start))

    def filled(leaf: Array) -> Array:
        own = leaf.shape[-1]
        return leaf if own in (1, lanes) else keep(jnp.repeat(leaf, lanes // own, axis=-1))

    def on_every_lane(state: Tree, point: Tree) -> tuple[Tree, Tree]:
        return step(state, jax.tree.map(filled, point))

    largest = max(2 * len(leaves[0]) * lanes, *(leaf.size for leaf in leaves))
    if largest <= _SMALL_SCAN_VALUES or jax.__version_info__ < (0, 12, 2):
        return jax.lax.scan(on_every_lane, start, inputs, reverse=reverse)
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    outputs = None

    def by_rows(state: Tree, row: Array) -> tuple[Tree, Array]:
        nonlocal outputs
        state, outputs = on_every_lane(state, _columns(keep(row), first))
        return state, _table(outputs, axis=0)

    end, table = jax.lax.scan(by_rows, start, _table(inputs, axis=1), reverse=reverse)
    return end, _columns(table, outputs)


def _table(tree: Tree, axis: int) -> Array:
    return jnp.concatenate([jax.lax.collapse(leaf, axis) for leaf in jax.tree.leaves(tree)], axis)


def _columns(table: Array, like: Tree) -> Tree:
    """Split the last axis into a tree of such shapes."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(table, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shapes = [table.shape[:-1] + leaf.shape for leaf in leaves]
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, shapes))


def _may_be_one_kernel(arrays: list[Array]) -> bool:
    """Whether the scan may be compiled as one kernel.

    Before JAX 0.12, XLA aborts if it splits a large operation of such a kernel among threads.
    """
    per_lane = max(array.size // array.shape[-1] for array in arrays)
    lanes = max(array.shape[-1] for array in arrays)
    small = per_lane * lanes <= _UNSPLIT_VALUES
    return small or SINGLE_THREADED.get() or jax.__version_info__ >= (0, 12)


def over_lanes(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function of arrays with a trailing lane axis as a function of one problem.

    `vmap`, however nested, then fills the lanes. An array that all lanes share has one lane, and
    one that runs of neighbouring lanes share has one for each run.
    """
    compiled = jax.jit(function)

    @jax.custom_batching.custom_vmap
    def batched(*args: Tree) -> Tree:
        set_xla_metadata = experimental("xla_metadata", "set_xla_metadata")
        if set_xla_metadata is None or not _may_be_one_kernel(jax.tree.leaves(args)):
            return compiled(*args)
        # The CPU backend compiles a call so marked as one kernel; others ignore the mark.
        # JAX 0.10 aborts if it moves a large constant into that kernel, which `keep` prevents.
        return set_xla_metadata(
            compiled(*keep(args)), xla_cpu_small_call="true", inlineable="false"
        )

    @batched.def_vmap
    def fold_into_lanes(size: int, is_batched: Tree, *args: Tree) -> Tree:
        """Merge a mapped axis of `size` with the lanes, and split it off again afterwards."""
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(is_batched), strict=True)
        inner = max(leaf.shape[-1] for leaf in jax.tree.leaves(args))

        def merge(leaf: Array, mapped: bool) -> Array:
            if not mapped and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if mapped else leaf[..., None, :]
            *shape, _, own = leaf.shape
            return jnp.broadcast_to(leaf, (*shape, size, own)).reshape(*shape, size * own)

        def split(leaf: Array) -> Array:
            leaf = jnp.repeat(leaf, size * inner // leaf.shape[-1], axis=-1)
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, inner), -2, 0)

        merged = [merge(leaf, mapped) for leaf, mapped in pairs]
        out = batched(*jax.tree.unflatten(jax.tree.structure(args), merged))
        return jax.tree.map(split, out), jax.tree.map(lambda _: True, out)

    def single(call: Callable[..., Tree], *args: Tree) -> Tree:
        out = call(*jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[..., None], args))
        return jax.tree.map(lambda leaf: leaf[..., 0], out)

    # `custom_vmap` has no transpose, so derivatives go through the plain function.
    wrapped = jax.custom_jvp(lambda *args: single(batched, *args))
    wrapped.defjvp(lambda args, dots: jax.jvp(lambda *a: single(compiled, *a), args, dots))
    return wrapped


class _Point(NamedTuple):
    """The data and noise of a point, or of a segment of them.

    `step` is the distance to the next point, and `decay` is exp(−step).
    """

    step: Float[Array, "*point #lane"]
    decay: Float[Array, "*point #lane"]
    y: Float[Array, "*point #lane"]
    variance: Float[Array, "*point #lane"]
    transition: Float[Array, "*point d d #lane"]
    readout: Float[Array, "*point d #lane"]
    cross: Float[Array, "*point d #lane"]

    def curve_transition(self) -> Array:
        rows = kalman.transition_rows(self.step, self.decay)
        return keep(jnp.stack([jnp.stack(row) for row in rows]))


class _State(NamedTuple):
    """A symmetric matrix and a vector, in blocks: s for the curve's states, n for the noise's.

    They are P and m in the filter, and N and r in the smoother.
    """

    ss: Float[Array, "3 3 lane"]
    sn: Float[Array, "3 d lane"]
    nn: Float[Array, "d d lane"]
    s: Float[Array, "3 lane"]
    n: Float[Array, "d lane"]

    @classmethod
    def zeros(cls, states: int, lanes: int) -> "_State":
        shapes = [(3, 3), (3, states), (states, states), (3,), (states,)]
        return cls(*(jnp.zeros((*shape, lanes)) for shape in shapes))

    def moved(self, curve: Array, noise: Array) -> "_State":
        """A·P·Aᵀ and A·m, for the two blocks of A."""
        return _State(
            sandwich(curve, self.ss, curve),
            sandwich(curve, self.sn, noise),
            sandwich(noise, self.nn, noise),
            apply(curve, self.s),
            apply(noise, self.n),
        )

    def times(self, s: Array, n: Array) -> tuple[Array, Array]:
        """The matrix times a vector, both in blocks."""
        return apply(self.ss, s) + apply(self.sn, n), dot(self.sn, s[:, None]) + apply(self.nn, n)


class _Update(NamedTuple):
    """What one point does to the filter. Gains are the next states' covariances with `error`."""

    curve: Float[Array, "3 3 #lane"]  # The curve's block of A.
    gain_s: Float[Array, "3 lane"]  # k
    gain_n: Float[Array, "d lane"]
    forecast: Float[Array, " lane"]  # hᵀ·m
    error: Float[Array, " lane"]  # ε
    variance: Float[Array, " lane"]  # f


class _Filtered(NamedTuple):
    """The curve at a point given the data up to it, and what the smoother needs to go on."""

    mean: Float[Array, " lane"]
    variance: Float[Array, " lane"]
    link_s: Float[Array, "3 lane"]  # ℓ
    link_n: Float[Array, "d lane"]
    gain_s: Float[Array, "3 lane"]  # k / f
    gain_n: Float[Array, "d lane"]
    score: Float[Array, " lane"]  # ε / f
    weight: Float[Array, " lane"]  # 1 / f


def _filter_step(
    state: _State, point: _Point, signal: float, simulate: bool
) -> tuple[_State, _Update]:
    """One forward step, for a curve of variance `signal`. To `simulate`, y holds ε / √f."""
    curve = point.curve_transition()
    left_s, known_n = keep((
        signal * kalman.STATE_CROSS[:, None] - state.ss[0] - apply(state.sn, point.readout),
        state.sn[0] + dot(state.nn, point.readout[:, None]),
    ))  # fmt: skip
    variance = left_s[0] + signal * kalman.NUGGET + (point.variance - dot(point.readout, known_n))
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


def _segments(t: Array, y: Array, noise: MarkovNoise) -> list[_Point]:
    """The points before, in and after the noise's band. Outside it there are three states."""
    step = jnp.diff(t, axis=0, append=t[-1:])
    step, decay = keep((step, jnp.exp(-step)))

    def independent(start: int, stop: int) -> _Point:
        at = slice(start, stop)
        no_matrix, no_vector = jnp.zeros((stop - start, 0, 0, 1)), jnp.zeros((stop - start, 0, 1))
        return _Point(
            step[at], decay[at], y[at], noise.variance[at], no_matrix, no_vector, no_vector
        )

    band = independent(noise.start, noise.stop)._replace(
        transition=noise.transition, readout=noise.readout, cross=noise.cross
    )
    segments = [independent(0, noise.start), band, independent(noise.stop, y.shape[0])]
    return [points for points in segments if points.y.shape[0]]


def _scan(
    step: Callable[[_State, Tree], tuple[_State, Tree]],
    segments: list[tuple[_Point, Tree]],
    reverse: bool = False,
) -> list[Tree]:
    """Scan each segment in turn, handing on the curve's states only."""
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(segments))
    state = _State.zeros(0, lanes)
    outputs = []
    order = -1 if reverse else 1
    for segment in segments[::order]:
        points, _ = segment
        fresh = _State.zeros(points.readout.shape[1], lanes)
        start = fresh._replace(ss=state.ss, s=state.s)
        state, output = scan(step, start, segment, reverse)
        outputs.append(output)
    return outputs[::order]


def _filter(
    points: list[_Point],
    pick: Callable[[_State, _Point, _Update], Tree],
    signal: float = 1.0,
    simulate: bool = False,
) -> list[Tree]:
    """Filter the segments, and keep for each what `pick` takes from its steps."""

    def step(state: _State, inputs: tuple[_Point, None]) -> tuple[_State, Tree]:
        point, _ = inputs
        after, update = _filter_step(state, point, signal, simulate)
        return after, pick(state, point, update)

    return _scan(step, [(segment, None) for segment in points])


def _joined(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


@functools.cache
def _laned(function: Callable[..., Tree], **settings: float) -> Callable[..., Tree]:
    """`over_lanes` of a function with these settings. It is made once, and so traced once."""
    return over_lanes(functools.partial(function, **settings))


def _innovations(t: Array, y: Array, noise: MarkovNoise) -> tuple[Array, Array]:
    points = _segments(t, y, noise)
    return _joined(_filter(points, lambda state, point, update: (update.error, update.variance)))


def innovations(
    t: Vector, y: Vector, noise: MarkovNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Error and variance of predicting each y from those before it."""
    return _laned(_innovations)(t, y, noise)


def log_density(t: Vector, y: Vector, noise: MarkovNoise) -> Float[Array, ""]:
    """The log density of y."""
    return kalman.innovation_log_density(*innovations(t, y, noise))


def _colour(t: Array, normal: Array, noise: MarkovNoise, signal: float) -> Array:
    def pick(state: _State, point: _Point, update: _Update) -> Array:
        return update.forecast + update.error

    return _joined(_filter(_segments(t, normal, noise), pick, signal, simulate=True))


def colour(t: Vector, normal: Vector, noise: MarkovNoise, signal: float) -> Float[Array, " n"]:
    """Turn standard normals into a draw with covariance signal·K + noise."""
    return _laned(_colour, signal=signal)(t, normal, noise)


def _filtered(
    state: _State, point: _Point, update: _Update, derivative: int, nugget: float
) -> _Filtered:
    def read(rows: Array) -> Array:
        return rows[1] - rows[0] if derivative else rows[0]

    weight = 1.0 / update.variance
    # What earlier points leave of its covariance with the curve's states.
    left = read(jnp.asarray(kalman.STATE_COVARIANCE[..., None])) - read(state.ss)
    with_error = left[0] + nugget - dot(read(state.sn), point.readout)
    share = with_error * weight
    return _Filtered(
        mean=read(state.s) + share * update.error,
        variance=read(left) + nugget - share * with_error,
        link_s=apply(update.curve, left) - share * update.gain_s,
        link_n=-apply(point.transition, read(state.sn)) - share * update.gain_n,
        gain_s=update.gain_s * weight,
        gain_n=update.gain_n * weight,
        score=update.error * weight,
        weight=weight,
    )


def _smoother_step(
    later: _State, inputs: tuple[_Point, _Filtered]
) -> tuple[_State, tuple[Array, Array]]:
    """One backward step. `later` is the information that later points hold on the next states."""
    point, (mean, variance, link_s, link_n, gain_s, gain_n, score, weight) = inputs
    pull_s, pull_n = keep(later.times(link_s, link_n))
    mean = mean + dot(link_s, later.s) + dot(link_n, later.n)
    variance = variance - dot(link_s, pull_s) - dot(link_n, pull_n)

    # With g = k / f, the new N is Aᵀ·N·A + h·qᵀ + q·hᵀ for q = ½·(1/f + gᵀ·N·g)·h − Aᵀ·N·g.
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


def _condition(t: Array, y: Array, noise: MarkovNoise, derivative: int, nugget: float) -> Tree:
    points = _segments(t, y, noise)
    filtered = _filter(points, functools.partial(_filtered, derivative=derivative, nugget=nugget))
    return _joined(_scan(_smoother_step, list(zip(points, filtered, strict=True)), reverse=True))


def condition(
    t: Vector, y: Vector, noise: MarkovNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance of the curve given y."""
    return _laned(_condition, derivative=0, nugget=kalman.NUGGET)(t, y, noise)


def condition_smooth(
    t: Vector, y: Vector, noise: MarkovNoise, derivative: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The same for the curve without its nugget, or for the slope of that in t."""
    return _laned(_condition, derivative=derivative, nugget=0.0)(t, y, noise)
