"""An emulator as a Cobaya `Theory`. Importing this needs Cobaya, which is an optional extra."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theories.cosmo.boltzmannbase import PowerSpectrumInterpolator
from cobaya.theory import Theory
from cobaya.tools import str_to_list
from numpy.typing import ArrayLike

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.adapters.cobaya_host import (
    Host,
    host_in,
    meant,
    model_being_built,
    refuse_other_codes,
)
from dgpfco_jax.adapters.provider import THREE_NEUTRINOS, Admitted, Provider
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT
from dgpfco_jax.cosmology.parameters import (
    COSMOMC,
    DEFAULTS,
    FEEDBACK,
    PIVOT,
    QUANTITY_OF,
    by_quantity,
    is_feedback,
)
from dgpfco_jax.cosmology.power.domain import Reach
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import has_value
from dgpfco_jax.io.load import power_emulator

_PRODUCTS = ("Pk_grid", "Pk_interpolator")
_BACKGROUND = ("Hubble", "comoving_radial_distance", "angular_diameter_distance")
_HUBBLE_UNITS = {"km/s/Mpc": 1.0, "1/Mpc": 1.0 / SPEED_OF_LIGHT}
_TOTAL = ("delta_tot", "delta_tot")
# The kind for each pair of variables, linear and nonlinear.
_KINDS: dict[tuple[tuple[str, ...], bool], Kind] = {
    (_TOTAL, True): "total",
    (_TOTAL, False): "linear",
    (("delta_nonu", "delta_nonu"), True): "cb",
    (("delta_nonu", "delta_nonu"), False): "linear_cb",
}
_CAMB_NAMES = (
    *("As", "logA", "sigma8", "ns", "nrun"),
    *("ombh2", "omch2", "omnuh2", "mnu", "nnu"),
    *("w", "w0", "wa", "omk"),
)
_NAMES = tuple(dict.fromkeys([*QUANTITY_OF, *_CAMB_NAMES, *COSMOMC]))
_FEEDBACK_NAMES = (FEEDBACK, "logT_AGN", "HMCode_logT_AGN", "log10T_heat_hmcode")
_THETAS = ("cosmomc_theta", "thetastar", "theta_s_100")
# As in every Boltzmann code, what is not given is that of flat ΛCDM. The neutrinos' mass has no
# default: CAMB's is 0.06 eV, and CLASS's is zero.
_UNLESS_GIVEN = {name: value for name, value in DEFAULTS.items() if name != "m_nu"}
# The interpolator's redshifts are this far apart in ln(1 + z) at most, and it needs four.
_LOG_Z_STEP, _LEAST_REDSHIFTS = 0.05, 4


class CobayaTheory(Theory):
    """Serves Cobaya's `Pk_grid` and `Pk_interpolator`, linear or not, of total matter or of cb.

    Unless another code does, it also serves `Hubble`, `comoving_radial_distance` and
    `angular_diameter_distance`. The parameter `HMCode_logT_AGN` adds baryonic feedback.

    A point out of range is rejected, and the chain goes on. Any cosmological parameter may be
    asked for as a derived one. Beside Cobaya's `camb` or `classy`, it takes that code's
    cosmology. In a YAML file:

        theory:
          dgpfco_jax.CobayaTheory:
            emulator: mira-titan

    Attributes:
        emulator: what `load_emulator` takes; or "hmcode", for `cosmology.camb_emulator()`.
        extend: take points beyond the suite's box, as far as theory reaches; or reject them.
        harmless: settings of `camb` or `classy` that would be refused, but that you know to leave
            the matter spectrum as it is.
    """

    speed = 300
    emulator: str = "mira-titan"
    extend: bool = True
    harmless: Sequence[str] = ()

    @classmethod
    def get_class_options(
        cls, input_options: Mapping[str, Any] = MappingProxyType({})
    ) -> dict[str, Any]:
        """The options' defaults.

        `emulator` and `harmless` have none, or Cobaya's `post` would override the chain's.
        """
        options = super().get_class_options(input_options)
        for name in ("emulator", "harmless"):
            if cls is CobayaTheory and name not in (input_options or {}):
                del options[name]
        return options

    @contextlib.contextmanager
    def _logged(self) -> Iterator[None]:
        """Raise our errors as Cobaya's, which end its run."""
        try:
            yield
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def initialize(self) -> None:
        """Load the emulator."""
        if "emulator" not in vars(self):
            self.log.warning(
                "THE OPTION `emulator` IS NOT SET, so %r is taken. Unless it is in the cache, it "
                "will now be downloaded and trained, which takes minutes. If this run continues a "
                "chain, as `post` does, stop it and set `emulator` to the chain's own",
                self.emulator,
            )
        with self._logged():
            self._emulator = power_emulator(self.emulator)
        warn = functools.partial(self.log.warning, "%s")
        self._harmless = [str(name) for name in np.ravel(self.harmless or ())]
        self._spectra = Provider(self._emulator, "total", self.extend, warn, "extend: false")
        self._k, self._z = self._spectra.k, np.zeros(0)
        self._others_provide: set[str] = set()
        self._derived: set[str] = set()
        self._host: Host | None = None

    def get_can_support_params(self) -> list[str]:
        """Every name of a cosmological parameter and the emulator's own, but for the host's.

        Cobaya asks this first, before it hands out any parameter.
        """
        if (model := model_being_built()) is not None:
            self._host = host_in(model, self._harmless)
            self._derived = set(model.parameterization.derived_params())
            for other in model.theory.values():
                if other is not self:
                    self._others_provide |= {
                        *other.get_can_provide(),
                        *other.get_can_provide_methods(),
                    }
        names = list(dict.fromkeys([*_NAMES, *_FEEDBACK_NAMES, *self._emulator.names]))
        if self._host is None:
            return [*names, *_THETAS]
        # The host could give these too, and Cobaya would not choose between us.
        ours = [name for name in (*_PRODUCTS, "sigma8") if name not in self._host.provides]
        self.provides = list(dict.fromkeys([*str_to_list(getattr(self, "provides", [])), *ours]))
        return [name for name in names if not self._host.takes(name)]

    def get_can_provide_params(self) -> list[str]:
        """Any cosmological parameter, as a derived one, unless the host gives it."""
        if self._host is None:
            return list(_NAMES)
        # Omega_b and Omega_cdm are also the host's functions of z, unless the chain derives them.
        theirs = {
            *self._host.theory.get_can_provide_params(),
            *self._others_provide - self._derived,
        }
        theirs -= set(self.provides)
        return [name for name in _NAMES if name not in theirs]

    def get_can_provide(self) -> list[str]:
        """The products that this theory offers, without any background that another code gives."""
        theirs = self._others_provide - set(str_to_list(getattr(self, "provides", [])))
        return [*_PRODUCTS, *(name for name in _BACKGROUND if name not in theirs)]

    def get_can_provide_methods(self) -> dict[str, Callable[..., Any]]:
        """Offer no methods. By default, Cobaya takes each `get_NAME` for a product."""
        methods = super().get_can_provide_methods()
        return {name: method for name, method in methods.items() if name not in _BACKGROUND}

    def initialize_with_provider(self, provider: Any) -> None:
        """End the run before it starts, unless every code will have the same, whole cosmology."""
        super().initialize_with_provider(provider)
        if self._host is None and (thetas := set(_THETAS) & set(self.input_params)):
            cure = "add camb or classy to the theory block, to turn it into H0"
            raise LoggedError(self.log, "%s needs a Boltzmann code: %s", listing(thetas), cure)
        if idle := [n for n in self._harmless if self._host is None or not self._host.is_set(n)]:
            why = "it lists settings that are given to camb or classy, spelt as they are there"
            self.log.warning("the option harmless does nothing for %s: %s", listing(idle), why)
        with self._logged():
            refuse_other_codes(provider.model, self, self._host)
            if self._host is not None:
                self._host.check_settings()
                self._host.check_inputs(self.input_params)
                self._host.pivot(lambda name: 1.0)
            self._emulator.is_valid(self._cosmology(lambda name: 1.0))
        if self._host is None:
            constants = provider.model.parameterization.constant_params()
            is_unequal = "mnu" in self.input_params and constants.get("mnu") != 0
        else:
            is_unequal = self._host.has_unequal_neutrinos()
        if is_unequal:
            cure = (
                "give CAMB num_massive_neutrinos: 3, or CLASS N_ncdm: 1 and deg_ncdm: 3 with a "
                "third of the mass; or, in a run with neither, call the mass m_nu"
            )
            self.log.warning("%s %s", THREE_NEUTRINOS, cure)

    def _cosmology(self, value_of: Callable[[str], float]) -> dict[str, float]:
        """A value for each quantity: the host's; or else our own input; or else the default."""
        own = self._emulator.names
        values = {n if n in own else COSMOMC.get(n, n): value_of(n) for n in self.input_params}
        if self._host is not None:
            theirs = self._host.cosmology(value_of)
            stated = by_quantity(theirs)
            values = {n: v for n, v in values.items() if QUANTITY_OF.get(meant(n)) not in stated}
            # A host's N_eff of 3.044 is the emulator's 3.046.
            fixed = dict(self._emulator.domain.fixed or ())
            same = {n: fixed[n] for n, v in theirs.items() if n in fixed and has_value(v, fixed[n])}
            values |= theirs | same
            dialect, settings = self._host.dialect, self._host.heeded(value_of)
            if heat := list(filter(is_feedback, values)):
                hosts = [name for name in (dialect.heat, *dialect.older) if name in settings]
                self._spectra.report_unused(hosts, f"its feedback is set by {heat[0]}")
                settings = {name: settings[name] for name in dialect.versions if name in settings}
            asked = self._spectra.feedback(dialect, settings)
            values |= {} if heat else asked
        stated, varied = by_quantity(values), by_quantity(self._emulator.names)
        defaults = {n: v for n, v in _UNLESS_GIVEN.items() if n in varied and n not in stated}
        return values | defaults

    def _kind(self, pair: Iterable[str], nonlinear: bool) -> Kind:
        if (kind := _KINDS.get((tuple(pair), bool(nonlinear)))) is None:
            have = listing(dict.fromkeys(known for known, _ in _KINDS))
            raise LoggedError(self.log, "there is no spectrum of %s, only of %s", pair, have)
        return kind

    def must_provide(self, **requirements: Any) -> dict[str, Any] | None:
        """Note the redshifts, refuse what cannot be given, and return what the host must give."""
        super().must_provide(**requirements)
        reach = Reach.of(self._spectra.theory)
        for name in requirements.keys() & _PRODUCTS:
            wanted = requirements[name]
            z, pairs = np.ravel(wanted["z"]), wanted.get("vars_pairs") or [_TOTAL]
            if units := [option for option in ("hubble_units", "k_hunit") if wanted.get(option)]:
                raise LoggedError(self.log, "%s is in Mpc, so %s must be false", name, units[0])
            for pair in [pairs] if isinstance(next(iter(pairs)), str) else pairs:
                self._kind(pair, True)
            if z.min() < reach.z[0] or z.max() > reach.z[1] or wanted["k_max"] > self._k[-1]:
                limits = name, reach.z[1], self._k[-1]
                raise LoggedError(self.log, "%s reaches only z = %g and k = %g /Mpc", *limits)
            self._z = np.union1d(self._z, z)
        return None if self._host is None else self._host.requirements()

    def calculate(
        self, state: MutableMapping[Any, Any], want_derived: bool = True, **params: float
    ) -> bool:
        """Keep the cosmology, for spectra on demand; or reject it, if it is out of range."""
        value_of = self.provider.get_param
        pivot = PIVOT if self._host is None else self._host.pivot(value_of)
        if self._host is not None:
            try:
                self._host.dialect.refuse_unusual(self._host.heeded(value_of))
            except InputError as error:  # Only YHe may vary.
                self._spectra.report_rejected("YHe", str(error))
                return False
        own = self._spectra.admit_or_reject(self._cosmology(value_of), pivot)
        if own is None:
            return False
        state["cosmology"] = own
        if self._host is not None:
            ours = {name: value_of(name) for name in self.input_params}
            with self._logged():
                self._host.check_agreement(self.provider, ours, lambda n: own.derived(meant(n)))
        if want_derived:
            state["derived"] = {name: own.derived(meant(name)) for name in self.output_params}
        return True

    @property
    def _admitted(self) -> Admitted:
        return self.current_state["cosmology"]

    def get_param(self, p: str) -> float:
        """A derived parameter, whether or not the chain keeps it."""
        return self._admitted.derived(meant(p))

    def get_Hubble(self, z: ArrayLike, units: str = "km/s/Mpc") -> np.ndarray:
        """H(z), in km/s/Mpc or in 1/Mpc."""
        if units not in _HUBBLE_UNITS:
            raise LoggedError(self.log, "H is in %s, not %s", " or ".join(_HUBBLE_UNITS), units)
        return np.asarray(_HUBBLE_UNITS[units] * self._admitted.background(z).hubble)

    def get_comoving_radial_distance(self, z: ArrayLike) -> np.ndarray:
        """The comoving distance, in Mpc."""
        return np.asarray(self._admitted.background(z).comoving_distance)

    def get_angular_diameter_distance(self, z: ArrayLike) -> np.ndarray:
        """The angular diameter distance, in Mpc."""
        return np.asarray(self._admitted.background(z).angular_diameter_distance)

    def get_Pk_grid(
        self, var_pair: Iterable[str] = _TOTAL, nonlinear: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """k in 1/Mpc, the redshifts that were asked for, and P in Mpc³ on axes (z, k)."""
        kind, state = self._kind(var_pair, nonlinear), self.current_state
        if kind not in state:
            state[kind] = self._admitted.power(kind, self._k, self._z)
        return self._k.copy(), self._z.copy(), state[kind].copy()

    def get_Pk_interpolator(
        self,
        var_pair: Iterable[str] = _TOTAL,
        nonlinear: bool = True,
        extrap_kmin: float | None = None,
        extrap_kmax: float | None = None,
    ) -> PowerSpectrumInterpolator:
        """Cobaya's spline of P(z, k), from today to the highest redshift that was asked for."""
        kind, state = self._kind(var_pair, nonlinear), self.current_state
        key = kind, extrap_kmin, extrap_kmax
        if key not in state:
            top = max(np.log1p(self._z.max()), _LEAST_REDSHIFTS * _LOG_Z_STEP)
            z = np.expm1(np.linspace(0.0, top, int(top / _LOG_Z_STEP) + 2))
            z[-1] = max(z[-1], self._z.max())
            state[key] = PowerSpectrumInterpolator(
                z,
                self._k,
                np.log(self._admitted.power(kind, self._k, z)),
                extrap_kmin,
                extrap_kmax,
                logP=True,
            )
        return state[key]
