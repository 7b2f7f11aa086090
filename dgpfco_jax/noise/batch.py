"""Curves with the same kinds of sources, side by side on axes (point, curve)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import grid_of
from dgpfco_jax.noise.chains import Chain, Estimate

# An exact source's sd, as a share of the curve's range: of the order of the model's nugget.
EXACT_SD = 3e-5
# Curves with noises of their own are taken this many points at a time, to bound the memory.
CHUNK_POINTS = 12_000


_GIVE_NOISE = (
    "give its noise: noise_sd or noise_cov in fit; sd, cov or exact in a Source; or a column sd"
)


def shared(array: np.ndarray) -> np.ndarray:
    """One column if all curves agree, so that the work on it is done once."""
    return array[:, :1] if (array == array[:, :1]).all() else array


class Runs(NamedTuple):
    """One source of every curve, in units of `Batch.unit`.

    Attributes:
        mean: the mean of the runs, zero where `counts` is.
        counts: how many runs have a valid value.
        variance: of that mean, where the noise is given; otherwise infinite.
        raw: the mean also outside the valid range, interpolated; NaN beyond the source's x.
        values: each curve's valid (replicate, point) values, NaN elsewhere.
        cov: each curve's covariance of the mean, if given as a matrix.
    """

    name: str
    kind: str
    biased: bool
    mean: np.ndarray
    counts: np.ndarray
    variance: np.ndarray
    raw: np.ndarray
    values: list[np.ndarray]
    cov: list[np.ndarray]

    @property
    def seen(self) -> np.ndarray:
        """Where the source has data."""
        return shared(self.counts > 0)

    def take(self, index: np.ndarray) -> "Runs":
        """These curves, which may repeat."""
        arrays = (array[:, index] for array in self[3:7])
        lists = ([items[i] for i in index] for items in (self.values, self.cov))
        return Runs._make([self.name, self.kind, self.biased, *arrays, *lists])

    def given(self) -> Estimate:
        """The mean with its given variances."""
        return Estimate(self.mean, Chain.white(shared(self.variance)))

    def averaged(self, run: Chain) -> Estimate:
        """The mean of the runs, if each has the noise `run`.

        The mean jumps where a run drops out. Independent noise of the jump's size allows for it.
        """
        count = np.maximum(shared(self.counts), 1.0)
        jumps = Chain.white(run.variance * (1.0 / count - 1.0 / count.max(axis=0)))
        return Estimate(self.mean, run.times(count**-0.5).plus(jumps).only(self.seen))


class Batch(NamedTuple):
    """Each curve's distinct x ascend; shorter grids repeat their last x, with no data there."""

    names: list[str]
    x: np.ndarray
    sizes: np.ndarray
    unit: np.ndarray
    sources: list[Runs]

    def take(self, index: np.ndarray) -> "Batch":
        """These curves, which may repeat."""
        sources = [runs.take(index) for runs in self.sources]
        return Batch(
            [self.names[i] for i in index],
            self.x[:, index],
            self.sizes[index],
            self.unit[index],
            sources,
        )

    def span(self, runs: Runs, pool: bool) -> np.ndarray:
        """The first and last x of a source, of shape (2, curve): each curve's, or the suite's."""
        low = np.where(runs.counts > 0, self.x, np.inf).min(axis=0)
        high = np.where(runs.counts > 0, self.x, -np.inf).max(axis=0)
        if pool:
            low[:], high[:] = low.min(), high.max()
        return np.array([low, np.where(high > low, high, low + np.ptp(self.x, axis=0))])

    def position(self, span: np.ndarray) -> np.ndarray:
        """The x scaled so that `span` is [0, 1]."""
        return shared((self.x - span[0]) / (span[1] - span[0]))

    def partner(self, single: Runs) -> Runs:
        """The replicated source that best reveals the noise of a source with one run."""
        replicated = [runs for runs in self.sources if runs.kind == "replicated"]
        overlap = [self.gap(single, runs)[1].sum(axis=0) for runs in replicated]
        best = max(range(len(overlap)), key=lambda i: overlap[i].min(), default=None)
        if best is None or overlap[best].min() < 4:
            curve = 0 if best is None else overlap[best].argmin()
            runs = len(single.values[curve])
            have = "one replicate" if runs == 1 else f"{runs} replicates that share no x"
            raise InputError(
                f"curve {self.names[curve]!r}: source {single.name!r} has {have} and no noise "
                f"given, and overlaps no replicated source. Add replicates at the same x, or "
                f"{_GIVE_NOISE}"
            )
        return replicated[best]

    def gap(self, runs: Runs, other: Runs) -> tuple[np.ndarray, np.ndarray]:
        """One source minus another at the first one's points, and where both have data."""
        first, last = self.span(other, pool=False)
        both = (runs.counts > 0) & (self.x >= first) & (self.x <= last) & np.isfinite(other.raw)
        return np.where(both, runs.mean - other.raw, 0.0), both


def _merged(source: Source, unit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct x, each one's place among them, and each run's mean and weight there."""
    x, place = np.unique(source.x, return_inverse=True)
    weight = np.ones(source.values.shape) if source.sd is None else (unit / source.sd) ** 2
    weight = np.where(np.isnan(source.values), 0.0, np.where(source.inside, weight, 1.0))
    total, mean = np.zeros((2, len(weight), x.size))
    np.add.at(total.T, place, weight.T)
    np.add.at(mean.T, place, (np.nan_to_num(source.values) / unit * weight).T)
    return x, place, np.divide(mean, total, out=np.full(mean.shape, np.nan), where=total > 0), total


def _placed(source: Source, grid: np.ndarray, size: int, unit: float) -> tuple[np.ndarray, ...]:
    """One curve's fields of `Runs`."""
    x, place, runs, weight = _merged(source, unit)
    total = weight.sum(axis=0)
    have = total > 0
    mean = np.nansum(runs * weight, axis=0) / np.where(have, total, 1.0)
    used = have & (x >= source.valid[0]) & (x <= source.valid[1])
    at = np.searchsorted(grid[:size], x[used])
    values = np.full((len(runs), grid.size), np.nan)
    variance = np.full(grid.size, np.inf)
    values[:, at] = runs[:, used]
    centre = np.zeros(grid.size)
    cov = np.zeros((0, 0))
    centre[at] = mean[used]
    if source.exact or source.sd is not None:
        variance[at] = EXACT_SD**2 if source.exact else 1.0 / total[used]
    elif source.cov is not None:
        seen = 1.0 * source.used
        average = (place == np.flatnonzero(used)[:, None]) / total[used, None]
        cov = average @ (source.cov / unit / unit * (seen.T @ seen)) @ average.T
        variance[at] = cov.diagonal()
    elif source.kind == "replicated" and not np.any(
        np.abs(runs - mean)[:, used] > 1e-14 * np.abs(mean[used])
    ):
        raise InputError(
            f"the replicates of source {source.name!r} are identical, so they show no noise. "
            f"Keep one and {_GIVE_NOISE}"
        )
    raw = np.interp(grid, x[have], mean[have], left=np.nan, right=np.nan)
    return centre, np.isfinite(values).sum(axis=0), variance, raw, values, cov


def align(curves: Mapping[str, Sequence[Source]], pool: bool) -> Batch:
    """Put curves side by side. Values are divided by their range, so any units are safe."""
    grids = [np.unique(grid_of(sources)) for sources in curves.values()]
    sizes = np.array([grid.size for grid in grids])
    x = np.column_stack([np.pad(grid, (0, sizes.max() - grid.size), "edge") for grid in grids])
    unit = np.array(
        [np.ptp(np.concatenate([s.values[s.used] for s in sources])) for sources in curves.values()]
    )
    unit = np.full(unit.size, np.median(unit)) if pool else unit
    placed = []
    for i, (name, sources) in enumerate(curves.items()):
        with about(f"curve {name!r}"):
            placed.append([_placed(source, x[:, i], sizes[i], unit[i]) for source in sources])
    runs = []
    for source, *parts in zip(next(iter(curves.values())), *placed, strict=True):
        *columns, values, cov = map(list, zip(*parts, strict=True))
        fields = source.name, source.kind, source.biased, *map(np.column_stack, columns)
        runs.append(Runs._make([*fields, values, cov]))
    return Batch(list(curves), x, sizes, unit, runs)
