"""Values that are out of range because they are of another quantity, or in another unit."""

import math
from collections.abc import Mapping

import numpy as np

from dgpfco_jax.cosmology.conventions import EV_PER_OMEGA_NU, standard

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


def mistyped(typed: Mapping[str, np.ndarray]) -> tuple[np.ndarray, str, str] | None:
    """Find the first value that looks like another quantity than its name says.

    It returns where that value is, "name = value", and what it may have been meant as.
    """
    for name, values in typed.items():
        for value in (float(values.min()), float(values.max())):
            # With no range to compare with, only what is implausible anywhere counts.
            if mistake := likely_mistake(name, value, math.inf, -math.inf):
                return values == value, f"{name} = {value:.7g}", mistake
    return None
