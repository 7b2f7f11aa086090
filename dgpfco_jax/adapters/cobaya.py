"""An emulator as a Cobaya `Theory`. Importing this needs Cobaya, which is an optional extra."""

import contextlib
import functools
from collections.abc import (
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    Sequence,
)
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
    PRIMORDIAL,
    Host,
    host_in,
    meant,
    model_being_built,
    refuse_other_codes,
)
from dgpfco_jax.adapters.provider import (
    CAMB_N_EFF,
    HORIZON,
    RADII,
    Admitted,
    Geometry,
    Provider,
)
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT
from dgpfco_jax.cosmology.parameters import (
    COSMOMC,
    DEFAULTS,
    FEEDBACK,
    PIVOT,
    QUANTITY_OF,
    SPECIES,
    UNEQUAL_MASSES,
    by_quantity,
    density_doubts,
    is_feedback,
    is_mode,
)
from dgpfco_jax.cosmology.power.domain import Reach
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import has_value
from dgpfco_jax.io.load import power_emulator

_PRODUCTS = ("Pk_grid", "Pk_interpolator")
# We give these only where no other code does.
_BACKGROUND = (
    *("Hubble", "comoving_radial_distance"),
    *("angular_diameter_distance", "angular_diameter_distance_2"),
)
_GROWTH = ("fsigma8", "sigma8_z", "sigma_R")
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
_NEEDED = {"h": "H0 or h", "matter": "omch2 or omegam", "neutrinos": "mnu or m_nu"}
# The interpolator's redshifts are this far apart in ln(1 + z) at most, and it needs four.
_LOG_Z_STEP, _LEAST_REDSHIFTS = 0.05, 4


class CobayaTheory(Theory):
    """Serves Cobaya's `Pk_grid` and `Pk_interpolator`, linear or not, of total matter or of cb.

    Unless another code does, it also serves `Hubble`, `comoving_radial_distance`,
    `angular_diameter_distance` and `angular_diameter_distance_2`; `fsigma8`, `sigma8_z` and
    `sigma_R`; and `rdrag`, `rstar`, `zdrag`, `zstar` and `thetastar`. Without a Boltzmann code,
    a run that asks for no spectrum, growth or amplitude is not held to the emulator's ranges. The
    parameter `HMCode_logT_AGN` adds baryonic feedback. To marginalise over the error of
    "consensus", sample each of its `modes` with a unit normal prior.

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
        self._others_derive: set[str] = set()
        self._derived: set[str] = set()
        self._host: Host | None = None
        self._required: set[str] = set()
        self._needs_nonlinear = False
        self._spheres = np.zeros(0), np.zeros(0)

    def get_can_support_params(self) -> list[str]:
        """Every name of a cosmological parameter and the emulator's own, but for the host's.

        Cobaya asks this first, before it hands out any parameter.
        """
        if (model := model_being_built()) is not None:
            self._host = host_in(model, self._harmless)
            self._derived = set(model.parameterization.derived_params())
            for other in model.theory.values():
                if other is not self:
                    self._others_derive |= {*other.get_can_provide_params()}
                    self._others_provide |= {
                        *other.get_can_provide(),
                        *other.get_can_provide_methods(),
                    }
        own = *self._emulator.names, *self._emulator.modes
        names = list(dict.fromkeys([*_NAMES, *_FEEDBACK_NAMES, *own]))
        if self._host is None:
            return [*names, *_THETAS, SPECIES]
        # The host could give these too, and Cobaya would not choose between us.
        ours = [name for name in (*_PRODUCTS, "sigma8") if name not in self._host.provides]
        self.provides = list(dict.fromkeys([*str_to_list(getattr(self, "provides", [])), *ours]))
        return [name for name in names if not self._host.takes(name)]

    def get_can_provide_params(self) -> list[str]:
        """Any cosmological parameter, as a derived one, unless the host gives it."""
        if self._host is None:
            return [*_NAMES, *(name for name in HORIZON if name not in self._others_derive)]
        # Omega_b and Omega_cdm are also the host's functions of z, unless the chain derives them.
        theirs = {
            *self._host.theory.get_can_provide_params(),
            *self._others_provide - self._derived,
        }
        theirs -= set(self.provides)
        return [n for n in (*_NAMES, *HORIZON.keys() & self.provides) if n not in theirs]

    def get_can_provide(self) -> list[str]:
        """The products that this theory offers, without any background that another code gives."""
        theirs = self._others_provide - set(str_to_list(getattr(self, "provides", [])))
        return [*_PRODUCTS, *(name for name in _BACKGROUND + _GROWTH if name not in theirs)]

    def get_can_provide_methods(self) -> dict[str, Callable[..., Any]]:
        """Offer no methods. By default, Cobaya takes each `get_NAME` for a product."""
        methods = super().get_can_provide_methods()
        return {name: one for name, one in methods.items() if name not in _BACKGROUND + _GROWTH}

    def initialize_with_provider(self, provider: Any) -> None:
        """End the run before it starts, unless every code will have the same, whole cosmology."""
        super().initialize_with_provider(provider)
        self._is_first = True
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
            given = self._cosmology(lambda name: 1.0)
            chain = provider.model.parameterization
            if SPECIES in self.input_params:
                count = chain.constant_params().get(SPECIES)
                if SPECIES in chain.sampled_params() or count not in (None, 0, 1, 2, 3):
                    raise InputError(f"{SPECIES} must be fixed at 1, 2 or 3")
            self._report_idle(chain.constant_params())
            if not self._needs_spectra:
                stated = by_quantity(self._emulator.domain.with_fixed(given))
                if lacking := [_NEEDED[q] for q in _NEEDED if q not in stated]:
                    raise InputError(f"missing parameters: {listing(lacking)}")
                return
            self._emulator.is_valid(given)
            if self._host is not None and not self._host.massive_species():
                self.log.warning("%s", UNEQUAL_MASSES)

    def _report_idle(self, constants: Collection[str]) -> None:
        """Name each input that varies, but changes nothing that the run asks of us."""
        varied = [name for name in self.input_params if name not in constants]
        idle = []
        if not self._asks_for_spectra:
            idle += [name for name in varied if QUANTITY_OF.get(meant(name)) in PRIMORDIAL]
        if not self._needs_nonlinear:
            idle += [name for name in varied if is_feedback(name) or is_mode(name)]
        if idle:
            names = listing(idle, len(idle))
            self.log.warning("nothing that is required of the emulator depends on %s", names)

    def _doubt_densities(self, value_of: Callable[[str], float]) -> None:
        """Warn of an input whose value, or nearly all its prior, looks like another quantity."""
        prior = self.provider.model.prior
        ends = {name: pdf.interval(0.95) for name, pdf in zip(prior.params, prior.pdf, strict=True)}
        own = {COSMOMC.get(n, n): np.array(ends.get(n, value_of(n))) for n in self.input_params}
        for doubt in density_doubts(tuple(own), list(own.values())):
            self.log.warning("%s", doubt)

    @property
    def _asks_for_spectra(self) -> bool:
        """Whether the run asks us for more than the background."""
        wanted = {QUANTITY_OF.get(meant(name), name) for name in self._required}
        return not wanted.isdisjoint((*_PRODUCTS, *_GROWTH, *PRIMORDIAL))

    @property
    def _needs_spectra(self) -> bool:
        """Whether each point is held to the emulator's ranges."""
        return self._host is not None or self._asks_for_spectra

    def _neutrinos(self, value_of: Callable[[str], Any]) -> dict[str, float]:
        """Their count and N_eff. Where the mass has CAMB's name, the defaults are CAMB's."""
        if self._host is not None:
            return {SPECIES: self._host.massive_species() or 3}
        found = {SPECIES: 1, "N_eff": CAMB_N_EFF} if "mnu" in self.input_params else {SPECIES: 3}
        stated = (name for name in self.input_params if meant(name) in (SPECIES, "N_eff"))
        return found | {meant(name): value_of(name) for name in stated}

    def _cosmology(self, value_of: Callable[[str], float]) -> dict[str, float]:
        """A value for each quantity: the host's; or else our own input; or else the default."""
        own = self._emulator.names
        values = {n if n in own else COSMOMC.get(n, n): value_of(n) for n in self.input_params}
        values.pop(SPECIES, None)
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

    def get_requirements(self) -> Any:
        """The host's cosmology, against which our inputs are checked, even in an idle run."""
        own = super().get_requirements()
        if self._host is None:
            return own
        return {
            **(own if isinstance(own, Mapping) else dict.fromkeys(own)),
            **self._host.requirements(),
        }

    def must_provide(self, **requirements: Any) -> dict[str, Any] | None:
        """Note the redshifts, refuse what cannot be given, and return what the host must give."""
        super().must_provide(**requirements)
        self._required |= requirements.keys()
        of_host: dict[str, Any] = {}
        for name in requirements.keys() & {*_PRODUCTS, *_GROWTH}:
            wanted = requirements[name]
            z, pairs = np.ravel(wanted["z"]), wanted.get("vars_pairs") or [_TOTAL]
            if units := [option for option in ("hubble_units", "k_hunit") if wanted.get(option)]:
                raise LoggedError(self.log, "%s is in Mpc, so %s must be false", name, units[0])
            pairs = [pairs] if isinstance(next(iter(pairs)), str) else pairs
            lacking = [pair for pair in pairs if (tuple(pair), True) not in _KINDS]
            if lacking and self._host is not None and name in _PRODUCTS:
                of_host |= self._host.ask_for(name, {**wanted, "vars_pairs": lacking})
            elif lacking:
                self._kind(lacking[0], True)
            if len(lacking) < len(pairs):
                self._note(name, z, wanted)
        return of_host or None

    def _note(self, name: str, z: np.ndarray, wanted: Mapping[str, Any]) -> None:
        """Keep the redshifts and radii of a product, which must be within reach."""
        low, high = Reach.of(self._spectra.theory).z
        if z.min() < low or z.max() > high or (name in _PRODUCTS and wanted["k_max"] > self._k[-1]):
            limits = name, high, self._k[-1]
            raise LoggedError(self.log, "%s reaches only z = %g and k = %g /Mpc", *limits)
        if name in _PRODUCTS:
            self._z = np.union1d(self._z, z)
            self._needs_nonlinear |= bool(np.any(wanted.get("nonlinear", True)))
        elif name == "sigma_R":
            if not RADII[0] <= np.min(wanted["R"]) <= np.max(wanted["R"]) <= RADII[1]:
                raise LoggedError(self.log, "sigma_R takes R from %g to %g Mpc", *RADII)
            self._spheres = (
                np.union1d(self._spheres[0], z),
                np.union1d(self._spheres[1], wanted["R"]),
            )

    def calculate(
        self, state: MutableMapping[Any, Any], want_derived: bool = True, **params: float
    ) -> bool:
        """Keep the cosmology, for spectra on demand; or reject it, if it is out of range."""
        value_of = self.provider.get_param
        if self._is_first:
            self._doubt_densities(value_of)
            self._is_first = False
        pivot = PIVOT if self._host is None else self._host.pivot(value_of)
        if self._host is not None:
            try:
                self._host.dialect.refuse_unusual(self._host.heeded(value_of))
            except InputError as error:  # Only YHe may vary.
                self._spectra.report_rejected("YHe", str(error))
                return False
        params, neutrinos = self._cosmology(value_of), self._neutrinos(value_of)

        def admitted() -> Geometry:
            if self._needs_spectra:
                found: Geometry = self._spectra.admit(params, pivot, neutrinos.items())
            else:
                stated = {
                    n: v for n, v in params.items() if meant(n) in QUANTITY_OF.keys() - neutrinos
                }
                found = Geometry(self._emulator.domain.with_fixed(stated | neutrinos))
            # The background and the sound horizon have ranges of their own.
            if self._required & HORIZON.keys():
                found.derived("rdrag")
            elif not self._required.isdisjoint(_BACKGROUND):
                found.hubble(0.0)
            return found

        with self._logged():
            if (own := self._spectra.unless_rejected(admitted)) is None:
                return False
        state["cosmology"] = own
        if self._host is not None:
            if self._required & HORIZON.keys():
                self._spectra.doubt_helium(self._host.heeded(value_of).get("YHe"), own)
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
        return np.asarray(_HUBBLE_UNITS[units] * self._admitted.hubble(z))

    def get_comoving_radial_distance(self, z: ArrayLike) -> np.ndarray:
        """The comoving distance, in Mpc."""
        return self._admitted.comoving_distance(z)

    def get_angular_diameter_distance(self, z: ArrayLike) -> np.ndarray:
        """The angular diameter distance, in Mpc."""
        return self._admitted.angular_distance(z)

    def get_angular_diameter_distance_2(self, z_pairs: ArrayLike) -> np.ndarray:
        """That of each pair's second redshift from its first, in Mpc; or zero, if it is nearer."""
        first, second = np.atleast_2d(z_pairs).T
        return self._admitted.angular_distance(second, first)

    def get_sigma8_z(self, z: ArrayLike) -> np.ndarray:
        """σ_8 at these redshifts."""
        return np.asarray(self._admitted.growth(z).sigma_8)

    def get_fsigma8(self, z: ArrayLike) -> np.ndarray:
        """f·σ_8, as CAMB defines it."""
        return np.asarray(self._admitted.growth(z).f_sigma_8)

    def get_sigma_R(self, var_pair: Iterable[str] = _TOTAL) -> tuple[np.ndarray, ...]:
        """The redshifts and the radii in Mpc that were asked for, and σ on axes (z, R)."""
        z, radii = self._spheres
        return (
            z.copy(),
            radii.copy(),
            self._admitted.sphere_sds(self._kind(var_pair, False), z, radii),
        )

    def _is_hosts(self, pair: Iterable[str]) -> bool:
        return self._host is not None and (tuple(pair), True) not in _KINDS

    def get_Pk_grid(
        self, var_pair: Iterable[str] = _TOTAL, nonlinear: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """k in 1/Mpc, the redshifts that were asked for, and P in Mpc³ on axes (z, k)."""
        if self._host and self._is_hosts(var_pair):
            return self._host.theory.get_Pk_grid(var_pair, nonlinear)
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
        if self._host and self._is_hosts(var_pair):
            host = self._host.theory
            return host.get_Pk_interpolator(var_pair, nonlinear, extrap_kmin, extrap_kmax)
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
