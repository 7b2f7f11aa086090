"""The noise of a source with one run, from its difference with a replicated source, its partner.

It has the partner's parameters θ (see `run_noise`), changed by a log size and a log rate:

    LEVEL → LEVEL + size,      RATE → RATE + rate,      SLOW → SLOW − rate / 2.

The last keeps the slow part's share of the low-frequency power, as it is kept between simulation
boxes of two sizes. Where the two overlap, the run less the mean of the partner's n runs is

    gap ~ N(0, C(changed θ) + C(θ) / n + D),      D(u, u′) = δ²·exp(−0.3·|u − u′|).

D absorbs any bias between the two, which is learnt later; log δ = LEVEL + drift. The three
*changes* (size, rate, drift) are set to their posterior mode under `CHANGE_PRIOR`, with the fit
blurred as in `run_noise`.

Shared phases
-------------
Single runs may share their random phases across curves, and so most of their error. In such a
*family* of M curves, the error of curve c's run, of covariance C, is

    e_c = p + o_c,      p ~ N(0, (1 − ω)·C),      o_c ~ N(0, ω·C),

with one pattern p, and independent own parts o_c. In a pool with one grid:

1. Families are sets of curves whose whitened gaps correlate with each other.
2. C is fitted again, with one gap from each family, since a family is one realisation of it.
3. ω is the size of the members' scatter about their family's mean, as a share of C.
4. The members' mean gap, plus the partner's estimated bias b̂, measures the pattern:

       mean gap + b̂ ~ N(p, (ω·C + C_partner / n) / M + B),

   where B is the error of b̂ that all curves have. That and the prior of p give its posterior
   N(p̂, E). Far from the partner, p̂ falls to zero and E rises to (1 − ω)·C.

benchmarks/noise.py and camb_suite.py check the constants on pools, the first with and without
shared phases. None checks a lone single run.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from dgpfco_jax.noise.batch import AlignedSource, Batch, Values, same_for_all
from dgpfco_jax.noise.joint.run_noise import (
    BLUR,
    LEVEL,
    PARAMETER_COUNT,
    RATE,
    SLOW,
    RunModel,
    capped_root,
    run_noise,
)
from dgpfco_jax.noise.markov import BatchNoise, Estimate, compress, merge, whiten
from dgpfco_jax.noise.scoring import Matrices, NoiseDraws, Parameters, Prior, blurred_mode, packed

# Each change's place in a vector of them. The first two describe the run itself.
SIZE_CHANGE = 0
RATE_CHANGE = 1
DRIFT = 2
_OF_THE_RUN = slice(SIZE_CHANGE, RATE_CHANGE + 1)

# Beforehand, the run has about ¾ of the partner's sd and much the same correlation length, and the
# drift has about a fifth of the partner's sd.
CHANGE_PRIOR = Prior(mean=np.array([-0.3, 0.0, -1.5]), sd=np.array([1.5, 0.5, 1.5]))
# The drift's correlation is exp(−this) between the two ends of the partner.
_DRIFT_RATE = 0.3

# What a unit of each of the run's changes adds to the partner's parameters.
_EFFECTS = np.zeros((2, PARAMETER_COUNT))
_EFFECTS[SIZE_CHANGE, LEVEL] = 1.0
_EFFECTS[RATE_CHANGE, RATE] = 1.0
_EFFECTS[RATE_CHANGE, SLOW] = -0.5

# A family has at least so many members, and a source at most so many families.
_MIN_MEMBERS = 4
_MAX_FAMILIES = 8
# A family is sought among the neighbours of this many curves.
_SEEDS = 200
# Two gaps are neighbours if their correlation is above this, and above so many sds of the
# correlation of independent gaps, which is 1 / √points.
_MIN_CORRELATION = 0.5
_MIN_SIGNIFICANCE = 5.0
# Membership is revised this many times. A member's correlation with the sum of the other members
# must reach this share of the members' median.
_REVISIONS = 4
_SHARE_OF_MEDIAN = 0.8

# The own parts' log size is expected this far under the whole error's, and this prior sd holds
# their rate at the whole error's.
_OWN_SIZE_DROP = 1.0
_HELD_SD = 1e-3
# Limits on ω, so that neither the own parts nor the pattern is ever taken to vanish.
_MIN_OWN_SHARE = 0.05
_MAX_OWN_SHARE = 0.95
# E is compressed to this many states.
_ERROR_STATES = 6

# The number of the curve that stands in for all, and of their one owner.
_FIRST = np.array([0])

# Which curves belong to a family.
Members: TypeAlias = Bool[np.ndarray, " curve"]


class _Comparison(NamedTuple):
    """A single run against its partner.

    Attributes:
        gap: the run less the partner's mean, and zero outside `both`.
        both: where both have data.
        u: the position in the partner's span.
        partner: the partner's fitted noise.
        partner_runs: n.
    """

    gap: Float[np.ndarray, "point curve"]
    both: Bool[np.ndarray, "point curve"]
    u: Float[np.ndarray, "point curve"]
    partner: RunModel
    partner_runs: Int[np.ndarray, " curve"]

    @property
    def uniform(self) -> bool:
        """Whether all curves have the same points and the same noise, so the first can stand in."""
        return all(map(same_for_all, (self.both, self.u, self.partner.params.T)))

    def gap_noise(
        self,
        changes: Float[np.ndarray, "trial group 3"],
        curves: Int[np.ndarray, " group"],
        floor: bool = True,
    ) -> BatchNoise:
        """The covariance of these curves' gaps, on axes (point, trial, group)."""
        u, params = self.u[:, None, curves], self.partner.params[curves]
        run = run_noise(params + changes[..., _OF_THE_RUN] @ _EFFECTS, u, floor)
        partner_mean = run_noise(params, u, floor).times(self.partner_runs[curves] ** -0.5)
        drift_sd = np.exp(params[:, LEVEL] + changes[..., DRIFT])
        drift = BatchNoise.exponential(_DRIFT_RATE * u, drift_sd)
        return run.plus(partner_mean).plus(drift).only(self.both[:, None, curves])

    def fit(
        self, groups: Sequence[np.ndarray], owner: Int[np.ndarray, " group"], prior: Prior
    ) -> tuple[Parameters, Matrices]:
        """Each owner's changes and their covariance, from groups of independent (row, point) gaps.

        Group i is on the points of curve i. So one group can hold all gaps, if they are `uniform`.
        """
        draws = NoiseDraws(packed(groups), np.array([len(rows) for rows in groups], float), owner)
        curves = np.arange(len(groups))
        both = self.both[:, curves]
        # The local variance of the gaps is taken to be the partner's, scaled to their size.
        partner_variance = run_noise(self.partner.params[curves], self.u[:, curves]).variance
        squares = np.sum(np.vecdot(draws.values, draws.values) / partner_variance, axis=0)
        ratio = squares / (draws.counts * both.sum(axis=0))
        blur = BLUR * ratio * partner_variance * both
        start = np.tile(prior.mean, (owner.max() + 1, 1))
        return blurred_mode(partial(self.gap_noise, floor=False), draws, blur, start, prior)


class Pattern(NamedTuple):
    """The error that one family's runs share.

    Attributes:
        own_share: ω.
        values: p̂.
        error: E.
    """

    members: Members
    own_share: float
    values: Float[np.ndarray, "point 1"]
    error: BatchNoise


class SingleRun(NamedTuple):
    """What is learnt of a source with one run.

    Attributes:
        gap: the run less its partner's mean, with no bias removed; and zero outside `both`.
        own_share: ω.
    """

    source: AlignedSource
    partner: AlignedSource
    gap: Float[np.ndarray, "point curve"]
    both: Bool[np.ndarray, "point curve"]
    run_model: RunModel
    families: list[Members]
    own_share: float

    def pattern(
        self, members: Members, run: BatchNoise, partner_mean: BatchNoise, partner_bias: Estimate
    ) -> Pattern:
        """Step 4, given one member's C, C_partner / n, and partner's b̂ with B."""
        both, share = self.both[:, :1], self.own_share
        mean_gap = self.gap[:, members].mean(axis=1, keepdims=True)
        scatter = run.times(np.sqrt(share)).plus(partner_mean).times(members.sum() ** -0.5)
        noise = scatter.plus(partner_bias.noise).only(both)
        measured = Estimate((mean_gap + partner_bias.y) * both, noise)
        # A normal prior acts as one more independent estimate.
        prior = Estimate(np.zeros(measured.y.shape), run.times(np.sqrt(1.0 - share)))
        posterior = merge(prior, measured)
        error = compress(posterior.noise, _ERROR_STATES).times(1.0 * self.source.seen)
        return Pattern(members, share, posterior.y, error)


def _largest_family(white: Float[np.ndarray, "point curve"]) -> Members:
    """The largest set of whitened gaps that follow one pattern. It is empty if it is too small."""
    unit = white / np.maximum(np.linalg.norm(white, axis=0), 1e-300)
    points = np.count_nonzero(white[:, 0])
    threshold = max(_MIN_CORRELATION, _MIN_SIGNIFICANCE / np.sqrt(points))
    neighbours = unit[:, :_SEEDS].T @ unit > threshold
    members = neighbours[neighbours.sum(axis=1).argmax()]
    for _ in range(_REVISIONS):
        if members.sum() < _MIN_MEMBERS:
            break
        # For each curve, the sum of the members other than itself.
        others = (unit @ members)[:, None] - unit * members
        correlation = np.sum(unit * others, axis=0) / np.linalg.norm(others, axis=0)
        members = correlation > max(_SHARE_OF_MEDIAN * np.median(correlation[members]), threshold)
    return members if members.sum() >= _MIN_MEMBERS else np.zeros_like(members)


def _find_families(compared: _Comparison, changes: Parameters) -> list[Members]:
    """Step 1, for a uniform comparison and the changes that were fitted to all its gaps."""
    noise = compared.gap_noise(changes[None], curves=_FIRST)
    # The curves are the rows of one trial and one group.
    white = whiten(compared.gap[:, None, None], noise)[:, 0, 0]
    families: list[np.ndarray] = []
    left = np.ones(white.shape[1], bool)
    while left.sum() >= _MIN_MEMBERS and len(families) < _MAX_FAMILIES:
        members = np.zeros(left.size, bool)
        members[left] = _largest_family(white[:, left])
        if not members.any():
            break
        families.append(members)
        left &= ~members
    return families


def _refit(
    compared: _Comparison, families: Sequence[Members]
) -> tuple[Parameters, Matrices, float]:
    """Steps 2 and 3: the changes that give C, their covariance, and ω."""
    gaps = compared.gap.T
    loners = gaps[~np.any(families, axis=0)]
    first_members = [gaps[members.argmax()] for members in families]
    whole, cov = compared.fit([np.vstack([loners, *first_members])], _FIRST, CHANGE_PRIOR)

    scatter = [
        (gaps[members] - gaps[members].mean(axis=0)) / np.sqrt(1.0 - 1.0 / members.sum())
        for members in families
    ]
    mean, sd = whole[0].copy(), CHANGE_PRIOR.sd.copy()
    mean[SIZE_CHANGE] -= _OWN_SIZE_DROP
    sd[RATE_CHANGE] = _HELD_SD
    own, _ = compared.fit([np.vstack(scatter)], _FIRST, Prior(mean, sd))
    own_share = np.exp(2.0 * (own[0, SIZE_CHANGE] - whole[0, SIZE_CHANGE]))
    return whole, cov, float(np.clip(own_share, _MIN_OWN_SHARE, _MAX_OWN_SHARE))


def learn_single_run(
    batch: Batch,
    source: AlignedSource,
    replicated: Mapping[str, RunModel],
    removed: Mapping[str, Values],
    pool: bool,
) -> SingleRun:
    """A single run's noise and families, once its and its partner's biases in `removed` are out."""
    partner, owner = batch.partner(source), batch.owners(pool)
    theirs, (gap, both) = replicated[partner.name], batch.gap(source, partner)
    unbiased = gap - removed.get(source.name, 0.0) * both + removed.get(partner.name, 0.0) * both
    u = np.broadcast_to(batch.position(theirs.span), gap.shape)
    compared = _Comparison(unbiased, both, u, theirs, partner.runs)
    families, own_share = [], 1.0
    if pool and compared.uniform:
        changes, cov = compared.fit([unbiased.T], _FIRST, CHANGE_PRIOR)
        if families := _find_families(compared, changes):
            changes, cov, own_share = _refit(compared, families)
    else:
        changes, cov = compared.fit(list(unbiased.T[:, None]), owner, CHANGE_PRIOR)
    params = theirs.params + changes[owner, _OF_THE_RUN] @ _EFFECTS
    # The run's uncertainty is the partner's plus that of the changes.
    own_root = _EFFECTS.T @ capped_root(cov[owner, _OF_THE_RUN, _OF_THE_RUN])
    run_model = RunModel(params, np.concatenate([theirs.cov_root, own_root], axis=-1), theirs.span)
    return SingleRun(source, partner, gap, both, run_model, families, own_share)
