"""The *region* of a theory: the cosmologies over which `extend` carries a suite's spectra."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.errors import RowError, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.parameters import QUANTITY_OF, Cosmology, standard
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.cosmology.theory.model import Solved

AT_THE_END = "That is as far as theory reaches"
# A quantity has its fixed value to within this share: enough for N_eff to be 3.044 or 3.046.
_FIXED_RTOL, _FIXED_ATOL = 1e-3, 1e-12


def has_value(values: Numeric, fixed: float) -> Numeric:
    """Whether a quantity has the value at which it is fixed."""
    slack = _FIXED_ATOL + _FIXED_RTOL * abs(fixed)
    return (values >= fixed - slack) & (values <= fixed + slack)


def check_fixed(name: str, values: np.ndarray, fixed: float) -> None:
    """Raise unless it has."""
    if (bad := ~has_value(values, fixed)).any():
        complaint = f" is not covered: this emulator has {name} = {fixed:g}"
        raise row_error(bad, f"{name} = {values[bad][0]:g}", complaint, name=name)


def _is_amplitude(name: str) -> bool:
    return QUANTITY_OF.get(standard(name) or "") == "amplitude"


@functools.cache
def _exceeds(region: Space, box: Space) -> bool:
    cosmological = {name: ends for name, ends in box.bounds.items() if standard(name)}
    return region.bounds != cosmological or region.joint != box.joint


class Region(NamedTuple):
    """A theory's space, whose names may differ from a suite's; and the quantities that it fixes."""

    space: Space
    fixed: tuple[tuple[str, float], ...]

    @property
    def names(self) -> list[str]:
        """The names of the space's parameters, and then those of the fixed quantities."""
        return [*self.space.names, *dict(self.fixed)]

    def exceeds(self, box: Space) -> bool:
        """Whether the region is larger than a suite's box, which lies within it."""
        return _exceeds(self.space, box)

    def holds(self, of: Cosmology | Solved, xp: ArrayModule) -> Numeric:
        """Whether some (..., 1) cosmologies lie in it. Their amplitude counts only once solved."""
        usual = dict(zip(self.space.names, self.space.middle, strict=True)) | dict(self.fixed)
        zero = 0.0 * of.value("h", xp)
        values = {
            name: usual[name] + zero
            if _is_amplitude(name) and isinstance(of, Cosmology)
            else of.value(standard(name) or name, xp)
            for name in self.names
        }
        params = xp.concatenate([values[name] for name in self.space.names], axis=-1)
        inside = self.space.contains(params, extrapolate=False)[..., None]
        for name, fixed in self.fixed:
            inside &= has_value(values[name], fixed)
        return inside

    def squared_distance(self, one: Solved, other: Solved, xp: ArrayModule) -> Numeric:
        """The squared distance between (..., 1) cosmologies, in units of each parameter's range."""
        varied = [(standard(n) or n, high - low) for n, (low, high) in self.space.bounds.items()]
        steps = [(one.value(n, xp) - other.value(n, xp)) / width for n, width in varied if width]
        return xp.sum(xp.concatenate(steps, axis=-1) ** 2, axis=-1, keepdims=True)

    def check(self, values: Mapping[str, np.ndarray]) -> None:
        """Raise for the first invalid value among those of its `names`, the amplitude last."""
        for name, fixed in self.fixed:
            check_fixed(name, values[name], fixed)
        varied = {name: values[name] for name in self.space.names}
        try:
            self.space.check({n: v for n, v in varied.items() if not _is_amplitude(n)}, False)
            self.space.check(varied, False)
        except RowError as error:
            raise row_error(
                error.index,
                error.subject,
                error.complaint,
                name=error.name,
                advice=error.advice if error.is_guess else AT_THE_END,
                is_guess=error.is_guess,
            ) from None
