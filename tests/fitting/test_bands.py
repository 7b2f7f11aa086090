import numpy as np
import pytest
from helpers import X, kernel, replicates, warp
from scipy.stats import chi2

import dgpfco_jax as dgp

FINE = np.linspace(0.0, 2.0, 801)


def shifted(runs, seed=0):
    """Runs that differ in their timing, and in their offset."""
    random = np.random.default_rng(seed)
    late, offset = random.standard_normal((2, runs, 1))
    return (
        np.tanh(3 * (X - 1 - 0.15 * late)) + X + 0.3 * offset + random.normal(0, 0.05, (runs, 40))
    )


@pytest.fixture(scope="module")
def timing():
    return dgp.fit(X, shifted(500), robust=False)


@pytest.mark.slow
def test_fits_of_different_data_share_no_random_numbers():
    first, second = (dgp.fit(X, runs) for runs in replicates(2))
    a, b = first.draws(1000), second.draws(1000)
    np.testing.assert_allclose((a - b).std(axis=0), np.hypot(a.std(0), b.std(0)), rtol=0.15)
    thetas = [np.log(fit.fits["0"].trace["theta_s"]).ravel() for fit in (first, second)]
    assert abs(np.corrcoef(thetas)[0, 1]) < 0.12
    np.testing.assert_array_equal(dgp.fit(X, replicates(2)[0]).draws(1000), a)


@pytest.mark.slow
def test_slopes_are_those_of_the_draws_and_show_no_knots(timing):
    values, slopes = (timing.draws(40, FINE, derivative=order) for order in (0, 1))
    midway = 0.5 * (slopes[:, 1:] + slopes[:, :-1])
    np.testing.assert_allclose(np.diff(values) / np.diff(FINE), midway, atol=0.01)
    # On a warp of straight pieces, the slope would jump by several per cent at each knot.
    mean = timing.predict(FINE, derivative=1).mean
    assert np.abs(np.diff(mean, 2)).max() < 0.002 * mean.max()


@pytest.mark.parametrize("derivative", [0, 1])
def test_draws_have_the_bands_mean_and_sd(timing, derivative):
    x = np.append(X[::3], [0.987, 2.3])
    band, draws = (
        timing.predict(x, derivative=derivative),
        timing.draws(3000, x, derivative=derivative),
    )
    scores = (draws - band.mean) / band.sd
    np.testing.assert_allclose(scores.mean(axis=0), 0.0, atol=0.08)
    np.testing.assert_allclose(scores.std(axis=0), 1.0, atol=0.07)


def test_many_runs_come_to_their_own_covariance(timing):
    runs, draws = shifted(500), timing.draws(3000)
    for weights in (np.eye(40)[30] - np.eye(40)[19], np.eye(40)[19], np.repeat([1, -1], 20)):
        own = (runs @ weights).std(ddof=1) / np.sqrt(500)
        assert (draws @ weights).std() == pytest.approx(own, rel=0.15)


def test_the_sd_is_the_sandwich_of_dense_algebra():
    result = dgp.fit(X, shifted(12), robust=False)
    fit = result.fits["0"]
    curve, own = fit.data, fit.data.departures
    design = np.column_stack([np.ones(40), result.mean - curve.level_error.centre])
    means, variances, smoothers = [], [], []
    for i, (latent, theta) in enumerate(
        zip(fit.sites["latent"], fit.sites["theta_s"], strict=True)
    ):
        prior, noise = kernel(warp(latent, X / 2), theta), curve.noises[i % 16].to_dense()
        smoother = np.linalg.solve(prior + noise, prior).T
        means.append(smoother @ curve.y[i % 16])
        variances.append(
            np.diag(prior - smoother @ prior - own.share * smoother @ noise @ smoother.T)
        )
        smoothers.append(smoother)
    moves = own.levels @ design.T + own.residuals @ np.mean(smoothers, axis=0).T
    added = (1 - own.share) * np.diag(design @ curve.level_error.scale @ design.T)
    added += own.share * np.sum(moves**2, axis=0)
    added *= np.mean(11 / chi2.isf((np.arange(128) + 0.5) / 128, 11))
    expected = curve.scale**2 * (np.var(means, 0) + np.mean(variances, 0)) + added
    assert own.share > 0.4
    np.testing.assert_allclose(result.sd, np.sqrt(expected), rtol=0.02)


def test_slopes_are_in_the_users_units_and_hold_the_prior_means():
    x, runs = 1000 + 50 * X, 1e-3 * replicates(1)[0] + 1e-2 * X**2
    truth = (1e-3 * (6 * X * np.cos(3 * X**2) + 1) + 2e-2 * X) / 50
    result = dgp.fit(x, runs, prior_mean=lambda x: 1e-2 * ((x - 1000) / 50) ** 2)
    band = result.predict(derivative=1)
    assert np.abs((band.mean - truth) / band.sd).max() < 3
    assert np.median(band.sd) < 0.1 * np.abs(truth).max()
    assert result.predict([2000.0], derivative=1).mean == pytest.approx(0.008, rel=0.01)


@pytest.mark.slow
def test_a_prior_mean_of_values_has_the_slope_of_their_function():
    function, values = (
        dgp.fit(X, replicates(1)[0] + 9 * np.sin(5 * X), prior_mean=mean).predict(
            FINE, derivative=1
        )
        for mean in (lambda x: 9 * np.sin(5 * x), 9 * np.sin(5 * X))
    )
    np.testing.assert_allclose((values.mean - function.mean) / function.sd, 0.0, atol=0.3)


@pytest.mark.parametrize("derivative", [0, 1])
def test_a_simultaneous_band_holds_that_share_of_new_draws(batch, derivative):
    fit, options = batch["a"], {"derivative": derivative}
    whole, each = (fit.predict(level=0.8, simultaneous=s, **options) for s in (True, False))
    draws = fit.draws(3000, seed=5, **options)
    inside = (whole.lower <= draws) & (draws <= whole.upper)
    assert inside.all(axis=1).mean() == pytest.approx(0.8, abs=0.035)
    np.testing.assert_array_equal(whole[:2], each[:2])


def test_a_saved_fit_gives_the_same_answers(timing, tmp_path):
    dgp.save(timing, tmp_path / "fit.nc")
    loaded = dgp.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.draws(5, derivative=1), timing.draws(5, derivative=1))
    np.testing.assert_allclose(loaded.predict().sd, timing.sd, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derivative": 2}, "0 for the curve or 1"),
        ({"derivative": -1}, "derivative"),
        ({"simultaneous": "no"}, "simultaneous must be"),
        ({"simultaneous": True, "level": 0.9999}, "at most 0.999"),
    ],
)
def test_what_cannot_be_answered_is_refused(batch, options, message):
    with pytest.raises(dgp.InputError, match=message):
        batch.predict(**options)
