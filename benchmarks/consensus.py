"""The consensus, against suites whose spectra had no part in it; and what it does to two surveys.

Name any of its parts to run only those. "suites" needs `dark-emulator2` and `euclidemu2`,
"neutrinos" trains Mira-Titan, and "kids" needs astropy. Differences are in per cent.
"""

import functools
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import common
import fisher
import jax
import numpy as np
import numpyro
import pandas as pd
from scipy.optimize import curve_fit

import dgpfco_jax as dgp
from dgpfco_jax._build import consensus as build
from dgpfco_jax.cosmology import PowerEmulator, spectrum
from dgpfco_jax.cosmology.parameters import EV_PER_OMEGA_NU
from dgpfco_jax.cosmology.ranges import Space

GOKU, CONSENSUS = dgp.load_emulator("goku"), dgp.load_emulator("consensus")
PERCENT = 100 * np.log(10)
# In h/Mpc. They are not the nodes of the tables, and nor are three of the redshifts.
K, Z = np.geomspace(0.2, 5.0, 45), np.array([0.0, 0.434, 1.006, 2.02])
COSMOLOGIES, MOST_MASS, FLAT, SHARES = 60, 0.3, (0.8, 1.2), (0.0, 2 / 3)
PLANCK = {"omega_cdm": (0.11, 0.13), "omega_b": (0.0215, 0.0235), "h": (0.64, 0.72)}
PLANCK |= {"A_s": (1.9e-9, 2.3e-9), "n_s": (0.94, 0.99), "m_nu": (0.02, 0.15)}
PLANCK |= {"w_0": (-1.15, -0.85), "w_a": (0.0, 0.0)}
WIDE = build.COMMON.bounds | {"m_nu": (0.02, MOST_MASS)}
# Within EuclidEmulator2's own box.
EUCLID = PLANCK | {"omega_cdm": (0.1, 0.14), "h": (0.62, 0.73), "A_s": (1.7e-9, 2.5e-9)}
EUCLID |= {"n_s": (0.92, 1.0), "w_0": (-1.28, -0.72), "w_a": (-0.6, 0.45)}


class Judge(NamedTuple):
    """A suite's log10 P_cb, on axes (cosmology, z, k); and a consensus that is made without it."""

    name: str
    points: pd.DataFrame
    truth: np.ndarray
    consensus: PowerEmulator = CONSENSUS


def predicted(emulator: PowerEmulator, points: pd.DataFrame, kind: str = "cb") -> np.ndarray:
    """log10 P and its sd, on axes (2, cosmology, z, k)."""
    mean, sd = emulator.predict(points, K, Z[:, None], kind=kind, h_units=True, extend=True)
    return np.swapaxes([np.log10(mean), sd], 1, 2)


def euclid(points: pd.DataFrame) -> Judge:
    """Its boost is of all matter, and is taken to P_cb with our own spectra."""
    import euclidemu2

    matter = points.omega_cdm + points.omega_b + points.m_nu / EV_PER_OMEGA_NU
    rows = points.assign(Omm=matter / points.h**2, Omb=points.omega_b / points.h**2)
    rows = rows[rows.Omm.between(0.24, 0.4)].drop(columns=["omega_cdm", "omega_b"])
    rows = rows.rename(columns={"A_s": "As", "n_s": "ns", "m_nu": "mnu", "w_0": "w", "w_a": "wa"})
    emulator, points = euclidemu2.PyEuclidEmulator(), points.loc[rows.index]
    boosts = [emulator.get_boost(row, Z.tolist(), K)[1] for row in rows.to_dict("records")]
    boosts = np.log10([[boost[i] for i in range(Z.size)] for boost in boosts])
    cold, ours = (predicted(GOKU, points, kind)[0] for kind in ("cb", "boost"))
    return Judge("EuclidEmulator2", points, cold + boosts - ours)


@functools.cache
def mira_titan() -> Judge:
    """The raw runs of high resolution, with their own noise."""
    suites = [dgp.load_suite(common.data("mira-titan"), z) for z in Z]
    points = suites[0].design.query(f"omega_nu <= {MOST_MASS / EV_PER_OMEGA_NU}")

    def run(suite: dgp.Suite, name: str) -> np.ndarray:
        high, own = next(one for one in suite[name] if one.name == "high"), points.loc[name]
        scaled = spectrum.log_power(high.x, high.values[0])
        cold = scaled - 2 * np.log10(1 - own.omega_nu / own.omega_m) + 3 * np.log10(own.h)
        return np.interp(np.log10(K * own.h), high.x, cold)

    runs = [[run(suite, name) for suite in suites] for name in points.index]
    return Judge("Mira-Titan", points, np.array(runs))


def judges(is_near: bool, left_out: list[PowerEmulator]) -> Iterator[Judge]:
    def drawn(box: dict[str, tuple[float, float]]) -> pd.DataFrame:
        return build.common_cosmologies(GOKU, Space.box(box), COSMOLOGIES, seed=1)

    points = drawn(PLANCK if is_near else WIDE)
    theirs = build.aemulus(common.data("aemulus-nu"), points, K, Z)
    yield Judge("Aemulus ν", points, theirs, left_out[0])
    yield Judge("Dark Emulator 2", points, build.dark_emulator(points, K, Z), left_out[1])
    yield euclid(points if is_near else drawn(EUCLID))
    runs = mira_titan()
    kept = GOKU.is_valid(runs.points, 1.0) | (not is_near)
    yield runs._replace(points=runs.points[kept], truth=runs.truth[kept])


def score(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    known = np.isfinite(truth)
    error, sd = PERCENT * (truth - mean)[known], PERCENT * sd[known]
    row = {"RMS": np.sqrt(np.mean(error**2)), "mean": error.mean()}
    row |= {"covered": np.mean(np.abs(error) < 1.96 * sd), "RMS sd": np.sqrt(np.mean(sd**2))}
    return row | {"−log score": np.mean(np.log(sd) + 0.5 * (error / sd) ** 2)}


def scores(judge: Judge) -> Iterator[dict[str, object]]:
    mean, sd = predicted(GOKU, judge.points)
    found = {"Goku": (mean, sd), "consensus": predicted(judge.consensus, judge.points)}
    found |= {f"Goku, flat {flat}%": (mean, np.hypot(sd, flat / PERCENT)) for flat in FLAT}
    for name, ours in found.items():
        row = {"suite": judge.name, "cosmologies": len(judge.points), "model": name}
        yield row | score(judge.truth, *ours)


def amplitudes(judge: Judge) -> dict[str, object]:
    """Whether the modes can follow a suite's mean difference, with amplitudes of about one."""
    emulator, points, names = judge.consensus, judge.points, judge.consensus.modes[:-1]
    mean = predicted(emulator, points)[0]
    modes = [predicted(emulator, points.assign(**{name: 1.0}))[0] - mean for name in names]
    known = np.isfinite(judge.truth[0])
    apart, *modes = (PERCENT * one.mean(axis=0)[known] for one in (judge.truth - mean, *modes))
    found = np.linalg.solve(np.inner(modes, modes) + np.eye(len(names)), np.dot(modes, apart))
    row = {"suite": judge.name, "RMS": np.sqrt(np.mean(apart**2))}
    row["left"] = np.sqrt(np.mean((apart - found @ modes) ** 2))
    return row | dict(zip(names, found, strict=True))


def made_of(ratios: list[np.ndarray], share: float) -> PowerEmulator:
    with mock.patch.object(build, "SHARE", share):
        return PowerEmulator("total", GOKU.core.with_consensus(build.consensus_of(GOKU, ratios)))


def suites() -> None:
    ratios = build.ratios_to_goku(GOKU, common.data("aemulus-nu"))
    kept = [ratios[1:], ratios[:1], ratios, ratios]
    for name, is_near in {"near_planck": True, "wide": False}.items():
        found = list(judges(is_near, [made_of(some, build.SHARE) for some in kept[:2]]))
        rows = [row for judge in found for row in scores(judge)]
        for share, (judge, some) in itertools.product(SHARES, zip(found, kept, strict=True)):
            row = {"suite": judge.name, "model": f"consensus, with a share of {share:.2g}"}
            rows.append(row | score(judge.truth, *predicted(made_of(some, share), judge.points)))
        rows = pd.DataFrame(rows)
        means = rows.drop(columns="suite").groupby("model", as_index=False, sort=False).mean()
        common.table(f"consensus_{name}", pd.concat([rows, means.assign(suite="mean")]))
        if is_near:
            common.table("consensus_amplitudes", list(map(amplitudes, found)))


# The cosmology of Adamek et al., and their Omega_cdm at each mass.
CODES = {"h": 0.67, "Omega_b": 0.049, "A_s": 2.215e-9, "n_s": 0.9619, "w_0": -1.0, "w_a": 0.0}
COLD = {0.0: 0.269984542, 0.15: 0.266396931, 0.3: 0.262809319, 0.6: 0.255634096}
NOT_N_BODY = ["class", "bacco", "react"]


def suppression(emulator: PowerEmulator, rows: pd.DataFrame, **more: float) -> np.ndarray:
    """log10 of P_cb over that without massive neutrinos, for rows of one m_nu and z."""
    mass, z = rows.m_nu.iloc[0], rows.z.iloc[0]
    points = [CODES | more | {"m_nu": m, "Omega_cdm": COLD[m]} for m in (mass, 0.0)]
    heavy, light = (emulator(p, rows.k.to_numpy(), z, kind="cb", h_units=True) for p in points)
    return np.log10(heavy / light)


def neutrino_codes(folder: Path) -> pd.DataFrame:
    codes = pd.read_csv(folder / "suppression_cb.csv").query("code not in @NOT_N_BODY")
    return codes[codes.k.between(K[0], K[-1])].assign(S=lambda rows: np.log10(rows.S))


def neutrinos() -> None:
    if not (folder := common.reference("neutrino-codes", "the neutrinos")):
        return
    emulators = {
        "Goku": GOKU,
        "consensus": CONSENSUS,
        "Mira-Titan": dgp.load_emulator("mira-titan"),
    }
    table = []
    for (mass, z), rows in neutrino_codes(folder).groupby(["m_nu", "z"]):
        median = rows.S.groupby(rows.k.round(4)).transform("median").to_numpy()
        apart = {name: median - suppression(one, rows) for name, one in emulators.items()}
        row = {
            "m_nu": mass,
            "z": z,
            "the codes": PERCENT * np.sqrt(np.mean((rows.S - median) ** 2)),
        }
        row |= {name: PERCENT * np.sqrt(np.mean(one**2)) for name, one in apart.items()}
        ours, last = suppression(CONSENSUS, rows), {CONSENSUS.modes[-1]: 1.0}
        mode = suppression(CONSENSUS, rows, **last) - ours
        # The other modes cancel in the ratio. Goku's own errors are taken not to.
        own = (
            GOKU.predict(
                CODES | {"m_nu": m, "Omega_cdm": COLD[m]}, rows.k.to_numpy(), z, h_units=True
            )[1]
            for m in (mass, 0.0)
        )
        sd = np.hypot(*own)
        row["covered by Goku"] = np.mean(abs(rows.S - suppression(GOKU, rows)) < 1.96 * sd)
        row["by the consensus"] = np.mean(abs(rows.S - ours) < 1.96 * np.hypot(sd, mode))
        table.append(row)
        if (mass, z) == (max(COLD), 0):
            bump = curve_fit(
                lambda k, *bump: build.heavy_bump(k, 0.0, bump), rows.k, apart["Goku"], (0.01, 1, 1)
            )[0]
    common.table("consensus_neutrinos", table)
    common.table("consensus_bump", [dict(zip(("height", "middle", "width"), bump, strict=True))])


def stage_iv() -> None:
    """Fisher errors; and the parameters' shifts, in those sds, if the spectrum is off."""
    point, names = fisher.POINT | dict.fromkeys(CONSENSUS.modes, 0.0), list(fisher.POINT)
    with jax.enable_x64(True):
        slopes = jax.jit(jax.jacfwd(functools.partial(fisher.spectra, CONSENSUS)))(point)
        s8 = jax.grad(s8_of)(fisher.POINT)
        goku = fisher.spectra(GOKU, fisher.POINT) - fisher.spectra(CONSENSUS, fisher.POINT)
    steps = np.array([fisher.STEPS.get(name, 1.0) for name in point])
    scaled = np.array([step * slopes[name] for name, step in zip(point, steps, strict=True)])
    whole = fisher.information(np.concatenate([scaled, goku[None]]))
    shown = {"S8": [s8[name] * fisher.STEPS[name] for name in names]}
    shown |= {
        name: steps[: len(names)] * (np.array(names) == name) for name in ("w_0", "w_a", "n_s")
    }
    rows = []
    for name, count in {"held at zero": len(names), "marginalised": len(point)}.items():
        prior = np.diag(1.0 * (np.arange(count) >= len(names)))
        cov = np.linalg.inv(whole[:count, :count] + prior)[: len(names)]
        # The data are off by each mode in turn, at one sd; and last, they are Goku's.
        shifts = cov @ whole[:count, len(names) :]
        for parameter, along in shown.items():
            sd, moved = np.sqrt(along @ cov[:, : len(names)] @ along), along @ shifts
            row = {"amplitudes": name, "of": parameter, "sd": sd}
            rows.append(
                row | {"RMS shift": np.linalg.norm(moved[:-1]) / sd, "Goku's": moved[-1] / sd}
            )
    common.table("consensus_stage_iv", rows)


def s8_of(point: dict[str, float]) -> float:
    sigma_8 = dgp.cosmology.growth(GOKU, point | fisher.FIXED, 0.0).sigma_8
    return sigma_8 * (point["omega_m"] / 0.3) ** 0.5 / point["h"]


def kids_1000() -> None:
    import kids
    from kids_survey import Survey

    survey = Survey(common.data("kids-1000"))
    rows = [kids.chain(survey, "Goku", GOKU)[0], kids.chain(survey, "consensus", CONSENSUS)[0]]
    rows.append(kids.chain(survey, "consensus, marginalised", CONSENSUS, marginalise=True)[0])
    common.table("consensus_kids", rows)


def speed() -> None:
    k, point = np.geomspace(0.03, 4.0, 200), fisher.POINT | fisher.FIXED
    batch = {name: value * np.linspace(0.97, 1.0, 1000) for name, value in point.items()}

    def calls(emulator: PowerEmulator) -> dict[str, functools.partial]:
        grid = emulator.on_grid(k, np.linspace(0, 2, 30), kind="total", extend=True)
        return {
            "one": functools.partial(emulator, point, k),
            "with its sd": functools.partial(emulator.predict, point, k),
            "1,000": functools.partial(emulator, batch, k),
            "on a grid": functools.partial(grid, point),
            "compiled": functools.partial(jax.jit(grid), point),
        }

    both, rows = (calls(GOKU), calls(CONSENSUS)), []
    for name in both[0]:
        timed = [[common.best_seconds(one[name], 1, 10) for one in both] for _ in range(5)]
        goku, ours = np.min(timed, axis=0)
        rows.append({"call": name, "Goku [ms]": 1e3 * goku, "the consensus over that": ours / goku})
    common.table("consensus_speed", rows)


PARTS = {"suites": suites, "neutrinos": neutrinos, "stage-iv": stage_iv, "kids": kids_1000}
PARTS["speed"] = speed

if __name__ == "__main__":
    numpyro.set_host_device_count(2)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
