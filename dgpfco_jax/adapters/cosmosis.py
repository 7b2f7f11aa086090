"""An emulator in the place of CosmoSIS's `camb` module.

It needs nothing of CosmoSIS but its blocks. Their names have no case, and their `omega_m` is Ω_m.
"""

import functools
import math
import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, RowError, about, listing
from dgpfco_jax.adapters.provider import (
    CAMB_N_EFF,
    HELIUM,
    Admitted,
    Dialect,
    Provider,
    checked_pivot,
)
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT, Background
from dgpfco_jax.cosmology.parameters import (
    DEFAULTS,
    PIVOT,
    SPECIES,
    T_CMB,
    UNEQUAL_MASSES,
    is_mode,
    standard,
)
from dgpfco_jax.cosmology.power.emulator import PowerEmulator
from dgpfco_jax.cosmology.power.kinds import Kind
from dgpfco_jax.cosmology.theory.model import K_RANGE, MAX_REDSHIFT

# A `cosmosis.datablock.DataBlock`.
Block: TypeAlias = Any

OPTIONS = "module_options"
# The entries of an ini file's [DEFAULT], which CosmoSIS gives to every module.
_SHARED = "_cosmosis_default_section"
# The names that messages and tables spell as CosmoSIS's manual does.
_SPELT = {name.lower(): name for name in ("A_s", "S_8", "TCMB", "YHe", "logT_AGN", "A")}
_COSMOLOGY, _HALOES = "cosmological_parameters", "halo_model_parameters"
# The `camb` and `sigma8_rescale` modules scale the spectra to these, from any A_s.
_RESCALED = {"sigma_8_input": "sigma_8", "sigma8_input": "sigma_8", "s_8_input": "S8"}
# For each quantity, CosmoSIS's names and ours. The first that the block holds is taken, and
# the rest must agree with it.
_INPUTS = (
    {"h0": "h", "hubble": "H0"},
    {"ombh2": "omega_b", "omega_b": "Omega_b"},
    {"omch2": "omega_cdm", "omega_c": "Omega_cdm", "ommh2": "omega_m", "omega_m": "Omega_m"},
    {"mnu": "m_nu", "omnuh2": "omega_nu", "omega_nu": "Omega_nu"},
    _RESCALED
    | {"A_s": "A_s", "log1e10as": "ln10A_s", "a_s_1e9": "A_s", "sigma_8": "sigma_8", "S_8": "S8"},
    {"n_s": "n_s"},
    {"w": "w_0"},
    {"wa": "w_a"},
    {"nnu": "N_eff"},
    {"nrun": "alpha_s"},
    {"omega_k": "Omega_k"},
)
_UNITS = {"a_s_1e9": 1e-9}
# Two names agree to within this share; and these go as this power of the matter's density.
_RTOL, _POWER_OF_MATTER = 3e-3, {"Omega_m": 1.0, "omega_m": 1.0, "S8": 0.5}
# The defaults of CosmoSIS's `camb` module.
_DEFAULTS = DEFAULTS | {"m_nu": 0.06}
# What that module adds to the cosmology, or corrects in it.
_OUTPUTS = {
    **{"h0": "h", "hubble": "H0", "sigma_8": "sigma_8", "s_8": "S8", "omega_k": "Omega_k"},
    "a_s": "A_s",
    **{"omega_m": "Omega_m", "omega_b": "Omega_b", "omega_c": "Omega_cdm", "omega_nu": "Omega_nu"},
    **{"ommh2": "omega_m", "ombh2": "omega_b", "omch2": "omega_cdm", "omnuh2": "omega_nu"},
}
# For each of the option `power_spectra`, the sections and what they hold.
_SECTIONS: dict[str, dict[str, Kind]] = {
    "delta_tot": {"matter_power_lin": "linear", "matter_power_nl": "total"},
    "delta_nonu": {"cdm_baryon_power_lin": "linear_cb", "cdm_baryon_power_nl": "cb"},
}
# The options for the grids, under the `camb` module's names.
_GRIDS = {"zmin": 0.0, "zmax": 3.01, "nz": 150, "nk": 500}
_LAST_LOG_Z = 1100.0
_NUMERIC = ("zmin", "zmid", "zmax", "kmax")
# Ours and the `camb` module's: those that we follow; then accuracy; what else is computed, kept or
# printed; the CMB; and the history of ionisation.
_OPTIONS = Dialect(
    accepted="""
    file emulator extend pivot_scalar neutrino_hierarchy power_spectra nk kmax kmax_extrapolate
    zmin zmax nz zmid nz_mid zmin_background zmax_background nz_background n_logz zmax_logz
    *boost accurate_* high_accuracy_default dolateradtruncation k_per_logint kmin use_ppf_w
    mode nonlinear do_* want_* no_integrate_to_z_0 theta_h0_range share_nonlinear_ratio reuse_*
    feedback max_printed_errors
    lmax max_eta_k k_eta_fac lens_* min_l_logl_sampling pivot_tensor high_ell_template
    use_optical_depth include_helium_fullreion tau_* recombination_model
    """,
    usual={"use_tabulated_w": (False,), "initial": ("adiabatic",), "min_kh_nonlinear": (0.005,)},
    heat="logT_AGN",
    older={"A": 3.13, "eta": 0.603},
)
# The values in the sections of the cosmology and of the haloes, besides `_INPUTS`.
_VALUES = _OPTIONS._replace(
    accepted="omega_lambda num_massive_neutrinos tau a_lens r r_t nt n_t ntrun",
    usual={
        "TCMB": (T_CMB,),
        "YHe": (HELIUM,),
        "nrunrun": (0.0,),
        "cs2_de": (1.0,),
        "standard_neutrino_neff": (3.044, 3.046),
    },
)
# The mark that `consistency` leaves, and what it ties to the parameters that we read.
_TIED = ("consistency_module_was_used", "cosmomc_theta", "baryon_fraction", "omlamh2", "k")
# The distance modulus at 1 Mpc.
_MODULUS = 25.0
# The radius of sigma_12, in Mpc.
_SIGMA_12 = np.array([12.0])


def _say(message: str) -> None:
    print(f"dgpfco_jax: {message}", file=sys.stderr, flush=True)


def option(options: Block, name: str, default: Any) -> Any:
    """One of the module's options."""
    return options[OPTIONS, name] if options.has_value(OPTIONS, name) else default


def _section(block: Block, section: str) -> dict[str, Any]:
    keys = block.keys()
    return {_SPELT.get(name, name): block[part, name] for part, name in keys if part == section}


def _redshifts(grid: Mapping[str, Any], name: str) -> np.ndarray:
    low, high, count = grid["zmin"], grid["zmax"], grid["nz"]
    if not (0 <= low < high and isinstance(count, int) and count > 1):
        raise InputError(f"{name} need 0 ≤ zmin < zmax and a whole nz, not {low}, {high}, {count}")
    if "zmid" not in grid and "nz_mid" not in grid:
        return np.linspace(low, high, count)
    middle, below = grid.get("zmid", low), grid.get("nz_mid")
    if not (low < middle < high and isinstance(below, int) and 0 < below < count - 1):
        raise InputError(f"{name} need zmin < zmid < zmax, and a whole nz_mid below nz − 1")
    near = np.linspace(low, middle, below, endpoint=False)
    return np.append(near, np.linspace(middle, high, count - below))


def _with_early_redshifts(z: np.ndarray, options: Mapping[str, Any]) -> np.ndarray:
    """The distances' redshifts, and after them any that are evenly spaced in ln z."""
    last, count = options.get("zmax_logz", _LAST_LOG_Z), options.get("n_logz", 0)
    if count and not (isinstance(count, int) and count > 0 and last > z[-1]):
        raise InputError("the distances need a whole n_logz, and zmax_logz > zmax_background")
    return np.append(z, np.geomspace(z[-1], last, count)[1:]) if count else z


def _stated(values: Mapping[str, Any], names: Mapping[str, str]) -> list[tuple[str, str, float]]:
    """Each statement of one quantity: CosmoSIS's name, ours, and the value."""
    return [(n, names[n], _UNITS.get(n, 1.0) * float(values[n])) for n in names if n in values]


def _agrees(theirs: str, ours: str, value: float, stale: float, cosmology: Admitted) -> bool:
    """Whether a second statement of a quantity is true of the cosmology.

    Another module may have derived it with a neutrinos' density that is `stale`, as Ωh².
    """
    used = cosmology.derived
    if ours == "ln10A_s":
        return abs(value - used(ours)) <= _RTOL
    # KiDS's pipeline leaves the neutrinos out of its S_8.
    missed = used("omega_nu") - (0.0 if theirs == "s_8_input" else stale)
    factor = (1.0 - missed / used("omega_m")) ** _POWER_OF_MATTER.get(ours, 0.0)
    return any(math.isclose(value, used(ours) * one, rel_tol=_RTOL) for one in (1.0, factor))


def _ratios(
    z: np.ndarray, found: Background, horizon: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """What BAO measure. At z = 0, `rs_dv` is infinite."""
    transverse, rate = found.angular_diameter_distance * (1.0 + z), found.hubble / SPEED_OF_LIGHT
    volume = np.cbrt(z * transverse**2 / rate)
    with np.errstate(divide="ignore"):
        scaled = {"rs_dv": horizon["rdrag"] / volume} if horizon else {}
    return {"d_v": volume, "f_ap": transverse * rate, **scaled}


class CosmosisTheory:
    """Writes the linear and nonlinear matter spectra, the distances and the growth to a block."""

    def __init__(self, emulator: PowerEmulator, options: Block) -> None:
        given = self._options = _section(options, OPTIONS)
        self._provider = Provider(emulator, "total", given.get("extend", True), _say, "extend = F")
        _OPTIONS.refuse_unusual(given)
        shared = _section(options, _SHARED)
        misplaced = [name for name in (_OPTIONS.heat, *_OPTIONS.older) if name in given]
        if unlisted := [n for n in (*_OPTIONS.unlisted(given), *misplaced) if n not in shared]:
            raise InputError(f"this module has no option {listing(unlisted)}")
        astray = [name for name in given if name == _OPTIONS.heat or is_mode(name)]
        self._provider.report_unused(astray, f"give it in the values file, in {_HALOES}")
        for name in given:
            is_unbounded = name.startswith("kmax") and given[name] == np.inf
            if name.startswith(_NUMERIC) and not (is_unbounded or _OPTIONS.unlisted([name])):
                given[name] = checks.number(given[name], f"the option {name}")
        self._pivot = checked_pivot("pivot_scalar", given.get("pivot_scalar", PIVOT))
        spectra = str(given.get("power_spectra", "delta_tot")).split()
        if lacking := [name for name in spectra if name not in _SECTIONS]:
            raise InputError(f"power_spectra may hold {listing(_SECTIONS)}, not {listing(lacking)}")
        self._sections = {name: kind for one in spectra for name, kind in _SECTIONS[one].items()}
        beyond = [name for name in ("kmax", "kmax_extrapolate") if given.get(name, 0) > K_RANGE[1]]
        self._provider.report_unused(beyond, f"its spectra end at k = {K_RANGE[1]:g} /Mpc")
        grid: dict[str, Any] = _GRIDS | given
        distances = {name: given.get(f"{name}_background", grid[name]) for name in _GRIDS}
        self._k = np.geomspace(*K_RANGE, checks.whole(grid["nk"], "the option nk", 2))
        self._z = _redshifts(grid, "the spectra")
        self._distance_z = _with_early_redshifts(_redshifts(distances, "the distances"), given)
        earlier = (self._distance_z > self._z[-1]) & (self._distance_z <= MAX_REDSHIFT)
        self._growth_z = np.append(self._z, self._distance_z[earlier])
        with about("the options zmin and zmax"):  # A grid out of range is refused at the start.
            for kind in self._sections.values():
                self._provider.spectrum(kind, self._k, self._z)

    def _parameters(self, values: Mapping[str, Any], haloes: dict[str, Any]) -> dict[str, float]:
        params = {}
        for names in _INPUTS:
            usual = next(iter(names.values()))
            if stated := _stated(values, names):
                _, ours, value = stated[0]
                params[ours] = value
            elif usual in _DEFAULTS:
                params[usual] = _DEFAULTS[usual]
            else:
                raise InputError(f"{_COSMOLOGY} lacks {' or '.join(names)}")
        # A suite's parameters that are not cosmological, such as those of its own feedback; and
        # the amplitudes of the consensus's error.
        emulator = self._provider.emulator
        for name in (name for name in (*emulator.names, *emulator.modes) if not standard(name)):
            if (theirs := _SPELT.get(name.lower(), name.lower())) in haloes:
                params[name] = float(haloes.pop(theirs))
        read = {
            *(name for names in _INPUTS for name in names),
            *(_TIED if _TIED[0] in values else ()),
        }
        unused = [name for name in _VALUES.unlisted(values) if name not in read]
        unused += [name for name in (_VALUES.heat, *_VALUES.older) if name in values]
        unused += [name for name in haloes if name not in (_VALUES.heat, *_VALUES.older)]
        self._provider.report_unused(unused, "sample such a value only if another module reads it")
        version = {name: self._options.get(name, "") for name in _VALUES.versions}
        feedback = self._provider.feedback(_VALUES, haloes | version)
        if feedback and _VALUES.heat not in haloes:
            raise InputError(f"halofit_version asks for feedback, but {_HALOES} lacks logT_AGN")
        return params | feedback

    def _check(self, values: Mapping[str, Any], cosmology: Admitted) -> None:
        """Refuse the values that say otherwise than the cosmology that was taken from them."""
        _VALUES.refuse_unusual(values)
        used = cosmology.derived
        counted = values.get("omnuh2", used("omega_nu"))
        for names in _INPUTS:
            stated = _stated(values, names)
            if "omega_m" in names and "omega_lambda" in values:
                matter = 1.0 - values["omega_lambda"] - used("Omega_k")
                stated.append(("omega_lambda", "Omega_m", matter))
            for theirs, ours, value in stated[1:]:
                if _agrees(theirs, ours, value, counted, cosmology):
                    continue
                is_rescaled = stated[0][0] in _RESCALED and ours in ("A_s", "ln10A_s")
                if "mnu" not in names and not is_rescaled:
                    raise InputError(
                        f"{_COSMOLOGY} holds both {stated[0][0]} and {theirs}, by which {ours} is "
                        f"{used(ours):.4g} and {value:.4g}; give only one"
                    )
                # The `camb` module too goes on.
                self._provider.report_unused([theirs], f"it disagrees with {stated[0][0]}")
        self._provider.doubt_helium(values.get("YHe"), cosmology)
        if not self._species(values) and used("m_nu"):
            self._provider.say_once("species", UNEQUAL_MASSES)

    def _species(self, values: Mapping[str, Any]) -> int:
        """How many neutrinos share the mass equally; or none."""
        hierarchy = str(self._options.get("neutrino_hierarchy", "degenerate"))
        is_split = hierarchy.lower() != "degenerate"
        return 0 if is_split or (count := values.get(SPECIES, 1)) not in (1, 2, 3) else count

    def _horizon(self, cosmology: Admitted) -> dict[str, float]:
        """The sound horizon's entries. A user's own theory may reach beyond their ranges."""
        try:
            found = cosmology.horizon
        except RowError as error:
            self._provider.say_once("horizon", f"{error.fact}, so that is not written")
            return {}
        distance = cosmology.comoving_distance(found["zstar"]).item()
        in_gigaparsecs = 0.1 * found["rstar"] / found["thetastar"]
        return found | {"rs_zdrag": found["rdrag"], "chistar": distance, "dastar": in_gigaparsecs}

    def _write_background(self, block: Block, cosmology: Admitted) -> None:
        z = self._distance_z
        found, horizon = cosmology.background(z), self._horizon(cosmology)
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
            **_ratios(z, found, horizon),
            **horizon,
        }
        for name, values in distances.items():
            block["distances", name] = values

    def _write_growth(self, block: Block, cosmology: Admitted) -> None:
        z = self._growth_z
        found, growth = cosmology.background(z), cosmology.growth(z)
        entries = {"z": z, "a": 1.0 / (1.0 + z), "d_z": found.growth, "f_z": growth.f}
        entries |= {"sigma_8": growth.sigma_8, "fsigma_8": growth.f_sigma_8}
        # Unlike the distances', this H is in km/s/Mpc.
        entries |= {"h": found.hubble, "da": found.angular_diameter_distance}
        for name, values in (entries | _ratios(z, found, self._horizon(cosmology))).items():
            block["growth_parameters", name] = values

    def execute(self, block: Block) -> int:
        """CosmoSIS's status: zero, or one for a point that is out of range and so is rejected."""
        values, keys = _section(block, _COSMOLOGY), block.keys()
        if astray := [name for section, name in keys if section != _HALOES and is_mode(name)]:
            raise InputError(f"{listing(astray)} must be in the section {_HALOES}")
        params = self._parameters(values, _section(block, _HALOES))
        neutrinos = {SPECIES: self._species(values) or 3, "N_eff": values.get("nnu", CAMB_N_EFF)}
        admit = functools.partial(self._provider.admit, params, self._pivot, neutrinos.items())
        if (cosmology := self._provider.unless_rejected(admit)) is None:
            return 1
        self._check(values, cosmology)
        if block.has_value("redshift_as_parameter", "z"):
            self._provider.report_unused(["redshift_as_parameter"], "set zmin, zmax and nz")
        outputs = {theirs: cosmology.derived(ours) for theirs, ours in _OUTPUTS.items()}
        outputs["omega_lambda"] = 1.0 - outputs["omega_m"] - outputs["omega_k"]
        outputs["sigma_12"] = cosmology.sphere_sds("linear", np.zeros(1), _SIGMA_12).item()
        for name, value in outputs.items():
            old = values.get(_SPELT.get(name, name), math.nan)
            # A block refuses a float in the place of an integer.
            if isinstance(old, float) and not math.isclose(old, value):
                block[_COSMOLOGY, name] = value
        h = outputs["h0"]
        for section, kind in self._sections.items():
            power = np.ascontiguousarray(cosmology.power(kind, self._k, self._z)) * h**3
            block.put_grid(section, "z", self._z, "k_h", self._k / h, "p_k", power)
        self._write_background(block, cosmology)
        self._write_growth(block, cosmology)
        return 0
