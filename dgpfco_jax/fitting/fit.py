"""`fit`: from users' curves to a `Result`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.atomic import PathLike
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax.curves.inputs import as_suite
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.fitting import hosts
from dgpfco_jax.fitting.checkpoint import Checkpoint
from dgpfco_jax.model.models import MODELS, BroadPriors, Priors
from dgpfco_jax.noise.combining import NOISE_MODELS, combine_suite
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior.batch import fit_curves, shapes
from dgpfco_jax.posterior.curve import CurveFit
from dgpfco_jax.posterior.result import Result
from dgpfco_jax.sampling import SCHEMES
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS
from dgpfco_jax.sampling.runner import Sampler
from dgpfco_jax.sampling.schedule import Budget

# The curve's prior sd over the data's. The paper's shrinks noisy curves towards their mean, and its
# intervals then cover too little. Chosen on simulated curves.
_PRIOR_SD = {"joint": 2.0, "paper": 1.0}


@in_float64
def fit(
    x: Any,
    curves: Any = None,
    *,
    seed: int = 0,
    noise: str = "joint",
    noise_sd: ArrayLike | None = None,
    noise_cov: ArrayLike | None = None,
    pool: bool | None = None,
    model: str = "dgp",
    priors: Priors | None = None,
    prior_mean: ArrayLike | Callable[[np.ndarray], ArrayLike] | None = None,
    prior_sd: float | None = None,
    scheme: str = "guided",
    chains: int = 4,
    draws: int = 400,
    max_iterations: int = 50_000,
    solver: str = "auto",
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Fit one smooth curve, with its uncertainty, to each set of noisy replicates.

    Each curve is sampled until R-hat ≤ 1.01 and the bulk effective sample size ≥ 400. A
    `FitWarning` names any that reach `max_iterations` first, or that fail.

    Args:
        x: (n,) inputs, or one grid for each curve. Alone, it is the data: a `Suite`, a list of
            `Source`s or a mapping of them, a wide or long DataFrame, or a DataArray.
        curves: (replicate, n), (curve, replicate, n), a ragged list of the first, or a mapping
            from names to them. NaN marks a gap.
        seed: with a curve's name, it fixes that curve's random stream.
        noise: "joint" learns each source's covariance; "paper" is the paper's recipe, which
            also makes the paper's priors the default.
        noise_sd: the known sd of one replicate: a number, (n,) or (curve, n).
        noise_cov: the known covariance of one replicate: (n, n) or (curve, n, n).
        pool: learn one noise model from all curves. The default is yes for a `Suite` only.
        model: "dgp" for DGP.FCO, or "gp" for the one-layer GP.FCO.
        priors: for x scaled to [0, 1]. Under "joint", theta_s is LogNormal(−4, 2) unless given.
        prior_mean: the curve's prior mean in your units: a number, a function of x, or values on
            the grid, which are interpolated linearly. The default is the mean of the data.
        prior_sd: the curve's prior sd in your units. The default is twice the sd of the data, or
            once under "paper".
        scheme: "guided", or the paper's slowly mixing "paper".
        chains: chains for each curve.
        draws: draws kept of each chain, evenly thinned. The diagnostics are of these, so fewer
            than 400 in all give a quick look that cannot converge.
        max_iterations: the cap on each chain, checked between blocks of steps.
        solver: "auto" samples in O(n) wherever the noise allows; "dense" always factorises.
        chunk_size: curves in flight on each core or device. The default suits the device.
        checkpoint: a folder that keeps finished curves, so that an interrupted fit resumes.
        progress: show a bar when the work is long.
    """
    checks.one_of(noise, "noise (a known noise goes in noise_sd or noise_cov)", NOISE_MODELS)
    checks.one_of(model, "model", MODELS)
    checks.one_of(scheme, "scheme", SCHEMES)
    checks.one_of(solver, "solver", ("auto", "dense"))
    budget = Budget(
        checks.whole(chains, "chains", 2),
        checks.whole(draws, "draws", 10),
        checks.whole(max_iterations, "max_iterations", 1),
    )
    if prior_sd is not None and not (np.ndim(prior_sd) == 0 < checks.finite(prior_sd, "prior_sd")):
        raise InputError(f"prior_sd must be one positive number, not {prior_sd!r}")
    priors = Priors() if priors is None else priors
    checks.instance(priors, "priors", Priors)
    if noise == "joint":
        priors = BroadPriors(priors.theta_s, priors.theta_w, priors.latent_mean)
    seed = checks.whole(seed, "seed", 0)
    sampler = Sampler(model, scheme, priors, budget, seed)
    chunk_size = None if chunk_size is None else checks.whole(chunk_size, "chunk_size", 1)
    store = Checkpoint(checkpoint, (model, scheme, priors.fingerprint(), budget, seed, solver))

    suite, batched = as_suite(x, curves, noise_sd, noise_cov)
    pool = isinstance(x, Suite) if pool is None else bool(pool)
    observations = combine_suite(suite, noise, pool)
    for name, seen in observations.items():
        with about(f"curve {name!r}"):
            seen = seen.rescaled(prior_sd or seen.scale * _PRIOR_SD[noise])
            observations[name] = _with_prior_mean(seen, prior_mean)
            if solver == "dense":
                checks.at_most(seen.x.size, checks.MAX_DENSE_POINTS, "points with the dense solver")

    fits = _sample(observations, sampler, store, solver == "dense", chunk_size, progress)
    settings = {
        "model": model,
        "noise": noise,
        "pool": pool,
        "scheme": scheme,
        "solver": solver,
        "seed": seed,
        **budget._asdict(),
        "priors": sampler.priors.describe(),
        "prior_sd": prior_sd and float(prior_sd),
        "prior_mean": "default" if prior_mean is None else "given",
    }
    result = Result(fits, batched, settings, suite.design, suite.held_out, suite.attrs)
    _report(result)
    return result


def _with_prior_mean(seen: StandardisedCurve, prior_mean: Any) -> StandardisedCurve:
    if prior_mean is None:
        return seen
    values = checks.finite(
        prior_mean(seen.grid.copy()) if callable(prior_mean) else prior_mean, "prior_mean"
    )
    if values.shape not in ((), seen.grid.shape):
        raise InputError(
            f"prior_mean has shape {values.shape}, but must be a number or {seen.grid.shape}"
        )
    first = np.unique(seen.grid, return_index=True)[1]
    return seen._replace(
        prior_mean=(np.broadcast_to(values, seen.grid.shape)[first] - seen.centre) / seen.scale
    )


def _sample(
    observations: dict[str, StandardisedCurve],
    sampler: Sampler,
    store: Checkpoint,
    dense: bool,
    chunk_size: int | None,
    progress: bool,
) -> dict[str, CurveFit]:
    """Fit this host's share of the curves that are not yet done, and gather everyone's."""
    mine = hosts.share(list(observations))
    shape_of = shapes(observations)
    fits = {name: found for name in mine if (found := store.load(name, observations[name]))}
    with progress_bar(len(mine), "fitting", "curve", progress) as bar:
        bar.update(len(fits))

        def finish(name: str, done: CurveFit) -> None:
            fits[name] = done
            store.save(name, done)
            bar.update()

        for shape in dict.fromkeys(shape_of.values()):
            todo = {
                name: observations[name]
                for name in mine
                if shape_of[name] == shape and name not in fits
            }
            if todo:
                fit_curves(todo, shape, sampler, finish, dense=dense, chunk_size=chunk_size)
    fits = hosts.gather(fits)
    return {name: fits[name] for name in observations}


def _report(result: Result) -> None:
    table = result.diagnostics
    failed = table.failure[table.failure != ""]
    causes = [f"{name} ({why})" for name, why in failed.items()]
    if len(failed) == len(table):
        raise InputError(
            f"no curve could be fitted: {listing(causes)}. Check the noise and the priors"
        )
    if causes:
        message = (
            f"{len(causes)} of {len(table)} curves failed, and hold NaN: {listing(causes, 200)}"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
    stuck = table[~table.converged].drop(failed.index)
    if len(stuck):
        names = (
            f"{row.Index} (R-hat {row.rhat:.3f}, ESS {row.ess:.0f})" for row in stuck.itertuples()
        )
        kept = result.settings["chains"] * result.settings["draws"]
        advice = "Raise max_iterations, or see docs/troubleshooting.md"
        if kept < 2 * MIN_ESS:
            advice = f"Only {kept} draws of each are kept: raise draws"
        message = (
            f"{len(stuck)} of {len(table)} curves did not reach R-hat ≤ {MAX_RHAT} and ESS ≥ "
            f"{MIN_ESS:.0f}: {listing(names, 200)}. {advice}"
        )
        warnings.warn(message, FitWarning, stacklevel=4)
