"""The default scheme: one ellipse through all sites at once, drawn from the surrogate.

A chain's position is a vector u, which the transport T maps to a point of the posterior π. The
density of u is π(T(u))·|det T′(u)|. That is N(u; 0, I)·L(u), as the slice step needs, with

    log L(u) = log π(T(u)) + log |det T′(u)| + ½·|u|² + a constant.

The closer T(u) comes to following π for normal u, the flatter L is, and the longer the steps are.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import SliceState, StepInfo
from dgpfco_jax.sampling.surrogate import fit_transport
from dgpfco_jax.sampling.target import Draw, Target
from dgpfco_jax.sampling.transport import Transport

# Chains start at u ~ N(0, _START_SD²·I): apart, but short of the transport's stretched tails.
# Its effect is on the warm-up, which benchmarks/samplers.py includes in its time.
_START_SD = 0.8


def prepare(key: PRNGKeyArray, target: Target, start: Float[Array, " size"]) -> Transport:
    """The transport that the chains of one curve share, found from unconstrained sites."""
    return fit_transport(key, target, start)


def init(key: PRNGKeyArray, target: Target, transport: Transport) -> SliceState:
    """Start a chain at its own draw from the surrogate."""
    blank = Draw(target.blank_sites(), loglik=jnp.full((), jnp.nan, float))
    return elliptical.unevaluated(_START_SD * jax.random.normal(key, (target.size,)), blank)


def step(
    key: PRNGKeyArray, target: Target, transport: Transport, state: SliceState
) -> tuple[SliceState, StepInfo]:
    """Take one slice step, which costs one likelihood call."""

    def log_ratio(normal: Float[Array, " size"]) -> tuple[Float[Array, ""], Draw]:
        point, log_jacobian = transport.push(normal)
        log_density, draw = target.evaluate(target.to_unconstrained(point))
        return log_density + log_jacobian + 0.5 * jnp.sum(normal**2), draw

    return elliptical.step(key, state, log_ratio)
