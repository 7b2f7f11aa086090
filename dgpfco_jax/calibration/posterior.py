"""The result of a calibration: its problem, as plain data that can be saved, and its draws."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from dgpfco_jax._base import checks
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax._base.display import Described
from dgpfco_jax._base.errors import InputError, counted, listing
from dgpfco_jax._base.types import Arrays, Numeric
from dgpfco_jax.calibration import model
from dgpfco_jax.calibration.experiments import Data
from dgpfco_jax.calibration.model import DataNoise, InverseProblem, ParameterPriors
from dgpfco_jax.calibration.sampler import Chains
from dgpfco_jax.calibration.simulator import LENGTH, SD, Biases, Simulator, Wanted, biases_of
from dgpfco_jax.calibration.target import CurveTarget, EmulatorTarget, Reading, Values, target_of
from dgpfco_jax.curves import labels
from dgpfco_jax.emulator.design import next_runs
from dgpfco_jax.emulator.outputs import OutputLayout, Shaped
from dgpfco_jax.fitting.groups import to_arviz

# The emulator is tried at this many points, to find the usual size of its curves and its errors.
_TRIALS = 32
# Its modes do not span every error. This share of its usual sd is added, as independent noise.
_INDEPENDENT_SHARE = 0.2
# That sd is the one near the posterior, if the noise's variance is then so many times smaller.
_SURER = 4.0
# But no parameter's sd may be over this share of its range. On the ridges of
# benchmarks/next_runs.py, the intervals would hold the truth far too seldom.
_COMPACT = 0.05
# The draws that a prediction averages over.
_PREDICTED_DRAWS = 200
_INTERVAL = 0.025, 0.975
# Beyond so many draws × values, ArviZ is given no log likelihood.
_MOST_POINTWISE = 10**7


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
        """Random valid points of the design's box, for the first experiment."""
        random, found = np.random.default_rng(0), []
        for _ in range(_TRIALS**2):
            values: dict[str, Numeric] = {n: np.array(v) for n, v in self.fixed[0].items()}
            for name in (name for name in target.names if name in self.ranges):
                least, most = target.valid(name, values, np)
                low, high = target.bounds[name]
                ends = max(low, float(least)), min(high, float(most))
                values[name] = np.array(random.uniform(*ends))
            # The free parameters can narrow a fixed one's range, as a low Omega_m does that of w_a.
            if all(checks.within(values[n], *target.valid(n, values, np)) for n in self.fixed[0]):
                found.append(values)
            if len(found) == _TRIALS:
                return found
        raise InputError(f"the fixed {listing(self.fixed[0])} leave almost no valid parameters")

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


class Calibration(Described):
    """The posterior of a simulator's parameters, made by `calibrate`.

    Attributes:
        draws: a data frame with a column for each parameter, the fixed ones too, so that an
            emulator takes it. It lacks any in which the experiments differ.
        free: the names of the parameters that were not fixed.
        has_discrepancy: whether the model has one.
        converged: whether R-hat ≤ 1.01 and the bulk effective sample size ≥ 400.
        x, observed, sd: the data without their gaps, end to end, and their error. `to_frame` says
            which output and experiment each value is of.
        chi_square: the smallest χ² among the draws, counting the errors of the data, of the
            emulator and of any discrepancy.
        p_value: the chance of a χ² at least that large, with a degree of freedom for each value.
            An unknown sd grows until the data fit, so these two then say little.
        attrs: what the curves are, as in the emulator.
    """

    def __init__(self, emulator: object, setup: Setup, chains: Chains) -> None:
        self.parts = emulator, setup, chains
        self._setup, self._chains, data = setup, chains, setup.data
        self._target = target = target_of(emulator, [*setup.fixed[0], *setup.ranges])
        self.free = tuple(name for name in target.names if name in setup.ranges)
        self.has_discrepancy, self.converged = bool(setup.biases), chains.converged
        learnt = sum(np.mean(chains.sites[site] ** 2) * has for site, has in data.unknown.items())
        self.x, self.observed, self.sd = data.x, data.values, np.sqrt(data.variance + learnt)
        self.chi_square = float(np.min(chains.sites[model.CHI_SQUARE]))
        self.p_value = float(chdtrc(data.values.size, self.chi_square))
        self.attrs = dict(target.attrs)
        self.draws = self._every_draw()[[n for n in target.names if n not in setup.settings]]

    def _every_draw(self) -> pd.DataFrame:
        sites = {name: values.ravel() for name, values in self._chains.sites.items()}
        return pd.DataFrame(sites | dict(self._setup.fixed[0]))

    @functools.cached_property
    def _problem(self) -> InverseProblem:
        return self._setup.problem(self._target)

    @property
    def layout(self) -> OutputLayout:
        """What the emulator's outputs are. This is not part of the API."""
        return self._target.layout

    @property
    def grid(self) -> Float[np.ndarray, " point"]:
        """The emulator's x."""
        return self.layout.x.copy()

    def to_frame(self) -> pd.DataFrame:
        """The data as a table.

        Returns:
            For each value: any `experiment` and `output`, where it is, `observed` and `sd`.
        """
        data, layout = self._setup.data, self.layout
        table = layout.labels.iloc[layout.cells[data.reading.nearest]].dropna(axis=1, how="all")
        table = table.reset_index(drop=True)
        for dim in table.columns[[dtype.kind in "fi" for dtype in table.dtypes]]:
            along = layout.labels[dim].to_numpy(float)[layout.cells]
            table[dim] = data.reading(along) if layout.form != "curve" else data.x
        for dim in table.columns[[dtype.kind in "mM" for dtype in table.dtypes]]:
            times = layout.labels[dim].iloc[layout.cells]
            seconds = data.reading((times - times.min()).dt.total_seconds().to_numpy())
            table[dim] = times.min() + pd.to_timedelta(seconds, "s").round("ms")
        if len(self._setup.fixed) > 1:
            table.insert(0, "experiment", data.experiment, allow_duplicates=True)
        return pd.concat([table, pd.DataFrame({"observed": self.observed, "sd": self.sd})], axis=1)

    def summary(self) -> pd.DataFrame:
        """The posterior as a table.

        Returns:
            For each free parameter, and any unknown sd of the data: its mean, its sd, and the ends
            of its central 95% interval.
        """
        draws = self._every_draw()[[*self.free, *self._setup.data.unknown]]
        lower, upper = map(draws.quantile, _INTERVAL)
        table = {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}
        return pd.DataFrame(table).rename_axis("parameter")

    def _experiments(self, fixed: Mapping[str, float] | None) -> tuple[Setup, list[int]]:
        """The setup with any further experiment, and the numbers of those that are predicted."""
        setup, count = self._setup, len(self._setup.fixed)
        if fixed is None:
            return setup, list(range(count))
        given = checks.by_name(fixed, "fixed")
        model.refuse_unknown(given, self._target.names)
        if free := [name for name in given if name in self.free]:
            raise InputError(f"{listing(free)} was calibrated, and so cannot be fixed")
        if lacking := [name for name in setup.settings if name not in given]:
            raise InputError(f"fixed must give {listing(lacking)}, in which the experiments differ")
        own = model.checked_fixed(self._target, {**setup.fixed[0], **given}, given)
        return setup._replace(fixed=[*setup.fixed, {n: float(v) for n, v in own.items()}]), [count]

    def _moments(
        self, setup: Setup, at: Reading, which: list[int], discrepancy: bool
    ) -> np.ndarray:
        """The mean and sd at the points of a reading, on axes (2, experiment, point)."""
        data, problem, size = setup.data, self._problem, setup.data.x.size
        experiment = np.append(data.experiment, np.repeat(which, len(at.nodes)))
        both = setup.simulator(
            self._target, Reading.joined([data.reading, *[at] * len(which)]), experiment
        )
        waves = 0 if discrepancy or both.discrepancy is None else len(both.discrepancy.modes)
        draws, means, variances = self._every_draw(), [], []
        for row in np.linspace(0, len(draws) - 1, _PREDICTED_DRAWS).astype(int):
            values = draws.iloc[row].to_dict()
            (curve, sds, modes), noise = both.predicted(values, np), problem.noise_at(values, np)
            at_data, errors = np.split(sds[:, None] * modes, [size], axis=1)
            errors[len(errors) - waves :] = 0.0
            # The data constrain the modes' multiples along these directions only.
            left, singular, right = np.linalg.svd(noise.whitened(at_data), full_matrices=False)
            scores, told = right @ noise.whitened(data.values - curve[:size]), left.T @ errors
            means.append(curve[size:] + singular / (1.0 + singular**2) * scores @ told)
            remaining = np.vstack([errors - left @ told, told / np.hypot(1.0, singular)[:, None]])
            variances.append(np.sum(remaining**2, axis=0))
        sd = np.sqrt(np.var(means, axis=0) + np.mean(variances, axis=0))
        found = np.reshape([np.mean(means, axis=0), sd], (2, len(which), -1))
        if (limits := self._target.limits) is not None:
            found[0] = np.clip(found[0], *limits[:, at.nodes[:, 0]])
        return found

    @in_float64
    def predict(
        self,
        x: ArrayLike | None = None,
        *,
        discrepancy: bool = True,
        fixed: Mapping[str, float] | None = None,
    ) -> tuple[Shaped, Shaped]:
        """The true curve, or all the outputs, given the data; without the measurement's noise.

        Args:
            x: for an emulator of one curve, (m,) inputs within its grid, which is the default.
            discrepancy: include it, if there is one. Without it, the curve is the simulator's.
            fixed: other values of fixed parameters, for an experiment that has not been made.

        Returns:
            The mean and sd: (m,), or in the form of the emulator's outputs. Without `fixed`,
            several experiments give an axis in front. The sd includes the uncertainty of the
            parameters and of the emulator.

        Raises:
            InputError: if x is not a finite vector within the emulator's grid, or `fixed` lacks a
                parameter in which the experiments differ.
        """
        layout, (setup, which) = self.layout, self._experiments(fixed)
        at = Reading.of_rows(np.arange(layout.cells.size))
        if x is not None:
            if layout.form not in ("curve", "table"):
                raise InputError("x is for an emulator of one curve. Others give all their cells")
            if (points := labels.as_x(x, self.attrs)).ndim != 1:
                raise InputError(f"x must be a vector, but has shape {points.shape}")
            checks.at_most(points.size, checks.MAX_POINTS, "points")
            at = Reading.along(points, layout.x, layout.rows)
        found = self._moments(setup, at, which, checks.switch(discrepancy, "discrepancy"))
        axes = {"experiment": pd.Index(which)} if len(which) > 1 else {}
        mean, sd = np.where(at.nodes[:, 0] < 0, np.nan, found if axes else found[:, 0])
        return (mean, sd) if x is not None else (layout.shaped(mean, axes), layout.shaped(sd, axes))

    def next_runs(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """Where to run the simulator next, so that the emulator improves where the posterior is.

        Add these runs to the others, train again, and calibrate again.

        Args:
            n: how many runs, at most 500.
            seed: fixes the runs.

        Returns:
            A data frame with a column for each parameter. The runs are within the priors' ranges,
            and apart from the emulator's own. One turn in eight explores, in case the posterior is
            wrong. Fixed parameters keep their values, and several experiments take turns.
        """
        target, setup, existing = self._target, self._setup, None
        if isinstance(target, CurveTarget):
            existing = pd.DataFrame(target.model.gp.terms[-1].run_inputs(), columns=target.names)
        ranges = {name: setup.ranges[name] for name in self.free}
        settings = pd.DataFrame(setup.fixed, range(len(setup.fixed)))
        fixed = settings.drop_duplicates().to_dict("records") or [{}]
        return next_runs(n, self.draws, ranges, fixed, existing, seed)[list(target.names)]

    @functools.cached_property
    def _pointwise(self) -> Float[np.ndarray, "chain draw point"]:
        problem, found = self._problem, []
        for values in self._every_draw().to_dict("records"):
            curve, sds, modes = problem.simulator.predicted(values, np)
            residual, noise = problem.observed - curve, problem.noise_at(values, np)
            found.append(model.pointwise(residual, sds[:, None] * modes, noise))
        # ArviZ fails for a value whose density never changes, as where all runs start alike.
        rounding = 1e-10 * np.random.default_rng(0).standard_normal((len(found), 1))
        return np.reshape(found + rounding, (*self._chains.stats["lp"].shape, -1))

    def _in_units(self) -> Arrays:
        """The draws of the parameters and the noise, and of the discrepancy in the data's units."""
        drawn, bias = self._chains.sites, self._problem.simulator.discrepancy
        sites = {name: drawn[name] for name in (*self.free, *self._setup.data.unknown)}
        for sizes, (name, axes, _) in zip(
            self._setup.biases, bias.terms if bias else (), strict=True
        ):
            label = f"[{listing(sizes, 3)}]" if name else ""
            sites[SD + label] = drawn[SD + name] * max(sizes.values())
            if axes:
                places = self.layout.chosen(min(sizes))[0].places
                along = places[places.dims[0]].to_numpy()
                is_curve = places.ndim == 1 and along.dtype.kind in "fiu"
                sites[LENGTH + label] = drawn[LENGTH + name] * (np.ptp(along) if is_curve else 1.0)
        return sites

    @in_float64
    def to_arviz(self) -> Any:
        """The draws for ArviZ.

        Returns:
            A `DataTree` under ArviZ 1, and an `InferenceData` before it. Group `posterior` has the
            free parameters, any unknown sd, and any discrepancy's sd and length in the data's
            units; a field's length is a share of its axes. A "/" in a name becomes "∕", which ArviZ
            allows. `sample_stats` has those of NUTS, and `observed_data` the data. Up to ten
            million draws × values, `log_likelihood` has each value's density given the others.
        """
        if taken := {"chain", "draw"} & set(self.free):
            raise InputError(f"ArviZ has a dimension named {min(taken)}, so rename that parameter")

        def group(arrays: Arrays, *dims: str) -> xr.Dataset:
            chains, draws = self._chains.stats["lp"].shape
            axes = "chain", "draw", *dims
            variables = {name.replace("/", "∕"): (axes, a.copy()) for name, a in arrays.items()}
            return xr.Dataset(variables, {"chain": range(chains), "draw": range(draws)})

        table = self.to_frame()
        where = {
            key: ("point", np.asarray(table[key]))
            for key in ("experiment", "output")
            if key in table
        }
        data = xr.Dataset({"observed": ("point", self.observed)}, {"x": ("point", self.x), **where})
        groups = {"posterior": group(self._in_units()), "sample_stats": group(self._chains.stats)}
        if len(self.draws) * self.x.size <= _MOST_POINTWISE:
            groups["log_likelihood"] = group({"observed": self._pointwise}, "point")
        return to_arviz(groups | {"observed_data": data})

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
