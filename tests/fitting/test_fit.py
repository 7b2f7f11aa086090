import logging

import jax
import numpy as np
import pytest
from helpers import TRUTH, X, condition, kernel, python, replicates
from numpyro.distributions import Gamma
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.fitting import fit as fitting
from dgpfco_jax.noise import joint

RUNS = replicates(3)


def test_default_fit_converges_and_beats_the_plain_mean(batch):
    assert batch.converged
    assert batch.mean.shape == (3, X.size)
    assert np.mean((batch.mean - TRUTH) ** 2) < np.mean((RUNS.mean(axis=1) - TRUTH) ** 2)


@pytest.mark.slow
def test_intervals_cover_the_truth_with_few_replicates():
    coverage = []
    for runs in (3, 5, 10):
        result = dgp.fit(X, replicates(40, runs, seed=5))
        assert result.converged
        coverage.append(np.mean((result.lower < TRUTH) & (result.upper > TRUTH)))
    assert min(coverage) > 0.92
    assert 0.93 < np.mean(coverage) < 0.97


@pytest.mark.parametrize("options", [{}, {"scheme": "paper"}])
@pytest.mark.slow
def test_one_layer_fit_with_any_covariance_matches_quadrature(options):
    cov = 0.05 * np.exp(-(np.abs(X[:, None] - X) ** 1.5) / 0.1)
    priors = dgp.Priors(theta_s=Gamma(2.0, 30.0))
    options = {**options, "priors": priors, "prior_mean": lambda x: x, "prior_sd": 1.5}
    result = dgp.fit(X, RUNS[0], noise_cov=cov, model="gp", **options)
    y, noise = (RUNS[0].mean(axis=0) - X) / 1.5, cov / 6 / 1.5**2
    thetas = np.linspace(0.003, 0.4, 300)
    log = [stats.multivariate_normal(cov=kernel(X / 2, t) + noise).logpdf(y) for t in thetas]
    weight = np.exp(log - np.max(log)) * stats.gamma.pdf(thetas, 2.0, scale=1 / 30)
    means, covs = zip(*(condition(X / 2, t, noise, y) for t in thetas), strict=True)
    np.testing.assert_allclose(result.mean, X + 1.5 * np.average(means, 0, weight), atol=0.003)
    np.testing.assert_allclose(result.sd, 1.5 * np.average(covs, 0, weight).diagonal() ** 0.5, 0.03)


@pytest.mark.slow
def test_curves_that_a_gaussian_guide_fits_badly_get_the_posterior_of_long_chains():
    """The means and sds of log θ_S and log θ_W are of 48 chains of release 0.3.0, 9,000 long."""
    x, random = np.linspace(0.0, 1.0, 40), np.random.default_rng(0)
    cases = {
        "step": (1.0 * (x > 0.4), [1.093, -5.256], [0.749, 1.046]),
        "kink": (np.abs(x - 0.5), [-1.537, -0.451], [1.303, 0.802]),
        "peak": (np.exp(-0.5 * ((x - 0.6) / 0.03) ** 2), [0.284, -3.643], [0.695, 0.746]),
        "nothing": (0.0 * x, [0.232, -0.005], [1.586, 0.702]),
    }
    runs = {name: case[0] + random.normal(0.0, 0.1, (4, 40)) for name, case in cases.items()}
    result = dgp.fit(x, runs, noise_sd=0.1, prior_sd=1.0, prior_mean=0.0, chains=16)
    for name, (_, mean, sd) in cases.items():
        logs = np.log([result.fits[name].trace[site].ravel() for site in ("theta_s", "theta_w")])
        np.testing.assert_allclose((logs.mean(axis=1) - mean) / sd, 0.0, atol=0.2)
        np.testing.assert_allclose(logs.std(axis=1), sd, rtol=0.2)


@pytest.mark.slow
def test_dense_solver_gives_the_fast_ones_draws():
    fast, dense = (dgp.fit(X, RUNS[0], model="gp", solver=name) for name in ("auto", "dense"))
    np.testing.assert_allclose(dense.mean, fast.mean, atol=1e-5)


@pytest.mark.slow
def test_a_curves_result_depends_on_its_name_and_the_seed_alone(batch):
    alone = dgp.fit(X, {"b": RUNS[1]})
    np.testing.assert_array_equal(alone.mean, dgp.fit(X, {"b": RUNS[1]}).mean)
    crowd = dgp.fit(X, {**dict(enumerate(replicates(8, seed=3))), "b": RUNS[1]})
    for other in (batch, crowd):
        traces = (fit.fits["b"].trace["theta_s"] for fit in (alone, other))
        np.testing.assert_allclose(*traces, rtol=1e-4)
    reseeded = dgp.fit(X, {"b": RUNS[1]}, seed=1)
    assert 1e-6 < np.abs(reseeded.mean - alone.mean).max() < 0.01


def test_results_come_back_in_the_users_order_and_units(batch):
    order = np.random.default_rng(0).permutation(X.size)
    x, runs = 1e-30 * X[order], 1e40 * (RUNS[1][:, order] + 7.0)
    before = runs.copy()
    result = dgp.fit(x, {"b": runs})["b"]
    np.testing.assert_array_equal(result.x, x)
    np.testing.assert_array_equal(runs, before)
    np.testing.assert_allclose(result.mean / 1e40 - 7.0, batch.mean[1, order], atol=0.01)
    np.testing.assert_allclose(result.sd / 1e40, batch.sd[1, order], rtol=0.1)


def test_gaps_repeats_uneven_counts_and_own_grids_in_one_batch():
    holed = RUNS[0].copy()
    holed[:, 10:13], holed[2:, 30:], holed[0, :5] = np.nan, np.nan, np.nan
    grids = [X, np.tile(X[:20], 2), X[::2]]
    result = dgp.fit(
        grids, [holed, np.hstack([RUNS[1, :3, :20], RUNS[1, 3:, :20]]), RUNS[2, :4, ::2]]
    )
    assert result.converged
    assert np.isnan(result.mean[2, 20:]).all()
    np.testing.assert_array_equal(result.mean[1, :20], result.mean[1, 20:])
    assert result.sd[0, 11] > result.sd[0, 17]
    scores = (result.mean - np.sin(3 * result.x**2) - result.x) / result.sd
    assert np.isfinite(scores).sum() == 100
    assert np.nanmax(np.abs(scores)) < 4


def test_curves_that_reach_the_cap_are_named():
    with pytest.warns(dgp.FitWarning, match=r"slow \(R-hat.*Only 60 draws.*raise max_iterations"):
        result = dgp.fit(X, {"slow": RUNS[0]}, draws=20, max_iterations=30)
    assert not result.converged
    assert "NOT converged" in repr(result)


def test_a_curve_that_fails_costs_none_of_the_others(batch, monkeypatch):
    combine_suite = fitting.combine_suite

    def spoil(*arguments):
        curves = combine_suite(*arguments)
        return {**curves, "a": curves["a"]._replace(y=curves["a"].y * 1e200)}

    monkeypatch.setattr(fitting, "combine_suite", spoil)
    with pytest.warns(dgp.FitWarning, match=r"1 of 3 curves failed.*: a \("):
        result = dgp.fit(X, dict(zip("abc", RUNS, strict=True)))
    assert np.isnan(result.mean[0]).all()
    np.testing.assert_array_equal(result.mean[1:], batch.mean[1:])
    with pytest.raises(dgp.InputError, match="the fit failed for a"):
        dgp.Emulator.fit([1.0, 2.0, 3.0], result)
    with pytest.raises(dgp.InputError, match="there are 2"):
        dgp.Emulator.fit([1.0, 2.0, 3.0], result, skip_failed=True)


def test_a_second_fit_of_a_similar_shape_compiles_nothing(batch, caplog):
    jax.config.update("jax_log_compiles", True)
    try:
        with caplog.at_level(logging.WARNING):
            dgp.fit(X[:-3] + 1, np.asarray(replicates(2, seed=8))[..., :-3], seed=4)
            assert not caplog.text
            jax.jit(lambda: 1.0)()
            assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", False)


@pytest.mark.slow
def test_importing_changes_no_jax_setting(batch):
    code = """
import jax
before = dict(jax.config.values)
import dgpfco_jax as dgp
[getattr(dgp, name) for name in dgp.__all__]
print([key for key in before if before[key] != jax.config.values[key]])
"""
    assert python(code).strip() == "[]"
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.slow
def test_curves_that_are_all_noise_converge():
    noise = np.random.default_rng(2).standard_normal((8, 6, X.size))
    result = dgp.fit(X, noise)
    assert result.converged
    assert np.mean((result.lower < 0) & (result.upper > 0)) > 0.9


@pytest.mark.slow
def test_a_long_curve():
    x = np.linspace(0.0, 2.0, 2000)
    truth = np.sin(3 * x**2)
    result = dgp.fit(x, truth + np.random.default_rng(0).normal(0, 0.1, (2, x.size)))
    assert result.converged
    assert np.sqrt(np.mean((result.mean - truth) ** 2)) < 0.012


def test_a_curve_whose_noise_model_fails_is_saved_with_the_rest(batch, monkeypatch, tmp_path):
    combine = joint.combine

    def fragile(curves, *rest):
        if "a" in curves.names:
            raise np.linalg.LinAlgError
        return combine(curves, *rest)

    monkeypatch.setattr(joint, "combine", fragile)
    with pytest.warns(dgp.FitWarning, match="1 of 3 curves failed"):
        dgp.save(dgp.fit(X, dict(zip("abc", RUNS, strict=True))), tmp_path / "fit.nc")
    loaded = dgp.load(tmp_path / "fit.nc")
    assert loaded.diagnostics.converged.tolist() == [False, True, True]
    np.testing.assert_allclose(loaded.predict_runs()[0][1:], batch.mean[1:], atol=1e-4)
