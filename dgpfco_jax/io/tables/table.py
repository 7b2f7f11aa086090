"""A table that was read from a file, whose errors name the line and the column."""

import dataclasses
import functools
import re
import unicodedata
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax._base.files import PathLike, replacing
from dgpfco_jax.io.tables import decoding


@dataclasses.dataclass
class Table:
    """Cells as text, with each row's line number, and the comments and titles in `notes`.

    Outside text files, `lines` number the rows, and `place` is "row".
    """

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[str]
    place: str = "line"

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
        wanted = set(map(key, names))
        spelt = [{key(name), key(re.sub(r"\s+[(\[].*", "", name))} for name in self.header]
        found = [i for i, keys in enumerate(spelt) if keys & wanted]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {listing(i + 1 for i in found)} are all named {names[0]!r}"
            )
        return found[0] if found else None

    def column(self, which: str | int) -> int:
        """The index of a column given by name, or by number from 1."""
        found = self.find(which) if isinstance(which, str) else which - 1
        if found is None or not 0 <= found < self.width:
            have = listing(self.header) or f"{self.width} columns and no header"
            raise InputError(f"{self.path}: there is no column {which!r}; it has {have}")
        return found

    def label(self, column: int) -> str:
        """A column's name for a message."""
        return f"column {self.header[column]!r}" if self.header else f"column {column + 1}"

    def holds_numbers(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        cells = [row[column] for row in self.rows if not decoding.is_missing(row[column])]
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
        cells, mark = [row[column] for row in self.rows], self.decimal_mark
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

    def log10(
        self,
        column: int,
        values: Float[np.ndarray, " row"],
        inside: Bool[np.ndarray, " row"] | bool,
        what: str,
    ) -> Float[np.ndarray, " row"]:
        """log10 of a column's values, which must be positive `inside`; NaN where they are not."""
        self.require_positive(column, values, inside, what)
        return np.log10(np.where(values > 0, values, np.nan))

    def require_positive(
        self,
        column: int,
        values: Float[np.ndarray, " row"],
        inside: Bool[np.ndarray, " row"] | bool,
        what: str,
    ) -> None:
        """Refuse a column whose values are not all positive `inside`."""
        self.refuse(inside & (values <= 0), column, f"but {what} must be positive where it is used")

    def require_rising(self, column: int, what: str) -> None:
        """Refuse a column that does not increase."""
        falls = np.diff(self.numbers(column), prepend=-np.inf) <= 0
        self.refuse(falls, column, f"but {what} must increase")

    def names(self, column: int) -> list[str]:
        """A column as text."""
        for row, cells in enumerate(self.rows):
            if not cells[column]:
                raise self.fault(row, f"{self.label(column)} is empty")
        with about(self.path):
            return [
                unicodedata.normalize("NFC", decoding.legible(row[column])) for row in self.rows
            ]


# Which table to read, from a file that may hold several.

Axis: TypeAlias = Literal["curve", "redshift", "replicate", "x"]


class Position(NamedTuple):
    """Which entry of an axis to take, and how many the axis must have."""

    entry: int
    length: int


class Selection(NamedTuple):
    """The default is the file's only table, as it stands.

    Attributes:
        dataset: a workbook's sheet; or a group or an array of a .npz or HDF5 file.
        curves: the table holds curves, so that its rows must run along x.
        x: the column of x, if it was named or numbered.
        columns: the other columns that are wanted, as names or patterns. Empty means all.
        by_number: some columns will be taken by their place, as a code's format does.
        axes: what each axis of the arrays of values stands for.
        curve: where to cut the axis of curves.
        redshift: where to cut the axis of redshifts.
        oriented: the user has said which way the runs lie, so a matrix is not to be turned.
    """

    dataset: str | None = None
    curves: bool = False
    x: str | int | None = None
    columns: tuple[str, ...] = ()
    by_number: bool = False
    axes: tuple[Axis, ...] = ()
    curve: Position = Position(0, 1)
    redshift: Position = Position(0, 1)
    oriented: bool = False


# Write tables for other programs to read.


def _inert(cell: object) -> object:
    formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if formula else cell


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write atomically. Text that a spreadsheet would run as a formula gets a leading quote."""
    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(_inert))
    with replacing(path) as scratch:
        safe.rename(columns=_inert).to_csv(scratch, index=False, lineterminator="\n")
