"""Find where a measured spectrum stops being signal.

HACC and Pylians write P(k) out to the corner of their grid, at √3 times its Nyquist frequency.
Towards there, aliased power that the deconvolution amplifies turns the falling spectrum upwards.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

_CORNER = float(np.sqrt(3.0))
_MIN_POINTS = 10
# The spectrum is smoothed by a running median of this many points.
_WINDOW = 5
# Its tail is this share of the points.
_TAIL = 0.1
# In ln P: the spectrum must first fall this far, and its tail then lie this far above the lowest
# point. `test_real_spectra_have_no_tail` checks that baryon wiggles do not.
_MIN_FALL = float(np.log(2.0))
_MIN_RISE = float(np.log(1.1))
# The rise must also be this many times the scatter from point to point.
_MIN_SIGNIFICANCE = 5.0
# Counts of modes peak at the Nyquist frequency if the last k is √3 times theirs, within this share.
_CORNER_TOLERANCE = 0.1
# The Nyquist frequency is at least this share of the k where the rise starts.
_EARLIEST_NYQUIST = 0.75


def _start_of_rise(
    k: Float[np.ndarray, " point"], power: Float[np.ndarray, " point"]
) -> float | None:
    smooth = ndimage.median_filter(np.log(power), _WINDOW, mode="nearest")
    fall = np.maximum.accumulate(smooth) - smooth
    lowest = int(fall.argmax())
    tail = np.median(smooth[max(lowest, k.size - max(2, round(_TAIL * k.size))) :])
    scatter = np.median(np.abs(np.diff(np.log(power[k.size // 2 :]), 2)))
    rises = tail - smooth[lowest] > max(_MIN_RISE, _MIN_SIGNIFICANCE * scatter)
    return float(k[lowest]) if rises and fall[lowest] > _MIN_FALL else None


def _nyquist(k: Float[np.ndarray, " point"], modes: Float[np.ndarray, " point"]) -> float | None:
    """The Nyquist frequency, from the peak of the counts of modes.

    A shell's count grows with k until the shell no longer fits inside the grid.
    """
    peak = float(k[modes.argmax()])
    return peak if abs(k[-1] / (_CORNER * peak) - 1.0) < _CORNER_TOLERANCE else None


def find_tail(
    k: Float[np.ndarray, " point"],
    power: Float[np.ndarray, " point"],
    modes: Float[np.ndarray, " point"] | None,
    last_used: float,
) -> tuple[str, float] | None:
    """Find an aliased tail that starts below `last_used`.

    It returns the evidence, in words, and the k to cut at; or `None`.
    """
    order = np.argsort(k)
    order = order[(k[order] > 0) & (power[order] > 0)]
    if order.size < _MIN_POINTS:
        return None
    k = k[order]
    rise = _start_of_rise(k, power[order])
    nyquist = None if modes is None else _nyquist(k, modes[order])
    if rise is not None and rise < last_used:
        # A file that ends sooner after the rise does not reach the corner, and tells no more.
        reaches_corner = k[-1] / _CORNER > _EARLIEST_NYQUIST * rise
        cut = min(rise, nyquist or (k[-1] / _CORNER if reaches_corner else rise))
        return f"its power falls, and then rises from k = {rise:.3g}", float(cut)
    # The peak is known only to a bin or so.
    if nyquist is not None and nyquist * (1.0 + _CORNER_TOLERANCE) < last_used:
        return f"its count of modes falls from k = {nyquist:.3g}", nyquist
    return None
