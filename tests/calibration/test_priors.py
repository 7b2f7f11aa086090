import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AbsTransform, AffineTransform, ExpTransform
from numpyro.infer.util import log_density
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.calibration.model import ParameterPriors
from dgpfco_jax.calibration.target import target_of
from dgpfco_jax.models import with_bounds

RATE, X = np.linspace(1.0, 2.0, 15), np.linspace(0.0, 3.0, 30)


def shifted(base, start, scale):
    return dist.TransformedDistribution(base, AffineTransform(start, scale))


def either(*parts):
    return dist.MixtureGeneral(
        dist.Categorical(np.full(2, 0.5)), list(parts), support=dist.constraints.real
    )


# Each prior, SciPy's density of it, and its overlap with the design if it is not bounded.
PRIORS = [
    (lambda: dist.Uniform(1.2, 1.4), stats.uniform(1.2, 0.2).pdf, (1.2, 1.4)),
    (lambda: shifted(dist.Uniform(), 1.2, 0.2), stats.uniform(1.2, 0.2).pdf, (1.2, 1.4)),
    (lambda: shifted(dist.Uniform(), 1.4, -0.2), stats.uniform(1.2, 0.2).pdf, (1.2, 1.4)),
    (lambda: shifted(dist.Exponential(), 1.2, 0.1), stats.expon(1.2, 0.1).pdf, (1.2, 2.0)),
    (
        lambda: shifted(dist.HalfNormal(), 1.4, -1.0),
        lambda x: stats.halfnorm.pdf(1.4 - x),
        (1, 1.4),
    ),
    (
        lambda: dist.TransformedDistribution(dist.Uniform(0.1, 0.3), ExpTransform()),
        stats.loguniform(*np.exp([0.1, 0.3])).pdf,
        np.exp([0.1, 0.3]),
    ),
    (
        lambda: either(dist.Uniform(1.1, 1.2), shifted(dist.Uniform(), 1.6, 0.1)),
        lambda x: (stats.uniform(1.1, 0.1).pdf(x) + stats.uniform(1.6, 0.1).pdf(x)) / 2,
        (1.1, 1.7),
    ),
]


@pytest.fixture(scope="module")
def emulator():
    return dgp.Emulator.fit({"rate": RATE}, np.sin(RATE[:, None] * X), x=X)


@pytest.mark.parametrize(("make", "density", "ends"), PRIORS)
def test_bounds_hold_under_jit_and_without_validation(emulator, make, density, ends, x64):
    values = np.linspace(1.013, 1.987, 40)
    with numpyro.validation_enabled(False):
        found = jax.jit(lambda prior, x: with_bounds(prior).log_prob(x))(make(), values)
    np.testing.assert_allclose(np.exp(found), density(values), rtol=1e-9)
    checked = ParameterPriors.checked(target_of(emulator, []), {"rate": make()}, {})
    np.testing.assert_allclose(checked.ranges["rate"], ends)


@pytest.mark.slow
def test_a_posterior_within_a_shifted_prior_is_that_of_quadrature(emulator):
    data, rates = np.sin(1.5 * X), np.linspace(1.52, 1.7, 2001)
    prior = shifted(dist.Exponential(), 1.52, 0.05)
    found = dgp.calibrate(emulator, data, sd=0.2, priors={"rate": prior}).draws["rate"]
    misfit = np.sum((np.sin(rates[:, None] * X) - data) ** 2, axis=1) / 0.2**2
    assert found.min() >= 1.52
    expected = np.average(rates, weights=np.exp(-0.5 * misfit - rates / 0.05))
    assert found.mean() == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (3.0, 4.0),
        lambda: dist.Normal(5.0, 0.1),
        lambda: dist.Normal(100.0, 10.0),
        lambda: shifted(dist.Uniform(), 3.0, 1.0),
        lambda: either(dist.Uniform(0.0, 0.5), dist.Uniform(2.5, 3.0)),
    ],
)
def test_one_with_no_mass_in_the_design_gets_a_warning(emulator, make):
    with pytest.warns(dgp.FitWarning, match="prior of rate has no mass .* 1 to 2"):
        ParameterPriors.checked(target_of(emulator, []), {"rate": make()}, {})


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Normal(0.0, 1e6),
        lambda: dist.HalfNormal(1e6),
        lambda: dist.Normal(1.5, 1e-6),
        lambda: dist.Normal(2.2, 0.1),
        lambda: dist.ImproperUniform(dist.constraints.positive, (), ()),
        lambda: dist.TransformedDistribution(dist.Normal(), AbsTransform()),
    ],
)
def test_a_vague_or_a_sharp_one_gets_none(emulator, make):
    checked = ParameterPriors.checked(target_of(emulator, []), {"rate": make()}, {})
    np.testing.assert_allclose(checked.ranges["rate"], (1, 2))


@pytest.mark.slow
def test_parameters_may_have_the_names_of_the_models_own_sites():
    design = dict(
        zip(("observed", "observed_prior"), np.random.default_rng(0).random((2, 15)), strict=True)
    )
    curves = np.outer(design["observed"], X) + design["observed_prior"][:, None]
    emulator, prior = dgp.Emulator.fit(design, curves), {"observed": dist.Normal(0.5, 1.0)}
    found = dgp.calibrate(emulator, 0.4 * X + 0.6, sd=0.02, priors=prior)
    np.testing.assert_allclose(found.draws.mean(), [0.4, 0.6], atol=0.01)


@pytest.mark.slow
def test_the_bounds_hold_in_the_model_of_a_spectrum(x64):
    theory, k = dgp.cosmology.camb_emulator(), np.array([0.05, 0.2])
    fixed = {name: np.mean(ends) for name, ends in theory.bounds.items() if name != "n_s"}
    arguments = theory, k, theory(fixed | {"n_s": 0.96}, k)

    @jax.jit
    def density(prior, n_s):
        options = {"sd_dex": 0.05, "fixed": fixed, "priors": {"n_s": prior}}
        return log_density(dgp.cosmology.spectrum_model, arguments, options, {"n_s": n_s})[0]

    prior = shifted(dist.Uniform(), 0.95, 0.02)
    assert density(prior, 0.9) == -np.inf < density(prior, 0.96)


@pytest.mark.slow
@pytest.mark.parametrize("is_mixture", [False, True])
def test_the_bounds_of_a_lengthscales_prior_hold_in_a_fit(is_mixture):
    prior = dist.TransformedDistribution(dist.Uniform(np.log(0.01), np.log(0.02)), ExpTransform())
    prior = either(dist.Uniform(0.01, 0.016), dist.Uniform(0.014, 0.02)) if is_mixture else prior
    runs = np.sin(X) + 0.05 * np.random.default_rng(0).standard_normal((5, X.size))
    result = dgp.fit(X, runs, model="gp", priors=dgp.Priors(prior))
    draws = result.to_arviz(predictive=False, pointwise=False)["posterior"]["theta_s"]
    assert 0.01 <= draws.min() < draws.max() <= 0.02
