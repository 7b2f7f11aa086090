"""The fit of one curve."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.errors import FitWarning
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.fitting import conditional
from dgpfco_jax.fitting.conditional import WARP_DRAWS, Band, Posterior, Slopes
from dgpfco_jax.fitting.prior import PriorDraws, PriorFunction
from dgpfco_jax.fitting.tables import Table, Tabulated, slope_of
from dgpfco_jax.gp import LinearSolver, MarkovNoise, device_solver
from dgpfco_jax.models import KNOTS, ModelName, log_slope_offset, monotone_warp
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.own_model import FitModel
from dgpfco_jax.sampling.programs import Problem, Shape, stacked, stream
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


def evenly_spaced(draws: int) -> Int[np.ndarray, " draw"]:
    """Which of so many draws, with the chains end to end, are the `WARP_DRAWS`."""
    return np.arange(WARP_DRAWS) * draws // WARP_DRAWS


def blank_sites(model: ModelName) -> Arrays:
    """The sites of `WARP_DRAWS` draws, all NaN."""
    shapes: dict[str, tuple[int, ...]] = {"theta_s": ()}
    if model == "dgp":
        shapes |= {"theta_w": (), "latent": KNOTS.shape}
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
        return "dgp" if "latent" in self.sites else "gp"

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
        # Sizes are rounded up, so that curves on different grids share compiled programs.
        shape = Shape.holding([variant.noise for variant in variants], self._solver).rounded()
        return [shape.pad(variant) for variant in variants], grid

    @property
    def _solver(self) -> LinearSolver:
        return "sequential" if self.sequential else device_solver()

    def _given(
        self,
        x: Float[np.ndarray, " point"],
        index: Int[np.ndarray, " draw"],
        every: bool = False,
        best: bool = False,
    ) -> tuple[tuple[ModelName, Arrays, conditional.Problems], Int[np.ndarray, " point"]]:
        """The arguments of `conditional` for some `chosen` draws, and where x lies on its grid.

        With `best`, x must be among the data's, and the noise may be its best estimate throughout.
        """
        variants, grid = self.problems_including(x)
        where, own = np.searchsorted(grid, x), self.own
        if own is None:
            return (self.model, self.chosen(index, every), variants), where
        own.require_reach(x, self.data.x)
        rows, first = self.scored_rows(index, every), variants[0]
        at_data = np.searchsorted(grid, self.data.x)

        def problems_of(part: Int[np.ndarray, " lane"]) -> Problem:
            draws = (rows if best else index)[part]
            base = stacked([variants[0 if best else draw % len(variants)] for draw in draws])
            if best:
                spread = np.minimum(np.arange(first.x.size), grid.size - 1)
                inputs, mean = (own.best[name].at(draws)[:, spread] for name in ("inputs", "mean"))
            else:
                lines = {
                    name: t.between(draws, np.asarray(first.x)) for name, t in own.lines.items()
                }
                inputs, mean = (
                    lines["inputs"],
                    lines["mean"] + lines.get("gain", 0.0) * first.prior_mean,
                )
            size, noise = first.x.size, own.noise(draws, best)
            if isinstance(noise, MarkovNoise):
                states = noise.readout.shape[-1]
                noise = noise.placed(at_data, size, (0, size if states else 0, states))
                noise = dataclasses.replace(noise, solver=self._solver)
            elif noise is not None:
                noise = noise.placed(at_data, size)
            return Problem(inputs, base.noise if noise is None else noise, base.y, mean)

        return ("gp", {"theta_s": own.best["theta"].at(rows)[:, 0]}, problems_of), where

    def random(self, name: str, seed: int) -> np.random.Generator:
        """The curve's own stream, which no fit of other data shares."""
        label = f"{seed}/{name}/{self.data.centre / self.data.scale:.6f}/{self.data.scale:.6e}"
        return np.random.default_rng(stream(label, problems(self.data)[0]))

    def _posterior(self, x: Float[np.ndarray, " point"]) -> Posterior:
        """The posterior of the paper's S."""
        given, where = self._given(x, np.arange(WARP_DRAWS))
        at_data = np.searchsorted(np.union1d(self.data.x, x), self.data.x)
        # A model that states its own noise is not overruled by the runs.
        data = self.data._replace(departures=None) if self.own and self.own.cycled else self.data
        return Posterior(data, *given, where, at_data)

    def _warp_table(self) -> Table:
        if self.own is not None:
            return self.own.lines["inputs"]
        warps = np.tile(KNOTS, (WARP_DRAWS, 1))
        if (latent := self.sites.get("latent")) is not None:
            warps[:, 1:] = np.exp(latent[:, 1:] + log_slope_offset(latent, xp=np)).cumsum(axis=1)
        return Table(np.zeros(KNOTS.size), warps, np.zeros((0, 0)), KNOTS)

    def _mean_at(self, unit: Float[np.ndarray, " point"]) -> Float[np.ndarray, "#draw point"]:
        """The standardised mean of y's process, at x scaled to [0, 1].

        Values that were given on the grid are joined by a spline, so that they have a slope.
        """
        from scipy.interpolate import CubicSpline  # Slow to import, and no fit needs it.

        own = self.data.x
        x = np.where(unit == 1.0, own[-1], own[0] + unit * np.ptp(own))
        grid = np.union1d(own, x)
        given = self._prior_mean(grid)[None, np.searchsorted(grid, x)]
        if self.prior_function is None and np.ptp(self.data.prior_mean) > 0:
            given = CubicSpline(self.data.unit_x(own), self.data.prior_mean)(unit.clip(0, 1))[None]
        if self.own is None:
            return given
        lines = {name: t.between(np.arange(WARP_DRAWS), unit) for name, t in self.own.lines.items()}
        return lines["mean"] + lines.get("gain", 0.0) * given

    def _smooth_posterior(self, x: Float[np.ndarray, " point"], derivative: int) -> Posterior:
        """That of the curve without its nugget, on a warp without corners; or that of its slope."""
        plain, grid = self._posterior(x), self.data.unit_x(np.union1d(self.data.x, x))
        theta = plain.sites["theta_s"]
        warps, rates = self._warp_table().rounded(grid)
        means = np.broadcast_to(self._mean_at(grid), warps.shape)

        def problems_of(draws: Int[np.ndarray, " draw"]) -> Problem:
            problem = plain.problem(draws)
            padding = (0, 0), (0, problem.y.shape[1] - grid.size)
            inputs, mean = (np.pad(values[draws], padding, "edge") for values in (warps, means))
            return problem._replace(x=inputs, prior_mean=mean)

        slopes, width = None, np.ptp(self.data.x)
        if derivative:
            position = np.sqrt(5.0 / theta)[:, None] * rates[:, plain.wanted]
            slopes = Slopes(position, slope_of(self._mean_at, grid[plain.wanted]), width)
        return dataclasses.replace(
            plain,
            model="gp",
            sites={"theta_s": theta},
            problems=problems_of,
            is_smooth=True,
            slopes=slopes,
        )

    def summarised(self, variants: list[Problem], moments: conditional.Moments) -> "CurveFit":
        """This fit with its summary added, from its padded problems and their moments."""
        where, at_data = np.searchsorted(self.data.x, self.data.grid), np.arange(self.data.x.size)
        given = self.model, self.sites, variants
        posterior = Posterior(self.data, *given, where, at_data, solved=moments)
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
        given, where = self._given(x, index, every, best=every)
        values = conditional.smooth_draws(*given, random.integers(2**62, size=index.size))
        return self.data.centre + self.data.scale * values[:, where]

    def whitened(self) -> Float[np.ndarray, "draw distinct_x"]:
        """Standardised one-step errors of ȳ; NaN where unobserved."""
        if self.failure:
            return np.full((WARP_DRAWS, self.data.x.size), np.nan)
        (model, sites, variants), where = self._given(self.data.x, np.arange(WARP_DRAWS), best=True)
        errors = conditional.whitened(
            model, sites, variants if callable(variants) else variants[:1]
        )
        return np.where(self.data.noises[0].observed, errors[:, where], np.nan)

    @in_float64
    def warps(
        self, x: Float[np.ndarray, " point"], sites: Arrays | None = None
    ) -> Float[np.ndarray, "draw point"]:
        """W at the user's x, for the `WARP_DRAWS` or for other sites of a built-in model."""
        unit, sites = self.data.unit_x(x), sites or self.sites
        if self.own is not None:
            self.own.require_reach(x, self.data.x)
            return self.own.lines["inputs"].between(np.arange(WARP_DRAWS), unit)
        if "latent" in sites:
            return np.asarray(jax.vmap(monotone_warp, (0, None))(sites["latent"], unit))
        return (
            np.tile(unit, (len(sites["theta_s"]), 1))
            if sites
            else np.full((WARP_DRAWS, x.size), np.nan)
        )
