"""Joint draws, each of which is one function of the parameters."""

import dataclasses

import jax
import numpy as np
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.emulator import paths, process

RANDOM, X = np.random.default_rng(0), np.linspace(0.0, 3.0, 20)


def fitted(runs, inputs):
    design = np.random.default_rng(runs).uniform(1.0, 3.0, (runs, inputs))
    curves = design[:, 1:].prod(axis=1, keepdims=True) * np.sin(design[:, :1] * X)
    return dgp.Emulator.fit(design, curves, robust=False, components=4)


@pytest.fixture(scope="module")
def emulator():
    return fitted(12, 2)


@pytest.mark.parametrize(("runs", "inputs"), [(12, 2), (40, 4)])
def test_the_correlations_are_the_gaussian_processs(runs, inputs):
    (term,) = fitted(runs, inputs).core.gp.terms
    term = dataclasses.replace(term, scatter=0.0 * term.scatter)
    rows = 2.0 + RANDOM.uniform(-0.6, 0.6, (25, inputs))
    unit = term.scaled(rows, np)
    distances = process.separation(unit[:, None], unit, term.kernel) @ term.rates[0]
    prior = term.amplitude[0] * process.correlation(distances, term.kernel, np)
    known = term.whiten[0] @ term.covariances(unit, np)[..., 0].T
    cov = prior + term.trend[0] * unit @ unit.T + process.OFFSET - known.T @ known
    expected = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    assert expected.std() > 0.3
    assert np.std(paths.correlations(term, rows)[0] - expected) < 0.1


def test_close_parameters_agree_and_each_has_the_predicted_sd(emulator):
    rows = np.array([[2.0, 2.0], [2.0 + 1e-6, 2.0], [1.3, 2.7]])
    draws, (mean, sd) = emulator.draws(rows, 2000, joint=True)[..., 1:], emulator.predict(rows)
    assert np.abs(draws[:, 0] - draws[:, 1]).max() < 1e-3 * sd.max()
    np.testing.assert_allclose(draws.std(axis=0), sd[:, 1:], rtol=0.08)
    assert (np.abs(draws.mean(axis=0) - mean[:, 1:]) < 0.1 * sd[:, 1:]).all()


def test_a_seed_gives_the_same_functions_in_any_call(emulator):
    rows = RANDOM.uniform(1.3, 2.7, (300, 2, 2))
    together, size = emulator.draws(rows, 3, joint=True), emulator.predict(rows)[1].max()
    alone = emulator.draws(rows[299, 1], 3, joint=True)
    np.testing.assert_allclose(together[:, 299, 1], alone, atol=1e-6 * size)
    assert np.abs(emulator.draws(rows, 3, joint=True, seed=1) - together).max() > 0.1 * size


@pytest.mark.slow
def test_a_draw_has_its_derivative(emulator, x64):
    def drawn(row):
        return emulator.draws(row, 2, joint=True)[:, 10] - emulator(row)[10]

    row, step = np.array([2.0, 2.1]), np.array([1e-4, 0.0])
    expected = (drawn(row + step) - drawn(row - step)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.jacfwd(drawn))(row)[:, 0], expected, rtol=1e-3)
