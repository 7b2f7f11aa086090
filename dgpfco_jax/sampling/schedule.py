"""When one curve warms up, adapts, samples and stops."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, diagnose
from dgpfco_jax.sampling.transport import Transport

WATCHED = ("theta_s", "theta_w", "loglik")

_PILOT_ITERATIONS = 130
_MIN_BURN = 30
# A run that has not converged at this many times `draws` is used to adapt, and begun afresh with
# three times the allowance.
_PATIENCE = 5
# A chain this far from the surrogate's centre (squared, in sds) has found another mode, where the
# search begins again.
_FAR, _SEARCHES = 16.0, 2


class Budget(NamedTuple):
    """Chains, draws kept of each, and the cap on each one's iterations."""

    chains: int
    draws: int
    max_iterations: int


class Block(NamedTuple):
    """Some steps of one curve, on axes (chain, step). Only steps that are `done` hold a draw."""

    done: np.ndarray
    calls: np.ndarray
    values: dict[str, np.ndarray]


class Chains(NamedTuple):
    """The kept draws on axes (chain, draw), the worst diagnostics, and the work done in all."""

    values: dict[str, np.ndarray]
    rhat: float
    ess: float
    iterations: int
    calls: int


class _Record:
    """The draws of one run. Every second one is dropped whenever they outgrow `room`."""

    def __init__(self, chains: int, room: int) -> None:
        self._parts: list[list[dict[str, np.ndarray]]] = [[] for _ in range(chains)]
        self._counts = np.zeros(chains, int)
        self._stride = 1
        self._room = room

    @property
    def iterations(self) -> int:
        return int(self._counts.min())

    def add(self, block: Block) -> None:
        for chain, done in enumerate(block.done):
            steps = np.flatnonzero(done)
            kept = steps[-self._counts[chain] % self._stride :: self._stride]
            self._parts[chain].append({name: v[chain, kept] for name, v in block.values.items()})
            self._counts[chain] += steps.size
        if self.iterations > self._room * self._stride:
            self._stride *= 2
            self._parts = [
                [{name: _joined(parts, name)[::2] for name in parts[0]}] for parts in self._parts
            ]

    def thinned(self, count: int, names: Any = None) -> dict[str, np.ndarray]:
        """Up to `count` evenly spaced draws of each chain, after the burn-in."""
        first = max(_MIN_BURN, self.iterations // 10) // self._stride
        last = (self.iterations - 1) // self._stride
        index = np.linspace(first, last, min(count, last - first + 1)).round().astype(int)
        present = [name for name in self._parts[0][0] if names is None or name in names]
        return {
            name: np.stack([_joined(parts, name)[index] for parts in self._parts])
            for name in present
        }


def _joined(parts: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    return np.concatenate([part[name] for part in parts])


def shortest_run(draws: int) -> int:
    """The iterations that leave `draws` after the burn-in."""
    return draws + max(_MIN_BURN, draws // 9 + 1)


def schedule(
    prepare: Callable[[dict[str, np.ndarray]], Any], budget: Budget
) -> Generator[tuple[Any, bool], Block, Chains]:
    """Yield (what the chains share, whether to restart them), and be sent the next block.

    `prepare` makes what they share, from some sites to start at. Adaptation happens only between
    runs, and the kept draws all come from the last run.

    Raises:
        FloatingPointError: if a chain finds no point of finite density.
    """
    shared, searches = prepare({}), _SEARCHES
    adapts = isinstance(shared, Transport)
    shortest = shortest_run(budget.draws)
    spent, calls, patience = 0, 0, _PATIENCE * shortest
    pilot = adapts
    # However long the run, so few draws cannot hold enough effective ones.
    hopeless = budget.chains * budget.draws < MIN_ESS
    while True:
        record = _Record(budget.chains, 8 * shortest)
        goal = _PILOT_ITERATIONS if pilot else shortest
        while True:
            while record.iterations < goal:
                block = yield shared, record.iterations == 0
                if not np.isfinite(block.values["loglik"][:, -1]).all():
                    raise FloatingPointError("its likelihood is not finite")
                record.add(block)
                calls += int(block.calls.sum())
            if pilot:
                break
            found = np.array([diagnose(v) for v in record.thinned(budget.draws, WATCHED).values()])
            rhat = found[:, 0].max()
            ess = found[:, 1].min()
            left = budget.max_iterations - spent - record.iterations
            if (rhat <= MAX_RHAT and ess >= MIN_ESS) or left <= 0 or hopeless:
                return Chains(
                    record.thinned(budget.draws), rhat, ess, spent + record.iterations, calls
                )
            if adapts and record.iterations >= patience and left >= 2 * patience:
                patience *= 3
                break
            goal = record.iterations + min(left, record.iterations // 8)
        draws = record.thinned(1000)
        positions, logliks = draws.pop("position"), draws.pop("loglik")
        best = logliks.mean(axis=1).argmax()
        pilot = searches > 0 and np.sum(positions[best].mean(axis=0) ** 2) > _FAR
        if pilot:
            shared = prepare({name: np.median(v[best], axis=0) for name, v in draws.items()})
            searches -= 1
        else:
            shared = shared.refitted(positions.reshape(-1, positions.shape[-1]))
        spent += record.iterations
