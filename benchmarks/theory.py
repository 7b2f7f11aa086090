"""The theory that comes with the package, against fresh runs of CAMB by its plain interface.

It also finds how closely the feedback can follow each hydrodynamic simulation. The runs take
CAMB 2.0 about a quarter of an hour, and are kept beside the tables.
"""

import dataclasses
import functools
from importlib.metadata import version

import common
import numpy as np
import pandas as pd
from camb_reference import camb_spectra
from scipy.optimize import minimize_scalar

from dgpfco_jax.cosmology import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.parameters import EV_PER_OMEGA_NU, SPECIES, Cosmology
from dgpfco_jax.cosmology.power.emulator import theory_emulator
from dgpfco_jax.cosmology.ranges import GOKU, MIRA_TITAN, NAMES
from dgpfco_jax.cosmology.theory.shipped import TEN_PARAMETERS, ten_parameter_theory

WIDE_RUNS, MIRA_TITAN_RUNS, BEYOND_RUNS, TEN_PARAMETER_RUNS, SEED = 40, 40, 12, 15, 2027
SPECIES_RUNS, LIGHT, HEAVY = 24, (0.02, 0.3), (0.3, 1.0)
SUITE_K, SUITE_Z = np.geomspace(1e-3, 5.0, 351), [0.0, 0.434, 1.006, 2.02]
ALL_K, ALL_Z = np.geomspace(1e-4, 100.0, 301), [0.0, 0.3, 0.7, 1.3, 2.0, 3.0, 5.3, 10.0]
PLANCK = {"omega_m": 0.143, "omega_b": 0.0224, "h": 0.674, "n_s": 0.965, "A_s": 2.1e-9}
PLANCK |= {"w_0": -1.0, "w_a": 0.0}
WIDE = {"omega_cdm": (0.04, 0.3), "omega_b": (0.014, 0.035), "h": (0.55, 0.91)}
WIDE |= {"n_s": (0.8, 1.15), "sigma_8": (0.4, 1.4), "m_nu": (0.0, 1.0)}
WIDE |= {"w_0": (-1.6, -0.4), "w_a": (-2.0, 1.3), "log_T_AGN": (7.0, 8.6)}
# The parts of the region that lie beyond that core. The last two reach over all of its dark energy.
DARK_ENERGY = {"w_0": (-1.6, 0.25), "w_a": (-3.0, 1.3)}
BARYONS, AMPLITUDES = {"omega_b": (0.009, 0.058)}, {"sigma_8": (0.02, 1.4)}
WIDER = {"sigma_8": (0.3, 1.6), "h": (0.5, 1.0), "n_s": (0.7, 1.25), "w_0": (-2.0, 0.35)}
WIDER |= {"omega_cdm": (0.035, 0.34), "w_a": (-3.5, 1.5)}
# Each simulation's (Omega_m, Omega_b, h, n_s, sigma_8). The tables are Huang et al.'s.
WMAP9 = (0.2793, 0.0463, 0.7, 0.972, 0.821)
HYDRO = {
    **{f"BAHAMAS_T{heat}": WMAP9 for heat in (76, 78, 80)},
    "HzAGN": (0.272, 0.045, 0.704, 0.967, 0.81),
    "TNG100": (0.3089, 0.0486, 0.6774, 0.9667, 0.8159),
    "eagle": (0.307, 0.04825, 0.6777, 0.9611, 0.8288),
    "illustris": (0.2726, 0.0456, 0.704, 0.963, 0.809),
}
# The simulations are compared at these k in h/Mpc, and up to this z.
HYDRO_K, HYDRO_Z = (0.1, 10.0), 1.1
THEORY = camb_emulator()

Point = dict[str, float]


def in_eight_names(point: Point) -> Point:
    point = dict(point)
    neutrinos = point.pop("m_nu") / EV_PER_OMEGA_NU
    matter = point.pop("omega_cdm") + point["omega_b"] + neutrinos
    return point | {"omega_m": matter, "omega_nu": neutrinos}


def wide_points(count: int, seed: int, beyond: bool = False) -> list[Point]:
    """Uniform on the region; or `beyond` it, in one or two parameters, but within `WIDER`."""
    random, points = np.random.default_rng(seed), []
    while len(points) < count:
        point = {name: random.uniform(*ends) for name, ends in WIDE.items()}
        for name in random.choice(list(WIDER), beyond * random.integers(1, 3), replace=False):
            side = random.integers(2)
            point[name] = random.uniform(
                *sorted([(WIDE | DARK_ENERGY)[name][side], WIDER[name][side]])
            )
        if point["w_0"] + point["w_a"] < 0:
            points.append(in_eight_names(point))
    return points


def outer_points(wider: dict[str, tuple[float, float]], count: int, seed: int) -> list[Point]:
    """Uniform on the part of the region that lies beyond `WIDE` in one of these parameters."""
    random, points = np.random.default_rng(seed), []
    while len(points) < count:
        point = {n: random.uniform(*ends) for n, ends in (WIDE | DARK_ENERGY | wider).items()}
        is_beyond = any(not WIDE[name][0] <= point[name] <= WIDE[name][1] for name in wider)
        if is_beyond and THEORY.is_valid(in_eight_names(point)):
            points.append(in_eight_names(point))
    return points


def mira_titan_points(count: int) -> list[Point]:
    values = MIRA_TITAN.from_unit(np.random.default_rng(SEED).random((count, len(NAMES))))
    return [dict(zip(NAMES, row, strict=True)) for row in values]


def reference(
    name: str, point: Point, k: np.ndarray, z: list[float], **more: int
) -> dict[str, np.ndarray]:
    """CAMB's spectra and its A_s."""
    file = common.OUT / f"camb-{version('camb')}" / f"{name}-{SEED}-{sum(point.values()):.9f}.npz"
    if not file.exists():
        spectra, _, primordial = camb_spectra(
            point,
            k,
            z,
            10 if name in ("wide", "Mira-Titan") else 100 * point["h"],
            **more,
        )
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, A_s=primordial, **spectra)
    return dict(np.load(file))


def against_camb(
    name: str, points: list[Point], k: np.ndarray, z: list[float], theory: PowerEmulator = THEORY
) -> dict[str, np.ndarray]:
    """For each kind, the error and our sd in dex, on axes (2, run, z, k). CAMB's A_s is given."""
    found: dict[str, list[np.ndarray]] = {}
    predict = functools.partial(theory.predict, k=k, z=z, extrapolate=name == "beyond")
    for point in points:
        theirs = reference(name, point, k, z)
        gravity = {n: v for n, v in point.items() if n not in ("sigma_8", "log_T_AGN")}
        gravity["A_s"] = float(theirs["A_s"])
        ours = {kind: predict(gravity, kind=kind) for kind in ("linear", "linear_cb", "total")}
        if "feedback" in theirs:
            heated, sd = predict(gravity | {"log_T_AGN": point["log_T_AGN"]})
            ours["feedback"] = heated / ours["total"][0], np.sqrt(sd**2 - ours["total"][1] ** 2)
        for kind, (power, sd) in ours.items():
            found.setdefault(kind, []).append(np.array([np.log10(power / theirs[kind]), sd]))
    return {kind: np.stack(runs, axis=1) for kind, runs in found.items()}


def scores(name: str, found: dict[str, np.ndarray], part: np.ndarray) -> list[dict[str, object]]:
    rows = []
    for kind, (errors, sds) in found.items():
        percent = 100 * (10.0 ** errors[:, part] - 1)
        row = {"range": name, "of": kind, "RMS [%]": np.sqrt(np.mean(percent**2))}
        row["median run [%]"] = np.median(np.sqrt(np.mean(percent**2, axis=1)))
        row["worst [%]"] = np.abs(percent).max()
        row["runs within 0.1%"] = np.mean(np.abs(percent).max(axis=1) < 0.1)
        rows.append(row | {"coverage": np.mean(np.abs(errors[:, part]) < 1.96 * sds[:, part])})
    return rows


def theory_rows() -> list[dict[str, object]]:
    wide = against_camb("wide", wide_points(WIDE_RUNS, SEED), ALL_K, ALL_Z)
    surveyed = np.outer(np.array(ALL_Z) <= 2, (ALL_K >= 1e-3) & (ALL_K <= 10))
    rows = scores("0.001 ≤ k ≤ 10, z ≤ 2", wide, surveyed) + scores(
        "other k and z", wide, ~surveyed
    )
    everywhere = np.ones((len(SUITE_Z), SUITE_K.size), bool)
    for name, points in {
        "dark energy": outer_points(DARK_ENERGY, WIDE_RUNS, SEED + 3),
        "baryons": outer_points(BARYONS, WIDE_RUNS, SEED + 4),
        "amplitudes": outer_points(AMPLITUDES, BEYOND_RUNS, SEED + 5),
        "Mira-Titan": mira_titan_points(MIRA_TITAN_RUNS),
        "beyond": wide_points(BEYOND_RUNS, SEED, beyond=True),
    }.items():
        rows += scores(name, against_camb(name, points, SUITE_K, SUITE_Z), everywhere)
    return rows


def ten_parameter_rows() -> list[dict[str, object]]:
    """In Goku's box, and over the region with N_eff and the running."""
    rows, everywhere = [], np.ones((len(SUITE_Z), SUITE_K.size), bool)
    for name, space in {"Goku's box": GOKU, "ten parameters": TEN_PARAMETERS}.items():
        theory = theory_emulator(dataclasses.replace(ten_parameter_theory(), space=space))
        unit = np.random.default_rng(SEED).random((TEN_PARAMETER_RUNS, len(space.names)))
        values = derived_values(theory, space.from_unit(unit))
        rows += scores(name, against_camb("ten", values, SUITE_K, SUITE_Z, theory), everywhere)
    return rows


def derived_values(theory: PowerEmulator, params: np.ndarray) -> list[Point]:
    """Points by the names that `camb_spectra` takes."""
    found = Cosmology.of(dict(zip(theory.names, params.T, strict=True)), np)
    names = ["A_s" if "A_s" in theory.names and n == "sigma_8" else n for n in NAMES]
    columns = {name: found.value(name, np) for name in (*names, "N_eff", "alpha_s")}
    return pd.DataFrame(columns).to_dict("records")


def hydro_row(name: str, table: np.ndarray) -> dict[str, object]:
    """The best log_T_AGN. A column's name holds its redshift, with one digit before the point."""
    digits = {column: column.lstrip("logPkz") for column in table.dtype.names[1:]}
    z = {column: float(f"{d[0]}.{d[1:]}") for column, d in digits.items()}
    z = {column: value for column, value in z.items() if value <= HYDRO_Z}
    k = np.geomspace(*HYDRO_K, 40)
    theirs = 10.0 ** np.array([np.interp(np.log10(k), table["logk"], table[c]) for c in z])
    point = dict(zip(("Omega_m", "Omega_b", "h", "n_s", "sigma_8"), HYDRO[name], strict=True))
    point |= {"m_nu": 0.0, "w_0": -1.0, "w_a": 0.0}
    spectrum = THEORY.on_grid(k, list(z.values()), h_units=True)

    def error(heat: float) -> np.ndarray:
        return spectrum(point | {"log_T_AGN": heat}) / spectrum(point) / theirs - 1

    best = minimize_scalar(lambda heat: np.mean(error(heat) ** 2), bounds=WIDE["log_T_AGN"]).x
    return {
        "simulation": name,
        "best log_T_AGN": best,
        "RMS [%]": 100 * np.sqrt(np.mean(error(best) ** 2)),
        "worst [%]": 100 * np.abs(error(best)).max(),
        "RMS of gravity alone [%]": 100 * np.sqrt(np.mean((1 / theirs - 1) ** 2)),
    }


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


def species_rows() -> list[dict[str, object]]:
    """The factor for one or two massive neutrinos, and a factor of one as the baseline."""
    random, found = np.random.default_rng(SEED), {}
    for i, point in enumerate(wide_points(SPECIES_RUNS, SEED + 1)):
        low, high = masses = LIGHT if i % 4 else HEAVY
        neutrinos, species = random.uniform(low, high) / EV_PER_OMEGA_NU, 2 if i % 5 == 4 else 1
        point["omega_m"] += neutrinos - point["omega_nu"]
        point["omega_nu"] = neutrinos
        del point["log_T_AGN"]
        three = reference("three", point, SUITE_K, SUITE_Z)
        if i % 8 > 3:
            point["A_s"] = float(three["A_s"])
            del point["sigma_8"]
        fewer = reference("fewer", point, SUITE_K, SUITE_Z, num_massive_neutrinos=species)
        for kind in ("linear", "linear_cb", "total", "linear_nu"):
            spectrum = THEORY.on_grid(SUITE_K, SUITE_Z, kind=kind)
            (ours, sd), (usual, usual_sd) = map(
                spectrum.predict, (point | {SPECIES: species}, point)
            )
            theirs = np.log10(fewer[kind] / three[kind])
            own = np.log10(ours / usual) - theirs, np.sqrt(sd**2 - usual_sd**2)
            by_kind = found.setdefault(masses, {})
            by_kind.setdefault(kind, []).append(own)
            if kind == "total":
                by_kind.setdefault("total, with no factor", []).append((theirs, 0.0 * sd))
    everywhere = np.ones((len(SUITE_Z), SUITE_K.size), bool)
    return [
        row
        for masses, by_kind in found.items()
        for row in scores(
            "{} to {} eV".format(*masses),
            {kind: np.swapaxes(runs, 0, 1) for kind, runs in by_kind.items()},
            everywhere,
        )
    ]


def main() -> None:
    if folder := common.reference("hydro", "the hydrodynamic simulations"):
        tables = {n: np.genfromtxt(folder / f"logPkRatio_{n}.dat", names=True) for n in HYDRO}
        common.table("hydro", [hydro_row(name, table) for name, table in tables.items()])
    common.table("theory", theory_rows() + ten_parameter_rows())
    common.table("species", species_rows())
    common.table("neutrino_splits", neutrino_splits())


if __name__ == "__main__":
    main()
