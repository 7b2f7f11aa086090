import pickle

import numpy as np
import pytest
from helpers import X, replicates

import dgpfco_jax as dgp


def trend(x):
    return 10.0 * x + np.sin(60.0 * x)


RUNS = replicates(1)[0] + trend(X)
BETWEEN = (X[1:] + X[:-1]) / 2


@pytest.fixture(scope="module")
def result():
    return dgp.fit(X, RUNS, prior_mean=lambda x: trend(x), prior_sd=1.0)


def test_a_function_is_followed_between_and_beyond_the_data(result):
    by_hand = dgp.fit(X, RUNS - trend(X), prior_mean=0.0, prior_sd=1.0)
    new = np.array([-3.0, *BETWEEN[:5], 2.1, 5.0])
    expected = by_hand.predict(new)
    assert np.all(np.abs(result.predict(new).mean - expected.mean - trend(new)) < 0.2 * expected.sd)
    assert result.draws(64, [5.0]).mean() == pytest.approx(trend(5.0), abs=0.5)


def test_a_saved_fit_agrees_within_the_data_and_refuses_beyond(result, tmp_path):
    dgp.save(result, tmp_path / "fit.nc")
    for copy in (dgp.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(copy.predict(BETWEEN), result.predict(BETWEEN), atol=0.003)
        with pytest.raises(dgp.InputError, match=r"x = 5 is beyond the data.*was a function"):
            copy.predict([5.0])


@pytest.mark.parametrize("given", [10.0 * X, lambda _: 10.0 * X], ids=["values", "grid only"])
def test_values_on_the_grid_warn_that_they_end_there(given):
    with pytest.warns(dgp.FitWarning, match="keeps its end values"):
        dgp.fit(X, RUNS, prior_mean=given).predict([5.0])


def test_a_trend_is_the_parabola_through_the_data_and_then_its_tangent():
    result = dgp.fit(X, replicates(1)[0] + 20.0 * X**2, prior_mean="trend")
    parabola = np.poly1d(np.polyfit(X, result.observed, 2))
    expected = [parabola(0.33), parabola(2.0) + 3.0 * parabola.deriv()(2.0)]
    np.testing.assert_allclose(result.fits["0"].prior_function.at(np.array([0.33, 5])), expected)
    with pytest.raises(dgp.InputError, match="trend"):
        dgp.fit(X, RUNS, prior_mean="linear")
