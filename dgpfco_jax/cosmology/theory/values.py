"""Theory at some k and z, with its errors. x is log10 k in 1/Mpc, and log_z is ln(1 + z).

The errors are against CAMB, in dex. They say nothing of HMcode's own.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import Interpolator, Surface, read_at
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.model import (
    SOLVED_INPUTS,
    LinearTheory,
    Network,
    Solved,
    Theory,
    X,
    cold_boost,
    log_matter_share,
    log_tilt,
    total_over_cb,
    transfer_inputs,
)
from dgpfco_jax.emulator.pca_gp import PcaGp

# Whose spectrum: all matter's; that of cold matter and baryons; or f_cb² times that.
Convention: TypeAlias = Literal["total", "cb", "scaled_cb"]

# What `Epochs.inputs` gives, in order.
EPOCH_INPUTS = (*SOLVED_INPUTS, "level then", "log matter share then", "log_z")
_LEVEL, _LOG_GROWTH = SOLVED_INPUTS.index("level"), SOLVED_INPUTS.index("log growth")
# Growth is measured at this node, where k is about 1/Mpc.
_GROWTH_NODE = int(np.abs(X).argmin())
# Beyond the last redshift the boost dies away as this power of the scale factor, like the variance.
_BOOST_DECAY = 2.0
# Between these ln of the variance at the time, nonlinear effects are faded out. CAMB's are under
# 0.002 dex there, and the networks have too few runs.
_LEVEL_THEN, _FADING_LEVELS = EPOCH_INPUTS.index("level then"), np.array([-8.5, -7.5])

# benchmarks/theory.py checks the constants, on other cosmologies than they were chosen on.
# A Gaussian process's own errors are against the runs that built it, most of which are shallow.
# Against deep runs, the boost's error is larger by these factors: at early times on nonlinear
# scales, and at the highest k. Each sets in between two values of ln(1 + z) or of log10 k.
_EARLY_FACTOR, _EARLY_Z, _EARLY_X = 4.5, np.log1p([2.0, 3.5]), np.log10([0.05, 0.2])
_HIGH_K_FACTOR, _HIGH_X = 3.0, np.log10([10.0, 40.0])
# Beyond the region, a table's error is its usual one times the cube of its `remoteness` over these.
_LINEAR_REMOTE, _BOOST_REMOTE = 1.3, 1.0
# A network's boost is wrong by this share of itself, for each unit of its `excess`.
_NETWORK_EXCESS = 0.1
# No run has its growth stunted by so many e-folds. Between them a network's boost becomes unknown.
_STUNTED = np.array([3.6, 4.0])
_LOG_SD_RANGE = np.log([1e-7, 1.0])
# The error in dex of going straight on, by one in log10 k or in ln(1 + z). It grows as the square.
_LINEAR_PAST_K, _BOOST_PAST_K, _PAST_Z = 0.25, 0.2, 0.005
# CAMB counts the neutrinos' kinetic energy as matter. Massless, they would have this Ωh² today.
# Its omega_nu for a given mass is also larger than ours, by this share.
_OMEGA_MOVING, _MASS_ERROR = 1.85e-5, 1e-3


class Epochs(NamedTuple):
    """Some redshifts. Any beyond theory's last redshift is replaced by that one.

    HMcode's boost depends mostly on the variance and the matter share at the time. So a network
    that takes those learns from every redshift of a run, and needs far fewer runs than a table.

    Attributes:
        log_z: ln(1 + z), once it is held.
        too_early: how far it lay past the last redshift.
        nonlinear_share: the share of a nonlinear effect that is left so early.
        along_z: the weights that read a table there.
        growth, growth_basis: ln of the linear P_cb over today's is growth + weights · growth_basis.
    """

    log_z: Numeric
    too_early: Numeric
    nonlinear_share: Float[Numeric, "... 1"]
    along_z: Float[Numeric, "... redshift"]
    growth: Numeric
    growth_basis: Float[Numeric, "... component"]

    @classmethod
    def of(cls, linear: LinearTheory, log_z: Numeric, xp: ArrayModule) -> "Epochs":
        """The epochs at these ln(1 + z)."""
        grid, transfer = linear.grid, linear.transfer
        too_early = xp.where(log_z > grid.log_z[-1], log_z - grid.log_z[-1], 0.0)
        along_z = grid.along_z(log_z - too_early, xp)
        since_then = LN10 * (along_z - np.eye(grid.log_z.size)[0])
        node = slice(_GROWTH_NODE, None, grid.x.size)
        growth = since_then @ transfer.centre[node], since_then @ transfer.basis[:, node].T
        share = xp.exp(-_BOOST_DECAY * too_early)[..., None]
        return cls(log_z - too_early, too_early, share, along_z, *growth)

    def inputs(self, solved: Solved, xp: ArrayModule) -> Float[Numeric, "... input"]:
        """The networks' inputs, for cosmologies that broadcast against the redshifts."""
        log_z = self.log_z[..., None]
        growth = self.growth + (solved.transfer * self.growth_basis).sum(axis=-1)
        level = solved.inputs[..., _LEVEL, None] + growth[..., None]
        zero = xp.zeros(level.shape)
        then = level, log_matter_share(solved.cosmology, -log_z, xp), log_z + zero
        return xp.concatenate([solved.inputs + zero, *then], axis=-1)

    def kept(self, inputs: Numeric, xp: ArrayModule) -> Float[Numeric, "... 1"]:
        """The share of a network's nonlinear effect that is kept, given its `inputs`."""
        level = inputs[..., _LEVEL_THEN, None]
        return self.nonlinear_share * smooth_ramp(level, _FADING_LEVELS, xp)


class TheoryAt(NamedTuple):
    """Theory's tables at some redshifts, on its own grid of x or, after `read_at`, at any.

    Past the grid, the linear P_cb goes straight on in k and z. The others do so in k alone.

    Attributes:
        held: reads any table there, at the last redshift if it lies past it.
    """

    x: Numeric
    epochs: Epochs
    held: Interpolator
    transfer: Surface
    neutrinos: Surface
    boost: Surface

    @classmethod
    def of(
        cls, theory: Theory, log_z: Numeric, xp: ArrayModule, is_refined: bool = False
    ) -> "TheoryAt":
        """Theory's tables at these redshifts. For `is_refined`, see `LinearTheory.solve`."""
        grid, transfer, neutrinos = theory.grid, theory.linear.transfer, theory.linear.neutrinos
        epochs, boost = Epochs.of(theory.linear, log_z, xp), theory.boost
        held = epochs.along_z
        straight_on = held + epochs.too_early[..., None] * grid.slopes[-1]
        # Reading this table is much of a call's time. A trace would make the smaller one anew.
        smaller = theory.linear.refined_table(xp) if is_refined and xp is np else None
        centre, basis = smaller or (transfer.centre, transfer.basis)
        return cls(
            grid.x,
            epochs,
            Interpolator(held),
            Surface.of(centre, basis, straight_on, xp),
            Surface.of(neutrinos.centre, neutrinos.basis, held, xp),
            Surface(boost.centre, boost.basis)  # A network finds its weights anew at each z.
            if isinstance(boost, Network)
            else Surface.of(boost.centre, boost.basis, held * epochs.nonlinear_share, xp),
        )

    def log_boost(self, theory: Theory, solved: Solved, xp: ArrayModule) -> Numeric:
        """log10 of HMcode's P_cb over the linear one; zero if only that was solved."""
        if solved.boost is None:
            return xp.zeros(())
        if isinstance(theory.boost, PcaGp):
            return self.boost(solved.boost, xp)
        inputs = self.epochs.inputs(solved, xp)
        return self.epochs.kept(inputs, xp) * self.boost(theory.boost.weights(inputs, xp), xp)

    def values(self, theory: Theory, solved: Solved, xp: ArrayModule) -> "TheoryValues":
        """Theory's values for some solved cosmologies."""
        primordial = solved.log_A_s + log_tilt(solved.cosmology, self.x)
        is_whole = self.transfer.components == solved.transfer.shape[-1]
        log_cb = primordial + self.transfer(solved.transfer if is_whole else solved.refined, xp)
        ratio, boost = self.neutrinos(solved.neutrinos, xp), self.log_boost(theory, solved, xp)
        return TheoryValues(theory, solved, self, xp, log_cb, ratio, boost)


def theory_values(theory: Theory, solved: Solved, x: np.ndarray, z: ArrayLike) -> "TheoryValues":
    """Theory's values in NumPy, at some log10 k and redshifts."""
    return read_at(TheoryAt.of(theory, np.log1p(z), np), x, np).values(theory, solved, np)


def learnt_sd(log_sd: Numeric, xp: ArrayModule) -> Numeric:
    """An sd from a network, which may give anything far beyond its region."""
    return xp.exp(xp.clip(log_sd, *_LOG_SD_RANGE))


def ramp(value: Numeric, ends: np.ndarray, xp: ArrayModule) -> Numeric:
    """A straight line from zero at the first end to one at the second, and flat outside them."""
    return xp.clip((value - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)


def smooth_ramp(value: Numeric, ends: np.ndarray, xp: ArrayModule) -> Numeric:
    """The same, with no slope at either end."""
    along = ramp(value, ends, xp)
    return along * along * (3.0 - 2.0 * along)


class TheoryValues(NamedTuple):
    """Theory at some cosmologies, k and z.

    Attributes:
        log_cb: log10 of the linear P_cb.
        neutrino_ratio: the neutrinos' transfer function over that of cold matter and baryons.
        log_boost: log10 of HMcode's P_cb over the linear one; zero if only that was solved.
    """

    theory: Theory
    solved: Solved
    at: TheoryAt
    xp: ArrayModule
    log_cb: Numeric
    neutrino_ratio: Numeric
    log_boost: Numeric

    def over_cb(self, kind: Convention, log_boost: Numeric | float) -> Numeric:
        """log10 of a spectrum over P_cb, given the log10 boost of that."""
        xp, f_nu = self.xp, self.solved.cosmology.f_nu
        if kind == "total":
            return 2.0 * xp.log10(total_over_cb(f_nu, self.neutrino_ratio, log_boost, xp))
        return 2.0 * xp.log10(1.0 - f_nu) if kind == "scaled_cb" else xp.zeros(())

    def boost_of_cb(self, kind: Convention, over_linear_cb: Numeric) -> Numeric:
        """The log10 boost of P_cb, from log10 of a spectrum of any kind over the linear P_cb."""
        if kind != "total":
            return over_linear_cb - self.over_cb(kind, over_linear_cb)
        return cold_boost(self.solved.cosmology.f_nu, self.neutrino_ratio, over_linear_cb, self.xp)

    @property
    def _log_z(self) -> Numeric:
        return (self.at.epochs.log_z + self.at.epochs.too_early)[..., None]

    def table_sd(self, table: PcaGp | Network) -> Numeric:
        """The RMS error of a table against the runs that built it, or that a network gives."""
        at, xp = self.at, self.xp
        if isinstance(table, PcaGp):
            return xp.abs(at.held(table.rest[0], xp))
        on_grid = table.mean(at.epochs.inputs(self.solved, xp), xp)
        return learnt_sd(Interpolator(None, at.held.along_k)(on_grid, xp), xp)

    def linear_sd(self) -> Numeric:
        """The RMS error of the linear P_cb."""
        networks = self.theory.networks
        return self.table_sd(networks.linear_error if networks else self.theory.linear.transfer)

    def boost_sd(self) -> Numeric:
        """The RMS error of HMcode's boost."""
        if self.theory.networks:
            unknown = ramp(-self.solved.inputs[..., _LOG_GROWTH, None], _STUNTED, self.xp)
            learnt = self.table_sd(self.theory.networks.boost_error)
            return learnt + unknown * self.xp.abs(self.log_boost)
        x, xp = self.at.x, self.xp
        early = ramp(self._log_z, _EARLY_Z, xp) * ramp(x, _EARLY_X, xp)
        factor = xp.maximum(
            1.0 + (_EARLY_FACTOR - 1.0) * early, 1.0 + (_HIGH_K_FACTOR - 1.0) * ramp(x, _HIGH_X, xp)
        )
        return factor * self.table_sd(self.theory.boost)

    def share_sd(self) -> Numeric:
        """The error of a total spectrum that comes from taking f_ν for the neutrinos' share."""
        c, xp = self.solved.cosmology, self.xp
        moving = _OMEGA_MOVING * xp.exp(self._log_z)
        kinetic = xp.minimum(xp.hypot(c.omega_nu, moving) - c.omega_nu, c.omega_nu)
        share = (_MASS_ERROR * c.omega_nu + kinetic) / c.omega_m
        return 2.0 / LN10 * share * (1.0 - self.neutrino_ratio)

    @property
    def _past_last_k(self) -> Numeric:
        return self.xp.maximum(self.at.x - self.theory.grid.x[-1], 0.0)

    def linear_sd_beyond(self, outside: Numeric) -> Numeric:
        """The added error of the linear P_cb past the grid, and where cosmologies are `outside`."""
        transfer, inputs = (
            self.theory.linear.transfer,
            transfer_inputs(self.solved.cosmology, self.xp),
        )
        remote = transfer.remoteness(inputs, self.xp) / _LINEAR_REMOTE
        too_early = self.at.epochs.too_early[..., None]
        past_grid = _LINEAR_PAST_K * self._past_last_k**2 + _PAST_Z * too_early**2
        return outside * remote**3 * self.table_sd(transfer) + past_grid

    def boost_sd_beyond(self, outside: Numeric) -> Numeric:
        """The added error of the boost past the grid, and where cosmologies are `outside`."""
        boost, xp = self.theory.boost, self.xp
        if isinstance(boost, PcaGp):
            added = (
                boost.remoteness(self.solved.inputs, xp) / _BOOST_REMOTE
            ) ** 3 * self.boost_sd()
        else:
            excess = boost.excess(self.at.epochs.inputs(self.solved, xp), xp)
            added = _NETWORK_EXCESS * excess * xp.abs(self.log_boost)
        return outside * added + _BOOST_PAST_K * self._past_last_k**2
