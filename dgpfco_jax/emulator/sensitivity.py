"""Which parameters matter, at each point of a curve."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.emulator.emulator import Emulator

# The values at which each parameter is held for its main effect.
_LEVELS = 9
_MIN_SAMPLES = 16
# A main effect is a plain mean, which needs only one in this many of the samples.
_EFFECT_THINNING = 8
_ROWS_A_CALL = 1024


def sensitivity(
    function: Callable[[np.ndarray], ArrayLike],
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    samples: int = 4096,
    seed: int = 0,
) -> xr.Dataset:
    """Sobol indices and main effects, for parameters that are independent and uniform.

    Args:
        function: an `Emulator`, or any function from (m, p) to (m, n). Spectra have a
            `sensitivity` of their own, in `cosmology`.
        bounds: each parameter's (low, high), in the function's order. An emulator has its own.
        samples: quasi-random points, rounded up to a power of two. The cost is about 2p times this.
        seed: for those points.

    Returns:
        `first` and `total` indices on (parameter, x); and `effect` on (parameter, level, x): the
        mean curve with one parameter held at `value`, less the overall mean.

    Raises:
        InputError: if the bounds are missing or reversed, or the function is not finite.
    """
    from scipy import stats  # It takes a second to import, and nothing else needs it.

    if bounds is None and not isinstance(function, Emulator):
        raise InputError(
            "give the bounds of a function that is not an Emulator; for a PowerEmulator, "
            "call cosmology.sensitivity"
        )
    if not callable(function):
        raise InputError(
            f"function must be an Emulator or a function, not {type(function).__name__}"
        )
    own = function.bounds if isinstance(function, Emulator) else {}
    bounds = {**own, **checks.by_name(bounds, "bounds")}
    ends = checks.finite(list(bounds.values()), "bounds")
    has_unknown = own and len(bounds) > len(own)
    if has_unknown or ends.shape[1:] != (2,) or (ends[:, 0] > ends[:, 1]).any():
        raise InputError(
            f"bounds must give (low, high) for each of the function's parameters, not {bounds}"
        )
    low, width = ends[:, 0], ends[:, 1] - ends[:, 0]
    count = 2 ** math.ceil(math.log2(checks.whole(samples, "samples", _MIN_SAMPLES)))
    random = np.random.default_rng(checks.whole(seed, "seed", 0))

    def curves(unit: np.ndarray) -> np.ndarray:
        chunks = np.split(low + width * unit, range(_ROWS_A_CALL, len(unit), _ROWS_A_CALL))
        parts = [np.asarray(function(rows)) for rows in chunks]
        return checks.finite(np.concatenate(parts).reshape(len(unit), -1), "the function's values")

    def with_a_copy(unit: np.ndarray) -> np.ndarray:
        values = curves(unit.T).T  # SciPy fails for one value of one parameter.
        return np.vstack([values, values[:1]])

    uniform = [stats.uniform()] * low.size
    indices = stats.sobol_indices(func=with_a_copy, n=count, dists=uniform, rng=random)
    thinned = max(count // _EFFECT_THINNING, _MIN_SAMPLES)
    base = stats.qmc.Sobol(low.size, rng=random).random(thinned)
    levels = np.linspace(0.0, 1.0, _LEVELS)
    mean = curves(base).mean(axis=0)
    effect = [
        [curves(np.where(held, level, base)).mean(axis=0) - mean for level in levels]
        for held in np.eye(low.size, dtype=bool)
    ]
    first, total = (
        np.reshape(index, (-1, low.size))[:-1].T
        for index in (indices.first_order, indices.total_order)
    )
    return xr.Dataset(
        {
            "first": (("parameter", "x"), first),
            "total": (("parameter", "x"), total),
            "effect": (("parameter", "level", "x"), effect),
        },
        {
            "parameter": list(bounds),
            "level": levels,
            "x": getattr(function, "x", np.arange(mean.size)),
            "value": (("parameter", "level"), low[:, None] + width[:, None] * levels),
        },
        getattr(function, "attrs", {}),
    )
