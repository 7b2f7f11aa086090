"""The one provider behind the adapters: it admits a cosmology, and serves its products.

Hosts ask for one cosmology at a time, at the same k and z, and spline the tables again.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, RowError
from dgpfco_jax.cosmology.expansion import Background, background
from dgpfco_jax.cosmology.parameters import FEEDBACK, is_amplitude, standard
from dgpfco_jax.cosmology.power import conditions
from dgpfco_jax.cosmology.power.call import OnGrid
from dgpfco_jax.cosmology.power.domain import Reach, Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import require
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.emulator.parameters import Params

SCALE_FACTORS = 48
# What CAMB takes if its feedback is switched on, and no strength is given.
CAMB_LOG_T_AGN = 7.8
# Cobaya's and CosmoSIS's CAMB differ from us in this. Each adapter adds how to avoid it.
THREE_NEUTRINOS = (
    "the emulator shares the neutrinos' mass between three equal species, but CAMB by default "
    "gives it all to one. That changes P by 0.8% at 0.06 eV, and by 3% at 0.3 eV. To ask for "
    "three and silence this,"
)
# CCL fails before a table's first scale factor unless it has computed the growth. So the table
# reaches past the CMB, at this many more redshifts. There, the spectrum goes on growing as it did.
_EARLIEST, _EARLY_REDSHIFTS = 2000.0, 24


class Provider:
    """Serves a host from an emulator, and warns once of a cosmology outside the suite's box.

    Args:
        kind: a kind of spectrum that the emulator must give at every k and z, if any.
        extend: admit cosmologies beyond the suite's box, as far as theory reaches.
        say: shows a message to the user.
        cut_option: how they would turn `extend` off.
    """

    def __init__(
        self,
        emulator: PowerEmulator,
        kind: Kind | None,
        extend: bool,
        say: Callable[[str], None],
        cut_option: str,
    ) -> None:
        checks.instance(emulator, "emulator", PowerEmulator)
        if kind is not None:
            emulator.domain.resolved(Request(kind, extend=True))
        checks.instance(extend, "extend", bool)
        self.emulator, self._say, self._cut_option = emulator, say, cut_option
        self._request = Request(extend=extend, past_box=emulator.domain.region if extend else None)
        self._said: set[str] = set()
        self._spectra: dict[tuple[object, ...], OnGrid] = {}

    @property
    def theory(self) -> Theory:
        """The emulator's theory."""
        if (theory := self.emulator.core.theory) is None:
            raise InputError("this needs theory, and the emulator has none")
        return theory

    @functools.cached_property
    def k(self) -> Float[np.ndarray, " point"]:
        """Theory's grid of k in 1/Mpc, with a point added half way between each pair."""
        x = np.asarray(self.theory.grid.x)
        return 10.0 ** np.interp(np.arange(2 * x.size - 1) / 2, np.arange(x.size), x)

    def spectrum(
        self, kind: Kind | None, k: np.ndarray, z: np.ndarray, extrapolate: bool = False
    ) -> OnGrid:
        """The spectrum at k and z which, like the kinds, are the same few at every step."""
        key = kind, k.tobytes(), z.tobytes(), extrapolate
        if key not in self._spectra:
            options: dict[str, Any] = {"kind": kind, "extend": True, "extrapolate": extrapolate}
            self._spectra[key] = self.emulator.on_grid(k, z, **options)
        return self._spectra[key]

    def say_once(self, subject: str, message: str) -> None:
        """Show a message, unless one on this subject has been shown."""
        if subject not in self._said:
            self._said.add(subject)
            self._say(message)

    def admit(self, params: Params) -> "Admitted":
        """One cosmology, which must be in range."""
        domain, theory = self.emulator.domain, self.emulator.core.theory
        point = conditions.admitted(domain, theory, self._request, domain.named(params))
        if point.params.size != len(domain.space.names):
            raise InputError("a table holds one cosmology, but the parameters are a batch")
        if self._request.past_box and "box" not in self._said:
            try:
                require(domain.space.conditions(point.params, False))
            except RowError as error:
                self.say_once(
                    "box",
                    f"{error.name} is beyond the suite's range. There the spectrum is HMcode's, "
                    "times the suite's correction from near the edge, and may be some "
                    f"per cent off. To refuse such cosmologies instead, set {self._cut_option}",
                )
        return Admitted(self, point)

    def admit_or_reject(self, params: Params) -> "Admitted | None":
        """Like `admit`, but gives `None` out of range, so that a chain can reject the point."""
        try:
            return self.admit(params)
        except RowError as error:
            limit = (
                error.cause if error.is_guess or error.advice == conditions.WIDER else error.fact
            )
            self.say_once(
                error.name,
                "points beyond the emulator's range are rejected, which cuts the prior. Check that "
                f"the posterior stays clear of this limit: {limit}",
            )
            return None


class Admitted:
    """One cosmology that is in range, and its products.

    Attributes:
        params: by the emulator's own names, with any feedback.
    """

    def __init__(self, provider: Provider, point: conditions.Point) -> None:
        self._provider, self._domain, self._solved = (
            provider,
            provider.emulator.domain,
            point.solved,
        )
        self._own = np.ravel(point.params)
        self.params = dict(zip(self._domain.space.names, self._own.tolist(), strict=True))
        if point.log_T_AGN is not None:
            self.params[FEEDBACK] = point.log_T_AGN.item()

    def derived(self, name: str) -> float:
        """A parameter by its standard name. Theory is solved once at most, for the amplitude."""
        if self._solved is None:
            cosmology = conditions.cosmology_of(self._domain, self._domain.space, self._own, np)
            if not is_amplitude(name):
                return cosmology.value(name, np).item()
            self._solved = self._provider.theory.linear.solve(cosmology, np)
        return self._solved.value(name, np).item()

    def background(self, z: ArrayLike) -> Background:
        """H(z), the distances and the growth."""
        cosmological = {name: np.array(v) for name, v in self.params.items() if standard(name)}
        return background(self._domain.with_fixed(cosmological), np.atleast_1d(z))

    def power(
        self, kind: Kind | None, k: np.ndarray, z: np.ndarray, extrapolate: bool = False
    ) -> Float[np.ndarray, "redshift point"]:
        """P in Mpc³, at k in 1/Mpc."""
        return np.asarray(self._provider.spectrum(kind, k, z, extrapolate)(self.params), float)

    def whole_table(self, kind: Kind | None) -> dict[str, Any]:
        """The arguments of a `pyccl.Pk2D` over all of theory's k, from today to before the CMB."""
        k, last = self._provider.k, 1.0 + Reach.of(self._provider.theory).z[1]
        late = np.geomspace(1.0, last, SCALE_FACTORS) - 1.0
        early = np.geomspace(last, 1.0 + _EARLIEST, _EARLY_REDSHIFTS + 1)[1:] - 1.0
        power = np.vstack([self.power(kind, k, late), self.power(kind, k, early, extrapolate=True)])
        a, log_power = 1.0 / (1.0 + np.append(late, early)[::-1]), np.log(power[::-1])
        return {"a_arr": a, "lk_arr": np.log(k), "pk_arr": log_power, "is_logp": True}
