"""The settings that decide a curve's draws.

The seed of a run of chains is SHA-256(seed, run's number, curve's name, curve's data). So a curve's
random numbers depend neither on where it runs nor on the other curves, and separate fits of
different data have independent draws.
"""

import hashlib
from typing import NamedTuple

import numpy as np

from dgpfco_jax.model.models import Priors
from dgpfco_jax.model.own import FitModel
from dgpfco_jax.sampling import SchemeName
from dgpfco_jax.sampling.programs import Problem
from dgpfco_jax.sampling.schedule import WATCHED, Budget


def stream(label: str, problem: Problem) -> np.uint64:
    """A seed from some text and a curve's data, whatever their padding and rounding errors."""
    seen = np.asarray(problem.noise.observed)
    with np.errstate(all="ignore"):
        in_noise_sds = np.asarray(problem.y)[seen] / np.sqrt(problem.noise.variances)[seen]
    coarse = np.round(in_noise_sds, 1) + 0.0  # The sum turns −0 into 0.
    digest = hashlib.sha256(label.encode(errors="replace") + coarse.astype("<f8").tobytes())
    return np.frombuffer(digest.digest()[:8], "<u8")[0]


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

    def stream(self, name: str, run: int, problem: Problem) -> np.uint64:
        """The seed of one run on one curve."""
        return stream(f"{self.seed}/{run}/{name}", problem)
