"""Curves with the same kinds of sources, side by side on axes (point, curve).

A source's position is u = (x − first) / (last − first), for the first and last x at which it has
data: in that curve, or in any curve of a pool.

If one run has the covariance C, and n_i runs have a value at point i, their mean is given

    Σ_ij = C_ij / √(n_i·n_j) + 1[i = j]·C_ii·(1/n_i − 1/max n).

Without gaps that is C / n. The second term allows for the jump of the mean where a run drops out.
Any floor of `ties` is added to the diagonal.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.curves.source import SourceKind
from dgpfco_jax.noise.markov.batch_noise import BatchNoise, Estimate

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

GIVE_NOISE = (
    "give its noise: noise_sd or noise_cov in fit; sd, cov or exact in a Source; or a column sd"
)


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

    def given(self) -> Estimate:
        """The mean with its given variances."""
        return Estimate(self.mean, BatchNoise.white(collapsed(self.variance)))

    def averaged(self, run: BatchNoise) -> Estimate:
        """The mean of the runs, with its covariance Σ if each has the noise `run`."""
        count = np.maximum(collapsed(self.counts), 1.0)
        jumps = run.variance * (1.0 / count - 1.0 / count.max(axis=0))
        white = BatchNoise.white(jumps + collapsed(self.floor))
        return Estimate(self.mean, run.times(count**-0.5).plus(white).only(self.seen))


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
