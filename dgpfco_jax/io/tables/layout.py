"""The x of a table of curves: which column it is, and that column as numbers.

Instruments write more than x and the runs: a count of the readings, a date beside the time, and
their own temperature. Those columns are left out.
"""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import FitWarning, InputError, about
from dgpfco_jax.io.tables import decoding
from dgpfco_jax.io.tables.table import Table

# Durations, times and dates, as numbers.
#
# A duration or a time of day becomes hours. A date becomes days since the earliest one; or hours
# since then, if it has a time of day too.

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


class Times(NamedTuple):
    """Numbers, with their unit; and whether they were times of day or durations, with no date."""

    values: Float[np.ndarray, " row"]
    unit: str
    is_clock: bool


def is_clock(cell: str) -> bool:
    """Whether a cell is a duration or a time of day."""
    return bool(_CLOCK.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether a cell is a date, with or without a time of day."""
    return any(form.fullmatch(cell) for form in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAMED))


def are_times(cells: Sequence[str]) -> bool:
    """Whether most of some cells are durations, times or dates."""
    return 2 * sum(is_clock(cell) or is_date(cell) for cell in cells) > len(cells)


def _hours(cell: str, in_minutes: bool) -> float:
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
    if bad := [cell for cell in cells if not is_date(cell)]:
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


def to_numbers(cells: Sequence[str], header: str) -> Times:
    """Cells that `are_times`. Two fields are hours and minutes, unless the header says mm:ss."""
    if 2 * sum(map(is_clock, cells)) > len(cells):
        in_minutes = bool(_IN_MINUTES.search(header))
        return Times(np.array([_hours(cell, in_minutes) for cell in cells]), "h", True)
    dates = _dates(cells)
    first = dates.min()
    hours = ((dates - first) / pd.Timedelta(hours=1)).to_numpy()
    if (dates == dates.normalize()).all():
        return Times(hours / _HOURS_A_DAY, f"days since {first:%Y-%m-%d}", False)
    return Times(hours, f"h since {first:%Y-%m-%d %H:%M:%S}", False)


# Whether a table has a run in each column, or in each row, and so must be turned.

RunsIn: TypeAlias = Literal["columns", "rows"]

# What the first cell is called if the runs' names are below it; and if x is.
_NAMES_RUNS = re.compile(r"(?:curve|run|rep|replicate|well|sample|subject|id|name|label)s?(?:id)?")
_NAMES_X = re.compile(r"[xktz]|time.*|days?|weeks?|months?|years?|hours?|age|wavelength.*")
# Without a header, a first row that rises or falls throughout is x only if it is this long.
_NO_CHANCE = 10


def _numbers(cells: Sequence[str]) -> np.ndarray | None:
    """Cells as numbers, well enough to see their order; `None` unless they all are numbers."""
    if not all(map(decoding.is_number, cells)):
        return None
    try:
        return np.array([cell.replace(",", ".") for cell in cells], float)
    except ValueError:
        return None


def _is_ordered(cells: Sequence[str]) -> bool:
    """Whether cells could be the x of curves: times, or numbers that only rise or only fall."""
    if len(cells) < checks.MIN_POINTS:
        return False
    if (values := _numbers(cells)) is None:
        return are_times(cells)
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def counts(cells: Sequence[str]) -> bool:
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
    if not _is_ordered(across) or are_times(down) or are_times([corner]):
        return False
    if _NAMES_RUNS.fullmatch(key(corner)) or not any(map(decoding.is_number, down)):
        return True
    if corner and counts(down) and not counts(across) and not _NAMES_X.fullmatch(key(corner)):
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
    if not decoding.is_number(corner) and not are_times([corner]):
        header, *turned = turned
        if not corner or _NAMES_RUNS.fullmatch(key(corner)):
            header[0] = "x"
    first = 2 if header else 1
    lines = list(range(first, first + len(turned)))
    return dataclasses.replace(table, header=header, rows=turned, lines=lines, place="column")


_LABELS = ("curve", "source", "replicate")
# These match a name without its unit, its case and its punctuation.
_COUNTER = re.compile(r"(?:cycle|read|reading|scan|frame|index|row|point|step|)(?:n[or]|number)?|n")
_TIME = re.compile(r"(?:elapsed)?time(?:elapsed|stamp)?(?:s|sec|min|h|hr|hours)?|date(?:time)?")
_TEMPERATURE = re.compile(r"temp(?:erature)?\b|t\s?[°º]", re.I)
# A time of day that falls by over this many hours has passed midnight.
_PAST_MIDNIGHT = 12.0


def _bare(name: str) -> str:
    """A column's name without its unit."""
    return re.sub(r"\s*[(\[].*", "", name)


def _cells(table: Table, column: int) -> list[str]:
    return [row[column] for row in table.rows]


def _is_counter(table: Table, column: int) -> bool:
    name = table.header[column]
    return bool(name and _COUNTER.fullmatch(key(_bare(name)))) and counts(_cells(table, column))


def _is_time(table: Table, column: int) -> bool:
    return bool(_TIME.fullmatch(key(_bare(table.header[column]))))


def time_after_counter(table: Table) -> int | None:
    """The column of a time, if the first column only counts its rows."""
    if not table.header or not _is_counter(table, 0):
        return None
    return next((j for j in range(1, table.width) if _is_time(table, j)), None)


def _without(table: Table, columns: list[int]) -> Table:
    kept = [j for j in range(table.width) if j not in columns]
    header = [table.header[j] for j in kept] if table.header else []
    return dataclasses.replace(
        table, header=header, rows=[[r[j] for j in kept] for r in table.rows]
    )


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


def _as_numbers(table: Table, x: int, is_wide: bool) -> tuple[Table, str]:
    """A table whose x holds times, with numbers in their place; and their unit."""
    cells, name = _cells(table, x), table.header[x] if table.header else ""
    following = _cells(table, x + 1) if x + 1 < table.width else [""]
    if all(map(is_date, cells)) and all(map(is_clock, following)):
        days = (cell.removesuffix(" 00:00:00") for cell in cells)
        cells = [f"{day} {time}" for day, time in zip(days, following, strict=True)]
    with about(f"{table.path}, {table.label(x)}"):
        found = to_numbers(cells, name)
    falls = np.diff(found.values, prepend=found.values[0]) < -_PAST_MIDNIGHT
    if found.is_clock and is_wide and found.values[np.argmax(falls) - 1] < 2 * _PAST_MIDNIGHT:
        table.refuse(falls, x, "so the time passes midnight. Give dates too, or the time elapsed")
    numbers = (repr(value).replace(".", table.decimal_mark) for value in found.values.tolist())
    rows = [[*row[:x], n, *row[x + 1 :]] for row, n in zip(table.rows, numbers, strict=True)]
    return dataclasses.replace(table, rows=rows), found.unit


def with_numeric_x(table: Table, x: int, keep_columns: bool) -> tuple[Table, int, str]:
    """The table with numbers as x, and without an instrument's own columns, unless they are kept.

    It also returns where x is now, and its unit if it held times.
    """
    unit = ""
    if are_times(_cells(table, x)):
        table, unit = _as_numbers(table, x, all(table.find(name) is None for name in _LABELS))
    if table.header and not keep_columns and (idle := _instruments_columns(table, x)):
        table, x = _without(table, idle), x - sum(j < x for j in idle)
    return table, x, unit


def _default_x(table: Table) -> int | None:
    if (named := table.find("x")) is not None:
        return named
    if (time := time_after_counter(table)) is not None:
        return time
    taken = {table.find(name) for name in (*_LABELS, "y", "sd")}
    free = [j for j in range(table.width) if j not in taken]
    if not free or not table.header or table.find("y") is not None:
        return next(iter(free), None)
    first, *rest = free
    clocks = [j for j in rest if _is_time(table, j)]
    if len(clocks) == 1 and len(rest) > 1 and not _is_time(table, first):
        if not table.header[first] and counts(_cells(table, first)):
            return clocks[0]
        raise InputError(
            f"{table.path}: x may be {table.label(first)} or {table.label(clocks[0])}. Remove the "
            "other, or name x with x= or --x"
        )
    return first


def with_x(table: Table, wanted: str | int | None) -> tuple[Table, str]:
    """A table in which x holds numbers, and is first or is named x; and a label if it has one."""
    x = _default_x(table) if wanted is None else table.column(wanted)
    if x is None:
        return table, ""
    name, width = table.header[x] if table.header else "", table.width
    table, x, unit = with_numeric_x(table, x, keep_columns=table.find("y") is not None)
    if wanted is None and not unit and table.width == width and not (name and _is_time(table, x)):
        return table, ""
    table.numbers(x)  # A bad cell is refused while its column still has the user's name.
    header = list(table.header) or [f"column {j + 1}" for j in range(table.width)]
    if (other := table.find("x")) not in (None, x):
        header[other] = f"column {other + 1}"
    header[x] = "x"
    label = f"{_bare(name) or 'x'} [{unit}]" if unit else name
    return dataclasses.replace(table, header=header), label
