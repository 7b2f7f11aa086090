"""The least error of a mean of runs that tie: counts, yes or no, ratings, rounded or cut-off data.

Runs that read the same show no noise, but cannot show that there is none. So the mean of n runs
gets a *floor*: independent noise whose variance is the sum of two parts.

1. Along a stretch of ties, the next run may yet differ by a step s, so the mean is unsure by s / n.
   s is the usual range of the runs at the nearest x where they differ.
2. Rounding to the resolution q leaves an error that no number of runs averages out, unless they
   scatter by about q. If they scatter by σ·q before rounding, its variance b, and theirs, are

       b = q²·∑_k exp(−(2π·k·σ)²) / (2·(π·k)²),      (σ² + 1/12)·q² − b.

   The second gives σ. The m neighbours that round alike share that error, so each gets m·b.

Counts that tie at zero are not rounded, and nor are answers that are all yes. So only x whose mean
is clear of the data's least and greatest value have a say in σ.

The part `ties` of benchmarks/questions.py checks the constants.
"""

import copy

import numpy as np
from jaxtyping import Float
from scipy.ndimage import binary_opening, median_filter, uniform_filter1d

from dgpfco_jax.curves.source import Source, resolution

# Fewer ties in a row are chance, and their neighbours show the noise.
_STRETCH = 3
# s is a median over this many x.
_STEP_WINDOW = 5
# The runs' variance is averaged over this share of the x, and at least this many.
_WINDOW_SHARE, _LEAST_WINDOW = 0.25, 9

# b and the runs' variance, over q², on a grid of σ. Past its end b is taken to be zero.
_SIGMA, _K = np.linspace(0.0, 0.5, 51), np.arange(1, 200)[:, None]
_ROUNDING = np.sum(np.exp(-((2.0 * np.pi * _K * _SIGMA) ** 2)) / (2.0 * (np.pi * _K) ** 2), axis=0)
_SCATTER = _SIGMA**2 + _ROUNDING[0] - _ROUNDING

Runs = Float[np.ndarray, "run point"]
Points = Float[np.ndarray, " point"]


class TiedSource(Source):
    """A source, with the sd of its floor at each of its x."""

    floor: Float[np.ndarray, " n"]


def floor_of(source: Source) -> Float[np.ndarray, " distinct"]:
    """The sd of a source's floor at its distinct x, ascending. It is zero where no runs tie."""
    x, first = np.unique(source.x, return_index=True)
    return source.floor[first] if isinstance(source, TiedSource) else np.zeros(x.size)


def _unseen_step(runs: Runs) -> Points:
    """s / n, for runs in units of q."""
    spread = np.nanmax(runs, axis=0) - np.nanmin(runs, axis=0)
    differ, step = np.flatnonzero(spread), np.ones(spread.size)
    if differ.size:
        usual = median_filter(spread[differ], _STEP_WINDOW, mode="nearest")
        step = np.interp(np.arange(spread.size), differ, usual)
    return binary_opening(spread == 0, np.ones(_STRETCH)) * step / np.isfinite(runs).sum(axis=0)


def _rounding_variance(runs: Runs) -> Points:
    """m·b, for runs in units of q."""
    mean, low, high = np.nanmean(runs, axis=0), np.nanmin(runs), np.nanmax(runs)
    # Two values are a yes and a no only if they are numbered as such.
    are_two_readings = high - low < 1.5 < min(abs(low), abs(high))
    clear = np.flatnonzero(are_two_readings | ((mean > low + 0.5) & (mean < high - 0.5)))
    if not clear.size:
        return np.zeros(mean.size)
    window = max(_LEAST_WINDOW, int(_WINDOW_SHARE * mean.size))
    scatter = np.minimum(np.nanvar(runs[:, clear], axis=0, ddof=1), window)
    near = uniform_filter1d(scatter, window)
    variance = np.interp(np.interp(np.arange(mean.size), clear, near), _SCATTER, _ROUNDING, right=0)
    alike = np.cumsum(np.diff(np.round(mean - low), prepend=0.0) != 0)
    return np.asarray(variance * np.bincount(alike)[alike])


def with_floor(source: Source) -> Source:
    """A replicated source with its floor. Any other, and one that needs none, is left as it is."""
    order = np.argsort(source.x, kind="stable")
    order = order[source.used.sum(axis=0)[order] > 1]
    runs = np.where(source.used, source.values, np.nan)[:, order]
    if source.kind != "replicated" or not (np.diff(np.sort(runs, axis=0), axis=0) == 0).any():
        return source
    if not (unit := resolution(runs)):
        return source
    floor = np.zeros(source.x.size)
    floor[order] = unit * np.hypot(
        _unseen_step(runs / unit), _rounding_variance(runs / unit) ** 0.5
    )
    if not floor.any():
        return source
    if (np.nanmax(runs, axis=0) > np.nanmin(runs, axis=0)).any():
        tied = TiedSource.__new__(TiedSource)
        tied.__dict__.update(vars(source), floor=floor)
        return tied
    # Runs that never differ are copies, unless their few values show them to be coarse readings.
    if 2 * np.unique(runs[np.isfinite(runs)]).size > order.size:
        return source
    known = copy.copy(source)
    floor = np.where(floor > 0, floor, floor.max())
    known.sd = np.where(source.used, floor * np.sqrt(source.used.sum(axis=0)), np.nan)
    return known
