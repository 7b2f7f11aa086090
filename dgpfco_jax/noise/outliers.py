"""Find wild values and wild runs before the noise is learnt, so that they cannot distort a fit.

Runs are judged against each other, so a feature that they share is never wild. Let σ(x) be a robust
sd of one run: the scatter between runs at each x, under a running median.

A **wild value** y, among three or more at its x, is in a minority that lie far from their median,

    |y − median| > 5·σ,      and      |y − ȳ′| > 4·s′·√(1 + 1/m),

where ȳ′ and s′ are the mean and sd of the m others there. The second test spares an x at which all
runs scatter more. The value is replaced by ȳ′, plus its run's own departure at the neighbouring x.
A gap would make the mean jump, wherever runs differ by an offset.

A run's distance from the m others is √F, where

    F = mean over x of (y − ȳ′)² / (s′²·(1 + 1/m)),      with s′² smoothed along x.

The chance of so large a departure is the smaller of those of its two parts:

    level    its regression on 1 and ȳ′, which is an offset and a gain: by Student's t, with m − 1
    shape    the rest: by its own F, with ν and (m − 1)·ν, for ν independent values in a run

A **wild run** is left out. It is wild beyond doubt, in one of two ways:

- it is very far, and the chance is very small;
- it is far, and *broken*: five times as large or as small as the others, as after a slipped decimal
  point; or dead, which is to hold only a little noise where they trace a curve.

Real runs differ in ways that are significant and yet ordinary, as a busy day does from others. To
leave those out would narrow the band about a biased mean. So a run that is only far and unlikely is
an **odd run**, which is kept and named.

As in Rosner's test, the farthest runs are taken out in turn, so that one cannot hide another.

One or two runs have no majority, so only spikes are found there. Let d_i be the departure of a
series from the straight line between points i − 1 and i + 1, and σ_i a robust sd of d on the
noisier side of i. A **spike** has

    |d_i| > 8·σ_i,      and, once it is put on that line,      |d_{i±1}| < max(4·σ_i, |d_i| / 8).

The second test spares a step, a corner, and a peak that is wider than one point. Where other runs
have the same x, the series is a run less their mean, so a feature that they share is not seen;
and the spike is that run's only if the run itself has half of it. Where no other run reaches, the
series is the run, unless its noise is given: nothing then says that it has no narrow feature.

benchmarks/against_mean.py checks the constants, by the scores on clean and on dirty data.
tests/noise/test_outliers.py checks those of spikes, on pairs of runs.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import binary_dilation, median_filter, uniform_filter1d
from scipy.special import chdtri, fdtrc

from dgpfco_jax.curves.source import Source, resolution
from dgpfco_jax.curves.suite import Suite, with_sources
from dgpfco_jax.noise.ties import Points, Runs, as_read, ascending, changed, usual_step

# The limits of the two tests of a value, in sds.
_FAR_FROM_MEDIAN = 5.0
_FAR_FROM_OTHERS = 4.0
# A run with more than this share of wild values keeps them, and is judged as a whole.
_WILD_SHARE = 0.2
# A run is wild beyond this distance, if chance would put one of the runs there this seldom.
_WILD_DISTANCE = 6.0
_WILD_CHANCE = 1e-5
# The same for an odd run.
_ODD_DISTANCE = 3.0
_ODD_CHANCE = 0.002
# A run that is nearer than this is not even broken.
_LEAST_DISTANCE = 2.5
# A run is broken if its RMS differs from that of each other run by this factor. To be too large, it
# must also have their shape: its cosine with their mean is over `_ALIKE`.
_BROKEN_FACTOR = 5.0
_ALIKE = 0.9
# A run is dead if it is mere noise, with under this share of their mean's sd along x.
_FLAT = 0.5
# A run is tested only if its mean square about the median is this many times the usual. That keeps
# the tests few where runs are many.
_SUSPECT = 2.0
# More than this share of the runs, if that is more than two, are a second population.
_MOST_RUNS_SHARE = 0.25
# A second run that is not broken can be wild only if this many are left to compare it with.
_ENOUGH_LEFT = 4
# A majority needs this many runs.
_MIN_RUNS = 3
# From this many runs, many an x may have a wild value, so the scatter there is itself a median.
_MANY_RUNS = 8
# Among many runs, one value moves the mean less, and there are more chances of a false alarm. So
# the first limit is this. Mira-Titan's 2.4 million values stay under it.
_FAR_AMONG_MANY = 7.0
# σ is the larger of two running medians, of these widths. The narrow one follows a peak of the
# noise, and the wide one does not dip where correlated runs happen to cross.
_WINDOWS = (7, 31)
# Runs are compared only if they have at least this many x in common.
_MIN_POINTS = 8
# The limit of a spike's first test. The second has half of it, or this share of the spike.
_SPIKE = 8.0
_LEFT_SHARE = 0.125
# σ_i is the largest of the medians over these numbers of points, on either side.
_SIDES = (9, 17)
# The sd of a normal over its median absolute deviation.
_SD_PER_MAD = 1.4826
# Within this many points of the other runs' end, a spike must also stand out in its own run.
_NEAR_END = 4

Flags: TypeAlias = Bool[np.ndarray, "run point"]


class Outlier(NamedTuple):
    """A wild value, with what replaced it; or a whole run, for which the last three are NaN."""

    source: str
    run: int
    x: float = np.nan
    value: float = np.nan
    expected: float = np.nan


class OddRun(NamedTuple):
    """A run that is unlike the others, but was kept; and its distance from them."""

    source: str
    run: int
    distance: float


class _Verdict(NamedTuple):
    """How one run differs from the others: √F, the chance for any of the runs, and its state."""

    distance: float = 0.0
    chance: float = 1.0
    broken: bool = False

    @property
    def is_wild(self) -> bool:
        return self.broken or (self.distance > _WILD_DISTANCE and self.chance < _WILD_CHANCE)

    @property
    def is_odd(self) -> bool:
        return self.distance > _ODD_DISTANCE and self.chance < _ODD_CHANCE


def _median(runs: Runs) -> Points:
    """The median at each point, over the values that are there."""
    count = np.isfinite(runs).sum(axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(np.sort(runs, axis=0), middle, axis=0).mean(axis=0)


def _median_deviation(runs: Runs) -> Points:
    return _median(np.abs(runs - _median(runs)))


def _moments(runs: Runs) -> Float[np.ndarray, "3 point"]:
    """The count, mean and variance at each point. They are NaN where there are too few values."""
    count = np.isfinite(runs).sum(axis=0)
    mean = np.nansum(runs, axis=0) / count
    variance = np.nansum((runs - mean) ** 2, axis=0) / np.where(count > 1, count - 1, np.nan)
    return np.array([count, mean, variance])


def _running_median(values: Points, window: int) -> Points:
    """The ends are mirrored here, since SciPy errs if the values are just under half a window."""
    half = window // 2
    return median_filter(np.pad(values, half, "reflect"), window)[half:-half]


def _least_sd(runs: Runs) -> Points:
    """The runs' resolution; or, where most of them tie, the step by which they usually differ."""
    runs = as_read(runs)
    return np.where(_median_deviation(runs) == 0, usual_step(runs), resolution(runs))


def _robust_sd(runs: Runs) -> Points:
    """σ, at points that all have three or more values."""
    count, _, variance = _moments(runs)
    # Either is scaled so that its median, for normal values, is about their sd.
    plain = np.sqrt(variance * (count - 1) / chdtri(count - 1, 0.5))
    robust = _SD_PER_MAD * _median_deviation(runs) * count / (count - 1)
    scatter = np.where((count >= _MANY_RUNS) & (robust > 0), robust, plain)
    smoothed = [_running_median(scatter, window) for window in _WINDOWS]
    return np.maximum(np.max(smoothed, axis=0), _least_sd(runs))


def _wild_values(runs: Runs) -> Flags:
    wild, compared = np.zeros(runs.shape, bool), np.isfinite(runs).sum(axis=0) >= _MIN_RUNS
    if compared.sum() >= _MIN_POINTS:
        values = runs[:, compared]
        limit = _FAR_AMONG_MANY if len(runs) >= _MANY_RUNS else _FAR_FROM_MEDIAN
        far = np.abs(values - _median(values)) > limit * _robust_sd(values)
        count, mean, variance = _moments(np.where(far, np.nan, values))
        apart = (values - mean) ** 2 > _FAR_FROM_OTHERS**2 * variance * (1.0 + 1.0 / count)
        wild[:, compared] = far & apart & (far.sum(axis=0) < count)
    share = wild.sum(axis=1) / np.maximum(np.isfinite(runs).sum(axis=1), _MIN_POINTS)
    wild[share > _WILD_SHARE] = False
    return wild


def _mended(x: Points, runs: Runs, wild: Flags) -> Runs:
    """The runs with their wild values replaced."""
    sound, mended = np.where(wild, np.nan, runs), runs.copy()
    total, count = np.nansum(sound, axis=0), np.isfinite(sound).sum(axis=0)
    for run in np.flatnonzero(wild.any(axis=1)):
        others = (total - np.nan_to_num(sound[run])) / (count - np.isfinite(sound[run]))
        own = sound[run] - others
        known = np.isfinite(own)
        departure = np.interp(x, x[known], own[known]) if known.any() else 0.0
        mended[run, wild[run]] = (others + departure)[wild[run]]
    return mended


def _smooth_sd(variance: Points, least: float | np.ndarray) -> Points:
    means = [uniform_filter1d(variance, window, mode="mirror") for window in _WINDOWS]
    return np.sqrt(np.maximum(np.max(means, axis=0), least**2))


def _independent_values(rows: Runs) -> float:
    """ν, as for a first-order autoregression with the rows' correlation between neighbours."""
    lag_one = np.sum(rows[:, 1:] * rows[:, :-1]) / np.sum(rows**2)
    return float(np.fmax(1.0, rows.shape[1] * (1.0 - lag_one**2) / (1.0 + lag_one**2)))


def _is_broken(run: Points, others: Runs) -> bool:
    """Whether a run is on another scale than each of the others, or is dead."""
    curve = np.nanmean(others, axis=0)
    others = np.where(np.isnan(others), curve, others)
    sizes = np.linalg.norm(run) / np.linalg.norm(others, axis=1)
    has_their_shape = run @ curve > _ALIKE * np.linalg.norm(run) * np.linalg.norm(curve)
    too_large = sizes.min() > _BROKEN_FACTOR and has_their_shape
    too_small = sizes.max() < 1.0 / _BROKEN_FACTOR
    # The steps of white noise have twice its variance, and those of a smooth run far less.
    is_noise = np.diff(run).var() > run.var()
    is_dead = is_noise and run.std() < _FLAT * curve.std()
    return bool(too_large or too_small or is_dead)


def _judged(run: Points, others: Runs) -> _Verdict:
    """The test of one run."""
    count, mean, variance = _moments(others)
    both = np.isfinite(run) & (count > 1)
    if both.sum() < _MIN_POINTS:
        return _Verdict()
    mean, freedom, least = mean[both], np.median(count[both]) - 1.0, _least_sd(others)[both]
    sd = _smooth_sd(variance[both], least)
    departure = (run[both] - mean) / np.sqrt(1.0 + 1.0 / count[both])
    # Row 0 is the run, and the rest are the others.
    rows = np.vstack([departure, np.nan_to_num(others[:, both] - mean)]) / sd
    distance = float(np.sqrt(np.mean(rows[0] ** 2)))
    if not _LEAST_DISTANCE < distance < np.inf:
        return _Verdict()

    axes, _ = np.linalg.qr(np.column_stack([1.0 / sd, (mean - mean.mean()) / sd]))
    level = rows @ axes
    along = level @ level[0]
    p_level = fdtrc(1.0, freedom, freedom * along[0] ** 2 / np.sum(along[1:] ** 2))

    shape = rows - level @ axes.T
    shape /= _smooth_sd(np.sum(shape[1:] ** 2, axis=0) / freedom, np.min(least / sd))
    values = min(_independent_values(shape[:1]), _independent_values(shape[1:]))
    p_shape = fdtrc(values, freedom * values, np.mean(shape[0] ** 2))
    chance = float(np.fmin(p_level, p_shape)) * (len(others) + 1)
    return _Verdict(distance, chance, _is_broken(run[both], others[:, both]))


def _farthest(runs: Runs) -> list[tuple[int, _Verdict]]:
    """The runs that are worth a test, farthest first, each against those that are nearer."""
    present = np.isfinite(runs).sum(axis=1)
    square = np.nansum((runs - _median(runs)) ** 2, axis=1) / np.maximum(present, 1)
    order = np.argsort(-square, kind="stable")
    order = order[present[order] > 0]
    minority = order[: (order.size - 1) // 2]
    suspects = minority[square[minority] > _SUSPECT * np.median(square[order])]
    return [
        (int(run), _judged(runs[run], runs[order[rank + 1 :]])) for rank, run in enumerate(suspects)
    ]


def _wild_runs(runs: Runs) -> list[int]:
    """The runs to leave out: the last of the farthest that is wild, and all before it."""
    farthest, found = _farthest(runs), 0
    for count, (_, verdict) in enumerate(farthest, 1):
        # Once two of a handful of runs are taken out, the rest often agree closely by chance.
        can_be_told = count == 1 or len(runs) - count >= _ENOUGH_LEFT
        if verdict.broken or (verdict.is_wild and can_be_told):
            found = count
    most = max(2, int(_MOST_RUNS_SHARE * np.isfinite(runs).any(axis=1).sum()))
    return sorted(run for run, _ in farthest[:found]) if found <= most else []


def _has_majority(source: Source) -> bool:
    """Whether there are enough runs of equal noise for a majority to show which one is wild."""
    alike = source.sd is None or not (np.fmax.reduce(source.sd) > np.fmin.reduce(source.sd)).any()
    return len(source.values) >= _MIN_RUNS and alike


def _off_line(x: Points, y: Points) -> Points:
    """d. At each end, it is the departure from the one neighbour."""
    width = x[2:] - x[:-2]
    share = np.divide(x[1:-1] - x[:-2], width, out=np.full(width.size, 0.5), where=width > 0)
    inner = y[1:-1] - y[:-2] - share * (y[2:] - y[:-2])
    return np.concatenate([[y[0] - y[1]], inner, [y[-1] - y[-2]]])


def _spikes(x: Points, run: Points, others: Points | None = None) -> Points:
    """The height of each spike of a run with no gaps, and zero elsewhere.

    `others` is the mean of other runs at the same x. Without them, the two ends are not judged.
    """
    heights = np.zeros(x.size)
    if x.size < max(_SIDES):
        return heights
    series = run if others is None else run - others
    off, own = _off_line(x, series), _off_line(x, run)
    medians = [
        median_filter(np.abs(off), size, mode="mirror", origin=side * (size // 2))
        for side in (-1, 1)
        for size in _SIDES
    ]
    limit = _SPIKE * np.maximum(_SD_PER_MAD * np.max(medians, axis=0), resolution(run))
    if others is None:
        limit[[0, -1]] = np.inf
    for i in np.flatnonzero((np.abs(off) > limit) & (own * off > 0.5 * off**2)):
        near = slice(max(i - 2, 0), i + 3)
        without = series[near] - off[i] * (np.arange(x.size)[near] == i)
        # The ends of this stretch are not the series' own, and so are left out.
        left = np.abs(_off_line(x[near], without)[1:-1]).max()
        if left < max(0.5 * limit[i], _LEFT_SHARE * abs(off[i])):
            heights[i] = off[i]
    return heights


def _without_spikes(source: Source, curve: Sequence[Source], x: np.ndarray, runs: Runs) -> Runs:
    """A source's ascending runs, with the spikes mended at x that have under three values."""
    seen = np.isfinite(runs)
    few = seen & (seen.sum(axis=0) < _MIN_RUNS)
    if not few.any():
        return runs
    # The other sources' mean at the very same x, and where any of them reaches.
    beside, reached = np.full(x.size, np.nan), np.zeros(x.size, bool)
    for other in curve:
        if other is not source:
            order, values = ascending(other)
            its_x, median = other.x[order], _median(values)
            place = np.minimum(np.searchsorted(its_x, x), its_x.size - 1)
            beside = np.where(np.isnan(beside) & (its_x[place] == x), median[place], beside)
            has_data = its_x[np.isfinite(median)]
            reached |= (x >= has_data[0]) & (x <= has_data[-1])
    total, mended = np.nansum(runs, axis=0), runs.copy()
    for i in np.flatnonzero(few.any(axis=1)):
        run, fellows = runs[i], seen.sum(axis=0) - 1
        others = np.where(fellows > 0, (total - run) / fellows, beside)
        paired, heights = seen[i] & np.isfinite(others), np.zeros(x.size)
        alone = np.zeros(x.size)
        alone[seen[i]] = _spikes(x[seen[i]], run[seen[i]])
        if source.kind == "single":
            heights[~reached] = alone[~reached]
        heights[paired] = _spikes(x[paired], run[paired], others[paired])
        # Where the others end and the run goes on, they say nothing of its noise on that side.
        near_their_end = binary_dilation(seen[i] & ~paired, iterations=_NEAR_END)
        heights[near_their_end & (alone == 0)] = 0.0
        mended[i] -= heights * few[i]
    return mended


def _screened(source: Source, curve: Sequence[Source]) -> tuple[Source, list[Outlier]]:
    order, given = ascending(source)
    x, runs, left_out = source.x[order], given.copy(), []
    if _has_majority(source):
        wild = _wild_values(runs)
        if left_out := _wild_runs(_mended(x, runs, wild)):
            runs[left_out] = np.nan
            wild = _wild_values(runs)
        runs = _mended(x, runs, wild)
    runs = _without_spikes(source, curve, x, runs)
    # A replacement must not make coarse readings look fine.
    if step := resolution(as_read(given)):
        runs = np.where(runs == given, given, given + step * np.round((runs - given) / step))
    found = [Outlier(source.name, run) for run in left_out]
    for run, i in np.argwhere(np.isfinite(runs) & (runs != given)):
        found.append(Outlier(source.name, int(run), x[i], given[run, i], runs[run, i]))
    if not found:
        return source, []
    values = source.values.copy()
    values[:, order] = runs
    values[left_out] = np.nan
    return changed(source, values=values), found


def screen(curve: Sequence[Source]) -> tuple[list[Source], list[Outlier]]:
    """One curve's sources without wild values and runs, and a list of those.

    Exact sources are not checked.
    """
    with np.errstate(all="ignore"):
        parts = [(source, []) if source.exact else _screened(source, curve) for source in curve]
    return [source for source, _ in parts], [one for _, found in parts for one in found]


def screen_suite(suite: Suite) -> tuple[Suite, dict[str, tuple[Outlier, ...]]]:
    """Screen every curve. The mapping holds the outliers of those curves that have any."""
    screened = {name: screen(sources) for name, sources in suite.items()}
    found = {name: tuple(outliers) for name, (_, outliers) in screened.items() if outliers}
    return with_sources(suite, {name: screened[name][0] for name in found}), found


def odd_runs(curve: Sequence[Source]) -> tuple[OddRun, ...]:
    """The odd runs among one curve's sources, once those are screened."""
    found = []
    for source in curve:
        if _has_majority(source) and not source.exact:
            _, runs = ascending(source)
            with np.errstate(all="ignore"):
                farthest = sorted(_farthest(runs))
            found += [OddRun(source.name, run, one.distance) for run, one in farthest if one.is_odd]
    return tuple(found)
