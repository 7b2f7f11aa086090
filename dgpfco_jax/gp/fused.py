"""The filter, and the filter with its smoother, each as one launch on an NVIDIA GPU.

The arithmetic and the symbols are those of `sequential`. Here each entry of a matrix is a value of
its own, which a thread holds in a register, so a thread takes one problem through all its points.
The kernels are written for Pallas's Mosaic GPU back end, which needs JAX 0.11.

A block of 128 threads ("lanes") shares one noise. So `vmap` adds lanes where the noise is the same,
and blocks where it is not. Draws and derivatives are left to `parallel`.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dgpfco_jax._base.devices import on_host
from dgpfco_jax.gp import kalman, parallel, sequential
from dgpfco_jax.gp.covariance import MarkovNoise, Vector

LANES = 128
_CURVE_STATES = kalman.STATE_CROSS.size
_STATE_CROSS = kalman.STATE_CROSS.tolist()
# The kernels may differ from `sequential` by this much, where all values are of order one.
_TOLERANCE = 1e-9
# JAX supports the kernels from this compute capability. benchmarks/gpu.py times them with this many
# noise states. With twice as many, they take about four times as long to compile.
_HOPPER, _MOST_STATES = 9.0, 3

# A vector's entries, each with a value for every lane. `None` is a zero that is never multiplied.
_Entries: TypeAlias = list[Any]
# `kernel(load, steps, y, table, *outputs)` works on references to one block's arrays.
_Kernel: TypeAlias = Callable[..., None]


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    terms = [a * b for a, b in zip(left, right, strict=True) if a is not None]
    return sum(terms[1:], terms[0]) if terms else 0.0


def _times(rows: Sequence[_Entries], vector: _Entries) -> _Entries:
    return [_dot(row, vector) for row in rows]


class _Point(NamedTuple):
    """A point's A by rows and its h; and the noise's parts of v and c."""

    transition: list[_Entries]
    readout: _Entries
    variance: Any
    cross: _Entries


class _State(NamedTuple):
    """A vector and a symmetric matrix's lower triangle: m and P, or in the smoother r and N."""

    vector: _Entries
    lower: list[_Entries]

    @classmethod
    def zeros(cls, zero: Any, size: int) -> "_State":
        return cls([zero] * size, [[zero] * (i + 1) for i in range(size)])

    @property
    def matrix(self) -> list[_Entries]:
        span = range(len(self.vector))
        return [[self.lower[max(i, j)][min(i, j)] for j in span] for i in span]

    def moved(
        self, rows: list[_Entries], push: _Entries, added: Callable[[int, int], Any]
    ) -> "_State":
        """A·m + push, and A·P·Aᵀ plus `added(i, j)`."""
        half = [[_dot(row, column) for column in self.matrix] for row in rows]
        lower = [
            [_dot(rows[j], half[i]) + added(i, j) for j in range(i + 1)] for i in range(len(rows))
        ]
        return _State([a + b for a, b in zip(_times(rows, self.vector), push, strict=True)], lower)


def _noise_states(table: Any) -> int:
    """The d of a table whose rows hold a variance, and d² + 2d more numbers."""
    return math.isqrt(table.shape[-1]) - 1


def _read_point(step: Any, table: Any, i: Any) -> _Point:
    d, decay = _noise_states(table), jnp.exp(-step)
    variance, *noise = (table[i, j] for j in range(table.shape[-1]))
    *own_rows, readout, cross = (noise[d * j : d * (j + 1)] for j in range(d + 2))
    curve = kalman.transition_rows(step, decay)
    rows = [[None] * j + row[j:] + [None] * d for j, row in enumerate(curve)]
    rows += [[None] * _CURVE_STATES + row for row in own_rows]
    return _Point(rows, [1.0, None, None, *readout], variance, cross)


def _forward(state: _State, point: _Point, y: Any) -> tuple[_State, Any, Any, _Entries]:
    """The filter's next state, and this point's ε, f and k / f."""
    s = _CURVE_STATES
    known = [_dot(point.readout, column) for column in state.matrix]
    left = [cross - part for cross, part in zip(_STATE_CROSS, known[:s], strict=True)]
    variance = left[0] + kalman.NUGGET + (point.variance - _dot(point.readout[s:], known[s:]))
    error = y - _dot(point.readout, state.vector)
    gain = _times(point.transition, left + known[s:])
    gain[s:] = [cross - part for cross, part in zip(point.cross, gain[s:], strict=True)]
    weight = 1.0 / variance
    scaled = [entry * weight for entry in gain]
    push = [entry * error for entry in scaled]
    after = state.moved(point.transition, push, lambda i, j: scaled[i] * gain[j])
    return after, error, variance, scaled


def _backward(later: _State, point: _Point, error: Any, variance: Any, scaled: _Entries) -> _State:
    """From the (r, N) of the points after this one, to that from this one on."""
    back, readout = [list(column) for column in zip(*point.transition, strict=True)], point.readout
    # With g = k / f, the new N is Aᵀ·N·A + h·qᵀ + q·hᵀ for q = ½·(1/f + gᵀ·N·g)·h − Aᵀ·N·g.
    pull = _times(later.matrix, scaled)
    half = 0.5 * (1.0 / variance + _dot(scaled, pull))
    q = [_dot([h], [half]) - _dot(row, pull) for h, row in zip(readout, back, strict=True)]
    score = error / variance - _dot(scaled, later.vector)
    push = [_dot([h], [score]) for h in readout]
    return later.moved(back, push, lambda i, j: _dot([readout[i], readout[j]], [q[j], q[i]]))


def _loop(turn: Callable[[Any, _State], _State], load: Callable, steps: Any, table: Any) -> None:
    """Take a state of zeros through a turn for each point."""
    start = _State.zeros(0.0 * load(steps, 0), _CURVE_STATES + _noise_states(table))
    jax.lax.fori_loop(np.int32(0), np.int32(steps.shape[0]), turn, start)


def _filter(load: Callable, steps: Any, y: Any, table: Any, errors: Any, variances: Any) -> None:
    def turn(i: Any, state: _State) -> _State:
        point = _read_point(load(steps, i), table, i)
        after, errors[i], variances[i], _ = _forward(state, point, load(y, i))
        return after

    _loop(turn, load, steps, table)


def _smoother(
    load: Callable, steps: Any, y: Any, table: Any, means: Any, variances: Any, *kept: Any
) -> None:
    """The forward pass leaves ε, f, k / f and the link ℓ in `kept`, for the backward one."""
    s, size = _CURVE_STATES, _CURVE_STATES + _noise_states(table)

    def forwards(i: Any, state: _State) -> _State:
        point = _read_point(load(steps, i), table, i)
        after, error, variance, scaled = _forward(state, point, load(y, i))
        explained = state.matrix[0]
        own = 1.0 + kalman.NUGGET - explained[0]
        with_error = own - _dot(point.readout[s:], explained[s:])
        cross = _STATE_CROSS + [0.0] * (size - s)
        onward = _times(point.transition, [c - p for c, p in zip(cross, explained, strict=True)])
        link = [entry - with_error * gain for entry, gain in zip(onward, scaled, strict=True)]
        means[i] = state.vector[0] + with_error / variance * error
        variances[i] = own - with_error / variance * with_error
        for reference, value in zip(kept, [error, variance, *scaled, *link], strict=True):
            reference[i] = value
        return after

    def backwards(turn: Any, later: _State) -> _State:
        i = np.int32(steps.shape[0] - 1) - turn
        error, variance, *rest = (load(reference, i) for reference in kept)
        scaled, link = rest[:size], rest[size:]
        means[i] = load(means, i) + _dot(link, later.vector)
        variances[i] = load(variances, i) - _dot(link, _times(later.matrix, link))
        return _backward(later, _read_point(load(steps, i), table, i), error, variance, scaled)

    _loop(forwards, load, steps, table)
    _loop(backwards, load, steps, table)


def _on_blocks(kernel: _Kernel, outputs: int, steps: Array, y: Array, table: Array) -> list[Array]:
    """Launch a kernel. `table` is (noise, point, entry); the rest, (noise, block, point, lane)."""
    mosaic = importlib.import_module("jax.experimental.pallas.mosaic_gpu")
    layout = mosaic.Layout.WG_STRIDED((LANES,), 1)

    def load(reference: Any, i: Any) -> Array:
        return mosaic.load(reference.at[i], layout=layout, optimized=False)

    def body(steps: Any, y: Any, table: Any, *outputs: Any) -> None:
        noise, block = jax.lax.axis_index("noise"), jax.lax.axis_index("block")
        steps, y, *own = (reference.at[noise, block] for reference in (steps, y, *outputs))
        kernel(load, steps, y, table.at[noise], *own)

    types = [jax.ShapeDtypeStruct(steps.shape, steps.dtype)] * outputs
    launch = mosaic.kernel(
        body, out_type=types, grid=steps.shape[:2], grid_names=("noise", "block")
    )
    return launch(steps, y, table)


def _solver(kernel: _Kernel, derivable: Callable[..., tuple[Array, Array]]) -> Callable:
    """A kernel as a function of t, y and a noise, with its rules for `vmap` and for derivatives."""

    @jax.custom_batching.custom_vmap
    def batched(steps: Array, y: Array, table: Array) -> tuple[Array, ...]:
        """Steps, y and the results are (noise, problem, point)."""
        noises, problems, points = steps.shape

        def in_blocks(values: Array) -> Array:
            padded = jnp.pad(values, [(0, 0), (0, -problems % LANES), (0, 0)])
            return padded.reshape(noises, -1, LANES, points).mT

        scratch = 2 + 2 * (_CURVE_STATES + _noise_states(table)) if kernel is _smoother else 0
        found = _on_blocks(kernel, 2 + scratch, in_blocks(steps), in_blocks(y), table)
        return tuple(part.mT.reshape(noises, -1, points)[:, :problems] for part in found[:2])

    @batched.def_vmap
    def fold(size: int, is_mapped: list[bool], steps: Array, y: Array, table: Array) -> tuple:
        """Merge a mapped axis with the noises if they differ along it, or else the problems."""
        shape = size, *steps.shape[-3:]
        steps, y = jnp.broadcast_to(steps, shape), jnp.broadcast_to(y, shape)
        if is_mapped[2]:
            found = batched(*(jax.lax.collapse(array, 0, 2) for array in (steps, y, table)))
            return tuple(part.reshape(shape) for part in found), (True, True)
        steps, y = steps.swapaxes(0, 1), y.swapaxes(0, 1)
        found = batched(jax.lax.collapse(steps, 1, 3), jax.lax.collapse(y, 1, 3), table)
        return tuple(part.reshape(steps.shape).swapaxes(0, 1) for part in found), (True, True)

    @jax.custom_jvp
    def solve(t: Array, y: Array, noise: MarkovNoise) -> tuple[Array, ...]:
        # Outside the noise's band, its states are zero.
        matrices = jax.lax.collapse(jnp.asarray(noise.transition), 1), noise.readout, noise.cross
        band = jnp.pad(jnp.hstack(matrices), [(noise.start, t.size - noise.stop), (0, 0)])
        table = jnp.column_stack([noise.variance, band])
        found = batched(jnp.diff(t, append=t[-1:])[None, None], y[None, None], table[None])
        return tuple(part[0, 0] for part in found)

    solve.defjvp(functools.partial(jax.jvp, derivable))
    return solve


_innovations = _solver(_filter, parallel.innovations)
_condition = _solver(_smoother, parallel.condition)
colour = parallel.colour


def innovations(
    t: Vector, y: Vector, noise: MarkovNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Error and variance of predicting each y from those before it."""
    return _innovations(t, y, noise)


def log_density(t: Vector, y: Vector, noise: MarkovNoise) -> Float[Array, ""]:
    """The log density of y, as one sum. `innovation_log_density` would take more launches."""
    error, variance = innovations(t, y, noise)
    seen = variance != jnp.inf
    variance = jnp.where(seen, variance, 1.0)
    return -0.5 * jnp.sum(jnp.where(seen, jnp.log(2.0 * np.pi * variance) + error**2 / variance, 0))


def condition(
    t: Vector, y: Vector, noise: MarkovNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance of the curve given y."""
    return _condition(t, y, noise)


def is_faster(states: int, device: jax.Device) -> bool:
    """Whether the kernels are to be preferred to `parallel`, for a noise with so many states."""
    is_nvidia = device.platform == "gpu" and "NVIDIA" in device.device_kind
    is_supported = is_nvidia and float(device.compute_capability) >= _HOPPER
    return is_supported and jax.__version_info__ >= (0, 11) and states <= _MOST_STATES


@functools.cache
def fault(states: int, device: jax.Device) -> str | None:
    """Why the kernels cannot serve a noise with so many states on this device, or `None`.

    They are tried against `sequential` on made-up problems, with a gap, in several blocks.
    """
    random, noises, points = np.random.default_rng(0), 2, 9
    t, y = random.random((2, noises, LANES + 1, points))
    variance = np.where(np.arange(points) == 3, np.inf, random.uniform(0.5, 1.0, (noises, points)))
    # Such small covariances leave the noise's matrix positive definite.
    shapes = (states, states), (states,), (states,)
    band = [random.random((noises, points, *shape)) / (2 * states + 1) for shape in shapes]

    def solved(*functions: Callable) -> np.ndarray:
        def one(t: Array, y: Array, fields: list) -> Array:
            return jnp.array([function(t, y, MarkovNoise(*fields)) for function in functions])

        every = jax.jit(jax.vmap(jax.vmap(one, (0, 0, None))))
        return np.asarray(every(t.cumsum(axis=-1), y, [variance, *band]))

    try:
        with jax.default_device(device):
            found = solved(innovations, condition)
    except Exception as error:  # An experimental compiler may raise anything.
        return f"it could not be compiled ({type(error).__name__}: {error!s:.200})"
    expected = on_host(solved)(sequential.innovations, sequential.condition)
    if not np.allclose(found, expected, 0.0, _TOLERANCE):
        return "it disagrees with the sequential filter"
    return None
