import jax
import numpy as np
import pytest
from helpers import M000
from numpyro import handlers
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import mira_titan

K = mira_titan.K[5::25]
FREE = ("sigma_8", "n_s", "omega_m")
FIXED = {name: value for name, value in M000.items() if name not in FREE}


@pytest.mark.slow
def test_the_prior_keeps_to_the_valid_region(power):
    model = Predictive(cosmology.spectrum_model, num_samples=500)
    drawn = model(jax.random.key(0), power, K, sd_dex=0.01)
    assert np.isfinite(drawn.pop("log10_power")).all()
    assert power.is_valid(drawn).all()
    assert (drawn["w_0"] + drawn["w_a"]).max() > -0.1


def test_feedback_is_a_parameter_once_it_is_named(power):
    def trace(**options):
        model = handlers.seed(cosmology.spectrum_model, 0)
        return handlers.trace(model).get_trace(power, K, sd_dex=0.01, **options)

    held = trace(fixed=M000 | {"log_T_AGN": 8.0})["log10_power"]["fn"].mean
    np.testing.assert_allclose(held, np.log10(power(M000 | {"log_T_AGN": 8.0}, K)), rtol=1e-6)
    with pytest.raises(dgp.InputError, match="log_T_AGN = 9"):
        trace(fixed={"log_T_AGN": 9.0})


def test_emulator_error_is_added_to_the_measurements(power):
    traced = handlers.trace(cosmology.spectrum_model)
    site = traced.get_trace(power, K, power(M000, K), sd_dex=1e-3, fixed=M000)["log10_power"]
    np.testing.assert_allclose(site["fn"].variance, 1e-6 + power.predict(M000, K)[1] ** 2, 1e-4)


@pytest.mark.slow
def test_intervals_cover_the_true_parameters_at_their_nominal_rate(power, x64):
    random, sets = np.random.default_rng(3), 60
    truth = {**M000, **{name: random.uniform(*power.bounds[name], sets) for name in FREE}}
    params = np.stack(np.broadcast_arrays(*truth.values()), axis=-1)
    spectra = cosmology.to_power(np.log10(mira_titan.K), mira_titan.true_curves(params, 0.0))[1]
    measured = spectra[:, 5::25] * 10.0 ** random.normal(0, 0.01, (sets, K.size))

    def infer(key, spectrum):
        kernel = NUTS(cosmology.spectrum_model, dense_mass=True, max_tree_depth=5)
        mcmc = MCMC(kernel, num_warmup=120, num_samples=400, progress_bar=False)
        mcmc.run(key, power, K, spectrum, sd_dex=0.01, fixed=FIXED)
        return mcmc.get_samples()

    keys = jax.random.split(jax.random.key(0), sets)
    draws = jax.jit(lambda: jax.lax.map(lambda pair: infer(*pair), (keys, measured)))()
    ranks = np.array([np.mean(draws[name] < truth[name][:, None], axis=1) for name in FREE])
    assert np.std(draws["sigma_8"], axis=1).mean() < 0.005
    for level in (0.5, 0.9):
        inside = int(np.sum(np.abs(ranks - 0.5) < level / 2))
        assert stats.binomtest(inside, ranks.size, level).pvalue > 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either sd_dex or cov_dex"),
        ({"sd_dex": 0.0}, "must be positive"),
        ({"sd_dex": 0.01, "z": 4.0}, "z = 4"),
        ({"sd_dex": 0.01, "fixed": {"H0": 70.0}}, "unknown parameters: H0"),
    ],
)
def test_bad_input(power, options, cause):
    with pytest.raises(dgp.InputError, match=cause):
        handlers.seed(cosmology.spectrum_model, 0)(power, K, **options)


def test_a_covariance_and_priors_give_the_density_of_dense_algebra(power, x64):
    lag = np.abs(np.arange(K.size)[:, None] - np.arange(K.size))
    cov, measured = 0.02**2 * 0.6**lag, 1.03 * power(M000, K)
    options = {"cov_dex": cov, "fixed": FIXED, "priors": {"n_s": Normal(0.95, 0.02)}}
    point = {name: M000[name] for name in FREE}
    found = log_density(cosmology.spectrum_model, (power, K, measured), options, point)[0]

    emulated = np.cov(np.log10(power.draws(M000, 20_000, K)).T)
    residual = np.full(K.size, np.log10(1.03))
    expected = (
        stats.multivariate_normal(cov=cov + emulated).logpdf(residual)
        + stats.norm(0.95, 0.02).logpdf(M000["n_s"])
        - sum(np.log(np.ptp(power.bounds[name])) for name in FREE)
    )
    assert found == pytest.approx(expected, abs=0.02)


def test_calibrate_refuses_a_spectrums_error_in_dex(power):
    spectrum = power.on_grid(K)
    measured = spectrum(M000)
    for sd in (0.01, np.linspace(0.01, 0.02, K.size)):
        with pytest.raises(dgp.InputError, match="units of the power, and not in dex"):
            dgp.calibrate(spectrum, measured, sd=sd)
    with pytest.raises(dgp.InputError, match=r"or the on_grid\(k, z\) of a PowerEmulator"):
        dgp.calibrate(power, measured, sd=0.02 * measured)
    with pytest.raises(dgp.InputError, match="sigma_8 = 2"):
        dgp.calibrate(spectrum, measured, sd=0.02 * measured, fixed={"sigma_8": 2.0})


@pytest.mark.slow
def test_calibrate_gives_spectrum_models_posterior(power, x64):
    spectrum, fixed = power.on_grid(K), {n: v for n, v in M000.items() if n != "sigma_8"}
    measured = spectrum(M000)
    found = dgp.calibrate(spectrum, measured, sd=0.02 * measured, fixed=fixed).summary()
    values = M000["sigma_8"] + np.linspace(-0.02, 0.02, 81)
    options = {"sd_dex": 0.02 / np.log(10), "fixed": fixed}

    def density(value):
        return log_density(
            cosmology.spectrum_model, (power, K, measured), options, {"sigma_8": value}
        )[0]

    weights = jax.nn.softmax(jax.jit(jax.vmap(density))(values))
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    assert abs(found["mean"].sigma_8 - mean) < 0.2 * sd
    assert found.sd.sigma_8 == pytest.approx(sd, rel=0.12)


def rounded_products(jaxpr):
    """The matrix products that a GPU would run in TF32, at any depth."""
    for equation in jaxpr.eqns:
        is_product = equation.primitive.name == "dot_general"
        if is_product and equation.outvars[0].aval.dtype == np.float32:
            yield from [equation] * (equation.params["precision"] is None)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from rounded_products(inner)


@pytest.mark.slow
@pytest.mark.parametrize("points", [5, 400])  # Fewer than the modes of error, and more.
def test_no_product_would_run_in_tf32(points):
    emulator, k = cosmology.camb_emulator(), np.geomspace(0.05, 2.0, points)
    fixed = {name: np.mean(ends) for name, ends in emulator.bounds.items()}
    spectrum = emulator.on_grid(k, 0.5)
    power, n_s = spectrum(fixed), fixed.pop("n_s")

    def everything(n_s):
        model = handlers.substitute(cosmology.spectrum_model, {"n_s": n_s})
        options = dict(cov_dex=1e-6 * np.eye(points), z=0.5, fixed=fixed)
        site = handlers.trace(model).get_trace(emulator, k, power, **options)["log10_power"]
        data = site["fn"]
        draws, own = data.sample(jax.random.key(0), (2,)), spectrum.covariance(fixed | {"n_s": n_s})
        return data.log_prob(draws).sum() + data.covariance_matrix.sum() + own.sum()

    assert list(rounded_products(jax.make_jaxpr(jax.jit(lambda a: a @ a))(np.eye(2)).jaxpr))
    assert list(rounded_products(jax.make_jaxpr(jax.value_and_grad(everything))(n_s).jaxpr)) == []


@pytest.mark.slow
def test_a_fixed_w_a_that_a_low_omega_m_would_not_allow_can_be_calibrated_with():
    theory, k = dgp.load_emulator("hmcode"), np.geomspace(0.02, 1.0, 10)
    fixed = dict(omega_b=0.022, n_s=0.96, omega_nu=0.0, w_0=0.25, w_a=-0.45, sigma_8=0.8, h=0.68)
    power = theory(fixed | {"omega_m": 0.14}, k)
    posterior = dgp.calibrate(theory.on_grid(k, 0.0), power, sd=0.02 * power, fixed=fixed)
    assert posterior.draws["omega_m"].mean() == pytest.approx(0.14, abs=0.003)
