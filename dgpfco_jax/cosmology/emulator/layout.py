"""Where an emulator of spectra is valid, and how a caller's inputs become its own."""

from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology import analytic
from dgpfco_jax.cosmology.analytic import Cosmology
from dgpfco_jax.cosmology.parameters import TOLERANCE, Space, within
from dgpfco_jax.cosmology.spectrum import LN10
from dgpfco_jax.emulator.process import Kernel


class Request(NamedTuple):
    """The switches of a call, which `PowerEmulator` describes."""

    h_units: bool = False
    extrapolate: bool = False


class Layout(NamedTuple):
    """What is fixed about an emulator of spectra, apart from its tables."""

    space: Space
    redshifts: tuple[float, ...]
    x_range: tuple[float, float]
    kernel: Kernel

    @property
    def physical(self) -> bool:
        """Whether the analytic mean and coordinates apply."""
        return bool(self.space.joint) and self.kernel != "paper"

    def coordinates(self, params: Numeric, xp: ArrayModule) -> Numeric:
        """The inputs of the Gaussian processes."""
        return analytic.coordinates(_cosmology(params, xp), xp) if self.physical else params

    def baseline(self, params: Numeric, x: Numeric, z: Numeric, xp: ArrayModule) -> Numeric:
        """What is taken from the fitted quantity before it is emulated: its linear-theory value."""
        if not self.physical:
            return xp.zeros(())
        c = _cosmology(params, xp)
        today = analytic.log_linear(c, xp.exp(LN10 * x), xp)
        growth = analytic.log_growth(c, z[..., None], xp)
        return (today + 2.0 * growth) / LN10 - 1.5 * x

    def holds_x(self, x: Numeric) -> Numeric:
        """Whether log10 k is in range."""
        return (x >= self.x_range[0] - TOLERANCE) & (x <= self.x_range[1] + TOLERANCE)

    def holds_z(self, z: Numeric, extrapolate: bool) -> Numeric:
        """Whether z is in range. One redshift gives nothing to extrapolate from."""
        if extrapolate and len(self.redshifts) > 1:
            return (z > -1) & (z < np.inf)
        return within(z, self.redshifts[0], self.redshifts[-1])

    def check(
        self, values: dict[str, np.ndarray], k: Numeric | None, z: Numeric, request: Request
    ) -> None:
        """Raise for the first input that is out of range, among those that are not traced."""
        extrapolate = request.extrapolate
        self.space.check(values, extrapolate)
        if not is_traced(z):
            self._check_z(np.asarray(z, float), extrapolate)
        if k is None or is_traced(k):
            return
        if not request.h_units:
            self._check_k(k, np.ones(()), "1/Mpc", extrapolate)
        elif "h" in values:
            self._check_k(k, values["h"][..., None], "h/Mpc", extrapolate)

    def _check_z(self, z: np.ndarray, extrapolate: bool) -> None:
        bad = ~self.holds_z(z, extrapolate)
        if bad.any():
            raise row_error(
                bad,
                f"z = {z[bad][0]:g}",
                f" is outside the valid range [{self.redshifts[0]:g}, {self.redshifts[-1]:g}] that "
                "it was trained on",
            )

    def _check_k(self, k: Numeric, h: Numeric, unit: str, extrapolate: bool) -> None:
        k, h = np.broadcast_arrays(np.asarray(k, float), h)
        bad = ~((k * h > 0) & (k < np.inf))
        if not extrapolate:
            bad |= ~self.holds_x(np.log10(np.where(bad, 1.0, k * h)))
        if bad.any():
            low, high = 10.0 ** np.array(self.x_range) / h[bad][0]
            raise InputError(
                f"k = {k[bad][0]:g} is outside the valid range [{low:.6g}, {high:.6g}] {unit}"
            )


def _cosmology(params: Numeric, xp: ArrayModule) -> Cosmology:
    return Cosmology(*xp.split(params, len(Cosmology._fields), axis=-1))
