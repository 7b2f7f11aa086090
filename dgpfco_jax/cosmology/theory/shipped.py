"""The theory that comes with the package. `dgpfco build-theory` makes its file anew."""

import dataclasses
import functools
import json
from importlib import resources

import numpy as np

from dgpfco_jax._base.files import PathLike, replacing
from dgpfco_jax.cosmology.parameters import OPTIONAL, Cosmology
from dgpfco_jax.cosmology.ranges import GOKU, NAMES, Space
from dgpfco_jax.cosmology.theory.model import Theory

# The regions of the theory that comes with the package.
#
# `REGION` has eight parameters. `TEN_PARAMETERS` adds N_eff and the running. The theory holds in
# Goku's box too.

FIXED = dict(OPTIONAL)
# It holds the priors of lensing surveys, Mira-Titan's region, and any w_0 + w_a < 0 in its box.
WIDE = Space(
    ("omega_cdm", "omega_b", "sigma_8", "h", "n_s", "w_0", "w_a", "m_nu"),
    low=(0.04, 0.014, 0.4, 0.55, 0.8, -1.6, -2.0, 0.0),
    high=(0.30, 0.035, 1.4, 0.91, 1.15, -0.4, 1.3, 1.0),
    joint=(0.0, 3.6**0.25),
)


def with_bounds(space: Space, **changed: tuple[float, float]) -> Space:
    """A space with some ranges changed or added."""
    bounds = space.bounds | changed
    low, high = zip(*bounds.values(), strict=True)
    return space._replace(names=tuple(bounds), low=low, high=high)


def with_ten_parameters(space: Space) -> Space:
    """A space with Goku's ranges of N_eff and the running added."""
    return with_bounds(space, N_eff=GOKU.bounds["N_eff"], alpha_s=GOKU.bounds["alpha_s"])


def _in_mira_titans_names(space: Space) -> Space:
    ends = Cosmology.of(
        dict(zip(space.names, np.array([space.low, space.high]).T, strict=True)), np
    )
    low, high = np.array([ends.value(name, np) for name in NAMES]).T.tolist()
    return Space(NAMES, tuple(low), tuple(high), space.joint, space.bounds["omega_cdm"])


REGION = _in_mira_titans_names(WIDE)
TEN_PARAMETERS = with_ten_parameters(REGION)
LOG_T_AGN = (7.0, 8.6)


FILE_NAME = "wide.npz"
# The arrays whose names hold one of these need no more than single precision.
_SINGLE = ("basis", "matrix", "bias")


@functools.cache
def shipped_theory() -> Theory:
    """Load the theory that comes with the package."""
    with resources.files(__package__).joinpath(FILE_NAME).open("rb") as file, np.load(file) as kept:
        arrays = {name: kept[name].astype(float) for name in kept.files if name != "metadata"}
        return Theory.restored(json.loads(str(kept["metadata"])), arrays)


@functools.cache
def ten_parameter_theory() -> Theory:
    """The package's theory, for a suite that also varies N_eff and the running."""
    theory = shipped_theory()
    return dataclasses.replace(
        theory,
        linear=dataclasses.replace(theory.linear, refined=None),
        space=TEN_PARAMETERS,
        fixed=tuple((name, v) for name, v in theory.fixed if name not in TEN_PARAMETERS.names),
    )


def write(theory: Theory, path: PathLike) -> None:
    """Write a theory in the format of the package's file."""
    meta, arrays = theory.saved()
    for name in (name for name in arrays if any(word in name for word in _SINGLE)):
        arrays[name] = arrays[name].astype(np.float32)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, metadata=json.dumps(meta), **arrays)
