"""Curves that a Gaussian guide fits badly: their posteriors, and what they cost a batch.

    python benchmarks/hard_curves.py REVISION

Default fits, pooled over seeds, are set beside long chains of that git revision. Distances are in
posterior sds. The scatter is that of the seeds' means of log θ, over the Monte Carlo error that
ArviZ gives each. It is near one if the effective sample sizes are honest.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import common
import numpy as np

import dgpfco_jax as dgp

NOISE_SD = 0.03
X = np.linspace(0.0, 1.0, 80)
HARD = {
    "step": 1.0 * (X > 0.4),
    "kink": np.abs(X - 0.5),
    "ramp": np.clip(4 * X - 2, 0, 1),
    "narrow peak": np.exp(-0.5 * ((X - 0.6) / 0.02) ** 2),
    "no signal": 0.0 * X,
}
LONG = [{"chains": 8, "draws": 4000, "seed": 1000 + seed} for seed in range(4)]
DEFAULT = [{"seed": seed} for seed in range(12)]
# For each set of options, this gives each curve's draws of log θ, its mean, sd and iterations.
FITS = """
import pickle, sys
import numpy as np
import dgpfco_jax as dgp
x, runs, each = pickle.load(sys.stdin.buffer)
found = {name: [] for name in runs}
for options in each:
    result = dgp.fit(x, runs, progress=False, **options)
    assert result.converged
    for name, fit in result.fits.items():
        logs = np.log([fit.trace["theta_s"], fit.trace["theta_w"]])
        found[name].append((logs, result[name].mean, result[name].sd, fit.diagnostics.iterations))
pickle.dump({name: [*map(np.array, zip(*found[name]))] for name in runs}, sys.stdout.buffer)
"""


def noisy(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {name: y + random.normal(0.0, NOISE_SD, (5, X.size)) for name, y in curves.items()}


def fits(checkout: Path | str, options: list[dict]) -> dict[str, list[np.ndarray]]:
    given, command = pickle.dumps((X, noisy(HARD), options)), [sys.executable, "-c", FITS]
    return pickle.loads(subprocess.check_output(command, input=given, cwd=checkout))


def posteriors(revision: str) -> None:
    with common.checkout(revision) as other:
        long, rows = fits(other, LONG), []
    for name, (logs, means, sds, iterations) in fits(common.ROOT, DEFAULT).items():
        long_logs, long_means, long_sds, _ = long[name]
        row = {"curve": name, "iterations": np.median(iterations)}
        for i, site in enumerate(("θ_S", "θ_W")):
            errors = np.ravel([az.mcse(draws) for draws in logs[:, i]])
            row[f"log {site}"] = (logs[:, i].mean() - long_logs[:, i].mean()) / long_logs[
                :, i
            ].std()
            row[f"{site} scatter"] = logs[:, i].mean(axis=(1, 2)).std(ddof=1) / errors.mean()
        sd = long_sds.mean(axis=0)
        row["curve, at worst"] = np.abs((means.mean(axis=0) - long_means.mean(axis=0)) / sd).max()
        row["its sd, at worst"] = np.abs(sds.mean(axis=0) / sd - 1.0).max()
        rows.append(row)
    common.table("hard_curves", rows)


def batches() -> None:
    waves = {f"wave {rate}": np.sin(rate * X) for rate in range(3, 13)}
    slow = {name: HARD[name] for name in ("step", "ramp")}
    rows = []
    for runs in map(noisy, (waves, slow | waves, slow)):
        together, apart = (
            common.best_seconds(
                lambda parts=parts: [dgp.fit(X, part, progress=False).mean for part in parts],
                rounds=3,
            )
            for parts in ([runs], [{name: runs[name]} for name in runs])
        )
        row = {"curves": len(runs), "slow ones": len(runs.keys() & slow)}
        rows.append(
            row | {"batch [s]": together, "one by one [s]": apart, "ratio": apart / together}
        )
    common.table("slow_curves_in_a_batch", rows)


if __name__ == "__main__":
    posteriors(*sys.argv[1:] or sys.exit(__doc__))
    batches()
