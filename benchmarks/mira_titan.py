"""Mira-Titan: our fits against the published ones, and our emulator against CosmicEmu."""

import common
import numpy as np
import pandas as pd
from cosmicemu import cosmicemu

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.cosmology.power.emulator import PowerEmulator

REDSHIFTS = sorted(mira_titan.STEPS)
TESTED = list(mira_titan.TEST_NAMES)
PUBLISHED = common.reference("mira-titan/posterior", "the comparisons with the authors' fits")


def published(names: list[str], column: str) -> np.ndarray:
    return np.array([pd.read_csv(PUBLISHED / f"dgp_{name}.csv")[column] for name in names])


def agreement(fit: dgp.Result) -> dict[str, float]:
    y, mean, lower, upper = (published(fit.names, column) for column in ("y", "m", "lb", "ub"))
    distance = np.sqrt(np.mean(((fit.mean - mean) / (upper - lower) * 2 * 1.96) ** 2, axis=1))
    width = np.median((fit.upper - fit.lower) / (upper - lower), axis=1)
    return {
        "largest error of ȳ": np.abs(fit.observed - y).max(),
        "median distance [sd]": np.median(distance),
        "largest distance [sd]": distance.max(),
        "least width ratio": width.min(),
        "largest width ratio": width.max(),
    }


def convergence(fit: dgp.Result) -> dict[str, object]:
    table = fit.diagnostics
    return {
        "z": fit.attrs["redshift"],
        "noise": fit.settings["noise"],
        "converged": f"{table.converged.sum()} of {len(table)}",
        "worst R-hat": table.rhat.max(),
        "least ESS": table.ess.min(),
    }


def predicted(emulator: PowerEmulator, design: pd.DataFrame, z: float) -> np.ndarray:
    return cosmology.from_power(emulator.k, emulator(design, z=z))[1]


def rival(kind: str, fit: dgp.Result, z: float) -> np.ndarray:
    """CosmicEmu at the test cosmologies, as the quantity that is fitted."""
    k, points = 10.0**fit.x, fit.design.loc[TESTED].to_dict("records")
    return cosmology.from_power(k, [cosmicemu(point, k, [z], kind)[0] for point in points])[1]


def six_fold(fit: dgp.Result, preset: str | None) -> dict[str, object]:
    """Coverage is of our own left-out fits, which the intervals describe."""
    found = cosmology.cross_validate(fit, preset=preset)
    mean = found.error[:, 0] + fit[found.names].mean
    covered = found.by_x().coverage
    return {
        "emulator": preset or "default",
        "noise": fit.settings["noise"],
        "mse against the authors' means": np.mean((mean - published(found.names, "m")) ** 2),
        "against our own": found.mse,
        **{band: covered[inside].mean() for band, inside in common.bands(found.x).items()},
    }


def at_redshift_zero(paper: dgp.Result, fits: list[dgp.Result], whole: PowerEmulator) -> None:
    cases = [(paper, None), (fits[0], None), (paper, "paper")]
    common.table("emulator_six_fold", [six_fold(*case) for case in cases])
    design = paper.design.loc[TESTED]
    target = published(TESTED, "m")
    ours = PowerEmulator.fit(paper)
    means = {
        "ours, on paper fits": predicted(ours, design, 0.0),
        "ours, on joint fits": predicted(PowerEmulator.fit(fits[0]), design, 0.0),
        "ours, on joint fits at all z": predicted(whole, design, 0.0),
        "preset paper": predicted(PowerEmulator.fit(paper, preset="paper"), design, 0.0),
        "CosmicEmu P_cb": rival("cb", paper, 0.0),
        "CosmicEmu P_tot": rival("tot", paper, 0.0),
    }
    errors = {name: mean - target for name, mean in means.items()}
    bands = {"all k": slice(None), **common.bands(paper.x)}
    rows = [
        {"emulator": name, **{band: np.mean(error[:, at] ** 2) for band, at in bands.items()}}
        for name, error in errors.items()
    ]
    common.table("emulator_test", rows)

    axes = common.figure(1, 2)
    sd = ours.predict(design)[1]
    found = dgp.Validation(TESTED, paper.x, errors["ours, on paper fits"], sd, paper.attrs)
    dgp.plots.held_out(found, ax=axes[0])
    rivals = {name: error for name, error in errors.items() if name.startswith("CosmicEmu")}
    dgp.plots.error_by_x(found, rivals, ax=axes[1])
    common.save(axes, "mira_titan")


def plain_mean(sources: tuple[dgp.Source, ...]) -> np.ndarray:
    """The unweighted mean of all runs that are valid at each x."""
    return np.nanmean(np.vstack([np.where(s.used, s.values, np.nan) for s in sources]), axis=0)


def of_plain_means(suites: list[dgp.Suite], like: PowerEmulator) -> PowerEmulator:
    """The same emulator, trained on the plain means in place of the fits."""
    design, x = suites[0].design.drop(TESTED), suites[0][TESTED[0]][0].x
    means = [[plain_mean(suite[name]) for suite in suites] for name in design.index]
    k, power = cosmology.to_power(x, means)
    options = {"z": REDSHIFTS, "spectrum": like.spectrum, "theory": like}
    return PowerEmulator.from_spectra(design, k, power, **options)


def against_the_mean(suite: dgp.Suite) -> list[dict[str, object]]:
    """Fits of a few low-resolution runs, and their plain mean, against the mean of the others."""
    low = {name: sources[1] for name, sources in suite.items()}
    inside = low[TESTED[0]].inside
    x, runs = low[TESTED[0]].x[inside], np.array([s.values[:, inside] for s in low.values()])
    runs, rows = runs[np.isfinite(runs).all(axis=(1, 2))], []
    for count in (3, 5):
        fit, target = dgp.fit(x, runs[:, :count], pool=True), runs[:, count:].mean(axis=1)
        means = {"fit": fit.mean, "plain mean": runs[:, :count].mean(axis=1)}
        errors = {name: np.sqrt(np.mean((mean - target) ** 2)) for name, mean in means.items()}
        rows.append({"runs": count, "cosmologies": len(runs), **errors})
    return rows


def by_redshift(fits: list[dgp.Result], whole: PowerEmulator) -> None:
    """RMS errors in per cent of P: against the raw high-resolution runs, and with z left out."""
    rows = []
    design = fits[0].design.loc[TESTED]
    high = common.bands(fits[0].x)["k > 0.25"]

    def percent(error: np.ndarray) -> float:
        return 100 * np.sqrt(np.mean((10.0**error - 1) ** 2))

    suites = [dgp.load_suite(common.data("mira-titan"), z) for z in REDSHIFTS]
    common.table("fit_against_mean", against_the_mean(suites[0]))
    plain = of_plain_means(suites, whole)
    for z, fit, suite in zip(REDSHIFTS, fits, suites, strict=True):
        raw = np.array([suite[name][-1].values[0] for name in TESTED])
        row = {
            "z": z,
            "ours": percent((predicted(whole, design, z) - raw)[:, high]),
            "on plain means": percent((predicted(plain, design, z) - raw)[:, high]),
            "CosmicEmu P_cb": percent((rival("cb", fit, z) - raw)[:, high]),
            "CosmicEmu P_tot": percent((rival("tot", fit, z) - raw)[:, high]),
        }
        if z in REDSHIFTS[1:-1]:
            others = PowerEmulator.fit([f for f in fits if f is not fit])
            without = predicted(others, design, z)
            row["z left out"] = percent((without - raw)[:, high])
            row["z left out, all k, against the fits"] = percent(without - fit[TESTED].mean)
            row["its coverage"] = cosmology.validate(others, fit).coverage
        rows.append(row)
    common.table("emulator_by_redshift", rows)
    found = cosmology.cross_validate(fits)
    covered = found.by_x().coverage
    coverage = {band: covered[inside].mean() for band, inside in common.bands(found.x).items()}
    worst = 100 * np.sqrt(np.mean((10.0**found.error - 1) ** 2, axis=(1, 2))).max()
    row = {"mse": found.mse, "worst cosmology, RMS [%]": worst, **coverage}
    common.table("emulator_six_fold_all_z", [row])


def main() -> None:
    paper = common.mira_titan(noise="paper")
    fits = [common.mira_titan(z) for z in REDSHIFTS]
    common.table("convergence", map(convergence, [paper, *fits]))
    whole = PowerEmulator.fit(fits)
    if PUBLISHED:
        common.table("agreement", [agreement(paper)])
        at_redshift_zero(paper, fits, whole)
    by_redshift(fits, whole)


if __name__ == "__main__":
    main()
