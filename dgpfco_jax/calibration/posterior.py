"""The result of a calibration."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.display import Described
from dgpfco_jax._base.errors import InputError, counted
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.calibration import model
from dgpfco_jax.calibration.model import InverseProblem, Simulator
from dgpfco_jax.calibration.observations import Observations
from dgpfco_jax.calibration.sampler import Chains
from dgpfco_jax.calibration.target import CurveTarget, Reading
from dgpfco_jax.curves import labels
from dgpfco_jax.emulator.design import next_runs
from dgpfco_jax.fitting.groups import to_arviz

# The draws that a prediction averages over.
_PREDICTED_DRAWS = 200
_INTERVAL = 0.025, 0.975


class Calibration(Described):
    """The posterior of a simulator's parameters, made by `calibrate`.

    Attributes:
        draws: a data frame with a column for each parameter, the fixed ones too, so that an
            emulator takes it.
        free: the names of the parameters that were not fixed.
        has_discrepancy: whether the model has one.
        converged: whether R-hat ≤ 1.01 and the bulk effective sample size ≥ 400.
        x, observed, sd: the data without their gaps, and their error.
        chi_square: the smallest χ² among the draws, counting the errors of the data, of the
            emulator and of any discrepancy.
        p_value: the chance of a χ² at least that large, with a degree of freedom for each value.
        attrs: what the curves are, as in the emulator.
    """

    def __init__(self, problem: InverseProblem, data: Observations, chains: Chains) -> None:
        self._problem, self._chains = problem, chains
        target = problem.simulator.target
        self.free = tuple(problem.free)
        self.has_discrepancy = problem.simulator.scale is not None
        self.converged = chains.converged
        self.x, self.observed, self.sd = data.x, data.values, data.sd
        self.chi_square = float(np.min(chains.sites[model.CHI_SQUARE]))
        self.p_value = float(chdtrc(data.values.size, self.chi_square))
        self.attrs = dict(target.attrs)
        self.draws = self._every_draw()[list(target.names)]

    def _every_draw(self) -> pd.DataFrame:
        sites = {name: values.ravel() for name, values in self._chains.sites.items()}
        return pd.DataFrame(sites | {n: float(v) for n, v in self._problem.priors.fixed.items()})

    @property
    def grid(self) -> Float[np.ndarray, " point"]:
        """The emulator's x."""
        return self._problem.simulator.target.grid.copy()

    def summary(self) -> pd.DataFrame:
        """The posterior as a table.

        Returns:
            For each free parameter: its mean, its sd, and the ends of its central 95% interval.
        """
        draws = self.draws[list(self.free)]
        lower, upper = map(draws.quantile, _INTERVAL)
        table = {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}
        return pd.DataFrame(table).rename_axis("parameter")

    def _simulator_at(self, x: ArrayLike | None, discrepancy: bool) -> Simulator:
        own, grid = self._problem.simulator, self.grid
        points = grid if x is None else labels.as_x(x, self.attrs)
        if points.ndim != 1:
            raise InputError(f"x must be a vector, but has shape {points.shape}")
        checks.at_most(points.size, checks.MAX_POINTS, "points")
        scale = None if own.scale is None else discrepancy * own.scale
        return Simulator.at(points, Reading.at(points, grid), own.target, scale)

    @in_float64
    def predict(
        self, x: ArrayLike | None = None, *, discrepancy: bool = True
    ) -> tuple[Float[np.ndarray, " point"], Float[np.ndarray, " point"]]:
        """The true curve given the data, without the measurement's noise.

        Args:
            x: (m,) inputs within the emulator's grid, which is the default.
            discrepancy: include it, if there is one. Without it, the curve is the simulator's.

        Returns:
            The (m,) mean and sd. The sd includes the uncertainty of the parameters and of the
            emulator.

        Raises:
            InputError: if x is not a finite vector within the emulator's grid.
        """
        problem = self._problem
        wanted = self._simulator_at(x, checks.switch(discrepancy, "discrepancy"))
        draws, means, sds = self._every_draw(), [], []
        for row in np.linspace(0, len(draws) - 1, _PREDICTED_DRAWS).astype(int):
            values = draws.iloc[row].to_dict()
            at_data, there = problem.simulator.predicted(values, np), wanted.predicted(values, np)
            # The data constrain the modes' multiples along these directions only.
            white = problem.noise.whitened(at_data.sds[:, None] * at_data.modes)
            left, singular, right = np.linalg.svd(white, full_matrices=False)
            scores = right @ problem.noise.whitened(problem.observed - at_data.curve)
            errors = np.asarray(there.sds[:, None] * there.modes)
            told = left.T @ errors
            means.append(there.curve + singular / (1.0 + singular**2) * scores @ told)
            remaining = np.vstack([errors - left @ told, told / np.hypot(1.0, singular)[:, None]])
            sds.append(np.linalg.norm(remaining, axis=0))
        variance = np.var(means, axis=0) + np.mean(np.square(sds), axis=0)
        return np.mean(means, axis=0), np.sqrt(variance)

    def next_runs(self, count: int, *, seed: int = 0) -> pd.DataFrame:
        """Where to run the simulator next, so that the emulator improves where the posterior is.

        Add these runs to the others, train again, and calibrate again.

        Args:
            count: how many runs, at most 500.
            seed: fixes the runs.

        Returns:
            A data frame with a column for each parameter. The runs are within the priors' ranges,
            and apart from the emulator's own. One in eight explores, in case the posterior is
            wrong. Fixed parameters keep their values.
        """
        target, priors = self._problem.simulator.target, self._problem.priors
        existing = None
        if isinstance(target, CurveTarget):
            existing = pd.DataFrame(target.model.gp.terms[-1].run_inputs(), columns=target.names)
        ranges = {name: np.asarray(priors.ranges[name]) for name in self.free}
        fixed = {name: float(value) for name, value in priors.fixed.items()}
        return next_runs(count, self.draws, ranges, [fixed], existing, seed)[list(target.names)]

    def to_arviz(self) -> Any:
        """The draws for ArviZ.

        Returns:
            A `DataTree` under ArviZ 1, and an `InferenceData` before it. Group `posterior` has the
            free parameters, and any discrepancy's sd and length in the data's units. `sample_stats`
            has those of NUTS, and `observed_data` the data.
        """
        if taken := {"chain", "draw"} & set(self.free):
            raise InputError(f"ArviZ has a dimension named {min(taken)}, so rename that parameter")
        sites = {name: self._chains.sites[name] for name in self._problem.sites}
        if (scale := self._problem.simulator.scale) is not None:
            sites[model.SD] = sites[model.SD] * scale
            sites[model.LENGTH] = sites[model.LENGTH] * np.ptp(self.grid)

        def group(arrays: Arrays) -> xr.Dataset:
            chains, draws = self._chains.stats["lp"].shape
            variables = {name: (("chain", "draw"), a.copy()) for name, a in arrays.items()}
            return xr.Dataset(variables, {"chain": range(chains), "draw": range(draws)})

        data = xr.Dataset({"observed": ("point", self.observed)}, {"x": ("point", self.x)})
        stats = group(self._chains.stats)
        return to_arviz({"posterior": group(sites), "sample_stats": stats, "observed_data": data})

    def describe(self) -> tuple[str, dict[str, str]]:
        """The title and the facts that its repr shows."""
        chains = self._chains
        facts = {
            str(name): "{:.4g} ± {:.2g}; 95% from {:.4g} to {:.4g}".format(*row)
            for name, row in self.summary().iterrows()
        }
        verdict = "yes" if self.converged else "NO"
        facts["least χ²"] = f"{self.chi_square:.1f} for {counted(self.x.size, 'value')}"
        facts["converged"] = f"{verdict}: R-hat {chains.rhat:.3f}, {chains.ess:.0f} effective draws"
        return f"Calibration of {counted(len(self.free), 'parameter')}", facts
