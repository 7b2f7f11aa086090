"""The best fits to DESI DR2's BAO, alone and with the compressed CMB, beside CAMB's.

The data are those of DESI Collaboration 2025 (arXiv:2503.14738), in DGPFCO_DATA/desi-dr2.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import data, table
from scipy.optimize import least_squares

from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.expansion import SPEED_OF_LIGHT

FILE = "desi_gaussian_bao_ALL_GCcomb_{}.txt"
NEUTRINOS = {"m_nu": 0.06, "num_massive_neutrinos": 1, "N_eff": 3.044}
# A Gaussian in theta_star, omega_b and omega_b + omega_cdm.
CMB_MEAN = np.array([0.01041027, 0.02223208, 0.14207901])
CMB_COV = np.array(
    [
        [6.62099e-12, 1.24442e-10, -1.19288e-9],
        [1.24442e-10, 2.13442e-8, -9.40008e-8],
        [-1.19288e-9, -9.40008e-8, 1.48842e-6],
    ]
)
# CAMB 2.0.5's least χ², by whether the CMB is used and whether dark energy evolves.
CAMB = {(False, False): 10.282, (False, True): 5.618, (True, False): 15.159, (True, True): 7.137}


def whitened_bao(folder: Path) -> Callable[[dict], np.ndarray]:
    """The function that gives a cosmology's residuals, whose squares add up to χ²."""
    columns = ["z", "value", "quantity"]
    points = pd.read_csv(folder / FILE.format("mean"), sep=r"\s+", comment="#", names=columns)
    whiten = np.linalg.inv(np.linalg.cholesky(np.loadtxt(folder / FILE.format("cov"))))
    z, is_across, is_along = (
        points.z.to_numpy(),
        *(points.quantity == f"D{c}_over_rs" for c in "MH"),
    )

    def residuals(params: dict) -> np.ndarray:
        found = cosmology.background(params, z)
        across, along = (1 + z) * found.angular_diameter_distance, SPEED_OF_LIGHT / found.hubble
        distance = np.select([is_across, is_along], [across, along], np.cbrt(z * across**2 * along))
        return whiten @ (distance / cosmology.sound_horizon(params).r_drag - points.value)

    return residuals


def whitened_cmb(params: dict) -> np.ndarray:
    found = cosmology.sound_horizon(params).theta_star, params["ombh2"]
    residuals = np.array([*found, params["ombh2"] + params["omch2"]]) - CMB_MEAN
    return np.linalg.solve(np.linalg.cholesky(CMB_COV), residuals)


def best_fit(folder: Path, with_cmb: bool, evolves: bool) -> dict[str, float]:
    """BAO alone measure h·r_drag, so there the baryons' density is held."""
    bao, start = whitened_bao(folder), {"h": 0.68, "omch2": 0.12}
    start |= ({"ombh2": 0.0222} if with_cmb else {}) | (
        {"w_0": -0.8, "w_a": -0.8} if evolves else {}
    )

    def params_at(values: np.ndarray) -> dict:
        return {"ombh2": 0.0222, **NEUTRINOS, **dict(zip(start, values, strict=True))}

    def residuals(values: np.ndarray) -> np.ndarray:
        params = params_at(values)
        return np.append(bao(params), whitened_cmb(params) if with_cmb else [])

    found = least_squares(residuals, list(start.values()), x_scale="jac")
    best = params_at(found.x)
    return {
        "chi2": 2 * found.cost,
        "Omega_m": (best["omch2"] + best["ombh2"] + best["m_nu"] / 93.14) / best["h"] ** 2,
        "h_r_drag": best["h"] * float(cosmology.sound_horizon(best).r_drag),
        **{name: best.get(name, np.nan) for name in ("w_0", "w_a")},
    }


if __name__ == "__main__":
    rows = (
        {
            "CMB": cmb,
            "w0wa": evolves,
            "CAMB's chi2": chi2,
            **best_fit(data("desi-dr2"), cmb, evolves),
        }
        for (cmb, evolves), chi2 in CAMB.items()
    )
    table("desi", rows)
