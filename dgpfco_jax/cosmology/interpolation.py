"""Tables over a grid of redshift and k, read at any z and k.

The interpolation is cubic. It is held as weights on the nodes, so that it is linear and traceable,
and can be applied to a table's principal components before their weights are known.
"""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.emulator._jax import Part
from dgpfco_jax.gp import kalman

OnNodes = TypeVar("OnNodes", bound=Any)

# In ln(1 + z). Chosen by leaving redshifts out, on Mira-Titan's training cosmologies and on a
# synthetic suite.
_LENGTHSCALE = 2.5
# The variance of a Matérn 5/2 process whose slope has unit variance.
_PROCESS_VARIANCE = 3.0 / 5.0 * _LENGTHSCALE**2
# Components are interpolated beforehand if that leaves at most this many numbers. More would fall
# out of a processor's cache, and be slower than interpolating their sum.
_MOST_NUMBERS = 2**19


def _weighted_sum(weights: Iterable[Numeric], arrays: Iterable[Numeric]) -> Numeric:
    first, *others = (weight * array for weight, array in zip(weights, arrays, strict=True))
    return sum(others, first)


def hermite(nodes: Numeric, at: Numeric, xp: ArrayModule) -> tuple[Numeric, list[Numeric]]:
    """Each point's cell, and its weights on the values and then the slopes at the cell's ends.

    Beyond the nodes it goes straight on.
    """
    if xp is np:
        cell = np.searchsorted(nodes[1:-1], at, side="right")
    else:  # A search would be a loop, which compiles slowly and cannot be fused.
        cell = xp.sum(at[..., None] >= nodes[1:-1], axis=-1)
    start = nodes[cell]
    width = nodes[cell + 1] - start
    along = (at - start) / width
    below, above = along < 0, along > 1
    t = xp.where(below, 0.0, xp.where(above, 1.0, along))
    square, rest, beyond = t * t, 1.0 - t, along - t
    rise = square * (3.0 - 2.0 * t)
    left, right = t * rest**2 + below * beyond, above * beyond - square * rest
    return cell, [1.0 - rise, rise, width * left, width * right]


def spline_slopes(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values at a few nodes to their cubic spline's slopes there."""
    from scipy.interpolate import CubicSpline  # Slow to import, and needed only in training.

    return CubicSpline(nodes, np.eye(nodes.size))(nodes, 1) if nodes.size > 1 else np.zeros((1, 1))


def spline_weights(nodes: Numeric, slopes: Numeric, at: Numeric, xp: ArrayModule) -> Numeric:
    """The (..., node) weights of that spline."""
    if nodes.size == 1:
        return xp.ones((*at.shape, 1))
    cell, weights = hermite(nodes, at, xp)
    rows = (table[cell + end] for table in (xp.eye(nodes.size), slopes) for end in (0, 1))
    return _weighted_sum([weight[..., None] for weight in weights], rows)


def spline_variance(nodes: Numeric, weights: Numeric, at: Numeric, xp: ArrayModule) -> Numeric:
    """The expected squared error of those weights, for a smooth function of unit RMS slope.

    The function is taken to be a Matérn 5/2 process. The error is zero at a node, and grows with
    the gap that is bridged, and beyond the ends.
    """

    def variogram(distance: Numeric) -> Numeric:
        return 1.0 - kalman.correlation(np.sqrt(5.0) / _LENGTHSCALE * xp.abs(distance), xp)

    to_nodes = xp.sum(weights * variogram(at[..., None] - nodes), axis=-1)
    among_nodes = xp.sum(weights @ variogram(nodes[:, None] - nodes) * weights, axis=-1)
    return _PROCESS_VARIANCE * xp.maximum(2.0 * to_nodes - among_nodes, 0.0)


class Stencil(NamedTuple):
    """A local cubic, whose slope is continuous: each point's four nodes, and their weights."""

    nodes: list[Numeric]
    weights: list[Numeric]

    @classmethod
    def of(cls, nodes: Float[Numeric, " node"], at: Numeric, xp: ArrayModule) -> "Stencil":
        """The stencil that interpolates from the nodes to points of shape (n,) or (..., n)."""
        cell, (start, end, left, right) = hermite(nodes, at, xp)
        index = [xp.maximum(cell - 1, 0), cell, cell + 1, xp.minimum(cell + 2, nodes.size - 1)]
        before, here, after = (nodes[b] - nodes[a] for a, b in pairwise(index))
        # The slope at a node is that of the parabola through it and its neighbours.
        outer_left = left * here / (before + here) * (before > 0)
        outer_right = right * here / (after + here) * (after > 0)
        inner = (left - outer_left + right - outer_right) / here
        outer_left = outer_left / (before + (before == 0))
        outer_right = outer_right / (after + (after == 0))
        weights = [-outer_left, start + outer_left - inner, end + inner - outer_right, outer_right]
        return cls(index, weights)

    def apply(self, values: Float[Numeric, "... node"], xp: ArrayModule) -> Numeric:
        """Interpolate values that are on the nodes."""
        if xp is np and self.nodes[0].ndim == 1:  # This is three times as quick as indexing.
            return _weighted_sum(self.weights, (values.take(i, axis=-1) for i in self.nodes))
        if self.nodes[0].ndim == 1:
            return _weighted_sum(self.weights, (values[..., i] for i in self.nodes))
        rank = max(values.ndim, self.nodes[0].ndim)
        values, *index = (a[(None,) * (rank - a.ndim)] for a in (values, *self.nodes))
        return _weighted_sum(self.weights, (xp.take_along_axis(values, i, axis=-1) for i in index))


class Interpolator(NamedTuple):
    """Weights on a grid's redshifts, and a stencil on its k. `None` leaves that axis as it is."""

    along_z: Float[Numeric, "... redshift"] | None
    along_k: Stencil | None = None

    def __call__(self, table: Float[Numeric, "... cell"], xp: ArrayModule) -> Numeric:
        """Read a table whose last axis runs over (redshift, k)."""
        if self.along_z is not None:
            count = self.along_z.shape[-1]
            by_redshift = table.reshape(*table.shape[:-1], count, table.shape[-1] // count)
            if table.ndim == 1:
                table = self.along_z @ by_redshift
            else:
                table = (self.along_z[..., None, :] @ by_redshift)[..., 0, :]
        return table if self.along_k is None else self.along_k.apply(table, xp)


class Surface(NamedTuple):
    """The table centre + weights @ basis, and the interpolation that is still to be done on it.

    Once it is interpolated in z, the axes of z come before the last. Without a basis it is fixed.
    """

    centre: Numeric
    basis: Numeric | None
    remaining: Interpolator = Interpolator(None)

    @classmethod
    def of(
        cls, centre: Numeric, basis: Numeric | None, along_z: Numeric, xp: ArrayModule
    ) -> "Surface":
        """The table at some redshifts. At a single redshift, it is interpolated at once."""
        surface = cls(centre, basis, Interpolator(along_z))
        return surface.precomputed(xp) if along_z.ndim == 1 else surface

    @property
    def components(self) -> int:
        """How many weights it takes."""
        return 0 if self.basis is None else len(self.basis)

    def precomputed(self, xp: ArrayModule) -> "Surface":
        """This surface, with its components interpolated now, unless they would grow too large."""
        centre = self.remaining(self.centre, xp)
        if self.basis is None:
            return Surface(centre, None)
        along_z, along_k = self.remaining
        most = max(self.basis.size, 0 if along_k is None else _MOST_NUMBERS)
        if len(self.basis) * centre.size > most:
            return self
        new_axes = () if along_z is None else (None,) * (along_z.ndim - 1)
        return Surface(centre, self.remaining(self.basis[:, *new_axes], xp))

    def __call__(self, weights: Float[Numeric, "... component"] | None, xp: ArrayModule) -> Numeric:
        """The table for these weights, whose batch broadcasts against z."""
        basis = self.basis
        if basis is None or weights is None:
            return self.remaining(self.centre, xp)
        if basis.ndim == 2 and weights.ndim <= 2:
            varying = weights @ basis
        elif basis.ndim == 2:  # One product is several times quicker than a stack of them.
            rows = weights.reshape(math.prod(weights.shape[:-1]), len(basis))
            varying = (rows @ basis).reshape(*weights.shape[:-1], basis.shape[1])
        elif weights.ndim == 1:
            varying = (weights @ basis.reshape(len(basis), -1)).reshape(basis.shape[1:])
        else:
            varying = (weights[..., None, :] @ xp.moveaxis(basis, 0, -2))[..., 0, :]
        return self.remaining(self.centre + varying, xp)

    def terms(
        self, weights: Float[Numeric, "... component"], rank: int, xp: ArrayModule
    ) -> Numeric:
        """Each component times its weight, along a new first axis. The table has `rank` axes."""
        basis = xp.asarray(self.basis)
        components = self.remaining(basis[:, *(None,) * (rank + 1 - basis.ndim)], xp)
        weights = weights[(None,) * (rank - weights.ndim)]
        return xp.moveaxis(weights, -1, 0)[..., None] * components


def read_at(tables: OnNodes, x: Numeric, xp: ArrayModule) -> OnNodes:
    """A named tuple of surfaces and interpolators on the nodes `tables.x`, read at other x."""
    stencil = Stencil.of(tables.x, x, xp)

    # If this called itself, the cycle would keep every chunk's stencil until garbage is collected.
    def moved(part: Tree) -> Tree:
        if isinstance(part, Surface):
            return Surface(part.centre, part.basis, Interpolator(part.remaining.along_z, stencil))
        return Interpolator(part.along_z, stencil) if isinstance(part, Interpolator) else part

    return tables._make(map(moved, tables))._replace(x=x)


def precomputed(tables: Tree, xp: ArrayModule) -> Tree:
    """A tree with its surfaces' components interpolated now, to speed up many calls."""
    return jax.tree.map(
        lambda part: part.precomputed(xp) if isinstance(part, Surface) else part,
        tables,
        is_leaf=lambda part: isinstance(part, Surface),
    )


class Grid(Part):
    """Nodes of x = log10 k and of ln(1 + z). `slopes` takes values to a spline's slopes in z."""

    x: Float[Numeric, " point"]
    log_z: Float[Numeric, " redshift"]
    slopes: Float[Numeric, "redshift redshift"]

    @classmethod
    def of(cls, x: np.ndarray, redshifts: np.ndarray) -> "Grid":
        """The grid with these ascending nodes."""
        return cls(x, np.log1p(redshifts), spline_slopes(np.log1p(redshifts)))

    def along_z(self, log_z: Numeric, xp: ArrayModule) -> Float[Numeric, "... redshift"]:
        """The spline's weights at ln(1 + z)."""
        return spline_weights(self.log_z, self.slopes, log_z, xp)
