"""The region of the theory that comes with the package, and the runs of CAMB that cover it."""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.cosmology.conventions import DEFAULTS, Cosmology
from dgpfco_jax.cosmology.parameters import MIRA_TITAN, NAMES, Space
from dgpfco_jax.cosmology.theory.design import Job, camb_design
from dgpfco_jax.cosmology.theory.grid import K_RANGE, SHALLOW_K

FIXED = {name: DEFAULTS[name] for name in ("N_eff", "alpha_s", "Omega_k")}
# It holds the priors of lensing surveys, Mira-Titan's region, and any w_0 + w_a < 0 in its box.
_WIDE = Space(
    ("omega_cdm", "omega_b", "sigma_8", "h", "n_s", "w_0", "w_a", "m_nu"),
    low=(0.04, 0.014, 0.4, 0.55, 0.8, -1.6, -2.0, 0.0),
    high=(0.30, 0.035, 1.4, 0.91, 1.15, -0.4, 1.3, 1.0),
    joint=(0.0, 3.6**0.25),
)


def _in_mira_titans_names(space: Space) -> Space:
    ends = Cosmology.of(
        dict(zip(space.names, np.array([space.low, space.high]).T, strict=True)), np
    )
    low, high = np.array([ends.value(name, np) for name in NAMES]).T.tolist()
    return Space(NAMES, tuple(low), tuple(high), space.joint, space.bounds["omega_cdm"])


REGION = _in_mira_titans_names(_WIDE)
LOG_T_AGN = (7.0, 8.6)

_VARIANTS = 8
# The runs reach this share of the range of log_T_AGN past its ends.
_HEAT_MARGIN = 0.03
# The design crowds towards this (−w_0 − w_a)^¼. Nearer to zero, the spectrum no longer changes.
_NEAREST_ROOT = 0.15


class Runs(NamedTuple):
    """How many runs cover a region, and how many of those are deep (see `building`)."""

    total: int
    deep: int


_WIDE_RUNS, _MIRA_TITAN_RUNS = Runs(1024, 192), Runs(384, 32)
_WIDE_TESTS, _MIRA_TITAN_TESTS = Runs(80, 80), Runs(16, 16)


def _jobs(space: Space, runs: Runs, seed: int, even: bool) -> list[Job]:
    design = camb_design(space, FIXED, runs.total, seed, _VARIANTS, even)
    random = np.random.default_rng(seed)
    shares = random.uniform(-_HEAT_MARGIN, 1.0 + _HEAT_MARGIN, (runs.total, _VARIANTS))
    heat = LOG_T_AGN[0] + shares * (LOG_T_AGN[1] - LOG_T_AGN[0])
    return [
        Job(variants, K_RANGE[1] if run < runs.deep else SHALLOW_K, heat[run].tolist())
        for run, variants in enumerate(design)
    ]


class Design(NamedTuple):
    """The runs of CAMB.

    Attributes:
        wide: over the whole region.
        mira_titan: over that suite's, which needs more accuracy.
        held_out: further runs, spread evenly over both, on which the emulator's error is measured.
    """

    wide: list[Job]
    mira_titan: list[Job]
    held_out: list[Job]


def wide_design() -> Design:
    """That of the package's theory."""
    crowded = _WIDE._replace(joint=(_NEAREST_ROOT, _WIDE.joint[1]))
    return Design(
        _jobs(crowded, _WIDE_RUNS, seed=0, even=False),
        _jobs(MIRA_TITAN, _MIRA_TITAN_RUNS, seed=1, even=False),
        _jobs(_WIDE, _WIDE_TESTS, seed=2, even=True)
        + _jobs(MIRA_TITAN, _MIRA_TITAN_TESTS, seed=3, even=True),
    )
