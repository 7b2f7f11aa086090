"""Train a `Ladder`.

1. Each cheap set gets a *sketch*: an emulator on top of the known guesses, in which all components
   share one process and all points count alike. It finds the set's wild values, and is then redone.
2. The costly runs show how far to trust each set, and each known guess.
3. What the costly runs have left is emulated.

Designs need not be nested, since the costly runs meet only emulators of the cheap ones.
`benchmarks/cheap_runs.py` checks the constants, which were chosen within its training runs.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import FitWarning, listing
from dgpfco_jax._base.precision import in_float64
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax.emulator import screening
from dgpfco_jax.emulator.ladder import Ladder
from dgpfco_jax.emulator.tables import Tables
from dgpfco_jax.emulator.training import Options, build
from dgpfco_jax.emulator.trust import Guesses, learn_trust, smoothed

_SKETCH_COMPONENTS = 64
# A sketch's unit is averaged over this share of a curve, and is at least this share of its median.
_UNIT_WINDOW, _LEAST_UNIT = 0.02, 0.1
# With fewer runs than this, a Gaussian process says too little to weigh them by.
_MIN_RUNS_TO_WHITEN = 8
# The cheap sets already build on the known guesses, so beside them those start with less trust.
_KNOWN_FAVOUR = 0.3
# If mending changes the spread of a point by this factor, the sketch that found it was spoilt too.
_SPOILT, _MOST_SKETCHES = 1.2, 3
# A sketch hides about this share of its RMS error at the runs that it has seen, so it is added.
_UNSEEN_ERROR = 0.7


class Rung(NamedTuple):
    """One set of runs, and the known guesses at them. Where it does not reach, all hold zero.

    `span` is the range of the inputs at which the ladder will be asked, if that is known.
    """

    name: str
    labels: Sequence[str]
    inputs: Float[np.ndarray, "run input"]
    curves: Float[np.ndarray, "run part point"]
    sd: Float[np.ndarray, "run part point"]
    known: Float[np.ndarray, "guess run part point"]
    span: Float[np.ndarray, "2 input"] | None = None

    @property
    def length(self) -> int:
        """The points in each part of a curve."""
        return self.curves.shape[-1]

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Values with their parts joined end to end."""
        return values.reshape(*values.shape[:-2], self.curves[0].size)

    def guessed(self, trust: Float[np.ndarray, "guess cell"]) -> Float[np.ndarray, "run cell"]:
        """The known guesses, times their trust."""
        return np.sum(trust[:, None] * self.flat(self.known), axis=0)

    def emulated(self, curves: np.ndarray, sd: np.ndarray, options: Options) -> Tables:
        """Tables of some (run, cell) values at these runs."""
        shape = self.curves.shape
        return build(self.inputs, curves.reshape(shape), sd.reshape(shape), options, self.span)


class _Sketch(NamedTuple):
    """A quick emulator of (run, cell) values, in a unit for each cell in which all count alike."""

    tables: Tables
    unit: Float[np.ndarray, " cell"]

    @classmethod
    def of(cls, rung: Rung, curves: np.ndarray, options: Options) -> "_Sketch":
        left = curves - curves.mean(axis=0)
        plane = rung.inputs - rung.inputs.mean(axis=0)
        if len(plane) > 2 * plane.shape[1]:
            plane = plane / (np.abs(plane).max(axis=0) + np.finfo(float).tiny)
            left = left - plane @ np.linalg.lstsq(plane, left)[0]
        unit = smoothed(np.abs(left).mean(axis=0), rung.length, _UNIT_WINDOW)
        unit = np.maximum(unit, _LEAST_UNIT * np.median(unit[unit > 0])) if unit.any() else unit + 1
        quick = Options(
            components=_SKETCH_COMPONENTS,
            seed=options.seed,
            shared=True,
            quick=True,
            sceptical=options.sceptical,
        )
        return cls(rung.emulated(curves / unit, rung.flat(rung.sd) / unit, quick), unit)

    @property
    def whiten(self) -> Float[np.ndarray, "run run"]:
        return np.asarray(self.tables.whiten[0])


class _Cheap(NamedTuple):
    """A cheap set: the trust of the known guesses in it, and a sketch of what they leave."""

    rung: Rung
    trust: Float[np.ndarray, "guess cell"]
    sketch: _Sketch

    def at(self, other: Rung) -> Float[np.ndarray, "run cell"]:
        """What it would give at another set's runs."""
        left = self.sketch.tables.mean(other.inputs, np) * self.sketch.unit
        reaches = np.ptp(self.rung.flat(self.rung.curves), axis=0) > 0
        return np.asarray(left + other.guessed(self.trust)) * reaches

    @property
    def error(self) -> Float[np.ndarray, " cell"]:
        """The RMS error of that."""
        return np.asarray(self.sketch.tables.mean_only().rest[0]) * self.sketch.unit


def _trust(rung: Rung, cheap: Sequence[_Cheap], options: Options) -> tuple[np.ndarray, np.ndarray]:
    """The trust of the cheap sets and then of the known guesses, and the freedom that it uses."""
    curves, known = rung.flat(rung.curves), rung.flat(rung.known)
    if not cheap and not len(known):
        return np.zeros((0, curves.shape[1])), np.zeros(curves.shape[1])
    guesses = Guesses(
        np.array([*(level.at(rung) for level in cheap), *known]),
        np.array([*(_UNSEEN_ERROR * level.error for level in cheap), *np.zeros(known[:, 0].shape)]),
        np.array([1.0] * len(cheap) + [_KNOWN_FAVOUR if cheap else 1.0] * len(known)),
    )
    trust, used = learn_trust(curves, guesses, np.eye(len(curves)), rung.length)
    if len(curves) < _MIN_RUNS_TO_WHITEN:
        return trust, used
    left = curves - np.sum(trust[:, None] * guesses.values, axis=0)
    return learn_trust(
        curves,
        guesses,
        _Sketch.of(rung, left, options._replace(sceptical=bool(cheap))).whiten,
        rung.length,
    )


def _screened(rung: Rung, options: Options) -> _Cheap:
    wild = np.zeros(len(rung.curves), bool)
    for _ in range(_MOST_SKETCHES):
        trust = _trust(rung, (), options)[0]
        left = rung.flat(rung.curves) - rung.guessed(trust)
        sketch = _Sketch.of(rung, left, options)
        mended, found = screening.mend(left, sketch.whiten, rung.length)
        rung = rung._replace(curves=rung.curves + (mended - left).reshape(rung.curves.shape))
        wild |= found
        if np.all(np.ptp(left, axis=0) <= _SPOILT * np.ptp(mended, axis=0)):
            break
    if wild.any():
        warnings.warn(
            f"{rung.name}: {wild.sum()} of its {wild.size} runs have values far from what the "
            f"others predict, which were replaced by that: {listing(np.array(rung.labels)[wild])}",
            FitWarning,
            stacklevel=2,
        )
    return _Cheap(rung, trust, _Sketch.of(rung, mended, options) if found.any() else sketch)


@in_float64
def climb(costly: Rung, cheaper: Sequence[Rung], options: Options) -> Ladder:
    """The ladder from the known guesses and the cheaper sets up to the costly runs."""
    # A few costly runs may hardly vary an input, and must not take its range for theirs.
    reach = np.vstack([rung.inputs for rung in (costly, *cheaper)])
    reach = reach if costly.span is None else np.vstack([reach, costly.span])
    span = np.array([reach.min(axis=0), reach.max(axis=0)])
    costly = costly._replace(span=span)
    cheap = []
    with progress_bar(len(cheaper), "emulating cheaper runs", "set", options.progress) as bar:
        for rung in cheaper:
            cheap.append(_screened(rung._replace(span=span), options))
            bar.update()
    trust, used = _trust(costly, cheap, options)
    known_trust, terms = trust[len(cheap) :], []
    for level, share in zip(cheap, trust, strict=False):
        known_trust = known_trust + share * level.trust
        terms.append(level.sketch.tables.times(share * level.sketch.unit))

    left = costly.flat(costly.curves) - costly.guessed(known_trust)
    for term in terms:
        left = left - term.mean(costly.inputs, np)
    remainder = costly.emulated(
        left, costly.flat(costly.sd), options._replace(sceptical=bool(cheap))
    )
    # The trust was fitted to these runs, so it leaves less of them than it will of new ones.
    freedom = len(left) - 1
    optimism = np.sqrt((freedom + used) / np.maximum(freedom - used, 1.0))
    remainder = dataclasses.replace(remainder, calibration=remainder.calibration * optimism)
    return Ladder((*terms, remainder), known_trust)
