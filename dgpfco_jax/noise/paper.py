"""The paper's noise recipe: a precision-weighted mean, and a Matérn fit to the replicates."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dgpfco_jax._base.checks import MAX_DENSE_POINTS
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.curves.suite import Recipe
from dgpfco_jax.noise.batch import Batch, Runs, shared
from dgpfco_jax.noise.chains import Chain, Estimate, merge_all
from dgpfco_jax.noise.scoring import Prior, Rows, maximise
from dgpfco_jax.noise.standardised import Combined, SourceNoise


def _regressed(batch: Batch, runs: Runs, pool: bool) -> np.ndarray:
    """One run's precision, from a straight line through the log variance of the replicates."""
    squares = np.column_stack(
        [np.nansum((v - runs.mean[:, i]) ** 2, axis=0) for i, v in enumerate(runs.values)]
    )
    used = (runs.counts > 1) & (squares > 0)
    log_variance = np.log(np.where(used, squares, 1.0) / np.maximum(runs.counts - 1, 1))
    u = np.broadcast_to(batch.position(batch.span(runs, pool)), used.shape)

    def mean(array: np.ndarray) -> np.ndarray:
        return np.average(array, weights=used, axis=None if pool else 0)

    u = u - mean(u)
    return np.exp(-mean(log_variance) - u * mean(u * log_variance) / np.maximum(mean(u * u), 1e-12))


def _run_precisions(batch: Batch, recipe: Recipe, pool: bool) -> dict[str, np.ndarray]:
    precision = {}
    for runs in sorted(batch.sources, key=lambda runs: runs.kind == "single"):
        if runs.name in recipe.precision:
            precision[runs.name] = (
                recipe.precision[runs.name](batch.x) * batch.unit**2 + 0.0 * batch.x
            )
        elif runs.kind == "replicated":
            precision[runs.name] = _regressed(batch, runs, pool)
        elif runs.kind == "single":
            partner = batch.partner(runs)
            gap, both = batch.gap(runs, partner)
            excess = gap**2 * precision[partner.name] - 1.0 / partner.counts.max(axis=0)
            variance = np.average(excess, weights=both, axis=None if pool else 0)
            precision[runs.name] = precision[partner.name] * (
                recipe.ratio or 1.0 / np.maximum(variance, 0.01)
            )
        elif runs.kind == "cov":
            raise InputError(
                f"noise='paper' cannot use the covariance of source {runs.name!r}; use 'joint'"
            )
        else:
            precision[runs.name] = 1.0 / (runs.variance * np.maximum(runs.counts, 1))
    return precision


def _running_mean(array: np.ndarray, window: int) -> np.ndarray:
    means = sliding_window_view(array, window, axis=0).mean(axis=-1)
    return np.pad(means, (((window - 1) // 2, window // 2), (0, 0)), "edge")


def loess(x: np.ndarray, y: np.ndarray, span: float) -> np.ndarray:
    """Local quadratic regression with tricube weights, of each column of y on x."""
    offset = x - x[:, None]
    offset /= np.sort(np.abs(offset), axis=1)[:, [max(int(span * x.size), 5) - 1]]
    powers = np.stack([np.ones(offset.shape), offset, offset**2], axis=1)
    near = np.maximum(1.0 - np.abs(offset) * powers[:, 2], 0.0)
    weighted = powers * (near * near * near)[:, None]
    return (np.linalg.inv(weighted @ powers.mT)[:, :1] @ weighted)[:, 0] @ y


def _matern(batch: Batch, runs: Runs, centre: np.ndarray | None, scale: np.ndarray) -> Chain:
    """One run's noise: τ²·Matérn, by maximum likelihood on the residuals over `scale`."""
    about = runs.mean if centre is None else centre
    residuals = np.zeros((*about.shape, max(map(len, runs.values))))
    for i, values in enumerate(runs.values):
        residuals[:, i, : len(values)] = np.nan_to_num((values - about[:, i]) / scale[:, i]).T
    count = runs.counts.max(axis=0)
    seen = runs.counts == count
    u = (batch.x - batch.x[0]) / np.ptp(batch.x, axis=0) * batch.sizes

    def build(point: np.ndarray, group: np.ndarray) -> Chain:
        sd, rate = np.exp(np.moveaxis(point, -1, 0))
        noise = Chain.matern(u[:, None, group] * rate, sd)
        return noise._replace(variance=noise.variance * (1 + 1e-8)).only(seen[:, None, group])

    curves = np.arange(count.size)
    level = np.sum(residuals**2, axis=(0, 2)) / runs.counts.sum(axis=0)
    start = np.column_stack([0.5 * np.log(level), np.zeros(count.size)])
    rows = Rows(residuals, count - (centre is None), curves)
    sd, rate = np.exp(maximise(build, rows, start, Prior(start, np.full(2, 30.0)))[0].T)
    return Chain.matern(u * rate, sd * scale)


def combine(batch: Batch, recipe: Recipe, pool: bool) -> list[Combined]:
    """Every curve's weighted mean and noise."""
    if recipe.span and (shared(batch.x).shape[1] > 1 or not 35 <= len(batch.x) <= MAX_DENSE_POINTS):
        raise InputError(
            f"the paper's Mira-Titan recipe needs one grid of 35 to {MAX_DENSE_POINTS} points"
        )
    precision = _run_precisions(batch, recipe, pool)
    weights = {}
    for runs in batch.sources:
        weight = _running_mean(precision[runs.name] * runs.counts, recipe.window)
        weights[runs.name] = np.where(np.isfinite(runs.raw), weight, 0.0)
    total = sum(weights.values(), np.zeros(batch.x.shape))
    weighted = sum(weights[runs.name] * np.nan_to_num(runs.raw) for runs in batch.sources)
    y = weighted / np.where(total > 0, total, 1.0)
    centre = None if recipe.span is None else loess(batch.x[:, 0], y, recipe.span)

    parts, sources = [], {}
    for runs in batch.sources:
        with np.errstate(divide="ignore"):
            noise = Chain.white(1.0 / weights[runs.name])
            run_sd = precision[runs.name] ** -0.5
        if recipe.correlated and runs.kind == "replicated":
            smoothed = noise.variance * runs.counts.max(axis=0) if recipe.window > 1 else run_sd**2
            run = _matern(batch, runs, centre, np.sqrt(np.where(runs.counts > 0, smoothed, 1.0)))
            noise = run.only(runs.seen) if recipe.per_run else runs.averaged(run).noise
            run_sd = np.sqrt(run.variance)
        parts.append(Estimate(np.zeros(y.shape), noise))
        sources[runs.name] = SourceNoise(np.zeros(y.shape), run_sd)
    return Combined.split(batch, Estimate(y, merge_all(parts).noise), sources)
