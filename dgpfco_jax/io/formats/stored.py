"""The arrays of a .npy, .npz or HDF5 file: their shapes at once, and their values on demand.

HDF5's links are followed. Values are decoded as netCDF's conventions say, by xarray: they are
scaled and shifted, and fill values become gaps.
"""

import contextlib
import functools
import math
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import IO, Literal, NamedTuple, TypeAlias

import h5py
import numpy as np
import xarray as xr

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.io.text.decoding import existing_file

Index: TypeAlias = tuple[int | slice, ...]

# The most values that are read from one array, and from all the arrays of one file.
_MAX_VALUES, MAX_TOTAL_VALUES = 2**24, 2**26
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)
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

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        """Read the values at an index. The name is for messages."""
        if self.fault:
            raise InputError(f"{name!r} {self.fault}")
        cut = [size for size, at in zip(self.shape, index, strict=False) if isinstance(at, int)]
        checks.at_most(math.prod(self.shape) // math.prod(cut), _MAX_VALUES, f"values in {name!r}")
        return self.load(index)


def _unreadable(name: str, fault: str) -> Stored:
    return Stored((), lambda _: np.zeros(()), name, fault=fault)


def _numpy_array(name: str, open_stream: Callable[[], IO[bytes]]) -> Stored:
    with open_stream() as stream:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise InputError(
            "it holds pickled Python objects, which are never loaded; save arrays of numbers"
        )

    def load(index: Index) -> np.ndarray:
        with open_stream() as stream:
            return np.asarray(np.lib.format.read_array(stream, allow_pickle=False)[index])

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


def _missing_source(dataset: h5py.Dataset) -> str | None:
    """A file that a virtual dataset is made from, and that is gone. HDF5 would give zeros."""
    folder = Path(dataset.file.filename).parent
    names = [source.file_name for source in dataset.virtual_sources()] if dataset.is_virtual else []
    gone = (n for n in names if n != "." and not (folder / n).exists() and not Path(n).exists())
    return next(gone, None)


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return _text(dataset.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)


def _hdf5_array(name: str, dataset: h5py.Dataset) -> Stored:
    if gone := _missing_source(dataset):
        return _unreadable(name, f"is made from the file {gone}, which cannot be found")
    attrs = dataset.attrs
    return Stored(
        dataset.shape or (),
        functools.partial(_decoded, dataset),
        dataset,
        tuple(_text(attrs[key]) for key in attrs if key.lower() in ("unit", "units")),
        dataset.is_scale,
    )


def _hdf5_arrays(
    group: h5py.Group, prefix: str = "", above: tuple[h5py.Group, ...] = ()
) -> Iterator[tuple[str, Stored]]:
    """Every array under a group. Links are followed, except those that form a cycle."""
    for key in sorted(group):
        name, link = prefix + key, group.get(key, getlink=True)
        try:
            member = group[key]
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
def opened(path: Path, kind: Literal["npy", "npz", "hdf5"]) -> Iterator[dict[str, Stored]]:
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
