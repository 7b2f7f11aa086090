import numpy as np
import pandas as pd
import pytest
from helpers import M000, in_mira_titans_box

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.ranges import MIRA_TITAN

THEORY, K, Z = cosmology.camb_emulator(), np.geomspace(0.01, 3.0, 30), np.array([0.0, 0.2, 1.0])
UNIT = np.random.default_rng(1).uniform(0.15, 0.85, (24, 8))
DESIGN = pd.DataFrame(MIRA_TITAN.from_unit(UNIT), columns=MIRA_TITAN.names)
POINT, AT = dict(DESIGN.mean()), np.array([0.02, 0.2, 1.5])


def spectra(z=Z, **options):
    return np.stack([THEORY(DESIGN, K, one, **options) for one in z], axis=1)


def train(power, design=DESIGN, **options):
    options = {"z": Z, "progress": False, **options}
    return cosmology.PowerEmulator.from_spectra(design, K, power, **options)


@pytest.mark.parametrize(
    ("power", "options", "slip"),
    [
        (spectra(h_units=True), {}, "pass h_units=True"),
        (spectra(), {"h_units": True}, "drop h_units"),
        (spectra()[:, ::-1], {}, "reverse order"),
        (spectra([0.1, 0.0]), {"z": [0.0, 0.1]}, "reverse order"),
        (spectra(), {"z": 1 / (1 + Z)}, "scale factors"),
        (spectra() * K**3 / (2 * np.pi**2), {}, "Δ²"),
        (spectra(kind="boost"), {}, 'spectrum="boost"'),
        (spectra() * 30.0, {}, r"are (29|30).*Check their units"),
    ],
)
def test_spectra_unlike_theory_are_told_their_slip(power, options, slip):
    # Warnings are errors here, so nothing is trained.
    with pytest.raises(dgp.FitWarning, match=slip):
        train(power, **options)


def test_spectra_are_checked_without_a_theory_of_their_own_and_so_are_cheaper_ones():
    others = DESIGN.assign(m_nu=93.14 * DESIGN.omega_nu).drop(columns="omega_nu")
    with pytest.raises(dgp.FitWarning, match="pass h_units=True"):
        train(spectra(h_units=True), others)
    with pytest.raises(dgp.FitWarning, match=r"cheap.*pass h_units=True"):
        train(spectra(), cheaper=dgp.Runs(DESIGN, spectra(h_units=True)))


def test_boosts_are_taken_as_such_and_are_saved_so(tmp_path):
    dgp.save(train(spectra(kind="boost"), spectrum="boost"), tmp_path / "boost.nc")
    emulator = dgp.load(tmp_path / "boost.nc")
    for kind, meant in ((None, "boost"), ("boost", "boost"), ("total", "total")):
        expected = THEORY(POINT, AT, 0.2, kind=meant, h_units=True)
        found = emulator(POINT, AT, 0.2, kind=kind, h_units=True)
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["boost", "P_hydro / P_dmo"])
def test_h_does_not_scale_a_ratio(name):
    boosts = spectra([0.0], kind="boost", h_units=True)
    emulator = train(boosts, z=0.0, spectrum=name, h_units=True, theory=False)
    for h_units in (False, True):
        expected = THEORY(POINT, AT, kind="boost", h_units=h_units)
        np.testing.assert_allclose(emulator(POINT, AT, h_units=h_units), expected, rtol=0.02)
    sources = {row: dgp.Source(K, boosts[row, 0], exact=True) for row in DESIGN.index}
    suite = cosmology.power_suite(sources, 0.0, design=DESIGN, h_units=True, spectrum=name)
    np.testing.assert_allclose(
        cosmology.to_power(suite["0"][0].x, suite["0"][0].values)[1], boosts[0]
    )


@pytest.mark.parametrize(
    ("slip", "replaces", "guess"),
    [
        ({"h0": 0.68}, "h", "h0 = 0.68 .* It looks like h"),
        ({"H0": 0.68}, "h", "It looks like h"),
        ({"A_s": 2.1}, "sigma_8", "A_s is about 2.1e-9"),
        ({"omega_cdm": 0.26}, "omega_m", "omega_cdm is Ωh²"),
    ],
)
@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_slip_is_judged_by_the_name_that_was_typed(slip, replaces, guess, extrapolate):
    params = {name: value for name, value in M000.items() if name != replaces} | slip
    with pytest.raises(dgp.InputError, match=guess) as caught:
        in_mira_titans_box()(params, 0.1, extrapolate=extrapolate)
    assert "extrapolate" not in str(caught.value)
    assert not in_mira_titans_box().is_valid(params)


def test_a_physical_density_under_a_capital_omega_is_named():
    params = {name: value for name, value in M000.items() if name != "omega_b"}
    with pytest.warns(UserWarning, match="call it omega_b"):
        THEORY(params | {"Omega_b": 0.0224}, 0.1)
    with pytest.raises(dgp.InputError, match="call it omega_b"):
        THEORY(params | {"Omega_b": 0.0224, "h": 0.6}, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"omega_m": 0.083}, {"omega_m": 0.21}, {"omega_b": 0.032}])
def test_theorys_sd_grows_to_its_error_beyond_its_region(change):
    pytest.importorskip("camb", reason="needs the camb extra")
    from camb_reference import camb_spectra

    point = {name: value for name, value in M000.items() if name != "sigma_8"}
    point |= {"A_s": 2.1e-9, "omega_nu": 0.001, **change}
    for kind, right in camb_spectra(point, K, [0.0, 1.0])[0].items():
        if kind != "linear_nu":
            power, sd = THEORY.predict(point, K, [0.0, 1.0], kind=kind, extrapolate=True)
            assert 0.1 < np.sqrt(np.mean((np.log10(power / right) / sd) ** 2)) < 3.0


def test_within_its_region_extrapolate_changes_no_sd():
    for kind in ("total", "linear", "boost"):
        usual, free = (THEORY.predict(M000, K, kind=kind, extrapolate=on) for on in (False, True))
        np.testing.assert_array_equal(usual, free)
