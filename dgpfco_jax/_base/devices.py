"""Where and how work runs: devices, double precision, and threads over the cores.

None of it changes a global setting of JAX. XLA does not spread one scan over cores by itself.
"""

import contextlib
import functools
import importlib
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import scipy.linalg  # noqa: F401  # JAX calls SciPy's BLAS, which must be loaded to be limited.
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from dgpfco_jax._base.errors import InputError


def devices() -> list[jax.Device]:
    """The one that `jax.default_device` names, or else all of this process's."""
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):  # A string names a platform.
        return jax.local_devices(backend=chosen)
    return [chosen]


def on_accelerator() -> bool:
    """Whether they are anything but CPUs."""
    return devices()[0].platform != "cpu"


_P = ParamSpec("_P")
_R = TypeVar("_R")


def in_float64(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` with float64 on. Threads do not inherit it, so workers need it too."""

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def on_host(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `function` on the CPU, unless the caller has named a device or JAX has no CPU backend.

    It is for long sequences of small steps, which an accelerator takes more slowly.
    """

    @functools.wraps(function)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        device = jax.config.jax_default_device
        if device is None and on_accelerator():
            with contextlib.suppress(RuntimeError):
                device = jax.local_devices(backend="cpu")[0]
        with jax.default_device(device):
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


_T = TypeVar("_T")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_thread(function: Callable[[_T], _R]) -> Callable[[_T], _R]:
    """The function in float64 and on this thread's default device, which threads do not inherit."""
    device = jax.config.jax_default_device

    @in_float64
    def call(item: _T) -> _R:
        with jax.default_device(device):
            return function(item)

    return call


def in_threads(function: Callable[[_T], _R], items: Iterable[_T], workers: int = 0) -> list[_R]:
    """Map a function in float64, on one thread for each core.

    BLAS is held to one thread meanwhile.
    """
    with threadpool_limits(1, "blas"):
        pool = ThreadPoolExecutor(workers or cores())
        try:
            return list(pool.map(for_thread(function), items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def progress_bar(total: int, what: str, unit: str, show: bool) -> tqdm:
    """A progress bar that appears only for long work, and updates seldom in a log file.

    `unit` names what is counted. Its plural must end in a plain "s", which is added.
    """
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        desc=what,
        unit=unit,
        disable=not show,
        delay=1.0,
        # The first item waits for the compiler, so an estimate of the time left would be absurd.
        bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} {unit}s [{elapsed}]",
        mininterval=0.2 if live else 5.0,
    )


def experimental(module: str, name: str) -> Any:
    """`jax.experimental.<module>.<name>`, or `None`, since any release of JAX may drop it."""
    try:
        return getattr(importlib.import_module(f"jax.experimental.{module}"), name, None)
    except ImportError:
        return None
