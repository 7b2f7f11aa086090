"""The real data at z = 0, against the published results."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import PowerEmulator


@pytest.fixture(scope="module")
def suite(data):
    return dgp.load_suite(data / "mira-titan")


@pytest.fixture(scope="module")
def paper(mira_titan_fit):
    return mira_titan_fit(0.0, "paper")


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


@pytest.mark.exhaustive
def test_the_accelerators_path_fits_cosmologies_to_the_same_posterior(suite):
    two = suite.select(["M001", "M050"])
    forced, usual = (dgp.fit(two, solver=name) for name in ("parallel", "sequential"))
    assert forced.converged
    calls = (fit.diagnostics.likelihood_calls.sum() for fit in (forced, usual))
    assert np.divide(*calls) < 2
    distance = np.sqrt(np.mean(((forced.mean - usual.mean) / usual.sd) ** 2, axis=1))
    assert distance.max() < 0.1
    np.testing.assert_allclose(np.median(forced.sd / usual.sd, axis=1), 1, atol=0.03)


@pytest.mark.exhaustive
def test_six_fold_error_and_coverage(paper, published, mira_titan_fit):
    found, other = (cosmology.cross_validate(fit) for fit in (paper, mira_titan_fit(0.0)))
    assert np.mean((found.error[:, 0] + (paper.mean - published["m"])[:111]) ** 2) <= 5e-6
    assert other.by_x().mse.iloc[50:].mean() < found.by_x().mse.iloc[50:].mean()
    for validation in (found, other):
        for band in np.split(validation.by_x().coverage.to_numpy(), [50, 211]):
            assert 0.92 <= band.mean() <= 0.98


@pytest.mark.parametrize(("preset", "most"), [("paper", 7.8e-5), (None, 2.5e-6)])
def test_error_on_the_test_cosmologies(paper, published, preset, most):
    found = cosmology.validate(PowerEmulator.fit(paper, preset=preset), paper)
    assert np.mean((found.error[:, 0] + (paper.mean - published["m"])[111:]) ** 2) <= most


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
