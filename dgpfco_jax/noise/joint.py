"""The `joint` noise model: each source's own covariance, combined by generalised least squares."""

import numpy as np
import scipy.linalg

from dgpfco_jax._base import checks
from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.noise.batch import CHUNK_POINTS, Batch, shared
from dgpfco_jax.noise.chains import Estimate, merge_all
from dgpfco_jax.noise.learning import Model, learn
from dgpfco_jax.noise.runs import LEVEL
from dgpfco_jax.noise.standardised import Combined, SourceNoise

# Where the log sd of a source's noise is less sure than this, the fit averages over variants.
# A pool would store them for every curve, so it waits until they add about 1% to the variance.
_UNSURE = {False: 0.04, True: 0.08}
_VARIANTS = 8


def _with_dense(
    batch: Batch, model: Model, curve: int, rest: Estimate | None, sources: dict[str, SourceNoise]
) -> Combined:
    """Generalised least squares in dense algebra, for sources whose covariance is a matrix."""
    n, parts = batch.sizes[curve], []
    checks.at_most(n, checks.MAX_DENSE_POINTS, "points with a dense covariance")
    if rest is not None:
        noise = rest.noise.curve(curve, n)
        seen = noise.observed
        parts.append((rest.y[:n, curve], seen, noise.to_dense()[np.ix_(seen, seen)]))
    for runs in (runs for runs in batch.sources if runs.kind == "cov"):
        seen = runs.counts[:n, curve] > 0
        drift = model.biases[runs.name].estimate().noise
        cov = runs.cov[curve] + drift.curve(curve, n).to_dense()[np.ix_(seen, seen)]
        parts.append(((runs.mean - sources[runs.name].offset)[:n, curve], seen, cov))
    (y, seen, cov), *others = parts
    if others:
        precision, weighted = np.zeros((n, n)), np.zeros(n)
        for y, seen, cov in parts:
            inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(cov), np.eye(len(cov)))
            precision[np.ix_(seen, seen)] += inverse
            weighted[seen] += inverse @ y[seen]
        seen, y = precision.diagonal() > 0, np.zeros(n)
        cov = scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(precision[np.ix_(seen, seen)]), np.eye(seen.sum())
        )
        y[seen] = cov @ weighted[seen]
    return Combined.of(batch, curve, y, DenseNoise(cov).placed(np.flatnonzero(seen), n), sources)


def _combine_alike(batch: Batch, model: Model) -> list[Combined]:
    """Curves that are members of the same patterns."""
    parts, common, sources = [], [], {}
    for runs in batch.sources:
        drift = model.biases[runs.name].estimate()
        pattern = model.pattern(runs.name)
        offset = drift.y
        if runs.name in model.runs:
            run = model.runs[runs.name].noise(batch)
            sd = np.sqrt(run.variance) * model.factor
            if pattern is not None:
                run = run.times(np.sqrt(pattern.own))
                offset = offset + pattern.values
                common.append(pattern.error)
            estimate = runs.averaged(run)
        else:
            estimate = runs.given()
            sd = np.sqrt(runs.variance * np.maximum(runs.counts, 1))
        sources[runs.name] = SourceNoise(np.broadcast_to(drift.y, batch.x.shape), sd)
        if runs.kind != "cov":
            noise = estimate.noise.plus(drift.noise).only(runs.seen)
            parts.append(Estimate((estimate.y - offset) * runs.seen, noise))
    total = merge_all(parts) if parts else None
    if total is not None:
        for error in common:
            total = total._replace(noise=total.noise.plus(error))
    if total is None or len(parts) < len(batch.sources):
        return [
            _with_dense(batch, model, curve, total, sources) for curve in range(len(batch.names))
        ]
    combined = Combined.split(batch, total, sources)
    return [
        c._replace(noise=c.noise.scaled(f**2)) for c, f in zip(combined, model.factor, strict=True)
    ]


def _combine(batch: Batch, model: Model) -> list[Combined]:
    kinds = sum(
        (p.members * 2**i for i, p in enumerate(model.patterns.values())),
        np.zeros(len(batch.names), int),
    )
    # Curves with one noise between them cost almost nothing each; the others go in chunks.
    columns = [
        batch.x,
        *(runs.counts for runs in batch.sources),
        *(runs.variance for runs in batch.sources),
        *(fitted.point.T for fitted in model.runs.values()),
        *(drift.own_sd for drift in model.biases.values()),
    ]
    alike = all(shared(array).shape[1] == 1 for array in columns)
    width = max(1, CHUNK_POINTS * (30 if alike else 1) // len(batch.x))
    combined: dict[int, Combined] = {}
    for kind in np.unique(kinds):
        curves = np.flatnonzero(kinds == kind)
        for chunk in np.split(curves, range(width, curves.size, width)):
            combined.update(
                zip(chunk, _combine_alike(batch.take(chunk), model.take(chunk)), strict=True)
            )
    return [combined[curve] for curve in range(kinds.size)]


def combine(batch: Batch, pool: bool) -> list[list[Combined]]:
    """Each curve's best estimate, and then, if its noise is unsure, variants of it."""
    model = learn(batch, pool)
    variants = [[best] for best in _combine(batch, model)]
    doubt = [np.linalg.norm(m.root[:, LEVEL], axis=-1) for m in model.runs.values()]
    index = np.repeat(
        np.flatnonzero(np.max([np.zeros(len(variants)), *doubt], axis=0) > _UNSURE[pool]),
        _VARIANTS - 1,
    )
    if index.size:
        varied, random = model.take(index), np.random.default_rng(0)
        for name, fitted in varied.runs.items():
            # Fixed normals, so that the noise depends on the data alone. With the best estimate
            # as one more row of zeros, each parameter's have mean 0 and variance 1.
            normal = random.standard_normal((_VARIANTS - 1, fitted.root.shape[-1]))
            normal = (
                (normal - normal.mean(axis=0))
                / normal.std(axis=0)
                * np.sqrt(_VARIANTS / (_VARIANTS - 1))
            )
            moves = np.einsum(
                "cij,cj->ci", fitted.root, np.resize(normal, (index.size, normal.shape[1]))
            )
            varied.runs[name] = fitted._replace(point=fitted.point + moves)
        for curve, variant in zip(index, _combine(batch.take(index), varied), strict=True):
            variants[curve].append(variant)
    return variants
