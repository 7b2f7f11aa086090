"""NaN at invalid points, in derivatives as in values.

A plain `where(valid, value, nan)` has a derivative of zero there, which passes for an answer.
Multiplying by NaN would instead spoil the gradient of a caller who masks those points out, since
0 × NaN is NaN. So derivatives go through a primitive that keeps zero, and makes all else NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from dgpfco_jax._base.types import ArrayModule, Numeric

_spoil = Primitive("spoil")


def _spoilt(value: Numeric) -> Numeric:
    return jnp.where(value == 0, value, jnp.nan)


_spoil.def_impl(_spoilt)
_spoil.def_abstract_eval(lambda value: value)
ad.deflinear2(_spoil, lambda cotangent, _: [_spoil.bind(cotangent)])
batching.defvectorized(_spoil)
mlir.register_lowering(_spoil, mlir.lower_fun(_spoilt, multiple_results=False))


def nan_unless(valid: Numeric, value: Numeric, inputs: Numeric, xp: ArrayModule) -> Numeric:
    """`value` where `valid`. Elsewhere NaN, as is its derivative in whatever moves `inputs`."""
    if xp is np:
        return np.where(valid, value, np.nan)
    moved = jnp.where(valid, 0.0, inputs - jax.lax.stop_gradient(inputs))
    shape = jnp.broadcast_shapes(moved.shape, value.shape)
    return jnp.where(valid, value, jnp.nan) + _spoil.bind(jnp.broadcast_to(moved, shape))
