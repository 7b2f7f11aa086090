"""CAMB by its plain interface, with none of the package's own settings."""

import numpy as np
from scipy.interpolate import CubicSpline

TRIAL_A_S = 2e-9


def camb_spectra(
    point: dict[str, float], k: np.ndarray, z: list[float], k_max: float = 10.0, **more: object
) -> tuple[dict[str, np.ndarray], float, float]:
    """The spectra by kind on axes (z, k), sigma_8 and A_s, for parameters with either of those.

    With log_T_AGN, there is a further kind, "feedback": the total spectrum with baryons over that
    without. HMcode needs a `k_max` of 100·h to be right at low amplitudes and early times.
    """
    import camb

    camb.config.AccuracyTarget = 1  # Its default, which pyccl lowers for the whole process.
    params = camb.set_params(
        H0=100 * point["h"],
        ombh2=point["omega_b"],
        omch2=point["omega_m"] - point["omega_b"] - point["omega_nu"],
        mnu=93.14 * point["omega_nu"],
        As=point.get("A_s", TRIAL_A_S),
        ns=point["n_s"],
        w=point["w_0"],
        wa=point["w_a"],
        dark_energy_model="ppf",
        halofit_version="mead2020",
        WantCls=False,
        **{"num_massive_neutrinos": 3, "nnu": 3.046, "nrun": point.get("alpha_s", 0.0), **more},
    )
    if extra_species := point.get("N_eff", 3.046) - 3.046:
        # The massive neutrinos keep their temperature.
        params.num_nu_massless += extra_species
        params.YHe = camb.bbn.get_predictor().Y_He(point["omega_b"], extra_species)
    nodes = sorted({0.0, *z}, reverse=True)
    params.set_matter_power(nodes, kmax=max(k_max, 1.2 * np.max(k)), nonlinear=True, silent=True)
    results = camb.get_results(params)
    if "sigma_8" in point:
        results.Params.InitPower.As *= (point["sigma_8"] / results.get_sigma8_0()) ** 2
        results.calc_power_spectra()

    def power(of: str, nonlinear: bool) -> np.ndarray:
        own_k, own_z, values = results.get_linear_matter_power_spectrum(
            of, of, hubble_units=False, k_hunit=False, nonlinear=nonlinear
        )
        rows = [np.abs(own_z - each).argmin() for each in z]
        return np.exp(CubicSpline(np.log(own_k), np.log(values[rows]), axis=1)(np.log(k)))

    kinds = {"linear": ("delta_tot", False), "linear_cb": ("delta_nonu", False)}
    kinds |= {"total": ("delta_tot", True)} | (
        {"linear_nu": ("delta_nu", False)} if point["omega_nu"] else {}
    )
    spectra = {kind: power(*how) for kind, how in kinds.items()}
    if "log_T_AGN" in point:
        heated = {"halofit_version": "mead2020_feedback", "HMCode_logT_AGN": point["log_T_AGN"]}
        results.Params.NonLinearModel.set_params(**heated)
        results.calc_power_spectra()
        spectra["feedback"] = power("delta_tot", True) / spectra["total"]
    return spectra, results.get_sigma8_0(), results.Params.InitPower.As
