"""Checked training data, from arrays or from fits."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax import checks
from dgpfco_jax.errors import FitWarning, InputError, listing
from dgpfco_jax.posterior.result import Result

# Curves on different grids are moved to one of this many points, as in the paper.
COMMON_POINTS = 400
MIN_RUNS = 3


class Examples(NamedTuple):
    """A design with a named row for each run, and the runs' curves and sd on axes (run, ..., x)."""

    design: pd.DataFrame
    curves: np.ndarray
    sd: np.ndarray
    x: np.ndarray

    def take(self, rows: np.ndarray) -> "Examples":
        """Some of the runs."""
        return Examples(self.design.iloc[rows], self.curves[rows], self.sd[rows], self.x)


def usable(results: list[Result], skip_failed: bool, held_out: bool = False) -> list[str]:
    """The training curves, or the held-out ones, that every fit has a result for."""
    names = [name for name in results[0].names if (name in results[0].held_out) == held_out]
    table = pd.concat([result.diagnostics.loc[names] for result in results])
    failed = table.index[table.failure != ""].unique()
    if failed.size and not skip_failed:
        raise InputError(
            f"the fit failed for {listing(failed)}. Refit, or leave them out with skip_failed=True "
            "(--skip-failed on the command line)"
        )
    if (stuck := table.index[~table.converged].difference(failed)).size:
        warnings.warn(
            f"using curves that did not converge: {listing(stuck)}", FitWarning, stacklevel=4
        )
    return [name for name in names if name not in failed]


def common_grid(results: list[Result]) -> np.ndarray:
    """The fits' grid if they have one, and otherwise an even one over the range they share."""
    grids = [grid for result in results for grid in np.atleast_2d(result.x)]
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        return grids[0]
    low = max(map(np.nanmin, grids))
    high = min(map(np.nanmax, grids))
    if low >= high:
        raise InputError("the curves have no range of x in common")
    return np.linspace(low, high, COMMON_POINTS)


def on_grid(result: Result, names: list[str], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Posterior means and sds of some curves."""
    chosen = result[names]
    band = chosen if np.array_equal(chosen.x, x) else chosen.predict(x)
    return band.mean, band.sd


def design_of(result: Result) -> pd.DataFrame:
    """The design that was fitted with the curves."""
    if result.design is None:
        raise InputError(
            "the fit has no design (the parameters behind each curve), so nothing can be emulated"
        )
    return result.design


def examples(params: Any, curves: Any, sd: Any, skip_failed: bool) -> Examples:
    """From what `Emulator.fit` accepts."""
    if isinstance(params, Result) and curves is None:
        params, curves = design_of(params), params
    if curves is None:
        raise InputError("give the parameters and the curves, or one fit that has a design")
    design = pd.DataFrame(params) if isinstance(params, Mapping | pd.Series) else params
    values = checks.finite(design, "the parameters")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1] or len(values) != len(curves):
        raise InputError(
            f"the parameters have shape {values.shape}, but must have a row for each of "
            f"{len(curves)} curves"
        )
    labels = (
        (design.index.map(str), design.columns.map(str)) if isinstance(design, pd.DataFrame) else ()
    )
    design = pd.DataFrame(values, *labels).rename(index=str, columns=str)
    if isinstance(curves, Result):
        design = design if set(design.index) == set(curves.names) else design.set_axis(curves.names)
        names, x = usable([curves], skip_failed), common_grid([curves])
        enough(len(names))
        return Examples(design.loc[names], *on_grid(curves, names, x), x)

    curves = checks.finite(curves, "the curves")
    sd = checks.finite(0.0 if sd is None else sd, "sd")
    if curves.ndim != 2 or sd.shape not in ((), curves.shape[1:], curves.shape) or (sd < 0).any():
        raise InputError(
            "the curves must be (m, n), and sd non-negative and of a shape to match, not "
            f"{curves.shape} and {sd.shape}"
        )
    enough(len(curves))
    return Examples(
        design, curves, np.broadcast_to(sd, curves.shape), np.arange(curves.shape[1], dtype=float)
    )


def enough(runs: int) -> None:
    """Refuse too few training runs, or too many."""
    checks.at_most(runs, checks.MAX_RUNS, "training runs")
    if runs < MIN_RUNS:
        raise InputError(
            f"an emulator needs at least {MIN_RUNS} training curves, but there are {runs}"
        )
