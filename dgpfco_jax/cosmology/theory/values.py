"""Theory's tables, read at some k and z. x is log10 k in 1/Mpc, and log_z is ln(1 + z)."""

from typing import NamedTuple

from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.interpolation import Interpolator, Stencil, Surface
from dgpfco_jax.cosmology.theory.inputs import log_tilt
from dgpfco_jax.cosmology.theory.model import Solved, Theory

# Beyond the last redshift the boost dies away as this power of the scale factor, like the variance.
_BOOST_DECAY = 2.0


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
        too_early: how far log_z lies past the last redshift.
        held: reads any table there, at the last redshift if it lies past it.
    """

    nodes: Float[Numeric, " node"]
    x: Numeric | None
    log_z: Numeric
    too_early: Numeric
    held: Interpolator
    transfer: Surface
    neutrinos: Surface
    boost: Surface

    @classmethod
    def of(cls, theory: Theory, log_z: Numeric, xp: ArrayModule) -> "TheoryAt":
        """At these redshifts."""
        grid, transfer, neutrinos = theory.grid, theory.linear.transfer, theory.linear.neutrinos
        too_early = xp.where(log_z > grid.log_z[-1], log_z - grid.log_z[-1], 0.0)
        held = grid.along_z(log_z - too_early, xp)
        straight_on = held + too_early[..., None] * grid.slopes[-1]
        dying_away = held * xp.exp(-_BOOST_DECAY * too_early)[..., None]
        return cls(
            grid.x,
            None,
            log_z,
            too_early,
            Interpolator(held),
            Surface.of(transfer.centre, transfer.basis, straight_on, xp),
            Surface.of(neutrinos.centre, neutrinos.basis, held, xp),
            Surface.of(theory.boost.centre, theory.boost.basis, dying_away, xp),
        )

    def with_k(self, x: Numeric, xp: ArrayModule) -> "TheoryAt":
        """At these k too."""
        stencil = Stencil.of(self.nodes, x, xp)
        return self._replace(
            x=x,
            held=Interpolator(self.held.along_z, stencil),
            transfer=self.transfer.with_k(stencil),
            neutrinos=self.neutrinos.with_k(stencil),
            boost=self.boost.with_k(stencil),
        )

    def values(self, solved: Solved, xp: ArrayModule) -> TheoryValues:
        """Those of some cosmologies."""
        assert self.x is not None
        primordial = solved.log_A_s + log_tilt(solved.cosmology, self.x)
        return TheoryValues(
            solved.cosmology.f_nu,
            primordial + self.transfer(solved.transfer, xp),
            self.neutrinos(solved.neutrinos, xp),
            xp.zeros(()) if solved.boost is None else self.boost(solved.boost, xp),
        )
