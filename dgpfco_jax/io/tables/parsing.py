"""Read a table from a text file: the one place that finds its delimiter, header and rows."""

import collections
import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import FitWarning, InputError, about
from dgpfco_jax._base.files import PathLike
from dgpfco_jax.io.tables import decoding
from dgpfco_jax.io.tables.table import Table

# A spreadsheet's errors, such as #DIV/0!, are not comments.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-ZÜ/0]+[!?](?:$|[\s,;|]))|%|//|!)+")
# Excel's note of the delimiter, and the fence of a table that was pasted from Markdown.
_NO_ROW = re.compile(r'"?sep=."?|```\w*\s*')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])\s*"(?:[^"]|"")*+$')
# The end of a quoted cell; and the start of a row of numbers, which no such cell should hold.
_CLOSE_QUOTE = re.compile(r'(?:[^"]|"")*+"\s*(?:[,;\t|]|$)')
_STARTS_ROW = re.compile(r'[^",;\t|]*[,;\t|][-+.\d eE]+(?:[,;\t|]|$)')
_UNIT = re.compile(r"|-|[(\[].*|[^ ]*(?:/|\^|mpc)[^ ]*|[kcm]?[msg]|dex|hz|%", re.I)
_REMARKS = ("comment", "comments", "description", "note", "notes", "remark", "remarks")
_DELIMITERS = ("\t", ";", ",", "|", " ")

# The delimiter is chosen on about this many lines, spread through the file.
_SAMPLE_LINES = 6
# A line that a delimiter splits at all earns this, beside the share of its cells that are numbers.
_SPLIT_MERIT = 0.5
# What each column holds is judged from this many rows at the end.
_JUDGED_ROWS = 20
# A row counts towards the table's width if there is a number among this many first cells.
_LEADING_CELLS = 3
# At least this many rows must share a format before a shorter last one is called truncated.
_ROWS_FOR_A_FORMAT = 8
# A first row belongs to the data if it is within this many of the largest step in the next rows.
_MAX_STEPS_AWAY = 3.0
_NEXT_ROWS = 8


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = line.strip().replace("\t", " ") if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    line = re.sub(r"\s#\s.*", "", line) if "#" in line else line
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that turns the most of some sample lines into rows of numbers."""
    stride = max(1, len(lines) // _SAMPLE_LINES)
    sample = lines[::-stride]

    def merit(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        # A cell that holds a stronger delimiter was split at the wrong one.
        stronger = set("\t;") - {delimiter}
        clean = [row for row in rows if len(row) > 1 and stronger.isdisjoint("".join(row))]
        return sum(
            np.mean([decoding.is_number(c) or decoding.is_missing(c) for c in row]) + _SPLIT_MERIT
            for row in clean
        )

    candidates = [d for d in _DELIMITERS if d == " " or any(d in line for line in sample)]
    return max(candidates, key=merit)


def has_number(cells: list[str]) -> bool:
    """Whether any cell of a row looks like a number."""
    return any(map(decoding.is_number, cells))


def _number_format(cell: str) -> str:
    """A number's format, with each digit as 0 and each sign as +, such as ".00e+00"."""
    tail = re.sub(r"^[+-]?\d*", "", cell)
    return re.sub(r"\d", "0", tail).replace("-", "+")


def _check_ending(table: Table) -> None:
    """Refuse a last number that is shorter than its column's format, as in a truncated file."""
    formats = list(map(_number_format, table.cells(-1)))
    earlier = formats[:-1]
    one_format = len(earlier) >= _ROWS_FOR_A_FORMAT and len(set(earlier)) == 1
    if one_format and len(formats[-1]) < len(earlier[0]) and table.holds_numbers(-1):
        raise table.fault(
            -1, f"the file ends in the middle of the number {table.rows[-1][-1]!r}: it is truncated"
        )


def _usual_width(rows: list[list[str]]) -> int:
    """The commonest length of the rows that look like data; the greatest, if several are."""
    data = rows if len(rows) <= 2 else [row for row in rows if has_number(row[:_LEADING_CELLS])]
    widths = collections.Counter(map(len, data))
    return max(widths, key=lambda width: (widths[width], width), default=len(rows[-1]))


def _first_data_row(rows: list[list[str]], judged: list[list[str]], width: int) -> int:
    """The first row that looks like the `judged` ones, or `len(rows)` if none does."""
    numbers = [sum(decoding.is_number(row[j]) for row in judged) for j in range(width)]
    numeric = [j for j, count in enumerate(numbers) if count and 2 * count >= len(judged)]
    lead = numeric[0] if numeric else numbers.index(max(numbers))
    for i, row in enumerate(rows):
        if width == 1 and i and row[0] != "-" and decoding.is_missing(row[0]):
            return i  # A lone column may begin with a gap.
        if len(row) <= lead or not decoding.is_number(row[lead]):
            continue
        filled = [cell for cell in row if cell]
        mostly_numbers = 2 * sum(map(decoding.is_number, filled)) > len(filled)
        full_row = len(row) == width and len(filled) > 1
        if mostly_numbers or full_row:
            return i
    return len(rows)


def _header_row(rows: list[list[str]], width: int) -> tuple[int | None, int, list[str]]:
    """Where the header is, if anywhere; where the data begin; and any row of units."""
    judged = [row for row in rows if len(row) == width][-_JUDGED_ROWS:]
    first = _first_data_row(rows, judged, width)

    # A header may leave one used column unnamed, as pandas does its index, unless it then has fewer
    # than two names, as a title does.
    used = sum(any(row[j] for row in judged) for j in range(width))
    least_names = used - 1 if used > 2 else used
    candidates = [
        i for i in range(first) if len(rows[i]) <= width and sum(map(bool, rows[i])) >= least_names
    ]
    units = [i for i in candidates[1:] if all(map(_UNIT.fullmatch, rows[i]))]
    candidates = [i for i in candidates if i not in units]
    # A title starts in the first column, and the header of a pandas Series does not.
    candidates = candidates or [i for i in range(first) if len(rows[i]) == width and not rows[i][0]]
    if not candidates:
        return None, first, []
    worded = [i for i in candidates if not has_number(rows[i])]
    header = worded[-1] if worded else candidates[0]
    # Whatever lies between the header and the data is data too, so that a bad row is reported.
    between = [i for i in range(header + 1, first) if i not in units and has_number(rows[i])]
    return header, between[0] if between else first, rows[units[-1]] if units else []


def _commented_header(notes: list[str], delimiter: str, width: int) -> list[str]:
    """The last comment that has a word for each column, if there is one."""
    rows = [_split(note, delimiter) for note in notes]
    headers = [cells for cells in rows if len(cells) == width and not has_number(cells)]
    return headers[-1] if headers else []


def _is_open(line: str) -> bool:
    """Whether a line ends inside a quoted cell."""
    return line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(line))


def _records(path: Path, content: str) -> Iterator[tuple[int, str]]:
    """Each line with its number. A break inside a quoted cell becomes a space."""
    lines = enumerate(content.split("\n"), 1)
    for number, line in lines:
        parts, is_open = [line], _is_open(line) and comment_in(line) is None
        while is_open:
            opened, (at, line) = line.rpartition('"')[2], next(lines, (0, ""))
            if not at or _STARTS_ROW.match(opened) or _STARTS_ROW.match(line):
                raise InputError(f"{path}, line {number}: a quoted cell is cut off, or not closed")
            parts.append(line)
            if end := _CLOSE_QUOTE.match(line):
                is_open = _is_open(line[end.end() :])
        yield number, " ".join(parts)


def _lines(path: Path, content: str) -> tuple[list[str], list[tuple[int, str]]]:
    """The comments, and the other lines that hold anything, with their numbers."""
    notes, numbered = [], []
    for number, line in _records(path, content):
        if (comment := comment_in(line)) is not None:
            notes.append(comment)
        elif re.search(r'[^\s,;|"]', line) and not _NO_ROW.fullmatch(line):
            numbered.append((number, line))
    if not numbered:
        raise InputError(f"{path}: it holds no rows of data")
    return notes, numbered


def _check_widths(table: Table, width: int) -> None:
    for i, row in enumerate(table.rows):
        if len(row) < width or any(row[width:]):
            hint = ": the file is truncated, or a cell is missing" if len(row) < width else ""
            raise table.fault(
                i, f"it has {len(row)} fields where the other rows have {width}{hint}"
            )


def _without_idle_columns(table: Table, width: int) -> Table:
    """Drop the columns that are empty or hold remarks."""
    used = [j for j in range(width) if table.heading(j) or any(row[j] for row in table.rows)]
    used = [j for j in used if key(table.heading(j)) not in _REMARKS]
    return table.select(used) if len(used) < max(map(len, table.rows)) else table


def _follows(value: float, later: list[str], mark: str) -> bool:
    """Whether a value could come just before some cells of a column."""
    numbers = [decoding.to_number(cell, mark) for cell in later if decoding.is_number(cell)]
    if len(numbers) < 2:
        return True
    return bool(abs(value - numbers[0]) <= _MAX_STEPS_AWAY * np.abs(np.diff(numbers)).max())


def _has_numbered_header(table: Table) -> bool:
    """Whether the first row is the 0, 1, 2… that pandas writes for columns without names."""
    first, *rest = table.rows
    if table.header or not rest or first != [str(j) for j in range(max(2, table.width))]:
        return False
    later = rest[:_NEXT_ROWS]
    cells = [cell for row in later for cell in row]
    # Whatever writes 2.0 would not write data as 0 and 1.
    if any(re.fullmatch(r"-?\d+[.,]0+", cell) for cell in cells):
        return True
    with about(table.path):
        mark = decoding.decimal_mark([cell for row in rest for cell in row])
        fits = [_follows(j, [row[j] for row in later], mark) for j in range(table.width)]
    if table.width > 2:
        return not all(fits) or not any(map(str.isdigit, cells))
    if fits == [True, False]:
        raise table.fault(
            0, "it may be data, or the header that pandas writes; name the columns x and y"
        )
    return not all(fits)


def comment_in(line: str) -> str | None:
    """The text of a comment line, or `None` if the line is not a comment."""
    mark = _COMMENT.match(line)
    return line[mark.end() :].strip() if mark else None


def table_of_rows(
    path: Path,
    rows: list[list[str]],
    lines: list[int],
    notes: list[str],
    delimiter: str,
    place: str = "line",
    may_be_cut: bool = False,
) -> Table:
    """Find the header and the data among rows of cells.

    Args:
        path: the file, for messages.
        rows: all but the comments and the empty ones.
        lines: the number of each in the file.
        notes: the comments, one of which may be the header.
        delimiter: what splits such a header.
        place: what `lines` count.
        may_be_cut: the file ends without a newline.
    """
    width = _usual_width(rows)
    at, first, units = _header_row(rows, width)
    if first == len(rows):
        raise InputError(f"{path}: it holds no rows of numbers")
    header = _commented_header(notes, delimiter, width) if at is None else rows[at]
    notes = notes + [delimiter.join(row) for row in rows[:first]]
    kept = [i for i in range(first, len(rows)) if rows[i] != header]
    has_row_names = all(rows[i][0] == str(n) and rows[i][-1] for n, i in enumerate(kept, 1))
    if header and len(header) == width - 1 and has_row_names:
        message = "its header is one name short, and is taken to leave out the first column"
        warnings.warn(f"{path}: {message}, as R's does", FitWarning, stacklevel=2)
        header, units = ["", *header], ["", *units]
    if header:
        header = header + [""] * (width - len(header))
    table = Table(path, header, [rows[i] for i in kept], [lines[i] for i in kept], notes, place)
    table.delimiter, table.units = delimiter, dict(zip(header, units, strict=False))
    _check_widths(table, width)
    if may_be_cut:
        _check_ending(table)
    table = _without_idle_columns(table, width)
    if _has_numbered_header(table):
        del table.rows[0], table.lines[0]
    return table


def read_delimited(path: PathLike) -> Table:
    """Read a delimited table. Titles, comments, remarks and what is empty are ignored."""
    content, path = decoding.read_text(path), Path(path)
    notes, numbered = _lines(path, content)
    try:
        delimiter = _delimiter([line for _, line in numbered])
        rows = [_split(line, delimiter) for _, line in numbered]
    except csv.Error as error:
        raise InputError(f"{path}: it is not a table ({error})") from None
    lines = [number for number, _ in numbered]
    return table_of_rows(path, rows, lines, notes, delimiter, may_be_cut=content[-1] != "\n")
