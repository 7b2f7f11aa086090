import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import M000

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.cosmology.ranges import MIRA_TITAN

POINT = {**M000, "omega_nu": 0.003}
ARRAY, K = np.array(list(POINT.values())), np.array([0.013, 0.21, 1.7])
NEW = MIRA_TITAN.from_unit(np.random.default_rng(0).uniform(0.1, 0.9, (250, 8)))


@pytest.mark.parametrize("z", [0.0, 0.27, 1.0])
def test_predicts_the_true_spectra_at_and_between_redshifts(power, z):
    error = cosmology.from_power(power.k, power(NEW, z=z))[1] - mira_titan.true_curves(NEW, z)
    assert np.sqrt(np.mean(error**2)) < 0.005


def test_held_out_cosmologies_are_not_trained_on(power, spectra):
    assert "training curves  40" in repr(power)
    found = cosmology.validate(power, spectra)
    assert (found.names, found.error.shape) == (["T001", "T002", "T003", "T004"], (4, 3, 351))
    assert found.coverage > 0.85


def test_forms_of_input_agree_and_are_left_alone(power):
    frame, z = pd.DataFrame(NEW, columns=power.names).iloc[:, ::-1], np.linspace(0, 1, 250)
    before = frame.copy()
    together = power(frame, K, z)
    pd.testing.assert_frame_equal(frame, before)
    for i in (0, 249):
        np.testing.assert_allclose(power(frame.iloc[i].to_dict(), K, z[i]), together[i], 1e-8)
    assert power(NEW[:2], 0.1, z[:3, None]).shape == (3, 2)
    np.testing.assert_allclose(power(ARRAY, power.k[[0, 99, -1]]), power(ARRAY)[[0, 99, -1]], 1e-8)


def test_h_units(power):
    h = POINT["h"]
    np.testing.assert_allclose(power(POINT, K / h, h_units=True), power(POINT, K) * h**3, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
def test_gradients_match_finite_differences(power, double):
    def log_power(params, k, z):
        return jnp.log(power(params, k, z))

    point = np.append(ARRAY, [0.21, 0.4])
    steps = 1e-5 * np.diag(np.abs(point) + 0.01)
    values = [[np.log(power(p[:8], p[8], p[9])) for p in point + s * steps] for s in (1, -1)]
    expected = np.subtract(*values) / 2 / steps.diagonal()
    with jax.enable_x64(double):
        named, *rest = jax.jit(jax.grad(log_power, (0, 1, 2)))(POINT, 0.21, 0.4)
        plain = jax.vmap(jax.grad(log_power), (0, None, None))(ARRAY[None], 0.21, 0.4)
    np.testing.assert_allclose([*(named[n] for n in POINT), *rest], expected, 1e-3, 1e-4)
    np.testing.assert_allclose(plain[0], expected[:8], 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({"sigma_8": 0.95}, {}, r"sigma_8 = 0.95 is outside the valid range \[0.7, 0.9\]"),
        ({"omega_m": 0.3}, {}, "looks like Ω"),
        ({"omega_b": 0.049}, {}, "looks like Ω"),
        ({"h": 67.0}, {}, "looks like H0"),
        ({"n_s": [0.9, np.nan]}, {}, r"n_s = nan \(row 1\)"),
        ({"w_a": 1.2}, {}, r"w_0 \+ w_a = 0.2"),
        ({"w_a": 1.2}, {"extrapolate": True}, r"w_0 \+ w_a = 0.2"),
        ({"w_0": -1.3, "w_a": -1.7}, {}, r"w_0 \+ w_a = -3"),
        ({"tau": 0.06}, {}, "unknown parameters: tau"),
        ({}, {"k": 6.0}, r"k = 6 is outside the valid range \[0.001, 5\] 1/Mpc"),
        ({}, {"k": 8.0, "h_units": True}, "h/Mpc"),
        ({}, {"k": -1.0, "extrapolate": True}, "k = -1"),
        ({}, {"z": 1.5}, r"z = 1.5 is outside the valid range \[0, 1\]"),
    ],
)
def test_range_errors_name_the_cause(power, change, options, cause):
    with pytest.raises(dgp.InputError, match=cause):
        power({**POINT, **change}, **options)


def test_under_jit_invalid_points_are_nan_and_can_be_masked_out(power):
    params = {**POINT, "w_a": jnp.array([0.0, 1.2, 0.0, jnp.nan])}
    z = jnp.array([0.5, 0.5, 3.0, 0.5])
    values, valid = jax.jit(lambda p, z: (power(p, 0.1, z), power.is_valid(p, 0.1, z)))(params, z)
    assert valid.tolist() == np.isfinite(values).tolist() == [True, False, False, False]

    def guarded(p):
        return jnp.where(power.is_valid(p), power(p, 0.1), 0.0).sum()

    assert np.isfinite(jax.jit(jax.grad(guarded))(params)["sigma_8"])


def test_extrapolates_on_request(power):
    beyond = power({**POINT, "sigma_8": 0.95}, 0.002, extrapolate=True)
    assert beyond / power(POINT, 0.002) == pytest.approx((0.95 / 0.8) ** 2, rel=0.01)


def test_draws_have_the_predicted_sd(power):
    (mean, sd), draws = power.predict(POINT, z=0.5), power.draws(POINT, 3000, z=0.5)
    np.testing.assert_allclose(np.sqrt(np.mean(np.log10(draws / mean) ** 2, axis=0)), sd, rtol=0.06)


@pytest.mark.slow
def test_sensitivity_is_that_of_the_true_spectra(power):
    def truth(unit):
        return mira_titan.true_curves(MIRA_TITAN.from_unit(unit), 0.0)[:, ::100]

    found = cosmology.sensitivity(power, power.k[::100], samples=512)
    expected = dgp.sensitivity(truth, dict.fromkeys(power.names, (0, 1)), samples=512)
    for name in ("first", "total", "effect"):
        np.testing.assert_allclose(found[name], expected[name], atol=0.02)


@pytest.mark.parametrize("double", [False, True])
def test_lowers_for_cuda(power, double):
    with jax.enable_x64(double):
        exported = jax.export.export(jax.jit(lambda p: power.predict(p)), platforms=["cuda"])(NEW)
    assert exported.platforms == ("cuda",)
    assert [out.shape for out in exported.out_avals] == [(250, 351)] * 2


def test_pyccl_adapter(power):
    pytest.importorskip("pyccl", reason="needs the ccl extra")
    spectrum = cosmology.to_pk2d_cb(power, POINT)
    np.testing.assert_allclose(spectrum(K, 1 / 1.3), power(POINT, K, 0.3), rtol=1e-3)


def test_fits_must_belong_together(spectra, batch):
    with pytest.raises(dgp.InputError, match="one fit for each redshift"):
        cosmology.PowerEmulator.fit([spectra[0], spectra[0]])
    with pytest.raises(dgp.InputError, match="different cosmologies"):
        cosmology.PowerEmulator.fit([spectra[0], spectra[1][spectra[1].names[:9]]])
    with pytest.raises(dgp.InputError, match="needs fits of power spectra"):
        cosmology.PowerEmulator.fit(batch)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_derivatives_at_an_invalid_point_are_nan_and_not_zero(power, double):
    points = np.array([ARRAY, [0.3, *ARRAY[1:]]])
    with jax.enable_x64(double):
        for derivative in (jax.grad, jax.jacfwd):
            slopes = jax.jit(jax.vmap(derivative(lambda p: jnp.log(power(p, 0.2)))))(points)
            assert np.isnan(slopes).tolist() == [[False] * 8, [True] * 8]


def test_the_sd_covers_a_wide_gap_between_redshifts(spectra):
    ends = cosmology.PowerEmulator.fit(spectra[::2])
    (mean, sd), at_node = ends.predict(NEW, z=0.5), ends.predict(NEW, z=1.0)[1]
    error = cosmology.from_power(ends.k, mean)[1] - mira_titan.true_curves(NEW, 0.5)
    assert np.mean(np.abs(error) < 1.96 * at_node) < 0.7
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.9
    assert np.mean(sd**2) < 9 * np.mean(error**2)
    spread = np.log10(ends.draws(NEW[0], 20_000, z=0.5)).std(axis=0)
    np.testing.assert_allclose(spread, sd[0], rtol=0.06)


def test_the_wrong_object_points_to_the_right_function(power, spectra, simulation):
    calls = {
        "cosmology.sensitivity": lambda: dgp.sensitivity(power),
        "cosmology.validate": lambda: dgp.validate(power, spectra[0]),
        "what `fit` makes": lambda: cosmology.PowerEmulator.fit(simulation.suite(0.0)),
        "count must be one whole number": lambda: power.draws(POINT, K),
        "z is an argument of its own": lambda: power({**POINT, "z": 0.5}),
    }
    for cause, call in calls.items():
        with pytest.raises(dgp.InputError, match=cause):
            call()


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_second_derivatives_match_finite_differences(power, double):
    steps = 0.001 * np.diag(np.subtract(MIRA_TITAN.high, MIRA_TITAN.low))
    corners = [
        a * b * np.log(power(ARRAY + a * steps[:, None] + b * steps, 0.21, 0.4))
        for a in (1, -1)
        for b in (1, -1)
    ]
    expected = sum(corners) / 4
    with jax.enable_x64(double):
        found = np.array(jax.jit(jax.hessian(lambda p: jnp.log(power(p, 0.21, 0.4))))(ARRAY))
    np.testing.assert_allclose(steps @ found @ steps, expected, atol=0.01 * np.abs(expected).max())


def test_separate_cosmologies_draw_independently_and_one_jointly_over_z(power):
    def draws(params, z):
        return power.draws(params, 2000, z=z)[:, -1]

    assert abs(np.corrcoef(draws(NEW[0], 0.5), draws(NEW[1], 0.5))[0, 1]) < 0.08
    assert np.corrcoef(draws(NEW[0], 0.5), draws(NEW[0], 0.51))[0, 1] > 0.9
