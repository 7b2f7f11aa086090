"""The one provider behind the adapters: it admits a cosmology, and serves its products.

Hosts ask for one cosmology at a time, at the same k and z, and spline the tables again.

Each of a host's settings is followed, or known to be harmless, or refused or reported by name. An
adapter lists its host's names in a `Dialect`. What the hosts share is here: the pivot, the
nonlinear model, the feedback, and the wording.
"""

import dataclasses
import fnmatch
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, RowError, listing
from dgpfco_jax.cosmology import expansion, structure
from dgpfco_jax.cosmology.parameters import (
    CAMB_LOG_T_AGN,
    FEEDBACK,
    PIVOT,
    SPECIES,
    beyond_doubt,
    is_amplitude,
    is_sigma_8,
    standard,
)
from dgpfco_jax.cosmology.power import conditions
from dgpfco_jax.cosmology.power.call import OnGrid
from dgpfco_jax.cosmology.power.domain import Reach, Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import require
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.shipped import species_networks
from dgpfco_jax.emulator.parameters import Params

_T = TypeVar("_T")
# The count of massive ones, and N_eff, by their names. The spectra cannot tell 3.044 from 3.046.
Neutrinos: TypeAlias = Iterable[tuple[str, float]]
CAMB_N_EFF = 3.044

SCALE_FACTORS = 48
# HMcode-2016's feedback by CAMB's names, at the values that mean none.
CAMB_OLDER_FEEDBACK = {"HMCode_A_baryon": 3.13, "HMCode_eta_baryon": 0.603}
# CAMB's and CLASS's words for a nonlinear model: those that choose no version; HMcode-2020 without
# feedback, and with it; and the versions that read HMcode-2016's feedback.
_NO_VERSION, _GRAVITY_ALONE = ("", "no", "none", "hmcode"), ("mead2020", "2020")
_WITH_FEEDBACK = re.compile("mead2020_feedback|20_?baryon")
_OLDER_VERSIONS = ("mead", "mead2015", "mead2016", "2015", "2016")
# The range of the helium fraction over which CAMB's spectrum stays within about 0.15% of that at
# the fraction from nucleosynthesis.
HELIUM = slice(0.2, 0.3)
# That fraction at omega_b = 0.0224, and its slopes in ln omega_b and N_eff. Further from it than
# the last number, theta_star is over 5e-5 off.
_USUAL_HELIUM, _HELIUM_SLOPES, _HELIUM_SLACK = 0.2457, (0.0096, 0.013), 0.002
# A setting has its usual value to within this share: T_CMB is often 2.725 or 2.726.
_USUAL_RTOL = 5e-4
# CAMB's names for the fields of a `SoundHorizon`. Its angle is 100 times ours.
HORIZON = {"rdrag": 1.0, "rstar": 1.0, "zdrag": 1.0, "zstar": 1.0, "thetastar": 100.0}
# The radii, in Mpc, whose variance theory's grid of k can sum.
RADII = 0.05, 200.0
# CCL fails before a table's first scale factor unless it has computed the growth. So the table
# reaches past the CMB, at this many more redshifts. There, the spectrum goes on growing as it did.
_EARLIEST, _EARLY_REDSHIFTS = 2000.0, 24


def _is_usual(value: object, usual: object) -> bool:
    """Whether a value is the usual one, or lies in the usual range. Words have no case."""
    if not isinstance(usual, float | slice):
        return str(getattr(value, "__name__", value)).lower() == str(usual).lower()
    try:  # CLASS takes a value for each species, with commas between.
        numbers = [float(part) for part in str(value).split(",")]
    except ValueError:
        return False
    if isinstance(usual, slice):
        return all(usual.start <= number <= usual.stop for number in numbers)
    return all(math.isclose(number, usual, rel_tol=_USUAL_RTOL) for number in numbers)


@functools.cache
def _matches(name: str, patterns: str) -> bool:
    name = name.lower().replace(" ", "_")
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns.lower().split())


class Dialect(NamedTuple):
    """A host's names for its settings.

    Attributes:
        accepted: those that its adapter follows, or that cannot change what we provide. They are
            the shell's patterns, without case, and with spaces between them.
        usual: those that we cannot follow, each with the values that mean what the emulator has.
            A `slice` is a range, and `None` is no value.
        versions: those that choose the nonlinear model. The first that does so decides.
        heat: the one that is log_T_AGN.
        older: those of HMcode-2016's feedback, with the values that mean none.
        heat_suffices: whether `heat` turns the feedback on, where no version is chosen.
    """

    accepted: str
    usual: Mapping[str, tuple[object, ...]]
    versions: tuple[str, ...] = ("halofit_version",)
    heat: str = "HMCode_logT_AGN"
    older: Mapping[str, float] = CAMB_OLDER_FEEDBACK
    heat_suffices: bool = True

    def unlisted(self, names: Iterable[str]) -> list[str]:
        """Those of the names that are on none of its lists."""
        listed = {*self.usual, *self.versions, self.heat, *self.older}
        return [name for name in names if name not in listed and not _matches(name, self.accepted)]

    def refuse_unusual(self, settings: Mapping[str, Any]) -> None:
        """Refuse a setting that we cannot follow, unless it has a usual value."""
        for name, usual in self.usual.items():
            if name in settings and not any(_is_usual(settings[name], one) for one in usual):
                if (first := usual[0]) is None:
                    raise InputError(f"{name} is not covered by the emulator: leave it out")
                has = f"{first.start} to {first.stop}" if isinstance(first, slice) else first
                raise InputError(
                    f"{name} = {settings[name]} is not covered: the emulator has {has}"
                )


def checked_pivot(name: str, value: object) -> float:
    """A host's pivot, which must be a positive number."""
    if not (isinstance(value, int | float | np.floating) and 0 < value < math.inf):
        raise InputError(f"{name} must be a positive number, in 1/Mpc, not {value}")
    return float(value)


def _at_pivot(params: Mapping[str, Any], old: float, new: float) -> dict[str, Any]:
    """The same primordial spectrum, stated at another pivot. sigma_8 and alpha_s stay the same."""
    name_of, moved = {standard(name): name for name in params}, dict(params)
    step, tilt = math.log(new / old), params[name_of["n_s"]]
    running = params[name_of["alpha_s"]] if "alpha_s" in name_of else 0.0
    growth = (tilt - 1.0 + 0.5 * running * step) * step
    moved[name_of["n_s"]] = tilt + running * step
    if "A_s" in name_of:
        moved[name_of["A_s"]] *= math.exp(growth)
    if "ln10A_s" in name_of:
        moved[name_of["ln10A_s"]] += growth
    return moved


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

    def report_unused(self, names: Iterable[str], why: str) -> None:
        """Say, once for each, that these settings do nothing."""
        if new := [name for name in names if f"unused {name}" not in self._said]:
            self._said.update(f"unused {name}" for name in new)
            self._say(f"the emulator does not use {listing(new, len(new))}: {why}")

    def doubt_helium(self, helium: object, cosmology: "Geometry") -> None:
        """Say once if a host's YHe is not the one that the sound horizon has."""
        if not isinstance(helium, float | np.floating):
            return
        moved = (
            math.log(cosmology.derived("omega_b") / 0.0224),
            cosmology.derived("N_eff") - CAMB_N_EFF,
        )
        if abs(helium - (usual := _USUAL_HELIUM + np.dot(_HELIUM_SLOPES, moved))) > _HELIUM_SLACK:
            self.say_once(
                "helium",
                f"the sound horizon does not use YHe = {helium:g}, but that of nucleosynthesis, "
                f"about {usual:.3f}. A change of 0.01 would move rdrag and thetastar by 0.02%",
            )

    def feedback(self, dialect: Dialect, settings: Mapping[str, Any]) -> dict[str, float]:
        """The log_T_AGN that a host's settings ask for, if any. What is not followed is named."""
        chosen = {name: str(settings.get(name, "")).lower() for name in dialect.versions}
        option = next((n for n in chosen if chosen[n] not in _NO_VERSION), dialect.versions[-1])
        version = "" if chosen[option] in _NO_VERSION else chosen[option]
        heat = [dialect.heat] if dialect.heat in settings else []
        is_on = _WITH_FEEDBACK.search(version) if version else heat and dialect.heat_suffices
        older = [n for n, no in dialect.older.items() if not _is_usual(settings.get(n, no), no)]
        if older and not is_on and version in ("", *_OLDER_VERSIONS):
            raise InputError(
                f"{listing(older)} is not covered: the emulator's baryonic feedback is "
                f"HMcode-2020's, so give {dialect.heat} in its place"
            )
        self.report_unused(older, "its baryonic feedback is HMcode-2020's")
        with_feedback = f"{dialect.versions[-1]} names HMcode-2020 with feedback"
        if not is_on:
            self.report_unused(heat, f"there is no feedback unless {with_feedback}")
            if version not in ("", *_GRAVITY_ALONE):
                self.report_unused([f"{option} = {version}"], "its nonlinear spectrum is its own")
            return {}
        if not version:
            self.say_once(
                "feedback",
                f"{dialect.heat} adds baryonic feedback to the emulator's spectra, though a "
                f"Boltzmann code adds none unless {with_feedback}. Set that to silence this",
            )
        return {FEEDBACK: settings.get(dialect.heat, CAMB_LOG_T_AGN)}

    def admit(self, params: Params, pivot: float = PIVOT, neutrinos: Neutrinos = ()) -> "Admitted":
        """One cosmology, which must be in range.

        Its A_s and n_s are those at `pivot`, in 1/Mpc. It has the host's `neutrinos`.
        """
        domain, theory = self.emulator.domain, self.emulator.core.theory
        if pivot != PIVOT:
            params = _at_pivot(domain.with_fixed(dict(params)), pivot, PIVOT)
        if (species := dict(neutrinos).get(SPECIES, 3)) != 3 and SPECIES in domain.factors:
            params = {SPECIES: species, **dict(params)}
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
        return Admitted(self, point, pivot, neutrinos)

    def unless_rejected(self, admit: Callable[[], _T]) -> _T | None:
        """What a function admits; or `None` out of range, so that a chain can reject the point."""
        try:
            return admit()
        except RowError as error:
            # A survey's prior on Ωh² reaches values that look like Ω, which hosts spell otherwise.
            helps = error.advice == conditions.WIDER or (error.is_guess and "Ω" not in error.advice)
            self.report_rejected(error.name, error.cause if helps else error.fact)
            return None

    def report_rejected(self, name: str, limit: str) -> None:
        """Say, once for each parameter, that its limit cuts the prior."""
        self.say_once(
            name,
            "points beyond the emulator's range are rejected, which cuts the prior. Check that "
            f"the posterior stays clear of this limit: {limit}",
        )


class Geometry:
    """What needs no spectrum of one cosmology: its distances, and its sound horizon.

    Likelihoods ask for one redshift at a time, so the parameters are checked only once.
    """

    def __init__(self, params: Mapping[str, Any]) -> None:
        self._given = beyond_doubt(params)

    @functools.cached_property
    def universe(self) -> expansion.Universe:
        """The cosmology, unless it has no background."""
        self.background(0.0)
        return expansion.completed(self._given, np)

    @functools.cached_property
    def horizon(self) -> dict[str, float]:
        """The values of `HORIZON`."""
        found = zip(HORIZON.items(), structure.sound_horizon(self._given), strict=True)
        return {name: factor * float(value) for (name, factor), value in found}

    def derived(self, name: str) -> float:
        """One of `HORIZON`, or a parameter of the background by its standard name."""
        if is_amplitude(name) or name == "n_s":
            raise InputError(f"{name} was not among the requirements, and so is not computed")
        return self.horizon[name] if name in HORIZON else self.universe.value(name, np).item()

    def background(self, z: ArrayLike) -> expansion.Background:
        """H(z), the distances and the growth."""
        return expansion.background(self._given, np.atleast_1d(z))

    def hubble(self, z: ArrayLike) -> np.ndarray:
        """H(z), in km/s/Mpc."""
        return np.asarray(expansion.hubble_rate(self.universe, _redshifts(z), np))

    def comoving_distance(self, z: ArrayLike) -> np.ndarray:
        """Along the line of sight, in Mpc."""
        return np.asarray(expansion.comoving_distance(self.universe, _redshifts(z), np))

    def angular_distance(self, z: ArrayLike, seen_from: ArrayLike | None = None) -> np.ndarray:
        """The angular diameter distance in Mpc, from us or from other redshifts that are nearer."""
        apart = self.comoving_distance(z)
        if seen_from is not None:
            apart = np.maximum(apart - self.comoving_distance(seen_from), 0.0)
        return np.asarray(expansion.transverse_distance(self.universe, apart, np) / np.add(1, z))


def _redshifts(z: ArrayLike) -> np.ndarray:
    found = np.atleast_1d(checks.finite(z, "z"))
    if (found < 0).any():
        raise InputError(f"z = {found.min():g} must be zero or more")
    return found


class Admitted(Geometry):
    """One cosmology that is in an emulator's range, and its products.

    Attributes:
        params: by the emulator's own names, with any of its `factors`. Beside a count of massive
            neutrinos, the amplitude is of the sort that was given.
    """

    def __init__(
        self, provider: Provider, point: conditions.Point, pivot: float, neutrinos: Neutrinos
    ) -> None:
        self._provider, self._domain = provider, provider.emulator.domain
        self._own, self._solved, self._pivot = np.ravel(point.params), point.solved, pivot
        self.params = dict(zip(self._domain.space.names, self._own.tolist(), strict=True))
        cosmological = {meant: v for name, v in self.params.items() if (meant := standard(name))}
        cosmological |= dict(neutrinos)
        self._species, self._by_sigma_8 = point.species, point.by_sigma_8
        if point.species is not None:
            given = "sigma_8" if point.by_sigma_8 else "A_s"
            self.params = {n: v for n, v in self.params.items() if not is_amplitude(n)}
            self.params |= {given: self._value(given), SPECIES: point.species.item()}
            cosmological[SPECIES] = self.params[SPECIES]
        super().__init__(self._domain.with_fixed(cosmological))
        if point.log_T_AGN is not None:
            self.params[FEEDBACK] = point.log_T_AGN.item()
        self.params |= {name: value.item() for name, value in point.amplitudes.items()}

    def derived(self, name: str) -> float:
        """One of `HORIZON`; or any parameter by its standard name, at the host's pivot."""
        if name in HORIZON:
            return self.horizon[name]
        if self._pivot == PIVOT or name not in ("A_s", "ln10A_s", "n_s"):
            return self._value(name)
        ours = {one: self._value(one) for one in (name, "n_s", "alpha_s")}
        return _at_pivot(ours, PIVOT, self._pivot)[name]

    def _value(self, name: str) -> float:
        """The same, at our pivot. Theory is solved once at most, for the amplitude."""
        if self._solved is None:
            cosmology = conditions.cosmology_of(self._domain, self._domain.space, self._own, np)
            if not is_amplitude(name):
                return cosmology.value(name, np).item()
            self._solved = self._provider.theory.linear.solve(cosmology, np)
        if self._species is None or not is_amplitude(name) or is_sigma_8(name) == self._by_sigma_8:
            return self._solved.value(name, np).item()
        three = self._solved.with_other_amplitude()
        if three.by_sigma_8 == self._by_sigma_8:
            three = self._solved.cosmology
        rise = species_networks().sigma_8_ratio(self._provider.theory, self._solved, self._species)
        amplitude = three.amplitude * (rise if three.by_sigma_8 else rise**-2)
        return dataclasses.replace(three, amplitude=amplitude).value(name, np).item()

    def growth(self, z: ArrayLike) -> structure.Growth:
        """f, σ_8 and their product."""
        given = beyond_doubt(self.params)
        return structure.growth(self._provider.emulator, given, np.atleast_1d(z), extend=True)

    def sphere_sds(
        self, kind: Kind, z: np.ndarray, radii: np.ndarray
    ) -> Float[np.ndarray, "redshift radius"]:
        """σ(R) of a linear spectrum, for radii in Mpc."""
        k = self._provider.k
        return np.sqrt(self.power(kind, k, z) @ structure.sphere_weights(k, radii))

    def power(
        self, kind: Kind | None, k: np.ndarray, z: np.ndarray, extrapolate: bool = False
    ) -> Float[np.ndarray, "redshift point"]:
        """P in Mpc³, at k in 1/Mpc."""
        spectrum = self._provider.spectrum(kind, k, z, extrapolate)
        return np.asarray(spectrum(beyond_doubt(self.params)), float)

    def whole_table(self, kind: Kind | None) -> dict[str, Any]:
        """The arguments of a `pyccl.Pk2D` over all of theory's k, from today to before the CMB."""
        k, last = self._provider.k, 1.0 + Reach.of(self._provider.theory).z[1]
        late = np.geomspace(1.0, last, SCALE_FACTORS) - 1.0
        early = np.geomspace(last, 1.0 + _EARLIEST, _EARLY_REDSHIFTS + 1)[1:] - 1.0
        power = np.vstack([self.power(kind, k, late), self.power(kind, k, early, extrapolate=True)])
        a, log_power = 1.0 / (1.0 + np.append(late, early)[::-1]), np.log(power[::-1])
        return {"a_arr": a, "lk_arr": np.log(k), "pk_arr": log_power, "is_logp": True}
