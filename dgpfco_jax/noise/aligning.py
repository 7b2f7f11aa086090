"""Put each source on its curve's grid, and the curves side by side as a `Batch`.

A source's values y_r at one x, over its runs and any repeats of that x, are averaged:

    ȳ_s = ∑ w_r·y_r / ∑ w_r,      w_r = 1 / sd_r² if the source has an `sd`, and 1 otherwise.

If the noise is given, that mean's is known. It has the variance 1 / ∑ w_r under `sd`. Under `cov`
it has the covariance M·(cov ∘ n)·Mᵀ, where n_ij counts the runs with a value at both i and j, and
M sums the repeats of each x and divides by ∑ w_r.

Values are divided by the curve's range, or a pool's median range, so that any units are safe.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import grid_of
from dgpfco_jax.noise.batch import GIVE_NOISE, AlignedSource, Batch
from dgpfco_jax.noise.ties import floor_of

# An exact source's sd, as a share of the curve's range: of the order of the model's nugget.
# benchmarks/noise.py and camb_suite.py check it, on suites whose theory is exact.
_EXACT_SD = 3e-5
# Replicates whose relative differences are all below this are copies, but for rounding.
_ROUNDING = 1e-14


class _Distinct(NamedTuple):
    """A source with the repeats of each x averaged within each run.

    Attributes:
        place: where each of the source's own x is in `x`.
        runs: NaN where `weight` is zero.
    """

    x: Float[np.ndarray, " distinct"]
    place: Int[np.ndarray, " given"]
    runs: Float[np.ndarray, "replicate distinct"]
    weight: Float[np.ndarray, "replicate distinct"]


class _Column(NamedTuple):
    """One curve's part of an `AlignedSource`."""

    mean: Float[np.ndarray, " point"]
    variance: Float[np.ndarray, " point"]
    floor: Float[np.ndarray, " point"]
    full_mean: Float[np.ndarray, " point"]
    values: Float[np.ndarray, "replicate point"]
    cov: Float[np.ndarray, "valid valid"]


def _distinct(source: Source, unit: float) -> _Distinct:
    x, place = np.unique(source.x, return_inverse=True)
    weight = np.ones(source.values.shape) if source.sd is None else (unit / source.sd) ** 2
    # Outside the valid range no sd is kept.
    weight = np.where(np.isnan(source.values), 0.0, np.where(source.inside, weight, 1.0))
    total, weighted = np.zeros((2, len(weight), x.size))
    np.add.at(total.T, place, weight.T)
    np.add.at(weighted.T, place, (np.nan_to_num(source.values) / unit * weight).T)
    runs = np.divide(weighted, total, out=np.full(total.shape, np.nan), where=total > 0)
    return _Distinct(x, place, runs, total)


def _column(source: Source, grid: Float[np.ndarray, " point"], size: int, unit: float) -> _Column:
    """A source on a padded grid, whose first `size` points are the curve's."""
    x, place, runs, weight = _distinct(source, unit)
    total = weight.sum(axis=0)
    has_data = total > 0
    mean = np.nansum(runs * weight, axis=0) / np.where(has_data, total, 1.0)
    low, high = source.valid
    used = has_data & (x >= low) & (x <= high)
    at = np.searchsorted(grid[:size], x[used])

    values = np.full((len(runs), grid.size), np.nan)
    values[:, at] = runs[:, used]
    valid_mean, floor = np.zeros((2, grid.size))
    valid_mean[at], floor[at] = mean[used], (floor_of(source)[used] / unit) ** 2
    full_mean = np.interp(grid, x[has_data], mean[has_data], left=np.nan, right=np.nan)

    variance, cov = np.full(grid.size, np.inf), np.zeros((0, 0))
    if source.exact:
        variance[at] = _EXACT_SD**2
    elif source.sd is not None:
        variance[at] = 1.0 / total[used]
    elif source.cov is not None:
        seen = 1.0 * source.used
        average = (place == np.flatnonzero(used)[:, None]) / total[used, None]  # M
        cov = average @ (source.cov / unit / unit * (seen.T @ seen)) @ average.T
        variance[at] = cov.diagonal()
    elif source.kind == "replicated":
        differs = np.abs(runs - mean)[:, used] > _ROUNDING * np.abs(mean[used])
        if not differs.any():
            raise InputError(
                f"the replicates of source {source.name!r} are identical, so they show no noise. "
                f"Keep one and {GIVE_NOISE}"
            )
    return _Column(valid_mean, variance, floor, full_mean, values, cov)


def _side_by_side(source: Source, columns: Sequence[_Column]) -> AlignedSource:
    """Every curve's column of the source that is named and described as `source` is."""
    return AlignedSource(
        source.name,
        source.kind,
        source.biased,
        mean=np.column_stack([column.mean for column in columns]),
        counts=np.column_stack([np.isfinite(column.values).sum(axis=0) for column in columns]),
        variance=np.column_stack([column.variance for column in columns]),
        floor=np.column_stack([column.floor for column in columns]),
        full_mean=np.column_stack([column.full_mean for column in columns]),
        values=[column.values for column in columns],
        cov=[column.cov for column in columns],
    )


def _range_of(sources: Sequence[Source]) -> float:
    return np.ptp(np.concatenate([source.values[source.used] for source in sources]))


def align(curves: Mapping[str, Sequence[Source]], pool: bool) -> Batch:
    """The batch of curves whose sources agree in their names, kinds and order."""
    grids = [np.unique(grid_of(sources)) for sources in curves.values()]
    sizes = [grid.size for grid in grids]
    x = np.column_stack([np.pad(grid, (0, max(sizes) - grid.size), "edge") for grid in grids])
    unit = np.array([_range_of(sources) for sources in curves.values()])
    if pool:
        unit = np.full(unit.size, np.median(unit))
    by_curve = []
    for i, (name, sources) in enumerate(curves.items()):
        with about(f"curve {name!r}"):
            by_curve.append([_column(source, x[:, i], sizes[i], unit[i]) for source in sources])
    first_curve = next(iter(curves.values()))
    aligned = [
        _side_by_side(source, [columns[j] for columns in by_curve])
        for j, source in enumerate(first_curve)
    ]
    return Batch(list(curves), x, np.array(sizes), unit, aligned)
