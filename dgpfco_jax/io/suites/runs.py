"""Read one file of a described suite, and take its runs to the space that is fitted."""

import fnmatch
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax._base.checks import key
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.curves import replicates
from dgpfco_jax.curves.labels import Origin
from dgpfco_jax.io.suites import codes
from dgpfco_jax.io.suites.description import SourceKeys, SuiteKeys
from dgpfco_jax.io.tables.layout import with_numeric_x, with_runs_in_columns, x_of_runs
from dgpfco_jax.io.tables.table import Table

_ADVICE = (
    "Name the file's format, or list the columns of values in the key y and give an sd with "
    "sd_column"
)
# A file may end this many steps short of its valid range: the longest among its last few points.
_MAX_STEPS_SHORT = 2.0
_LAST_POINTS = 4
# Shot noise that a file states is worth a warning from this share of the power.
_NOTABLE_SHOT_NOISE = 0.01


class FileRuns(NamedTuple):
    """One file's runs in the fitted space.

    Attributes:
        labels: each run's name for a message.
        sd: from the column that the description names.
        code_sd: from the errors or mode counts that the simulation code writes.
        doubts: what deserves a warning, by its kind.
    """

    table: Table
    labels: list[str]
    x: Float[np.ndarray, " point"]
    values: Float[np.ndarray, "replicate point"]
    sd: Float[np.ndarray, "replicate point"] | None
    code_sd: Float[np.ndarray, "replicate point"] | None
    valid: tuple[float, float]
    doubts: dict[str, str]
    origin: Origin | None


def _matching_columns(table: Table, which: str | int) -> list[int]:
    """The columns that a pattern such as "low*" matches, or the rows of an array of that name."""
    if not isinstance(which, str) or which in table.header:
        return []
    pattern = which if re.search("[*?]", which) else f"{which}[[][0-9]*]"
    return [
        j for j, name in enumerate(table.header) if fnmatch.fnmatch(name.lower(), pattern.lower())
    ]


def _x_column(table: Table, suite: SuiteKeys, keys: SourceKeys) -> int:
    """The column of x: the declared one, the code's own, or the one that its header shows."""
    if keys.x is not None or keys.format != "table":
        return table.column(codes.k_column(keys.format) if keys.x is None else keys.x)
    if suite.transform != "power":
        return x_of_runs(table, keys.y_list)
    return 0 if key(table.heading(0)).startswith("k") else table.find("k", "k/h", "x") or 0


def _value_columns(table: Table, keys: SourceKeys, x: int) -> list[int]:
    def checked(columns: list[int]) -> list[int]:
        with about(table.path):
            replicates.check_replicate_names(map(table.heading, columns), _ADVICE)
        return columns

    if keys.y is None and keys.format == "table":
        named = (keys.sd_column, keys.shot_noise_column)
        taken = [x, *(table.column(which) for which in named if which is not None)]
        return checked([j for j in range(table.width) if j not in taken])
    columns = []
    for which in keys.y_list or [codes.k_column(keys.format) + 1]:
        columns += checked(_matching_columns(table, which)) or [table.column(which)]
    return list(dict.fromkeys(columns))


def _check_reach(table: Table, x: Float[np.ndarray, " point"], high: float) -> None:
    """Refuse a file that stops well short of its valid range, since it is probably truncated."""
    last = np.unique(x)[-_LAST_POINTS:]
    if last.size < 2 or not np.isfinite(high):
        return
    if high - last[-1] > _MAX_STEPS_SHORT * np.diff(last).max():
        raise table.fault(
            -1,
            "it ends well short of the top of its valid range: it is truncated, or `valid` "
            "should end sooner (or at inf)",
        )


def _h_factors(units: codes.Units, keys: SourceKeys, h: float | None) -> tuple[float, float]:
    """The h in the units of the file, and in those of the valid range: 1 where they have none."""
    if "h/Mpc" not in (units, keys.valid_units):
        return 1.0, 1.0
    if h is None:
        raise InputError("h-units need a column h in the design, holding H0 / 100")
    if keys.valid and not keys.valid_units:
        raise InputError(
            'it is in h-units, so say what valid is in: valid_units = "1/Mpc" or "h/Mpc"'
        )
    return h if units == "h/Mpc" else 1.0, h if keys.valid_units == "h/Mpc" else 1.0


def _doubt_tail(
    table: Table,
    keys: SourceKeys,
    units: codes.Units,
    k: Float[np.ndarray, " row"],
    power: Float[np.ndarray, "replicate row"],
    inside: Bool[np.ndarray, " row"],
) -> dict[str, str]:
    """Refuse an aliased tail. If the user gave the valid range an upper end, only warn."""
    if keys.exact or keys.format in codes.THEORY_FORMATS or not inside.any():
        return {}
    mean = np.ma.masked_invalid(power).mean(axis=0).filled(np.nan)
    found = codes.find_tail(k, mean, codes.mode_counts(table, keys.format), float(k[inside].max()))
    if found is None:
        return {}
    sign, cut = found
    message = (
        f"{table.path}: {sign} {units}, as aliasing makes it near and past the grid's Nyquist "
        f"frequency, and that would be fitted as signal. End valid at {cut:.3g} or lower, with "
        f'valid_units = "{units}"'
    )
    if keys.valid is None or np.isinf(keys.valid[1]):
        raise InputError(message)
    return {"tail": message}


def _shot_noise(table: Table, keys: SourceKeys) -> Float[np.ndarray, " row"] | float:
    if keys.shot_noise_column is None:
        return float(keys.shot_noise or 0.0)
    column = table.column(keys.shot_noise_column)
    noise = table.numbers(column)
    table.refuse(noise < 0, column, "but shot noise cannot be negative")
    return noise


def _doubt_shot_noise(
    table: Table, keys: SourceKeys, power: Float[np.ndarray, "replicate point"]
) -> dict[str, str]:
    """Warn if nbodykit's shot noise matters and was not subtracted, since it stays in the power."""
    undecided = keys.shot_noise is None and keys.shot_noise_column is None
    if not undecided or codes.SHOT_NOISE not in table.header:
        return {}
    noise = table.numbers(table.column(codes.SHOT_NOISE))[0]
    if not (noise > _NOTABLE_SHOT_NOISE * power).any():
        return {}
    return {
        "shot noise": f"{table.path}: its power includes a shot noise of {noise:.4g}. Subtract it "
        f'with shot_noise_column = "{codes.SHOT_NOISE}", or keep it with shot_noise = 0'
    }


def _known_sd(
    table: Table, keys: SourceKeys, needed: Bool[np.ndarray, " row"]
) -> Float[np.ndarray, " row"] | None:
    if keys.sd_column is None:
        return None
    column = table.column(keys.sd_column)
    if table.unit(column) == "%" and sum("%" in table.unit(j) for j in range(table.width)) == 1:
        raise InputError(
            f"{table.path}: {table.label(column)} must be in the values' unit, not in %"
        )
    sd = table.numbers(column, gaps=True)
    table.refuse(needed & ~(sd > 0), column, "where a positive sd is needed")
    return sd


def _laid_out(
    table: Table, suite: SuiteKeys, keys: SourceKeys
) -> tuple[Table, int, list[int], Origin | None]:
    """The table with a run in each column, its column of x, and those of the runs."""
    if keys.runs_in or (keys.format == "table" and keys.x is None and keys.y is None):
        table = with_runs_in_columns(table, keys.runs_in)
    x, unit = _x_column(table, suite, keys), ""
    if suite.transform != "power":
        are_named = keys.y is not None or keys.sd_column is not None
        table, x, unit = with_numeric_x(table, x, keep_columns=are_named)
    if not (columns := _value_columns(table, keys, x)):
        raise InputError(f"{table.path}: it has no column of values beside x")
    return table, x, columns, None if suite.transform == "loglog" else Origin.in_label(unit)


def read_runs(
    table: Table, suite: SuiteKeys, keys: SourceKeys, h: float | None, redshift: float
) -> FileRuns:
    """The runs in one file's table, of a cosmology with that h."""
    table, at, columns, origin = _laid_out(table, suite, keys)
    x, values = table.numbers(at), np.array([table.numbers(j, gaps=True) for j in columns])
    low, high = map(float, keys.valid or (-np.inf, np.inf))
    spectra, is_ratio = suite.transform == "power", spectrum.ratio_named(suite.spectrum)
    file_h, valid_h = 1.0, 1.0
    if spectra:
        codes.check_contents(table, keys.format, redshift, suite.spectrum)
        with about(table.path):
            units = codes.units_of(table, keys.units or suite.units)
            file_h, valid_h = _h_factors(units, keys, h)
    inside = (x * file_h >= low * valid_h) & (x * file_h <= high * valid_h)
    labels = [table.label(j) for j in columns]
    with about(table.path):
        replicates.check_replicate_values(x[inside], values[:, inside], labels, _ADVICE)

    sd = _known_sd(table, keys, inside & ~np.isnan(values).all(axis=0))
    # Columns that the description lists are meant as runs, whatever their headings.
    headed = [] if keys.y else map(table.heading, columns)
    doubt = replicates.doubt_headings(headed, table.place == "column")
    doubts = {"headings": f"{table.path}: {doubt[0]}"} if doubt else {}
    code_sd, what = None, "the value"
    if spectra:
        doubts |= {} if is_ratio else _doubt_tail(table, keys, units, x, values, inside)
        doubts |= _doubt_shot_noise(table, keys, values[:, inside])
        # A code's error is that of all the power that it measured, the shot noise included.
        relative_error = codes.relative_error(table, keys.format)
        code_sd = None if relative_error is None else relative_error * values
        shot_noise = _shot_noise(table, keys)
        values = values - shot_noise
        what = "the power, less its shot noise," if np.any(shot_noise) else "the power"
    if suite.transform in ("power", "loglog"):
        table.require_positive(at, x, "x", inside)
        low, high = spectrum.fitted_range(low, high, valid_h)
    if suite.transform != "none":
        for column, run in zip(columns, values, strict=True):
            table.require_positive(column, run, what, inside)
        values = np.where(values > 0, values, np.nan)
        # Each run's error is carried over at its own value.
        sd, code_sd = (e if e is None else e * spectrum.log10_slope(values) for e in (sd, code_sd))
    if spectra:
        # A ratio has no unit, so only its k loses the h.
        k, power_h = (x * file_h, 1.0) if is_ratio else (x, file_h)
        x, values = spectrum.to_fitted(k, values, power_h)
    elif suite.transform != "none":
        x = np.log10(np.where(x > 0, x, np.nan)) if suite.transform == "loglog" else x
        values = np.log10(values)

    kept = np.isfinite(x)
    _check_reach(table, x[kept], high)
    sd, code_sd = (
        e if e is None else np.broadcast_to(e, values.shape)[:, kept] for e in (sd, code_sd)
    )
    return FileRuns(
        table, labels, x[kept], values[:, kept], sd, code_sd, (low, high), doubts, origin
    )
