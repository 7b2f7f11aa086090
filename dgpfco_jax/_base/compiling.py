"""`jax.jit` for whole programs, with a disk cache and with options that suit a CPU.

With the cache, a new process neither traces nor compiles. JAX's own cache is a global setting, and
still traces. A file here is named by a digest of all that decides its code, and begins with a
checksum. One that is missing, damaged or cannot be written costs time, and nothing else.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from dgpfco_jax._base.devices import experimental, on_accelerator
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.files import cache_folder, is_private, replacing
from dgpfco_jax._base.types import Tree
from dgpfco_jax._base.version import source_digest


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
    """What a function computes for such arguments, with its constants and outputs' names."""
    traced: Any = jax.jit(function).trace(*args)
    lowered = traced.lower().as_text()
    if "python_cpu_callback" in lowered or "python_gpu_callback" in lowered:
        return Digest(uuid.uuid4().hex, calls_back=True)
    total = hashlib.sha256(f"{jax.tree.structure(traced.out_info)} {lowered}".encode())
    arrays = [array for array in _constants(traced.jaxpr) if array.ndim]
    for array in arrays:
        total.update(_checksum(array))
    return Digest(total.hexdigest(), edition=_CAPTURED.edition(arrays))


_FOLDER = "programs"
# The files that were used longest ago make room. A fit of one shape needs about six.
_MOST_FILES = 300
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "equinox", "optax")
# JAX's settings that change what a trace makes of our code, beside those that show in its inputs.
_SETTINGS = ("jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_OWNER_ONLY = 0o600
_JAX_CACHE_MISS = "/jax/compilation_cache/cache_misses"
_THIS_THREAD = threading.local()


@functools.cache
def _processor() -> str:
    """The processor's instruction set, since different machines may share a home folder."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as facts:
        first_core = "".join(iter(lambda: facts.readline().rstrip("\n"), ""))
        return first_core.partition("flags")[2].partition("bogomips")[0] or platform.node()
    return platform.node()


def _version(library: str) -> str:
    """A library's version as it was imported, even if it has been upgraded on disk since."""
    return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)


def _environment() -> str:
    versions = [_version(library) for library in _LIBRARIES]
    return f"{source_digest()} {versions} {platform.python_version()} {_processor()}"


def _name(description: str) -> str:
    settings = [getattr(jax.config, name) for name in _SETTINGS], os.environ.get("XLA_FLAGS")
    return hashlib.sha256(f"{_environment()} {settings} {description}".encode()).hexdigest()


def _file_checksum(file: Path, payload: bytes) -> bytes:
    """The checksum of a file's name and content, so that programs cannot be swapped."""
    return hashlib.sha256(file.name.encode() + payload).digest()


def read_cached(description: str) -> Any:
    """The value that was cached under a description, or `None`."""
    if (folder := cache_folder(_FOLDER, read_only=True)) is None:
        return None
    file = folder / _name(description)
    try:
        with file.open("rb") as opened:
            # A program is code, so it is taken only from a file that no one else can have written.
            if not is_private(os.fstat(opened.fileno())):
                return None
            content = opened.read()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if _file_checksum(file, payload) != checksum:
        return None
    with contextlib.suppress(OSError):
        file.touch()
    return pickle.loads(payload)


def write_cached(description: str, value: object) -> None:
    """Cache a value, if the cache can be written."""
    if (folder := cache_folder(_FOLDER)) is None:
        return
    file, payload = folder / _name(description), pickle.dumps(value)
    with contextlib.suppress(OSError, InputError):
        with replacing(file) as scratch:
            scratch.touch(_OWNER_ONLY, exist_ok=False)
            scratch.write_bytes(_file_checksum(file, payload) + payload)
        by_last_use = sorted(folder.iterdir(), key=lambda kept: kept.stat().st_mtime)
        for oldest in by_last_use[:-_MOST_FILES]:
            oldest.unlink()


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it. A program from disk is never lowered."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def read_program(description: str, arguments: tuple[Tree, ...]) -> jax.stages.Compiled | None:
    """The program that was written under a description, for such arguments, if it can be loaded."""
    load = experimental("serialize_executable", "deserialize_and_load")
    if load is None or (found := read_cached(description)) is None:
        return None
    _link_lapack()
    code, outputs = found
    inputs = jax.tree.structure((arguments, {}))
    try:
        return load(code, inputs, outputs)
    except (TypeError, ValueError, jax.errors.JaxRuntimeError):
        return None


def _note_event(event: str, **_: object) -> None:
    if event == _JAX_CACHE_MISS:
        _THIS_THREAD.compiled_afresh = True


@functools.cache
def _listen() -> None:
    jax.monitoring.register_event_listener(_note_event)


def compile_and_write(description: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a program, and keep it.

    One that JAX took from its own cache would be serialised without its kernels, and fail when it
    is run. So where that cache is on, a program is kept only if JAX reports a miss.
    """
    _listen()
    _THIS_THREAD.compiled_afresh = not jax.config.jax_compilation_cache_dir
    compiled = lowered.compile()
    if _THIS_THREAD.compiled_afresh:
        _write_program(description, compiled)
    return compiled


def _write_program(description: str, compiled: jax.stages.Compiled) -> None:
    if (serialize := experimental("serialize_executable", "serialize")) is None:
        return
    with contextlib.suppress(TypeError, ValueError, jax.errors.JaxRuntimeError):
        code, _, outputs = serialize(compiled)
        # The structure of an Equinox module does not survive pickling.
        if pickle.loads(pickle.dumps(outputs)) == outputs:
            write_cached(description, (code, outputs))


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
            if (found := read_cached(description)) is None:
                found = jax.tree.map(
                    lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self.jitted.eval_shape(*args)
                )
                write_cached(description, found)
            self._shapes[signature] = found
        return self._shapes[signature]

    def trace(self, *args: Tree) -> None:
        """Do the Python part of compiling now, unless the program may be on disk."""
        if self._signature(args) is None:
            self.jitted.lower(*args)

    def compile(self, *args: Tree) -> Callable[..., Tree]:
        """The program for arguments like these, as a function of those that are not static."""
        static, rest = args[: len(self._static)], args[len(self._static) :]
        if (signature := self._signature(args)) is None:
            self.jitted.lower(*args).compile()
            return functools.partial(self.jitted, *static)
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._compiled:
                found = read_program(str(signature), rest)
                if found is None:
                    with _TRACING:
                        lowered = self.jitted.lower(*args)
                    found = compile_and_write(str(signature), lowered)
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


# An array that is worked on in parts holds about this many numbers in each.
CHUNK_NUMBERS = 2**20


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
