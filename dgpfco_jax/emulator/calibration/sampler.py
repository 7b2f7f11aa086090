"""Sample a calibration's posterior, which may be narrow and have several modes.

1. `tempering` gives a population of rough draws.
2. NUTS chains start from it. After each step a chain also tries some jumps, each the difference of
   two of the population, as in differential evolution. Those take it from one mode to another.
3. The chains run in blocks, until R-hat and the effective sample size pass.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.threads import in_threads, progress_bar
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.emulator.calibration import tempering
from dgpfco_jax.emulator.calibration.model import Problem
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, diagnose

# The chains advance this many steps at a time. Some blocks warm up, and at least some are kept.
CHAINS, BLOCK = 4, 100
_WARM_UP_BLOCKS, _LEAST_BLOCKS = 3, 3
# The jumps after each step, and the settings of NUTS.
_JUMPS, _TREE_DEPTH, _ACCEPTANCE = 4, 8, 0.85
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
        return tempering.energy(problem, frame.centre + frame.root @ point)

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
    problem: Problem, frame: _Frame, state: HMCState
) -> tuple[HMCState, tuple[Array, Arrays]]:
    """Advance a chain by one block, and return its positions and the statistics of NUTS."""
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
        # During the warm-up a chain adapts to its own mode, and does not jump.
        jumps = jnp.where(state.i < _WARM_UP_BLOCKS * BLOCK, 0, _JUMPS)
        state = jax.lax.fori_loop(0, jumps, jump, kernel.sample(state, (), {}))
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
        }
        return state, (frame.centre + frame.root @ state.z, stats)

    return jax.lax.scan(step, state, length=BLOCK)


def _blocks(problem: Problem, seed: int) -> Iterator[tuple[np.ndarray, Arrays]]:
    """The chains' positions and stats, a block at a time, the warm-up included."""
    frame = _Frame.of(tempering.population(problem, np.random.default_rng(seed)))
    keys = jax.random.split(jax.random.key(seed), CHAINS)
    states = [_start.jitted(problem, frame, keys[i], frame.population[i]) for i in range(CHAINS)]
    _advance.jitted.lower(problem, frame, states[0]).compile()  # Once, and not on every thread.

    def advance(state: HMCState) -> tuple[HMCState, tuple[Array, Arrays]]:
        return jax.block_until_ready(_advance.jitted(problem, frame, state))

    while True:
        ends = in_threads(advance, states)
        states = [state for state, _ in ends]
        yield jax.tree.map(lambda *chains: np.stack(chains), *(block for _, block in ends))


def sample(problem: Problem, most_draws: int, seed: int, progress: bool) -> Chains:
    """Run until the chains converge, or each has `most_draws`."""
    problem, kept = jax.device_put(problem), []
    with progress_bar(_WARM_UP_BLOCKS + _LEAST_BLOCKS, "calibrating", "block", progress) as bar:
        for number, block in enumerate(_blocks(problem, seed)):
            bar.total = max(bar.total, number + 1)
            bar.update()
            if number < _WARM_UP_BLOCKS:
                continue
            kept.append(block)
            positions, stats = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)
            rhats, sizes = map(np.asarray, diagnose(np.moveaxis(positions, -1, 0)))
            chains = Chains({}, stats, max(rhats), min(sizes))
            if len(kept) * BLOCK >= most_draws or (chains.converged and len(kept) >= _LEAST_BLOCKS):
                break
    _, sites = tempering.evaluated(problem, np.concatenate(positions))
    return chains._replace(sites={name: v.reshape(CHAINS, -1) for name, v in sites.items()})
