"""The kinds of spectrum, and the extension, on suites made of theory with a known departure."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import M000
from numpyro import handlers
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, NAMES

THEORY = camb_emulator()
K, Z = np.geomspace(0.001, 1.0, 60), np.array([0.0, 0.5, 1.0])
DESIGN = pd.DataFrame(MIRA_TITAN.from_unit(qmc.Halton(8, rng=0).random(40)), columns=NAMES)
POINT = {**M000, "omega_nu": 0.008}
F_NU = 0.008 / 0.1335


def departure(sigma_8, k):
    """Of the suite's P_cb from HMcode's: some per cent at high k, and 2% at the lowest."""
    return 1 + 0.05 * sigma_8 * k / (k + 0.5) + 0.02 * np.exp(-k / 0.002)


def suite(kind):
    params = DESIGN.to_numpy()[:, None]
    cold = THEORY(params, K, Z, kind="cb") * departure(params[..., 2:3], K)
    f_nu = params[..., 7:] / params[..., :1]
    neutrinos = f_nu * THEORY(params, K, Z, kind="linear_nu") ** 0.5
    forms = {"cb": cold, "scaled": (1 - f_nu) ** 2 * cold}
    return (forms | {"total": ((1 - f_nu) * cold**0.5 + neutrinos) ** 2})[kind]


@pytest.fixture(scope="module")
def emulator():
    return PowerEmulator.from_spectra(DESIGN, K, suite("scaled"), z=Z, spectrum="P_cb")


def test_the_baseline_is_the_one_that_the_spectra_follow(emulator, power):
    assert (emulator.domain.baseline, power.domain.baseline) == ("theory", "analytic")


def test_the_kinds_keep_their_definitions(emulator):
    k = K[K > 0.015]
    kinds = (None, "cb", "total", "linear", "linear_cb", "linear_nu", "boost")
    own, cb, total, linear, linear_cb, nu, boost = (emulator(POINT, k, 0.3, kind=n) for n in kinds)
    assert emulator.spectrum == "f_cb^2 P_cb"
    np.testing.assert_allclose(cb, THEORY(POINT, k, 0.3, kind="cb") * departure(0.8, k), rtol=1e-3)
    np.testing.assert_allclose(own, (1 - F_NU) ** 2 * cb, rtol=1e-9)
    np.testing.assert_allclose(total, (own**0.5 + F_NU * nu**0.5) ** 2, rtol=1e-6)
    np.testing.assert_allclose(linear, ((1 - F_NU) * linear_cb**0.5 + F_NU * nu**0.5) ** 2, 1e-6)
    np.testing.assert_allclose(boost, total / linear, rtol=1e-9)
    in_h_units = emulator(POINT, k / POINT["h"], 0.3, kind="boost", h_units=True)
    np.testing.assert_allclose(in_h_units, boost, rtol=1e-7)


@pytest.mark.parametrize("kind", ["cb", "total"])
def test_a_suite_of_another_convention_is_recognised_and_gives_the_same(emulator, kind):
    found = PowerEmulator.from_spectra(DESIGN, K, suite(kind), z=Z)
    np.testing.assert_allclose(found(POINT, kind="total"), emulator(POINT, kind="total"), 1e-3)
    np.testing.assert_allclose(found(POINT)[30:], emulator(POINT, kind=kind)[30:], 1e-3)


def test_a_name_that_the_spectra_contradict_gives_a_warning():
    with pytest.warns(UserWarning, match=r"taken for the total matter spectrum; but .* f_cb"):
        PowerEmulator.from_spectra(DESIGN, K, suite("scaled"), z=Z, spectrum="total")


def test_at_low_k_it_is_camb_and_its_interval_holds_the_suites_departure(emulator):
    total, sd = emulator.predict(POINT, K[:5], kind="total")
    np.testing.assert_allclose(total, THEORY(POINT, K[:5], kind="linear"), rtol=1e-4)
    np.testing.assert_allclose(sd, np.log10(departure(0.8, K[:5])), rtol=0.05)


@pytest.mark.parametrize("kind", [None, "total"])
@pytest.mark.parametrize(("axis", "edge"), [(0, 1.0), (0, 0.001), (1, 1.0)])
def test_the_extension_is_continuous_in_value_and_slope(emulator, kind, axis, edge):
    def log_power(step, **options):
        at = [0.5, 0.4]
        at[axis] = edge * np.exp(step)
        return np.log(emulator(POINT, *at, kind=kind, **options))

    below, at, above = (log_power(step, extend=True) for step in (-1e-4, 0.0, 1e-4))
    assert at == pytest.approx(log_power(0.0), abs=1e-9)
    assert above - at == pytest.approx(at - below, rel=1e-3)


def test_the_extension_follows_theory_with_a_growing_sd(emulator):
    k, z = np.array([1e-4, 1.0, 2.0, 10.0, 100.0]), np.array([1.0, 3.0, 10.0])
    power, sd = emulator.predict(POINT, k, z, kind="cb", extend=True)
    error = np.log10(power / THEORY(POINT, k, z, kind="cb") / departure(0.8, k))
    assert np.all(np.abs(error[:, 2:]) < np.minimum(1.96 * sd[:, 2:], 0.02))
    assert np.all(np.diff(sd[0, 1:]) > 0)
    assert sd[1, 1] > 5 * sd[0, 1]
    # Far beyond the suite it is HMcode's own error, of some per cent: in k, and in z.
    assert 0.02 < np.log(10) * sd[0, -1] < 0.08
    assert 0.01 < np.log(10) * sd[1, 1] < 0.08
    spread = np.log10(emulator.draws(POINT, 3000, k, z, kind="cb", extend=True)).std(axis=0)
    np.testing.assert_allclose(spread, sd, rtol=0.1)
    with pytest.raises(dgp.InputError, match=r"k = 2 is outside.*pass extend=True"):
        emulator(POINT, 2.0)
    with pytest.raises(dgp.InputError, match=r"z = 11 is outside the valid range \[0, 10\]"):
        emulator(POINT, 2.0, 11.0, extend=True)
    with pytest.raises(dgp.InputError, match=r"sigma_8 = 1.45"):
        emulator({**POINT, "sigma_8": 1.45}, extend=True)


@pytest.mark.slow
def test_jit_gives_what_numpy_does(emulator):
    def predict(z):
        return emulator.predict(POINT, np.array([1e-4, 0.3, 30.0]), z, kind="total", extend=True)

    np.testing.assert_allclose(jax.jit(predict)(2.0), predict(2.0), rtol=1e-5)


def test_without_theory_the_sd_grows_in_k_and_the_kinds_are_refused():
    plain = PowerEmulator.from_spectra(DESIGN, K, suite("cb"), z=Z, theory=False)
    k = np.array([1.0, 1.5, 3.0, 10.0])
    power, sd = plain.predict(POINT, k, extrapolate=True)
    error = np.log10(power / THEORY(POINT, k, kind="cb") / departure(0.8, k))
    assert np.all(np.abs(error) < 1.96 * sd)
    assert np.all(np.diff(sd) > 0)
    for options in ({"kind": "total"}, {"extend": True}):
        with pytest.raises(dgp.InputError, match="needs theory"):
            plain(POINT, **options)


def test_the_likelihood_and_the_sensitivity_take_a_kind(emulator):
    site = handlers.trace(handlers.seed(cosmology.spectrum_model, 0)).get_trace(
        emulator, [0.1, 3.0], sd_dex=1e-3, fixed=POINT, kind="total", extend=True
    )["log10_power"]["fn"]
    power, sd = emulator.predict(POINT, [0.1, 3.0], kind="total", extend=True)
    np.testing.assert_allclose([site.mean, site.variance], [np.log10(power), 1e-6 + sd**2], 0.02)
    indices = cosmology.sensitivity(emulator, [0.003, 0.1], kind="linear", samples=64)
    effect = indices["effect"].sel(parameter="sigma_8")
    expected = 2 * np.log10(effect["value"][-1] / effect["value"][0])
    np.testing.assert_allclose(effect[-1] - effect[0], float(expected), rtol=1e-6)


def test_a_saved_emulator_holds_its_theory(emulator, tmp_path, monkeypatch):
    dgp.save(emulator, tmp_path / "emulator.nc")
    monkeypatch.delattr("dgpfco_jax.cosmology.power.physics.shipped_theory")
    found, options = dgp.load(tmp_path / "emulator.nc"), {"kind": "total", "extend": True}
    np.testing.assert_array_equal(
        found.predict(POINT, 20.0, 3.0, **options), emulator.predict(POINT, 20.0, 3.0, **options)
    )


def test_the_suites_departure_fades_where_theory_is_exact(emulator):
    def departs(k, z):
        theory = (1 - F_NU) ** 2 * THEORY(POINT, k, z, kind="cb")
        return emulator(POINT, k, z, extend=True) / theory - 1

    assert departs(1e-3, 0.0) == pytest.approx(departure(0.8, 1e-3) - 1, rel=0.05)
    assert abs(departs(1e-4, 0.0)) < 1e-4
    assert 0 < departs(0.5, 10.0) < 0.4 * departs(0.5, 1.0)
