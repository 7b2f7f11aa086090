"""Bytes to text, and text to numbers, as people's tools write them."""

import codecs
import re
from pathlib import Path

from dgpfco_jax._base import checks
from dgpfco_jax._base.atomic import PathLike
from dgpfco_jax._base.errors import InputError, about

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TIDY = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "--", "–", "—"}
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d[\d.,']*|[.,]\d+)(?:[ed][+-]?\d+|[+-]\d{3})?|inf|infinity)", re.I | re.A
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def existing_file(path: PathLike, limit: int) -> Path:
    """The path, if it is a file of a size within `limit`."""
    file = Path(path).expanduser()
    with about(file):
        if not file.is_file():
            raise InputError(
                "it is a folder, and a file is needed" if file.is_dir() else "no such file"
            )
        checks.at_most(file.stat().st_size, limit, "bytes")
    return file


def read_text(path: PathLike) -> str:
    """A file's text, with plain newlines. Bytes of an unknown code page become lone surrogates."""
    file = existing_file(path, checks.MAX_TEXT_BYTES)
    data = file.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise InputError(
            f"{file}: it looks like {encoding} text, but is truncated or damaged"
        ) from None
    if "\0" in text:
        raise InputError(
            f"{file}: it is not a text file; export a spreadsheet or an archive as CSV"
        )
    text = text if text.isascii() and "\x1a" not in text else text.translate(_TIDY)
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def legible(text: str) -> str:
    """Refuse text whose letters came from an unknown code page."""
    if re.search("[\udc80-\udcff]", text):
        shown = text.encode(errors="surrogateescape")
        raise InputError(f"{shown!r} is in an unknown code page; save the file as UTF-8")
    return text


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, under either decimal mark."""
    return bool(
        _NUMBER.fullmatch(cell)
        or (" " in cell and any(p.fullmatch(cell) for p in _GROUPED.values()))
    )


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says so."""
    return cell.lower() in _MISSING


def decimal_mark(cells: list[str]) -> str:
    """The decimal mark that these cells use."""
    commas = [cell for cell in cells if "," in cell and is_number(cell)]
    if not commas:
        return "."
    clear = [cell for cell in cells if is_number(cell) and not _EITHER_WAY.fullmatch(cell)]
    last = {cell: max(".,", key=cell.rfind) for cell in clear}
    once = [last[cell] for cell in clear if cell.count(last[cell]) == 1]
    if not once:
        raise InputError(
            f"{commas[0]!r} may have a decimal comma or a thousands separator; "
            "save the numbers with decimal points and no grouping"
        )
    return max(".,", key=once.count)


def to_number(cell: str, mark: str) -> float:
    """A cell's value, or NaN if it is missing. Fortran's 1D3 and 1.0-100 are understood."""
    if is_missing(cell):
        return float("nan")
    plain = re.sub(rf"[^\d+\-{mark}]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
    if ("," if mark == "." else ".") in plain and is_number(cell):
        raise InputError(
            f"{cell!r} does not use the decimal mark {mark!r} of the file's other numbers"
        )
    try:
        if _NUMBER.fullmatch(plain):
            return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", plain.replace(",", ".")))
    except ValueError:
        pass
    raise InputError(f"{cell!r} is not a number")
