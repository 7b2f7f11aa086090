"""The factor for one or two massive neutrinos."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import M000

import dgpfco_jax as dgp
from dgpfco_jax import cli, cosmology
from dgpfco_jax._build import theory as build
from dgpfco_jax.cosmology.theory import building, model

THEORY, K, Z = cosmology.camb_emulator(), np.geomspace(1e-3, 5.0, 40), np.array([0.0, 1.5])
SPECIES = "num_massive_neutrinos"
POINT = dict(H0=69.0, ombh2=0.0225, omch2=0.115, ns=0.97, mnu=0.25, w=-0.9, wa=0.1, As=2.2e-9)
ONE = POINT | {SPECIES: 1}


def without(params, name):
    return {other: value for other, value in params.items() if other != name}


def factor(emulator, params, k=K, z=0.0, **options):
    return emulator(params, k, z, **options) / emulator(without(params, SPECIES), k, z, **options)


def run_camb(camb, sigma_8=None, **params):
    options = dict(dark_energy_model="ppf", halofit_version="mead2020", WantCls=False, nnu=3.046)
    given = camb.set_params(**params, **options)
    given.set_matter_power(Z[::-1], kmax=12.0, nonlinear=True)
    results = camb.get_results(given)
    if sigma_8:
        results.Params.InitPower.As *= (sigma_8 / results.get_sigma8_0()) ** 2
        results.calc_power_spectra()

    def power(of, nonlinear):
        k, _, values = results.get_linear_matter_power_spectrum(
            of, of, hubble_units=False, k_hunit=False, nonlinear=nonlinear
        )
        return np.exp([np.interp(np.log(K), np.log(k), np.log(row)) for row in values])

    found = {"linear": power("delta_tot", False), "linear_cb": power("delta_nonu", False)}
    found["total"] = power("delta_tot", True)
    return found | {"boost": found["total"] / found["linear"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "sigma_8"),
    [({"mnu": 0.06}, None), ({"mnu": 0.3}, None), ({"mnu": 0.3}, 0.75), ({SPECIES: 2}, None)],
)
def test_the_factor_is_cambs(camb, change, sigma_8):
    params = ONE | change
    fewer, three = (run_camb(camb, sigma_8, **params | count) for count in ({}, {SPECIES: 3}))
    params = without(params, "As") | {"sigma8": sigma_8} if sigma_8 else params
    assert np.abs(fewer["total"] / three["total"] - 1).max() > 4e-3
    for kind in fewer:
        found = factor(THEORY, params, z=Z, kind=kind)
        np.testing.assert_allclose(found, fewer[kind] / three[kind], rtol=1e-3)


def test_plancks_amplitudes_agree_only_with_its_one_species():
    """The best fit of Planck 2018 VI, table 1."""
    planck = dict(H0=67.32, ombh2=0.022383, omch2=0.12011, ns=0.96605, logA=3.0448, w=-1, wa=0)
    one, three = cosmology.growth(THEORY, planck | {"mnu": 0.06, SPECIES: [1, 3]}, 0.0).sigma_8
    assert one == pytest.approx(0.8120, abs=4e-4)
    assert three > 0.8130


@pytest.mark.parametrize("kind", ["total", "cb", "linear", "linear_cb", "boost"])
def test_three_species_or_no_mass_change_nothing(kind):
    for change in ({SPECIES: 3}, {"mnu": 0.0}, {"mnu": 0.0, SPECIES: 0}):
        params = ONE | change | {"log_T_AGN": 7.9}
        found, usual = (THEORY.predict(p, K, kind=kind) for p in (params, without(params, SPECIES)))
        np.testing.assert_allclose(found, usual, rtol=1e-12)


def test_the_amplitude_that_is_given_is_held_by_every_emulator():
    goku, by_a_s = dgp.load_emulator("goku"), cosmology.growth(THEORY, ONE, 0.0).sigma_8
    by_sigma_8 = without(ONE, "As") | {"sigma8": by_a_s}
    assert abs(by_a_s / cosmology.growth(THEORY, POINT, 0.0).sigma_8 - 1) > 2e-3
    for emulator in (THEORY, goku):
        assert cosmology.growth(emulator, by_sigma_8, 0.0).sigma_8 == pytest.approx(by_a_s, 3e-4)
        found = (emulator(params, K, 0.5, extend=True) for params in (ONE, by_sigma_8))
        np.testing.assert_allclose(*found, rtol=1e-3)
    np.testing.assert_allclose(factor(goku, ONE, extend=True), factor(THEORY, ONE), rtol=1e-4)


def test_a_suite_without_theory_takes_it_too():
    centre, k = M000 | {"omega_nu": 0.003, "w_a": 0.1}, K[10:-2]
    design = dgp.design({n: sorted([0.97 * v, 1.03 * v]) for n, v in centre.items()}, 12)
    own = cosmology.PowerEmulator.from_spectra(
        design, k, THEORY(design, k), z=0.0, spectrum="total", theory=False
    )
    params = centre | {SPECIES: 1}
    np.testing.assert_allclose(factor(own, params, k), factor(THEORY, params, k), rtol=1e-9)


def test_batches_h_units_and_traces_agree(x64):
    counts, spectrum = np.array([1.0, 2.0, 3.0, 4.0]), THEORY.on_grid(K / 0.69, Z, h_units=True)
    each = np.array([THEORY(POINT | {SPECIES: n}, K, Z) * 0.69**3 for n in counts[:3]])
    np.testing.assert_allclose(spectrum(POINT | {SPECIES: counts[:3, None]}), each, rtol=1e-9)
    traced = jax.jit(jax.vmap(lambda n: spectrum(POINT | {SPECIES: n})))(counts)
    np.testing.assert_allclose(traced[:3], each, rtol=1e-9)
    assert np.isnan(traced[3]).all()


@pytest.mark.slow
def test_the_slope_at_zero_mass_is_that_of_one_species(x64):
    def log_power(mass):
        return jax.numpy.log(THEORY(ONE | {"mnu": mass}, 0.1, kind="linear"))

    expected = float(log_power(1e-6) - log_power(0.0)) / 1e-6
    assert float(jax.grad(log_power)(0.0)) == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("count", [0, 1.5, 4, np.nan])
def test_another_count_is_refused(count):
    with pytest.raises(dgp.InputError, match=SPECIES):
        THEORY(POINT | {SPECIES: count}, K)
    assert not THEORY.is_valid(POINT | {SPECIES: count})


def test_lensing_has_it_in_the_spectrum_and_in_the_distances():
    z = np.linspace(0.0, 2.0, 40)
    arguments = [30.0, 1000.0], z, [z**2 * np.exp(-3 * z)]

    def power(params, k, z):
        return THEORY(params, k, z, kind="total")

    found = cosmology.shear_spectra(THEORY, ONE, *arguments)
    np.testing.assert_allclose(found, cosmology.shear_spectra(power, ONE, *arguments), rtol=1e-10)
    assert np.abs(found / cosmology.shear_spectra(THEORY, POINT, *arguments) - 1).max() > 5e-3


def test_a_likelihood_takes_it_only_as_fixed(x64):
    from numpyro import distributions, handlers

    fixed = M000 | {"omega_nu": 0.003, SPECIES: 1}
    run = handlers.trace(handlers.seed(cosmology.spectrum_model, 0)).get_trace
    mean = run(THEORY, K, sd_dex=0.01, fixed=fixed)["log10_power"]["fn"].mean
    np.testing.assert_allclose(10**mean, THEORY(fixed, K), rtol=1e-9)
    with pytest.raises(dgp.InputError, match="must be fixed"):
        run(THEORY, K, sd_dex=0.01, priors={SPECIES: distributions.Uniform(1, 3)})
    with pytest.raises(dgp.InputError, match="must be 1, 2 or 3"):
        run(THEORY, K, sd_dex=0.01, fixed=fixed | {SPECIES: 1.5})


def test_the_command_line_takes_it_as_a_column(tmp_path):
    pd.DataFrame([ONE]).to_csv(tmp_path / "points.csv", index=False)
    assert (
        cli.main(["predict", "hmcode", f"{tmp_path}/points.csv", f"--out={tmp_path}/out.csv"]) == 0
    )
    found = pd.read_csv(tmp_path / "out.csv").query("z == 0")
    np.testing.assert_allclose(found.power, THEORY(ONE, found.k.to_numpy()), rtol=1e-5)


@pytest.mark.parametrize("design", [build.wide_design().held_out[-20:], build.species_design()])
def test_the_designs_runs_join_whichever_amplitude_they_have(design):
    jobs = design[:: len(design) // 4]
    assert {job.variants[0].by_sigma_8 for job in jobs} == {False, True}
    table = np.zeros((len(jobs), model.REDSHIFTS.size, model.X.size))
    amplitudes = np.random.default_rng(0).uniform(1e-9, 3e-9, (len(jobs), len(jobs[0].variants)))
    boost = np.repeat(table[:, None], amplitudes.shape[1], axis=1)
    tables = building.Tables.of(jobs, building.CambRun(table, table, boost, *[amplitudes] * 3))
    assert not tables.variants.by_sigma_8
    np.testing.assert_array_equal(tables.variants.amplitude.ravel(), amplitudes.ravel())
