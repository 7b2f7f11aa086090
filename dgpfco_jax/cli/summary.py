"""The sentences that open a report: whether to trust the run, and how accurate it is."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dgpfco_jax._base.display import is_logarithmic
from dgpfco_jax._base.errors import listing
from dgpfco_jax.cosmology.mira_titan import SPECTRUM
from dgpfco_jax.cosmology.spectrum import are_spectra
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.posterior.result import Result

_WORST_SHOWN = 3
# Intervals that are meant to cover 95% are not to be trusted below this.
_LEAST_COVERAGE = 0.9


class Verdict(NamedTuple):
    """A sentence or two, and whether they are good news, a warning or a remark."""

    text: str
    tone: Literal["good", "bad", "note"]


def _convergence(results: Sequence[Result]) -> Verdict:
    total = sum(map(len, results))
    done = sum(result.diagnostics.converged.sum() for result in results)
    if all(np.isinf(result.diagnostics.ess).all() for result in results):
        return Verdict(f"All {total} curves are exact, so none needed sampling.", "good")
    if done == total:
        return Verdict(f"All {total} fits converged.", "good")
    text = f"{total - done} of {total} fits did not converge, or failed: see Convergence."
    return Verdict(text, "bad")


def _accuracy(test: str, found: Validation) -> Verdict:
    """The verdict on one test of the emulator. Errors of a logarithm are given in per cent."""
    is_relative = is_logarithmic(found.attrs)
    errors = 100.0 * (10.0**found.error - 1.0) if is_relative else found.error
    unit = "%" if is_relative else ""
    by_curve = np.sqrt(np.mean(errors.reshape(len(errors), -1) ** 2, axis=1))
    worst = np.argsort(-by_curve)[:_WORST_SHOWN]
    of_what = " of P" if are_spectra(found.attrs) else ""
    is_honest = found.coverage >= _LEAST_COVERAGE
    named = listing(f"{found.names[i]} ({by_curve[i]:.2g}{unit})" for i in worst)
    text = (
        f"Emulator, {test}: the RMS error is {np.sqrt(np.mean(errors**2)):.2g}{unit}{of_what}, and "
        f"95% intervals cover {found.coverage:.1%}{'' if is_honest else ', which is too little'}. "
        f"The worst curves are {named}."
    )
    return Verdict(text, "good" if is_honest else "bad")


def verdicts(results: Sequence[Result], validations: Mapping[str, Validation]) -> list[Verdict]:
    """The verdicts at the top of a report: convergence, wild data, accuracy and units."""
    found = [_convergence(results)]
    if wild := sum(len(result.outliers) for result in results):
        text = f"Values or whole runs that were set aside: {wild}. See Wild values and runs."
        found.append(Verdict(text, "bad"))
    if odd := [run for result in results for run in result.odd_runs.itertuples()]:
        named = listing(dict.fromkeys(f"run {one.run} of {one.curve}" for one in odd))
        found.append(Verdict(f"Runs that are odd, but were kept: {named}.", "note"))
    found += [_accuracy(test, validation) for test, validation in validations.items()]
    if kind := results[0].attrs.get("spectrum"):
        detail = ", where f_cb = 1 − omega_nu / omega_m: not total matter"
        detail = detail if kind == SPECTRUM else ""
        text = f"The spectra are {kind}{detail}. k is in 1/Mpc and P in Mpc³, without h."
        found.append(Verdict(text, "note"))
    return found
