"""What one table can hold: curves, a measured curve, its covariance, or points to predict at."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base.checks import key, within
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.cosmology.parameters import standard
from dgpfco_jax.curves.inputs import LONG_COLUMNS, from_long
from dgpfco_jax.curves.replicates import check_replicate_names
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io.suites.codes import read_file
from dgpfco_jax.io.suites.described import naming, read_design
from dgpfco_jax.io.suites.description import DesignKeys
from dgpfco_jax.io.tables import decoding
from dgpfco_jax.io.tables.layout import RunsIn, with_runs_in_columns, with_x
from dgpfco_jax.io.tables.table import Selection, Table, without_unit

# What each of the arguments of `calibrate` may be called in a header.
_HEADINGS = {
    "x": ("x",),
    "observed": ("y", "observed", "value", "mean"),
    "sd": ("sd", "sigma", "error", "err"),
}
# Without a header, the number of columns says what they are.
_BY_WIDTH = {1: ("observed",), 2: ("x", "observed"), 3: ("x", "observed", "sd")}
# Columns that only label the rows.
_LABEL_COLUMNS = ("", "name", "row", "id", "curve")


def _labels(table: Table, column: int) -> list[str]:
    """Replicate labels. Numbers are compared by value, so that 1 and 1.0 are one replicate."""
    names = table.names(column)
    return list(map(repr, table.numbers(column))) if all(map(decoding.is_number, names)) else names


def _column_roles(table: Table, x: int | None) -> tuple[dict[str, int], list[int]]:
    """The columns that `LONG_COLUMNS` names, except y; and the columns of values."""
    found = {name: column for name in LONG_COLUMNS if (column := table.find(name)) is not None}
    unnamed = [j for j, name in enumerate(table.header) if not name]
    if x is not None:
        if x in unnamed and np.array_equal(table.numbers(x), np.arange(len(table.rows))):
            raise InputError(
                f"{table.path}: its first column looks like row numbers; name the column of x 'x'. "
                'If each row is a run, pass runs_in="rows" or --runs-in rows'
            )
        found["x"] = x
    # An unnamed column before x is an index, as pandas writes it.
    taken = [*found.values(), *(j for j in unnamed if j < found["x"])]
    rest = [j for j in range(table.width) if j not in taken]
    if "y" in found and rest and "replicate" not in found and "curve" not in found:
        raise InputError(
            f"{table.path}: it has a column y, and also {listing(table.header[j] for j in rest)}. "
            f"A long table's columns are among {listing(LONG_COLUMNS)}; in a wide one, no "
            "replicate may be named y"
        )
    values = [found.pop("y")] if "y" in found else rest
    if "x" not in found or not values or ("replicate" in found and len(values) > 1):
        raise InputError(
            f"{table.path}: it needs a column of x, and a column y or one for each replicate"
        )
    return found, values


def _run_names(table: Table, columns: list[int]) -> list[str]:
    """The runs' names: their headings if those differ, and otherwise their column numbers."""
    names = [table.header[j] for j in columns] if table.header else []
    return names if len(set(names)) == len(columns) else [f"column {j + 1}" for j in columns]


def _long(table: Table, x: int | None) -> pd.DataFrame:
    """A wide or long table of curves, with a row for each value."""
    found, values = _column_roles(table, x)
    with about(table.path):
        check_replicate_names(map(table.heading, values))
    if not table.holds_numbers(found["x"]):
        raise InputError(
            f"{table.path}: {table.label(found['x'])} holds text; name it 'curve' if it "
            'names the curves, or pass runs_in="rows" or --runs-in rows if it names the runs'
        )
    shared: dict[str, object] = {"curve": table.path.stem, "x": table.numbers(found["x"])}
    shared |= {name: table.names(found[name]) for name in ("curve", "source") if name in found}
    if "replicate" in found:
        shared["replicate"] = _labels(table, found["replicate"])
    if "sd" in found:
        shared["sd"] = sd = table.numbers(found["sd"], gaps=True)
        table.refuse(sd < 0, found["sd"], "but an sd cannot be negative")
    # Other columns are not fitted, but may show that rows do not belong together.
    for j, name in enumerate(table.header):
        if key(name) and j not in (*values, *found.values()):
            shared[key(name)] = table.cells(j)
    frames = []
    for column, name in zip(values, _run_names(table, values), strict=True):
        replicate = {"replicate": name} if len(values) > 1 else {}
        frames.append(pd.DataFrame({**shared, **replicate, "y": table.numbers(column, gaps=True)}))
    return pd.concat(frames).reset_index(drop=True)


def _design_of(curves: list[str], path: Path) -> pd.DataFrame:
    design = read_design(path, DesignKeys(str(path)), set(curves).__contains__)
    if design.index.name is None and set(design.index) != set(curves):
        raise InputError(
            f"{path}: the design does not match the curves {listing(curves, 3)}. "
            f"{naming(design)}; add a column called name"
        )
    return design


def read_curves(
    path: Path, design: Path | pd.DataFrame | None, x: str | int | None, runs_in: RunsIn | None
) -> Suite:
    """A wide table (x, then a column for each replicate) or a long one (curve, replicate, x, y)."""
    table = read_file(path, Selection(curves=True, x=x, oriented=runs_in is not None))
    table, column, x_label = with_x(with_runs_in_columns(table, runs_in), x)
    frame = _long(table, column)
    with about(path):
        curves = from_long(frame)
    if isinstance(design, Path):
        design = _design_of(list(curves), design)
    with about(path):
        return Suite(curves, design=design, attrs={"x_label": x_label} if x_label else None)


def read_measurement(path: Path) -> dict[str, np.ndarray]:
    """Read the columns x, y and sd, as arguments of `calibrate`. An empty cell is a gap."""
    table = read_file(path)
    if table.header and table.width > 1:
        found = {n: j for n, names in _HEADINGS.items() if (j := table.find(*names)) is not None}
        others = [name for j, name in enumerate(table.header) if j not in found.values()]
        # A column that is ignored may be the x or the sd, under another name.
        unread = [name for name in others if key(name) not in (*_LABEL_COLUMNS, "lower", "upper")]
        if "observed" not in found or (unread and len(found) < len(_HEADINGS)):
            raise InputError(
                f"{path}: its columns must be named x, y and sd, of which only y is needed, but "
                f"they are {listing(table.header)}"
            )
    elif table.width in _BY_WIDTH:
        found = {name: j for j, name in enumerate(_BY_WIDTH[table.width])}
    else:
        raise InputError(f"{path}: without a header, it must have y; x and y; or x, y and sd")
    return {name: table.numbers(j, gaps=name != "x") for name, j in found.items()}


def read_covariance(path: Path, size: int) -> np.ndarray:
    """Read a square covariance matrix. A first column of labels is ignored."""
    table = read_file(path)
    labels = table.width - size
    if len(table.rows) != size or labels not in (0, 1):
        header = f", under the header {listing(table.header, 3)}" if table.header else ""
        raise InputError(
            f"{path}: it has {len(table.rows)} rows and {table.width} columns{header}, but must be "
            f"the covariance of {size} values"
        )
    return np.array([table.numbers(j, gaps=True) for j in range(labels, table.width)]).T


def _parameter_columns(table: Table, bounds: Mapping[str, tuple[float, float]]) -> dict[str, int]:
    """The column of each parameter that has one. Case is ignored, except between Ω and Ωh².

    Capitals are only a style if every omega has one, and yet the values of Ωh², as an Ω could not.
    """
    found = {name: j for name in bounds if (j := table.find(name)) is not None}
    other_case = [n for n, j in found.items() if {table.header[j][:5], n[:5]} == {"Omega", "omega"}]
    omegas = [name for name in found if name.startswith("omega")]
    if any(standard(name) in ("omega_m", "omega_cdm", "omega_b") for name in omegas) and all(
        name in other_case and within(table.numbers(found[name]), *bounds[name]).all()
        for name in omegas
    ):
        message = "its Omegas have the values of Ωh², and are read so; write them as omega"
        warnings.warn(f"{table.path}: {message}", stacklevel=3)
        return found
    return {name: j for name, j in found.items() if name not in other_case}


def read_points(
    path: Path, bounds: Mapping[str, tuple[float, float]], with_z: bool
) -> tuple[Table, dict[str, np.ndarray]]:
    """Columns by a header, or in order as in CosmicEmu's `xstar.dat`, with z last.

    A column that is one of the parameters in `bounds` gets that name, and any other keeps its own.
    """
    table = read_file(path)
    wanted = [*bounds, "z"] if with_z else list(bounds)
    if not table.header:
        if table.width != len(wanted):
            raise InputError(
                f"{path}: it has no header and {table.width} columns, but needs these "
                f"{len(wanted)}: {listing(wanted, 100)}"
            )
        return table, {name: table.numbers(j) for j, name in enumerate(wanted)}
    found = _parameter_columns(table, bounds)
    if with_z and (j := table.find("z", "redshift")) is not None:
        found["z"] = j
    for j, heading in enumerate(table.header):
        if j not in found.values() and key(heading) not in _LABEL_COLUMNS:
            name = without_unit(heading)
            if found.setdefault(name, j) != j:
                raise InputError(f"{path}: two columns are named {name!r}")
    return table, {name: table.numbers(j) for name, j in found.items()}
