"""The textbook pairs of a costly and a cheap function, and sets with jumps and faults."""

import multifidelity_functions as functions
import numpy as np
import pytest
from scipy.stats import qmc

import dgpfco_jax as dgp

X = np.linspace(0.0, 1.0, 20)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def costly(u):
    return (6 * u - 2) ** 2 * np.sin(12 * u - 4) * (1 + 0.3 * np.sin(3 * X))


def cheap(u):
    return 0.5 * costly(u) + 10 * (u - 0.5) - 5


@pytest.mark.parametrize("few", [[0, 0.4, 0.6, 1], np.linspace(0, 1, 6)], ids=len)
def test_twice_the_cheap_curve_plus_a_line_is_found_as_a_regression_finds_it(few):
    """On a spline of the cheap runs, that has an error of 0.005."""
    few, many, new = (np.reshape(u, (-1, 1)) for u in (few, np.linspace(0, 1, 21), np.r_[0:1:101j]))
    emulator = dgp.Emulator.fit(few, costly(few), cheaper=[dgp.Runs(many, cheap(many))])
    mean, sd = emulator.predict(new)
    assert rms(mean - costly(new)) < 0.005
    assert np.mean(np.abs(mean - costly(new)) < 1.96 * sd) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_clean_cheap_runs_are_kept(seed):
    many = np.random.default_rng(seed).random((40, 1))
    emulator = dgp.Emulator.fit(many[:6], costly(many[:6]), cheaper=[dgp.Runs(many, cheap(many))])
    assert "cheaper curves   40" in repr(emulator)


DESIGN, NEW = qmc.Halton(2, rng=0).random(40), np.random.default_rng(1).random((100, 2))


@pytest.mark.slow
@pytest.mark.parametrize("count", [5, 9])
@pytest.mark.parametrize("name", ["Currin", "Branin", "Booth", "six-hump camel", "unrelated"])
@pytest.mark.filterwarnings("ignore:parameter .* is beyond the design")
def test_cheap_runs_do_no_harm(name, count):
    pair = functions.PAIRS.get(name) or functions.PAIRS["Booth"]._replace(cheap=functions.camel)
    few, curves = DESIGN[:count], pair.curves(pair.costly, DESIGN[:count])
    both = dgp.Emulator.fit(
        few, curves, cheaper=[dgp.Runs(DESIGN, pair.curves(pair.cheap, DESIGN))]
    )
    truth = pair.curves(pair.costly, NEW)
    assert rms(both(NEW) - truth) < 1.2 * rms(dgp.Emulator.fit(few, curves)(NEW) - truth)


def smooth(p):
    return np.sin(2 * p[:, :1] + 3 * X) * (1 + p[:, 1:])


MANY = qmc.Halton(2, rng=2).random(120)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:parameter .* is beyond the design")
def test_a_jump_in_one_parameter_is_followed_saved_and_borrowed(tmp_path):
    def jumping(p):
        return smooth(p) + 0.3 * (p[:, 1:] < 0.2) * (1 + X)

    named = {"a": MANY[:, 0], "b": MANY[:, 1]}
    few = {name: values[:9] for name, values in named.items()}
    emulator = dgp.Emulator.fit(
        few, jumping(MANY[:9]), cheaper=[dgp.Runs(named, jumping(MANY) - X)]
    )
    dgp.save(emulator, tmp_path / "emulator.nc")
    wider = {"c": np.cos(np.arange(9)), "b": few["b"], "a": few["a"]}
    borrower = dgp.Emulator.fit(wider, jumping(MANY[:9]), baseline=emulator)
    new = NEW[np.abs(NEW[:, 1] - 0.2) > 0.02]
    loaded, turned = dgp.load(tmp_path / "emulator.nc"), np.c_[np.zeros(len(new)), new[:, ::-1]]
    for found in (emulator(new), loaded(new), borrower(turned)):
        assert np.abs(found - jumping(new)).max() < 0.01


@pytest.mark.slow
def test_a_fault_in_many_neighbouring_runs_is_not_learnt():
    random = np.random.default_rng(0)
    is_faulty = (MANY[:, 0] > 0.7) & (random.random(len(MANY)) < 0.4)
    fault = (is_faulty * random.uniform(1.0, 3.0, len(MANY)))[:, None] * X**6
    cheaper = [dgp.Runs(MANY, smooth(MANY) + fault + random.normal(0, 0.003, fault.shape))]
    with pytest.warns(dgp.FitWarning, match=f"{is_faulty.sum()} of its 120 runs"):
        emulator = dgp.Emulator.fit(DESIGN[:9], smooth(DESIGN[:9]), cheaper=cheaper)
    assert np.abs(emulator(NEW) - smooth(NEW)).max() < 0.03


@pytest.mark.slow
def test_cross_validation_gives_each_warning_once():
    curves = smooth(DESIGN)
    curves[30] += 5.0
    cheaper = [dgp.Runs(DESIGN, curves, name=name) for name in ("one", "other")]
    with pytest.warns(dgp.FitWarning) as caught:
        dgp.cross_validate(DESIGN[:6], smooth(DESIGN[:6]), cheaper=cheaper, folds=2)
    assert [str(one.message).split(":")[0] for one in caught] == [
        "cheaper[0] (one)",
        "cheaper[1] (other)",
    ]
