"""`fit`: from users' curves to a `Result`, with warnings of wild data and of failed curves."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dgpfco_jax import models
from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import devices, in_float64, in_threads, on_accelerator, progress_bar
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax._base.files import PathLike
from dgpfco_jax.curves.inputs import as_suite
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite, why_blank
from dgpfco_jax.fitting import hosts
from dgpfco_jax.fitting.batch import fit_curves, fit_exact, names_by_shape
from dgpfco_jax.fitting.checkpoint import Checkpoint
from dgpfco_jax.fitting.curve import CurveFit, problems
from dgpfco_jax.fitting.prior import PriorFunction, PriorMean, in_rows_of, trend, with_prior_mean
from dgpfco_jax.fitting.result import Result
from dgpfco_jax.gp import DenseNoise, MarkovNoise, device_solver, fused
from dgpfco_jax.models import MODELS, BroadPriors, Model, ModelName, Priors
from dgpfco_jax.noise.combining import NOISE_MODELS, combine_suite
from dgpfco_jax.noise.outliers import OddRun, Outlier, odd_runs, screen_suite
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS, diagnose
from dgpfco_jax.sampling.own_model import SIGNATURE, FitModel, OwnModel
from dgpfco_jax.sampling.programs import Sampler, Shape
from dgpfco_jax.sampling.schedule import Budget, shortest_run
from dgpfco_jax.sampling.schemes import SCHEMES, SchemeName

# An array for each curve, of any lengths, in a list or by name.
Ragged: TypeAlias = Sequence[ArrayLike] | Mapping[str, ArrayLike] | Mapping[int, ArrayLike]
# Data that carry their own x.
Labelled: TypeAlias = (
    Source
    | Sequence[Source]
    | Mapping[str, Source | Sequence[Source]]
    | pd.DataFrame
    | pd.Series
    | xr.DataArray
)
SolverName: TypeAlias = Literal["auto", "sequential", "parallel", "fused", "dense"]

# The curve's prior sd over the data's. The paper's shrinks noisy curves towards their mean, and its
# intervals then cover too little. Chosen on simulated curves. benchmarks/against_mean.py varies it.
_PRIOR_SD = {"joint": 2.0, "paper": 1.0}
# A small fit keeps every draw of the latent layer, for ArviZ's leave-one-out. They take 0.6 MB a
# curve, and each costs `to_arviz` a solve. It has at most these curves, and points in all; or fewer
# points, if a noise is a matrix.
_SMALL_CURVES, _SMALL_POINTS, _SMALL_DENSE = 16, 2000, 400
# A warning names at most this many curves.
_MOST_NAMED = 200


@in_float64
def fit(
    x: ArrayLike | Ragged | Labelled,
    curves: ArrayLike | Ragged | None = None,
    *,
    seed: int = 0,
    noise: Literal["joint", "paper"] = "joint",
    noise_sd: ArrayLike | None = None,
    noise_cov: ArrayLike | None = None,
    pool: bool | None = None,
    robust: bool = True,
    model: ModelName | Model = "dgp",
    priors: Priors | None = None,
    prior_mean: PriorMean | Literal["trend"] | None = None,
    prior_sd: float | None = None,
    scheme: SchemeName = "guided",
    chains: int = 4,
    draws: int = 400,
    max_iterations: int = 50_000,
    solver: SolverName = "auto",
    chunk_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Result:
    """Fit one smooth curve, with its uncertainty, to each set of noisy replicates.

    Each curve is sampled until R-hat ≤ 1.01 and the bulk effective sample size ≥ 400. A
    `FitWarning` names any that reach `max_iterations` first, or that fail, as a constant curve
    does. Under "joint", a curve whose sources are all exact is interpolated by the one-layer model,
    with no sampling.

    Args:
        x: (n,) inputs, or one grid for each curve. Alone, it is the data: a `Suite`, a list of
            `Source`s or a mapping of them, a wide or long DataFrame, or a DataArray.
        curves: (replicate, n), (curve, replicate, n), a ragged list of the first, or a mapping
            from names to them. NaN marks a gap. One row of values is taken for scatter, with
            independent errors.
        seed: with a curve's name and data, it fixes that curve's random stream.
        noise: "joint" learns each source's covariance; "paper" is the paper's recipe, which
            also makes the paper's priors the default.
        noise_sd: the known sd of one replicate: a number, (n,) or (curve, n).
        noise_cov: the known covariance of one replicate: (n, n) or (curve, n, n).
        pool: learn one noise model from all curves. The default is yes for a `Suite` only.
        robust: set wild values and runs aside, and name them in a `FitWarning` and in the result's
            `outliers`. A run that is odd, but not wild beyond doubt, is kept, and named in a
            `FitWarning` and in `odd_runs`. "paper" does neither.
        model: "dgp" for DGP.FCO, "gp" for the one-layer GP.FCO, or a NumPyro model function of
            your own with the signature of `dgp_fco`. It is given one standardised curve, and must
            observe y in one `MaternProcess`. It is sampled until all its sites have converged,
            exact curves too, and may have up to 2,000 continuous unknowns.
        priors: for x scaled to [0, 1]. Under "joint", theta_s is LogNormal(−4, 2) unless given.
        prior_mean: the curve's prior mean in your units: a number, a function of x, or values on
            the grid, which are interpolated linearly, but by a spline in draws and slopes. The
            default is the mean of the data. Only a function reaches beyond the data, and only until
            the fit is saved. "trend" is a parabola through each curve's data, which suits a steep
            curve with a rough, noisy end.
        prior_sd: the curve's prior sd in your units. The default is twice the sd of the data, or
            once under "paper".
        scheme: "guided", or the paper's slowly mixing "paper".
        chains: chains for each curve.
        draws: draws kept of each chain, evenly thinned. The diagnostics are of these, so fewer
            than 400 in all give a quick look that cannot converge.
        max_iterations: the cap on each chain, warm-up included. If it leaves no room for `draws`,
            fewer are kept.
        solver: "sequential" is the O(n) filter that suits a CPU, and "parallel" its form for an
            accelerator. "fused" is the filter as one launch on an NVIDIA GPU; where it fails its
            own check, a `FitWarning` says so, and "parallel" is used. "auto" chooses among those.
            "dense" factorises, as all of them do for a noise that is given as a matrix.
        chunk_size: the most curves that each core or device samples at once. The default suits it.
        checkpoint: a folder that keeps finished curves, so that an interrupted fit resumes.
        progress: show a bar when the work is long.

    Returns:
        A `Result`. Its `mean`, `sd`, `lower` and `upper` are (n,) for one curve, and (curve, n)
        for a batch. A curve that failed holds NaN.

    Raises:
        InputError: if the data or a setting cannot be used, or if every curve fails. The message
            names the cause.

    Example:
        >>> import numpy as np
        >>> import dgpfco_jax as dgp
        >>> x = np.linspace(0.0, 2.0, 40)
        >>> truth = np.sin(3.0 * x**2) + x
        >>> runs = truth + np.random.default_rng(0).normal(0.0, 0.1, (6, 40))
        >>> result = dgp.fit(x, runs, progress=False)
        >>> result.converged, result.mean.shape
        (True, (40,))
        >>> print(np.abs(result.mean - truth).max() < 0.15)
        True
    """
    checks.one_of(noise, "noise (a known noise goes in noise_sd or noise_cov)", NOISE_MODELS)
    model = next((name for name, function in MODELS.items() if function is model), model)
    if not callable(model):
        checks.one_of(model, f"model, unless it is a function of {SIGNATURE},", MODELS)
    checks.one_of(scheme, "scheme", SCHEMES)
    checks.one_of(solver, "solver", get_args(SolverName))
    budget = Budget(
        checks.whole(chains, "chains", 2),
        checks.whole(draws, "draws", 10),
        checks.whole(max_iterations, "max_iterations", 1),
    ).affordable()
    if isinstance(prior_mean, str):
        checks.one_of(prior_mean, "prior_mean, as a word,", ("trend",))
    if prior_sd is not None and ((sd := checks.finite(prior_sd, "prior_sd")).ndim or sd <= 0):
        raise InputError(f"prior_sd must be one positive number, not {prior_sd!r}")
    priors = Priors() if priors is None else priors
    checks.instance(priors, "priors", Priors)
    has_priors = models.describe_priors(priors) != models.describe_priors(Priors())
    if model == "gp" and (priors.theta_w is not None or np.any(priors.latent_mean)):
        message = "model 'gp' has no warp, so the priors' theta_w and latent_mean are not used"
        warnings.warn(message, FitWarning, stacklevel=3)
    if noise == "joint":
        priors = BroadPriors(priors.theta_s, priors.theta_w, priors.latent_mean)
    seed = checks.whole(seed, "seed", 0)
    fit_model: FitModel = OwnModel(model, priors) if callable(model) else model
    sampler = Sampler(fit_model, scheme, priors, budget, seed)
    chunk_size = None if chunk_size is None else checks.whole(chunk_size, "chunk_size", 1)
    fingerprint = models.fingerprint_priors(priors)
    store = Checkpoint.at(checkpoint, (scheme, fingerprint, budget, seed, solver))

    suite, batched = as_suite(x, curves, noise_sd, noise_cov)
    prior_mean = in_rows_of(prior_mean, x, curves)
    pool = isinstance(x, Suite) if pool is None else checks.switch(pool, "pool")
    robust = checks.switch(robust, "robust") and noise == "joint"
    suite, outliers = screen_suite(suite) if robust else (suite, {})
    standardised = combine_suite(suite, noise, pool)
    blank = {
        name: CurveFit.failed(standardised.pop(name), fit_model, budget, why)
        for name in suite
        if (why := why_blank(suite[name]))
    }
    means = {
        name: trend(curve) if isinstance(prior_mean, str) else prior_mean
        for name, curve in standardised.items()
    }
    for name, curve in standardised.items():
        with about(f"curve {name!r}"):
            scale = curve.scale * _PRIOR_SD[noise] if prior_sd is None else prior_sd
            standardised[name] = curve.rescaled(scale)
            if (mean := means[name]) is not None:
                standardised[name] = with_prior_mean(standardised[name], mean)
            if solver == "dense":
                checks.at_most(
                    curve.x.size, checks.MAX_DENSE_POINTS, "points with the dense solver"
                )

    exact = {name for name in suite if noise == "joint" and all(s.exact for s in suite[name])}
    if isinstance(fit_model, OwnModel):
        example, exact = problems(next(iter(standardised.values())))[0], set()
        fit_model.require_use(example, priors=has_priors, mean=prior_mean is not None)
    solver = _settled_solver(solver, standardised, fit_model)
    fits = _sample(standardised, exact, sampler, store, solver, chunk_size, progress)
    fits = {name: blank.get(name) or fits[name] for name in suite}
    fits |= {name: fits[name]._replace(outliers=found) for name, found in outliers.items()}
    for name in suite if robust else ():
        fits[name] = fits[name]._replace(odd_runs=odd_runs(suite[name]))
    for name, mean in means.items():
        if callable(mean):
            function = PriorFunction.of(mean, standardised[name].x)
            fits[name] = fits[name]._replace(prior_function=function)
    settings = {
        "model": fit_model if isinstance(fit_model, str) else f"function {fit_model.name}",
        "noise": noise,
        "pool": pool,
        "robust": robust,
        "scheme": scheme,
        "solver": solver,
        "seed": seed,
        **budget._asdict(),
        "priors": models.describe_priors(priors),
        "prior_sd": None if prior_sd is None else float(prior_sd),
        "prior_mean": "default" if prior_mean is None else "given",
    }
    if isinstance(prior_mean, str):
        settings["prior_mean"] = prior_mean
    result = Result(fits, batched, settings, suite.design, suite.held_out, suite.attrs, priors)
    for message in itertools.chain(_run_warnings(result, suite), _sampling_warnings(result)):
        warnings.warn(message, FitWarning, stacklevel=3)
    return result


def _settled_solver(
    solver: SolverName, curves: Mapping[str, StandardisedCurve], model: FitModel
) -> SolverName:
    """The solver, with "fused" for "auto" where that is faster, and only where it works."""
    noises = [noise for curve in curves.values() for noise in curve.noises]
    needed = {noise.states for noise in noises if isinstance(noise, MarkovNoise)}
    device = devices()[0]
    # A user's model may give each chain a noise of its own, which takes a whole block of threads.
    is_faster = isinstance(model, str) and bool(needed) and fused.is_faster(max(needed), device)
    if solver != "fused" and not (solver == "auto" and is_faster):
        return solver
    # The latent layer has a noise of no states.
    faults = in_threads(lambda states: fused.fault(states, device), sorted(needed | {0}))
    if not any(faults):
        return "fused"
    message = (
        f"solver 'fused' cannot be used on this {device.device_kind}, so 'parallel' is: "
        f"{next(filter(None, faults))}. It needs an NVIDIA GPU such as an H100, and JAX 0.11 or "
        "later. On a CPU, solver 'auto' is far faster"
    )
    warnings.warn(message, FitWarning, stacklevel=4)
    return "parallel"


def _is_small(curves: Mapping[str, StandardisedCurve]) -> bool:
    """Whether a fit is to keep every draw of its sites."""
    points = sum(curve.x.size for curve in curves.values())
    dense = any(isinstance(curve.noises[0], DenseNoise) for curve in curves.values())
    return len(curves) <= _SMALL_CURVES and points <= (_SMALL_DENSE if dense else _SMALL_POINTS)


def _sample(
    standardised: dict[str, StandardisedCurve],
    exact: set[str],
    sampler: Sampler,
    store: Checkpoint,
    solver: SolverName,
    chunk_size: int | None,
    progress: bool,
) -> dict[str, CurveFit]:
    """Fit this host's share of the curves that are not yet done, and gather everyone's."""
    is_small, dense = _is_small(standardised), solver == "dense"
    linear = device_solver() if solver == "auto" or solver == "dense" else solver
    sampled = {name: curve for name, curve in standardised.items() if name not in exact}
    batches = names_by_shape(sampled, linear, padded=isinstance(sampler.model, str))
    samplers = {
        shape: _for_shape(sampler, shape, sampled[names[-1]], dense)
        for shape, names in batches.items()
    }
    stores = dict.fromkeys(exact, store.of(sampler.model))
    for shape, names in batches.items():
        stores |= dict.fromkeys(names, store.of(samplers[shape].model))
    mine = hosts.share(list(standardised))
    fits = {name: found for name in mine if (found := stores[name].load(name, standardised[name]))}
    left = {name: standardised[name] for name in mine if name not in fits}
    with progress_bar(len(mine), "fitting", "curve", progress) as bar:
        bar.update(len(fits))

        def finish(name: str, done: CurveFit) -> None:
            fits[name] = done if is_small else done._replace(all_sites=None)
            stores[name].save(name, fits[name])
            bar.update()

        exact_solver = linear if on_accelerator() else "sequential"
        for name, curve in left.items():
            if name in exact:
                finish(name, fit_exact(name, curve, sampler, exact_solver))
        for shape, names in batches.items():
            if todo := {name: left[name] for name in names if name in left}:
                fit_curves(todo, shape, samplers[shape], finish, dense, chunk_size, is_small)
    fits = hosts.gather(fits)
    return {name: fits[name] for name in standardised}


def _for_shape(sampler: Sampler, shape: Shape, curve: StandardisedCurve, dense: bool) -> Sampler:
    """The sampler, with a user's model as it now computes on curves like this one."""
    if isinstance(sampler.model, str):
        return sampler
    example = shape.pad(problems(curve)[0])
    examples = [example, example.with_dense_noise()] if dense else [example]
    return sampler._replace(model=sampler.model.traced(examples))


def _run_warnings(result: Result, suite: Suite) -> Iterator[str]:
    """The warnings of wild values and runs that were set aside, and of odd runs that were kept."""

    def words(curve: str, one: Outlier | OddRun) -> str:
        sources = {source.name: source for source in suite[curve]}
        where = f"curve {curve!r}" + (f", source {one.source!r}" if len(sources) > 1 else "")
        names = sources[one.source].run_names
        run = f"run {one.run}" if names is None else f"run {one.run} [{names[one.run]}]"
        if isinstance(one, OddRun):
            return f"({where}, {run}, {one.distance:.1f} sd from the others)"
        if np.isnan(one.x):
            return f"({where}, all of {run})"
        return f"({where}, {run} at x = {one.x:.4g}, y = {one.value:.4g})"

    if wild := [words(name, one) for name, fit in result.fits.items() for one in fit.outliers]:
        yield (
            f"wild values or runs were set aside: {listing(wild)}. Runs count from 0, and the "
            "result's `outliers` lists them. To keep them, pass robust=False or --no-robust"
        )
    if odd := [words(name, one) for name, fit in result.fits.items() for one in fit.odd_runs]:
        yield (
            f"some runs are odd, but were kept: {listing(odd)}. Runs count from 0, and the "
            "result's `odd_runs` lists them. Remove any that you know to be faulty"
        )


def _slowest_site(fit: CurveFit) -> str:
    """The site of least effective sample size, among those whose draws are all kept."""

    def least(values: np.ndarray) -> float:
        sizes = np.ravel(diagnose(np.moveaxis(values, (0, 1), (-2, -1)))[1])
        return sizes[sizes > 0].min(initial=np.inf)  # What never moves has nothing to converge.

    sites = fit.all_sites or fit.trace
    return min(sites, key=lambda name: least(sites[name]))


def _sampling_warnings(result: Result) -> Iterator[str]:
    """The warnings of curves that failed or did not converge.

    Raises:
        InputError: if all failed.
    """
    table = result.diagnostics
    failed = table.failure[table.failure != ""]
    causes = [f"{name} ({why})" for name, why in failed.items()]
    if len(failed) == len(table):
        raise InputError(
            f"no curve could be fitted: {listing(causes)}. Check the noise and the priors"
        )
    if causes:
        named = listing(causes, _MOST_NAMED)
        yield f"{len(causes)} of {len(table)} curves failed, and hold NaN: {named}"
    split = {name: fit.other_mode for name, fit in result.fits.items() if fit.other_mode}
    if split:
        yield (
            f"the site {listing(sorted(set(split.values())))} has another mode of like weight, "
            f"which the chains of {listing(split, _MOST_NAMED)} did not visit. Give it a prior "
            "that holds only one"
        )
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
        yield (
            f"{len(stuck)} of {len(table)} curves did not reach R-hat ≤ {MAX_RHAT} and ESS ≥ "
            f"{MIN_ESS:.0f}: {listing(names, _MOST_NAMED)}. {advice}"
        )
