"""The Mira-Titan folder, as the paper's authors publish it."""

from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.mira_titan import RECIPE, SOURCES, SPECTRUM, STEPS, TEST_NAMES, source
from dgpfco_jax.cosmology.parameters import MIRA_TITAN, NAMES
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io.text.parsing import read_table

# A spectrum's file has a row for each k, and columns for k, theory, 16 low- and one high-resolution
# run.
_ROWS = 351
_COLUMNS = 19
# A design is scaled to [0, 1], and may pass either end by 0.01.
_MAX_FROM_CENTRE = 0.51


def redshifts(folder: Path) -> list[float]:
    """The redshifts that the folder holds."""
    return [z for z, step in STEPS.items() if (folder / f"STEP{step}").is_dir()]


def _design(path: Path, names: tuple[str, ...] | None) -> pd.DataFrame:
    table = read_table(path)
    if table.width != len(NAMES) or (names and len(table.rows) != len(names)):
        expected = f"{len(names)} rows of " if names else ""
        raise InputError(
            f"{path}: it has {len(table.rows)} rows of {table.width} columns, not "
            f"{expected}{len(NAMES)}"
        )
    unit = np.column_stack([table.numbers(j) for j in range(table.width)])
    for j, name in enumerate(NAMES):
        outside = np.abs(unit[:, j] - 0.5) > _MAX_FROM_CENTRE
        table.refuse(outside, j, f"but {name} must be scaled to [0, 1]")
    index = names or [f"M{i + 1:03d}" for i in range(len(unit))]
    low, high = np.array([MIRA_TITAN.low, MIRA_TITAN.high])
    return pd.DataFrame(low + unit * (high - low), list(index), list(NAMES))


def _sources(path: Path) -> list[Source]:
    table = read_table(path)
    if (len(table.rows), table.width) != (_ROWS, _COLUMNS):
        raise table.fault(
            -1,
            f"it ends with {len(table.rows)} rows of {table.width} columns, not {_ROWS} of "
            f"{_COLUMNS}: is it truncated?",
        )
    x = table.log10(0, table.numbers(0), True, "k")
    table.require_rising(0, "k")
    sources = []
    for name, kind in SOURCES.items():
        low, high = np.log10(kind.k_range)
        power = {j: table.numbers(j) for j in kind.columns}
        # 0 means missing. A run may be missing whole, but a hole inside its range is damage.
        present = [j for j in power if power[j].any()] or list(power)
        logs = [table.log10(j, power[j], (x >= low) & (x <= high), "the power") for j in present]
        sources.append(source(name, x, np.array(logs)))
    return sources


def read(folder: Path, redshift: float) -> Suite:
    """Every cosmology at one of the folder's redshifts."""
    design = _design(folder / "design_train.txt", None)
    tested = (folder / "design_test.txt").exists()
    if tested:
        design = pd.concat([design, _design(folder / "design_test.txt", TEST_NAMES)])
    step = folder / f"STEP{STEPS[redshift]}"
    files = {path.name.split("_")[1]: path for path in sorted(step.glob("pk_*_test.dat"))}
    if missing := [f"pk_{name}_test.dat" for name in design.index if name not in files]:
        raise InputError(
            f"{step}: the design does not match the curves: there is no {listing(missing)}"
        )
    if extra := [path.name for name, path in files.items() if name not in design.index]:
        raise InputError(
            f"{step}: the design does not match the curves: it has no row for {listing(extra)}"
        )
    curves = {name: _sources(files[name]) for name in design.index}
    attrs = {**spectrum.attrs(redshift, SPECTRUM), "space": "mira-titan"}
    held_out = TEST_NAMES if tested else ()
    return Suite(curves, design=design, held_out=held_out, attrs=attrs, _recipe=RECIPE)
