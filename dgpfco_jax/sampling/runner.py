"""Sample many curves: each worker keeps a chunk of them in flight, and refills as they finish.

A worker is a thread that drives one core or device. It has a fixed number of slots, each holding
one curve, and repeats:

1. Fill each empty slot with a waiting curve, and start that curve's `schedule`.
2. Advance all chains of all slots by one block of steps, in one compiled call.
3. Send each curve's steps to its schedule, which asks for more or ends.

The random key of a block is SHA-256(seed, block number, curve's name), so a curve's random numbers
depend neither on its slot nor on the other curves.
"""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from dgpfco_jax._base.threads import cores, in_threads
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.model.models import ModelName, Priors
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.sampling import SchemeName, programs
from dgpfco_jax.sampling.programs import Problem, Stream, stacked
from dgpfco_jax.sampling.schedule import Block, Budget, KeptDraws, Request, Schedule, schedule
from dgpfco_jax.sampling.target import paper_start

# Chains in flight on a worker. On a CPU more spill out of the cache; an accelerator wants many.
# benchmarks/likelihood.py times a likelihood in batches of 1, 32 and 112. No benchmark checks the
# accelerator's number.
_CPU_LANES = 32
_ACCELERATOR_LANES = 1024
# With at most this many curves for each CPU worker, they go one at a time. With more, a worker
# gets a power of two of slots, and at least `_MIN_SLOTS` if the lanes allow, so that batches of
# similar size share one compiled program. No benchmark varies these.
_FEW_CURVES = 2
_MIN_SLOTS = 8
# The block number whose key fits the surrogate. Blocks of steps count from 0.
_PREPARING_BLOCK = -1
_START = paper_start(KNOTS.size)


class Sampler(NamedTuple):
    """The settings that decide a curve's draws."""

    model: ModelName
    scheme: SchemeName
    priors: Priors
    budget: Budget
    seed: int

    def stream(self, name: str, block: int) -> Stream:
        """A random key that depends on the seed, the curve's name and the block alone."""
        digest = hashlib.sha256(f"{self.seed}/{block}/{name}".encode(errors="replace")).digest()
        return np.frombuffer(digest[:8], "<u4")


@dataclasses.dataclass
class _Slot:
    """A curve in flight."""

    name: str
    problem: Problem
    plan: Schedule
    request: Request
    blocks: int = 0


class _Job:
    """The curves that wait, and what the workers do with them."""

    def __init__(
        self,
        sampler: Sampler,
        names: Sequence[str],
        problem: Callable[[str], Problem],
        finish: Callable[[str, KeptDraws | str], None],
    ) -> None:
        self.sampler, self.problem, self.finish = sampler, problem, finish
        self.static = sampler.model, sampler.scheme
        self.waiting = collections.deque(names)
        self.example = problem(names[0])
        self.stop = threading.Event()

    def blank(self, width: int) -> tuple[Tree, Tree]:
        """Zeros in the shapes of `width` curves' shared tables and states."""
        arguments = self.sampler.priors, self.sampler.stream("", 0), self.example
        shared = programs.prepare.shapes(*self.static, *arguments, _START)
        states = programs.start.shapes(*self.static, self.sampler.budget.chains, *arguments, shared)
        return jax.tree.map(lambda a: np.zeros((width, *a.shape), a.dtype), (shared, states))

    def compile_advance(self, width: int) -> None:
        """Compile the program that advances `width` curves, without running it."""
        shared, states = self.blank(width)
        streams, problems = stacked([(self.sampler.stream("", 0), self.example)] * width)
        arguments = self.sampler.priors, streams, problems, shared, np.ones(width, bool), states
        programs.advance.compile(*self.static, *arguments)

    def take(self) -> _Slot | None:
        """Prepare the next waiting curve, if there is one."""
        try:
            name = self.waiting.popleft()
        except IndexError:
            return None
        problem = self.problem(name)
        arguments = (
            *self.static,
            self.sampler.priors,
            self.sampler.stream(name, _PREPARING_BLOCK),
            problem,
        )

        def prepare(sites: Arrays) -> Tree:
            unconstrained = {key: v if key == "latent" else np.log(v) for key, v in sites.items()}
            return jax.device_get(programs.prepare(*arguments, {**_START, **unconstrained}))

        plan = schedule(prepare, self.sampler.budget)
        return _Slot(name, problem, plan, next(plan))

    def work(self, width: int) -> None:
        """Keep `width` slots busy until no curve is left."""
        slots: list[_Slot | None] = [None] * width
        _, states = self.blank(width)
        uploaded: list[Tree] = [None] * width
        problems = shared = None
        while not self.stop.is_set():
            slots = [slot or self.take() for slot in slots]
            live = [slot for slot in slots if slot]
            if not live:
                return
            # An empty slot shadows a live one, so that the shapes never change.
            filled = [slot or live[0] for slot in slots]
            restart = np.array([slot is None or slot.request.restart for slot in slots])
            # The device's copy stays good until a slot gets a new curve or a new transport.
            wanted = [slot.request.shared for slot in filled]
            if any(new is not old for new, old in zip(wanted, uploaded, strict=True)):
                problems = jax.device_put(stacked([slot.problem for slot in filled]))
                shared = jax.device_put(stacked(wanted))
                uploaded = wanted
            streams = np.stack([self.sampler.stream(slot.name, slot.blocks) for slot in filled])
            states, block = programs.advance(
                *self.static, self.sampler.priors, streams, problems, shared, restart, states
            )
            block = jax.device_get(block)
            for i, slot in enumerate(slots):
                if slot is not None and self.hand_over(slot, _one_curve(block, i)):
                    slots[i] = None

    def hand_over(self, slot: _Slot, block: Block) -> bool:
        """Give a curve its block, and say whether that finished it."""
        slot.blocks += 1
        try:
            slot.request = slot.plan.send(block)
        except StopIteration as end:
            self.finish(slot.name, end.value)
        except FloatingPointError as error:
            self.finish(slot.name, str(error))
        else:
            return False
        return True


def _one_curve(block: Block, index: int) -> Block:
    """From axes (step, curve, chain) to one curve's (chain, step)."""
    return jax.tree.map(lambda array: array[:, index].swapaxes(0, 1), block)


def _default_width(curves: int, workers: int, chains: int, on_cpu: bool) -> int:
    """How many slots each worker gets."""
    few = _FEW_CURVES if on_cpu else 1
    if curves <= few * workers:
        return 1
    lanes = _CPU_LANES if on_cpu else _ACCELERATOR_LANES
    widest = max(1, lanes // chains)
    power_of_two_above = 2 ** (curves // workers).bit_length()
    return min(widest, max(_MIN_SLOTS, power_of_two_above))


def run(
    sampler: Sampler,
    names: Sequence[str],
    problem: Callable[[str], Problem],
    finish: Callable[[str, KeptDraws | str], None],
    *,
    chunk_size: int | None = None,
    warm: Callable[[], object] = lambda: None,
) -> None:
    """Sample curves of one shape on all local devices.

    Args:
        sampler: the settings.
        names: the curves.
        problem: makes a curve's problem when its turn comes.
        finish: called on a worker's thread with a curve's draws, or with why it failed.
        chunk_size: curves in flight on each worker.
        warm: compiles what `finish` needs, while the sampler's own programs compile.
    """
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    workers = max(len(devices), cores() if on_cpu else 1)
    workers = min(workers, len(names))
    width = chunk_size or _default_width(len(names), workers, sampler.budget.chains, on_cpu)
    job = _Job(sampler, names, problem, finish)
    job.blank(width)  # Traces once what every thread would otherwise trace for itself.

    def task(index: int) -> None:
        """Task −1 only compiles, while the workers prepare their first curves."""
        device = devices[max(index, 0) % len(devices)] if len(devices) > 1 else None
        with jax.default_device(device):
            try:
                if index >= 0:
                    job.work(width)
                else:
                    job.compile_advance(width)
                    warm()
            except BaseException:
                job.stop.set()
                raise

    try:
        in_threads(task, range(-1, workers), workers + 1)
    finally:
        job.stop.set()
