"""A prior mean μ_S that was given as a function of x, and the table that a file keeps of it.

The posterior at a new x needs μ_S there. A file holds no code, so a fit also keeps the function's
values on a fine grid across its data. Without the function, μ_S is interpolated in that table, and
is unknown beyond it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.noise.standardised import StandardisedCurve

Function: TypeAlias = Callable[[np.ndarray], ArrayLike]

# The table has this many even points, besides the data's. Linear interpolation then misses a sine
# of ten periods by 0.05% of its amplitude.
_TABLE_POINTS = 1025


def on_grid(given: ArrayLike | Function, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A number, a value for each x or a function, as checked values at x."""
    values = checks.finite(given(x.copy()) if callable(given) else given, "prior_mean")
    if values.shape not in ((), x.shape):
        raise InputError(f"prior_mean has shape {values.shape}, but must be a number or {x.shape}")
    return np.broadcast_to(values, x.shape)


def trend(curve: StandardisedCurve) -> Function:
    """The least-squares parabola through a curve's ȳ, continued beyond it along its tangents.

    benchmarks/replicates.py scores it on steep curves.
    """
    seen = curve.noises[0].observed
    u = curve.unit_x(curve.x[seen])
    parabola = np.polynomial.Polynomial.fit(u, curve.y[0, seen], 2)

    def at(x: np.ndarray) -> np.ndarray:
        inside = np.clip(curve.unit_x(x), u[0], u[-1])
        beyond = parabola.deriv()(inside) * (curve.unit_x(x) - inside)
        return curve.centre + curve.scale * (parabola(inside) + beyond)

    return at


class PriorFunction(NamedTuple):
    """The table, as rows x and μ_S in the user's units; and the function, until it is saved."""

    table: Float[np.ndarray, "2 entry"]
    function: Function | None = None

    @classmethod
    def of(cls, function: Function, x: Float[np.ndarray, " point"]) -> "PriorFunction | None":
        """Tabulate a function across x. One that works only at x itself gives `None`."""
        fine = np.union1d(x, np.linspace(x.min(), x.max(), _TABLE_POINTS))
        try:
            return cls(np.array([fine, on_grid(function, fine)]), function)
        except (ValueError, TypeError, LookupError):
            return None

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        """Pickle the table alone, since most functions cannot be pickled."""
        return PriorFunction, (self.table,)

    def at(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """μ_S at ascending x.

        Raises:
            InputError: the function is not finite there; or it is gone, and x is beyond the table.
        """
        if self.function is not None:
            return on_grid(self.function, x)
        first, last = self.table[0, [0, -1]]
        if x[0] < first or x[-1] > last:
            raise InputError(
                f"x = {x[0] if x[0] < first else x[-1]:g} is beyond the data, {first:g} to "
                f"{last:g}. This fit's prior_mean was a function, which a saved fit holds only "
                "across its data. Fit again, and predict before saving"
            )
        return np.interp(x, self.table[0], self.table[1])
