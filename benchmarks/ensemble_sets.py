"""Ensembles for the emulator and for calibration: real ones, and textbook simulators.

Each gives a design and its curves. The real ones need DGPFCO_DATA.
"""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.stats import qmc

from dgpfco_jax.io.suites import public

JETSCAPE_NAMES = ["A+C", "A/(A+C)", "B", "D", "Q"]
POINTS = 60


def jetscape(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The suppression of hadrons in six measurements of heavy-ion collisions, end to end."""
    curves = [np.loadtxt(path) for path in sorted(folder.glob("Prediction_*"))]
    design = pd.DataFrame(np.loadtxt(folder / "Design.dat"), columns=JETSCAPE_NAMES)
    return design, np.vstack(curves).T


def jetscape_measurements(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Their values, and the covariance that comes with them."""
    values = [np.loadtxt(path)[:, 1] for path in sorted(folder.glob("Data_*"))]
    blocks = [np.loadtxt(path) for path in sorted(folder.glob("Covariance_*"))]
    return np.concatenate(values), block_diag(*blocks)


def ice_sheet(folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The change in Greenland's mass, every ten years."""
    return pd.read_csv(folder / "design.csv"), pd.read_csv(folder / "curves.csv").to_numpy()


def _solved(slope: Callable[..., list[float]], start: list[float], end: float) -> np.ndarray:
    times = np.linspace(0.0, end, POINTS + 1)[1:]
    return solve_ivp(slope, (0.0, end), start, t_eval=times, rtol=1e-8, atol=1e-10).y


def epidemic(contact: float, incubation: float, recovery: float, first: float) -> np.ndarray:
    """The infectious share of a population, in the SEIR model."""

    def slope(_: float, y: np.ndarray) -> list[float]:
        infections, onsets = contact * y[0] * y[2], y[1] / incubation
        return [-infections, infections - onsets, onsets - y[2] / recovery]

    return _solved(slope, [1.0 - first, first, 0.0], 120.0)[2]


def prey(birth: float, predation: float, death: float, growth: float) -> np.ndarray:
    """The prey of Lotka and Volterra's model."""

    def slope(_: float, y: np.ndarray) -> list[float]:
        return [y[0] * (birth - predation * y[1]), y[1] * (growth * y[0] - death)]

    return _solved(slope, [2.0, 1.0], 8.0)[0]


def spill(mass: float, diffusion: float, place: float, delay: float) -> np.ndarray:
    """A pollutant after two spills into a channel (Bliznyuk et al. 2008)."""
    time, gauge = np.linspace(1.0, 60.0, POINTS), 2.5

    def plume(distance: float, age: np.ndarray) -> np.ndarray:
        return mass / np.sqrt(diffusion * age) * np.exp(-(distance**2) / (4 * diffusion * age))

    return plume(gauge, time) + plume(gauge - place, np.maximum(time - delay, 1e-9))


def drug(absorption: float, clearance: float, volume: float, exchange: float) -> np.ndarray:
    """Its concentration in the blood after an oral dose, with two compartments."""

    def slope(_: float, y: np.ndarray) -> list[float]:
        absorbed, flow = absorption * y[0], exchange * (y[1] / volume - y[2] / 40.0)
        return [-absorbed, absorbed - clearance * y[1] / volume - flow, flow]

    return _solved(slope, [100.0, 0.0, 0.0], 24.0)[1] / volume


def spring(mass: float, stiffness: float, damping: float, hardening: float) -> np.ndarray:
    """Duffing's oscillator, let go from rest."""

    def slope(_: float, y: np.ndarray) -> list[float]:
        return [y[1], -(damping * y[1] + stiffness * y[0] + hardening * y[0] ** 3) / mass]

    return _solved(slope, [1.0, 0.0], 8.0)[0]


def warming(
    feedback: float, upper: float, deep: float, mixing: float, forcing: float, aerosol: float
) -> np.ndarray:
    """The surface temperature in a two-layer energy balance."""

    def slope(time: float, y: np.ndarray) -> list[float]:
        heating = forcing * min(time / 70.0, 2.0) - aerosol * np.exp(-(((time - 90) / 40) ** 2))
        uptake = mixing * (y[0] - y[1])
        return [(heating - feedback * y[0] - uptake) / upper, uptake / deep]

    return _solved(slope, [0.0, 0.0], 300.0)[0]


class Simulator(NamedTuple):
    """A function of some parameters, and the range of each."""

    curve: Callable[..., np.ndarray]
    bounds: list[tuple[float, float]]

    def runs(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A Latin hypercube, and its curves."""
        unit = qmc.LatinHypercube(len(self.bounds), rng=seed).random(count)
        design = qmc.scale(unit, *np.transpose(self.bounds))
        return design, np.array([self.curve(*row) for row in design])

    def at(self, unit: np.ndarray, seed: int) -> np.ndarray:
        """The curves of a design in [0, 1]. The seed picks which parameters it varies."""
        rows = np.full((len(unit), len(self.bounds)), 0.5)
        rows[:, np.random.default_rng(seed).permutation(len(self.bounds))[: unit.shape[1]]] = unit
        return np.array([self.curve(*row) for row in qmc.scale(rows, *np.transpose(self.bounds))])


SIMULATORS = {
    "epidemic": Simulator(epidemic, [(0.25, 0.8), (2, 6), (4, 10), (1e-4, 5e-3)]),
    "prey": Simulator(prey, [(0.6, 1.2), (0.4, 0.9), (0.6, 1.2), (0.3, 0.7)]),
    "spill": Simulator(spill, [(7, 13), (0.02, 0.12), (0.01, 1.8), (28, 32)]),
    "drug": Simulator(drug, [(0.2, 3), (1, 12), (5, 60), (0.5, 10)]),
    "spring": Simulator(spring, [(0.7, 2), (0.8, 2.5), (0.1, 1), (0, 1)]),
    "warming": Simulator(warming, [(0.5, 2), (5, 12), (50, 250), (0.4, 1.2), (3, 4.5), (0, 2)]),
}
REAL = {"jetscape": jetscape, "ice-sheet": ice_sheet}
FOLDS = 5


class Split(NamedTuple):
    """Runs to train on, and others to test on."""

    design: np.ndarray
    curves: np.ndarray
    new: np.ndarray
    truth: np.ndarray


def folds(design: pd.DataFrame, curves: np.ndarray) -> list[Split]:
    """Run i is tested in fold i mod 5."""
    rows, tests = design.to_numpy(), np.arange(len(curves)) % FOLDS == np.arange(FOLDS)[:, None]
    return [Split(rows[~test], curves[~test], rows[test], curves[test]) for test in tests]


def splits() -> Iterator[tuple[str, list[Split]]]:
    """Those of each real ensemble, and then of each textbook simulator."""
    for name, read in REAL.items():
        yield name, folds(*read(data("ensembles") / name))
    for name, simulator in SIMULATORS.items():
        tested = simulator.runs(200, 99)
        yield name, [Split(*simulator.runs(50, seed), *tested) for seed in range(3)]


def factorial(*counts: int) -> np.ndarray:
    """A full grid in [0, 1], with so many levels of each parameter."""
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in counts))))


def sweeps(levels: int, parameters: int) -> np.ndarray:
    """Each parameter in turn, from 0 to 1, with the others at ½."""
    values = np.linspace(0, 1, levels)[:, None]
    return np.unique(np.vstack([np.where(own, values, 0.5) for own in np.eye(parameters)]), axis=0)


def gridded_designs() -> dict[str, np.ndarray]:
    """Designs in [0, 1] whose parameters take few values."""
    random, (a, b) = np.random.default_rng(0), np.divmod(np.arange(25), 5)
    spread = qmc.LatinHypercube(3, rng=0).random(36)
    full = [(2, 2, 2, 2), (3, 3), (3, 3, 3), (4, 4), (5, 5), (7, 7)]
    designs = {" × ".join(map(str, counts)): factorial(*counts) for counts in full}
    designs["25 of 5⁴, orthogonal"] = np.transpose([a, b, a + b, a + 2 * b]) % 5 / 4
    designs["30 of 4³, at random"] = random.permutation(factorial(4, 4, 4))[:30]
    for count in (2, 3, 4):
        gridded = np.floor(count * spread[:, 0]) / (count - 1)
        designs[f"36 runs, one parameter of 3 at {count} levels"] = np.c_[gridded, spread[:, 1:]]
    return designs | {f"{p} sweeps of {n}": sweeps(n, p) for n, p in ((9, 2), (7, 3), (3, 4))}


def gridded_splits(design: np.ndarray) -> list[Split]:
    """Each textbook simulator on a design, with two choices of the parameters that it varies."""
    new = qmc.LatinHypercube(design.shape[1], rng=99).random(100)
    cases = enumerate(2 * list(SIMULATORS.values()), 100)
    return [Split(design, one.at(design, seed), new, one.at(new, seed)) for seed, one in cases]


def mf_box_splits(runs: int = 40, subsets: int = 6) -> Iterator[tuple[str, list[Split]]]:
    """log10 P of random subsets of MF-Box's cheap runs, each tested on the rest of its set."""
    random = np.random.default_rng(2)
    for name, z in itertools.product(public.MF_BOX_CHEAP, (0.0, 2.0)):
        level = public.mf_box_level(data("mf-box"), name, [z])
        arrays = level.design.to_numpy(), np.log10(level.power[:, 0])
        orders = (np.split(random.permutation(len(level.design)), [runs]) for _ in range(subsets))
        parts = [Split(*(a[rows] for rows in order for a in arrays)) for order in orders]
        yield f"{name}, z = {z:g}", parts
