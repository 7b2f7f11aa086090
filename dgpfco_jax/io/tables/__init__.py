"""Recognise a file by its content, whatever its name, and read its table.

Text is turned into a `table.Table` by `decoding` and `parsing`, a spreadsheet by `workbook`, and
NumPy's and HDF5's files by `arrays`. `layout` then finds the x and the runs in a table of curves.
"""

import codecs
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeAlias

import h5py

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.files import PathLike
from dgpfco_jax.io.tables import arrays, decoding, parsing, workbook
from dgpfco_jax.io.tables.table import Selection, Table

_FileType: TypeAlias = Literal["text", "json", "xlsx", "npy", "npz", "hdf5"]

_READABLE = "a text table, .xlsx, .npy, .npz or HDF5"
# How some files begin that cannot be read here.
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"SIMPLE  =": "a FITS file",
    b"PAR1": "a Parquet file",
    b"ARROW1": "a Feather file",
    b"MATLAB ": "a MATLAB file",
    b"CDF\x01": "a netCDF 3 file",
    b"CDF\x02": "a netCDF 3 file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"%PDF": "a PDF document",
    b"<?xml": "an XML document",
    b"<!DOCTYPE html": "a web page",
}
_SNIFFED_BYTES = 64


def _foreign(what: str) -> InputError:
    return InputError(f"it is {what}, a format that is not read; save it as {_READABLE}")


def _zipped_type(file: Path) -> _FileType:
    try:
        with zipfile.ZipFile(file) as archive:
            names = archive.namelist()
            unpacked = sum(entry.file_size for entry in archive.infolist())
    except zipfile.BadZipFile:
        raise InputError("it begins as .xlsx and .npz do, but is truncated or damaged") from None
    if "xl/workbook.xml" in names:
        checks.at_most(unpacked, checks.MAX_TEXT_BYTES, "bytes, once unpacked,")
        return "xlsx"
    if names and all(name.endswith(".npy") for name in names):
        checks.at_most(unpacked, checks.MAX_SAVED_BYTES, "bytes, once unpacked,")
        return "npz"
    raise _foreign("an OpenDocument file" if "mimetype" in names else "a zip archive")


def _file_type(file: Path) -> _FileType:
    with file.open("rb") as stream:
        head = stream.read(_SNIFFED_BYTES)
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    # HDF5 may begin with a block of anything, as MATLAB's own files do.
    if head.startswith(b"\x89HDF") or (not head.startswith(b"MATLAB ") and h5py.is_hdf5(file)):
        return "hdf5"
    if head.startswith(b"PK\x03\x04"):
        return _zipped_type(file)
    for start, what in _FOREIGN.items():
        if head.startswith(start):
            raise _foreign(what)
    # Without its marks and zeros, plain text reads the same in every UTF.
    plain = b"".join(head.replace(b"\0", b"").split()).lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16)
    return "json" if plain.startswith((b'{"', b"[{", b"[[")) else "text"


def read_table(
    path: PathLike,
    selection: Selection | None = None,
    read_json: Callable[[Path], Table] | None = None,
) -> Table:
    """The table in a text file, a workbook or a file of arrays.

    JSON has no one form for a table, so it is read only by a function that the caller gives.
    """
    file, selection = decoding.existing_file(path, checks.MAX_SAVED_BYTES), selection or Selection()
    with about(file):
        kind = _file_type(file)
        if selection.dataset is not None and kind not in ("xlsx", "npz", "hdf5"):
            raise InputError("it holds one table, so leave out the key dataset")
        if selection.axes and kind not in ("npz", "hdf5"):
            raise InputError("the key axes is for .npz and HDF5 files, which hold x beside y")
        if kind == "json" and read_json is None:
            raise _foreign("JSON")
    if kind == "xlsx":
        return workbook.read_sheet(file, selection.dataset)
    if kind in ("npy", "npz", "hdf5"):
        return arrays.read_arrays(file, kind, selection)
    return read_json(file) if read_json and kind == "json" else parsing.read_delimited(file)
