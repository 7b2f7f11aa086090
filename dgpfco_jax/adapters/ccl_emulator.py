"""The `pyccl.EmulatorPk` that `to_ccl` returns. Importing this needs pyccl."""

import warnings
from collections.abc import Mapping

import numpy as np
import pyccl

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.adapters.provider import CAMB_LOG_T_AGN, Admission, WholeTable, finer_k
from dgpfco_jax.cosmology.parameters import T_CMB, is_feedback
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind

# The temperatures must be these to within this share: CCL's own T_CMB has been 2.725.
_TEMPERATURES, _TEMPERATURE_RTOL = {"T_CMB": T_CMB, "T_ncdm": 0.71611}, 5e-4
# A species heavier than an equal share by this much, in eV, changes P by over 0.5% (see
# benchmarks/theory.py). No normal or inverted hierarchy is so uneven.
_UNEVEN_MASS = 0.035
_CAMB_FEEDBACK = "HMCode_logT_AGN"


def _check_physics(cosmo: pyccl.Cosmology) -> None:
    for name, wanted in _TEMPERATURES.items():
        if abs(cosmo[name] / wanted - 1.0) > _TEMPERATURE_RTOL:
            raise InputError(
                f"{name} = {cosmo[name]:g} is not covered: the emulator has {wanted:g}"
            )
    gravity = cosmo.mg_parametrization
    if getattr(gravity, "mu_0", 1.0) or getattr(gravity, "sigma_0", 1.0):
        raise InputError("modified gravity is not covered: the emulator has general relativity")
    if cosmo.to_dict().get("Omega_g") is not None:
        raise InputError("Omega_g is not covered: the emulator's photons follow from T_CMB")
    masses = np.atleast_1d(cosmo["m_nu"])
    if masses.max(initial=0.0) - masses.sum() / 3.0 > _UNEVEN_MASS:
        warnings.warn(
            f"the neutrino masses {masses.round(3).tolist()} eV are replaced by three equal ones, "
            "which may change P by 0.5% or more",
            stacklevel=2,
        )


def _feedback(cosmo: pyccl.Cosmology) -> dict[str, float]:
    """The baryonic feedback in the settings that CCL would pass to CAMB.

    Plain "mead2020" has none.
    """
    settings = (cosmo["extra_parameters"] or {}).get("camb", {})
    version = settings.get("halofit_version", "")
    if version == "mead2020":
        return {}
    asked = [name for name in settings if name.startswith("HMCode_")]
    if older := [name for name in asked if not is_feedback(name) and "feedback" not in version]:
        raise InputError(
            f"{listing(older)} is not covered: the emulator's baryonic feedback is HMcode-2020's. "
            "Give HMCode_logT_AGN in its place"
        )
    if "feedback" in version or asked:
        return {_CAMB_FEEDBACK: settings.get(_CAMB_FEEDBACK, CAMB_LOG_T_AGN)}
    return {}


class CclEmulator(pyccl.EmulatorPk):
    """Gives CCL an emulator's spectrum for any of its cosmologies."""

    def __init__(
        self,
        emulator: PowerEmulator,
        kind: Kind | None,
        others: Mapping[str, float],
        admission: Admission,
    ) -> None:
        self.emulator, self.kind, self.others = emulator, kind, others
        self._admission = admission
        self._tables: dict[Kind, WholeTable] = {}

    def __repr__(self) -> str:
        return f"to_ccl({self.emulator.describe()[0]}, kind={self.kind!r}, others={self.others})"

    def _kind_for(self, cosmo: pyccl.Cosmology) -> Kind:
        """The linear spectrum if this is the cosmology's `transfer_function`, or else the total
        one.
        """
        if getattr(cosmo, "lin_pk_emu", None) is not self:
            return self.kind or "total"
        if self.kind == "total" or (self.kind is None and cosmo.nl_pk_emu is self):
            raise InputError(
                "CCL's transfer_function must be the linear spectrum. Give it an object of its "
                'own, to_ccl(emulator, kind="linear")'
            )
        return "linear"

    def _parameters(self, cosmo: pyccl.Cosmology, kind: Kind) -> dict[str, float]:
        _check_physics(cosmo)
        by_sigma_8 = not np.isfinite(cosmo["A_s"])
        params = {
            "Omega_cdm": cosmo["Omega_c"],
            "Omega_b": cosmo["Omega_b"],
            "h": cosmo["h"],
            "n_s": cosmo["n_s"],
            **({"sigma_8": cosmo["sigma8"]} if by_sigma_8 else {"A_s": cosmo["A_s"]}),
            "m_nu": float(np.sum(cosmo["m_nu"])),
            "w_0": cosmo["w0"],
            "w_a": cosmo["wa"],
            "N_eff": cosmo["Neff"],
            "Omega_k": cosmo["Omega_k"],
            **self.others,
        }
        if kind != "linear" and (heat := _feedback(cosmo)):
            if any(map(is_feedback, params)):
                raise InputError("the feedback is set both in others and in extra_parameters")
            params |= heat
        return self._admission.admitted(params)

    def _get_pk_at_a(self, cosmo: pyccl.Cosmology, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, z = finer_k(self.emulator), 1.0 / np.asarray(a) - 1.0
        kind = self._kind_for(cosmo)
        params = self._parameters(cosmo, kind)
        return k, np.asarray(self.emulator(params, k, z, kind=kind, extend=True))

    def _get_pk2d(self, cosmo: pyccl.Cosmology) -> pyccl.Pk2D:
        kind = self._kind_for(cosmo)
        params = self._parameters(cosmo, kind)
        if kind not in self._tables:
            self._tables[kind] = WholeTable.of(self.emulator, kind)
        return pyccl.Pk2D(**self._tables[kind].for_pk2d(params))
