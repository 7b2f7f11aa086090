"""Where an emulator of spectra is valid, and how a caller's inputs become its own."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology import analytic
from dgpfco_jax.cosmology.analytic import Cosmology
from dgpfco_jax.cosmology.parameters import TOLERANCE, Space, within
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator.inputs import first_of


class Layout(NamedTuple):
    """What is fixed about an emulator of spectra, apart from its tables."""

    space: Space
    redshifts: tuple[float, ...]
    x_range: tuple[float, float]
    kernel: str

    @property
    def physical(self) -> bool:
        """Whether the analytic mean and coordinates apply."""
        return bool(self.space.joint) and self.kernel != "paper"

    def coordinates(self, params: Any, xp: Any) -> Any:
        """The inputs of the Gaussian processes."""
        return analytic.coordinates(_cosmology(params, xp), xp) if self.physical else params

    def baseline(self, params: Any, x: Any, z: Any, xp: Any) -> Any:
        """What is taken from the fitted quantity before it is emulated: its linear-theory value."""
        if not self.physical:
            return 0.0
        c = _cosmology(params, xp)
        today = analytic.log_linear(c, xp.exp(LN10 * x), xp)
        growth = analytic.log_growth(c, z[..., None], xp)
        return (today + 2.0 * growth) / LN10 - 1.5 * x

    def holds_x(self, x: Any) -> Any:
        """Whether log10 k is in range."""
        return (x >= self.x_range[0] - TOLERANCE) & (x <= self.x_range[1] + TOLERANCE)

    def holds_z(self, z: Any, extrapolate: bool) -> Any:
        """Whether z is in range. One redshift gives nothing to extrapolate from."""
        if extrapolate and len(self.redshifts) > 1:
            return (z > -1) & (z < np.inf)
        return within(z, self.redshifts[0], self.redshifts[-1])

    def check(
        self, values: dict[str, np.ndarray], k: Any, z: Any, h_units: bool, extrapolate: bool
    ) -> None:
        """Raise for the first input that is out of range, among those that are not traced."""
        self.space.check(values, extrapolate)
        if not is_traced(z):
            self._check_z(np.asarray(z, float), extrapolate)
        if k is None or is_traced(k):
            return
        if not h_units:
            self._check_k(k, 1.0, "1/Mpc", extrapolate)
        elif "h" in values:
            self._check_k(k, values["h"][..., None], "h/Mpc", extrapolate)

    def _check_z(self, z: np.ndarray, extrapolate: bool) -> None:
        bad = ~self.holds_z(z, extrapolate)
        if bad.any():
            index, where = first_of(bad)
            raise InputError(
                f"z = {z[index]:g}{where} is outside the valid range [{self.redshifts[0]:g}, "
                f"{self.redshifts[-1]:g}] that it was trained on"
            )

    def _check_k(self, k: Any, h: Any, unit: str, extrapolate: bool) -> None:
        k, h = np.broadcast_arrays(np.asarray(k, float), h)
        bad = ~((k * h > 0) & (k < np.inf))
        if not extrapolate:
            bad |= ~self.holds_x(np.log10(np.where(bad, 1.0, k * h)))
        if bad.any():
            index = first_of(bad)[0]
            low, high = 10.0 ** np.array(self.x_range) / h[index]
            raise InputError(
                f"k = {k[index]:g} is outside the valid range [{low:.6g}, {high:.6g}] {unit}"
            )


def _cosmology(params: Any, xp: Any) -> Cosmology:
    return Cosmology(*xp.split(params, len(Cosmology._fields), axis=-1))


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

    params: Any
    x: Any
    z: Any
    shift: Any
    valid: Any
    given: Any

    @classmethod
    def of(
        cls,
        layout: Layout,
        params: Any,
        k: Any,
        z: Any,
        h_units: bool,
        extrapolate: bool,
        xp: Any = jnp,
    ) -> "Query":
        """From the caller's units."""
        space, x, shift = layout.space, None, 0.0
        given = xp.sum(params, axis=-1, keepdims=True) + z[..., None] + (0.0 if k is None else k)
        inside = space.contains(params, extrapolate, xp)[..., None]
        params = xp.where(inside, params, space.from_unit(np.full(len(space.names), 0.5)))
        reached = layout.holds_z(z, extrapolate)
        valid = inside & reached[..., None]
        z = xp.where(reached, z, layout.redshifts[0])
        if k is not None:
            positive = (k > 0) & (k < np.inf)
            x = xp.log10(xp.where(positive, k, 1.0))
            if h_units:
                log_h = xp.log10(params[..., space.names.index("h"), None])
                x, shift = x + log_h, 3.0 * log_h
            valid = valid & positive & (extrapolate | layout.holds_x(x))
        return cls(params, x, z, shift, valid, given)
