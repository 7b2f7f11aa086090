"""Which parameters matter, at each point of a curve."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import xarray as xr

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import CHUNK_NUMBERS
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.emulator import gathering
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.outputs import OutputLayout, Shaped

# The values at which each parameter is held for its main effect.
_LEVELS = 9
_MIN_SAMPLES, _MAX_SAMPLES, _MAX_PARAMETERS = 16, 2**26, 10_000
# A main effect is a plain mean, which needs only one in this many of the samples.
_EFFECT_THINNING = 8
_ROWS_A_CALL = 1024
# A value whose sd is below this share of it is constant.
_ROUNDING = 1e-14

# Curves at points of the unit cube.
_Curves = Callable[[np.ndarray], np.ndarray]


def _indices(
    curves: _Curves, chunks: Iterator[np.ndarray], count: int, origin: np.ndarray
) -> list[np.ndarray]:
    """First-order and total indices, as in table 2 of Saltelli et al. (2010), from running sums.

    Each row of a chunk is two points, A and B. The curves are given less the `origin`.
    """
    moments, steps = np.zeros((2, 1)), np.zeros((3, 1, 1))
    for chunk in chunks:
        a, b = np.hsplit(chunk, 2)
        at_a, at_b = curves(a), curves(b)
        sums = [(at_a + at_b).sum(axis=0), (at_a**2 + at_b**2).sum(axis=0)]
        moments = moments + np.array(sums) / (2 * count)
        each = (curves(np.where(of_b, b, a)) - at_a for of_b in np.eye(a.shape[1], dtype=bool))
        by_parameter = [[(step * by).sum(axis=0) for by in (1.0, at_b, step)] for step in each]
        steps = steps + np.swapaxes(by_parameter, 0, 1) / count
    (mean, square), (step, product, squared_step) = moments, steps
    variance = square - mean**2
    # What never varies has indices of zero.
    variance[variance <= (_ROUNDING * origin) ** 2] = np.inf
    return [(product - mean * step) / variance, 0.5 * squared_step / variance]


def _layout(outputs: Shaped, rows: np.ndarray) -> OutputLayout | None:
    """The layout of a function's outputs, if they are named or a field."""
    if isinstance(outputs, Mapping):
        found = gathering.of_mapping(outputs, len(rows), "mapping")
    else:
        found = gathering.gathered(outputs, rows)
    if not isinstance(found, gathering.Gathered):
        return None
    values = gathering.flattened(found, layout := found.layout()).to_numpy()
    return layout.without(np.isnan(values).all(axis=0))


def _laid_out(flat: xr.Dataset, layout: OutputLayout) -> xr.Dataset | dict[str, xr.Dataset]:
    """Indices along a model's cells, on the axes of the outputs."""
    whole = xr.Dataset(
        {name: (own.dims, layout.whole(own.to_numpy())) for name, own in flat.items()},
        flat.drop_vars("x").coords,
        flat.attrs,
    )
    if layout.form == "table":
        names = {"x": layout.x, "output": ("x", list(layout.outputs))}
        return whole.assign_coords(names).set_xindex("output")
    if taken := {dim for one in layout.outputs.values() for dim in one.cells.coords} & {
        *whole.variables
    }:
        raise InputError(f"the result has its own {min(map(str, taken))}, so rename that axis")
    whole = whole.rename_dims(x="(cell)")
    each = {name: whole.isel({"(cell)": one.cells}) for name, one in layout.outputs.items()}
    each = {
        name: one.assign_attrs(y_label=name, output=name) if name else one
        for name, one in each.items()
    }
    return each if layout.is_named else each[""]


def sensitivity(
    function: Callable[[np.ndarray], Shaped],
    bounds: Mapping[str, tuple[float, float]] | None = None,
    *,
    samples: int = 4096,
    seed: int = 0,
) -> Shaped:
    """Sobol indices and main effects, for parameters that are independent and uniform.

    Args:
        function: an `Emulator`, or any function from (m, p) to (m, n) or to named outputs. Spectra
            have a `sensitivity` of their own, in `cosmology`.
        bounds: each parameter's (low, high), in the function's order. An emulator has its own.
        samples: quasi-random points, rounded up to a power of two. The cost is about 2p times this.
        seed: for those points.

    Returns:
        `first` and `total` indices on (parameter, x); and `effect` on (parameter, level, x): the
        mean curve with one parameter held at `value`, less the overall mean. A field has its own
        axes in place of x. Outputs in a mapping or a Dataset give such a Dataset for each, by name.
        What never varies has indices of zero.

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
    checks.at_most(low.size, _MAX_PARAMETERS, "parameters")
    checks.at_most(
        samples := checks.whole(samples, "samples", _MIN_SAMPLES), _MAX_SAMPLES, "samples"
    )
    count = 2 ** math.ceil(math.log2(samples))
    random = np.random.default_rng(checks.whole(seed, "seed", 0))
    pairs = stats.qmc.Sobol(2 * low.size, bits=64, rng=random)
    singles = stats.qmc.Sobol(low.size, rng=random)

    some = low + width * pairs.random(_MIN_SAMPLES)[:, : low.size]
    layout = function.layout if isinstance(function, Emulator) else _layout(function(some), some)

    def values(unit: np.ndarray) -> np.ndarray:
        found = function(low + width * unit)
        found = layout.cells_of(found, (len(unit),)) if layout else np.asarray(found)
        found = found.reshape(len(unit), -1)
        return checks.finite(found, "the function's values")

    def curves(unit: np.ndarray) -> np.ndarray:
        return values(unit) - origin

    def chunks(points: stats.qmc.Sobol, total: int) -> Iterator[np.ndarray]:
        return (points.random(min(rows, total)) for _ in range(0, total, rows))

    # Sums are taken about one of the curves, so that their squares do not cancel.
    origin = values(pairs.reset().random(_MIN_SAMPLES)[:, : low.size])[0]
    checks.at_most(low.size * _LEVELS * origin.size, checks.MAX_VALUES, "values")
    rows = min(_ROWS_A_CALL, 2 ** (CHUNK_NUMBERS // max(4 * origin.size, 1)).bit_length())
    first, total = _indices(curves, chunks(pairs.reset(), count), count, origin)
    thinned, levels = max(count // _EFFECT_THINNING, _MIN_SAMPLES), np.linspace(0.0, 1.0, _LEVELS)
    effect = np.zeros((low.size, _LEVELS, origin.size))
    for base in chunks(singles, thinned):
        overall = curves(base).sum(axis=0)
        for own, held in zip(effect, np.eye(low.size, dtype=bool), strict=True):
            sums = [curves(np.where(held, level, base)).sum(axis=0) for level in levels]
            own += (sums - overall) / thinned
    found = xr.Dataset(
        {
            "first": (("parameter", "x"), first),
            "total": (("parameter", "x"), total),
            "effect": (("parameter", "level", "x"), effect),
        },
        {
            "parameter": list(bounds),
            "level": levels,
            "x": np.arange(origin.size)
            if layout
            else getattr(function, "x", np.arange(origin.size)),
            "value": (("parameter", "level"), low[:, None] + width[:, None] * levels),
        },
        getattr(function, "attrs", {}),
    )
    return _laid_out(found, layout) if layout else found
