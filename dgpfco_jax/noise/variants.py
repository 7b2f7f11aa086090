"""Draws of a noise that few runs leave unsure, for the posterior of the curve to average over.

The *variants* come in pairs, the first of which is the best estimate. Pair k has two changes.

1. The parameters of each C_s are drawn from the normal approximation to their posterior.
2. The mean of each replicated source is moved up by δ_k(u) in one of the pair, and down by as much
   in the other. That widens the posterior, and leaves its mean where it was.

The second allows for what the parameters miss. Let c(u) be the model's variance of one run, and
s²(u) the plain variance of the n runs near u, with ν = n − 1 degrees of freedom. If the model is
worth ν₀ values there, the error of the runs' mean is Student's t with ν₀ + ν − 0.8,
times √(v / n):

    v = (ν₀·c + ν·s²) / (ν₀ + ν).

The model already has a normal error of variance c / n, and δ_k makes up the difference:

    δ_k² = max(0, t_k²·v − z_k²·c) / n,

where the t_k and z_k are evenly spaced quantiles of |t| and of a unit normal's size. The model's
worth grows with the values that it has seen elsewhere:

    ν₀ = κ·ν·(M·m − 1)²,      m = (tr R)² / tr R²,

for M curves that learn together, and R the correlation matrix of C_s. So m counts the independent
values in one run. Where noise is short-range, m is large and δ is small. Where runs move as a
whole, by an offset or a gain, m is near 1 and the interval is at least about Student's.

benchmarks/replicates.py checks the constants by the coverage of lone curves of 3, 5 and 10 runs,
and benchmarks/simulation.py by their scores.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import convolve1d
from scipy.special import ndtri, stdtrit

from dgpfco_jax.noise.batch import AlignedSource, Batch
from dgpfco_jax.noise.batch_noise import BatchNoise
from dgpfco_jax.noise.filtering import apply, outer
from dgpfco_jax.noise.learning import JointModel

# The widest pair stands for the outer eighth of the errors, which a 95% interval rests on.
_PAIRS = 8
VARIANTS = 2 * _PAIRS
# A curve has variants if the log sd of a source's noise is less sure than this. A pool would store
# them for every curve, so it waits until they add about 1% to the variance.
_UNSURE_ALONE = 0.04
_UNSURE_IN_POOL = 0.08
# κ. With it, the model is worth as much as the runs themselves at m = 5.5.
_MODEL_WORTH = 0.05
# Whole runs differ with heavier tails than a normal's, so t loses this much of its freedom.
# Chosen on sets of three weekdays of electricity demand, which Student's own interval undercovers.
_FREEDOM_LOST = 0.8
# s² / c is averaged over neighbours with these weights, so that δ is smooth along x.
_NEIGHBOURS = np.array([1.0, 2.0, 3.0, 2.0, 1.0])


def unsure_curves(batch: Batch, model: JointModel, pool: bool) -> Int[np.ndarray, " unsure"]:
    """The curves that need variants."""
    doubt = np.zeros(len(batch.names))
    for run_model in model.run_models.values():
        doubt = np.maximum(doubt, run_model.level_sd())
    return np.flatnonzero(doubt > (_UNSURE_IN_POOL if pool else _UNSURE_ALONE))


def independent_values(noise: BatchNoise) -> Float[np.ndarray, " curve"]:
    """m, over the observed points, in O(n).

    With G_i = ∑_{j<i} (A_{i−1} ⋯ A_{j+1}·c_j)·(…)ᵀ, row i of R left of its diagonal has the sum
    of squares h_iᵀ·G_i·h_i.
    """
    points = np.isfinite(noise.variance).sum(axis=0)
    unit = noise.times(noise.variance**-0.5)
    gram, squares = np.zeros(unit.transition.shape[1:]), 1.0 * points
    for transition, readout, cross in zip(unit.transition, unit.readout, unit.cross, strict=True):
        squares += 2.0 * np.vecdot(readout, apply(gram, readout))
        gram = transition @ gram @ transition.mT + outer(cross, cross)
    return points**2 / squares


def _plain_over_model(
    source: AlignedSource, variance: Float[np.ndarray, "point curve"]
) -> tuple[Float[np.ndarray, "point curve"], Float[np.ndarray, "point curve"]]:
    """s² / c and ν, each averaged over neighbours. Both are zero away from the replicates."""
    squares = np.column_stack(
        [
            np.nansum((runs - mean) ** 2, axis=0)
            for runs, mean in zip(source.values, source.mean.T, strict=True)
        ]
    )

    def near(values: np.ndarray) -> np.ndarray:
        return convolve1d(1.0 * values, _NEIGHBOURS, axis=0, mode="constant")

    freedom = near(np.maximum(source.counts - 1, 0))
    ratio = near(squares / variance) / np.maximum(freedom, 1.0)
    return ratio, freedom / np.maximum(near(source.counts > 0), 1.0)


def _shift(
    batch: Batch, model: JointModel, source: AlignedSource, pooled: int, pair: np.ndarray
) -> Float[np.ndarray, "point curve"]:
    """δ of each curve, in the pair that it stands for."""
    noise = model.run_models[source.name].noise(batch).broadcast(batch.x.shape)
    variance = noise.variance * model.factor**2  # c
    ratio, freedom = _plain_over_model(source, variance)
    elsewhere = pooled * independent_values(noise.only(source.counts > 0)) - 1.0
    worth = _MODEL_WORTH * (source.counts.max(axis=0) - 1) * elsewhere**2  # ν₀
    total = np.maximum(worth + freedom, 1.0)
    probability = 0.5 + 0.5 * (pair + 0.5) / _PAIRS
    student = stdtrit(np.maximum(total - _FREEDOM_LOST, 1.0), probability)
    wanted = student**2 * (worth + freedom * ratio) / total
    lacking = np.maximum(wanted - ndtri(probability) ** 2, 0.0) * (pair > 0)
    return np.sqrt(lacking * variance / np.maximum(source.counts, 1))


def drawn(batch: Batch, model: JointModel, pooled: int) -> JointModel:
    """The model of each variant but the first, which is the best estimate.

    Args:
        batch, model: with each curve `VARIANTS` − 1 times running, once for each such variant.
        pooled: M.
    """
    variant = np.resize(np.arange(1, VARIANTS), len(batch.names))
    pair, sign = variant // 2, (-1.0) ** variant
    # The normals are fixed, so that the noise depends on the data alone.
    random, draws = np.random.default_rng(0), _PAIRS - 1
    run_models = {}
    for name, fitted in model.run_models.items():
        normal = random.standard_normal((draws, fitted.cov_root.shape[-1]))
        # With the best estimate as a first row of zeros, each column has mean 0 and variance 1.
        normal = (normal - normal.mean(axis=0)) / normal.std(axis=0) * np.sqrt(_PAIRS / draws)
        moves = np.einsum("cij,cj->ci", fitted.cov_root, np.pad(normal, ((1, 0), (0, 0)))[pair])
        run_models[name] = fitted._replace(params=fitted.params + moves)
    shifts = {
        source.name: sign * _shift(batch, model, source, pooled, pair)
        for source in batch.of_kind("replicated")
    }
    return model._replace(run_models=run_models, shifts=shifts)
