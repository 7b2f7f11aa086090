"""The scale factor ρ of each low-fidelity prediction, at each point of a curve.

At one point, let y hold the runs' values, and G the predictions at the same runs, a column each:

    y = (G + E)·ρ + δ,      δ ~ N(0, σ²·C),      ρ ~ N(ρ₀, τ²).

C is the covariance of the Gaussian process that will emulate the discrepancy δ. So ρ is what leaves
δ easiest to emulate, which need not be the smallest. E is the error that a predictor will have at
new parameters, if it is emulated itself, and shrinks the ρ of one that is hard to emulate. σ² is
found by expectation–maximisation.

With few runs the prior decides. ρ₀ shares a total of one among the predictors, and no predictor at
all, by how closely each follows y along that stretch of the curve.

The constants were chosen on subsets of the costly training runs of MF-Box and Goku.
`benchmarks/cheap_runs.py` checks them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

# τ, in units of the spread of y over that of the predictor.
_PRIOR_SD = 0.15
# A predictor's share of ρ₀ falls as this power of its mean squared difference from y. That is
# averaged along a curve with a Gaussian window, whose sd is this share of its points.
_SHARPNESS, _STRETCH = 2.0, 0.1
# A predictor is in another unit if its slope is off by this factor, and its r² is above this.
_OTHER_UNIT, _FOLLOWS = 3.0, 0.8
_ROUNDS = 20
# The least σ², as a share of the variance of y. It keeps a perfect fit from dividing by zero.
_LEAST_VARIANCE = 1e-14


class Predictors(NamedTuple):
    """Low-fidelity predictions at some runs. One that does not reach a point is constant there.

    Attributes:
        error: the RMS of E.
        prior_weight: multiplies a predictor's share of ρ₀.
    """

    values: Float[np.ndarray, "predictor run point"]
    error: Float[np.ndarray, "predictor point"]
    prior_weight: Float[np.ndarray, " predictor"]


def smoothed(values: Float[np.ndarray, " point *rest"], length: int, window: float) -> np.ndarray:
    """Average along each part of a curve, which has `length` points, over a share of it."""
    parts = values.reshape(-1, length, *values.shape[1:])
    return gaussian_filter1d(parts, window * length, axis=1, mode="nearest").reshape(values.shape)


def _prior_mean(
    differences: Float[np.ndarray, "point predictor"],
    reaches: Float[np.ndarray, "point predictor"],
    prior_weight: Float[np.ndarray, " predictor"],
    length: int,
) -> Float[np.ndarray, "point predictor"]:
    """ρ₀, from each predictor's squared difference from y, over the square of y."""
    logs = smoothed(reaches * np.log(differences + _LEAST_VARIANCE), length, _STRETCH)
    logs /= np.maximum(smoothed(reaches, length, _STRETCH), np.finfo(float).tiny)
    closeness = prior_weight * reaches * np.exp(-_SHARPNESS * logs)
    return closeness / (1.0 + closeness.sum(axis=1, keepdims=True))


def _gains(
    values: Float[np.ndarray, "run point"], predictors: np.ndarray
) -> Float[np.ndarray, " predictor"]:
    """One for each predictor, unless it follows the values closely in quite another unit."""
    y, gains = values - values.mean(axis=0), np.ones(len(predictors))
    for i, g in enumerate(predictors - predictors.mean(axis=1, keepdims=True)):
        both = (np.ptp(y, axis=0) > 0) & (np.ptp(g, axis=0) > 0)
        if both.any():
            y_size, g_size = np.abs(y[:, both]).max(axis=0), np.abs(g[:, both]).max(axis=0)
            u, v = y[:, both] / y_size, g[:, both] / g_size
            uu, uv, vv = np.sum([u * u, u * v, v * v], axis=1)
            gain = np.median(uv / vv * y_size / g_size)
            is_foreign = not 1.0 / _OTHER_UNIT < gain < _OTHER_UNIT
            if is_foreign and np.median(uv**2 / (uu * vv)) > _FOLLOWS:
                gains[i] = gain
    return gains


def fit_scale_factors(
    values: Float[np.ndarray, "run point"],
    predictors: Predictors,
    whiten: Float[np.ndarray, "run run"],
    length: int,
) -> tuple[Float[np.ndarray, "predictor point"], Float[np.ndarray, " point"]]:
    """ρ, and the degrees of freedom that it uses up. `whiten` is a root of C⁻¹."""
    runs, identity = len(values), np.eye(len(predictors.values))
    gains = _gains(values, predictors.values)[:, None]
    predictors = predictors._replace(
        values=gains[..., None] * predictors.values, error=gains * predictors.error
    )
    varies = np.ptp(values, axis=0) > 0
    reaches = 1.0 * ((np.ptp(predictors.values, axis=1) > 0) & varies).T
    # Centred, in units of each point's spread, and then whitened.
    unit = np.where(varies, np.abs(values - values.mean(axis=0)).max(axis=0), 1.0)
    plain_y = (values - values.mean(axis=0)) / unit
    plain_g = (predictors.values - predictors.values.mean(axis=1, keepdims=True)) / unit
    y, g = (whiten @ plain_y).T, (whiten @ plain_g).T * reaches[:, None]
    whitened_unit_error = np.sum((whiten - whiten.mean(axis=1, keepdims=True)) ** 2)
    blur = (predictors.error / unit).T ** 2 * whitened_unit_error * reaches
    total = np.where(varies, np.sum(y**2, axis=1), 1.0)

    differences = (np.sum((y[..., None] - g) ** 2, axis=1) + blur) / total[:, None]
    prior_mean = _prior_mean(differences, reaches, predictors.prior_weight, length)
    g_squares, y_squares = np.sum(plain_g**2, axis=1), np.maximum(np.sum(plain_y**2, axis=0), 1.0)
    # Where a predictor hardly varies, it must not be blown up until it does.
    weight = (unit / unit.max()) ** 2 * varies
    overall = np.minimum(g_squares @ weight / (y_squares @ weight + np.finfo(float).tiny), 1.0)
    spreads = np.maximum(g_squares / y_squares, overall[:, None])
    prior_precision = np.where(reaches, spreads.T, 1.0)[..., None] * identity / _PRIOR_SD**2

    products = g.mT @ g + blur[..., None] * identity
    pull = g.mT @ y[..., None] - products @ prior_mean[..., None]
    rho, unsure = prior_mean, np.zeros(len(y))
    for _ in range(_ROUNDS):
        misfit = y - (g @ rho[..., None])[..., 0]
        squares = np.sum(misfit**2, axis=1) + np.sum(blur * rho**2, axis=1) + unsure
        variance = np.maximum(squares, _LEAST_VARIANCE * total)[:, None, None] / (runs - 1)
        cov = np.linalg.pinv(products / variance + prior_precision, rcond=0.0, hermitian=True)
        rho = prior_mean + (cov @ pull / variance)[..., 0]
        unsure = np.sum(cov * products, axis=(1, 2))
    return gains * rho.T, unsure / variance[:, 0, 0]
