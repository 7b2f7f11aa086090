"""Cheap analytic spectra: the emulator's mean function, and the shape of the synthetic suite.

The transfer function is Eisenstein and Hu's (1998) fit, with their free-streaming correction for
neutrinos; growth uses Linder's index. They are good to a few per cent, and need be no better: the
emulator learns what they miss. `xp` is `numpy` or `jax.numpy`; k is in 1/Mpc. A cosmology's
amplitude must be sigma_8.
"""

import numpy as np

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.parameters import T_CMB, Cosmology

# The CMB's temperature over 2.7 K, squared. The numbers in the formulas are the published fits'.
_THETA2 = (T_CMB / 2.7) ** 2

# The variance in spheres is integrated at fixed kR, so that its window is a constant.
_KR = np.geomspace(0.02, 12.0, 28)
_WINDOW = (3.0 * (np.sin(_KR) - _KR * np.cos(_KR)) / _KR**3) ** 2 * np.log(_KR[1] / _KR[0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)

# Among the emulator's inputs are the matter share at these ln a, and the linear power at these k.
_EPOCHS, _SMALL_SCALES = np.array([-0.7, -1.5, -3.0, -5.5]), np.array([0.3, 3.0])


def matter_share(c: Cosmology, log_a: Numeric, xp: ArrayModule) -> Numeric:
    """Ω_m at scale factor a, in a flat universe."""
    return 1.0 / (1.0 + c.dark_over_matter(log_a, xp))


def log_growth(c: Cosmology, z: Numeric, xp: ArrayModule = np) -> Numeric:
    """ln of the linear growth factor, relative to today."""
    log_a = -xp.log1p(z)
    rates = [
        w * matter_share(c, 0.5 * (1.0 + t) * log_a, xp) ** c.growth_index
        for t, w in zip(_NODES, _WEIGHTS, strict=True)
    ]
    return 0.5 * log_a * sum(rates)


def sound_horizon(c: Cosmology, xp: ArrayModule = np) -> Numeric:
    """The sound horizon, in Mpc."""
    return 44.5 * xp.log(9.83 / c.omega_m) / xp.sqrt(1.0 + 10.0 * c.omega_b**0.75)


def smooth_transfer(c: Cosmology, k: Numeric, xp: ArrayModule = np) -> Numeric:
    """The transfer function of cold matter and baryons, without wiggles."""
    baryons, neutrinos = c.omega_b / c.omega_m, c.omega_nu / c.omega_m
    alpha = (
        1.0
        - 0.328 * xp.log(431.0 * c.omega_m) * baryons
        + 0.38 * xp.log(22.3 * c.omega_m) * baryons**2
    )
    q = (
        k
        * _THETA2
        / (c.omega_m * (alpha + (1.0 - alpha) / (1.0 + (0.43 * k * sound_horizon(c, xp)) ** 4)))
    )
    log = xp.log(2.0 * np.e + 1.8 * q)
    transfer = log / (log + (14.2 + 731.0 / (1.0 + 62.5 * q)) * q * q)
    free = (k / c.omega_m) / (k / c.omega_m + 3.0 * neutrinos + 0.02)
    return transfer * xp.exp(-4.0 * neutrinos * free)


def wiggles(c: Cosmology, k: Numeric, xp: ArrayModule = np) -> Numeric:
    """The baryon oscillation, as a fraction of the power."""
    phase = k * sound_horizon(c, xp)
    silk = 1.6 * c.omega_b**0.52 * c.omega_m**0.73
    shifted = 1.06 * phase**2 / xp.sqrt(phase**2 + 9.0)
    return (
        0.6
        * c.omega_b
        / c.omega_m
        * xp.sin(shifted)
        * phase**2
        / (phase**2 + 20.0)
        * xp.exp(-((k / (1.9 * silk)) ** 2))
    )


def log_linear(c: Cosmology, k: Numeric, xp: ArrayModule = np) -> Numeric:
    """ln(k³P / 2π²) today, without wiggles, scaled to sigma_8. Parameters end in a unit axis."""

    def shape(k: Numeric) -> Numeric:
        return (3.0 + c.n_s) * xp.log(k) + 2.0 * xp.log(smooth_transfer(c, k, xp))

    variance = xp.sum(xp.exp(shape(_KR * c.h / 8.0)) * _WINDOW, axis=-1, keepdims=True)
    return shape(k) + xp.log(c.amplitude**2 / variance)


def coordinates(c: Cosmology, xp: ArrayModule = np) -> Numeric:
    """The emulator's inputs: the parameters, and physical summaries that the spectrum is simple in.

    Where w_0 + w_a nears zero, dark energy matters early and changes the spectrum steeply. The
    fourth root, and the matter share at several epochs, straighten that out. The linear power at
    two small scales sets the nonlinear rise. Chosen by cross-validation.
    """
    early = (-c.w_0 - c.w_a) ** 0.25
    epochs = xp.log(matter_share(c, _EPOCHS, xp))
    parameters = c.omega_m, c.omega_b, c.amplitude, c.h, c.n_s, c.w_0, early, c.omega_nu
    return xp.concatenate([*parameters, epochs, log_linear(c, _SMALL_SCALES, xp)], axis=-1)
