"""The names, units and ranges of an emulator of spectra: what is settled before a prediction."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import TOLERANCE, within
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.parameters import (
    FEEDBACK,
    OPTIONAL,
    QUANTITIES,
    QUANTITY_OF,
    SPECIES,
    by_quantity,
    factor_of,
    in_megaparsecs,
    is_feedback,
    is_mode,
    is_sigma_8,
    respelt,
    standard,
    units_of,
)
from dgpfco_jax.cosmology.power.kinds import KINDS, LINEAR_KINDS, MEANINGS, Kind
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, Space
from dgpfco_jax.cosmology.spectrum import Ratio
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.values import Convention
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator.parameters import Checked, Columns, Params, columns_of

_NEEDS_THEORY = (
    "needs theory, and this emulator has none: its parameters are not Mira-Titan's, or reach "
    "beyond that region. Train it with theory=True"
)


class Region(NamedTuple):
    """The cosmologies over which `extend` carries a suite: a theory's space, and what it fixes."""

    space: Space
    fixed: tuple[tuple[str, float], ...]


@functools.cache
def _exceeds(region: Space, box: Space) -> bool:
    """Whether a region is larger than a suite's box, which lies within it."""
    cosmological = {name: ends for name, ends in box.bounds.items() if standard(name)}
    return region.bounds != cosmological or region.joint != box.joint


@functools.cache
def _in_mira_titan(space: Space) -> bool:
    return space.lies_within(MIRA_TITAN)


class Request(NamedTuple):
    """The switches of a call, which `PowerEmulator` describes. k may come with its own unit.

    Attributes:
        past_box: the region to which the spectrum is carried past the suite's parameters, if any.
    """

    kind: Kind | None = None
    h_units: bool = False
    extrapolate: bool = False
    extend: bool = False
    k_in_h_units: bool = False
    past_box: Region | None = None

    @property
    def is_linear(self) -> bool:
        """Whether linear theory alone answers it."""
        return self.kind in LINEAR_KINDS


class Reach(NamedTuple):
    """Ranges of x = log10 k and of z. With `in_h_units`, that k is in h/Mpc.

    Attributes:
        region: of a theory's parameters, if a suite may be carried over it.
    """

    x: tuple[float, float]
    z: tuple[float, float]
    in_h_units: bool = False
    region: Region | None = None

    @classmethod
    def of(cls, theory: Theory) -> "Reach":
        """The ranges of a theory's tables. A file of format version 2 keeps those that it had."""
        low, high = np.expm1(np.asarray(theory.grid.log_z)[[0, -1]]).round(9).tolist()
        region = Region(theory.space, theory.fixed) if theory.has_share_sd else None
        return cls((float(theory.grid.x[0]), float(theory.grid.x[-1])), (low, high), False, region)

    def holds_x(self, x: Numeric) -> Numeric:
        """Whether log10 k, in its own unit, is in range."""
        return (x >= self.x[0] - TOLERANCE) & (x <= self.x[1] + TOLERANCE)


class Named(NamedTuple):
    """Parameters as arrays, under names that an emulator knows. Any `factors` come last."""

    names: tuple[str, ...]
    values: Checked


class Domain(NamedTuple):
    """Where an emulator of spectra is valid, and what it can be asked.

    Attributes:
        redshifts: those that it was trained at.
        trained: their range, and that of k.
        baseline: what was taken from the spectra before they were emulated.
        convention: which kind they were, if that is known.
        theory: the ranges of its theory, if it has one.
        fixed: the values of the cosmological quantities that are not parameters, if all are known.
        ratio: if it was trained on ratios of spectra, which have no unit: "boost" or "other".
        is_linear: whether it was trained on linear spectra.
        modes: the names of the amplitudes of any error that all cosmologies share.
    """

    space: Space
    redshifts: tuple[float, ...]
    trained: Reach
    baseline: Literal["none", "analytic", "theory"]
    convention: Convention | None = None
    theory: Reach | None = None
    fixed: tuple[tuple[str, float], ...] | None = None
    ratio: Ratio | None = None
    is_linear: bool = False
    modes: tuple[str, ...] = ()

    @property
    def region(self) -> Region | None:
        """The region of the emulator's theory, if that is wider than the suite's box."""
        region = self.theory.region if self.theory else None
        return region if region and _exceeds(region.space, self.space) else None

    @property
    def can_extend(self) -> bool:
        """Whether theory can carry its spectra beyond the suite's k and z."""
        return self.theory is not None and self.convention is not None

    @property
    def factors(self) -> tuple[str, ...]:
        """Which of `SPECIES`, `FEEDBACK` and the `modes` apply, and are none of its own names."""
        if self.fixed is None or self.ratio == "other":
            return ()
        return _factors(self.space.names, self.modes)

    def factors_among(self, names: Sequence[str]) -> tuple[str, ...]:
        """Those with which the names that `named` gave end."""
        possible = SPECIES, FEEDBACK, *self.modes
        last = names[-len(possible) :]
        return tuple(name for name in last if name in possible and name not in self.space.names)

    def is_nonlinear(self, request: Request) -> bool:
        """Whether a request gives a spectrum that feedback changes."""
        return not (request.is_linear or self.is_linear)

    @property
    def default_kind(self) -> Kind | None:
        """The kind that a request with none gives, unless that is the suite's own spectrum."""
        return "boost" if self.ratio == "boost" and self.theory else None

    def kind(self, request: Request) -> str:
        """What a request gives. A suite that does not say is taken to be of all matter."""
        own = self.ratio or ("linear" if self.is_linear else self.convention)
        return request.kind or own or "total"

    def has_unit(self, request: Request) -> bool:
        """Whether a request gives a power, and not a ratio."""
        return request.kind != "boost" if request.kind else self.ratio is None

    def meaning(self, kind: Kind | None) -> str | None:
        """A kind of spectrum in words, if its meaning is known."""
        return MEANINGS.get(kind or self.ratio or self.convention or "")

    def hubble(self, values: Mapping[str, Numeric]) -> Numeric | None:
        """h, if it is among these parameters or is fixed."""
        spelt = {standard(name): v for name, v in (*(self.fixed or ()), *values.items())}
        h = spelt["H0"] / 100.0 if "H0" in spelt else spelt.get("h")
        return np.array(h) if isinstance(h, float) else h

    @property
    def knows_h(self) -> bool:
        """Whether h is a parameter, or is fixed."""
        return self.hubble(dict.fromkeys(self.space.names, np.ones(()))) is not None

    def resolved(self, request: Request) -> Request:
        """Check that this emulator can meet a request, and put the request in its standard form."""
        checks.one_of(request.kind, "kind", (None, *KINDS))
        kind = request.kind
        if self.theory is None:
            if kind not in (None, self.convention, self.ratio):
                raise InputError(f"kind={kind!r} {_NEEDS_THEORY}")
            if request.extend:
                raise InputError(f"extend=True {_NEEDS_THEORY}")
            return request._replace(kind=None)
        if self.convention is None and (request.extend or kind not in (None, *LINEAR_KINDS)):
            raise InputError("it was trained on linear spectra, so it has only the linear kinds")
        on_theory = request.extrapolate and self.baseline == "theory" and self.convention
        past_box = self.region if request.extend else None
        return request._replace(extend=request.extend or bool(on_theory), past_box=past_box)

    def reach(self, request: Request) -> Reach:
        """The k and z at which a request is valid."""
        on_theory = request.extend or request.is_linear
        return self.theory if self.theory and on_theory else self.trained

    def is_refined(self, request: Request) -> bool:
        """Whether every valid cosmology lies in Mira-Titan's box, where theory is more accurate."""
        return not (request.past_box or request.extrapolate) and _in_mira_titan(self.space)

    def uses_theory(self, request: Request) -> bool:
        """Whether a request is for more than the spectrum of a suite with a plain baseline."""
        return self.baseline == "theory" or request.kind is not None or request.extend

    # Names and units.

    def named(self, params: Params) -> Named:
        """Read a caller's parameters. They keep the caller's names until they are admitted."""
        own = self.space.names
        columns = columns_of(params, own)
        if columns and self.fixed is not None:
            columns = respelt(columns, own)
        if columns and "z" in columns and "z" not in own:
            raise InputError("z is an argument of its own, and not one of the parameters")
        if columns and (further := [n for n in columns if factor_of(n) and n not in own]):
            return self._named_with_factors(columns, further)
        if columns is not None and self.fixed is not None:
            given = tuple(columns)
            is_foreign = not all(standard(name) or name in own for name in given)
            if not (is_foreign and parameters.fits_by_position(params, columns, own)):
                names = _checked_names(given, own, self.factors, self.theory is not None)
                ordered = {name: columns[name] for name in names}
                return Named(names, parameters.broadcastable(ordered, units_of(names)))
        return Named(own, parameters.parameters(params, own, units_of(own)))

    def _named_with_factors(self, columns: Columns, further: Sequence[str]) -> Named:
        if len(heat := list(filter(is_feedback, further))) > 1:
            raise InputError(f"{listing(heat)} all set the feedback; give only one")
        for name in further:
            if factor_of(name) not in self.factors:
                raise InputError(f"{name} {self._why_not(name)}")
        others = {name: value for name, value in columns.items() if name not in further}
        names = _checked_names(
            tuple(others), self.space.names, self.factors, self.theory is not None
        )
        ordered = {name: others[name] for name in names}
        ordered |= {one: columns[n] for one in self.factors for n in further if factor_of(n) == one}
        return Named(tuple(ordered), parameters.broadcastable(ordered, units_of(names)))

    def _why_not(self, factor: str) -> str:
        if own := [name for name in self.space.names if factor_of(name) == factor_of(factor)]:
            return f"is a parameter of this emulator's own suite: call it {own[0]}"
        if is_mode(factor):
            whose = listing(self.modes) or 'none, unlike load_emulator("consensus")'
            return f"is no mode of this emulator's error: it has {whose}"
        if self.ratio == "other":
            return "cannot be applied to the ratio of spectra that this emulator was trained on"
        return _NEEDS_THEORY

    def with_fixed(self, given: Mapping[str, Numeric | float]) -> dict[str, Numeric | float]:
        """The given parameters, plus the fixed quantities that they do not state."""
        covered = by_quantity(given)
        return {**{n: v for n, v in self.fixed or () if QUANTITY_OF[n] not in covered}, **given}

    def cosmological(self, params: Params) -> dict[str, Numeric | float]:
        """Those of a caller's parameters that state the cosmology, with what is fixed."""
        named = self.named(params)
        given = parameters.by_name(named.values, named.names)
        species = {SPECIES} & set(self.factors_among(named.names))
        return self.with_fixed({n: v for n, v in given.items() if standard(n) or n in species})

    def wavenumbers(self, k: ArrayLike | None, request: Request) -> tuple[Numeric | None, Request]:
        """k as numbers, and the request with its unit. A quantity's unit decides over `h_units`."""
        k, in_h_units = in_megaparsecs(k, -1, request.k_in_h_units or request.h_units, "k")
        if (request.h_units or in_h_units) and (k is None or not self.knows_h):
            raise InputError("h_units needs k, in h/Mpc, and a parameter named h")
        found = None if k is None else parameters.array(k, "k")
        if found is not None and found.ndim > 1:
            raise InputError(f"k must be a number or a vector, but has shape {found.shape}")
        return found, request._replace(k_in_h_units=in_h_units)

    # Ranges.

    def holds_z(self, z: Numeric, request: Request) -> Numeric:
        """Whether z is in range. One redshift gives nothing to extrapolate from."""
        low, high = self.reach(request).z
        if request.extrapolate and low < high:
            return (z > -1) & (z < np.inf)
        return within(z, low, high)

    def power_of_h(self, request: Request) -> int:
        """The power of h that converts a request's k to the unit of its `reach`."""
        return int(request.k_in_h_units) - int(self.reach(request).in_h_units)

    def holds_k(self, k: Numeric, log_h: Numeric, request: Request, xp: ArrayModule) -> Numeric:
        """Whether k is in range, for cosmologies whose log10 h has the shape (..., 1)."""
        reach, positive = self.reach(request), (k > 0) & (k < np.inf)
        if request.extrapolate:
            return positive
        x = xp.log10(xp.where(positive, k, 1.0))
        if power_of_h := self.power_of_h(request):
            x = x + power_of_h * log_h
        return positive & reach.holds_x(x)


@functools.cache
def _factors(own: tuple[str, ...], modes: tuple[str, ...]) -> tuple[str, ...]:
    taken = set(map(factor_of, own))
    return tuple(name for name in (SPECIES, FEEDBACK, *modes) if name not in taken)


@functools.cache
def _checked_names(
    given: tuple[str, ...], own: tuple[str, ...], factors: tuple[str, ...], theory: bool
) -> tuple[str, ...]:
    """The names in the order that they are used in. They must give each of the emulator's own."""
    if set(given) == set(own):
        return own
    stated, needed = by_quantity(given), by_quantity(own)
    unknown = [name for name in given if not standard(name) and name not in own]
    missing = [name for name in own if not standard(name) and name not in given]
    missing += [
        " or ".join(QUANTITIES[quantity])
        for quantity in needed
        if quantity not in stated | OPTIONAL
    ]
    if unknown or missing:
        raise parameters.name_faults(own, unknown, missing, factors)
    if not theory and is_sigma_8(stated["amplitude"]) != is_sigma_8(needed["amplitude"]):
        raise InputError(
            f"converting {stated['amplitude']} to {needed['amplitude']} needs theory, and this "
            "emulator has none. Train it with theory=True"
        )
    return given
