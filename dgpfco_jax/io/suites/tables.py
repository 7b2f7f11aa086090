"""Curves, and parameters to predict at, from one table."""

from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax._base.names import key
from dgpfco_jax.curves.inputs import LONG_COLUMNS, from_long
from dgpfco_jax.curves.replicates import check_replicate_names
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io.formats.file_types import read_table
from dgpfco_jax.io.formats.selection import Selection
from dgpfco_jax.io.suites.design import naming, read_design
from dgpfco_jax.io.suites.orientation import RunsIn, with_runs_in_columns
from dgpfco_jax.io.suites.toml_keys import DesignKeys
from dgpfco_jax.io.suites.x_column import with_x
from dgpfco_jax.io.text import decoding
from dgpfco_jax.io.text.table import Table


def _labels(table: Table, column: int) -> list[str]:
    """Replicate labels. Numbers are compared by value, so that 1 and 1.0 are one replicate."""
    names = table.names(column)
    return list(map(repr, table.numbers(column))) if all(map(decoding.is_number, names)) else names


def _column_roles(table: Table) -> tuple[dict[str, int], list[int]]:
    """The columns that `LONG_COLUMNS` names, except y; and the columns of values."""
    found = {name: column for name in LONG_COLUMNS if (column := table.find(name)) is not None}
    rest = [j for j in range(table.width) if j not in found.values()]

    def unnamed(column: int) -> bool:
        return bool(table.header) and not table.header[column]

    if "x" not in found and rest:
        first = rest.pop(0)
        if unnamed(first) and np.array_equal(table.numbers(first), np.arange(len(table.rows))):
            raise InputError(
                f"{table.path}: its first column looks like row numbers; name the column of x 'x'. "
                'If each row is a run, pass runs_in="rows" or --runs-in rows'
            )
        found["x"] = first
    # An unnamed column before x is an index, as pandas writes it.
    rest = [j for j in rest if not unnamed(j) or j > found["x"]]
    if "y" in found and rest and "replicate" not in found and "curve" not in found:
        raise InputError(
            f"{table.path}: it has a column y, and also {listing(table.header[j] for j in rest)}. "
            f"A long table's columns are among {listing(LONG_COLUMNS)}; in a wide one, no "
            "replicate may be named y"
        )
    values = [found.pop("y")] if "y" in found else rest
    if "x" not in found or not values or ("replicate" in found and len(values) > 1):
        raise InputError(
            f"{table.path}: it needs a column of x, and a column y or one for each replicate"
        )
    return found, values


def _run_names(table: Table, columns: list[int]) -> list[str]:
    """The runs' names: their headings if those differ, and otherwise their column numbers."""
    names = [table.header[j] for j in columns] if table.header else []
    return names if len(set(names)) == len(columns) else [f"column {j + 1}" for j in columns]


def _long(table: Table) -> pd.DataFrame:
    """A wide or long table of curves, with a row for each value."""
    found, values = _column_roles(table)
    if table.header:
        with about(table.path):
            check_replicate_names(table.header[j] for j in values)
    if not table.holds_numbers(found["x"]):
        raise InputError(
            f"{table.path}: {table.label(found['x'])} holds text; name it 'curve' if it "
            'names the curves, or pass runs_in="rows" or --runs-in rows if it names the runs'
        )
    shared: dict[str, object] = {"curve": table.path.stem, "x": table.numbers(found["x"])}
    shared |= {name: table.names(found[name]) for name in ("curve", "source") if name in found}
    if "replicate" in found:
        shared["replicate"] = _labels(table, found["replicate"])
    if "sd" in found:
        shared["sd"] = sd = table.numbers(found["sd"], gaps=True)
        table.refuse(sd < 0, found["sd"], "but an sd cannot be negative")
    # Other columns are not fitted, but may show that rows do not belong together.
    for j, name in enumerate(table.header):
        if key(name) and j not in (*values, *found.values()):
            shared[key(name)] = [row[j] for row in table.rows]
    frames = []
    for column, name in zip(values, _run_names(table, values), strict=True):
        replicate = {"replicate": name} if len(values) > 1 else {}
        frames.append(pd.DataFrame({**shared, **replicate, "y": table.numbers(column, gaps=True)}))
    return pd.concat(frames).reset_index(drop=True)


def _design_of(curves: list[str], path: Path) -> pd.DataFrame:
    design = read_design(path, DesignKeys(str(path)), set(curves).__contains__)
    if design.index.name is None and set(design.index) != set(curves):
        raise InputError(
            f"{path}: the design does not match the curves {listing(curves, 3)}. "
            f"{naming(design)}; add a column called name"
        )
    return design


def read_curves(
    path: Path, design: Path | pd.DataFrame | None, x: str | int | None, runs_in: RunsIn | None
) -> Suite:
    """A wide table (x, then a column for each replicate) or a long one (curve, replicate, x, y)."""
    table = read_table(path, Selection(curves=True, x=x, oriented=runs_in is not None))
    table, x_label = with_x(with_runs_in_columns(table, runs_in), x)
    frame = _long(table)
    with about(path):
        curves = from_long(frame)
    if isinstance(design, Path):
        design = _design_of(list(curves), design)
    with about(path):
        return Suite(curves, design=design, attrs={"x_label": x_label} if x_label else None)
