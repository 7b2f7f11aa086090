"""`extend=True` beyond a suite's parameters."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M000, ROOT, in_mira_titans_box

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, NAMES

THEORY, K, Z = camb_emulator(), np.geomspace(0.05, 3.0, 24), np.array([0.0, 1.0])
FAR = M000 | dict(omega_m=0.3, omega_b=0.018, sigma_8=0.45, n_s=1.12, w_0=-1.55, w_a=1.29)
# That omega_m is meant.
pytestmark = pytest.mark.filterwarnings("ignore:omega_m is Ωh², but is as large")


def truth(params):
    """HMcode, times a correction that grows with k and with the amplitude."""
    correction = 1 + 0.08 * np.asarray(params["sigma_8"])[..., None] * K / (1 + K)
    return THEORY(params, K, Z) * correction


@pytest.fixture(scope="module")
def emulator():
    design = MIRA_TITAN.from_unit(np.random.default_rng(0).random((40, 8)))
    power = truth(dict(zip(NAMES, design.T[..., None], strict=True)))
    design = dict(zip(NAMES, design.T, strict=True))
    return PowerEmulator.from_spectra(design, K, power, z=Z, spectrum="total", progress=False)


def test_at_every_corner_of_mira_titans_box_the_refined_theory_alone_counts():
    unit = np.array(list(itertools.product((0.0, 1.0), repeat=8)))
    corners = MIRA_TITAN.from_unit(unit)
    found = [theory(corners, K, kind="linear") for theory in (THEORY, in_mira_titans_box())]
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_within_the_box_nothing_changes(emulator):
    expected = emulator.predict(M000, K, Z)
    np.testing.assert_allclose(emulator.predict(M000, K, Z, extend=True), expected, rtol=1e-9)
    # Beside a cosmology that is outside, which makes the whole batch take the longer way.
    both = {name: np.array([[M000[name]], [FAR[name]]]) for name in NAMES}
    found = np.array(emulator.predict(both, K, Z, extend=True))
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-7)
    np.testing.assert_allclose(found[:, 1], emulator.predict(FAR, K, Z, extend=True), rtol=1e-7)


@pytest.mark.parametrize("params", [M000 | {"sigma_8": 1.05}, M000 | {"omega_m": 0.09}, FAR])
def test_beyond_it_the_correction_is_carried_and_the_sd_covers(emulator, params):
    (power, sd), expected = emulator.predict(params, K, Z, extend=True), truth(params)
    error, alone = np.abs(np.log10([power, THEORY(params, K, Z)] / expected))
    assert error.mean() < 0.5 * alone.mean()
    assert (error < 1.96 * sd).all()


def test_the_sd_grows_to_hmcodes_own_error_and_draws_have_it(emulator):
    path = {name: M000[name] + np.linspace(0, 1, 6) * (FAR[name] - M000[name]) for name in NAMES}
    sd = emulator.predict(path, 2.0, extend=True)[1]
    assert (np.diff(sd) > 0).all()
    assert sd[0] < 0.002
    assert 0.012 < sd[-1] < 0.025
    draws = emulator.draws(FAR | {"log_T_AGN": 8.0}, 4000, 2.0, extend=True)
    assert np.log10(draws).std() == pytest.approx(sd[-1], rel=0.05)


@pytest.mark.parametrize(("name", "side"), [("sigma_8", 1), ("omega_m", 0), ("w_0", 0)])
def test_value_and_slope_are_continuous_at_the_edge(emulator, name, side):
    values = emulator.bounds[name][side] + 1e-5 * np.arange(-2, 3)
    steps = np.diff(np.log(emulator(M000 | {name: values}, 2.0, extend=True)))
    np.testing.assert_allclose(steps, steps[0], rtol=2e-3)


def test_either_amplitude_and_any_names_reach_as_far(emulator):
    params = dict(Omega_m=0.45, Omega_b=0.04, H0=72.0, n_s=0.9, m_nu=0.2, w=-1.0, wa=0.0)
    linear = [
        emulator(params | a, 0.1, kind="linear", extend=True) for a in ({"S8": 0.7}, {"As": 1e-9})
    ]
    by_A_s = emulator(params | {"A_s": 1e-9 * np.divide(*linear)}, K, extend=True, h_units=False)
    np.testing.assert_allclose(by_A_s, emulator(params | {"S8": 0.7}, K, extend=True), rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"sigma_8": 1.5},
            r"sigma_8 = 1.5 is outside the valid range \[0.02, 1.4\]. That is as far",
        ),
        ({"omega_m": 0.056}, r"omega_cdm = 0.03342 is outside the valid range \[0.04, 0.3\]"),
        ({"w_a": 1.0}, r"w_0 \+ w_a = 0.*below zero"),
        ({"h": 71.0}, "looks like H0"),
        ({"n_s": [0.81, 0.7]}, r"n_s = 0.7 \(row 1\)"),
    ],
)
def test_beyond_theory_the_parameter_is_named(emulator, change, cause):
    with pytest.raises(dgp.InputError, match=cause):
        emulator(M000 | change, 1.0, extend=True)
    assert not emulator.is_valid(M000 | change, 1.0, extend=True).all()


def test_without_extend_the_box_is_the_limit(emulator):
    assert emulator.is_valid(FAR, 1.0, extend=True)
    assert not emulator.is_valid(FAR, 1.0)
    with pytest.raises(dgp.InputError, match=r"omega_m = 0.3 is outside the valid range \[0.12"):
        emulator(FAR, 1.0, kind="linear")


@pytest.mark.slow
def test_under_a_trace(emulator):
    spectrum = emulator.on_grid(K[2:-4], Z, h_units=True, extend=True)
    params = {name: value for name, value in FAR.items() if name != "sigma_8"}

    def total(log_amplitude, xp=jnp):
        return xp.log(spectrum(params | {"ln10A_s": log_amplitude, "log_T_AGN": 7.5})).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(jnp.array([2.5, 6.0]))
    assert values[0] == pytest.approx(total(2.5, np), rel=1e-6)
    assert slopes[0] == pytest.approx((total(2.501, np) - total(2.499, np)) / 0.002, rel=1e-4)
    assert np.isnan([values[1], slopes[1]]).all()


def test_it_reaches_as_far_once_it_is_saved(emulator, tmp_path):
    dgp.save(emulator, tmp_path / "emulator.nc")
    params = FAR | {"log_T_AGN": 8.2}
    found = dgp.load(tmp_path / "emulator.nc").predict(params, K, Z, extend=True)
    np.testing.assert_array_equal(found, emulator.predict(params, K, Z, extend=True))


def test_an_emulator_that_was_saved_with_a_narrow_theory_says_how_to_reach_further():
    old = dgp.load(ROOT / "tests/io/released/v2_power.nc")
    with pytest.raises(dgp.InputError, match=r"sigma_8 = 1.05 .*Train it again"):
        old(M000 | {"sigma_8": 1.05}, 1.0, extend=True)


def test_a_suite_in_other_names_and_on_a_grid_in_h_takes_the_packages_theory():
    """Its correction is a wiggle in h/Mpc, which must stay where it is as h leaves the box."""
    unit, fixed = np.random.default_rng(1).random((2, 24)), dict(Omega_b=0.05, n_s=0.96, A_s=2e-9)
    design = {"Omega_m": 0.28 + 0.04 * unit[0], "H0": 66 + 4 * unit[1]}
    usual, wiggle = fixed | dict(m_nu=0.0, w=-1.0, wa=0.0), 1 + 0.03 * np.sin(4 * np.log(K))
    power = THEORY(usual | design, K, h_units=True) * wiggle
    emulator = PowerEmulator.from_spectra(design, K, power, h_units=True, theory=fixed)
    outside = {"Omega_m": 0.27, "H0": 76.0}
    found = emulator(outside, K, h_units=True, extend=True)
    np.testing.assert_allclose(found, THEORY(usual | outside, K, h_units=True) * wiggle, rtol=5e-3)
