"""Posterior predictive checks, and predictions of new runs."""

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc, ndtr

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.posterior.curve import LEVEL, CurveFit


def check(whitened: Float[np.ndarray, "draw point"]) -> dict[str, float]:
    """Size and lag-1 correlation of whitened residuals, with their p-values.

    In data that the model makes, these residuals are independent unit normals whatever the
    draw. So each draw's tail probability has a closed form, and no data need simulating: the
    sum of n squares is χ² with n degrees of freedom, and the correlation is nearly normal, with
    variance (n − 1) / (n·(n + 2)).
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


def new_runs(
    fit: CurveFit, source: str | None, count: int, x: Float[np.ndarray, " point"] | None
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Mean and sd of the average of `count` new runs of a source, at x or on the curve's grid."""
    curve, band = fit.data, fit.summary if x is None else fit.summarise(x, LEVEL)
    if fit.failure:
        return band.mean, band.sd
    if fit.own is not None and fit.own.cycled:
        raise InputError(
            "the fit's model changes the noise of the runs' mean, which does not say how single "
            "runs scatter. `to_arviz` has new copies of that mean"
        )
    if source is None and len(curve.sources) == 1:
        (source,) = curve.sources
    if source is None or source not in curve.sources:
        raise InputError(f"source must be one of {listing(curve.sources)}, not {source!r}")
    noise = curve.sources[source]
    if x is None:
        offset, sd = map(curve.reported, noise)
    else:
        seen = np.isfinite(noise.sd)
        offset, sd = (np.interp(x, curve.x[seen], part[seen], np.nan, np.nan) for part in noise)
    return band.mean + offset, np.hypot(band.sd, sd / np.sqrt(count))
