import numpy as np
import pytest
from helpers import X, kernel, replicates, warp
from scipy.stats import multivariate_normal

import dgpfco_jax as dgp
from dgpfco_jax.fitting.predictive import _new_noise, pointwise
from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.sampling.programs import stacked

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize("dense", [False, True])
def test_densities_are_the_joint_over_that_of_the_rest(batch, dense):
    fit = batch.fits["a"]
    noise = fit.data.noises[0].to_dense()
    if dense:
        fit = fit._replace(data=fit.data._replace(y=fit.data.y[:1], noises=(DenseNoise(noise),)))
    sites = {name: value[:2] for name, value in fit.sites.items()}
    found = pointwise(fit, np.arange(2), False, np.random.default_rng(0)).log_density[1]
    cov = kernel(warp(sites["latent"][1], X / 2), sites["theta_s"][1]) + 1e-8 * np.eye(40) + noise
    cov, y = cov * fit.data.scale**2, fit.data.y[0] * fit.data.scale
    for i in (0, 13, 39):
        rest = np.arange(40) != i
        without = multivariate_normal(cov=cov[np.ix_(rest, rest)]).logpdf(y[rest])
        assert found[i] == pytest.approx(multivariate_normal(cov=cov).logpdf(y) - without, abs=1e-6)


def test_new_noise_has_the_noises_covariance(batch):
    noise = batch.fits["a"].data.noises[0]
    cov = noise.to_dense()
    for form in (noise, DenseNoise(cov)):
        drawn = _new_noise(stacked([form]), 20_000, np.random.default_rng(0))
        np.testing.assert_allclose(np.cov(drawn.T), cov, atol=0.05 * cov.max())


# ArviZ warns of any one large Pareto k, and version 0.23 calls what pandas has deprecated.
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The inplace keyword")
def test_arviz_compares_models_and_gets_copies(batch):
    import arviz

    rough = dgp.fit(X, replicates(3)[0], noise_sd=1.0, model="gp")
    trees = {"right": batch["a"].to_arviz(), "too noisy": rough.to_arviz()}
    assert arviz.compare(trees).index[0] == "right"
    tree = trees["right"]
    assert tree["log_likelihood"]["y"].shape == (4, 400, 40)
    assert np.median(arviz.loo(tree, pointwise=True).pareto_k) < 0.5
    copies = tree["posterior_predictive"]["y"].values.reshape(-1, 40)
    expected = batch["a"].predict_runs(count=6)
    assert np.all(np.abs(copies.mean(axis=0) - expected[0]) < 0.3 * expected[1])
    np.testing.assert_allclose(copies.std(axis=0), expected[1], rtol=0.2)


def test_a_large_fit_scores_the_draws_that_it_kept(batch):
    large = batch[:]
    large.fits = {name: fit._replace(all_sites=None) for name, fit in batch.fits.items()}
    few, every = (one[["c"]].to_arviz()["log_likelihood"]["y"] for one in (large, batch))
    assert few.shape == (4, 32, 40)
    np.testing.assert_allclose(few, every.sel(draw=few.draw), atol=1e-8)
