"""What `fit` tells the user when it ends: wild data, odd runs, and curves that went wrong."""

import warnings

import numpy as np

from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.posterior.curve import CurveFit
from dgpfco_jax.posterior.result import Result
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, diagnose
from dgpfco_jax.sampling.schedule import shortest_run

# A warning names at most this many curves.
_MOST_NAMED = 200


def _place(suite: Suite, curve: str, source: str, run: int) -> tuple[str, str]:
    """Words for a run's curve and source; and for the run, with its name if it has one."""
    sources = {one.name: one for one in suite[curve]}
    where = f"curve {curve!r}" + (f", source {source!r}" if len(sources) > 1 else "")
    names = sources[source].run_names
    return where, f"run {run}" if names is None else f"run {run} [{names[run]}]"


def warn_of_outliers(result: Result, suite: Suite) -> None:
    """Warn of the wild values and runs that were set aside."""
    places = []
    for name, fit in result.fits.items():
        for one in fit.outliers:
            where, run = _place(suite, name, one.source, one.run)
            what = (
                f"all of {run}"
                if np.isnan(one.x)
                else f"{run} at x = {one.x:.4g}, y = {one.value:.4g}"
            )
            places.append(f"({where}, {what})")
    if places:
        message = (
            f"wild values or runs were set aside: {listing(places)}. Runs count from 0, and the "
            "result's `outliers` lists them. To keep them, pass robust=False or --no-robust"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def warn_of_odd_runs(result: Result, suite: Suite) -> None:
    """Warn of the runs that are unlike the others, but were kept."""
    places = []
    for name, fit in result.fits.items():
        for one in fit.odd_runs:
            where, run = _place(suite, name, one.source, one.run)
            places.append(f"({where}, {run}, {one.distance:.1f} sd from the others)")
    if places:
        message = (
            f"some runs are odd, but were kept: {listing(places)}. Runs count from 0, and the "
            "result's `odd_runs` lists them. Remove any that you know to be faulty"
        )
        warnings.warn(message, FitWarning, stacklevel=4)


def _slowest_site(fit: CurveFit) -> str:
    """The site of least effective sample size, among those whose draws are all kept."""

    def least(values: np.ndarray) -> float:
        sizes = np.ravel(diagnose(np.moveaxis(values, (0, 1), (-2, -1)))[1])
        return sizes[sizes > 0].min(initial=np.inf)  # What never moves has nothing to converge.

    sites = fit.all_sites or fit.trace
    return min(sites, key=lambda name: least(sites[name]))


def report_problems(result: Result) -> None:
    """Warn of curves that failed or did not converge, and raise if all failed."""
    table = result.diagnostics
    failed = table.failure[table.failure != ""]
    causes = [f"{name} ({why})" for name, why in failed.items()]
    if len(failed) == len(table):
        raise InputError(
            f"no curve could be fitted: {listing(causes)}. Check the noise and the priors"
        )
    if causes:
        named = listing(causes, _MOST_NAMED)
        message = f"{len(causes)} of {len(table)} curves failed, and hold NaN: {named}"
        warnings.warn(message, FitWarning, stacklevel=4)
    split = {name: fit.other_mode for name, fit in result.fits.items() if fit.other_mode}
    if split:
        message = (
            f"the site {listing(sorted(set(split.values())))} has another mode of like weight, "
            f"which the chains of {listing(split, _MOST_NAMED)} did not visit. Give it a prior "
            "that holds only one"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    stuck = table[~table.converged].drop([*failed.index, *split])
    if len(stuck):
        names = (
            f"{row.Index} (R-hat {row.rhat:.3f}, ESS {row.ess:.0f})" for row in stuck.itertuples()
        )
        kept = result.settings["chains"] * result.settings["draws"]
        advice = (
            "Raise max_iterations. If a curve has a jump, split it there, or use the model 'gp'"
        )
        if (first := result.fits[stuck.index[0]]).own and kept >= 2 * MIN_ESS:
            advice = (
                f"The slowest site of {stuck.index[0]} is {_slowest_site(first)}. Raise "
                "max_iterations, or narrow the priors of your own sites"
            )
        if kept < 2 * MIN_ESS:
            capped = shortest_run(result.settings["draws"] + 1) > result.settings["max_iterations"]
            limit = "max_iterations, and draws if you lowered it" if capped else "draws"
            advice = f"Only {kept} draws of each curve are kept, in all its chains: raise {limit}"
        message = (
            f"{len(stuck)} of {len(table)} curves did not reach R-hat ≤ {MAX_RHAT} and ESS ≥ "
            f"{MIN_ESS:.0f}: {listing(names, _MOST_NAMED)}. {advice}"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
