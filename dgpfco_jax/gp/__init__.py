"""Gaussian algebra for a unit Matérn 5/2 curve observed with correlated noise.

Positions `t` are in kernel units, √(5/θ)·W, and ascend. There are four solvers, with the interface
of `Solver`, and the form of the noise picks one:

    sequential  O(n), one point after another, for a CPU
    parallel    O(n) in O(log n) steps, for an accelerator
    fused       O(n) in one launch, for an NVIDIA GPU
    dense       O(n³), for any covariance

They take the kernel from `kalman` and the noise from `covariance`. `distribution` puts them behind
a NumPyro distribution, and is the only module here that imports NumPyro.
"""

from typing import Any, Literal, Protocol

from jaxtyping import Array

from dgpfco_jax._base.devices import on_accelerator
from dgpfco_jax.gp import dense, fused, parallel, sequential
from dgpfco_jax.gp.covariance import DenseNoise, LinearSolver, MarkovNoise, Noise, Vector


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


SOLVERS: dict[str, Any] = {
    "sequential": sequential,
    "parallel": parallel,
    "fused": fused,
    "dense": dense,
}


def solver_name(noise: Noise) -> Literal[LinearSolver, "dense"]:
    """The solver of this noise."""
    return "dense" if isinstance(noise, DenseNoise) else noise.solver


def solver_for(noise: Noise) -> Solver:
    """That solver's functions."""
    return SOLVERS[solver_name(noise)]


def device_solver() -> LinearSolver:
    """The solver that suits the device in use."""
    return "parallel" if on_accelerator() else "sequential"


__all__ = [
    "DenseNoise",
    "LinearSolver",
    "MarkovNoise",
    "Noise",
    "device_solver",
    "solver_for",
    "solver_name",
]
