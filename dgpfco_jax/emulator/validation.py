"""How well an emulator predicts curves that it was not trained on."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import progress_bar
from dgpfco_jax._base.display import Described, is_logarithmic
from dgpfco_jax._base.errors import InputError, counted, each_warning_once
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.curves import labels
from dgpfco_jax.emulator import data, parameters
from dgpfco_jax.emulator.baseline import BaselineFunction
from dgpfco_jax.emulator.data import MIN_RUNS, Curves, Design, TrainingSet
from dgpfco_jax.emulator.emulator import Emulator, prepare_training
from dgpfco_jax.emulator.levels import Cheaper, Levels
from dgpfco_jax.emulator.training import NORMAL_95, Options, Preset

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# A function that trains on some runs, and returns the mean and sd at a design.
Predictor = Callable[[Levels, pd.DataFrame], tuple[Numeric, Numeric]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Validation(Described):
    """How predictions compare with curves that were left out of training.

    Attributes:
        names: the curves.
        x: their (n,) grid.
        error: prediction minus target, (curve, n) or (curve, redshift, n).
        sd: the predicted sd, likewise.
        attrs: what the curves are.
    """

    names: list[str]
    x: np.ndarray
    error: np.ndarray
    sd: np.ndarray
    attrs: Attrs = dataclasses.field(default_factory=dict)

    @property
    def _covered(self) -> np.ndarray:
        return np.abs(self.error) <= NORMAL_95 * self.sd

    @property
    def mse(self) -> float:
        """The mean squared error."""
        return float(np.mean(self.error**2))

    @property
    def coverage(self) -> float:
        """The share of targets inside their 95% interval."""
        return float(self._covered.mean())

    def _by(self, axis: int, index: pd.Index) -> pd.DataFrame:
        columns = {"mse": self.error**2, "mean_variance": self.sd**2, "coverage": self._covered}
        means = {
            name: np.moveaxis(values, axis, 0).reshape(len(index), -1).mean(axis=1)
            for name, values in columns.items()
        }
        return pd.DataFrame(means, index)

    def by_x(self) -> pd.DataFrame:
        """Error and coverage at each x."""
        return self._by(-1, pd.Index(self.x, name="x"))

    def by_curve(self) -> pd.DataFrame:
        """Error and coverage of each curve."""
        return self._by(0, pd.Index(self.names, name="curve"))

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        unit = " dex²" if is_logarithmic(self.attrs) else ""
        return f"Validation on {counted(len(self.names), 'curve')}", {
            "mean squared error": f"{self.mse:.3g}{unit}",
            "95% coverage": f"{self.coverage:.1%}",
            "worst curve": str(self.by_curve().mse.idxmax()),
        }


def compared(runs: TrainingSet, mean: Numeric, sd: Numeric) -> Validation:
    """Compare predictions with the runs that they predict."""
    names = list(runs.design.index)
    sd = sd if runs.replicate_errors is None else np.hypot(sd, runs.sd)
    return Validation(names, runs.x, np.asarray(mean) - runs.curves, np.asarray(sd), runs.attrs)


def out_of_fold(
    levels: Levels,
    predictor: Predictor,
    folds: int,
    progress: bool,
    targets: TrainingSet | None = None,
) -> Validation:
    """Complete run i is in fold i mod `folds`, which is left out of every level. All is refitted.

    `targets` are the high-fidelity runs on the scale of the predictions, if that is another.
    """
    runs, every = levels.high, np.arange(len(levels.high.design))
    scored = np.flatnonzero(np.isfinite(runs.curves).reshape(len(every), -1).all(axis=1))
    count, folds = len(scored), checks.whole(folds, "folds", 2)
    if folds > count or count - math.ceil(count / folds) < MIN_RUNS:
        raise InputError(
            f"{count} curves are too few for {folds} folds that each leave {MIN_RUNS} to train on"
        )
    mean, sd = np.zeros((2, *runs.curves.shape))
    with each_warning_once(), progress_bar(folds, "cross-validating", "fold", progress) as bar:
        for fold in range(folds):
            left_out = scored[fold::folds]
            tested = runs.design.iloc[left_out]
            others = levels._replace(high=runs.take(np.setdiff1d(every, left_out))).without(tested)
            mean[left_out], sd[left_out] = predictor(others, tested)
            bar.update()
    return compared((runs if targets is None else targets).take(scored), mean[scored], sd[scored])


def validate(emulator: Emulator, result: "Result", *, skip_failed: bool = False) -> Validation:
    """Compare an emulator with the fits of the curves that its suite holds out.

    Args:
        emulator: trained on the other curves.
        result: a fit with a design and held-out curves.
        skip_failed: leave out curves whose fit failed, in place of refusing them.

    Returns:
        The (curve, n) errors and sds.

    Raises:
        InputError: if the fit has no design, or holds no curve out.
    """
    checks.instance(emulator, "emulator", Emulator, hint="; spectra have cosmology.validate")
    if not data.is_fit(result):
        raise InputError(f"result must be of type Result, not {type(result).__name__}")
    names, x = data.usable([result], skip_failed, held_out=True), emulator.x
    design = data.design_of(result).loc[names]
    own_x = labels.in_terms_of(result.attrs, x, emulator.attrs)
    attrs = {**result.attrs, **{k: v for k, v in emulator.attrs.items() if k == "x_label"}}
    runs = TrainingSet(design, *data.on_grid(result, names, own_x), x, attrs)
    rows = parameters.stacked(parameters.parameters(design, emulator.names), np)
    return compared(runs, *emulator.core.unchecked(rows, np))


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
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate `Emulator.fit`. Everything is trained afresh for each fold.

    Args:
        params, curves, x, sd, cheaper, baseline: as in `Emulator.fit`.
        preset, components, skip_failed, robust, log, seed, progress: likewise.
        folds: row i is in fold i mod `folds`, and is left out of the cheaper sets too.

    Returns:
        The (curve, n) errors and sds, each from the fold that left that curve out. The sds leave
        out any error that all the curves share, since it cancels in the comparison. Those for a
        mean of replicates hold that mean's noise. Runs with gaps are trained on, but not scored.

    Raises:
        InputError: as `Emulator.fit` does, or if a fold leaves fewer than three curves.
    """
    options = Options.checked(preset, components, seed, progress).for_a_fold()
    levels, train = prepare_training(
        params, curves, x, sd, cheaper, baseline, skip_failed, robust, log, options
    )

    def predictor(training: Levels, design: pd.DataFrame) -> tuple[Numeric, Numeric]:
        return train(training).unchecked(design.to_numpy(), np)

    runs = levels.high
    if log:
        runs = runs._replace(curves=np.exp(runs.curves), sd=runs.sd * np.exp(runs.curves))
    return out_of_fold(levels, predictor, folds, progress, runs)
