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
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric

# The nodes' normal scores before any refit, one sd apart.
NODE_SCORES = np.linspace(-4.0, 4.0, 9)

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

    @classmethod
    def blank(cls, size: int) -> "Transport":
        """Zeros, in the shapes for points of this size."""
        nodes, rest = NODE_SCORES.size, size - 1
        shapes = (nodes,), (nodes,), (nodes, rest), (nodes, rest), (rest, rest), (size,)
        return cls(*(np.zeros(shape) for shape in shapes))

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

    def _along(self, first: Float[Numeric, "*draw 1"], xp: ArrayModule) -> Numeric:
        """How far v_0 lies along each interval between nodes: 0 at its start, and 1 at its end."""
        return (first - self.normal_score[:-1]) / xp.diff(self.normal_score)

    def push(
        self, normal: Float[Numeric, "*draw size"], xp: ArrayModule = jnp
    ) -> tuple[Float[Numeric, "*draw size"], Float[Numeric, "*draw"]]:
        """The point T(u) for each u, and the map's log Jacobian up to a constant."""
        stretched, log_jacobian = self.stretch(normal, xp)
        along = self._along(stretched[..., :1], xp)
        centre, log_scale = (_look_up(table, along, xp) for table in (self.centre, self.log_scale))
        rest = centre + (xp.exp(log_scale) * stretched[..., 1:]) @ self.basis.T
        # For h, the first interval has no start and the last no end.
        start, end = np.zeros(along.shape[-1]), np.ones(along.shape[-1])
        start[0], end[-1] = -np.inf, np.inf
        rise = xp.diff(self.log_theta_w)
        eta = self.log_theta_w[0] + xp.sum(xp.clip(along, start, end) * rise, -1, keepdims=True)
        slopes = xp.where((along > start) & (along <= end), rise / xp.diff(self.normal_score), 0.0)
        log_jacobian += xp.sum(log_scale, axis=-1) + xp.log(xp.max(slopes, axis=-1))
        return xp.concatenate([eta, rest], axis=-1), log_jacobian

    def refitted(
        self,
        normals: Float[Numeric, "draw size"],
        weights: Float[Numeric, " draw"] | None = None,
        xp: ArrayModule = np,
    ) -> "Transport":
        """Tables moved towards draws u of the posterior, which count as much as their `weights`.

        With weak data the posterior can hold a second kind of warp at small θ_W, which no single
        Gaussian surrogate sees. The draws show where it is.

        If the tables were exact, the draws of v would be standard normal. At each node, with w
        a draw's weight times its share in linear interpolation, and F the weighted share of draws
        whose v_0 lies below the node,

            shift = Σ w·v_rest / (Σ w + n₀)
            variance = (Σ w·v_rest² + n₀) / (Σ w + n₀) − shift²
            m ← m + B·(√τ ∘ shift ∘ exp ℓ)
            ℓ ← ℓ + ½·√τ ∘ log variance
            v_0 ← Φ⁻¹(α·Φ(v_0) + (1 − α)·F).

        The factor √τ leaves alone the directions that follow the prior, which is known exactly.
        """
        weights = np.ones(len(normals)) if weights is None else weights
        stretched, _ = self.stretch(normals, xp)
        first, rest = stretched[:, :1], stretched[:, 1:]
        at_nodes = weights * _look_up(np.eye(self.normal_score.size), self._along(first, xp), xp).T
        total = at_nodes.sum(axis=1, keepdims=True) + _PRIOR_DRAWS
        shift = at_nodes @ rest / total
        variance = (at_nodes @ rest**2 + _PRIOR_DRAWS) / total - shift**2
        informed = xp.sqrt(self.tail_weight[1:])
        share_below = weights @ (first < self.normal_score) / weights.sum()
        special = scipy.special if xp is np else jax.scipy.special
        old_share_below = special.ndtr(self.normal_score)
        return self._replace(
            normal_score=special.ndtri(
                _OLD_SHARE * old_share_below + (1 - _OLD_SHARE) * share_below
            ),
            centre=self.centre + (informed * shift * xp.exp(self.log_scale)) @ self.basis.T,
            log_scale=self.log_scale + 0.5 * informed * xp.log(xp.maximum(variance, _MIN_VARIANCE)),
        )


def _look_up(table: Numeric, along: Numeric, xp: ArrayModule) -> Numeric:
    """A table's rows, interpolated: the first, plus a share of each later row's change."""
    return table[0] + xp.clip(along, 0.0, 1.0) @ xp.diff(table, axis=0)
