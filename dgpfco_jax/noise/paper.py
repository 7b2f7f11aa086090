"""The paper's noise recipe: a precision-weighted mean, and a Matérn fit to the replicates.

The suite's `Recipe` holds the choices, named here in brackets.

1. One run of source s has the precision p_s(x). It is published (`precision`) or given; or, for
   replicates, exp(−line) for a straight line through their log sample variances; or, for a single
   run, c times that of its replicated partner (`ratio`). If c is not published,

       1 / c = mean(gap²·p_partner − 1 / n_partner),      gap = the run − the partner's mean.

2. Λ_s is n_s·p_s, zero outside the source's valid range, under a running mean (`window`). Then

       ȳ = ∑_s Λ_s·ȳ_s / ∑_s Λ_s.

3. A source's covariance is Σ_s = diag(1 / Λ_s), except for replicates (`correlated`). One of those
   has the covariance

       C = diag(σ)·τ²·Matérn(θ)·diag(σ),      σ = p_s^(−½), after the running mean.

   τ² and θ are each curve's maximum likelihood estimates, from the residuals about the replicates'
   mean or about a LOESS smooth of ȳ (`span`). Σ_s is C / n_s, or C itself (`per_run`).

4. Σ_ε = (∑_s Σ_s⁻¹)⁻¹.

benchmarks/mira_titan.py checks the recipe against the published fits, and simulation.py and
camb_suite.py score it on the paper's other two studies. The constants here only keep the arithmetic
safe.
"""

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from dgpfco_jax._base.checks import MAX_DENSE_POINTS
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.curves.suite import Recipe
from dgpfco_jax.gp.kalman import NUGGET
from dgpfco_jax.noise.batch import AlignedSource, Batch, Values, same_for_all
from dgpfco_jax.noise.markov import BatchNoise, Estimate, merge_all
from dgpfco_jax.noise.scoring import NoiseDraws, Prior, packed, posterior_mode
from dgpfco_jax.noise.standardised import Combination, Combined, SourceNoise

# The estimate of 1 / c may be negative by chance, so it is held above this.
_LEAST_VARIANCE_RATIO = 0.01
# The prior sd of log τ and of the log rate: so wide that their mode is the likelihood's.
_FLAT_SD = 30.0
# A local quadratic needs this many neighbours, and Mira-Titan's span of 0.15 gives them from a grid
# of this size.
_MIN_NEIGHBOURS = 5
_MIN_LOESS_POINTS = 35


def _regressed_precision(batch: Batch, source: AlignedSource, pool: bool) -> Values:
    """One run's precision, from a straight line through the log variance of the replicates."""
    squares = source.squares()
    used = (source.counts > 1) & (squares > 0)
    log_variance = np.log(np.where(used, squares, 1.0) / np.maximum(source.counts - 1, 1))
    u = np.broadcast_to(batch.position(batch.span(source, pool)), used.shape)

    def mean(array: np.ndarray) -> np.ndarray:
        return np.average(array, weights=used, axis=None if pool else 0)

    u = u - mean(u)
    trend = u * mean(u * log_variance) / np.maximum(mean(u * u), 1e-12)
    return np.exp(-mean(log_variance) - trend)


def _run_precisions(batch: Batch, recipe: Recipe, pool: bool) -> dict[str, Values]:
    """Step 1. Single runs go last, since they need their partner's."""
    precision = {}
    for source in sorted(batch.sources, key=lambda source: source.kind == "single"):
        name = source.name
        if name in recipe.precision:
            published = recipe.precision[name](batch.x) * batch.unit**2
            precision[name] = np.broadcast_to(published, batch.x.shape)
        elif source.kind == "replicated":
            precision[name] = _regressed_precision(batch, source, pool)
        elif source.kind == "single":
            partner = batch.partner(source)
            gap, both = batch.gap(source, partner)
            excess = gap**2 * precision[partner.name] - 1.0 / partner.runs
            variance_ratio = np.average(excess, weights=both, axis=None if pool else 0)
            ratio = recipe.ratio or 1.0 / np.maximum(variance_ratio, _LEAST_VARIANCE_RATIO)
            precision[name] = precision[partner.name] * ratio
        elif source.kind == "cov":
            raise InputError(
                f"noise='paper' cannot use the covariance of source {name!r}; use 'joint'"
            )
        else:
            precision[name] = 1.0 / source.given_variance()
    return precision


def _running_mean(array: Values, window: int) -> Values:
    """The mean over `window` points about each. The ends repeat the nearest full window."""
    means = sliding_window_view(array, window, axis=0).mean(axis=-1)
    before, after = (window - 1) // 2, window // 2
    return np.pad(means, ((before, after), (0, 0)), "edge")


def loess(
    x: Float[np.ndarray, " point"], y: Float[np.ndarray, " point *curve"], span: float
) -> Float[np.ndarray, " point *curve"]:
    """Local quadratic regression of each column of y on x, over the share `span` of the points."""
    neighbours = max(int(span * x.size), _MIN_NEIGHBOURS)
    # Row i holds the offsets from point i, in units of the distance to its last neighbour.
    offset = x - x[:, None]
    offset /= np.sort(np.abs(offset), axis=1)[:, [neighbours - 1]]
    square = offset**2
    powers = np.stack([np.ones(offset.shape), offset, square], axis=1)
    near = np.maximum(1.0 - np.abs(offset) * square, 0.0)
    tricube = near * near * near
    weighted = powers * tricube[:, None]
    # The smooth at a point is the intercept of its weighted least-squares fit.
    smoother = (np.linalg.inv(weighted @ powers.mT)[:, :1] @ weighted)[:, 0]
    return smoother @ y


def _fit_matern(
    batch: Batch, source: AlignedSource, smooth: Values | None, scale: Values
) -> BatchNoise:
    """C of step 3, for σ = `scale`, from the residuals about `smooth` or the replicates' mean."""
    centre = source.mean if smooth is None else smooth
    by_curve = zip(source.values, centre.T, scale.T, strict=True)
    residuals = packed([np.nan_to_num((runs - mean) / sd) for runs, mean, sd in by_curve])
    count = source.runs
    complete = source.counts == count
    # In units of the mean spacing, near enough, so that a rate of 1 is a fair start.
    position = (batch.x - batch.x[0]) / np.ptp(batch.x, axis=0) * batch.sizes

    def noise_of(log_params: np.ndarray, curves: np.ndarray) -> BatchNoise:
        sd, rate = np.exp(np.moveaxis(log_params, -1, 0))
        noise = BatchNoise.matern(position[:, None, curves] * rate, sd)
        return noise.with_variance(noise.variance * (1 + NUGGET)).only(complete[:, None, curves])

    # Residuals about their own mean are worth one run less.
    worth = count - 1 if smooth is None else count
    draws = NoiseDraws(residuals, worth.astype(float), owner=np.arange(count.size))
    variance = np.sum(residuals**2, axis=(0, 2)) / source.counts.sum(axis=0)
    start = np.column_stack([0.5 * np.log(variance), np.zeros(count.size)])
    log_params, _ = posterior_mode(noise_of, draws, start, Prior(start, np.full(2, _FLAT_SD)))
    sd, rate = np.exp(log_params.T)
    return BatchNoise.matern(position * rate, sd * scale)


def combine(batch: Batch, recipe: Recipe, pool: bool) -> Combination:
    """Every curve's weighted mean and noise, with no other variant."""
    suits_loess = same_for_all(batch.x) and _MIN_LOESS_POINTS <= len(batch.x) <= MAX_DENSE_POINTS
    if recipe.span and not suits_loess:
        raise InputError(
            f"the paper's Mira-Titan recipe needs one grid of {_MIN_LOESS_POINTS} to "
            f"{MAX_DENSE_POINTS} points"
        )
    precision = _run_precisions(batch, recipe, pool)
    weights = {}  # Λ
    for source in batch.sources:
        weight = _running_mean(precision[source.name] * source.counts, recipe.window)
        weights[source.name] = np.where(np.isfinite(source.full_mean), weight, 0.0)
    total = sum(weights.values(), np.zeros(batch.x.shape))
    weighted = sum(
        weights[source.name] * np.nan_to_num(source.full_mean) for source in batch.sources
    )
    y = weighted / np.where(total > 0, total, 1.0)
    smooth = None if recipe.span is None else loess(batch.x[:, 0], y, recipe.span)

    noises, sources = [], {}
    for source in batch.sources:
        with np.errstate(divide="ignore"):
            noise = BatchNoise.white(1.0 / weights[source.name])
            run_sd = precision[source.name] ** -0.5
        if recipe.correlated and source.kind == "replicated":
            variance = noise.variance * source.runs if recipe.window > 1 else run_sd**2
            scale = np.sqrt(np.where(source.counts > 0, variance, 1.0))
            run = _fit_matern(batch, source, smooth, scale)
            noise = run.only(source.seen) if recipe.per_run else source.averaged(run)
            run_sd = np.sqrt(run.variance)
        noises.append(noise)
        sources[source.name] = SourceNoise(np.zeros(y.shape), run_sd)
    # Only the covariance is that of generalised least squares: ȳ keeps the weights of step 2.
    merged = merge_all([Estimate(np.zeros(y.shape), noise) for noise in noises])
    variants = [[only] for only in Combined.split(batch, Estimate(y, merged.noise))]
    return Combination(variants, sources)
