"""Apply a noise model to a suite."""

import numpy as np

from dgpfco_jax.curves.suite import Suite, grid_of
from dgpfco_jax.errors import about
from dgpfco_jax.noise import paper
from dgpfco_jax.noise.aligned import align
from dgpfco_jax.noise.observation import Observation

NOISE_MODELS = ("paper",)


def observe(suite: Suite, model: str, pool: bool, seed: int) -> dict[str, Observation]:
    """Every curve's observation. With `pool`, curves with the same kinds of sources learn together."""
    families: dict[tuple[object, ...], dict[str, list]] = {}
    for name, sources in suite.items():
        ordered = sorted(sources, key=lambda source: source.name)
        families.setdefault(tuple((s.name, s.kind, s.biased) for s in ordered), {})[name] = ordered
    observations = {}
    for family in families.values():
        # A curve whose arithmetic fails ends as NaN, which the sampler reports by name.
        with np.errstate(all="ignore"):
            batch = align(family, pool)
            variants = [[c] for c in paper.combine(batch, suite._recipe, pool)]
            for name, unit, combined in zip(batch.names, batch.unit, variants, strict=True):
                with about(f"curve {name!r}"):
                    observations[name] = Observation.standardised(
                        grid_of(suite[name]), unit, combined
                    )
    return {name: observations[name] for name in suite}
