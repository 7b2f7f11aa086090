"""Parameter spaces: where an emulator is valid, and what to say when a point is not."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import InputError, row_error
from dgpfco_jax._base.names import key
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.analytic import Cosmology

NAMES = Cosmology._fields
# Ends count as inside to within float32's rounding.
TOLERANCE = 1e-6
# Where omega_m can be taken for Ωh².
_OMEGA_M = (0.05, 0.25)
# With these h, a value that is out of range may be an Ω in place of an Ωh².
_PLAUSIBLE_H = (0.5, 0.9)


def within(value: Numeric, low: float, high: float) -> Numeric:
    """Whether a value lies in a range; false for NaN."""
    slack = TOLERANCE * max(abs(low), abs(high))
    return (value >= low - slack) & (value <= high + slack)


def check_omegas(names: Mapping[str, str]) -> None:
    """Refuse to read a column Omega_x (Ω) as the parameter omega_x (Ωh²), or the reverse.

    `names` takes each column to its parameter. A header with capitals throughout may stand for
    small omegas, since it is then a matter of style, and the range of omega_m exposes a mistake.
    """
    omegas = {column: name for column, name in names.items() if key(name).startswith("omega")}
    if all(column[0] == "O" and name[0] == "o" for column, name in omegas.items()):
        return
    for column, name in omegas.items():
        if {column[0], name[0]} == {"O", "o"}:
            raise InputError(
                f"column {column!r} is not the parameter {name}: Omega is Ω, and omega is Ωh². "
                "Convert it if need be, and rename it"
            )


def standard_names(design: pd.DataFrame) -> pd.DataFrame:
    """The design, with the eight parameters of `NAMES` spelt as they are there, if it has them."""
    standard = {key(name): name for name in NAMES}
    if sorted(map(key, design.columns)) == sorted(standard):
        names = {column: standard[key(column)] for column in design.columns}
        check_omegas(names)
        renamed = design.rename(columns=names)
        # Larger values are of Ω, and keep their own names.
        if renamed.omega_m.between(*_OMEGA_M).all():
            return renamed
    return design.rename(columns={"H": "h"})


def hubble(design: pd.DataFrame | None) -> dict[str, float]:
    """The h of each cosmology that has one, and not H0 in its place."""
    if design is None or "h" not in design:
        return {}
    return design.h[design.h.between(0.05, 5.0)].to_dict()


class Space(NamedTuple):
    """A box; and, for the eight parameters of `NAMES`, a range of (−w_0 − w_a)^¼."""

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    joint: tuple[float, ...] = ()

    @classmethod
    def of(cls, design: pd.DataFrame, declared: object) -> "Space":
        """The space that a suite declares, or else the one that its design fills."""
        if declared == "mira-titan":
            return MIRA_TITAN
        joint: tuple[float, ...] = ()
        if set(design.columns) == set(NAMES):
            design, early = design[list(NAMES)], -design.w_0 - design.w_a
            physical = (
                (design.omega_m > design.omega_b)
                & design.omega_m.between(*_OMEGA_M)
                & design.h.between(0.3, 1.2)
            )
            if ((early > 0) & physical & (design.omega_b > 0) & (design.omega_nu >= 0)).all():
                joint = (float(early.min() ** 0.25), float(early.max() ** 0.25))
        return cls(tuple(design.columns), tuple(design.min()), tuple(design.max()), joint)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The box."""
        return dict(zip(self.names, zip(self.low, self.high, strict=True), strict=True))

    @property
    def middle(self) -> np.ndarray:
        """A valid point, far from the edges."""
        return self.from_unit(np.full(len(self.names), 0.5))

    @property
    def _sum_range(self) -> tuple[float, float]:
        """The valid range of w_0 + w_a."""
        return -(self.joint[1] ** 4), -(self.joint[0] ** 4)

    def _holds_sum(self, total: Numeric, extrapolate: bool) -> Numeric:
        return total < 0 if extrapolate else within(total, *self._sum_range)

    def contains(self, params: Numeric, extrapolate: bool, xp: ArrayModule) -> Numeric:
        """Whether each (..., p) point is valid, or, to extrapolate, at least meaningful."""
        values = dict(zip(self.names, xp.unstack(params, axis=-1), strict=True))
        inside = xp.all(xp.isfinite(params), axis=-1)
        if not extrapolate:
            for name, ends in self.bounds.items():
                inside &= within(values[name], *ends)
        if self.joint:
            inside &= self._holds_sum(values["w_0"] + values["w_a"], extrapolate)
        return inside

    def interval(
        self, name: str, others: Mapping[str, Numeric | float], xp: ArrayModule = np
    ) -> tuple[Numeric | float, Numeric | float]:
        """The valid range of one parameter, given those of the others that are known."""
        low, high = self.bounds[name]
        partner = {"w_0": "w_a", "w_a": "w_0"}.get(name, "")
        if not self.joint or partner not in others:
            return low, high
        least, most = self._sum_range
        return xp.maximum(low, least - others[partner]), xp.minimum(high, most - others[partner])

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map the unit cube onto the valid region: w_a spans what w_0 leaves it."""
        values: dict[str, Numeric] = {}
        for name, share in zip(self.names, np.moveaxis(unit, -1, 0), strict=True):
            low, high = self.interval(name, values)
            values[name] = low + share * (high - low)
        return np.stack(list(values.values()), axis=-1)

    def check(self, values: Mapping[str, np.ndarray], extrapolate: bool) -> None:
        """Raise for the first invalid value among those given."""
        for name, value in values.items():
            low, high = self.bounds[name]
            if (bad := ~np.isfinite(value) if extrapolate else ~within(value, low, high)).any():
                first = float(value[bad][0])
                complaint = f" is outside the valid range [{low:g}, {high:g}]"
                raise row_error(bad, f"{name} = {first:.7g}", complaint + self._hint(name, first))
        if self.joint and "w_0" in values and "w_a" in values:
            w_0, w_a = np.broadcast_arrays(values["w_0"], values["w_a"])
            if (bad := ~self._holds_sum(w_0 + w_a, extrapolate)).any():
                w_0, w_a = w_0[bad][0], w_a[bad][0]
                least, most = self._sum_range
                raise row_error(
                    bad,
                    f"w_0 + w_a = {w_0 + w_a:.6g}",
                    f", from w_0 = {w_0:g} and w_a = {w_a:g}, is outside the valid range "
                    f"[{least:.5g}, {most:.5g}]: "
                    f"{self.joint[0]:g} ≤ (−w_0 − w_a)^¼ ≤ {self.joint[1]:g}",
                )

    def _hint(self, name: str, value: float) -> str:
        low, high = self.bounds[name]
        if name == "h" and 20 < value < 200:
            return f". It looks like H0: h is H0 / 100 = {value / 100:g}"
        least, most = (value * h**2 for h in _PLAUSIBLE_H)
        if name.startswith("omega") and high < value < 1 and least <= high and most >= low:
            return f". It looks like Ω: {name} is Ωh², so multiply by h²"
        if not np.isfinite(value):
            return ""
        return ". To go beyond it, pass extrapolate=True (--extrapolate on the command line)"


MIRA_TITAN = Space(
    NAMES,
    low=(0.12, 0.0215, 0.7, 0.55, 0.85, -1.3, -1.73, 0.0),
    high=(0.155, 0.0235, 0.9, 0.85, 1.05, -0.7, 1.28, 0.01),
    joint=(0.3, 1.29),
)
