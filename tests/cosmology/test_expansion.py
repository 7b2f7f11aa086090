import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M000
from scipy.special import hyp2f1

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import background

Z = np.array([1e-4, 0.01, 0.3, 1.0, 3.0, 10.0, 1100.0])
USUAL = dict(omega_cdm=0.12, omega_b=0.022, h=0.68, m_nu=0.06, w_0=-1.0, w_a=0.0)
USUAL |= dict(N_eff=3.046, Omega_k=0.0)


@pytest.mark.parametrize(
    "change",
    [
        {},
        dict(m_nu=0.0),
        dict(m_nu=1.0, omega_cdm=0.04, omega_b=0.014, h=0.55),
        dict(m_nu=1.0, omega_cdm=0.3, h=0.55, w_0=-1.6, w_a=-2.0),
        dict(omega_cdm=0.04, h=0.91, w_0=-0.4, w_a=0.39),
        dict(Omega_k=0.1, N_eff=4.0),
        dict(Omega_k=-0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:omega_cdm is Ωh², but is as large")
def test_distances_are_cambs(change):
    camb = pytest.importorskip("camb", reason="needs the camb extra")
    p = USUAL | change
    theirs = camb.set_params(
        **dict(H0=100 * p["h"], ombh2=p["omega_b"], omch2=p["omega_cdm"], omk=p["Omega_k"]),
        **dict(mnu=p["m_nu"], num_massive_neutrinos=3, nnu=p["N_eff"]),
        **dict(w=p["w_0"], wa=p["w_a"], dark_energy_model="ppf"),
    )
    theirs = camb.get_background(theirs, no_thermo=True)
    expected = theirs.hubble_parameter, theirs.comoving_radial_distance
    expected = [f(Z) for f in (*expected, theirs.angular_diameter_distance)]
    for found in (background(p, Z), background(p, jnp.asarray(Z))):
        np.testing.assert_allclose(found[:3], expected, rtol=5e-5)


@pytest.mark.parametrize("w", [-1.0, -0.7])
def test_growth_and_distance_have_their_closed_forms_where_radiation_is_slight(w):
    matter, a = 0.3, 1 / (1 + Z[:4])
    found = background({"Omega_m": matter, "H0": 70.0, "w": w}, Z[:4])

    def dark(a):
        return -(1 - matter) / matter * a ** (-3 * w)

    def growth(a):
        return a * hyp2f1(-1 / (3 * w), (w - 1) / (2 * w), 1 - 5 / (6 * w), dark(a))

    def horizon(a):
        return 2 * np.sqrt(a / matter) * hyp2f1(0.5, -1 / (6 * w), 1 - 1 / (6 * w), dark(a))

    np.testing.assert_allclose(found.growth, growth(a) / growth(1.0), rtol=4e-4)
    np.testing.assert_allclose(found[1], 299792.458 / 70 * (horizon(1.0) - horizon(a)), rtol=2e-4)


def test_growth_is_ccls_with_neutrinos_and_evolving_dark_energy():
    pyccl = pytest.importorskip("pyccl", reason="needs the ccl extra")
    given = dict(
        Omega_c=0.25, Omega_b=0.05, h=0.7, n_s=0.96, sigma8=0.8, m_nu=0.5, w0=-0.8, wa=-0.6
    )
    expected = pyccl.Cosmology(**given, mass_split="equal").growth_factor(1 / (1 + Z[:5]))
    np.testing.assert_allclose(background(given, Z[:5]).growth, expected, rtol=2e-4)


def test_today_and_batches_and_positions():
    today = background(M000 | {"log_T_AGN": 7.8}, 0.0)
    assert all(type(part) is np.ndarray for part in today)
    np.testing.assert_allclose(today, [71.0, 0.0, 0.0, 1.0])
    rows = np.array(list(M000.values())) * np.array([[1.0], [1.05], [0.9]])
    batch = background(rows, Z[:, None])
    one = background(dict(zip(M000, rows[2], strict=True)), Z)
    np.testing.assert_allclose(np.array(batch)[..., 2], one)


def test_its_derivatives_are_right_at_zero_redshift_and_zero_mass():
    def values(w_0, m_nu, z):
        return jnp.array(background(USUAL | {"w_0": w_0, "m_nu": m_nu}, z))

    slopes = jax.jit(jax.vmap(jax.jacrev(values, (0, 1, 2)), (None, None, 0)))
    z = np.array([0.0, 1.0])
    by_w, by_mass, by_z = slopes(-1.0, 0.0, z)
    ends = [np.array(background(USUAL | {"w_0": -1 + d, "m_nu": 0.0}, z)).T for d in (1e-5, -1e-5)]
    np.testing.assert_allclose(by_w, np.subtract(*ends) / 2e-5, rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(by_z[:, 1], 299792.458 / ends[0][:, 0], rtol=1e-4)
    assert np.isfinite([by_mass, by_z]).all()
    assert np.isnan(slopes(0.5, 0.0, z)[0]).all()


@pytest.mark.parametrize(
    ("params", "z", "cause"),
    [
        ({"h": 0.7}, 1.0, "missing parameters: omega_m or"),
        ({"h": 0.7, "omega_cdm": 0.12}, 1.0, "missing parameters: omega_b"),
        (USUAL | {"w_o": -1.0}, 1.0, "unknown parameters: w_o"),
        (USUAL | {"h": 68.0}, 1.0, "looks like H0"),
        (USUAL | {"omega_b": 0.06}, 1.0, "looks like Ω"),
        (USUAL | {"m_nu": -0.1}, 1.0, "m_nu = -0.1 must be"),
        (USUAL | {"w_a": [0.0, 1.5]}, 1.0, r"w_0 \+ w_a = 0.5 \(row 1\)"),
        (USUAL | {"w_0": np.nan}, 1.0, "w_0 = nan is not finite"),
        (USUAL | {"Omega_k": -3.0}, 3.0, "does not expand"),
        (USUAL, -0.5, "z = -0.5 must be"),
        (USUAL | {"h": [0.6, 0.7]}, Z, "does not broadcast"),
    ],
)
def test_bad_input_is_named(params, z, cause):
    with pytest.raises(dgp.InputError, match=cause):
        background(params, z)
