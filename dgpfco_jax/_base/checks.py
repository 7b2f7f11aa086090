"""Checks on arguments, and the limits on the size of a problem.

Astropy's quantities and columns are read by their own methods, without importing astropy.
"""

import contextlib
import functools
import operator
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable
from typing import Any, TypeAlias

import numpy as np

from dgpfco_jax._base.errors import InputError, listing

# A value that may be a quantity, and an astropy unit or its name.
MaybeQuantity: TypeAlias = Any
Unit: TypeAlias = Any
# Anything that a user passes where numbers are expected. The checks below validate it.
Numbers: TypeAlias = Any

MIN_POINTS = 4
MAX_POINTS = 100_000
MAX_DENSE_POINTS = 4_000
MAX_CURVES = 100_000
MAX_RUNS = 3_000
MAX_VALUES = 10**9
MAX_TEXT_BYTES = 2**29
MAX_SAVED_BYTES = 2**35
# The ends of a range count as inside it to within float32's rounding. But far from zero, as Julian
# dates are, that would be most of the range. So it is at most this share of it, or of one unit.
TOLERANCE, _MOST_SLACK = 1e-6, 1e-4


def key(name: str) -> str:
    """A name without case, spaces or punctuation, so that `Sigma 8` matches `sigma_8`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def unit_of(value: MaybeQuantity) -> Unit | None:
    """A quantity's unit, or `None` for plain numbers."""
    unit = getattr(value, "unit", None)
    return unit if hasattr(unit, "decompose") else None


def bare(value: MaybeQuantity) -> MaybeQuantity:
    """A quantity's numbers, in its own unit. Anything else is returned as it is."""
    return value if unit_of(value) is None else value.value


def unit_factor(unit: Unit, wanted: Unit, what: str) -> float:
    """The factor that converts numbers from one unit to another."""
    try:
        return float(unit.to(wanted))
    except (TypeError, ValueError):
        target = str(wanted) or "plain numbers"
        raise InputError(f"{what} is in {unit}, which cannot be converted to {target}") from None


def in_unit(value: MaybeQuantity, wanted: Unit, what: str) -> MaybeQuantity:
    """A quantity's numbers in the wanted unit. Plain numbers are taken to be in it."""
    unit = unit_of(value)
    return value if unit is None else np.asanyarray(value.value) * unit_factor(unit, wanted, what)


def _without_unit(value: Numbers, what: str) -> Numbers:
    """Drop an astropy unit, with a warning. Callers that know the wanted unit convert first."""
    unit = unit_of(value)
    if unit is None or unit.is_equivalent(""):
        return in_unit(value, "", what)
    warnings.warn(
        f"{what} is in {unit}, and its numbers are used as they are: nothing here has a unit to "
        "convert them to. Pass plain numbers, in the units of the data",
        stacklevel=4,
    )
    return bare(value)


def numbers(value: Numbers, what: str) -> np.ndarray:
    """A float64 copy of `value`, with NaN for masked or missing entries."""
    if isinstance(value, np.ndarray):
        at_most(value.size, MAX_VALUES, f"values in {what}")
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.astype(float)
    value = _without_unit(value, what)
    try:
        if hasattr(value, "isna") and np.any(value.isna()):
            value = value.astype(object).where(value.notna(), np.nan)
        array = np.ma.asanyarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return np.array(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"{what} must be a rectangular array of real numbers ({error})") from None


def finite(value: Numbers, what: str) -> np.ndarray:
    """A float64 copy of `value`, which must hold neither NaN nor infinity."""
    array = numbers(value, what)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(
            f"{what} must be finite, but the value at {where} is {np.atleast_1d(array)[*where]}"
        )
    return array


def number(value: Numbers, what: str) -> float:
    """`value` as one finite number."""
    array = finite(np.nan if value is None else value, what)
    if array.ndim:
        raise InputError(f"{what} must be one number, but has shape {array.shape}")
    return float(array)


def switch(value: object, what: str) -> bool:
    """`value` as a truth value. Text is none, since "False" would count as true."""
    if value is None or isinstance(value, bool | int | np.bool_ | np.integer):
        return bool(value)
    raise InputError(f"{what} must be True or False, not a {type(value).__name__}")


def by_name(value: Any, what: str) -> dict[str, Any]:
    """Values by name, or none. Parameters that have no names may be known by their numbers."""
    try:
        return {str(name): one for name, one in dict({} if value is None else value).items()}
    except (TypeError, ValueError):
        kind = type(value).__name__
        raise InputError(f"{what} must be of type Mapping, by name, not {kind}") from None


def names(value: Any, what: str) -> tuple[str, ...]:
    """Some names, as text."""
    instance(value, what, Iterable)
    return tuple(map(str, value))


def whole(value: Numbers, what: str, least: int) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, list | tuple) or np.ndim(value):
        raise InputError(f"{what} must be one whole number, not an array; is the order right?")
    with contextlib.suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")


def one_of(value: object, what: str, choices: Collection[str | None]) -> None:
    """Refuse a setting that is not among its choices."""
    if not (isinstance(value, str | None) and value in choices):
        shown = repr(value) if isinstance(value, str) else f"a {type(value).__name__}"
        raise InputError(f"{what} must be one of {listing(map(repr, choices))}, not {shown}")


def instance(value: object, what: str, *kinds: type, hint: str = "") -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{what} must be of type {wanted}, not {type(value).__name__}{hint}")


def slack(low: Numbers, high: Numbers, xp: Any = np) -> Numbers:
    """How far past its ends a range reaches. A single value reaches to its float32."""
    size = xp.maximum(abs(low), abs(high))
    of_one = xp.maximum(_MOST_SLACK, 2.0 * abs(xp.minimum(size, 1e38).astype("f4") - size))
    return xp.minimum(TOLERANCE * size, xp.where(low < high, _MOST_SLACK * (high - low), of_one))


_slack_of_numbers = functools.lru_cache(slack)


def within(value: Numbers, low: Numbers, high: Numbers) -> Numbers:
    """Whether a value lies in a range; false for NaN."""
    are_numbers = isinstance(low, float) and isinstance(high, float)
    past = float(_slack_of_numbers(low, high)) if are_numbers else slack(low, high)
    return (value >= low - past) & (value <= high + past)


def digits(low: float, high: float) -> str:
    """The format that tells numbers apart near a range, which may be narrow and far from zero."""
    return "g" if 100.0 * (high - low) > abs(low) or abs(low) < 1e4 else ".13g"


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """`np.broadcast_shapes`, which takes far longer where all are alike or are those of numbers."""
    others = set(shapes) - {()}
    return np.broadcast_shapes(*others) if len(others) > 1 else next(iter(others), ())


def at_most(count: int, limit: int, what: str) -> None:
    """Refuse a size beyond its limit."""
    if count > limit:
        raise InputError(f"{count:,} {what} exceed the limit of {limit:,}")


def broadcast(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast an array to a shape, or raise an `InputError` if it does not fit."""
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"its shape {array.shape} does not fit {shape}") from None
