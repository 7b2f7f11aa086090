"""Theory at some cosmologies, k and z."""

import dataclasses
from functools import cached_property

import numpy as np

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.surface import Place
from dgpfco_jax.cosmology.theory.inputs import log_tilt, transfer_inputs
from dgpfco_jax.cosmology.theory.model import Solved, Theory
from dgpfco_jax.emulator.tables import Tables

# benchmarks/theory.py checks the constants, on other cosmologies than they were chosen on.
# Beyond the last redshift the boost dies away as this power of the scale factor, like the variance.
_BOOST_DECAY = 2.0
# The tables' own errors are against the runs that built them, most of which stop at k = 12 /Mpc.
# Against deeper runs, the boost's error is larger by these factors: at early times on nonlinear
# scales, and at the highest k. Each sets in between two values of ln(1 + z) or of log10 k.
_EARLY_FACTOR, _EARLY_Z, _EARLY_X = 4.5, np.log1p([2.0, 3.5]), np.log10([0.05, 0.2])
_HIGH_K_FACTOR, _HIGH_X = 3.0, np.log10([10.0, 40.0])
# Beyond the region, a table's error is its usual one times the cube of its `remoteness` over these.
_LINEAR_REMOTE, _BOOST_REMOTE = 1.3, 1.0
# The error in dex of going straight on, by one in log10 k or in ln(1 + z). It grows as the square.
_LINEAR_PAST_K, _BOOST_PAST_K, _PAST_Z = 0.25, 0.2, 0.005
# CAMB counts the neutrinos' kinetic energy as matter. Massless, they would have this Ωh² today.
# Its omega_nu for a given mass is also larger than ours, by this share.
_OMEGA_MOVING, _MASS_ERROR = 1.85e-5, 1e-3


def _ramp(value: Numeric, ends: np.ndarray, xp: ArrayModule) -> Numeric:
    """Zero below two ends, one above them, and a line between."""
    return xp.clip((value - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)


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
    def share_sd(self) -> Numeric:
        """The error of a linear total spectrum that comes from taking f_ν for their share."""
        u, xp = self.solved.universe, self.xp
        moving = _OMEGA_MOVING * xp.exp(self.log_z)[..., None]
        kinetic = xp.minimum(xp.hypot(u.omega_nu, moving) - u.omega_nu, u.omega_nu)
        share = (_MASS_ERROR * u.omega_nu + kinetic) / u.omega_m
        return 2.0 / LN10 * share * (1.0 - self.neutrino_ratio)

    @property
    def boost_sd(self) -> Numeric:
        """That of `log_boost`. It says nothing of how far HMcode is from the truth."""
        xp = self.xp
        early = _ramp(self.log_z, _EARLY_Z, xp)[..., None] * _ramp(self.x, _EARLY_X, xp)
        factor = xp.maximum(
            1.0 + (_EARLY_FACTOR - 1.0) * early,
            1.0 + (_HIGH_K_FACTOR - 1.0) * _ramp(self.x, _HIGH_X, xp),
        )
        return factor * self._error(self.theory.boost)

    @property
    def _past_last_k(self) -> Numeric:
        return self.xp.maximum(self.x - self.theory.grid.x[-1], 0.0)

    def linear_sd_beyond(self, outside: Numeric) -> Numeric:
        """The further error of `log_cb` past the grid, and where cosmologies are `outside`."""
        inputs = transfer_inputs(self.solved.universe, self.xp)
        remote = self.theory.linear.transfer.remoteness(inputs, self.xp) / _LINEAR_REMOTE
        past_grid = (
            _LINEAR_PAST_K * self._past_last_k**2 + _PAST_Z * self._too_early[..., None] ** 2
        )
        return outside * remote**3 * self.linear_sd + past_grid

    def boost_sd_beyond(self, outside: Numeric) -> Numeric:
        """The same of `log_boost`."""
        remote = self.theory.boost.remoteness(self.solved.inputs, self.xp) / _BOOST_REMOTE
        return outside * remote**3 * self.boost_sd + _BOOST_PAST_K * self._past_last_k**2
