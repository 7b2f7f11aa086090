"""The default scheme: one ellipse through all sites at once, drawn from the surrogate."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from dgpfco_jax.sampling import elliptical
from dgpfco_jax.sampling.elliptical import SliceState, StepInfo
from dgpfco_jax.sampling.surrogate import fit_transport
from dgpfco_jax.sampling.target import Draw, Target
from dgpfco_jax.sampling.transport import Transport


def prepare(key: Array, target: Target, start: Array) -> Transport:
    """What the chains of one curve share."""
    return fit_transport(key, target, start)


def init(key: Array, target: Target, transport: Transport) -> SliceState:
    """Start a chain at its own draw from the surrogate, short of the stretched tails."""
    blank = Draw(target.blank_sites(), jnp.full((), jnp.nan, float))
    return elliptical.unevaluated(0.8 * jax.random.normal(key, (target.size,)), blank)


def step(
    key: Array, target: Target, transport: Transport, state: SliceState
) -> tuple[SliceState, StepInfo]:
    """One likelihood call."""

    def log_ratio(normal: Array) -> tuple[Array, Draw]:
        point, log_jacobian = transport.push(normal)
        log_density, draw = target.evaluate(target.shear(point, 1.0))
        return log_density + log_jacobian + 0.5 * jnp.sum(normal**2), draw

    return elliptical.step(key, state, log_ratio)
