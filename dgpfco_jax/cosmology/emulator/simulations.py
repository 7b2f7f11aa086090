"""What was emulated of a suite's spectra, in dex, read at any k and z, with its error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import interpolation
from dgpfco_jax.cosmology.surface import Grid, Place
from dgpfco_jax.emulator.ladder import Ladder
from dgpfco_jax.emulator.part import Part
from dgpfco_jax.emulator.tables import pointwise_sd

# Keeps the derivative of the spline's sd finite at a node, where that sd is zero.
_LEAST_VARIANCE = 1e-24
# What HMcode leaves is small, but bends more in z for its slope than a whole spectrum does. Chosen
# by leaving out redshifts of Mira-Titan's training cosmologies; benchmarks/mira_titan.py checks it.
_BENDS_MORE = 4.0


class Reading(NamedTuple):
    """The ladder's inputs, and where it is read. `x` is `None` on the grid's own k."""

    inputs: Float[Numeric, "... input"]
    x: Numeric | None
    log_z: Numeric
    place: Place


def slope_in_z(
    ladder: Ladder, grid: Grid, log_boost: Float[np.ndarray, "redshift point"] | None = None
) -> Float[np.ndarray, " point"]:
    """The RMS slope in ln(1 + z) of what the spline carries, given any mean boost of HMcode.

    Where the trust in that changes with z, the ladder's centre changes to make up for it.
    """
    shape = grid.log_z.size, grid.x.size
    rises = np.diff(np.vstack([ladder.centre(np), ladder.basis(np)]).reshape(-1, *shape), axis=1)
    if log_boost is not None:
        between = 0.5 * (log_boost[1:] + log_boost[:-1])
        rises[0] += np.diff(ladder.trust[0].reshape(shape), axis=0) * between
    squares = np.sum(rises**2 / np.diff(grid.log_z)[:, None], axis=(0, 1))
    slope = np.sqrt(squares / (np.ptp(grid.log_z) or 1.0))
    return slope if log_boost is None else _BENDS_MORE * slope


class Simulations(Part):
    """A ladder whose curves run over a grid of (redshift, k).

    Attributes:
        z_slope: the RMS slope of its curves in ln(1 + z), which sets the error of the spline in z.
    """

    ladder: Ladder
    grid: Grid
    z_slope: Float[Numeric, " point"]

    def reading(
        self, inputs: Numeric, x: Numeric | None, log_z: Numeric, xp: ArrayModule
    ) -> Reading:
        """Where to read it."""
        return Reading(inputs, x, log_z, self.grid.place(x, log_z, xp))

    def mean(self, at: Reading, xp: ArrayModule) -> Numeric:
        """The sum of the ladder's terms."""
        weights = self.ladder.weights(at.inputs, xp)
        return at.place.combine(self.ladder.centre(xp), weights, self.ladder.basis(xp), xp)

    def _held(self, at: Reading, xp: ArrayModule) -> Place:
        """The nearest place on the grid."""
        x = None if at.x is None else xp.clip(at.x, self.grid.x[0], self.grid.x[-1])
        return self.grid.place(x, xp.clip(at.log_z, self.grid.log_z[0], self.grid.log_z[-1]), xp)

    def bridging_sd(self, at: Reading, xp: ArrayModule) -> Numeric:
        """The error of the spline in z."""
        variance = interpolation.spline_variance(self.grid.log_z, at.place.along_z, at.log_z, xp)
        slope = self._held(at, xp).at_k(self.z_slope, xp)
        return xp.sqrt(variance + _LEAST_VARIANCE)[..., None] * slope

    def sd(self, at: Reading, xp: ArrayModule) -> Numeric:
        """The ladder's sd. Errors at neighbouring nodes are nearly equal, so it is interpolated."""
        sds, modes = self.ladder.mode_sds(at.inputs, xp), self.ladder.error_modes(xp)
        return xp.exp(self._held(at, xp).read(xp.log(pointwise_sd(sds, modes, xp)), xp))

    def errors(
        self, at: Reading, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule
    ) -> Numeric:
        """The ladder's error for these standard normals. Off the grid it is held, as its sd is."""
        weights, modes = normal * self.ladder.mode_sds(at.inputs, xp), self.ladder.error_modes(xp)
        return self._held(at, xp).combine(xp.zeros(modes.shape[1]), weights, modes, xp)
