"""The optional adapter to the Core Cosmology Library."""

from typing import Any

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.emulator.power import PowerEmulator
from dgpfco_jax.emulator import inputs

_SCALE_FACTORS = 48


def to_pk2d_cb(emulator: PowerEmulator, params: inputs.Params) -> Any:
    """One cosmology's P_cb(k, a) as a `pyccl.Pk2D`, in 1/Mpc and Mpc³. Needs the `ccl` extra.

    This is not the total matter spectrum that CCL's lensing kernels expect: with massive neutrinos
    it is lower, by about (1 − omega_nu / omega_m)² at low k. CCL extrapolates beyond the
    emulator's range of k by itself.

    Args:
        emulator: trained at two redshifts or more.
        params: one cosmology.

    Returns:
        The table, over the emulator's k and z.

    Raises:
        InputError: if the parameters are a batch, or out of range.
    """
    checks.instance(emulator, "emulator", PowerEmulator)
    try:
        import pyccl
    except ImportError as error:
        raise ImportError("to_pk2d_cb needs pyccl: pip install pyccl") from error
    if inputs.batch_shape(inputs.parameters(params, emulator.names)) not in ((), (1,)):
        raise InputError("a Pk2D holds one cosmology, but the parameters are a batch")
    if len(emulator.redshifts) < 2:
        raise InputError("a Pk2D needs an emulator that was trained at two redshifts or more")
    a = np.linspace(
        1.0 / (1.0 + emulator.redshifts[-1]), 1.0 / (1.0 + emulator.redshifts[0]), _SCALE_FACTORS
    )
    power = np.asarray(emulator(params, z=1.0 / a - 1.0), float)
    return pyccl.Pk2D(a_arr=a, lk_arr=np.log(emulator.k), pk_arr=np.log(power), is_logp=True)
