import numpy as np
import pytest
from helpers import python
from numpyro.distributions import Gamma

from dgpfco_jax import Priors
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.model.models import BroadPriors
from dgpfco_jax.sampling.programs import prepare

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
        signature = prepare._signature((model, "guided", priors or Priors(), noise))
        return signature and str(signature)

    if name() is None:
        pytest.skip("programs are kept only on a lone CPU device")
    names = [name(), name("gp"), name(priors=BroadPriors()), name(start=1), name(size=5)]
    assert len(set(names)) == len(names)
    assert name() == names[0]
    assert name(priors=Priors(Gamma(1.0))) is None
