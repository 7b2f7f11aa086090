"""A design and two rounds of `next_runs`, beside as many runs that fill the box.

With p parameters a round has 8p/3 runs, rounded down, and the first design twice that. The truth is
uniform in the box, which is also the prior. The noise is a share of the curves' RMS spread.
A trial of all seven simulators takes about five minutes.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import table
from ensemble_sets import POINTS, SIMULATORS, Simulator
from scipy.integrate import solve_ivp

import dgpfco_jax as dgp

ROUNDS, MAX_DRAWS = 2, 300
# The emulator's error bar is also scored at so many points throughout the box.
TEST_RUNS = 100


def pendulum(length: float, damping: float, angle: float) -> np.ndarray:
    """The angle of a damped pendulum, let go from rest."""

    def slope(_: float, y: np.ndarray) -> list[float]:
        return [y[1], -damping * y[1] - 9.81 / length * np.sin(y[0])]

    times = np.linspace(0.0, 5.0, POINTS + 1)[1:]
    return solve_ivp(slope, (0.0, 5.0), [angle, 0.0], t_eval=times, rtol=1e-8, atol=1e-10).y[0]


TRIED = {"pendulum": Simulator(pendulum, [(1, 2), (0.1, 0.6), (0.3, 1.2)])} | SIMULATORS


def trial(name: str, seed: int, noise: float) -> Iterator[dict[str, object]]:
    """A row for each parameter, with the scores of the box and of the next runs."""
    simulator, random = TRIED[name], np.random.default_rng([seed, list(TRIED).index(name)])
    bounds = {str(number): ends for number, ends in enumerate(simulator.bounds)}
    low, high = np.transpose(simulator.bounds)
    tests, tested = simulator.runs(TEST_RUNS, 99)
    true, sd = random.uniform(low, high), noise * np.sqrt(tested.var(axis=0).mean())
    truth, batch = simulator.curve(*true), 8 * len(bounds) // 3
    observed = random.normal(truth, sd)

    def calibrated(runs: pd.DataFrame) -> tuple[dgp.Emulator, dgp.Calibration]:
        curves = np.array([simulator.curve(*row) for row in runs.to_numpy()])
        emulator = dgp.Emulator.fit(runs, curves, progress=False)
        options = {"priors": bounds, "max_draws": MAX_DRAWS, "progress": False}
        return emulator, dgp.calibrate(emulator, observed, sd=sd, **options)

    def scores(runs: pd.DataFrame) -> pd.DataFrame:
        emulator, posterior = calibrated(runs)
        summary = posterior.summary()
        (at_truth, its_sd), (in_box, their_sd) = emulator.predict(true), emulator.predict(tests)
        found = {
            "width": (summary.upper - summary.lower) / (high - low),
            "held": (summary.lower < true) & (true < summary.upper),
            "converged": posterior.converged,
            "error": np.sqrt(np.mean((at_truth - truth) ** 2)) / sd,
            "covers_truth": np.mean(np.abs(at_truth - truth) < 1.96 * its_sd),
            "covers_box": np.mean(np.abs(in_box - tested) < 1.96 * their_sd),
        }
        return pd.DataFrame(found)

    runs = dgp.design(bounds, 2 * batch, seed)
    for _ in range(ROUNDS):
        runs = pd.concat([runs, calibrated(runs)[1].next_runs(batch)], ignore_index=True)
    both = scores(runs).join(scores(dgp.design(bounds, len(runs), seed)).add_prefix("box_"))
    both = both.assign(simulator=name, seed=seed, ratio=both.width / both.box_width)
    yield from both.reset_index().to_dict("records")


def summarised(rows: pd.DataFrame) -> pd.DataFrame:
    """The medians of sizes and the means of shares, for each simulator and for all."""
    sizes = ["ratio", "width", "box_width", "error", "box_error"]
    shares = ["held", "converged", "covers_truth", "covers_box"]
    how = dict.fromkeys(sizes, "median")
    how |= {prefix + name: "mean" for name in shares for prefix in ("", "box_")}
    every = pd.concat([rows, rows.assign(simulator="all")])
    return every.groupby("simulator", sort=False).agg(how).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TRIED), help="simulators")
    parser.add_argument("--trials", type=int, default=2)
    parser.add_argument("--first", type=int, default=0, help="the first trial's seed")
    parser.add_argument("--noise", type=float, default=0.001)
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", dgp.FitWarning)
    for seed in range(args.first, args.first + args.trials):
        rows += [row for name in args.names for row in trial(name, seed, args.noise)]
        table("next_runs", summarised(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
