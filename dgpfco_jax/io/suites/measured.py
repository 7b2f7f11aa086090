"""A table of measurements of an emulator's named outputs, or of its field.

A *long* table has a row for each value: its `output`, its place on any axes, `y` and perhaps `sd`.
A *wide* one has a column for each number, and a row for each experiment. In either, columns of
parameters hold each experiment's settings.
"""

import dataclasses
import difflib
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from dgpfco_jax._base.checks import TOLERANCE, key
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax.curves.labels import INDEX_COLUMNS
from dgpfco_jax.emulator.gathering import nearest
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.io.suites.codes import read_file
from dgpfco_jax.io.suites.tables import (
    HEADINGS,
    KIND_OF_ERROR,
    doubt_unit,
    is_label,
    refuse_named_totals,
    sd_column,
    warn_unused,
)
from dgpfco_jax.io.tables.table import Table, without_unit

# These only number or name the rows.
_HARMLESS = "", "row", "id", "name", "experiment"


def _composed(texts: Iterable[str]) -> pd.Index:
    return pd.Index([unicodedata.normalize("NFC", text) for text in texts])


def _along(table: Table, column: int, own: pd.Index) -> Int[np.ndarray, " row"]:
    """The place of each row's cell on an axis, or −1."""
    if own.dtype.kind in "iuf":
        values, grid = table.numbers(column, gaps=True), own.to_numpy(float)
        return nearest(grid, values, 10 * TOLERANCE * np.abs(grid).max())
    cells = _composed(table.cells(column))
    if own.dtype.kind == "M":  # In any other form, a day could be taken for a month.
        dates = pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601")
        table.refuse(dates.isna() & (cells != ""), column, "which is no date like 2024-01-31")
        return own.get_indexer(dates.tz_convert(None))
    if own.dtype.kind == "m":
        return own.get_indexer(pd.to_timedelta(cells, errors="coerce"))
    return _composed(map(str, own)).get_indexer(cells)


def _output_names(table: Table, column: int, layout: OutputLayout) -> np.ndarray:
    """The output of each row."""
    found = _composed(layout.outputs).get_indexer(table.names(column))
    table.refuse(found < 0, column, f"but the outputs are {listing(layout.outputs)}")
    return np.array(list(layout.outputs))[found]


def _with_output_column(table: Table, layout: OutputLayout) -> Table:
    """A table whose rows are labelled by the outputs' names, with that column headed output."""
    known, taken = set(map(key, layout.outputs)) - {""}, table.named(list(layout.labels)).values()
    if not table.header and table.rows[0] == ["", "0"]:  # So pandas heads a Series.
        below = dataclasses.replace(table, rows=table.rows[1:], lines=table.lines[1:])
        table = dataclasses.replace(below, header=["", "y"]) if below.rows else table
    for j in range(table.width):
        if j not in taken and not table.holds_numbers(j) and known & set(map(key, table.cells(j))):
            _output_names(table, j, layout)
            header = table.header[:j] + table.header[j + 1 :] or ["y", "sd"][: table.width - 1]
            is_index = table.width == 2 and table.heading(j).lower() in INDEX_COLUMNS
            if is_index and table.find(*HEADINGS["observed"]) is None:
                header = [f"y ({unit})" if (unit := table.unit(1 - j)) else "y"]
            if len(header) + 1 != table.width:
                raise InputError(f"{table.path}: it needs a header, such as output,y,sd")
            return dataclasses.replace(table, header=[*header[:j], "output", *header[j:]])
    return table


def _doubt_lone_column(table: Table, layout: OutputLayout) -> None:
    """A lone column that is to be read by position may be one output, misspelt."""
    own = [j for j in range(len(table.header)) if not is_label(table, j)]
    name = key(without_unit(table.header[own[0]])) if len(own) == 1 else ""
    if not name or name.isdigit() or name in HEADINGS["observed"]:
        return
    stated = f"{table.path}: {table.label(own[0])} is none of the outputs"
    close = [one for one in layout.outputs if difflib.get_close_matches(name, [key(one)], 1, 0.75)]
    if len(close) == 1:
        raise InputError(f"{stated}. Is it {close[0]}? If it has a row for each output, name it y")
    message = f"{stated}, so its rows are taken for {listing(layout.outputs)}. If so, name it y"
    warnings.warn(message, FitWarning, stacklevel=3)


def _errors(table: Table, column: int, of: int) -> np.ndarray:
    """A column of sds, in the unit of the values that they are the errors `of`."""
    unit = table.unit(column)
    if unit not in ("%", table.unit(of)) and not KIND_OF_ERROR.fullmatch(unit.lstrip("±")):
        raise InputError(f"{table.path}: give {table.label(column)} in the unit of y")
    return sd_column(table, column, of)


def _places(table: Table, layout: OutputLayout, columns: dict[str, int]) -> Int[np.ndarray, " row"]:
    """Which of the layout's cells each row of a long table is."""
    names = np.array([min(layout.outputs)] * len(table.rows))
    names = _output_names(table, columns["output"], layout) if "output" in columns else names
    places = np.zeros(names.size, int)
    for name in dict.fromkeys(names):
        cells, is_own, index = layout.outputs[name].cells, names == name, []
        for dim in map(str, cells.dims):
            if dim not in columns:
                raise InputError(
                    f"{table.path}: {name or 'it'} needs a column for the axis {dim}, besides the "
                    "values' own, which is y or value"
                )
            _doubt_unit(table, columns[dim], cells[dim])
            along = _along(table, columns[dim], cells.get_index(dim))
            table.refuse(is_own & (along < 0), columns[dim], "which is not on the emulator's grid")
            index.append(along[is_own])
        places[is_own] = cells.to_numpy()[tuple(index)]
    return places


def _by_output(
    layout: OutputLayout, places: np.ndarray, values: np.ndarray
) -> dict[str, np.ndarray]:
    """Values at some places, as whole outputs with gaps, in the order in which those come."""
    whole = np.full(layout.size, np.nan)
    whole[places] = values
    names = dict.fromkeys(layout.labels["output"].iloc[places] if layout.is_named else [""])
    return {name: whole[layout.outputs[name].cells.to_numpy()] for name in names}


def _doubt_unit(table: Table, column: int, values: xr.DataArray) -> None:
    doubt_unit(table, column, str(values.attrs.get("units", "")))


def read_outputs(
    path: Path, layout: OutputLayout, parameters: Sequence[str]
) -> dict[str, Any] | None:
    """The arguments `observed`, `fixed` and any `sd` of `calibrate`, for each experiment.

    A table that names no output gives `None`, if it can be read by position.
    """
    table = read_file(path)
    refuse_named_totals(table)
    numbers = [name for name, one in layout.outputs.items() if not one.cells.ndim]
    wide = table.named(numbers)
    if not wide and not table.named(["output"]):
        table = _with_output_column(table, layout)
    long = table.named(list(layout.labels))
    is_long = "output" in long or not wide
    if is_long and "output" not in long and layout.form == "table":
        _doubt_lone_column(table, layout)
        return None
    if is_long and "output" not in long and len(layout.outputs) > 1:
        raise InputError(
            f"{path}: it needs a column output, or columns of {listing(layout.outputs)}"
        )
    # An axis may be called y too, if the values are not.
    if table.find("observed", "value", "mean") is None:
        long.pop("y", None)
    rest = dataclasses.replace(
        table, header=["" if j in long.values() else name for j, name in enumerate(table.header)]
    )
    # An output or a parameter may be called sigma or error.
    others = {*table.named(parameters).values(), *(() if is_long else wide.values())}
    free = ["" if j in others else name for j, name in enumerate(rest.header)]
    unclaimed = dataclasses.replace(table, header=free)
    sd = (rest if is_long else unclaimed).find("sd")
    sd = unclaimed.find(*HEADINGS["sd"]) if sd is None else sd
    roles = {"y": rest.find(*HEADINGS["observed"]), "sd": sd}
    roles |= {"experiment": rest.find("experiment")} | {f"({name})": j for name, j in long.items()}
    used = {name: j for name, j in roles.items() if j is not None} if is_long else wide
    settings = {name: j for name, j in table.named(parameters).items() if j not in used.values()}
    harmless = (*_HARMLESS, "x") if layout.form == "table" else _HARMLESS
    others = set(range(len(table.header))) - {*used.values(), *settings.values(), sd}
    warn_unused(
        table,
        [table.header[j] for j in sorted(others) if table.header[j].lower() not in harmless],
        "",
    )
    fixed = pd.DataFrame(
        {name: table.numbers(j) for name, j in settings.items()}, range(len(table.rows))
    )
    if not is_long:
        for name, j in wide.items():
            _doubt_unit(table, j, layout.outputs[name].cells)
        columns = sorted(wide.items(), key=lambda pair: pair[1])
        values = pd.DataFrame({name: table.numbers(j, gaps=True) for name, j in columns})
        rows = [dict(row) for _, row in fixed.iterrows()]
        given: dict[str, Any] = {"observed": values.to_dict("records"), "fixed": rows}
        if sd is None:
            return given
        if len(wide) > 1:
            raise InputError(
                f"{path}: {table.label(sd)} cannot serve all of {listing(wide)}. Give a row for "
                "each value, with the columns output, y and sd"
            )
        ((name, j),) = columns
        return given | {"sd": [{name: one} for one in _errors(table, sd, j)]}
    if "y" not in used:
        raise InputError(f"{path}: there is no column y or value; it has {listing(table.header)}")
    measured = {"observed": table.numbers(used["y"], gaps=True)}
    measured |= {} if sd is None else {"sd": _errors(table, sd, used["y"])}
    places = _places(table, layout, long)
    # A cell that is measured again at the same settings starts another experiment.
    named = [np.array(table.names(used["experiment"]))] if "experiment" in used else []
    keys = [*(fixed[name] for name in settings), *named, places]
    repeat = fixed.groupby(keys).cumcount()
    experiment = fixed.groupby([*keys[:-1], repeat], sort=False).ngroup().to_numpy()
    each = [experiment == number for number in range(experiment.max() + 1)]
    found: dict[str, Any] = {"fixed": [dict(fixed[is_own].iloc[0]) for is_own in each]}
    for argument, column in measured.items():
        found[argument] = [_by_output(layout, places[is_own], column[is_own]) for is_own in each]
    for name in dict.fromkeys(name for own in found["observed"] for name in own):
        _doubt_unit(table, used["y"], layout.outputs[name].cells)
    return found
