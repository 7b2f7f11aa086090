"""The noise of a source with one run, from its difference with a replicated source.

It takes the shape of the replicated source's noise, with its own size and correlation length.
Across a suite, such runs may also share their random phases, and so most of their error.
"""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.noise import runs as run_models
from dgpfco_jax.noise.aligned import Batch, Runs, shared
from dgpfco_jax.noise.chains import Chain, Estimate, compress, merge, whiten
from dgpfco_jax.noise.runs import BLUR, LEVEL, RATE, SLOW, RunModel, run_noise
from dgpfco_jax.noise.scoring import Prior, Rows, maximise

_MIN_MEMBERS = 4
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
    count: np.ndarray

    @classmethod
    def of(cls, batch: Batch, single: Runs, partner: Runs, model: RunModel) -> "Comparison":
        """Compare two sources of a batch."""
        gap, both = batch.gap(single, partner)
        return cls(
            gap,
            both,
            np.broadcast_to(batch.position(model.span), gap.shape),
            model.point,
            partner.count.max(axis=0),
        )

    @property
    def uniform(self) -> bool:
        """Whether all curves have the same points and the same noise model."""
        return all(shared(a).shape[1] == 1 for a in (self.both, self.u, self.point.T))

    def noise(self, moves: np.ndarray, curve: np.ndarray, floor: bool = True) -> Chain:
        """The gap's noise on (point, trial, curve), with a slow term that absorbs any bias."""
        u, point = self.u[:, None, curve], self.point[curve]
        partner = run_noise(point, u, floor).times(self.count[curve] ** -0.5)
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
        count, values = np.array([len(rows) for rows in groups], float), run_models.packed(groups)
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
    """Which (point, curve) whitened gaps follow the pattern of the others."""
    members = np.ones(white.shape[1], bool)
    for _ in range(5):
        others = (white @ members)[:, None] - white * members
        correlation = np.sum(white * others, axis=0) / np.sqrt(
            np.sum(white**2, axis=0) * np.sum(others**2, axis=0)
        )
        members = correlation > max(
            0.8 * np.quantile(correlation, 0.9), 0.5, 5.0 / np.sqrt(np.count_nonzero(white[:, 0]))
        )
        if members.sum() < _MIN_MEMBERS:
            return np.zeros(members.size, bool)
    return members


def learn(
    compared: Comparison, partner: RunModel, pool: bool
) -> tuple[RunModel, np.ndarray, float]:
    """The source's noise; which curves share a pattern; and the share that is a member's own."""
    gap, curves = compared.gap, np.arange(compared.gap.shape[1])
    members, own, first = np.zeros(curves.size, bool), 1.0, curves[:1]
    if not (pool and compared.uniform):
        moves, cov = compared.fit(list(gap.T[:, None]), curves, curves * (not pool), _PRIOR)
    else:
        moves, cov = compared.fit([gap.T], first, first, _PRIOR)
        noise = compared.noise(moves[None], first)
        members = (
            _members(whiten(gap[:, None, None], noise)[:, 0, 0])
            if curves.size >= _MIN_MEMBERS
            else members
        )
    if members.any():
        # The members are one realisation between them. Their scatter about it is their own noise.
        independent = np.vstack([gap.T[~members], gap.T[members.argmax()]])
        moves, cov = compared.fit([independent], first, first, _PRIOR)
        scatter = (gap.T[members] - gap.T[members].mean(axis=0)) * np.sqrt(
            members.sum() / (members.sum() - 1)
        )
        within, _ = compared.fit(
            [scatter], first, first, Prior(moves[0] - [1.0, 0.0, 0.0], np.array([1.5, 1e-3, 1.5]))
        )
        own = float(np.clip(np.exp(2.0 * (within[0, 0] - moves[0, 0])), _MIN_OWN_SHARE, 0.95))
    owner = curves * (not pool)
    root = np.concatenate(
        [partner.root, _MOVES.T @ run_models.covariance_root(cov[owner, :2, :2])], axis=-1
    )
    return RunModel(partner.point + moves[owner, :2] @ _MOVES, root, partner.span), members, own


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
