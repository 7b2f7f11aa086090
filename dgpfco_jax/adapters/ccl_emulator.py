"""The `pyccl.EmulatorPk` that `to_ccl` returns. Importing this needs pyccl."""

import warnings
from collections.abc import Mapping

import numpy as np
import pyccl

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.adapters.provider import Admitted, Dialect, Provider
from dgpfco_jax.cosmology.parameters import SPECIES, T_CMB, is_feedback
from dgpfco_jax.cosmology.power.kinds import Kind

# CCL's names, and ours. Its amplitude is whichever of the last two is not NaN.
_NAMES = {"Omega_c": "Omega_cdm", "w0": "w_0", "wa": "w_a", "Neff": "N_eff"}
_NAMES |= {name: name for name in ("Omega_b", "Omega_k", "h", "n_s", "m_nu")}
_NAMES |= {"A_s": "A_s", "sigma8": "sigma_8"}
# The arguments of a `Cosmology`. CCL itself applies its `baryonic_effects` to our table.
_CCL = Dialect(
    accepted=" ".join(_NAMES)
    + """ mass_split mg_parametrization transfer_function matter_power_spectrum baryonic_effects
    extra_parameters""",
    usual={"T_CMB": (T_CMB,), "T_ncdm": (0.71611,), "Omega_g": (None,)},
)
# What it passes to CAMB. Without a version it asks for HMcode-2016, which takes no temperature.
_FOR_CAMB = Dialect("kmax lmax AccuracyTarget dark_energy_model", {}, heat_suffices=False)
# A species heavier than an equal share by this much, in eV, changes P by over 0.5% (see
# benchmarks/theory.py). No normal or inverted hierarchy is so uneven.
_UNEVEN_MASS = 0.035
# Masses that differ by less than this share are equal.
_SAME_MASS = 0.01


def _check_physics(cosmo: pyccl.Cosmology) -> None:
    _CCL.refuse_unusual(cosmo.to_dict())
    gravity = cosmo.mg_parametrization
    if getattr(gravity, "mu_0", 1.0) or getattr(gravity, "sigma_0", 1.0):
        raise InputError("modified gravity is not covered: the emulator has general relativity")


def _species(cosmo: pyccl.Cosmology) -> int:
    """How many neutrinos share the mass equally; or else three."""
    masses = np.atleast_1d(cosmo["m_nu"])
    massive = masses[masses > 0]
    if massive.size in (1, 2) and np.allclose(massive, massive[0], _SAME_MASS, 0.0):
        return massive.size
    if masses.max(initial=0.0) - masses.sum() / 3.0 > _UNEVEN_MASS:
        warnings.warn(
            f"the neutrino masses {masses.round(3).tolist()} eV are replaced by three equal ones, "
            "which may change P by 0.5% or more",
            stacklevel=2,
        )
    return 3


class CclEmulator(pyccl.EmulatorPk):
    """Gives CCL an emulator's spectrum for any of its cosmologies."""

    def __init__(self, provider: Provider, kind: Kind | None, others: Mapping[str, float]) -> None:
        self._provider, self.emulator = provider, provider.emulator
        self.kind, self.others = kind, others

    def __repr__(self) -> str:
        return f"to_ccl({self.emulator.describe()[0]}, kind={self.kind!r}, others={self.others})"

    def _kind_for(self, cosmo: pyccl.Cosmology) -> Kind:
        """The linear spectrum if this is the `transfer_function`, or else the total one."""
        if getattr(cosmo, "lin_pk_emu", None) is not self:
            return self.kind or "total"
        if self.kind == "total" or (self.kind is None and cosmo.nl_pk_emu is self):
            raise InputError(
                "CCL's transfer_function must be the linear spectrum. Give it an object of its "
                'own, to_ccl(emulator, kind="linear")'
            )
        return "linear"

    def _admit(self, cosmo: pyccl.Cosmology, kind: Kind) -> Admitted:
        _check_physics(cosmo)
        params = {ours: float(np.sum(cosmo[theirs])) for theirs, ours in _NAMES.items()}
        del params["sigma_8" if np.isfinite(params["A_s"]) else "A_s"]
        params |= self.others
        for_camb = (cosmo["extra_parameters"] or {}).get("camb", {})
        unlisted = [*_CCL.unlisted(cosmo.to_dict()), *_FOR_CAMB.unlisted(for_camb)]
        self._provider.report_unused(unlisted, "it knows no such setting of CCL's")
        if kind != "linear" and (heat := self._provider.feedback(_FOR_CAMB, for_camb)):
            if any(map(is_feedback, params)):
                raise InputError("the feedback is set both in others and in extra_parameters")
            params |= heat
        return self._provider.admit(params, neutrinos=[(SPECIES, _species(cosmo))])

    def _get_pk_at_a(self, cosmo: pyccl.Cosmology, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        k, z, kind = self._provider.k.copy(), 1.0 / np.asarray(a) - 1.0, self._kind_for(cosmo)
        params = self._admit(cosmo, kind).params
        return k, np.asarray(self.emulator(params, k, z, kind=kind, extend=True))

    def _get_pk2d(self, cosmo: pyccl.Cosmology) -> pyccl.Pk2D:
        kind = self._kind_for(cosmo)
        return pyccl.Pk2D(**self._admit(cosmo, kind).whole_table(kind))
