"""`dgpfco calibrate`."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from dgpfco_jax import plots
from dgpfco_jax._base.atomic import replacing, writable_folder
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cli.commands.outputs import output_file
from dgpfco_jax.emulator.calibration import calibrate as calibration
from dgpfco_jax.emulator.calibration.posterior import Calibration
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.io import netcdf
from dgpfco_jax.io.suites.measurement import read_covariance, read_measurement
from dgpfco_jax.io.text.writing import write_csv
from dgpfco_jax.plots.calibrations import corner_axes

_OUTPUTS = "draws.csv", "summary.csv", "curve.csv", "corner.png", "curve.png"
_DOTS_PER_INCH = 130


def _by_name(settings: list[str], form: str) -> dict[str, list[float]]:
    """Parse options of the form NAME=LOW,HIGH or NAME=VALUE into a mapping."""
    found = {}
    for setting in settings:
        name, _, text = setting.rpartition("=")
        try:
            numbers = list(map(float, text.split(",")))
        except ValueError:
            numbers = []
        if not name or len(numbers) != len(form.split(",")):
            raise InputError(f"{setting!r} is not of the form {form}")
        if name in found:
            raise InputError(f"{name} is set twice")
        found[name] = numbers
    return found


def _data(observed: str, sd: float | None, cov: str | None) -> dict[str, Any]:
    """The arguments of `calibrate` that are the data. A flag takes the place of a column."""
    saved = netcdf.kind_at(Path(observed))
    if saved == "emulator":
        raise InputError(f"{observed}: it is an emulator, but the measured curve belongs here")
    if saved:
        if sd is not None or cov is not None:
            raise InputError(
                f"{observed} is a fit, which already has its error: omit --sd and --cov"
            )
        return {"observed": netcdf.load(observed)}
    data = read_measurement(Path(observed))
    if cov is not None:
        return data | {"sd": None, "cov": read_covariance(Path(cov), data["observed"].size)}
    if sd is None and "sd" not in data:
        raise InputError(f"{observed} has no column sd, so give --sd or --cov")
    return data if sd is None else data | {"sd": sd}


def _write(posterior: Calibration, files: dict[str, Path]) -> None:
    mean, sd = posterior.predict()
    write_csv(posterior.draws, files["draws.csv"])
    write_csv(posterior.summary().reset_index(), files["summary.csv"])
    write_csv(pd.DataFrame({"x": posterior.grid, "mean": mean, "sd": sd}), files["curve.csv"])
    corner, curve = Figure(layout="constrained"), Figure(layout="constrained")
    plots.corner(posterior, ax=corner_axes(corner, len(posterior.free)))
    plots.calibration(posterior, ax=curve.subplots())
    for figure, name in ((corner, "corner.png"), (curve, "curve.png")):
        with replacing(files[name]) as scratch:
            figure.savefig(scratch, format="png", dpi=_DOTS_PER_INCH)


def calibrate(
    emulator: str,
    observed: str,
    out: str,
    sd: float | None,
    cov: str | None,
    fix: list[str],
    prior: list[str],
    **options: Any,
) -> None:
    """Calibrate a saved emulator to a table or a fit, and write the draws and two figures."""
    fixed = {name: value for name, (value,) in _by_name(fix, "NAME=VALUE").items()}
    priors = _by_name(prior, "NAME=LOW,HIGH")
    loaded = netcdf.load(emulator)
    if not isinstance(loaded, Emulator):
        raise InputError(
            f"{emulator}: this command needs a saved Emulator, and not a fit or a PowerEmulator. "
            "For spectra, call calibrate(emulator.on_grid(k, z), ...) in Python"
        )
    data, folder = _data(observed, sd, cov), writable_folder(out)
    files = {n: output_file(str(folder / n), "table", emulator, observed, cov) for n in _OUTPUTS}
    posterior = calibration.calibrate(loaded, **data, priors=priors, fixed=fixed, **options)
    _write(posterior, files)
    print(f"{posterior}\nwrote {', '.join(_OUTPUTS)} in {folder}")
