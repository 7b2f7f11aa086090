"""Replicated curves whose noise is not the model's: real ones, and simulated ones."""

from typing import NamedTuple

import common
import numpy as np
import pandas as pd

HOURS = np.arange(48) / 2.0
KINDS = ("electricity", "counts", "t noise", "gain", "normal")
_WEEKDAYS = np.flatnonzero(np.arange(84) % 7 < 5)


class Sets(NamedTuple):
    """(set, run, 48) runs on `HOURS`, and the (set, 48) curves that they should give."""

    runs: np.ndarray
    truth: np.ndarray


def days() -> np.ndarray:
    """(84, 48) half-hourly demand, from a Monday."""
    return pd.read_csv(common.data("replicates/electricity.csv"), index_col="x").to_numpy(float).T


def clean(kind: str, runs: int, count: int, seed: int) -> Sets:
    """For electricity, the runs are random weekdays and the truth is the other weekdays' mean."""
    random = np.random.default_rng([seed, KINDS.index(kind), runs])
    if kind == "electricity":
        order = random.permuted(np.tile(_WEEKDAYS, (count, 1)), axis=1)
        demand = days()[order]
        return Sets(demand[:, :runs], demand[:, runs:].mean(axis=1))
    morning, evening = random.uniform([7, 16], [10, 19], (count, 2)).T[..., None]
    truth = 20.0 + 80.0 * np.exp(-0.5 * ((HOURS - morning) / 1.2) ** 2)
    truth += 60.0 * np.exp(-0.5 * ((HOURS - evening) / 2.5) ** 2)
    mean, shape = truth[:, None], (count, runs, HOURS.size)
    if kind == "counts":  # Each day has its own level, and each count is overdispersed.
        level = random.gamma(100.0, 0.01, (count, runs, 1))
        return Sets(1.0 * random.poisson(mean * level * random.gamma(30.0, 1 / 30, shape)), truth)
    if kind == "t noise":
        return Sets(mean + 4.0 * random.standard_t(3, shape), truth)
    if kind == "gain":
        gain = random.normal(1.0, 0.1, (count, runs, 1))
        return Sets(mean * gain + random.normal(0.0, 1.5, shape), truth)
    root = np.linalg.cholesky(np.exp(-np.abs(HOURS[:, None] - HOURS) / 0.7))
    return Sets(mean + 5.0 * random.standard_normal(shape) @ root.T, truth)


def with_wild_values(sets: Sets, seed: int) -> np.ndarray:
    """1% of the values are multiplied by 0, 1.5, 3 or 10."""
    random = np.random.default_rng([seed, 10])
    factor = random.choice([0.0, 1.5, 3.0, 10.0], sets.runs.shape)
    return np.where(random.random(sets.runs.shape) < 0.01, factor, 1.0) * sets.runs


def with_wild_run(kind: str, sets: Sets, seed: int) -> np.ndarray:
    """The first run is a Sunday; or else it is doubled, three hours late, or ten times as noisy."""
    random, runs = np.random.default_rng([seed, 11]), sets.runs.copy()
    if kind == "electricity":
        runs[:, 0] = days()[6::7][random.integers(12, size=len(runs))]
        return runs
    runs[0::3, 0] *= 2.0
    runs[1::3, 0] = np.roll(runs[1::3, 0], 6, axis=-1)
    runs[2::3, 0] += 9.0 * (runs[2::3, 0] - sets.truth[2::3])
    return runs
