"""A Matérn 5/2 curve plus noise, as a NumPyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints

from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise, matern, solver_for
from dgpfco_jax.precision import require_float64

# Logarithms are dear, so variances are multiplied in groups first. Four keep any product of
# variances between the nugget and 1e70 in range.
_LOG_GROUP = 4


def innovation_log_density(error: Array, variance: Array) -> Array:
    """Normal log density from one-step errors; points of infinite variance count for nothing."""
    seen = variance != jnp.inf
    variance = jnp.where(seen, variance, 1.0 / (2.0 * np.pi))
    padded = jnp.pad(
        2.0 * np.pi * variance, (0, -variance.shape[0] % _LOG_GROUP), constant_values=1
    )
    log_det = jnp.sum(jnp.log(jnp.prod(padded.reshape(_LOG_GROUP, -1), axis=0)))
    # Two negative variances would cancel in the product, so each is made NaN here.
    squares = jnp.where(variance > 0, error**2 / variance, jnp.nan)
    return -0.5 * (log_det + jnp.sum(jnp.where(seen, squares, 0.0)))


def _each(function: Any, values: Array) -> Array:
    """Apply a function of one vector over any leading axes."""
    for _ in values.shape[:-1]:
        function = jax.vmap(function)
    return function(values)


class MaternProcess(Distribution):
    """N(mean, K(inputs; theta) + 1e-8·I + noise), for Matérn 5/2 K of unit variance.

    Args:
        inputs: (n,) ascending positions.
        theta: the squared lengthscale.
        noise: (n,) variances or a `MarkovNoise`, both O(n); or an (n, n) covariance, O(n³).
        mean: a number or (n,) values.
    """

    support = constraints.real_vector
    pytree_data_fields = ("positions", "noise", "loc")

    def __init__(
        self, inputs: ArrayLike, theta: ArrayLike, noise: Noise | ArrayLike, mean: ArrayLike = 0.0
    ) -> None:
        require_float64()
        self.positions = jnp.asarray(inputs) * jnp.sqrt(5.0 / theta)
        shape = self.positions.shape
        if not isinstance(noise, Noise):
            noise = jnp.asarray(noise, float)
            dense = noise.ndim == 2
            noise = (
                DenseNoise(noise) if dense else MarkovNoise.diagonal(jnp.broadcast_to(noise, shape))
            )
        self.noise: Noise = noise
        self.loc = jnp.broadcast_to(mean, shape)
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def mean(self) -> Array:
        """The prior mean."""
        return self.loc

    @property
    def covariance_matrix(self) -> Array:
        """The (n, n) covariance of the curve alone."""
        return matern.covariance(self.positions)

    def _centred(self, value: ArrayLike) -> Array:
        return jnp.where(self.noise.observed, value - self.loc, 0.0)

    def innovations(self, value: ArrayLike) -> tuple[Array, Array]:
        """Error and variance of predicting each value from those before it."""
        return solver_for(self.noise).innovations(self.positions, self._centred(value), self.noise)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """Log density, 2π included."""
        return _each(lambda y: innovation_log_density(*self.innovations(y)), jnp.asarray(value))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw noisy curves."""
        colour = solver_for(self.noise).colour
        normal = jax.random.normal(key, sample_shape + self.event_shape)
        return self.loc + _each(lambda z: colour(self.positions, z, self.noise, 1.0), normal)

    def condition(self, value: ArrayLike) -> tuple[Array, Array]:
        """Mean and variance of the noise-free curve (the paper's S) given observed values."""
        solver = solver_for(self.noise)
        mean, variance = solver.condition(self.positions, self._centred(value), self.noise)
        return self.loc + mean, variance

    def sample_conditional(self, key: Array, value: ArrayLike) -> Array:
        """One joint draw of the noise-free curve given observed values (Matheron's rule)."""
        first, second = jax.random.normal(key, (2, *self.event_shape))
        silent = MarkovNoise.diagonal(jnp.zeros(self.event_shape))
        curve = solver_for(silent).colour(self.positions, first, silent, 1.0)
        error = solver_for(self.noise).colour(self.positions, second, self.noise, 0.0)
        return curve + self.condition(value - curve - error)[0]
