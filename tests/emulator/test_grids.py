"""Designs whose parameters take few values, and what `build` keeps of the curves."""

import numpy as np
import pandas as pd
import pytest
from ensemble_sets import SIMULATORS, factorial, sweeps
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax._base.devices import in_float64
from dgpfco_jax.emulator import pca_gp
from dgpfco_jax.emulator.grids import DesignGrid, gridded, left_out_by_level
from dgpfco_jax.emulator.multifidelity import Level, emulate_low_fidelity
from dgpfco_jax.emulator.training import Options, build

X = np.linspace(0.0, 3.0, 30)
SPREAD, NEW = (qmc.LatinHypercube(2, rng=count).random(count) for count in (16, 200))


def simulate(unit):
    rate, size = 1 + unit[:, :1], 1 + 2 * unit[:, 1:2]
    return size * np.exp(-rate * X) + np.sin(rate * X)


def built(design, curves, **options):
    return in_float64(build)(design, curves, np.zeros(curves.shape), Options(**options))


def width(emulator, new, truth):
    """The width of the 95% intervals, over that which would cover 95%."""
    mean, sd = emulator.predict(new)
    return 1.96 / np.quantile(np.abs(mean - truth) / sd, 0.95)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (SPREAD, ""),
        (np.repeat(SPREAD, 3, axis=0), ""),
        (np.c_[SPREAD[:, 0], np.ones(16)], ""),
        (np.c_[SPREAD[:, 0], np.geomspace(1e-30, 1.0, 16)], ""),
        (np.c_[SPREAD[:, 0], np.arange(16) % 4], "b"),
        (factorial(4, 4) + 1 + 1e-12 * SPREAD, "ab"),
        (sweeps(9, 2), "ab"),
    ],
    ids=["spread", "repeats", "constant", "decades", "one", "rounding", "sweeps"],
)
def test_which_parameters_are_gridded(design, expected):
    assert gridded(pd.DataFrame(design, columns=["a", "b"])) == list(expected)


def test_only_parameters_that_never_vary_together_are_swept():
    design = np.vstack([np.c_[sweeps(5, 2), np.full(9, level)] for level in (0, 1)])
    assert DesignGrid.of(design).swept.tolist() == [True, True, False]


def test_leaving_out_a_level_equals_predicting_it_from_the_others():
    design, weights = factorial(4, 3), np.random.default_rng(0).normal(size=(2, 12))
    cov, levels = pca_gp.plain_covariance(design), np.arange(12) // 3
    errors, variance = left_out_by_level(pca_gp.whitening(cov)[None], weights, levels)
    own = levels == 1
    gain = np.linalg.solve(cov[~own][:, ~own], cov[~own][:, own])
    np.testing.assert_allclose(errors[:, own], weights[:, own] - weights[:, ~own] @ gain)
    np.testing.assert_allclose(
        variance[0, own], np.diag(cov[own][:, own] - cov[own][:, ~own] @ gain)
    )


@pytest.mark.slow
@pytest.mark.parametrize("levels", [4, 5])
def test_intervals_hold_between_the_levels_of_a_grid(levels):
    design = factorial(levels, levels)
    mean, sd = dgp.Emulator.fit(design, simulate(design)).predict(NEW)
    error = np.abs(mean - simulate(NEW))
    assert np.mean(error < 1.96 * sd) > 0.9
    assert np.mean(sd**2) < 4 * np.mean(error**2)


@pytest.mark.slow
def test_a_warp_that_fits_three_levels_is_not_trusted():
    design, new = factorial(3, 3, 3), qmc.LatinHypercube(3, rng=0).random(50)
    with pytest.warns(dgp.FitWarning, match="two or three values"):
        emulator = dgp.Emulator.fit(design, SIMULATORS["warming"].at(design, 5))
    assert 1 < width(emulator, new, SIMULATORS["warming"].at(new, 5)) < 5


@pytest.mark.slow
def test_straight_sweeps_do_not_rule_out_an_interaction():
    def product(unit):
        return (1 + unit[:, :1] * X) * (1 + unit[:, 1:])

    with pytest.warns(dgp.FitWarning, match="one at a time"):
        emulator = dgp.Emulator.fit(sweeps(9, 2), product(sweeps(9, 2)))
    assert 0.5 < width(emulator, NEW, product(NEW)) < 5


@pytest.mark.slow
def test_the_warning_names_only_the_parameter_with_too_few_values():
    design = factorial(6, 2)
    with pytest.warns(dgp.FitWarning, match=r"two or three values.*: (column )?1$"):
        dgp.Emulator.fit(design, simulate(design))


def test_a_design_without_shared_levels_keeps_its_intervals():
    design = np.vstack([SPREAD, SPREAD])
    plain, heeding = (built(design, simulate(design), between_levels=b) for b in (False, True))
    np.testing.assert_array_equal(heeding.calibration, plain.calibration)


def test_noise_on_a_grid_is_not_widened_as_the_error_between_levels_is():
    design = factorial(4, 12)
    curves = simulate(design) + np.random.default_rng(0).normal(0.0, 0.5, (48, X.size))
    plain, heeding = (built(design, curves, components=2, between_levels=b) for b in (False, True))
    assert np.mean(heeding.calibration / plain.calibration) < 1.1


@pytest.mark.parametrize("varied", [0, 20])
def test_a_point_that_is_the_same_in_every_run_is_exact(varied):
    same = np.tile([0.1, 1 / 3, 7e8 / 9], (15, 1))
    gp = built(SPREAD[:15], np.c_[same, simulate(SPREAD[:15])[:, :varied]][..., None], components=2)
    np.testing.assert_array_equal(gp.centre[:3], same[0])
    assert not gp.error_modes(np)[:, :3].any()


@pytest.mark.slow
def test_cheap_runs_on_a_grid_are_widened_too():
    design = factorial(4, 4)
    nil = np.zeros((16, 1, X.size))
    level = Level([""] * 16, design, simulate(design)[:, None], nil, nil[None][:0])
    plain, heeding = (
        in_float64(emulate_low_fidelity)("cheap", level, Options(adaptive=adaptive)).pilot.gp
        for adaptive in (False, True)
    )
    assert np.mean(heeding.calibration / plain.calibration) > 1.1
