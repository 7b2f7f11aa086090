"""Settings of the whole process, which only the command line may change."""

import contextlib
import os

import jax
import platformdirs

from dgpfco_jax._base.atomic import writable_folder
from dgpfco_jax._base.errors import InputError

_MIN_CACHED_SECONDS = 0.3


def keep_compilation_cache() -> None:
    """Keep compiled programs in DGPFCO_CACHE or the user's cache folder; "" turns it off."""
    folder = os.environ.get("DGPFCO_CACHE", platformdirs.user_cache_dir("dgpfco_jax"))
    if folder and not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with contextlib.suppress(InputError):  # A read-only home costs time, and nothing else.
            jax.config.update("jax_compilation_cache_dir", str(writable_folder(folder)))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_CACHED_SECONDS)


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`, which finds what is not given from Slurm or MPI."""
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            coordinator_bind_address=coordinator if local else None,
        )
    except ValueError as error:
        raise InputError(
            f"outside Slurm or MPI, give --coordinator, --processes and --process-id ({error})"
        ) from None
