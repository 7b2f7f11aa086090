"""Curves that a Gaussian guide fits badly: their posteriors, and what they cost a batch.

    python benchmarks/hard_curves.py REVISION

Default fits, on several seeds, are set beside long chains of that git revision. A miss is the
distance between their posterior means, over the Monte Carlo error that ArviZ gives for it. If the
chains are right and their effective sample sizes honest, the misses have an RMS of one.
"""

import pickle
import subprocess
import sys
from typing import Any

import arviz as az
import common
import numpy as np

import dgpfco_jax as dgp

SEEDS, NOISE_SD = 8, 0.03
X = np.linspace(0.0, 1.0, 80)
HARD = {
    "step": 1.0 * (X > 0.4),
    "kink": np.abs(X - 0.5),
    "ramp": np.clip(4 * X - 2, 0, 1),
    "narrow peak": np.exp(-0.5 * ((X - 0.6) / 0.02) ** 2),
    "no signal": 0.0 * X,
}
LONG = {"chains": 8, "draws": 8000, "max_iterations": 60_000, "seed": 1000}
# It takes the arguments of `fit`, and gives back each curve's posterior, mean and sd.
LONG_FIT = """
import pickle, sys
import dgpfco_jax as dgp
x, runs, options = pickle.load(sys.stdin.buffer)
fits = dgp.fit(x, runs, progress=False, **options)
found = {name: (fits[name].to_arviz().posterior, fits[name].mean, fits[name].sd) for name in runs}
pickle.dump(found, sys.stdout.buffer)
"""


def noisy(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {name: y + random.normal(0.0, NOISE_SD, (5, X.size)) for name, y in curves.items()}


def mean_and_error(posterior: Any, site: str) -> tuple[float, float]:
    """Of the site's log."""
    draws = np.log(posterior[site].to_numpy())
    return draws.mean(), np.asarray(az.mcse(draws)).item()


def posteriors(revision: str) -> None:
    runs, rows = noisy(HARD), []
    with common.checkout(revision) as other:
        given = pickle.dumps((X, runs, LONG))
        long = subprocess.check_output([sys.executable, "-c", LONG_FIT], input=given, cwd=other)
    results = [dgp.fit(X, runs, seed=seed, progress=False) for seed in range(SEEDS)]
    for name, (posterior, mean, sd) in pickle.loads(long).items():
        fits = [result[name] for result in results]
        row = {"curve": name, "converged": np.mean([fit.converged for fit in fits])}
        row["iterations"] = np.median([fit.fits[name].diagnostics.iterations for fit in fits])
        for site in ("theta_s", "theta_w"):
            centre, its_error = mean_and_error(posterior, site)
            found = [mean_and_error(fit.to_arviz().posterior, site) for fit in fits]
            misses = [(value - centre) / np.hypot(error, its_error) for value, error in found]
            row[f"RMS miss, {site}"] = np.sqrt(np.mean(np.square(misses)))
        row["worst mean [sd]"] = max(np.abs((fit.mean - mean) / sd).max() for fit in fits)
        row["worst sd [share]"] = max(np.abs(fit.sd / sd - 1.0).max() for fit in fits)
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
