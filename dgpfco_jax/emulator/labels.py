"""Read parameter names from any labelled container, so that none is read by position."""

import dataclasses
import types
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dgpfco_jax._base import units
from dgpfco_jax._base.errors import InputError, listing

# Parameters as users give them: a (..., p) array, or anything that names its values.
Params: TypeAlias = Any
# Each parameter's values by its name, in the order given.
Columns: TypeAlias = dict[str, Any]

_PARAMETER_DIMENSIONS = ("parameter", "parameters", "param", "params")


def _pairs(names: Collection[object], values: Collection[object]) -> Columns:
    labels = list(map(str, names))
    if repeated := sorted({label for label in labels if labels.count(label) > 1}):
        raise InputError(f"repeated parameters: {listing(repeated)}")
    return dict(zip(labels, values, strict=True))


def parameter_dimension(array: xr.DataArray, names: Collection[str] = ()) -> str | None:
    """The dimension whose coordinate names the parameters, if one does."""
    worded = [dim for dim in array.dims if dim in array.coords and array[dim].dtype.kind in "OUT"]
    matching = [dim for dim in worded if set(array[dim].values) & set(names)]
    called_so = [dim for dim in worded if dim in _PARAMETER_DIMENSIONS]
    last = [dim for dim in worded if dim == array.dims[-1]]
    return next((str(dim) for dim in (*matching, *called_so, *last)), None)


def _of_rows(rows: list[Columns | None]) -> Columns | None:
    """Join rows that each name their values."""
    first = rows[0]
    if first is None:
        return None
    for number, row in enumerate(rows):
        if row is None or row.keys() != first.keys():
            raise InputError(
                f"row {number} of the parameters does not have the names of row 0: {listing(first)}"
            )

    def joined(name: str) -> object:
        values = [row[name] for row in rows if row is not None]
        unit = units.unit_of(values[0])
        if unit is None:
            return values
        return np.array([units.converted(value, unit, name) for value in values]) * unit

    return {name: joined(name) for name in first}


def columns_of(params: Params, names: Collection[str] = ()) -> Columns | None:
    """The values by name, or `None` if they have no names. `names` are those that are expected."""
    if isinstance(params, xr.Dataset):
        return _pairs(list(params), xr.broadcast(*params.values()))
    if isinstance(params, xr.DataArray):
        if (dim := parameter_dimension(params, names)) is None:
            return None
        return _pairs(params[dim].values, list(params.transpose(dim, ...).data))
    if isinstance(params, pd.DataFrame | pd.Series) and isinstance(params.keys(), pd.RangeIndex):
        return None
    if isinstance(params, Mapping | pd.DataFrame | pd.Series):
        pairs = list(params.items())
        return _pairs([name for name, _ in pairs], [value for _, value in pairs])
    if isinstance(params, tuple) and hasattr(params, "_asdict"):
        # `DataFrame.itertuples` puts each row's label first.
        return {name: value for name, value in params._asdict().items() if name != "Index"}
    if isinstance(params, types.SimpleNamespace):
        return vars(params).copy()
    if dataclasses.is_dataclass(params):
        return {field.name: getattr(params, field.name) for field in dataclasses.fields(params)}
    if isinstance(params, list | tuple) and params:
        is_named = columns_of(params[0], names) is not None
        return _of_rows([columns_of(row, names) for row in params]) if is_named else None
    # Record arrays; and the tables of astropy, Arrow and Polars.
    found = getattr(getattr(params, "dtype", None), "names", None)
    for attribute in ("colnames", "column_names", "columns"):
        found = found or getattr(params, attribute, None)
    return {name: params[name] for name in found} if found else None


def is_ordered(params: Params) -> bool:
    """Whether a labelled container is also an array, so that it could be read by position."""
    row = params[0] if isinstance(params, list) and params else params
    return isinstance(row, tuple | xr.DataArray)
