import re

import numpy as np
import pytest
from helpers import TRUTH, X, kernel, replicates
from scipy import stats

import dgpfco_jax as dgp
from dgpfco_jax.cli.report import verdicts

JUMP = TRUTH + 3.0 * (X > 1.0)


@pytest.fixture(scope="module")
def mixed():
    curves = {
        "smooth": dgp.Source(X, TRUTH, exact=True),
        "jump": dgp.Source(X, JUMP, exact=True),
        "noisy": dgp.Source(X, replicates(1)[0]),
    }
    return dgp.fit(curves)


def test_exact_curves_come_back_as_given_with_no_sampling(mixed):
    assert mixed.converged
    assert (mixed.diagnostics.iterations == 0).tolist() == [True, True, False]
    np.testing.assert_allclose(mixed.mean[:2], [TRUTH, JUMP], atol=1e-4)
    between = (X[1:] + X[:-1]) / 2
    band = mixed["smooth"].predict(between)
    error = np.abs(band.mean - np.sin(3 * between**2) - between)
    assert np.all(error < np.minimum(0.02, 3 * band.sd))


def test_its_lengthscale_matches_dense_quadrature(mixed):
    y = (JUMP - JUMP.mean()) / (2 * JUMP.std(ddof=1))
    logs = np.linspace(-7.0, -3.0, 200)
    density = [stats.multivariate_normal(cov=kernel(X / 2, t)).logpdf(y) for t in np.exp(logs)]
    weight = np.exp(density + stats.norm.logpdf(logs, -4.0, 2.0))
    mean = np.average(logs, weights=weight)
    drawn = np.log(mixed.fits["jump"].trace["theta_s"])
    assert drawn.mean() == pytest.approx(mean, abs=0.01)
    assert drawn.var() == pytest.approx(np.average((logs - mean) ** 2, weights=weight), rel=0.05)


def test_they_are_saved_beside_sampled_ones(mixed, tmp_path):
    dgp.save(mixed, tmp_path / "fit.nc")
    loaded = dgp.load(tmp_path / "fit.nc")
    assert loaded.converged
    np.testing.assert_array_equal(loaded.predict([0.77]), mixed.predict([0.77]))


def test_no_chains_are_reported_for_them(mixed):
    alone = repr(mixed[["jump", "smooth"]])
    assert re.search(r"exact, so not sampled +2 of 2", alone)
    assert not re.search(r"chains|R-hat|effective|\binf\b", alone)
    assert "chains" in repr(mixed)
    assert not re.search(r"\binf\b", repr(mixed))
    assert verdicts([mixed[["jump", "smooth"]]], {})[0].text.startswith("All 2 curves are exact")
