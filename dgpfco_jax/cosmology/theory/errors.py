"""The errors of the emulated theory against CAMB, in dex. They say nothing of HMcode's own."""

import numpy as np

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.inputs import transfer_inputs
from dgpfco_jax.cosmology.theory.model import Solved, Theory
from dgpfco_jax.cosmology.theory.values import TheoryAt
from dgpfco_jax.emulator.pca_gp import PcaGp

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
