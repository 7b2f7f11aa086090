"""`dgpfco train`, `validate` and `predict`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgpfco_jax.cosmology import analysis
from dgpfco_jax.cosmology.examples import are_spectra
from dgpfco_jax.cosmology.power import PowerEmulator
from dgpfco_jax.emulator import validation
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.errors import InputError, about
from dgpfco_jax.files.atomic import writable_file, writable_folder
from dgpfco_jax.files.writing import write_csv
from dgpfco_jax.posterior.result import Result
from dgpfco_jax.readers.tables import read_points
from dgpfco_jax.storage import netcdf

_ROWS_A_CALL = 512


def _load_fits(paths: Sequence[str]) -> list[Result]:
    results = [netcdf.load(path) for path in paths]
    for path, result in zip(paths, results, strict=True):
        if not isinstance(result, Result):
            raise InputError(f"{path}: it is an emulator, and a fit is needed")
    if len(results) > 1 and not all(map(are_spectra, results)):
        raise InputError(
            "several fit files are for spectra at several redshifts; other curves take one"
        )
    return results


def trained(results: list[Result], **options: Any) -> Emulator | PowerEmulator:
    """The kind of emulator that suits these fits."""
    return (
        PowerEmulator.fit(results, **options)
        if are_spectra(results[0])
        else Emulator.fit(results[0], **options)
    )


def cross_validated(results: list[Result], **options: Any) -> Validation:
    """Its cross-validation."""
    if are_spectra(results[0]):
        return analysis.cross_validate(results, **options)
    return validation.cross_validate(results[0], **options)


def write_validation(found: Validation, folder: Path, stem: str) -> None:
    """Tables of error by k (or x) and by curve."""
    by_x = found.by_x().reset_index()
    if found.attrs.get("transform") == "power":
        by_x = by_x.assign(x=10.0**by_x.x).rename(columns={"x": "k"})
    write_csv(by_x, folder / f"{stem}_by_{by_x.columns[0]}.csv")
    write_csv(found.by_curve().reset_index(), folder / f"{stem}_by_curve.csv")


def predictions(
    emulator: Emulator | PowerEmulator, points: dict[str, np.ndarray], **options: bool
) -> pd.DataFrame:
    """A long table of predictions, for columns of parameters and, for spectra, z."""
    params = np.column_stack([points[name] for name in emulator.names])
    rows = np.arange(len(params))[:, None]
    chunks = np.split(rows[:, 0], range(_ROWS_A_CALL, len(rows), _ROWS_A_CALL))
    if isinstance(emulator, Emulator):
        mean, sd = np.concatenate([emulator.predict(params[chunk]) for chunk in chunks], axis=1)
        columns = {"row": rows, "x": emulator.x, "mean": mean, "sd": sd}
    else:
        z = points["z"]
        h = points["h"][:, None] if options.get("h_units") else 1.0
        parts = [
            emulator.predict(params[c], z=z[c], extrapolate=options.get("extrapolate", False))
            for c in chunks
        ]
        power, sd = np.concatenate(parts, axis=1)
        columns = {
            "row": rows,
            "z": z[:, None],
            "k": emulator.k / h,
            "power": power * h**3,
            "sd_dex": sd,
        }
    return pd.DataFrame(
        dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True))
    )


def train(fits: list[str], out: str, **options: Any) -> None:
    """Train on the training curves of some fit files."""
    file = writable_file(out, *fits)
    emulator = trained(_load_fits(fits), **options)
    netcdf.save(emulator, file)
    print(f"{emulator}\nwrote {file}")


def validate(fits: list[str], out: str, **options: Any) -> None:
    """Cross-validate on the training curves of some fit files."""
    folder = writable_folder(out)
    found = cross_validated(_load_fits(fits), **options)
    write_validation(found, folder, "cross_validation")
    print(f"{found}\nwrote its tables in {folder}")


def predict(emulator: str, params: str, out: str, h_units: bool, extrapolate: bool) -> None:
    """Predict at each row of a table."""
    file = writable_file(out, emulator, params)
    loaded = netcdf.load(emulator)
    if isinstance(loaded, Result):
        raise InputError(f"{emulator}: it is a fit; make an emulator of it with `dgpfco train`")
    spectra = isinstance(loaded, PowerEmulator)
    if h_units and not (spectra and "h" in loaded.names):
        raise InputError("--h-units needs an emulator of spectra with a parameter named h")
    table, points = read_points(Path(params), loaded.names, spectra)
    what = "curves"
    if spectra:
        points.setdefault("z", np.zeros(len(table.rows)))
        for row, line in enumerate(table.lines):
            with about(f"{params}, line {line}"):
                values = {name: np.asarray(points[name][row]) for name in loaded.names}
                loaded._layout.check(values, None, points["z"][row], False, extrapolate)
        what = f"spectra of {loaded.spectrum}, " + (
            "k in h/Mpc and power in (Mpc/h)^3" if h_units else "k in 1/Mpc and power in Mpc^3"
        )
    write_csv(predictions(loaded, points, h_units=h_units, extrapolate=extrapolate), file)
    print(f"wrote {file}: {len(table.rows)} {what}")
