"""Recognise a file by its content, whatever its name, and read its table."""

import codecs
import json
import zipfile
from pathlib import Path
from typing import Literal, TypeAlias

import h5py
import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.files import PathLike
from dgpfco_jax.io.tables import arrays, decoding, parsing, workbook
from dgpfco_jax.io.tables.arrays import table_of_columns
from dgpfco_jax.io.tables.decoding import read_text
from dgpfco_jax.io.tables.table import Selection, Table

# A spectrum in the JSON of nbodykit's `FFTPower.save` or `BinnedStatistic.to_json`.
#
# Its record array is written as {"__dtype__": fields, "__shape__": …, "__data__": rows}, and a
# complex number as {"__complex__": [real, imaginary]}.

SHOT_NOISE = "shotnoise"
_FIELDS = ("k", "power", "modes")


def _real_part(value: dict[str, list[float]]) -> object:
    """An auto-spectrum is real, though it is kept as complex."""
    return value["__complex__"][0] if "__complex__" in value else value


def _columns(text: str) -> dict[str, np.ndarray]:
    saved = json.loads(text, object_hook=_real_part)
    statistic = saved.get("power", saved)
    records = statistic.get("data", statistic)
    names = [field[0] for field in records["__dtype__"]]
    values = np.array(records["__data__"], float).reshape(-1, len(names))
    if len(values) != int(records["__shape__"][0]):
        raise InputError("its power is binned in k and mu; measure it with mode='1d'")
    columns = {name: values[:, names.index(name)] for name in _FIELDS}
    attrs = {**saved.get("attrs", {}), **statistic.get("attrs", {})}
    if SHOT_NOISE in attrs:
        columns[SHOT_NOISE] = np.full(len(values), float(attrs[SHOT_NOISE]))
    return columns


def read(path: Path) -> Table:
    """The columns k, power, modes and perhaps shotnoise, without empty bins or that of k = 0."""
    text = read_text(path)
    with about(path):
        try:
            columns = _columns(text)
        except InputError:
            raise
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"it is not valid JSON, and may be truncated: {error}") from None
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(
                "it is JSON, but not nbodykit's, which has a record array of k, power and modes. "
                "No other JSON is read; save it as CSV"
            ) from None
        empty = (columns["modes"] == 0) | (columns["k"] == 0)
        return table_of_columns(path, {name: a[~empty] for name, a in columns.items()})


Kind: TypeAlias = Literal["text", "json", "xlsx", "npy", "npz", "hdf5"]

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


def _zipped_kind(file: Path) -> Kind:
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


def _kind(file: Path) -> Kind:
    with file.open("rb") as stream:
        head = stream.read(_SNIFFED_BYTES)
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    # HDF5 may begin with a block of anything, as MATLAB's own files do.
    if head.startswith(b"\x89HDF") or (not head.startswith(b"MATLAB ") and h5py.is_hdf5(file)):
        return "hdf5"
    if head.startswith(b"PK\x03\x04"):
        return _zipped_kind(file)
    for start, what in _FOREIGN.items():
        if head.startswith(start):
            raise _foreign(what)
    # Without its marks and zeros, plain text reads the same in every UTF.
    plain = b"".join(head.replace(b"\0", b"").split()).lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16)
    return "json" if plain.startswith((b'{"', b"[{", b"[[")) else "text"


def read_table(path: PathLike, selection: Selection | None = None) -> Table:
    """The table in a text file, a workbook, a file of arrays, or nbodykit's JSON."""
    file, selection = decoding.existing_file(path, checks.MAX_SAVED_BYTES), selection or Selection()
    with about(file):
        kind = _kind(file)
        if selection.dataset is not None and kind not in ("xlsx", "npz", "hdf5"):
            raise InputError("it holds one table, so leave out the key dataset")
        if selection.axes and kind not in ("npz", "hdf5"):
            raise InputError("the key axes is for .npz and HDF5 files, which hold x beside y")
    if kind == "text":
        return parsing.read_table(file)
    if kind == "json":
        return read(file)
    if kind == "xlsx":
        return workbook.read(file, selection.dataset)
    return arrays.read(file, kind, selection)
