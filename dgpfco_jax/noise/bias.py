"""The drift of a biased source: a constant, plus amplitude × exp(steepness · x).

For spectra the latter is a power of k, as for perturbation theory and a coarse mesh.
"""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.noise.batch import Batch, Runs, shared
from dgpfco_jax.noise.chains import Chain, Estimate, whiten

# Over the source's own range of x.
_STEEPNESS = np.geomspace(0.5, 20.0, 23)
_MIN_OVERLAP = 8
# A source that ends where the others begin is compared on its values this far past its range. That
# says nothing about its far end, so there the drift has no constant and dies away steeply.
_MARGIN, _MARGIN_STEEPNESS = 0.15, 6.0
# Allowances, as shares of the drift: for its shape being wrong, and the least spread among curves.
_MISFIT, _SPREAD = 0.1, 0.1
# Past its range, the shape is known only near that end. So the first share grows by this much
# towards the other. Chosen on synthetic suites.
_MISFIT_GROWTH = 1.5
_MIN_POOL = 4


class Bias(NamedTuple):
    """On axes (point, curve): the drift, its sd in common and for each curve, and the position."""

    offset: np.ndarray
    common_sd: np.ndarray
    own_sd: np.ndarray
    u: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Bias":
        """No drift."""
        return cls(*(np.broadcast_to(0.0, shape),) * 4)

    def take(self, index: np.ndarray) -> "Bias":
        """These curves, which may repeat."""
        return Bias(*(field[:, index] for field in self))

    def estimate(self, own: bool = True) -> Estimate:
        """The drift and its slowly varying error: for one curve, or, without `own`, on average."""
        sd = shared(np.hypot(self.common_sd, own * self.own_sd))
        noise = Chain.exponential(0.5 * shared(self.u), sd) if sd.any() else Chain.white(sd)
        return Estimate(shared(self.offset), noise)


def window(batch: Batch, runs: Runs, reference: Runs, pool: bool) -> tuple[np.ndarray, bool]:
    """Where the two can be compared, and whether that is only past the source's range."""
    u = batch.position(batch.span(runs, pool))
    both = (reference.counts > 0) & np.isfinite(runs.raw)
    inside = both & (u >= 0) & (u <= 1)
    if np.median(inside.sum(axis=0)) >= _MIN_OVERLAP:
        return inside, False
    return both & (u >= 0) & (u <= 1 + _MARGIN), True


def learn(gap: Estimate, u: np.ndarray, past: bool, weight: np.ndarray, pool: bool) -> Bias:
    """From the source minus a reference. `weight` is how much of an independent curve each is.

    A suite's drift is subtracted. A lone curve cannot tell it from noise, so there it is only
    counted as error.
    """
    steepness = _STEEPNESS[past * _MARGIN_STEEPNESS <= _STEEPNESS]
    rising = np.exp(steepness * (np.minimum(u, 1.0 + _MARGIN)[..., None] - 1.0))
    # On axes (point, curve, steepness, term).
    shapes = np.stack([rising, np.ones(rising.shape)][: 1 if past else 2], axis=-1)
    basis = whiten(shapes.reshape(*u.shape, -1), gap.noise)
    basis = basis.reshape(*basis.shape[:2], *shapes.shape[2:])
    white = whiten(gap.y[..., None], gap.noise)[..., 0]
    score = np.einsum("ncst,nc->cst", basis, white)
    information = np.einsum("ncst,ncsv->cstv", basis, basis)
    information = np.broadcast_to(information, (*score.shape, score.shape[-1]))
    compared = information[:, 0, 0, 0] > 0
    pooled = pool and compared.sum() >= _MIN_POOL

    total, known = (np.tensordot(weight, a, 1)[None] if pooled else a for a in (score, information))
    cov = np.linalg.pinv(known, hermitian=True)
    amplitude = np.einsum("cstv,csv->cst", cov, total)
    evidence = 0.5 * np.vecdot(total, amplitude)
    chance = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    chance /= chance.sum(axis=1, keepdims=True)
    drift = np.vecdot(shapes, amplitude)
    mean = np.vecdot(drift, chance)
    square = np.vecdot(drift**2 + np.einsum("ncst,cstv,ncsv->ncs", shapes, cov, shapes), chance)
    if not pooled:
        fields = 0.0, 0.0, np.sqrt(square), u
    else:
        best = chance.argmax()
        precision = information[compared, best, 0, 0]
        each = score[compared, best, 0] / precision
        spread = np.sqrt(max(each.var(ddof=1) - np.mean(1.0 / precision), 0.0))
        misfit = _MISFIT + _MISFIT_GROWTH * np.clip(1.0 - u, 0.0, 1.0) if past else _MISFIT
        common = np.sqrt(np.maximum(square - mean**2, 0.0) + (misfit * mean) ** 2)
        fields = mean, common, np.maximum(spread * rising[..., best], _SPREAD * np.abs(mean)), u
    return Bias(*(np.broadcast_to(field, gap.y.shape) for field in fields))
