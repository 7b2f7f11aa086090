"""What one table can hold: curves, a measured curve, or its covariance."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax._base.types import Attrs
from dgpfco_jax.curves import labels
from dgpfco_jax.curves.inputs import LONG_COLUMNS, REDSHIFT_COLUMNS, from_long
from dgpfco_jax.curves.labels import INDEX_COLUMNS, unit_in
from dgpfco_jax.curves.replicates import PLAIN_UNIT, check_replicate_names, doubt_headings
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io.suites.codes import read_file
from dgpfco_jax.io.suites.described import naming, read_design
from dgpfco_jax.io.suites.description import DesignKeys
from dgpfco_jax.io.tables import decoding
from dgpfco_jax.io.tables.layout import (
    RunsIn,
    with_numbers,
    with_numeric_x,
    with_runs_in_columns,
    with_x,
)
from dgpfco_jax.io.tables.table import Selection, Table, without_unit

# What each of the arguments of `calibrate` may be called in a header.
HEADINGS = {
    "x": ("x",),
    "observed": ("y", "observed", "value", "mean"),
    "sd": ("sd", "sigma", "error", "err"),
}
# Without a header, the number of columns says what they are.
_BY_WIDTH = {1: ("observed",), 2: ("x", "observed"), 3: ("x", "observed", "sd")}
# Columns that only label the rows.
_LABEL_COLUMNS = ("name", "row", "id", "curve", *map(key, INDEX_COLUMNS))
# What may stand in brackets after an error's name, and is no unit.
KIND_OF_ERROR = re.compile(
    r"|1[ -]?(?:σ|sigma|sd)|abs(?:olute)?|stat|total|sem?|68%|n ?= ?\d+", re.I
)
_TOTAL = re.compile(r"(?:grand|sub)?totals?|sum|summe|gesamt")


def _warn(table: Table, message: str) -> None:
    warnings.warn(f"{table.path}: {message}", FitWarning, stacklevel=3)


def warn_unused(table: Table, names: Sequence[str], advice: str = "") -> None:
    """Name every column that has no role."""
    if names:
        _warn(table, f"these columns are not used: {listing(names, len(names))}{advice}")


def is_label(table: Table, column: int) -> bool:
    """Whether a column only labels the rows. Without a name, only the first does."""
    heading = table.header[column]
    return key(heading) in _LABEL_COLUMNS and bool(key(heading) or (column == 0 and not heading))


def sd_column(table: Table, column: int, of: int) -> np.ndarray:
    """A column of errors, in the unit of the column that they are the errors `of`."""
    sd, unit, wanted = table.numbers(column, gaps=True), table.unit(column), table.unit(of)
    table.refuse(sd < 0, column, "but an sd cannot be negative")
    is_share = unit == "%" and not re.search("%|per ?cent", wanted, re.I)
    if is_share:
        return sd / 100.0 * np.abs(table.numbers(of, gaps=True))
    unit, wanted = (re.sub(r"[±.]", "", one).replace("L", "l") for one in (unit, wanted))
    if unit in (wanted, "%") or KIND_OF_ERROR.fullmatch(unit):
        return sd
    stated = f"{table.label(column)} is in {unit}"
    if PLAIN_UNIT.fullmatch(unit) and PLAIN_UNIT.fullmatch(wanted):
        raise InputError(
            f"{table.path}: {stated}, but {table.label(of)} is in {wanted}. Give both in one unit"
        )
    _warn(table, f"{stated}, and {table.label(of)} is taken to be in that too")
    return sd


def _labels(table: Table, column: int) -> list[str]:
    """Replicate labels. Numbers are compared by value, so that 1 and 1.0 are one replicate."""
    names = table.names(column)
    return list(map(repr, table.numbers(column))) if all(map(decoding.is_number, names)) else names


def _column_roles(table: Table, x: int | None) -> tuple[dict[str, int], list[int]]:
    """The columns that `LONG_COLUMNS` names, except y; and the columns of values."""
    found = {name: column for name in LONG_COLUMNS if (column := table.find(name)) is not None}
    unnamed = [j for j, name in enumerate(table.header) if not name]
    if x is not None:
        if x in unnamed and np.array_equal(table.numbers(x), np.arange(len(table.rows))):
            raise InputError(
                f"{table.path}: its first column looks like row numbers; name the column of x 'x'. "
                'If each row is a run, pass runs_in="rows" or --runs-in rows'
            )
        found["x"] = x
    # An unnamed column before x is an index, as pandas writes it.
    taken = [*found.values(), *(j for j in unnamed if j < found["x"])]
    rest = [j for j in range(table.width) if j not in taken]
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


def _long(table: Table, x: int | None) -> pd.DataFrame:
    """A wide or long table of curves, with a row for each value."""
    found, values = _column_roles(table, x)
    with about(table.path):
        check_replicate_names(map(table.heading, values))
    for doubt in doubt_headings(map(table.heading, values), table.place == "column"):
        _warn(table, doubt)
    if not table.holds_numbers(found["x"]):
        raise InputError(
            f"{table.path}: {table.label(found['x'])} holds text; name it 'curve' if it "
            'names the curves, or pass runs_in="rows" or --runs-in rows if it names the runs'
        )
    shared: dict[str, object] = {"curve": table.path.stem, "x": table.numbers(found["x"])}
    shared |= {name: table.names(found[name]) for name in ("curve", "source") if name in found}
    if "replicate" in found:
        shared["replicate"] = _labels(table, found["replicate"])
    # Other columns are not fitted, but may show that rows do not belong together.
    for j, name in enumerate(table.header):
        if name and j not in (*values, *found.values()):
            shared.setdefault(without_unit(name).lower() or name, table.cells(j))
    frames = []
    for column, name in zip(values, _run_names(table, values), strict=True):
        replicate = {"replicate": name} if len(values) > 1 else {}
        measured = {"y": table.numbers(column, gaps=True)}
        measured |= {"sd": sd_column(table, found["sd"], column)} if "sd" in found else {}
        frames.append(pd.DataFrame({**shared, **replicate, **measured}))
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
    table = read_file(path, Selection(curves=True, x=x, oriented=runs_in is not None))
    table, column, x_label = with_x(with_runs_in_columns(table, runs_in), x)
    frame = _long(table, column)
    with about(path):
        curves = from_long(frame)
    for source in (source for sources in curves.values() for source in sources):
        source.origin = labels.Origin.in_label(x_label)
    if isinstance(design, Path):
        design = _design_of(list(curves), design)
    with about(path):
        return Suite(curves, design=design, attrs={"x_label": x_label} if x_label else None)


def _with_decimal_commas(table: Table) -> Table:
    """A lone column y, if "12,5" was split into two. Pairs that may be either are refused."""
    joined = [[",".join(row)] for row in table.rows]
    are_pairs = all(re.fullmatch(r"-?\d+,\d+(?:[eE][-+]?\d+)?", cell) for (cell,) in joined)
    if table.header or table.delimiter != "," or not are_pairs:
        return table
    whole = dataclasses.replace(table, header=table.notes[-1:], rows=joined)
    if whole.find(*HEADINGS["observed"]) is not None:
        return whole
    has_name = len(without_unit("".join(whole.header)).split()) == 1
    is_padded = any(re.match(r"0\d", cell) for cell in table.cells(1))
    steps = np.diff(table.numbers(0))
    is_grid = (steps >= 0).all() or (steps.size > 2 and np.ptp(steps) == 0)
    if has_name or is_padded or not is_grid:
        raise table.fault(
            0, f"{joined[0][0]!r} may be x and y, or one number; add the header x,y or y"
        )
    return table


def _index_is_x(table: Table) -> bool:
    """Whether a first column with no name holds x, and not row numbers."""
    values = table.numbers(0)
    if np.array_equal(values, np.arange(values.size)):
        return False
    is_x = table.width == 2 or not np.array_equal(values, np.arange(values.size) + 1)
    # Rows that were picked from a frame keep their numbers.
    if all(map(str.isdigit, table.cells(0))):
        taken = "x" if is_x else "row numbers"
        _warn(table, f"its first column is taken for {taken}. To be sure, name it x or row")
    return is_x


def _measurement_roles(table: Table) -> dict[str, int]:
    """The columns of x, y and sd. Any other is harmless, or is named in a warning or an error."""
    if not table.header or table.width == 1:
        if table.width not in _BY_WIDTH:
            raise InputError(
                f"{table.path}: without a header, it must have y; x and y; or x, y and sd"
            )
        return {name: j for j, name in enumerate(_BY_WIDTH[table.width])}
    found = {n: j for n, names in HEADINGS.items() if (j := table.find(*names)) is not None}
    has_index = table.header[0].lower() in INDEX_COLUMNS
    if has_index and table.width == 2 and not found:
        found["observed"] = 1
    is_numbered = has_index and table.holds_numbers(0)
    if is_numbered and "x" not in found and _index_is_x(table):
        found["x"] = 0
    others = [j for j in range(is_numbered, table.width) if j not in found.values()]
    names = {j: key(without_unit(table.header[j])) for j in others}
    # A column that is ignored may be the x or the sd, under another name.
    unread = [j for j in others if not is_label(table, j) and names[j] not in ("lower", "upper")]
    if "observed" not in found or (unread and len(found) < len(HEADINGS)):
        raise InputError(
            f"{table.path}: its columns must be named x, y and sd, of which only y is needed, but "
            f"they are {listing(name or 'one with no name' for name in table.header)}"
        )
    unused = []
    for j, name in names.items():
        kinds = set(table.cells(j))
        if name in ("curve", *REDSHIFT_COLUMNS) and 1 < len(kinds) < len(table.rows):
            raise InputError(
                f"{table.path}: {table.label(j)} tells several curves apart "
                f"({listing(sorted(kinds), 3)}), but a measurement is one. Keep the rows of one"
            )
        is_harmless = is_label(table, j) and len(kinds) in (1, len(table.rows))
        may_be_x = not name and "x" not in found
        # The table that `dgpfco fit` writes has a band beside the sd.
        if may_be_x or not (is_harmless or (name in ("lower", "upper") and "sd" in found)):
            unused.append(table.header[j] or f"column {j + 1}")
    advice = ". Add any further error to sd in quadrature or give --cov, and keep one curve's rows"
    warn_unused(table, unused, advice)
    return found


def _with_dates_counted(table: Table, attrs: Attrs) -> Table:
    """A measurement whose x is dates, or counts from a date, with the emulator's x in its place."""
    x = table.find("x", "date", "datetime")
    x = 0 if x is None and (table.header or table.width > 1) else x
    if x is None or not (wanted := labels.Origin.in_label(attrs.get("x_label"))):
        return table
    counted, _, unit = with_numeric_x(table, x, keep_columns=True)
    if not (origin := labels.Origin.in_label(unit or table.heading(x))):
        return table
    header = ["x" if j == x else name for j, name in enumerate(table.header)]
    table = with_numbers(counted, x, wanted.converted(counted.numbers(x), origin))
    return dataclasses.replace(table, header=header)


def doubt_unit(table: Table, column: int, own: str) -> None:
    """Warn if a column states another unit than the emulator's own, where that is known."""
    if (unit := table.unit(column)) and own not in ("", unit):
        stated = f"{table.label(column)} is in {unit}"
        _warn(table, f"{stated}, but is used as if in the emulator's unit, {own}")


def read_measurement(path: Path, attrs: Attrs | None = None) -> dict[str, np.ndarray | pd.Series]:
    """Read the columns x, y and sd, as arguments of `calibrate`. An empty cell is a gap.

    `attrs` are those of the emulator, whose labels may give its units.
    """
    table = _with_decimal_commas(read_file(path))
    refuse_named_totals(table)
    table = _with_dates_counted(table, attrs or {})
    found = _measurement_roles(table)
    for name, label in (("x", "x_label"), ("observed", "y_label")):
        if name in found:
            doubt_unit(table, found[name], unit_in(str((attrs or {}).get(label, ""))))
    data = {
        name: sd_column(table, j, found["observed"])
        if name == "sd"
        else table.numbers(j, name != "x")
        for name, j in found.items()
    }
    # With x, the rows keep their labels for those of a covariance.
    named = [j for j in range(len(table.header)) if is_label(table, j) and j not in found.values()]
    rows = [table.cells(j) for j in named if len(set(table.cells(j))) == len(table.rows)]
    return data | ({"x": pd.Series(data["x"], rows[0])} if rows and "x" in data else {})


def read_covariance(path: Path, size: int) -> pd.DataFrame:
    """Read a square covariance matrix, with any labels that its header and first column have."""
    table = read_file(path)
    if not table.header and (len(table.rows), table.width) == (size + 1, size):
        # The header is of numbers. If it were not, the rest would be refused as not symmetric.
        header, *body = table.rows
        table = dataclasses.replace(table, header=header, rows=body, lines=table.lines[1:])
    first = table.width - size
    if len(table.rows) != size or first not in (0, 1):
        under = f", under the header {listing(table.header, 3)}" if table.header else ""
        raise InputError(
            f"{path}: it has {len(table.rows)} rows and {table.width} columns{under}, but must be "
            f"the covariance of {size} values"
        )

    def index(cells: list[str]) -> pd.Index | None:
        if all(map(decoding.is_number, cells)) and not all(map(str.isdigit, cells)):
            return pd.Index([decoding.to_number(cell, table.decimal_mark) for cell in cells])
        return pd.Index(cells) if cells else None

    values = np.array([table.numbers(j, gaps=True) for j in range(first, table.width)]).T
    rows, columns = index(table.cells(0) if first else []), index(table.header[first:])
    # R puts an X before a number that heads a column.
    is_copy = rows is not None and columns is not None and not set(rows) & set(columns)
    return labels.frame_of(values, rows, rows if is_copy or columns is None else columns)


def refuse_named_totals(table: Table) -> None:
    """Refuse a row that is labelled as one of totals."""
    for j in range(len(table.header)):
        if is_label(table, j):
            is_total = np.array([bool(_TOTAL.fullmatch(key(cell))) for cell in table.cells(j)])
            table.refuse(is_total, j, "so this is a row of totals. Remove it")
