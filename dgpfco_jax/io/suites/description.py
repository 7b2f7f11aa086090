"""The TOML file that describes a suite: its keys, and its patterns of file names, checked.

The fields of `SuiteKeys`, `DesignKeys` and `SourceKeys` are the keys, and their annotations say
what each may hold. A pattern such as `{name}/run*_z{z:.3f}.dat` finds each curve's files.
"""

import dataclasses
import difflib
import fnmatch
import glob
import math
import re
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.io.suites import codes
from dgpfco_jax.io.tables.decoding import read_text
from dgpfco_jax.io.tables.layout import RunsIn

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


def spellings(pattern: str, name: str, snapshot: Snapshot, escape: bool = True) -> list[str]:
    """The pattern filled in. A bare {z} may be spelt 1 or 1.0. Names and labels stay text."""

    def fill(field: re.Match[str], bare_z: str) -> str:
        value, spec = {"name": name, **snapshot._asdict()}[field[1]], field[2] or ""
        try:
            text = format(int(str(value)) if spec.endswith("d") else value, spec)
        except ValueError:
            raise InputError(
                f"{field[0]} cannot be filled with {value!r}; formats are Python's, as in "
                "{z:.3f} and {name:04d}"
            ) from None
        text = bare_z if field[0] == "{z}" else text
        return glob.escape(text) if escape else text

    forms = (f"{snapshot.z:g}", repr(snapshot.z))
    return list(dict.fromkeys(_FIELD.sub(partial(fill, bare_z=z), pattern) for z in forms))


def _slashed(path: str) -> str:
    """A path with forward slashes. On Windows, `glob` joins with backslashes, as may a user."""
    return path.replace("\\", "/")


def matches(folder: Path, pattern: str, name: str, snapshot: Snapshot) -> list[str]:
    """One curve's files, relative to the folder."""
    if "name" in pattern_fields(pattern) and re.search(r"[/\\]|^\.\.?$", name):
        raise InputError(f"the name {name!r} cannot be part of a file name")
    spelt = spellings(pattern, name, snapshot)
    return sorted({path for one in spelt for path in glob.glob(one, root_dir=folder)}, key=_slashed)


def _check_whole_number(file: str, pattern: str, name: str, snapshot: Snapshot) -> None:
    """Refuse a file of another redshift: at z = 0, `z{z}*` also matches z0.5."""
    split = _OPEN_REDSHIFT.split(pattern, maxsplit=1)
    if len(split) == 1:
        return
    before, field, _ = split
    for head in spellings(before, name, snapshot):
        for z in spellings(field, name, snapshot):
            start = fnmatch.translate(head)[: -len(r"\Z")]
            number = rf"({re.escape(z)}{'' if '.' in z else r'[.]?'}\d*)"
            found = re.match(start + number, file, re.I)  # Windows's `glob` ignores case.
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
    file, pattern = _slashed(file), _slashed(pattern)
    _check_whole_number(file, pattern, name, snapshot)

    def closeness(which: Snapshot) -> int:
        """The length of the longest spelling that matches."""
        spelt = spellings(pattern, name, which)
        return max((len(one) for one in spelt if fnmatch.fnmatch(file, one)), default=0)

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


@dataclasses.dataclass(frozen=True)
class DesignKeys:
    """The table `[design]`."""

    file: str
    dataset: str | None = None
    columns: list[str] | None = None
    name: str | int | bool | None = None
    count_from: int = 0
    parameters: list[str] | None = None
    held_out: list[str | int] | None = None
    space: Literal["mira-titan"] | None = None


@dataclasses.dataclass(frozen=True)
class SourceKeys:
    """One table `[[source]]`. Its own `design` may be given as the name of the file alone."""

    files: str
    name: str = "runs"
    format: codes.Format = "table"
    labels: list[str | int] | None = None
    dataset: str | None = None
    axes: list[Literal["curve", "redshift", "replicate", "x"]] | None = None
    runs_in: RunsIn | None = None
    x: str | int | None = None
    y: str | int | list[str | int] | None = None
    sd: float | int | None = None
    sd_column: str | int | None = None
    shot_noise: float | int | None = None
    shot_noise_column: str | int | None = None
    units: codes.Units | None = None
    valid: list[float | int] | None = None
    valid_units: codes.Units | None = None
    exact: bool = False
    biased: bool = False
    cheaper: bool = False
    design: DesignKeys | None = None

    @property
    def y_list(self) -> list[str | int]:
        """The columns or patterns that `y` gives, if any."""
        if self.y is None:
            return []
        return self.y if isinstance(self.y, list) else [self.y]


@dataclasses.dataclass(frozen=True)
class SuiteKeys:
    """The top level."""

    design: DesignKeys
    source: list[SourceKeys]
    transform: Literal["none", "log", "loglog", "power"] = "none"
    units: codes.Units | None = None
    redshifts: list[float | int] | None = None
    spectrum: str = "P"
    paper_recipe: Literal["mira-titan"] | None = None
    theory: bool | dict[str, float] | None = None
    x_label: str = "x"
    y_label: str = "y"

    def snapshots(self, source: SourceKeys) -> dict[float, Snapshot]:
        """What a source's files call each redshift."""
        redshifts = enumerate(map(float, self.redshifts or [0.0]))
        return {z: Snapshot(z, source.labels[i] if source.labels else None) for i, z in redshifts}


def _toml_types(annotation: Any) -> dict[type, tuple[Any, ...]]:
    """The types that an annotation allows, with a string's choices, or a list's kind of item."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        options = [_toml_types(one) for one in arguments if one is not NoneType]
        return {kind: detail for option in options for kind, detail in option.items()}
    if dataclasses.is_dataclass(annotation) or origin is dict:
        return {dict: ()}
    return {str if origin is Literal else origin or annotation: arguments}


def _check_value(name: str, value: object, annotation: Any) -> None:
    """Hold a value to its key's annotation. Types must match exactly, since a bool is an int."""
    types = _toml_types(annotation)
    items = _toml_types(*types[list]) if list in types else {}
    if dict in items and type(value) is dict:
        raise InputError(f"write [[{name}]], with double brackets, for each {name}")
    values, allowed = (value, items) if type(value) is list else ([value], types)
    if type(value) not in types or any(type(one) not in allowed for one in values):
        kinds = [
            f"list of {next(iter(items)).__name__}" if t is list else t.__name__ for t in types
        ]
        raise InputError(f"{name} must be a {' or '.join(kinds)}, not {value!r}")
    choices = allowed.get(str, ())
    if name == "format" and value not in choices:
        raise InputError(
            f"the format {value!r} is unknown; the formats are {listing(choices)}. Text, .xlsx, "
            ".npy, .npz and HDF5 files are all tables, and are told apart by their content"
        )
    for one in values if choices else []:
        checks.one_of(one, name, choices)


def _check_keys(section: type, given: dict[str, Any], **other_annotations: Any) -> None:
    """Check a TOML table against the fields of a section."""
    fields = dataclasses.fields(section)
    known = {field.name: field.type for field in fields} | other_annotations
    for name, value in given.items():
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {listing(known)}"
            raise InputError(f"unknown key {name!r}; {hint}")
        _check_value(name, value, known[name])
    required = (field.name for field in fields if field.default is dataclasses.MISSING)
    if missing := [name for name in required if name not in given]:
        raise InputError(f"it needs {listing(missing)}")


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


def _check_source(suite: SuiteKeys, source: SourceKeys) -> None:
    _check_places(suite, source)
    shot_noises = [source.shot_noise is not None, source.shot_noise_column is not None]
    if all(shot_noises):
        raise InputError("give only one of shot_noise and shot_noise_column")
    if not 0 <= (source.shot_noise or 0) < math.inf:
        raise InputError(f"shot_noise is a power to subtract, and cannot be {source.shot_noise}")
    if source.format == "swift" and (source.shot_noise or source.shot_noise_column):
        raise InputError("SWIFT has subtracted its shot noise already, so leave that key out")
    if (valid := source.valid) is not None and not (len(valid) == 2 and valid[0] < valid[1]):
        raise InputError(f"valid must be [low, high], not {valid}")
    noises = [source.sd is not None, source.sd_column is not None, source.exact]
    if sum(noises) > 1:
        raise InputError("give only one of sd, sd_column and exact")
    for_spectra = source.format != "table" or source.units or suite.units or source.valid_units
    if (for_spectra or any(shot_noises)) and suite.transform != "power":
        raise InputError(
            'format, units and shot noise are for spectra, which need transform = "power"'
        )


def _check_levels(suite: SuiteKeys) -> None:
    cheaper = [source.name for source in suite.source if source.cheaper]
    if any(source.design and not source.cheaper for source in suite.source):
        raise InputError("only a source with cheaper = true may have a design of its own")
    if cheaper and len(cheaper) == len(suite.source):
        raise InputError("every source is cheaper; the costly runs must be a source too")
    if len(set(cheaper)) < len(cheaper):
        raise InputError("two cheaper sources have the same name; give each its own")
    if any(source.cheaper and source.biased for source in suite.source):
        raise InputError("a cheaper source's bias is always learnt, so leave out biased")
    if suite.theory and suite.transform != "power":
        raise InputError('theory is for spectra, which need transform = "power"')


def _design_keys(given: str | dict[str, Any]) -> DesignKeys:
    keys: dict[str, Any] = {"file": given} if isinstance(given, str) else given
    _check_keys(DesignKeys, keys)
    if keys.get("name") is True:
        raise InputError("name must be a column, or false if no column holds names")
    return DesignKeys(**keys)


def _source_keys(suite: SuiteKeys, given: dict[str, Any]) -> SourceKeys:
    _check_keys(SourceKeys, given, design=str | DesignKeys)
    if "design" in given:
        given["design"] = _design_keys(given["design"])
    source = SourceKeys(**given)
    _check_source(suite, source)
    return source


def read_description(path: Path) -> SuiteKeys:
    """Parse and check it."""
    text = read_text(path)
    with about(path):
        try:
            given = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}") from None
        _check_keys(SuiteKeys, given)
        with about("[design]"):
            design = _design_keys(given.pop("design"))
        sources = given.pop("source")
        # Each source is checked against the top level before it joins it.
        suite = SuiteKeys(design, [], **given)
        for number, source in enumerate(sources, 1):
            with about(f"[[source]] {number}"):
                suite.source.append(_source_keys(suite, source))
        _check_levels(suite)
    return suite
