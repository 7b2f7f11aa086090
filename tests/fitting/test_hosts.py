import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import python, replicates, write_curves

import dgpfco_jax as dgp

pytestmark = pytest.mark.slow


@pytest.fixture
def curves(tmp_path):
    return write_curves(tmp_path / "curves.csv", replicates(6))


def assert_same_as_one_process(out, curves, model="dgp"):
    found, expected = (
        dgp.load(out),
        dgp.fit(dgp.load_suite(curves), pool=False, chunk_size=1, model=model),
    )
    assert found.names == expected.names
    np.testing.assert_allclose([found.mean, found.sd], [expected.mean, expected.sd], atol=1e-9)


def test_curves_are_spread_over_devices(tmp_path, curves):
    code = """
import sys
from dgpfco_jax import cli
from dgpfco_jax.sampling import programs
used = set()
def call(self, *arguments):
    out = self.jitted(*arguments)
    used.update(out[1].devices() if self is programs.advance else ())
    return out
type(programs.advance).__call__ = call
cli.main(["fit", sys.argv[1], "--out", sys.argv[2], "--chunk-size", "1", "--model", "gp"])
print(len(used))
"""
    printed = python(
        code, curves, tmp_path / "fit.nc", JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu"
    )
    assert printed.split()[-1] == "3"
    assert_same_as_one_process(tmp_path / "fit.nc", curves, "gp")


# Process 1 misbehaves as it saves its first curve. Each process prints the curves that it fits.
PROCESS = """
import os, sys, time
import jax
from dgpfco_jax import cli
from dgpfco_jax.cli import devices as setup
from dgpfco_jax.fitting.checkpoint import Checkpoint
setup._SILENT_SECONDS, save = 6, Checkpoint.save
def saving(self, name, fit):
    save(self, name, fit)
    print("fitted", name, flush=True)
    if jax.process_index() == 1 and os.environ.pop("ONCE", None):
        {}
Checkpoint.save = saving
sys.exit(cli.main(sys.argv[1:]))
"""


def on_loopback(folder, curves, mishap="pass", model="gp", mpi=False):
    """Run two processes, and return each one's status and what it printed."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = [sys.executable, "-c", PROCESS.format(mishap), "fit", curves, "--out", folder / "fit.nc"]
    line += ["--chunk-size", "1", "--model", model, "--coordinator", address]
    children = []
    for number in "01":
        world = {"SIZE": "2", "RANK": number, "LOCAL_RANK": number} if mpi else {}
        children.append(
            subprocess.Popen(
                line + ([] if mpi else ["--processes", "2", "--process-id", number]),
                env={**os.environ, "ONCE": "1"}
                | {f"OMPI_COMM_WORLD_{k}": v for k, v in world.items()},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
    try:
        printed = [child.communicate(timeout=300)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    return [child.returncode for child in children], printed


def test_two_processes_on_loopback(tmp_path, curves):
    statuses, printed = on_loopback(tmp_path, curves, model="dgp")
    assert statuses == [0, 0], printed
    assert_same_as_one_process(tmp_path / "fit.nc", curves)


@pytest.mark.exhaustive
def test_a_process_may_be_later_than_a_collective_allows(tmp_path, curves):
    statuses, printed = on_loopback(tmp_path, curves, "time.sleep(36)", mpi=True)
    assert statuses == [0, 0], printed
    assert_same_as_one_process(tmp_path / "fit.nc", curves, "gp")


def test_a_process_that_dies_is_named_and_the_fit_resumes(tmp_path, curves):
    statuses, first = on_loopback(tmp_path, curves, "os._exit(9)")
    assert statuses == [2, 9], first
    which = "process 1" if jax.__version_info__ > (0, 10, 0) else "another process"
    assert f"dgpfco: error: {which} ended before the fit did" in first[0]
    assert "Traceback" not in first[0]
    assert not (tmp_path / "fit.nc").exists()
    statuses, second = on_loopback(tmp_path, curves)
    assert statuses == [0, 0], second
    assert "fitted c" not in second[0]
    assert second[1].count("fitted c") <= 2
    assert_same_as_one_process(tmp_path / "fit.nc", curves, "gp")
