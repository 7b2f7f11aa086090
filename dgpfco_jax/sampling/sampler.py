"""The settings that decide a curve's draws.

The seed of a run of chains is SHA-256(seed, run's number, curve's name), so a curve's random
numbers depend neither on where it runs nor on the other curves.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from dgpfco_jax.model.models import Priors
from dgpfco_jax.model.own import FitModel
from dgpfco_jax.sampling import SchemeName
from dgpfco_jax.sampling.schedule import WATCHED, Budget


class Sampler(NamedTuple):
    """The model, and how it is sampled."""

    model: FitModel
    scheme: SchemeName
    priors: Priors
    budget: Budget
    seed: int

    @property
    def watched(self) -> tuple[str, ...] | None:
        """The quantities that must converge. `None` is for every site, as in a user's model."""
        return WATCHED if isinstance(self.model, str) else None

    def stream(self, name: str, run: int) -> np.uint64:
        """A seed that depends on the fit's, on the curve's name and on the run alone."""
        digest = hashlib.sha256(f"{self.seed}/{run}/{name}".encode(errors="replace")).digest()
        return np.frombuffer(digest[:8], "<u8")[0]
