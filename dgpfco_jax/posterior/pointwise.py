"""Leave-one-out densities and new copies of ȳ, for each draw: what ArviZ's loo and ppc need.

Given a draw of the sites, ȳ ~ N(μ_S, K(W; θ_S) + Σ_ε). Its points are correlated, so its likelihood
is no product over them. What leave-one-out needs in its place is each point's density given all the
others (Bürkner, Gabry and Vehtari, 2021). With P that covariance's inverse and a = P·(ȳ − μ_S),

    ȳ_i | the rest ~ N(ȳ_i − a_i / P_ii, 1 / P_ii).

A copy of ȳ is a draw of the curve S given the data, plus new noise from N(0, Σ_ε), plus the mean
level of new runs. Densities and new noise use the best estimate of Σ_ε, as the sampler does, and
take O(n) where the noise is in Markov form.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.gp import MarkovNoise, Noise, matern
from dgpfco_jax.model.warp import monotone_warp
from dgpfco_jax.noise.markov.batch_noise import BatchNoise
from dgpfco_jax.noise.markov.filtering import apply, inverse_parts, smooth
from dgpfco_jax.posterior.curve import CurveFit

# The filter takes draws in groups of about this many points in all, to bound the memory.
_GROUP_POINTS = 50_000


class Pointwise(NamedTuple):
    """At a curve's observed x, ascending, and in the user's units."""

    x: Float[np.ndarray, " seen"]
    observed: Float[np.ndarray, " seen"]
    log_density: Float[np.ndarray, "draw seen"]
    copies: Float[np.ndarray, "draw seen"]


def _as_batch(noise: MarkovNoise) -> BatchNoise:
    size = noise.variance.size
    whole = noise.placed(np.arange(size), size, (0, size, noise.states))
    fields = whole.variance, whole.transition, whole.readout, whole.cross
    return BatchNoise(*(field[:, None] for field in fields))


@in_float64
def _positions(fit: CurveFit, sites: Arrays) -> Float[np.ndarray, "draw point"]:
    """√(5 / θ_S)·W, in which the kernel has no parameter."""
    warp = fit.data.unit_x(fit.data.x)
    if "latent" in sites:
        warp = np.asarray(jax.vmap(monotone_warp, (0, None))(sites["latent"], warp))
    return np.sqrt(5.0 / sites["theta_s"][:, None]) * warp


def _inverse_parts(
    t: Float[np.ndarray, "draw point"], noise: Noise, y: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "2 draw seen"]:
    """The vector a, and the diagonal of P."""
    seen, parts = noise.observed, []
    if isinstance(noise, MarkovNoise):
        noise_and_nugget = _as_batch(noise).plus(BatchNoise.white(np.full((1, 1), matern.NUGGET)))
        for some in np.array_split(t, min(len(t), 1 + t.size // _GROUP_POINTS)):
            total = BatchNoise.matern(some.T, np.ones(1)).plus(noise_and_nugget)
            parts.append(inverse_parts(smooth(y[:, None], total))[:, seen].mT)
    else:
        for one in t[:, seen]:
            inverse = np.linalg.inv(matern.covariance(one, np) + noise.cov[np.ix_(seen, seen)])
            parts.append(np.array([[inverse @ y[seen]], [inverse.diagonal()]]))
    return np.concatenate(parts, axis=1)


def _new_noise(
    noise: Noise, count: int, random: np.random.Generator
) -> Float[np.ndarray, "draw seen"]:
    seen = noise.observed
    values = random.standard_normal((seen.size, count))
    if not isinstance(noise, MarkovNoise):
        return (np.linalg.cholesky(noise.cov[np.ix_(seen, seen)]) @ values[seen]).T
    # The filter run backwards: from independent innovations to the noise.
    batch = _as_batch(noise)
    passes = smooth(np.zeros((seen.size, 1)), batch)
    values[seen] /= np.sqrt(passes.precision[seen])
    state = np.zeros((count, noise.states))
    for i, innovation in enumerate(values.copy()):
        values[i] += state @ batch.readout[i, 0]
        state = apply(batch.transition[i], state) + passes.gain[i] * innovation[:, None]
    return values[seen].T


def pointwise(fit: CurveFit, sites: Arrays, random: np.random.Generator) -> Pointwise:
    """The densities and copies of one curve, for these draws of its sites."""
    curve, noise = fit.data, fit.data.noises[0]
    seen, count = noise.observed, len(sites["theta_s"])
    weighted, diagonal = _inverse_parts(
        _positions(fit, sites), noise, curve.y[0] - curve.prior_mean
    )
    log_density = 0.5 * (np.log(diagonal / (2.0 * np.pi)) - weighted**2 / diagonal)
    copies = fit.draws_at(sites, curve.x[seen], random)
    copies += curve.scale * _new_noise(noise, count, random)
    observed = curve.centre + curve.scale * curve.y[0, seen]
    if curve.level_error is not None:
        copies += curve.level_error.normal_draws(observed, count, random)
    return Pointwise(curve.x[seen], observed, log_density - np.log(curve.scale), copies)
