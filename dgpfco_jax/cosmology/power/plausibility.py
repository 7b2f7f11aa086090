"""Compare training spectra with theory on large scales, to find mistakes of units and redshifts.

There, every matter spectrum is near linear theory, and grows as that does. The comparison is with
HMcode, which is the same on those scales, and still serves a suite whose k start somewhat higher.
Without a theory of its own, a suite is compared with the one that comes with the package, at those
of its cosmologies which that reaches.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import FitWarning, InputError
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.conventions import (
    DEFAULTS,
    QUANTITIES,
    QUANTITY_OF,
    Cosmology,
    by_quantity,
)
from dgpfco_jax.cosmology.power import kinds
from dgpfco_jax.cosmology.power.data import grid_shift, in_h_units, redshifts_of
from dgpfco_jax.cosmology.power.physics import Physics
from dgpfco_jax.cosmology.theory.errors import linear_sd_beyond
from dgpfco_jax.cosmology.theory.grid import MAX_REDSHIFT
from dgpfco_jax.cosmology.theory.shipped import shipped_theory
from dgpfco_jax.cosmology.theory.values import TheoryAt
from dgpfco_jax.emulator.data import TrainingSet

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
        at = TheoryAt.of(theory, np.log1p(z), np).with_k(x, np)
        error = linear_sd_beyond(theory, solved, at, np.ones(()), np)
    reached = (error < _THEORY_ERROR).all(axis=(1, 2))
    if not points.any() or not reached.any():
        return

    def expected(x: np.ndarray, z: np.ndarray) -> Logs:
        values = TheoryAt.of(theory, np.log1p(z), np).with_k(x, np).values(solved, np)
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
