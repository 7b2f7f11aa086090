"""The `joint` noise model against `paper`: on known truth, held-out runs and the emulator."""

import argparse

import common
import numpy as np
import pandas as pd

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.cosmology.ranges import MIRA_TITAN
from dgpfco_jax.plots import style

NOISES = ("paper", "joint")
NEW = MIRA_TITAN.from_unit(np.random.default_rng(0).random((200, 8)))


def against_truth(seeds: list[int], shared: float) -> pd.DataFrame:
    rows = []
    for seed in seeds:
        made = mira_titan.simulate(seed=seed, shared=shared)
        truth = made.truth(0.0)
        for noise in NOISES:
            fit = dgp.fit(made.suite(0.0), noise=noise, seed=seed, progress=False)
            covered, error = (fit.lower <= truth) & (truth <= fit.upper), fit.mean - truth
            emulator = dgp.cosmology.PowerEmulator.fit(fit, progress=False)
            power, sd = emulator.predict(NEW)
            missed = dgp.cosmology.from_power(emulator.k, power)[1] - mira_titan.true_curves(
                NEW, 0.0
            )
            rows += [
                {
                    "shared phases": shared,
                    "band": band,
                    "noise": noise,
                    "mse": np.mean(error[:, inside] ** 2),
                    "coverage": covered[:, inside].mean(),
                    "emulator": np.mean((np.abs(missed) < 1.96 * sd)[:, inside]),
                }
                for band, inside in common.bands(fit.x).items()
            ]
    grouped = pd.DataFrame(rows).groupby(["shared phases", "band", "noise"], sort=False)
    return grouped.agg(
        mse=("mse", "mean"),
        coverage=("coverage", "mean"),
        least=("coverage", "min"),
        most=("coverage", "max"),
        emulator_coverage=("emulator", "mean"),
    ).reset_index()


def held_out_runs(suite: dgp.Suite, noise: str) -> np.ndarray:
    """z-scores of the mean of 8 low-resolution runs, under a fit to the other 8 and the rest.

    The prediction includes the bias that was learnt for such runs.
    """
    curves, left_out = {}, []
    for name, (theory, low, high) in suite.items():
        half = dgp.Source(low.x, low.values[:8], name="low", valid=low.valid, biased=True)
        curves[name] = [theory, half, high]
        left_out.append(low.values[8:].mean(axis=0))
    fit = dgp.fit(dgp.Suite(curves, _recipe=suite.recipe), noise=noise)
    mean, sd = fit.predict_runs("low", 8)
    return (left_out - mean) / sd


def real() -> None:
    suite = dgp.load_suite(common.data("mira-titan"))
    rows = []
    axes = common.figure(1, 2)
    for noise in NOISES:
        scores = held_out_runs(suite, noise)
        fit = common.mira_titan(noise=noise)
        found, checks = dgp.cosmology.cross_validate(fit), fit.check()
        rows.append(
            {
                "noise": noise,
                "held-out z, sd": np.nanstd(scores),
                "mean": np.nanmean(scores),
                "six-fold mse, k > 0.04": np.mean(found.error[..., 10.0**found.x > 0.0399] ** 2),
                "whitened size": checks["size"].median(),
                "lag-1 correlation": checks.correlation.median(),
            }
        )
        inside = ~np.isnan(scores[0])
        look = {"label": noise, **style.line(NOISES.index(noise))}
        axes[0].plot(fit.x[inside], np.sqrt(np.mean(scores[:, inside] ** 2, axis=0)), **look)
        axes[1].semilogy(found.x, found.by_x().mse, **look)
    common.table("noise_real", rows)
    labels = "RMS z-score of held-out runs [sd]", "six-fold mean squared error [dex²]"
    for ax, label in zip(axes, labels, strict=True):
        ax.set(xlabel=suite.attrs["x_label"], ylabel=label)
        style.legend(ax)
    common.save(axes, "noise")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104])
    seeds = parser.parse_args().seeds
    common.table("noise_synthetic", pd.concat([against_truth(seeds, s) for s in (0.0, 0.75)]))
    real()
