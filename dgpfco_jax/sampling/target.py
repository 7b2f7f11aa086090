"""A NumPyro model seen as a density on a flat vector of unconstrained sites.

`layout` says where each site lies in it, and `coordinates` how it gives the site's value. Its log
density is

    log prior + log Jacobian of those maps + log-likelihood.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers
from numpyro.distributions import biject_to

from dgpfco_jax import models
from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.gp.kalman import innovation_log_density
from dgpfco_jax.models import Site
from dgpfco_jax.sampling import coordinates
from dgpfco_jax.sampling.coordinates import Step
from dgpfco_jax.sampling.layout import Layout, Unknown, find_layout
from dgpfco_jax.sampling.own_model import is_unknown, unbatched

# The methods of a `Target` that the search for a guide calls.
Quantity: TypeAlias = Literal["innovations", "side_terms", "latent_prior"]


class Draw(NamedTuple):
    """The model's sites at one point, and the log-likelihood there."""

    sites: dict[str, Array]
    loglik: Float[Array, ""]


class Trace(NamedTuple):
    """One run of the model: its sample sites, and each unknown's coordinates and log Jacobian."""

    sites: dict[str, Site]
    unconstrained: dict[str, Array]
    log_jacobian: dict[str, Array]

    def log_density(self, names: Iterable[str]) -> Float[Array, ""]:
        """These sites' terms of the density on the unconstrained space."""
        total = jnp.zeros(())
        for name in names:
            site = self.sites[name]
            term = _scaled(site, site["fn"].log_prob(site["value"]))
            total += term + self.log_jacobian.get(name, 0.0)
        return total


def _scaled(site: Site, log_prob: Array) -> Float[Array, ""]:
    return jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)


def _gaussian_prior(site: Unknown, trace: Trace) -> tuple[Numeric, list[Numeric]]:
    """The prior mean of a layer's coordinates, and the blocks of their covariance."""
    found = coordinates.gaussian(trace.sites[site.name]["fn"])
    if found is None or site.frame == "whitened":
        return np.zeros(site.size), [np.eye(site.size)]
    mean = jnp.broadcast_to(found.mean if site.frame == "centred" else 0.0, site.shape).ravel()
    if not found.is_correlated:
        return mean, [jnp.diag(jnp.broadcast_to(found.covariance, site.shape).ravel())]
    count = site.shape[-1]
    blocks = jnp.broadcast_to(found.covariance, (*site.shape, count))
    return mean, list(blocks.reshape(-1, count, count))


class Target:
    """The posterior of a model whose arguments are bound.

    Attributes:
        layout: where each site lies in a vector. It is found from the model, unless it is given.
    """

    def __init__(self, model: Callable[[], object], layout: Layout | None = None) -> None:
        self._model, self.layout = model, layout or find_layout(model)

    def _run(self, coordinates_of: Callable[[Site, list[Step]], Array]) -> Trace:
        """Run the model, with each unknown at the coordinates that are given for it."""
        unconstrained, log_jacobian = {}, {}

        def constrain(site: Site) -> Array | None:
            if not is_unknown(site):
                return None
            name = site["name"]
            steps = coordinates.steps(site["fn"], self.layout.sites[name].frame)
            value = unconstrained[name] = coordinates_of(site, steps)
            log_jacobian[name] = jnp.zeros(())
            for step in steps:
                before, value = value, step.forward(value)
                log_jacobian[name] += jnp.sum(step.log_jacobian(before, value))
            return value

        trace = models.run(handlers.substitute(self._model, substitute_fn=constrain))
        sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
        return Trace(sites, unconstrained, log_jacobian)

    def _part(self, unconstrained: Float[Numeric, " size"], name: str) -> Array:
        part = jnp.asarray(unconstrained)[self.layout.slices[name]]
        return part.reshape(self.layout.sites[name].shape)

    def trace(self, unconstrained: Float[Array, " size"]) -> Trace:
        """Run the model at a vector of unconstrained sites."""
        return self._run(lambda site, _: self._part(unconstrained, site["name"]))

    def unconstrained(
        self, values: Mapping[str, ArrayLike], *, bijected: bool = False
    ) -> Float[Array, " size"]:
        """The vector of these sites' values, with the others at their start.

        If they are `bijected`, they are on the real line as NumPyro's `init_params` are.
        """
        start = self.layout.start()

        def coordinates_of(site: Site, steps: list[Step]) -> Array:
            if (name := site["name"]) not in values:
                return self._part(start, name)
            unknown, value = self.layout.sites[name], jnp.asarray(values[name], float)
            if bijected:
                value = biject_to(site["fn"].support)(jnp.broadcast_to(value, unknown.shape))
            value = jnp.broadcast_to(value, unknown.value_shape)
            for step in reversed(steps):
                value = step.inverse(value)
            return value

        found = self._run(coordinates_of).unconstrained
        parts = [found[name].ravel() for name in self.layout.sites]
        return jnp.concatenate([jnp.zeros(0 if self.layout.having("axis") else 1), *parts])

    def blank_sites(self) -> dict[str, Array]:
        """Sites of the right shapes that hold no draw."""
        return {s.name: jnp.full(s.value_shape, jnp.nan, float) for s in self.layout.unknowns}

    def _idle_log_prior(self, unconstrained: Float[Array, " size"]) -> Array | float:
        return 0.0 if self.layout.having("axis") else -0.5 * unconstrained[0] ** 2

    def evaluate(self, unconstrained: Float[Array, " size"]) -> tuple[Float[Array, ""], Draw]:
        """Log density of the unconstrained sites, and the draw they stand for."""
        layout, trace = self.layout, self.trace(unconstrained)
        loglik = trace.log_density(layout.gaussian_data + layout.other_data)
        log_prior = trace.log_density(layout.sites) + self._idle_log_prior(unconstrained)
        sites = {name: trace.sites[name]["value"] for name in layout.sites}
        return log_prior + loglik, Draw(sites, loglik)

    def latent_prior(
        self, unconstrained: Float[Array, " size"]
    ) -> tuple[Float[Array, " knot"], Float[Array, "knot knot"], Float[Array, ""]]:
        """Mean and covariance of the layers, and the log prior of the axes that have no parents."""
        layout, trace = self.layout, self.trace(unconstrained)
        roots = [site.name for site in layout.having("axis") if site.is_root]
        log_prior = trace.log_density(roots) + self._idle_log_prior(unconstrained)
        priors = [_gaussian_prior(site, trace) for site in layout.having("layer")]
        if not priors:
            return jnp.zeros(0), jnp.zeros((0, 0)), log_prior
        covariance = block_diag(*(block for _, blocks in priors for block in blocks))
        return jnp.concatenate([mean for mean, _ in priors]), covariance, log_prior

    def side_terms(self, unconstrained: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density that neither `latent_prior` nor the Gaussian data account for.

        A prior that has been scaled counts as a unit normal, since it may have a kink.
        """
        layout, trace = self.layout, self.trace(unconstrained)
        scaled = [site.name for site in layout.having("side") if site.frame == "scaled"]
        exact = [site.name for site in layout.side_sites if site.name not in scaled]
        squares = sum(jnp.sum(trace.unconstrained[name] ** 2) for name in scaled)
        return trace.log_density([*exact, *layout.other_data]) - 0.5 * squares

    def innovations(
        self, unconstrained: Float[Array, " size"]
    ) -> tuple[Float[Array, " datum"], Float[Array, " datum"], Float[Array, ""]]:
        """Error and variance of predicting each Gaussian datum from those before it.

        The log density comes third, from the same pass of the filter.
        """
        layout, trace, parts = self.layout, self.trace(unconstrained), []
        total = trace.log_density([*layout.sites, *layout.other_data])
        for name in layout.gaussian_data:
            site = trace.sites[name]
            data = unbatched(site["fn"])
            if isinstance(data, MaternProcess):
                error, variance = data.innovations(site["value"])
                each = jnp.vectorize(innovation_log_density, signature="(n),(n)->()")
                total += _scaled(site, each(error, variance))
            else:
                error, variance = jnp.broadcast_arrays(site["value"] - data.mean, data.variance)
                total += trace.log_density([name])
            parts.append((error.ravel(), variance.ravel()))
        errors, variances = map(jnp.concatenate, zip(*parts, strict=True))
        return errors, variances, total + self._idle_log_prior(unconstrained)

    def at_rows(self, quantity: Quantity, rows: Float[Numeric, "row size"]) -> Tree:
        """One of the three methods above, at each row of unconstrained sites."""
        return jax.vmap(getattr(self, quantity))(jnp.asarray(rows))

    def probe(self) -> "Probe":
        """This posterior, for a search that is itself compiled."""
        return Probe(self.layout, self.at_rows, jnp)


class Probe(NamedTuple):
    """A posterior as the search for a guide sees it.

    That search is written once, for an array module `xp`. On a CPU `fit` runs it in NumPy, so
    that only `at_rows` is compiled. On an accelerator, and in NumPyro's `MCMC`, it runs in JAX.

    Attributes:
        at_rows: `Target.at_rows`, which takes and returns arrays of `xp`.
    """

    layout: Layout
    at_rows: Callable[[Quantity, Numeric], Tree]
    xp: ArrayModule

    def scan(
        self, step: Callable[[Tree, Tree], tuple[Tree, Tree]], carry: Tree, inputs: Tree
    ) -> tuple[Tree, Tree]:
        """`jax.lax.scan`, for a tuple of inputs, in either module."""
        if self.xp is jnp:
            return jax.lax.scan(step, carry, inputs)
        outputs = []
        for row in zip(*inputs, strict=True):
            carry, output = step(carry, row)
            outputs.append(output)
        return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)

    def map(self, function: Callable[..., Tree], *inputs: Numeric) -> Tree:
        """The function of each row of the inputs, one row after another, stacked."""
        return self.scan(lambda _, row: (None, function(*row)), None, inputs)[1]
