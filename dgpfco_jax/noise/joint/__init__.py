"""The `joint` noise model: each source's own covariance, combined by generalised least squares.

The formulas are in the docstring of `noise`, and `learning` gives their parts. `markov` combines
the sources in O(n). Those whose C_s is given as a matrix then join the result for the others, in
dense algebra. Where few replicates leave C_s unsure, ȳ and Σ_ε are computed again for each variant.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from dgpfco_jax._base import checks
from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.noise.batch import (
    CHUNK_POINTS,
    AlignedSource,
    Batch,
    chunked,
    collapsed,
    same_for_all,
)
from dgpfco_jax.noise.joint.learning import (
    VARIANTS,
    JointModel,
    LearntBiases,
    ShownBias,
    drawn,
    learn_joint_model,
    unsure_curves,
)
from dgpfco_jax.noise.markov import BatchNoise, Estimate, merge_all
from dgpfco_jax.noise.standardised import Combination, Combined, SourceNoise

# Curves that have one noise between them cost almost nothing each, so a chunk holds this many
# times more of them.
_SAME_NOISE_CHUNKS = 30


def _inverse(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(matrix)))


def _dense(y: np.ndarray, seen: np.ndarray, cov: Float[np.ndarray, "seen seen"]) -> Combined:
    return Combined(y, DenseNoise(cov).placed(np.flatnonzero(seen), y.size))


def _merge_dense(estimates: Sequence[Combined]) -> Combined:
    if len(estimates) == 1:
        return estimates[0]
    n = estimates[0].y.size
    precision, weighted = np.zeros((n, n)), np.zeros(n)
    for y, noise in estimates:
        seen = noise.observed
        inverse = _inverse(noise.to_dense()[np.ix_(seen, seen)])
        precision[np.ix_(seen, seen)] += inverse
        weighted[seen] += inverse @ y[seen]
    seen = precision.diagonal() > 0
    cov = _inverse(precision[np.ix_(seen, seen)])
    y = np.zeros(n)
    y[seen] = cov @ weighted[seen]
    return _dense(y, seen, cov)


def _with_dense_sources(
    batch: Batch, model: JointModel, curve: int, others: Estimate | None
) -> Combined:
    """One curve's sources whose covariance is a matrix, merged with the `others`' estimate."""
    n = batch.sizes[curve]
    checks.at_most(n, checks.MAX_DENSE_POINTS, "points with a dense covariance")
    estimates = [Combined(others.y[:n, curve], others.noise.curve(curve, n))] if others else []
    for source in batch.of_kind("cov"):
        seen = source.counts[:n, curve] > 0
        bias = model.biases[source.name].for_one_curve()
        cov = source.cov[curve] + bias.noise.curve(curve, n).to_dense()[np.ix_(seen, seen)]
        estimates.append(_dense((source.mean - bias.y)[:n, curve], seen, cov))
    return _merge_dense(estimates)


def _source_estimate(batch: Batch, model: JointModel, source: AlignedSource) -> Estimate:
    """z_s with Σ_s."""
    bias = model.biases[source.name].for_one_curve()
    offset = bias.y - model.shifts.get(source.name, 0.0)
    if source.name in model.run_models:
        run = model.run_models[source.name].noise(batch)
        if (pattern := model.pattern(source.name)) is not None:
            run = run.times(np.sqrt(pattern.own_share))
            offset = offset + pattern.values
        noise = source.averaged(run)
    else:
        noise = BatchNoise.white(collapsed(source.variance))
    return Estimate((source.mean - offset) * source.seen, noise.plus(bias.noise).only(source.seen))


def _source_noise(batch: Batch, model: JointModel, source: AlignedSource) -> SourceNoise:
    """The source's bias and the sd of one of its runs, to report."""
    if source.name in model.run_models:
        sd = np.sqrt(model.run_models[source.name].noise(batch).variance) * model.factor
    else:
        sd = np.sqrt(source.given_variance())
    return SourceNoise(model.biases[source.name].offset, sd)


def _combine_chunk(batch: Batch, model: JointModel) -> list[Combined]:
    """ȳ and Σ_ε of curves that are members of the same families."""
    total = None
    if sources := [source for source in batch.sources if source.kind != "cov"]:
        total = merge_all([_source_estimate(batch, model, source) for source in sources])
        for source in sources:
            if (pattern := model.pattern(source.name)) is not None:
                total = Estimate(total.y, total.noise.plus(pattern.error))
    if total is None or batch.of_kind("cov"):
        # Where any noise is given, φ is 1.
        return [_with_dense_sources(batch, model, i, total) for i in range(len(batch.names))]
    curves = zip(Combined.split(batch, total), model.factor, strict=True)
    return [Combined(y, noise.scaled(factor**2)) for (y, noise), factor in curves]


def _chunks(batch: Batch, model: JointModel) -> list[Int[np.ndarray, " _chunk"]]:
    """Sets of curves that are members of the same families, and few enough to fit in memory."""
    # Bit i says whether a curve has pattern i.
    membership = np.zeros(len(batch.names), int)
    for i, pattern in enumerate(model.patterns.values()):
        membership += pattern.members * 2**i
    what_sets_the_noise = [
        batch.x,
        *(source.counts for source in batch.sources),
        *(source.variance for source in batch.sources),
        *(source.floor for source in batch.sources),
        *(run_model.params.T for run_model in model.run_models.values()),
        *(bias.own_sd + bias.common_sd for bias in model.biases.values()),
    ]
    same_noise = all(map(same_for_all, what_sets_the_noise))
    points = CHUNK_POINTS * _SAME_NOISE_CHUNKS if same_noise else CHUNK_POINTS
    alike = (np.flatnonzero(membership == code) for code in np.unique(membership))
    return [chunk for curves in alike for chunk in chunked(curves, points // len(batch.x))]


def _combine_under(batch: Batch, model: JointModel) -> list[Combined]:
    """Each curve's ȳ and Σ_ε under one setting of the parameters."""
    combined: dict[int, Combined] = {}
    for chunk in _chunks(batch, model):
        found = _combine_chunk(batch.take(chunk), model.take(chunk))
        combined.update(zip(chunk, found, strict=True))
    return [combined[curve] for curve in range(len(batch.names))]


def combine(
    batch: Batch, pool: bool, known: Mapping[str, ShownBias]
) -> tuple[Combination, LearntBiases]:
    """Each curve's best estimate, and then, if its noise is unsure, variants of it."""
    model, learnt = learn_joint_model(batch, pool, known)
    variants = [[best] for best in _combine_under(batch, model)]
    pooled = len(batch.names) if pool else 1
    unsure = unsure_curves(batch, model, pooled)
    if unsure.size:
        index = np.repeat(unsure, VARIANTS - 1)
        repeated = batch.take(index)
        found = _combine_under(repeated, drawn(repeated, model.take(index), pooled))
        for curve, variant in zip(index, found, strict=True):
            variants[curve].append(variant)
    sources = {source.name: _source_noise(batch, model, source) for source in batch.sources}
    return Combination(variants, sources), learnt
