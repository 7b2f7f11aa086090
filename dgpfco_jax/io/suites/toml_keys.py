"""The TOML file that describes a suite: its keys, checked."""

import dataclasses
import difflib
import math
import tomllib
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar, get_args

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.io import codes
from dgpfco_jax.io.formats.selection import Axis
from dgpfco_jax.io.suites import patterns
from dgpfco_jax.io.suites.orientation import RunsIn
from dgpfco_jax.io.text.decoding import legible, read_text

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
    fields = patterns.fields(source.files) | patterns.fields(source.dataset or "")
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
