"""Noise covariances of a batch of curves, in a Markov form that takes O(n) numbers.

The noise e at points i > j has

    Var(e_i) = v_i,      Cov(e_i, e_j) = h_iᵀ·A_{i−1} ⋯ A_{j+1}·c_j.

All that the past says about the future passes through a small state x_i. The `cross` c_j is
Cov(x_{j+1}, e_j), the `transition` A_i carries the state from point i to the next, and the
`readout` h_i gives its part in e_i. An infinite `variance` v_i marks a point that was not observed.

The form is closed under sums (the states are stacked), pointwise scaling, and generalised least
squares (see `merging`).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax.gp import MarkovNoise, matern


class BatchNoise(NamedTuple):
    """The fields of `MarkovNoise` over a whole grid, for many curves.

    Curves that have the same noise may share one entry of the curve axis, which broadcasts. While
    parameters are fitted, that axis is two: (trial, group).
    """

    variance: Float[np.ndarray, " point *curve"]
    transition: Float[np.ndarray, " point *curve state state"]
    readout: Float[np.ndarray, " point *curve state"]
    cross: Float[np.ndarray, " point *curve state"]

    @classmethod
    def white(cls, variance: Float[np.ndarray, " point *curve"]) -> "BatchNoise":
        """Independent noise, which needs no state."""
        empty = np.zeros((*variance.shape, 0))
        return cls(variance, np.zeros((*variance.shape, 0, 0)), empty, empty)

    @classmethod
    def exponential(
        cls, t: Float[np.ndarray, "*#shape"], sd: Float[np.ndarray, "*#shape"]
    ) -> "BatchNoise":
        """Cov(e_i, e_j) = sd_i·sd_j·exp(−|t_i − t_j|). At constant t, one shared amplitude."""
        t, sd = np.broadcast_arrays(t, sd)
        decay = np.exp(-_steps(t))
        return cls(sd**2, decay[..., None, None], sd[..., None], (decay * sd)[..., None])

    @classmethod
    def matern(
        cls, t: Float[np.ndarray, "*#shape"], sd: Float[np.ndarray, "*#shape"]
    ) -> "BatchNoise":
        """Cov(e_i, e_j) = sd_i·sd_j·(1 + r + r²/3)·exp(−r), with r = |t_i − t_j|."""
        t, sd = np.broadcast_arrays(t, sd)
        step = _steps(t)
        rows = np.array(matern.transition_rows(step, np.exp(-step)))
        transition = np.moveaxis(rows, (0, 1), (-2, -1))
        readout = sd[..., None] * [1.0, 0.0, 0.0]
        return cls(sd**2, transition, readout, sd[..., None] * (transition @ matern.STATE_CROSS))

    @classmethod
    def damped(
        cls,
        t: Float[np.ndarray, "*#shape"],
        sd: Float[np.ndarray, "*#shape"],
        damping: Float[np.ndarray, "*#shape"],
    ) -> "BatchNoise":
        """Cov(e_i, e_j) = sd_i·sd_j·ρ(|t_i − t_j|), for a damping 0 < ζ < 1.

        ρ is the correlation of white noise after the filter 1 / ((s + 1)(s² + 2ζs + 1)). Towards
        ζ = 1 it is Matérn 5/2. At ζ = ½ its spectrum is flat up to a sharp cut, as that of binned
        and interpolated values is. The filter's poles are −1, p = −ζ + i·√(1 − ζ²) and p̄, so

            ρ(r) = (R·exp(−r) + Re(Q·exp(p·r))) / (R + Re Q),

        where R is the spectrum's residue at −1, and Q twice that at p. The three states are the
        real term, and the real and imaginary parts of the complex one.
        """
        t, sd, _ = np.broadcast_arrays(t, sd, damping)
        step = _steps(t)
        pole = -damping + 1j * np.sqrt(1.0 - damping**2)
        real_residue = 1.0 / (8.0 * (1.0 - damping**2))
        pair_residue = 2.0 / ((pole + 1.0) * 2j * pole.imag * (1.0 - pole) * -4.0 * damping * pole)
        decay, turn = np.exp(-step), np.exp(pole * step)
        transition = np.zeros((*t.shape, 3, 3))
        transition[..., 0, 0] = decay
        transition[..., 1, 1], transition[..., 1, 2] = turn.real, -turn.imag
        transition[..., 2, 1], transition[..., 2, 2] = turn.imag, turn.real
        turned = pair_residue * turn
        cross = np.stack([real_residue * decay, turned.real, turned.imag], axis=-1)
        scale = sd / (real_residue + pair_residue.real)
        return cls(sd**2, transition, sd[..., None] * [1.0, 1.0, 0.0], scale[..., None] * cross)

    @property
    def states(self) -> int:
        """The size of the state."""
        return self.readout.shape[-1]

    def broadcast(self, shape: tuple[int, ...]) -> "BatchNoise":
        """The same noise, with every field broadcast against (point, curve) axes of `shape`."""
        shape = np.broadcast_shapes(shape, self.variance.shape)
        vector = (*shape, self.states)
        return BatchNoise(
            np.broadcast_to(self.variance, shape),
            np.broadcast_to(self.transition, (*vector, self.states)),
            np.broadcast_to(self.readout, vector),
            np.broadcast_to(self.cross, vector),
        )

    def with_variance(self, variance: Float[np.ndarray, " point *curve"]) -> "BatchNoise":
        """The covariance with another diagonal."""
        return self._replace(variance=variance)

    def plus(self, other: "BatchNoise") -> "BatchNoise":
        """The sum of two independent noises. Its state is this one's, then the other's."""
        variance = self.variance + other.variance
        a, b = self.broadcast(variance.shape), other.broadcast(variance.shape)
        states = a.states + b.states
        transition = np.zeros((*variance.shape, states, states))
        transition[..., : a.states, : a.states] = a.transition
        transition[..., a.states :, a.states :] = b.transition
        readout = np.concatenate([a.readout, b.readout], axis=-1)
        cross = np.concatenate([a.cross, b.cross], axis=-1)
        return BatchNoise(variance, transition, readout, cross)

    def times(self, scale: Float[np.ndarray, "..."] | float) -> "BatchNoise":
        """The noise multiplied pointwise by `scale`. Unobserved points stay so."""
        column = np.asarray(scale)[..., None]
        variance = self.variance * np.where(self.variance == np.inf, 1.0, scale) ** 2
        scaled = BatchNoise(variance, self.transition, self.readout * column, self.cross * column)
        return scaled.broadcast(variance.shape)

    def only(self, seen: Bool[np.ndarray, " point *curve"]) -> "BatchNoise":
        """The noise observed where `seen` and nowhere else."""
        return self.times(1.0 * seen).with_variance(np.where(seen, self.variance, np.inf))

    def curve(self, index: int, size: int) -> MarkovNoise:
        """One curve's noise on its first `size` points, with the narrowest band."""
        index = index if self.variance.shape[1] > 1 else 0
        variance, transition, readout, cross = (field[:size, index] for field in self)
        writers = np.flatnonzero(cross.any(axis=1))
        readers = np.flatnonzero(readout.any(axis=1))
        # Points are correlated only if one writes to the state before another reads from it.
        if not writers.size or not readers.size or writers[0] >= readers[-1]:
            return MarkovNoise.diagonal(variance.copy())
        band = slice(int(writers[0]), int(readers[-1]) + 1)
        transition, readout, cross = (field[band].copy() for field in (transition, readout, cross))
        return MarkovNoise(variance.copy(), transition, readout, cross, band.start)


class Estimate(NamedTuple):
    """Values of each curve, zero where unobserved, and the covariance of their error."""

    y: Float[np.ndarray, " point #curve"]
    noise: BatchNoise


def _steps(t: Float[np.ndarray, " point *curve"]) -> Float[np.ndarray, " point *curve"]:
    """The distance from each point to the next; zero for the last."""
    return np.diff(t, axis=0, append=t[-1:])
