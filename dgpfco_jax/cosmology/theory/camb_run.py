"""One run of CAMB (Lewis, Challinor and Lasenby 2000), with HMcode-2020 (Mead et al. 2021).

Solving for the transfer functions is what costs. So each run is then given several primordial
spectra, its *variants*, which cost little.
"""

import contextlib
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology.conventions import N_EFF, PIVOT, T_CMB, Cosmology
from dgpfco_jax.cosmology.theory.grid import REDSHIFTS, X

# Any A_s will do for finding the one that gives a wanted sigma_8.
_TRIAL_A_S = 2e-9
# CAMB 2's default for a global setting, which pyccl lowers.
_ACCURACY_TARGET = 1


class CambRun(NamedTuple):
    """What one run gives on the theory's grid. All are NaN beyond the k that it reached.

    Attributes:
        log_transfer: log10 of the linear P_cb in Mpc³, over the primordial spectrum.
        neutrinos: the neutrinos' transfer function over that of cold matter and baryons.
        log_boost: log10 of HMcode's total matter spectrum over the linear one.
        A_s, sigma_8: the amplitudes of each variant.
        log_feedback: log10 of HMcode's spectrum with baryons over that without, if asked for.
    """

    log_transfer: Float[np.ndarray, "redshift point"]
    neutrinos: Float[np.ndarray, "redshift point"]
    log_boost: Float[np.ndarray, "variant redshift point"]
    A_s: Float[np.ndarray, " variant"]
    sigma_8: Float[np.ndarray, " variant"]
    log_feedback: Float[np.ndarray, "heated redshift point"]


def import_camb() -> ModuleType:
    """CAMB, which is an optional extra."""
    try:
        import camb
    except ImportError as error:
        raise ImportError(
            "building theory for a new parameter space needs CAMB: pip install camb"
        ) from error
    return camb


@contextlib.contextmanager
def _default_accuracy() -> Iterator[None]:
    config = import_camb().config
    before = config.AccuracyTarget
    config.AccuracyTarget = _ACCURACY_TARGET
    try:
        yield
    finally:
        config.AccuracyTarget = before


def settings(cosmology: Cosmology, redshifts: Sequence[float], k_max: float) -> Any:
    """CAMB's parameters for one cosmology, at its default accuracy and with a trial amplitude."""
    camb = import_camb()
    extra_species = float(cosmology.N_eff) - N_EFF
    params = camb.CAMBparams(WantCls=False, Want_CMB=False, DoLensing=False)
    params.set_cosmology(
        H0=float(cosmology.value("H0", np)),
        ombh2=float(cosmology.omega_b),
        omch2=float(cosmology.value("omega_cdm", np)),
        omk=float(cosmology.Omega_k),
        mnu=float(cosmology.value("m_nu", np)),
        num_massive_neutrinos=3,
        nnu=N_EFF,
        TCMB=T_CMB,
        YHe=camb.bbn.get_predictor().Y_He(float(cosmology.omega_b), extra_species),
    )
    # The massive neutrinos keep their temperature, so that m_nu fixes omega_nu at any N_eff.
    params.num_nu_massless += extra_species
    params.set_dark_energy(float(cosmology.w_0), wa=float(cosmology.w_a), dark_energy_model="ppf")
    params.InitPower.set_params(As=_TRIAL_A_S, pivot_scalar=PIVOT)
    params.NonLinearModel.set_params(halofit_version="mead2020")
    params.set_matter_power(sorted(redshifts, reverse=True), kmax=k_max, silent=True)
    return params


def _on_grid(k: np.ndarray, values: np.ndarray, k_max: float) -> np.ndarray:
    """Interpolate a result of CAMB to theory's grid. Below CAMB's first k, the first value is held.

    HMcode fails where dark energy rules at all times, and such a redshift is NaN at every k.
    """
    from scipy.interpolate import CubicSpline  # Slow to import, and needed only in training.

    x, worked = np.log10(k), np.isfinite(values).all(axis=-1, keepdims=True)
    found = CubicSpline(x, np.where(worked, values, 0.0), axis=-1)(np.maximum(X, x[0]))
    return np.where(worked & (np.log10(k_max) >= X), found, np.nan)


@_default_accuracy()
def run_camb(
    variants: Sequence[Cosmology], k_max: float, log_T_AGN: Sequence[float] = ()
) -> CambRun:
    """Run cosmologies that differ only in their amplitude, n_s, alpha_s and any feedback."""
    camb = import_camb()
    try:
        results = camb.get_transfer_functions(settings(variants[0], REDSHIFTS.tolist(), k_max))
    except (camb.CAMBError, ValueError) as error:
        values = ", ".join(f"{n} = {float(v):.4g}" for n, v in variants[0]._asdict().items())
        raise InputError(f"CAMB cannot run the cosmology {values}: {error}") from None

    def power(of: str, nonlinear: bool = False) -> tuple[np.ndarray, np.ndarray]:
        k, _, values = results.get_linear_matter_power_spectrum(
            of, of, hubble_units=False, k_hunit=False, nonlinear=nonlinear
        )
        return k, values

    def normalise(cosmology: Cosmology, amplitude: float) -> float:
        """Give the run this primordial spectrum, and return its sigma_8."""
        tilt = {"ns": float(cosmology.n_s), "nrun": float(cosmology.alpha_s), "pivot_scalar": PIVOT}
        results.Params.InitPower.set_params(As=amplitude, **tilt)
        results.calc_power_spectra()
        return results.get_sigma8_0()

    def hmcode(version: str, **feedback: float) -> np.ndarray:
        results.Params.NonLinearModel.set_params(halofit_version=version, **feedback)
        results.calc_power_spectra()
        try:
            return power("delta_tot", nonlinear=True)[1]
        except camb.CAMBError:  # See `_on_grid`.
            return np.nan * power("delta_tot")[1]

    amplitudes, boosts, feedbacks = [], [], []
    for i, cosmology in enumerate(variants):
        primordial = float(cosmology.amplitude)
        if cosmology.by_sigma_8:
            primordial = _TRIAL_A_S * (primordial / normalise(cosmology, _TRIAL_A_S)) ** 2
        amplitudes.append((primordial, normalise(cosmology, primordial)))
        k, linear = power("delta_tot")
        gravity = hmcode("mead2020")
        boosts.append(_on_grid(k, np.log10(gravity / linear), k_max))
        if len(log_T_AGN):
            heated = hmcode("mead2020_feedback", HMCode_logT_AGN=log_T_AGN[i])
            feedbacks.append(_on_grid(k, np.log10(heated / gravity), k_max))

    k, cold = power("delta_nonu")
    # In a flat universe P_cb rises as k at first, which the grid's lowest nodes can hold.
    log_transfer = np.log10(cold / results.Params.scalar_power(k) / k)
    A_s, sigma_8 = np.transpose(amplitudes)
    return CambRun(
        _on_grid(k, log_transfer, k_max) + X,
        _on_grid(k, np.sqrt(power("delta_nu")[1] / cold), k_max),
        np.array(boosts),
        A_s,
        sigma_8,
        np.reshape(feedbacks, (-1, REDSHIFTS.size, X.size)),
    )
