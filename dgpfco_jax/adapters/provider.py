"""What the adapters share: they tabulate one cosmology for a library that splines it again."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, RowError
from dgpfco_jax.cosmology.expansion import Background, background
from dgpfco_jax.cosmology.parameters import QUANTITY_OF, Cosmology, standard
from dgpfco_jax.cosmology.power.call import OnGrid
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.power.range_errors import WIDER, own_parameters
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


def require_theory(emulator: PowerEmulator, kind: Kind) -> None:
    """Refuse an emulator that cannot give this kind of spectrum at every k and z."""
    checks.instance(emulator, "emulator", PowerEmulator)
    emulator.domain.resolved(Request(kind, extend=True))


def finer_k(emulator: PowerEmulator) -> Float[np.ndarray, " point"]:
    """Theory's grid of k in 1/Mpc, with a point added half way between each pair."""
    assert emulator.core.theory is not None
    x = np.asarray(emulator.core.theory.grid.x)
    return 10.0 ** np.interp(np.arange(2 * x.size - 1) / 2, np.arange(x.size), x)


class Admission:
    """Checks each cosmology that a library asks for, and warns once if it is outside the box.

    Args:
        extend: admit cosmologies beyond the suite's box, as far as theory reaches.
        say: shows a message to the user.
        cut_option: how they would turn `extend` off.
    """

    def __init__(
        self, emulator: PowerEmulator, extend: bool, say: Callable[[str], None], cut_option: str
    ) -> None:
        checks.instance(extend, "extend", bool)
        self._emulator, self._say, self._cut_option = emulator, say, cut_option
        self._request = Request(extend=extend, past_box=extend and bool(emulator.domain.region))
        self._said: set[str] = set()

    def say_once(self, subject: str, message: str) -> None:
        """Show a message, unless one on this subject has been shown."""
        if subject not in self._said:
            self._said.add(subject)
            self._say(message)

    def admitted(self, params: Params) -> dict[str, float]:
        """One cosmology by the emulator's own names, with any feedback. It must be in range."""
        domain, core = self._emulator.domain, self._emulator.core
        own = own_parameters(domain, domain.named(params), core.theory, self._request)
        if any(values.size != 1 for values in own.values()):
            raise InputError("a table holds one cosmology, but the parameters are a batch")
        values = {name: value.item() for name, value in own.items()}
        if self._request.past_box and "box" not in self._said:
            try:
                domain.space.check({name: own[name] for name in domain.space.names}, False)
            except RowError as error:
                self.say_once(
                    "box",
                    f"{error.name} is beyond the suite's range. There the spectrum is HMcode's, "
                    "times the suite's correction from near the edge, and may be some "
                    f"per cent off. To refuse such cosmologies instead, set {self._cut_option}",
                )
        return values

    def admitted_or_none(self, params: Params) -> dict[str, float] | None:
        """Like `admitted`, but gives `None` out of range, so that a chain can reject the point."""
        try:
            return self.admitted(params)
        except RowError as error:
            advice = f". {error.advice}" if error.is_guess or error.advice == WIDER else ""
            self.say_once(
                error.name,
                "points beyond the emulator's range are rejected, which cuts the prior. Check that "
                f"the posterior stays clear of this limit: {error.fact}{advice}",
            )
            return None


def derived(
    emulator: PowerEmulator, values: Mapping[str, float], names: Sequence[str]
) -> list[float]:
    """An admitted cosmology's parameters, by any standard names."""
    assert emulator.core.theory is not None
    columns = emulator.domain.with_fixed({name: np.array([v]) for name, v in values.items()})
    cosmology = Cosmology.of(columns, np).broadcast(np)
    has_amplitude = any(QUANTITY_OF[name] == "amplitude" for name in names)
    source = emulator.core.theory.linear.solve(cosmology, np) if has_amplitude else cosmology
    return [source.value(name, np).item() for name in names]


def background_at(emulator: PowerEmulator, values: Mapping[str, float], z: ArrayLike) -> Background:
    """An admitted cosmology's background."""
    cosmological = {name: np.array(value) for name, value in values.items() if standard(name)}
    return background(emulator.domain.with_fixed(cosmological), z)


class WholeTable(NamedTuple):
    """Spectra over all of theory's k, from today to before the CMB."""

    k: Float[np.ndarray, " point"]
    z: Float[np.ndarray, " redshift"]
    late: OnGrid
    early: OnGrid

    @classmethod
    def of(cls, emulator: PowerEmulator, kind: Kind | None) -> "WholeTable":
        """Prepare the table of one kind of spectrum, for an emulator that has theory."""
        assert emulator.domain.theory is not None
        k, last = finer_k(emulator), 1.0 + emulator.domain.theory.z[1]
        late = np.geomspace(1.0, last, SCALE_FACTORS) - 1.0
        early = np.geomspace(last, 1.0 + _EARLIEST, _EARLY_REDSHIFTS + 1)[1:] - 1.0
        return cls(
            k,
            np.append(late, early),
            emulator.on_grid(k, late, kind=kind, extend=True),
            emulator.on_grid(k, early, kind=kind, extend=True, extrapolate=True),
        )

    def for_pk2d(self, params: Params) -> dict[str, Any]:
        """The arguments of a `pyccl.Pk2D` for one cosmology."""
        power = np.vstack([self.late(params), self.early(params)]).astype(float)
        a, log_power = 1.0 / (1.0 + self.z[::-1]), np.log(power[::-1])
        return {"a_arr": a, "lk_arr": np.log(self.k), "pk_arr": log_power, "is_logp": True}
