"""Single runs that share their random phases across curves, and so most of their error.

In a *family* of M curves, the error of curve c's run, of covariance C, is

    e_c = p + o_c,      p ~ N(0, (1 − ω)·C),      o_c ~ N(0, ω·C),

with one pattern p, and independent own parts o_c. With the gaps of `single_run`:

1. Families are sets of curves whose whitened gaps correlate with each other.
2. C is fitted again, with one gap from each family, since a family is one realisation of it.
3. ω is the size of the members' scatter about their family's mean, as a share of C.
4. The members' mean gap, plus the partner's estimated bias b̂, measures the pattern:

       mean gap + b̂ ~ N(p, (ω·C + C_partner / n) / M + B),

   where B is the error of b̂ that all curves have. That and the prior of p give its posterior
   N(p̂, E). Far from the partner, p̂ falls to zero and E rises to (1 − ω)·C.

benchmarks/noise.py checks the constants, on synthetic suites with and without shared phases.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax.noise.batch import Mask
from dgpfco_jax.noise.joint.single_run import (
    CHANGE_PRIOR,
    RATE_CHANGE,
    SIZE_CHANGE,
    Changes,
    Comparison,
)
from dgpfco_jax.noise.markov.batch_noise import BatchNoise, Estimate
from dgpfco_jax.noise.markov.compression import compress
from dgpfco_jax.noise.markov.filtering import whiten
from dgpfco_jax.noise.markov.fisher_scoring import Prior
from dgpfco_jax.noise.markov.merging import merge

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

# Which curves belong to a family.
Members: TypeAlias = Bool[np.ndarray, " curve"]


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


def find_families(compared: Comparison, changes: Changes) -> list[Members]:
    """Step 1, for a uniform comparison and the changes that were fitted to all its gaps."""
    noise = compared.gap_noise(changes.mode[None], curves=np.array([0]))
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


def refit_with_families(compared: Comparison, families: Sequence[Members]) -> tuple[Changes, float]:
    """Steps 2 and 3: the changes that give C, and ω."""
    gaps = compared.gap.T
    loners = gaps[~np.any(families, axis=0)]
    first_members = [gaps[members.argmax()] for members in families]
    whole = compared.fit_together(np.vstack([loners, *first_members]))

    scatter = [
        (gaps[members] - gaps[members].mean(axis=0)) / np.sqrt(1.0 - 1.0 / members.sum())
        for members in families
    ]
    mean, sd = whole.mode[0].copy(), CHANGE_PRIOR.sd.copy()
    mean[SIZE_CHANGE] -= _OWN_SIZE_DROP
    sd[RATE_CHANGE] = _HELD_SD
    own = compared.fit_together(np.vstack(scatter), Prior(mean, sd))
    own_share = np.exp(2.0 * (own.mode[0, SIZE_CHANGE] - whole.mode[0, SIZE_CHANGE]))
    return whole, float(np.clip(own_share, _MIN_OWN_SHARE, _MAX_OWN_SHARE))


def estimate_pattern(
    compared: Comparison,
    members: Members,
    own_share: float,
    *,
    run: BatchNoise,
    partner_mean: BatchNoise,
    partner_bias: Estimate,
    seen: Mask,
) -> Pattern:
    """Step 4.

    Args:
        compared: the single runs against their partner.
        members: the family.
        own_share: ω.
        run: C, for one curve.
        partner_mean: C_partner / n, for one curve.
        partner_bias: b̂ and B.
        seen: where the single run has data.
    """
    both = compared.both[:, :1]
    mean_gap = compared.gap[:, members].mean(axis=1, keepdims=True)
    scatter = run.times(np.sqrt(own_share)).plus(partner_mean).times(members.sum() ** -0.5)
    measured = Estimate(
        (mean_gap + partner_bias.y) * both, scatter.plus(partner_bias.noise).only(both)
    )
    # A normal prior acts as one more independent estimate.
    prior = Estimate(np.zeros(measured.y.shape), run.times(np.sqrt(1.0 - own_share)))
    posterior = merge(prior, measured)
    error = compress(posterior.noise, _ERROR_STATES).times(1.0 * seen)
    return Pattern(members, own_share, posterior.y, error)
