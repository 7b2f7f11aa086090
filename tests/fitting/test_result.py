import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import X, condition, replicates, warp
from scipy.stats import chi2, norm

import dgpfco_jax as dgp
from dgpfco_jax.fitting import conditional


def test_summary_is_the_mixture_of_dense_posteriors(batch):
    fit = batch.fits["b"]
    # Six runs: their mean level is Student's t with 5 degrees of freedom, a mixture of normals.
    error = fit.data.level_error
    design = np.column_stack([np.ones(40), batch.mean[1] - error.centre])
    level = (
        np.diag(design @ error.scale @ design.T)
        * 5
        / chi2.isf((np.arange(128) + 0.5) / 128, 5)[:, None]
    )
    curve, means, variances = fit.data, [], []
    for i, (latent, theta) in enumerate(
        zip(fit.sites["latent"], fit.sites["theta_s"], strict=True)
    ):
        variant = i % len(curve.noises)
        noise = curve.noises[variant].to_dense()
        mean, cov = condition(warp(latent, X / 2), theta, noise, curve.y[variant])
        means.append(curve.centre + curve.scale * mean)
        variances.append(curve.scale**2 * cov.diagonal() + level[i])
    np.testing.assert_allclose(batch.mean[1], np.mean(means, 0), atol=1e-7)
    np.testing.assert_allclose(batch.sd[1] ** 2, np.var(means, 0) + np.mean(variances, 0), 1e-5)
    for ends, level in ((batch["b"], 0.95), (batch["b"].predict(level=0.5), 0.5)):
        below = [norm.cdf(e, means, np.sqrt(variances)).mean(0) for e in (ends.lower, ends.upper)]
        np.testing.assert_allclose(np.diff(below, axis=0), level, atol=1e-3)
    np.testing.assert_allclose(batch.warps()[5, 1], warp(fit.sites["latent"][5], X / 2), atol=1e-9)


def test_quantiles_of_a_mixture_with_separate_modes():
    mean, sd = np.array([[-10.0], [10.0]]), np.ones((2, 1))
    assert conditional.mixture_quantile(mean, sd, 0.25) == pytest.approx(-10.0, abs=1e-3)


def test_new_x_follow_the_truth_and_grow_unsure_outside(batch):
    new = np.array([1.01, 0.33, 2.6, X[4]])
    band = batch["a"].predict(new)
    assert np.all(np.abs(band.mean - np.sin(3 * new**2) - new)[:2] < 4 * band.sd[:2])
    assert band.sd[2] > 5 * band.sd[0]
    assert band.mean[3] == pytest.approx(batch.mean[0, 4], abs=1e-8)


def test_draws_are_joint_seeded_and_match_the_summary(batch):
    draws = batch["c"].draws(4000, seed=1)
    scores = (draws - batch.mean[2]) / batch.sd[2]
    assert np.abs(scores.mean(axis=0)).max() < 0.08
    np.testing.assert_allclose(scores.std(axis=0), 1.0, atol=0.08)
    assert np.corrcoef(draws[:, 10], draws[:, 11])[0, 1] > 0.7
    np.testing.assert_array_equal(batch.draws(3, seed=1)[:, 2], batch["c"].draws(3, seed=1))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_agrees_with_our_diagnostics(batch):
    import arviz

    tree = batch.to_arviz()
    assert tree["posterior"]["theta_w"].dims == ("chain", "draw", "curve")
    assert tree["summary"]["mean"].sel(curve="b").dims == ("x",)
    for function, column, worst in ((arviz.rhat, "rhat", np.max), (arviz.ess, "ess", np.min)):
        groups = [
            function(xr.Dataset(dict(tree[name].data_vars)))
            for name in ("posterior", "sample_stats")
        ]
        values = [
            group[name].values for group in groups for name in group.data_vars if name != "latent"
        ]
        np.testing.assert_allclose(worst(values, axis=0), batch.diagnostics[column], rtol=1e-6)


@pytest.mark.slow
def test_checks_pass_the_right_noise_and_expose_a_wrong_one(batch):
    assert batch.check()[["p_size", "p_correlation"]].stack().between(0.005, 0.995).all()
    assert 0.7 < batch.residuals().std() < 1.2
    white = 5 * X + 0.1 * np.random.default_rng(0).standard_normal(X.size)
    wrong = dgp.fit(X, white, noise_sd=0.6).check().iloc[0]
    assert wrong.p_size > 0.999


def test_new_runs_are_predicted_with_the_right_spread(batch):
    mean, sd = batch.predict_runs(count=4)
    scores = (replicates(50, 4, seed=9).mean(axis=1)[:, None] - mean) / sd
    assert scores.std() == pytest.approx(1.0, abs=0.15)


def test_indexing_table_and_repr(batch):
    assert batch[["c", "a"]].mean.tolist() == batch.mean[[2, 0]].tolist()
    mask = pd.Series([True, False, True], ["c", "b", "a"])
    keys = (slice(None, None, -2), [2, 0], mask, mask.to_numpy())
    assert ["".join(batch[key].names) for key in keys] == ["ca", "ca", "ca", "ac"]
    assert batch[-1].mean.shape == X.shape
    assert batch.to_frame().query("curve == 'b'").upper.tolist() == batch.upper[1].tolist()
    assert "3 of 3" in repr(batch)
    assert "<td" in batch._repr_html_()
    with pytest.raises(dgp.InputError, match="no curve is named d"):
        batch["d"]
    with pytest.raises(dgp.InputError, match="between 0 and 1"):
        batch.predict(level=95)


def test_changing_a_returned_array_leaves_the_result_alone(batch):
    one, before = batch["a"], batch.to_frame()
    for name in ("x", "mean", "sd", "lower", "upper"):
        getattr(one, name)[:] = 0.0
        np.testing.assert_array_equal(getattr(one, name), before[name][: X.size])
    pd.testing.assert_frame_equal(batch.to_frame(), before)
