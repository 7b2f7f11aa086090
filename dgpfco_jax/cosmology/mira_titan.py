"""The Mira-Titan suite (Moran et al. 2023), as the paper uses it, and a synthetic one in its image.

The synthetic suite's true spectra are known. Its noise is made as in a simulation, not drawn from
the model's kernel: each box counts modes in its own bins, and a spline carries them to one grid.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology import analytic, spectrum
from dgpfco_jax.cosmology.parameters import Cosmology
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, NAMES, mira_titan_cosmology
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe, Suite

# What its spectra are, with f_cb = 1 − omega_nu / omega_m and P_cb as CAMB and CLASS define it.
SPECTRUM = "f_cb^2 P_cb"
STEPS = {0.0: 499, 0.101: 453, 0.242: 401, 0.434: 347, 0.656: 300, 1.006: 247, 1.61: 189, 2.02: 163}
TEST_NAMES = ("E001", "E002", "E003", "E009", "E010", "M000")


class SourceKind(NamedTuple):
    """A source's columns in a file, and its valid range of k. No k of the grid lies on an end."""

    columns: range
    k_range: tuple[float, float]
    exact: bool
    biased: bool


SOURCES = {
    "theory": SourceKind(range(1, 2), (0.0009, 0.0399), exact=True, biased=True),
    "low": SourceKind(range(2, 18), (0.0399, 0.25), exact=False, biased=True),
    "high": SourceKind(range(18, 19), (0.0399, 5.01), exact=False, biased=False),
}

# Published constants: one low-resolution run's precision, and the high-resolution run's over it.
HIGH_OVER_LOW = 3.725626
RECIPE = Recipe(
    precision={
        "theory": lambda x: 1e8,
        "low": lambda x: np.exp(13.863869) * 10.0 ** (1.826702 * x),
    },
    ratio=HIGH_OVER_LOW,
    window=10,
    span=0.15,
    per_run=True,
)


def source(name: str, x: np.ndarray, log_power: np.ndarray) -> Source:
    """One of the three sources, from its runs' log10 P."""
    kind = SOURCES[name]
    low, high = np.log10(kind.k_range)
    return Source(
        x,
        spectrum.transform(x, log_power),
        name=name,
        valid=(low, high),
        exact=kind.exact,
        biased=kind.biased,
    )


# The synthetic suite's grid.
K = np.concatenate(
    [
        np.geomspace(0.001, 0.04, 50, endpoint=False),
        np.linspace(0.04, 0.2, 150),
        np.geomspace(0.201, 5.0, 151),
    ]
)
LOW_RUNS = 16
_LOW_BOX, _HIGH_BOX = 1300.0, 2100.0
_LOW_REACH = 0.4
# In dex: what low resolution loses by k = 0.25, and the sd of a small box's nonlinear amplitude.
_LOW_BIAS, _AMPLITUDE_SD = 0.005, 0.005
# Theory overshoots as the field turns nonlinear: by about 0.003 dex at k = 0.04 today.
_THEORY_BIAS = 0.06


def _log_power(c: Cosmology, k: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """log10 P, and how far each k is from linear, from 0 to 1."""
    linear = np.exp(analytic.log_linear(c, k) + 2.0 * analytic.log_growth(c, np.array([z])))
    evolved = linear / (0.5 + linear)
    share = analytic.matter_share(c, np.asarray(-np.log1p(z)), np)
    rise = (1.0 + (linear / 0.9) ** 2.2 * share**-0.15) ** 0.72
    delta = (
        linear
        * (1.0 + analytic.wiggles(c, k) * (1.0 - 0.5 * evolved))
        * np.exp(-0.06 * evolved)
        * rise
    )
    return np.log10(2.0 * np.pi**2 * delta / k**3), evolved


def true_curves(params: np.ndarray, z: float) -> np.ndarray:
    """The noise-free fitted quantity on `K`, for (..., 8) parameters."""
    return spectrum.transform(np.log10(K), _log_power(mira_titan_cosmology(params), K, z)[0])


def _runs(
    c: Cosmology, z: float, box: float, reach: float, count: int, phases: list[int]
) -> np.ndarray:
    """(count, k) log10 P of runs in one box; NaN where the box has no bins."""
    from scipy.interpolate import CubicSpline  # Slow to import, and needed only here.

    index = np.arange(1.5, reach * box / (2.0 * np.pi) + 2.0)
    k, modes = index * 2.0 * np.pi / box, 2.0 * np.pi * index**2
    random = np.random.default_rng(phases)
    truth, evolved = _log_power(c, k, z)
    amplitude = _AMPLITUDE_SD * (_LOW_BOX / box) ** 1.5 * random.standard_normal((count, 1))
    binned = (
        truth + np.log10(random.gamma(modes, 1.0 / modes, (count, k.size))) + amplitude * evolved
    )
    return CubicSpline(np.log(k), binned, axis=1, extrapolate=False)(np.log(K))


class Simulation(NamedTuple):
    """A design, and by redshift the (cosmology, run, k) log10 P of theory, low and high runs."""

    design: pd.DataFrame
    held_out: list[str]
    runs: dict[float, np.ndarray]

    def truth(self, z: float) -> np.ndarray:
        """The (cosmology, k) true curves."""
        return true_curves(self.design.to_numpy(), z)

    def suite(self, z: float) -> Suite:
        """The suite at one redshift."""
        x, curves = np.log10(K), {}
        for name, runs in zip(self.design.index, self.runs[z], strict=True):
            kinds = zip(SOURCES, np.split(runs, [1, 1 + LOW_RUNS]), strict=True)
            curves[name] = [source(kind, x, logs) for kind, logs in kinds]
        attrs = {**spectrum.attrs(z, "synthetic P_cb"), "space": "mira-titan"}
        return Suite(
            curves,
            design=self.design,
            held_out=self.held_out,
            attrs=attrs,
            _recipe=RECIPE,
        )


def simulate(
    train: int = 111,
    test: int = 6,
    redshifts: tuple[float, ...] = (0.0,),
    seed: int = 0,
    shared: float = 0.0,
) -> Simulation:
    """Simulate a suite. A share `shared` of the high-resolution runs have the same phases."""
    train = checks.whole(train, "train", 1)
    test = checks.whole(test, "test", 0)
    seed = checks.whole(seed, "seed", 0)
    checks.at_most(train + test, checks.MAX_CURVES, "curves")
    if not all(0 <= z <= 10 for z in redshifts):
        raise InputError(f"synthetic redshifts must lie between 0 and 10, not {redshifts}")
    random = np.random.default_rng([seed, 0])
    hypercube = (
        random.permuted(np.tile(np.arange(train), (8, 1)), axis=1).T + random.random((train, 8))
    ) / train
    params = MIRA_TITAN.from_unit(np.vstack([hypercube, random.uniform(0.1, 0.9, (test, 8))]))
    names = [f"M{i + 1:03d}" for i in range(train)] + [f"T{i + 1:03d}" for i in range(test)]
    own = random.random(len(names)) >= shared

    def runs(i: int, z: float) -> np.ndarray:
        c = mira_titan_cosmology(params[i])
        low = (
            _runs(c, z, _LOW_BOX, _LOW_REACH, LOW_RUNS, [seed, 1, i]) - _LOW_BIAS * (K / 0.25) ** 2
        )
        high = _runs(c, z, _HIGH_BOX, K[-1], 1, [seed, 2, (i + 1) * int(own[i])])
        truth, evolved = _log_power(c, K, z)
        return np.vstack([truth + _THEORY_BIAS * evolved**2, low, high])

    made = {float(z): np.array([runs(i, z) for i in range(len(names))]) for z in redshifts}
    return Simulation(pd.DataFrame(params, names, list(NAMES)), names[train:], made)


def synthetic_suite(
    redshift: float = 0.0, *, train: int = 111, test: int = 6, seed: int = 0
) -> tuple[Suite, np.ndarray]:
    """A synthetic suite like Mira-Titan, whose true curves are known.

    Args:
        redshift: from 0 to 10.
        train, test: how many cosmologies to train on, and how many to hold out.
        seed: one seed gives the same cosmologies and phases at every redshift.

    Returns:
        The suite, and its (cosmology, k) true curves in the fitted space.

    Raises:
        InputError: if the redshift or a count is out of range.
    """
    redshift = checks.number(redshift, "redshift")
    made = simulate(train, test, (redshift,), seed)
    return made.suite(redshift), made.truth(redshift)
