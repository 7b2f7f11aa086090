"""The filter and smoother of `sequential` in O(log n) steps of O(n) work in all, for a GPU.

It follows Särkkä and García-Fernández (2021), but tracks the explained covariance, in the symbols
of `sequential`. A *stretch* of points takes the filter's (m, P) at its start to

    m′ = b + F·(I − P·N)⁻¹·(m − P·r),      P′ = Q + F·(I − P·N)⁻¹·P·Fᵀ

at its end. So (b, Q) is what the stretch alone says of the state after it, and (r, N) is its
information on the state before it. A single point has

    F = A − c·hᵀ / v,    b = c·y / v,    Q = c·cᵀ / v,    r = h·y / v,    N = h·hᵀ / v.

Stretch 1 and then stretch 2 make one stretch. With M = (I − Q₁·N₂)⁻¹,

    F = F₂·M·F₁,      b = b₂ + F₂·M·(b₁ − Q₁·r₂),      Q = Q₂ + F₂·M·Q₁·F₂ᵀ,
    r = r₁ + (M·F₁)ᵀ·(r₂ − N₂·b₁),      N = N₁ + F₁ᵀ·N₂·M·F₁.

Their log-likelihoods, each of its own data alone, join too:

    λ = λ₁ + λ₂ − ½·log |I − Q₁·N₂| + ½·r₂ᵀ·b₁ + ½·(r₂ − N₂·b₁)ᵀ·M·(b₁ − Q₁·r₂).

Joining is associative. So a tree of depth log₂ n gives the whole likelihood, and one twice as deep
gives (m, P) at every point. The smoother and a draw are linear recursions, which join likewise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dgpfco_jax._base.types import Tree
from dgpfco_jax.gp import kalman
from dgpfco_jax.gp.covariance import MarkovNoise, Vector

_CURVE_STATES = kalman.STATE_CROSS.size


class _System(NamedTuple):
    """The curve and the noise as one Markov process. Vectors are columns."""

    transition: Float[Array, "n state state"]  # A
    readout: Float[Array, "n state 1"]  # h
    cross: Float[Array, "n state 1"]  # c
    variance: Float[Array, "n 1 1"]  # v
    curve_cross: Float[Array, "n state 1"]  # The curve's part of c.


class _Stretch(NamedTuple):
    transition: Float[Array, "stretch state state"]  # F
    mean: Float[Array, "stretch state 1"]  # b
    explained: Float[Array, "stretch state state"]  # Q
    score: Float[Array, "stretch state 1"]  # r
    information: Float[Array, "stretch state state"]  # N
    loglik: Float[Array, "stretch 1 1"]  # λ


class _Filtered(NamedTuple):
    """The filter's state and prediction at each point, given the points before it."""

    mean: Float[Array, "n state 1"]  # m
    explained: Float[Array, "n state state"]  # P
    error: Float[Array, "n 1 1"]  # ε
    variance: Float[Array, "n 1 1"]  # f
    gain: Float[Array, "n state 1"]  # k


class _Linear(NamedTuple):
    """The map of a vector u and a matrix U to G·u + `vector` and G·U·Gᵀ + `matrix`."""

    factor: Float[Array, "stretch state state"]  # G
    vector: Float[Array, "stretch state 1"]
    matrix: Float[Array, "stretch state state"]


def _system(t: Vector, noise: MarkovNoise, signal: float) -> _System:
    """The Markov system of a curve of variance `signal`, plus its noise.

    Outside the noise's band, its states are zero.
    """
    step = jnp.diff(t, append=t[-1:])
    curve = jnp.moveaxis(jnp.array(kalman.transition_rows(step, jnp.exp(-step))), -1, 0)
    band, first, last = (noise.start, t.size - noise.stop), (0, noise.states), (_CURVE_STATES, 0)
    transition = jnp.pad(curve, [(0, 0), first, first])
    transition += jnp.pad(noise.transition, [band, last, last])
    readout = jnp.pad(noise.readout, [band, last]).at[:, 0].set(1.0)
    curve_cross = jnp.pad(signal * curve @ kalman.STATE_CROSS, [(0, 0), first])
    cross = curve_cross + jnp.pad(noise.cross, [band, last])
    variance = signal * (1.0 + kalman.NUGGET) + jnp.asarray(noise.variance)
    columns = readout[..., None], cross[..., None], variance[:, None, None], curve_cross[..., None]
    return _System(transition, *columns)


def _solve(
    matrix: Float[Array, "system n n"], right: Float[Array, "system n column"]
) -> tuple[Float[Array, "system n column"], Float[Array, "system 1 1"]]:
    """matrix⁻¹·right, and the absolute value of the determinant.

    Gauss–Jordan elimination with row pivoting is written out in array operations, which fuse. For
    matrices of order six, `jnp.linalg.solve` takes more kernels.
    """
    order = matrix.shape[-1]
    rows = np.arange(order)[:, None]
    work, determinant = jnp.concatenate([matrix, right], axis=-1), jnp.ones(())
    # Each pass clears the first column that is left, and drops it.
    for j in range(order):
        largest = j + jnp.argmax(jnp.abs(work[:, j:, :1]), axis=1, keepdims=True)
        pivot_row = jnp.take_along_axis(work, largest, axis=1, mode="promise_in_bounds")
        pivot, scaled_row = pivot_row[..., :1], pivot_row[..., 1:] / pivot_row[..., :1]
        swapped = jnp.where(rows == largest, work[:, j, None], work)
        work = jnp.where(rows == j, scaled_row, swapped[..., 1:] - swapped[..., :1] * scaled_row)
        determinant *= jnp.abs(pivot)
    return work, determinant


def _symmetric(matrix: Array) -> Array:
    return 0.5 * (matrix + matrix.mT)


# Both joins are jitted so that each size is traced once, however many programs use it.
@jax.jit
def _join_stretches(first: _Stretch, second: _Stretch) -> _Stretch:
    states = first.transition.shape[-1]
    right_sides = first.transition, first.explained, first.mean - first.explained @ second.score
    solved, determinant = _solve(
        jnp.eye(states) - first.explained @ second.information,
        jnp.concatenate(right_sides, axis=-1),
    )
    transition, explained, mean = jnp.split(solved, [states, 2 * states], axis=-1)  # Each times M.
    carried = second.transition @ explained @ second.transition.mT
    learnt = first.transition.mT @ second.information @ transition
    surprise = second.score - second.information @ first.mean
    shared = second.score.mT @ first.mean + surprise.mT @ mean - jnp.log(determinant)
    return _Stretch(
        transition=second.transition @ transition,
        mean=second.mean + second.transition @ mean,
        explained=second.explained + _symmetric(carried),
        score=first.score + transition.mT @ surprise,
        information=first.information + _symmetric(learnt),
        loglik=first.loglik + second.loglik + 0.5 * shared,
    )


@jax.jit
def _join_linear(first: _Linear, second: _Linear) -> _Linear:
    return _Linear(
        second.factor @ first.factor,
        second.factor @ first.vector + second.vector,
        second.factor @ first.matrix @ second.factor.mT + second.matrix,
    )


def _before_each(join: Callable[[Tree, Tree], Tree], points: Tree, reverse: bool = False) -> Tree:
    """For each point, the stretch of all points before it; or with `reverse`, all after it."""
    up_to_each = jax.lax.associative_scan(join, points, reverse=reverse)

    def shifted(leaf: Array) -> Array:
        none = jnp.zeros_like(leaf[:1])
        return jnp.concatenate([leaf[1:], none] if reverse else [none, leaf[:-1]])

    return jax.tree.map(shifted, up_to_each)


def _points(system: _System, y: Vector) -> _Stretch:
    """Each point as a stretch. One that was not observed only carries the state on."""
    transition, readout, cross, variance, _ = system
    values = jnp.asarray(y)[:, None, None]
    seen = variance < jnp.inf
    log_variance = jnp.log(2.0 * np.pi * jnp.where(seen, variance, 1.0))
    return _Stretch(
        transition=transition - cross * readout.mT / variance,
        mean=cross * values / variance,
        explained=cross * cross.mT / variance,
        score=readout * values / variance,
        information=readout * readout.mT / variance,
        loglik=-0.5 * (seen * log_variance + values**2 / variance),
    )


def log_density(t: Vector, y: Vector, noise: MarkovNoise) -> Float[Array, ""]:
    """The log density of y, by joining neighbours until one stretch is left."""
    stretches = _points(_system(t, noise, 1.0), y)
    while (count := len(stretches.loglik)) > 1:
        paired = count - count % 2
        first, second, odd_one = (
            _Stretch(*(field[part] for field in stretches))
            for part in (slice(0, paired, 2), slice(1, paired, 2), slice(paired, None))
        )
        stretches = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), _join_stretches(first, second), odd_one
        )
    return stretches.loglik.reshape(())


def _filter(system: _System, y: Vector) -> _Filtered:
    transition, readout, cross, variance, _ = system
    values = jnp.asarray(y)[:, None, None]
    earlier = _before_each(_join_stretches, _points(system, y))
    known = earlier.explained @ readout
    return _Filtered(
        mean=earlier.mean,
        explained=earlier.explained,
        error=values - readout.mT @ earlier.mean,
        variance=variance - readout.mT @ known,
        gain=cross - transition @ known,
    )


def innovations(
    t: Vector, y: Vector, noise: MarkovNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Error and variance of predicting each y from those before it."""
    filtered = _filter(_system(t, noise, 1.0), y)
    return filtered.error.ravel(), filtered.variance.ravel()


def colour(t: Vector, normal: Vector, noise: MarkovNoise, signal: float) -> Float[Array, " n"]:
    """Turn standard normals into a draw with covariance signal·K + noise."""
    system = _system(t, noise, signal)
    filtered = _filter(system, jnp.zeros_like(t))  # Its gains and variances need no data.
    sd = jnp.sqrt(jnp.where(filtered.variance < jnp.inf, filtered.variance, 0.0))
    error = sd * normal[:, None, None]
    pushes = filtered.gain * error / filtered.variance
    steps = _Linear(system.transition, pushes, jnp.zeros_like(system.transition))
    return (system.readout.mT @ _before_each(_join_linear, steps).vector + error).ravel()


def condition(
    t: Vector, y: Vector, noise: MarkovNoise
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Mean and variance of the curve given y."""
    system = _system(t, noise, 1.0)
    transition, readout = system.transition, system.readout
    mean, explained, error, variance, gain = _filter(system, y)

    # The curve is the first state. Given earlier points it has this variance, and this covariance
    # with the error.
    curve_variance = 1.0 + kalman.NUGGET - explained[:, :1, :1]
    of_noise = np.s_[:, _CURVE_STATES:]
    with_error = curve_variance - explained[of_noise][..., :1].mT @ readout[of_noise]
    share = with_error / variance
    link = system.curve_cross - transition @ explained[..., :1] - share * gain  # ℓ

    backwards = (transition - gain * readout.mT / variance).mT  # Lᵀ
    steps = _Linear(backwards, readout * error / variance, readout * readout.mT / variance)
    later = _before_each(_join_linear, steps, reverse=True)
    smoothed_mean = mean[:, :1] + share * error + link.mT @ later.vector
    smoothed_variance = curve_variance - share * with_error - link.mT @ later.matrix @ link
    return smoothed_mean.ravel(), smoothed_variance.ravel()
