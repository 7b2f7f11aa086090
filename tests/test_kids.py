"""KiDS-1000's cosmic shear, as the benchmark analyses it."""

import numpy as np
import pytest
from scipy.integrate import quad

from dgpfco_jax.cosmology import background, camb_emulator

pytest.importorskip("astropy", reason="needs astropy, to read FITS")
from kids_survey import BEST_FIT, EDGES, FIXED, Survey, windows


def test_the_windows_give_the_correlations_of_a_gaussian_spectrum():
    """C_ℓ = ℓ⁴·exp(−ℓ²s²/2) has ξ− = θ⁴·exp(−θ²/2s²) / 2πs¹⁰; and the same without the powers."""
    ell, edges = np.geomspace(1.0, 1e5, 300), np.radians(EDGES / 60)
    s = edges[4]
    for window, power in zip(windows(ell), (0, 4), strict=True):

        def area_times_xi(angle, power=power):
            return (
                angle * (angle / s**2) ** power * np.exp(-0.5 * (angle / s) ** 2) / (np.pi * s**2)
            )

        expected = [quad(area_times_xi, *edges[i : i + 2])[0] for i in range(5)] / np.diff(
            edges**2
        )[:5]
        found = window @ (ell**power * np.exp(-0.5 * (ell * s) ** 2))
        np.testing.assert_allclose(found[:5], expected, rtol=2e-3)


def test_chi_square_at_the_surveys_best_fit(data):
    survey = Survey(data / "kids-1000")
    predicted = survey.correlations(survey.spectra(camb_emulator(), BEST_FIT))
    assert predicted.shape == (225,)
    assert survey.chi_square(predicted) == pytest.approx(264.7, abs=1.0)


def test_distances_are_the_surveys_own(reference):
    """Up to z = 1.5. They have two massless neutrinos, whose radiation tells beyond that."""
    z, distance, rate = (
        np.loadtxt(reference / f"kids-1000/distances/{n}.txt") for n in ("z", "d_m", "h")
    )
    params = {name: BEST_FIT[name] for name in ("omega_cdm", "omega_b", "h")} | FIXED
    found = background(params, z[:1500:100])
    np.testing.assert_allclose(found.comoving_distance, distance[:1500:100], rtol=1e-4)
    np.testing.assert_allclose(found.hubble / 299792.458, rate[:1500:100], rtol=1e-4)
