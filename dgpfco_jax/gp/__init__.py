"""Gaussian algebra for a unit Matérn 5/2 curve observed with correlated noise.

Positions `t` are in kernel units, √(5/θ)·W, and ascend. There are three solvers, with the interface
of `Solver`, and the form of the noise picks one:

    markov      O(n), one point after another, for a CPU
    parallel    O(n) in O(log n) steps, for an accelerator
    dense       O(n³), for any covariance
"""

from typing import Protocol

from jaxtyping import Array

from dgpfco_jax.gp import dense, markov, parallel
from dgpfco_jax.gp.covariance import DenseNoise, MarkovNoise, Noise, Vector


class Solver(Protocol):
    """Each function takes vectors of shape (n,) and works under jit, vmap and grad."""

    def innovations(self, t: Vector, y: Vector, noise: Noise, /) -> tuple[Array, Array]:
        """Error and variance of predicting each y from those before it."""

    def log_density(self, t: Vector, y: Vector, noise: Noise, /) -> Array:
        """The log density of y."""

    def condition(self, t: Vector, y: Vector, noise: Noise, /) -> tuple[Array, Array]:
        """Mean and variance of the curve given y."""

    def colour(self, t: Vector, normal: Vector, noise: Noise, signal: float, /) -> Array:
        """Turn standard normals into a draw with covariance signal·K + noise."""


def solver_for(noise: Noise) -> Solver:
    """The solver that suits this noise."""
    linear = parallel if is_parallel(noise) else markov
    return dense if isinstance(noise, DenseNoise) else linear


def is_parallel(noise: object) -> bool:
    """Whether this is a noise for the parallel solver."""
    return isinstance(noise, MarkovNoise) and noise.parallel


__all__ = ["DenseNoise", "MarkovNoise", "Noise", "Solver", "is_parallel", "solver_for"]
