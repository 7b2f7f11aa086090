"""Say why a call is out of range: which input, by the name that it was given, and what to do."""

from collections.abc import Mapping, Sequence

import numpy as np

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, RowError, row_error
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.parameters import (
    FEEDBACK,
    QUANTITY_OF,
    Cosmology,
    by_quantity,
    is_sigma_8,
    mistyped,
    standard,
)
from dgpfco_jax.cosmology.power.domain import Domain, Named, Request, restated
from dgpfco_jax.cosmology.power.region import AT_THE_END, check_fixed
from dgpfco_jax.cosmology.ranges import TO_EXTRAPOLATE
from dgpfco_jax.cosmology.theory import feedback
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.emulator import parameters

WIDER = (
    "This emulator's theory reaches no further. Train it again to get the package's wide theory, "
    "as load_emulator does; or, where that lacks a parameter, with theory=camb_emulator(bounds)"
)
_TO_EXTEND = "To continue the spectrum with HMcode, pass extend=True (--extend)"


def own_parameters(
    domain: Domain, named: Named, theory: Theory | None, request: Request
) -> dict[str, np.ndarray]:
    """An emulator's own parameters and any feedback, unless they are traced. A bad one raises."""
    names, given, heat = named.names, parameters.known(named.values, named.names), {}
    if domain.has_feedback(names):
        heat = {FEEDBACK: given.pop(FEEDBACK)} if FEEDBACK in given else {}
        feedback.RANGE.check(heat, request.extrapolate)
        names = names[:-1]
    found = _converted(domain, names, given, theory, request)
    is_whole = bool(heat) and len(found) == len(domain.space.names) and not is_traced(theory)
    if is_whole and domain.is_nonlinear(request) and not request.extrapolate:
        columns = domain.with_fixed({name: values[..., None] for name, values in found.items()})
        feedback.check(theory, Cosmology.of(columns, np).broadcast(np))
    return found | heat


def _converted(
    domain: Domain,
    names: tuple[str, ...],
    given: dict[str, np.ndarray],
    theory: Theory | None,
    request: Request,
) -> dict[str, np.ndarray]:
    own = domain.space.names
    if names == own:
        _check_parameters(domain, given, theory, request)
        return given
    typed, amplitude = (by_quantity(n).get("amplitude", "") for n in (names, own))
    needs_theory = bool(amplitude) and is_sigma_8(typed) != is_sigma_8(amplitude)
    if len(given) < len(names) or (needs_theory and is_traced(theory)):
        return {}
    with np.errstate(all="ignore"):
        columns = {name: values[..., None] for name, values in given.items()}
        converted, stated = domain.restated(columns, own, theory, np)
    for name, values in stated.items():
        check_fixed(name, np.asarray(values)[..., 0], dict(domain.fixed or ())[name])
    found = {name: np.asarray(v)[..., 0] for name, v in zip(own, converted, strict=True)}
    try:
        _check_parameters(domain, found, theory, request, last=amplitude)
    except RowError as error:
        raise _as_given(error, given, own) from None
    if needs_theory and standard(typed) != "ln10A_s" and (bad := given[typed] <= 0).any():
        raise row_error(bad, f"{typed} = {given[typed][bad][0]:g}", " is not positive")
    return found


def _check_parameters(
    domain: Domain,
    values: Mapping[str, np.ndarray],
    theory: Theory | None,
    request: Request,
    last: str = "",
) -> None:
    """Raise if a parameter is out of range, and name any option that would allow it.

    One may be checked `last`: a converted amplitude means nothing where the others are wrong.
    """
    try:
        domain.space.check({n: v for n, v in values.items() if n != last}, request.extrapolate)
        domain.space.check(values, request.extrapolate)
    except RowError as error:
        if not request.past_box:
            raise _with_advice(domain, error, request) from None
        # Only a whole cosmology can be put in theory's terms.
        if len(values) == len(domain.space.names) and not is_traced(theory):
            _check_past_box(domain, values, theory, request.extrapolate)


def _check_past_box(
    domain: Domain, values: Mapping[str, np.ndarray], theory: Theory | None, extrapolate: bool
) -> None:
    assert domain.region is not None
    params = np.stack(np.broadcast_arrays(*(values[n] for n in domain.space.names)), axis=-1)
    inside = domain.space.contains(params, extrapolate)[..., None]
    columns = domain.space.columns(np.where(inside, domain.space.middle, params))
    domain.space.check(
        {n: np.asarray(v)[..., 0] for n, v in columns.items() if not standard(n)}, extrapolate
    )
    names = domain.region.names
    with np.errstate(all="ignore"):
        found = restated(domain.with_fixed(columns), names, theory, np)
    domain.region.check({n: np.asarray(v)[..., 0] for n, v in zip(names, found, strict=True)})


def _with_advice(domain: Domain, error: RowError, request: Request) -> RowError:
    """Say that `extend` reaches further; or, if it does not, how to get an emulator that does."""
    is_cosmological = standard(error.name) or error.name == "w_0 + w_a"
    if error.is_guess or not is_cosmological or request.extrapolate:
        return error
    if request.extend:
        advice = AT_THE_END if domain.trained == domain.theory else WIDER
    elif domain.region and domain.convention and error.advice.endswith(TO_EXTRAPOLATE):
        advice = f"{error.advice}. It is safer to continue with HMcode: pass extend=True (--extend)"
    else:
        return error
    return row_error(error.index, error.subject, error.complaint, name=error.name, advice=advice)


def check_k_and_z(
    domain: Domain,
    params: Mapping[str, np.ndarray],
    k: Numeric | None,
    z: Numeric,
    request: Request,
) -> None:
    """Raise if k or z is out of range and not traced, given the parameters that are known."""
    reach, extended = domain.reach(request), request._replace(extend=True)
    can_extend = domain.theory is not None and domain.convention is not None
    if not is_traced(z) and (bad := ~domain.holds_z(np.asarray(z, float), request)).any():
        helps = can_extend and domain.holds_z(np.asarray(z, float), extended).all()
        complaint = f" is outside the valid range [{reach.z[0]:g}, {reach.z[1]:g}]"
        subject = f"z = {np.asarray(z)[bad][0]:g}"
        raise row_error(bad, subject, complaint, name="z", advice=_TO_EXTEND if helps else "")
    power_of_h = domain.power_of_h(request)
    h = domain.hubble(params) if power_of_h else np.ones(())
    if k is None or is_traced(k) or h is None:
        return
    k, h = np.broadcast_arrays(np.asarray(k, float), np.asarray(h)[..., None])
    log_h = np.log10(np.abs(h))
    if (bad := ~domain.holds_k(k, log_h, request, np)).any():
        low, high = 10.0 ** np.array(reach.x) / h[bad][0] ** power_of_h
        unit = "h/Mpc" if request.k_in_h_units else "1/Mpc"
        fact = f"k = {k[bad][0]:g} is outside the valid range [{low:.6g}, {high:.6g}] {unit}"
        if k[bad][0] < 0:
            raise InputError(f"{fact}. Give k itself, and not its logarithm")
        helps = can_extend and domain.holds_k(k, log_h, extended, np).all()
        raise InputError(f"{fact}. {_TO_EXTEND}" if helps else fact)


def _as_given(error: RowError, given: Mapping[str, np.ndarray], own: Sequence[str]) -> RowError:
    """Reword a range error in the caller's names: as a likely mistake, or as a converted value."""
    if (meant := standard(error.name)) is None:
        return error
    converted = {n: v for n, v in given.items() if standard(n) not in (None, *map(standard, own))}
    if slip := mistyped(converted):
        where, subject, guess = slip
        complaint = f" puts {error.name} outside the valid range"
        return row_error(where, subject, complaint, name=error.name, advice=guess, is_guess=True)
    if (source := by_quantity(given).get(QUANTITY_OF[meant])) is None or standard(source) == meant:
        return error
    # A guess at what was meant makes no sense of a value that we converted.
    advice = "" if error.is_guess else error.advice
    subject = f"from {source}, {error.subject}"
    return row_error(error.index, subject, error.complaint, name=error.name, advice=advice)
