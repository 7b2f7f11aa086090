"""The noise of plain (x, y) scatter, which has no runs to compare.

Each value is taken to have an independent error, whose variance v rises and falls smoothly:

    y_i = S(x_i) + e_i,      e_i ~ N(0, v(x_i)),      log v ~ the process of `smoothing`.

S and v are estimated in turn, from a v that is flat.

1. Given v, S is a stationary Matérn 5/2 process, with the lengthscale and sd of greatest
   likelihood on a grid. With P the inverse of y's covariance, value i has the residual v_i·(P·y)_i,
   and keeps the share w_i = v_i·P_ii of a degree of freedom.
2. Given S, q_i = residual² / w_i has the mean v_i. A step of Fisher scoring for log v is then a
   regression of log v_i + q_i / v_i − 1 on x, with the precisions w_i / 2.

Equal values in a row show no noise. So, as in `ties`, each q_i among them gains s²/12, for the
usual step s by which such a stretch ends.

Repeats of an x need no rule of their own: they keep whole degrees of freedom. The source is then
given the sd √E[v], and is fitted as any source of known noise is.

One run cannot tell correlated noise from the curve. So a run that is plainly smooth is no scatter,
and is refused; one that is somewhat smooth is fitted with a warning. benchmarks/replicates.py
checks the constants, by held-out scores.
"""

import copy
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.ndimage import binary_dilation, binary_opening, uniform_filter1d

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.curves.source import Source
from dgpfco_jax.noise.batch import GIVE_NOISE
from dgpfco_jax.noise.joint.smoothing import Smooth, cosines
from dgpfco_jax.noise.markov.batch_noise import BatchNoise
from dgpfco_jax.noise.markov.filtering import innovations, inverse_parts, smooth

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

Vector = Float[np.ndarray, " value"]


def _smoothness(source: Source) -> float:
    """The correlation between neighbouring fourth differences of the values.

    Repeats that differ show independent noise, and so count as −1.
    """
    x = np.broadcast_to(source.x, source.values.shape)[source.used]
    order = np.argsort(x, kind="stable")
    y = source.values[source.used][order]
    if ((np.diff(x[order]) == 0) & (np.diff(y) != 0)).any():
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
    order = np.argsort(source.x, kind="stable")
    order = order[source.used.any(axis=0)[order]]
    used = source.used[:, order]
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


def _process(u: Vector, variance: Vector, rates: np.ndarray, sds: np.ndarray) -> BatchNoise:
    signal = BatchNoise.matern(u[:, None] * rates, sds)
    return signal.with_variance(signal.variance + variance[:, None])


def _residuals(u: Vector, y: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """Step 1: q and w."""
    some = slice(None, None, 1 + u.size // _MOST_SEARCHED)
    error, precision = innovations(
        y[some, None, None], _process(u[some], variance[some], _RATES, _SDS)
    )
    best = [np.nanargmax(np.sum(np.log(precision) - precision * error[..., 0] ** 2, axis=0))]
    passes = smooth(y[:, None], _process(u, variance, _RATES[best], _SDS[best]))
    weighted, diagonal = inverse_parts(passes)[..., 0]
    return variance * weighted**2 / diagonal, variance * diagonal


def _tie_variance(y: Vector) -> Vector:
    """What each q gains."""
    steps = np.abs(np.diff(y))
    equal = binary_opening(steps == 0, np.ones(2))
    ends = steps[binary_dilation(equal) & ~equal]
    in_a_stretch = np.append(equal, False) | np.append(False, equal)
    return in_a_stretch * (np.median(ends) ** 2 / 12.0 if ends.size else 0.0)


def _log_variance(u: Vector, y: Vector) -> Smooth:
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
    x = np.broadcast_to(source.x, source.values.shape)[source.used]
    order = np.argsort(x, kind="stable")
    y = source.values[source.used][order]
    if not (unit := np.ptp(y)):
        raise InputError(f"source {source.name!r} is constant, so it shows no noise; {GIVE_NOISE}")
    y = (y - y.mean()) / unit

    def position(values: np.ndarray) -> np.ndarray:
        return (values - x.min()) / (np.ptp(x) or 1.0)

    mean, variance = _log_variance(position(x[order]), y / y.std()).at(position(source.x))
    sd = unit * y.std() * np.sqrt(np.maximum(np.exp(mean + variance / 2.0), _LEAST_VARIANCE))
    known = copy.copy(source)
    known.sd = np.where(source.used, sd, np.nan)
    return known, sd
