"""Generalised least squares in O(n), for estimates whose noise is in Markov form.

Two independent estimates a = S + e_a and b = S + e_b of a curve S combine to

    V = (Σ_a⁻¹ + Σ_b⁻¹)⁻¹,      y = V·(Σ_a⁻¹·a + Σ_b⁻¹·b).

`merge` gets there without a matrix. At each point let z = S + u be whichever of a and b has the
smaller variance, and let d = a − b = e_a − e_b, where both are observed. Then (z, d) holds the same
data as (a, b), and d does not depend on S. All that d can tell is the error u, so

    y = z − E[u | d],      V = Cov(u | d).

Both u and d are noises in Markov form over the stacked states of e_a and e_b, with one transition
A. Write v^u, h^u and c^u for the fields of u, and h for the readout of d. Filter and smooth d, for
ε, f, g, m, P, L, r and N as in `markov`. The innovations ε_j are independent, so

    E[u_i | d] = ∑_j Cov(u_i, ε_j)·ε_j / f_j,

and the sum has three parts:

    points j    Cov(u_i, ε_j)                          part of the mean    variance explained
    j < i       through the predicted state m_i        h^u_iᵀ·m_i          h^u_iᵀ·P_i·h^u_i
    j = i       s_i = Cov(u_i, d_i) − h^u_iᵀ·P_i·h_i   s_i·ε_i / f_i       s_i² / f_i
    j > i       h_jᵀ·L_{j−1} ⋯ L_{i+1}·ℓ_i             ℓ_iᵀ·r_{i+1}        ℓ_iᵀ·N_{i+1}·ℓ_i

Here Cov(u_i, d_i) is v^u_i where z is a, and −v^u_i where it is b. The link

    ℓ_i = Cov(x_{i+1} − m_{i+1}, u_i) = c^u_i − A_i·P_i·h^u_i − g_i·s_i

is the covariance of u_i with what the filter does not yet know of the next state. V's diagonal is
v^u less the last column. Off the diagonal, at i > j, the same split gives

    V_ij = (h^u_i − h_i·s_i / f_i − L_iᵀ·N_{i+1}·ℓ_i)ᵀ·L_{i−1} ⋯ L_{j+1}·ℓ_j.

That is again Markov form: the bracket is the readout, L the transition and ℓ the cross. Its
state is as large as both of its inputs', so `compress` makes it smaller.
"""

from collections.abc import Sequence

import numpy as np

from dgpfco_jax.noise.markov import BatchNoise, Estimate, apply, outer, smooth

# A state with a smaller sd is taken for empty: its variance is about to underflow.
_LEAST_SD = 1e-150
# An eigenvalue is rounding error if it is below this, or below this share of the largest.
_NEGLIGIBLE = 1e-10
# Each merge adds its inputs' states. Beyond this many, the least useful are dropped first, which
# bounds the cost of many sources.
_WORKING_STATES = 12


def compress(noise: BatchNoise, states: int) -> BatchNoise:
    """The noise with at most `states` states, by balanced stochastic truncation.

    At each point, P is what the past knows of the state, and N is how much the state matters to the
    future. With P = R·Rᵀ, decompose Rᵀ·N·R = U·Λ·Uᵀ. Each eigenvalue is ρ² / (1 − ρ²), for a
    canonical correlation ρ between the past and the future. Keep the largest. Then T = R·U maps the
    new state to the old, T⁺ = Λ⁻¹·Tᵀ·N maps the old to the new, and the noise's fields become

        A_i → T⁺_{i+1}·A_i·T_i,      h_i → T_iᵀ·h_i,      c_i → T⁺_{i+1}·c_i.

    The variances stay exact, and the covariance stays positive definite.
    """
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


def merge(a: Estimate, b: Estimate) -> Estimate:
    """The exact combination of two independent estimates. The comments give the symbols above."""
    difference_variance = a.noise.variance + b.noise.variance
    both = np.isfinite(difference_variance)
    use_a = a.noise.variance <= b.noise.variance
    # The diagonals may be infinite, so they are set apart from the masking and the sums.
    bare_a = a.noise.with_variance(np.zeros(both.shape))
    bare_b = b.noise.with_variance(np.zeros(both.shape))
    better = bare_a.times(1.0 * use_a).plus(bare_b.times(1.0 * ~use_a))  # u
    better = better.with_variance(np.minimum(a.noise.variance, b.noise.variance))
    difference = bare_a.times(1.0 * both).plus(bare_b.times(-1.0 * both))  # d
    difference = difference.with_variance(difference_variance)
    passes = smooth(a.y - b.y, difference)

    known = apply(passes.explained[:-1], better.readout)  # P·h^u
    with_difference = np.where(both, np.where(use_a, better.variance, -better.variance), 0.0)
    with_innovation = with_difference - np.vecdot(known, difference.readout)  # s
    slope = with_innovation * passes.precision  # s / f
    link = (  # ℓ
        better.cross - apply(better.transition, known) - passes.gain * with_innovation[..., None]
    )
    informed_link = apply(passes.information[1:], link)  # N·ℓ

    expected_error = (
        np.vecdot(better.readout, passes.mean[:-1])
        + slope * passes.error
        + np.vecdot(link, passes.score[1:])
    )
    variance = (
        better.variance
        - np.vecdot(better.readout, known)
        - slope * with_innovation
        - np.vecdot(link, informed_link)
    )
    readout = (
        better.readout
        - slope[..., None] * difference.readout
        - apply(passes.error_transition.mT, informed_link)
    )
    noise = BatchNoise(variance, passes.error_transition, readout, link)
    return Estimate(np.where(use_a, a.y, b.y) - expected_error, noise)


def merge_all(estimates: Sequence[Estimate]) -> Estimate:
    """Combine any number of independent estimates, one at a time."""
    total = estimates[0]
    for estimate in estimates[1:]:
        total = merge(Estimate(total.y, compress(total.noise, _WORKING_STATES)), estimate)
    return total
