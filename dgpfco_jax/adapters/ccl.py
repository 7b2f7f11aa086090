"""An emulator for the Core Cosmology Library, which is an optional extra."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any, Literal

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.adapters.provider import SCALE_FACTORS, Provider
from dgpfco_jax.cosmology.parameters import SPECIES, standard
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.emulator.parameters import Params

# CCL's own objects, whose library may not be installed.
Pk2D = Any
_CUT = "extend=False"


def _import_pyccl() -> ModuleType:
    try:
        import pyccl
    except ImportError as error:
        raise ImportError("this needs pyccl: pip install pyccl") from error
    return pyccl


def to_pk2d_cb(emulator: PowerEmulator, params: Params, *, extend: bool = True) -> Pk2D:
    """One cosmology's spectrum as a `pyccl.Pk2D`, in 1/Mpc and Mpc³. Needs the `ccl` extra.

    It holds what the emulator was trained on. For Mira-Titan that is f_cb²·P_cb, and not the total
    matter spectrum that CCL's lensing kernels expect: for that, use `to_ccl`.

    Args:
        emulator: with theory, which carries it to every k and z; or else trained at two redshifts
            or more, beyond which CCL would extrapolate badly, as a warning says.
        params: one cosmology.
        extend: as in `to_ccl`.

    Returns:
        The table.

    Raises:
        InputError: if the parameters are a batch, or out of range.
    """
    provider, pyccl = Provider(emulator, None, extend, warnings.warn, _CUT), _import_pyccl()
    cosmology = provider.admit(params)
    if emulator.domain.can_extend:
        return pyccl.Pk2D(**cosmology.whole_table(None))
    first, last = emulator.domain.trained.z
    if first == last:
        raise InputError("a Pk2D needs an emulator that was trained at two redshifts or more")
    warnings.warn(
        f"this table ends at z = {last:g} and k = {emulator.k[-1]:.3g} /Mpc, and CCL extrapolates "
        "beyond, by tens of per cent. An emulator trained with theory=True reaches every k and z",
        stacklevel=2,
    )
    a = np.linspace(1.0 / (1.0 + last), 1.0 / (1.0 + first), SCALE_FACTORS)
    power = np.asarray(emulator(cosmology.params, z=1.0 / a - 1.0), float)
    return pyccl.Pk2D(a_arr=a, lk_arr=np.log(emulator.k), pk_arr=np.log(power), is_logp=True)


def to_ccl(
    emulator: PowerEmulator,
    *,
    kind: Literal["total", "linear"] | None = None,
    others: Mapping[str, float] | None = None,
    extend: bool = True,
) -> Any:
    """An emulator as a `pyccl.EmulatorPk`, for `pyccl.Cosmology(matter_power_spectrum=...)`.

    It takes A_s or sigma8, and is carried to every k and z on theory. One, two or three
    neutrinos of equal mass are followed. Others are replaced by three with the same sum. From the
    normal hierarchy that changes P by up to 0.8% at the least sum, 0.06 eV, and by under 0.1% from
    0.12 eV.

    Baryonic feedback is asked for as it is of CCL's CAMB: with `extra_parameters={"camb":
    {"halofit_version": "mead2020_feedback", "HMCode_logT_AGN": 7.8}}`.

    Args:
        emulator: one that has theory.
        kind: "total" or "linear". The default is the linear spectrum where CCL takes it as its
            `transfer_function`, and otherwise the nonlinear one.
        others: the values of any parameters that CCL lacks, such as log_T_AGN or alpha_s.
        extend: take cosmologies beyond the suite's box too, as far as theory reaches, with one
            warning. False refuses them.

    Returns:
        The `EmulatorPk`. It raises an `InputError` that names the cause for a cosmology that the
        emulator does not cover: one out of range, or with curvature, another N_eff or T_CMB,
        modified gravity, or HMcode-2016's feedback.

    Raises:
        InputError: if the emulator has no theory, or `others` sets what CCL's cosmology does.
        ImportError: if pyccl is not installed.
    """
    checks.one_of(kind, "kind", (None, "total", "linear"))
    provider = Provider(emulator, kind or "total", extend, warnings.warn, _CUT)
    _import_pyccl()
    from dgpfco_jax.adapters.ccl_emulator import CclEmulator

    others = checks.by_name(others, "others")
    if SPECIES in others:
        raise InputError(f"{SPECIES} is the cosmology's to set: give pyccl a mass_split")
    if twice := [name for name in others if standard(name) not in (None, "alpha_s")]:
        raise InputError(f"{listing(twice)} must be given to pyccl's Cosmology, and not in others")
    return CclEmulator(provider, kind, others)
