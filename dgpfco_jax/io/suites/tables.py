"""What one table can hold: curves, a measured curve, its covariance, or points to predict at."""

import dataclasses
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax._base.checks import key, within
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax._base.types import Attrs
from dgpfco_jax.cosmology.parameters import CAMB_LOG_T_AGN, COSMOMC, is_feedback, mistyped, standard
from dgpfco_jax.curves.inputs import INDEX_COLUMNS, LONG_COLUMNS, REDSHIFT_COLUMNS, from_long
from dgpfco_jax.curves.replicates import PLAIN_UNIT, check_replicate_names, doubt_headings
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io.suites.codes import read_file
from dgpfco_jax.io.suites.described import naming, read_design
from dgpfco_jax.io.suites.description import DesignKeys
from dgpfco_jax.io.tables import decoding
from dgpfco_jax.io.tables.layout import RunsIn, with_runs_in_columns, with_x
from dgpfco_jax.io.tables.table import Selection, Table, unit_in, without_unit

# What each of the arguments of `calibrate` may be called in a header.
_HEADINGS = {
    "x": ("x",),
    "observed": ("y", "observed", "value", "mean"),
    "sd": ("sd", "sigma", "error", "err"),
}
# Without a header, the number of columns says what they are.
_BY_WIDTH = {1: ("observed",), 2: ("x", "observed"), 3: ("x", "observed", "sd")}
# Columns that only label the rows.
_LABEL_COLUMNS = ("name", "row", "id", "curve", *map(key, INDEX_COLUMNS))
# What may stand in brackets after an error's name, and is no unit.
_KIND_OF_ERROR = re.compile(
    r"|1[ -]?(?:σ|sigma|sd)|abs(?:olute)?|stat|total|sem?|68%|n ?= ?\d+", re.I
)
_TOTAL = re.compile(r"(?:grand|sub)?totals?|sum|summe|gesamt")
# A row is the sum of the others to within this share, which allows for rounding.
_SUM_ROUNDING = 1e-3

# The columns that a sampler adds to a chain, without case or punctuation.
_SAMPLERS = re.compile(r"weights?|(?:minus)?(?:log|ln)(?:post|prior|like|p$|l$).*|chi2.*")
# CosmoMC's and CLASS's names that mean the same in any table.
_SPELLINGS = {"omegabh2": "ombh2", "omegach2": "omch2", "omegamh2": "ommh2", "omeganuh2": "omnuh2"}
_SPELLINGS |= {"w0_fld": "w_0", "wa_fld": "w_a", "ln_A_s_1e10": "ln10A_s"}


def _warn(table: Table, message: str) -> None:
    warnings.warn(f"{table.path}: {message}", FitWarning, stacklevel=3)


def warn_unused(table: Table, names: Sequence[str], advice: str = "") -> None:
    """Name every column that has no role."""
    if names:
        _warn(table, f"these columns are not used: {listing(names, len(names))}{advice}")


def _is_label(table: Table, column: int) -> bool:
    """Whether a column only labels the rows. Without a name, only the first does."""
    name = key(table.header[column])
    return name in _LABEL_COLUMNS and bool(name or column == 0)


def _sd(table: Table, column: int, of: int) -> np.ndarray:
    """A column of errors, in the unit of the column that they are the errors `of`."""
    sd, unit, wanted = table.numbers(column, gaps=True), table.unit(column), table.unit(of)
    table.refuse(sd < 0, column, "but an sd cannot be negative")
    is_share = unit == "%" and not re.search("%|per ?cent", wanted, re.I)
    if is_share:
        return sd / 100.0 * np.abs(table.numbers(of, gaps=True))
    unit, wanted = (re.sub(r"[±.]", "", one).replace("L", "l") for one in (unit, wanted))
    if unit in (wanted, "%") or _KIND_OF_ERROR.fullmatch(unit):
        return sd
    stated = f"{table.label(column)} is in {unit}"
    if PLAIN_UNIT.fullmatch(unit) and PLAIN_UNIT.fullmatch(wanted):
        raise InputError(
            f"{table.path}: {stated}, but {table.label(of)} is in {wanted}. Give both in one unit"
        )
    _warn(table, f"{stated}, and {table.label(of)} is taken to be in that too")
    return sd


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
    for doubt in doubt_headings(map(table.heading, values), table.place == "column"):
        _warn(table, doubt)
    if not table.holds_numbers(found["x"]):
        raise InputError(
            f"{table.path}: {table.label(found['x'])} holds text; name it 'curve' if it "
            'names the curves, or pass runs_in="rows" or --runs-in rows if it names the runs'
        )
    shared: dict[str, object] = {"curve": table.path.stem, "x": table.numbers(found["x"])}
    shared |= {name: table.names(found[name]) for name in ("curve", "source") if name in found}
    if "replicate" in found:
        shared["replicate"] = _labels(table, found["replicate"])
    # Other columns are not fitted, but may show that rows do not belong together.
    for j, name in enumerate(table.header):
        if key(name) and j not in (*values, *found.values()):
            shared.setdefault(without_unit(name).lower() or name, table.cells(j))
    frames = []
    for column, name in zip(values, _run_names(table, values), strict=True):
        replicate = {"replicate": name} if len(values) > 1 else {}
        measured = {"y": table.numbers(column, gaps=True)}
        measured |= {"sd": _sd(table, found["sd"], column)} if "sd" in found else {}
        frames.append(pd.DataFrame({**shared, **replicate, **measured}))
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


def _with_decimal_commas(table: Table) -> Table:
    """A lone column y, if "12,5" was split into two. Pairs that may be either are refused."""
    joined = [[",".join(row)] for row in table.rows]
    are_pairs = all(re.fullmatch(r"-?\d+,\d+(?:[eE][-+]?\d+)?", cell) for (cell,) in joined)
    if table.header or table.delimiter != "," or not are_pairs:
        return table
    whole = dataclasses.replace(table, header=table.notes[-1:], rows=joined)
    if whole.find(*_HEADINGS["observed"]) is not None:
        return whole
    has_name = len(without_unit("".join(whole.header)).split()) == 1
    is_padded = any(re.match(r"0\d", cell) for cell in table.cells(1))
    steps = np.diff(table.numbers(0))
    is_grid = (steps >= 0).all() or (steps.size > 2 and np.ptp(steps) == 0)
    if has_name or is_padded or not is_grid:
        raise table.fault(
            0, f"{joined[0][0]!r} may be x and y, or one number; add the header x,y or y"
        )
    return table


def _index_is_x(table: Table) -> bool:
    """Whether a first column with no name holds x, and not row numbers."""
    values = table.numbers(0)
    if np.array_equal(values, np.arange(values.size)):
        return False
    is_x = table.width == 2 or not np.array_equal(values, np.arange(values.size) + 1)
    # Rows that were picked from a frame keep their numbers.
    if all(map(str.isdigit, table.cells(0))):
        taken = "x" if is_x else "row numbers"
        _warn(table, f"its first column is taken for {taken}. To be sure, name it x or row")
    return is_x


def _measurement_roles(table: Table) -> dict[str, int]:
    """The columns of x, y and sd. Any other is harmless, or is named in a warning or an error."""
    if not table.header or table.width == 1:
        if table.width not in _BY_WIDTH:
            raise InputError(
                f"{table.path}: without a header, it must have y; x and y; or x, y and sd"
            )
        return {name: j for j, name in enumerate(_BY_WIDTH[table.width])}
    found = {n: j for n, names in _HEADINGS.items() if (j := table.find(*names)) is not None}
    has_index = table.header[0].lower() in INDEX_COLUMNS
    if has_index and table.width == 2 and not found:
        found["observed"] = 1
    is_numbered = has_index and table.holds_numbers(0)
    if is_numbered and "x" not in found and _index_is_x(table):
        found["x"] = 0
    others = [j for j in range(is_numbered, table.width) if j not in found.values()]
    names = {j: key(without_unit(table.header[j])) for j in others}
    # A column that is ignored may be the x or the sd, under another name.
    unread = [j for j in others if not _is_label(table, j) and names[j] not in ("lower", "upper")]
    if "observed" not in found or (unread and len(found) < len(_HEADINGS)):
        raise InputError(
            f"{table.path}: its columns must be named x, y and sd, of which only y is needed, but "
            f"they are {listing(name or 'one with no name' for name in table.header)}"
        )
    unused = []
    for j, name in names.items():
        kinds = set(table.cells(j))
        if name in ("curve", *REDSHIFT_COLUMNS) and 1 < len(kinds) < len(table.rows):
            raise InputError(
                f"{table.path}: {table.label(j)} tells several curves apart "
                f"({listing(sorted(kinds), 3)}), but a measurement is one. Keep the rows of one"
            )
        is_harmless = _is_label(table, j) and len(kinds) in (1, len(table.rows))
        may_be_x = not name and "x" not in found
        # The table that `dgpfco fit` writes has a band beside the sd.
        if may_be_x or not (is_harmless or (name in ("lower", "upper") and "sd" in found)):
            unused.append(table.header[j] or f"column {j + 1}")
    advice = ". Add any further error to sd in quadrature or give --cov, and keep one curve's rows"
    warn_unused(table, unused, advice)
    return found


def read_measurement(path: Path, attrs: Attrs | None = None) -> dict[str, np.ndarray]:
    """Read the columns x, y and sd, as arguments of `calibrate`. An empty cell is a gap.

    `attrs` are those of the emulator, whose labels may give its units.
    """
    table = _with_decimal_commas(read_file(path))
    _refuse_named_totals(table)
    found = _measurement_roles(table)
    for name, label in (("x", "x_label"), ("observed", "y_label")):
        unit = table.unit(found[name]) if name in found else ""
        if unit and (own := unit_in(str((attrs or {}).get(label, "")))) not in ("", unit):
            stated = f"{table.label(found[name])} is in {unit}"
            _warn(table, f"{stated}, but is used as if in the emulator's unit, {own}")
    return {
        name: _sd(table, j, found["observed"]) if name == "sd" else table.numbers(j, name != "x")
        for name, j in found.items()
    }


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


def _parameter_columns(
    table: Table, bounds: Mapping[str, tuple[float, float]], is_literal: bool, spectra: bool
) -> dict[str, int]:
    """The column of each parameter that has one. Case is ignored, except between Ω and Ωh².

    Capitals are only a style if every omega has one, and yet the values of Ωh², as an Ω could not.
    They never are in a header that `is_literal`.
    """
    exact = {name: j for j, name in enumerate(table.header)}
    places = {name: exact[name] if name in exact else table.find(name) for name in bounds}
    found = {name: j for name, j in places.items() if j is not None}
    other_case = [n for n, j in found.items() if {table.header[j][:5], n[:5]} == {"Omega", "omega"}]
    omegas = [name for name in found if name.startswith("omega")]
    values = {name: table.numbers(found[name]) for name in omegas}
    if (
        not is_literal
        and any(standard(name) in ("omega_m", "omega_cdm", "omega_b") for name in omegas)
        and all(name in other_case and within(values[name], *bounds[name]).all() for name in omegas)
        and not (spectra and mistyped(values))
    ):
        message = "its Omegas have the values of Ωh², and are read so; write them as omega"
        warnings.warn(f"{table.path}: {message}", stacklevel=3)
        return found
    return {name: j for name, j in found.items() if name not in other_case}


def _refuse_named_totals(table: Table) -> None:
    for j in range(len(table.header)):
        if _is_label(table, j):
            is_total = np.array([bool(_TOTAL.fullmatch(key(cell))) for cell in table.cells(j)])
            table.refuse(is_total, j, "so this is a row of totals. Remove it")


def _refuse_sums(
    table: Table, points: Mapping[str, np.ndarray], bounds: Mapping[str, tuple[float, float]]
) -> None:
    """Refuse a last row that is out of range, and is the sum of the others in every parameter."""
    names = [name for name in bounds if name in points]
    if len(table.rows) < 3 or all(within(points[name][-1], *bounds[name]) for name in names):
        return
    values = np.column_stack([points[name] for name in names])
    steps = np.diff(values, axis=0)
    # A scan such as 1, 2, 3 ends in a sum by chance.
    is_scan = np.allclose(steps, steps[0], atol=0.0)
    if not is_scan and np.allclose(values[-1], values[:-1].sum(axis=0), _SUM_ROUNDING, 0.0):
        raise table.fault(-1, "it is the sum of the rows above, so a row of totals. Remove it")


def _beside_chain(path: Path, suffix: str) -> Path | None:
    """A file that goes with a chain: ROOT.suffix, for ROOT.txt, ROOT_1.txt or ROOT.1.txt."""
    roots = path.stem, re.sub(r"[._]\d+$", "", path.stem)
    files = (path.expanduser().with_name(root + suffix) for root in roots)
    return next((file for file in files if file.is_file()), None)


def _words(file: Path | None) -> list[list[str]]:
    lines = decoding.read_text(file).splitlines() if file else []
    return [words for line in lines if (words := line.split())]


def _name_getdist_columns(table: Table) -> None:
    """Head a chain as its .paramnames file says, in which a star marks what is derived."""
    if not table.header and (file := _beside_chain(table.path, ".paramnames")):
        table.header = ["weight", "minuslogpost", *(words[0].rstrip("*") for words in _words(file))]
        if len(table.header) != table.width:
            raise InputError(
                f"{table.path}: it has {table.width} columns, but needs a weight, a log-posterior "
                f"and the {len(table.header) - 2} that {file.name} names"
            )


def _mapping(entry: object) -> dict[str, object]:
    """An entry of YAML, whose null is an empty mapping."""
    return entry if isinstance(entry, dict) else {}


def _cobaya_settings(file: Path) -> dict[str, object]:
    """The parameters' values and the theories' arguments in the input that Cobaya saved."""
    try:
        import yaml  # type: ignore[import-untyped]
    except ImportError:
        message = f"{file} is not used, though it holds fixed values: pip install pyyaml"
        warnings.warn(message, FitWarning, stacklevel=2)
        return {}
    try:
        # This loader builds only text, lists and mappings.
        info = yaml.load(decoding.read_text(file), yaml.BaseLoader)
        found: dict[str, object] = {}
        for theory in _mapping(info.get("theory")).values():
            found |= _mapping(_mapping(theory).get("extra_args"))
        params = info["params"].items()
        return found | {name: v.get("value") if isinstance(v, dict) else v for name, v in params}
    except (yaml.YAMLError, AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{file}: it is damaged, or was not written by Cobaya") from None


def fixed_in_chain(path: Path) -> dict[str, float]:
    """What a chain held fixed, and so has no column for: by GetDist's file, or by Cobaya's."""
    ranges = _words(_beside_chain(path, ".ranges"))
    found: dict[str, object] = {w[0]: w[1] for w in ranges if len(w) > 2 and w[1] == w[2]}
    if file := _beside_chain(path, ".updated.yaml"):
        found |= _cobaya_settings(file)
    # As in CAMB, the version of HMcode decides whether there is feedback.
    if "feedback" in str(version := found.get("halofit_version")):
        found = {"HMCode_logT_AGN": str(CAMB_LOG_T_AGN)} | found
    elif version is not None:
        found.pop("HMCode_logT_AGN", None)
    return {
        (_SPELLINGS | COSMOMC).get(name, name): decoding.to_number(value, ".")
        for name, value in found.items()
        if isinstance(value, str) and decoding.is_number(value) and "," not in value
    }


def _respell(table: Table, own: Collection[str], is_chain: bool, spectra: bool) -> bool:
    """Replace other codes' names by ours, and say whether omegam and its like are Ω.

    Outside a chain they are so beside a name such as omegabh2, or if they cannot be Ωh².
    """
    omegas = {name: table.numbers(j) for j, name in enumerate(table.header) if name in COSMOMC}
    has_h2 = any(re.fullmatch(r"omega[a-z]+h2", name) for name in table.header)
    as_cosmomc = is_chain or (spectra and (has_h2 or mistyped(omegas) is not None))
    spellings = _SPELLINGS | COSMOMC if as_cosmomc else _SPELLINGS
    ours = {name: new for name, new in spellings.items() if name not in own}
    if not spectra:
        ours = {n: new for n, new in ours.items() if n in COSMOMC or new in own}
    table.header = [ours.get(name, name) for name in table.header]
    return as_cosmomc


class PointTable(NamedTuple):
    """Points to predict at.

    Attributes:
        columns: the parameters and z, in the table's order.
        headings: what the file calls each of them.
        weight: of each row, in a chain that has weights.
        is_chain: whether a sampler wrote it.
    """

    table: Table
    columns: dict[str, np.ndarray]
    headings: dict[str, str]
    weight: np.ndarray | None
    is_chain: bool


def read_points(path: Path, bounds: Mapping[str, tuple[float, float]], with_z: bool) -> PointTable:
    """Columns by a header, or in order as in CosmicEmu's `xstar.dat`, with z last.

    A column that is one of the parameters in `bounds` gets that name, and any other keeps its own.
    But of a chain's other columns only the cosmological ones are kept, and only for spectra.
    """
    table = read_file(path)
    _name_getdist_columns(table)
    wanted = [*bounds, "z"] if with_z else list(bounds)
    if not table.header:
        if table.width != len(wanted):
            raise InputError(
                f"{path}: it has no header and {table.width} columns, but needs these "
                f"{len(wanted)}: {listing(wanted, 100)}. A GetDist chain needs its .paramnames file"
            )
        table.header = wanted
    _refuse_named_totals(table)
    own, written = set(map(key, bounds)), table.header
    is_chain = any(_SAMPLERS.fullmatch(key(name)) and key(name) not in own for name in written)
    as_cosmomc = _respell(table, bounds, is_chain, with_z)
    found, weight, unused = _parameter_columns(table, bounds, as_cosmomc, with_z), None, []
    if with_z and (j := table.find(*REDSHIFT_COLUMNS)) is not None:
        found["z"] = j
    for j, heading in enumerate(table.header):
        name = without_unit(heading)
        if j in found.values() or _is_label(table, j):
            continue
        if is_chain and key(name) in ("weight", "weights"):
            weight = table.numbers(j)
        elif not name or (is_chain and not (with_z and (standard(name) or is_feedback(name)))):
            unused.append(written[j] or f"column {j + 1}")
        elif found.setdefault(name, j) != j:
            raise InputError(f"{path}: two columns are named {name!r}")
    warn_unused(table, unused)
    columns = {name: table.numbers(found[name]) for name in sorted(found, key=found.__getitem__)}
    _refuse_sums(table, columns, bounds)
    return PointTable(table, columns, {n: written[j] for n, j in found.items()}, weight, is_chain)
