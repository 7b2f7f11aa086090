"""A Matérn 5/2 curve plus noise, as a NumPyro distribution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.precision import require_float64
from dgpfco_jax.gp import DenseNoise, MarkovNoise, Noise, device_solver, matern, solver_for

# Inputs may fall by this share of their range, which is rounding, and still count as ascending.
_ROUNDING = 1e-12


def _each(function: Callable[[Array], Array], values: Array) -> Array:
    """Apply a function of one vector over any leading axes."""
    for _ in values.shape[:-1]:
        function = jax.vmap(function)
    return function(values)


def _check_known(inputs: ArrayLike, theta: ArrayLike) -> None:
    """Refuse inputs out of order, for which the filter would be wrong.

    Traced ones are not checked.
    """
    if np.ndim(inputs) != 1 or np.ndim(theta):
        raise InputError("a MaternProcess takes a vector of inputs, and one number for theta")
    if not is_traced(inputs):
        known = np.asarray(inputs)
        if np.any(np.diff(known) < -_ROUNDING * np.ptp(known)):
            raise InputError(
                "the inputs of a MaternProcess must ascend; sort them, and y with them"
            )
    if not is_traced(theta) and np.asarray(theta) <= 0:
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
    if dense:
        return DenseNoise(noise)
    return MarkovNoise.diagonal(jnp.broadcast_to(noise, size), device_solver())


class MaternProcess(Distribution):
    """N(mean, K(inputs; theta) + 1e-8·I + noise), for Matérn 5/2 K of unit variance.

    Args:
        inputs: (n,) ascending positions.
        theta: the squared lengthscale.
        noise: a variance or (n,) of them, for O(n) algebra; or an (n, n) covariance, for O(n³).
            An infinite variance marks a point that was not observed.
        mean: a number or (n,) values.

    Raises:
        InputError: the inputs are not an ascending vector, theta is not one positive number, or the
            noise has another shape or a negative variance. Traced values are checked for their
            shape alone. Also if JAX is not in 64-bit mode.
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
        """The (n,) prior mean."""
        return self.loc

    @property
    def covariance_matrix(self) -> Array:
        """The (n, n) covariance of the curve alone."""
        return jnp.asarray(matern.covariance(self.positions))

    def _centred(self, value: ArrayLike) -> Array:
        return jnp.where(self.noise.observed, value - self.loc, 0.0)

    def innovations(self, value: ArrayLike) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Predict each value from those before it.

        Args:
            value: (n,) observed values. Those at unobserved points are ignored.

        Returns:
            The (n,) errors of those predictions, which are independent, and their (n,) variances,
            which are infinite at unobserved points.
        """
        return solver_for(self.noise).innovations(self.positions, self._centred(value), self.noise)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        """The log density, 2π included.

        Args:
            value: (..., n) observed values. Those at unobserved points are ignored.
            intermediates: unused; NumPyro's interface has it.

        Returns:
            (...) log densities.
        """
        log_density = solver_for(self.noise).log_density
        return _each(
            lambda y: log_density(self.positions, self._centred(y), self.noise), jnp.asarray(value)
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... n"]:
        """Draw noisy curves.

        Args:
            key: a JAX random key.
            sample_shape: how many to draw.

        Returns:
            (*sample_shape, n) values.
        """
        colour = solver_for(self.noise).colour
        normal = jax.random.normal(key, sample_shape + self.event_shape)
        return self.loc + _each(lambda z: colour(self.positions, z, self.noise, 1.0), normal)

    def condition(self, value: ArrayLike) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The noise-free curve (the paper's S) given observed values.

        Args:
            value: (n,) observed values. Those at unobserved points are ignored.

        Returns:
            Its (n,) mean and (n,) variance, at unobserved points too.
        """
        solver = solver_for(self.noise)
        mean, variance = solver.condition(self.positions, self._centred(value), self.noise)
        return self.loc + mean, variance

    def sample_conditional(self, key: Array, value: ArrayLike) -> Float[Array, " n"]:
        """One joint draw of the noise-free curve given observed values.

        By Matheron's rule it is S′ + E[S | value − S′ − e′], for prior draws S′ of the curve about
        its mean, and e′ of the noise.

        Args:
            key: a JAX random key.
            value: (n,) observed values. Those at unobserved points are ignored.

        Returns:
            (n,) values.
        """
        first, second = jax.random.normal(key, (2, *self.event_shape))
        solver = self.noise.solver if isinstance(self.noise, MarkovNoise) else device_solver()
        silent = MarkovNoise.diagonal(jnp.zeros(self.event_shape), solver)
        curve = solver_for(silent).colour(self.positions, first, silent, 1.0)
        error = solver_for(self.noise).colour(self.positions, second, self.noise, 0.0)
        return curve + self.condition(value - curve - error)[0]
