"""From a call of an emulator of spectra to its answer: the checks, and then the arithmetic."""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base import units
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, RowError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.emulator.layout import Request
from dgpfco_jax.cosmology.emulator.naming import own_parameters
from dgpfco_jax.cosmology.emulator.prediction import PowerModel
from dgpfco_jax.cosmology.emulator.query import Query
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.inputs import Checked
from dgpfco_jax.emulator.invalid import nan_unless
from dgpfco_jax.emulator.labels import Params
from dgpfco_jax.emulator.packed import Packed, in_chunks

# "power": P. "sd": P, and the sd of log10 P. "draws": draws of P, and "errors": log10 P and its
# errors, each for given standard normals. "valid": one where a point is in range, or else zero.
Want: TypeAlias = Literal["power", "sd", "draws", "errors", "valid"]


@dataclasses.dataclass(frozen=True)
class _Arithmetic:
    """What is computed for one sort of call."""

    want: Want
    request: Request

    def _outputs(
        self, model: PowerModel, query: Query, normal: Numeric | None, xp: ArrayModule
    ) -> list[Numeric]:
        found = model.predict(query, self.request, xp)
        mean = found.mean
        if self.request.h_units and model.layout.has_unit(self.request):
            mean = mean + 3.0 * query.log_h
        if normal is not None:
            errors = model.errors(found, normal, xp)
            return [mean, errors] if self.want == "errors" else [xp.exp(LN10 * (mean + errors))]
        power = xp.exp(LN10 * mean)
        return [power, model.sd(found, xp)] if self.want == "sd" else [power]

    def __call__(
        self,
        model: PowerModel,
        xp: ArrayModule,
        params: Checked,
        k: Numeric | None,
        z: Numeric,
        normal: Numeric | None,
    ) -> list[Numeric]:
        points = None if k is None else xp.atleast_1d(k)

        def rows(params: Numeric, z: Numeric) -> list[Numeric]:
            query = Query.of(model.layout, self.request, params, points, z, model.x, xp)
            if self.want == "valid":
                return [1.0 * xp.all(query.valid, axis=-1)]
            outputs = self._outputs(model, query, normal, xp)
            outputs = [nan_unless(query.valid, out, query.given, xp) for out in outputs]
            return [out[..., 0] for out in outputs] if k is not None and k.ndim == 0 else outputs

        stacked = inputs.stacked(params, xp)
        if normal is not None or self.want == "valid" or stacked.ndim == 1:
            return rows(stacked, z)
        if z.ndim == 0:
            return in_chunks(lambda params: rows(params, z), xp, stacked)
        return in_chunks(lambda params, z: rows(params, z[..., 0]), xp, stacked, z[..., None])


def own_k(packed: Packed[PowerModel]) -> np.ndarray:
    """An emulator's grid in 1/Mpc. Of one in h/Mpc, it is the part that is valid at every h."""
    if is_traced(packed):
        raise InputError("give k: this emulator's grid is in h/Mpc, and it is being traced")
    k, layout = 10.0 ** np.asarray(packed.model.x), packed.model.layout
    if not layout.trained.in_h_units:
        return k
    ends = layout.space.columns(np.array([layout.space.low, layout.space.high]))
    h = np.asarray(layout.hubble(ends))
    low, high = h.min(), h.max()
    middle = k * np.sqrt(low * high)
    return middle[(middle >= k[0] * high) & (middle <= k[-1] * low)]


def checked_k(
    packed: Packed[PowerModel], request: Request, k: ArrayLike | None
) -> tuple[Numeric | None, Request]:
    """k as numbers, and the request with its unit. A quantity's own unit decides over `h_units`."""
    layout = packed.shapes.layout
    k_in_h_units = request.k_in_h_units or request.h_units
    if (unit := units.unit_of(k)) is not None:
        factor, k_in_h_units = units.in_megaparsecs(unit, -1, "k")
        k = units.bare(k) * factor
    if (request.h_units or k_in_h_units) and (k is None or not layout.knows_h):
        raise InputError("h_units needs k, in h/Mpc, and a parameter named h")
    if k is None and layout.trained.in_h_units:
        k = own_k(packed)
    found = None if k is None else inputs.array(k, "k")
    if found is not None and found.ndim > 1:
        raise InputError(f"k must be a number or a vector, but has shape {found.shape}")
    return found, request._replace(k_in_h_units=k_in_h_units)


def _check_broadcast(params: Checked, z: Numeric) -> None:
    batch = inputs.batch_shape(params)
    try:
        np.broadcast_shapes(batch, z.shape)
    except ValueError:
        raise InputError(
            f"z has shape {z.shape}, which does not broadcast against the batch {batch}; for "
            "every z with every cosmology, pass z[:, None]"
        ) from None


def answer(
    packed: Packed[PowerModel],
    want: Want,
    request: Request,
    params: Params,
    k: ArrayLike | None,
    z: ArrayLike,
    normals: Callable[[Checked], np.ndarray] | None = None,
) -> tuple[Numeric, ...]:
    """Check a caller's arguments, and compute the arrays that are wanted."""
    layout = packed.shapes.layout
    request = layout.resolved(request)
    named = own_parameters(packed, params, request.extrapolate, check=want != "valid")
    normal = None if normals is None else normals(named.params)
    redshift = inputs.array(units.converted(z, "", "z"), "z")
    wavenumbers, request = checked_k(packed, request, k)
    _check_broadcast(named.params, redshift)
    if want != "valid":
        try:
            layout.check(
                inputs.known(named.params, layout.space.names), wavenumbers, redshift, request
            )
        except RowError as error:
            raise named.explained(error) from None
    outputs = packed.run(_Arithmetic(want, request), named.params, wavenumbers, redshift, normal)
    can_check = request.extrapolate and not is_traced(outputs)
    if can_check and not all(np.isfinite(out).all() for out in outputs):
        raise InputError(
            "the prediction is not finite: these inputs are too far outside the valid range"
        )
    return outputs
