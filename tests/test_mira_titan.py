"""The real data, against the published results."""

import dataclasses
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import PowerEmulator, mira_titan
from dgpfco_jax.posterior.curve import problems
from dgpfco_jax.sampling.programs import Shape

TESTED = list(mira_titan.TEST_NAMES)


@pytest.fixture(scope="module")
def suite(data):
    return dgp.load_suite(data / "mira-titan")


@pytest.fixture(scope="module")
def paper(suite):
    return dgp.fit(suite, noise="paper")


@pytest.fixture(scope="module")
def joint(data):
    return [dgp.fit(dgp.load_suite(data / "mira-titan", z)) for z in mira_titan.STEPS]


@pytest.fixture(scope="module")
def published(reference, suite):
    tables = [pd.read_csv(reference / f"mira-titan/posterior/dgp_{name}.csv") for name in suite]
    return {key: np.array([table[key] for table in tables]) for key in tables[0]}


def test_the_design_is_in_physical_units(suite):
    expected = [0.1335, 0.02258, 0.8, 0.71, 0.963, -1, 0, 0]
    np.testing.assert_allclose(suite.design.loc["M000"], expected, atol=1e-5)


def test_likelihood_matches_the_authors_package(paper, reference, x64):
    theirs = dict(np.load(reference / "mira-titan/m001_likelihood.npz"))
    seen, x, y = paper.fits["M001"].data, theirs["x"].ravel(), theirs["y"].ravel()
    noise, constant = seen.noises[0], 0.5 * y.size * np.log(2 * np.pi)
    np.testing.assert_allclose(seen.y[0], y, atol=1e-7)
    np.testing.assert_allclose(noise.variance, theirs["noise_cov"].diagonal(), rtol=0.02)
    for latent, theta, loglik in zip(
        *map(theirs.get, ("latent", "theta_s", "loglik")), strict=True
    ):
        warp = dgp.monotone_warp(latent, x)
        given, fast, dense = (
            dgp.MaternProcess(warp, theta, n)
            for n in (theirs["noise_cov"], noise, noise.to_dense())
        )
        assert given.log_prob(y) + constant == pytest.approx(loglik, abs=1e-4)
        assert fast.log_prob(y) == pytest.approx(float(dense.log_prob(y)), abs=1e-5)
        for ours, expected in zip(fast.condition(y), dense.condition(y), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-8 * np.abs(ours).max())


def test_fits_converge_and_match_the_published_ones(paper, published):
    assert len(paper) == 117
    assert paper.converged
    np.testing.assert_allclose(paper.observed, published["y"], atol=1e-7, rtol=0)
    width = published["ub"] - published["lb"]
    distance = np.sqrt(np.mean(((paper.mean - published["m"]) / width * 3.92) ** 2, axis=1))
    assert np.median(distance) <= 0.2
    assert distance.max() <= 0.4
    np.testing.assert_allclose(np.median((paper.upper - paper.lower) / width, axis=1), 1, atol=0.1)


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
        forms = dataclasses.replace(noise, parallel=True), noise.to_dense()
        (loglik, mean, variance), dense = (solved(fit.sites, x, form, y) for form in forms)
        np.testing.assert_allclose(loglik, dense[0], atol=1e-4, rtol=0)
        assert np.abs((mean - dense[1]) / np.sqrt(dense[2])).max() < 1e-4
        np.testing.assert_allclose(variance, dense[2], rtol=1e-4)


def test_the_accelerators_path_fits_cosmologies_to_the_same_posterior(suite):
    two = suite.select(["M001", "M050"])
    forced, usual = (dgp.fit(two, solver=name) for name in ("parallel", "sequential"))
    assert forced.converged
    calls = (fit.diagnostics.likelihood_calls.sum() for fit in (forced, usual))
    assert np.divide(*calls) < 2
    distance = np.sqrt(np.mean(((forced.mean - usual.mean) / usual.sd) ** 2, axis=1))
    assert distance.max() < 0.1
    np.testing.assert_allclose(np.median(forced.sd / usual.sd, axis=1), 1, atol=0.03)


def test_six_fold_error_and_coverage(paper, published, joint):
    found, other = (cosmology.cross_validate(fit) for fit in (paper, joint[0]))
    assert np.mean((found.error[:, 0] + (paper.mean - published["m"])[:111]) ** 2) <= 5e-6
    assert other.by_x().mse.iloc[50:].mean() < found.by_x().mse.iloc[50:].mean()
    for validation in (found, other):
        for band in np.split(validation.by_x().coverage.to_numpy(), [50, 211]):
            assert 0.92 <= band.mean() <= 0.98


@pytest.mark.parametrize(("preset", "most"), [("paper", 7.8e-5), (None, 2.5e-6)])
def test_error_on_the_test_cosmologies(paper, published, preset, most):
    found = cosmology.validate(PowerEmulator.fit(paper, preset=preset), paper)
    assert np.mean((found.error[:, 0] + (paper.mean - published["m"])[111:]) ** 2) <= most


def test_every_redshift_converges_and_beats_cosmicemu(data, reference, joint):
    assert [fit.diagnostics.converged.sum() for fit in joint] == [117] * 8
    emulator = PowerEmulator.fit(joint)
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


def test_total_matter_agrees_with_cosmicemu_and_at_low_k_with_theory(reference, joint):
    emulator, theirs = PowerEmulator.fit(joint), np.load(reference / "mira-titan/held_out.npz")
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


@pytest.mark.parametrize("index", range(1, 7))
def test_a_redshift_left_out_is_interpolated(joint, index):
    emulator = PowerEmulator.fit(joint[:index] + joint[index + 1 :])
    error = cosmology.validate(emulator, joint[index]).error
    assert np.sqrt(np.mean((10.0**error - 1) ** 2)) < 0.01


def test_held_out_runs_have_unit_scores(suite):
    curves = {
        name: [t, dgp.Source(low.x, low.values[:8], name="low", valid=low.valid, biased=True), h]
        for name, (t, low, h) in suite.items()
    }
    mean, sd = dgp.fit(dgp.Suite(curves)).predict_runs("low", 8)
    left_out = np.array([sources[1].values[8:].mean(axis=0) for sources in suite.values()])
    assert 0.85 <= np.nanstd((left_out - mean) / sd) <= 1.15


def test_a_truncated_file_is_named(data, tmp_path):
    shutil.copytree(
        data / "mira-titan/STEP499", tmp_path / "STEP499", copy_function=shutil.copyfile
    )
    for name in ("design_train.txt", "design_test.txt"):
        shutil.copyfile(data / "mira-titan" / name, tmp_path / name)
    file = tmp_path / "STEP499/pk_M003_test.dat"
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:300]))
    with pytest.raises(dgp.InputError, match=r"pk_M003_test.dat, line 300.*truncated"):
        dgp.load_suite(tmp_path)
