"""Look for other modes along a user's own sites, such as a frequency or the place of a line.

All chains of a curve start from one guide, so R-hat cannot see a mode that the guide has missed.
So each entry of those sites is swept across its prior, with the rest held at the guide's centre.
Wherever the density has another peak, a new search starts. Each guide's weighted draws estimate the
mass of its mode, and the chains start in the heaviest. A model that is linear in its sites has no
other peak, and pays only for the sweep.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logit, logsumexp, softmax

from dgpfco_jax.sampling.guided import WEIGHTED_DRAWS, Guide, log_weights
from dgpfco_jax.sampling.layout import Layout
from dgpfco_jax.sampling.target import Probe

# Where a coordinate is swept: evenly, if its prior is uniform.
_SWEEP = logit((np.arange(112) + 0.5) / 112)
_MOST_ENTRIES = 16  # Those that are swept, from the smallest sites.
_PEAKS, _ROUNDS = 3, 3  # The searches after one sweep, and the sweeps.
_SAME_SDS = 2.0  # Searches that end closer than this have found one mode.
# A mode is missed if it has this share of the mass, and the draws give it a tenth of its due.
_HEAVY, _OF_ITS_DUE = 0.05, 0.1


class Mode(NamedTuple):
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


def _unconstrained(layout: Layout, guide: Guide, positions: np.ndarray) -> np.ndarray:
    assert guide.transport is not None
    return np.asarray(layout.to_unconstrained(guide.transport.push(positions, np)[0], xp=np))


def _weighed(probe: Probe, guide: Guide, random: np.random.Generator) -> Mode:
    assert guide.transport is not None
    normals = random.standard_normal((WEIGHTED_DRAWS // 2, probe.layout.size))
    low, centre, high = np.percentile(_unconstrained(probe.layout, guide, normals), [16, 50, 84], 0)
    volume = np.linalg.slogdet(guide.transport.basis)[1]  # The constant that `push` leaves out.
    log_mass = logsumexp(log_weights(probe, guide.transport, normals)) + volume
    return Mode(guide, centre, (high - low) / 2.0, float(np.nan_to_num(log_mass, nan=-np.inf)))


def _other_peaks(probe: Probe, guide: Guide) -> Float[np.ndarray, "peak size"]:
    """The highest peaks of the sweeps, less the one that each sweep's own slope leads up to."""
    layout, entries = probe.layout, _swept(probe.layout)
    centre = _unconstrained(layout, guide, np.zeros((1, layout.size)))[0]
    rows = np.tile(centre, (entries.size, _SWEEP.size, 1))
    rows[np.arange(entries.size), :, entries] = _SWEEP
    density = probe.at_rows("innovations", rows.reshape(-1, layout.size))[-1]
    density = np.nan_to_num(density, nan=-np.inf).reshape(entries.size, -1)
    rises = np.diff(density, prepend=-np.inf, append=-np.inf) > 0
    # Hills are numbered from the left, and parted where a fall turns into a rise.
    hill = np.cumsum(~rises[:, :-1] & rises[:, 1:], axis=1)
    here = np.abs(_SWEEP - centre[entries, None]).argmin(axis=1, keepdims=True)
    is_peak = rises[:, :-1] & ~rises[:, 1:] & (hill != np.take_along_axis(hill, here, 1))
    return rows[is_peak][np.argsort(-density[is_peak])[:_PEAKS]]


def _distinct(found: list[Mode], entries: Int[np.ndarray, " entry"]) -> list[Mode]:
    """Each mode once, the heaviest first."""
    modes: list[Mode] = []
    for mode in sorted(found, key=lambda mode: -mode.log_mass):
        apart = ((np.abs(mode.centre - old.centre) / old.sd)[entries].max() for old in modes)
        if all(sds > _SAME_SDS for sds in apart):
            modes.append(mode)
    return modes


@np.errstate(all="ignore")
def find_modes(
    probe: Probe,
    guide: Guide,
    prepare: Callable[[Float[np.ndarray, " size"]], Guide],
    random: np.random.Generator,
) -> list[Mode]:
    """The modes, heaviest first, or none if no sweep has a second peak.

    `prepare` makes a guide by a search from some unconstrained sites.
    """
    entries = _swept(probe.layout)
    modes: list[Mode] = []
    for _ in range(_ROUNDS if entries.size and guide.transport else 0):
        if not (starts := _other_peaks(probe, guide)).size:
            break
        found = [_weighed(probe, prepare(start), random) for start in starts]
        modes = _distinct(found + (modes or [_weighed(probe, guide, random)]), entries)
        if modes[0].guide is guide:
            break
        guide = modes[0].guide
    return modes


@np.errstate(all="ignore")
def site_of_missed_mode(
    probe: Probe,
    modes: list[Mode],
    random: np.random.Generator,
    guide: Guide,
    positions: Float[np.ndarray, "draw size"],
) -> str:
    """The site that most sets apart a heavy mode from these draws under this guide, or ""."""
    if not modes:
        return ""
    layout = probe.layout
    entries, draws = _swept(layout), _unconstrained(layout, guide, positions)
    # The chains may have gone on to a mode that no sweep saw.
    modes = _distinct([*modes, _weighed(probe, guide, random)], entries)
    apart = np.array([((draws - mode.centre) / mode.sd)[:, entries] ** 2 for mode in modes])
    visits = np.bincount(apart.sum(axis=2).argmin(axis=0), minlength=len(modes)) / len(draws)
    shares = softmax([mode.log_mass for mode in modes])
    missed = np.flatnonzero((shares > _HEAVY) & (visits < _OF_ITS_DUE * shares))
    if not missed.size:
        return ""
    entry = entries[apart[missed[0]].mean(axis=0).argmax()]
    return next(name for name, part in layout.slices.items() if part.start <= entry < part.stop)
