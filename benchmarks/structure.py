"""The sound horizon and growth against new runs of CAMB. It takes about four minutes.

`--fit` prints the coefficients of the redshifts of recombination, for cosmology/structure.py.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import camb
import numpy as np
import pandas as pd
from common import table
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.cosmology import expansion, structure
from dgpfco_jax.cosmology.parameters import beyond_doubt
from dgpfco_jax.cosmology.theory.building import settings

CAMB_NAMES = {"r_drag": "rdrag", "r_star": "rstar", "z_drag": "zdrag", "z_star": "zstar"}
CAMB_NAMES |= {"theta_star": "thetastar"}
REDSHIFTS = np.array([0.0, 0.1, 0.3, 0.6, 1.0, 2.33, 5.0, 10.0])
NEAR_CMB = {"ombh2": (0.021, 0.0235), "omch2": (0.11, 0.13), "h": (0.6, 0.76), "m_nu": (0, 0.3)}
NEAR_CMB |= {"w_0": (-1.2, 0.0), "w_a": (-3.0, 0.0)}


def camb_settings(params: dict[str, float], redshifts: np.ndarray = REDSHIFTS) -> Any:
    """Those of the package's own runs, with any count of massive neutrinos."""
    universe = expansion.completed(params, np)
    one = type(universe)(**{name: np.ravel(v)[0] for name, v in vars(universe).items()})
    found, species = settings(one, redshifts.tolist(), 10.0), int(one.species)
    if found.num_nu_massive:
        found.num_nu_massless += found.nu_mass_degeneracies[0] * (1 - species / 3)
        found.nu_mass_degeneracies = [found.nu_mass_degeneracies[0] * species / 3]
        found.num_nu_massive, found.nu_mass_numbers = species, [species]
    return found


def horizons(points: pd.DataFrame) -> pd.DataFrame:
    """CAMB's, for the points at which it finds the end of recombination."""
    found = {}
    for row, params in points.iterrows():
        try:
            derived = camb.get_background(camb_settings(dict(params))).get_derived_params()
        except camb.CAMBError:
            continue
        found[row] = {ours: derived[theirs] for ours, theirs in CAMB_NAMES.items()}
    frame = pd.DataFrame(found).T
    return frame.assign(theta_star=frame.theta_star / 100)


def whole_range(count: int, seed: int, margin: float) -> pd.DataFrame:
    """Points over the sound horizon's ranges. A third have dark energy that matters early."""
    unit = qmc.Sobol(9, rng=seed).random(count).T
    unit[:4] = (1 + 2 * margin) * unit[:4] - margin
    (baryons, cold, mass, species), w_0 = structure.RECOMBINATION.bounds.values(), 3 * unit[4] - 2
    points = pd.DataFrame(
        {
            "ombh2": baryons[0] * (baryons[1] / baryons[0]) ** unit[0],
            "omch2": cold[0] * (cold[1] / cold[0]) ** unit[1],
            "m_nu": mass[1] * unit[2] ** 2,
            "N_eff": species[0] + np.ptp(species) * unit[3],
            "w_0": w_0,
            "w_a": -w_0 - np.where(np.arange(count) % 3, 3 * unit[5], 0.5 * unit[5] ** 2),
            "num_massive_neutrinos": np.floor(1 + 3 * unit[6]),
        }
    )
    matter = points.ombh2 + points.omch2 + points.m_nu / 93.0
    points["h"] = np.maximum(0.55 + 0.4 * unit[7], 1.05 * np.sqrt(matter))
    return points


def fit() -> None:
    points = whole_range(4096, seed=0, margin=0.02)
    terms = structure.recombination_terms(expansion.completed(dict(points.items()), np), np)
    is_wanted = terms[:, 1] < np.log(1.1 * structure._MOST_RATE / structure._USUAL_RATE)  # noqa: SLF001
    found = horizons(points[is_wanted])
    coefficients = np.linalg.lstsq(terms[found.index], np.log(found[["z_drag", "z_star"]]))[0]
    for row in coefficients.T:
        lines = [", ".join(f"{c:.7f}" for c in row[i : i + 7]) for i in range(0, row.size, 7)]
        print("    [" + ",\n     ".join(lines) + "],")


def horizon_errors() -> Iterator[dict[str, object]]:
    near = dgp.design(NEAR_CMB, 200).assign(N_eff=3.044, num_massive_neutrinos=[1, 3] * 100)
    for name, points in {"whole range": whole_range(1024, 1, 0.0), "near the CMB's": near}.items():
        errors = []
        for row, wanted in horizons(points).iterrows():
            try:
                errors.append(np.array(cosmology.sound_horizon(points.loc[row])) / wanted - 1)
            except InputError as error:
                if "too dense" not in str(error):
                    raise
        frame = pd.DataFrame(errors)
        for statistic, values in {
            "RMS": frame.pow(2).mean() ** 0.5,
            "worst": frame.abs().max(),
        }.items():
            yield {"points": name, "count": len(frame), "error": statistic, **values}


def growth_errors(count: int) -> Iterator[dict[str, object]]:
    theory, errors = cosmology.camb_emulator(), []
    space = theory.domain.space
    for point in space.from_unit(qmc.Sobol(len(space.names), rng=12).random(count)):
        params = dict(zip(space.names, point, strict=True))
        given = camb_settings(params)
        given.InitPower.ns = params["n_s"]
        results = camb.get_results(given)
        sigma_8, f_sigma_8 = results.get_sigma8()[::-1], results.get_fsigma8()[::-1]
        scale = params["sigma_8"] / sigma_8[0]
        wanted = f_sigma_8 / sigma_8, scale * sigma_8, scale * f_sigma_8
        errors.append(
            np.divide(cosmology.growth(theory, beyond_doubt(params), REDSHIFTS), wanted) - 1
        )
    for name, own in zip(structure.Growth._fields, np.swapaxes(errors, 0, 1), strict=True):
        for statistic, values in {
            "RMS": np.mean(own**2, 0) ** 0.5,
            "worst": abs(own).max(0),
        }.items():
            by_z = {f"z = {z:g}": 100 * v for z, v in zip(REDSHIFTS, values, strict=True)}
            yield {"quantity": name, "error, %": statistic, **by_z}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true")
    if parser.parse_args().fit:
        fit()
    else:
        table("sound_horizon", horizon_errors())
        table("growth", growth_errors(64))
