"""A *pilot emulator* of a set of runs: quick, since all its components share one process.

It is trained on each point of a curve in a unit of its own, so that all points count alike. Its
covariance of the runs also shows any jump in their curves.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.emulator.scale_factors import SD_PER_MEDIAN, smoothed
from dgpfco_jax.emulator.training import Hints, Options, build

_COMPONENTS = 64
# A unit is averaged over this share of a curve, and is at least this share of its median.
_UNIT_WINDOW, _LEAST_UNIT = 0.02, 0.1
# With up to this many runs, both kernels are tried, and the optimiser makes this many passes.
_FEW_RUNS, _PASSES = 200, 3
# A jump must have this many runs on each side, and explain this share of the sum of squares that
# the Gaussian process leaves.
_LEAST_SIDE, _LEAST_SHARE = 10, 0.1
# By chance, the best place for a jump explains less of the sum of squares than this many runs have.
_CHANCE_RUNS = 25.0
# The step is a tanh, whose argument is this at the runs on either side of it.
_STEEPNESS = 3.0


def _units(inputs: np.ndarray, curves: Float[np.ndarray, "run *part point"]) -> np.ndarray:
    """The unit of each point: the size there of the residuals from a linear fit in the inputs."""
    left = (curves - curves.mean(axis=0)).reshape(len(curves), -1)
    plane = inputs - inputs.mean(axis=0)
    if len(plane) > 2 * plane.shape[1]:
        plane = plane / (np.abs(plane).max(axis=0) + np.finfo(float).tiny)
        left = left - plane @ np.linalg.lstsq(plane, left)[0]
    unit = smoothed(np.abs(left).mean(axis=0), curves.shape[-1], _UNIT_WINDOW)
    return np.maximum(unit, _LEAST_UNIT * np.median(unit[unit > 0])) if unit.any() else unit + 1


class Pilot(NamedTuple):
    """The emulator, and the units of its curves, whose parts are joined end to end."""

    gp: PcaGp
    unit: Float[np.ndarray, " cell"]

    @classmethod
    def of(
        cls,
        inputs: Float[np.ndarray, "run input"],
        curves: Float[np.ndarray, "run *part point"],
        sd: Float[np.ndarray, "run *part point"],
        seed: int,
        hints: Hints,
        adaptive: bool = False,
        between_levels: bool = False,
    ) -> "Pilot":
        """Trained on these runs, with the kernel that best predicts each from the others.

        It may be `adaptive` (see `Options`) if no run is wild. A warp would bend to hide one.
        """
        unit, is_few = _units(inputs, curves), len(inputs) <= _FEW_RUNS
        curves, sd = (values / unit.reshape(curves.shape[1:]) for values in (curves, sd))
        options = Options(components=_COMPONENTS, seed=seed, shared=True, quick=True)
        options = options._replace(between_levels=between_levels)
        tried = [options._replace(adaptive=adaptive)]
        if is_few and not adaptive:
            tried = [options._replace(kernel=k, passes=_PASSES) for k in ("matern", "smooth")]
        found = [build(inputs, curves, sd, one, hints) for one in tried]
        return cls(min(found, key=lambda gp: np.abs(gp.left_out_errors()).mean()), unit)

    def mean(self, inputs: Float[np.ndarray, "run input"]) -> Float[np.ndarray, "run cell"]:
        """The predicted curves, in their own units."""
        return np.asarray(self.gp.mean(inputs, np) * self.unit)

    @property
    def whiten(self) -> Float[np.ndarray, "run run"]:
        """A root of the inverse covariance of its runs."""
        return np.asarray(self.gp.whiten[0])

    @property
    def log_rates(self) -> Float[np.ndarray, " feature"]:
        """The logarithms of the kernel's rates."""
        return np.log(np.asarray(self.gp.rates[0]) + np.finfo(float).tiny)

    @property
    def relevance(self) -> Float[np.ndarray, " input"]:
        """Each input's share of the kernel's rates."""
        rates = np.asarray(self.gp.rates[0, : self.gp.low.size]) * (self.gp.high > self.gp.low)
        return np.asarray(rates / (rates.sum() + np.finfo(float).tiny))

    @property
    def usual_error(self) -> Float[np.ndarray, " cell"]:
        """A robust sd of the leave-one-out errors. An RMS would be set by the design's edges."""
        return SD_PER_MEDIAN * np.median(np.abs(self.gp.left_out_errors()), axis=0) * self.unit


def find_jump(
    inputs: Float[np.ndarray, "run input"],
    curves: Float[np.ndarray, "run point"],
    whiten: Float[np.ndarray, "run run"],
) -> Float[np.ndarray, " terms"] | None:
    """The `PcaGp.jump` that some curves show, if any. `whiten` is a root of their C⁻¹.

    A simulator's curves jump where it switches method at some value of an input. A smooth kernel
    must otherwise be short in that input everywhere, and still rings beside the jump. Goku's
    spectra jump by about 1% where the neutrinos become too light for three masses.
    """
    runs = len(inputs)
    if runs <= 2 * _LEAST_SIDE:
        return None
    white = whiten @ (curves - curves.mean(axis=0))
    white /= np.linalg.norm(white, axis=0) + np.finfo(float).tiny
    best, jump = max(_LEAST_SHARE, _CHANCE_RUNS / runs) * np.sum(white**2), None
    for column, values in enumerate(inputs.T):
        order = np.argsort(values)
        # Column i is the whitened step that is one at the first i + 1 runs, in that order.
        steps = np.cumsum(whiten[:, order], axis=1)[:, :-1]
        explained = np.sum((white.T @ steps) ** 2, axis=0) / np.sum(steps**2, axis=0)
        explained[np.diff(values[order]) == 0] = 0.0
        last = _LEAST_SIDE - 1 + explained[_LEAST_SIDE - 1 : runs - _LEAST_SIDE].argmax()
        if explained[last] > best:
            below, above = values[order[last : last + 2]]
            best, jump = explained[last], np.zeros(inputs.shape[1] + 1)
            jump[[column, -1]] = _STEEPNESS * np.array([2.0, -below - above]) / (above - below)
    return jump
