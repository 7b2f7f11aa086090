"""The settings that decide a curve's draws.

The random key of a block of steps is SHA-256(seed, block number, curve's name), so a curve's random
numbers depend neither on where it runs nor on the other curves.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from dgpfco_jax.model.models import ModelName, Priors
from dgpfco_jax.sampling import SchemeName
from dgpfco_jax.sampling.programs import Stream
from dgpfco_jax.sampling.schedule import Budget


class Sampler(NamedTuple):
    """The model, and how it is sampled."""

    model: ModelName
    scheme: SchemeName
    priors: Priors
    budget: Budget
    seed: int

    def stream(self, name: str, block: int) -> Stream:
        """A random key that depends on the seed, the curve's name and the block alone."""
        digest = hashlib.sha256(f"{self.seed}/{block}/{name}".encode(errors="replace")).digest()
        return np.frombuffer(digest[:8], "<u4")
