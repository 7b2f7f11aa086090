"""The curve given draws of the warp. It is Gaussian for each, so its posterior is a mixture.

For draw d of the sites, with K = K(W; θ_S),

    S | ȳ ~ N(μ_S + K·(K + Σ_ε)⁻¹·(ȳ − μ_S),  K − K·(K + Σ_ε)⁻¹·K).

With m_d and s_d its mean and sd at a point, the posterior there has the distribution function
F(v) = the mean over d of Φ((v − m_d) / s_d).

`Processes` solves for those Gaussians. `Posterior` makes bands and draws of them, for the curve or
its slope, at any x. It adds the error that the runs leave as wholes: that of their mean level, and
their departures (see `noise.departures`). That error is a sum of a few curves, the *modes*, whose
weights are Student's t.

A simultaneous band is the mean ± c·sd, where c is a quantile of the greatest |draw − mean| / sd.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import ndtr, ndtri

from dgpfco_jax._base.compiling import Program, in_parts, program
from dgpfco_jax._base.devices import in_float64, on_host
from dgpfco_jax._base.types import Arrays, Tree
from dgpfco_jax.gp import distribution, solver_name
from dgpfco_jax.models import THETA_S, ModelName
from dgpfco_jax.noise.departures import Departures, inflations
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling.own_model import FitModel
from dgpfco_jax.sampling.programs import Problem, stacked

_ByDraw: TypeAlias = Float[np.ndarray, "draw point"]
# The curve's mean and sd, for each draw of the sites.
Moments: TypeAlias = tuple[_ByDraw, _ByDraw]
# The noise variants, which the draws cycle through; or what stacks some draws' own problems.
Problems: TypeAlias = list[Problem] | Callable[[Int[np.ndarray, " draw"]], Problem]

# Draws in one compiled call. Its shape is then the same for any number of draws.
_LANES = 32
# The rounding error of a variance that is computed as one minus almost one.
_MIN_VARIANCE = 1e-15
# A quantile is found when Φ⁻¹(F) is this close to its goal. Newton's method squares the error, so
# after its step a larger residual leaves none worth removing. tests/fitting/test_result.py
# checks the probability between the quantiles.
_NEWTON_TOLERANCE, _BISECTION_TOLERANCE = 0.01, 1e-6
_MAX_QUANTILE_STEPS = 60
# Draws of the warp behind the curve's posterior. Each gives a whole Gaussian, so few are enough.
WARP_DRAWS = 128
ALL_DRAWS = np.arange(WARP_DRAWS)
# H·Σ·Hᵀ is the rise of the posterior variance with Σ, over this step.
_STEP = 0.01
# c rests on at least so many draws, of which at least so many leave the band. Its error is then
# about 1%. Any draws are made so many at a time, which is a multiple of the lanes.
_LEAST_DRAWS, _LEAST_OUTSIDE, _DRAWS_AT_ONCE = 2048, 30, 256


@program(static=2)
def _moments(
    model: ModelName, derivative: int | None, sites: Arrays, problems: Problem
) -> tuple[Float[Array, "draw point"], Float[Array, "draw point"]]:
    def one(sites: Arrays, problem: Problem) -> tuple[Array, Array]:
        process = problem.process(model, sites)
        if derivative is None:
            return process.condition(problem.y)
        given = process.positions, problem.y - process.loc, process.noise
        mean, variance = distribution.condition(*given, derivative)
        return mean if derivative else process.loc + mean, variance

    return jax.vmap(one)(sites, problems)


@program(static=1)
def _moments_of_many(
    model: ModelName, sites: Arrays, variants: Problem
) -> tuple[Float[Array, "curve draw point"], Float[Array, "curve draw point"]]:
    """The moments of many curves, for sites on axes (curve, draw).

    The draws cycle through each curve's noise variants.
    """

    def one(sites: Arrays, problem: Problem) -> tuple[Array, Array]:
        return problem.process(model, sites).condition(problem.y)

    curves, turns, points = variants.x.shape
    cycles = {name: v.reshape(curves, -1, turns, *v.shape[2:]) for name, v in sites.items()}
    found = jax.vmap(jax.vmap(jax.vmap(one, (0, None)), (1, 0), 1))(cycles, variants)
    return jax.tree.map(lambda values: values.reshape(curves, -1, points), found)


@program(static=2)
def _draws(
    model: ModelName,
    derivative: int,
    sites: Arrays,
    problems: Problem,
    seeds: Int[Array, " draw"],
    factors: Float[Array, " draw"],
) -> Float[Array, "draw point"]:
    def one(sites: Arrays, problem: Problem, seed: Array, factor: Array) -> Array:
        process = problem.process(model, sites)
        given = process.positions, problem.y - process.loc, process.noise
        normal = jax.random.normal(jax.random.key(seed), (problem.y.size, distribution.NORMALS))
        values = distribution.draw(*given, normal, derivative, factor)
        return values if derivative else process.loc + values

    return jax.vmap(one)(sites, problems, seeds, factors)


@program(static=1)
def _innovations(
    model: ModelName, sites: Arrays, problems: Problem
) -> tuple[Float[Array, "draw point"], Float[Array, "draw point"]]:
    return jax.vmap(lambda s, p: p.process(model, s).innovations(p.y))(sites, problems)


def _with_sd(mean: np.ndarray, variance: np.ndarray) -> Moments:
    return mean, np.sqrt(np.maximum(variance, _MIN_VARIANCE))


class Processes(NamedTuple):
    """The process of y for each of some draws of a model's sites."""

    model: FitModel
    sites: Arrays
    problems: Problems

    @classmethod
    def one_layer(cls, theta: Float[np.ndarray, " draw"], problems: Problems) -> "Processes":
        """Those of GP.FCO, for draws of θ_S. Any other is one of these, with W in place of x."""
        return cls("gp", {THETA_S: theta}, problems)

    def problem(self, draws: Int[np.ndarray, " draw"]) -> Problem:
        """The problems of some draws, stacked."""
        if callable(self.problems):
            return self.problems(draws)
        return stacked([self.problems[draw % len(self.problems)] for draw in draws])

    def changed(self, change: Callable[[Problem, np.ndarray], Problem]) -> "Processes":
        """The same, but for a function of some draws' stacked problems and of their numbers."""
        return self._replace(problems=lambda draws: change(self.problem(draws), draws))

    @in_float64
    def solve(self, compiled: Program, static: tuple[object, ...] = (), *per_draw: Tree) -> Tree:
        """Run a program of (model, *static, sites, problems, *per_draw), in parts of one shape."""
        # The count of variants divides the lanes, so each part has the same cycle of them.
        cycle = None if callable(self.problems) else jax.device_put(self.problem(np.arange(_LANES)))

        def lanes(part: tuple[Tree, ...]) -> Tree:
            draws, sites, *rest = part
            problem = cycle or self.problem(draws)
            run = (
                on_host(compiled.__call__)
                if solver_name(problem.noise) == "sequential"
                else compiled
            )
            return run(self.model, *static, sites, problem, *rest)

        count = len(next(iter(self.sites.values())))
        return in_parts(lanes, _LANES, (np.arange(count), self.sites, *per_draw))

    def moments(self, derivative: int | None = None) -> Moments:
        """The curve's mean and sd for each draw.

        With a `derivative` of 0 they are those of the smooth curve, for which the nugget counts as
        noise. With 1 they are those of its slope in t, less the prior mean's.
        """
        return _with_sd(*self.solve(_moments, (derivative,)))

    def smooth_draws(
        self, seeds: Int[np.ndarray, " draw"], derivative: int = 0, noise_factor: float = 1.0
    ) -> _ByDraw:
        """One joint draw of that smooth curve or slope for each draw."""
        return self.solve(_draws, (derivative,), seeds, np.full(seeds.size, noise_factor))

    def innovations(self) -> tuple[_ByDraw, _ByDraw]:
        """The one-step errors of y, and their variances, which are infinite where unobserved."""
        return self.solve(_innovations)


@in_float64
def moments_of_many(curves: list[Processes], turns: int, width: int) -> list[Moments]:
    """The `moments` of up to `width` curves of one model, in one call.

    Each one's count of variants divides `turns`. Both numbers set the compiled shape.
    """
    each = [(curve.sites, curve.problem(np.arange(turns))) for curve in curves]
    means, variances = jax.device_get(_moments_of_many(curves[0].model, *stacked(each, width)))
    return [_with_sd(means[i], variances[i]) for i in range(len(curves))]


def mixture_moments(
    mean: _ByDraw, sd: _ByDraw
) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
    """Mean and sd of an equal mixture of normals along the first axis."""
    return mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(sd**2, axis=0))


def mixture_quantile(mean: _ByDraw, sd: _ByDraw, probability: float) -> Float[np.ndarray, " point"]:
    """A quantile of that mixture, by Newton's method on the probit scale within a bracket."""
    score = ndtri(probability)
    centre, spread = mixture_moments(mean, sd)
    ends = mean + score * sd
    low, high = ends.min(axis=0), ends.max(axis=0)
    value = np.clip(centre + score * spread, low, high)
    todo = np.arange(centre.size)
    for _ in range(_MAX_QUANTILE_STEPS):
        z = (value[todo] - mean[:, todo]) / sd[:, todo]
        probit = ndtri(np.clip(ndtr(z).mean(axis=0), 1e-300, 1.0 - 1e-16))
        slope = np.mean(np.exp(-0.5 * z * z) / sd[:, todo], axis=0) * np.exp(0.5 * probit**2)
        low[todo] = np.where(probit < score, value[todo], low[todo])
        high[todo] = np.where(probit < score, high[todo], value[todo])
        newton = value[todo] + (score - probit) / np.maximum(slope, 1e-300)
        inside = (newton >= low[todo]) & (newton <= high[todo])
        value[todo] = np.where(inside, newton, 0.5 * (low[todo] + high[todo]))
        tolerance = np.where(inside, _NEWTON_TOLERANCE, _BISECTION_TOLERANCE)
        todo = todo[np.abs(probit - score) > tolerance]
        if not todo.size:
            break
    return value


class Band(NamedTuple):
    """A posterior mean and sd, and the ends of a central interval."""

    mean: Float[np.ndarray, "*curve point"]
    sd: Float[np.ndarray, "*curve point"]
    lower: Float[np.ndarray, "*curve point"]
    upper: Float[np.ndarray, "*curve point"]


class Slopes(NamedTuple):
    """Each draw's slopes of the kernel's t and of the prior mean, in x over its `width`."""

    position: Float[np.ndarray, "draw wanted"]
    mean: Float[np.ndarray, "#draw wanted"]
    width: float


@dataclasses.dataclass(frozen=True)
class Posterior:
    """One curve's posterior at some x, in the user's units.

    Attributes:
        processes: those of the `WARP_DRAWS`.
        grid, wanted: the user's x of their points, less the padding; and which are asked for.
        is_smooth: whether the nugget counts as noise.
        slopes: given if it is the slope that is wanted.
        solved: the processes' `moments`, if they are known already.
    """

    data: StandardisedCurve
    processes: Processes
    grid: Float[np.ndarray, " grid"]
    wanted: Int[np.ndarray, " wanted"]
    is_smooth: bool = False
    slopes: Slopes | None = None
    solved: Moments | None = None

    @property
    def _derivative(self) -> int:
        return int(self.slopes is not None)

    def _on_grid(self, values: Float[np.ndarray, "*row point"], size: int) -> np.ndarray:
        """Values in the user's units at the data, standardised and with zeros elsewhere."""
        placed = np.zeros((*values.shape[:-1], size))
        placed[..., np.searchsorted(self.grid, self.data.x)] = values / self.data.scale
        return placed

    def _wanted(
        self, values: _ByDraw, draws: Int[np.ndarray, " draw"] = ALL_DRAWS
    ) -> Float[np.ndarray, "draw wanted"]:
        """The solvers' values at the wanted x, with a slope in t made one in the scaled x."""
        return values[:, self.wanted] * (self.slopes.position[draws] if self.slopes else 1.0)

    def _prior_slope(self, draws: Int[np.ndarray, " draw"] = ALL_DRAWS) -> np.ndarray | float:
        return self.slopes.mean[draws % len(self.slopes.mean)] if self.slopes else 0.0

    @property
    def _units(self) -> tuple[float, float]:
        """The user's values are the first plus the second times the standardised ones."""
        if self.slopes is None:
            return self.data.centre, self.data.scale
        return 0.0, self.data.scale / self.slopes.width

    def _solve(
        self, processes: Processes, solved: Moments | None = None
    ) -> tuple[Float[np.ndarray, "draw wanted"], Float[np.ndarray, "draw wanted"]]:
        """Each draw's mean, less any prior slope, and its sd, at the wanted x."""
        means, sds = solved or processes.moments(self._derivative if self.is_smooth else None)
        return self._wanted(means), self._wanted(sds)

    @functools.cached_property
    def _moments(self) -> Moments:
        means, sds = self._solve(self.processes, self.solved)
        return means + self._prior_slope(), sds

    def _smoothed(self, departures: Departures) -> Float[np.ndarray, "row wanted"]:
        """H·e for each row. The draws are shared out among the rows, and averaged."""
        rows = len(departures.residuals)
        row = ALL_DRAWS * rows // WARP_DRAWS

        def with_residuals(problem: Problem, draws: Int[np.ndarray, " draw"]) -> Problem:
            y = self._on_grid(departures.residuals[row[draws]], problem.y.shape[1])
            return problem._replace(y=y, prior_mean=np.zeros(y.shape))

        means, _ = self._solve(self.processes.changed(with_residuals))
        return np.array([means[row == i].mean(axis=0) for i in range(rows)])

    @functools.cached_property
    def _modes(self) -> tuple[Float[np.ndarray, "mode wanted"], Float[np.ndarray, " draw"]]:
        """The modes; and for each draw, the variance of their normal weights."""
        level, departures = self.data.level_error, self.data.departures
        centre, scale = self._units
        mean = centre + scale * self._moments[0].mean(axis=0)
        modes = level.modes(mean, self._derivative) / scale if level else np.zeros((0, mean.size))
        if departures is not None:
            own, share = self._smoothed(departures), departures.share
            if level is not None:
                own += departures.levels @ level.regressors(mean, self._derivative).T / scale
            modes = np.vstack([np.sqrt(1.0 - share) * modes, np.sqrt(share) * own])
        error = level or departures
        return modes, inflations(error.freedom, WARP_DRAWS) if error else np.ones(WARP_DRAWS)

    @functools.cached_property
    def _sds(self) -> Float[np.ndarray, "draw wanted"]:
        variances, departures = self._moments[1] ** 2, self.data.departures
        if departures is not None:

            def noisier(problem: Problem, _: object) -> Problem:
                floor = self._on_grid(departures.floor, problem.y.shape[1]) ** 2
                noise = problem.noise.scaled(1.0 + _STEP)
                return problem._replace(noise=noise.with_variances(noise.variances - _STEP * floor))

            of_noise = (self._solve(self.processes.changed(noisier))[1] ** 2 - variances) / _STEP
            variances = variances - departures.share * np.minimum(of_noise, variances)
        modes, inflation = self._modes
        return np.sqrt(variances + inflation[:, None] * np.sum(modes**2, axis=0))

    def band(self, level: float) -> Band:
        """The mean and sd, and the central interval at each x."""
        (centre, scale), (means, _) = self._units, self._moments
        mean, sd = mixture_moments(means, self._sds)
        lower = mixture_quantile(means, self._sds, 0.5 - level / 2)
        upper = mixture_quantile(means, self._sds, 0.5 + level / 2)
        return Band(
            centre + scale * mean, scale * sd, centre + scale * lower, centre + scale * upper
        )

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "draw wanted"]:
        """Joint draws, which are smooth."""
        index = np.resize(random.permutation(WARP_DRAWS), count)
        seeds, departures = random.integers(2**62, size=count), self.data.departures
        share = 0.0 if departures is None else departures.share

        def smooth(index: Int[np.ndarray, " draw"], seeds: Int[np.ndarray, " draw"]) -> _ByDraw:
            def problem_of(lanes: Int[np.ndarray, " lane"]) -> Problem:
                problem = self.processes.problem(index[lanes])
                if departures is None:
                    return problem
                normal = random.standard_normal((lanes.size, departures.floor.size))
                moved = share**0.5 * self._on_grid(departures.floor * normal, problem.y.shape[1])
                return problem._replace(y=problem.y + moved)

            sites = {name: values[index] for name, values in self.processes.sites.items()}
            chosen = self.processes._replace(sites=sites, problems=problem_of)
            values = chosen.smooth_draws(seeds, self._derivative, (1.0 - share) ** 0.5)
            return self._wanted(values, index) + self._prior_slope(index)

        draws = np.empty((count, self.wanted.size))
        parts = [slice(first, first + _DRAWS_AT_ONCE) for first in range(0, count, _DRAWS_AT_ONCE)]
        for part in parts:
            draws[part] = smooth(index[part], seeds[part])
        for part in parts if self.data.level_error or departures else ():
            modes, inflation = self._modes
            weights = random.standard_normal((index[part].size, len(modes)))
            draws[part] += np.sqrt(inflation[index[part], None]) * weights @ modes
        centre, scale = self._units
        return centre + scale * draws

    def critical_value(self, level: float, random: np.random.Generator) -> float:
        """c: the sds within which a draw stays at every x, with this probability."""
        mean, sd, _, _ = self.band(level)
        count = max(_LEAST_DRAWS, round(_LEAST_OUTSIDE / (1.0 - level)))
        greatest = [
            np.max(np.abs(self.draws(_DRAWS_AT_ONCE, random) - mean) / sd, axis=1)
            for _ in range(0, count, _DRAWS_AT_ONCE)
        ]
        return float(np.quantile(greatest, level))
