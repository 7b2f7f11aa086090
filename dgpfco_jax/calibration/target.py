"""An emulator as calibration sees it: a curve and its modes of error, at the data's x."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.checks import TOLERANCE, digits, within
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.calibration.observations import Observations
from dgpfco_jax.emulator import paths
from dgpfco_jax.emulator._jax import Part
from dgpfco_jax.emulator.emulator import AXIS_LABELS, Emulator
from dgpfco_jax.emulator.model import CurveModel
from dgpfco_jax.emulator.outputs import OutputLayout

Values = Mapping[str, Numeric | float]
# A value between the grid's points is interpolated from this many of them.
_STENCIL = 4
# An emulator's errors have heavier tails than a normal's, and are largest along the very directions
# that the parameters move a curve in. So its sd is widened by this. See benchmarks/calibrating.py.
WIDENING = 1.5


class UncertainCurve(NamedTuple):
    """A curve, whose error is a sum of independent multiples of `modes`, with these sds."""

    curve: Float[Numeric, "*batch point"]
    sds: Float[Numeric, "*batch mode"]
    modes: Float[Numeric, "*batch mode point"]


class EmulatorTarget(Part):
    """What calibration needs of an emulator. By default it may be used beyond its design."""

    names: tuple[str, ...] = eqx.field(static=True)
    attrs: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @property
    def grid(self) -> Float[np.ndarray, " point"]:
        """The x of the points that the emulator has."""
        raise NotImplementedError

    @property
    def layout(self) -> OutputLayout:
        """What those points are."""
        return OutputLayout.of_curve(self.grid)

    @property
    def limits(self) -> Float[Numeric, "2 point"] | None:
        """Those that no value can pass, if there are any."""
        return None

    def without_errors(self) -> "EmulatorTarget | None":
        """A target that gives its curve alone, if that is far quicker."""
        return None

    def correlations(self, points: Sequence[Values]) -> Float[np.ndarray, "_ row row"]:
        """How each mode's multiples are correlated between some parameters. By default, fully."""
        return np.ones((1, len(points), len(points)))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each parameter's range in the design."""
        raise NotImplementedError

    @property
    def is_logarithmic(self) -> bool:
        """Whether `predicted` gives the curve's natural logarithm. If not, its modes are fixed."""
        raise NotImplementedError

    @property
    def independent_variance(self) -> Float[np.ndarray, " point"]:
        """The variance of the error that is independent between points, and not in `predicted`."""
        return np.zeros(self.grid.size)

    def valid(self, name: str, others: Values, xp: ArrayModule) -> tuple[Numeric | float, ...]:
        """The range in which a parameter can be used, given those of the others that are known."""
        return -np.inf, np.inf

    def check(self, fixed: Values) -> None:
        """Refuse fixed values that cannot be used."""
        for name, (low, high) in self.bounds.items():
            if low == high and not within(fixed.get(name, low), low, high):
                raise InputError(f"{name} was {low:g} in every training run, and must stay so")

    def check_data(self, data: Observations, has_error: bool) -> None:
        """Refuse data that are another quantity than the emulator predicts, or whose error is."""
        for key, own in self.attrs:
            if key not in AXIS_LABELS and str(given := data.attrs.get(key, own)) != own:
                raise InputError(f"the fit's {key} is {given}, but the emulator's is {own}")

    def predicted(self, values: Values, xp: ArrayModule) -> UncertainCurve:
        """The curve and its modes of error, on the emulator's grid."""
        raise NotImplementedError


def _shrinkage(modes: Float[np.ndarray, "mode point"], runs: int) -> float:
    """How far to shrink a sample covariance towards its diagonal (Chen et al. 2010, eq. 23)."""
    modes = modes[:, np.abs(modes).max(axis=0, initial=0.0) > 0]
    if (points := modes.shape[1]) < 2:
        return 0.0
    modes = modes / np.abs(modes).max(axis=0)
    modes = modes / np.linalg.norm(modes, axis=0)
    squares, factor = np.sum((modes @ modes.T) ** 2), 1.0 - 2.0 / points
    noise = (factor * squares + points**2) / (runs + factor)
    return float(noise / max(squares - points, noise))


class CurveTarget(EmulatorTarget):
    """An `Emulator`.

    The components that it dropped are a sample covariance of its runs. That covariance is zero in
    directions which the runs happened to miss, so it is shrunk towards its diagonal.
    """

    model: CurveModel
    shares: Float[Numeric, " mode"]
    outputs: OutputLayout | None = eqx.field(static=True)

    @classmethod
    def of(cls, emulator: Emulator, named: Collection[str]) -> "CurveTarget":
        """Wrap an emulator, and find how much of each mode's variance counts as independent."""
        shares = []
        for term in emulator.core.gp.terms:
            of_rest = _shrinkage(np.asarray(term.rest), len(term.design))
            shares += [0.0] * len(term.basis) + [of_rest] * len(term.rest)
        attrs = tuple(emulator.attrs.items())
        return cls(emulator.names, attrs, emulator.core, np.array(shares), emulator.layout)

    @property
    def layout(self) -> OutputLayout:
        """See `EmulatorTarget`."""
        return self.outputs or OutputLayout.of_curve(self.grid)

    @property
    def limits(self) -> Float[Numeric, "2 point"] | None:
        """See `EmulatorTarget`."""
        return self.model.limits

    def correlations(self, points: Sequence[Values]) -> Float[np.ndarray, "_ row row"]:
        """See `EmulatorTarget`."""
        rows = np.array([[values[name] for name in self.names] for values in points], float)
        return np.concatenate([paths.correlations(term, rows) for term in self.model.gp.terms])

    @property
    def independent_variance(self) -> Float[np.ndarray, " point"]:
        """See `EmulatorTarget`."""
        return np.asarray(WIDENING**2 * self.shares @ self.model.gp.error_modes(np) ** 2)

    @property
    def grid(self) -> Float[np.ndarray, " point"]:
        """See `EmulatorTarget`."""
        return np.asarray(self.model.x)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """See `EmulatorTarget`."""
        ends = zip(self.model.low.tolist(), self.model.high.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    @property
    def is_logarithmic(self) -> bool:
        """See `EmulatorTarget`."""
        return self.model.log

    def predicted(self, values: Values, xp: ArrayModule) -> UncertainCurve:
        """See `EmulatorTarget`."""
        row, gp = xp.array([values[name] for name in self.names]), self.model.gp
        mean = self.model.on_its_scale(row, xp)
        if (limits := self.model.limits) is not None:
            least = np.finfo(float).tiny
            mean = xp.clip(mean, *(xp.log(xp.maximum(limits, least)) if self.model.log else limits))
        sds = WIDENING * gp.mode_sds(row, xp) * xp.sqrt(1.0 - self.shares)
        return UncertainCurve(mean, sds, gp.error_modes(xp))


@functools.singledispatch
def target_of(emulator: object, named: Collection[str]) -> EmulatorTarget:
    """An emulator's target, given the parameters that the user has `named`."""
    raise InputError(
        "emulator must be an Emulator, or the on_grid(k, z) of a PowerEmulator, not a "
        f"{type(emulator).__name__}"
    )


target_of.register(Emulator, CurveTarget.of)


class Reading(NamedTuple):
    """Interpolation to the data's x: each value is a weighted sum of a few of the grid's."""

    nodes: Int[Numeric, "point stencil"]
    weights: Float[Numeric, "point stencil"]

    @classmethod
    def of_rows(cls, rows: Int[np.ndarray, " point"]) -> "Reading":
        """Pick these points of the grid."""
        return cls(rows[:, None], np.ones((rows.size, 1)))

    @classmethod
    def joined(cls, parts: Sequence["Reading"]) -> "Reading":
        """Readings, end to end."""
        width = max(part.nodes.shape[1] for part in parts)
        pads = [((0, 0), (0, width - part.nodes.shape[1])) for part in parts]
        pairs = list(zip(parts, pads, strict=True))
        return cls(
            np.vstack([np.pad(part.nodes, pad, "edge") for part, pad in pairs]),
            np.vstack([np.pad(part.weights, pad) for part, pad in pairs]),
        )

    @classmethod
    def at(cls, x: Float[np.ndarray, " point"], grid: Float[np.ndarray, " own"]) -> "Reading":
        """Interpolate to any x within the grid, by the cubic through the nearest points."""
        if np.array_equal(x, grid):
            return cls.of_rows(np.arange(x.size))
        nodes, first = np.unique(grid, return_index=True)
        if nodes.size < grid.size:
            raise InputError("the emulator's x repeat, so give data on its own grid, NaN for gaps")
        if (outside := ~within(x, nodes[0], nodes[-1])).any():
            form = digits(nodes[0], nodes[-1])
            raise InputError(
                f"x = {x[outside][0]:{form}} is outside the emulator's grid, {nodes[0]:{form}} to "
                f"{nodes[-1]:{form}}"
            )
        size = min(_STENCIL, nodes.size)
        start = np.clip(np.searchsorted(nodes, x) - size // 2, 0, nodes.size - size)
        index = start[:, None] + np.arange(size)
        weights = np.ones(index.shape)
        for own in range(size):  # Lagrange's formula.
            for other in set(range(size)) - {own}:
                node = nodes[index[:, other]]
                weights[:, own] *= (x - node) / (nodes[index[:, own]] - node)
        return cls(first[index], weights)

    @classmethod
    def along(cls, x: np.ndarray, grid: np.ndarray, rows: np.ndarray) -> "Reading":
        """Read a curve whose points are these rows of the model. Beside a missing one, −1."""
        if (rows >= 0).all():
            nodes, weights = cls.at(x, grid)
            return cls(rows[nodes], weights)
        order, is_present = np.argsort(grid), rows >= 0
        cls.at(x, grid)  # It refuses any x beyond the grid.
        is_known = np.interp(x, grid[order], is_present[order]) > 1.0 - TOLERANCE
        nodes, weights = cls.at(np.where(is_known, x, grid[is_present][0]), grid[is_present])
        return cls(np.where(is_known[:, None], rows[is_present][nodes], -1), weights)

    @property
    def nearest(self) -> Int[np.ndarray, " point"]:
        """The node that counts most for each point."""
        return np.asarray(self.nodes)[np.arange(len(self.nodes)), self.weights.argmax(axis=1)]

    def __call__(self, values: Float[Numeric, "*batch own"]) -> Float[Numeric, "*batch point"]:
        """Interpolate values that are on the grid."""
        return (values[..., self.nodes] * self.weights).sum(axis=-1)
