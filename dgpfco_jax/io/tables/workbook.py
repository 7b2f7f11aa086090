"""Read a table from an Excel workbook. Its cells are then parsed as a text file's are."""

import collections
import contextlib
import datetime
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.io.tables import decoding, parsing
from dgpfco_jax.io.tables.table import Table

Cells = list[list[str]]

# A sheet is a table if this many of its rows hold a number.
_MIN_ROWS = 2
# Stands for the empty text that a formula gave, which an empty cell could not be told from.
_EMPTY_RESULT = "\0"
_CALCULATE_ON_OPENING = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# A time of over 24 hours, in a cell that is formatted as a time, is read as a date early in 1900.
_DAY_ZERO, _LAST_DURATION = datetime.datetime(1899, 12, 31), datetime.datetime(1900, 2, 28)
# What openpyxl raises for a damaged file. Errors of XML are SyntaxErrors.
_DAMAGE = (KeyError, ValueError, TypeError, SyntaxError, OSError, zipfile.BadZipFile, zlib.error)


def _text(cell: Any) -> str:
    """A cell's value as text. A duration is written as hours, minutes and seconds."""
    value = cell.value
    if value is None:
        return _EMPTY_RESULT if cell.data_type == "str" else ""
    if cell.data_type == "f" and not isinstance(value, str):
        return getattr(value, "text", None) or "=an array"
    if isinstance(value, datetime.datetime) and value < _LAST_DURATION:
        value -= _DAY_ZERO
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value < datetime.timedelta() else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(decoding.tidy(str(value)).split())


def _sheets(path: Path, formulas: bool) -> tuple[dict[str, Cells], set[str]]:
    """Each sheet's cells, with formulas as typed or as last computed; and the hidden sheets."""
    import openpyxl  # It takes a while, and few runs need it.

    sheets, hidden = {}, set()
    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(stream, read_only=True, data_only=not formulas)
            with contextlib.closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # Some programs state them wrongly.
                    sheets[sheet.title] = [list(map(_text, row)) for row in sheet.rows]
                    if sheet.sheet_state != "visible":
                        hidden.add(sheet.title)
    except _DAMAGE as error:
        raise InputError(f"{path}: the workbook is damaged ({error}); save it again") from None
    return sheets, hidden


def _holds_a_table(cells: Cells) -> bool:
    return sum(map(parsing.has_number, cells)) >= _MIN_ROWS


def _is_filled(cells: Cells) -> bool:
    return any(cell not in ("", _EMPTY_RESULT) for row in cells for cell in row)


def _chosen(path: Path, sheets: dict[str, Cells], hidden: set[str], wanted: str | None) -> str:
    if wanted is not None:
        alike = [name for name in sheets if key(name) == key(wanted)]
        if wanted not in sheets and len(alike) != 1:
            raise InputError(f"{path}: there is no sheet {wanted!r}; it has {listing(sheets)}")
        return wanted if wanted in sheets else alike[0]
    filled = [name for name in sheets if name not in hidden and _is_filled(sheets[name])]
    tables = [name for name in filled if _holds_a_table(sheets[name])] or filled
    if not tables:
        raise InputError(f"{path}: it holds no rows of data")
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {listing(tables)} all hold tables. Keep one, hide the others, or "
            "name it with the key dataset of a TOML file"
        )
    return tables[0]


def _awaits_calculation(path: Path) -> bool:
    """Whether the workbook asks to be recalculated on opening.

    Libraries that cannot compute formulas set that flag, and spreadsheets do not.
    """
    with zipfile.ZipFile(path) as archive:
        return bool(_CALCULATE_ON_OPENING.search(archive.read("xl/workbook.xml")))


def _check_computed(path: Path, sheet: str, cells: Cells) -> None:
    """Refuse a formula that was never computed, which would be read as a gap or a zero."""
    by_column = collections.defaultdict(list)
    typed = _sheets(path, formulas=True)[0][sheet]
    for number, (formulas, values) in enumerate(zip(typed, cells, strict=True), 1):
        for column, (formula, value) in enumerate(zip(formulas, values, strict=True)):
            if formula.startswith("=") and value not in (formula, _EMPTY_RESULT):
                by_column[column].append((number, formula, value))
    for found in by_column.values():
        uncomputed = [cell for cell in found if not cell[-1]]
        # XlsxWriter stores a zero for each formula, unless it is given the value.
        if {value for *_, value in found} == {"0"} and _awaits_calculation(path):
            uncomputed = found
        for number, formula, _ in uncomputed:
            raise InputError(
                f"{path}, row {number}: the formula {formula} has no saved value, since it was "
                "never computed; open the workbook in a spreadsheet, recalculate it, and save it"
            )


def read_sheet(path: Path, sheet: str | None) -> Table:
    """The table on a sheet, or on the only one that has a table."""
    sheets, hidden = _sheets(path, formulas=False)
    name = _chosen(path, sheets, hidden, sheet)
    _check_computed(path, name, sheets[name])
    notes, numbered = [], {}
    for number, stored in enumerate(sheets[name], 1):
        row = ["" if cell == _EMPTY_RESULT else cell for cell in stored]
        line = "\t".join(row).strip()
        if (comment := parsing.comment_in(line)) is not None:
            notes.append(comment)
        elif line:
            numbered[number] = row
    if not numbered:
        raise InputError(f"{path}: the sheet {name!r} holds no rows of data")
    used = sorted({j for row in numbered.values() for j, cell in enumerate(row) if cell})
    rows = [[row[j] if j < len(row) else "" for j in used] for row in numbered.values()]
    return parsing.table_of_rows(path, rows, list(numbered), notes, "\t", place="row")
