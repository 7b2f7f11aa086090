"""The bias between two exact sources, for the curves that have only the biased one.

With no noise to average away, nothing is smoothed: runs that share their phases share even their
wiggles. At each x, the gaps of the M curves that have both are regressed on the biased value y:

    gap = a + β·(y − ȳ) + d,      Var(new gap) = s²·(1 + 1/M + (y − ȳ)² / ∑(y_c − ȳ)²).

Here s² is the residuals' variance, averaged over neighbouring x, and widened by the ratio of
Student's 95% point to the normal's. The error is taken to move the whole curve together, since the
fit would otherwise smooth real wiggles away as noise. Beyond the compared x, `free_bias` holds.

tests/noise/test_free_bias.py checks the error and the sd against a known truth.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri, stdtrit

from dgpfco_jax.noise.batch import AlignedSource, Batch, same_for_all
from dgpfco_jax.noise.joint.bias import Bias
from dgpfco_jax.noise.joint.free_bias import FreeBias
from dgpfco_jax.noise.markov.batch_noise import Estimate

# With fewer curves, β = 0.
_MIN_CURVES_FOR_SLOPE = 5
# Variances are averaged with a normal weight, whose sd is this share of the points.
_SPREAD = 0.03


class ExactBias(NamedTuple):
    """The regression of one source.

    Attributes:
        source: its name.
        x: the compared points.
        table: there, the rows a, β, ȳ, s² and 1 / ∑(y_c − ȳ)², in the units of `free`.
    """

    free: FreeBias
    source: str
    x: Float[np.ndarray, " compared"]
    table: Float[np.ndarray, "5 compared"]

    @property
    def curves(self) -> int:
        """M."""
        return self.free.curves

    def on(self, batch: Batch) -> Bias:
        """The bias of a batch's curves, in its units."""
        (source,) = (one for one in batch.sources if one.name == self.source)
        free, scale = self.free.on(batch), self.free.unit / batch.unit
        mean, slope, centre, variance, leverage = (
            np.interp(batch.x, self.x, r) for r in self.table
        )
        away = np.where(source.counts > 0, source.mean / scale - centre, 0.0)
        variance = variance * (1.0 + 1.0 / self.curves + away**2 * leverage)
        sd = np.sqrt(gaussian_filter1d(variance, _SPREAD * len(batch.x), axis=0, mode="nearest"))
        inside, zero = (batch.x >= self.x[0]) & (batch.x <= self.x[-1]), np.zeros(batch.x.shape)
        return Bias(
            offset=np.where(inside, (mean + slope * away) * scale, free.offset),
            common_sd=np.where(inside, 0.0, free.common_sd),
            own_sd=np.where(inside, sd * scale, free.own_sd),
            common_t=free.common_t,
            own_t=zero,
        )


def regressed(
    batch: Batch, source: AlignedSource, gap: Estimate, free: FreeBias
) -> ExactBias | FreeBias:
    """The regression, if all curves are compared at the same x; and otherwise `free` itself."""
    seen = np.isfinite(gap.noise.variance)
    if not (same_for_all(batch.x) and same_for_all(seen)):
        return free
    gaps, values = gap.y[seen[:, 0]], source.full_mean[seen[:, 0]]
    mean, centre = gaps.mean(axis=1), values.mean(axis=1)
    gaps, values = gaps - mean[:, None], values - centre[:, None]
    squares, sloped = np.vecdot(values, values), free.curves >= _MIN_CURVES_FOR_SLOPE
    # Values that differ only by rounding give no slope.
    varies = sloped & (squares > 1e-20)
    leverage = np.divide(1.0, squares, out=np.zeros(squares.size), where=varies)
    slope = np.vecdot(gaps, values) * leverage
    freedom = free.curves - 1 - sloped
    variance = np.sum((gaps - slope[:, None] * values) ** 2, axis=1) / freedom
    variance *= (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2
    table = np.array([mean, slope, centre, variance, leverage])
    return ExactBias(free, source.name, batch.x[seen[:, 0], 0], table)
