"""The fit on scatter, steep curves and biases unlike its model's. Each part can run alone."""

import argparse
import contextlib
import io
import itertools
import warnings

import common
import numpy as np
import other_suite
import pandas as pd
from calibration import rank_p_values
from hetgpy import hetGP
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import analytic, mira_titan
from dgpfco_jax.cosmology.ranges import mira_titan_cosmology
from dgpfco_jax.io.suites import public

# The curve's summary settles long before R-hat does, and there are thousands of curves here.
NEIGHBOURS = 10
QUICK = {"max_iterations": 700, "progress": False}


def scores(fit: dgp.Result, truth: np.ndarray) -> dict[str, float]:
    covered = (fit.lower <= truth) & (truth <= fit.upper)
    return {"rms": np.sqrt(np.mean((fit.mean - truth) ** 2)), "coverage": covered.mean()}


def _hetgp(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    model = hetGP()
    with contextlib.redirect_stdout(io.StringIO()):
        model.mle(x[:, None], y, covtype="Matern5_2")
        found = model.predict(new[:, None])
    return found["mean"], np.sqrt(found["sd2"] + found["nugs"])


def _running_mean(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The plain mean of the nearest values, and the sd of a new value about it."""
    nearest = y[np.argsort(np.abs(new[:, None] - x), axis=1, kind="stable")[:, :NEIGHBOURS]]
    return nearest.mean(axis=1), nearest.std(axis=1, ddof=1) * np.sqrt(1 + 1 / NEIGHBOURS)


def scatter(seed: int, repeats: int = 3) -> None:
    """Ten-fold log score on the motorcycle data. The first and last values are never held out."""
    x, y = pd.read_csv(common.data("replicates/motorcycle.csv")).to_numpy().T
    random = np.random.default_rng(seed)
    inner = (random.permutation(np.arange(1, x.size - 1)) for _ in range(repeats))
    folds = [fold for order in inner for fold in np.array_split(order, 10)]
    fit = dgp.fit([np.delete(x, f) for f in folds], [[np.delete(y, f)] for f in folds], **QUICK)
    found = {
        "DGP.FCO": [fit[i].predict_runs(x=x[f]) for i, f in enumerate(folds)],
        "hetGPy": [_hetgp(np.delete(x, f), np.delete(y, f), x[f]) for f in folds],
        "running mean": [_running_mean(np.delete(x, f), np.delete(y, f), x[f]) for f in folds],
    }
    rows, held = [], y[np.concatenate(folds)]
    for method, parts in found.items():
        mean, sd = np.hstack(parts)
        row = {"method": method, "log score": -stats.norm.logpdf(held, mean, sd).mean()}
        row["coverage"] = np.mean(np.abs(held - mean) < 1.96 * sd)
        at = x[np.concatenate(folds)]
        for name, inside in (
            ("< 14", at < 14),
            ("14–40", (at >= 14) & (at < 40)),
            ("≥ 40", at >= 40),
        ):
            row[f"sd, x {name}"] = np.median(sd[inside])
        rows.append(row)
    common.table("replicates_scatter", rows)


def _without_wiggles(p: pd.Series, x: np.ndarray) -> np.ndarray:
    """Eisenstein and Hu's smooth spectrum of a CAMB cosmology, as it is fitted."""
    values = p.Omega_cdm * p.h**2 + p.omega_b, p.omega_b, p.sigma_8, p.h, p.n_s, p.w_0, 0.0, 0.0
    log_variance = analytic.log_linear(mira_titan_cosmology(np.array(values)), 10.0**x)
    return log_variance / np.log(10.0) - 1.5 * x


def steep(seed: int) -> None:
    """Four raw low-resolution runs of each CAMB cosmology, three times over: errors in dex."""
    folder, random = common.data("camb"), np.random.default_rng(seed)
    suite = dgp.load_suite(folder)
    grids, runs, truth, theory = [], [], [], []
    for name, params in suite.design.iterrows():
        (low,) = (source for source in suite[name] if source.name == "low")
        seen = low.used.all(axis=0)
        for some in random.permutation(low.values)[:12].reshape(3, 4, -1):
            grids.append(low.x[seen])
            runs.append(some[:, seen])
            truth.append(public.camb_truth(folder, name, params.h, low.x[seen]))
            theory.append(_without_wiggles(params, low.x[seen]))
    means = {"plain mean": [r.mean(axis=0) for r in runs]}
    means["default"] = dgp.fit(grids, runs, **QUICK).mean
    means["trend"] = dgp.fit(grids, runs, prior_mean="trend", **QUICK).mean
    # Each curve has its own theory. To subtract it is to make it the prior mean.
    about = [r - own for r, own in zip(runs, theory, strict=True)]
    usual_sd = 2.0 * np.median([mean.std() for mean in means["plain mean"]])
    fit = dgp.fit(grids, about, prior_mean=0.0, prior_sd=usual_sd, **QUICK)
    means["theory"] = [m[: own.size] + own for m, own in zip(fit.mean, theory, strict=True)]
    bands = {"bin 1": np.s_[:1], "2–4": np.s_[1:4], "5–12": np.s_[4:12], "the rest": np.s_[12:]}
    rows = []
    for label, curves in means.items():
        errors = [mean[: true.size] - true for mean, true in zip(curves, truth, strict=True)]
        row = {"prior mean": label, "bias, bin 1": np.mean([error[0] for error in errors])}
        for band, part in bands.items():
            row[f"RMS, {band}"] = np.sqrt(np.mean(np.hstack([e[part] for e in errors]) ** 2))
        rows.append(row)
    common.table("replicates_steep", rows)


def sharing(seed: int) -> None:
    """The synthetic suite again, with priors centred on its first fit's training curves."""
    made = mira_titan.simulate(seed=seed)
    suite, truth = made.suite(0.0), made.truth(0.0)
    first = dgp.fit(suite, **QUICK)
    train = first[[name for name in first.names if name not in first.held_out]]
    latent = np.mean([fit.sites["latent"] for fit in train.fits.values()], axis=(0, 1))
    warp = {"priors": dgp.Priors(latent_mean=latent)}
    shape = {"prior_mean": train.mean.mean(axis=0)}
    fits = {"nothing": first}
    for label, options in {"warp": warp, "shape": shape, "both": warp | shape}.items():
        fits[label] = dgp.fit(suite, **options, **QUICK)
    rows = []
    for label, fit in fits.items():
        squares = (fit.mean - truth) ** 2
        row = {"shared": label, "mse": squares.mean(), "coverage": scores(fit, truth)["coverage"]}
        rows.append(row | {band: squares[:, at].mean() for band, at in common.bands(fit.x).items()})
    common.table("replicates_sharing", rows)


def biases(seed: int, suites: int = 3) -> None:
    """Suites of `other_suite`, with 16 curves that have both sources and 16 that have one."""
    rows = []
    for bias, number in itertools.product(other_suite.BIASES, range(suites)):
        suite, truth = other_suite.simulate(bias, 16, 16, seed + number)
        for noise in ("paper", "joint"):
            fit = dgp.fit(suite, noise=noise, **QUICK)
            for curves, part in (("both", np.s_[:16]), ("cheap only", np.s_[16:])):
                labels = {"bias": bias, "curves": curves, "noise": noise}
                rows.append(labels | scores(fit[part], truth[part]))
    means = pd.DataFrame(rows).groupby(["bias", "curves", "noise"], sort=False).mean()
    common.table("replicates_biases", means.reset_index())


def calibration(seed: int) -> None:
    """Simulation-based calibration of `fit`: χ² tests that the truth's ranks are uniform."""
    common.table("replicates_calibration", [rank_p_values(300, seed)])


PARTS = {f.__name__: f for f in (scatter, steep, sharing, biases, calibration)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2028)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.seed)
