"""Train an emulator of spectra: what is emulated, and in which inputs.

Theory enters as the generic emulator's known guess. The boost over linear theory is what is
emulated, and HMcode's boost is trusted at each k and z as far as it helps.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import about
from dgpfco_jax.cosmology import mira_titan, spectrum
from dgpfco_jax.cosmology.emulator import baselines, kinds
from dgpfco_jax.cosmology.emulator.layout import Layout, Reach, Request
from dgpfco_jax.cosmology.emulator.physics import Physics
from dgpfco_jax.cosmology.emulator.prediction import PowerModel
from dgpfco_jax.cosmology.emulator.query import Query
from dgpfco_jax.cosmology.emulator.simulations import Simulations, slope_in_z
from dgpfco_jax.cosmology.emulator.training_spectra import Spectra
from dgpfco_jax.cosmology.surface import Grid
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.emulator.climbing import Rung, climb
from dgpfco_jax.emulator.ranges import within
from dgpfco_jax.emulator.runs import apart_from, reaches, regridded
from dgpfco_jax.emulator.training import Options
from dgpfco_jax.emulator.training_set import TrainingSet, enough, require_variation

# Random points, crowded towards the edges, at which the range of theory's inputs is found.
_SPAN_POINTS = 256
# Spectra that were made from a fitting formula, as the synthetic suite's are, follow the analytic
# spectrum and not CAMB. That is taken to be so if, up to this log10 k in 1/Mpc, their variance
# about it is smaller by this factor.
_LINEAR_UP_TO, _FAR_CLOSER = -1.3, 0.25


def reach_of(theory: Theory) -> Reach:
    """The k and z of a theory's tables."""
    low, high = np.expm1(np.asarray(theory.grid.log_z)[[0, -1]]).round(9).tolist()
    return Reach((float(theory.grid.x[0]), float(theory.grid.x[-1])), (low, high))


def query_at(
    layout: Layout, params: np.ndarray, x: np.ndarray, z: np.ndarray, in_h_units: bool
) -> Query:
    """Every cosmology at every redshift, on axes (cosmology, redshift, k)."""
    request = Request(extrapolate=True, k_in_h_units=in_h_units)
    return Query.of(layout, request, params[:, None], 10.0**x, z, x, np)


def _query(layout: Layout, spectra: Spectra) -> Query:
    params = spectra.runs.design[list(layout.space.names)].to_numpy()
    return query_at(layout, params, spectra.runs.x, np.array(spectra.redshifts), spectra.in_h_units)


def exact_name(name: str, layout: Layout) -> str:
    """A suite's name for its spectra, unless that hides the factor f_cb²."""
    return mira_titan.SPECTRUM if layout.convention == "scaled_cb" else name


class Plan(NamedTuple):
    """The costly spectra, the cheaper sets by name, and what their emulator will be."""

    costly: Spectra
    cheaper: Mapping[str, Spectra]
    layout: Layout
    theory: Theory | None

    @classmethod
    def of(
        cls, costly: Spectra, cheaper: Mapping[str, Spectra], physics: Physics, options: Options
    ) -> "Plan":
        """Choose the baseline, and find which kind of spectrum the suite holds."""
        space, theory, fixed = physics
        x, z, name = costly.runs.x, costly.redshifts, costly.runs.attrs["spectrum"]
        layout = Layout(
            space,
            z,
            Reach((float(x[0]), float(x[-1])), (z[0], z[-1]), costly.in_h_units),
            "analytic" if space.has_the_eight and options.kernel != "paper" else "none",
            fixed=None if fixed is None else tuple(fixed.items()),
        )
        if theory is not None and not within(np.array(z), *reach_of(theory).z).all():
            theory = None
        if ratio := spectrum.ratio_named(name):
            layout = layout._replace(baseline="none", ratio=ratio)
            if theory is None or ratio != "boost" or options.kernel == "paper":
                return cls(costly, cheaper, layout, None)
            layout = layout._replace(baseline="theory", convention="total", theory=reach_of(theory))
            return cls(costly, cheaper, layout, theory)
        if theory is None:
            allowed = kinds.declared(name)
            convention = allowed[0] if len(allowed) == 1 else None
            return cls(costly, cheaper, layout._replace(convention=convention), None)
        layout = layout._replace(theory=reach_of(theory))
        if not kinds.is_linear(name):
            query = _query(layout, costly)
            at = baselines.theory_at(theory, layout, query, np)
            log_power = spectrum.log_power(query.x, costly.runs.curves)
            layout = layout._replace(convention=kinds.convention_of(name, at, log_power))
        plain = cls(costly, cheaper, layout, theory)
        on_theory = plain._replace(layout=layout._replace(baseline="theory"))
        if options.kernel == "paper":
            return plain
        if layout.baseline == "analytic" and plain.misfit() < _FAR_CLOSER * on_theory.misfit():
            return plain
        return on_theory

    def misfit(self) -> float:
        """The variance between cosmologies of what the baseline leaves, on linear scales."""
        left = self._left(self.costly)[1][..., self.costly.runs.x <= _LINEAR_UP_TO]
        return float(np.var(left, axis=0).sum())

    @property
    def spectrum(self) -> str:
        """What the emulator will give by default."""
        return exact_name(self.costly.runs.attrs["spectrum"], self.layout)

    def without(self, costly: TrainingSet, tested: pd.DataFrame) -> "Plan":
        """Fewer costly runs, and no cheap run of the cosmologies that are tested."""
        cheaper = {
            name: s._replace(runs=apart_from(s.runs, tested)) for name, s in self.cheaper.items()
        }
        return self._replace(costly=self.costly._replace(runs=costly), cheaper=cheaper)

    def _left(self, spectra: Spectra) -> tuple[np.ndarray, ...]:
        """The inputs, what the baseline leaves, and the known guesses, on the set's own grid."""
        layout, query, y = self.layout, _query(self.layout, spectra), spectra.runs.curves
        if self.theory is None or layout.baseline != "theory":
            left = y - baselines.plain_baseline(layout, query, np)
            inputs = baselines.plain_inputs(layout, query, np)
            return np.asarray(inputs), np.asarray(left), np.zeros((0, *y.shape))
        at = baselines.theory_at(self.theory, layout, query, np)
        # What takes the training values to the spectrum over the linear P_cb.
        to_cb = kinds.over_cb("total", at, np.zeros(()), np) if layout.ratio else -at.log_cb
        over_linear = spectrum.log_power(query.x, y) + to_cb
        boost = kinds.boost_of_cb(layout.convention or "total", at, over_linear, np)
        inputs = baselines.theory_inputs(layout, query, at, np)
        return np.asarray(inputs), np.asarray(boost), np.asarray(at.log_boost)[None]

    def _rung(self, name: str, spectra: Spectra) -> Rung:
        """A set on the costly runs' grid."""
        enough(len(spectra.runs.design))
        inputs, left, known = self._left(spectra)
        values, x = np.array([left, spectra.runs.sd, *known]), self.costly.runs.x
        if spectra.in_h_units == self.costly.in_h_units:
            values = regridded(values, spectra.runs.x, x)
        else:
            in_costly_units = spectra._replace(in_h_units=self.costly.in_h_units)
            grids = spectra.runs.x + spectra.shift - in_costly_units.shift
            values = np.stack([regridded(values[:, i], grid, x) for i, grid in enumerate(grids)], 1)
            values *= np.all([reaches(grid, x) for grid in grids], axis=0)
        return Rung(
            name, list(spectra.runs.design.index), inputs[:, 0], values[0], values[1], values[2:]
        )

    def _span(self) -> np.ndarray | None:
        """The range of theory's inputs over the valid region. Some vary only at its edges."""
        if self.layout.baseline != "theory":
            return None
        space, random = self.layout.space, np.random.default_rng(0)
        points = space.from_unit(random.beta(0.5, 0.5, (_SPAN_POINTS, len(space.names))))
        inputs = np.asarray(PowerModel(self.layout, self.theory, None).inputs_at(points))
        return np.array([inputs.min(axis=0), inputs.max(axis=0)])

    def train(self, options: Options) -> PowerModel:
        """The arrays of the emulator."""
        require_variation(self.costly.runs)
        rungs = []
        for name, spectra in self.cheaper.items():
            with about(name):
                rungs.append(self._rung(name, spectra))
        costly = self._rung("", self.costly)
        ladder = climb(costly._replace(span=self._span()), rungs, options)
        grid = Grid.of(self.costly.runs.x, np.array(self.costly.redshifts))
        mean_boost = costly.known[0].mean(axis=0) if len(costly.known) else None
        slope = slope_in_z(ladder, grid, mean_boost)
        return PowerModel(self.layout, self.theory, Simulations(ladder, grid, slope))
