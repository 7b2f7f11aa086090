"""Cosmological parameters by their many names, and the conversions between them and their units.

A cosmology is eleven quantities, most of which go by several names:

    h             h, or H0 = 100·h
    baryons       omega_b = Ω_b·h², or Omega_b
    neutrinos     omega_nu, Omega_nu, or m_nu = 93.14 eV × omega_nu, the sum of the masses
    matter        omega_m, with neutrinos; Omega_m; or omega_cdm or Omega_cdm, the cold part alone
    amplitude     sigma_8 of total matter, S8 = sigma_8·√(Omega_m / 0.3), A_s, or ln(10¹⁰·A_s)
    n_s, w_0, w_a, N_eff, alpha_s, Omega_k

Two more may come with them, and each gives a factor on the spectra: `log_T_AGN`, the strength of
baryonic feedback; and `num_massive_neutrinos`, which is how many share the mass, by default three.
The consensus of suites also takes the amplitudes of its error's modes, from `consensus_1` on.

A value that is out of range is often of another quantity, or in another unit: see `likely_mistake`.
"""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.checks import key
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator import parameters

EV_PER_OMEGA_NU = 93.14
N_EFF = 3.046
T_CMB = 2.7255
# A_s, n_s and alpha_s are those at this k, in 1/Mpc.
PIVOT = 0.05
_S8_OMEGA_M = 0.3
_A_S_UNIT = 1e-10

# Each quantity's names, the first of which is used in messages.
QUANTITIES = {
    "h": ("h", "H0"),
    "baryons": ("omega_b", "Omega_b"),
    "neutrinos": ("m_nu", "omega_nu", "Omega_nu"),
    "matter": ("omega_m", "Omega_m", "omega_cdm", "Omega_cdm"),
    "amplitude": ("sigma_8", "S8", "A_s", "ln10A_s"),
    **{name: (name,) for name in ("n_s", "w_0", "w_a", "N_eff", "alpha_s", "Omega_k")},
}
QUANTITY_OF = {name: quantity for quantity, names in QUANTITIES.items() for name in names}
# What a design that does not name a quantity is taken to have.
DEFAULTS = {"m_nu": 0.0, "w_0": -1.0, "w_a": 0.0, "N_eff": N_EFF, "alpha_s": 0.0, "Omega_k": 0.0}
# A caller may leave these out, even where an emulator varies them.
OPTIONAL = {name: DEFAULTS[name] for name in ("N_eff", "alpha_s", "Omega_k")}

_UNITS = {"H0": "km / (s Mpc)", "m_nu": "eV"}

# Other codes' spellings, without case or punctuation.
_ALIASES = {
    "hubble": "h",
    "omegabh2": "omega_b",
    "omeganuh2": "omega_nu",
    "omegamh2": "omega_m",
    "omegach2": "omega_cdm",
    "ombh2": "omega_b",
    "omnuh2": "omega_nu",
    "ommh2": "omega_m",
    "omch2": "omega_cdm",
    "omegac": "omega_cdm",
    "omega0": "Omega_m",
    "scalaramp": "A_s",
    "loga": "ln10A_s",
    "ln1010as": "ln10A_s",
    "ln1e10as": "ln10A_s",
    "w": "w_0",
    "nnu": "N_eff",
    "nrun": "alpha_s",
    "omk": "Omega_k",
}
_BY_KEY = {key(name): name for name in QUANTITY_OF if not name.startswith("Omega")}
_BY_KEY |= _ALIASES | {"omegak": "Omega_k"}

# In CosmoMC, and so in Cobaya and GetDist, these small omegas are Ω.
COSMOMC = {"omegam": "Omega_m", "omegab": "Omega_b", "omegac": "Omega_cdm", "omeganu": "Omega_nu"}

# Below these, each could be a real cosmology's Ωh². No Ω_b is so small.
_MOST_PHYSICAL = {"omegam": 0.17, "omegab": 0.029, "omegac": 0.15, "omeganu": 0.03}

# How many of the three neutrinos share the mass.
SPECIES = "num_massive_neutrinos"
UNEQUAL_MASSES = (
    "the emulator shares the neutrinos' mass equally between one, two or three species, but these "
    "settings mean a neutrino_hierarchy, or more species. It takes three equal species. From the "
    "normal hierarchy that changes P by 0.8% at 0.06 eV, and by under 0.1% from 0.12 eV"
)

FEEDBACK = "log_T_AGN"
# What CAMB takes if its feedback is switched on, and no strength is given.
CAMB_LOG_T_AGN = 7.8
# Ours and CosmoSIS's; that of CAMB, and so of Cobaya and pyccl; and CLASS's.
_FEEDBACK_KEYS = {key(name) for name in (FEEDBACK, "HMCode_logT_AGN", "log10T_heat_hmcode")}
_MODE = "consensus_"


def class_species(settings: Mapping[str, object]) -> int:
    """How many neutrinos share the mass in CLASS's settings: three if none; none if unequal."""
    names = "m_ncdm", "omega_ncdm", "Omega_ncdm", "deg_ncdm"
    *masses, counts = (re.findall(r"[^\s,[\]']+", str(settings.get(n, 1))) for n in names)
    if not (listed := str(settings.get("N_ncdm", 0)).strip()).replace(".", "", 1).isdecimal():
        raise InputError(f"N_ncdm must be a fixed count of neutrinos, not {listed!r}")
    try:
        species = round(np.mean(np.array(counts, float)) * float(listed))
    except ValueError:  # A degeneracy that is varied.
        species = round(float(listed))
    return 0 if species > 3 or any(len(set(each)) > 1 for each in masses) else species or 3


@functools.cache
def is_feedback(name: str) -> bool:
    """Whether a spelling means `FEEDBACK`."""
    return key(name) in _FEEDBACK_KEYS


def mode_names(count: int) -> tuple[str, ...]:
    """The names of the amplitudes of so many modes of the consensus's error."""
    return tuple(f"{_MODE}{i}" for i in range(1, count + 1))


@functools.cache
def is_mode(name: str) -> bool:
    """Whether a name has the form of those, or is a misspelling of it."""
    return re.fullmatch(rf"{key(_MODE)}\d+", key(name)) is not None


def factor_of(name: str) -> str | None:
    """`SPECIES`, `FEEDBACK` or a mode's amplitude, if a spelling means one of them."""
    return FEEDBACK if is_feedback(name) else name if name == SPECIES or is_mode(name) else None


@functools.cache
def standard(name: str) -> str | None:
    """The name in `QUANTITIES` that a spelling means, if any.

    Case is ignored, but that `Omega` is Ω and `omega` is Ωh². `OMEGA` says neither, and is `omega`.
    """
    found = _BY_KEY.get(key(name))
    is_capital = name.strip().startswith("Omega") and not key(name).endswith("h2")
    if found and found.startswith("omega") and is_capital:
        return found.capitalize()
    return found


def units_of(names: Iterable[str]) -> dict[str, str]:
    """The units that quantities are converted to, for the cosmological names among these."""
    return {name: _UNITS.get(meant, "") for name in names if (meant := standard(name))}


def in_megaparsecs(
    value: checks.MaybeQuantity, power: int, h_units: bool, what: str
) -> tuple[checks.Numbers, bool]:
    """The numbers of a power of a length, in Mpc or else in Mpc/h; and whether it is the second.

    An astropy quantity's own unit decides over `h_units`.
    """
    if (unit := checks.unit_of(value)) is None:
        return value, h_units
    little_h = next((base for base in unit.decompose().bases if base.name == "littleh"), None)
    plain = unit if little_h is None else unit * little_h**power
    return value.value * checks.unit_factor(plain, f"Mpc^{power}", what), little_h is not None


def h_in_unit(has_h: bool, h: np.ndarray | float | None) -> np.ndarray | float:
    """The h in the unit Mpc/h of such numbers, which must be known; or one, if they are in Mpc."""
    if not has_h:
        return 1.0
    if h is None:
        raise InputError("h-units need a column h in the design, holding H0 / 100")
    return h


def by_quantity(names: Iterable[str]) -> dict[str, str]:
    """Which of these names gives each quantity. Those that are not cosmological are ignored."""
    found: dict[str, str] = {}
    for name in names:
        if meant := standard(name):
            quantity = QUANTITY_OF[meant]
            if found.setdefault(quantity, name) != name:
                raise InputError(
                    f"{found[quantity]} and {name} both set the {quantity}; give only one of "
                    f"{listing(QUANTITIES[quantity])}"
                )
    return found


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cosmology:
    """One statement of a cosmology, in arrays that broadcast together. The omegas are Ωh².

    `amplitude` is sigma_8, or else A_s: only theory takes the one to the other.
    """

    omega_m: Numeric
    omega_b: Numeric
    omega_nu: Numeric
    h: Numeric
    n_s: Numeric
    w_0: Numeric
    w_a: Numeric
    N_eff: Numeric
    alpha_s: Numeric
    Omega_k: Numeric
    amplitude: Numeric
    by_sigma_8: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, values: Mapping[str, Numeric | float], xp: ArrayModule) -> "Cosmology":
        """A cosmology from one value for each quantity, by any of its names. Others are ignored.

        N_eff, alpha_s and Omega_k have their defaults unless they are given.
        """
        values = {**OPTIONAL, **values}
        given = {meant: xp.asarray(v) for name, v in values.items() if (meant := standard(name))}
        h = given["h"] if "h" in given else given["H0"] / 100.0
        for species in ("b", "nu", "m", "cdm"):
            if f"Omega_{species}" in given:
                given[f"omega_{species}"] = given[f"Omega_{species}"] * h**2
        if "m_nu" in given:
            given["omega_nu"] = given["m_nu"] / EV_PER_OMEGA_NU
        if "omega_cdm" in given:
            given["omega_m"] = given["omega_cdm"] + given["omega_b"] + given["omega_nu"]
        if "S8" in given:
            given["sigma_8"] = given["S8"] * h * xp.sqrt(_S8_OMEGA_M / given["omega_m"])
        if "ln10A_s" in given:
            given["A_s"] = _A_S_UNIT * xp.exp(given["ln10A_s"])
        by_sigma_8 = "sigma_8" in given
        given |= {"h": h, "amplitude": given["sigma_8" if by_sigma_8 else "A_s"]}
        return cls(**{name: given[name] for name in _ARRAYS}, by_sigma_8=by_sigma_8)

    def broadcast(self, xp: ArrayModule) -> Self:
        """This cosmology, with all its arrays broadcast to one shape."""
        arrays = {name: array for name, array in vars(self).items() if name != "by_sigma_8"}
        zero = xp.zeros(checks.common_shape(*(array.shape for array in arrays.values())))
        whole = {name: a if a.shape == zero.shape else a + zero for name, a in arrays.items()}
        return type(self)(**whole, by_sigma_8=self.by_sigma_8)

    @property
    def f_nu(self) -> Numeric:
        """The neutrinos' share of the matter."""
        return self.omega_nu / self.omega_m

    @property
    def growth_index(self) -> Numeric:
        """Linder's (2005) γ: the growth rate is about Ω_m(a)^γ."""
        return 0.55 + 0.035 * (1.0 + self.w_0 + 0.5 * self.w_a)

    def dark_over_matter(self, log_a: Numeric, xp: ArrayModule) -> Numeric:
        """The density of dark energy over that of matter, at ln a."""
        today = (1.0 - self.Omega_k) * self.h**2 / self.omega_m - 1.0
        exponent = (self.w_0 + self.w_a) * log_a + self.w_a * (1.0 - xp.exp(log_a))
        return today * xp.exp(-3.0 * exponent)

    def value(self, name: str, xp: ArrayModule) -> Numeric:
        """A parameter by its standard name. It cannot convert between sigma_8 and A_s."""
        if name in _ARRAYS:
            return getattr(self, name)
        if name.startswith("Omega"):
            return self.value(name.lower(), xp) / self.h**2
        match name:
            case "H0":
                return 100.0 * self.h
            case "m_nu":
                return EV_PER_OMEGA_NU * self.omega_nu
            case "omega_cdm":
                return self.omega_m - self.omega_b - self.omega_nu
            case "S8":
                return self.amplitude * xp.sqrt(self.omega_m / _S8_OMEGA_M) / self.h
            case "ln10A_s":
                return xp.log(self.amplitude / _A_S_UNIT)
            case "sigma_8" | "A_s":
                return self.amplitude
        raise KeyError(name)


_ARRAYS = [field.name for field in dataclasses.fields(Cosmology) if not field.metadata]


def redshifts_for(params: parameters.Params, z: checks.Numbers) -> Numeric:
    """z as numbers, in the order of the parameters' rows if both have labels."""
    return parameters.array(checks.in_unit(parameters.beside(params, z, "z"), "", "z"), "z")


def check_broadcast(batch: tuple[int, ...], z_shape: tuple[int, ...]) -> None:
    """Refuse redshifts that do not fit a batch of parameters."""
    try:
        checks.common_shape(batch, z_shape)
    except ValueError:
        raise InputError(
            f"z has shape {z_shape}, which does not broadcast against the batch {batch}; for "
            "every z with every cosmology, pass z[:, None]"
        ) from None


@functools.cache
def is_amplitude(name: str) -> bool:
    """Whether a spelling means one of the amplitudes."""
    return standard(name) in QUANTITIES["amplitude"]


@functools.cache
def is_sigma_8(name: str) -> bool:
    """Whether the name of an amplitude is sigma_8 or S8, and not A_s or its logarithm."""
    return standard(name) in ("sigma_8", "S8")


# With h² between these, an Ω would be an Ωh² in range.
_PLAUSIBLE_H_SQUARED = (0.25, 0.8)
# A value above these, and above the valid range, is a mistake even with `extrapolate=True`.
_ABSURD = {
    "h": 20.0,
    "omega_m": 0.25,
    "omega_cdm": 0.2,
    "omega_b": 0.035,
    "omega_nu": 0.03,
    "A_s": 1e-6,
    "sigma_8": 10.0,
}
# The same limits at the low end.
_ABSURDLY_LOW = {"h": 0.05, "H0": 5.0, "ln10A_s": 1e-3}
# The Ωh² of real cosmologies. An Ω that is too low, and in such a range, was meant as Ωh².
_USUAL = {"omega_b": (0.018, 0.028), "omega_m": (0.1, 0.17), "omega_cdm": (0.08, 0.15)}
_WITH_H2 = {ours: name for name, ours in _ALIASES.items() if name.endswith("h2")}


def absurd_above(name: str, high: float) -> float:
    """The highest value of a parameter that `extrapolate=True` accepts."""
    absurd = _ABSURD.get(standard(name) or "", math.inf)
    return absurd if absurd > high else math.inf


def absurd_below(name: str, low: float) -> float:
    """The lowest value of a parameter that `extrapolate=True` accepts."""
    absurd = _ABSURDLY_LOW.get(standard(name) or "", -math.inf)
    return absurd if absurd < low else -math.inf


def likely_mistake(name: str, value: float, low: float, high: float) -> str | None:
    """A sentence on what a value that is out of range was probably meant as; or `None`."""
    meant, is_absurd = standard(name) or "", value > absurd_above(name, high)
    if meant == "h" and is_absurd:
        return f"It looks like H0: h is H0 / 100 = {value / 100:g}"
    if meant == "H0" and 0 < value < absurd_below(name, low):
        return f"It looks like h: call it h, or give H0 in km/s/Mpc, as {100 * value:g}"
    if meant == "ln10A_s" and 0 < value < absurd_below(name, low):
        return "It looks like A_s itself: call it A_s, since this is ln(10¹⁰·A_s), about 3"
    if meant.startswith("Omega") and meant.lower() in _USUAL:
        least, most = _USUAL[meant.lower()]
        if least <= value <= most and value < low:
            return f"It looks like Ωh²: {name} is Ω, so call it {meant.lower()}"
    if meant == "A_s" and is_absurd:
        return "It looks like 10⁹·A_s or ln(10¹⁰·A_s): A_s is about 2.1e-9, and the log is ln10A_s"
    if meant == "omega_nu" and is_absurd:
        return (
            f"It looks like a mass in eV: omega_nu is the sum of the masses over {EV_PER_OMEGA_NU} "
            f"eV, so {value / EV_PER_OMEGA_NU:.4g}; or give it as m_nu"
        )
    least, most = (value * squared for squared in _PLAUSIBLE_H_SQUARED)
    if meant.startswith("omega") and (is_absurd or (value > high >= least and most >= low)):
        return f"It looks like Ω: {name} is Ωh², so multiply by h²"
    return None


def _has_our_names(names: Iterable[str]) -> bool:
    return any(name.startswith("omega_") and name != "omega_k" for name in names)


def cosmomc_names(
    values: Mapping[str, checks.Numbers], own: Collection[str] = ()
) -> dict[str, str]:
    """Our names for omegam and its like, which are Ω, unless an emulator has them as its `own`.

    They are Ωh², with a warning, if omegab can only be that; or if they are as small as that, and
    stand beside a name such as omega_b, which no chain has.
    """
    found = {name: COSMOMC[name] for name in values if name in COSMOMC and name not in own}
    known = {n: checks.numbers(values[n], n) for n in found if not is_traced(values[n])}
    known = {name: array for name, array in known.items() if array.size}
    small = [n for n, array in known.items() if array.max() < _MOST_PHYSICAL[n]]
    if "omegab" in small or (_has_our_names(values) and small and len(small) == len(found)):
        found = {name: ours.lower() for name, ours in found.items()}
        message = f"{listing(found)} are Ω in a chain, but have the values of Ωh², and are read so"
        warnings.warn(f"{message}. Call them {listing(found.values())}", stacklevel=2)
        return found
    for name in small:
        if "omegab" not in known and (name != "omeganu" or (len(found) == 1 and known[name].any())):
            ours = found[name]
            message = f"{name} is read as {ours}, which is Ω, but is as small as Ωh² would be"
            warnings.warn(f"{message}. To be sure, call it {ours} or {ours.lower()}", stacklevel=2)
    return found


def respelt(
    values: dict[str, checks.Numbers], own: Collection[str] = ()
) -> dict[str, checks.Numbers]:
    """Parameters with CosmoMC's names replaced by ours."""
    if COSMOMC.keys().isdisjoint(values):
        return values
    names = cosmomc_names(values, own)
    if twice := [name for name, ours in names.items() if ours in values]:
        raise InputError(f"{twice[0]} and {names[twice[0]]} are one parameter; give only one")
    hubble = {standard(name): value for name, value in values.items()}
    are_fractions = all(ours.startswith("Omega") for ours in names.values())
    if are_fractions and is_traced([values[name] for name in names]):
        # Traced values are read by the same rule, though they can give no warning.
        small = {name: jnp.asarray(values[name]) < _MOST_PHYSICAL[name] for name in names}
        all_small = functools.reduce(
            jnp.logical_and, small.values(), jnp.array(_has_our_names(values))
        )
        h = hubble["h"] if "h" in hubble else checks.bare(hubble.get("H0", jnp.nan)) / 100.0
        unit = jnp.where(all_small | small.get("omegab", False), jnp.asarray(h) ** 2, 1.0)
        values = values | {name: jnp.asarray(values[name]) / unit for name in names}
    return {names.get(name, name): value for name, value in values.items()}


@functools.cache
def easily_mistaken(names: tuple[str, ...]) -> list[tuple[int, str]]:
    """The place and the standard name of each Ωh² that is spelt much like its Ω."""
    meant = ((i, standard(name)) for i, name in enumerate(names) if not key(name).endswith("h2"))
    return [(i, name) for i, name in meant if name in _USUAL]


@functools.cache
def _baryon_fractions(names: tuple[str, ...]) -> list[int]:
    return [i for i, name in enumerate(names) if standard(name) == "Omega_b"]


def density_doubts(names: tuple[str, ...], values: Sequence[Numeric]) -> Iterator[str]:
    """A sentence on each density that may be valid, but in every row looks like its Ω or Ωh²."""
    for i in _baryon_fractions(names):
        if not is_traced(values[i]) and values[i].size and values[i].max() <= _USUAL["omega_b"][1]:
            yield (
                f"{names[i]} is Ω, but is as small as Ωh² would be. If it is Ωh², call it omega_b; "
                "if not, give its Ωh² as ombh2, which gets no warning"
            )
    for i, meant in easily_mistaken(names):
        if not is_traced(values[i]) and values[i].size and values[i].min() >= _ABSURD[meant]:
            yield (
                f"{names[i]} is Ωh², but is as large as Ω would be. If it is Ω, call it "
                f"{meant.capitalize()}; if not, the name {_WITH_H2[meant]} gives no warning"
            )


def warn_of_densities(names: tuple[str, ...], values: Sequence[Numeric]) -> None:
    """Warn of each of the `density_doubts`."""
    for doubt in density_doubts(names, values):
        warnings.warn(doubt, stacklevel=4)


def beyond_doubt(values: Mapping[str, checks.Numbers]) -> dict[str, checks.Numbers]:
    """Parameters by names that `density_doubts` lets pass, for those that no user typed."""
    found = {_WITH_H2.get(name, name): value for name, value in values.items()}
    baryons, h = found.get("Omega_b"), found.get("h", found.get("H0", 0.0) / 100.0)
    if (
        isinstance(baryons, float)
        and baryons <= _USUAL["omega_b"][1]
        and isinstance(h, float)
        and h
    ):
        found["ombh2"] = found.pop("Omega_b") * h**2
    return found


def mistyped(typed: Mapping[str, np.ndarray]) -> tuple[np.ndarray, str, str] | None:
    """Find the first value that looks like another quantity than its name says.

    It returns where that value is, "name = value", and what it may have been meant as.
    """
    for name, values in typed.items():
        for value in (float(values.min()), float(values.max())) if values.size else ():
            # With no range to compare with, only what is implausible anywhere counts.
            if mistake := likely_mistake(name, value, math.inf, -math.inf):
                return values == value, f"{name} = {value:.7g}", mistake
    return None
