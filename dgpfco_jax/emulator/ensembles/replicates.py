"""The replicates of a stochastic simulator: their mean for each run, and that mean's sd."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# A run's variance is pooled with that of the other runs, as if with so many more replicates.
_POOLED_FREEDOM = 4.0
# A run whose variance is this many times the median is left out of the pool.
_MOST_POOLED = 1e3
# This many replicates are enough to show how their errors are correlated along the curve.
_SAMPLES = 256


class Means(NamedTuple):
    """Each run's mean and its sd, and some replicates' `errors` about their means, in sds."""

    curves: Float[np.ndarray, "run point"]
    sd: Float[np.ndarray, "run point"]
    errors: Float[np.ndarray, "sample point"] | None


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(top, bottom, out=np.full(shape, otherwise), where=bottom > 0)


def averaged(values: Float[np.ndarray, "run replicate point"]) -> Means:
    """Values that are not finite are missing. A mean of none is NaN."""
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
