"""Find the wild runs in a set of low-fidelity runs.

For runs of covariance C, leaving run i out gives the error (C⁻¹·y)ᵢ / (C⁻¹)ᵢᵢ, of variance
1 / (C⁻¹)ᵢᵢ. A large error alone does not make a run wild, since a clean one may lie where the
curves change fastest. But a clean run improves the predictions of its neighbours, and a wild one
makes them worse.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dgpfco_jax.emulator.multifidelity.scale_factors import smoothed


class _Limit(NamedTuple):
    """A limit on an error: a number of robust sds, and also a share of the curves' spread."""

    sds: float
    share: float

    def is_exceeded(self, scores: np.ndarray, errors: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (scores > self.sds) & (errors > self.share * spread)


# An emulator's errors have heavy tails, so the first wild run must be beyond doubt. Others may then
# be found with a lower limit at the points where it is wild, since wild runs mask each other.
_BEYOND_DOUBT, _SUSPECT = _Limit(15.0, 0.02), _Limit(4.0, 0.5)
SD_PER_MEDIAN = 1.4826
# Errors are averaged over this share of a curve.
_WINDOW = 0.02
# A run's fault lies at the points where its error is at least this share of its worst.
_AT_WORST = 0.5
# One search takes errors down to this share of the worst, which may have spoilt C.
_SEARCH_DEPTH = 0.1


def _spoils_others(run: int, dual: Float[np.ndarray, " run"], precision: np.ndarray) -> bool:
    """Whether the other runs' errors at one point are smaller without this run."""
    # A run that is already left out has no precision.
    others = (precision.diagonal() > 0) & (np.arange(len(dual)) != run)
    own, shared = precision.diagonal()[others], precision[run, others]
    step = shared / precision[run, run]
    without = (dual[others] - step * dual[run]) / (own - step * shared)
    return np.abs(without).sum() < np.abs(dual[others] / own).sum()


def wild_runs(
    curves: Float[np.ndarray, "run point"],
    whiten: Float[np.ndarray, "run run"],
    curve_length: int,
    most: int,
    faulty: Bool[np.ndarray, " point"],
) -> tuple[Bool[np.ndarray, " run"], Bool[np.ndarray, " point"]]:
    """Find up to `most` wild runs, the worst first.

    Also return the points at which any run so far is `faulty`.

    `whiten` is a root of C⁻¹.
    """
    centred = curves - np.median(curves, axis=0)
    spread = np.median(np.abs(centred), axis=0)
    precision = whiten.T @ whiten
    dual = precision @ smoothed(centred.T, curve_length, _WINDOW).T
    wild, cleared = np.zeros((2, len(curves)), bool)
    least = 0.0
    while wild.sum() < most:
        own = np.where(wild, np.inf, precision.diagonal())[:, None]
        errors, sizes = np.abs(dual) / own, np.abs(dual) / np.sqrt(own)
        scores = sizes / (SD_PER_MEDIAN * np.median(sizes[~wild], axis=0) + np.finfo(float).tiny)
        is_sure = _BEYOND_DOUBT.is_exceeded(scores, errors, spread)
        is_suspect = _SUSPECT.is_exceeded(scores, errors, spread)
        scores = np.where((is_sure | is_suspect & faulty) & ~cleared[:, None], scores, 0.0)
        run, point = map(int, np.unravel_index(scores.argmax(), scores.shape))
        if scores[run, point] <= least:
            break
        if not _spoils_others(run, dual[:, point], precision):
            cleared[run] = True
            continue
        wild[run], least = True, max(least, _SEARCH_DEPTH * scores[run, point])
        faulty = faulty | is_sure[run] & (scores[run] > _AT_WORST * scores[run, point])
        step = precision[run, :, None] / precision[run, run]
        dual, precision = dual - step * dual[run], precision - step * precision[run]
    return wild, faulty
