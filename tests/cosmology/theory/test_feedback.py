import numpy as np
import pytest
from helpers import M000, ROOT

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, NAMES

THEORY, K, HEAT = camb_emulator(), np.array([0.01, 0.3, 1.0, 4.0]), {"log_T_AGN": 8.0}
DESIGN = dict(
    zip(NAMES, MIRA_TITAN.from_unit(np.random.default_rng(0).random((16, 8))).T, strict=True)
)
POINT = M000 | {"omega_nu": 0.003}


def ratio(emulator, z=0.0, **options):
    return emulator(POINT | HEAT, K, z, **options) / emulator(POINT, K, z, **options)


def test_it_follows_the_simulations_that_hmcode_was_fitted_to(reference):
    """Mead et al. (2021) give 2.5% for BAHAMAS, at the heating temperatures that name its runs."""
    wmap9 = dict(
        Omega_m=0.2793, Omega_b=0.0463, h=0.7, n_s=0.972, sigma_8=0.821, m_nu=0, w=-1, wa=0
    )
    for heat in (76, 78, 80):
        table = np.genfromtxt(reference / f"hydro/logPkRatio_BAHAMAS_T{heat}.dat", names=True)
        expected = 10 ** np.interp(np.log10(K), table["logk"], table["z050"])
        both = [THEORY(wmap9 | b, K, 0.5, h_units=True) for b in ({"log_T_AGN": heat / 10}, {})]
        np.testing.assert_allclose(np.divide(*both), expected, rtol=0.025)


def test_it_is_one_factor_on_every_nonlinear_kind_and_none_on_the_linear(power):
    expected = ratio(THEORY, 0.5)
    assert expected[0] == pytest.approx(1, abs=2e-4)
    assert 0.7 < expected[-1] < 0.85
    for kind in (None, "total", "cb", "boost"):
        np.testing.assert_allclose(ratio(power, 0.5, kind=kind), expected, rtol=1e-9)
    assert (ratio(power, kind="linear") == 1).all()
    np.testing.assert_allclose(power.on_grid(K, 0.5)(M000 | HEAT), power(M000 | HEAT, K, 0.5))
    assert (power.predict(M000 | HEAT, K)[1] > power.predict(M000, K)[1]).all()


def test_it_serves_emulators_with_an_older_theory_or_none():
    old = dgp.load(ROOT / "tests/io/released/v2_power.nc")
    np.testing.assert_allclose(ratio(old, extend=True), ratio(THEORY), rtol=2e-4)
    plain = PowerEmulator.from_spectra(DESIGN, K, THEORY(DESIGN, K), theory=False)
    np.testing.assert_allclose(ratio(plain, extrapolate=True), ratio(THEORY), rtol=1e-9)
    power = THEORY(DESIGN, K, kind="linear")
    linear = PowerEmulator.from_spectra(DESIGN, K, power, theory=False, spectrum="linear")
    assert (ratio(linear, extrapolate=True) == 1).all()


@pytest.mark.parametrize("name", ["HMCode_logT_AGN", "logT_AGN", "log10T_heat_hmcode"])
def test_each_code_may_use_its_own_name(name):
    found = THEORY({name: [7.2, 8.0], **M000}, K)
    np.testing.assert_allclose(found[1], THEORY(M000 | HEAT, K))
    assert found[0, -1] > found[1, -1]


def test_bad_input_is_named():
    with pytest.raises(
        dgp.InputError, match=r"log_T_AGN = 9 is outside the valid range \[7, 8.6\]"
    ):
        THEORY(M000 | {"log_T_AGN": 9.0}, K)
    assert THEORY.is_valid(M000 | {"log_T_AGN": [7.0, 9.0]}, K).tolist() == [True, False]
    with pytest.raises(dgp.InputError, match="all set the feedback"):
        THEORY(M000 | HEAT | {"logT_AGN": 8.0}, K)
    unknown = PowerEmulator.from_spectra({"a": DESIGN["h"]}, K, THEORY(DESIGN, K))
    with pytest.raises(dgp.InputError, match="log_T_AGN needs theory"):
        unknown({"a": 0.7} | HEAT, K)
    design = DESIGN | {"sigma_8": 3 * DESIGN["sigma_8"]}
    extreme = PowerEmulator.from_spectra(design, K, 9 * THEORY(DESIGN, K), spectrum="mine")
    with pytest.raises(
        dgp.InputError, match=r"sigma_8 = 2.6 is outside .* of the baryonic feedback"
    ):
        extreme(M000 | HEAT | {"sigma_8": 2.6, "n_s": 1.03}, K)


def test_a_suites_own_parameter_of_that_name_is_left_to_the_suite():
    heat = np.linspace(7.5, 8.5, 16)
    design = {"sigma_8": DESIGN["sigma_8"], "log_T_AGN": heat}
    fixed = {name: value for name, value in M000.items() if name != "sigma_8"}
    power = THEORY(fixed | design, K)
    emulator = PowerEmulator.from_spectra(design, K, power, theory=fixed)
    found = emulator({"sigma_8": 0.8} | HEAT, K, extend=True)
    np.testing.assert_allclose(found, THEORY(M000 | HEAT, K), rtol=5e-3)
