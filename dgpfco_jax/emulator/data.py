"""Checked training data, from arrays or from fits.

A design and its curves come in many forms, and leave as one `TrainingSet`. Their rows are matched
by name or by position, and a stochastic simulator's replicates become each run's mean and its sd.
"""

import sys
import types
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import Unit
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.types import Attrs
from dgpfco_jax.curves import labels
from dgpfco_jax.curves.labels import Labels, Origin
from dgpfco_jax.emulator import gathering
from dgpfco_jax.emulator.gathering import Gathered
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.emulator.parameters import columns_of, parameter_dimension

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# Curves on different grids are moved to one of this many points, as in the paper.
_COMMON_POINTS = 400
MIN_RUNS = 3
# A run's variance is pooled with that of the other runs, as if with so many more replicates.
_POOLED_FREEDOM = 4.0
# A run whose variance is this many times the median is left out of the pool.
_MOST_POOLED = 1e3
# This many replicates are enough to show how their errors are correlated along the curve.
_SAMPLES = 256

# A design and its curves, in any of the forms that `Emulator.fit` lists.
Design: TypeAlias = Any
Curves: TypeAlias = Any


class TrainingSet(NamedTuple):
    """A design with a named row for each run, and the runs' curves and their sd.

    `units` are those of the parameters that came as quantities. `replicate_errors` is given if
    the curves are means of replicates (see `training.Hints`). With a `layout`, the points are its
    cells.
    """

    design: pd.DataFrame
    curves: Float[np.ndarray, "run *part point"]
    sd: Float[np.ndarray, "run *part point"]
    x: Float[np.ndarray, " point"]
    attrs: Attrs
    units: Mapping[str, Unit] = types.MappingProxyType({})
    replicate_errors: Float[np.ndarray, "sample point"] | None = None
    layout: OutputLayout | None = None

    def take(self, rows: np.ndarray) -> "TrainingSet":
        """The training set of the runs at `rows`."""
        return self._replace(
            design=self.design.iloc[rows], curves=self.curves[rows], sd=self.sd[rows]
        )

    def place(self, point: int) -> str:
        """Where a point is, for a message."""
        is_curve = self.layout is None or self.layout.form == "curve"
        return f"x = {self.x[point]:g}" if is_curve else self.layout.place(point)  # type: ignore[union-attr]

    def laid_out(self, layout: OutputLayout) -> "TrainingSet":
        """This training set, which has every cell of a layout, with only those of its model."""
        cells, errors = layout.cells, self.replicate_errors
        return self._replace(
            curves=self.curves[:, cells],
            sd=self.sd[:, cells],
            x=self.x[cells] if layout.form == "curve" else np.arange(float(cells.size)),
            replicate_errors=None if errors is None else errors[:, cells],
            layout=layout,
        )

    def logarithm(self) -> "TrainingSet":
        """This training set, with the natural logarithm of its curves."""
        if (bad := self.curves <= 0).any():
            run, point = np.argwhere(bad)[0]
            raise InputError(
                f"log=True needs positive curves, but run {self.design.index[run]} is "
                f"{self.curves[run, point]:g} at {self.place(point)}"
            )
        return self._replace(curves=np.log(self.curves), sd=np.nan_to_num(self.sd / self.curves))


def check_run_count(runs: int) -> None:
    """Refuse too few training runs, or too many."""
    checks.at_most(runs, checks.MAX_RUNS, "training runs")
    if runs < MIN_RUNS:
        raise InputError(
            f"an emulator needs at least {MIN_RUNS} training curves, but there are {runs}"
        )


def is_fit(value: object) -> TypeGuard["Result"]:
    """Whether a value is a `Result`, without importing that class, which would import NumPyro."""
    return isinstance(value, getattr(sys.modules.get("dgpfco_jax.fitting.result"), "Result", ()))


def usable(results: list["Result"], skip_failed: bool, held_out: bool = False) -> list[str]:
    """The training curves, or the held-out ones, that every fit has a result for."""
    names = [name for name in results[0].names if (name in results[0].held_out) == held_out]
    if not names:
        raise InputError(f"the fit has no {'held-out' if held_out else 'training'} curves")
    table = pd.concat([result.diagnostics.loc[names] for result in results])
    failed = table.index[table.failure != ""].unique()
    if failed.size and not skip_failed:
        raise InputError(
            f"the fit failed for {listing(failed)}. Refit, or leave them out with skip_failed=True "
            "(--skip-failed on the command line)"
        )
    if (stuck := table.index[~table.converged].difference(failed)).size:
        warnings.warn(
            f"using curves that did not converge: {listing(stuck)}", FitWarning, stacklevel=4
        )
    if len(failed) == len(names):
        raise InputError(f"the fit failed for all of {listing(names)}")
    return [name for name in names if name not in failed]


def common_grid(results: list["Result"]) -> np.ndarray:
    """The fits' grid if they have one, and otherwise an even one over the range they share."""
    grids = [grid for result in results for grid in np.atleast_2d(result.x)]
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        return grids[0]
    low = max(map(np.nanmin, grids))
    high = min(map(np.nanmax, grids))
    if low >= high:
        raise InputError("the curves have no range of x in common")
    return np.linspace(low, high, _COMMON_POINTS)


def on_grid(
    result: "Result", names: list[str], x: Float[np.ndarray, " point"]
) -> tuple[Float[np.ndarray, "run point"], Float[np.ndarray, "run point"]]:
    """Posterior means and sds of some curves."""
    chosen = result[names]
    band = chosen if np.array_equal(chosen.x, x) else chosen.predict(x)
    return band.mean, band.sd


def design_of(result: "Result") -> pd.DataFrame:
    """The design that was fitted with the curves."""
    if result.design is None:
        raise InputError(
            "the fit has no design (the parameters behind each curve), so nothing can be emulated"
        )
    return result.design


def _as_frame(given: Design) -> Design:
    """A labelled array or a table with a column of names, as a frame with a row for each curve."""
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        turned = given.dims[0] == "x" or given.dims[1] == "curve"
        given = given.T if turned else given
        return labels.frame_of(given.values, *labels.indexes(given))
    for column in ("name", "curve"):
        if isinstance(given, pd.DataFrame) and column in given:
            return given.set_index(column)
    return given


def _in_order(values: Design) -> Design:
    """A parameter's values with neither unit nor labels, once those have been used."""
    return values.to_numpy() if isinstance(values, labels.LABELLED) else checks.bare(values)


def design_frame(params: Design) -> tuple[Design, dict[str, Unit]]:
    """A design that names its parameters as a frame, and the units of those that have one."""
    if isinstance(params, xr.Dataset):
        params = params.to_dataarray("parameter")
    if isinstance(params, xr.DataArray) and (dim := parameter_dimension(params)):
        params = params.transpose(..., dim)
        is_table = params.ndim == 2
        return (labels.frame_of(params.values, *labels.indexes(params)) if is_table else params), {}
    columns = None if isinstance(params, pd.DataFrame | pd.Series) else columns_of(params)
    if columns is None:
        return _as_frame(params), {}
    found = {name: checks.unit_of(values) for name, values in columns.items()}
    axes = (labels.indexes(values) for values in columns.values())
    named = (one[0] for one in axes if len(one) == 1 and one[0] is not None)
    rows = max(named, key=lambda index: not Labels.of(index).only_count, default=None)
    try:
        frame = pd.DataFrame({name: _in_order(values) for name, values in columns.items()})
        frame = labels.frame_of(frame.to_numpy(), rows, frame.columns)
    except ValueError as error:
        raise InputError(f"each parameter needs one value for each curve ({error})") from None
    return _as_frame(frame), {name: unit for name, unit in found.items() if unit is not None}


def _rows(given: Design, owner: str) -> Labels | None:
    """The labels of the rows, if there are any."""
    if is_fit(given):
        return Labels.of(pd.Index(given.names), owner)
    index = labels.indexes(given)[0] if isinstance(given, labels.LABELLED) else None
    return None if index is None else Labels.of(index, owner)


def matched_design(params: Design, curves: Curves) -> pd.DataFrame:
    """A row for each curve, by their labels if both have any. Named rows may be to spare."""
    params = pd.DataFrame(params) if isinstance(params, pd.Series) else params
    values = checks.finite(params, "the parameters")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(f"the parameters have shape {values.shape}, but must be (m, p)")
    rows, names = _rows(params, "the parameters' rows"), _rows(curves, "the curves")
    design = pd.DataFrame(values, rows and rows.index_, getattr(params, "columns", None))
    design = design.rename(index=str, columns=str)
    if "Unnamed: 0" in design:
        message = "the column 'Unnamed: 0' is used as a parameter. If it is the index, read the"
        warnings.warn(f"{message} table with index_col=0", FitWarning, stacklevel=2)
    if design.columns.has_duplicates:
        raise InputError(f"the parameters repeat a name: {listing(design.columns)}")
    if rows and names and len(design) == len(curves):
        design = design.iloc[labels.Axis.of(names, is_strict=True).order(rows)]
    elif rows and names and not rows.only_count and (found := rows.order(names)) is not None:
        design = design.iloc[found]
    if len(design) != len(curves):
        raise InputError(
            f"the parameters have shape {values.shape}, but must have a row for each of "
            f"{len(curves)} curves"
        )
    is_named = names and (is_fit(curves) or not names.only_count)
    return design.set_axis(list(map(str, names.index_))) if names and is_named else design


class _Means(NamedTuple):
    """Each run's mean and its sd, and some replicates' `errors` about their means, in sds."""

    curves: Float[np.ndarray, "run point"]
    sd: Float[np.ndarray, "run point"]
    errors: Float[np.ndarray, "sample point"] | None


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.full(shape, otherwise), where=bottom > 0)


def _averaged(values: Float[np.ndarray, "run replicate point"]) -> _Means:
    """Average each run's finite replicates. Where it has none, the mean is NaN."""
    present = np.isfinite(values)
    count = present.sum(axis=1)
    mean = _ratio(np.where(present, values, 0.0).sum(axis=1), count, np.nan)
    apart = np.where(present, values - mean[:, None], 0.0)
    if not apart.any():
        return _Means(mean, np.zeros(mean.shape), None)
    size = np.abs(apart).max()
    squares, freedom = np.sum((apart / size) ** 2, axis=1), np.maximum(count - 1, 0)
    of_run = _ratio(squares.sum(axis=1), freedom.sum(axis=1))
    usual = of_run <= _MOST_POOLED * np.median(of_run[of_run > 0])
    pooled = _ratio(squares[usual].sum(axis=0), freedom[usual].sum(axis=0))
    sd = size * np.sqrt((squares + _POOLED_FREEDOM * pooled) / (freedom + _POOLED_FREEDOM))

    errors = _ratio(apart, sd[:, None])[present.any(axis=2) & freedom.any(axis=1)[:, None]]
    errors = np.random.default_rng(0).permutation(errors)[:_SAMPLES]
    errors = _ratio(errors, np.sqrt(np.mean(errors**2, axis=0)))
    return _Means(mean, _ratio(sd, np.sqrt(count)), errors)


def _means_of_replicates(curves: Curves) -> tuple[Curves, _Means | None]:
    """Average curves on axes (run, replicate, x) over their replicates. Others are unchanged."""
    if is_fit(curves) or isinstance(curves, pd.DataFrame):
        return curves, None
    if isinstance(curves, xr.DataArray) and curves.ndim == 3:
        order = list(curves.dims)
        for name, place in (("x", 2), ("replicate", 1)):
            if name in order:
                order.remove(name)
                order.insert(place, name)
        curves = curves.transpose(*order)
    is_named, along = isinstance(curves, Mapping), [None, *labels.indexes(curves)][-1]
    values = checks.numbers(list(curves.values()) if is_named else curves, "the curves")
    means = _averaged(values) if values.ndim == 3 and values.size else None
    values = values if means is None else means.curves
    if isinstance(curves, xr.DataArray):
        return (curves if means is None else curves[:, 0].copy(data=values)), means
    if (is_named and values.ndim <= 2) or (along is not None and values.ndim == 2):
        rows = pd.Index(list(curves)) if is_named else None
        return labels.frame_of(values[:, None] if values.ndim < 2 else values, rows, along), means
    return values, means


def _grid(x: ArrayLike | None, curves: Curves, size: int) -> tuple[np.ndarray, Attrs]:
    """The x of curves that are no fit: as given, or their labels, or else a count of the points."""
    if x is None and (columns := [None, *labels.indexes(curves)][-1]) is not None:
        own = Labels.of(columns)
        x = own.index_ if labels.are_dates(own.index_) else None if own.only_count else own.numbers
    if x is None:
        return np.arange(float(size)), {}
    attrs = {"x_label": f"date [{Origin.of(x)}]"} if labels.are_dates(x) else {}
    x = labels.as_x(x, attrs)
    return x, attrs or _marked(x, {})


def _marked(x: np.ndarray, attrs: Attrs) -> Attrs:
    """Attrs that tell an x of 0, 1, 2… from a mere count of the points."""
    return attrs if labels.has_own_x(x, attrs) else {**attrs, "x_label": "x"}


def training_set(
    params: Design,
    curves: Curves,
    x: ArrayLike | None,
    sd: ArrayLike | None,
    skip_failed: bool,
    like: OutputLayout | None = None,
) -> TrainingSet:
    """Check the arguments of `Emulator.fit`, and gather them. The curves may still have gaps.

    Cheaper runs and test runs must have the outputs of the layout that they are `like`. If that is
    of one curve, they may have their own x.
    """
    if is_fit(params) and curves is None:
        params, curves = design_of(params), params
    if curves is None:
        raise InputError("give the parameters and the curves, or one fit that has a design")
    params, units = design_frame(params)
    is_curve = like is not None and like.form == "curve"
    curves = _as_frame(curves) if isinstance(curves, pd.DataFrame) else curves
    if like and isinstance(curves, dict) and curves.keys() == like.outputs.keys():
        found = gathering.of_mapping(curves, len(params), "mapping")
    else:
        found = gathering.gathered(curves, params, has_x=is_curve or x is not None)
    if like is not None and like.form != "curve" and not isinstance(found, Gathered):
        found = gathering.unnamed(found, like, params)
    if not isinstance(found, Gathered):
        runs = _of_curves(params, found, x, sd, skip_failed, like.x if like else None)
        runs = runs._replace(units=units)
        is_missing = np.isnan(runs.curves).all(axis=0)
        is_whole = like or not is_missing.any()
        return (
            runs if is_whole else runs.laid_out(OutputLayout.of_curve(runs.x).without(is_missing))
        )
    found = found if x is None else gathering.with_x(found, x)
    layout = like or found.layout()
    flat = gathering.flattened(found, layout, params)
    sd = None if sd is None else gathering.spread_over(sd, layout, "sd", flat)
    runs = _of_curves(params, flat, None, sd, skip_failed, None)._replace(units=units)
    return runs.laid_out(like or layout.without(np.isnan(runs.curves).all(axis=0)))


def _of_curves(
    params: Design,
    curves: Curves,
    x: ArrayLike | None,
    sd: ArrayLike | None,
    skip_failed: bool,
    costly_x: np.ndarray | None,
) -> TrainingSet:
    """The training set of curves along one x. With none, a cheaper set takes the costly runs'."""
    if isinstance(curves, list | tuple | Mapping):
        (curves,) = labels.aligned(("the curves", curves, "x"), x=("x", x))
    curves, means = _means_of_replicates(curves)
    if means is not None and sd is not None:
        raise InputError("the sd is estimated from the replicates; to give one, pass their means")
    sd, errors = (sd, None) if means is None else (means.sd, means.errors)
    curves = _as_frame(curves)
    if is_fit(curves):
        if sd is not None:
            raise InputError("a fit already has an sd; to give another, pass the fit's mean")
        design = matched_design(params, curves)
        names = usable([curves], skip_failed)
        x = common_grid([curves]) if x is None else labels.as_x(x, curves.attrs)
        attrs = _marked(x, curves.attrs)
        return TrainingSet(design.loc[names], *on_grid(curves, names, x), x, attrs)

    if isinstance(sd, Mapping):
        sd = _means_of_replicates(labels.aligned(("sd", sd, "x"), x=("x", x))[0])[0]
    curves, sd = labels.aligned(
        ("the curves", curves, "rx"), ("sd", _as_frame(sd), "rx"), x=("x", x)
    )
    values = checks.numbers(curves, "the curves")
    sd = checks.numbers(0.0 if sd is None else sd, "sd")
    # A value that is missing needs no sd.
    sd = checks.finite(
        np.where(np.isfinite(values), sd, 0.0) if sd.shape == values.shape else sd, "sd"
    )
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(
            f"the curves have shape {values.shape}, but must be (m, n), or (m, replicate, n). "
            'Give a number or a field a name, as in {"height": values}'
        )
    if sd.shape not in ((), values.shape[1:], values.shape) or (sd < 0).any():
        raise InputError(f"sd must be non-negative, and a number, (n,) or {values.shape}")
    x, attrs = _grid(x, curves, values.shape[1])
    if costly_x is not None and not labels.has_own_x(x, attrs):
        if x.size != costly_x.size:
            raise InputError(
                f"its curves have {x.size} points and the costly runs' {costly_x.size}, so both "
                "need their x"
            )
        x = costly_x
    if x.shape != values.shape[1:]:
        mismatch = f"x has shape {x.shape}, but the curves have {values.shape[1]} points"
        hint = ". Each run must be a row, so transpose them" if x.shape == values.shape[:1] else ""
        raise InputError(mismatch + hint)
    design = matched_design(params, curves)
    sd = np.broadcast_to(sd, values.shape)
    return TrainingSet(design, values, sd, x, attrs, replicate_errors=errors)
