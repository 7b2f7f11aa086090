"""The paper's simulation study: DGP.FCO, GP.FCO and hetGPy, beside the authors' recorded scores."""

import argparse
import contextlib
import io
import itertools
import warnings

import common
import numpy as np
import pandas as pd
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import dgpfco_jax as dgp
from dgpfco_jax.gp import kalman

X = np.linspace(0.0, 4.0, 41)
SETTINGS = list(itertools.product(["f1", "f2"], "AB", [5, 15]))
FITS = {
    "DGP.FCO": {},
    "GP.FCO": {"model": "gp"},
    "DGP.FCO, paper noise": {"noise": "paper"},
}
RECORDED = {"dgpfco": "DGP.FCO", "dpc": "DPC", "hetgp": "hetGP", "deepgp": "deepgp"}


def simulate(
    function: str, noise: str, replicates: int, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (count, n) true curves, and their (count, replicate, n) noisy runs."""
    random = np.random.default_rng([seed, SETTINGS.index((function, noise, replicates))])
    if function == "f1":
        m = random.uniform(0.5, 1.5, (count, 1))
        u = random.uniform(1.5, 2.5, (count, 1))
        truth = m * np.exp(-u * X / 2) * np.cos(X * np.sqrt(25 - u**2 / 4)) - m * X / 5
    else:
        m, u = random.uniform(0.6, 1.4, (2, count, 1))
        truth = np.exp(-m * (X - 3) ** 2) + np.exp(-u * (X - 1) ** 2) - 0.05 * np.sin(8 * (X - 1.9))
    if noise == "A":
        sd = np.full(X.size, 0.1 if function == "f1" else 0.15)
        theta = 0.01
    else:
        sd, theta = np.sqrt(0.1) * 1.5 ** (-X / 2), 0.05
    root = sd[:, None] * np.linalg.cholesky(kalman.covariance(X * np.sqrt(5 / theta), np))
    return truth, truth[:, None] + random.standard_normal((count, replicates, X.size)) @ root.T


def heteroskedastic(runs: np.ndarray) -> np.ndarray:
    """hetGPy's mean and sd of the curve, with its defaults and the same kernel."""
    from hetgpy import hetGP  # Other benchmarks take this study's data, and need no rival.

    model = hetGP()
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        model.mle(np.tile(X, len(runs))[:, None], runs.ravel(), covtype="Matern5_2")
        found = model.predict(X[:, None])
    return np.array([found["mean"], np.sqrt(found["sd2"])])


def scored(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray, *ends: np.ndarray) -> pd.DataFrame:
    lower, upper = ends or (mean - 1.96 * sd, mean + 1.96 * sd)
    return pd.DataFrame(
        {
            "log_score": -norm.logpdf(truth, mean, sd).sum(axis=1),
            "mse": np.mean((mean - truth) ** 2, axis=1),
            "coverage": np.mean((lower <= truth) & (truth <= upper), axis=1),
        }
    )


def authors_scores(recorded: pd.DataFrame, setting: tuple) -> dict[str, pd.DataFrame]:
    theirs = recorded.groupby(["function", "noise", "replicates"]).get_group(setting)
    return {
        f"authors' {method}": pd.DataFrame(
            {"log_score": theirs[f"{key}_logs"], "mse": theirs[f"{key}_mse"]}
        )
        for key, method in RECORDED.items()
    }


def main(repetitions: int, seed: int) -> None:
    recorded = common.reference("simulation-study/scores.csv", "the authors' recorded scores")
    parts = []
    for function, noise, replicates in SETTINGS:
        truth, runs = simulate(function, noise, replicates, repetitions, seed)
        found = {}
        for method, options in FITS.items():
            fit = dgp.fit(X, runs, seed=seed, progress=False, **options)
            scores = scored(truth, fit.mean, fit.sd, fit.lower, fit.upper)
            found[method] = scores.assign(converged=1.0 * fit.diagnostics.converged.to_numpy())
        with threadpool_limits(1):
            found["hetGPy"] = scored(truth, *np.stack(list(map(heteroskedastic, runs)), axis=1))
        if recorded:
            found |= authors_scores(pd.read_csv(recorded), (function, noise, replicates))
        setting = f"{function} {noise} r={replicates}"
        parts += [scores.assign(setting=setting, method=name) for name, scores in found.items()]
        print(f"done: {setting}", flush=True)

    scores = pd.concat(parts)
    means = scores.groupby(["setting", "method"], sort=False).mean()
    common.table("simulation", means.reset_index())
    common.table("simulation_overall", means.groupby("method", sort=False).mean().reset_index())
    axes = common.figure(2, 4, (5.0, 4.5))
    for ax, (setting, rows) in zip(axes, scores.groupby("setting", sort=False), strict=True):
        columns = dict(list(rows.groupby("method", sort=False).log_score))
        dgp.plots.scores(columns, "log score [nats]", ax=ax).set(title=setting, ylim=(-130, 100))
    common.save(axes, "simulation")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=100)
    parser.add_argument("--seed", type=int, default=2026)
    main(**vars(parser.parse_args()))
