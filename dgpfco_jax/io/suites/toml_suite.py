"""Read the files of a suite that a TOML file describes."""

import fnmatch
import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.parameters import NAMES, hubble, standard_names
from dgpfco_jax.curves.inputs import check_replicate_names
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io import codes
from dgpfco_jax.io.suites.tables import read_design
from dgpfco_jax.io.suites.toml_keys import SourceKeys, SuiteKeys
from dgpfco_jax.io.text.parsing import read_table
from dgpfco_jax.io.text.table import Table

_ADVICE = "List the columns of values in the key y, and give an sd with sd_column"
# A file may end this many steps short of its valid range: the longest among its last few points.
_MAX_STEPS_SHORT = 2.0
_LAST_POINTS = 4
# Replicates' x may differ by this share of their range, as they do when printed to few digits.
_SAME_X = 1e-5


class _FileRuns(NamedTuple):
    """One file's runs in the fitted space.

    Attributes:
        sd: from the column that the description names.
        code_sd: from the errors or mode counts that the simulation code writes.
    """

    table: Table
    x: Float[np.ndarray, " point"]
    values: Float[np.ndarray, "replicate point"]
    sd: Float[np.ndarray, "replicate point"] | None
    code_sd: Float[np.ndarray, "replicate point"] | None
    valid: tuple[float, float]


def _matching_columns(table: Table, which: str | int) -> list[int]:
    """The columns that a pattern such as "low*" matches. A column's own name is no pattern."""
    if not isinstance(which, str) or which in table.header or not re.search("[*?]", which):
        return []
    return [
        j for j, name in enumerate(table.header) if fnmatch.fnmatch(name.lower(), which.lower())
    ]


def _value_columns(table: Table, keys: SourceKeys) -> list[int]:
    if keys.y is None and keys.format == "table":
        taken = [table.column(which) for which in (keys.x, keys.sd_column) if which is not None]
        others = [j for j in range(table.width) if j not in taken]
        names = [table.header[j] for j in others] if table.header else []
        check_replicate_names(names, table.path, _ADVICE)
        return others
    columns = []
    wanted = keys.y if isinstance(keys.y, list) else [keys.y or 2]
    for which in wanted:
        found = _matching_columns(table, which)
        check_replicate_names([table.header[j] for j in found], table.path, _ADVICE)
        columns += found or [table.column(which)]
    return list(dict.fromkeys(columns))


def _check_reach(table: Table, x: Float[np.ndarray, " point"], high: float) -> None:
    """A file that stops well short of its valid range has probably lost its end."""
    last = np.unique(x)[-_LAST_POINTS:]
    if last.size < 2 or not np.isfinite(high):
        return
    if high - last[-1] > _MAX_STEPS_SHORT * np.diff(last).max():
        raise table.fault(
            -1,
            "it ends well short of the top of its valid range: it is truncated, or `valid` "
            "should end sooner (or at inf)",
        )


def _h_factors(
    table: Table, suite: SuiteKeys, keys: SourceKeys, h: float | None
) -> tuple[float, float]:
    """The h in the units of the file, and in those of the valid range: 1 where they have none."""
    file_in_h = codes.in_h_units(table, keys.units or suite.units)
    valid_in_h = keys.valid_units == "h/Mpc"
    if not (file_in_h or valid_in_h):
        return 1.0, 1.0
    if h is None:
        raise InputError(f"{table.path}: h-units need a column h in the design, holding H0 / 100")
    if keys.valid and not keys.valid_units:
        raise InputError(
            f"{table.path}: it is in h-units, so say what valid is in: valid_units = "
            '"1/Mpc" or "h/Mpc"'
        )
    return h if file_in_h else 1.0, h if valid_in_h else 1.0


def _read_runs(
    path: Path, suite: SuiteKeys, keys: SourceKeys, h: float | None, redshift: float
) -> _FileRuns:
    table = read_table(path)
    at = table.column(keys.x)
    columns = _value_columns(table, keys)
    if not columns:
        raise InputError(f"{path}: it has no column of values beside x")
    x = table.numbers(at)
    values = np.array([table.numbers(j, gaps=True) for j in columns])
    low, high = map(float, keys.valid or (-np.inf, np.inf))
    spectra = suite.transform == "power"
    relative_error, file_h, valid_h = None, 1.0, 1.0
    if spectra:
        codes.check_contents(table, keys.format, redshift)
        file_h, valid_h = _h_factors(table, suite, keys, h)
        relative_error = codes.relative_error(table, keys.format)
    inside = (x * file_h >= low * valid_h) & (x * file_h <= high * valid_h)

    sd = None
    if keys.sd_column is not None:
        sd_at = table.column(keys.sd_column)
        sd = table.numbers(sd_at, gaps=True)
        needed = inside & ~np.isnan(values).all(axis=0)
        table.refuse(needed & ~(sd > 0), sd_at, "where a positive sd is needed")

    if suite.transform in ("power", "loglog"):
        table.require_positive(at, x, inside, "x")
        low, high = spectrum.fitted_range(low, high, valid_h)
    if suite.transform != "none":
        for column, run in zip(columns, values, strict=True):
            table.require_positive(column, run, inside, "the power" if spectra else "the value")
        values = np.where(values > 0, values, np.nan)
        # Each run's error is carried over at its own value.
        sd = None if sd is None else sd * spectrum.log10_slope(values)
    if spectra:
        x, values = spectrum.to_fitted(x, values, file_h)
    elif suite.transform == "loglog":
        x, values = np.log10(np.where(x > 0, x, np.nan)), np.log10(values)
    elif suite.transform == "log":
        values = np.log10(values)
    # A relative error is the error of a value of 1.
    code_sd = None if relative_error is None else relative_error * spectrum.log10_slope(1.0)

    kept = np.isfinite(x)
    _check_reach(table, x[kept], high)

    def for_each_run(error: np.ndarray | None) -> np.ndarray | None:
        return None if error is None else np.broadcast_to(error, values.shape)[:, kept]

    return _FileRuns(
        table, x[kept], values[:, kept], for_each_run(sd), for_each_run(code_sd), (low, high)
    )


def _source(runs: list[_FileRuns], keys: SourceKeys) -> Source:
    """Replicates from several files must have the same x, though they may differ past `valid`."""
    first, size = runs[0], min(run.x.size for run in runs)
    longest = max(runs, key=lambda run: run.x.size)
    for run in runs:
        if np.any(longest.x[run.x.size :] <= first.valid[1]):
            raise run.table.fault(
                -1, f"it ends before {longest.table.path.name}, another replicate: is it truncated?"
            )
        apart = np.abs(run.x[:size] - first.x[:size]) > _SAME_X * np.ptp(first.x)
        if apart.any():
            raise run.table.fault(
                int(apart.argmax()),
                f"its x differs from that of {first.table.path.name}; runs on other grids need a "
                "source of their own",
            )
    values = np.vstack([run.values[:, :size] for run in runs])
    sd = None
    if first.sd is not None:
        sd = np.vstack([run.sd[:, :size] for run in runs if run.sd is not None])
    elif len(values) == 1 and first.code_sd is not None and not keys.exact:
        sd = first.code_sd
    with about(first.table.path):
        noise = sd if keys.sd is None else keys.sd
        return Source(
            first.x[:size],
            values,
            name=keys.name,
            valid=first.valid,
            sd=noise,
            exact=keys.exact,
            biased=keys.biased,
        )


def _files(folder: Path, pattern: str, names: list[str], redshift: float) -> dict[str, list[Path]]:
    """Each curve's files. Names stay text: they are neither patterns nor paths."""
    found: dict[str, list[Path]] = {}
    for name in names:
        if re.search(r"[/\\]|^\.\.?$", name):
            raise InputError(f"the name {name!r} cannot be part of a file name")
        spelt = dict.fromkeys(
            pattern.replace("{z}", z).replace("{name}", glob.escape(name))
            for z in (f"{redshift:g}", repr(redshift))
        )
        found[name] = sorted(
            {folder / path for one in spelt for path in glob.glob(one, root_dir=folder)}
        )
    owner: dict[Path, str] = {}
    for name, paths in found.items():
        for path in paths:
            if owner.setdefault(path, name) != name:
                raise InputError(
                    f"{path} matches both {owner[path]!r} and {name!r}; put a separator between "
                    f"{{name}} and *"
                )
    if missing := [name for name in names if not found[name]]:
        raise InputError(
            f"the design does not match the curves: no file matches {pattern!r} for "
            f"{listing(missing)}"
        )
    return found


def read(path: Path, suite: SuiteKeys, redshift: float) -> Suite:
    """Every curve of the design, at one redshift."""
    design = read_design(
        path.parent / suite.design.file, suite.design.name, suite.design.parameters
    )
    checks.at_most(len(design), checks.MAX_CURVES, f"curves in {suite.design.file}")
    attrs: dict[str, str | float] = {
        "transform": suite.transform,
        "x_label": f"log10 {suite.x_label}" if suite.transform == "loglog" else suite.x_label,
        "y_label": suite.y_label if suite.transform == "none" else f"log10 {suite.y_label}",
    }
    if suite.transform == "power":
        attrs = spectrum.attrs(redshift, suite.spectrum)
        with about(path.parent / suite.design.file):
            design = standard_names(design)
    if suite.design.space:
        if set(design.columns) != set(NAMES):
            raise InputError(
                f"{path}: the space {suite.design.space!r} needs the parameters {listing(NAMES)}"
            )
        attrs["space"] = suite.design.space
    h = hubble(design)
    curves: dict[str, list[Source]] = {name: [] for name in design.index}
    for keys in suite.source:
        with about(f"{path}, source {keys.name!r}"):
            files = _files(path.parent, keys.files, list(curves), redshift)
        for name, paths in files.items():
            runs = [_read_runs(file, suite, keys, h.get(name), redshift) for file in paths]
            curves[name].append(_source(runs, keys))
    recipe = mira_titan.RECIPE if suite.paper_recipe else None
    with about(path):
        return Suite(
            curves, design=design, held_out=suite.design.held_out or (), attrs=attrs, _recipe=recipe
        )
