"""The spectrum, as one pure function of a model, a cosmology and a place: `log_power`.

Spectra here are log10 P in Mpc³, and boosts are log10 too. For cold matter and baryons,

    P_cb = linear P_cb · HMcode's boost · the suite's departure from HMcode · baryonic feedback,

and every kind of spectrum follows from that and from linear theory (see `kinds`). With theory as
its baseline, the suite's boost is ρ(k, z) · HMcode's + the emulated simulations. A suite may have a
*plain* baseline instead, the analytic spectrum or none, and then gives its own spectrum directly.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import analytic, spectrum
from dgpfco_jax.cosmology.parameters import Cosmology, standard
from dgpfco_jax.cosmology.power import extension, kinds
from dgpfco_jax.cosmology.power.domain import Domain, Request
from dgpfco_jax.cosmology.power.place import Needs, Place
from dgpfco_jax.cosmology.power.simulations import Simulations
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, Space, mira_titan_cosmology
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory import feedback
from dgpfco_jax.cosmology.theory.model import Solved, Theory
from dgpfco_jax.cosmology.theory.shipped import shipped_theory
from dgpfco_jax.cosmology.theory.values import TheoryValues
from dgpfco_jax.emulator._jax import Part

# The least that the neutrinos' transfer function is given as, over the cold matter's.
LEAST_NEUTRINO_RATIO = 1e-6


class PowerModel(Part):
    """The arrays behind a `PowerEmulator`. Without simulations, it is theory alone."""

    domain: Domain = eqx.field(static=True)
    theory: Theory | None
    simulations: Simulations | None

    @property
    def x(self) -> Float[Numeric, " point"]:
        """The model's own grid of log10 k."""
        part = self.simulations or self.theory
        assert part is not None
        return part.grid.x

    def place(
        self, request: Request, k: Numeric, z: Numeric, needs: Needs, xp: ArrayModule
    ) -> Place:
        """Prepare the model's tables for interpolation to these k and z."""
        return Place.of(self.domain, self.theory, self.simulations, request, k, z, needs, xp)


class Point(NamedTuple):
    """Cosmologies in a model's own parameters. Invalid ones are replaced by harmless values.

    Attributes:
        params: in the order of the model's names.
        valid: (..., 1), whether each is in range.
        log_h: log10 h, (..., 1); or zero, where h is not known.
        solved: theory at these cosmologies, if it is needed.
        log_T_AGN: (..., 1), if there is feedback.
        reading: past the suite's box, the cosmologies at which its departure from HMcode is read.
        squared_distance: between each cosmology and its reading cosmology.
    """

    params: Float[Numeric, "... parameter"]
    valid: Numeric
    log_h: Numeric
    solved: Solved | None
    log_T_AGN: Numeric | None = None
    reading: "Point | None" = None
    squared_distance: Numeric = np.zeros(())

    @property
    def for_suite(self) -> "Point":
        """The cosmologies at which the simulations are read."""
        return self.reading or self


@functools.cache
def _in_mira_titan(space: Space) -> bool:
    return space.lies_within(MIRA_TITAN)


def _cosmology(
    domain: Domain, space: Space, params: Float[Numeric, "... parameter"], xp: ArrayModule
) -> Cosmology:
    return Cosmology.of({**dict(domain.fixed or ()), **space.columns(params)}, xp).broadcast(xp)


def _log_h(domain: Domain, space: Space, params: Numeric, xp: ArrayModule) -> Numeric:
    h = domain.hubble(space.columns(params))
    return xp.zeros(()) if h is None else xp.log10(h)


def _in_region(
    domain: Domain, space: Space, params: Numeric, solved: Solved | None, xp: ArrayModule
) -> Numeric:
    """Whether theory holds some cosmologies, and the suite's box any other parameters."""
    assert domain.region is not None
    is_cosmological = np.array([standard(name) is not None for name in space.names])
    others_held = space.contains(xp.where(is_cosmological, space.middle, params), False)
    cosmologies = solved or _cosmology(domain, space, params, xp)
    return others_held[..., None] & domain.region.holds(cosmologies, xp)


def _solve_cosmology(
    model: PowerModel,
    request: Request,
    names: tuple[str, ...],
    given: Float[Numeric, "... given"],
    needs_theory: bool,
    xp: ArrayModule,
) -> Point:
    domain, theory = model.domain, model.theory
    # Only theory takes A_s to sigma_8 or the reverse, so until then the amplitude stays as given.
    space = domain.space_by_amplitude_of(names)
    params = domain.renamed(names, given, space.names, theory, xp)
    valid = space.contains(params, request.extrapolate)[..., None]
    if request.past_box:
        valid = valid | _in_region(domain, space, params, None, xp)
    params = xp.where(valid, params, space.middle)
    log_h = _log_h(domain, space, params, xp)
    if theory is None or not (needs_theory or request.past_box or space is not domain.space):
        return Point(params, valid, log_h, None)

    part = theory if needs_theory and not request.is_linear else theory.linear
    is_refined = _in_mira_titan(domain.space) and not (request.past_box or request.extrapolate)
    solved = part.solve(_cosmology(domain, space, params, xp), xp, is_refined)
    if space is not domain.space:
        is_amplitude = np.array(space.names) != np.array(domain.space.names)
        name = standard(domain.space.names[is_amplitude.argmax()]) or ""
        params = xp.where(is_amplitude, solved.value(name, xp), params)
    if space is not domain.space or request.past_box:
        held = domain.space.contains(params, request.extrapolate)[..., None]
        if request.past_box:
            held = held | _in_region(domain, domain.space, params, solved, xp)
        valid = valid & held
    return Point(params, valid, log_h, solved)


def _with_reading(model: PowerModel, point: Point, xp: ArrayModule) -> Point:
    """Add the reading cosmologies, in or near the suite's box, at which the suite is evaluated."""
    domain, theory, space = model.domain, model.theory, model.domain.space
    assert theory is not None
    assert domain.region is not None
    assert point.solved is not None
    if xp is np and space.contains(point.params, extrapolate=False).all():
        return point
    params = extension.reading_parameters(
        space, xp.where(point.valid, point.params, space.middle), xp
    )
    solved = theory.solve(_cosmology(domain, space, params, xp), xp)
    return point._replace(
        reading=Point(params, point.valid, _log_h(domain, space, params, xp), solved),
        squared_distance=domain.region.squared_distance(point.solved, solved, xp),
    )


def _with_feedback(
    model: PowerModel, request: Request, point: Point, log_T_AGN: Numeric, xp: ArrayModule
) -> Point:
    """Add log_T_AGN to a point. An emulator with no theory uses the package's for the feedback."""
    domain, theory, solved = model.domain, model.theory or shipped_theory(), point.solved
    if solved is None:
        solved = theory.linear.solve(_cosmology(domain, domain.space, point.params, xp), xp)
    valid = feedback.RANGE.contains(log_T_AGN, request.extrapolate)[..., None]
    log_T_AGN = xp.where(valid, log_T_AGN, feedback.RANGE.middle)
    if domain.is_nonlinear(request) and not request.extrapolate:
        valid = valid & feedback.covers(solved, xp)
    return point._replace(valid=point.valid & valid, solved=solved, log_T_AGN=log_T_AGN)


def solve(
    model: PowerModel,
    request: Request,
    names: tuple[str, ...],
    given: Float[Numeric, "... given"],
    xp: ArrayModule,
    ranges_only: bool = False,
) -> Point:
    """Take parameters with these names to the model's own, and solve theory for them."""
    if model.domain.has_feedback(names):
        point = solve(model, request, names[:-1], given[..., :-1], xp, ranges_only)
        return _with_feedback(model, request, point, given[..., -1:], xp)
    needs_theory = model.domain.uses_theory(request) and not ranges_only
    point = _solve_cosmology(model, request, names, given, needs_theory, xp)
    if request.past_box and needs_theory and not request.is_linear:
        return _with_reading(model, point, xp)
    return point


def suite_inputs(domain: Domain, point: Point, xp: ArrayModule) -> Float[Numeric, "... input"]:
    """The inputs of the simulations' Gaussian processes."""
    if domain.baseline == "none":
        return point.params
    if domain.baseline == "analytic":
        return analytic.coordinates(mira_titan_cosmology(point.params, xp), xp)
    assert point.solved is not None
    # Theory's inputs, and any parameters that it knows nothing of, such as those of feedback.
    others = [i for i, name in enumerate(domain.space.names) if not standard(name)]
    if not others:
        return point.solved.inputs
    return xp.concatenate([point.solved.inputs, point.params[..., np.array(others)]], axis=-1)


def plain_baseline(
    domain: Domain, point: Point, x: Numeric, log_z: Numeric, xp: ArrayModule
) -> Numeric:
    """The baseline that is subtracted from y = log10(k^1.5·P / 2π²), where theory is not used."""
    if domain.baseline == "analytic":
        cosmology = mira_titan_cosmology(point.params, xp)
        today = analytic.log_linear(cosmology, xp.exp(LN10 * x), xp)
        growth = analytic.log_growth(cosmology, xp.expm1(log_z)[..., None], xp)
        return (today + 2.0 * growth) / LN10 - 1.5 * x
    if domain.ratio:
        return spectrum.transform(x, xp.zeros(()))
    # On a grid in h/Mpc, what is left is y in h-units.
    return -1.5 * point.log_h if domain.trained.in_h_units else xp.zeros(())


class Prediction(NamedTuple):
    """A spectrum, and the steps on the way to it that its error depends on.

    Attributes:
        theory: its values, if it was used.
        departure: the suite's boost less HMcode's, before any of it fades.
        kept: the share of `departure` that remains after fading.
    """

    log_power: Numeric
    theory: TheoryValues | None = None
    departure: Numeric | None = None
    kept: Numeric = np.ones(())


def _emulated(model: PowerModel, point: Point, place: Place, xp: ArrayModule) -> Numeric:
    """The emulated simulations: their difference from the baseline."""
    assert model.simulations is not None
    assert place.simulations is not None
    weights = model.simulations.gp.weights(suite_inputs(model.domain, point, xp), xp)
    return place.simulations.curves(weights, xp)


def _plain_spectrum(model: PowerModel, point: Point, place: Place, xp: ArrayModule) -> Numeric:
    """The suite's own spectrum, where its baseline is a plain one."""
    assert place.simulations is not None
    assert place.reading_x is not None
    x, log_z = place.reading_x, place.simulations.log_z
    y = _emulated(model, point, place, xp) + plain_baseline(model.domain, point, x, log_z, xp)
    return spectrum.log_power(x, y)


def _departure(
    model: PowerModel, point: Point, place: Place, theory: TheoryValues, xp: ArrayModule
) -> Numeric:
    """The suite's boost of P_cb less HMcode's, at the reading point and cosmology."""
    assert place.simulations is not None
    assert point.solved is not None
    moved, scale_factor = place.reading_theory, place.simulations.scale_factor
    if scale_factor is not None:
        hmcode = theory.log_boost if moved is None else moved.log_boost(point.solved, xp)
        return (scale_factor(None, xp) - 1.0) * hmcode + _emulated(model, point, place, xp)
    there = theory if moved is None else moved.values(point.solved, xp)
    over_linear = _plain_spectrum(model, point, place, xp) - there.log_cb
    convention = model.domain.convention or "total"
    return kinds.boost_of_cb(convention, there, over_linear, xp) - there.log_boost


def _gravity_alone(
    model: PowerModel, request: Request, point: Point, place: Place, xp: ArrayModule
) -> Prediction:
    if place.theory is None or point.solved is None:
        return Prediction(_plain_spectrum(model, point, place, xp))
    theory = place.theory.values(point.solved, xp)

    boost, departure = theory.log_boost, None  # For a linear kind, that boost is zero.
    kept = place.kept * extension.box_fade(point.squared_distance, xp)
    if place.simulations is not None:
        departure = _departure(model, point.for_suite, place, theory, xp)
        boost = boost + kept * departure

    match request.kind or model.domain.default_kind or model.domain.convention or "total":
        case "cb" | "linear_cb":
            found = theory.log_cb + boost
        case "scaled_cb":
            found = theory.log_cb + boost + kinds.over_cb("scaled_cb", theory, boost, xp)
        case "total" | "linear":
            found = theory.log_cb + boost + kinds.over_cb("total", theory, boost, xp)
        case "linear_nu":
            ratio = xp.maximum(theory.neutrino_ratio, LEAST_NEUTRINO_RATIO)
            found = theory.log_cb + 2.0 * xp.log10(ratio)
        case "boost":
            linear = kinds.over_cb("total", theory, xp.zeros(()), xp)
            found = boost + kinds.over_cb("total", theory, boost, xp) - linear
    return Prediction(found, theory, departure, kept)


def log_power(
    model: PowerModel, request: Request, point: Point, place: Place, xp: ArrayModule
) -> Prediction:
    """log10 of the spectrum that is asked for, in Mpc³."""
    found = _gravity_alone(model, request, point, place, xp)
    if place.feedback is None or point.log_T_AGN is None or point.solved is None:
        return found
    baryons = place.feedback.log_ratio(point.solved, point.log_T_AGN, xp)
    return found._replace(log_power=found.log_power + baryons)
