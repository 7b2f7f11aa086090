"""An invertible map from a standard normal to a close, heavier-tailed copy of the posterior."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

# A chain sticks wherever the posterior outweighs the map's image, so the directions that the data
# inform are stretched, by more the further out they lie. Chosen on simulated curves.
_STRETCH = 0.1
_GROWTH = 0.4

# Refitting leans on the old tables as much as on this many draws.
_PRIOR_DRAWS = 60.0


class Transport(NamedTuple):
    """Tables over nodes of eta = log theta_w, and one basis that serves every node.

    Attributes:
        level: the first normal coordinate at each node.
        eta: log theta_w there.
        centre: the mean of the other coordinates there.
        log_scale: their log sd along the basis.
        basis: columns along which they are nearly independent.
        tails: for each normal coordinate, how far its tails are made heavy, from 0 to 1.
    """

    level: Float[Any, " node"]
    eta: Float[Any, " node"]
    centre: Float[Any, "node size"]
    log_scale: Float[Any, "node size"]
    basis: Float[Any, "size size"]
    tails: Float[Any, " 1+size"]

    def stretch(self, normal: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """Heavier tails for normal vectors on the last axis, and the log Jacobian."""
        total, weighted = xp.sum(self.tails), self.tails * normal**2
        rate = _STRETCH + _GROWTH * (xp.sum(weighted, axis=-1) / total - 1.0)
        rank_one = 2.0 * _GROWTH * xp.sum(self.tails * weighted, axis=-1) / total
        return normal * xp.exp(self.tails * rate[..., None]), total * rate + xp.log1p(rank_one)

    def push(self, normal: Array) -> tuple[Array, Array]:
        """The point for a normal vector, and the map's log Jacobian up to a constant."""
        wide, log_jacobian = self.stretch(normal)
        cell = jnp.sum(wide[0] > self.level[1:-1])

        def ends(table: Any) -> tuple[Array, Array]:
            low, high = (
                jnp.asarray(table).at[i].get(mode="promise_in_bounds") for i in (cell, cell + 1)
            )
            return low, high - low

        (level, width), (eta, rise) = ends(self.level), ends(self.eta)
        along = (wide[0] - level) / width
        centre, log_scale = (
            low + jnp.clip(along, 0.0, 1.0) * change
            for low, change in (ends(self.centre), ends(self.log_scale))
        )
        rest = centre + self.basis @ (jnp.exp(log_scale) * wide[1:])
        point = jnp.concatenate([(eta + along * rise)[None], rest])
        return point, log_jacobian + jnp.sum(log_scale) + jnp.log(rise / width)

    def refitted(self, normals: np.ndarray) -> "Transport":
        """Tables moved towards a chain's positions, of shape (draw, 1 + size).

        With weak data the posterior can hold a second kind of warp at small theta_w, which no
        single Gaussian surrogate sees. Chains linger there, so their draws show where it is.
        """
        wide = self.stretch(normals, np)[0]
        nodes = np.eye(self.level.size)
        near = np.stack([np.interp(wide[:, 0], self.level, node) for node in nodes])
        weight = near.sum(axis=1, keepdims=True) + _PRIOR_DRAWS
        shift = near @ wide[:, 1:] / weight
        spread = (near @ wide[:, 1:] ** 2 + _PRIOR_DRAWS) / weight - shift**2
        trust = np.sqrt(self.tails[1:])
        below = np.mean(wide[:, :1] < self.level, axis=0)
        return self._replace(
            level=ndtri(0.3 * ndtr(self.level) + 0.7 * below),
            centre=self.centre + (trust * shift * np.exp(self.log_scale)) @ self.basis.T,
            log_scale=self.log_scale + 0.5 * trust * np.log(np.maximum(spread, 0.7)),
        )
