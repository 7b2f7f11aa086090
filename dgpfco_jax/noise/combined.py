"""One curve's ȳ and Σ_ε as a noise model leaves them, and their standardisation.

With m the mean of ȳ over its observed points and s its sample sd (n − 1), as in the paper,

    ȳ → (ȳ − m) / s,      Σ_ε → Σ_ε / s².

Every variant takes the m and s of the best estimate.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.gp import Noise
from dgpfco_jax.noise.batch import Batch
from dgpfco_jax.noise.batch_noise import BatchNoise, Estimate
from dgpfco_jax.noise.compression import compress
from dgpfco_jax.noise.standardised import SourceNoise, StandardisedCurve

# Σ_ε is compressed to this many states, since the sampler's cost grows as their cube. On Mira-Titan
# three leave the noise within 0.1 nat (Kullback–Leibler) of the exact combination, and two only
# within 4. benchmarks/noise.py and mira_titan.py check the fits that result.
_STATES = 3
# A curve whose sd is under this share of its mean is constant, but for rounding.
_ROUNDING = 1e-13


class Combined(NamedTuple):
    """One curve's sources made into one, in units of `Batch.unit`."""

    y: Float[np.ndarray, " point"]
    noise: Noise
    sources: dict[str, SourceNoise]

    @classmethod
    def split(
        cls, batch: Batch, total: Estimate, sources: Mapping[str, SourceNoise]
    ) -> list["Combined"]:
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
        return [
            cls.of(batch, curve, y[:size, curve], noise.curve(curve, size), sources)
            for curve, size in enumerate(batch.sizes)
        ]

    @classmethod
    def of(
        cls,
        batch: Batch,
        curve: int,
        y: Float[np.ndarray, " point"],
        noise: Noise,
        sources: Mapping[str, SourceNoise],
    ) -> "Combined":
        """One curve, with its column of `sources`, whose fields are on axes (point, curve)."""
        own, column = {}, np.s_[: y.size, curve]
        for source in batch.sources:
            seen = source.counts[column] > 0
            offset, sd = sources[source.name]
            own[source.name] = SourceNoise(
                np.where(seen, offset[column], np.nan), np.where(seen, sd[column], np.nan)
            )
        return cls(y, noise, own)


def standardise(
    grid: Float[np.ndarray, " given"], unit: float, variants: Sequence[Combined]
) -> StandardisedCurve:
    """A curve's variants, ready to fit.

    Raises:
        InputError: ȳ is constant.
    """
    best = variants[0]
    seen = best.y[best.noise.observed]
    centre, scale = seen.mean(), seen.std(ddof=1)
    if scale <= _ROUNDING * abs(centre):
        raise InputError(f"its mean is constant ({centre * unit:g}), so there is no curve to fit")
    y = np.array([np.where(v.noise.observed, (v.y - centre) / scale, 0.0) for v in variants])
    noises = tuple(variant.noise.scaled(scale**-2.0) for variant in variants)
    sources = {
        name: SourceNoise(source.offset * unit, source.sd * unit)
        for name, source in best.sources.items()
    }
    prior_mean = np.zeros(y.shape[1])
    return StandardisedCurve(grid, centre * unit, scale * unit, y, noises, prior_mean, sources)
