"""Run a function in float64 inside a caller's float32 program, under any JAX transformation.

A Gaussian process sums large terms that cancel, which float32 cannot do. `jax.enable_x64` alone
does not help, since derivatives and batches of a traced function are formed after the block has
ended. So the function becomes one primitive, each of whose rules turns float64 on again.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from dgpfco_jax._base.precision import float64_is_on, in_float64
from dgpfco_jax._base.types import Tree

# A function of arrays that returns several.
Flat: TypeAlias = Callable[..., Sequence[Array]]

_call = Primitive("in_double")
_call.multiple_results = True


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


@in_float64
def _run(*args: Array, function: Flat) -> list[Array]:
    wide = (jnp.asarray(a, jnp.float64) if _is_real(a) else a for a in args)
    return [out.astype(jnp.float32) if _is_real(out) else out for out in function(*wide)]


def _shapes(*avals: jax.core.ShapedArray, function: Flat) -> list[jax.core.ShapedArray]:
    structs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    outs = in_float64(jax.eval_shape)(lambda *args: _run(*args, function=function), *structs)
    return [jax.core.ShapedArray(out.shape, out.dtype) for out in outs]


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, function: Flat
) -> tuple[list[Array], list[int]]:
    outs = _call.bind(*args, function=jax.vmap(function, tuple(axes)))
    return outs, [0] * len(outs)


def _of_marked(function: Flat, others: Sequence[Tree], marks: Sequence[bool]) -> Flat:
    """The function of its marked arguments alone. The others are given here, in order."""

    def partial(*marked: Array) -> list[Array]:
        given, fixed = iter(marked), iter(others)
        return list(function(*(next(given if mark else fixed) for mark in marks)))

    return partial


def _jvp(primals: Tree, tangents: Tree, *, function: Flat) -> tuple[list[Array], list[Array]]:
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    still = [primal for primal, mark in zip(primals, moves, strict=True) if not mark]
    moving = [primal for primal, mark in zip(primals, moves, strict=True) if mark]
    dots = [tangent for tangent, mark in zip(tangents, moves, strict=True) if mark]
    first_moving, first_dot = len(still), len(primals)

    def tangent(*args: Array) -> Sequence[Array]:
        partial = _of_marked(function, args[:first_moving], moves)
        return jax.jvp(partial, args[first_moving:first_dot], args[first_dot:])[1]

    values = _call.bind(*primals, function=function)
    return values, _call.bind(*still, *moving, *dots, function=tangent)


def _transpose(cotangents: Tree, *args: Tree, function: Flat) -> list[Array | None]:
    linear = [ad.is_undefined_primal(arg) for arg in args]
    known = [arg for arg in args if not ad.is_undefined_primal(arg)]
    shapes = [arg.aval.shape for arg in args if ad.is_undefined_primal(arg)]
    count = len(known)

    def pull(*inputs: Array) -> Sequence[Array]:
        _, back = jax.vjp(_of_marked(function, inputs[:count], linear), *map(jnp.zeros, shapes))
        return back(list(inputs[count:]))

    pulled = iter(_call.bind(*known, *map(ad.instantiate_zeros, cotangents), function=pull))
    return [next(pulled) if mark else None for mark in linear]


_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
mlir.register_lowering(_call, in_float64(mlir.lower_fun(_run, multiple_results=True)))


def in_double(function: Flat, model: Tree, *inputs: Tree) -> tuple[Array, ...]:
    """`function(model, *inputs)`, computed in float64 and returned in the caller's precision."""
    if float64_is_on():
        return tuple(function(model, *jax.tree.map(lambda leaf: jnp.asarray(leaf, float), inputs)))
    leaves, structure = jax.tree.flatten((model, *inputs))
    is_passed = [isinstance(leaf, jax.Array) for leaf in leaves]
    passed = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    constants = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]

    def of_leaves(*args: Array) -> Sequence[Array]:
        return function(*jax.tree.unflatten(structure, args))

    return tuple(_call.bind(*passed, function=_of_marked(of_leaves, constants, is_passed)))
