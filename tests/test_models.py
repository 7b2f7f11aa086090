import jax
import numpy as np
import pytest
from helpers import kernel, warp
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import Exponential, Normal
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import dgpfco_jax as dgp

KNOTS, X = np.linspace(0, 1, 50), np.linspace(0, 1, 15) ** 2
Y, NOISE = np.sin(5 * X), np.full(15, 0.01)
SITES = {"theta_w": 0.2, "theta_s": 0.3, "latent": np.sin(3 * KNOTS)}


def normal(value, mean, cov):
    error, cov = value - mean, cov + 1e-8 * np.eye(value.size)
    return -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + error @ np.linalg.solve(cov, error))


def joint(model, **options):
    return jax.jit(lambda sites: log_density(model, (X, NOISE, Y), options, sites)[0])(SITES)


@given(seed=st.integers(0, 2**32))
def test_warp_is_the_papers_and_never_falls(seed):
    random = np.random.default_rng(seed)
    latent, x = random.normal(0, 3, 50), np.sort(np.append(random.random(30), [0, 1]))
    with jax.enable_x64(True):
        warped = np.asarray(dgp.monotone_warp(latent, x))
    np.testing.assert_allclose(warped, warp(latent, x), atol=1e-9)
    assert np.diff(warped).min() >= -1e-12


def test_deep_model_is_the_papers_density(x64):
    expected = (
        stats.gamma.logpdf(0.2, 1.2, scale=1 / 2)
        + stats.gamma.logpdf(0.3, 1.2)
        + normal(SITES["latent"], 0, kernel(KNOTS, 0.2))
        + normal(Y, 0, kernel(warp(SITES["latent"], X), 0.3) + np.diag(NOISE))
    )
    assert joint(dgp.dgp_fco) == pytest.approx(expected, abs=1e-5)


def test_one_layer_model_is_the_papers_density(x64):
    expected = stats.gamma.logpdf(0.3, 1.2, scale=1 / 4)
    expected += normal(Y, 0, kernel(X, 0.3) + np.diag(NOISE))
    assert joint(dgp.gp_fco) == pytest.approx(expected, abs=1e-7)


def test_priors_and_means_can_be_set(x64):
    priors = dgp.Priors(Exponential(2.0), Exponential(3.0), latent_mean=KNOTS)
    expected = (
        np.log(6.0)
        - 1.2
        + normal(SITES["latent"], KNOTS, kernel(KNOTS, 0.2))
        + normal(Y, 2 * X, kernel(warp(SITES["latent"], X), 0.3) + np.diag(NOISE))
    )
    assert joint(dgp.dgp_fco, priors=priors, mean=2 * X) == pytest.approx(expected, abs=1e-5)


def test_prior_predictive_has_unit_variance_plus_noise(x64):
    drawn = Predictive(dgp.dgp_fco, num_samples=4000)(jax.random.key(0), X, 50 * NOISE)
    np.testing.assert_allclose(np.var(drawn["y"], axis=0), 1.5, rtol=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"theta_s": Normal()}, "positive"),
        ({"theta_w": 0.3}, "NumPyro distribution"),
        ({"latent_mean": np.zeros(3)}, "each knot"),
    ],
)
def test_bad_priors_are_refused(options, cause):
    with pytest.raises(dgp.InputError, match=cause):
        dgp.Priors(**options)


def test_unscaled_inputs_are_refused(x64):
    with pytest.raises(dgp.InputError, match=r"\[0, 1\]"):
        dgp.dgp_fco(3 * X, NOISE, Y)


@pytest.mark.parametrize(
    ("noise", "y", "cause"),
    [
        (NOISE, np.where(X > 0.5, np.nan, Y), "y must be finite"),
        (NOISE, np.tile(Y, (2, 1)), "one curve"),
        (-NOISE, Y, "zero or positive"),
        (NOISE[1:], Y, "15 variances"),
    ],
)
def test_data_that_would_give_a_wrong_density_are_refused(x64, noise, y, cause):
    with pytest.raises(dgp.InputError, match=cause):
        log_density(dgp.gp_fco, (X, noise, y), {}, SITES)
