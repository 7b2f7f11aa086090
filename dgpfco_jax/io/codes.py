"""Spectra as HACC, CAMB, CLASS and Pylians write them: k, then P, then what the code adds."""

import re
from typing import Literal, TypeAlias, get_args

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.names import key
from dgpfco_jax.io.text.table import Table

Format: TypeAlias = Literal["table", "hacc", "camb", "class", "pylians"]
Units: TypeAlias = Literal["1/Mpc", "h/Mpc"]
FORMATS: tuple[Format, ...] = get_args(Format)
UNITS: tuple[Units, ...] = get_args(Units)

# A header's redshift may differ from the suite's by this share of 1 + z.
_REDSHIFT_TOLERANCE = 5e-3
# A value within this share of a whole number is one.
_ROUNDING = 1e-9

_WITH_H = re.compile(
    r"\bh[\s_*/]*mpc|mpc[\s)^3³]*[/_]\s*h\b|\bk\s*/\s*h\b|\bh\^?\{?-[13]\}?\s*mpc|h_per_mpc", re.I
)
_WITHOUT_H = re.compile(r"1\s*/\s*mpc|mpc\s*\^?\{?(?:-1|3|³)", re.I)


def in_h_units(table: Table, declared: Units | None) -> bool:
    """Whether a file is in h/Mpc and (Mpc/h)³: as declared or as its header says, never guessed."""
    header = " ; ".join([*table.notes, *table.header])
    patterns = {
        "h/Mpc": _WITH_H.search(header),
        "1/Mpc": _WITHOUT_H.search(_WITH_H.sub("", header)),
    }
    stated = [unit for unit, found in patterns.items() if found]
    if len(stated) > 1 and declared is None:
        raise InputError(
            f"{table.path}: its header names units both with and without h; k and P must agree, "
            "and `units` say which"
        )
    if not stated and declared is None:
        raise InputError(
            f'{table.path}: its header gives no units; declare units = "1/Mpc" or "h/Mpc"'
        )
    if stated and declared not in (None, *stated):
        raise InputError(
            f"{table.path}: its header says {stated[0]}, but the suite declares {declared}"
        )
    return (declared or stated[0]) == "h/Mpc"


def check_contents(table: Table, code: Format, redshift: float) -> None:
    """Refuse a file whose header shows another redshift, or something other than P(k)."""
    notes = " ".join(table.notes)
    stated = re.search(r"at redshift z\s*=\s*(\d+\.?\d*)", notes)
    if stated and abs(float(stated[1]) - redshift) > _REDSHIFT_TOLERANCE * (1.0 + redshift):
        raise InputError(
            f"{table.path}: its header says z = {stated[1]}, but the suite has z = {redshift:g}"
        )
    if code == "table":
        return
    if table.header and not re.match(r"\d*k", key(table.header[0])):
        raise InputError(f"{table.path}: its first column is {table.header[0]!r}, and must be k")
    table.require_rising(0, "k")
    if code in ("camb", "class") and table.width != 2:
        raise InputError(
            f"{table.path}: it has {table.width} columns, but {code.upper()} writes P(k) in 2; is "
            "it a transfer function?"
        )


def _are_counts(values: Float[np.ndarray, " row"]) -> bool:
    whole = np.abs(values - np.round(values)) <= _ROUNDING * values
    return bool(whole.all() and values.max() > 1)


def _hacc_error_column(table: Table) -> int:
    """HACC's versions differ in whether nModes comes before or after the error."""
    third, fourth = 2, 3
    header = key(" ".join([*table.notes, *table.header]))
    if "nmodes" in header and "err" in header:
        modes_first = header.rindex("nmodes") < header.rindex("err")
    else:
        modes_first = _are_counts(table.numbers(third))
        if modes_first == _are_counts(table.numbers(fourth)):
            raise InputError(
                f"{table.path}: neither its header nor its values show whether column 3 "
                "or 4 is nModes"
            )
    return fourth if modes_first else third


def relative_error(table: Table, code: Format) -> Float[np.ndarray, " row"] | None:
    """The sd of P over P that the file itself gives, if it does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if code == "pylians" and table.width > 2:
            modes = table.numbers(table.width - 1)
            return modes**-0.5 if _are_counts(modes) else None
        if code == "hacc" and table.width >= 4:
            return table.numbers(_hacc_error_column(table)) / table.numbers(1)
    return None
