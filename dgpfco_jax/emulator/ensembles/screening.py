"""Which runs of an ensemble are trained on, with a warning that names each of the others."""

import warnings

import numpy as np

from dgpfco_jax._base.errors import FitWarning, InputError, listing
from dgpfco_jax.emulator.data import MIN_RUNS, TrainingSet, enough
from dgpfco_jax.emulator.ensembles.wild_runs import judged


def _name(runs: TrainingSet, which: np.ndarray, what: str) -> None:
    if which.any():
        warnings.warn(f"{what}: {listing(runs.design.index[which])}", FitWarning, stacklevel=5)


def without_failed(runs: TrainingSet, skip_failed: bool) -> TrainingSet:
    """Leave out the runs that have no finite value. The gaps of the others hold NaN."""
    present = np.isfinite(runs.curves)
    if present.all():
        return runs
    if not skip_failed:
        run, point = np.argwhere(~present)[0].tolist()
        raise InputError(
            f"the curves must be finite, but the value at {[run, point]} is "
            f"{runs.curves[run, point]}. If these runs failed or stopped early, skip_failed=True "
            f"uses what they have: {listing(runs.design.index[~present.all(axis=1)])}"
        )
    failed, partial = ~present.any(axis=1), present.any(axis=1) & ~present.all(axis=1)
    enough(int(np.sum(~failed)))
    if (rare := present.sum(axis=0) < MIN_RUNS).any():
        raise InputError(
            f"fewer than {MIN_RUNS} runs have a value at x = "
            f"{listing((f'{x:g}' for x in runs.x[rare]), 5)}. Leave those points out"
        )
    _name(runs, failed, "these runs have no finite value, and are left out")
    _name(runs, partial, "these runs have gaps, which are filled in from the other runs")
    runs = runs._replace(curves=np.where(present, runs.curves, np.nan))
    return runs.take(np.flatnonzero(~failed))


def without_wild(runs: TrainingSet, seed: int) -> TrainingSet:
    """Leave out the runs that are wild beyond doubt, and warn of those that are only odd."""
    # One wild replicate would give its run a large sd and so hide it. Such sds are ignored.
    sd = runs.sd if runs.replicate_errors is None else np.zeros(runs.sd.shape)
    odd, wild = judged(runs.design.to_numpy(), runs.curves, sd, seed)
    far = "these runs are far from what the others predict"
    _name(runs, wild, f"{far}, and are left out (robust=False keeps them)")
    _name(runs, odd & ~wild, f"{far}, but may be sound, and are kept. Check them")
    return runs.take(np.flatnonzero(~wild))
