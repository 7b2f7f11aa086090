"""Apply a noise model to a suite: each curve's sources → (ȳ, Σ_ε), standardised.

There is no mathematics here. Curves are sorted into batches, each of which is aligned, combined by
`joint` or `paper`, and standardised.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np

from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.threads import in_threads
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe, Suite, grid_of
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.noise import joint, paper
from dgpfco_jax.noise.aligning import align
from dgpfco_jax.noise.batch import CHUNK_POINTS
from dgpfco_jax.noise.combined import standardise
from dgpfco_jax.noise.standardised import StandardisedCurve

NoiseModel: TypeAlias = Literal["joint", "paper"]
NOISE_MODELS: tuple[NoiseModel, ...] = get_args(NoiseModel)

_Curves: TypeAlias = Mapping[str, Sequence[Source]]


def _failed(sources: Sequence[Source]) -> StandardisedCurve:
    """A curve of NaN, which the sampler reports by name."""
    grid = grid_of(sources)
    size = np.unique(grid).size
    return StandardisedCurve(
        grid,
        centre=0.0,
        scale=1.0,
        y=np.full((1, size), np.nan),
        noises=(MarkovNoise.diagonal(np.ones(size)),),
        prior_mean=np.zeros(size),
        sources={},
    )


def _combine_batch(
    curves: _Curves, model: NoiseModel, recipe: Recipe, pool: bool
) -> dict[str, StandardisedCurve]:
    batch = align(curves, pool)
    if model == "joint":
        variants = joint.combine(batch, pool)
    else:
        variants = [[only] for only in paper.combine(batch, recipe, pool)]
    standardised = {}
    for name, unit, its_variants in zip(batch.names, batch.unit, variants, strict=True):
        with about(f"curve {name!r}"):
            standardised[name] = standardise(grid_of(curves[name]), unit, its_variants)
    return standardised


def _combine_or_fail(
    curves: _Curves, model: NoiseModel, recipe: Recipe, pool: bool
) -> dict[str, StandardisedCurve]:
    """Outside a pool, a curve whose arithmetic fails ends as NaN and leaves the others unharmed."""
    try:
        with np.errstate(all="ignore"):
            return _combine_batch(curves, model, recipe, pool)
    except np.linalg.LinAlgError:
        if len(curves) == 1:
            return {name: _failed(sources) for name, sources in curves.items()}
        if pool:
            raise InputError(
                "no one noise model suits these curves; check their units, or pass pool=False"
            ) from None
    one_by_one: dict[str, StandardisedCurve] = {}
    for name, sources in curves.items():
        one_by_one |= _combine_or_fail({name: sources}, model, recipe, pool)
    return one_by_one


def _batches(suite: Suite, pool: bool) -> list[_Curves]:
    """Curves whose sources are alike. Outside a pool they are also of one size, and chunked."""
    alike: dict[tuple[int, tuple[object, ...]], dict[str, list[Source]]] = {}
    for name, sources in suite.items():
        ordered = sorted(sources, key=lambda source: source.name)
        size = 0 if pool else np.unique(grid_of(sources)).size
        kinds = tuple((source.name, source.kind, source.biased) for source in ordered)
        alike.setdefault((size, kinds), {})[name] = ordered
    batches: list[_Curves] = []
    for (size, _), curves in alike.items():
        names = list(curves)
        width = len(names) if pool else max(1, CHUNK_POINTS // size)
        for first in range(0, len(names), width):
            batches.append({name: curves[name] for name in names[first : first + width]})
    return batches


def combine_suite(suite: Suite, model: NoiseModel, pool: bool) -> dict[str, StandardisedCurve]:
    """Every curve's ȳ and Σ_ε, by name.

    With `pool`, curves with like sources learn together.

    Raises:
        InputError: a source's noise is neither given nor can be learnt, a curve's ȳ is constant, or
            the curves of a pool suit no one noise model.
    """
    parts = in_threads(
        lambda curves: _combine_or_fail(curves, model, suite.recipe, pool), _batches(suite, pool)
    )
    found = {name: curve for part in parts for name, curve in part.items()}
    return {name: found[name] for name in suite}
