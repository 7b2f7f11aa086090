"""`on_grid`, and an emulator of spectra as an Equinox module."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import M000
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.interpolation import Grid, Stencil
from dgpfco_jax.cosmology.ranges import MIRA_TITAN, NAMES
from dgpfco_jax.cosmology.theory.model import LinearTheory

THEORY = camb_emulator()
K, Z = np.geomspace(0.01, 0.5, 7), np.array([0.0, 0.3, 1.0])
ARRAY = np.array(list(M000.values())) + 0.003 * np.eye(8)[-1]
NEW = MIRA_TITAN.from_unit(np.random.default_rng(0).uniform(0.1, 0.9, (250, 8)))
BY_A_S = dict(Omega_m=0.3, Omega_b=0.048, H0=68.0, A_s=2.1e-9, n_s=0.96, m_nu=0.06, w=-1.0, wa=0.0)


def trained(h_units):
    """On theory with a departure of some per cent, whose grid is in 1/Mpc or in h/Mpc."""
    design = pd.DataFrame(MIRA_TITAN.from_unit(qmc.Halton(8, rng=0).random(40)), columns=NAMES)
    k, z, params = np.geomspace(0.003, 1.5, 30), [0.0, 0.5, 1.0], design.to_numpy()[:, None]
    power = THEORY(params, k, z, h_units=h_units) * (1 + 0.05 * params[..., 2:3] * k / (k + 0.5))
    return PowerEmulator.from_spectra(design, k, power, z=z, h_units=h_units, components=3)


@pytest.fixture(scope="module")
def emulator():
    return trained(h_units=False)


@pytest.fixture(scope="module")
def emulators(emulator, power):
    return {"theory": THEORY, "1/Mpc": emulator, "h/Mpc": trained(True), "analytic": power}


@pytest.mark.parametrize("which", ["theory", "1/Mpc", "h/Mpc", "analytic"])
@pytest.mark.parametrize("h_units", [False, True])
@pytest.mark.parametrize(
    ("k", "z", "options"),
    [
        (K, Z, {}),
        (K, 0.4, {"kind": "boost"}),
        (0.2, Z, {"kind": "linear"}),
        ([2e-4, 0.1, 30.0], [0.2, 5.0, 9.0], {"kind": "total", "extend": True}),
        ([0.1, 300.0], [0.2, 1.0, 30.0], {"kind": "cb", "extrapolate": True}),
    ],
)
def test_it_gives_what_the_plain_call_does(emulators, which, h_units, k, z, options):
    emulator, options = emulators[which], {**options, "h_units": h_units}
    spectrum = emulator.on_grid(k, z, **options)
    for params in (ARRAY, BY_A_S, NEW[:3], NEW[:2, None]):
        found = *spectrum.predict(params), spectrum(params), spectrum.draws(params, 2)
        power, sd = emulator.predict(params, k, z, **options)
        expected = power, sd, power, emulator.draws(params, 2, k, z, **options)
        for ours, theirs in zip(found, expected, strict=True):
            assert type(ours) is np.ndarray
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, strict=True)


@pytest.mark.parametrize("z", [0.3, Z, np.linspace(0, 1, 250)], ids=["one", "shared", "paired"])
def test_a_large_batch_is_its_rows(emulators, z):
    emulator, params = emulators["h/Mpc"], NEW[:, None] if np.size(z) == 3 else NEW
    for together in (emulator(params, K, z), emulator.on_grid(K, z)(params)):
        for row in (0, 249):
            alone = emulator(NEW[row], K, z[row] if np.size(z) == 250 else z)
            np.testing.assert_allclose(together[row], alone, rtol=1e-8, strict=True)


def test_a_call_interpolates_nothing_and_solves_theory_once(emulator, monkeypatch):
    spectrum, solved, solve = emulator.on_grid(K, Z, kind="total"), [], LinearTheory.solve
    monkeypatch.setattr(LinearTheory, "solve", lambda *args: solved.append(1) or solve(*args))
    expected = emulator(BY_A_S, K, Z, kind="total")
    for part, name in ((Stencil, "of"), (Stencil, "apply"), (Grid, "along_z")):
        monkeypatch.delattr(part, name)
    np.testing.assert_allclose(spectrum(BY_A_S), expected, rtol=1e-9)
    assert len(solved) == 2


def test_k_and_z_are_checked_at_once_and_the_parameters_in_each_call(emulator):
    with pytest.raises(dgp.InputError, match=r"k = 9 is outside.*extend=True"):
        emulator.on_grid(9.0)
    with pytest.raises(dgp.InputError, match="z = 3 is outside"):
        emulator.on_grid(K, 3.0)
    spectrum = emulator.on_grid(2.0, h_units=True)
    for change, cause in (
        ({"H0": 82.0, "Omega_m": 0.21, "Omega_b": 0.033}, "k = 2 is outside"),
        ({"A_s": 4e-9}, "from A_s, sigma_8 = 1"),
        ({"A_s": -2e-9}, "from A_s"),
        ({"A_s": 2.1}, "looks like 10⁹·A_s"),
    ):
        assert spectrum.is_valid(BY_A_S)
        assert not spectrum.is_valid(BY_A_S | change)
        with pytest.raises(dgp.InputError, match=cause):
            spectrum(BY_A_S | change)


def test_it_keeps_its_own_k_and_can_be_pickled(emulator):
    k = K.copy()
    spectrum = emulator.on_grid(k, h_units=True)
    k[:] = 100.0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(spectrum))(ARRAY), spectrum(ARRAY))


@pytest.mark.slow
@pytest.mark.parametrize("is_double", [False, True])
def test_it_can_be_passed_into_float32_once_a_trace_has_captured_it(is_double):
    spectrum = jax.tree.map(np.copy, THEORY.on_grid(K, 0.5))
    with jax.enable_x64(is_double):
        captured = jax.jit(lambda point: spectrum(point))
        expected = np.asarray(captured(BY_A_S))
    found = jax.jit(lambda spectrum, point: spectrum(point))(spectrum, BY_A_S)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_passed_into_float32_it_keeps_float64s_accuracy(emulator):
    spectrum, point = emulator.on_grid(K, Z, kind="total"), jnp.asarray(ARRAY)
    expected = spectrum(np.asarray(point))
    found = jax.jit(lambda spectrum, point: spectrum(point))(spectrum, point)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=2e-7)
    # The same holds on the host; and without the rounding errors, it does not.
    rounded = jax.device_put(spectrum)
    np.testing.assert_allclose(rounded(np.asarray(point)), expected, rtol=1e-8)
    bare = eqx.tree_at(lambda s: s.rounding, rounded, jax.tree.map(np.zeros_like, rounded.rounding))
    assert np.abs(bare(np.asarray(point)) / expected - 1).max() > 1e-4


def test_on_a_device_it_still_checks_the_values_that_a_trace_knows():
    rounded = jax.device_put(THEORY)
    assert jax.eval_shape(lambda z: rounded(BY_A_S, 0.1, z), 0.5).shape == ()
    with pytest.raises(dgp.InputError, match="from A_s, sigma_8 = 1"):
        jax.eval_shape(lambda z: rounded(BY_A_S | {"A_s": 8e-9}, 0.1, z), 0.5)


def test_its_leaves_are_named_floats_that_can_be_replaced(emulator):
    leaves = {jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(emulator)}
    assert all(eqx.is_inexact_array(leaf) for leaf in leaves.values())
    assert ".model.corrections[0].gp.terms[0].centre" in leaves
    raised = eqx.tree_at(
        lambda e: e.model.simulations.gp.terms[0].centre, emulator, replace_fn=lambda c: c + 0.1
    )
    np.testing.assert_allclose(
        raised(ARRAY, K, kind="cb")[1:] / emulator(ARRAY, K, kind="cb")[1:], 10**0.1
    )


def test_a_call_leaves_nothing_in_its_tree(emulator):
    used, unused = (pickle.loads(pickle.dumps(emulator)) for _ in range(2))
    before = used(ARRAY, K)
    assert jax.tree.structure(used) == jax.tree.structure(unused)
    moved = eqx.tree_at(lambda e: e.model.theory.boost.basis, used, replace_fn=lambda r: 1.1 * r)
    fresh = pickle.loads(pickle.dumps(moved))
    np.testing.assert_array_equal(moved(ARRAY, K), fresh(ARRAY, K))
    assert not np.array_equal(moved(ARRAY, K), before)


@pytest.mark.slow
def test_gradients_reach_the_leaves_and_the_parameters(emulator):
    def log_power(emulator, point):
        return jnp.log10(emulator.on_grid(0.3, 0.4, kind="cb")(point))

    slopes = eqx.filter_jit(eqx.filter_grad(log_power))(emulator, jnp.asarray(ARRAY))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    # The interpolation's weights sum to one.
    assert slopes.model.simulations.gp.terms[0].centre.sum() == pytest.approx(1.0, rel=1e-5)
    assert not any(leaf.any() for leaf in jax.tree.leaves(slopes.rounding))

    spectrum = emulator.on_grid(0.3, 0.4, kind="total")
    gradient = jax.jit(jax.grad(lambda params: jnp.log(spectrum(params))))
    for name, slope in gradient(BY_A_S).items():
        step = 1e-5 * (BY_A_S[name] or 1.0)
        above, below = (spectrum(BY_A_S | {name: BY_A_S[name] + s}) for s in (step, -step))
        assert slope == pytest.approx(np.log(above / below) / (2 * step), rel=1e-3)
    assert np.isnan(gradient(BY_A_S | {"A_s": 4e-9})["n_s"])


def test_draws_take_a_key_under_jit(emulator):
    spectrum = emulator.on_grid(emulator.k[::5], kind="total")
    draw = jax.jit(lambda key: spectrum.draws(ARRAY, 3000, key=key))
    first, again, other = (np.log10(draw(jax.random.key(seed))) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other, atol=1e-6, rtol=0)
    np.testing.assert_allclose(first.astype(float).std(axis=0), spectrum.predict(ARRAY)[1], 0.06)
