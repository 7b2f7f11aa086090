"""Multi-fidelity model: a weighted sum of low-fidelity predictions, plus a discrepancy.

    curve(θ) = Σ_b ρ_b · baseline_b(θ) + Σ_s ρ_s · emulated_s(θ) + δ(θ)

Each scale factor ρ varies along the curve. A *baseline* can be evaluated anywhere, as a function or
theory can. A set s of low-fidelity runs is emulated, and its ρ is folded into that emulator. So the
model is a sum of `PcaGp` *terms*, whose errors are independent, and of the scaled baselines.
It is trained in three steps:

1. Each low-fidelity set gets a pilot emulator, on top of the baselines. That finds any jump in its
   curves and any wild runs, and is redone until it finds no more.
2. The high-fidelity runs give the scale factor ρ of each set, and of each baseline.
3. The discrepancy that those leave is emulated. If they explain little, that is done as if there
   were no low-fidelity runs.

Designs need not be nested, since the high-fidelity runs meet only emulators of the others.
`benchmarks/multifidelity.py` checks the constants.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax._base.devices import in_float64, progress_bar
from dgpfco_jax._base.errors import FitWarning, listing
from dgpfco_jax._base.types import ArrayModule, Arrays, Numeric
from dgpfco_jax.emulator._jax import Part
from dgpfco_jax.emulator.grids import DesignGrid
from dgpfco_jax.emulator.outliers import wild_runs
from dgpfco_jax.emulator.pca_gp import PcaGp, scaling, span_of
from dgpfco_jax.emulator.pilots import Pilot, find_jump
from dgpfco_jax.emulator.process import Kernel
from dgpfco_jax.emulator.scale_factors import Predictors, ScaleFactors, fit_scale_factors, smoothed
from dgpfco_jax.emulator.training import Hints, Options, build

# The low-fidelity sets already build on the baselines, so beside them those get this prior weight.
_BASELINE_WEIGHT = 0.3
# Without such sets, this many runs can show which inputs their discrepancy depends on.
_RUNS_FOR_RELEVANCE = 30
# At most this share of a set's runs is wild, or else one. More would be no accident.
_MOST_WILD, _MOST_PILOTS = 0.2, 6
# Where the low-fidelity runs are close to the high-fidelity ones, the discrepancy's prior takes
# their kernel's rates, and expects mostly scatter. Each of these is dropped if its posterior
# probability is below this.
_UNLIKELY = 0.1
# The prior rates of its kernel add up to this, and none is below the second number.
_TOTAL_RATE, _LEAST_RATE = 2.0, 1e-3
# Its variance at a point is pooled with that over this share of a curve, as if of so many runs.
_POOLED_WINDOW, _POOLED_RUNS = 0.03, 4.0


def _joined(arrays: Sequence[Numeric], axis: int, xp: ArrayModule) -> Numeric:
    """Concatenate arrays. A single one is not copied, which saves time in a NumPy call."""
    return arrays[0] if len(arrays) == 1 else xp.concatenate(arrays, axis=axis)


class MultiFidelity(Part):
    """The terms, of which the discrepancy is the last, and the scale factor of each baseline.

    Its methods are those of `PcaGp`, for the sum of the terms.
    """

    terms: tuple[PcaGp, ...]
    scale_factors: Float[Numeric, "baseline point"]

    @property
    def mode_count(self) -> int:
        """How many standard normals make one draw."""
        return sum(len(term.basis) + len(term.rest) for term in self.terms)

    @property
    def kernels(self) -> list[Kernel]:
        """The kernel of each term."""
        return [term.kernel for term in self.terms]

    def facts(self) -> dict[str, str]:
        """The numbers of runs and of components, for a repr."""
        *cheaper, costly = (str(len(term.design)) for term in self.terms)
        facts = {"training curves": costly, "components": str(len(self.terms[-1].basis))}
        return facts | ({"cheaper curves": ", ".join(cheaper)} if cheaper else {})

    @property
    def centre(self) -> Float[Numeric, " point"]:
        """The mean curve."""
        return sum((term.centre for term in self.terms[1:]), self.terms[0].centre)

    def basis(self, xp: ArrayModule) -> Float[Numeric, "component point"]:
        """The components."""
        return _joined([term.basis for term in self.terms], 0, xp)

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The expected weights of the components."""
        return _joined([term.weights(inputs, xp) for term in self.terms], -1, xp)

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The expected curve."""
        return self.centre + self.weights(inputs, xp) @ self.basis(xp)

    def mode_sds(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch mode"]:
        """The sd of the multiple of each of the `error_modes`."""
        return _joined([term.mode_sds(inputs, xp) for term in self.terms], -1, xp)

    def error_modes(self, xp: ArrayModule) -> Float[Numeric, "mode point"]:
        """The curves whose independent multiples make up the error of every level."""
        return _joined([term.error_modes(xp) for term in self.terms], 0, xp)

    def arrays(self) -> Arrays:
        """Its arrays by name, as they are saved. Files call the scale factors `trust`."""
        arrays = {"trust": np.asarray(self.scale_factors)}
        for number, term in enumerate(self.terms):
            arrays |= term.arrays(f"term{number}_")
        return arrays

    @classmethod
    def restored(
        cls, arrays: Mapping[str, np.ndarray], kernels: Sequence[Kernel]
    ) -> "MultiFidelity":
        """The inverse of `arrays`."""
        terms = (PcaGp.restored(arrays, kernel, f"term{i}_") for i, kernel in enumerate(kernels))
        return cls(tuple(terms), arrays["trust"])


class Level(NamedTuple):
    """One fidelity level: its runs, and the baselines at them, on the high-fidelity grid.

    Where the runs do not reach, all hold zero. A run may give several curves, or *parts*, and a
    *cell* is a point of one part. `span` is the range of inputs at which the model will be asked.
    `names` are the inputs', for messages.
    """

    labels: Sequence[str]
    inputs: Float[np.ndarray, "run input"]
    curves: Float[np.ndarray, "run part point"]
    sd: Float[np.ndarray, "run part point"]
    baselines: Float[np.ndarray, "baseline run part point"]
    span: Float[np.ndarray, "2 input"] | None = None
    replicate_errors: Float[np.ndarray, "sample cell"] | None = None
    names: Sequence[str] = ()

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

    def less(self, values: Float[np.ndarray, "run cell"]) -> Float[np.ndarray, "run part point"]:
        """The level's curves, minus these values."""
        return self.curves - values.reshape(self.curves.shape)

    def take(self, kept: Bool[np.ndarray, " run"]) -> "Level":
        """The level of the runs that are `kept`."""
        arrays = self.inputs[kept], self.curves[kept], self.sd[kept], self.baselines[:, kept]
        return Level(np.array(self.labels)[kept].tolist(), *arrays, self.span, names=self.names)


class LowFidelity(NamedTuple):
    """An emulated low-fidelity level: its baselines' ρ, and a pilot emulator of the residual."""

    level: Level
    rho: Float[np.ndarray, "baseline cell"]
    pilot: Pilot

    def at(self, other: Level) -> Float[np.ndarray, "run cell"]:
        """The level's prediction at the parameters of another level's runs."""
        reaches = np.ptp(self.level.flat(self.level.curves), axis=0) > 0
        return (self.pilot.mean(other.inputs) + other.scaled_baselines(self.rho)) * reaches


def _scale_factors(
    level: Level, lower: Sequence[LowFidelity], relevance: np.ndarray | float = 1.0
) -> ScaleFactors:
    """The ρ of the lower levels, and then of the baselines. `relevance` weights the inputs."""
    curves, baselines = level.flat(level.curves), level.flat(level.baselines)
    if not lower and not len(baselines):
        return ScaleFactors(np.zeros((0, curves.shape[1])), np.zeros(curves.shape[1]))
    errors = [low.pilot.usual_error for low in lower]
    predictors = Predictors(
        np.array([*(low.at(level) for low in lower), *baselines]),
        np.array([*errors, *np.zeros_like(baselines[:, 0])]),
        np.array([1.0] * len(lower) + [_BASELINE_WEIGHT if lower else 1.0] * len(baselines)),
    )
    factor = scaling(*span_of(level.inputs, level.span))[1]
    design = np.asarray(level.inputs * factor * np.sqrt(relevance))
    return fit_scale_factors(design, curves, predictors, level.length)


def emulate_low_fidelity(name: str, level: Level, options: Options) -> LowFidelity:
    """Emulate a low-fidelity level, without its wild runs."""
    count, hints = len(level.labels), Hints(level.span)
    wild: list[str] = []
    faulty = np.zeros(level.curves[0].size, bool)
    for pilots_left in reversed(range(_MOST_PILOTS)):
        rho = _scale_factors(level, ()).rho
        left = level.less(level.scaled_baselines(rho))
        pilot = Pilot.of(
            level.inputs, left, level.sd, options.seed, hints, between_levels=options.adaptive
        )
        if not pilots_left:
            break
        if hints.jump is None:
            jump = find_jump(level.inputs, level.flat(left), pilot.whiten)
            if jump is not None:
                hints = Hints(level.span, jump)
                continue
        hints = hints._replace(log_rates=pilot.log_rates)
        most = max(1, int(_MOST_WILD * count)) - len(wild)
        found, faulty = wild_runs(level.flat(left), pilot.whiten, level.length, most, faulty)
        if not found.any():
            break
        wild += level.take(found).labels
        level = level.take(~found)
    if wild:
        warnings.warn(
            f"{name}: {len(wild)} of its {count} runs have values far from what the others "
            f"predict, and are left out: {listing(wild)}",
            FitWarning,
            stacklevel=2,
        )
    return LowFidelity(level, rho, pilot)


def _pooling(left: Float[np.ndarray, "run cell"], length: int) -> Float[np.ndarray, " cell"]:
    """The factor on each cell's sd that pools its variance with its neighbours'."""
    own, freedom = np.var(left / (np.abs(left).max() + np.finfo(float).tiny), axis=0), len(left) - 1
    near = np.divide(smoothed(own, length, _POOLED_WINDOW), own, np.ones_like(own), where=own > 0)
    return np.sqrt((freedom + _POOLED_RUNS * near) / (freedom + _POOLED_RUNS))


def _discrepancy(
    high: Level,
    left: Float[np.ndarray, "run part point"],
    lower: Sequence[LowFidelity],
    factors: ScaleFactors,
    options: Options,
) -> PcaGp:
    """Emulate the discrepancy: the high-fidelity runs minus the scaled low-fidelity terms."""
    # ρ was fitted to these runs, so their residuals are smaller than those of new runs will be.
    freedom, used = len(left) - 1, factors.freedom_used
    widening = np.sqrt((freedom + used) / np.maximum(freedom - used, 1.0))
    hints = Hints(high.span, replicate_errors=high.replicate_errors)
    if lower and factors.close_chance > _UNLIKELY:
        relevance = np.mean([low.pilot.relevance for low in lower], axis=0)
        hints = hints._replace(log_rates=np.log(_TOTAL_RATE * relevance + _LEAST_RATE))
        options = options._replace(sceptical=factors.scatter_chance > _UNLIKELY)
        widening = widening * _pooling(high.flat(left - left.mean(axis=0)), high.length)
    found = build(high.inputs, left, high.sd, options, hints)
    return dataclasses.replace(found, calibration=found.calibration * widening)


@in_float64
def train_multifidelity(high: Level, low: Mapping[str, Level], options: Options) -> MultiFidelity:
    """The model of the high-fidelity runs, given any low-fidelity levels by name."""
    if options.adaptive and options.warns:
        names = high.names or [f"column {i}" for i in range(high.inputs.shape[1])]
        DesignGrid.of(high.inputs).warn_if_blind(names)
    # A few high-fidelity runs may hardly vary an input, and must not take its range for theirs.
    span = span_of(high.span, high.inputs, *(level.inputs for level in low.values()))
    high = high._replace(span=span)
    lower = []
    with progress_bar(len(low), "emulating cheaper runs", "set", options.progress) as bar:
        for name, level in low.items():
            lower.append(emulate_low_fidelity(name, level._replace(span=span), options))
            bar.update()
    factors = _scale_factors(high, lower)
    if not lower and len(high.baselines) and len(high.inputs) >= _RUNS_FOR_RELEVANCE:
        left = high.less(high.scaled_baselines(factors.rho))
        quick = Options(seed=options.seed, shared=True, quick=True)
        rates = build(high.inputs, left, high.sd, quick, Hints(span)).rates[0]
        factors = _scale_factors(high, lower, np.asarray(rates))
        # With theory's many inputs, a second pass of the optimiser gains more than a second start.
        options = options._replace(quick=True, passes=2) if options.kernel == "matern" else options
    baseline_rho, terms = factors.rho[len(lower) :], []
    for emulated, factor in zip(lower, factors.rho, strict=False):
        baseline_rho = baseline_rho + factor * emulated.rho
        terms.append(emulated.pilot.gp.times(factor * emulated.pilot.unit))

    explained = high.scaled_baselines(baseline_rho)
    for term in terms:
        explained = explained + term.mean(high.inputs, np)
    discrepancy = _discrepancy(high, high.less(explained), lower, factors, options)
    return MultiFidelity((*terms, discrepancy), baseline_rho)
