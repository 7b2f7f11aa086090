"""`dgpfco fit`."""

from pathlib import Path
from typing import Any

import jax
import pandas as pd

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cli.commands.outputs import checkpoint_of, output_file
from dgpfco_jax.cosmology.spectrum import are_spectra, to_power
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.fitting import checkpoint
from dgpfco_jax.fitting import fit as fitting
from dgpfco_jax.io import netcdf
from dgpfco_jax.io.suites.detection import load_suite
from dgpfco_jax.io.suites.orientation import RunsIn
from dgpfco_jax.io.text.writing import write_csv
from dgpfco_jax.io.training import pools_by_default
from dgpfco_jax.posterior.result import Result


def fit_suite(suite: Suite, folder: Path, options: dict[str, Any]) -> Result:
    """Fit with a checkpoint."""
    pool = pools_by_default(suite) if options.get("pool") is None else options["pool"]
    if jax.process_index() == 0:
        print(suite, flush=True)
    return fitting.fit(suite, **{**options, "pool": pool}, checkpoint=folder)


def _table(result: Result) -> pd.DataFrame:
    """The fitted curves; and, for spectra, the same as k in 1/Mpc and P in Mpc³."""
    table = result.to_frame()
    if are_spectra(result.attrs):
        k, (power, lower, upper) = to_power(table["x"], table[["mean", "lower", "upper"]].T)
        table = table.assign(k=k, power=power, power_lower=lower, power_upper=upper)
    return table


def fit(
    data: str,
    out: str,
    redshift: float | None,
    design: str | None,
    csv: str | None,
    x: str | int | None = None,
    runs_in: RunsIn | None = None,
    **options: Any,
) -> None:
    """Fit every curve of one redshift, and save the result."""
    file = output_file(out, "fit", data, design)
    table = output_file(csv, "table", data, design) if csv else None
    if table and table.resolve() == file.resolve():
        raise InputError("--out and --csv name the same file")
    suite = load_suite(data, redshift, design=design, x=x, runs_in=runs_in)
    result = fit_suite(suite, checkpoint_of(file), options)
    if jax.process_index() == 0:
        netcdf.save(result, file)
        if table:
            write_csv(_table(result), table)
        checkpoint.discard(checkpoint_of(file))
        print(f"{result}\nwrote {file}" + (f" and {table}" if table else ""))
