"""The emulator of any curves. About eight minutes, or name some of its parts.

peers: beside surmise and scikit-learn. Real ensembles are cross-validated in five folds. Each
    textbook simulator is trained on three designs of 50 runs, and tested on 200 more. The error is
    the RMS over the curves' spread.
grids: its intervals between the levels of designs whose parameters take few values.
simpler: its error on 40 of MF-Box's cheap runs, beside that of a model with fewer choices.
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from common import table
from ensemble_sets import Split, gridded_designs, gridded_splits, mf_box_splits, splits

import dgpfco_jax as dgp
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax.emulator.training import Options, build

Method = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
Row = dict[str, object]
COMPONENTS = 8


def ours(design: np.ndarray, curves: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return dgp.Emulator.fit(design, curves, progress=False).predict(new)


def plane(design: np.ndarray, curves: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, as a plain baseline."""
    known, wanted = (np.column_stack([rows, np.ones(len(rows))]) for rows in (design, new))
    slopes = np.linalg.lstsq(known, curves)[0]
    sd = np.std(curves - known @ slopes, axis=0, ddof=known.shape[1])
    return wanted @ slopes, sd * np.ones((len(new), 1))


def scikit_learn(
    design: np.ndarray, curves: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Principal components, each with a Matérn process."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    low, width = design.min(axis=0), np.ptp(design, axis=0)
    left, singular, right = np.linalg.svd(curves - curves.mean(axis=0), full_matrices=False)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(low.size), nu=2.5)
    kernel += kernels.WhiteKernel(1e-3, (1e-9, 10.0))
    mean, variance = curves.mean(axis=0), np.zeros(curves.shape[1])
    for i in range(COMPONENTS):
        process = GaussianProcessRegressor(kernel, normalize_y=True)
        process.fit((design - low) / width, left[:, i] * singular[i])
        weight, sd = process.predict((new - low) / width, return_std=True)
        mean, variance = mean + np.outer(weight, right[i]), variance + np.outer(sd, right[i]) ** 2
    return mean, np.sqrt(variance)


def surmise_emulator(design: np.ndarray, curves: np.ndarray, method: str = "PCGP") -> object:
    import surmise
    from surmise.emulation import emulator

    surmise.set_RNG(np.random.default_rng(0))
    x = np.arange(curves.shape[1], dtype=float)[:, None]
    return emulator(x=x, theta=design, f=curves.T, method=method)


def surmise_pcgp(
    design: np.ndarray, curves: np.ndarray, new: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found = surmise_emulator(design, curves).predict(theta=new)
    return found.mean().T, np.sqrt(found.var().T)


def scores(method: Method, parts: list[Split]) -> tuple[float, float]:
    """The relative error, and the coverage of 95% intervals."""
    with warnings.catch_warnings(record=True):
        predicted = [method(part.design, part.curves, part.new) for part in parts]
    mean, sd = map(np.concatenate, zip(*predicted, strict=True))
    truth = np.concatenate([part.truth for part in parts])
    error = np.sqrt(np.mean((mean - truth) ** 2) / truth.var(axis=0).mean())
    return float(error), float(np.mean(np.abs(mean - truth) < 1.96 * sd))


def peers() -> Iterator[Row]:
    methods = {"ours": ours, "surmise": surmise_pcgp, "scikit-learn": scikit_learn, "plane": plane}
    for name, parts in splits():
        row: Row = {"ensemble": name}
        for label, method in methods.items():
            row[label], row[f"{label} covers"] = scores(method, parts)
        yield row


def grids() -> Iterator[Row]:
    """Over the simulators: the coverage, and the intervals' width over that which covers 95%."""
    for name, design in gridded_designs().items():
        covers, widths = [], []
        for part in gridded_splits(design):
            with warnings.catch_warnings(record=True):
                mean, sd = ours(part.design, part.curves, part.new)
            ratios = np.abs(mean - part.truth) / (1.96 * sd)
            covers.append(np.mean(ratios < 1))
            widths.append(1 / np.quantile(ratios, 0.95))
        row: Row = {"design": name, "covers": np.mean(covers), "at worst": min(covers)}
        yield row | {"median width": np.median(widths), "widest": max(widths)}


def _squared_error(part: Split, adaptive: bool) -> float:
    sd, options = np.zeros(part.curves.shape), Options(adaptive=adaptive)
    gp = in_float64(build)(part.design, part.curves, sd, options)
    return float(np.mean((gp.mean(part.new, np) - part.truth) ** 2))


def simpler() -> Iterator[Row]:
    """The squared error, over that with no warp, no choice of kernel and no dropped component."""
    for name, parts in mf_box_splits():
        ratios = [_squared_error(part, True) / _squared_error(part, False) for part in parts]
        yield {"set": name, "geometric mean": np.exp(np.mean(np.log(ratios))), "worst": max(ratios)}


if __name__ == "__main__":
    tables = {"peers": peers, "grids": grids, "simpler": simpler}
    for chosen in sys.argv[1:] or tables:
        table("ensembles" if chosen == "peers" else f"ensembles_{chosen}", list(tables[chosen]()))
