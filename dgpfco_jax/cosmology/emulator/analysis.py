"""Validation and sensitivity of an emulator of spectra. Errors are in dex, and x is log10 k."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dgpfco_jax._base import checks
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.emulator import training_spectra as examples
from dgpfco_jax.cosmology.emulator.power import PowerEmulator
from dgpfco_jax.emulator import sensitivity as generic
from dgpfco_jax.emulator.training_set import TrainingSet
from dgpfco_jax.emulator.validation import Validation, compared, out_of_fold
from dgpfco_jax.posterior.result import Result


def _predicted(
    emulator: PowerEmulator, design: pd.DataFrame, x: np.ndarray, redshifts: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted quantity and its sd, on axes (cosmology, redshift, k)."""
    power, sd = emulator.predict(
        design[list(emulator.names)].to_numpy()[:, None], 10.0**x, np.array(redshifts)
    )
    return spectrum.transform(x, np.log10(power)), sd


def cross_validate(
    results: Result | Sequence[Result],
    *,
    folds: int = 6,
    preset: str | None = None,
    components: int | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate `PowerEmulator.fit` with these arguments. Row i is in fold i mod `folds`."""
    data = examples.gather(results, skip_failed)

    def predictor(training: TrainingSet, design: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        emulator = PowerEmulator._trained(
            data._replace(examples=training), preset, components, seed, False
        )
        return _predicted(emulator, design, training.x, data.redshifts)

    return out_of_fold(data.examples, predictor, folds, progress)


def validate(
    emulator: PowerEmulator, results: Result | Sequence[Result], *, skip_failed: bool = False
) -> Validation:
    """Compare an emulator with the fits of the suite's held-out cosmologies."""
    checks.instance(emulator, "emulator", PowerEmulator, hint="; an Emulator has dgp.validate")
    held_out, redshifts, _ = examples.gather(results, skip_failed, held_out=True)
    return compared(held_out, *_predicted(emulator, held_out.design, held_out.x, redshifts))


def sensitivity(
    emulator: PowerEmulator, k: Any = None, z: float = 0.0, *, samples: int = 4096, seed: int = 0
) -> xr.Dataset:
    """Sobol indices and main effects of log10 P, laid out as by `dgpfco_jax.sensitivity`.

    Parameters are uniform over their ranges. Sobol indices need independent inputs, so "w_a" is
    its place within the range that w_0 leaves it; its `value` is that at the middle w_0.
    """
    checks.instance(emulator, "emulator", PowerEmulator, hint="; an Emulator has dgp.sensitivity")
    space = emulator._layout.space
    k = emulator.k if k is None else np.atleast_1d(k)
    cube = dict.fromkeys(space.names, (0.0, 1.0))
    found = generic.sensitivity(
        lambda unit: np.log10(emulator(space.from_unit(unit), k, z)),
        cube,
        samples=samples,
        seed=seed,
    )
    levels = found["level"].to_numpy()
    values = [
        space.from_unit(np.where(held, levels[:, None], 0.5))[:, i]
        for i, held in enumerate(np.eye(len(cube), dtype=bool))
    ]
    found = found.assign_coords(x=np.log10(k), k=("x", k), value=(("parameter", "level"), values))
    return found.assign_attrs(spectrum.attrs(z, emulator.spectrum))
