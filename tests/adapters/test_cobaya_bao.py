"""What likelihoods of BAO, growth and clusters ask of Cobaya's theory, against its CAMB."""

import re
import shutil

import numpy as np
import pytest

cobaya = pytest.importorskip("cobaya", reason="needs the cobaya extra")

OURS, Z = {"dgpfco_jax.CobayaTheory": {"emulator": "hmcode"}}, [0.0, 0.51, 2.33]
CAMB = {"camb": {"extra_args": {"dark_energy_model": "ppf"}}}
BACKGROUND = dict(H0=67.0, ombh2=0.0224, omch2=0.12, mnu=0.06, w=-0.8, wa=-0.5)
THREE = BACKGROUND | dict(As=2.1e-9, ns=0.965, num_massive_neutrinos=3)
HORIZON, PAIRS = ("rdrag", "rstar", "zdrag", "zstar", "thetastar"), [(0.3, 1.0), (1.0, 2.0)]
COLD, WEYL = ("delta_nonu", "delta_nonu"), ("Weyl", "Weyl")
SPECIES = "num_massive_neutrinos"


def model_of(theory, params, needs):
    if "camb" in theory and SPECIES in params:  # CAMB takes it only as an option.
        theory = theory | {"camb": {"extra_args": CAMB["camb"]["extra_args"] | {SPECIES: 3}}}
        params = {name: value for name, value in params.items() if name != SPECIES}
    likelihood = {"none": {"external": lambda _self: 0.0, "requires": needs}}
    return cobaya.get_model({"theory": theory, "params": params, "likelihood": likelihood})


def provider_of(*arguments):
    model = model_of(*arguments)
    assert np.isfinite(model.logpost({}))
    return model.provider


@pytest.mark.parametrize(
    "change", [{}, {"num_massive_neutrinos": 3}, {"w": 0.4, "wa": -2.9, "omk": 0.03, "H0": 45.0}]
)
def test_the_background_alone_needs_no_amplitude_and_has_no_emulators_range(camb, caplog, change):
    needs = dict.fromkeys(HORIZON) | {"angular_diameter_distance_2": {"z_pairs": PAIRS}}
    needs |= {"Hubble": {"z": Z}, "angular_diameter_distance": {"z": Z}}

    def products(theory):
        provider = provider_of(theory, BACKGROUND | change, needs)
        between = provider.get_angular_diameter_distance_2([*PAIRS, (1.0, 0.3)])
        distances = provider.get_Hubble(Z), provider.get_angular_diameter_distance(Z), between
        return np.concatenate([list(map(provider.get_param, HORIZON)), *distances])

    found = products(OURS)
    assert "three equal species" not in caplog.text
    np.testing.assert_allclose(found, products(CAMB), rtol=5e-5)


@pytest.mark.parametrize(
    ("baryons", "said"),
    [
        ({"omega_b": 0.049}, "omega_b is Ωh², but"),
        ({"omega_b": {"prior": {"dist": "norm", "loc": 0.049, "scale": 0.002}}}, "is Ωh², but"),
        ({"omegab": {"prior": {"min": 0.02, "max": 0.025}}}, "Omega_b is Ω, but"),
        ({"omegab": {"prior": {"min": 0.02, "max": 0.07}}}, ""),
        ({"ombh2": 0.049}, ""),
        ({"x": {"prior": [0, 1], "drop": True}, "omega_b": "lambda x: 2 * x"}, "is Ωh², but"),
    ],
)
def test_a_density_that_looks_like_the_other_kind_gets_a_warning(caplog, baryons, said):
    params = {name: value for name, value in BACKGROUND.items() if name != "ombh2"} | baryons
    model = model_of(OURS, params, {"rdrag": None})
    assert all(np.isfinite(model.logpost([one] * model.prior.d())) for one in (0.024, 0.023))
    assert "unbounded" not in caplog.text
    assert said in caplog.text
    assert caplog.text.count("would be") == bool(said)


@pytest.mark.parametrize(
    ("needs", "idle"),
    [
        ({"rdrag": None}, {"As", "HMCode_logT_AGN", "consensus_2"}),
        ({"fsigma8": {"z": Z}}, {"HMCode_logT_AGN", "consensus_2"}),
        ({"Pk_grid": {"z": Z, "k_max": 1, "nonlinear": False}}, {"HMCode_logT_AGN", "consensus_2"}),
        ({"Pk_grid": {"z": Z, "k_max": 1, "nonlinear": (False, True)}}, set()),
        ({"Pk_grid": {"z": Z, "k_max": 1}}, set()),
    ],
)
def test_a_sampled_parameter_that_changes_no_product_is_named(caplog, needs, idle):
    ranges = {"As": [2e-9, 3e-9], "HMCode_logT_AGN": [7.6, 8.0], "consensus_2": [-1, 1]}
    params = BACKGROUND | {"ns": 0.96} | {name: {"prior": ends} for name, ends in ranges.items()}
    model_of({"dgpfco_jax.CobayaTheory": {"emulator": "consensus"}}, params, needs)
    said = " ".join(re.findall("of the emulator depends on (.*)", caplog.text))
    assert set(said.replace(",", "").split()) == idle


@pytest.mark.parametrize("derived", [{}, {"Omega_m": None}])
def test_beside_camb_it_may_be_asked_for_no_spectrum(camb, caplog, derived):
    params = BACKGROUND | {"ns": 0.96, "logA": {"prior": [2.0, 4.0]}} | derived
    model = model_of(CAMB | OURS, params, {"Hubble": {"z": Z}})
    assert np.isfinite(model.logpost([3.0]))
    assert model.provider.get_Hubble(0.0) == pytest.approx(BACKGROUND["H0"])
    assert "of the emulator depends on logA" in caplog.text


@pytest.mark.parametrize(("name", "same", "other"), [("w0", -0.8, -0.7), ("omegam", 0.3187, 0.4)])
def test_a_constant_that_camb_lacks_is_checked_though_the_emulator_is_idle(camb, name, same, other):
    params, needs = BACKGROUND | {"ns": 0.96, "As": 2e-9}, {"Hubble": {"z": Z}}
    assert np.isfinite(model_of(CAMB | OURS, params | {name: same}, needs).logpost({}))
    with pytest.raises(cobaya.LoggedError, match=f"{name} = {other}, but camb does not take that"):
        model_of(CAMB | OURS, params | {name: other}, needs).logpost({})


def test_a_point_beyond_the_sound_horizons_range_is_rejected(caplog):
    params = BACKGROUND | {"ombh2": {"prior": {"min": 0.005, "max": 0.1}}, "omegam": None}
    model = model_of(OURS, params, {"rdrag": None})
    assert [model.logpost([one]) for one in (0.006, 0.09)] == [-np.inf] * 2
    assert "omega_b = 0.006" in caplog.text
    (matter,) = model.logposterior([0.05]).derived
    assert matter == pytest.approx((0.17 + 0.06 / 93.14) / 0.67**2)


@pytest.mark.parametrize(
    ("lacking", "needs", "cause"),
    [
        ("mnu", {"rdrag": None}, "missing parameters: mnu"),
        ("H0", {"rdrag": None}, "missing parameters: H0"),
        ("As", {"fsigma8": {"z": Z}}, "missing parameters: sigma_8"),
        ("As", {"sigma8": None}, "missing parameters: sigma_8"),
        ("", {"fsigma8": {"z": [11.0]}}, "fsigma8 reaches only z = 10"),
        ("", {"sigma_R": {"z": Z, "R": [0.01]}}, "R from 0.05 to 200"),
        ("", {"Pk_grid": {"z": Z, "k_max": 1, "vars_pairs": [WEYL]}}, "no spectrum of.*Weyl"),
    ],
)
def test_what_cannot_be_given_ends_the_run_at_its_start(lacking, needs, cause):
    with pytest.raises(cobaya.LoggedError, match=cause):
        model_of(OURS, {name: v for name, v in THREE.items() if name != lacking}, needs)


@pytest.mark.parametrize("count", [4, {"prior": {"min": 1, "max": 3}}])
def test_a_count_of_neutrinos_that_is_not_whole_ends_the_run_at_its_start(count):
    with pytest.raises(cobaya.LoggedError, match="must be fixed at 1, 2 or 3"):
        model_of(OURS, THREE | {SPECIES: count}, {"sigma8": None})


@pytest.mark.parametrize(("helium", "is_said"), [(0.29, True), (0.2457, False)])
def test_another_helium_than_the_sound_horizons_is_named(camb, caplog, helium, is_said):
    ours = {name: options | {"provides": ["rdrag"]} for name, options in OURS.items()}
    params = {name: value for name, value in THREE.items() if name != SPECIES} | {"YHe": helium}
    provider_of(CAMB | ours, params, {"rdrag": None})
    assert ("does not use YHe" in caplog.text) == is_said


@pytest.mark.slow
def test_growth_and_the_variance_in_spheres_are_cambs(camb):
    spheres = {"z": Z, "R": [0.3, 8.0, 200.0], "k_max": 30.0}
    needs = {"fsigma8": {"z": Z}, "sigma8_z": {"z": Z}}
    needs["sigma_R"] = spheres | {"vars_pairs": [COLD, ("delta_tot", "delta_tot")]}

    def products(theory):
        provider = provider_of(theory, THREE | {"mnu": 0.3}, needs)
        found = provider.get_fsigma8(Z), provider.get_sigma8_z(Z), *provider.get_sigma_R(COLD)
        return np.concatenate([np.ravel(part) for part in (*found, provider.get_sigma_R()[2])])

    np.testing.assert_allclose(products(OURS), products(CAMB), rtol=3e-3)


@pytest.mark.slow
def test_the_weyl_spectrum_is_left_to_camb(camb):
    wanted = {"z": [0.0, 0.5, 1.0, 2.0], "k_max": 2.0, "vars_pairs": [WEYL, ("delta_tot",) * 2]}
    needs = {"sigma8_z": {"z": [0.0]}, "Pk_interpolator": wanted}
    both, alone = (provider_of(theory, THREE, needs) for theory in (CAMB | OURS, CAMB))
    found, theirs = (one.get_Pk_interpolator(WEYL).P(0.7, [0.1, 1.0]) for one in (both, alone))
    np.testing.assert_allclose(found, theirs, rtol=1e-6)
    ours = provider_of(OURS, THREE, {"Pk_interpolator": wanted | {"vars_pairs": None}})
    np.testing.assert_allclose(*(p.get_Pk_interpolator().P(0.7, 1.0) for p in (both, ours)), 1e-5)


@pytest.mark.parametrize("change", [{"w": -1.0, "wa": 0.0}, {"w": -0.18, "wa": -2.71, "H0": 62.0}])
def test_cobayas_own_desi_likelihood_agrees_with_camb(camb, data, tmp_path, change):
    shutil.copytree(data / "desi-dr2", tmp_path / "data/bao_data/desi_bao_dr2")
    (tmp_path / "data/bao_data/version.dat").write_text("v99")
    likelihood = {"bao.desi_dr2": None}

    def chi_square(theory):
        info = {"theory": theory, "params": BACKGROUND | change, "likelihood": likelihood}
        return -2 * cobaya.get_model(info, packages_path=str(tmp_path)).loglike(
            {}, return_derived=False
        )

    assert chi_square(OURS) == pytest.approx(chi_square(CAMB), abs=0.05)
