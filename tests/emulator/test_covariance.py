"""`covariance` against `draws` and `predict`, for both emulators."""

import jax
import numpy as np
import pytest
from helpers import M000

import dgpfco_jax as dgp


def assert_is_that_of(cov, draws, sd):
    np.testing.assert_allclose(np.sqrt(cov.diagonal()), sd, rtol=1e-8)
    np.testing.assert_allclose(
        np.cov(draws.T) / sd / sd[:, None], cov / sd / sd[:, None], atol=0.06
    )
    assert np.abs(np.triu(cov / sd / sd[:, None], 1)).max() > 0.5


@pytest.mark.parametrize("log", [False, True])
def test_of_any_curves(log):
    random, x = np.random.default_rng(0), np.linspace(0, 1, 12)
    design = random.uniform(size=(30, 3))
    curves = np.exp(3 * design[:, :1] * x + design[:, 1:2] + 0.6 * design[:, 2:])
    emulator = dgp.Emulator.fit(design[:, :2], curves, log=log)
    points = np.array([[0.3, 0.6], [0.9, 0.1]])
    cov = emulator.covariance(points)
    assert_is_that_of(cov[1], emulator.draws(points[1], 20000), emulator.predict(points[1])[1])
    np.testing.assert_allclose(jax.jit(emulator.covariance)(points[0]), cov[0], rtol=1e-4)


def test_of_goku_whose_grid_moves_with_h():
    goku, k = dgp.load_emulator("goku"), np.geomspace(0.05, 2.0, 7)
    params = dict(Omega_m=0.3, Omega_b=0.049, A_s=2.1e-9, n_s=0.96, m_nu=0.1, w_0=-1.0, w_a=0.0)
    h, z = np.linspace(0.62, 0.74, 33), [0.3, 1.0]
    several = goku.on_grid(k, z).covariance(params | {"h": h[:, None]})
    assert several.shape == (33, 2, 7, 7)
    for row, column in ((0, 1), (32, 0)):
        one, cov = params | {"h": h[row]}, several[row, column]
        sd, draws = goku.predict(one, k, z[column])[1], goku.draws(one, 5000, k, z[column])
        np.testing.assert_allclose(np.sqrt(cov.diagonal()), sd, rtol=1e-8)
        np.testing.assert_allclose(
            np.corrcoef(np.log10(draws).T), cov / sd / sd[:, None], atol=0.06
        )
    # Only on its own k and z do the draws have that sd too.
    own = {"k": 10.0 ** goku.core.x[::8], "z": 1.0, "h_units": True}
    draws = np.log10(goku.draws(one, 5000, **own))
    assert_is_that_of(goku.covariance(one, **own), draws, goku.predict(one, **own)[1])


def test_of_spectra(power):
    k, params = np.geomspace(0.01, 8, 9), M000 | {"log_T_AGN": 7.8}
    where = {"k": k, "z": 0.3, "kind": "total", "extend": True}
    cov = power.covariance(params, **where)
    draws = np.log10(power.draws(params, 20000, **where))
    assert_is_that_of(cov, draws, power.predict(params, **where)[1])
    np.testing.assert_allclose(power.on_grid(**where).covariance(params), cov, rtol=1e-6)
    batch = params | {"n_s": np.array([[0.9], [M000["n_s"]]])}
    several = power.covariance(batch, **where | {"z": [0.0, 0.3, 1.0]})
    assert several.shape == (2, 3, 9, 9)
    np.testing.assert_allclose(several[1, 1], cov, rtol=1e-6)
    assert power.covariance(params, **where | {"k": k[4]}) == pytest.approx(cov[4, 4])
