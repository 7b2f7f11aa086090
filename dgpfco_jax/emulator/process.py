"""The Gaussian process of one component's weight, and its training with Optax."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from dgpfco_jax._base.compiling import program
from dgpfco_jax.gp import matern

_POWER = 1.95
# The prior variance of the constant term. Weights have unit variance.
OFFSET = 10.0
_JITTER = 1e-10
_STEPS = 70


def separation(a: Any, b: Any, kernel: str, xp: Any = jnp) -> Any:
    """Each input's share of the distance between points, before its rate is applied."""
    squares = (a - b) ** 2
    return (squares + 1e-300) ** (_POWER / 2) if kernel == "paper" else squares


def correlation(distance: Any, kernel: str, xp: Any = jnp) -> Any:
    """Matérn 5/2, or the paper's power exponential, from rate-weighted separations."""
    return (
        xp.exp(-distance)
        if kernel == "paper"
        else matern.correlation(xp.sqrt(5.0 * distance + 1e-30), xp)
    )


class WeightProcess(eqx.Module):
    """Log hyperparameters: a rate for each input, and the variances of the parts of a weight.

    `noise` multiplies the variances that the user gave, since errors that are correlated along a
    curve add up in a weight by more than their pointwise sizes say.
    """

    rates: Float[Any, " p"]
    amplitude: Float[Any, ""]
    trend: Float[Any, ""]
    nugget: Float[Any, ""]
    noise: Float[Any, ""]

    def covariance(
        self, design: Any, noise: Any, kernel: str, xp: Any = jnp, apart: Any = None
    ) -> Any:
        """The (m, m) covariance of the training weights."""
        apart = separation(design[:, None], design, kernel, xp) if apart is None else apart
        smooth = xp.exp(self.amplitude) * correlation(apart @ xp.exp(self.rates), kernel, xp)
        own = (
            xp.exp(self.nugget)
            + xp.exp(self.noise) * noise
            + _JITTER * (1.0 + xp.exp(self.amplitude))
        )
        return smooth + xp.exp(self.trend) * design @ design.T + OFFSET + own * xp.eye(len(design))


class Prior(NamedTuple):
    """Normal priors on the log hyperparameters. An sd of zero fixes one at its mean."""

    mean: WeightProcess
    sd: WeightProcess


def prior_for(kernel: str, inputs: int) -> Prior:
    """Weak priors, which matter only with few runs. The paper has no trend and no noise."""
    if kernel == "paper":
        mean, sd = (-1.0, 0.0, -100.0, -14.0, -100.0), (30.0, 30.0, 0.0, 0.0, 0.0)
    else:
        mean, sd = (-1.5, 1.0, -1.0, -7.0, 0.0), (2.5, 3.0, 3.0, 5.0, 2.0)
    return Prior(
        *(WeightProcess(np.full(inputs, v[0]), *map(np.float64, v[1:])) for v in (mean, sd))
    )


def starts(prior: Prior, count: int, random: np.random.Generator) -> list[WeightProcess]:
    """The prior's mean, and random points about it."""

    def scatter(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return mean + np.minimum(sd, 1.5) * random.standard_normal(np.shape(mean))

    return [prior.mean, *(jax.tree.map(scatter, *prior) for _ in range(count - 1))]


@program(static=1)
def train(
    kernel: str, start: WeightProcess, prior: Prior, design: Array, weights: Array, noise: Array
) -> tuple[Array, WeightProcess]:
    """Adam on the marginal likelihood from one start. Returns the least loss met, and where."""
    apart = separation(design[:, None], design, kernel)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.45, _STEPS, 0.05), b1=0.7, b2=0.9)

    def penalty(process: WeightProcess) -> Array:
        terms = jax.tree.map(
            lambda v, m, s: jnp.sum(((v - m) / jnp.where(s > 0, s, 1.0)) ** 2), process, *prior
        )
        return 0.5 * jnp.sum(jnp.array(jax.tree.leaves(terms)))

    def loss(process: WeightProcess) -> Array:
        cov = process.covariance(design, noise, kernel, apart=apart)
        # The likelihood's slope in the covariance has a closed form, which costs a third of
        # differentiating the factorisation.
        fixed = jax.lax.stop_gradient(cov)
        root = jnp.linalg.cholesky(fixed, symmetrize_input=False)
        whiten = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(design)), lower=True)
        white = whiten @ weights
        slope = whiten.T @ whiten - jnp.outer(white @ whiten, white @ whiten)
        value = jnp.sum(jnp.log(jnp.diagonal(root))) + 0.5 * white @ white
        return value + 0.5 * jnp.sum(slope * (cov - fixed)) + penalty(process)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        process, state, least, best = carry
        value, gradient = jax.value_and_grad(loss)(process)
        best = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), process, best)
        gradient = jax.tree.map(lambda g, sd: jnp.nan_to_num(g) * (sd > 0), gradient, prior.sd)
        updates, state = optimiser.update(gradient, state)
        return (eqx.apply_updates(process, updates), state, jnp.fmin(value, least), best), None

    first = start, optimiser.init(start), jnp.full((), jnp.inf, float), start
    return jax.lax.scan(step, first, length=_STEPS)[0][2:]
