"""The fit of one curve."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.errors import FitWarning
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.gp import device_solver
from dgpfco_jax.model.models import ModelName
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.posterior.prior_mean import PriorFunction
from dgpfco_jax.sampling.diagnostics import Diagnostics
from dgpfco_jax.sampling.programs import Problem, Shape
from dgpfco_jax.sampling.schedule import WATCHED, Budget, KeptDraws

# The probability of the interval that a fit keeps.
LEVEL = 0.95
# Draws of the warp behind the curve's posterior. Each gives a whole Gaussian, so few are enough.
WARP_DRAWS = 128


class Band(NamedTuple):
    """A posterior mean and sd, and the ends of a central interval."""

    mean: Float[np.ndarray, "*curve point"]
    sd: Float[np.ndarray, "*curve point"]
    lower: Float[np.ndarray, "*curve point"]
    upper: Float[np.ndarray, "*curve point"]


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
        trace: theta_s, theta_w and loglik, on axes (chain, draw).
        sites: `WARP_DRAWS` of the draws, with the latent layer.
        summary: the posterior at `LEVEL`, in the user's units and order.
        diagnostics: how the sampling went.
        failure: why it failed, or "". A failed curve's numbers are NaN.
        prior_function: the prior mean, if it was given as a function.
        outliers: the wild values and runs that were set aside.
        all_sites: every draw of the sites, on axes (chain, draw). Only a small fit keeps them.
        odd_runs: the runs that are unlike the others, but were kept.
        sequential: the fit was told to use that solver, so predictions do so on any device.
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

    @classmethod
    def failed(
        cls, curve: StandardisedCurve, model: ModelName, budget: Budget, why: str
    ) -> "CurveFit":
        """The record of a curve that could not be fitted."""
        sites = blank_sites(model)
        traced = [name for name in WATCHED if name in sites or name == "loglik"]
        trace = {name: np.full((budget.chains, budget.draws), np.nan) for name in traced}
        diagnostics = Diagnostics(rhat=np.nan, ess=0.0, iterations=0, likelihood_calls=0)
        return cls(curve, trace, sites, _blank_band(curve.grid.size), diagnostics, why)

    @classmethod
    def sampled(cls, curve: StandardisedCurve, model: ModelName, kept: KeptDraws) -> "CurveFit":
        """The fit of a curve that has its draws, but not yet its summary."""
        end_to_end = {name: np.concatenate(kept.values[name]) for name in blank_sites(model)}
        evenly_spaced = np.arange(WARP_DRAWS) * len(end_to_end["theta_s"]) // WARP_DRAWS
        sites = {name: value[evenly_spaced] for name, value in end_to_end.items()}
        trace = {name: kept.values[name] for name in WATCHED if name in kept.values}
        all_sites = {name: kept.values[name] for name in sites}
        blank = _blank_band(curve.grid.size)
        return cls(curve, trace, sites, blank, kept.diagnostics, all_sites=all_sites)

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return self.diagnostics.converged

    @property
    def model(self) -> ModelName:
        """The model of its draws. An exact curve has no warp, whatever its batch has."""
        return "dgp" if "latent" in self.sites else "gp"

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

    def _problems_including(
        self, x: Float[np.ndarray, " point"]
    ) -> tuple[list[Problem], Int[np.ndarray, " point"]]:
        """Padded problems on a grid that includes x, and where x lies on it."""
        grid = np.union1d(self.data.x, x)
        mean = self._prior_mean(grid)
        variants = [variant._replace(prior_mean=mean) for variant in problems(self.data, grid)]
        # Sizes are rounded up, so that curves on different grids share compiled programs.
        solver = "sequential" if self.sequential else device_solver()
        shape = Shape.holding([variant.noise for variant in variants], solver).rounded()
        return [shape.pad(variant) for variant in variants], np.searchsorted(grid, x)

    def _band(
        self, moments: conditional.Moments, where: Int[np.ndarray, " wanted"], level: float
    ) -> Band:
        means, sds = (values[:, where] for values in moments)
        centre, scale = self.data.centre, self.data.scale
        if (level_error := self.data.level_error) is not None:
            added = level_error.variances(centre + scale * means.mean(axis=0), len(means))
            sds = np.sqrt(sds**2 + added / scale**2)
        mean, sd = conditional.mixture_moments(means, sds)
        lower = conditional.mixture_quantile(means, sds, 0.5 - level / 2)
        upper = conditional.mixture_quantile(means, sds, 0.5 + level / 2)
        return Band(
            centre + scale * mean, scale * sd, centre + scale * lower, centre + scale * upper
        )

    def summarised(self, moments: conditional.Moments) -> "CurveFit":
        """This fit with its summary added, from the mean and sd of the curve for each draw."""
        where = np.searchsorted(self.data.x, self.data.grid)
        return self._replace(summary=self._band(moments, where, LEVEL))

    def summarise(self, x: Float[np.ndarray, " point"], level: float) -> Band:
        """The posterior at x, in the user's units."""
        if self.failure:
            return _blank_band(x.size)
        variants, where = self._problems_including(x)
        return self._band(conditional.moments(self.model, self.sites, variants), where, level)

    def draws(
        self,
        x: Float[np.ndarray, " point"],
        count: int,
        random: np.random.Generator,
    ) -> Float[np.ndarray, "draw point"]:
        """`count` joint draws of the curve."""
        if self.failure:
            return np.full((count, x.size), np.nan)
        index = np.resize(random.permutation(WARP_DRAWS), count)
        return self.draws_at({name: value[index] for name, value in self.sites.items()}, x, random)

    def draws_at(
        self, sites: Arrays, x: Float[np.ndarray, " point"], random: np.random.Generator
    ) -> Float[np.ndarray, "draw point"]:
        """One joint draw of the curve for each of these draws of the sites."""
        variants, where = self._problems_including(x)
        seeds = random.integers(2**62, size=len(sites["theta_s"]))
        values = conditional.draws(self.model, sites, variants, seeds)
        draws = self.data.centre + self.data.scale * values[:, where]
        if (level_error := self.data.level_error) is not None:
            mean = self.summarise(x, LEVEL).mean
            draws += level_error.draws(mean, len(draws), WARP_DRAWS, random)
        return draws

    def whitened(self) -> Float[np.ndarray, "draw distinct_x"]:
        """Standardised one-step errors of ȳ; NaN where unobserved."""
        variants, where = self._problems_including(self.data.x)
        errors = conditional.whitened(self.model, self.sites, variants[0])[:, where]
        return np.where(self.data.noises[0].observed, errors, np.nan)
