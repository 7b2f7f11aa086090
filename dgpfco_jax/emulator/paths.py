"""Draws of an emulator's error that are each one function of the parameters.

A draw of a Gaussian process's prior is a sum of *features*, which are sine waves, with normal
amplitudes. Less its own prediction from the training runs, it is a draw of the posterior's error
(Wilson et al. 2020). Here that is scaled to unit variance at each input, and multiplies the exact
sd. So only the correlations are approximate, and the cost is linear in the number of inputs.

The error is made of the prior's rare short waves. So the waves' frequencies are spaced evenly in
the logarithm of the chance of a higher one, and each is weighted by the chance that it stands for.

What no process explains, its scatter and the `rest` of the modes, is independent between training
runs. It is given a *rough* process, whose length is a share of the distance between those.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Numeric
from dgpfco_jax.emulator import process
from dgpfco_jax.emulator._jax import in_chunks
from dgpfco_jax.emulator.pca_gp import PcaGp

_WAVES, _ROUGH_WAVES = 512, 96
# The chance of a higher frequency than the last. What lies beyond is less than the jitter.
_LEAST_CHANCE = 1e-11
# The rough process's length, as a share of the usual distance from a run to the nearest other.
_ROUGH_LENGTH = 0.5
_ROWS_AT_ONCE = 256


@functools.cache
def _waves(
    inputs: int, is_matern: bool
) -> tuple[Float[np.ndarray, "input wave"], Float[np.ndarray, " wave"]]:
    """The frequencies of a kernel whose rates are one, and the sds of their amplitudes."""
    from scipy import special  # Slow to import, and needed only here.

    # A quarter of the waves are spaced evenly in the chance, for inputs that are far from the runs.
    even = np.linspace(0.0, 1.0, _WAVES // 4, endpoint=False)[1:]
    edges = np.sort([*even, *np.geomspace(_LEAST_CHANCE, 1.0, _WAVES + 1 - even.size)])
    chance = np.sqrt(edges[1:] * edges[:-1])
    if is_matern:  # Its spectrum is Student's t, with five degrees of freedom.
        squares = 5.0 * (1.0 / special.betaincinv(2.5, inputs / 2, chance) - 1.0)
    else:
        squares = 2.0 * special.chdtri(inputs, chance)
    directions = np.random.default_rng(0).standard_normal((inputs, _WAVES))
    lengths = np.sqrt(squares) / np.linalg.norm(directions, axis=0)
    return directions * lengths, np.sqrt(np.diff(edges))


def _both(phases: Numeric, sds: Numeric | float, xp: ArrayModule) -> Numeric:
    return xp.concatenate([sds * xp.cos(phases), sds * xp.sin(phases)], axis=-1)


def _prior(term: PcaGp, unit: Numeric, xp: ArrayModule) -> Float[Numeric, "process row feature"]:
    """The features of each process's prior, at some scaled inputs."""
    frequencies, sds = _waves(unit.shape[-1], term.kernel != "smooth")
    phases = (xp.sqrt(term.rates)[:, None] * unit) @ frequencies
    smooth = _both(phases, xp.sqrt(term.amplitude)[:, None, None] * sds, xp)
    linear = xp.sqrt(term.trend)[:, None, None] * unit
    return xp.concatenate([smooth, linear, xp.full_like(linear[..., :1], process.OFFSET**0.5)], -1)


def _rough_frequencies(term: PcaGp, xp: ArrayModule) -> Float[Numeric, "input wave"]:
    runs, inputs = term.design.shape
    # So many runs that fill a unit box are about this far apart.
    length = _ROUGH_LENGTH * runs ** (-1.0 / inputs)
    is_varied = xp.ptp(term.design, axis=0)[:, None] > 0
    return is_varied * np.random.default_rng(1).standard_normal((inputs, _ROUGH_WAVES)) / length


def _counts(term: PcaGp) -> tuple[int, int]:
    """The features of a component's error, and of one of the rest's."""
    return 2 * _WAVES + sum(term.design.shape) + 1 + 2 * _ROUGH_WAVES, 2 * _ROUGH_WAVES


def feature_count(terms: Sequence[PcaGp]) -> int:
    """How many standard normals make one function."""
    return sum(int(np.dot(_counts(term), (len(term.basis), len(term.rest)))) for term in terms)


def _features(
    term: PcaGp, inputs: Float[Numeric, "row input"], at_runs: Numeric, xp: ArrayModule
) -> tuple[Float[Numeric, "process row feature"], Float[Numeric, "row rough"]]:
    """The features of each process's error, and of the rest's. Each row has unit length.

    `at_runs` is the `_prior` of the training runs.
    """
    unit = term.scaled(inputs, xp)
    shares = term.covariances(unit, xp).transpose(2, 0, 1) @ term.whiten.mT @ term.whiten
    rough = _both(unit @ _rough_frequencies(term, xp), _ROUGH_WAVES**-0.5, xp)
    noise = xp.sqrt(term.scatter + process.jitter(term.amplitude))[:, None, None]
    own = xp.concatenate(
        [_prior(term, unit, xp) - shares @ at_runs, noise * shares, noise * rough], -1
    )
    return own / xp.linalg.norm(own, axis=-1, keepdims=True), rough


def correlations(
    term: PcaGp, inputs: Float[np.ndarray, "row input"]
) -> Float[np.ndarray, "mode row row"]:
    """The correlation of each mode's multiples between some inputs."""
    pairs = zip(
        _features(term, inputs, _prior(term, term.design, np), np),
        (term.basis, term.rest),
        strict=True,
    )
    shape = len(inputs), len(inputs)
    return np.concatenate(
        [np.broadcast_to(own @ own.mT, (len(modes), *shape)) for own, modes in pairs]
    )


def normals_at(
    terms: Sequence[PcaGp],
    inputs: Float[Numeric, "*batch input"],
    normal: Float[Numeric, "draw feature"],
    xp: ArrayModule,
) -> Float[Numeric, "draw *batch mode"]:
    """The standard normal multiple of each mode of error, in the functions of these normals."""
    at_runs = [_prior(term, term.design, xp) for term in terms]
    amplitudes, start = [], 0
    for term in terms:
        for modes, count in zip((len(term.basis), len(term.rest)), _counts(term), strict=True):
            own = normal[:, start : (start := start + modes * count)]
            amplitudes.append(own.reshape(len(normal), modes, count).transpose(1, 2, 0))

    def of_rows(rows: Numeric) -> Numeric:
        pairs = zip(terms, at_runs, strict=True)
        found = (one for term, known in pairs for one in _features(term, rows, known, xp))
        each = [own @ theirs for own, theirs in zip(found, amplitudes, strict=True)]
        return xp.concatenate(each).transpose(1, 2, 0)

    rows = inputs.reshape(-1, inputs.shape[-1])
    found = in_chunks(of_rows, xp, rows, most_rows=_ROWS_AT_ONCE)
    return xp.moveaxis(found.reshape(*inputs.shape[:-1], *found.shape[1:]), -2, 0)
