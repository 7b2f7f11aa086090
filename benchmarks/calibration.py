"""Simulation-based calibration (Talts et al. 2018) of `fit` itself, as users run it.

Curves are drawn from its default priors in plain NumPy, and fitted with its pilot, adaptation and
stopping rule. The noise, and the curve's prior mean and sd, are given: by default they are set from
the data, and so have no prior to draw from. The truth's rank among the draws should be uniform.
"""

import warnings
from typing import Any

import numpy as np
from scipy import stats

import dgpfco_jax as dgp

X, KNOTS = np.linspace(0.0, 1.0, 40), np.linspace(0.0, 1.0, 50)
NOISE_SD = 0.2
_BINS = 8


def _draw(at: np.ndarray, theta: float, random: np.random.Generator) -> np.ndarray:
    r = np.sqrt(5.0 / theta) * np.abs(at[:, None] - at)
    cov = (1.0 + r + r**2 / 3.0) * np.exp(-r) + 1e-8 * np.eye(at.size)
    return np.linalg.cholesky(cov) @ random.standard_normal(at.size)


def rank_p_values(
    count: int, seed: int, claimed_sd: float = NOISE_SD, x: np.ndarray = X, **options: Any
) -> dict[str, float]:
    """A χ² test of the ranks of θ_S, θ_W, and the curve at an end and in the middle."""
    random = np.random.default_rng(seed)
    theta_w, theta_s = random.gamma(1.2, 1 / 2.0, count), random.lognormal(-4.0, 2.0, count)
    curves = np.zeros((count, x.size))
    for i in range(count):
        latent = _draw(KNOTS, theta_w[i], random)
        rising = np.cumsum(np.exp(latent))
        warp = np.interp(x, KNOTS, np.ptp(latent) * (rising - rising[0]) / np.ptp(rising))
        curves[i] = _draw(warp, theta_s[i], random)
    y = curves + random.normal(0.0, NOISE_SD, curves.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dgp.FitWarning)  # Unconverged curves are ranked too.
        given = {"noise_sd": claimed_sd, "prior_mean": 0.0, "prior_sd": 1.0}
        fit = dgp.fit(x, y[:, None], seed=seed, progress=False, **given, **options)
    posterior, drawn = fit.to_arviz(predictive=False)["posterior"], fit.draws(128, seed=seed)
    pairs = {
        "theta_s": (posterior["theta_s"].values.reshape(-1, count), theta_s),
        "theta_w": (posterior["theta_w"].values.reshape(-1, count), theta_w),
        "curve, end": (drawn[..., 0], curves[:, 0]),
        "curve, middle": (drawn[..., x.size // 2], curves[:, x.size // 2]),
    }
    found = {}
    for name, (draws, truth) in pairs.items():
        rank = ((draws < truth).sum(axis=0) + random.random(count)) / (len(draws) + 1)
        found[name] = stats.chisquare(np.histogram(rank, _BINS, (0, 1))[0]).pvalue
    return found | {"converged": fit.diagnostics.converged.mean()}
