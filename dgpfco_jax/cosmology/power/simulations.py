"""The emulated part of a suite's spectra, in dex, and its interpolation to any k and z."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import interpolation
from dgpfco_jax.cosmology.interpolation import Grid, Interpolator, Stencil, Surface
from dgpfco_jax.emulator._jax import Part
from dgpfco_jax.emulator.multifidelity import MultiFidelity

# Keeps the derivative of the spline's sd finite at a node, where that sd is zero.
_LEAST_VARIANCE = 1e-24
# The residual from HMcode is small, but is more curved in z, for its slope, than a whole spectrum.
# Chosen by leaving out redshifts of Mira-Titan's training cosmologies; benchmarks/mira_titan.py
# checks it.
_BENDS_MORE = 4.0


def slope_in_z(
    gp: MultiFidelity, grid: Grid, log_boost: Float[np.ndarray, "redshift point"] | None = None
) -> Float[np.ndarray, " point"]:
    """The RMS slope in ln(1 + z) of the emulated curves, given any mean boost of HMcode.

    Where the scale factor of that changes with z, the emulator's centre changes to make up for it.
    """
    shape = grid.log_z.size, grid.x.size
    rises = np.diff(np.vstack([gp.centre, gp.basis(np)]).reshape(-1, *shape), axis=1)
    if log_boost is not None:
        between = 0.5 * (log_boost[1:] + log_boost[:-1])
        rises[0] += np.diff(gp.scale_factors[0].reshape(shape), axis=0) * between
    squares = np.sum(rises**2 / np.diff(grid.log_z)[:, None], axis=(0, 1))
    slope = np.sqrt(squares / (np.ptp(grid.log_z) or 1.0))
    return slope if log_boost is None else _BENDS_MORE * slope


class Simulations(Part):
    """A multi-fidelity model whose curves run over a grid of (redshift, k).

    Attributes:
        z_slope: the RMS slope of its curves in ln(1 + z), which sets the error of the spline in z.
    """

    gp: MultiFidelity
    grid: Grid
    z_slope: Float[Numeric, " point"]


class SimulationsAt(NamedTuple):
    """The simulations, ready to be read at some z and, once `with_k` has set them, some k.

    Attributes:
        nodes, x: log10 k of the grid, and where it is read, in the suite's own unit.
        scale_factor: that of HMcode's boost, if that is the baseline.
    """

    nodes: Float[Numeric, " node"]
    x: Numeric | None
    log_z: Numeric
    curves: Surface
    scale_factor: Surface | None

    @classmethod
    def of(cls, simulations: Simulations, log_z: Numeric, xp: ArrayModule) -> "SimulationsAt":
        """Prepare the simulations for these redshifts."""
        gp, along_z = simulations.gp, simulations.grid.along_z(log_z, xp)
        curves = Surface.of(gp.centre, gp.basis(xp), along_z, xp)
        rho = Surface.of(gp.scale_factors[0], None, along_z, xp) if len(gp.scale_factors) else None
        return cls(simulations.grid.x, None, log_z, curves, rho)

    def with_k(self, x: Numeric, xp: ArrayModule) -> "SimulationsAt":
        """Prepare them for these log10 k too."""
        stencil = Stencil.of(self.nodes, x, xp)
        rho = None if self.scale_factor is None else self.scale_factor.with_k(stencil)
        return self._replace(x=x, curves=self.curves.with_k(stencil), scale_factor=rho)


class ErrorsAt(NamedTuple):
    """The simulations' errors at some z and k. Beyond the grid they keep their last values.

    Attributes:
        held: reads any table there.
        modes: the curves whose independent multiples make up the emulator's error.
        squares: of those, on the grid.
        spline_sd: the error of the spline in z, for a unit slope.
        z_slope: the slope that it is multiplied by.
    """

    nodes: Float[Numeric, " node"]
    held: Interpolator
    modes: Surface
    squares: Float[Numeric, "mode cell"]
    spline_sd: Numeric
    z_slope: Surface

    @classmethod
    def of(cls, simulations: Simulations, log_z: Numeric, xp: ArrayModule) -> "ErrorsAt":
        """Prepare the errors for these redshifts."""
        grid, modes = simulations.grid, simulations.gp.error_modes(xp)
        held = grid.along_z(xp.clip(log_z, grid.log_z[0], grid.log_z[-1]), xp)
        variance = interpolation.spline_variance(grid.log_z, grid.along_z(log_z, xp), log_z, xp)
        return cls(
            grid.x,
            Interpolator(held),
            Surface.of(xp.zeros(modes.shape[1]), modes, held, xp),
            modes**2,
            xp.sqrt(variance + _LEAST_VARIANCE)[..., None],
            Surface(simulations.z_slope, None, Interpolator(None)),
        )

    def with_k(self, x: Numeric, xp: ArrayModule) -> "ErrorsAt":
        """Prepare them for these log10 k too."""
        stencil = Stencil.of(self.nodes, xp.clip(x, self.nodes[0], self.nodes[-1]), xp)
        return self._replace(
            held=Interpolator(self.held.along_z, stencil),
            modes=self.modes.with_k(stencil),
            z_slope=self.z_slope.with_k(stencil),
        )

    def emulated_sd(self, mode_sds: Float[Numeric, "... mode"], xp: ArrayModule) -> Numeric:
        """The emulator's sd. Errors at nearby nodes are nearly equal, so it is interpolated."""
        log_variance = xp.log(mode_sds**2 @ self.squares + np.finfo(float).tiny)
        return xp.exp(0.5 * self.held(log_variance, xp))

    def between_redshifts_sd(self, xp: ArrayModule) -> Numeric:
        """The error of the spline in z."""
        return self.spline_sd * self.z_slope(None, xp)
