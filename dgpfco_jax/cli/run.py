"""The commands that fit curves.

`dgpfco fit` does only that. `dgpfco run` goes on to train, validate and report. `dgpfco demo` runs
on a synthetic suite, which it writes to disk as an example of one that a TOML file describes.
"""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from dgpfco_jax._base.display import is_logarithmic
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax._base.files import in_turn, replacing, writable_file, writable_folder
from dgpfco_jax.cli import commands
from dgpfco_jax.cli.report import write_report
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.mira_titan import LOW_RUNS, K, Simulation
from dgpfco_jax.cosmology.power import analysis
from dgpfco_jax.cosmology.power.domain import Request
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.physics import TheoryChoice
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator.data import MIN_RUNS
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.levels import Runs
from dgpfco_jax.emulator.validation import Validation, validate
from dgpfco_jax.fitting import checkpoint, hosts
from dgpfco_jax.fitting import fit as fitting
from dgpfco_jax.fitting.result import Result
from dgpfco_jax.io import netcdf
from dgpfco_jax.io.load import cross_validated, pools_by_default, trained
from dgpfco_jax.io.suites import find, load_suite
from dgpfco_jax.io.tables.layout import RunsIn
from dgpfco_jax.io.tables.table import write_csv

_HELD_OUT = "held-out curves"
_FOLDS = 6
_OUTPUTS = (
    "fit.nc", "fit_z*.nc", "emulator.nc", "cross_validation_by_*.csv", "held_out_*.csv",
    "predictions.csv",
)  # fmt: skip

_SYNTHETIC = "These data are synthetic: analytic spectra with simulated noise, not Mira-Titan."
_HEADING = "# A synthetic suite made by `dgpfco demo`."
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


def _checkpoint_of(file: Path) -> Path:
    """The folder that keeps an output's finished curves until the output is written."""
    return file.with_name(f"{file.name}.checkpoint")


def _fit_suite(suite: Suite, folder: Path, options: dict[str, Any]) -> Result:
    """Fit with a checkpoint."""
    pool = pools_by_default(suite) if options.get("pool") is None else options["pool"]
    if jax.process_index() == 0:
        print(suite, flush=True)
    return fitting.fit(suite, **{**options, "pool": pool}, checkpoint=folder)


def _fitted_curves(result: Result) -> pd.DataFrame:
    """The fitted curves; and, for spectra, the same as k in 1/Mpc and P in Mpc³."""
    table = result.to_frame()
    if spectrum.are_spectra(result.attrs):
        k, (mean, low, high) = spectrum.to_power(table["x"], table[["mean", "lower", "upper"]].T)
        table = table.assign(k=k, power=mean, power_lower=low, power_upper=high)
    return table


def fit(
    data: str,
    out: str,
    redshift: float | None,
    design: str | None,
    csv: str | None,
    x: str | int | None,
    runs_in: RunsIn | None,
    **options: Any,
) -> None:
    """Fit every curve of one redshift, and save the result."""
    file = commands.output_file(out, "fit", data, design)
    table = commands.output_file(csv, "table", data, design) if csv else None
    if table and table.resolve() == file.resolve():
        raise InputError("--out and --csv name the same file")
    suite = load_suite(data, redshift, design=design, x=x, runs_in=runs_in)
    is_writer = jax.process_index() == 0
    with in_turn(file) if is_writer else contextlib.nullcontext():
        if jax.process_count() > 1:
            hosts.meet()  # None may use the checkpoint until the writer has its turn.
        result = _fit_suite(suite, _checkpoint_of(file), options)
        if is_writer:
            netcdf.save(result, file)
            if table:
                write_csv(_fitted_curves(result), table)
            checkpoint.discard(_checkpoint_of(file))
            print(f"{result}\nwrote {file}" + (f" and {table}" if table else ""))


def _emulator_notes(emulator: Emulator | PowerEmulator, cheaper: list[Runs]) -> list[str]:
    """Notes on the emulator's cheaper runs, and on its other kinds of spectrum."""
    notes = []
    if cheaper:
        sets = listing(runs.name for runs in cheaper)
        notes.append(
            f"The emulator builds on cheaper runs: {sets}. The fits are of the costly ones."
        )
    layout = emulator.domain if isinstance(emulator, PowerEmulator) else None
    if layout and layout.theory and layout.convention:
        notes.append(
            "By default the emulator gives the same kind of spectrum as the data. For another, "
            'pass a kind, such as kind="total" or --kind total.'
        )
    return notes


class Pipeline:
    """The steps of a run, in order: `fit`, `emulate`, `report`.

    Attributes:
        suite: the data of the first result, for the report's figures.
        notes: what the report and the terminal should say.
    """

    suite: Suite

    def __init__(
        self, out: str, preset: str | None, skip_failed: bool, theory: bool | None, **options: Any
    ) -> None:
        self.folder = writable_folder(out)
        self.results: list[Result] = []
        self.validations: dict[str, Validation] = {}
        self.notes: list[str] = []
        self._page = writable_file(self.folder / "report.html")
        self._checkpoint = _checkpoint_of(self.folder / "fit")
        self._fitting = options
        self._training: dict[str, Any] = {"preset": preset, "skip_failed": skip_failed}
        self._training["robust"] = options.get("robust", True)
        self._training |= {name: options[name] for name in ("seed", "progress")}
        self._theory: TheoryChoice = theory
        self._cheaper: list[Runs] = []
        self._found = self._outputs()
        self._refusal: Exception | None = None

    def _outputs(self) -> set[tuple[str, int, int]]:
        """The files that a run may write, each with what changes when it is written again."""
        files = (file for pattern in _OUTPUTS for file in self.folder.glob(pattern))
        return {(file.name, file.lstat().st_ino, file.lstat().st_mtime_ns) for file in files}

    def fit(
        self,
        data: str | Path,
        redshifts: list[float] | None = None,
        design: str | None = None,
        x: str | int | None = None,
        runs_in: RunsIn | None = None,
    ) -> None:
        """Fit and save each redshift."""
        found = find(data, design, x, runs_in)
        wanted = sorted({found.nearest(z) for z in redshifts or found.redshifts})
        # Everything is read first, so that a bad file stops the run before any work is done.
        suites = [found.read(z) for z in wanted]
        cheaper = found.cheaper(wanted)
        if self._theory is None or (self._theory and isinstance(found.wants_theory, dict)):
            self._theory = found.theory()
        self.suite = suites[0]
        for z, suite in zip(wanted, suites, strict=True):
            result = _fit_suite(suite, self._checkpoint, self._fitting)
            name = f"fit_z{z:g}.nc" if "redshift" in suite.attrs else "fit.nc"
            netcdf.save(result, self.folder / name)
            print(result, flush=True)
            self.results.append(result)
        self._cheaper = cheaper(lambda suite: _fit_suite(suite, self._checkpoint, self._fitting))

    def emulate(self) -> None:
        """Train and validate. If that is refused, the report on the fits is still worth having."""
        first = self.results[0]
        runs = len(first) - len(first.held_out)
        can_fold = runs > MIN_RUNS
        if first.design is None or not (can_fold or self._cheaper):
            self.notes.append(
                "No emulator was trained: that needs a design, and more than "
                f"{MIN_RUNS} training curves."
            )
            return
        try:
            emulator = trained(self.results, self._theory, cheaper=self._cheaper, **self._training)
            netcdf.save(emulator, self.folder / "emulator.nc")
            print(emulator, flush=True)
            self.notes += _emulator_notes(emulator, self._cheaper)
            self.notes.append('To use the emulator in Python: dgpfco_jax.load("emulator.nc").')
            if can_fold:
                self._cross_validate(emulator, min(_FOLDS, runs))
            else:
                self.notes.append(f"{runs} costly curves are too few to cross-validate.")
            if first.held_out:
                self._test(emulator, first.design.loc[list(first.held_out)])
        except (InputError, ImportError) as error:
            self._refusal = error
            self.notes.append(f"The emulator was not finished: {error}.")

    def _cross_validate(self, emulator: Emulator | PowerEmulator, folds: int) -> None:
        # Theory that was built for the emulator has seen no spectrum, and so serves every fold.
        theory = emulator if self._theory and isinstance(emulator, PowerEmulator) else self._theory
        options = {"folds": folds, "cheaper": self._cheaper, **self._training}
        found = cross_validated(self.results, theory, **options)
        self.validations[f"{folds}-fold cross-validation"] = found
        commands.write_validation(found, self.folder, "cross_validation")

    def _test(self, emulator: Emulator | PowerEmulator, design: pd.DataFrame) -> None:
        points = design.rename_axis("name").reset_index()
        if isinstance(emulator, PowerEmulator):
            found = analysis.validate(emulator, self.results, skip_failed=True)
            points = points.merge(pd.DataFrame({"z": emulator.redshifts}), "cross")
        else:
            found = validate(emulator, self.results[0], skip_failed=True)
        self.validations[_HELD_OUT] = found
        commands.write_validation(found, self.folder, "held_out")
        write_csv(points, self.folder / "held_out_params.csv")
        table = commands.predictions(
            emulator, {n: points[n].to_numpy() for n in points.columns[1:]}, Request()
        )
        write_csv(table, self.folder / "predictions.csv")

    def report(self, title: str, truth: np.ndarray | None = None) -> None:
        """Write the page, and say what was found and where it is."""
        if stale := sorted(name for name, *_ in self._found & self._outputs()):
            self.notes.insert(0, f"These files are from an earlier run: {listing(stale)}.")
        write_report(
            self._page, title, self.results, self.suite, self.validations, self.notes, truth
        )
        if self._refusal:
            raise InputError(f"{self._refusal}. The fits and their report are in {self.folder}")
        checkpoint.discard(self._checkpoint)
        for name, found in self.validations.items():
            print(
                f"Emulator against the fits, {name}: RMS error {found.mse**0.5:.2g}"
                f"{' dex' if is_logarithmic(found.attrs) else ''}, "
                f"95% coverage {found.coverage:.1%}."
            )
        print(*self.notes, f"The files are in {self.folder}; open {self._page}", sep="\n")


def run(
    data: str,
    out: str,
    redshift: list[float] | None,
    design: str | None,
    x: str | int | None,
    runs_in: RunsIn | None,
    **options: Any,
) -> None:
    """Fit, train, validate and write the report."""
    job = Pipeline(out, **options)
    job.fit(data, redshift, design, x, runs_in)
    job.emulate()
    job.report(f"DGP.FCO run on {Path(data).resolve().name}")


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
    text = _HEADING + _DESCRIPTION.format(
        redshifts=list(simulation.runs), held_out=str(simulation.held_out).replace("'", '"')
    )
    for name, kind in mira_titan.SOURCES.items():
        flags = {"exact": str(kind.exact).lower(), "biased": str(kind.biased).lower()}
        text += _SOURCE.format(name=name, low=kind.k_range[0], high=kind.k_range[1], **flags)
    with replacing(folder / "suite.toml") as scratch:
        scratch.write_text(text, "utf-8")
    return folder / "suite.toml"


def demo(out: str, train: int, test: int, **options: Any) -> None:
    """Make a synthetic suite, run on it, and score the results against the truth."""
    job = Pipeline(out, **options)
    description = job.folder / "suite" / "suite.toml"
    if description.exists() and not description.read_bytes().startswith(_HEADING.encode()):
        raise InputError(
            f"{description} is not the demo's, and would be overwritten; choose another --out"
        )
    print(_SYNTHETIC, flush=True)
    made = mira_titan.simulate(train, test, seed=options["seed"])
    job.fit(write(made, description.parent))
    job.emulate()

    result, truth = job.results[0], made.truth(0.0)
    error = result.mean - truth
    covered = np.mean((result.lower <= truth) & (truth <= result.upper))
    unsmoothed = np.nanmean((result.observed - truth) ** 2) ** 0.5
    job.notes.append(
        f"Fits against the synthetic truth: RMS error {np.nanmean(error**2) ** 0.5:.2g} dex, "
        f"95% coverage {covered:.1%}. The weighted mean of the runs has {unsmoothed:.2g} dex."
    )
    if tested := job.validations.get(_HELD_OUT):
        rows = [result.names.index(name) for name in tested.names]
        true = Validation(tested.names, tested.x, tested.error[:, 0] + error[rows], tested.sd[:, 0])
        job.notes.append(
            f"Emulator against that truth, on the {len(rows)} held out: RMS error "
            f"{true.mse**0.5:.2g} dex, 95% coverage {true.coverage:.1%}."
        )
    job.report("DGP.FCO demo on synthetic spectra", truth)
