"""Learn from thousands of runs: a `Network` with Optax, and a Gaussian process that stays quick."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize
from jaxtyping import Array, Bool, Float

from dgpfco_jax._base.devices import progress_bar
from dgpfco_jax._base.types import Tree
from dgpfco_jax.cosmology.theory.model import Network
from dgpfco_jax.emulator import process
from dgpfco_jax.emulator.pca_gp import PcaGp, linear_part, scaling

# Each curve's loss, from the network's values, the targets, and each value's share in its curve.
Loss: TypeAlias = Callable[[Array, Array, Array], Array]

_BATCH, _FIRST_RATE, _WARM_UP_SHARE = 512, 3e-3, 0.02
# Steps between updates of the progress bar.
_STEPS_A_CALL = 500
# SOAP's memories, of the gradient and of its squares; and the steps between new eigenvectors.
_MOMENTUM, _SQUARES_MOMENTUM, _STEPS_A_BASIS = 0.95, 0.99, 50
# Keeps a root differentiable, and a quotient finite.
_TINY = 1e-12
# Inputs that span [−½, ½] are about this much smaller than a hidden layer's values.
_INPUT_GAIN = 10.0
# The most likelihoods of all runs that a Gaussian process is given.
_MOST_LIKELIHOODS = 50


class Examples(NamedTuple):
    """What a network learns from.

    Attributes:
        curves: NaN where they are not known.
        chances: how often each is drawn, in any scale.
        shares: how much each point counts, in any scale.
    """

    inputs: Float[np.ndarray, "example input"]
    curves: Float[np.ndarray, "example point"]
    chances: Float[np.ndarray, " example"]
    shares: Float[np.ndarray, " point"]


class Layers(NamedTuple):
    """A network's hidden layers, and how long it is trained."""

    widths: tuple[int, ...]
    steps: int


def rms_error(found: Array, wanted: Array, shares: Array) -> Array:
    """The loss for curves. Unlike the squared error, it is not dominated by the worst corner."""
    return jnp.sqrt(jnp.sum(shares * (found - wanted) ** 2, axis=-1) + _TINY)


def laplace_loss(log_scale: Array, errors: Array, shares: Array) -> Array:
    """The loss for the log of the errors' mean size."""
    return jnp.sum(shares * (log_scale + jnp.abs(errors) * jnp.exp(-log_scale)), axis=-1)


class _Moments(NamedTuple):
    """SOAP's running means for one matrix, and the eigenvectors of the last two."""

    gradient: Array
    squares: Array
    left: Array
    right: Array
    left_basis: Array
    right_basis: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Moments":
        """The moments before the first step."""
        zero, left, right = jnp.zeros_like(matrix), *map(jnp.eye, matrix.shape)
        return cls(zero, zero, _TINY * left, _TINY * right, left, right)

    def step(self, gradient: Array, count: Array) -> tuple[Array, "_Moments"]:
        """Adam's direction, found in the eigenvectors; and the new means."""
        turned = self.left_basis.T @ gradient @ self.right_basis
        news = turned**2, gradient @ gradient.T, gradient.T @ gradient
        squares, left, right = optax.tree.update_moment(news, self[1:4], _SQUARES_MOMENTUM, 1)
        mean = _MOMENTUM * self.gradient + (1.0 - _MOMENTUM) * gradient
        size = jnp.sqrt(squares / (1.0 - _SQUARES_MOMENTUM**count)) + _TINY
        direction = self.left_basis.T @ mean @ self.right_basis / size
        moments = self._replace(gradient=mean, squares=squares, left=left, right=right)
        return self.left_basis @ direction @ self.right_basis.T, moments

    def with_new_bases(self) -> "_Moments":
        """Update the eigenvectors. The squared moments are rotated as if they were independent."""
        left, right = (jnp.linalg.eigh(square)[1] for square in (self.left, self.right))
        squares = (left.T @ self.left_basis) ** 2 @ self.squares @ (self.right_basis.T @ right) ** 2
        return self._replace(squares=squares, left_basis=left, right_basis=right)


def _soap() -> optax.GradientTransformation:
    """Adam in the eigenvectors of each layer's gradients (Vyas et al. 2024, arXiv:2409.11321)."""

    def start(params: Tree) -> Tree:
        return jnp.zeros(()), [_Moments.of(jnp.atleast_2d(p)) for p in jax.tree.leaves(params)]

    def update(gradients: Tree, state: Tree, _: Tree = None) -> tuple[Tree, Tree]:
        count, (leaves, structure) = state[0] + 1, jax.tree.flatten(gradients)
        steps = [m.step(jnp.atleast_2d(g), count) for m, g in zip(state[1], leaves, strict=True)]
        directions = [step[0].reshape(g.shape) for step, g in zip(steps, leaves, strict=True)]
        moments = jax.lax.cond(
            count % _STEPS_A_BASIS == 1,
            lambda moments: [one.with_new_bases() for one in moments],
            lambda moments: moments,
            [step[1] for step in steps],
        )
        return jax.tree.unflatten(structure, directions), (count, moments)

    return optax.GradientTransformation(start, update)


def _untrained(examples: Examples, used: np.ndarray, shape: Layers, centre: np.ndarray) -> Network:
    middle, factor = scaling(examples.inputs.min(axis=0), examples.inputs.max(axis=0))
    random, sizes = np.random.default_rng(0), (used.size, *shape.widths)
    matrices = [
        random.normal(0.0, 0.5 * rows**-0.5, (rows, n)) for rows, n in itertools.pairwise(sizes)
    ]
    matrices[0] *= _INPUT_GAIN
    biases = tuple(map(np.zeros, shape.widths))
    basis = np.zeros((sizes[-1], centre.size))
    return Network(middle, factor * used, tuple(matrices), biases, centre, basis)


def train_network(
    examples: Examples,
    used: Bool[np.ndarray, " input"],
    shape: Layers,
    loss: Loss,
    centre: Float[np.ndarray, " point"],
    progress: bool,
) -> Network:
    """Train a network on the inputs that are `used`. It starts by giving `centre` everywhere."""
    first = _untrained(examples, used, shape, centre)
    known = np.isfinite(examples.curves)
    shares = known * examples.shares / examples.shares.sum()
    data = examples.inputs, np.nan_to_num(examples.curves), shares
    chances = np.cumsum(examples.chances * known.any(axis=1))
    warm_up = int(_WARM_UP_SHARE * shape.steps)
    rate = optax.join_schedules(
        [
            optax.linear_schedule(0.0, _FIRST_RATE, warm_up),
            optax.linear_schedule(_FIRST_RATE, 0.0, shape.steps - warm_up),
        ],
        [warm_up],
    )
    optimiser = optax.chain(_soap(), optax.scale_by_learning_rate(rate))

    def learnt(network: Network) -> Tree:
        return network.matrices, network.biases, network.centre, network.basis

    def mean_loss(params: Tree, inputs: Array, curves: Array, shares: Array) -> Array:
        network = eqx.tree_at(learnt, first, params)
        return jnp.mean(loss(network.mean(inputs, jnp), curves, shares))

    @jax.jit
    def advance(carry: Tree, data: Tree, batches: Array) -> Tree:
        def step(carry: Tree, rows: Array) -> tuple[Tree, None]:
            params, state = carry
            gradients = jax.grad(mean_loss)(params, *(array[rows] for array in data))
            updates, state = optimiser.update(gradients, state)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, carry, batches)[0]

    random = np.random.default_rng(0)
    with jax.enable_x64(False), progress_bar(shape.steps, "training", "step", progress) as bar:
        params, data = jax.tree.map(jnp.asarray, (learnt(first), data))
        carry = params, optimiser.init(params)
        for _ in range(shape.steps // _STEPS_A_CALL):
            batches = np.searchsorted(chances, chances[-1] * random.random((_STEPS_A_CALL, _BATCH)))
            carry = jax.block_until_ready(advance(carry, data, batches))
            bar.update(_STEPS_A_CALL)
    return eqx.tree_at(learnt, first, jax.tree.map(lambda a: np.asarray(a, float), carry[0]))


def _with_logs(gp: PcaGp, logs: np.ndarray) -> PcaGp:
    amplitude, trend, scatter = np.exp(logs[-3:, None])
    rates = np.exp(logs[None, :-3])
    return dataclasses.replace(gp, rates=rates, amplitude=amplitude, trend=trend, scatter=scatter)


def _covariances(gp: PcaGp) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smooth part of the runs' covariance; all but their scatter; and the scatter."""
    design = np.asarray(gp.design)
    products = design * gp.rates @ design.T
    squares = products.diagonal()
    smooth = gp.amplitude * np.exp(2.0 * products - squares - squares[:, None])
    own = (gp.scatter + process.jitter(gp.amplitude)) * np.eye(len(design))
    return smooth, smooth + gp.trend * design @ design.T + process.OFFSET, np.asarray(own)


def _with_dual(gp: PcaGp, design: np.ndarray, dual: np.ndarray, whiten: np.ndarray) -> PcaGp:
    linear = linear_part(design, dual, np.asarray(gp.amplitude), np.asarray(gp.trend))
    slope, level = linear["slope"], linear["level"]
    return dataclasses.replace(
        gp, design=design, dual=dual, whiten=whiten, slope=slope, level=level
    )


def _weights(gp: PcaGp, curves: np.ndarray) -> Float[np.ndarray, "run component"]:
    return np.asarray((curves - gp.centre) @ gp.basis.T / np.sum(gp.basis**2, axis=1))


def polished(gp: PcaGp, curves: Float[np.ndarray, "run point"]) -> PcaGp:
    """A shared, smooth process, with the hyperparameters that are likeliest given all its runs.

    Training fits them to only a few hundred of the runs, and predicts less well for that.
    """
    weights, sizes = _weights(gp, curves), np.linalg.norm(gp.basis, axis=1)
    scaled, design = weights * sizes / np.linalg.norm(sizes), np.asarray(gp.design)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        smooth, shared, own = _covariances(_with_logs(gp, logs))
        root = np.linalg.cholesky(shared + own)
        lower = np.tril(scipy.linalg.lapack.dpotri(root, lower=True)[0])
        inverse = lower + np.tril(lower, -1).T
        dual = inverse @ scaled
        slope = 0.5 * (inverse - dual @ dual.T)
        near = slope * smooth
        of_rates = 2.0 * (np.sum(design * (near @ design), axis=0) - near.sum(axis=1) @ design**2)
        of_rest = near.sum() / np.exp(logs[-3]), np.sum(design * (slope @ design)), slope.trace()
        value = np.log(root.diagonal()).sum() + 0.5 * np.sum(scaled * dual)
        return value / len(design), np.exp(logs) * np.append(of_rates, of_rest) / len(design)

    start = np.log(np.concatenate([gp.rates[0], gp.amplitude, gp.trend, gp.scatter]))
    options = {"maxfun": _MOST_LIKELIHOODS}
    best = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    gp = _with_logs(gp, best.x)
    whiten = gp.whiten_of_exact_runs()
    return _with_dual(gp, design, (whiten[0].T @ (whiten[0] @ weights)).T, whiten)


def thinned(gp: PcaGp, curves: Float[np.ndarray, "run point"], count: int) -> PcaGp:
    """Such a process, for means only, with kernels at only so many runs. It is fitted to them all.

    A prediction's time goes with that count. The runs are the pivots of a Cholesky factor.
    """
    _, shared, own = _covariances(gp)
    root, order = scipy.linalg.lapack.dpstrf(shared, lower=True, tol=0.0)[:2]
    root, order = np.tril(root)[:, :count], order - 1
    weights = np.pad(_weights(gp, curves)[order], ((0, count), (0, 0)))
    found = scipy.linalg.lstsq(np.vstack([root, np.sqrt(own[:count, :count])]), weights)[0]
    dual = scipy.linalg.solve_triangular(root[:count], found, lower=True, trans="T").T
    design = np.asarray(gp.design)[order[:count]]
    return _with_dual(gp.mean_only(), design, dual, np.zeros((1, 0, count)))
