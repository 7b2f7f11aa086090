"""`dgpfco run` at Mira-Titan's size and at ten times that: seconds and peak memory by stage.

The suites are synthetic, and the settings are the defaults. Name sizes such as 1170x3510 (curves by
points) to run only those. Memory is read from /proc, and so needs Linux.

`--short` tries only the patches: on a small suite, with the usual cache.
"""

import argparse
import contextlib
import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import common
import numpy as np
import pandas as pd

import dgpfco_jax as dgp
from dgpfco_jax import cli
from dgpfco_jax.cli import run
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.fitting import fit

SIZES = ("117x351", "1170x351", "117x3510", "1170x3510")
# The fewest curves of which one is held out.
SHORT = "20x40"
# The function behind each stage. What `Pipeline.fit` spends outside the others is its reading.
STAGES = {
    "read": (run.Pipeline, "fit"),
    "screen": (fit, "screen_suite"),
    "noise": (fit, "combine_suite"),
    "sample": (fit, "_sample"),
    "save": (run.netcdf, "save"),
    "train": (run, "trained"),
    "cross-validate": (run, "cross_validated"),
    "test": (run.Pipeline, "_test"),
    "report": (run.Pipeline, "report"),
}


class Meter:
    """Charges time and peak memory to the innermost stage that is under way."""

    def __init__(self) -> None:
        self.seconds, self.gigabytes = dict.fromkeys(STAGES, 0.0), dict.fromkeys(STAGES, 0.0)
        self._open: list[str] = []
        self._since = time.perf_counter()

    def _charge(self) -> None:
        now = time.perf_counter()
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e6
        for stage in self._open[-1:]:
            self.seconds[stage] += now - self._since
            self.gigabytes[stage] = max(self.gigabytes[stage], peak)
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
        self._since = now

    def around(self, stage: str, function: Callable) -> Callable:
        """The function, as a stage."""

        def measured(*args: object, **options: object) -> object:
            self._charge()
            self._open.append(stage)
            value = function(*args, **options)
            self._charge()
            self._open.pop()
            return value

        return measured


def write(size: str, folder: Path) -> None:
    """A suite that holds out 6 curves in 117, on a copy of the usual grid with so many points."""
    curves, points = map(int, size.split("x"))
    held_out, own = curves * 6 // 117, mira_titan.K
    grid = np.interp(np.linspace(0, own.size - 1, points), np.arange(own.size), own)
    with mock.patch.object(mira_titan, "K", grid), mock.patch.object(run, "K", grid):
        run.write(mira_titan.simulate(curves - held_out, held_out), folder)
    assert len(pd.read_csv(folder / "truth_z0.csv")) == points, "patching K has no effect"


def measure(size: str, folder: Path) -> list[dict[str, object]]:
    meter = Meter()
    with contextlib.ExitStack() as patches:
        for stage, (owner, name) in STAGES.items():
            timed = meter.around(stage, getattr(owner, name))
            patches.enter_context(mock.patch.object(owner, name, timed))
        assert cli.main(["run", str(folder), "--out", str(folder / "out"), "--no-progress"]) == 0
    missed = [stage for stage, seconds in meter.seconds.items() if not seconds]
    assert not missed, f"patching has no effect on the stages {missed}"
    print(size, "converged:", dgp.load(folder / "out/fit_z0.nc").diagnostics.converged.mean())
    return [
        {"size": size, "stage": stage, "seconds": meter.seconds[stage], "GB": gigabytes}
        for stage, gigabytes in meter.gigabytes.items()
    ]


def short() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(SHORT, Path(folder))
        common.table("scaling_short", measure(SHORT, Path(folder)))


def main(sizes: list[str]) -> None:
    context = multiprocessing.get_context("spawn")
    os.environ["DGPFCO_CACHE"] = ""  # For the processes below.
    for size in sizes:
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
        ):
            pool.submit(write, size, Path(folder)).result()
            rows = pd.DataFrame(pool.submit(measure, size, Path(folder)).result())
        common.table(f"scaling_{size}", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", default=SIZES, help="curves by points, as in 117x351")
    parser.add_argument("--short", action="store_true", help="try the patches, on a small suite")
    arguments = parser.parse_args()
    if arguments.short:
        short()
    else:
        main(arguments.sizes)
