"""Rank-normalised split R-hat and bulk effective sample size, as ArviZ defines them.

They run between blocks of sampling, where ArviZ's import and overhead would cost more than the
sampling does. The tests hold them to ArviZ's values.
"""

import functools

import numpy as np
from scipy.special import ndtri

MAX_RHAT = 1.01
MIN_ESS = 400.0


@functools.lru_cache(maxsize=8)
def _scores(size: int) -> np.ndarray:
    """Normal scores of the ranks 1, 1.5, 2, ..., size."""
    return ndtri((np.arange(2, 2 * size + 1) / 2.0 - 0.375) / (size + 0.25))


def _normalised(draws: np.ndarray) -> np.ndarray:
    _, place, ties = np.unique(draws, return_inverse=True, return_counts=True)
    return _scores(draws.size)[2 * ties.cumsum() - ties - 1][place].reshape(draws.shape)


def _rhat(chains: np.ndarray) -> float:
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return (
        float(np.sqrt((n - 1) / n + chains.mean(axis=1).var(ddof=1) / within))
        if within > 0
        else np.inf
    )


def _ess(chains: np.ndarray) -> float:
    """Geyer's initial monotone sequence."""
    n, means = chains.shape[1], chains.mean(axis=1)
    power = np.abs(np.fft.rfft(chains - means[:, None], 2 * n)) ** 2
    autocov = np.fft.irfft(power.mean(axis=0))[:n] / n
    if not autocov[0] > 1e-20:
        return 0.0
    rho = 1.0 - (autocov[0] * n / (n - 1) - autocov) / (autocov[0] + means.var(ddof=1))
    rho[0] = 1.0
    pairs = rho[: (n - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    last = np.append(np.flatnonzero(pairs <= 0), pairs.size - 1)[0]
    time = 2.0 * np.minimum.accumulate(pairs[:last]).sum() - 1.0 + max(rho[2 * last], 0.0)
    return float(chains.size / max(time, 1.0 / np.log10(chains.size)))


def diagnose(draws: np.ndarray) -> tuple[float, float]:
    """R-hat and bulk effective sample size of (chain, draw) values."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normalised(split)
    folded = _normalised(np.abs(split - np.median(split)))
    return max(_rhat(bulk), _rhat(folded)), _ess(bulk)
