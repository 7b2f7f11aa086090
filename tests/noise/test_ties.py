import numpy as np
import pandas as pd
import pytest
from helpers import X, replicates
from scipy.special import expit
from scipy.stats import norm

import dgpfco_jax as dgp
from dgpfco_jax.noise.outliers import screen
from dgpfco_jax.noise.ties import floor_of, with_floor

RATE, CHANCE = 20 * np.exp(-(((X - 1) / 0.15) ** 2)) + 0.05, expit(5 * (X - 1))
SIGNAL = 3 * np.sin(3 * X)
KINDS = {
    "counts": (RATE, lambda r, shape: r.poisson(RATE, shape)),
    "yes or no": (CHANCE, lambda r, shape: r.random(shape) < CHANCE),
    "rounded": (20 + SIGNAL, lambda r, shape: np.round(r.normal(20 + SIGNAL, 0.1, shape))),
    "cut off": (
        SIGNAL * norm.cdf(SIGNAL) + norm.pdf(SIGNAL),
        lambda r, shape: r.normal(SIGNAL, 1.0, shape).clip(0),
    ),
}


def floor(runs, x=X):
    return floor_of(with_floor(dgp.Source(x, runs)))


@pytest.mark.filterwarnings("ignore::dgpfco_jax.FitWarning")
@pytest.mark.parametrize("runs", [6, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_band_holds_where_runs_tie(kind, runs):
    truth, make = KINDS[kind]
    fit = dgp.fit(X, 1.0 * make(np.random.default_rng(0), (3, runs, 40)), max_iterations=200)
    assert np.mean((fit.lower <= truth) & (truth <= fit.upper)) > 0.9
    assert np.max(np.abs(fit.mean - truth) / fit.sd) < 10
    assert np.median(fit.sd) < 0.2 * truth.std()


def test_fine_readings_get_no_floor_even_with_a_fixed_start():
    runs = replicates(1)[0]
    assert not floor(runs).any()
    runs[:, 0] = 0.0
    assert floor(runs).max() < 1e-4


@pytest.mark.parametrize("sd", [0.05, 0.15, 0.25])
def test_the_floor_is_the_error_that_rounding_leaves_in_a_mean_of_many_runs(sd):
    random, x = np.random.default_rng(0), np.arange(400.0)
    truth = 0.618 * x
    runs = 0.1 * np.round(random.normal(truth, sd, (2000, 400)))
    error = runs.mean(axis=0) - 0.1 * truth
    assert np.median(floor(runs, x)) == pytest.approx(error.std(), rel=0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda runs: np.vstack([runs[:1].astype("f4"), runs[1:]]),
        lambda runs: runs - runs.mean(axis=1, keepdims=True),
        lambda runs: runs / runs.mean(axis=1, keepdims=True) * 2,
    ],
    ids=["float32", "centred", "normalised"],
)
def test_ties_outlast_a_change_of_each_run(change):
    runs = KINDS["rounded"][1](np.random.default_rng(0), (5, 40)) / 10
    np.testing.assert_allclose(floor(change(runs)), floor(runs), rtol=0.02)
    assert not screen([dgp.Source(X, change(runs))])[1]


def test_fill_values_and_dead_runs_are_still_refused():
    filled, counts = replicates(1)[0], 1.0 * np.random.default_rng(0).poisson(200, (2, 40))
    filled[:3] = filled[4, 4:6] = -999
    counts[0] = 0
    for runs in (filled, counts):
        with pytest.raises(dgp.InputError, match="throughout, unlike the others"):
            dgp.Source(X, runs)


def test_a_curve_whose_mean_is_constant_fails_alone():
    plate = replicates(2)
    plate[0] = np.arange(6)[:, None] == 2
    with pytest.warns(dgp.FitWarning, match="1 of 2 curves failed.*its mean is constant"):
        assert np.isfinite(dgp.fit(X, plate).mean).all(axis=1).tolist() == [False, True]


def test_zero_counts_are_not_taken_for_rounding():
    runs = 1.0 * (np.random.default_rng(0).random((100, 40)) < 0.5 * (X > 1))
    assert floor(runs)[0] == pytest.approx(1 / 100)


@pytest.mark.slow
def test_coarse_runs_that_never_differ_are_fitted():
    fit = dgp.fit(X, np.tile(np.round(20 + SIGNAL), (4, 1)))
    assert np.max(np.abs(fit.mean - 20 - SIGNAL) / fit.sd) < 3


@pytest.mark.filterwarnings("ignore::dgpfco_jax.FitWarning")
@pytest.mark.slow
def test_scatter_of_counts_does_not_collapse():
    rate = 0.03 + 4 * CHANCE**2
    fit = dgp.fit(X, 1.0 * np.random.default_rng(3).poisson(rate, (4, 1, 40)), max_iterations=200)
    assert np.max(np.abs(fit.mean - rate) / fit.sd) < 5


def test_a_run_without_a_count_is_data():
    counts = 1.0 * np.random.default_rng(0).poisson(0.05, (6, 40))
    counts[2] = 0.0
    for fit in (dgp.fit(X, counts), dgp.fit(pd.DataFrame(counts.T, pd.Index(X, name="x")))):
        np.testing.assert_allclose(fit.observed, counts.mean(axis=0), atol=1e-9)
        assert fit.outliers.empty


@pytest.mark.parametrize("options", [{}, {"pool": True}, {"noise": "paper"}], ids=str)
@pytest.mark.slow
def test_a_blank_curve_fails_alone(options, tmp_path):
    plate = replicates(3)
    plate[0] = 0.0
    with pytest.warns(dgp.FitWarning, match=r"1 of 3 curves failed.*0 \(it is constant \(0\)"):
        fit = dgp.fit(X, plate, **options)
    np.testing.assert_allclose(fit.mean[1:], plate[1:].mean(axis=1), atol=0.2)
    dgp.save(fit, tmp_path / "fit.nc")
    slopes = dgp.load(tmp_path / "fit.nc").predict(derivative=1).mean
    assert np.isnan(slopes).all(axis=1).tolist() == [True, False, False]
