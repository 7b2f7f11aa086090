"""Theory at some cosmologies, k and z."""

import dataclasses
from functools import cached_property

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.surface import Place
from dgpfco_jax.cosmology.theory.inputs import log_tilt
from dgpfco_jax.cosmology.theory.model import Solved, Theory
from dgpfco_jax.emulator.tables import Tables

# Beyond the last redshift the boost dies away as this power of the scale factor, like the variance.
_BOOST_DECAY = 2.0


@dataclasses.dataclass
class TheoryAt:
    """Each value is computed when it is first used. x is log10 k in 1/Mpc, and log_z is ln(1 + z).

    Past the theory's grid, the linear P_cb and the boost go straight on in k.
    """

    theory: Theory
    solved: Solved
    x: Numeric
    log_z: Numeric
    xp: ArrayModule

    def moved(self, x: Numeric, log_z: Numeric) -> "TheoryAt":
        """The same cosmologies elsewhere."""
        return dataclasses.replace(self, x=x, log_z=log_z)

    @cached_property
    def _place(self) -> Place:
        return self.theory.grid.place(self.x, self.log_z, self.xp)

    @cached_property
    def _too_early(self) -> Numeric:
        """How far ln(1 + z) lies past the last redshift."""
        last = self.theory.grid.log_z[-1]
        return self.xp.where(self.log_z > last, self.log_z - last, 0.0)

    @cached_property
    def _held(self) -> Place:
        """The place, at the last redshift if it lies past it."""
        along_z = self.theory.grid.along_z(self.log_z - self._too_early, self.xp)
        return self._place._replace(along_z=along_z)

    def _error(self, tables: Tables) -> Numeric:
        return self.xp.abs(self._held.read(tables.rest[0], self.xp))

    @property
    def f_nu(self) -> Numeric:
        """The neutrinos' share of the matter."""
        return self.solved.universe.f_nu

    @cached_property
    def log_cb(self) -> Numeric:
        """log10 of the linear P_cb."""
        tables, solved = self.theory.linear.transfer, self.solved
        transfer = self._place.combine(tables.centre, solved.transfer, tables.basis, self.xp)
        return solved.log_A_s + log_tilt(solved.universe, self.x) + transfer

    @cached_property
    def neutrino_ratio(self) -> Numeric:
        """The neutrinos' transfer function over that of cold matter and baryons."""
        tables = self.theory.linear.neutrinos
        return self._held.combine(tables.centre, self.solved.neutrinos, tables.basis, self.xp)

    @cached_property
    def log_boost(self) -> Numeric:
        """log10 of HMcode's P_cb over the linear one."""
        tables, xp = self.theory.boost, self.xp
        boost = self._held.combine(
            tables.centre, tables.weights(self.solved.inputs, xp), tables.basis, xp
        )
        return boost * xp.exp(-_BOOST_DECAY * self._too_early)[..., None]

    @property
    def linear_sd(self) -> Numeric:
        """The RMS error of `log_cb`, against CAMB."""
        return self._error(self.theory.linear.transfer)

    @property
    def neutrino_ratio_sd(self) -> Numeric:
        """That of `neutrino_ratio`."""
        return self._error(self.theory.linear.neutrinos)

    @property
    def boost_sd(self) -> Numeric:
        """That of `log_boost`. It says nothing of how far HMcode is from the truth."""
        return self._error(self.theory.boost)
