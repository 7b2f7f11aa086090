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
        x: log10 k in 1/Mpc, (n,) or (..., n); `None` for the emulator's own grid.
        z: broadcasts against the batch.
        shift: added to log10 P for h-units.
        valid: broadcasts against the (..., n) result.
        given: likewise; the sum of the inputs as they came, which moves when any of them does.
    """

    params: Numeric
    x: Numeric | None
    z: Numeric
    shift: Numeric | float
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
        xp: ArrayModule,
    ) -> "Query":
        """From the caller's units."""
        space, x, shift = layout.space, None, 0.0
        given = xp.sum(params, axis=-1, keepdims=True) + z[..., None] + (0.0 if k is None else k)
        inside = space.contains(params, request.extrapolate, xp)[..., None]
        params = xp.where(inside, params, space.middle)
        reached = layout.holds_z(z, request.extrapolate)
        valid = inside & reached[..., None]
        z = xp.where(reached, z, layout.redshifts[0])
        if k is not None:
            positive = (k > 0) & (k < np.inf)
            x = xp.log10(xp.where(positive, k, 1.0))
            if request.h_units:
                log_h = xp.log10(params[..., space.names.index("h"), None])
                x, shift = x + log_h, 3.0 * log_h
            valid = valid & positive & (request.extrapolate | layout.holds_x(x))
        return cls(params, x, z, shift, valid, given)
