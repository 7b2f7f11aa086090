"""Parameters given by position or by name."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, listing

_CPU_ROWS, _DEVICE_ROWS = 100, 8192


def array(value: Any, what: str) -> Any:
    """JAX arrays as they are, and anything else as float64 NumPy."""
    if isinstance(value, jax.Array):
        return value
    return jnp.asarray(value) if is_traced(value) else checks.numbers(value, what)


def _is_named(params: Any) -> bool:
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


def parameters(params: Any, names: Sequence[str]) -> Any:
    """A (..., p) array; or, if they are named, a list of p arrays that broadcast together."""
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


def stacked(params: Any, xp: Any = jnp) -> Any:
    """What `parameters` returns, as one (..., p) array."""
    return xp.stack(xp.broadcast_arrays(*params), axis=-1) if isinstance(params, list) else params


def batch_shape(params: Any) -> tuple[int, ...]:
    """Its leading shape."""
    return (
        np.broadcast_shapes(*(p.shape for p in params))
        if isinstance(params, list)
        else params.shape[:-1]
    )


def normals(params: Any, modes: int, count: int, seed: int) -> np.ndarray:
    """The (count, ..., modes) standard normals behind draws at these parameters."""
    random = np.random.default_rng(checks.whole(seed, "seed", 0))
    return random.standard_normal((checks.whole(count, "count", 1), *batch_shape(params), modes))


def in_chunks(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a batched function to (..., p) arrays a few rows at a time.

    That bounds the memory, and on a CPU keeps the work in the cache: it is five times faster.
    """
    batch = np.broadcast_shapes(*(a.shape[:-1] for a in arrays))
    size = int(np.prod(batch))
    rows = _CPU_ROWS if jax.default_backend() == "cpu" else _DEVICE_ROWS
    if size <= 2 * rows:
        return function(*arrays)
    index = np.minimum(np.arange(-(-size // rows) * rows), size - 1).reshape(-1, rows)
    chunks = [jnp.broadcast_to(a, (*batch, a.shape[-1])).reshape(size, -1)[index] for a in arrays]
    return jax.tree.map(
        lambda out: out.reshape(-1, *out.shape[2:])[:size].reshape(*batch, *out.shape[2:]),
        jax.lax.map(lambda chunk: function(*chunk), chunks),
    )


def known(params: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The values that are not being traced, and so can be checked."""
    if isinstance(params, list):
        return {
            n: np.asarray(v, float) for n, v in zip(names, params, strict=True) if not is_traced(v)
        }
    if is_traced(params):
        return {}
    return dict(zip(names, np.moveaxis(np.asarray(params, float), -1, 0), strict=True))


def first_of(bad: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The index of the first marked entry, and words that place it in a message."""
    index = tuple(int(i) for i in np.argwhere(bad)[0])
    return index, f" (row {index[0] if len(index) == 1 else index})" if index else ""
