"""Train a `MultiFidelity` model.

1. Each low-fidelity set gets a *pilot emulator*, on top of the baselines, in which all components
   share one process and all points count alike. It finds the set's wild values, and is then redone.
2. The high-fidelity runs give the scale factor ρ of each set, and of each baseline.
3. The discrepancy that those leave is emulated.

Designs need not be nested, since the high-fidelity runs meet only emulators of the others.
`benchmarks/cheap_runs.py` checks the constants, which were chosen within its training runs.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import FitWarning, listing
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax.emulator.multifidelity import outliers
from dgpfco_jax.emulator.multifidelity.model import MultiFidelity
from dgpfco_jax.emulator.multifidelity.scale_factors import Predictors, fit_scale_factors, smoothed
from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.emulator.training import Options, build

_PILOT_COMPONENTS = 64
# A pilot's unit is averaged over this share of a curve, and is at least this share of its median.
_UNIT_WINDOW, _LEAST_UNIT = 0.02, 0.1
# With fewer runs than this, a Gaussian process says too little to weigh them by.
_MIN_RUNS_TO_WHITEN = 8
# The low-fidelity sets already build on the baselines, so beside them those get this prior weight.
_BASELINE_WEIGHT = 0.3
# If mending changes the spread of a point by this factor, the pilot that found it was spoilt too.
_SPOILT, _MOST_PILOTS = 1.2, 3
# A pilot hides about this share of its RMS error at the runs that it has seen, so it is added.
_UNSEEN_ERROR = 0.7


class Level(NamedTuple):
    """One fidelity level: its runs, and the baselines at them, on the high-fidelity grid.

    Where the runs do not reach, all hold zero. A *cell* is a point of one part of a curve, such as
    one k at one redshift. `span` is the range of the inputs at which the model will be asked.
    """

    labels: Sequence[str]
    inputs: Float[np.ndarray, "run input"]
    curves: Float[np.ndarray, "run part point"]
    sd: Float[np.ndarray, "run part point"]
    baselines: Float[np.ndarray, "baseline run part point"]
    span: Float[np.ndarray, "2 input"] | None = None

    @property
    def length(self) -> int:
        """The points in each part of a curve."""
        return self.curves.shape[-1]

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Values with their parts joined end to end."""
        return values.reshape(*values.shape[:-2], self.curves[0].size)

    def scaled_baselines(
        self, rho: Float[np.ndarray, "baseline cell"]
    ) -> Float[np.ndarray, "run cell"]:
        """The sum of the baselines, each times its scale factor."""
        return np.sum(rho[:, None] * self.flat(self.baselines), axis=0)

    def emulated(self, curves: np.ndarray, sd: np.ndarray, options: Options) -> PcaGp:
        """An emulator of some (run, cell) values at these runs."""
        shape = self.curves.shape
        return build(self.inputs, curves.reshape(shape), sd.reshape(shape), options, self.span)


class _Pilot(NamedTuple):
    """A quick emulator of (run, cell) values, in a unit for each cell in which all count alike."""

    gp: PcaGp
    unit: Float[np.ndarray, " cell"]

    @classmethod
    def of(cls, level: Level, curves: np.ndarray, options: Options) -> "_Pilot":
        left = curves - curves.mean(axis=0)
        plane = level.inputs - level.inputs.mean(axis=0)
        if len(plane) > 2 * plane.shape[1]:
            plane = plane / (np.abs(plane).max(axis=0) + np.finfo(float).tiny)
            left = left - plane @ np.linalg.lstsq(plane, left)[0]
        unit = smoothed(np.abs(left).mean(axis=0), level.length, _UNIT_WINDOW)
        unit = np.maximum(unit, _LEAST_UNIT * np.median(unit[unit > 0])) if unit.any() else unit + 1
        quick = Options(
            components=_PILOT_COMPONENTS,
            seed=options.seed,
            shared=True,
            quick=True,
            sceptical=options.sceptical,
        )
        return cls(level.emulated(curves / unit, level.flat(level.sd) / unit, quick), unit)

    @property
    def whiten(self) -> Float[np.ndarray, "run run"]:
        return np.asarray(self.gp.whiten[0])


class _LowFidelity(NamedTuple):
    """An emulated low-fidelity level: its baselines' ρ, and a pilot of what they leave."""

    level: Level
    rho: Float[np.ndarray, "baseline cell"]
    pilot: _Pilot

    def at(self, other: Level) -> Float[np.ndarray, "run cell"]:
        """What it would give at another level's runs."""
        left = self.pilot.gp.mean(other.inputs, np) * self.pilot.unit
        reaches = np.ptp(self.level.flat(self.level.curves), axis=0) > 0
        return np.asarray(left + other.scaled_baselines(self.rho)) * reaches

    @property
    def error(self) -> Float[np.ndarray, " cell"]:
        """The RMS error of that."""
        return np.asarray(self.pilot.gp.mean_only().rest[0]) * self.pilot.unit


def _scale_factors(
    level: Level, lower: Sequence[_LowFidelity], options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """ρ of the lower levels and then of the baselines, and the degrees of freedom that it uses."""
    curves, baselines = level.flat(level.curves), level.flat(level.baselines)
    if not lower and not len(baselines):
        return np.zeros((0, curves.shape[1])), np.zeros(curves.shape[1])
    predictors = Predictors(
        np.array([*(low.at(level) for low in lower), *baselines]),
        np.array([*(_UNSEEN_ERROR * low.error for low in lower), *np.zeros_like(baselines[:, 0])]),
        np.array([1.0] * len(lower) + [_BASELINE_WEIGHT if lower else 1.0] * len(baselines)),
    )
    rho, used = fit_scale_factors(curves, predictors, np.eye(len(curves)), level.length)
    if len(curves) < _MIN_RUNS_TO_WHITEN:
        return rho, used
    discrepancy = curves - np.sum(rho[:, None] * predictors.values, axis=0)
    pilot = _Pilot.of(level, discrepancy, options._replace(sceptical=bool(lower)))
    return fit_scale_factors(curves, predictors, pilot.whiten, level.length)


def _low_fidelity(name: str, level: Level, options: Options) -> _LowFidelity:
    """Emulate a low-fidelity level, without its wild values."""
    wild = np.zeros(len(level.curves), bool)
    for _ in range(_MOST_PILOTS):
        rho = _scale_factors(level, (), options)[0]
        left = level.flat(level.curves) - level.scaled_baselines(rho)
        pilot = _Pilot.of(level, left, options)
        mended, found = outliers.mend(left, pilot.whiten, level.length)
        level = level._replace(curves=level.curves + (mended - left).reshape(level.curves.shape))
        wild |= found
        if np.all(np.ptp(left, axis=0) <= _SPOILT * np.ptp(mended, axis=0)):
            break
    if wild.any():
        warnings.warn(
            f"{name}: {wild.sum()} of its {wild.size} runs have values far from what the "
            f"others predict, which were replaced by that: {listing(np.array(level.labels)[wild])}",
            FitWarning,
            stacklevel=2,
        )
    return _LowFidelity(level, rho, _Pilot.of(level, mended, options) if found.any() else pilot)


@in_float64
def train_multifidelity(high: Level, low: Mapping[str, Level], options: Options) -> MultiFidelity:
    """The model of the high-fidelity runs, given any low-fidelity levels by name."""
    # A few high-fidelity runs may hardly vary an input, and must not take its range for theirs.
    reach = np.vstack([level.inputs for level in (high, *low.values())])
    reach = reach if high.span is None else np.vstack([reach, high.span])
    span = np.array([reach.min(axis=0), reach.max(axis=0)])
    high = high._replace(span=span)
    lower = []
    with progress_bar(len(low), "emulating cheaper runs", "set", options.progress) as bar:
        for name, level in low.items():
            lower.append(_low_fidelity(name, level._replace(span=span), options))
            bar.update()
    rho, used = _scale_factors(high, lower, options)
    baseline_rho, terms = rho[len(lower) :], []
    for emulated, factor in zip(lower, rho, strict=False):
        baseline_rho = baseline_rho + factor * emulated.rho
        terms.append(emulated.pilot.gp.times(factor * emulated.pilot.unit))

    left = high.flat(high.curves) - high.scaled_baselines(baseline_rho)
    for term in terms:
        left = left - term.mean(high.inputs, np)
    discrepancy = high.emulated(left, high.flat(high.sd), options._replace(sceptical=bool(lower)))
    # ρ was fitted to these runs, so it leaves less of them than it will of new ones.
    freedom = len(left) - 1
    optimism = np.sqrt((freedom + used) / np.maximum(freedom - used, 1.0))
    discrepancy = dataclasses.replace(discrepancy, calibration=discrepancy.calibration * optimism)
    return MultiFidelity((*terms, discrepancy), baseline_rho)
