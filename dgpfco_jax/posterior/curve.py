"""The fit of one curve."""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS
from dgpfco_jax.sampling.programs import Problem, Shape
from dgpfco_jax.sampling.schedule import WATCHED, Budget, Chains

LEVEL = 0.95
# Draws of the warp behind the curve's posterior. Each gives a whole Gaussian, so few are enough.
WARP_DRAWS = 128


def problems(observation: StandardisedCurve, x: np.ndarray | None = None) -> list[Problem]:
    """The model's arguments by noise variant, on the curve's x or a grid that holds them."""
    own = observation.x
    x = own if x is None else x
    index = np.searchsorted(x, own)
    y = np.zeros((len(observation.y), x.size))
    y[:, index] = observation.y
    unit = observation.unit_x(x)
    mean = np.interp(x, own, observation.prior_mean)
    noises = [noise.placed(index, x.size) for noise in observation.noises]
    return [Problem(unit, noise, values, mean) for noise, values in zip(noises, y, strict=True)]


def blank_sites(model: str) -> conditional.Sites:
    """The sites of `WARP_DRAWS` draws, all NaN."""
    shapes = (
        {"theta_s": (), "theta_w": (), "latent": KNOTS.shape} if model == "dgp" else {"theta_s": ()}
    )
    return {name: np.full((WARP_DRAWS, *shape), np.nan) for name, shape in shapes.items()}


class CurveFit(NamedTuple):
    """One curve's data, draws and summary.

    Attributes:
        trace: theta_s, theta_w and loglik, on axes (chain, draw).
        sites: `WARP_DRAWS` of the draws, with the latent layer.
        summary: mean, sd, lower and upper, on axes (4, point), in the user's units and order.
        stats: the worst R-hat and effective sample size, iterations a chain, likelihood calls.
        failure: why it failed, or "". A failed curve's numbers are NaN.
    """

    data: StandardisedCurve
    trace: dict[str, np.ndarray]
    sites: conditional.Sites
    summary: np.ndarray
    stats: np.ndarray
    failure: str = ""

    @classmethod
    def failed(
        cls, observation: StandardisedCurve, model: str, budget: Budget, why: str
    ) -> "CurveFit":
        """The record of a curve that could not be fitted."""
        sites = blank_sites(model)
        trace = {
            name: np.full(budget[:2], np.nan) for name in WATCHED if name in (*sites, "loglik")
        }
        return cls(
            observation,
            trace,
            sites,
            np.full((4, observation.grid.size), np.nan),
            np.array([np.nan, 0, 0, 0]),
            why,
        )

    @classmethod
    def sampled(
        cls, observation: StandardisedCurve, model: str, chains: Chains, shape: Shape
    ) -> "CurveFit":
        """Summarise a curve's chains."""
        flat = {
            name: chains.values[name].reshape(-1, *blank.shape[1:])
            for name, blank in blank_sites(model).items()
        }
        index = np.arange(WARP_DRAWS) * len(flat["theta_s"]) // WARP_DRAWS
        sites = {name: value[index] for name, value in flat.items()}
        trace = {name: chains.values[name] for name in WATCHED if name in chains.values}
        fit = cls(observation, trace, sites, np.zeros(0), np.array(chains[1:], float))
        return fit._replace(summary=fit.summarise(model, observation.grid, LEVEL, shape))

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample size pass."""
        return bool(self.stats[0] <= MAX_RHAT and self.stats[1] >= MIN_ESS)

    def _posed(self, x: np.ndarray, shape: Shape | None) -> tuple[list[Problem], np.ndarray]:
        """Padded problems on a grid that includes x, and where x lies on it."""
        grid = np.union1d(self.data.x, x)
        variants = problems(self.data, grid)
        if shape is None:
            # Sizes are rounded up, so that curves on different grids share compiled programs.
            shape = Shape.holding([variant.noise for variant in variants]).rounded()
        return [shape.pad(variant) for variant in variants], np.searchsorted(grid, x)

    def summarise(
        self, model: str, x: np.ndarray, level: float, shape: Shape | None = None
    ) -> np.ndarray:
        """Mean, sd, lower and upper at x."""
        if self.failure:
            return np.full((4, x.size), np.nan)
        variants, where = self._posed(x, shape)
        mean, sd = (a[:, where] for a in conditional.moments(model, self.sites, variants))
        tails = (conditional.mixture_quantile(mean, sd, 0.5 + side * level / 2) for side in (-1, 1))
        summary = np.array([*conditional.mixture_moments(mean, sd), *tails]) * self.data.scale
        return summary + self.data.centre * np.array([[1], [0], [1], [1]])

    def draws(
        self, model: str, x: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """(count, x) joint draws of the curve."""
        if self.failure:
            return np.full((count, x.size), np.nan)
        variants, where = self._posed(x, None)
        index = np.resize(random.permutation(WARP_DRAWS), count)
        sites = {name: value[index] for name, value in self.sites.items()}
        values = conditional.draws(model, sites, variants, random.integers(2**62, size=count))
        return self.data.centre + self.data.scale * values[:, where]

    def whitened(self, model: str) -> np.ndarray:
        """(draw, distinct x) standardised one-step errors; NaN where unobserved."""
        variants, where = self._posed(self.data.x, None)
        errors = conditional.whitened(model, self.sites, variants[0])[:, where]
        return np.where(self.data.noises[0].observed, errors, np.nan)
