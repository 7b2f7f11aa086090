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

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro import handlers
from numpyro.distributions import biject_to

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.precision import require_float64
from dgpfco_jax.gp import is_parallel
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.model import models
from dgpfco_jax.model.models import Model, Site
from dgpfco_jax.model.warp import log_slope_offset

# Where the paper's sampler starts each θ.
_START_THETA = 0.1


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
        scale = 1.0 if site["scale"] is None else site["scale"]
        log_prob = jnp.sum(scale * site["fn"].log_prob(site["value"]))
        return log_prob + self.log_jacobian.get(name, 0.0)


def paper_start(knots: int) -> dict[str, ArrayLike]:
    """The unconstrained sites at the paper's start, where the latent layer equals the knots."""
    log_theta = np.log(_START_THETA)
    return {"theta_w": log_theta, "theta_s": log_theta, "latent": np.linspace(0, 1, knots)}


def _is_unknown(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and site["value"] is None


class Target:
    """The posterior of `model(*args, **kwargs)`.

    The model may add continuous sites of its own, and may leave out or fix `theta_w`, `theta_s`
    or `latent`. Without `theta_w`, a point's first entry is an idle standard normal.

    Attributes:
        size: the length of a point.
        knots: the length of the latent layer, or 0 without one.
        shapes: the unconstrained shape of each site that is sampled.
        slices: where each of them lies in a point.
        sheared: which entry of a point holds s, if any.
        parallel: whether the likelihood takes the parallel solver.
    """

    def __init__(self, model: Model, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        require_float64()
        self._model = lambda: model(*args, **kwargs)
        self.shapes: dict[str, tuple[int, ...]] = {}

        def record_shape(site: Site) -> Array:
            if site["fn"].support.is_discrete:
                raise InputError(f"site {site['name']!r} is discrete; this kernel cannot sample it")
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            self.shapes[site["name"]] = biject_to(site["fn"].support).inverse_shape(shape)
            return jnp.zeros(self.shapes[site["name"]])

        sites = self._run(record_shape).sites
        self._site_shapes = {name: jnp.shape(sites[name]["value"]) for name in self.shapes}
        self._observed = [name for name in sites if name not in self.shapes]
        self._processes = [n for n in self._observed if isinstance(sites[n]["fn"], MaternProcess)]
        if not self._processes:
            raise InputError("the model has no observed MaternProcess site: was y left out?")
        self.parallel = any(is_parallel(sites[name]["fn"].noise) for name in self._processes)
        self._side_sites = [name for name in self.shapes if name not in ("theta_w", "latent")]
        self.knots = int(np.prod(self.shapes.get("latent", (0,))))
        self.slices = {"theta_w": slice(0, 1), "latent": slice(1, 1 + self.knots)}
        self.size = 1 + self.knots
        for name in self._side_sites:
            self.slices[name] = slice(self.size, self.size + int(np.prod(self.shapes[name])))
            self.size = self.slices[name].stop
        self.sheared = np.zeros(self.size, bool)
        if self.knots and "theta_s" in self.shapes:
            self.sheared[self.slices["theta_s"]] = True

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
            return unconstrained[self.slices[name]].reshape(self.shapes[name])

        return self._run(value_of)

    def to_unconstrained(
        self, point: Float[Array, " size"], range_floor: float = 0.0
    ) -> Float[Array, " size"]:
        """Put log θ_S = s + 2·c(g) in the place of s. `range_floor` is `log_slope_offset`'s."""
        return self._shear(point, 2.0, range_floor)

    def to_point(self, unconstrained: Float[Array, " size"]) -> Float[Array, " size"]:
        """Put s = log θ_S − 2·c(g) in the place of log θ_S."""
        return self._shear(unconstrained, -2.0, 0.0)

    def _shear(self, vector: Array, multiple: float, range_floor: float) -> Array:
        if not self.sheared.any():
            return vector
        offset = multiple * log_slope_offset(vector[self.slices["latent"]], range_floor)
        return jnp.where(self.sheared, vector + offset, vector)

    def start(self, values: Mapping[str, ArrayLike] | None = None) -> Float[Array, " size"]:
        """Unconstrained sites at the paper's start, or at `values`."""
        unconstrained = jnp.zeros(self.size)
        for name, value in {**paper_start(self.knots), **(values or {})}.items():
            if name in self.shapes:
                unconstrained = unconstrained.at[self.slices[name]].set(
                    jnp.ravel(jnp.asarray(value, float))
                )
        return unconstrained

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
        loglik = sum(map(trace.log_density, self._observed), jnp.zeros(()))
        prior = sum(map(trace.log_density, self.shapes), self._idle(unconstrained))
        sites = {name: trace.sites[name]["value"] for name in self.shapes}
        return prior + loglik, Draw(sites, loglik)

    def _idle(self, unconstrained: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density of the first entry, in a model where it is not log θ_W."""
        return jnp.zeros(()) if "theta_w" in self.shapes else -0.5 * unconstrained[0] ** 2

    def latent_prior(
        self, unconstrained: Float[Array, " size"]
    ) -> tuple[Float[Array, " knot"], Float[Array, "knot knot"], Float[Array, ""]]:
        """Mean and covariance of the latent layer, and the log prior of the first entry."""
        trace = self.trace(unconstrained)
        log_prior = (
            trace.log_density("theta_w") if "theta_w" in self.shapes else self._idle(unconstrained)
        )
        if not self.knots:
            return jnp.zeros(0), jnp.zeros((0, 0)), log_prior
        prior = trace.sites["latent"]["fn"]
        return prior.mean, prior.covariance_matrix, log_prior

    def side_terms(self, unconstrained: Float[Array, " size"]) -> Float[Array, ""]:
        """The log density that is neither a prior of θ_W or g, nor a process's likelihood."""
        trace = self.trace(unconstrained)
        names = self._side_sites + [name for name in self._observed if name not in self._processes]
        return sum(map(trace.log_density, names), jnp.zeros(()))

    def innovations(
        self, unconstrained: Float[Array, " size"]
    ) -> tuple[Float[Array, " datum"], Float[Array, " datum"]]:
        """Error and variance of predicting each datum of a process from those before it."""
        sites = self.trace(unconstrained).sites
        parts = [sites[name]["fn"].innovations(sites[name]["value"]) for name in self._processes]
        errors, variances = zip(*parts, strict=True)
        return jnp.concatenate(errors), jnp.concatenate(variances)
