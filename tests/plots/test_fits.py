"""What each figure of data and fits draws, against the numbers that it was given."""

import numpy as np
import pytest
from helpers import TRUTH, X, replicates, warp
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dgpfco_jax as dgp
from dgpfco_jax import plots
from dgpfco_jax.sampling.diagnostics import Diagnostics

SHUFFLE = np.random.default_rng(0).permutation(X.size)
RUNS = replicates(2)
LOW = X <= 1.2


@pytest.fixture
def ax():
    return Figure().subplots()


def with_fits(result, fits):
    return dgp.Result(fits, True, result.settings, None, (), result.attrs)


@pytest.fixture(scope="module")
def shuffled(batch):
    """The same fits with x out of order, which the figures must sort."""
    fits = {
        name: fit._replace(
            data=fit.data._replace(grid=X[SHUFFLE]),
            summary=fit.summary._make(values[SHUFFLE] for values in fit.summary),
        )
        for name, fit in batch.fits.items()
    }
    return with_fits(batch, fits)


def labelled(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line


def assert_line(line, x, y):
    assert_allclose(line.get_xydata(), np.column_stack([x, y]), atol=1e-9)


@pytest.mark.parametrize("about_fit", [False, True])
def test_sources_are_the_runs_in_their_valid_ranges(batch, shuffled, ax, about_fit):
    curves = {
        name: [
            dgp.Source(X[SHUFFLE], runs[:, SHUFFLE], name="low", valid=(None, 1.2)),
            dgp.Source(X, runs[0] + 1.0, name="high"),
        ]
        for name, runs in zip("ab", RUNS, strict=True)
    }
    plots.sources(dgp.Suite(curves), 1, about=shuffled if about_fit else None, ax=ax)
    runs = RUNS[1] - (batch.mean[1] if about_fit else 0.0)
    *low, low_bar, high, high_bar, _legend_entry = ax.lines
    for line, run in zip(low, runs, strict=True):
        assert_line(line, X[LOW], run[LOW])
    assert_line(high, X, runs[0] + 1.0)
    assert_allclose([low_bar.get_xdata(), high_bar.get_xdata()], [[0, X[LOW][-1]], [0, 2]])
    assert (low[0].get_label(), high.get_label(), ax.get_title()) == ("low × 6", "high", "b")


@pytest.mark.parametrize("centred", [False, True])
def test_fit_shows_the_band_the_data_the_mean_and_the_truth(batch, shuffled, ax, centred):
    plots.fit(shuffled, "b", centred=centred, truth=TRUTH[SHUFFLE], ax=ax)
    one = batch["b"]
    base = one.mean if centred else 0.0
    assert_line(labelled(ax, "mean of the runs"), X, one.observed - base)
    assert_line(labelled(ax, "posterior mean"), X, one.mean - base)
    assert_line(labelled(ax, "truth"), X, TRUTH - base)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose([y[x == at].min() for at in X], one.lower - base)
    assert_allclose([y[x == at].max() for at in X], one.upper - base)


def test_warps_are_those_of_the_latent_draws(batch, shuffled, ax):
    plots.warps(shuffled, "c", ax=ax)
    *drawn, diagonal = ax.lines
    for line, latent in zip(drawn, batch.fits["c"].sites["latent"][::2], strict=True):
        assert_line(line, X, (warp(latent, X / 2) - latent.min()) / np.ptp(latent))
    assert_line(diagonal, [0, 2], [0, 1])


def test_residuals_lie_against_the_normal_95_percent_band(batch, shuffled, ax):
    plots.residuals(shuffled, 2, ax=ax)
    assert_line(ax.lines[0], X, batch.residuals()[2])
    (band,) = ax.patches
    assert_allclose([band.get_y(), band.get_y() + band.get_height()], [-1.96, 1.96], atol=1e-3)


def test_convergence_parts_good_stuck_and_failed_curves(batch, ax):
    fit = batch.fits["a"]
    fits = {
        "good": fit._replace(diagnostics=Diagnostics(1.002, 900.0, 1, 1)),
        "apart": fit._replace(diagnostics=Diagnostics(1.2, 500.0, 1, 1)),
        "slow": fit._replace(diagnostics=Diagnostics(1.005, 50.0, 1, 1)),
        "lost": fit._replace(diagnostics=Diagnostics(np.nan, 0.0, 0, 0), failure="why"),
    }
    plots.convergence(with_fits(batch, fits), ax=ax)
    rhat_limit, ess_limit, *_ = ax.lines
    assert (rhat_limit.get_ydata()[0], ess_limit.get_xdata()[0]) == (1.01, 400)
    assert_line(labelled(ax, "converged (1)"), [900], [1.002])
    assert_line(labelled(ax, "not converged (2)"), [500, 50], [1.2, 1.005])
    named = {text.get_text(): text.xy for text in ax.texts}
    assert named == {"apart": (500, 1.2), "slow": (50, 1.005)}
    assert ax.get_title() == "failed: lost"


@pytest.mark.slow
def test_fit_shows_the_slope_and_the_simultaneous_band(shuffled, ax):
    plots.fit(shuffled, "b", derivative=1, simultaneous=True, ax=ax)
    x, mean = labelled(ax, "posterior mean").get_data()
    whole = shuffled["b"].predict(x, derivative=1, simultaneous=True)
    assert_allclose(mean, whole.mean)
    (band,) = [one for one in ax.collections if one.get_label() == "95% simultaneous band"]
    outline = band.get_paths()[0].vertices[:, 1]
    assert_allclose([outline.min(), outline.max()], [whole.lower.min(), whole.upper.max()])
    dots = labelled(ax, "mean of the runs").get_ydata()
    assert_allclose(dots, np.diff(replicates(3)[1].mean(axis=0)) / np.diff(X), atol=1e-9)
    assert ax.get_ylabel() == "slope"
