"""The data of a calibration: any experiments, each with any of the outputs, joined end to end."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr
from jaxtyping import Bool, Float, Int
from numpyro.distributions import Distribution

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, about, counted, listing
from dgpfco_jax.calibration.observations import checked_observations, measurement_error
from dgpfco_jax.calibration.target import EmulatorTarget, Reading
from dgpfco_jax.curves import labels
from dgpfco_jax.curves.labels import LABELLED, Given, Labels
from dgpfco_jax.emulator import gathering
from dgpfco_jax.emulator.data import is_fit
from dgpfco_jax.emulator.outputs import Output, OutputLayout

NOISE = "noise_sd"
_MOST_EXPERIMENTS = 100


class Data(NamedTuple):
    """Measured values without their gaps, and where the emulator is read for each.

    Attributes:
        covariance: the known part of their error: a vector of variances, or a matrix.
        x: along its curve; for any other output, the number of its cell.
        unknown: by the name of its site, which values have each sd that is to be learnt.
    """

    values: Float[np.ndarray, " point"]
    covariance: Float[np.ndarray, "..."]
    x: Float[np.ndarray, " point"]
    reading: Reading
    experiment: Int[np.ndarray, " point"]
    unknown: dict[str, Bool[np.ndarray, " point"]]

    @property
    def variance(self) -> Float[np.ndarray, " point"]:
        """The known part of each value's variance."""
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()

    @classmethod
    def joined(cls, parts: Sequence["Data"]) -> "Data":
        """Data whose errors are independent of each other."""
        errors = [part.covariance for part in parts]
        is_dense = any(error.ndim == 2 for error in errors)
        if is_dense and len(parts) > 1:
            checks.at_most(sum(map(len, errors)), checks.MAX_DENSE_POINTS, "values with a cov")
        matrices = (np.diag(error) if error.ndim == 1 else error for error in errors)
        sites = dict.fromkeys(site for part in parts for site in part.unknown)
        return cls(
            np.concatenate([part.values for part in parts]),
            scipy.linalg.block_diag(*matrices) if is_dense else np.concatenate(errors),
            np.concatenate([part.x for part in parts]),
            Reading.joined([part.reading for part in parts]),
            np.concatenate([part.experiment for part in parts]),
            {
                site: np.concatenate([p.unknown.get(site, np.zeros(p.x.size, bool)) for p in parts])
                for site in sites
            },
        )

    @classmethod
    def of(
        cls, values: np.ndarray, error: np.ndarray, x: np.ndarray, at: Reading, site: str | None
    ) -> "Data":
        """One output of one experiment, whose sd may be the unknown of a site."""
        first, every = np.zeros(values.size, int), np.ones(values.size, bool)
        return cls(values, error, x, at, first, {site: every} if site else {})

    def in_order_of(self, layout: OutputLayout) -> "Data":
        """These data, with each experiment's quantities in the order of their names."""
        starts = np.sort([quantity.present[0] for quantity in layout.quantities])
        quantity = np.searchsorted(starts, self.reading.nearest, "right")
        return self.take(np.lexsort((quantity, self.experiment)))

    def take(self, kept: np.ndarray) -> "Data":
        """The data that are `kept`: by a mask, or by their numbers."""
        error = self.covariance[np.ix_(*[kept] * self.covariance.ndim)]
        reading = Reading(*(part[kept] for part in self.reading))
        unknown = {site: has[kept] for site, has in self.unknown.items()}
        return Data(self.values[kept], error, self.x[kept], reading, self.experiment[kept], unknown)


class _Priors(dict[str, Distribution]):
    """The priors of unknown sds, by their sites."""

    def site(self, sd: Given, subject: str) -> str | None:
        """The site of an argument `sd`, if it is a prior. One object is one unknown."""
        if not isinstance(sd, Distribution):
            return None
        known = (site for site, prior in self.items() if prior is sd)
        site = next(known, f"{NOISE}[{subject}]" if subject else NOISE)
        self[site] = sd
        return site


def _of_curve(
    target: EmulatorTarget, observed: Given, x: Given, sd: Given, cov: Given, site: str | None
) -> Data:
    layout = target.layout
    if isinstance(observed, Mapping) or isinstance(sd, Mapping):
        raise InputError("this emulator's curves have no name, so give observed and sd without any")
    own = 1.0 if site else sd
    found = checked_observations(observed, x, own, cov, layout.x, dict(target.attrs))
    target.check_data(found, site is None)
    if found.rows is None:
        reading = Reading.along(found.x, layout.x, layout.rows)
    else:
        reading = Reading.of_rows(layout.rows[found.rows])
    return Data.of(found.values, found.covariance * (site is None), found.x, reading, site)


def _numbers(x: Given, grid: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Some x and an output's own, as numbers."""
    own = grid.to_numpy()
    if labels.are_dates(own) != labels.are_dates(x):
        raise InputError("its x must be dates if the emulator's were, and otherwise numbers")
    if labels.are_dates(own):
        origin = labels.Origin.of(own)
        return origin.counted(x), origin.counted(own)
    if own.dtype.kind == "m" and np.asarray(x).dtype.kind == "m":
        return np.asarray(x) / np.ptp(own), own / np.ptp(own)
    return checks.finite(x, "x"), checks.finite(own, "the emulator's x")


def _own_x(output: Output, value: Given, x: Given) -> Given:
    """The x of a measured curve, if it has any but the emulator's."""
    cells = output.cells
    is_curve = cells.ndim == 1 and not output.is_text(cells.dims[0])
    if x is not None and not is_curve:
        raise InputError("it is no curve, and so takes no x")
    if x is not None or not is_curve or not isinstance(value, LABELLED) or value.ndim != 1:
        return x
    index = labels.indexes(value)[0]
    if index is None or (Labels.of(index).only_count and len(index) == cells.size):
        return None
    if Labels.of(index).kind == "rows" and not np.isin(index, cells[cells.dims[0]]).all():
        raise InputError("its index looks like row numbers. Name the index if it is x, or give x")
    return index


def _selected(output: Output, value: Given) -> Output:
    """The part of an output whose labels a measurement has, if it has only some of them."""
    cells = output.cells
    if isinstance(value, pd.Series | pd.DataFrame) and value.ndim == cells.ndim:
        value = xr.DataArray(value.to_numpy(), value.axes, cells.dims)
    for dim in cells.indexes if isinstance(value, xr.DataArray) else ():
        if dim in value.coords and value[dim].size < cells.sizes[dim]:
            wanted, own = np.ravel(value[dim]), cells.indexes[dim]
            is_sorted = own.is_monotonic_increasing or own.is_monotonic_decreasing
            near = {}
            if is_sorted and own.dtype.kind == "f" and wanted.dtype.kind in "fi":
                near = {"method": "nearest", "tolerance": checks.TOLERANCE * np.ptp(own)}
            found = own.get_indexer(wanted, **near) if own.is_unique else np.array([-1])
            if (found < 0).any():
                raise InputError(
                    f"its {dim} = {wanted[found.argmin()]} is not on the emulator's grid"
                )
            cells = cells.isel({dim: found if value[dim].ndim else found[0]})
    return output._replace(cells=cells)


def _of_output(
    layout: OutputLayout, output: Output, value: Given, x: Given, sd: Given, site: str | None
) -> Data:
    """One output, with its gaps. Without an sd, it has no error yet."""
    if isinstance(value, pd.DataFrame) and {axis.name for axis in value.axes} == {
        *output.cells.dims
    }:
        value = xr.DataArray(value)
    if (x := _own_x(output, value, x)) is not None:
        value, sd = labels.aligned(("observed", value, "x"), ("sd", sd, "x"), x=("x", x))
        x, grid = _numbers(x, output.cells[output.cells.dims[0]])
        values, x = np.atleast_1d(checks.numbers(value, "observed")), np.atleast_1d(x)
        shape, reading = (
            x.shape,
            Reading.along(x.ravel(), grid, layout.rows[output.cells.to_numpy()]),
        )
    else:
        output = _selected(output, value)
        values, places = checks.numbers(value, "observed"), output.cells.to_numpy()
        # The data keep their own order, which is that of any errors that have no labels.
        own = np.arange(values.size).reshape(values.shape)
        found = output.conformed(
            0 * value.isnull() + own if isinstance(value, LABELLED) else own, "observed"
        )
        if found.shape not in (places.shape, (1, *places.shape)):
            raise InputError(f"it has the shape {found.shape}, but must have {places.shape}")
        order, shape = np.argsort(found.ravel()), values.shape
        if isinstance(sd, LABELLED):
            with about("sd"):
                sd = checks.broadcast(output.conformed(sd, "sd", spreads=True), (1, *places.shape))
            sd = sd.ravel()[order].reshape(shape)
        reading = Reading.of_rows(layout.rows[places.ravel()[order]])
        is_curve = places.ndim == 1 and not output.is_text(dim := output.cells.dims[0])
        x = _numbers(output.cells[dim], output.cells[dim])[1] if is_curve else 1.0 * places.ravel()
        x = x[order]
    if values.shape not in (shape, (1, *shape)):
        raise InputError(f"it has the shape {values.shape}, but must have {shape}")
    values, variance = values.ravel(), np.zeros(values.size)
    is_used = ~np.isnan(values)
    checks.finite(values[is_used], "observed")
    if sd is not None and is_used.any():
        with about("sd"):
            sd = checks.broadcast(checks.numbers(sd, "sd"), (1, *shape)).ravel()
        variance[is_used] = measurement_error(sd, None, is_used, ("sd", "cov"))
    return Data.of(values, variance, x, reading, site)


def _by_name(
    given: Given, layout: OutputLayout, names: Sequence[str], what: str
) -> dict[str, Given]:
    """An argument for each of the outputs that were measured."""
    if (parts := gathering.named(given, layout)) is None:
        if (
            given is None
            or isinstance(given, Distribution)
            or len(names) == 1
            or _is_one_number(given)
        ):
            return dict.fromkeys(names, given)
        if layout.form == "table" and checks.numbers(given, what).shape == (len(names),):
            return dict(zip(names, checks.numbers(given, what), strict=True))
        raise InputError(f"{what} must be by the outputs' names, as observed is")
    with about(what):
        measured = {one.label for name in names if name for one in layout.chosen(name)}
        for name in parts:
            if measured & {one.label for one in layout.chosen(name)} and name not in names:
                raise InputError(f"it has {name}, but must have observed's names: {listing(names)}")
    return {name: parts.get(name) for name in names}


def _of_outputs(
    layout: OutputLayout,
    observed: Given,
    x: Given,
    sd: Given,
    cov: Given,
    priors: _Priors,
    whose: str,
) -> Data:
    """One experiment, on an emulator of named outputs or of a field."""
    if is_fit(observed):
        raise InputError("a fit is of one curve with no name, and this emulator has other outputs")
    if (sd is None) == (cov is None):
        raise InputError("give the measurement's error as either sd or cov")
    if (parts := gathering.named(observed, layout)) is None:
        names = list(layout.outputs)
        if layout.form == "table" and x is not None:
            chosen = Reading.at(np.atleast_1d(checks.finite(x, "x")), layout.x)
            if np.abs(chosen.weights).max(axis=1).min() < 1.0:
                raise InputError("the emulator's outputs are numbers by name, with no x between")
            names, x = [names[round(place)] for place in np.ravel(x)], None
        if layout.form == "table" and np.shape(values := checks.numbers(observed, "observed")) == (
            len(names),
        ):
            parts = dict(zip(names, values, strict=True))
        elif len(names) > 1:
            raise InputError(f"observed must name its outputs, as some of {listing(names)}")
        else:
            parts = {names[0]: observed}
    if not parts:
        raise InputError("observed holds no output")
    xs, sds = (_by_name(v, layout, list(parts), what) for v, what in ((x, "x"), (sd, "sd")))
    is_one_prior, found = isinstance(sd, Distribution), []
    for name, value in parts.items():
        output = layout.outputs.get(name) or Output(name, layout.chosen(name)[0].places, True)
        with about(name or None):
            if cov is None and sds[name] is None:
                raise InputError("it has no sd")
            site = priors.site(sds[name], whose if is_one_prior else f"{name} {whose}".strip())
            own = None if site else sds[name]
            found.append(_of_output(layout, output, value, xs[name], own, site))
    data = Data.joined(found)
    is_used = ~np.isnan(data.values)
    if cov is None:
        return data.take(is_used)
    if data.values.size == len(parts):
        order = pd.Series(data.values, list(parts))
        cov = labels.aligned(("observed", order, "x"), ("cov", cov, "xx"))[1]
    elif len(parts) == 1 and np.ndim(value) == 1:
        own_x = xs[name]
        if own_x is None and not isinstance(value, LABELLED) and output.cells.coords:
            own_x = (
                output.cells.get_index(output.cells.dims[0])
                if not output.is_text(output.cells.dims[0])
                else None
            )
        cov = labels.aligned(("observed", value, "x"), ("cov", cov, "xx"), x=("x", own_x))[1]
    elif any(
        index is not None and not Labels.of(index).only_count for index in labels.indexes(cov)
    ):
        message = "the labels of cov are not used: its rows are taken in the order of observed"
        warnings.warn(message, FitWarning, stacklevel=5)
    error = np.asarray(measurement_error(None, cov, is_used, ("sd", "cov")))
    return data.take(is_used)._replace(covariance=error)


def _is_one_number(value: Given) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0


def _by_experiment(observed: Given, rows: pd.Index | None) -> Given:
    """The entries along an axis "experiment", or else the first, in the order of any such rows."""
    if isinstance(observed, xr.Dataset | xr.DataArray) and "experiment" in observed.dims:
        index = observed.indexes.get("experiment")
        each = [observed.isel(experiment=i, drop=True) for i in range(observed.sizes["experiment"])]
    elif isinstance(observed, pd.DataFrame):
        index, each = observed.index, [row for _, row in observed.iterrows()]
    elif isinstance(observed, np.ndarray | xr.DataArray) and observed.ndim > 1:
        index, each = [*labels.indexes(observed), None][0], list(observed)
    else:
        return observed
    if rows is None or index is None or len(index) != len(rows):
        return each
    axis = labels.Axis.of(Labels.of(rows, "fixed"), is_strict=True)
    return [each[i] for i in axis.order(Labels.of(index, "observed"))]


def split(observed: Given, fixed: Given) -> tuple[list[Given], list[dict[str, Given]]]:
    """Each experiment's data, and its fixed parameters."""
    rows = fixed.index if isinstance(fixed, pd.DataFrame) else None
    fixed = fixed if rows is None else [row for _, row in fixed.iterrows()]
    is_list = isinstance(fixed, list | tuple) and len(fixed) > 0
    is_list = is_list and not any(isinstance(one, list | tuple) for one in fixed)
    if "experiment" in getattr(observed, "dims", ()) or (is_list and len(fixed) > 1):
        observed = _by_experiment(observed, rows)
    is_several = isinstance(observed, list | tuple) and not all(map(_is_one_number, observed))
    is_several |= is_list and isinstance(observed, list | tuple) and len(observed) == len(fixed) > 1
    each = list(observed) if is_several else [observed]
    checks.at_most(len(each), _MOST_EXPERIMENTS, "experiments")
    settings = [checks.by_name(one, "fixed") for one in (fixed if is_list else [fixed] * len(each))]
    if len(settings) != len(each):
        raise InputError(
            f"fixed is for {counted(len(settings), 'experiment')}, but observed is for "
            f"{len(each)}. Give a list of both"
        )
    if odd := [i for i, own in enumerate(settings) if own.keys() != settings[0].keys()]:
        raise InputError(
            f"experiment {odd[0]} fixes {listing(settings[odd[0]]) or 'nothing'}, and experiment 0 "
            f"{listing(settings[0]) or 'nothing'}. All must fix the same parameters"
        )
    return each, settings


def checked_data(
    target: EmulatorTarget, observed: list[Given], x: Given, sd: Given, cov: Given
) -> tuple[Data, dict[str, Distribution]]:
    """The data of every experiment, and the priors of any unknown sds.

    With several, an argument that is a list as long as they are many has an entry for each.
    """
    count, priors, parts = len(observed), _Priors(), []

    def is_each(given: Given, is_matrix: bool = False) -> bool:
        is_so = isinstance(given, list | tuple) and len(given) == count
        is_so = is_so and (count > 1 or isinstance(given[0], Mapping))
        return is_so and not (is_matrix and all(np.ndim(row) == 1 for row in given))

    each_x = is_each(x) and not all(np.isscalar(one) for one in x)
    for i, one in enumerate(observed):
        own_x, own_sd = x[i] if each_x else x, sd[i] if is_each(sd) else sd
        own_cov = cov[i] if is_each(cov, is_matrix=True) else cov
        whose = f"experiment {i}" if is_each(sd) and not all(s is sd[0] for s in sd) else ""
        with about(f"experiment {i}" if count > 1 else None):
            if target.layout.form == "curve":
                data = _of_curve(target, one, own_x, own_sd, own_cov, priors.site(own_sd, whose))
            else:
                data = _of_outputs(target.layout, one, own_x, own_sd, own_cov, priors, whose)
            if (is_missing := data.reading.nearest < 0).any():
                lost = counted(int(is_missing.sum()), "measured value")
                message = f"not used: {lost}, where every one of the emulator's runs is missing"
                warnings.warn(message, FitWarning, stacklevel=4)
            if is_missing.all():
                raise InputError("observed holds nothing but NaN, where the emulator has values")
        data = data.take(~is_missing)
        parts.append(data._replace(experiment=data.experiment + i))
    checks.at_most(sum(part.x.size for part in parts), 10 * checks.MAX_POINTS, "measured values")
    return Data.joined(parts), priors
