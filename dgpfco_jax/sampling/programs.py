"""The compiled programs of a fit: prepare one curve, and advance many by a block of steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dgpfco_jax._base.compiling import program
from dgpfco_jax.gp import MarkovNoise, Noise
from dgpfco_jax.model.models import MODELS, Priors
from dgpfco_jax.sampling import SCHEMES
from dgpfco_jax.sampling.elliptical import select
from dgpfco_jax.sampling.schedule import Block
from dgpfco_jax.sampling.target import Target

BLOCK_STEPS = 100


class Problem(NamedTuple):
    """The model's arguments for one curve."""

    x: Any
    noise: Noise
    y: Any
    mean: Any

    def target(self, model: str, priors: Priors) -> Target:
        """The posterior."""
        return Target(
            MODELS[model], (self.x, self.noise, self.y), {"priors": priors, "mean": self.mean}
        )


class Shape(NamedTuple):
    """The size and the noise band that problems are padded to, so that one program serves all."""

    size: int
    band: tuple[int, int, int] | None

    @classmethod
    def holding(cls, noises: Sequence[Noise]) -> "Shape":
        """The smallest shape for these noises, which are all of one type."""
        size = max(noise.observed.size for noise in noises)
        if not isinstance(noises[0], MarkovNoise):
            return cls(size, None)
        bands = [
            (n.start, n.stop, n.states) for n in noises if isinstance(n, MarkovNoise) and n.states
        ]
        start, stop, states = zip(*bands or [(0, 0, 0)], strict=True)
        return cls(size, (min(start), max(stop), max(states)))

    def rounded(self) -> "Shape":
        """A slightly larger shape that many nearby ones share."""
        step = max(32, 2 ** (self.size.bit_length() - 3))
        size = -(-self.size // step) * step
        return Shape(size, (0, size, self.band[2]) if self.band and self.band[2] else self.band)

    def pad(self, problem: Problem) -> Problem:
        """The same problem, with unobserved points added at its last x."""
        n = problem.x.size
        x, y, mean = (
            np.pad(a, (0, self.size - n), "edge") for a in (problem.x, problem.y, problem.mean)
        )
        return Problem(x, problem.noise.placed(np.arange(n), self.size, self.band), y, mean)


def stacked(trees: Sequence[Any]) -> Any:
    """Trees of NumPy arrays, joined along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _key(stream: Array) -> Array:
    return jax.random.wrap_key_data(stream, impl="threefry2x32")


@program(static=2)
def prepare(
    model: str, scheme: str, priors: Priors, stream: Array, problem: Problem, first: dict[str, Any]
) -> Any:
    """What one curve's chains share, given unconstrained sites. `stream` is two 32-bit words."""
    target = problem.target(model, priors)
    return SCHEMES[scheme].prepare(_key(stream), target, target.start(first))


@program(static=3)
def start(
    model: str,
    scheme: str,
    chains: int,
    priors: Priors,
    stream: Array,
    problem: Problem,
    shared: Any,
) -> Any:
    """The first state of each chain of one curve."""
    init = SCHEMES[scheme].init
    target = problem.target(model, priors)
    return jax.vmap(lambda key: init(key, target, shared))(jax.random.split(_key(stream), chains))


@program(static=2)
def advance(
    model: str,
    scheme: str,
    priors: Priors,
    streams: Array,
    problems: Problem,
    shared: Any,
    restart: Array,
    states: Any,
) -> tuple[Any, Block]:
    """Advance states on axes (curve, chain), and return a block on axes (step, curve, chain)."""
    chains = states.position.shape[1]

    def each(function: Callable[..., Any], keys: Array, states: Any) -> Any:
        def curve(problem: Problem, shared: Any, keys: Array, states: Any) -> Any:
            target = problem.target(model, priors)
            return jax.vmap(lambda key, state: function(key, target, shared, state))(keys, states)

        return jax.vmap(curve)(problems, shared, keys, states)

    def step(states: Any, keys: Array) -> tuple[Any, Block]:
        states, info = each(SCHEMES[scheme].step, keys, states)
        values = {**states.draw.sites, "loglik": states.draw.loglik, "position": states.position}
        return states, Block(info.done, info.calls, values)

    keys = jax.vmap(lambda s: jax.random.split(_key(s), (BLOCK_STEPS + 1, chains)), out_axes=1)(
        streams
    )
    first = each(
        lambda key, target, shared, _: SCHEMES[scheme].init(key, target, shared), keys[0], states
    )
    return jax.lax.scan(step, jax.vmap(select)(jnp.asarray(restart), first, states), keys[1:])
