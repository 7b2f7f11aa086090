"""A curve whose sources are all exact, which needs no sampling.

Its values are known at the data, so the model has only to interpolate between them. That is left
to the one-layer model, whose posterior has one dimension:

    p(log θ_S | ȳ) ∝ p(θ_S)·θ_S·N(ȳ; μ_S, K(x; θ_S) + Σ_ε).

It is computed on a coarse grid of log θ_S, and again on a fine one where the mass lies. The draws
are its evenly spaced quantiles, in a random order. They have no Monte Carlo error, which is
reported as R-hat = 1 and an infinite effective sample size, after no iterations.
"""

import numpy as np
from jaxtyping import Float

from dgpfco_jax.gp import LinearSolver
from dgpfco_jax.model.models import theta_s_prior
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.posterior.curve import CurveFit, problems
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.programs import Shape
from dgpfco_jax.sampling.sampler import Sampler
from dgpfco_jax.sampling.schedule import KeptDraws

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
