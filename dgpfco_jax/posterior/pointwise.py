"""Leave-one-out densities and new copies of ȳ, for each draw: what ArviZ's loo and ppc need.

Given a draw of the sites, ȳ ~ N(μ_S, K(W; θ_S) + Σ_ε). Its points are correlated, so its likelihood
is no product over them. What leave-one-out needs in its place is each point's density given all the
others (Bürkner, Gabry and Vehtari, 2021). With P that covariance's inverse and a = P·(ȳ − μ_S),

    ȳ_i | the rest ~ N(ȳ_i − a_i / P_ii, 1 / P_ii).

A copy of ȳ is a draw of the curve S given the data, plus new noise from N(0, Σ_ε), plus the mean
level of new runs. Densities and new noise use the best estimate of Σ_ε, as the sampler does, and
take O(n) where the noise is in Markov form.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise, matern
from dgpfco_jax.noise.levels import inflations
from dgpfco_jax.noise.markov.batch_noise import BatchNoise
from dgpfco_jax.noise.markov.filtering import apply, inverse_parts, smooth
from dgpfco_jax.posterior.curve import WARP_DRAWS, CurveFit
from dgpfco_jax.sampling.programs import stacked

# The filter takes draws in groups of about this many points in all, to bound the memory.
_GROUP_POINTS = 50_000


class Pointwise(NamedTuple):
    """At a curve's observed x, ascending, and in the user's units."""

    x: Float[np.ndarray, " seen"]
    observed: Float[np.ndarray, " seen"]
    log_density: Float[np.ndarray, "draw seen"]
    copies: Float[np.ndarray, "draw seen"]


def _as_batch(noise: MarkovNoise) -> BatchNoise:
    size = noise.variance.shape[-1]
    whole = noise.placed(np.arange(size), size, (0, size, noise.readout.shape[-1]))
    fields = whole.variance, whole.transition, whole.readout, whole.cross
    return BatchNoise(*(field.swapaxes(0, 1) for field in fields))


def _groups(
    noise: MarkovNoise, count: int
) -> Iterator[tuple[Int[np.ndarray, " draw"], MarkovNoise]]:
    """Some draws at a time and their noises, from one noise for each draw or one for all."""
    each, size = noise.observed.shape
    for draws in np.array_split(np.arange(count), min(count, 1 + count * size // _GROUP_POINTS)):
        own = draws if each > 1 else np.zeros(1, int)
        yield draws, jax.tree.map(lambda field, own=own: field[own], noise)


def _matrices(noise: DenseNoise, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each draw's observed points, and their covariance."""
    for cov in np.broadcast_to(noise.cov, (count, *noise.cov.shape[1:])):
        seen = cov.diagonal() < np.inf
        yield seen, cov[np.ix_(seen, seen)]


def leave_one_out(
    t: Float[np.ndarray, "draw point"], noise: Noise, y: Float[np.ndarray, "draw point"]
) -> Float[np.ndarray, "draw point"]:
    """Each point's log density given the others, or NaN at a gap.

    t = √(5 / θ_S)·W, y is less its prior mean, and the noise has a first axis of draws, or of one.
    """
    parts = np.full((2, *t.shape), np.nan)  # The vector a, and the diagonal of P.
    y = np.where(noise.observed, y, 0.0)
    if isinstance(noise, DenseNoise):
        for draw, (seen, cov) in enumerate(_matrices(noise, len(t))):
            inverse = np.linalg.inv(matern.covariance(t[draw, seen], np) + cov)
            parts[:, draw, seen] = inverse @ y[draw, seen], inverse.diagonal()
    else:
        nugget = BatchNoise.white(np.full((1, 1), matern.NUGGET))
        for draws, own in _groups(noise, len(t)):
            total = BatchNoise.matern(t[draws].T, np.ones(1)).plus(_as_batch(own).plus(nugget))
            parts[:, draws] = inverse_parts(smooth(y[draws].T, total)).mT
    weighted, diagonal = np.where(noise.observed, parts, np.nan)
    return 0.5 * (np.log(diagonal / (2.0 * np.pi)) - weighted**2 / diagonal)


def _new_noise(
    noise: Noise, count: int, random: np.random.Generator
) -> Float[np.ndarray, "draw point"]:
    """Draws of a noise that has a first axis of draws, or of one. Those at gaps mean nothing."""
    values = random.standard_normal((noise.observed.shape[1], count))
    if isinstance(noise, DenseNoise):
        shared = len(noise.cov) == 1
        for draw, (seen, cov) in enumerate(_matrices(noise, len(noise.cov))):
            own = np.ix_(seen, np.arange(count) if shared else [draw])
            values[own] = np.linalg.cholesky(cov + matern.NUGGET * np.eye(len(cov))) @ values[own]
        return values.T
    # The filter run backwards: from independent innovations to the noise.
    for draws, some in _groups(noise, count):
        batch = _as_batch(some).plus(BatchNoise.white(np.full((1, 1), matern.NUGGET)))
        passes = smooth(np.zeros((len(values), 1)), batch)
        innovations = values[:, draws] / np.sqrt(np.where(some.observed.T, passes.precision, 1.0))
        state = np.zeros((draws.size, batch.states))
        for i, innovation in enumerate(innovations):
            values[i, draws] = innovation + np.vecdot(state, batch.readout[i])
            state = apply(batch.transition[i], state) + passes.gain[i] * innovation[:, None]
    return values.T


def pointwise(
    fit: CurveFit, index: Int[np.ndarray, " draw"], every: bool, random: np.random.Generator
) -> Pointwise:
    """The densities and copies of one curve, for some `chosen` draws of its sites."""
    curve, noise = fit.data, stacked([fit.data.noises[0]])
    if fit.own is None:
        sites = fit.chosen(index, every)
        warp, theta, mean = fit.warps(curve.x, sites), sites["theta_s"][:, None], curve.prior_mean
    else:
        rows = fit.scored_rows(index, every)
        warp, theta, mean = (fit.own.best[name].at(rows) for name in ("inputs", "theta", "mean"))
        noise = fit.own.noise(rows, best=True) or noise
    seen = noise.observed.all(axis=0)
    residuals = np.broadcast_to(curve.y[0] - mean, warp.shape)
    log_density = leave_one_out(np.sqrt(5.0 / theta) * warp, noise, residuals)
    copies = fit.draws_at(index, curve.x[seen], random, every)
    copies += curve.scale * _new_noise(noise, index.size, random)[:, seen]
    observed = curve.centre + curve.scale * curve.y[0, seen]
    if curve.level_error is not None:
        # The true curve's level is unsure, and a new mean of runs has a level of its own.
        inflation = inflations(curve.level_error.freedom, WARP_DRAWS)
        variance = 1.0 + np.resize(random.permutation(inflation), (index.size, 1))
        weights = np.sqrt(variance) * random.standard_normal((index.size, 2))
        copies += weights @ curve.level_error.modes(observed)
    return Pointwise(curve.x[seen], observed, log_density[:, seen] - np.log(curve.scale), copies)
