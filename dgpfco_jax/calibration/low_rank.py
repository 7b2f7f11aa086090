"""A normal whose covariance is a measurement's, plus that of a sum of independent modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float
from numpyro import distributions as dist

from dgpfco_jax._base.types import Numeric
from dgpfco_jax.emulator._jax import array_module

# Each diagonal entry is raised by this many roundings, so that dependent modes can be factorised.
_ROUNDINGS = 100.0


def _times(left: Numeric, right: Numeric) -> Numeric:
    """`left @ right`. In float32 a GPU would otherwise round both to three digits (TF32)."""
    if array_module((left, right)) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")


class DataNoise(NamedTuple):
    """A measurement's error. `whiten` is one over its sds, or its inverse Cholesky factor."""

    whiten: Float[Numeric, " point"] | Float[Numeric, "point point"]

    @classmethod
    def of(cls, covariance: Float[Numeric, "..."]) -> "DataNoise":
        """The noise with this covariance: a vector of variances, or a matrix."""
        xp = array_module(covariance)
        if covariance.ndim == 1:
            return cls(covariance**-0.5)
        return cls(xp.linalg.inv(xp.linalg.cholesky(covariance)))

    def plus(self, errors: Float[Numeric, "mode point"]) -> "DataNoise":
        """This noise, plus independent standard normal multiples of the curves `errors`."""
        white = np.asarray(self.whitened(errors))
        # The QR factorisation gives a root of I + AᵀA, without squaring its condition number.
        root = np.linalg.qr(np.vstack([np.eye(white.shape[1]), white]), mode="r")
        root = root.T * np.sign(root.diagonal())
        return DataNoise(np.linalg.solve(root, self.whitened(np.eye(len(root))).T))

    def whitened(self, values: Float[Numeric, "*batch point"]) -> Float[Numeric, "*batch point"]:
        """Values in units in which the noise is independent, and of unit variance."""
        return values * self.whiten if self.whiten.ndim == 1 else _times(values, self.whiten.T)

    def draws(self, normal: Float[Array, "*batch point"]) -> Float[Array, "*batch point"]:
        """The inverse of `whitened`."""
        if self.whiten.ndim == 1:
            return normal / self.whiten
        return jnp.asarray(_times(normal, jnp.linalg.inv(self.whiten).T))

    @property
    def log_determinant(self) -> Float[Array, ""]:
        """The log determinant of the noise's covariance."""
        diagonal = self.whiten if self.whiten.ndim == 1 else self.whiten.diagonal()
        return -2.0 * jnp.sum(jnp.log(diagonal))


class Modes(NamedTuple):
    """Whitened modes of error, and their inner products. Neither depends on the modes' sds."""

    white: Float[Numeric, "mode point"]
    products: Float[Numeric, "mode mode"] | None

    @classmethod
    def of(cls, modes: Float[Numeric, "mode point"], noise: DataNoise) -> "Modes":
        """Whiten modes that are in the data's units."""
        white = noise.whitened(modes)
        return cls(white, _times(white, white.T) if len(white) < white.shape[1] else None)


def _root_of_identity_plus(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    diagonal = 1.0 + _ROUNDINGS * jnp.finfo(matrix.dtype).eps * matrix.diagonal()
    return jnp.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)


class LowRankNormal(dist.Distribution):
    """Normal about `loc`, with the covariance of the noise plus that of modes with these sds.

    With the noise whitened, and A the modes times their sds, the covariance is I + AᵀA. For a
    residual r, the modes' expected multiples are c = (I + AAᵀ)⁻¹·A·r, and

        −2·log p = |r − Aᵀc|² + |c|² + log|I + AAᵀ| + constant.

    That factorises a matrix as large as there are modes. Where there are fewer points than modes,
    the covariance itself is factorised.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("loc", "sds", "modes", "noise")

    def __init__(
        self,
        loc: Float[Numeric, " point"],
        sds: Float[Numeric, " mode"],
        modes: Modes,
        noise: DataNoise,
    ) -> None:
        self.loc, self.sds, self.modes, self.noise = loc, sds, modes, noise
        super().__init__(event_shape=loc.shape, validate_args=False)

    @property
    def mean(self) -> Float[Numeric, " point"]:
        """The mean, which is `loc`."""
        return self.loc

    @property
    def covariance_matrix(self) -> Float[Array, "point point"]:
        """The covariance of the noise plus that of the modes, as a matrix."""
        roots = jnp.concatenate([jnp.eye(self.loc.size), self.sds[:, None] * self.modes.white])
        roots = self.noise.draws(roots)
        return jnp.asarray(_times(roots.T, roots))

    @property
    def variance(self) -> Float[Array, " point"]:
        """The diagonal of the covariance."""
        return self.covariance_matrix.diagonal()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Float[Numeric, "... point"]:
        """Draw data."""
        normal = jax.random.normal(key, (*sample_shape, self.loc.size + self.sds.size))
        own, multiples = jnp.split(normal, [self.loc.size], axis=-1)
        return self.loc + self.noise.draws(own + _times(multiples * self.sds, self.modes.white))

    def chi_square(self, value: Float[Numeric, " point"]) -> tuple[Array, Array]:
        """The χ² of some data, and the log determinant of the whitened covariance."""
        residual, (white, products) = self.noise.whitened(value - self.loc), self.modes
        if products is None:
            errors = self.sds[:, None] * white
            root = _root_of_identity_plus(jnp.asarray(_times(errors.T, errors)))
            squares = jnp.sum(solve_triangular(root, residual, lower=True) ** 2)
        else:
            root = _root_of_identity_plus(jnp.asarray(self.sds[:, None] * products * self.sds))
            multiples = cho_solve((root, True), self.sds * _times(white, residual))
            left = residual - _times(multiples * self.sds, white)
            squares = jnp.sum(left**2) + jnp.sum(multiples**2)
        return squares, 2.0 * jnp.sum(jnp.log(root.diagonal()))

    def log_prob(self, value: Float[Numeric, "*batch point"]) -> Float[Array, "*batch"]:
        """The log density of some data."""
        squares, log_determinant = jnp.vectorize(self.chi_square, signature="(n)->(),()")(value)
        constant = self.noise.log_determinant + self.loc.size * np.log(2.0 * np.pi)
        return -0.5 * (squares + log_determinant + constant)


def pointwise(
    residual: Float[Numeric, " point"], errors: Float[Numeric, "mode point"], noise: DataNoise
) -> Float[np.ndarray, " point"]:
    """The log density of each value given the others (Bürkner, Gabry and Vehtari 2021).

    With Q the precision, that value's error is (Q·r)ᵢ / Qᵢᵢ, and its variance 1 / Qᵢᵢ.
    """
    whiten = np.asarray(noise.whiten)
    _, singular, right = np.linalg.svd(noise.whitened(errors), full_matrices=False)
    is_diagonal = whiten.ndim == 1
    along = right * whiten if is_diagonal else right @ whiten
    own = whiten**2 if is_diagonal else np.sum(whiten**2, axis=0)
    # The precision is the noise's outside the modes' span, and less within it.
    across = np.maximum(own - np.sum(along**2, axis=0), 0.0) * (len(right) < own.size)
    precision = across + (1.0 / (1.0 + singular**2)) @ along**2
    white = noise.whitened(residual)
    scores = right @ white
    left = (white - scores @ right) * (len(right) < own.size) + scores / (1.0 + singular**2) @ right
    dual = left * whiten if is_diagonal else left @ whiten
    return 0.5 * (np.log(precision / (2.0 * np.pi)) - dual**2 / precision)
