"""Rank-normalised split R-hat and bulk effective sample size, as ArviZ defines them.

Each chain is split in half, which gives m chains of n draws. A draw of rank r among all N = m·n
is replaced by its normal score, Φ⁻¹((r − 3/8) / (N + 1/4)). With W the mean of the chains'
variances and B the variance of their means,

    V = W·(n − 1)/n + B
    R-hat = √(V / W)
    ρ_t = 1 − (W − the chains' mean autocovariance at lag t) / V
    ESS = N / τ,  τ = −1 + 2·Σ_k (ρ_2k + ρ_2k+1).

The sum is Geyer's initial monotone sequence: it stops before the first pair that is not positive,
and no pair may exceed the one before. R-hat is the worse of its values for the draws and for
their distances from the median, which tells chains of unequal spread apart.

They run between blocks of sampling, where ArviZ's import and overhead would cost more than the
sampling does. tests/sampling/test_diagnostics.py holds them to ArviZ's values.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

# A curve has converged when it meets both.
MAX_RHAT = 1.01
MIN_ESS = 400.0

# Chains whose scores have no more variance than this never moved.
_STUCK_VARIANCE = 1e-20


class Diagnostics(NamedTuple):
    """How the sampling of one curve went.

    Attributes:
        rhat: the largest R-hat among theta_s, theta_w and the log-likelihood; or, in a user's
            model, among all entries of all sites.
        ess: the smallest bulk effective sample size among them.
        iterations: those of each chain, summed over all runs, any pilot included.
        likelihood_calls: those of the weighted draws, and those that the chains needed. Angles
            that were tried ahead, and then not needed, do not count.
    """

    rhat: float
    ess: float
    iterations: int
    likelihood_calls: int

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return bool(self.rhat <= MAX_RHAT and self.ess >= MIN_ESS)


@functools.lru_cache(maxsize=8)
def _score_table(size: int) -> Float[np.ndarray, " rank"]:
    """Normal scores of the ranks 1, 1.5, 2, ..., size. Ties give the half ranks."""
    ranks = np.arange(2, 2 * size + 1) / 2.0
    return ndtri((ranks - 0.375) / (size + 0.25))


def _normal_scores(draws: Float[np.ndarray, "chain draw"]) -> Float[np.ndarray, "chain draw"]:
    _, distinct_index, ties = np.unique(draws, return_inverse=True, return_counts=True)
    twice_mean_rank = 2 * ties.cumsum() - ties + 1
    distinct_scores = _score_table(draws.size)[twice_mean_rank - 2]
    return distinct_scores[distinct_index].reshape(draws.shape)


def _rhat(scores: Float[np.ndarray, "chain draw"]) -> float:
    n = scores.shape[1]
    within = scores.var(axis=1, ddof=1).mean()
    between = scores.mean(axis=1).var(ddof=1)
    if within > 0:
        return float(np.sqrt((n - 1) / n + between / within))
    return np.inf


def _ess(scores: Float[np.ndarray, "chain draw"]) -> float:
    n, means = scores.shape[1], scores.mean(axis=1)
    power = np.abs(np.fft.rfft(scores - means[:, None], 2 * n)) ** 2
    autocov = np.fft.irfft(power.mean(axis=0))[:n] / n
    if not autocov[0] > _STUCK_VARIANCE:
        return 0.0
    within = autocov[0] * n / (n - 1)
    rho = 1.0 - (within - autocov) / (autocov[0] + means.var(ddof=1))
    rho[0] = 1.0
    pair_count = (n - 1) // 2
    pairs = rho[: 2 * pair_count].reshape(-1, 2).sum(axis=1)
    not_positive = np.flatnonzero(pairs <= 0)
    stop = not_positive[0] if not_positive.size else pair_count - 1
    monotone = np.minimum.accumulate(pairs[:stop])
    # As in ArviZ, the next even lag counts if it is positive, and ESS is at most N·log10 N.
    tau = 2.0 * monotone.sum() - 1.0 + max(rho[2 * stop], 0.0)
    return float(scores.size / max(tau, 1.0 / np.log10(scores.size)))


def diagnose(draws: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """R-hat and the bulk effective sample size of one quantity."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split)))
    return max(_rhat(bulk), _rhat(folded)), _ess(bulk)
