"""Recognise a suite on disk, and read it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from dgpfco_jax._base.atomic import PathLike
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.io.suites import camb, mira_titan, tables, toml_suite
from dgpfco_jax.io.suites.toml_keys import read_description

# A redshift means the nearest on disk if it is this close, so that it may be given to two decimals.
_REDSHIFT_TOLERANCE = 0.0065


class Found(NamedTuple):
    """The redshifts on disk (0 for curves that are not spectra), and the reader of one."""

    redshifts: list[float]
    read: Callable[[float], Suite]

    def nearest(self, redshift: float | None) -> float:
        """The redshift on disk that a rounded value means. The default is 0, or the only one."""
        if redshift is None:
            redshift = self.redshifts[0] if len(self.redshifts) == 1 else 0.0
        best = min(self.redshifts, key=lambda z: abs(z - redshift))
        if not abs(best - redshift) <= _REDSHIFT_TOLERANCE:
            raise InputError(
                f"there are no data at z = {redshift:g}; there are at "
                f"{listing(f'{z:g}' for z in self.redshifts)}"
            )
        return best


def find(path: PathLike, design: PathLike | pd.DataFrame | None = None) -> Found:
    """What is at a path."""
    place = Path(path).expanduser()
    place = place / "suite.toml" if (place / "suite.toml").is_file() else place
    if not place.exists():
        raise InputError(f"{place}: no such file or folder")
    if place.is_file() and place.suffix.lower() != ".toml":
        table = Path(design) if isinstance(design, str | os.PathLike) else design
        return Found([0.0], lambda _: tables.read_curves(place, table))
    if design is not None:
        raise InputError(f"{place} has its own design; a separate one goes with a CSV of curves")
    if place.is_file():
        keys = read_description(place)
        return Found(
            sorted(set(map(float, keys.redshifts or [0.0]))),
            lambda z: toml_suite.read(place, keys, z),
        )
    if redshifts := mira_titan.redshifts(place):
        return Found(redshifts, lambda z: mira_titan.read(place, z))
    if (place / "pow64").is_dir():
        return Found([0.0], lambda _: camb.read(place))
    raise InputError(
        f"{place}: it holds neither suite.toml, nor Mira-Titan's STEP folders, nor CAMB's pow64"
    )


def load_suite(
    path: PathLike, redshift: float | None = None, *, design: PathLike | pd.DataFrame | None = None
) -> Suite:
    """Read curves for `fit`. Spectra become x = log10 k and y = log10(k^1.5·P / 2π²), without h.

    Args:
        path: the Mira-Titan folder (whose spectra are P_cb), the CAMB folder, a TOML description
            or its folder, or a wide or long table: text, .xlsx, .npy, .npz or HDF5.
        redshift: which one to read. The default is 0, or the only one there is.
        design: for a table, the parameters behind each curve: a file, or a data frame indexed by
            name.

    Returns:
        The suite at that redshift, with its design and held-out names if it has them.

    Raises:
        InputError: the path holds no suite, or none at that redshift; a file is damaged, in which
            case the message names it and the line; the design does not match the curves; or
            `design` is given for a suite that has its own.

    Warns:
        FitWarning: runs that would be averaged differ by far more than their own roughness, or a
            valid range takes in a spectrum's aliased tail.
    """
    found = find(path, design)
    return found.read(found.nearest(redshift))
