"""Baryonic feedback: HMcode-2020's spectrum with baryons over that without (Mead et al. 2021).

It is a factor on any nonlinear spectrum. Its network comes with the package's theory, and takes
physical inputs alone, so it serves an emulator that has a theory of its own too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.conventions import FEEDBACK, Cosmology
from dgpfco_jax.cosmology.interpolation import Stencil
from dgpfco_jax.cosmology.parameters import Space
from dgpfco_jax.cosmology.theory.epochs import Epochs, inputs_today
from dgpfco_jax.cosmology.theory.errors import learnt_sd
from dgpfco_jax.cosmology.theory.model import Networks, Solved, Theory
from dgpfco_jax.cosmology.theory.network import NetworkAt
from dgpfco_jax.cosmology.theory.shipped import shipped_theory
from dgpfco_jax.cosmology.theory.wide_design import LOG_T_AGN

RANGE = Space((FEEDBACK,), LOG_T_AGN[:1], LOG_T_AGN[1:])
# A cosmology is covered if no input lies beyond the network's range by more than this share of it.
_MOST_EXCESS = 0.1


def _networks(theory: Theory) -> Networks:
    networks = theory.networks or shipped_theory().networks
    assert networks is not None
    return networks


def _with_heat(inputs: Numeric, log_T_AGN: Numeric, xp: ArrayModule) -> Numeric:
    return xp.concatenate([inputs, log_T_AGN + 0.0 * inputs[..., :1]], axis=-1)


def covers(theory: Theory, solved: Solved, xp: ArrayModule) -> Numeric:
    """Whether (..., 1) cosmologies are like those that the network was trained on."""
    inputs = _with_heat(inputs_today(solved, xp), RANGE.middle, xp)
    return _networks(theory).feedback.excess(inputs, xp) <= _MOST_EXCESS


def check(theory: Theory | None, cosmology: Cosmology) -> None:
    """Raise unless they are."""
    theory = theory or shipped_theory()
    if (bad := ~covers(theory, theory.linear.solve(cosmology, np), np)[..., 0]).any():
        complaint = " cannot be applied: the cosmology is too far beyond camb_emulator().bounds"
        raise row_error(bad, FEEDBACK, complaint, name=f"{FEEDBACK}'s cosmology")


class FeedbackAt(NamedTuple):
    """The feedback, ready to be read at some z and, once `with_k` has set them, some k."""

    nodes: Float[Numeric, " node"]
    x: Numeric | None
    epochs: Epochs
    ratio: NetworkAt
    error: NetworkAt

    @classmethod
    def of(cls, theory: Theory, log_z: Numeric, xp: ArrayModule) -> "FeedbackAt":
        """At these redshifts, for cosmologies that this theory will solve."""
        networks, epochs = _networks(theory), Epochs.of(theory.linear, log_z, xp)
        ratio, error = NetworkAt.of(networks.feedback), NetworkAt.of(networks.feedback_error)
        return cls(theory.grid.x, None, epochs, ratio, error)

    def with_k(self, x: Numeric, xp: ArrayModule) -> "FeedbackAt":
        """At these log10 k in 1/Mpc too."""
        stencil = Stencil.of(self.nodes, x, xp)
        return self._replace(
            x=x, ratio=self.ratio.with_k(stencil), error=self.error.with_k(stencil)
        )

    def log_ratio(self, solved: Solved, log_T_AGN: Numeric, xp: ArrayModule) -> Numeric:
        """log10 of the spectrum with baryons over that without."""
        inputs = _with_heat(self.epochs.inputs(solved, xp), log_T_AGN, xp)
        return self.epochs.dying_away(xp) * self.ratio(inputs, xp)

    def sd(self, solved: Solved, log_T_AGN: Numeric, xp: ArrayModule) -> Numeric:
        """Its error against CAMB, which says nothing of HMcode's against real baryons."""
        inputs = _with_heat(self.epochs.inputs(solved, xp), log_T_AGN, xp)
        return learnt_sd(self.error(inputs, xp), xp)
