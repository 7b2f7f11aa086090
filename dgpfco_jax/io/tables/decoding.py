"""Bytes to text, and text to numbers, as people's tools write them."""

import contextlib
import contextvars
import math
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.files import PathLike, as_path

_MOST_LINES = 2**24
# What spreadsheets write. Latin-1 is Windows-1252 with its five unused bytes allowed.
_WINDOWS = ["cp1252", "latin_1"]
_NARROW = ["ascii", "utf_8", *_WINDOWS]
# In these, every digit and delimiter has a zero byte.
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_UNPRINTABLE = bytes(range(ord("\t")))
# Invisible characters are dropped, odd spaces become plain ones, and so does the minus sign.
_TIDY = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "--", "–", "—"}
# Digits with any marks between them, then an exponent as C or Fortran writes it; or infinity.
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d[\d.,']*|[.,]\d+)(?:[ed][+-]?\d+|[+-]\d{3})?|inf|infinity)", re.I | re.A
)
_OTHER_MARK = {".": ",", ",": "."}
# Numbers with their thousands grouped, such as 1,234.5, by their decimal mark.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in _OTHER_MARK.items()
}
# Such as 1,234, whose mark may be a decimal one or group thousands.
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Where an "e" belongs in Fortran's 1D3 and 1.0-100.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
_RECORDED: contextvars.ContextVar[set[Path]] = contextvars.ContextVar("recorded")


@contextlib.contextmanager
def recording_files() -> Iterator[set[Path]]:
    """Collect the files that are read inside."""
    token = _RECORDED.set(files := set[Path]())
    try:
        yield files
    finally:
        _RECORDED.reset(token)


def existing_file(path: PathLike, limit: int) -> Path:
    """The path, if it is a file of a size within `limit`."""
    file = as_path(path)
    with about(file):
        if not file.is_file():
            raise InputError(
                "it is a folder, and a file is needed" if file.is_dir() else "no such file"
            )
        checks.at_most(file.stat().st_size, limit, "bytes")
    _RECORDED.get(set()).add(file.absolute())
    return file


def _ascii_share(text: str) -> float:
    return len(text.encode("ascii", "ignore").translate(None, _UNPRINTABLE)) / max(len(text), 1)


def to_text(data: bytes) -> str:
    """Decode bytes. Of the readings that they allow, the one that is most nearly ASCII is taken.

    The library's own ranking is made for prose, and takes a short table's "µg" for "Âµg" or for
    Chinese. So it judges only a few bytes, and rejects nothing that can be decoded.
    """
    allowed = _NARROW + _WIDE if b"\0" in data else _NARROW
    readings = charset_normalizer.from_bytes(
        data, chunk_size=16, threshold=math.inf, cp_isolation=allowed, preemptive_behaviour=False
    )
    by_preference = sorted(readings, key=lambda reading: allowed.index(reading.encoding))
    best = max(by_preference, key=lambda reading: _ascii_share(str(reading)))
    if best.encoding not in _WINDOWS:
        return str(best)
    # A line that was pasted into a UTF-8 file must not spoil the rest of it.
    return "".join(
        line.decode("utf_8" if line.decode("utf_8", "ignore").encode() == line else best.encoding)
        for line in data.splitlines(keepends=True)
    )


def tidy(text: str) -> str:
    """Text without invisible characters, and with plain spaces and minus signs."""
    return text.translate(_TIDY) if not text.isascii() or "\x1a" in text else text


def read_text(path: PathLike) -> str:
    """A file's text, with plain newlines."""
    file = existing_file(path, checks.MAX_TEXT_BYTES)
    data = file.read_bytes()
    with about(file):
        checks.at_most(max(map(data.count, b"\n\r")), _MOST_LINES, "lines")
    text = tidy(to_text(data))
    if "\0" in text:
        raise InputError(
            f"{file}: it is not a text file, and its format is unknown; or it is UTF-16 text that "
            "is truncated or damaged. Save it as CSV"
        )
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, under either decimal mark."""
    if _NUMBER.fullmatch(cell):
        return True
    return " " in cell and any(pattern.fullmatch(cell) for pattern in _GROUPED.values())


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says so."""
    return cell.lower() in _MISSING


def decimal_mark(cells: list[str]) -> str:
    """The decimal mark that these cells use."""
    commas = [cell for cell in cells if "," in cell and is_number(cell)]
    if not commas:
        return "."
    clear = [cell for cell in cells if is_number(cell) and not _EITHER_WAY.fullmatch(cell)]
    # A cell votes for its last mark, unless that repeats, and so groups thousands.
    last_marks = [(cell, max(".,", key=cell.rfind)) for cell in clear]
    votes = [mark for cell, mark in last_marks if cell.count(mark) == 1]
    if not votes:
        raise InputError(
            f"{commas[0]!r} may have a decimal comma or a thousands separator; "
            "save the numbers with decimal points and no grouping"
        )
    return max(".,", key=votes.count)


def to_number(cell: str, mark: str) -> float:
    """A cell's value, or NaN if it is missing. Fortran's 1D3 and 1.0-100 are understood."""
    if is_missing(cell):
        return float("nan")
    plain = re.sub(rf"[^\d+\-{mark}]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
    if _OTHER_MARK[mark] in plain and is_number(cell):
        raise InputError(
            f"{cell!r} does not use the decimal mark {mark!r} of the file's other numbers"
        )
    try:
        if _NUMBER.fullmatch(plain):
            return float(_FORTRAN_EXPONENT.sub("e", plain.replace(",", ".")))
    except ValueError:
        pass
    raise InputError(f"{cell!r} is not a number")
