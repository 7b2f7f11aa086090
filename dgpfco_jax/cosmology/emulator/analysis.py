"""Validation and sensitivity of an emulator of spectra. Errors are in dex, and x is log10 k."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.emulator.power import PowerEmulator
from dgpfco_jax.cosmology.emulator.training import train
from dgpfco_jax.cosmology.emulator.training_spectra import from_fits
from dgpfco_jax.emulator import sensitivity as generic
from dgpfco_jax.emulator.training import Options, Preset
from dgpfco_jax.emulator.training_set import TrainingSet
from dgpfco_jax.emulator.validation import Validation, compared, out_of_fold
from dgpfco_jax.posterior.result import Result


def _predicted(
    emulator: PowerEmulator, design: pd.DataFrame, x: np.ndarray, redshifts: Sequence[float]
) -> tuple[Numeric, Numeric]:
    """The fitted quantity and its sd, on axes (cosmology, redshift, k)."""
    power, sd = emulator.predict(
        design[list(emulator.names)].to_numpy()[:, None], 10.0**x, np.array(redshifts)
    )
    return spectrum.transform(x, np.log10(power)), sd


def cross_validate(
    results: Result | Sequence[Result],
    *,
    folds: int = 6,
    preset: Preset = None,
    components: int | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate `PowerEmulator.fit`. Everything is trained afresh for each fold.

    Args:
        results, preset, components, skip_failed, seed, progress: as there.
        folds: row i is in fold i mod `folds`.

    Returns:
        The (cosmology, redshift, k) errors and sds, each from the fold that left it out.

    Raises:
        InputError: as `PowerEmulator.fit` does, or if a fold leaves fewer than three cosmologies.
    """
    options = Options.checked(preset, components, seed, progress=False)
    spectra = from_fits(results, skip_failed)

    def predictor(training: TrainingSet, design: pd.DataFrame) -> tuple[Numeric, Numeric]:
        core = train(spectra._replace(runs=training), options)
        emulator = PowerEmulator(training.attrs["spectrum"], core)
        return _predicted(emulator, design, training.x, spectra.redshifts)

    return out_of_fold(spectra.runs, predictor, folds, progress)


def validate(
    emulator: PowerEmulator, results: Result | Sequence[Result], *, skip_failed: bool = False
) -> Validation:
    """Compare an emulator with the fits of the suite's held-out cosmologies.

    Args:
        emulator: trained on the other cosmologies.
        results: a fit of spectra, or one for each redshift.
        skip_failed: leave out curves whose fit failed, in place of refusing them.

    Returns:
        The (cosmology, redshift, k) errors and sds.

    Raises:
        InputError: if the fits hold no cosmology out.
    """
    checks.instance(emulator, "emulator", PowerEmulator, hint="; an Emulator has dgp.validate")
    held_out, redshifts, _ = from_fits(results, skip_failed, held_out=True)
    return compared(held_out, *_predicted(emulator, held_out.design, held_out.x, redshifts))


def sensitivity(
    emulator: PowerEmulator,
    k: ArrayLike | None = None,
    z: float = 0.0,
    *,
    samples: int = 4096,
    seed: int = 0,
) -> xr.Dataset:
    """Sobol indices and main effects of log10 P.

    Parameters are uniform over their ranges. Sobol indices need independent inputs, so "w_a" is
    its place within the range that w_0 leaves it; its `value` is that at the middle w_0.

    Args:
        emulator: of spectra.
        k: (n,) in 1/Mpc. The default is the emulator's own grid.
        z: one redshift.
        samples, seed: as in `dgpfco_jax.sensitivity`.

    Returns:
        A Dataset laid out as by that function, with `k` beside x = log10 k.

    Raises:
        InputError: if k or z is out of range.
    """
    checks.instance(emulator, "emulator", PowerEmulator, hint="; an Emulator has dgp.sensitivity")
    space = emulator.layout.space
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
