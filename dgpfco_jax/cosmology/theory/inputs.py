"""The inputs of the theory's Gaussian processes: quantities in which a spectrum is simple.

They need only be roughly what they are called, since the emulator learns the rest. Saved emulators
depend on them, so changing one needs a new format version. `benchmarks/theory.py` checks them.
"""

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.conventions import PIVOT, Cosmology
from dgpfco_jax.cosmology.spectrum import LN10

# Growth is integrated over these ln a, from about recombination to today, and kept at these z.
_LOG_A = -7.0 * np.linspace(1.0, 0.0, 17) ** 2
_GROWTH_REDSHIFTS = np.array([0.0, 1.0, 3.0, 10.0])
# The nodes at which the matter share is an input.
_EPOCHS = np.array([2, 9, 16])
# The sound horizon is summed over these scale factors, up to the drag epoch at z = 1060.
_BEFORE_DRAG = (np.arange(6) + 0.5) / 6 / 1060
# Ωh² of the photons, and the share of that which each species of relativistic neutrinos adds.
_OMEGA_PHOTONS, _PER_SPECIES = 2.47e-5, 0.2271
# Below about this omega_nu, the neutrinos' mass ceases to matter.
_LIGHT_NEUTRINOS = 1e-3
# Keeps the fourth root finite, and differentiable, at invalid points.
_LEAST_EARLY = 1e-6

# What `transfer_inputs` gives, in order.
TRANSFER_INPUTS = (
    *("log omega_m", "omega_b", "baryon share", "log equality", "f_nu", "log omega_nu", "N_eff"),
    *("h", "w_0", "early", "Omega_k"),
    *["log matter share"] * len(_EPOCHS),
    *["log growth"] * len(_GROWTH_REDSHIFTS),
    "log horizon",
)


def _integration_weights() -> Float[np.ndarray, "node redshift"]:
    """The matrix from values at the nodes to their trapezoid integral up to each redshift."""
    steps = np.diff(_LOG_A)[:, None]
    nodes = np.eye(_LOG_A.size)
    integrals = np.vstack([0 * nodes[0], np.cumsum(0.5 * steps * (nodes[1:] + nodes[:-1]), axis=0)])
    return np.array([np.interp(-np.log1p(_GROWTH_REDSHIFTS), _LOG_A, row) for row in integrals.T])


_INTEGRATE = _integration_weights()


def _log_horizon(c: Cosmology, radiation: Numeric, xp: ArrayModule) -> Numeric:
    """The sound horizon, unscaled, which places the wiggles. Early dark energy shrinks it."""
    a = _BEFORE_DRAG
    matter = c.omega_m * (1.0 + c.dark_over_matter(np.log(a), xp)) - c.omega_nu
    baryon_load = 0.75 * c.omega_b / _OMEGA_PHOTONS * a
    steps = 1.0 / xp.sqrt((1.0 + baryon_load) * (matter * a + radiation))
    return xp.log(xp.sum(steps, axis=-1, keepdims=True))


def log_matter_share(c: Cosmology, log_a: Numeric, xp: ArrayModule) -> Numeric:
    """ln Ω_m at ln a."""
    curvature = c.Omega_k * c.h**2 / c.omega_m * xp.exp(log_a)
    return -xp.log(1.0 + curvature + c.dark_over_matter(log_a, xp))


def transfer_inputs(c: Cosmology, xp: ArrayModule) -> Float[Numeric, "... input"]:
    """The inputs of the transfer functions' emulators. The fields of `c` are all (..., 1)."""
    log_share = log_matter_share(c, _LOG_A, xp)
    # The log of the growth factor over a.
    log_growth = xp.expm1(c.growth_index * log_share) @ _INTEGRATE
    # Where w_0 + w_a nears zero, dark energy matters early and changes the spectrum steeply.
    early = xp.maximum(-c.w_0 - c.w_a, _LEAST_EARLY) ** 0.25
    cold, radiation = c.omega_m - c.omega_nu, _OMEGA_PHOTONS * (1.0 + _PER_SPECIES * c.N_eff)
    densities = [xp.log(c.omega_m), c.omega_b, c.omega_b / cold, xp.log(cold / radiation)]
    neutrinos = [c.f_nu, xp.log(c.omega_nu + _LIGHT_NEUTRINOS), c.N_eff]
    expansion = [c.h, c.w_0, early, c.Omega_k, log_share[..., _EPOCHS], log_growth]
    return xp.concatenate([*densities, *neutrinos, *expansion, _log_horizon(c, radiation, xp)], -1)


def log_tilt(c: Cosmology, x: Numeric) -> Numeric:
    """log10 of the primordial spectrum over A_s, at x = log10 k."""
    from_pivot = x - np.log10(PIVOT)
    return from_pivot * (c.n_s - 1.0 + 0.5 * LN10 * c.alpha_s * from_pivot)
