"""The data of a calibration: any experiments, each with any of the outputs, joined end to end."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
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
_EXPERIMENT, _MOST_EXPERIMENTS = "experiment", 100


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


class _Measured(list[Given]):
    """Each experiment's data.

    Attributes:
        names: their labels, if they have any.
        whole: the array or frame that they were cut from, if any.
        dim: the name of an axis that has an entry for each.
    """

    names: pd.Index | None = None
    whole: Given = None
    dim: Hashable = None

    def each(self, given: Given, what: str) -> list[Given] | None:
        """The entries of an argument that has an axis of experiments, in their order."""
        dims, ndim = getattr(given, "dims", ()), getattr(given, "ndim", 0)
        if len(self) == 1 and self.whole is None:
            return None
        if isinstance(given, Mapping) and not dims:
            parts = {name: self.each(value, what) for name, value in given.items()}
            if not any(parts.values()):
                return None
            parts = {name: own or [given[name]] * len(self) for name, own in parts.items()}
            return [{n: own[i] for n, own in parts.items() if own} for i in range(len(self))]
        is_like = what != "cov" and ndim == getattr(self.whole, "ndim", None)
        if is_like and self.dim not in dims and self.dim in getattr(self.whole, "dims", ()):
            place = self.whole.get_axis_num(self.dim)
            given = given.transpose() if place and ndim == 2 else given
            given = np.moveaxis(np.asarray(given), place, 0) if place and ndim > 2 else given
        names = set() if self.names is None else {*self.names}
        is_ours = isinstance(given, pd.Series | pd.DataFrame) and (
            (given.index.name is not None and given.index.name == self.dim)
            or (Labels.of(given.index).kind == "text" and {*given.index} == names)
        )
        if not (ndim == 3 if what == "cov" else self.dim in dims or is_like or is_ours):
            return None
        index, each = _entries(given, self.dim)
        if len(each) != len(self):
            raise InputError(
                f"{what} is for {counted(len(each), 'experiment')}, but observed is for {len(self)}"
            )
        return _in_order(each, index, what, self.names)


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
            found = own.get_indexer(wanted) if own.is_unique else np.array([-1])
            if own.is_unique and own.dtype.kind == "f" and wanted.dtype.kind in "fi":
                found = gathering.nearest(own.to_numpy(), wanted, checks.TOLERANCE * np.ptp(own))
            if (found < 0).any():
                raise InputError(
                    f"its {dim} = {wanted[found.argmin()]} is not on the emulator's grid"
                )
            cells = cells.isel({dim: found if value[dim].ndim else found[0]})
    return output._replace(cells=cells)


def _is_bare(index: pd.Index | None) -> bool:
    return index is None or Labels.of(index).only_count


def _sd_like(sd: Given, value: Given, dims: tuple[Hashable, ...]) -> Given:
    """A labelled sd, with the data's labels and order on each axis that has none of its own."""
    if isinstance(sd, pd.Series | pd.DataFrame) and {axis.name for axis in sd.axes} <= {*dims}:
        sd = xr.DataArray(sd)
    if not isinstance(value, LABELLED) or not 0 < sd.ndim <= value.ndim == len(dims):
        return sd
    order = value.dims if {*getattr(value, "dims", ())} == {*dims} else dims
    named = {*getattr(sd, "dims", ())} & {*dims}
    is_turned = not named and sd.ndim > 1 and order != dims
    if not (is_turned or any(map(_is_bare, labels.indexes(sd)))) or 0 < len(named) < sd.ndim:
        return sd
    own = sd.dims if named else order[-sd.ndim :]
    coords: dict[Hashable, np.ndarray] = {}
    for dim, index, size in zip(own, labels.indexes(sd), sd.shape, strict=True):
        theirs = labels.indexes(value)[order.index(dim)]
        if _is_bare(index) and (index is None or theirs is None or {*index} != {*theirs}):
            index = None if theirs is None or _is_bare(theirs) or len(theirs) != size else theirs
        coords |= {} if index is None else {dim: index.to_numpy()}
    return xr.DataArray(sd.to_numpy(), coords, own)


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
                sd = _sd_like(sd, value, output.cells.dims)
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
        own_x, cells = xs[name], output.cells
        is_bare = all(map(_is_bare, labels.indexes(value)))
        if own_x is None and is_bare and cells.shape == np.shape(value) and cells.indexes:
            if output.is_text(cells.dims[0]):
                value = cells
            else:
                own_x = cells.get_index(cells.dims[0])
        cov = labels.aligned(("observed", value, "x"), ("cov", cov, "xx"), x=("x", own_x))[1]
    elif not all(map(_is_bare, labels.indexes(cov))):
        message = "the labels of cov are not used: its rows are taken in the order of observed"
        warnings.warn(message, FitWarning, stacklevel=5)
    error = np.asarray(measurement_error(None, cov, is_used, ("sd", "cov")))
    return data.take(is_used)._replace(covariance=error)


def _is_one_number(value: Given) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0


def _entries(given: Given, dim: Hashable) -> tuple[pd.Index | None, list[Given]]:
    """The labels and the entries along an axis so named, or else along the first."""
    if dim in getattr(given, "dims", ()):
        each = [given.isel({dim: i}, drop=True) for i in range(given.sizes[dim])]
        return given.indexes.get(dim), each
    if isinstance(given, pd.DataFrame):
        return given.index, [row for _, row in given.iterrows()]
    return [*labels.indexes(given), None][0], list(given)


def _in_order(each: Given, index: pd.Index | None, what: str, names: pd.Index | None) -> Given:
    """Entries with these labels, in the order of the experiments' names."""
    if index is None or names is None or len(index) != len(names):
        return each
    axis = labels.Axis.of(Labels.of(names, "observed"), is_strict=True)
    return [each[i] for i in axis.order(Labels.of(index, what))]


def split(
    observed: Given, fixed: Given, emulator: object = None
) -> tuple[_Measured, list[dict[str, Given]]]:
    """Each experiment's data, and its fixed parameters, in the order of the data."""
    rows = fixed.index if isinstance(fixed, pd.DataFrame) else None
    fixed = fixed if rows is None else [row for _, row in fixed.iterrows()]
    is_list = isinstance(fixed, list | tuple) and len(fixed) > 0
    is_list = is_list and not any(isinstance(one, list | tuple) for one in fixed)
    outputs = getattr(getattr(emulator, "layout", None), "outputs", {}).values()
    dim: Hashable = None if any(_EXPERIMENT in one.cells.dims for one in outputs) else _EXPERIMENT
    ndim, dims, whole = getattr(observed, "ndim", 0), getattr(observed, "dims", ()), None
    if dim in dims and (ndim != 1 or (is_list and len(fixed) == len(observed))):
        whole = observed
    elif is_list and len(fixed) > 1 and ndim > 1:
        whole, first = observed, dims[0] if dims else getattr(observed, "index", None)
        name = first if dims else getattr(first, "name", None)
        dim = dim if name in (None, "dim_0") else name
    names, observed = (None, observed) if whole is None else _entries(whole, dim)
    fixed = _in_order(fixed, rows, "fixed", names)
    is_several = isinstance(observed, list | tuple) and not all(map(_is_one_number, observed))
    is_several |= is_list and isinstance(observed, list | tuple) and len(observed) == len(fixed) > 1
    each = _Measured(observed if is_several else [observed])
    if is_several:
        each.names, each.whole, each.dim = rows if names is None else names, whole, dim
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
    target: EmulatorTarget, observed: _Measured, x: Given, sd: Given, cov: Given
) -> tuple[Data, dict[str, Distribution]]:
    """The data of every experiment, and the priors of any unknown sds.

    With several, an argument that is a list as long as they are many has an entry for each. So
    has one with an axis of experiments.
    """
    count, priors, parts = len(observed), _Priors(), []

    def is_each(given: Given, is_matrix: bool = False) -> bool:
        is_so = isinstance(given, list | tuple) and len(given) == count
        is_so = is_so and (count > 1 or isinstance(given[0], Mapping))
        return is_so and not (is_matrix and all(np.ndim(row) == 1 for row in given))

    xs = x if is_each(x) and not all(np.isscalar(one) for one in x) else observed.each(x, "x")
    sds = sd if is_each(sd) else observed.each(sd, "sd")
    covs = cov if is_each(cov, is_matrix=True) else observed.each(cov, "cov")
    for i, one in enumerate(observed):
        own_x, own_sd = xs[i] if xs else x, sds[i] if sds else sd
        own_cov = covs[i] if covs else cov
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
