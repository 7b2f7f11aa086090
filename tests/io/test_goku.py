"""The emulator of Goku that comes with the package."""

import dataclasses
from importlib import resources

import jax
import numpy as np
import pandas as pd
import pytest
from camb_reference import camb_spectra
from helpers import block_of, python

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax._build import goku as goku_building
from dgpfco_jax.cli import main
from dgpfco_jax.cosmology.power.emulator import theory_emulator
from dgpfco_jax.cosmology.ranges import GOKU
from dgpfco_jax.cosmology.theory.shipped import ten_parameter_theory
from dgpfco_jax.io import cosmosis_module, emulators

PLANCK = dict(Omega_m=0.315, Omega_b=0.049, h=0.674, A_s=2.1e-9, n_s=0.965, m_nu=0.06)
PLANCK |= dict(w_0=-1.0, w_a=0.0)
K, Z = np.geomspace(0.03, 5.0, 25), np.array([0.0, 0.7, 3.0])
HMCODE = theory_emulator(dataclasses.replace(ten_parameter_theory(), space=GOKU))


@pytest.fixture(scope="module")
def goku():
    return dgp.load_emulator("goku")


@pytest.mark.slow
def test_it_is_small_carries_its_licence_and_needs_neither_camb_nor_a_cache(tmp_path):
    folder = resources.files("dgpfco_jax.io") / "shipped"
    theory = resources.files("dgpfco_jax.cosmology.theory") / "wide.npz"
    assert len((folder / "goku.npz").read_bytes()) + len(theory.read_bytes()) < 6e6
    assert "Copyright (c) 2025 Yanhui Yang" in (folder / "GOKU_LICENSE").read_text("utf-8")
    code = "import sys, dgpfco_jax as d; sys.modules['camb'] = None; print(d.load_emulator('goku'))"
    assert "N_eff, alpha_s" in python(code, DGPFCO_CACHE=str(tmp_path), DGPFCO_DATA="")
    assert not list(tmp_path.iterdir())


def test_over_its_whole_box_it_is_linear_on_large_scales_and_near_hmcode_on_small(goku):
    params = GOKU.from_unit(np.random.default_rng(0).beta(0.7, 0.7, (400, 10)))
    power, sd = goku.predict(params, K, Z[:, None], h_units=True)
    linear = goku(params, K, 3.0, kind="linear", h_units=True)
    assert np.sqrt(np.mean((power[-1] / linear - 1)[:, K < 0.07] ** 2)) < 0.005
    apart = np.abs(np.log(power / HMCODE(params, K, Z[:, None], h_units=True)))
    assert np.median(apart) < 0.03
    assert apart.max() < 0.4
    assert 0.0003 < np.median(sd) < 0.003


def test_it_has_no_jump_where_the_neutrinos_become_too_light_for_a_hierarchy(goku):
    params = PLANCK | {"m_nu": np.array([0.0, 0.03, 0.05, 0.07, 0.12])}
    over_theory = goku(params, K) / HMCODE(params, K)
    assert np.ptp(over_theory, axis=0).max() < 0.006


def test_today_it_has_no_step_where_the_large_cheap_box_ends(goku):
    k = np.geomspace(0.8, 8.0, 26)
    over_theory = np.log(goku(PLANCK, k, h_units=True) / HMCODE(PLANCK, k, h_units=True))
    assert np.abs(np.diff(over_theory, 2)).max() < 0.008


def test_n_eff_and_the_running_have_their_usual_values_unless_they_are_given(goku):
    usual = goku(PLANCK | {"N_eff": 3.046, "alpha_s": 0.0}, K)
    np.testing.assert_array_equal(goku(PLANCK, K), usual)
    with pytest.raises(dgp.InputError, match=r"N_eff = 5 is outside"):
        goku(PLANCK | {"N_eff": 5.0}, K)


@pytest.mark.slow
def test_its_theory_is_cambs_at_another_n_eff_and_running(goku):
    pytest.importorskip("camb", reason="needs the camb extra")
    point = dict(omega_m=0.16, omega_b=0.023, omega_nu=0.003, h=0.7, n_s=1.0, A_s=2.6e-9)
    point |= dict(w_0=-0.3, w_a=-2.5, N_eff=4.1, alpha_s=-0.03)
    expected = camb_spectra(point, K, [0.0, 0.7])[0]
    np.testing.assert_allclose(goku(point, K, Z[:2], kind="linear"), expected["linear"], rtol=2e-3)
    np.testing.assert_allclose(HMCODE(point, K, Z[:2]), expected["total"], rtol=5e-3)


def test_where_growth_is_stunted_it_is_nearly_linear(goku):
    """sigma_8 is 0.1 here. CAMB's HMcode has a boost of 1.03 at k = 1/Mpc."""
    point = dict(Omega_m=0.2295, Omega_b=0.0426, h=0.624, A_s=2.09e-9, n_s=0.946, m_nu=0.373)
    point |= dict(w_0=0.191, w_a=-0.51, N_eff=3.59, alpha_s=0.038)
    assert np.abs(goku(point, K[K < 1], kind="boost") - 1).max() < 0.1


@pytest.mark.slow
def test_gradients_in_all_ten_parameters(goku, x64):
    point = GOKU.middle
    slopes = jax.jit(jax.jacfwd(lambda p: jax.numpy.log(goku(p, K, 0.7))))(point)
    steps = 1e-4 * np.diag(np.subtract(GOKU.high, GOKU.low))
    change = 0.5 * np.log(goku(point + steps, K, 0.7) / goku(point - steps, K, 0.7))
    np.testing.assert_allclose(steps @ slopes.T, change, atol=1e-8)


FAR = PLANCK | dict(Omega_m=0.5, h=0.62, A_s=1.1e-9, n_s=1.12, N_eff=3.7, log_T_AGN=7.8)


def against_theory_past_the_box(goku):
    """Some k, and the difference and the sd there in dex, at z = 0 and 5."""
    k, z = np.geomspace(1e-3, 50.0, 20), np.array([0.0, 5.0])
    power, sd = goku.predict(FAR, k, z, extend=True)
    return k, np.log10(power / theory_emulator(ten_parameter_theory())(FAR, k, z)), sd


@pytest.mark.xfail(strict=True, reason="a known miss: the suite takes over from k = 0.003")
def test_past_its_box_it_is_theory_on_all_linear_scales(goku):
    k, error, _ = against_theory_past_the_box(goku)
    assert np.abs(error[:, k < 0.01]).max() < 0.001


@pytest.mark.parametrize(
    ("k", "z", "ending"),
    [
        (20.0, 0.0, r"1/Mpc. To continue .* pass extend=True \(--extend\)"),
        (1.0, 5.0, r"3\]. To continue .* pass extend=True \(--extend\)"),
        (1000.0, 0.0, "1/Mpc"),
        (1.0, 20.0, r"\[0, 3\]"),
        (1.0, -0.5, r"\[0, 3\]"),
        (-1.0, 0.0, "not its logarithm"),
    ],
)
def test_extend_is_advised_only_where_it_would_help(goku, k, z, ending):
    with pytest.raises(dgp.InputError, match=f"{ending}$"):
        goku(PLANCK, k, z)


def test_feedback_and_extend_follow_theory(goku):
    with pytest.raises(dgp.InputError, match="extend=True"):
        goku(FAR, K)
    k, error, sd = against_theory_past_the_box(goku)
    assert (np.abs(error) < 2.5 * sd)[0, k > 1].all()
    assert np.abs(error[:, k < 0.003]).max() < 0.001
    assert sd[0, -5:].min() > 0.005
    heated, hmcode = PLANCK | {"log_T_AGN": 8.0}, cosmology.camb_emulator()
    np.testing.assert_allclose(
        goku(heated, K) / goku(PLANCK, K), hmcode(heated, K) / hmcode(PLANCK, K), rtol=1e-3
    )


def test_its_file_and_a_saved_copy_keep_the_mean_and_the_sd(goku, tmp_path):
    dgp.save(goku, tmp_path / "goku.nc")
    emulators.write_goku(goku, tmp_path / "goku.npz")
    for copy in (dgp.load(tmp_path / "goku.nc"), emulators.read_goku(tmp_path / "goku.npz")):
        for found, expected in zip(copy.predict(PLANCK, K), goku.predict(PLANCK, K), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_command_line_and_cosmosis_take_it_by_name(goku, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame([PLANCK]).to_csv("params.csv", index=False)
    assert main(["predict", "goku", "params.csv", "--out", "spectra.csv"]) == 0
    assert np.isclose(pd.read_csv("spectra.csv").select_dtypes("number"), goku(PLANCK)[0]).any()

    given = dict(h0=0.674, omega_m=0.315, omega_b=0.049, n_s=0.965, a_s=2.1e-9, nnu=3.5)
    block = block_of(cosmological_parameters=given)
    module = cosmosis_module.setup(block_of(module_options={"emulator": "goku", "nz": 4}))
    assert cosmosis_module.execute(block, module) == 0
    k, z, power = (block["matter_power_nl", name] for name in ("k_h", "z", "p_k"))
    meant = PLANCK | {"N_eff": 3.5, "num_massive_neutrinos": 1}
    expected = goku(meant, k[1:-1], z, kind="total", h_units=True, extend=True)
    np.testing.assert_allclose(power[:, 1:-1], expected, rtol=1e-8)


def test_pyccl_takes_it(goku):
    pyccl = pytest.importorskip("pyccl", reason="needs the ccl extra")
    shared = dict(Omega_b=0.049, h=0.674, n_s=0.965, A_s=2.1e-9, m_nu=0.1)
    cosmo = pyccl.Cosmology(
        Omega_c=0.26, Neff=3.5, **shared, matter_power_spectrum=cosmology.to_ccl(goku)
    )
    expected = goku(shared | dict(Omega_cdm=0.26, N_eff=3.5, w_0=-1, w_a=0), K, 0.5, kind="total")
    np.testing.assert_allclose(cosmo.nonlin_matter_power(K, 1 / 1.5), expected, rtol=3e-3)


def test_cobaya_takes_it(goku):
    cobaya = pytest.importorskip("cobaya", reason="needs the cobaya extra")
    params = PLANCK | {"nrun": {"prior": {"min": -0.05, "max": 0.05}}}
    theory = {"dgpfco_jax.CobayaTheory": {"emulator": "goku"}}
    model = cobaya.get_model({"params": params, "theory": theory, "likelihood": {"one": None}})
    model.add_requirements({"Pk_interpolator": {"z": [0.5], "k_max": 5.0}})
    model.logposterior({"nrun": 0.02})
    expected = goku(PLANCK | {"alpha_s": 0.02}, K, 0.5, kind="total")
    np.testing.assert_allclose(model.provider.get_Pk_interpolator().P(0.5, K), expected, rtol=3e-3)


def test_it_gives_the_narrow_runs_as_their_authors_correct_them(goku, data):
    """Read apart from the package's reader. Their own excess growth is about 0.3%."""
    folder = data / "goku-narrow/matter_power_564_Box1000_Part750_15_Box1000_Part3000_z1"
    k, params = (
        10 ** np.loadtxt(folder / "kf.txt"),
        np.loadtxt(folder / "train_input_fidelity_1.txt"),
    )
    own_k, factor = np.loadtxt(folder.parent / "corrections/correction_pplusf-0.5000.txt").T
    raw = 10 ** np.loadtxt(folder / "train_output_fidelity_1.txt")
    found = goku(params, k, 1.0, h_units=True)
    corrected = np.log(found / raw / np.interp(np.log(k), np.log(own_k), factor))
    assert np.abs(corrected).mean() < 0.005
    assert corrected.std(axis=1).mean() < 0.5 * np.log(found / raw).std(axis=1).mean()


def test_its_cheap_runs_lose_their_jump_and_their_excess_growth(data):
    published = goku_building.GokuRuns.read(wide=data / "goku-wide")
    found = {}
    for name, runs in {"before": published, "after": published.without_excess_growth()}.items():
        design, k, power = runs.large_box[:3]
        # At z = 1, which the excess was not measured at.
        excess = np.log(power[:, 3] / HMCODE(design, k, 1.0, h_units=True))[:, k < 0.05].mean(
            axis=1
        )
        is_light = design.m_nu < 0.058
        found[name] = excess[is_light].mean() - excess[~is_light].mean(), excess.std()
    assert found["before"][0] > 0.009
    assert abs(found["after"][0]) < 0.001
    assert found["after"][1] < 0.4 * found["before"][1]
    lost = published.large_box.design.drop(published.with_sound_large_box().large_box.design.index)
    assert 10 < len(lost) < 30
    assert lost.A_s.min() > 1.5e-9


def test_it_is_within_two_per_cent_of_cosmicemu(goku):
    pytest.importorskip("pyccl", reason="needs the ccl extra")
    from cosmicemu import cosmicemu

    point = dict(omega_m=0.143, omega_b=0.0224, sigma_8=0.81, h=0.674, n_s=0.965, omega_nu=0.0)
    point |= dict(w_0=-1.0, w_a=0.0)
    k, z = K * point["h"], [0.0, 1.0]
    assert np.sqrt(np.mean(np.log(goku(point, k, z) / cosmicemu(point, k, z)) ** 2)) < 0.02
