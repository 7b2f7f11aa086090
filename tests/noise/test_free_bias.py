import numpy as np
import pytest
from helpers import TRUTH, X

from dgpfco_jax import FitWarning, Source, Suite
from dgpfco_jax.noise.combining import combine_suite

WAVE = 0.3 + 0.4 * np.sin(5 * X)
TRUTHS = TRUTH + 0.3 * np.cos(1.1 * np.arange(42))[:, None]


def suite(both, cheap_only, costly_runs=3, exact=False):
    """Each curve's cheap runs have the bias `WAVE`, and a tilt of their own."""
    random, curves = np.random.default_rng(0), {}
    noise = 0.0 if exact else 0.03
    for i in range(both + cheap_only):
        biased = TRUTHS[i] + WAVE + 0.03 * np.cos(2.4 * i) * X
        cheap = biased + random.normal(0, noise, (1 if exact else 6, 40))
        curves[i] = [Source(X, cheap, name="cheap", biased=True, exact=exact)]
        if i < both:
            costly = TRUTHS[i] + random.normal(0, noise, (costly_runs, 40))
            curves[i].append(Source(X, costly, name="costly", exact=exact))
    return Suite(curves)


def errors(curves):
    """The error of each curve's ȳ, and the sd that is claimed for it."""
    error = [one.centre + one.scale * one.y[0] - TRUTHS[int(i)] for i, one in curves.items()]
    sd = [one.scale * np.sqrt(one.noises[0].variance) for one in curves.values()]
    return np.array(error), np.array(sd)


@pytest.mark.parametrize(("runs", "exact"), [(3, False), (1, False), (1, True)])
def test_a_wave_is_learnt_and_taken_from_curves_with_no_reference(runs, exact):
    error, sd = errors(combine_suite(suite(12, 30, runs, exact), "joint", True))
    assert np.sqrt(np.mean(error[:12] ** 2)) < 0.025
    assert np.sqrt(np.mean(error[12:] ** 2)) < 0.035
    assert 0.6 < np.sqrt(np.mean((error / sd)[12:] ** 2)) < 1.3


def test_a_lone_curve_is_not_pulled_by_a_wave():
    error, sd = errors(combine_suite(suite(6, 0), "joint", False))
    assert np.sqrt(np.mean((error / sd) ** 2)) < 1.3
    assert np.sqrt(np.mean(error**2)) < 0.025


@pytest.mark.parametrize(("both", "pool"), [(0, True), (1, True), (4, False)])
def test_a_bias_that_cannot_be_learnt_is_named(both, pool):
    with pytest.warns(FitWarning, match=f"'cheap' could not be learnt for {both}, {both + 1}, so"):
        combine_suite(suite(both, 2), "joint", pool)


def test_between_exact_sources_a_rough_bias_that_follows_the_curve_is_removed():
    cheap = 1.2 * TRUTHS[:9] + 0.1 * (-1.0) ** np.arange(40)
    curves = {i: [Source(X, y, name="cheap", biased=True, exact=True)] for i, y in enumerate(cheap)}
    for i in range(6):
        curves[i].append(Source(X, TRUTHS[i], name="costly", exact=True))
    error, sd = errors(combine_suite(Suite(curves), "joint", True))
    assert max(np.abs(error).max(), sd.max()) < 1e-3
