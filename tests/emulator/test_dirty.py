"""Ensembles with wild runs, gaps, replicates or a moving peak, against the truth behind them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ensemble_sets import SIMULATORS

import dgpfco_jax as dgp
from dgpfco_jax.emulator.outliers import judged

X = np.linspace(0, 1, 80)
DESIGN, NEW = np.split(np.random.default_rng(0).uniform(size=(248, 3)), [48])


def smooth(p):
    return (1 + p[:, 1:2]) * np.sin((2 + 3 * p[:, :1]) * X) + p[:, 2:] * X


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def error_of(emulator):
    return rms(emulator(NEW) - smooth(NEW))


@pytest.fixture(scope="module")
def clean():
    return error_of(dgp.Emulator.fit(DESIGN, smooth(DESIGN)))


def spoilt(where, value):
    curves = smooth(DESIGN)
    curves[where] = value
    return curves


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "value", "named"),
    [
        (np.s_[7, 60:], 0.0, "7"),
        (np.s_[7, 40], -999.0, "7"),
        (np.s_[7], 1e200 * smooth(DESIGN)[7], "7"),
        (np.s_[[7, 20, 33], 60:], 0.0, "7, 20, 33"),
    ],
)
def test_a_wild_run_is_named_and_left_out(clean, where, value, named):
    with pytest.warns(dgp.FitWarning, match=rf"left out \(robust=False keeps them\): {named}$"):
        emulator = dgp.Emulator.fit(DESIGN, spoilt(where, value))
    assert error_of(emulator) < 2 * clean


@pytest.mark.slow
def test_padding_is_wild_even_where_the_emulator_is_rough():
    design, curves = SIMULATORS["prey"].runs(48, 0)
    assert not judged(design, curves, 0 * curves, 0).odd.any()
    curves[7, 40:] = 0.0
    assert np.flatnonzero(judged(design, curves, 0 * curves, 0).wild).tolist() == [7]


@pytest.mark.parametrize("points", [1, 2, 3])
def test_very_short_curves_are_judged_too(points):
    curves = smooth(DESIGN)[:, -points:]
    curves[7] = 1e4
    assert np.flatnonzero(judged(DESIGN, curves, 0 * curves, 0).wild).tolist() == [7]


def test_it_can_be_kept(clean):
    assert error_of(dgp.Emulator.fit(DESIGN, spoilt(np.s_[7, 60:], 0), robust=False)) > 20 * clean


def test_a_run_in_a_regime_of_its_own_at_the_edge_is_named_but_kept():
    corner = np.argmax(DESIGN[:, 0] + DESIGN[:, 1])
    curves = spoilt(corner, smooth(DESIGN)[corner] + X**2)
    with pytest.warns(dgp.FitWarning, match=f"may be sound, and are kept. Check them: {corner}$"):
        assert "curves  48" in repr(dgp.Emulator.fit(DESIGN, curves))


def test_a_run_that_diverged_before_it_stopped_is_left_out(clean):
    curves = spoilt(np.s_[7, 60:], np.inf)
    curves[7, 50:60] *= 10.0 ** np.arange(10)
    with pytest.warns(dgp.FitWarning) as caught:
        emulator = dgp.Emulator.fit(DESIGN, curves, skip_failed=True)
    assert str(caught[-1].message).endswith("keeps them): 7")
    assert error_of(emulator) < 2 * clean


def test_a_failed_run_is_refused_or_named(clean):
    curves = pd.DataFrame(spoilt(7, np.nan), [f"run {i}" for i in range(48)])
    with pytest.raises(dgp.InputError, match=r"skip_failed=True uses what they have: run 7$"):
        dgp.Emulator.fit(DESIGN, curves)
    with pytest.warns(dgp.FitWarning, match="no finite value, and are left out: run 7$"):
        assert error_of(dgp.Emulator.fit(DESIGN, curves, skip_failed=True)) < 2 * clean
    with pytest.raises(dgp.InputError, match="fewer than 3 runs have a value at x = 79"):
        dgp.Emulator.fit(DESIGN, spoilt(np.s_[2:, -1], np.nan), skip_failed=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parameter .* is beyond the design")
def test_runs_that_stopped_early_do_more_good_than_leaving_them_out():
    curves = smooth(DESIGN)
    for run, end in enumerate(np.random.default_rng(0).integers(30, 75, 28)):
        curves[run, end:] = np.nan
    with pytest.warns(dgp.FitWarning, match="have gaps, which are filled in .*: 0, 1, 2"):
        emulator = dgp.Emulator.fit(DESIGN, curves, skip_failed=True)
    assert error_of(emulator) < 0.5 * error_of(dgp.Emulator.fit(DESIGN[28:], curves[28:]))
    mean, sd = emulator.predict(NEW)
    assert np.mean(np.abs(mean - smooth(NEW))[:, 60:] < 1.96 * sd[:, 60:]) > 0.9


def test_every_run_may_have_gaps():
    gaps = np.random.default_rng(0).uniform(size=(48, 80)) < 0.1
    with pytest.warns(dgp.FitWarning, match="have gaps"):
        assert error_of(dgp.Emulator.fit(DESIGN, spoilt(gaps, np.nan), skip_failed=True)) < 0.005


def test_cross_validation_scores_the_complete_runs_alone():
    with pytest.warns(dgp.FitWarning, match="have gaps"):
        found = dgp.cross_validate(DESIGN, spoilt(np.s_[7, 60:], np.nan), folds=3, skip_failed=True)
    assert found.names == [str(i) for i in range(48) if i != 7]
    assert found.mse < 1e-4


def noise(kind, shape):
    random = np.random.default_rng(1)
    if kind == "white":
        return random.normal(0, 0.1, shape)
    return np.cumsum(random.normal(0, 0.02, shape), axis=-1)


@pytest.mark.parametrize("kind", ["white", "wandering"])
def test_replicates_give_the_mean_curve_with_that_means_sd(kind):
    runs = smooth(DESIGN)[:, None] + noise(kind, (48, 4, 80))
    runs[::3, 0] = np.nan
    mean, sd = dgp.Emulator.fit(DESIGN, runs).predict(NEW)
    error = mean - smooth(NEW)
    assert rms(error) < 0.8 * rms(np.nanmean(runs, axis=1) - smooth(DESIGN))
    assert 0.88 < np.mean(np.abs(error) < 1.96 * sd) < 0.995
    assert rms(sd) < 1.5 * rms(error)


def test_replicates_keep_their_labels_and_validate_against_noisy_means():
    runs = smooth(DESIGN)[:, None] + noise("white", (48, 4, 80))
    labelled = xr.DataArray(runs, {"x": X}, ("run", "replicate", "x")).transpose("x", "run", ...)
    found = dgp.cross_validate(DESIGN, labelled, folds=3)
    np.testing.assert_array_equal(found.x, X)
    assert 0.92 < found.coverage < 0.98
    with pytest.raises(dgp.InputError, match="sd is estimated from the replicates"):
        dgp.Emulator.fit(DESIGN, runs, sd=0.1)


def test_an_emulator_of_a_moving_peak_says_that_it_explains_little():
    peaks = np.exp(-(((X - 0.15 - 0.7 * DESIGN[:, :1]) / (0.02 + 0.02 * DESIGN[:, 2:])) ** 2))
    with pytest.warns(dgp.FitWarning, match="explains little.*aligning the curves") as caught:
        dgp.Emulator.fit(DESIGN, peaks)
    assert len(caught) == 1


def decay(p):
    return np.exp(p[..., 1:2] * 4 - (2 + 20 * p[..., :1]) * X + p[..., 2:] * np.sin(3 * X))


def test_a_log_scale_follows_positive_curves_over_decades(tmp_path):
    emulator = dgp.Emulator.fit(DESIGN, decay(DESIGN), log=True)
    np.testing.assert_allclose(emulator(NEW), decay(NEW), rtol=0.01)
    dgp.save(emulator, tmp_path / "log.nc")
    np.testing.assert_array_equal(dgp.load(tmp_path / "log.nc").predict(NEW), emulator.predict(NEW))
    found = dgp.cross_validate(DESIGN, decay(DESIGN), folds=3, log=True)
    assert np.abs(found.error / decay(DESIGN)).max() < 0.01
    with pytest.raises(dgp.InputError, match="log=True needs positive curves, but run 0 is 0 at"):
        dgp.Emulator.fit(DESIGN, smooth(DESIGN), log=True)
    with pytest.raises(dgp.InputError, match="baseline: it was trained with log=True"):
        dgp.Emulator.fit(DESIGN, decay(DESIGN), baseline=emulator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parameter .* is beyond the design")
def test_a_log_scale_serves_cheaper_runs_and_a_baseline():
    cheap = dgp.Runs(DESIGN, 2 * decay(DESIGN))
    for helped in ({"cheaper": [cheap]}, {"baseline": lambda p: 2 * decay(p)}):
        emulator = dgp.Emulator.fit(DESIGN[:5], decay(DESIGN[:5]), log=True, **helped)
        np.testing.assert_allclose(emulator(NEW), decay(NEW), rtol=0.02)


@pytest.mark.slow
def test_clean_ensembles_lose_no_run():
    sets = [one.runs(45, seed) for one in SIMULATORS.values() for seed in range(4)]
    assert not any(judged(design, curves, 0 * curves, 0).wild.any() for design, curves in sets)
