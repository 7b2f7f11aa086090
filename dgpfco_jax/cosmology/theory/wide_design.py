"""The regions of the theory that comes with the package, and the runs of CAMB that cover them.

`REGION` has eight parameters. `TEN_PARAMETERS` adds N_eff and the running. The theory holds in
Goku's box too.
"""

from typing import NamedTuple

import numpy as np

from dgpfco_jax.cosmology.conventions import OPTIONAL, Cosmology
from dgpfco_jax.cosmology.parameters import GOKU, MIRA_TITAN, NAMES, Space
from dgpfco_jax.cosmology.theory.design import Job, camb_design
from dgpfco_jax.cosmology.theory.grid import K_RANGE, SHALLOW_K

FIXED = dict(OPTIONAL)
# It holds the priors of lensing surveys, Mira-Titan's region, and any w_0 + w_a < 0 in its box.
_WIDE = Space(
    ("omega_cdm", "omega_b", "sigma_8", "h", "n_s", "w_0", "w_a", "m_nu"),
    low=(0.04, 0.014, 0.4, 0.55, 0.8, -1.6, -2.0, 0.0),
    high=(0.30, 0.035, 1.4, 0.91, 1.15, -0.4, 1.3, 1.0),
    joint=(0.0, 3.6**0.25),
)


def _with_bounds(space: Space, **changed: tuple[float, float]) -> Space:
    bounds = space.bounds | changed
    low, high = zip(*bounds.values(), strict=True)
    return space._replace(names=tuple(bounds), low=low, high=high)


def _with_ten_parameters(space: Space) -> Space:
    return _with_bounds(space, N_eff=GOKU.bounds["N_eff"], alpha_s=GOKU.bounds["alpha_s"])


def _in_mira_titans_names(space: Space) -> Space:
    ends = Cosmology.of(
        dict(zip(space.names, np.array([space.low, space.high]).T, strict=True)), np
    )
    low, high = np.array([ends.value(name, np) for name in NAMES]).T.tolist()
    return Space(NAMES, tuple(low), tuple(high), space.joint, space.bounds["omega_cdm"])


REGION = _in_mira_titans_names(_WIDE)
TEN_PARAMETERS = _with_ten_parameters(REGION)
LOG_T_AGN = (7.0, 8.6)

# In this corner of Goku's box dark energy stunts growth, and sigma_8 falls below 0.1. Only deep
# runs give HMcode's boost there.
_STUNTED = _with_bounds(GOKU, Omega_m=(0.22, 0.32), w_0=(-0.1, 0.25))._replace(
    joint=(GOKU.joint[0], 0.7**0.25)
)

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
_GOKU_RUNS, _TEN_PARAMETER_RUNS, _TEN_PARAMETER_TESTS = Runs(288, 24), Runs(128, 16), Runs(14, 14)
_STUNTED_RUNS = Runs(24, 24)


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
        wide: over both regions, and Goku's box.
        mira_titan: over that suite's, which needs more accuracy.
        held_out: further runs, spread evenly over each, on which the emulator's error is measured.
    """

    wide: list[Job]
    mira_titan: list[Job]
    held_out: list[Job]


def wide_design() -> Design:
    """The runs of CAMB behind the package's theory."""
    crowded = _WIDE._replace(joint=(_NEAREST_ROOT, _WIDE.joint[1]))
    return Design(
        _jobs(crowded, _WIDE_RUNS, seed=0, even=False)
        + _jobs(GOKU, _GOKU_RUNS, seed=4, even=False)
        + _jobs(_STUNTED, _STUNTED_RUNS, seed=8, even=False)
        + _jobs(_with_ten_parameters(crowded), _TEN_PARAMETER_RUNS, seed=5, even=False),
        _jobs(MIRA_TITAN, _MIRA_TITAN_RUNS, seed=1, even=False),
        _jobs(_WIDE, _WIDE_TESTS, seed=2, even=True)
        + _jobs(MIRA_TITAN, _MIRA_TITAN_TESTS, seed=3, even=True)
        + _jobs(GOKU, _TEN_PARAMETER_TESTS, seed=6, even=True)
        + _jobs(_with_ten_parameters(_WIDE), _TEN_PARAMETER_TESTS, seed=7, even=True),
    )
