"""Sample a calibration's posterior, which may be narrow and have several modes.

1. A *population* is tempered from the priors' box to the posterior, by sequential Monte Carlo.
2. NUTS chains start from it. After each step a chain also tries some jumps, each the difference of
   two of the population (ter Braak and Vrugt 2008). Those take it from one mode to another.
3. The chains run in blocks, until R-hat and the effective sample size pass.

All this is in NumPyro's unconstrained space, where the box is a standard logistic density.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import constrain_fn, potential_energy

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.threads import in_threads, progress_bar
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.emulator.calibration.model import DISCREPANCY_SITES, Problem, calibration_model
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, diagnose

CHAINS, BLOCK = 4, 100
_WARM_UP_BLOCKS, _LEAST_BLOCKS = 3, 3
_JUMPS, _TREE_DEPTH, _ACCEPTANCE = 4, 8, 0.85
_POPULATION, _MOVES, _MOST_STAGES = 512, 6, 200
# Each stage of tempering leaves this share of the population in effect. It is found by bisection.
_KEPT_SHARE, _BISECTIONS = 0.5, 80
# A move is the difference of two members, times a factor that is log-uniform over this range.
_MOVE_FACTORS = 0.02, 1.0
# Added to the population's variances, in case all its members coincide.
_LEAST_VARIANCE = 1e-16


class Chains(NamedTuple):
    """The model's `sites` and the sampler's `stats`, on axes (chain, draw), and how they mixed."""

    sites: Arrays
    stats: Arrays
    rhat: float
    ess: float

    @property
    def converged(self) -> bool:
        """Whether the worst R-hat and effective sample size pass."""
        return bool(self.rhat <= MAX_RHAT and self.ess >= MIN_ESS)


def sampled_sites(problem: Problem) -> list[str]:
    """The names of the sites, in the order of a position's entries."""
    free = [name for name in problem.simulator.target.names if name in problem.priors.ranges]
    return free if problem.simulator.waves is None else [*free, *DISCREPANCY_SITES]


def _energy(problem: Problem, position: Float[Array, " site"]) -> Float[Array, ""]:
    """Minus the log density; infinite where the emulator has no value."""
    sites = dict(zip(sampled_sites(problem), position, strict=True))
    energy = potential_energy(calibration_model, (problem,), {}, sites)
    return jnp.where(jnp.isnan(energy), jnp.inf, energy)


@program(static=0)
def _evaluate(problem: Problem, positions: Float[Array, "row site"]) -> tuple[Array, Arrays]:
    """The energy at each position, and the model's sites."""

    def one(position: Array) -> tuple[Array, Arrays]:
        sites = dict(zip(sampled_sites(problem), position, strict=True))
        values = constrain_fn(calibration_model, (problem,), {}, sites, return_deterministic=True)
        return _energy(problem, position), values

    return jax.lax.map(one, positions)


def _evaluated(
    problem: Problem, positions: Float[np.ndarray, "row site"]
) -> tuple[np.ndarray, Arrays]:
    """`_evaluate`, in parts of one size, which need one program."""
    rows = _POPULATION // CHAINS
    index = np.resize(np.arange(len(positions)), (-(-len(positions) // rows), rows))
    parts = in_threads(lambda part: _evaluate.jitted(problem, positions[part]), index)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(positions)], *parts)


def _box_energy(positions: Float[np.ndarray, "row site"]) -> Float[np.ndarray, " row"]:
    return np.sum(np.logaddexp(0.0, positions) + np.logaddexp(0.0, -positions), axis=1)


def _weights(misfit: np.ndarray, step: float) -> np.ndarray:
    weights = np.exp(-step * (misfit - misfit.min()))
    return weights / weights.sum()


def _next_step(misfit: Float[np.ndarray, " row"], most: float) -> float:
    """The rise in the misfit's power that leaves enough of the population."""

    def leaves_enough(step: float) -> bool:
        return 1.0 / np.sum(_weights(misfit, step) ** 2) >= _KEPT_SHARE * np.isfinite(misfit).sum()

    if leaves_enough(most):
        return most
    low, high = 0.0, most
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if leaves_enough(middle) else (low, middle)
    return high


def _population(problem: Problem, random: np.random.Generator) -> Float[np.ndarray, "row site"]:
    """Rough draws of the posterior. The `misfit` is the energy that it has over the box's."""
    positions = random.logistic(size=(_POPULATION, len(sampled_sites(problem))))
    _evaluate.jitted(problem, positions[: _POPULATION // CHAINS])  # Compiles, on one thread.
    misfit = _evaluated(problem, positions)[0] - _box_energy(positions)
    if not np.isfinite(misfit).any():
        raise InputError("the data have no finite likelihood anywhere within the priors")
    power = 0.0
    for _ in range(_MOST_STAGES):
        step = _next_step(misfit, 1.0 - power)
        is_last, power = step == 1.0 - power, power + step
        chosen = random.choice(_POPULATION, _POPULATION, p=_weights(misfit, step))
        positions, misfit = positions[chosen], misfit[chosen]
        for _ in range(_MOVES):
            factor = np.exp(random.uniform(*np.log(_MOVE_FACTORS), (_POPULATION, 1)))
            moved = positions + factor * (
                random.permutation(positions) - random.permutation(positions)
            )
            its_misfit = _evaluated(problem, moved)[0] - _box_energy(moved)
            rise = power * (its_misfit - misfit) + _box_energy(moved) - _box_energy(positions)
            taken = rise < random.exponential(size=_POPULATION)
            positions[taken], misfit[taken] = moved[taken], its_misfit[taken]
        if is_last:
            break
    return positions


class _Frame(NamedTuple):
    """The chains' coordinates, in which the `population` has no mean and a unit covariance."""

    centre: Float[np.ndarray | Array, " site"]
    root: Float[np.ndarray | Array, "site site"]
    population: Float[np.ndarray | Array, "row site"]

    @classmethod
    def of(cls, positions: Float[np.ndarray, "row site"]) -> "_Frame":
        centre = positions.mean(axis=0)
        cov = np.atleast_2d(np.cov(positions.T)) + _LEAST_VARIANCE * np.eye(centre.size)
        root = np.linalg.cholesky(cov)
        return cls(centre, root, np.linalg.solve(root, (positions - centre).T).T)


def _kernel(problem: Problem, frame: _Frame) -> tuple[NUTS, Callable[[Array], Array]]:
    def energy(point: Array) -> Array:
        return _energy(problem, frame.centre + frame.root @ point)

    kernel = NUTS(
        potential_fn=energy,
        dense_mass=True,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_TREE_DEPTH,
    )
    return kernel, energy


@program(static=0)
def _start(problem: Problem, frame: _Frame, key: Array, point: Array) -> HMCState:
    return _kernel(problem, frame)[0].init(key, _WARM_UP_BLOCKS * BLOCK, point)


@program(static=0)
def _advance(
    problem: Problem, frame: _Frame, state: HMCState, jumps: Array
) -> tuple[HMCState, tuple[Array, Arrays]]:
    """One block of a chain, with so many jumps after each step: its positions, and its stats."""
    kernel, energy = _kernel(problem, frame)
    kernel.init(state.rng_key, _WARM_UP_BLOCKS * BLOCK, state.z)  # This sets the kernel up.

    def jump(_: Array, state: HMCState) -> HMCState:
        key, for_pair, for_test = jax.random.split(state.rng_key, 3)
        first, second = jax.random.choice(for_pair, frame.population, (2,))
        moved = state.z + first - second
        value, gradient = jax.value_and_grad(energy)(moved)
        is_taken = value - state.potential_energy < jax.random.exponential(for_test)
        there = state._replace(z=moved, z_grad=gradient, potential_energy=value)
        return jax.lax.cond(is_taken, lambda: there, lambda: state)._replace(rng_key=key)

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Arrays]]:
        state = jax.lax.fori_loop(0, jumps, jump, kernel.sample(state, (), {}))
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
        }
        return state, (frame.centre + frame.root @ state.z, stats)

    return jax.lax.scan(step, state, length=BLOCK)


def sample(problem: Problem, most_draws: int, seed: int, progress: bool) -> Chains:
    """Run until the chains converge, or each has `most_draws`."""
    on_device = jax.device_put(problem)
    frame = _Frame.of(_population(on_device, np.random.default_rng(seed)))
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    states = [
        _start.jitted(on_device, frame, *one)
        for one in zip(keys, frame.population[:CHAINS], strict=True)
    ]
    _advance.jitted.lower(on_device, frame, states[0], np.array(0)).compile()
    blocks, check_at = [], _LEAST_BLOCKS
    with progress_bar(_WARM_UP_BLOCKS + _LEAST_BLOCKS, "calibrating", "block", progress) as bar:
        for number in range(-_WARM_UP_BLOCKS, -(-most_draws // BLOCK)):
            # During the warm-up each chain adapts to its own mode, and does not jump.
            jumps = np.array(0 if number < 0 else _JUMPS)
            ends = in_threads(
                lambda state, jumps=jumps: jax.block_until_ready(
                    _advance.jitted(on_device, frame, state, jumps)
                ),
                states,
            )
            states = [state for state, _ in ends]
            bar.total = max(bar.total, bar.n + 1)
            bar.update()
            if number < 0:
                continue
            blocks.append(
                jax.tree.map(lambda *chains: np.stack(chains), *(kept for _, kept in ends))
            )
            positions, stats = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *blocks)
            rhats, sizes = zip(*map(diagnose, np.moveaxis(positions, -1, 0)), strict=True)
            chains = Chains({}, stats, max(rhats), min(sizes))
            if chains.converged and len(blocks) >= check_at:
                break
    sites = _evaluated(on_device, np.concatenate(positions))[1]
    return chains._replace(sites={name: v.reshape(CHAINS, -1) for name, v in sites.items()})
