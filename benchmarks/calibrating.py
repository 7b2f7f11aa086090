"""Calibration to runs that were left out, beside surmise; and JETSCAPE's real measurements.

Each run gets independent noise of 5% of the ensemble's spread at each point. Every method has a
uniform prior over the training runs' box. A run near its edge, or past it, is in no central
interval, so the prior's own interval is scored too.
It takes 15 to 40 minutes; name some ensembles to run only those.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from common import data, save, table
from ensemble_sets import REAL, Split, jetscape, jetscape_measurements, splits
from ensembles import surmise_emulator

import dgpfco_jax as dgp

NOISE = 0.05
# For surmise and the textbook simulators, so many runs of each fold or design are calibrated to.
FEW_RUNS = 4
# A short run of surmise's sampler. With 16 chains of 400 and 32 temperatures it takes a minute.
SURMISE_SAMPLER = {"sampler": "PTLMC", "theta0": None, "verbose": False, "nSamples": 1000}
SURMISE_SAMPLER |= {"nChains": 5, "samplesPerChain": 200, "nTemperatures": 3, "maxTemperature": 10}
# From data and their sd to draws of the parameters, and whether those are said to have converged.
Calibrator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]


def ours(part: Split) -> Calibrator:
    emulator = dgp.Emulator.fit(part.design, part.curves, progress=False)

    def calibrated(observed: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, float]:
        posterior = dgp.calibrate(emulator, observed, sd=sd, progress=False)
        return posterior.draws.to_numpy(), posterior.converged

    return calibrated


def prior_alone(part: Split) -> Calibrator:
    draws = np.linspace(part.design.min(axis=0), part.design.max(axis=0), 1001)
    return lambda *_: (draws, np.nan)


def surmise(part: Split) -> Calibrator:
    """Its emulator with the whole covariance, and its Langevin sampler with parallel tempering."""
    from surmise.calibration import calibrator

    unit = part.curves.std(axis=0)  # It refuses variances that are far from one.
    emulator = surmise_emulator(part.design, part.curves / unit, "PCGPwM")
    low, high, random = part.design.min(axis=0), part.design.max(axis=0), np.random.default_rng(0)

    class Box:
        @staticmethod
        def lpdf(theta: np.ndarray) -> np.ndarray:
            inside = ((theta >= low) & (theta <= high)).all(axis=1, keepdims=True)
            return np.where(inside, 0.0, -np.inf)

        @staticmethod
        def rnd(count: int) -> np.ndarray:
            return random.uniform(low, high, (count, low.size))

    def calibrated(observed: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, float]:
        x = np.arange(observed.size, dtype=float)[:, None]
        method = {"method": "directbayeswoodbury", "args": dict(SURMISE_SAMPLER)}
        y, variance = observed / unit, (sd / unit) ** 2
        found = calibrator(emu=emulator, y=y, x=x, thetaprior=Box, yvar=variance, **method)
        return found.theta.rnd(2000), np.nan

    return calibrated


def trials(
    parts: list[Split], method: Callable[[Split], Calibrator], most: int | None
) -> pd.DataFrame:
    """A row for each of the first `most` runs that each part leaves out."""
    rows = []
    for number, part in enumerate(parts):
        calibrated, sd = method(part), NOISE * part.curves.std(axis=0)
        for run, true in enumerate(part.new[:most]):
            observed = np.random.default_rng([number, run]).normal(part.truth[run], sd)
            start = time.perf_counter()
            try:
                draws, converged = calibrated(observed, sd)
            except np.linalg.LinAlgError as error:
                if method is not surmise:
                    raise
                print(f"surmise failed on run {run} of fold {number}: {error}", flush=True)
                continue
            seconds = time.perf_counter() - start
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
            holds = np.mean((lower < true) & (true < upper))
            width = np.mean((upper - lower) / np.ptp(part.design, axis=0))
            rows.append([run, holds, width, converged, seconds])
    return pd.DataFrame(rows, columns=["run", "holds", "width", "converged", "seconds"])


def scores(name: str, parts: list[Split]) -> Iterator[dict[str, object]]:
    """Ours and the prior's; and on a real ensemble, surmise's beside ours on a few runs."""
    most = None if name in REAL else FEW_RUNS
    if name not in REAL:  # Its designs share their test runs, so each starts from another.
        parts = [
            part._replace(new=part.new[i * FEW_RUNS :], truth=part.truth[i * FEW_RUNS :])
            for i, part in enumerate(parts)
        ]
    with warnings.catch_warnings(record=True):
        found = [("ours", trials(parts, ours, most)), ("prior", trials(parts, prior_alone, most))]
        if name in REAL:
            found.append(("ours", found[0][1].query(f"run < {FEW_RUNS}")))
            found.append(("surmise", trials(parts, surmise, FEW_RUNS)))
    for method, rows in found:
        means = rows[["holds", "width", "converged"]].mean().to_dict()
        yield {"method": method, "runs": len(rows), **means, "seconds": rows.seconds.median()}


def real_measurements() -> None:
    folder = data("ensembles") / "jetscape"
    observed, cov = jetscape_measurements(folder)
    posterior = dgp.calibrate(dgp.Emulator.fit(*jetscape(folder)), observed, cov=cov)
    print(posterior)
    table("jetscape", posterior.summary().reset_index())
    save(dgp.plots.corner(posterior).ravel(), "jetscape_corner")
    save([dgp.plots.calibration(posterior)], "jetscape_fit")


if __name__ == "__main__":
    wanted = sys.argv[1:]
    for name, parts in splits():
        if name in wanted or not wanted:
            table(f"calibrating_{name}", scores(name, parts))
    if "jetscape" in wanted or not wanted:
        real_measurements()
