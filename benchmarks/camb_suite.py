"""The paper's CAMB study: ȳ against GP.FCO against DGP.FCO, and the 32 → 32 emulation."""

import common
import numpy as np
import pandas as pd

import dgpfco_jax as dgp
from dgpfco_jax.io.suites import public

MODELS = {"GP.FCO": "gp", "DGP.FCO": "dgp"}
NOISES = ("paper", "joint")


def compare(label: str, suite: dgp.Suite, truth: np.ndarray, noise: str) -> list[dict]:
    """Errors are divided by the sd of each cosmology's ȳ, as the paper's are."""
    fits = {name: dgp.fit(suite, noise=noise, model=model) for name, model in MODELS.items()}
    observed = fits["GP.FCO"].observed
    scale = np.nanstd(observed, axis=1, ddof=1, keepdims=True)

    def row(method: str, mean: np.ndarray, **more: float) -> dict:
        each = np.nanmean(((mean - truth) / scale) ** 2, axis=1)
        return {"data": label, "noise": noise, "method": method, "mse": each.mean(), **more,
                "each": each}  # fmt: skip

    rows = [row("ȳ", observed)]
    for name, fit in fits.items():
        covered = ((fit.lower <= truth) & (truth <= fit.upper))[~np.isnan(truth)]
        converged = fit.diagnostics.converged.mean()
        rows.append(row(name, fit.mean, coverage=covered.mean(), converged=converged))
    return rows


def emulation(result: dgp.Result) -> list[dict]:
    folder = common.data("camb")
    train, test = public.camb_design(folder)
    x = np.linspace(np.nanmin(result.x, axis=1).max(), np.nanmax(result.x, axis=1).min(), 400)
    true_train, true_test = (
        np.array([public.camb_truth(folder, name, h, x) for name, h in design.h.items()])
        for design in (train, test)
    )
    band, rows = result.predict(x), []
    for label, curves, sd in (("our means", band.mean, band.sd), ("the truth", true_train, None)):
        for preset in (None, "paper"):
            mean, spread = dgp.Emulator.fit(train, curves, sd=sd, preset=preset).predict(test)
            rows.append(
                {
                    "emulator": preset or "default",
                    "trained on": label,
                    "mse [dex²]": np.mean((mean - true_test) ** 2),
                    "coverage": np.mean(np.abs(mean - true_test) < 1.96 * spread),
                }
            )
    return rows


def on_prepared_inputs() -> list[dict]:
    file = common.reference("camb/prepared.csv", "the paper's prepared inputs")
    if file is None:
        return []
    prepared = dict(list(pd.read_csv(file).groupby("cosmology")))
    given = dgp.Suite(
        {n: dgp.Source(p.log10_k, p.ybar, precision=p.precision) for n, p in prepared.items()}
    )
    truth = np.array([p.truth for p in prepared.values()])
    return [row for noise in NOISES for row in compare("prepared", given, truth, noise)]


def main() -> None:
    folder = common.data("camb")
    suite = dgp.load_suite(folder)
    result = dgp.fit(suite)
    grids = zip(suite.design.h.items(), result.x, strict=True)
    truth = np.array([public.camb_truth(folder, name, h, x) for (name, h), x in grids])
    rows = on_prepared_inputs()
    for noise in NOISES:
        rows += compare("leak-free", suite, truth, noise)
    scores = pd.DataFrame(rows)
    common.table("camb", scores.drop(columns="each"))
    common.table("camb_emulation", emulation(result))

    axes = common.figure(2, 2)
    for ax, (title, part) in zip(axes, scores.groupby(["data", "noise"]), strict=False):
        columns = dict(zip(part.method, part.each, strict=True))
        dgp.plots.scores(columns, "mean squared error [standardised units]", ax=ax)
        ax.set(title="{} data, {} noise".format(*title), yscale="log")
    common.save(axes, "camb")


if __name__ == "__main__":
    main()
