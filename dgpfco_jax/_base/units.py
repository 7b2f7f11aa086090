"""Read astropy's quantities and columns by their own methods, without importing astropy."""

from typing import Any, TypeAlias

import numpy as np

from dgpfco_jax._base.errors import InputError

# A value that may be a quantity, and an astropy unit or its name.
MaybeQuantity: TypeAlias = Any
Unit: TypeAlias = Any


def unit_of(value: MaybeQuantity) -> Unit | None:
    """A quantity's unit, or `None` for plain numbers."""
    unit = getattr(value, "unit", None)
    return unit if hasattr(unit, "decompose") else None


def bare(value: MaybeQuantity) -> MaybeQuantity:
    """A quantity's numbers, in its own unit. Anything else is returned as it is."""
    return value if unit_of(value) is None else value.value


def factor(unit: Unit, wanted: Unit, what: str) -> float:
    """The factor that converts numbers from one unit to another."""
    try:
        return float(unit.to(wanted))
    except (TypeError, ValueError):
        target = str(wanted) or "plain numbers"
        raise InputError(f"{what} is in {unit}, which cannot be converted to {target}") from None


def converted(value: MaybeQuantity, wanted: Unit, what: str) -> MaybeQuantity:
    """A quantity's numbers in the wanted unit. Plain numbers are taken to be in it."""
    unit = unit_of(value)
    return value if unit is None else np.asanyarray(value.value) * factor(unit, wanted, what)


def in_megaparsecs(unit: Unit, power: int, what: str) -> tuple[float, bool]:
    """The factor that converts a power of a length unit to Mpc or Mpc/h, and whether it has h."""
    parts = unit.decompose()
    little_h = next((base for base in parts.bases if base.name == "littleh"), None)
    plain = unit if little_h is None else unit * little_h**power
    return factor(plain, f"Mpc^{power}", what), little_h is not None
