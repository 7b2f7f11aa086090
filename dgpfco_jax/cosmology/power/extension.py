"""Carry a suite's spectra beyond its k, z and parameters, on theory.

Let C be log10 of the emulated spectrum over HMcode's. Past an edge of the suite, C is evaluated at
a *reading point*. Just past the edge, that point is the one asked for. Further out it approaches a
limit, a fixed distance past the edge. So C is continuous in value and slope, and then constant.
Below the lowest k and beyond the redshifts it fades, since theory is exact in the linear limit.
Past the suite's box of parameters, C is read at a *reading cosmology* in the same way.

`benchmarks/extension.py` and `past_box.py` check the constants, by training on part of a suite and
scoring the rest.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.ranges import Space

# Rising values, of which only the first and the last count.
Nodes: TypeAlias = Numeric | tuple[np.ndarray | float, np.ndarray | float]

# The reading point stops this far past an edge, in log10 k and in ln(1 + z).
_X_STOP, _Z_STOP = 0.02, 0.07
# C dies away over this distance below the lowest k, and over this one beyond the redshifts.
_LOW_K_FADE, _Z_FADE = 0.3, 1.5
# HMcode's error in dex, far past the edge; and the distance over which the sd rises to it.
_K_ERROR, _K_GROWTH = 0.025, 0.7
_Z_ERROR, _Z_GROWTH = 0.02, 0.6
# For the parameters: the reading cosmology stops this many of the box's widths past its edge, and C
# dies away over this distance from that cosmology, in units of theory's ranges.
_BOX_STOP, _BOX_FADE = 1.0, 0.7
# HMcode's error in dex, far past the box; and the distance over which the sd rises to it.
_BOX_ERROR, _BOX_GROWTH = 0.016, 0.3
# No w_0 + w_a is as low as this.
_FAR_BELOW = -100.0
# Keeps the derivative of a distance finite inside the box.
_LEAST_SQUARE = 1e-30
# HMcode's error counts in full where the boost is above about this many dex. Elsewhere it counts at
# least by this share.
_NONLINEAR, _LINEAR_SHARE = 0.3, 0.1
# Without theory a straight line goes on from the last k. Its error, over a distance d in log10 k,
# is about the first of these times d, plus the second times d².
_SLOPE_ERROR, _BEND_ERROR = 0.2, 0.2
# Between these k in 1/Mpc, the kinds of spectrum pass from CAMB's to the suite's. Below them linear
# theory is exact, and a suite departs from it only by its own approximations and its few modes.
_ANCHOR_X = np.log10([0.003, 0.015])


def _error_share(log_boost: Numeric, xp: ArrayModule) -> Numeric:
    return _LINEAR_SHARE + (1.0 - _LINEAR_SHARE) * xp.tanh(xp.abs(log_boost) / _NONLINEAR)


class Beyond(NamedTuple):
    """How far a point lies past the ends of a range: negative below it, and zero within."""

    x: Numeric
    log_z: Numeric

    def fade(self, xp: ArrayModule) -> Numeric:
        """The share of C that is kept."""
        below = xp.minimum(self.x, 0.0) / _LOW_K_FADE
        return xp.exp(-(below**2) - (self.log_z[..., None] / _Z_FADE) ** 2)

    def theory_sds(self, log_boost: Numeric, xp: ArrayModule) -> list[Numeric]:
        """The errors of relying on HMcode: for going past the highest k, and past the redshifts."""
        share = _error_share(log_boost, xp)
        return [
            share * _K_ERROR * xp.tanh(xp.maximum(self.x, 0.0) / _K_GROWTH),
            share * _Z_ERROR * xp.tanh(xp.abs(self.log_z[..., None]) / _Z_GROWTH),
        ]

    def straight_sd(self, xp: ArrayModule) -> Numeric:
        """The error of going straight on in k."""
        return xp.abs(self.x) * _SLOPE_ERROR + self.x**2 * _BEND_ERROR


def past(value: Numeric, nodes: Nodes, xp: ArrayModule) -> Numeric:
    """How far a value lies past the ends of some nodes."""
    return xp.where(
        value < nodes[0], value - nodes[0], xp.where(value > nodes[-1], value - nodes[-1], 0.0)
    )


def reading_x(x: Numeric, nodes: Numeric, xp: ArrayModule) -> Numeric:
    """The log10 k at which C is read: x itself within the nodes, levelling off beyond them."""
    return _levelled(x, nodes, _X_STOP, xp)


def reading_z(log_z: Numeric, nodes: Numeric, xp: ArrayModule) -> Numeric:
    """The ln(1 + z) at which C is read. It too levels off beyond the nodes."""
    return _levelled(log_z, nodes, _Z_STOP, xp)


def _levelled(value: Numeric, nodes: Nodes, stop: np.ndarray | float, xp: ArrayModule) -> Numeric:
    beyond = past(value, nodes, xp)
    return value - beyond + stop * xp.tanh(beyond / np.where(stop, stop, 1.0))


def reading_parameters(
    box: Space, params: Float[Numeric, "... parameter"], xp: ArrayModule
) -> Float[Numeric, "... parameter"]:
    """The cosmology at which C is read: that of `params` within the box, levelling off past it."""
    low, high = np.array(box.low), np.array(box.high)
    stops = _BOX_STOP * (high - low)
    read = _levelled(params, (low, high), stops, xp)
    if not box.joint:
        return read
    # Through w_a, the sum w_0 + w_a stops half way from its bound to zero.
    w_0, w_a = (box.names.index(name) for name in box.dark_energy)
    total = read[..., w_0, None] + read[..., w_a, None]
    most = box.sum_range[1]
    held = _levelled(total, (_FAR_BELOW, most), -0.5 * most, xp)
    return read + (held - total) * (np.arange(low.size) == w_a)


def box_fade(squared_distance: Numeric, xp: ArrayModule) -> Numeric:
    """The share of C that is kept, this far from the reading cosmology."""
    return xp.exp(-squared_distance / _BOX_FADE**2)


def box_reliance(squared_distance: Numeric, xp: ArrayModule) -> Numeric:
    """The weight of HMcode's own error: zero within the box, and rising to one far beyond it."""
    return xp.tanh(xp.sqrt(squared_distance + _LEAST_SQUARE) / _BOX_GROWTH)


def hmcode_sd(log_boost: Numeric, xp: ArrayModule) -> Numeric:
    """HMcode's error, where it has this boost."""
    return _BOX_ERROR * _error_share(log_boost, xp)


def anchor(x: Numeric, xp: ArrayModule) -> Numeric:
    """The share of C that a kind of spectrum keeps at x = log10 k: a smooth step."""
    along = xp.clip((x - _ANCHOR_X[0]) / (_ANCHOR_X[1] - _ANCHOR_X[0]), 0.0, 1.0)
    return along * along * (3.0 - 2.0 * along)
