"""Spectra at several redshifts, gathered for an emulator: from fits, or as they are.

They become a `TrainingSet` of y = log10(k^1.5·P / 2π²) without h, on axes (cosmology, redshift, k).

Runs that share their phases share their wiggles in the box's units, h/Mpc. So spectra that have one
grid in those units stay on it, since moving them to one in 1/Mpc would scatter the wiggles.
"""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.parameters import h_in_unit, in_megaparsecs, units_of
from dgpfco_jax.cosmology.ranges import hubble, standard_names
from dgpfco_jax.curves import labels
from dgpfco_jax.emulator.data import (
    Design,
    TrainingSet,
    common_grid,
    design_frame,
    design_of,
    is_fit,
    matched_design,
    on_grid,
    usable,
)
from dgpfco_jax.emulator.levels import regridded

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# Two values of log10 k are one node if they differ by less than this, as text files round them.
_SAME_NODE = 1e-4
# Redshifts are the same to within this share of 1 + z.
_SAME_REDSHIFT = 2e-3


def redshifts_of(runs: TrainingSet) -> tuple[float, ...]:
    """The redshifts of some spectra, in ascending order."""
    return runs.attrs["redshift"]


def in_h_units(runs: TrainingSet) -> bool:
    """Whether their grid is of k in h/Mpc, and so differs between cosmologies in 1/Mpc."""
    return runs.attrs["x_label"] == spectrum.X_LABEL_IN_H_UNITS


def grid_shift(design: pd.DataFrame, in_h_units: bool) -> Float[np.ndarray, "run 1"]:
    """The shift from a grid to each cosmology's log10 k in 1/Mpc: log10 h, or zero."""
    log_h = _log_h(design) if in_h_units else None
    return np.zeros((len(design), 1)) if log_h is None else log_h


def at_redshifts(runs: TrainingSet, redshifts: Sequence[float]) -> TrainingSet:
    """Low-fidelity spectra at the redshifts of the high-fidelity ones."""
    own = redshifts_of(runs)
    distance = np.abs(np.log1p(own) - np.log1p(redshifts)[:, None])
    if distance.min(axis=1).max() > _SAME_REDSHIFT:
        raise InputError(
            f"it has z = {listing(own)}, but needs the costly runs' {listing(redshifts)}"
        )
    nearest, attrs = distance.argmin(axis=1), {**runs.attrs, "redshift": tuple(redshifts)}
    return runs._replace(curves=runs.curves[:, nearest], sd=runs.sd[:, nearest], attrs=attrs)


def _log_h(design: pd.DataFrame) -> Float[np.ndarray, "run 1"] | None:
    known = hubble(design.reset_index(drop=True))
    return np.log10(list(known.values()))[:, None] if len(known) == len(design) else None


def _shared_nodes(grids: Sequence[np.ndarray]) -> np.ndarray | None:
    """The nodes in the range that some grids share, if they all have the same ones there."""
    low, high = max(map(np.nanmin, grids)) - _SAME_NODE, min(map(np.nanmax, grids)) + _SAME_NODE
    inside = [np.unique(grid[(grid >= low) & (grid <= high)]) for grid in grids]
    first = inside[0]
    agree = all(
        nodes.size == first.size and np.allclose(nodes, first, 0, _SAME_NODE) for nodes in inside
    )
    return first if agree and first.size >= checks.MIN_POINTS else None


def _ordered(results: "Result | Sequence[Result]") -> list["Result"]:
    fits = list(results) if isinstance(results, Sequence) else [results]
    if not (fits and all(is_fit(fit) and spectrum.are_spectra(fit.attrs) for fit in fits)):
        raise InputError(
            "this needs fits of power spectra: what `fit` makes of a suite from `load_suite` or "
            "`power_suite`. `PowerEmulator.from_spectra` takes finished spectra, and `Emulator` "
            "any curves"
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
    kinds = {str(fit.attrs["spectrum"]) for fit in fits}
    # Files of format version 1 call Mira-Titan's spectra P_cb.
    if len(kinds) > 1 and kinds != {"P_cb", mira_titan.SPECTRUM}:
        raise InputError(f"the fits are of different spectra: {listing(sorted(kinds))}")
    if len({fit.settings["noise"] for fit in fits}) > 1:
        message = "the fits differ in their noise model, and so in the biases that they keep"
        warnings.warn(message, FitWarning, stacklevel=4)
    return fits


def _on_h_grid(fit: "Result", log_h: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The means and sds at nodes in h/Mpc, which every curve has."""
    distance = np.abs(np.nan_to_num(fit.x - log_h, nan=np.inf)[:, None] - nodes[:, None])
    return np.take_along_axis(np.array([fit.mean, fit.sd]), distance.argmin(axis=-1)[None], -1)


def from_fits(
    results: "Result | Sequence[Result]", skip_failed: bool, held_out: bool = False
) -> TrainingSet:
    """The training cosmologies of these fits, or the held-out ones."""
    fits = _ordered(results)
    names = usable(fits, skip_failed, held_out)
    design = design_of(fits[0]).loc[names]
    chosen, log_h, nodes = [fit[names] for fit in fits], _log_h(design), None
    # Held-out spectra may be too few to show a shared grid, so theirs is found from all.
    every = fits if held_out else chosen
    every_log_h = _log_h(design_of(fits[0]).loc[every[0].names])
    if every_log_h is not None and all(fit.x.ndim == 2 for fit in every):
        nodes = _shared_nodes(
            [grid for fit in every for grid in fit[every[0].names].x - every_log_h]
        )
    if log_h is None or nodes is None:
        x = np.unique(common_grid(fits))
        mean, sd = np.stack([on_grid(fit, names, x) for fit in fits], axis=2)
    else:
        x = nodes
        mean, sd = np.stack([_on_h_grid(fit, log_h, nodes) for fit in chosen], axis=2)
    redshifts = tuple(float(fit.attrs["redshift"]) for fit in fits)
    return _labelled(TrainingSet(design, mean, sd, x, fits[0].attrs), redshifts, nodes is not None)


def _labelled(runs: TrainingSet, redshifts: tuple[float, ...], in_h_units: bool) -> TrainingSet:
    attrs = {**runs.attrs, "redshift": redshifts}
    if in_h_units:
        attrs["x_label"] = spectrum.X_LABEL_IN_H_UNITS
    return runs._replace(attrs=attrs)


def _plain_design(params: Design, power: ArrayLike) -> pd.DataFrame:
    frame, found = design_frame(params)
    design = matched_design(frame, power)
    for name, wanted in units_of(found).items():
        design = design.assign(
            **{name: design[name] * checks.unit_factor(found[name], wanted, name)}
        )
    return standard_names(design)


def _in_megaparsecs(
    value: ArrayLike, length_power: int, h_units: bool, h: np.ndarray | None, what: str
) -> np.ndarray:
    """Numbers without h, on axes (cosmology, ...). A quantity's own unit decides over `h_units`."""
    numbers, has_h = in_megaparsecs(value, length_power, h_units, what)
    numbers = checks.numbers(numbers, what)
    by_run = None if h is None else h.reshape(-1, *[1] * max(numbers.ndim - 1, 1))
    return numbers / h_in_unit(has_h, by_run) ** length_power


def from_arrays(
    params: Design,
    k: ArrayLike,
    power: ArrayLike,
    z: ArrayLike,
    sd: ArrayLike | None,
    h_units: bool,
    name: str,
    gaps: bool = False,
) -> TrainingSet:
    """Check the arguments of `PowerEmulator.from_spectra`. With `gaps`, a bad power becomes NaN."""
    if checks.numbers(checks.bare(power), "the power").ndim not in (2, 3):
        raise InputError(f"the power has shape {np.shape(power)}, but must be (m, n) or (m, z, n)")
    if isinstance(power, labels.LABELLED) and power.ndim == 3:
        (power,) = labels.aligned(("the power", power, "xk"), x=("z", z))
    axes = "rzx" if np.ndim(power) == 3 else "rx"
    given = ("the power", power, axes), ("sd", sd, axes)
    if checks.numbers(checks.bare(k), "k").ndim == 2:
        power, sd, k = labels.aligned(*given, ("k", k, "rx"))
    else:
        power, sd = labels.aligned(*given, x=("k", k))
    design = _plain_design(params, power)
    log_h, redshifts = _log_h(design), np.atleast_1d(checks.finite(z, "z"))
    h = None if log_h is None else 10.0**log_h
    if spectrum.ratio_named(name):
        values = checks.numbers(checks.in_unit(power, "", f"the {name}"), "the power")
    else:
        values = _in_megaparsecs(power, 3, h_units, h, "the power")
    values = values.reshape(len(design), -1, np.shape(power)[-1])
    wavenumbers = checks.finite(_in_megaparsecs(k, -1, h_units, h, "k"), "k")
    if (
        redshifts.shape != values.shape[1:2]
        or np.unique(redshifts).size < redshifts.size
        or redshifts.min() <= -1
    ):
        raise InputError(
            f"the power has shape {np.shape(power)}, so z must hold {values.shape[1]} distinct "
            f"redshifts above −1, not {listing(redshifts)}"
        )
    if wavenumbers.shape not in (values.shape[-1:], values[:, 0].shape) or wavenumbers.min() <= 0:
        raise InputError(
            f"k has shape {np.shape(k)} and the power {np.shape(power)}; k must be positive, and "
            "(n,) or (m, n). Give k and P themselves, not their logarithms"
        )
    bad = ~((values > 0) & (values < np.inf))
    if bad.any() and not gaps:
        run, _, point = np.argwhere(bad)[0]
        raise InputError(
            f"the power of cosmology {design.index[run]} is {values[bad][0]:g} at its point "
            f"{point}, but must be positive and finite. Give P itself, not its logarithm"
        )
    wavenumbers = np.broadcast_to(wavenumbers, values[:, 0].shape)
    x, y = spectrum.to_fitted(wavenumbers[:, None], np.where(bad, np.nan, values))
    errors = np.zeros(y.shape)
    if sd is not None:
        with about("sd"):
            given = checks.in_unit(sd, checks.unit_of(power) or "", "it")
            relative = checks.broadcast(
                checks.finite(given, "it"), np.shape(power)
            ) / checks.numbers(checks.bare(power), "the power")
        errors = np.abs(np.nan_to_num(relative, posinf=0.0)).reshape(y.shape) / spectrum.LN10

    order = np.argsort(redshifts)
    grid, in_h_units, (y, errors) = _on_one_grid(x[:, 0], log_h, np.array([y, errors])[:, :, order])
    runs = TrainingSet(design, y, errors, grid, spectrum.attrs(0.0, name))
    return _labelled(runs, tuple(redshifts[order].tolist()), in_h_units)


def _on_one_grid(
    x: Float[np.ndarray, "run point"],
    log_h: np.ndarray | None,
    values: Float[np.ndarray, "2 run redshift point"],
) -> tuple[np.ndarray, bool, np.ndarray]:
    """The runs' one grid, in 1/Mpc or else in h/Mpc, and their values on it; or an even grid."""
    for in_h_units in (False, True) if log_h is not None else (False,):
        grids = x - log_h if in_h_units else x
        if np.allclose(grids, grids[0], 0, _SAME_NODE):
            nodes, first = np.unique(grids[0], return_index=True)
            if nodes.size < max(checks.MIN_POINTS, x.shape[1]):
                raise InputError(f"k must hold at least {checks.MIN_POINTS} values, all distinct")
            return nodes, in_h_units, values[..., first]
    nodes = np.linspace(x.min(axis=1).max(), x.max(axis=1).min(), x.shape[1])
    if nodes[0] >= nodes[-1]:
        raise InputError("the spectra have no range of k in common")
    moved = [
        regridded(checks.finite(values[:, i], "the power"), grid, nodes) for i, grid in enumerate(x)
    ]
    return nodes, False, np.stack(moved, axis=1)
