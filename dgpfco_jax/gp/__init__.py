"""Gaussian algebra for a unit Matérn 5/2 curve observed with correlated noise.

Positions `t` are in kernel units, √(5/θ)·W, and ascend. `solver_for` picks the O(n) or the
dense solver from the type of the noise; both have the interface of `Solver`.
"""

from typing import Protocol

from jaxtyping import Array

from dgpfco_jax.gp import dense, markov
from dgpfco_jax.gp.covariance import DenseNoise, MarkovNoise, Noise, Vector


class Solver(Protocol):
    """Each function takes vectors of shape (n,) and works under jit, vmap and grad."""

    def innovations(self, t: Vector, y: Vector, noise: Noise, /) -> tuple[Array, Array]:
        """Error and variance of predicting each y from those before it."""

    def condition(self, t: Vector, y: Vector, noise: Noise, /) -> tuple[Array, Array]:
        """Mean and variance of the curve given y."""

    def colour(self, t: Vector, normal: Vector, noise: Noise, signal: float, /) -> Array:
        """Turn standard normals into a draw with covariance signal·K + noise."""


def solver_for(noise: Noise) -> Solver:
    """The solver that suits this noise."""
    return dense if isinstance(noise, DenseNoise) else markov


__all__ = ["DenseNoise", "MarkovNoise", "Noise", "Solver", "solver_for"]
