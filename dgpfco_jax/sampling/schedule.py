"""When one curve warms up, adapts, samples and stops.

A run starts every chain afresh under one transport, which stays fixed throughout it. If the guide's
weighted draws were even enough, its starts are trusted: the curve goes straight to step 3, and
drops only those starts. In any other run the first max(30, n/10) of its n iterations are burn-in,
but never more than half.

1. A short pilot run comes first.
2. Take the chain of highest mean log-likelihood, and its mean position ū. If |ū|² > 16, it has
   found another mode: make a new guide from there, and begin again. Otherwise correct the
   transport from all chains' positions (`Transport.refitted`).
3. A main run goes on until R-hat ≤ 1.01 and the effective sample size ≥ 400, for θ_S, θ_W and the
   log-likelihood, or until the budget is spent. Its draws, evenly thinned, are the result. In a
   user's model, every entry of every site must pass.
4. A main run that takes too long serves as a pilot: return to 2.

The paper's scheme has no transport, and so has only step 3. All runs together stay within the
budget: a pilot is left out unless a main run fits after it.

tests/sampling/test_schedule.py checks the stopping and the new search on made-up chains.
benchmarks/speed.py times whole fits, and so the constants below, all together.
"""

from collections.abc import Callable, Collection, Generator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax._base.checks import at_most
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.models import THETAS
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, Diagnostics, diagnose
from dgpfco_jax.sampling.schemes import WEIGHTED_DRAWS, Guide

# The quantities whose convergence is tested in the built-in models, where they have them.
WATCHED = (*THETAS, "loglik")
# Where a `Block` has a chain's position, and its run's likelihood calls so far.
POSITION, CALLS = "__position__", "__calls__"

# Starts that come from at least this many effective draws need neither a pilot nor a burn-in.
_TRUSTED_DRAWS = 30.0
_PILOT_ITERATIONS = 130
# After a pilot, chains start at u ~ N(0, _START_SD²·I): apart, but short of the stretched tails.
_START_SD = 0.8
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
# An entry that varies by no more than this share of its size, over all chains, is constant.
_FIXED = 1e-13
# Entries that are tested in one call.
_TESTED = 16
# The limits on a curve's chains, and on the draws that all of them keep.
_MOST_CHAINS, _MOST_DRAWS = 10_000, 10_000_000


class Budget(NamedTuple):
    """Chains, draws kept of each, and the cap on each one's iterations."""

    chains: int
    draws: int
    max_iterations: int

    def affordable(self) -> "Budget":
        """This budget, with no more draws than the cap leaves after the burn-in."""
        draws = min(self.draws, self.max_iterations - _burn_in(self.max_iterations))
        at_most(self.chains, _MOST_CHAINS, "chains")
        at_most(self.chains * draws, _MOST_DRAWS, "draws, in all chains,")
        return self._replace(draws=draws)


class Run(NamedTuple):
    """Chains that start afresh from a guide. A curve's runs are numbered from 0."""

    number: int
    guide: Guide


class Block(NamedTuple):
    """Some steps of one curve. Only steps that are `done` hold a draw.

    `values` has the sites, `loglik`, `POSITION` and `CALLS`, each on leading axes (chain, step).
    """

    done: Bool[np.ndarray, "chain step"]
    values: Arrays


class KeptDraws(NamedTuple):
    """The `values` of a `Block` on leading axes (chain, draw), and how the sampling went.

    `other_mode` names a site that has a mode which the draws missed, if there is one.
    """

    values: Arrays
    diagnostics: Diagnostics
    other_mode: str = ""


Schedule: TypeAlias = Generator[Run, Block, KeptDraws]


def _burn_in(iterations: int) -> int:
    return min(max(_MIN_BURN, iterations // _BURN_PARTS), iterations // 2)


class _Record:
    """The draws of one run. Every second draw is dropped whenever they would outgrow `room`.

    Only the `iterations` that were asked for count, however many more the last block held. So the
    result does not depend on how the steps fell into blocks.
    """

    def __init__(self, run: Run, room: int, is_trusted: bool) -> None:
        self.iterations = 0
        self._run, self._room, self._is_trusted = run, room, is_trusted
        self._parts: list[list[Arrays]] = [[] for _ in run.guide.starts]
        self._counts = np.zeros(len(self._parts), int)
        self._stride = 1
        self.suspects = np.zeros(0, int)  # The entries that failed the last test.

    def extend(self, iterations: int) -> Generator[Run, Block, None]:
        """Ask for blocks until every chain has so many iterations."""
        self.iterations = iterations
        while iterations > self._room * self._stride:
            self._stride *= 2
            self._parts = [
                [{name: _joined(parts, name)[::2] for name in parts[0]}] for parts in self._parts
            ]
        while self._counts.min() < iterations:
            block = yield self._run
            if not np.isfinite(block.values["loglik"][:, -1]).all():
                raise FloatingPointError("its likelihood is not finite")
            self._add(block)

    def _add(self, block: Block) -> None:
        """Store each iteration whose number is a multiple of the stride."""
        for chain, done in enumerate(block.done):
            steps = np.flatnonzero(done)
            to_next_multiple = -self._counts[chain] % self._stride
            kept = steps[to_next_multiple :: self._stride]
            self._parts[chain].append({name: v[chain, kept] for name, v in block.values.items()})
            self._counts[chain] += steps.size

    @property
    def names(self) -> set[str]:
        """The sites, `loglik` and `POSITION`."""
        return self._parts[0][0].keys() - {CALLS}

    @property
    def calls(self) -> int:
        """The likelihood calls of all chains, up to their last stored iteration."""
        last = (self.iterations - 1) // self._stride
        return sum(int(_joined(parts, CALLS)[last]) for parts in self._parts)

    def thinned(self, count: int, names: Collection[str] | None = None) -> Arrays:
        """Up to `count` evenly spaced draws of each chain, after the burn-in."""
        # A chain's first iteration is its start, which is no draw of the slice sampler.
        burn_in = min(1, self.iterations - 1) if self._is_trusted else _burn_in(self.iterations)
        first, last = -(-burn_in // self._stride), (self.iterations - 1) // self._stride
        index = np.linspace(first, last, min(count, last - first + 1)).round().astype(int)
        wanted = self.names if names is None else names
        return {
            name: np.stack([_joined(parts, name)[index] for parts in self._parts])
            for name in self._parts[0][0]
            if name in wanted
        }


def _joined(parts: list[Arrays], name: str) -> np.ndarray:
    return np.concatenate([part[name] for part in parts])


def shortest_run(draws: int) -> int:
    """The iterations that leave `draws` after the burn-in."""
    return draws + max(_MIN_BURN, draws // (_BURN_PARTS - 1) + 1)


def _worst_rhat_and_ess(
    record: _Record, draws: int, watched: Collection[str] | None, is_last: bool
) -> tuple[float, float]:
    """The worst of all entries. Unless this test is the last, it ends soon after one fails."""
    if draws < _MIN_DIAGNOSED:
        return np.inf, 0.0
    kept = record.thinned(draws, watched or record.names - {POSITION})
    flat = [v.reshape(*v.shape[:2], -1) for v in sorted(kept.values(), key=np.size)]
    entries = np.moveaxis(np.concatenate(flat, axis=2), 2, 0)
    is_left = np.ones(len(entries), bool)
    is_left[record.suspects] = False
    others = np.flatnonzero(is_left)
    worst_rhat, least_ess = 0.0, np.inf
    for index in (record.suspects, *np.split(others, range(_TESTED, others.size, _TESTED))):
        part = entries[index]
        # What a constraint fixes, or a likelihood that no site moves, has nothing to converge.
        is_fixed = np.ptp(part, axis=(1, 2)) <= _FIXED * np.abs(part[:, 0, 0])
        if watched is None:
            index, part = index[~is_fixed], part[~is_fixed]
        if not index.size:
            continue
        rhat, ess = diagnose(part)
        worst_rhat, least_ess = max(np.max(rhat), worst_rhat), min(np.min(ess), least_ess)
        if not is_last and (failed := index[(rhat > MAX_RHAT) | (ess < MIN_ESS)]).size:
            record.suspects = failed
            break
    return (float(worst_rhat), float(least_ess)) if worst_rhat else (np.inf, 0.0)


def schedule(
    guide: Guide,
    prepare: Callable[[Float[np.ndarray, "draw size"]], Guide],
    budget: Budget,
    random: np.random.Generator,
    watched: Collection[str] | None = WATCHED,
) -> Schedule:
    """Yield a `Run`, and be sent its next `Block`, until the curve is done.

    `prepare` makes a new guide, from some points to search from. Adaptation happens only between
    runs, and the kept draws all come from the last run. If `watched` is `None`, all sites are.

    Raises:
        FloatingPointError: if a chain finds no point of finite density.
    """
    adapts = is_new_guide = guide.transport is not None
    searches_left = _MAX_NEW_SEARCHES
    shortest = min(shortest_run(budget.draws), budget.max_iterations)
    patience = _PATIENCE * shortest
    number = earlier_iterations = calls = 0
    # However long the run, so few draws cannot hold enough effective ones.
    hopeless = budget.chains * budget.draws < MIN_ESS
    while True:
        left = budget.max_iterations - earlier_iterations
        is_trusted = bool(guide.effective_draws >= _TRUSTED_DRAWS)
        is_pilot = is_new_guide and not is_trusted and left >= _PILOT_ITERATIONS + shortest
        calls += WEIGHTED_DRAWS * is_new_guide
        record = _Record(Run(number, guide), _STORED_RUNS * shortest, is_trusted)
        goal = min(budget.draws + 1, shortest) if is_trusted else shortest
        yield from record.extend(_PILOT_ITERATIONS if is_pilot else goal)
        while not is_pilot:
            iterations = earlier_iterations + record.iterations
            left = budget.max_iterations - iterations
            is_last = left <= 0 or hopeless
            rhat, ess = _worst_rhat_and_ess(record, budget.draws, watched, is_last)
            diagnostics = Diagnostics(rhat, ess, iterations, calls + record.calls)
            if diagnostics.converged or is_last:
                return KeptDraws(record.thinned(budget.draws), diagnostics)
            if adapts and record.iterations >= patience and left >= _MIN_RUNS_LEFT * patience:
                patience *= _PATIENCE_GROWTH
                break
            growth = max(1, record.iterations // _GROWTH_PARTS)
            yield from record.extend(record.iterations + min(left, growth))

        transport = guide.transport
        assert transport is not None  # Only then is there a pilot.
        drawn = record.thinned(_ADAPTING_DRAWS, (POSITION, "loglik"))
        positions, best = drawn[POSITION], drawn["loglik"].mean(axis=1).argmax()
        found_another_mode = np.sum(positions[best].mean(axis=0) ** 2) > _FAR_SQUARED
        is_new_guide = bool(found_another_mode and searches_left > 0)
        if is_new_guide:
            guide = prepare(np.asarray(transport.push(positions[best], np)[0]))
            searches_left -= 1
        else:
            transport = transport.refitted(np.concatenate(positions))
            guide = Guide(transport, random.normal(0.0, _START_SD, guide.starts.shape), 0.0)
        earlier_iterations += record.iterations
        calls += record.calls
        number += 1
