"""Admit the inputs of a call: convert the cosmologies, solve theory, and list what must hold.

A traced value cannot raise. So each range is a `Condition`, and the same list gives the mask of
valid points and, where the values are known, an error that names the input and says what to do.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, RowError, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.parameters import (
    FEEDBACK,
    QUANTITIES,
    QUANTITY_OF,
    SPECIES,
    Cosmology,
    by_quantity,
    is_amplitude,
    is_sigma_8,
    mistyped,
    standard,
)
from dgpfco_jax.cosmology.power.domain import Domain, Named, Region, Request
from dgpfco_jax.cosmology.ranges import (
    TO_EXTRAPOLATE,
    Condition,
    Space,
    all_hold,
    counts_species,
    each_value,
    named_columns,
    require,
    stays_fixed,
)
from dgpfco_jax.cosmology.theory.model import Solved, Theory
from dgpfco_jax.cosmology.theory.shipped import (
    FEEDBACK_RANGE,
    FEEDBACK_REGION,
    WIDE,
    shipped_theory,
)
from dgpfco_jax.emulator import parameters

WIDER = (
    "This emulator's theory reaches no further. Train it again to get the package's wide theory, "
    "as load_emulator does; or, where that lacks a parameter, with theory=camb_emulator(bounds)"
)
_AT_THE_END = "That is as far as theory reaches"
_TO_EXTEND = "To continue the spectrum with HMcode, pass extend=True (--extend)"
# The amplitudes that theory is asked to convert. No valid range reaches beyond them.
_ANY_AMPLITUDE = {"sigma_8": (0.01, 5.0), "A_s": (1e-13, 1e-3)}
# That of a mode of the consensus's error, which has a unit normal prior.
MOST_AMPLITUDE = 10.0
_SPECIES_MASS = Space.box({"m_nu": WIDE.bounds["m_nu"]})


class Point(NamedTuple):
    """Cosmologies in an emulator's own parameters. Under JAX, invalid ones are made harmless.

    Attributes:
        params: in the order of its names.
        log_h: log10 h, (..., 1); or zero, where h is not known.
        solved: theory at these cosmologies, if it is needed.
        log_T_AGN: (..., 1), if there is feedback.
        conditions: all that they must satisfy, in the order in which to blame them.
        species: (..., 1), if the count of massive neutrinos was given. `params` and `solved` are
            then those of three, with the same amplitude of the sort that was given.
        by_sigma_8: that sort.
        amplitudes: (..., 1), of those of the domain's `modes` that were given.
    """

    params: Float[Numeric, "... parameter"]
    log_h: Numeric
    solved: Solved | None = None
    log_T_AGN: Numeric | None = None
    conditions: Sequence[Condition] = ()
    species: Numeric | None = None
    by_sigma_8: bool = False
    amplitudes: Mapping[str, Numeric] = {}


def cosmology_of(domain: Domain, space: Space, params: Numeric, xp: ArrayModule) -> Cosmology:
    """The cosmologies of a space's parameters, with what the emulator fixes."""
    return Cosmology.of({**dict(domain.fixed or ()), **space.columns(params)}, xp).broadcast(xp)


def log_hubble(domain: Domain, params: Numeric, xp: ArrayModule) -> Numeric:
    """log10 h of an emulator's own parameters, or zero."""
    h = domain.hubble(domain.space.columns(params))
    return xp.zeros(()) if h is None else xp.log10(h)


class _Renaming(NamedTuple):
    """How a caller's names become an emulator's own.

    Attributes:
        space: its space. But only theory takes A_s to sigma_8 or back, so until that is solved,
            the amplitude stays as it was given.
        amplitude: its name for that, if it varies.
        converted: the caller's name, if theory must convert it.
        stated: the fixed quantities that the caller gives too.
    """

    space: Space
    amplitude: str = ""
    converted: str = ""
    stated: tuple[tuple[str, float], ...] = ()


@functools.cache
def _renaming(names: tuple[str, ...], domain: Domain) -> _Renaming:
    space = domain.space
    if names == space.names:
        return _Renaming(space)
    given, own = by_quantity(names), by_quantity(space.names).get("amplitude", "")
    stated = tuple(pair for pair in domain.fixed or () if QUANTITY_OF[pair[0]] in given)
    converts = bool(own) and is_sigma_8(own) != is_sigma_8(given["amplitude"])
    # A stated value may differ a little from the fixed one, as N_eff = 3.044 does. The amplitude is
    # then converted at the stated value first, which takes a solution of its own.
    if converts and not any(value for _, value in stated):
        other = "A_s" if is_sigma_8(own) else "sigma_8"
        bounds = {other if name == own else name: ends for name, ends in space.bounds.items()}
        space = space.with_bounds(bounds | {other: _ANY_AMPLITUDE[other]})
    return _Renaming(space, own, given["amplitude"] if converts else "", stated)


def restated(
    values: Mapping[str, Numeric | float],
    names: Sequence[str],
    theory: Theory | None,
    xp: ArrayModule,
) -> tuple[Cosmology, list[Numeric]]:
    """A cosmology, and its (..., 1) values by other names. Theory takes A_s to sigma_8, or back."""
    cosmology = Cosmology.of(values, xp).broadcast(xp)
    if theory and any(is_amplitude(n) and is_sigma_8(n) != cosmology.by_sigma_8 for n in names):
        cosmology = theory.linear.solve(cosmology, xp).with_other_amplitude()
    found = (
        cosmology.value(meant, xp) if (meant := standard(name)) else xp.asarray(values[name])
        for name in names
    )
    return cosmology, list(found if all(map(standard, names)) else xp.broadcast_arrays(*found))


def in_region(region: Region, of: Cosmology | Solved, xp: ArrayModule) -> list[Condition]:
    """The conditions that (..., 1) cosmologies lie in it. The amplitude counts only once solved."""
    space, zero = region.space, 0.0 * of.value("h", xp)
    usual = dict(zip(space.names, space.middle, strict=True)) | dict(region.fixed)
    unsolved = list(filter(is_amplitude, usual)) if isinstance(of, Cosmology) else []
    values = {
        name: usual[name] + zero if name in unsolved else of.value(standard(name) or name, xp)
        for name in usual
    }
    params = xp.concatenate([values[name] for name in space.names], axis=-1)
    varied = space.conditions(params, False, last=by_quantity(space.names).get("amplitude", ""))
    return [*(stays_fixed(name, values[name], fixed) for name, fixed in region.fixed), *varied]


def _in_range(
    domain: Domain,
    request: Request,
    space: Space,
    params: Numeric,
    solved: Solved | None,
    last: str,
    xp: ArrayModule,
) -> list[Condition]:
    """The conditions that cosmologies lie in a suite's box, or else where `extend` carries it."""
    box = space.conditions(params, request.extrapolate, last)
    if request.past_box is None:
        return [one.reworded(functools.partial(_with_advice, domain, request)) for one in box]
    in_box = all_hold(box)
    if xp is np and in_box.all():
        return []
    is_cosmological = np.array([standard(name) is not None for name in space.names])
    others = space.conditions(xp.where(is_cosmological, space.middle, params), False)
    region = in_region(request.past_box, solved or cosmology_of(domain, space, params, xp), xp)
    return [one.unless(in_box) for one in (*others, *(one.reworded(_at_the_end) for one in region))]


def _converted(
    domain: Domain, theory: Theory | None, names: tuple[str, ...], given: Numeric, xp: ArrayModule
) -> tuple[Numeric, Cosmology | None, list[Condition]]:
    """Parameters in the space of their `_Renaming`, and the conditions on what is fixed.

    Between the two is their cosmology, if that has been found on the way.
    """
    if names == domain.space.names:
        return given, None, []
    renaming = _renaming(names, domain)
    wanted, stated = renaming.space.names, dict(renaming.stated)
    columns = domain.with_fixed(named_columns(names, given))
    cosmology, found = restated(columns, [*wanted, *stated], theory, xp)
    fixed = list(map(stays_fixed, stated, found[len(wanted) :], stated.values()))
    return xp.concatenate(found[: len(wanted)], axis=-1), None if fixed else cosmology, fixed


def _admit_cosmology(
    domain: Domain,
    theory: Theory | None,
    request: Request,
    names: tuple[str, ...],
    given: Float[Numeric, "... given"],
    xp: ArrayModule,
    needs_theory: bool,
) -> Point:
    own, renaming = domain.space, _renaming(names, domain)
    as_given, amplitude = renaming.space, renaming.amplitude
    columns = {} if names == own.names else named_columns(names, given)
    params, cosmology, fixed = _converted(domain, theory, names, given, xp)

    # These need no theory. They are blamed last, since those on the own parameters say more.
    unsolved = []
    if (name := renaming.converted) and standard(name) != "ln10A_s":
        unsolved.append(each_value(name, columns[name], columns[name] > 0, " is not positive"))
    if xp is not np or request.extrapolate:
        unsolved += _in_range(domain, request, as_given, params, None, "", xp)
    if xp is not np:
        # NaN at an invalid point would spoil the gradient of a sum over the valid ones. So no
        # derivative passes through its conversion, and theory is given a harmless point instead.
        is_sound = all_hold([*fixed, *unsolved])
        shielded = xp.where(is_sound, given, jax.lax.stop_gradient(given))
        params = xp.where(
            is_sound, _converted(domain, theory, names, shielded, xp)[0], as_given.middle
        )
        cosmology = None

    solved = None
    if theory and (needs_theory or request.past_box or as_given != own):
        part = theory if needs_theory and not request.is_linear else theory.linear
        cosmology = cosmology or cosmology_of(domain, as_given, params, xp)
        solved = part.solve(cosmology, xp, domain.is_refined(request))
        if as_given != own:
            converted = solved.value(standard(amplitude) or "", xp)
            params = xp.where(np.array(own.names) == amplitude, converted, params)
    ranges = _in_range(domain, request, own, params, solved, amplitude, xp)
    if names != own.names:
        ranges = [one.reworded(functools.partial(_as_given, columns, own)) for one in ranges]
    return Point(params, log_hubble(domain, params, xp), solved, None, [*fixed, *ranges, *unsolved])


def admit(
    domain: Domain,
    theory: Theory | None,
    request: Request,
    names: tuple[str, ...],
    given: Float[Numeric, "... given"],
    xp: ArrayModule,
    needs_theory: bool = False,
) -> Point:
    """Take parameters with these names to an emulator's own, with the conditions on them.

    Theory is solved if that is asked for, or if a conversion or a condition needs it. An emulator
    with no theory uses the package's for the `factors`.
    """
    if not (factors := domain.factors_among(names)):
        return _admit_cosmology(domain, theory, request, names, given, xp, needs_theory)
    own = len(names) - len(factors)
    values, names, given = named_columns(factors, given[..., own:]), names[:own], given[..., :own]
    point = _admit_cosmology(domain, theory, request, names, given, xp, needs_theory)
    linear = (theory or shipped_theory()).linear
    solved = point.solved or linear.solve(cosmology_of(domain, domain.space, point.params, xp), xp)
    point = point._replace(solved=solved)
    if SPECIES in values:
        amplitude = by_quantity(domain.with_fixed(dict.fromkeys(names, 0.0)))["amplitude"]
        point = point._replace(by_sigma_8=is_sigma_8(amplitude))
        point = _with_species(request, point, values[SPECIES], solved.value("m_nu", xp), xp)
    if modes := {n: amplitude_range(n, values[n]) for n in domain.modes if n in values}:
        amplitudes = {name: xp.where(one.holds, values[name], 0.0) for name, one in modes.items()}
        point = point._replace(
            amplitudes=amplitudes, conditions=[*modes.values(), *point.conditions]
        )
    if FEEDBACK not in values:
        return point
    of_heat, covered = FEEDBACK_RANGE.conditions(values[FEEDBACK], request.extrapolate), []
    if domain.is_nonlinear(request) and not request.extrapolate:
        params = xp.concatenate([solved.value(name, xp) for name in FEEDBACK_REGION.names], axis=-1)
        ranges = FEEDBACK_REGION.conditions(params, False)
        covered = [one.qualified("of the baryonic feedback") for one in ranges]
    heat = xp.where(all_hold(of_heat), values[FEEDBACK], FEEDBACK_RANGE.middle)
    return point._replace(log_T_AGN=heat, conditions=[*of_heat, *point.conditions, *covered])


def _with_species(
    request: Request, point: Point, species: Numeric, mass: Numeric, xp: ArrayModule
) -> Point:
    """The point with this count of massive neutrinos. Three stand for any that has no effect."""
    is_count = counts_species(species, mass)
    is_fewer = is_count.holds & (species > 0) & (species < 3)
    light = _SPECIES_MASS.conditions(mass, request.extrapolate)
    words = "with fewer than three massive neutrinos"
    found = [is_count, *(one.qualified(words).unless(~is_fewer) for one in light)]
    species = xp.where(is_fewer, species, 3.0)
    return point._replace(species=species, conditions=[*point.conditions, *found])


def amplitude_range(name: str, value: Numeric) -> Condition:
    """The condition on the (..., 1) amplitudes of one of the consensus's modes."""
    why = f" is outside [{-MOST_AMPLITUDE:g}, {MOST_AMPLITUDE:g}]: it is in sds of the error"
    return each_value(name, value, value**2 <= MOST_AMPLITUDE**2, why)


def on_z(domain: Domain, request: Request, z: Numeric) -> Condition:
    """The condition on the redshifts."""

    def error(fails: np.ndarray) -> InputError:
        low, high = domain.reach(request).z
        helps = domain.can_extend and domain.holds_z(z, request._replace(extend=True)).all()
        complaint = f" is outside the valid range [{low:g}, {high:g}]"
        subject, advice = f"z = {z[fails[..., 0]][0]:g}", _TO_EXTEND if helps else ""
        return row_error(fails[..., 0], subject, complaint, name="z", advice=advice)

    return Condition(domain.holds_z(z, request)[..., None], error)


def on_k(
    domain: Domain, request: Request, k: Numeric, log_h: Numeric, xp: ArrayModule
) -> Condition:
    """The condition on k, for cosmologies whose log10 h has the shape (..., 1)."""

    def error(fails: np.ndarray) -> InputError:
        first, shift = (np.broadcast_to(a, fails.shape)[fails][0] for a in (k, log_h))
        low, high = 10.0 ** (np.array(domain.reach(request).x) - shift * domain.power_of_h(request))
        unit = "h/Mpc" if request.k_in_h_units else "1/Mpc"
        fact = f"k = {first:g} is outside the valid range [{low:.6g}, {high:.6g}] {unit}"
        if first < 0:
            return InputError(f"{fact}. Give k itself, and not its logarithm")
        extended = request._replace(extend=True)
        helps = domain.can_extend and domain.holds_k(k, log_h, extended, np).all()
        return InputError(f"{fact}. {_TO_EXTEND}" if helps else fact)

    return Condition(domain.holds_k(k, log_h, request, xp), error)


def check_k_and_z(
    domain: Domain, params: Mapping[str, Numeric], k: Numeric | None, z: Numeric, request: Request
) -> None:
    """Raise if k or z is out of range and not traced, given the parameters that are known."""
    if not is_traced(z):
        require([on_z(domain, request, np.asarray(z, float))])
    h = domain.hubble(params) if domain.power_of_h(request) else np.ones(())
    if k is not None and not is_traced(k) and h is not None:
        k, h = np.broadcast_arrays(np.asarray(k, float), np.asarray(h)[..., None])
        require([on_k(domain, request, k, np.log10(np.abs(h)), np)])


def admitted(domain: Domain, theory: Theory | None, request: Request, named: Named) -> Point:
    """Admit parameters that are not traced, and raise unless all are valid."""
    known = parameters.known(named.values, named.names)
    with np.errstate(all="ignore"):
        given = parameters.stacked(list(known.values()), np)
        point = admit(domain, theory, request, named.names, given, np)
    require(point.conditions, known)
    return point


def known_parameters(
    domain: Domain, theory: Theory | None, request: Request, named: Named
) -> Mapping[str, Numeric]:
    """An emulator's own parameters, as far as a trace leaves them known. An invalid one raises."""
    known = parameters.known(named.values, named.names)
    factors = domain.factors_among(named.names)
    names = named.names[: len(named.names) - len(factors)]
    lacks_theory = is_traced(theory) and (request.past_box or _renaming(names, domain).converted)
    if known.keys() >= set(names) and not lacks_theory:
        whole = Named(tuple(known), list(known.values()))
        point = admitted(domain, None if is_traced(theory) else theory, request, whole)
        return parameters.by_name(point.params, domain.space.names)

    # Part of a cosmology cannot be converted, or put in theory's terms. So only the box is checked.
    if SPECIES in factors and SPECIES in known:  # The mass may be zero.
        require([counts_species(np.asarray(known.pop(SPECIES))[..., None], np.zeros(1))])
    if FEEDBACK in factors and FEEDBACK in known:
        FEEDBACK_RANGE.check({FEEDBACK: known.pop(FEEDBACK)}, request.extrapolate)
    require([amplitude_range(n, known.pop(n)[..., None]) for n in domain.modes if n in known])
    known = known if names == domain.space.names else {}
    box = [] if request.past_box else domain.space.conditions_on(known, request.extrapolate)
    require([one.reworded(functools.partial(_with_advice, domain, request)) for one in box], known)
    return known


def _with_advice(domain: Domain, request: Request, error: RowError) -> RowError:
    """Say that `extend` reaches further; or, if it does not, how to get an emulator that does."""
    is_cosmological = standard(error.name) or error.name == "w_0 + w_a"
    if error.is_guess or not is_cosmological or request.extrapolate:
        return error
    if request.extend:
        return error.reworded(advice=_AT_THE_END if domain.trained == domain.theory else WIDER)
    if domain.region and domain.convention and error.advice.endswith(TO_EXTRAPOLATE):
        safer = "It is safer to continue with HMcode: pass extend=True (--extend)"
        return error.reworded(advice=f"{error.advice}. {safer}")
    return error


def _at_the_end(error: RowError) -> RowError:
    is_of_range = "outside" in error.complaint and not error.is_guess
    return error.reworded(advice=_AT_THE_END) if is_of_range else error


def _as_given(columns: Mapping[str, Numeric], own: Space, error: RowError) -> RowError:
    """Reword a range error in the caller's names: as a likely mistake, or as a converted value."""
    if (meant := standard(error.name)) is None or meant in map(standard, columns):
        return error
    unconverted = None, *map(standard, own.names)
    # A large density is no mistake in itself. That of matter moves two quantities, and that of the
    # baryons hardly moves the amplitude.
    for density, moved in (("matter", "amplitude"), ("baryons", "matter")):
        if QUANTITY_OF[meant] not in (density, moved):
            unconverted += QUANTITIES[density]
    converted = {
        n: np.asarray(v)[..., 0] for n, v in columns.items() if standard(n) not in unconverted
    }
    if slip := mistyped(converted):
        where, subject, guess = slip
        complaint = f" puts {error.name} outside the valid range"
        return row_error(where, subject, complaint, name=error.name, advice=guess, is_guess=True)
    if (source := by_quantity(columns).get(QUANTITY_OF[meant])) is None or standard(
        source
    ) == meant:
        return error
    # A guess at what was meant makes no sense of a value that we converted.
    advice = "" if error.is_guess else error.advice
    return error.reworded(subject=f"from {source}, {error.subject}", advice=advice, is_guess=False)
