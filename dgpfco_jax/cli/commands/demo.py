"""`dgpfco demo`."""

from typing import Any

import numpy as np

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cli.commands.run import HELD_OUT, Run
from dgpfco_jax.cosmology import synthetic
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.io.suites.synthetic import HEADING, write

_SYNTHETIC = "These data are synthetic: analytic spectra with simulated noise, not Mira-Titan."


def demo(out: str, train: int, test: int, **options: Any) -> None:
    """Make a synthetic suite, run on it, and score the results against the truth."""
    job = Run(out, **options)
    description = job.folder / "suite" / "suite.toml"
    if description.exists() and not description.read_bytes().startswith(HEADING.encode()):
        raise InputError(
            f"{description} is not the demo's, and would be overwritten; choose another --out"
        )
    print(_SYNTHETIC, flush=True)
    made = synthetic.simulate(train, test, seed=options["seed"])
    job.fit(write(made, description.parent))
    job.emulate()

    result, truth = job.results[0], made.truth(0.0)
    error = result.mean - truth
    covered = np.mean((result.lower <= truth) & (truth <= result.upper))
    unsmoothed = np.nanmean((result.observed - truth) ** 2) ** 0.5
    job.notes.append(
        f"Fits against the synthetic truth: RMS error {np.nanmean(error**2) ** 0.5:.2g} dex, "
        f"95% coverage {covered:.1%}. The weighted mean of the runs has {unsmoothed:.2g} dex."
    )
    if tested := job.validations.get(HELD_OUT):
        rows = [result.names.index(name) for name in tested.names]
        true = Validation(tested.names, tested.x, tested.error[:, 0] + error[rows], tested.sd[:, 0])
        job.notes.append(
            f"Emulator against that truth, on the {len(rows)} held out: RMS error "
            f"{true.mse**0.5:.2g} dex, 95% coverage {true.coverage:.1%}."
        )
    job.report("DGP.FCO demo on synthetic spectra", truth)
