"""The covariance C of one run's noise, as a function of 13 parameters; and their fit to replicates.

Let u be x scaled so that the replicates span [0, 1], and ū be u clipped to [0, 1]. Then

    C(u, u′) = σ(u)·σ(u′)·ρ_ζ(|t(u) − t(u′)|)       the short-range part
             + a(u)·a(u′)·exp(−λ·|u − u′|)          the slow part, or amplitude mode
             + w(u)·σ(u)²·1[u = u′]                 the white part

    log σ(u)  = LEVEL + SLOPE·(u − ½) + ∑_{j=2…5} BENDS_j·P_j(2ū − 1)
    log dt/du = RATE + RATE_SLOPE·(u − ½)
    ζ         = 0.2 + 0.78·logistic(DAMPING)
    log a(u)  = LEVEL + SLOW + SLOW_SLOPE·(ū − ½)
    log λ     = SLOW_RATE
    w(u)      = exp(2·WHITE) + 0.03·Matérn(the step in t from the point before)

LEVEL and SLOPE are the paper's log-log regression of the variance on k, and the Legendre
polynomials P_j bend that line. The rate dt/du is one over the correlation length. ρ_ζ is the
correlation of `BatchNoise.damped`, which tends to Matérn 5/2 as ζ tends to 1. Beyond the
replicates, σ follows its line and the slow part keeps its last size.

The fit
-------
The residuals of n runs about their mean, scaled to have one run's variance,

    e_r = (y_r − ȳ_s)·√(n / (n − 1)),

are taken for draws from N(0, C), each worth (n − 1) / n of an independent draw. The fit is the
mode of that likelihood times the priors of `_PRIORS`: one fit for each curve, or one for a pool.

Interpolated runs are extremely smooth. A plain fit would match that smoothness at the cost of the
slow variation, which matters more to the curve's error. So the fit is *blurred*: with D the share
`BLUR` of the local variance, C + D is fitted to residuals to which white noise of variance D is
added. Where runs tie, D also holds their floor, so that C is not dragged towards zero.

In a pool, let q_c be the mean square of curve c's whitened residuals. Its noise factor φ_c has

    log φ_c = ½·κ·log(q_c / mean q),      κ = max(0, 1 − Var(log q by chance) / Var(log q)),

so that differences between curves are shrunk as far as chance explains them.

benchmarks/simulation.py checks the constants on lone curves. benchmarks/noise.py and
camb_suite.py check them on pools, which alone have φ.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.legendre import legvander
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, exprel

from dgpfco_jax.gp import kalman
from dgpfco_jax.noise.batch import AlignedSource, Batch, CurveIndex, Span, Values, collapsed
from dgpfco_jax.noise.markov import BatchNoise, whiten
from dgpfco_jax.noise.scoring import Matrices, NoiseDraws, Parameters, Prior, blurred_mode, packed

# Each parameter's place in a vector of them.
LEVEL = 0
SLOPE = 1
BENDS = slice(2, 6)
RATE = 6
RATE_SLOPE = 7
WHITE = 8
SLOW = 9
SLOW_SLOPE = 10
SLOW_RATE = 11
DAMPING = 12
PARAMETER_COUNT = 13

# BENDS multiply the Legendre polynomials from degree 2 to this.
_BEND_DEGREE = 5
# ζ stays between 0.2 and 0.98. At 0 the noise would ring for ever, and at 1 its poles coincide.
_LEAST_DAMPING = 0.2
_DAMPING_RANGE = 0.78
# The share of a smooth run's short-range variance that is added as white noise. It stops the fit of
# the curve from trusting interpolation errors that all runs share. It fades as neighbours become
# independent.
_WHITE_FLOOR = 0.03
# Keeps t finite far beyond the replicates.
_MAX_EXPONENT = 50.0

# The variants draw parameters from a normal, which fits their posterior only near its mode. So no
# parameter's sd is taken to be above this.
_MAX_VARIANT_SD = 0.5
# Lets a singular covariance be factored.
_JITTER = 1e-12

# Each parameter's normal prior: its place, mean and sd. Two means are offsets: LEVEL's from the log
# of the residuals' root mean square, and RATE's from the log of the number of points.
_PRIORS: tuple[tuple[int | slice, float, float], ...] = (
    (LEVEL, 0.0, 10.0),  # All but flat.
    (SLOPE, 0.0, 5.0),
    (BENDS, 0.0, 1.0),
    (RATE, 1.0, 2.0),  # Neighbouring points are e apart in t, and correlate about 0.4.
    (RATE_SLOPE, 0.0, 3.0),
    (WHITE, -2.5, 1.5),  # The white part has 8% of the short-range part's sd.
    (SLOW, -2.5, 1.5),  # So has the slow part.
    (SLOW_SLOPE, 0.0, 1.0),
    (SLOW_RATE, -1.0, 1.5),  # The slow part's two ends correlate about 0.7.
    (DAMPING, 2.5, 1.2),  # ζ = 0.92, which is near Matérn 5/2.
)
# For these sets the sd above is a ceiling, and the data choose it. So the noise's size and
# correlation length change along x only where the data demand it.
_LEARNT_SD = (slice(SLOPE, SLOPE + 1), BENDS, slice(RATE_SLOPE, RATE_SLOPE + 1))

# The search starts with WHITE and SLOW at this value. Its RATE is that of the step in t, among
# these, at which Matérn 5/2 has the residuals' correlation between neighbours.
_START_LOG_SHARE = -1.5
_START_STEPS = np.geomspace(6.0, 0.02, 50)

# The white noise that is added while fitting, as a share of the local variance.
BLUR = 0.1
# The local variance is a running mean over one of this many parts of the grid, and at least over
# `_MIN_WINDOW` points.
_WINDOWS = 16
_MIN_WINDOW = 3
# Runs with unlike gaps need a filter each. A curve uses only the layouts of gaps, up to this many,
# that hold the most values.
_MAX_GAP_LAYOUTS = 32
# The chance variation of q is measured between alternate stretches of this many points.
_STRETCH_POINTS = 4


def run_noise(
    params: Float[np.ndarray, "*#curve 13"],
    u: Float[np.ndarray, " point *#curve"],
    floor: bool = True,
) -> BatchNoise:
    """C at positions u. Fits of the parameters are blurred, and so leave out the white `floor`."""
    centred = u - 0.5
    clipped = np.clip(u, 0.0, 1.0) - 0.5
    bends = np.vecdot(legvander(2.0 * clipped, _BEND_DEGREE)[..., 2:], params[..., BENDS])
    sd = np.exp(params[..., LEVEL] + params[..., SLOPE] * centred + bends)
    # The integral of dt/du from u = ½, since exprel(z) = (exp(z) − 1) / z.
    exponent = np.clip(params[..., RATE_SLOPE] * centred, -_MAX_EXPONENT, _MAX_EXPONENT)
    t = np.exp(params[..., RATE]) * centred * exprel(exponent)
    damping = _LEAST_DAMPING + _DAMPING_RANGE * expit(params[..., DAMPING])
    short_range = BatchNoise.damped(t, sd, damping)

    slow_sd = np.exp(params[..., LEVEL] + params[..., SLOW] + params[..., SLOW_SLOPE] * clipped)
    slow = BatchNoise.exponential(np.exp(params[..., SLOW_RATE]) * u, slow_sd)

    white_share = np.exp(2.0 * params[..., WHITE])
    if floor:
        step = np.diff(t, axis=0)
        smoothness = kalman.correlation(np.concatenate([step[:1], step]), np)
        white_share = white_share + _WHITE_FLOOR * smoothness
    return short_range.plus(slow).plus_white(white_share * sd**2)


class RunModel(NamedTuple):
    """The fitted noise of one source's runs, in each curve.

    Attributes:
        params: the posterior mode.
        cov_root: times unit normals, it gives a draw's departure from `params`.
        span: the x at which u is 0 and 1.
    """

    params: Float[np.ndarray, "curve 13"]
    cov_root: Float[np.ndarray, "curve 13 normal"]
    span: Span

    def take(self, index: CurveIndex) -> "RunModel":
        """The noise of the curves at `index`."""
        return RunModel(self.params[index], self.cov_root[index], self.span[:, index])

    def noise(self, batch: Batch) -> BatchNoise:
        """C at every point of the batch."""
        return run_noise(collapsed(self.params.T).T, batch.position(self.span))


def capped_root(cov: Matrices) -> Matrices:
    """A Cholesky factor of the parameters' covariance, with each sd at most `_MAX_VARIANT_SD`."""
    root = np.linalg.cholesky(np.nan_to_num(cov) + _JITTER * np.eye(cov.shape[-1]))
    sd = np.linalg.norm(root, axis=-1, keepdims=True)
    return root * np.minimum(1.0, _MAX_VARIANT_SD / sd)


def _residuals(source: AlignedSource, curve: int) -> Float[np.ndarray, "replicate point"]:
    """The e_r of one curve. They are NaN at gaps, and where only one run has a value."""
    count = source.counts[:, curve]
    inflation = np.sqrt(count / np.where(count > 1, count - 1, np.nan))
    residuals = (source.values[curve] - source.mean[:, curve]) * inflation
    return residuals[~np.isnan(residuals).all(axis=1)]


def _gather(
    batch: Batch, source: AlignedSource, u: Values, pool: bool
) -> tuple[NoiseDraws, Float[np.ndarray, "point group"], Bool[np.ndarray, "point group"]]:
    """The residuals in groups, with each group's positions and observed points.

    A group has one owner, one grid and the same gaps, so one pass of the filter serves it.
    """
    u = np.broadcast_to(u, batch.x.shape)
    rows: dict[tuple[int, bytes, bytes], list[np.ndarray]] = defaultdict(list)
    counts: dict[tuple[int, bytes, bytes], float] = defaultdict(float)
    for curve, owner in enumerate(batch.owners(pool)):
        residuals = _residuals(source, curve)
        worth = 1.0 - 1.0 / source.counts[:, curve].max()
        layouts, layout_of_run, runs = np.unique(
            ~np.isnan(residuals), axis=0, return_inverse=True, return_counts=True
        )
        weighted = np.nan_to_num(residuals) * np.sqrt(worth)
        fullest_first = np.argsort(-runs * layouts.sum(axis=1), kind="stable")
        for j in fullest_first[:_MAX_GAP_LAYOUTS]:
            group = owner, u[:, curve].tobytes(), layouts[j].tobytes()
            rows[group].append(weighted[layout_of_run.ravel() == j])
            counts[group] += runs[j] * worth
    owners, grids, seen = zip(*rows, strict=True)
    values = packed([np.concatenate(own) for own in rows.values()])
    return (
        NoiseDraws(values, np.array(list(counts.values())), np.array(owners)),
        np.column_stack([np.frombuffer(grid) for grid in grids]),
        np.column_stack([np.frombuffer(points, bool) for points in seen]),
    )


def _by_owner(
    draws: NoiseDraws, array: Float[np.ndarray, " point group"]
) -> Float[np.ndarray, " point owner"]:
    """The sum over each owner's groups."""
    total = np.zeros((draws.owner.max() + 1, len(array)))
    np.add.at(total, draws.owner, array.T)
    return total.T


def _local_variance(
    squares: Float[np.ndarray, "point owner"], counts: Float[np.ndarray, "point owner"]
) -> Float[np.ndarray, "point owner"]:
    """The squares' running mean. Two floors keep it finite and positive away from the data."""
    window = max(_MIN_WINDOW, len(squares) // _WINDOWS)
    odd_window = window if window % 2 else window + 1
    near_squares, near_counts = uniform_filter1d([squares, counts], odd_window, axis=1)
    overall = squares.sum(axis=0) / counts.sum(axis=0)
    return np.maximum(near_squares / np.maximum(near_counts, 1e-3), 1e-10 * overall)


def _prior_and_start(
    variance: Float[np.ndarray, " owner"],
    points: Int[np.ndarray, " owner"],
    correlation: Float[np.ndarray, " owner"],
) -> tuple[Prior, Parameters]:
    """Both, from the residuals' variance, number of points, and correlation between neighbours."""
    mean, sd = np.zeros((variance.size, PARAMETER_COUNT)), np.zeros(PARAMETER_COUNT)
    for place, its_mean, its_sd in _PRIORS:
        mean[:, place], sd[place] = its_mean, its_sd
    mean[:, LEVEL] += 0.5 * np.log(variance)
    mean[:, RATE] += np.log(points)
    step = np.interp(correlation, kalman.correlation(_START_STEPS, np), _START_STEPS)
    start = mean.copy()
    start[:, RATE] = np.log(points) + np.log(step)
    start[:, [WHITE, SLOW]] = _START_LOG_SHARE
    return Prior(mean, sd, learnt_sd=_LEARNT_SD), start


def fit_replicates(batch: Batch, source: AlignedSource, pool: bool) -> RunModel:
    """The noise of one run of a replicated source."""
    span = batch.span(source, pool)
    draws, u, seen = _gather(batch, source, batch.position(span), pool)
    squares = _by_owner(draws, np.vecdot(draws.values, draws.values))
    counts = _by_owner(draws, seen * draws.counts)
    variance = squares.sum(axis=0) / counts.sum(axis=0)
    local = _local_variance(squares, counts)[:, draws.owner]

    scaled = draws.values / np.sqrt(local)[..., None]
    with_next = _by_owner(draws, np.vecdot(scaled[1:], scaled[:-1])).sum(axis=0)
    with_self = _by_owner(draws, np.vecdot(scaled, scaled)).sum(axis=0)
    prior, start = _prior_and_start(variance, (counts > 0).sum(axis=0), with_next / with_self)

    def noise_of(params: np.ndarray, groups: np.ndarray) -> BatchNoise:
        noise = run_noise(params, u[:, None, groups], floor=False)
        return noise.with_variance(np.where(seen[:, None, groups], noise.variance, np.inf))

    floor = source.floor * source.counts
    floor = np.minimum(floor.mean(axis=1, keepdims=True) if pool else floor, variance)
    blur = (BLUR * local + floor[:, draws.owner]) * seen
    params, cov = blurred_mode(noise_of, draws, blur, start, prior)
    owner = batch.owners(pool)
    return RunModel(params[owner], capped_root(cov)[owner], span)


def curve_factors(
    batch: Batch, source: AlignedSource, model: RunModel
) -> Float[np.ndarray, " curve"]:
    """φ: each curve's noise sd over the pool's."""
    residuals = [np.nan_to_num(_residuals(source, curve)) for curve in range(len(batch.names))]
    white = whiten(packed(residuals), model.noise(batch).only(source.seen))
    squares = np.vecdot(white, white) / np.maximum(source.counts, 1)
    replicated = source.counts > 1
    level = squares.sum(axis=0) / replicated.sum(axis=0)  # q

    def log_level_at(points: np.ndarray) -> np.ndarray:
        count = np.maximum(replicated[points].sum(axis=0), 1)
        return np.log(squares[points].sum(axis=0) / count + 1e-300)

    # Alternate stretches are nearly independent. Each half has twice the chance variance of the
    # whole, so their difference has four times that.
    stretch = np.arange(len(white)) // _STRETCH_POINTS
    odd = stretch % 2 == 1
    by_chance = np.var(log_level_at(odd) - log_level_at(~odd)) / 4.0
    log_level = np.log(level / level.mean())
    kept = max(0.0, 1.0 - by_chance / max(log_level.var(), 1e-12))  # κ
    return np.exp(0.5 * kept * log_level)
