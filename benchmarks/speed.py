"""The whole `dgpfco fit` process against the paper's algorithm at SciPy's speed, and its parts."""

import os
import subprocess
import sys
import tempfile
import time

import common
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import dgpfco_jax as dgp
from dgpfco_jax._base.devices import cores
from dgpfco_jax.gp import kalman

PAPER_LIKELIHOODS, POINTS = 17_400, 351
# Run on a chosen number of cores, this prints the likelihood calls a second of a compiled fit.
RATE = """
import os, sys, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[2])])
import dgpfco_jax as dgp
from dgpfco_jax.fitting import fit as fitting
sample, rates = fitting._sample, []
def timed(*args):
    start, fits = time.perf_counter(), sample(*args)
    calls = sum(fit.diagnostics.likelihood_calls for fit in fits.values())
    rates.append(calls / (time.perf_counter() - start))
    return fits
fitting._sample, suite = timed, dgp.load_suite(sys.argv[1])
for _ in range(2):
    dgp.fit(suite, noise="paper", progress=False)
print(max(rates))
"""


def dense_likelihood_seconds() -> float:
    t, noise = np.linspace(0.0, 20.0, POINTS), 1e-4 * np.eye(POINTS)

    def likelihood() -> float:
        cov = kalman.correlation(np.abs(t[:, None] - t), np) + noise
        root = scipy.linalg.cholesky(cov, lower=True, check_finite=False)
        white = scipy.linalg.solve_triangular(root, np.sin(t), lower=True, check_finite=False)
        return -np.log(root.diagonal()).sum() - 0.5 * white @ white

    with threadpool_limits(1):
        return common.best_seconds(likelihood, rounds=300)


def process(noise: str, cache: str, out: str) -> tuple[float, float]:
    """The seconds and the peak gigabytes of one command."""
    arguments = ["fit", common.data("mira-titan"), "--noise", noise, "--out", f"{out}/fit.nc"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "dgpfco_jax", *arguments, "--no-progress"]
    with subprocess.Popen(
        command, env=common.with_cache(cache), stdout=subprocess.DEVNULL
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    if status or not dgp.load(f"{out}/fit.nc").converged:
        sys.exit("the fit failed, or did not converge")
    return seconds, usage.ru_maxrss / 1e6


def main() -> None:
    suite = dgp.load_suite(common.data("mira-titan"))
    one = dense_likelihood_seconds()
    baseline = one * PAPER_LIKELIHOODS * len(suite) / cores()
    rows = [{"run": f"dense baseline, {1e6 * one:.0f} µs a likelihood", "seconds": baseline}]
    for noise in ("paper", "joint"):
        with tempfile.TemporaryDirectory() as folder:
            for cache in ("cold", "cached"):
                seconds, memory = process(noise, f"{folder}/cache", folder)
                rows.append(
                    {"run": f"dgpfco fit, {noise}, {cache}", "seconds": seconds, "GB": memory}
                )
    for noise in ("paper", "joint"):
        for label, data in (("117 curves", suite), ("one curve", suite.select("M001"))):
            seconds = common.best_seconds(
                lambda data=data, noise=noise: dgp.fit(data, noise=noise, progress=False), rounds=2
            )
            rows.append({"run": f"compiled fit, {noise}, {label}", "seconds": seconds})
    ratios = [baseline / row["seconds"] if "one curve" not in row["run"] else None for row in rows]
    common.table("speed", [{**row, "ratio": r} for row, r in zip(rows, ratios, strict=True)])

    if hasattr(os, "sched_setaffinity") and cores() > 1:
        command = [sys.executable, "-c", RATE, common.data("mira-titan")]
        rates = {1: 0.0, 2: 0.0}
        for n in (1, 2, 1, 2):  # In turn, so that a slow spell of the machine hits both.
            rates[n] = max(rates[n], float(subprocess.check_output([*command, str(n)])))
        rows = [{"cores": n, "calls a second": r, "ratio": r / rates[1]} for n, r in rates.items()]
        common.table("cores", rows)


if __name__ == "__main__":
    main()
