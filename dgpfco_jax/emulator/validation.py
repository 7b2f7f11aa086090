"""How well an emulator predicts curves that it was not trained on."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import progress_bar
from dgpfco_jax._base.display import Described, is_logarithmic
from dgpfco_jax._base.errors import FitWarning, InputError, counted, each_warning_once, listing
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.curves import labels
from dgpfco_jax.emulator import data, grids
from dgpfco_jax.emulator.baseline import BaselineFunction
from dgpfco_jax.emulator.data import MIN_RUNS, Curves, Design, TrainingSet
from dgpfco_jax.emulator.emulator import Emulator, prepare_training
from dgpfco_jax.emulator.levels import Cheaper, Levels, coincide, reaches, regridded
from dgpfco_jax.emulator.outliers import Limits
from dgpfco_jax.emulator.outputs import OutputLayout, Shaped
from dgpfco_jax.emulator.training import NORMAL_95, Options, Preset

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# A function that trains on some runs, and returns the mean and sd at a design.
Predictor = Callable[[Levels, pd.DataFrame], tuple[Numeric, Numeric]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Validation(Described):
    """How predictions compare with runs that were left out of training.

    Attributes:
        names: the runs.
        x: their (n,) grid; for other outputs than one curve, a count of their cells.
        error: prediction minus target, (curve, n) or (curve, redshift, n); or in the outputs' form.
        sd: the predicted sd, likewise.
        attrs: what the curves are.
    """

    names: list[str]
    x: np.ndarray
    error: Shaped
    sd: Shaped
    attrs: Attrs = dataclasses.field(default_factory=dict)
    _layout: OutputLayout | None = None
    _spread: np.ndarray | None = None

    @property
    def layout(self) -> OutputLayout | None:
        """What the outputs are. This is not part of the API."""
        return self._layout

    @property
    def spread(self) -> np.ndarray | None:
        """The targets' variance in each cell. This is not part of the API."""
        return self._spread

    @functools.cached_property
    def _scores(self) -> dict[str, np.ndarray]:
        """Each value's scores. A point that is constant, and known to be, has no coverage."""
        error, sd, layout = self.error, self.sd, self.layout
        if layout:
            error, sd = (layout.cells_of(one, (len(self.names),)) for one in (error, sd))
        is_covered = np.abs(error) <= NORMAL_95 * sd
        varies = True if self.spread is None else self.spread > 0
        is_scored = varies | error.any(axis=0) | ~error.any()
        coverage = np.where(is_scored, is_covered, np.nan)
        return {"mse": error**2, "mean_variance": sd**2, "coverage": coverage}

    @property
    def mse(self) -> float:
        """The mean squared error. For outputs in several units, see `by_output`."""
        return float(self._scores["mse"].mean())

    @property
    def coverage(self) -> float:
        """The share of targets inside their 95% interval, where they are not the same in all."""
        return float(np.nanmean(self._scores["coverage"]))

    def by_x(self) -> pd.DataFrame:
        """Error and coverage at each x; or in each cell of named outputs, with its labels."""
        means = {
            name: np.nan_to_num(values, nan=1.0).reshape(-1, values.shape[-1]).mean(axis=0)
            for name, values in self._scores.items()
        }
        if self.layout is None:
            return pd.DataFrame(means, pd.Index(self.x, name="x"))
        table = pd.DataFrame({name: self.layout.whole(own) for name, own in means.items()})
        if self.layout.form in ("curve", "table"):
            return table.set_axis(pd.Index(self.x, name="x"))
        return table.set_axis(pd.MultiIndex.from_frame(self.layout.labels))

    def by_curve(self) -> pd.DataFrame:
        """Error and coverage of each run."""
        means = {
            name: np.nanmean(values.reshape(len(values), -1), axis=1)
            for name, values in self._scores.items()
        }
        return pd.DataFrame(means, pd.Index(self.names, name="curve"))

    def by_output(self) -> pd.DataFrame:
        """Each output's error and coverage. `relative_error` is the RMS over the runs' spread."""
        rows, scores = {}, self._scores
        spread = np.full(scores["mse"].shape[1:], np.nan) if self.spread is None else self.spread
        named = {one.label: one.present for one in self.layout.quantities} if self.layout else {}
        for label, cells in (named or {"": np.arange(len(spread))}).items():
            row = {name: pd.Series(own[:, cells].ravel()).mean() for name, own in scores.items()}
            relative = np.sqrt(row["mse"] / (spread[cells].mean() or np.nan))
            rows[label or self.attrs.get("y_label", "y")] = row | {"relative_error": relative}
        return pd.DataFrame(rows).T.rename_axis("output")

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        coverage = {"95% coverage": f"{self.coverage:.1%}"}
        if self.layout and len(self.layout.quantities) > 1:
            errors = self.by_output().relative_error.sort_values(ascending=False)
            return f"Validation on {counted(len(self.names), 'run')}", {
                "error over spread": f"{errors.mean():.3g}, on average",
                **coverage,
                "worst outputs": listing((f"{n} ({e:.3g})" for n, e in errors.items()), 3),
            }
        unit = " dex²" if is_logarithmic(self.attrs) else ""
        return f"Validation on {counted(len(self.names), 'curve')}", {
            "mean squared error": f"{self.mse:.3g}{unit}",
            **coverage,
            "worst curve": str(self.by_curve().mse.idxmax()),
        }


def compared(runs: TrainingSet, mean: Numeric, sd: Numeric) -> Validation:
    """Compare predictions with the runs that they predict."""
    names, layout, x = list(runs.design.index), runs.layout, runs.x
    sd = np.asarray(sd if runs.replicate_errors is None else np.hypot(sd, runs.sd))
    error = np.asarray(mean) - runs.curves
    if layout:
        x, axes = layout.x, {layout.run: pd.Index(names)}
        error, sd = layout.shaped(error, axes), layout.shaped(sd, axes)
    spread = np.var(runs.curves - runs.curves[0], axis=0)
    return Validation(names, x, error, sd, runs.attrs, layout, spread)


def _points(design: pd.DataFrame) -> Int[np.ndarray, " run"]:
    """Number a design's distinct points, in the order in which they first come."""
    first = coincide(design.to_numpy(), design.to_numpy()).argmax(axis=1)
    while (first[first] != first).any():
        first = first[first]
    return np.unique(first, return_inverse=True)[1]


def out_of_fold(
    levels: Levels,
    predictor: Predictor,
    folds: int,
    progress: bool,
    targets: TrainingSet | None = None,
) -> Validation:
    """Point i of the complete runs is in fold i mod `folds`, which is left out of every level.

    `targets` are the high-fidelity runs on the scale of the predictions, if that is another.
    """
    runs, every = levels.high, np.arange(len(levels.high.design))
    scored = np.flatnonzero(np.isfinite(runs.curves).reshape(len(every), -1).all(axis=1))
    point, folds = _points(runs.design), checks.whole(folds, "folds", 2)
    tested_points = np.unique(point[scored])
    count = tested_points.size
    if folds > count or count - math.ceil(count / folds) < MIN_RUNS:
        raise InputError(
            f"{count} {'curves' if count == len(scored) else 'distinct points'} are too few for "
            f"{folds} folds that each leave {MIN_RUNS} to train on"
        )
    mean, sd = np.zeros((2, *runs.curves.shape))
    with each_warning_once(), progress_bar(folds, "cross-validating", "fold", progress) as bar:
        for fold in range(folds):
            left_out = np.flatnonzero(np.isin(point, tested_points[fold::folds]))
            tested = runs.design.iloc[left_out]
            others = levels._replace(high=runs.take(np.setdiff1d(every, left_out))).without(tested)
            mean[left_out], sd[left_out] = predictor(others, tested)
            bar.update()
    return compared((runs if targets is None else targets).take(scored), mean[scored], sd[scored])


def _held_out(
    emulator: Emulator, result: "Result", skip_failed: bool
) -> tuple[TrainingSet, np.ndarray]:
    """A fit's held-out curves, and their x as the emulator has it."""
    if emulator.layout and emulator.layout.form != "curve":
        raise InputError("a fit is of curves along one x, and this emulator has other outputs")
    names, x = data.usable([result], skip_failed, held_out=True), np.asarray(emulator.core.x)
    own_x = labels.in_terms_of(result.attrs, x, emulator.attrs)
    attrs = {**result.attrs, **{k: v for k, v in emulator.attrs.items() if k == "x_label"}}
    design, curves = data.design_of(result).loc[names], data.on_grid(result, names, own_x)
    return TrainingSet(design, *curves, x, attrs, layout=emulator.layout), x


def _test_runs(
    emulator: Emulator, params: Design, curves: Curves, x: ArrayLike | None, skip_failed: bool
) -> tuple[TrainingSet, np.ndarray]:
    """Plain test runs, and their x as the emulator has it."""
    layout = emulator.layout or OutputLayout.of_curve(emulator.x)
    runs = data.training_set(params, curves, x, None, skip_failed, layout)
    own_x = labels.in_terms_of(emulator.attrs, runs.x, runs.attrs)
    if runs.layout is None and np.array_equal(own_x, layout.x):
        runs = runs._replace(x=own_x, attrs=emulator.attrs)
        runs = runs.laid_out(layout) if emulator.layout else runs
        own_x = runs.x
    is_whole = np.isfinite(runs.curves).all(axis=1)
    failed = listing(runs.design.index[~is_whole])
    if not is_whole.any() or (failed and not skip_failed):
        advice = ". skip_failed=True leaves them out" if is_whole.any() else ""
        raise InputError(f"these test runs are not finite where the emulator is: {failed}{advice}")
    if failed:
        warnings.warn(f"these runs have gaps, and are left out: {failed}", FitWarning, stacklevel=3)
    return runs.take(np.flatnonzero(is_whole)), own_x


def validate(
    emulator: Emulator,
    result: "Result | Design",
    curves: Curves | None = None,
    *,
    x: ArrayLike | None = None,
    skip_failed: bool = False,
) -> Validation:
    """Compare an emulator with test runs, or with the fits of the curves that a suite holds out.

    Args:
        emulator: trained on other runs.
        result: the test runs' parameters; or alone, a fit with a design and held-out curves.
        curves: the test runs' outputs, in any form that `Emulator.fit` takes.
        x: the grid of test curves, if it is not the emulator's. It must lie within that.
        skip_failed: leave out runs that have gaps or whose fit failed, in place of refusing them.

    Returns:
        The errors and sds of each run.

    Raises:
        InputError: if the runs do not match the emulator; or a fit has no design, or holds no
            curve out.
    """
    checks.instance(emulator, "emulator", Emulator, hint="; spectra have cosmology.validate")
    skip_failed, grid = checks.switch(skip_failed, "skip_failed"), np.asarray(emulator.core.x)
    if curves is not None:
        runs, own_x = _test_runs(emulator, result, curves, x, skip_failed)
    elif data.is_fit(result) and x is None:
        runs, own_x = _held_out(emulator, result, skip_failed)
    else:
        raise InputError(
            "give test runs' parameters and their curves; or else result must be of type Result, "
            "with no x"
        )
    columns = {
        name: values.to_numpy() * runs.units[name] if name in runs.units else values.to_numpy()
        for name, values in runs.design.items()
    }
    params = (
        runs.design.to_numpy()
        if all(map(str.isdigit, columns)) and set(columns) != set(emulator.names)
        else columns
    )
    predicted: tuple[Shaped, ...] = emulator.predict(params)
    if emulator.layout:
        predicted = tuple(emulator.layout.cells_of(one, (len(runs.design),)) for one in predicted)
    if not reaches(grid, own_x).all():
        raise InputError(f"x goes beyond the emulator's grid, {grid.min():g} to {grid.max():g}")
    mean, sd = (regridded(one, grid, own_x) for one in predicted)
    return compared(runs, mean, np.abs(sd))


def cross_validate(
    params: Design,
    curves: Curves | None = None,
    *,
    folds: int = 6,
    x: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    cheaper: Cheaper = (),
    baseline: BaselineFunction | None = None,
    preset: Preset = None,
    components: int | None = None,
    skip_failed: bool = False,
    robust: bool = True,
    log: bool = False,
    limits: Limits = None,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate `Emulator.fit`. Everything is trained afresh for each fold.

    Args:
        params, curves, x, sd, cheaper, baseline: as in `Emulator.fit`.
        preset, components, skip_failed, robust, log, limits, seed, progress: likewise.
        folds: distinct row i is in fold i mod `folds`, with any repeats of it, and is left out of
            the cheaper sets too.

    Returns:
        The (curve, n) errors and sds, each from the fold that left that curve out. The sds leave
        out any error that all the curves share, since it cancels in the comparison. Those for a
        mean of replicates hold that mean's noise. Runs with gaps are trained on, but not scored.

    Raises:
        InputError: as `Emulator.fit` does, or if a fold leaves fewer than three curves.

    Warns:
        FitWarning: as `Emulator.fit` does, or the design is a grid.
    """
    options = Options.checked(preset, components, seed, progress).for_a_fold()
    levels, train = prepare_training(
        params, curves, x, sd, cheaper, baseline, skip_failed, robust, log, limits, options
    )

    def predictor(training: Levels, design: pd.DataFrame) -> tuple[Numeric, Numeric]:
        return train(training).unchecked(design.to_numpy(), np)

    runs = levels.high
    if names := grids.gridded(runs.design):
        warnings.warn(
            f"many runs share their values of {listing(names)}, so these scores say little about "
            "points between those values. Test on runs in between, with validate",
            FitWarning,
            stacklevel=2,
        )
    if log:
        runs = runs._replace(curves=np.exp(runs.curves), sd=runs.sd * np.exp(runs.curves))
    return out_of_fold(levels, predictor, folds, progress, runs)
