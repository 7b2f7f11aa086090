"""When one curve warms up, adapts, samples and stops.

A run starts every chain afresh under one transport, which stays fixed throughout it. The first
max(30, n/10) of its n iterations are burn-in, but never more than half.

1. A short pilot run comes first.
2. Take the chain of highest mean log-likelihood, and its mean position ū. If |ū|² > 16, it has
   found another mode: fit the surrogate again from there, and return to 1. Otherwise correct the
   transport from all chains' positions (`Transport.refitted`).
3. A main run goes on until R-hat ≤ 1.01 and the effective sample size ≥ 400, for θ_S, θ_W and the
   log-likelihood, or until the budget is spent. Its draws, evenly thinned, are the result.
4. A main run that takes too long serves as another pilot: return to 2.

The paper's scheme has no transport, and so has only step 3. All runs together stay within the
budget: a pilot is left out unless a main run fits after it.

tests/sampling/test_schedule.py checks the stopping and the new search on made-up chains.
benchmarks/speed.py times whole fits, and so the constants below, all together.
"""

from collections.abc import Callable, Collection, Generator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.sampling.diagnostics import MIN_ESS, Diagnostics, diagnose
from dgpfco_jax.sampling.transport import Transport

# The quantities whose convergence is tested, where the model has them.
WATCHED = ("theta_s", "theta_w", "loglik")

_PILOT_ITERATIONS = 130
# The burn-in is one part in `_BURN_PARTS` of a run, and at least `_MIN_BURN` iterations.
_MIN_BURN = 30
_BURN_PARTS = 10
# A run that fails the test grows by one part in this many before the next.
_GROWTH_PARTS = 8
# A run that has not converged at `_PATIENCE` times the shortest length is used to adapt, and begun
# afresh with `_PATIENCE_GROWTH` times the allowance, if the budget holds `_MIN_RUNS_LEFT` more
# runs as long as the present allowance.
_PATIENCE = 5
_PATIENCE_GROWTH = 3
_MIN_RUNS_LEFT = 2
# Adapting uses at most this many draws of each chain.
_ADAPTING_DRAWS = 1000
# A chain whose |ū|² exceeds this, four sds from the surrogate's centre, has found another mode.
# The search begins again there, at most `_MAX_NEW_SEARCHES` times.
_FAR_SQUARED = 16.0
_MAX_NEW_SEARCHES = 2
# To bound memory, a run stores about this many times the shortest run's draws at most.
_STORED_RUNS = 8
# R-hat needs two draws in each half of a chain.
_MIN_DIAGNOSED = 4


class Budget(NamedTuple):
    """Chains, draws kept of each, and the cap on each one's iterations."""

    chains: int
    draws: int
    max_iterations: int

    def affordable(self) -> "Budget":
        """This budget, with no more draws than the cap leaves after the burn-in."""
        return self._replace(
            draws=min(self.draws, self.max_iterations - _burn_in(self.max_iterations))
        )


class Request(NamedTuple):
    """How to take the next steps: with what the chains share, and whether to start them afresh."""

    shared: Tree
    restart: bool


class Block(NamedTuple):
    """Some steps of one curve. Only steps that are `done` hold a draw.

    `values` has the sites, `loglik` and `position`, each on leading axes (chain, step).
    """

    done: Bool[np.ndarray, "chain step"]
    calls: Int[np.ndarray, "chain step"]
    values: Arrays


class KeptDraws(NamedTuple):
    """The `values` of a `Block` on leading axes (chain, draw), and how the sampling went."""

    values: Arrays
    diagnostics: Diagnostics


Schedule: TypeAlias = Generator[Request, Block, KeptDraws]


def _burn_in(iterations: int) -> int:
    return min(max(_MIN_BURN, iterations // _BURN_PARTS), iterations // 2)


class _Record:
    """The draws of one run, which ends at `cap` iterations even within a block.

    Every second draw is dropped whenever they outgrow `room`.
    """

    def __init__(self, chains: int, room: int, cap: int) -> None:
        self._cap = cap
        self._parts: list[list[Arrays]] = [[] for _ in range(chains)]
        self._counts = np.zeros(chains, int)
        self._stride = 1
        self._room = room

    @property
    def iterations(self) -> int:
        """The number of iterations that the slowest chain has finished."""
        return int(self._counts.min())

    def add(self, block: Block) -> None:
        """Store each iteration whose number is a multiple of the stride."""
        for chain, done in enumerate(block.done):
            steps = np.flatnonzero(done)[: self._cap - self._counts[chain]]
            to_next_multiple = -self._counts[chain] % self._stride
            kept = steps[to_next_multiple :: self._stride]
            self._parts[chain].append({name: v[chain, kept] for name, v in block.values.items()})
            self._counts[chain] += steps.size
        if self.iterations > self._room * self._stride:
            self._stride *= 2
            self._parts = [
                [{name: _joined(parts, name)[::2] for name in parts[0]}] for parts in self._parts
            ]

    def thinned(self, count: int, names: Collection[str] | None = None) -> Arrays:
        """Up to `count` evenly spaced draws of each chain, after the burn-in."""
        first = _burn_in(self.iterations) // self._stride
        last = (self.iterations - 1) // self._stride
        index = np.linspace(first, last, min(count, last - first + 1)).round().astype(int)
        present = [name for name in self._parts[0][0] if names is None or name in names]
        return {
            name: np.stack([_joined(parts, name)[index] for parts in self._parts])
            for name in present
        }


def _joined(parts: list[Arrays], name: str) -> np.ndarray:
    return np.concatenate([part[name] for part in parts])


def shortest_run(draws: int) -> int:
    """The iterations that leave `draws` after the burn-in."""
    return draws + max(_MIN_BURN, draws // (_BURN_PARTS - 1) + 1)


def _extend(record: _Record, goal: int, shared: Tree) -> Generator[Request, Block, int]:
    """Ask for blocks until the run has `goal` iterations, and return their likelihood calls."""
    calls = 0
    while record.iterations < goal:
        block = yield Request(shared, restart=record.iterations == 0)
        if not np.isfinite(block.values["loglik"][:, -1]).all():
            raise FloatingPointError("its likelihood is not finite")
        record.add(block)
        calls += int(block.calls.sum())
    return calls


def _worst_rhat_and_ess(record: _Record, draws: int) -> tuple[float, float]:
    if draws < _MIN_DIAGNOSED:
        return np.inf, 0.0
    watched = record.thinned(draws, WATCHED)
    rhats, sizes = np.transpose([diagnose(values) for values in watched.values()])
    return rhats.max(), sizes.min()


def schedule(shared: Tree, prepare: Callable[[Arrays], Tree], budget: Budget) -> Schedule:
    """Yield a `Request`, and be sent the `Block` that answers it, until the curve is done.

    `shared` is what the chains share at first, and `prepare` makes it anew from some sites to start
    at. Adaptation happens only between runs, and the kept draws all come from the last run.

    Raises:
        FloatingPointError: if a chain finds no point of finite density.
    """
    adapts = isinstance(shared, Transport)
    searches_left = _MAX_NEW_SEARCHES
    shortest = min(shortest_run(budget.draws), budget.max_iterations)
    is_pilot = adapts
    patience = _PATIENCE * shortest
    earlier_iterations = calls = 0
    # However long the run, so few draws cannot hold enough effective ones.
    hopeless = budget.chains * budget.draws < MIN_ESS
    while True:
        left = budget.max_iterations - earlier_iterations
        is_pilot = is_pilot and left >= _PILOT_ITERATIONS + shortest
        cap = left - shortest if is_pilot else left
        record = _Record(budget.chains, _STORED_RUNS * shortest, cap)
        calls += yield from _extend(record, _PILOT_ITERATIONS if is_pilot else shortest, shared)
        while not is_pilot:
            rhat, ess = _worst_rhat_and_ess(record, budget.draws)
            diagnostics = Diagnostics(rhat, ess, earlier_iterations + record.iterations, calls)
            left = budget.max_iterations - diagnostics.iterations
            if diagnostics.converged or left <= 0 or hopeless:
                return KeptDraws(record.thinned(budget.draws), diagnostics)
            if adapts and record.iterations >= patience and left >= _MIN_RUNS_LEFT * patience:
                patience *= _PATIENCE_GROWTH
                break
            goal = record.iterations + min(left, record.iterations // _GROWTH_PARTS)
            calls += yield from _extend(record, goal, shared)

        sites = record.thinned(_ADAPTING_DRAWS)
        positions, logliks = sites.pop("position"), sites.pop("loglik")
        best = logliks.mean(axis=1).argmax()
        found_another_mode = np.sum(positions[best].mean(axis=0) ** 2) > _FAR_SQUARED
        if found_another_mode and searches_left > 0:
            shared = prepare({name: np.median(v[best], axis=0) for name, v in sites.items()})
            searches_left -= 1
            is_pilot = True
        else:
            shared = shared.refitted(positions.reshape(-1, positions.shape[-1]))
            is_pilot = False
        earlier_iterations += record.iterations
