import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import python
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax.emulator.data import training_set

X = np.linspace(0, 1, 30)
SCALE, SHIFT = np.array([1e-6, 1e5, 1.0]), np.array([0.0, -3e5, 40.0])
UNIT, NEW = qmc.Halton(3, rng=0).random(40), np.random.default_rng(1).uniform(0.05, 0.95, (200, 3))


def simulator(unit):
    a, b, c = np.split(unit, 3, axis=-1)
    return (1 + a) * np.sin(4 * X + 2 * b) + c**2 * X


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


@pytest.fixture(scope="module")
def emulator():
    design = pd.DataFrame(UNIT * SCALE + SHIFT, columns=["a", "b", "c"])
    return dgp.Emulator.fit(design, simulator(UNIT))


def test_accurate_and_calibrated_on_unscaled_inputs(emulator):
    mean, sd = emulator.predict(NEW * SCALE + SHIFT)
    assert rms(mean - simulator(NEW)) < 0.005
    assert np.mean(np.abs(mean - simulator(NEW)) < 1.96 * sd) > 0.9
    assert rms(sd) < 5 * rms(mean - simulator(NEW))


def test_constant_column_duplicate_rows_and_extreme_units():
    rows = np.r_[:37, 0, 0, 1]
    design = np.column_stack([UNIT[rows], np.full(40, 7.0)])
    emulator = dgp.Emulator.fit(design, 1e-200 * simulator(UNIT[rows]))
    mean, sd = emulator.predict(np.column_stack([NEW, np.full(200, 7.0)]))
    assert rms(1e200 * mean - simulator(NEW)) < 0.01
    assert 0 < rms(1e200 * sd) < 0.05


def test_few_runs():
    design = np.linspace(0, 1, 5)
    mean, sd = dgp.Emulator.fit(design, np.sin(X + design[:, None])).predict(0.4)
    assert np.abs(mean - np.sin(X + 0.4)).max() < min(0.01, 3 * sd.max())


def test_noise_of_a_known_size_is_smoothed():
    sd = np.where(np.arange(40) % 4, 0.002, 0.5)[:, None] * np.ones(30)
    noisy = simulator(UNIT) + sd * np.random.default_rng(0).standard_normal(sd.shape)
    told, untold = (dgp.Emulator.fit(UNIT, noisy, sd=s, components=6)(NEW) for s in (sd, None))
    assert rms(told - simulator(NEW)) < 0.7 * rms(untold - simulator(NEW))


def test_names_positions_and_batch_shapes_agree(emulator):
    params = NEW * SCALE + SHIFT
    expected = emulator(params)
    frame = pd.DataFrame(params, columns=["a", "b", "c"])[["c", "a", "b"]]
    np.testing.assert_allclose(emulator(frame), expected, atol=1e-9)
    np.testing.assert_allclose(emulator(frame.iloc[3].to_dict()), expected[3], atol=1e-9)
    wide = emulator(np.tile(params, (3, 1, 1)))
    np.testing.assert_allclose(wide, np.tile(expected, (3, 1, 1)), atol=1e-9)


@pytest.mark.parametrize("double", [False, True])
def test_jit_vmap_and_grad(emulator, double):
    params = NEW[:4] * SCALE + SHIFT
    steps = 1e-4 * np.diag(SCALE)
    slope = (emulator(params[0] + steps) - emulator(params[0] - steps))[:, 5] / 2e-4
    with jax.enable_x64(double):
        passed = eqx.filter_jit(lambda model, p: model(p))(emulator, jnp.asarray(params))
        mapped = jax.jit(jax.vmap(emulator))(params)
        gradient = jax.jit(jax.grad(lambda p: emulator(p)[5]))(params[0])
    assert mapped.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose([passed, mapped], [emulator(params)] * 2, atol=2e-5)
    np.testing.assert_allclose(np.asarray(gradient) * SCALE, slope, atol=2e-4)


def test_draws_match_the_sd_and_include_truncated_components():
    emulator = dgp.Emulator.fit(UNIT, simulator(UNIT), components=2)
    (mean, sd), draws = emulator.predict(NEW), emulator.draws(NEW[0], 4000)
    np.testing.assert_allclose(draws.std(axis=0), sd[0], rtol=0.05)
    assert np.linalg.matrix_rank(draws - mean[0], tol=1e-6) == 3
    assert np.mean(np.abs(mean - simulator(NEW)) < 1.96 * sd) > 0.9


@pytest.mark.filterwarnings("ignore:parameter .* is beyond the design")
def test_cross_validation_refits_each_fold():
    found = dgp.cross_validate(UNIT, simulator(UNIT), folds=2, preset="paper")
    odd = dgp.Emulator.fit(UNIT[::2], simulator(UNIT[::2]), preset="paper")(UNIT[1::2])
    np.testing.assert_allclose(found.error[1::2], odd - simulator(UNIT[1::2]), atol=1e-9)
    assert found.by_x().mse.mean() == pytest.approx(found.by_curve().mse.mean())
    assert 0 < found.mse < 1e-2


def test_bad_input_is_named(emulator):
    with pytest.raises(dgp.InputError, match="unknown parameters: d; missing parameters: c"):
        emulator({"a": 0, "b": 0, "d": 0})
    with pytest.raises(dgp.InputError, match=r"parameter b is nan \(row 1\)"):
        emulator([[0, 0, 0], [0, np.nan, 0]])
    with pytest.raises(dgp.InputError, match="last axis must hold 3"):
        emulator([1.0, 2.0])
    with pytest.raises(dgp.InputError, match="a row for each of 40 curves"):
        dgp.Emulator.fit(UNIT[1:], simulator(UNIT))
    with pytest.raises(dgp.InputError, match="all the curves are the same"):
        dgp.Emulator.fit(UNIT, np.ones((40, 5)))


def test_an_error_that_all_curves_share_stays_in_the_sd():
    shared = 0.05 * np.cos(3 * X)
    mean, sd = dgp.Emulator.fit(UNIT, simulator(UNIT) + shared, sd=0.05).predict(NEW)
    assert np.mean(np.abs(mean - simulator(NEW)) < 1.96 * sd) > 0.95
    assert rms(sd) == pytest.approx(0.05, rel=0.1)


def test_named_rows_are_matched_by_name_and_others_by_position(batch):
    def sizes(params, curves):
        return training_set(params, curves, None, None, False).design.iloc[:, 0].to_dict()

    design = pd.DataFrame({"size": [4.0, 3.0, 2.0, 1.0]}, list("dcba"))
    frame = pd.DataFrame(batch.mean, list("abc"))
    assert sizes(design, batch) == sizes(design, frame) == {"a": 1.0, "b": 2.0, "c": 3.0}
    assert sizes([7.0, 8.0, 9.0], frame.set_axis([2, 0, 1])) == {"2": 7.0, "0": 8.0, "1": 9.0}
    numbered, curves = design.iloc[:3].reset_index(drop=True), pd.DataFrame(batch.mean)
    for pair in ((numbered[::-1], curves), (numbered, curves.iloc[[1, 2, 0]])):
        assert sizes(*pair) == {"0": 4.0, "1": 3.0, "2": 2.0}
    labelled = xr.DataArray(batch.mean.T, {"curve": list("abc")}, ("x", "curve"))
    for curves in (labelled, dict(zip("abc", batch.mean, strict=True))):
        assert sizes(design.reset_index(names="name"), curves) == {"a": 1.0, "b": 2.0, "c": 3.0}
    for wrong in (design.iloc[:3], design.iloc[1:].rename(index=str.upper)):
        with pytest.raises(dgp.InputError, match="name for name"):
            sizes(wrong, batch)
    with pytest.raises(dgp.InputError, match="a fit already has an sd"):
        dgp.Emulator.fit(design, batch, sd=0.1)


def test_the_grid_is_kept():
    for curves, x in ((simulator(UNIT), X), (pd.DataFrame(simulator(UNIT), columns=X), None)):
        np.testing.assert_array_equal(dgp.Emulator.fit(UNIT, curves, x=x, components=1).x, X)
    with pytest.raises(dgp.InputError, match="the curves have 30 points"):
        dgp.Emulator.fit(UNIT, simulator(UNIT), x=X[1:])


@pytest.mark.slow
def test_held_out_curves_and_labels(spectra, tmp_path):
    fit = spectra[0]
    dgp.save(dgp.Emulator.fit(fit), tmp_path / "emulator.nc")
    emulator, tested = dgp.load(tmp_path / "emulator.nc"), fit[fit.held_out]
    found = dgp.validate(emulator, fit)
    np.testing.assert_allclose(found.error, emulator(tested.design) - tested.mean)
    assert "log10 k [1/Mpc]" in repr(emulator)
    with pytest.raises(dgp.InputError, match="no held-out curves"):
        dgp.validate(emulator, fit[:9])


def test_it_is_a_module_of_named_floats_that_train(emulator):
    params = jnp.asarray(NEW[0] * SCALE + SHIFT)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda model: model(params)[5]))(emulator)
    np.testing.assert_array_equal(slopes.model.gp.terms[0].centre, np.eye(30)[5])
    moved = eqx.tree_at(lambda e: e.model.gp.terms[0].centre, emulator, np.zeros(30))
    shift = emulator(np.asarray(params)) - moved(np.asarray(params))
    np.testing.assert_allclose(shift, simulator(UNIT).mean(axis=0), atol=1e-12)


def test_draws_take_a_key_of_either_sort(emulator):
    params = NEW[0] * SCALE + SHIFT
    traced = jax.jit(lambda key: emulator.draws(params, 4000, key=key))(jax.random.key(3))
    np.testing.assert_allclose(traced.std(axis=0), emulator.predict(params)[1], rtol=0.05)
    old_style = emulator.draws(params, 4000, seed=jax.random.PRNGKey(3))
    np.testing.assert_allclose(old_style, traced, atol=1e-6)
    with pytest.raises(dgp.InputError, match="key must be one JAX random key"):
        emulator.draws(params, key=3)
    with pytest.raises(dgp.InputError, match="pass the random key by name"):
        emulator.draws(params, jax.random.key(3))
    with pytest.raises(dgp.InputError, match="the seed is being traced"):
        jax.jit(lambda seed: emulator.draws(params, seed=seed))(3)


def test_coverage_counts_errors_of_either_sign():
    found = dgp.Validation(["a"], np.arange(4), np.array([[-2.0, -1.9, 1.9, 2.0]]), np.ones((1, 4)))
    assert found.coverage == 0.5


@pytest.mark.filterwarnings("ignore:parameter .* is beyond the design")
def test_with_few_runs_the_sd_allows_for_what_was_fitted_to_them():
    """The components and the hyperparameters both suit the nine runs better than new ones."""
    random, scores = np.random.default_rng(0), []
    for _ in range(12):
        design = random.random((9, 3))
        runs, new = (simulator(u) + random.normal(0, 0.1, (len(u), 30)) for u in (design, NEW))
        mean, sd = dgp.Emulator.fit(design, runs, components=4).predict(NEW)
        scores.append((mean - new) / sd)
    assert np.mean(np.abs(scores) < 1.96) > 0.94


def test_a_parameter_that_acts_through_its_logarithm_is_warped(tmp_path):
    def curves(unit):
        return simulator(np.column_stack([np.log(0.02 + unit[:, 0]) / 2, unit[:, 1:]]))

    emulator = dgp.Emulator.fit(UNIT, curves(UNIT))
    unwarped = dgp.Emulator.fit(UNIT, curves(UNIT), preset="paper")
    assert rms(emulator(NEW) - curves(NEW)) < 0.2 * rms(unwarped(NEW) - curves(NEW))
    edge = np.array([emulator.bounds["0"][0], 0.5, 0.5]) + np.outer([-1e-6, 0, 1e-6], [1, 0, 0])
    below, above = np.diff(emulator(edge), axis=0)
    np.testing.assert_allclose(below, above, atol=1e-2 * np.abs(above).max())
    dgp.save(emulator, tmp_path / "warped.nc")
    np.testing.assert_array_equal(dgp.load(tmp_path / "warped.nc")(NEW), emulator(NEW))


def test_curves_in_columns_are_told_to_transpose():
    with pytest.raises(dgp.InputError, match="so transpose them"):
        dgp.Emulator.fit(UNIT, simulator(UNIT).T, x=X)
    with pytest.raises(dgp.InputError, match=r"have 30 points$"):
        dgp.Emulator.fit(UNIT, simulator(UNIT), x=X[1:])


def test_separate_calls_and_emulators_draw_independently(emulator):
    other = dgp.Emulator.fit(UNIT * SCALE + SHIFT, 1.01 * simulator(UNIT))
    here, near = NEW[0] * SCALE + SHIFT, (NEW[0] + 1e-3) * SCALE + SHIFT
    first = emulator.draws(here, 2000)
    for second in (emulator.draws(near, 2000), other.draws(here, 2000)):
        assert abs(np.corrcoef(first[:, 9], second[:, 9])[0, 1]) < 0.08
    named = dict(zip("cba", here[::-1], strict=True))
    np.testing.assert_array_equal(emulator.draws(named, 2000), first)
    traced = eqx.filter_jit(jax.vmap(lambda e, p: e.draws(p, 2000), (None, 0)))
    mapped = traced(emulator, jnp.array([near, here]))
    np.testing.assert_allclose(mapped[1], first, atol=0.05 * first.std(axis=0).max())
    assert np.isfinite(jax.grad(lambda p: emulator.draws(p, 3).sum())(jnp.array(here))).all()


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1.0), (2460000.0, 0.1), (0.0, 1e45)])
def test_draws_at_swapped_or_nearly_equal_parameters_are_independent(origin, unit):
    emulator = dgp.Emulator.fit(origin + unit * UNIT, simulator(UNIT))
    places = origin + unit * np.array([[0.6, 0.5, 0.5], [0.5, 0.6, 0.5]])
    first, second = (emulator.draws(place, 2000)[:, 9] for place in places)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.08


@pytest.mark.slow
def test_importing_and_calling_an_emulator_imports_neither_numpyro_nor_optax(emulator, tmp_path):
    (tmp_path / "emulator").write_bytes(pickle.dumps(emulator))
    code = """
import importlib, pathlib, pickle, pkgutil, sys
import jax
import dgpfco_jax.emulator as folder
for module in pkgutil.iter_modules(folder.__path__):
    importlib.import_module(f"{folder.__name__}.{module.name}")
emulator = pickle.loads(pathlib.Path(sys.argv[1]).read_bytes())
at = {name: low for name, (low, _) in emulator.bounds.items()}
emulator(at), emulator.covariance(at), emulator.draws(at, 2), jax.jit(emulator.predict)(at)
print({"numpyro", "optax", "dgpfco_jax.fitting.result"} & sys.modules.keys())
"""
    assert python(code, tmp_path / "emulator") == "set()\n"
