"""Draws of a noise that few runs leave unsure, for the posterior of the curve to average over.

The *variants* come in pairs, the first of which is the best estimate. Pair k has two changes.

1. The parameters of each C_s are drawn from the normal approximation to their posterior.
2. The mean of each replicated source is moved up by δ_k(u) in one of the pair, and down by as much
   in the other. That widens the posterior, and leaves its mean where it was.

The second allows for what the parameters miss. Let c(u) be the model's variance of one run, and
s²(u) the plain variance of the n runs near u, with ν = n − 1 degrees of freedom. For M curves that
learn together, the model is taken to be worth ν₀ = 2·M values there, and the two are averaged:

    v = (ν₀·c + ν·s²) / (ν₀ + ν).

Let l(u) be the part of s² that the runs' `levels` explain, or all of it where runs are too short to
tell. That part has only M·ν degrees of freedom. The model already has a normal error of variance
c / n, and δ_k makes up the difference:

    δ_k² = max(0, t_k²·l + z_k²·max(0, v − l) − z_k²·c) / n,

where the t_k and z_k are evenly spaced quantiles of |t| and of a unit normal's size. So δ widens
the band where the runs scatter more than a smooth model can follow, as on a moving peak's flanks.

benchmarks/against_mean.py checks the constants.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import convolve1d
from scipy.special import ndtri, stdtrit

from dgpfco_jax.noise.batch import AlignedSource, Batch
from dgpfco_jax.noise.joint.learning import JointModel
from dgpfco_jax.noise.levels import fit_levels

# The widest pair stands for the outer eighth of the errors, which a 95% interval rests on.
_PAIRS = 8
VARIANTS = 2 * _PAIRS
# A curve has variants if the log sd of a source's noise is less sure than this. A pool would store
# them for every curve, so it waits until they add about 1% to the variance.
_UNSURE_ALONE = 0.01
_UNSURE_IN_POOL = 0.08
# ν₀, for each curve that the model was learnt from.
_MODEL_WORTH = 2.0
# s² / c is averaged over neighbours with these weights, so that δ is smooth along x.
_NEIGHBOURS = np.array([1.0, 2.0, 3.0, 2.0, 1.0])


def unsure_curves(batch: Batch, model: JointModel, pooled: int) -> Int[np.ndarray, " unsure"]:
    """The curves that need variants, where `pooled` curves learn together."""
    doubt = np.zeros(len(batch.names))
    for run_model in model.run_models.values():
        doubt = np.maximum(doubt, run_model.level_sd())
    return np.flatnonzero(doubt > (_UNSURE_IN_POOL if pooled > 1 else _UNSURE_ALONE))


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


def _level_variance(
    source: AlignedSource, plain: Float[np.ndarray, "point curve"]
) -> Float[np.ndarray, "point curve"]:
    """l, given s². Each curve is repeated `VARIANTS` − 1 times in a row."""
    variance = plain.copy()
    for first in range(0, len(source.values), VARIANTS - 1):
        if (found := fit_levels(source.values[first])) is not None:
            of_one_run = np.sum(found.of_runs**2, axis=0) / found.error.freedom
            variance[:, first : first + VARIANTS - 1] = of_one_run[:, None]
    return variance


def _shift(
    batch: Batch, model: JointModel, source: AlignedSource, pooled: int, pair: np.ndarray
) -> Float[np.ndarray, "point curve"]:
    """δ of each curve, in the pair that it stands for."""
    noise = model.run_models[source.name].noise(batch).broadcast(batch.x.shape)
    modelled = noise.variance * model.factor**2  # c
    ratio, freedom = _plain_over_model(source, modelled)
    worth = _MODEL_WORTH * pooled  # ν₀
    averaged = modelled * (worth + freedom * ratio) / (worth + freedom)  # v
    level = _level_variance(source, modelled * ratio)  # l
    probability = 0.5 + 0.5 * (pair + 0.5) / _PAIRS
    student = stdtrit(pooled * np.maximum(freedom, 1.0), probability)
    normal = ndtri(probability)
    wanted = student**2 * level + normal**2 * np.maximum(averaged - level, 0.0)
    lacking = np.maximum(wanted - normal**2 * modelled, 0.0) * (pair > 0)
    return np.sqrt(lacking / np.maximum(source.counts, 1))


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
