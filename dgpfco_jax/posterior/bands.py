"""The posterior of a curve, or of its slope, at any x: bands and draws.

Each of the draws of the warp gives a Gaussian (see `conditional`). The error that the runs leave as
wholes is added to it: that of their `levels`, and their `departures`. It is a sum of a few curves,
the *modes*, whose weights are Student's t.

A simultaneous band is the mean ± c·sd, where c is a quantile of the greatest |draw − mean| / sd.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dgpfco_jax._base.types import Arrays
from dgpfco_jax.model.models import ModelName
from dgpfco_jax.noise.departures import Departures
from dgpfco_jax.noise.levels import inflations
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.sampling.programs import Problem, stacked

# Draws of the warp behind the curve's posterior. Each gives a whole Gaussian, so few are enough.
WARP_DRAWS = 128
_ALL = np.arange(WARP_DRAWS)
# H·Σ·Hᵀ is the rise of the posterior variance with Σ, over this step.
_STEP = 0.01
# c rests on at least so many draws, of which at least so many leave the band. Its error is then
# about 1%. They are made so many at a time.
_LEAST_DRAWS, _LEAST_OUTSIDE, _DRAWS_AT_ONCE = 2048, 30, 256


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
        model, sites, problems: the arguments of `conditional`, for the `WARP_DRAWS`.
        wanted, at_data: where x, and the data, lie on the problems' grid.
        is_smooth: whether the nugget counts as noise.
        slopes: given if it is the slope that is wanted.
        solved: `conditional.moments` of those arguments, if they are known already.
    """

    data: StandardisedCurve
    model: ModelName
    sites: Arrays
    problems: conditional.Problems
    wanted: Int[np.ndarray, " wanted"]
    at_data: Int[np.ndarray, " datum"]
    is_smooth: bool = False
    slopes: Slopes | None = None
    solved: conditional.Moments | None = None

    @property
    def _derivative(self) -> int:
        return int(self.slopes is not None)

    def problem(self, draws: Int[np.ndarray, " draw"]) -> Problem:
        """The problems of some draws, stacked."""
        if callable(self.problems):
            return self.problems(draws)
        return stacked([self.problems[draw % len(self.problems)] for draw in draws])

    def _on_grid(self, values: Float[np.ndarray, "*row point"], size: int) -> np.ndarray:
        """Values in the user's units at the data, standardised and with zeros elsewhere."""
        placed = np.zeros((*values.shape[:-1], size))
        placed[..., self.at_data] = values / self.data.scale
        return placed

    def _wanted(
        self, values: Float[np.ndarray, "draw grid"], draws: Int[np.ndarray, " draw"] = _ALL
    ) -> Float[np.ndarray, "draw wanted"]:
        """The solvers' values at the wanted x, with a slope in t made one in the scaled x."""
        return values[:, self.wanted] * (self.slopes.position[draws] if self.slopes else 1.0)

    def _prior_slope(self, draws: Int[np.ndarray, " draw"] = _ALL) -> np.ndarray | float:
        return self.slopes.mean[draws % len(self.slopes.mean)] if self.slopes else 0.0

    @property
    def _units(self) -> tuple[float, float]:
        """The user's values are the first plus the second times the standardised ones."""
        if self.slopes is None:
            return self.data.centre, self.data.scale
        return 0.0, self.data.scale / self.slopes.width

    def _solve(
        self, change: Callable[[Problem, Int[np.ndarray, " draw"]], Problem] | None = None
    ) -> conditional.Moments:
        """Each draw's mean, less any prior slope, and its sd; with its problem changed at need."""
        means, sds = (None if change else self.solved) or conditional.moments(
            self.model,
            self.sites,
            (lambda draws: change(self.problem(draws), draws)) if change else self.problems,
            self._derivative if self.is_smooth else None,
        )
        return self._wanted(means), self._wanted(sds)

    @functools.cached_property
    def _moments(self) -> conditional.Moments:
        means, sds = self._solve()
        return means + self._prior_slope(), sds

    def _smoothed(self, departures: Departures) -> Float[np.ndarray, "row wanted"]:
        """H·e for each row. The draws are shared out among the rows, and averaged."""
        rows = len(departures.residuals)
        row = _ALL * rows // WARP_DRAWS

        def with_residuals(problem: Problem, draws: Int[np.ndarray, " draw"]) -> Problem:
            y = self._on_grid(departures.residuals[row[draws]], problem.y.shape[1])
            return problem._replace(y=y, prior_mean=np.zeros(y.shape))

        means, _ = self._solve(with_residuals)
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

            of_noise = (self._solve(noisier)[1] ** 2 - variances) / _STEP
            variances = variances - departures.share * np.minimum(of_noise, variances)
        modes, inflation = self._modes
        return np.sqrt(variances + inflation[:, None] * np.sum(modes**2, axis=0))

    def band(self, level: float) -> Band:
        """The mean and sd, and the central interval at each x."""
        (centre, scale), (means, _) = self._units, self._moments
        mean, sd = conditional.mixture_moments(means, self._sds)
        lower = conditional.mixture_quantile(means, self._sds, 0.5 - level / 2)
        upper = conditional.mixture_quantile(means, self._sds, 0.5 + level / 2)
        return Band(
            centre + scale * mean, scale * sd, centre + scale * lower, centre + scale * upper
        )

    def draws(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "draw wanted"]:
        """Joint draws, which are smooth."""
        index = np.resize(random.permutation(WARP_DRAWS), count)
        seeds, departures = random.integers(2**62, size=count), self.data.departures
        share = 0.0 if departures is None else departures.share

        def problem_of(lanes: Int[np.ndarray, " lane"]) -> Problem:
            problem = self.problem(index[lanes])
            if departures is None:
                return problem
            unseen = departures.floor * random.standard_normal((lanes.size, departures.floor.size))
            moved = share**0.5 * self._on_grid(unseen, problem.y.shape[1])
            return problem._replace(y=problem.y + moved)

        sites = {name: values[index] for name, values in self.sites.items()}
        values = conditional.draws(
            self.model, sites, problem_of, seeds, self._derivative, (1.0 - share) ** 0.5
        )
        draws = self._wanted(values, index) + self._prior_slope(index)
        if self.data.level_error or departures:
            modes, inflation = self._modes
            weights = random.standard_normal((count, len(modes)))
            draws += np.sqrt(inflation[index, None]) * weights @ modes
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
