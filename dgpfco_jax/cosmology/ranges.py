"""Parameter spaces: where an emulator is valid, and what to say when a point is not."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base.checks import TOLERANCE, key, slack, within
from dgpfco_jax._base.errors import InputError, RowError, row_error
from dgpfco_jax._base.types import ArrayModule, Attrs, Numeric
from dgpfco_jax.cosmology.parameters import (
    SPECIES,
    Cosmology,
    absurd_above,
    absurd_below,
    likely_mistake,
    standard,
)

# Mira-Titan's parameters.
NAMES = ("omega_m", "omega_b", "sigma_8", "h", "n_s", "w_0", "w_a", "omega_nu")
# Where omega_m can be taken for Ωh².
_OMEGA_M = (0.05, 0.25)
# Where h can be taken for H0 / 100.
_HUBBLE = (0.3, 1.2)
# omega_cdm is the sum of these parameters, each times its sign.
_COLD_SIGNS = {"omega_m": 1.0, "omega_b": -1.0, "omega_nu": -1.0}
# A range is rounded to about one in this many of the nearest power of ten.
_STEPS_A_RANGE = 20
# A quantity has its fixed value to within this share: enough for N_eff to be 3.044 or 3.046.
_FIXED_RTOL, _FIXED_ATOL = 1e-3, 1e-12
# Where dark energy stunts growth at a low Omega_m, theory has no runs, and CAMB's HMcode often
# fails. So its density over matter's at this redshift is limited: in a `corner`, and more so for
# faint spectra. Those have a sigma_8 below this, and less matter than any of Goku's.
_EARLY_Z, _MOST_IN_CORNER, _MOST_IF_FAINT, _FAINT_SIGMA_8 = 100.0, 1.0, 0.2, 0.2
_TRUE = np.ones(1, bool)
_OUTSIDE = " is outside the valid range [{:g}, {:g}]"
TO_EXTRAPOLATE = "To go beyond it, pass extrapolate=True (--extrapolate on the command line)"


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


def named_columns(names: Iterable[str], params: Numeric) -> dict[str, Numeric]:
    """Each of some (..., p) parameters' (..., 1) values, by its name."""
    return {name: params[..., i : i + 1] for i, name in enumerate(names)}


def mira_titan_cosmology(params: Float[Numeric, "... 8"], xp: ArrayModule = np) -> Cosmology:
    """The cosmology of parameters in the order of `NAMES`. Its fields have the shape (..., 1)."""
    return Cosmology.of(named_columns(NAMES, params), xp)


def hubble(design: pd.DataFrame | None) -> dict[str, float]:
    """The h of each cosmology that has one, and not H0 in its place."""
    spelt = {} if design is None else {standard(name): design[name] for name in design}
    h = spelt["H0"] / 100.0 if "H0" in spelt and "h" not in spelt else spelt.get("h")
    return {} if h is None else h[h.between(0.05, 5.0)].to_dict()


def _rounded_outwards(low: float, high: float) -> tuple[float, float]:
    if high <= low:
        return low, high
    step = 10.0 ** round(math.log10(high - low)) / _STEPS_A_RANGE
    steps = math.floor(low / step + TOLERANCE), math.ceil(high / step - TOLERANCE)
    return float(f"{steps[0] * step:.12g}"), float(f"{steps[1] * step:.12g}")


class Condition(NamedTuple):
    """One thing that valid inputs satisfy. A list of these gives both a mask and an error.

    Attributes:
        holds: (..., m), for a batch of points that each have m values to test. It may be traced.
        error: words the error, given where it fails.
    """

    holds: Numeric
    error: Callable[[np.ndarray], InputError]

    def unless(self, is_exempt: Numeric) -> "Condition":
        """This condition, for the (..., 1) points that are not exempt from it."""
        return Condition(self.holds | is_exempt, self.error)

    def reworded(self, reword: Callable[[Any], InputError]) -> "Condition":
        """This condition, with its error passed through a function."""
        return Condition(self.holds, lambda fails: reword(self.error(fails)))

    def qualified(self, words: str) -> "Condition":
        """This range, with words that say whose it is, in place of any advice or guess."""
        return self.reworded(
            lambda error: error.reworded(
                complaint=f"{error.complaint} {words}", advice="", is_guess=False
            )
        )


def all_hold(conditions: Iterable[Condition]) -> Numeric:
    """Whether each point, of shape (..., 1), satisfies them all."""
    masks = (m if m.shape[-1] == 1 else m.all(axis=-1, keepdims=True) for m, _ in conditions)
    return functools.reduce(operator.and_, masks, _TRUE)


def require(conditions: Iterable[Condition], given: Mapping[str, Numeric] | None = None) -> None:
    """Raise for the first that fails.

    `given` are the values before they were broadcast, so that a lone number is given no row.
    """
    for holds, error in conditions:
        if not holds.all():
            found = error(~np.asarray(holds))
            if given and isinstance(found, RowError):
                own = given.get(found.subject.partition(" = ")[0], holds[..., 0])
                found = found.reworded(where=found.index[len(found.index) - own.ndim :])
            raise found


def each_value(name: str, values: Numeric, holds: Numeric, complaint: str) -> Condition:
    """A condition on (..., 1) values, whose error is "NAME = VALUE" and a complaint."""

    def error(fails: np.ndarray) -> InputError:
        first = np.broadcast_to(values, fails.shape)[fails][0]
        return row_error(fails[..., 0], f"{name} = {first:g}", complaint, name=name)

    return Condition(holds, error)


def has_value(values: Numeric | float, fixed: float) -> Numeric:
    """Whether a quantity has the value at which it is fixed."""
    return np.abs(fixed) * _FIXED_RTOL + _FIXED_ATOL >= abs(values - fixed)


def stays_fixed(name: str, values: Numeric, fixed: float) -> Condition:
    """The condition that it has."""
    complaint = f" is not covered: this emulator has {name} = {fixed:g}"
    return each_value(name, values, has_value(values, fixed), complaint)


def counts_species(species: Numeric, mass: Numeric) -> Condition:
    """The condition on how many neutrinos share a mass. As in CAMB, none may share no mass."""
    holds = (species == 1) | (species == 2) | (species == 3) | ((species == 0) & (mass == 0))
    return each_value(SPECIES, species, holds, " must be 1, 2 or 3")


class Space(NamedTuple):
    """A box, and up to four joint bounds.

    Attributes:
        joint: where w_0 and w_a are known for what they are, a range of (−w_0 − w_a)^¼.
        cold: a range of omega_cdm, in a space that has omega_m, omega_b and omega_nu.
        corner: beside `joint`, a w_0 and a slope. Above that w_0, the most that w_0 + w_a may be
            falls from zero at that slope. It is lower still at a low Omega_m.
        baryons: beside `cold`, the largest share of omega_m that omega_b may be.
    """

    names: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    joint: tuple[float, ...] = ()
    cold: tuple[float, ...] = ()
    corner: tuple[float, ...] = ()
    baryons: tuple[float, ...] = ()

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
                & design.h.between(*_HUBBLE)
            )
            if ((early > 0) & physical & (design.omega_b > 0) & (design.omega_nu >= 0)).all():
                joint = (float(early.min() ** 0.25), float(early.max() ** 0.25))
        return cls(tuple(design.columns), tuple(design.min()), tuple(design.max()), joint)

    @classmethod
    def box(cls, bounds: Mapping[str, tuple[float, float]]) -> "Space":
        """The space with these ranges, and no joint bound."""
        return cls((), (), ()).with_bounds(bounds)

    def with_bounds(self, bounds: Mapping[str, tuple[float, float]]) -> "Space":
        """Other parameters or ranges, with each joint bound whose parameters are still there."""
        low, high = (tuple(ends[i] for ends in bounds.values()) for i in (0, 1))
        joint = self.joint if {"w_0", "w_a"} <= set(map(standard, bounds)) else ()
        cold = self.cold if _COLD_SIGNS.keys() <= bounds.keys() else ()
        baryons = self.baryons if {"omega_m", "omega_b"} <= bounds.keys() else ()
        return Space(tuple(bounds), low, high, joint, cold, self.corner if joint else (), baryons)

    @classmethod
    def restored(cls, saved: Attrs) -> "Space":
        """The space whose fields were saved as JSON."""
        return cls(**{field: tuple(values) for field, values in saved.items()})

    def rounded(self) -> "Space":
        """This box, widened to round numbers, since a design never quite fills its box."""
        return self.with_bounds({n: _rounded_outwards(*ends) for n, ends in self.bounds.items()})

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The box."""
        return dict(zip(self.names, zip(self.low, self.high, strict=True), strict=True))

    @property
    def has_the_eight(self) -> bool:
        """Whether its parameters are those of `NAMES`, with values that the analytic forms take."""
        return self.names == NAMES and bool(self.joint)

    def lies_within(self, other: "Space") -> bool:
        """Whether another space of the same parameters holds all of this one."""
        if self.names != other.names or len(self.joint) != len(other.joint):
            return False
        ends = np.array([self.low, self.high])
        in_box = within(ends, np.array(other.low), np.array(other.high)).all()
        return bool(in_box and (not self.joint or within(np.array(self.joint), *other.joint).all()))

    @property
    def dark_energy(self) -> tuple[str, str]:
        """The space's own spellings of w_0 and w_a."""
        return _dark_energy(self.names)

    @property
    def middle(self) -> np.ndarray:
        """A valid point, far from the edges."""
        return _middle(self)

    def columns(self, params: Float[Numeric, "... parameter"]) -> dict[str, Numeric]:
        """Each parameter's (..., 1) values."""
        return named_columns(self.names, params)

    @property
    def sum_range(self) -> tuple[float, float]:
        """The valid range of w_0 + w_a."""
        return -(self.joint[1] ** 4), 0.0 - self.joint[0] ** 4

    def conditions(self, params: Numeric, extrapolate: bool, last: str = "") -> list[Condition]:
        """Those of (..., p) points that are valid, or, to extrapolate, at least meaningful.

        One parameter may be blamed `last`: a converted amplitude means nothing if others are wrong.
        """
        least, most = _limits(self, extrapolate)
        in_box = (params >= least) & (params <= most)
        outside = functools.partial(self._outside, params)
        found = [Condition(in_box | (np.array(self.names) == last) if last else in_box, outside)]
        if self.joint:
            w_0, w_a = (params[..., self.names.index(name), None] for name in self.dark_energy)
            total = w_0 + w_a
            holds = total < 0 if extrapolate else (total < 0) & within(total, *self.sum_range)
            found.append(Condition(holds, functools.partial(self._bad_sum, w_0, w_a)))
            if self.corner and not extrapolate:
                found += self._in_corner(params, w_0, w_a)
        if self.cold:
            matter, baryons, neutrinos = (
                params[..., self.names.index(n), None] for n in _COLD_SIGNS
            )
            cold = matter - baryons - neutrinos
            holds = cold > 0 if extrapolate else within(cold, *self.cold)
            found.append(each_value("omega_cdm", cold, holds, _OUTSIDE.format(*self.cold)))
        if self.baryons and not extrapolate:
            matter, baryons = (
                params[..., self.names.index(n), None] for n in ("omega_m", "omega_b")
            )
            why = f" is more than {self.baryons[0]:.0%} of omega_m, which is as far as baryons go"
            holds = baryons <= self.baryons[0] * matter + TOLERANCE
            found.append(each_value("omega_b", baryons, holds, why))
        return [*found, Condition(in_box, outside)] if last else found

    def _in_corner(self, params: Numeric, w_0: Numeric, w_a: Numeric) -> Iterator[Condition]:
        (start, slope), total = self.corner, w_0 + w_a
        why = f" is above {-slope:.3g}·(w_0 + {-start:g}): dark energy would rule at all times"
        yield each_value("w_0 + w_a", total, total <= slope * (start - w_0) + TOLERANCE, why)
        if {"omega_m", "h"} <= set(self.names):
            xp = np if isinstance(params, np.ndarray) else jnp
            holds = w_a <= self._most_w_a(self.columns(params), xp) + TOLERANCE
            why = " is too near zero for so low an Omega_m (or sigma_8): growth would be stunted"
            yield each_value("w_0 + w_a", total, holds, why)

    def _most_w_a(self, values: Mapping[str, Numeric | float], xp: ArrayModule) -> Numeric:
        """Its limit where growth is stunted, given omega_m, h, w_0 and perhaps sigma_8."""
        w_0, matter = values["w_0"], values["omega_m"] / values["h"] ** 2
        is_faint = (matter < GOKU.low[0] - TOLERANCE) & (values.get("sigma_8", 1) < _FAINT_SIGMA_8)
        most = xp.where(is_faint, _MOST_IF_FAINT, _MOST_IN_CORNER)
        fall = xp.log(xp.maximum(1.0 - matter, TOLERANCE) / (most * matter))
        folds = math.log1p(_EARLY_Z)
        limit = -(fall / 3.0 + folds * w_0) / (folds - _EARLY_Z / (1.0 + _EARLY_Z))
        return xp.where(is_faint | (w_0 > self.corner[0]), limit, np.inf)

    def contains(self, params: Numeric, extrapolate: bool) -> Numeric:
        """Whether each point meets those conditions."""
        return all_hold(self.conditions(params, extrapolate))[..., 0]

    def conditions_on(self, values: Mapping[str, Numeric], extrapolate: bool) -> list[Condition]:
        """The conditions on some of the parameters, by name."""
        if not values:
            return []
        part = self.with_bounds({name: self.bounds[name] for name in values})
        return part.conditions(np.stack(np.broadcast_arrays(*values.values()), -1), extrapolate)

    def check(self, values: Mapping[str, np.ndarray], extrapolate: bool) -> None:
        """Raise for the first invalid value among those given."""
        require(self.conditions_on(values, extrapolate), values)

    def interval(
        self, name: str, others: Mapping[str, Numeric | float], xp: ArrayModule = np
    ) -> tuple[Numeric | float, Numeric | float]:
        """The valid range of one parameter, given those of the others that are known."""
        low, high = self.bounds[name]
        if self.cold and name in _COLD_SIGNS:
            least, most = self._cold_interval(name, others)
            if self.baryons and name == "omega_b" and "omega_m" in others:
                high = xp.minimum(high, self.baryons[0] * others["omega_m"])
            if self.baryons and name == "omega_m" and "omega_b" in others:
                low = xp.maximum(low, others["omega_b"] / self.baryons[0])
            return xp.maximum(low, least), xp.minimum(high, most)
        if not self.joint or name not in self.dark_energy:
            return low, high
        (partner,) = set(self.dark_energy) - {name}
        if partner not in others:
            return low, high
        least, most = self.sum_range
        if self.corner:
            (start, slope), is_w_0 = self.corner, name == self.dark_energy[0]
            line = slope * start - others[partner] * (1.0 if is_w_0 else 1.0 + slope)
            high = xp.minimum(high, line / (1.0 + slope) if is_w_0 else line)
            if not is_w_0 and {"omega_m", "h"} <= others.keys():
                high = xp.minimum(high, self._most_w_a(others, xp))
        return xp.maximum(low, least - others[partner]), xp.minimum(high, most - others[partner])

    def _cold_interval(
        self, name: str, others: Mapping[str, Numeric | float]
    ) -> tuple[Numeric | float, Numeric | float]:
        """The range of omega_m, omega_b or omega_nu that keeps omega_cdm within its bounds."""
        least: Numeric | float = self.cold[0]
        most: Numeric | float = self.cold[1]
        for other, sign in _COLD_SIGNS.items():
            if other != name:
                low, high = sorted(sign * end for end in self.bounds[other])
                least = least - (sign * others[other] if other in others else high)
                most = most - (sign * others[other] if other in others else low)
        return (least, most) if _COLD_SIGNS[name] > 0 else (-most, -least)

    def from_unit(
        self, unit: Float[np.ndarray, "*batch parameter"]
    ) -> Float[np.ndarray, "*batch parameter"]:
        """Map the unit cube onto the valid region. Each range depends on earlier parameters."""
        values: dict[str, Numeric] = {}
        for name, share in zip(self.names, np.moveaxis(unit, -1, 0), strict=True):
            low, high = self.interval(name, values)
            values[name] = low + share * (high - low)
        return np.stack(list(values.values()), axis=-1)

    def _outside(self, params: Numeric, fails: np.ndarray) -> InputError:
        # A wrong h spoils every density that is converted with it, so it is blamed first.
        is_out = fails.reshape(-1, len(self.names)).any(axis=0)
        column = (is_out * (1 + (np.array(self.names) == "h"))).argmax()
        name, low, high = self.names[column], self.low[column], self.high[column]
        first = float(np.broadcast_to(params, fails.shape)[..., column][fails[..., column]][0])
        can_guess = math.isfinite(first) and low < high
        guess = likely_mistake(name, first, low, high) if can_guess else None
        return row_error(
            fails[..., column],
            f"{name} = {first:.7g}",
            _OUTSIDE.format(low, high),
            name=name,
            advice=guess or self._advice(name, first),
            is_guess=guess is not None,
        )

    def _bad_sum(self, w_0: Numeric, w_a: Numeric, fails: np.ndarray) -> InputError:
        w_0, w_a, (least, most) = w_0[fails][0], w_a[fails][0], self.sum_range
        roots = f"{self.joint[0]:g} ≤ (−w_0 − w_a)^¼ ≤ {self.joint[1]:g}"
        return row_error(
            fails[..., 0],
            f"w_0 + w_a = {w_0 + w_a:.6g}",
            f", from w_0 = {w_0:g} and w_a = {w_a:g}, is outside the valid range "
            f"[{least:.5g}, {most:.5g}]: {roots if most else 'it must be below zero'}",
            name="w_0 + w_a",
        )

    def _advice(self, name: str, value: float) -> str:
        low, high = self.bounds[name]
        if not np.isfinite(value):
            return ""
        if low == high:
            return "It had that one value in every training run, so its effect is unknown"
        if not absurd_below(name, low) <= value <= absurd_above(name, high):
            return "Check its name and its unit"
        why = ""
        if name == "w_a" and value < low and self.bounds.items() <= MIRA_TITAN.bounds.items():
            why = (
                "CosmicEmu bounds w_a only through (−w_0 − w_a)^¼, but no Mira-Titan run has a "
                "lower w_a. "
            )
        return why + TO_EXTRAPOLATE


@functools.cache
def _dark_energy(names: tuple[str, ...]) -> tuple[str, str]:
    spelt = {standard(name): name for name in names}
    return spelt["w_0"], spelt["w_a"]


@functools.cache
def _middle(space: Space) -> np.ndarray:
    return space.from_unit(np.full(len(space.names), 0.5))


@functools.cache
def _limits(space: Space, extrapolate: bool) -> Float[np.ndarray, "2 parameter"]:
    """The lowest and highest valid values: the box; or, to extrapolate, all but plain mistakes."""
    ends = np.array([space.low, space.high])
    box = ends + slack(*ends) * np.array([[-1.0], [1.0]])
    if not extrapolate:
        return box
    bounds = space.bounds.items()
    slips = np.array([(absurd_below(n, low), absurd_above(n, high)) for n, (low, high) in bounds])
    largest = np.finfo(float).max
    return np.where(ends[0] < ends[1], np.clip(slips.T, -largest, largest), box)


MIRA_TITAN = Space(
    NAMES,
    low=(0.12, 0.0215, 0.7, 0.55, 0.85, -1.3, -1.73, 0.0),
    high=(0.155, 0.0235, 0.9, 0.85, 1.05, -0.7, 1.28, 0.01),
    joint=(0.3, 1.29),
)

# The wide box of Yang, Bird and Ho (arXiv:2501.06296). No run has w_0 + w_a above −0.2.
GOKU = Space(
    ("Omega_m", "Omega_b", "h", "A_s", "n_s", "w_0", "w_a", "m_nu", "N_eff", "alpha_s"),
    low=(0.22, 0.04, 0.6, 1e-9, 0.8, -1.3, -3.0, 0.0, 2.2, -0.05),
    high=(0.4, 0.055, 0.76, 3e-9, 1.1, 0.25, 0.5, 0.6, 4.5, 0.05),
    joint=(0.2**0.25, 4.3**0.25),
)
