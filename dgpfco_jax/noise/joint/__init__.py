"""The `joint` noise model: each source's own covariance, combined by generalised least squares.

With the parts that `learning` gives, and the symbols of this package's docstring,

    z_s = ȳ_s − b̂_s − p̂_s,      Σ_s = ω·C_s / n_s + B_s,
    V = (∑_s Σ_s⁻¹)⁻¹,      ȳ = V·∑_s Σ_s⁻¹·z_s,      Σ_ε = φ²·(V + ∑_s E_s).

`merging` does that in O(n). Sources whose C_s is given as a matrix then join the result for the
others, in dense algebra.

Few replicates leave C_s unsure. Then ȳ and Σ_ε are computed again for draws of it, with all else as
it was learnt: see `variants`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from dgpfco_jax._base import checks
from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.noise.batch import CHUNK_POINTS, AlignedSource, Batch, same_for_all
from dgpfco_jax.noise.joint.learning import (
    VARIANTS,
    JointModel,
    LearntBiases,
    ShownBias,
    drawn,
    learn_joint_model,
    unsure_curves,
)
from dgpfco_jax.noise.markov import Estimate
from dgpfco_jax.noise.merging import merge_all
from dgpfco_jax.noise.standardised import Combined, SourceNoise

# Curves that have one noise between them cost almost nothing each, so a chunk holds this many
# times more of them.
_SAME_NOISE_CHUNKS = 30


class _DenseEstimate(NamedTuple):
    """An estimate of one curve, with its covariance at the points that it has."""

    y: Float[np.ndarray, " point"]
    seen: Bool[np.ndarray, " point"]
    cov: Float[np.ndarray, "seen seen"]


def _inverse(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(matrix)))


def _merge_dense(estimates: Sequence[_DenseEstimate]) -> _DenseEstimate:
    if len(estimates) == 1:
        return estimates[0]
    n = estimates[0].y.size
    precision, weighted = np.zeros((n, n)), np.zeros(n)
    for y, seen, cov in estimates:
        inverse = _inverse(cov)
        precision[np.ix_(seen, seen)] += inverse
        weighted[seen] += inverse @ y[seen]
    seen = precision.diagonal() > 0
    cov = _inverse(precision[np.ix_(seen, seen)])
    y = np.zeros(n)
    y[seen] = cov @ weighted[seen]
    return _DenseEstimate(y, seen, cov)


def _with_dense_sources(
    batch: Batch,
    model: JointModel,
    curve: int,
    others: Estimate | None,
    sources: Mapping[str, SourceNoise],
) -> Combined:
    """One curve's sources whose covariance is a matrix, merged with the `others`' estimate."""
    n, estimates = batch.sizes[curve], []
    checks.at_most(n, checks.MAX_DENSE_POINTS, "points with a dense covariance")
    if others is not None:
        noise = others.noise.curve(curve, n)
        seen = noise.observed
        cov = noise.to_dense()[np.ix_(seen, seen)]
        estimates.append(_DenseEstimate(others.y[:n, curve], seen, cov))
    for source in batch.of_kind("cov"):
        seen = source.counts[:n, curve] > 0
        bias = model.biases[source.name].for_one_curve()
        cov = source.cov[curve] + bias.noise.curve(curve, n).to_dense()[np.ix_(seen, seen)]
        estimates.append(_DenseEstimate((source.mean - bias.y)[:n, curve], seen, cov))
    y, seen, cov = _merge_dense(estimates)
    return Combined.of(batch, curve, y, DenseNoise(cov).placed(np.flatnonzero(seen), n), sources)


def _source_estimate(
    batch: Batch, model: JointModel, source: AlignedSource
) -> tuple[Estimate, SourceNoise]:
    """z_s with Σ_s; and, to report, the source's bias and the sd of one of its runs."""
    bias = model.biases[source.name].for_one_curve()
    offset = bias.y - model.shifts.get(source.name, 0.0)
    if source.name in model.run_models:
        run = model.run_models[source.name].noise(batch)
        run_sd = np.sqrt(run.variance) * model.factor
        if (pattern := model.pattern(source.name)) is not None:
            run = run.times(np.sqrt(pattern.own_share))
            offset = offset + pattern.values
        mean = source.averaged(run)
    else:
        mean = source.given()
        run_sd = np.sqrt(source.variance * np.maximum(source.counts, 1))
    noise = mean.noise.plus(bias.noise).only(source.seen)
    estimate = Estimate((mean.y - offset) * source.seen, noise)
    return estimate, SourceNoise(np.broadcast_to(bias.y, batch.x.shape), run_sd)


def _combine_chunk(batch: Batch, model: JointModel) -> list[Combined]:
    """ȳ and Σ_ε of curves that are members of the same families."""
    estimates, sources = [], {}
    for source in batch.sources:
        estimate, sources[source.name] = _source_estimate(batch, model, source)
        if source.kind != "cov":
            estimates.append(estimate)
    total = None
    if estimates:
        total = merge_all(estimates)
        for source in batch.sources:
            if (pattern := model.pattern(source.name)) is not None:
                total = Estimate(total.y, total.noise.plus(pattern.error))
    if total is None or batch.of_kind("cov"):
        # Where any noise is given, φ is 1.
        curves = range(len(batch.names))
        return [_with_dense_sources(batch, model, curve, total, sources) for curve in curves]
    return [
        combined._replace(noise=combined.noise.scaled(factor**2))
        for combined, factor in zip(
            Combined.split(batch, total, sources), model.factor, strict=True
        )
    ]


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
    width = max(1, points // len(batch.x))
    chunks = []
    for code in np.unique(membership):
        curves = np.flatnonzero(membership == code)
        chunks += np.split(curves, range(width, curves.size, width))
    return chunks


def _combine_under(batch: Batch, model: JointModel) -> list[Combined]:
    """Each curve's ȳ and Σ_ε under one setting of the parameters."""
    combined: dict[int, Combined] = {}
    for chunk in _chunks(batch, model):
        found = _combine_chunk(batch.take(chunk), model.take(chunk))
        combined.update(zip(chunk, found, strict=True))
    return [combined[curve] for curve in range(len(batch.names))]


def combine(
    batch: Batch, pool: bool, known: Mapping[str, ShownBias]
) -> tuple[list[list[Combined]], LearntBiases]:
    """Each curve's best estimate, and then, if its noise is unsure, variants of it."""
    model, learnt = learn_joint_model(batch, pool, known)
    variants = [[best] for best in _combine_under(batch, model)]
    pooled = len(batch.names) if pool else 1
    unsure = unsure_curves(batch, model, pooled)
    if unsure.size:
        index = np.repeat(unsure, VARIANTS - 1)
        repeated = batch.take(index)
        draws = drawn(repeated, model.take(index), pooled)
        found = _combine_under(repeated, draws)
        for curve, variant in zip(index, found, strict=True):
            variants[curve].append(variant)
    return variants, learnt
