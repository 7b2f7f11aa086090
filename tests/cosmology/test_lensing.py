import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import M000
from scipy.integrate import cumulative_trapezoid, quad, trapezoid

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import background, camb_emulator, shear_spectra, to_ccl

THEORY, ELL = camb_emulator(), np.array([2.0, 10.0, 100.0, 1000.0, 5000.0])
Z = np.linspace(0.0, 3.0, 151)
# One bin has galaxies at z = 0, and one is narrow.
DNDZ = np.array(
    [np.exp(-0.5 * ((Z - m) / s) ** 2) for m, s in ((0.3, 0.2), (1.0, 0.06), (1.5, 0.4))]
)


def power_law(_, k, z):
    """Two of them, with a smooth turn."""
    return 2e6 * k / (1.0 + (k / 0.02) ** 2.2) / (1.0 + z[:, None]) ** 2


def direct_sum(z, dndz, alignment=0.0, ell=1000.0, h=0.68):
    """Limber's integral in a flat universe, by trapezoids, with n(z) linear between its z."""
    fine = np.union1d(np.linspace(0.0, z[-1], 20_001), z)[1:]
    n, found = np.interp(fine, z, dndz), background({"Omega_m": 0.3, "h": h}, fine)
    n, chi, rate = n / trapezoid(n, fine), found.comoving_distance, found.hubble / 299792.458

    def behind(values):
        return trapezoid(values, fine) - cumulative_trapezoid(values, fine, initial=0.0)

    kernel = 1.5 * 0.3 * (h / 2997.92458) ** 2 * (1 + fine) * (behind(n) - chi * behind(n / chi))
    kernel -= alignment * 0.013877 * 0.3 / found.growth * n * rate / chi
    power = power_law(None, (ell + 0.5) / chi, np.zeros(1))[0] / (1 + fine) ** 2
    spin = (ell + 2) * (ell + 1) * ell * (ell - 1) / (ell + 0.5) ** 4
    return spin * trapezoid(kernel**2 * power / rate, fine)


def ours(z, dndz, alignment=0.0, ell=1000.0, h=0.68):
    return shear_spectra(power_law, {"Omega_m": 0.3, "h": h}, ell, z, dndz, alignment)[0, 0, 0]


@pytest.mark.parametrize("alignment", [0.0, 1.0])
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-15])
@pytest.mark.parametrize("points", [2, 150])
def test_a_sharp_edge_is_a_step(points, gap, alignment):
    z = np.union1d(np.linspace(0, 3, points), [0.5 - 2 * gap, 0.5 - gap, 0.5, 0.9, 0.9 + gap])
    dndz = np.exp(-0.5 * ((z - 0.8) / 0.4) ** 2) * ((z >= 0.5) & (z <= 0.9))
    assert ours(z, dndz, alignment) == pytest.approx(
        direct_sum(z, dndz, alignment), rel=2e-3, abs=0
    )


@pytest.mark.parametrize("steps", [(0.02, 0.25), (0.05, 0.2)])
def test_a_smooth_bin_on_an_uneven_grid_is_still_a_cubic(steps):
    uneven, fine = (
        np.r_[np.arange(0, 1, steps[0]), np.arange(1, 3.01, steps[1])],
        np.linspace(0, 3, 3001),
    )
    found, expected = (ours(z, np.exp(-0.5 * ((z - 0.7) / 0.2) ** 2)) for z in (uneven, fine))
    assert found == pytest.approx(expected, rel=2e-3, abs=0)


@pytest.mark.parametrize("sd", [0.02, 0.002, 0.0002])
def test_a_narrow_bin_is_not_blurred(sd):
    z = np.union1d([0.0, 3.0], 1.003 + sd * np.linspace(-7, 7, 141))
    dndz = np.exp(-0.5 * ((z - 1.003) / sd) ** 2)
    for alignment in (0.0, 1.0):
        expected = direct_sum(z, dndz, alignment)
        assert ours(z, dndz, alignment) == pytest.approx(expected, rel=3e-3, abs=0)


@pytest.mark.slow
def test_its_second_derivative_has_the_curvature_of_the_spectrum(x64):
    dndz, step = Z * DNDZ[2], 0.01
    below, here, above = (np.log(direct_sum(Z, dndz, 0, 30.0, 0.7 + d)) for d in (-step, 0, step))
    found = jax.jit(jax.hessian(lambda h: jnp.log(ours(Z, dndz, 0.0, 30.0, h))))(0.7)
    assert found == pytest.approx((above - 2 * here + below) / step**2, rel=0.01)


@pytest.mark.slow
def test_traced_redshifts_or_galaxies_that_are_impossible_give_nan():
    compiled, order = jax.jit(ours), np.r_[0:30, 59:29:-1, 60:151]
    assert compiled(Z, DNDZ[2]) == pytest.approx(ours(Z, DNDZ[2]), rel=1e-5, abs=0)
    assert np.isnan([compiled(Z[order], DNDZ[2]), compiled(Z, DNDZ[2] - 0.3)]).all()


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
        ({"dndz": DNDZ - 0.2}, "much of bin 0 of dndz is negative"),
        (
            {"emulator": THEORY.on_grid(ELL / 100)},
            r"a function of \(params, k, z\), not this OnGrid",
        ),
        ({"emulator": power_law, "params": M000 | {"omega_nu": -0.001}}, "m_nu = .* zero or more"),
        ({"emulator": power_law, "params": M000 | {"w_a": 1.5}}, "w_0 . w_a = 0.5"),
        ({"emulator": power_law, "params": M000 | {"h": np.full(64, 0.7)}}, "one cosmology"),
        ({"z": np.arange(2e5) / 1e5, "dndz": np.ones(200_000)}, "limit of 100,000"),
        ({"z": 4 * Z}, r"z = 12, which is outside the valid range \[0, 10\]"),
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
