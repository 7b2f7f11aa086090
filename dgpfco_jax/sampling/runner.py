"""Sample many curves: each worker keeps a chunk of them in flight, and refills as they finish."""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from dgpfco_jax._base.threads import cores, in_threads
from dgpfco_jax.model.models import Priors
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.sampling import programs
from dgpfco_jax.sampling.programs import Problem, stacked
from dgpfco_jax.sampling.schedule import Block, Budget, Chains, schedule
from dgpfco_jax.sampling.target import paper_start

# Chains in flight on a worker. On a CPU more spill out of the cache; an accelerator wants many.
_LANES = {"cpu": 32}
_ACCELERATOR_LANES = 1024
_START = paper_start(KNOTS.size)


class Sampler(NamedTuple):
    """The settings that decide a curve's draws."""

    model: str
    scheme: str
    priors: Priors
    budget: Budget
    seed: int

    def stream(self, name: str, block: int) -> np.ndarray:
        """A random key that depends on the seed, the curve's name and the block alone."""
        digest = hashlib.sha256(f"{self.seed}/{block}/{name}".encode(errors="replace")).digest()
        return np.frombuffer(digest[:8], "<u4")


@dataclasses.dataclass
class _Slot:
    """A curve in flight."""

    name: str
    problem: Problem
    plan: Generator[tuple[Any, bool], Block, Chains]
    request: tuple[Any, bool]
    blocks: int = 0


class _Run:
    def __init__(
        self,
        sampler: Sampler,
        names: Sequence[str],
        problem: Callable[[str], Problem],
        finish: Callable[[str, Chains | str], None],
    ) -> None:
        self.sampler, self.problem, self.finish = sampler, problem, finish
        self.static = sampler.model, sampler.scheme
        self.waiting = collections.deque(names)
        self.example = problem(names[0])
        self.stop = threading.Event()

    def blank(self, width: int) -> tuple[Any, Any]:
        """Zeros in the shapes of `width` curves' shared tables and states."""
        arguments = self.sampler.priors, self.sampler.stream("", 0), self.example
        shared = programs.prepare.jitted.eval_shape(*self.static, *arguments, _START)
        states = programs.start.jitted.eval_shape(
            *self.static, self.sampler.budget.chains, *arguments, shared
        )
        return jax.tree.map(lambda a: np.zeros((width, *a.shape), a.dtype), (shared, states))

    def compile_advance(self, width: int) -> None:
        shared, states = self.blank(width)
        streams, problems = stacked([(self.sampler.stream("", 0), self.example)] * width)
        arguments = self.sampler.priors, streams, problems, shared, np.ones(width, bool), states
        programs.advance.jitted.lower(*self.static, *arguments).compile()

    def take(self) -> _Slot | None:
        try:
            name = self.waiting.popleft()
        except IndexError:
            return None
        problem = self.problem(name)
        arguments = *self.static, self.sampler.priors, self.sampler.stream(name, -1), problem

        def prepare(sites: dict[str, np.ndarray]) -> Any:
            free = {key: v if key == "latent" else np.log(v) for key, v in sites.items()}
            return jax.device_get(programs.prepare(*arguments, {**_START, **free}))

        plan = schedule(prepare, self.sampler.budget)
        return _Slot(name, problem, plan, next(plan))

    def work(self, width: int) -> None:
        slots: list[_Slot | None] = [None] * width
        held: list[Any] = []
        states, fixed = self.blank(width)[1], ()
        while not self.stop.is_set():
            slots = [slot or self.take() for slot in slots]
            if not (live := [slot for slot in slots if slot]):
                return
            # An empty slot shadows a live one, so that the shapes never change.
            lanes = [slot or live[0] for slot in slots]
            restart = np.array([not slot or slot.request[1] for slot in slots])
            wanted = [lane.request[0] for lane in lanes]
            if list(map(id, wanted)) != list(map(id, held)):
                held = wanted
                fixed = jax.device_put((stacked([lane.problem for lane in lanes]), stacked(held)))
            streams = np.stack([self.sampler.stream(lane.name, lane.blocks) for lane in lanes])
            states, block = programs.advance(
                *self.static, self.sampler.priors, streams, *fixed, restart, states
            )
            block = jax.device_get(block)
            for i, slot in enumerate(slots):
                if slot is None:
                    continue
                own = jax.tree.map(lambda a, i=i: a[:, i].swapaxes(0, 1), block)
                if self.hand_over(slot, own):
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


def run(
    sampler: Sampler,
    names: Sequence[str],
    problem: Callable[[str], Problem],
    finish: Callable[[str, Chains | str], None],
    *,
    chunk_size: int | None = None,
    warm: Callable[[], object] = lambda: None,
) -> None:
    """Sample curves of one shape on all local devices.

    Args:
        sampler: the settings.
        names: the curves.
        problem: makes a curve's problem when its turn comes.
        finish: called on a worker's thread with a curve's chains, or with why it failed.
        chunk_size: curves in flight on each worker.
        warm: compiles what `finish` needs, while the sampler's own programs compile.
    """
    devices = jax.local_devices()
    platform = devices[0].platform
    workers = max(len(devices), cores() if platform == "cpu" else 1)
    workers = min(workers, len(names))
    widest = max(1, _LANES.get(platform, _ACCELERATOR_LANES) // sampler.budget.chains)
    few = len(names) <= 2 * workers if platform == "cpu" else len(names) == workers
    width = chunk_size or (
        1 if few else min(widest, 2 ** max(3, (len(names) // workers).bit_length()))
    )
    job = _Run(sampler, names, problem, finish)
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
