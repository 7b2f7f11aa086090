"""A NumPyro model seen as a density on a flat vector, in coordinates where it is near Gaussian.

The likelihood sees (latent, theta_s) only through the warp's log-slopes latent[1:] + c, where
c = `log_slope_offset(latent)` − ½·log theta_s. So a point holds −2c in the place of log theta_s:
a shear, whose Jacobian is one. It is laid out as (log theta_w, latent, all other sites).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.precision import require_float64
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.model import models
from dgpfco_jax.model.warp import log_slope_offset


class Draw(NamedTuple):
    """The model's sites at one point, and the log-likelihood there."""

    sites: dict[str, Array]
    loglik: Array


class Trace(NamedTuple):
    """One run of the model: its sample sites, and the log Jacobian of each one's bijection."""

    sites: dict[str, dict[str, Any]]
    log_jacobian: dict[str, Array]

    def log_density(self, name: str) -> Array:
        """One site's term of the density on the unconstrained space."""
        site = self.sites[name]
        scale = 1.0 if site["scale"] is None else site["scale"]
        log_prob = jnp.sum(scale * site["fn"].log_prob(site["value"]))
        return log_prob + self.log_jacobian.get(name, 0.0)


def paper_start(knots: int) -> dict[str, Any]:
    """The unconstrained sites for latent = knots and θ = 0.1."""
    return {"theta_w": np.log(0.1), "theta_s": np.log(0.1), "latent": np.linspace(0, 1, knots)}


def _is_free(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and site["value"] is None


class Target:
    """The posterior of `model(*args, **kwargs)`.

    The model may add continuous sites of its own, and may leave out or fix `theta_w`, `theta_s`
    or `latent`. Without `theta_w`, a point's first entry is an idle standard normal.
    """

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        require_float64()
        self._model = lambda: model(*args, **kwargs)
        self.shapes: dict[str, tuple[int, ...]] = {}

        def origin(site: dict[str, Any]) -> Array:
            if site["fn"].support.is_discrete:
                raise InputError(f"site {site['name']!r} is discrete; this kernel cannot sample it")
            shape = site["fn"].shape(site["kwargs"]["sample_shape"])
            self.shapes[site["name"]] = biject_to(site["fn"].support).inverse_shape(shape)
            return jnp.zeros(self.shapes[site["name"]])

        sites = self._run(origin).sites
        self._site_shapes = {name: jnp.shape(sites[name]["value"]) for name in self.shapes}
        self.observed = [name for name in sites if name not in self.shapes]
        self.processes = [n for n in self.observed if isinstance(sites[n]["fn"], MaternProcess)]
        if not self.processes:
            raise InputError("the model has no observed MaternProcess site: was y left out?")
        self.others = [name for name in self.shapes if name not in ("theta_w", "latent")]
        self.knots = int(np.prod(self.shapes.get("latent", (0,))))
        self.slices = {"theta_w": slice(0, 1), "latent": slice(1, 1 + self.knots)}
        self.size = 1 + self.knots
        for name in self.others:
            self.slices[name] = slice(self.size, self.size + int(np.prod(self.shapes[name])))
            self.size = self.slices[name].stop
        self.sheared = np.zeros(self.size, bool)
        if self.knots and "theta_s" in self.shapes:
            self.sheared[self.slices["theta_s"]] = True

    def _run(self, unconstrained: Callable[[dict[str, Any]], Array]) -> Trace:
        log_jacobian = {}

        def constrain(site: dict[str, Any]) -> Any:
            if not _is_free(site):
                return None
            free = unconstrained(site)
            bijection = biject_to(site["fn"].support)
            value = bijection(free)
            log_jacobian[site["name"]] = jnp.sum(bijection.log_abs_det_jacobian(free, value))
            return value

        trace = models.run(handlers.substitute(self._model, substitute_fn=constrain))
        return Trace({n: s for n, s in trace.items() if s["type"] == "sample"}, log_jacobian)

    def trace(self, free: Array) -> Trace:
        """Run the model at a vector of unconstrained sites."""
        return self._run(lambda s: free[self.slices[s["name"]]].reshape(self.shapes[s["name"]]))

    def shear(self, vector: Array, sign: float, floor: float = 0.0) -> Array:
        """From a point to unconstrained sites (sign +1), or back (sign −1)."""
        if not self.sheared.any():
            return vector
        offset = 2.0 * sign * log_slope_offset(vector[self.slices["latent"]], floor)
        return jnp.where(self.sheared, vector + offset, vector)

    def start(self, values: dict[str, Any] | None = None) -> Array:
        """Unconstrained sites at the paper's start, or at `values`."""
        free = jnp.zeros(self.size)
        for name, value in {**paper_start(self.knots), **(values or {})}.items():
            if name in self.shapes:
                free = free.at[self.slices[name]].set(jnp.ravel(jnp.asarray(value, float)))
        return free

    def deterministic(self, sites: dict[str, Array]) -> dict[str, Array]:
        """The model's deterministic sites at a draw."""
        trace = models.run(handlers.substitute(self._model, sites))
        return {
            name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"
        }

    def blank_sites(self) -> dict[str, Array]:
        """Sites of the right shapes that hold no draw."""
        return {name: jnp.full(shape, jnp.nan, float) for name, shape in self._site_shapes.items()}

    def evaluate(self, free: Array) -> tuple[Array, Draw]:
        """Log density of the unconstrained sites, and the draw they stand for."""
        trace = self.trace(free)
        loglik = sum(map(trace.log_density, self.observed), jnp.zeros(()))
        prior = sum(map(trace.log_density, self.shapes), self._idle(free))
        return prior + loglik, Draw({n: trace.sites[n]["value"] for n in self.shapes}, loglik)

    def _idle(self, free: Array) -> Array:
        return jnp.zeros(()) if "theta_w" in self.shapes else -0.5 * free[0] ** 2

    def latent_prior(self, free: Array) -> tuple[Array, Array, Array]:
        """Mean and covariance of the latent layer, and the log prior of free[0]."""
        trace = self.trace(free)
        log_prior = trace.log_density("theta_w") if "theta_w" in self.shapes else self._idle(free)
        if not self.knots:
            return jnp.zeros(0), jnp.zeros((0, 0)), log_prior
        prior = trace.sites["latent"]["fn"]
        return prior.mean, prior.covariance_matrix, log_prior

    def side_terms(self, free: Array) -> Array:
        """The log density that is neither the latent layer's prior nor a process's likelihood."""
        trace = self.trace(free)
        names = self.others + [name for name in self.observed if name not in self.processes]
        return sum(map(trace.log_density, names), jnp.zeros(()))

    def innovations(self, free: Array) -> tuple[Array, Array]:
        """The processes' one-step errors and variances."""
        sites = self.trace(free).sites
        parts = [sites[name]["fn"].innovations(sites[name]["value"]) for name in self.processes]
        error, variance = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return error, variance
