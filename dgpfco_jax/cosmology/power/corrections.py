"""A *correction* to theory: what any must give, how their errors add up, and two factors.

Errors are in dex, and are named for their cause. Each is one standard normal times an sd, the same
normal at every k and z. An emulator of simulations has many more, its `ErrorModes`.
"""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Protocol, cast

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.cosmology.interpolation import OnNodes, Surface, read_at
from dgpfco_jax.cosmology.parameters import FEEDBACK, SPECIES
from dgpfco_jax.cosmology.power.conditions import Point
from dgpfco_jax.cosmology.power.domain import Domain, Request
from dgpfco_jax.cosmology.theory.model import Networks, Theory
from dgpfco_jax.cosmology.theory.shipped import shipped_theory, species_networks
from dgpfco_jax.cosmology.theory.values import Epochs, TheoryValues, learnt_sd
from dgpfco_jax.emulator._jax import Part

# After those of the modes, a draw has this many normals for the errors in their order, and then one
# each for these. So an error keeps its normal when feedback or `extend` is switched on.
_IN_ORDER, _OWN_NORMAL = 4, ("past_box", "factors")


class Query(NamedTuple):
    """All that a call asks of a model, but for the cosmologies and the redshifts.

    Attributes:
        log_k: as it was asked for, in either unit. An invalid k is replaced by a harmless one.
        factors: those of the domain's that are among the parameters.
    """

    domain: Domain
    theory: Theory | None
    request: Request
    log_k: Float[Numeric, " point"]
    wants_errors: bool
    factors: tuple[str, ...]
    xp: ArrayModule

    def x(self, log_h: Numeric, in_h_units: bool = False) -> Numeric:
        """log10 k in 1/Mpc, or else in h/Mpc."""
        power = int(self.request.k_in_h_units) - int(in_h_units)
        return self.log_k + power * log_h if power else self.log_k

    def read_early(self, tables: OnNodes) -> OnNodes:
        """Tables whose grid is in 1/Mpc, read at k before h is known, if that can be done."""
        return tables if self.request.k_in_h_units else read_at(tables, self.log_k, self.xp)

    def read_late(self, tables: OnNodes, log_h: Numeric) -> OnNodes:
        """What `read_early` gave, read at k now, if that needed h."""
        return read_at(tables, self.x(log_h), self.xp) if self.request.k_in_h_units else tables


class ErrorModes(Protocol):
    """Many independent errors, each with a curve of its own."""

    def sds(self, xp: ArrayModule) -> list[Numeric]:
        """The sds of parts whose squares add up to their variance."""

    def each(self, zero: Numeric, xp: ArrayModule) -> list[Numeric]:
        """Each at one sd, along the first axis of some arrays. `zero` is shaped like a spectrum."""

    def drawn(self, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule) -> Numeric:
        """Their sum, for these standard normals."""


class Term(NamedTuple):
    """What one correction does to log10 P: it adds weight · departure.

    Attributes:
        errors: the sds of its errors by their cause, if they were asked for; and its `modes`.
        covers: the share of linear theory's error that those already hold.
    """

    departure: Numeric
    weight: Numeric | float = 1.0
    errors: Mapping[str, Numeric] = {}
    modes: ErrorModes | None = None
    covers: Numeric | float = 0.0


class Correction(Part):
    """Something that moves the spectrum away from HMcode's.

    Attributes:
        is_of_boost: whether it moves the boost of cold matter and baryons, from which every kind of
            spectrum follows. If not, it is a factor on the finished spectrum.
        is_shared: whether its `ErrorModes` have the same normals at every cosmology.
    """

    is_of_boost: ClassVar[bool] = False
    is_shared: ClassVar[bool] = False

    @property
    def mode_count(self) -> int:
        """How many standard normals its `ErrorModes` take."""
        return 0

    def applies(self, query: Query) -> bool:
        """Whether it has any part in the answer."""
        raise NotImplementedError

    def tables(self, query: Query, log_z: Numeric) -> Tree:
        """All that can be computed at the query's k, and these ln(1 + z), without a cosmology."""
        raise NotImplementedError

    def term(self, query: Query, tables: Tree, point: Point, theory: TheoryValues | None) -> Term:
        """Its effect at some cosmologies, given those tables, and theory's values if it is used."""
        raise NotImplementedError

    def beside(self, term: Term, suite: Term) -> Term:
        """Its term, once that of the model's first correction is known."""
        return term


class Uncertainty(NamedTuple):
    """A prediction's error: a sum of independent parts.

    Attributes:
        zero: shaped like the prediction.
        errors: the sds by the place of their normal, counted from the end.
        modes: with the count of normals that each takes.
    """

    zero: Numeric
    errors: dict[int, Numeric]
    modes: list[tuple[ErrorModes, int]]

    @classmethod
    def of(
        cls, log_power: Numeric, errors: Mapping[str, Numeric], modes: list[tuple[ErrorModes, int]]
    ) -> "Uncertainty":
        """Give each named error its normal."""
        in_order = [sd for cause, sd in errors.items() if cause not in _OWN_NORMAL]
        if len(in_order) > _IN_ORDER:
            raise NotImplementedError(f"give one of the errors {list(errors)} a normal of its own")
        placed = dict(enumerate(in_order, -_IN_ORDER - len(_OWN_NORMAL)))
        own = enumerate(_OWN_NORMAL, -len(_OWN_NORMAL))
        return cls(0.0 * log_power, placed | {i: errors[c] for i, c in own if c in errors}, modes)

    def sd(self, xp: ArrayModule) -> Numeric:
        """The sd of the whole."""
        parts = [*self.errors.values(), *(sd for modes, _ in self.modes for sd in modes.sds(xp))]
        return xp.sqrt(sum((part**2 for part in parts), np.finfo(float).tiny + self.zero))

    def each(self, xp: ArrayModule) -> Numeric:
        """The independent errors, each at one sd, along a new first axis."""
        found = [(self.zero + sd)[None] for sd in self.errors.values()]
        return xp.concatenate(
            found + [a for modes, _ in self.modes for a in modes.each(self.zero, xp)]
        )

    def each_for_its_sd(self, xp: ArrayModule) -> Numeric:
        """Those, scaled so that their squares add up to that of `sd`, which is interpolated."""
        errors = self.each(xp)
        return errors * self.sd(xp) / xp.sqrt(xp.sum(errors**2, axis=0) + np.finfo(float).tiny)

    def drawn(self, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule) -> Numeric:
        """The whole error, for standard normals as `normal_counts` lists them."""
        # One cosmology keeps its normals at every z, so axes that only z has are put in.
        only_z = (1,) * max(0, self.zero.ndim + 1 - normal.ndim)
        normal = normal.reshape(len(normal), *only_z, *normal.shape[1:])
        total = sum((normal[..., i, None] * sd for i, sd in self.errors.items()), self.zero)
        for modes, count in self.modes:
            total, normal = total + modes.drawn(normal[..., :count], xp), normal[..., count:]
        return total


def normal_counts(corrections: Sequence[Correction]) -> tuple[int, ...]:
    """How many standard normals a draw needs, in groups that are drawn one after another."""
    return sum(one.mode_count for one in corrections), _IN_ORDER, len(_OWN_NORMAL)


def shared_normals(corrections: Sequence[Correction]) -> np.ndarray:
    """The places among those of the normals that all cosmologies share."""
    return np.flatnonzero([one.is_shared for one in corrections for _ in range(one.mode_count)])


class _FactorAt(NamedTuple):
    """The last layers of the networks for a factor and for its error, at some k and z."""

    x: Numeric
    epochs: Epochs
    ratio: Surface
    log_sd: Surface

    @classmethod
    def of(cls, query: Query, log_z: Numeric, ratio: Surface, log_sd: Surface) -> "_FactorAt":
        linear = (query.theory or shipped_theory()).linear
        epochs = Epochs.of(linear, log_z, query.xp)
        return query.read_early(cls(linear.grid.x, epochs, ratio, log_sd))


class Feedback(Correction):
    """Baryonic feedback: HMcode-2020's spectrum with baryons over that without (Mead et al. 2021).

    Its networks take physical inputs alone, so the package's serve an emulator that has another
    theory, or none. Its error is against CAMB, and does not include HMcode's own.
    """

    @staticmethod
    def _networks(query: Query) -> Networks:
        return cast(Networks, (query.theory and query.theory.networks) or shipped_theory().networks)

    def applies(self, query: Query) -> bool:
        """See `Correction`."""
        return FEEDBACK in query.factors and query.domain.is_nonlinear(query.request)

    def tables(self, query: Query, log_z: Numeric) -> _FactorAt:
        """See `Correction`."""
        networks = self._networks(query)
        curves = (Surface(n.centre, n.basis) for n in (networks.feedback, networks.feedback_error))
        return _FactorAt.of(query, log_z, *curves)

    def term(
        self, query: Query, tables: _FactorAt, point: Point, theory: TheoryValues | None
    ) -> Term:
        """See `Correction`."""
        xp, networks, at = query.xp, self._networks(query), query.read_late(tables, point.log_h)
        if point.solved is None or point.log_T_AGN is None:
            return Term(xp.zeros(()))
        inputs = at.epochs.inputs(point.solved, xp)
        inputs = xp.concatenate([inputs, point.log_T_AGN + 0.0 * inputs[..., :1]], axis=-1)
        term = Term(at.ratio(networks.feedback.weights(inputs, xp), xp), at.epochs.kept(inputs, xp))
        if not query.wants_errors:
            return term
        log_sd = at.log_sd(networks.feedback_error.weights(inputs, xp), xp)
        return term._replace(errors={"factors": learnt_sd(log_sd, xp)})


class FewerNeutrinos(Correction):
    """CAMB's spectrum with one or two massive neutrinos, over that with three of the same sum.

    Both have the same A_s, or the same sigma_8, whichever was given. The nonlinear factor is
    HMcode's. Like the feedback, it takes physical inputs alone, and so serves any emulator.
    """

    def applies(self, query: Query) -> bool:
        """See `Correction`."""
        return SPECIES in query.factors

    def tables(self, query: Query, log_z: Numeric) -> _FactorAt:
        """See `Correction`."""
        curves = species_networks().of_kind(query.domain.kind(query.request))
        return _FactorAt.of(query, log_z, *(Surface(*curve) for curve in curves))

    def term(
        self, query: Query, tables: _FactorAt, point: Point, theory: TheoryValues | None
    ) -> Term:
        """See `Correction`."""
        xp, networks, at = query.xp, species_networks(), query.read_late(tables, point.log_h)
        if point.solved is None or point.species is None:
            return Term(xp.zeros(()))
        inputs = at.epochs.inputs(point.solved, xp)
        inputs = networks.inputs(inputs, point.species, point.by_sigma_8, xp)
        size = networks.size(point.solved.cosmology, point.species, query.request.kind)
        term = Term(at.ratio(networks.factor.weights(inputs, xp), xp), size)
        if not query.wants_errors:
            return term
        sd = learnt_sd(at.log_sd(networks.error.weights(inputs, xp), xp), xp)
        return term._replace(
            errors={"factors": networks.strength(point.solved.cosmology, point.species) * sd}
        )
