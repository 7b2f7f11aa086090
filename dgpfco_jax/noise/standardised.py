"""What the model sees of a curve: standardised values (the paper's ȳ) and their noise (Σ_ε).

The model is ȳ ~ N(S, Σ_ε), where

    a value in the user's units = centre + scale × a value here,
    an input here = (x − min x) / (max x − min x).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from dgpfco_jax.gp import Noise
from dgpfco_jax.noise.levels import LevelError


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
    """

    grid: Float[np.ndarray, " given"]
    centre: float
    scale: float
    y: Float[np.ndarray, "variant point"]
    noises: tuple[Noise, ...]
    prior_mean: Float[np.ndarray, " point"]
    sources: dict[str, SourceNoise]
    level_error: LevelError | None = None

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
