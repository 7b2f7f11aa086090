"""The curve given draws of the warp. It is Gaussian for each, so its posterior is a mixture."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from scipy.special import ndtr, ndtri

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.model.models import MODELS, run
from dgpfco_jax.sampling.programs import Problem, stacked

_LANES = 32
Sites = dict[str, np.ndarray]


def _process(model: str, sites: Sites, problem: Problem) -> MaternProcess:
    """The distribution of y, as the model function states it."""
    given = handlers.substitute(MODELS[model], sites)
    return run(given, problem.x, problem.noise, problem.y, mean=problem.mean)["y"]["fn"]


@program(static=1)
def _moments(model: str, sites: Sites, problems: Problem) -> tuple[Array, Array]:
    return jax.vmap(lambda s, p: _process(model, s, p).condition(p.y))(sites, problems)


@program(static=1)
def _draws(model: str, sites: Sites, problems: Problem, seeds: Array) -> Array:
    def one(sites: Sites, problem: Problem, seed: Array) -> Array:
        return _process(model, sites, problem).sample_conditional(jax.random.key(seed), problem.y)

    return jax.vmap(one)(sites, problems, seeds)


@program(static=1)
def _innovations(model: str, sites: Sites, problems: Problem) -> tuple[Array, Array]:
    return jax.vmap(lambda s, p: _process(model, s, p).innovations(p.y))(sites, problems)


@in_float64
def _in_lanes(
    compiled: Callable[..., Any],
    model: str,
    sites: Sites,
    variants: list[Problem],
    *more: np.ndarray,
) -> Any:
    """Run any number of draws through one compiled shape. Noise variants take turns."""
    count = len(sites["theta_s"])
    problems = jax.device_put(stacked([variants[i % len(variants)] for i in range(_LANES)]))
    parts = []
    for first in range(0, count, _LANES):
        index = np.arange(first, first + _LANES) % count
        these = {name: value[index] for name, value in sites.items()}
        parts.append(jax.device_get(compiled(model, these, problems, *(a[index] for a in more))))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def moments(model: str, sites: Sites, variants: list[Problem]) -> tuple[np.ndarray, np.ndarray]:
    """The curve's mean and sd for each draw of the sites, on axes (draw, point)."""
    mean, variance = _in_lanes(_moments, model, sites, variants)
    # The floor is the rounding error of a variance that is computed as one minus almost one.
    return mean, np.sqrt(np.maximum(variance, 1e-15))


def draws(model: str, sites: Sites, variants: list[Problem], seeds: np.ndarray) -> np.ndarray:
    """One joint draw of the curve for each draw of the sites."""
    return _in_lanes(_draws, model, sites, variants, seeds)


def whitened(model: str, sites: Sites, problem: Problem) -> np.ndarray:
    """Standardised one-step errors of y for each draw of the sites; zero where unobserved."""
    error, variance = _in_lanes(_innovations, model, sites, [problem])
    return error / np.sqrt(variance)


def mixture_moments(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and sd of an equal mixture of normals along the first axis."""
    return mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(sd**2, axis=0))


def mixture_quantile(mean: np.ndarray, sd: np.ndarray, probability: float) -> np.ndarray:
    """Its quantile, by Newton's method on the probit scale, kept inside a bracket."""
    score = ndtri(probability)
    centre, spread = mixture_moments(mean, sd)
    ends = mean + score * sd
    low, high = ends.min(axis=0), ends.max(axis=0)
    value = np.clip(centre + score * spread, low, high)
    todo = np.arange(centre.size)
    for _ in range(60):
        z = (value[todo] - mean[:, todo]) / sd[:, todo]
        probit = ndtri(np.clip(ndtr(z).mean(axis=0), 1e-300, 1.0 - 1e-16))
        slope = np.mean(np.exp(-0.5 * z * z) / sd[:, todo], axis=0) * np.exp(0.5 * probit**2)
        low[todo] = np.where(probit < score, value[todo], low[todo])
        high[todo] = np.where(probit < score, high[todo], value[todo])
        newton = value[todo] + (score - probit) / np.maximum(slope, 1e-300)
        inside = (newton >= low[todo]) & (newton <= high[todo])
        value[todo] = np.where(inside, newton, 0.5 * (low[todo] + high[todo]))
        # Newton's method squares the error, so a residual this small leaves none worth removing.
        todo = todo[np.abs(probit - score) > np.where(inside, 0.01, 1e-6)]
        if not todo.size:
            break
    return value
