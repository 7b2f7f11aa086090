import signal
import subprocess
import time

import numpy as np
import pytest
from helpers import X, command, python, replicates, write_curves
from numpyro.distributions import Gamma

import dgpfco_jax as dgp
from dgpfco_jax import cli
from dgpfco_jax.fitting import fit as fitting
from dgpfco_jax.models import fingerprint_priors

RUNS = replicates(2)


@pytest.fixture
def sampled(monkeypatch):
    """The names of the curves that reach the sampler."""
    names, fit_curves = [], fitting.fit_curves

    def counting(todo, *arguments, **options):
        names.extend(todo)
        fit_curves(todo, *arguments, **options)

    monkeypatch.setattr(fitting, "fit_curves", counting)
    return names


@pytest.mark.slow
def test_only_the_same_data_and_settings_are_reused(tmp_path, sampled):
    def refitted(runs=RUNS, **options):
        sampled.clear()
        dgp.fit(X, runs, checkpoint=tmp_path, **options)
        return sampled

    assert refitted() == ["0", "1"]
    assert refitted() == []
    assert refitted(RUNS + np.array([0, 1e-6])[:, None, None] * X) == ["1"]
    for options in ({"seed": 1}, {"noise": "paper"}, {"prior_mean": 0.0}, {"draws": 401}):
        assert refitted(**options) == ["0", "1"]
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:900])
    assert refitted() == ["0", "1"]


@pytest.mark.slow
def test_priors_have_one_fingerprint_in_every_process(x64):
    code = """
import dgpfco_jax as dgp, numpyro
from dgpfco_jax.models import fingerprint_priors
numpyro.enable_x64()
print(fingerprint_priors(dgp.Priors(numpyro.distributions.Gamma(2.0, 3.0))))
"""
    theirs = python(code, PYTHONHASHSEED="5").strip()
    assert theirs == str(fingerprint_priors(dgp.Priors(Gamma(2.0, 3.0))))
    assert theirs != str(fingerprint_priors(dgp.Priors(Gamma(3.0, 2.0))))


@pytest.mark.slow
def test_a_killed_fit_resumes_and_gives_the_same_result(tmp_path, sampled):
    curves, out = write_curves(tmp_path / "curves.csv", replicates(60)), tmp_path / "fit.nc"
    waiting, deadline = tmp_path / "fit.nc.checkpoint", time.monotonic() + 300
    with subprocess.Popen(command("fit", curves, "--out", out)) as child:
        while len(list(waiting.glob("*.npz"))) < 3:
            assert child.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.01)
        child.send_signal(signal.SIGKILL)
    finished = len(list(waiting.glob("*.npz")))
    assert not out.exists()
    assert cli.main(["fit", str(curves), "--out", str(out)]) == 0
    assert 0 < len(sampled) == 60 - finished
    assert not waiting.exists()
    resumed, whole = dgp.load(out), dgp.fit(dgp.load_suite(curves), pool=False)
    np.testing.assert_array_equal([resumed.mean, resumed.upper], [whole.mean, whole.upper])
