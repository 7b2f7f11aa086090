"""Parameters given by position or by name."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import ArrayModule, Numeric

# Parameters as users give them: a (..., p) array, or anything that names its values.
Params: TypeAlias = Any
# The same, checked: a (..., p) array; or, if they were named, p arrays that broadcast together.
Checked: TypeAlias = Numeric | list[Numeric]


def array(value: checks.Numbers, what: str) -> Numeric:
    """JAX arrays as they are, and anything else as float64 NumPy."""
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value) if is_traced(value) else checks.numbers(value, what)


def _is_named(params: Params) -> bool:
    if isinstance(params, pd.DataFrame | pd.Series):
        return not isinstance(params.keys(), pd.RangeIndex)
    return isinstance(params, Mapping)


def _check_names(given: list[str], names: Sequence[str]) -> None:
    unknown = [n for n in given if n not in names]
    missing = [n for n in names if n not in given]
    repeated = sorted({name for name in given if given.count(name) > 1})
    faults = {"unknown": unknown, "missing": missing, "repeated": repeated}
    if found := [f"{kind} parameters: {listing(which)}" for kind, which in faults.items() if which]:
        raise InputError(f"{'; '.join(found)}. The parameters are {listing(names, 100)}")


def parameters(params: Params, names: Sequence[str]) -> Checked:
    """Parameters in the order of `names`."""
    if not _is_named(params):
        values = array(params, "the parameters")
        if len(names) == 1 and not values.ndim:
            return values[None]
        if values.shape[-1:] != (len(names),):
            raise InputError(
                f"the parameters have shape {values.shape}, but the last axis must hold "
                f"{len(names)}: {listing(names, 100)}"
            )
        return values
    keys = list(params.keys())
    _check_names(list(map(str, keys)), names)
    by_name = {str(key): key for key in keys}
    columns = [array(params[by_name[name]], name) for name in names]
    with contextlib.suppress(ValueError):
        np.broadcast_shapes(*(column.shape for column in columns))
        return columns
    shapes = (f"{name} {column.shape}" for name, column in zip(names, columns, strict=True))
    raise InputError(f"the parameters' shapes do not broadcast: {listing(shapes, 100)}")


def stacked(params: Checked, xp: ArrayModule) -> Float[Numeric, "*batch parameter"]:
    """The parameters as one array."""
    return xp.stack(xp.broadcast_arrays(*params), axis=-1) if isinstance(params, list) else params


def batch_shape(params: Checked) -> tuple[int, ...]:
    """The shape of the batch of parameters."""
    return (
        np.broadcast_shapes(*(p.shape for p in params))
        if isinstance(params, list)
        else params.shape[:-1]
    )


def normals(
    params: Checked, modes: int, count: int, seed: int
) -> Float[np.ndarray, "draw *batch mode"]:
    """The standard normals behind draws at these parameters."""
    random = np.random.default_rng(checks.whole(seed, "seed", 0))
    return random.standard_normal((checks.whole(count, "count", 1), *batch_shape(params), modes))


def known(params: Checked, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The values that are not being traced, and so can be checked."""
    if isinstance(params, list):
        return {
            n: np.asarray(v, float) for n, v in zip(names, params, strict=True) if not is_traced(v)
        }
    if is_traced(params):
        return {}
    return dict(zip(names, np.moveaxis(np.asarray(params, float), -1, 0), strict=True))
