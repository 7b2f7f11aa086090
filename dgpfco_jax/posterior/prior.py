"""A fit's prior, for ArviZ: draws of the sites and of ȳ, and its density at the posterior's draws.

A built-in model makes them when they are asked for. A user's model makes them during the fit, while
the function is at hand.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro import handlers
from numpyro.distributions import Unit

from dgpfco_jax._base.compiling import in_parts, program
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.model import models
from dgpfco_jax.model.models import Priors, Site
from dgpfco_jax.model.own import FitModel, process_of
from dgpfco_jax.model.sites import unbatched
from dgpfco_jax.sampling.programs import Problem

# Draws of the prior in a small fit and in a large one. The second is also those of one call.
MANY_DRAWS, FEW_DRAWS = 512, 64
# Draws of the posterior in one call.
_LANES = 400


class PriorDraws(NamedTuple):
    """Empty where a prior cannot be drawn from.

    Attributes:
        log_density: that of each top-level site at the posterior's draws, on axes (chain, draw).
        sites: draws of the sites from the prior.
        y: a draw of the standardised ȳ for each of those, at the curve's distinct x.
    """

    log_density: Arrays
    sites: Arrays
    y: Float[np.ndarray, "draw point"]


def _values(trace: Mapping[str, Site], kind: str) -> dict[str, Array]:
    return {
        name: jnp.asarray(site["value"], float)
        for name, site in trace.items()
        if site["type"] == kind and not site.get("is_observed")
    }


@program(static=1)
def _simulated(
    model: FitModel, priors: Priors, problem: Problem, seeds: Int[Array, " draw"]
) -> tuple[dict[str, Array], Float[Array, "draw point"]]:
    def one(seed: Array) -> tuple[dict[str, Array], Array]:
        for_sites, for_y = jax.random.split(jax.random.key(seed))
        trace = models.run(handlers.seed(problem.bound(model, priors), for_sites))
        if any(isinstance(unbatched(site.get("fn")), Unit) for site in trace.values()):
            raise NotImplementedError("draws would ignore a factor")
        sites = _values(trace, "sample") | _values(trace, "deterministic")
        return sites, process_of(trace, problem.y).sample(for_y)

    return jax.vmap(one)(seeds)


@in_float64
def simulated(
    model: FitModel, priors: Priors, problem: Problem, count: int, random: np.random.Generator
) -> tuple[Arrays, Float[np.ndarray, "draw point"]]:
    """Draws of the sites and of y from the prior; none if it is improper, or has a `factor`."""
    seeds = random.integers(2**62, size=count)
    try:
        return in_parts(lambda part: _simulated(model, priors, problem, part), FEW_DRAWS, seeds)
    except NotImplementedError:
        return {}, np.zeros((0, problem.x.size))


@program(static=2)
def _statistics(
    model: FitModel, top: tuple[str, ...], priors: Priors, problem: Problem, sites: Arrays
) -> tuple[dict[str, Array], dict[str, Array]]:
    def one(sites: Arrays) -> tuple[dict[str, Array], dict[str, Array]]:
        trace = models.run(handlers.substitute(problem.bound(model, priors), sites))
        terms = {name: jnp.sum(trace[name]["fn"].log_prob(sites[name])) for name in top}
        return terms, _values(trace, "deterministic")

    return jax.vmap(one)(sites)


@in_float64
def statistics(
    model: FitModel, top: tuple[str, ...], priors: Priors, problem: Problem, sites: Arrays
) -> tuple[Arrays, Arrays]:
    """The log priors of the `top` sites, and the deterministic values, on axes (chain, draw)."""
    shape = next(iter(sites.values())).shape[:2]
    flat = {name: np.concatenate(values) for name, values in sites.items()}
    found = in_parts(lambda part: _statistics(model, top, priors, problem, part), _LANES, flat)
    return jax.tree.map(lambda values: values.reshape(*shape, *values.shape[1:]), found)
