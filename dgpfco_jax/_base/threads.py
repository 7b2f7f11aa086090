"""Threads over the cores, with progress. XLA does not spread one scan over cores by itself."""

import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  # JAX calls SciPy's BLAS, which must be loaded to be limited.
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from dgpfco_jax._base.precision import in_float64

_T = TypeVar("_T")
_R = TypeVar("_R")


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
