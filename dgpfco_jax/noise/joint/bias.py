"""The bias of a source that drifts from the truth towards its highest x.

With u scaled so that the source spans [0, 1], its gap to a reference source is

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

Where the gap plainly has another shape, `free_bias` takes over.

benchmarks/noise.py checks the constants, on pools with a source of either kind. None checks the
bias of a lone curve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax.noise.batch import AlignedSource, Batch, CurveIndex, Mask, Values, collapsed
from dgpfco_jax.noise.markov.batch_noise import BatchNoise, Estimate
from dgpfco_jax.noise.markov.filtering import whiten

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


def _terms(u: Values, touches: bool) -> Float[np.ndarray, " point #curve steepness term"]:
    """The regressors of α at each γ, and that of β unless the source only touches its reference."""
    steepness = _STEEPNESS[_STEEPNESS >= _LEAST_TOUCHING_STEEPNESS] if touches else _STEEPNESS
    rise = np.exp(steepness * (np.minimum(u, 1.0 + _MARGIN)[..., None] - 1.0))
    return np.stack([rise] if touches else [rise, np.ones(rise.shape)], axis=-1)


def _normal_equations(
    terms: Float[np.ndarray, " point #curve steepness term"], gap: Estimate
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
    terms: Float[np.ndarray, " point #curve steepness term"],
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


def fit_bias(
    gap: Estimate, u: Values, touches: bool, worth: Float[np.ndarray, " curve"], pool: bool
) -> Bias:
    """The bias of a source.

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
