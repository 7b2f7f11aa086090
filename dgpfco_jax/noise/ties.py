"""The least error of a mean of runs that tie: counts, yes or no, ratings, rounded or cut-off data.

Runs that read the same show no noise, but cannot show that there is none. So the mean of n runs
gets a *floor*: independent noise whose variance is the sum of two parts.

1. Where the runs tie, the next may yet differ by a step s, so the mean is unsure by s / n. Along a
   stretch of ties, s is the usual range of the runs at the nearest x where they differ. At a lone
   tie it is the data's resolution q.
2. Rounding to q leaves an error that no number of runs averages out, unless they
   scatter by about q. If they scatter by σ·q before rounding, its variance b, and theirs, are

       b = q²·∑_k exp(−(2π·k·σ)²) / (2·(π·k)²),      (σ² + 1/12)·q² − b.

   The second gives σ. Neighbours that round alike share much of that error. So if m > 4 of them
   do, each gets m·b/4.

Counts that tie at zero are not rounded, and nor are answers that are all yes. So only x whose mean
is clear of the data's least and greatest value have a say in σ.

The part `ties` of benchmarks/questions.py checks the constants.
"""

import copy
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_opening, uniform_filter1d

from dgpfco_jax.curves.source import Source, resolution

# Ties in a row. A lone one may be chance, or a fixed start.
_STRETCH = 2
# A run that barely leaves a limit, by this share of s, does not end the stretch.
_NEARLY = 0.2
# s is a median over this many x.
_STEP_WINDOW = 9
# A run is coarse if at most this share of its values are distinct, and each is within this share
# of a step from a whole number of steps.
_MOST_DISTINCT, _OFF_SCALE = 0.75, 0.01
# So many neighbours that round alike count as independent.
_SHARING = 4.0
# The runs' variance is averaged over this share of the x, and at least this many.
_WINDOW_SHARE, _LEAST_WINDOW = 0.25, 9

# b and the runs' variance, over q², on a grid of σ. Past its end b is taken to be zero.
_SIGMA, _K = np.linspace(0.0, 0.5, 51), np.arange(1, 200)[:, None]
_B = np.sum(np.exp(-((2.0 * np.pi * _K * _SIGMA) ** 2)) / (2.0 * (np.pi * _K) ** 2), axis=0)
_SCATTER = _SIGMA**2 + _B[0] - _B

Runs: TypeAlias = Float[np.ndarray, "run point"]
Points: TypeAlias = Float[np.ndarray, " point"]


def ascending(source: Source) -> tuple[Int[np.ndarray, " point"], Runs]:
    """The places of a source's valid x in ascending order, and its values there."""
    order = np.flatnonzero(source.inside)[np.argsort(source.x[source.inside], kind="stable")]
    return order, source.values[:, order]


def changed(source: Source, **fields: np.ndarray) -> Source:
    """A copy of a source with other `values`, an `sd`, or a `floor`. Nothing is checked again."""
    new = copy.copy(source)
    vars(new).update(fields)
    return new


def floor_of(source: Source) -> Float[np.ndarray, " distinct"]:
    """The sd of a source's floor at its distinct x, ascending. It is zero where no runs tie."""
    _, first = np.unique(source.x, return_index=True)
    return getattr(source, "floor", np.zeros(source.x.size))[first]


def _has_ties(runs: Runs) -> Bool[np.ndarray, " point"]:
    return (np.diff(np.sort(runs, axis=0), axis=0) == 0).any(axis=0)


def as_read(runs: Runs) -> Runs:
    """Coarse runs on one scale again, if each has since had its own offset, gain or precision."""
    seen = np.isfinite(runs)
    rows = [run[own] for run, own in zip(runs, seen, strict=True) if own.any()]
    if any(np.unique(row).size > _MOST_DISTINCT * row.size or not np.ptp(row) for row in rows):
        return runs
    steps = np.array([resolution(run) for run in runs])[:, None]
    if (step := float(np.median(steps[steps > 0]))) < 2.0 * resolution(runs):
        return runs
    levels = (runs - np.fmin.reduce(runs, axis=1, keepdims=True)) / np.where(steps, steps, np.nan)
    if np.nanmax(np.abs(levels - np.round(levels))) > _OFF_SCALE:
        return runs
    levels = np.ma.masked_invalid(np.round(levels))
    offsets = np.round(np.ma.median(levels - levels[seen.sum(axis=1).argmax()], axis=1))
    return np.asarray(step * (levels - offsets[:, None]).filled(np.nan) + np.nanmin(runs))


def usual_step(runs: Runs) -> Points:
    """s, for runs at ascending x. It is never under their resolution."""
    spread = np.fmax.reduce(runs) - np.fmin.reduce(runs)
    if not (differ := np.flatnonzero(spread > 0)).size:
        return np.full(spread.size, resolution(runs))
    window = min(_STEP_WINDOW, differ.size)
    usual = np.median(sliding_window_view(spread[differ], window), axis=1)
    return np.interp(np.arange(spread.size), differ[window // 2 :][: usual.size], usual)


def _unseen_step(runs: Runs) -> Points:
    """s / n at ties and zero elsewhere, for runs in units of q."""
    step, spread = usual_step(runs), np.nanmax(runs, axis=0) - np.nanmin(runs, axis=0)
    stretches = binary_opening(spread < _NEARLY * step, np.ones(_STRETCH))
    return np.where(stretches & _has_ties(runs), step, spread == 0) / np.isfinite(runs).sum(axis=0)


def _rounding_variance(runs: Runs) -> Points:
    """The second part, for runs in units of q."""
    mean, low, high = np.nanmean(runs, axis=0), np.nanmin(runs), np.nanmax(runs)
    # Two values are a yes and a no only if they are numbered as such.
    are_two_readings = high - low < 1.5 < min(abs(low), abs(high))
    clear = np.flatnonzero(are_two_readings | ((mean > low + 0.5) & (mean < high - 0.5)))
    if not clear.size:
        return np.zeros(mean.size)
    window = max(_LEAST_WINDOW, int(_WINDOW_SHARE * mean.size))
    scatter = np.minimum(np.nanvar(runs[:, clear], axis=0, ddof=1), window)
    near = uniform_filter1d(scatter, window)
    variance = np.interp(np.interp(np.arange(mean.size), clear, near), _SCATTER, _B, right=0)
    alike = np.cumsum(np.diff(np.round(mean - low), prepend=0.0) != 0)
    return variance * np.maximum(1.0, np.bincount(alike)[alike] / _SHARING)


def with_floor(source: Source) -> Source:
    """A replicated source with its floor. Any other, and one that needs none, is left as it is."""
    if source.kind != "replicated":
        return source
    order, _ = ascending(source)
    order = order[source.used.sum(axis=0)[order] > 1]
    given = source.values[:, order]
    runs = as_read(given)
    if not (_has_ties(runs).any() and (unit := resolution(runs))):
        return source
    floor = np.zeros(source.x.size)
    floor[order] = unit * np.hypot(
        _unseen_step(runs / unit), _rounding_variance(runs / unit) ** 0.5
    )
    if not floor.any():
        return source
    if (np.nanmax(given, axis=0) > np.nanmin(given, axis=0)).any():
        return changed(source, floor=floor)
    # Runs that never differ are copies, unless their few values show them to be coarse readings.
    if 2 * np.unique(runs[np.isfinite(runs)]).size > order.size:
        return source
    sd = np.where(floor > 0, floor, floor.max()) * np.sqrt(source.used.sum(axis=0))
    return changed(source, sd=np.where(source.used, sd, np.nan))
