"""The covariance C of one run's noise, as a function of 13 parameters.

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

benchmarks/simulation.py, noise.py and camb_suite.py check the constants.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy.special import expit, exprel

from dgpfco_jax.gp import matern
from dgpfco_jax.noise.batch import Batch, CurveIndex, Span, collapsed
from dgpfco_jax.noise.markov.batch_noise import BatchNoise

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


def run_noise(
    params: Float[np.ndarray, "*#curve 13"],
    u: Float[np.ndarray, " point *#curve"],
    floor: bool = True,
) -> BatchNoise:
    """C at positions u. Fits of the parameters leave out the white `floor`: see `replicates`."""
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
        smoothness = matern.correlation(np.concatenate([step[:1], step]), np)
        white_share = white_share + _WHITE_FLOOR * smoothness
    correlated = short_range.plus(slow)
    return correlated.with_variance(correlated.variance + white_share * sd**2)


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

    def level_sd(self) -> Float[np.ndarray, " curve"]:
        """The posterior sd of LEVEL, which is the relative error of the noise's sd."""
        return np.linalg.norm(self.cov_root[:, LEVEL], axis=-1)


def capped_root(
    cov: Float[np.ndarray, "owner parameter parameter"],
) -> Float[np.ndarray, "owner parameter parameter"]:
    """A Cholesky factor of the parameters' covariance, with each sd at most `_MAX_VARIANT_SD`."""
    root = np.linalg.cholesky(np.nan_to_num(cov) + _JITTER * np.eye(cov.shape[-1]))
    sd = np.linalg.norm(root, axis=-1, keepdims=True)
    return root * np.minimum(1.0, _MAX_VARIANT_SD / sd)
