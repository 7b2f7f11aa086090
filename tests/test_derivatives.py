"""The first and second derivatives of each differentiable public function, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python
from numpyro.infer.util import log_density

import dgpfco_jax as dgp
from dgpfco_jax import cosmology

GOKU, THEORY = dgp.load_emulator("goku"), cosmology.camb_emulator()
FLAT = dict(Omega_m=0.31, Omega_b=0.047, h=0.68, sigma_8=0.8, n_s=0.96, m_nu=0.06, w_0=-1, w_a=0)
K, Z, X = np.array([0.03, 0.4, 3.0]), np.linspace(0.0, 2.0, 41), np.linspace(0.0, 1.0, 12)
IN_BOTH_PRECISIONS = """
import jax, numpy as np, dgpfco_jax as dgp
from dgpfco_jax.cosmology import background, shear_spectra
z, law = np.linspace(0, 2, 9), lambda p, k, z: p["h"] * k**-1.5 / (1 + z[:, None])
calls = [
    lambda h: background({"Omega_m": 0.3, "h": h}, 1.0).comoving_distance,
    lambda h: shear_spectra(law, {"Omega_m": 0.3, "h": h}, 100, h * z, z.copy()).sum(),
]
for wide in (False, True, False):
    with jax.enable_x64(wide):
        z = z.copy()
        print(*(float(jax.jit(call)(0.7)) for call in calls))
"""


def moved(t, **more):
    """A cosmology on a line through flat ΛCDM, along which every parameter changes."""
    slopes = dict(Omega_m=0.3, Omega_b=0.02, h=-0.4, sigma_8=0.5, n_s=0.3, m_nu=0.2, w_0=1, w_a=-1)
    return {name: value + t * slopes[name] for name, value in FLAT.items()} | more


def spectrum_density(t):
    options = {"sd_dex": 0.05, "fixed": {n: np.mean(v) for n, v in THEORY.bounds.items()}}
    del options["fixed"]["sigma_8"]
    model = cosmology.spectrum_model
    return log_density(model, (THEORY, K, THEORY(FLAT, K)), options, {"sigma_8": 0.8 + t})[0]


def process_density(t):
    inputs = dgp.monotone_warp(np.sin(np.arange(50.0) / 5.0) * (1 + t) + t * np.arange(50) / 50, X)
    return dgp.MaternProcess(inputs, 0.3 + t, 0.01 * np.eye(X.size)).log_prob(np.cos(5 * X))


FUNCTIONS = {
    "Goku": lambda t: jnp.log(GOKU(moved(t), K, 0.3)),
    "Goku in k and z": lambda t: jnp.log(GOKU(FLAT, K * (1 + t), 0.3 + t, kind="cb")),
    "Goku past its box": lambda t: jnp.log(GOKU(moved(t, w_0=-1.4 + t), K, 3.5, extend=True)),
    "Goku's sd": lambda t: jnp.log(GOKU.predict(moved(t), K, 0.3)[1]),
    "feedback": lambda t: jnp.log(THEORY(moved(t, log_T_AGN=7.8 + t, Omega_b=0.048), K, 0.3)),
    "background": lambda t: jnp.log(jnp.array(cosmology.background(moved(t, Omega_k=t), 1 + t))),
    "shear": lambda t: jnp.log(
        cosmology.shear_spectra(GOKU, moved(t), [30, 3000], Z, Z * jnp.exp((t - 1) * Z**2), 1 + t)
    ),
    "spectrum_model": spectrum_density,
    "MaternProcess and monotone_warp": process_density,
}


def assert_derivatives(function, step=2e-4):
    def slope(t):
        return jax.jacrev(lambda t: jnp.sum(function(t)))(t)

    def total(t):
        return float(np.sum(function(t)))

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    below, here, above = map(total, (-step, 0.0, step))
    assert first == pytest.approx((above - below) / (2 * step), rel=1e-3)
    assert second == pytest.approx((above - 2 * here + below) / step**2, rel=2e-2)


LONGEST = "Goku past its box", "Goku's sd", "shear"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.exhaustive if n in LONGEST else ()) for n in FUNCTIONS],
)
def test_they_are_those_of_differences(name, x64):
    assert_derivatives(FUNCTIONS[name])


@pytest.mark.slow
@pytest.mark.parametrize("output", ["mean", "sd", "covariance", "draws"])
def test_an_emulators_are_too_even_at_a_training_run(output, x64):
    design = np.random.default_rng(0).uniform([1, 1], [2, 3], (12, 2))
    curves = design[:, 1:] * np.exp(-3 * design[:, :1] * X) + np.sin(3 * design[:, :1] * X)
    emulator = dgp.Emulator.fit(design, curves, sd=0.01, progress=False)
    assert emulator.core.gp.kernels == ["matern"]
    function = {
        "mean": emulator,
        "sd": lambda params: emulator.predict(params)[1],
        "covariance": emulator.covariance,
        "draws": lambda params: emulator.draws(params, 1, key=jax.random.key(0)),
    }[output]
    assert_derivatives(lambda t: function(design[0] + t * np.array([1.0, 0.5])), 1e-3)


@pytest.mark.slow
def test_a_process_may_use_both_precisions():
    found = np.array(python(IN_BOTH_PRECISIONS).split(), float).reshape(3, -1)
    np.testing.assert_allclose(found, found[[1, 1, 1]], rtol=1e-5)
