"""Sample many curves. Each worker runs a chunk of them at once, and replaces those that finish.

A worker is a thread that drives one core or device. It has a fixed number of slots, each holding
one curve, and repeats:

1. Fill each empty slot with a waiting curve, and start that curve's `schedule`.
2. Advance all chains of all slots by one block of steps, in one compiled call.
3. Send each curve's steps to its schedule, which asks for more or ends.

An accelerator must not wait while the host does step 3. So there the next block is launched first,
on the guess that every curve will go on. Where a curve ends or starts afresh instead, its part of
that block is thrown away, and its draws are the same as without the guess.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias

import jax
import numpy as np

from dgpfco_jax._base.devices import devices
from dgpfco_jax._base.threads import for_thread, in_threads
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.sampling import programs
from dgpfco_jax.sampling.pace import Pace
from dgpfco_jax.sampling.programs import Problem, stacked
from dgpfco_jax.sampling.sampler import Sampler
from dgpfco_jax.sampling.schedule import Block, KeptDraws, Request, Schedule, schedule
from dgpfco_jax.sampling.target import paper_start

# By name, the draws of some curves that have ended, or why they failed.
Outcomes: TypeAlias = dict[str, KeptDraws | str]

# The block number whose key fits the surrogate. Blocks of steps count from 0.
_PREPARING_BLOCK = -1
_START = paper_start(KNOTS.size)


@dataclasses.dataclass
class _Slot:
    """A curve that is being sampled.

    Attributes:
        blocks: how many its schedule has been sent.
        awaited: the numbers of the launches that hold its next blocks.
    """

    name: str
    problem: Problem
    plan: Schedule
    request: Request
    blocks: int = 0
    awaited: list[int] = dataclasses.field(default_factory=list)

    def receive(self, block: Block) -> KeptDraws | str | None:
        """Give the schedule its next block. Returns the outcome, if that ended it."""
        self.blocks += 1
        del self.awaited[0]
        try:
            self.request = self.plan.send(block)
        except StopIteration as end:
            return end.value
        except FloatingPointError as error:
            return str(error)
        if self.request.restart:
            self.awaited.clear()
        return None


class Job:
    """The curves that wait, and how they are prepared."""

    def __init__(
        self, sampler: Sampler, pace: Pace, names: Sequence[str], problem: Callable[[str], Problem]
    ) -> None:
        self.sampler, self.pace, self.problem = sampler, pace, problem
        self.settings = sampler.model, sampler.scheme, sampler.priors
        self.example = problem(names[0])
        self.stop = threading.Event()
        self._waiting = collections.deque(names)
        self._taking = threading.Lock()

    def blank(self) -> tuple[Tree, Tree]:
        """Zeros in the shapes of a worker's shared tables and states."""
        model, scheme, priors = self.settings
        arguments = priors, self.sampler.stream("", 0), self.example
        shared = programs.prepare.shapes(model, scheme, *arguments, _START)
        chains = self.sampler.budget.chains
        states = programs.start.shapes(model, scheme, chains, *arguments, shared)
        slots = self.pace.slots
        return jax.tree.map(lambda a: np.zeros((slots, *a.shape), a.dtype), (shared, states))

    def compile_advance(self) -> None:
        """Compile the program that advances a worker's curves, without running it."""
        shared, states = self.blank()
        streams, problems = stacked([(self.sampler.stream("", 0), self.example)], self.pace.slots)
        restart = np.ones(self.pace.slots, bool)
        programs.advance.compile(*self.settings, streams, problems, shared, restart, states)

    def _prepare(self, problems: dict[str, Problem], sites: Arrays) -> list[Tree]:
        """Prepare what each curve's chains share, for several curves in one call."""
        first = _START | {key: v if key == "latent" else np.log(v) for key, v in sites.items()}
        curves = [(self.sampler.stream(name, _PREPARING_BLOCK), p) for name, p in problems.items()]
        if self.pace.prepared == 1:
            return [jax.device_get(programs.prepare(*self.settings, *curves[0], first))]
        batch = stacked(curves, self.pace.prepared)
        shared = jax.device_get(programs.prepare_many(*self.settings, *batch, first))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], shared) for i in range(len(curves))]

    def _prepare_again(self, name: str, problem: Problem, sites: Arrays) -> Tree:
        return self._prepare({name: problem}, sites)[0]

    def take(self) -> list[_Slot]:
        """Prepare as many waiting curves as one call takes. None may be left."""
        with self._taking:
            count = min(self.pace.prepared, len(self._waiting))
            names = [self._waiting.popleft() for _ in range(count)]
        if not names:
            return []
        problems = {name: self.problem(name) for name in names}
        slots = []
        for name, shared in zip(names, self._prepare(problems, {}), strict=True):
            again = functools.partial(self._prepare_again, name, problems[name])
            plan = schedule(shared, again, self.sampler.budget)
            slots.append(_Slot(name, problems[name], plan, next(plan)))
        return slots


class _Worker:
    """The slots of one core or device."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._slots: list[_Slot | None] = [None] * job.pace.slots
        self._ready: list[_Slot] = []
        self._states = jax.device_put(job.blank()[1])
        # The slots' shared tables as the host has them, and the device's problems and tables.
        self._uploaded: list[Tree] = [None] * job.pace.slots
        self._on_device: Tree = None

    def _fill(self) -> list[_Slot]:
        """Give each empty slot a waiting curve, and return the slots that are in use."""
        for i, slot in enumerate(self._slots):
            if slot is None:
                self._ready = self._ready or self._job.take()
                self._slots[i] = self._ready.pop(0) if self._ready else None
        return [slot for slot in self._slots if slot]

    def _launch(self, number: int, live: list[_Slot]) -> Block:
        """Start a block on the device, without waiting for it."""
        # An empty slot repeats the work of a busy one, so that the shapes never change.
        filled = [slot or live[0] for slot in self._slots]
        restart = np.array([not s or (s.request.restart and not s.awaited) for s in self._slots])
        # The device's copy stays good until a slot gets a new curve or a new transport.
        wanted = [slot.request.shared for slot in filled]
        if any(new is not old for new, old in zip(wanted, self._uploaded, strict=True)):
            problems = stacked([slot.problem for slot in filled])
            self._on_device, self._uploaded = jax.device_put((problems, stacked(wanted))), wanted
        stream = self._job.sampler.stream
        streams = np.stack([stream(slot.name, slot.blocks + len(slot.awaited)) for slot in filled])
        self._states, block = programs.advance(
            *self._job.settings, streams, *self._on_device, restart, self._states
        )
        for slot in live:
            slot.awaited.append(number)
        return block

    def _hand_over(self, number: int, block: Block) -> Outcomes:
        """Give a block to the curves that await it, and empty the slots of those that end."""
        block, outcomes = jax.device_get(block), {}
        for i, slot in enumerate(self._slots):
            if slot is None or number not in slot.awaited:
                continue
            if (outcome := slot.receive(_one_curve(block, i))) is not None:
                outcomes[slot.name], self._slots[i] = outcome, None
        return outcomes

    def work(self, finish: Callable[[Outcomes], None]) -> None:
        """Keep the slots busy until no curve is left."""
        launched: collections.deque[tuple[int, Block]] = collections.deque()
        number = 0
        while not self._job.stop.is_set() and (live := self._fill()):
            launched.append((number, self._launch(number, live)))
            number += 1
            if len(launched) > self._job.pace.ahead:
                finish(self._hand_over(*launched.popleft()))


def _one_curve(block: Block, index: int) -> Block:
    """One curve's part of a block, from axes (step, curve, chain) to (chain, step)."""
    return jax.tree.map(lambda array: array[:, index].swapaxes(0, 1), block)


def _work_and_finish_aside(worker: _Worker, finish: Callable[[Outcomes], None]) -> None:
    """Leave `finish` to a second thread, so that its work on the host keeps no device waiting."""
    pending: collections.deque[Future[None]] = collections.deque()
    with ThreadPoolExecutor(1) as aside:

        def finish_later(outcomes: Outcomes) -> None:
            pending.append(aside.submit(for_thread(finish), outcomes))
            while pending and pending[0].done():
                pending.popleft().result()  # An error there ends the fit.

        worker.work(finish_later)
    for future in pending:
        future.result()


def run(job: Job, finish: Callable[[Outcomes], None], warm: Callable[[], object]) -> None:
    """Sample a job's curves on the devices in use.

    Args:
        job: the curves, all of one shape.
        finish: called on a worker's thread after each block, with the curves that it ended.
        warm: compiles what `finish` needs, while the sampler's own programs compile.
    """
    used = devices()
    job.blank()  # Traces once what every thread would otherwise trace for itself.

    def task(index: int) -> None:
        """Task −1 only compiles, while the workers prepare their first curves."""
        device = jax.config.jax_default_device
        if len(used) > 1:
            device = used[max(index, 0) % len(used)]
        with jax.default_device(device):
            try:
                if index < 0:
                    job.compile_advance()
                    warm()
                elif job.pace.ahead:
                    _work_and_finish_aside(_Worker(job), finish)
                else:
                    _Worker(job).work(finish)
            except BaseException:
                job.stop.set()
                raise

    try:
        in_threads(task, range(-1, job.pace.workers), job.pace.workers + 1)
    finally:
        job.stop.set()
