"""The theory that comes with the package, against fresh runs of CAMB by its plain interface."""

import common
import numpy as np
from camb_reference import camb_spectra

from dgpfco_jax.cosmology import camb_emulator
from dgpfco_jax.cosmology.parameters import MIRA_TITAN, NAMES

RUNS, DEEP_RUNS, SEED = 40, 8, 2026
SUITE_K, SUITE_Z = np.geomspace(1e-3, 5.0, 351), [0.0, 0.434, 1.006, 2.02]
WIDE_K, WIDE_Z = np.geomspace(1e-4, 100.0, 200), [0.0, 1.5, 4.0, 10.0]
PLANCK = {"omega_m": 0.143, "omega_b": 0.0224, "h": 0.674, "n_s": 0.965, "A_s": 2.1e-9}
PLANCK |= {"w_0": -1.0, "w_a": 0.0}
WIDER = {"omega_m": (0.08, 0.22), "omega_b": (0.014, 0.033), "sigma_8": (0.5, 1.2)}
WIDER |= {"h": (0.5, 0.95), "n_s": (0.75, 1.15), "w_0": (-1.7, -0.4), "omega_nu": (0.0, 0.02)}
THEORY = camb_emulator()


def cosmologies(count: int) -> list[dict[str, float]]:
    """Uniform on the valid region."""
    values = MIRA_TITAN.from_unit(np.random.default_rng(SEED).random((count, len(NAMES))))
    return [dict(zip(NAMES, row, strict=True)) for row in values]


def beyond(count: int, seed: int) -> list[dict[str, float]]:
    """Cosmologies in which one to three parameters leave the valid region, within `WIDER`."""
    random, points = np.random.default_rng(seed), []
    while len(points) < count:
        point = dict(zip(NAMES, MIRA_TITAN.from_unit(random.random(len(NAMES))), strict=True))
        for name in random.choice(list(WIDER), random.integers(1, 4), replace=False):
            side = random.integers(2)
            ends = sorted([MIRA_TITAN.bounds[name][side], WIDER[name][side]])
            point[name] = random.uniform(*ends)
        if point["w_0"] + point["w_a"] < -0.1 and not THEORY.is_valid(point):
            points.append(point)
    return points


def with_A_s(point: dict[str, float]) -> dict[str, float]:
    """The cosmology with the A_s that the emulator finds, in place of its sigma_8."""
    trial = {name: value for name, value in point.items() if name != "sigma_8"} | {"A_s": 2e-9}
    wanted, found = (THEORY(p, 0.1, kind="linear", extrapolate=True) for p in (point, trial))
    return trial | {"A_s": 2e-9 * float(wanted / found)}


def against_camb(
    name: str, points: list[dict[str, float]], k: np.ndarray, z: list[float]
) -> list[dict[str, object]]:
    errors, covered, sigma_8 = {}, {}, []
    for point in points:
        primordial = with_A_s(point)
        spectra, theirs = camb_spectra(primordial, k, z)
        sigma_8.append(point["sigma_8"] / theirs - 1)
        for kind in ("linear", "linear_cb", "total"):
            found, sd = THEORY.predict(primordial, k, z, kind=kind, extrapolate=True)
            errors.setdefault(kind, []).append(found / spectra[kind] - 1)
            covered.setdefault(kind, []).append(np.abs(np.log10(found / spectra[kind])) < 1.96 * sd)
    return [
        {
            "range": name,
            "of": kind,
            "RMS [%]": 100 * np.sqrt(np.mean(np.square(error))),
            "worst [%]": 100 * np.abs(error).max(),
            "coverage": np.mean(covered.get(kind, np.nan)),
        }
        for kind, error in {**errors, "sigma_8": sigma_8}.items()
    ]


def neutrino_splits() -> list[dict[str, object]]:
    """The largest change of the nonlinear spectrum from three equal masses, at fixed A_s."""
    splits = {"normal": {"neutrino_hierarchy": "normal"}, "single": {"num_massive_neutrinos": 1}}
    rows = []
    for mass in (0.06, 0.12, 0.3):
        point = {**PLANCK, "omega_nu": mass / 93.14}
        equal = camb_spectra(point, SUITE_K, [0.0, 1.0])[0]["total"]
        row: dict[str, object] = {"sum [eV]": mass}
        for name, options in splits.items():
            other = camb_spectra(point, SUITE_K, [0.0, 1.0], **options)[0]["total"]
            row[f"{name} [%]"] = 100 * np.abs(other / equal - 1).max()
        rows.append(row)
    return rows


def main() -> None:
    rows = against_camb("the suite's k and z", cosmologies(RUNS), SUITE_K, SUITE_Z)
    rows += against_camb("all k and z", cosmologies(DEEP_RUNS), WIDE_K, WIDE_Z)
    rows += against_camb("beyond the region", beyond(RUNS, SEED), SUITE_K, SUITE_Z)
    common.table("theory", rows)
    common.table("neutrino_splits", neutrino_splits())


if __name__ == "__main__":
    main()
