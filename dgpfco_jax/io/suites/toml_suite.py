"""Read the files of a suite that a TOML file describes."""

import fnmatch
import glob
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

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


class _Runs(NamedTuple):
    """One file's runs in the fitted space. `sd` is from a column, and `own_sd` the code's own."""

    table: Table
    x: np.ndarray
    values: np.ndarray
    sd: np.ndarray | None
    own_sd: np.ndarray | None
    valid: np.ndarray


def _value_columns(table: Table, keys: SourceKeys) -> list[int]:
    if keys.y is None and keys.format == "table":
        taken = [table.column(which) for which in (keys.x, keys.sd_column) if which is not None]
        others = [j for j in range(table.width) if j not in taken]
        names = [table.header[j] for j in others] if table.header else []
        check_replicate_names(names, table.path, _ADVICE)
        return others
    columns = []
    for which in keys.y if isinstance(keys.y, list) else [keys.y or 2]:
        pattern = isinstance(which, str) and which not in table.header and re.search("[*?]", which)
        found = [
            j
            for j, name in enumerate(table.header)
            if pattern and fnmatch.fnmatch(name.lower(), str(which).lower())
        ]
        check_replicate_names([table.header[j] for j in found], table.path, _ADVICE)
        columns += found or [table.column(which)]
    return list(dict.fromkeys(columns))


def _check_reach(table: Table, x: np.ndarray, high: float) -> None:
    """A file that stops well short of its valid range has probably lost its end."""
    ordered = np.unique(x)
    if (
        ordered.size > 1
        and np.isfinite(high)
        and high - ordered[-1] > 2.0 * np.diff(ordered[-4:]).max()
    ):
        raise table.fault(
            -1,
            "it ends well short of the top of its valid range: it is truncated, or `valid` "
            "should end sooner (or at inf)",
        )


def _h_factors(
    table: Table, suite: SuiteKeys, keys: SourceKeys, h: float | None
) -> tuple[float, float]:
    """What takes the file's k, and the valid range, to 1/Mpc."""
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
) -> _Runs:
    table = read_table(path)
    at = table.column(keys.x)
    columns = _value_columns(table, keys)
    if not columns:
        raise InputError(f"{path}: it has no column of values beside x")
    x = table.numbers(at)
    values = np.array([table.numbers(j, gaps=True) for j in columns])
    valid = np.array(keys.valid or [-np.inf, np.inf], float)
    spectra = suite.transform == "power"
    own_sd, k_factor = None, 1.0
    if spectra:
        codes.check_contents(table, keys.format, redshift)
        k_factor, valid_factor = _h_factors(table, suite, keys, h)
        x, valid = x * k_factor, valid * valid_factor
        own_sd = codes.relative_error(table, keys.format)
    inside = (x >= valid[0]) & (x <= valid[1])

    sd = None
    if keys.sd_column is not None:
        sd_at = table.column(keys.sd_column)
        sd = table.numbers(sd_at, gaps=True)
        needed = inside & ~np.isnan(values).all(axis=0)
        table.refuse(needed & ~(sd > 0), sd_at, "where a positive sd is needed")

    if suite.transform in ("power", "loglog"):
        x = table.log10(at, x, inside, "x")
        valid = np.array([np.log10(end) if end > 0 else -np.inf for end in valid])
    if suite.transform != "none":
        what = "the power" if spectra else "the value"
        pairs = zip(columns, values, strict=True)
        values = np.array([table.log10(j, run, inside, what) for j, run in pairs])
        sd = None if sd is None else sd / 10.0**values / spectrum.LN10
        own_sd = None if own_sd is None else own_sd / spectrum.LN10
    if spectra:
        values = spectrum.transform(x, values - 3.0 * np.log10(k_factor))

    kept = np.isfinite(x)
    _check_reach(table, x[kept], valid[1])
    sd, own_sd = (
        None if error is None else np.broadcast_to(error, values.shape)[:, kept]
        for error in (sd, own_sd)
    )
    return _Runs(table, x[kept], values[:, kept], sd, own_sd, valid)


def _source(runs: list[_Runs], keys: SourceKeys) -> Source:
    """Replicates from several files must have the same x, though they may differ past `valid`."""
    first, size = runs[0], min(run.x.size for run in runs)
    longest = max(runs, key=lambda run: run.x.size)
    for run in runs:
        if np.any(longest.x[run.x.size :] <= first.valid[1]):
            raise run.table.fault(
                -1, f"it ends before {longest.table.path.name}, another replicate: is it truncated?"
            )
        apart = np.abs(run.x[:size] - first.x[:size]) > 1e-5 * np.ptp(first.x)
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
    elif len(values) == 1 and first.own_sd is not None and not keys.exact:
        sd = first.own_sd
    with about(first.table.path):
        noise = sd if keys.sd is None else keys.sd
        return Source(
            first.x[:size],
            values,
            name=keys.name,
            valid=tuple(first.valid),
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
    for name, path in ((name, path) for name, paths in found.items() for path in paths):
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
