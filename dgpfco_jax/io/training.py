"""From a suite on disk to its emulator: the steps that `dgpfco run` and `load_emulator` share."""

from collections.abc import Sequence
from typing import Any

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.power import analysis
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.physics import TheoryChoice
from dgpfco_jax.cosmology.spectrum import are_spectra
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator import validation
from dgpfco_jax.emulator.emulator import Emulator
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.posterior.result import Result


def pools_by_default(suite: Suite) -> bool:
    """A CSV's curves may be unrelated, so they pool only on request."""
    return bool(suite.attrs)


def _are_spectra(
    results: Sequence[Result], theory: TheoryChoice | PowerEmulator, log: bool
) -> bool:
    if theory and not are_spectra(results[0].attrs):
        raise InputError("theory is for power spectra, and these curves are not marked as such")
    if log and are_spectra(results[0].attrs):
        raise InputError("spectra are always emulated in their logarithm, so leave out --log")
    return are_spectra(results[0].attrs)


def trained(
    results: Sequence[Result],
    theory: TheoryChoice = None,
    robust: bool = True,
    log: bool = False,
    **options: Any,
) -> Emulator | PowerEmulator:
    """Train a `PowerEmulator` on spectra, and otherwise an `Emulator`, which can drop wild runs."""
    if _are_spectra(results, theory, log):
        return PowerEmulator.fit(results, theory=theory, **options)
    return Emulator.fit(results[0], robust=robust, log=log, **options)


def cross_validated(
    results: Sequence[Result],
    theory: TheoryChoice | PowerEmulator = None,
    robust: bool = True,
    log: bool = False,
    **options: Any,
) -> Validation:
    """Cross-validate the emulator that `trained` makes."""
    if _are_spectra(results, theory, log):
        return analysis.cross_validate(results, theory=theory, **options)
    return validation.cross_validate(results[0], robust=robust, log=log, **options)
