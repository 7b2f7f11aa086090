"""Read the files of a suite that a TOML file describes."""

import collections
from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.parameters import NAMES, hubble, standard_names
from dgpfco_jax.curves import replicates
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io import codes
from dgpfco_jax.io.formats.selection import Position, Selection
from dgpfco_jax.io.suites import patterns
from dgpfco_jax.io.suites.design import naming, read_design
from dgpfco_jax.io.suites.patterns import Snapshot
from dgpfco_jax.io.suites.runs import FileRuns, read_runs
from dgpfco_jax.io.suites.toml_keys import SourceKeys, SuiteKeys

_ADVICE = "Narrow the keys files and y to runs of one kind, at one redshift"
# Replicates' x may differ by this share of their range, as they do when printed to few digits.
_SAME_X = 1e-5


def _run_names(runs: list[FileRuns]) -> list[str]:
    """Each run's file, and its column if the file has several."""
    return [
        f"{label} of {run.table.path}" if len(run.labels) > 1 else str(run.table.path)
        for run in runs
        for label in run.labels
    ]


def _source(runs: list[FileRuns], keys: SourceKeys) -> Source:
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
            run_names=_run_names(runs),
        )


def _doubts(source: Source, runs: list[FileRuns], keys: SourceKeys) -> dict[str, str]:
    """Warnings about a source, by kind. Data that are surely wrong raise instead."""
    labels = _run_names(runs)
    noiseless = keys.format in codes.THEORY_FORMATS
    apart = replicates.doubt_replicates(source, labels, _ADVICE, noiseless)
    doubts = {kind: doubt for run in reversed(runs) for kind, doubt in run.doubts.items()}
    if apart:
        doubts["runs"] = f"source {keys.name!r}: {apart[0]}"
    return doubts


def _snapshots(suite: SuiteKeys, keys: SourceKeys) -> dict[float, Snapshot]:
    redshifts = list(map(float, suite.redshifts or [0.0]))
    return {
        z: Snapshot(z, keys.labels[i] if keys.labels else None) for i, z in enumerate(redshifts)
    }


def _files(
    folder: Path, suite: SuiteKeys, keys: SourceKeys, design: pd.DataFrame, redshift: float
) -> dict[str, list[Path]]:
    """Each curve's files."""
    snapshots = _snapshots(suite, keys)
    snapshot, every = snapshots[redshift], list(snapshots.values())
    found = {name: patterns.matches(folder, keys.files, name, snapshot) for name in design.index}
    if missing := [name for name, files in found.items() if not files]:
        tried = patterns.spellings(keys.files, missing[0], snapshot, escape=False)[0]
        raise InputError(
            f"the design does not match the curves: no file matches {keys.files!r} for "
            f"{listing(missing)}, such as {tried}. {naming(design)}; the keys name and count_from "
            "change that"
        )
    if "name" in patterns.fields(keys.files):
        patterns.check_owners(found)
    for name, files in found.items():
        for file in files:
            patterns.check_redshift(file, keys.files, name, snapshot, every)
    return {name: [folder / file for file in files] for name, files in found.items()}


def _selection(
    suite: SuiteKeys, keys: SourceKeys, names: pd.Index, name: str, redshift: float
) -> Selection:
    """The part of a file that holds one curve."""
    snapshots = _snapshots(suite, keys)
    dataset = keys.dataset
    if dataset is not None:
        dataset = patterns.spellings(dataset, name, snapshots[redshift], escape=False)[0]
    wanted = [*keys.y_list, keys.sd_column, keys.shot_noise_column]
    return Selection(
        dataset,
        curves=True,
        x=keys.x,
        columns=tuple(which for which in wanted if isinstance(which, str) and keys.y_list),
        by_number=keys.format != "table" or any(isinstance(j, int) for j in [keys.x, *wanted]),
        axes=tuple(keys.axes or ()),
        curve=Position(names.get_loc(name), len(names)),
        redshift=Position(list(snapshots).index(redshift), len(snapshots)),
        oriented=keys.runs_in is not None,
    )


def _design(path: Path, suite: SuiteKeys, redshift: float) -> pd.DataFrame:
    def has_files(name: str) -> bool:
        return any(
            patterns.matches(path.parent, keys.files, name, _snapshots(suite, keys)[redshift])
            for keys in suite.source
            if "{name}" in keys.files
        )

    return read_design(path.parent / suite.design.file, suite.design, has_files)


def read(path: Path, suite: SuiteKeys, redshift: float) -> Suite:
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
            runs = [read_runs(file, part, suite, keys, h.get(name), redshift) for file in paths]
            curves[name].append(_source(runs, keys))
            with about(where):
                for kind, doubt in _doubts(curves[name][-1], runs, keys).items():
                    doubts[keys.name, kind].append(doubt)
    for alike in doubts.values():
        replicates.warn_of(alike)
    recipe = mira_titan.RECIPE if suite.paper_recipe else None
    with about(path):
        return Suite(
            curves, design=design, held_out=suite.design.held_out or (), attrs=attrs, _recipe=recipe
        )
