"""A measured curve and its error, checked."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.curves import labels
from dgpfco_jax.curves.labels import Labels, Origin
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator.data import is_fit

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# A covariance may be this far from symmetric, in units of correlation, through rounding.
_ASYMMETRY = 1e-4
# A matrix of correlations is singular if its least eigenvalue is below this.
_SINGULAR = 1e-13
# Whole numbers with a few gaps are a table's rows if they reach this share of the grid's length.
_MOST_ROWS = 0.75


class Observations(NamedTuple):
    """The measured values without their gaps. Those given with no x have `rows` of the grid.

    `covariance` is a vector of variances, or a matrix. `attrs` are those of a fit.
    """

    values: Float[np.ndarray, " point"]
    covariance: Float[np.ndarray, "..."]
    x: Float[np.ndarray, " point"]
    rows: Int[np.ndarray, " point"] | None
    attrs: Attrs

    @property
    def sd(self) -> Float[np.ndarray, " point"]:
        """The sd of each value."""
        return np.sqrt(self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal())


def _check_covariance(cov: np.ndarray, name: str) -> None:
    sd = np.sqrt(np.abs(cov.diagonal())) + np.finfo(float).tiny ** 0.25
    correlation = cov / sd / sd[:, None]
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError(f"{name} is not symmetric: is it a Cholesky factor, or one triangle?")
    if np.linalg.eigvalsh(correlation).min() <= _SINGULAR:
        raise InputError(
            f"{name} is not positive definite, as a covariance must be. One that was estimated "
            "from fewer draws than it has points needs some variance added to its diagonal"
        )


def measurement_error(
    sd: ArrayLike | None, cov: ArrayLike | None, used: np.ndarray, names: tuple[str, str]
) -> Numeric:
    """The variances, or the covariance, of the values that are `used`, from arguments so named."""
    if (sd is None) == (cov is None):
        raise InputError(f"give the measurement's error as either {names[0]} or {names[1]}")
    name, size = names[sd is None], used.size
    error = parameters.array(cov if sd is None else sd, name)
    if error.shape not in (((size, size),) if sd is None else ((), (size,))):
        raise InputError(
            f"the measurement's error, {name}, has shape {error.shape}, but there are {size} values"
        )
    error = error[np.ix_(used, used)] if sd is None else (error * np.ones(size))[used]
    if not is_traced(error):
        error = checks.finite(error, name)
        if sd is None:
            _check_covariance(error, name)
        elif error.min() <= 0:
            raise InputError(f"{name} must be positive, but holds {error.min():g}")
    return (error + error.T) / 2 if sd is None else error**2


def _of_fit(result: "Result") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fit's x, its combined runs, and the covariance that it learnt for their error.

    The smooth curve is not used. Its error depends on the truth, which a likelihood's must not.
    """
    if len(result) > 1:
        raise InputError(
            f"the fit has {len(result)} curves; choose one, as in result[{result.names[0]!r}]"
        )
    (fit,) = result.fits.values()
    if fit.failure:
        raise InputError(f"the fit of {listing(result.names)} failed: {fit.failure}")
    curve = fit.data
    checks.at_most(curve.x.size, checks.MAX_DENSE_POINTS, "points of a fit")
    values = np.where(curve.noises[0].observed, curve.centre + curve.scale * curve.y[0], np.nan)
    cov = curve.scale**2 * curve.noises[0].to_dense()
    if curve.level_error is not None:
        _, distinct = np.unique(curve.grid, return_index=True)
        cov = cov + curve.level_error.covariance(fit.summary.mean[distinct])
    return curve.x, values, cov


def _warn(message: str) -> None:
    warnings.warn(f"the index of {message}", FitWarning, stacklevel=5)


def _rows_as_x(own: Labels, grid: np.ndarray) -> np.ndarray | None:
    """The x of whole numbers that have no name, and so may be x or a table's row numbers."""
    rows = np.asarray(own.numbers, int)
    is_on_grid, steps = np.isin(rows, grid).all(), np.diff(np.sort(rows))
    is_within, is_dense = rows.max() < grid.size, 2 * np.sum(steps == 1) > steps.size
    cure = "Name the index if it is x, or else give x"
    if np.array_equal(np.sort(rows), np.arange(grid.size)) and not is_on_grid:
        _warn(f"observed is taken for the rows of the emulator's grid. {cure}")
        return grid[rows]
    if is_on_grid and (rows.size == grid.size or (is_within and (grid[rows] == rows).all())):
        return rows
    if is_within and is_dense and not is_on_grid and rows.max() >= _MOST_ROWS * grid.size:
        raise InputError(
            f"observed has {rows.size} values, but the emulator's curves have {grid.size}, and its "
            f"index looks like row numbers. {cure}; or keep NaN in the gaps"
        )
    if is_within or (is_dense and not is_on_grid):
        _warn(f"observed is taken for x, but may be row numbers. {cure}")
    return rows


def _own_x(observed: object, grid: np.ndarray, attrs: Attrs) -> ArrayLike | None:
    """The x of a Series or a DataArray; `None` if its values are on the grid, in order."""
    found = labels.indexes(observed)
    if len(found) != 1 or found[0] is None or not len(found[0]):
        return None
    own, fits = Labels.of(found[0]), len(found[0]) == grid.size
    if own.only_count or (fits and own.equal(grid)):
        return None
    if labels.are_dates(own.index_) and (Origin.in_label(attrs.get("x_label")) or not fits):
        return own.index_
    if own.numbers is not None and (labels.has_own_x(grid, attrs) or not fits):
        return _rows_as_x(own, grid) if own.kind == "rows" else own.numbers
    if fits and np.array_equal(np.sort(own.index_.to_numpy()), grid):
        return own.numbers
    if fits:
        _warn("observed is not the emulator's x, so the values are taken in order")
    return None


def checked_observations(
    observed: "ArrayLike | Result",
    x: ArrayLike | None,
    sd: ArrayLike | None,
    cov: ArrayLike | None,
    grid: Float[np.ndarray, " own"],
    grid_attrs: Attrs,
) -> Observations:
    """Check the data arguments of `calibrate`, for an emulator with this grid and these attrs."""
    attrs = observed.attrs if is_fit(observed) else {}
    if is_fit(observed):
        if not (x is None and sd is None and cov is None):
            raise InputError("a fit already has its x and error; to give others, pass its mean")
        x, observed, cov = _of_fit(observed)
        is_counted = x.size == grid.size and not labels.has_own_x(grid, grid_attrs)
        x = None if is_counted else labels.in_terms_of(grid_attrs, x, attrs)
    x = _own_x(observed, grid, grid_attrs) if x is None else x
    observed, sd, cov = labels.aligned(
        ("observed", observed, "x"),
        ("sd", sd, "x"),
        ("cov", cov, "xx"),
        x=("the emulator's x", grid) if x is None else ("x", x),
    )
    values = np.atleast_1d(checks.numbers(observed, "observed"))
    if values.ndim != 1:
        raise InputError(
            f"observed has shape {values.shape}, but must be one curve. For replicates, pass "
            "dgp.fit(x, replicates)"
        )
    if x is None and values.size != grid.size:
        raise InputError(
            f"observed has {values.size} values, but the emulator's curves have {grid.size}. Give "
            "the data's x, or NaN where there are none"
        )
    points = grid if x is None else labels.as_x(x, grid_attrs)
    if points.shape != values.shape:
        raise InputError(f"x has shape {points.shape}, but observed has {values.size} values")
    used = ~np.isnan(values)
    checks.finite(np.where(used, values, 0.0), "observed")
    if not used.any():
        raise InputError("observed holds nothing but NaN")
    covariance = np.asarray(measurement_error(sd, cov, used, ("sd", "cov")))
    rows = np.flatnonzero(used) if x is None else None
    return Observations(values[used], covariance, points[used], rows, attrs)
