"""Gather named outputs, as users hold them, into the flat rows of a `OutputLayout`.

Each output first becomes a DataArray with the axis of runs first, and then any of replicates.
Outputs that are to meet an emulator, such as test runs, are then conformed to its layout.
"""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.curves import labels
from dgpfco_jax.curves.labels import LABELLED, Given, Labels
from dgpfco_jax.emulator.outputs import LETTERS, Form, NamedArray, Output, OutputLayout, described

MAX_CELLS, MAX_OUTPUTS = 1_000_000, 10_000
_RUN, _REPLICATE = "(run)", "replicate"
_OF_RUNS = re.compile(r"(run|curve|sim(ulation)?|design|case|(ensemble)?member)s?(id)?")
_OF_REPLICATES = re.compile(
    r"(rep(lica(te|tion)?|eat|etition)?|reali[sz]ation|.*seed|run|member"
    r"|ens(emble)?(member)?)s?(id|index|no|number)?"
)
# These may also be the points of a curve.
_OF_EITHER = re.compile(r"(trial|sample|draw)s?")
# These name the runs only if nothing else does.
_OF_ROWS = re.compile(r"(trial|sample|draw|point|row|index)s?")
_OF_TIMES = re.compile(r"[tx]|(time|(time)?step|hour|day|week|month|year)s?")
_UNNAMED = re.compile(r"dim_\d+")


class Gathered(NamedTuple):
    """Outputs by name, the names of those that came with labels, and that of their runs' axis."""

    form: Form
    arrays: dict[str, xr.DataArray]
    labelled: frozenset[str] = frozenset()
    run: str = "run"

    def layout(self) -> OutputLayout:
        """The layout of these outputs, with no cell missing."""
        ones = {
            name: array.isel({_RUN: 0, _REPLICATE: 0}, drop=True, missing_dims="ignore")
            for name, array in self.arrays.items()
        }
        checks.at_most(sum(one.size for one in ones.values()), MAX_CELLS, "cells in a run")
        outputs = [described(name, one, name in self.labelled) for name, one in ones.items()]
        return OutputLayout(self.form, outputs, self.run)


def _run_axis(arrays: Sequence[xr.DataArray], count: int | None, is_lone: bool = False) -> str:
    """The axis of runs: one with a row of the design for each entry, named so, and widely used."""
    sizes = {str(dim): size for array in arrays for dim, size in array.sizes.items()}
    if not sizes:
        raise InputError("the outputs have no axis of runs")
    # The runs of a lone array come first, unless the names leave no doubt.
    takes_hint = not is_lone or any(_is_like(_OF_TIMES, dim) for dim in sizes)

    def merits(dim: str) -> tuple[object, ...]:
        is_called_so = _is_like(_OF_RUNS, dim), takes_hint and _is_like(_OF_ROWS, dim)
        return sizes[dim] == count, sum(dim in array.dims for array in arrays), is_called_so

    return max(sizes, key=merits)


def _is_like(names: re.Pattern[str], name: object) -> bool:
    return bool(names.fullmatch(checks.key(str(name))))


def _replicate_axes(arrays: Collection[tuple[xr.DataArray, str]]) -> set[object]:
    """The axes of replicates among some arrays, each of which comes with its axis of runs."""
    sure: set[object] = set()
    either, points = set(sure), set(sure)
    for array, run in arrays:
        dims = set(array.dims) - {run}
        sure |= (own := {dim for dim in dims if _is_like(_OF_REPLICATES, dim)})
        doubtful = {dim for dim in dims if _is_like(_OF_EITHER, dim)}
        either |= doubtful if array.ndim > 2 else set()
        points |= {dim for dim in doubtful if own or array[dim].dtype.kind in "fmM"}
    for name in either - points:
        message = f"the axis {name} is taken for replicates, and averaged. Name it replicate if so"
        warnings.warn(
            f"{message}; if not, give it a coordinate of floats", FitWarning, stacklevel=2
        )
    return sure | (either - points)


def _runs_first(array: xr.DataArray, run: str, replicates: set[object]) -> xr.DataArray:
    """An array with its runs and any replicates first, by our names, and with only their labels."""
    repeats = [dim for dim in array.dims if dim != run and dim in replicates]
    if len(repeats) > 1:
        raise InputError(f"{listing(repeats)} are all named as replicates: rename all but one")
    rows = array.indexes.get(run)
    along = [key for key, own in array.coords.items() if {run, *repeats} & set(own.dims)]
    array = array.drop_vars(along).transpose(run, *repeats, ...)
    array = array.rename({run: _RUN} | dict.fromkeys(repeats, _REPLICATE))
    return array if rows is None else array.assign_coords({_RUN: rows.to_flat_index().to_numpy()})


def _labelled(value: Given, what: str) -> xr.DataArray:
    """Numbers as a DataArray, with any labels. Axes that have no name get xarray's."""
    values = checks.numbers(value, what)
    if isinstance(value, xr.DataArray):
        return value.copy(data=values)
    array = xr.DataArray(values)
    for place, index in enumerate(labels.indexes(value) if isinstance(value, LABELLED) else ()):
        if index is not None and not ((own := Labels.of(index)).only_count and place):
            is_text = own.numbers is not None and index.dtype.kind == "O" and place
            found = own.numbers if is_text else index.to_flat_index().to_numpy()
            array = array.assign_coords({array.dims[place]: found})
        if place and index is not None and isinstance(index.name, str):
            array = array.rename({array.dims[place]: index.name})
    return array


def _is_along_x(runs: Sequence[Given]) -> bool:
    """Whether the rows of each run's frame are times or the like, and its columns quantities."""
    index, columns = runs[0].axes
    if not _are_names(columns):
        return False
    if index.dtype.kind in "fmM" or _is_like(_OF_TIMES, index.name):
        return True
    is_whole = index.dtype.kind in "iu"
    is_count = is_whole and any(list(index) == list(range(i, i + len(index))) for i in (0, 1))
    if index.name:  # Columns such as k0, k1… are the points of one curve.
        stems = {re.sub(r"\d+", "", str(name)) for name in columns}
        return len(stems) > 1 or len(columns) == 1 or (is_whole and not is_count)
    is_shared = all(index.equals(getattr(run, "index", None)) for run in runs)
    return is_whole and not is_count and index.is_monotonic_increasing and is_shared


def _of_each_run(runs: Sequence[Given], what: str) -> xr.DataArray:
    """One output, from its values in each run."""
    shapes = [np.shape(checks.numbers(checks.bare(run), what)) for run in runs]
    if odd := [i for i, shape in enumerate(shapes) if shape != shapes[0]]:
        raise InputError(
            f"{what} has the shape {shapes[0]} in run 0, but {shapes[odd[0]]} in run {odd[0]}. Put "
            "the runs on one grid, with NaN where a run has no value"
        )
    if not isinstance(first := runs[0], LABELLED):
        return _labelled(runs, what)
    (runs,) = labels.aligned((what, runs, LETTERS[: first.ndim]))
    if isinstance(first, xr.DataArray):
        runs = [run.transpose(*first.dims, missing_dims="ignore") for run in runs]
    one = _labelled(first, what)
    if isinstance(first, pd.Series | pd.DataFrame) and Labels.of(first.index).only_count:
        one = one.drop_vars([one.dims[0]])
    if isinstance(name := getattr(getattr(first, "index", None), "name", None), str):
        one = one.rename({one.dims[0]: name})
    elif isinstance(first, pd.DataFrame) and _is_along_x(runs):
        one = one.rename({one.dims[0]: "x"})
    if isinstance(first, pd.DataFrame) and one.dims[1] == "dim_1" and _are_names(first.columns):
        one = one.rename(dim_1="quantity")
    one = one.drop_vars([key for key, own in one.coords.items() if not own.ndim])
    return one.expand_dims({_RUN: len(runs)}).copy(data=checks.numbers(runs, what))


def _with_runs(name: str, value: Given, count: int | None) -> tuple[xr.DataArray, str]:
    """An output of a mapping, and its axis of runs."""
    what = f"the output {name}"
    is_list = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype("O")
    is_list = is_list and len(value) > 0
    array = _of_each_run(_with_blanks(list(value)), what) if is_list else _labelled(value, what)
    if not array.ndim or not array.size:
        raise InputError(f"{what} has the shape {array.shape}, but needs a value for each run")
    run = _run_axis([array], count) if isinstance(value, xr.DataArray) else str(array.dims[0])
    if isinstance(value, pd.Series) and is_list:
        array = array.assign_coords({run: value.index.to_numpy()})
    return array, run


def _outputs(given: Mapping[str, Given], count: int | None) -> tuple[dict[str, xr.DataArray], str]:
    """The outputs of a mapping, and the name of their axis of runs."""
    found = {name: _with_runs(name, value, count) for name, value in given.items()}
    replicates, arrays = _replicate_axes(found.values()), {}
    for name, (array, run) in found.items():
        array = _runs_first(array, run, replicates)
        own = [dim for dim in array.dims if dim not in (_RUN, _REPLICATE)]
        names = ["x"] if len(own) == 1 else [f"axis_{i}" for i in range(len(own))]
        unnamed = {d: n for d, n in zip(own, names, strict=True) if _UNNAMED.fullmatch(str(d))}
        arrays[name] = array.rename(unnamed)
    runs = (run for _, run in found.values() if run != _RUN and not _UNNAMED.fullmatch(run))
    return arrays, next(runs, "run")


def _are_runs(given: Mapping[Given, Given], design: Given, count: int | None) -> bool:
    """Whether a mapping holds a curve for each run, and not the runs of each output."""
    if (
        given
        and isinstance(design, pd.DataFrame)
        and set(map(str, given)) <= set(map(str, design.index))
    ):
        return True
    if len(given) != count:
        return False
    try:
        shapes = {np.shape(value) for value in given.values()}
    except ValueError:
        return False
    if len(shapes) > 1 or len(shape := shapes.pop()) > 2:
        return not all(np.shape(value)[:1] == (count,) for value in given.values())
    if shape[:1] == (count,) and all(isinstance(name, str) for name in given):
        warnings.warn(
            f"{listing(given, 3)} are taken for the names of runs, though they could be those of "
            "outputs. If they are, pass a data frame or a Dataset; if not, name the design's rows",
            FitWarning,
            stacklevel=2,
        )
    return True


def _by_output(runs: Sequence[Mapping[Given, Given]]) -> dict[str, list[Given]]:
    """From each run's outputs to each output's runs."""
    for number, run in enumerate(runs):
        if not isinstance(run, Mapping) or set(run) != set(runs[0]):
            raise InputError(f"run {number} does not have the outputs of run 0: {listing(runs[0])}")
    return {name: [run[name] for run in runs] for name in runs[0]}


def of_mapping(given: Mapping[Given, Given], count: int | None, form: Form) -> Gathered:
    """The outputs of a mapping by their names, for a design of so many rows."""
    if not given:
        raise InputError("there are no outputs")
    checks.at_most(len(given), MAX_OUTPUTS, "outputs")
    if len(names := set(map(str, given))) < len(given) or "" in names:
        raise InputError(f"each output needs a name of its own, but they are {listing(given)}")
    arrays, run = _outputs({str(name): value for name, value in given.items()}, count)
    each = {str(n): v if isinstance(v, list | tuple) else [v] for n, v in given.items()}
    firsts = {n: next((one for one in v if one is not None), None) for n, v in each.items()}
    labelled = frozenset(
        name
        for name, array in arrays.items()
        if form == "dataset" or (isinstance(firsts[name], LABELLED) and array.ndim > 1)
    )
    return Gathered(form, arrays, labelled, run)


def _of_dataset(given: xr.Dataset, count: int | None) -> Gathered:
    run = _run_axis(list(given.values()), count)
    if unused := [name for name, array in given.items() if run not in array.dims]:
        message = f"not used, since they lack the axis {run}: {listing(unused)}"
        warnings.warn(message, FitWarning, stacklevel=2)
    used = {name: array for name, array in given.items() if run in array.dims}
    checks.at_most(len(used), MAX_OUTPUTS, "outputs")
    repeats = _replicate_axes([(array, run) for array in used.values()])
    arrays = {
        str(n): _runs_first(_labelled(a, f"the output {n}"), run, repeats) for n, a in used.items()
    }
    return Gathered("dataset", arrays, frozenset(arrays), run)


def _are_names(index: pd.Index | None) -> bool:
    if index is None or labels.are_dates(index) or index.dtype.kind == "m":
        return False
    return Labels.of(index).kind == "text" and len(set(map(str, index)) - {""}) == len(index)


def _of_table(array: xr.DataArray) -> Gathered:
    names = list(map(str, array.indexes[dim := array.dims[-1]]))
    checks.at_most(len(names), MAX_OUTPUTS, "outputs")
    array = array.drop_vars([key for key in array.coords if key != _RUN])
    return Gathered("table", {name: array.isel({dim: i}) for i, name in enumerate(names)})


def _of_array(given: xr.DataArray, count: int | None, has_x: bool) -> Gathered | xr.DataArray:
    """A field or a table; or else curves, with any replicates under that name."""
    if given.ndim < 2 or (given.ndim == 3 and _UNNAMED.fullmatch(str(given.dims[1]))):
        return given
    run = _run_axis([given], count, is_lone=True)
    array = _runs_first(_labelled(given, "the curves"), run, _replicate_axes([(given, run)]))
    own = [dim for dim in array.dims if dim not in (_RUN, _REPLICATE)]
    if len(own) > 1:
        return Gathered("field", {"": array}, frozenset([""]), run)
    if own and not has_x and _are_names(array.indexes.get(own[0])):
        return _of_table(array)
    return given.transpose(run, ...) if given.ndim == 2 else array


def _blank(run: Given) -> Given:
    """A run like this one, with no value."""
    if isinstance(run, xr.Dataset | xr.DataArray):
        return xr.full_like(run, np.nan, float)
    if isinstance(run, Mapping):
        return {name: _blank(value) for name, value in run.items()}
    blank = np.nan * checks.numbers(checks.bare(run), "each run")
    return run.astype(float) * blank if isinstance(run, pd.Series | pd.DataFrame) else blank


def _with_blanks(runs: Given) -> Given:
    """A list or a mapping of runs, with NaN throughout each that failed and gave `None`."""
    if not isinstance(runs, Mapping | list | tuple):
        return runs
    items = list(runs.values() if isinstance(runs, Mapping) else runs)
    if len(sound := [run for run in items if run is not None]) in (0, len(items)):
        return runs
    blank = _blank(sound[0])
    items = [blank if run is None else run for run in items]
    return dict(zip(runs, items, strict=True)) if isinstance(runs, Mapping) else items


def gathered(given: Given, design: Given, has_x: bool = False) -> Gathered | Given:
    """Named outputs, or a field. Curves along one x are given back, to be read as such."""
    count = (
        len(design) if isinstance(design, Sized) and getattr(design, "shape", None) != () else None
    )
    if isinstance(given, xr.Dataset):
        return _of_dataset(given, count)
    if isinstance(given, xr.DataArray):
        return _of_array(given, count, has_x)
    if isinstance(given, NamedArray) and given.names and given.ndim == 2:
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        if has_x or not _are_names(given.columns):
            return given
        columns = {name: _labelled(given[name], f"the output {name}") for name in given}
        return of_mapping(columns, count, "table")._replace(labelled=frozenset())
    if not isinstance(given, Mapping | list | tuple):
        return given
    given = _with_blanks(given) if len(given) == count else given
    items = list(given.values() if isinstance(given, Mapping) else given)
    rows = pd.Index(list(given)) if isinstance(given, Mapping) else None
    is_nested = bool(items) and isinstance(items[0], Mapping)
    if isinstance(given, Mapping) and not is_nested and not _are_runs(given, design, count):
        return of_mapping(given, count, "mapping")
    if not items:
        return given
    if is_nested:
        form: Form = "dataset" if isinstance(items[0], xr.Dataset) else "mapping"
        found = of_mapping(_by_output(items), count, form)
    elif isinstance(items[0], pd.DataFrame) and (has_x or not _is_along_x(items)):
        if not has_x and len(items[0]) > 1 and _are_names(items[0].columns):
            message = (
                "the rows of each run's frame are averaged as replicates, and its columns are one "
                "curve. If that is meant, give x; if the rows are times, use set_index('time')"
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        return given
    elif isinstance(items[0], LABELLED):
        has_names = not has_x and _are_names(
            labels.indexes(items[0])[-1] if items[0].ndim else None
        )
        if not (has_names or items[0].ndim > 1):
            return given
        array = _of_each_run(items, "each run").rename({_RUN: "curve"})
        if not isinstance(stacked := _of_array(array, len(items), has_x), Gathered):
            if stacked.dims[-1] == array.dims[-1]:
                return given
            return stacked if rows is None else stacked.assign_coords({_RUN: rows})
        found = stacked._replace(run="run")
    else:
        return given
    if rows is None:
        return found
    return found._replace(
        arrays={n: a.assign_coords({_RUN: rows}) for n, a in found.arrays.items()}
    )


def unnamed(given: Given, layout: OutputLayout, design: Given) -> Gathered:
    """An array, as the outputs of a layout that is one array, or a table of numbers."""
    if layout.form != "table" and len(layout.outputs) > 1:
        raise InputError(f"it must name its outputs, which are {listing(layout.outputs)}")
    array = _outputs({"": given}, len(design))[0][""]
    if layout.form != "table":
        return Gathered("field", {"": array})
    if array.shape[1:][-1:] != (layout.size,):
        raise InputError(f"it has the shape {array.shape}, but there are {layout.size} outputs")
    return _of_table(array.assign_coords({array.dims[-1]: list(layout.outputs)}))


def with_x(found: Gathered, x: Given) -> Gathered:
    """These outputs, with an x for each that is a curve of its length and has none."""
    grid = np.asarray(x) if labels.are_dates(x) else checks.finite(x, "x")
    bare = [n for n, a in found.arrays.items() if a.dims[-1] == "x" and "x" not in a.coords]
    if not (curves := [name for name in bare if found.arrays[name].shape[-1:] == grid.shape]):
        raise InputError(
            f"x has shape {grid.shape}, but no output is a plain curve of that length. To give "
            "other outputs their coordinates, pass them as DataArrays. If a frame's columns are "
            "one curve, give the costly runs' x"
        )
    placed = {name: found.arrays[name].assign_coords(x=grid) for name in curves}
    return found._replace(arrays=found.arrays | placed)


def flattened(found: Gathered, layout: OutputLayout, design: Given = None) -> xr.DataArray:
    """Outputs on the axes (run, place) of a layout, with any replicates between the two.

    If any has no labels for its runs, all are in the order of the design.
    """
    arrays, wanted = found.arrays, layout.outputs
    if len(arrays) == len(wanted) == 1 and "" in (*arrays, *wanted):
        arrays = dict(zip(wanted, arrays.values(), strict=True))
    if arrays.keys() != wanted.keys():
        has, needs = (listing(names) or "one array" for names in (arrays, wanted))
        raise InputError(f"its outputs are {has}, but must be {needs}")
    counts = {array.sizes[_RUN]: name for name, array in arrays.items()}
    if len(counts) > 1:
        held = (f"{name} has {count}" for count, name in counts.items())
        raise InputError(f"the outputs' first axis must be that of the runs, but {listing(held)}")
    repeats = {array.sizes[_REPLICATE] for array in arrays.values() if _REPLICATE in array.dims}
    checks.at_most(min(counts) * max([1, *repeats]) * layout.size, checks.MAX_VALUES, "values")
    values = np.full((min(counts), max([1, *repeats]), layout.size), np.nan)
    axis, rows = labels.Axis(is_strict=True), None
    is_labelled = isinstance(design, LABELLED) and len(design) == len(values)
    if is_labelled and any(_RUN not in array.indexes for array in arrays.values()):
        rows = labels.indexes(design)[0]
        axis = axis if rows is None else labels.Axis.of(Labels.of(rows, "the design"), True)
    for name, output in wanted.items():
        array, what = arrays[name], f"the output {name}".strip()
        lead = array.shape[: 1 + (_REPLICATE in array.dims)]
        own = output.conformed(array, what)
        if own.shape != (*lead, *output.cells.shape):
            raise InputError(
                f"{what} has the shape {own.shape[len(lead) :]}, but must have {output.cells.shape}"
            )
        if (index := array.indexes.get(_RUN)) is not None:
            order = axis.order(Labels.of(index.rename(None), what))
            own, rows = own[order], index[order].rename(None) if rows is None else rows
        first = output.cells.to_numpy().flat[0]
        into = values[:, : lead[1] if len(lead) > 1 else None, first : first + output.cells.size]
        into[...] = own.reshape(len(own), -1, output.cells.size)
    flat = xr.DataArray(
        values, None if rows is None else {"curve": rows}, ("curve", _REPLICATE, "x")
    )
    return flat if repeats else flat[:, 0]


def nearest(grid: np.ndarray, values: np.ndarray, slack: float) -> np.ndarray:
    """Each value's place on a grid; −1 if it is off by the slack, or by 1% of the step there."""
    nodes, places = np.unique(grid, return_index=True)
    steps = np.r_[np.inf, np.diff(nodes), np.inf]
    at = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, values)
    most = np.minimum(slack, 0.01 * np.minimum(steps[at], steps[at + 1]))
    return np.where(np.abs(nodes[at] - values) <= most, places[at], -1)


def named(given: Given, layout: OutputLayout) -> dict[str, Given] | None:
    """The parts of what is given by the name of an output or a quantity, if it is given so."""
    if isinstance(given, NamedArray) and given.names:
        return {name: given[name] for name in given.names}
    if isinstance(given, xr.DataArray) and layout.form == "table" and given.ndim:
        given = given.to_pandas() if given.ndim < 3 else given
    is_table = isinstance(given, pd.Series | pd.DataFrame) and _are_names(given.keys())
    if isinstance(given, Mapping) or (is_table and layout.is_named):
        return {str(name): value for name, value in given.items()}
    return None


def spread_over(
    given: Given,
    layout: OutputLayout,
    what: str,
    runs: xr.DataArray | None = None,
    fill: float = 0.0,
) -> Float[np.ndarray, "*run place"]:
    """A value for each cell, such as its sd, from one for all or any by name. Others are `fill`.

    With `runs`, which are `flattened`, the values may also differ between those.
    """
    lead = () if runs is None else runs.shape[:1]
    values = np.full((*lead, layout.size), fill)
    parts = named(given, layout)
    if parts is None and (layout.form == "table" or not np.ndim(checks.bare(given))):
        with about(what):
            return checks.broadcast(checks.numbers(given, what), values.shape).copy()
    if parts is None and len(layout.outputs) > 1:
        raise InputError(f"{what} must be one number, or be given by the outputs' names")
    for name, value in (dict.fromkeys(layout.outputs, given) if parts is None else parts).items():
        with about(what):
            output = layout.outputs.get(name) or Output(name, layout.chosen(name)[0].places, True)
        subject = f"{what} of {name}" if name else what
        if runs is not None and isinstance(value, LABELLED) and value.ndim > output.cells.ndim:
            value = _outputs({name: value}, len(runs))[0][name]
            if _RUN in value.indexes and "curve" in runs.indexes:
                axis = labels.Axis.of(
                    Labels.of(runs.indexes["curve"].rename(None), "the runs"), True
                )
                value = value[axis.order(Labels.of(value.indexes[_RUN].rename(None), subject))]
        own = output.conformed(value, subject, spreads=True)
        with about(subject):
            shape = (*lead, *output.cells.shape)
            values[..., output.cells.to_numpy()] = checks.broadcast(own, shape)
    return values
