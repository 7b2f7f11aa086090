"""Settings of the whole process, which only the command line may change."""

import contextlib
import os
import re
from collections.abc import Iterator

import jax

from dgpfco_jax._base.atomic import private_cache_folder
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.fitting import hosts

_MIN_CACHED_SECONDS = 0.3
# A process that sends no heartbeat for this long has ended. A busy one still sends them.
_SILENT_SECONDS = 60
# The number of processes and the rank, as Open MPI gives them, and as MPICH and Intel MPI do.
_MPI_VARIABLES = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK"))
_OPEN_MPI_TASK = "OMPI_COMM_WORLD_LOCAL_RANK"
_GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")


def keep_compilation_cache() -> None:
    """Keep compiled programs in DGPFCO_CACHE or the user's cache folder; "" turns it off."""
    # JAX runs what it finds there, so the folder is private. Having none costs only time.
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR") and (folder := private_cache_folder("jax")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _MIN_CACHED_SECONDS)


def _launched() -> tuple[int | None, int | None]:
    """The number of processes and this one's, if an MPI launcher gives them."""
    for count, rank in _MPI_VARIABLES:
        if os.environ.get(count, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[count]), int(os.environ[rank])
    return None, None


def _own_gpu() -> list[int] | None:
    """The GPU for this task: the only one it can see, or else the one of its rank on the node."""
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    shown = [os.environ[name] for name in _GPU_VARIABLES if os.environ.get(name)]
    if any("," not in devices for devices in shown):
        return [0]
    return [int(os.environ[_OPEN_MPI_TASK])] if _OPEN_MPI_TASK in os.environ else None


def _check_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    if coordinator is not None and not re.fullmatch(r".+:\d+", coordinator):
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(
            f"--process-id counts from 0, and must be below --processes; they are {process_id} "
            f"and {processes}"
        )


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`, which finds what is not given from Slurm or Open MPI."""
    if processes is None and process_id is None and coordinator is not None:
        processes, process_id = _launched()
    _check_hosts(coordinator, processes, process_id)
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    # Otherwise JAX aborts every process when one ends, before any can save its work or say why.
    jax.config.update("jax_enable_recoverability", True)
    given = None not in (coordinator, processes, process_id)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            _own_gpu(),
            # Open MPI 5 would need mpi4py, even to tell JAX nothing new.
            cluster_detection_method="deactivate"
            if given and _OPEN_MPI_TASK in os.environ
            else None,
            coordinator_bind_address=coordinator if local else None,
            heartbeat_timeout_seconds=_SILENT_SECONDS,
        )
    except (ValueError, RuntimeError) as error:
        if given or isinstance(error, jax.errors.JaxRuntimeError):
            raise InputError(f"cannot join the other processes: {error}") from None
        needed = "--coordinator HOST:PORT"
        if _launched()[0] is None:
            needed += ", --processes and --process-id"
        raise InputError(
            f"the other processes cannot be found, so give {needed}. --distributed alone works "
            f"under srun and Open MPI 4, and under Open MPI 5 with mpi4py and JAX 0.12 ({error})"
        ) from None
    # The processes exchange their devices now, while none is late.
    jax.devices()


@contextlib.contextmanager
def among_hosts(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> Iterator[None]:
    """Join the other processes on entry, and leave them in an orderly way on exit."""
    _join(coordinator, processes, process_id)
    try:
        yield
    except hosts.LostProcessError:
        hosts.leave()
        raise
    hosts.leave()
