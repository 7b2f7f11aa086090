"""Find the runs that are far from what the others predict, by their leave-one-out errors.

For runs of covariance C, leaving run i out gives the error (C⁻¹·y)ᵢ / (C⁻¹)ᵢᵢ, of variance
1 / (C⁻¹)ᵢᵢ. Here C⁻¹ is the `precision`, and C⁻¹·y the `dual`. A large error alone does not make a
run wild, since a clean one may lie where the curves change fastest.

There are two searches. `judged` is for the costly runs, and `wild_runs` for a large set of cheap
ones, which can afford to lose more. `benchmarks/dirty_ensembles.py` checks the first's constants.

The costly runs are then *screened*: those that failed or are wild are left out, with a warning, and
the gaps of the others are filled, so that a run that stopped early can be trained on.
"""

import warnings
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.errors import FitWarning, InputError, about, counted, listing
from dgpfco_jax.emulator.data import MIN_RUNS, TrainingSet, check_run_count
from dgpfco_jax.emulator.outputs import OutputLayout
from dgpfco_jax.emulator.pca_gp import in_unit_box, plain_covariance, span_of
from dgpfco_jax.emulator.pilots import Pilot
from dgpfco_jax.emulator.scale_factors import SD_PER_MEDIAN, smoothed
from dgpfco_jax.emulator.training import Hints

# With fewer complete runs than this, no run is judged.
_LEAST_RUNS = 12
# This share of the runs are suspects at first, and at least so many.
_SUSPECT_SHARE, _LEAST_SUSPECTS = 0.1, 3
# "Nearby" is within a window of this share of the curve.
_WINDOW = 0.3
# An error below this share of the curves' range is harmless, as is one below so many given sds.
_HARMLESS, _GIVEN_SDS = 0.002, 3.0
# The excess that makes a run odd, that makes it wild, and that makes it wild even at the edge.
_ODD, _WILD, _WILD_ANYWHERE = 5.0, 15.0, 1000.0
# Those were chosen on curves. A sound run of a map that saturates can have an excess of 30, so a
# field's or several quantities' is divided by this.
_OF_OTHER_OUTPUTS = 10.0
# An error has a step if the excess of its differences along x is this many times its own.
_STEP = 5.0
# A value is far outside the other runs' range if it is this many times that range beyond it.
_FAR = 2.0
# The edge holds this share of the runs, by distance from the middle, and each parameter's ends.
_EDGE_SHARE = 0.25
# The usual error is this quantile of the runs' errors.
_USUAL = 0.75


class Verdicts(NamedTuple):
    """Which runs are odd, and which of those are wild beyond doubt."""

    odd: Bool[np.ndarray, " run"]
    wild: Bool[np.ndarray, " run"]


def _without(run: int, dual: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dual and the precision of the other runs. This run's rows become zero."""
    step = precision[run, :, None] / precision[run, run]
    return dual - step * dual[run], precision - step * precision[run]


def _nearby(values: Float[np.ndarray, "*batch point"]) -> Float[np.ndarray, "*batch point"]:
    """The largest value near each point. It is never zero."""
    width = max(1, int(_WINDOW * values.shape[-1]))
    return maximum_filter1d(values, width, mode="nearest") + np.finfo(float).tiny


def _with_steps(curves: Float[np.ndarray, "run point"]) -> Float[np.ndarray, "run 2 point"]:
    """Curves, and their differences along x."""
    return np.stack([curves, np.diff(curves, prepend=curves[:, :1])], axis=1)


def _suspects(inputs: np.ndarray, curves: Float[np.ndarray, "run point"]) -> list[int]:
    """The runs with the largest errors. Each is left out before the next is looked for."""
    precision = np.linalg.inv(plain_covariance(inputs))
    dual = precision @ _with_steps(curves - np.median(curves, axis=0)).reshape(len(curves), -1)
    left, found = list(range(len(curves))), []
    for _ in range(max(_LEAST_SUSPECTS, int(_SUSPECT_SHARE * len(curves)))):
        errors = np.abs(dual[left]) / np.sqrt(precision.diagonal()[left, None])
        usual = _nearby(np.quantile(errors, _USUAL, axis=0).reshape(2, -1)).ravel()
        with np.errstate(over="ignore"):
            run = left.pop(int(np.argmax((errors / usual).max(axis=1))))
        found.append(run)
        dual, precision = _without(run, dual, precision)
    return found


def _excess(
    inputs: Float[np.ndarray, "run input"],
    curves: Float[np.ndarray, "run point"],
    sd: Float[np.ndarray, "run point"],
    trusted: Bool[np.ndarray, " run"],
    seed: int,
) -> Float[np.ndarray, "run 2"]:
    """The *excess* of each run's values, and of its differences along x. A trusted run has none.

    That is its error, over the largest leave-one-out error that any trusted run has nearby.
    """
    hints = Hints(span_of(inputs))
    pilot = Pilot.of(inputs[trusted], curves[trusted], sd[trusted], seed, hints, adaptive=True)
    errors = np.abs(_with_steps(curves - pilot.mean(inputs)))
    others = np.abs(_with_steps(pilot.gp.left_out_errors() * pilot.unit))
    # A remote run is expected to have larger errors than any of the others.
    own_sds = np.asarray(pilot.gp.mode_sds(inputs, np)[:, 0] / pilot.gp.spread[0])
    others_sds = np.sum(pilot.whiten**2, axis=0) ** -0.5
    per_sd = _nearby((others / others_sds[:, None, None]).max(axis=0))
    largest = np.maximum(_nearby(others.max(axis=0)), own_sds[:, None, None] * per_sd)
    harmless = _HARMLESS * _nearby(np.ptp(_with_steps(curves[trusted]), axis=0))
    with np.errstate(over="ignore"):
        excess = np.nan_to_num(errors / (largest + harmless + _GIVEN_SDS * sd[:, None]))
    return np.where(trusted[:, None], 0.0, excess.max(axis=-1))


def _at_edge(inputs: Float[np.ndarray, "run input"]) -> Bool[np.ndarray, " run"]:
    low, high = span_of(inputs)
    distance = np.linalg.norm(in_unit_box(inputs), axis=1)
    is_end = ((inputs == low) | (inputs == high)) & (high > low)
    return np.asarray(is_end.any(axis=1) | (distance > np.quantile(distance, 1.0 - _EDGE_SHARE)))


def _is_padded(curves: Float[np.ndarray, "run point"]) -> Bool[np.ndarray, " run"]:
    """Whether a curve drops to one exact value and keeps it, as an output that was padded does."""
    steps = np.diff(curves)
    before, last = steps[:, :-3], steps[:, 1:-2]
    # A curve that runs into a floor takes a last step in the same direction, and not much larger.
    drops = np.abs(last - before) > np.abs(before)
    stays = (steps[:, 2:-1] == 0) & (steps[:, 3:] == 0)
    return np.asarray((drops & stays).any(axis=1))


@in_float64
def judged(
    inputs: Float[np.ndarray, "run input"],
    curves: Float[np.ndarray, "run point"],
    sd: Float[np.ndarray, "run point"],
    seed: int,
    is_curve: bool = True,
) -> Verdicts:
    """The verdict on each run. One with gaps, which hold NaN, is judged on what it has.

    An emulator that is trained on a wild run bends to fit it, and so hides it. The *suspects* are
    therefore picked by their leave-one-out errors under a fixed covariance, and then predicted by a
    pilot that has not seen them. Those with little `_excess` are put back, and the rest are judged
    again.

    A correct run at the edge of the design may behave unlike all others. Such a run needs a far
    larger excess to be left out, unless its error has a step, as an unfilled tail or a spike has,
    or most of its curve lies far outside the others' range. An odd run is also wild if it is the
    only one that ends in a constant fill value. Steps and fill values count only if `is_curve`.
    """
    complete = np.isfinite(curves).all(axis=1)
    if complete.sum() < _LEAST_RUNS:
        return Verdicts(*np.zeros((2, len(curves)), bool))
    trusted = complete.copy()
    trusted[np.flatnonzero(complete)[_suspects(inputs[complete], curves[complete])]] = False
    if not np.ptp(curves[trusted], axis=0).any():
        return Verdicts(*np.zeros((2, len(curves)), bool))
    while True:
        of_values, of_steps = _excess(inputs, curves, sd, trusted, seed).T
        if not is_curve:
            of_values, of_steps = of_values / _OF_OTHER_OUTPUTS, 0.0 * of_steps
        excess = np.maximum(of_values, of_steps)
        odd = excess > _ODD
        if not odd.any() or np.array_equal(trusted, complete & ~odd):
            break
        trusted = complete & ~odd
    low, high = curves[trusted].min(axis=0), curves[trusted].max(axis=0)
    is_far = np.mean(np.maximum(low - curves, curves - high) > _FAR * (high - low), axis=1) > 0.5
    is_plain = ~_at_edge(inputs) | (of_steps / _STEP > of_values) | is_far
    is_padded = _is_padded(curves) & is_curve
    limit = np.where(is_plain, _WILD, _WILD_ANYWHERE)
    return Verdicts(odd, odd & ((excess > limit) | (is_padded & ~is_padded[trusted].any())))


class _Limit(NamedTuple):
    """A limit on an error: a number of robust sds, and also a share of the curves' spread."""

    sds: float
    share: float

    def is_exceeded(self, scores: np.ndarray, errors: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (scores > self.sds) & (errors > self.share * spread)


# An emulator's errors have heavy tails, so the first wild run must be beyond doubt. Others may then
# be found with a lower limit at the points where it is wild, since wild runs mask each other.
_BEYOND_DOUBT, _SUSPECT = _Limit(15.0, 0.02), _Limit(4.0, 0.5)
# Errors are averaged over this share of a curve.
_AVERAGED_SHARE = 0.02
# A run's fault lies at the points where its error is at least this share of its worst.
_AT_WORST = 0.5
# One search takes errors down to this share of the worst, which may have spoilt C.
_SEARCH_DEPTH = 0.1


def _spoils_others(run: int, dual: Float[np.ndarray, " run"], precision: np.ndarray) -> bool:
    """Whether the other runs' errors at one point are smaller without this run."""
    # A run that is already left out has no precision.
    others = (precision.diagonal() > 0) & (np.arange(len(dual)) != run)
    own, shared = precision.diagonal()[others], precision[run, others]
    step = shared / precision[run, run]
    without = (dual[others] - step * dual[run]) / (own - step * shared)
    return np.abs(without).sum() < np.abs(dual[others] / own).sum()


def wild_runs(
    curves: Float[np.ndarray, "run point"],
    whiten: Float[np.ndarray, "run run"],
    curve_length: int,
    most: int,
    faulty: Bool[np.ndarray, " point"],
) -> tuple[Bool[np.ndarray, " run"], Bool[np.ndarray, " point"]]:
    """Up to `most` wild runs, the worst first; and the points at which any so far is `faulty`.

    A clean run improves the predictions of its neighbours, and a wild one makes them worse.
    `whiten` is a root of C⁻¹.
    """
    centred = curves - np.median(curves, axis=0)
    spread = np.median(np.abs(centred), axis=0)
    precision = whiten.T @ whiten
    dual = precision @ smoothed(centred.T, curve_length, _AVERAGED_SHARE).T
    wild, cleared = np.zeros((2, len(curves)), bool)
    least = 0.0
    while wild.sum() < most:
        own = np.where(wild, np.inf, precision.diagonal())[:, None]
        errors, sizes = np.abs(dual) / own, np.abs(dual) / np.sqrt(own)
        scores = sizes / (SD_PER_MEDIAN * np.median(sizes[~wild], axis=0) + np.finfo(float).tiny)
        is_sure = _BEYOND_DOUBT.is_exceeded(scores, errors, spread)
        is_suspect = _SUSPECT.is_exceeded(scores, errors, spread)
        scores = np.where((is_sure | is_suspect & faulty) & ~cleared[:, None], scores, 0.0)
        run, point = map(int, np.unravel_index(scores.argmax(), scores.shape))
        if scores[run, point] <= least:
            break
        if not _spoils_others(run, dual[:, point], precision):
            cleared[run] = True
            continue
        wild[run], least = True, max(least, _SEARCH_DEPTH * scores[run, point])
        faulty = faulty | is_sure[run] & (scores[run] > _AT_WORST * scores[run, point])
        dual, precision = _without(run, dual, precision)
    return wild, faulty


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
