"""A table from the arrays of a .npy, .npz or HDF5 file.

One matrix, or one record array, is a table as it stands. Several named arrays are its columns, and
a matrix among them gives a column for each replicate: `power[1]`, `power[2]` and so on.
"""

import collections
import contextlib
import fnmatch
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, TypeAlias

import h5py
import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax._base.names import key
from dgpfco_jax.io.formats.selection import Selection
from dgpfco_jax.io.text.table import Table

# An HDF5 dataset is read only once it is indexed.
Stored: TypeAlias = np.ndarray | h5py.Dataset

_MAX_VALUES = 2**24
_NAMES_OF_X = ("x", "k")
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


@contextlib.contextmanager
def _opened(path: Path, kind: Literal["npy", "npz", "hdf5"]) -> Iterator[dict[str, Stored]]:
    """Every array of a file, by its path in it."""
    try:
        if kind == "hdf5":
            with h5py.File(path, "r") as file:
                names: list[str] = []
                file.visit(names.append)
                yield {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        else:
            with path.open("rb") as stream:
                loaded = np.load(stream, allow_pickle=False)
                yield {path.stem: loaded} if kind == "npy" else dict(loaded)
    except InputError:
        raise
    except _DAMAGE as error:
        if "pickle" in str(error):
            raise InputError(
                "it holds pickled Python objects, which are never loaded; save arrays of numbers"
            ) from None
        raise InputError(f"it is truncated or damaged ({error})") from None


def _within(stored: Mapping[str, Stored], dataset: str | None) -> dict[str, Stored]:
    """The array of that name, or those in that group."""
    arrays = {name: array for name, array in stored.items() if array.shape}
    if not arrays:
        raise InputError("it holds no arrays")
    place = (dataset or "").strip("/")
    if place in arrays:
        return {place: arrays[place]}
    prefix = f"{place}/" if place else ""
    found = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    if not found:
        raise InputError(f"there is no dataset or group {dataset!r}; it has {listing(arrays)}")
    return found


def _values(name: str, array: Stored, index: tuple[int | slice, ...] = ()) -> np.ndarray:
    cut = [size for size, at in zip(array.shape, index, strict=False) if isinstance(at, int)]
    checks.at_most(array.size // math.prod(cut), _MAX_VALUES, f"values in {name!r}")
    return np.asarray(array[index])


def _cells(name: str, column: np.ndarray) -> list[str]:
    """A column as text that loses no digit."""
    if column.dtype.kind == "c" and not column.imag.any():
        column = column.real
    if column.ndim != 1 or column.dtype.kind not in "fiuSUO":
        raise InputError(f"{name!r} must be a column of real numbers, but holds {column.dtype}")
    return [
        cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell)
        for cell in column.tolist()
    ]


def table_of_columns(path: Path, columns: Mapping[str, np.ndarray], named: bool = True) -> Table:
    """A table of columns of one length. Unless they are `named`, it has no header."""
    cells = [_cells(name, column) for name, column in columns.items()]
    rows = [list(row) for row in zip(*cells, strict=True)]
    if not rows:
        raise InputError("it holds no rows of data")
    header = list(columns) if named else []
    return Table(path, header, rows, list(range(1, len(rows) + 1)), [], "row")


def _runs_along_rows(matrix: np.ndarray, x: int) -> bool:
    """Whether a matrix was saved as [x, y, …]. That is told by where x rises, or else by shape."""

    def holds_x(lines: np.ndarray) -> bool:
        if not 0 <= x < len(lines) or lines.shape[1] < checks.MIN_POINTS:
            return False
        return bool((lines[x, 1:] > lines[x, :-1]).all() or (lines[x, 1:] < lines[x, :-1]).all())

    in_a_row, in_a_column = holds_x(matrix), holds_x(matrix.T)
    return in_a_row if in_a_row != in_a_column else matrix.shape[1] > matrix.shape[0]


def _lone_table(path: Path, name: str, array: Stored, selection: Selection) -> Table:
    values = _values(name, array)
    if values.dtype.names:
        return table_of_columns(path, {field: values[field] for field in values.dtype.names})
    if values.ndim > 2 or (values.ndim == 1 and selection.curves):
        raise InputError(
            f"{name!r} has shape {values.shape}, but a table is a matrix that holds x too. Save x "
            "and y in one .npz or HDF5 file, and describe further axes with the TOML key axes"
        )
    values = np.atleast_2d(values)
    x = selection.x - 1 if isinstance(selection.x, int) else 0
    columns = values if selection.curves and _runs_along_rows(values, x) else values.T
    numbered = {f"column {j + 1}": column for j, column in enumerate(columns)}
    return table_of_columns(path, numbered, named=False)


def _name_of_x(arrays: Mapping[str, Stored], x: str | int | None) -> str:
    if x in arrays:
        return str(x)
    wanted = [key(x)] if isinstance(x, str) else _NAMES_OF_X
    found = [name for name in arrays if key(name) in wanted]
    if len(found) != 1:
        raise InputError(
            f"it is not clear which of {listing(arrays)} is x. Call it x or k, or name it with the "
            "key x of a TOML file"
        )
    return found[0]


def _cut(name: str, array: Stored, selection: Selection) -> np.ndarray:
    """One curve at one redshift, with x as its last axis."""
    index: list[int | slice] = []
    for axis, size in zip(selection.axes, array.shape, strict=True):
        position = {"curve": selection.curve, "redshift": selection.redshift}.get(axis)
        if position and size != position.length:
            raise InputError(
                f"{name!r} has {size} entries on its axis {axis!r}, but the suite has "
                f"{position.length}; check axes against its shape {array.shape}"
            )
        index.append(position.entry if position else slice(None))
    left = [axis for axis in selection.axes if axis in ("replicate", "x")]
    return np.moveaxis(_values(name, array, tuple(index)), left.index("x"), -1)


def _spread(name: str, array: Stored, length: int, selection: Selection) -> dict[str, np.ndarray]:
    """The columns of that length which an array gives."""
    if array.ndim == len(selection.axes):
        values = _cut(name, array, selection)
    elif array.ndim > 2 or array.shape == (length, length):
        raise InputError(
            f"{name!r} has shape {array.shape}; say what its axes are with the TOML key axes, or "
            "name the arrays of values with the key y"
        )
    else:
        values = _values(name, array)
        values = values if values.shape[-1] == length else values.T
    if values.shape[-1] != length:
        raise InputError(f"{name!r} has shape {array.shape}, but x has {length} points")
    if values.ndim == 1:
        return {name: values}
    return {f"{name}[{i}]": run for i, run in enumerate(values, 1)}


def _curve_columns(arrays: Mapping[str, Stored], selection: Selection) -> dict[str, np.ndarray]:
    """x, then the arrays that were asked for; or else all that have an axis as long as x."""
    if selection.by_number:
        raise InputError(
            f"its arrays {listing(arrays)} have names and no order. Name them in the keys x and y, "
            "and leave out format"
        )
    x_name = _name_of_x(arrays, selection.x)
    x = arrays[x_name]
    if x.ndim not in (1, len(selection.axes)):
        raise InputError(f"{x_name!r} has shape {x.shape}, but x must have one axis")
    length = x.shape[0 if x.ndim == 1 else selection.axes.index("x")]
    others = [name for name in arrays if name != x_name]
    names = [] if selection.columns else [name for name in others if length in arrays[name].shape]
    for wanted in selection.columns:
        stem = wanted.partition("[")[0].lower()
        found = [n for n in others if n == wanted or fnmatch.fnmatchcase(n.lower(), stem)]
        if not found:
            raise InputError(f"there is no array {wanted!r}; it has {listing(arrays)}")
        names += found
    columns: dict[str, np.ndarray] = {}
    for name in (x_name, *names):
        columns |= _spread(name, arrays[name], length, selection)
    return columns


def _parameter_columns(arrays: Mapping[str, Stored]) -> dict[str, np.ndarray]:
    """The arrays of one axis that have the commonest length."""
    if any(array.ndim > 1 for array in arrays.values()):
        raise InputError(
            f"it holds {listing(arrays)}; name the table among them with the key dataset of a "
            "TOML file, or save it alone"
        )
    ((length, _),) = collections.Counter(map(len, arrays.values())).most_common(1)
    return {name: _values(name, array) for name, array in arrays.items() if len(array) == length}


def _stated_units(array: Stored) -> list[str]:
    attrs = array.attrs if isinstance(array, h5py.Dataset) else {}
    return [str(attrs[name]) for name in attrs if name.lower() in ("unit", "units")]


def read(path: Path, kind: Literal["npy", "npz", "hdf5"], selection: Selection) -> Table:
    """The table that a file's arrays make. The units that HDF5 datasets state are its notes."""
    with about(path), _opened(path, kind) as stored:
        arrays = _within(stored, selection.dataset)
        if len(arrays) == 1 and not selection.axes:
            ((name, array),) = arrays.items()
            table, used = _lone_table(path, name, array, selection), [array]
        else:
            curves = selection.curves
            columns = _curve_columns(arrays, selection) if curves else _parameter_columns(arrays)
            table = table_of_columns(path, columns)
            stems = {name.partition("[")[0] for name in columns} | set(columns)
            used = [array for name, array in arrays.items() if name in stems]
        table.notes = [unit for array in used for unit in _stated_units(array)]
    return table
