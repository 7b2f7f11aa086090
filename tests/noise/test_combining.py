import numpy as np
import pytest
from helpers import TRUTH, X, kernel, replicates
from hypothesis import given, settings
from hypothesis import strategies as st

from dgpfco_jax import Source, Suite
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.noise import paper
from dgpfco_jax.noise.batch import align
from dgpfco_jax.noise.combining import combine_suite
from dgpfco_jax.noise.joint.learning import learn_joint_model

COV = 0.01 * kernel(X, 0.005)


def observed(sources, model="joint", pool=False):
    """The first curve's values and noise covariance, in the user's units."""
    seen = next(iter(combine_suite(Suite(dict(enumerate(sources))), model, pool).values()))
    return seen.centre + seen.scale * seen.y[0], seen.scale**2 * seen.noises[0].to_dense()


@pytest.mark.parametrize("model", ["joint", "paper"])
def test_given_precisions_weight_the_mean(model):
    a, b = replicates(2, 4)
    sources = [Source(X, a, sd=0.2), Source(X, b[0], name="b", precision=300.0, valid=(1.0, None))]
    y, cov = observed([sources], model)
    precision = 100.0 + 300.0 * (X >= 1)
    np.testing.assert_allclose(y, (100.0 * a.mean(0) + 300.0 * (X >= 1) * b[0]) / precision)
    np.testing.assert_allclose(cov, np.diag(1 / precision), atol=1e-14)


def test_a_dense_covariance_joins_other_sources_by_least_squares():
    a, b = replicates(2, 4)
    y, cov = observed([[Source(X, a, cov=COV), Source(X, b[0], name="b", sd=0.1)]])
    expected = np.linalg.inv(4 * np.linalg.inv(COV) + 100 * np.eye(X.size))
    np.testing.assert_allclose(cov, expected, atol=1e-12)
    np.testing.assert_allclose(y, expected @ (4 * np.linalg.solve(COV, a.mean(0)) + 100 * b[0]))


def test_an_exact_source_wins_where_it_is_valid():
    theory = Source(X[::2], TRUTH[::2], name="theory", exact=True, valid=(None, 0.5))
    y, _ = observed([[theory, Source(X, replicates(1)[0])]])
    np.testing.assert_allclose(y[:10:2], TRUTH[:10:2], atol=1e-5)


@pytest.mark.parametrize("model", ["joint", "paper"])
def test_the_mean_of_r_runs_gets_one_rth_of_the_true_covariance(model):
    # Beside another source, however vague, the runs' levels stay in their noise.
    vague = Source(X, TRUTH, name="vague", sd=100.0)
    _, cov = observed([[Source(X, replicates(1, 400)[0]), vague]], model)
    np.testing.assert_allclose(400 * cov, COV, atol=0.0012)


@pytest.mark.parametrize("model", ["joint", "paper"])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), power=st.integers(-100, 100))
def test_order_and_units_do_not_matter(model, seed, power):
    runs, order, unit = replicates(1, seed=seed)[0], np.random.default_rng(seed), 10.0**power
    order = order.permutation(X.size)
    y, cov = observed([Source(X, runs)], model)
    other_y, other_cov = observed([Source((X[order] + 5) / unit, runs[:, order] * unit)], model)
    np.testing.assert_allclose(other_y / unit, y, atol=1e-9)
    np.testing.assert_allclose(other_cov / unit**2, cov, atol=1e-3 * cov.max())


def test_few_replicates_bring_variants_and_many_do_not():
    few = combine_suite(Suite({"a": Source(X, replicates(1, 3)[0])}), "joint", False)["a"]
    levels = [0.5 * np.log(noise.variance).mean() for noise in few.noises]
    # The log sd of 2 × 40 independent values is known to 0.08, and of correlated ones less well.
    assert 0.07 < np.std(levels) < 0.2
    many = Suite({i: Source(X, runs) for i, runs in enumerate(replicates(30))})
    assert len(combine_suite(many, "joint", True)["0"].noises) == 1


def test_a_noisier_curve_in_a_pool_keeps_its_own_level():
    runs = replicates(12, 8)
    runs[0] = TRUTH + 3 * (runs[0] - TRUTH)
    seen = combine_suite(Suite({i: Source(X, r) for i, r in enumerate(runs)}), "joint", True)
    sds = [np.mean(one.sources["runs"].sd) for one in seen.values()]
    assert (sds[0], np.median(sds)) == pytest.approx((0.3, 0.1), rel=0.15)


@pytest.mark.parametrize("shared", [0.0, 0.7])
def test_joint_learns_the_faults_of_a_simulation(shared):
    made = mira_titan.simulate(60, 0, seed=21, shared=shared)
    batch = align(made.suite(0.0), pool=True)
    (model, _), k = learn_joint_model(batch, True, {}), mira_titan.K
    errors = made.runs[0.0][:, -1] - made.runs[0.0][:, 1:-1].mean(axis=1)
    same = np.corrcoef(errors[:, 60:190]) > 0.8
    found = model.patterns["high", 0].members if model.patterns else np.zeros(60, bool)
    np.testing.assert_array_equal(found, same.sum(axis=1) > 5)

    last = np.flatnonzero(k < 0.25)[-1]
    bias = model.biases["low"].offset[last, 0] * batch.unit[0]
    assert bias == pytest.approx(-0.005 * (k[last] / 0.25) ** 2, abs=0.002)
    sd = {name: np.sqrt(m.noise(batch).variance[100, 0]) for name, m in model.run_models.items()}
    assert sd["high"] / sd["low"] == pytest.approx(1300 / 2100, rel=0.1)
    assert sd["low"] * batch.unit[0] == pytest.approx(
        np.sqrt(made.runs[0.0][:, 1:-1, 95:106].var(axis=1, ddof=1).mean()), rel=0.1
    )


def test_loess_matches_weighted_polynomial_fits():
    x, y = np.sort(np.random.default_rng(0).random(60)), np.sin(np.arange(60.0))
    for i in (0, 17, 59):
        distance = np.abs(x - x[i])
        weight = np.clip(1 - (distance / np.sort(distance)[14]) ** 3, 0, 1) ** 3
        expected = np.polyfit(x - x[i], y, 2, w=np.sqrt(weight))[-1]
        assert paper.loess(x, y, 0.25)[i] == pytest.approx(expected)


def test_a_large_offset_of_each_run_is_not_shrunk():
    random = np.random.default_rng(0)
    offsets = random.normal(0, 0.1, (12, 5, 1))
    runs = TRUTH + offsets + random.normal(0, 0.02, (12, 5, X.size))
    seen = combine_suite(Suite({i: Source(X, r) for i, r in enumerate(runs)}), "joint", False)
    found = [np.mean(one.sources["runs"].sd) for one in seen.values()]
    expected = np.hypot(offsets.std(axis=1, ddof=1)[:, 0], 0.02)
    assert np.median(found / expected) == pytest.approx(1.0, abs=0.12)


@pytest.mark.parametrize("model", ["joint", "paper"])
def test_a_curve_whose_weights_overflow_fails_with_no_warning(model):
    y, _ = observed([Source(X, 1e150 * replicates(1)[0], sd=1e-10)], model)
    assert np.isnan(y).all()


@pytest.mark.parametrize("pool", [False, True])
def test_curves_of_extremely_unlike_sizes_give_no_warning_and_fail_only_in_a_pool(pool):
    large, small = replicates(2)
    curves = combine_suite(Suite({0: Source(X, 1e160 * large), 1: Source(X, small)}), "joint", pool)
    assert [np.isfinite(curve.y).all() for curve in curves.values()] == [True, not pool]
