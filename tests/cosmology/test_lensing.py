import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M000
from scipy.integrate import quad

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import background, camb_emulator, shear_spectra, to_ccl

THEORY, ELL = camb_emulator(), np.array([2.0, 10.0, 100.0, 1000.0, 5000.0])
Z = np.linspace(0.0, 3.0, 151)
# One bin has galaxies at z = 0, and one is narrow.
DNDZ = np.array(
    [np.exp(-0.5 * ((Z - m) / s) ** 2) for m, s in ((0.3, 0.2), (1.0, 0.06), (1.5, 0.4))]
)


@pytest.mark.parametrize("curvature", [0.0, 0.3])
def test_a_sheet_of_sources_behind_a_power_law(curvature):
    params, z, n = (
        {"Omega_m": 0.3, "h": 0.7, "Omega_k": curvature},
        np.linspace(0.98, 1.02, 21),
        -1.5,
    )
    found = shear_spectra(lambda _, k, z: k**n / (1 + z[:, None]) ** 2, params, ELL, z, 1 + 0 * z)
    end, hubble = float(background(params, 1.0).comoving_distance), 70 / 299792.458

    def r(chi):
        return (
            np.sinh(curvature**0.5 * hubble * chi) / (curvature**0.5 * hubble) if curvature else chi
        )

    integral = quad(lambda chi: (r(end - chi) / r(end)) ** 2 * r(chi) ** -n, 0, end)[0]
    spin = (ELL + 2) * (ELL + 1) * ELL * (ELL - 1) / (ELL + 0.5) ** 4
    expected = (1.5 * 0.3 * hubble**2) ** 2 * (ELL + 0.5) ** n * integral * spin
    np.testing.assert_allclose(found[0, 0], expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("dndz", "alignment", "heat"),
    [(DNDZ, 0.0, {}), (DNDZ, 1.5, {}), (DNDZ * Z, -1.0, {"log_T_AGN": 8})],
)
def test_it_is_ccls_on_the_same_spectrum(dndz, alignment, heat):
    pyccl = pytest.importorskip("pyccl", reason="needs the ccl extra")
    given = dict(Omega_c=0.35, Omega_b=0.05, h=0.7, n_s=0.9, sigma8=0.7, m_nu=0.3, w0=-0.8, wa=-0.6)
    spectrum = to_ccl(THEORY, others=heat)
    cosmo = pyccl.Cosmology(**given, mass_split="equal", matter_power_spectrum=spectrum)
    bias = {"ia_bias": (Z, alignment + 0 * Z)} if alignment else {}
    tracers = [pyccl.WeakLensingTracer(cosmo, dndz=(Z, n), n_samples=Z.size, **bias) for n in dndz]
    # CCL's default, adaptive quadrature is now and then 1% off at one ℓ.
    spline = {"limber_integration_method": "spline"}
    expected = np.array([[cosmo.angular_cl(a, b, ELL, **spline) for a in tracers] for b in tracers])
    found = shear_spectra(THEORY, given | heat, ELL, Z, 7 * dndz, alignment)
    assert type(found) is np.ndarray
    # A cross spectrum may pass through zero, so it is measured against its two bins' own.
    size = np.sqrt(np.einsum("iil,jjl->ijl", expected, expected))
    # At ℓ = 2, the alignments of galaxies at z = 0 come from within a megaparsec, and are 1% off.
    used = slice(1 if alignment and dndz[0, 0] else 0, None)
    np.testing.assert_allclose(((found - expected) / size)[..., used], 0, atol=5e-3)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad_in_every_argument():
    def total(sigma_8, heat, alignment, tilt, stretch):
        params = M000 | {"sigma_8": sigma_8, "log_T_AGN": heat}
        spectra = shear_spectra(THEORY, params, ELL, stretch * Z, DNDZ * (1 + tilt * Z), alignment)
        return 1e4 * (spectra * ELL**2).sum()

    point = np.array([0.8, 7.8, 0.5, 0.1, 1.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda point: total(*point))))
    values, slopes = both(jnp.array([point, point + np.eye(5)[0]]))
    steps = [(total(*point + d) - total(*point - d)) / 2e-4 for d in 1e-4 * np.eye(5)]
    assert values[0] == pytest.approx(total(*point), rel=1e-4)
    np.testing.assert_allclose(slopes[0], steps, rtol=5e-3)
    assert np.isnan([values[1], slopes[1, 0]]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dndz": DNDZ.T}, r"must be \(bin, z\)"),
        ({"dndz": DNDZ * [[1], [0], [1]]}, "bin 1 of dndz has no galaxies"),
        ({"dndz": DNDZ * np.nan}, "dndz must be finite"),
        ({"z": Z[::-1]}, "z must rise"),
        ({"z": 4 * Z}, r"is outside the valid range \[0, 10\]"),
        ({"ell": [0, 10]}, "ell must be one or more"),
        ({"intrinsic_alignment": [1, 2]}, "one for each bin"),
        ({"params": M000 | {"h": [0.6, 0.7]}}, "one cosmology"),
        ({"params": M000 | {"sigma_8": 1.6}}, "sigma_8 = 1.6"),
        ({"emulator": "hmcode"}, "must be a PowerEmulator"),
        ({"emulator": lambda _, k, z: k}, r"on axes \(z, k\)"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(dgp.InputError, match=cause):
        shear_spectra(**dict(emulator=THEORY, params=M000, ell=ELL, z=Z, dndz=DNDZ) | change)
