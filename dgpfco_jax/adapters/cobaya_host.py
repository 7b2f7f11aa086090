"""The *host*: Cobaya's CAMB or CLASS, where one runs beside the emulator, as for the CMB.

Both must see one cosmology. So the emulator claims no parameter that the host takes, and reads the
cosmology back from the host: what that derives, such as H0 from theta, and what it takes by
default. A parameter that only the emulator understands must be constant, and agree with the host.
"""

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
from dgpfco_jax.adapters.provider import CAMB_LOG_T_AGN
from dgpfco_jax.cosmology.parameters import (
    FEEDBACK,
    QUANTITY_OF,
    by_quantity,
    is_feedback,
    standard,
)

# Cobaya follows CosmoMC, in which these small omegas are Ω.
COSMOMC = {"omegam": "Omega_m", "omegab": "Omega_b", "omegac": "Omega_cdm", "omeganu": "Omega_nu"}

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
_CLASS_NAMES = _CLASS_FLUID | {"ln_A_s_1e10": "ln10A_s"}
# What each host takes for a quantity that it does not derive, and is not given.
_CAMB_DEFAULTS, _CLASS_DEFAULTS = {"m_nu": 0.06}, {"omega_b": 0.0223828}
# The settings by which CAMB and CLASS choose a version of HMcode.
_HMCODE_VERSIONS = ("halofit_version", "hmcode_version")

# These quantities do not change the expansion; and these products depend on nothing else.
_PRIMORDIAL = ("amplitude", "n_s", "alpha_s")
_BACKGROUND = ("Hubble", "Omega_", "angular_diameter_distance", "comoving_radial_distance")
# The expansion rates are compared at this redshift. They, and each parameter, may differ by this
# share: enough for radiation, and for the codes' ways of turning a neutrino mass into a density.
_REDSHIFT, _RATE_RTOL, _RTOL, _ATOL = 1.0, 1e-3, 3e-3, 1e-12


def meant(name: str) -> str:
    """The standard name of a cosmological parameter of Cobaya's. Any other keeps its own."""
    return standard(COSMOMC.get(name, name)) or name


def _inputs_of(theory: Theory) -> list[str]:
    return list(theory.get_attr_list_with_helpers("input_params"))


class Host:
    """A Boltzmann code, in the model that it belongs to."""

    def __init__(self, theory: BoltzmannBase, model: Model) -> None:
        self.theory, self._model, self._is_camb = theory, model, isinstance(theory, CAMB)
        self.provides = str_to_list(getattr(theory, "provides", []))
        self._derives = _CAMB_DERIVES if self._is_camb else _CLASS_DERIVES

    @property
    def _settings(self) -> dict[str, Any]:
        """The host's `extra_args`, with those that CAMB keeps apart for P(k) and for HMcode."""
        parts = ("extra_args", "initial_power_args", "nonlin_args")
        return {n: v for part in parts for n, v in (getattr(self.theory, part, None) or {}).items()}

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
        return _CLASS_NAMES.get(own_name) or meant(own_name)

    def _underived(self, names: Iterable[str]) -> dict[str, str]:
        """Map the host's names to ours, for the quantities that the host does not derive."""
        derived = {QUANTITY_OF[ours] for ours in self._derives.values()}
        ours = {name: self._meant(name) for name in names}
        return {n: o for n, o in ours.items() if o in QUANTITY_OF and QUANTITY_OF[o] not in derived}

    def requirements(self) -> dict[str, Any]:
        """The requirements that let the emulator read the host's cosmology."""
        theirs = _inputs_of(self.theory)
        names = [*self._derives, *self._underived(theirs), *filter(is_feedback, theirs)]
        return {**dict.fromkeys(names), "Hubble": {"z": [_REDSHIFT]}}

    def cosmology(self, value_of: Callable[[str], float]) -> dict[str, float]:
        """The host's cosmology by our names. `value_of` looks up a parameter of Cobaya's."""
        settings = self._settings
        values = {ours: settings[name] for name, ours in self._underived(settings).items()}
        given = self._underived(_inputs_of(self.theory)) | self._derives
        values |= {ours: value_of(name) for name, ours in given.items()}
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
            QUANTITY_OF.get(self._meant(name)) in _PRIMORDIAL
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
            if quantity is None or (quantity in _PRIMORDIAL and not self._gives_perturbations()):
                continue
            moves_alone = self._sampled_behind([name]) - self._sampled_behind(theirs)
            if moves_alone or (quantity in _PRIMORDIAL and quantity not in has):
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

    def has_one_species(self) -> bool:
        """Whether its neutrinos' mass, if they have any, is all in one species."""
        constants = self._model.parameterization.constant_params()
        settings = {**self._settings, **constants}
        if not self._is_camb:
            return settings.get("N_ncdm") == 1 and settings.get("deg_ncdm", 1) == 1
        is_split = settings.get("neutrino_hierarchy", "degenerate") != "degenerate"
        is_one = settings.get("num_massive_neutrinos", 1) == 1 and not is_split
        return is_one and settings.get("mnu") != 0

    def feedback(self, value_of: Callable[[str], float]) -> dict[str, float]:
        """The host's log_T_AGN, if it has one. `value_of` looks up a parameter of Cobaya's."""
        settings = self._settings
        found = [value_of(name) for name in _inputs_of(self.theory) if is_feedback(name)]
        found += [value for name, value in settings.items() if is_feedback(name)]
        if any("feedback" in str(settings.get(name, "")) for name in _HMCODE_VERSIONS):
            found.append(CAMB_LOG_T_AGN)
        return {FEEDBACK: found[0]} if found else {}

    def older_feedback(self) -> list[str]:
        """The names of any HMcode-2016 feedback settings that the host has."""
        names = (*_inputs_of(self.theory), *self._settings)
        return [name for name in names if name.startswith("HMCode_") and not is_feedback(name)]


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


def host_in(model: Model) -> Host | None:
    """A model's host."""
    codes = (theory for theory in model.theory.values() if isinstance(theory, CAMB | classy))
    return next((Host(code, model) for code in codes), None)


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
