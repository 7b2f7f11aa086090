"""What `fit` asks of a user's model, and how it tells two apart. Nothing here is sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import TRUTH, X
from numpyro import distributions as dist
from numpyro import handlers

import dgpfco_jax as dgp
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.sampling.own_model import OwnModel

EXAMPLE = X / 2, MarkovNoise.diagonal(np.full(40, 0.01)), TRUTH, 0 * X


def digest(function, priors=None):
    return OwnModel(function, priors or dgp.Priors()).traced([EXAMPLE]).digest.text


def test_the_digest_follows_all_that_the_function_reads_and_not_its_identity(x64):
    settings = {"sd": 1.0, "table": np.zeros(5000), "name": "a", "prior": dist.Normal, "out": 1.0}

    def make():
        def model(x, noise, y=None, *, priors=None, mean=0.0):
            level = numpyro.sample(settings["name"], settings["prior"](0.0, settings["sd"]))
            numpyro.deterministic("scaled", settings["out"] * level)
            hidden = jax.jit(lambda x: jnp.interp(x, np.linspace(0, 1, 5000), settings["table"]))
            dgp.gp_fco(x, noise, y, priors=priors, mean=level + hidden(x))

        return model

    model = make()
    digests = [digest(model), digest(model, dgp.Priors(dist.Gamma(2.0, 3.0)))]
    assert digest(make()) == digests[0]
    table = 1e-9 * (np.arange(5000) == 2500)
    changes = {"sd": 1 + 1e-12, "table": table, "name": "b", "prior": dist.Laplace, "out": 2.0}
    for key, value in changes.items():
        settings[key] = value
        digests.append(digest(model))
    assert len(set(digests)) == len(digests)


def test_no_program_is_reused_once_an_array_that_it_may_point_at_has_changed(x64):
    def with_table(table):
        def model(x, noise, y=None, *, priors=None, mean=0.0):
            dgp.gp_fco(x, noise, y, mean=jnp.interp(x, np.linspace(0, 1, 5000), table[::2]))

        return OwnModel(model, dgp.Priors()).traced([EXAMPLE])

    table = np.zeros(10_000)
    first = with_table(table)
    assert with_table(np.zeros(10_000)) == first
    table[:] = 1.0
    again = with_table(np.zeros(10_000))
    assert again != first
    assert again.digest.text == first.digest.text


def calling_back(x, noise, y=None, *, priors=None, mean=0.0):
    trend = jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")
    dgp.gp_fco(x, noise, y, mean=trend)


def test_a_model_that_calls_python_is_never_taken_for_the_same(x64, tmp_path):
    assert digest(calling_back) != digest(calling_back)
    with pytest.raises(dgp.InputError, match="Leave out `checkpoint`"):
        dgp.fit(X, TRUTH, noise_sd=0.1, model=calling_back, checkpoint=tmp_path)


def also(action):
    def model(x, noise, y=None, *, priors=None, mean=0.0):
        action(x)
        dgp.gp_fco(x, noise, y)

    return model


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (lambda x, y: None, {}, r"signature of dgp_fco, \(x, noise, y=None, \*, priors=None"),
        (lambda x, noise, y, **_: dgp.gp_fco(x, noise), {}, "must observe y itself"),
        (lambda x, noise, y, **_: dgp.gp_fco(x, noise, y - x), {}, "put any trend in the mean"),
        (lambda x, _, y, **__: numpyro.sample("y", dist.Normal(x), obs=y), {}, "plain Matern"),
        (handlers.scale(dgp.gp_fco, 0.5), {}, "no plate, mask or scale"),
        (also(lambda _: numpyro.sample("k", dist.Bernoulli(0.5))), {}, "'k' is discrete"),
        (also(lambda x: numpyro.deterministic("curve", x)), {}, "rename the site curve"),
        (also(lambda _: numpyro.param("rate", 1.0)), {}, "has a `param`, rate"),
        (also(np.sin), {}, "must use jax.numpy"),
        (also(lambda x: x[x > 0.5]), {}, "a mask as an index"),
        (lambda x, noise, y, **_: jnp.sqrt(noise), {}, "uses `noise` as an array"),
        (lambda x, noise, y, **_: noise**2, {}, "uses `noise` as an array"),
        (lambda x, y, noise=None, **_: None, {}, "in another order"),
        (also(lambda x: numpyro.deterministic("theta_s_dim_0", x)), {}, "rename the site theta_s_"),
        (also(len), {"priors": dgp.Priors(dist.Gamma(2.0, 3.0))}, "does not use them"),
        (also(len), {"prior_mean": 1.0}, "does not use its `mean`"),
        ("gpp", {}, "unless it is a function of"),
    ],
)
def test_a_model_that_fit_cannot_use_is_told_what_is_needed(model, options, reason):
    with pytest.raises(dgp.InputError, match=reason):
        dgp.fit(X, TRUTH, noise_sd=0.1, model=model, **options)
