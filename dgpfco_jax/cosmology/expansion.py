"""The background: the expansion rate, distances and the growth of structure.

With ω = Ωh² today, and a the scale factor, the Friedmann equation is

    (a²·H / 100)² = ω_radiation + ω_cb·a + ω_ν(a) + ω_k·a²
                    + ω_Λ·a^(1 − 3·(w_0 + w_a))·exp(−3·w_a·(1 − a))

where ω_ν(a) is a⁴ times the density of three neutrinos, of which one, two or all share the mass
equally. They hold an N_eff of 3.046, and any further N_eff is massless, as in our runs of CAMB.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev, laguerre, legendre
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, listing, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.parameters import (
    DEFAULTS,
    N_EFF,
    QUANTITIES,
    QUANTITY_OF,
    SPECIES,
    T_CMB,
    Cosmology,
    by_quantity,
    check_broadcast,
    is_feedback,
    is_mode,
    mistyped,
    redshifts_for,
    respelt,
    standard,
    units_of,
    warn_of_densities,
)
from dgpfco_jax.cosmology.ranges import (
    NAMES,
    Condition,
    all_hold,
    counts_species,
    each_value,
    require,
)
from dgpfco_jax.emulator import parameters
from dgpfco_jax.emulator._jax import array_module, computed, in_chunks, nan_unless
from dgpfco_jax.emulator.parameters import Params, columns_of

# In km/s.
SPEED_OF_LIGHT = 299_792.458
# Ωh² of the photons, and of each unit of N_eff while it is massless.
OMEGA_PHOTONS = 4.48162e-7 * T_CMB**4
_OMEGA_SPECIES = 7.0 / 8.0 * (4.0 / 11.0) ** (4.0 / 3.0) * OMEGA_PHOTONS
# The neutrinos' temperature today, in eV.
_NEUTRINO_EV = 8.617333e-5 * T_CMB * (4.0 / 11.0) ** (1.0 / 3.0) * (N_EFF / 3.0) ** 0.25


def _fermi_dirac(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Momenta over the temperature, and weights that give a massless neutrino the energy one."""
    momenta, weights = laguerre.laggauss(count)
    weights = weights * momenta**2 / (1.0 + np.exp(-momenta))
    return momenta, weights / (weights @ momenta)


_MOMENTA, _OCCUPATIONS = _fermi_dirac(12)
# A distance is a Gauss–Legendre sum over √a, in which its integrand is nearly constant.
_DISTANCE_NODES, _DISTANCE_WEIGHTS = legendre.leggauss(20)

_SINH_TERMS = 10

# Growth is a Chebyshev series in a^¼, from zero to a little past today.
_GROWTH_TERMS, _LAST_ROOT = 40, 1.005
_GROWTH_NODES = chebyshev.chebpts1(_GROWTH_TERMS)
_GROWTH_ROOTS = 0.5 * _LAST_ROOT * (_GROWTH_NODES + 1.0)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_GROWTH_NODES, _GROWTH_TERMS - 1))
# From a function's values at the nodes to those of its integral over a, from a = 0.
_INTEGRAL = chebyshev.chebval(_GROWTH_NODES, chebyshev.chebint(_TO_SERIES, lbnd=-1.0)).T * (
    2.0 * _LAST_ROOT * _GROWTH_ROOTS**3
)

# Redshifts that are worked on at once. Each takes about 4 kB.
_POINTS_AT_ONCE = 2000

# The end of DES's prior on omega_b.
MOST_BARYONS = 0.058

# The background does not depend on these, so any value will do where they are not given.
_UNUSED = {"sigma_8": 1.0, "n_s": 1.0}


class Background(NamedTuple):
    """The background at some redshifts.

    Attributes:
        hubble: H(z), in km/s/Mpc.
        comoving_distance: along the line of sight, in Mpc.
        angular_diameter_distance: in Mpc.
        growth: the linear growth factor of all matter on large scales, which is one today.
    """

    hubble: Numeric
    comoving_distance: Numeric
    angular_diameter_distance: Numeric
    growth: Numeric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Universe(Cosmology):
    """A cosmology, and the count of neutrino `species` that share its m_nu."""

    species: Numeric


def _neutrinos(c: Universe, a: Numeric, xp: ArrayModule) -> Numeric:
    """ω_ν(a)."""
    massive = xp.maximum(c.species, 1.0)
    mass = c.value("m_nu", xp) / (massive * _NEUTRINO_EV) * a
    energy = xp.sqrt(_MOMENTA**2 + mass[..., None] ** 2) @ _OCCUPATIONS
    return N_EFF * _OMEGA_SPECIES * (1.0 + massive / 3.0 * (energy - 1.0))


def expansion_rate(c: Universe, a: Numeric, xp: ArrayModule) -> Numeric:
    """a²·H / 100, for fields of `c` that broadcast against a."""
    radiation = OMEGA_PHOTONS + (c.N_eff - N_EFF) * _OMEGA_SPECIES
    cold, curvature = c.omega_m - c.omega_nu, c.Omega_k * c.h**2
    dark = c.h**2 - radiation - cold - curvature - _neutrinos(c, xp.ones(()), xp)
    dark = dark * xp.exp((1.0 - 3.0 * (c.w_0 + c.w_a)) * xp.log(a) - 3.0 * c.w_a * (1.0 - a))
    return xp.sqrt(radiation + cold * a + _neutrinos(c, a, xp) + curvature * a**2 + dark)


def hubble_rate(c: Universe, z: Numeric, xp: ArrayModule) -> Numeric:
    """H in km/s/Mpc, for fields of `c` that are (..., 1), at z that broadcast with `...`."""
    a = 1.0 / (1.0 + z)
    return 100.0 * expansion_rate(c, a[..., None], xp)[..., 0] / a**2


def comoving_distance(c: Universe, z: Numeric, xp: ArrayModule) -> Numeric:
    """χ in Mpc, likewise."""
    span = -xp.expm1(-0.5 * xp.log1p(z))  # 1 − √a.
    roots = 1.0 - 0.5 * span[..., None] * (_DISTANCE_NODES + 1.0)
    integrand = roots / expansion_rate(c, roots**2, xp)
    return SPEED_OF_LIGHT / 100.0 * span * (integrand @ _DISTANCE_WEIGHTS)


def transverse_distance(c: Cosmology, distance: Numeric, xp: ArrayModule) -> Numeric:
    """χ·sinh(s) / s, with s² = Ω_k·(H0·χ / c)². Its series serves either sign of Ω_k."""
    squared = c.Omega_k[..., 0] * (100.0 * c.h[..., 0] * distance / SPEED_OF_LIGHT) ** 2
    return distance * sum(squared**n / float(math.factorial(2 * n + 1)) for n in range(_SINH_TERMS))


def growth_series(c: Universe, xp: ArrayModule) -> Numeric:
    """The series of ln D. Integrated twice, growth's equation is linear in D at the nodes.

    With R the `expansion_rate`, it is D = 1 + ∫ da / (a·R) ∫ da 1.5·ω_m·D / R.
    """
    a = _GROWTH_ROOTS**4
    rate = expansion_rate(c, a, xp)[..., None, :]
    inner, outer = _INTEGRAL * 1.5 * c.omega_m[..., None] / rate, _INTEGRAL / (a * rate)
    at_nodes = xp.linalg.solve(np.eye(a.size) - outer @ inner, xp.ones((*inner.shape[:-1], 1)))
    return xp.log(at_nodes[..., 0]) @ _TO_SERIES.T


def growth_factor(series: Numeric, z: Numeric, xp: ArrayModule) -> Numeric:
    """D, which is one today, from its `growth_series`."""

    def log_growth(z: Numeric) -> Numeric:
        angle = xp.arccos(2.0 / _LAST_ROOT * (1.0 + z) ** -0.25 - 1.0)
        return xp.sum(series * xp.cos(angle[..., None] * np.arange(_GROWTH_TERMS)), axis=-1)

    return xp.exp(log_growth(z) - log_growth(xp.zeros(())))


def background_of(c: Universe, z: Numeric, xp: ArrayModule) -> Background:
    """The background of cosmologies whose fields are (..., 1), at z that broadcast with `...`."""

    def at(c: Universe, series: Numeric, z: Numeric) -> Background:
        z, a = z[..., 0], 1.0 / (1.0 + z[..., 0])
        distance = comoving_distance(c, z, xp)
        hubble = hubble_rate(c, z, xp)
        return Background(
            hubble, distance, a * transverse_distance(c, distance, xp), growth_factor(series, z, xp)
        )

    series = in_chunks(lambda c: growth_series(c, xp), xp, c)
    return in_chunks(at, xp, c, series, z[..., None], most_rows=_POINTS_AT_ONCE)


def named_values(params: Params) -> dict[str, Numeric]:
    """Pick a user's cosmological parameters, and check their names and for mistakes of units."""
    columns = columns_of(params, NAMES)
    if columns is None:
        columns = parameters.by_name(parameters.parameters(params, NAMES), NAMES)
    columns = {n: v for n, v in respelt(columns).items() if not (is_feedback(n) or is_mode(n))}
    if unknown := [name for name in columns if not standard(name) and name != SPECIES]:
        raise parameters.name_faults([*QUANTITY_OF, SPECIES], unknown, [])
    stated = by_quantity(columns)
    needed = ["h", "matter"]
    if standard(stated.get("matter", "")) in ("omega_cdm", "Omega_cdm"):
        needed.append("baryons")
    if missing := [" or ".join(QUANTITIES[q]) for q in needed if q not in stated]:
        raise InputError(f"missing parameters: {listing(missing)}")
    values = dict(zip(columns, parameters.broadcastable(columns, units_of(columns)), strict=True))
    known = {name: np.asarray(v, float) for name, v in values.items() if not is_traced(v)}
    for name, value in known.items():
        if (bad := ~np.isfinite(value)).any():
            raise row_error(bad, f"{name} = {value[bad][0]:g}", " is not finite", name=name)
    # Priors hold omega_m = 0.3, omega_b = 0.05 and Omega_b = 0.025, so those are only doubted.
    suspects = {
        name: np.where(v > MOST_BARYONS, v, 0.0) if standard(name) == "omega_b" else v
        for name, v in known.items()
        if name != stated["matter"] and standard(name) != "Omega_b"
    }
    if slip := mistyped(suspects):
        where, subject, guess = slip
        raise row_error(where, subject, " is implausible", advice=guess, is_guess=True)
    warn_of_densities(tuple(values), list(values.values()))
    return values


def completed(values: Mapping[str, Numeric | float], xp: ArrayModule) -> Universe:
    """The cosmology, with defaults for what is not given. Its fields have the shape (..., 1)."""
    stated, defaults = by_quantity(values), {"omega_b": 0.0, **_UNUSED, **DEFAULTS}
    lacking = {name: v for name, v in defaults.items() if QUANTITY_OF[name] not in stated}
    columns = {name: xp.asarray(v, float)[..., None] for name, v in {**lacking, **values}.items()}
    cosmology, species = Cosmology.of(columns, xp), columns.get(SPECIES, xp.full(1, 3.0))
    return Universe(**vars(cosmology), species=species).broadcast(xp)


def is_possible(c: Universe) -> list[Condition]:
    """The conditions that a cosmology has a background."""
    cold, mass, early = c.omega_m - c.omega_nu, c.value("m_nu", np), c.w_0 + c.w_a
    rules = "dark energy rules the early universe"
    return [
        each_value("h", c.h, c.h > 0, " must be positive"),
        each_value("omega_cdm + omega_b", cold, cold > 0, " must be positive"),
        each_value("m_nu", mass, mass >= 0, " must be zero or more"),
        counts_species(c.species, mass),
        each_value("N_eff", c.N_eff, c.N_eff >= 0, " must be zero or more"),
        each_value("w_0 + w_a", early, early <= 0, f" must be at most zero, or {rules}"),
    ]


def background(params: Params, z: ArrayLike) -> Background:
    """H(z), distances and growth, with radiation, massive neutrinos, curvature, w_0 and w_a.

    It works under jit, vmap and grad in params and z. NumPy inputs give NumPy arrays.

    Args:
        params: by any of the names that a `PowerEmulator` takes, or a (..., 8) array in the order
            of `camb_emulator().names`. They must give h and the matter density. The defaults for
            the rest are flat ΛCDM with massless neutrinos. m_nu is shared equally by
            num_massive_neutrinos, which is 3 by default; CAMB's default is 1. An amplitude, a
            tilt, log_T_AGN and the consensus's amplitudes may be given, and change nothing.
        z: a number, or an array that broadcasts against the batch of parameters.

    Returns:
        A named tuple: `hubble` in km/s/Mpc; `comoving_distance` and `angular_diameter_distance` in
        Mpc; and `growth`, that of all matter on large scales, which is one today.

    Raises:
        InputError: if a parameter is unknown, missing or impossible, or z is negative. A traced
            value cannot raise, and gives NaN.
    """
    values, z = named_values(params), redshifts_for(params, z)
    check_broadcast(batch := parameters.batch_shape(list(values.values())), z.shape)
    size = max(
        len(Background._fields) * math.prod(checks.common_shape(batch, z.shape)),
        _GROWTH_TERMS * math.prod(batch),
    )
    checks.at_most(size, checks.MAX_VALUES, "values")
    xp = array_module((values, z))
    with np.errstate(all="ignore"):
        cosmology = completed(values, xp)
    found = computed(background_of, cosmology, z)
    is_past = ((z >= 0) & (z < np.inf))[..., None]
    of_z = each_value("z", z[..., None], is_past, " must be finite, and zero or more")
    conditions = [*is_possible(cosmology), of_z]
    require(one for one in conditions if not is_traced(one.holds))
    valid = xp.isfinite(sum(found)) & all_hold(conditions)[..., 0]
    if not is_traced(valid) and not valid.all():
        raise row_error(~np.asarray(valid), "the universe", " does not expand at every redshift")
    moved = z + sum(values.values())
    return Background._make(nan_unless(valid, part, moved, xp) for part in found)
