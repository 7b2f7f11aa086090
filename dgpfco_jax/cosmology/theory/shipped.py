"""The theory that comes with the package. `dgpfco build-theory` makes its file anew."""

import dataclasses
import functools
import json
from importlib import resources

import numpy as np

from dgpfco_jax._base.atomic import PathLike, replacing
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.wide_design import TEN_PARAMETERS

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
