"""The paper's CAMB suite: 32 cosmologies with simulations, and 64 with a known true spectrum."""

from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.mira_titan import HIGH_OVER_LOW
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe, Suite
from dgpfco_jax.io.text.parsing import read_table

DESIGN_FILE = "pow64/cambDesigns_32x6x2.csv"
RECIPE = Recipe(precision={"theory": lambda x: 1e8}, ratio=HIGH_OVER_LOW, correlated=False)
_NAMES = ("Omega_cdm", "h", "sigma_8", "omega_b", "n_s", "w_0")
# The paper's grid starts at this log10 k, in steps of a tenth up to the simulations' first bin.
_FIRST_X = -2.5
# The truth anchors the curve below log10 k = −2.2, and that point itself belongs to the runs.
_ANCHOR_END = -2.2 - 1e-9
# In 1/Mpc.
_LAST_K = 0.2


def design(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The simulated cosmologies, and those kept for testing an emulator."""
    table = read_table(folder / DESIGN_FILE)
    names = [f"M{i + 1:03d}" for i in range(len(table.rows))]
    frame = pd.DataFrame({name: table.numbers(table.column(name)) for name in _NAMES}, names)
    simulated = table.numbers(table.column("des")) == 1
    return frame[simulated], frame[~simulated]


def _curve(
    path: Path, h: float, growth: float = 1.0
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """A spectrum in h-units, as x and y. Simulations are scaled to today by their growth."""
    table = read_table(path)
    k, power = table.numbers(0), table.numbers(1)
    table.require_positive(0, k, True, "k")
    x, y = spectrum.to_fitted(k, power / growth**2, h)
    if x[-1] < np.log10(_LAST_K):
        raise table.fault(
            -1, f"it ends at k = {10 ** x[-1]:g}, short of {_LAST_K}: is it truncated?"
        )
    table.require_positive(1, power, x <= np.log10(_LAST_K), "the power")
    return x, y


def truth(
    folder: Path, name: str, h: float, x: Float[np.ndarray, " point"]
) -> Float[np.ndarray, " point"]:
    """A cosmology's true curve at x."""
    return np.interp(
        x, *_curve(folder / "pow64" / f"RUN{int(name[1:])}" / "oneh_matterpower.dat", h)
    )


def _sources(folder: Path, name: str, h: float, growth: float) -> list[Source]:
    runs = folder / "pows" / name
    tail = f"output/{name.lower()}.pk.ini"
    # The paper leaves PM000 unused.
    low = [
        _curve(path, h, growth)
        for path in sorted(runs.glob(f"L1300/PM*/{tail}"))
        if path.parts[-3] != "PM000"
    ]
    if not low:
        raise InputError(
            f"{runs}: the design does not match the curves: there are no low-resolution runs"
        )
    first_run_x, _ = low[0]
    bins = first_run_x[first_run_x <= np.log10(_LAST_K)]
    tenths = np.arange(round(10 * _FIRST_X), round(10 * bins[0]) + 1)
    x = np.append(tenths / 10, bins)
    high = _curve(runs / "L2100" / "HACC000" / tail, h, growth)
    simulated = (_ANCHOR_END, None)
    return [
        Source(
            x,
            np.where(x < _ANCHOR_END, truth(folder, name, h, x), np.nan),
            name="theory",
            exact=True,
        ),
        Source(x, [np.interp(x, *run, left=np.nan) for run in low], name="low", valid=simulated),
        Source(x, np.interp(x, *high, left=np.nan), name="high", valid=simulated),
    ]


def read(folder: Path) -> Suite:
    """The simulated cosmologies. The truth enters only as the anchor below log10 k = −2.2."""
    simulated, _ = design(folder)
    table = read_table(folder / "pows" / "growth.dat")
    growth = dict(zip(table.names(0), table.numbers(1), strict=True))
    for name in simulated.index:
        if not growth.get(name, 0.0) > 0:
            raise InputError(f"{table.path}: it has no positive growth factor for {name}")
    curves = {name: _sources(folder, name, h, growth[name]) for name, h in simulated.h.items()}
    return Suite(curves, design=simulated, attrs=spectrum.attrs(0.0, "linear P"), _recipe=RECIPE)
