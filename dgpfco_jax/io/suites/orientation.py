"""Whether a table has a run in each column, or in each row, and so must be turned."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning
from dgpfco_jax._base.names import key
from dgpfco_jax.io.text import decoding, times
from dgpfco_jax.io.text.table import Table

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
        return times.are_times(cells)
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
    if not _is_ordered(across) or times.are_times(down) or times.are_times([corner]):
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
    if not decoding.is_number(corner) and not times.are_times([corner]):
        header, *turned = turned
        if not corner or _NAMES_RUNS.fullmatch(key(corner)):
            header[0] = "x"
    first = 2 if header else 1
    lines = list(range(first, first + len(turned)))
    return dataclasses.replace(table, header=header, rows=turned, lines=lines, place="column")
