"""Costly runs as cheap guesses, each times its trust, plus what they leave.

    curve(θ) = Σ_g trust_g · known_g(θ) + Σ_s trust_s · cheap_s(θ) + remainder(θ)

A *known* guess can be evaluated anywhere, as a baseline or theory can. A *cheap* set of runs is
emulated itself, and its trust is folded into its tables. So a prediction is a sum of `Tables`, the
ladder's *terms*, and of the known guesses times their trust. The terms' errors are independent.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Arrays, Numeric
from dgpfco_jax.emulator.part import Part
from dgpfco_jax.emulator.process import Kernel
from dgpfco_jax.emulator.tables import Tables


def _joined(arrays: Sequence[Numeric], axis: int, xp: ArrayModule) -> Numeric:
    """One array is not copied, which matters in a single NumPy call."""
    return arrays[0] if len(arrays) == 1 else xp.concatenate(arrays, axis=axis)


class Ladder(Part):
    """The terms, of which the remainder is the last, and the trust of each known guess.

    Its methods are those of `Tables`, for the sum of the terms.
    """

    terms: tuple[Tables, ...]
    trust: Float[Numeric, "guess point"]

    @property
    def mode_count(self) -> int:
        """How many standard normals make one draw."""
        return sum(term.mode_count for term in self.terms)

    @property
    def kernels(self) -> list[Kernel]:
        """Each term's."""
        return [term.kernel for term in self.terms]

    def facts(self) -> dict[str, str]:
        """Its size, for a repr."""
        *cheaper, remainder = self.terms
        sizes = ", ".join(str(len(term.design)) for term in cheaper)
        return remainder.facts() | ({"cheaper curves": sizes} if cheaper else {})

    def centre(self, xp: ArrayModule) -> Float[Numeric, " point"]:
        """The mean curve."""
        return xp.sum(xp.stack([term.centre for term in self.terms]), axis=0)

    def basis(self, xp: ArrayModule) -> Float[Numeric, "component point"]:
        """The components."""
        return _joined([term.basis for term in self.terms], 0, xp)

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """Their expected weights."""
        return _joined([term.weights(inputs, xp) for term in self.terms], -1, xp)

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The expected curve."""
        return self.centre(xp) + self.weights(inputs, xp) @ self.basis(xp)

    def mode_sds(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch mode"]:
        """The sd of the multiple of each of the `error_modes`."""
        return _joined([term.mode_sds(inputs, xp) for term in self.terms], -1, xp)

    def error_modes(self, xp: ArrayModule) -> Float[Numeric, "mode point"]:
        """The curves whose independent multiples make up the error of every level."""
        return _joined([term.error_modes(xp) for term in self.terms], 0, xp)

    def arrays(self) -> Arrays:
        """Its arrays by name, as they are saved."""
        arrays = {"trust": np.asarray(self.trust)}
        for number, term in enumerate(self.terms):
            arrays |= term.arrays(f"term{number}_")
        return arrays

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], kernels: Sequence[Kernel]) -> "Ladder":
        """The inverse of `arrays`."""
        terms = (Tables.restored(arrays, kernel, f"term{i}_") for i, kernel in enumerate(kernels))
        return cls(tuple(terms), arrays["trust"])
