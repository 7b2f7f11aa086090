"""The real data at every redshift, and their emulator."""

import dataclasses

import jax
import numpy as np
import past_box
import pytest

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import PowerEmulator, mira_titan
from dgpfco_jax.fitting.curve import problems
from dgpfco_jax.sampling.programs import Shape

TESTED = list(mira_titan.TEST_NAMES)


@pytest.fixture(scope="module")
def joint(mira_titan_fit):
    return [mira_titan_fit(z) for z in mira_titan.STEPS]


@pytest.fixture(scope="module")
def emulator(joint):
    return PowerEmulator.fit(joint)


@pytest.mark.exhaustive
def test_the_parallel_solver_matches_the_dense_one_on_real_noise(joint, x64):
    @jax.jit
    def solved(sites, x, noise, y):
        def one(latent, theta):
            process = dgp.MaternProcess(dgp.monotone_warp(latent, x), theta, noise)
            return process.log_prob(y), *process.condition(y)

        return jax.vmap(one)(sites["latent"][:8], sites["theta_s"][:8])

    fits = joint[0].fits["M001"], joint[-1].fits["M050"]
    shape = Shape.holding([fit.data.noises[0] for fit in fits])  # So that one program serves both.
    for fit in fits:
        x, noise, y, _ = shape.pad(problems(fit.data)[0])
        assert noise.states == 3
        forms = dataclasses.replace(noise, solver="parallel"), noise.to_dense()
        (loglik, mean, variance), dense = (solved(fit.sites, x, form, y) for form in forms)
        np.testing.assert_allclose(loglik, dense[0], atol=1e-4, rtol=0)
        assert np.abs((mean - dense[1]) / np.sqrt(dense[2])).max() < 1e-4
        np.testing.assert_allclose(variance, dense[2], rtol=1e-4)


def test_every_redshift_converges_and_beats_cosmicemu(data, reference, joint, emulator):
    assert [fit.diagnostics.converged.sum() for fit in joint] == [117] * 8
    theirs = dict(np.load(reference / "mira-titan/held_out.npz"))
    assert theirs["names"].tolist() == TESTED
    for z, rival in zip(theirs["z"], theirs["cosmicemu_cb"], strict=True):
        suite = dgp.load_suite(data / "mira-titan", z).select(TESTED)
        raw = np.array([sources[-1].values[0] for sources in suite.values()])
        errors = [
            np.mean((cosmology.from_power(emulator.k, power)[1] - raw)[:, 211:] ** 2)
            for power in (emulator(suite.design, z=z), rival)
        ]
        assert errors[0] < errors[1], z


def test_six_fold_error_at_all_redshifts(joint):
    found = cosmology.cross_validate(joint)
    assert found.mse <= 8e-7
    assert np.sqrt(np.mean((10.0**found.error - 1) ** 2, axis=(1, 2))).max() <= 0.007
    assert 0.94 <= found.coverage <= 0.98


def test_total_matter_agrees_with_cosmicemu_and_at_low_k_with_theory(reference, joint, emulator):
    theirs = np.load(reference / "mira-titan/held_out.npz")
    design, k = joint[0].design.loc[TESTED], theirs["k"]
    assert emulator.spectrum == "f_cb^2 P_cb"
    to_total = emulator(design, kind="total") / emulator(design)
    expected = (theirs["cosmicemu_tot"] / theirs["cosmicemu_cb"])[theirs["z"].argmin()]
    theirs.close()
    assert expected.max() > 1.05
    # CosmicEmu emulates its two spectra apart, each to about 0.4%.
    assert np.sqrt(np.mean((to_total / expected - 1)[:, k > 0.02] ** 2)) < 0.005
    low = [e(design, k[k < 0.007], kind="total") for e in (emulator, cosmology.camb_emulator())]
    assert np.sqrt(np.mean((low[0] / low[1] - 1) ** 2)) < 0.003


def test_the_extensions_sd_is_of_the_size_of_its_error(joint):
    """Trained at k < 1 and z ≤ 1, and scored on the rest of the training cosmologies' fits."""
    design, z = joint[0].design.drop(TESTED), np.array(list(mira_titan.STEPS))
    k, power = cosmology.to_power(joint[0].x, np.stack([fit.mean[:111] for fit in joint], axis=1))
    seen_k, seen_z = k < 1.0, z < 1.01
    options = dict(z=z[seen_z], spectrum=mira_titan.SPECTRUM)
    inner = PowerEmulator.from_spectra(design, k[seen_k], power[:, seen_z][..., seen_k], **options)
    found, sd = inner.predict(design.to_numpy()[:, None], k, z, extend=True)
    error = np.log10(found / power)
    for part in (np.outer(seen_z, ~seen_k), np.outer(~seen_z, seen_k)):
        assert 0.7 < np.linalg.norm(sd[:, part]) / np.linalg.norm(error[:, part]) < 2.0
        assert np.mean(np.abs(error[:, part]) < 1.96 * sd[:, part]) > 0.9


@pytest.mark.parametrize("index", range(1, 7))
def test_a_redshift_left_out_is_interpolated(joint, index):
    emulator = PowerEmulator.fit(joint[:index] + joint[index + 1 :])
    error = cosmology.validate(emulator, joint[index]).error
    assert np.sqrt(np.mean((10.0**error - 1) ** 2)) < 0.01


def test_trained_on_an_inner_box_it_beats_hmcode_outside_and_covers(joint):
    suite, theory = past_box.fitted_suite(joint[::3]), cosmology.camb_emulator()
    inner = past_box.inner_emulator(suite, {"sigma_8": (0.0, 0.8)}, theory)
    found = past_box.scores(past_box.errors(suite, inner, theory))
    assert found["runs"] > 40
    assert found["RMS [%]"] < 0.25 * found["HMcode alone [%]"]
    assert found["coverage"] > 0.92
