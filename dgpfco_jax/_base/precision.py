"""Double precision at entry points, without changing JAX's global settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from dgpfco_jax._base.errors import InputError

_P = ParamSpec("_P")
_R = TypeVar("_R")


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` with float64 on. Threads do not inherit it, so workers need it too."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def float64_is_on() -> bool:
    """Whether JAX makes float64 arrays here."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def require_float64() -> None:
    """Refuse to go on in float32, which cannot carry the nugget of 1e-8."""
    if not float64_is_on():
        raise InputError(
            "this model needs float64: run it inside `with jax.enable_x64(True):`, "
            "or call `numpyro.enable_x64()` first"
        )
