"""The default fit of a few replicates, beside their mean with Student's interval and a spline.

Every set of `replicate_sets` is tried at 3, 5 and 10 runs. Each part can run alone.
`--short` tries only the patches of `constants`, on a few simulated curves.
"""

import argparse
import importlib
import itertools
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple
from unittest import mock

import common
import numpy as np
import pandas as pd
import replicate_sets as sets
from scipy import stats
from scipy.interpolate import make_smoothing_spline

import dgpfco_jax as dgp
from dgpfco_jax.noise.outliers import odd_runs, screen

RUNS = (3, 5, 10)
NAMES = (*sets.REAL, *sets.SIMULATED)
# The curve's summary settles long before R-hat does, and there are thousands of curves here.
QUICK = {"max_iterations": 200, "progress": False}
MISS_RATE = 0.05
# The sets and numbers of runs of `--short`. With the default seed, two damaged samples of each
# reach every constant below: they have a run on another scale, a dead run and a merely wild one.
SHORT = (("gain", 5), ("smooth runs", 5))

# Other values to try for constants of `dgpfco_jax`. Some of them switch a mechanism off.
ALTERNATIVES: dict[str, tuple] = {
    "noise.departures._MIN_POINTS": (np.inf,),
    "noise.departures._SHARE_LEFT": (0.03, 0.3),
    "noise.departures._WINDOW": (3, 10_000),
    "noise.joint.learning._MODEL_WORTH": (0.01, 8.0, 1e9),
    "noise.joint.learning._UNSURE_ALONE": (np.inf,),
    "noise.joint.run_noise._WHITE_FLOOR": (0.0, 0.1),
    "noise.joint.run_noise.BLUR": (0.03, 0.3),
    "noise.joint.run_noise._LEARNT_SD": ((),),
    "noise.outliers._WILD_DISTANCE": (4.0, 9.0),
    "noise.outliers._WILD_CHANCE": (1e-7, 1e-3),
    "noise.outliers._LEAST_DISTANCE": (1.5, 4.0),
    "noise.outliers._BROKEN_FACTOR": (3.0, np.inf),
    "noise.outliers._FLAT": (0.0,),
    "noise.outliers._FAR_FROM_MEDIAN": (4.0, 8.0),
    "noise.outliers._FAR_FROM_OTHERS": (0.0, 8.0),
    "fitting.fit._PRIOR_SD": ({"joint": 1.0}, {"joint": 4.0}),
}

Study = dict[tuple[str, int], sets.Samples]


class Interval(NamedTuple):
    """Estimates and their 95% intervals, each (sample, n)."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def coverage(self, truth: np.ndarray) -> float:
        """The share of the true values inside their intervals."""
        return np.mean((self.lower <= truth) & (truth <= self.upper))

    def widened(self, error: np.ndarray) -> "Interval":
        """With an independent error of this half width."""
        below, above = (np.hypot(end - self.mean, error) for end in (self.lower, self.upper))
        return Interval(self.mean, self.mean - below, self.mean + above)

    def rms(self, truth: np.ndarray) -> float:
        """The root mean square error."""
        return np.sqrt(np.mean((self.mean - truth) ** 2))

    def score(self, truth: np.ndarray) -> np.ndarray:
        """Each sample's interval score (Gneiting and Raftery, 2007): the width, plus the misses."""
        miss = np.maximum(self.lower - truth, 0.0) + np.maximum(truth - self.upper, 0.0)
        return np.mean(self.upper - self.lower + 2.0 / MISS_RATE * miss, axis=1)


def study(count: int, seed: int, names: Iterable[str] = NAMES) -> Study:
    return {key: sets.samples(*key, count, seed) for key in itertools.product(names, RUNS)}


def student(runs: np.ndarray) -> Interval:
    mean = runs.mean(axis=1)
    half = stats.t.ppf(1.0 - MISS_RATE / 2, runs.shape[1] - 1) * stats.sem(runs, axis=1)
    return Interval(mean, mean - half, mean + half)


def spline(x: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """A smoothing spline through each sample's mean, by generalised cross-validation."""
    return np.array([make_smoothing_spline(x, mean)(x) for mean in runs.mean(axis=1)])


def fits(samples: Study, **options: object) -> dict[tuple[str, int], dgp.Result]:
    """Every sample of every set, in one call."""
    names = {key: [f"{key}, {i}" for i in range(len(one.runs))] for key, one in samples.items()}
    curves = {
        name: dgp.Source(one.x, runs)
        for key, one in samples.items()
        for name, runs in zip(names[key], one.runs, strict=True)
    }
    fit = dgp.fit(curves, **QUICK, **options)
    return {key: fit[its_names] for key, its_names in names.items()}


def fitted(samples: Study, **options: object) -> dict[tuple[str, int], Interval]:
    return {
        key: Interval(fit.mean, fit.lower, fit.upper)
        for key, fit in fits(samples, **options).items()
    }


def _compare(title: str, samples: Study) -> None:
    """Coverage; and the RMS error and the interval score, over the plain mean's."""
    rows = []
    for (name, runs), ours in fitted(samples).items():
        x, values, truth = samples[name, runs]
        plain = student(values)
        rows.append(
            {
                "set": name,
                "runs": runs,
                "coverage": ours.coverage(truth),
                "Student's": plain.coverage(truth),
                "RMS": ours.rms(truth) / plain.rms(truth),
                "spline's RMS": plain._replace(mean=spline(x, values)).rms(truth)
                / plain.rms(truth),
                "interval score": ours.score(truth).mean() / plain.score(truth).mean(),
            }
        )
    table = pd.DataFrame(rows)
    by_set = table.drop(columns="runs").groupby("set", sort=False).mean()
    common.table(title, by_set.reset_index())
    common.table(f"{title}_by_runs", table.drop(columns="set").groupby("runs").mean().reset_index())


def scores(seed: int, count: int = 60) -> None:
    """On the sets that chose the constants."""
    _compare("against_mean", study(count, seed))


def held_out(seed: int, count: int = 60) -> None:
    """On the sets that chose nothing."""
    _compare("against_mean_held_out", study(count, seed, sets.HELD_OUT))


def _weights(x: np.ndarray, random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """The (count, n) weights of each kind of quantity, between random x."""
    change, area, ranges = np.zeros((3, count, x.size))
    for i in range(count):
        change[i, np.sort(random.choice(x.size, 2, replace=False))] = -1.0, 1.0
        first, last = np.sort(random.choice(x.size, 2, replace=False))
        # Over the range's width, so that short ranges count as much in the score.
        halves = np.diff(x[first : last + 1]) / 2.0 / (x[last] - x[first])
        area[i, first : last + 1] = np.append(halves, 0.0) + np.append(0.0, halves)
        a, b, c, d = np.sort(random.choice(x.size, 4, replace=False))
        ranges[i, a : b + 1], ranges[i, c : d + 1] = -1.0 / (b + 1 - a), 1.0 / (d + 1 - c)
    return {"change": change, "area": area, "two ranges": ranges}


def contrasts(seed: int, count: int = 20) -> None:
    """The change between two x, the area over a range, and the difference of two ranges' means.

    The truth is a mean of few other runs, so each interval is also scored with that error added.
    """
    samples = {
        (name, runs): sets.samples(name, runs, count, seed)
        for name, runs in itertools.product((*sets.REAL, *sets.HELD_OUT), (5, 10, 30))
        if len(sets.population(name)[1]) >= runs + 10
    }
    random, rows = np.random.default_rng(seed), []
    for (name, runs), fit in fits(samples).items():
        (x, values, curves), draws = samples[name, runs], fit.draws(512)
        everyone = sets.population(name)[1]
        for quantity, weights in _weights(x, random, 40).items():
            truth, drawn = curves @ weights.T, draws @ weights.T
            ours = Interval(drawn.mean(axis=0), *np.quantile(drawn, [0.025, 0.975], axis=0))
            plain = student(values @ weights.T)
            error = 1.96 * np.std(everyone @ weights.T, axis=0) / np.sqrt(len(everyone) - runs)
            row = {"held out": name in sets.HELD_OUT, "set": name, "runs": runs}
            rows.append(
                row
                | {
                    "quantity": quantity,
                    "coverage": ours.coverage(truth),
                    "Student's": plain.coverage(truth),
                    "interval score": ours.score(truth).mean() / plain.score(truth).mean(),
                    "with the truth's error": ours.widened(error).coverage(truth),
                    "Student's with it": plain.widened(error).coverage(truth),
                }
            )
    table = pd.DataFrame(rows)
    for title, keys in (("_by_set", ["set", "quantity"]), ("", ["held out", "quantity", "runs"])):
        means = table.groupby(keys, sort=not title)[list(table.columns[4:])].mean()
        common.table(f"against_mean_contrasts{title}", means.reset_index())


def _alarms(samples: sets.Samples) -> np.ndarray:
    """The shares of samples that lose a run, have an odd run named, and have a value replaced."""
    found = []
    for runs in samples.runs:
        sources, wild = screen([dgp.Source(samples.x, runs)])
        is_run = [np.isnan(one.x) for one in wild]
        found.append([any(is_run), bool(odd_runs(sources)), not all(is_run)])
    return np.mean(found, axis=0)


def alarms(seed: int, count: int = 300) -> None:
    """How often clean samples raise an alarm."""
    makers: dict[str, Callable[[int], sets.Samples]] = {
        name: lambda runs, name=name: sets.samples(name, runs, count, seed)
        for name in (*NAMES, *sets.HELD_OUT)
    }
    random = np.random.default_rng(seed)
    for spread in (0.05, 1.0, 3.0, 30.0):
        makers[f"smooth runs, spread {spread:g}"] = lambda runs, spread=spread: sets.smooth_runs(
            random, 3 * count, runs, spread
        )
    shares = {
        name: np.mean([_alarms(make(r)) for r in RUNS], axis=0) for name, make in makers.items()
    }
    for title, names in (("real sets", sets.REAL), ("held-out sets", sets.HELD_OUT)):
        shares[title] = np.mean([shares[name] for name in names], axis=0)
    table = pd.DataFrame(shares, ["lose a run", "name an odd run", "replace a value"]).T
    common.table("against_mean_alarms", table.reset_index(names="set"))


def dirty(seed: int, count: int = 8) -> None:
    """The median, over sets, of the RMS error over that of the mean of the undamaged runs."""
    samples, rows = study(count, seed), []
    for fault in sets.FAULTS:
        damaged = {key: sets.damaged(one, [fault], seed) for key, one in samples.items()}
        for key, ours in fitted(damaged).items():
            truth = samples[key].truth
            usual = student(samples[key].runs).rms(truth)
            rows.append(
                {
                    "fault": fault,
                    "runs": key[1],
                    "RMS": ours.rms(truth) / usual,
                    "the mean's RMS": student(damaged[key].runs).rms(truth) / usual,
                    "coverage": ours.coverage(truth),
                }
            )
    by_fault = pd.DataFrame(rows).groupby(["fault", "runs"], sort=False)
    summary = by_fault.agg({"RMS": "median", "the mean's RMS": "median", "coverage": "mean"})
    common.table("against_mean_dirty", summary.reset_index())


def constants(seed: int, count: int = 12, short: bool = False) -> None:
    """Vary each constant alone, and choose its value with each set left out in turn.

    A third of the samples are damaged. The loss of a set is the log of its interval score over
    Student's on the undamaged runs, averaged over the numbers of runs.
    """
    clean = {key: sets.samples(*key, 2, seed) for key in SHORT} if short else study(count, seed)
    faults = [*sets.FAULTS, *[None] * (2 * len(sets.FAULTS))]
    samples = {key: sets.damaged(one, faults, seed) for key, one in clean.items()}

    def losses() -> pd.Series:
        # Curves that a constant leaves as they were are not sampled again.
        found = fitted(samples, checkpoint=common.OUT / "checkpoint")
        ratios = {
            key: found[key].score(truth).mean() / student(runs).score(truth).mean()
            for key, (_, runs, truth) in clean.items()
        }
        return np.log(pd.Series(ratios)).groupby(level=0).mean()

    present, rows = losses(), []
    for path, values in ALTERNATIVES.items():
        module_name, constant = path.rsplit(".", 1)
        module = importlib.import_module(f"dgpfco_jax.{module_name}")
        tried = {f"{getattr(module, constant)} (ours)": present}
        common.require_read(module, constant, losses)
        for value in values[:1] if short else values:
            with mock.patch.object(module, constant, value):
                tried[str(value)] = losses()
        change = pd.DataFrame(tried).sub(present, axis=0)
        chosen = (change.sum() - change).idxmin(axis=1)
        left_out = np.mean([change.at[name, value] for name, value in chosen.items()])
        for value in change:
            rows.append(
                {
                    "constant": path,
                    "value": value,
                    "mean change": change[value].mean(),
                    "its error": stats.sem(change[value]),
                    "worst change": change[value].max(),
                    "times chosen": np.sum(chosen == value),
                    "change, left out": left_out,
                }
            )
        if not short:  # After each constant, since the whole takes long.
            common.table("against_mean_constants", rows)
    if short:
        common.table("against_mean_short", rows)


PARTS = {part.__name__: part for part in (scores, held_out, contrasts, alarms, dirty, constants)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2028)
    parser.add_argument("--short", action="store_true", help="try the patches, with no real data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.short:
        constants(arguments.seed, short=True)
    else:
        for part in arguments.parts or PARTS:
            PARTS[part](arguments.seed)
