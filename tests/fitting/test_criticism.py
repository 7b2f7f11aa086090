"""The groups that ArviZ's own tools need."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import X, replicates
from numpyro import distributions as dist
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.models import describe_priors, restore_priors

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(scope="module")
def tree(batch):
    return batch["b"].to_arviz()


def test_the_prior_groups_are_the_prior(batch, tree):
    prior, fit = tree["prior"], batch.fits["b"]
    theta_s, theta_w = stats.lognorm(2.0, scale=np.exp(-4.0)), stats.gamma(1.2, scale=0.5)
    for name, expected in (("theta_s", theta_s), ("theta_w", theta_w)):
        assert stats.kstest(np.ravel(prior[name]), expected.cdf).pvalue > 0.001
        np.testing.assert_allclose(
            tree["log_prior"][name], expected.logpdf(tree["posterior"][name])
        )
    new = (tree["prior_predictive"]["y"][0, :, 20] - fit.data.centre) / fit.data.scale
    assert stats.kstest(new, "norm").pvalue > 0.001
    np.testing.assert_array_equal(tree["constant_data"]["inputs"], X)
    np.testing.assert_array_equal(tree["posterior"]["latent"][:, :, 0], fit.all_sites["latent"])


def test_a_large_fit_says_where_its_latent_layer_is(batch):
    large = batch[:]
    large.fits = {name: fit._replace(all_sites=None) for name, fit in batch.fits.items()}
    thin, whole = (result.to_arviz(predictive=False) for result in (large, batch))
    assert "latent" not in thin["posterior"]
    assert "only some draws of latent" in thin["posterior"].attrs["note"]
    kept = thin["posterior_thinned"]
    for name in ("latent", "theta_s"):
        np.testing.assert_array_equal(kept[name], whole["posterior"][name].sel(draw=kept["draw"]))


@pytest.mark.slow
def test_arvizs_tools_take_them(batch, tree):
    arviz = pytest.importorskip("arviz", minversion="1")
    arviz.plot_prior_posterior(tree, var_names=["theta_s", "theta_w"])
    arviz.plot_ppc_dist(tree, group="prior_predictive")
    arviz.plot_lm(tree)
    assert len(plt.get_fignums()) >= 3
    plt.close("all")
    table = arviz.psense_summary(batch["b"].to_arviz(pointwise=False), var_names=["theta_w"])
    assert table["prior"].item() > 0.05, "the data say little of theta_w"


@pytest.mark.slow
def test_a_loaded_fit_has_its_own_priors(tmp_path):
    priors = dgp.Priors(theta_s=dist.Gamma(30.0, 600.0))
    dgp.save(dgp.fit(X, replicates(1)[0], model="gp", priors=priors), tmp_path / "fit.nc")
    loaded = dgp.load(tmp_path / "fit.nc")
    assert float(loaded.to_arviz()["prior"]["theta_s"].mean()) == pytest.approx(0.05, rel=0.05)
    loaded.settings["priors"]["theta_s"] = "Unheard {}"
    tree = loaded.to_arviz()
    assert (hasattr(tree, "log_likelihood"), hasattr(tree, "prior")) == (True, False)
    assert "no draws of the prior" in tree["observed_data"].attrs["note"]


def test_a_prior_that_its_record_does_not_fix_is_not_guessed():
    priors = dgp.Priors(theta_s=dist.TruncatedNormal(0.3, 0.1, low=0.0))
    assert restore_priors(describe_priors(priors), is_broad=True) is None
