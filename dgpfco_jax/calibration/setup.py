"""A calibration's problem as plain data, which can be saved; and the model's argument from that."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.types import Numeric
from dgpfco_jax.calibration.experiments import Data
from dgpfco_jax.calibration.model import DataNoise, InverseProblem, ParameterPriors
from dgpfco_jax.calibration.simulator import Biases, Simulator, Wanted, biases_of
from dgpfco_jax.calibration.target import EmulatorTarget, Reading, Values

# The emulator is tried at this many points, to find the usual size of its curves and its errors.
_TRIALS = 32
# Its modes do not span every error. This share of its usual sd is added, as independent noise.
_INDEPENDENT_SHARE = 0.2
# That sd is the one near the posterior, if the noise's variance is then so many times smaller.
_SURER = 4.0
# But no parameter's sd may be over this share of its range. On the ridges of
# benchmarks/next_runs.py, the intervals would hold the truth far too seldom.
_COMPACT = 0.05


class Setup(NamedTuple):
    """The data; each experiment's fixed parameters; each free one's range; and any biases.

    `near` are points of the posterior, if the emulator is far surer there than in the whole box.
    """

    data: Data
    fixed: Sequence[Mapping[str, float]]
    ranges: Mapping[str, Sequence[float]]
    biases: Biases = ()
    near: Sequence[Mapping[str, float]] = ()

    @property
    def settings(self) -> dict[str, np.ndarray]:
        """Each experiment's value of the fixed parameters in which they differ."""
        values = {name: np.array([own[name] for own in self.fixed]) for name in self.fixed[0]}
        return {name: own for name, own in values.items() if np.ptp(own)}

    def trials(self, target: EmulatorTarget) -> list[dict[str, Numeric]]:
        """Random points of the design's box, for the first experiment."""
        random, found = np.random.default_rng(0), []
        for _ in range(_TRIALS):
            values: dict[str, Numeric] = {n: np.array(v) for n, v in self.fixed[0].items()}
            for name in (name for name in target.names if name in self.ranges):
                least, most = target.valid(name, values, np)
                low, high = target.bounds[name]
                ends = max(low, float(least)), min(high, float(most))
                values[name] = np.array(random.uniform(*ends))
            found.append(values)
        return found

    def simulator(
        self, target: EmulatorTarget, reading: Reading, experiment: np.ndarray
    ) -> Simulator:
        """The simulator at some points, of these experiments."""
        return Simulator.at(
            target, reading, experiment, self.settings, self.biases, self.trials(target)
        )

    def with_biases(self, target: EmulatorTarget, wanted: Wanted) -> "Setup":
        """This setup, with the argument `discrepancy`."""
        if wanted is False:
            return self
        data, layout = self.data, target.layout
        simulator = self.simulator(target, data.reading, data.experiment)
        curves = [simulator.emulated(values, np).curve for values in self.trials(target)]
        variances, cells = np.var(curves, axis=0), data.reading.nodes[:, 0]
        own = {one.label: variances[np.isin(cells, one.present)] for one in layout.quantities}
        spreads = {label: float(np.sqrt(one.mean())) for label, one in own.items() if one.size}
        return self._replace(biases=biases_of(wanted, layout, spreads))

    def _independent(self, target: EmulatorTarget, points: Sequence[Values]) -> np.ndarray:
        """The variance of the emulator's independent error in each value, about some parameters."""
        data, found = self.data, np.zeros(self.data.x.size)
        for number, fixed in enumerate(self.fixed):
            if not number or self.settings:
                predicted = (target.predicted({**values, **fixed}, np) for values in points)
                usual = np.median([one.sds**2 @ one.modes**2 for one in predicted], axis=0)
                own = data.reading(target.independent_variance + _INDEPENDENT_SHARE**2 * usual)
            found = np.where(data.experiment == number, np.abs(own), found)
        return found * (data.values**2 if target.is_logarithmic else 1.0)

    def narrowed(self, target: EmulatorTarget, draws: pd.DataFrame) -> "Setup | None":
        """This setup with points `near` a posterior, if those would change the data's noise much.

        That is so once runs cluster there, and the data are more precise than the emulator.
        """
        if any(draws[n].std() > _COMPACT * np.ptp(ends) for n, ends in self.ranges.items()):
            return None
        rows = draws.iloc[np.linspace(0, len(draws) - 1, _TRIALS).astype(int)]
        near, data = rows[list(self.ranges)].to_dict("records"), self.data
        own = data.variance + sum(
            draws[site].median() ** 2 * has for site, has in data.unknown.items()
        )
        far, close = (own + self._independent(target, at) for at in (self.trials(target), near))
        return self._replace(near=near) if np.median(far / close) > _SURER else None

    def problem(self, target: EmulatorTarget) -> InverseProblem:
        """The model's argument, but for the densities of its priors."""
        data = self.data
        simulator = self.simulator(target, data.reading, data.experiment)
        if taken := {*simulator.sites, *data.unknown} & set(target.names):
            whose = "noise" if min(taken) in data.unknown else "discrepancy"
            raise InputError(f"the {whose} has a parameter {min(taken)}, so rename the emulator's")
        independent = self._independent(target, self.near or self.trials(target))
        covariance = data.covariance + (
            np.diag(independent) if data.covariance.ndim == 2 else independent
        )
        fixed: dict[str, Numeric] = {name: np.array(value) for name, value in self.fixed[0].items()}
        priors = ParameterPriors(fixed, {n: np.array(ends) for n, ends in self.ranges.items()}, {})
        if data.unknown:
            unknown: dict[str, Numeric] = {site: 1.0 * has for site, has in data.unknown.items()}
            return InverseProblem(
                simulator,
                priors,
                data.values,
                DataNoise(np.ones(data.x.size)),
                unknown,
                {},
                covariance,
            )
        return InverseProblem(simulator, priors, data.values, DataNoise.of(covariance), {}, {})
