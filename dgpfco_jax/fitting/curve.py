"""The fit of one curve."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.devices import on_host
from dgpfco_jax._base.errors import FitWarning
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.fitting.conditional import (
    ALL_DRAWS,
    WARP_DRAWS,
    Band,
    Moments,
    Posterior,
    Processes,
    Slopes,
)
from dgpfco_jax.fitting.prior import PriorDraws, PriorFunction
from dgpfco_jax.fitting.tables import ModelTable, Tabulated, slope_of
from dgpfco_jax.gp import LinearSolver, MarkovNoise, Noise, device_solver
from dgpfco_jax.models import SITE_SHAPES, THETA_S, ModelName, model_of, warp_corners
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.own_model import FitModel
from dgpfco_jax.sampling.programs import Problem, Shape, lengthened, stream
from dgpfco_jax.sampling.schedule import POSITION, WATCHED, Budget, KeptDraws

# The probability of the interval that a fit keeps.
LEVEL = 0.95
# Every fit keeps all draws of a site that has at most this many entries.
_TRACED_ENTRIES = 16


def _blank_band(size: int) -> Band:
    return Band(*np.full((len(Band._fields), size), np.nan))


def problems(
    curve: StandardisedCurve, x: Float[np.ndarray, " point"] | None = None
) -> list[Problem]:
    """The model's arguments by noise variant, on the curve's x or a grid that holds them."""
    own = curve.x
    x = own if x is None else x
    index = np.searchsorted(x, own)
    y = np.zeros((len(curve.y), x.size))
    y[:, index] = curve.y
    unit = curve.unit_x(x)
    mean = np.interp(x, own, curve.prior_mean)
    noises = [noise.placed(index, x.size) for noise in curve.noises]
    return [Problem(unit, noise, values, mean) for noise, values in zip(noises, y, strict=True)]


def padded_alone(variants: list[Problem], solver: LinearSolver) -> list[Problem]:
    """One curve's problems at a rounded size, so that curves on other grids share its programs."""
    shape = Shape.holding([variant.noise for variant in variants], solver).rounded()
    return [shape.pad(variant) for variant in variants]


def _with_lines(
    problem: Problem, inputs: Float[np.ndarray, "draw n"], mean: Float[np.ndarray, "draw n"]
) -> Problem:
    """Some draws' stacked problems, with each one's own W in place of x, and its own mean."""
    size = problem.y.shape[1]
    return problem._replace(x=lengthened(inputs, size), prior_mean=lengthened(mean, size))


def evenly_spaced(draws: int) -> Int[np.ndarray, " draw"]:
    """Which of so many draws, with the chains end to end, are the `WARP_DRAWS`."""
    return np.arange(WARP_DRAWS) * draws // WARP_DRAWS


def blank_sites(model: ModelName) -> Arrays:
    """The sites of `WARP_DRAWS` draws, all NaN."""
    shapes = SITE_SHAPES[model]
    return {name: np.full((WARP_DRAWS, *shape), np.nan) for name, shape in shapes.items()}


class CurveFit(NamedTuple):
    """One curve's data, draws and summary.

    Attributes:
        data: what was fitted.
        trace: loglik and the small sites, such as theta_s and theta_w, on axes (chain, draw).
        sites: `WARP_DRAWS` of the draws of all sites, the latent layer included.
        summary: the posterior at `LEVEL`, in the user's units and order.
        diagnostics: how the sampling went.
        failure: why it failed, or "". A failed curve's numbers are NaN.
        prior_function: the prior mean, if it was given as a function.
        outliers: the wild values and runs that were set aside.
        all_sites: every draw of the sites, on axes (chain, draw). Only a small fit keeps them.
        odd_runs: the runs that are unlike the others, but were kept.
        sequential: the fit was told to use that solver, so predictions do so on any device.
        own, prior: what is kept of a user's model, and of its prior.
        other_mode: a site of that model which has a mode that the chains missed, or "".
    """

    data: StandardisedCurve
    trace: Arrays
    sites: Arrays
    summary: Band
    diagnostics: Diagnostics
    failure: str = ""
    prior_function: PriorFunction | None = None
    outliers: tuple[Outlier, ...] = ()
    all_sites: Arrays | None = None
    odd_runs: tuple[OddRun, ...] = ()
    sequential: bool = False
    own: Tabulated | None = None
    prior: PriorDraws | None = None
    other_mode: str = ""

    @classmethod
    def failed(
        cls, curve: StandardisedCurve, model: FitModel, budget: Budget, why: str
    ) -> "CurveFit":
        """The record of a curve that could not be fitted."""
        sites = blank_sites(model) if isinstance(model, str) else {}
        traced = [name for name in WATCHED if name in sites or name == "loglik"]
        trace = {name: np.full((budget.chains, budget.draws), np.nan) for name in traced}
        diagnostics = Diagnostics(rhat=np.nan, ess=0.0, iterations=0, likelihood_calls=0)
        return cls(curve, trace, sites, _blank_band(curve.grid.size), diagnostics, why)

    @classmethod
    def sampled(cls, curve: StandardisedCurve, kept: KeptDraws) -> "CurveFit":
        """The fit of a curve that has its draws, but not yet its summary."""
        values = {name: v for name, v in kept.values.items() if name != POSITION}
        trace = {name: v for name, v in values.items() if v[0, 0].size <= _TRACED_ENTRIES}
        index = evenly_spaced(values.pop("loglik").size)
        sites = {name: np.concatenate(v)[index] for name, v in values.items()}
        blank = _blank_band(curve.grid.size)
        fit = cls(curve, trace, sites, blank, kept.diagnostics)
        return fit._replace(all_sites=values, other_mode=kept.other_mode)

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return self.diagnostics.converged

    @property
    def model(self) -> ModelName:
        """The model of its draws. An exact curve has no warp, whatever its batch has."""
        return model_of(self.sites)

    @property
    def scores_every_draw(self) -> bool:
        """Whether it knows the process of y for all its draws, and not just the `WARP_DRAWS`."""
        is_tabulated = self.own is None or self.own.scored == self.trace["loglik"].size
        return bool(self.all_sites) and is_tabulated

    def chosen(self, index: Int[np.ndarray, "*draw"], every: bool) -> Arrays:
        """Some of the `WARP_DRAWS` of the sites, or some of `every` draw, chains end to end."""
        if every and self.all_sites:
            return {name: np.concatenate(v)[index] for name, v in self.all_sites.items()}
        return {name: v[index] for name, v in self.sites.items()}

    def scored_rows(self, index: Int[np.ndarray, " draw"], every: bool) -> Int[np.ndarray, " draw"]:
        """Where those draws are in a user's model's `best` tables."""
        return index if every or self.own is None else evenly_spaced(self.own.scored)[index]

    def _prior_mean(self, x: Float[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
        """The standardised μ_S on a grid that holds the curve's own."""
        curve, own = self.data, self.data.x
        if self.prior_function is not None and x.size > own.size:
            values = (self.prior_function.at(x) - curve.centre) / curve.scale
            values[np.searchsorted(x, own)] = curve.prior_mean
            return values
        if (x[0] < own[0] or x[-1] > own[-1]) and np.ptp(curve.prior_mean) > 0:
            message = (
                "prior_mean is known only on the data's grid, so beyond the data it keeps its end "
                "values. To extrapolate along it, fit with a function of x"
            )
            warnings.warn(message, FitWarning, stacklevel=2)
        return np.interp(x, own, curve.prior_mean)

    def problems_including(
        self, x: Float[np.ndarray, " point"]
    ) -> tuple[list[Problem], Float[np.ndarray, " grid"]]:
        """Padded problems on a grid that includes x, and that grid."""
        grid = np.union1d(self.data.x, x)
        mean = self._prior_mean(grid)
        variants = [variant._replace(prior_mean=mean) for variant in problems(self.data, grid)]
        return padded_alone(variants, self._solver), grid

    @property
    def _solver(self) -> LinearSolver:
        return "sequential" if self.sequential else on_host(device_solver)()

    def _processes(
        self,
        x: Float[np.ndarray, " point"],
        index: Int[np.ndarray, " draw"],
        every: bool = False,
        best: bool = False,
    ) -> tuple[Processes, Float[np.ndarray, " grid"]]:
        """The processes of some `chosen` draws on a grid that includes x, and that grid.

        With `best`, x must be among the data's, and the noise may be its best estimate throughout.
        """
        variants, grid = self.problems_including(x)
        if (own := self.own) is None:
            return Processes(self.model, self.chosen(index, every), variants), grid
        own.require_reach(x, self.data.x)
        rows, at_data = self.scored_rows(index, every), np.searchsorted(grid, self.data.x)
        unit, prior_mean = np.asarray(variants[0].x), variants[0].prior_mean
        theta = own.best["theta"].at(rows)[:, 0]
        given = Processes.one_layer(theta, variants[:1] if best else variants)

        def problems_of(lanes: Int[np.ndarray, " lane"]) -> Problem:
            draws = (rows if best else index)[lanes]
            if best:
                inputs, mean = (own.best[name].at(draws) for name in ("inputs", "mean"))
            else:
                inputs = own.lines["inputs"].between(draws, unit)
                mean = own.mean(draws, unit, prior_mean)
            problem = _with_lines(given.problem(draws), inputs, mean)
            if (noise := own.noise(draws, best)) is None:
                return problem
            return problem._replace(noise=self._placed(noise, at_data, unit.size))

        return given._replace(problems=problems_of), grid

    def _placed(self, noise: Noise, at_data: Int[np.ndarray, " datum"], size: int) -> Noise:
        """Some draws' own noises on a padded grid, with any band across all of it."""
        if not isinstance(noise, MarkovNoise):
            return noise.placed(at_data, size)
        states = noise.readout.shape[-1]
        placed = noise.placed(at_data, size, (0, size if states else 0, states))
        return dataclasses.replace(placed, solver=self._solver)

    def random(self, name: str, seed: int) -> np.random.Generator:
        """The curve's own stream, which no fit of other data shares."""
        label = f"{seed}/{name}/{self.data.centre / self.data.scale:.6f}/{self.data.scale:.6e}"
        return np.random.default_rng(stream(label, problems(self.data)[0]))

    def _posterior(self, x: Float[np.ndarray, " point"]) -> Posterior:
        """The posterior of the paper's S."""
        processes, grid = self._processes(x, ALL_DRAWS)
        # A model that states its own noise is not overruled by the runs.
        data = self.data._replace(departures=None) if self.own and self.own.cycled else self.data
        return Posterior(data, processes, grid, np.searchsorted(grid, x))

    def _warp_table(self, sites: Arrays) -> ModelTable:
        if self.own is not None:
            return self.own.lines["inputs"]
        x, warps = warp_corners(sites)
        return ModelTable(np.zeros(x.size), warps, np.zeros((0, 0)), x)

    def _mean_at(self, unit: Float[np.ndarray, " point"]) -> Float[np.ndarray, "#draw point"]:
        """The standardised mean of y's process, at x scaled to [0, 1].

        Values that were given on the grid are joined by a spline, so that they have a slope.
        """
        from scipy.interpolate import CubicSpline  # Slow to import, and no fit needs it.

        own = self.data.x
        x = np.where(unit == 1.0, own[-1], own[0] + unit * np.ptp(own))
        grid = np.union1d(own, x)
        given = self._prior_mean(grid)[np.searchsorted(grid, x)]
        if self.prior_function is None and np.ptp(self.data.prior_mean) > 0:
            given = CubicSpline(self.data.unit_x(own), self.data.prior_mean)(unit.clip(0, 1))
        return given[None] if self.own is None else self.own.mean(ALL_DRAWS, unit, given)

    def _smooth_posterior(self, x: Float[np.ndarray, " point"], derivative: int) -> Posterior:
        """That of the curve without its nugget, on a warp without corners; or that of its slope."""
        plain = self._posterior(x)
        grid, theta = self.data.unit_x(plain.grid), plain.processes.sites[THETA_S]
        warps, rates = self._warp_table(self.sites).rounded(grid)
        means = np.broadcast_to(self._mean_at(grid), warps.shape)
        processes = Processes.one_layer(theta, plain.processes.problems).changed(
            lambda problem, draws: _with_lines(problem, warps[draws], means[draws])
        )
        slopes, width = None, np.ptp(self.data.x)
        if derivative:
            position = np.sqrt(5.0 / theta)[:, None] * rates[:, plain.wanted]
            slopes = Slopes(position, slope_of(self._mean_at, grid[plain.wanted]), width)
        return dataclasses.replace(plain, processes=processes, is_smooth=True, slopes=slopes)

    def summarised(self, processes: Processes, solved: Moments | None = None) -> "CurveFit":
        """This fit with its summary added, from its padded processes and any moments of them."""
        wanted = np.searchsorted(self.data.x, self.data.grid)
        posterior = Posterior(self.data, processes, self.data.x, wanted, solved=solved)
        return self._replace(summary=posterior.band(LEVEL))

    def summarise(
        self,
        x: Float[np.ndarray, " point"],
        level: float,
        derivative: int = 0,
        simultaneous: bool = False,
    ) -> Band:
        """The posterior of the curve or of its slope at x, in the user's units."""
        if self.failure:
            return _blank_band(x.size)
        posterior = self._smooth_posterior(x, 1) if derivative else self._posterior(x)
        band = posterior.band(level)
        if not simultaneous:
            return band
        smooth = posterior if derivative else self._smooth_posterior(x, 0)
        half = smooth.critical_value(level, self.random("", 0)) * band.sd
        lower, upper = np.fmin(band.lower, band.mean - half), np.fmax(band.upper, band.mean + half)
        return band._replace(lower=lower, upper=upper)

    def draws(
        self,
        x: Float[np.ndarray, " point"],
        count: int,
        random: np.random.Generator,
        derivative: int = 0,
    ) -> Float[np.ndarray, "draw point"]:
        """`count` joint draws of the smooth curve, or of its slope."""
        if self.failure:
            return np.full((count, x.size), np.nan)
        return self._smooth_posterior(x, derivative).draws(count, random)

    def draws_at(
        self,
        index: Int[np.ndarray, " draw"],
        x: Float[np.ndarray, " point"],
        random: np.random.Generator,
        every: bool = False,
    ) -> Float[np.ndarray, "draw point"]:
        """The model's own draw of the curve for some `chosen` draws, with no level error."""
        processes, grid = self._processes(x, index, every, best=every)
        values = processes.smooth_draws(random.integers(2**62, size=index.size))
        return self.data.centre + self.data.scale * values[:, np.searchsorted(grid, x)]

    def whitened(self) -> Float[np.ndarray, "draw distinct_x"]:
        """Standardised one-step errors of ȳ; NaN where unobserved."""
        if self.failure:
            return np.full((WARP_DRAWS, self.data.x.size), np.nan)
        processes, grid = self._processes(self.data.x, ALL_DRAWS, best=True)
        if isinstance(processes.problems, list):  # The first variant is the best estimate.
            processes = processes._replace(problems=processes.problems[:1])
        error, variance = (part[:, : grid.size] for part in processes.innovations())
        return np.where(self.data.noises[0].observed, error / np.sqrt(variance), np.nan)

    def warps(
        self, x: Float[np.ndarray, " point"], sites: Arrays | None = None
    ) -> Float[np.ndarray, "draw point"]:
        """W at the user's x, for the `WARP_DRAWS` or for other sites of a built-in model."""
        if not (sites := sites or self.sites):  # A user's model that failed has none.
            return np.full((WARP_DRAWS, x.size), np.nan)
        if self.own is not None:
            self.own.require_reach(x, self.data.x)
        table = self._warp_table(sites)
        return table.between(np.arange(len(table.weights)), self.data.unit_x(x))
