"""From standardised curves to fitted curves: sampled in batches, or by quadrature if exact."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import Arrays
from dgpfco_jax.fitting import prior
from dgpfco_jax.fitting.conditional import WARP_DRAWS, Moments, Processes, moments_of_many
from dgpfco_jax.fitting.curve import (
    LEVEL,
    CurveFit,
    blank_sites,
    evenly_spaced,
    padded_alone,
    problems,
)
from dgpfco_jax.fitting.tables import tabulate
from dgpfco_jax.gp import DenseNoise, LinearSolver
from dgpfco_jax.models import theta_priors
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling import runner
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.own_model import OwnModel, stored_name
from dgpfco_jax.sampling.programs import Problem, Sampler, Shape
from dgpfco_jax.sampling.runner import Pace
from dgpfco_jax.sampling.schedule import KeptDraws

# Curves are padded together while their lengths lie within one power of `_LENGTH_RATIO` below the
# longest. All that are shorter than `_SHORT` count as that long, since padding them costs little.
_LENGTH_RATIO = 2.0
_SHORT = 64
# Up to this many points in all, compiling outweighs sampling. So the shape is rounded up to one
# that other fits share.
_LITTLE_WORK = 2000
# The most curves in one call for their summaries. Few end in the same block, and the host copies a
# whole call's arrays however few it serves.
_SUMMARISED = 32
# The run number whose key serves the draws of the prior. The sampler uses those from −1.
_PRIOR_STREAM = -2
_NEEDED = (
    "The inputs of a MaternProcess must ascend, and its mean must be finite at every x, 0 included"
)

# The points in each of an exact curve's grids. The coarse one runs from a lengthscale far under the
# finest spacing that a curve may have, to one far over its range. tests/fitting/test_exact.py
# checks the result against dense quadrature.
_GRID_POINTS = 64
_COARSE = np.linspace(np.log(1e-12), np.log(1e5), _GRID_POINTS)
# The fine grid spans the coarse points whose log density is within this of the highest.
_LOG_DENSITY_DROP = 12.0


def names_by_shape(
    curves: Mapping[str, StandardisedCurve], solver: LinearSolver, padded: bool = True
) -> dict[Shape, list[str]]:
    """The curves that are padded to each shape. They share one unless their sizes differ twofold.

    A user's model may count on a curve's own length, so its curves are not `padded`.
    """
    lengths = {name: max(curve.y.shape[1], _SHORT) for name, curve in curves.items()}
    longest = max(lengths.values(), default=_SHORT)
    groups: dict[tuple[bool, int], list[str]] = {}
    for name, curve in curves.items():
        is_dense = isinstance(curve.noises[0], DenseNoise)
        length_class = int(np.log(longest / lengths[name]) / np.log(_LENGTH_RATIO))
        groups.setdefault((is_dense, length_class if padded else curve.x.size), []).append(name)
    found: dict[Shape, list[str]] = {}
    for names in groups.values():
        shape = Shape.holding([noise for name in names for noise in curves[name].noises], solver)
        if padded and len(names) * shape.size <= _LITTLE_WORK:
            shape = shape.rounded()
        found.setdefault(shape, []).extend(names)
    return found


def fit_curves(
    curves: Mapping[str, StandardisedCurve],
    shape: Shape,
    sampler: Sampler,
    finish: Callable[[str, CurveFit], None],
    dense: bool,
    chunk_size: int | None,
    is_small: bool,
) -> None:
    """Fit curves of one shape, and hand each to `finish` as soon as it is done.

    Unless the whole fit `is_small`, it keeps only some draws of its large sites.
    """
    names, model = list(curves), sampler.model
    # The dense solver is for the sampling alone, and sets how many curves fit in memory there.
    sampled_shape = shape._replace(band=None) if dense else shape
    pace = Pace.of(sampled_shape, len(names), sampler, chunk_size)
    turns = math.lcm(*(len(curve.noises) for curve in curves.values()))
    most = min(pace.slots, _SUMMARISED)
    at_once = shape.curves_at_once(WARP_DRAWS, most, turns) if pace.is_batched else 1

    def problem_to_sample(name: str) -> Problem:
        best = shape.pad(problems(curves[name])[0])
        return best.with_dense_noise() if dense else best

    def padded(name: str) -> list[Problem]:
        return [shape.pad(problem) for problem in problems(curves[name])]

    def moments(each: list[Processes]) -> list[Moments]:
        if pace.is_batched:
            return moments_of_many(each, turns, at_once)
        return [processes.moments() for processes in each]

    def summarised(kept: Mapping[str, KeptDraws]) -> Iterable[CurveFit]:
        if isinstance(model, OwnModel):
            return [_own_fit(model, n, curves[n], padded(n), kept[n], job, is_small) for n in kept]
        fits = {name: CurveFit.sampled(curves[name], draws) for name, draws in kept.items()}
        each = [Processes(model, fit.sites, padded(name)) for name, fit in fits.items()]
        return map(CurveFit.summarised, fits.values(), each, moments(each))

    def fail(name: str, why: str) -> None:
        finish(name, CurveFit.failed(curves[name], model, sampler.budget, why))

    def summarise(outcomes: runner.Outcomes) -> None:
        sampled = []
        for name, outcome in outcomes.items():
            if isinstance(outcome, str):
                fail(name, outcome if isinstance(model, str) else f"{outcome}. {_NEEDED}")
            else:
                sampled.append((name, outcome))
        for first in range(0, len(sampled), at_once):
            some = dict(sampled[first : first + at_once])
            for name, fit in zip(some, summarised(some), strict=True):
                if fit.failure or np.isfinite(np.array(fit.summary)).all():
                    finish(name, fit)
                else:
                    fail(name, "its posterior is not finite")

    def warm() -> None:
        if isinstance(model, str):
            moments([Processes(model, blank_sites(model), padded(names[0]))])
        else:
            prior.simulated(model, sampler.priors, padded(names[0])[0], 1, np.random.default_rng(0))

    job = runner.Job(sampler, pace, names, problem_to_sample)
    runner.run(job, summarise, warm)


def _own_fit(
    model: OwnModel,
    name: str,
    curve: StandardisedCurve,
    variants: list[Problem],
    kept: KeptDraws,
    job: runner.Job,
    is_small: bool,
) -> CurveFit:
    """The whole fit of a curve by a user's model, which may yet fail."""
    priors = job.sampler.priors

    def renamed(sites: Arrays) -> Arrays:
        return {stored_name(site): values for site, values in sites.items()}

    sites = {site: kept.values[site] for site in job.layout.sites}
    # Power-scaling is for the priors at the top of a hierarchy.
    top = tuple(s.name for s in job.layout.unknowns if s.is_root and s.kind != "process")
    log_prior, deterministic = prior.statistics(model, top, priors, variants[0], sites)
    count = prior.MANY_DRAWS if is_small else prior.FEW_DRAWS
    random = np.random.default_rng(job.sampler.stream(name, _PRIOR_STREAM, variants[0]))
    prior_sites, prior_y = prior.simulated(model, priors, variants[0], count, random)

    every = {site: np.concatenate(values) for site, values in sites.items()}
    some = {site: values[evenly_spaced(len(values))] for site, values in every.items()}
    try:
        own = tabulate(model, some, every if is_small else None, variants)
    except FloatingPointError as error:
        return CurveFit.failed(curve, model, job.sampler.budget, str(error))
    fit = CurveFit.sampled(curve, kept._replace(values=renamed(kept.values | deterministic)))
    draws = prior.PriorDraws(renamed(log_prior), renamed(prior_sites), prior_y)
    fit = fit._replace(own=own, prior=draws)
    return fit._replace(summary=fit.summarise(curve.grid, LEVEL))


def fit_exact(
    name: str, curve: StandardisedCurve, sampler: Sampler, solver: LinearSolver
) -> CurveFit:
    """The fit of a curve whose sources are all exact, in the form of a sampled one.

    Its values are known at the data, so the model has only to interpolate between them. That is
    left to the one-layer model, whose posterior has one dimension:

        p(log θ_S | ȳ) ∝ p(θ_S)·θ_S·N(ȳ; μ_S, K(x; θ_S) + Σ_ε).

    It is computed on a coarse grid of log θ_S, and again on a fine one where the mass lies. The
    draws are its evenly spaced quantiles, in a random order. They have no Monte Carlo error, which
    is reported as R-hat = 1 and an infinite effective sample size, after no iterations.
    """
    variants = padded_alone(problems(curve), solver)
    problem, seen = variants[0], variants[0].noise.observed
    ((site, prior),) = theta_priors(sampler.priors, "gp").items()

    def densities(grid: Float[np.ndarray, " grid"]) -> Float[np.ndarray, "2 grid"]:
        """The log-likelihood, and the log posterior less its highest value."""
        theta = np.exp(grid)
        innovations = Processes.one_layer(theta, [problem]).innovations()
        error, variance = (part[:, seen] for part in innovations)
        loglik = -0.5 * np.sum(np.log(2.0 * np.pi * variance) + error**2 / variance, axis=1)
        allowed = np.asarray(prior.support(theta))
        log = np.full(grid.size, -np.inf)
        log[allowed] = (loglik + grid)[allowed] + prior.log_prob(theta[allowed])
        log[np.isnan(log)] = -np.inf
        return np.array([loglik, log - log.max()])

    with np.errstate(invalid="ignore"):
        likely = np.flatnonzero(densities(_COARSE)[1] > -_LOG_DENSITY_DROP)
    if not likely.size:
        return CurveFit.failed(curve, "gp", sampler.budget, "its likelihood is not finite")
    first, last = _COARSE[np.clip([likely[0] - 1, likely[-1] + 1], 0, _GRID_POINTS - 1)]
    fine = np.linspace(first, last, _GRID_POINTS)
    loglik, log_posterior = densities(fine)
    density = np.exp(log_posterior)
    below = np.append(0.0, np.cumsum(density[1:] + density[:-1]))  # The trapezoid rule.

    chains, draws, _ = sampler.budget
    ranks = np.random.default_rng(sampler.stream(name, 0, problem)).permutation(chains * draws)
    probability = (ranks.reshape(chains, draws) + 0.5) / ranks.size
    drawn = np.interp(probability, below / below[-1], fine)
    values = {site: np.exp(drawn), "loglik": np.interp(drawn, fine, loglik)}
    diagnostics = Diagnostics(rhat=1.0, ess=np.inf, iterations=0, likelihood_calls=2 * _GRID_POINTS)
    fit = CurveFit.sampled(curve, KeptDraws(values, diagnostics))
    return fit.summarised(Processes("gp", fit.sites, variants))
