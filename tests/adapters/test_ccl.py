import numpy as np
import pytest
from helpers import M000

import dgpfco_jax as dgp
from dgpfco_jax import cosmology

pyccl = pytest.importorskip("pyccl", reason="needs the ccl extra")

THEORY, K, ELL = cosmology.camb_emulator(), np.geomspace(2e-4, 20.0, 30), [30, 300, 3000]
BASE = dict(Omega_c=0.265, Omega_b=0.049, h=0.674, n_s=0.965, m_nu=0.15, mass_split="equal")
BASE |= dict(w0=-0.9, wa=-0.2, Neff=3.046)
HEATED = {"halofit_version": "mead2020_feedback", "HMCode_logT_AGN": 8.0}


def universe(emulator=THEORY, **changes):
    options = {"sigma8": 0.8} if "A_s" not in changes else {}
    return pyccl.Cosmology(
        **BASE | options | changes, matter_power_spectrum=cosmology.to_ccl(emulator)
    )


def angular_spectra(cosmo, **options):
    z = np.linspace(0, 3, 200)
    density = z, z**2 * np.exp(-((z / 0.6) ** 1.5))
    tracers = (
        pyccl.WeakLensingTracer(cosmo, dndz=density),
        pyccl.NumberCountsTracer(cosmo, has_rsd=False, dndz=density, bias=(z, 1 + z)),
        pyccl.CMBLensingTracer(cosmo, z_source=1100),
    )
    return np.array([pyccl.angular_cl(cosmo, t, t, ELL, **options) for t in tracers])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "change", "feedback"),
    [("A_s", {}, {}), ("sigma8", dict(Omega_c=0.4, n_s=0.83), HEATED)],
)
def test_shear_clustering_and_cmb_lensing_are_those_of_ccls_own_hmcode(amplitude, change, feedback):
    pytest.importorskip("camb", reason="needs the camb extra")
    options = {"halofit_version": "mead2020", "dark_energy_model": "ppf", "kmax": 30.0}
    change = change | {"extra_parameters": {"camb": options | feedback}}
    theirs = pyccl.Cosmology(**BASE | change, A_s=2.2e-9, matter_power_spectrum="camb")
    ours = universe(**change, **{amplitude: theirs.sigma8() if amplitude == "sigma8" else 2.2e-9})
    np.testing.assert_allclose(angular_spectra(ours), angular_spectra(theirs), rtol=5e-3)


def test_ccl_gets_the_total_matter_spectrum_at_every_redshift(power):
    params = dict(Omega_cdm=0.265, Omega_b=0.049, h=0.674, n_s=0.965, m_nu=0.15, sigma_8=0.8)
    cosmo = universe(power)
    for z in (0.0, 0.37, 3.0, 9.0):
        expected = power({**params, "w_0": -0.9, "w_a": -0.2}, K, z, kind="total", extend=True)
        np.testing.assert_allclose(cosmo.nonlin_matter_power(K, 1 / (1 + z)), expected, rtol=3e-3)
    assert np.isfinite(angular_spectra(cosmo)).all()


def test_the_linear_spectrum_serves_as_a_transfer_function():
    cosmo = universe(transfer_function=cosmology.to_ccl(THEORY, kind="linear"))
    assert cosmo.sigma8() == pytest.approx(0.8, rel=3e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Omega_k": 0.02}, "Omega_k = 0.02 is not covered"),
        ({"Neff": 3.5}, "N_eff = 3.5 is not covered"),
        ({"T_CMB": 2.8}, "T_CMB = 2.8 is not covered"),
        ({"Omega_g": 0.0}, "Omega_g is not covered"),
        ({"mg_parametrization": pyccl.modified_gravity.MuSigmaMG(mu_0=0.1)}, "modified gravity"),
        ({"Omega_c": 0.8}, "from Omega_cdm, omega_m = 0.38"),
        ({"A_s": 9e-9}, "from A_s, sigma_8"),
    ],
)
def test_cosmologies_that_are_not_covered_are_refused_by_name(changes, cause):
    with pytest.raises(dgp.InputError, match=cause):
        universe(**changes).nonlin_matter_power(0.1, 1.0)


def test_very_unequal_neutrinos_give_a_warning():
    with pytest.warns(UserWarning, match="replaced by three equal ones"):
        universe(m_nu=[0.01, 0.02, 0.12], mass_split="list").nonlin_matter_power(0.1, 1.0)


@pytest.mark.parametrize(
    ("masses", "count"), [({"mass_split": "single"}, 1), ({"m_nu": [0.0, 0.1, 0.1]}, 2)]
)
def test_fewer_neutrinos_of_equal_mass_are_followed(masses, count):
    cosmo = universe(**{"mass_split": "list"} | masses)
    params = {name: BASE[name] for name in ("Omega_c", "Omega_b", "h", "n_s", "w0", "wa")}
    params |= {"m_nu": np.sum(cosmo["m_nu"]), "sigma8": 0.8, "num_massive_neutrinos": count}
    np.testing.assert_allclose(cosmo.nonlin_matter_power(K, 1.0), THEORY(params, K), rtol=3e-4)


def test_the_table_of_the_suites_own_spectrum_reaches_every_redshift():
    table = cosmology.to_pk2d_cb(THEORY, M000)
    cosmo = pyccl.Cosmology(
        Omega_c=0.22,
        Omega_b=0.0448,
        h=0.71,
        n_s=0.963,
        sigma8=0.8,
        transfer_function="eisenstein_hu",
    )
    np.testing.assert_allclose(angular_spectra(cosmo, p_of_k_a=table), angular_spectra(cosmo), 0.1)
    np.testing.assert_allclose(table(K, 0.25), THEORY(M000, K, 3.0), rtol=1e-3)
    # Before the last redshift of theory, the linear spectrum grows nearly as a².
    assert table(0.1, 0.02) / table(0.1, 0.04) == pytest.approx(0.25, rel=0.02)


PLAIN = dict(Omega_c=0.26, Omega_b=0.048, h=0.68, n_s=0.96, A_s=2.1e-9)


def test_as_a_transfer_function_it_is_linear():
    ours = pyccl.Cosmology(**PLAIN, transfer_function=cosmology.to_ccl(THEORY))
    assert ours.sigma8() == pytest.approx(0.8253, rel=1e-3)  # CAMB's.
    both = cosmology.to_ccl(THEORY)
    for slots in (
        dict(transfer_function=cosmology.to_ccl(THEORY, kind="total")),
        dict(transfer_function=both, matter_power_spectrum=both),
    ):
        with pytest.raises(dgp.InputError, match="must be the linear spectrum"):
            pyccl.Cosmology(**PLAIN, **slots).sigma8()


@pytest.mark.parametrize(
    ("settings", "heat"),
    [
        (HEATED, {"log_T_AGN": 8.0}),
        ({"halofit_version": "mead2020_feedback"}, {"log_T_AGN": 7.8}),
        ({"halofit_version": "mead2020", "kmax": 20.0, "dark_energy_model": "ppf"}, {}),
    ],
)
def test_feedback_is_asked_for_as_it_is_of_camb(settings, heat):
    ours = cosmology.to_ccl(THEORY)
    cosmo = pyccl.Cosmology(
        **PLAIN, matter_power_spectrum=ours, extra_parameters={"camb": settings}
    )
    expected = THEORY(PLAIN | dict(m_nu=0, w=-1, wa=0) | heat, K)
    np.testing.assert_allclose(cosmo.nonlin_matter_power(K, 1.0), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "unused"),
    [
        (HEATED | {"halofit_version": "mead2020"}, ["HMCode_logT_AGN"]),
        (HEATED | {"halofit_version": "takahashi"}, ["HMCode_logT_AGN", "halofit_version"]),
        ({"HMCode_logT_AGN": 8.0}, ["HMCode_logT_AGN"]),
        ({"halofit_version": "mead2020", "HMCode_A_baryon": 2.5}, ["HMCode_A_baryon"]),
        ({"pivot_scalar": 0.002}, ["pivot_scalar"]),
    ],
)
def test_what_ccls_camb_would_not_read_changes_nothing_and_is_named(settings, unused):
    with pytest.warns(UserWarning, match="does not use") as said:
        found = universe(extra_parameters={"camb": settings}).nonlin_matter_power(K, 1.0)
    assert all(f"use {name}" in str(one.message) for name, one in zip(unused, said, strict=True))
    np.testing.assert_array_equal(found, universe().nonlin_matter_power(K, 1.0))


def test_the_older_feedback_is_refused_and_not_ignored():
    feedback = {"camb": {"halofit_version": "mead2016", "HMCode_A_baryon": 2.5}}
    with pytest.raises(dgp.InputError, match="HMCode_A_baryon is not covered"):
        universe(extra_parameters=feedback).nonlin_matter_power(1.0, 1.0)


def test_it_goes_beyond_the_suites_box_and_says_so_once_or_else_refuses(power):
    def outside(ours):
        cosmo = pyccl.Cosmology(**PLAIN | {"Omega_c": 0.36}, matter_power_spectrum=ours)
        return cosmo.nonlin_matter_power(K, 0.5)

    ours = cosmology.to_ccl(power)
    with pytest.warns(UserWarning, match="omega_m is beyond the suite's range.*extend=False"):
        outside(ours)
    params = PLAIN | dict(Omega_c=0.36, m_nu=0, w=-1, wa=0)
    np.testing.assert_allclose(
        outside(ours), power(params, K, 1.0, kind="total", extend=True), 3e-3
    )
    with pytest.raises(dgp.InputError, match=r"omega_m = 0.188.* \[0.12, 0.155\]"):
        outside(cosmology.to_ccl(power, extend=False))


@pytest.mark.parametrize("name", ["sigma_8", "h", "ombh2", "w", "N_eff"])
def test_the_others_cannot_override_the_cosmology(name):
    with pytest.raises(dgp.InputError, match=f"{name} must be given to pyccl's Cosmology"):
        cosmology.to_ccl(THEORY, others={name: 0.7})


def test_a_count_of_neutrinos_among_the_others_is_refused():
    with pytest.raises(dgp.InputError, match="give pyccl a mass_split"):
        dgp.cosmology.to_ccl(dgp.load_emulator("hmcode"), others={"num_massive_neutrinos": 1})
