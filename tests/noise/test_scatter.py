import numpy as np
import pandas as pd
import pytest
from helpers import X, replicates

from dgpfco_jax import FitWarning, InputError
from dgpfco_jax.curves.inputs import as_suite
from dgpfco_jax.noise.combining import combine_suite

RANDOM = np.random.default_rng(0)
EVERYWHERE = RANDOM.random(400)


def true_sd(x):
    return 0.05 + 0.4 * np.exp(-(((x - 0.5) / 0.15) ** 2))


def combined(*given):
    return combine_suite(as_suite(*given)[0], "joint", False)["0"]


@pytest.mark.parametrize("form", ["no repeats", "repeats", "numbered repeats"])
def test_a_noise_that_rises_and_falls_is_learnt(form):
    x = EVERYWHERE if form == "no repeats" else EVERYWHERE.round(3)
    y = np.sin(9 * x) + true_sd(x) * np.random.default_rng(1).standard_normal(x.size)
    table = pd.DataFrame({"x": x, "y": y})
    table["replicate"] = table.groupby("x").cumcount()
    curve = combined(table, None) if form == "numbered repeats" else combined(x, y)
    sd = curve.sources["runs"].sd
    assert np.sqrt(np.mean(np.log(sd / true_sd(curve.x)) ** 2)) < 0.2
    repeats = np.unique(x, return_counts=True)[1]
    np.testing.assert_allclose(curve.noises[0].variance * curve.scale**2, sd**2 / repeats)


def test_a_flat_noise_stays_flat():
    y = np.sin(9 * EVERYWHERE) + np.random.default_rng(2).normal(0, 0.1, 400)
    np.testing.assert_allclose(combined(EVERYWHERE, y).sources["runs"].sd, 0.1, rtol=0.15)


@pytest.mark.parametrize("curve", [np.sin, np.square])
def test_a_smooth_run_is_no_scatter(curve):
    x = np.linspace(0.0, 9.0, 60)
    with pytest.raises(InputError, match="too short or smooth for scatter"):
        combined(x, curve(x))


def test_one_run_of_correlated_noise_is_not_taken_in_silence():
    with pytest.warns(FitWarning, match="looks smoother in curve '0'"):
        combined(X, replicates(2, 3)[0, 0])
