import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, python
from numpyro.distributions import Gamma

import dgpfco_jax as dgp
from dgpfco_jax import Priors
from dgpfco_jax._base import compiling
from dgpfco_jax._base.files import private_cache_folder
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.models import BroadPriors
from dgpfco_jax.sampling.programs import blanks

# It prints how often the function was traced, and a value that needs LAPACK.
CODE = """
import jax, numpy as np
from dgpfco_jax._base.compiling import program
traces = []
@program(static=1)
def root(power, matrix):
    traces.append(power)
    return {"root": jax.numpy.linalg.cholesky(matrix) ** power}
root(1, np.eye(2))
print(len(traces), float(root(3, 4 * np.eye(2))["root"][0, 0]), len(traces))
"""
COMPILED, KEPT = ["1", "8.0", "2"], ["0", "8.0", "0"]


def run(cache, **environment):
    options = {"JAX_COMPILATION_CACHE_DIR": "", "JAX_PLATFORMS": "cpu", **environment}
    return python(CODE, DGPFCO_CACHE=str(cache), **options).split()


@pytest.mark.slow
def test_a_new_process_traces_nothing_unless_the_cache_is_damaged(tmp_path):
    assert [run(tmp_path), run(tmp_path)] == [COMPILED, KEPT]
    for cut, file in enumerate((tmp_path / "programs").iterdir()):
        file.write_bytes(file.read_bytes()[: 100 * cut])
    assert run(tmp_path) == COMPILED


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file") == COMPILED


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_kept(tmp_path):
    jax_cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert [run(tmp_path / "first", **jax_cache), run(tmp_path / "first")] == [COMPILED, KEPT]
    assert [run(tmp_path / "later", **jax_cache), run(tmp_path / "later")] == [COMPILED, COMPILED]


def test_whatever_decides_a_program_is_in_its_name():
    def name(model="dgp", priors=None, start=0, size=4):
        band = np.zeros((1, 1, 1)), np.zeros((1, 1)), np.zeros((1, 1))
        noise = MarkovNoise(np.ones(size), *band, start)
        signature = blanks._signature((model, "guided", priors or Priors(), noise))
        return signature and str(signature)

    if name() is None:
        pytest.skip("programs are kept only on a lone CPU device")
    names = [name(), name("gp"), name(priors=BroadPriors()), name(start=1), name(size=5)]
    assert len(set(names)) == len(names)
    assert name() == names[0]
    assert name(priors=Priors(Gamma(1.0))) is None


def test_programs_are_private_under_any_umask_and_others_are_not_run(tmp_path, monkeypatch):
    monkeypatch.setenv("DGPFCO_CACHE", str(tmp_path))
    before = os.umask(0o002)
    try:
        compiling.write_cached("one", 1)
        compiling.write_cached("two", 2)
        folder = private_cache_folder("jax")
    finally:
        os.umask(before)
    one, two = (tmp_path / "programs" / compiling._name(name) for name in ("one", "two"))
    assert [path.stat().st_mode & 0o077 for path in (one, two, folder)] == [0, 0, 0]
    assert compiling.read_cached("one") == 1
    two.write_bytes(one.read_bytes())
    one.chmod(0o664)
    folder.chmod(0o775)
    assert compiling.read_cached("one") is compiling.read_cached("two") is None
    assert private_cache_folder("jax") is None


def test_code_that_is_upgraded_after_import_shares_no_digest(tmp_path):
    shutil.copytree(Path(dgp.__file__).parent, tmp_path / "dgpfco_jax")
    code = """
import pathlib, sys
sys.path.insert(0, sys.argv[1])
import dgpfco_jax
if sys.argv[2:]:
    with (pathlib.Path(sys.argv[1]) / "dgpfco_jax/gp/matern.py").open("a") as file:
        file.write("# upgraded")
from dgpfco_jax._base.version import source_digest
print(source_digest())
"""
    old, during, new, again = (python(code, tmp_path, *more) for more in ([], ["upgrade"], [], []))
    assert len({old, during, new}) == 3
    assert new == again


def test_a_librarys_version_is_the_imported_one(monkeypatch):
    before = compiling._name("one")
    installed = compiling.metadata.version
    upgraded = lambda name: "99" if name in sys.modules else installed(name)  # noqa: E731
    monkeypatch.setattr(compiling.metadata, "version", upgraded)
    assert compiling._name("one") == before
    monkeypatch.setattr(np, "__version__", "99")
    assert compiling._name("one") != before


@pytest.mark.slow
def test_a_fit_needs_nothing_experimental_of_jax(batch):
    code = """
import sys, numpy as np, numpyro, optax, equinox
from jax.experimental import multihost_utils
del multihost_utils.live_devices, multihost_utils.process_allgather
for name in ("xla_metadata", "serialize_executable"):
    sys.modules[f"jax.experimental.{name}"] = None
import dgpfco_jax as dgp
sys.path.insert(0, sys.argv[1])
from helpers import X, replicates
print(*dgp.fit(X, replicates(3)[0], progress=False).mean)
"""
    mean = np.array(python(code, ROOT / "tests").split(), float)
    assert np.all(np.abs(mean - batch.mean[0]) < 0.3 * batch.sd[0])
