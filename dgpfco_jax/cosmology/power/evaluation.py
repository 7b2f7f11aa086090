"""One call of a `PowerEmulator` or an `OnGrid`, from its arguments to its answer.

`evaluate` settles names and units with the `domain`, and runs `Arithmetic` in NumPy or in JAX.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology.power.arithmetic import Arithmetic, Gridded, Output
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.model import PowerModel
from dgpfco_jax.cosmology.power.range_errors import check_k_and_z, own_parameters
from dgpfco_jax.cosmology.power.uncertainty import mode_counts
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator._jax import Float64Module, array_module, run
from dgpfco_jax.emulator.inputs import Seed
from dgpfco_jax.emulator.labels import Params

# A `PowerEmulator`, or an `OnGrid`.
Holder = Float64Module[PowerModel] | Float64Module[Gridded]


def draw_normals(
    model: PowerModel, count: int, seed: Seed, key: Array | None
) -> Callable[[list[Numeric]], Numeric]:
    """A function that gives the standard normals of `count` draws, for some parameters."""
    return lambda params: inputs.normals(params, model, mode_counts(model), count, seed, key)


def covariance_along_k(
    holder: Holder,
    params: Params,
    request: Request,
    k: Numeric | None = None,
    z: Numeric | None = None,
) -> Numeric:
    """The covariance of log10 P: the draws' correlations, times the sds that `predict` gives.

    For one k, given as a number, it is the variance.
    """
    _, sd = evaluate(holder, "sd", params, request, k, z)
    own_k = holder.model.k if isinstance(holder.model, Gridded) else k
    if own_k is not None and not own_k.ndim:
        return sd**2
    _, errors = evaluate(holder, "modes", params, request, k, z)
    xp = array_module(errors)
    errors = errors * sd / xp.sqrt(xp.sum(errors**2, axis=0) + xp.finfo(errors.dtype).tiny)
    # In float32 a GPU would otherwise round the factors to three digits (TF32).
    precision = {} if xp is np else {"precision": "highest"}
    return xp.einsum("m...i,m...j->...ij", errors, errors, **precision)


def evaluate(
    holder: Holder,
    output: Output,
    params: Params,
    request: Request,
    k: Numeric | None = None,
    z: Numeric | None = None,
    normals: Callable[[list[Numeric]], Numeric] | None = None,
) -> tuple[Numeric, ...]:
    """Compute the wanted output, or raise an error that says which input is out of range."""
    held = holder.model
    model, own_k, own_z = held[:3] if isinstance(held, Gridded) else (held, k, z)
    assert own_z is not None
    named = model.domain.named(params)
    inputs.check_broadcast(inputs.batch_shape(named.values), own_z.shape)
    normal = None
    if normals is not None:  # The order in which the caller names the parameters must not matter.
        by_name = inputs.by_name(named.values, named.names)
        normal = normals([by_name[name] for name in sorted(by_name)])

    arithmetic = Arithmetic(output, request, named.names)
    *outputs, valid = run(holder, arithmetic, named.values, normal, k, z)
    if output == "valid":
        return (valid,)
    is_known = not is_traced(outputs)
    if not is_known or not valid.all():
        if not is_traced(held):  # The checks need theory in float64, wherever it is kept.
            core = holder.core
            model = core.power if isinstance(core, Gridded) else core
        own = own_parameters(model.domain, named, model.theory, request)
        check_k_and_z(model.domain, own, own_k, own_z, request)
    if is_known:
        are_finite = (np.isfinite(np.asarray(out)).all() for out in outputs)
        overflows = request.extrapolate and not all(are_finite)
        if overflows or not valid.all():
            raise InputError(
                "the prediction is not finite: these inputs are too far outside the valid range"
            )
    return tuple(outputs)
