"""The spectrum, as one pure function of a model, a query and a cosmology: `log_power`.

Spectra here are log10 P in Mpc³, and boosts are log10 too. For cold matter and baryons,

    P_cb = linear P_cb · HMcode's boost · the suite's departure from HMcode,

and every kind of spectrum follows from that and from linear theory (see `kinds`). Baryonic feedback
is a factor on the result, and so is that for fewer than three massive neutrinos. Each of the three
is a `Correction`, and so is the move from one suite to the `consensus` of several.
"""

from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.cosmology.parameters import mode_names
from dgpfco_jax.cosmology.power.conditions import Point, admit
from dgpfco_jax.cosmology.power.consensus import Consensus
from dgpfco_jax.cosmology.power.corrections import (
    Correction,
    Feedback,
    FewerNeutrinos,
    Query,
    Term,
    Uncertainty,
)
from dgpfco_jax.cosmology.power.domain import Domain, Request
from dgpfco_jax.cosmology.power.simulations import Simulations
from dgpfco_jax.cosmology.theory.model import Theory, X
from dgpfco_jax.cosmology.theory.values import TheoryAt, TheoryValues
from dgpfco_jax.emulator._jax import Part, once_in_numpy

# The least that the neutrinos' transfer function is given as, over the cold matter's.
_LEAST_NEUTRINO_RATIO = 1e-6


class Needs(NamedTuple):
    """Whether a model's tables must serve its errors, and which of its domain's `factors`."""

    errors: bool
    factors: tuple[str, ...]


class ModelAt(NamedTuple):
    """A model's tables at some k and z: theory's, and each correction's, where they are used.

    Attributes:
        log_k: as in a `Query`.
    """

    log_k: Float[Numeric, " point"]
    theory: TheoryAt | None
    corrections: list[Tree]


class PowerModel(Part):
    """The arrays behind a `PowerEmulator`: theory, and the corrections to it."""

    domain: Domain = eqx.field(static=True)
    theory: Theory | None
    corrections: tuple[Correction, ...]

    @classmethod
    def of(
        cls, domain: Domain, theory: Theory | None, simulations: Simulations | None
    ) -> "PowerModel":
        """The model of a suite, or without one of theory alone. Either takes the factors."""
        factors = Feedback(), FewerNeutrinos()
        return cls(domain, theory, (simulations, *factors) if simulations else factors)

    @property
    def simulations(self) -> Simulations | None:
        """The suite that it was trained on."""
        return next((one for one in self.corrections if isinstance(one, Simulations)), None)

    @property
    def consensus(self) -> Consensus | None:
        """What moves that suite towards others."""
        return next((one for one in self.corrections if isinstance(one, Consensus)), None)

    def with_consensus(self, consensus: Consensus) -> "PowerModel":
        """This model of a suite, moved towards others."""
        suite, *factors = self.corrections
        domain = self.domain._replace(modes=mode_names(consensus.mode_count))
        return PowerModel(domain, self.theory, (suite, consensus, *factors))

    @property
    def x(self) -> Float[Numeric, " point"]:
        """The model's own grid of log10 k."""
        part = self.simulations or self.theory
        return part.grid.x if part else X

    def query(
        self,
        request: Request,
        log_k: Numeric,
        wants_errors: bool,
        factors: tuple[str, ...],
        xp: ArrayModule,
    ) -> Query:
        """A question to it."""
        return Query(self.domain, self.theory, request, log_k, wants_errors, factors, xp)

    def tables(
        self, request: Request, k: Numeric, z: Numeric, needs: Needs, xp: ArrayModule
    ) -> ModelAt:
        """Everything that does not depend on the cosmology. An invalid k or z is made harmless."""
        domain, theory = self.domain, None
        log_k = xp.log10(xp.where((k > 0) & (k < np.inf), k, 1.0))
        log_z = xp.log1p(xp.where(domain.holds_z(z, request), z, domain.redshifts[0]))
        query = self.query(request, log_k, *needs, xp)
        if self.theory and domain.uses_theory(request):
            theory = query.read_early(
                TheoryAt.of(self.theory, log_z, xp, domain.is_refined(request))
            )
        own = [one.tables(query, log_z) if one.applies(query) else None for one in self.corrections]
        return ModelAt(log_k, theory, own)

    @once_in_numpy
    def last_tables(self, xp: ArrayModule) -> dict[Hashable, ModelAt]:
        """Room for the tables of one call, by their arguments, since loops repeat their k and z."""
        return {}


def point_at(domain: Domain, theory: Theory | None, params: np.ndarray) -> Point:
    """Cosmologies by an emulator's own names, with any theory solved. They may be out of range."""
    return admit(domain, theory, Request(extrapolate=True), domain.space.names, params, np, True)


def _of_kind(query: Query, theory: TheoryValues, boost: Numeric) -> Numeric:
    """The spectrum that is asked for, given the boost of P_cb. For a linear kind that is zero."""
    domain, xp = query.domain, query.xp
    match query.request.kind or domain.default_kind or domain.convention or "total":
        case "cb" | "linear_cb":
            return theory.log_cb + boost
        case "scaled_cb":
            return theory.log_cb + boost + theory.over_cb("scaled_cb", boost)
        case "linear_nu":
            ratio = xp.maximum(theory.neutrino_ratio, _LEAST_NEUTRINO_RATIO)
            return theory.log_cb + 2.0 * xp.log10(ratio)
        case "boost":
            return boost + theory.over_cb("total", boost) - theory.over_cb("total", 0.0)
    return theory.log_cb + boost + theory.over_cb("total", boost)


def _theory_errors(
    query: Query, point: Point, theory: TheoryValues, of_boost: list[Term]
) -> dict[str, Numeric]:
    """The sds of theory's own errors, as far as no correction of the boost takes their place."""
    request, xp, has_share = query.request, query.xp, theory.theory.has_share_sd
    linear = theory.linear_sd()
    linear_beyond = boost_beyond = xp.zeros(())
    if request.extrapolate:
        outside = ~query.domain.space.contains(point.params, False)[..., None]
        linear_beyond, boost_beyond = (
            theory.linear_sd_beyond(outside),
            theory.boost_sd_beyond(outside),
        )
    sds = {}
    if request.is_linear:
        if request.kind == "linear_nu":
            ratio = xp.maximum(theory.neutrino_ratio, _LEAST_NEUTRINO_RATIO)
            ratio_sd = theory.table_sd(theory.theory.linear.neutrinos)
            sds["neutrino_ratio"] = 2.0 * xp.log10(1.0 + ratio_sd / ratio)
        elif request.kind == "linear" and has_share:
            sds["neutrino_share"] = theory.share_sd()
        return {"linear": linear, **sds, "beyond_theory": linear_beyond}
    if of_boost:
        linear = (1.0 - sum(term.covers for term in of_boost)) * linear
    else:
        sds["boost"] = theory.boost_sd()
        if request.kind in (None, "total") and has_share:
            linear = xp.hypot(linear, theory.share_sd())
    if (request.kind or query.domain.default_kind) == "boost":
        return sds | {"beyond_theory": boost_beyond}
    return sds | {"linear": linear + linear_beyond + boost_beyond}


def log_power(
    model: PowerModel, query: Query, tables: ModelAt, point: Point
) -> tuple[Numeric, Uncertainty | None]:
    """log10 of the spectrum that is asked for, in Mpc³; and its error, if that is wanted."""
    theory = None
    if model.theory and tables.theory and point.solved:
        at = query.read_late(tables.theory, point.log_h)
        theory = at.values(model.theory, point.solved, query.xp)
    terms = [
        (one, one.term(query, own, point, theory))
        for one, own in zip(model.corrections, tables.corrections, strict=True)
        if one.applies(query)
    ]
    terms = [(one, one.beside(term, terms[0][1])) for one, term in terms]
    of_boost = [term for one, term in terms if one.is_of_boost]
    factors = [term for one, term in terms if not one.is_of_boost]

    def corrected(start: Numeric, terms: list[Term]) -> Numeric:
        return sum((term.weight * term.departure for term in terms), start)

    found = corrected(theory.log_boost if theory else query.xp.zeros(()), of_boost)
    found = corrected(_of_kind(query, theory, found) if theory else found, factors)
    if not query.wants_errors:
        return found, None
    errors: dict[str, Numeric] = {}
    for cause, sd in (item for _, term in terms for item in term.errors.items()):
        errors[cause] = query.xp.hypot(errors[cause], sd) if cause in errors else sd
    errors |= _theory_errors(query, point, theory, of_boost) if theory else {}
    modes = [(term.modes, one.mode_count) for one, term in terms if term.modes]
    return found, Uncertainty.of(found, errors, modes)
