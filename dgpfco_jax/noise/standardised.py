"""What the model sees of a curve: standardised values (the paper's ȳ) and their noise (Σ_ε)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.gp import Noise
from dgpfco_jax.noise.batch import Batch
from dgpfco_jax.noise.chains import Chain, Estimate, compress

# The sampler's cost grows as the cube of this. On Mira-Titan three states leave the noise within
# 0.1 nat (Kullback–Leibler) of the exact combination, and two only within 4.
STATES = 3


class SourceNoise(NamedTuple):
    """A source's expected departure from the curve, and the sd of one run about that."""

    offset: np.ndarray
    sd: np.ndarray


class Combined(NamedTuple):
    """One curve's sources made into one, in units of its range. NaN marks where a source is not."""

    y: np.ndarray
    noise: Noise
    sources: dict[str, SourceNoise]

    @classmethod
    def split(
        cls, batch: Batch, total: Estimate, sources: Mapping[str, SourceNoise]
    ) -> list["Combined"]:
        """Each curve of a batch."""
        sound = np.isfinite(total.noise.cross).all(axis=(0, 2))
        sound &= (total.noise.variance > 0).all(axis=0)
        masks = (sound.reshape(-1, *[1] * (field.ndim - 2)) for field in total.noise)
        noise = Chain(*map(np.where, masks, total.noise, (1.0, 0.0, 0.0, 0.0)))
        noise = compress(noise, STATES)
        y = np.where(sound, total.y, np.nan)
        return [
            cls.of(batch, i, y[:n, i], noise.curve(i, n), sources)
            for i, n in enumerate(batch.sizes)
        ]

    @classmethod
    def of(
        cls,
        batch: Batch,
        curve: int,
        y: np.ndarray,
        noise: Noise,
        sources: Mapping[str, SourceNoise],
    ) -> "Combined":
        """One curve, with its part of the batch's `sources`."""
        own = {}
        for runs in batch.sources:
            seen = runs.counts[: y.size, curve] > 0
            own[runs.name] = SourceNoise(
                *(np.where(seen, f[: y.size, curve], np.nan) for f in sources[runs.name])
            )
        return cls(y, noise, own)


class StandardisedCurve(NamedTuple):
    """One curve, ready to fit. A value in the user's units is centre + scale × a value here.

    Attributes:
        grid: the x to report at, in the user's order.
        y: (variant, n) at the distinct x, ascending.
        noises: one for each variant. The first is the best estimate, which the sampler uses; any
            others are draws from the uncertainty of the noise parameters.
        prior_mean: (n,) the paper's μ_S.
        sources: in the user's units.
    """

    grid: np.ndarray
    centre: float
    scale: float
    y: np.ndarray
    noises: tuple[Noise, ...]
    prior_mean: np.ndarray
    sources: dict[str, SourceNoise]

    @classmethod
    def standardised(
        cls, grid: np.ndarray, unit: float, variants: Sequence[Combined]
    ) -> "StandardisedCurve":
        """Centre and scale by the observed values' mean and sample sd."""
        best = variants[0]
        seen = best.y[best.noise.observed]
        centre, scale = seen.mean(), seen.std(ddof=1)
        if scale <= 1e-13 * abs(centre):
            raise InputError(
                f"its mean is constant ({centre * unit:g}), so there is no curve to fit"
            )
        y = np.array([np.where(v.noise.observed, (v.y - centre) / scale, 0.0) for v in variants])
        noises = tuple(variant.noise.scaled(scale**-2.0) for variant in variants)
        sources = {name: SourceNoise(a * unit, b * unit) for name, (a, b) in best.sources.items()}
        return cls(grid, centre * unit, scale * unit, y, noises, np.zeros(y.shape[1]), sources)

    def rescaled(self, scale: float) -> "StandardisedCurve":
        """The same data in units of `scale`, which is the curve's prior sd."""
        factor = self.scale / scale
        noises = tuple(noise.scaled(factor**2) for noise in self.noises)
        return self._replace(scale=float(scale), y=self.y * factor, noises=noises)

    @property
    def x(self) -> np.ndarray:
        """The distinct x, ascending."""
        return np.unique(self.grid)

    def unit_x(self, x: np.ndarray) -> np.ndarray:
        """Inputs scaled so that the grid spans [0, 1]."""
        return (x - self.grid.min()) / np.ptp(self.grid)

    def reported(self, values: np.ndarray) -> np.ndarray:
        """Values on the last axis, moved from the distinct x to the user's grid."""
        return values[..., np.searchsorted(self.x, self.grid)]
