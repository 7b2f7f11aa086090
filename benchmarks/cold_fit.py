"""`fit` on Mira-Titan at z = 0 with nothing compiled, beside another revision of the package.

    python benchmarks/cold_fit.py REVISION

The two take turns, each in a new process with an empty cache. Imports and reading are not timed.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import common
import numpy as np

ROOT, ROUNDS = Path(__file__).parents[1], 3
FIT = """
import sys, time
from dgpfco_jax import fit, load_suite
suite = load_suite(sys.argv[1])
start = time.perf_counter()
assert fit(suite, progress=False).converged
print(time.perf_counter() - start)
"""


def cold_seconds(checkout: Path | str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "DGPFCO_CACHE": cache, "JAX_COMPILATION_CACHE_DIR": ""}
        command = [sys.executable, "-c", FIT, common.data("mira-titan").resolve()]
        return float(subprocess.check_output(command, cwd=checkout, env=environment))


def main(revision: str) -> None:
    archive = subprocess.check_output(["git", "archive", revision, "dgpfco_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as other, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(other, filter="data")
        times = np.array([[cold_seconds(other), cold_seconds(ROOT)] for _ in range(ROUNDS)])
    table = {revision: times[:, 0], "this one": times[:, 1], "ratio": times[:, 0] / times[:, 1]}
    common.table("cold_fit", table)


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
