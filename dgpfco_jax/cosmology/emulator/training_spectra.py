"""Fitted spectra at several redshifts, gathered for an emulator."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.cosmology.parameters import Space
from dgpfco_jax.cosmology.spectrum import are_spectra
from dgpfco_jax.emulator.training_set import TrainingSet, common_grid, design_of, on_grid, usable
from dgpfco_jax.posterior.result import Result


class Spectra(NamedTuple):
    """Runs whose curves are on axes (cosmology, redshift, k), both ascending."""

    runs: TrainingSet
    redshifts: tuple[float, ...]
    space: Space


def _ordered(results: Result | Sequence[Result]) -> list[Result]:
    fits = list(results) if isinstance(results, Sequence) else [results]
    if not (fits and all(isinstance(fit, Result) and are_spectra(fit.attrs) for fit in fits)):
        raise InputError(
            "this needs fits of power spectra: what `fit` makes of a suite from `load_suite` or "
            "`power_suite`. `Emulator` takes any curves"
        )
    fits.sort(key=lambda fit: fit.attrs["redshift"])
    redshifts = [fit.attrs["redshift"] for fit in fits]
    if len(set(redshifts)) < len(fits):
        raise InputError(f"give one fit for each redshift, not z = {listing(redshifts)}")
    first = design_of(fits[0])
    for fit in fits[1:]:
        same_design = design_of(fit).sort_index().equals(first.sort_index())
        if not same_design or set(fit.held_out) != set(fits[0].held_out):
            raise InputError(
                f"the fits at z = {redshifts[0]:g} and {fit.attrs['redshift']:g} are of "
                "different cosmologies"
            )
    if len(kinds := {str(fit.attrs["spectrum"]) for fit in fits}) > 1:
        raise InputError(f"the fits are of different spectra: {listing(sorted(kinds))}")
    if len({fit.settings["noise"] for fit in fits}) > 1:
        message = "the fits differ in their noise model, and so in the biases that they keep"
        warnings.warn(message, FitWarning, stacklevel=4)
    return fits


def from_fits(
    results: Result | Sequence[Result], skip_failed: bool, held_out: bool = False
) -> Spectra:
    """The training cosmologies of these fits, or the held-out ones."""
    fits = _ordered(results)
    names = usable(fits, skip_failed, held_out)
    x = np.unique(common_grid(fits))
    space = Space.of(design_of(fits[0]), fits[0].attrs.get("space"))
    design = design_of(fits[0]).loc[names, list(space.names)]
    with about("the design"):
        space.check({name: design[name].to_numpy() for name in space.names}, extrapolate=False)
    mean, sd = np.stack([on_grid(fit, names, x) for fit in fits], axis=2)
    redshifts = tuple(float(fit.attrs["redshift"]) for fit in fits)
    attrs = {**fits[0].attrs, "redshift": redshifts}
    return Spectra(TrainingSet(design, mean, sd, x, attrs), redshifts, space)
