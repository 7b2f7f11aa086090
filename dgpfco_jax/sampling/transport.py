"""An invertible map T from a standard normal to a close, heavier-tailed copy of the posterior.

T takes u to a point (η, z), where η = log θ_W and z holds the other coordinates, in two stages.

**Stretch.** A chain sticks wherever the posterior outweighs the map's image. So the directions
that the data inform are widened, by more the further out u lies. With weights τ_i in [0, 1],

    r = a + b·(Σ τ_i·u_i² / Σ τ_i − 1)
    v_i = u_i·exp(τ_i·r)
    log |det ∂v/∂u| = r·Σ τ_i + log(1 + 2b·Σ τ_i²·u_i² / Σ τ_i).

**Look up.** The first entry, v_0, sets η. Given η, z is Gaussian, and the rest of v sets it:

    η = h(v_0)
    z = m(v_0) + B·(exp(ℓ(v_0)) ∘ v_rest)
    log |det ∂(η, z)/∂v| = log h′(v_0) + Σ ℓ_i(v_0) + a constant.

Here ∘ multiplies entry by entry. h, m and ℓ are tables, linear between their nodes. Beyond the
end nodes h keeps its slope, and m and ℓ their values.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from dgpfco_jax._base.types import ArrayModule, Numeric

# The stretch. Both were chosen on simulated curves; benchmarks/samplers.py measures the mixing.
_STRETCH = 0.1  # a: the log of the widening at a typical u.
_GROWTH = 0.4  # b: how fast that grows further out.

# `refitted`. tests/sampling/test_transport.py checks that each acts as described here, and
# `test_curves_that_are_all_noise_converge` that fits to weak data converge.
_PRIOR_DRAWS = 60.0  # n₀: at each node, the old tables count as much as this many draws.
_OLD_SHARE = 0.3  # α: the old distribution of η keeps this weight, so that h still rises.
_MIN_VARIANCE = 0.7  # One refit leaves at least this share of a variance.


class Transport(NamedTuple):
    """Tables over nodes of η = log θ_W, and one basis that serves every node.

    Attributes:
        normal_score: v_0 at each node.
        log_theta_w: h, the value of η there.
        centre: m, the mean of z there.
        log_scale: ℓ, the log sd of z along each column of the basis there.
        basis: B, columns along which z is nearly independent.
        tail_weight: τ, how far each entry of u is stretched, from 0 (not at all) to 1.
    """

    normal_score: Float[Numeric, " node"]
    log_theta_w: Float[Numeric, " node"]
    centre: Float[Numeric, "node rest"]
    log_scale: Float[Numeric, "node rest"]
    basis: Float[Numeric, "rest rest"]
    tail_weight: Float[Numeric, " 1+rest"]

    def stretch(
        self, normal: Float[Numeric, "*draw size"], xp: ArrayModule = jnp
    ) -> tuple[Float[Numeric, "*draw size"], Float[Numeric, "*draw"]]:
        """v for each u, and the log Jacobian."""
        total = xp.sum(self.tail_weight)
        weighted_squares = self.tail_weight * normal**2
        rate = _STRETCH + _GROWTH * (xp.sum(weighted_squares, axis=-1) / total - 1.0)
        rank_one = 2.0 * _GROWTH * xp.sum(self.tail_weight * weighted_squares, axis=-1) / total
        stretched = normal * xp.exp(self.tail_weight * rate[..., None])
        return stretched, total * rate + xp.log1p(rank_one)

    def push(self, normal: Float[Array, " size"]) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        """The point T(u), and the map's log Jacobian up to a constant."""
        stretched, log_jacobian = self.stretch(normal)
        # The interval between nodes that holds v_0, or else the nearest.
        cell = jnp.sum(stretched[0] > self.normal_score[1:-1])

        def start_and_change(table: Numeric) -> tuple[Array, Array]:
            rows = jnp.asarray(table)
            start = rows.at[cell].get(mode="promise_in_bounds")
            end = rows.at[cell + 1].get(mode="promise_in_bounds")
            return start, end - start

        score, width = start_and_change(self.normal_score)
        eta, rise = start_and_change(self.log_theta_w)
        fraction = (stretched[0] - score) / width

        def interpolated(table: Numeric) -> Array:
            start, change = start_and_change(table)
            return start + jnp.clip(fraction, 0.0, 1.0) * change

        centre, log_scale = interpolated(self.centre), interpolated(self.log_scale)
        rest = centre + self.basis @ (jnp.exp(log_scale) * stretched[1:])
        point = jnp.concatenate([(eta + fraction * rise)[None], rest])
        return point, log_jacobian + jnp.sum(log_scale) + jnp.log(rise / width)

    def refitted(self, normals: Float[np.ndarray, "draw size"]) -> "Transport":
        """Tables moved towards the chains' positions u.

        With weak data the posterior can hold a second kind of warp at small θ_W, which no single
        Gaussian surrogate sees. Chains linger there, so their draws show where it is.

        If the tables were exact, the draws of v would be standard normal. At each node, with w
        a draw's weight in linear interpolation, and F the share of draws whose v_0 lies below it,

            shift = Σ w·v_rest / (Σ w + n₀)
            variance = (Σ w·v_rest² + n₀) / (Σ w + n₀) − shift²
            m ← m + B·(√τ ∘ shift ∘ exp ℓ)
            ℓ ← ℓ + ½·√τ ∘ log variance
            v_0 ← Φ⁻¹(α·Φ(v_0) + (1 − α)·F).

        The factor √τ leaves alone the directions that follow the prior, which is known exactly.
        """
        stretched = np.asarray(self.stretch(normals, np)[0])
        first, rest = stretched[:, 0], stretched[:, 1:]
        indicators = np.eye(self.normal_score.size)
        weights = np.stack([np.interp(first, self.normal_score, row) for row in indicators])
        total = weights.sum(axis=1, keepdims=True) + _PRIOR_DRAWS
        shift = weights @ rest / total
        variance = (weights @ rest**2 + _PRIOR_DRAWS) / total - shift**2
        informed = np.sqrt(self.tail_weight[1:])
        share_below = np.mean(first[:, None] < self.normal_score, axis=0)
        probability = _OLD_SHARE * ndtr(self.normal_score) + (1.0 - _OLD_SHARE) * share_below
        return self._replace(
            normal_score=ndtri(probability),
            centre=self.centre + (informed * shift * np.exp(self.log_scale)) @ self.basis.T,
            log_scale=self.log_scale + 0.5 * informed * np.log(np.maximum(variance, _MIN_VARIANCE)),
        )
