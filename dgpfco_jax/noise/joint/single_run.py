"""The noise of a source with one run, from its difference with a replicated source, its partner.

It has the partner's parameters θ (see `run_noise`), changed by a log size and a log rate:

    LEVEL → LEVEL + size,      RATE → RATE + rate,      SLOW → SLOW − rate / 2.

The last keeps the slow part's share of the low-frequency power, as it is kept between simulation
boxes of two sizes. Where the two overlap, the run less the mean of the partner's n runs is

    gap ~ N(0, C(changed θ) + C(θ) / n + D),      D(u, u′) = δ²·exp(−0.3·|u − u′|).

D absorbs any bias between the two, which is learnt later; log δ = LEVEL + drift. The three
*changes* (size, rate, drift) are set to their posterior mode under `CHANGE_PRIOR`, with the fit
blurred as in `replicates`.

benchmarks/noise.py and camb_suite.py check the constants, on pools. None checks a lone single run.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from dgpfco_jax.noise.batch import AlignedSource, Batch, same_for_all
from dgpfco_jax.noise.joint.replicates import BLUR
from dgpfco_jax.noise.joint.run_noise import (
    LEVEL,
    PARAMETER_COUNT,
    RATE,
    SLOW,
    RunModel,
    capped_root,
    run_noise,
)
from dgpfco_jax.noise.markov.batch_noise import BatchNoise
from dgpfco_jax.noise.markov.fisher_scoring import NoiseDraws, Prior, packed, posterior_mode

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

Gaps: TypeAlias = Float[np.ndarray, "row point"]


class Changes(NamedTuple):
    """The posterior mode of (size, rate, drift), and its covariance."""

    mode: Float[np.ndarray, "owner 3"]
    cov: Float[np.ndarray, "owner 3 3"]


class Comparison(NamedTuple):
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

    @classmethod
    def of(
        cls, batch: Batch, single: AlignedSource, partner: AlignedSource, model: RunModel
    ) -> "Comparison":
        """Compare two sources of a batch, given the partner's fitted noise."""
        gap, both = batch.gap(single, partner)
        u = np.broadcast_to(batch.position(model.span), gap.shape)
        return cls(gap, both, u, model, partner.counts.max(axis=0))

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

    def fit_each(self, owner: Int[np.ndarray, " curve"]) -> Changes:
        """Fit the changes to each curve's gap on its own points. Curves may share an owner."""
        groups = [gap[None] for gap in self.gap.T]
        return self._fit(groups, np.arange(len(groups)), owner, CHANGE_PRIOR)

    def fit_together(self, gaps: Gaps, prior: Prior = CHANGE_PRIOR) -> Changes:
        """Fit one set of changes to independent gaps. The comparison must be `uniform`."""
        first = np.array([0])
        return self._fit([gaps], first, first, prior)

    def _fit(
        self,
        groups: Sequence[np.ndarray],
        curves: Int[np.ndarray, " group"],
        owner: Int[np.ndarray, " group"],
        prior: Prior,
    ) -> Changes:
        """Fit to groups of (row, point) gaps, each on the points of one of `curves`."""
        draws = NoiseDraws(packed(groups), np.array([len(rows) for rows in groups], float), owner)
        both = self.both[:, curves]
        # The local variance of the gaps is taken to be the partner's, scaled to their size.
        partner_variance = run_noise(self.partner.params[curves], self.u[:, curves]).variance
        squares = np.sum(np.vecdot(draws.values, draws.values) / partner_variance, axis=0)
        ratio = squares / (draws.counts * both.sum(axis=0))
        blur = BLUR * ratio * partner_variance * both

        def blurred_noise(changes: np.ndarray, which: np.ndarray) -> BatchNoise:
            noise = self.gap_noise(changes, curves[which], floor=False)
            return noise.with_variance(noise.variance + blur[:, None, which])

        start = np.tile(prior.mean, (owner.max() + 1, 1))
        return Changes(*posterior_mode(blurred_noise, draws.plus_white(blur), start, prior))

    def run_model(self, changes: Changes, owner: Int[np.ndarray, " curve"]) -> RunModel:
        """The single run's noise. Its uncertainty is the partner's plus that of the changes."""
        params = self.partner.params + changes.mode[owner, _OF_THE_RUN] @ _EFFECTS
        own_root = _EFFECTS.T @ capped_root(changes.cov[owner, _OF_THE_RUN, _OF_THE_RUN])
        cov_root = np.concatenate([self.partner.cov_root, own_root], axis=-1)
        return RunModel(params, cov_root, self.partner.span)
