"""Names for the types that signatures share.

Shapes are written with jaxtyping, as in `Float[np.ndarray, "curve point"]`, and the tests check
them at run time. An argument that users fill is an `ArrayLike`, with its shape in the docstring,
since a wrong shape there must raise an `InputError` that names the cause.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

# A NumPy or a JAX array, for arithmetic that is written once and runs in both libraries.
Numeric: TypeAlias = jax.Array | np.ndarray
# `numpy` or `jax.numpy`. Such an argument is always called `xp`.
ArrayModule: TypeAlias = ModuleType
# Arrays in nested tuples, lists, dicts or Equinox modules, as `jax.tree` walks them.
Tree: TypeAlias = Any
# Labels of some curves: `x_label`, `y_label`, `transform`, `redshift`, `spectrum` and so on.
Attrs: TypeAlias = Mapping[str, Any]
# Arrays by name, as they are saved.
Arrays: TypeAlias = dict[str, np.ndarray]
