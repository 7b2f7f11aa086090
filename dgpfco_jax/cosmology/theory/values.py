"""Theory's tables, read at some k and z. x is log10 k in 1/Mpc, and log_z is ln(1 + z)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import Interpolator, Stencil, Surface
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.model import (
    SOLVED_INPUTS,
    LinearTheory,
    Solved,
    Theory,
    X,
    log_matter_share,
    log_tilt,
    transfer_inputs,
)
from dgpfco_jax.cosmology.theory.network import Network, NetworkAt
from dgpfco_jax.emulator.pca_gp import PcaGp

# The inputs of theory's networks: those of a cosmology, and three that describe it at one z.
#
# HMcode's boost depends mostly on the variance and the matter share at the time. So a network that
# takes those learns from every redshift of a run, and needs far fewer runs than a table over z
# does.

# What `Epochs.inputs` gives, in order.
EPOCH_INPUTS = (*SOLVED_INPUTS, "level then", "log matter share then", "log_z")
_LEVEL = SOLVED_INPUTS.index("level")
# Growth is measured at this node, where k is about 1/Mpc.
_GROWTH_NODE = int(np.abs(X).argmin())
# Beyond the last redshift the boost dies away as this power of the scale factor, like the variance.
_BOOST_DECAY = 2.0


class Epochs(NamedTuple):
    """Some redshifts. Any beyond theory's last redshift is replaced by that one.

    Attributes:
        log_z: ln(1 + z), once it is held.
        too_early: how far it lay past the last redshift.
        along_z: the weights that read a table there.
        growth, growth_basis: ln of the linear P_cb over today's is growth + weights · growth_basis.
    """

    log_z: Numeric
    too_early: Numeric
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
        return cls(log_z - too_early, too_early, along_z, *growth)

    def dying_away(self, xp: ArrayModule) -> Float[Numeric, "... 1"]:
        """The share of a nonlinear effect that is left, past the last redshift."""
        return xp.exp(-_BOOST_DECAY * self.too_early)[..., None]

    def inputs(self, solved: Solved, xp: ArrayModule) -> Float[Numeric, "... input"]:
        """The networks' inputs, for cosmologies that broadcast against the redshifts."""
        log_z = self.log_z[..., None]
        growth = self.growth + (solved.transfer * self.growth_basis).sum(axis=-1)
        level = solved.inputs[..., _LEVEL, None] + growth[..., None]
        zero = xp.zeros(level.shape)
        then = level, log_matter_share(solved.cosmology, -log_z, xp), log_z + zero
        return xp.concatenate([solved.inputs + zero, *then], axis=-1)


class TheoryValues(NamedTuple):
    """Theory at some cosmologies, k and z.

    Attributes:
        f_nu: the neutrinos' share of the matter.
        log_cb: log10 of the linear P_cb.
        neutrino_ratio: the neutrinos' transfer function over that of cold matter and baryons.
        log_boost: log10 of HMcode's P_cb over the linear one; zero if only that was solved.
    """

    f_nu: Numeric
    log_cb: Numeric
    neutrino_ratio: Numeric
    log_boost: Numeric


class TheoryAt(NamedTuple):
    """Theory's tables, ready to be read at some z and, once `with_k` has set them, some k.

    Past the grid, the linear P_cb goes straight on in k and z. The others do so in k alone.

    Attributes:
        nodes: the grid's x.
        held: reads any table there, at the last redshift if it lies past it.
    """

    nodes: Float[Numeric, " node"]
    x: Numeric | None
    epochs: Epochs
    held: Interpolator
    transfer: Surface
    neutrinos: Surface
    boost: Surface | NetworkAt

    @classmethod
    def of(cls, theory: Theory, log_z: Numeric, xp: ArrayModule) -> "TheoryAt":
        """Prepare theory's tables for these redshifts."""
        grid, transfer, neutrinos = theory.grid, theory.linear.transfer, theory.linear.neutrinos
        epochs, boost = Epochs.of(theory.linear, log_z, xp), theory.boost
        held = epochs.along_z
        straight_on = held + epochs.too_early[..., None] * grid.slopes[-1]
        return cls(
            grid.x,
            None,
            epochs,
            Interpolator(held),
            Surface.of(transfer.centre, transfer.basis, straight_on, xp),
            Surface.of(neutrinos.centre, neutrinos.basis, held, xp),
            NetworkAt.of(boost)
            if isinstance(boost, Network)
            else Surface.of(boost.centre, boost.basis, held * epochs.dying_away(xp), xp),
        )

    @property
    def log_z(self) -> Numeric:
        """ln(1 + z), as it was asked for."""
        return self.epochs.log_z + self.epochs.too_early

    def with_k(self, x: Numeric, xp: ArrayModule) -> "TheoryAt":
        """Prepare them for these log10 k too."""
        stencil = Stencil.of(self.nodes, x, xp)
        return self._replace(
            x=x,
            held=Interpolator(self.held.along_z, stencil),
            transfer=self.transfer.with_k(stencil),
            neutrinos=self.neutrinos.with_k(stencil),
            boost=self.boost.with_k(stencil),
        )

    def read(self, network: Network, solved: Solved, xp: ArrayModule) -> Numeric:
        """The values of a further network."""
        on_grid = network.mean(self.epochs.inputs(solved, xp), xp)
        return Interpolator(None, self.held.along_k)(on_grid, xp)

    def log_boost(self, solved: Solved, xp: ArrayModule) -> Numeric:
        """log10 of HMcode's P_cb over the linear one; zero if only that was solved."""
        if solved.boost is None:
            return xp.zeros(())
        if isinstance(self.boost, Surface):
            return self.boost(solved.boost, xp)
        return self.epochs.dying_away(xp) * self.boost(self.epochs.inputs(solved, xp), xp)

    def values(self, solved: Solved, xp: ArrayModule) -> TheoryValues:
        """Theory's values for some solved cosmologies."""
        assert self.x is not None
        primordial = solved.log_A_s + log_tilt(solved.cosmology, self.x)
        return TheoryValues(
            solved.cosmology.f_nu,
            primordial + self.transfer(solved.transfer, xp),
            self.neutrinos(solved.neutrinos, xp),
            self.log_boost(solved, xp),
        )


# The errors of the emulated theory against CAMB, in dex. They say nothing of HMcode's own.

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
_LOG_SD_RANGE = np.log([1e-7, 1.0])
# The error in dex of going straight on, by one in log10 k or in ln(1 + z). It grows as the square.
_LINEAR_PAST_K, _BOOST_PAST_K, _PAST_Z = 0.25, 0.2, 0.005
# CAMB counts the neutrinos' kinetic energy as matter. Massless, they would have this Ωh² today.
# Its omega_nu for a given mass is also larger than ours, by this share.
_OMEGA_MOVING, _MASS_ERROR = 1.85e-5, 1e-3


def _ramp(value: Numeric, ends: np.ndarray, xp: ArrayModule) -> Numeric:
    """A straight line from zero at the first end to one at the second, and flat outside them."""
    return xp.clip((value - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)


def table_sd(table: PcaGp, at: TheoryAt, xp: ArrayModule) -> Numeric:
    """The RMS error of one of theory's tables, against the runs that built it."""
    return xp.abs(at.held(table.rest[0], xp))


def linear_sd(theory: Theory, solved: Solved, at: TheoryAt, xp: ArrayModule) -> Numeric:
    """The RMS error of the linear P_cb."""
    if theory.networks is None:
        return table_sd(theory.linear.transfer, at, xp)
    return learnt_sd(at.read(theory.networks.linear_error, solved, xp), xp)


def learnt_sd(log_sd: Numeric, xp: ArrayModule) -> Numeric:
    """An sd from a network, which may give anything far beyond its region."""
    return xp.exp(xp.clip(log_sd, *_LOG_SD_RANGE))


def boost_sd(theory: Theory, solved: Solved, at: TheoryAt, xp: ArrayModule) -> Numeric:
    """The RMS error of HMcode's boost."""
    if theory.networks is not None:
        return learnt_sd(at.read(theory.networks.boost_error, solved, xp), xp)
    assert at.x is not None
    assert isinstance(theory.boost, PcaGp)
    early = _ramp(at.log_z, _EARLY_Z, xp)[..., None] * _ramp(at.x, _EARLY_X, xp)
    factor = xp.maximum(
        1.0 + (_EARLY_FACTOR - 1.0) * early,
        1.0 + (_HIGH_K_FACTOR - 1.0) * _ramp(at.x, _HIGH_X, xp),
    )
    return factor * table_sd(theory.boost, at, xp)


def share_sd(solved: Solved, at: TheoryAt, neutrino_ratio: Numeric, xp: ArrayModule) -> Numeric:
    """The error of a total spectrum that comes from taking f_ν for the neutrinos' share."""
    c, moving = solved.cosmology, _OMEGA_MOVING * xp.exp(at.log_z)[..., None]
    kinetic = xp.minimum(xp.hypot(c.omega_nu, moving) - c.omega_nu, c.omega_nu)
    share = (_MASS_ERROR * c.omega_nu + kinetic) / c.omega_m
    return 2.0 / LN10 * share * (1.0 - neutrino_ratio)


def _past_last_k(at: TheoryAt, xp: ArrayModule) -> Numeric:
    assert at.x is not None
    return xp.maximum(at.x - at.nodes[-1], 0.0)


def linear_sd_beyond(
    theory: Theory, solved: Solved, at: TheoryAt, outside: Numeric, xp: ArrayModule
) -> Numeric:
    """The further error of the linear P_cb past the grid, and where cosmologies are `outside`."""
    transfer = theory.linear.transfer
    remote = transfer.remoteness(transfer_inputs(solved.cosmology, xp), xp) / _LINEAR_REMOTE
    past_grid = (
        _LINEAR_PAST_K * _past_last_k(at, xp) ** 2 + _PAST_Z * at.epochs.too_early[..., None] ** 2
    )
    return outside * remote**3 * table_sd(transfer, at, xp) + past_grid


def boost_sd_beyond(
    theory: Theory, solved: Solved, at: TheoryAt, outside: Numeric, xp: ArrayModule
) -> Numeric:
    """The further error of the boost past the grid, and where cosmologies are `outside`."""
    if isinstance(theory.boost, PcaGp):
        remote = theory.boost.remoteness(solved.inputs, xp) / _BOOST_REMOTE
        further = remote**3 * boost_sd(theory, solved, at, xp)
    else:
        excess = theory.boost.excess(at.epochs.inputs(solved, xp), xp)
        further = _NETWORK_EXCESS * excess * xp.abs(at.log_boost(solved, xp))
    return outside * further + _BOOST_PAST_K * _past_last_k(at, xp) ** 2
