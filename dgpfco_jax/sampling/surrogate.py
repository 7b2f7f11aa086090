"""Fit a Gaussian surrogate to the likelihood, and tabulate it as a `Transport`.

Given theta_w, the latent layer's prior times the surrogate is Gaussian. The surrogate sets only
how fast the sampler mixes: the slice is always taken on the exact density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from dgpfco_jax.gp.fisher import DIFFERENCE, score_and_information
from dgpfco_jax.sampling.target import Target
from dgpfco_jax.sampling.transport import Transport

CLIMB_STEPS = 12
AVERAGE_STEPS = 16
_MAX_MOVE = 0.7
_WIDEN = 1.1
# The prior of theta_s reaches a point through the log of the latent layer's range, which is far
# from linear. So the surrogate sees it with a floor on that range, and blurred by this variance.
# Both matter only with weak data, and were chosen on draws from the prior.
_RANGE_FLOOR, _RANGE_VARIANCE = 1.0, 0.7
_NODES = np.linspace(-4.0, 4.0, 9)
_SCAN = np.linspace(-6.0, 6.0, 13)


class _Quadratic(NamedTuple):
    """The surrogate linear·z − ½ zᵀ·curvature·z, for z a point without its first entry."""

    curvature: Array
    linear: Array


class _Gaussian(NamedTuple):
    """Prior times surrogate at one theta_w; `factor` is the Cholesky factor of its precision."""

    mean: Array
    factor: Array
    log_evidence: Array


def _expand(target: Target, point: Array) -> _Quadratic:
    """Slope and Fisher information at a point, from one batch of nearby likelihoods.

    Differences cost fewer operations here than autodiff, and compile far sooner.
    """
    steps = DIFFERENCE * np.eye(target.size)
    steps[0] = 0.0
    free = jax.vmap(lambda p: target.shear(p, 1.0))(point + steps)
    slope, curvature = score_and_information(*jax.vmap(target.innovations)(free))

    free = jax.vmap(lambda p: target.shear(p, 1.0, _RANGE_FLOOR))(point + steps)
    value = jax.vmap(target.side_terms)(free)
    side = np.eye(target.size)[1 + target.knots :]
    below, here, above = jax.vmap(jax.vmap(target.side_terms))(
        free[0] + np.array([-0.1, 0, 0.1])[:, None, None] * side
    )
    bend = jnp.maximum((2.0 * here - below - above) / 0.01, 0.1)
    kept = 1.0 / (1.0 + _RANGE_VARIANCE * (side @ target.sheared) * bend)
    through = (free[1:] - free[0]) @ side.T / DIFFERENCE
    curvature += (through * kept * bend) @ through.T
    slope += (value[1:] - value[0]) / DIFFERENCE + through @ ((kept - 1.0) * (above - below) / 0.2)
    return _Quadratic(curvature, slope + curvature @ point[1:])


def _gaussians(target: Target, quadratic: _Quadratic, point: Array, etas: Array) -> _Gaussian:
    """Prior times surrogate, at each log theta_w in `etas`."""
    pad = (0, target.size - 1 - target.knots)

    def one(eta: Array) -> _Gaussian:
        mean, cov, log_prior = target.latent_prior(point.at[0].set(eta))
        root = jnp.linalg.cholesky(cov)
        whiten = solve_triangular(root, jnp.eye(target.knots), lower=True)
        white_mean = whiten @ mean
        factor = jnp.linalg.cholesky(quadratic.curvature + jnp.pad(whiten.T @ whiten, pad))
        half = solve_triangular(
            factor, quadratic.linear + jnp.pad(white_mean @ whiten, pad), lower=True
        )
        log_det = jnp.sum(jnp.log(jnp.diagonal(root))) + jnp.sum(jnp.log(jnp.diagonal(factor)))
        evidence = log_prior - log_det + 0.5 * (half @ half - white_mean @ white_mean)
        return _Gaussian(solve_triangular(factor, half, lower=True, trans=1), factor, evidence)

    return jax.lax.map(one, etas)


class _Search(NamedTuple):
    point: Array
    factor: Array
    eta_sd: Array
    quadratic: _Quadratic


def _refine(target: Target, search: _Search, weight: ArrayLike, normal: Array) -> _Search:
    """Blend in the expansion at a draw from the current Gaussian, and move towards the new mean."""
    point = search.point
    offset = solve_triangular(search.factor, normal, lower=True, trans=1)
    fresh = _expand(target, point.at[1:].add(offset))
    quadratic = jax.tree.map(lambda old, new: old + weight * (new - old), search.quadratic, fresh)

    near = _gaussians(target, quadratic, point, point[0] + np.array([-0.3, 0.0, 0.3]))
    below, here, above = near.log_evidence
    bend = jnp.maximum((2.0 * here - below - above) / 0.09, 0.5)
    eta_move = jnp.clip((above - below) / 0.6 / bend, -_MAX_MOVE, _MAX_MOVE)
    move = near.mean[1] - point[1:]
    move *= jnp.minimum(1.0, _MAX_MOVE / jnp.max(jnp.abs(move)))
    moved = _Search(point + jnp.append(eta_move, move), near.factor[1], bend**-0.5, quadratic)
    sound = jnp.all(jnp.isfinite(moved.point))
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved, search)


def _tabulate(target: Target, search: _Search) -> Transport:
    etas = search.point[0] + search.eta_sd * _SCAN
    table = _gaussians(target, search.quadratic, search.point, etas)
    fine = jnp.linspace(etas[0], etas[-1], 200)
    density = jax.nn.softmax(
        jnp.interp(fine, etas, jnp.nan_to_num(table.log_evidence, nan=-1e300)) / _WIDEN**2
    )
    # The floor keeps the map strictly increasing, and its tails no lighter than a normal's.
    nodes = jnp.interp(ndtr(_NODES), jnp.cumsum(density) - 0.5 * density, fine)
    gaps = jnp.maximum(jnp.diff(nodes), 0.5 * search.eta_sd)
    rise = jnp.append(0.0, jnp.cumsum(gaps))
    middle = _NODES.size // 2
    nodes = nodes[middle] + rise - rise[middle]

    table = _gaussians(target, search.quadratic, search.point, nodes)
    # The basis that diagonalises the precision at ±1 sd does so nearly everywhere between.
    low, high = table.factor[middle - 1], table.factor[middle + 1]
    ratio = solve_triangular(low, high, lower=True)
    # A slight ramp and a sign rule settle ties, so that rounding cannot change the basis.
    axes = jnp.linalg.eigh(ratio @ ratio.T + np.diag(np.linspace(0.0, 0.01, ratio.shape[0])))[1]
    basis = solve_triangular(
        low, axes * jnp.where(jnp.sum(axes**3, axis=0) < 0, -1.0, 1.0), lower=True, trans=1
    )
    precision = jnp.sum((jnp.swapaxes(table.factor, 1, 2) @ basis) ** 2, axis=1)
    informed = jnp.sum(basis * (search.quadratic.curvature @ basis), axis=0) / precision[middle - 1]
    tails = jnp.append(1.0, jnp.clip(informed, 0.0, 1.0))
    return Transport(
        jnp.asarray(_NODES), nodes, table.mean, -0.5 * jnp.log(precision), basis, tails
    )


def fit_transport(key: Array, target: Target, start: Array) -> Transport:
    """Climb from the unconstrained sites `start` to the mode, then average about it.

    Averaging over the posterior's width centres the surrogate on the mean, which a skewed
    likelihood sets well apart from the mode.
    """
    size = target.size - 1
    pairs = jax.random.normal(key, (AVERAGE_STEPS // 2, 1, size)) * np.array([[1.0], [-1.0]])
    normals = jnp.concatenate([jnp.zeros((CLIMB_STEPS, size)), pairs.reshape(-1, size)])
    weights = np.append(np.full(CLIMB_STEPS, 0.7), 1.0 / (3.0 + 0.7 * np.arange(AVERAGE_STEPS)))
    weights[0] = 1.0
    empty = _Quadratic(jnp.zeros((size, size)), jnp.zeros(size))
    search = _Search(target.shear(start, -1.0), jnp.eye(size), jnp.ones(()), empty)
    search, _ = jax.lax.scan(
        lambda s, x: (_refine(target, s, *x), None), search, (weights, normals)
    )
    return _tabulate(target, search)
