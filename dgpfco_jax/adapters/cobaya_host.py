"""The *host*: Cobaya's CAMB or CLASS, where one runs beside the emulator, as for the CMB.

Both must see one cosmology. So the emulator claims no parameter that the host takes, and reads the
cosmology back from the host: what that derives, such as H0 from theta, and what it takes by
default. A parameter that only the emulator understands must be constant, and agree with the host.
Any other parameter or option of the host's must be on one of the lists here.
"""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.theories.camb import CAMB
from cobaya.theories.classy import classy
from cobaya.theories.cosmo.boltzmannbase import BoltzmannBase
from cobaya.theory import Provider, Theory
from cobaya.tools import str_to_list

from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.adapters.provider import HELIUM, Dialect, checked_pivot
from dgpfco_jax.cosmology.parameters import (
    COSMOMC,
    PIVOT,
    QUANTITY_OF,
    T_CMB,
    by_quantity,
    class_species,
    standard,
)

# What each host derives, whatever it was given; and our name for it.
_CAMB_DERIVES = {"H0": "H0", "ombh2": "omega_b", "omch2": "omega_cdm"}
_CAMB_DERIVES |= {"omk": "Omega_k", "N_eff": "N_eff"}
_CLASS_DERIVES = {"H0": "H0", "Omega_m": "Omega_m", "m_ncdm_tot": "m_nu", "Neff": "N_eff"}
# The names that CLASS reads. It reads its fluid's only if one of `_CLASS_FLUID_ON` is set.
_CLASS_TAKES = (
    *("h", "H0", "omega_b", "Omega_b", "omega_cdm", "Omega_cdm", "omega_m", "Omega_m", "Omega_k"),
    *("A_s", "sigma8", "S8", "n_s", "alpha_s", "log10T_heat_hmcode"),
)
_CLASS_FLUID = {"w0_fld": "w_0", "wa_fld": "w_a"}
_CLASS_FLUID_ON = ("Omega_Lambda", "Omega_fld")
_NAMES = _CLASS_FLUID | {"ln_A_s_1e10": "ln10A_s", "omnuh2_active": "omega_nu"}
# What each host takes for a quantity that it does not derive, and is not given. CLASS keeps its
# default Ω_b, and not Ω_b·h², when it is given another h.
_CAMB_DEFAULTS, _CLASS_DEFAULTS = {"m_nu": 0.06}, {"Omega_b": 0.0223828 / 0.6781**2}

# Besides the cosmological parameters, in this order: what we follow; accuracy; what is computed
# and printed; tensors and the CMB's lensing; and the history of ionisation.
_CAMB = Dialect(
    accepted="""
    pivot_scalar cosmomc_theta thetastar theta_H0_range setter_H0 num_massive_neutrinos
    neutrino_hierarchy num_nu_massive num_nu_massless m_wdm
    *Boost Accura* Transfer.* DoLateRadTruncation MassiveNuMethod Evolve_* k_* kmax max_eta_k*
    Want* lmax min_l* max_l* Log_lvalues use_cl_spline_template redshifts z_outputs Source* silent
    r nt ntrun pivot_tensor parameterization Alens lens_* DoLensing nonlinear OutputNormalization
    tau *zrei reion* recomb* recfast_* bbn_predictor
    """,
    usual={
        "external_primordial_pk": (False,),
        "use_non_linear_ratio": (False,),
        "initial_power_model": ("InitialPowerLaw", None),
        "non_linear_model": ("Halofit", None),
        "dark_energy_model": ("fluid", "ppf", "DarkEnergyFluid", "DarkEnergyPPF", None),
        "scalar_initial_condition": ("initial_adiabatic", 1),
        "TCMB": (T_CMB,),
        "YHe": (HELIUM, None),
        "nrunrun": (0.0,),
        "cs2": (1.0,),
        "use_tabulated_w": (False,),
        "wde_a_array": (None,),
        "wde_w_array": (None,),
        "meffsterile": (0.0,),
        "omwdmh2": (0.0,),  # Warm dark matter. Without any, its mass m_wdm does nothing.
        "standard_neutrino_neff": (3.044, 3.046),
        "share_delta_neff": (False,),
        "HMCode_wiggle_max_fnu": (0.01,),
        "Do21cm": (False,),
    },
)
_CLASS = Dialect(
    accepted="""
    k_pivot 100*theta_s theta_s_100 N_ur omega_ur N_ncdm m_ncdm omega_ncdm deg_ncdm Omega_Lambda
    Omega_fld use_ppf gauge
    tol_* *_tol_* *_trigger_tau_* *_approximation *_sampling* k_step_* *_stepsize k_min_* k_max_*
    *k_per_decade* k_bao_* l_* delta_l_max hyper_* q_* start_* *neglect_* *evolver hierarchy *_Nloga
    a_ini_* thermo_* c_gamma_k_H_square_max *quadrature_strategy *maximum_q *_momentum_bins
    halofit_* pk_eq* hmcode_m* nonlinear_min_k_max n_hmcode_tables *_for_sigtab *_for_growtab
    *_for_p1h_integral extrapolation_method z_infinity nk_wiggle
    output modes *P_k_max_* z_pk z_max_pk *_verbose write_* selection* number_count_* non_diagonal
    dNdz_* sd_* *_nowiggle temperature_contributions *_isw_redshift compute_damping_scale
    k_output_values extra_metric_transfer_functions root overwrite_root headers format *_path
    r n_t alpha_t tensor_method *lensing* num_mu_minus_lmax lcmb_* A_L want_lcmb_full_limber
    tau_reio z_reio *reio_* reionization_* many_tanh_* recombination recfast_* sBBN_file
    """,
    usual={
        **dict.fromkeys(("P_k_ini type", "Pk_ini_type"), ("analytic_Pk",)),
        **dict.fromkeys(("feedback model", "feedback_model"), ("emu_dmonly",)),
        **dict.fromkeys(("ksi_ncdm", "use_ncdm_psd_files", "Omega_scf", "Omega_EDE"), (0.0,)),
        **dict.fromkeys(("Omega_dcdmdr", "omega_dcdmdr", "Gamma_dcdm"), (0.0,)),
        **dict.fromkeys(("Omega_idm", "omega_idm", "f_idm", "N_idr", "xi_idr"), (0.0,)),
        **dict.fromkeys(("DM_annihilation_efficiency", "DM_decay_fraction"), (0.0,)),
        **dict.fromkeys(("PBH_evaporation_fraction", "PBH_accretion_fraction"), (0.0,)),
        **dict.fromkeys(("ceff2_ur", "cvis2_ur"), (1 / 3,)),
        "varying_fundamental_constants": ("none",),
        "c_gamma_over_c_fld": (0.4,),
        "ic": ("ad",),
        "T_cmb": (T_CMB,),
        "T_ncdm": (slice(0.713, 0.717),),  # From instant decoupling to N_eff = 3.046.
        "YHe": (HELIUM, "BBN"),
        "cs2_fld": (1.0,),
        "fluid_equation_of_state": ("CLP",),
    },
    versions=("non_linear", "non linear", "HMcode_version", "hmcode version", "hmcode_version"),
    heat="log10T_heat_hmcode",
    older={"c_min": 3.13, "eta_0": 0.603},
)
# Options of Cobaya's own, by which another component replaces a part of CAMB.
_REPLACEMENTS = ("external_primordial_pk", "use_non_linear_ratio")
# With any of these, the host fails or crashes unless something asks it for the perturbations.
_CAMB_NEEDS_TRANSFERS = (
    *("sigma8", "kmax", "k_per_logint", "redshifts"),
    *("accurate_massive_neutrino_transfers", "silent"),
)
_CLASS_NEEDS_TRANSFERS = (
    *("P_k_max_h/Mpc", "P_k_max_1/Mpc", "z_pk", "z_max_pk", "gauge", "ic", "modes", "pk_eq"),
    *("HMcode_version", "hmcode version", "feedback_model", "feedback model", "c_min", "eta_0"),
    *("log10T_heat_hmcode", "halofit_min_k_max", "hmcode_min_k_max", "extrapolation_method"),
    *("z_infinity", "nk_wiggle"),
)
# What stands for the value of a parameter that is not constant.
_VARIED = "(varied)"

# These quantities do not change the expansion; and these products depend on nothing else.
PRIMORDIAL = ("amplitude", "n_s", "alpha_s")
_BACKGROUND = ("Hubble", "Omega_", "angular_diameter_distance", "comoving_radial_distance")
# The expansion rates are compared at this redshift. They, and each parameter, may differ by this
# share: enough for radiation, and for the codes' ways of turning a neutrino mass into a density.
_REDSHIFT, _RATE_RTOL, _RTOL, _ATOL = 1.0, 1e-3, 3e-3, 1e-12


def meant(name: str) -> str:
    """The standard name of a cosmological parameter of Cobaya's. Any other keeps its own."""
    return standard(COSMOMC.get(name, name)) or name


def _inputs_of(theory: Theory) -> list[str]:
    """The parameters that it takes from the sampler, or requires of other components."""
    parts = (theory, *getattr(theory, "_helpers", {}).values())
    required = [name for part in parts for name in str_to_list(getattr(part, "requires", []))]
    return [*theory.get_attr_list_with_helpers("input_params"), *required]


class Host:
    """A Boltzmann code in its model, and those of its settings that the user calls harmless."""

    def __init__(self, theory: BoltzmannBase, model: Model, harmless: Iterable[str] = ()) -> None:
        self.theory, self._model, self._is_camb = theory, model, isinstance(theory, CAMB)
        self.provides = str_to_list(getattr(theory, "provides", []))
        self._derives = _CAMB_DERIVES if self._is_camb else _CLASS_DERIVES
        self.dialect = _CAMB if self._is_camb else _CLASS
        self._pivot = "pivot_scalar" if self._is_camb else "k_pivot"
        followed = {self.dialect.heat, *self.dialect.versions}
        self._harmless = {theory.translate_param(name) for name in harmless} - followed
        # Cobaya deletes CLASS's at the first point, if it is asked for the background alone.
        self._versions = {n: v for n, v in theory.extra_args.items() if n in self.dialect.versions}

    @property
    def _settings(self) -> dict[str, Any]:
        """The host's `extra_args`, with those that CAMB keeps apart for P(k) and for HMcode."""
        parts = ("extra_args", "initial_power_args", "nonlin_args")
        found = [self._versions, *(getattr(self.theory, part, None) or {} for part in parts)]
        return {name: value for part in found for name, value in part.items()}

    def _read_at_each_point(self) -> list[str]:
        """Those of its parameters that are the pivot, the feedback or the helium fraction."""
        names = self._pivot, self.dialect.heat, "YHe"
        return [n for n in _inputs_of(self.theory) if self.theory.translate_param(n) in names]

    def settings(self, value_of: Callable[[str], float] | None = None) -> dict[str, Any]:
        """Its options and parameters. `value_of` gives those that are read at each point."""
        constants, inputs = self._model.parameterization.constant_params(), _inputs_of(self.theory)
        found = {name: getattr(self.theory, name, False) for name in _REPLACEMENTS if self._is_camb}
        found |= {self.theory.translate_param(n): constants.get(n, _VARIED) for n in inputs}
        if value_of is not None:
            found |= {
                self.theory.translate_param(n): value_of(n) for n in self._read_at_each_point()
            }
        return found | self._settings

    def is_set(self, name: str) -> bool:
        """Whether it is given an option or a parameter, by Cobaya's name or its own."""
        return self.theory.translate_param(name) in self.settings()

    def heeded(self, value_of: Callable[[str], float] | None = None) -> dict[str, Any]:
        """Its settings, without the harmless ones."""
        return {n: v for n, v in self.settings(value_of).items() if n not in self._harmless}

    def check_settings(self) -> None:
        """Refuse what would change the host's spectra and not ours."""
        settings = self.heeded()
        if settings.get("YHe") is _VARIED:  # It is checked at each point.
            del settings["YHe"]
        self.dialect.refuse_unusual(settings)
        if unlisted := [
            n for n in self.dialect.unlisted(settings) if self._meant(n) not in QUANTITY_OF
        ]:
            raise InputError(
                f"{self.theory} is given {listing(unlisted)}, which the emulator cannot follow. If "
                "that leaves the matter spectrum as it is, list it in our option harmless"
            )

    def pivot(self, value_of: Callable[[str], float]) -> float:
        """The k, in 1/Mpc, at which it states A_s and n_s."""
        return checked_pivot(self._pivot, self.settings(value_of).get(self._pivot, PIVOT))

    def takes(self, name: str) -> bool:
        """Whether it understands a parameter."""
        if self._is_camb:
            parts = [part for n, part in self._model.theory.items() if n.startswith("camb.")]
            return any(name in part.get_can_support_params() for part in (self.theory, *parts))
        own_name = self.theory.translate_param(name)
        if own_name not in _CLASS_FLUID:
            return own_name in _CLASS_TAKES and self._is_given(name)
        settings = {*self._settings, *self._model.input_params}
        return not settings.isdisjoint(_CLASS_FLUID_ON) and self._is_given(name)

    def _is_given(self, name: str) -> bool:
        """Whether the host receives a parameter.

        If the user lists `input_params`, it gets no others.
        """
        listed = self.theory.input_params
        return not isinstance(listed, list | tuple) or not listed or name in listed

    def _meant(self, name: str) -> str:
        own_name = self.theory.translate_param(name)
        return _NAMES.get(own_name) or meant(own_name)

    def _underived(self, names: Iterable[str]) -> dict[str, str]:
        """Map the host's names to ours, for the quantities that the host does not derive."""
        derived = {QUANTITY_OF[ours] for ours in self._derives.values()}
        ours = {name: self._meant(name) for name in names}
        return {n: o for n, o in ours.items() if o in QUANTITY_OF and QUANTITY_OF[o] not in derived}

    def requirements(self) -> dict[str, Any]:
        """The requirements that let the emulator read the host's cosmology."""
        theirs = _inputs_of(self.theory)
        names = [*self._derives, *self._underived(theirs), *self._read_at_each_point()]
        wanted, settings = {**dict.fromkeys(names), "Hubble": {"z": [_REDSHIFT]}}, self.settings()
        needy = _CAMB_NEEDS_TRANSFERS if self._is_camb else _CLASS_NEEDS_TRANSFERS
        if settings.get("WantTransfer", settings.keys() & needy):
            wanted["sigma8_z"] = {"z": [0.0]}
        return wanted

    def cosmology(self, value_of: Callable[[str], float]) -> dict[str, float]:
        """The host's cosmology by our names. `value_of` looks up a parameter of Cobaya's."""
        settings = self._settings
        values = {ours: settings[name] for name, ours in self._underived(settings).items()}
        given = self._underived(_inputs_of(self.theory)) | self._derives
        values |= {ours: value_of(name) for name, ours in given.items()}
        values = {name: value for name, value in values.items() if value is not None}
        stated = by_quantity(values)
        defaults = _CAMB_DEFAULTS if self._is_camb else _CLASS_DEFAULTS
        return values | {n: v for n, v in defaults.items() if QUANTITY_OF[n] not in stated}

    def _sampled_behind(self, names: Iterable[str]) -> set[str]:
        """The sampled parameters that some inputs depend on."""
        moves = self._model.parameterization.sampled_input_dependence()
        return {one for one, inputs in moves.items() if not {one, *inputs}.isdisjoint(names)}

    def _gives_perturbations(self) -> bool:
        wanted = [*self.theory.requested(), *self.theory.output_params]
        names = [name[0] if isinstance(name, tuple) else name for name in wanted]
        products = {*self.theory.get_can_provide(), *self.theory.get_can_provide_methods()}
        return any(
            QUANTITY_OF.get(self._meant(name)) in PRIMORDIAL
            or (name in products and not name.startswith(_BACKGROUND))
            for name in names
        )

    def check_inputs(self, ours: Iterable[str]) -> None:
        """Refuse a run that samples a parameter which the emulator would see, and the host not."""
        theirs = _inputs_of(self.theory)
        has = {QUANTITY_OF.get(self._meant(name)) for name in (*theirs, *self._settings)}
        unseen = []
        for name in ours:
            quantity = QUANTITY_OF.get(meant(name))
            if quantity is None or (quantity in PRIMORDIAL and not self._gives_perturbations()):
                continue
            moves_alone = self._sampled_behind([name]) - self._sampled_behind(theirs)
            if moves_alone or (quantity in PRIMORDIAL and quantity not in has):
                unseen.append(name)
        if unseen:
            raise InputError(
                f"{self.theory} does not take {listing(unseen)}, and so would compute another "
                f"cosmology than the emulator. {self._cure()}"
            )

    def _cure(self) -> str:
        example = (
            'omegam with drop: true, and omch2: "lambda omegam, H0, ombh2, mnu: omegam * (H0 / 100)'
            '**2 - ombh2 - mnu / 93.14"'
            if self._is_camb
            else "m_ncdm with N_ncdm and N_ur for mnu, or Omega_Lambda: 0 beside w and wa"
        )
        return f"Give the cosmology in {self.theory}'s own parameters, such as {example}"

    def check_agreement(
        self, provider: Provider, ours: Mapping[str, float], used: Callable[[str], float]
    ) -> None:
        """Raise unless our inputs and the host's expansion rate match the cosmology `used`."""
        for name, value in ours.items():
            if meant(name) in QUANTITY_OF and not np.isclose(value, used(name), _RTOL, _ATOL):
                raise InputError(
                    f"{name} = {value:g}, but {self.theory} does not take that, and has "
                    f"{used(name):g}. {self._cure()}"
                )
        matter, curvature, w_0, w_a = map(used, ("Omega_m", "Omega_k", "w_0", "w_a"))
        stretch = 1.0 + _REDSHIFT
        dark = stretch ** (3.0 * (1.0 + w_0 + w_a)) * np.exp(-3.0 * w_a * _REDSHIFT / stretch)
        squared = matter * stretch**3 + curvature * stretch**2 + (1.0 - matter - curvature) * dark
        expected, found = used("H0") * np.sqrt(squared), provider.get_Hubble([_REDSHIFT])[0]
        if not np.isclose(found, expected, _RATE_RTOL):
            raise InputError(
                f"{self.theory} has H(z = {_REDSHIFT:g}) = {found:.5g}, and the emulator's "
                f"cosmology {expected:.5g}: their dark energy or other contents differ. "
                f"{self._cure()}"
            )

    def massive_species(self) -> int:
        """How many neutrinos share its mass equally: three if it has none, and none if unequal."""
        settings = self.settings()
        if not self._is_camb:
            return class_species(settings)
        if settings.get("mnu") == 0:
            return 3
        is_split = settings.get("neutrino_hierarchy", "degenerate") not in ("degenerate", 3)
        species = settings.get("num_massive_neutrinos", 1)
        return 0 if is_split or species not in (1, 2, 3) else species

    def ask_for(self, product: str, options: Mapping[str, Any]) -> dict[str, Any]:
        """Have it compute spectra that we lack. Returns what we must then require of it.

        Cobaya gives each product one provider, so the host is told directly. Only a requirement
        that is new to Cobaya makes it ask the host what that needs in turn.
        """
        self.theory.must_provide(**{product: copy.deepcopy(dict(options))})
        return {"sigma8_z": {"z": [0.0], "for": repr(options)}}


def model_being_built() -> Model | None:
    """The model that a component is being put in.

    Cobaya shows a component its model only after it has handed out the parameters, which is too
    late. So the model is found among the callers. Should that fail, `refuse_other_codes` ends any
    run that would be wrong.
    """
    frame = inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), Model):
        frame = frame.f_back
    return None if frame is None else frame.f_locals["self"]


def host_in(model: Model, harmless: Iterable[str]) -> Host | None:
    """A model's host."""
    codes = (theory for theory in model.theory.values() if isinstance(theory, CAMB | classy))
    return next((Host(code, model, harmless) for code in codes), None)


def refuse_other_codes(model: Model, emulator: Theory, host: Host | None) -> None:
    """Refuse a Boltzmann code, other than the host, that lacks a parameter of the cosmology."""
    given = [*emulator.input_params, *([] if host is None else _inputs_of(host.theory))]
    for theory in model.theory.values():
        if isinstance(theory, BoltzmannBase) and (host is None or theory is not host.theory):
            lacking = [n for n in given if meant(n) in QUANTITY_OF and n not in _inputs_of(theory)]
            if lacking:
                raise InputError(
                    f"{theory} does not receive {listing(lacking)}, and so would compute another "
                    "cosmology than the emulator. List them in its option input_params"
                )
