"""Baryonic feedback: HMcode-2020's spectrum with baryons over that without (Mead et al. 2021).

It is a factor on any nonlinear spectrum. Its network comes with the package's theory, and takes
physical inputs alone, so it serves an emulator that has a theory of its own too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import RowError, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import Stencil
from dgpfco_jax.cosmology.parameters import FEEDBACK, Cosmology
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.cosmology.theory.model import Networks, Solved, Theory
from dgpfco_jax.cosmology.theory.network import NetworkAt
from dgpfco_jax.cosmology.theory.shipped import LOG_T_AGN, REGION, shipped_theory
from dgpfco_jax.cosmology.theory.values import Epochs, learnt_sd

RANGE = Space((FEEDBACK,), LOG_T_AGN[:1], LOG_T_AGN[1:])
# It holds for the package's densities, h and n_s, and for its sigma_8 or any lower one, which is
# like an earlier time. Dark energy, N_eff and the running reach it through its inputs alone.
_BOUNDS = {n: REGION.bounds[n] for n in ("omega_m", "omega_b", "omega_nu", "h", "n_s")}
_BOUNDS["sigma_8"] = 0.0, REGION.bounds["sigma_8"][1]
_COVERED = Space(tuple(_BOUNDS), *zip(*_BOUNDS.values(), strict=True))._replace(cold=REGION.cold)


def _networks(theory: Theory) -> Networks:
    networks = theory.networks or shipped_theory().networks
    assert networks is not None
    return networks


def _with_heat(inputs: Numeric, log_T_AGN: Numeric, xp: ArrayModule) -> Numeric:
    return xp.concatenate([inputs, log_T_AGN + 0.0 * inputs[..., :1]], axis=-1)


def covers(solved: Solved, xp: ArrayModule) -> Numeric:
    """Whether the feedback is valid for some (..., 1) cosmologies."""
    params = xp.concatenate([solved.value(name, xp) for name in _COVERED.names], axis=-1)
    return _COVERED.contains(params, extrapolate=False)[..., None]


def check(theory: Theory | None, cosmology: Cosmology) -> None:
    """Raise unless the feedback is valid for these cosmologies."""
    solved = (theory or shipped_theory()).linear.solve(cosmology, np)
    try:
        _COVERED.check({n: np.asarray(solved.value(n, np))[..., 0] for n in _COVERED.names}, False)
    except RowError as error:
        complaint = f"{error.complaint} of the baryonic feedback"
        raise row_error(error.index, error.subject, complaint, name=error.name) from None


class FeedbackAt(NamedTuple):
    """The feedback, ready to be read at some z and, once `with_k` has set them, some k."""

    nodes: Float[Numeric, " node"]
    x: Numeric | None
    epochs: Epochs
    ratio: NetworkAt
    error: NetworkAt

    @classmethod
    def of(cls, theory: Theory, log_z: Numeric, xp: ArrayModule) -> "FeedbackAt":
        """Prepare the feedback for these redshifts."""
        networks, epochs = _networks(theory), Epochs.of(theory.linear, log_z, xp)
        ratio, error = NetworkAt.of(networks.feedback), NetworkAt.of(networks.feedback_error)
        return cls(theory.grid.x, None, epochs, ratio, error)

    def with_k(self, x: Numeric, xp: ArrayModule) -> "FeedbackAt":
        """Prepare it for these log10 k in 1/Mpc too."""
        stencil = Stencil.of(self.nodes, x, xp)
        return self._replace(
            x=x, ratio=self.ratio.with_k(stencil), error=self.error.with_k(stencil)
        )

    def log_ratio(self, solved: Solved, log_T_AGN: Numeric, xp: ArrayModule) -> Numeric:
        """log10 of the spectrum with baryons over that without."""
        inputs = _with_heat(self.epochs.inputs(solved, xp), log_T_AGN, xp)
        return self.epochs.dying_away(xp) * self.ratio(inputs, xp)

    def sd(self, solved: Solved, log_T_AGN: Numeric, xp: ArrayModule) -> Numeric:
        """The network's error against CAMB. It does not include HMcode's own error."""
        inputs = _with_heat(self.epochs.inputs(solved, xp), log_T_AGN, xp)
        return learnt_sd(self.error(inputs, xp), xp)
