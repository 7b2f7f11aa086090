"""Read a table from a text file: the one place that finds its delimiter, header and rows."""

import collections
import csv
import re
from pathlib import Path

import numpy as np

from dgpfco_jax._base.atomic import PathLike
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.names import key
from dgpfco_jax.io.text import decoding
from dgpfco_jax.io.text.table import Table

# A spreadsheet's errors, such as #DIV/0!, are not comments.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-ZÜ/0]+[!?](?:$|[\s,;|]))|%|//|!)+")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])\s*"[^"]*$')
_UNIT = re.compile(r"|-|[(\[].*|[^ ]*(?:/|\^|mpc)[^ ]*|[kcm]?[msg]|dex|hz|%", re.I)
_REMARKS = ("comment", "comments", "description", "note", "notes", "remark", "remarks")
_DELIMITERS = ("\t", ";", ",", "|", " ")


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        line = re.sub(r"\s#\s.*", "", line) if "#" in line else line
        return (
            line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
        )
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that turns the most of some sample lines into rows of numbers."""
    sample = lines[::-1][:: max(1, len(lines) // 6)]

    def merit(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        # A cell that holds a stronger delimiter was split at the wrong one.
        stronger = set("\t;") - {delimiter}
        clean = [row for row in rows if len(row) > 1 and not stronger & set("".join(row))]
        return sum(
            np.mean([decoding.is_number(c) or decoding.is_missing(c) for c in row]) + 0.5
            for row in clean
        )

    return max((d for d in _DELIMITERS if d == " " or any(d in line for line in sample)), key=merit)


def _check_ending(table: Table) -> None:
    """Without a final newline, a last number cut short shows only against its column's format."""
    shapes = [
        re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", row[-1])).replace("-", "+")
        for row in table.rows
    ]
    if (
        len(shapes) > 8
        and len(set(shapes[:-1])) == 1
        and len(shapes[-1]) < len(shapes[0])
        and table.holds_numbers(-1)
    ):
        raise table.fault(
            -1, f"the file ends in the middle of the number {table.rows[-1][-1]!r}: it is truncated"
        )


def _header_row(rows: list[list[str]], width: int) -> tuple[int | None, int]:
    """Where the header is, if anywhere, and where the data begin."""
    full = [row for row in rows if len(row) == width][-20:]
    counts = [sum(decoding.is_number(row[j]) for row in full) for j in range(width)]
    lead = next(
        (j for j, count in enumerate(counts) if count and 2 * count >= len(full)),
        counts.index(max(counts)),
    )

    def is_data(row: list[str]) -> bool:
        cells = [cell for cell in row if cell]
        numeric = [decoding.is_number(cell) for cell in cells]
        return (
            len(row) > lead
            and decoding.is_number(row[lead])
            and (2 * sum(numeric) > len(cells) or len(row) == width > 1 < len(cells))
        )

    first = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    used = sum(any(row[j] for row in full) for j in range(width))
    filled = [
        i
        for i in range(first)
        if len(rows[i]) <= width and sum(map(bool, rows[i])) >= max(used - 1, min(used, 2))
    ]
    units = [i for i in filled[1:] if all(map(_UNIT.fullmatch, rows[i]))]
    worded = [i for i in filled if i not in units and not any(map(decoding.is_number, rows[i]))]
    header = worded[-1] if worded else next((i for i in filled if i not in units), None)
    if header is None:
        return None, first
    # Whatever lies between the header and the data is data too, so that a bad row is reported.
    between = (i for i in range(header + 1, first) if i not in units)
    return header, next((i for i in between if any(map(decoding.is_number, rows[i]))), first)


def _lines(path: Path, content: str) -> tuple[list[str], list[tuple[int, str]]]:
    """The comments, and the other lines that hold anything, with their numbers."""
    notes, numbered = [], []
    for number, line in enumerate(content.split("\n"), 1):
        if comment := _COMMENT.match(line):
            notes.append(line[comment.end() :].strip())
        elif line.count('"') % 2 and _OPEN_QUOTE.search(line):
            raise InputError(f"{path}, line {number}: a quoted cell is cut off, or spans two lines")
        elif re.search(r'[^\s,;|"]', line) and not re.fullmatch(r'"?sep=."?', line):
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


def _drop_idle_columns(table: Table, width: int) -> None:
    """Those that are empty, or hold remarks."""
    names = table.header or [""] * width
    used = [j for j in range(width) if names[j] or any(row[j] for row in table.rows)]
    used = [j for j in used if key(names[j]) not in _REMARKS]
    if len(used) < max(map(len, table.rows)):
        table.header = [table.header[j] for j in used] if table.header else []
        table.rows = [[row[j] for j in used] for row in table.rows]


def read_table(path: PathLike) -> Table:
    """Read a delimited table. Titles, comments, remarks and what is empty are passed over."""
    content, path = decoding.read_text(path), Path(path)
    notes, numbered = _lines(path, content)
    try:
        delimiter = _delimiter([line for _, line in numbered])
        rows = [_split(line, delimiter) for _, line in numbered]
    except csv.Error as error:
        raise InputError(f"{path}: it is not a table ({error})") from None
    widths = collections.Counter(
        len(row) for row in rows if any(map(decoding.is_number, row[:3])) or len(rows) < 3
    )
    width = max(widths or [len(rows[-1])], key=lambda w: (widths[w], w))
    at, first = _header_row(rows, width)
    if first == len(rows):
        raise InputError(f"{path}: it holds no rows of numbers")
    commented = [
        cells
        for note in notes
        if len(cells := _split(note, delimiter)) == width
        and not any(map(decoding.is_number, cells))
    ]
    header = rows[at] if at is not None else commented[-1] if commented else []
    notes += [line for _, line in numbered[:first]]
    kept = [i for i in range(first, len(rows)) if rows[i] != header]
    if header:
        header = header + [""] * (width - len(header))
    table = Table(path, header, [rows[i] for i in kept], [numbered[i][0] for i in kept], notes)
    _check_widths(table, width)
    if not content.endswith("\n"):
        _check_ending(table)
    _drop_idle_columns(table, width)
    return table
