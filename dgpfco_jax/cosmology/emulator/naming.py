"""Take parameters by any of their names (see `conventions`) to an emulator's own."""

import dataclasses
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import InputError, RowError, row_error
from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.cosmology.conventions import (
    QUANTITIES,
    QUANTITY_OF,
    Universe,
    by_quantity,
    is_sigma_8,
    standard,
    units_of,
)
from dgpfco_jax.cosmology.emulator.layout import Layout
from dgpfco_jax.cosmology.emulator.prediction import PowerModel
from dgpfco_jax.cosmology.mistakes import mistyped, without_guess
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.emulator import inputs
from dgpfco_jax.emulator.inputs import Checked
from dgpfco_jax.emulator.labels import Params, columns_of
from dgpfco_jax.emulator.packed import Packed

# A quantity has its fixed value to within this share: enough for N_eff to be 3.044 or 3.046.
_FIXED_RTOL, _FIXED_ATOL = 1e-3, 1e-12


def restated(
    values: Mapping[str, Numeric | float],
    names: Sequence[str],
    theory: Theory | None,
    xp: ArrayModule,
) -> list[Numeric]:
    """A cosmology's values under other names. Theory takes the one amplitude to the other."""
    universe = Universe.of(values, xp).broadcast(xp)
    wants_sigma_8 = any(map(is_sigma_8, names))
    has_amplitude = "amplitude" in by_quantity(names)
    if has_amplitude and wants_sigma_8 != universe.by_sigma_8:
        assert theory is not None
        solved = theory.linear.solve(universe.with_last_axis(), xp)
        amplitude = solved.sigma_8 if wants_sigma_8 else 10.0**solved.log_A_s
        universe = universe._replace(amplitude=amplitude[..., 0], by_sigma_8=wants_sigma_8)
    return [
        universe.value(meant, xp) if (meant := standard(name)) else xp.asarray(values[name])
        for name in names
    ]


def has_value(values: Numeric, fixed: float) -> Numeric:
    """Whether a quantity has the value at which it is fixed."""
    slack = _FIXED_ATOL + _FIXED_RTOL * abs(fixed)
    return (values >= fixed - slack) & (values <= fixed + slack)


@dataclasses.dataclass(frozen=True)
class _Conversion:
    """From the `given` names to the emulator's, and then to those of its fixed quantities."""

    given: tuple[str, ...]

    def __call__(self, model: PowerModel, xp: ArrayModule, columns: list[Numeric]) -> list[Numeric]:
        fixed, names = dict(model.layout.fixed or ()), model.layout.space.names
        stated = by_quantity(self.given)
        values = {name: value for name, value in fixed.items() if QUANTITY_OF[name] not in stated}
        given = dict(zip(self.given, columns, strict=True))
        found = restated({**values, **given}, [*names, *fixed], model.theory, xp)
        own, others = found[: len(names)], found[len(names) :]
        # A traced value cannot be refused, so it makes the point invalid.
        for value, wanted in zip(others, fixed.values(), strict=True):
            own[0] = xp.where(has_value(value, wanted), own[0], np.nan)
        return [*own, *others]


def _check_names(given: Sequence[str], layout: Layout, has_theory: bool) -> None:
    names = layout.space.names
    stated, own = by_quantity(given), by_quantity(names)
    unknown = [name for name in given if not standard(name) and name not in names]
    missing = [name for name in names if not standard(name) and name not in given]
    missing += [" or ".join(QUANTITIES[quantity]) for quantity in own if quantity not in stated]
    if unknown or missing:
        raise inputs.name_faults(names, unknown, missing)
    if not has_theory and is_sigma_8(stated["amplitude"]) != is_sigma_8(own["amplitude"]):
        raise InputError(
            f"taking {stated['amplitude']} to {own['amplitude']} needs theory, and this emulator "
            "has none. Train it with theory=True"
        )


class Named(NamedTuple):
    """Parameters in an emulator's order.

    Attributes:
        sources: the given name that each converted one came from.
        typed: the values that were given under other names than the emulator's, unless traced.
    """

    params: Checked
    sources: dict[str, str]
    typed: Mapping[str, np.ndarray] = MappingProxyType({})

    def explained(self, error: RowError) -> RowError:
        """A range error that names the slip behind it, or else says what was converted."""
        name = error.cause.split(" = ")[0]
        if standard(name) and (slip := mistyped(self.typed)):
            where, subject, guess = slip
            return row_error(where, subject, f" puts {name} outside the valid range. {guess}")
        if name in self.sources:
            note = f"from {self.sources[name]}, "
            error.args = (note + without_guess(str(error)),)
            error.cause = note + without_guess(error.cause)
        return error


def own_parameters(
    packed: Packed[PowerModel], params: Params, extrapolate: bool = False, check: bool = True
) -> Named:
    """Convert the parameters that are not the emulator's own. With `check`, refuse bad values."""
    layout = packed.shapes.layout
    names = layout.space.names
    columns = columns_of(params, names)
    if columns and "z" in columns and "z" not in names:
        raise InputError("z is an argument of its own, and not one of the parameters")
    if columns is None or columns.keys() == set(names) or layout.fixed is None:
        return Named(inputs.parameters(params, names, units_of(names)), {})
    is_foreign = not all(standard(name) or name in names for name in columns)
    if is_foreign and inputs.fits_by_position(params, columns, names):
        return Named(inputs.parameters(params, names, units_of(names)), {})

    _check_names(list(columns), layout, layout.theory is not None)
    arrays = inputs.broadcastable(columns, units_of(columns))
    found = packed.run(_Conversion(tuple(columns)), arrays)
    stated, own = by_quantity(columns), by_quantity(names)
    sources = {name: stated[q] for q, name in own.items() if standard(stated[q]) != standard(name)}
    named = Named(list(found[: len(names)]), sources)
    if not check:
        return named
    typed = inputs.known(arrays, tuple(columns))
    named = named._replace(typed={n: typed[n] for n in sources.values() if n in typed})
    for (name, wanted), values in zip(layout.fixed or (), found[len(names) :], strict=True):
        if not is_traced(values) and (bad := ~has_value(np.asarray(values), wanted)).any():
            raise row_error(
                bad,
                f"{name} = {np.asarray(values)[bad][0]:g}",
                f" is not covered: this emulator has {name} = {wanted:g}",
            )
    # A converted amplitude means nothing where the others are wrong, so they are checked first.
    others = inputs.known(named.params, names)
    others.pop(own.get("amplitude", ""), None)
    try:
        layout.space.check(others, extrapolate)
    except RowError as error:
        raise named.explained(error) from None
    return named
