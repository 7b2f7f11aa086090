"""Spectra as HACC, CAMB, CLASS and Pylians write them: k, then P, then what the code adds."""

import re

import numpy as np

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.names import key
from dgpfco_jax.io.text.table import Table

FORMATS = ("table", "hacc", "camb", "class", "pylians")
UNITS = ("1/Mpc", "h/Mpc")

_WITH_H = re.compile(
    r"\bh[\s_*/]*mpc|mpc[\s)^3³]*[/_]\s*h\b|\bk\s*/\s*h\b|\bh\^?\{?-[13]\}?\s*mpc|h_per_mpc", re.I
)
_WITHOUT_H = re.compile(r"1\s*/\s*mpc|mpc\s*\^?\{?(?:-1|3|³)", re.I)


def in_h_units(table: Table, declared: str | None) -> bool:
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


def check_contents(table: Table, code: str, redshift: float) -> None:
    """Refuse a file whose header shows another redshift, or something other than P(k)."""
    notes = " ".join(table.notes)
    stated = re.search(r"at redshift z\s*=\s*(\d+\.?\d*)", notes)
    if stated and abs(float(stated[1]) - redshift) > 5e-3 * (1.0 + redshift):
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


def _counts(values: np.ndarray) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) <= 1e-9 * values) and values.max() > 1)


def relative_error(table: Table, code: str) -> np.ndarray | None:
    """The sd of P over P that the file itself gives, if it does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if (
            code == "pylians"
            and table.width > 2
            and _counts(modes := table.numbers(table.width - 1))
        ):
            return modes**-0.5
        if code != "hacc" or table.width < 4:
            return None
        # HACC's versions differ in whether nModes comes before or after the error.
        header = key(" ".join([*table.notes, *table.header]))
        if "nmodes" in header and "err" in header:
            modes_first = header.rindex("nmodes") < header.rindex("err")
        else:
            modes_first = _counts(table.numbers(2))
            if modes_first == _counts(table.numbers(3)):
                raise InputError(
                    f"{table.path}: neither its header nor its values show whether column 3 "
                    "or 4 is nModes"
                )
        return table.numbers(3 if modes_first else 2) / table.numbers(1)
