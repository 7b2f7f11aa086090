"""The arithmetic of a power spectrum prediction. Spectra here are log10 P in Mpc³."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.emulator import interpolation
from dgpfco_jax.cosmology.emulator.layout import Layout
from dgpfco_jax.cosmology.emulator.query import Query
from dgpfco_jax.emulator.tables import Tables, pointwise_sd

# Keeps the derivative of the spline's sd finite at a node, where that sd is zero.
_LEAST_VARIANCE = 1e-24


class PowerModel(eqx.Module):
    """The arrays behind a `PowerEmulator`. The tables' curves run over (redshift, k).

    Attributes:
        x: the grid of log10 k.
        slopes: takes values at the redshifts to their spline's slopes in ln(1 + z).
        z_slope: the RMS slope of the training curves in ln(1 + z), which sets that spline's error.
    """

    layout: Layout = eqx.field(static=True)
    tables: Tables
    x: Float[Numeric, " point"]
    slopes: Float[Numeric, "redshift redshift"]
    z_slope: Float[Numeric, " point"]

    @classmethod
    def of(cls, layout: Layout, tables: Tables, x: np.ndarray, slopes: np.ndarray) -> "PowerModel":
        """From what is trained and saved."""
        nodes = np.log1p(layout.redshifts)
        curves = np.vstack([tables.centre, tables.basis]).reshape(-1, nodes.size, x.size)
        rises = np.diff(curves, axis=1) ** 2 / np.diff(nodes)[:, None]
        z_slope = np.sqrt(np.sum(rises, axis=(0, 1)) / (np.ptp(nodes) or 1.0))
        return cls(layout, tables, x, slopes, z_slope)

    @property
    def mode_count(self) -> int:
        """How many standard normals make one draw. The last is for the spline in z."""
        return self.tables.mode_count + 1

    def _nodes(self, xp: ArrayModule) -> Float[Numeric, " redshift"]:
        return xp.log1p(xp.asarray(self.layout.redshifts))

    def _z_weights(self, z: Numeric, xp: ArrayModule) -> Float[Numeric, "... redshift"]:
        return interpolation.spline_weights(self._nodes(xp), self.slopes, xp.log1p(z), xp)

    def _at_k(self, values: Numeric, x: Numeric | None, xp: ArrayModule) -> Numeric:
        return values if x is None else interpolation.local_cubic(self.x, values, x, xp)

    def _held_x(self, query: Query, xp: ArrayModule) -> Numeric | None:
        return None if query.x is None else xp.clip(query.x, *self.layout.x_range)

    def _combined(self, query: Query, weights: Numeric, modes: Numeric, xp: ArrayModule) -> Numeric:
        """The sum of modes times (..., mode) weights, at the query's z and k."""
        along = self._z_weights(query.z, xp)
        modes = modes.reshape(len(modes), -1, self.x.size)
        if query.z.ndim == 0:
            return self._at_k(weights @ (along @ modes), query.x, xp)
        both = weights[..., :, None] * along[..., None, :]
        on_grid = both.reshape(*both.shape[:-2], -1) @ modes.reshape(-1, self.x.size)
        return self._at_k(on_grid, query.x, xp)

    def mean(self, query: Query, xp: ArrayModule) -> Float[Numeric, "... point"]:
        """The prediction."""
        x = self.x if query.x is None else query.x
        weights = self.tables.weights(self.layout.coordinates(query.params, xp), xp)
        centre = self._z_weights(query.z, xp) @ self.tables.centre.reshape(-1, self.x.size)
        y = (
            self._at_k(centre, query.x, xp)
            + self._combined(query, weights, self.tables.basis, xp)
            + self.layout.baseline(query.params, x, query.z, xp)
        )
        return spectrum.log_power(x, y) + query.shift

    def _mode_sds(self, query: Query, xp: ArrayModule) -> Float[Numeric, "... mode"]:
        return self.tables.mode_sds(self.layout.coordinates(query.params, xp), xp)

    def _bridging_sd(self, query: Query, xp: ArrayModule) -> Float[Numeric, "... point"]:
        """The error of the spline in z."""
        weights, log_z = self._z_weights(query.z, xp), xp.log1p(query.z)
        variance = interpolation.spline_variance(self._nodes(xp), weights, log_z, xp)
        slope = self._at_k(self.z_slope, self._held_x(query, xp), xp)
        return xp.sqrt(variance + _LEAST_VARIANCE)[..., None] * slope

    def sd(self, query: Query, xp: ArrayModule) -> Float[Numeric, "... point"]:
        """Its sd. Errors at neighbouring nodes are nearly equal, so their sd is interpolated."""
        at_nodes = pointwise_sd(self._mode_sds(query, xp), self.tables.error_modes(xp), xp)
        log_sd = xp.log(at_nodes).reshape(*at_nodes.shape[:-1], -1, self.x.size)
        held_z = xp.clip(query.z, self.layout.redshifts[0], self.layout.redshifts[-1])
        log_sd = xp.sum(self._z_weights(held_z, xp)[..., None] * log_sd, axis=-2)
        emulated = xp.exp(self._at_k(log_sd, self._held_x(query, xp), xp))
        return xp.hypot(emulated, self._bridging_sd(query, xp))

    def errors(
        self, query: Query, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule
    ) -> Float[Numeric, "draw ... point"]:
        """The emulator's error for these standard normals."""
        # One cosmology keeps its normals at every z, so axes that only z has are put in.
        only_z = (1,) * max(0, query.z.ndim - query.params.ndim + 1)
        normal = normal.reshape(len(normal), *only_z, *normal.shape[1:])
        weights = normal[..., :-1] * self._mode_sds(query, xp)
        emulated = self._combined(query, weights, self.tables.error_modes(xp), xp)
        return emulated + normal[..., -1:] * self._bridging_sd(query, xp)
