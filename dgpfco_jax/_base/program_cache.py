"""Compiled programs on disk, so that a new process neither traces nor compiles them.

JAX's own cache is a global setting, and still traces. This one is the package's own. A file is
named by a digest of all that decides its code, and begins with a checksum. One that is missing,
damaged or cannot be written costs time, and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from dgpfco_jax._base.atomic import cache_folder, is_private, replacing
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.experimental import experimental
from dgpfco_jax._base.types import Tree
from dgpfco_jax._base.version import source_digest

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


def _checksum(file: Path, payload: bytes) -> bytes:
    """The checksum of a file's name and content, so that programs cannot be swapped."""
    return hashlib.sha256(file.name.encode() + payload).digest()


def read(description: str) -> Any:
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
    if _checksum(file, payload) != checksum:
        return None
    with contextlib.suppress(OSError):
        file.touch()
    return pickle.loads(payload)


def write(description: str, value: object) -> None:
    """Cache a value, if the cache can be written."""
    if (folder := cache_folder(_FOLDER)) is None:
        return
    file, payload = folder / _name(description), pickle.dumps(value)
    with contextlib.suppress(OSError, InputError):
        with replacing(file) as scratch:
            scratch.touch(_OWNER_ONLY, exist_ok=False)
            scratch.write_bytes(_checksum(file, payload) + payload)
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
    if load is None or (found := read(description)) is None:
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
            write(description, (code, outputs))
