"""A table in an Excel workbook. Its cells then go the way of a text file's."""

import contextlib
import warnings
import zipfile
import zlib
from pathlib import Path

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.names import key
from dgpfco_jax.io.text import decoding, parsing
from dgpfco_jax.io.text.table import Table

Cells = list[list[str]]

# A sheet is a table if this many of its rows hold a number.
_MIN_ROWS = 2
# What openpyxl raises for a damaged file. Errors of XML are SyntaxErrors.
_DAMAGE = (KeyError, ValueError, TypeError, SyntaxError, OSError, zipfile.BadZipFile, zlib.error)


def _text(value: object) -> str:
    return "" if value is None else " ".join(decoding.tidy(str(value)).split())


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
                    sheets[sheet.title] = [list(map(_text, row)) for row in sheet.values]
                    if sheet.sheet_state != "visible":
                        hidden.add(sheet.title)
    except _DAMAGE as error:
        raise InputError(f"{path}: the workbook is damaged ({error}); save it again") from None
    return sheets, hidden


def _holds_a_table(cells: Cells) -> bool:
    return sum(any(map(decoding.is_number, row)) for row in cells) >= _MIN_ROWS


def _chosen(path: Path, sheets: dict[str, Cells], hidden: set[str], wanted: str | None) -> str:
    if wanted is not None:
        alike = [name for name in sheets if key(name) == key(wanted)]
        if wanted not in sheets and len(alike) != 1:
            raise InputError(f"{path}: there is no sheet {wanted!r}; it has {listing(sheets)}")
        return wanted if wanted in sheets else alike[0]
    filled = [name for name in sheets if name not in hidden and any(map(any, sheets[name]))]
    tables = [name for name in filled if _holds_a_table(sheets[name])] or filled
    if not tables:
        raise InputError(f"{path}: it holds no rows of data")
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {listing(tables)} all hold tables. Keep one, hide the others, or "
            "name it with the key dataset of a TOML file"
        )
    return tables[0]


def _check_computed(path: Path, sheet: str, cells: Cells) -> None:
    """A formula that no spreadsheet has computed reads as an empty cell, which would be a gap."""
    typed = _sheets(path, formulas=True)[0][sheet]
    for number, (formulas, values) in enumerate(zip(typed, cells, strict=True), 1):
        for formula, value in zip(formulas, values, strict=True):
            # A formula that holds "" may well have given it.
            if formula and not value and '""' not in formula:
                raise InputError(
                    f"{path}, row {number}: the formula {formula} has no saved value; open the "
                    "workbook in a spreadsheet, and save it"
                )


def read(path: Path, sheet: str | None) -> Table:
    """The table on a sheet, or on the only one that has a table."""
    sheets, hidden = _sheets(path, formulas=False)
    name = _chosen(path, sheets, hidden, sheet)
    _check_computed(path, name, sheets[name])
    notes, numbered = [], {}
    for number, row in enumerate(sheets[name], 1):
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
