"""Spectra as simulation and Boltzmann codes write them.

camb, class   k, P
hacc          k, P, its error and nModes in either order, P_2
pylians       k, P, perhaps P_2 and P_4, modes
nbodykit      k, power, modes, shotnoise
swift         z, k, P less the shot noise, the shot noise

A file's units and redshift are checked against its header, and its errors taken from its counts of
modes. `find_tail` finds where a measured spectrum stops being signal.
"""

import json
import re
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax._base.files import PathLike
from dgpfco_jax.io.tables import arrays, decoding, read_table
from dgpfco_jax.io.tables.table import Selection, Table

Format: TypeAlias = Literal["table", "hacc", "camb", "class", "pylians", "swift", "nbodykit"]
Units: TypeAlias = Literal["1/Mpc", "h/Mpc"]
# These codes have no noise, and so no replicates.
THEORY_FORMATS: tuple[Format, ...] = ("camb", "class")
SHOT_NOISE = "shotnoise"

# A header's redshift may differ from the suite's by this share of 1 + z.
_REDSHIFT_TOLERANCE = 5e-3
# A value within this share of a whole number is one.
_NEARLY_WHOLE = 1e-9

_WITH_H = re.compile(
    r"\bh[\s_*/]*mpc|mpc[\s)^3³]*[/_]\s*h\b|\bk\s*/\s*h\b|\bh\^?\{?-[13]\}?\s*mpc|h_per_mpc", re.I
)
_WITHOUT_H = re.compile(r"1\s*/\s*mpc|mpc\s*(?:\^|\*\*)?\{?(?:-1|3|³)", re.I)
# SWIFT writes in its internal units, and says what they are in Mpc.
_SWIFT_UNIT = re.compile(r"unit\s*=\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*mpc", re.I)
_SWIFT_TITLE = re.compile(r"(.+?) (?:power spectrum|cross-spectrum)", re.I)
_SWIFT_FIELDS = "cdm|gas|stars|pressure|neutrino"
_SWIFT_COLUMNS = 4
# Its Mpc may differ from that of the user's units by this share.
_UNIT_TOLERANCE = 1e-3

# A cubic grid's corner, over its Nyquist frequency.
_CORNER = float(np.sqrt(3.0))
_MIN_POINTS = 10
# The spectrum is smoothed by a running median of this many points.
_WINDOW = 5
# Its tail is this share of the points.
_TAIL = 0.1
# In ln P: the spectrum must first fall this far, and its tail then lie this far above the lowest
# point. `test_real_spectra_have_no_tail` checks that baryon wiggles do not.
_MIN_FALL = float(np.log(2.0))
_MIN_RISE = float(np.log(1.1))
# The rise must also be this many times the scatter from point to point.
_MIN_SIGNIFICANCE = 5.0
# Counts of modes peak at the Nyquist frequency if the last k is √3 times theirs, within this share.
_CORNER_TOLERANCE = 0.1
# The Nyquist frequency is at least this share of the k where the rise starts.
_EARLIEST_NYQUIST = 0.75


def _real_part(value: dict[str, list[float]]) -> object:
    """An auto-spectrum is real, though it is kept as {"__complex__": [real, imaginary]}."""
    return value["__complex__"][0] if "__complex__" in value else value


def _nbodykit_columns(text: str) -> dict[str, np.ndarray]:
    """Its record array is written as {"__dtype__": fields, "__shape__": …, "__data__": rows}."""
    saved = json.loads(text, object_hook=_real_part)
    statistic = saved.get("power", saved)
    records = statistic.get("data", statistic)
    names = [field[0] for field in records["__dtype__"]]
    values = np.array(records["__data__"], float).reshape(-1, len(names))
    if len(values) != int(records["__shape__"][0]):
        raise InputError("its power is binned in k and mu; measure it with mode='1d'")
    columns = {name: values[:, names.index(name)] for name in ("k", "power", "modes")}
    attrs = {**saved.get("attrs", {}), **statistic.get("attrs", {})}
    if SHOT_NOISE in attrs:
        columns[SHOT_NOISE] = np.full(len(values), float(attrs[SHOT_NOISE]))
    return columns


def _read_nbodykit(path: Path) -> Table:
    """The JSON of `FFTPower.save` or `BinnedStatistic.to_json`, without empty bins or k = 0."""
    text = decoding.read_text(path)
    with about(path):
        try:
            columns = _nbodykit_columns(text)
        except InputError:
            raise
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"it is not valid JSON, and may be truncated: {error}") from None
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(
                "it is JSON, but not nbodykit's, which has a record array of k, power and modes. "
                "No other JSON is read; save it as CSV"
            ) from None
        empty = (columns["modes"] == 0) | (columns["k"] == 0)
        return arrays.table_of_columns(path, {name: a[~empty] for name, a in columns.items()})


def read_file(path: PathLike, selection: Selection | None = None) -> Table:
    """The table in a file of any general type, or in nbodykit's JSON."""
    return read_table(path, selection, _read_nbodykit)


def k_column(code: Format) -> int:
    """The column of k, from 1. That of P is the next."""
    return 2 if code == "swift" else 1


def same_redshift(stated: float, redshift: float) -> bool:
    """Whether a redshift that a file states is the suite's, but for rounding."""
    return abs(stated - redshift) <= _REDSHIFT_TOLERANCE * (1.0 + redshift)


def units_of(table: Table, declared: Units | None) -> Units:
    """The unit of a file's k, and so of its P: as declared or as its header says, never guessed."""
    header = " ; ".join([*table.notes, *table.header])
    patterns: dict[Units, object] = {
        "h/Mpc": _WITH_H.search(header),
        "1/Mpc": _WITHOUT_H.search(_WITH_H.sub("", header)),
    }
    stated = [unit for unit, found in patterns.items() if found]
    if len(stated) > 1 and declared is None:
        raise InputError(
            "its header names units both with and without h; k and P must agree, and `units` say "
            "which"
        )
    if not stated and declared is None:
        raise InputError('its header gives no units; declare units = "1/Mpc" or "h/Mpc"')
    if stated and declared not in (None, *stated):
        raise InputError(f"its header says {stated[0]}, but the suite declares {declared}")
    return declared or stated[0]


def _check_swift(table: Table, redshift: float) -> None:
    if table.width != _SWIFT_COLUMNS:
        raise InputError(
            f"{table.path}: it has {table.width} columns, but SWIFT's combined spectra have "
            f"{_SWIFT_COLUMNS}: z, k, P and the shot noise"
        )
    other = np.array([not same_redshift(z, redshift) for z in table.numbers(0)])
    table.refuse(other, 0, f"but the suite has z = {redshift:g}; check redshifts and labels")
    table.require_rising(1, "k")
    for unit in _SWIFT_UNIT.findall(" ; ".join(table.notes)):
        if abs(float(unit) - 1.0) > _UNIT_TOLERANCE:
            raise InputError(
                f"{table.path}: its unit of length is not the Mpc, since its header gives a "
                f"factor of {float(unit):g}; convert k and P to 1/Mpc and Mpc³"
            )


def _check_swift_field(table: Table, spectrum: str) -> None:
    """SWIFT writes the spectra of gas, of pressure and of pairs of fields as it does matter's."""
    title = _SWIFT_TITLE.fullmatch(table.notes[0]) if table.notes else None
    if title is None or not re.search(_SWIFT_FIELDS, title[1], re.I):
        return
    if key(title[1]).replace("electron", "") not in key(spectrum).replace("electron", ""):
        raise InputError(
            f"{table.path}: its header says {title[0]!r}, which is not of all matter. Narrow the "
            f'key files to the matter spectra; or, if it is meant, set spectrum = "{title[1]}"'
        )


def check_contents(table: Table, code: Format, redshift: float, spectrum: str) -> None:
    """Refuse a file whose header shows another redshift, or something other than that spectrum."""
    notes = " ".join(table.notes)
    stated = re.search(r"at redshift z\s*=\s*(\d+\.?\d*)", notes)
    if stated and not same_redshift(float(stated[1]), redshift):
        raise InputError(
            f"{table.path}: its header says z = {stated[1]}, but the suite has z = {redshift:g}"
        )
    if any("Fourier scale k" in note for note in table.notes) or code == "swift":
        _check_swift_field(table, spectrum)
    if code == "swift":
        _check_swift(table, redshift)
    if code in ("table", "swift"):
        return
    if table.header and not re.match(r"\d*k", key(table.header[0])):
        raise InputError(f"{table.path}: its first column is {table.header[0]!r}, and must be k")
    table.require_rising(0, "k")
    if code in THEORY_FORMATS and table.width != 2:
        raise InputError(
            f"{table.path}: it has {table.width} columns, but {code.upper()} writes P(k) in 2; is "
            "it a transfer function?"
        )


def _are_counts(values: Float[np.ndarray, " row"]) -> bool:
    # HACC gives some modes a weight of a half.
    whole = np.abs(values - np.round(2.0 * values) / 2.0) <= _NEARLY_WHOLE * values
    return bool(whole.all() and values.max() > 1)


def _hacc_columns(table: Table) -> tuple[int, int]:
    """The columns of the error and of nModes, whose order differs between HACC's versions."""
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
    return (fourth, third) if modes_first else (third, fourth)


def mode_counts(table: Table, code: Format) -> Float[np.ndarray, " row"] | None:
    """The number of modes in each bin, if the file gives it."""
    if code == "nbodykit":
        return table.numbers(table.column("modes"))
    if code == "pylians" and table.width > 2:
        modes = table.numbers(table.width - 1)
        return modes if _are_counts(modes) else None
    if code == "hacc" and table.width >= 4:
        return table.numbers(_hacc_columns(table)[1])
    return None


def relative_error(table: Table, code: Format) -> Float[np.ndarray, " row"] | None:
    """The sd of P over P that the file itself gives, if it does."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if code == "hacc" and table.width >= 4:
            return table.numbers(_hacc_columns(table)[0]) / table.numbers(1)
        if (modes := mode_counts(table, code)) is None:
            return None
        # nbodykit counts both k and −k, which are one mode.
        return (modes / 2.0 if code == "nbodykit" else modes) ** -0.5


def _start_of_rise(
    k: Float[np.ndarray, " point"], power: Float[np.ndarray, " point"]
) -> float | None:
    smooth = ndimage.median_filter(np.log(power), _WINDOW, mode="nearest")
    fall = np.maximum.accumulate(smooth) - smooth
    lowest = int(fall.argmax())
    tail = np.median(smooth[max(lowest, k.size - max(2, round(_TAIL * k.size))) :])
    scatter = np.median(np.abs(np.diff(np.log(power[k.size // 2 :]), 2)))
    rises = tail - smooth[lowest] > max(_MIN_RISE, _MIN_SIGNIFICANCE * scatter)
    return float(k[lowest]) if rises and fall[lowest] > _MIN_FALL else None


def _nyquist(k: Float[np.ndarray, " point"], modes: Float[np.ndarray, " point"]) -> float | None:
    """The Nyquist frequency, from the peak of the counts of modes.

    A shell's count grows with k until the shell no longer fits inside the grid.
    """
    peak = float(k[modes.argmax()])
    return peak if abs(k[-1] / (_CORNER * peak) - 1.0) < _CORNER_TOLERANCE else None


def find_tail(
    k: Float[np.ndarray, " point"],
    power: Float[np.ndarray, " point"],
    modes: Float[np.ndarray, " point"] | None,
    last_used: float,
) -> tuple[str, float] | None:
    """Find an aliased tail that starts below `last_used`.

    HACC and Pylians write P(k) out to the corner of their grid, at √3 times its Nyquist frequency.
    Towards there, aliased power that the deconvolution amplifies turns the falling spectrum up.

    It returns the evidence, in words, and the k to cut at; or `None`.
    """
    order = np.argsort(k)
    order = order[(k[order] > 0) & (power[order] > 0)]
    if order.size < _MIN_POINTS:
        return None
    k = k[order]
    rise = _start_of_rise(k, power[order])
    nyquist = None if modes is None else _nyquist(k, modes[order])
    if rise is not None and rise < last_used:
        # A file that ends sooner after the rise does not reach the corner, and tells no more.
        reaches_corner = k[-1] / _CORNER > _EARLIEST_NYQUIST * rise
        cut = min(rise, nyquist or (k[-1] / _CORNER if reaches_corner else rise))
        return f"its power falls, and then rises from k = {rise:.3g}", float(cut)
    # The peak is known only to a bin or so.
    if nyquist is not None and nyquist * (1.0 + _CORNER_TOLERANCE) < last_used:
        return f"its count of modes falls from k = {nyquist:.3g}", nyquist
    return None
