"""The space that spectra are fitted in: x = log10 k and y = log10(k^1.5·P / 2π²), without h.

Every suite in h-units is converted by `to_fitted`, with k = h·k_h and P = P_h / h³.
Errors are carried over to first order, as sd(y) = sd(P) / (P·ln 10), in which the units cancel.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.types import Attrs, Numeric
from dgpfco_jax.cosmology.parameters import h_in_unit, in_megaparsecs
from dgpfco_jax.cosmology.ranges import hubble, standard_names
from dgpfco_jax.curves.labels import aligned
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite, rescaled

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
    (power,) = aligned(("the power", power, "x"), x=("k", k))
    k = checks.finite(checks.in_unit(k, "1 / Mpc", "k"), "k")
    power = checks.numbers(checks.in_unit(power, "Mpc^3", "the power"), "the power")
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
    (y,) = aligned(("y", y, "x"), x=("x", x))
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


def _without_h(source: Source, h_units: bool, h: float | None, is_ratio: bool) -> Source:
    """Convert a source to 1/Mpc and Mpc³.

    `h_units` applies only to values without astropy units.
    """
    factors = []
    length_powers = (-1, 0 if is_ratio else 3)
    for unit, power, what in zip(source.units, length_powers, ("k", "the power"), strict=True):
        factor, has_h = in_megaparsecs(1.0 if unit is None else 1.0 * unit, power, h_units, what)
        factors.append(factor * h_in_unit(has_h, h) ** -power)
    return rescaled(source, *factors)


def _transformed(source: Source) -> Source:
    """A source of k and P in the fitted space. Errors are carried over to first order."""
    bad = source.used & ((source.values <= 0) | (source.x <= 0))
    if bad.any():
        run, point = np.argwhere(bad)[0]
        raise InputError(
            f"source {source.name!r} has the power {source.values[run, point]:g} at k = "
            f"{source.x[point]:g}, but both must be positive where they are used. Give k and P "
            "themselves, not their logarithms"
        )
    kept = source.x > 0
    power = np.where(source.values > 0, source.values, np.nan)[:, kept]
    x, y = to_fitted(source.x[kept], power)
    low, high = fitted_range(*source.valid)
    # All runs' errors are carried over at their mean.
    slope = log10_slope(np.ma.masked_invalid(power).mean(axis=0).filled(1.0))
    return Source(
        x,
        y,
        name=source.name,
        valid=(low, high),
        sd=None if source.sd is None else source.sd[:, kept] * slope,
        cov=None if source.cov is None else source.cov[np.ix_(kept, kept)] * np.outer(slope, slope),
        exact=source.exact,
        biased=source.biased,
        run_names=source.run_names,
    )


def power_suite(
    curves: Mapping[Any, Source | Sequence[Source]],
    redshift: float,
    *,
    design: pd.DataFrame | None = None,
    held_out: Iterable[str] = (),
    h_units: bool = False,
    spectrum: str = "P",
) -> Suite:
    """Your own spectra as a suite for `fit`, whose result a `PowerEmulator` can be trained on.

    Args:
        curves: for each cosmology, sources of k and P(k). Their valid ranges and errors are in
            those same units. Astropy quantities are converted, `littleh` included.
        redshift: that of all the spectra.
        design: the parameters behind each, indexed by name.
        held_out: cosmologies that emulators are tested on and never trained on.
        h_units: k is in h/Mpc and P in (Mpc/h)³, in place of 1/Mpc and Mpc³. The design then
            needs a column h.
        spectrum: what the spectra are, such as "total" or "cb". Predictions repeat it. A
            "boost" or a "ratio" has no unit.

    Returns:
        The suite, with x = log10 k and y = log10(k^1.5·P / 2π²) in 1/Mpc and Mpc³, and errors in
        dex. The design's cosmological parameters have their standard names.

    Raises:
        InputError: k or the power is not positive where it is used, the redshift is not one number
            above −1, `h_units` finds no h in the design, or `Suite` refuses the curves.
    """
    z = checks.finite(redshift, "redshift")
    if z.ndim or z <= -1:
        raise InputError(f"redshift must be one number above −1, not {redshift!r}")
    checks.instance(spectrum, "spectrum", str)
    given = Suite(curves, design=design, held_out=held_out)
    design = None if given.design is None else standard_names(given.design)
    known = hubble(design)
    transformed, is_ratio = {}, ratio_named(spectrum) is not None
    for name, sources in given.items():
        with about(f"curve {name!r}"):
            h = known.get(name)
            transformed[name] = [_transformed(_without_h(s, h_units, h, is_ratio)) for s in sources]
    return Suite(
        transformed, design=design, held_out=given.held_out, attrs=attrs(float(z), spectrum)
    )
