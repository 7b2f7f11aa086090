"""Train an emulator of spectra: what is emulated, and in which inputs.

Theory enters as the multi-fidelity model's baseline. The boost over linear theory is what is
emulated, and HMcode's boost gets a scale factor at each k and z.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dgpfco_jax._base.checks import within
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.cosmology.interpolation import Grid
from dgpfco_jax.cosmology.parameters import COSMOMC, cosmomc_names, mistyped
from dgpfco_jax.cosmology.power import data, kinds
from dgpfco_jax.cosmology.power.conditions import Point
from dgpfco_jax.cosmology.power.domain import Domain, Reach
from dgpfco_jax.cosmology.power.model import PowerModel, point_at
from dgpfco_jax.cosmology.power.physics import (
    Physics,
    TheoryChoice,
    check_against_theory,
    chosen_physics,
)
from dgpfco_jax.cosmology.power.simulations import (
    Simulations,
    plain_baseline,
    slope_in_z,
    suite_inputs,
)
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, Space
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.values import theory_values
from dgpfco_jax.emulator.data import TrainingSet, design_of, is_fit
from dgpfco_jax.emulator.levels import Cheaper, Levels, Runs, reaches, regridded
from dgpfco_jax.emulator.multifidelity import Level
from dgpfco_jax.emulator.training import Options

if TYPE_CHECKING:
    from dgpfco_jax.fitting.result import Result

# Random points, crowded towards the edges, at which the range of theory's inputs is found.
_SPAN_POINTS = 256
# Spectra that were made from a fitting formula, as the synthetic suite's are, follow the analytic
# spectrum and not CAMB. That is taken to be so if, up to this log10 k in 1/Mpc, their variance
# about it is smaller by this factor.
_LINEAR_UP_TO, _FAR_CLOSER = -1.3, 0.25


def _levels(
    high: TrainingSet,
    cheaper: Cheaper,
    k: ArrayLike | None,
    z: ArrayLike,
    h_units: bool,
    skip: bool,
) -> Levels:
    """Gather the runs of each fidelity. Cheaper runs are in the same units as the costly ones."""

    def read(runs: Runs) -> TrainingSet:
        own_k, name = k if runs.x is None else runs.x, high.attrs["spectrum"]
        if runs.curves is None and (runs.x is not None or runs.sd is not None):
            raise InputError("a fit of spectra already has its k and its sd, so give the fit alone")
        if runs.curves is None:
            found = data.from_fits(runs.params, skip)
        elif is_fit(runs.curves):
            raise InputError("a fit of spectra already has its design, so give the fit alone")
        elif own_k is None:
            raise InputError("it needs its k, as x")
        else:
            given = runs.params, own_k, runs.curves, z, runs.sd, h_units, name
            found = data.from_arrays(*given, gaps=True)
        return data.at_redshifts(found, data.redshifts_of(high))

    return Levels.of(high, cheaper, read)


def _names_for_theory(design: pd.DataFrame, theory: TheoryChoice) -> dict[str, str]:
    """Our names for a design's omegam and its like, if they are Ω and theory is to read them."""
    omegas = {name: design[name].to_numpy() for name in design if name in COSMOMC}
    is_read = theory is not None and theory is not False
    return cosmomc_names(omegas) if is_read and mistyped(omegas) else {}


class Plan(NamedTuple):
    """The spectra of each fidelity, and what their emulator will be."""

    levels: Levels
    domain: Domain
    theory: Theory | None

    @classmethod
    def from_fits(
        cls,
        results: "Result | Sequence[Result]",
        cheaper: Cheaper,
        theory: TheoryChoice,
        skip_failed: bool,
        options: Options,
    ) -> "Plan":
        """The plan for `PowerEmulator.fit`. Held-out cosmologies are left out of every level."""
        high = data.from_fits(results, skip_failed)
        fit = results[0] if isinstance(results, Sequence) else results
        levels = _levels(high, cheaper, None, data.redshifts_of(high), False, skip_failed)
        # The held-out cosmologies too must be within its range.
        design = levels._replace(high=high._replace(design=design_of(fit))).design
        names = _names_for_theory(design, theory)
        design, levels = design.rename(columns=names), levels.without_held_out(fit).renamed(names)
        space = Space.of(design, fit.attrs.get("space"))
        with about("the design"):
            space.check({name: design[name].to_numpy() for name in space.names}, extrapolate=False)
        return cls._of(levels, chosen_physics(design, space, theory, options.progress), options)

    @classmethod
    def from_arrays(
        cls,
        runs: Runs,
        z: ArrayLike,
        h_units: bool,
        name: str,
        cheaper: Cheaper,
        theory: TheoryChoice,
        options: Options,
    ) -> "Plan":
        """The plan for `from_spectra`. The valid box is that of the designs, rounded outwards."""
        if runs.x is None or runs.curves is None:
            raise InputError("give k and the power with the design")
        high = data.from_arrays(runs.params, runs.x, runs.curves, z, runs.sd, h_units, str(name))
        levels = _levels(high, cheaper, runs.x, z, h_units, skip=False)
        levels = levels.renamed(_names_for_theory(levels.design, theory))
        filled = Space.of(levels.design, None)
        space = filled.rounded()
        if filled.lies_within(MIRA_TITAN):
            ends = np.clip([space.low, space.high], MIRA_TITAN.low, MIRA_TITAN.high).tolist()
            space = MIRA_TITAN._replace(low=tuple(ends[0]), high=tuple(ends[1]))
        physics = chosen_physics(levels.design, space, theory, options.progress)
        return cls._of(levels, physics, options)

    @classmethod
    def _of(cls, levels: Levels, physics: Physics, options: Options) -> "Plan":
        """Choose the baseline, and find which kind of spectrum the suite holds."""
        space, theory, fixed = physics
        high, is_papers = levels.high, options.kernel == "paper"
        z, name = data.redshifts_of(high), high.attrs["spectrum"]
        for label, runs in {"the spectra": high, **levels.low}.items():
            check_against_theory(runs, label, name, physics)
        domain = Domain(
            space,
            z,
            Reach((float(high.x[0]), float(high.x[-1])), (z[0], z[-1]), data.in_h_units(high)),
            "analytic" if space.has_the_eight and not is_papers else "none",
            fixed=None if fixed is None else tuple(fixed.items()),
            is_linear=kinds.is_linear(name),
        )
        if theory is not None and not within(np.array(z), *Reach.of(theory).z).all():
            theory = None
        if ratio := spectrum.ratio_named(name):
            domain = domain._replace(baseline="none", ratio=ratio)
            if theory is None or ratio != "boost" or is_papers:
                return cls(levels, domain, None)
            domain = domain._replace(baseline="theory", convention="total", theory=Reach.of(theory))
            return cls(levels, domain, theory)
        if theory is None:
            allowed = kinds.declared(name)
            convention = allowed[0] if len(allowed) == 1 else None
            return cls(levels, domain._replace(convention=convention), None)

        domain = domain._replace(theory=Reach.of(theory))
        point, x = cls(levels, domain, theory).point_and_x(high)
        if point.solved and not kinds.is_linear(name):
            values, logs = (
                theory_values(theory, point.solved, x, z),
                spectrum.log_power(x, high.curves),
            )
            domain = domain._replace(convention=kinds.convention_of(name, x, values, logs))
        plain = cls(levels, domain, theory)
        on_theory = cls(levels, domain._replace(baseline="theory"), theory)
        if is_papers:
            return plain
        if domain.baseline == "analytic" and plain.misfit() < _FAR_CLOSER * on_theory.misfit():
            return plain
        return on_theory

    def misfit(self) -> float:
        """The variance between cosmologies of the residual from a baseline, on linear scales."""
        high = self.levels.high
        left = self._emulated(high)[1][..., high.x <= _LINEAR_UP_TO]
        return float(np.var(left, axis=0).sum())

    @property
    def spectrum(self) -> str:
        """The name of the spectrum that the emulator will give by default."""
        return kinds.exact_name(self.levels.high.attrs["spectrum"], self.domain.convention)

    def point_and_x(self, runs: TrainingSet) -> tuple[Point, np.ndarray]:
        """Cosmologies and log10 k in 1/Mpc, for axes (cosmology, redshift, k)."""
        params = runs.design[list(self.domain.space.names)].to_numpy()
        point = point_at(self.domain, self.theory, params[:, None])
        return point, np.asarray(runs.x + point.log_h if data.in_h_units(runs) else runs.x)

    def _emulated(self, runs: TrainingSet) -> tuple[np.ndarray, ...]:
        """A set's inputs, the curves that are emulated, and their baselines, on its own grid."""
        domain, y, z = self.domain, runs.curves, data.redshifts_of(runs)
        point, x = self.point_and_x(runs)
        inputs = np.asarray(suite_inputs(domain, point, np))[:, 0]
        if not (self.theory and point.solved and domain.baseline == "theory"):
            left = y - plain_baseline(domain, point, x, np.log1p(z), np)
            return inputs, np.asarray(left), np.zeros((0, *y.shape))
        at = theory_values(self.theory, point.solved, x, z)
        # What takes the training values to the spectrum over the linear P_cb.
        to_cb = at.over_cb("total", 0.0) if domain.ratio else -at.log_cb
        over_linear = spectrum.log_power(x, y) + to_cb
        boost = at.boost_of_cb(domain.convention or "total", over_linear)
        return inputs, np.asarray(boost), np.asarray(at.log_boost)[None]

    def _level(self, runs: TrainingSet) -> Level:
        """A set's emulated curves and baselines, moved to the high-fidelity grid."""
        inputs, curves, baselines = self._emulated(runs)
        values, x = np.array([curves, runs.sd, *baselines]), self.levels.high.x
        own_unit, wanted_unit = data.in_h_units(runs), self.domain.trained.in_h_units
        if own_unit == wanted_unit:
            values = regridded(values, runs.x, x)
        else:
            grids = runs.x + data.grid_shift(runs.design, own_unit)
            grids = grids - data.grid_shift(runs.design, wanted_unit)
            values = np.stack([regridded(values[:, i], grid, x) for i, grid in enumerate(grids)], 1)
            values *= np.all([reaches(grid, x) for grid in grids], axis=0)
        return Level(list(runs.design.index), inputs, values[0], values[1], values[2:])

    def _span(self) -> np.ndarray | None:
        """The range of theory's inputs over the valid region. Some vary only at its edges."""
        if self.domain.baseline != "theory":
            return None
        space, random = self.domain.space, np.random.default_rng(0)
        params = space.from_unit(random.beta(0.5, 0.5, (_SPAN_POINTS, len(space.names))))
        inputs = suite_inputs(self.domain, point_at(self.domain, self.theory, params), np)
        return np.array([inputs.min(axis=0), inputs.max(axis=0)])

    def train(self, options: Options) -> PowerModel:
        """The arrays of the emulator."""
        gp, high = self.levels.train(self._level, options, self._span()), self.levels.high
        grid = Grid.of(high.x, np.array(self.domain.redshifts))
        baselines = self._emulated(high)[2]
        slope = slope_in_z(gp, grid, baselines[0].mean(axis=0) if len(baselines) else None)
        return PowerModel.of(self.domain, self.theory, Simulations(gp, grid, slope))
