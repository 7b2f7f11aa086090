"""A table whose errors name the line and the column; which one to read; and writing one."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax._base.files import PathLike, replacing
from dgpfco_jax.curves.labels import unit_in
from dgpfco_jax.io.tables import decoding


def without_unit(heading: str) -> str:
    """A heading without a unit in brackets. The brackets of "P(k)" follow no space, and stay."""
    return re.sub(r"\s+[(\[].*", "", heading)


@dataclasses.dataclass
class Table:
    """Cells as text, with each row's line number, and the comments and titles in `notes`.

    Outside text files, `lines` number the rows, and `place` is "row". `units` holds a row of units,
    by heading.
    """

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[str]
    place: str = "line"
    delimiter: str = ""
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0])

    def fault(self, row: int, cause: str) -> InputError:
        """An error that names the file and the line of a row."""
        return InputError(f"{self.path}, {self.place} {self.lines[row]}: {cause}")

    def refuse(self, bad: Bool[np.ndarray, " row"], column: int, why: str) -> None:
        """Raise for the first row that is `bad`, if any is, and quote its cell."""
        if bad.any():
            row = int(bad.argmax())
            raise self.fault(row, f"{self.label(column)} holds {self.rows[row][column]!r}, {why}")

    def find(self, *names: str) -> int | None:
        """The column with one of these names, if there is one. A unit in brackets is ignored."""
        wanted = set(map(key, names)) - {""}
        spelt = [{key(name), key(without_unit(name))} for name in self.header]
        found = [i for i, keys in enumerate(spelt) if keys & wanted]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {listing(i + 1 for i in found)} are all named {names[0]!r}"
            )
        return found[0] if found else None

    def named(self, names: Collection[str]) -> dict[str, int]:
        """The column of each of a user's names that has one.

        An exact match wins, so that k and K can be two names. Others are found as by `find`.
        """
        found: dict[str, int] = {}
        for spelt in (self.header, list(map(without_unit, self.header))):
            exact = {n: spelt.index(n) for n in names if n not in found and spelt.count(n) == 1}
            found |= {name: j for name, j in exact.items() if j not in found.values()}
        free = ["" if j in found.values() else name for j, name in enumerate(self.header)]
        rest, others = dataclasses.replace(self, header=free), [n for n in names if n not in found]
        for name in others:
            if (j := rest.find(name)) is not None and sum(key(n) == key(name) for n in others) == 1:
                found[name] = j
        return {name: found[name] for name in names if name in found}

    def column(self, which: str | int) -> int:
        """The index of a column given by name, or by number from 1."""
        found = self.named([which]).get(which) if isinstance(which, str) else which - 1
        if found is None or not 0 <= found < self.width:
            have = listing(self.header) or f"{self.width} columns and no header"
            raise InputError(f"{self.path}: there is no column {which!r}; it has {have}")
        return found

    def heading(self, column: int) -> str:
        """A column's name, or "" if it has none."""
        return self.header[column] if self.header else ""

    def unit(self, column: int) -> str:
        """The unit that a column's heading or the row of units gives it, or ""."""
        below = self.units.get(self.heading(column), "").strip("-")
        return unit_in(self.heading(column)) or unit_in(below) or below

    def cells(self, column: int) -> list[str]:
        """A column as it was written."""
        return [row[column] for row in self.rows]

    def select(self, columns: Sequence[int]) -> "Table":
        """The table of these columns alone."""
        header = [self.header[j] for j in columns] if self.header else []
        rows = [[row[j] for j in columns] for row in self.rows]
        return dataclasses.replace(self, header=header, rows=rows)

    def label(self, column: int) -> str:
        """A column's name for a message."""
        return f"column {self.header[column]!r}" if self.header else f"column {column + 1}"

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        cells = [cell for cell in self.cells(column) if not decoding.is_missing(cell)]
        return 2 * sum(map(decoding.is_number, cells)) >= len(cells)

    @functools.cached_property
    def decimal_mark(self) -> str:
        """The mark that its numbers use."""
        if not any("," in "".join(row) for row in self.rows):
            return "."
        with about(self.path):
            return decoding.decimal_mark([cell for row in self.rows for cell in row])

    def numbers(self, column: int, gaps: bool = False) -> Float[np.ndarray, " row"]:
        """A column's values. With `gaps`, missing cells are NaN; otherwise they are refused."""
        cells, mark = self.cells(column), self.decimal_mark
        # Python's own parser is much faster, but knows no decimal comma and would take 1_0 for 10.
        try:
            if mark != "." or "_" in "".join(cells):
                raise ValueError
            values = np.array(list(map(float, cells)))
        except ValueError:
            values = np.zeros(len(cells))
            for row, cell in enumerate(cells):
                with about(f"{self.path}, {self.place} {self.lines[row]}, {self.label(column)}"):
                    values[row] = decoding.to_number(cell, mark)
        bad = np.isinf(values) if gaps else ~np.isfinite(values)
        self.refuse(bad, column, "where a finite number is needed")
        return values

    def matrix(self, columns: Iterable[int] | None = None) -> Float[np.ndarray, "row column"]:
        """The values of some columns, or of all."""
        return np.column_stack([self.numbers(j) for j in columns or range(self.width)])

    def require_positive(
        self, column: int, values: np.ndarray, what: str, inside: np.ndarray | bool = True
    ) -> None:
        """Refuse a column whose values are not all positive `inside`."""
        self.refuse(inside & (values <= 0), column, f"but {what} must be positive where it is used")

    def require_rising(self, column: int, what: str) -> None:
        """Refuse a column that does not increase."""
        falls = np.diff(self.numbers(column), prepend=-np.inf) <= 0
        self.refuse(falls, column, f"but {what} must increase")

    def names(self, column: int) -> list[str]:
        """A column as text, of which no cell may be empty."""
        cells = self.cells(column)
        if "" in cells:
            raise self.fault(cells.index(""), f"{self.label(column)} is empty")
        return [unicodedata.normalize("NFC", cell) for cell in cells]


class Position(NamedTuple):
    """Which entry of an axis to take, and how many the axis must have."""

    entry: int
    length: int


class Selection(NamedTuple):
    """Which table to read from a file. The default is its only one, as it stands.

    Attributes:
        dataset: a workbook's sheet; or a group or an array of a .npz or HDF5 file.
        curves: the table holds curves, so that its rows must run along x.
        x: the column of x, if it was named or numbered.
        columns: the other columns that are wanted, as names or patterns. Empty means all.
        by_number: some columns will be taken by their place, as a code's format does.
        axes: the axes of the arrays of values, in order, each with where to cut it. The one named
            "x", and one of replicates, are kept whole.
        oriented: the user has said which way the runs lie, so a matrix is not to be turned.
    """

    dataset: str | None = None
    curves: bool = False
    x: str | int | None = None
    columns: tuple[str, ...] = ()
    by_number: bool = False
    axes: Mapping[str, Position | None] = {}
    oriented: bool = False


def _inert(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if formula else cell


def write_csv(table: pd.DataFrame | Iterable[pd.DataFrame], path: PathLike) -> None:
    """Write a table, or its parts, atomically. Text that would run as a formula gets a quote."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for i, frame in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            safe = frame.apply(lambda one: one if one.dtype.kind in "biuf" else one.map(_inert))
            safe.rename(columns=_inert).to_csv(file, index=False, header=not i, lineterminator="\n")
