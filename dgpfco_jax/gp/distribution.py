"""A Matérn 5/2 curve plus noise, as a NumPyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.precision import require_float64
from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise, matern, solver_for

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


def _check_known(inputs: Any, theta: Any) -> None:
    """The filter would answer for inputs out of order, and wrongly. Traced ones cannot be seen."""
    if np.ndim(inputs) != 1 or np.ndim(theta):
        raise InputError("a MaternProcess takes a vector of inputs, and one number for theta")
    if not is_traced(inputs) and np.any(np.diff(inputs) < -1e-12 * np.ptp(np.asarray(inputs))):
        raise InputError("the inputs of a MaternProcess must ascend; sort them, and y with them")
    if not is_traced(theta) and theta <= 0:
        raise InputError(f"theta must be positive, not {theta}")


def _as_noise(noise: Any, size: int) -> Noise:
    if isinstance(noise, Noise):
        return noise
    noise = noise if is_traced(noise) else np.asarray(noise, float)
    if noise.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"the noise has shape {noise.shape}, but must be a number, {size} variances or a "
            f"{size} × {size} covariance"
        )
    dense = noise.ndim == 2
    if not is_traced(noise) and not np.all((noise.diagonal() if dense else noise) >= 0):
        raise InputError("the noise variances must be zero or positive, and not NaN")
    noise = jnp.asarray(noise, float)
    return DenseNoise(noise) if dense else MarkovNoise.diagonal(jnp.broadcast_to(noise, size))


class MaternProcess(Distribution):
    """N(mean, K(inputs; theta) + 1e-8·I + noise), for Matérn 5/2 K of unit variance.

    Args:
        inputs: (n,) ascending positions.
        theta: the squared lengthscale.
        noise: a variance or (n,) of them, for O(n) algebra; or an (n, n) covariance, for O(n³).
            An infinite variance marks a point that was not observed.
        mean: a number or (n,) values.
    """

    support = constraints.real_vector
    pytree_data_fields = ("positions", "noise", "loc")

    def __init__(
        self, inputs: ArrayLike, theta: ArrayLike, noise: Noise | ArrayLike, mean: ArrayLike = 0.0
    ) -> None:
        require_float64()
        _check_known(inputs, theta)
        self.positions = jnp.asarray(inputs) * jnp.sqrt(5.0 / theta)
        shape = self.positions.shape
        self.noise = _as_noise(noise, shape[0])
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
