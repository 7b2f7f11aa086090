import jax
import numpy as np
import numpyro
import pytest
from helpers import kernel
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, DiscreteGibbs, Gibbs
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import softmax
from whitening import whitened

import dgpfco_jax as dgp

X, NOISE = np.linspace(0, 1, 10), np.full(10, 0.05)
Y = np.array([-1.1, -0.9, -1.0, -0.6, -0.7, 0.2, 1.3, 0.4, 1.5, 0.6])


def sample(kernel, warmup, draws, *arguments, chains=8, method="vectorized"):
    def run(key):
        options = {"num_chains": chains, "chain_method": method, "progress_bar": False}
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, **options)
        mcmc.run(key, *arguments)
        return mcmc.get_samples(group_by_chain=True)

    with jax.enable_x64(True):
        return jax.device_get(jax.jit(run)(jax.random.key(1)))


def moments(draws):
    """Posterior means of some functions of the sites, and their Monte Carlo errors."""
    logs = np.log([draws["theta_s"], draws["theta_w"], np.ptp(draws["latent"], axis=-1)])
    values = np.stack([*logs, *logs**2], axis=-1)
    return values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / effective_sample_size(values) ** 0.5


@pytest.fixture(scope="module")
def guided():
    return moments(sample(dgp.EllipticalSlice(dgp.dgp_fco), 200, 4000, X, NOISE, Y))


def assert_agree(first, second):
    error = np.hypot(first[1], second[1])
    assert error[:3].max() < 0.1, "the comparison is too loose to show anything"
    np.testing.assert_array_less(np.abs(first[0] - second[0]), 4 * error)


@pytest.mark.slow
def test_agrees_with_the_papers_scheme():
    # theta_w moves so slowly under that scheme that it gets a narrow prior, in both samplers.
    priors = dgp.Priors(theta_w=dist.Gamma(400.0, 800.0))

    def model(*arguments):
        dgp.dgp_fco(*arguments, priors=priors)

    plain, ours = (dgp.EllipticalSlice(model, scheme=name) for name in ("paper", "guided"))
    assert_agree(*(moments(sample(k, 300, 1500, X, NOISE, Y)) for k in (plain, ours)))


@pytest.mark.slow
def test_agrees_with_nuts(guided):
    model = whitened(dgp.dgp_fco)
    assert_agree(
        guided, moments(sample(NUTS(model, max_tree_depth=5), 300, 900, X, NOISE, Y, chains=4))
    )


@pytest.mark.parametrize("scheme", ["guided", "paper"])
@pytest.mark.slow
def test_own_model_with_an_extra_site_matches_quadrature(scheme):
    def model():
        level = numpyro.sample("level", dist.Normal(0.0, 2.0))
        numpyro.deterministic("twice", 2 * level)
        dgp.gp_fco(X, NOISE, Y + 1.0, mean=level)

    draws = sample(dgp.EllipticalSlice(model, scheme=scheme), 200, 3000)
    log_theta = np.linspace(-9, 3, 300)
    covs = [kernel(X, theta) + np.diag(NOISE) + 4.0 for theta in np.exp(log_theta)]
    weight = stats.gamma.pdf(np.exp(log_theta), 1.2, scale=0.25) * np.exp(log_theta)
    weight *= [stats.multivariate_normal(cov=cov).pdf(Y + 1.0) for cov in covs]
    level = [4.0 * np.linalg.solve(cov, Y + 1.0).sum() for cov in covs]
    expected = np.average([log_theta, level], axis=1, weights=weight)
    found = np.log(draws["theta_s"]).mean(), draws["level"].mean()
    np.testing.assert_allclose(found, expected, atol=0.06)
    np.testing.assert_allclose(draws["twice"], 2 * draws["level"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_plain_mcmc_run_reaches_arviz(x64):
    import arviz

    options = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(dgp.EllipticalSlice(dgp.gp_fco), num_warmup=50, num_samples=1000, **options)
    mcmc.run(jax.random.PRNGKey(0), X, NOISE, Y, extra_fields=("loglik",))
    theta = float(mcmc.get_samples()["theta_s"][-1])
    expected = stats.multivariate_normal(cov=kernel(X, theta) + np.diag(NOISE)).logpdf(Y)
    assert mcmc.get_extra_fields()["loglik"][-1] == pytest.approx(expected, abs=1e-4)
    assert arviz.rhat(arviz.from_numpyro(mcmc))["theta_s"] < 1.02


def test_a_model_without_data_is_refused(x64):
    with pytest.raises(dgp.InputError, match="was y left out"):
        dgp.EllipticalSlice(dgp.gp_fco).init(jax.random.key(0), 0, None, (X, NOISE), {})


@pytest.mark.slow
def test_a_density_that_is_nowhere_finite_is_refused(x64):
    arguments = X, np.eye(10) - 50 * (1 - np.eye(10)), Y
    with pytest.raises(dgp.InputError, match="no point of finite density"):
        dgp.EllipticalSlice(dgp.gp_fco).init(jax.random.key(0), 0, None, arguments, {})


def test_init_params_of_no_site_are_named(x64):
    with pytest.warns(dgp.FitWarning, match="init_params names theta"):
        dgp.EllipticalSlice(dgp.gp_fco, scheme="paper").init(
            jax.random.key(0), 0, {"theta": 0.0}, (X, NOISE, Y), {}
        )


# Under the default prior, theta_w has a tail that chains enter seldom. See docs/sampler.md.
SMOOTH = dgp.Priors(theta_w=dist.Gamma(4.0, 8.0))


@pytest.fixture(scope="module")
def weighted():
    """The same as `moments`, from draws of the prior that are weighted by their likelihood."""

    def one(key):
        trace = handlers.trace(handlers.seed(dgp.dgp_fco, key)).get_trace(
            X, NOISE, Y, priors=SMOOTH
        )
        s, w, latent = (trace[name]["value"] for name in ("theta_s", "theta_w", "latent"))
        return trace["y"]["fn"].log_prob(Y), s, w, latent.max() - latent.min()

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 100_000)
        loglik, *sites = jax.device_get(jax.lax.map(one, keys, batch_size=500))
    values, weights = np.vstack([np.log(sites), np.log(sites) ** 2]), softmax(loglik)
    mean = values @ weights
    return mean, np.sqrt((values - mean[:, None]) ** 2 @ weights**2)


@pytest.mark.slow
def test_sites_that_the_data_say_nothing_of_keep_their_prior(weighted):
    correlated = dist.MultivariateNormal(np.arange(8.0), 0.999 + 0.001 * np.eye(8))

    def model():
        numpyro.sample("narrow", dist.Normal(1000.0, 0.001))
        numpyro.sample("wide", dist.Cauchy(5.0, 1e4))
        numpyro.sample("skewed", dist.Gamma(0.5, 1e-3))
        numpyro.sample("shares", dist.Dirichlet(np.array([1.0, 5.0, 20.0])))
        numpyro.sample("correlated", correlated)
        numpyro.sample(
            "funnel", dist.Normal(0.0, numpyro.sample("neck", dist.LogNormal(0, 1.5))).expand([5])
        )
        numpyro.sample("layer", dgp.MaternProcess(np.linspace(0, 1, 30), 0.5, 0.0))
        with handlers.scope(prefix="a"):
            dgp.dgp_fco(X, NOISE, Y, priors=SMOOTH)

    draws = sample(dgp.EllipticalSlice(model), 100, 2500)
    level_sd = np.sqrt(kernel(np.linspace(0, 1, 30), 0.5).mean())
    uniforms = [
        stats.norm.cdf(draws["narrow"], 1000.0, 0.001),
        stats.cauchy.cdf(draws["wide"], 5.0, 1e4),
        stats.gamma.cdf(draws["skewed"], 0.5, scale=1e3),
        stats.beta.cdf(draws["shares"][..., 0], 1.0, 25.0),
        stats.norm.cdf(draws["correlated"][..., 7], 7.0),
        stats.norm.cdf(np.diff(draws["correlated"])[..., 3], 1.0, 0.002**0.5),
        stats.norm.cdf(np.log(draws["neck"]), 0.0, 1.5),
        stats.norm.cdf(draws["funnel"][..., 2] / draws["neck"]),
        stats.norm.cdf(draws["layer"].mean(axis=-1), 0.0, level_sd),
    ]
    for values in uniforms:
        size = effective_sample_size(values)
        assert size > 400
        assert stats.kstest(values.ravel(), "uniform").statistic < 2.0 / size**0.5
    assert_agree(weighted, moments({name.removeprefix("a/"): v for name, v in draws.items()}))


@pytest.mark.slow
def test_each_curve_under_a_plate_has_its_own_posterior(weighted):
    def model():
        with numpyro.plate("curves", 2):
            noise, y = np.stack([NOISE / 50, NOISE]), np.stack([np.sin(3 * X), Y])
            dgp.dgp_fco(X, noise, y, priors=SMOOTH)

    draws = sample(dgp.EllipticalSlice(model), 100, 2000)
    assert_agree(weighted, moments({name: values[:, :, 1] for name, values in draws.items()}))


def deeper():
    """An unknown noise, and a short layer before that of DGP.FCO."""
    sd = numpyro.sample("sd", dist.LogNormal(-1.5, 0.3))
    theta = numpyro.sample("theta", dist.Gamma(4.0, 8.0))
    first = numpyro.sample("first", dgp.MaternProcess(np.linspace(0, 1, 4), theta, 0.0))
    rise = jax.numpy.cumsum(jax.numpy.exp(first))
    x = jax.numpy.interp(X, np.linspace(0, 1, 4), (rise - rise[0]) / (rise[-1] - rise[0]))
    dgp.gp_fco(x, sd**2, Y)


def deeper_moments(draws):
    logs = np.log([draws[name] for name in ("sd", "theta", "theta_s")])
    values = np.stack([*logs, draws["first"][..., 3] - draws["first"][..., 1], *logs**2], axis=-1)
    return values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / effective_sample_size(values) ** 0.5


@pytest.mark.slow
def test_alone_and_in_gibbs_a_model_of_ones_own_agrees_with_nuts():
    expected = deeper_moments(sample(NUTS(deeper, target_accept_prob=0.9), 300, 1000, chains=4))
    assert_agree(expected, deeper_moments(sample(dgp.EllipticalSlice(deeper), 100, 2000)))
    # The block's coordinates depend on theta, which NUTS moves.
    blocks = Gibbs([(dgp.EllipticalSlice(deeper), ["first", "theta_s"]), (NUTS(deeper), None)])
    assert_agree(expected, deeper_moments(sample(blocks, 200, 1500, method=jax.vmap)))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["guided", "paper"])
def test_a_sweep_of_gibbs_keeps_exact_draws_exact(x64, scheme):
    """GP.FCO has one site, so its posterior is a sum on a grid."""
    grid, arguments = np.linspace(-16.0, 4.0, 2001), ((X, NOISE, Y), {})
    log_posterior = jax.vmap(lambda s: log_density(dgp.gp_fco, *arguments, {"theta_s": s})[0])
    mass = softmax(jax.jit(log_posterior)(np.exp(grid)) + grid)
    below = mass.cumsum() - mass / 2
    slicer = dgp.EllipticalSlice(dgp.gp_fco, scheme=scheme)
    first = slicer.init(jax.random.key(1), 0, None, *arguments)

    def sweeps(given):
        state = first._replace(z={"theta_s": given[0]}, rng_key=given[1])
        return jax.lax.fori_loop(
            0, 4, lambda _, now: slicer.sample(slicer.refresh(now, *arguments), *arguments), state
        ).z["theta_s"]

    exact = np.exp(np.interp(np.random.default_rng(0).uniform(size=10_000), below, grid))
    after = jax.lax.map(sweeps, (exact, jax.random.split(jax.random.key(2), exact.size)))
    assert np.corrcoef(np.log([exact, after]))[0, 1] < 0.95, "the sweeps must move the draws"
    assert stats.kstest(np.interp(np.log(after), grid, below), "uniform").pvalue > 0.001


@pytest.mark.slow
def test_in_gibbs_another_block_may_be_discrete():
    def model():
        is_noisy = numpyro.sample("is_noisy", dist.Bernoulli(0.3))
        dgp.gp_fco(X, NOISE * (1 + 3 * is_noisy), Y)

    blocks = Gibbs([(DiscreteGibbs(model), ["is_noisy"]), (dgp.EllipticalSlice(model), None)])
    found = sample(blocks, 40, 4000, chains=1, method="sequential")["is_noisy"] * 1.0
    grid = np.linspace(-16.0, 4.0, 401)

    def evidence(is_noisy):
        def joint(theta):
            return log_density(model, (), {}, {"theta_s": theta, "is_noisy": is_noisy})[0]

        with jax.enable_x64(True):
            return np.exp(jax.jit(jax.vmap(joint))(np.exp(grid)) + grid).sum()

    odds = evidence(1) / evidence(0)
    error = found.std() / effective_sample_size(found) ** 0.5
    assert found.mean() == pytest.approx(odds / (1 + odds), abs=4 * error)


@pytest.mark.slow
def test_a_chain_is_continued_without_a_new_start(x64, monkeypatch):
    slicer = dgp.EllipticalSlice(dgp.gp_fco)
    mcmc = MCMC(slicer, num_warmup=5, num_samples=20, progress_bar=False)
    mcmc.warmup(jax.random.key(0), X, NOISE, Y)
    monkeypatch.setattr(slicer, "init", None)
    mcmc.run(jax.random.key(1), X, NOISE, Y)
    assert np.unique(mcmc.get_samples()["theta_s"]).size == 20
