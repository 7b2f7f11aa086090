"""How the runs of a curve's only source differ, beyond what the noise model says.

Levels
------
Run r is taken to be

    y_r(x) = S(x) + a_r + g_r·(S(x) − c) + e_r(x),

where c is the mean of the data. The offset a_r and the gain g_r are the run's *level*. They are
normal with mean zero and an unknown 2 × 2 covariance, and e_r is the noise of `run_noise`.

However many points they have, n runs give only n levels. Nor can smoothing remove their mean,
which looks just like the curve. So the levels are taken out of the runs before the noise is
learnt, and the error of their mean is added to the posterior of the curve afterwards. With L the
sample covariance of the levels, that error is

    (ā, ḡ) ~ Student's t with n − 1 degrees of freedom, and the scale matrix L / n.

In a pool, the other curves lend each curve some degrees of freedom. Where a curve has several
sources, they are compared with each other. The levels then stay in their noise, and the variants
of `learning` allow for their few degrees of freedom.

Departures
----------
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

benchmarks/against_mean.py checks the constants, and its part `contrasts` those of w. For levels, a
narrower window or a larger share left scores slightly better, but pulls in the end of a
growth curve.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigvalsh, null_space
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtri, ndtri, stdtrit

from dgpfco_jax.curves.source import Source
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.noise.ties import Points, Runs, ascending, changed

# A run with fewer values is given no level: two numbers would take up too much of its noise.
_MIN_POINTS = 8
# This share of each level stays in its run, so that runs which differ by nothing else have a noise.
_SHARE_LEFT = 0.1
# The regression weights each x by one over the runs' variance, averaged over this many points.
_WINDOW = 7
# That variance is taken to be at least this share of its mean.
_LEAST_VARIANCE = 1e-4
# With gaps, the mean of the runs depends on their levels. So both are estimated this many times.
_PASSES = 3
# The most degrees of freedom that a pool lends. Real curves differ in how much their levels vary.
_MOST_LENT = 8.0
# The three numbers in the formula for w.
_SPARE_FREEDOM = 1.0
_MOST_WORTH = 20.0
_MARGIN = 1.5
_STRETCHES = 8
# Of more runs, only so many principal components are kept. The rest count as independent noise.
_MOST_ROWS = 32
# The quantile at which a 95% interval ends.
_UPPER_95 = 0.975


def inflations(freedom: float, components: int) -> Float[np.ndarray, " component"]:
    """The variances of normals whose mixture is Student's t: even quantiles of ν/χ²."""
    return freedom / chdtri(freedom, (np.arange(components) + 0.5) / components)


def widening(freedom: float) -> float:
    """Student's 95% interval over the normal's."""
    return stdtrit(freedom, _UPPER_95) / ndtri(_UPPER_95)


class LevelError(NamedTuple):
    """The error of the runs' mean level, in the user's units.

    Attributes:
        centre: c.
        scale: the scale matrix of (ā, ḡ).
        freedom: its degrees of freedom.
    """

    centre: float
    scale: Float[np.ndarray, "2 2"]
    freedom: float

    def regressors(self, curve: Points, derivative: int = 0) -> Float[np.ndarray, "point 2"]:
        """What a unit offset and gain do to a curve; or to its slope, if `curve` is that."""
        if derivative:
            return np.column_stack([np.zeros(curve.size), curve])
        return np.column_stack([np.ones(curve.size), curve - self.centre])

    def squared_scale(self, curve: Points) -> Points:
        """The t's squared scale at each point of a curve."""
        regressors = self.regressors(curve)
        return np.maximum(np.vecdot(regressors @ self.scale, regressors), 0.0)

    def covariance(self, curve: Points) -> Float[np.ndarray, "point point"]:
        """The covariance of a normal error along the curve that has the t's 95% intervals."""
        regressors = self.regressors(curve)
        return np.asarray(widening(self.freedom) ** 2 * regressors @ self.scale @ regressors.T)

    def modes(self, curve: Points, derivative: int = 0) -> Float[np.ndarray, "2 point"]:
        """Two curves whose outer products add up to the t's scale matrix along a curve."""
        # An offset and a gain may differ in size by any factor, so each is made a unit first.
        sd = np.sqrt(self.scale.diagonal())
        unit = np.where(sd > 0, sd, 1.0)
        variances, axes = np.linalg.eigh(self.scale / unit / unit[:, None])
        root = sd[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))
        return (self.regressors(curve, derivative) @ root).T


def _regressed(residuals: Runs, shape: Points) -> Float[np.ndarray, "run 2"]:
    """Each run's weighted regression on 1 and `shape`, less the mean of those of all runs.

    The points are in ascending x, and each has at least two values.
    """
    seen = np.isfinite(residuals)
    variance = np.nansum(residuals**2, axis=0) / (seen.sum(axis=0) - 1)
    local = uniform_filter1d(variance, _WINDOW, mode="nearest")
    weights = seen / np.maximum(local / local.mean(), _LEAST_VARIANCE)
    regressors = np.column_stack([np.ones(shape.size), shape])
    gram = np.einsum("rp,pi,pj->rij", weights, regressors, regressors)
    moments = (weights * np.nan_to_num(residuals)) @ regressors
    levels = (np.linalg.pinv(gram, hermitian=True) @ moments[..., None])[..., 0]
    return levels - levels.mean(axis=0)


class RunLevels(NamedTuple):
    """Each run's level, as a curve and as its offset and gain; and the error of their mean."""

    of_runs: Runs
    coefficients: Float[np.ndarray, "run 2"]
    error: LevelError


def fit_levels(values: Runs) -> RunLevels | None:
    """The levels of runs in ascending x, with NaN at gaps.

    The result is `None` if a run is too short, or if the runs or their mean do not vary.
    """
    seen = np.isfinite(values)
    runs, points = seen.any(axis=1), seen.any(axis=0)
    compared = seen[:, points].sum(axis=0) > 1
    present = values[np.ix_(runs, points)]
    if np.isfinite(present[:, compared]).sum(axis=1).min() < _MIN_POINTS:
        return None
    fitted = np.zeros(present.shape)
    for _ in range(_PASSES):
        mean = np.nanmean(present - fitted, axis=0)
        centre, spread = mean.mean(), mean.std()
        residuals = (present - mean)[:, compared]
        if not (0 < spread < np.inf and np.nanmax(np.abs(residuals)) > 0):
            return None
        shape = (mean - centre) / spread
        coefficients = _regressed(residuals / spread, shape[compared])
        offsets, gains = spread * coefficients[:, 0], coefficients[:, 1]
        fitted = offsets[:, None] + gains[:, None] * (mean - centre)
    of_runs, both = np.zeros(values.shape), np.zeros((len(values), 2))
    of_runs[np.ix_(runs, points)], both[runs] = fitted, np.column_stack([offsets, gains])
    count = len(present)
    error = LevelError(float(centre), np.cov(offsets, gains) / count, count - 1.0)
    return RunLevels(of_runs, both, error)


def without_levels(source: Source) -> tuple[Source, RunLevels | None]:
    """Replicates with their levels taken out, and the levels that were, if they have any."""
    order, runs = ascending(source)
    if (found := fit_levels(runs)) is None:
        return source, None
    taken = RunLevels(
        (1.0 - _SHARE_LEFT) * found.of_runs,
        (1.0 - _SHARE_LEFT) * found.coefficients,
        found.error._replace(scale=(1.0 - _SHARE_LEFT**2) * found.error.scale),
    )
    values = source.values.copy()
    values[:, order] -= taken.of_runs
    return changed(source, values=values), taken


def pooled(
    errors: Mapping[str, LevelError], spreads: Mapping[str, float], noises: Mapping[str, float]
) -> dict[str, LevelError]:
    """Each curve's error, moderated by the pool's as in Smyth (2004).

    Args:
        errors: by name.
        spreads: each curve's sd along x, by which its gain becomes a size like its offset.
        noises: each curve's noise sd, of one run. Levels are compared as multiples of it.
    """
    units, covariances = {}, {}
    for name, error in errors.items():
        unit = noises[name] * np.array([1.0, 1.0 / spreads[name]])
        units[name] = np.outer(unit, unit) / (error.freedom + 1.0)
        covariances[name] = error.scale / units[name]
    total_freedom = sum(error.freedom for error in errors.values())
    total = sum(error.freedom * covariances[name] for name, error in errors.items())

    moderated = dict(errors)
    for name, error in errors.items():
        if (others_freedom := total_freedom - error.freedom) > 0:
            own = error.freedom * covariances[name]
            lent = min(others_freedom, _MOST_LENT)
            freedom = error.freedom + lent
            covariance = (own + lent * (total - own) / others_freedom) / freedom
            moderated[name] = LevelError(error.centre, covariance * units[name], freedom)
    return moderated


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
    floor: Points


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
    diagonal = np.where(noise.observed, noise.variance, 0.0)[:, None]
    # This and its transpose add up to the model's covariance of the means.
    half = means.T @ (noise.below_diagonal(means) + 0.5 * diagonal * means)
    distance = np.sum((eigvalsh(own.T @ own, half + half.T) - 1.0) ** 2)
    return min(_MOST_WORTH, _MARGIN * count * (count + 1.0) / distance)


def find_departures(
    runs: Runs,
    levels: Float[np.ndarray, "run 2"] | None,
    floor: Points,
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
