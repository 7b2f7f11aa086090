"""One call of a `PowerEmulator`, from its arguments to its answer; and `OnGrid`, for many calls.

`evaluate` settles names and units with the `domain`, and runs `_Arithmetic` in NumPy or in JAX.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from dgpfco_jax._base.checks import MAX_VALUES, at_most, common_shape
from dgpfco_jax._base.compiling import CHUNK_NUMBERS, is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import precomputed
from dgpfco_jax.cosmology.parameters import check_broadcast, warn_of_densities
from dgpfco_jax.cosmology.power import conditions
from dgpfco_jax.cosmology.power.corrections import Uncertainty, normal_counts, shared_normals
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.model import ModelAt, Needs, PowerModel, log_power
from dgpfco_jax.cosmology.ranges import all_hold
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator._jax import (
    Float64Module,
    in_chunks,
    nan_unless,
    run,
    with_rounding,
)
from dgpfco_jax.emulator.parameters import Checked, Params, Seed

# "power": P. "sd": P, and the sd of log10 P. "draws": draws of P, for given standard normals.
# "modes": log10 P, and its independent errors. "covariance": P, and the covariance of log10 P.
# "valid": only whether each point is in range.
Output: TypeAlias = Literal["power", "sd", "draws", "modes", "covariance", "valid"]
# Standard normals for some parameters, given how many values each cosmology's draw has.
Normals: TypeAlias = Callable[[list[Numeric], int], Numeric]

# For a batch of more cosmologies than this, it pays to interpolate the tables' components first.
_MANY_COSMOLOGIES = 32
# The tables of a call are kept if it has no more k and z than these.
_MOST_KEPT_K, _MOST_KEPT_Z = 10_000, 200
_TODAY = np.zeros(())


class Gridded(NamedTuple):
    """A model with the k and z of `on_grid`, and its tables there unless any of them is traced."""

    power: PowerModel
    k: Numeric | None
    z: Numeric
    tables: ModelAt | None


# A `PowerEmulator`, or an `OnGrid`.
Holder = Float64Module[PowerModel] | Float64Module[Gridded]


def k_vector(model: PowerModel, k: Numeric | None, xp: ArrayModule) -> Numeric:
    """k as a vector, or else the model's own grid."""
    return 10.0**model.x if k is None else xp.atleast_1d(k)


def _tables(
    model: PowerModel,
    request: Request,
    k: Numeric,
    z: Numeric,
    needs: Needs,
    xp: ArrayModule,
) -> ModelAt:
    """A model's tables. Those of a small call in NumPy are kept until the next."""
    if xp is not np or k.size > _MOST_KEPT_K or z.size > _MOST_KEPT_Z:
        return model.tables(request, k, z, needs, xp)
    last, key = model.last_tables(xp), (request, needs, k.tobytes(), z.tobytes(), z.shape)
    if (found := last.get(key)) is None:
        last.clear()
        last[key] = found = model.tables(request, k, z, needs, xp)
    return found


@dataclasses.dataclass(frozen=True)
class _Arithmetic:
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
        model, k, z, tables = model if isinstance(model, Gridded) else (model, k, z, None)
        # `OnGrid` has checked its k and z, unless they need each cosmology's h.
        is_checked = tables is not None and not model.domain.power_of_h(self.request)
        given, points = parameters.stacked(params, xp), k_vector(model, k, xp)
        needs = Needs(self.output != "power", model.domain.factors_among(self.names))

        def tables_at(z: Numeric) -> ModelAt | None:
            return (
                None
                if self.output == "valid"
                else _tables(model, self.request, points, z, needs, xp)
            )

        def at(
            given: Numeric, z: Numeric, tables: ModelAt | None, own: Numeric | None
        ) -> list[Numeric]:
            *outputs, valid = self._outputs(model, given, points, z, tables, own, is_checked, xp)
            is_one_k = k is not None and k.ndim == 0
            return [*(out[..., 0] if is_one_k else out for out in outputs), valid]

        batch, width = given.shape[:-1], max(points.size, model.x.size)
        if self.output == "covariance":
            width *= points.size + sum(normal_counts(model.corrections))
        count, size = math.prod(batch), math.prod(common_shape(batch, z.shape))
        is_tabled = tables is not None and count == 1 and self.output in ("power", "sd")
        is_small = (
            size <= 1 or is_tabled or (count <= _MANY_COSMOLOGIES and size * width <= CHUNK_NUMBERS)
        )
        if is_small or self.output == "modes":  # Those are as large as any work on them.
            return at(given, z, tables or tables_at(z), normal)

        def in_a_chunk(
            given: Numeric, row: Numeric, z: Numeric, tables: ModelAt | None
        ) -> list[Numeric]:
            if normal is None:
                return at(given, z, tables, None)
            own = normal.reshape(len(normal), count, -1)[:, row[..., 0]]
            drawn, valid = at(given, z, tables, own)
            return [xp.moveaxis(drawn, 0, -1), valid]

        def with_own_z(given: Numeric, row: Numeric, z: Numeric) -> list[Numeric]:
            return in_a_chunk(given, row, z[..., 0], tables_at(z[..., 0]))

        # Chunks share their tables, unless z goes with the cosmologies, or is too much for one.
        row, draws = np.arange(count), 0 if normal is None else normal.size // count
        if size < count * z.size or (z.size > 1 and z.size * width > CHUNK_NUMBERS):
            arrays = given, row.reshape(*batch, 1), z[..., None]
            found = in_chunks(with_own_z, xp, *arrays, width=max(width, draws))
        else:
            # Draws are quicker to interpolate than the many modes that they are made of.
            tables = tables or (tables_at(z) if draws else precomputed(tables_at(z), xp))
            z_axes = (None,) * z.ndim
            found = in_chunks(
                lambda given, row: in_a_chunk(given[:, *z_axes], row[:, *z_axes], z, tables),
                xp,
                given.reshape(count, -1),
                row[:, None],
                width=max(z.size * width, draws),
            )
            found = [_broadcast_together(out, batch, z.shape) for out in found]
        return found if normal is None else [xp.moveaxis(found[0], -1, 0), found[1]]

    def _outputs(
        self,
        model: PowerModel,
        given: Numeric,
        k: Numeric,
        z: Numeric,
        tables: ModelAt | None,
        normal: Numeric | None,
        is_checked: bool,
        xp: ArrayModule,
    ) -> list[Numeric]:
        domain, request = model.domain, self.request
        needs_theory = domain.uses_theory(request) and self.output != "valid"
        point = conditions.admit(domain, model.theory, request, self.names, given, xp, needs_theory)
        shape = common_shape(given.shape[:-1], z.shape)
        valid = all_hold(point.conditions) & np.ones((*shape, 1), bool)
        if not is_checked:
            valid = valid & conditions.on_z(domain, request, z).holds
            valid = valid & conditions.on_k(domain, request, k, point.log_h, xp).holds
        all_valid = 1.0 * valid.all(axis=-1)
        if tables is None or self.output == "valid":
            return [all_valid]

        factors = domain.factors_among(self.names)
        query = model.query(request, tables.log_k, self.output != "power", factors, xp)
        mean, error = log_power(model, query, tables, point)
        if request.h_units and domain.has_unit(request):
            mean = mean + 3.0 * point.log_h
        if error is None:
            outputs = [xp.exp(LN10 * mean)]
        elif self.output == "modes":
            outputs = [mean, error.each(xp)]
        elif self.output == "covariance":
            outputs = [xp.exp(LN10 * mean), error.each_for_its_sd(xp)]
        elif normal is None:
            outputs = [xp.exp(LN10 * mean), error.sd(xp)]
        else:
            outputs = [_drawn(mean, error, normal, xp)]
        if xp is not np:  # In NumPy, an invalid point is about to raise.
            moved = xp.sum(given, axis=-1, keepdims=True) + z[..., None] + k
            outputs = [nan_unless(valid, out, moved, xp) for out in outputs]
        if self.output == "covariance":
            outputs[1] = xp.einsum("m...i,m...j->...ij", outputs[1], outputs[1])
        return [*outputs, all_valid]


def _drawn(mean: Numeric, error: Uncertainty, normal: Numeric, xp: ArrayModule) -> Numeric:
    """P, for standard normals on axes (draw, ..., mode)."""

    def of_some(rows: Numeric) -> Numeric:
        return xp.exp(LN10 * (mean + error.drawn(rows.reshape(len(rows), *normal.shape[1:]), xp)))

    rows = normal.reshape(len(normal), normal.size // len(normal))
    return in_chunks(of_some, xp, rows, width=max(mean.size, rows.shape[1]), most_rows=len(rows))


def _broadcast_together(out: Numeric, batch: tuple[int, ...], z: tuple[int, ...]) -> Numeric:
    """From axes (cosmology, *z, ...) to those in which a batch and z broadcast, sharing none."""
    shape, rest = common_shape(batch, z), out.shape[1 + len(z) :]
    rank = len(shape)
    out = out.reshape(*(1,) * (rank - len(batch)), *batch, *(1,) * (rank - len(z)), *z, *rest)
    pairs = (axis for i in range(rank) for axis in (i, rank + i))
    return out.transpose(*pairs, *range(2 * rank, out.ndim)).reshape(*shape, *rest)


def draw_normals(model: PowerModel, count: int, seed: Seed, key: Array | None) -> Normals:
    """The standard normals of `count` draws."""
    counts, shared = normal_counts(model.corrections), shared_normals(model.corrections)
    return lambda params, each: parameters.normals(
        params, model, counts, count, seed, key, each, shared
    )


def covariance_along_k(
    holder: Holder,
    params: Params,
    request: Request,
    k: Numeric | None = None,
    z: Numeric = _TODAY,
) -> Numeric:
    """The covariance of log10 P: the draws' correlations, times the sds that `predict` gives.

    For one k, given as a number, it is the variance.
    """
    own_k = holder.model.k if isinstance(holder.model, Gridded) else k
    if own_k is not None and not own_k.ndim:
        return evaluate(holder, "sd", params, request, k, z)[1] ** 2
    return evaluate(holder, "covariance", params, request, k, z)[1]


def evaluate(
    holder: Holder,
    output: Output,
    params: Params,
    request: Request,
    k: Numeric | None = None,
    z: Numeric = _TODAY,
    normals: Normals | None = None,
) -> tuple[Numeric, ...]:
    """Compute the wanted output, or raise an error that says which input is out of range."""
    held = holder.model
    model, own_k, own_z = held[:3] if isinstance(held, Gridded) else (held, k, z)
    named = model.domain.named(params)
    check_broadcast(batch := parameters.batch_shape(named.values), own_z.shape)
    points = model.x.size if own_k is None else own_k.size
    each = {"valid": 1, "covariance": points**2}.get(output, points)
    each *= sum(normal_counts(model.corrections)) if output == "modes" else 1
    size, count = each * math.prod(common_shape(batch, own_z.shape)), math.prod(batch)
    at_most(max(size, count * len(named.names)), MAX_VALUES, "values")
    normal = None
    if normals is not None:  # The order in which the caller names the parameters must not matter.
        by_name = parameters.by_name(named.values, named.names)
        normal = normals([by_name[name] for name in sorted(by_name)], size // max(count, 1))

    if isinstance(holder, OnGrid) and holder.z_labels:
        places = pd.Series(np.arange(own_z.size), pd.Index(holder.z_labels))
        if not parameters.beside(params, places, "z").is_monotonic_increasing:
            raise InputError("the parameters' rows must be in the order of the z of on_grid")
    arithmetic = _Arithmetic(output, request, named.names)
    *outputs, valid = run(holder, arithmetic, named.values, normal, k, z)
    if output == "valid":
        return (valid,)
    is_known = not is_traced(outputs)
    if not is_known or not valid.all():
        if not is_traced(held):  # The checks need theory in float64, wherever it is kept.
            core = holder.core
            model = core.power if isinstance(core, Gridded) else core
        own = conditions.known_parameters(model.domain, model.theory, request, named)
        conditions.check_k_and_z(model.domain, own, own_k, own_z, request)
    if is_known:
        are_finite = (np.isfinite(np.asarray(out)).all() for out in outputs)
        overflows = request.extrapolate and not all(are_finite)
        if overflows or not valid.all():
            raise InputError(
                "the prediction is not finite: these inputs are too far outside the valid range"
            )
    if output != "modes" and model.domain.theory:
        warn_of_densities(named.names, [*parameters.by_name(named.values, named.names).values()])
    return tuple(outputs)


class OnGrid(Float64Module[Gridded]):
    """Spectra at fixed k and z, from `PowerEmulator.on_grid`. Its methods take only parameters."""

    request: Request = eqx.field(static=True)
    z_labels: tuple[object, ...] = eqx.field(static=True)

    __hash__ = Float64Module.__hash__

    def __init__(
        self,
        emulator: Float64Module[PowerModel],
        request: Request,
        k: Numeric | None,
        z: Numeric,
        z_labels: tuple[object, ...] = (),
    ) -> None:
        at_most(z.size * (emulator.model.x if k is None else k).size, MAX_VALUES, "values")
        conditions.check_k_and_z(emulator.model.domain, {}, k, z, request)
        model, tables = emulator.model, None
        if not is_traced((model, k, z)):
            model, k, z = emulator.core, k if k is None else np.array(k, float), np.array(z, float)
            needs = Needs(errors=True, factors=model.domain.factors)
            tables = precomputed(model.tables(request, k_vector(model, k, np), z, needs, np), np)
        where, rounding = with_rounding((k, z, tables))
        self.request, self.z_labels = request, z_labels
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
