"""`jax.jit` for whole programs, with options that suit many small kernels on a CPU."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax

from dgpfco_jax._base.types import Tree

# Compiling is a large part of a fit. These more than halve it, and the code runs no slower.
_CPU_OPTIONS: dict[str, object] = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a program of its own to compile and run, so none is split among threads.
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# JAX 0.10 still has XLA's older code generator, which compiles twice as fast.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# True while a program is being traced that will be compiled with those options.
SINGLE_THREADED = contextvars.ContextVar("single_threaded", default=False)


@functools.cache
def _options() -> dict[str, object] | None:
    if jax.default_backend() != "cpu":
        return None
    for options in (_CPU_OPTIONS | _OLDER_GENERATOR, _CPU_OPTIONS):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA renames and drops options.
            jax.jit(lambda: (), compiler_options=options).lower().compile()
            return options
    return None


class Program:
    """A jitted function whose first `static` arguments are static. It cannot be nested in a jit."""

    def __init__(self, function: Callable[..., Tree], static: int) -> None:
        self.function, self._static = function, tuple(range(static))

    @functools.cached_property
    def jitted(self) -> Any:
        """Made on first use, since importing must not start a backend."""

        @functools.wraps(self.function)
        def traced(*args: Tree) -> Tree:
            token = SINGLE_THREADED.set(_options() is not None)
            try:
                return self.function(*args)
            finally:
                SINGLE_THREADED.reset(token)

        return jax.jit(traced, static_argnums=self._static, compiler_options=_options())

    def __call__(self, *args: Tree) -> Tree:
        """Run it."""
        return self.jitted(*args)


def program(static: int) -> Callable[[Callable[..., Tree]], Program]:
    """Decorate a function as a `Program`."""
    return functools.partial(Program, static=static)


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is being traced, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
