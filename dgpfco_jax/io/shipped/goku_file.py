"""The file of the package's Goku emulator: a saved emulator, without what can be recomputed.

It lacks the theory, which the package has, and the inverse Cholesky factors of the many cheap runs.
"""

import dataclasses
import functools
import hashlib
import json
from importlib import resources

import numpy as np

from dgpfco_jax._base.atomic import PathLike, replacing
from dgpfco_jax._base.types import Arrays
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.cosmology.theory.shipped import ten_parameter_theory
from dgpfco_jax.emulator.pca_gp import PcaGp
from dgpfco_jax.io.emulators import pack_power, unpack_power

NAME = "goku"
CREDIT = (
    "Goku: Yang, Bird and Ho, arXiv:2501.06296. Copyright (c) 2025 Yanhui Yang, under the MIT "
    "licence"
)
# The arrays whose names end so need no more than single precision.
_SINGLE = ("basis", "rest")


def _digest(theory: Theory) -> str:
    return hashlib.sha256(np.asarray(theory.linear.transfer.dual, "<f8").tobytes()).hexdigest()


def write(emulator: PowerEmulator, path: PathLike) -> None:
    """Write a file that can take the place of the package's."""
    core = emulator.core
    assert core.theory is not None
    assert core.simulations is not None
    meta, arrays = pack_power(
        PowerEmulator(emulator.spectrum, dataclasses.replace(core, theory=None))
    )
    meta = {**meta, "credit": CREDIT, "theory_digest": _digest(core.theory)}
    for cheap in range(len(core.simulations.gp.terms) - 1):
        arrays[f"term{cheap}_whiten"] = arrays[f"term{cheap}_whiten"][:, :0]
    for name in (name for name in arrays if name.endswith(_SINGLE)):
        arrays[name] = arrays[name].astype(np.float32)
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, metadata=json.dumps(meta), **arrays)


def read(path: PathLike) -> PowerEmulator:
    """The inverse of `write`."""
    with np.load(path) as kept:
        arrays: Arrays = {n: kept[n].astype(float) for n in kept.files if n != "metadata"}
        meta = json.loads(str(kept["metadata"]))
    theory = ten_parameter_theory()
    if meta["theory_digest"] != _digest(theory):
        raise RuntimeError(f"{path} was built on another theory: run `dgpfco build-goku` again")
    for cheap, kernel in enumerate(meta["kernels"][:-1]):
        term = PcaGp.restored(arrays, kernel, f"term{cheap}_")
        arrays[f"term{cheap}_whiten"] = term.whiten_of_exact_runs()
    return unpack_power(meta, arrays, theory)


@functools.cache
def shipped_goku() -> PowerEmulator:
    """Load the Goku emulator that comes with the package."""
    with resources.as_file(resources.files(__package__) / f"{NAME}.npz") as path:
        return read(path)
