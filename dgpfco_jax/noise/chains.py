"""O(n) algebra on batches of Markov noises: sums, generalised least squares, compression.

This runs once a fit, in NumPy, so that nothing is compiled for it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dgpfco_jax.gp import MarkovNoise, matern

# Each merge adds its inputs' states. Beyond this many, the least useful are dropped first.
_WORKING_STATES = 12


class Chain(NamedTuple):
    """The fields of `MarkovNoise` over a whole grid, on axes (point, curve, ...).

    Curves that share their noise may share one entry of the curve axis, which broadcasts.
    """

    variance: np.ndarray
    transition: np.ndarray
    readout: np.ndarray
    cross: np.ndarray

    @classmethod
    def white(cls, variance: np.ndarray) -> "Chain":
        """Independent noise."""
        vector = np.zeros((*variance.shape, 0))
        return cls(variance, np.zeros((*variance.shape, 0, 0)), vector, vector)

    @classmethod
    def matern(cls, t: np.ndarray, sd: np.ndarray) -> "Chain":
        """Matérn 5/2 noise at positions t, in kernel units."""
        t, sd = np.broadcast_arrays(t, sd)
        step = np.diff(t, axis=0, append=t[-1:])
        rows = np.array(matern.transition_rows(step, np.exp(-step)))
        transition = np.moveaxis(rows, (0, 1), (-2, -1))
        scale = sd[..., None]
        return cls(
            sd**2, transition, scale * np.eye(3)[0], scale * (transition @ matern.STATE_CROSS)
        )

    @classmethod
    def damped(cls, t: np.ndarray, sd: np.ndarray, damping: np.ndarray) -> "Chain":
        """White noise through the filter 1 / ((s + 1)(s² + 2·damping·s + 1)), for damping < 1.

        Towards 1 it is Matérn 5/2. At ½ its spectrum is flat up to a sharp cut, as that of binned
        and interpolated values is.
        """
        t, sd, _ = np.broadcast_arrays(t, sd, damping)
        step = np.diff(t, axis=0, append=t[-1:])
        pole = -damping + 1j * np.sqrt(1.0 - damping**2)
        real = 1.0 / (8.0 * (1.0 - damping**2))
        pair = 2.0 / ((pole + 1.0) * 2j * pole.imag * (1.0 - pole) * -4.0 * damping * pole)
        decay, turn = np.exp(-step), np.exp(pole * step)
        transition = np.zeros((*t.shape, 3, 3))
        transition[..., 0, 0] = decay
        transition[..., 1, 1] = turn.real
        transition[..., 2, 2] = turn.real
        transition[..., 1, 2], transition[..., 2, 1] = -turn.imag, turn.imag
        cross = np.stack([real * decay, (pair * turn).real, (pair * turn).imag], axis=-1)
        return cls(
            sd**2,
            transition,
            sd[..., None] * [1.0, 1.0, 0.0],
            (sd / (real + pair.real))[..., None] * cross,
        )

    @classmethod
    def exponential(cls, t: np.ndarray, sd: np.ndarray) -> "Chain":
        """Noise with correlation exp(−distance); at constant t, one shared amplitude."""
        t, sd = np.broadcast_arrays(t, sd)
        decay = np.exp(-np.diff(t, axis=0, append=t[-1:]))
        return cls(sd**2, decay[..., None, None], sd[..., None], (decay * sd)[..., None])

    @property
    def states(self) -> int:
        """The size of the state."""
        return self.readout.shape[-1]

    def spread(self, shape: tuple[int, ...]) -> "Chain":
        """The same noise, with every field broadcast against (point, curve) axes of `shape`."""
        shape = np.broadcast_shapes(shape, self.variance.shape)
        return Chain(*(np.broadcast_to(f, shape + f.shape[len(shape) :]) for f in self))

    def plus(self, other: "Chain") -> "Chain":
        """The sum of two independent noises."""
        d, variance = self.states, self.variance + other.variance
        a, b = self.spread(variance.shape), other.spread(variance.shape)
        transition = np.zeros((*variance.shape, d + b.states, d + b.states))
        transition[..., :d, :d], transition[..., d:, d:] = a.transition, b.transition
        vectors = (np.concatenate(pair, axis=-1) for pair in zip(a[2:], b[2:], strict=True))
        return Chain(variance, transition, *vectors)

    def times(self, scale: Any) -> "Chain":
        """The noise multiplied pointwise by `scale`. Unobserved points stay so."""
        column = np.asarray(scale)[..., None]
        variance = self.variance * np.where(self.variance == np.inf, 1.0, scale) ** 2
        scaled = Chain(variance, self.transition, self.readout * column, self.cross * column)
        return scaled.spread(variance.shape)

    def only(self, seen: np.ndarray) -> "Chain":
        """The noise observed where `seen` and nowhere else."""
        return self.times(1.0 * seen)._replace(variance=np.where(seen, self.variance, np.inf))

    def curve(self, index: int, size: int) -> MarkovNoise:
        """One curve's noise on its first `size` points, with the narrowest band."""
        index = index if self.variance.shape[1] > 1 else 0
        variance, transition, readout, cross = (field[:size, index] for field in self)
        sends = np.flatnonzero(cross.any(axis=1))
        hears = np.flatnonzero(readout.any(axis=1))
        if not (sends.size and hears.size and sends[0] < hears[-1]):
            return MarkovNoise.diagonal(variance.copy())
        band = slice(int(sends[0]), int(hears[-1]) + 1)
        transition, readout, cross = (field[band].copy() for field in (transition, readout, cross))
        return MarkovNoise(variance.copy(), transition, readout, cross, band.start)


class Estimate(NamedTuple):
    """Values on axes (point, curve), zero where unobserved, and their noise."""

    y: np.ndarray
    noise: Chain


class _Pass(NamedTuple):
    """A filter and a backward pass. `information` and `score` at i sum points i and later."""

    explained: np.ndarray
    mean: np.ndarray
    weight: np.ndarray
    error: np.ndarray
    gain: np.ndarray
    closed: np.ndarray
    information: np.ndarray
    score: np.ndarray


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrix, vector)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[..., :, None] * right[..., None, :]


def _run(y: np.ndarray, noise: Chain) -> _Pass:
    n = y.shape[0]
    explained, information = np.zeros((2, n + 1, *noise.transition.shape[1:]))
    error = np.zeros(np.broadcast_shapes(y.shape, noise.variance.shape))
    mean, score = np.zeros((2, n + 1, *error.shape[1:], noise.states))
    weight = np.zeros(noise.variance.shape)
    gain = np.zeros(noise.cross.shape)
    for i, (variance, transition, readout, cross) in enumerate(zip(*noise, strict=True)):
        known = _apply(explained[i], readout)
        weight[i] = 1.0 / (variance - np.vecdot(readout, known))
        error[i] = y[i] - np.vecdot(readout, mean[i])
        link = cross - _apply(transition, known)
        gain[i] = link * weight[i, :, None]
        explained[i + 1] = transition @ explained[i] @ transition.mT + _outer(link, gain[i])
        mean[i + 1] = _apply(transition, mean[i]) + gain[i] * error[i, :, None]
    closed = noise.transition - _outer(gain, noise.readout)
    weighted = noise.readout * weight[..., None]
    for i in reversed(range(n)):
        information[i] = (
            _outer(weighted[i], noise.readout[i]) + closed[i].mT @ information[i + 1] @ closed[i]
        )
        score[i] = weighted[i] * error[i, :, None] + _apply(closed[i].mT, score[i + 1])
    return _Pass(explained, mean, weight, error, gain, closed, information, score)


def innovations(rows: np.ndarray, noise: Chain) -> tuple[np.ndarray, np.ndarray]:
    """One-step errors of rows of pure noise, on axes (point, curve, row), and their precisions.

    An error times the root of its precision is a unit normal, independent of the others.
    """
    shape = np.broadcast_shapes(rows.shape[:-1], noise.variance.shape)
    error = np.zeros((*shape, rows.shape[-1]))
    weight = np.zeros(noise.variance.shape)
    explained = np.zeros(noise.transition.shape[1:])
    mean = np.zeros((*shape[1:], noise.states, rows.shape[-1]))
    seen = np.isfinite(noise.variance).reshape(shape[0], -1).any(axis=1)
    for i in range(seen.argmax(), seen.size - seen[::-1].argmax()):
        transition, readout = noise.transition[i], noise.readout[i][..., None, :]
        known = explained @ readout.mT
        weight[i] = 1.0 / (noise.variance[i] - (readout @ known)[..., 0, 0])
        error[i] = rows[i] - (readout @ mean)[..., 0, :]
        link = noise.cross[i][..., None] - transition @ known
        gain = link * weight[i][..., None, None]
        explained = transition @ explained @ transition.mT + gain * link.mT
        mean = transition @ mean + gain * error[i][..., None, :]
    return error, weight


def whiten(rows: np.ndarray, noise: Chain) -> np.ndarray:
    """Rows as for `innovations`, made independent unit normals; zero where unobserved."""
    error, weight = innovations(rows, noise)
    return error * np.sqrt(weight)[..., None]


def merge(a: Estimate, b: Estimate) -> Estimate:
    """The exact generalised-least-squares combination of two independent estimates of a curve.

    Their difference is pure noise. At each point, the better estimate is corrected by what the
    differences say about its error; the error that is left is again a Markov chain.
    """
    both = np.isfinite(a.noise.variance + b.noise.variance)
    first = a.noise.variance <= b.noise.variance
    variance = np.minimum(a.noise.variance, b.noise.variance)
    bare_a, bare_b = (e.noise._replace(variance=np.zeros(both.shape)) for e in (a, b))
    kept = bare_a.times(1.0 * first).plus(bare_b.times(1.0 * ~first))
    gap = bare_a.times(1.0 * both).plus(bare_b.times(-1.0 * both))
    run = _run(a.y - b.y, gap._replace(variance=a.noise.variance + b.noise.variance))

    known = _apply(run.explained[:-1], kept.readout)
    signed = np.where(first, variance, -variance)
    with_gap = np.where(both, signed, 0.0) - np.vecdot(known, gap.readout)
    share = with_gap * run.weight
    link = kept.cross - _apply(kept.transition, known) - run.gain * with_gap[..., None]
    pull = _apply(run.information[1:], link)
    error = (
        np.vecdot(kept.readout, run.mean[:-1]) + share * run.error + np.vecdot(link, run.score[1:])
    )
    noise = Chain(
        variance - np.vecdot(kept.readout, known) - share * with_gap - np.vecdot(link, pull),
        run.closed,
        kept.readout - share[..., None] * gap.readout - _apply(run.closed.mT, pull),
        link,
    )
    return Estimate(np.where(first, a.y, b.y) - error, noise)


def compress(noise: Chain, states: int) -> Chain:
    """The nearest noise with at most `states` states, by balanced stochastic truncation.

    At each point it keeps the combinations of the past that tell most about the future. The
    variances stay exact and the covariance stays positive definite.
    """
    if noise.states <= states:
        return noise
    run = _run(np.zeros(noise.variance.shape), noise)
    # States have unlike units; scaling them first keeps the square root accurate.
    size = np.sqrt(np.einsum("...ii->...i", run.explained))
    unit = np.divide(1.0, size, out=np.zeros_like(size), where=size > 1e-150)
    spread, axes = np.linalg.eigh(run.explained * _outer(unit, unit))
    root = size[..., None] * axes * np.sqrt(np.maximum(spread, 0.0))[..., None, :]
    worth, best = np.linalg.eigh(root.mT @ run.information @ root)
    worth, best = worth[..., None, -states:], best[..., -states:]
    useful = worth > 1e-10 * np.maximum(worth[..., -1:], 1.0)
    expand = root @ best * useful
    reduce = (run.information @ expand / np.where(useful, worth, 1.0)).mT
    return Chain(
        noise.variance,
        reduce[1:] @ noise.transition @ expand[:-1],
        _apply(expand[:-1].mT, noise.readout),
        _apply(reduce[1:], noise.cross),
    )


def merge_all(estimates: Sequence[Estimate]) -> Estimate:
    """Combine any number of estimates."""
    total = estimates[0]
    for estimate in estimates[1:]:
        total = merge(Estimate(total.y, compress(total.noise, _WORKING_STATES)), estimate)
    return total
