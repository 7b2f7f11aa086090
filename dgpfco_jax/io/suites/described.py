"""Read the files of a suite that a TOML file describes: its design, and its curves.

A design holds the parameters behind each curve, with or without a header and a column of names. A
source that is `cheaper` is a set of runs on a design of its own.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.ranges import NAMES, hubble, standard_names
from dgpfco_jax.curves import replicates
from dgpfco_jax.curves.labels import Origin
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite, with_sources
from dgpfco_jax.emulator.levels import Runs
from dgpfco_jax.fitting.result import Result
from dgpfco_jax.io.suites import codes, description
from dgpfco_jax.io.suites.description import DesignKeys, SourceKeys, SuiteKeys
from dgpfco_jax.io.suites.runs import FileRuns, read_runs
from dgpfco_jax.io.tables.table import Position, Selection, Table

Fit: TypeAlias = Callable[[Suite], Result]

_ADVICE = "Narrow the keys files and y to runs of one kind, at one redshift"
_APART = "have no dates in common, so each counts from its own first date"
# Replicates' x may differ by this share of their range, as they do when printed to few digits.
_SAME_X = 1e-5


def _name_columns(table: Table, columns: list[str] | None) -> None:
    """Give the table the header that the description does."""
    if columns is None:
        if not table.header:
            raise InputError(
                f"{table.path}: a design needs a header that names its parameters, or the key "
                "columns under [design] in a TOML file"
            )
        return
    if len(columns) != table.width:
        raise InputError(
            f"{table.path}: it has {table.width} columns, but the key columns names {len(columns)}"
        )
    if any(columns.index(name) != j for name, j in table.named(columns).items()):
        raise InputError(
            f"{table.path}: its header is {listing(table.header)}, but the key columns has another "
            "order; leave that key out"
        )
    table.header = list(columns)


def _column_of_names(table: Table, keys: DesignKeys, is_curve: Callable[[str], bool]) -> int | None:
    """The column that holds the curves' names, if any.

    It is the declared one, or one with such a heading, or else the first unless that holds a
    parameter.
    """
    if keys.name is not None:
        return None if keys.name is False else table.column(keys.name)
    if (headed := table.find("name", "curve")) is not None:
        return headed
    cells = table.cells(0)
    if not table.holds_numbers(0) or all(map(str.isdigit, cells)) or any(map(is_curve, cells)):
        return 0
    return None


def read_design(path: Path, keys: DesignKeys, is_curve: Callable[[str], bool]) -> pd.DataFrame:
    """The parameters by name. Without a column of names, rows are numbered, and the index unnamed.

    Args:
        path: the table.
        keys: what a description says of it.
        is_curve: whether there are data under a name, since names may look like 0.25.
    """
    table = codes.read_file(path, Selection(keys.dataset))
    _name_columns(table, keys.columns)
    at = _column_of_names(table, keys, is_curve)
    if at is None:
        index = [str(row) for row in range(keys.count_from, keys.count_from + len(table.rows))]
    else:
        index = table.names(at)
        hint = "; if it holds a parameter, set name = false" if table.holds_numbers(at) else ""
        table.refuse(pd.Index(index).duplicated(), at, f"a name that is used twice{hint}")
    others = [name for j, name in enumerate(table.header) if j != at and name]
    chosen = {name: table.column(name) for name in keys.parameters or others}
    if not chosen:
        raise InputError(f"{path}: it has no column of parameters")
    design = pd.DataFrame(table.matrix(chosen.values()), index, list(chosen))
    return design.rename_axis(None if at is None else table.label(at))


def naming(design: pd.DataFrame) -> str:
    """How a design that was read got its names, for a message that says they do not match."""
    if design.index.name is None:
        return f"It has no column of names, so its rows are called {listing(design.index, 3)}"
    return f"Its names are taken from {design.index.name}"


def _are_apart(dated: Sequence[tuple[Origin | None, np.ndarray]]) -> bool:
    """Whether some x were dates with none in common, as those of separate experiments are."""
    if not (own := [(origin, x) for origin, x in dated if origin]):
        return False
    days = [own[0][0].converted(x, origin) for origin, x in own]
    return bool(max(map(np.min, days)) > min(map(np.max, days)))


def _dated(curves: dict[str, list[Source]], path: Path) -> dict[str, list[Source]]:
    """Curves whose dates the suite may count from one origin; unless they have none in common."""
    origins = {name: {s.origin for s in sources if s.origin} for name, sources in curves.items()}
    if len(every := set().union(*origins.values())) < 2:
        return curves
    if any(np.isfinite(s.valid).any() for sources in curves.values() for s in sources if s.origin):
        replicates.warn_of([f"{path}: valid counts from each file's first date, and those differ"])
    unit = Origin.earliest(every).unit
    starts = {n: Origin.earliest(own)._replace(unit=unit) for n, own in origins.items() if own}
    moved = {name: [s.since(start) for s in curves[name]] for name, start in starts.items()}
    if not _are_apart([(starts[n], np.hstack([s.x for s in moved[n]])) for n in moved]):
        return curves
    replicates.warn_of([f"{path}: its curves {_APART}"])
    for source in (source for sources in moved.values() for source in sources):
        source.origin = None
    return curves | moved


def _source(runs: list[FileRuns], keys: SourceKeys) -> Source:
    """Replicates from several files must have the same x, though they may differ past `valid`."""
    if _are_apart([(run.origin, run.x) for run in runs]):
        replicates.warn_of([f"{runs[0].table.path}: its replicates {_APART}"])
    elif origin := runs[0].origin:
        runs = [run._replace(x=origin.converted(run.x, run.origin or origin)) for run in runs]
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
    # A run is named by its file, and by its column if the file has several.
    names = [
        f"{label} of {run.table.path}" if len(run.labels) > 1 else str(run.table.path)
        for run in runs
        for label in run.labels
    ]
    values = np.vstack([run.values[:, :size] for run in runs])
    sd = None
    if first.sd is not None:
        sd = np.vstack([run.sd[:, :size] for run in runs if run.sd is not None])
    elif len(values) == 1 and first.code_sd is not None and not keys.exact:
        sd = first.code_sd
    with about(first.table.path):
        source = Source(
            first.x[:size],
            values,
            name=keys.name,
            valid=first.valid,
            sd=sd if keys.sd is None else keys.sd,
            exact=keys.exact,
            biased=keys.biased,
            run_names=names,
        )
    source.origin = first.origin
    return source


def _doubts(source: Source, runs: list[FileRuns], keys: SourceKeys) -> dict[str, str]:
    """Warnings about a source, by kind. Data that are surely wrong raise instead."""
    noiseless = keys.format in codes.THEORY_FORMATS
    apart = replicates.doubt_replicates(source, source.run_names or (), _ADVICE, noiseless)
    doubts = {kind: doubt for run in reversed(runs) for kind, doubt in run.doubts.items()}
    if apart:
        doubts["runs"] = f"source {keys.name!r}: {apart[0]}"
    return doubts


def _files(
    folder: Path, suite: SuiteKeys, keys: SourceKeys, design: pd.DataFrame, redshift: float
) -> dict[str, list[Path]]:
    """Each curve's files."""
    snapshots = suite.snapshots(keys)
    snapshot, every = snapshots[redshift], list(snapshots.values())
    found = {name: description.matches(folder, keys.files, name, snapshot) for name in design.index}
    if missing := [name for name, files in found.items() if not files]:
        tried = description.spellings(keys.files, missing[0], snapshot, escape=False)[0]
        raise InputError(
            f"the design does not match the curves: no file matches {keys.files!r} for "
            f"{listing(missing)}, such as {tried}. {naming(design)}; the keys name and count_from "
            "change that"
        )
    if "name" in description.pattern_fields(keys.files):
        description.check_owners(found)
    for name, files in found.items():
        for file in files:
            description.check_redshift(file, keys.files, name, snapshot, every)
    return {name: [folder / file for file in files] for name, files in found.items()}


def _selection(
    suite: SuiteKeys, keys: SourceKeys, names: pd.Index, name: str, redshift: float
) -> Selection:
    """The part of a file that holds one curve."""
    snapshots = suite.snapshots(keys)
    dataset = keys.dataset
    if dataset is not None:
        dataset = description.spellings(dataset, name, snapshots[redshift], escape=False)[0]
    wanted = [*keys.y_list, keys.sd_column, keys.shot_noise_column]
    cuts = {
        "curve": Position(names.get_loc(name), len(names)),
        "redshift": Position(list(snapshots).index(redshift), len(snapshots)),
    }
    return Selection(
        dataset,
        curves=True,
        x=keys.x,
        columns=tuple(which for which in wanted if isinstance(which, str) and keys.y_list),
        by_number=keys.format != "table" or any(isinstance(j, int) for j in [keys.x, *wanted]),
        axes={axis: cuts.get(axis) for axis in keys.axes or ()},
        oriented=keys.runs_in is not None,
    )


def _design(path: Path, suite: SuiteKeys, redshift: float) -> pd.DataFrame:
    def has_files(name: str) -> bool:
        return any(
            description.matches(path.parent, keys.files, name, suite.snapshots(keys)[redshift])
            for keys in suite.source
            if "{name}" in keys.files
        )

    return read_design(path.parent / suite.design.file, suite.design, has_files)


def _read_suite(path: Path, suite: SuiteKeys, redshift: float) -> Suite:
    """Every curve of the design, at one redshift."""
    design = _design(path, suite, redshift)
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
    doubts = collections.defaultdict(list)
    for keys in suite.source:
        where = f"{path}, source {keys.name!r}"
        with about(where):
            files = _files(path.parent, suite, keys, design, redshift)
        for name, paths in files.items():
            part = _selection(suite, keys, design.index, name, redshift)
            tables = (codes.read_file(file, part) for file in paths)
            runs = [read_runs(table, suite, keys, h.get(name), redshift) for table in tables]
            curves[name].append(_source(runs, keys))
            with about(where):
                for kind, doubt in _doubts(curves[name][-1], runs, keys).items():
                    doubts[keys.name, kind].append(doubt)
    for alike in doubts.values():
        replicates.warn_of(alike)
    recipe = mira_titan.RECIPE if suite.paper_recipe else None
    held_out = map(str, suite.design.held_out or ())
    with about(path):
        curves = _dated(curves, path)
        return Suite(curves, design=design, held_out=held_out, attrs=attrs, _recipe=recipe)


def _lone_runs_exact(suite: Suite) -> Suite:
    """Mark as exact each curve that is one run with no noise given, so that it is not sampled."""
    exact = {
        name: [Source(first.x, first.values, name=first.name, valid=first.valid, exact=True)]
        for name, (first, *others) in suite.items()
        if not others and len(first.values) == 1 and first.kind == "single"
    }
    return with_sources(suite, exact)


def read_costly(path: Path, keys: SuiteKeys, redshift: float) -> Suite:
    """The suite of the sources that are not cheaper."""
    own = [source for source in keys.source if not source.cheaper]
    suite = _read_suite(path, dataclasses.replace(keys, source=own), redshift)
    return _lone_runs_exact(suite) if len(own) < len(keys.source) else suite


def _as_they_are(suites: Sequence[Suite], name: str) -> Runs | None:
    """Use a set's curves without a fit, if each is one run and their grids have one size."""
    sources = [[curve[0] for curve in suite.values()] for suite in suites]
    every = [source for row in sources for source in row]
    if any(len(s.values) > 1 or s.inside.sum() != every[0].inside.sum() for s in every):
        return None

    def gathered(field: Callable[[Source], np.ndarray]) -> np.ndarray:
        """One field of every source, on axes (curve, redshift, point)."""
        return np.array([[field(s)[s.inside] for s in row] for row in sources]).swapaxes(0, 1)

    x, y = gathered(lambda s: s.x), gathered(lambda s: s.values[0])
    sd = np.nan_to_num(gathered(lambda s: np.zeros(s.x.size) if s.sd is None else s.sd[0]))
    if not spectrum.are_spectra(suites[0].attrs):
        if not (x == x[0]).all():
            return None
        origin = Origin.in_label(suites[0].attrs["x_label"])
        grid = origin.start + pd.to_timedelta(x[0, 0], origin.unit) if origin else x[0, 0]
        return Runs(suites[0].design, y[:, 0], x=grid, sd=sd[:, 0], name=name)
    if not (x == x[:, :1]).all():
        return None
    power = 10.0 ** spectrum.log_power(x, y)
    errors = np.nan_to_num(sd * spectrum.LN10 * power)
    return Runs(suites[0].design, power, x=10.0 ** x[:, 0], sd=errors, name=name)


def read_cheaper(
    path: Path, keys: SuiteKeys, redshifts: Sequence[float]
) -> Callable[[Fit], list[Runs]]:
    """Read every cheaper source.

    It returns a function that turns them into `Runs`, and is given the function that fits any noisy
    ones.
    """
    read = {}
    for source in (source for source in keys.source if source.cheaper):
        design = source.design or dataclasses.replace(keys.design, held_out=None)
        own = dataclasses.replace(keys, source=[source], design=design, paper_recipe=None)
        read[source.name] = [_lone_runs_exact(_read_suite(path, own, z)) for z in redshifts]

    def fitted(suites: list[Suite], name: str, fit: Fit) -> Runs:
        results = list(map(fit, suites))
        return Runs(results if spectrum.are_spectra(results[0].attrs) else results[0], name=name)

    return lambda fit: [
        _as_they_are(suites, name) or fitted(suites, name, fit) for name, suites in read.items()
    ]
