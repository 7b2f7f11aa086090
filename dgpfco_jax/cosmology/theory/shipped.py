"""The theory layer for Mira-Titan's valid region. `dgpfco build-theory` makes its file anew."""

import functools
import json
from importlib import resources

import numpy as np

from dgpfco_jax._base.atomic import PathLike, replacing
from dgpfco_jax.cosmology.conventions import DEFAULTS
from dgpfco_jax.cosmology.parameters import MIRA_TITAN
from dgpfco_jax.cosmology.theory.building import build_theory
from dgpfco_jax.cosmology.theory.model import Theory

FILE_NAME = "mira_titan.npz"
FIXED = {name: DEFAULTS[name] for name in ("N_eff", "alpha_s", "Omega_k")}
_RUNS, _DEEP_RUNS = 448, 24


@functools.cache
def shipped_theory() -> Theory:
    """The one that comes with the package."""
    with resources.files(__package__).joinpath(FILE_NAME).open("rb") as file, np.load(file) as kept:
        arrays = {name: kept[name].astype(float) for name in kept.files if name != "metadata"}
        return Theory.restored(json.loads(str(kept["metadata"])) | {"has_share_sd": True}, arrays)


def rebuild(path: PathLike, progress: bool) -> None:
    """Run CAMB, and write the file. The components need no more than single precision."""
    meta, arrays = build_theory(MIRA_TITAN, FIXED, progress, _RUNS, _DEEP_RUNS).saved()
    arrays |= {name: a.astype(np.float32) for name, a in arrays.items() if name.endswith("basis")}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, metadata=json.dumps(meta), **arrays)
