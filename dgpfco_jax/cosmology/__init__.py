"""Matter power spectra: parameter names, units, k and z on top of the statistical core."""

import importlib
from typing import TYPE_CHECKING, Any

from dgpfco_jax.cosmology.expansion import background
from dgpfco_jax.cosmology.lensing import shear_spectra
from dgpfco_jax.cosmology.likelihood import spectrum_model
from dgpfco_jax.cosmology.mira_titan import synthetic_suite
from dgpfco_jax.cosmology.power.analysis import cross_validate, sensitivity, validate
from dgpfco_jax.cosmology.power.emulator import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.spectrum import from_power, power_suite, to_power
from dgpfco_jax.cosmology.structure import growth, sound_horizon

if TYPE_CHECKING:
    from dgpfco_jax.adapters.ccl import to_ccl, to_pk2d_cb

__all__ = [
    "PowerEmulator",
    "background",
    "camb_emulator",
    "cross_validate",
    "from_power",
    "growth",
    "power_suite",
    "sensitivity",
    "shear_spectra",
    "sound_horizon",
    "spectrum_model",
    "synthetic_suite",
    "to_ccl",
    "to_pk2d_cb",
    "to_power",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # The adapters are built on this package, so they are imported after it.
    return getattr(importlib.import_module("dgpfco_jax.adapters.ccl"), name)


def __dir__() -> list[str]:
    return list(__all__)
