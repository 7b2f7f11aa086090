"""The noise of a source with one run, from its difference with a replicated source.

It takes the shape of the replicated source's noise, with its own size and correlation length.
Across a suite, such runs may also share their random phases, and so most of their error.
"""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.noise import runs as run_models
from dgpfco_jax.noise.batch import Batch, Runs, shared
from dgpfco_jax.noise.chains import Chain, Estimate, compress, merge, whiten
from dgpfco_jax.noise.runs import BLUR, LEVEL, RATE, SLOW, RunModel, run_noise
from dgpfco_jax.noise.scoring import Prior, Rows, maximise

_MIN_MEMBERS, _MAX_PATTERNS = 4, 8
# A pattern is sought among the neighbours of this many curves.
_SEEDS = 200
_MIN_OWN_SHARE = 0.05

# How the log size and log rate move the partner's parameters. The slow part keeps its share of
# the low-frequency power, as it does between simulation boxes of two sizes.
_MOVES = np.zeros((2, run_models.SIZE))
_MOVES[0, LEVEL], _MOVES[1, RATE], _MOVES[1, SLOW] = 1.0, 1.0, -0.5


class Pattern(NamedTuple):
    """The error that some curves' runs share.

    Attributes:
        members: (curve,) whether a curve has it.
        own: the share of a member's noise variance that is its own.
        values: (point, 1) the estimate.
        error: that estimate's error, which is the whole pattern where no other source overlaps.
    """

    members: np.ndarray
    own: float
    values: np.ndarray
    error: Chain


class Comparison(NamedTuple):
    """A single run minus the mean of its partner, on axes (point, curve)."""

    gap: np.ndarray
    both: np.ndarray
    u: np.ndarray
    point: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, batch: Batch, single: Runs, partner: Runs, model: RunModel) -> "Comparison":
        """Compare two sources of a batch."""
        gap, both = batch.gap(single, partner)
        return cls(
            gap,
            both,
            np.broadcast_to(batch.position(model.span), gap.shape),
            model.point,
            partner.counts.max(axis=0),
        )

    @property
    def uniform(self) -> bool:
        """Whether all curves have the same points and the same noise model."""
        return all(shared(a).shape[1] == 1 for a in (self.both, self.u, self.point.T))

    def noise(self, moves: np.ndarray, curve: np.ndarray, floor: bool = True) -> Chain:
        """The gap's noise on (point, trial, curve), with a slow term that absorbs any bias."""
        u, point = self.u[:, None, curve], self.point[curve]
        partner = run_noise(point, u, floor).times(self.counts[curve] ** -0.5)
        drift = Chain.exponential(0.3 * u, np.exp(point[:, LEVEL] + moves[..., 2]))
        return (
            run_noise(point + moves[..., :2] @ _MOVES, u, floor)
            .plus(partner)
            .plus(drift)
            .only(self.both[:, None, curve])
        )

    def fit(
        self, groups: list[np.ndarray], curves: np.ndarray, owner: np.ndarray, prior: Prior
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit the moves to groups of rows, each on the points of one of `curves`."""
        count = np.array([len(rows) for rows in groups], float)
        values = run_models.packed(groups)
        base = run_noise(self.point[curves], self.u[:, curves]).variance
        size = np.sum(np.vecdot(values, values) / base, axis=0) / (
            count * self.both[:, curves].sum(axis=0)
        )
        blur = BLUR * size * base * self.both[:, curves]
        rows = Rows(run_models.with_floor(values, count, blur), count, owner)

        def build(moves: np.ndarray, group: np.ndarray) -> Chain:
            noise = self.noise(moves, curves[group], floor=False)
            return noise._replace(variance=noise.variance + blur[:, None, group])

        return maximise(build, rows, np.tile(prior.mean, (owner.max() + 1, 1)), prior)


_PRIOR = Prior(np.array([-0.3, 0.0, -1.5]), np.array([1.5, 0.5, 1.5]))


def _members(white: np.ndarray) -> np.ndarray:
    """The largest set of (point, curve) whitened gaps that follow one pattern."""
    unit = white / np.maximum(np.linalg.norm(white, axis=0), 1e-300)
    least = max(0.5, 5.0 / np.sqrt(np.count_nonzero(white[:, 0])))
    near = unit[:, :_SEEDS].T @ unit > least
    members = near[near.sum(axis=1).argmax()]
    for _ in range(4):
        if members.sum() < _MIN_MEMBERS:
            break
        others = (unit @ members)[:, None] - unit * members
        correlation = np.sum(unit * others, axis=0) / np.linalg.norm(others, axis=0)
        members = correlation > max(0.8 * np.median(correlation[members]), least)
    return members & (members.sum() >= _MIN_MEMBERS)


def _families(white: np.ndarray) -> list[np.ndarray]:
    """For each pattern, which curves have it."""
    families: list[np.ndarray] = []
    left = np.ones(white.shape[1], bool)
    while left.sum() >= _MIN_MEMBERS and len(families) < _MAX_PATTERNS:
        members = np.zeros(left.size, bool)
        members[left] = _members(white[:, left])
        if not members.any():
            break
        families.append(members)
        left &= ~members
    return families


def learn(
    compared: Comparison, partner: RunModel, pool: bool
) -> tuple[RunModel, list[np.ndarray], float]:
    """The source's noise; the curves that share each pattern; and the share that is their own."""
    gap, curves = compared.gap.T, np.arange(compared.gap.shape[1])
    families, own, first = [], 1.0, curves[:1]
    if not (pool and compared.uniform):
        moves, cov = compared.fit(list(gap[:, None]), curves, curves * (not pool), _PRIOR)
    else:
        moves, cov = compared.fit([gap], first, first, _PRIOR)
        noise = compared.noise(moves[None], first)
        families = _families(whiten(gap.T[:, None, None], noise)[:, 0, 0])
    if families:
        # A family is one realisation. Its members' scatter about that is their own noise.
        independent = [gap[~np.any(families, axis=0)], *(gap[m.argmax()] for m in families)]
        moves, cov = compared.fit([np.vstack(independent)], first, first, _PRIOR)
        scatter = [(gap[m] - gap[m].mean(axis=0)) / np.sqrt(1.0 - 1.0 / m.sum()) for m in families]
        prior = Prior(moves[0] - [1.0, 0.0, 0.0], np.array([1.5, 1e-3, 1.5]))
        within, _ = compared.fit([np.vstack(scatter)], first, first, prior)
        own = float(np.clip(np.exp(2.0 * (within[0, 0] - moves[0, 0])), _MIN_OWN_SHARE, 0.95))
    owner = curves * (not pool)
    root = np.concatenate(
        [partner.root, _MOVES.T @ run_models.covariance_root(cov[owner, :2, :2])], axis=-1
    )
    return RunModel(partner.point + moves[owner, :2] @ _MOVES, root, partner.span), families, own


def pattern(
    compared: Comparison,
    members: np.ndarray,
    own: float,
    run: Chain,
    partner: Chain,
    bias: Estimate,
    seen: np.ndarray,
) -> Pattern:
    """Estimate the shared error from the members' mean gap, allowing for the partner's bias."""
    scatter = run.times(np.sqrt(own)).plus(partner).times(members.sum() ** -0.5)
    measured = Estimate(
        (compared.gap[:, members].mean(axis=1, keepdims=True) + bias.y) * compared.both[:, :1],
        scatter.plus(bias.noise).only(compared.both[:, :1]),
    )
    values, error = merge(
        Estimate(np.zeros(measured.y.shape), run.times(np.sqrt(1.0 - own))), measured
    )
    return Pattern(members, own, values, compress(error, 6).times(1.0 * seen))
