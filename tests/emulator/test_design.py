"""The first runs fill a box, and the next ones follow a posterior without being trapped by it."""

import doctest

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax.emulator.design import next_runs

BOX = {"a": (1.0, 2.0), "b": (-500.0, 500.0)}
LOW, WIDTH = np.array([1.0, -500.0]), np.array([1.0, 1000.0])
FIRST, X = dgp.design(BOX, 16), np.linspace(0.0, 3.0, 20)
# These tests train on too few runs on purpose.
poor = pytest.mark.filterwarnings("ignore::dgpfco_jax.FitWarning")


def unit(runs):
    return (runs[list(BOX)].to_numpy() - LOW) / WIDTH


def cloud(centre, sd, size=1000):
    """Draws about a point of the unit box, reflected at its edges."""
    points = np.random.default_rng(0).normal(centre, sd, (size, 2))
    return pd.DataFrame(LOW + (1 - np.abs(1 - np.abs(points))) * WIDTH, columns=list(BOX))


def chosen(draws, count=8, existing=FIRST, seed=0):
    return next_runs(count, draws, BOX, [{}], existing, seed)


def near(runs, centre, radius):
    return int(np.sum(np.linalg.norm(unit(runs) - centre, axis=1) < radius))


@pytest.mark.parametrize("n", [1, 7, 32, 5000])
def test_a_design_has_one_run_in_each_slice_of_each_range(n):
    slices = np.sort(unit(dgp.design(BOX, n)), axis=0) * n - 0.5
    np.testing.assert_allclose(slices.T, [np.arange(n)] * 2, atol=1e-6)


def test_a_design_is_more_even_than_a_plain_latin_hypercube():
    ours = dgp.design(dict.fromkeys("abcd", (0, 1)), 100)
    plain = min(qmc.discrepancy(qmc.LatinHypercube(4, rng=i).random(100)) for i in range(20))
    assert qmc.discrepancy(ours.to_numpy()) < 0.8 * plain


def test_the_seed_fixes_a_design_and_a_constant_does_not_change_it():
    runs = dgp.design({"c": (0.1, 0.1)} | BOX, 16)
    assert list(runs) == ["c", "a", "b"]
    assert (runs.c == 0.1).all()
    assert runs[list(BOX)].equals(FIRST)
    assert not dgp.design(BOX, 16, seed=1).equals(FIRST)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(bounds=[(0, 1, 2)]), "bounds must be of type Mapping"),
        (dict(bounds=[(0, 1), (2, 3)]), "name each range"),
        (dict(bounds={}), "bounds must give some parameter"),
        (dict(bounds={"a": (1, 1)}), "bounds must give some parameter"),
        (dict(bounds={"a": (2, 1)}), "bounds of a .* 2 is above 1"),
        (dict(bounds={"a": (0, np.inf)}), "bounds of a must be finite"),
        (dict(bounds={"a": (-1e308, 1e308)}), "bounds of a are too far apart"),
        (dict(bounds={"a": (0, 1, 2)}), "bounds of a must be .low, high."),
        (dict(bounds={"a": ("x", "y")}), "bounds of a must be .* real numbers"),
        (dict(bounds=dict.fromkeys(range(1001), (0, 1))), "parameters exceed the limit"),
        (dict(n=0), "n must be a whole number"),
        (dict(n=2.5), "n must be a whole number"),
        (dict(n=100_001), "runs exceed the limit of 100,000"),
        (dict(seed=None), "seed must be a whole number"),
    ],
)
def test_a_design_refuses_bad_input_by_name(change, message):
    with pytest.raises(dgp.InputError, match=message):
        dgp.design(**dict(bounds=BOX, n=8) | change)


def test_the_example_of_a_design_runs():
    example = doctest.DocTestParser().get_doctest(dgp.design.__doc__, {}, "design", None, 0)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 3)


def test_next_runs_cover_the_posterior_better_than_its_own_draws():
    draws = cloud([0.4, 0.6], 0.05)

    def gap(runs):
        return np.mean(cdist(unit(draws), unit(runs)).min(axis=1) ** 2)

    runs = chosen(draws, 7, None)
    assert gap(runs) < min(gap(draws[start : start + 7]) for start in range(0, 70, 7))
    assert runs.equals(chosen(draws, 7, None))
    assert not runs.equals(chosen(draws, 7, None, seed=1))


def test_a_second_round_keeps_away_from_the_first():
    draws = cloud([0.4, 0.6], 0.05)
    first = chosen(draws)
    second = chosen(draws, existing=pd.concat([FIRST, first]))
    assert cdist(unit(first), unit(second)).min() > 0.02


@pytest.mark.parametrize("sd", [0.0, 1e-6])
def test_a_posterior_that_is_one_point_gets_one_run(sd):
    runs = chosen(cloud([0.4, 0.6], sd))
    assert near(runs, [0.4, 0.6], 1e-4) == 1
    assert pdist(unit(runs)).min() > 0.05


def test_runs_stay_within_the_prior_when_the_posterior_is_in_its_corner():
    wider = dgp.design({"a": (0, 3), "b": (-900, 900)}, 16)
    runs = chosen(cloud([0.0, 1.0], 0.03), 40, wider)
    assert ((unit(runs) >= 0) & (unit(runs) <= 1)).all()
    assert near(runs, [0.0, 1.0], 0.1) >= 35


@pytest.mark.parametrize("lesser", [500, 200])
def test_both_modes_get_runs(lesser):
    modes = [0.2, 0.2], [0.8, 0.7]
    runs = chosen(pd.concat([cloud(modes[0], 0.03, 1000 - lesser), cloud(modes[1], 0.03, lesser)]))
    counts = [near(runs, mode, 0.08) for mode in modes]
    assert min(counts) >= 2
    assert sum(counts) == 7


@pytest.mark.parametrize("count", [1, 8])
def test_a_posterior_that_stays_wrong_does_not_stop_the_box_from_filling(count):
    draws = cloud([0.1, 0.1], 0.02)
    runs = draws[:8]
    while len(runs) < 48:
        runs = pd.concat([runs, chosen(draws, count, runs)])
    assert len(runs) - near(runs, [0.1, 0.1], 0.2) == 5
    assert cdist(unit(dgp.design(BOX, 200)), unit(runs)).min(axis=1).max() < 0.5


def test_experiments_take_turns_and_keep_their_values():
    fixed = [{"load": 0.1, "c": 3.0}, {"c": 3.0, "load": 0.7}]
    existing = dgp.design({"load": (0, 1), "c": (3, 3)} | BOX, 16)
    runs = next_runs(6, cloud([0.4, 0.6], 0.02), BOX, fixed, existing, 0)
    assert list(runs) == list(existing)
    assert runs[["load", "c"]].to_dict("records") == fixed * 3
    # A run for one experiment is no reason to keep the other's away.
    assert near(runs[:2], [0.4, 0.6], 0.01) == 2


@pytest.mark.parametrize(
    ("count", "seed", "message"),
    [(0, 0, "n must be"), (501, 0, "exceed the limit of 500"), (1, -1, "seed must be")],
)
def test_next_runs_refuse_bad_input_by_name(count, seed, message):
    with pytest.raises(dgp.InputError, match=message):
        chosen(FIRST, count, seed=seed)


@pytest.mark.slow
def test_a_saved_emulator_with_a_warp_gives_its_runs_back(tmp_path):
    runs = dgp.design({"a": (0.05, 3.0), "c": (7, 7), "b": (-500, 500)}, 16)
    curves = np.log(runs.a.to_numpy())[:, None] * X + runs.b.to_numpy()[:, None] / 500
    dgp.save(dgp.Emulator.fit(runs, curves, progress=False), tmp_path / "emulator.nc")
    term = dgp.load(tmp_path / "emulator.nc").core.gp.terms[-1]
    assert np.abs(term.curvature).max() > 1
    np.testing.assert_allclose(term.run_inputs(), runs, rtol=1e-5)


@poor
@pytest.mark.slow
def test_rounds_recover_from_too_few_first_runs_that_miss_the_truth():
    def simulate(runs):
        return runs.height.to_numpy()[:, None] * np.sin(runs.rate.to_numpy()[:, None] * X)

    def calibrated(runs):
        emulator = dgp.Emulator.fit(runs, simulate(runs), components=3, progress=False)
        options = dict(priors={"rate": (1, 3)}, fixed={"height": 2}, max_draws=300, progress=False)
        return dgp.calibrate(emulator, 2 * np.sin(2.7 * X), sd=0.01, **options)

    runs = dgp.design({"height": (1, 3), "rate": (1, 1.5)}, 4)
    posterior = calibrated(runs)
    assert posterior.draws.rate.min() > 2.8
    for _ in range(2):
        new = posterior.next_runs(8)
        assert list(new) == ["height", "rate"]
        assert (new.height == 2).all()
        assert new.rate.between(1, 3).all()
        runs = pd.concat([runs, new], ignore_index=True)
        posterior = calibrated(runs)
    assert 2.6 < posterior.summary().lower.rate < 2.7 < posterior.summary().upper.rate < 2.8
