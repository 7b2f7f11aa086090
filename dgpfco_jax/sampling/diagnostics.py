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
from typing import NamedTuple, TypeAlias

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


_Draws: TypeAlias = Float[np.ndarray, "*entry chain draw"]
_Each: TypeAlias = Float[np.ndarray, "*entry"] | float


def _normal_scores(draws: _Draws) -> tuple[_Draws, Float[np.ndarray, "*entry 1 1"]]:
    """The scores, and the median."""
    size = draws.shape[-2] * draws.shape[-1]
    order = draws.reshape(-1, size).argsort(axis=1)
    order += size * np.arange(len(order))[:, None]
    ordered = draws.ravel()[order]
    # Equal draws lie together, and share the mean of their first and last places.
    is_new = np.diff(ordered, prepend=np.nan) != 0
    starts = np.flatnonzero(is_new)
    ties = np.diff(starts, append=draws.size)
    scores = np.empty(draws.size)
    scores[order.ravel()] = np.repeat(_score_table(size)[2 * (starts % size) + ties - 1], ties)
    median = ordered[:, size // 2 - 1 : size // 2 + 1].mean(axis=1)
    return scores.reshape(draws.shape), median.reshape(*draws.shape[:-2], 1, 1)


def _rhat(scores: _Draws) -> _Each:
    n = scores.shape[-1]
    within = scores.var(axis=-1, ddof=1).mean(axis=-1)
    between = scores.mean(axis=-1).var(axis=-1, ddof=1)
    return np.where(within > 0, np.sqrt((n - 1) / n + between / within), np.inf)


def _ess(scores: _Draws) -> Float[np.ndarray, "*entry"]:
    (chains, n), means = scores.shape[-2:], scores.mean(axis=-1, keepdims=True)
    size, waves = chains * n, np.fft.rfft(scores - means, 2 * n)
    autocov = np.fft.irfft(np.mean(waves.real**2 + waves.imag**2, axis=-2))[..., :n] / n
    variance = autocov[..., :1]
    rho = 1.0 - (variance * n / (n - 1) - autocov) / (variance + means.var(axis=-2, ddof=1))
    rho[..., 0] = 1.0
    count = max(1, (n - 1) // 2)
    pairs = rho[..., : 2 * count - 2 : 2] + rho[..., 1 : 2 * count - 2 : 2]
    monotone = np.maximum(np.minimum.accumulate(pairs, axis=-1), 0.0)
    # As in ArviZ, the next even lag counts if it is positive, and ESS is at most N·log10 N.
    after = np.take_along_axis(rho, 2 * np.sum(monotone > 0, axis=-1, keepdims=True), -1)
    tau = 2.0 * monotone.sum(axis=-1) - 1.0 + np.maximum(after[..., 0], 0.0)
    has_moved = variance[..., 0] > _STUCK_VARIANCE
    return np.where(has_moved, size / np.maximum(tau, 1.0 / np.log10(size)), 0.0)


def diagnose(draws: _Draws) -> tuple[_Each, _Each]:
    """R-hat and the bulk effective sample size of each entry."""
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)
    bulk, median = _normal_scores(split)
    folded, _ = _normal_scores(np.abs(split - median))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.maximum(_rhat(bulk), _rhat(folded)), _ess(bulk)[()]
