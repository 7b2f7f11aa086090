"""Parameters, by position or from any container that names them; and the normals behind draws."""

import contextlib
import dataclasses
import hashlib
import math
import types
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import CHUNK_NUMBERS, is_traced
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.curves.labels import LABELLED, aligned, indexes

# Parameters as users give them: a (..., p) array, or anything that names its values.
Params: TypeAlias = Any
# Each parameter's values by its name, in the order given.
Columns: TypeAlias = dict[str, Any]

_PARAMETER_DIMENSIONS = ("parameter", "parameters", "param", "params")
# A letter for each axis that a batch's labels may lie along.
_BATCH = "abcd"


def _along_one_batch(names: Sequence[str], values: list[Any]) -> list[Any]:
    """Values that broadcast by position as their labels say, and a DataArray's names of axes."""
    named = {i: one for i, one in enumerate(values) if isinstance(one, xr.DataArray) and one.ndim}
    widest = max(named, key=lambda i: named[i].ndim, default=0)
    for i, array in named.items():
        dims = named[widest].dims
        if not set(array.dims) <= set(dims):
            if array.shape[-1] == named[widest].shape[-1] > 1:
                warnings.warn(
                    f"{names[i]} is along {listing(array.dims)}, and {names[widest]} along "
                    f"{listing(dims)}, but they are paired by position. For each with every other, "
                    "use xarray.broadcast",
                    FitWarning,
                    stacklevel=2,
                )
        elif array.ndim < len(dims):
            values[i] = array.expand_dims([d for d in dims if d not in array.dims]).transpose(*dims)
    return aligned(*zip(names, values, [_BATCH] * len(names), strict=True))


def _pairs(names: Collection[object], values: Collection[object]) -> Columns:
    labels = list(map(str, names))
    if len(set(labels)) < len(labels):
        repeated = sorted({label for label in labels if labels.count(label) > 1})
        raise InputError(f"repeated parameters: {listing(repeated)}")
    if any(isinstance(value, LABELLED) for value in values):
        values = _along_one_batch(labels, list(values))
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
        unit = checks.unit_of(values[0])
        if unit is None:
            return values
        return np.array([checks.in_unit(value, unit, name) for value in values]) * unit

    return {name: joined(name) for name in first}


def columns_of(params: Params, names: Collection[str] = ()) -> Columns | None:
    """The values by name, or `None` if they have no names. `names` are those that are expected."""
    if type(params) is dict:  # The two usual sorts are spared the tests below.
        return _pairs(params, params.values())
    if type(params) is np.ndarray and params.dtype.names is None:
        return None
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


def beside(params: Params, value: checks.Numbers, what: str) -> checks.Numbers:
    """A value for each row of a batch, such as z, in their order if both have labels."""
    if not isinstance(value, LABELLED):
        return value
    if isinstance(params, xr.DataArray) and params.ndim:
        params = {
            "the parameters": params.isel({parameter_dimension(params) or params.dims[-1]: 0})
        }
    elif isinstance(params, pd.DataFrame):
        params = {"the parameters": pd.Series(0.0, params.index)}
    columns = columns_of(params) or {}
    return _along_one_batch([*columns, what], [*columns.values(), value])[-1]


def row_labels(params: Params, count: int) -> pd.Index | None:
    """The labels of a batch's rows, if they have any."""
    is_table = isinstance(params, xr.DataArray | pd.DataFrame)
    columns = [params] if is_table else (columns_of(params) or {}).values()
    axes = (axis for one in columns if isinstance(one, LABELLED) for axis in indexes(one)[:1])
    return next((axis for axis in axes if axis is not None and len(axis) == count), None)


def is_ordered(params: Params) -> bool:
    """Whether a labelled container is also an array, so that it could be read by position."""
    row = params[0] if isinstance(params, list) and params else params
    return isinstance(row, tuple | xr.DataArray)


# Checked parameters: a (..., p) array; or, if they were named, p arrays that broadcast together.
Checked: TypeAlias = Numeric | list[Numeric]
# A whole number. A JAX random key that is passed in its place is used as `key`.
Seed: TypeAlias = int | jax.Array


def array(value: checks.Numbers, what: str) -> Numeric:
    """JAX arrays as they are, and anything else as float64 NumPy."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, float):
        return np.array(value)
    return jnp.asarray(value) if is_traced(value) else checks.numbers(value, what)


def name_faults(
    given: Sequence[str], unknown: Sequence[str], missing: Sequence[str], more: Sequence[str] = ()
) -> InputError:
    """The error that says which parameter names are missing or unknown. `more` are optional."""
    faults = {"unknown": unknown, "missing": missing}
    found = [f"{kind} parameters: {listing(which)}" for kind, which in faults.items() if which]
    confused = {name.lower() for name in unknown} & {name.lower() for name in missing}
    hint = ". Omega is Ω, and omega is Ωh²" if any(n.startswith("omega") for n in confused) else ""
    also = f"; and optionally {listing(more)}" if unknown and more else ""
    return InputError(f"{'; '.join(found)}. The parameters are {listing(given, 100)}{also}{hint}")


def broadcastable(columns: Columns, unit_by_name: Mapping[str, str]) -> list[Numeric]:
    """Named values as arrays that broadcast together, with quantities in their parameter's unit."""
    arrays = []
    for name, value in columns.items():
        if name in unit_by_name and not isinstance(value, float):
            value = checks.in_unit(value, unit_by_name[name], name)
        arrays.append(array(value, name))
    with contextlib.suppress(ValueError):
        batch_shape(arrays)
        return arrays
    shapes = (f"{name} {values.shape}" for name, values in zip(columns, arrays, strict=True))
    raise InputError(f"the parameters' shapes do not broadcast: {listing(shapes, 100)}")


def _by_position(params: Params, names: Sequence[str]) -> Numeric:
    values = array(params, "the parameters")
    if len(names) == 1 and not values.ndim:
        return values[None]
    if values.shape[-1:] != (len(names),):
        raise InputError(
            f"the parameters have shape {values.shape}, but the last axis must hold "
            f"{len(names)}: {listing(names, 100)}"
        )
    return values


def fits_by_position(params: Params, columns: Columns, names: Sequence[str]) -> bool:
    """Whether an array with other labels has the right length, and no known name out of place."""
    if not is_ordered(params) or len(columns) != len(names):
        return False
    pairs = zip(columns, names, strict=True)
    return all(label == name or label not in names for label, name in pairs)


def parameters(
    params: Params, names: Sequence[str], unit_by_name: Mapping[str, str] | None = None
) -> Checked:
    """Parameters in the order of `names`."""
    columns = columns_of(params, names)
    if columns is None:
        return _by_position(params, names)
    unknown = [name for name in columns if name not in names]
    missing = [name for name in names if name not in columns]
    if unknown and fits_by_position(params, columns, names):
        if not all(map(str.isdigit, names)):
            message = f"the labels {listing(unknown)} are taken, in order, for {listing(missing)}"
            warnings.warn(message, stacklevel=4)
        columns = dict(zip(names, columns.values(), strict=True))
    elif unknown or missing:
        raise name_faults(names, unknown, missing)
    return broadcastable({name: columns[name] for name in names}, unit_by_name or {})


def stacked(params: Checked, xp: ArrayModule) -> Float[Numeric, "*batch parameter"]:
    """The parameters as one array."""
    if not isinstance(params, list):
        return params
    return xp.stack(xp.broadcast_arrays(*params), -1) if batch_shape(params) else xp.array(params)


def batch_shape(params: Checked) -> tuple[int, ...]:
    """The shape of the batch of parameters."""
    if isinstance(params, list):
        return checks.common_shape(*(values.shape for values in params))
    return params.shape[:-1]


def _is_key(value: object) -> bool:
    """Whether a value is one JAX random key, of the new sort or the old."""
    if not isinstance(value, jax.Array):
        return False
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.shape == ()
    return value.dtype == np.uint32 and value.shape == (2,)


def normals(
    params: list[Numeric],
    model: Tree,
    modes: Sequence[int],
    count: int,
    seed: Seed,
    key: jax.Array | None,
    points: int,
    shared: Sequence[int] | np.ndarray = (),
) -> Float[Numeric, "draw *batch mode"]:
    """The standard normals behind a model's draws at these parameters, for some groups of modes.

    A key alone decides them. A seed is joined by the model and the parameters, so that separate
    calls are independent even if nobody has thought of their seeds. Each draw will have `points`.
    The modes at the places `shared` have the same normals at all parameters, and in every call.
    """
    if _is_key(count):
        raise InputError("pass the random key by name, as key=")
    shape = checks.whole(count, "count", 1), *batch_shape(params)
    checks.at_most(math.prod(shape) * points, checks.MAX_VALUES, "values in the draws")
    checks.at_most(math.prod(shape) * sum(modes), checks.MAX_VALUES, "random numbers in the draws")
    common = count, *(1,) * (len(shape) - 1), len(shared)
    if key is None and isinstance(seed, jax.Array) and _is_key(seed):
        key = seed
    if key is not None:
        if not _is_key(key):
            raise InputError(
                f"key must be one JAX random key, as jax.random.key(0) is, not {key!r}"
            )
        if isinstance(seed, int) and seed:
            warnings.warn(f"seed={seed} is not used, since the key fixes the draws", stacklevel=4)
        normal = jax.random.normal(key, (*shape, sum(modes)))
        if not len(shared):
            return normal
        return normal.at[..., shared].set(jax.random.normal(jax.random.fold_in(key, 1), common))
    if is_traced(seed):
        raise InputError("the seed is being traced; pass key=jax.random.key(seed) in its place")
    seed = checks.whole(seed, "seed", 0)

    def drawn(params: list[Numeric], marks: list[Numeric]) -> np.ndarray:
        rows = np.stack(np.broadcast_arrays(*params), -1)
        # In single precision, so that JAX's does not matter; but with any exponent.
        parts = np.frexp(np.concatenate([np.ravel(rows), *marks]).astype(float))
        values = np.concatenate(parts).astype("<f4") + np.float32(0)
        random = np.random.default_rng([seed, *hashlib.sha256(values.tobytes()).digest()])
        normal = np.empty((math.prod(shape), sum(modes)), np.float32)
        for group in np.split(normal, np.cumsum(modes)[:-1], axis=1):
            for part in np.array_split(group, 1 + group.size // CHUNK_NUMBERS):
                part[:] = random.standard_normal(part.shape, np.float32)
        found = normal.reshape(*shape, sum(modes))
        found[..., shared] = np.random.default_rng([seed, *b"shared"]).standard_normal(common)
        return found

    # The factors of a covariance may have been computed again, and so rounded otherwise.
    known = params, [leaf.ravel()[-2:] for leaf in jax.tree.leaves(model) if leaf.ndim < 3]
    if not is_traced(known):
        return drawn(*known)
    like = jax.ShapeDtypeStruct((*shape, sum(modes)), np.float32)
    return jax.pure_callback(
        lambda *args: drawn(*jax.tree.map(np.asarray, args)),
        like,
        *jax.lax.stop_gradient(known),
        vmap_method="sequential",
    )


def by_name(params: Checked, names: Sequence[str]) -> dict[str, Numeric]:
    """Each parameter's values."""
    if isinstance(params, list):
        return dict(zip(names, params, strict=True))
    return {name: params[..., i] for i, name in enumerate(names)}


def known(params: Checked, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The values that are not being traced, and so can be checked."""
    pairs = by_name(params, names).items()
    return {name: np.asarray(values, float) for name, values in pairs if not is_traced(values)}
