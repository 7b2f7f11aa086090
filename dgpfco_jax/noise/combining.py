"""Apply a noise model to a suite."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.threads import in_threads
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite, grid_of
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.noise import joint, paper
from dgpfco_jax.noise.batch import CHUNK_POINTS, align
from dgpfco_jax.noise.standardised import StandardisedCurve

NOISE_MODELS = ("joint", "paper")

Curves = Mapping[str, Sequence[Source]]


def _observe_alike(
    suite: Suite, curves: Curves, model: str, pool: bool
) -> dict[str, StandardisedCurve]:
    """A curve whose arithmetic fails ends as NaN, which the sampler reports by name."""
    with np.errstate(all="ignore"):
        batch = align(curves, pool)
        try:
            variants = (
                joint.combine(batch, pool)
                if model == "joint"
                else [[c] for c in paper.combine(batch, suite.recipe, pool)]
            )
        except np.linalg.LinAlgError:
            if pool and len(curves) > 1:
                raise InputError(
                    "no one noise model suits these curves; check their units, or pass pool=False"
                ) from None
            if len(curves) > 1:
                return {
                    name: _observe_alike(suite, {name: curves[name]}, model, pool)[name]
                    for name in curves
                }
            blank, name = np.full(batch.sizes[0], np.nan), batch.names[0]
            noises = (MarkovNoise.diagonal(np.ones(blank.size)),)
            return {
                name: StandardisedCurve(
                    grid_of(curves[name]), 0.0, 1.0, blank[None], noises, np.zeros(blank.size), {}
                )
            }
        observations = {}
        for name, unit, combined in zip(batch.names, batch.unit, variants, strict=True):
            with about(f"curve {name!r}"):
                observations[name] = StandardisedCurve.standardised(
                    grid_of(curves[name]), unit, combined
                )
    return observations


def combine_suite(suite: Suite, model: str, pool: bool) -> dict[str, StandardisedCurve]:
    """Every curve's observation. With `pool`, curves with like sources learn together."""
    families: dict[tuple[Any, ...], dict[str, list[Source]]] = {}
    for name, sources in suite.items():
        ordered = sorted(sources, key=lambda source: source.name)
        size = 0 if pool else np.unique(grid_of(sources)).size
        kinds = [(source.name, source.kind, source.biased) for source in ordered]
        families.setdefault((size, *kinds), {})[name] = ordered
    chunks = []
    for (size, *_), family in families.items():
        names = list(family)
        width = len(family) if pool else max(1, CHUNK_POINTS // size)
        chunks += [
            {name: family[name] for name in names[i : i + width]}
            for i in range(0, len(names), width)
        ]
    found = in_threads(lambda chunk: _observe_alike(suite, chunk, model, pool), chunks)
    observations = {name: seen for part in found for name, seen in part.items()}
    return {name: observations[name] for name in suite}
