"""Warnings that an emulator cannot be trusted: it is poor, or is asked beyond its design."""

import warnings

import numpy as np

from dgpfco_jax._base.checks import digits
from dgpfco_jax._base.errors import FitWarning, counted, listing
from dgpfco_jax.emulator.data import TrainingSet
from dgpfco_jax.emulator.model import CurveModel

# An emulator is poor if its leave-one-out error is more than this share of the curves' spread.
_POOR = 0.5
# With fewer runs, most left-out runs need extrapolation, so that error would mislead.
_RUNS_TO_JUDGE = 10
# Some points seem to be in another unit if they vary so many times less than any other, and are
# this share of all. They are emulated badly if their error is this share of their spread.
_APART, _LEAST_PART, _BADLY = 30.0, 0.05, 0.1
# A point is constant if it varies by less than this share of the largest value.
_ROUNDING = 1e-14
# A parameter is beyond the design if it is further out than the share of its range that so many
# runs fill, but between these two shares.
_MARGIN_RUNS, _LEAST_MARGIN, _MOST_MARGIN = 2.0, 0.05, 0.2


def _poverty(core: CurveModel, runs: TrainingSet) -> str | None:
    """What the emulator explains little of, if anything."""
    quantities = runs.layout.quantities if runs.layout else []
    shares = {one.label: core.unexplained(runs, one.present) for one in quantities if one.label}
    if poor := [f"{label} ({share:.0%})" for label, share in shares.items() if share > _POOR]:
        fault = f" of {listing(poor, 6)}: its leave-one-out error is that share of their spread"
    elif not shares and (share := core.unexplained(runs)) > _POOR:
        fault = f": its leave-one-out error is {share:.0%} of the curves' spread"
    else:
        return None if shares else _small_units(core, runs)
    advice = ["more runs, or narrower ranges of the parameters"]
    if not core.log and np.nanmin(runs.curves) > 0:
        advice.append("log=True, if the curves span decades")
    advice += [
        "if a peak or a front moves along x, aligning the curves on it and emulating its position",
        "if the runs are noisy, giving their sd or replicates",
    ]
    return (
        f"the emulator explains little{fault}, and its intervals may not cover where they change "
        f"most. Try {'; '.join(advice)}"
    )


def _small_units(core: CurveModel, runs: TrainingSet) -> str | None:
    """A part of the curves that is far smaller than the rest, and is emulated badly, if any is."""
    sizes = np.nanstd(runs.curves, axis=0)
    order = np.argsort(sizes)
    order = order[sizes[order] > _ROUNDING * np.nanmax(np.abs(runs.curves))]
    if order.size < 2:
        return None
    gaps = np.diff(np.log(sizes[order]))
    small = order[: gaps.argmax() + 1]
    is_apart = gaps.max() > max(np.log(_APART), np.ptp(np.log(sizes[small])))
    if not is_apart or small.size < _LEAST_PART * order.size:
        return None
    message = (
        f"the curves vary far less at {counted(small.size, 'point')}, from "
        f"{runs.place(small.min())} on, than at the rest, and are emulated badly there. If those "
        'are in another unit, name the quantities, as in {"pressure": ..., "humidity": ...}'
    )
    return message if core.unexplained(runs, small) > _BADLY else None


def warn_if_poor(core: CurveModel, runs: TrainingSet) -> None:
    """Warn if an emulator's leave-one-out errors are large, for the runs that it was trained on."""
    if len(runs.design) >= _RUNS_TO_JUDGE and (message := _poverty(core, runs)):
        warnings.warn(message, FitWarning, stacklevel=3)


def extrapolation(name: str, values: np.ndarray, low: float, high: float, runs: int) -> str | None:
    """A warning, if a parameter is clearly beyond the range of so many runs.

    Random runs stop short of the box that they were drawn from, so a margin is allowed.
    """
    margin = (high - low) * min(max(_MARGIN_RUNS / runs, _LEAST_MARGIN), _MOST_MARGIN)
    if low == high or not (is_beyond := (values < low - margin) | (values > high + margin)).any():
        return None
    form = digits(low, high)
    return (
        f"parameter {name} = {values[is_beyond][0]:{form}} is beyond the design's range, "
        f"{low:{form}} to {high:{form}}, so the emulator extrapolates, and its sd may be too "
        "small. This emulator will not say so again"
    )
