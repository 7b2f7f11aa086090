"""Named outputs and a map, on two real ensembles; and the flyer's calibration. About ten minutes.

The error is the RMS over the runs' spread: for the flyer, the mean over its 30 outputs; and for the
forest, pooled over its land cells. Coverage is over the values that vary between runs.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from common import data, table
from ensemble_sets import REAL, SIMULATORS, Split, folds
from ensembles import plane, scikit_learn
from numpyro import distributions as dist

import dgpfco_jax as dgp
from dgpfco_jax.emulator.model import NUMBER_WIDENING

CALIBRATION_RUNS = 200


def flyer() -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Its design, its outputs, and the measurements."""
    folder = data("ensembles") / "flyer"
    design, outputs, measured = (
        pd.read_csv(folder / f"{n}.csv") for n in ("design", "outputs", "measured")
    )
    return design, outputs, measured.iloc[0]


def forest() -> tuple[pd.DataFrame, xr.DataArray]:
    """Its design, and each run's map of the fraction under broadleaf trees."""
    folder = data("ensembles") / "forest"
    maps = pd.read_csv(folder / "broadleaf_37x48.csv").to_numpy().reshape(-1, 37, 48)
    coords = {"lat": 90.0 - 5.0 * np.arange(37), "lon": 7.5 * np.arange(48)}
    return pd.read_csv(folder / "design.csv"), xr.DataArray(maps, coords, ("run", "lat", "lon"))


def rivals(
    design: pd.DataFrame, values: np.ndarray, count: int, by_output: bool
) -> list[dict[str, object]]:
    """Each on the plain array, with the flyer's outputs scaled by hand."""
    rows, fold = [], np.arange(len(values)) % count
    values = values / values.std(axis=0) if by_output else values
    for method in (scikit_learn, plane):
        mean, sd = np.zeros((2, *values.shape))
        for tested in fold == np.arange(count)[:, None]:
            mean[tested], sd[tested] = method(
                design[~tested].to_numpy(), values[~tested], design[tested].to_numpy()
            )
        squares, spreads = np.mean((mean - values) ** 2, axis=0), values.var(axis=0)
        error = (
            np.sqrt(squares / spreads).mean()
            if by_output
            else np.sqrt(squares.sum() / spreads.sum())
        )
        covered = (np.abs(mean - values) <= 1.96 * sd)[:, np.ptp(values, axis=0) > 0]
        rows.append({"method": method.__name__, "error": error, "covers": covered.mean()})
    return rows


def ours(found: dgp.Validation) -> dict[str, object]:
    error = found.by_output().relative_error.mean()
    return {"method": "ours", "error": error, "covers": found.coverage}


def single_numbers() -> Iterator[tuple[str, list[Split]]]:
    """Splits of one output each. Those of the flyer are of runs that are not scored below."""
    rows = np.random.default_rng(0).permutation(1000)[150:]
    design, outputs = (frame.to_numpy()[rows] for frame in flyer()[:2])
    for runs in (40, 100):
        own = (slice(10 * j, 10 * j + runs) for j in range(30))
        parts = [
            Split(design[s], outputs[s, j], design[450:], outputs[450:, j])
            for j, s in enumerate(own)
        ]
        yield f"flyer, {runs} runs", parts
    for runs in (20, 50):
        whole = [
            (Split(*one.runs(runs, seed), *one.runs(100, 99)), j)
            for one in SIMULATORS.values()
            for seed, j in enumerate((10, 30, 55))
        ]
        yield f"textbook, {runs} runs", [at_point(*pair) for pair in whole]
    for name, read in REAL.items():
        parts = folds(*read(data("ensembles") / name))
        yield name, [at_point(part, j) for part in parts for j in (5, 20, -1)]


def at_point(part: Split, point: int) -> Split:
    return part._replace(curves=part.curves[:, point], truth=part.truth[:, point])


def widening() -> list[dict[str, object]]:
    """The factor on a number's sd that each set needs, and its coverage with the other sets'."""
    scores = {}
    for name, parts in single_numbers():
        found = []
        for part in parts:
            emulator = dgp.Emulator.fit(part.design, {"y": part.curves}, robust=False)
            mean, sd = emulator.predict(part.new)
            found.append(NUMBER_WIDENING * np.abs(mean["y"] - part.truth) / sd["y"] / 1.96)
        scores[name] = pd.Series(np.concatenate(found))
    needs = pd.Series({name: own.quantile(0.95) for name, own in scores.items()})
    return [
        {"set": name, "needs": needs[name], "covers without": (own < 1).mean()}
        | {"covers with the others' median": (own < needs.drop(name).median()).mean()}
        for name, own in scores.items()
    ]


def calibrated() -> None:
    """To the 12 velocities that SEPIA's example uses, with one unknown sd."""
    design, outputs, measured = flyer()
    names = [name for name in outputs if name[-2] == "v" and name[-1] != "1"]
    start = time.perf_counter()
    emulator = dgp.Emulator.fit(
        design[:CALIBRATION_RUNS], outputs[names][:CALIBRATION_RUNS], progress=False
    )
    trained = time.perf_counter()
    posterior = dgp.calibrate(emulator, measured[names], sd=dist.HalfNormal(1e-3), progress=False)
    print(
        posterior,
        f"\ntraining {trained - start:.0f} s, calibrating {time.perf_counter() - trained:.0f} s",
    )
    summary = posterior.summary()
    table("flyer_posterior", summary.assign(of_prior=summary.sd / design.std()).reset_index())
    misfit = np.abs(posterior.predict()[0] / measured[names].to_numpy() - 1.0)
    before = np.abs(outputs[names].mean() / measured[names] - 1.0)
    print(f"median misfit {np.median(misfit):.2%}; of the runs' mean {before.median():.2%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = np.random.default_rng(0).permutation(1000)[:150]
    design, outputs = (frame.iloc[chosen] for frame in flyer()[:2])
    found = dgp.cross_validate(design, outputs, folds=3, progress=False)
    table("flyer", [ours(found), *rivals(design, outputs.to_numpy(), 3, by_output=True)])
    design, maps = forest()
    found = dgp.cross_validate(design, maps, folds=5, limits=(0, 1), progress=False)
    land = maps.to_numpy()[:, maps[0].notnull()]
    table("forest", [ours(found), *rivals(design, land, 5, by_output=False)])
    table("numbers", widening())
    calibrated()
