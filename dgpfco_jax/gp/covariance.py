"""The two forms of a noise covariance (the paper's Σ_ε).

In both, an infinite variance marks a point that was not observed. The fields are NumPy arrays while
a fit is prepared and JAX arrays while it runs, so their type is left open.
"""

import dataclasses
from typing import Any, Literal, Self, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from dgpfco_jax._base.types import Numeric

# One value for each point of a curve.
Vector: TypeAlias = Float[Numeric, " n"]
# The solvers that take O(n).
LinearSolver: TypeAlias = Literal["sequential", "parallel", "fused"]


class DenseNoise(eqx.Module):
    """A general noise covariance, as a matrix. A likelihood costs O(n³)."""

    cov: Float[Any, "n n"]

    def to_dense(self) -> Float[np.ndarray, "n n"]:
        """The (n, n) matrix."""
        return np.asarray(self.cov)

    @property
    def observed(self) -> Bool[Any, " n"]:
        """Which points carry data."""
        return self.cov.diagonal() < np.inf

    def scaled(self, factor: float) -> "DenseNoise":
        """This covariance times `factor`."""
        return DenseNoise(self.cov * factor)

    def placed(self, index: Int[np.ndarray, " n"], size: int, band: object = None) -> "DenseNoise":
        """The same noise at positions `index` of a longer grid, unobserved elsewhere."""
        cov = np.diag(np.full(size, np.inf))
        cov[np.ix_(index, index)] = self.cov
        return DenseNoise(cov)


class MarkovNoise(eqx.Module):
    """Noise that is independent outside a band of m points from `start`, and Markov within.

    Points i > j of the band have covariance readout_i · transition_{i−1} ⋯ transition_{j+1} ·
    cross_j, through a state of size d. A likelihood costs O(n). The `solver` changes no value.
    """

    variance: Float[Any, " n"]
    transition: Float[Any, "m d d"]
    readout: Float[Any, "m d"]
    cross: Float[Any, "m d"]
    start: int = eqx.field(static=True, default=0)
    solver: LinearSolver = eqx.field(static=True, default="sequential")

    @classmethod
    def diagonal(cls, variance: Vector, solver: LinearSolver = "sequential") -> Self:
        """Independent noise with these (n,) variances."""
        return cls(variance, np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), 0, solver)

    @property
    def stop(self) -> int:
        """One past the last point of the band."""
        return self.start + self.readout.shape[0]

    @property
    def states(self) -> int:
        """The size d of the state."""
        return self.readout.shape[1]

    @property
    def observed(self) -> Bool[Any, " n"]:
        """Which points carry data."""
        return self.variance < np.inf

    def to_dense(self) -> Float[np.ndarray, "n n"]:
        """The (n, n) matrix."""
        cov = np.diag(np.asarray(self.variance, float))
        carried = np.zeros((self.states, 0))
        # Column k of `carried` is the present state's covariance with point k of the band.
        for j, i in enumerate(range(self.start, self.stop)):
            with_earlier = np.asarray(self.readout[j]) @ carried
            cov[i, self.start : i] = with_earlier
            cov[self.start : i, i] = with_earlier
            carried = np.column_stack([np.asarray(self.transition[j]) @ carried, self.cross[j]])
        return cov

    def scaled(self, factor: float) -> "MarkovNoise":
        """This covariance times `factor`."""
        return dataclasses.replace(self, variance=self.variance * factor, cross=self.cross * factor)

    def placed(
        self, index: Int[np.ndarray, " n"], size: int, band: tuple[int, int, int] | None = None
    ) -> "MarkovNoise":
        """The same noise at positions `index` of a longer grid, unobserved elsewhere.

        `band` = (start, stop, states) pads to that size, so that several noises can be stacked.
        """
        variance = np.full(size, np.inf)
        variance[index] = self.variance
        inside, d = index[self.start : self.stop], self.states
        tight = (int(inside[0]), int(inside[-1]) + 1, d) if inside.size else (0, 0, 0)
        start, stop, states = band or tight
        transition = np.tile(np.eye(states), (stop - start, 1, 1))
        readout, cross = np.zeros((2, stop - start, states))
        transition[inside - start, :d, :d] = self.transition
        readout[inside - start, :d] = self.readout
        cross[inside - start, :d] = self.cross
        return MarkovNoise(variance, transition, readout, cross, start, self.solver)


Noise = MarkovNoise | DenseNoise
