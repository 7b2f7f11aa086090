"""The x of a table of curves: which column it is, and that column as numbers.

Instruments write more than x and the runs: a count of the readings, a date beside the time, and
their own temperature. Those columns are left out.
"""

import dataclasses
import re
import warnings

import numpy as np

from dgpfco_jax._base.errors import FitWarning, InputError, about
from dgpfco_jax._base.names import key
from dgpfco_jax.io.suites.orientation import counts
from dgpfco_jax.io.text import times
from dgpfco_jax.io.text.table import Table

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
    if all(map(times.is_date, cells)) and all(map(times.is_clock, following)):
        days = (cell.removesuffix(" 00:00:00") for cell in cells)
        cells = [f"{day} {time}" for day, time in zip(days, following, strict=True)]
    with about(f"{table.path}, {table.label(x)}"):
        found = times.to_numbers(cells, name)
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
    if times.are_times(_cells(table, x)):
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
