"""The public suites, in the folders that their authors publish.

Mira-Titan  theory, 16 low-resolution runs and one of high resolution, for each cosmology.
CAMB        the paper's test: 32 cosmologies with simulations, and 64 with a known true spectrum.
MF-Box      Ho, Bird, Fernandez and Shelton, arXiv:2306.03144. It has 24 costly runs to train on and
            10 to test on, and three sets of cheap runs, all without massive neutrinos.
Goku        Yang, Bird and Ho, arXiv:2501.06296. Its wide design has 21 costly runs and its narrow
            one 15. Each has 564 cheap runs in each of two boxes. It stores k and P as log10.

The last two are `Finished`: they have one run for each cosmology, and need no fit.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.ranges import GOKU, MIRA_TITAN, NAMES
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe, Suite
from dgpfco_jax.emulator.levels import Runs
from dgpfco_jax.io.tables.decoding import existing_file
from dgpfco_jax.io.tables.parsing import read_delimited

# A Mira-Titan file has a row for each k, and columns for k, theory and the runs.
_ROWS, _COLUMNS = 351, 19
# Its design is scaled to [0, 1], and may pass either end by 0.01.
_MAX_FROM_CENTRE = 0.51

_CAMB_RECIPE = Recipe(
    precision={"theory": lambda x: 1e8}, ratio=mira_titan.HIGH_OVER_LOW, correlated=False
)
_CAMB_NAMES = ("Omega_cdm", "h", "sigma_8", "omega_b", "n_s", "w_0")
# The paper's grid starts at this log10 k, in steps of a tenth up to the simulations' first bin.
_FIRST_X = -2.5
# The truth anchors the curve below log10 k = −2.2, and that point itself belongs to the runs.
_ANCHOR_END = -2.2 - 1e-9
# In 1/Mpc.
_LAST_K = 0.2

_MF_BOX_NAMES = ("Omega_m", "Omega_b", "h", "A_s", "n_s")
MF_BOX_COSTLY = _MF_BOX_TRAINING, _MF_BOX_TEST = "dmo_24_res512box256", "dmo_10_res512box256"
MF_BOX_CHEAP = ("dmo_60_res128box256", "dmo_60_res128box100", "dmo_300_res128box256")
# In h/Mpc. The cheap runs in the costly runs' box end just beyond it.
MF_BOX_MAX_K = 7.0

GOKU_NAMES = GOKU.names
GOKU_REDSHIFTS = _MF_BOX_REDSHIFTS = (0.0, 0.2, 0.5, 1.0, 2.0, 3.0)
# The cheap boxes' sides, in Mpc/h. The costly runs stand in the folders of both.
GOKU_BOXES = (1000, 250)
_COSTLY_COUNTS = (21, 15)


def _design(
    rows: Float[np.ndarray, "run parameter"], names: Sequence[str], letter: str, first: int = 0
) -> pd.DataFrame:
    """A design whose runs are named by a letter and their number, such as M001."""
    return pd.DataFrame(rows, [f"{letter}{first + i:03d}" for i in range(len(rows))], list(names))


def _mismatch(folder: Path, cause: str) -> InputError:
    return InputError(f"{folder}: the design does not match the curves: {cause}")


def mira_titan_redshifts(folder: Path) -> list[float]:
    """The redshifts that the folder holds."""
    return [z for z, step in mira_titan.STEPS.items() if (folder / f"STEP{step}").is_dir()]


def _mira_titan_design(path: Path, names: tuple[str, ...] | None) -> pd.DataFrame:
    table = read_delimited(path)
    if table.width != len(NAMES) or (names and len(table.rows) != len(names)):
        expected = f"{len(names)} rows of " if names else ""
        raise InputError(
            f"{path}: it has {len(table.rows)} rows of {table.width} columns, not "
            f"{expected}{len(NAMES)}"
        )
    unit = table.matrix()
    for j, name in enumerate(NAMES):
        outside = np.abs(unit[:, j] - 0.5) > _MAX_FROM_CENTRE
        table.refuse(outside, j, f"but {name} must be scaled to [0, 1]")
    low, high = np.array([MIRA_TITAN.low, MIRA_TITAN.high])
    design = _design(low + unit * (high - low), NAMES, "M", 1)
    return design.set_axis(list(names)) if names else design


def _mira_titan_sources(path: Path) -> list[Source]:
    table = read_delimited(path)
    if (len(table.rows), table.width) != (_ROWS, _COLUMNS):
        raise table.fault(
            -1,
            f"it ends with {len(table.rows)} rows of {table.width} columns, not {_ROWS} of "
            f"{_COLUMNS}: is it truncated?",
        )
    k = table.numbers(0)
    table.require_positive(0, k, "k")
    table.require_rising(0, "k")
    x, sources = np.log10(k), []
    for name, kind in mira_titan.SOURCES.items():
        low, high = np.log10(kind.k_range)
        power = {j: table.numbers(j) for j in kind.columns}
        # 0 means missing. A run may be missing whole, but a hole inside its range is damage.
        present = [j for j in power if power[j].any()] or list(power)
        for j in present:
            table.require_positive(j, power[j], "the power", (x >= low) & (x <= high))
        logs = np.log10([np.where(power[j] > 0, power[j], np.nan) for j in present])
        sources.append(mira_titan.source(name, x, logs))
    return sources


def read_mira_titan(folder: Path, redshift: float) -> Suite:
    """Every cosmology at one of the folder's redshifts."""
    design = _mira_titan_design(folder / "design_train.txt", None)
    held_out = mira_titan.TEST_NAMES if (folder / "design_test.txt").exists() else ()
    if held_out:
        design = pd.concat([design, _mira_titan_design(folder / "design_test.txt", held_out)])
    step = folder / f"STEP{mira_titan.STEPS[redshift]}"
    files = {path.name.split("_")[1]: path for path in sorted(step.glob("pk_*_test.dat"))}
    if missing := [f"pk_{name}_test.dat" for name in design.index if name not in files]:
        raise _mismatch(step, f"there is no {listing(missing)}")
    if extra := [path.name for name, path in files.items() if name not in design.index]:
        raise _mismatch(step, f"it has no row for {listing(extra)}")
    curves = {name: _mira_titan_sources(files[name]) for name in design.index}
    attrs = {**spectrum.attrs(redshift, mira_titan.SPECTRUM), "space": "mira-titan"}
    return Suite(curves, design=design, held_out=held_out, attrs=attrs, _recipe=mira_titan.RECIPE)


def camb_design(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The simulated cosmologies, and those kept for testing an emulator."""
    table = read_delimited(folder / "pow64" / "cambDesigns_32x6x2.csv")
    frame = _design(table.matrix(map(table.column, _CAMB_NAMES)), _CAMB_NAMES, "M", 1)
    simulated = table.numbers(table.column("des")) == 1
    return frame[simulated], frame[~simulated]


def _camb_curve(
    path: Path, h: float, growth: float = 1.0
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """A spectrum in h-units, as x and y. Simulations are scaled to today by their growth."""
    table = read_delimited(path)
    k, power = table.numbers(0), table.numbers(1)
    table.require_positive(0, k, "k")
    x, y = spectrum.to_fitted(k, power / growth**2, h)
    if x[-1] < np.log10(_LAST_K):
        raise table.fault(
            -1, f"it ends at k = {10 ** x[-1]:g}, short of {_LAST_K}: is it truncated?"
        )
    table.require_positive(1, power, "the power", x <= np.log10(_LAST_K))
    return x, y


def camb_truth(
    folder: Path, name: str, h: float, x: Float[np.ndarray, " point"]
) -> Float[np.ndarray, " point"]:
    """A cosmology's true curve at x."""
    file = folder / "pow64" / f"RUN{int(name[1:])}" / "oneh_matterpower.dat"
    return np.interp(x, *_camb_curve(file, h))


def _camb_sources(folder: Path, name: str, h: float, growth: float) -> list[Source]:
    runs = folder / "pows" / name
    tail = f"output/{name.lower()}.pk.ini"
    files = sorted(runs.glob(f"L1300/PM*/{tail}"))
    # The paper leaves PM000 unused.
    low = [_camb_curve(file, h, growth) for file in files if file.parts[-3] != "PM000"]
    if not low:
        raise _mismatch(runs, "there are no low-resolution runs")
    first_run_x, _ = low[0]
    bins = first_run_x[first_run_x <= np.log10(_LAST_K)]
    tenths = np.arange(round(10 * _FIRST_X), round(10 * bins[0]) + 1)
    x = np.append(tenths / 10, bins)
    high = _camb_curve(runs / "L2100" / "HACC000" / tail, h, growth)
    simulated = (_ANCHOR_END, None)
    anchor = np.where(x < _ANCHOR_END, camb_truth(folder, name, h, x), np.nan)
    return [
        Source(x, anchor, name="theory", exact=True),
        Source(x, [np.interp(x, *run, left=np.nan) for run in low], name="low", valid=simulated),
        Source(x, np.interp(x, *high, left=np.nan), name="high", valid=simulated),
    ]


def read_camb(folder: Path) -> Suite:
    """The simulated cosmologies. The truth enters only as the anchor below log10 k = −2.2."""
    simulated, _ = camb_design(folder)
    table = read_delimited(folder / "pows" / "growth.dat")
    growth = dict(zip(table.names(0), table.numbers(1), strict=True))
    for name in simulated.index:
        if not growth.get(name, 0.0) > 0:
            raise InputError(f"{table.path}: it has no positive growth factor for {name}")
    curves = {name: _camb_sources(folder, name, h, growth[name]) for name, h in simulated.h.items()}
    attrs = spectrum.attrs(0.0, "linear P")
    return Suite(curves, design=simulated, attrs=attrs, _recipe=_CAMB_RECIPE)


class Finished(NamedTuple):
    """Total matter spectra, with k in h/Mpc and P in (Mpc/h)³."""

    design: pd.DataFrame
    k: Float[np.ndarray, " point"]
    power: Float[np.ndarray, "run redshift point"]
    redshifts: tuple[float, ...]
    held_out: tuple[str, ...] = ()

    def suite(self) -> Suite:
        """The spectra at the first redshift, as a suite of exact curves."""
        curves = zip(self.design.index, self.power[:, 0], strict=True)
        return spectrum.power_suite(
            {name: Source(self.k, power, exact=True) for name, power in curves},
            self.redshifts[0],
            design=self.design,
            held_out=self.held_out,
            h_units=True,
            spectrum="total",
        )

    def runs(self, name: str) -> Runs:
        """The spectra as a cheaper set for `PowerEmulator.fit`, in 1/Mpc and Mpc³."""
        h = self.design["h"].to_numpy()[:, None]
        return Runs(self.design, self.power / h[..., None] ** 3, x=self.k * h, name=name)


def mf_box_redshifts(root: Path) -> list[float]:
    """The redshifts that the folder holds."""
    return list(_MF_BOX_REDSHIFTS) if (root / _MF_BOX_TRAINING).is_dir() else []


def mf_box_level(root: Path, name: str, at: Sequence[float], max_k: float = np.inf) -> Finished:
    """One folder's runs at some redshifts."""
    path = existing_file(root / name / "cc_emulator_powerspecs.hdf5", checks.MAX_TEXT_BYTES)
    try:
        with h5py.File(path) as file:
            params, k, z, power = (file[n][:] for n in ("params", "kfmpc", "zout", "powerspecs"))
    except (OSError, KeyError) as error:
        raise InputError(f"{path}: it is damaged or truncated ({error})") from None
    design = _design(params, _MF_BOX_NAMES, "T" if name == _MF_BOX_TEST else "M")
    power = power[:, np.abs(z - np.array(at)[:, None]).argmin(axis=1)][..., k <= max_k]
    return Finished(design, k[k <= max_k], power, tuple(at))


def mf_box_costly(root: Path, at: Sequence[float]) -> Finished:
    """The costly runs, of which the test set is held out."""
    training, test = (mf_box_level(root, name, at, MF_BOX_MAX_K) for name in MF_BOX_COSTLY)
    return training._replace(
        design=pd.concat([training.design, test.design]),
        power=np.concatenate([training.power, test.power]),
        held_out=tuple(test.design.index),
    )


def mf_box_cheaper(root: Path, at: Sequence[float]) -> dict[str, Finished]:
    """The sets of cheap runs."""
    return {name: mf_box_level(root, name, at) for name in MF_BOX_CHEAP}


def _goku_folder(root: Path, box: int, z: float) -> Path:
    wide, narrow = (
        root / f"matter_power_564_Box{box}_Part750_{count}_Box1000_Part3000_z{z:g}"
        for count in _COSTLY_COUNTS
    )
    return narrow if narrow.is_dir() else wide


def goku_redshifts(root: Path) -> list[float]:
    """The redshifts that the folder holds."""
    return [
        z for z in GOKU_REDSHIFTS if all(_goku_folder(root, box, z).is_dir() for box in GOKU_BOXES)
    ]


def _numbers(path: Path, shape: tuple[int | None, int]) -> np.ndarray:
    table = read_delimited(path)
    rows, columns = shape
    if table.width != columns or rows not in (None, len(table.rows)):
        raise InputError(
            f"{path}: it has {len(table.rows)} rows of {table.width} columns, not "
            f"{rows or 'rows'} of {columns}: is it truncated?"
        )
    return table.matrix()


def _goku_level(root: Path, box: int, fidelity: int, at: Sequence[float]) -> Finished:
    first = _goku_folder(root, box, at[0])
    log_k = _numbers(first / "kf.txt", (None, 1))[:, 0]
    params = _numbers(first / f"train_input_fidelity_{fidelity}.txt", (None, len(GOKU_NAMES)))
    files = [_goku_folder(root, box, z) / f"train_output_fidelity_{fidelity}.txt" for z in at]
    log_power = np.stack([_numbers(file, (len(params), log_k.size)) for file in files], axis=1)
    design = _design(params, GOKU_NAMES, "H" if fidelity else "L")
    return Finished(design, 10.0**log_k, 10.0**log_power, tuple(at))


def goku_costly(root: Path, at: Sequence[float]) -> Finished:
    """The high-fidelity runs at some redshifts."""
    return _goku_level(root, GOKU_BOXES[0], 1, at)


def goku_cheaper(root: Path, at: Sequence[float]) -> dict[str, Finished]:
    """The cheap runs of each box."""
    return {f"box of {box} Mpc/h": _goku_level(root, box, 0, at) for box in GOKU_BOXES}


def phase_corrections(
    narrow: Path, k: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "redshift point"]:
    """The authors' factors for the phases that all costly runs share, at k in h/Mpc."""
    files = (
        narrow / f"corrections/correction_pplusf-{1 / (1 + z):.4f}.txt" for z in GOKU_REDSHIFTS
    )
    tables = (_numbers(file, (None, 2)).T for file in files)
    return np.array([np.interp(np.log(k), np.log(own_k), factor) for own_k, factor in tables])
