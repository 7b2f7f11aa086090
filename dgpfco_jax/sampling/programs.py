"""The compiled programs of a fit, which prepare curves and advance them, and what they are given.

They add no mathematics to the schemes. A `Problem` is the model's arguments for one curve. A
compiled program serves one `Shape` of array, so problems are padded to a common size with points of
infinite noise variance, which leave the likelihood alone. A `Sampler` is the settings that decide
the draws.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64
from numpyro import handlers

from dgpfco_jax import models
from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.types import Arrays, Numeric, Tree
from dgpfco_jax.gp import DenseNoise, LinearSolver, MarkovNoise, Noise, fused
from dgpfco_jax.gp.distribution import MaternProcess
from dgpfco_jax.models import MODELS, Priors, Site
from dgpfco_jax.sampling.elliptical import splitmix
from dgpfco_jax.sampling.layout import Layout
from dgpfco_jax.sampling.own_model import FitModel
from dgpfco_jax.sampling.schedule import CALLS, POSITION, WATCHED, Block, Budget
from dgpfco_jax.sampling.schemes import SCHEMES, Guide, SchemeName
from dgpfco_jax.sampling.target import Quantity, Target

# Steps in one call of `advance`. More would spend less time in Python, and overshoot a curve's
# last iteration by more. benchmarks/speed.py times whole fits with this value.
BLOCK_STEPS = 100

# `Shape.rounded` goes up to a multiple of at least `_MIN_SIZE_STEP`, and so that there are at most
# `_SIZES_PER_DOUBLING` sizes from one power of two to the next. No benchmark measures these.
_MIN_SIZE_STEP = 32
_SIZES_PER_DOUBLING = 4

# An accelerator's call solves for at most this many points, which takes about 2 GB. So many
# entries of a dense covariance, or points of the fused solver, take the memory of one point.
# benchmarks/accelerator.py reports it.
_ACCELERATOR_POINTS = 500_000
_ENTRIES_A_POINT = 100
_FUSED_POINTS_A_POINT = 20


class Problem(NamedTuple):
    """The model's arguments for one curve: x scaled to [0, 1], Σ_ε, ȳ and μ_S."""

    x: Float[Numeric, " point"]
    noise: Noise
    y: Float[Numeric, " point"]
    prior_mean: Float[Numeric, " point"]

    def bound(self, model: FitModel, priors: Priors | None = None) -> Callable[[], object]:
        """The model on these arguments."""
        function = MODELS[model] if isinstance(model, str) else model
        arguments = self.x, self.noise, self.y
        return functools.partial(function, *arguments, priors=priors, mean=self.prior_mean)

    def process_in(self, trace: Mapping[str, Site]) -> MaternProcess:
        """The distribution of the site that observes y, in a run of a model on these arguments."""
        return next(
            s["fn"] for s in trace.values() if s["type"] == "sample" and s["value"] is self.y
        )

    def process(self, model: FitModel, sites: Arrays) -> MaternProcess:
        """The distribution of y given a draw of the sites, as the model function states it."""
        return self.process_in(models.run(handlers.substitute(self.bound(model), sites)))

    def with_dense_noise(self) -> "Problem":
        """The same problem, for the dense solver."""
        return self._replace(noise=DenseNoise(self.noise.to_dense()))


def lengthened(values: Float[Numeric, "*row n"], size: int) -> Float[np.ndarray, "*row point"]:
    """Values at a curve's points, with the last repeated at those that pad it to this size."""
    return np.asarray(values).take(np.arange(size), axis=-1, mode="clip")


class NoiseBand(NamedTuple):
    """The points over which a `MarkovNoise` is correlated, and the size of its state there."""

    start: int
    stop: int
    states: int


class Shape(NamedTuple):
    """The size and the noise band that problems are padded to, so that one program serves all.

    Noise that is given as a matrix has no band, and leaves the `solver` unused.
    """

    size: int
    band: NoiseBand | None
    solver: LinearSolver = "sequential"

    @classmethod
    def holding(cls, noises: Sequence[Noise], solver: LinearSolver = "sequential") -> "Shape":
        """The smallest shape for these noises, which are all of one type."""
        size = max(noise.observed.size for noise in noises)
        if not isinstance(noises[0], MarkovNoise):
            return cls(size, None, solver)
        correlated = [noise for noise in noises if isinstance(noise, MarkovNoise) and noise.states]
        band = NoiseBand(
            start=min((noise.start for noise in correlated), default=0),
            stop=max((noise.stop for noise in correlated), default=0),
            states=max((noise.states for noise in correlated), default=0),
        )
        return cls(size, band, solver)

    @property
    def is_fused(self) -> bool:
        """Whether the fused solver takes these problems."""
        return self.solver == "fused" and self.band is not None

    def rounded(self) -> "Shape":
        """A slightly larger shape that many nearby ones share."""
        power_of_two_below = 2 ** (self.size.bit_length() - 1)
        step = max(_MIN_SIZE_STEP, power_of_two_below // _SIZES_PER_DOUBLING)
        size = math.ceil(self.size / step) * step
        if self.band is None or self.band.states == 0:
            return self._replace(size=size)
        return self._replace(size=size, band=NoiseBand(0, size, self.band.states))

    def pad(self, problem: Problem) -> Problem:
        """The same problem, with unobserved points added at its last x."""
        x, y, mean = (lengthened(a, self.size) for a in (problem.x, problem.y, problem.prior_mean))
        noise = problem.noise.placed(np.arange(problem.x.size), self.size, self.band)
        if isinstance(noise, MarkovNoise):
            noise = dataclasses.replace(noise, solver=self.solver)
        return Problem(x, noise, y, mean)

    def curves_at_once(self, solves: int, curves: int, noises: int = 1) -> int:
        """How many of `curves` an accelerator takes in one call, if each needs `solves` solves.

        A curve's solves are shared among so many `noises`. The calls are as few as memory allows,
        and equally full.
        """
        points = self.size if self.band else self.size**2 / _ENTRIES_A_POINT
        if self.is_fused:
            solves = noises * fused.LANES * math.ceil(solves / noises / fused.LANES)
            points /= _FUSED_POINTS_A_POINT
        most = max(1, int(_ACCELERATOR_POINTS / (solves * points)))
        return math.ceil(curves / math.ceil(curves / most))


def stacked(trees: Sequence[Tree], width: int = 0) -> Tree:
    """Trees of NumPy arrays, joined along a new first axis. Copies of the first fill a `width`."""
    padding = [trees[0]] * (width - len(trees))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees, *padding)


def stream(label: str, problem: Problem) -> np.uint64:
    """A seed from some text and a curve's data, whatever their padding and rounding errors."""
    seen = np.asarray(problem.noise.observed)
    with np.errstate(all="ignore"):
        in_noise_sds = np.asarray(problem.y)[seen] / np.sqrt(problem.noise.variances)[seen]
    coarse = np.round(in_noise_sds, 1) + 0.0  # The sum turns −0 into 0.
    digest = hashlib.sha256(label.encode(errors="replace") + coarse.astype("<f8").tobytes())
    return np.frombuffer(digest.digest()[:8], "<u8")[0]


class Sampler(NamedTuple):
    """The model, and how it is sampled."""

    model: FitModel
    scheme: SchemeName
    priors: Priors
    budget: Budget
    seed: int

    @property
    def watched(self) -> tuple[str, ...] | None:
        """The quantities that must converge. `None` is for every site, as in a user's model."""
        return WATCHED if isinstance(self.model, str) else None

    def stream(self, name: str, run: int, problem: Problem) -> np.uint64:
        """The seed of one run on one curve: SHA-256(seed, run's number, curve's name and data).

        So a curve's random numbers depend neither on where it runs nor on the other curves, and
        separate fits of different data have independent draws.
        """
        return stream(f"{self.seed}/{run}/{name}", problem)


class Chain(NamedTuple):
    """A scheme's state; its run's iterations and likelihood calls; and whether one just ended.

    A program holds it as one vector, since each array would need kernels of its own to be moved.
    """

    state: Tree
    iterations: Numeric
    calls: Numeric
    done: Numeric

    def packed(self) -> Float[Array, " entry"]:
        """All its numbers, end to end."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(self)], dtype=float)

    def unpack(self, packed: Float[Numeric, "*axes entry"]) -> "Chain":
        """Chains in this one's shapes and types, from their packed numbers."""
        leaves, structure = jax.tree.flatten(self)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = [
            packed[..., end - leaf.size : end]
            .reshape(packed.shape[:-1] + leaf.shape)
            .astype(leaf.dtype, copy=False)
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, parts)

    def as_block(self) -> Block:
        """Chains on axes (chain, step), as the schedule reads them."""
        sites, loglik = self.state.draw
        others = {"loglik": loglik, POSITION: self.state.position, CALLS: self.calls}
        return Block(np.asarray(self.done), sites | others)


class Slots(NamedTuple):
    """What each slot of `advance` works on. Several slots may serve one curve.

    Attributes:
        streams: the seed of the curve's run.
        problems, guides: the curve's own.
        lead: the first slot that serves the curve.
        rank: how many slots before this one serve it.
    """

    streams: UInt64[Numeric, " slot"]
    problems: Problem
    guides: Guide
    lead: Int[Numeric, " slot"]
    rank: Int[Numeric, " slot"]


@program(static=3)
def at_rows(
    model: FitModel,
    layout: Layout,
    quantity: Quantity,
    priors: Priors,
    problem: Problem,
    rows: Float[Numeric, "row size"],
) -> Tree:
    """`Target.at_rows`: all that is compiled to prepare a curve on a CPU."""
    return Target(problem.bound(model, priors), layout).at_rows(quantity, rows)


@program(static=4)
def prepare_many(
    model: FitModel,
    layout: Layout,
    scheme: SchemeName,
    chains: int,
    priors: Priors,
    problems: Problem,
    normals: Float[Numeric, "curve row _"],
    start: Float[Numeric, " size"],
) -> Guide:
    """The guides of problems with a leading curve axis, all from one start, for an accelerator."""

    def one(problem: Problem, normals: Numeric) -> Guide:
        probe = Target(problem.bound(model, priors), layout).probe()
        return SCHEMES[scheme].prepare(probe, jnp.asarray(start), normals, chains)

    return jax.vmap(one)(problems, normals)


def _started(scheme: SchemeName, target: Target, position: Float[Array, " size"]) -> Chain:
    zero = jnp.zeros((), jnp.int32)
    return Chain(SCHEMES[scheme].init(target, position), zero, zero, jnp.array(False))


@program(static=2)
def blanks(
    model: FitModel, scheme: SchemeName, priors: Priors, problem: Problem
) -> tuple[Layout, Chain]:
    """The model's layout, and one chain. It is never run: only the chain's shapes are used."""
    target = Target(problem.bound(model, priors))
    return target.layout, _started(scheme, target, jnp.zeros(target.layout.size))


def _furthest(
    tried: Float[Array, "slot chain try entry"], done: Bool[Array, "slot chain try"], slots: Slots
) -> Float[Array, "slot chain entry"]:
    """What each chain becomes: its curve's first try that ended the iteration, or else its last."""
    count, _, tries = done.shape
    order = slots.rank[:, None, None] * tries + np.arange(tries)
    merit = jnp.where(done, 2 * count * tries - order, order)
    # The try's place among all goes into the last digits, so that a maximum finds it.
    merit = merit * done.size + np.arange(done.size).reshape(done.shape)
    is_same_curve = (slots.lead[:, None] == slots.lead)[..., None, None]
    best = jax.lax.rem(jnp.where(is_same_curve, merit, 0).max(axis=(1, 3)), np.int64(done.size))
    return _rows(tried.reshape(done.size, -1), best)


@program(static=4)
def advance(
    model: FitModel,
    layout: Layout,
    scheme: SchemeName,
    tries: int,
    priors: Priors,
    slots: Slots,
    sources: Int[Numeric, " slot"],
    packed: Float[Numeric, "slot chain entry"],
) -> tuple[Float[Array, "slot chain entry"], Float[Array, "step slot chain entry"]]:
    """Advance packed chains by a block. Returns them at its end, and after each step.

    Each slot goes on from the chains of its source, or starts afresh if that is −1. In a step, each
    of a curve's slots tries the next `tries` angles after those of the slots before it.
    """
    chains, size = slots.guides.starts.shape[1:]

    def target_of(problem: Problem) -> Target:
        return Target(problem.bound(model, priors), layout)

    example = target_of(jax.tree.map(lambda leaf: leaf[0], slots.problems))
    blank = jax.eval_shape(lambda: _started(scheme, example, jnp.zeros(size)))

    def afresh(problem: Problem, starts: Numeric) -> Array:
        return jax.vmap(lambda start: _started(scheme, target_of(problem), start).packed())(starts)

    fresh = jax.vmap(afresh)(slots.problems, slots.guides.starts)
    first = jnp.where(sources[:, None, None] < 0, fresh, _rows(packed, jnp.maximum(sources, 0)))
    # Each iteration of each chain has a seed of its own. No step ends more than one.
    earlier = blank.unpack(first).iterations
    numbers = (earlier[..., None] + np.arange(BLOCK_STEPS)) * chains + np.arange(chains)[:, None]
    seeds = jax.vmap(splitmix)(slots.streams, numbers).ravel()
    randoms = jax.vmap(lambda seed: SCHEMES[scheme].randoms(seed, size))(seeds)
    offsets = BLOCK_STEPS * np.arange(earlier.size).reshape(earlier.shape) - earlier

    def try_angles(slot: Slots, offsets: Array, packed: Array) -> tuple[Array, Array]:
        target, transport = target_of(slot.problems), slot.guides.transport

        def one(offset: Array, packed: Array, skip: Array) -> tuple[Array, Array]:
            state, iterations, calls, _ = blank.unpack(packed)
            own = jax.tree.map(lambda table: _rows(table, offset + iterations), randoms)
            state, info = SCHEMES[scheme].step(own, target, transport, state, skip)
            after = Chain(state, iterations + info.done, calls + info.calls, info.done)
            return after.packed(), info.done

        skips = slot.rank * tries + np.arange(tries, dtype=np.int32)
        return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(offsets, packed, skips)

    def step(packed: Array, _: None) -> tuple[Array, Array]:
        after = _furthest(*jax.vmap(try_angles)(slots, offsets, packed), slots)
        return after, after

    return jax.lax.scan(step, first, length=BLOCK_STEPS)


def _rows(table: Numeric, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
