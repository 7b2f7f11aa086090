"""From a call of an emulator of spectra to its answer: the checks, and then the arithmetic."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.emulator.invalid import nan_unless
from dgpfco_jax.cosmology.emulator.layout import Layout, Request
from dgpfco_jax.cosmology.emulator.prediction import PowerModel
from dgpfco_jax.cosmology.emulator.query import Query
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.inputs import Checked, Params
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
        mean = model.mean(query, xp)
        if normal is not None:
            errors = model.errors(query, normal, xp)
            return [mean, errors] if self.want == "errors" else [xp.exp(LN10 * (mean + errors))]
        power = xp.exp(LN10 * mean)
        return [power, model.sd(query, xp)] if self.want == "sd" else [power]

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
            query = Query.of(model.layout, self.request, params, points, z, xp)
            if self.want == "valid":
                return [1.0 * xp.all(query.valid, axis=-1)]
            outputs = self._outputs(model, query, normal, xp)
            outputs = [nan_unless(query.valid, out, query.given, xp) for out in outputs]
            return [out[..., 0] for out in outputs] if k is not None and k.ndim == 0 else outputs

        stacked = inputs.stacked(params, xp)
        if normal is not None or self.want == "valid":
            return rows(stacked, z)
        if z.ndim == 0:
            return in_chunks(lambda params: rows(params, z), xp, stacked)
        return in_chunks(lambda params, z: rows(params, z[..., 0]), xp, stacked, z[..., None])


def _check_shapes(
    layout: Layout, request: Request, params: Checked, k: Numeric | None, z: Numeric
) -> None:
    if k is not None and k.ndim > 1:
        raise InputError(f"k must be a number or a vector, but has shape {k.shape}")
    if request.h_units and (k is None or "h" not in layout.space.names):
        raise InputError("h_units needs k, in h/Mpc, and a parameter named h")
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
    normal: np.ndarray | None = None,
) -> tuple[Numeric, ...]:
    """Check a caller's arguments, and compute the arrays that are wanted."""
    layout = packed.shapes.layout
    names = layout.space.names
    if "z" not in names and isinstance(params, Mapping | pd.DataFrame) and "z" in params:
        raise InputError("z is an argument of its own, and not one of the parameters")
    checked = inputs.parameters(params, names)
    redshift = inputs.array(z, "z")
    wavenumbers = None if k is None else inputs.array(k, "k")
    _check_shapes(layout, request, checked, wavenumbers, redshift)
    if want != "valid":
        layout.check(inputs.known(checked, names), wavenumbers, redshift, request)
    outputs = packed.run(_Arithmetic(want, request), checked, wavenumbers, redshift, normal)
    can_check = request.extrapolate and not is_traced(outputs)
    if can_check and not all(np.isfinite(out).all() for out in outputs):
        raise InputError(
            "the prediction is not finite: these inputs are too far outside the valid range"
        )
    return outputs
