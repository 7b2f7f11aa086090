"""The arithmetic of a prediction. Spectra here are log10 P in Mpc³, and boosts are log10 too.

With theory as its baseline, an emulator's boost of P_cb over the linear one is

    trust(k, z) · HMcode's boost + the emulated simulations,

and every kind of spectrum follows from that and from linear theory (see `kinds`). An emulator with
another baseline gives its own spectrum directly, and the other kinds through theory if it has one.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.emulator import extension, kinds
from dgpfco_jax.cosmology.emulator.baselines import (
    plain_baseline,
    plain_inputs,
    theory_at,
    theory_inputs,
)
from dgpfco_jax.cosmology.emulator.extension import Beyond
from dgpfco_jax.cosmology.emulator.layout import Layout, Request
from dgpfco_jax.cosmology.emulator.query import Query
from dgpfco_jax.cosmology.emulator.simulations import Reading, Simulations
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.values import TheoryAt
from dgpfco_jax.emulator.part import Part

# The most `further` errors that a prediction has.
FURTHER_MODES = 4
# The least that the neutrinos' transfer function is given as, over the cold matter's.
_LEAST_RATIO = 1e-6


class Prediction(NamedTuple):
    """A spectrum, and what its error is made of.

    Attributes:
        reading: where the simulations were read, if they were.
        gain: takes an error of the simulations to one of the spectrum.
        further: the sds of further errors, each of which is the same draw at every k and z.
    """

    mean: Numeric
    reading: Reading | None
    gain: Numeric | float
    further: list[Numeric]


class PowerModel(Part):
    """The arrays behind a `PowerEmulator`. Without simulations, it is theory alone."""

    layout: Layout = eqx.field(static=True)
    theory: Theory | None
    simulations: Simulations | None

    @property
    def x(self) -> Float[Numeric, " point"]:
        """Its own grid of log10 k."""
        part = self.simulations or self.theory
        assert part is not None
        return part.grid.x

    @property
    def mode_count(self) -> int:
        """How many standard normals the simulations take. The last is for the spline in z."""
        return self.simulations.ladder.mode_count + 1 if self.simulations else 0

    def inputs_at(
        self, params: Float[np.ndarray, "*batch parameter"]
    ) -> Float[Numeric, "*batch input"]:
        """The inputs of the simulations' Gaussian processes."""
        query = Query.of(self.layout, Request(), params, None, np.zeros(()), self.x, np)
        if self.theory is None or self.layout.baseline != "theory":
            return plain_inputs(self.layout, query, np)
        return theory_inputs(self.layout, query, theory_at(self.theory, self.layout, query, np), np)

    def _beyond(self, query: Query, xp: ArrayModule) -> Beyond:
        assert self.simulations is not None
        grid = self.simulations.grid
        x = xp.zeros(1) if query.suite_x is None else extension.past(query.suite_x, grid.x, xp)
        return Beyond(x, extension.past(query.log_z, grid.log_z, xp))

    def _plain(self, query: Query, xp: ArrayModule) -> tuple[Numeric, Reading]:
        """The suite's own spectrum, where theory is not its baseline."""
        assert self.simulations is not None
        inputs = plain_inputs(self.layout, query, xp)
        reading = self.simulations.reading(inputs, query.suite_x, query.log_z, xp)
        y = self.simulations.mean(reading, xp) + plain_baseline(self.layout, query, xp)
        return spectrum.log_power(query.x, y), reading

    def _suite_boost(self, query: Query, at: TheoryAt, xp: ArrayModule) -> tuple[Numeric, Reading]:
        """The boost of P_cb, as the simulations have it."""
        assert self.simulations is not None
        if self.layout.baseline != "theory":
            log_power, reading = self._plain(query, xp)
            convention = self.layout.convention or "total"
            return kinds.boost_of_cb(convention, at, log_power - at.log_cb, xp), reading
        inputs = theory_inputs(self.layout, query, at, xp)
        reading = self.simulations.reading(inputs, query.suite_x, query.log_z, xp)
        trust = reading.place.read(self.simulations.ladder.trust[0], xp)
        return trust * at.log_boost + self.simulations.mean(reading, xp), reading

    def _departure(
        self, query: Query, at: TheoryAt, request: Request, xp: ArrayModule
    ) -> Prediction:
        """The boost of P_cb less HMcode's."""
        if self.simulations is None:
            return Prediction(xp.zeros(()), None, 0.0, [at.boost_sd])
        beyond, read_at = self._beyond(query, xp), at
        if request.extend:
            x, log_z = beyond.reading_point(query.x, query.log_z, xp)
            suite_x = None if query.suite_x is None else query.suite_x + (x - query.x)
            query, read_at = query._replace(x=x, suite_x=suite_x, log_z=log_z), at.moved(x, log_z)
        boost, reading = self._suite_boost(query, read_at, xp)
        departure = boost - read_at.log_boost

        kept: Numeric = xp.ones(())
        further = [beyond.straight_sd(xp)] if request.extrapolate else []
        if request.extend:
            kept, further = beyond.fade(xp), beyond.theory_sds(at.log_boost, xp)
        if request.kind is not None:
            kept = kept * extension.anchor(at.x, xp)
        # What is left out of the suite's departure from theory is counted as an error.
        return Prediction(kept * departure, reading, kept, [*further, (1.0 - kept) * departure])

    def _linear(self, kind: str, at: TheoryAt, xp: ArrayModule) -> Prediction:
        if kind == "linear_nu":
            ratio = xp.maximum(at.neutrino_ratio, _LEAST_RATIO)
            ratio_sd = 2.0 * xp.log10(1.0 + at.neutrino_ratio_sd / ratio)
            return Prediction(
                at.log_cb + 2.0 * xp.log10(ratio), None, 0.0, [at.linear_sd, ratio_sd]
            )
        over_cb = kinds.over_cb("total" if kind == "linear" else "cb", at, xp.zeros(()), xp)
        further = [at.linear_sd]
        if kind == "linear" and at.theory.has_share_sd:
            further.append(at.share_sd)
        return Prediction(at.log_cb + over_cb, None, 0.0, further)

    def predict(self, query: Query, request: Request, xp: ArrayModule) -> Prediction:
        """The spectrum that is asked for, in Mpc³."""
        kind = request.kind or self.layout.default_kind
        if self.layout.baseline != "theory" and kind is None and not request.extend:
            straight = [self._beyond(query, xp).straight_sd(xp)] if request.extrapolate else []
            return Prediction(*self._plain(query, xp), 1.0, straight)
        assert self.theory is not None
        at = theory_at(self.theory, self.layout, query, xp)
        linear_beyond, boost_beyond = self._theory_beyond(query, at, request, xp)
        if kind in kinds.LINEAR_KINDS:
            found = self._linear(kind, at, xp)
            return found._replace(further=[*found.further, linear_beyond])

        found = self._departure(query, at, request, xp)
        boost = at.log_boost + found.mean
        if kind == "boost":
            linear = kinds.over_cb("total", at, xp.zeros(()), xp)
            mean = boost + kinds.over_cb("total", at, boost, xp) - linear
            return found._replace(mean=mean, further=[*found.further, boost_beyond])
        wanted = "cb" if kind == "cb" else "total" if kind else self.layout.convention or "total"
        mean = at.log_cb + boost + kinds.over_cb(wanted, at, boost, xp)
        # Where the simulations count, their sd already holds linear theory's error in its region.
        of_theory = (1.0 - found.gain) * at.linear_sd + linear_beyond + boost_beyond
        return found._replace(mean=mean, further=[*found.further, of_theory])

    def _theory_beyond(
        self, query: Query, at: TheoryAt, request: Request, xp: ArrayModule
    ) -> tuple[Numeric, Numeric]:
        """The further errors of linear theory and of HMcode's boost, when they are extrapolated."""
        if not request.extrapolate:
            return xp.zeros(()), xp.zeros(())
        outside = ~self.layout.space.contains(query.params, False, xp)[..., None]
        return at.linear_sd_beyond(outside), at.boost_sd_beyond(outside)

    def sd(self, found: Prediction, xp: ArrayModule) -> Numeric:
        """The sd of a prediction."""
        parts = list(found.further)
        if self.simulations and found.reading:
            emulated = (
                self.simulations.sd(found.reading, xp),
                self.simulations.bridging_sd(found.reading, xp),
            )
            parts += [found.gain * sd for sd in emulated]
        return xp.sqrt(sum((part**2 for part in parts), np.finfo(float).tiny + 0.0 * found.mean))

    def errors(
        self, found: Prediction, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule
    ) -> Numeric:
        """Its error, for `mode_count` and then `FURTHER_MODES` standard normals."""
        # One cosmology keeps its normals at every z, so axes that only z has are put in.
        only_z = (1,) * max(0, found.mean.ndim + 1 - normal.ndim)
        normal = normal.reshape(len(normal), *only_z, *normal.shape[1:])
        total = 0.0 * found.mean
        for i, sd in enumerate(found.further, self.mode_count):
            total = total + normal[..., i, None] * sd
        if self.simulations and found.reading:
            spline = self.mode_count - 1
            emulated = self.simulations.errors(found.reading, normal[..., :spline], xp)
            bridging = normal[..., spline, None] * self.simulations.bridging_sd(found.reading, xp)
            total = total + found.gain * (emulated + bridging)
        return total
