"""Validation and sensitivity of an emulator of spectra. Errors are in dex, and x is log10 k."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, listing
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.power import data
from dgpfco_jax.cosmology.power.emulator import PowerEmulator, theory_choice
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.power.physics import TheoryChoice
from dgpfco_jax.cosmology.power.training import Plan
from dgpfco_jax.emulator import sensitivity as generic
from dgpfco_jax.emulator.data import Design, TrainingSet
from dgpfco_jax.emulator.levels import Cheaper, Levels, Runs
from dgpfco_jax.emulator.training import Options, Preset
from dgpfco_jax.emulator.validation import Validation, compared, out_of_fold

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result


def _predicted(
    emulator: PowerEmulator, like: TrainingSet, design: pd.DataFrame
) -> tuple[Numeric, Numeric]:
    """The fitted quantity and its sd, on axes (cosmology, redshift, k) of some spectra's grid."""
    h_units = data.in_h_units(like)
    params = {name: design[name].to_numpy()[:, None] for name in design}
    power, sd = emulator.predict(params, 10.0**like.x, data.redshifts_of(like), h_units=h_units)
    log_h = data.grid_shift(design, h_units)[:, None]
    volume = 0.0 if emulator.domain.ratio else 3.0 * log_h
    return spectrum.transform(like.x + log_h, np.log10(power) - volume), sd


def cross_validate(
    results: "Result | Sequence[Result] | Design",
    k: ArrayLike | None = None,
    power: ArrayLike | None = None,
    *,
    folds: int = 6,
    z: ArrayLike = 0.0,
    h_units: bool = False,
    sd: ArrayLike | None = None,
    spectrum: str = "P",
    cheaper: Cheaper = (),
    theory: TheoryChoice | PowerEmulator = None,
    preset: Preset = None,
    components: int | None = None,
    skip_failed: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Validation:
    """Cross-validate `PowerEmulator.fit`, or `from_spectra`. Each fold is trained afresh.

    Args:
        results: the fits; or, with k and the power, the design.
        k, power, z, h_units, sd, spectrum: as in `from_spectra`.
        cheaper, theory, preset, components, skip_failed, seed, progress: as in both.
        folds: row i is in fold i mod `folds`. Its cosmology is left out of the cheaper sets too.

    Returns:
        The (cosmology, redshift, k) errors and sds, each from the fold that left it out. Its x is
        log10 k, in h/Mpc if the spectra share a grid only in those units. The sds leave out any
        error that all the fits share, since it cancels in the comparison.

    Raises:
        InputError: as training does, or if a fold leaves fewer than three cosmologies.
    """
    options, choice = Options.checked(preset, components, seed, progress), theory_choice(theory)
    if power is None:
        given = {"k": k is not None, "z": np.any(z), "h_units": h_units, "sd": sd is not None}
        if unused := [n for n, is_so in {**given, "spectrum": spectrum != "P"}.items() if is_so]:
            message = f"not used: {listing(unused)}. Fits of spectra have their own"
            warnings.warn(message, FitWarning, stacklevel=2)
        plan = Plan.from_fits(results, cheaper, choice, skip_failed, options)
    else:
        if skip_failed:
            warnings.warn("not used: skip_failed, which is for fits", FitWarning, stacklevel=2)
        runs = Runs(results, power, x=k, sd=sd)
        plan = Plan.from_arrays(
            runs, z, checks.switch(h_units, "h_units"), spectrum, cheaper, choice, options
        )

    # Theory is built once for all folds, since it has seen none of the spectra.
    def predictor(training: Levels, design: pd.DataFrame) -> tuple[Numeric, Numeric]:
        core = plan._replace(levels=training).train(options.for_a_fold())
        return _predicted(PowerEmulator(plan.spectrum, core), training.high, design)

    return out_of_fold(plan.levels, predictor, folds, progress)


def validate(
    emulator: PowerEmulator, results: "Result | Sequence[Result]", *, skip_failed: bool = False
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
    held_out = data.from_fits(results, skip_failed, held_out=True)
    return compared(held_out, *_predicted(emulator, held_out, held_out.design))


def sensitivity(
    emulator: PowerEmulator,
    k: ArrayLike | None = None,
    z: float = 0.0,
    *,
    kind: Kind | None = None,
    extend: bool = False,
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
        kind, extend: as in a call of the emulator.
        samples, seed: as in `dgpfco_jax.sensitivity`.

    Returns:
        A Dataset laid out as by that function, with `k` beside x = log10 k.

    Raises:
        InputError: if k or z is out of range.
    """
    checks.instance(emulator, "emulator", PowerEmulator, hint="; an Emulator has dgp.sensitivity")
    space = emulator.domain.space
    k = (
        emulator.k
        if k is None
        else np.atleast_1d(checks.finite(checks.in_unit(k, "1 / Mpc", "k"), "k"))
    )
    cube = dict.fromkeys(space.names, (0.0, 1.0))
    power = emulator.on_grid(k, z, kind=kind, extend=extend)
    found = generic.sensitivity(
        lambda unit: np.log10(power(space.from_unit(unit))), cube, samples=samples, seed=seed
    )
    levels = found["level"].to_numpy()
    values = [
        space.from_unit(np.where(held, levels[:, None], 0.5))[:, i]
        for i, held in enumerate(np.eye(len(cube), dtype=bool))
    ]
    found = found.assign_coords(x=np.log10(k), k=("x", k), value=(("parameter", "level"), values))
    return found.assign_attrs(spectrum.attrs(z, kind or emulator.spectrum))
