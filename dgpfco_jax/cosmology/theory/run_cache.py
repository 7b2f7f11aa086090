"""Run CAMB over a design, and keep each run, so that none is done twice.

CAMB spreads each run over all cores by itself.
"""

import contextlib
import hashlib
import zipfile
from collections.abc import Sequence

import numpy as np

from dgpfco_jax._base.atomic import cache_folder, replacing
from dgpfco_jax._base.errors import InputError
from dgpfco_jax._base.threads import progress_bar
from dgpfco_jax.cosmology.theory.camb_run import CambRun, import_camb, run_camb
from dgpfco_jax.cosmology.theory.design import Job
from dgpfco_jax.cosmology.theory.grid import REDSHIFTS, X

# Raise this when `run_camb` changes what it returns, so that kept runs are not reused.
_RUN_VERSION = 2


def _kept_run(job: Job) -> CambRun:
    folder = cache_folder("camb")
    if folder is None:
        return run_camb(*job)
    # Rounded, so that the name is the same on every machine.
    cosmologies = np.ravel(np.array(job.variants, float))
    numbers = np.concatenate([cosmologies, X, REDSHIFTS, [job.k_max], job.log_T_AGN])
    text = f"{_RUN_VERSION} {import_camb().__version__} {[f'{n:.9g}' for n in numbers]}"
    file = folder / f"{hashlib.sha256(text.encode()).hexdigest()}.npz"
    damage = OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*damage), file.open("rb") as opened, np.load(opened) as kept:
        return CambRun(**kept)
    run = run_camb(*job)
    unwritable = contextlib.suppress(OSError, InputError)
    with unwritable, replacing(file) as scratch, scratch.open("wb") as written:
        np.savez(written, allow_pickle=False, **run._asdict())
    return run


def run_all(jobs: Sequence[Job], progress: bool) -> CambRun:
    """Every run, joined along a new first axis."""
    runs = []
    with progress_bar(len(jobs), "running CAMB", "run", progress) as bar:
        for job in jobs:
            runs.append(_kept_run(job))
            bar.update()
    return CambRun._make(map(np.array, zip(*runs, strict=True)))
