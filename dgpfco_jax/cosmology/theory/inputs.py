"""The inputs of the theory's Gaussian processes: quantities in which a spectrum is simple.

They need only be roughly what they are called, since the emulator learns the rest. Saved emulators
depend on them, so changing one needs a new format version. `benchmarks/theory.py` checks them.
"""

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.conventions import PIVOT, Universe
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


def _integration_weights() -> Float[np.ndarray, "node redshift"]:
    """From values at the nodes to their trapezoid integral up to each redshift."""
    steps = np.diff(_LOG_A)[:, None]
    nodes = np.eye(_LOG_A.size)
    running = np.vstack([0 * nodes[0], np.cumsum(0.5 * steps * (nodes[1:] + nodes[:-1]), axis=0)])
    return np.array([np.interp(-np.log1p(_GROWTH_REDSHIFTS), _LOG_A, row) for row in running.T])


_INTEGRATE = _integration_weights()


def _dark_over_matter(u: Universe, log_a: np.ndarray, xp: ArrayModule) -> Numeric:
    """The density of dark energy over that of matter."""
    today = (1.0 - u.Omega_k) * u.h**2 / u.omega_m - 1.0
    return today * xp.exp(-3.0 * ((u.w_0 + u.w_a) * log_a + u.w_a * (1.0 - np.exp(log_a))))


def _log_horizon(u: Universe, radiation: Numeric, xp: ArrayModule) -> Numeric:
    """The sound horizon, unscaled, which places the wiggles. Early dark energy shrinks it."""
    a = _BEFORE_DRAG
    matter = u.omega_m * (1.0 + _dark_over_matter(u, np.log(a), xp)) - u.omega_nu
    baryon_load = 0.75 * u.omega_b / _OMEGA_PHOTONS * a
    steps = 1.0 / xp.sqrt((1.0 + baryon_load) * (matter * a + radiation))
    return xp.log(xp.sum(steps, axis=-1, keepdims=True))


def transfer_inputs(u: Universe, xp: ArrayModule) -> Float[Numeric, "... input"]:
    """What decides the transfer functions. The fields of `u` all have the shape (..., 1)."""
    curvature = u.Omega_k * u.h**2 / u.omega_m * np.exp(_LOG_A)
    log_share = -xp.log(1.0 + curvature + _dark_over_matter(u, _LOG_A, xp))
    # Linder's (2005) growth index, and the log of the growth factor over a.
    index = 0.55 + 0.035 * (1.0 + u.w_0 + 0.5 * u.w_a)
    log_growth = xp.expm1(index * log_share) @ _INTEGRATE
    # Where w_0 + w_a nears zero, dark energy matters early and changes the spectrum steeply.
    early = xp.maximum(-u.w_0 - u.w_a, _LEAST_EARLY) ** 0.25
    cold, radiation = u.omega_m - u.omega_nu, _OMEGA_PHOTONS * (1.0 + _PER_SPECIES * u.N_eff)
    densities = [xp.log(u.omega_m), u.omega_b, u.omega_b / cold, xp.log(cold / radiation)]
    neutrinos = [u.f_nu, xp.log(u.omega_nu + _LIGHT_NEUTRINOS), u.N_eff]
    expansion = [u.h, u.w_0, early, u.Omega_k, log_share[..., _EPOCHS], log_growth]
    return xp.concatenate([*densities, *neutrinos, *expansion, _log_horizon(u, radiation, xp)], -1)


def log_tilt(u: Universe, x: Numeric) -> Numeric:
    """log10 of the primordial spectrum over A_s, at x = log10 k."""
    from_pivot = x - np.log10(PIVOT)
    return from_pivot * (u.n_s - 1.0 + 0.5 * LN10 * u.alpha_s * from_pivot)
