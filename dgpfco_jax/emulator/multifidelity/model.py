"""Multi-fidelity model: a weighted sum of low-fidelity predictions, plus a discrepancy.

    curve(θ) = Σ_b ρ_b · baseline_b(θ) + Σ_s ρ_s · emulated_s(θ) + δ(θ)

Each scale factor ρ varies along the curve. A *baseline* can be evaluated anywhere, as a function or
theory can. A set s of low-fidelity runs is emulated, and its ρ is folded into that emulator. So the
model is a sum of `PcaGp` *terms*, whose errors are independent, and of the scaled baselines.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Arrays, Numeric
from dgpfco_jax.emulator._jax import Part
from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.emulator.process import Kernel


def _joined(arrays: Sequence[Numeric], axis: int, xp: ArrayModule) -> Numeric:
    """Concatenate arrays. A single one is not copied, which saves time in a NumPy call."""
    return arrays[0] if len(arrays) == 1 else xp.concatenate(arrays, axis=axis)


class MultiFidelity(Part):
    """The terms, of which the discrepancy is the last, and the scale factor of each baseline.

    Its methods are those of `PcaGp`, for the sum of the terms.
    """

    terms: tuple[PcaGp, ...]
    scale_factors: Float[Numeric, "baseline point"]

    @property
    def mode_count(self) -> int:
        """How many standard normals make one draw."""
        return sum(term.mode_count for term in self.terms)

    @property
    def kernels(self) -> list[Kernel]:
        """The kernel of each term."""
        return [term.kernel for term in self.terms]

    def facts(self) -> dict[str, str]:
        """The numbers of runs and of components, for a repr."""
        *cheaper, discrepancy = self.terms
        sizes = ", ".join(str(len(term.design)) for term in cheaper)
        return discrepancy.facts() | ({"cheaper curves": sizes} if cheaper else {})

    @property
    def centre(self) -> Float[Numeric, " point"]:
        """The mean curve."""
        return sum((term.centre for term in self.terms[1:]), self.terms[0].centre)

    def basis(self, xp: ArrayModule) -> Float[Numeric, "component point"]:
        """The components."""
        return _joined([term.basis for term in self.terms], 0, xp)

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The expected weights of the components."""
        return _joined([term.weights(inputs, xp) for term in self.terms], -1, xp)

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The expected curve."""
        return self.centre + self.weights(inputs, xp) @ self.basis(xp)

    def mode_sds(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch mode"]:
        """The sd of the multiple of each of the `error_modes`."""
        return _joined([term.mode_sds(inputs, xp) for term in self.terms], -1, xp)

    def error_modes(self, xp: ArrayModule) -> Float[Numeric, "mode point"]:
        """The curves whose independent multiples make up the error of every level."""
        return _joined([term.error_modes(xp) for term in self.terms], 0, xp)

    def arrays(self) -> Arrays:
        """Its arrays by name, as they are saved. Files call the scale factors `trust`."""
        arrays = {"trust": np.asarray(self.scale_factors)}
        for number, term in enumerate(self.terms):
            arrays |= term.arrays(f"term{number}_")
        return arrays

    @classmethod
    def restored(
        cls, arrays: Mapping[str, np.ndarray], kernels: Sequence[Kernel]
    ) -> "MultiFidelity":
        """The inverse of `arrays`."""
        terms = (PcaGp.restored(arrays, kernel, f"term{i}_") for i, kernel in enumerate(kernels))
        return cls(tuple(terms), arrays["trust"])
