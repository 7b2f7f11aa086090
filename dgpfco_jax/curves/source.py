"""`Source`: the runs of one kind that measure a curve."""

import copy
from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.curves import labels

# Where a source's noise comes from: it has none; it is given as sds or as a matrix; or it is
# learnt, from replicates or from a single run's overlap with them.
SourceKind: TypeAlias = Literal["exact", "sd", "cov", "replicated", "single"]

# Fewer equal values could be chance, in rounded data.
_MIN_FLAT_POINTS = 8
# A constant run is ordinary if other runs have its value at this many x. One may be a fixed start.
_MIN_PLACES = 2
# Values that differ by this share of their size are one value, reached by different arithmetic.
_SAME_VALUE = 1e-14
# A correlation matrix may differ from its transpose by this much, as one read from a file does.
_MAX_ASYMMETRY = 1e-6


class Source:
    """Runs of one kind, such as theory or the low-resolution simulations, on their own grid.

    Give at most one of `sd`, `precision`, `cov` and `exact`. With none, the noise is estimated:
    from the replicates, or, for a single run, from its overlap with a replicated source. Astropy
    quantities are converted: the range to the unit of x, and the noise to that of the values. A
    fit is in the units of its first source. Series, frames and DataArrays are paired by label.

    Args:
        x: (n,) inputs, in any order; repeats are averaged.
        values: (replicate, n) or (n,). NaN marks a gap.
        name: sources of one name share a noise model across a suite.
        valid: (low, high), the x to use, both ends included. `None` leaves an end open.
        sd: one run's independent noise: a number, (n,) or (replicate, n).
        precision: 1 / sd².
        cov: one run's (n, n) noise covariance. It takes the O(n³) solver.
        exact: the values have no noise.
        biased: the source drifts from the truth towards its highest valid x. The `joint` noise
            model learns the drift from the other sources.
        run_names: what messages call each run, such as its column's name.

    Attributes:
        x: (n,) inputs, as given.
        values: (replicate, n) values.
        valid: (low, high), infinite at an open end.
        sd: (replicate, n), NaN at values that are not used; or `None`. A `precision`, or a `cov`
            that is diagonal, is kept here.
        cov: (n, n), or `None`.
        run_names: one for each run, or `None`.
        units: those of x and of the values; each is `None` for plain numbers.

    Raises:
        InputError: the shapes do not agree; x is not finite; a valid value is infinite, or there is
            none; one run is constant, at a value that the others do not take, unless it is a count
            of zero; more than one kind of noise is given; or that noise is not positive (definite).
    """

    def __init__(
        self,
        x: ArrayLike,
        values: ArrayLike,
        *,
        name: str = "runs",
        valid: tuple[float | None, float | None] | None = None,
        sd: ArrayLike | None = None,
        precision: ArrayLike | None = None,
        cov: ArrayLike | None = None,
        exact: bool = False,
        biased: bool = False,
        run_names: Iterable[object] | None = None,
    ) -> None:
        self.name = str(name)
        self.exact = checks.switch(exact, "exact")
        self.biased = checks.switch(biased, "biased")
        self.origin: labels.Origin | None = None  # A reader sets it, if x was a column of dates.
        with about(None if self.name == "runs" else f"source {self.name!r}"):
            values, sd, precision, cov = labels.aligned(
                ("the values", values, "rx"),
                ("sd", sd, "rx"),
                ("precision", precision, "rx"),
                ("cov", cov, "xx"),
                x=("x", x),
            )
            self.units = x_unit, unit = checks.unit_of(x), checks.unit_of(values)
            self.x = checks.finite(checks.bare(x), "x")
            self.values = np.atleast_2d(checks.numbers(checks.bare(values), "the values"))
            self.valid = _range(valid, x_unit)
            if unit is not None:
                sd, cov = checks.in_unit(sd, unit, "sd"), checks.in_unit(cov, unit**2, "cov")
                precision = checks.in_unit(precision, unit**-2, "precision")
            self._check_values()
            self.run_names = None if run_names is None else checks.names(run_names, "run_names")
            if self.run_names is not None and len(self.run_names) != len(self.values):
                raise InputError(
                    f"there are {len(self.run_names)} run_names, for {len(self.values)} runs"
                )
            self._check_flat_runs()
            noises_given = [sd is not None, precision is not None, cov is not None, self.exact]
            if sum(noises_given) > 1:
                raise InputError("give only one of sd, precision, cov and exact")
            self.cov = None if cov is None else self._covariance(cov)
            # A diagonal matrix needs no dense solver.
            if self.cov is not None and np.count_nonzero(self.cov) == self.x.size:
                sd, self.cov = np.sqrt(self.cov.diagonal()), None
            self.sd = None if sd is None else self._positive(sd, "sd")
            if precision is not None:
                self.sd = self._positive(precision, "precision") ** -0.5

    def __repr__(self) -> str:
        runs, points = self.values.shape
        valid = "valid for {:.4g} ≤ x ≤ {:.4g}".format(*self.valid)
        return f"Source({self.name!r}, {runs} × {points} values, {self.kind}, {valid})"

    @property
    def inside(self) -> Bool[np.ndarray, " n"]:
        """Which x lie in the valid range."""
        return (self.x >= self.valid[0]) & (self.x <= self.valid[1])

    @property
    def kind(self) -> SourceKind:
        """Where its noise comes from: "exact", "sd", "cov", "replicated" or "single"."""
        if self.exact:
            return "exact"
        if self.cov is not None:
            return "cov"
        if self.sd is not None:
            return "sd"
        return "replicated" if (self.used.sum(axis=0) > 1).any() else "single"

    @property
    def used(self) -> Bool[np.ndarray, "replicate n"]:
        """Which (replicate, n) values enter a fit: those in the valid range that are no gap."""
        return self.inside & ~np.isnan(self.values)

    def since(self, origin: labels.Origin) -> "Source":
        """This source, with its x counted from another origin if it was a column of dates."""
        if self.origin is None or self.origin == origin:
            return self
        moved, (low, high) = copy.copy(self), self.valid
        moved.x, moved.origin = origin.converted(self.x, self.origin), origin
        moved.valid = origin.converted(low, self.origin), origin.converted(high, self.origin)
        return moved

    def _check_values(self) -> None:
        if self.x.ndim != 1 or self.values.ndim != 2 or self.values.shape[1] != self.x.size:
            turned = self.values.ndim == 2 and len(self.values) == self.x.size
            hint = ", so transpose the values" if turned else ""
            raise InputError(
                f"x has shape {self.x.shape} and the values {self.values.shape}; "
                f"they must be (n,) and (replicate, n){hint}"
            )
        checks.at_most(self.x.size, checks.MAX_POINTS, "points")
        infinite = np.isinf(self.values)
        if (bad := infinite & self.inside).any():
            run, point = np.argwhere(bad)[0]
            raise InputError(
                f"replicate {run} is infinite at x = {self.x[point]:g}; mark a gap with NaN"
            )
        self.values[infinite] = np.nan
        if not self.used.any():
            raise InputError(
                f"it has no values in its valid range, {self.valid[0]:g} to {self.valid[1]:g}"
            )

    def _check_flat_runs(self) -> None:
        """Refuse a constant run among others that vary, since it is a count or a fill value."""
        values = np.where(self.used, self.values, np.nan)[:, self.inside]
        if (run := stray_constant(values)) is not None:
            raise InputError(
                f"replicate {run} is {np.nanmax(values[run]):g} throughout, unlike the others. "
                "Remove it if it is not a run, or mark it missing with NaN"
            )

    def _positive(self, given: ArrayLike, what: str) -> Float[np.ndarray, "replicate n"]:
        array = checks.numbers(given, what)
        if array.shape not in ((), self.x.shape, self.values.shape):
            raise InputError(
                f"{what} has shape {array.shape}, but must be a number, {self.x.shape} or "
                f"{self.values.shape}"
            )
        array = np.broadcast_to(array, self.values.shape)
        if (bad := self.used & ~((array > 0) & (array < np.inf))).any():
            run, point = np.argwhere(bad)[0]
            raise InputError(
                f"{what} is {array[run, point]:g} at x = {self.x[point]:g}, but must be positive "
                "and finite; use `exact` for values without noise, and NaN values for a gap"
            )
        return np.where(self.used, array, np.nan)

    def _covariance(self, given: ArrayLike) -> Float[np.ndarray, "n n"]:
        n = self.x.size
        checks.at_most(n, checks.MAX_DENSE_POINTS, "points with a dense covariance")
        cov = checks.finite(given, "the noise covariance")
        if cov.shape != (n, n):
            raise InputError(f"the noise covariance has shape {cov.shape}, but must be {(n, n)}")
        if cov.diagonal().min() <= 0:
            row = cov.diagonal().argmin()
            raise InputError(
                f"the noise covariance is not positive definite: row {row} has variance "
                f"{cov[row, row]:g}"
            )
        sd = np.sqrt(cov.diagonal())
        correlation = cov / sd / sd[:, None]
        if np.abs(correlation - correlation.T).max() > _MAX_ASYMMETRY:
            raise InputError("the noise covariance is not symmetric")
        try:
            np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            raise InputError(
                "the noise covariance is not positive definite (its correlation matrix has the "
                f"eigenvalue {np.linalg.eigvalsh(correlation)[0]:.3g}). If it is a "
                "sample covariance of few runs, pass the runs and leave the noise to be estimated"
            ) from None
        return 0.5 * (cov + cov.T)


def resolution(values: np.ndarray) -> float:
    """The least step between values. Counts and rounded values may tie, and so show no scatter."""
    distinct = np.unique(values[np.isfinite(values)])
    steps = np.diff(distinct)
    steps = steps[steps > _SAME_VALUE * np.abs(distinct[1:])]
    return float(steps.min()) if steps.size else 0.0


def stray_constant(values: Float[np.ndarray, "replicate point"]) -> int | None:
    """The first run that is constant, at a value that is not ordinary among the runs that vary.

    Zero is ordinary among counts. So is any value at which other runs rest, as at a limit. But it
    must adjoin their other values, as a fill value does not, unless it is most of theirs.
    """
    runs = np.ma.masked_invalid(values)
    varies = runs.ptp(axis=1).filled(0.0) > 0
    long_enough = runs.count(axis=1) >= max(_MIN_FLAT_POINTS, values.shape[1] / 2)
    flat = np.flatnonzero(~varies & long_enough)
    if not flat.size or not varies.any():
        return None
    others = runs[varies].compressed()
    are_counts = np.all((others >= 0) & (others == np.round(others)))
    for run in flat:
        value = runs[run].max()
        places = (values[varies] == value).any(axis=0).sum()
        rest = others[others != value]
        adjoins = np.abs(rest - value).min() <= np.ptp(rest) or not np.ptp(rest)
        is_usual = places >= _MIN_PLACES or (value == 0 and are_counts)
        if not (is_usual and (adjoins or 2 * rest.size <= others.size)):
            return int(run)
    return None


def _range(
    valid: tuple[float | None, float | None] | None, unit: checks.Unit | None
) -> tuple[float, float]:
    given: checks.Numbers = (None, None) if valid is None else valid
    if unit is not None and np.iterable(given):
        given = [checks.in_unit(end, unit, "valid") for end in given]
    ends = checks.numbers(given, "valid")
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise InputError(f"valid must be (low, high), not {valid!r}")
    low, high = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    return float(low), float(high)
