"""Posterior predictive checks, and predictions of new runs."""

import numpy as np
from scipy.special import chdtrc, ndtr

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.posterior.curve import CurveFit


def check(whitened: np.ndarray) -> dict[str, float]:
    """Size and lag-1 correlation of (draw, point) whitened residuals, with their p-values.

    In data that the model makes, these residuals are independent unit normals whatever the
    draw. So each draw's tail probability has a closed form, and no data need simulating.
    """
    errors = whitened[:, ~np.isnan(whitened[0])]
    n = errors.shape[1]
    if not n:
        return dict.fromkeys(["size", "p_size", "correlation", "p_correlation"], np.nan)
    squares = np.sum(errors**2, axis=1)
    correlation = np.sum(errors[:, 1:] * errors[:, :-1], axis=1) / squares
    return {
        "size": np.sqrt(squares.mean() / n),
        "p_size": chdtrc(n, squares).mean(),
        "correlation": correlation.mean(),
        "p_correlation": ndtr(-correlation * np.sqrt(n * (n + 2) / (n - 1))).mean(),
    }


def new_runs(fit: CurveFit, source: str | None, count: int) -> np.ndarray:
    """Mean and sd of the average of `count` new runs of a source."""
    seen = fit.data
    if fit.failure:
        return fit.summary[:2]
    if source is None and len(seen.sources) == 1:
        (source,) = seen.sources
    if source is None or source not in seen.sources:
        raise InputError(f"source must be one of {listing(seen.sources)}, not {source!r}")
    offset, sd = map(seen.reported, seen.sources[source])
    return np.array([fit.summary[0] + offset, np.hypot(fit.summary[1], sd / np.sqrt(count))])
