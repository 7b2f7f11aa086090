import socket
import subprocess

import numpy as np
import pytest
from helpers import command, python, replicates, write_curves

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
advance, used = programs.advance.jitted, set()
def call(self, *arguments):
    out = self.jitted(*arguments)
    used.update(out[1].done.devices() if self is programs.advance else ())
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


def test_two_processes_on_loopback(tmp_path, curves):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = command("fit", curves, "--out", tmp_path / "fit.nc", "--chunk-size", 1)
    line += ["--coordinator", address, "--processes", "2", "--process-id"]
    children = [subprocess.Popen([*line, str(number)]) for number in range(2)]
    try:
        assert [child.wait(300) for child in children] == [0, 0]
    finally:
        for child in children:
            child.kill()
    assert_same_as_one_process(tmp_path / "fit.nc", curves)
