"""The two forms of a noise covariance (the paper's Σ_ε).

In both, an infinite variance marks a point that was not observed. The fields are NumPy arrays while
a fit is prepared and JAX arrays while it runs, so their type is left open. Leading axes,
if any, hold the noises of several curves or draws.

A user's model is handed one of these, and may treat it as the matrix that it stands for:

    noise * factor    one number, or one for each point, multiplies the variances
    noise + extra     one variance, one for each point, or a matrix, which makes the sum dense.
"""

import dataclasses
from typing import Any, Literal, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Numeric

# One value for each point of a curve.
Vector: TypeAlias = Float[Numeric, " n"]
# The solvers that take O(n).
LinearSolver: TypeAlias = Literal["sequential", "parallel", "fused"]


def from_earlier(
    transition: Float[np.ndarray, " point *#each state state"],
    readout: Float[np.ndarray, " point *#each state"],
    cross: Float[np.ndarray, " point *#each state"],
    values: Float[np.ndarray, " point *#each column"],
) -> Float[np.ndarray, " point *#each column"]:
    """The part below the diagonal of a `MarkovNoise`'s band, times `values`, in O(n)."""
    product = np.zeros(values.shape)
    state = np.zeros((*values.shape[1:-1], readout.shape[-1], values.shape[-1]))
    for i, row in enumerate(values[..., None, :]):
        product[i] = (readout[i][..., None, :] @ state)[..., 0, :]
        state = transition[i] @ state + cross[i][..., None] * row
    return product


class _Arithmetic:
    """The operators of both forms. Gaps stay gaps."""

    __array_ufunc__ = None  # NumPy then leaves `array * noise` to us.

    @property
    def observed(self: Any) -> Bool[Any, "*each n"]:
        """Which points carry data."""
        return self.variances < np.inf

    def _each(self: Any, values: ArrayLike, what: str) -> Array:
        size = self.observed.shape[-1]
        if isinstance(values, _Arithmetic) or np.shape(values) not in ((), (size,)):
            given = (
                "another noise" if isinstance(values, _Arithmetic) else f"shape {np.shape(values)}"
            )
            raise InputError(f"a noise of {size} points {what}, but not {given}")
        return jnp.broadcast_to(values, size)

    def __mul__(self: Any, factor: ArrayLike) -> "Noise":
        factors = self._each(factor, "can be multiplied by a number, or by one for each point")
        # A finite stand-in for the gaps keeps the derivatives from being NaN.
        finite = self.with_variances(jnp.where(self.observed, self.variances, 1.0))
        return finite.times(factors).with_gaps(self.observed)

    def __truediv__(self, divisor: ArrayLike) -> "Noise":
        return self * (1.0 / jnp.asarray(divisor))

    def __add__(self: Any, extra: ArrayLike) -> "Noise":
        if not isinstance(extra, _Arithmetic) and np.shape(extra) == 2 * self.observed.shape:
            return DenseNoise(self.matrix() + extra)
        what = "can have a variance added, or one for each point, or a covariance matrix"
        return self.with_variances(self.variances + self._each(extra, what))

    __rmul__, __radd__ = __mul__, __add__

    def with_gaps(self: Any, observed: Bool[Any, " n"]) -> "Noise":
        """This noise, with no data wherever `observed` is false."""
        return self.with_variances(jnp.where(observed, self.variances, jnp.inf))


class DenseNoise(_Arithmetic, eqx.Module):
    """A general noise covariance, as a matrix. A likelihood costs O(n³)."""

    cov: Float[Any, "*each n n"]

    def to_dense(self) -> Float[np.ndarray, "n n"]:
        """The (n, n) matrix."""
        return np.asarray(self.cov)

    @property
    def variances(self) -> Float[Any, "*each n"]:
        """The diagonal."""
        return self.cov.diagonal(0, -2, -1)

    def with_variances(self, variances: Vector) -> "DenseNoise":
        """The same but for its diagonal."""
        return DenseNoise(jnp.where(np.eye(len(variances), dtype=bool), variances, self.cov))

    def times(self, factors: Vector) -> "DenseNoise":
        """Each point's variance times its factor, with the same correlations."""
        return DenseNoise(self.cov * jnp.outer(jnp.sqrt(factors), jnp.sqrt(factors)))

    def matrix(self) -> Float[Any, "n n"]:
        """The (n, n) matrix, in JAX."""
        return self.cov

    def scaled(self, factor: float) -> "DenseNoise":
        """This covariance times `factor`."""
        return DenseNoise(self.cov * factor)

    def placed(self, index: Int[np.ndarray, " n"], size: int, band: object = None) -> "DenseNoise":
        """The same noise at positions `index` of a longer grid, unobserved elsewhere."""
        cov = np.tile(np.diag(np.full(size, np.inf)), (*self.cov.shape[:-2], 1, 1))
        cov[..., index[:, None], index] = self.cov
        return DenseNoise(cov)


class MarkovNoise(_Arithmetic, eqx.Module):
    """Noise that is independent outside a band of m points from `start`, and Markov within.

    Points i > j of the band have covariance readout_i · transition_{i−1} ⋯ transition_{j+1} ·
    cross_j, through a state of size d. A likelihood costs O(n). The `solver` changes no value.
    """

    variance: Float[Any, "*each n"]
    transition: Float[Any, "*band m d d"]
    readout: Float[Any, "*band m d"]
    cross: Float[Any, "*band m d"]
    start: int = eqx.field(static=True, default=0)
    solver: LinearSolver = eqx.field(static=True, default="sequential")

    @classmethod
    def diagonal(
        cls, variance: Float[Numeric, "*each n"], solver: LinearSolver = "sequential"
    ) -> Self:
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
    def variances(self) -> Float[Any, "*each n"]:
        """The diagonal."""
        return self.variance

    def with_variances(self, variances: Float[Numeric, "*each n"]) -> "MarkovNoise":
        """The same but for its diagonal."""
        return dataclasses.replace(self, variance=variances)

    def times(self, factors: Vector) -> "MarkovNoise":
        """Each point's variance times its factor, with the same correlations."""
        sd = jnp.sqrt(factors[self.start : self.stop, None])
        fields = {"readout": self.readout * sd, "cross": self.cross * sd}
        return dataclasses.replace(self, variance=self.variance * factors, **fields)

    def matrix(self) -> Float[Array, "n n"]:
        """The (n, n) matrix, in JAX. The recursion is that of `from_earlier`."""
        count, size = self.stop - self.start, len(self.variance)

        def row(carried: Array, point: tuple[Array, ...]) -> tuple[Array, Array]:
            transition, readout, cross, place = point
            return transition @ carried + jnp.outer(cross, place), readout @ carried

        points = self.transition, self.readout, self.cross, jnp.eye(count, size, self.start)
        _, rows = jax.lax.scan(row, jnp.zeros((self.states, size)), points)
        below = jnp.pad(rows, ((self.start, size - self.stop), (0, 0)))
        return below + below.T + jnp.diag(self.variance)

    def to_dense(self) -> Float[np.ndarray, "n n"]:
        """The (n, n) matrix."""
        below = self.below_diagonal(np.eye(len(self.variance)))
        return below + below.T + np.diag(self.variance)

    def below_diagonal(self, values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        """The part of the matrix that lies below its diagonal, times `values`."""
        product, band = np.zeros(values.shape), slice(self.start, self.stop)
        fields = jax.device_get((self.transition, self.readout, self.cross, values[band]))
        product[band] = from_earlier(*fields)
        return product

    def scaled(self, factor: float) -> "MarkovNoise":
        """This covariance times `factor`."""
        return dataclasses.replace(self, variance=self.variance * factor, cross=self.cross * factor)

    def placed(
        self, index: Int[np.ndarray, " n"], size: int, band: tuple[int, int, int] | None = None
    ) -> "MarkovNoise":
        """The same noise at positions `index` of a longer grid, unobserved elsewhere.

        `band` = (start, stop, states) pads to that size, so that several noises can be stacked.
        """
        *each, count, d = self.readout.shape  # Leading axes hold several draws' noises.
        variance = np.full((*each, size), np.inf)
        variance[..., index] = self.variance
        inside = index[self.start : self.start + count]
        tight = (int(inside[0]), int(inside[-1]) + 1, d) if inside.size else (0, 0, 0)
        start, stop, states = band or tight
        transition = np.tile(np.eye(states), (*each, stop - start, 1, 1))
        readout, cross = np.zeros((2, *each, stop - start, states))
        transition[..., inside - start, :d, :d] = self.transition
        readout[..., inside - start, :d] = self.readout
        cross[..., inside - start, :d] = self.cross
        return MarkovNoise(variance, transition, readout, cross, start, self.solver)


Noise = MarkovNoise | DenseNoise
