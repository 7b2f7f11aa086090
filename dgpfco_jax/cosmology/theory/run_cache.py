"""Run CAMB over a design, and keep each run, so that none is done twice.

CAMB spreads each run over all cores by itself. Reaching k = 100/Mpc costs six times as much as
reaching 12/Mpc, and what lies between is smooth and follows from the rest of the curve. So only
some runs are *deep*, and `building` completes the others by a regression on them. The price
is some per cent of HMcode's boost at z ≥ 5 and k > 1/Mpc, whose small haloes feel the missing k.
"""

import contextlib
import hashlib
import zipfile
from collections.abc import Sequence

import numpy as np

from dgpfco_jax._base.atomic import cache_folder, replacing
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax.cosmology.conventions import Cosmology
from dgpfco_jax.cosmology.theory.camb_run import CambRun, import_camb, run_camb
from dgpfco_jax.cosmology.theory.grid import K_RANGE, REDSHIFTS, X

SHALLOW_K = 12.0
# Raise this when `run_camb` changes what it returns, so that kept runs are not reused.
_RUN_VERSION = 1


def _kept_run(variants: Sequence[Cosmology], k_max: float) -> CambRun:
    folder = cache_folder("camb")
    if folder is None:
        return run_camb(variants, k_max)
    # Rounded, so that the name is the same on every machine.
    numbers = np.concatenate([np.ravel(np.array(variants, float)), X, REDSHIFTS, [k_max]])
    text = f"{_RUN_VERSION} {import_camb().__version__} {[f'{n:.9g}' for n in numbers]}"
    file = folder / f"{hashlib.sha256(text.encode()).hexdigest()}.npz"
    damage = OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*damage), file.open("rb") as opened, np.load(opened) as kept:
        return CambRun(**kept)
    run = run_camb(variants, k_max)
    unwritable = contextlib.suppress(OSError, InputError)
    with unwritable, replacing(file) as scratch, scratch.open("wb") as written:
        np.savez(written, allow_pickle=False, **run._asdict())
    return run


def run_all(design: Sequence[Sequence[Cosmology]], deep: int, progress: bool) -> CambRun:
    """Every run, joined along a new first axis. The first `deep` reach the end of the grid."""
    runs = []
    with progress_bar(len(design), "running CAMB", "cosmology", progress) as bar:
        for i, variants in enumerate(design):
            runs.append(_kept_run(variants, K_RANGE[1] if i < deep else SHALLOW_K))
            bar.update()
    return CambRun._make(map(np.array, zip(*runs, strict=True)))
