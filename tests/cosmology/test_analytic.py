import numpy as np
import pytest
from helpers import M000
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from dgpfco_jax import InputError, cosmology
from dgpfco_jax.cosmology import analytic, interpolation
from dgpfco_jax.cosmology.ranges import mira_titan_cosmology

C = mira_titan_cosmology(np.array(list(M000.values())))


def test_growth_matches_the_exact_integral_for_a_cosmological_constant():
    matter = M000["omega_m"] / M000["h"] ** 2

    def growth(a):
        rate = np.sqrt(matter / a**3 + 1 - matter)
        return rate * quad(lambda b: (matter / b + (1 - matter) * b * b) ** -1.5, 0, a)[0]

    found = np.exp(analytic.log_growth(C, np.array([2.0])))
    assert found == pytest.approx(growth(1 / 3) / growth(1.0), rel=0.003)


def test_linear_power_is_normalised_to_sigma_8():
    k = np.geomspace(1e-4, 30, 4000)
    x = k * 8 / M000["h"]
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    variance = np.trapezoid(np.exp(analytic.log_linear(C, k)) * window**2, np.log(k))
    assert np.sqrt(variance) == pytest.approx(0.8, rel=0.005)


def test_transform_and_back():
    x, y = cosmology.from_power([0.01, 100.0], [2000 * np.pi**2, 2 * np.pi**2])
    np.testing.assert_allclose([x, y], [[-2, 2], [0, 3]], atol=1e-12)
    assert cosmology.to_power(x, y)[1] == pytest.approx([2000 * np.pi**2, 2 * np.pi**2])
    with pytest.raises(InputError, match="last axis"):
        cosmology.to_power(x, y[:, None])


def test_interpolation():
    nodes, at = np.array([0.0, 0.1, 0.35, 0.4, 0.8, 1.0]), np.linspace(0.1, 0.8, 23)
    weights = interpolation.spline_weights(nodes, interpolation.spline_slopes(nodes), at, np)
    np.testing.assert_allclose(
        weights @ np.sin(9 * nodes), CubicSpline(nodes, np.sin(9 * nodes))(at)
    )
    np.testing.assert_allclose(interpolation.Stencil.of(nodes, at, np).apply(nodes**2, np), at**2)
