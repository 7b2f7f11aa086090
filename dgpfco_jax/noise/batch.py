"""Curves with the same kinds of sources, side by side on axes (point, curve).

A source's position is u = (x − first) / (last − first), for the first and last x at which it has
data: in that curve, or in any curve of a pool. Values are divided by the curve's range, or a pool's
median range, so that any units are safe.

A source's values y_r at one x, over its runs and any repeats of that x, are averaged:

    ȳ_s = ∑ w_r·y_r / ∑ w_r,      w_r = 1 / sd_r² if the source has an `sd`, and 1 otherwise.

If the noise is given, that mean's is known. It has the variance 1 / ∑ w_r under `sd`. Under `cov`
it has the covariance M·(cov ∘ n)·Mᵀ, where n_ij counts the runs with a value at both i and j, and
M sums the repeats of each x and divides by ∑ w_r.

If one run has the learnt covariance C, and n_i runs have a value at point i, their mean is given

    Σ_ij = C_ij / √(n_i·n_j) + 1[i = j]·C_ii·(1/n_i − 1/max n).

Without gaps that is C / n. The second term allows for the jump of the mean where a run drops out.
Any floor of `ties` is added to the diagonal.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.curves.source import Source, SourceKind
from dgpfco_jax.curves.suite import grid_of
from dgpfco_jax.noise.markov import BatchNoise
from dgpfco_jax.noise.ties import Points, Runs, floor_of

# A value, or a flag, at each point of each curve. One column may stand for all: see `collapsed`.
Values: TypeAlias = Float[np.ndarray, " point #curve"]
Mask: TypeAlias = Bool[np.ndarray, " point #curve"]
# The numbers of some curves of a batch, which may repeat.
CurveIndex: TypeAlias = Int[np.ndarray, " taken"]
# The first and the last x of a source.
Span: TypeAlias = Float[np.ndarray, "2 curve"]

# Curves with noises of their own are taken this many points at a time, to bound the memory.
CHUNK_POINTS = 12_000
# A single run must overlap a replicated source at this many points for its noise to be learnt.
_MIN_PARTNER_OVERLAP = 4
# An exact source's sd, as a share of the curve's range: of the order of the model's nugget.
# benchmarks/noise.py and camb_suite.py check it, on suites whose theory is exact.
_EXACT_SD = 3e-5
# Replicates whose relative differences are all below this are copies, but for rounding.
_COPIES_WITHIN = 1e-14

GIVE_NOISE = (
    "give its noise: noise_sd or noise_cov in fit; sd, cov or exact in a Source; or a column sd"
)


def chunked(index: Int[np.ndarray, " item"], most: int) -> list[Int[np.ndarray, " _chunk"]]:
    """Items in chunks of at most so many, and at least one."""
    return np.split(index, range(max(1, most), index.size, max(1, most)))


def same_for_all(array: Shaped[np.ndarray, "point curve"]) -> bool:
    """Whether every curve has the same column."""
    return array.shape[1] == 1 or bool((array == array[:, :1]).all())


def collapsed(array: Shaped[np.ndarray, "point curve"]) -> Shaped[np.ndarray, " point #curve"]:
    """One column if all curves have the same, so that the work on it is done once."""
    return array[:, :1] if same_for_all(array) else array


class AlignedSource(NamedTuple):
    """One source of every curve, on the batch's grid and in units of `Batch.unit`.

    Attributes:
        mean: the mean of the runs, zero where `counts` is.
        counts: how many runs have a valid value.
        variance: of that mean, where the noise is given; otherwise infinite.
        floor: the least variance of that mean, where the runs tie: see `ties`.
        full_mean: the mean also outside the valid range, interpolated; NaN beyond the source's x.
        values: each curve's valid values, NaN elsewhere.
        cov: each curve's covariance of the mean at its valid points, if given as a matrix.
    """

    name: str
    kind: SourceKind
    biased: bool
    mean: Float[np.ndarray, "point curve"]
    counts: Int[np.ndarray, "point curve"]
    variance: Float[np.ndarray, "point curve"]
    floor: Float[np.ndarray, "point curve"]
    full_mean: Float[np.ndarray, "point curve"]
    values: list[Float[np.ndarray, "_replicate point"]]
    cov: list[Float[np.ndarray, "_valid _valid"]]

    @property
    def seen(self) -> Mask:
        """Where the source has data."""
        return collapsed(self.counts > 0)

    @property
    def runs(self) -> Int[np.ndarray, " curve"]:
        """The most runs that have a value at one point."""
        return self.counts.max(axis=0)

    def squares(self) -> Float[np.ndarray, "point curve"]:
        """The runs' sum of squares about their mean."""
        pairs = zip(self.values, self.mean.T, strict=True)
        return np.column_stack([np.nansum((runs - mean) ** 2, axis=0) for runs, mean in pairs])

    def given_variance(self) -> Float[np.ndarray, "point curve"]:
        """That of one run, where the noise is given."""
        return self.variance * np.maximum(self.counts, 1)

    def take(self, index: CurveIndex) -> "AlignedSource":
        """This source for the curves at `index`."""
        return self._replace(
            mean=self.mean[:, index],
            counts=self.counts[:, index],
            variance=self.variance[:, index],
            floor=self.floor[:, index],
            full_mean=self.full_mean[:, index],
            values=[self.values[i] for i in index],
            cov=[self.cov[i] for i in index],
        )

    def averaged(self, run: BatchNoise) -> BatchNoise:
        """The covariance Σ of the runs' mean, if each has the noise `run`."""
        count = np.maximum(collapsed(self.counts), 1.0)
        jumps = run.variance * (1.0 / count - 1.0 / count.max(axis=0))
        white = BatchNoise.white(jumps + collapsed(self.floor))
        return run.times(count**-0.5).plus(white).only(self.seen)


class Batch(NamedTuple):
    """Curves whose sources have the same names and kinds.

    Attributes:
        x: each curve's distinct x, ascending. Shorter grids repeat their last, with no data there.
        sizes: how many distinct x each curve has.
        unit: what each curve's values were divided by.
    """

    names: list[str]
    x: Float[np.ndarray, "point curve"]
    sizes: Int[np.ndarray, " curve"]
    unit: Float[np.ndarray, " curve"]
    sources: list[AlignedSource]

    def take(self, index: CurveIndex) -> "Batch":
        """The batch of the curves at `index`."""
        return Batch(
            [self.names[i] for i in index],
            self.x[:, index],
            self.sizes[index],
            self.unit[index],
            [source.take(index) for source in self.sources],
        )

    def of_kind(self, *kinds: SourceKind) -> list[AlignedSource]:
        """The sources of these kinds."""
        return [source for source in self.sources if source.kind in kinds]

    def owners(self, pool: bool) -> Int[np.ndarray, " curve"]:
        """Which set of fitted parameters each curve has: the only one in a pool, or its own."""
        count = len(self.names)
        return np.zeros(count, int) if pool else np.arange(count)

    def span(self, source: AlignedSource, pool: bool) -> Span:
        """The first and last x of a source: each curve's, or the pool's."""
        first = np.where(source.counts > 0, self.x, np.inf).min(axis=0)
        last = np.where(source.counts > 0, self.x, -np.inf).max(axis=0)
        if pool:
            first[:], last[:] = first.min(), last.max()
        # A source of one point takes the curve's width, so that its position is defined.
        return np.array([first, np.where(last > first, last, first + np.ptp(self.x, axis=0))])

    def position(self, span: Span) -> Values:
        """u: the x scaled so that `span` is [0, 1]."""
        first, last = span
        return collapsed((self.x - first) / (last - first))

    def gap(self, source: AlignedSource, other: AlignedSource) -> tuple[Values, Mask]:
        """One source minus another at the first one's points, and where both have data."""
        first, last = self.span(other, pool=False)
        within_other = (self.x >= first) & (self.x <= last) & np.isfinite(other.full_mean)
        both = (source.counts > 0) & within_other
        return np.where(both, source.mean - other.full_mean, 0.0), both

    def partner(self, single: AlignedSource) -> AlignedSource:
        """The replicated source that overlaps a single run most, in the curve where that is least.

        Raises:
            InputError: none overlaps it enough to show its noise.
        """
        worst_curve = 0
        if replicated := self.of_kind("replicated"):
            masks = [self.gap(single, source)[1] for source in replicated]
            overlaps = np.array([both.sum(axis=0) for both in masks])
            best = overlaps.min(axis=1).argmax()
            if overlaps[best].min() >= _MIN_PARTNER_OVERLAP:
                return replicated[best]
            worst_curve = overlaps[best].argmin()
        runs = len(single.values[worst_curve])
        have = "one replicate" if runs == 1 else f"{runs} replicates that share no x"
        no_scatter = ", and is too short or smooth for scatter" * (runs == 1 and not replicated)
        raise InputError(
            f"curve {self.names[worst_curve]!r}: source {single.name!r} has {have} and no noise "
            f"given, and overlaps no replicated source{no_scatter}. Add replicates at the same x, "
            f"or {GIVE_NOISE}"
        )


def _distinct(source: Source, place: Int[np.ndarray, " given"], unit: float) -> tuple[Runs, Runs]:
    """The runs with the repeats of each x averaged, or NaN; and the ∑ w of each such average.

    `place` says where each of the source's x is among the distinct ones.
    """
    weight = np.ones(source.values.shape) if source.sd is None else (unit / source.sd) ** 2
    # Outside the valid range no sd is kept.
    weight = np.where(np.isnan(source.values), 0.0, np.where(source.inside, weight, 1.0))
    total, weighted = np.zeros((2, len(weight), place.max() + 1))
    np.add.at(total.T, place, weight.T)
    np.add.at(weighted.T, place, (np.nan_to_num(source.values) / unit * weight).T)
    return np.divide(weighted, total, out=np.full(total.shape, np.nan), where=total > 0), total


def _aligned(source: Source, grid: Points, size: int, unit: float) -> AlignedSource:
    """One curve's source on a padded grid, whose first `size` points are the curve's."""
    x, place = np.unique(source.x, return_inverse=True)
    runs, weight = _distinct(source, place, unit)
    total = weight.sum(axis=0)
    has_data = total > 0
    mean = np.nansum(runs * weight, axis=0) / np.where(has_data, total, 1.0)
    low, high = source.valid
    used = has_data & (x >= low) & (x <= high)
    at = np.searchsorted(grid[:size], x[used])

    values = np.full((len(runs), grid.size), np.nan)
    values[:, at] = runs[:, used]
    valid_mean, floor = np.zeros((2, grid.size))
    valid_mean[at], floor[at] = mean[used], (floor_of(source)[used] / unit) ** 2
    full_mean = np.interp(grid, x[has_data], mean[has_data], left=np.nan, right=np.nan)

    variance, cov = np.full(grid.size, np.inf), np.zeros((0, 0))
    if source.exact:
        variance[at] = _EXACT_SD**2
    elif source.sd is not None:
        variance[at] = 1.0 / total[used]
    elif source.cov is not None:
        seen = 1.0 * source.used
        average = (place == np.flatnonzero(used)[:, None]) / total[used, None]  # M
        cov = average @ (source.cov / unit / unit * (seen.T @ seen)) @ average.T
        variance[at] = cov.diagonal()
    elif source.kind == "replicated":
        differs = np.abs(runs - mean)[:, used] > _COPIES_WITHIN * np.abs(mean[used])
        if not differs.any():
            raise InputError(
                f"the replicates of source {source.name!r} are identical, so they show no noise. "
                f"Keep one and {GIVE_NOISE}"
            )
    counts = np.isfinite(values).sum(axis=0)
    columns = (array[:, None] for array in (valid_mean, counts, variance, floor, full_mean))
    return AlignedSource._make([source.name, source.kind, source.biased, *columns, [values], [cov]])


def _side_by_side(curves: Sequence[AlignedSource]) -> AlignedSource:
    """The same source of several curves, as one."""
    return curves[0]._replace(
        mean=np.hstack([one.mean for one in curves]),
        counts=np.hstack([one.counts for one in curves]),
        variance=np.hstack([one.variance for one in curves]),
        floor=np.hstack([one.floor for one in curves]),
        full_mean=np.hstack([one.full_mean for one in curves]),
        values=[one.values[0] for one in curves],
        cov=[one.cov[0] for one in curves],
    )


def _range_of(sources: Sequence[Source]) -> float:
    return np.ptp(np.concatenate([source.values[source.used] for source in sources]))


def align(curves: Mapping[str, Sequence[Source]], pool: bool) -> Batch:
    """The batch of curves whose sources agree in their names, kinds and order."""
    grids = [np.unique(grid_of(sources)) for sources in curves.values()]
    sizes = [grid.size for grid in grids]
    x = np.column_stack([np.pad(grid, (0, max(sizes) - grid.size), "edge") for grid in grids])
    unit = np.array([_range_of(sources) for sources in curves.values()])
    if pool:
        unit = np.full(unit.size, np.median(unit))
    by_curve = []
    for i, (name, sources) in enumerate(curves.items()):
        with about(f"curve {name!r}"):
            by_curve.append([_aligned(source, x[:, i], sizes[i], unit[i]) for source in sources])
    aligned = [_side_by_side(same) for same in zip(*by_curve, strict=True)]
    return Batch(list(curves), x, np.array(sizes), unit, aligned)
