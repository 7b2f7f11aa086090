"""A digest of what a function computes, with the constants that it captures."""

import hashlib
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from dgpfco_jax._base.types import Tree


class Digest(NamedTuple):
    """Programs that were compiled under an equal digest may be used again.

    Attributes:
        text: the same in any process for the same computation.
        calls_back: the function calls Python as it runs, which no trace shows, so `text` is random.
        edition: JAX's programs may point at a captured NumPy array, and not copy it. So this counts
            the times that such an array has been seen to change in place.
    """

    text: str = ""
    calls_back: bool = False
    edition: int = 0


def _checksum(array: np.ndarray) -> bytes:
    return hashlib.sha256(array.tobytes()).digest()


class _Captured:
    """The arrays that traces have captured, for as long as they live."""

    def __init__(self) -> None:
        self._arrays: weakref.WeakValueDictionary[tuple[int, bytes], np.ndarray]
        self._arrays, self._edition, self._lock = weakref.WeakValueDictionary(), 0, threading.Lock()

    def edition(self, more: list[np.ndarray]) -> int:
        """The count of changes so far. These arrays are watched from now on."""
        with self._lock:
            if any(_checksum(array) != was for (_, was), array in list(self._arrays.items())):
                self._edition += 1
                self._arrays.clear()
            for array in more:
                owner = array
                while isinstance(owner.base, np.ndarray):
                    owner = owner.base
                self._arrays[id(owner), _checksum(owner)] = owner
            return self._edition


_CAPTURED = _Captured()


def _constants(item: Any) -> Iterator[np.ndarray]:
    """Those of a jaxpr, at any depth. The lowered text leaves out the large ones."""
    if isinstance(item, tuple | list):
        for part in item:
            yield from _constants(part)
    elif hasattr(item, "eqns"):
        literals = [v.val for eqn in item.eqns for v in eqn.invars if hasattr(v, "val")]
        literals += [v.val for v in getattr(item, "jaxpr", item).outvars if hasattr(v, "val")]
        for value in (*getattr(item, "consts", ()), *literals):
            is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(value) if is_key else value)
        yield from _constants([list(eqn.params.values()) for eqn in item.eqns])


def digest(function: Callable[..., Tree], *args: Tree) -> Digest:
    """That of a function, for arguments of these shapes. Its outputs' names count too."""
    traced: Any = jax.jit(function).trace(*args)
    lowered = traced.lower().as_text()
    if "python_cpu_callback" in lowered or "python_gpu_callback" in lowered:
        return Digest(uuid.uuid4().hex, calls_back=True)
    total = hashlib.sha256(f"{jax.tree.structure(traced.out_info)} {lowered}".encode())
    arrays = [array for array in _constants(traced.jaxpr) if array.ndim]
    for array in arrays:
        total.update(_checksum(array))
    return Digest(total.hexdigest(), edition=_CAPTURED.edition(arrays))
