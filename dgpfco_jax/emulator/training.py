"""From a design and its curves to the tables that an emulator predicts with."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.threads import in_threads, progress_bar
from dgpfco_jax.emulator import process
from dgpfco_jax.emulator.process import WeightProcess

PAPER_COMPONENTS = 10
MAX_COMPONENTS = 32
_STARTS = {"matern": 2, "paper": 5}
# Hyperparameters are fitted on at most this many runs; predictions use all.
_TRAINING_RUNS = 300
NORMAL_95 = 1.959964


class Tables(NamedTuple):
    """m runs of p inputs, q components of curves of n points, and r further modes of error.

    Attributes:
        low, high: the design's range, which `unit` maps to [−½, ½].
        design: (m, p), so scaled.
        centre, basis: a curve is centre + weights @ basis; (n,) and (q, n).
        rest: (r, n) further modes of error, each times its sd: the truncated components, and
            what the training curves have in common.
        rates, amplitude, trend: the kernels' (q, p), (q,) and (q,) hyperparameters.
        scatter: (q,) the variance of a weight that the parameters do not explain.
        dual: (q, m) inverse covariance times the training weights.
        whiten: (q, m, m) inverse Cholesky factors.
        calibration: (n,) multiplies the predictive sd.
    """

    low: Any
    high: Any
    design: Any
    centre: Any
    basis: Any
    rest: Any
    rates: Any
    amplitude: Any
    trend: Any
    scatter: Any
    dual: Any
    whiten: Any
    calibration: Any


def unit(params: Any, low: Any, high: Any) -> Any:
    """Inputs scaled to [−½, ½]. A constant column becomes zero."""
    varies = high > low
    return (params - 0.5 * (low + high)) * varies / (high - low + ~varies)


def _components(singular: np.ndarray, kernel: str, wanted: int | None) -> int:
    rank = int(np.sum(singular > 1e-9 * singular[0]))
    if wanted or kernel == "paper":
        return min(rank, wanted or PAPER_COMPONENTS)
    left = np.cumsum(singular[::-1] ** 2)[::-1]
    return max(1, min(rank, MAX_COMPONENTS, int(np.sum(left > 1e-7 * left[0]))))


def _processes(
    design: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    kernel: str,
    seed: int,
    progress: bool,
) -> list[WeightProcess]:
    """The best of several starts for each component."""
    random = np.random.default_rng(seed)
    prior = process.prior_for(kernel, design.shape[1])
    rows = np.sort(random.permutation(len(design))[:_TRAINING_RUNS])
    jobs = [
        (w[rows], v[rows], process.starts(prior, _STARTS[kernel], random))
        for w, v in zip(weights, noise, strict=True)
    ]
    with progress_bar(len(jobs), "training", "component", progress) as bar:

        def best(job: Any) -> WeightProcess:
            ends = [
                jax.device_get(process.train(kernel, start, prior, design[rows], *job[:2]))
                for start in job[2]
            ]
            bar.update()
            return min(ends, key=lambda end: end[0])[1]

        return in_threads(best, jobs)


def _calibration(errors: np.ndarray, variance: np.ndarray, inputs: int, points: int) -> np.ndarray:
    """The factor that makes 95% intervals cover 95% of the leave-one-out errors, point by point.

    Those errors are a little too small, since the hyperparameters have seen the run left out;
    Akaike's final prediction error makes up for that.
    """
    runs = len(errors)
    scores = np.abs(errors) / np.sqrt(np.maximum(variance, 1e-300))
    squares = (np.quantile(scores, 0.95, axis=0, method="weibull") / NORMAL_95) ** 2
    squares = np.minimum(squares, 1e6).reshape(-1, points)
    squares = uniform_filter1d(squares, max(1, points // 12), mode="nearest").ravel()
    fitted = min(inputs + 3, runs / 2)
    return np.sqrt(
        (runs * np.maximum(squares, 0.0) + 5.0) / (runs + 5.0) * (runs + fitted) / (runs - fitted)
    )


def build(
    params: np.ndarray,
    curves: np.ndarray,
    sd: np.ndarray,
    kernel: str,
    components: int | None,
    seed: int,
    progress: bool,
) -> Tables:
    """Train on checked arrays. Curves of shape (m, ..., n) are joined end to end."""
    points = curves.shape[-1]
    curves = curves.reshape(len(params), -1)
    sd = sd.reshape(len(params), -1)
    low = params.min(axis=0)
    high = params.max(axis=0)
    centre = curves.mean(axis=0)
    design = unit(params, low, high)
    runs = len(params)
    size = np.abs(curves - centre).max()
    if not np.ptp(curves, axis=0).any():
        raise InputError("all the curves are the same, so there is nothing to emulate")
    left, singular, right = np.linalg.svd((curves - centre) / size, full_matrices=False)
    q = _components(singular, kernel, components)
    weights = left.T * np.sqrt(runs)
    modes = right * singular[:, None] / np.sqrt(runs)
    noise = right[:q] ** 2 @ (sd.T / size) ** 2 * (runs / singular[:q, None] ** 2)

    fitted = _processes(design, weights[:q], noise, kernel, seed, progress)

    def invert(i: int) -> np.ndarray:
        root = np.linalg.cholesky(fitted[i].covariance(design, noise[i], kernel, np))
        return scipy.linalg.solve_triangular(root, np.eye(runs), lower=True)

    whiten = np.array(in_threads(invert, range(q)))
    dual = np.einsum("qji,qj->qi", whiten, np.einsum("qij,qj->qi", whiten, weights[:q]))
    linear = jax.tree.map(lambda *leaves: np.exp(leaves), *fitted)
    scatter = linear.nugget + linear.noise * noise.mean(axis=1)

    # A new curve lies further from the basis than those it was built from.
    outside = runs / max(runs - 1 - q, 1)
    precision, rest = np.sum(whiten**2, axis=1), modes[q:] * outside
    errors = (dual / precision).T @ modes[:q] + weights[q:].T @ rest
    variance = (1.0 / precision).T @ modes[:q] ** 2 + np.sum(rest**2, axis=0)
    calibration = _calibration(errors, variance, int(np.sum(high > low)), points)
    if kernel != "paper":
        # Uncertainty that the curves have, but do not show as scatter, is common to them all.
        common = np.mean((sd / size) ** 2, axis=0) / calibration**2 - variance.mean(axis=0)
        rest = np.vstack([rest, np.sqrt(np.maximum(common, 0.0))])
    return Tables(
        low, high, design, centre, size * modes[:q], size * rest,
        linear.rates, linear.amplitude, linear.trend, scatter, dual, whiten, calibration,
    )  # fmt: skip
