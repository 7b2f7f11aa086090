import inspect
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT

import dgpfco_jax as dgp
from dgpfco_jax import cosmology

cobaya = pytest.importorskip("cobaya", reason="needs the cobaya extra")

THEORY, K, Z = dgp.cosmology.camb_emulator(), np.geomspace(0.01, 3.0, 12), [0.3, 1.0]
TRUTH = dict(omega_b=0.0224, Omega_m=0.31, H0=67.4, n_s=0.965, m_nu=0.06, w_0=-1, w_a=0, A_s=2.1e-9)
ONE = {"num_massive_neutrinos": 1}
TRUTH |= ONE
YAML = """
theory:
  dgpfco_jax.CobayaTheory:
    emulator: {emulator}
params:
  logA: {{prior: {{min: 2.5, max: 4.5}}, ref: 3.06, proposal: 0.003, drop: true}}
  As: {{value: "lambda logA: 1e-10 * np.exp(logA)"}}
  omegam: {{prior: {{min: 0.2, max: 0.9}}, ref: 0.305, proposal: 0.001}}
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
# The size of the mock measurement in the manual's files, and so a good fit's χ².
POINTS = 8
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
    own = cosmology.growth(power, TRUTH, 0.0, extend=True).sigma_8
    assert found["sigma8"] == pytest.approx(own, rel=3e-4)
    for pair, nonlinear, kind in (("tot", True, "total"), ("nonu", False, "linear_cb")):
        options = {"var_pair": (f"delta_{pair}",) * 2, "nonlinear": nonlinear}
        k, z, grid = model.provider.get_Pk_grid(**options)
        assert z.tolist() == Z
        np.testing.assert_allclose(grid, power(TRUTH, k, z, kind=kind, extend=True), 1e-7)
        between = model.provider.get_Pk_interpolator(**options).P(0.63, K)
        np.testing.assert_allclose(between, power(TRUTH, K, 0.63, kind=kind), rtol=3e-3)


@pytest.fixture
def example(monkeypatch):
    """Loads one of the manual's files. Their mock data are CAMB's, with As = 2.1e-9."""
    monkeypatch.chdir(ROOT / "docs/examples/cobaya")
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda name: cobaya.yaml.yaml_load_file(name) | {"output": None}


def test_the_manuals_file_for_the_emulator_alone_fits_its_data(example):
    model = cobaya.get_model(example("alone.yaml"))
    found = model.logposterior({"logA": np.log(21), "omegam": 0.315}, as_dict=True)
    assert -2 * sum(found["loglikes"].values()) < POINTS
    assert found["derived"]["S8"] == pytest.approx(0.83, abs=0.01)
    assert model.loglike({"logA": 2.9, "omegam": 0.315})[0] < -50


def test_the_manuals_file_for_the_emulator_beside_camb_uses_both(example, camb):
    model = cobaya.get_model(example("beside_camb.yaml"))
    truth = {"logA": np.log(21), "omch2": 0.12, "H0": 67.4}
    at_truth, fainter, faster = (
        model.loglikes(truth | change, return_derived=False)
        for change in ({}, {"logA": 2.9}, {"H0": 71.0})
    )
    spectrum, acoustic_scale = 0, 1
    assert -2 * at_truth[spectrum] < POINTS
    assert fainter[spectrum] < -50
    assert at_truth[acoustic_scale] == pytest.approx(-np.log(0.001 * (2 * np.pi) ** 0.5), abs=0.1)
    assert faster[acoustic_scale] < at_truth[acoustic_scale] - 20


def test_a_point_out_of_range_is_rejected_even_where_errors_would_end_the_chain():
    model = cobaya.get_model({**settings(), "stop_at_error": True})
    for point in ({"logA": 4.45, "omegam": 0.31}, {"logA": 3.04, "omegam": 0.85}):
        assert model.logpost(point) == -np.inf
    assert np.isfinite(model.logpost({"logA": 3.04, "omegam": 0.31}))


@pytest.mark.parametrize(
    ("extend", "said"),
    [
        (True, "omega_m is beyond the suite's range.*set extend: false$"),
        (False, r"cuts the prior.*omega_m = 0.16.* is outside the valid range \[0.12, 0.155\]$"),
    ],
)
def test_beyond_the_suites_box_it_extends_or_cuts_and_says_so_once(
    power, tmp_path, caplog, extend, said
):
    dgp.save(power, tmp_path / "emulator.nc")
    info = settings(tmp_path / "emulator.nc")
    info["theory"]["dgpfco_jax.CobayaTheory"] |= {} if extend else {"extend": False}
    model = cobaya.get_model(info)
    caplog.clear()
    found = [model.logpost({"logA": 3.04, "omegam": omegam}) for omegam in (0.31, 0.36, 0.37)]
    assert np.isfinite(found).tolist() == [True, extend, extend]
    (warned,) = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert re.search(said, warned)


def test_what_cannot_be_given_ends_the_run_before_it_starts():
    lacking = settings()
    del lacking["params"]["mnu"]
    cases = {
        "missing parameters: m_nu": lacking,
        "only z = 10": settings(needs={**NEEDS, "z": [12.0]}),
        "hubble_units must be false": settings(needs={**NEEDS, "hubble_units": True}),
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


LCDM = dict(H0=68.0, ombh2=0.0224, omch2=0.1157, As=2.1e-9, ns=0.96, mnu=0.06)
OURS = {"dgpfco_jax.CobayaTheory": {"emulator": "hmcode"}}
DISTANCE = {"angular_diameter_distance": {"z": [1.0]}}
SPECTRUM = {"Pk_interpolator": {"z": [0.0, 1.0], "k_max": 2.0}}


def model_of(theory, params, needs):
    likelihood = {"mine": {"external": lambda _self=None: 0.0, "requires": needs}}
    return cobaya.get_model(dict(theory=theory, params=params, likelihood=likelihood))


def without(params, *names):
    return {name: value for name, value in params.items() if name not in names}


def assert_spectrum_is(model, **params):
    k, z, power = model.provider.get_Pk_grid()
    expected = THEORY({"w": -1.0, "wa": 0.0, **params}, k, z)
    np.testing.assert_allclose(power, expected, rtol=2e-4)


def test_a_likelihood_gets_the_derived_parameters_that_it_requires_in_plain_lcdm():
    model = model_of(OURS, without(LCDM, "mnu") | {"m_nu": 0.06}, {"sigma8": None, "omegam": None})
    model.logposterior({})
    # CAMB, with three equal masses.
    assert model.provider.get_param(["sigma8", "omegam"]) == pytest.approx([0.7943, 0.30005], 5e-4)


@pytest.mark.parametrize("emulator", ["hmcode", "goku"])
def test_mnu_is_of_one_species_for_either_amplitude(caplog, emulator):
    theory, heavy = {"dgpfco_jax.CobayaTheory": {"emulator": emulator}}, LCDM | {"mnu": 0.3}
    model = model_of(theory, heavy, {"sigma8": None, "sigma8_z": {"z": [0.0]}})
    model.logposterior({})
    sigma_8 = model.provider.get_param("sigma8")
    assert sigma_8 == pytest.approx(0.7441, rel=7e-4)  # CAMB's. With three it is 0.7449.
    assert model.provider.get_sigma8_z(0.0) == pytest.approx(sigma_8, rel=3e-4)
    model = model_of(theory, without(heavy, "As") | {"sigma8": sigma_8}, {"As": None})
    model.logposterior({})
    assert model.provider.get_param("As") == pytest.approx(LCDM["As"], rel=3e-4, abs=0)
    assert "species" not in caplog.text


def test_theta_needs_a_boltzmann_code():
    with pytest.raises(cobaya.LoggedError, match="add camb or classy"):
        model_of(OURS, without(LCDM, "H0") | {"cosmomc_theta": 0.0104}, SPECTRUM)


def test_without_the_option_it_says_what_it_will_do_first(caplog, monkeypatch):
    def load(name):
        assert "`emulator` IS NOT SET" in caplog.text
        assert name == "mira-titan"
        return THEORY

    monkeypatch.setattr("dgpfco_jax.io.load.load_emulator", load)
    model_of({"dgpfco_jax.CobayaTheory": None}, LCDM, SPECTRUM)
    assert "downloaded" in caplog.text


@pytest.mark.filterwarnings("ignore:Setting a value on a DataFrame via .at")
def test_post_keeps_the_chains_emulator(monkeypatch):
    loaded = []
    monkeypatch.setattr("dgpfco_jax.io.load.load_emulator", lambda n: loaded.append(n) or THEORY)
    info = settings("the chain's own")
    info["sampler"] = {"evaluate": {"N": 3, "seed": 1}}
    updated, sampler = cobaya.run(info)
    more = {"likelihood": {"more": info["likelihood"]["data"]}}
    more["theory"] = {"dgpfco_jax.CobayaTheory": None}
    cobaya.post({**updated, "post": {"add": more}}, sampler.products()["sample"])
    assert loaded == ["the chain's own"] * 2


@pytest.fixture
def camb():
    pytest.importorskip("camb", reason="needs the camb extra")
    return {"camb": None}


def distances(theory, params, name, values, needs):
    model = model_of(theory, params | {name: {"prior": {"min": 0.0, "max": 1.0}}}, needs)
    found = []
    for value in values:
        assert np.isfinite(model.logpost({name: value}))
        found.append(model.provider.get_angular_diameter_distance([1.0])[0])
    return model, found


def test_beside_camb_both_see_one_cosmology(camb):
    params = without(LCDM, "H0", "mnu") | {"cosmomc_theta": 0.0104, "H0": None, "omegam": None}
    alone = distances(camb, params, "omch2", [0.11, 0.125], DISTANCE)[1]
    needs = DISTANCE | SPECTRUM | {"Pk_grid": SPECTRUM["Pk_interpolator"], "sigma8": None}
    model, both = distances(camb | OURS, params, "omch2", [0.11, 0.125], needs)
    assert both == pytest.approx(alone, rel=1e-9)
    assert abs(both[0] / both[1] - 1) > 0.01
    # H0 comes from theta, and the neutrinos' mass is CAMB's default.
    point = LCDM | {"omch2": 0.125, "H0": model.provider.get_param("H0")}
    assert_spectrum_is(model, **point, **ONE)


def test_a_parameter_that_camb_would_not_see_is_refused(camb):
    by_omegam = without(LCDM, "omch2") | {"omegam": {"prior": {"min": 0.27, "max": 0.34}}}
    with pytest.raises(cobaya.LoggedError, match=r"camb does not take omegam.*drop: true"):
        model_of(camb | OURS, by_omegam, DISTANCE | SPECTRUM)
    with pytest.raises(cobaya.LoggedError, match=r"omegam = 0.28, but camb does not take that"):
        model_of(camb | OURS, by_omegam | {"omegam": 0.28}, DISTANCE | SPECTRUM).logpost({})
    by_log = without(LCDM, "As") | {"logA": 3.04}
    assert np.isfinite(model_of(camb | OURS, by_log, DISTANCE | SPECTRUM).logpost({}))
    with pytest.raises(cobaya.LoggedError, match="camb does not take logA"):
        model_of(camb | OURS, by_log, SPECTRUM | {"fsigma8": {"z": [0.5]}})


def test_the_cure_for_omegam_works(camb):
    params = LCDM | {"omegam": {"prior": {"min": 0.27, "max": 0.34}, "drop": True}}
    params["omch2"] = "lambda omegam, H0, ombh2, mnu: omegam * (H0 / 100)**2 - ombh2 - mnu / 93.14"
    model = model_of(camb | OURS, params, DISTANCE | {"Pk_grid": SPECTRUM["Pk_interpolator"]})
    model.logpost({"omegam": 0.28})
    assert_spectrum_is(model, **without(LCDM, "omch2"), **ONE, Omega_m=0.28)


def test_cambs_own_settings_reach_the_emulator(camb):
    camb = {"camb": {"extra_args": {"w": -0.9, "mnu": 0.2, "num_massive_neutrinos": 3, "ns": 0.9}}}
    model = model_of(
        camb | OURS, without(LCDM, "mnu", "ns"), {"Pk_grid": SPECTRUM["Pk_interpolator"]}
    )
    model.logpost({})
    assert_spectrum_is(model, **LCDM | {"w": -0.9, "mnu": 0.2, "ns": 0.9})


@pytest.mark.parametrize(("given", "heat"), [({"HMCode_logT_AGN": 8.2}, 8.2), ({}, 7.8)])
def test_cambs_feedback_reaches_the_emulator(camb, given, heat):
    camb = {"camb": {"extra_args": {"halofit_version": "mead2020_feedback"}}}
    model = model_of(camb | OURS, LCDM | given, {"Pk_grid": SPECTRUM["Pk_interpolator"]})
    model.logpost({})
    assert_spectrum_is(model, **LCDM, **ONE, log_T_AGN=heat)


GRID = {"Pk_grid": SPECTRUM["Pk_interpolator"]}
SAMPLED = {"prior": {"min": 0.0, "max": 9.0}}


def camb_with(**settings):
    return {"camb": {"extra_args": {"num_massive_neutrinos": 3} | settings}}


@pytest.mark.parametrize(
    ("settings", "heat", "said"),
    [
        ({}, {"log_T_AGN": 8.2}, "HMCode_logT_AGN adds baryonic feedback"),
        ({"halofit_version": "mead2020"}, {}, "does not use HMCode_logT_AGN"),
        ({"halofit_version": "takahashi"}, {}, "does not use halofit_version = takahashi"),
        ({"neutrino_hierarchy": "normal"}, {"log_T_AGN": 8.2}, "three equal species"),
    ],
)
def test_the_version_decides_on_a_sampled_temperature(camb, caplog, settings, heat, said):
    model = model_of(camb_with(**settings) | OURS, LCDM | {"HMCode_logT_AGN": SAMPLED}, GRID)
    assert said in caplog.text
    for value in (7.5, 8.2):
        model.logpost({"HMCode_logT_AGN": value})
    assert_spectrum_is(model, **LCDM, **heat)


def test_the_pivot_is_cambs_with_a_running_too(camb):
    params = LCDM | {"nrun": -0.02, "ns": 1.03, "sigma8": None}
    needs = {"Pk_interpolator": {"z": [0.0, 0.5, 1.0, 2.0], "k_max": 2.0}}
    theirs = model_of(camb_with(pivot_scalar=0.002), params, needs)
    sigma8 = theirs.logposterior({}).derived[0]
    k = np.geomspace(1e-3, 0.02, 8)
    expected = theirs.provider.get_Pk_interpolator(nonlinear=True).P(0.0, k)
    for settings, more in (({"pivot_scalar": 0.002}, {}), ({}, {"pivot_scalar": 0.002})):
        theory = camb_with(**settings) | {"dgpfco_jax.CobayaTheory": {"emulator": "goku"}}
        model = model_of(theory, params | more | {"logA": None}, SPECTRUM)
        derived = model.logposterior({}, as_dict=True)["derived"]
        assert derived == pytest.approx({"sigma8": sigma8, "logA": np.log(21)}, rel=2e-3)
        found = model.provider.get_Pk_interpolator().P(0.0, k)
        np.testing.assert_allclose(found, expected, rtol=1e-2)


@pytest.mark.parametrize(
    ("settings", "params", "cause"),
    [
        ({}, {"TCMB": 2.6}, "TCMB = 2.6 is not covered"),
        ({}, {"TCMB": SAMPLED}, r"TCMB = \(varied\) is not covered"),
        ({}, {"yhe": 0.4}, "YHe = 0.4 is not covered"),
        ({"nrunrun": 0.02}, {}, "nrunrun = 0.02 is not covered"),
        ({}, {"cs2": 1e-6}, "cs2 = 1e-06 is not covered"),
        ({"meffsterile": 0.1}, {}, "meffsterile = 0.1 is not covered"),
        ({"omwdmh2": 0.05, "m_wdm": 2.0}, {}, "omwdmh2 = 0.05 is not covered"),
        ({"use_tabulated_w": True}, {}, "use_tabulated_w = True is not covered"),
        ({"dark_energy_model": "AxionEffectiveFluid"}, {}, "dark_energy_model = Axion"),
        ({"scalar_initial_condition": "initial_iso_CDM"}, {}, "initial_iso_CDM is not covered"),
        ({"halofit_version": "mead"}, {"HMCode_A_baryon": SAMPLED}, "HMCode_A_baryon is not"),
        ({"InitPower.ns": 0.9}, {}, "given InitPower.ns, which the emulator cannot follow"),
        ({"As": 2e-9}, {"As": None, "sigma8": 0.7}, "A_s and sigma_8 both set the amplitude"),
    ],
)
def test_what_camb_alone_would_follow_is_refused_at_the_start(camb, settings, params, cause):
    with pytest.raises(cobaya.LoggedError, match=cause):
        model_of(camb_with(**settings) | OURS, LCDM | params, GRID)


def test_cambs_amplitude_may_be_sigma8(camb):
    params = without(LCDM, "As") | {"sigma8": 0.75}
    model = model_of(camb_with() | OURS, params, GRID)
    model.logpost({})
    assert_spectrum_is(model, **params)


def ours_with(harmless):
    return {"dgpfco_jax.CobayaTheory": {"emulator": "hmcode", "harmless": harmless}}


def test_a_setting_can_be_declared_harmless(camb, caplog):
    settings = {"Reion.Reionization": False, "cs2": 0.5, "HMCode_A_baryon": 2.5}
    theory = camb_with(**settings) | ours_with(["YHe", *settings])
    model = model_of(theory, LCDM | {"yhe": SAMPLED}, GRID)
    assert np.isfinite(model.logpost({"yhe": 0.35}))
    assert_spectrum_is(model, **LCDM)
    assert "does nothing" not in caplog.text


def test_a_harmless_name_that_no_host_is_given_is_named(camb, caplog):
    model_of(ours_with("cs2"), LCDM, GRID)
    assert "harmless does nothing for cs2:" in caplog.text
    model_of(camb_with(cs2=0.5) | ours_with(["cs2", "tcmb"]), LCDM, GRID)
    assert "harmless does nothing for tcmb:" in caplog.text


def test_a_sampled_helium_fraction_is_rejected_beyond_its_range(camb, caplog):
    model = model_of(camb_with() | OURS, LCDM | {"yhe": SAMPLED}, GRID)
    found = [model.logpost({"yhe": value}) for value in (0.25, 0.35, 0.15, 0.21)]
    assert np.isfinite(found).tolist() == [True, False, False, True]
    assert caplog.text.count("cuts the prior") == caplog.text.count("YHe = 0.35") == 1


def test_cambs_counts_of_neutrinos_are_followed(camb, caplog):
    model = model_of(camb_with(num_nu_massive=3) | OURS, LCDM, GRID)
    model.logpost({})
    assert_spectrum_is(model, **LCDM)
    assert model_of(camb_with(num_nu_massless=1.0) | OURS, LCDM, GRID).logpost({}) == -np.inf
    assert "N_eff = 4.04" in caplog.text


def test_every_argument_of_cambs_is_accepted_at_its_default(camb):
    import camb as code

    whole = code.CAMBparams()
    setters = [whole.set_cosmology, whole.set_accuracy, whole.set_matter_power, whole.set_for_lmax]
    setters += [whole.Reion.set_extra_params, whole.Recomb.set_params]
    setters += [p.set_params for p in (whole.DarkEnergy, whole.InitPower, whole.NonLinearModel)]
    defaults = {n: p.default for s in setters for n, p in inspect.signature(s).parameters.items()}
    defaults = without(defaults, *LCDM, "redshifts") | {"lmax": 2500}
    model = model_of({"camb": {"extra_args": defaults}} | OURS, LCDM, GRID)
    model.logpost({})
    assert_spectrum_is(model, **LCDM, **ONE)


def planck_and_des(code, **settings):
    """Cobaya's own input. The host is not initialised, so neither it nor the data are needed."""
    from cobaya.cosmo_input import create_input
    from cobaya.parameterization import Parameterization

    from dgpfco_jax.adapters import cobaya_host

    info = create_input(preset=f"planck_2018_DES_BAO_SN_{code}")
    parameters = Parameterization(info["params"], ignore_unused_sampled=True)
    theory = object.__new__(cobaya_host.CAMB if code == "camb" else cobaya_host.classy)
    vars(theory).update(theory.get_defaults(), **info["theory"][code], _name=code, _helpers={})
    theory.input_params = sorted(set(parameters.input_params()) - parameters.dropped_param_set())
    theory.extra_args |= settings
    return cobaya_host.Host(theory, SimpleNamespace(parameterization=parameters))


@pytest.mark.parametrize("code", ["camb", "classy"])
def test_cobayas_own_inputs_for_planck_and_des_are_accepted(code):
    planck_and_des(code).check_settings()
    with pytest.raises(dgp.InputError, match="is given unheard_of, which"):
        planck_and_des(code, unheard_of=1.0).check_settings()


def test_classs_accuracy_and_defaults_are_accepted_and_its_physics_is_not():
    accuracy = ("neglect_CMB_sources_below_visibility", "Number of momentum bins", "k_bao_width")
    accuracy += ("num_mu_minus_lmax", "thermo_Nz_log", "ur_fluid_trigger_tau_over_tau_k", "pk_eq")
    defaults = {"ceff2_ur": 0.3333, "f_idm": 0, "T_ncdm": "0.71611, 0.7137"}
    planck_and_des("classy", **dict.fromkeys(accuracy, 1), **defaults).check_settings()
    for name in (*defaults, "curvature_ini", "varying_me", "f_cdi", "NEDE_trigger_mass"):
        with pytest.raises(dgp.InputError, match=name):
            planck_and_des("classy", **{name: 0.5}).check_settings()


@pytest.mark.parametrize(
    ("settings", "is_unequal"),
    [
        ({"N_ncdm": 0}, False),
        ({"N_ncdm": 1, "deg_ncdm": 3}, False),
        ({"N_ncdm": 3, "m_ncdm": "0.02, 0.02,0.02"}, False),
        ({"N_ncdm": 1, "deg_ncdm": 1.0132}, True),
        ({"N_ncdm": 2, "deg_ncdm": "2, 1", "m_ncdm": "0.005, 0.05"}, True),
        ({"N_ncdm": 3, "omega_ncdm": "0.0006, 0, 0"}, True),
    ],
)
def test_classs_neutrinos_are_told_from_three_equal_ones(settings, is_unequal):
    assert (planck_and_des("classy", **settings).massive_species() != 3) == is_unequal


def test_classs_count_of_neutrinos_must_be_a_number():
    with pytest.raises(dgp.InputError, match="N_ncdm must be a fixed count of neutrinos"):
        planck_and_des("classy", N_ncdm="one").massive_species()


def test_classs_feedback_outlives_cobayas_deleting_it():
    from dgpfco_jax.adapters.provider import Provider

    host = planck_and_des("classy", hmcode_version="2020_baryon")
    del host.theory.extra_args["hmcode_version"]  # As where CLASS gives the background alone.
    provider = Provider(THEORY, "total", True, pytest.fail, "")
    assert provider.feedback(host.dialect, host.settings()) == {"log_T_AGN": 7.8}


def test_omega_b_is_cambs_function_of_z_or_our_derived_parameter(camb):
    model = model_of(camb | OURS, LCDM, GRID | {"Omega_b": {"z": [0.0]}})
    model.logpost({})
    assert model.provider.get_Omega_b([0.0]) == pytest.approx([0.0224 / 0.68**2])
    model = model_of(camb | OURS, LCDM | {"Omega_b": None}, GRID)
    assert model.logposterior({}).derived == pytest.approx([0.0224 / 0.68**2])


def test_alone_it_gives_cambs_distances(camb):
    needs = {name: {"z": [0.5, 1.0]} for name in (*DISTANCE, "Hubble", "comoving_radial_distance")}
    params, found = without(LCDM, "As", "ns"), []
    for model in (model_of(OURS, LCDM, needs), model_of(camb, params, needs)):
        model.logpost({})
        getters = (getattr(model.provider, f"get_{name}") for name in needs)
        found.append(
            [*(get(1.0) for get in getters), model.provider.get_Hubble(0.5, units="1/Mpc")]
        )
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_beside_class_both_see_one_cosmology():
    pytest.importorskip("classy", reason="needs CLASS: pip install classy")
    classy = {"classy": {"path": "global"}}
    params = dict(H0=70.0, omega_b=0.0222, A_s=2.1e-9, n_s=0.96)
    alone = distances(classy, params, "omega_cdm", [0.104, 0.128], DISTANCE)[1]
    needs = DISTANCE | {"Pk_grid": SPECTRUM["Pk_interpolator"]}
    usual = params | dict(mnu=0.0, w=-1.0, wa=0.0)
    model, both = distances(classy | OURS, usual, "omega_cdm", [0.104, 0.128], needs)
    assert both == pytest.approx(alone, rel=1e-9)
    assert_spectrum_is(model, **usual, omega_cdm=0.128)

    params["omega_cdm"] = 0.12
    for change, cause in (({"mnu": 0.06}, "mnu = 0.06, but"), ({"w": -0.9}, "dark energy")):
        with pytest.raises(cobaya.LoggedError, match=cause):
            model_of(classy | OURS, params | change, needs).logpost({})
    settings = {"Omega_Lambda": 0, "N_ncdm": 1, "N_ur": 2.0328}
    classy["classy"]["extra_args"] = settings
    model = model_of(classy | OURS, params | {"w": -0.9, "m_ncdm": 0.1}, needs)
    model.logpost({})
    assert_spectrum_is(model, **params, **ONE, w=-0.9, mnu=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "params", "rtol"),
    [
        ({"k_pivot": 0.002, "P_k_max_h/Mpc": 5.0}, {}, 2e-3),
        ({"hmcode_version": "2020_baryonic_feedback"}, {"omega_b": 0.0224}, 5e-3),
        ({"hmcode_version": "2020_baryon"}, {"omega_b": 0.0224, "log10T_heat_hmcode": 8.2}, 1e-2),
    ],
)
def test_beside_class_the_spectrum_is_classs_own(settings, params, rtol):
    """The first has CLASS's default baryons. The codes' HMcodes differ a little in feedback."""
    pytest.importorskip("classy", reason="needs CLASS: pip install classy")
    params = params | dict(H0=75.0, omega_cdm=0.12, A_s=2.1e-9, n_s=0.96)
    needs, found = {"Pk_interpolator": {"z": [0.0, 0.3, 0.6, 1.0], "k_max": 2.0}}, []
    for ours in (OURS, {}):
        classy = {"classy": {"path": "global", "extra_args": dict(settings)}}
        model = model_of(classy | ours, params, needs)
        model.logpost({})
        found.append(model.provider.get_Pk_interpolator().P(0.0, np.geomspace(1e-3, 1.0, 20)))
    np.testing.assert_allclose(*found, rtol=rtol)
