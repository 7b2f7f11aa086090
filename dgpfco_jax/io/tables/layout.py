"""How a table of curves is laid out: which way its runs lie, and which column is x.

A table with a run in each row is turned. An x of durations or times of day becomes hours. One of
dates becomes days since the earliest; or hours since then, if they have a time of day too.

Instruments write more than x and the runs: a count of the readings, a date beside the time, and
their own temperature. Those columns are left out.
"""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import FitWarning, InputError, about
from dgpfco_jax.curves.inputs import LONG_COLUMNS, LONG_LABELS
from dgpfco_jax.curves.labels import Origin
from dgpfco_jax.io.tables import decoding
from dgpfco_jax.io.tables.table import Table

RunsIn: TypeAlias = Literal["columns", "rows"]

# What the first cell is called if the runs' names are below it; and if x is.
_NAMES_RUNS = re.compile(r"(?:curve|run|rep|replicate|well|sample|subject|id|name|label)s?(?:id)?")
_NAMES_X = re.compile(r"[xktz]|time.*|days?|weeks?|months?|years?|hours?|age|wavelength.*")
# Without a header, a first row that rises or falls throughout is x only if it is this long.
_NO_CHANCE = 10

# These match a name without its unit, its case and its punctuation.
_COUNTER = re.compile(r"(?:cycle|read|reading|scan|frame|index|row|point|step|)(?:n[or]|number)?|n")
_TIME = re.compile(r"(?:elapsed)?time(?:elapsed|stamp)?(?:s|sec|min|h|hr|hours)?|date(?:time)?")
_TEMPERATURE = re.compile(r"temp(?:erature)?\b|t\s?[°º]", re.I)
# A time of day that falls by over this many hours has passed midnight.
_PAST_MIDNIGHT = 12.0

# As Python, pandas and .NET write them: "1 day, 2:15:00", "1 days 02:15:00" and "1.02:15:00".
_CLOCK = re.compile(
    r"(?P<minus>-)?(?:(?P<days>\d+)(?: days?,? |\.))?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])m)?",
    re.I,
)
_TIME_OF_DAY = r"(?:[ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_TIME_OF_DAY}|\d{{4}}-\d\d")
_YEAR_LAST = re.compile(rf"\d\d?([-/.])\d\d?\1(?:\d{{4}}|\d\d){_TIME_OF_DAY}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# "8 Jan 2024", "08-Jan-24" and "January 8, 2024".
_MONTH_NAMED = re.compile(
    rf"(?:\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )(?:\d{{4}}|\d\d){_TIME_OF_DAY}", re.I
)
# A header that says that two fields are minutes and seconds.
_IN_MINUTES = re.compile(r"(?<![h:])\bm+(?:in)?:s", re.I)
_HOURS_A_DAY, _HALF_A_DAY, _SIXTY = 24.0, 12.0, 60.0


def _is_date(cell: str) -> bool:
    return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def _are_times(cells: Sequence[str]) -> bool:
    """Whether most of some cells are durations, times or dates."""
    return 2 * sum(bool(_CLOCK.fullmatch(cell)) or _is_date(cell) for cell in cells) > len(cells)


def _hours(cell: str, in_minutes: bool) -> float:
    """A duration or a time. Two fields are hours and minutes, unless it is `in_minutes`."""
    if (parts := _CLOCK.fullmatch(cell)) is None:
        raise InputError(f"{cell!r} is not a duration or a time, as the others are")
    days, hours, minutes, seconds = (
        float((parts[name] or "0").replace(",", "."))
        for name in ("days", "hours", "minutes", "seconds")
    )
    if in_minutes and parts["seconds"] is None:
        hours, minutes, seconds = 0.0, hours, minutes
    if half := parts["half"]:
        hours = hours % _HALF_A_DAY + (_HALF_A_DAY if half.lower() == "p" else 0.0)
    total = _HOURS_A_DAY * days + hours + (minutes + seconds / _SIXTY) / _SIXTY
    return -total if parts["minus"] else total


def _dates(cells: Sequence[str]) -> pd.DatetimeIndex:
    """Where the year comes last, the day is first if there are dots, or if a value shows that."""
    if bad := [cell for cell in cells if not _is_date(cell)]:
        raise InputError(f"{bad[0]!r} is not a date, as the others are")
    day_first = False
    if year_last := [cell for cell in cells if _YEAR_LAST.fullmatch(cell)]:
        first, second = np.array([re.findall(r"\d+", cell)[:2] for cell in year_last], int).T
        day_first = "." in year_last[0][:3] or first.max() > 12
        if not day_first and second.max() <= 12 and len({*zip(first, second, strict=True)}) > 1:
            raise InputError(
                f"{year_last[0]!r} may have the day or the month first; write dates as 2024-01-31"
            )
    try:
        return pd.to_datetime(list(cells), format="mixed", dayfirst=bool(day_first), utc=True)
    except ValueError as error:
        raise InputError(f"a date cannot be read ({error})") from None


def _numbers(cells: Sequence[str]) -> np.ndarray | None:
    """Cells as numbers, well enough to see their order; `None` unless they all are numbers."""
    if not all(map(decoding.is_number, cells)):
        return None
    try:
        return np.array([cell.replace(",", ".") for cell in cells], float)
    except ValueError:
        return None


def could_be_x(values: np.ndarray) -> bool:
    """Whether there are enough values for a curve, and they only rise or only fall."""
    is_monotonic = bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())
    return values.size >= checks.MIN_POINTS and is_monotonic


def _is_ordered(cells: Sequence[str]) -> bool:
    """Whether cells are times or numbers that could be the x of curves."""
    if (values := _numbers(cells)) is None:
        return len(cells) >= checks.MIN_POINTS and _are_times(cells)
    return could_be_x(values)


def _counts(cells: Sequence[str]) -> bool:
    """Whether cells are 0, 1, 2… or 1, 2, 3…"""
    values = _numbers(cells)
    return values is not None and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _has_runs_in_rows(table: Table, rows: list[list[str]]) -> bool:
    (corner, *across), down = rows[0], [row[0] for row in rows[1:]]
    if not down:
        return False
    if decoding.is_number(corner):
        x = _numbers([corner, *down])
        is_x = x is None or _is_ordered([corner, *down]) or np.unique(x).size < x.size
        is_wide = len(across) >= max(_NO_CHANCE, len(down))
        return is_wide and _is_ordered(rows[0]) and not is_x
    if not _is_ordered(across) or _are_times(down) or _are_times([corner]):
        return False
    if _NAMES_RUNS.fullmatch(key(corner)) or not any(map(decoding.is_number, down)):
        return True
    if corner and _counts(down) and not _counts(across) and not _NAMES_X.fullmatch(key(corner)):
        message = (
            f"{table.path}: {corner!r} is taken for x, but only counts the rows, and the header "
            'could be x. Say which, with runs_in="columns" or "rows", or with --runs-in'
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    return False


def with_runs_in_columns(table: Table, runs_in: RunsIn | None) -> Table:
    """The table, turned if it has a run in each row: as the user says, or as it clearly shows."""
    rows = [table.header, *table.rows] if table.header else table.rows
    if runs_in == "columns" or (runs_in is None and not _has_runs_in_rows(table, rows)):
        return table
    turned = [list(column) for column in zip(*rows, strict=True)]
    header, corner = [], rows[0][0]
    if not decoding.is_number(corner) and not _are_times([corner]):
        header, *turned = turned
        if not corner or _NAMES_RUNS.fullmatch(key(corner)):
            header[0] = "x"
    first = 2 if header else 1
    lines = list(range(first, first + len(turned)))
    return dataclasses.replace(table, header=header, rows=turned, lines=lines, place="column")


def _bare(name: str) -> str:
    """A column's name without anything in brackets, such as the unit of "Time(s)"."""
    return re.sub(r"\s*[(\[].*", "", name)


def _is_counter(table: Table, column: int) -> bool:
    name = table.heading(column)
    return bool(name and _COUNTER.fullmatch(key(_bare(name)))) and _counts(table.cells(column))


def _is_time(table: Table, column: int) -> bool:
    return bool(_TIME.fullmatch(key(_bare(table.heading(column)))))


def _time_after_counter(table: Table) -> int | None:
    """The column of a time, if the first column only counts its rows."""
    if not _is_counter(table, 0):
        return None
    return next((j for j in range(1, table.width) if _is_time(table, j)), None)


def _instruments_columns(table: Table, x: int) -> list[int]:
    """The columns that are an instrument's clock or temperature, and not runs.

    If most columns are called temperatures, that is the measured quantity, and they are kept.
    """
    others = [j for j in range(len(table.header)) if j != x]
    clocks = [j for j in others if _is_time(table, j)]
    heats = [j for j in others if _TEMPERATURE.match(table.header[j])]
    found = [j for j in others if _is_counter(table, j)]
    if _is_time(table, x) and 2 * len(clocks) < len(others):
        found += clocks
    if len(heats) == 1 and len(others) - len(found) > 2:
        message = (
            f"{table.path}: {table.label(heats[0])} is left out, as a temperature and not a run"
        )
        warnings.warn(message, FitWarning, stacklevel=2)
        found += heats
    return found


def with_numbers(table: Table, x: int, values: np.ndarray) -> Table:
    """The table with these values in a column."""
    numbers = (repr(value).replace(".", table.decimal_mark) for value in values.tolist())
    rows = [[*row[:x], n, *row[x + 1 :]] for row, n in zip(table.rows, numbers, strict=True)]
    return dataclasses.replace(table, rows=rows)


def _times_as_numbers(table: Table, x: int) -> tuple[Table, str]:
    """A table whose x holds times, with numbers in their place; and their unit."""
    is_wide = all(table.find(name) is None for name in LONG_LABELS)
    cells, following = table.cells(x), table.cells(x + 1) if x + 1 < table.width else [""]
    if all(map(_is_date, cells)) and all(map(_CLOCK.fullmatch, following)):
        days = (cell.removesuffix(" 00:00:00") for cell in cells)
        cells = [f"{day} {time}" for day, time in zip(days, following, strict=True)]
    is_clock = 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in cells) > len(cells)
    with about(f"{table.path}, {table.label(x)}"):
        if is_clock:
            in_minutes = bool(_IN_MINUTES.search(table.heading(x)))
            values, unit = np.array([_hours(cell, in_minutes) for cell in cells]), "h"
        else:
            origin = Origin.of(dates := _dates(cells))
            values, unit = origin.counted(dates), str(origin)
    falls = np.diff(values, prepend=values[0]) < -_PAST_MIDNIGHT
    if is_clock and is_wide and values[np.argmax(falls) - 1] < 2 * _PAST_MIDNIGHT:
        table.refuse(falls, x, "so the time passes midnight. Give dates too, or the time elapsed")
    return with_numbers(table, x, values), unit


def with_numeric_x(table: Table, x: int, keep_columns: bool) -> tuple[Table, int, str]:
    """The table with numbers as x, and without an instrument's own columns, unless they are kept.

    It also returns where x is now, and its unit if it held times.
    """
    table, unit = _times_as_numbers(table, x) if _are_times(table.cells(x)) else (table, "")
    if table.header and not keep_columns and (idle := _instruments_columns(table, x)):
        kept = [j for j in range(table.width) if j not in idle]
        table, x = table.select(kept), kept.index(x)
    return table, x, unit


def x_of_runs(table: Table, values: Sequence[str | int]) -> int:
    """The column of x in a file of one curve, whose columns of `values` may have been named.

    The first column comes before one named x: beside a time, that may be what was measured.
    """
    if (time := _time_after_counter(table)) is not None:
        return time
    if key(table.heading(0)) and table.holds_numbers(0) and table.header[0] not in values:
        steps = np.diff(table.numbers(0, gaps=True))
        if (steps >= 0).all() or (steps <= 0).all():
            return 0
    return table.find("x") or 0


def _x_of_curves(table: Table) -> int | None:
    """The column of x in a wide or long table: one named so, a time, or the first that is free."""
    if (named := table.find("x")) is not None:
        return named
    if (time := _time_after_counter(table)) is not None:
        return time
    taken = {table.find(name) for name in LONG_COLUMNS}
    free = [j for j in range(table.width) if j not in taken]
    if not free or table.find("y") is not None:
        return next(iter(free), None)
    first, *rest = free
    clocks = [j for j in rest if _is_time(table, j)]
    if len(clocks) == 1 and len(rest) > 1 and not _is_time(table, first):
        if not table.header[first] and _counts(table.cells(first)):
            return clocks[0]
        raise InputError(
            f"{table.path}: x may be {table.label(first)} or {table.label(clocks[0])}. Remove the "
            "other, or name x with x= or --x"
        )
    return first


def with_x(table: Table, wanted: str | int | None) -> tuple[Table, int | None, str]:
    """A wide or long table in which x holds numbers; the column of x, if any; and its label."""
    x = _x_of_curves(table) if wanted is None else table.column(wanted)
    if x is None:
        return table, None, ""
    name, width = table.heading(x), table.width
    table, x, unit = with_numeric_x(table, x, keep_columns=table.find("y") is not None)
    if wanted is None and not unit and table.width == width and not _is_time(table, x):
        return table, x, ""
    table.numbers(x)  # A bad cell is refused while its column still has the user's name.
    header = list(table.header) or [f"column {j + 1}" for j in range(table.width)]
    if (other := table.find("x")) not in (None, x):
        header[other] = f"column {other + 1}"
    header[x] = "x"
    label = f"{_bare(name) or 'x'} [{unit}]" if unit else name
    return dataclasses.replace(table, header=header), x, label
