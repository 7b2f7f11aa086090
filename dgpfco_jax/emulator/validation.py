"""How well an emulator predicts curves that it was not trained on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.display import Described, is_logarithmic
from dgpfco_jax._base.errors import InputError, counted
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax.emulator import training_set as data
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.training import NORMAL_95
from dgpfco_jax.emulator.training_set import TrainingSet
from dgpfco_jax.posterior.result import Result

# From training examples and a design to the mean and sd there, shaped like the examples' curves.
Predictor = Callable[[TrainingSet, pd.DataFrame], tuple[np.ndarray, np.ndarray]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Validation(Described):
    """Errors (prediction minus target) and predicted sds: (curve, x), or (curve, redshift, x)."""

    names: list[str]
    x: np.ndarray
    error: np.ndarray
    sd: np.ndarray
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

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
        return pd.DataFrame(
            {
                k: np.moveaxis(v, axis, 0).reshape(len(index), -1).mean(axis=1)
                for k, v in columns.items()
            },
            index,
        )

    def by_x(self) -> pd.DataFrame:
        """Error and coverage at each x."""
        return self._by(-1, pd.Index(self.x, name="x"))

    def by_curve(self) -> pd.DataFrame:
        """Error and coverage of each curve."""
        return self._by(0, pd.Index(self.names, name="curve"))

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        return f"Validation on {counted(len(self.names), 'curve')}", {
            "mean squared error": f"{self.mse:.3g}"
            + (" dex²" if is_logarithmic(self.attrs) else ""),
            "95% coverage": f"{self.coverage:.1%}",
            "worst curve": str(self.by_curve().mse.idxmax()),
        }


def compared(examples: TrainingSet, mean: np.ndarray, sd: np.ndarray) -> Validation:
    """Predictions against the examples that they are of."""
    names = list(examples.design.index)
    return Validation(names, examples.x, mean - examples.curves, sd, examples.attrs)


def out_of_fold(
    examples: TrainingSet, predictor: Predictor, folds: int, progress: bool
) -> Validation:
    """Row i is in fold i mod `folds`, and everything is refitted for each fold."""
    runs = len(examples.design)
    folds = checks.whole(folds, "folds", 2)
    if folds > runs or runs - -(-runs // folds) < data.MIN_RUNS:
        raise InputError(
            f"{runs} curves are too few for {folds} folds that each leave "
            f"{data.MIN_RUNS} to train on"
        )
    mean, sd = np.zeros((2, *examples.curves.shape))
    with progress_bar(folds, "cross-validating", "fold", progress) as bar:
        for fold in range(folds):
            left_out = np.arange(runs) % folds == fold
            mean[left_out], sd[left_out] = predictor(
                examples.take(np.flatnonzero(~left_out)), examples.design[left_out]
            )
            bar.update()
    return compared(examples, mean, sd)


def validate(emulator: Emulator, result: Result, *, skip_failed: bool = False) -> Validation:
    """Compare an emulator with the fits of the curves that its suite holds out."""
    checks.instance(emulator, "emulator", Emulator, hint="; spectra have cosmology.validate")
    checks.instance(result, "result", Result)
    names, x = data.usable([result], skip_failed, held_out=True), emulator.x
    design = data.design_of(result).loc[names]
    examples = TrainingSet(design, *data.on_grid(result, names, x), x, result.attrs)
    return compared(examples, *emulator.predict(design))


def cross_validate(
    params: Any,
    curves: Any = None,
    *,
    folds: int = 6,
    x: ArrayLike | None = None,
    sd: ArrayLike | None = None,
    preset: str | None = None,
    components: int | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate `Emulator.fit` with these arguments. Row i is in fold i mod `folds`."""

    def predictor(training: TrainingSet, design: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return Emulator._trained(training, preset, components, seed, False).predict(design)

    examples = data.examples(params, curves, x, sd, skip_failed)
    return out_of_fold(examples, predictor, folds, progress)
