"""A smooth function f(u) of any shape, as a Gaussian process in a basis of cosines.

    f(u) = ∑_j β_j·cos(π·j·(u + ¼) / 1.5),      β_j ~ N(0, a²·w_j),      w_j ∝ (1 + (j / J)²)⁻³.

The w_j sum to one. They are the spectrum of Matérn 5/2, so f has the sd a and a correlation length
of about 1 / J. The constant β_0 has a broad prior. The cosines reach a quarter past each end of
[0, 1], so that f need not be level there.

Data that are linear in f, with normal errors, enter through their score s and information I. With
Λ the prior precision of β,

    β | data ~ N((I + Λ)⁻¹·s, (I + Λ)⁻¹),      log evidence = ½·sᵀ·(I + Λ)⁻¹·s − ½·log|1 + Λ⁻¹·I|.

The result has the mean and covariance of the mixture over a grid of a and J, weighted by evidence.
`scatter` uses it for a log variance, and `free_bias` for a bias; their benchmarks check it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

# The number of cosines. The last has 16 periods across [0, 1].
TERMS = 48
_MARGIN = 0.25
# The grid of J; and that of a, as a share of the size that the caller expects at most.
_WIGGLES = np.geomspace(1.5, 24.0, 5)
_AMPLITUDES = np.geomspace(0.01, 3.0, 8)
# The prior sd of β_0, in the same unit.
_CONSTANT_SD = 10.0


def cosines(u: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape term"]:
    """The basis. Beyond its reach, it keeps its last values."""
    phase = np.clip((u + _MARGIN) / (1.0 + 2.0 * _MARGIN), 0.0, 1.0)
    return np.cos(np.pi * phase[..., None] * np.arange(TERMS))


class Smooth(NamedTuple):
    """The posterior of β."""

    mean: Float[np.ndarray, " term"]
    cov: Float[np.ndarray, "term term"]

    @classmethod
    def fit(
        cls,
        score: Float[np.ndarray, " term"],
        information: Float[np.ndarray, "term term"],
        size: float,
    ) -> "Smooth":
        """The posterior of a function whose sd is at most about `size`."""
        spectrum = (1.0 + (np.arange(TERMS) / _WIGGLES[:, None]) ** 2) ** -3.0
        # A cosine's mean square is a half.
        spectrum *= 2.0 / spectrum[:, 1:].sum(axis=1, keepdims=True)
        sd = size * (_AMPLITUDES[:, None, None] * np.sqrt(spectrum)).reshape(-1, TERMS)
        sd[:, 0] = size * _CONSTANT_SD
        both = sd[:, :, None] * sd[:, None, :]
        # Rounding can leave an eigenvalue of very precise data below zero.
        gain, axes = np.linalg.eigh(information * both)
        kept = 1.0 / (1.0 + np.maximum(gain, 0.0))
        along = np.einsum("gij,gi->gj", axes, sd * score)
        weight = softmax(0.5 * np.sum(along**2 * kept + np.log(kept), axis=1))
        means = sd * np.einsum("gij,gj->gi", axes, along * kept)
        covs = (axes * kept[:, None]) @ axes.mT * both
        apart = means - weight @ means
        return cls(weight @ means, np.tensordot(weight, covs, 1) + (apart.T * weight) @ apart)

    def at(self, u: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " 2 *shape"]:
        """The mean and the variance of f."""
        basis = cosines(u)
        return np.array([basis @ self.mean, np.maximum(np.vecdot(basis @ self.cov, basis), 0.0)])
