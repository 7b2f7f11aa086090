"""The launches of a fit of Mira-Titan on an H100, by solver, counted on a machine with no GPU.

    pip install jax-cuda13-plugin jax-cuda13-pjrt  # At the version of JAX and jaxlib.
    XLA_FLAGS=--xla_gpu_cuda_data_dir=CUDA python benchmarks/accelerator.py

CUDA is a toolkit's folder, with ptxas and libdevice. A real fit, in an accelerator's batches, says
how often each program is called. The sequential filter does its arithmetic, which gives the same
numbers but for rounding. XLA then compiles each program for an H100, and its kernels are counted:
each fusion, copy or library call is one, and a loop counts for every trip. No time is measured.
It takes a quarter of an hour.

`--short` only counts the calls, for one small curve. It needs neither data nor CUDA.
"""

import argparse
import collections
import functools
import re
from collections.abc import Callable
from typing import Any
from unittest import mock

import common
import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import dgpfco_jax as dgp
from dgpfco_jax import gp
from dgpfco_jax._base.compiling import Program
from dgpfco_jax.sampling import programs, runner

STAGES = {"prepare_many": "guides", "advance": "sampling", "_moments_of_many": "summaries"}
CARD = "NVIDIA H100 80GB HBM3"
H100 = f"""gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 fpus_per_core: 128
  shared_memory_per_core: 233472 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  clock_rate_ghz: 1.98 device_memory_size: 84942979072 cuda_compute_capability {{ major: 9 }}
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 name: "{CARD}"
  driver_version: "13.0.0" runtime_version: "13.0.0"
}}
platform_name: "CUDA" dnn_version_info {{ major: 9 }} device_description_str: "{CARD}"
"""
_LAUNCH = re.compile(r" (fusion|custom-call|copy|sort|async)(-start)?\(")


def for_an_h100(function: Callable, *arguments: Any) -> jax.stages.Compiled:
    [card] = topologies.get_topology_desc("", "cuda", target_config=H100, topology="1x1x1").devices
    where = jax.sharding.make_single_device_sharding(card)
    types = jax.tree.map(jax.typeof, arguments)
    types = jax.tree.map(lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=where), types)
    named = jax.sharding.AbstractDevice(CARD, None, "cuda")
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=named)):
        return jax.jit(function).lower(*types).compile()


def launches(text: str) -> int:
    """Those of one call of a compiled program, whose loops must all have a fixed length."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def of_line(line: str) -> int:
        if loop := re.search(r" while\(.*body=%?([\w.\-]+)", line):
            return int(re.findall(r'"known_trip_count":\{"n":"(\d+)"', line)[0]) * count(loop[1])
        call = re.search(r" call\(.*to_apply=%?([\w.\-]+)", line)
        return count(call[1]) if call else bool(_LAUNCH.search(line))

    def count(name: str) -> int:
        return sum(map(of_line, bodies[name].splitlines()))

    return count(re.findall(r"^ENTRY %?([\w.\-]+)", text, re.M)[0])


def calls_of_a_fit(suite: dgp.Suite | dgp.Source, solver: str) -> tuple[collections.Counter, dict]:
    """How often each program is called, and its last arguments."""
    counts, arguments = collections.Counter(), {}
    stand_in = mock.Mock(wraps=gp.sequential)

    def counted(program: Program, *args: object) -> object:
        counts[program] += 1
        arguments[program] = args
        return program.jitted(*args)

    with (
        mock.patch.multiple(Program, __call__=counted, compile=lambda *_: None),
        mock.patch.object(runner, "on_accelerator", return_value=True) as on_accelerator,
        mock.patch.object(gp.fused, "fault", return_value=None) as fault,
        mock.patch.dict(gp.SOLVERS, {solver: stand_in}),
    ):
        assert dgp.fit(suite, solver=solver, progress=False).converged
    jax.clear_caches()  # They hold the stand-in.
    assert on_accelerator.called, "patching on_accelerator has no effect"
    assert fault.called or solver != "fused", "patching fused.fault has no effect"
    assert stand_in.method_calls, "patching SOLVERS has no effect"
    called = {program.function.__name__ for program in counts}
    assert called == set(STAGES), f"the programs that were called are {called}"
    return counts, arguments


def short() -> None:
    x = np.linspace(0.0, 1.0, 12)
    runs = np.sin(4.0 * x) + np.random.default_rng(0).normal(0.0, 0.1, (6, x.size))
    counts, _ = calls_of_a_fit(dgp.Source(x, runs, sd=0.1), "fused")
    rows = [{"stage": STAGES[one.function.__name__], "calls": n} for one, n in counts.items()]
    common.table("accelerator_short", rows)


def main(solvers: list[str]) -> None:
    suite, rows = dgp.load_suite(common.data("mira-titan")), []
    for solver in solvers:
        counts, arguments = calls_of_a_fit(suite, solver)
        for program, calls in counts.items():
            static = sum(isinstance(argument, str | int) for argument in arguments[program])
            function = functools.partial(program.function, *arguments[program][:static])
            with jax.enable_x64(True):
                compiled = for_an_h100(function, *arguments[program][static:])
            each, memory = launches(compiled.as_text()), compiled.memory_analysis()
            used = memory.temp_size_in_bytes + memory.argument_size_in_bytes
            row = {"solver": solver, "stage": STAGES[program.function.__name__], "calls": calls}
            row |= {"launches": calls * each, "GB": (used + memory.output_size_in_bytes) / 1e9}
            if program is programs.advance:
                row["a step"] = each / programs.BLOCK_STEPS
            rows.append(row)
    common.table("accelerator_stages", rows)
    totals = pd.DataFrame(rows).groupby("solver", sort=False)
    common.table("accelerator", totals.agg({"launches": "sum", "GB": "max"}).reset_index())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solvers", nargs="*", default=["parallel", "fused"])
    parser.add_argument("--short", action="store_true", help="try the patches, on one curve")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    if options.short:
        short()
    else:
        main(options.solvers)
