"""All that an `Emulator` is trained on, and its training."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.emulator.baseline import Baseline, BaselineFunction
from dgpfco_jax.emulator.climbing import Rung, climb
from dgpfco_jax.emulator.curve_model import CurveModel
from dgpfco_jax.emulator.ladder import Ladder
from dgpfco_jax.emulator.runs import apart_from, reaches, regridded
from dgpfco_jax.emulator.training import Options
from dgpfco_jax.emulator.training_set import TrainingSet, enough, require_variation


def on_grid_of(costly: TrainingSet, model: CurveModel, names: Sequence[str]) -> Ladder:
    """Another emulator's ladder, with the costly runs' parameters and grid."""
    own = list(costly.design.columns)
    if all(map(str.isdigit, names)) and len(names) == len(own):
        names = own
    if unknown := [name for name in names if name not in own]:
        raise InputError(f"the costly runs lack its parameters {listing(unknown)}")
    grid, columns = np.asarray(model.x), np.array([own.index(name) for name in names])
    if np.array_equal(grid, np.arange(costly.x.size)):  # It was given no grid.
        grid = costly.x
    terms = (
        term.widened(columns, len(own)).mapped(lambda values: regridded(values, grid, costly.x))
        for term in model.standing_in().ladder.terms
    )
    return Ladder(tuple(terms), np.zeros((0, costly.x.size)))


class Levels(NamedTuple):
    """The costly runs, the cheaper sets by name, and any baseline."""

    costly: TrainingSet
    cheaper: Mapping[str, TrainingSet]
    baseline: BaselineFunction | Ladder | None

    def without(self, costly: TrainingSet, tested: pd.DataFrame) -> "Levels":
        """Fewer costly runs, and no cheap run at the points that are tested."""
        cheaper = {name: apart_from(runs, tested) for name, runs in self.cheaper.items()}
        return self._replace(costly=costly, cheaper=cheaper)

    def train(self, options: Options) -> CurveModel:
        """The arrays of their emulator."""
        x, given = self.costly.x, self.baseline
        require_variation(self.costly)
        designs = np.vstack([runs.design for runs in (self.costly, *self.cheaper.values())])
        function = None
        if given is not None and not isinstance(given, Ladder):
            function = Baseline.of(given, list(self.costly.design.columns), designs, x.size)

        def rung(name: str, runs: TrainingSet) -> Rung:
            with about(name or None):
                enough(len(runs.design))
                rows, inside = runs.design.to_numpy(), reaches(runs.x, x)
                curves, sd = (regridded(values, runs.x, x) for values in (runs.curves, runs.sd))
            known = [given.mean(rows, np)] if isinstance(given, Ladder) else []
            known += [function.finite(rows)] if function else []
            guesses = np.reshape(known, (len(known), len(rows), 1, x.size)) * inside
            return Rung(name, list(runs.design.index), rows, curves[:, None], sd[:, None], guesses)

        ladder = climb(
            rung("", self.costly), [rung(*item) for item in self.cheaper.items()], options
        )
        if isinstance(given, Ladder):
            folded = (term.times(ladder.trust[0]) for term in given.terms)
            ladder = Ladder((*folded, *ladder.terms), given.trust)
        return CurveModel(ladder, x, designs.min(axis=0), designs.max(axis=0), function)
