"""Designs whose parameters take few values, or *levels*: grids, and sweeps of one at a time.

A run that is left out of such a design still has others at each of its levels, so it is far easier
to predict than a point between them. `benchmarks/ensembles.py grids` checks what is done about it.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dgpfco_jax._base.errors import FitWarning, listing

# Two values are one level if they agree to this share of their size, and of their range.
_SAME_LEVEL = 1e-6
# With one of so many levels left out, the others cannot show a bend.
_TOO_FEW_LEVELS = 3


def _level_numbers(values: Float[np.ndarray, " run"]) -> Int[np.ndarray, " run"]:
    distinct, which = np.unique(values, return_inverse=True)
    scale = np.minimum(np.abs(distinct[1:]), np.ptp(values))
    return np.append(0, np.cumsum(np.diff(distinct) > _SAME_LEVEL * scale))[which]


class DesignGrid(NamedTuple):
    """How the runs of a design share levels. Rows that repeat count once.

    Attributes:
        levels: the number of each run's level of each input, from zero for the lowest.
        gridded: the inputs that vary, and have two runs a level on average, or half the runs at
            one level.
        swept: the gridded inputs that never leave their usual level together with some other.
    """

    levels: Int[np.ndarray, "run input"]
    gridded: Bool[np.ndarray, " input"]
    swept: Bool[np.ndarray, " input"]

    @classmethod
    def of(cls, inputs: Float[np.ndarray, "run input"]) -> "DesignGrid":
        """That of any design."""
        levels = np.transpose([_level_numbers(values) for values in inputs.T])
        rows = np.unique(levels, axis=0)
        tallies = [np.bincount(column) for column in rows.T]
        gridded = np.array([_is_gridded(tally) for tally in tallies])
        unusual = rows != [tally.argmax() for tally in tallies]
        swept = np.zeros_like(gridded)
        for one, other in itertools.combinations(np.flatnonzero(gridded), 2):
            swept[[one, other]] |= not np.any(unusual[:, one] & unusual[:, other])
        return cls(levels, gridded, swept)

    @property
    def counts(self) -> Int[np.ndarray, " input"]:
        """How many levels each input has."""
        return np.asarray(self.levels.max(axis=0) + 1)

    def warn_if_blind(self, names: Sequence[str]) -> None:
        """Warn where no runs that are left out could show the emulator's error."""
        few = self.gridded & (self.counts <= _TOO_FEW_LEVELS)
        reasons = {
            "these parameters take only two or three values, so the runs cannot show the error "
            "between those, and the intervals there may be too narrow. Add runs in between, unless "
            "you predict only at those values": few,
            "these parameters are varied one at a time, so the runs cannot show how they act "
            "together, and the intervals off the sweeps may be too narrow. Add runs that vary "
            "several at once": self.swept,
        }
        for reason, which in reasons.items():
            if which.any():
                named = listing(itertools.compress(names, which))
                warnings.warn(f"{reason}: {named}", FitWarning, stacklevel=2)


def gridded(design: pd.DataFrame) -> list[str]:
    """The parameters whose values many runs share, so that cross-validation tests none between."""
    return list(design.columns[DesignGrid.of(design.to_numpy()).gridded])


def _is_gridded(tally: Int[np.ndarray, " level"]) -> bool:
    runs, most = tally.sum(), tally.max()
    return bool(1 < most < runs and (2 * len(tally) <= runs or 2 * most >= runs))


def left_out_by_level(
    whiten: Float[np.ndarray, "process run run"],
    weights: Float[np.ndarray, "component run"],
    levels: Int[np.ndarray, " run"],
) -> tuple[Float[np.ndarray, "component run"], Float[np.ndarray, "process run"]]:
    """Each weight's error and variance, when it is predicted from the runs at the other levels."""
    white = whiten @ weights[..., None]
    errors, variance = np.zeros(weights.shape), np.zeros(whiten.shape[:2])
    for level in np.unique(levels):
        own = levels == level
        # The level's block of the precision is RᵀR. Forming it would square its condition number.
        q, r = np.linalg.qr(whiten[:, :, own])
        root = np.linalg.inv(r)
        errors[:, own] = (root @ (q.mT @ white))[..., 0]
        variance[:, own] = np.sum(root**2, axis=-1)
    return errors, variance
