"""Calibration to runs that were left out, beside surmise; and JETSCAPE's real measurements.

Each run gets independent noise of 5% of the ensemble's spread at each point. Every method has a
uniform prior over the training runs' box. A run near its edge, or beyond, is in no central interval,
so the prior's own interval is scored too. About 40 minutes; name some ensembles to run only those.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from common import data, save, table
from ensemble_sets import REAL, Split, jetscape, jetscape_measurements, splits
from ensembles import surmise_emulator

import dgpfco_jax as dgp

NOISE = 0.05
# Of each textbook simulator, so many runs are calibrated to for each design.
TEXTBOOK_RUNS = 6
SURMISE_SAMPLER = {"sampler": "PTLMC", "theta0": None, "verbose": False, "nSamples": 2000}
SURMISE_SAMPLER |= {
    "nChains": 16,
    "samplesPerChain": 400,
    "nTemperatures": 32,
    "maxTemperature": 30,
}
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

    emulator = surmise_emulator(part.design, part.curves, "PCGPwM")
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
        found = calibrator(emu=emulator, y=observed, x=x, thetaprior=Box, yvar=sd**2, **method)
        return found.theta.rnd(2000), np.nan

    return calibrated


def trials(
    parts: list[Split], method: Callable[[Split], Calibrator], most: int | None
) -> Iterator[list[float]]:
    """For each run: the share of parameters held, the relative width, the verdict and the time."""
    random = np.random.default_rng(0)
    for number, part in enumerate(parts):
        calibrated, sd = method(part), NOISE * part.curves.std(axis=0)
        chosen = slice(None) if most is None else slice(number * most, (number + 1) * most)
        for true, curve in zip(part.new[chosen], part.truth[chosen], strict=True):
            start = time.perf_counter()
            draws, converged = calibrated(random.normal(curve, sd), sd)
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
            held, width = (
                (lower < true) & (true < upper),
                (upper - lower) / np.ptp(part.design, axis=0),
            )
            yield [held.mean(), width.mean(), converged, time.perf_counter() - start]


def scored(
    name: str, parts: list[Split], method: Callable[[Split], Calibrator]
) -> dict[str, object]:
    with warnings.catch_warnings(record=True):
        found = np.array(list(trials(parts, method, None if name in REAL else TEXTBOOK_RUNS)))
    held, width, converged, _ = found.mean(axis=0)
    row = {"holds": held, "width": width, "converged": converged, "seconds": np.median(found[:, 3])}
    return {"ensemble": name, "method": method.__name__, "runs": len(found)} | row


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
            methods = [ours, surmise, prior_alone] if name in REAL else [ours, prior_alone]
            table(f"calibrating_{name}", [scored(name, parts, method) for method in methods])
    real_measurements()
