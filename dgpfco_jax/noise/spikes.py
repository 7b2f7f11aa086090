"""Find wild values among one or two runs, where there is no majority to compare them with.

Let d_i be the departure of a series from the straight line between points i − 1 and i + 1, and σ_i
a robust sd of d on the noisier side of i. A **spike** has

    |d_i| > 8·σ_i,      and, once it is put on that line,      |d_{i±1}| < max(4·σ_i, |d_i| / 8).

The second test spares a step, a corner, and a peak that is wider than one point. Where other runs
have the same x, the series is a run less their mean, so a feature that they share is not seen; and
the spike is that run's only if the run itself has half of it. Where no other run reaches, the
series is the run, unless its noise is given: nothing then says that it has no narrow feature.

tests/noise/test_outliers.py checks the constants, on pairs of runs.
"""

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter

from dgpfco_jax.curves.source import resolution

# The limit of the first test. The second has half of it, or this share of the spike.
_SPIKE = 8.0
_LEFT_SHARE = 0.125
# σ is the largest of the medians over these numbers of points, on either side.
_SIDES = (9, 17)
# The sd of a normal over its median absolute deviation.
SD_PER_MAD = 1.4826

Series = Float[np.ndarray, " point"]


def _departures(x: Series, y: Series) -> Series:
    """d. At each end, it is the departure from the one neighbour."""
    width = x[2:] - x[:-2]
    share = np.divide(x[1:-1] - x[:-2], width, out=np.full(width.size, 0.5), where=width > 0)
    inner = y[1:-1] - y[:-2] - share * (y[2:] - y[:-2])
    return np.concatenate([[y[0] - y[1]], inner, [y[-1] - y[-2]]])


def spikes(x: Series, run: Series, others: Series | None = None) -> Series:
    """The height of each spike of a run with no gaps, and zero elsewhere.

    `others` is the mean of other runs at the same x. Without them, the two ends are not judged.
    """
    heights = np.zeros(x.size)
    if x.size < max(_SIDES):
        return heights
    series = run if others is None else run - others
    off, own = _departures(x, series), _departures(x, run)
    medians = [
        median_filter(np.abs(off), size, mode="mirror", origin=side * (size // 2))
        for side in (-1, 1)
        for size in _SIDES
    ]
    limit = _SPIKE * np.maximum(SD_PER_MAD * np.max(medians, axis=0), resolution(run))
    if others is None:
        limit[[0, -1]] = np.inf
    for i in np.flatnonzero((np.abs(off) > limit) & (own * off > 0.5 * off**2)):
        near = slice(max(i - 2, 0), i + 3)
        without = series[near] - off[i] * (np.arange(x.size)[near] == i)
        # The ends of this stretch are not the series' own, and so are left out.
        left = np.abs(_departures(x[near], without)[1:-1]).max()
        if left < max(0.5 * limit[i], _LEFT_SHARE * abs(off[i])):
            heights[i] = off[i]
    return heights
