"""The Mira-Titan suite (Moran et al. 2023), as the paper uses it: its sources and constants."""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.cosmology import spectrum
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe

# What its spectra are, with f_cb = 1 − omega_nu / omega_m and P_cb as CAMB and CLASS define it.
SPECTRUM = "f_cb^2 P_cb"
STEPS = {0.0: 499, 0.101: 453, 0.242: 401, 0.434: 347, 0.656: 300, 1.006: 247, 1.61: 189, 2.02: 163}
TEST_NAMES = ("E001", "E002", "E003", "E009", "E010", "M000")


class Kind(NamedTuple):
    """A source's columns in a file, and its valid range of k. No k of the grid lies on an end."""

    columns: range
    k_range: tuple[float, float]
    exact: bool
    biased: bool


SOURCES = {
    "theory": Kind(range(1, 2), (0.0009, 0.0399), exact=True, biased=True),
    "low": Kind(range(2, 18), (0.0399, 0.25), exact=False, biased=True),
    "high": Kind(range(18, 19), (0.0399, 5.01), exact=False, biased=False),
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
