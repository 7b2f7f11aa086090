"""Other ways to use cheap runs. Each takes a `Problem`, and gives curves at its test points."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

# SMT emulates this many principal components, from at most this many cheap runs.
COMPONENTS, MOST_CHEAP_RUNS = 6, 200
NUGGETS, NEGLIGIBLE = (1e-8, 1e-5, 1e-3), 1e-6


class Runs(NamedTuple):
    """A design in the unit cube, and its (run, x) curves."""

    design: np.ndarray
    curves: np.ndarray


class Problem(NamedTuple):
    """The costly runs lie at points of every cheap design.

    Attributes:
        best: at each x, which cheap set a method that takes only one is given.
    """

    costly: Runs
    cheap: list[Runs]
    test: Runs
    best: np.ndarray


def plain_regression(problem: Problem) -> np.ndarray:
    """At each x, least squares on the interpolated cheap runs and, given room, the parameters."""
    costly, count = problem.costly, len(problem.costly.design)
    design = np.vstack([costly.design, problem.test.design])
    guesses = [RBFInterpolator(*runs, kernel="cubic")(design) for runs in problem.cheap]
    has_room = count > design.shape[1] + 2
    shared = np.column_stack([np.ones(len(design)), design if has_room else design[:, :0]])
    found = []
    for j, best in enumerate(problem.best):
        terms = np.column_stack([shared, guesses[best][:, j]])
        found.append(terms[count:] @ np.linalg.lstsq(terms[:count], costly.curves[:, j])[0])
    return np.transpose(found)


def _component(costly: Runs, cheap: Runs, test: np.ndarray) -> np.ndarray:
    """Where its optimiser fails, SMT asks for a larger nugget. Failing that, the weight is zero."""
    from smt.applications import MFK

    for nugget in NUGGETS:
        model = MFK(print_global=False, n_start=1, corr="matern52", nugget=nugget)
        model.set_training_values(*cheap, name=0)
        model.set_training_values(*costly)
        with contextlib.suppress(ValueError), contextlib.redirect_stdout(None):
            model.train()
            return model.predict_values(test)
    print("SMT failed on a component")
    return np.zeros((len(test), 1))


def _kriging(costly: Runs, cheap: Runs, test: np.ndarray) -> np.ndarray:
    nested = np.abs(cheap.design[:, None] - costly.design).sum(axis=-1).argmin(axis=0)
    kept = np.append(np.setdiff1d(range(len(cheap.design)), nested), nested)[-MOST_CHEAP_RUNS:]
    centre = costly.curves.mean(axis=0)
    high, low = costly.curves - centre, cheap.curves[kept] - cheap.curves[nested].mean(axis=0)
    _, sizes, basis = np.linalg.svd(np.vstack([high, low]), full_matrices=False)
    found = centre
    for component in basis[sizes > NEGLIGIBLE * sizes[0]][:COMPONENTS]:
        weights = (
            Runs(cheap.design[nested], high @ component),
            Runs(cheap.design[kept], low @ component),
        )
        found = found + _component(*weights, test) * component
    return found


def smt_kriging(problem: Problem) -> np.ndarray:
    """SMT's multi-fidelity kriging (Saves et al. 2024) of each principal component."""
    found = np.empty(problem.test.curves.shape)
    for number, cheap in enumerate(problem.cheap):
        part = problem.best == number
        costly, cheap_part = (Runs(r.design, r.curves[:, part]) for r in (problem.costly, cheap))
        found[:, part] = _kriging(costly, cheap_part, problem.test.design)
    return found
