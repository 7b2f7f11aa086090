"""The curve given draws of the warp. It is Gaussian for each, so its posterior is a mixture.

For draw d of the sites, with K = K(W; θ_S),

    S | ȳ ~ N(μ_S + K·(K + Σ_ε)⁻¹·(ȳ − μ_S),  K − K·(K + Σ_ε)⁻¹·K).

With m_d and s_d its mean and sd at a point, the posterior there has the distribution function
F(v) = the mean over d of Φ((v − m_d) / s_d).
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro import handlers
from scipy.special import ndtr, ndtri

from dgpfco_jax._base.compiling import in_parts, program
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.gp import paths
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.model.models import MODELS, ModelName, run
from dgpfco_jax.model.own import FitModel
from dgpfco_jax.sampling.programs import Problem, stacked

# The curve's mean and sd, for each draw of the sites.
Moments: TypeAlias = tuple[Float[np.ndarray, "draw point"], Float[np.ndarray, "draw point"]]
# The noise variants, which the draws cycle through; or what stacks some draws' own problems.
Problems: TypeAlias = list[Problem] | Callable[[Int[np.ndarray, " draw"]], Problem]

# Draws in one compiled call. Its shape is then the same for any number of draws.
_LANES = 32
# The rounding error of a variance that is computed as one minus almost one.
_MIN_VARIANCE = 1e-15
# A quantile is found when Φ⁻¹(F) is this close to its goal. Newton's method squares the error, so
# after its step a larger residual leaves none worth removing. tests/posterior/test_result.py
# checks the probability between the quantiles.
_NEWTON_TOLERANCE, _BISECTION_TOLERANCE = 0.01, 1e-6
_MAX_QUANTILE_STEPS = 60


def _process(model: ModelName, sites: Arrays, problem: Problem) -> MaternProcess:
    """The distribution of y, as the model function states it."""
    given = handlers.substitute(MODELS[model], sites)
    return run(given, problem.x, problem.noise, problem.y, mean=problem.prior_mean)["y"]["fn"]


@program(static=1)
def _moments(
    model: ModelName, sites: Arrays, problems: Problem
) -> tuple[Float[Array, "draw point"], Float[Array, "draw point"]]:
    return jax.vmap(lambda s, p: _process(model, s, p).condition(p.y))(sites, problems)


@program(static=1)
def _moments_of_many(
    model: ModelName, sites: Arrays, variants: Problem
) -> tuple[Float[Array, "curve draw point"], Float[Array, "curve draw point"]]:
    """The moments of many curves, for sites on axes (curve, draw).

    The draws cycle through each curve's noise variants.
    """

    def one(sites: Arrays, problem: Problem) -> tuple[Array, Array]:
        return _process(model, sites, problem).condition(problem.y)

    curves, turns, points = variants.x.shape
    cycles = {name: v.reshape(curves, -1, turns, *v.shape[2:]) for name, v in sites.items()}
    found = jax.vmap(jax.vmap(jax.vmap(one, (0, None)), (1, 0), 1))(cycles, variants)
    return jax.tree.map(lambda values: values.reshape(curves, -1, points), found)


@program(static=2)
def _smooth_moments(
    derivative: int, model: ModelName, sites: Arrays, problems: Problem
) -> tuple[Float[Array, "draw point"], Float[Array, "draw point"]]:
    def one(sites: Arrays, problem: Problem) -> tuple[Array, Array]:
        process = _process(model, sites, problem)
        given = process.positions, problem.y - process.loc, process.noise
        mean, variance = paths.condition(*given, derivative)
        return mean if derivative else process.loc + mean, variance

    return jax.vmap(one)(sites, problems)


@program(static=2)
def _draws(
    derivative: int,
    model: ModelName,
    sites: Arrays,
    problems: Problem,
    seeds: Int[Array, " draw"],
    factors: Float[Array, " draw"],
) -> Float[Array, "draw point"]:
    def one(sites: Arrays, problem: Problem, seed: Array, factor: Array) -> Array:
        process = _process(model, sites, problem)
        given = process.positions, problem.y - process.loc, process.noise
        normal = jax.random.normal(jax.random.key(seed), (problem.y.size, paths.NORMALS))
        values = paths.draw(*given, normal, derivative, factor)
        return values if derivative else process.loc + values

    return jax.vmap(one)(sites, problems, seeds, factors)


@program(static=1)
def _innovations(
    model: ModelName, sites: Arrays, problems: Problem
) -> tuple[Float[Array, "draw point"], Float[Array, "draw point"]]:
    return jax.vmap(lambda s, p: _process(model, s, p).innovations(p.y))(sites, problems)


@in_float64
def in_lanes(
    compiled: Callable[..., Tree],
    model: FitModel,
    sites: Arrays,
    variants: Problems,
    *per_draw: np.ndarray,
) -> Tree:
    """Run any number of draws through one compiled shape."""
    if not callable(variants):
        cycle = jax.device_put(stacked([variants[i % len(variants)] for i in range(_LANES)]))

    def lanes(part: tuple[Tree, ...]) -> Tree:
        draws, own_sites, *rest = part
        return compiled(model, own_sites, variants(draws) if callable(variants) else cycle, *rest)

    count = len(next(iter(sites.values())))
    return in_parts(lanes, _LANES, (np.arange(count), sites, *per_draw))


def _with_sd(mean: np.ndarray, variance: np.ndarray) -> Moments:
    return mean, np.sqrt(np.maximum(variance, _MIN_VARIANCE))


def moments(
    model: ModelName, sites: Arrays, variants: Problems, derivative: int | None = None
) -> Moments:
    """The curve's mean and sd for each draw of the sites.

    With a `derivative` of 0 they are those of the smooth curve of `paths`. With 1 they are those of
    its slope in t, less the prior mean's.
    """
    compiled = _moments if derivative is None else functools.partial(_smooth_moments, derivative)
    return _with_sd(*in_lanes(compiled, model, sites, variants))


@in_float64
def moments_of_many(
    model: ModelName, curves: list[tuple[Arrays, list[Problem]]], turns: int, width: int
) -> list[Moments]:
    """`moments` of up to `width` curves, in one call. Each one's count of variants divides `turns`.

    Both numbers set the compiled shape.
    """
    each = [(sites, stacked(v * (turns // len(v)))) for sites, v in curves]
    means, variances = jax.device_get(_moments_of_many(model, *stacked(each, width)))
    return [_with_sd(means[i], variances[i]) for i in range(len(curves))]


def draws(
    model: ModelName,
    sites: Arrays,
    variants: Problems,
    seeds: Int[np.ndarray, " draw"],
    derivative: int = 0,
    noise_factor: float = 1.0,
) -> Float[np.ndarray, "draw point"]:
    """One joint draw of that smooth curve or slope for each draw of the sites."""
    factors = np.full(seeds.size, noise_factor)
    return in_lanes(functools.partial(_draws, derivative), model, sites, variants, seeds, factors)


def whitened(
    model: ModelName, sites: Arrays, variants: Problems
) -> Float[np.ndarray, "draw point"]:
    """Standardised one-step errors of y for each draw of the sites; zero where unobserved."""
    error, variance = in_lanes(_innovations, model, sites, variants)
    return error / np.sqrt(variance)


def log_likelihood(model: ModelName, sites: Arrays, problem: Problem) -> Float[np.ndarray, " draw"]:
    """The log density of y for each draw of the sites."""
    seen = problem.noise.observed
    error, variance = (part[:, seen] for part in in_lanes(_innovations, model, sites, [problem]))
    return -0.5 * np.sum(np.log(2.0 * np.pi * variance) + error**2 / variance, axis=1)


def mixture_moments(
    mean: Float[np.ndarray, "draw point"], sd: Float[np.ndarray, "draw point"]
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Mean and sd of an equal mixture of normals along the first axis."""
    return mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(sd**2, axis=0))


def mixture_quantile(
    mean: Float[np.ndarray, "draw point"], sd: Float[np.ndarray, "draw point"], probability: float
) -> Float[np.ndarray, " point"]:
    """A quantile of that mixture, by Newton's method on the probit scale within a bracket."""
    score = ndtri(probability)
    centre, spread = mixture_moments(mean, sd)
    ends = mean + score * sd
    low, high = ends.min(axis=0), ends.max(axis=0)
    value = np.clip(centre + score * spread, low, high)
    todo = np.arange(centre.size)
    for _ in range(_MAX_QUANTILE_STEPS):
        z = (value[todo] - mean[:, todo]) / sd[:, todo]
        probit = ndtri(np.clip(ndtr(z).mean(axis=0), 1e-300, 1.0 - 1e-16))
        slope = np.mean(np.exp(-0.5 * z * z) / sd[:, todo], axis=0) * np.exp(0.5 * probit**2)
        low[todo] = np.where(probit < score, value[todo], low[todo])
        high[todo] = np.where(probit < score, high[todo], value[todo])
        newton = value[todo] + (score - probit) / np.maximum(slope, 1e-300)
        inside = (newton >= low[todo]) & (newton <= high[todo])
        value[todo] = np.where(inside, newton, 0.5 * (low[todo] + high[todo]))
        tolerance = np.where(inside, _NEWTON_TOLERANCE, _BISECTION_TOLERANCE)
        todo = todo[np.abs(probit - score) > tolerance]
        if not todo.size:
            break
    return value
