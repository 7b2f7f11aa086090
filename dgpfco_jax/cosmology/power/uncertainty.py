"""The error of a predicted spectrum, in dex: a sum of independent parts.

The simulations' emulator has many modes of error, and its spline in z has one. The *further* errors
are those of theory and of going beyond the suite's k and z. The *last* are those of going past its
box, and of the feedback. Each further or last error is one draw at every k and z.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.power import extension
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.model import (
    LEAST_NEUTRINO_RATIO,
    Point,
    PowerModel,
    Prediction,
    suite_inputs,
)
from dgpfco_jax.cosmology.power.place import Place
from dgpfco_jax.cosmology.power.simulations import ErrorsAt
from dgpfco_jax.cosmology.theory import values as errors

# The most errors of each sort that a prediction has.
_FURTHER_MODES, _LAST_MODES = 4, 2


def mode_counts(model: PowerModel) -> tuple[int, int, int]:
    """How many standard normals a draw needs: for the simulations, further and last errors."""
    own = model.simulations.gp.mode_count + 1 if model.simulations else 0
    return own, _FURTHER_MODES, _LAST_MODES


def _further_sds(
    model: PowerModel,
    request: Request,
    point: Point,
    place: Place,
    found: Prediction,
    xp: ArrayModule,
) -> list[Numeric]:
    straight_on = [place.beyond.straight_sd(xp)] if place.beyond and request.extrapolate else []
    theory, solved, at, values = model.theory, point.solved, place.theory, found.theory
    if theory is None or solved is None or at is None or values is None:
        return straight_on

    linear_sd = errors.linear_sd(theory, solved, at, xp)
    linear_beyond = boost_beyond = xp.zeros(())
    if request.extrapolate:
        outside = ~model.domain.space.contains(point.params, False)[..., None]
        linear_beyond = errors.linear_sd_beyond(theory, solved, at, outside, xp)
        boost_beyond = errors.boost_sd_beyond(theory, solved, at, outside, xp)
    if request.kind == "linear_nu":
        ratio = xp.maximum(values.neutrino_ratio, LEAST_NEUTRINO_RATIO)
        ratio_sd = errors.table_sd(theory.linear.neutrinos, at, xp)
        return [linear_sd, 2.0 * xp.log10(1.0 + ratio_sd / ratio), linear_beyond]
    if request.kind == "linear" and theory.has_share_sd:
        return [linear_sd, errors.share_sd(solved, at, values.neutrino_ratio, xp), linear_beyond]
    if request.is_linear:
        return [linear_sd, linear_beyond]

    if place.beyond is None or found.departure is None:
        of_boost, of_linear = [errors.boost_sd(theory, solved, at, xp)], linear_sd
        if request.kind in (None, "total") and theory.has_share_sd:
            of_linear = xp.hypot(linear_sd, errors.share_sd(solved, at, values.neutrino_ratio, xp))
    else:
        beyond = place.beyond.theory_sds(values.log_boost, xp) if request.extend else straight_on
        # What is left out of the suite's departure from theory is counted as an error.
        of_boost = [*beyond, (1.0 - found.kept) * found.departure]
        # Where the simulations count, their sd already holds linear theory's error in its region.
        of_linear = (1.0 - place.kept) * linear_sd
    if (request.kind or model.domain.default_kind) == "boost":
        return [*of_boost, boost_beyond]
    return [*of_boost, of_linear + linear_beyond + boost_beyond]


def _last_sds(
    model: PowerModel, point: Point, place: Place, found: Prediction, xp: ArrayModule
) -> dict[int, Numeric]:
    """The sds of the last errors, by their position counted from the end of the normals."""
    sds, theory, solved, at = {}, model.theory, point.solved, place.theory
    if point.reading and theory and solved and at and found.theory:
        ours = errors.linear_sd(theory, solved, at, xp), errors.boost_sd(theory, solved, at, xp)
        whole = xp.hypot(xp.hypot(*ours), extension.hmcode_sd(found.theory.log_boost, xp))
        sds[-2] = extension.box_reliance(point.squared_distance, xp) * whole
    if place.feedback and solved and point.log_T_AGN is not None:
        sds[-1] = place.feedback.sd(solved, point.log_T_AGN, xp)
    return sds


class Uncertainty(NamedTuple):
    """The parts of a prediction's error.

    Attributes:
        zero: shaped like the prediction.
        others: the sds of the further and last errors, by their place among the normals.
        simulations: their errors there, if they were used; and `mode_sds`, of their modes.
        gain: takes an error of the simulations to one of the spectrum.
    """

    zero: Numeric
    others: dict[int, Numeric]
    simulations: ErrorsAt | None = None
    mode_sds: Numeric | None = None
    gain: Numeric | float = 1.0

    @classmethod
    def of(
        cls,
        model: PowerModel,
        request: Request,
        point: Point,
        place: Place,
        found: Prediction,
        xp: ArrayModule,
    ) -> "Uncertainty":
        """The error of the prediction that `log_power` made with these arguments."""
        zero, further = 0.0 * found.log_power, _further_sds(model, request, point, place, found, xp)
        others = dict(enumerate(further, -_FURTHER_MODES - _LAST_MODES))
        others |= _last_sds(model, point, place, found, xp)
        if model.simulations is None or place.errors is None:
            return cls(zero, others)
        inputs = suite_inputs(model.domain, point.for_suite, xp)
        return cls(
            zero, others, place.errors, model.simulations.gp.mode_sds(inputs, xp), found.kept
        )

    def sd(self, xp: ArrayModule) -> Numeric:
        """The sd of the whole."""
        parts = list(self.others.values())
        if self.simulations is not None and self.mode_sds is not None:
            parts.append(self.gain * self.simulations.emulated_sd(self.mode_sds, xp))
            parts.append(self.gain * self.simulations.between_redshifts_sd(xp))
        return xp.sqrt(sum((part**2 for part in parts), np.finfo(float).tiny + self.zero))

    def modes(self, xp: ArrayModule) -> Numeric:
        """The independent errors, each at one sd, along a new first axis."""
        modes = [(self.zero + sd)[None] for sd in self.others.values()]
        if self.simulations is not None and self.mode_sds is not None:
            emulated = self.simulations.modes.terms(self.mode_sds, self.zero.ndim, xp)
            between = self.zero + self.gain * self.simulations.between_redshifts_sd(xp)
            modes += [self.zero + self.gain * emulated, between[None]]
        return xp.concatenate(modes)

    def errors(self, normal: Float[Numeric, "draw ... mode"], xp: ArrayModule) -> Numeric:
        """The whole error, for standard normals as `mode_counts` lists them."""
        # One cosmology keeps its normals at every z, so axes that only z has are put in.
        only_z = (1,) * max(0, self.zero.ndim + 1 - normal.ndim)
        normal = normal.reshape(len(normal), *only_z, *normal.shape[1:])
        total = self.zero
        for i, sd in self.others.items():
            total = total + normal[..., i, None] * sd
        if self.simulations is not None and self.mode_sds is not None:
            spline = -_FURTHER_MODES - _LAST_MODES - 1
            emulated = self.simulations.modes(normal[..., :spline] * self.mode_sds, xp)
            between = normal[..., spline, None] * self.simulations.between_redshifts_sd(xp)
            total = total + self.gain * (emulated + between)
        return total
