"""`dgpfco train` and `cross-validate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dgpfco_jax._base.atomic import writable_folder
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cli.commands.outputs import output_file
from dgpfco_jax.cosmology.spectrum import X_LABEL_IN_H_UNITS, are_spectra
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.io import netcdf
from dgpfco_jax.io.text.writing import write_csv
from dgpfco_jax.io.training import cross_validated, trained
from dgpfco_jax.posterior.result import Result


def _load_fits(paths: Sequence[str]) -> list[Result]:
    results = [netcdf.load(path) for path in paths]
    for path, result in zip(paths, results, strict=True):
        if not isinstance(result, Result):
            raise InputError(f"{path}: it is an emulator, and a fit is needed")
    if len(results) > 1 and not all(are_spectra(result.attrs) for result in results):
        raise InputError(
            "several fit files are for spectra at several redshifts; other curves take one"
        )
    return results


def write_validation(found: Validation, folder: Path, stem: str) -> None:
    """Tables of error by k (or x) and by curve."""
    by_x = found.by_x().reset_index()
    axis = "k" if are_spectra(found.attrs) else "x"
    if are_spectra(found.attrs):
        column = "k [h/Mpc]" if found.attrs["x_label"] == X_LABEL_IN_H_UNITS else "k"
        by_x = by_x.assign(x=10.0**by_x.x).rename(columns={"x": column})
    write_csv(by_x, folder / f"{stem}_by_{axis}.csv")
    write_csv(found.by_curve().reset_index(), folder / f"{stem}_by_curve.csv")


def train(fits: list[str], out: str, **options: Any) -> None:
    """Train on the training curves of some fit files."""
    file = output_file(out, "emulator", *fits)
    emulator = trained(_load_fits(fits), **options)
    netcdf.save(emulator, file)
    print(f"{emulator}\nwrote {file}")


def cross_validate(fits: list[str], out: str, **options: Any) -> None:
    """Cross-validate on the training curves of some fit files."""
    folder = writable_folder(out)
    found = cross_validated(_load_fits(fits), **options)
    write_validation(found, folder, "cross_validation")
    print(f"{found}\nwrote its tables in {folder}")
