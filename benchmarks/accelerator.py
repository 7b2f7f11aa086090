"""The kernels that one device would run in sequence for a redshift of Mira-Titan, by solver.

A real fit, with one worker and all 117 curves at once, says how often each program is called.
Each is then compiled here, for the CPU, and its kernels are counted. No time is measured.

The parallel solver is slow on a CPU. So while its calls are counted, the sequential one does its
arithmetic, which gives the same numbers but for rounding.
"""

import collections
from unittest import mock

import common
import jax
import pandas as pd
from kernels import kernels_and_flops

import dgpfco_jax as dgp
from dgpfco_jax import gp
from dgpfco_jax._base.compiling import Program
from dgpfco_jax.sampling import pace

STAGES = {"prepare": "prepare", "advance": "advance", "_moments": "summaries"}


def calls_of_a_fit(suite: dgp.Suite, solver: str) -> tuple[collections.Counter, dict]:
    """How often each program is called, and its last arguments."""
    counts, arguments = collections.Counter(), {}

    def counted(program: Program, *args: object) -> object:
        counts[program] += 1
        arguments[program] = args
        return program.jitted(*args)

    with (
        mock.patch.multiple(Program, __call__=counted, compile=lambda *_: None),
        mock.patch.object(pace, "cores", return_value=1),
        mock.patch.object(gp, "parallel", gp.markov),
    ):
        assert dgp.fit(suite, solver=solver, chunk_size=len(suite), progress=False).converged
    jax.clear_caches()  # They hold the stand-in.
    return counts, arguments


def main() -> None:
    suite, rows = dgp.load_suite(common.data("mira-titan")), []
    for solver in ("sequential", "parallel"):
        counts, arguments = calls_of_a_fit(suite, solver)
        for program, calls in counts.items():
            stage = next((v for k, v in STAGES.items() if program.function.__name__.startswith(k)))
            with jax.enable_x64(True):
                compiled = program.jitted.lower(*arguments[program]).compile()
            kernels, flops = calls * kernels_and_flops(compiled.as_text())
            memory = compiled.memory_analysis()
            used = memory.temp_size_in_bytes + memory.argument_size_in_bytes
            rows.append(
                {"solver": solver, "stage": stage, "calls": calls, "kernels": kernels}
                | {"GFlop": flops / 1e9, "GB": (used + memory.output_size_in_bytes) / 1e9}
            )
    common.table("accelerator_stages", rows)
    totals = pd.DataFrame(rows).groupby("solver", sort=False)
    totals = totals.agg({"kernels": "sum", "GFlop": "sum", "GB": "max"}).reset_index()
    common.table("accelerator", totals.assign(fewer=totals.kernels[0] / totals.kernels))


if __name__ == "__main__":
    main()
