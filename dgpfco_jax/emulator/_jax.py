"""Tools for writing an emulator's arithmetic once, and running it in NumPy or in JAX.

The arithmetic is written for an array module `xp`. NumPy inputs run it in NumPy, so that they start
no backend and compile nothing. JAX inputs run it compiled. Three things need care there:

- **Float64 inside a float32 program.** A Gaussian process sums large terms that cancel, which
  float32 cannot do. `jax.enable_x64` alone does not help, since derivatives and batches of a traced
  function are formed after the block has ended. So `in_double` makes the function one primitive,
  each of whose rules turns float64 on again.
- **Leaves that JAX rounds.** A float32 `jit` rounds the arrays that it is passed. `Float64Module`
  keeps what that loses.
- **NaN at invalid points, in derivatives too.** See `nan_unless`.
"""

import dataclasses
import functools
import math
import operator
import types
import weakref
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from dgpfco_jax._base.checks import common_shape
from dgpfco_jax._base.compiling import CHUNK_NUMBERS, is_traced
from dgpfco_jax._base.devices import float64_is_on, in_float64, on_accelerator
from dgpfco_jax._base.types import ArrayModule, Numeric, Tree

Model = TypeVar("Model")
# A function of a model, `xp` and inputs. It must be hashable, since it selects a compiled program.
Arithmetic: TypeAlias = Callable[..., Sequence[Numeric]]
# A function of arrays that returns several.
Flat: TypeAlias = Callable[..., Sequence[Array]]

# Rows of a batch that are worked on at once.
_CPU_ROWS, _DEVICE_ROWS = 100, 8192


class Part(eqx.Module):
    """An inner part of an emulator: an Equinox module whose methods are plain ones.

    Equinox wraps a method in a new module each time it is looked up, so that it can be passed to
    `jit`. No part's method is passed so, and that wrapping would take half of a NumPy call's time.
    """

    __getattribute__ = object.__getattribute__


def _once(function: Callable[[Any], Tree]) -> Callable[[Any], Tree]:
    """Cache a function's value for each module, for as long as the module lives.

    It is kept outside the module, since Equinox would make an attribute part of its tree.
    """
    values: dict[int, Tree] = {}

    def kept(module: eqx.Module) -> Tree:
        if id(module) not in values:
            values[id(module)] = function(module)
            weakref.finalize(module, values.pop, id(module), None)
        return values[id(module)]

    return kept


def once_in_numpy(method: Callable[[Any, ArrayModule], Tree]) -> Callable[..., Tree]:
    """Cache the result of a method that depends only on the part's arrays.

    Under JAX nothing is cached, since the compiler folds constants.
    """
    in_numpy = _once(lambda part: method(part, np))

    @functools.wraps(method)
    def kept(part: Part, xp: ArrayModule) -> Tree:
        return in_numpy(part) if xp is np else method(part, xp)

    return kept


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Method:
    # A bound method that is a pytree, as Equinox's are, but which `help` takes for a method.

    __func__: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    __self__: Any

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.__func__(self.__self__, *args, **options)

    def __get__(self, *_: object) -> "_Method":
        return self

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return types.MethodType(self.__func__, self.__self__)

    def __getattr__(self, name: str) -> Any:
        if name not in ("__name__", "__qualname__"):
            raise AttributeError(name)
        return getattr(self.__func__, name)

    __doc__ = property(lambda self: self.__func__.__doc__)  # type: ignore[assignment]


class Float64Module(eqx.Module, Generic[Model]):
    """Holds a tree of float64 arrays, and computes with them in float64 wherever it is passed.

    Attributes:
        model: the arrays, which `eqx.tree_at` and `eqx.filter_grad` work on.
        rounding: the relative error that float32 would make in each of them. It is added back to a
            leaf that has been rounded, which so keeps 14 digits. Its gradient is zero.
    """

    model: Model
    rounding: Model

    def __getattribute__(self, name: str) -> Any:
        found = object.__getattribute__(self, name)
        is_method = isinstance(found, types.MethodType) and found.__self__ is self
        return _Method(found.__func__, self) if is_method and not name.startswith("_") else found

    def __hash__(self) -> int:
        leaves, structure = jax.tree.flatten(self.model)
        return hash((structure, *map(np.shape, leaves)))

    @property
    def core(self) -> Model:
        """The model in NumPy's float64, for saving and plotting. This is not part of the API."""
        return self.model if _is_plain(self) else _corrected(self.model, _corrections(self), np)


@_once
def _is_plain(module: Float64Module) -> bool:
    """Whether every leaf is still a NumPy array, and none was rounded."""
    leaves = jax.tree.leaves(module.model)
    return all(isinstance(leaf, np.ndarray) and leaf.dtype != np.float32 for leaf in leaves)


def _views(tree: Tree) -> Tree:
    """A tree with other objects for its NumPy arrays.

    JAX 0.12 remembers an array that a float64 trace has captured, and a float32 `jit` that is then
    passed that same object fails.
    """
    return jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, tree)


_kept_views = _once(lambda module: _views(module.model))


def run(module: Float64Module, arithmetic: Arithmetic, *inputs: Tree) -> tuple[Numeric, ...]:
    """`arithmetic(model, xp, *inputs)` in float64. JAX inputs give the caller's precision."""
    if _has_jax_arrays(inputs) or (not _is_plain(module) and is_traced(module)):
        errors = [jax.lax.stop_gradient(e) if is_traced(e) else e for e in _corrections(module)]
        model = _kept_views(module) if _is_plain(module) else _views(module.model)
        return in_double(functools.partial(_compiled, arithmetic), model, errors, *inputs)
    with np.errstate(all="ignore"):  # Callers check what comes out, and name the cause.
        return tuple(map(np.asarray, arithmetic(module.core, np, *inputs)))


def _has_jax_arrays(tree: Tree) -> bool:
    """Whether any leaf is a JAX array, traced or not."""
    leaves = jax.tree.leaves(tree)
    return any(type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) for leaf in leaves)


def array_module(inputs: Tree) -> ArrayModule:
    """The library that suits some inputs."""
    return jnp if _has_jax_arrays(inputs) else np


def with_rounding(model: Model) -> tuple[Model, Model]:
    """The two fields of a `Float64Module`.

    The arrays are put in C's order, so that a saved emulator rounds as the trained one did.
    """
    model = jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a, order="C"), model)
    return model, jax.tree.map(_rounding_error, model)


def _rounding_error(leaf: Numeric) -> np.ndarray:
    if is_traced(leaf) or np.asarray(leaf).dtype != np.float64:
        return np.zeros((), np.float32)
    with np.errstate(all="ignore"):  # Zeros, and values beyond the range of float32, have none.
        error = np.asarray(leaf) / np.asarray(leaf, np.float32) - 1.0
    return np.where(np.abs(error) <= np.finfo(np.float32).eps, error, 0.0).astype(np.float32)


def _corrections(module: Float64Module) -> list[Numeric | None]:
    """For each leaf, its rounding error; or `None` if it is not rounded, or was replaced."""
    leaves, errors = jax.tree.leaves(module.model), jax.tree.leaves(module.rounding)
    if len(leaves) != len(errors):
        return []
    return [
        error if getattr(leaf, "dtype", None) == np.float32 and leaf.shape == error.shape else None
        for leaf, error in zip(leaves, errors, strict=True)
    ]


def _corrected(model: Model, corrections: Sequence[Numeric | None], xp: ArrayModule) -> Model:
    """A tree with its real leaves in float64, and any rounding errors added back."""
    leaves, structure = jax.tree.flatten(model)
    wide = [xp.asarray(leaf, float if _is_real(leaf) else None) for leaf in leaves]
    for i, error in enumerate(corrections):
        if error is not None:
            wide[i] = wide[i] + wide[i] * xp.asarray(error, float)
    return jax.tree.unflatten(structure, wide)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(
    arithmetic: Arithmetic, model: Tree, corrections: Sequence[Numeric | None], *inputs: Tree
) -> Sequence[Numeric]:
    return arithmetic(_corrected(model, corrections, jnp), jnp, *_corrected(inputs, (), jnp))


def computed(function: Arithmetic, *inputs: Tree) -> tuple[Numeric, ...]:
    """`function(*inputs, xp)`, which needs no model, run in float64 as `run` would."""
    if not _has_jax_arrays(inputs):
        with np.errstate(all="ignore"):
            return tuple(function(*inputs, np))
    return in_double(functools.partial(_compiled_function, function), *_views(inputs))


@functools.partial(jax.jit, static_argnums=0)
def _compiled_function(function: Arithmetic, *inputs: Tree) -> Sequence[Numeric]:
    return function(*_corrected(inputs, (), jnp), jnp)


def in_chunks(
    function: Callable[..., Tree],
    xp: ArrayModule,
    *arrays: Tree,
    width: int = 1,
    most_rows: int = _CPU_ROWS,
) -> Tree:
    """Apply a batched function to trees of (..., _) arrays of rows, a few rows at a time.

    That bounds the memory, and on a CPU keeps the work in the cache: it is five times faster.
    `width` is how many numbers a row needs in the function's largest array.
    """
    batch = common_shape(*(array.shape[:-1] for array in jax.tree.leaves(arrays)))
    size, rows = math.prod(batch), min(most_rows, CHUNK_NUMBERS / max(width, 1))
    if xp is not np and on_accelerator():
        rows *= _DEVICE_ROWS / _CPU_ROWS
    if size <= 2 * (rows := max(1, round(rows))):
        return function(*arrays)
    # The last chunk is filled up with the last row.
    index = np.minimum(np.arange(math.ceil(size / rows) * rows), size - 1).reshape(-1, rows)
    whole = jax.tree.map(lambda a: xp.broadcast_to(a, (*batch, a.shape[-1])), arrays)
    if xp is np:
        for i, chunk in enumerate(index):
            taken = operator.itemgetter(np.unravel_index(chunk, batch))
            part = function(*jax.tree.map(taken, whole))
            if not i:
                outputs = jax.tree.map(lambda a: np.empty((len(index), *a.shape), a.dtype), part)
            for output, values in zip(jax.tree.leaves(outputs), jax.tree.leaves(part), strict=True):
                output[i] = values
    else:
        chunks = jax.tree.map(lambda a: a.reshape(size, -1)[index], whole)
        outputs = jax.lax.map(lambda chunk: function(*chunk), chunks)

    def joined(output: Numeric) -> Numeric:
        row_shape = output.shape[2:]
        return output.reshape(-1, *row_shape)[:size].reshape(*batch, *row_shape)

    return jax.tree.map(joined, outputs)


_spoil = Primitive("spoil")


def _spoilt(value: Numeric) -> Numeric:
    return jnp.where(value == 0, value, jnp.nan)


_spoil.def_impl(_spoilt)
_spoil.def_abstract_eval(lambda value: value)
ad.deflinear2(_spoil, lambda cotangent, _: [_spoil.bind(cotangent)])
batching.defvectorized(_spoil)
mlir.register_lowering(_spoil, mlir.lower_fun(_spoilt, multiple_results=False))


def nan_unless(valid: Numeric, value: Numeric, inputs: Numeric, xp: ArrayModule) -> Numeric:
    """`value` where `valid`. Elsewhere NaN, as is its derivative in whatever moves `inputs`.

    A plain `where(valid, value, nan)` has a derivative of zero there, which passes for an answer.
    Multiplying by NaN would spoil the gradient of a caller who masks those points out, since
    0 × NaN is NaN. So derivatives go through a primitive that keeps zero, and makes all else NaN.
    """
    if xp is np:
        return np.where(valid, value, np.nan)
    moved = jnp.where(valid, 0.0, inputs - jax.lax.stop_gradient(inputs))
    shape = jnp.broadcast_shapes(moved.shape, value.shape)
    return jnp.where(valid, value, jnp.nan) + _spoil.bind(jnp.broadcast_to(moved, shape))


_call = Primitive("in_double")
_call.multiple_results = True


def _is_real(array: Numeric) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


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
    """The function, with its unmarked arguments fixed at the given values, in order."""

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


def in_double(function: Flat, *inputs: Tree) -> tuple[Array, ...]:
    """`function(*inputs)`, computed in float64 and returned in the caller's precision."""
    if float64_is_on():
        return tuple(function(*inputs))
    leaves, structure = jax.tree.flatten(inputs)
    is_passed = [isinstance(leaf, jax.Array) for leaf in leaves]
    passed = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    constants = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]

    def of_leaves(*args: Array) -> Sequence[Array]:
        return function(*jax.tree.unflatten(structure, args))

    return tuple(_call.bind(*passed, function=_of_marked(of_leaves, constants, is_passed)))
