"""Values that are out of range because they are of another quantity, or in another unit."""

import math

from dgpfco_jax.cosmology.conventions import EV_PER_OMEGA_NU, standard

# With h² between these, an Ω would be an Ωh² in range.
_PLAUSIBLE_H_SQUARED = (0.25, 0.8)
# Above these, and above the valid range, a value is a mistake and no extrapolation.
_ABSURD = {
    "h": 20.0,
    "omega_m": 0.25,
    "omega_cdm": 0.2,
    "omega_b": 0.035,
    "omega_nu": 0.03,
    "A_s": 1e-6,
}


def absurd_above(name: str, high: float) -> float:
    """The value of a parameter beyond which not even extrapolation goes."""
    absurd = _ABSURD.get(standard(name) or "", math.inf)
    return absurd if absurd > high else math.inf


def likely_mistake(name: str, value: float, low: float, high: float) -> str | None:
    """What a value that is out of range may have been meant as."""
    meant, is_absurd = standard(name) or "", value > absurd_above(name, high)
    if meant == "h" and is_absurd:
        return f"It looks like H0: h is H0 / 100 = {value / 100:g}"
    if meant == "H0" and low <= 100 * value <= high:
        return f"It looks like h: H0 is in km/s/Mpc, so {100 * value:g}"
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


def without_guess(message: str) -> str:
    """A message without a `likely_mistake`, which makes no sense of a value that we converted."""
    return message.partition(". It looks like ")[0]
