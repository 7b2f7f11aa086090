"""What is asked of `jax.distributed` under each launcher. No process is joined here."""

import jax
import pytest

from dgpfco_jax import InputError
from dgpfco_jax.cli import devices

SLURM = {"SLURM_LOCALID": "3"}
OPEN_MPI = {
    f"OMPI_COMM_WORLD_{k}": v for k, v in {"SIZE": "8", "RANK": "5", "LOCAL_RANK": "1"}.items()
}


@pytest.fixture
def join(monkeypatch):
    def run(environment, *given, error=None):
        asked = []

        def initialize(*arguments, cluster_detection_method, **_):
            if error:
                raise error
            asked.extend([*arguments, cluster_detection_method])

        monkeypatch.setattr(devices.os, "environ", environment)
        monkeypatch.setattr(jax.distributed, "initialize", initialize)
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
        try:
            with devices.among_hosts(*(*given, None, None, None)[:3]):
                return asked
        finally:
            monkeypatch.undo()

    return run


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": "0"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0", "JAX_LOCAL_DEVICE_IDS": "2"}, None),
        ({}, None),
    ],
)
def test_a_task_that_is_shown_one_gpu_takes_it(join, shown, expected):
    assert join(SLURM | shown) == [None, None, None, expected, None]


def test_under_mpirun_the_coordinator_is_enough(join):
    assert join(OPEN_MPI, "node:99") == ["node:99", 8, 5, [1], "deactivate"]
    assert join({"PMI_SIZE": "4", "PMI_RANK": "2"}, "node:99") == ["node:99", 4, 2, None, None]


@pytest.mark.parametrize(
    ("environment", "given", "error", "cause"),
    [
        (OPEN_MPI, (), RuntimeError("requires mpi4py"), r"give --coordinator HOST:PORT\. .*mpi4py"),
        ({}, (), ValueError("undefined"), "--processes and --process-id"),
        ({}, ("node",), None, "must be HOST:PORT"),
        ({}, ("node:99", 2, 2), None, "counts from 0"),
    ],
)
def test_what_is_lacking_is_named(join, environment, given, error, cause):
    with pytest.raises(InputError, match=cause):
        join(environment, *given, error=error)
