"""The noise of one run, learnt from replicates.

It has three parts. A short-range part, of which Matérn 5/2 is one case, has a log sd that is linear
in x (the paper's log-log regression), with bends only where the data demand them, and a correlation
length that is log-linear in x. A slow part moves a whole run up or down: the amplitude mode. The
rest is white.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, exprel

from dgpfco_jax.gp import matern
from dgpfco_jax.noise.batch import Batch, Runs, shared
from dgpfco_jax.noise.chains import Chain, whiten
from dgpfco_jax.noise.scoring import Prior, Rows, maximise

# The parameters, logarithms but for the last. WHITE and SLOW are sds over the short-range part's.
LEVEL, SLOPE, BENDS = 0, 1, slice(2, 6)
RATE, RATE_SLOPE, WHITE, SLOW, SLOW_SLOPE, SLOW_RATE, DAMPING = range(6, 13)
_PRIOR_SD = np.array([10.0, 5.0, 1.0, 1.0, 1.0, 1.0, 2.0, 3.0, 1.5, 1.5, 1.0, 1.5, 1.2])
SIZE = _PRIOR_SD.size

# Interpolated runs are extremely smooth, and a plain fit would chase that at the cost of the slow
# variation, which is what limits the curve. So while fitting, white noise of the share `BLUR` of
# the variance is added to both the residuals and the model. The share `_FLOOR` stays in the model,
# where it stops the fit from trusting interpolation errors that all runs share.
BLUR, _FLOOR = 0.1, 0.03
_FLOOR_ROWS = 16
_MAX_PATTERNS = 32


def run_noise(p: np.ndarray, u: np.ndarray, floor: bool = True) -> Chain:
    """The noise for parameters (..., SIZE) at positions (point, ...); replicates span [0, 1]."""
    centred, held = u - 0.5, np.clip(u, 0.0, 1.0) - 0.5
    bends = np.vecdot(legvander(2.0 * held, 5)[..., 2:], p[..., BENDS])
    sd = np.exp(p[..., LEVEL] + p[..., SLOPE] * centred + bends)
    t = np.exp(p[..., RATE]) * centred * exprel(np.clip(p[..., RATE_SLOPE] * centred, -50.0, 50.0))
    slow = np.exp(p[..., LEVEL] + p[..., SLOW] + p[..., SLOW_SLOPE] * held)
    share = np.exp(2.0 * p[..., WHITE])
    if floor:
        step = np.diff(t, axis=0)
        share = share + _FLOOR * matern.correlation(np.concatenate([step[:1], step]), np)
    parts = Chain.damped(t, sd, 0.2 + 0.78 * expit(p[..., DAMPING])).plus(
        Chain.exponential(np.exp(p[..., SLOW_RATE]) * u, slow)
    )
    return parts._replace(variance=parts.variance + share * sd**2)


class RunModel(NamedTuple):
    """Each curve's parameters (curve, SIZE), a root of their covariance, and the span of x."""

    point: np.ndarray
    root: np.ndarray
    span: np.ndarray

    def take(self, index: np.ndarray) -> "RunModel":
        """These curves, which may repeat."""
        return RunModel(self.point[index], self.root[index], self.span[:, index])

    def noise(self, batch: Batch, floor: bool = True) -> Chain:
        """One run's noise at every point of the batch."""
        return run_noise(shared(self.point.T).T, batch.position(self.span), floor)


def packed(groups: list[np.ndarray]) -> np.ndarray:
    """Groups of (row, point) values on axes (point, group, row). Only their products matter."""
    groups = [
        np.linalg.qr(rows, mode="r") if len(rows) > rows.shape[1] else rows for rows in groups
    ]
    values = np.zeros((groups[0].shape[1], len(groups), max(map(len, groups))))
    for i, rows in enumerate(groups):
        values[:, i, : len(rows)] = rows.T
    return values


def with_floor(values: np.ndarray, count: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Append rows that act as white noise of `variance` (point, group) in each of `count` rows."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(values), 1, _FLOOR_ROWS))
    return np.concatenate(
        [values, signs * np.sqrt(variance * count / _FLOOR_ROWS)[..., None]], axis=-1
    )


def _residuals(runs: Runs, curve: int) -> np.ndarray:
    """(replicate, point) departures from the mean, each with one run's variance; NaN at gaps."""
    count = runs.counts[:, curve]
    residuals = (runs.values[curve] - runs.mean[:, curve]) * np.sqrt(
        count / np.where(count > 1, count - 1, np.nan)
    )
    return residuals[~np.isnan(residuals).all(axis=1)]


class _Groups(NamedTuple):
    """Residuals, gathered by their owner, grid and gaps."""

    rows: Rows
    u: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, runs: Runs, u: np.ndarray, pool: bool) -> "_Groups":
        found: dict[tuple[int, bytes, bytes], list[tuple[np.ndarray, float]]] = {}
        for curve in range(len(runs.values)):
            residuals = _residuals(runs, curve)
            # The mean costs one replicate, so each row counts for a little less than one.
            worth = 1.0 - 1.0 / runs.counts[:, curve].max()
            masks, which, sizes = np.unique(
                ~np.isnan(residuals), axis=0, return_inverse=True, return_counts=True
            )
            for j in np.argsort(-sizes * masks.sum(axis=1), kind="stable")[:_MAX_PATTERNS]:
                key = 0 if pool else curve, u[:, curve % u.shape[1]].tobytes(), masks[j].tobytes()
                rows = np.nan_to_num(residuals[which.ravel() == j]) * np.sqrt(worth)
                found.setdefault(key, []).append((rows, sizes[j] * worth))
        values = packed([np.concatenate([rows for rows, _ in parts]) for parts in found.values()])
        count = np.array([sum(worth for _, worth in parts) for parts in found.values()])
        owner, grids, seen = zip(*found, strict=True)
        columns = (
            np.column_stack([np.frombuffer(b, kind) for b in raw])
            for raw, kind in ((grids, float), (seen, bool))
        )
        return cls(Rows(values, count, np.array(owner)), *columns)

    def total(self, array: np.ndarray) -> np.ndarray:
        """Sum (point, group) values by owner."""
        out = np.zeros((self.rows.owner.max() + 1, len(array)))
        np.add.at(out, self.rows.owner, array.T)
        return out.T


def _first_guess(groups: _Groups) -> tuple[np.ndarray, Prior, np.ndarray]:
    """Where scoring starts, the prior, and a local variance on axes (point, group)."""
    values, count, owner = groups.rows
    squares = groups.total(np.vecdot(values, values))
    weight = groups.total(groups.seen * count)
    level = squares.sum(axis=0) / weight.sum(axis=0)
    window = max(3, len(values) // 16) | 1
    smooth = [uniform_filter1d(a, window, axis=0) for a in (squares, weight)]
    local = np.maximum(smooth[0] / np.maximum(smooth[1], 1e-3), 1e-10 * level)[:, owner]

    white = values / np.sqrt(local)[..., None]
    lag = groups.total(np.vecdot(white[1:], white[:-1])).sum(axis=0)
    lag /= groups.total(np.vecdot(white, white)).sum(axis=0)
    steps = np.geomspace(6.0, 0.02, 50)
    points = np.log((weight > 0).sum(axis=0))
    mean = np.zeros((level.size, SIZE))
    mean[:, LEVEL] = 0.5 * np.log(level)
    mean[:, RATE] = points + 1.0
    mean[:, [WHITE, SLOW, SLOW_RATE, DAMPING]] = (-2.5, -2.5, -1.0, 2.5)
    start = mean.copy()
    start[:, RATE] = points + np.log(np.interp(lag, matern.correlation(steps, np), steps))
    start[:, [WHITE, SLOW]] = -1.5
    learnt = slice(SLOPE, SLOPE + 1), BENDS, slice(RATE_SLOPE, RATE_SLOPE + 1)
    # A few runs say little of an offset that moves each as a whole. A normal prior would shrink a
    # large one by a quarter, and the intervals with it.
    return start, Prior(mean, _PRIOR_SD, learnt, heavy=(SLOW, SLOW_RATE)), local


def covariance_root(cov: np.ndarray) -> np.ndarray:
    """A root for drawing variants. Each sd is capped, since a normal fits only near the mode."""
    root = np.linalg.cholesky(np.nan_to_num(cov) + 1e-12 * np.eye(cov.shape[-1]))
    return root * np.minimum(1.0, 0.5 / np.linalg.norm(root, axis=-1, keepdims=True))


def learn(batch: Batch, runs: Runs, pool: bool) -> RunModel:
    """Fit a replicated source."""
    span = batch.span(runs, pool)
    groups = _Groups.of(runs, batch.position(span), pool)
    start, prior, local = _first_guess(groups)
    floor = BLUR * local * groups.seen

    def build(point: np.ndarray, group: np.ndarray) -> Chain:
        noise = run_noise(point, groups.u[:, None, group], floor=False)
        return noise._replace(
            variance=np.where(
                groups.seen[:, None, group], noise.variance + floor[:, None, group], np.inf
            )
        )

    rows = groups.rows._replace(values=with_floor(groups.rows.values, groups.rows.counts, floor))
    point, cov = maximise(build, rows, start, prior)
    owner = np.arange(len(batch.names)) * (not pool)
    return RunModel(point[owner], covariance_root(cov)[owner], span)


def curve_factors(batch: Batch, runs: Runs, model: RunModel) -> np.ndarray:
    """Each curve's noise sd over the suite's, shrunk as far as chance explains the differences."""
    residuals = [np.nan_to_num(_residuals(runs, curve)) for curve in range(len(batch.names))]
    white = whiten(packed(residuals), model.noise(batch).only(runs.seen))
    squares = np.vecdot(white, white) / np.maximum(runs.counts, 1)
    level = squares.sum(axis=0) / (runs.counts > 1).sum(axis=0)
    # Alternate stretches of the curve are near independent, so their disagreement shows the chance.
    odd = np.arange(len(white)) // 4 % 2 == 1
    halves = [
        np.log(squares[h].sum(axis=0) / np.maximum((runs.counts[h] > 1).sum(axis=0), 1) + 1e-300)
        for h in (odd, ~odd)
    ]
    chance = np.var(halves[0] - halves[1]) / 4.0
    log_level = np.log(level / level.mean())
    kept = max(0.0, 1.0 - chance / max(log_level.var(), 1e-12))
    return np.exp(0.5 * kept * log_level)
