import numpy as np
import pytest
from helpers import TRUTH, X

import dgpfco_jax as dgp
from dgpfco_jax.noise.combining import combine_suite


def combined(runs, x=X):
    return combine_suite(dgp.Suite({"a": dgp.Source(x, runs)}), "joint", False)["a"]


def timed(count, random):
    late = random.normal(0.0, 0.05, (count, 1))
    return np.tanh(8 * (X - 1 - late)) + random.normal(0.0, 0.02, (count, 40))


def test_the_runs_count_for_more_as_they_grow_many_or_contradict_the_model():
    random = np.random.default_rng(0)

    def share(runs):
        found = combined(runs).departures
        return found.share if found else 0.0

    assert np.mean([share(random.normal(TRUTH, 0.1, (6, 40))) for _ in range(8)]) < 0.1
    assert np.mean([share(timed(6, random)) for _ in range(8)]) > 0.25
    assert share(random.normal(TRUTH, 0.1, (400, 40))) > 0.9


@pytest.mark.parametrize("count", [20, 200])
def test_the_rows_add_up_to_the_sample_covariance_of_the_mean(count):
    runs = timed(count, np.random.default_rng(1)) + np.linspace(-1, 1, count)[:, None]
    curve = combined(runs[:, ::-1], X[::-1])
    own = curve.departures
    rows = own.residuals + own.levels @ curve.level_error.regressors(runs.mean(axis=0)).T
    found, expected = rows.T @ rows + np.diag(own.floor**2), np.cov(runs.T) / count
    assert len(rows) == min(count, 32)
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


def test_a_point_that_one_run_has_keeps_the_models_noise():
    runs = timed(30, np.random.default_rng(2))
    runs[1:, -1] = np.nan
    curve = combined(runs)
    modelled = curve.scale * np.sqrt(curve.noises[0].variance[-1])
    np.testing.assert_allclose(curve.departures.floor, np.eye(40)[-1] * modelled)
