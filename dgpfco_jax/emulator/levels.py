"""The runs of each fidelity: as users give them, checked, and handed to training."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.curves import labels
from dgpfco_jax.emulator.data import (
    Curves,
    Design,
    TrainingSet,
    check_run_count,
    design_frame,
    is_fit,
)
from dgpfco_jax.emulator.multifidelity import Level, MultiFidelity, train_multifidelity
from dgpfco_jax.emulator.training import Options

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# Two runs are of one point if each parameter agrees to this share of its range, as rounded copies
# do. A grid reaches a point that lies this share of its own range past its end.
_SAME_POINT, _SAME_X = 1e-3, 1e-5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """A cheaper set of runs, for `cheaper=`, with its own design, grid, range and noise.

    Args:
        params: its design, with the costly runs' parameters, in any form that `Emulator.fit` takes.
            Alone, a `Result` that has a design.
        curves: (m, n), likewise, or a `Result`; or the costly runs' named outputs, on their grids.
            For `PowerEmulator.from_spectra` they are P(k), in
            that call's units and at its redshifts. A run with a value that is not finite is left
            out, with a warning. A point that is missing in every run is ignored.
        x: its (n,) grid, or its k. The default is that of the costly runs.
        sd: its noise, in the units of the curves: a number, (n,), or shaped like them.
        name: for messages.
    """

    params: Design
    curves: Curves | None = None
    _: dataclasses.KW_ONLY
    x: ArrayLike | None = None
    sd: ArrayLike | None = None
    name: str | None = None

    def __repr__(self) -> str:
        is_named = isinstance(self.curves, Mapping)
        count = len(
            design_frame(self.params)[0] if self.curves is None or is_named else self.curves
        )
        return f"Runs({f'{self.name!r}, ' if self.name else ''}{count} curves)"


Cheaper: TypeAlias = "Sequence[Runs | Result] | Runs | Result"


def _by_name(cheaper: Cheaper) -> dict[str, Runs]:
    """Each set by a name for messages. A fit stands for the set of its curves."""
    sets = {}
    for number, given in enumerate(cheaper if isinstance(cheaper, list | tuple) else [cheaper]):
        name, fits = f"cheaper[{number}]", given if isinstance(given, list | tuple) else [given]
        runs = Runs(given) if fits and all(map(is_fit, fits)) else given
        if not isinstance(runs, Runs):
            raise InputError(f"{name} must be of type Runs or Result, not {type(given).__name__}")
        sets[f"{name} ({runs.name})" if runs.name is not None and str(runs.name) else name] = runs
    return sets


def _complete(runs: TrainingSet, name: str) -> TrainingSet:
    """Drop the points that no run has, and then the runs that still lack a value."""
    axes = tuple(range(runs.curves.ndim - 1))
    present = np.isfinite(runs.curves).any(axis=axes)
    if runs.layout and not present.all():
        raise InputError(f"no run has a value at {runs.place(int(present.argmin()))}")
    runs = runs._replace(
        curves=runs.curves[..., present], sd=runs.sd[..., present], x=runs.x[present]
    )
    whole = np.isfinite(runs.curves).reshape(len(runs.curves), -1).all(axis=1)
    if not whole.all():
        lost = listing(runs.design.index[~whole])
        message = f"{name}: these runs have values that cannot be used, and are left out: {lost}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return runs.take(np.flatnonzero(whole))


def _in_terms_of(costly: TrainingSet, runs: TrainingSet) -> TrainingSet:
    """A set with its parameters in the costly runs' order and units, and with their dates."""
    names, design = list(costly.design.columns), runs.design
    # Spectra are moved between h/Mpc and 1/Mpc later, since each has its own h.
    x = runs.x if runs.curves.ndim > 2 else labels.in_terms_of(costly.attrs, runs.x, runs.attrs)
    unnamed = all(map(str.isdigit, design.columns))
    if unnamed and design.shape[1] == len(names):
        design = design.set_axis(names, axis=1)
    if set(design.columns) != set(names):
        raise InputError(
            f"its parameters are {listing(design.columns)}, but the costly runs have "
            f"{listing(names)}"
        )
    for name in costly.units.keys() & runs.units.keys():
        factor = checks.unit_factor(runs.units[name], costly.units[name], name)
        design = design.assign(**{name: design[name] * factor})
    return runs._replace(design=design[names], x=x)


def coincide(
    rows: Float[np.ndarray, "run parameter"], others: Float[np.ndarray, "other parameter"]
) -> Bool[np.ndarray, "run other"]:
    """Which rows of two designs are the same point."""
    slacks = _SAME_POINT * np.ptp(np.vstack([rows, others]), axis=0)
    same = np.ones((len(rows), len(others)), bool)
    for own, theirs, slack in zip(rows.T, others.T, slacks, strict=True):
        same &= np.abs(own[:, None] - theirs) <= slack
    return same


def _apart_from(runs: TrainingSet, design: pd.DataFrame) -> TrainingSet:
    """A set without its runs at the points of a design, which are being tested."""
    same = coincide(runs.design.to_numpy(), design[runs.design.columns].to_numpy())
    return runs.take(np.flatnonzero(~same.any(axis=1)))


class Levels(NamedTuple):
    """The high-fidelity runs, and each low-fidelity set by name, still on its own grid."""

    high: TrainingSet
    low: Mapping[str, TrainingSet]

    @classmethod
    def of(
        cls, high: TrainingSet, cheaper: Cheaper, read: Callable[[Runs], TrainingSet]
    ) -> "Levels":
        """Check the argument `cheaper`. `read` makes a training set of each, as it was given."""
        low = {}
        for name, runs in _by_name(cheaper).items():
            with about(name):
                low[name] = _in_terms_of(high, _complete(read(runs), name))
        return cls(high, low)

    @property
    def design(self) -> pd.DataFrame:
        """The parameters of every run."""
        return pd.concat([runs.design for runs in (self.high, *self.low.values())])

    def renamed(self, names: Mapping[str, str]) -> "Levels":
        """These levels, with other names for some parameters."""
        every = self.high, *self.low.values()
        high, *low = (runs._replace(design=runs.design.rename(columns=names)) for runs in every)
        return Levels(high, dict(zip(self.low, low, strict=True)))

    def without(self, tested: pd.DataFrame) -> "Levels":
        """These levels, without the low-fidelity runs at the parameters that are being tested."""
        return Levels(self.high, {n: _apart_from(runs, tested) for n, runs in self.low.items()})

    def without_held_out(self, *given: object) -> "Levels":
        """These levels, without the low-fidelity runs at a fit's held-out parameters."""
        fit = next(filter(is_fit, given), None)
        if fit is None or fit.design is None or set(fit.design) != set(self.high.design):
            return self
        return self.without(fit.design.loc[list(fit.held_out)]) if fit.held_out else self

    def train(
        self,
        to_level: Callable[[TrainingSet], Level],
        options: Options,
        span: np.ndarray | None = None,
    ) -> MultiFidelity:
        """Train the multi-fidelity model.

        `to_level` gives the curves of a set that are emulated, on the high-fidelity grid.
        """
        if not np.ptp(self.high.curves, axis=0).any():
            raise InputError("all the curves are the same, so there is nothing to emulate")
        check_run_count(len(self.high.design))
        high, low = to_level(self.high)._replace(span=span), {}
        for name, runs in self.low.items():
            with about(name):
                check_run_count(len(runs.design))
                low[name] = to_level(runs)
        return train_multifidelity(high, low, options)


def reaches(
    grid: Float[np.ndarray, " own"], x: Float[np.ndarray, " point"]
) -> Bool[np.ndarray, " point"]:
    """Which x lie within a grid."""
    slack = _SAME_X * np.ptp(grid)
    inside = (x >= grid.min() - slack) & (x <= grid.max() + slack)
    if not inside.any():
        raise InputError(
            f"its x runs from {grid.min():g} to {grid.max():g}, and does not overlap that of the "
            f"costly runs, {x.min():g} to {x.max():g}"
        )
    return inside


def regridded(
    values: Float[np.ndarray, "*batch own"],
    grid: Float[np.ndarray, " own"],
    x: Float[np.ndarray, " point"],
) -> Float[np.ndarray, "*batch point"]:
    """Values moved to x by a cubic spline, and zero beyond their grid."""
    from scipy.interpolate import CubicSpline  # Slow to import, and needed only in training.

    if np.array_equal(grid, x):
        return values
    nodes, first = np.unique(grid, return_index=True)
    if nodes.size < 2:
        raise InputError("it has one point, which is not the costly runs' grid")
    return CubicSpline(nodes, values[..., first], axis=-1)(x) * reaches(grid, x)
