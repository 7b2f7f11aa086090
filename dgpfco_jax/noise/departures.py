"""How the runs really differ, for where the noise model does not describe them.

Runs may differ in ways that no offset, gain or stationary noise gives, as in their timing. The
model's mean is then still good, but its error is not what the model says. Given the warp, that mean
is H·ȳ for a linear smoother H, and the posterior covariance has two parts:

    P = (I − H)·K·(I − H)ᵀ + H·Σ_ε·Hᵀ.

The second is the noise's doing, and the runs can speak for it themselves. Run r moves the mean by
its level l_r plus H·e_r, over n, where e_r is its residual. So a share w of that part, and of the
levels' error, is replaced by the sandwich estimate

    ∑_r (l_r + H·e_r)·(l_r + H·e_r)ᵀ / (n·(n − 1)),      as Student's t with ν = n − 1.

w is the weight of Ledoit and Wolf (2004), on the means of k stretches of x. Let U be the squared
distance between the runs' covariance of those and the model's, in the model's units. By chance it
would be k·(k + 1)/ν. The model is worth ν₀ runs, and

    w = max(0, ν − ν₀) / (ν + 1),      ν₀ = min(20, 1.5·k·(k + 1) / U).

So w is zero where a few runs agree with the model, and tends to one with many runs.

The part `contrasts` of benchmarks/against_mean.py checks the constants.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigvalsh, null_space

from dgpfco_jax.gp import MarkovNoise

# The three numbers in the formula for w.
_SPARE_FREEDOM = 1.0
_MOST_WORTH = 20.0
_MARGIN = 1.5
_STRETCHES = 8
# Of more runs, only so many principal components are kept. The rest count as independent noise.
_MOST_ROWS = 32


class Departures(NamedTuple):
    """The runs' own covariance of their mean, as rows whose outer products add up to it.

    Attributes:
        share: w.
        freedom: ν.
        levels: each row's offset and gain, in the user's units.
        residuals: in the user's units.
        floor: the sd of independent noise that the rows do not show, as where the runs tie.
    """

    share: float
    freedom: float
    levels: Float[np.ndarray, "row 2"]
    residuals: Float[np.ndarray, "row point"]
    floor: Float[np.ndarray, " point"]


def _covariance(
    noise: MarkovNoise, sums: Float[np.ndarray, "point sum"]
) -> Float[np.ndarray, "sum sum"]:
    """That of some weighted sums of the noise, in O(n)."""
    below, state = np.zeros(sums.shape), np.zeros((noise.states, sums.shape[1]))
    for j, i in enumerate(range(noise.start, noise.stop)):
        below[i] = noise.readout[j] @ state
        state = noise.transition[j] @ state + np.outer(noise.cross[j], sums[i])
    half = sums.T @ (below + 0.5 * np.where(noise.observed, noise.variance, 0.0)[:, None] * sums)
    return np.asarray(half + half.T)


def _model_worth(
    rows: Float[np.ndarray, "row point"],
    noise: MarkovNoise,
    taken_out: Float[np.ndarray, "_shape point"],
) -> float:
    """ν₀. The rows have lost their part along the shapes `taken_out`, so those do not count."""
    seen = np.flatnonzero(noise.observed)
    stretches = np.array_split(seen, min(_STRETCHES, seen.size))
    means = np.zeros((rows.shape[1], len(stretches)))
    for i, points in enumerate(stretches):
        means[points, i] = 1.0 / points.size
    means = means @ null_space(taken_out @ means) if len(taken_out) else means
    own, count = rows @ means, means.shape[1]
    distance = np.sum((eigvalsh(own.T @ own, _covariance(noise, means)) - 1.0) ** 2)
    return min(_MOST_WORTH, _MARGIN * count * (count + 1.0) / distance)


def find_departures(
    runs: Float[np.ndarray, "run point"],
    levels: Float[np.ndarray, "run 2"] | None,
    floor: Float[np.ndarray, " point"],
    noise: MarkovNoise,
    scale: float,
) -> Departures | None:
    """The departures of runs at ascending x, with NaN at gaps; or `None` if w is zero.

    Args:
        runs: in the user's units, once `levels` have been taken out.
        floor: the sd of `ties`.
        noise: Σ_ε, in units of `scale`.
    """
    count, present = np.isfinite(runs).sum(axis=0), np.isfinite(runs).any(axis=1).sum()
    mean = np.nansum(runs, axis=0) / np.maximum(count, 1)
    rows = np.nan_to_num(runs - mean) / scale / np.sqrt(np.maximum(count * (count - 1.0), 1.0))
    freedom = np.median(count[count > 1]) - 1.0
    shapes = np.array([np.ones(mean.size), (mean - mean[count > 0].mean()) / scale])
    try:
        worth = _model_worth(rows, noise, shapes[:0] if levels is None else shapes)
    except np.linalg.LinAlgError:
        return None
    if not worth < freedom:
        return None
    levels = np.zeros((len(runs), 2)) if levels is None else levels
    levels = levels / np.sqrt(present * (present - 1.0))
    # One run alone shows no noise.
    unseen = np.where(count == 1, noise.variance, (floor / scale) ** 2)
    if len(rows) > _MOST_ROWS:
        sd = np.sqrt(noise.variance)
        of_levels = (levels * [1.0 / scale, 1.0]) @ shapes
        axes = np.linalg.svd(np.hstack([rows / sd, of_levels / sd]), full_matrices=False)[0]
        kept = axes[:, :_MOST_ROWS].T
        unseen = unseen + np.sum((rows - kept.T @ (kept @ rows)) ** 2, axis=0)
        levels, rows = kept @ levels, kept @ rows
    share = (freedom - worth) / (freedom + _SPARE_FREEDOM)
    return Departures(float(share), float(freedom), levels, scale * rows, scale * np.sqrt(unseen))
