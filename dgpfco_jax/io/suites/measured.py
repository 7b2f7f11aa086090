"""A table of measurements of an emulator's named outputs, or of its field.

A *long* table has a row for each value: its `output`, its place on any axes, `y` and perhaps `sd`.
A *wide* one has a column for each number, and a row for each experiment. In either, columns of
parameters hold each experiment's settings.
"""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from dgpfco_jax._base.checks import TOLERANCE
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.io.suites.codes import read_file
from dgpfco_jax.io.suites.tables import doubt_unit, refuse_named_totals, warn_unused
from dgpfco_jax.io.tables.table import Table

# These only number or name the rows.
_HARMLESS = "", "row", "id", "name", "experiment"


def _along(table: Table, column: int, own: pd.Index) -> Int[np.ndarray, " row"]:
    """The place of each row's cell on an axis, or −1."""
    if own.dtype.kind in "iuf":
        values, grid = table.numbers(column, gaps=True), own.to_numpy(float)
        order = np.argsort(grid)
        nearest = order[np.searchsorted((grid[order][1:] + grid[order][:-1]) / 2, values)]
        return np.where(
            np.abs(grid[nearest] - values) <= 10 * TOLERANCE * np.abs(grid).max(), nearest, -1
        )
    cells = pd.Index(table.cells(column))
    if own.dtype.kind == "M":  # In any other form, a day could be taken for a month.
        dates = pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601")
        table.refuse(dates.isna() & (cells != ""), column, "which is no date like 2024-01-31")
        return own.get_indexer(dates.tz_convert(None))
    is_duration = own.dtype.kind == "m"
    return own.get_indexer(pd.to_timedelta(cells, errors="coerce") if is_duration else cells)


def _places(table: Table, layout: OutputLayout, columns: dict[str, int]) -> Int[np.ndarray, " row"]:
    """Which of the layout's cells each row of a long table is."""
    names = np.array(
        table.names(columns["output"])
        if "output" in columns
        else [min(layout.outputs)] * len(table.rows)
    )
    if "output" in columns:
        known = f"but the outputs are {listing(layout.outputs)}"
        table.refuse(~np.isin(names, list(layout.outputs)), columns["output"], known)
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
    wide, long = table.named(numbers), table.named(list(layout.labels))
    is_long = "output" in long or not wide
    if is_long and "output" not in long and layout.form == "table":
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
    roles = {"y": rest.find("y", "observed", "value", "mean"), "sd": rest.find("sd")}
    roles |= {"experiment": rest.find("experiment")} | {f"({name})": j for name, j in long.items()}
    used = {name: j for name, j in roles.items() if j is not None} if is_long else wide
    settings = {name: j for name, j in table.named(parameters).items() if j not in used.values()}
    harmless = (*_HARMLESS, "x") if layout.form == "table" else _HARMLESS
    others = set(range(len(table.header))) - {*used.values(), *settings.values()}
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
        return {"observed": values.to_dict("records"), "fixed": rows}
    if "y" not in used:
        raise InputError(f"{path}: there is no column y or value; it has {listing(table.header)}")
    if "sd" in used and table.unit(used["sd"]) not in ("", table.unit(used["y"])):
        raise InputError(f"{path}: give {table.label(used['sd'])} in the unit of y")
    places = _places(table, layout, long)
    # A cell that is measured again at the same settings starts another experiment.
    named = [np.array(table.cells(used["experiment"]))] if "experiment" in used else []
    keys = [*(fixed[name] for name in settings), *named, places]
    repeat = fixed.groupby(keys).cumcount()
    experiment = fixed.groupby([*keys[:-1], repeat], sort=False).ngroup().to_numpy()
    each = [experiment == number for number in range(experiment.max() + 1)]
    found: dict[str, Any] = {"fixed": [dict(fixed[is_own].iloc[0]) for is_own in each]}
    for argument, name in (("observed", "y"), ("sd", "sd")):
        if name in used:
            column = table.numbers(used[name], gaps=True)
            found[argument] = [
                _by_output(layout, places[is_own], column[is_own]) for is_own in each
            ]
    for name in dict.fromkeys(name for own in found["observed"] for name in own):
        _doubt_unit(table, used["y"], layout.outputs[name].cells)
    return found
