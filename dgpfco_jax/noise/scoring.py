"""Fit the parameters of many noise models at once, by Fisher scoring in O(n)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgpfco_jax.noise.chains import Chain, innovations

_DIFFERENCE = 1e-5
_MAX_STEPS = 40
_MAX_MOVE = 1.0
# Stop when a step promises less log-likelihood than this.
_TOLERANCE = 0.01
# Bounds the working arrays, in numbers.
_BLOCK = 2_000_000

# From parameters (trial, group, p) and the groups' indices to noise on (point, trial, group).
Build = Callable[[np.ndarray, np.ndarray], Chain]


class Rows(NamedTuple):
    """Draws of pure noise, in groups that are observed at the same points.

    Attributes:
        values: (point, group, row), padded with zeros.
        counts: how many independent rows each group is worth.
        owner: which parameter vector each group informs.
    """

    values: np.ndarray
    counts: np.ndarray
    owner: np.ndarray


class Prior(NamedTuple):
    """Independent normal priors.

    Attributes:
        learnt: sets of parameters whose common sd the data choose, up to `sd`.
        heavy: parameters whose prior pulls ever less beyond one sd, as a Cauchy's does.
    """

    mean: np.ndarray
    sd: np.ndarray
    learnt: tuple[slice, ...] = ()
    heavy: tuple[int, ...] = ()


def _expand(build: Build, rows: Rows, point: np.ndarray, active: np.ndarray) -> list[np.ndarray]:
    """Log-likelihood, score and information of the active owners."""
    owners, size = point.shape
    totals = [np.zeros(owners), np.zeros((owners, size)), np.zeros((owners, size, size))]
    steps = _DIFFERENCE * np.eye(size + 1, size, -1)[:, None]
    groups = np.flatnonzero(active[rows.owner])
    width = max(1, _BLOCK // ((size + 1) * rows.values.shape[0] * (rows.values.shape[2] + 24)))
    for group in np.split(groups, range(width, groups.size, width)):
        noise = build(point[rows.owner[group]] + steps, group)
        error, weight = innovations(rows.values[:, None, group], noise)
        count = rows.counts[group]
        log_weight = np.log(np.where(weight == 0, 1.0, weight))
        value = 0.5 * np.sum(count * log_weight - weight * np.vecdot(error, error), axis=0)
        shift = (error[:, 1:] - error[:, :1]) * np.sqrt(weight[:, :1, :, None])
        shift = shift.transpose(2, 1, 0, 3).reshape(group.size, size, -1)
        spread = (log_weight[:, 1:] - log_weight[:, :1]).transpose(2, 1, 0)
        information = (
            shift @ shift.mT + 0.5 * count[:, None, None] * spread @ spread.mT
        ) / _DIFFERENCE**2
        parts = value[0], (value[1:] - value[0]).T / _DIFFERENCE, information
        for total, part in zip(totals, parts, strict=True):
            np.add.at(total, rows.owner[group], part)
    return totals


def maximise(
    build: Build, rows: Rows, start: np.ndarray, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """Each owner's posterior mode, of shape (owner, p), and its covariance."""
    owners, size = start.shape
    best = start.copy()
    trial = start.copy()
    active = np.ones(owners, bool)
    value = np.full(owners, -np.inf)
    score = np.zeros(start.shape)
    information = np.zeros((owners, size, size))
    precision = np.tile(prior.sd**-2.0, (owners, 1))
    reach = np.ones(owners)

    def penalty(point: np.ndarray) -> np.ndarray:
        return 0.5 * np.sum(precision * (point - prior.mean) ** 2, axis=1)

    for _ in range(_MAX_STEPS):
        new = _expand(build, rows, trial, active)
        sound = np.isfinite(new[2]).all(axis=(1, 2))
        better = active & sound & (new[0] - penalty(trial) >= value - penalty(best))
        for kept, fresh in zip((best, value, score, information), (trial, *new), strict=True):
            kept[better] = fresh[better]
        reach = np.where(better, np.minimum(1.0, 2.0 * reach), 0.3 * reach)
        for j in prior.heavy:
            spread = np.maximum(np.abs(best - prior.mean)[active, j], prior.sd[j])
            precision[active, j] = spread**-2.0
        for refresh in (True, False):
            cov = np.linalg.inv(information + precision[:, None] * np.eye(size))
            slope = score - precision * (best - prior.mean)
            move = np.einsum("oij,oj->oi", cov, slope)
            for part in prior.learnt if refresh else ():
                # MacKay's update: the squares of the coefficients over the number the data fix.
                fixed = np.sum(1.0 - (precision * np.einsum("oii->oi", cov))[:, part], axis=1)
                squares = np.sum((best + move - prior.mean)[:, part] ** 2, axis=1)
                variance = np.clip(
                    squares / (fixed + 1.0), 1e-4 * prior.sd[part][0] ** 2, prior.sd[part][0] ** 2
                )
                precision[active, part] = 1.0 / variance[active, None]
        active &= reach * np.vecdot(slope, move) > 2.0 * _TOLERANCE
        if not active.any():
            break
        largest = np.abs(move).max(axis=1)
        trial = best + move * (reach * _MAX_MOVE / np.maximum(largest, _MAX_MOVE))[:, None]
    return np.where(np.isfinite(value)[:, None], best, np.nan), cov
