"""Theory's tables, read at some k and z. x is log10 k in 1/Mpc, and log_z is ln(1 + z)."""

from typing import NamedTuple

from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import Interpolator, Stencil, Surface
from dgpfco_jax.cosmology.theory.epochs import Epochs
from dgpfco_jax.cosmology.theory.inputs import log_tilt
from dgpfco_jax.cosmology.theory.model import Solved, Theory
from dgpfco_jax.cosmology.theory.network import Network, NetworkAt


class TheoryValues(NamedTuple):
    """Theory at some cosmologies, k and z.

    Attributes:
        f_nu: the neutrinos' share of the matter.
        log_cb: log10 of the linear P_cb.
        neutrino_ratio: the neutrinos' transfer function over that of cold matter and baryons.
        log_boost: log10 of HMcode's P_cb over the linear one; zero if only that was solved.
    """

    f_nu: Numeric
    log_cb: Numeric
    neutrino_ratio: Numeric
    log_boost: Numeric


class TheoryAt(NamedTuple):
    """Theory's tables, ready to be read at some z and, once `with_k` has set them, some k.

    Past the grid, the linear P_cb goes straight on in k and z. The others do so in k alone.

    Attributes:
        nodes: the grid's x.
        held: reads any table there, at the last redshift if it lies past it.
    """

    nodes: Float[Numeric, " node"]
    x: Numeric | None
    epochs: Epochs
    held: Interpolator
    transfer: Surface
    neutrinos: Surface
    boost: Surface | NetworkAt

    @classmethod
    def of(cls, theory: Theory, log_z: Numeric, xp: ArrayModule) -> "TheoryAt":
        """Prepare theory's tables for these redshifts."""
        grid, transfer, neutrinos = theory.grid, theory.linear.transfer, theory.linear.neutrinos
        epochs, boost = Epochs.of(theory.linear, log_z, xp), theory.boost
        held = epochs.along_z
        straight_on = held + epochs.too_early[..., None] * grid.slopes[-1]
        return cls(
            grid.x,
            None,
            epochs,
            Interpolator(held),
            Surface.of(transfer.centre, transfer.basis, straight_on, xp),
            Surface.of(neutrinos.centre, neutrinos.basis, held, xp),
            NetworkAt.of(boost)
            if isinstance(boost, Network)
            else Surface.of(boost.centre, boost.basis, held * epochs.dying_away(xp), xp),
        )

    @property
    def log_z(self) -> Numeric:
        """ln(1 + z), as it was asked for."""
        return self.epochs.log_z + self.epochs.too_early

    def with_k(self, x: Numeric, xp: ArrayModule) -> "TheoryAt":
        """Prepare them for these log10 k too."""
        stencil = Stencil.of(self.nodes, x, xp)
        return self._replace(
            x=x,
            held=Interpolator(self.held.along_z, stencil),
            transfer=self.transfer.with_k(stencil),
            neutrinos=self.neutrinos.with_k(stencil),
            boost=self.boost.with_k(stencil),
        )

    def read(self, network: Network, solved: Solved, xp: ArrayModule) -> Numeric:
        """The values of a further network."""
        on_grid = network.mean(self.epochs.inputs(solved, xp), xp)
        return Interpolator(None, self.held.along_k)(on_grid, xp)

    def log_boost(self, solved: Solved, xp: ArrayModule) -> Numeric:
        """log10 of HMcode's P_cb over the linear one; zero if only that was solved."""
        if solved.boost is None:
            return xp.zeros(())
        if isinstance(self.boost, Surface):
            return self.boost(solved.boost, xp)
        return self.epochs.dying_away(xp) * self.boost(self.epochs.inputs(solved, xp), xp)

    def values(self, solved: Solved, xp: ArrayModule) -> TheoryValues:
        """Theory's values for some solved cosmologies."""
        assert self.x is not None
        primordial = solved.log_A_s + log_tilt(solved.cosmology, self.x)
        return TheoryValues(
            solved.cosmology.f_nu,
            primordial + self.transfer(solved.transfer, xp),
            self.neutrinos(solved.neutrinos, xp),
            self.log_boost(solved, xp),
        )
