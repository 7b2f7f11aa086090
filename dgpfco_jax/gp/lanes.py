"""Make XLA run a short recursion quickly over many independent problems ("lanes").

Three things decide the speed on a CPU: the lanes are the last axis, so that loops vectorise;
intermediate results are kept, not recomputed; and the whole scan is one compiled kernel.
None of them changes a result, on any device.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dgpfco_jax._base.compiling import SINGLE_THREADED
from dgpfco_jax._base.experimental import experimental
from dgpfco_jax._base.types import Tree

# Whether XLA vectorises the loops over lanes. Where it does not, a lane costs as much in any batch.
VECTORISED = jax.__version_info__ >= (0, 11)
# An operation on at most this many values is taken to be too small for XLA to split among threads.
_UNSPLIT_VALUES = 8000
# XLA counts an operation as large if its arrays take 256 kB. A scan has none such if no input, and
# no two arrays with a value for each point and lane, hold more than half of that.
_SMALL_SCAN_VALUES = 16_384

# Stops XLA from fusing, and so repeating, a value into each of its users.
keep = jax.lax.optimization_barrier


def apply(matrix: Array, vector: Array) -> Array:
    """(i, j, lane) × (j, lane) -> (i, lane)."""
    return dot(jnp.swapaxes(matrix, 0, 1), vector)


def dot(left: Array, right: Array) -> Array:
    """Sum of products over the first axis, written out so that it fuses."""
    if not left.shape[0]:
        return jnp.zeros(jnp.broadcast_shapes(left.shape[1:], right.shape[1:]))
    terms = [a * b for a, b in zip(jnp.unstack(left), jnp.unstack(right), strict=True)]
    return sum(terms[1:], terms[0])


def sandwich(left: Array, middle: Array, right: Array) -> Array:
    """left · middle · rightᵀ, for matrices of shape (i, j, lane)."""
    half = keep(dot(jnp.swapaxes(left, 0, 1)[:, :, None], middle[:, None]))
    return dot(jnp.swapaxes(half, 0, 1)[:, :, None], jnp.swapaxes(right, 0, 1)[:, None])


def scan(
    step: Callable[[Tree, Tree], tuple[Tree, Tree]], start: Tree, inputs: Tree, reverse: bool
) -> tuple[Tree, Tree]:
    """`jax.lax.scan`, whose step gets each input with one lane or with all (see `over_lanes`).

    Large inputs go side by side in one table, and the outputs in another. From JAX 0.12.2, XLA
    makes no single kernel of a loop that could work on two large arrays at once. The loop then
    takes three times as long.
    """
    leaves = jax.tree.leaves(inputs)
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(start))

    def filled(leaf: Array) -> Array:
        own = leaf.shape[-1]
        return leaf if own in (1, lanes) else keep(jnp.repeat(leaf, lanes // own, axis=-1))

    def on_every_lane(state: Tree, point: Tree) -> tuple[Tree, Tree]:
        return step(state, jax.tree.map(filled, point))

    largest = max(2 * len(leaves[0]) * lanes, *(leaf.size for leaf in leaves))
    if largest <= _SMALL_SCAN_VALUES or jax.__version_info__ < (0, 12, 2):
        return jax.lax.scan(on_every_lane, start, inputs, reverse=reverse)
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), inputs)
    outputs = None

    def by_rows(state: Tree, row: Array) -> tuple[Tree, Array]:
        nonlocal outputs
        state, outputs = on_every_lane(state, _columns(keep(row), first))
        return state, _table(outputs, axis=0)

    end, table = jax.lax.scan(by_rows, start, _table(inputs, axis=1), reverse=reverse)
    return end, _columns(table, outputs)


def _table(tree: Tree, axis: int) -> Array:
    return jnp.concatenate([jax.lax.collapse(leaf, axis) for leaf in jax.tree.leaves(tree)], axis)


def _columns(table: Array, like: Tree) -> Tree:
    """Split the last axis into a tree of such shapes."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(table, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
    shapes = [table.shape[:-1] + leaf.shape for leaf in leaves]
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, shapes))


def _may_be_one_kernel(arrays: list[Array]) -> bool:
    """Whether the scan may be compiled as one kernel.

    Before JAX 0.12, XLA aborts if it splits a large operation of such a kernel among threads.
    """
    per_lane = max(array.size // array.shape[-1] for array in arrays)
    lanes = max(array.shape[-1] for array in arrays)
    small = per_lane * lanes <= _UNSPLIT_VALUES
    return small or SINGLE_THREADED.get() or jax.__version_info__ >= (0, 12)


def over_lanes(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Wrap a function of arrays with a trailing lane axis as a function of one problem.

    `vmap`, however nested, then fills the lanes. An array that all lanes share has one lane, and
    one that runs of neighbouring lanes share has one for each run.
    """
    compiled = jax.jit(function)

    @jax.custom_batching.custom_vmap
    def batched(*args: Tree) -> Tree:
        set_xla_metadata = experimental("xla_metadata", "set_xla_metadata")
        if set_xla_metadata is None or not _may_be_one_kernel(jax.tree.leaves(args)):
            return compiled(*args)
        # The CPU backend compiles a call so marked as one kernel; others ignore the mark.
        # JAX 0.10 aborts if it moves a large constant into that kernel, which `keep` prevents.
        return set_xla_metadata(
            compiled(*keep(args)), xla_cpu_small_call="true", inlineable="false"
        )

    @batched.def_vmap
    def fold_into_lanes(size: int, is_batched: Tree, *args: Tree) -> Tree:
        """Merge a mapped axis of `size` with the lanes, and split it off again afterwards."""
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(is_batched), strict=True)
        inner = max(leaf.shape[-1] for leaf in jax.tree.leaves(args))

        def merge(leaf: Array, mapped: bool) -> Array:
            if not mapped and leaf.shape[-1] == 1:
                return leaf
            leaf = jnp.moveaxis(leaf, 0, -2) if mapped else leaf[..., None, :]
            *shape, _, own = leaf.shape
            return jnp.broadcast_to(leaf, (*shape, size, own)).reshape(*shape, size * own)

        def split(leaf: Array) -> Array:
            leaf = jnp.repeat(leaf, size * inner // leaf.shape[-1], axis=-1)
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, inner), -2, 0)

        merged = [merge(leaf, mapped) for leaf, mapped in pairs]
        out = batched(*jax.tree.unflatten(jax.tree.structure(args), merged))
        return jax.tree.map(split, out), jax.tree.map(lambda _: True, out)

    def single(call: Callable[..., Tree], *args: Tree) -> Tree:
        out = call(*jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[..., None], args))
        return jax.tree.map(lambda leaf: leaf[..., 0], out)

    # `custom_vmap` has no transpose, so derivatives go through the plain function.
    wrapped = jax.custom_jvp(lambda *args: single(batched, *args))
    wrapped.defjvp(lambda args, dots: jax.jvp(lambda *a: single(compiled, *a), args, dots))
    return wrapped
