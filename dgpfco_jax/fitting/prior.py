"""What a fit keeps of its prior: a mean that was given as a function, and draws for ArviZ.

The posterior at a new x needs the prior mean μ_S there. A file holds no code, so a fit also keeps
the function's values on a fine grid across its data. Without the function, μ_S is interpolated in
that table, and is unknown beyond it.

ArviZ needs draws of the sites and of ȳ from the prior, and its density at the posterior's draws. A
built-in model makes them when they are asked for. A user's model makes them during the fit, while
the function is at hand.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import Unit

from dgpfco_jax import models
from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import in_parts, program
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.curves.labels import LABELLED, Axis, Given, Labels, aligned, indexes
from dgpfco_jax.models import Priors, Site
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling.own_model import FitModel, unbatched
from dgpfco_jax.sampling.programs import Problem

MeanFunction: TypeAlias = Callable[[np.ndarray], ArrayLike]
PriorMean: TypeAlias = ArrayLike | MeanFunction

# The table has this many even points, besides the data's. Linear interpolation then misses a sine
# of ten periods by 0.05% of its amplitude.
_TABLE_POINTS = 1025
# Draws of the prior in a small fit and in a large one. The second is also those of one call.
MANY_DRAWS, FEW_DRAWS = 512, 64
# Draws of the posterior in one call.
_LANES = 400


def _checked(given: PriorMean, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A number, a value for each x or a function, as checked values at x."""
    values = checks.finite(given(x.copy()) if callable(given) else given, "prior_mean")
    if values.shape not in ((), x.shape):
        raise InputError(f"prior_mean has shape {values.shape}, but must be a number or {x.shape}")
    return np.broadcast_to(values, x.shape)


def in_rows_of(given: Given, x: Given, curves: Given) -> Given:
    """Values with the labels of the data's rows, in that order. Labels that are x are left on."""
    if not isinstance(given, LABELLED) or given.ndim != 1 or (own := indexes(given)[0]) is None:
        return given
    data = x if isinstance(x, LABELLED) else curves
    rows = indexes(data)[0] if isinstance(data, LABELLED) and data.ndim else None
    if rows is None or (data is curves and Labels.of(rows).kind == "numbers"):
        return given
    found = Axis.of(Labels.of(rows)).match(Labels.of(own, "prior_mean"))
    return given if found is None else given.to_numpy()[found]


def with_prior_mean(curve: StandardisedCurve, given: PriorMean) -> StandardisedCurve:
    """A curve with this μ_S, which is in the user's units, and in their order if it has values."""
    _, first_of_each_x = np.unique(curve.grid, return_index=True)
    (given,) = aligned(("prior_mean", given, "x"), x=("x", curve.grid))
    at_distinct_x = _checked(given, curve.grid)[first_of_each_x]
    return curve._replace(prior_mean=(at_distinct_x - curve.centre) / curve.scale)


def trend(curve: StandardisedCurve) -> MeanFunction:
    """The least-squares parabola through a curve's ȳ, continued beyond it along its tangents.

    benchmarks/replicates.py scores it on steep curves.
    """
    seen = curve.noises[0].observed
    u = curve.unit_x(curve.x[seen])
    parabola = np.polynomial.Polynomial.fit(u, curve.y[0, seen], 2)

    def at(x: np.ndarray) -> np.ndarray:
        inside = np.clip(curve.unit_x(x), u[0], u[-1])
        beyond = parabola.deriv()(inside) * (curve.unit_x(x) - inside)
        return curve.centre + curve.scale * (parabola(inside) + beyond)

    return at


class PriorFunction(NamedTuple):
    """The table, as rows x and μ_S in the user's units; and the function, until it is saved."""

    table: Float[np.ndarray, "2 entry"]
    function: MeanFunction | None = None

    @classmethod
    def of(cls, function: MeanFunction, x: Float[np.ndarray, " point"]) -> "PriorFunction | None":
        """Tabulate a function across x. One that works only at x itself gives `None`."""
        fine = np.union1d(x, np.linspace(x.min(), x.max(), _TABLE_POINTS))
        try:
            return cls(np.array([fine, _checked(function, fine)]), function)
        except (ValueError, TypeError, LookupError):
            return None

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        """Pickle the table alone, since most functions cannot be pickled."""
        return PriorFunction, (self.table,)

    def at(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """μ_S at ascending x.

        Raises:
            InputError: the function is not finite there; or it is gone, and x is beyond the table.
        """
        if self.function is not None:
            return _checked(self.function, x)
        first, last = self.table[0, [0, -1]]
        if x[0] < first or x[-1] > last:
            raise InputError(
                f"x = {x[0] if x[0] < first else x[-1]:g} is beyond the data, {first:g} to "
                f"{last:g}. This fit's prior_mean was a function, which a saved fit holds only "
                "across its data. Fit again, and predict before saving"
            )
        return np.interp(x, self.table[0], self.table[1])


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
        return sites, problem.process_in(trace).sample(for_y)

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
