"""A user's site with several modes, against a sum on a grid and against symmetry."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from helpers import kernel
from numpyro import distributions as dist
from scipy.special import softmax

import dgpfco_jax as dgp

pytestmark = pytest.mark.slow

X, SD = np.linspace(0.0, 1.0, 60), 0.05
ERRORS = np.random.default_rng(0).normal(0.0, SD, 60)
OPTIONS = {"noise_sd": SD, "prior_sd": 1.0, "robust": False}


def line(x, at):
    return jnp.exp(-0.5 * ((x - at) / 0.02) ** 2)


def test_the_stronger_of_two_lines_is_found_and_equal_ones_are_reported(tmp_path):
    def model(x, noise, y=None, *, priors=None, mean=0.0):
        at = numpyro.sample("at", dist.Uniform(0.0, 1.0))
        height = numpyro.sample("height", dist.Normal(0.0, 1.0))
        numpyro.sample("y", dgp.MaternProcess(x, 0.3, noise, height * line(x, at)), obs=y)

    unequal = np.sin(3 * X) + 0.5 * line(X, 0.5) + 0.8 * line(X, 0.83) + ERRORS
    half = np.sin(3 * X) + 0.8 * line(X, 0.3) + ERRORS
    curves = np.array([unequal, half + half[::-1]])
    with pytest.warns(dgp.FitWarning, match="site at has another mode .* chains of 1 did not"):
        result = dgp.fit(X, curves[:, None], model=model, **OPTIONS)
    dgp.save(result, tmp_path / "fit.nc")
    loaded = dgp.load(tmp_path / "fit.nc")
    assert loaded.diagnostics.converged.tolist() == [True, False]
    assert [fit.other_mode for fit in loaded.fits.values()] == ["", "at"]

    grid, y, logs = np.linspace(0.0, 1.0, 1001), curves[0] - curves[0].mean(), []
    for shape in np.asarray(line(X, grid[:, None])):
        cov = kernel(X, 0.3) + SD**2 * np.eye(60) + np.outer(shape, shape)
        logs.append(-0.5 * (y @ np.linalg.solve(cov, y) + np.linalg.slogdet(cov)[1]))
    assert result.fits["0"].trace["at"].mean() == pytest.approx(softmax(logs) @ grid, abs=3e-4)


def test_a_frequency_with_a_wide_prior_is_found_and_converges():
    def model(x, noise, y=None, *, priors=None, mean=0.0):
        frequency = numpyro.sample("frequency", dist.Uniform(20.0, 80.0))
        wave = numpyro.sample("height", dist.Normal(0.0, 1.0)) * jnp.sin(frequency * x)
        dgp.gp_fco(x, noise, y, mean=wave)

    y = X + 0.5 * np.sin(70 * X) + ERRORS
    result = dgp.fit(X, y, model=model, max_iterations=2000, **OPTIONS)
    assert result.converged
    assert result.fits["0"].trace["frequency"].mean() == pytest.approx(70.0, abs=0.15)
