"""The space that spectra are fitted in: x = log10 k and y = log10(k^1.5·P / 2π²), without h."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError

LN10 = float(np.log(10.0))
_LOG_NORM = float(np.log10(2.0 * np.pi**2))


def transform(x: Any, log_power: Any) -> Any:
    """The fitted quantity, from log10 P."""
    return log_power + 1.5 * x - _LOG_NORM


def log_power(x: Any, y: Any) -> Any:
    """log10 P, from the fitted quantity."""
    return y - 1.5 * x + _LOG_NORM


def _check_lengths(grid: np.ndarray, values: np.ndarray) -> None:
    if grid.ndim and values.shape[-1:] != grid.shape[-1:]:
        raise InputError(
            f"the last axis must be that of k, but the shapes are {grid.shape} and {values.shape}"
        )


def from_power(k: Any, power: Any) -> tuple[np.ndarray, np.ndarray]:
    """The x and y that are fitted, from k in 1/Mpc and P in Mpc³. NaN stays a gap."""
    k = checks.finite(k, "k")
    power = checks.numbers(power, "the power")
    _check_lengths(k, power)
    if (k <= 0).any() or (power <= 0).any():
        raise InputError("k and the power must be positive; mark a missing power with NaN")
    return np.log10(k), transform(np.log10(k), np.log10(power))


def to_power(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `from_power`. For Mira-Titan the power is P_cb."""
    x, y = checks.numbers(x, "x"), checks.numbers(y, "y")
    _check_lengths(x, y)
    return 10.0**x, 10.0 ** log_power(x, y)


def attrs(redshift: float, spectrum: str) -> dict[str, str | float]:
    """What marks a suite, and its fit, as power spectra."""
    return {
        "transform": "power",
        "redshift": redshift,
        "spectrum": spectrum,
        "x_label": "log10 k [1/Mpc]",
        "y_label": "log10(k^1.5 P / 2π²) [dex]",
    }


def are_spectra(attributes: Mapping[str, Any]) -> bool:
    """Whether some attributes are those that `attrs` gives."""
    return attributes.get("transform") == "power" and {"redshift", "spectrum"} <= attributes.keys()
