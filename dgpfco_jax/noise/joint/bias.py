"""The bias of a source, from its gap to a reference: a rise, a free shape, or a regression.

A rise
------
The source drifts from the truth towards its highest x. With u scaled so that it spans [0, 1],

    gap = b + noise,      b(u) = α·exp(γ·(u − 1)) + β.

For spectra the rise is a power of k, as it is for perturbation theory and for a coarse mesh. At
each γ of a grid, α and β are fitted by generalised least squares. The γ are then weighted by their
greatest likelihood, which gives the mean E[b] and the mean square E[b²] at each point.

The estimate b̂ is subtracted from the source, and its error has the covariance

    B(u, u′) = s(u)·s(u′)·exp(−0.5·|u − u′|),      s² = common² + own².

    in a pool       b̂ = E[b]
                    common² = Var b + (misfit·b̂)²
                    own = max(τ·exp(γ·(u − 1)), 0.1·|b̂|), at the best γ, with τ the sd of α among
                    curves beyond what their noise explains
    a lone curve    b̂ = 0, common = 0 and own² = E[b²], since it cannot tell a bias from noise

A source may only *touch* its reference, ending where that begins, as theory does. It is then
compared on its values just past its valid range. That says nothing of its far end, so β = 0, γ is
steep, and the misfit grows towards that end.

A free bias
-----------
A smooth bias of any shape serves the curves that have no reference. In those that have, it takes
the place of the rise only where that plainly fails: see `contradicts`. Curve c's gap is

    gap_c = b + d_c + noise,      Cov(d_c(u), d_c(u′)) = τ(u)·τ(u′)·exp(−λ·|u − u′|).

The common part b is the process of `smoothing`, and d_c is the curve's own departure from it.
They are estimated in turn, from d = 0:

1. b, by generalised least squares.
2. τ², as the local mean square of the residuals beyond what their noise explains, plus what that
   noise could hide; and λ, by its likelihood on a grid.

As M curves say little of τ, it is widened by the ratio of Student's 95% point, with M − 1, to the
normal's. One curve cannot show d at all, and b̂ then holds its reference's own noise; so its
error is doubled, and it is given to no other curve.

Between exact sources
---------------------
With no noise to average away, nothing is smoothed: runs that share their phases share even their
wiggles. At each x, the gaps of the M curves that have both are regressed on the biased value y:

    gap = a + β·(y − ȳ) + d,      Var(new gap) = s²·(1 + 1/M + (y − ȳ)² / ∑(y_c − ȳ)²).

Here s² is the residuals' variance, averaged over neighbouring x, and widened by the ratio of
Student's 95% point to the normal's. The error is taken to move the whole curve together, since
the fit would otherwise smooth real wiggles away as noise. Beyond the compared x, the free bias
holds.

benchmarks/noise.py checks a rise's constants, on pools with a source that overlaps or touches. None
checks the bias of a lone curve. benchmarks/replicates.py checks a free bias's, on suites with a
bump, a wave and a tilt. tests/noise/test_free_bias.py checks the regression against a known truth.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from dgpfco_jax.noise.batch import (
    AlignedSource,
    Batch,
    CurveIndex,
    Mask,
    Values,
    chunked,
    collapsed,
    same_for_all,
)
from dgpfco_jax.noise.departures import widening
from dgpfco_jax.noise.joint.smoothing import TERMS, Smooth, cosines
from dgpfco_jax.noise.markov import BatchNoise, Estimate, log_likelihoods, whiten

# The grid of γ: from nearly a straight line, to a rise within the last tenth of the range.
_STEEPNESS = np.geomspace(0.5, 20.0, 23)
# A source that overlaps its reference at fewer points, in the median curve, only touches it.
_MIN_OVERLAP = 8
# Such a source is compared this far past its range, in u, and its γ is at least this.
_MARGIN = 0.15
_LEAST_TOUCHING_STEEPNESS = 6.0
# The misfit: the share of b̂ that is allowed for its shape being wrong.
_MISFIT = 0.1
# For a source that only touches, it grows by this much from u = 1 to u = 0. Chosen on synthetic
# suites.
_MISFIT_GROWTH = 1.5
# Curves' biases differ by at least this share of b̂.
_LEAST_SPREAD = 0.1
# The correlation of b̂'s error is exp(−this) between the two ends of the source.
_ERROR_RATE = 0.5
# A pool in which fewer curves can be compared treats each as a lone curve.
_MIN_POOL = 4

# A free bias's τ² is kept at these u, and averaged over so many of them to either side.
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

# With fewer curves, the regression has β = 0.
_MIN_CURVES_FOR_SLOPE = 5
# Its variances are averaged with a normal weight, whose sd is this share of the points.
_SPREAD = 0.03

# The regressors at each γ.
_Terms: TypeAlias = Float[np.ndarray, " point #curve steepness term"]


class Bias(NamedTuple):
    """A source's estimated bias.

    Attributes:
        offset: b̂.
        common_sd: the sd of the error of b̂ that all curves have.
        own_sd: the sd of each curve's own departure from it.
        common_t, own_t: the two have the correlation exp(−|t − t′|).
    """

    offset: Float[np.ndarray, "point curve"]
    common_sd: Float[np.ndarray, "point curve"]
    own_sd: Float[np.ndarray, "point curve"]
    common_t: Float[np.ndarray, "point curve"]
    own_t: Float[np.ndarray, "point curve"]

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Bias":
        """No bias, on (point, curve) axes of this shape."""
        zero = np.broadcast_to(0.0, shape)
        return cls(zero, zero, zero, zero, zero)

    def take(self, index: CurveIndex) -> "Bias":
        """The bias of the curves at `index`."""
        return Bias(*(field[:, index] for field in self))

    def for_one_curve(self) -> Estimate:
        """The estimate b̂, and B."""
        if np.array_equal(self.common_t, self.own_t):  # One state then serves both.
            noise = _error(np.hypot(self.common_sd, self.own_sd), self.own_t)
        else:
            noise = _error(self.common_sd, self.common_t).plus(_error(self.own_sd, self.own_t))
        return Estimate(collapsed(self.offset), noise)

    def on_average(self) -> Estimate:
        """The bias of the mean of many curves, in which their own departures cancel."""
        return Estimate(collapsed(self.offset), _error(self.common_sd, self.common_t))


def _error(sd: Values, t: Values) -> BatchNoise:
    sd = collapsed(sd)
    return BatchNoise.exponential(collapsed(t), sd) if sd.any() else BatchNoise.white(sd)


def comparable_points(
    batch: Batch, source: AlignedSource, reference: AlignedSource, pool: bool
) -> tuple[Mask, bool]:
    """Where a source can be compared with a reference, and whether it only touches that."""
    u = batch.position(batch.span(source, pool))
    both = (reference.counts > 0) & np.isfinite(source.full_mean)
    inside = both & (u >= 0) & (u <= 1)
    if np.median(inside.sum(axis=0)) >= _MIN_OVERLAP:
        return inside, False
    return both & (u >= 0) & (u <= 1 + _MARGIN), True


def _terms(u: Values, touches: bool) -> _Terms:
    """The regressors of α at each γ, and that of β unless the source only touches its reference."""
    steepness = _STEEPNESS[_STEEPNESS >= _LEAST_TOUCHING_STEEPNESS] if touches else _STEEPNESS
    rise = np.exp(steepness * (np.minimum(u, 1.0 + _MARGIN)[..., None] - 1.0))
    return np.stack([rise] if touches else [rise, np.ones(rise.shape)], axis=-1)


def _normal_equations(
    terms: _Terms, gap: Estimate
) -> tuple[
    Float[np.ndarray, "curve steepness term"], Float[np.ndarray, "curve steepness term term"]
]:
    """The score Xᵀ·Σ⁻¹·gap and the information Xᵀ·Σ⁻¹·X, for the terms X and the gap's noise Σ."""
    points, curves, steepnesses, count = terms.shape
    white_terms = whiten(terms.reshape(points, curves, -1), gap.noise)
    white_terms = white_terms.reshape(points, -1, steepnesses, count)
    white_gap = whiten(gap.y[..., None], gap.noise)[..., 0]
    score = np.einsum("ncst,nc->cst", white_terms, white_gap)
    information = np.einsum("ncst,ncsv->cstv", white_terms, white_terms)
    return score, np.broadcast_to(information, (*score.shape, count))


def _posterior(
    terms: _Terms,
    score: Float[np.ndarray, "#curve steepness term"],
    information: Float[np.ndarray, "#curve steepness term term"],
) -> tuple[Values, Values, Float[np.ndarray, "#curve steepness"]]:
    """E[b], E[b²], and the weight of each γ."""
    cov = np.linalg.pinv(information, hermitian=True)
    coefficients = np.einsum("cstv,csv->cst", cov, score)
    log_likelihood = 0.5 * np.vecdot(score, coefficients)
    weight = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    fitted = np.vecdot(terms, coefficients)
    variance = np.einsum("ncst,cstv,ncsv->ncs", terms, cov, terms)
    return np.vecdot(fitted, weight), np.vecdot(fitted**2 + variance, weight), weight


def fit_rise(
    gap: Estimate, u: Values, touches: bool, worth: Float[np.ndarray, " curve"], pool: bool
) -> Bias:
    """The bias of a source, as a rise.

    Args:
        gap: the source less its reference, with the noise of that difference.
        u: the position in the source's span.
        touches: whether the source only touches its reference.
        worth: how much of an independent curve each is: 1 / M in a family of M.
        pool: whether the curves have one bias between them.
    """

    def everywhere(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, gap.y.shape)

    terms, t = _terms(u, touches), everywhere(_ERROR_RATE * u)
    score, information = _normal_equations(terms, gap)
    compared = information[:, 0, 0, 0] > 0
    if not pool or compared.sum() < _MIN_POOL:
        _, mean_square, _ = _posterior(terms, score, information)
        zero = everywhere(np.zeros(1))
        return Bias(zero, zero, everywhere(np.sqrt(mean_square)), t, t)

    pooled_score = np.tensordot(worth, score, 1)[None]
    pooled_information = np.tensordot(worth, information, 1)[None]
    mean, mean_square, weight = _posterior(terms, pooled_score, pooled_information)
    misfit = _MISFIT + _MISFIT_GROWTH * np.clip(1.0 - u, 0.0, 1.0) if touches else _MISFIT
    common_sd = np.sqrt(np.maximum(mean_square - mean**2, 0.0) + (misfit * mean) ** 2)

    # Each curve's α at the best γ, from a fit of the rise alone.
    best = weight.argmax()
    precision = information[compared, best, 0, 0]
    amplitudes = score[compared, best, 0] / precision
    spread = np.sqrt(max(amplitudes.var(ddof=1) - np.mean(1.0 / precision), 0.0))  # τ
    own_sd = np.maximum(spread * terms[..., best, 0], _LEAST_SPREAD * np.abs(mean))
    return Bias(everywhere(mean), everywhere(common_sd), everywhere(own_sd), t, t)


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
        u = np.broadcast_to(u, gap.y.shape)
        for some in chunked(np.arange(worth.size), _CHUNK_CURVES):
            white = whiten(cosines(u[:, some]), gap.take(some).noise)
            score += np.tensordot(white_gap[:, some], white, 2)
            information += np.tensordot(white * worth[some, None], white, ((0, 1), (0, 1)))
    size = np.sqrt(np.mean((gap.y**2 + gap.noise.variance)[gap.seen]))
    return Smooth.fit(score, information, float(size))


def _fit_own(
    gap: Estimate, common: Smooth, u: Values, curves: int
) -> tuple[Float[np.ndarray, " node"], float]:
    """Step 2: τ and λ."""
    residual, seen = gap.y - common.at(u)[0], gap.seen
    node = np.rint(np.broadcast_to(u, seen.shape)[seen].clip(0, 1) * (_NODES.size - 1)).astype(int)

    def near_nodes(values: np.ndarray | float) -> np.ndarray:
        sums = np.bincount(node, np.broadcast_to(values, seen.shape)[seen], _NODES.size)
        return gaussian_filter1d(sums, _NODE_SPREAD, mode="constant")

    total = near_nodes(residual**2 * curves / (curves - 1.0))
    explained, count = near_nodes(gap.noise.variance), near_nodes(1.0)
    near = count > 0
    hidden = _HIDDEN / np.sqrt(curves) * explained
    variance = (np.maximum(total - explained, 0.0) + hidden)[near] / count[near]
    own_sd = np.sqrt(np.interp(_NODES, _NODES[near], variance))

    def log_likelihood(rate: float) -> float:
        return log_likelihoods(residual, _with_own(gap.noise, u, own_sd, rate)).sum()

    return own_sd, float(max(_RATES, key=log_likelihood))


def fit_free_bias(
    batch: Batch, gap: Estimate, span: Float[np.ndarray, " 2"], worth: Float[np.ndarray, " curve"]
) -> FreeBias:
    """One bias for all curves of a batch that has one unit. The arguments are as in `fit_rise`."""
    u = batch.position(span[:, None])
    curves = int(gap.seen.any(axis=0).sum())
    common, own_sd, rate = _fit_common(gap, u, worth), np.zeros(_NODES.size), 0.0
    if curves > 1:
        own_sd, rate = _fit_own(gap, common, u, curves)
        common = _fit_common(Estimate(gap.y, _with_own(gap.noise, u, own_sd, rate)), u, worth)
        own_sd, rate = _fit_own(gap, common, u, curves)
        own_sd = own_sd * widening(curves - 1)
    return FreeBias(span, float(batch.unit[0]), common, own_sd, rate, curves)


def contradicts(free: Bias, rise: Bias, gap: Estimate) -> bool:
    """Whether the free bias, or its spread among curves, rules out the exponential form."""
    allowed = rise.common_sd**2 + rise.own_sd**2
    misplaced = (free.offset - rise.offset) ** 2 > _OUT_BY**2 * (allowed + free.common_sd**2)
    too_varied = free.own_sd**2 > _OUT_BY**2 * allowed + gap.noise.variance
    return bool((misplaced | too_varied)[gap.seen].mean() > _OUT_SHARE)


class ExactBias(NamedTuple):
    """The regression of one source.

    Attributes:
        source: its name.
        x: the compared points.
        table: there, the rows a, β, ȳ, s² and 1 / ∑(y_c − ȳ)², in the units of `free`.
    """

    free: FreeBias
    source: str
    x: Float[np.ndarray, " compared"]
    table: Float[np.ndarray, "5 compared"]

    @property
    def curves(self) -> int:
        """M."""
        return self.free.curves

    def on(self, batch: Batch) -> Bias:
        """The bias of a batch's curves, in its units."""
        (source,) = (one for one in batch.sources if one.name == self.source)
        free, scale = self.free.on(batch), self.free.unit / batch.unit
        mean, slope, centre, variance, leverage = (
            np.interp(batch.x, self.x, r) for r in self.table
        )
        away = np.where(source.counts > 0, source.mean / scale - centre, 0.0)
        variance = variance * (1.0 + 1.0 / self.curves + away**2 * leverage)
        sd = np.sqrt(gaussian_filter1d(variance, _SPREAD * len(batch.x), axis=0, mode="nearest"))
        inside, zero = (batch.x >= self.x[0]) & (batch.x <= self.x[-1]), np.zeros(batch.x.shape)
        return Bias(
            offset=np.where(inside, (mean + slope * away) * scale, free.offset),
            common_sd=np.where(inside, 0.0, free.common_sd),
            own_sd=np.where(inside, sd * scale, free.own_sd),
            common_t=free.common_t,
            own_t=zero,
        )


def regressed(
    batch: Batch, source: AlignedSource, gap: Estimate, free: FreeBias
) -> ExactBias | FreeBias:
    """The regression, if all curves are compared at the same x; and otherwise `free` itself."""
    if not (same_for_all(batch.x) and same_for_all(gap.seen)):
        return free
    seen = gap.seen[:, 0]
    gaps, values = gap.y[seen], source.full_mean[seen]
    mean, centre = gaps.mean(axis=1), values.mean(axis=1)
    gaps, values = gaps - mean[:, None], values - centre[:, None]
    squares, sloped = np.vecdot(values, values), free.curves >= _MIN_CURVES_FOR_SLOPE
    # Values that differ only by rounding give no slope.
    varies = sloped & (squares > 1e-20)
    leverage = np.divide(1.0, squares, out=np.zeros(squares.size), where=varies)
    slope = np.vecdot(gaps, values) * leverage
    freedom = free.curves - 1 - sloped
    variance = np.sum((gaps - slope[:, None] * values) ** 2, axis=1) / freedom
    variance *= widening(freedom) ** 2
    table = np.array([mean, slope, centre, variance, leverage])
    return ExactBias(free, source.name, batch.x[seen, 0], table)
