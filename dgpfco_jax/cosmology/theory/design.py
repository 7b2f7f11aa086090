"""The cosmologies at which CAMB is run, to cover a parameter space."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax.cosmology.conventions import QUANTITY_OF, Cosmology, standard
from dgpfco_jax.cosmology.parameters import Space

_VARIANTS = 3
# What a variant may change.
_PRIMORDIAL = ("amplitude", "n_s", "alpha_s")
# An emulator is worst at the edges of its design. So the design extends past each edge by the first
# share of the range. The second number blends an even spread (0) with Chebyshev's (1), which puts
# more points near the edges.
_MARGIN, _CROWDING = 0.02, 0.5


def _is_primordial(name: str) -> bool:
    return QUANTITY_OF.get(standard(name) or "") in _PRIMORDIAL


def costly_dimensions(space: Space) -> int:
    """How many of a space's parameters vary, and need a run of their own to do so."""
    return sum(high > low and not _is_primordial(n) for n, (low, high) in space.bounds.items())


def _crowded(unit: np.ndarray) -> np.ndarray:
    chebyshev = 0.5 - 0.5 * np.cos(np.pi * unit)
    return (unit + _CROWDING * (chebyshev - unit)) * (1.0 + 2.0 * _MARGIN) - _MARGIN


def _points(
    space: Space, unit: Float[np.ndarray, "run variant parameter"]
) -> dict[str, np.ndarray]:
    """The design's points, with more of them where the spectrum changes fastest.

    That is at the lightest neutrinos, and where w_0 + w_a nears zero. So every second run is
    spread evenly in the root of the neutrinos' mass, and every second pair of runs in the fourth
    root of −(w_0 + w_a).
    """
    run = np.arange(len(unit))[:, None]
    values: dict[str, np.ndarray] = {}
    for name in sorted(space.names, key=lambda name: standard(name) == "w_a"):
        share = _crowded(unit[..., space.names.index(name)])
        low, high = space.interval(name, values)
        values[name] = low + share * (high - low)
        if QUANTITY_OF.get(standard(name) or "") == "neutrinos":
            light = low + share**2 * (high - low)
            values[name] = np.abs(np.where(run % 2, light, values[name]))
        elif standard(name) == "w_a" and space.joint:
            w_0 = values[space.dark_energy[0]]
            roots = (-w_0 - low) ** 0.25, (-w_0 - high) ** 0.25
            early = -w_0 - (roots[0] + share * (roots[1] - roots[0])) ** 4
            values[name] = np.where(run // 2 % 2, early, np.minimum(values[name], high))
    return values


class Job(NamedTuple):
    """The arguments of one run of CAMB."""

    variants: list[Cosmology]
    k_max: float
    log_T_AGN: Sequence[float] = ()


def camb_design(
    space: Space,
    fixed: Mapping[str, float],
    count: int,
    seed: int,
    variants: int = _VARIANTS,
    even: bool = False,
) -> list[list[Cosmology]]:
    """The variants of each run. A larger count adds runs, and keeps those of a smaller one.

    With `even` they are spread evenly over the space, as a test of the emulator should be.
    """
    from scipy.stats import qmc  # Slow to import, and needed only in training.

    size = len(space.names)
    sobol = qmc.Sobol(variants * size, rng=seed).random_base2((count - 1).bit_length())
    unit = sobol[:count].reshape(count, variants, size)
    varies = list(map(_is_primordial, space.names))
    unit = np.where(varies, unit, unit[:, :1])
    if even:
        values = dict(zip(space.names, np.moveaxis(space.from_unit(unit), -1, 0), strict=True))
    else:
        values = _points(space, unit)
    return [
        [
            Cosmology.of({**fixed, **{name: v[run, i] for name, v in values.items()}}, np)
            for i in range(variants)
        ]
        for run in range(count)
    ]
