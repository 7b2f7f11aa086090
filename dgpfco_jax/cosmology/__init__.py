"""Matter power spectra: parameter names, units, k and z on top of the statistical core."""

from dgpfco_jax.adapters.ccl import to_ccl, to_pk2d_cb
from dgpfco_jax.cosmology.expansion import background
from dgpfco_jax.cosmology.lensing import shear_spectra
from dgpfco_jax.cosmology.likelihood import spectrum_model
from dgpfco_jax.cosmology.mira_titan import synthetic_suite
from dgpfco_jax.cosmology.power.analysis import cross_validate, sensitivity, validate
from dgpfco_jax.cosmology.power.emulator import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.spectrum import from_power, power_suite, to_power

__all__ = [
    "PowerEmulator",
    "background",
    "camb_emulator",
    "cross_validate",
    "from_power",
    "power_suite",
    "sensitivity",
    "shear_spectra",
    "spectrum_model",
    "synthetic_suite",
    "to_ccl",
    "to_pk2d_cb",
    "to_power",
    "validate",
]
