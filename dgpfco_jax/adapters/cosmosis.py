"""An emulator in the place of CosmoSIS's `camb` module.

It needs nothing of CosmoSIS but its blocks. Their names have no case, and their `omega_m` is Ω_m.
"""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.adapters.provider import THREE_NEUTRINOS, Admitted, Provider
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT
from dgpfco_jax.cosmology.parameters import DEFAULTS, FEEDBACK, T_CMB, standard
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.ranges import has_value
from dgpfco_jax.cosmology.theory.model import K_RANGE

# A `cosmosis.datablock.DataBlock`.
Block: TypeAlias = Any

OPTIONS = "module_options"
_COSMOLOGY, _HALOES = "cosmological_parameters", "halo_model_parameters"
# For each quantity, CosmoSIS's names and ours. The first that the block holds is taken.
_INPUTS = (
    {"h0": "h", "hubble": "H0"},
    {"ombh2": "omega_b", "omega_b": "Omega_b"},
    {"omch2": "omega_cdm", "omega_c": "Omega_cdm", "ommh2": "omega_m", "omega_m": "Omega_m"},
    {"mnu": "m_nu", "omnuh2": "omega_nu", "omega_nu": "Omega_nu"},
    {"a_s": "A_s", "log1e10as": "ln10A_s", "sigma_8": "sigma_8", "s_8": "S8"}
    | {"sigma_8_input": "sigma_8", "sigma8_input": "sigma_8", "s_8_input": "S8"},
    {"n_s": "n_s"},
    {"w": "w_0"},
    {"wa": "w_a"},
    {"nnu": "N_eff"},
    {"nrun": "alpha_s"},
    {"omega_k": "Omega_k"},
)
# The defaults of CosmoSIS's `camb` module.
_DEFAULTS = DEFAULTS | {"m_nu": 0.06}
# What that module adds to the cosmology, where the block lacks it.
_OUTPUTS = {
    **{"h0": "h", "hubble": "H0", "sigma_8": "sigma_8", "s_8": "S8", "omega_k": "Omega_k"},
    **{"omega_m": "Omega_m", "omega_b": "Omega_b", "omega_c": "Omega_cdm", "omega_nu": "Omega_nu"},
    **{"ommh2": "omega_m", "ombh2": "omega_b", "omch2": "omega_cdm", "omnuh2": "omega_nu"},
}
_SECTIONS: dict[str, Kind] = {"matter_power_lin": "linear", "matter_power_nl": "total"}
# The options for the grids, under the `camb` module's names.
_GRIDS = {"zmin": 0.0, "zmax": 3.01, "nz": 150, "nk": 500}
# The distance modulus at 1 Mpc.
_MODULUS = 25.0


def _say(message: str) -> None:
    print(f"dgpfco_jax: {message}", file=sys.stderr, flush=True)


def option(options: Block, name: str, default: Any) -> Any:
    """One of the module's options."""
    return options[OPTIONS, name] if options.has_value(OPTIONS, name) else default


def _redshifts(grid: Mapping[str, Any], name: str) -> np.ndarray:
    low, high, count = grid["zmin"], grid["zmax"], grid["nz"]
    if not (0 <= low < high and isinstance(count, int) and count > 1):
        raise InputError(f"{name} need 0 ≤ zmin < zmax and a whole nz, not {low}, {high}, {count}")
    return np.linspace(low, high, count)


class CosmosisTheory:
    """Writes the linear and nonlinear matter spectra, the distances and the growth to a block."""

    def __init__(self, emulator: PowerEmulator, options: Block) -> None:
        extend = option(options, "extend", True)
        self._provider = Provider(emulator, "total", extend, _say, "extend = F")
        self._is_gravity_alone = option(options, "halofit_version", "") == "mead2020"
        grid = {name: option(options, name, default) for name, default in _GRIDS.items()}
        distances = {name: option(options, f"{name}_background", v) for name, v in grid.items()}
        self._k, self._z = np.geomspace(*K_RANGE, grid["nk"]), _redshifts(grid, "the spectra")
        self._distance_z = _redshifts(distances, "the distances")
        for kind in _SECTIONS.values():  # A grid that is out of range is refused at the start.
            self._provider.spectrum(kind, self._k, self._z)

    def _check(self, block: Block) -> None:
        """Refuse settings that would be ignored, and warn that the neutrinos have equal masses."""

        def value(name: str, default: float) -> float:
            return block[_COSMOLOGY, name] if block.has_value(_COSMOLOGY, name) else default

        if block.has_value(_COSMOLOGY, "a_s") and block.has_value(_COSMOLOGY, "sigma_8"):
            raise InputError(f"{_COSMOLOGY} holds both A_s and sigma_8; give only one")
        if not has_value(value("tcmb", T_CMB), T_CMB):
            raise InputError(f"TCMB is not covered: the emulator has {T_CMB}")
        if block.has_value(_HALOES, "a") and not block.has_value(_HALOES, "logt_agn"):
            raise InputError(f"{_HALOES}/A is HMcode-2016's feedback; give logT_AGN in its place")
        if value("num_massive_neutrinos", 1) == 1 and value("mnu", _DEFAULTS["m_nu"]):
            self._provider.say_once("species", f"{THREE_NEUTRINOS} set num_massive_neutrinos = 3")

    def _parameters(self, block: Block) -> dict[str, float]:
        params = {}
        for names in _INPUTS:
            usual = next(iter(names.values()))
            if theirs := next((name for name in names if block.has_value(_COSMOLOGY, name)), None):
                params[names[theirs]] = float(block[_COSMOLOGY, theirs])
            elif usual in _DEFAULTS:
                params[usual] = _DEFAULTS[usual]
            else:
                raise InputError(f"{_COSMOLOGY} lacks {' or '.join(names)}")
        if block.has_value(_HALOES, "logt_agn") and not self._is_gravity_alone:
            params[FEEDBACK] = float(block[_HALOES, "logt_agn"])
        # A suite's parameters that are not cosmological, such as those of its own feedback.
        for name in (name for name in self._provider.emulator.names if not standard(name)):
            if block.has_value(_HALOES, name):
                params[name] = float(block[_HALOES, name])
        return params

    def _write_background(self, block: Block, cosmology: Admitted) -> None:
        z = self._distance_z
        found = cosmology.background(z)
        luminosity = found.angular_diameter_distance * (1.0 + z) ** 2
        with np.errstate(divide="ignore"):  # CosmoSIS too has −∞ at z = 0.
            modulus = 5.0 * np.log10(luminosity) + _MODULUS
        distances = {
            "nz": z.size,
            "z": z,
            "a": 1.0 / (1.0 + z),
            "d_c": found.comoving_distance,
            "d_m": found.angular_diameter_distance * (1.0 + z),
            "d_a": found.angular_diameter_distance,
            "d_l": luminosity,
            "mu": modulus,
            "h": found.hubble / SPEED_OF_LIGHT,
        }
        for name, values in distances.items():
            block["distances", name] = values
        for name, values in {"z": z, "a": distances["a"], "d_z": found.growth}.items():
            block["growth_parameters", name] = values

    def execute(self, block: Block) -> int:
        """CosmoSIS's status: zero, or one for a point that is out of range and so is rejected."""
        self._check(block)
        cosmology = self._provider.admit_or_reject(self._parameters(block))
        if cosmology is None:
            return 1
        outputs = {theirs: cosmology.derived(ours) for theirs, ours in _OUTPUTS.items()}
        outputs["omega_lambda"] = 1.0 - outputs["omega_m"] - outputs["omega_k"]
        for name, value in outputs.items():
            if not block.has_value(_COSMOLOGY, name):
                block[_COSMOLOGY, name] = value
        h = outputs["h0"]
        for section, kind in _SECTIONS.items():
            power = np.ascontiguousarray(cosmology.power(kind, self._k, self._z)) * h**3
            block.put_grid(section, "z", self._z, "k_h", self._k / h, "p_k", power)
        self._write_background(block, cosmology)
        return 0
