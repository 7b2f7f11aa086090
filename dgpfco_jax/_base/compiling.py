"""`jax.jit` for whole programs, with a disk cache and with options that suit a CPU."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from dgpfco_jax._base import program_cache
from dgpfco_jax._base.devices import on_accelerator
from dgpfco_jax._base.types import Tree

# Compiling is a large part of a fit. These more than halve it, and the code runs no slower.
_CPU_OPTIONS: dict[str, object] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a program of its own to compile and run, so none is split among threads.
    "xla_cpu_parallel_codegen_split_count": 1,
    # Nor is a sum split into a tree of them, each with its own kernel.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# JAX 0.10 still has XLA's older code generator, which compiles twice as fast.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# True while a program is being traced that will be compiled with those options.
SINGLE_THREADED = contextvars.ContextVar("single_threaded", default=False)
# Tracing is Python, so threads that did it at once would only delay each other's compiling.
_TRACING = threading.Lock()


@functools.cache
def _cpu_options() -> dict[str, object] | None:
    for options in (_CPU_OPTIONS | _OLDER_GENERATOR, _CPU_OPTIONS):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA renames and drops options.
            jax.jit(lambda: (), compiler_options=options).lower().compile()
            return options
    return None


def _is_our_own(structure: jax.tree_util.PyTreeDef) -> bool:
    """Whether a tree has no class of the user's, whose code the cache could not see."""
    node = structure.node_data()
    is_known = node is None or node[0].__module__.startswith(("builtins", "dgpfco_jax."))
    return is_known and all(map(_is_our_own, structure.children()))


class Program:
    """A jitted function whose first `static` arguments are static. It cannot be nested in a jit.

    On a lone CPU device, what it compiles is kept between processes, unless an argument holds code
    of the user's.
    """

    def __init__(self, function: Callable[..., Tree], static: int) -> None:
        self.function, self._static = function, tuple(range(static))
        self._jitted: dict[bool, Any] = {}
        self._compiled: dict[Hashable, Callable[..., Tree]] = {}
        self._shapes: dict[Hashable, Tree] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    @property
    def jitted(self) -> Any:
        """The jitted function for the device in use.

        It is made on first use, so that importing the package starts no backend.
        """
        accelerated = on_accelerator()
        if accelerated not in self._jitted:
            self._jitted[accelerated] = self._jit(None if accelerated else _cpu_options())
        return self._jitted[accelerated]

    def _jit(self, options: dict[str, object] | None) -> Any:
        @functools.wraps(self.function)
        def traced(*args: Tree) -> Tree:
            token = SINGLE_THREADED.set(options is not None)
            try:
                return self.function(*args)
            finally:
                SINGLE_THREADED.reset(token)

        return jax.jit(traced, static_argnums=self._static, compiler_options=options)

    def _signature(self, args: tuple[Tree, ...]) -> tuple[Hashable, ...] | None:
        """The cache key of the program for these arguments; `None` if it is left to `jax.jit`."""
        if jax.device_count() > 1 or jax.default_backend() != "cpu":
            return None
        leaves, structure = jax.tree.flatten(args[len(self._static) :])
        if not _is_our_own(structure) or any(map(callable, args[: len(self._static)])):
            return None
        types = [(t.shape, t.dtype.name, t.weak_type) for t in map(jax.typeof, leaves)]
        name = f"{self.function.__module__}.{self.function.__name__}"
        return name, *args[: len(self._static)], structure, *types

    def shapes(self, *args: Tree) -> Tree:
        """The shapes and types that the function returns for these arguments."""
        if (signature := self._signature(args)) is None:
            return self.jitted.eval_shape(*args)
        if signature not in self._shapes:
            description = f"shapes of {signature}"
            if (found := program_cache.read(description)) is None:
                found = jax.tree.map(
                    lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self.jitted.eval_shape(*args)
                )
                program_cache.write(description, found)
            self._shapes[signature] = found
        return self._shapes[signature]

    def compile(self, *args: Tree) -> Callable[..., Tree]:
        """The program for arguments like these, as a function of those that are not static."""
        static, rest = args[: len(self._static)], args[len(self._static) :]
        if (signature := self._signature(args)) is None:
            self.jitted.lower(*args).compile()
            return functools.partial(self.jitted, *static)
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._compiled:
                found = program_cache.read_program(str(signature), rest)
                if found is None:
                    with _TRACING:
                        lowered = self.jitted.lower(*args)
                    found = program_cache.compile_and_write(str(signature), lowered)
                self._compiled[signature] = found
        return self._compiled[signature]

    def __call__(self, *args: Tree) -> Tree:
        """Run the program, and compile it first if need be."""
        if (signature := self._signature(args)) is None:
            return self.jitted(*args)
        return (self._compiled.get(signature) or self.compile(*args))(*args[len(self._static) :])


def program(static: int) -> Callable[[Callable[..., Tree]], Program]:
    """Decorate a function as a `Program`."""
    return functools.partial(Program, static=static)


def in_parts(function: Callable[[Tree], Tree], width: int, rows: Tree) -> Tree:
    """Put any number of rows through a compiled function of `width` rows, and return NumPy arrays.

    `rows` is a tree of arrays with the same first axis. The last part is filled out with repeats.
    """
    count, parts = len(jax.tree.leaves(rows)[0]), []
    for first in range(0, count, width):
        index = np.arange(first, first + width) % count
        parts.append(function(jax.tree.map(lambda leaf, index=index: leaf[index], rows)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is being traced, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
