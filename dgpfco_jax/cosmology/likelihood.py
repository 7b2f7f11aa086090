"""Recover cosmological parameters from a measured spectrum, with `calibrate` or in NumPyro."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.calibration.observations import Observations, measurement_error
from dgpfco_jax.calibration.target import EmulatorTarget, UncertainCurve, Values, target_of
from dgpfco_jax.cosmology.parameters import SPECIES, beyond_doubt, in_megaparsecs, standard
from dgpfco_jax.cosmology.power.call import OnGrid, error_modes, k_vector
from dgpfco_jax.cosmology.power.conditions import MOST_AMPLITUDE, amplitude_range, check_k_and_z
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import Space, counts_species, require
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.shipped import FEEDBACK_RANGE
from dgpfco_jax.curves.labels import aligned
from dgpfco_jax.emulator import parameters

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A measured spectrum whose sd is below this share of its power was probably given its sd in dex.
_LEAST_ERROR = 1e-4
_FACTORS = Space.box(FEEDBACK_RANGE.bounds | {SPECIES: (1.0, 3.0)})


class SpectrumTarget(EmulatorTarget):
    """Spectra at fixed k and z, as calibration sees them. The valid ranges cannot be left."""

    spectrum: OnGrid
    has_errors: bool = eqx.field(static=True, default=True)
    is_logarithmic = True

    @classmethod
    def of(cls, spectrum: OnGrid, named: Collection[str]) -> "SpectrumTarget":
        """The target for a spectrum, with each of its `factors` that the user has named."""
        domain = spectrum.model.power.domain
        if spectrum.model.z.ndim:
            raise InputError("a measured spectrum is at one redshift, so z must be a number")
        further = [name for name in domain.factors if name in named]
        labels = ("x_label", "k [h/Mpc]" if spectrum.request.h_units else "k [1/Mpc]")
        names = tuple(dict.fromkeys((*domain.space.names, *further)))
        return cls(names, (labels, ("y_label", "P")), spectrum)

    def _space(self, name: str) -> Space:
        domain = self.spectrum.model.power.domain
        if name in domain.modes:
            return Space.box({name: (-MOST_AMPLITUDE, MOST_AMPLITUDE)})
        return domain.space if name in domain.space.names else _FACTORS

    @property
    def grid(self) -> Float[np.ndarray, " point"]:
        """See `EmulatorTarget`."""
        return np.asarray(k_vector(self.spectrum.model.power, self.spectrum.model.k, np))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """See `EmulatorTarget`."""
        return {name: self._space(name).bounds[name] for name in self.names}

    def valid(self, name: str, others: Values, xp: ArrayModule) -> tuple[Numeric | float, ...]:
        """See `EmulatorTarget`."""
        return self._space(name).interval(name, others, xp)

    def check(self, fixed: Values) -> None:
        """Refuse values out of range, and k that would be so at either end of the range of h."""
        model, k, z, _ = self.spectrum.model
        space = model.domain.space
        known = {n: np.array(space.bounds[n]) for n in space.names if standard(n) in ("h", "H0")}
        known = {name: ends for name, ends in known.items() if name not in fixed}
        known |= {n: np.asarray(value, float) for n, value in fixed.items() if not is_traced(value)}
        if SPECIES in model.domain.factors_among(self.names):
            if SPECIES not in fixed:
                raise InputError(f"{SPECIES} is a whole number, and so must be fixed")
            if SPECIES in known:
                require([counts_species(known[SPECIES][..., None], np.ones(1))])
        require([amplitude_range(n, known[n][..., None]) for n in model.domain.modes if n in known])
        _FACTORS.check(
            {n: known[n] for n in _FACTORS.names if n in known.keys() - space.names}, False
        )
        space.check({n: v for n, v in known.items() if n in space.names}, extrapolate=False)
        check_k_and_z(model.domain, known, k, z, self.spectrum.request)

    def check_data(self, data: Observations, has_error: bool) -> None:
        """Refuse data that seem to be in logarithms, and not in the spectrum's own units."""
        if data.attrs.get("transform") or np.median(data.values) <= 0:
            raise InputError(
                "observed must be the power itself, and not its logarithm or a fit of it"
            )
        is_one_number = data.values.size > 1 and not np.ptp(data.sd)
        if has_error and (is_one_number or np.median(data.sd / np.abs(data.values)) < _LEAST_ERROR):
            raise InputError(
                "the error must be in the units of the power, and not in dex: for 2% at each k, "
                "pass sd=0.02 * observed"
            )

    def without_errors(self) -> "SpectrumTarget":
        """See `EmulatorTarget`."""
        return SpectrumTarget(self.names, self.attrs, self.spectrum, has_errors=False)

    def in_dex(self, values: Values) -> tuple[Numeric, Numeric]:
        """log10 P, and its modes of error, each of unit sd."""
        mean, errors = error_modes(self.spectrum, values)
        return mean.reshape(-1), errors.reshape(len(errors), -1)

    def predicted(self, values: Values, xp: ArrayModule) -> UncertainCurve:
        """See `EmulatorTarget`."""
        params = {name: values[name] for name in self.names}
        if not self.has_errors:
            params = beyond_doubt(params) if self.spectrum.model.power.domain.theory else params
            curve = xp.log(self.spectrum(params)).reshape(-1)
            return UncertainCurve(curve, xp.ones(1), xp.zeros((1, curve.size)))
        mean, errors = self.in_dex(params)
        return UncertainCurve(LN10 * mean, xp.ones(len(errors)), LN10 * errors)


target_of.register(OnGrid, SpectrumTarget.of)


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
    priors: Mapping[str, "Distribution"] | None = None,
) -> None:
    """log10 P ~ Normal(emulator's mean, measurement's covariance + emulator's covariance).

    Each free parameter is a site, uniform over its valid range (w_a over what w_0 leaves it), so
    NUTS stays in the valid region, or rejects the step. The observed site is `log10_power`.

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
            log_T_AGN, the spectrum has baryonic feedback. `fixed` may hold num_massive_neutrinos.

    Raises:
        InputError: if a parameter is unknown, an input is out of range, or the measurement or its
            error is not positive.
    """
    import numpyro  # A prediction needs neither of these, and they are slow to import.

    from dgpfco_jax.calibration import model

    checks.instance(emulator, "emulator", PowerEmulator)
    values: Values = checks.by_name(fixed, "fixed")
    priors = checks.by_name(priors, "priors")
    given = ("power", power, "x"), ("sd_dex", sd_dex, "x"), ("cov_dex", cov_dex, "xx")
    power, sd_dex, cov_dex = aligned(*given, x=("k", k))
    spectrum = emulator.on_grid(k, z, kind=kind, h_units=h_units, extend=extend)
    target = SpectrumTarget.of(spectrum, [*values, *priors])
    model.refuse_unknown([*values, *priors], list(dict.fromkeys(target.names + emulator.modes)))
    request, wavenumbers = spectrum.request, spectrum.model.k
    if wavenumbers is None:
        raise InputError("give the k at which the spectrum was measured")
    unit = checks.unit_of(power)
    power, in_h_units = in_megaparsecs(power, 3, request.h_units, "power")
    if in_h_units != request.h_units:
        raise InputError(f"power is in {unit}, so pass h_units={in_h_units}")
    size = wavenumbers.size
    if power is not None:
        power = parameters.array(power, "power")
        if power.shape != wavenumbers.shape or not (
            is_traced(power) or (checks.finite(power, "power") > 0).all()
        ):
            raise InputError(f"power must hold a positive value for each of the {size} values of k")
    target.check(values)
    for name, prior in priors.items():
        checks.instance(prior, f"the prior of {name}", numpyro.distributions.Distribution)
    model.check_priors(target, priors)
    values = {name: low for name, (low, high) in target.bounds.items() if low == high} | {**values}
    values = model.sample_parameters(target, values, {}, priors)

    mean, errors = target.in_dex(values)
    error = measurement_error(sd_dex, cov_dex, np.ones(size, bool), ("sd_dex", "cov_dex"))
    noise = model.DataNoise.of(error)
    modes = model.Modes.of(errors, noise)
    data = model.LowRankNormal(mean, np.ones(len(errors)), modes, noise)
    numpyro.sample("log10_power", data, obs=None if power is None else jnp.log10(power))
