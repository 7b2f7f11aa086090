"""The coordinates of one site: a map to its value from numbers of about unit size.

The map is read from the site's prior, so that a prior's place, width and correlation need not be
searched for. For a prior of mean m and covariance R·Rᵀ, and coordinates u, the value is

    whitened    m + R·u, which makes a Gaussian prior N(0, I), whatever m and R depend on
    scaled      the same for another prior on the real line, with sinh u for heavy tails
    residual    m + u, for a Gaussian whose covariance the transport follows
    centred     u, for such a Gaussian that a warp reads
    shifted     NumPyro's own bijection, moved so that u = 0 gives the mean
    plain       NumPyro's own bijection.

A log-normal, or the like, takes the map of its Gaussian, and then its own transform. The density
always comes from the prior's `log_prob` and the map's Jacobian, so a poor map costs only speed.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float
from numpyro import distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.sampling.own_model import unbatched

Frame: TypeAlias = Literal["whitened", "scaled", "residual", "centred", "shifted", "plain"]

_HEAVY_TAILED = (dist.Cauchy, dist.StudentT, dist.MultivariateStudentT)
# A transformed distribution is seen through these, which are one to one and keep the shape.
_SEEN_THROUGH = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
    transforms.LowerCholeskyAffine,
)


class Step(NamedTuple):
    """An invertible map, and the terms of its log Jacobian given its input and its output."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    log_jacobian: Callable[[Any, Any], Any]

    @classmethod
    def of(cls, transform: transforms.Transform) -> "Step":
        """One of NumPyro's transforms."""
        return cls(transform, transform.inv, transform.log_abs_det_jacobian)


_SINH = Step(jnp.sinh, jnp.arcsinh, lambda u, _: jnp.log(jnp.cosh(u)))


def _affine(loc: ArrayLike, scale: ArrayLike = 1.0) -> Step:
    return Step.of(transforms.AffineTransform(loc, scale))


def _correlating(root: Float[ArrayLike, "*batch n n"]) -> Step:
    def inverse(value: Array) -> Array:
        roots = jnp.broadcast_to(root, value.shape + value.shape[-1:])
        return solve_triangular(roots, value[..., None], lower=True)[..., 0]

    return Step(
        lambda u: jnp.einsum("...ij,...j->...i", root, u),
        inverse,
        lambda u, _: jnp.broadcast_to(jnp.log(jnp.diagonal(root, 0, -2, -1)), u.shape),
    )


def is_unbounded(prior: Distribution) -> bool:
    """Whether any real numbers are possible."""
    return isinstance(
        getattr(prior.support, "base_constraint", prior.support), type(constraints.real)
    )


def _split(prior: Distribution) -> tuple[Any, list[Step]]:
    """A distribution on the real line, and the maps from it to the prior, if there is one."""
    prior = unbatched(prior)
    if isinstance(prior, dist.TransformedDistribution):
        base = unbatched(prior.base_dist)
        if is_unbounded(base) and all(isinstance(t, _SEEN_THROUGH) for t in prior.transforms):
            return base, [Step.of(transform) for transform in prior.transforms]
    return prior, []


def _moment(prior: Distribution, name: Literal["mean", "variance"]) -> Any:
    """The mean or the variance, or `None` if NumPyro has no formula for it."""
    try:
        return getattr(prior, name)
    except NotImplementedError:
        return None


def _finite_or(values: ArrayLike, default: float) -> Array:
    return jnp.where(jnp.isfinite(values), values, default)


class Gaussian(NamedTuple):
    """A Gaussian prior's mean, and the covariance along its last axis or else its variances."""

    mean: Any
    covariance: Any
    is_correlated: bool = True


def gaussian(prior: Distribution) -> Gaussian | None:
    """The Gaussian that the prior is, or is a transform of."""
    base, _ = _split(prior)
    if not is_unbounded(base):
        return None
    if isinstance(base, MaternProcess):
        return Gaussian(base.loc, base.covariance_matrix + _noise_matrix(base))
    if isinstance(base, dist.Normal):
        return Gaussian(base.loc, jnp.square(base.scale), is_correlated=False)
    if isinstance(base, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        return Gaussian(base.loc, base.covariance_matrix)
    if isinstance(base, dist.GaussianRandomWalk):
        steps = np.arange(1.0, base.num_steps + 1)
        return Gaussian(
            0.0, jnp.square(base.scale)[..., None, None] * np.minimum.outer(steps, steps)
        )
    return None


def _noise_matrix(process: MaternProcess) -> Any:
    """Its noise, less any correlation that is in Markov form."""
    noise, size = process.noise, process.event_shape[0]
    return noise.cov if isinstance(noise, DenseNoise) else noise.variance[..., None] * np.eye(size)


def is_scalable(prior: Distribution) -> bool:
    """Whether the frame "scaled" can take this prior."""
    base, _ = _split(prior)
    if isinstance(base, _HEAVY_TAILED):
        return True
    if base.event_shape or not is_unbounded(base):
        return False
    return _moment(base, "mean") is not None and _moment(base, "variance") is not None


def _scaling(base: Any) -> list[Step]:
    if isinstance(base, dist.MultivariateStudentT):
        return [_correlating(base.scale_tril), _affine(base.loc)]
    if isinstance(base, _HEAVY_TAILED):
        return [_SINH, _affine(base.loc, base.scale)]
    return [_affine(_finite_or(base.mean, 0.0), jnp.sqrt(_finite_or(base.variance, 1.0)))]


def steps(prior: Distribution, frame: Frame) -> list[Step]:
    """The maps from a site's coordinates to its value, in their order."""
    if frame in ("plain", "shifted"):
        bijection = Step.of(biject_to(prior.support))
        mean = _moment(prior, "mean") if frame == "shifted" else None
        if mean is None:
            return [bijection]
        return [_affine(_finite_or(bijection.inverse(mean), 0.0)), bijection]
    base, outer = _split(prior)
    if frame == "centred":
        return outer
    if (found := gaussian(prior)) is None:
        return _scaling(base) + outer
    if frame == "residual":
        return [_affine(found.mean), *outer]
    if not found.is_correlated:
        return [_affine(found.mean, jnp.sqrt(found.covariance)), *outer]
    root = getattr(base, "scale_tril", None)
    root = jnp.linalg.cholesky(found.covariance) if root is None else root
    return [_correlating(root), _affine(found.mean), *outer]
