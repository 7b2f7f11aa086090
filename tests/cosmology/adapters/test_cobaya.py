import re

import numpy as np
import pytest
from helpers import ROOT

import dgpfco_jax as dgp

cobaya = pytest.importorskip("cobaya", reason="needs the cobaya extra")

THEORY, K, Z = dgp.cosmology.camb_emulator(), np.geomspace(0.01, 3.0, 12), [0.3, 1.0]
TRUTH = dict(omega_b=0.0224, Omega_m=0.31, H0=67.4, n_s=0.965, m_nu=0.06, w_0=-1, w_a=0, A_s=2.1e-9)
YAML = """
theory:
  dgpfco_jax.CobayaTheory:
    emulator: {emulator}
params:
  logA: {{prior: {{min: 2.5, max: 3.5}}, ref: 3.06, proposal: 0.003, drop: true}}
  As: {{value: "lambda logA: 1e-10 * np.exp(logA)"}}
  omegam: {{prior: {{min: 0.2, max: 0.5}}, ref: 0.305, proposal: 0.001}}
  H0: 67.4
  ombh2: 0.0224
  ns: 0.965
  mnu: 0.06
  w: -1
  wa: 0
  sigma8:
  S8:
sampler:
  mcmc: {{seed: 1, max_samples: 500, Rminus1_stop: 0, measure_speeds: false, learn_every: 50}}
"""
NEEDS = {"z": Z, "k_max": 5.0, "vars_pairs": [["delta_tot"] * 2, ["delta_nonu"] * 2]}


def settings(emulator="hmcode", needs=NEEDS):
    measured = THEORY(TRUTH, K, np.array(Z))

    def log_likelihood(_self=None):
        found = _self.provider.get_Pk_interpolator().P(Z, K)
        return -0.5 * np.sum((found / measured - 1) ** 2) / 0.02**2

    requires = {"Pk_interpolator": needs, "Pk_grid": {**needs, "nonlinear": (True, False)}}
    info = cobaya.yaml.yaml_load(YAML.format(emulator=emulator))
    return {**info, "likelihood": {"data": {"external": log_likelihood, "requires": requires}}}


def test_the_grid_and_the_interpolator_are_the_emulators(power, tmp_path):
    dgp.save(power, tmp_path / "emulator.nc")
    model = cobaya.get_model(settings(tmp_path / "emulator.nc"))
    found = model.logposterior({"logA": np.log(21), "omegam": 0.31}, as_dict=True)["derived"]
    assert found["S8"] == pytest.approx(found["sigma8"] * (0.31 / 0.3) ** 0.5)
    by_sigma_8 = {name: v for name, v in TRUTH.items() if name != "A_s"} | {
        "sigma_8": found["sigma8"]
    }
    for pair, nonlinear, kind in (("tot", True, "total"), ("nonu", False, "linear_cb")):
        options = {"var_pair": (f"delta_{pair}",) * 2, "nonlinear": nonlinear}
        k, z, grid = model.provider.get_Pk_grid(**options)
        assert z.tolist() == Z
        np.testing.assert_allclose(grid, power(by_sigma_8, k, z, kind=kind, extend=True), 1e-7)
        between = model.provider.get_Pk_interpolator(**options).P(0.63, K)
        np.testing.assert_allclose(between, power(TRUTH, K, 0.63, kind=kind), rtol=3e-3)


def test_the_manuals_yaml_runs():
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/spectra.md").read_text("utf-8"), re.S)
    info = cobaya.yaml.yaml_load(text.replace("mira-titan", "hmcode"))
    model = cobaya.get_model({**info, "likelihood": settings()["likelihood"]})
    found = model.logposterior({"logA": np.log(21), "omegam": 0.31}, as_dict=True)
    assert found["loglikes"]["data"] > -0.5
    assert found["derived"]["S8"] == pytest.approx(0.82, abs=0.01)


def test_a_point_out_of_range_is_rejected_even_where_errors_would_end_the_chain():
    model = cobaya.get_model({**settings(), "stop_at_error": True})
    for point in ({"logA": 3.45, "omegam": 0.31}, {"logA": 3.04, "omegam": 0.45}):
        assert model.logpost(point) == -np.inf
    assert np.isfinite(model.logpost({"logA": 3.04, "omegam": 0.31}))


def test_the_first_rejection_names_the_parameter_and_its_range(caplog):
    model = cobaya.get_model(settings())
    caplog.clear()
    for omegam in (0.31, 0.36, 0.37):
        model.logpost({"logA": 3.04, "omegam": omegam})
    (warned,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert "cuts the prior" in warned
    assert warned.endswith("is outside the valid range [0.12, 0.155]")


def test_what_cannot_be_given_ends_the_run_before_it_starts():
    lacking = settings()
    del lacking["params"]["mnu"]
    cases = {
        "missing parameters: m_nu": lacking,
        "only z = 10": settings(needs={**NEEDS, "z": [12.0]}),
        "no spectrum of": settings(needs={**NEEDS, "vars_pairs": [["Weyl", "Weyl"]]}),
    }
    for cause, info in cases.items():
        with pytest.raises(cobaya.LoggedError, match=cause):
            cobaya.get_model(info)


@pytest.mark.slow
# Cobaya itself sets cells in a way that pandas deprecates.
@pytest.mark.filterwarnings("ignore:Setting a value on a DataFrame via .at")
def test_a_short_chain_recovers_the_parameters():
    samples = cobaya.run(settings())[1].samples(skip_samples=0.3)
    for name, truth, most in (("logA", np.log(21), 0.02), ("omegam", 0.31, 0.01)):
        mean = np.average(samples[name], weights=samples["weight"])
        assert abs(mean - truth) < samples[name].std() < most
