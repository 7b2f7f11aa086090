"""The spectrum, as one pure function of a model, a cosmology and a place: `log_power`.

Spectra here are log10 P in Mpc³, and boosts are log10 too. For cold matter and baryons,

    P_cb = linear P_cb · HMcode's boost · the suite's departure from HMcode,

and every kind of spectrum follows from that and from linear theory (see `kinds`). With theory as
its baseline, the suite's boost is ρ(k, z) · HMcode's + the emulated simulations. A suite may have a
*plain* baseline instead, the analytic spectrum or none, and then gives its own spectrum directly.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import analytic, spectrum
from dgpfco_jax.cosmology.conventions import Cosmology, standard
from dgpfco_jax.cosmology.parameters import mira_titan_cosmology
from dgpfco_jax.cosmology.power import kinds
from dgpfco_jax.cosmology.power.domain import Domain, Request
from dgpfco_jax.cosmology.power.place import Place
from dgpfco_jax.cosmology.power.simulations import Simulations
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.model import Solved, Theory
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
        """Its own grid of log10 k."""
        part = self.simulations or self.theory
        assert part is not None
        return part.grid.x

    def place(
        self, request: Request, k: Numeric, z: Numeric, with_errors: bool, xp: ArrayModule
    ) -> Place:
        """Its tables, ready to be read at these k and z."""
        return Place.of(self.domain, self.theory, self.simulations, request, k, z, with_errors, xp)


class Point(NamedTuple):
    """Cosmologies in a model's own terms. Invalid ones hold harmless values, and spoil no other.

    Attributes:
        params: in the order of the model's names.
        valid: (..., 1), whether each is in range.
        log_h: log10 h, (..., 1); or zero, where h is not known.
        solved: theory at them, if it is needed.
    """

    params: Float[Numeric, "... parameter"]
    valid: Numeric
    log_h: Numeric
    solved: Solved | None


def solve(
    model: PowerModel,
    request: Request,
    names: tuple[str, ...],
    given: Float[Numeric, "... given"],
    xp: ArrayModule,
    ranges_only: bool = False,
) -> Point:
    """Take parameters with these names to the model's own, and solve theory for them, once."""
    domain, theory = model.domain, model.theory
    uses_theory = domain.uses_theory(request) and not ranges_only
    # Only theory takes A_s to sigma_8 or the reverse, so until then the amplitude stays as given.
    space = domain.space_by_amplitude_of(names)
    params = domain.renamed(names, given, space.names, theory, xp)
    valid = space.contains(params, request.extrapolate)[..., None]
    params = xp.where(valid, params, space.middle)
    columns = space.columns(params)
    h = domain.hubble(columns)
    log_h = xp.zeros(()) if h is None else xp.log10(h)
    if theory is None or (space is domain.space and not uses_theory):
        return Point(params, valid, log_h, None)

    cosmology = Cosmology.of({**dict(domain.fixed or ()), **columns}, xp).broadcast(xp)
    with_boost = uses_theory and not request.is_linear
    solved = (theory if with_boost else theory.linear).solve(cosmology, xp)
    if space is not domain.space:
        is_amplitude = np.array(space.names) != np.array(domain.space.names)
        name = standard(domain.space.names[is_amplitude.argmax()]) or ""
        params = xp.where(is_amplitude, solved.with_other_amplitude().value(name, xp), params)
        valid = valid & domain.space.contains(params, request.extrapolate)[..., None]
    return Point(params, valid, log_h, solved)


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
    """What is taken from y = log10(k^1.5·P / 2π²) before it is emulated, if theory is not."""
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
        departure: the suite's boost less HMcode's, before `Place.kept` is applied.
    """

    log_power: Numeric
    theory: TheoryValues | None = None
    departure: Numeric | None = None


def _emulated(model: PowerModel, point: Point, place: Place, xp: ArrayModule) -> Numeric:
    """What the simulations add to their baseline."""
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
    """The suite's boost of P_cb less HMcode's, at the reading point."""
    assert place.simulations is not None
    assert point.solved is not None
    moved, scale_factor = place.reading_theory, place.simulations.scale_factor
    if scale_factor is not None:
        hmcode = theory.log_boost if moved is None else moved.boost(point.solved.boost, xp)
        return (scale_factor(None, xp) - 1.0) * hmcode + _emulated(model, point, place, xp)
    there = theory if moved is None else moved.values(point.solved, xp)
    over_linear = _plain_spectrum(model, point, place, xp) - there.log_cb
    convention = model.domain.convention or "total"
    return kinds.boost_of_cb(convention, there, over_linear, xp) - there.log_boost


def log_power(
    model: PowerModel, request: Request, point: Point, place: Place, xp: ArrayModule
) -> Prediction:
    """log10 of the spectrum that is asked for, in Mpc³."""
    if place.theory is None or point.solved is None:
        return Prediction(_plain_spectrum(model, point, place, xp))
    theory = place.theory.values(point.solved, xp)

    boost, departure = theory.log_boost, None  # For a linear kind, that boost is zero.
    if place.simulations is not None:
        departure = _departure(model, point, place, theory, xp)
        boost = boost + place.kept * departure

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
    return Prediction(found, theory, departure)
