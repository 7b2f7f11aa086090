"""A stochastic simulator's replicates: each run's mean, and how its noise counts in training."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A run's variance is pooled with that of the other runs, as if with so many more replicates.
_POOLED_FREEDOM = 4.0
# A run whose variance is this many times the median is left out of the pool.
_MOST_POOLED = 1e3
# This many replicates are enough to show how their errors are correlated along the curve.
_SAMPLES = 256
# A variance is clearly above another if by this many standard errors.
_CLEARLY = 3.0


class Means(NamedTuple):
    """Each run's mean and its sd, and some replicates' `errors` about their means, in sds."""

    curves: Float[np.ndarray, "run point"]
    sd: Float[np.ndarray, "run point"]
    errors: Float[np.ndarray, "sample point"] | None


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.full(shape, otherwise), where=bottom > 0)


def averaged(values: Float[np.ndarray, "run replicate point"]) -> Means:
    """Average each run's finite replicates. Where it has none, the mean is NaN."""
    present = np.isfinite(values)
    count = present.sum(axis=1)
    mean = _ratio(np.where(present, values, 0.0).sum(axis=1), count, np.nan)
    apart = np.where(present, values - mean[:, None], 0.0)
    if not apart.any():
        return Means(mean, np.zeros(mean.shape), None)
    size = np.abs(apart).max()
    squares, freedom = np.sum((apart / size) ** 2, axis=1), np.maximum(count - 1, 0)
    of_run = _ratio(squares.sum(axis=1), freedom.sum(axis=1))
    usual = of_run <= _MOST_POOLED * np.median(of_run[of_run > 0])
    pooled = _ratio(squares[usual].sum(axis=0), freedom[usual].sum(axis=0))
    sd = size * np.sqrt((squares + _POOLED_FREEDOM * pooled) / (freedom + _POOLED_FREEDOM))

    errors = _ratio(apart, sd[:, None])[present.any(axis=2) & freedom.any(axis=1)[:, None]]
    errors = np.random.default_rng(0).permutation(errors)[:_SAMPLES]
    errors = _ratio(errors, np.sqrt(np.mean(errors**2, axis=0)))
    return Means(mean, _ratio(sd, np.sqrt(count)), errors)


def noise_along(
    directions: Float[np.ndarray, "mode point"],
    sd: Float[np.ndarray, "run point"],
    replicate_errors: Float[np.ndarray, "sample point"] | None,
) -> Float[np.ndarray, "mode run"]:
    """The variance of each run's noise, along each of some unit vectors."""
    if replicate_errors is None:
        return directions**2 @ sd.T**2
    return np.transpose([np.mean((replicate_errors * own @ directions.T) ** 2, 0) for own in sd])


def _share_kept(
    variances: Float[np.ndarray, " mode"], noise: float, runs: int, blurring: float
) -> float:
    """The share of some modes' variance that is clearly more than noise, and that which blurs."""
    total = variances.sum() + np.finfo(float).tiny
    standard_error = np.sqrt(2.0 / runs) * np.linalg.norm(variances / total)
    real = max(0.0, 1.0 - noise / total * (1.0 + _CLEARLY * standard_error))
    return min(real + blurring, 1.0)


def less_replicate_noise(
    scatter: Float[np.ndarray, " component"],
    noise: Float[np.ndarray, " component"],
    sizes: Float[np.ndarray, " component"],
    dropped: Float[np.ndarray, " mode"],
    sd: Float[np.ndarray, "run point"],
) -> tuple[Float[np.ndarray, " component"], float]:
    """Take the replicates' noise out of the emulator's variance.

    It returns each component's remaining scatter, and the share of the dropped modes' variance that
    remains.

    The noise of the runs' means reaches a prediction only through the components, which it blurs.

    Args:
        scatter, noise: of each component's weight, which has unit variance.
        sizes, dropped: the variance of the curves in each component, and in each dropped mode.
        sd: that of the runs' means.
    """
    runs = len(sd)
    blurring = np.sum(np.maximum(1.0 - scatter, 0.0)) / runs
    pairs = zip(scatter[:, None], noise, strict=True)
    shares = np.array([_share_kept(own, its_noise, runs, blurring) for own, its_noise in pairs])
    noise_in_dropped = np.sum(sd**2) / runs - noise @ sizes
    return scatter * shares, _share_kept(dropped, noise_in_dropped, runs, blurring)
