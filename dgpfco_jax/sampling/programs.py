"""The compiled programs of a fit: prepare curves, and advance them by a block of steps.

They add no mathematics to the schemes. A compiled program serves one shape of array, so curves are
padded to a common size with points of infinite noise variance, which leave the likelihood alone.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt32

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.types import Numeric, Tree
from dgpfco_jax.gp import MarkovNoise, Noise
from dgpfco_jax.model.models import MODELS, ModelName, Priors
from dgpfco_jax.sampling import SCHEMES, SchemeName
from dgpfco_jax.sampling.elliptical import select
from dgpfco_jax.sampling.schedule import Block
from dgpfco_jax.sampling.target import Target

# Steps in one call of `advance`. More would spend less time in Python, and overshoot a curve's
# last iteration by more. benchmarks/speed.py times whole fits with this value.
BLOCK_STEPS = 100

# `Shape.rounded` goes up to a multiple of at least `_MIN_SIZE_STEP`, and so that there are at most
# `_SIZES_PER_DOUBLING` sizes from one power of two to the next. No benchmark measures these.
_MIN_SIZE_STEP = 32
_SIZES_PER_DOUBLING = 4

# An accelerator's call solves for at most this many points, which takes about 2 GB. That many
# entries of a dense covariance take the memory of one point. benchmarks/accelerator.py reports it.
_ACCELERATOR_POINTS = 500_000
_ENTRIES_A_POINT = 100

# A random key as plain words, which NumPy can make and stack.
Stream: TypeAlias = UInt32[Numeric, "2"]


class Problem(NamedTuple):
    """The model's arguments for one curve: x scaled to [0, 1], Σ_ε, ȳ and μ_S."""

    x: Float[Numeric, " point"]
    noise: Noise
    y: Float[Numeric, " point"]
    prior_mean: Float[Numeric, " point"]

    def target(self, model: ModelName, priors: Priors) -> Target:
        """The posterior."""
        options = {"priors": priors, "mean": self.prior_mean}
        return Target(MODELS[model], (self.x, self.noise, self.y), options)


class NoiseBand(NamedTuple):
    """The points over which a `MarkovNoise` is correlated, and the size of its state there."""

    start: int
    stop: int
    states: int


class Shape(NamedTuple):
    """The size and the noise band that problems are padded to, so that one program serves all.

    Noise that is given as a matrix has no band. `parallel` selects the solver of logarithmic
    depth, which suits an accelerator.
    """

    size: int
    band: NoiseBand | None
    parallel: bool = False

    @classmethod
    def holding(cls, noises: Sequence[Noise], parallel: bool = False) -> "Shape":
        """The smallest shape for these noises, which are all of one type."""
        size = max(noise.observed.size for noise in noises)
        if not isinstance(noises[0], MarkovNoise):
            return cls(size, None, parallel)
        correlated = [noise for noise in noises if isinstance(noise, MarkovNoise) and noise.states]
        band = NoiseBand(
            start=min((noise.start for noise in correlated), default=0),
            stop=max((noise.stop for noise in correlated), default=0),
            states=max((noise.states for noise in correlated), default=0),
        )
        return cls(size, band, parallel)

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
        n = problem.x.size
        x, y, mean = (
            np.pad(a, (0, self.size - n), "edge")
            for a in (problem.x, problem.y, problem.prior_mean)
        )
        noise = problem.noise.placed(np.arange(n), self.size, self.band)
        if isinstance(noise, MarkovNoise):
            noise = dataclasses.replace(noise, parallel=self.parallel)
        return Problem(x, noise, y, mean)

    def curves_at_once(self, solves: int, curves: int) -> int:
        """How many of `curves` an accelerator takes in one call, if each needs `solves` solves.

        The calls are as few as memory allows, and equally full.
        """
        points = self.size if self.band else self.size**2 / _ENTRIES_A_POINT
        most = max(1, int(_ACCELERATOR_POINTS / (solves * points)))
        return math.ceil(curves / math.ceil(curves / most))


def stacked(trees: Sequence[Tree], width: int = 0) -> Tree:
    """Trees of NumPy arrays, joined along a new first axis. Copies of the first fill a `width`."""
    padding = [trees[0]] * (width - len(trees))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees, *padding)


def _key(stream: Stream) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(stream), impl="threefry2x32")


@program(static=2)
def prepare(
    model: ModelName,
    scheme: SchemeName,
    priors: Priors,
    stream: Stream,
    problem: Problem,
    first: Mapping[str, ArrayLike],
) -> Tree:
    """Prepare what one curve's chains share, starting from the unconstrained sites `first`."""
    target = problem.target(model, priors)
    return SCHEMES[scheme].prepare(_key(stream), target, target.start(first))


@program(static=2)
def prepare_many(
    model: ModelName,
    scheme: SchemeName,
    priors: Priors,
    streams: UInt32[Numeric, "curve 2"],
    problems: Problem,
    first: Mapping[str, ArrayLike],
) -> Tree:
    """`prepare` for problems with a leading curve axis, all from the same sites."""

    def one(stream: Stream, problem: Problem) -> Tree:
        return prepare.function(model, scheme, priors, stream, problem, first)

    return jax.vmap(one)(streams, problems)


@program(static=3)
def start(
    model: ModelName,
    scheme: SchemeName,
    chains: int,
    priors: Priors,
    stream: Stream,
    problem: Problem,
    shared: Tree,
) -> Tree:
    """The first state of each chain of one curve."""
    init = SCHEMES[scheme].init
    target = problem.target(model, priors)
    return jax.vmap(lambda key: init(key, target, shared))(jax.random.split(_key(stream), chains))


@program(static=2)
def advance(
    model: ModelName,
    scheme: SchemeName,
    priors: Priors,
    streams: UInt32[Numeric, "curve 2"],
    problems: Problem,
    shared: Tree,
    restart: Bool[Numeric, " curve"],
    states: Tree,
) -> tuple[Tree, Block]:
    """Advance states on axes (curve, chain), and return a block on axes (step, curve, chain).

    `problems` and `shared` have a leading curve axis. The chains of the curves marked in `restart`
    first start afresh.
    """
    chains = states.position.shape[1]

    def each_chain(function: Callable[..., Tree], keys: Array, states: Tree) -> Tree:
        """Map `function(key, target, shared, state)` over curves and chains."""

        def curve(problem: Problem, shared: Tree, keys: Array, states: Tree) -> Tree:
            target = problem.target(model, priors)
            return jax.vmap(lambda key, state: function(key, target, shared, state))(keys, states)

        return jax.vmap(curve)(problems, shared, keys, states)

    def init(key: PRNGKeyArray, target: Target, shared: Tree, _state: Tree) -> Tree:
        return SCHEMES[scheme].init(key, target, shared)

    def step(states: Tree, keys: Array) -> tuple[Tree, Block]:
        states, info = each_chain(SCHEMES[scheme].step, keys, states)
        values = {**states.draw.sites, "loglik": states.draw.loglik, "position": states.position}
        return states, Block(info.done, info.calls, values)

    def keys_of_curve(stream: Stream) -> Array:
        return jax.random.split(_key(stream), (1 + BLOCK_STEPS, chains))

    keys = jax.vmap(keys_of_curve, out_axes=1)(streams)
    init_keys, step_keys = keys[0], keys[1:]
    fresh = each_chain(init, init_keys, states)
    states = jax.vmap(select)(jnp.asarray(restart), fresh, states)
    return jax.lax.scan(step, states, step_keys)
