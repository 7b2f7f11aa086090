"""Find each curve's files from a pattern such as `{name}/run*_z{z:.3f}.dat`."""

import fnmatch
import glob
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.io import codes

_FIELD = re.compile(r"\{(name|z|label)(?::([^{}]*))?\}")
# A redshift that a wildcard follows, or follows after a dot.
_OPEN_REDSHIFT = re.compile(r"(\{z(?::[^{}]*)?\})(?=\.?[*?])")


class Snapshot(NamedTuple):
    """A redshift, and what a source's files call it."""

    z: float
    label: str | int | None = None


def fields(pattern: str) -> set[str]:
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
    if "name" in fields(pattern) and re.search(r"[/\\]|^\.\.?$", name):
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
    if not fields(pattern) & {"z", "label"}:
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
