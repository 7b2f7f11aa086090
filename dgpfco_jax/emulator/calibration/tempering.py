"""Rough draws of a calibration's posterior, by sequential Monte Carlo.

A *population* starts from the priors' box, which in NumPyro's unconstrained space is a standard
logistic density. The *misfit* is the posterior's energy less that of the box. Its power rises from
zero to one in stages, and after each stage the population is resampled and moved.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer.util import constrain_fn, potential_energy

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.threads import in_threads
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.emulator.calibration.model import Problem, calibration_model

# The population's size, its moves in each stage, and a cap on the stages.
_POPULATION, _MOVES, _MOST_STAGES = 512, 6, 200
# Each stage of tempering keeps this effective sample size, as a share of the population.
_KEPT_SHARE, _BISECTIONS = 0.5, 80
# A move is the difference of two members, times a factor that is log-uniform over this range.
_MOVE_FACTORS = 0.02, 1.0
# Positions are evaluated this many at a time, so that one program serves.
_ROWS = 128


def energy(problem: Problem, position: Float[Array, " site"]) -> Float[Array, ""]:
    """Minus the log density; infinite where the emulator has no value."""
    sites = dict(zip(problem.sites, position, strict=True))
    value = potential_energy(calibration_model, (problem,), {}, sites)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@program(static=0)
def _evaluate(problem: Problem, positions: Float[Array, "row site"]) -> tuple[Array, Arrays]:
    def one(position: Array) -> tuple[Array, Arrays]:
        sites = dict(zip(problem.sites, position, strict=True))
        values = constrain_fn(calibration_model, (problem,), {}, sites, return_deterministic=True)
        return energy(problem, position), values

    return jax.lax.map(one, positions)


def evaluated(
    problem: Problem, positions: Float[np.ndarray, "row site"]
) -> tuple[np.ndarray, Arrays]:
    """The energy at any number of positions, and the model's sites."""
    index = np.resize(np.arange(len(positions)), (math.ceil(len(positions) / _ROWS), _ROWS))
    parts = in_threads(lambda part: _evaluate.jitted(problem, positions[part]), index)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(positions)], *parts)


def _box_energy(positions: Float[np.ndarray, "row site"]) -> Float[np.ndarray, " row"]:
    return np.sum(np.logaddexp(0.0, positions) + np.logaddexp(0.0, -positions), axis=1)


def _weights(misfit: np.ndarray, step: float) -> np.ndarray:
    weights = np.exp(-step * (misfit - misfit.min()))
    return weights / weights.sum()


def _next_step(misfit: Float[np.ndarray, " row"], most: float) -> float:
    """The rise in the misfit's power that keeps that effective sample size, by bisection."""

    def leaves_enough(step: float) -> bool:
        return 1.0 / np.sum(_weights(misfit, step) ** 2) >= _KEPT_SHARE * np.isfinite(misfit).sum()

    if leaves_enough(most):
        return most
    low, high = 0.0, most
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if leaves_enough(middle) else (low, middle)
    return high


def population(problem: Problem, random: np.random.Generator) -> Float[np.ndarray, "row site"]:
    """Rough draws of the posterior."""
    positions = random.logistic(size=(_POPULATION, len(problem.sites)))
    _evaluate.jitted(problem, positions[:_ROWS])  # Compiles, on one thread.
    misfit = evaluated(problem, positions)[0] - _box_energy(positions)
    if not np.isfinite(misfit).any():
        raise InputError("the data have no finite likelihood anywhere within the priors")
    power, (least, most) = 0.0, np.log(_MOVE_FACTORS)
    for _ in range(_MOST_STAGES):
        step = _next_step(misfit, 1.0 - power)
        is_last, power = step == 1.0 - power, power + step
        chosen = random.choice(_POPULATION, _POPULATION, p=_weights(misfit, step))
        positions, misfit = positions[chosen], misfit[chosen]
        for _ in range(_MOVES):
            factor = np.exp(random.uniform(least, most, (_POPULATION, 1)))
            apart = random.permutation(positions) - random.permutation(positions)
            moved = positions + factor * apart
            its_misfit = evaluated(problem, moved)[0] - _box_energy(moved)
            rise = power * (its_misfit - misfit) + _box_energy(moved) - _box_energy(positions)
            taken = rise < random.exponential(size=_POPULATION)
            positions[taken], misfit[taken] = moved[taken], its_misfit[taken]
        if is_last:
            break
    return positions
