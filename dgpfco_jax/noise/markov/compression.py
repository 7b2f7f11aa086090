"""Fewer states for a noise in Markov form, by balanced stochastic truncation.

At each point, P (see `filtering`) is what the past knows of the state, and N is how much the state
matters to the future. With P = R·Rᵀ, decompose

    Rᵀ·N·R = U·Λ·Uᵀ.

Each eigenvalue is ρ² / (1 − ρ²), for a canonical correlation ρ between the past and the future.
Keep the largest. Then T = R·U maps the new state to the old, T⁺ = Λ⁻¹·Tᵀ·N maps the old to the new,
and the fields of `batch_noise` become

    A_i → T⁺_{i+1}·A_i·T_i,      h_i → T_iᵀ·h_i,      c_i → T⁺_{i+1}·c_i.

The variances stay exact, and the covariance stays positive definite.
"""

import numpy as np

from dgpfco_jax.noise.markov.batch_noise import BatchNoise
from dgpfco_jax.noise.markov.filtering import apply, outer, smooth

# A state with a smaller sd is taken for empty: its variance is about to underflow.
_LEAST_SD = 1e-150
# An eigenvalue is rounding error if it is below this, or below this share of the largest.
_NEGLIGIBLE = 1e-10


def compress(noise: BatchNoise, states: int) -> BatchNoise:
    """The noise with at most `states` states."""
    if noise.states <= states:
        return noise
    passes = smooth(np.zeros(noise.variance.shape), noise)
    # States have unlike units; scaling them first keeps the square root accurate.
    sd = np.sqrt(np.einsum("...ii->...i", passes.explained))
    inverse_sd = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > _LEAST_SD)
    spread, axes = np.linalg.eigh(passes.explained * outer(inverse_sd, inverse_sd))
    root = sd[..., None] * axes * np.sqrt(np.maximum(spread, 0.0))[..., None, :]  # R

    worth, directions = np.linalg.eigh(root.mT @ passes.information @ root)  # Λ, ascending, and U
    worth, directions = worth[..., None, -states:], directions[..., -states:]
    useful = worth > _NEGLIGIBLE * np.maximum(worth[..., -1:], 1.0)
    to_old = root @ directions * useful  # T
    to_new = (passes.information @ to_old / np.where(useful, worth, 1.0)).mT  # T⁺
    return BatchNoise(
        noise.variance,
        to_new[1:] @ noise.transition @ to_old[:-1],
        apply(to_old[:-1].mT, noise.readout),
        apply(to_new[1:], noise.cross),
    )
