"""Smooth functions of any shape, and the noise of plain scatter, which is learnt with them.

A function f(u) is a Gaussian process in a basis of cosines:

    f(u) = ∑_j β_j·cos(π·j·(u + ¼) / 1.5),      β_j ~ N(0, a²·w_j),      w_j ∝ (1 + (j / J)²)⁻³.

The w_j sum to one. They are the spectrum of Matérn 5/2, so f has the sd a and a correlation length
of about 1 / J. The constant β_0 has a broad prior. The cosines reach a quarter past each end of
[0, 1], so that f need not be level there.

Data that are linear in f, with normal errors, enter through their score s and information I. With
Λ the prior precision of β,

    β | data ~ N((I + Λ)⁻¹·s, (I + Λ)⁻¹),      log evidence = ½·sᵀ·(I + Λ)⁻¹·s − ½·log|1 + Λ⁻¹·I|.

The result has the mean and covariance of the mixture over a grid of a and J, weighted by evidence.
`bias` also uses it, for a bias of any shape.

Scatter
-------
Plain (x, y) scatter has no runs to compare. Each value is taken to have an independent error,
whose variance v rises and falls smoothly:

    y_i = S(x_i) + e_i,      e_i ~ N(0, v(x_i)),      log v = f.

S and v are estimated in turn, from a v that is flat.

1. Given v, S is a stationary Matérn 5/2 process, with the lengthscale and sd of greatest
   likelihood on a grid. With P the inverse of y's covariance, value i has the residual
   v_i·(P·y)_i, and keeps the share w_i = v_i·P_ii of a degree of freedom.
2. Given S, q_i = residual² / w_i has the mean v_i. A step of Fisher scoring for log v is then a
   regression of log v_i + q_i / v_i − 1 on x, with the precisions w_i / 2.

Equal values in a row show no noise. So, as in `ties`, each q_i among them gains s²/12, for the
usual step s by which such a stretch ends.

Repeats of an x need no rule of their own: they keep whole degrees of freedom. The source is then
given the sd √E[v], and is fitted as any source of known noise is.

One run cannot tell correlated noise from the curve. So a run that is plainly smooth is no
scatter, and is refused; one that is somewhat smooth is fitted with a warning.
benchmarks/replicates.py checks the constants, by held-out scores.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import binary_dilation, binary_opening, uniform_filter1d
from scipy.special import softmax

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.curves.source import Source
from dgpfco_jax.noise.batch import GIVE_NOISE
from dgpfco_jax.noise.markov import BatchNoise, inverse_parts, log_likelihoods
from dgpfco_jax.noise.ties import Points, ascending, changed

# The number of cosines. The last has 16 periods across [0, 1].
TERMS = 48
_MARGIN = 0.25
# The grid of J; and that of a, as a share of the size that the caller expects at most.
_WIGGLES = np.geomspace(1.5, 24.0, 5)
_AMPLITUDES = np.geomspace(0.01, 3.0, 8)
# The prior sd of β_0, in the same unit.
_CONSTANT_SD = 10.0

# Fewer values cannot show both a curve and its noise.
_MIN_VALUES = 12
# Fourth differences of independent noise correlate −0.77 with their neighbours, give or take about
# 0.6 / √n; those of a smooth run, nearly +1. Each is divided by the RMS of the nearest `_WINDOW`.
# A run is doubtful if its correlation is above that by so much over √n, and smooth above the last.
_INDEPENDENT = -0.77
_WINDOW = 15
_DOUBTFUL = 1.3
_SMOOTH = -0.3
# Rows that only number the repeats of x repeat it in at least this many separate stretches.
_MIN_STRETCHES = 5
# The grid of step 1: the range of x in units of the kernel's r, and the sd over that of y.
_RATES, _SDS = np.transpose(list(itertools.product(np.geomspace(1.0, 200.0, 12), (0.3, 1.0, 3.0))))
# Step 1 is taken this many times, each with so many of step 2.
_ROUNDS = 4
_SCORING_STEPS = 4
# No scoring step takes a working value of log v further than this above the present one.
_MAX_RISE = 12.0
# log v has an sd of at most about this, and v is at least this share of the variance of y.
_LOG_VARIANCE_SIZE = 2.0
_LEAST_VARIANCE = 1e-10
# The grid of step 1 is searched on at most this many values, evenly taken.
_MOST_SEARCHED = 4000


def cosines(u: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape term"]:
    """The basis. Beyond its reach, it keeps its last values."""
    phase = np.clip((u + _MARGIN) / (1.0 + 2.0 * _MARGIN), 0.0, 1.0)
    return np.cos(np.pi * phase[..., None] * np.arange(TERMS))


class Smooth(NamedTuple):
    """The posterior of β."""

    mean: Float[np.ndarray, " term"]
    cov: Float[np.ndarray, "term term"]

    @classmethod
    def fit(
        cls,
        score: Float[np.ndarray, " term"],
        information: Float[np.ndarray, "term term"],
        size: float,
    ) -> "Smooth":
        """The posterior of a function whose sd is at most about `size`."""
        spectrum = (1.0 + (np.arange(TERMS) / _WIGGLES[:, None]) ** 2) ** -3.0
        # A cosine's mean square is a half.
        spectrum *= 2.0 / spectrum[:, 1:].sum(axis=1, keepdims=True)
        sd = size * (_AMPLITUDES[:, None, None] * np.sqrt(spectrum)).reshape(-1, TERMS)
        sd[:, 0] = size * _CONSTANT_SD
        both = sd[:, :, None] * sd[:, None, :]
        # Rounding can leave an eigenvalue of very precise data below zero.
        gain, axes = np.linalg.eigh(information * both)
        kept = 1.0 / (1.0 + np.maximum(gain, 0.0))
        along = np.einsum("gij,gi->gj", axes, sd * score)
        weight = softmax(0.5 * np.sum(along**2 * kept + np.log(kept), axis=1))
        means = sd * np.einsum("gij,gj->gi", axes, along * kept)
        covs = (axes * kept[:, None]) @ axes.mT * both
        apart = means - weight @ means
        return cls(weight @ means, np.tensordot(weight, covs, 1) + (apart.T * weight) @ apart)

    def at(self, u: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " 2 *shape"]:
        """The mean and the variance of f."""
        basis = cosines(u)
        return np.array([basis @ self.mean, np.maximum(np.vecdot(basis @ self.cov, basis), 0.0)])


def _values(source: Source) -> tuple[Points, Points]:
    """The x and y of all valid values, in ascending x."""
    x = np.broadcast_to(source.x, source.values.shape)[source.used]
    order = np.argsort(x, kind="stable")
    return x[order], source.values[source.used][order]


def _smoothness(source: Source) -> float:
    """The correlation between neighbouring fourth differences of the values.

    Repeats that differ show independent noise, and so count as −1.
    """
    x, y = _values(source)
    if ((np.diff(x) == 0) & (np.diff(y) != 0)).any():
        return -1.0
    y = y / (np.ptp(y) or 1.0)
    differences = np.diff(y, 4)
    # A polynomial's differences are rounding errors, which look like noise.
    if np.mean(differences**2) <= _LEAST_VARIANCE * y.var():
        return 1.0
    local = uniform_filter1d(differences**2, _WINDOW, mode="mirror")
    differences /= np.sqrt(np.maximum(local, _LEAST_VARIANCE * y.var()))
    return float(differences[1:] @ differences[:-1] / np.sum(differences**2))


def is_doubtful(scatter: Source) -> bool:
    """Whether scatter is smoother than independent errors would leave it."""
    return bool(_smoothness(scatter) > _INDEPENDENT + _DOUBTFUL / np.sqrt(scatter.used.sum()))


def is_scatter(source: Source, curve: Sequence[Source]) -> bool:
    """Whether a source is plain scatter, whose noise must be learnt here."""
    if source.kind not in ("single", "replicated") or source.used.sum() < _MIN_VALUES:
        return False
    used = np.isfinite(ascending(source)[1])
    used = used[:, used.any(axis=0)]
    if source.kind == "replicated":
        # Scatter in a table with a column that counts the repeats: each row is within the fuller
        # ones, most x are in one row only, and the others lie here and there.
        rows = used[np.argsort(-used.sum(axis=1))]
        repeated = used.sum(axis=0) > 1
        stretches = np.sum(np.diff(repeated, prepend=False) & repeated)
        nested = not (rows[1:] & ~rows[:-1]).any()
        return bool(nested and repeated.mean() < 0.5 and stretches >= _MIN_STRETCHES)
    if used.any(axis=1).sum() > 1 or any(other.kind == "replicated" for other in curve):
        return False
    return _smoothness(source) < _SMOOTH


def _process(u: Points, variance: Points, rates: np.ndarray, sds: np.ndarray) -> BatchNoise:
    return BatchNoise.matern(u[:, None] * rates, sds).plus_white(variance[:, None])


def _residuals(u: Points, y: Points, variance: Points) -> tuple[Points, Points]:
    """Step 1: q and w."""
    some = slice(None, None, 1 + u.size // _MOST_SEARCHED)
    scores = log_likelihoods(y[some, None], _process(u[some], variance[some], _RATES, _SDS))
    best = [np.nanargmax(scores)]
    process = _process(u, variance, _RATES[best], _SDS[best])
    weighted, diagonal = inverse_parts(y[:, None], process)[..., 0]
    return variance * weighted**2 / diagonal, variance * diagonal


def _tie_variance(y: Points) -> Points:
    """What each q gains."""
    steps = np.abs(np.diff(y))
    equal = binary_opening(steps == 0, np.ones(2))
    ends = steps[binary_dilation(equal) & ~equal]
    in_a_stretch = np.append(equal, False) | np.append(False, equal)
    return in_a_stretch * (np.median(ends) ** 2 / 12.0 if ends.size else 0.0)


def _log_variance(u: Points, y: Points) -> Smooth:
    """The posterior of log v, for ascending u in [0, 1] and y of unit sd."""
    basis = cosines(u)
    log_variance = np.full(u.size, np.log(0.5 * np.mean(np.diff(y) ** 2)))
    for _ in range(_ROUNDS):
        squares, freedom = _residuals(u, y, np.exp(log_variance))
        squares = np.maximum(squares + _tie_variance(y), _LEAST_VARIANCE)
        weighted = basis.T * freedom / 2.0
        for _ in range(_SCORING_STEPS):
            working = log_variance + np.minimum(squares / np.exp(log_variance) - 1.0, _MAX_RISE)
            fitted = Smooth.fit(weighted @ working, weighted @ basis, _LOG_VARIANCE_SIZE)
            log_variance = np.maximum(basis @ fitted.mean, np.log(_LEAST_VARIANCE))
    return fitted


def with_learnt_sd(source: Source) -> tuple[Source, Float[np.ndarray, " n"]]:
    """The scatter as a source of known noise; and the sd of one value at each of its x."""
    x, y = _values(source)
    if not (unit := np.ptp(y)):
        raise InputError(f"source {source.name!r} is constant, so it shows no noise; {GIVE_NOISE}")
    y = (y - y.mean()) / unit

    def position(values: np.ndarray) -> np.ndarray:
        return (values - x.min()) / (np.ptp(x) or 1.0)

    mean, variance = _log_variance(position(x), y / y.std()).at(position(source.x))
    sd = unit * y.std() * np.sqrt(np.maximum(np.exp(mean + variance / 2.0), _LEAST_VARIANCE))
    return changed(source, sd=np.where(source.used, sd, np.nan)), sd
