"""Sample many curves. Each worker runs a chunk of them at once, and replaces those that finish.

A worker is a thread that drives one core or device. It has a fixed number of slots, each holding
one curve, and repeats:

1. Fill each empty slot with a waiting curve, and start that curve's `schedule`. If none is waiting,
   lend the slot to a curve that is still running, which then tries more angles in each step.
2. Advance all chains of all slots by one block of steps, in one compiled call.
3. Send each curve's steps to its schedule, which asks for more or ends.

`Pace` sets how many workers and slots there are, to suit a CPU's cores or accelerators.

An accelerator must not wait while the host does step 3. So there the next block is launched first,
on the guess that every curve will go on. Where a curve ends or starts afresh instead, its part of
that block is thrown away, and its draws are the same as without the guess.
"""

import collections
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from dgpfco_jax._base.compiling import in_parts
from dgpfco_jax._base.devices import cores, devices, for_thread, in_threads, on_accelerator
from dgpfco_jax._base.types import Numeric, Tree
from dgpfco_jax.gp import fused, sequential
from dgpfco_jax.models import KNOTS
from dgpfco_jax.sampling import programs
from dgpfco_jax.sampling.modes import ModeSearch
from dgpfco_jax.sampling.programs import Problem, Sampler, Shape, Slots, stacked
from dgpfco_jax.sampling.schedule import POSITION, Block, KeptDraws, Run, Schedule, schedule
from dgpfco_jax.sampling.schemes import SCHEMES, Guide, normals_to_prepare
from dgpfco_jax.sampling.target import Probe, Quantity
from dgpfco_jax.sampling.transport import Transport

# The likelihoods that a core evaluates side by side. XLA does not vectorise fewer, and more are
# hardly cheaper. benchmarks/likelihood.py times batches of several sizes.
_CPU_LANES = 16
# The paper's scheme has no use for spare lanes. So with at most this many curves for each core,
# they go one at a time.
_FEW_CURVES = 2
# The likelihoods in one expansion of the surrogate: about one for each site.
_SOLVES_TO_PREPARE = KNOTS.size + 2
# The run number whose key serves NumPy's random numbers. Runs of the chains count from 0.
_PREPARING = -1
# A call of `at_rows` holds one expansion of the surrogate, if that fits, in a multiple of the rows
# that XLA vectorises. A row of the layers' prior is a matrix, and the search takes three at a time.
_MOST_ROWS, _ROW_STEP, _PRIOR_ROWS = 128, 8, 3

# By name, the draws of some curves that have ended, or why they failed.
Outcomes: TypeAlias = dict[str, KeptDraws | str]


class Pace(NamedTuple):
    """The sizes of a fit's batches.

    Attributes:
        workers: threads, each of which drives a core or a device.
        slots: how many curves a worker samples at once.
        tries: how many angles each chain of a slot tries in one step.
        prepared: curves that are prepared in one call.
        ahead: blocks that are launched before the last one has been looked at.
        is_batched: the guides and the summaries too are found on the device, many in one call.
    """

    workers: int
    slots: int
    tries: int = 1
    prepared: int = 1
    ahead: int = 0
    is_batched: bool = False

    @classmethod
    def of(cls, shape: Shape, curves: int, sampler: Sampler, most: int | None) -> "Pace":
        """The sizes for the devices in use. `most` is the user's limit on the slots, if any."""
        chains, is_guided = sampler.budget.chains, sampler.scheme == "guided"
        workers = min(curves, max(len(devices()), 1 if on_accelerator() else cores()))
        share = math.ceil(curves / workers)
        if shape.solver == "sequential" and not on_accelerator():
            can_fill = is_guided or curves > _FEW_CURVES * workers
            has_lanes = sequential.VECTORISED and shape.band is not None and can_fill
            usual = math.ceil(_CPU_LANES / chains) if has_lanes else 1
            return cls(workers, min(most or usual, max(usual, share)))
        # The fused solver's threads come in blocks, which cost the same however many are used.
        tries = max(1, fused.LANES // chains) if shape.is_fused and is_guided else 1
        slots = min(most or shape.curves_at_once(chains * tries, share), share)
        prepared = shape.curves_at_once(_SOLVES_TO_PREPARE, slots)
        return cls(workers, slots, tries, prepared, ahead=1, is_batched=True)


@dataclasses.dataclass(eq=False)
class _Curve:
    """A curve that is being sampled.

    Attributes:
        slot: where the last launch holds its chains, or −1 if they are to start afresh.
    """

    name: str
    problem: Problem
    plan: Schedule
    run: Run
    modes: ModeSearch
    slot: int = -1

    def receive(self, block: Block) -> KeptDraws | str | None:
        """Give the schedule its next block. Returns the outcome, if that ended it."""
        try:
            run = self.plan.send(block)
        except StopIteration as end:
            kept: KeptDraws = end.value
            positions = np.concatenate(kept.values[POSITION])
            if site := self.modes.missed_site(self.run.guide, positions):
                # Chains that had started in both modes would never have met.
                return KeptDraws(kept.values, kept.diagnostics._replace(rhat=np.inf), site)
            return kept
        except FloatingPointError as error:
            return str(error)
        if run is not self.run:
            self.run, self.slot = run, -1
        return None


class _Launch(NamedTuple):
    """A block that may still be on its way, and the curve and run in each of its first slots."""

    steps: Float[Array, "step slot chain entry"]
    served: list[tuple[_Curve, Run]]


class Job:
    """The curves that wait, and how they are prepared."""

    def __init__(
        self, sampler: Sampler, pace: Pace, names: Sequence[str], problem: Callable[[str], Problem]
    ) -> None:
        self.sampler, self.pace, self.problem = sampler, pace, problem
        self.example = problem(names[0])
        self.layout, self.chain = programs.blanks.shapes(
            sampler.model, sampler.scheme, sampler.priors, self.example
        )
        self.settings = sampler.model, self.layout, sampler.scheme, pace.tries, sampler.priors
        self.stop, self.has_traced = threading.Event(), threading.Event()
        self._waiting = collections.deque(names)
        self._taking = threading.Lock()

    def blank_chains(self) -> np.ndarray:
        """Zeros in the shape of a worker's packed chains."""
        entries = sum(leaf.size for leaf in jax.tree.leaves(self.chain))
        return np.zeros((self.pace.slots, self.sampler.budget.chains, entries))

    def slots(self, curves: Sequence[tuple[str, Problem, Run]]) -> Slots:
        """Deal the slots out to these curves in turn, so that none is idle."""
        stream, numbers = self.sampler.stream, np.arange(self.pace.slots, dtype=np.int32)
        rank, lead = np.divmod(numbers, len(curves))
        each = [(stream(name, run.number, data), data, run.guide) for name, data, run in curves]
        streams, problems, guides = stacked([each[i] for i in lead])
        return Slots(streams, problems, guides, lead, rank)

    def compile_advance(self) -> None:
        """Compile the program that advances a worker's curves, without running it."""
        size = self.layout.size
        transport = (
            Transport.blank(size, self.layout.axes) if self.sampler.scheme == "guided" else None
        )
        guide = Guide(transport, np.zeros((self.sampler.budget.chains, size)), 0.0)
        slots = self.slots([("", self.example, Run(0, guide))])
        programs.advance.compile(*self.settings, slots, slots.lead, self.blank_chains())

    def _probe(self, problem: Problem) -> Probe:
        """A curve's posterior for a search in NumPy, which takes rows in calls of a fixed size."""
        model, priors = self.sampler.model, self.sampler.priors
        on_device = functools.cache(lambda: jax.device_put(problem))
        usual = min(_MOST_ROWS, _ROW_STEP * math.ceil((self.layout.size + 1) / _ROW_STEP))

        @functools.cache
        def compiled(quantity: Quantity, width: int) -> Callable[[np.ndarray], Tree]:
            rows = np.zeros((width, self.layout.size))
            function = programs.at_rows.compile(
                model, self.layout, quantity, priors, on_device(), rows
            )
            return functools.partial(function, priors, on_device())

        def at_rows(quantity: Quantity, rows: Numeric) -> Tree:
            width = _PRIOR_ROWS if quantity == "latent_prior" else usual
            return in_parts(compiled(quantity, width), width, rows)

        return Probe(self.layout, at_rows, np)

    def _prepare(
        self, curves: list[tuple[Problem, np.random.Generator]], start: np.ndarray
    ) -> list[Guide]:
        """Each curve's guide, from a search that starts at these unconstrained sites."""
        model, scheme, priors, (chains, _, _), _ = self.sampler
        shape = normals_to_prepare(self.layout.size)
        each = [(problem, random.standard_normal(shape)) for problem, random in curves]
        if not self.pace.is_batched:
            prepare = SCHEMES[scheme].prepare
            with np.errstate(all="ignore"):  # The search deals with NaN itself.
                return [prepare(self._probe(one), start, normals, chains) for one, normals in each]
        batch = stacked(each, self.pace.prepared)
        arguments = model, self.layout, scheme, chains, priors, *batch, start
        if not self.has_traced.is_set():
            programs.prepare_many.trace(*arguments)
            self.has_traced.set()
        guides = jax.device_get(programs.prepare_many(*arguments))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], guides) for i in range(len(curves))]

    def take(self) -> list[_Curve]:
        """Prepare as many waiting curves as one call takes. None may be left."""
        with self._taking:
            count = min(self.pace.prepared, len(self._waiting))
            names = [self._waiting.popleft() for _ in range(count)]
        if not names:
            return []
        each = [
            (problem, np.random.default_rng(self.sampler.stream(name, _PREPARING, problem)))
            for name, problem in zip(names, map(self.problem, names), strict=True)
        ]
        guides = self._prepare(each, self.layout.start())
        return [
            self._begin(name, problem, random, guide)
            for name, (problem, random), guide in zip(names, each, guides, strict=True)
        ]

    def _begin(
        self, name: str, problem: Problem, random: np.random.Generator, guide: Guide
    ) -> _Curve:
        """A curve at the start of its schedule, in its heaviest mode."""

        def from_start(start: np.ndarray) -> Guide:
            return self._prepare([(problem, random)], start)[0]

        def from_points(points: np.ndarray) -> Guide:
            return from_start(np.median(self.layout.to_unconstrained(points, xp=np), axis=0))

        modes = ModeSearch(self._probe(problem), random)
        guide = modes.heaviest(guide, from_start)
        plan = schedule(guide, from_points, self.sampler.budget, random, self.sampler.watched)
        return _Curve(name, problem, plan, next(plan), modes)


class _Worker:
    """The slots of one core or device."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._live: list[_Curve] = []
        self._ready: list[_Curve] = []
        self._chains = jax.device_put(job.blank_chains())
        self._slots: Slots | None = None  # The device's copy, until a curve or a run changes.

    def _fill(self) -> bool:
        """Take on waiting curves while there are slots to spare. Returns whether any is live."""
        while len(self._live) < self._job.pace.slots:
            self._ready = self._ready or self._job.take()
            if not self._ready:
                break
            self._live.append(self._ready.pop(0))
        return bool(self._live)

    def _launch(self) -> _Launch:
        """Start a block on the device, without waiting for it."""
        job, live = self._job, self._live
        if self._slots is None or any(curve.slot < 0 for curve in live):
            self._slots = jax.device_put(job.slots([(c.name, c.problem, c.run) for c in live]))
        sources = np.resize(np.array([curve.slot for curve in live], np.int32), job.pace.slots)
        self._chains, steps = programs.advance(*job.settings, self._slots, sources, self._chains)
        for slot, curve in enumerate(live):
            curve.slot = slot
        return _Launch(steps, [(curve, curve.run) for curve in live])

    def _hand_over(self, launch: _Launch) -> Outcomes:
        """Give a block to the curves that still want it, and drop those that end."""
        steps, outcomes = np.asarray(launch.steps), {}
        for slot, (curve, run) in enumerate(launch.served):
            if curve not in self._live or curve.run is not run:
                continue
            block = self._job.chain.unpack(steps[:, slot].swapaxes(0, 1)).as_block()
            if (outcome := curve.receive(block)) is not None:
                outcomes[curve.name], self._slots = outcome, None
                self._live.remove(curve)
        return outcomes

    def work(self, finish: Callable[[Outcomes], None]) -> None:
        """Keep the slots busy until no curve is left."""
        launched: collections.deque[_Launch] = collections.deque()
        while not self._job.stop.is_set() and self._fill():
            launched.append(self._launch())
            if len(launched) > self._job.pace.ahead:
                finish(self._hand_over(launched.popleft()))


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

    def task(index: int) -> None:
        """Tasks −2 and −1 only compile, while the workers prepare their first curves."""
        device = jax.config.jax_default_device
        if len(used) > 1:
            device = used[max(index, 0) % len(used)]
        with jax.default_device(device):
            try:
                if index < 0:
                    # `prepare_many` compiles longest, and tracing holds Python's lock.
                    if job.pace.is_batched:
                        job.has_traced.wait()
                    (warm, job.compile_advance)[index]()
                elif job.pace.ahead:
                    _work_and_finish_aside(_Worker(job), finish)
                else:
                    _Worker(job).work(finish)
            except BaseException:
                job.stop.set()
                raise
            finally:
                job.has_traced.set()

    try:
        in_threads(task, range(-2, job.pace.workers), job.pace.workers + 2)
    finally:
        job.stop.set()
