"""What the model sees of a curve: standardised values (the paper's ȳ) and their noise (Σ_ε).

The model is ȳ ~ N(S, Σ_ε), where

    a value in the user's units = centre + scale × a value here,
    an input here = (x − min x) / (max x − min x).

As in the paper, the centre is the mean of ȳ over its observed points, and the scale its sample sd
(n − 1). Every variant of the noise takes those of the best estimate.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.gp import MarkovNoise, Noise
from dgpfco_jax.noise.batch import Batch
from dgpfco_jax.noise.departures import Departures, LevelError
from dgpfco_jax.noise.markov import BatchNoise, Estimate, compress

# Σ_ε is compressed to this many states, since the sampler's cost grows as their cube. On Mira-Titan
# three leave the noise within 0.1 nat (Kullback–Leibler) of the exact combination, and two only
# within 4. benchmarks/noise.py and mira_titan.py check the fits that result.
_STATES = 3
# A curve whose sd is under this share of its mean is constant, but for rounding.
_CONSTANT_WITHIN = 1e-13


class SourceNoise(NamedTuple):
    """A source's expected departure from the curve, and the sd of one run about that.

    In a `StandardisedCurve` both are vectors, with NaN where the source has no data.
    """

    offset: Float[np.ndarray, " point *curve"]
    sd: Float[np.ndarray, " point *curve"]


class StandardisedCurve(NamedTuple):
    """One curve, ready to fit.

    Attributes:
        grid: the x to report at, in the user's order.
        y: at the distinct x, ascending; zero where unobserved.
        noises: one for each variant. The first is the best estimate, which the sampler uses; any
            others are draws from the uncertainty of the noise parameters.
        prior_mean: the paper's μ_S.
        sources: in the user's units.
        level_error: the error of the runs' mean level, if `noises` leave that out.
        departures: the runs' own covariance, where it is to replace a share of the model's.
    """

    grid: Float[np.ndarray, " given"]
    centre: float
    scale: float
    y: Float[np.ndarray, "variant point"]
    noises: tuple[Noise, ...]
    prior_mean: Float[np.ndarray, " point"]
    sources: dict[str, SourceNoise]
    level_error: LevelError | None = None
    departures: Departures | None = None

    @classmethod
    def failed(cls, grid: Float[np.ndarray, " given"]) -> "StandardisedCurve":
        """A curve of NaN, with no sources, which the sampler reports by name."""
        size = np.unique(grid).size
        y, noise = np.full((1, size), np.nan), MarkovNoise.diagonal(np.ones(size))
        return cls(grid, 0.0, 1.0, y, (noise,), prior_mean=np.zeros(size), sources={})

    def rescaled(self, scale: float) -> "StandardisedCurve":
        """The same data in units of `scale`, which is the curve's prior sd."""
        factor = self.scale / scale
        noises = tuple(noise.scaled(factor**2) for noise in self.noises)
        return self._replace(scale=float(scale), y=self.y * factor, noises=noises)

    @property
    def x(self) -> Float[np.ndarray, " point"]:
        """The distinct x, ascending."""
        return np.unique(self.grid)

    def unit_x(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Inputs scaled so that the grid spans [0, 1]."""
        return (x - self.grid.min()) / np.ptp(self.grid)

    def reported(
        self, values: Shaped[np.ndarray, "*batch point"]
    ) -> Shaped[np.ndarray, "*batch given"]:
        """Values on the last axis, moved from the distinct x to the user's grid."""
        return values[..., np.searchsorted(self.x, self.grid)]


class Combined(NamedTuple):
    """One curve's sources made into one, in units of `Batch.unit`."""

    y: Float[np.ndarray, " point"]
    noise: Noise

    @classmethod
    def split(cls, batch: Batch, total: Estimate) -> list["Combined"]:
        """Each curve of a batch. One whose arithmetic failed gets NaN values and a unit noise."""
        sound = np.isfinite(total.noise.cross).all(axis=(0, 2))
        sound &= (total.noise.variance > 0).all(axis=0)
        noise = BatchNoise(
            np.where(sound, total.noise.variance, 1.0),
            np.where(sound[:, None, None], total.noise.transition, 0.0),
            np.where(sound[:, None], total.noise.readout, 0.0),
            np.where(sound[:, None], total.noise.cross, 0.0),
        )
        noise = compress(noise, _STATES)
        y = np.where(sound, total.y, np.nan)
        return [cls(y[:size, i], noise.curve(i, size)) for i, size in enumerate(batch.sizes)]


class Combination(NamedTuple):
    """What a noise model makes of a batch: each curve's variants, and each source's noise."""

    variants: list[list[Combined]]
    sources: dict[str, SourceNoise]


def standardise(
    batch: Batch, combination: Combination, curve: int, grid: Float[np.ndarray, " given"]
) -> StandardisedCurve:
    """One curve of a batch, ready to fit.

    Raises:
        InputError: ȳ is constant.
    """
    variants, sources = combination.variants[curve], combination.sources
    best, unit = variants[0], batch.unit[curve]
    # An overflow may leave no finite variance.
    if not (seen := best.y[best.noise.observed]).size:
        return StandardisedCurve.failed(grid)
    centre, scale = seen.mean(), seen.std(ddof=1)
    if scale <= _CONSTANT_WITHIN * abs(centre):
        raise InputError(f"its mean is constant ({centre * unit:g}), so there is no curve to fit")
    # So may a curve that is tiny beside the others of its pool.
    if np.isinf(scale**-2.0):
        return StandardisedCurve.failed(grid)
    y = np.array([np.where(v.noise.observed, (v.y - centre) / scale, 0.0) for v in variants])
    noises = tuple(variant.noise.scaled(scale**-2.0) for variant in variants)
    own, column = {}, np.s_[: best.y.size, curve]
    for source in batch.sources:
        units = np.where(source.counts[column] > 0, unit, np.nan)
        own[source.name] = SourceNoise(*(part[column] * units for part in sources[source.name]))
    prior_mean = np.zeros(y.shape[1])
    return StandardisedCurve(grid, centre * unit, scale * unit, y, noises, prior_mean, own)
