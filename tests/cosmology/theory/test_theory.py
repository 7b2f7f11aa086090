import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from camb_reference import camb_spectra
from helpers import M000, ROOT
from scipy.integrate import quad
from scipy.optimize import brentq
from theory import WIDE, wide_points

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, camb_emulator
from dgpfco_jax.cosmology.ranges import GOKU, MIRA_TITAN, NAMES
from dgpfco_jax.cosmology.theory import building

K, Z = np.geomspace(1e-3, 5.0, 120), [0.0, 0.7, 2.02]
PLANCK = dict(omega_m=0.143, omega_b=0.0224, omega_nu=0.06 / 93.14, h=0.674, n_s=0.965)
PLANCK |= dict(A_s=2.1e-9, w_0=-1.0, w_a=0.0)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


@pytest.fixture(scope="module")
def theory():
    return camb_emulator()


@pytest.fixture
def emulated_camb():
    """Later versions differ from it by more than we do. CI runs these tests at the lower pin."""
    if not pytest.importorskip("camb", reason="needs the camb extra").__version__.startswith(
        "2.0."
    ):
        pytest.skip("needs CAMB 2.0, on which the theory was trained")


def test_the_shipped_file_is_small():
    assert (ROOT / "dgpfco_jax/cosmology/theory/wide.npz").stat().st_size < 5e6


def test_planck_has_its_published_sigma_8(theory):
    """Planck 2018, VI, table 2: ln(10¹⁰·A_s) = 3.044 and sigma_8 = 0.8111.

    Planck has one massive neutrino, which lowers sigma_8 by about 0.2% against three.
    """
    best = dict(omega_cdm=0.12, omega_b=0.02237, H0=67.36, n_s=0.9649, m_nu=0.06, w_0=-1, w_a=0)
    given, by_sigma_8 = (
        theory({**best, **amplitude}, 0.1, kind="linear")
        for amplitude in ({"ln10A_s": 3.044}, {"sigma_8": 0.8111})
    )
    assert given == pytest.approx(1.004 * by_sigma_8, rel=0.002)


@pytest.mark.parametrize("h", [0.55, 0.71, 0.91])
def test_sigma_8_is_that_of_the_linear_total_spectrum(theory, h):
    k = np.geomspace(1e-4, 50.0, 20_000)
    angle = 8 / h * k
    window = 3 * (np.sin(angle) - angle * np.cos(angle)) / angle**3
    power = theory({**M000, "omega_nu": 0.008, "omega_m": 0.2, "h": h}, k, kind="linear")
    assert np.trapezoid(power * (k * window) ** 2, k) / (2 * np.pi**2) == pytest.approx(0.64, 2e-4)


@pytest.mark.slow
def test_fresh_camb_runs(theory, emulated_camb):
    errors, scores = {}, []
    for unit in np.random.default_rng(7).random((6, 8)):
        point = dict(zip(NAMES, MIRA_TITAN.from_unit(unit), strict=True))
        spectra, _, point["A_s"] = camb_spectra(point, K, Z)
        del point["sigma_8"]  # CAMB's own sum for it is about 0.04% off.
        for kind, expected in spectra.items():
            found, sd = theory.predict(point, K, Z, kind=kind, extrapolate=True)
            errors.setdefault(kind, []).append(found / expected - 1)
            scores.append(np.abs(np.log10(found / expected)) < 1.96 * sd)
    for kind in ("linear", "linear_cb"):
        assert rms(errors[kind]) < 3e-4
        assert np.abs(errors[kind]).max() < 3e-3
    assert rms(errors["total"]) < 1e-3
    assert rms(np.array(errors["linear_nu"])[..., K < 0.02]) < 0.02
    assert np.mean(scores) > 0.88


@pytest.mark.slow
@pytest.mark.parametrize(("m_nu", "bound"), [(0.06, 2e-3), (0.75, 5e-3)])
def test_fresh_camb_runs_of_any_version(theory, m_nu, bound):
    """With heavy neutrinos, CAMB 2.1's HMcode is up to 0.4% above 2.0's."""
    pytest.importorskip("camb", reason="needs the camb extra")
    point = PLANCK | {"omega_nu": m_nu / 93.14}
    expected = camb_spectra(point, K, Z)[0]
    for kind, rtol in {"linear": 2e-3, "linear_cb": 2e-3, "total": bound}.items():
        np.testing.assert_allclose(theory(point, K, Z, kind=kind), expected[kind], rtol=rtol)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:omega_m is Ωh², but is as large")
def test_fresh_camb_runs_over_the_wide_region_with_feedback(theory):
    pytest.importorskip("camb", reason="needs the camb extra")
    k, z, errors = np.geomspace(1e-3, 10.0, 100), [0.0, 0.5, 1.9], []
    for point in wide_points(4, seed=7):
        # At this amplitude HMcode needs no deep run, which would take six times as long.
        point["sigma_8"] = max(point["sigma_8"], 0.75)
        expected, _, point["A_s"] = camb_spectra(point, k, z)
        del point["sigma_8"]
        heated, linear = (theory(point, k, z, kind=kind) for kind in ("total", "linear"))
        del point["log_T_AGN"]
        found = {
            "linear": linear,
            "total": (total := theory(point, k, z)),
            "feedback": heated / total,
        }
        errors.append([values / expected[kind] - 1 for kind, values in found.items()])
    assert (np.array([rms(e) for e in np.swapaxes(errors, 0, 1)]) < [8e-4, 2.5e-3, 1.5e-3]).all()


@pytest.mark.slow
def test_fresh_camb_runs_at_the_ends_of_its_range(theory, emulated_camb):
    """Early on, HMcode itself is 5% off unless CAMB is run this deep."""
    k, z = np.geomspace(1e-4, 100.0, 60), [0.0, 5.3, 10.0]
    expected = camb_spectra(PLANCK, k, z)[0]
    np.testing.assert_allclose(theory(PLANCK, k, z, kind="linear"), expected["linear"], rtol=3e-3)
    found, sd = theory.predict(PLANCK, k, z, kind="total")
    np.testing.assert_allclose(found, expected["total"], rtol=0.01)
    assert np.mean(np.abs(np.log10(found / expected["total"])) < 1.96 * sd) > 0.95


def test_every_corner_of_the_surveys_priors_is_valid_and_nothing_far_beyond(theory):
    corners = dict(zip(WIDE, np.meshgrid(*WIDE.values()), strict=True))
    corners["w_a"] = np.minimum(corners["w_a"], -corners["w_0"] - 1e-6)
    assert np.isfinite(theory.predict(corners, [1e-4, 1.0, 100.0], 1.0)).all()
    points = theory.domain.space.from_unit(
        np.random.default_rng(0).beta(0.2, 0.2, (300, 8)) * 0.999
    )
    assert theory.is_valid(points).all()
    with pytest.raises(dgp.InputError, match=r"omega_cdm = 0.31 is outside .* \[0.04, 0.3\]"):
        theory(M000 | {"omega_m": 0.31 + M000["omega_b"]})


def test_the_second_derivative_is_cambs_on_both_sides_of_mira_titans_box(theory):
    """At this k, CAMB's falls evenly from 144 to 130 over these omega_b."""
    params = dict(omega_cdm=0.12, h=0.674, n_s=0.965, A_s=2.1e-9, m_nu=0.06, w_0=-1.0, w_a=0.0)
    baryons = np.linspace(0.02, 0.025, 201)
    log_power = np.log(theory(params | {"omega_b": baryons}, 1.0, 0.5, kind="linear"))
    curvature = np.diff(log_power, 2) / (baryons[1] - baryons[0]) ** 2
    np.testing.assert_allclose(curvature, 137.0, rtol=0.4)
    assert np.abs(np.diff(curvature)).max() < 2.0


def test_goku_and_theory_hold_desis_dark_energy(theory):
    u, v = np.random.default_rng(0).uniform(-2.0, 2.0, (2, 200))
    params = dict(w_0=-0.42 + 0.21 * u, w_a=-1.6 - 0.56 * u + 0.14 * v, h=0.636 - 0.018 * u)
    params |= dict(omega_b=0.0224, omega_cdm=0.12, A_s=2.1e-9, n_s=0.965, m_nu=0.06)
    for emulator in (theory, dgp.load_emulator("goku")):
        assert emulator.is_valid(params, 0.1, extend=True).all()
        with pytest.raises(dgp.InputError, match=r"w_a = -3.1 is outside"):
            emulator(params | {"w_a": -3.1}, 0.1, extend=True)


def test_the_corner_in_which_dark_energy_always_rules_is_refused(theory):
    for w_0, w_a in ((0.25, -0.45), (-0.4, 0.399), (0.0, -0.13)):
        assert theory.is_valid(M000 | {"w_0": w_0, "w_a": w_a})
    with pytest.raises(dgp.InputError, match=r"w_0 \+ w_a = -0.04 is above .* rule at all times"):
        theory(M000 | {"w_0": 0.07, "w_a": -0.11})
    space = theory.domain.space
    assert space.interval("w_a", {"w_0": 0.25})[1] == pytest.approx(-0.45)
    assert space.interval("w_0", {"w_a": -0.45})[1] == pytest.approx(0.25)
    assert space.interval("w_0", {"w_a": 0.5})[1] == pytest.approx(-0.5)


def test_theory_holds_gokus_box_to_its_highest_sigma_8_and_goku_extends_over_theorys(theory):
    goku, shares = dgp.load_emulator("goku"), np.random.default_rng(0).beta(0.3, 0.3, (400, 10))
    inside = dict(zip(GOKU.names[:8], GOKU.from_unit(shares).T, strict=False))
    sigma_8 = dgp.cosmology.growth(goku, inside, 0.0).sigma_8
    assert sigma_8.min() < 0.1
    assert (theory.is_valid(inside) | (sigma_8 > 1.399)).all()
    everywhere = dict(
        zip(NAMES, theory.domain.space.from_unit(0.9999 * shares[:, :8]).T, strict=True)
    )
    assert np.ptp(everywhere["omega_b"]) > 0.048
    assert np.isfinite(goku.predict(everywhere, [1e-3, 1.0, 50.0], 0.5, extend=True)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hmcode", "goku"])
@pytest.mark.parametrize("z", [0.0, 3.0, 10.0])
def test_one_corner_alone_has_a_wild_boost_and_its_sd_says_so(theory, name, z):
    """In CAMB it is near one on linear scales, never far below that, and under 10⁴ at k = 10."""
    corners = np.array(list(itertools.product([0.0, 1.0 - 1e-6], repeat=8)))
    shares = np.vstack([corners, np.random.default_rng(0).beta(0.1, 0.1, (2000, 8)) * (1 - 1e-6)])
    params = theory.domain.space.from_unit(shares)
    boost, sd = dgp.load_emulator(name).predict(
        dict(zip(NAMES, params.T, strict=True)),
        [1e-3, 0.05, 1.0, 10.0],
        z,
        kind="boost",
        extend=True,
    )
    possible = np.clip(boost, [0.98, 0.6, 0.6, 0.6], [1.02, 1e4, 1e4, 1e4])
    assert (np.abs(np.log10(boost / possible)) <= 2 * sd).all()
    is_wild = (boost != possible).any(axis=1)
    matter, w_0 = params[:, 0] / params[:, 3] ** 2, params[:, 5]
    assert ((matter < 0.1) & (w_0 <= -0.4) & (w_0 + params[:, 6] > -0.05))[is_wild].all()


def test_the_faintest_spectra_are_linear(theory):
    """CAMB's boost is within 0.01% of one here."""
    point = dict(omch2=0.04, ombh2=0.009, h=0.91, n_s=0.8, m_nu=0, sigma_8=0.02, w_0=-1.6, w_a=-3)
    boost = theory(point | {"log_T_AGN": 8.0}, [0.05, 1.0, 10.0], 10.0, kind="boost")
    np.testing.assert_allclose(boost, 1.0, atol=1e-4)


def test_growth_may_be_stunted_only_so_far(theory):
    point = dict(omch2=0.04, ombh2=0.009, h=0.91, n_s=0.8, m_nu=0.0, w_0=0.25, sigma_8=0.8)
    with pytest.raises(dgp.InputError, match=r"w_0 \+ w_a = -0.2 is too near zero for so low"):
        theory(point | {"w_a": -0.45}, 1.0)
    assert np.isnan(jax.jit(lambda w_a: theory(point | {"w_a": w_a}, 1.0))(-0.45))

    def over_matter(w_a):  # Dark energy's density at z = 100, by the equation of continuity.
        rise = quad(lambda z: 3 * (1.25 + w_a * z / (1 + z)) / (1 + z), 0, 100)[0]
        return (0.91**2 / 0.049 - 1) * np.exp(rise) / 101**3

    limit = brentq(lambda w_a: over_matter(w_a) - 1, -1, 0)
    found = theory.is_valid(point | {"w_a": limit + np.array([-1e-3, 1e-3])})
    assert found.tolist() == [True, False]


@pytest.mark.parametrize("h", [0.4, 1.2])
def test_a_wrong_h_is_blamed_before_the_densities_that_it_converts(theory, h):
    point = dict(Omega_m=0.3, Omega_b=0.049, sigma_8=0.8, n_s=0.96, m_nu=0.0, w_0=-1.0, w_a=0.0)
    with pytest.raises(dgp.InputError, match=f"^h = {h} is outside"):
        theory(point | {"h": h}, 1.0)


@pytest.mark.parametrize("name", ["hmcode", "goku"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ombh2": 0.06}, r"omega_b = 0.06 is outside .*\[0.009, 0.058\]"),
        ({"ombh2": 0.008}, r"omega_b = 0.008 is outside .*\[0.009, 0.058\]"),
        ({"omch2": 0.045}, "omega_b = 0.05 is more than 50% of omega_m"),
        ({"A_s": 4e-8}, "from A_s, sigma_8 = .* is outside"),
        ({"m_nu": 1.2}, "omega_nu = .* is outside"),
    ],
)
def test_beside_many_baryons_an_error_names_the_parameter_at_fault(name, change, cause):
    emulator = dgp.load_emulator(name)
    point = dict(ombh2=0.05, omch2=0.12, h=0.7, n_s=0.96, A_s=2e-9, m_nu=0.06, w_0=-1.0, w_a=0.0)
    assert np.isfinite(emulator(point, 1.0, extend=True))
    with pytest.raises(dgp.InputError, match=cause):
        emulator(point | change, 1.0, extend=True)
    assert not emulator.is_valid(point | change, 1.0, extend=True)


def test_an_omega_b_as_large_as_a_fraction_is_taken_with_a_warning(theory):
    with pytest.warns(UserWarning, match="omega_b is Ωh², but is as large as Ω"):
        theory(PLANCK | {"omega_b": 0.049}, 1.0)
    space = theory.domain.space
    assert space.interval("omega_b", {"omega_m": 0.1})[1] == pytest.approx(0.05)
    assert space.interval("omega_m", {"omega_b": 0.055})[0] == pytest.approx(0.11)


@pytest.mark.parametrize("least", [0.04, 0.02])
def test_a_design_of_many_baryons_needs_a_name_that_cannot_be_a_fraction(theory, least):
    others = {name: value for name, value in PLANCK.items() if name != "omega_b"}
    baryons = np.linspace(least, 0.055, 6)
    power = theory(others | {"ombh2": baryons}, K)
    with pytest.raises(dgp.InputError, match="looks like Ω: if so, call it Omega_b"):
        PowerEmulator.from_spectra({"omega_b": baryons}, K, power, theory=others)
    trained = PowerEmulator.from_spectra({"ombh2": baryons}, K, power, theory=others)
    assert trained.core.theory.space == theory.domain.space


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"h": 0.6, "w_0": 0.1, "w_a": -2.9},
        {"omega_b": 0.0095},
        {"omega_b": 0.045, "omega_m": 0.16},
        pytest.param(
            {"omega_b": 0.056, "omega_m": 0.16},
            marks=pytest.mark.xfail(
                strict=True, reason="a known miss, 0.12%: the wiggles reach k = 1"
            ),
        ),
    ],
)
def test_it_matches_camb_far_out_in_dark_energy_and_baryons(theory, camb, change):
    k, z, params = np.geomspace(1e-3, 5.0, 60), [0.0, 1.0], PLANCK | change
    expected = camb_spectra(params, k, z)[0]
    params["ombh2"] = params.pop("omega_b")
    for kind, most in (("linear", 1e-3), ("total", 3e-3)):
        errors = theory(params, k, z, kind=kind) / expected[kind] - 1
        assert np.sqrt(np.mean(errors**2)) < most


@pytest.mark.slow
def test_it_is_differentiable_through_a_conversion(theory):
    def log_power(amplitude, kind):
        return jnp.log(theory({**PLANCK, "A_s": 2.1e-9 * jnp.exp(amplitude)}, 1.0, 0.5, kind=kind))

    assert jax.grad(log_power)(0.0, "linear") == pytest.approx(1.0, rel=1e-4)
    ends = [theory({**PLANCK, "A_s": 2.1e-9 * np.exp(d)}, 1.0, 0.5) for d in (1e-4, -1e-4)]
    assert jax.grad(log_power)(0.0, None) == pytest.approx(np.log(np.divide(*ends)) / 2e-4, 1e-3)


@pytest.mark.slow
def test_theory_for_other_parameters_is_built_once_and_serves_a_suite(monkeypatch):
    pytest.importorskip("camb", reason="needs the camb extra")
    monkeypatch.setattr("dgpfco_jax.cosmology.theory.building._MIN_RUNS", 24)
    monkeypatch.setattr("dgpfco_jax.cosmology.theory.building._RUNS_A_PARAMETER", 1)
    monkeypatch.setattr("dgpfco_jax.cosmology.theory.building._DEEP_RUNS", 3)
    bounds = {"N_eff": (2.5, 3.5), "Omega_k": (-0.05, 0.05), "alpha_s": (-0.02, 0.02)}
    bounds["A_s"] = (1.8e-9, 2.4e-9)
    fixed = {"H0": 67.4, "omega_b": 0.0224, "omega_m": 0.143, "n_s": 0.965}
    built = camb_emulator(bounds, fixed=fixed)
    point = {"N_eff": 2.7, "Omega_k": 0.03, "alpha_s": 0.01, "A_s": 2.1e-9}
    expected = camb_spectra({**PLANCK, "omega_nu": 0.0}, K, Z, nnu=2.7, omk=0.03, nrun=0.01)[0]
    for kind in ("linear", "total"):
        assert rms(built(point, K, Z, kind=kind) / expected[kind] - 1) < 2e-3

    monkeypatch.delattr(building, "run_camb")
    unit = np.random.default_rng(0).random((40, 4))
    unit[:2] = [[0.0], [1.0]]
    design = {
        name: low + u * (high - low)
        for (name, (low, high)), u in zip(bounds.items(), unit.T, strict=True)
    }
    design["feedback"] = np.linspace(0.0, 1.0, 40)
    power = built({name: design[name] for name in bounds}, K) * (
        1 - 0.03 * design["feedback"][:, None] * K
    )
    emulator = PowerEmulator.from_spectra(design, K, power, theory=fixed)
    found = emulator({**point, "feedback": 0.5}, K, kind="total")
    assert rms(found / expected["total"][0] / (1 - 0.015 * K) - 1) < 2e-3
    with pytest.raises(dgp.InputError, match=r"m_nu = 0.06 is not covered"):
        emulator({**point, "feedback": 0.5, "m_nu": 0.06})


def test_before_the_last_redshift_the_boost_dies_away_as_the_variance_does(theory):
    last, earlier = np.log(theory(PLANCK, 10.0, [10.0, 109.0], kind="boost", extrapolate=True))
    assert earlier / last == pytest.approx((11 / 110) ** 2, rel=0.02)
