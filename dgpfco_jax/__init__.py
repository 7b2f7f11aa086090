"""Fuse noisy, correlated curves into one with honest uncertainty (DGP.FCO), and emulate them."""

from typing import TYPE_CHECKING

from dgpfco_jax import _lazy

if TYPE_CHECKING:
    from dgpfco_jax import cosmology, plots
    from dgpfco_jax.curves.source import Source
    from dgpfco_jax.curves.suite import Suite
    from dgpfco_jax.emulator.emulator import Emulator
    from dgpfco_jax.emulator.sensitivity import sensitivity
    from dgpfco_jax.emulator.validation import Validation, cross_validate, validate
    from dgpfco_jax.errors import FitWarning, InputError
    from dgpfco_jax.fitting import fit
    from dgpfco_jax.gp.distribution import MaternProcess
    from dgpfco_jax.model.models import Priors, dgp_fco, gp_fco
    from dgpfco_jax.model.warp import monotone_warp
    from dgpfco_jax.posterior.result import Result
    from dgpfco_jax.readers.suites import load_suite
    from dgpfco_jax.sampling.kernel import EllipticalSlice
    from dgpfco_jax.storage.netcdf import load, save

__version__ = "0.1.0"
__all__ = [
    "EllipticalSlice",
    "Emulator",
    "FitWarning",
    "InputError",
    "MaternProcess",
    "Priors",
    "Result",
    "Source",
    "Suite",
    "Validation",
    "cosmology",
    "cross_validate",
    "dgp_fco",
    "fit",
    "gp_fco",
    "load",
    "load_suite",
    "monotone_warp",
    "plots",
    "save",
    "sensitivity",
    "validate",
]
__getattr__, __dir__ = _lazy.exports(
    __name__,
    {
        "": ["cosmology", "plots"],
        "curves.source": ["Source"],
        "curves.suite": ["Suite"],
        "emulator.emulator": ["Emulator"],
        "emulator.sensitivity": ["sensitivity"],
        "emulator.validation": ["Validation", "cross_validate", "validate"],
        "errors": ["FitWarning", "InputError"],
        "fitting": ["fit"],
        "gp.distribution": ["MaternProcess"],
        "model.models": ["Priors", "dgp_fco", "gp_fco"],
        "model.warp": ["monotone_warp"],
        "posterior.result": ["Result"],
        "readers.suites": ["load_suite"],
        "sampling.kernel": ["EllipticalSlice"],
        "storage.netcdf": ["load", "save"],
    },
)
