"""A measured curve and its error, checked."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator.data import is_fit

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# A covariance may be this far from symmetric, in units of correlation, through rounding.
_ASYMMETRY = 1e-4
# A matrix of correlations is singular if its least eigenvalue is below this.
_SINGULAR = 1e-13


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


def _own_x(observed: object) -> ArrayLike | None:
    """The x of a Series or a DataArray; `None` if its index only counts the rows."""
    if isinstance(observed, xr.DataArray) and observed.ndim == 1:
        observed = observed.to_series()
    if not isinstance(observed, pd.Series) or observed.index.dtype.kind not in "iuf":
        return None
    return None if np.array_equal(observed.index, range(len(observed))) else observed.index


def checked_observations(
    observed: "ArrayLike | Result",
    x: ArrayLike | None,
    sd: ArrayLike | None,
    cov: ArrayLike | None,
    grid: Float[np.ndarray, " own"],
) -> Observations:
    """Check the data arguments of `calibrate`, for an emulator on this grid."""
    is_own, attrs = x is None, observed.attrs if is_fit(observed) else {}
    if is_fit(observed):
        if not (x is None and sd is None and cov is None):
            raise InputError("a fit already has its x and error; to give others, pass its mean")
        x, observed, cov = _of_fit(observed)
    x = _own_x(observed) if x is None else x
    values = np.atleast_1d(checks.numbers(observed, "observed"))
    if values.ndim != 1:
        raise InputError(
            f"observed has shape {values.shape}, but must be one curve. For replicates, pass "
            "dgp.fit(x, replicates)"
        )
    if is_own and values.size == grid.size and np.array_equal(grid, np.arange(grid.size)):
        x = None  # The emulator was given no grid.
    if x is None and values.size != grid.size:
        raise InputError(
            f"observed has {values.size} values, but the emulator's curves have {grid.size}. Give "
            "the data's x, or NaN where there are none"
        )
    points = grid if x is None else np.atleast_1d(checks.finite(x, "x"))
    if points.shape != values.shape:
        raise InputError(f"x has shape {points.shape}, but observed has {values.size} values")
    used = ~np.isnan(values)
    checks.finite(np.where(used, values, 0.0), "observed")
    if not used.any():
        raise InputError("observed holds nothing but NaN")
    covariance = np.asarray(measurement_error(sd, cov, used, ("sd", "cov")))
    rows = np.flatnonzero(used) if x is None else None
    return Observations(values[used], covariance, points[used], rows, attrs)
