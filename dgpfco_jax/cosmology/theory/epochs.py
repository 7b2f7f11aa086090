"""The inputs of theory's networks: those of a cosmology, and three that describe it at one z.

HMcode's boost depends mostly on the variance and the matter share at the time. So a network that
takes those learns from every redshift of a run, and needs far fewer runs than a table over z does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.cosmology.theory.grid import X
from dgpfco_jax.cosmology.theory.inputs import log_matter_share
from dgpfco_jax.cosmology.theory.model import SOLVED_INPUTS, LinearTheory, Solved

# What `Epochs.inputs` gives, in order.
EPOCH_INPUTS = (*SOLVED_INPUTS, "level then", "log matter share then", "log_z")
_LEVEL = SOLVED_INPUTS.index("level")
# Growth is measured at this node, where k is about 1/Mpc.
_GROWTH_NODE = int(np.abs(X).argmin())
# Beyond the last redshift the boost dies away as this power of the scale factor, like the variance.
_BOOST_DECAY = 2.0


class Epochs(NamedTuple):
    """Some redshifts. Any beyond theory's last redshift is replaced by that one.

    Attributes:
        log_z: ln(1 + z), once it is held.
        too_early: how far it lay past the last redshift.
        along_z: the weights that read a table there.
        growth, growth_basis: ln of the linear P_cb over today's is growth + weights · growth_basis.
    """

    log_z: Numeric
    too_early: Numeric
    along_z: Float[Numeric, "... redshift"]
    growth: Numeric
    growth_basis: Float[Numeric, "... component"]

    @classmethod
    def of(cls, linear: LinearTheory, log_z: Numeric, xp: ArrayModule) -> "Epochs":
        """The epochs at these ln(1 + z)."""
        grid, transfer = linear.grid, linear.transfer
        too_early = xp.where(log_z > grid.log_z[-1], log_z - grid.log_z[-1], 0.0)
        along_z = grid.along_z(log_z - too_early, xp)
        since_then = LN10 * (along_z - np.eye(grid.log_z.size)[0])
        node = slice(_GROWTH_NODE, None, grid.x.size)
        growth = since_then @ transfer.centre[node], since_then @ transfer.basis[:, node].T
        return cls(log_z - too_early, too_early, along_z, *growth)

    def dying_away(self, xp: ArrayModule) -> Float[Numeric, "... 1"]:
        """The share of a nonlinear effect that is left, past the last redshift."""
        return xp.exp(-_BOOST_DECAY * self.too_early)[..., None]

    def inputs(self, solved: Solved, xp: ArrayModule) -> Float[Numeric, "... input"]:
        """The networks' inputs, for cosmologies that broadcast against the redshifts."""
        log_z = self.log_z[..., None]
        growth = self.growth + (solved.transfer * self.growth_basis).sum(axis=-1)
        level = solved.inputs[..., _LEVEL, None] + growth[..., None]
        zero = xp.zeros(level.shape)
        then = level, log_matter_share(solved.cosmology, -log_z, xp), log_z + zero
        return xp.concatenate([solved.inputs + zero, *then], axis=-1)
