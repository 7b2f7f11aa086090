"""`fit` with nothing compiled and then again, beside another revision of the package.

    python benchmarks/cold_fit.py REVISION [small] [mira-titan]

The two take turns, each in a new process with an empty cache, and the best of the rounds counts.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import pandas as pd

ROUNDS = 5
FIT = """
import json, resource, sys, time
times = [time.perf_counter()]
import numpy as np
from dgpfco_jax import fit, load_suite
times.append(time.perf_counter())
x = np.linspace(0.0, 2.0, 40)
runs = np.sin(3 * x**2) + np.random.default_rng(0).normal(0, 0.1, (6, 40))
data = [load_suite(sys.argv[1])] if sys.argv[1:] else [x, runs]
for seed in range(2 if sys.argv[1:] else 11):
    times.append(time.perf_counter())
    assert fit(*data, seed=seed, progress=False).converged
imports, _, cold, *warm = np.diff([*times, time.perf_counter()])
print(json.dumps({
    "cold, with imports [s]": imports + cold,
    "cold [s]": cold,
    "warm [s]": np.mean(warm),
    "peak memory [GB]": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
}))
"""


def measure(checkout: Path | str, case: str) -> dict[str, float]:
    command = [
        sys.executable,
        "-c",
        FIT,
        *([] if case == "small" else [common.data(case).resolve()]),
    ]
    with tempfile.TemporaryDirectory() as cache:
        environment = common.with_cache(cache)
        return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def main(revision: str, *cases: str) -> None:
    with common.checkout(revision) as other:
        for case in cases or ("small", "mira-titan"):
            rounds = [(measure(other, case), measure(common.ROOT, case)) for _ in range(ROUNDS)]
            theirs, ours = (pd.DataFrame(side).min() for side in zip(*rounds, strict=True))
            table = {case: ours.index, revision: theirs, "this one": ours, "ratio": theirs / ours}
            common.table(f"cold_fit_{case}", table)


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
