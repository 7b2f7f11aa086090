"""Write the synthetic suite to disk, as an example of a suite that a TOML file describes."""

from pathlib import Path

import numpy as np
import pandas as pd

from dgpfco_jax._base.atomic import replacing
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.synthetic import LOW_RUNS, K, Simulation
from dgpfco_jax.io.text.writing import write_csv

HEADING = "# A synthetic suite made by `dgpfco demo`."
_DESCRIPTION = """
# Copy this file to describe your own.
transform = "power"      # columns are k and P(k); the fit is of log10(k^1.5 P / 2 pi^2)
units = "1/Mpc"          # or "h/Mpc"
spectrum = "synthetic P_cb"
redshifts = {redshifts}
paper_recipe = "mira-titan"  # `--noise paper` uses the published constants; leave out for yours

[design]
file = "design.csv"      # a column of names, and one for each parameter
held_out = {held_out}
space = "mira-titan"     # leave out to take the valid ranges from the design
"""
_SOURCE = """
[[source]]
name = "{name}"
files = "spectra/{{name}}_z{{z}}.csv"
x = "k"
y = "{name}*"
valid = [{low:g}, {high:g}]
exact = {exact}
biased = {biased}
"""


def write(simulation: Simulation, folder: Path) -> Path:
    """Write the suite as a user's suite would be, and return the path of its description."""
    columns = ["theory", *(f"low{i + 1:02d}" for i in range(LOW_RUNS)), "high"]
    write_csv(simulation.design.rename_axis("name").reset_index(), folder / "design.csv")
    for z, runs in simulation.runs.items():
        for name, logs in zip(simulation.design.index, runs, strict=True):
            table = pd.DataFrame({"k": K, **dict(zip(columns, 10.0**logs, strict=True))})
            write_csv(table, folder / "spectra" / f"{name}_z{z:g}.csv")
        truth = 10.0 ** spectrum.log_power(np.log10(K), simulation.truth(z))
        write_csv(
            pd.DataFrame({"k": K, **dict(zip(simulation.design.index, truth, strict=True))}),
            folder / f"truth_z{z:g}.csv",
        )
    text = HEADING + _DESCRIPTION.format(
        redshifts=list(simulation.runs), held_out=str(simulation.held_out).replace("'", '"')
    )
    for name, kind in mira_titan.SOURCES.items():
        flags = {"exact": str(kind.exact).lower(), "biased": str(kind.biased).lower()}
        text += _SOURCE.format(name=name, low=kind.k_range[0], high=kind.k_range[1], **flags)
    with replacing(folder / "suite.toml") as scratch:
        scratch.write_text(text, "utf-8")
    return folder / "suite.toml"
