"""Roles come from the trace, and every frame leaves the density exact."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

import dgpfco_jax as dgp
from dgpfco_jax.sampling.layout import find_layout
from dgpfco_jax.sampling.target import Target

pytestmark = pytest.mark.usefixtures("x64")

X = np.linspace(0, 1, 6)
Y = np.sin(4 * X)


def traced_layout(model):
    return jax.eval_shape(lambda: find_layout(model))


def roles(model):
    return {site.name: (site.role, site.frame) for site in traced_layout(model).unknowns}


def test_names_play_no_part():
    def misleading():
        theta = numpyro.sample("latent", dist.Gamma(1.2, 2.0))
        scale = numpyro.sample("theta_w", dist.Gamma(1.2, 1.0))
        layer = numpyro.sample("theta_s", dgp.MaternProcess(np.linspace(0, 1, 9), theta, 0.0))
        numpyro.sample("z", dgp.MaternProcess(dgp.monotone_warp(layer, X), scale, 0.1), obs=Y)

    expected = [("axis", "plain"), ("layer", "centred"), ("side", "plain")]
    assert roles(misleading) == dict(zip(["latent", "theta_s", "theta_w"], expected, strict=True))
    assert traced_layout(misleading).warps == (("theta_s", "theta_w"),)
    scoped = handlers.scope(lambda: dgp.dgp_fco(X, 0.1, Y), prefix="a")
    assert roles(scoped) == dict(zip(["a/theta_w", "a/latent", "a/theta_s"], expected, strict=True))


def plated(curves):
    def model():
        with numpyro.plate("curves", curves):
            dgp.dgp_fco(X, 0.1, np.tile(Y, (curves, 1)))

    return model


def test_under_a_plate_each_theta_s_is_sheared_with_its_own_layer():
    layout, alone = traced_layout(plated(2)), traced_layout(lambda: dgp.dgp_fco(X, 0.1, Y))
    first, second = np.random.default_rng(0).normal(size=(2, 52))
    both = np.r_[first[0], second[0], first[1:51], second[1:51], first[51], second[51]]
    expected = [alone.to_point(one, np)[51] for one in (first, second)]
    np.testing.assert_allclose(layout.to_point(both, np)[-2:], expected)


def every_frame():
    scale = numpyro.sample("scale", dist.HalfNormal(2.0))
    centre = numpyro.sample("centre", dist.StudentT(3.0, 5.0, scale))
    numpyro.sample("residual", dist.LogNormal(centre / 9, scale).expand([3]))
    numpyro.sample("whitened", dist.MultivariateNormal(jnp.ones(2) * centre, np.eye(2) + 0.9))
    numpyro.sample("walk", dist.GaussianRandomWalk(0.3, 3))
    numpyro.sample("shifted", dist.Gamma(3.0, 0.01), sample_shape=(2,))
    numpyro.sample("scaled", dist.Laplace(centre, 0.2))
    with handlers.scale(scale=2.0):
        numpyro.sample("bounded", dist.Uniform(0.0, scale))
    numpyro.factor("penalty", -(centre**2))
    numpyro.sample("extra", dist.Normal(centre, 0.5), obs=np.array([4.0, 4.5]))
    dgp.gp_fco(X, 0.1, Y, mean=centre)


def test_the_density_is_numpyros_times_the_jacobian_and_values_map_back():
    layout = traced_layout(every_frame)
    frames = {"shifted", "scaled", "residual", "whitened", "plain"}
    assert {site.frame for site in layout.unknowns} == frames
    target = Target(every_frame, layout)

    def values(vector):
        return jnp.concatenate([v.ravel() for v in target.evaluate(vector)[1].sites.values()])

    @jax.jit
    def found_and_expected(vector):
        density, draw = target.evaluate(vector)
        expected = log_density(every_frame, (), {}, draw.sites)[0]
        expected += jnp.linalg.slogdet(jax.jacfwd(values)(vector))[1]
        return density, target.innovations(vector)[2], expected, target.unconstrained(draw.sites)

    for vector in np.random.default_rng(0).normal(size=(3, layout.size)):
        density, again, expected, back = found_and_expected(vector)
        np.testing.assert_allclose([density, again], expected, rtol=1e-9)
        np.testing.assert_allclose(back, vector, atol=1e-9)


def with_site(make):
    def model():
        make()
        dgp.gp_fco(X, 0.1, Y)

    return model


def subsampled():
    with handlers.seed(rng_seed=0), numpyro.plate("rows", 10, subsample_size=3):
        pass


def looped():
    scan(lambda last, _: (numpyro.sample("walk", dist.Normal(last)), None), 0.0, None, length=4)


def lengthscale_of_each_point():
    theta = numpyro.sample("theta", dist.HalfNormal().expand([6]))
    numpyro.sample("y", dgp.MaternProcess(X, theta, 0.1), obs=Y)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (with_site(lambda: numpyro.sample("k", dist.Poisson(2.0))), "'k' is discrete"),
        (with_site(lambda: numpyro.sample("v", dist.Normal().expand([2000]))), "2,001 unknowns"),
        (with_site(subsampled), "'rows' takes a subsample"),
        (with_site(looped), "walk is sampled within `scan`"),
        (handlers.condition(with_site(list), {"theta_s": 0.1}), "no site left"),
        (plated(17), "can follow 16"),
        (lengthscale_of_each_point, r"data of shape \(6,\), but curves of \(6, 6\)"),
    ],
)
def test_a_model_that_cannot_be_sampled_is_refused_with_the_reason(model, reason):
    with pytest.raises(dgp.InputError, match=reason):
        traced_layout(model)
