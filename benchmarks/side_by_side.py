"""Total matter spectra: ours, CosmicEmu, EuclidEmulator2 and HMcode-2020. It needs CAMB and pyccl.

The targets are the raw high-resolution runs of Mira-Titan's test cosmologies, made total with
CAMB's neutrino spectrum; and, at low k, CAMB's own at random cosmologies.
"""

import common
import numpy as np
from camb_reference import camb_spectra
from cosmicemu import cosmicemu
from theory import cosmologies, with_A_s

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.cosmology.conventions import EV_PER_OMEGA_NU

REDSHIFTS = sorted(mira_titan.STEPS)
LOW_K, LOW_K_RUNS = np.geomspace(1e-3, 7e-3, 12), 30
BANDS = {"0.04–0.25": (0.04, 0.25), "0.25–1": (0.25, 1.0), "1–5": (1.0, 5.0)}
Point = dict[str, float]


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


def percent(errors: list[np.ndarray], inside: np.ndarray | slice = slice(None)) -> float:
    return 100 * np.sqrt(np.mean(np.square(errors)[..., inside]))


def on_test_runs(emulator: cosmology.PowerEmulator) -> list[dict[str, object]]:
    suites = [dgp.load_suite(common.data("mira-titan"), z) for z in REDSHIFTS]
    errors: dict[str, dict[str, np.ndarray]] = {}
    for name in mira_titan.TEST_NAMES:
        point = suites[0].design.loc[name].to_dict()
        runs = [suite[name][-1] for suite in suites]
        k, raw = cosmology.to_power(runs[0].x, [run.values[0] for run in runs])
        primordial = with_A_s(point)
        camb = camb_spectra(primordial, k, REDSHIFTS)[0]
        f_nu = point["omega_nu"] / point["omega_m"]
        total = (np.sqrt(raw) + f_nu * np.sqrt(camb.get("linear_nu", 0.0))) ** 2
        predicted = {
            "ours": emulator(point, k, REDSHIFTS, kind="total"),
            "CosmicEmu": cosmicemu(point, k, REDSHIFTS),
            "HMcode-2020": camb["total"],
        }
        if (boost := euclid_boost(primordial, k)) is not None:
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


def at_low_k(emulator: cosmology.PowerEmulator) -> list[dict[str, object]]:
    errors: dict[str, list[np.ndarray]] = {"ours": [], "CosmicEmu": []}
    covered = []
    for point in cosmologies(LOW_K_RUNS):
        camb = camb_spectra(with_A_s(point), LOW_K, REDSHIFTS)[0]["total"]
        ours, sd = emulator.predict(point, LOW_K, REDSHIFTS, kind="total")
        errors["ours"].append(ours / camb - 1)
        errors["CosmicEmu"].append(cosmicemu(point, LOW_K, REDSHIFTS) / camb - 1)
        covered.append(np.abs(np.log10(ours / camb)) <= 1.96 * sd)
    rows = [{"emulator": name, "RMS [%]": percent(found)} for name, found in errors.items()]
    rows[0]["coverage"] = np.mean(covered)
    return rows


def main() -> None:
    emulator = cosmology.PowerEmulator.fit([common.mira_titan(z) for z in REDSHIFTS])
    common.table("side_by_side", on_test_runs(emulator))
    common.table("side_by_side_low_k", at_low_k(emulator))


if __name__ == "__main__":
    main()
