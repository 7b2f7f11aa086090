"""A Matérn 5/2 curve plus noise as a NumPyro distribution, and smooth draws of that curve.

The kernel's nugget is white, so a draw that held it would have no slope. In `condition` and `draw`
it counts as noise. A draw of the prior follows the state of `kalman`, which gains the covariance

    Q_ij = (16/3)·∫₀^r u^(4−i−j)·exp(−2u) du / ((2 − i)!·(2 − j)!)

over a distance r. By Matheron's rule, S′ + E[S | y − S′ − e′] is then a draw given y, for prior
draws S′ of the curve and e′ of the noise. All of that runs one point after another, on any device.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.devices import require_float64
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.gp import dense, device_solver, kalman, sequential, solver_for
from dgpfco_jax.gp.covariance import DenseNoise, MarkovNoise, Noise, Vector

# The standard normals that a draw takes at each point: for the state, the noise and the nugget.
NORMALS = 5
# Under 2r = 1 the integrals' closed form cancels, and this many terms of their series are exact.
_SERIES_TERMS = 18
# Over this distance the state forgets all, to double precision.
_FORGOTTEN = 40.0
# Inputs may fall by this share of their range, which is rounding, and still count as ascending.
_MOST_FALL = 1e-12


def _smooth_solver(noise: Noise) -> Any:
    """The solver of smooth curves. Of those that take O(n), only `sequential` has slopes."""
    return dense if isinstance(noise, DenseNoise) else sequential


def condition(
    t: Vector, y: Vector, noise: Noise, derivative: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance, given y, of the curve or of its slope in t."""
    y = jnp.where(noise.observed, y, 0.0)
    return _smooth_solver(noise).condition_smooth(t, y, noise, derivative)


def _moment(power: int, r: Array) -> Array:
    """The integral of v^power·exp(−2·r·v) for v from 0 to 1."""
    small, large = jnp.minimum(2.0 * r, 1.0), jnp.maximum(2.0 * r, 1.0)
    inverse_factorials = np.array([1.0 / math.factorial(k) for k in range(_SERIES_TERMS)])
    series = inverse_factorials / (np.arange(_SERIES_TERMS) + power + 1.0)
    first_terms = jnp.polyval(jnp.asarray(inverse_factorials[power::-1]), large)
    closed = math.factorial(power) * (1.0 - jnp.exp(-large) * first_terms) / large ** (power + 1)
    return jnp.where(2.0 * r < 1.0, jnp.polyval(jnp.asarray(series[::-1]), -small), closed)


def prior_states(t: Vector, normal: Float[Array, "3 n"]) -> Float[Array, "n 3"]:
    """Turn standard normals into the state at each t."""
    r = jnp.minimum(jnp.diff(t, prepend=t[:1] - _FORGOTTEN), _FORGOTTEN).clip(0.0)
    # The Cholesky factor of Q, from its last state to its first, less its powers of r.
    m = [_moment(power, r) for power in range(5)]
    a = jnp.sqrt(m[0])
    b, d = m[1] / a, m[2] / a
    c = jnp.sqrt(m[2] - b**2)
    e = (m[3] - b * d) / c
    f = jnp.sqrt(m[4] - d**2 - e**2)
    u, v, w = normal * jnp.sqrt(16.0 / 3.0 * r)
    gained = jnp.stack([0.5 * r**2 * (d * u + e * v + f * w), r * (b * u + c * v), a * u], axis=-1)

    def step(state: Array, point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        distance, decay, new = point
        state = jnp.sum(jnp.array(kalman.transition_rows(distance, decay)) * state, axis=1) + new
        return state, state

    return jax.lax.scan(step, jnp.zeros(3), (r, jnp.exp(-r), gained))[1]


def draw(
    t: Vector,
    y: Vector,
    noise: Noise,
    normal: Float[Array, "n 5"],
    derivative: int = 0,
    noise_factor: Array | float = 1.0,
) -> Float[Array, " n"]:
    """Turn standard normals into a draw, given y, of the curve or of that same curve's slope in t.

    `noise_factor` multiplies e′, and so the part of the draw's error that the noise causes.
    """
    states = prior_states(t, normal.T[:3])
    error = noise_factor * _smooth_solver(noise).colour(t, normal[:, 3], noise, 0.0)
    error += math.sqrt(kalman.NUGGET) * normal[:, 4]
    rest, _ = condition(t, y - states[:, 0] - error, noise, derivative)
    return states @ kalman.READOUTS[derivative] + rest


def _check_known(inputs: ArrayLike, theta: ArrayLike) -> None:
    """Refuse inputs out of order, for which the filter would be wrong, unless they are traced."""
    shape = np.shape(inputs)
    if not shape or (len(shape) > 1 and shape[-1] == 1):
        raise InputError(
            f"a MaternProcess takes a vector of inputs, or one for each curve, not shape {shape}"
        )
    if not is_traced(inputs):
        known = np.asarray(inputs)
        if np.any(np.diff(known) < -_MOST_FALL * np.ptp(known)):
            raise InputError(
                "the inputs of a MaternProcess must ascend; sort them, and y with them"
            )
    if not is_traced(theta) and np.any(np.asarray(theta) <= 0):
        raise InputError(f"theta must be positive, not {theta}")


def _curves(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the batch of curves, from that which each argument gives."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        given = ", ".join(f"{shape} in {name}" for name, shape in shapes.items())
        raise InputError(
            f"a MaternProcess takes one theta for each curve, but the curves' shape is {given}"
        ) from None


def _as_noise(noise: Any, size: int, curves: tuple[int, ...]) -> Noise:
    if isinstance(noise, Noise):
        return noise
    noise = noise if is_traced(noise) else np.asarray(noise, float)
    dense = noise.shape[-2:] == (size, size)
    if noise.shape == (size, size) and curves[-1:] == (size,):
        raise InputError(
            f"with {size} curves of {size} points, a {size} × {size} noise could be one covariance "
            f"or each curve's variances: give covariances, of shape (1 or {size}, {size}, {size})"
        )
    own = noise.shape[: -2 if dense else -1]
    fits = len(own) <= len(curves) and all(
        a in (1, b) for a, b in zip(own[::-1], curves[::-1], strict=False)
    )
    if not fits or noise.shape[-1:] not in ((), (size,), (1,) if own else ()):
        each = f", or one of them for each curve, as in shape {(*curves, 1)}" if curves else ""
        raise InputError(
            f"the noise has shape {noise.shape}, but must be a number, {size} variances or a "
            f"{size} × {size} covariance{each}"
        )
    if not is_traced(noise) and not np.all((noise.diagonal(0, -2, -1) if dense else noise) >= 0):
        raise InputError("the noise variances must be zero or positive, and not NaN")
    noise = jnp.asarray(noise, float)
    if dense:
        return DenseNoise(noise)
    return MarkovNoise.diagonal(jnp.broadcast_to(noise, (*own, size)), device_solver())


class MaternProcess(Distribution):
    """N(mean, K(inputs; theta) + 1e-8·I + noise), for Matérn 5/2 K of unit variance.

    Leading axes of `inputs`, `theta` and `mean` make a batch of independent curves, as under a
    `plate`. The noise may then have those axes too, and so have all that the methods take and give.

    Args:
        inputs: (n,) ascending positions.
        theta: the squared lengthscale.
        noise: a variance or (n,) of them, for O(n) algebra; or an (n, n) covariance, for O(n³).
            An infinite variance marks a point that was not observed.
        mean: a number or (n,) values.

    Raises:
        InputError: the inputs do not ascend, theta is not positive, the noise has a negative
            variance, or the shapes disagree. Traced values are checked for their shape alone. Also
            if JAX is not in 64-bit mode.
    """

    support = constraints.real_vector
    pytree_data_fields = ("positions", "noise", "loc")
    # The very objects that were given, by which the sampler knows a site's role. A copy has none.
    given_inputs: object = None
    given_theta: object = None

    def __init__(
        self, inputs: ArrayLike, theta: ArrayLike, noise: Noise | ArrayLike, mean: ArrayLike = 0.0
    ) -> None:
        require_float64()
        _check_known(inputs, theta)
        self.given_inputs, self.given_theta = inputs, theta
        *each, size = np.shape(inputs)
        is_column = np.shape(mean) == (size, 1) and np.shape(theta) != (size,)
        if is_column or np.shape(mean)[-1:] not in ((), (1,), (size,)):
            raise InputError(
                f"the mean has shape {np.shape(mean)}, but must be a number or {size} values"
            )
        curves = _curves(inputs=tuple(each), theta=np.shape(theta), mean=np.shape(mean)[:-1])
        positions = jnp.asarray(inputs) * jnp.sqrt(5.0 / jnp.asarray(theta))[..., None]
        self.positions = jnp.broadcast_to(positions, (*curves, size))
        self.noise = _as_noise(noise, size, curves)
        self.loc = jnp.broadcast_to(mean, (*curves, size))
        super().__init__(batch_shape=curves, event_shape=(size,), validate_args=False)

    @property
    def mean(self) -> Array:
        """The (n,) prior mean."""
        return self.loc

    @property
    def covariance_matrix(self) -> Array:
        """The (n, n) covariance of the curve alone."""
        return jnp.vectorize(kalman.covariance, signature="(n)->(n,n)")(self.positions)

    def _each(self, solve: Callable[..., Any], values: Array, gives: str, *tables: Array) -> Any:
        """Apply a solver's function to each curve. `gives` names the axes of what it returns.

        Any `tables` have a row for each point, and are its further arguments.
        """
        noise = self.noise
        field, axes = ("cov", "(n,n)") if isinstance(noise, DenseNoise) else ("variance", "(n)")

        def one(positions: Array, values: Array, own: Any, *rest: Array) -> Any:
            return solve(positions, values, dataclasses.replace(noise, **{field: own}), *rest)

        each = jnp.vectorize(one, signature=f"(n),(n),{axes}{',(n,k)' * len(tables)}->{gives}")
        return each(self.positions, values, getattr(noise, field), *tables)

    def _centred(self, value: ArrayLike) -> Array:
        return jnp.where(self.noise.observed, jnp.asarray(value) - self.loc, 0.0)

    def _coloured(self, normal: Array, signal: float) -> Array:
        colour = solver_for(self.noise).colour
        return self._each(lambda t, z, noise: colour(t, z, noise, signal), normal, "(n)")

    def innovations(self, value: ArrayLike) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
        """Predict each value from those before it.

        Args:
            value: (n,) observed values. Those at unobserved points are ignored.

        Returns:
            The (n,) errors of those predictions, which are independent, and their (n,) variances,
            which are infinite at unobserved points.
        """
        return self._each(solver_for(self.noise).innovations, self._centred(value), "(n),(n)")

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "..."]:
        """The log density, 2π included.

        Args:
            value: (..., n) observed values. Those at unobserved points are ignored.
            intermediates: unused; NumPyro's interface has it.

        Returns:
            (...) log densities.
        """
        return self._each(solver_for(self.noise).log_density, self._centred(value), "()")

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "... n"]:
        """Draw noisy curves.

        Args:
            key: a JAX random key.
            sample_shape: how many to draw.

        Returns:
            (*sample_shape, n) values.
        """
        return self.loc + self._coloured(jax.random.normal(key, self.shape(sample_shape)), 1.0)

    def condition(self, value: ArrayLike) -> tuple[Float[Array, "... n"], Float[Array, "... n"]]:
        """The noise-free curve (the paper's S) given observed values.

        Args:
            value: (n,) observed values. Those at unobserved points are ignored.

        Returns:
            Its (n,) mean and (n,) variance, at unobserved points too.
        """
        condition = solver_for(self.noise).condition
        mean, variance = self._each(condition, self._centred(value), "(n),(n)")
        return self.loc + mean, variance

    def sample_conditional(self, key: Array, value: ArrayLike) -> Float[Array, "... n"]:
        """One joint draw of the noise-free curve given observed values.

        The draw is smooth: the 1e-8 on the diagonal counts as noise.

        Args:
            key: a JAX random key.
            value: (n,) observed values. Those at unobserved points are ignored.

        Returns:
            (n,) values.
        """
        shape = np.broadcast_shapes(self.shape(), np.shape(value))
        normal = jax.random.normal(key, (*shape, NORMALS))
        return self.loc + self._each(draw, self._centred(value), "(n)", normal)


def noise_draw(process: MaternProcess, key: Array, shape: tuple[int, ...]) -> Float[Array, "... n"]:
    """New noise for curves of this shape, nugget included."""
    first, second = jax.random.normal(key, (2, *shape))
    return process._coloured(first, 0.0) + kalman.NUGGET**0.5 * second  # noqa: SLF001
