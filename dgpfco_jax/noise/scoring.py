"""Fit the parameters θ of many noise models at once, by Fisher scoring in O(n).

Rows r of pure noise, worth m independent draws in all, have the innovations ε_ri and their
variances f_i (see `markov`). The log-likelihood and the information are

    ℓ(θ) = −½·∑_i (m·log f_i + ∑_r ε_ri² / f_i),
    I(θ) = ∑_i (∑_r ∇ε_ri·∇ε_riᵀ / f_i + ½·m·∇log f_i·∇log f_iᵀ),

with gradients by forward differences. Under a prior N(μ, Λ⁻¹) with Λ diagonal, a step is

    θ → θ + (I + Λ)⁻¹·(∇ℓ − Λ·(θ − μ)),

which is shortened if it is long, or if it lowers the posterior. At the mode, (I + Λ)⁻¹ is the
posterior covariance. A learnt prior sd changes Λ as the search goes: see `Prior`.

An *owner* has one θ: it is a curve, or a whole pool. Most constants here steer the search and are
no part of the model. Each benchmark that learns a noise runs them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from dgpfco_jax.noise.batch import chunked
from dgpfco_jax.noise.markov import BatchNoise, innovations, observed_span

# The step of the forward differences.
_DIFFERENCE = 1e-5
_MAX_STEPS = 40
# No parameter moves further than this in one step.
_MAX_MOVE = 1.0
# An owner takes a share of the full step, which these multiply after a success and a failure.
_LENGTHEN = 2.0
_SHORTEN = 0.3
# Stop when a step promises less log-likelihood than this.
_TOLERANCE = 0.01
# A learnt prior variance is at least this share of its ceiling.
_LEAST_VARIANCE_SHARE = 1e-4
# The working arrays hold about this many numbers, of which a noise takes so many at each point.
_BLOCK_NUMBERS = 2_000_000
_NUMBERS_PER_POINT = 24
# One group of a large pool may exceed that. Its rows are then filtered this many numbers at a time.
_ROW_BLOCK_NUMBERS = 8_000_000
# Added white noise is stood for by this many rows of random signs.
_WHITE_ROWS = 16

Parameters: TypeAlias = Float[np.ndarray, "owner parameter"]
Matrices: TypeAlias = Float[np.ndarray, "owner parameter parameter"]
# From parameters (trial, group, parameter) and the groups' numbers, to their noise on axes
# (point, trial, group).
NoiseFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], BatchNoise]


class NoiseDraws(NamedTuple):
    """Rows of pure noise, in groups that have one covariance each.

    Attributes:
        values: padded with rows of zeros.
        counts: m, how many independent draws each group is worth.
        owner: whose parameters each group informs.
    """

    values: Float[np.ndarray, "point group row"]
    counts: Float[np.ndarray, " group"]
    owner: Int[np.ndarray, " group"]


def packed(groups: Sequence[np.ndarray]) -> Float[np.ndarray, "point group row"]:
    """Groups of (row, point) draws in one array.

    A group with more rows than points is replaced by its QR factor, which is smaller and has the
    same sum of outer products.
    """
    groups = [
        np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows for rows in groups
    ]
    values = np.zeros((groups[0].shape[1], len(groups), max(map(len, groups))))
    for i, rows in enumerate(groups):
        values[:, i, : len(rows)] = rows.T
    return values


class Prior(NamedTuple):
    """Independent normal priors.

    Attributes:
        learnt_sd: sets of parameters whose common sd the data choose, up to `sd`. By MacKay's
            update, its square is ∑(θ_j − μ_j)² / (1 + the number of them that the data fix).
    """

    mean: Float[np.ndarray, "*owner parameter"]
    sd: Float[np.ndarray, " parameter"]
    learnt_sd: tuple[slice, ...] = ()


def _sums_over_rows(
    values: Float[np.ndarray, "point group row"], noise: BatchNoise
) -> tuple[
    Float[np.ndarray, "point trial group"],
    Float[np.ndarray, "group parameter parameter"],
    Float[np.ndarray, "point trial #group"],
]:
    """∑ ε², the products of the changes of ε / √f between trials, and 1 / f."""
    points, groups, rows = values.shape
    trials = noise.variance.shape[1]
    squares = np.zeros((points, trials, groups))
    products = np.zeros((groups, trials - 1, trials - 1))
    seen = observed_span(noise)
    for some in chunked(np.arange(rows), _ROW_BLOCK_NUMBERS // squares.size):
        error, precision = innovations(values.take(some, axis=-1)[:, None], noise)
        error = error[seen]
        squares[seen] += np.vecdot(error, error)
        shift = error[:, 1:] - error[:, :1]
        shift *= np.sqrt(precision[seen, :1, :, None])
        shift = shift.transpose(2, 1, 0, 3).reshape(groups, trials - 1, -1)
        products += shift @ shift.mT
    return squares, products, precision


def _likelihood(
    noise_of: NoiseFunction,
    draws: NoiseDraws,
    params: Parameters,
    active: Bool[np.ndarray, " owner"],
) -> tuple[Float[np.ndarray, " owner"], Parameters, Matrices]:
    """ℓ, ∇ℓ and I of the active owners, and zeros for the others."""
    owners, size = params.shape
    value, score = np.zeros(owners), np.zeros((owners, size))
    information = np.zeros((owners, size, size))
    # Trial 0 is at the parameters, and trial 1 + j is a little further along the jth.
    offsets = _DIFFERENCE * np.eye(size + 1, size, -1)[:, None]
    points, _, rows = draws.values.shape
    width = _BLOCK_NUMBERS // ((size + 1) * points * (rows + _NUMBERS_PER_POINT))
    for groups in chunked(np.flatnonzero(active[draws.owner]), width):
        owner, count = draws.owner[groups], draws.counts[groups]
        noise = noise_of(params[owner] + offsets, groups)
        squares, shift_products, precision = _sums_over_rows(draws.values[:, groups], noise)
        log_precision = np.log(np.where(precision == 0, 1.0, precision))
        by_trial = 0.5 * np.sum(count * log_precision - precision * squares, axis=0)
        # The changes of log f, on axes (group, parameter, point).
        spread = (log_precision[:, 1:] - log_precision[:, :1]).transpose(2, 1, 0)
        products = shift_products + 0.5 * count[:, None, None] * spread @ spread.mT
        np.add.at(value, owner, by_trial[0])
        np.add.at(score, owner, (by_trial[1:] - by_trial[0]).T / _DIFFERENCE)
        np.add.at(information, owner, products / _DIFFERENCE**2)
    return value, score, information


def _learnt_variance(
    prior: Prior, part: slice, mode: Parameters, precision: Parameters, cov: Matrices
) -> Float[np.ndarray, " owner"]:
    """The prior variance of one set of `Prior.learnt_sd`."""
    posterior_over_prior = precision * np.einsum("oii->oi", cov)
    fixed_by_data = np.sum(1.0 - posterior_over_prior[:, part], axis=1)
    squares = np.sum((mode - prior.mean)[:, part] ** 2, axis=1)
    ceiling = prior.sd[part][0] ** 2
    return np.clip(squares / (fixed_by_data + 1.0), _LEAST_VARIANCE_SHARE * ceiling, ceiling)


def posterior_mode(
    noise_of: NoiseFunction, draws: NoiseDraws, start: Parameters, prior: Prior
) -> tuple[Parameters, Matrices]:
    """Each owner's mode and covariance. The mode is NaN if the likelihood was never finite."""
    owners, size = start.shape
    best, trial = start.copy(), start.copy()
    value = np.full(owners, -np.inf)
    score = np.zeros(start.shape)
    information = np.zeros((owners, size, size))
    precision = np.tile(prior.sd**-2.0, (owners, 1))  # Λ
    active = np.ones(owners, bool)
    step_share = np.ones(owners)

    def penalty(params: np.ndarray) -> np.ndarray:
        return 0.5 * np.sum(precision * (params - prior.mean) ** 2, axis=1)

    def full_step() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The posterior's covariance and slope at the best parameters, and the step from there."""
        cov = np.linalg.inv(information + precision[:, None] * np.eye(size))
        slope = score - precision * (best - prior.mean)
        return cov, slope, np.einsum("oij,oj->oi", cov, slope)

    for _ in range(_MAX_STEPS):
        new_value, new_score, new_information = _likelihood(noise_of, draws, trial, active)
        finite = np.isfinite(new_information).all(axis=(1, 2))
        better = active & finite & (new_value - penalty(trial) >= value - penalty(best))
        best[better], value[better] = trial[better], new_value[better]
        score[better], information[better] = new_score[better], new_information[better]
        longer = np.minimum(1.0, _LENGTHEN * step_share)
        step_share = np.where(better, longer, _SHORTEN * step_share)

        cov, _, move = full_step()
        for part in prior.learnt_sd:
            variance = _learnt_variance(prior, part, best + move, precision, cov)
            precision[active, part] = 1.0 / variance[active, None]

        cov, slope, move = full_step()
        promised = 0.5 * step_share * np.vecdot(slope, move)
        active &= promised > _TOLERANCE
        if not active.any():
            break
        largest = np.abs(move).max(axis=1)
        trial = best + move * (step_share * _MAX_MOVE / np.maximum(largest, _MAX_MOVE))[:, None]
    return np.where(np.isfinite(value)[:, None], best, np.nan), cov


def blurred_mode(
    noise_of: NoiseFunction,
    draws: NoiseDraws,
    blur: Float[np.ndarray, "point group"],
    start: Parameters,
    prior: Prior,
) -> tuple[Parameters, Matrices]:
    """`posterior_mode`, with white noise of the variance `blur` added to the model and the draws.

    The likelihood sees only the sum of the rows' outer products, so further rows can stand for that
    noise. Their signs are fixed, so that the fit depends on the data alone.
    """

    def blurred(params: np.ndarray, groups: np.ndarray) -> BatchNoise:
        return noise_of(params, groups).plus_white(blur[:, None, groups])

    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(blur), 1, _WHITE_ROWS))
    rows = signs * np.sqrt(blur * draws.counts / _WHITE_ROWS)[..., None]
    draws = draws._replace(values=np.concatenate([draws.values, rows], axis=-1))
    return posterior_mode(blurred, draws, start, prior)
