"""The scale factor ρ of each low-fidelity prediction, at each point of a curve.

At one point, let y hold the runs' values, and G the predictions at the same runs, a column each:

    y = (G + E)·ρ + δ,      δ ~ N(0, σ²·C),      ρ ~ N(ρ₀, τ²).

δ is the discrepancy. C says how smooth it is in the parameters, so ρ is what leaves δ easiest to
emulate, which need not be the smallest. E is the error that a predictor will have at new
parameters, if it is emulated itself, and shrinks the ρ of one that is hard to emulate.

A few runs cannot settle C or the prior. So ρ is averaged over several *hypotheses*, each of one C
and one prior, by how likely each makes y along that stretch of the curve. The priors are:

- *close*: ρ₀ shares a total of one among the predictors, by how closely each follows y. τ is small.
- *free*: ρ₀ is zero and τ is large, as in a plain regression.
- *none*: ρ is zero, as if there were no low-fidelity runs.

`benchmarks/multifidelity.py` checks the constants.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax

from dgpfco_jax.emulator import process

# The sd of a Gaussian, over the median of its absolute value.
SD_PER_MEDIAN = 1.4826
# τ of each prior, in units of the spread of y over that of the predictor, and its chance.
_CLOSE_SD, _FREE_SD, _NO_SD = 0.1, 1.5, 1e-6
_CLOSE_CHANCE, _FREE_CHANCE, _NO_CHANCE = 0.8, 0.15, 0.05
# C is scatter alone, with this chance. Or it is linear, or Matérn with one of these lengths in
# units of the usual distance between runs, and has one of these shares of scatter.
_SCATTER_CHANCE, _LENGTHS, _SCATTERS = 0.5, (0.5, 1.5, 4.5), (1e-1, 1e-3, 1e-5, 1e-7)
# The points of a curve are far from independent. A stretch counts as this many.
_INDEPENDENT_POINTS = 4.0
# A predictor's share of ρ₀ falls as this power of its mean squared difference from y. A stretch is
# a Gaussian window, whose sd is this share of the curve's points.
_SHARPNESS, _STRETCH = 2.0, 0.1
# A predictor is in another unit if its slope is off by this factor, and its r² is above this.
_OTHER_UNIT, _FOLLOWS = 3.0, 0.8
_ROUNDS = 30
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


class ScaleFactors(NamedTuple):
    """ρ, and the degrees of freedom that it uses up.

    Attributes:
        close_chance: the posterior chance of the close prior, averaged along the curve.
        scatter_chance: the posterior chance of the close prior together with a δ that is mostly
            independent between runs.
    """

    rho: Float[np.ndarray, "predictor point"]
    freedom_used: Float[np.ndarray, " point"]
    close_chance: float = 0.0
    scatter_chance: float = 0.0


def smoothed(values: Float[np.ndarray, " point *rest"], length: int, window: float) -> np.ndarray:
    """Average along each part of a curve, which has `length` points, over a share of it."""
    parts = values.reshape(-1, length, *values.shape[1:])
    return gaussian_filter1d(parts, window * length, axis=1, mode="nearest").reshape(values.shape)


def _gains(
    values: Float[np.ndarray, "run point"], predictors: np.ndarray
) -> Float[np.ndarray, " predictor"]:
    """A factor for each predictor. It is one, unless the predictor is clearly in another unit."""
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


class _Covariance(NamedTuple):
    """One C: a root of its inverse, on the differences between runs; and its prior chance."""

    whiten: Float[np.ndarray, "difference run"]
    log_determinant: float
    chance: float
    is_scatter: bool


def _covariances(design: Float[np.ndarray, "run input"]) -> Iterator[_Covariance]:
    differences, identity = scipy.linalg.helmert(len(design)), np.eye(len(design) - 1)
    yield _Covariance(differences, 0.0, _SCATTER_CHANCE, True)
    squares = squareform(pdist(design, "sqeuclidean"))
    if not squares.any():
        return
    squares /= squares.mean()
    # Between runs, a linear trend's covariance is this.
    shapes = [-squares, *(process.correlation(squares / n**2, "matern", np) for n in _LENGTHS)]
    chance = (1.0 - _SCATTER_CHANCE) / (len(shapes) * len(_SCATTERS))
    for shape in shapes:
        between = differences @ shape @ differences.T
        for scatter in _SCATTERS:
            root = np.linalg.cholesky(between / between.diagonal().mean() + scatter * identity)
            whiten = scipy.linalg.solve_triangular(root, differences, lower=True)
            is_scatter = scatter == max(_SCATTERS)
            yield _Covariance(whiten, 2.0 * np.log(root.diagonal()).sum(), chance, is_scatter)


class _Regression(NamedTuple):
    """The sums of squares at each point, under one C. `gg` includes those of E."""

    yy: Float[np.ndarray, " point"]
    gy: Float[np.ndarray, "point predictor"]
    gg: Float[np.ndarray, "point predictor predictor"]
    freedom: int

    @classmethod
    def of(cls, values: np.ndarray, predictors: Predictors, whiten: np.ndarray) -> "_Regression":
        y, g = (whiten @ values).T, (whiten @ predictors.values).T
        blur = predictors.error.T[..., None] ** 2 * np.sum(whiten**2) * np.eye(g.shape[-1])
        squares = np.sum(y**2, axis=1) + np.finfo(float).eps
        return cls(squares, np.vecmat(y, g), g.mT @ g + blur, len(whiten))

    def close_mean(
        self, prior_weight: Float[np.ndarray, " predictor"], length: int
    ) -> Float[np.ndarray, "point predictor"]:
        """ρ₀, from each predictor's squared difference from y, over the square of y."""
        own = self.gg.diagonal(axis1=1, axis2=2)
        reaches, differences = 1.0 * (own > 0), 1.0 + (own - 2.0 * self.gy) / self.yy[:, None]
        logs = reaches * np.log(np.maximum(differences, _LEAST_VARIANCE))
        counts = np.maximum(smoothed(reaches, length, _STRETCH), np.finfo(float).tiny)
        closeness = np.exp(-_SHARPNESS * smoothed(logs, length, _STRETCH) / counts)
        closeness *= prior_weight * reaches
        return closeness / (closeness.sum(axis=1, keepdims=True) + np.finfo(float).tiny)

    def posterior(
        self, mean: Float[np.ndarray, "point predictor"], sd: Float[np.ndarray, "point predictor"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The posterior under one prior.

        It returns ρ, the degrees of freedom that ρ uses, and the log likelihood without its |C|
        term.

        σ² is found by expectation–maximisation, along the axes on which ρ is uncorrelated.
        """
        pull = self.gy - np.matvec(self.gg, mean)
        at_mean = self.yy - np.vecdot(mean, self.gy + pull)
        strengths, axes = np.linalg.eigh(sd[:, :, None] * self.gg * sd[:, None])
        strengths, along = np.maximum(strengths, 0.0), np.vecmat(sd * pull, axes)
        least = _LEAST_VARIANCE * self.yy
        variance = np.maximum(at_mean, least)[:, None] / self.freedom
        for _ in range(_ROUNDS):
            steps, used = along / (strengths + variance), strengths / (strengths + variance)
            misfit = np.maximum(at_mean - np.vecdot(steps, 2.0 * along - strengths * steps), least)
            variance = (misfit[:, None] + variance * used.sum(axis=1, keepdims=True)) / self.freedom
        deviance = self.freedom * np.log(variance[:, 0]) + misfit / variance[:, 0]
        deviance += np.sum(steps**2 + np.log1p(strengths / variance), axis=1)
        return mean + sd * np.matvec(axes, steps), used.sum(axis=1), -0.5 * deviance


def _relative_spreads(
    y: Float[np.ndarray, "run point"], g: Float[np.ndarray, "predictor run point"], unit: np.ndarray
) -> Float[np.ndarray, "point predictor"]:
    """The sd of each predictor over that of y. Where one hardly varies, it has its usual ratio."""
    g_squares, y_squares = np.sum(g**2, axis=1), np.maximum(np.sum(y**2, axis=0), 1.0)
    weight = (unit / unit.max()) ** 2 * y.any(axis=0)
    usual = np.minimum(g_squares @ weight / (y_squares @ weight + np.finfo(float).tiny), 1.0)
    return np.sqrt(np.where(g_squares > 0, np.maximum(g_squares / y_squares, usual[:, None]), 1)).T


def fit_scale_factors(
    design: Float[np.ndarray, "run input"],
    values: Float[np.ndarray, "run point"],
    predictors: Predictors,
    length: int,
) -> ScaleFactors:
    """Fit ρ at each point, for a scaled design. The curves have parts of `length` points."""
    gains, varies = _gains(values, predictors.values)[:, None], np.ptp(values, axis=0) > 0
    # Centred, and in units of each point's spread.
    unit = np.where(varies, np.abs(values - values.mean(axis=0)).max(axis=0), 1.0)
    factor = gains / unit * varies * (np.ptp(predictors.values, axis=1) > 0)
    y = (values - values.mean(axis=0)) / unit * varies
    g = (predictors.values - predictors.values.mean(axis=1, keepdims=True)) * factor[:, None]
    predictors = predictors._replace(values=g, error=factor * predictors.error)
    spreads = _relative_spreads(y, g, unit)

    found, chances, is_close, is_scatter = [], [], [], []
    for covariance in _covariances(design):
        regression = _Regression.of(y, predictors, covariance.whiten)
        close = regression.close_mean(predictors.prior_weight, length)
        for mean, sd, chance in (
            (close, _CLOSE_SD, _CLOSE_CHANCE),
            (0.0 * close, _FREE_SD, _FREE_CHANCE),
            (0.0 * close, _NO_SD, _NO_CHANCE),
        ):
            rho, used, likelihood = regression.posterior(mean, sd / spreads)
            found.append((rho.T, used, varies * (likelihood - 0.5 * covariance.log_determinant)))
            chances.append(chance * covariance.chance)
            is_close.append(mean is close)
            is_scatter.append(mean is close and covariance.is_scatter)
    rhos, uses, likelihoods = map(np.array, zip(*found, strict=True))
    evidence = _INDEPENDENT_POINTS * smoothed(likelihoods.T, length, _STRETCH)
    weights = softmax(evidence + np.log(chances), axis=1).T
    return ScaleFactors(
        gains * np.sum(weights[:, None] * rhos, axis=0),
        np.sum(weights * uses, axis=0),
        float(weights[is_close].sum(axis=0).mean()),
        float(weights[is_scatter].sum(axis=0).mean()),
    )
