"""A NumPyro model that recovers cosmological parameters from a measured spectrum."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import ArrayLike
from numpyro import distributions as dist

from dgpfco_jax._base import checks, units
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.conventions import FEEDBACK, standard
from dgpfco_jax.cosmology.power.emulator import PowerEmulator, evaluate
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.power.range_errors import check_k_and_z
from dgpfco_jax.cosmology.power.uncertainty import mode_counts
from dgpfco_jax.cosmology.theory import feedback
from dgpfco_jax.emulator import inputs

# A covariance may be this far from symmetric, as a share of its largest entry, through rounding.
_ASYMMETRY = 1e-6


def _measurement_cov(sd_dex: ArrayLike | None, cov_dex: ArrayLike | None, size: int) -> Numeric:
    if (sd_dex is None) == (cov_dex is None):
        raise InputError("give the measurement's error as either sd_dex or cov_dex")
    error = inputs.array(cov_dex if sd_dex is None else sd_dex, "the measurement's error")
    if error.shape not in (((size, size),) if sd_dex is None else ((), (size,))):
        raise InputError(
            f"the measurement's error has shape {error.shape}, but there are {size} values of k"
        )
    if not is_traced(error):
        known = checks.finite(error, "the measurement's error")
        if sd_dex is None and np.abs(known - known.T).max() > _ASYMMETRY * np.abs(known).max():
            raise InputError("cov_dex is not symmetric: is it a Cholesky factor, or one triangle?")
        if (np.linalg.eigvalsh(known) if sd_dex is None else known).min() <= 0:
            raise InputError("sd_dex must be positive, and cov_dex positive definite")
    return error if sd_dex is None else error**2 * np.eye(size)


def spectrum_model(
    emulator: PowerEmulator,
    k: ArrayLike,
    power: ArrayLike | None = None,
    *,
    sd_dex: ArrayLike | None = None,
    cov_dex: ArrayLike | None = None,
    z: float = 0.0,
    kind: Kind | None = None,
    h_units: bool = False,
    extend: bool = False,
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, dist.Distribution] | None = None,
) -> None:
    """log10 P ~ Normal(emulator's mean, measurement's covariance + emulator's covariance).

    Each free parameter is a site, uniform over its valid range (w_a over what w_0 leaves it), so
    NUTS never leaves the valid region. The observed site is `log10_power`.

    Args:
        emulator: of spectra.
        k: (n,) wavenumbers.
        power: (n,) the measured spectrum; `None` to simulate one.
        sd_dex: the independent errors of log10 P, a number or (n,).
        cov_dex: or their (n, n) covariance.
        z: the redshift.
        kind: which spectrum was measured, such as "total". The default is what the emulator was
            trained on: for Mira-Titan, f_cb²·P_cb.
        extend: carry the emulator beyond its suite's k and z on theory.
        h_units: k is in h/Mpc and the power in (Mpc/h)³.
        fixed: parameters held at known values, by the emulator's own `names`.
        priors: densities that multiply the uniform priors, by name. If either of the two names
            log_T_AGN, the spectrum has baryonic feedback.

    Raises:
        InputError: if a parameter is unknown, an input is out of range, or the measurement or its
            error is not positive.
    """
    checks.instance(emulator, "emulator", PowerEmulator)
    space = emulator.domain.space
    values = dict(fixed or {})
    priors = priors or {}
    has_feedback = emulator.domain.takes_feedback and FEEDBACK in (*values, *priors)
    spaces = dict.fromkeys(space.names, space) | (
        {FEEDBACK: feedback.RANGE} if has_feedback else {}
    )
    if unknown := [name for name in (*values, *priors) if name not in spaces]:
        raise InputError(
            f"unknown parameters: {listing(unknown)}. The parameters are {listing(space.names)}"
        )
    spectrum = emulator.on_grid(k, z, kind=kind, h_units=h_units, extend=extend)
    request, wavenumbers = spectrum.request, spectrum.model.k
    if wavenumbers is None:
        raise InputError("give the k at which the spectrum was measured")
    if (unit := units.unit_of(power)) is not None:
        factor, in_h_units = units.in_megaparsecs(unit, 3, "power")
        if in_h_units != request.h_units:
            raise InputError(f"power is in {unit}, so pass h_units={in_h_units}")
        power = units.bare(power) * factor
    size = wavenumbers.size
    if power is not None:
        power = inputs.array(power, "power")
        if power.shape != wavenumbers.shape or not (
            is_traced(power) or (checks.finite(power, "power") > 0).all()
        ):
            raise InputError(f"power must hold a positive value for each of the {size} values of k")
    known = {
        name: np.asarray(value, float) for name, value in values.items() if not is_traced(value)
    }
    # k must be in range at either end of the range of h.
    known = {
        n: np.array(space.bounds[n])
        for n in space.names
        if standard(n) in ("h", "H0") and n not in values
    } | known
    feedback.RANGE.check({n: v for n, v in known.items() if spaces[n] is not space}, False)
    space.check({n: v for n, v in known.items() if spaces[n] is space}, extrapolate=False)
    check_k_and_z(emulator.domain, known, wavenumbers, spectrum.model.z, request)

    for name, its_space in spaces.items():
        low, high = its_space.bounds[name]
        if low == high:
            values.setdefault(name, low)
        if name not in values:
            prior = dist.Uniform(*its_space.interval(name, values, jnp))
            values[name] = numpyro.sample(name, prior)
        if name in priors:
            numpyro.factor(f"{name}_prior", priors[name].log_prob(values[name]))

    modes = np.eye(sum(mode_counts(emulator.model)))
    mean, errors = evaluate(spectrum, "errors", values, request, normals=lambda _: modes)
    cov = _measurement_cov(sd_dex, cov_dex, size) + errors.T @ errors
    observed = None if power is None else jnp.log10(power)
    numpyro.sample(
        "log10_power", dist.MultivariateNormal(mean, cov, validate_args=False), obs=observed
    )
