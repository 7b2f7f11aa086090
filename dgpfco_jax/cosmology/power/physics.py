"""Which theory an emulator of spectra builds on, and whether its spectra agree with it.

They are compared on large scales, to find mistakes of units and redshifts. There, every matter
spectrum is near linear theory, and grows as that does. The comparison is with HMcode, which is the
same on those scales, and still serves a suite whose k start somewhat higher. Without a theory of
its own, a suite is compared with the package's, at those of its cosmologies which that reaches.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.parameters import (
    DEFAULTS,
    QUANTITIES,
    QUANTITY_OF,
    Cosmology,
    by_quantity,
    easily_mistaken,
    likely_mistake,
    respelt,
    standard,
)
from dgpfco_jax.cosmology.power import kinds
from dgpfco_jax.cosmology.power.conditions import restated
from dgpfco_jax.cosmology.power.data import grid_shift, in_h_units, redshifts_of
from dgpfco_jax.cosmology.ranges import (
    GOKU,
    MIRA_TITAN,
    Condition,
    Space,
    all_hold,
    each_value,
    has_value,
    require,
)
from dgpfco_jax.cosmology.theory.building import build_theory
from dgpfco_jax.cosmology.theory.model import MAX_REDSHIFT, Theory
from dgpfco_jax.cosmology.theory.shipped import (
    FIXED,
    TEN_PARAMETERS,
    shipped_theory,
    ten_parameter_theory,
)
from dgpfco_jax.cosmology.theory.values import theory_values
from dgpfco_jax.emulator.data import TrainingSet

TheoryChoice: TypeAlias = bool | Literal["camb"] | Mapping[str, float] | Theory | None

# Outside these a design is taken to be misnamed, before minutes of CAMB are spent on it.
_PLAUSIBLE = {
    "h": (0.2, 1.5),
    "omega_b": (0.003, 0.1),
    "omega_m": (0.02, 0.5),
    "omega_nu": (0.0, 0.03),
    "n_s": (0.3, 1.7),
}
_PLAUSIBLE_AMPLITUDE = {"sigma_8": (0.01, 3.0), "A_s": (1e-11, 1e-7)}
# So is one whose omega_b is centred above this, unless its name leaves no doubt that it is Ωh².
_LIKE_A_FRACTION = 0.036


class Physics(NamedTuple):
    """The valid region; any theory; and the quantities that are no parameters, if all are known."""

    space: Space
    theory: Theory | None = None
    fixed: dict[str, float] | None = None


def default_physics(space: Space) -> Physics:
    """The theory that comes with the package, where it holds."""
    if not space.has_the_eight:
        return Physics(space)
    return Physics(space, shipped_theory() if space.lies_within(MIRA_TITAN) else None, FIXED)


def _refuse_unknown(names: Iterable[str]) -> None:
    if unknown := [name for name in names if not standard(name)]:
        raise InputError(
            f"theory takes no parameter {listing(unknown)}; it has {listing(QUANTITY_OF, 30)}"
        )


def _completed(names: tuple[str, ...], stated: Mapping[str, float]) -> dict[str, float]:
    """The quantities that are not among some parameters: as stated, or else the defaults."""
    _refuse_unknown(stated)
    covered = by_quantity([*names, *stated])
    if twice := [name for name in stated if name in names]:
        raise InputError(f"{listing(twice)} is in the design, and so cannot be fixed")
    fixed = {standard(name) or name: checks.number(v, name) for name, v in stated.items()}
    fixed |= {name: v for name, v in DEFAULTS.items() if QUANTITY_OF[name] not in covered}
    covered = by_quantity([*names, *fixed])
    if missing := [" or ".join(QUANTITIES[q]) for q in QUANTITIES if q not in covered]:
        raise InputError(
            f"theory needs {listing(missing)}, which the parameters {listing(names)} do not give. "
            'Name the columns so, or state what is fixed, as in theory={"n_s": 0.96}'
        )
    return fixed


def _check_plausible(values: Mapping[str, np.ndarray | float]) -> Cosmology:
    cosmology = Cosmology.of(values, np).broadcast(np)
    amplitude = "sigma_8" if cosmology.by_sigma_8 else "A_s"
    for name, (low, high) in {**_PLAUSIBLE, amplitude: _PLAUSIBLE_AMPLITUDE[amplitude]}.items():
        found = np.ravel(cosmology.value(name, np))
        if (bad := (found < low) | (found > high)).any():
            hint = likely_mistake(name, found[bad][0], low, low) or "Check its name and its unit"
            raise InputError(
                f"the parameters give {name} = {found[bad][0]:.4g}, which is implausible. {hint}"
            )
    doubted = [meant for _, meant in easily_mistaken(tuple(values))]
    least, most = np.min(cosmology.omega_b), np.max(cosmology.omega_b)
    if "omega_b" in doubted and (least + most) / 2 > _LIKE_A_FRACTION:
        raise InputError(
            f"the parameters give omega_b = {most:.4g}, which is implausible. It looks "
            "like Ω: if so, call it Omega_b; if it is Ωh², call it ombh2"
        )
    if np.any(cosmology.w_0 + cosmology.w_a >= 0):
        raise InputError("theory needs w_0 + w_a < 0, or dark energy would dominate at early times")
    return cosmology


def _with_joint_bound(space: Space, cosmology: Cosmology) -> Space:
    """Bound w_0 + w_a at the design's largest value, rounded to one significant digit."""
    if not {"w_0", "w_a"} <= set(map(standard, space.names)):
        return space
    nearest = float(np.min(-cosmology.w_0 - cosmology.w_a))
    digit = 10.0 ** math.floor(math.log10(nearest))
    furthest = -sum(space.bounds[name][0] for name in space.dark_energy)
    return space._replace(joint=((math.floor(nearest / digit) * digit) ** 0.25, furthest**0.25))


def _check_covered(theory: Theory, values: Mapping[str, np.ndarray | float]) -> None:
    """Raise unless a theory covers the design. That of ten parameters also covers Goku's box."""

    def conditions(space: Space) -> list[Condition]:
        columns = {name: np.asarray(value)[..., None] for name, value in values.items()}
        with np.errstate(all="ignore"):
            _, found = restated(columns, [*space.names, *dict(theory.fixed)], theory, np)
        fixed = zip(theory.fixed, found[len(space.names) :], strict=True)
        return space.conditions(np.concatenate(found[: len(space.names)], axis=-1), False) + [
            each_value(name, own, has_value(own, wanted), f", where it has {wanted:g}")
            for (name, wanted), own in fixed
        ]

    is_ours = theory.networks is not None and theory.space.names == TEN_PARAMETERS.names
    if not is_ours or not all_hold(conditions(GOKU)).all():
        with about("the design is outside the theory that was given"):
            require(conditions(theory.space))


def _own_physics(
    design: pd.DataFrame, space: Space, given: Theory | Mapping[str, float], progress: bool
) -> Physics:
    """Theory for any parameters: one that is given; the package's; or else one that CAMB builds."""
    if isinstance(given, Theory):
        varied = by_quantity(space.names)
        stated = {name: v for name, v in given.fixed if QUANTITY_OF[name] not in varied}
    else:
        stated = respelt(dict(given))
    fixed = _completed(space.names, stated)
    values = {**fixed, **{name: design[name].to_numpy() for name in space.names}}
    cosmology = _check_plausible(values)
    space = space if space == MIRA_TITAN else _with_joint_bound(space.rounded(), cosmology)
    if isinstance(given, Theory):
        _check_covered(given, values)
        return Physics(space, given, fixed)
    for theory in (shipped_theory(), ten_parameter_theory()):
        with contextlib.suppress(InputError):
            _check_covered(theory, values)
            return Physics(space, theory, fixed)
    cosmological = space.with_bounds({n: ends for n, ends in space.bounds.items() if standard(n)})
    return Physics(space, build_theory(cosmological, fixed, progress), fixed)


def chosen_physics(
    design: pd.DataFrame, space: Space, theory: TheoryChoice, progress: bool
) -> Physics:
    """The theory and valid region that the argument `theory` asks for."""
    default = default_physics(space)
    is_wanted = isinstance(theory, int | str | np.bool_) and theory in (True, "camb")
    if theory is None or (is_wanted and default.theory):
        return default
    if theory is False:
        return default._replace(theory=None)
    if is_wanted:
        return _own_physics(design, space, {}, progress)
    if isinstance(theory, Theory | Mapping):
        return _own_physics(design, space, theory, progress)
    raise InputError(
        "theory must be True, False, a mapping of the fixed parameters, or a PowerEmulator that "
        f"has a theory, not {theory!r}"
    )


def theory_over(box: Space, stated: Mapping[str, float], progress: bool) -> Theory:
    """Build theory over a box, leaving out the corner where w_0 + w_a nears zero."""
    _refuse_unknown(box.names)
    fixed = _completed(box.names, stated)
    if {"w_0", "w_a"} <= set(map(standard, box.names)):
        lowest, highest = np.sum([box.bounds[name] for name in box.dark_energy], axis=0)
        nearest = max(MIRA_TITAN.joint[0] ** 4, -highest)
        box = box._replace(joint=(float(nearest**0.25), float(max(nearest, -lowest) ** 0.25)))
    corners = box.from_unit(np.array([[0.0], [1.0]]) * np.ones(len(box.names)))
    _check_plausible({**fixed, **dict(zip(box.names, corners.T, strict=True))})
    return build_theory(box, fixed, progress)


# log10 of spectra, or of their ratio to theory.
Logs: TypeAlias = Float[np.ndarray, "run redshift point"]
# Theory's log10 P, at log10 k in 1/Mpc and at some redshifts.
Expected: TypeAlias = Callable[[np.ndarray, np.ndarray], Logs]

# Large scales end at the first of these log10 k in 1/Mpc. If a suite has too few points there, its
# first `_LEAST_POINTS` are used, unless they lie past the second.
_LARGE_SCALES, _FARTHEST = -1.0, 0.0
_LEAST_POINTS = 4
# The most runs that are compared, and the largest error in dex that theory may have at one of them.
_MOST_RUNS, _THEORY_ERROR = 60, 0.01
# In dex: the most that the level may differ from theory's, and that this may change with redshift.
# A run's few modes cancel in the second. Public suites stay within a third of either.
_LEVEL, _GROWTH = 0.07, 0.03


def _cosmology(spectra: TrainingSet, physics: Physics) -> Cosmology | None:
    """The cosmologies, with fields of the shape (run, 1, 1); `None` if they are not all known."""
    design = spectra.design[:_MOST_RUNS]
    values = {**(physics.fixed or {}), **{n: design[n].to_numpy()[:, None, None] for n in design}}
    try:
        stated = by_quantity(values)
    except InputError:
        return None
    values |= {name: usual for name, usual in DEFAULTS.items() if QUANTITY_OF[name] not in stated}
    if by_quantity(values).keys() != QUANTITIES.keys():
        return None
    return Cosmology.of(values, np).broadcast(np)


def _misfit(over_theory: Logs) -> float:
    """The distance of spectra from theory, as a multiple of the limit that is allowed."""
    levels = np.median(over_theory, axis=(0, 2))
    return float(max(np.abs(levels).max() / _LEVEL, np.ptp(levels) / _GROWTH))


def _slips(
    logs: Logs, x: np.ndarray, z: np.ndarray, log_h: np.ndarray, expected: Expected
) -> Iterator[tuple[str, Logs]]:
    """Each likely mistake, and the spectra over theory once that mistake is undone."""
    in_h = "k in h/Mpc and P in (Mpc/h)³"
    yield f"they are {in_h}: pass h_units=True", logs - 3 * log_h - expected(x + log_h, z)
    yield f"they are not {in_h}: drop h_units", logs + 3 * log_h - expected(x - log_h, z)
    for sign in (-1, 1):
        yield "k and P differ in their factors of h", logs + 3 * sign * log_h - expected(x, z)
        yield "k and P differ in their factors of h", logs - expected(x + sign * log_h, z)
    yield "z is in the reverse order of the spectra", logs - expected(x, z[::-1])
    if z.min() > 0 and z.max() <= 1:
        yield "z holds scale factors, and not redshifts", logs - expected(x, 1 / z - 1)
    dimensionless = 3 * x - np.log10(2 * np.pi**2)
    yield "they are Δ² = k³·P / 2π², and not P", logs - dimensionless - expected(x, z)
    yield "they lack a factor (2π)³", logs + 3 * np.log10(2 * np.pi) - expected(x, z)
    yield 'they are ratios: pass spectrum="boost" or "ratio"', logs


def check_against_theory(spectra: TrainingSet, label: str, name: str, physics: Physics) -> None:
    """Warn if the spectra are far from theory, and say which mistake would explain that."""
    ratio, z = spectrum.ratio_named(name), np.array(redshifts_of(spectra))
    is_matter = ratio == "boost" or (ratio is None and (physics.theory or kinds.is_matter(name)))
    if (
        not is_matter
        or z.max() > MAX_REDSHIFT
        or (cosmology := _cosmology(spectra, physics)) is None
    ):
        return
    x = (spectra.x + grid_shift(spectra.design, in_h_units(spectra)))[:_MOST_RUNS, None]
    usual_x = np.median(x, axis=(0, 1))
    points = (usual_x <= _LARGE_SCALES) | (np.arange(usual_x.size) < _LEAST_POINTS)
    points &= usual_x <= _FARTHEST
    x, theory = x[..., points], physics.theory or shipped_theory()
    logs = spectrum.log_power(x, spectra.curves[:_MOST_RUNS, :, points])
    with np.errstate(all="ignore"):
        solved = (theory.linear if kinds.is_linear(name) else theory).solve(cosmology, np)
        error = theory_values(theory, solved, x, z).linear_sd_beyond(np.ones(()))
    reached = (error < _THEORY_ERROR).all(axis=(1, 2))
    if not points.any() or not reached.any():
        return

    def expected(x: np.ndarray, z: np.ndarray) -> Logs:
        values = theory_values(theory, solved, x, z)
        return np.asarray(values.log_boost + (0.0 if ratio else values.log_cb))

    with np.errstate(all="ignore"):
        over_theory = (logs - expected(x, z))[reached]
        if _misfit(over_theory) <= 1:
            return
        slips = _slips(logs, x, z, np.log10(cosmology.h), expected)
        misfit, slip = min((_misfit(undone[reached]), slip) for slip, undone in slips)
    levels = 10.0 ** np.median(over_theory, axis=(0, 2))
    found = ", ".join(f"{level:.3g} at z = {at:g}" for level, at in zip(levels, z, strict=True))
    advice = "Check their units, their redshifts and the design"
    message = f"{label}, over theory's, should be near 1 on large scales, but are {found}. " + (
        f"It looks as if {slip}" if misfit <= 1 else advice
    )
    warnings.warn(message, FitWarning, stacklevel=5)
