import functools
import gc
import os
import runpy
from pathlib import Path

import jax
import matplotlib
import pytest
from filelock import FileLock
from helpers import X, replicates, xla_flags
from hypothesis import settings
from threadpoolctl import threadpool_limits

import dgpfco_jax as dgp
from dgpfco_jax._base.files import private_cache_folder
from dgpfco_jax.cosmology import PowerEmulator, mira_titan
from dgpfco_jax.gp import fused, parallel

OFFLINE = Path(__file__).parent / "offline"
runpy.run_path(str(OFFLINE / "sitecustomize.py"))
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(OFFLINE), os.getenv("PYTHONPATH")]))
matplotlib.use("Agg")
gc.set_threshold(50_000)  # JAX's caches make each full collection take half a second.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests")
    parser.addoption("--exhaustive", action="store_true", help="run every test, however long")


def runs_slow_tests(config):
    asked = config.getoption("--slow") or config.getoption("--exhaustive")
    return asked or bool(os.environ.get("DGPFCO_DATA"))


def pytest_configure(config):
    # The quick tests compile for longer than they run, but slow ones sample for long too.
    os.environ.setdefault("XLA_FLAGS", xla_flags(optimised=runs_slow_tests(config)))


def pytest_collection_modifyitems(config, items):
    # The files outside the folders take longest. Last, they would leave one worker idle.
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)
    for item in items:
        if "exhaustive" in item.keywords and not config.getoption("--exhaustive"):
            item.add_marker(pytest.mark.skip(reason="takes minutes: pass --exhaustive"))
        elif "slow" in item.keywords and not runs_slow_tests(config):
            item.add_marker(pytest.mark.skip(reason="slow: pass --slow, or set DGPFCO_DATA"))


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A folder that all workers see."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(shared_folder):
    """Workers and subprocesses share compiled programs, and leave the user's cache alone."""
    os.environ["DGPFCO_CACHE"] = str(shared_folder / "compiled")
    folder = str(private_cache_folder("jax"))  # The command line's own.
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
    return folder


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """BLAS's idle threads spin, which makes two workers on two cores ten times slower."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def fused_on_cpu(monkeypatch):
    """Runs the GPU's kernels as plain JAX, one block after another."""
    from jax.experimental import pallas

    def on_blocks(kernel, outputs, steps, y, table):
        def block(steps, y, table):
            body = functools.partial(kernel, lambda reference, i: reference[i])
            types = [jax.ShapeDtypeStruct(steps.shape, steps.dtype)] * outputs
            return pallas.pallas_call(body, types, interpret=True)(steps, y, table)

        def noise(steps, y, table):
            return jax.lax.map(lambda own: block(*own, table), (steps, y))

        return jax.lax.map(lambda own: noise(*own), (steps, y, table))

    monkeypatch.setattr(fused, "_on_blocks", on_blocks)
    # Neither a verdict nor a trace of the stand-in may outlast the test.
    monkeypatch.setattr(fused, "fault", fused.fault.__wrapped__)
    monkeypatch.setattr(fused, "_innovations", fused._solver(fused._filter, parallel.innovations))
    monkeypatch.setattr(fused, "_condition", fused._solver(fused._smoother, parallel.condition))


@pytest.fixture
def camb():
    return pytest.importorskip("camb", reason="needs the camb extra")


def _folder(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable]).resolve()


@pytest.fixture(scope="session")
def data():
    return _folder("DGPFCO_DATA")


@pytest.fixture(scope="session")
def reference():
    return _folder("DGPFCO_REFERENCE")


@pytest.fixture(scope="session")
def mira_titan_fit(data, shared_folder):
    """Each real fit is sampled once, by the worker that first needs it."""

    def fitted(z, noise="joint"):
        suite = dgp.load_suite(data / "mira-titan", z)
        with FileLock(shared_folder / f"{noise}-{z}.lock"):
            return dgp.fit(suite, noise=noise, checkpoint=shared_folder / f"{noise}-{z}")

    return fitted


@pytest.fixture(scope="session")
def batch():
    """Three curves fitted with default settings."""
    return dgp.fit(X, dict(zip("abc", replicates(3), strict=True)))


@pytest.fixture(scope="session")
def simulation():
    return mira_titan.simulate(40, 4, (0.0, 0.5, 1.0), seed=11)


@pytest.fixture(scope="session")
def spectra(simulation, shared_folder):
    """One-layer fits at each redshift, which are quick and serve an emulator as well.

    A worker that needs them later finds them in the checkpoint.
    """
    options = {"model": "gp", "noise": "paper", "checkpoint": shared_folder / "spectra"}
    with FileLock(shared_folder / "spectra.lock"):
        return [dgp.fit(simulation.suite(z), **options) for z in simulation.runs]


@pytest.fixture(scope="session")
def power(spectra):
    return PowerEmulator.fit(spectra)
