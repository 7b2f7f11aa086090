"""Run a function in float64 inside a caller's float32 program, under any JAX transformation.

A Gaussian process sums large terms that cancel, which float32 cannot do. `jax.enable_x64` alone
does not help, since derivatives and batches of a traced function are formed after the block has
ended. So the function becomes one primitive, each of whose rules turns float64 on again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.precision import float64_is_on, in_float64


class Exact(eqx.Module):
    """A float64 array held as its bits, which passing through a float32 `jit` cannot round."""

    bits: Any

    def __init__(self, array: Any) -> None:
        self.bits = np.ascontiguousarray(np.asarray(array, "<f8")[..., None]).view("<u4")

    @property
    def value(self) -> Any:
        """The array. Inside a trace, float64 must be on."""
        if is_traced(self.bits):
            return jax.lax.bitcast_convert_type(self.bits, jnp.float64)
        return np.ascontiguousarray(self.bits).view("<f8")[..., 0]


_call = Primitive("in_double")
_call.multiple_results = True


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


@in_float64
def _run(*args: Any, function: Callable[..., Sequence[Any]]) -> list[Any]:
    wide = (jnp.asarray(a, jnp.float64) if _is_real(a) else a for a in args)
    return [out.astype(jnp.float32) if _is_real(out) else out for out in function(*wide)]


def _shapes(*avals: Any, function: Any) -> list[Any]:
    structs = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    outs = in_float64(jax.eval_shape)(lambda *args: _run(*args, function=function), *structs)
    return [jax.core.ShapedArray(out.shape, out.dtype) for out in outs]


def _batch(args: Any, axes: Any, *, function: Any) -> tuple[Any, list[int]]:
    outs = _call.bind(*args, function=jax.vmap(function, tuple(axes)))
    return outs, [0] * len(outs)


def _varying(function: Any, args: Sequence[Any], which: Sequence[bool]) -> Callable[..., Any]:
    """The function of the marked arguments alone. The others are `args`, in order."""

    def partial(*marked: Any) -> Any:
        pools = iter(args), iter(marked)
        return list(function(*(next(pools[mark]) for mark in which)))

    return partial


def _jvp(primals: Any, tangents: Any, *, function: Any) -> tuple[Any, Any]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    fixed, count = moving.count(False), sum(moving)

    def tangent(*args: Any) -> Any:
        partial = _varying(function, args[:fixed], moving)
        return jax.jvp(partial, args[fixed:-count], args[-count:])[1]

    ordered = [
        p for mark in (False, True) for p, m in zip(primals, moving, strict=True) if m == mark
    ]
    dots = [t for t, mark in zip(tangents, moving, strict=True) if mark]
    return _call.bind(*primals, function=function), _call.bind(*ordered, *dots, function=tangent)


def _transpose(cotangents: Any, *args: Any, function: Any) -> list[Any]:
    linear = [ad.is_undefined_primal(arg) for arg in args]
    known = [arg for arg in args if not ad.is_undefined_primal(arg)]
    shapes = [arg.aval.shape for arg in args if ad.is_undefined_primal(arg)]

    def pull(*inputs: Any) -> Any:
        _, back = jax.vjp(_varying(function, inputs[: len(known)], linear), *map(jnp.zeros, shapes))
        return back(list(inputs[len(known) :]))

    pulled = iter(_call.bind(*known, *map(ad.instantiate_zeros, cotangents), function=pull))
    return [next(pulled) if mark else None for mark in linear]


_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
mlir.register_lowering(_call, in_float64(mlir.lower_fun(_run, multiple_results=True)))


def in_double(
    function: Callable[..., tuple[Any, ...]], module: Any, *inputs: Any
) -> tuple[Any, ...]:
    """`function(module, *inputs)`, a tuple of real arrays, computed in float64.

    NumPy inputs give float64 NumPy arrays. JAX inputs give JAX arrays in the caller's precision.
    """
    if not (
        any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(inputs)) or is_traced(module)
    ):
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return tuple(np.array(out) for out in function(module, *inputs))
    if float64_is_on():
        return function(module, *jax.tree.map(lambda leaf: jnp.asarray(leaf, float), inputs))
    leaves, structure = jax.tree.flatten((module, *inputs))
    passed = [isinstance(leaf, jax.Array) for leaf in leaves]
    constants = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]
    flat = _varying(lambda *args: function(*jax.tree.unflatten(structure, args)), constants, passed)
    return tuple(
        _call.bind(*(leaf for leaf in leaves if isinstance(leaf, jax.Array)), function=flat)
    )
