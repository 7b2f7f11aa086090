"""The consensus of suites: its tables, its shared error, and the amplitudes as parameters."""

from importlib import resources

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import block_of
from numpyro import distributions as dist
from numpyro import handlers

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax._build import consensus as build
from dgpfco_jax.cli import main
from dgpfco_jax.cosmology.power.call import error_modes
from dgpfco_jax.io import cosmosis_module, emulators

GOKU, CONSENSUS = dgp.load_emulator("goku"), dgp.load_emulator("consensus")
MODES = CONSENSUS.modes
PLANCK = dict(Omega_m=0.315, Omega_b=0.049, h=0.674, A_s=2.1e-9, n_s=0.965, m_nu=0.06)
PLANCK |= dict(w_0=-1.0, w_a=0.0)
K, Z = np.geomspace(0.2, 4.0, 12), np.array([0.0, 0.7, 2.0])
NODES, REDSHIFTS = 10.0 ** np.asarray(GOKU.core.x), np.array(GOKU.redshifts)
PERCENT = 100 * np.log(10)


def modes_at(params, k=K, z=Z, **options):
    """What a unit of each amplitude does to log10 P."""
    usual = CONSENSUS(params, k, z, **options)
    return np.log10([CONSENSUS(params | {name: 1.0}, k, z, **options) / usual for name in MODES])


def with_suites(*ratios):
    """The consensus of Goku and of made-up suites, whose ratios in dex broadcast to its grid."""
    whole = [one + np.zeros((3, REDSHIFTS.size, NODES.size)) for one in ratios]
    return cosmology.PowerEmulator(
        "total", GOKU.core.with_consensus(build.consensus_of(GOKU, whole))
    )


def test_suites_with_known_offsets_give_the_shift_and_the_sd_of_the_recipe():
    found, k = with_suites(0.006, 0.012), NODES[(NODES > 0.1) & (NODES < 3)]
    params = PLANCK | {"m_nu": 0.0}
    (ours, sd), (goku, own) = (one.predict(params, k, Z, h_units=True) for one in (found, GOKU))
    np.testing.assert_allclose(np.log10(ours / goku), 0.003, rtol=1e-6)
    np.testing.assert_allclose(sd**2 - own**2, (0.003**2 + 0.003**2 + 0.009**2) / 2, rtol=1e-3)


def test_a_jagged_part_is_taken_only_if_the_other_suites_share_it():
    jagged = 0.002 * (-1.0) ** np.arange(NODES.size)
    goku, inner = GOKU(PLANCK | {"m_nu": 0.0}, NODES, h_units=True), slice(12, -12)
    for second, taken in ((jagged, jagged), (0.0, 0.0 * jagged)):
        ours = with_suites(jagged, second)(PLANCK | {"m_nu": 0.0}, NODES, h_units=True)
        np.testing.assert_allclose(np.log10(ours / goku)[inner], taken[inner], atol=1e-6)


def test_it_is_near_goku_with_an_sd_of_about_one_per_cent_and_the_same_linear_theory():
    (ours, sd), (goku, own) = (one.predict(PLANCK, K, Z, h_units=True) for one in (CONSENSUS, GOKU))
    assert 0.2 < PERCENT * np.log10(ours / goku).mean() < 0.7
    assert 0.9 < PERCENT * np.sqrt(np.mean(sd**2)) < 1.5
    assert (sd > own).all()
    for kind in ("linear", "linear_cb", "linear_nu"):
        both = (one.predict(PLANCK, K, Z, kind=kind) for one in (CONSENSUS, GOKU))
        np.testing.assert_array_equal(*both)
    assert GOKU.modes == ()
    assert CONSENSUS.names == GOKU.names


@pytest.mark.parametrize("more", [{"log_T_AGN": 8.0}, {"num_massive_neutrinos": 1}])
def test_the_factors_are_gokus(more):
    ours, goku = (one(PLANCK | more, K, Z) / one(PLANCK, K, Z) for one in (CONSENSUS, GOKU))
    np.testing.assert_allclose(ours, goku, rtol=1e-10)


def test_either_unit_and_a_batch_give_the_same_spectrum():
    given = PLANCK | {"consensus_2": 0.7, "m_nu": 0.5}
    power, sd = CONSENSUS.predict(given, K, Z, h_units=True)
    batch = {name: np.full((40, 1), value) for name, value in given.items()}
    many, sds = CONSENSUS.predict(batch, K * PLANCK["h"], Z)
    np.testing.assert_allclose(many[7] * PLANCK["h"] ** 3, power, rtol=1e-9)
    np.testing.assert_allclose(sds[7], sd, rtol=1e-9)


def test_the_amplitudes_are_the_modes_of_the_covariance_and_a_given_one_leaves_it():
    params, k = PLANCK | {"m_nu": 0.4}, NODES[20:60:4]
    options = {"k": k, "z": 0.5, "kind": "cb", "h_units": True}
    modes = modes_at(params, **options)
    whole, own = (one.covariance(params, **options) for one in (CONSENSUS, GOKU))
    np.testing.assert_allclose(whole - own, modes.T @ modes, atol=1e-9 * whole.max())
    rest = CONSENSUS.covariance(params | {MODES[0]: 2.0}, **options)
    np.testing.assert_allclose(whole - rest, np.outer(modes[0], modes[0]), atol=1e-9 * whole.max())
    amplitudes = dict(zip(MODES, np.random.default_rng(0).normal(size=len(MODES)), strict=True))
    moved, sd = CONSENSUS.predict(params | amplitudes, **options)
    expected = [*amplitudes.values()] @ modes
    np.testing.assert_allclose(np.log10(moved / CONSENSUS(params, **options)), expected, atol=1e-12)
    np.testing.assert_allclose(sd, GOKU.predict(params, **options)[1], rtol=1e-9)


@pytest.mark.parametrize(
    "random", [{"seed": 3}, pytest.param({"key": jax.random.key(3)}, marks=pytest.mark.slow)]
)
def test_draws_share_the_suites_error_between_cosmologies_redshifts_and_calls(random):
    def errors(params, z):
        return np.log10(CONSENSUS.draws(params, 1500, 1.0, z, **random) / CONSENSUS(params, 1.0, z))

    pair, z = PLANCK | {"h": np.array([0.65, 0.72])}, np.array([[0.0], [2.0]])
    drawn, modes = errors(pair, z).reshape(-1, 4), modes_at(pair, 1.0, z).reshape(-1, 4)
    sds = CONSENSUS.predict(pair, 1.0, z)[1].ravel()
    expected = modes.T @ modes / np.outer(sds, sds)
    np.testing.assert_allclose(drawn.std(axis=0), sds, rtol=0.08)
    between = np.ix_([0, 2], [1, 3])
    np.testing.assert_allclose(np.corrcoef(drawn.T)[between], expected[between], atol=0.07)
    assert expected[0, 1] > 0.8 > expected[0, 3]
    assert np.corrcoef(errors(PLANCK | {"n_s": 0.95}, 0.0), drawn[:, 0])[0, 1] > 0.8


def test_the_error_grows_where_only_goku_reaches_and_is_small_on_linear_scales():
    def size(params, k=1.0, z=0.0):
        return np.linalg.norm(modes_at(params, k, z, kind="cb", h_units=True, extend=True)[:-1])

    for far in ({"w_0": -0.4, "w_a": -2.5}, {"N_eff": 4.4}, {"alpha_s": -0.05}):
        assert size(PLANCK | far) / size(PLANCK) == pytest.approx(1.5, abs=0.02)
    assert size(PLANCK | {"h": 0.62, "w_a": 0.4}) == pytest.approx(size(PLANCK))
    assert size(PLANCK, 7.5) > 1.2 * size(PLANCK, 2.5)
    assert size(PLANCK, 1e-3) < 1e-9
    assert size(PLANCK | {"Omega_m": 0.22, "h": 0.6, "A_s": 1e-9, "w_0": -0.5}) > 1.05 * size(
        PLANCK
    )
    assert size(PLANCK, 0.03) < 0.5 * size(PLANCK, 2.5)
    for params, k, z in ((PLANCK, 50.0, 0.0), (PLANCK, 3.0, 5.0), (PLANCK | {"h": 0.9}, 3.0, 0.0)):
        inside, beyond = (
            CONSENSUS.predict(*at, h_units=True, extend=True)[1]
            for at in ((PLANCK, 3.0, min(z, 3.0)), (params, k, z))
        )
        assert beyond > 1.1 * inside


def test_heavy_neutrinos_have_their_own_mode_and_more_power_than_in_goku():
    params = PLANCK | {"m_nu": np.array([0.0, 0.15, 0.6])}
    last = PERCENT * modes_at(params, 3.0, 0.0, kind="cb", h_units=True)[-1]
    np.testing.assert_allclose(last, [0.0, 0.25 * last[2], 100 * build.HEAVY_SPREAD], rtol=0.02)
    over = np.log(
        np.divide(*(one(params, 1.6, kind="cb", h_units=True) for one in (CONSENSUS, GOKU)))
    )
    np.testing.assert_allclose(over[1:] - over[0], [0.0, build.HEAVY_BUMP[0]], atol=1e-3)


@pytest.mark.parametrize(
    ("emulator", "more", "cause"),
    [
        (GOKU, {"consensus_1": 0.0}, "consensus_1 is no mode .* none, unlike"),
        (CONSENSUS, {"consensus_9": 0.0}, "consensus_9 is no mode .* it has consensus_1, "),
        (CONSENSUS, {"Consensus1": 0.0}, "Consensus1 is no mode .* it has consensus_1, "),
        (CONSENSUS, {"concensus_2": 0.0}, "concensus_2. .* optionally .*log_T_AGN, consensus_1, "),
        (CONSENSUS, {"consensus_2": 30.0}, r"consensus_2 = 30 is outside \[-10, 10\]"),
        (CONSENSUS, {"consensus_2": np.nan}, "consensus_2 = nan"),
    ],
)
def test_a_bad_amplitude_is_refused_by_name(emulator, more, cause):
    with pytest.raises(dgp.InputError, match=cause):
        emulator(PLANCK | more, K)


@pytest.mark.slow
def test_under_a_trace_an_amplitude_has_its_mode_for_a_slope_and_a_bad_one_gives_nan(x64):
    spectrum = CONSENSUS.on_grid(K, Z, kind="cb", extend=True)

    def log_power(amplitude):
        return jax.numpy.log10(spectrum(PLANCK | {"consensus_3": amplitude, "log_T_AGN": 7.8}))

    both = jax.jit(lambda amplitude: jax.jvp(log_power, (amplitude,), (1.0,)))
    np.testing.assert_allclose(both(0.3)[1], modes_at(PLANCK, kind="cb")[2], atol=1e-10)
    assert np.isnan(both(11.0)[0]).all()


def test_calibration_is_given_the_modes():
    spectrum, own = (one.on_grid(K, 0.5, kind="cb") for one in (CONSENSUS, GOKU))
    errors = [error_modes(*pair)[1] for pair in ((spectrum, PLANCK), (own, PLANCK))]
    modes = modes_at(PLANCK, K, 0.5, kind="cb")
    np.testing.assert_allclose(
        errors[0].T @ errors[0] - errors[1].T @ errors[1], modes.T @ modes, atol=1e-14
    )


@pytest.mark.slow
def test_the_numpyro_model_takes_an_amplitude_that_is_fixed_or_has_a_prior():
    def traced(**options):
        model = handlers.seed(cosmology.spectrum_model, 0)
        return handlers.trace(model).get_trace(CONSENSUS, K, sd_dex=0.01, **options)

    fixed = PLANCK | {"N_eff": 3.046, "alpha_s": 0.0, "consensus_1": 2.0}
    sites = traced(fixed=fixed, priors={"consensus_2": dist.Normal()})
    expected = CONSENSUS(fixed | {"consensus_2": float(sites["consensus_2"]["value"])}, K)
    np.testing.assert_allclose(sites["log10_power"]["fn"].mean, np.log10(expected), atol=1e-5)
    with pytest.raises(dgp.InputError, match=r"consensus_1 = 11 is outside .* of the error$"):
        traced(fixed=fixed | {"consensus_1": 11.0})


@pytest.mark.parametrize("name", ["consensus_1", "log_T_AGN"])
def test_shear_refuses_a_batch_of_any_parameter(name):
    z = np.linspace(0.0, 2.0, 40)
    for source in (CONSENSUS, lambda params, k, z: CONSENSUS(params, k, z, extend=True)):
        with pytest.raises(dgp.InputError, match="one cosmology"):
            cosmology.shear_spectra(source, PLANCK | {name: np.full(16, 7.5)}, [100.0], z, z[None])


@pytest.mark.filterwarnings("default")
def test_a_chains_amplitudes_are_reported_as_unused_by_another_emulator(tmp_path, capsys):
    chain, out = tmp_path / "chain.csv", tmp_path / "out.csv"
    pd.DataFrame([{"weight": 1.0} | PLANCK | {"consensus_1": 1.0}]).to_csv(chain, index=False)
    assert main(["predict", "goku", str(chain), "--out", str(out)]) == 0
    assert "not used: consensus_1" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv(out).query("z == 0").power, GOKU(PLANCK), rtol=1e-5)


def test_a_saved_copy_keeps_the_modes_and_a_file_of_another_goku_is_refused(tmp_path, monkeypatch):
    dgp.save(CONSENSUS, tmp_path / "consensus.nc")
    emulators.write_consensus(CONSENSUS.core.consensus, tmp_path / "consensus.npz")
    given = PLANCK | {"consensus_6": -1.0, "m_nu": 0.5, "w_a": -1.5}
    for copy in (
        dgp.load(tmp_path / "consensus.nc"),
        emulators.read_consensus(tmp_path / "consensus.npz"),
    ):
        np.testing.assert_allclose(copy.predict(given, K, Z), CONSENSUS.predict(given, K, Z), 1e-9)
    monkeypatch.setattr(emulators, "_goku_digest", lambda: "another")
    with pytest.raises(RuntimeError, match="build-consensus"):
        emulators.read_consensus(tmp_path / "consensus.npz")


def test_its_file_is_small_and_each_suites_notice_goes_with_it():
    folder = resources.files("dgpfco_jax.io") / "shipped"
    assert len((folder / "consensus.npz").read_bytes()) < 1e6
    credit = emulators.read_shipped(folder / "consensus.npz")[0]["credit"]
    for name in ("GOKU", "AEMULUS", "DARK_EMULATOR"):
        lines = (folder / f"{name}_LICENSE").read_text("utf-8").splitlines()
        assert next(line for line in lines if line.startswith("Copyright")) in credit


def test_the_background_growth_and_shear_take_the_amplitudes():
    given, z = PLANCK | {"consensus_1": 1.0}, np.linspace(0.0, 2.0, 40)
    np.testing.assert_array_equal(*(cosmology.background(p, Z) for p in (given, PLANCK)))
    np.testing.assert_array_equal(*(cosmology.growth(CONSENSUS, p, Z) for p in (given, PLANCK)))
    dndz = np.exp(-(((z - 0.8) / 0.3) ** 2))[None]
    moved, usual = (
        cosmology.shear_spectra(CONSENSUS, p, [1000.0], z, dndz) for p in (given, PLANCK)
    )
    assert 0.003 < np.log(moved / usual).item() < 0.015


def test_the_command_line_and_cosmosis_take_an_amplitude(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    given = PLANCK | {"consensus_1": -1.5}
    pd.DataFrame([given]).to_csv("params.csv", index=False)
    assert main(["predict", "consensus", "params.csv", "--out", "spectra.csv"]) == 0
    found = pd.read_csv("spectra.csv").query("z == 0")
    np.testing.assert_allclose(found.power, CONSENSUS(given), rtol=1e-5)

    values = dict(h0=0.674, omega_m=0.315, omega_b=0.049, n_s=0.965, a_s=2.1e-9)
    block = block_of(cosmological_parameters=values, halo_model_parameters={"consensus_1": -1.5})
    module = cosmosis_module.setup(block_of(module_options={"emulator": "consensus", "nz": 4}))
    assert cosmosis_module.execute(block, module) == 0
    k, z, power = (block["matter_power_nl", name] for name in ("k_h", "z", "p_k"))
    meant = given | {"num_massive_neutrinos": 1}
    expected = CONSENSUS(meant, k[1:-1], z, kind="total", h_units=True, extend=True)
    np.testing.assert_allclose(power[:, 1:-1], expected, rtol=1e-3)
    assert "does not use" not in capsys.readouterr().err
    with pytest.raises(dgp.InputError, match="consensus_2 must be in the section halo_model"):
        module.execute(block_of(cosmological_parameters=values, own={"consensus_2": 1.0}))


def test_cobaya_samples_an_amplitude():
    cobaya = pytest.importorskip("cobaya", reason="needs the cobaya extra")
    params = PLANCK | {"consensus_1": {"prior": {"dist": "norm", "loc": 0, "scale": 1}}}
    theory = {"dgpfco_jax.CobayaTheory": {"emulator": "consensus"}}
    model = cobaya.get_model({"params": params, "theory": theory, "likelihood": {"one": None}})
    model.add_requirements({"Pk_grid": {"z": [0.5], "k_max": 5.0}})
    model.logposterior({"consensus_1": 1.3})
    k, z, power = model.provider.get_Pk_grid()
    expected = CONSENSUS(PLANCK | {"consensus_1": 1.3}, k, z, kind="total", extend=True)
    np.testing.assert_allclose(power, expected, rtol=1e-8)


def test_pyccl_takes_an_amplitude_among_the_others():
    pyccl = pytest.importorskip("pyccl", reason="needs the ccl extra")
    shared = dict(Omega_b=0.049, h=0.674, n_s=0.965, A_s=2.1e-9, m_nu=0.0)
    ours = cosmology.to_ccl(CONSENSUS, others={"consensus_1": 2.0})
    cosmo = pyccl.Cosmology(Omega_c=0.26, **shared, matter_power_spectrum=ours)
    meant = shared | dict(Omega_cdm=0.26, w_0=-1, w_a=0, consensus_1=2.0)
    expected = CONSENSUS(meant, K, 0.5, kind="total")
    np.testing.assert_allclose(cosmo.nonlin_matter_power(K, 1 / 1.5), expected, rtol=3e-3)


def test_aemulus_gives_its_authors_value(data):
    point = dict(A_s=2.1e-9, n_s=0.97, h=0.67, w_0=-1, omega_b=0.0223, omega_cdm=0.12, m_nu=0.06)
    k = np.geomspace(1e-3, 3.9355007545577743, 200)[[166, 199]]
    found = 10 ** build.aemulus(data / "aemulus-nu", pd.DataFrame([point]), k, np.zeros(1))
    np.testing.assert_allclose(found.ravel(), [402.61, np.nan], rtol=2e-5)


def test_its_intervals_hold_mira_titans_raw_runs_where_gokus_do_not(data):
    from consensus import mira_titan, predicted, score

    runs = mira_titan()
    inside = GOKU.is_valid(runs.points, 1.0)
    ours, goku = (
        score(runs.truth[inside], *predicted(one, runs.points[inside])) for one in (CONSENSUS, GOKU)
    )
    assert goku["covered"] < 0.5 < 0.85 < ours["covered"]
