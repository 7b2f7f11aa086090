"""Screen the costly runs: leave out those that failed or are wild, and fill the others' gaps.

A warning names each such run. Gaps are filled so that a run that stopped early can be trained on.
"""

import warnings
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.errors import FitWarning, InputError, about, counted, listing
from dgpfco_jax.emulator.data import MIN_RUNS, TrainingSet, check_run_count
from dgpfco_jax.emulator.outliers import judged
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.emulator.pca_gp import plain_covariance
from dgpfco_jax.emulator.pilots import Pilot
from dgpfco_jax.emulator.training import Hints

# A quantity's size, in the search for wild runs, is this quantile of its runs' departures, plus
# a small share of the largest.
_USUAL, _LEAST_SIZE = 0.75, 1e-9
# The penalty of `_ridge` is the best of these shares of its largest squared singular value.
_PENALTIES = np.logspace(-8, 2, 11)
# A gap is split in two while too few runs cover all of it: under this share of those that cover any
# of it.
_DONOR_SHARE = 0.5
# Only this many donors are used: the nearest.
_MOST_DONORS = 150

_Ends: TypeAlias = tuple[float | None, float | None]
Limits: TypeAlias = _Ends | Mapping[str, _Ends] | None


def _warn_of(runs: TrainingSet, which: np.ndarray, what: str) -> None:
    if which.any():
        warnings.warn(f"{what}: {listing(runs.design.index[which])}", FitWarning, stacklevel=5)


def without_failed(runs: TrainingSet, skip_failed: bool) -> TrainingSet:
    """Leave out the runs that have no finite value. The gaps of the others hold NaN."""
    present = np.isfinite(runs.curves)
    check_run_count(len(present))
    if present.all():
        return runs
    if not skip_failed:
        run, point = np.argwhere(~present)[0].tolist()
        where = (
            runs.place(point) + f" of run {runs.design.index[run]}" if runs.layout else [run, point]
        )
        raise InputError(
            f"the curves must be finite, but the value at {where} is "
            f"{runs.curves[run, point]}. If these runs failed or stopped early, skip_failed=True "
            f"uses what they have: {listing(runs.design.index[~present.all(axis=1)])}"
        )
    failed, partial = ~present.any(axis=1), present.any(axis=1) & ~present.all(axis=1)
    check_run_count(int(np.sum(~failed)))
    if (rare := present.sum(axis=0) < MIN_RUNS).any():
        raise InputError(
            f"fewer than {MIN_RUNS} runs have a value at {runs.place(int(rare.argmax()))}, or at "
            f"{counted(int(rare.sum()), 'point')} in all. Leave those points out"
        )
    _warn_of(runs, failed, "these runs have no finite value, and are left out")
    _warn_of(runs, partial, "these runs have gaps, which are filled in from the other runs")
    runs = runs._replace(curves=np.where(present, runs.curves, np.nan))
    return runs.take(np.flatnonzero(~failed))


def checked_limits(given: Limits, runs: TrainingSet) -> Float[np.ndarray, "2 point"] | None:
    """The lower and the upper limit of each point. The runs must keep within them."""
    if given is None:
        return None
    layout = runs.layout or OutputLayout.of_curve(runs.x)
    limits = np.array([[-np.inf], [np.inf]]) * np.ones(runs.x.size)
    pairs = checks.by_name(given, "limits") if isinstance(given, Mapping) else {"": given}
    for name, pair in pairs.items():
        if np.shape(np.array(pair, object)) != (2,):
            raise InputError(f"limits must be (low, high), or such pairs by name, not {pair!r:.60}")
        ends = zip(pair, (-np.inf, np.inf), strict=True)
        low, high = checks.numbers([far if end is None else end for end, far in ends], "limits")
        if not low < high:
            raise InputError(f"limits are (low, high), but {low:g} is not below {high:g}")
        with about("limits"):
            for quantity in layout.chosen(name) if name else layout.quantities:
                limits[:, quantity.present] = [[low], [high]]
    past = checks.TOLERANCE * np.nanmax(np.abs(runs.curves), axis=0)
    if (is_outside := (runs.curves < limits[0] - past) | (runs.curves > limits[1] + past)).any():
        run, point = np.argwhere(is_outside)[0]
        raise InputError(
            f"run {runs.design.index[run]} is {runs.curves[run, point]:g} at {runs.place(point)}, "
            f"which is outside the limits {limits[0, point]:g} to {limits[1, point]:g}"
        )
    return limits


def _usual_sizes(curves: Float[np.ndarray, "run point"]) -> Float[np.ndarray, " point"]:
    apart = np.abs(curves - np.nanmedian(curves, axis=0))
    return np.nanquantile(apart, _USUAL, axis=0) + _LEAST_SIZE * np.nanmax(apart, axis=0)


def without_wild(runs: TrainingSet, seed: int) -> TrainingSet:
    """Leave out the runs that are wild beyond doubt, and warn of those that are only odd."""
    # One wild replicate would give its run a large sd and so hide it. Such sds are ignored.
    sd = runs.sd if runs.replicate_errors is None else np.zeros(runs.sd.shape)
    # Nor may a wild run set the unit of its quantity.
    quantities = runs.layout.quantities if runs.layout else []
    is_curve = len(quantities) < 2 and all(one.rows.ndim < 2 for one in quantities)
    unit = 1.0 if runs.layout is None else runs.layout.scales(_usual_sizes(runs.curves))
    odd, wild = judged(runs.design.to_numpy(), runs.curves / unit, sd / unit, seed, is_curve)
    far = "these runs are far from what the others predict"
    _warn_of(runs, wild, f"{far}, and are left out (robust=False keeps them)")
    _warn_of(runs, odd & ~wild, f"{far}, but may be sound, and are kept. Check them")
    return runs.take(np.flatnonzero(~wild))


def _ridge(
    known: Float[np.ndarray, "donor had"],
    wanted: Float[np.ndarray, "donor lacked"],
    own: Float[np.ndarray, " had"],
) -> tuple[Float[np.ndarray, " lacked"], Float[np.ndarray, " lacked"]]:
    """The regression of `wanted` on `known`, at `own`, and its leave-one-out RMS error."""
    unit = np.abs(known).max(axis=0) + np.finfo(float).tiny
    left, singular, right = np.linalg.svd(known / unit, full_matrices=False)
    size = np.abs(wanted).max() + np.finfo(float).tiny
    scores = left.T @ wanted / size
    fits = []
    for penalty in _PENALTIES * singular[0] ** 2 + np.finfo(float).tiny:
        gain = singular / (singular**2 + penalty)
        leverage = left**2 @ (gain * singular)
        residuals = wanted / size - left @ ((gain * singular)[:, None] * scores)
        error = np.sqrt(np.mean((residuals / (1.0 - leverage[:, None])) ** 2, axis=0))
        fits.append((size * (right @ (own / unit) * gain) @ scores, size * error))
    return min(fits, key=lambda fit: fit[1].mean())


def _stretches(present: Bool[np.ndarray, "run point"], gap: np.ndarray) -> list[np.ndarray]:
    """The points of a gap, in stretches that each have enough donors."""
    have = present[:, gap]
    if have.all(axis=1).sum() >= _DONOR_SHARE * have.any(axis=1).sum():
        return [gap]
    return [part for half in np.array_split(gap, 2) for part in _stretches(present, half)]


def _refilled(
    curves: Float[np.ndarray, "run point"],
    present: Bool[np.ndarray, "run point"],
    cov: Float[np.ndarray, "run run"],
) -> tuple[Float[np.ndarray, "run point"], Float[np.ndarray, "run point"]]:
    """Fill the gaps again, starting from an earlier filling. Also return the new values' sd.

    A missing value is predicted in two steps. The runs that have it, or *donors*, give a Gaussian
    process's prediction at the run's parameters. Where the run has values, that prediction's error
    is known. So a ridge regression, fitted to the donors' leave-one-out errors, carries it into the
    gap. The regression's own error is the filled value's sd, which training treats as noise.
    """
    centred = curves - curves.mean(axis=0)
    filled, sd = curves.copy(), np.zeros(curves.shape)
    distances = cov.diagonal() - 2.0 * cov
    for run in np.flatnonzero(~present.all(axis=1)):
        for gap in _stretches(present, np.flatnonzero(~present[run])):
            donors = np.flatnonzero(present[:, gap].all(axis=1))
            donors = donors[np.argsort(distances[run, donors])[:_MOST_DONORS]]
            precision = np.linalg.inv(cov[np.ix_(donors, donors)])
            dual = precision @ centred[donors]
            left_out = dual / precision.diagonal()[:, None]
            error = centred[run] - cov[run, donors] @ dual
            had = present[run]
            carried, sd[run, gap] = _ridge(left_out[:, had], left_out[:, gap], error[had])
            filled[run, gap] += carried - error[gap]
    return filled, sd


@in_float64
def without_gaps(runs: TrainingSet, seed: int) -> TrainingSet:
    """Fill in the curves' NaN. A rough first filling trains the pilot that makes the second."""
    inputs, present = runs.design.to_numpy(), np.isfinite(runs.curves)
    if present.all():
        return runs
    curves = np.where(present, runs.curves, np.nanmedian(runs.curves, axis=0))
    curves, _ = _refilled(curves, present, plain_covariance(inputs))
    root = np.linalg.inv(Pilot.of(inputs, curves, runs.sd, seed, Hints(), adaptive=True).whiten)
    curves, filled_sd = _refilled(curves, present, root @ root.T)
    return runs._replace(curves=curves, sd=np.where(present, runs.sd, filled_sd))
