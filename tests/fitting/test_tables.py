"""A fit of a user's model, against dense algebra on its own draws."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import TRUTH, X, kernel, replicates, warp
from numpyro import distributions as dist
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.fitting.tables import ModelTable

NEW = np.array([-0.7, 0.0, 0.333, 0.57, 1.01, 2.0, 2.5])
SD, PRIOR_SD = 0.1, 2.0
Y = TRUTH + np.random.default_rng(1).normal(0.0, 0.15, (2, 40))
Y[1, 10:13] = np.nan


def prior_mean(x):
    return 1.0 + 0.2 * x**2


def model(x, noise, y=None, *, priors=None, mean=0.0):
    """It drops the noise that marks the gaps, and its names clash with those of a saved file."""
    sd = numpyro.sample("a/sd", dist.LogNormal(-2.5, 0.5))
    wave = numpyro.sample("position", dist.Normal(0.0, 0.3))
    gain = numpyro.sample("position_shape", dist.Normal(1.0, 0.2))
    trend = numpyro.deterministic("trend", gain * mean + wave * jnp.sin(5.0 * x))
    dgp.dgp_fco(x, sd**2, y, priors=priors, mean=trend)


@pytest.fixture(scope="module")
def own():
    options = {"noise_sd": SD, "prior_mean": prior_mean, "prior_sd": PRIOR_SD, "robust": False}
    return dgp.fit(X, Y[:, None], model=model, **options)


def joint(fit, sites, x):
    """The prior mean and covariance of the curve at x, in users' units, for one draw."""
    unit, centre = x / 2, fit.data.centre
    edge = 1 / 49
    ends = warp(sites["latent"], np.array([0.0, edge, 1 - edge, 1.0]))
    w = warp(sites["latent"], unit) + np.minimum(unit, 0) * (ends[1] - ends[0]) / edge
    w += np.maximum(unit - 1, 0) * (ends[3] - ends[2]) / edge
    mean = sites["position_shape"] * (prior_mean(x) - centre) + centre
    mean = mean + PRIOR_SD * sites["position"] * np.sin(5.0 * unit)
    return mean, PRIOR_SD**2 * (kernel(w, sites["theta_s"]) + 1e-8 * np.eye(x.size))


@pytest.mark.slow
def test_predictions_are_those_of_dense_algebra_with_gaps_and_beyond_the_data(own):
    fit, seen = own.fits["1"], np.isfinite(Y[1])
    count, moments = seen.sum(), []
    for draw in range(128):
        sites = {name: values[draw] for name, values in fit.sites.items()}
        mean, cov = joint(fit, sites, np.r_[X[seen], NEW])
        total = cov[:count, :count] + (PRIOR_SD * sites["a.sd"]) ** 2 * np.eye(count)
        gain = np.linalg.solve(total, cov[:count, count:]).T
        variance = np.diag(cov[count:, count:] - gain @ cov[:count, count:])
        moments.append([mean[count:] + gain @ (Y[1, seen] - mean[:count]), variance])
    means, variances = np.swapaxes(moments, 0, 1)
    band = own[1].predict(NEW)
    np.testing.assert_allclose(band.mean, means.mean(axis=0), atol=2e-5)
    np.testing.assert_allclose(band.sd**2, means.var(axis=0) + variances.mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(own.predict().mean, own.mean, atol=1e-8)
    draws = own[1].draws(2000, NEW)
    np.testing.assert_allclose((draws.mean(axis=0) - band.mean) / band.sd, 0.0, atol=0.1)
    np.testing.assert_allclose(draws.std(axis=0) / band.sd, 1.0, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_every_site_converged_and_each_points_density(own):
    import arviz

    tree = own.to_arviz()
    posterior, fit, seen = tree["posterior"], own.fits["1"], np.isfinite(Y[1])
    sampled = ["a.sd", "position", "position_shape", "theta_s", "theta_w", "latent"]
    assert set(posterior.data_vars) == set(tree["prior"].data_vars) == {*sampled, "trend"}
    assert own.converged
    assert all(arviz.ess(tree)[name].min() >= 400 for name in sampled)
    assert float(PRIOR_SD * posterior["a.sd"].mean()) == pytest.approx(
        np.nanstd(Y - TRUTH), abs=0.02
    )

    sites = {name: posterior[name].to_numpy()[2, 77, 1] for name in sampled}
    mean, cov = joint(fit, sites, X[seen])
    cov += (PRIOR_SD * sites["a.sd"]) ** 2 * np.eye(seen.sum())
    whole, rest = (
        stats.multivariate_normal(mean[use], cov[use, use]).logpdf(Y[1, seen][use])
        for use in (np.s_[:], np.s_[:-1])
    )
    assert float(tree["log_likelihood"]["y"][2, 77, -1]) == pytest.approx(whole - rest, abs=1e-5)
    whole_curves = own.to_arviz(pointwise=False)["log_likelihood"]["y"]
    assert float(whole_curves[2, 77, 1]) == pytest.approx(whole, abs=1e-5)
    expected = stats.norm.logpdf(posterior["position"], 0.0, 0.3)
    np.testing.assert_allclose(tree["log_prior"]["position"], expected)
    assert stats.kstest(np.ravel(tree["prior"]["position"]), stats.norm(0, 0.3).cdf).pvalue > 0.001
    about_the_fit = tree["posterior_predictive"]["y"][..., :40] - own.mean[0]
    assert 0.13 < about_the_fit.std() < 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_it_is_saved_and_pickled_without_the_function(own, tmp_path):
    dgp.save(own, tmp_path / "fit.nc")
    for loaded in (dgp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(own))):
        assert repr(loaded) == repr(own)
        np.testing.assert_allclose(loaded.predict(NEW[1:-1]), own.predict(NEW[1:-1]), atol=1e-6)
        np.testing.assert_array_equal(loaded.residuals(), own.residuals())
    for group in ("posterior", "log_likelihood", "prior_predictive", "log_prior"):
        assert loaded.to_arviz()[group].equals(own.to_arviz()[group])


@pytest.mark.slow
def test_what_the_tables_cannot_answer_is_refused(own):
    with pytest.raises(dgp.InputError, match=r"x = 4\.1 is outside -2 to 4"):
        own.predict([4.1])
    with pytest.raises(dgp.InputError, match="changes the noise"):
        own.predict_runs()


@pytest.mark.slow
def test_a_changed_function_gets_no_old_result_and_an_array_of_the_points_is_interpolated(tmp_path):
    template, runs = np.zeros(40), replicates(1)[0]

    def pinned(x, noise, y=None, *, priors=None, mean=0.0):
        level = numpyro.sample("level", dist.Normal(template[0], 0.01))
        dgp.gp_fco(x, noise, y, priors=priors, mean=level + 0.01 * np.arange(40))

    for expected in (0.0, 0.5):
        template[:] = expected
        result = dgp.fit(X, runs, model=pinned, checkpoint=tmp_path)
        assert result.fits["0"].trace["level"].mean() == pytest.approx(expected, abs=0.005)
    assert len(list(tmp_path.iterdir())) == 2
    dgp.fit(X, runs, model=pinned, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    with pytest.warns(dgp.FitWarning, match="known only at the data"):
        near = result.predict(X[5] + 1e-7).mean
    assert near == pytest.approx(result.mean[5], abs=1e-5)
    with pytest.raises(dgp.InputError, match="known only at the data"):
        result.predict(2.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_large_fit_with_correlated_noise_and_idle_changes_is_the_built_in_one():
    def idle(x, noise, y=None, *, priors=None, mean=0.0):
        factor = numpyro.sample("factor", dist.LogNormal(0.0, 1e-4))
        numpyro.factor("penalty", -(factor**2))
        dgp.gp_fco(x, factor * noise, y, priors=priors, mean=mean)

    cov = 0.01 * np.exp(-np.abs(X[:, None] - X) / 0.16)
    runs = TRUTH + np.random.default_rng(0).multivariate_normal(0 * X, cov, (17, 8))
    runs[3, :, 10:14] = np.nan
    own, plain = (dgp.fit(X, runs, model=model) for model in (idle, "gp"))
    assert own.fits["3"].own.cycled["readout"].first.size
    new = np.linspace(-0.2, 2.2, 33)
    # The runs' own covariance does not overrule a model that states its noise.
    fits = {n: f._replace(data=f.data._replace(departures=None)) for n, f in plain.fits.items()}
    ours, theirs = (
        own.predict(new),
        dgp.Result(fits, True, plain.settings, None, (), {}).predict(new),
    )
    np.testing.assert_allclose((ours.mean - theirs.mean) / theirs.sd, 0.0, atol=0.1)
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.1)
    tree = own.to_arviz()
    assert not hasattr(tree, "prior")
    assert "`factor`" in tree["observed_data"].attrs["note"]


@pytest.mark.slow
def test_a_normalised_mean_is_known_only_at_the_data_and_a_curve_can_fail_alone():
    def model(x, noise, y=None, *, priors=None, mean=0.0):
        bump = x * (1 - x) / jnp.max(x * (1 - x))
        level = numpyro.sample("level", dist.Normal()) * bump
        dgp.gp_fco(x, noise.variances.mean(), y, priors=priors, mean=level)

    runs = replicates(2)
    runs[1, :, 5] = np.nan
    with pytest.warns(dgp.FitWarning, match="noise.observed"):
        result = dgp.fit(X, runs, model=model)
    assert result.diagnostics.converged.tolist() == [True, False]
    with pytest.warns(dgp.FitWarning, match="known only at the data"):
        result[0].predict(0.51)


@pytest.mark.slow
def test_a_model_that_is_not_linear_in_its_mean_is_kept_within_the_data():
    def model(x, noise, y=None, *, priors=None, mean=0.0):
        dgp.gp_fco(x, noise, y, mean=numpyro.sample("gain", dist.Normal()) * mean**2)

    options = {"chains": 40, "draws": 20, "max_iterations": 40}
    with pytest.warns(dgp.FitWarning, match="slowest site of 0 is (gain|theta_s)"):
        result = dgp.fit(X, replicates(1)[0], model=model, prior_mean=prior_mean, **options)
    assert result.predict(X[5] + 1e-7).mean == pytest.approx(result.mean[5], abs=1e-5)
    with pytest.raises(dgp.InputError, match="unless it is linear in `mean`"):
        result.predict(2.1)


@pytest.mark.parametrize("rank", [0, 3, 40, 128])
def test_a_table_is_exact_and_as_small_as_its_rank(rank):
    random = np.random.default_rng(rank)
    values = 1.0 + random.normal(size=(128, rank)) @ random.normal(size=(rank, 300))
    values *= np.geomspace(1e-12, 1e3, 300)
    values[:, 7] = np.inf
    table = ModelTable.of(values.reshape(128, 100, 3))
    np.testing.assert_allclose(table.at(np.arange(128)).reshape(128, -1), values, rtol=1e-6)
    assert table.weights.shape[1] == (rank if rank < 64 else 300)


def test_a_line_that_is_vast_beyond_the_data_is_kept_within_them():
    x = np.linspace(-1.0, 2.0, 301)
    values = np.exp(-x / np.array([[0.02], [0.025]]))
    found = ModelTable.along(x, values).between(np.arange(2), x[100:200])
    np.testing.assert_allclose(found, values[:, 100:200], atol=1e-9)


def test_a_line_keeps_only_the_points_where_it_bends():
    x = np.linspace(-1.0, 1.0, 101)
    table = ModelTable.along(x, np.outer([1.0, -2.0], np.abs(x - 0.2)))
    np.testing.assert_allclose(table.x, [-1.0, 0.2, 1.0])
    np.testing.assert_allclose(table.between(np.array([1]), np.array([-0.55, 0.7])), [[-1.5, -1.0]])
