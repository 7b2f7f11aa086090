"""The layout of a simulator's outputs: their names, shapes, coordinates and missing cells.

An emulator's model is of one flat vector of *cells*. An `OutputLayout` says which they are, and
gives values back in the form in which the runs came. A *quantity* is a part of the cells that has
one unit: an output, or one label of an output's axis of text. The model's cells are sorted by the
names of their quantities, so that the order in which those were given changes nothing.
"""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import ArrayModule, Attrs, Numeric
from dgpfco_jax.curves.labels import LABELLED, Given, aligned
from dgpfco_jax.emulator._jax import array_module

# A letter for each axis of an output, to align it by.
LETTERS = "abcdefghijklmnopqrstuvw"
# Values in the form of the runs: an array, a DataArray, a mapping by name or a Dataset.
Shaped: TypeAlias = Any
# One curve; numbers by name, side by side; one DataArray; or any outputs by name.
Form: TypeAlias = Literal["curve", "table", "field", "mapping", "dataset"]


class NamedArray(np.ndarray):
    """An array whose last axis can also be indexed by `names`. Arithmetic gives plain arrays."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: np.ndarray, names: Sequence[str]) -> "NamedArray":
        """These values, with these names."""
        table = values.view(cls)
        table.names = tuple(names)
        return table

    def __getitem__(self, key: Any) -> Any:
        plain = np.asarray(self)
        if isinstance(key, str):
            return plain[..., _places([key], self.names)[0]]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return NamedArray.of(plain[..., _places(key, self.names)], key)
        is_row = self.ndim > 1 and isinstance(key, int | np.integer)
        return NamedArray.of(plain[key], self.names) if is_row else plain[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def to_pandas(self) -> pd.Series | pd.DataFrame:
        """A Series for one run; or else a data frame, with a row for each."""
        if self.ndim == 1:
            return pd.Series(np.asarray(self), self.names or None)
        return pd.DataFrame(np.reshape(self, (-1, self.shape[-1])), columns=self.names or None)

    def __repr__(self) -> str:
        return repr(self.to_pandas() if self.names and self.ndim < 3 else np.asarray(self))


def _places(given: Sequence[str], names: Sequence[str]) -> list[int]:
    place = {name: i for i, name in enumerate(names)}
    if unknown := [name for name in given if name not in place]:
        raise InputError(f"unknown outputs: {listing(unknown)}. The outputs are {listing(names)}")
    return [place[name] for name in given]


def _text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _coordinate(variable: xr.Variable) -> dict[str, Any]:
    """A coordinate as JSON. What is neither a number nor a time becomes text."""
    values = variable.to_numpy()
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
    elif values.dtype.kind not in "biufmM":
        values = np.vectorize(_text, [object])(values).astype(str)
    data = values.astype("i8") if values.dtype.kind in "mM" else values
    held = {"dims": variable.dims, "dtype": values.dtype.str, "data": data.tolist()}
    return held | {"attrs": _plain(variable.attrs)}


def _plain(attrs: Mapping[Any, Any]) -> dict[str, str]:
    return {str(key): value for key, value in attrs.items() if isinstance(value, str)}


def described(name: str, array: xr.DataArray, is_labelled: bool) -> Attrs:
    """One run of an output, without its values, as JSON."""
    return {
        "name": name,
        "dims": list(map(str, array.dims)),
        "shape": array.shape,
        "coords": {str(key): _coordinate(own.variable) for key, own in array.coords.items()},
        "attrs": _plain(array.attrs),
        "labelled": is_labelled,
    }


class Output(NamedTuple):
    """An output, whose `cells` hold their places among those of all outputs, joined end to end.

    It comes back as a DataArray if it `is_labelled`.
    """

    name: str
    cells: xr.DataArray
    is_labelled: bool

    @classmethod
    def of(cls, held: Attrs, start: int) -> "Output":
        """The output that is so `described`."""
        coords = {
            key: (own["dims"], np.array(own["data"], own["dtype"]), own["attrs"])
            for key, own in held["coords"].items()
        }
        places = start + np.arange(math.prod(held["shape"])).reshape(held["shape"])
        cells = xr.DataArray(places, coords, held["dims"], held["name"] or None, held["attrs"])
        return cls(held["name"], cells, held["labelled"])

    def conformed(self, value: Given, what: str, spreads: bool = False) -> np.ndarray:
        """Values with their last axes in the order of its own, and its labels' order on each.

        If it `spreads`, as an sd does, a value is repeated along any axis that it lacks.
        """
        cells, letters = self.cells, LETTERS[: self.cells.ndim]
        if isinstance(value, xr.DataArray) and set(cells.dims) & set(value.dims):
            if spreads and value.ndim < cells.ndim:
                value = value.expand_dims(
                    {d: n for d, n in cells.sizes.items() if d not in value.dims}
                )
            if set(cells.dims) <= set(value.dims):
                value = value.transpose(..., *cells.dims)
        if isinstance(value, LABELLED) and letters:
            value = aligned(("the emulator's", cells, letters), (what, value, letters))[1]
        return checks.numbers(value, what)

    def is_text(self, dim: object) -> bool:
        """Whether an axis is labelled by text, so that each of its entries has its own unit."""
        return dim in self.cells.indexes and self.cells[dim].dtype.kind in "OUT"


class Quantity(NamedTuple):
    """Cells that have one unit: their `places` in the layout, and their `rows` in the model.

    Those that are missing have the row −1.
    """

    label: str
    output: str
    places: xr.DataArray
    rows: Int[np.ndarray, "*shape"]

    @property
    def present(self) -> Int[np.ndarray, " cell"]:
        """The model's rows of the cells that are not missing."""
        return self.rows[self.rows >= 0]

    def array(self, values: Float[np.ndarray, " cell"]) -> xr.DataArray:
        """Its part of a value for each of the model's cells."""
        return self.places.copy(data=np.where(self.rows >= 0, values[self.rows], np.nan))


class OutputLayout:
    """What an emulator's cells are. It never changes, so it can be a module's static field.

    Attributes:
        run: the name of the axis of runs.
        size: the number of cells of all outputs, missing ones included.
        cells: the place among those of each of the model's cells.
        rows: the model's cell at each of those places, or −1 if it is missing.
    """

    def __init__(
        self, form: Form, outputs: Sequence[Attrs], run: str = "run", missing: Sequence[int] = ()
    ) -> None:
        self.saved = {"form": form, "outputs": outputs, "run": run, "missing": missing}
        self._json = json.dumps(self.saved)
        self.form, self.run, self.size = form, run, 0
        self.outputs: dict[str, Output] = {}
        for held in outputs:
            self.outputs[held["name"]] = output = Output.of(held, self.size)
            self.size += output.cells.size
        self._parts = [part for output in self.outputs.values() for part in _quantities(output)]
        in_order = sorted(self._parts, key=lambda part: part[0])
        every = np.concatenate([places.to_numpy().ravel() for *_, places in in_order])
        self.cells = every[~np.isin(every, missing)]
        self.rows = np.full(self.size, -1)
        self.rows[self.cells] = np.arange(self.cells.size)

    @classmethod
    def of_curve(cls, x: Float[np.ndarray, " point"]) -> "OutputLayout":
        """The layout of one curve."""
        return cls("curve", [described("", xr.DataArray(x, {"x": x}, "x"), False)])

    def __hash__(self) -> int:
        return hash(self._json)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OutputLayout) and self._json == other._json

    def without(self, is_missing: Bool[np.ndarray, " place"]) -> "OutputLayout":
        """This layout, with those cells missing. Each output must keep some."""
        empty = [n for n, one in self.outputs.items() if is_missing[one.cells.to_numpy()].all()]
        if empty:
            what = listing(empty) or "the curves"
            raise InputError(f"every cell of {what} is missing in every run. Leave that out")
        missing = np.flatnonzero(is_missing).tolist()
        return OutputLayout(self.form, self.saved["outputs"], self.run, missing)  # type: ignore[arg-type]

    @property
    def is_named(self) -> bool:
        """Whether its outputs have names."""
        return "" not in self.outputs

    @property
    def x(self) -> Float[np.ndarray, " place"]:
        """The x of one curve; or else a count of the cells."""
        is_curve = self.form == "curve"
        return self.outputs[""].cells["x"].to_numpy() if is_curve else np.arange(float(self.size))

    @functools.cached_property
    def quantities(self) -> list[Quantity]:
        """Those that have any cell, in the order given."""
        found = (Quantity(*part, self.rows[part[2].to_numpy()]) for part in self._parts)
        return [quantity for quantity in found if quantity.present.size]

    def chosen(self, name: str) -> list[Quantity]:
        """The quantities of an output, or the one with that label."""
        if found := [one for one in self.quantities if name in (one.label, one.output)]:
            return found
        known = listing(one.label for one in self.quantities) or "one array, which has no name"
        raise InputError(f"unknown outputs: {name}. The outputs are {known}")

    def has_cells_of(self, other: "OutputLayout") -> bool:
        """Whether another layout's model has the same cells. Any curves can be moved to one x."""
        if "curve" in (self.form, other.form):
            return self.form == other.form
        own, theirs = (one.labels.iloc[one.cells].sort_index(axis=1) for one in (self, other))
        return own.reset_index(drop=True).equals(theirs.reset_index(drop=True))

    def scales(self, sizes: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " cell"]:
        """Each cell's unit: the length of its quantity's part of some sizes, or else one."""
        scales = np.ones(sizes.size)
        for quantity in self.quantities if len(self.quantities) > 1 else ():
            own = sizes[quantity.present]
            scales[quantity.present] = np.hypot.reduce(own) or 1.0
        return scales

    def whole(self, values: Float[Numeric, "*batch cell"]) -> Float[Numeric, "*batch place"]:
        """The model's cells in the order given, with NaN for those that are missing."""
        return array_module(values).where(self.rows >= 0, values[..., self.rows], np.nan)

    def shaped(
        self, values: Float[Numeric, "*batch cell"], axes: Mapping[str, pd.Index | None]
    ) -> Shaped:
        """The model's cells in the form of the runs. `axes` are those of the batch.

        JAX's arrays can carry no labels, so they are only reshaped, and put in a mapping by name.
        """
        whole: Shaped = self.whole(values)
        is_plain = isinstance(values, np.ndarray)
        if self.form in ("curve", "table"):
            return NamedArray.of(whole, list(self.outputs)) if is_plain and self.is_named else whole
        found, start = {}, 0
        labels = {dim: (dim, index.to_numpy()) for dim, index in axes.items() if index is not None}
        for name, cells, is_labelled in self.outputs.values():
            own = whole[..., start : (start := start + cells.size)]
            found[name] = own.reshape((*whole.shape[:-1], *cells.shape))
            if is_plain and is_labelled:
                dims = *axes, *cells.dims
                array = xr.DataArray(found[name], cells.coords, dims, cells.name, cells.attrs)
                found[name] = array.assign_coords(labels)
        if self.form == "field":
            return found[""]
        return xr.Dataset(found) if is_plain and self.form == "dataset" else found

    def cells_of(
        self, shaped: Shaped, batch: tuple[int, ...], xp: ArrayModule = np
    ) -> Float[Numeric, "*batch cell"]:
        """The inverse of `shaped`. Any axis with no labels is in the order of the output's own."""
        if (
            self.form == "table"
            and isinstance(shaped, xr.DataArray)
            and shaped.dims[-1] in shaped.indexes
        ):
            shaped = shaped.to_dataset(shaped.dims[-1])
        has_names = isinstance(shaped, pd.DataFrame | pd.Series) and not isinstance(
            shaped.keys(), pd.RangeIndex
        )
        if self.is_named and (has_names or isinstance(shaped, Mapping)):
            parts = [(shaped[name], output) for name, output in self.outputs.items()]
        elif len(self.outputs) == 1 and self.form != "table":
            parts = [(shaped, output) for output in self.outputs.values()]
        else:
            parts = [(shaped, Output("", xr.DataArray(np.arange(self.size)), False))]
        flat = []
        for part, output in parts:
            is_labelled, shape = isinstance(part, LABELLED), output.cells.shape
            own = output.conformed(part, output.name) if is_labelled else xp.asarray(part, float)
            if own.shape != (*batch, *shape):
                raise InputError(f"an output has the shape {own.shape}, and not {(*batch, *shape)}")
            flat.append(own.reshape(*batch, math.prod(shape)))
        return xp.concatenate(flat, axis=-1)[..., self.cells]

    @functools.cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each of the cells, missing ones too: its output, and its place on each axis."""
        frames = []
        for name, cells, _ in self.outputs.values():
            where = xr.broadcast(*(cells[dim].reset_coords(drop=True) for dim in cells.dims))
            axes = {d: one.to_numpy().ravel() for d, one in zip(cells.dims, where, strict=True)}
            named = {"output": name} if name else {}
            axes = {"output (axis)" if dim == "output" else dim: own for dim, own in axes.items()}
            frames.append(pd.DataFrame(named | axes, range(cells.size)))  # type: ignore[operator]
        return pd.concat(frames, ignore_index=True)

    def place(self, row: int) -> str:
        """Where one of the model's cells is, for a message."""
        found = self.labels.iloc[self.cells[row]].dropna()
        return ", ".join(str(v) if key == "output" else f"{key} = {v}" for key, v in found.items())

    def facts(self) -> dict[str, str]:
        """Its outputs and their shapes, for a repr."""
        shapes = ((n, " × ".join(map(str, one.cells.shape))) for n, one in self.outputs.items())
        facts = {"outputs": listing(f"{n} ({s})" if n and s else n or s for n, s in shapes)}
        missing = self.size - self.cells.size
        return facts | ({"missing cells": str(missing)} if missing else {})


def _quantities(output: Output) -> list[tuple[str, str, xr.DataArray]]:
    """The label, the output's name and the places of each of its quantities."""
    name, cells, _ = output
    text = [dim for dim in cells.dims if output.is_text(dim)]
    if not text:
        return [(name, name, cells)]
    parts = []
    for index in np.ndindex(*(cells.sizes[dim] for dim in text)):
        own = cells.isel(dict(zip(text, index, strict=True)))
        label = ", ".join(own[dim].item() for dim in text)
        parts.append((f"{name}[{label}]" if name else label, name, own))
    return parts
