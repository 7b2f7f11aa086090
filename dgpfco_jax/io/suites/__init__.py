"""Recognise a suite on disk, and read it.

It is one of the `public` suites; or one of a user's `tables`; or files that a TOML `description`
lists, which `described` gathers from the `runs` in each, as the simulation `codes` write them.
"""

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax._base.files import PathLike, as_path
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator.levels import Runs
from dgpfco_jax.io.suites import public, tables
from dgpfco_jax.io.suites.described import Fit, read_cheaper, read_costly
from dgpfco_jax.io.suites.description import read_description
from dgpfco_jax.io.tables.layout import RunsIn

# A redshift means the nearest on disk if it is this close, so that it may be given to two decimals.
_REDSHIFT_TOLERANCE = 0.0065


def _no_cheaper(_: Sequence[float]) -> Callable[[Fit], list[Runs]]:
    return lambda fit: []


class Found(NamedTuple):
    """A suite on disk.

    Attributes:
        redshifts: the suite's redshifts; 0 for curves that are not spectra.
        read: reads the costly curves at one redshift.
        cheaper: reads the cheaper sets at some redshifts. It returns a second function, which fits
            any that are noisy and gives them all as `Runs`. So bad files are found before any
            fitting starts.
        wants_theory: the argument `theory` that it states; "if possible" if CAMB is installed.
    """

    redshifts: list[float]
    read: Callable[[float], Suite]
    cheaper: Callable[[Sequence[float]], Callable[[Fit], list[Runs]]] = _no_cheaper
    wants_theory: bool | dict[str, float] | Literal["if possible"] | None = None

    def theory(self) -> bool | dict[str, float] | None:
        """The argument `theory` for its emulator."""
        if self.wants_theory != "if possible":
            return self.wants_theory
        if importlib.util.find_spec("camb") is not None:
            return True
        message = "without CAMB this suite gets no theory, and is less accurate: pip install camb"
        warnings.warn(message, FitWarning, stacklevel=2)
        return None

    def nearest(self, redshift: float | None) -> float:
        """The redshift on disk that a rounded value means. The default is 0, or the only one."""
        if redshift is None:
            redshift = self.redshifts[0] if len(self.redshifts) == 1 else 0.0
        redshift = checks.number(redshift, "redshift")
        best = min(self.redshifts, key=lambda z: abs(z - redshift))
        if not abs(best - redshift) <= _REDSHIFT_TOLERANCE:
            raise InputError(
                f"there are no data at z = {redshift:g}; there are at "
                f"{listing(f'{z:g}' for z in self.redshifts)}"
            )
        return best


def _finished(
    place: Path,
    redshifts: list[float],
    costly: Callable[[Path, Sequence[float]], public.Finished],
    cheap: Callable[[Path, Sequence[float]], dict[str, public.Finished]],
) -> Found:
    """A public suite of finished spectra, by the functions that read it."""

    def cheaper(at: Sequence[float]) -> Callable[[Fit], list[Runs]]:
        sets = [level.runs(name) for name, level in cheap(place, at).items()]
        return lambda fit: sets

    return Found(redshifts, lambda z: costly(place, [z]).suite(), cheaper, "if possible")


def find(
    path: PathLike,
    design: PathLike | pd.DataFrame | None = None,
    x: str | int | None = None,
    runs_in: RunsIn | None = None,
) -> Found:
    """Recognise the suite at a path: a public one, a TOML description or a table."""
    checks.one_of(runs_in, "runs_in", (None, *get_args(RunsIn)))
    if x is not None:
        checks.instance(x, "x", str, int, np.integer)
    place = as_path(path)
    place = place / "suite.toml" if (place / "suite.toml").is_file() else place
    if not place.exists():
        raise InputError(f"{place}: no such file or folder")
    if place.is_file() and place.suffix.lower() != ".toml":
        table = Path(design) if isinstance(design, str | os.PathLike) else design
        return Found([0.0], lambda _: tables.read_curves(place, table, x, runs_in))
    if x is not None or runs_in is not None:
        raise InputError(f"x and runs_in go with one table; {place} says where its own curves are")
    if design is not None:
        raise InputError(f"{place} has its own design; a separate one goes with a CSV of curves")
    if place.is_file():
        keys = read_description(place)
        has_cheaper = any(source.cheaper for source in keys.source)
        return Found(
            sorted(set(map(float, keys.redshifts or [0.0]))),
            lambda z: read_costly(place, keys, z),
            functools.partial(read_cheaper, place, keys) if has_cheaper else _no_cheaper,
            keys.theory,
        )
    if redshifts := public.mira_titan_redshifts(place):
        return Found(redshifts, lambda z: public.read_mira_titan(place, z))
    if (place / "pow64").is_dir():
        return Found([0.0], lambda _: public.read_camb(place))
    if redshifts := public.goku_redshifts(place):
        return _finished(place, redshifts, public.goku_costly, public.goku_cheaper)
    if redshifts := public.mf_box_redshifts(place):
        return _finished(place, redshifts, public.mf_box_costly, public.mf_box_cheaper)
    raise InputError(
        f"{place}: it holds neither suite.toml, nor a suite that `dgpfco download` fetches"
    )


def load_suite(
    path: PathLike,
    redshift: float | None = None,
    *,
    design: PathLike | pd.DataFrame | None = None,
    x: str | int | None = None,
    runs_in: RunsIn | None = None,
) -> Suite:
    """Read curves for `fit`. Spectra become x = log10 k and y = log10(k^1.5·P / 2π²), without h.

    Args:
        path: the folder of a public suite (Mira-Titan's spectra are f_cb²·P_cb), a TOML description
            or its folder, or a wide or long table: text, .xlsx, .npy, .npz or HDF5.
        redshift: which one to read. The default is 0, or the only one there is.
        design: for a table, the parameters behind each curve: a file, or a data frame indexed by
            name.
        x: for a table, the column or the array of x: its name, or its number from 1. The default
            is one named x; or the first, unless that only counts the rows of a time. Durations and
            times become hours, and dates become days since the first.
        runs_in: for a table, whether each run is one of its "columns" or of its "rows". The default
            is columns, unless the table clearly has x along its first row.

    Returns:
        The suite at that redshift, with its design and held-out names if it has them.

    Raises:
        InputError: the path holds no suite, or none at that redshift; a file is damaged, in which
            case the message names it and the line; the design does not match the curves; or
            `design` is given for a suite that has its own.

    Warns:
        FitWarning: runs that would be averaged differ by far more than their noise, or a
            valid range takes in a spectrum's aliased tail. Or the suite has cheaper sets, which
            only `load_emulator` and `dgpfco run` use.
    """
    found = find(path, design, x, runs_in)
    if found.cheaper is not _no_cheaper:
        message = (
            f"{path}: these are its costly runs alone; `load_emulator` and `dgpfco run` use its "
            "cheaper ones too"
        )
        warnings.warn(message, FitWarning, stacklevel=2)
    return found.read(found.nearest(redshift))
