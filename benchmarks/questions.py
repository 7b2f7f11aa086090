"""Slopes, whole curves and runs that tie, against their known truth."""

import argparse
import itertools
import warnings
from collections.abc import Callable

import common
import numpy as np
import pandas as pd
from against_mean import QUICK, Interval, student
from scipy.special import expit
from scipy.stats import norm

import dgpfco_jax as dgp

Curve = Callable[[np.ndarray], np.ndarray]

# The waves of a curve that is as rough as the model expects.
_WAVES = np.arange(1.0, 60.0)
CURVES: dict[str, Curve] = {
    "sine": lambda x: np.sin(6.0 * x),
    "chirp": lambda x: np.sin(12.0 * x**2) + 2.0 * x,
    "peak": lambda x: 2.0 * np.exp(-(((x - 0.4) / 0.1) ** 2)),
    "rough": lambda x: np.sin(np.pi * x[..., None] * _WAVES + _WAVES**2) @ (8 / (4 + _WAVES**3)),
    "growth": lambda x: 3.0 * np.sqrt(x + 0.1) + 0.3 * np.tanh(12.0 * (x - 0.6)),
}
_SHIFTS, _SHIFT_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_TIMING_SD = 0.03


def _runs(
    curve: Curve, noise: str, x: np.ndarray, shape: tuple, random: np.random.Generator
) -> np.ndarray:
    white = random.standard_normal((*shape, x.size))
    if noise == "white":
        return curve(x) + 0.2 * white
    if noise == "correlated":
        root = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 0.1))
        return curve(x) + 0.2 * white @ root.T
    shift, offset = random.standard_normal((2, *shape, 1))
    return curve(x + _TIMING_SD * shift.clip(-3.0, 3.0)) + 0.2 * offset + 0.05 * white


def _truth(curve: Curve, noise: str, x: np.ndarray) -> np.ndarray:
    if noise != "timing":
        return curve(x)
    return (
        curve(x[:, None] + _TIMING_SD * _SHIFTS.clip(-3, 3)) @ _SHIFT_WEIGHTS / np.sqrt(2 * np.pi)
    )


def bands(seed: int, count: int) -> None:
    """Each band is of 101 even x. The data have 40."""
    x, fine, step = np.linspace(0.0, 1.0, 40), np.linspace(0.0, 1.0, 101), 1e-5
    random, rows = np.random.default_rng(seed), []
    for noise, runs, name in itertools.product(("white", "correlated", "timing"), (5, 30), CURVES):
        curve = CURVES[name]
        fit = dgp.fit(x, _runs(curve, noise, x, (count, runs), random), **QUICK)
        truth = _truth(curve, noise, fine)
        slope = (_truth(curve, noise, fine + step) - truth) / step
        row = {"noise": noise, "runs": runs, "curve": name}
        for what, true, derivative in (("values", truth, 0), ("slopes", slope, 1)):
            for title, whole in ((what, False), (f"all {what}", True)):
                band = fit.predict(fine, derivative=derivative, simultaneous=whole)
                held = (band.lower <= true) & (true <= band.upper)
                row[title] = np.mean(held.all(axis=1) if whole else held)
        rows.append(row)
    common.table("questions_bands_by_curve", rows)
    means = pd.DataFrame(rows).drop(columns="curve").groupby(["noise", "runs"], sort=False).mean()
    common.table("questions_bands", means.reset_index())


def timing(seed: int, count: int) -> None:
    """A change along runs that differ by little but their timing."""
    x, random, rows = np.linspace(0.0, 10.0, 40), np.random.default_rng(seed), []
    weights = np.eye(40)[24] - np.eye(40)[12]
    truth = (np.exp(-0.5 * 0.4**2) * np.sin(x) + 0.3 * x) @ weights
    for runs in (3, 5, 10, 30):
        moved = x + random.normal(0.0, 0.4, (5 * count, runs, 1))
        values = random.normal(np.sin(moved) + 0.3 * moved, 0.03)
        drawn = dgp.fit(x, values, **QUICK).draws(512) @ weights
        ours = Interval(*np.quantile(drawn, [0.5, 0.025, 0.975], axis=0))
        plain = student(values @ weights)
        rows.append(
            {"runs": runs, "ours": ours.coverage(truth), "Student's": plain.coverage(truth)}
        )
    common.table("questions_timing", rows)


def _tied(u: np.ndarray) -> dict[str, tuple[np.ndarray, Callable]]:
    """The truth of each kind, and what makes its runs. A limit is part of the truth."""
    rate = 20.0 * np.exp(-(((u - 0.5) / 0.075) ** 2)) + 0.05
    rare, chance = 0.02 + 0.3 * u**3, expit(10.0 * (u - 0.5))
    level, score, signal = 20.0 + 3.0 * np.sin(6.0 * u), 1.0 + 5.5 * u**1.5, 3.0 * np.sin(6.0 * u)
    rating = 1.0 + sum(norm.sf(edge, score, 0.6) for edge in (1.5, 2.5, 3.5, 4.5))
    return {
        "counts": (rate, lambda r, shape: r.poisson(rate, shape)),
        "rare counts": (rare, lambda r, shape: r.poisson(rare, shape)),
        "yes or no": (chance, lambda r, shape: r.random(shape) < chance),
        "rounded, sd 0.1": (level, lambda r, shape: np.round(r.normal(level, 0.1, shape))),
        "rounded, sd 0.3": (level, lambda r, shape: np.round(r.normal(level, 0.3, shape))),
        "ratings": (rating, lambda r, shape: np.round(r.normal(score, 0.6, shape)).clip(1, 5)),
        "cut off": (
            signal * norm.cdf(signal) + norm.pdf(signal),
            lambda r, shape: r.normal(signal, 1.0, shape).clip(0.0),
        ),
    }


def ties(seed: int, count: int) -> None:
    random, rows = np.random.default_rng(seed), []
    for runs, points in ((3, 40), (6, 40), (30, 40), (6, 200)):
        u = np.linspace(0.0, 1.0, points)
        for name, (truth, make) in _tied(u).items():
            values = 1.0 * make(random, (count, runs, points))
            fit, plain = dgp.fit(u, values, **QUICK), student(values)
            ours = Interval(fit.mean, fit.lower, fit.upper)
            rows.append(
                {
                    "data": name,
                    "runs": runs,
                    "points": points,
                    "coverage": ours.coverage(truth),
                    "Student's": plain.coverage(truth),
                    "worst error [sd]": np.max(np.abs(fit.mean - truth) / fit.sd),
                    "RMS": ours.rms(truth) / plain.rms(truth),
                    "interval score": ours.score(truth).mean() / plain.score(truth).mean(),
                }
            )
    common.table("questions_ties_by_size", rows)
    table = pd.DataFrame(rows).drop(columns=["runs", "points"]).groupby("data", sort=False)
    summary = table.mean().assign(**table[["worst error [sd]"]].max(), least=table.coverage.min())
    common.table("questions_ties", summary.reset_index())


PARTS = {part.__name__: part for part in (bands, timing, ties)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2028)
    parser.add_argument("--count", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.seed, arguments.count)
