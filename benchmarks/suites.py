"""The package's Goku emulator, cross-validated; and how far the suites of simulations agree.

The comparison is at random cosmologies that every emulator covers. It needs `euclidemu2` and
`gokunemu`, and says so if it lacks one.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import common
import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax._build.goku import GokuRuns, corrected_runs
from dgpfco_jax.io.suites import public

COSMOLOGIES, FOLDS = 60, 6
RANGES = {"omega_m": (0.13, 0.155), "omega_b": (0.0215, 0.0235), "h": (0.64, 0.72)}
RANGES |= {"A_s": (1.9e-9, 2.3e-9), "n_s": (0.94, 0.99), "m_nu": (0.0, 0.15)}
RANGES |= {"w_0": (-1.15, -0.85), "w_a": (-0.4, 0.4)}
FIXED = {"N_eff": 3.046, "alpha_s": 0.0}
# In h/Mpc.
K, Z = np.geomspace(0.03, 5.0, 120), np.array([0.0, 0.5, 1.0, 2.0])
BANDS = {"0.03–0.1": (0.0, 0.1), "0.1–1": (0.1, 1.0), "1–5": (1.0, np.inf)}
# Below this m_nu in eV, Goku has one massive neutrino.
LIGHT_NEUTRINOS = 0.058


def cross_validation_rows() -> Iterator[dict[str, object]]:
    """Each costly cosmology is left out of every level."""
    runs = corrected_runs(common.data("goku-wide"), common.data("goku-narrow"))
    arguments = runs.arguments()
    given = [arguments.pop(name) for name in ("design", "k", "power")]
    found = cosmology.cross_validate(*given, **arguments, folds=FOLDS, progress=False)
    percent, covered = 100 * np.abs(10.0**found.error - 1), np.abs(found.error) < 1.96 * found.sd
    is_wide = np.char.startswith(found.names, "wide")
    for i, z in enumerate(public.GOKU_REDSHIFTS):
        row = {"z": z, "error [%]": percent[:, i].mean(), "wide": percent[is_wide, i].mean()}
        row |= {"narrow": percent[~is_wide, i].mean(), "worst": percent[:, i].max()}
        yield row | {"coverage": covered[:, i].mean()}


def correction_rows() -> Iterator[dict[str, object]]:
    """By how much each correction changes the costly runs, in per cent.

    The second is given on linear scales: at the lowest k, and the highest z.
    """
    narrow = common.data("goku-narrow")
    published = GokuRuns.read(wide=common.data("goku-wide"), narrow=narrow)
    first = published.without_phases(narrow)
    excess = (first.costly.power / first.without_excess_growth().costly.power)[:, -1, 0]
    is_light = first.costly.design.m_nu.to_numpy() < LIGHT_NEUTRINOS
    ratios = {
        "phases": first.costly.power / published.costly.power,
        "excess": excess[~is_light],
        "excess, with light neutrinos": excess[is_light],
    }
    for name, ratio in ratios.items():
        yield {"error": name, "least": 100 * (ratio.min() - 1), "most": 100 * (ratio.max() - 1)}


def cosmologies(mira_titan: cosmology.PowerEmulator) -> pd.DataFrame:
    random = np.random.default_rng(0)
    drawn = pd.DataFrame({n: random.uniform(*ends, 3 * COSMOLOGIES) for n, ends in RANGES.items()})
    drawn = drawn.assign(Omega_m=drawn.pop("omega_m") / drawn.h**2)
    drawn = drawn.assign(Omega_b=drawn.pop("omega_b") / drawn.h**2, **FIXED)
    valid = mira_titan.is_valid(drawn, 1.0) & dgp.load_emulator("goku").is_valid(drawn, 1.0)
    return drawn[np.ravel(valid)][:COSMOLOGIES]


def predicted(emulator: cosmology.PowerEmulator, points: pd.DataFrame) -> np.ndarray:
    """log10 P and its sd, on axes (2, z, cosmology, k)."""
    mean, sd = emulator.predict(points, K, Z[:, None], kind="total", h_units=True)
    return np.array([np.log10(mean), sd])


def euclid(points: pd.DataFrame) -> np.ndarray:
    """log10 P from EuclidEmulator2's boost, times our linear spectrum."""
    import euclidemu2

    names = {"Omega_m": "Omm", "Omega_b": "Omb", "h": "h", "A_s": "As", "n_s": "ns"}
    names |= {"m_nu": "mnu", "w_0": "w", "w_a": "wa"}
    emulator, rows = euclidemu2.PyEuclidEmulator(), points[list(names)].rename(columns=names)
    boosts = [emulator.get_boost(row, Z.tolist(), K)[1] for row in rows.to_dict("records")]
    linear = cosmology.camb_emulator()(points, K, Z[:, None], kind="linear", h_units=True)
    return np.log10(linear * np.array([[boost[i] for boost in boosts] for i in range(Z.size)]))


def goku_network(points: pd.DataFrame, k: np.ndarray = K, z: np.ndarray = Z) -> np.ndarray:
    """log10 P from GokuNEmu, in h-units, on axes (z, cosmology, k)."""
    import gokunemu

    rows = points[list(public.GOKU_NAMES)].to_numpy()
    own_k, power = gokunemu.MatterPowerEmulator().get_matter_power(rows, redshifts=z)
    return CubicSpline(np.log(own_k), np.log10(power), axis=-1)(np.log(k)).swapaxes(0, 1)


def others(points: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """The emulators of other authors, which give no sd."""
    spectra: dict[str, Callable[[pd.DataFrame], np.ndarray]] = {
        "EuclidEmulator2": euclid,
        "GokuNEmu": goku_network,
    }
    for name, spectrum in spectra.items():
        try:
            found = spectrum(points)
        except ImportError as error:
            print(f"skipped {name}: {error}")
        else:
            yield name, np.array([found, 0 * found])


def less_corrected() -> Iterator[tuple[str, cosmology.PowerEmulator]]:
    narrow = common.data("goku-narrow")
    published = GokuRuns.read(wide=common.data("goku-wide"), narrow=narrow)
    train = functools.partial(cosmology.PowerEmulator.from_spectra, progress=False)
    yield "Goku as published", train(**published.arguments())
    yield "Goku without phases", train(**published.without_phases(narrow).arguments())


def agreement(one: np.ndarray, other: np.ndarray) -> dict[str, float]:
    """RMS differences in per cent, and how often the two sds together cover them."""
    difference = one[0] - other[0]
    percent = 100 * (10.0**difference - 1)
    row = {"all": np.sqrt(np.mean(percent**2))}
    for name, (low, high) in BANDS.items():
        row[name] = np.sqrt(np.mean(percent[..., (low < K) & (high >= K)] ** 2))
    row |= {f"z = {z:g}": np.sqrt(np.mean(at**2)) for z, at in zip(Z, percent, strict=True)}
    row |= {"mean": percent.mean(), "worst": np.abs(percent).max()}
    return row | {"covered": np.mean(np.abs(difference) < 1.96 * np.hypot(one[1], other[1]))}


def agreement_tables() -> None:
    emulators = {name: dgp.load_emulator(name.lower()) for name in ("Goku", "Mira-Titan")}
    points = cosmologies(emulators["Mira-Titan"])
    found = {name: predicted(emulator, points) for name, emulator in emulators.items()}
    sds = {n: 100 * np.log(10) * np.sqrt(np.mean(values[1] ** 2)) for n, values in found.items()}
    common.table("suites_own_sd", [{"cosmologies": len(points), **sds}])
    found |= dict(others(points)) | {"HMcode": predicted(cosmology.camb_emulator(), points)}
    pairs = itertools.combinations(found, 2)
    common.table(
        "suites", [{"of": a, "over": b, **agreement(found[a], found[b])} for a, b in pairs]
    )

    stages = {name: predicted(emulator, points) for name, emulator in less_corrected()}
    is_light, rows = points.m_nu.to_numpy() < LIGHT_NEUTRINOS, []
    for name, stage in (stages | {"Goku": found["Goku"]}).items():
        for other in found.keys() & {"Mira-Titan", "EuclidEmulator2"}:
            light = agreement(stage[:, :, is_light], found[other][:, :, is_light])["all"]
            row = {"of": name, "over": other, "light neutrinos": light}
            rows.append(row | agreement(stage, found[other]))
    common.table("goku_corrections", rows)


def main() -> None:
    common.table("goku_correction_sizes", list(correction_rows()))
    agreement_tables()
    common.table("goku", list(cross_validation_rows()))


if __name__ == "__main__":
    main()
