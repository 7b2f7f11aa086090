"""A NumPyro model seen as a density on a flat vector, in coordinates where it is near Gaussian.

The vector of **unconstrained** sites is (log θ_W, g, all other sites), each mapped to the real
line as NumPyro maps it. In DGP.FCO the only other site is log θ_S. Its log density is

    log prior + log Jacobian of those maps + log-likelihood.

The likelihood sees g and θ_S only through the warp's rise between knots, in lengthscales:

    (W_j − W_j−1) / √θ_S = exp(g_j − s/2),  for j ≥ 1
    s = log θ_S − 2·c(g)
    c(g) = log(max g − min g) − log Σ_j≥1 exp(g_j),  which is `log_slope_offset`.

So the data constrain g_j − s/2, which is linear in (g, s) but far from linear in (g, log θ_S). A
**point** is the unconstrained vector with s in the place of log θ_S. The change is a shear, whose
Jacobian is one, so both have the same density.
"""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers
from numpyro.distributions import biject_to

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.precision import require_float64
from dgpfco_jax._base.types import ArrayModule, Numeric, Tree
from dgpfco_jax.gp import solver_name
from dgpfco_jax.gp.density import innovation_log_density
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.model import models
from dgpfco_jax.model.models import Model, Site
from dgpfco_jax.model.warp import log_slope_offset

# Where the paper's sampler starts each θ.
_START_THETA = 0.1

_Vectors: TypeAlias = Float[Numeric, "*row size"]
# The methods of a `Target` that the search for a guide calls.
Quantity: TypeAlias = Literal["innovations", "side_terms", "latent_prior"]


class Draw(NamedTuple):
    """The model's sites at one point, and the log-likelihood there."""

    sites: dict[str, Array]
    loglik: Float[Array, ""]


class Trace(NamedTuple):
    """One run of the model: its sample sites, and the log Jacobian of each one's bijection."""

    sites: dict[str, Site]
    log_jacobian: dict[str, Array]

    def log_density(self, name: str) -> Float[Array, ""]:
        """One site's term of the density on the unconstrained space."""
        site = self.sites[name]
        return _scaled(site, site["fn"].log_prob(site["value"])) + self.log_jacobian.get(name, 0.0)


def _scaled(site: Site, log_prob: Array) -> Float[Array, ""]:
    return jnp.sum(log_prob if site["scale"] is None else site["scale"] * log_prob)


def _is_unknown(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and site["value"] is None


class Layout:
    """Where each site lies in a vector. Without `theta_w`, the first entry is idle.

    Attributes:
        shapes: the unconstrained shape of each site that is sampled.
        size: the length of a vector.
        knots: the length of the latent layer, or 0 without one.
        side_sites: the names of all sites but `theta_w` and `latent`.
        slices: where each site lies.
        sheared: which entry of a point holds s, if any.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self.side_sites = sorted(set(shapes) - {"theta_w", "latent"})
        self.knots = int(np.prod(shapes.get("latent", (0,))))
        self.slices = {"theta_w": slice(0, 1), "latent": slice(1, 1 + self.knots)}
        self.size = 1 + self.knots
        for name in self.side_sites:
            self.slices[name] = slice(self.size, self.size + int(np.prod(shapes[name])))
            self.size = self.slices[name].stop
        self.sheared = np.zeros(self.size, bool)
        if self.knots and "theta_s" in shapes:
            self.sheared[self.slices["theta_s"]] = True

    def to_unconstrained(
        self, point: _Vectors, range_floor: float = 0.0, xp: ArrayModule = jnp
    ) -> _Vectors:
        """Put log θ_S = s + 2·c(g) in the place of s. `range_floor` is `log_slope_offset`'s."""
        return self._shear(point, 2.0, range_floor, xp)

    def to_point(self, unconstrained: _Vectors, xp: ArrayModule = jnp) -> _Vectors:
        """Put s = log θ_S − 2·c(g) in the place of log θ_S."""
        return self._shear(unconstrained, -2.0, 0.0, xp)

    def _shear(
        self, vector: Numeric, multiple: float, range_floor: float, xp: ArrayModule
    ) -> Numeric:
        if not self.sheared.any():
            return vector
        offset = multiple * log_slope_offset(vector[..., self.slices["latent"]], range_floor, xp)
        return xp.where(self.sheared, vector + offset, vector)

    def start(
        self, values: Mapping[str, ArrayLike] | None = None, xp: ArrayModule = jnp
    ) -> Float[Numeric, " size"]:
        """Unconstrained sites at `values`, or else at the paper's start, where g is the knots."""
        first = dict.fromkeys(("theta_w", "theta_s"), np.log(_START_THETA))
        given = {**first, "latent": np.linspace(0, 1, self.knots), **(values or {})}
        parts = []
        for name, where in self.slices.items():
            value = given.get(name, 0.0) if name in self.shapes else 0.0
            parts.append(xp.ravel(xp.asarray(value, float)) + np.zeros(where.stop - where.start))
        return xp.concatenate(parts)


class Target:
    """The posterior of `model(*args, **kwargs)`.

    The model may add continuous sites of its own, and may leave out or fix `theta_w`, `theta_s`
    or `latent`. Without `theta_w`, a point's first entry is a standard normal.

    Attributes:
        layout: where each site lies in a vector.
        parallel: whether the likelihood takes the parallel solver.
    """

    def __init__(self, model: Model, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        require_float64()
        self._model = functools.partial(model, *args, **kwargs)
        shapes: dict[str, tuple[int, ...]] = {}

        def record_shape(site: Site) -> Array:
            if site["fn"].support.is_discrete:
                raise InputError(f"site {site['name']!r} is discrete; this kernel cannot sample it")
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            shapes[site["name"]] = biject_to(site["fn"].support).inverse_shape(shape)
            return jnp.zeros(shapes[site["name"]])

        sites = self._run(record_shape).sites
        self.layout = Layout(shapes)
        self._site_shapes = {name: jnp.shape(sites[name]["value"]) for name in shapes}
        observed = [name for name in sites if name not in shapes]
        self._processes = [n for n in observed if isinstance(sites[n]["fn"], MaternProcess)]
        self._other_data = [name for name in observed if name not in self._processes]
        if not self._processes:
            raise InputError("the model has no observed MaternProcess site: was y left out?")
        self.parallel = any(
            solver_name(sites[n]["fn"].noise) == "parallel" for n in self._processes
        )

    def given(self, args: Sequence[Any], **kwargs: Any) -> "Target":
        """The same model on other data of the same shapes, without tracing it again."""
        other = copy.copy(self)
        other._model = functools.partial(self._model.func, *args, **self._model.keywords | kwargs)  # noqa: SLF001
        return other

    def _run(self, value_of: Callable[[Site], Array]) -> Trace:
        """Run the model, with each unknown site at the unconstrained value given for it."""
        log_jacobian = {}

        def constrain(site: Site) -> Array | None:
            if not _is_unknown(site):
                return None
            unconstrained = value_of(site)
            bijection = biject_to(site["fn"].support)
            value = bijection(unconstrained)
            log_jacobian[site["name"]] = jnp.sum(
                bijection.log_abs_det_jacobian(unconstrained, value)
            )
            return value

        trace = models.run(handlers.substitute(self._model, substitute_fn=constrain))
        return Trace({n: s for n, s in trace.items() if s["type"] == "sample"}, log_jacobian)

    def trace(self, unconstrained: Float[Array, " size"]) -> Trace:
        """Run the model at a vector of unconstrained sites."""

        def value_of(site: Site) -> Array:
            name = site["name"]
            return unconstrained[self.layout.slices[name]].reshape(self.layout.shapes[name])

        return self._run(value_of)

    def deterministic(self, sites: dict[str, Array]) -> dict[str, Array]:
        """The model's deterministic sites at a draw."""
        trace = models.run(handlers.substitute(self._model, sites))
        return {
            name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"
        }

    def blank_sites(self) -> dict[str, Array]:
        """Sites of the right shapes that hold no draw."""
        return {name: jnp.full(shape, jnp.nan, float) for name, shape in self._site_shapes.items()}

    def evaluate(self, unconstrained: Float[Array, " size"]) -> tuple[Float[Array, ""], Draw]:
        """Log density of the unconstrained sites, and the draw they stand for."""
        trace = self.trace(unconstrained)
        loglik = sum(map(trace.log_density, self._processes + self._other_data), jnp.zeros(()))
        sites = {name: trace.sites[name]["value"] for name in self.layout.shapes}
        return self._log_prior(trace, unconstrained) + loglik, Draw(sites, loglik)

    def _log_prior(self, trace: Trace, unconstrained: Float[Array, " size"]) -> Float[Array, ""]:
        others = [name for name in self.layout.shapes if name != "theta_w"]
        return sum(map(trace.log_density, others), self._first_log_prior(trace, unconstrained))

    def _first_log_prior(
        self, trace: Trace, unconstrained: Float[Array, " size"]
    ) -> Float[Array, ""]:
        is_idle = "theta_w" not in self.layout.shapes
        return -0.5 * unconstrained[0] ** 2 if is_idle else trace.log_density("theta_w")

    def latent_prior(
        self, unconstrained: Float[Array, " size"]
    ) -> tuple[Float[Array, " knot"], Float[Array, "knot knot"], Float[Array, ""]]:
        """Mean and covariance of the latent layer, and the log prior of the first entry."""
        trace = self.trace(unconstrained)
        log_prior = self._first_log_prior(trace, unconstrained)
        if not self.layout.knots:
            return jnp.zeros(0), jnp.zeros((0, 0)), log_prior
        prior = trace.sites["latent"]["fn"]
        return prior.mean, prior.covariance_matrix, log_prior

    def side_terms(self, unconstrained: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density that is neither a prior of θ_W or g, nor a process's likelihood."""
        names = self.layout.side_sites + self._other_data
        return sum(map(self.trace(unconstrained).log_density, names), jnp.zeros(()))

    def innovations(
        self, unconstrained: Float[Array, " size"]
    ) -> tuple[Float[Array, " datum"], Float[Array, " datum"], Float[Array, ""]]:
        """Error and variance of predicting each datum of a process from those before it.

        The log density comes third, from the same pass of the filter.
        """
        trace, parts = self.trace(unconstrained), []
        total = sum(map(trace.log_density, self._other_data), self._log_prior(trace, unconstrained))
        for site in (trace.sites[name] for name in self._processes):
            parts.append(site["fn"].innovations(site["value"]))
            total += _scaled(site, innovation_log_density(*parts[-1]))
        errors, variances = zip(*parts, strict=True)
        return jnp.concatenate(errors), jnp.concatenate(variances), total

    def at_rows(self, quantity: Quantity, rows: Float[Numeric, "row size"]) -> Tree:
        """One of the three methods above, at each row of unconstrained sites."""
        return jax.vmap(getattr(self, quantity))(jnp.asarray(rows))

    def probe(self) -> "Probe":
        """This posterior, for a search that is itself compiled."""
        return Probe(self.layout, self.at_rows, self.parallel, jnp)


class Probe(NamedTuple):
    """A posterior as the search for a guide sees it.

    That search is written once, for an array module `xp`. On a CPU `fit` runs it in NumPy, so
    that only `at_rows` is compiled. On an accelerator, and in NumPyro's `MCMC`, it runs in JAX.

    Attributes:
        at_rows: `Target.at_rows`, which takes and returns arrays of `xp`.
    """

    layout: Layout
    at_rows: Callable[[Quantity, Numeric], Tree]
    parallel: bool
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
