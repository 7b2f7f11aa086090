import jax
import numpy as np
import numpyro
import pytest
from helpers import condition, kernel
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import stats

import dgpfco_jax as dgp

pytestmark = pytest.mark.usefixtures("x64")

X = np.linspace(0, 1, 8)
Y = np.stack([np.sin(5 * X), np.cos(4 * X)])
NOISE = np.where(np.arange(16).reshape(2, 8) == 11, np.inf, 0.04)
THETAS = np.array([[0.1, 0.3], [0.2, 0.05], [0.5, 0.1]])


def model(noise, y=None):
    level = numpyro.sample("level", dist.Normal())
    numpyro.sample("other", dist.Normal(level, 2.0), obs=np.ones(3))
    with handlers.scope(prefix="a"), numpyro.plate("curves", 2):
        dgp.gp_fco(X, noise, y, mean=level)


@pytest.mark.parametrize("is_dense", [False, True])
def test_each_term_is_a_points_density_given_the_others(is_dense):
    covs = np.array([np.diag(row) for row in NOISE]) + is_dense * 0.02 * kernel(X, 0.01)
    levels = np.array([0.3, -0.2, 0.0])
    draws = {"a/theta_s": THETAS[None], "level": levels[None]}
    found = dgp.log_likelihood(model, draws, covs if is_dense else NOISE, y=Y, batch_ndims=2)
    assert np.isnan(found["a/y"][0, :, 1, 3]).all()
    np.testing.assert_allclose(found["other"][0, :, 0], stats.norm.logpdf(1.0, levels, 2.0))
    for draw, curve, point in [(0, 0, 0), (1, 1, 4), (2, 1, 7)]:
        cov, y = kernel(X, THETAS[draw, curve]) + covs[curve], Y[curve] - levels[draw]
        seen = np.isfinite(NOISE[curve])
        both, rest = (
            stats.multivariate_normal(cov=cov[use][:, use]).logpdf(y[use])
            for use in (seen, seen & (np.arange(8) != point))
        )
        assert found["a/y"][0, draw, curve, point] == pytest.approx(both - rest, abs=1e-5)


def test_the_curve_and_its_copies_follow_the_data():
    count = 4000
    draws = {"a/theta_s": np.tile(THETAS[0], (count, 1)), "level": np.zeros(count)}
    found = Predictive(dgp.predictive(model), draws)(jax.random.key(0), NOISE, Y)
    mean, cov = condition(X, 0.1, 0.04 * np.eye(8), Y[0])
    for name, expected in (("a/y_curve", cov), ("a/y", cov + 0.04 * np.eye(8))):
        np.testing.assert_allclose(found[name][:, 0].mean(axis=0), mean, atol=0.02)
        np.testing.assert_allclose(np.cov(found[name][:, 0].T), expected, atol=0.006)
    assert np.isnan(found["a/y"][:, 1, 3]).all()
    assert np.isfinite(found["a/y_curve"]).all()
    np.testing.assert_allclose(found["other"].std(axis=0), 2.0, rtol=0.05)


@pytest.mark.parametrize(
    ("draws", "y", "reason"),
    [
        ({"a/theta_s": THETAS}, Y, "no draws of 'level'"),
        ({"a/theta_s": THETAS[None], "level": np.zeros((1, 3))}, Y, "need batch_ndims=2"),
        ({"a/theta_s": THETAS, "level": np.zeros(2)}, Y, "the same 1 axes"),
        ({"a/theta_s": THETAS, "level": np.zeros(3)}, None, "no draws of 'a/y'"),
    ],
)
def test_draws_that_do_not_fit_the_model_are_refused(draws, y, reason):
    with pytest.raises(dgp.InputError, match=reason):
        dgp.log_likelihood(model, draws, NOISE, y)


def test_predictions_need_the_data():
    with pytest.raises(dgp.InputError, match="pass y"):
        Predictive(dgp.predictive(model), num_samples=1)(jax.random.key(0), NOISE)
