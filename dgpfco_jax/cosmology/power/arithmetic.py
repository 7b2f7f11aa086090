"""One call of an emulator of spectra, on NumPy or JAX arrays, once its names and units are settled.

It solves the cosmology and calls `log_power`, both of which are in `model`.
"""

import dataclasses
import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.model import PowerModel, log_power, solve
from dgpfco_jax.cosmology.power.place import Needs, Place
from dgpfco_jax.cosmology.power.uncertainty import Uncertainty
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator._jax import in_chunks, nan_unless
from dgpfco_jax.emulator.inputs import Checked

# "power": P. "sd": P, and the sd of log10 P. "draws": draws of P, for given standard normals.
# "modes": log10 P, and its independent errors. "valid": only whether each point is in range.
Output: TypeAlias = Literal["power", "sd", "draws", "modes", "valid"]

# For a batch of more cosmologies than this, it pays to interpolate the tables' components first.
_MANY_COSMOLOGIES = 32


class Gridded(NamedTuple):
    """A model with the k and z of `on_grid`.

    If any of them is traced, `place` is found per call.
    """

    power: PowerModel
    k: Numeric | None
    z: Numeric
    place: Place | None


def k_vector(model: PowerModel, k: Numeric | None, xp: ArrayModule) -> Numeric:
    """k as a vector, or else the model's own grid."""
    return 10.0**model.x if k is None else xp.atleast_1d(k)


@dataclasses.dataclass(frozen=True)
class Arithmetic:
    """One sort of call, on arrays. Its last output is one where a point is valid, or else zero."""

    output: Output
    request: Request
    names: tuple[str, ...]

    def __call__(
        self,
        model: PowerModel | Gridded,
        xp: ArrayModule,
        params: Checked,
        normal: Numeric | None,
        k: Numeric | None,
        z: Numeric,
    ) -> list[Numeric]:
        """Run the call, for checked parameters and for any standard normals of a draw."""
        model, k, z, place = model if isinstance(model, Gridded) else (model, k, z, None)
        # `OnGrid` has checked the k and z of its place, unless they need each cosmology's h.
        is_checked = place is not None and not model.domain.power_of_h(self.request)
        given, points = inputs.stacked(params, xp), k_vector(model, k, xp)
        adds_axis = self.output in ("draws", "modes")
        needs = Needs(adds_axis or self.output == "sd", model.domain.has_feedback(self.names))

        def locate(z: Numeric) -> Place | None:
            if self.output == "valid":
                return None
            return model.place(self.request, points, z, needs, xp)

        def at(given: Numeric, z: Numeric, place: Place | None) -> list[Numeric]:
            *outputs, valid = self._outputs(model, given, points, z, place, normal, is_checked, xp)
            is_one_k = k is not None and k.ndim == 0
            return [*(out[..., 0] if is_one_k else out for out in outputs), valid]

        # A large batch is worked on in chunks, which share one place unless each has its own z.
        batch = given.shape[:-1]
        is_batch = math.prod(batch) > _MANY_COSMOLOGIES and not adds_axis
        before_z = batch[: max(0, len(batch) - z.ndim)]
        if is_batch and math.prod(before_z) < math.prod(batch):

            def with_own_z(given: Numeric, z: Numeric) -> list[Numeric]:
                return at(given, z[..., 0], locate(z[..., 0]))

            return in_chunks(with_own_z, xp, given, z[..., None])
        if place is None:
            place = locate(z)
            place = place.precomputed(xp) if place and is_batch else place
        else:
            place = place.only(needs)
        if not is_batch:
            return at(given, z, place)
        rows, z_axes = given.reshape(*before_z, -1), (None,) * z.ndim
        return in_chunks(lambda rows: at(rows[..., *z_axes, :], z, place), xp, rows)

    def _outputs(
        self,
        model: PowerModel,
        given: Numeric,
        k: Numeric,
        z: Numeric,
        place: Place | None,
        normal: Numeric | None,
        is_checked: bool,
        xp: ArrayModule,
    ) -> list[Numeric]:
        domain, request = model.domain, self.request
        point = solve(model, request, self.names, given, xp, ranges_only=self.output == "valid")
        if is_checked:
            valid = point.valid & np.ones((*z.shape, 1), bool)
        else:
            valid = point.valid & domain.holds_z(z, request)[..., None]
            valid = valid & domain.holds_k(k, point.log_h, request, xp)
        all_valid = 1.0 * xp.all(valid, axis=-1)
        if place is None or self.output == "valid":
            return [all_valid]

        place = place.with_k(domain, request, point.log_h, point.for_suite.log_h, xp)
        found = log_power(model, request, point, place, xp)
        mean = found.log_power
        if request.h_units and domain.has_unit(request):
            mean = mean + 3.0 * point.log_h
        if self.output == "power":
            outputs = [xp.exp(LN10 * mean)]
        else:
            error = Uncertainty.of(model, request, point, place, found, xp)
            if self.output == "modes":
                outputs = [mean, error.modes(xp)]
            elif normal is None:
                outputs = [xp.exp(LN10 * mean), error.sd(xp)]
            else:
                outputs = [xp.exp(LN10 * (mean + error.errors(normal, xp)))]
        if xp is np:  # An invalid point is about to raise.
            return [*outputs, all_valid]
        moved = xp.sum(given, axis=-1, keepdims=True) + z[..., None] + k
        return [*(nan_unless(valid, out, moved, xp) for out in outputs), all_valid]
