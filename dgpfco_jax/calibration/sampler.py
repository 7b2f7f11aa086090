"""Sample a calibration's posterior, which may be narrow and have several modes.

1. Sequential Monte Carlo gives a population of rough draws.
2. NUTS chains start from it. Before each step a chain also tries some jumps, each the difference of
   two of the population, as in differential evolution. Those take it from one mode to another.
3. The chains run in blocks, until R-hat and the effective sample size pass.

A spectrum's covariance costs several times as much as its mean, and changes little over a narrow
posterior. So it is *frozen* at its average, wherever the likelihood is shown to stay the same.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import constrain_fn, potential_energy

from dgpfco_jax._base.compiling import program
from dgpfco_jax._base.devices import in_float64, in_threads, progress_bar
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.calibration.model import OBSERVED, InverseProblem, calibration_model
from dgpfco_jax.calibration.target import Values
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, diagnose

# The population's size, its moves in each stage, and a cap on the stages.
_POPULATION, _MOVES, _MOST_STAGES = 512, 6, 200
# Each stage of annealing keeps this effective sample size, as a share of the population.
_KEPT_SHARE, _BISECTIONS = 0.5, 80
# A step of β is taken if this share of it would keep that many, or after so many tries. One that
# keeps more is followed by a step that is so many times bolder.
_NEAR_ENOUGH, _MOST_TRIES, _BOLDER = 0.7, 60, 2.0
# A move is the difference of two members, times a factor that is log-uniform over this range.
_MOVE_FACTORS = 0.02, 1.0
# Positions are evaluated this many at a time, so that one program serves.
_ROWS = 128

# The chains advance this many steps at a time. Some blocks warm up, and at least some are kept.
_CHAINS, _BLOCK = 4, 100
_WARM_UP_BLOCKS, _LEAST_BLOCKS = 3, 3
# The jumps before each step, and the settings of NUTS.
_JUMPS, _TREE_DEPTH, _ACCEPTANCE = 4, 8, 0.85
# Added to the population's variances, in case all its members coincide.
_LEAST_VARIANCE = 1e-16

# The covariance is an average over so many points.
_AVERAGED = 16
# Two log likelihoods agree if their difference has a smaller sd than this over the posterior. No
# parameter's mean then moves by more than this share of its sd.
_AGREEMENT = 0.1
_MOST_POINTS = 500


def frozen_at(problem: InverseProblem, points: Sequence[Values]) -> InverseProblem | None:
    """The problem with the covariance frozen at these points, if that is quicker."""
    simulator, target = problem.simulator, problem.simulator.target.without_errors()
    if target is None or simulator.experiments is not None or problem.observed.size > _MOST_POINTS:
        return None
    alone = simulator._replace(discrepancy=None)
    each = [alone.predicted(values, np) for values in points[:_AVERAGED]]
    errors = np.vstack([one.sds[:, None] * one.modes for one in each]) / np.sqrt(len(each))
    quick = problem._replace(simulator=simulator._replace(target=target))
    if (known := problem.covariance) is None:
        return quick._replace(noise=problem.noise.plus(errors))
    return quick._replace(
        covariance=errors.T @ errors + (np.diag(known) if known.ndim == 1 else known)
    )


def _log_likelihood(problem: InverseProblem, values: Values) -> float:
    (curve, sds, modes), noise = (
        problem.simulator.predicted(values, np),
        problem.noise_at(values, np),
    )
    white, residual = noise.whitened(sds[:, None] * modes), noise.whitened(problem.observed - curve)
    cov = np.eye(curve.size) + white.T @ white
    diagonal = noise.whiten if noise.whiten.ndim == 1 else noise.whiten.diagonal()
    squares = residual @ np.linalg.solve(cov, residual) + np.linalg.slogdet(cov)[1]
    return float(np.log(diagonal).sum() - 0.5 * squares)


def agrees(problem: InverseProblem, quick: InverseProblem, draws: Sequence[Values]) -> bool:
    """Whether two problems have the same posterior, judged by rough draws of it."""
    gaps = [_log_likelihood(problem, one) - _log_likelihood(quick, one) for one in draws]
    return bool(np.std(gaps) < _AGREEMENT)


def _posterior_energy(problem: InverseProblem, position: Float[Array, " site"]) -> Float[Array, ""]:
    """Minus the log density; infinite where the emulator has no value."""
    sites = dict(zip(problem.sites, position, strict=True))
    value = potential_energy(calibration_model, (problem,), {}, sites)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@program(static=0)
def _evaluate(
    problem: InverseProblem, positions: Float[Array, "row site"], beta: Float[Array, ""]
) -> tuple[tuple[Array, Array], Arrays]:
    """At each position, the energies of the prior and of the annealed likelihood; and the sites."""

    def one(position: Array) -> tuple[tuple[Array, Array], Arrays]:
        sites, arguments = dict(zip(problem.sites, position, strict=True)), (problem, beta)
        values = constrain_fn(calibration_model, arguments, {}, sites, return_deterministic=True)
        of_prior = potential_energy(
            handlers.block(calibration_model, hide=[OBSERVED]), arguments, {}, sites
        )
        seen = handlers.trace(handlers.substitute(calibration_model, values)).get_trace(*arguments)[
            OBSERVED
        ]
        return (of_prior, -seen["fn"].log_prob(seen["value"])), values

    return jax.lax.map(one, positions)


def _evaluated(
    problem: InverseProblem, positions: Float[np.ndarray, "row site"], beta: float = 1.0
) -> tuple[np.ndarray, Arrays]:
    """The `_population`'s energy at any number of positions, and the model's sites."""
    index = np.resize(np.arange(len(positions)), (math.ceil(len(positions) / _ROWS), _ROWS))
    parts = in_threads(
        lambda part: _evaluate.jitted(problem, positions[part], np.array(beta)), index
    )
    (prior, likelihood), sites = jax.tree.map(
        lambda *leaves: np.concatenate(leaves)[: len(positions)], *parts
    )
    energy = (1.0 - beta) * _box_energy(positions) + beta * prior + likelihood
    return np.where(np.isnan(energy), np.inf, energy), sites


def _box_energy(positions: Float[np.ndarray, "row site"]) -> Float[np.ndarray, " row"]:
    return np.sum(np.logaddexp(0.0, positions) + np.logaddexp(0.0, -positions), axis=1)


def _weights(misfit: np.ndarray, step: float) -> np.ndarray:
    weights = np.exp(-step * (misfit - misfit.min()))
    return weights / weights.sum()


def _next_step(misfit: Float[np.ndarray, " row"], most: float) -> float:
    """The largest power of a misfit that keeps that effective sample size, by bisection."""

    def leaves_enough(step: float) -> bool:
        return 1.0 / np.sum(_weights(misfit, step) ** 2) >= _KEPT_SHARE * np.isfinite(misfit).sum()

    if leaves_enough(most):
        return most
    low, high = 0.0, most
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if leaves_enough(middle) else (low, middle)
    return high


def _population(
    problem: InverseProblem, random: np.random.Generator
) -> Float[np.ndarray, "row site"]:
    """Rough draws of the posterior, by annealing.

    The population starts from the priors' box, which in NumPyro's unconstrained space is a standard
    logistic density. The model's β, which is also the priors' power, rises from zero to one in
    stages. After each the population is resampled and moved. A power of the likelihood would favour
    the places where the emulator is least sure, and could lose a narrow mode where it is surest.
    """
    positions = random.logistic(size=(_POPULATION, len(problem.sites)))
    _evaluate.jitted(problem, positions[:_ROWS], np.array(1.0))  # Compiles, on one thread.
    beta, growth, energy = 0.0, np.inf, _box_energy(positions)
    least, most = np.log(_MOVE_FACTORS)
    for _ in range(_MOST_STAGES):
        step = min(1.0 - beta, growth * beta if beta else 1.0)
        for _ in range(_MOST_TRIES):  # The rise in the energy is about linear in the step.
            next_beta = 1.0 if step == 1.0 - beta else beta + step
            there = _evaluated(problem, positions, next_beta)[0]
            if not np.isfinite(there).any():
                raise InputError("the data have no finite likelihood anywhere within the priors")
            if (share := _next_step(there - energy, 1.0)) > _NEAR_ENOUGH:
                break
            step *= min(share, 0.5)
        growth = (
            (next_beta / beta - 1.0) * (_BOLDER if share == 1.0 else share) if beta else _BOLDER
        )
        chosen = random.choice(_POPULATION, _POPULATION, p=_weights(there - energy, 1.0))
        beta, positions, energy = next_beta, positions[chosen], there[chosen]
        for _ in range(_MOVES):
            factor = np.exp(random.uniform(least, most, (_POPULATION, 1)))
            apart = random.permutation(positions) - random.permutation(positions)
            moved = positions + factor * apart
            its_energy = _evaluated(problem, moved, beta)[0]
            taken = its_energy - energy < random.exponential(size=_POPULATION)
            positions[taken], energy[taken] = moved[taken], its_energy[taken]
        if beta == 1.0:
            break
    return positions


class Chains(NamedTuple):
    """The model's `sites` and the sampler's `stats`, on axes (chain, draw), and how they mixed.

    They have `converged` if the worst R-hat and effective sample size pass.
    """

    sites: Arrays
    stats: Arrays
    rhat: float
    ess: float
    converged: bool


class _Frame(NamedTuple):
    """The chains' coordinates, in which the `population` has no mean and a unit covariance."""

    centre: Float[np.ndarray | Array, " site"]
    root: Float[np.ndarray | Array, "site site"]
    population: Float[np.ndarray | Array, "row site"]

    @classmethod
    def of(cls, positions: Float[np.ndarray, "row site"]) -> "_Frame":
        centre = positions.mean(axis=0)
        cov = np.atleast_2d(np.cov(positions.T)) + _LEAST_VARIANCE * np.eye(centre.size)
        root = np.linalg.cholesky(cov)
        return cls(centre, root, np.linalg.solve(root, (positions - centre).T).T)


def _nuts(energy: Callable[[Array], Array]) -> NUTS:
    return NUTS(
        potential_fn=energy,
        dense_mass=True,
        target_accept_prob=_ACCEPTANCE,
        max_tree_depth=_TREE_DEPTH,
    )


@program(static=0)
def _start(key: Array, point: Array) -> HMCState:
    """A chain's state. Its first jump, which stays in place, gives it the energy and its slope."""
    state = _nuts(lambda point: 0.0 * point[0]).init(key, _WARM_UP_BLOCKS * _BLOCK, point)
    return state._replace(potential_energy=state.potential_energy + jnp.inf)


@program(static=0)
def _advance(
    problem: InverseProblem, frame: _Frame, state: HMCState
) -> tuple[HMCState, tuple[Array, Arrays]]:
    """Advance a chain by one block, and return its positions and the statistics of NUTS."""

    @jax.jit  # It is traced once, for all its uses.
    def energy(point: Array) -> Array:
        return _posterior_energy(problem, frame.centre + frame.root @ point)

    kernel = _nuts(energy)
    kernel.init(state.rng_key, _WARM_UP_BLOCKS * _BLOCK, state.z)  # This sets the kernel up.

    def jump(_: Array, state: HMCState) -> HMCState:
        key, for_pair, for_test = jax.random.split(state.rng_key, 3)
        first, second = jax.random.choice(for_pair, frame.population, (2,))
        moved = state.z + (first - second) * (state.i > 0)
        value, gradient = jax.value_and_grad(energy)(moved)
        is_taken = value - state.potential_energy < jax.random.exponential(for_test)
        there = state._replace(z=moved, z_grad=gradient, potential_energy=value)
        return jax.lax.cond(is_taken, lambda: there, lambda: state)._replace(rng_key=key)

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, Arrays]]:
        # During the warm-up a chain adapts to its own mode, and does not jump.
        jumps = jnp.where(state.i < _WARM_UP_BLOCKS * _BLOCK, state.i == 0, _JUMPS)
        state = kernel.sample(jax.lax.fori_loop(0, jumps, jump, state), (), {})
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
        }
        return state, (frame.centre + frame.root @ state.z, stats)

    return jax.lax.scan(step, state, length=_BLOCK)


def _rough_draws(
    problem: InverseProblem, random: np.random.Generator
) -> Float[np.ndarray, "row site"]:
    """The `_population`. The chains' program is compiled meanwhile."""
    like = _Frame.of(np.zeros((_POPULATION, len(problem.sites))))
    state = _start.jitted(jax.random.key(0), like.population[0])
    lowered = _advance.jitted.lower(problem, like, state)  # NumPyro traces on one thread at a time.
    with ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(in_float64(lowered.compile))
        positions = _population(problem, random)
        compiling.result()
    return positions


def _settled(
    problem: InverseProblem, trials: Sequence[Values], random: np.random.Generator
) -> tuple[InverseProblem, Float[np.ndarray, "row site"]]:
    """The problem to sample, which is the frozen one if that will do; and rough draws of it."""
    if first := frozen_at(problem, trials):
        positions = _rough_draws(jax.device_put(first), random)
        _, sites = _evaluated(jax.device_put(first), positions[:_ROWS])
        draws = [
            {**trials[0], **{name: own[i] for name, own in sites.items()}} for i in range(_ROWS)
        ]
        if (quick := frozen_at(problem, draws)) and agrees(problem, quick, draws):
            return jax.device_put(quick), positions
    return (problem := jax.device_put(problem)), _rough_draws(problem, random)


def _blocks(
    problem: InverseProblem, frame: _Frame, seed: int
) -> Iterator[tuple[np.ndarray, Arrays]]:
    """The chains' positions and stats, a block at a time, the warm-up included."""
    keys = jax.random.split(jax.random.key(seed), _CHAINS)
    states = [_start.jitted(keys[i], frame.population[i]) for i in range(_CHAINS)]
    _advance.jitted.lower(problem, frame, states[0]).compile()  # Once, and not on every thread.

    def advance(state: HMCState) -> tuple[HMCState, tuple[Array, Arrays]]:
        return jax.block_until_ready(_advance.jitted(problem, frame, state))

    while True:
        ends = in_threads(advance, states)
        states = [state for state, _ in ends]
        yield jax.tree.map(lambda *chains: np.stack(chains), *(block for _, block in ends))


def run_chains(
    problem: InverseProblem, trials: Sequence[Values], most_draws: int, seed: int, progress: bool
) -> Chains:
    """Run until the chains converge, or each has `most_draws`. `trials` are points of the prior."""
    kept = []
    with progress_bar(_WARM_UP_BLOCKS + _LEAST_BLOCKS, "calibrating", "block", progress) as bar:
        problem, rough = _settled(problem, trials, np.random.default_rng(seed))
        for number, block in enumerate(_blocks(problem, _Frame.of(rough), seed)):
            bar.total = max(bar.total, number + 1)
            bar.update()
            if number < _WARM_UP_BLOCKS:
                continue
            kept.append(block)
            positions, stats = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)
            rhats, sizes = map(np.asarray, diagnose(np.moveaxis(positions, -1, 0)))
            rhat, ess = max(rhats), min(sizes)
            converged = bool(rhat <= MAX_RHAT and ess >= MIN_ESS)
            if len(kept) * _BLOCK >= most_draws or (converged and len(kept) >= _LEAST_BLOCKS):
                break
    _, sites = _evaluated(problem, np.concatenate(positions))
    sites = {name: values.reshape(_CHAINS, -1) for name, values in sites.items()}
    return Chains(sites, stats, rhat, ess, converged)
