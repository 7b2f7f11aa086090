"""Carry an emulator's float64 arrays, and run its arithmetic in NumPy or in JAX.

The arithmetic is stated once, for an array module `xp`. NumPy inputs run it in NumPy, so that they
start no backend and compile nothing. JAX inputs run it compiled.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.devices import on_accelerator
from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.emulator.double import in_double

Model = TypeVar("Model")
# A function of a model, `xp` and inputs. It must be hashable, since it selects a compiled program.
Arithmetic: TypeAlias = Callable[..., Sequence[Numeric]]

# Rows of a batch that are worked on at once.
_CPU_ROWS, _DEVICE_ROWS = 100, 8192


def _to_bits(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.asarray(array, "<f8")[..., None]).view("<u4")


def _from_bits(bits: Numeric) -> Numeric:
    if is_traced(bits):
        return jax.lax.bitcast_convert_type(bits, jnp.float64)
    return np.ascontiguousarray(bits).view("<f8")[..., 0]


@jax.tree_util.register_pytree_node_class
class Packed(Generic[Model]):
    """A tree of float64 arrays held as their bits, which a float32 `jit` cannot round."""

    def __init__(self, bits: Sequence[Numeric], structure: Tree) -> None:
        self._bits, self._structure = bits, structure
        self._model: Model | None = None

    @classmethod
    def of(cls, model: Model) -> "Packed[Model]":
        """Pack a model."""
        leaves, structure = jax.tree.flatten(model)
        return cls([_to_bits(leaf) for leaf in leaves], structure)

    @property
    def model(self) -> Model:
        """The model. Inside a trace, float64 must be on."""
        if self._model is not None:
            return self._model
        model = jax.tree.unflatten(self._structure, map(_from_bits, self._bits))
        if not is_traced(self._bits):
            self._model = model
        return model

    @property
    def shapes(self) -> Model:
        """The model for its static parts and its shapes, which can be read in any trace."""
        if self._model is not None or not is_traced(self._bits):
            return self.model
        blanks = (np.broadcast_to(np.nan, bits.shape[:-1]) for bits in self._bits)
        return jax.tree.unflatten(self._structure, blanks)

    def tree_flatten(self) -> tuple[Sequence[Numeric], Tree]:
        """For `jax.tree`."""
        return self._bits, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Tree, bits: Sequence[Numeric]) -> "Packed[Model]":
        """For `jax.tree`."""
        return cls(bits, structure)

    def __hash__(self) -> int:
        return hash((self._structure, *map(np.shape, self._bits)))

    def __reduce__(self) -> tuple[Callable[[Model], "Packed[Model]"], tuple[Model]]:
        return Packed.of, (self.model,)

    def run(self, arithmetic: Arithmetic, *inputs: Tree) -> tuple[Numeric, ...]:
        """`arithmetic(model, xp, *inputs)` in float64. JAX inputs give the caller's precision."""
        for_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(inputs))
        if for_jax or (self._model is None and is_traced(self._bits)):
            return in_double(functools.partial(_compiled, arithmetic), self, *inputs)
        with np.errstate(all="ignore"):  # Callers check what comes out, and name the cause.
            return tuple(np.asarray(out) for out in arithmetic(self.model, np, *inputs))


@functools.partial(jax.jit, static_argnums=0)
def _compiled(arithmetic: Arithmetic, packed: Packed, *inputs: Tree) -> Sequence[Numeric]:
    return arithmetic(packed.model, jnp, *inputs)


def in_chunks(
    function: Callable[..., Tree], xp: ArrayModule, *arrays: Float[Numeric, "... _"]
) -> Tree:
    """Apply a batched function to arrays of rows, a few rows at a time.

    That bounds the memory, and on a CPU keeps the work in the cache: it is five times faster.
    """
    batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    size = math.prod(batch)
    rows = _DEVICE_ROWS if xp is not np and on_accelerator() else _CPU_ROWS
    if size <= 2 * rows:
        return function(*arrays)
    # The last chunk is filled up with the last row.
    index = np.minimum(np.arange(math.ceil(size / rows) * rows), size - 1).reshape(-1, rows)
    chunks = [xp.broadcast_to(a, (*batch, a.shape[-1])).reshape(size, -1)[index] for a in arrays]
    if xp is np:
        parts = [function(*chunk) for chunk in zip(*chunks, strict=True)]
        outputs = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    else:
        outputs = jax.lax.map(lambda chunk: function(*chunk), chunks)

    def joined(output: Numeric) -> Numeric:
        row_shape = output.shape[2:]
        return output.reshape(-1, *row_shape)[:size].reshape(*batch, *row_shape)

    return jax.tree.map(joined, outputs)
