"""Tables over a grid of redshift and k, read at any z and k."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import interpolation
from dgpfco_jax.cosmology.interpolation import Stencil
from dgpfco_jax.emulator.part import Part


class Place(NamedTuple):
    """Where tables are read: weights on their redshifts, and a stencil unless k is their own."""

    along_z: Float[Numeric, "... redshift"]
    stencil: Stencil | None

    def at_k(self, values: Float[Numeric, "... node"], xp: ArrayModule) -> Numeric:
        """Interpolate in k alone."""
        return values if self.stencil is None else self.stencil.apply(values, xp)

    def _at_z(self, table: Float[Numeric, "... cell"]) -> Float[Numeric, "... node"]:
        by_redshift = table.reshape(*table.shape[:-1], self.along_z.shape[-1], -1)
        return (self.along_z[..., None, :] @ by_redshift)[..., 0, :]

    def read(self, table: Float[Numeric, "... cell"], xp: ArrayModule) -> Numeric:
        """A table whose last axis runs over (redshift, k)."""
        return self.at_k(self._at_z(table), xp)

    def combine(
        self,
        centre: Float[Numeric, " cell"],
        weights: Float[Numeric, "... mode"],
        modes: Float[Numeric, "mode cell"],
        xp: ArrayModule,
    ) -> Numeric:
        """The table centre + weights @ modes. What a batch has in common is done first."""
        if self.along_z.ndim > 1:
            return self.read(centre + weights @ modes, xp)
        centre, modes = self._at_z(centre), self._at_z(modes)
        one_k = self.stencil is None or self.stencil.nodes[0].ndim == 1
        if one_k and weights[..., 0].size > len(modes):
            return self.at_k(centre, xp) + weights @ self.at_k(modes, xp)
        return self.at_k(centre + weights @ modes, xp)


class Grid(Part):
    """Nodes of x = log10 k and of ln(1 + z). `slopes` takes values to a spline's slopes in z."""

    x: Float[Numeric, " point"]
    log_z: Float[Numeric, " redshift"]
    slopes: Float[Numeric, "redshift redshift"]

    @classmethod
    def of(cls, x: np.ndarray, redshifts: np.ndarray) -> "Grid":
        """From ascending nodes."""
        return cls(x, np.log1p(redshifts), interpolation.spline_slopes(np.log1p(redshifts)))

    def along_z(self, log_z: Numeric, xp: ArrayModule) -> Float[Numeric, "... redshift"]:
        """The spline's weights at ln(1 + z)."""
        return interpolation.spline_weights(self.log_z, self.slopes, log_z, xp)

    def place(self, x: Numeric | None, log_z: Numeric, xp: ArrayModule) -> Place:
        """`None` is the grid's own x. Beyond the nodes, tables go straight on."""
        return Place(self.along_z(log_z, xp), None if x is None else Stencil.of(self.x, x, xp))
