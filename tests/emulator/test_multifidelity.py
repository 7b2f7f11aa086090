"""Cheap runs and baselines, on curves whose truth is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax.emulator import levels

X, CHEAP_X = np.linspace(0.0, 1.0, 30), np.linspace(-0.1, 1.1, 45)
CHEAP, NEW = qmc.Halton(2, rng=0).random(40), np.random.default_rng(1).uniform(0.05, 0.95, (100, 2))
COSTLY = np.array([[0.15, 0.3], [0.5, 0.85], [0.85, 0.2]])
MORE = qmc.Halton(2, rng=5).random(9)


def truth(p, x=X, xp=np):
    return (1 + p[..., :1]) * xp.sin(4 * x + 3 * p[..., 1:]) + p[..., :1] ** 2 * x


def coarse(p, x=CHEAP_X):
    """Off by a smooth bias, a gain, and a little that depends on the parameters."""
    return 0.97 * truth(p, x) - 0.5 * x**3 + 0.02 * p[..., :1] * np.cos(3 * x)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def runs(curves=None):
    return dgp.Runs(CHEAP, coarse(CHEAP) if curves is None else curves, x=CHEAP_X)


@pytest.fixture(scope="module")
def emulator():
    return dgp.Emulator.fit(COSTLY, truth(COSTLY), x=X, cheaper=[runs()])


def test_three_costly_runs_on_another_design_and_grid_are_enough(emulator):
    mean, sd = emulator.predict(NEW)
    assert rms(mean - truth(NEW)) < 0.012 < rms(coarse(NEW, X) - truth(NEW)) / 10
    assert np.mean(np.abs(mean - truth(NEW)) < 1.96 * sd) > 0.88
    assert rms(sd) < 4 * rms(mean - truth(NEW))
    assert emulator.bounds["0"] == (CHEAP[:, 0].min(), CHEAP[:, 0].max())


def test_each_set_counts_where_it_is_good():
    junk = np.random.default_rng(0).normal(0, 0.5, (2, 40, 30))
    left = dgp.Runs(CHEAP, coarse(CHEAP, X) + junk[0] * (X > 0.6))
    right = dgp.Runs(CHEAP[::-1], (coarse(CHEAP, X) + junk[1] * (X < 0.4))[::-1, 5:], x=X[5:])
    found = dgp.Emulator.fit(MORE, truth(MORE), x=X, cheaper=[left, right])
    assert rms(found(NEW) - truth(NEW)) < 0.06


@pytest.mark.parametrize("damage", [1e6, 3.0, np.nan])
def test_one_corrupt_cheap_run_is_named_and_does_no_harm(emulator, damage):
    curves = coarse(CHEAP)
    curves[7, 10:30] *= damage
    with pytest.warns(dgp.FitWarning, match=r"cheaper\[0\].*: 7\b"):
        found = dgp.Emulator.fit(COSTLY, truth(COSTLY), x=X, cheaper=[runs(curves)])
    assert rms(found(NEW) - truth(NEW)) < 1.5 * rms(emulator(NEW) - truth(NEW))


def test_the_sd_carries_the_cheap_emulators_error():
    sparse = dgp.Runs(np.vstack([CHEAP[:3], MORE]), truth(np.vstack([CHEAP[:3], MORE])) + X)
    mean, sd = dgp.Emulator.fit(MORE, truth(MORE), x=X, cheaper=[sparse]).predict(NEW)
    assert rms(mean - truth(NEW)) > 0.003  # All of it is the cheap level's.
    assert np.mean(np.abs(mean - truth(NEW)) < 1.96 * sd) > 0.88


def test_gradients_draws_saving_and_plots(emulator, tmp_path):
    slopes = jax.jit(jax.jacfwd(emulator))(NEW[0])
    expected = (truth(NEW[0] + 1e-6 * np.eye(2)) - truth(NEW[0])).T / 1e-6
    assert rms(slopes - expected) < 0.02 * rms(expected)
    mean, sd = emulator.predict(NEW[0])
    np.testing.assert_allclose(emulator.draws(NEW[0], 4000).std(axis=0), sd, rtol=0.06)
    dgp.save(emulator, tmp_path / "emulator.nc")
    np.testing.assert_array_equal(dgp.load(tmp_path / "emulator.nc").predict(NEW[0]), (mean, sd))
    leading = dgp.plots.components(emulator, 1, ax=Figure().subplots()).lines[0].get_ydata()
    assert rms(leading) > 0.5 * rms(truth(NEW).std(axis=0))
    assert "cheaper curves   40" in repr(emulator)


def test_a_fold_is_left_out_of_every_level(monkeypatch):
    seen, train = [], levels.train_multifidelity

    def watched(costly, cheaper, options):
        seen.append((costly.inputs, cheaper["cheaper[0]"].inputs))
        return train(costly, cheaper, options)

    monkeypatch.setattr(levels, "train_multifidelity", watched)
    costly = CHEAP[:6]
    rounded = dgp.Runs(CHEAP.round(5), coarse(CHEAP), x=CHEAP_X)
    found = dgp.cross_validate(costly, truth(costly), x=X, cheaper=[rounded], folds=2)
    for fold, (trained, cheap) in enumerate(seen):
        np.testing.assert_array_equal(trained, costly[1 - fold :: 2])
        np.testing.assert_array_equal(cheap, np.delete(CHEAP.round(5), np.s_[fold:6:2], axis=0))
    assert found.mse < 0.03**2


def rough(p, xp=np):
    return xp.sin(60 * p[..., :1] * p[..., 1:] + 9 * X)


def with_rough(p):
    return rough(p) + p[..., :1] * X


@pytest.mark.parametrize(
    "baseline",
    [
        rough,
        lambda p: np.sin(60 * p[0] * p[1] + 9 * X),
        lambda p: np.sin(60 * p["a"] * p["b"] + 9 * X),
        lambda p: 1000 * rough(p) + 5,
    ],
    ids=["rows", "row", "named", "other units"],
)
def test_a_function_is_a_baseline_however_it_takes_its_parameters(baseline):
    design = pd.DataFrame(MORE, columns=["a", "b"])
    found = dgp.Emulator.fit(design, with_rough(MORE), x=X, baseline=baseline)
    assert rms(found(NEW) - with_rough(NEW)) < 0.03


@pytest.mark.slow
def test_a_rough_baseline_is_traced_and_is_not_saved_in_silence(tmp_path):
    def baseline(p):
        return rough(p, jnp)

    found, file = (
        dgp.Emulator.fit(MORE, with_rough(MORE), x=X, baseline=baseline),
        tmp_path / "e.nc",
    )
    np.testing.assert_allclose(jax.jit(found)(NEW), found(NEW), atol=1e-4)
    with pytest.warns(dgp.FitWarning, match="holds an emulator of the baseline"):
        dgp.save(found, file)
    mean, sd = dgp.load(file).predict(NEW)
    assert np.mean(np.abs(mean - with_rough(NEW)) < 1.96 * sd) > 0.9
    np.testing.assert_array_equal(
        dgp.load(file, baseline=baseline).predict(NEW), found.predict(NEW)
    )
    with pytest.raises(dgp.InputError, match="not the function that it was trained with"):
        dgp.load(file, baseline=lambda p: 3 * truth(p))


@pytest.mark.slow
def test_a_smooth_numpy_baseline_can_be_traced_and_saved(tmp_path):
    found = dgp.Emulator.fit(MORE, truth(MORE), x=X, baseline=lambda p: coarse(p, X))
    inside = 0.2 + 0.5 * NEW
    dgp.save(found, tmp_path / "emulator.nc")
    for other in (jax.jit(found), dgp.load(tmp_path / "emulator.nc")):
        np.testing.assert_allclose(other(inside), found(inside), atol=1e-3)
    assert rms(found(NEW) - truth(NEW)) < 0.005


def test_an_emulator_is_a_baseline_with_its_own_order_and_grid():
    cheap = dgp.Emulator.fit({"b": CHEAP[:, 1], "a": CHEAP[:, 0]}, coarse(CHEAP), x=CHEAP_X)
    found = dgp.Emulator.fit(
        pd.DataFrame(MORE, columns=["a", "b"]), truth(MORE), x=X, baseline=cheap
    )
    assert rms(found(NEW) - truth(NEW)) < 0.005


def test_a_fit_is_a_cheaper_set():
    design = pd.DataFrame(CHEAP).rename(index=str)
    curves = {
        name: dgp.Source(CHEAP_X, coarse(p), exact=True)
        for name, p in zip(design.index, CHEAP, strict=True)
    }
    found = dgp.Emulator.fit(
        COSTLY, truth(COSTLY), x=X, cheaper=[dgp.fit(dgp.Suite(curves, design=design))]
    )
    assert rms(found(NEW) - truth(NEW)) < 0.012


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cheaper": [(CHEAP, CHEAP)]}, r"cheaper\[0\] must be of type Runs or Result"),
        ({"cheaper": [dgp.Runs(CHEAP, coarse(CHEAP))]}, "45 points .* both need their x"),
        (
            {"cheaper": [dgp.Runs(CHEAP, coarse(CHEAP), x=CHEAP_X + 5, name="far")]},
            "far.*not overlap",
        ),
        ({"cheaper": [dgp.Runs({"c": CHEAP[:, 0]}, truth(CHEAP))]}, "its parameters are c"),
        ({"cheaper": [dgp.Runs(CHEAP[:2], truth(CHEAP[:2]))]}, "at least 3"),
        ({"baseline": lambda p: p}, r"baseline must take an \(m, 2\) array to \(m, 30\)"),
        ({"baseline": lambda p: truth(p) * np.nan}, "the baseline.* must be finite"),
        ({"baseline": truth(COSTLY)}, "baseline must be a function"),
    ],
)
def test_bad_levels_are_named(options, cause):
    with pytest.raises(dgp.InputError, match=cause):
        dgp.Emulator.fit(COSTLY, truth(COSTLY), x=X, **options)


def test_the_sd_allows_for_scale_factors_that_were_fitted_to_few_runs():
    """Three scale factors use up most of the freedom of five runs, and leave too little of them."""

    def covered(seed):
        random = np.random.default_rng(seed)
        rates = random.normal(0, 1, (3, 2, 30))

        def waves(p):
            return np.sin(3 * p @ rates + 9 * X)

        def simulate(p):
            return waves(p).mean(axis=0) + random.normal(0, 0.02, (len(p), 30))

        cheaper = [dgp.Runs(CHEAP, wave) for wave in waves(CHEAP)]
        mean, sd = dgp.Emulator.fit(MORE[:5], simulate(MORE[:5]), cheaper=cheaper).predict(NEW)
        return np.abs(mean - simulate(NEW)) < 1.96 * sd

    assert np.mean([covered(seed) for seed in range(3)]) > 0.86


def rippled(p):
    return truth(p) + 0.5 * np.sin(14 * p[:, :1] + 17 * p[:, 1:] + 3 * X)


@pytest.fixture(scope="module")
def error_with_ripple():
    """One set's ripple is too fine for its design, so the best is to leave the ripple out."""
    cheaper = [dgp.Runs(CHEAP, rippled(CHEAP)), dgp.Runs(CHEAP, truth(CHEAP))]
    found = dgp.Emulator.fit(CHEAP[:9], rippled(CHEAP[:9]), cheaper=cheaper)
    return rms(found(NEW) - rippled(NEW))


def test_a_set_that_is_exact_only_at_its_own_runs_is_not_relied_on(error_with_ripple):
    best = truth(NEW) + np.mean(rippled(CHEAP[:9]) - truth(CHEAP[:9]), axis=0)
    assert error_with_ripple < 1.01 * rms(best - rippled(NEW))


@pytest.mark.xfail(
    strict=True, reason="a known miss: it is 1.052, as the rippled set keeps ρ = 0.09"
)
def test_that_set_costs_under_five_per_cent(error_with_ripple):
    assert error_with_ripple < 1.05 * rms(truth(NEW) - rippled(NEW))
