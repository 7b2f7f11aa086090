"""The TOML file that describes a suite: its keys, checked."""

import dataclasses
import difflib
import fnmatch
import glob
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar, get_args

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.io.suites import codes
from dgpfco_jax.io.tables.decoding import legible, read_text
from dgpfco_jax.io.tables.layout import RunsIn
from dgpfco_jax.io.tables.table import Axis

# Find each curve's files from a pattern such as `{name}/run*_z{z:.3f}.dat`.

_FIELD = re.compile(r"\{(name|z|label)(?::([^{}]*))?\}")
# A redshift that a wildcard follows, or follows after a dot.
_OPEN_REDSHIFT = re.compile(r"(\{z(?::[^{}]*)?\})(?=\.?[*?])")


class Snapshot(NamedTuple):
    """A redshift, and what a source's files call it."""

    z: float
    label: str | int | None = None


def pattern_fields(pattern: str) -> set[str]:
    """Which of name, z and label a pattern holds."""
    return {name for name, _ in _FIELD.findall(pattern)}


def _formatted(field: re.Match[str], value: str | float | None) -> str:
    spec = field[2] or ""
    try:
        return format(int(str(value)) if spec.endswith("d") else value, spec)
    except ValueError:
        raise InputError(
            f"{field[0]} cannot be filled with {value!r}; formats are Python's, as in {{z:.3f}} "
            "and {name:04d}"
        ) from None


def spellings(pattern: str, name: str, snapshot: Snapshot, escape: bool = True) -> list[str]:
    """The pattern filled in. A bare {z} may be spelt 1 or 1.0. Names and labels stay text."""

    def filled(bare_z: str) -> str:
        def fill(field: re.Match[str]) -> str:
            values: dict[str, str | float | None] = {
                "name": name,
                "z": snapshot.z,
                "label": snapshot.label,
            }
            text = bare_z if field[0] == "{z}" else _formatted(field, values[field[1]])
            return glob.escape(text) if escape else text

        return _FIELD.sub(fill, pattern)

    return list(dict.fromkeys(filled(z) for z in (f"{snapshot.z:g}", repr(snapshot.z))))


def matches(folder: Path, pattern: str, name: str, snapshot: Snapshot) -> list[str]:
    """One curve's files, relative to the folder."""
    if "name" in pattern_fields(pattern) and re.search(r"[/\\]|^\.\.?$", name):
        raise InputError(f"the name {name!r} cannot be part of a file name")
    spelt = spellings(pattern, name, snapshot)
    return sorted({path for one in spelt for path in glob.glob(one, root_dir=folder)})


def _check_whole_number(file: str, pattern: str, name: str, snapshot: Snapshot) -> None:
    """Refuse a file of another redshift: at z = 0, `z{z}*` also matches z0.5."""
    split = _OPEN_REDSHIFT.split(pattern, maxsplit=1)
    if len(split) == 1:
        return
    before, field, _ = split
    for head in spellings(before, name, snapshot):
        for z in spellings(field, name, snapshot):
            start = fnmatch.translate(head)[: -len(r"\Z")]
            found = re.match(rf"{start}({re.escape(z)}{'' if '.' in z else r'[.]?'}\d*)", file)
            if found and not codes.same_redshift(float(found[1]), snapshot.z):
                raise InputError(
                    f"at z = {snapshot.z:g}, {pattern!r} also matches {file}, which seems to be of "
                    f"z = {found[1]}. Spell the number out, as {{z:.3f}} does"
                )


def check_redshift(
    file: str, pattern: str, name: str, snapshot: Snapshot, every: Sequence[Snapshot]
) -> None:
    """Refuse a file that the pattern matches, but that is of another redshift."""
    if not pattern_fields(pattern) & {"z", "label"}:
        return
    _check_whole_number(file, pattern, name, snapshot)

    def closeness(which: Snapshot) -> int:
        """The length of the longest spelling that matches."""
        spelt = spellings(pattern, name, which)
        return max((len(one) for one in spelt if fnmatch.fnmatchcase(file, one)), default=0)

    own = max(closeness(snapshot), 1)
    for other in every:
        if other.z != snapshot.z and closeness(other) >= own:
            raise InputError(
                f"{pattern!r} matches {file} at both z = {snapshot.z:g} and z = {other.z:g}. Spell "
                "each out, as {z:.3f} and {label} do, with a separator between it and any *"
            )


def check_owners(found: dict[str, list[str]]) -> None:
    """Refuse a file that two curves claim."""
    owner: dict[str, str] = {}
    for name, files in found.items():
        for file in files:
            if owner.setdefault(file, name) != name:
                raise InputError(
                    f"{file} matches both {owner[file]!r} and {name!r}; put a separator between "
                    "{name} and *"
                )


_Section = TypeVar("_Section")
Transform: TypeAlias = Literal["none", "log", "loglog", "power"]


def _key(
    *types: type,
    default: object = None,
    choices: tuple[str, ...] = (),
    items: tuple[type, ...] = (),
) -> Any:
    """A field for a key: its TOML types, those of a list's items, and its choices if it has any."""
    return dataclasses.field(
        default=default, metadata={"types": types, "choices": choices, "items": items}
    )


_REQUIRED = dataclasses.MISSING


@dataclasses.dataclass(frozen=True)
class DesignKeys:
    """The table `[design]`."""

    file: str = _key(str, default=_REQUIRED)
    dataset: str | None = _key(str)
    columns: list[str] | None = _key(list, items=(str,))
    name: str | int | None = _key(str, int, bool)
    count_from: int = _key(int, default=0)
    parameters: list[str] | None = _key(list, items=(str,))
    held_out: list[str] | None = _key(list, items=(str, int))
    space: Literal["mira-titan"] | None = _key(str, choices=("mira-titan",))


@dataclasses.dataclass(frozen=True)
class SourceKeys:
    """One table `[[source]]`. `read_description` turns any `design` into `DesignKeys`."""

    files: str = _key(str, default=_REQUIRED)
    name: str = _key(str, default="runs")
    format: codes.Format = _key(str, default="table", choices=codes.FORMATS)
    labels: list[str | int] | None = _key(list, items=(str, int))
    dataset: str | None = _key(str)
    axes: list[Axis] | None = _key(list, items=(str,), choices=get_args(Axis))
    runs_in: RunsIn | None = _key(str, choices=get_args(RunsIn))
    x: str | int | None = _key(str, int)
    y: str | int | list[str | int] | None = _key(str, int, list, items=(str, int))
    sd: float | None = _key(float, int)
    sd_column: str | int | None = _key(str, int)
    shot_noise: float | None = _key(float, int)
    shot_noise_column: str | int | None = _key(str, int)
    units: codes.Units | None = _key(str, choices=codes.UNITS)
    valid: list[float] | None = _key(list, items=(float, int))
    valid_units: codes.Units | None = _key(str, choices=codes.UNITS)
    exact: bool = _key(bool, default=False)
    biased: bool = _key(bool, default=False)
    cheaper: bool = _key(bool, default=False)
    design: Any = _key(str, dict)

    @property
    def y_list(self) -> list[str | int]:
        """The columns or patterns that `y` gives, if any."""
        if self.y is None:
            return []
        return self.y if isinstance(self.y, list) else [self.y]


@dataclasses.dataclass(frozen=True)
class SuiteKeys:
    """The top level. `design` and `source` are raw tables until `read_description` checks them."""

    design: Any = _key(dict, default=_REQUIRED)
    source: Any = _key(list, default=_REQUIRED, items=(dict,))
    transform: Transform = _key(str, default="none", choices=get_args(Transform))
    units: codes.Units | None = _key(str, choices=codes.UNITS)
    redshifts: list[float] | None = _key(list, items=(float, int))
    spectrum: str = _key(str, default="P")
    paper_recipe: Literal["mira-titan"] | None = _key(str, choices=("mira-titan",))
    theory: bool | dict[str, float] | None = _key(bool, dict)
    x_label: str = _key(str, default="x")
    y_label: str = _key(str, default="y")


def _check_value(
    name: str,
    value: object,
    types: tuple[type, ...],
    items: tuple[type, ...],
    choices: tuple[str, ...],
) -> None:
    """Hold a value to what `_key` was given. Types must match exactly, since a bool is an int."""
    if items == (dict,) and type(value) is dict:
        raise InputError(f"write [[{name}]], with double brackets, for each {name}")
    wrong_items = type(value) is list and any(type(item) not in items for item in value)
    if type(value) not in types or wrong_items:
        kinds = [f"list of {items[0].__name__}" if t is list else t.__name__ for t in types]
        raise InputError(f"{name} must be a {' or '.join(kinds)}, not {value!r}")
    for item in value if type(value) is list else [value]:
        if type(item) is str:
            legible(item)
        if name == "format" and item not in choices:
            raise InputError(
                f"the format {item!r} is unknown; the formats are {listing(choices)}. Text, .xlsx, "
                ".npy, .npz and HDF5 files are all tables, and are told apart by their content"
            )
        if choices:
            checks.one_of(item, name, choices)


def _section(kind: type[_Section], given: dict[str, object]) -> _Section:
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    for name, value in given.items():
        if name not in fields:
            close = difflib.get_close_matches(name.lower(), fields, 1)
            raise InputError(
                f"unknown key {name!r}; "
                + (f"did you mean {close[0]!r}?" if close else f"the keys are {listing(fields)}")
            )
        _check_value(name, value, **fields[name].metadata)
    if missing := [
        name for name, field in fields.items() if field.default is _REQUIRED and name not in given
    ]:
        raise InputError(f"it needs {listing(missing)}")
    return kind(**given)


def _check_places(suite: SuiteKeys, source: SourceKeys) -> None:
    """A source must say where each curve and each redshift is."""
    axes, redshifts = source.axes or [], suite.redshifts or [0.0]
    fields = pattern_fields(source.files) | pattern_fields(source.dataset or "")
    if source.axes is not None and ("x" not in axes or len(set(axes)) < len(axes)):
        raise InputError(f"axes must name each axis once, and x among them, not {axes}")
    if "name" not in fields and "curve" not in axes:
        raise InputError(
            "files must hold {name}, which stands for each curve's name; or else dataset must, or "
            'axes must hold "curve"'
        )
    if len(redshifts) > 1 and not fields & {"z", "label"} and "redshift" not in axes:
        raise InputError(
            "with several redshifts, files must hold {z} or {label}; or else dataset must, or axes "
            'must hold "redshift"'
        )
    if ("label" in fields) != (source.labels is not None):
        raise InputError("{label} and the key labels go together: labels has one for each redshift")
    if source.labels is not None:
        distinct = len(set(map(str, source.labels)))
        if not len(source.labels) == distinct == len(set(redshifts)) == len(redshifts):
            raise InputError(
                f"labels must differ, and be one for each of the redshifts {listing(redshifts)}"
            )


def _has_shot_noise(source: SourceKeys) -> bool:
    return source.shot_noise is not None or source.shot_noise_column is not None


def _check_shot_noise(source: SourceKeys) -> None:
    if source.shot_noise is not None and source.shot_noise_column is not None:
        raise InputError("give only one of shot_noise and shot_noise_column")
    if not 0 <= (source.shot_noise or 0) < math.inf:
        raise InputError(f"shot_noise is a power to subtract, and cannot be {source.shot_noise}")
    if source.format == "swift" and (source.shot_noise or source.shot_noise_column):
        raise InputError("SWIFT has subtracted its shot noise already, so leave that key out")


def _check_source(suite: SuiteKeys, source: SourceKeys) -> None:
    _check_places(suite, source)
    _check_shot_noise(source)
    if source.valid is not None:
        is_range = len(source.valid) == 2 and source.valid[0] < source.valid[1]
        if not is_range:
            raise InputError(f"valid must be [low, high], not {source.valid}")
    noises_given = [source.sd is not None, source.sd_column is not None, source.exact]
    if sum(noises_given) > 1:
        raise InputError("give only one of sd, sd_column and exact")
    for_spectra = source.format != "table" or source.units or suite.units or source.valid_units
    if (for_spectra or _has_shot_noise(source)) and suite.transform != "power":
        raise InputError(
            'format, units and shot noise are for spectra, which need transform = "power"'
        )


def _design(given: str | dict[str, object]) -> DesignKeys:
    design = _section(DesignKeys, {"file": given} if isinstance(given, str) else given)
    if design.name is True:
        raise InputError("name must be a column, or false if no column holds names")
    return design


def _check_levels(suite: SuiteKeys, sources: list[SourceKeys]) -> None:
    cheaper = [source.name for source in sources if source.cheaper]
    if any(source.design and not source.cheaper for source in sources):
        raise InputError("only a source with cheaper = true may have a design of its own")
    if sources and len(cheaper) == len(sources):
        raise InputError("every source is cheaper; the costly runs must be a source too")
    if len(set(cheaper)) < len(cheaper):
        raise InputError("two cheaper sources have the same name; give each its own")
    if any(source.cheaper and source.biased for source in sources):
        raise InputError("a cheaper source's bias is always learnt, so leave out biased")
    if suite.theory and suite.transform != "power":
        raise InputError('theory is for spectra, which need transform = "power"')


def read_description(path: Path) -> SuiteKeys:
    """Parse and check it. `design` becomes `DesignKeys`, and `source` a list of `SourceKeys`."""
    text = read_text(path)
    with about(path):
        try:
            suite = _section(SuiteKeys, tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}") from None
        with about("[design]"):
            design = _design(suite.design)
        sources = []
        for number, given in enumerate(suite.source, 1):
            with about(f"[[source]] {number}"):
                source = _section(SourceKeys, given)
                _check_source(suite, source)
                if source.design is not None:
                    source = dataclasses.replace(source, design=_design(source.design))
                sources.append(source)
        _check_levels(suite, sources)
    return dataclasses.replace(suite, design=design, source=sources)
