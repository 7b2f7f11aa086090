"""From standardised curves to fitted curves."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import Arrays
from dgpfco_jax.fitting import conditional, prior
from dgpfco_jax.fitting.curve import (
    LEVEL,
    WARP_DRAWS,
    CurveFit,
    blank_sites,
    evenly_spaced,
    problems,
)
from dgpfco_jax.fitting.tables import tabulate
from dgpfco_jax.gp import DenseNoise, LinearSolver
from dgpfco_jax.models import ModelName, theta_s_prior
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
# The run number whose key serves the draws of the prior. The sampler uses those from −1.
_PRIOR_STREAM = -2
_NEEDED = (
    "The inputs of a MaternProcess must ascend, and its mean must be finite at every x, 0 included"
)


def shapes(
    curves: Mapping[str, StandardisedCurve], solver: LinearSolver, padded: bool = True
) -> dict[str, Shape]:
    """The shape each curve is padded to. Curves share one unless their sizes differ twofold.

    A user's model may count on a curve's own length, so its curves are not `padded`.
    """
    lengths = {name: max(curve.y.shape[1], _SHORT) for name, curve in curves.items()}
    longest = max(lengths.values(), default=_SHORT)
    groups: dict[tuple[bool, int], list[str]] = {}
    for name, curve in curves.items():
        is_dense = isinstance(curve.noises[0], DenseNoise)
        length_class = int(np.log(longest / lengths[name]) / np.log(_LENGTH_RATIO))
        groups.setdefault((is_dense, length_class if padded else curve.x.size), []).append(name)
    shape_of: dict[str, Shape] = {}
    for names in groups.values():
        shape = Shape.holding([noise for name in names for noise in curves[name].noises], solver)
        if padded and len(names) * shape.size <= _LITTLE_WORK:
            shape = shape.rounded()
        shape_of |= dict.fromkeys(names, shape)
    return shape_of


def fit_curves(
    curves: Mapping[str, StandardisedCurve],
    shape: Shape,
    sampler: Sampler,
    finish: Callable[[str, CurveFit], None],
    *,
    dense: bool = False,
    chunk_size: int | None = None,
    is_small: bool = True,
) -> None:
    """Fit curves of one shape, and hand each to `finish` as soon as it is done.

    Unless the whole fit `is_small`, it keeps only some draws of its large sites.
    """
    names, model = list(curves), sampler.model
    # The dense solver is for the sampling alone, and sets how many curves fit in memory there.
    sampled_shape = shape._replace(band=None) if dense else shape
    pace = Pace.of(sampled_shape, len(names), sampler, chunk_size)
    turns = math.lcm(*(len(curve.noises) for curve in curves.values()))
    at_once = shape.curves_at_once(WARP_DRAWS, pace.slots, turns) if pace.is_batched else 1

    def problem_to_sample(name: str) -> Problem:
        best = shape.pad(problems(curves[name])[0])
        return best._replace(noise=DenseNoise(best.noise.to_dense())) if dense else best

    def padded(name: str) -> list[Problem]:
        return [shape.pad(problem) for problem in problems(curves[name])]

    def moments(
        model: ModelName, each: list[tuple[Arrays, list[Problem]]]
    ) -> list[conditional.Moments]:
        if pace.is_batched:
            return conditional.moments_of_many(model, each, turns, at_once)
        return [conditional.moments(model, *curve) for curve in each]

    def summarised(kept: Mapping[str, KeptDraws]) -> list[CurveFit | str]:
        if not isinstance(model, str):
            return [_own_fit(n, curves[n], padded(n), k, job, is_small) for n, k in kept.items()]
        each = [(CurveFit.sampled(curves[n], draws), padded(n)) for n, draws in kept.items()]
        found = moments(model, [(fit.sites, variants) for fit, variants in each])
        return [
            fit.summarised(variants, own) for (fit, variants), own in zip(each, found, strict=True)
        ]

    def end(name: str, fit: CurveFit | str) -> None:
        if not isinstance(fit, str) and not np.isfinite(np.array(fit.summary)).all():
            fit = "its posterior is not finite"
        finish(
            name,
            CurveFit.failed(curves[name], model, sampler.budget, fit)
            if isinstance(fit, str)
            else fit,
        )

    def summarise(outcomes: runner.Outcomes) -> None:
        sampled = []
        for name, outcome in outcomes.items():
            if isinstance(outcome, str):
                end(name, outcome if isinstance(model, str) else f"{outcome}. {_NEEDED}")
            else:
                sampled.append((name, outcome))
        for first in range(0, len(sampled), at_once):
            some = dict(sampled[first : first + at_once])
            for name, fit in zip(some, summarised(some), strict=True):
                end(name, fit)

    def warm() -> None:
        if isinstance(model, str):
            moments(model, [(blank_sites(model), padded(names[0]))])
        else:
            prior.simulated(model, sampler.priors, padded(names[0])[0], 1, np.random.default_rng(0))

    job = runner.Job(sampler, pace, names, problem_to_sample)
    runner.run(job, summarise, warm)


def _own_fit(
    name: str,
    curve: StandardisedCurve,
    variants: list[Problem],
    kept: KeptDraws,
    job: runner.Job,
    is_small: bool,
) -> CurveFit | str:
    """The whole fit of a curve by a user's model, or why it failed."""
    model, _, priors, _, _ = job.sampler
    assert isinstance(model, OwnModel)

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
        return str(error)
    fit = CurveFit.sampled(curve, kept._replace(values=renamed(kept.values | deterministic)))
    draws = prior.PriorDraws(renamed(log_prior), renamed(prior_sites), prior_y)
    fit = fit._replace(own=own, prior=draws)
    return fit._replace(summary=fit.summarise(curve.grid, LEVEL))


# A curve whose sources are all exact, which needs no sampling.
#
# Its values are known at the data, so the model has only to interpolate between them. That is left
# to the one-layer model, whose posterior has one dimension:
#
#     p(log θ_S | ȳ) ∝ p(θ_S)·θ_S·N(ȳ; μ_S, K(x; θ_S) + Σ_ε).
#
# It is computed on a coarse grid of log θ_S, and again on a fine one where the mass lies. The draws
# are its evenly spaced quantiles, in a random order. They have no Monte Carlo error, which is
# reported as R-hat = 1 and an infinite effective sample size, after no iterations.

# Points in each grid. The coarse one runs from a lengthscale far under the finest spacing that a
# curve may have, to one far over its range. tests/posterior/test_exact.py checks the result
# against dense quadrature.
_GRID_POINTS = 64
_COARSE = np.linspace(np.log(1e-12), np.log(1e5), _GRID_POINTS)
# The fine grid spans the coarse points whose log density is within this of the highest.
_LOG_DENSITY_DROP = 12.0


def interpolated(
    name: str, curve: StandardisedCurve, sampler: Sampler, solver: LinearSolver
) -> CurveFit:
    """The fit of an exact curve, in the form of a sampled one."""
    shape = Shape.holding(curve.noises, solver).rounded()
    variants = [shape.pad(variant) for variant in problems(curve)]
    problem, prior = variants[0], theta_s_prior(sampler.priors, "gp")

    def densities(grid: Float[np.ndarray, " grid"]) -> Float[np.ndarray, "2 grid"]:
        """The log-likelihood, and the log posterior less its highest value."""
        theta = np.exp(grid)
        loglik = conditional.log_likelihood("gp", {"theta_s": theta}, problem)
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
    values = {"theta_s": np.exp(drawn), "loglik": np.interp(drawn, fine, loglik)}
    diagnostics = Diagnostics(rhat=1.0, ess=np.inf, iterations=0, likelihood_calls=2 * _GRID_POINTS)
    fit = CurveFit.sampled(curve, KeptDraws(values, diagnostics))
    return fit.summarised(variants, conditional.moments("gp", fit.sites, variants))
