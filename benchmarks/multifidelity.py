"""Many cheap runs and a few costly ones: test functions, MF-Box and Goku, beside two rivals.

For spectra, the error is the mean of |P / P_true − 1|. For a test function, it is the RMS error
over the sd of the curves. It needs SMT.

`--short` tries only the patches of the constants, on made-up spectra. It needs no data, nor SMT.
"""

import argparse
import contextlib
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import common
import numpy as np
import pandas as pd
from multifidelity_functions import PAIRS, Pair
from multifidelity_rivals import Problem, Runs, plain_regression, smt_kriging
from scipy.stats import gmean, qmc

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.power.emulator import theory_emulator
from dgpfco_jax.cosmology.power.physics import chosen_physics
from dgpfco_jax.cosmology.ranges import Space
from dgpfco_jax.emulator import multifidelity, scale_factors
from dgpfco_jax.io.suites import public
from dgpfco_jax.io.suites.public import Finished

SEEDS, TEST_RUNS = (10, 11, 12), 100
RIVALS = {"plain regression": plain_regression, "SMT": smt_kriging}
# Above this k in h/Mpc, the rivals are given the small box in place of the large one.
GOKU_SWITCH, MF_BOX_SWITCH = 1.5, 5.5
# Each constant is also tried at half and at twice its value.
CONSTANTS = [
    *((scale_factors, name) for name in ("_CLOSE_SD", "_INDEPENDENT_POINTS", "_STRETCH")),
    *((multifidelity, name) for name in ("_TOTAL_RATE", "_BASELINE_WEIGHT")),
]


def function_problem(pair: Pair, few: bool, seed: int) -> Problem:
    """For p parameters, p + 3 or 3p + 5 costly runs, among 15p + 10 cheap ones."""
    size = len(pair.bounds)
    design = qmc.Halton(size, rng=seed).random(15 * size + 10)
    costly = design[: size + 3 if few else 3 * size + 5]
    test = np.random.default_rng(seed).random((TEST_RUNS, size))
    cheap = Runs(design, pair.curves(pair.cheap, design))
    return Problem(
        Runs(costly, pair.curves(pair.costly, costly)),
        [cheap],
        Runs(test, pair.curves(pair.costly, test)),
        np.zeros(cheap.curves.shape[1], int),
    )


def ours(problem: Problem, alone: bool = False) -> tuple[np.ndarray, np.ndarray]:
    cheaper = [] if alone else [dgp.Runs(*runs) for runs in problem.cheap]
    emulator = dgp.Emulator.fit(*problem.costly, cheaper=cheaper, progress=False)
    return emulator.predict(problem.test.design)


def relative_error(problem: Problem, found: np.ndarray) -> float:
    truth = problem.test.curves
    return np.sqrt(np.mean((found - truth) ** 2) / truth.var(axis=0).mean())


def function_rows() -> pd.DataFrame:
    rows = []
    for name, pair in PAIRS.items():
        for few, seed in ((few, seed) for few in (True, False) for seed in SEEDS):
            problem = function_problem(pair, few, seed)
            mean, sd = ours(problem)
            found = {"ours": mean, "costly alone": ours(problem, alone=True)[0]}
            found |= {rival: method(problem) for rival, method in RIVALS.items()}
            row = {method: relative_error(problem, curves) for method, curves in found.items()}
            covered = np.mean(np.abs(mean - problem.test.curves) < 1.96 * sd)
            rows.append({"function": name, "few": few, **row, "coverage": covered})
    return pd.DataFrame(rows)


def function_tables(rows: pd.DataFrame) -> None:
    averages = dict.fromkeys(["ours", "costly alone", *RIVALS], gmean) | {"coverage": "mean"}
    by_function = rows.groupby(["few", "function"], sort=False).agg(averages)
    common.table("test_functions", by_function.reset_index())
    ratios = (by_function.ours / by_function["costly alone"]).groupby("few")
    overall = rows.groupby("few").agg(averages).assign(**{"worst over alone": ratios.max()})
    common.table("test_functions_overall", overall.reset_index())


class Spectra(NamedTuple):
    """A suite's runs, and the costly ones to test on."""

    costly: Finished
    cheap: list[Finished]
    test: Finished
    switch: float

    def errors(self, theory: bool = True, alone: bool = False) -> np.ndarray:
        """Ours and its sd in dex, on axes (2, run, z, k)."""
        emulator = cosmology.PowerEmulator.from_spectra(
            *self.costly[:3],
            z=self.costly.redshifts,
            h_units=True,
            spectrum="total",
            cheaper=[] if alone else [dgp.Runs(r.design, r.power, x=r.k) for r in self.cheap],
            theory=theory,
            progress=False,
        )
        z = np.array(self.test.redshifts)[:, None]
        mean, sd = emulator.predict(
            self.test.design, self.test.k, z, h_units=True, extrapolate=alone
        )
        return np.array([np.log10(mean.swapaxes(0, 1) / self.test.power), sd.swapaxes(0, 1)])

    def problem(self) -> Problem:
        """For the rivals: the first redshift, over HMcode, since we have that too."""
        design, k = self.cheap[0].design, self.costly.k
        physics = chosen_physics(design, Space.of(design, None), True, progress=False)
        hmcode, fixed = theory_emulator(physics.theory), physics.fixed

        def runs(of: Finished) -> Runs:
            power = np.array(
                [np.interp(np.log(k), np.log(of.k), np.log10(p)) for p in of.power[:, 0]]
            )
            theory = hmcode(of.design.assign(**fixed), k, h_units=True, extrapolate=True)
            unit = (of.design - design.min()) / (design.max() - design.min())
            return Runs(unit.to_numpy(), power - np.log10(theory))

        return Problem(
            runs(self.costly), list(map(runs, self.cheap)), runs(self.test), 1 * (k > self.switch)
        )


def mf_box_spectra(rows: slice) -> Spectra:
    """At z = 0, with the 60 cheap runs of each of two boxes."""
    root = common.data("mf-box")
    every, test = (
        public.mf_box_level(root, name, [0.0], public.MF_BOX_MAX_K) for name in public.MF_BOX_COSTLY
    )
    costly = every._replace(design=every.design[rows], power=every.power[rows])
    cheap = [public.mf_box_level(root, name, [0.0]) for name in public.MF_BOX_CHEAP[:2]]
    return Spectra(costly, cheap, test, MF_BOX_SWITCH)


def goku_spectra(z: tuple[float, ...]) -> Spectra:
    """The wide design, tested on the narrow one's costly runs, both as they are published."""
    wide, test = common.data("goku-wide"), public.goku_costly(common.data("goku-narrow"), z)
    return Spectra(
        public.goku_costly(wide, z), list(public.goku_cheaper(wide, z).values()), test, GOKU_SWITCH
    )


def made_up_spectra() -> Spectra:
    """HMcode's spectra with a smooth change, and cheap runs that lose power at high k."""
    hmcode, k = cosmology.camb_emulator(), np.geomspace(0.05, 2.0, 12)
    bounds = {"Omega_m": (0.28, 0.34), "sigma_8": (0.75, 0.85), "h": (0.65, 0.72)}
    bounds |= {"Omega_b": (0.045, 0.052), "n_s": (0.94, 0.99)}
    unit = qmc.Halton(len(bounds), rng=SEEDS[0]).random(20)
    design = pd.DataFrame(qmc.scale(unit, *np.transpose([*bounds.values()])), columns=[*bounds])
    power = hmcode(design.assign(m_nu=0.0, w_0=-1.0, w_a=0.0), k, h_units=True)
    power *= 1.0 + 0.02 * unit[:, :1] * k

    def runs(rows: slice, loss: float = 0.0) -> Finished:
        return Finished(design[rows], k, power[rows, None] * (1.0 - loss * k), (0.0,))

    return Spectra(runs(slice(4)), [runs(slice(20), 0.03)], runs(slice(4, 8)), np.inf)


def scores(error: np.ndarray, sd: np.ndarray | None = None) -> dict[str, float]:
    percent = 100 * np.abs(10.0**error - 1)
    covered = np.nan if sd is None else np.mean(np.abs(error) <= 1.96 * sd)
    return {"error [%]": percent.mean(), "worst [%]": percent.max(), "coverage": covered}


def compared(name: str, spectra: Spectra) -> Iterator[dict[str, object]]:
    problem = spectra.problem()
    found = {
        "ours": scores(*spectra.errors()),
        "ours, without theory": scores(*spectra.errors(theory=False)),
        "costly alone": scores(*spectra.errors(alone=True)),
        **{n: scores(method(problem) - problem.test.curves) for n, method in RIVALS.items()},
    }
    yield from ({"suite": name, "method": method, **row} for method, row in found.items())


def suite_rows() -> Iterator[dict[str, object]]:
    """The authors' three costly runs of MF-Box are the last of its 24."""
    for count in (3, 6, 24):
        yield from compared(f"MF-Box, {count} costly", mf_box_spectra(slice(-count, None)))
    yield from compared("Goku, z = 0", goku_spectra((0.0,)))
    found = goku_spectra(public.GOKU_REDSHIFTS).errors()
    for i, z in enumerate(public.GOKU_REDSHIFTS):
        yield {"suite": f"Goku, all z, at {z:g}", "method": "ours", **scores(*found[:, :, i])}


@contextlib.contextmanager
def kept_pilots() -> Iterator[None]:
    """The constants that are varied play no part in emulating a cheap set."""
    train, kept = multifidelity.emulate_low_fidelity, {}

    def once(name: str, level: multifidelity.Level, options: Any) -> Any:
        key = hashlib.sha256(level.curves.tobytes() + level.span.tobytes()).digest()
        if key not in kept:
            kept[key] = train(name, level, options)
        return kept[key]

    with mock.patch.object(multifidelity, "emulate_low_fidelity", once):
        yield
    assert kept, "patching emulate_low_fidelity has no effect"


def varied(errors: Callable[[], dict[str, float]], factors: tuple[float, ...]) -> pd.DataFrame:
    """The errors with our constants, and then with each in turn times each factor."""
    found = {"as they are": errors()}
    for module, constant in CONSTANTS:
        common.require_read(module, constant, errors)
        for factor in factors:
            with mock.patch.object(module, constant, factor * getattr(module, constant)):
                found[f"{constant} × {factor}"] = errors()
    return pd.DataFrame(found).T


def left_out_rows() -> Iterator[dict[str, object]]:
    """Each suite's error with the constants that the other two suites choose."""
    problems = [function_problem(p, few, SEEDS[0]) for p in PAIRS.values() for few in (True, False)]
    triples = [mf_box_spectra(slice(first, first + 3)) for first in range(0, 24, 3)]
    wide = goku_spectra((0.0,))
    suites = {
        "test functions": lambda: gmean([relative_error(p, ours(p)[0]) for p in problems]),
        "MF-Box, each three in turn": lambda: np.mean(
            [scores(spectra.errors()[0])["error [%]"] for spectra in triples]
        ),
        "Goku, z = 0": lambda: scores(wide.errors()[0])["error [%]"],
    }
    table = varied(lambda: {name: score() for name, score in suites.items()}, (0.5, 2.0))
    for name in suites:
        chosen = np.log(table.drop(columns=name)).sum(axis=1).idxmin()
        row = {"left out": name, "the others choose": chosen, "its error": table[name][chosen]}
        yield row | {"as they are": table[name].iloc[0], "worst": table[name].max()}


def unit_rows() -> list[dict[str, object]]:
    """The 24 costly runs of MF-Box alone, given in either unit and as plain curves."""
    runs, _, test, _ = mf_box_spectra(slice(None))
    truth, h = np.log10(test.power[:, 0]), runs.design["h"].to_numpy()[:, None]
    train = functools.partial(cosmology.PowerEmulator.from_spectra, runs.design, progress=False)
    emulators = {
        "h/Mpc": train(runs.k, runs.power, h_units=True),
        "1/Mpc": train(runs.k * h, runs.power[:, 0] / h**3),
    }
    rows = []
    for unit, emulator in emulators.items():
        mean, sd = emulator.predict(test.design, test.k, h_units=True, extrapolate=True)
        rows.append({"given as": f"spectra in {unit}", **scores(np.log10(mean) - truth, sd)})
    plain = dgp.Emulator.fit(runs.design, np.log10(runs.power[:, 0]), progress=False)
    mean, sd = plain.predict(test.design)
    return [*rows, {"given as": "plain curves", **scores(mean - truth, sd)}]


def short() -> None:
    spectra = made_up_spectra()
    problem = spectra.problem()
    rival = scores(plain_regression(problem) - problem.test.curves)
    with kept_pilots():
        table = varied(lambda: scores(*spectra.errors()), (2.0,))
    table.loc["plain regression"] = rival
    common.table("multifidelity_short", table.reset_index(names="method"))


def main() -> None:
    warnings.filterwarnings("ignore", module="smt")
    with kept_pilots():
        function_tables(function_rows())
        common.table("mf_box_units", unit_rows())
        common.table("multifidelity", list(suite_rows()))
        common.table("multifidelity_constants", list(left_out_rows()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--short", action="store_true", help="try the patches, with no real data")
    if parser.parse_args().short:
        short()
    else:
        main()
