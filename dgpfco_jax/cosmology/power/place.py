"""A *place* is the k and z of a call, with the model's tables ready to be read there.

Nothing here depends on the cosmology, but for h: where k is in h/Mpc and a table's grid in 1/Mpc,
or the reverse, that table's k waits for `with_k`. x is log10 k, and log_z is ln(1 + z).
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import Surface
from dgpfco_jax.cosmology.power import extension
from dgpfco_jax.cosmology.power.domain import Domain, Request
from dgpfco_jax.cosmology.power.extension import Beyond
from dgpfco_jax.cosmology.power.simulations import ErrorsAt, Simulations, SimulationsAt
from dgpfco_jax.cosmology.theory.feedback import FeedbackAt
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.shipped import shipped_theory
from dgpfco_jax.cosmology.theory.values import TheoryAt


def _shifted(log_k: Numeric, power_of_h: int, log_h: Numeric | None) -> Numeric | None:
    """log10 of k times a power of h; `None` if that needs h, and it is not yet known."""
    if power_of_h == 0:
        return log_k
    return None if log_h is None else log_k + power_of_h * log_h


class Needs(NamedTuple):
    """Whether a place will be asked for the errors, and for the feedback."""

    errors: bool
    feedback: bool


class Place(NamedTuple):
    """The k and z of a call, and the tables prepared there. Parts that it does not use are `None`.

    Attributes:
        log_k: as it was asked for, in either unit. Invalid k and z are replaced by harmless ones.
        theory: at those k and z.
        simulations, errors: at the reading point, which differs from them only with `extend`.
        reading_theory: theory there, with `extend`.
        reading_x: that point, in 1/Mpc. It is the last to be set.
        beyond: how far k and z lie past the suite's grid.
        kept: the share of the suite's departure from HMcode that the spectrum has.
        feedback: at the k and z that were asked for.
    """

    log_k: Float[Numeric, " point"]
    log_z: Numeric
    theory: TheoryAt | None = None
    simulations: SimulationsAt | None = None
    errors: ErrorsAt | None = None
    reading_theory: TheoryAt | None = None
    reading_x: Numeric | None = None
    beyond: Beyond | None = None
    kept: Numeric = np.ones(())
    feedback: FeedbackAt | None = None

    @classmethod
    def of(
        cls,
        domain: Domain,
        theory: Theory | None,
        simulations: Simulations | None,
        request: Request,
        k: Numeric,
        z: Numeric,
        needs: Needs,
        xp: ArrayModule,
    ) -> "Place":
        """Prepare everything that does not depend on the cosmology."""
        log_k = xp.log10(xp.where((k > 0) & (k < np.inf), k, 1.0))
        log_z = xp.log1p(xp.where(domain.holds_z(z, request), z, domain.redshifts[0]))
        place = cls(log_k, log_z)
        if theory is not None and domain.uses_theory(request):
            place = place._replace(theory=TheoryAt.of(theory, log_z, xp))
        if needs.feedback and domain.is_nonlinear(request):
            place = place._replace(feedback=FeedbackAt.of(theory or shipped_theory(), log_z, xp))
        if simulations is not None and not request.is_linear:
            nodes = simulations.grid.log_z
            read_at = extension.reading_z(log_z, nodes, xp) if request.extend else log_z
            place = place._replace(
                simulations=SimulationsAt.of(simulations, read_at, xp),
                errors=ErrorsAt.of(simulations, read_at, xp) if needs.errors else None,
                beyond=Beyond(xp.zeros(()), extension.past(log_z, nodes, xp)),
            )
            if theory is not None and request.extend:
                place = place._replace(reading_theory=TheoryAt.of(theory, read_at, xp))
        return place.with_k(domain, request, None, None, xp)

    def with_k(
        self,
        domain: Domain,
        request: Request,
        log_h: Numeric | None,
        reading_log_h: Numeric | None,
        xp: ArrayModule,
    ) -> "Place":
        """Finish the tables that still lack their k. Those that need h wait until h is given."""
        if self.reading_x is not None:
            return self
        in_h, suite_in_h = int(request.k_in_h_units), int(domain.trained.in_h_units)
        x, suite_x = (_shifted(self.log_k, power, log_h) for power in (in_h, in_h - suite_in_h))
        place = self
        if x is not None and self.theory is not None and self.theory.x is None:
            place = place._replace(theory=self.theory.with_k(x, xp))
        if x is not None and self.feedback is not None and self.feedback.x is None:
            place = place._replace(feedback=self.feedback.with_k(x, xp))
        if self.simulations is None or self.beyond is None:
            return place._replace(reading_x=x)
        if suite_x is None:
            return place

        simulations, beyond = self.simulations, self.beyond
        if simulations.x is None:
            nodes = simulations.nodes
            read_at = extension.reading_x(suite_x, nodes, xp) if request.extend else suite_x
            simulations = simulations.with_k(read_at, xp)
            beyond = beyond._replace(x=extension.past(suite_x, nodes, xp))
            errors = None if self.errors is None else self.errors.with_k(read_at, xp)
            place = place._replace(simulations=simulations, errors=errors, beyond=beyond)
        assert simulations.x is not None
        reading_x, kept = _shifted(simulations.x, suite_in_h, reading_log_h), xp.ones(())
        if x is None or reading_x is None:
            return place

        if self.reading_theory is not None:
            place = place._replace(reading_theory=self.reading_theory.with_k(reading_x, xp))
            kept = beyond.fade(xp)
        if request.kind is not None:
            kept = kept * extension.anchor(x, xp)
        return place._replace(reading_x=reading_x, kept=kept)

    def only(self, needs: Needs) -> "Place":
        """This place, without the parts that a call does not need."""
        errors = self.errors if needs.errors else None
        return self._replace(errors=errors, feedback=self.feedback if needs.feedback else None)

    def precomputed(self, xp: ArrayModule) -> "Place":
        """This place, with its tables' components interpolated now, to speed up many calls."""

        def is_surface(part: object) -> bool:
            return isinstance(part, Surface)

        return jax.tree.map(
            lambda part: part.precomputed(xp) if is_surface(part) else part,
            self,
            is_leaf=is_surface,
        )
