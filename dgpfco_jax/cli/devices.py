"""The hosts and devices of a command: joining other processes, and `dgpfco time-solvers`."""

import contextlib
import dataclasses
import os
import re
import time
import timeit
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.devices import devices, in_float64, on_accelerator, progress_bar
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.fitting import hosts
from dgpfco_jax.gp import DenseNoise, Noise, device_solver, fused
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.noise.markov import BatchNoise

# A process that sends no heartbeat for this long has ended. A busy one still sends them.
_SILENT_SECONDS = 60
# The number of processes and the rank, as Open MPI gives them, and as MPICH and Intel MPI do.
_MPI_VARIABLES = (("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK"))
_OPEN_MPI_TASK = "OMPI_COMM_WORLD_LOCAL_RANK"
_GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")

# `time-solvers` takes the best of some rounds, with this many chains for each curve.
_CHAINS = 4
_ROUNDS = 3
# The made-up noise has three states, as the default model's has: a Matérn part of this sd and this
# many kernel units a point, and a white part.
NOISE_STATES, _NOISE_SD, _NOISE_STEP, _WHITE_SD = 3, 0.01, 0.5, 0.003
_THETAS = (0.01, 0.1)
# The dense solver is left out where its matrices would hold more numbers than this, 0.8 GB of them.
_MOST_ENTRIES = 100_000_000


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


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Start `jax.distributed`, which finds what is not given from Slurm or Open MPI."""
    if processes is None and process_id is None and coordinator is not None:
        processes, process_id = _launched()
    if coordinator is not None and not re.fullmatch(r".+:\d+", coordinator):
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError(
            f"--process-id counts from 0, and must be below --processes; they are {process_id} "
            f"and {processes}"
        )
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    # Otherwise JAX aborts every process when one ends, before any can save its work or say why.
    jax.config.update("jax_enable_recoverability", True)
    given = None not in (coordinator, processes, process_id)
    # Open MPI 5 would need mpi4py, even to tell JAX nothing new.
    detection = "deactivate" if given and _OPEN_MPI_TASK in os.environ else None
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            _own_gpu(),
            cluster_detection_method=detection,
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


@program(static=0)
def _likelihoods(
    thetas: Float[Numeric, " chain"], x: Float[Numeric, " point"], noise: Noise
) -> Float[Array, " chain"]:
    return jax.vmap(lambda theta: MaternProcess(x, theta, noise).log_prob(x * x))(thetas)


def made_up_noises(points: int, chains: int = 1) -> dict[str, Noise]:
    """One made-up noise covariance, in the form that each solver takes."""
    smooth = BatchNoise.matern(_NOISE_STEP * np.arange(points)[:, None], np.full(1, _NOISE_SD))
    noise = smooth.plus(BatchNoise.white(np.full((1, 1), _WHITE_SD**2))).curve(0, points)
    forms: dict[str, Noise] = {"sequential": noise}
    forms["parallel"] = dataclasses.replace(noise, solver="parallel")
    if on_accelerator() and not fused.fault(noise.states, devices()[0]):
        forms["fused"] = dataclasses.replace(noise, solver="fused")
    if chains * points**2 <= _MOST_ENTRIES:
        forms["dense"] = DenseNoise(noise.to_dense())
    return forms


def _measure(noise: Noise, chains: int) -> dict[str, float]:
    thetas, x = np.geomspace(*_THETAS, chains), np.linspace(0.0, 1.0, noise.observed.size)
    arguments = jax.device_put((thetas, x, noise))

    def step() -> Array:
        return jax.block_until_ready(_likelihoods(*arguments))

    start = time.perf_counter()
    loglik = np.asarray(step())
    return {
        "first call [s]": time.perf_counter() - start,
        "a step [ms]": 1e3 * min(timeit.repeat(step, number=1, repeat=_ROUNDS)),
        "mean log-likelihood": loglik.mean(),
    }


@in_float64
def time_solvers(curves: int, points: int, progress: bool) -> None:
    """Time one step of the sampler, which is a likelihood for every chain, with each solver."""
    chains = _CHAINS * checks.whole(curves, "--curves", 1)
    checks.at_most(checks.whole(points, "--points", 2), checks.MAX_POINTS, "points")
    checks.at_most(chains * points, checks.MAX_VALUES, "points, in all chains,")
    noises, rows = made_up_noises(points, chains), {}
    with progress_bar(len(noises), "timing", "solver", progress) as bar:
        for name, noise in noises.items():
            rows[name] = _measure(noise, chains)
            bar.update()
    table = pd.DataFrame(rows).T
    print(f"{chains} likelihoods of {points} points, on {devices()[0].device_kind}")
    print(table.to_string(float_format="{:.3f}".format))
    if "dense" not in noises:
        print("dense is left out: its matrices would take too much memory")
    is_fused = "fused" in noises and fused.is_faster(NOISE_STATES, devices()[0])
    usual = "fused" if is_fused else device_solver()
    print(f"fastest: --solver {table['a step [ms]'].idxmin()}; auto takes {usual}")
