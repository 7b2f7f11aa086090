"""An emulator as a Cobaya `Theory`. Importing this needs Cobaya, which is an optional extra."""

from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.theories.cosmo.boltzmannbase import PowerSpectrumInterpolator
from cobaya.theory import Theory

from dgpfco_jax._base.errors import InputError, RowError, listing
from dgpfco_jax.cosmology.adapters.tables import finer_k, one_cosmology, require_theory
from dgpfco_jax.cosmology.conventions import QUANTITY_OF, standard
from dgpfco_jax.cosmology.emulator.kinds import Kind
from dgpfco_jax.cosmology.emulator.naming import restated
from dgpfco_jax.cosmology.emulator.power import PowerEmulator

_PRODUCTS = ("Pk_grid", "Pk_interpolator")
_TOTAL = ("delta_tot", "delta_tot")
# The kind for each pair of variables, linear and nonlinear.
_KINDS: dict[tuple[tuple[str, ...], bool], Kind] = {
    (_TOTAL, True): "total",
    (_TOTAL, False): "linear",
    (("delta_nonu", "delta_nonu"), True): "cb",
    (("delta_nonu", "delta_nonu"), False): "linear_cb",
}
# Cobaya follows CosmoMC, in which these small omegas are Ω.
_COSMOMC = {"omegam": "Omega_m", "omegab": "Omega_b", "omegac": "Omega_cdm", "omeganu": "Omega_nu"}
_CAMB_NAMES = (
    *("As", "logA", "sigma8", "ns", "nrun"),
    *("ombh2", "omch2", "omnuh2", "mnu", "nnu"),
    *("w", "w0", "wa", "omk"),
)
_NAMES = tuple(dict.fromkeys([*QUANTITY_OF, *_CAMB_NAMES, *_COSMOMC]))
# The interpolator's redshifts are this far apart in ln(1 + z) at most, and it needs four.
_LOG_Z_STEP, _LEAST_REDSHIFTS = 0.05, 4


class EmulatorTheory(Theory):
    """Serves `Pk_grid` and `Pk_interpolator`. A subclass says where the emulator comes from."""

    speed = 300

    def find_emulator(self) -> PowerEmulator:
        """The emulator that the options name."""
        raise NotImplementedError

    def initialize(self) -> None:
        """Load the emulator."""
        self._emulator = self.find_emulator()
        require_theory(self._emulator, "total")
        self._k, self._z = finer_k(self._emulator), np.zeros(0)
        self._reported: set[str] = set()

    def get_can_support_params(self) -> list[str]:
        """Every name of a cosmological parameter, and the emulator's own."""
        return list(dict.fromkeys([*_NAMES, *self._emulator.names]))

    def get_can_provide_params(self) -> list[str]:
        """The same, as derived parameters."""
        return list(_NAMES)

    def get_can_provide(self) -> list[str]:
        """Its products."""
        return list(_PRODUCTS)

    def initialize_with_params(self) -> None:
        """A parameter that is missing, or given twice, ends the run before it starts."""
        try:
            self._emulator.is_valid(self._named(dict.fromkeys(self.input_params, 1.0)))
        except InputError as error:
            raise LoggedError(self.log, "%s", error) from None

    def _named(self, values: Mapping[str, float]) -> dict[str, float]:
        own = self._emulator.names
        return {name if name in own else _COSMOMC.get(name, name): v for name, v in values.items()}

    def _kind(self, pair: Iterable[str], nonlinear: bool) -> Kind:
        if (kind := _KINDS.get((tuple(pair), bool(nonlinear)))) is None:
            have = listing(dict.fromkeys(known for known, _ in _KINDS))
            raise LoggedError(self.log, "there is no spectrum of %s; there are of %s", pair, have)
        return kind

    def must_provide(self, **requirements: Any) -> None:
        """Note the redshifts that are wanted, and refuse what cannot be given."""
        super().must_provide(**requirements)
        reach = self._emulator.layout.theory
        assert reach is not None
        for name in requirements.keys() & _PRODUCTS:
            wanted = requirements[name]
            z, pairs = np.ravel(wanted["z"]), wanted.get("vars_pairs") or [_TOTAL]
            for pair in [pairs] if isinstance(next(iter(pairs)), str) else pairs:
                self._kind(pair, True)
            if z.min() < reach.z[0] or z.max() > reach.z[1] or wanted["k_max"] > self._k[-1]:
                limits = name, reach.z[1], self._k[-1]
                raise LoggedError(self.log, "%s reaches only z = %g and k = %g /Mpc", *limits)
            self._z = np.union1d(self._z, z)

    def _report_rejection(self, error: RowError) -> None:
        """Warn once for each parameter."""
        fact, _, _advice = error.cause.partition(". ")
        subject, _, _ = fact.partition(" = ")
        if subject not in self._reported:
            self._reported.add(subject)
            self.log.warning(
                "points beyond the emulator's range are rejected, which cuts the prior. Check that "
                "the posterior stays clear of this limit: %s",
                fact,
            )

    def calculate(
        self, state: MutableMapping[Any, Any], want_derived: bool = True, **params: float
    ) -> bool:
        """Keep the cosmology, for spectra on demand; or reject it, if it is out of range."""
        emulator = self._emulator
        try:
            own = one_cosmology(emulator, self._named(params))
            values = dict(zip(emulator.names, map(np.asarray, own), strict=True))
            emulator.layout.space.check(values, extrapolate=False)
        except RowError as error:
            self._report_rejection(error)
            return False
        state["cosmology"] = own
        if want_derived:
            known: dict[str, np.ndarray | float] = {**dict(emulator.layout.fixed or ()), **values}
            meant = {
                name: standard(_COSMOMC.get(name, name)) or name for name in self.output_params
            }
            state["derived"] = {
                name: float(restated(known, [spelt], emulator.core.theory, np)[0])
                for name, spelt in meant.items()
            }
        return True

    def _power(self, kind: Kind, z: np.ndarray) -> np.ndarray:
        cosmology = self.current_state["cosmology"]
        return np.asarray(self._emulator(cosmology, self._k, z, kind=kind, extend=True))

    def get_Pk_grid(
        self, var_pair: Iterable[str] = _TOTAL, nonlinear: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """k in 1/Mpc, the redshifts that were asked for, and P in Mpc³ on axes (z, k)."""
        kind, state = self._kind(var_pair, nonlinear), self.current_state
        if kind not in state:
            state[kind] = self._power(kind, self._z)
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
                z, self._k, np.log(self._power(kind, z)), extrap_kmin, extrap_kmax, logP=True
            )
        return state[key]
