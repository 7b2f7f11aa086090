"""Emulators of total matter against Mira-Titan's raw high-resolution runs. It needs CAMB and pyccl.

The runs are made total with CAMB's neutrino spectrum. Mira-Titan's emulators are scored on its test
cosmologies. Goku's are scored on every cosmology within their range, since they saw none of them.
"""

from collections import defaultdict

import common
import numpy as np
import pandas as pd
from camb_reference import camb_spectra
from cosmicemu import cosmicemu
from suites import goku_network

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.cosmology.parameters import EV_PER_OMEGA_NU

REDSHIFTS = sorted(mira_titan.STEPS)
# In 1/Mpc. Below this range the runs are noisy, and above it Goku ends at the lowest h.
GOKU_K = (0.25, 4.5)
# The sum of the masses in eV. No cosmology that is scored lies between this and 0.3.
LIGHT_NEUTRINOS = 0.16
BANDS = {"0.04–0.25": (0.04, 0.25), "0.25–1": (0.25, 1.0), "1–5": (1.0, 5.0)}
Point = dict[str, float]
Spectra = dict[str, np.ndarray]


def euclid_boost(point: Point, k: np.ndarray) -> np.ndarray | None:
    """None where it is not installed, or the cosmology is outside its ranges."""
    try:
        import euclidemu2
    except ImportError:
        print("skipped EuclidEmulator2: euclidemu2 is not installed")
        return None
    h = point["h"]
    params = {"Omm": point["omega_m"] / h**2, "Omb": point["omega_b"] / h**2, "h": h}
    params |= {"As": point["A_s"], "ns": point["n_s"], "w": point["w_0"], "wa": point["w_a"]}
    params["mnu"] = EV_PER_OMEGA_NU * point["omega_nu"]
    try:
        boosts = euclidemu2.PyEuclidEmulator().get_boost(params, REDSHIFTS, k / h)[1]
    except ValueError:
        return None
    return np.array([boosts[i] for i in range(len(REDSHIFTS))])


def percent(errors: list[np.ndarray], inside: np.ndarray) -> float:
    return 100 * np.sqrt(np.mean(np.square(errors)[..., inside]))


def total_run(suites: list[dgp.Suite], name: str) -> tuple[np.ndarray, np.ndarray, Spectra, float]:
    """The k of a high-resolution run, its total matter spectrum, and CAMB's spectra and A_s."""
    point = suites[0].design.loc[name].to_dict()
    runs = [suite[name][-1] for suite in suites]
    k, raw = cosmology.to_power(runs[0].x, [run.values[0] for run in runs])
    camb, _, A_s = camb_spectra(point, k, REDSHIFTS)
    f_nu = point["omega_nu"] / point["omega_m"]
    return k, (np.sqrt(raw) + f_nu * np.sqrt(camb.get("linear_nu", 0.0))) ** 2, camb, A_s


def on_test_runs(suites: list[dgp.Suite]) -> list[dict[str, object]]:
    emulator = dgp.load_emulator("mira-titan")
    errors: dict[str, Spectra] = {}
    for name in mira_titan.TEST_NAMES:
        point = suites[0].design.loc[name].to_dict()
        k, total, camb, A_s = total_run(suites, name)
        predicted = {
            "ours": emulator(point, k, REDSHIFTS, kind="total"),
            "CosmicEmu": cosmicemu(point, k, REDSHIFTS),
            "HMcode-2020": camb["total"],
        }
        if (boost := euclid_boost(point | {"A_s": A_s}, k)) is not None:
            predicted["EuclidEmulator2"] = boost * camb["linear"]
        errors[name] = {method: power / total - 1 for method, power in predicted.items()}
    shared = [name for name, found in errors.items() if "EuclidEmulator2" in found]
    return [
        {
            "cosmologies": " ".join(names),
            "emulator": method,
            **{
                band: percent([errors[name][method] for name in names], (k > low) & (k <= high))
                for band, (low, high) in BANDS.items()
            },
        }
        for names in (list(errors), shared)
        if names
        for method in errors[names[0]]
        if all(method in errors[name] for name in names)
    ]


def goku_nemu(point: Point, k: np.ndarray) -> np.ndarray | None:
    """P in Mpc³ from the network of Goku's authors; None where it is not installed."""
    h = point["h"]
    row = point | {"Omega_m": point["omega_m"] / h**2, "Omega_b": point["omega_b"] / h**2}
    row |= {"m_nu": EV_PER_OMEGA_NU * point["omega_nu"], "N_eff": 3.046, "alpha_s": 0.0}
    try:
        return 10.0 ** goku_network(pd.DataFrame([row]), k / h, np.array(REDSHIFTS))[:, 0] / h**3
    except ImportError:
        print("skipped GokuNEmu: gokunemu is not installed")
        return None


def goku_out_of_suite(suites: list[dgp.Suite]) -> list[dict[str, object]]:
    """RMS errors in per cent, for all cosmologies and for light and heavy neutrinos apart."""
    goku, design = dgp.load_emulator("goku"), suites[0].design
    design = design[goku.is_valid(design, 1.0)]
    errors, covered = defaultdict(list), []
    for name, point in design.to_dict("index").items():
        k, total, camb, A_s = total_run(suites, name)
        scored = (k > GOKU_K[0]) & (k <= GOKU_K[1])
        k, total = k[scored], total[:, scored]
        ours, sd = goku.predict(point, k, REDSHIFTS)
        covered.append(np.abs(np.log10(ours / total)) < 1.96 * sd)
        predicted = {"our Goku": ours, "GokuNEmu": goku_nemu(point | {"A_s": A_s}, k)}
        predicted["HMcode-2020"] = camb["total"][:, scored]
        for method, power in predicted.items():
            if power is not None:
                errors[method].append(100 * np.sqrt(np.mean((power / total - 1) ** 2)))
    squares = pd.DataFrame(errors) ** 2
    is_light = EV_PER_OMEGA_NU * design.omega_nu.to_numpy() <= LIGHT_NEUTRINOS
    groups = {"all": np.ones(len(design), bool), "light": is_light, "heavy": ~is_light}
    return [
        {"neutrinos": group, "cosmologies": rows.sum(), **np.sqrt(squares[rows].mean())}
        | {"our coverage": np.array(covered)[rows].mean()}
        for group, rows in groups.items()
    ]


def main() -> None:
    suites = [dgp.load_suite(common.data("mira-titan"), z) for z in REDSHIFTS]
    common.table("side_by_side", on_test_runs(suites))
    common.table("goku_out_of_suite", goku_out_of_suite(suites))


if __name__ == "__main__":
    main()
