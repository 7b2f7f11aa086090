"""The space that spectra are fitted in: x = log10 k and y = log10(k^1.5·P / 2π²), without h.

Every suite in h-units is converted by `to_fitted`, with k = h·k_h and P = P_h / h³.
Errors are carried over to first order, as sd(y) = sd(P) / (P·ln 10), in which the units cancel.
"""

import re
from typing import Literal, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks, units
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Attrs, Numeric

_Array = TypeVar("_Array", np.ndarray, jax.Array, np.ndarray | jax.Array)
# A ratio of spectra: the nonlinear total matter spectrum over the linear one, or any other.
Ratio: TypeAlias = Literal["boost", "other"]

LN10 = float(np.log(10.0))
X_LABEL_IN_H_UNITS = "log10 k [h/Mpc]"
_LOG_NORM = float(np.log10(2.0 * np.pi**2))
_WORDS_OF_BOOST = {
    "boost",
    "boosts",
    "non",
    "linear",
    "nonlinear",
    "nl",
    "total",
    "matter",
    "factor",
}
_WORDS_OF_RATIOS = {"boost", "boosts", "ratio", "ratios", "suppression", "response", "reaction"}
# Such as "P_hydro / P_dmo".
_QUOTIENT = re.compile(r"\bP.*/\s*P(?!i\b)", re.I)


def ratio_named(name: str) -> Ratio | None:
    """Whether the name of some spectra says that they are ratios, which have no unit."""
    words = set(re.findall("[a-z]+", name.lower()))
    if words & {"boost", "boosts"} and words <= _WORDS_OF_BOOST:
        return "boost"
    return "other" if words & _WORDS_OF_RATIOS or _QUOTIENT.search(name) else None


def transform(x: Numeric, log_power: _Array) -> _Array:
    """The fitted quantity, from log10 P."""
    return log_power + 1.5 * x - _LOG_NORM


def log_power(x: Numeric, y: _Array) -> _Array:
    """log10 P, from the fitted quantity."""
    return y - 1.5 * x + _LOG_NORM


def to_fitted(
    k: Float[np.ndarray, "*grid"], power: Float[np.ndarray, "*values"], h: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of spectra. They are NaN where k or the power is not positive.

    Args:
        k: in h/Mpc.
        power: in (Mpc/h)³, with k on its last axis.
        h: H0 / 100; or 1, for spectra in 1/Mpc and Mpc³.
    """
    x = _log10_or_nan(k * h)
    return x, transform(x, _log10_or_nan(power / h**3))


def fitted_range(low: float, high: float, h: float = 1.0) -> tuple[float, float]:
    """A range of k in h/Mpc as one of x. An end that is not positive becomes −∞."""
    low, high = (float(np.log10(end * h)) if end > 0 else -np.inf for end in (low, high))
    return low, high


def log10_slope(value: Float[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
    """The slope of log10 at a value, which takes a small error of the value to one in dex."""
    return np.asarray(1.0 / (LN10 * value))


def _log10_or_nan(values: np.ndarray) -> np.ndarray:
    return np.log10(np.where(values > 0, values, np.nan))


def _check_lengths(grid: np.ndarray, values: np.ndarray) -> None:
    if grid.ndim and values.shape[-1:] != grid.shape[-1:]:
        raise InputError(
            f"the last axis must be that of k, but the shapes are {grid.shape} and {values.shape}"
        )


def from_power(k: ArrayLike, power: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Take spectra to the space that is fitted.

    Args:
        k: (n,) wavenumbers in 1/Mpc.
        power: (..., n) values of P in Mpc³. NaN marks a gap, and stays one.

    Returns:
        x = log10 k, of shape (n,), and y = log10(k^1.5·P / 2π²), of shape (..., n).

    Raises:
        InputError: k is not finite, k or the power is not positive, or their last axes differ.
    """
    k = checks.finite(units.converted(k, "1 / Mpc", "k"), "k")
    power = checks.numbers(units.converted(power, "Mpc^3", "the power"), "the power")
    _check_lengths(k, power)
    if (k <= 0).any() or (power <= 0).any():
        raise InputError("k and the power must be positive; mark a missing power with NaN")
    return to_fitted(k, power)


def to_power(x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Take fitted curves back to spectra: the inverse of `from_power`.

    Args:
        x: (n,) values of log10 k.
        y: (..., n) values of log10(k^1.5·P / 2π²), such as a result's `mean`.

    Returns:
        k in 1/Mpc, of shape (n,), and P in Mpc³, of shape (..., n).
        For Mira-Titan it is f_cb²·P_cb.

    Raises:
        InputError: x or y is not an array of real numbers, or their last axes differ.
    """
    x, y = checks.numbers(x, "x"), checks.numbers(y, "y")
    _check_lengths(x, y)
    return 10.0**x, 10.0 ** log_power(x, y)


def attrs(redshift: float, spectrum: str) -> dict[str, str | float]:
    """The `attrs` that mark a suite, and its fit, as power spectra."""
    return {
        "transform": "power",
        "redshift": redshift,
        "spectrum": spectrum,
        "x_label": "log10 k [1/Mpc]",
        "y_label": "log10(k^1.5 P / 2π²) [dex]",
    }


def are_spectra(attributes: Attrs) -> bool:
    """Whether a suite's or a fit's attributes mark its curves as power spectra."""
    return attributes.get("transform") == "power" and {"redshift", "spectrum"} <= attributes.keys()
