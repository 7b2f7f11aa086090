"""A table from the arrays of a .npy, .npz or HDF5 file.

One matrix, or one record array, is a table as it stands. Several named arrays are its columns, and
a matrix among them gives a column for each replicate: `power[1]`, `power[2]` and so on.

Shapes are read at once, and values on demand. HDF5's links are followed. Values are decoded as
netCDF's conventions say, by xarray: they are scaled and shifted, and fill values become gaps.
"""

import collections
import contextlib
import fnmatch
import functools
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Literal, NamedTuple, TypeAlias

import h5py
import numpy as np
import xarray as xr
from numpy.lib import format as npy

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.io.tables.decoding import existing_file, to_text
from dgpfco_jax.io.tables.layout import could_be_x
from dgpfco_jax.io.tables.table import Selection, Table

Index: TypeAlias = tuple[int | slice, ...]
_ArrayFile: TypeAlias = Literal["npy", "npz", "hdf5"]

# The most values that are read from one array, and from all the arrays of one file.
_MAX_VALUES, _MAX_TOTAL_VALUES = 2**24, 2**26
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)
_NAMES_OF_X = ("x", "k")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_GAP_MARKS = ("_FillValue", "missing_value")
# How netCDF names the empty array of a dimension that has no coordinate.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Stored(NamedTuple):
    """An array that has not been read.

    Attributes:
        load: reads the values at an index.
        identity: the same for all names of one array.
        units: those that it states.
        is_coordinate: it labels an axis of other arrays, and so is not a run.
        fault: why it cannot be read, if it cannot. Its shape is then empty.
    """

    shape: tuple[int, ...]
    load: Callable[[Index], np.ndarray]
    identity: Hashable
    units: tuple[str, ...] = ()
    is_coordinate: bool = False
    fault: str = ""

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def require_readable(self, name: str) -> None:
        """Raise its fault, if it has one. The name is for the message."""
        if self.fault:
            raise InputError(f"{name!r} {self.fault}")

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        """Read the values at an index. The name is for messages."""
        self.require_readable(name)
        cut = [size for size, at in zip(self.shape, index, strict=False) if isinstance(at, int)]
        checks.at_most(math.prod(self.shape) // math.prod(cut), _MAX_VALUES, f"values in {name!r}")
        return self.load(index)


def _unreadable(name: str, fault: str) -> Stored:
    return Stored((), lambda _: np.zeros(()), name, fault=fault)


def _numpy_array(name: str, open_stream: Callable[[], IO[bytes]]) -> Stored:
    with open_stream() as stream:
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which are never loaded; save arrays of numbers"
        )

    def load(index: Index) -> np.ndarray:
        with open_stream() as stream:
            return np.asarray(npy.read_array(stream, allow_pickle=False)[index])

    return Stored(shape, load, name)


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _decoded(dataset: h5py.Dataset, index: Index) -> np.ndarray:
    values, attrs = np.asarray(dataset[index]), dataset.attrs
    if values.dtype.kind not in "fiu":
        return values
    marks = [np.ravel(attrs[name]) for name in _GAP_MARKS if name in attrs]
    # What was never written to a netCDF variable holds a default, which no attribute states.
    if "DIMENSION_LIST" in attrs and dataset.fillvalue != 0:
        marks.append(np.ravel(dataset.fillvalue))
    packing = {name: np.ravel(attrs[name])[0] for name in _PACKING if name in attrs}
    if not marks and not packing:
        return values
    if "_Unsigned" in packing:
        packing["_Unsigned"] = _text(packing["_Unsigned"])
    is_gap = np.zeros(values.shape, bool)
    for mark in marks:
        # A mark may be stated more precisely than the values hold it.
        is_gap |= np.isin(values, mark.astype(values.dtype if values.dtype.kind == "f" else float))
    packed = xr.Dataset({"values": ([f"axis_{i}" for i in range(values.ndim)], values, packing)})
    return np.where(is_gap, np.nan, xr.decode_cf(packed)["values"].to_numpy())


def _hdf5_array(name: str, dataset: h5py.Dataset) -> Stored:
    # If a file that a virtual dataset is made from is gone, HDF5 would give zeros.
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else []:
        if not ((folder / source.file_name).exists() or Path(source.file_name).exists()):
            fault = f"is made from the file {source.file_name}, which cannot be found"
            return _unreadable(name, fault)
    attrs, load = dataset.attrs, functools.partial(_decoded, dataset)
    units = tuple(_text(attrs[label]) for label in attrs if label.lower() in ("unit", "units"))
    return Stored(dataset.shape or (), load, dataset, units, dataset.is_scale)


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return _text(dataset.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)


def _hdf5_arrays(
    group: h5py.Group, prefix: str = "", above: tuple[h5py.Group, ...] = ()
) -> Iterator[tuple[str, Stored]]:
    """Every array under a group. Links are followed, except those that form a cycle."""
    for label in sorted(group):
        name, link = prefix + label, group.get(label, getlink=True)
        try:
            member = group[label]
        except (KeyError, OSError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise OSError(f"{name!r} cannot be opened") from None
            file = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
            yield name, _unreadable(name, f"is a link to {link.path}{file}, which cannot be found")
            continue
        if isinstance(link, h5py.ExternalLink):
            existing_file(member.file.filename, checks.MAX_SAVED_BYTES)  # Records it as an input.
        if isinstance(member, h5py.Group) and member not in (*above, group):
            yield from _hdf5_arrays(member, f"{name}/", (*above, group))
        elif isinstance(member, h5py.Dataset) and not _is_bare_dimension(member):
            yield name, _hdf5_array(name, member)


@contextlib.contextmanager
def _opened(path: Path, kind: _ArrayFile) -> Iterator[dict[str, Stored]]:
    """Every array of a file, by its path in it."""
    try:
        if kind == "hdf5":
            with h5py.File(path, "r") as file:
                yield dict(_hdf5_arrays(file))
        elif kind == "npz":
            with zipfile.ZipFile(path) as archive:
                yield {
                    entry.removesuffix(".npy"): _numpy_array(
                        entry, functools.partial(archive.open, entry)
                    )
                    for entry in archive.namelist()
                }
        else:
            yield {path.stem: _numpy_array(path.stem, lambda: path.open("rb"))}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is truncated or damaged ({error})") from None


def _within(stored: Mapping[str, Stored], dataset: str | None) -> dict[str, Stored]:
    """Select the named array, or the arrays in the named group."""
    arrays = {name: array for name, array in stored.items() if array.shape or array.fault}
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


def _cells(name: str, column: np.ndarray) -> list[str]:
    """A column as text that loses no digit."""
    if column.dtype.kind == "c" and not column.imag.any():
        column = column.real
    if column.ndim != 1 or column.dtype.kind not in "fiuSUO":
        raise InputError(f"{name!r} must be a column of real numbers, but holds {column.dtype}")
    decode = functools.cache(to_text)  # Labels repeat.
    return [decode(cell) if isinstance(cell, bytes) else str(cell) for cell in column.tolist()]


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
    in_a_row, in_a_column = (0 <= x < len(a) and could_be_x(a[x]) for a in (matrix, matrix.T))
    return in_a_row if in_a_row != in_a_column else matrix.shape[1] > matrix.shape[0]


def _lone_table(path: Path, name: str, array: Stored, selection: Selection) -> Table:
    values = array.read(name)
    if values.dtype.names:
        return table_of_columns(path, {field: values[field] for field in values.dtype.names})
    if values.ndim > 2 or (values.ndim == 1 and selection.curves):
        raise InputError(
            f"{name!r} has shape {values.shape}, but a table is a matrix that holds x too. Save x "
            "and y in one .npz or HDF5 file, and describe further axes with the TOML key axes"
        )
    values = np.atleast_2d(values)
    x = selection.x - 1 if isinstance(selection.x, int) else 0
    # An orientation that the user has named is applied to the table.
    is_turned = selection.curves and not selection.oriented and _runs_along_rows(values, x)
    columns = values if is_turned else values.T
    numbered = {f"column {j + 1}": column for j, column in enumerate(columns)}
    return table_of_columns(path, numbered, named=False)


def _name_of_x(arrays: Mapping[str, Stored], x: str | int | None) -> str:
    if x in arrays:
        return str(x)
    wanted = [key(x)] if isinstance(x, str) else _NAMES_OF_X
    found = [name for name in arrays if key(name) in wanted]
    if len(found) != 1:
        raise InputError(
            f"it is not clear which of {listing(arrays)} is x. Call it x or k, or name it with x=, "
            "--x or the key x of a TOML file"
        )
    return found[0]


def _cut(name: str, array: Stored, selection: Selection) -> np.ndarray:
    """Read one curve from a stacked array, with x as its last axis."""
    for (axis, position), size in zip(selection.axes.items(), array.shape, strict=True):
        if position and size != position.length:
            raise InputError(
                f"{name!r} has {size} entries on its axis {axis!r}, but the suite has "
                f"{position.length}; check axes against its shape {array.shape}"
            )
    index = tuple(at.entry if at else slice(None) for at in selection.axes.values())
    whole = [axis for axis, at in selection.axes.items() if at is None]
    return np.moveaxis(array.read(name, index), whole.index("x"), -1)


def _spread(name: str, array: Stored, length: int, selection: Selection) -> dict[str, np.ndarray]:
    """Split an array into columns of the given length."""
    array.require_readable(name)
    if array.ndim == len(selection.axes):
        values = _cut(name, array, selection)
    elif array.ndim > 2 or array.shape == (length, length):
        raise InputError(
            f"{name!r} has shape {array.shape}; say what its axes are with the TOML key axes, or "
            "name the arrays of values with the key y"
        )
    else:
        values = array.read(name)
        values = values if values.shape[-1] == length else values.T
    if values.shape[-1] != length:
        raise InputError(f"{name!r} has shape {array.shape}, but x has {length} points")
    if values.ndim == 1:
        return {name: values}
    return {f"{name}[{i}]": run for i, run in enumerate(values, 1)}


def _runs_beside(arrays: Mapping[str, Stored], x_name: str, length: int) -> list[str]:
    """The arrays with an axis as long as x. One that has two names counts once."""
    names, seen = [], {arrays[x_name].identity}
    for name, array in arrays.items():
        array.require_readable(name)
        if length in array.shape and array.identity not in seen and not array.is_coordinate:
            names.append(name)
            seen.add(array.identity)
    return names


def _check_total(arrays: Iterable[Stored], selection: Selection) -> None:
    """Limit the values that would be read: of a stacked array, those of one curve."""
    total = 0
    for array in arrays:
        cuts = selection.axes.values() if array.ndim == len(selection.axes) else [None] * array.ndim
        total += math.prod(size for size, at in zip(array.shape, cuts, strict=True) if at is None)
    checks.at_most(total, _MAX_TOTAL_VALUES, "values, in all of its arrays together,")


def _curve_columns(arrays: Mapping[str, Stored], selection: Selection) -> dict[str, np.ndarray]:
    """x, then the arrays that were asked for; or else all that have an axis as long as x."""
    if selection.by_number:
        raise InputError(
            f"its arrays {listing(arrays)} have names and no order. Name them in the keys x and y, "
            "and leave out format"
        )
    x_name = _name_of_x(arrays, selection.x)
    x = arrays[x_name]
    x.require_readable(x_name)
    if x.ndim not in (1, len(selection.axes)):
        raise InputError(f"{x_name!r} has shape {x.shape}, but x must have one axis")
    length = x.shape[0 if x.ndim == 1 else list(selection.axes).index("x")]
    others = [name for name in arrays if name != x_name]
    names = [] if selection.columns else _runs_beside(arrays, x_name, length)
    for wanted in selection.columns:
        stem = wanted.partition("[")[0].lower()
        found = [n for n in others if n == wanted or fnmatch.fnmatchcase(n.lower(), stem)]
        if not found:
            raise InputError(f"there is no array {wanted!r}; it has {listing(arrays)}")
        names += found
    _check_total((arrays[name] for name in (x_name, *names)), selection)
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
    lengths = collections.Counter(array.shape for array in arrays.values() if not array.fault)
    shape = max(lengths, key=lengths.__getitem__, default=())
    chosen = {name: array for name, array in arrays.items() if array.shape == shape or array.fault}
    _check_total(chosen.values(), Selection())
    return {name: array.read(name) for name, array in chosen.items()}


def read_arrays(path: Path, kind: _ArrayFile, selection: Selection) -> Table:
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
        table.notes = [unit for array in used for unit in array.units]
    return table
