"""The result of a fit."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.display import Described, quantities
from dgpfco_jax._base.errors import InputError, counted, listing
from dgpfco_jax._base.types import Attrs
from dgpfco_jax.curves.labels import aligned, indexes
from dgpfco_jax.curves.suite import require_names
from dgpfco_jax.fitting import groups, predictive
from dgpfco_jax.fitting.conditional import WARP_DRAWS, Band
from dgpfco_jax.fitting.curve import LEVEL, CurveFit
from dgpfco_jax.models import MODELS, Priors, restore_priors
from dgpfco_jax.noise.outliers import OddRun, Outlier

# One curve by name or position, or several by a slice, a list of those or a mask.
Selection: TypeAlias = str | int | np.integer | slice | Iterable[str] | Iterable[int]
# A value at each x: (n,) for one curve, and (curve, n) for a batch.
Curves: TypeAlias = Float[np.ndarray, "*curve point"]
# The same for each of several draws.
CurveDraws: TypeAlias = Float[np.ndarray, "draw *curve point"]

# The highest level of a simultaneous band, which takes 30,000 draws.
_MOST_SIMULTANEOUS = 0.999
_MOST_DRAWS = 10**8


class Result(Described):
    """The posterior of one curve or of a batch, made by `fit`.

    Arrays are NumPy copies, in the user's units and order: (n,) for one curve and (curve, n) for a
    batch. Where grids differ in length, the shorter end in NaN, in `x` too. `result[name]` or
    `result[position]` is one curve; a list of them, a slice or a mask gives a smaller batch.

    Attributes:
        x: the inputs.
        mean, sd, lower, upper: the posterior, with its central 95% interval.
        observed: the weighted mean of the runs before smoothing (the paper's ȳ).
        converged: whether every curve has converged.
        diagnostics: a table of how each curve's sampling went.
        outliers: a table of the wild values and runs that were set aside.
        odd_runs: a table of the runs that are unlike the others, but were kept.
        names: the curves' names.
        settings: what `fit` was asked to do.
        design, held_out, attrs: as in the suite that was fitted.
    """

    def __init__(
        self,
        fits: Mapping[str, CurveFit],
        batched: bool,
        settings: Mapping[str, Any],
        design: pd.DataFrame | None,
        held_out: Iterable[str],
        attrs: Attrs,
        priors: Priors | None = None,
    ) -> None:
        sequential = settings.get("solver") == "sequential"
        self.fits = {name: fit._replace(sequential=sequential) for name, fit in fits.items()}
        self.batched = batched
        self._priors = priors
        self.names = list(fits)
        self.settings = dict(settings)
        self.attrs = dict(attrs)
        self.design = None if design is None else design.loc[self.names]
        self.held_out = tuple(name for name in held_out if name in fits)

    def __contains__(self, name: object) -> bool:
        return name in self.fits

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, key: Selection) -> "Result":
        """Select some of the curves.

        Args:
            key: a name or a position; or a slice, a list of names or positions, or a mask. A
                boolean Series or DataArray that is indexed by the names is read by name.

        Returns:
            One curve for a name or a position, and otherwise a batch.

        Raises:
            InputError: if a name is unknown, or nothing is selected.
            IndexError: if a position is out of range, or a mask has the wrong length.
        """
        names = self._selected(key)
        require_names(names, self.fits)
        fits = {name: self.fits[name] for name in names}
        batched = not isinstance(key, str | int | np.integer)
        return Result(
            fits, batched, self.settings, self.design, self.held_out, self.attrs, self._priors
        )

    def _selected(self, key: Selection) -> list[str]:
        if isinstance(key, slice):
            return self.names[key]
        if isinstance(key, pd.Series | xr.DataArray) and key.dtype == bool and key.ndim == 1:
            mask, names = pd.Series(key, *indexes(key)[:1]), pd.Series(self.names, self.names)
            if set(mask.index) == set(self.names):
                return list(mask.index[mask])
            key = aligned(("the curves", names, "c"), ("the mask", mask, "c"))[1].to_numpy()
        items: list[Any] = list(key) if np.iterable(key) and not isinstance(key, str) else [key]
        if all(isinstance(item, str) for item in items):
            return items
        if not all(
            np.asarray(i, object).ndim == 0 and np.asarray(i).dtype.kind in "iub" for i in items
        ):
            raise InputError(f"curves are chosen by names, positions or a mask, not by {key!r:.80}")
        return np.array(self.names, object)[np.asarray(items)].tolist()

    def _joined(self, per_curve: Iterable[ArrayLike]) -> Float[np.ndarray, "... point"]:
        """Arrays that end in a point axis, with a curve axis put before it in a batch."""
        arrays = [np.asarray(values) for values in per_curve]
        return groups.padded(arrays) if self.batched else arrays[0]

    def _points(self, x: ArrayLike | None, each: int = 1) -> Callable[[CurveFit], np.ndarray]:
        """Where to evaluate each curve, for so many values at a point: at x, or on its own grid."""
        points = None if x is None else np.atleast_1d(checks.finite(x, "x"))
        if points is not None and (points.ndim != 1 or not points.size):
            raise InputError(f"x must be a vector, but has shape {points.shape}")
        size = (
            max(fit.data.grid.size for fit in self.fits.values()) if points is None else points.size
        )
        checks.at_most(size, checks.MAX_POINTS, "points")
        checks.at_most(each * len(self) * size, checks.MAX_VALUES, "values")
        return lambda fit: fit.data.grid if points is None else points

    def _each(self, function: Callable[[CurveFit], ArrayLike]) -> Float[np.ndarray, "... point"]:
        return self._joined(map(function, self.fits.values()))

    @functools.cached_property
    def _band(self) -> Band:
        return Band(*self._each(lambda fit: fit.summary))

    @property
    def x(self) -> Curves:
        """The inputs: (n,), or (curve, n) where the curves' grids differ."""
        return groups.grid(list(self.fits.values()))

    @property
    def mean(self) -> Curves:
        """The posterior mean."""
        return self._band.mean.copy()

    @property
    def sd(self) -> Curves:
        """The posterior sd."""
        return self._band.sd.copy()

    @property
    def lower(self) -> Curves:
        """The lower end of the central 95% interval."""
        return self._band.lower.copy()

    @property
    def upper(self) -> Curves:
        """The upper end of the central 95% interval."""
        return self._band.upper.copy()

    @property
    def observed(self) -> Curves:
        """The sources combined before smoothing (the paper's ȳ); NaN where there are no data."""
        return self._each(lambda fit: groups.observed(fit.data))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table by curve: worst R-hat, least effective sample size, work done, convergence."""
        return groups.diagnostics(self.fits)

    @property
    def outliers(self) -> pd.DataFrame:
        """The wild values and runs, in the columns curve, source, run, x, value and expected.

        `run` is the row of the source's values, from 0. A wild value was replaced by `expected`. A
        wild run was left out, and has NaN in the last three columns.
        """
        return groups.runs(Outlier, {name: fit.outliers for name, fit in self.fits.items()})

    @property
    def odd_runs(self) -> pd.DataFrame:
        """The runs that are unlike the others but were kept: curve, source, run and distance.

        `run` is the row of the source's values, from 0. `distance` is its RMS departure from the
        mean of the others, in sds of such a departure.
        """
        return groups.runs(OddRun, {name: fit.odd_runs for name, fit in self.fits.items()})

    @property
    def converged(self) -> bool:
        """Whether every curve has R-hat ≤ 1.01 and a bulk effective sample size ≥ 400."""
        return all(fit.converged for fit in self.fits.values())

    def predict(
        self,
        x: ArrayLike | None = None,
        *,
        level: float = LEVEL,
        derivative: int = 0,
        simultaneous: bool = False,
    ) -> Band:
        """The posterior of the curve or of its slope at any x, with an interval at any level.

        Args:
            x: (m,) inputs in your units, for every curve. The default is each curve's own x.
                For spectra, x is log10 k.
            level: the probability that the interval holds.
            derivative: 1 for the slope, in your units of y over those of x.
            simultaneous: widen each curve's band until it holds at all of x at once. That takes
                2,048 draws, and more for a level above 0.985. The mean and sd do not change.

        Returns:
            A named tuple of `mean`, `sd`, `lower` and `upper`, each (m,) or (curve, m).

        Raises:
            InputError: if x is not a finite vector of 1 to 100,000 points, the derivative is not 0
                or 1, or the level is not between 0 and 1, or above 0.999 for a simultaneous band;
                or if x is beyond the data of a loaded fit whose `prior_mean` was a function; or,
                for a model of your own, further from the data than their range.
        """
        if not 0.0 < checks.number(level, "level") < 1.0:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        checks.instance(simultaneous, "simultaneous", bool, np.bool_)
        if simultaneous and level > _MOST_SIMULTANEOUS:
            raise InputError(
                f"a simultaneous band rests on draws, so its level must be at most "
                f"{_MOST_SIMULTANEOUS}, not {level!r}"
            )
        points_of, order = self._points(x), _order(derivative)
        return Band(
            *self._each(lambda fit: fit.summarise(points_of(fit), level, order, simultaneous))
        )

    def draws(
        self, count: int = 100, x: ArrayLike | None = None, *, seed: int = 0, derivative: int = 0
    ) -> CurveDraws:
        """Joint draws of the smooth curve (the paper's S), without noise, or of its slope.

        Args:
            count: how many.
            x: (m,) inputs in your units, for every curve. The default is each curve's own x.
            seed: with a curve's name and data, it fixes that curve's draws. So fits of different
                data have independent draws, whatever their seeds.
            derivative: 1 for the slopes of the very curves that 0 gives, for the same count, x and
                seed.

        Returns:
            An array of shape (count, m) or (count, curve, m).

        Raises:
            InputError: if x is not a finite vector of 1 to 100,000 points, count is not a whole
                number from 1, or seed is not one from 0; or as in `predict`.
        """
        checks.at_most(count := checks.whole(count, "count", 1), _MOST_DRAWS, "draws")
        points_of, order = self._points(x, count), _order(derivative)
        seed = checks.whole(seed, "seed", 0)
        return self._joined(
            fit.draws(points_of(fit), count, fit.random(name, seed), order)
            for name, fit in self.fits.items()
        )

    def warps(self, x: ArrayLike | None = None) -> CurveDraws:
        """The 128 draws of the warp (the paper's W) that the posterior averages over.

        Args:
            x: (m,) inputs in your units, for every curve. The default is each curve's own x.

        Returns:
            An array of shape (128, m) or (128, curve, m). GP.FCO has no warp, so each of its
            draws is x, scaled so that the data span [0, 1]. For a model of your own they are the
            inputs of y's process.

        Raises:
            InputError: if x is not a finite vector of 1 to 100,000 points.
        """
        points_of = self._points(x, WARP_DRAWS)
        return self._each(lambda fit: fit.warps(points_of(fit)))

    def residuals(self) -> Curves:
        """Whitened residuals: near independent unit normals if the model suits the data.

        Each is the error of predicting ȳ at one x from its values at smaller x, over that error's
        sd, averaged over the draws of the warp.

        Returns:
            An array of shape (n,) or (curve, n), with NaN where there are no data.
        """
        return self._each(lambda fit: fit.data.reported(fit.whitened().mean(axis=0)))

    def check(self) -> pd.DataFrame:
        """Posterior predictive checks of each curve's noise model.

        Returns:
            A table with a row for each curve. `size` is the whitened residuals' RMS (ideal 1) and
            `correlation` their lag-1 correlation (ideal 0). `p_size` and `p_correlation` are the
            chances of a larger value in data that the model makes itself: a p near 0 or 1 shows
            a wrong noise model.
        """
        rows = [predictive.check(fit.whitened()) for fit in self.fits.values()]
        return pd.DataFrame(rows, pd.Index(self.names, name="curve"))

    def predict_runs(
        self, source: str | None = None, count: int = 1, *, x: ArrayLike | None = None
    ) -> tuple[Curves, Curves]:
        """Mean and sd of the average of `count` new runs of a source.

        Args:
            source: its name, which may be left out where there is only one.
            count: how many runs are averaged.
            x: (m,) inputs in your units, between which the noise is interpolated. The default is
                each curve's own x.

        Returns:
            The mean and the sd, each (m,) or (curve, m), with NaN outside the source's range.

        Raises:
            InputError: if a curve has no such source, count is not a whole number from 1, or x is
                not a finite vector; or if a model of your own changed the noise.
        """
        count = checks.whole(count, "count", 1)
        points_of = None if x is None else self._points(x)
        mean, sd = self._each(
            lambda fit: predictive.new_runs(
                fit, source, count, points_of(fit) if points_of else None
            )
        )
        return mean, sd

    def to_frame(self) -> pd.DataFrame:
        """The posterior as a long table.

        Returns:
            A row for each curve and x, with columns curve, x, mean, sd, lower and upper.
        """
        frames = [
            pd.DataFrame({"curve": name, "x": fit.data.grid, **fit.summary._asdict()})
            for name, fit in self.fits.items()
        ]
        return pd.concat(frames, ignore_index=True)

    def to_arviz(self, *, predictive: bool = True, pointwise: bool = True) -> Any:
        """The draws for ArviZ.

        Args:
            predictive: add the groups that `loo`, `compare`, `psense_summary`, and the plots of
                priors and predictions need. They take a solve for each draw of each curve.
            pointwise: `log_likelihood` has each point's density given all the others, as `loo` and
                `compare` need. Those terms do not add up to the likelihood, which `psense_summary`
                scales. For that pass `False`, and get one term for each curve.

        Returns:
            A `DataTree` under ArviZ 1, and an `InferenceData` before it. Group `posterior` has the
            sites and any deterministic values, and `sample_stats` has loglik, each on
            (chain, draw, curve, ...). `summary` has the curves themselves, on (curve, x).

            `observed_data` has ȳ as y, on a dimension `point` with the coordinates curve and x, and
            `constant_data` has that x as `inputs`. `posterior_predictive` has new copies of ȳ, on
            (chain, draw, point). `prior` and `prior_predictive` have draws of the sites and of ȳ
            from the prior, and `log_prior` the densities of the sites that have no parents.

            A fit of over 16 curves or 2,000 points keeps only 128 draws of the pointwise groups,
            and of sites with over 16 entries, such as the latent layer. Those sites are then in
            the group `posterior_thinned`, as the note on `posterior` says.
        """
        if predictive:
            points = sum(fit.data.x.size for fit in self.fits.values())
            checks.at_most(WARP_DRAWS * points, checks.MAX_VALUES, "values with predictive=True")
        made = groups.datasets(self.fits, self.attrs)
        made |= groups.with_large_sites(self.fits, made["posterior"])
        if predictive:
            is_broad = self.settings["noise"] == "joint"
            priors = self._priors or restore_priors(self.settings["priors"], is_broad)
            made |= groups.criticism_datasets(self.fits, priors, self.settings["seed"], pointwise)
        return groups.to_arviz(made)

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        table = self.diagnostics
        facts = {
            **quantities(self.attrs),
            "points": f"up to {self.mean.shape[-1]}" if self.x.ndim > 1 else str(self.x.size),
            "noise model": self.settings["noise"],
        }
        sampled = table[(table.failure == "") & np.isfinite(table.ess)]
        if exact := int(np.isinf(table.ess).sum()):
            facts["exact, so not sampled"] = f"{exact} of {len(self)}"
        if len(sampled):
            facts |= {
                "draws": f"{self.settings['chains']} chains × {self.settings['draws']}",
                "converged": f"{sampled.converged.sum()} of {len(self) - exact}",
                "worst R-hat": f"{sampled.rhat.max():.3f}",
                "least effective draws": f"{sampled.ess.min():.0f}",
            }
        stuck = table.index[~table.converged & (table.failure == "")]
        failed = table.index[table.failure != ""]
        if len(wild := self.outliers):
            values, runs = wild.x.notna().sum(), wild.x.isna().sum()
            facts["set aside"] = f"{counted(values, 'value')} and {counted(runs, 'run')}"
        if odd := len(self.odd_runs):
            facts["odd, but kept"] = counted(odd, "run")
        if stuck.size:
            facts["NOT converged"] = listing(stuck)
        if failed.size:
            facts["FAILED"] = listing(failed)
        curves = counted(len(self), "curve")
        if (model := self.settings["model"]) not in MODELS:
            return f"Fit of {curves} by the model {model}", facts
        return f"{model.upper()}.FCO fit of {curves}", facts


def _order(derivative: int) -> int:
    if (order := checks.whole(derivative, "derivative", 0)) > 1:
        raise InputError(f"derivative must be 0 for the curve or 1 for its slope, not {order}")
    return order
