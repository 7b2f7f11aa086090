"""An invertible map T from a standard normal to a close, heavier-tailed copy of the posterior.

T takes u to a point (η, z), where η holds the axes, such as log θ_W, and z the rest. It has two
stages.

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
end nodes h keeps its slope, and m and ℓ their values. With several axes, each has its own entry of
v and its own tables, and m and ℓ are the sums of those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from dgpfco_jax._base.types import ArrayModule, Numeric

# The nodes' normal scores before any refit, one sd apart.
NODE_SCORES = np.linspace(-4.0, 4.0, 9)

# The stretch. Both were chosen on simulated curves; benchmarks/samplers.py measures the mixing.
_STRETCH = 0.1  # a: the log of the widening at a typical u.
_GROWTH = 0.4  # b: how fast that grows further out.
# The loss from widening grows as a²·size, so beyond the size of DGP.FCO, a falls as 1 / √size.
_STRETCH_SIZE = 52
# Newton's steps that undo a stretch. Far from the root each gains ½ in r, so these reach |v| = 1e9.
_UNSTRETCH_STEPS = 50

# `refitted`. tests/sampling/test_transport.py checks that each acts as described here, and
# `test_curves_that_are_all_noise_converge` that fits to weak data converge.
_PRIOR_DRAWS = 60.0  # n₀: at each node, the old tables count as much as this many draws.
_OLD_SHARE = 0.3  # α: the old distribution of η keeps this weight, so that h still rises.
_MIN_VARIANCE = 0.7  # One refit leaves at least this share of a variance.
_LEAST_SWAY = 0.01  # Added to each axis's sway over a direction, so that idle axes share it evenly.


class Transport(NamedTuple):
    """Tables over the nodes of each axis of η, and one basis that serves every node.

    Attributes:
        normal_score: the axis's entry of v at each node.
        eta: h, the axis's value there.
        centre: its share of m, the mean of z there.
        log_scale: its share of ℓ, the log sd of z along each column of the basis there.
        basis: B, columns along which z is nearly independent.
        tail_weight: τ, how far each entry of u is stretched, from 0 (not at all) to 1.
    """

    normal_score: Float[Numeric, "axis node"]
    eta: Float[Numeric, "axis node"]
    centre: Float[Numeric, "axis node rest"]
    log_scale: Float[Numeric, "axis node rest"]
    basis: Float[Numeric, "rest rest"]
    tail_weight: Float[Numeric, " axis+rest"]

    @classmethod
    def blank(cls, size: int, axes: int = 1) -> "Transport":
        """Zeros, in the shapes for points of this size."""
        nodes, rest = (axes, NODE_SCORES.size), size - axes
        shapes = nodes, nodes, (*nodes, rest), (*nodes, rest), (rest, rest), (size,)
        return cls(*(np.zeros(shape) for shape in shapes))

    def _rate(
        self, normal: Float[Numeric, "*draw size"], xp: ArrayModule
    ) -> tuple[Numeric, Numeric]:
        """r, and the term of the log Jacobian that comes from its own change."""
        total, typical = xp.sum(self.tail_weight), min(1.0, _STRETCH_SIZE / normal.shape[-1]) ** 0.5
        weighted_squares = self.tail_weight * normal**2
        rate = _STRETCH * typical + _GROWTH * (xp.sum(weighted_squares, axis=-1) / total - 1.0)
        return rate, 2.0 * _GROWTH * xp.sum(self.tail_weight * weighted_squares, axis=-1) / total

    def stretch(
        self, normal: Float[Numeric, "*draw size"], xp: ArrayModule = jnp
    ) -> tuple[Float[Numeric, "*draw size"], Float[Numeric, "*draw"]]:
        """v for each u, and the log Jacobian."""
        rate, rank_one = self._rate(normal, xp)
        stretched = normal * xp.exp(self.tail_weight * rate[..., None])
        return stretched, xp.sum(self.tail_weight) * rate + xp.log1p(rank_one)

    def _along(self, scores: Float[Numeric, "*draw axis"], xp: ArrayModule) -> Numeric:
        """How far each axis is along each interval between nodes: 0 at its start, 1 at its end."""
        return (scores[..., None] - self.normal_score[:, :-1]) / xp.diff(self.normal_score)

    def push(
        self, normal: Float[Numeric, "*draw size"], xp: ArrayModule = jnp
    ) -> tuple[Float[Numeric, "*draw size"], Float[Numeric, "*draw"]]:
        """The point T(u) for each u, and the map's log Jacobian up to a constant."""
        axes = len(self.eta)
        stretched, log_jacobian = self.stretch(normal, xp)
        along = self._along(stretched[..., :axes], xp)
        centre, log_scale = (_look_up(table, along, xp) for table in (self.centre, self.log_scale))
        rest = centre + (xp.exp(log_scale) * stretched[..., axes:]) @ self.basis.T
        eta, slope = _broken_line(self.normal_score, self.eta, stretched[..., :axes], xp)
        log_jacobian += xp.sum(log_scale, axis=-1) + xp.sum(xp.log(slope), axis=-1)
        return xp.concatenate([eta, rest], axis=-1), log_jacobian

    def pull(self, point: Float[Array, " size"]) -> Float[Array, " size"]:
        """The u that T takes to a point."""
        axes = len(self.eta)
        scores, _ = _broken_line(self.eta, self.normal_score, point[:axes], jnp)
        along = self._along(scores, jnp)
        centre, log_scale = (_look_up(table, along, jnp) for table in (self.centre, self.log_scale))
        rest = jnp.linalg.solve(self.basis, point[axes:] - centre) / jnp.exp(log_scale)
        stretched = jnp.concatenate([scores, rest])

        def newton(_: int, guess: Array) -> Array:
            """The rate of v·exp(−τ·r) is convex and falls with r, so no step passes the root."""
            rate, rank_one = self._rate(stretched * jnp.exp(-self.tail_weight * guess), jnp)
            return guess + (rate - guess) / (1.0 + rank_one)

        rate = jax.lax.fori_loop(0, _UNSTRETCH_STEPS, newton, jnp.full((), -_GROWTH, float))
        return stretched * jnp.exp(-self.tail_weight * rate)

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
        Several axes share a direction's correction, in proportion to how far each moves its ℓ.
        """
        weights = np.ones(len(normals)) if weights is None else weights
        axes, nodes = self.eta.shape
        stretched, _ = self.stretch(normals, xp)
        scores, rest = stretched[:, :axes], stretched[:, axes:]
        passed = xp.clip(self._along(scores, xp), 0.0, 1.0)
        shares = np.eye(nodes)[0] + passed @ np.diff(np.eye(nodes), axis=0)
        at_nodes = weights * shares.transpose(1, 2, 0)
        total = at_nodes.sum(axis=-1, keepdims=True) + _PRIOR_DRAWS
        shift = at_nodes @ rest / total
        variance = (at_nodes @ rest**2 + _PRIOR_DRAWS) / total - shift**2
        sway = xp.ptp(self.log_scale, axis=1, keepdims=True) + _LEAST_SWAY
        informed = xp.sqrt(self.tail_weight[axes:]) * sway / sway.sum(axis=0)
        middle = self.log_scale[:, nodes // 2, None]
        sd = xp.exp(self.log_scale + (middle.sum(axis=0) - middle))
        share_below = (scores.T[:, None] < self.normal_score[..., None]) @ weights / weights.sum()
        special = scipy.special if xp is np else jax.scipy.special
        old_share_below = special.ndtr(self.normal_score)
        return self._replace(
            normal_score=special.ndtri(
                _OLD_SHARE * old_share_below + (1 - _OLD_SHARE) * share_below
            ),
            centre=self.centre + (informed * shift * sd) @ self.basis.T,
            log_scale=self.log_scale + 0.5 * informed * xp.log(xp.maximum(variance, _MIN_VARIANCE)),
        )


def _broken_line(
    nodes: Float[Numeric, "axis node"],
    values: Float[Numeric, "axis node"],
    at: Float[Numeric, "*draw axis"],
    xp: ArrayModule,
) -> tuple[Float[Numeric, "*draw axis"], Float[Numeric, "*draw axis"]]:
    """Value and slope of rising lines through some nodes. The end intervals go on for ever."""
    along = (at[..., None] - nodes[:, :-1]) / xp.diff(nodes)
    start, end = np.zeros(along.shape[-1]), np.ones(along.shape[-1])
    start[0], end[-1] = -np.inf, np.inf
    rise = xp.diff(values)
    slopes = xp.where((along > start) & (along <= end), rise / xp.diff(nodes), 0.0)
    return values[:, 0] + xp.sum(xp.clip(along, start, end) * rise, -1), xp.max(slopes, axis=-1)


def _look_up(
    table: Float[Numeric, "axis node rest"], along: Float[Numeric, "*draw axis _"], xp: ArrayModule
) -> Float[Numeric, "*draw rest"]:
    """The sum of each axis's rows, interpolated: the first, plus a share of each later change."""
    passed = xp.clip(along, 0.0, 1.0).reshape(*along.shape[:-2], -1)
    return table[:, 0].sum(axis=0) + passed @ xp.diff(table, axis=1).reshape(-1, table.shape[-1])
