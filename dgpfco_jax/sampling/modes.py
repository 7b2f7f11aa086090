"""Look for other modes along a user's own sites, such as a frequency or the place of a line.

All chains of a curve start from one guide, so R-hat cannot see a mode that the guide has missed.
So each entry of those sites is swept across its prior, with the rest held at the guide's centre.
Wherever the density has another peak, a new search starts. Each guide's weighted draws estimate the
mass of its mode, and the chains start in the heaviest. A model that is linear in its sites has no
other peak, and pays only for the sweep.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logit, logsumexp, softmax

from dgpfco_jax.sampling.layout import Layout
from dgpfco_jax.sampling.schemes import WEIGHTED_DRAWS, Guide, log_weights
from dgpfco_jax.sampling.target import Probe
from dgpfco_jax.sampling.transport import Transport

# Where a coordinate is swept: evenly, if its prior is uniform.
_SWEEP = logit((np.arange(112) + 0.5) / 112)
_MOST_ENTRIES = 16  # Those that are swept, from the smallest sites.
_PEAKS, _ROUNDS = 3, 3  # The searches after one sweep, and the sweeps.
_SAME_SDS = 2.0  # Searches that end closer than this have found one mode.
# A mode is missed if it has this share of the mass, and the draws give it a tenth of its due.
_HEAVY, _OF_ITS_DUE = 0.05, 0.1


class _Mode(NamedTuple):
    """A guide, its unconstrained centre and width, and the log of the mass that it covers."""

    guide: Guide
    centre: Float[np.ndarray, " size"]
    sd: Float[np.ndarray, " size"]
    log_mass: float


def _swept(layout: Layout) -> Int[np.ndarray, " entry"]:
    entries: list[int] = []
    for site in sorted(layout.own_sites, key=lambda site: site.size):
        if len(entries) + site.size <= _MOST_ENTRIES:
            entries += list(np.flatnonzero(layout.entries([site])))
    return np.array(entries, int)


class ModeSearch:
    """The search for one curve's modes. It finds none unless a sweep has a second peak."""

    def __init__(self, probe: Probe, random: np.random.Generator) -> None:
        self._probe, self._layout, self._random = probe, probe.layout, random
        self._entries = _swept(probe.layout)
        self._modes: list[_Mode] = []

    def _unconstrained(self, transport: Transport, positions: np.ndarray) -> np.ndarray:
        return np.asarray(self._layout.to_unconstrained(transport.push(positions, np)[0], xp=np))

    def _weighed(self, guide: Guide) -> _Mode:
        transport = cast(Transport, guide.transport)  # All guides of a scheme have one, or none.
        normals = self._random.standard_normal((WEIGHTED_DRAWS // 2, self._layout.size))
        low, centre, high = np.percentile(self._unconstrained(transport, normals), [16, 50, 84], 0)
        volume = np.linalg.slogdet(transport.basis)[1]  # The constant that `push` leaves out.
        log_mass = logsumexp(log_weights(self._probe, transport, normals)) + volume
        return _Mode(guide, centre, (high - low) / 2.0, float(np.nan_to_num(log_mass, nan=-np.inf)))

    def _other_peaks(self, transport: Transport) -> Float[np.ndarray, "peak size"]:
        """The highest peaks of the sweeps, less the one that each sweep's own slope leads up to."""
        size, entries = self._layout.size, self._entries
        centre = self._unconstrained(transport, np.zeros((1, size)))[0]
        rows = np.tile(centre, (entries.size, _SWEEP.size, 1))
        rows[np.arange(entries.size), :, entries] = _SWEEP
        density = self._probe.at_rows("innovations", rows.reshape(-1, size))[-1]
        density = np.nan_to_num(density, nan=-np.inf).reshape(entries.size, -1)
        rises = np.diff(density, prepend=-np.inf, append=-np.inf) > 0
        # Hills are numbered from the left, and parted where a fall turns into a rise.
        hill = np.cumsum(~rises[:, :-1] & rises[:, 1:], axis=1)
        here = np.abs(_SWEEP - centre[entries, None]).argmin(axis=1, keepdims=True)
        is_peak = rises[:, :-1] & ~rises[:, 1:] & (hill != np.take_along_axis(hill, here, 1))
        return rows[is_peak][np.argsort(-density[is_peak])[:_PEAKS]]

    def _distinct(self, found: list[_Mode]) -> list[_Mode]:
        """Each mode once, the heaviest first."""
        modes: list[_Mode] = []
        for mode in sorted(found, key=lambda mode: -mode.log_mass):
            apart = (np.abs(mode.centre - old.centre) / old.sd for old in modes)
            if all(sds[self._entries].max() > _SAME_SDS for sds in apart):
                modes.append(mode)
        return modes

    @np.errstate(all="ignore")
    def heaviest(
        self, guide: Guide, prepare: Callable[[Float[np.ndarray, " size"]], Guide]
    ) -> Guide:
        """The guide of the heaviest mode, which may be the one that is given.

        `prepare` makes a guide by a search from some unconstrained sites.
        """
        for _ in range(_ROUNDS if self._entries.size else 0):
            if not guide.transport or not (starts := self._other_peaks(guide.transport)).size:
                break
            found = [self._weighed(prepare(start)) for start in starts]
            self._modes = self._distinct(found + (self._modes or [self._weighed(guide)]))
            if self._modes[0].guide is guide:
                break
            guide = self._modes[0].guide
        return guide

    @np.errstate(all="ignore")
    def missed_site(self, guide: Guide, positions: Float[np.ndarray, "draw size"]) -> str:
        """The site that most sets apart a heavy mode from these draws under this guide, or ""."""
        if not self._modes or not guide.transport:
            return ""
        entries, draws = self._entries, self._unconstrained(guide.transport, positions)
        # The chains may have gone on to a mode that no sweep saw.
        modes = self._distinct([*self._modes, self._weighed(guide)])
        apart = np.array([((draws - mode.centre) / mode.sd)[:, entries] ** 2 for mode in modes])
        visits = np.bincount(apart.sum(axis=2).argmin(axis=0), minlength=len(modes)) / len(draws)
        shares = softmax([mode.log_mass for mode in modes])
        missed = np.flatnonzero((shares > _HEAVY) & (visits < _OF_ITS_DUE * shares))
        if not missed.size:
            return ""
        entry = entries[apart[missed[0]].mean(axis=0).argmax()]
        slices = self._layout.slices
        return next(name for name, part in slices.items() if part.start <= entry < part.stop)
