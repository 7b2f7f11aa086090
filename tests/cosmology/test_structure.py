"""The sound horizon and growth, against CAMB and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from desi import CAMB, best_fit
from scipy.special import hyp2f1

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import background, camb_emulator, growth, shear_spectra, sound_horizon

THEORY, Z = camb_emulator(), np.array([0.0, 0.01, 0.51, 2.33, 10.0])
DESI = dict(ombh2=0.0222, omch2=0.12, H0=64.0, mnu=0.06, w=-0.45, wa=-1.6, nnu=3.044)
DESI |= {"num_massive_neutrinos": 1}
PLAIN = dict(Omega_m=0.3, Omega_b=0.05, h=0.7, sigma_8=0.8, n_s=0.96, m_nu=0.0, w_0=-1.0, w_a=0.0)


@pytest.mark.parametrize(
    ("change", "angle_tolerance"),
    [
        ({}, 5e-5),
        ({"num_massive_neutrinos": 3}, 5e-5),
        ({"num_massive_neutrinos": 2, "mnu": 0.3, "w": -1.0, "wa": 0.0}, 5e-5),
        ({"num_massive_neutrinos": 0, "mnu": 0.0, "omk": 0.05}, 5e-5),
        ({"ombh2": 0.009, "omch2": 0.3, "H0": 85.0, "nnu": 4.5}, 2e-4),
        ({"ombh2": 0.058, "omch2": 0.06, "mnu": 1.0}, 2e-4),
        ({"w": 0.25, "wa": -0.26}, 2e-4),
    ],
)
def test_the_sound_horizon_is_cambs(camb, change, angle_tolerance):
    params = DESI | change
    results = camb.get_background(camb.set_params(**params, dark_energy_model="ppf"))
    wanted, found = results.get_derived_params(), sound_horizon(params)
    np.testing.assert_allclose(found[:2], [wanted["rdrag"], wanted["rstar"]], rtol=2e-4)
    np.testing.assert_allclose(found[2:4], [wanted["zdrag"], wanted["zstar"]], rtol=3e-4)
    assert 100 * found.theta_star == pytest.approx(wanted["thetastar"], rel=angle_tolerance)
    distance = background(params, [0.5, 1090.0]).comoving_distance
    wanted = results.comoving_radial_distance(np.array([0.5, 1090.0]))
    np.testing.assert_allclose(distance, wanted, rtol=angle_tolerance)


def test_the_mass_is_shared_by_three_neutrinos_unless_fewer_are_asked_for():
    three, one = sound_horizon(DESI | {"num_massive_neutrinos": [3, 1]}).theta_star
    plain = {name: value for name, value in DESI.items() if name != "num_massive_neutrinos"}
    assert sound_horizon(plain).theta_star == pytest.approx(three, rel=1e-12)
    assert one > 1.0001 * three


def test_lensing_with_ones_own_spectrum_follows_the_count_of_neutrinos():
    def shear(count):
        params, z = DESI | {"mnu": 0.06, "num_massive_neutrinos": count}, np.linspace(0, 3, 30)
        return shear_spectra(lambda _, k, z: 1 + 0 * z[:, None] + k, params, 100, z, z).item()

    assert 1e-8 < abs(shear(1) / shear(3) - 1) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [False, True])
def test_the_sound_horizon_under_jit_vmap_and_grad(is_double):
    def theta(baryons):
        return sound_horizon(DESI | {"ombh2": baryons}).theta_star

    values, step = np.array([0.01, 0.0222, 0.05]), 1e-6
    with jax.enable_x64(is_double):
        found, slope = jax.jit(jax.vmap(jax.value_and_grad(theta)))(jnp.append(values, 0.07))
        whole = jax.jit(sound_horizon)(DESI)
    np.testing.assert_allclose(whole, sound_horizon(DESI), rtol=1e-6)
    np.testing.assert_allclose(found[:3], theta(values), rtol=1e-6)
    differences = (theta(values + step) - theta(values - step)) / (2 * step)
    np.testing.assert_allclose(slope[:3], differences, rtol=1e-4)
    assert np.isnan([found[3], slope[3]]).all()


def test_a_large_batch_gives_what_its_rows_do():
    rows = pd.DataFrame(DESI | {"omch2": np.linspace(0.05, 0.3, 3000)})
    found = np.array(sound_horizon(rows))
    np.testing.assert_allclose(found[:, 1234], sound_horizon(rows.iloc[1234]), rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"ombh2": 0.008},
            r"omega_b = 0.008 is outside the valid range \[0.009, 0.058\] of the so",
        ),
        ({"ombh2": 0.3}, "ombh2 = 0.3 is implausible"),
        ({"omch2": [0.1, 0.001]}, "omega_cdm = 0.001.* is outside"),
        ({"mnu": 1.5}, "m_nu = 1.5 is outside"),
        ({"nnu": 6.0}, "N_eff = 6 is outside"),
        ({"w": 0.0, "wa": 0.1}, r"w_0 \+ w_a = 0.1 must be at most zero"),
        ({"w": 1.5, "wa": -1.51}, r"w_0 \+ w_a = -0.01 leaves dark energy too dense"),
        ({"num_massive_neutrinos": 4}, "num_massive_neutrinos = 4 must be 1, 2 or 3"),
        ({"num_massive_neutrinos": 0}, "num_massive_neutrinos = 0 must be 1, 2 or 3"),
        ({"num_massive_neutrinos": 1.5}, "num_massive_neutrinos = 1.5 must be"),
        ({"YHe": 0.3}, "unknown parameters: YHe"),
    ],
)
def test_a_point_beyond_the_sound_horizons_range_is_refused_by_name(change, cause):
    with pytest.raises(dgp.InputError, match=cause):
        sound_horizon(DESI | change)


def test_the_sound_horizon_needs_the_baryons_and_doubts_a_density_as_large_as_omega():
    with pytest.raises(dgp.InputError, match="missing parameters: omega_b or Omega_b"):
        sound_horizon({"Omega_m": 0.3, "h": 0.7})
    with pytest.warns(UserWarning, match="omega_b is Ωh², but is as large as Ω"):
        sound_horizon({"Omega_m": 0.3, "h": 0.7, "omega_b": 0.049})


@pytest.mark.parametrize(("with_cmb", "evolves"), CAMB)
def test_desis_best_fits_are_cambs(data, with_cmb, evolves):
    found = best_fit(data / "desi-dr2", with_cmb, evolves)
    assert found["chi2"] == pytest.approx(CAMB[with_cmb, evolves], abs=0.05)


def test_growth_in_lcdm_has_its_closed_form():
    def factor(a):
        return a * hyp2f1(1 / 3, 1, 11 / 6, -(a**3) * 0.7 / 0.3)

    a, found = 1 / (1 + Z[:-1]), growth(THEORY, PLAIN, Z[:-1])
    rate = np.log(factor(1.001 * a) / factor(a / 1.001)) / (2 * np.log(1.001))
    np.testing.assert_allclose(found.sigma_8, 0.8 * factor(a) / factor(1.0), rtol=1e-3)
    np.testing.assert_allclose(found.f, rate, rtol=3e-3)
    assert found.sigma_8[0] == pytest.approx(0.8, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "tolerance"),
    [({}, 3e-3), (dict(ombh2=0.012, omch2=0.05, H0=85.0, mnu=0.06, w=-0.1, wa=-2.0), 8e-3)],
)
def test_growth_is_cambs_with_heavy_neutrinos_and_where_it_is_stunted(camb, change, tolerance):
    params = dict(ombh2=0.022, omch2=0.11, H0=64.0, mnu=0.9, w=-0.5, wa=-1.5, As=2.5e-9, ns=0.95)
    params |= change
    options = dict(num_massive_neutrinos=3, dark_energy_model="ppf", WantCls=False, kmax=3.0)
    results = camb.get_results(camb.set_params(**params, **options, redshifts=Z[::-1]))
    sigma_8, f_sigma_8 = results.get_sigma8()[::-1], results.get_fsigma8()[::-1]
    wanted = f_sigma_8 / sigma_8, sigma_8, f_sigma_8
    np.testing.assert_allclose(growth(THEORY, params, Z), wanted, rtol=tolerance)


@pytest.mark.slow
def test_growth_under_jit_vmap_and_grad():
    def rate(matter, z):
        return growth(THEORY, PLAIN | {"Omega_m": matter}, z).f_sigma_8

    matter, z = np.array([0.25, 0.3, 0.9, 0.3]), np.array([0.0, 1.0, 1.0, 11.0])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate, (0, 1))))(matter, z)
    assert np.isnan([found[2:], slopes[0][2:]]).all()
    matter, z, step = matter[:2], z[:2], 1e-4
    np.testing.assert_allclose(found[:2], rate(matter, z), rtol=2e-5)
    for slope, moved in zip(slopes, [(matter + step, z), (matter, z + step)], strict=True):
        np.testing.assert_allclose(slope[:2], (rate(*moved) - rate(matter, z)) / step, rtol=5e-3)


def test_growth_broadcasts_and_keeps_to_the_emulators_ranges():
    goku, batch = dgp.load_emulator("goku"), PLAIN | {"Omega_m": np.array([0.3, 0.5])}
    with pytest.raises(dgp.InputError, match=r"Omega_m = 0.5"):
        growth(goku, batch, 0.5)
    found = growth(goku, batch, Z[:, None], extend=True)
    np.testing.assert_allclose(found, growth(THEORY, batch, Z[:, None]), rtol=2e-3)
    assert found.f.shape == (Z.size, 2)
    with pytest.raises(dgp.InputError, match=r"z = 10.5 is outside the valid range \[0, 10\]"):
        growth(THEORY, PLAIN, 10.5)
    with pytest.raises(dgp.InputError, match="emulator must be of type PowerEmulator"):
        growth(PLAIN, PLAIN, 0.5)
