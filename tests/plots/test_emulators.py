"""The values that each figure of an emulator draws."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import dgpfco_jax as dgp
from dgpfco_jax import plots

X = np.linspace(0.0, 1.0, 20)
DESIGN = np.linspace(2.0, 4.0, 9)
ERROR = np.random.default_rng(0).normal(size=(3, 20))
# In descending order of x, which the figures must sort.
FOUND = dgp.Validation(list("abc"), X[::-1], ERROR, np.tile([[1.0], [2.0], [5.0]], 20))


def heights(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    return [line.get_ydata() for line in ax.lines]


@pytest.fixture(scope="module")
def emulator():
    """Its curves are a × sin(3x), so its one component and that one's weight are known."""
    return dgp.Emulator.fit({"a": DESIGN}, DESIGN[:, None] * np.sin(3 * X), x=X)


@pytest.fixture(scope="module")
def indices():
    def curves(p):
        return p[:, :1] * X + p[:, 1:] * (1 - X)

    return dgp.sensitivity(curves, {"a": (0, 1), "b": (0, 1)}, samples=1024)


def test_components_and_their_weights(emulator):
    (component,) = heights(plots.components, emulator)
    (weight,) = heights(plots.weight_sweep, emulator, "a")
    np.testing.assert_allclose(np.abs(component), DESIGN.std() * np.sin(3 * X), atol=1e-9)
    expected = np.linspace(-1, 1, weight.size)[:, None] * np.sin(3 * X)
    np.testing.assert_allclose(np.outer(weight, component), expected, atol=1e-3)


def test_held_out():
    ax = plots.held_out(FOUND, ax=Figure().subplots())
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], ERROR[:, ::-1])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2 * 1.96, 1e-4)


def test_error_by_x():
    ours, variance, rival = heights(plots.error_by_x, FOUND, {"rival": 2 * ERROR})
    mse = np.mean(ERROR**2, axis=0)[::-1]
    np.testing.assert_allclose([ours, variance, rival], [mse, np.full(20, 10.0), 4 * mse])


def test_scores():
    lines = heights(plots.scores, {"a": [1.0, 2.0, 9.0], "b": [3.0, np.nan, 5.0]})
    levels = {line[0] for line in lines if len(line) == 2 and line[0] == line[1]}
    assert levels == {1.0, 2.0, 9.0, 3.0, 4.0, 5.0}  # The caps and the medians.


def test_sensitivity(indices):
    share = X**2 / (X**2 + (1 - X) ** 2)
    np.testing.assert_allclose(heights(plots.sensitivity, indices), [share, 1 - share], atol=0.02)


def test_main_effect(indices):
    expected = np.outer(np.linspace(-0.5, 0.5, 5), 1 - X)
    np.testing.assert_allclose(heights(plots.main_effect, indices, "b"), expected, atol=0.01)
