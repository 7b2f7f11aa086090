"""An emulator of spectra with its k and z fixed, for the many calls of a likelihood."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.power.arithmetic import Gridded, k_vector
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.evaluation import covariance_along_k, draw_normals, evaluate
from dgpfco_jax.cosmology.power.model import PowerModel
from dgpfco_jax.cosmology.power.place import Needs
from dgpfco_jax.cosmology.power.range_errors import check_k_and_z
from dgpfco_jax.emulator._jax import Float64Module, with_rounding
from dgpfco_jax.emulator.inputs import Seed
from dgpfco_jax.emulator.labels import Params


class OnGrid(Float64Module[Gridded]):
    """Spectra at fixed k and z, from `PowerEmulator.on_grid`. Its methods take only parameters."""

    request: Request = eqx.field(static=True)

    __hash__ = Float64Module.__hash__

    def __init__(
        self, emulator: Float64Module[PowerModel], request: Request, k: Numeric | None, z: Numeric
    ) -> None:
        check_k_and_z(emulator.model.domain, {}, k, z, request)
        model, place = emulator.model, None
        if not is_traced((model, k, z)):
            model, k, z = emulator.core, k if k is None else np.array(k, float), np.array(z, float)
            needs = Needs(errors=True, feedback=model.domain.takes_feedback)
            place = model.place(request, k_vector(model, k, np), z, needs, np).precomputed(np)
        where, rounding = with_rounding((k, z, place))
        self.request = request
        self.model, self.rounding = Gridded(model, *where), Gridded(emulator.rounding, *rounding)

    def __repr__(self) -> str:
        model, k, z, _ = self.model
        size = model.x.size if k is None else k.size
        return f"OnGrid({size} k, {z.size} z, kind={self.request.kind!r})"

    def __call__(self, params: Params) -> Numeric:
        """P(k, z), of shape (..., n)."""
        return evaluate(self, "power", params, self.request)[0]

    def predict(self, params: Params) -> tuple[Numeric, Numeric]:
        """P(k, z), and the sd of its log10 in dex."""
        power, sd = evaluate(self, "sd", params, self.request)
        return power, sd

    def covariance(self, params: Params) -> Numeric:
        """The (..., n, n) covariance of log10 P, in dex²."""
        return covariance_along_k(self, params, self.request)

    def draws(
        self, params: Params, count: int = 100, *, seed: Seed = 0, key: Array | None = None
    ) -> Numeric:
        """The (count, ..., n) draws of P."""
        normals = draw_normals(self.model.power, count, seed, key)
        return evaluate(self, "draws", params, self.request, normals=normals)[0]

    def is_valid(self, params: Params) -> Numeric:
        """Whether each (...) prediction is within range at every k."""
        return evaluate(self, "valid", params, self.request)[0] > 0


def error_modes(spectrum: OnGrid, params: Params) -> tuple[Numeric, ...]:
    """log10 P, and its (mode, ..., n) independent errors."""
    return evaluate(spectrum, "modes", params, spectrum.request)
