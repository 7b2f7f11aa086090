"""From a design and its curves to a trained `PcaGp`.

`build` finds the principal components, fits a process to their weights, and scales the predicted
sd so that it covers the leave-one-out errors, and on a grid the errors of whole levels.

`benchmarks/mira_titan.py` and `ensembles.py` check the constants here, by error and coverage.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_threads, progress_bar
from dgpfco_jax.emulator import pca_gp, process
from dgpfco_jax.emulator.grids import DesignGrid, left_out_by_level
from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.emulator.process import Kernel, ProcessPrior, WeightProcess

Preset: TypeAlias = Literal["paper"] | None

NORMAL_95 = 1.959964
_PAPER_COMPONENTS = 10
_MAX_COMPONENTS = 32
# Components are kept until they leave less than this share of the curves' variance.
_UNEXPLAINED = 1e-7
# A singular value below this share of the largest is rounding error.
_ROUNDING = 1e-9
_STARTS = {"matern": 2, "paper": 5, "smooth": 2}
# The optimiser's passes when it chooses the kernel and the warp.
_ADAPTIVE_PASSES = 2
_ADAPTIVE_KERNELS: tuple[Kernel, ...] = ("matern", "smooth")
# That choice needs this many runs, and so many more for each input. With fewer, it overfits.
_ADAPTIVE_RUNS, _ADAPTIVE_RUNS_PER_INPUT = 10, 2
# A component has signal if its process beats pure scatter by this log likelihood.
_SIGNAL_EVIDENCE = 2.0
# Hyperparameters are fitted on at most this many runs; predictions use all.
_TRAINING_RUNS, _SHARED_TRAINING_RUNS = 300, 600
# The calibration is averaged over one part in this many of a curve. It is pulled towards one as
# if by this many more runs, and its square is capped.
_CALIBRATION_PARTS, _CALIBRATION_RUNS, _MAX_CALIBRATION = 12, 5.0, 1e6
# Fitted hyperparameters besides the rates: the amplitude, the trend and the nugget.
_OTHER_HYPERPARAMETERS = 3
# The hyperparameters that are fitted to one input's levels: its rate and its curvature.
_FITTED_TO_LEVELS = 2
# A warp can put this many levels anywhere, so that any steady change along them looks straight.
_LEVELS_OF_A_WARP = 3
# A design spans a direction if its spread there is at least this share of the largest.
_SPANNED = 0.1
# A variance is clearly above another if by this many standard errors.
_CLEARLY = 3.0


class Options(NamedTuple):
    """How to train.

    Attributes:
        shared: one process serves all components, which is far quicker.
        quick: one start is enough, and fewer runs.
        sceptical: the curves are expected to be mostly scatter.
        common_error: the sd holds the error that all the curves share.
        passes: how often the optimiser runs, each time from where it ended.
        adaptive: the inputs are warped, and the kernel is the Matérn or the smooth one, as suits
            the curves best. It implies `between_levels`.
        between_levels: if inputs take few values (see `grids`), the sd holds between those too.
        warns: a design that cannot show the emulator's error causes a warning.
    """

    kernel: Kernel = "matern"
    components: int | None = None
    seed: int = 0
    progress: bool = False
    shared: bool = False
    quick: bool = False
    sceptical: bool = False
    common_error: bool = True
    passes: int = 1
    adaptive: bool = False
    between_levels: bool = False
    warns: bool = True

    @classmethod
    def checked(
        cls, preset: Preset, components: int | None, seed: int, progress: bool
    ) -> "Options":
        """Check these arguments of `Emulator.fit`."""
        checks.one_of(preset, "preset", (None, "paper"))
        components = None if components is None else checks.whole(components, "components", 1)
        return cls(preset or "matern", components, checks.whole(seed, "seed", 0), progress)

    def for_a_fold(self) -> "Options":
        """The options for cross-validation, which leaves out the error that all curves share.

        That error cancels between a prediction and a left-out curve.
        """
        return self._replace(progress=False, common_error=False, warns=False)


class Hints(NamedTuple):
    """What is known of the inputs beforehand.

    Attributes:
        span: the range at which the emulator will be asked, if that is wider than the runs'.
        jump: where the curves jump (see `PcaGp`).
        log_rates: the mean of the prior on the kernel's rates.
        replicate_errors: given if the curves are means of replicates, whose noise is then left out
            of the predicted sd. Each row is one replicate's error, in sds, which shows how that
            noise is correlated.
    """

    span: Float[np.ndarray, "2 input"] | None = None
    jump: Float[np.ndarray, " terms"] | None = None
    log_rates: Float[np.ndarray, " input"] | None = None
    replicate_errors: Float[np.ndarray, "sample point"] | None = None


_NO_HINTS = Hints()


def _component_count(singular: Float[np.ndarray, " rank"], options: Options) -> int:
    rank = int(np.sum(singular > _ROUNDING * singular[0]))
    if options.components or options.kernel == "paper":
        return min(rank, options.components or _PAPER_COMPONENTS)
    unexplained = np.cumsum(singular[::-1] ** 2)[::-1]
    needed = int(np.sum(unexplained > _UNEXPLAINED * unexplained[0]))
    return max(1, min(rank, _MAX_COMPONENTS, needed))


def _processes(
    design: Float[np.ndarray, "run input"],
    weights: Float[np.ndarray, "process run *component"],
    noise: Float[np.ndarray, "process run"],
    options: Options,
    prior: ProcessPrior,
) -> list[tuple[float, WeightProcess]]:
    """Train each process from several starts, and return the best loss and hyperparameters."""
    random = np.random.default_rng(options.seed)
    most = _SHARED_TRAINING_RUNS if options.shared and not options.quick else _TRAINING_RUNS
    rows = np.sort(random.permutation(len(design))[:most])
    count = 1 if options.quick else _STARTS[options.kernel]
    starts = [prior.starts(count, random) for _ in weights]
    with progress_bar(len(weights), "training", "component", options.progress) as bar:

        def best(i: int) -> tuple[float, WeightProcess]:
            data = design[rows], weights[i, rows], noise[i, rows]
            ends = [(np.inf, start) for start in starts[i]]
            for _ in range(options.passes):
                ends = [process.train(options.kernel, start, prior, *data) for _, start in ends]
            bar.update()
            return min(ends, key=lambda end: end[0])

        return in_threads(best, range(len(weights)))


def _shared_process(
    design: Float[np.ndarray, "run input"],
    weights: Float[np.ndarray, "run component"],
    noise: Float[np.ndarray, " run"],
    options: Options,
    prior: ProcessPrior,
) -> tuple[Kernel, WeightProcess]:
    """One process for all the components, and its kernel: the likelier, if there is a choice."""
    data = design, weights[None], noise[None]
    if not options.adaptive:
        return options.kernel, _processes(*data, options, prior)[0][1]
    options = options._replace(quick=True, passes=_ADAPTIVE_PASSES, progress=False)

    def trained(kernel: Kernel) -> tuple[float, WeightProcess]:
        return _processes(*data, options._replace(kernel=kernel), prior.with_warp())[0]

    losses, processes = zip(*in_threads(trained, _ADAPTIVE_KERNELS), strict=True)
    return _ADAPTIVE_KERNELS[np.argmin(losses)], processes[np.argmin(losses)]


def _with_signal(losses: list[float], runs: int) -> Int[np.ndarray, " component"]:
    """The components to keep. A process for one that is only scatter would overfit."""
    of_scatter = 0.5 * (runs + np.log(1.0 + process.OFFSET * runs))
    return np.union1d([0], np.flatnonzero(of_scatter - np.array(losses) > _SIGNAL_EVIDENCE))


def _whitening(
    design: Float[np.ndarray, "run input"],
    fitted: list[WeightProcess],
    noise: Float[np.ndarray, "process run"],
    kernel: Kernel,
) -> Float[np.ndarray, "process run run"]:
    apart = process.separation(design[:, None], design, kernel)

    def invert(i: int) -> np.ndarray:
        cov = fitted[i].covariance(design, apart, noise[i], kernel, np)
        return pca_gp.whitening(np.asarray(cov))

    return np.array(in_threads(invert, range(len(fitted))))


def _free_rates(design: Float[np.ndarray, "run input"], varied: int) -> int:
    """The effective number of fitted rates. Many inputs, such as theory's, may depend on a few."""
    if varied <= process.MANY_INPUTS:
        return varied
    spreads = np.linalg.svd(design - design.mean(axis=0), compute_uv=False)
    return int(np.sum(spreads >= _SPANNED * spreads[0]))


def _optimism(count: int, hyperparameters: int) -> float:
    """Akaike's final prediction error, as a factor on the variance of left-out errors.

    They are a little too small, since the hyperparameters have seen what was left out.
    """
    fitted = min(hyperparameters, count / 2)
    return (count + fitted) / (count - fitted)


def _shortfall(
    errors: Float[np.ndarray, "run point"],
    variance: Float[np.ndarray, "run point"],
    curve_length: int,
) -> Float[np.ndarray, " point"]:
    """The factor on the variance that makes 95% intervals cover 95% of some errors."""
    runs = len(errors)
    scores = np.abs(errors) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    squares = (np.quantile(scores, 0.95, axis=0, method="weibull") / NORMAL_95) ** 2
    squares = np.minimum(squares, _MAX_CALIBRATION).reshape(-1, curve_length)
    window = max(1, curve_length // _CALIBRATION_PARTS)
    squares = np.maximum(uniform_filter1d(squares, window, mode="nearest").ravel(), 0.0)
    return np.asarray((runs * squares + _CALIBRATION_RUNS) / (runs + _CALIBRATION_RUNS))


class _Components(NamedTuple):
    """The weights and the modes of the components that have a process, and what the others hold.

    `dropped` is the rest of each run's curve, and `dropped_variance` that of a new run's.
    """

    weights: Float[np.ndarray, "component run"]
    modes: Float[np.ndarray, "component point"]
    spread: Float[np.ndarray, " component"]
    dropped: Float[np.ndarray, "run point"]
    dropped_variance: Float[np.ndarray, " point"]

    def errors(self, of_weights: Float[np.ndarray, "component run"]) -> np.ndarray:
        """The curves' errors, given the weights'."""
        return np.asarray(of_weights.T @ self.modes + self.dropped)

    def variance(self, of_processes: Float[np.ndarray, "process run"]) -> np.ndarray:
        """The curves' variance, given the processes'."""
        of_weights = self.spread[:, None] ** 2 * of_processes
        return np.asarray(of_weights.T @ self.modes**2 + self.dropped_variance)


def _between_levels(
    factor: Float[np.ndarray, " point"],
    optimism: float,
    grid: DesignGrid,
    components: _Components,
    whiten: Float[np.ndarray, "process run run"],
    unwarped: Callable[[np.ndarray], np.ndarray] | None,
    curve_length: int,
) -> Float[np.ndarray, " point"]:
    """Raise the leave-one-out `factor` on the variance to what leaving out whole levels needs.

    `unwarped` gives the `whiten` of a design in which some inputs have lost their warp.
    """
    alone = components.variance(1.0 / np.sum(whiten**2, axis=1)).mean(axis=0)
    hidden = grid.gridded & (grid.counts == _LEVELS_OF_A_WARP)
    straight = unwarped(hidden) if unwarped and hidden.any() else None
    needed, varies = factor, alone > 0
    for column in np.flatnonzero(grid.gridded):
        levels, count = grid.levels[:, column], int(grid.counts[column])
        errors, variance = left_out_by_level(whiten, components.weights, levels)
        variance = components.variance(variance)
        own = _shortfall(components.errors(errors), variance, curve_length)
        own = own * max(optimism, _optimism(count, _FITTED_TO_LEVELS))
        if straight is not None and hidden[column]:
            # The two levels that are left could not have shown the warp.
            errors = components.errors(left_out_by_level(straight, components.weights, levels)[0])
            own = np.maximum(own, optimism * _shortfall(errors, variance, curve_length))
        # A point has only one error for each level, and all may be small by chance.
        pull = _CALIBRATION_RUNS / (count + _CALIBRATION_RUNS)
        own = own + pull * np.maximum(own[varies].mean() - own, 0.0)
        # The variance that a run has even beside others at its level, as noise, is already right.
        share = 1.0 - alone / np.maximum(variance.mean(axis=0), np.finfo(float).tiny)
        needed = np.maximum(needed, factor + share * (own - factor))
    return needed


def _noise_along(
    directions: Float[np.ndarray, "mode point"],
    sd: Float[np.ndarray, "run point"],
    replicate_errors: Float[np.ndarray, "sample point"] | None,
) -> Float[np.ndarray, "mode run"]:
    """The variance of each run's noise, along each of some unit vectors."""
    if replicate_errors is None:
        return directions**2 @ sd.T**2
    return np.transpose([np.mean((replicate_errors * own @ directions.T) ** 2, 0) for own in sd])


def _share_kept(
    variances: Float[np.ndarray, " mode"], noise: float, runs: int, blurring: float
) -> float:
    """The share of some modes' variance that is clearly more than noise, and that which blurs."""
    total = variances.sum() + np.finfo(float).tiny
    standard_error = np.sqrt(2.0 / runs) * np.linalg.norm(variances / total)
    real = max(0.0, 1.0 - noise / total * (1.0 + _CLEARLY * standard_error))
    return min(real + blurring, 1.0)


def _less_replicate_noise(
    scatter: Float[np.ndarray, " component"],
    noise: Float[np.ndarray, " component"],
    sizes: Float[np.ndarray, " component"],
    dropped: Float[np.ndarray, " mode"],
    sd: Float[np.ndarray, "run point"],
) -> tuple[Float[np.ndarray, " component"], float]:
    """Take the replicates' noise out of the emulator's variance.

    The noise of the runs' means reaches a prediction only through the components, which it blurs.
    This returns each component's remaining scatter, and the share of the dropped modes' variance
    that remains.

    Args:
        scatter, noise: of each component's weight, which has unit variance.
        sizes, dropped: the variance of the curves in each component, and in each dropped mode.
        sd: that of the runs' means.
    """
    runs = len(sd)
    blurring = np.sum(np.maximum(1.0 - scatter, 0.0)) / runs
    pairs = zip(scatter[:, None], noise, strict=True)
    shares = np.array([_share_kept(own, its_noise, runs, blurring) for own, its_noise in pairs])
    noise_in_dropped = np.sum(sd**2) / runs - noise @ sizes
    return scatter * shares, _share_kept(dropped, noise_in_dropped, runs, blurring)


def _constant(low: np.ndarray, high: np.ndarray, design: np.ndarray, curve: np.ndarray) -> PcaGp:
    """An emulator that gives one curve everywhere, without error."""
    nil, one = np.zeros((1, curve.size)), np.ones(1)
    return PcaGp(
        low=low,
        high=high,
        design=design,
        centre=curve,
        basis=nil,
        rest=nil,
        rates=np.zeros((1, low.size)),
        amplitude=one,
        trend=one,
        scatter=one,
        spread=one,
        dual=np.zeros((1, len(design))),
        slope=np.zeros((low.size, 1)),
        level=np.zeros(1),
        whiten=np.eye(len(design))[None],
        calibration=np.ones(curve.size),
        kernel="matern",
    )


def build(
    inputs: Float[np.ndarray, "run input"],
    curves: Float[np.ndarray, "run *part point"],
    sd: Float[np.ndarray, "run *part point"],
    options: Options,
    hints: Hints = _NO_HINTS,
) -> PcaGp:
    """Train on checked arrays. A run's curves, or *parts*, are joined end to end."""
    runs, curve_length = len(inputs), curves.shape[-1]
    curves, sd = curves.reshape(runs, -1), sd.reshape(runs, -1)
    low, high = pca_gp.span_of(inputs, hints.span)
    design, varied = pca_gp.in_unit_box(inputs, hints.span), int(np.sum(high > low))

    # Principal components, in units of `size`, whose weights have unit variance.
    varies = np.ptp(curves, axis=0) > 0
    centre = np.where(varies, curves.mean(axis=0), curves[0])
    size = np.abs(curves - centre).max()
    if not varies.any():
        return _constant(low, high, design, centre)
    design = np.asarray(pca_gp.with_step(design, inputs, hints.jump, np))
    left, singular, right = np.linalg.svd((curves - centre) / size, full_matrices=False)
    kept = _component_count(singular, options)
    weights = left.T * np.sqrt(runs)
    modes = np.where(varies, right * singular[:, None] / np.sqrt(runs), 0.0)
    sd = sd / size
    noise = _noise_along(right[:kept], sd, hints.replicate_errors)
    noise = noise * (runs / singular[:kept, None] ** 2)

    prior = ProcessPrior.of(options.kernel, design.shape[1], options.sceptical)
    if hints.log_rates is not None:
        prior = prior._replace(mean=prior.mean._replace(rates=hints.log_rates))
    grid = DesignGrid.of(inputs) if options.adaptive or options.between_levels else None
    sides = 0, design.shape[1] - inputs.shape[1]
    if grid is not None and grid.swept.any():
        prior = prior.with_sweeps(np.pad(grid.swept, sides))
        options = options._replace(adaptive=False)
    if runs < _ADAPTIVE_RUNS + _ADAPTIVE_RUNS_PER_INPUT * varied:
        options = options._replace(adaptive=False)

    # One process for all components settles the kernel and any warp. Then each may get its own.
    share, curvature = singular[:kept] / np.linalg.norm(singular[:kept]), None
    unit = design
    if options.shared or options.adaptive:
        kernel, for_all = _shared_process(
            design, weights[:kept].T * share, share**2 @ noise, options, prior
        )
        options, curvature = options._replace(kernel=kernel), for_all.curvature
        design = np.asarray(process.warped(design, curvature, np))
    if options.shared:
        fitted, noise = [for_all._replace(curvature=None)], (share**2 @ noise)[None]
    else:
        ends = _processes(design, weights[:kept], noise, options, prior)
        fitted = [found for _, found in ends]
        if options.adaptive and not options.components:
            chosen = _with_signal([loss for loss, _ in ends], min(runs, _TRAINING_RUNS))
            fitted, noise, kept = [fitted[i] for i in chosen], noise[chosen], len(chosen)
            order = np.concatenate([chosen, np.setdiff1d(np.arange(len(modes)), chosen)])
            singular, weights, modes = singular[order], weights[order], modes[order]

    def unwarped(which: np.ndarray) -> np.ndarray:
        moved = np.where(np.pad(which, sides), unit, design)
        return _whitening(moved, fitted, noise, options.kernel)

    whiten = _whitening(design, fitted, noise, options.kernel)
    white = whiten @ weights[:kept, :, None]
    dual = (whiten.mT @ white)[..., 0]
    spread = np.sqrt(np.mean(white**2, axis=(1, 2))) if options.shared else np.ones(kept)
    hyperparameters = jax.tree.map(lambda *logs: np.exp(logs), *fitted)

    # A new curve lies further from the basis than those it was built from.
    rest = modes[kept:] * (runs / max(runs - 1 - kept, 1))
    # Left out, a run's weight has the error dual / precision, and the variance 1 / precision.
    precision = np.sum(whiten**2, axis=1)
    others = weights[kept:].T @ rest, np.sum(rest**2, axis=0)
    components = _Components(weights[:kept], modes[:kept], spread, *others)
    variance = components.variance(1.0 / precision)
    optimism = _optimism(runs, _free_rates(design, varied) + _OTHER_HYPERPARAMETERS)
    factor = optimism * _shortfall(components.errors(dual / precision), variance, curve_length)
    if grid is not None and grid.gridded.any():
        undo = None if curvature is None else unwarped
        factor = _between_levels(factor, optimism, grid, components, whiten, undo, curve_length)
    calibration = np.sqrt(factor)
    usual_noise = noise.mean(axis=1)
    scatter = hyperparameters.nugget + hyperparameters.noise * usual_noise
    if hints.replicate_errors is not None:
        sizes, dropped = singular[:kept] ** 2 / runs, np.sum(rest * modes[kept:], axis=1)
        scatter, share_of_rest = _less_replicate_noise(scatter, usual_noise, sizes, dropped, sd)
        rest = rest * np.sqrt(share_of_rest)
    elif options.kernel != "paper" and options.common_error:
        # Uncertainty that the curves have, but do not show as scatter, is common to them all.
        common = np.mean(sd**2, axis=0) / calibration**2 - variance.mean(axis=0)
        rest = np.vstack([rest, np.sqrt(np.maximum(common, 0.0))])
    return PcaGp(
        low=low,
        high=high,
        design=design,
        centre=centre,
        basis=size * modes[:kept],
        rest=size * rest,
        rates=hyperparameters.rates,
        amplitude=hyperparameters.amplitude,
        trend=hyperparameters.trend,
        scatter=scatter,
        spread=spread,
        dual=dual,
        **pca_gp.linear_part(design, dual, hyperparameters.amplitude, hyperparameters.trend),
        whiten=whiten,
        calibration=calibration,
        kernel=options.kernel,
        jump=hints.jump,
        curvature=curvature,
    )
