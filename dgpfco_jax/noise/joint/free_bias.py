"""A smooth bias of any shape, from the curves that have both a biased source and a reference.

With u scaled so that the biased source spans [0, 1], curve c's gap to the reference is

    gap_c = b + d_c + noise,      Cov(d_c(u), d_c(u′)) = τ(u)·τ(u′)·exp(−λ·|u − u′|).

The common part b is the process of `smoothing`, and d_c is the curve's own departure from it. They
are estimated in turn, from d = 0:

1. b, by generalised least squares.
2. τ², as the local mean square of the residuals beyond what their noise explains, plus what that
   noise could hide; and λ, by its likelihood on a grid.

As M curves say little of τ, it is widened by the ratio of Student's 95% point, with M − 1, to the
normal's. One curve cannot show d at all, and b̂ then holds its reference's own noise; so its error
is doubled, and it is given to no other curve.

This bias serves the curves that have no reference. In those that have, it takes the place of the
rise of `bias` only where that plainly fails: see `contradicts`. benchmarks/replicates.py checks the
constants, on suites with a bump, a wave and a tilt.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri, stdtrit

from dgpfco_jax.noise.batch import Batch, Values
from dgpfco_jax.noise.joint.bias import Bias
from dgpfco_jax.noise.joint.smoothing import TERMS, Smooth, cosines
from dgpfco_jax.noise.markov.batch_noise import BatchNoise, Estimate
from dgpfco_jax.noise.markov.filtering import innovations, whiten

# τ² is kept at these u, and averaged over so many of them to either side.
_NODES = np.linspace(0.0, 1.0, 41)
_NODE_SPREAD = 2.0
# A spread of about this over √M, as a share of the noise's variance, would go unseen. It is added.
_HIDDEN = 0.7
# The grid of λ.
_RATES = np.geomspace(0.03, 100.0, 8)
# The error of b̂ is given the exponential correlation that is right at this distance in u.
_LAG = 0.05
_LONE_INFLATION = 2.0
# The rise fails if it is this many sds out, at more than this share of the compared points.
_OUT_BY = 2.0
_OUT_SHARE = 0.1
# Step 1 takes this many curves at a time, to bound the memory.
_CHUNK_CURVES = 32


class FreeBias(NamedTuple):
    """The fitted bias, as a function of x.

    Attributes:
        span: the x at which u is 0 and 1.
        unit: what the values were divided by.
        common: b.
        own_sd: τ, at evenly spaced u.
        own_rate: λ.
        curves: M.
    """

    span: Float[np.ndarray, " 2"]
    unit: float
    common: Smooth
    own_sd: Float[np.ndarray, " node"]
    own_rate: float
    curves: int

    def on(self, batch: Batch) -> Bias:
        """The bias at a batch's points, and in its units."""
        u = batch.position(self.span[:, None])
        mean, variance = self.common.at(u)
        common_sd = np.sqrt(variance) * (_LONE_INFLATION if self.curves == 1 else 1.0)
        own_sd = np.interp(u, _NODES, self.own_sd)
        step = cosines(_NODES + _LAG) - cosines(_NODES)
        apart = np.vecdot(step @ self.common.cov, step).sum()
        common_rate = 0.5 * apart / self.common.at(_NODES)[1].sum() / _LAG
        sizes = (values * self.unit / batch.unit for values in (mean, common_sd, own_sd))
        return Bias(*np.broadcast_arrays(*sizes, common_rate * u, self.own_rate * u))


def _with_own(noise: BatchNoise, u: Values, own_sd: np.ndarray, rate: float) -> BatchNoise:
    own = BatchNoise.exponential(rate * u, np.interp(u, _NODES, own_sd))
    return noise.plus(own).only(np.isfinite(noise.variance))


def _fit_common(gap: Estimate, u: Values, worth: Float[np.ndarray, " curve"]) -> Smooth:
    """Step 1."""
    white_gap = whiten(gap.y[..., None], gap.noise)[..., 0] * worth
    if u.shape[1] == gap.noise.variance.shape[1] == 1:
        white = whiten(cosines(u), gap.noise)[:, 0]
        score, information = white_gap.sum(axis=1) @ white, worth.sum() * white.T @ white
    else:
        score, information = np.zeros(TERMS), np.zeros((TERMS, TERMS))
        noise, u = gap.noise.broadcast(gap.y.shape), np.broadcast_to(u, gap.y.shape)
        for first in range(0, worth.size, _CHUNK_CURVES):
            some = np.s_[:, first : first + _CHUNK_CURVES]
            white = whiten(cosines(u[some]), BatchNoise(*(field[some] for field in noise)))
            score += np.tensordot(white_gap[some], white, 2)
            information += np.tensordot(white * worth[some[1], None], white, ((0, 1), (0, 1)))
    seen = np.broadcast_to(np.isfinite(gap.noise.variance), gap.y.shape)
    size = np.sqrt(np.mean((gap.y**2 + gap.noise.variance)[seen]))
    return Smooth.fit(score, information, float(size))


def _fit_own(
    residual: Values, noise: BatchNoise, u: Values, curves: int
) -> tuple[Float[np.ndarray, " node"], float]:
    """Step 2: τ and λ."""
    seen = np.broadcast_to(np.isfinite(noise.variance), residual.shape)
    squares = (residual**2 * curves / (curves - 1.0))[seen]
    node = np.rint(np.broadcast_to(u, seen.shape)[seen].clip(0, 1) * (_NODES.size - 1)).astype(int)
    total, explained, count = (
        gaussian_filter1d(np.bincount(node, weights, _NODES.size), _NODE_SPREAD, mode="constant")
        for weights in (
            squares,
            np.broadcast_to(noise.variance, seen.shape)[seen],
            np.ones(node.size),
        )
    )
    near = count > 0
    hidden = _HIDDEN / np.sqrt(curves) * explained
    variance = (np.maximum(total - explained, 0.0) + hidden)[near] / count[near]
    own_sd = np.sqrt(np.interp(_NODES, _NODES[near], variance))

    def log_likelihood(rate: float) -> float:
        error, precision = innovations(residual[..., None], _with_own(noise, u, own_sd, rate))
        precision = np.broadcast_to(precision, seen.shape)[seen]
        return np.sum(np.log(precision) - precision * error[seen, 0] ** 2)

    return own_sd, float(max(_RATES, key=log_likelihood))


def fit_free_bias(
    batch: Batch, gap: Estimate, span: Float[np.ndarray, " 2"], worth: Float[np.ndarray, " curve"]
) -> FreeBias:
    """One bias for all curves of a batch that has one unit. The arguments are as in `fit_bias`."""
    u = batch.position(span[:, None])
    seen = np.broadcast_to(np.isfinite(gap.noise.variance), gap.y.shape)
    curves = int(seen.any(axis=0).sum())
    common, own_sd, rate = _fit_common(gap, u, worth), np.zeros(_NODES.size), 0.0
    if curves > 1:
        own_sd, rate = _fit_own(gap.y - common.at(u)[0], gap.noise, u, curves)
        common = _fit_common(Estimate(gap.y, _with_own(gap.noise, u, own_sd, rate)), u, worth)
        own_sd, rate = _fit_own(gap.y - common.at(u)[0], gap.noise, u, curves)
        own_sd = own_sd * stdtrit(curves - 1, 0.975) / ndtri(0.975)
    return FreeBias(span, float(batch.unit[0]), common, own_sd, rate, curves)


def contradicts(free: Bias, rise: Bias, gap: Estimate) -> bool:
    """Whether the free bias, or its spread among curves, rules out the exponential form."""
    seen = np.broadcast_to(np.isfinite(gap.noise.variance), gap.y.shape)
    allowed = rise.common_sd**2 + rise.own_sd**2
    misplaced = (free.offset - rise.offset) ** 2 > _OUT_BY**2 * (allowed + free.common_sd**2)
    too_varied = free.own_sd**2 > _OUT_BY**2 * allowed + gap.noise.variance
    return bool((misplaced | too_varied)[seen].mean() > _OUT_SHARE)
