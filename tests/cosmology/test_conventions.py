"""Parameters as people have them."""

import jax
import numpy as np
import pytest
from helpers import M000, in_mira_titans_box
from hypothesis import given
from hypothesis import strategies as st

import dgpfco_jax as dgp
from dgpfco_jax.cosmology.parameters import QUANTITIES

K, H = np.array([0.01, 0.1, 1.0]), 0.674
OWN = dict(omega_m=0.143, omega_b=0.0224, sigma_8=0.81, h=H, n_s=0.965, w_0=-0.9, w_a=-0.2)
OWN["omega_nu"] = 0.003
SAME = {
    **OWN,
    "H0": 67.4,
    "Omega_m": 0.143 / H**2,
    "omega_cdm": 0.1176,
    "Omega_cdm": 0.1176 / H**2,
    "Omega_b": 0.0224 / H**2,
    "m_nu": 0.27942,
    "Omega_nu": 0.003 / H**2,
    "S8": 0.81 * (0.143 / H**2 / 0.3) ** 0.5,
    "N_eff": 3.044,
    "alpha_s": 0.0,
    "Omega_k": 0.0,
}
THEORY = in_mira_titans_box()


def without(*names, **more):
    return {name: value for name, value in OWN.items() if name not in names} | more


@given(
    st.tuples(*(st.sampled_from([n for n in names if n in SAME]) for names in QUANTITIES.values()))
)
def test_any_one_name_for_each_quantity_gives_the_same_spectrum(names):
    found = THEORY({name: SAME[name] for name in names}, K)
    np.testing.assert_allclose(found, THEORY(OWN, K), rtol=1e-7)


def test_the_primordial_amplitude_has_two_names_and_scales_the_linear_spectrum():
    def linear(**amplitude):
        return THEORY(without("sigma_8", **amplitude), K, kind="linear")

    np.testing.assert_allclose(linear(A_s=2.6e-9) / linear(A_s=2.5e-9), 1.04, rtol=1e-7)
    for name in ("ln10A_s", "logA", "ln10^{10}A_s"):
        np.testing.assert_allclose(linear(**{name: np.log(25)}), linear(As=2.5e-9), rtol=1e-7)


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        (without(H0=67.4), "h and H0 both set the h"),
        (without(omega_cdm=0.12), "omega_m and omega_cdm both set the matter"),
        (without(A_s=2e-9), "both set the amplitude"),
        (without("omega_nu"), "missing parameters: m_nu or omega_nu or Omega_nu"),
        (without("w_a"), "missing parameters: w_a"),
        (without(Omega_k=0.01), "Omega_k = 0.01 is not covered"),
        (without(N_eff=3.5), "N_eff = 3.5 is not covered"),
        (without("sigma_8", A_s=4e-9), r"from A_s, sigma_8 = 1.0\d+ is outside"),
        (without("omega_m", Omega_m=0.4), r"from Omega_m, omega_m = 0.1817\d+ is outside"),
        (without("omega_m", Omega_m=0.143), "Omega_m = 0.143 .* looks like Ωh²"),
        (without("sigma_8", A_s=2e-9, w_a=1.2), r"w_0 \+ w_a = 0.3"),
        (without(w_0=-0.8, w_a=-1.8), "no Mira-Titan run has a lower w_a"),
    ],
)
def test_what_is_missing_twice_or_not_covered_is_named(params, cause):
    with pytest.raises(dgp.InputError, match=cause):
        THEORY(params, K)


@pytest.mark.parametrize("extrapolate", [False, True])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"omega_nu": 0.06}, "a mass in eV.* 0.0006442"),
        ({"omega_m": 0.315}, "looks like Ω"),
        ({"omega_b": 0.049}, "looks like Ω"),
        ({"h": 67.4}, "looks like H0"),
    ],
)
def test_a_likely_mistake_is_named_and_never_extrapolated(change, cause, extrapolate):
    with pytest.raises(dgp.InputError, match=cause) as caught:
        THEORY({**M000, **change}, K, extrapolate=extrapolate)
    assert "extrapolate" not in str(caught.value)


def test_a_traced_value_that_is_not_covered_gives_nan():
    found = jax.jit(lambda curvature: THEORY(without(Omega_k=curvature), 0.1))(np.array([0, 0.01]))
    assert np.isnan(found).tolist() == [False, True]
    assert THEORY.is_valid(without(Omega_k=[0, 0.01])).tolist() == [True, False]


def test_quantities_are_converted():
    u = pytest.importorskip("astropy.units")
    little_h, expected = pytest.importorskip("astropy.cosmology.units").littleh, THEORY(OWN, K)
    params = without("h", "omega_nu", H0=67_400 * u.m / u.s / u.Mpc, m_nu=279.42 * u.meV)
    np.testing.assert_allclose(THEORY(params, 1000 * K / u.Gpc), expected, rtol=1e-7)
    np.testing.assert_allclose(THEORY(OWN, K / H * little_h / u.Mpc), expected, rtol=1e-7)
    np.testing.assert_allclose(THEORY(OWN, K / u.Mpc, h_units=True), expected * H**3, rtol=1e-7)
    with pytest.raises(dgp.InputError, match="k is in Mpc, which cannot be converted"):
        THEORY(OWN, K * u.Mpc)


def test_a_converted_value_out_of_range_is_not_called_a_mistake_of_units():
    params = {name: value for name, value in OWN.items() if name != "omega_m"}
    with pytest.raises(dgp.InputError, match=r"from Omega_m, omega_m = .* \[0.12, 0.155\]$"):
        THEORY({**params, "Omega_m": 0.36}, K)


def test_n_eff_may_be_a_boltzmann_codes_own_and_no_other():
    """Less radiation brings equality forward, which at a given A_s raises the power."""
    usual, less = (THEORY(without("sigma_8", A_s=2.5e-9, N_eff=n), 0.2) for n in (3.046, 3.044))
    assert 1e-4 < less / usual - 1 < 1e-3
    with pytest.raises(dgp.InputError, match=r"N_eff = 3\.06 is not covered"):
        THEORY(without(N_eff=3.06), K)
