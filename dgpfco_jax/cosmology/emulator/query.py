"""A caller's parameters, k and z, in the emulator's own units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.emulator.layout import Layout, Request


class Query(NamedTuple):
    """Checked inputs. Invalid entries hold harmless values, so that they spoil no other entry.

    Attributes:
        params: (..., p).
        x: log10 k in 1/Mpc, (n,) or (..., n).
        suite_x: the same in the unit of the suite's grid; `None` where it is that grid.
        log_z: ln(1 + z), which broadcasts against the batch.
        log_h: log10 h, (..., 1); or zero, where h is not known.
        valid: broadcasts against the (..., n) result.
        given: likewise; the sum of the inputs as they came, which moves when any of them does.
    """

    params: Numeric
    x: Numeric
    suite_x: Numeric | None
    log_z: Numeric
    log_h: Numeric
    valid: Numeric
    given: Numeric

    @classmethod
    def of(
        cls,
        layout: Layout,
        request: Request,
        params: Float[Numeric, "... parameter"],
        k: Float[Numeric, " point"] | None,
        z: Numeric,
        grid: Float[Numeric, " node"],
        xp: ArrayModule,
    ) -> "Query":
        """From the caller's units. Without k, x is the `grid`, which is then in 1/Mpc."""
        space, reach = layout.space, layout.reach(request)
        given = xp.sum(params, axis=-1, keepdims=True) + z[..., None] + (0.0 if k is None else k)
        inside = space.contains(params, request.extrapolate, xp)[..., None]
        params = xp.where(inside, params, space.middle)
        reached = layout.holds_z(z, request)
        valid = inside & reached[..., None]
        log_z = xp.log1p(xp.where(reached, z, layout.redshifts[0]))
        h = layout.hubble(space.columns(params))
        log_h = xp.zeros(()) if h is None else xp.log10(h)
        if k is None:
            return cls(params, grid, None, log_z, log_h, valid, given)

        positive = (k > 0) & (k < np.inf)
        log_k = xp.log10(xp.where(positive, k, 1.0))
        x = log_k + log_h if request.k_in_h_units else log_k
        suite_x = x
        if layout.trained.in_h_units:
            suite_x = log_k if request.k_in_h_units else log_k - log_h
        valid = valid & positive & (request.extrapolate | reach.holds_x(x, log_h))
        return cls(params, x, suite_x, log_z, log_h, valid, given)
