"""Changing any one argument of a public entry point changes its result, or is reported.

A new argument fails here until it is given a change, or is listed as harmless. Where the work is
long, the result is what that work would be given.
"""

import importlib
import inspect
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from helpers import M000, ROOT, stopped_at
from numpyro import handlers

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.power import physics
from dgpfco_jax.cosmology.power.training import Plan
from dgpfco_jax.emulator.model import CurveModel

KEPT = ROOT / "tests/io/released"
FIT, EMULATOR = (dgp.load(KEPT / f"v4_{kind}.nc") for kind in ("fit", "emulator"))
MIDDLE = {name: np.mean(ends) for name, ends in EMULATOR.bounds.items()}
AT_MIDDLE = pd.DataFrame([MIDDLE] * 2)
FIRST, RANDOM = EMULATOR.names[0], np.random.default_rng(0)
GOKU, HMCODE = dgp.load_emulator("goku"), dgp.load_emulator("hmcode")
FLAT = dict(Omega_m=0.3, Omega_b=0.048, h=0.68, sigma_8=0.8, n_s=0.96, m_nu=0.06, w_0=-1, w_a=0)
X, K, H = np.linspace(0.1, 1.0, 12), np.geomspace(0.02, 1.0, 12), np.linspace(0.62, 0.72, 8)
RUNS = 2 + np.sin(3 * X) + RANDOM.normal(0, 0.1, (2, 6, 12))
RUNS[0, 0, 5] = 50.0
CURVES, POWER = 2 + np.sin(9 * H[:, None] * X), HMCODE(M000 | {"h": H}, K)
FAILED = np.where(H[:, None] == H[0], np.nan, CURVES)
WILD = np.vstack([2 + np.sin(np.linspace(5, 6, 29)[:, None] * X), 1e6 * X])
DESIGN, NAMED = pd.DataFrame(M000 | {"h": H}), pd.DataFrame({"h": [0.7]}, ["a"])
SPECTRA = {"a": dgp.Source(K, POWER[:3])}
# These show bars, say where or how the work is done, or are the user's own model's.
HARMLESS = {"progress", "base_url", "ax", "args", "kwargs"}


def fingerprint(value):
    """Everything that a value holds, in a form that can be compared."""
    if isinstance(value, xr.Dataset):
        return fingerprint(value.to_dict())
    if isinstance(value, pd.DataFrame):
        return value.to_json(double_precision=15)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, np.asarray(value).tobytes()
    if isinstance(value, dict | list | tuple):
        return [fingerprint(item) for item in (value.items() if type(value) is dict else value)]
    if hasattr(value, "__dict__") and not inspect.isroutine(value):
        return fingerprint(dict(vars(value)))
    return getattr(value, "__qualname__", None) or repr(value)


def until(owner, name, function):
    """A function whose result is the arguments of the first long work that it would do."""

    def stopped(**arguments):
        with stopped_at(
            importlib.import_module(owner) if type(owner) is str else owner, name
        ) as seen:
            function(**arguments)
        return seen

    stopped.__signature__ = inspect.signature(function)
    return stopped


def log_density(**arguments):
    model = handlers.seed(cosmology.spectrum_model, 0)
    sites = handlers.trace(model).get_trace(**arguments)
    return {
        name: site["fn"].log_prob(site["value"]) for name, site in sites.items() if "fn" in site
    }


log_density.__signature__ = inspect.signature(cosmology.spectrum_model)
FIXED = dict(Omega_m=0.3, Omega_b=0.048, A_s=2e-9, n_s=0.96, w_0=-1, w_a=0, m_nu=0.06, N_eff=3.0)
TRAINING = dict(
    params={"h": H**2},
    curves=CURVES**2,
    x=X,
    sd=0.1,
    cheaper=dgp.Runs({"h": H}, CURVES),
    baseline=np.sin,
    preset="paper",
    components=1,
    skip_failed=(dict(curves=FAILED), True),
    robust=(dict(params={"h": np.linspace(5, 6, 30)}, curves=WILD), False),
    log=True,
    limits=(0, 9),
    seed=1,
)
OF_SPECTRA = dict(
    cheaper=dgp.Runs(DESIGN, POWER), theory=False, preset="paper", components=1, seed=1
)
FINISHED = dict(k=1.01 * K, power=1.01 * POWER, z=0.01, h_units=True, sd=POWER / 99, spectrum="cb")
AT = dict(params=FLAT | {"h": 0.7}, k=2 * K, z=1.0, kind="linear", h_units=True)
BEYOND = {name: (dict(k=40.0), True) for name in ("extend", "extrapolate")}
ASKED = dict(params=FLAT, k=K)

# Each entry point, good arguments, and a change of each argument. A pair is the other arguments
# that the change needs in order to matter, and the change.
CALLS = {
    "fit": (
        until("dgpfco_jax.fitting.fit", "_sample", dgp.fit),
        dict(x=X, curves=RUNS[1], robust=False, noise="paper"),
        dict(x=X**2, curves=RUNS[1, 1:], seed=1, noise="joint", noise_sd=0.3, noise_cov=np.eye(12))
        | dict(pool=(dict(curves=RUNS, noise="joint"), True), model="gp", scheme="paper", chains=2)
        | dict(robust=(dict(curves=RUNS[0], noise="joint"), True), draws=50, max_iterations=9999)
        | dict(priors=dgp.Priors(latent_mean=1.0), prior_mean=1.0, prior_sd=1.0, solver="dense")
        | dict(chunk_size=1, checkpoint="kept"),
    ),
    "Source": (
        dgp.Source,
        dict(x=X, values=RUNS[1]),
        dict(x=X**2, values=RUNS[0], name="a", valid=(0, 0.5), sd=1, precision=2, cov=np.eye(12))
        | dict(exact=True, biased=True, run_names="abcdef"),
    ),
    "Suite": (
        dgp.Suite,
        dict(curves=SPECTRA),
        dict(curves={"b": SPECTRA["a"]}, design=NAMED, held_out="a", attrs={"x_label": "k"}),
    ),
    "Priors": (
        dgp.Priors,
        {},
        dict(theta_s=dist.Gamma(2, 1), theta_w=dist.Gamma(2, 1), latent_mean=1.0),
    ),
    "monotone_warp": (
        dgp.monotone_warp,
        dict(latent=np.arange(50.0), x=X),
        dict(latent=np.sin(np.arange(50.0)), x=X**2),
    ),
    "Result.predict": (
        FIT[0].predict,
        {},
        dict(x=X, level=0.5, derivative=1, simultaneous=True),
    ),
    "Result.draws": (FIT[0].draws, dict(count=2), dict(count=1, x=X, seed=1, derivative=1)),
    "Result.predict_runs": (
        dgp.load(KEPT / "v3_fit.nc")[0].predict_runs,
        {},
        dict(source="other", count=4, x=X),
    ),
    "Emulator.fit": (
        until(CurveModel, "trained", dgp.Emulator.fit),
        dict(params={"h": H}, curves=CURVES),
        TRAINING,
    ),
    "cross_validate": (
        until(CurveModel, "trained", dgp.cross_validate),
        dict(params={"h": H}, curves=CURVES),
        TRAINING | dict(folds=2),
    ),
    "Emulator.draws": (
        EMULATOR.draws,
        dict(params=MIDDLE, count=2),
        dict(params=MIDDLE | {FIRST: 1.1 * MIDDLE[FIRST]}, count=1, key=jax.random.key(0))
        | dict(seed=(dict(key=jax.random.key(0)), 1), joint=True),
    ),
    "sensitivity": (
        dgp.sensitivity,
        dict(function=np.sin, bounds={"a": (0, 1)}, samples=16),
        dict(function=np.cos, bounds={"a": (0, 2)}, samples=64, seed=1),
    ),
    "calibrate": (
        until("dgpfco_jax.calibration.calibrate", "run_chains", dgp.calibrate),
        dict(emulator=EMULATOR, observed=EMULATOR(MIDDLE), sd=0.1),
        dict(emulator=GOKU.on_grid(K), observed=EMULATOR(MIDDLE) + 1, sd=0.2, x=EMULATOR.x[::-1])
        | dict(cov=(dict(sd=None), np.eye(EMULATOR.x.size)), priors={FIRST: (0, 9)}, seed=1)
        | dict(fixed={FIRST: MIDDLE[FIRST]}, discrepancy=True, max_draws=100),
    ),
    "validate": (
        dgp.validate,
        dict(emulator=EMULATOR, result=AT_MIDDLE, curves=EMULATOR(AT_MIDDLE) + 1),
        dict(emulator=GOKU, result=AT_MIDDLE * 1.01, curves=EMULATOR(AT_MIDDLE), x=EMULATOR.x[::-1])
        | dict(skip_failed=(dict(curves=EMULATOR(AT_MIDDLE) * [[1], [np.nan]]), True)),
    ),
    "Runs": (
        dgp.Runs,
        dict(params={"h": H}, curves=CURVES),
        dict(params={"h": 2 * H}, curves=POWER, x=X, sd=0.1, name="coarse"),
    ),
    "Calibration.predict": (
        dgp.load(KEPT / "v4_calibration.nc").predict,
        {},
        dict(x=[0.5], discrepancy=False, fixed={"load": 1.5}),
    ),
    "design": (
        dgp.design,
        dict(bounds={"a": (0, 1), "b": (0, 1)}, n=16),
        dict(bounds={"a": (0, 2)}, n=5, seed=1),
    ),
    "load_suite": (
        dgp.load_suite,
        dict(path="runs.csv"),
        dict(
            path="other.csv", redshift=1.0, design=NAMED.set_axis(["runs"]), x="b", runs_in="rows"
        ),
    ),
    "load": (dgp.load, dict(path=KEPT / "v4_emulator.nc"), dict(path="none.nc", baseline=np.sin)),
    "PowerEmulator": (GOKU.__call__, ASKED, AT | BEYOND),
    "PowerEmulator.predict": (GOKU.predict, ASKED, AT | BEYOND),
    "PowerEmulator.covariance": (GOKU.covariance, ASKED, AT | BEYOND),
    "PowerEmulator.draws": (
        GOKU.draws,
        ASKED | dict(count=1),
        AT | BEYOND | dict(count=2, seed=1, key=jax.random.key(0)),
    ),
    "PowerEmulator.is_valid": (
        GOKU.is_valid,
        dict(params=FLAT, k=1.0),
        dict(params=FLAT | {"h": 0.9}, k=40.0, z=9.0, h_units=(dict(k=8.0), True))
        | dict(kind=(dict(k=40.0), "linear"), extend=BEYOND["extend"]),
    ),
    "PowerEmulator.on_grid": (
        GOKU.on_grid,
        dict(k=K),
        {name: change for name, change in (AT | BEYOND).items() if name != "params"},
    ),
    "from_spectra": (
        until(Plan, "train", cosmology.PowerEmulator.from_spectra),
        dict(design=DESIGN, k=K, power=POWER),
        FINISHED | OF_SPECTRA | dict(design=DESIGN.assign(n_s=0.95)),
    ),
    "cosmology.cross_validate": (
        until(Plan, "train", cosmology.cross_validate),
        dict(results=DESIGN, k=K, power=POWER),
        FINISHED | OF_SPECTRA | dict(results=DESIGN.assign(n_s=0.95), folds=2, skip_failed=True),
    ),
    "cosmology.sensitivity": (
        cosmology.sensitivity,
        dict(emulator=GOKU, k=1.0, samples=16),
        dict(emulator=HMCODE, k=2.0, z=1.0, kind="linear", extend=BEYOND["extend"])
        | dict(samples=32, seed=1),
    ),
    "camb_emulator": (
        until(physics, "build_theory", cosmology.camb_emulator),
        dict(bounds={"h": (0.6, 0.7)}, fixed={n: v for n, v in M000.items() if n != "h"}),
        dict(bounds={"h": (0.6, 0.8)}, fixed={n: v for n, v in FLAT.items() if n != "h"}),
    ),
    "spectrum_model": (
        log_density,
        dict(emulator=GOKU, k=K, power=POWER[0], sd_dex=0.01, fixed=FIXED),
        dict(emulator=HMCODE, k=2 * K, power=POWER[1], sd_dex=0.02, z=1.0, kind="linear")
        | dict(cov_dex=(dict(sd_dex=None), np.eye(12)), h_units=True, fixed=FIXED | {"w_0": -0.9})
        | dict(extend=(dict(k=40 * K), True), priors={"h": dist.Normal(0.7, 0.01)}),
    ),
    "background": (cosmology.background, dict(params=FLAT, z=1), dict(params=M000, z=2)),
    "sound_horizon": (cosmology.sound_horizon, dict(params=FLAT), dict(params=M000)),
    "growth": (
        cosmology.growth,
        dict(emulator=GOKU, params=FLAT, z=1),
        dict(emulator=cosmology.camb_emulator(), params=FLAT | {"h": 0.7}, z=2)
        | dict(extend=(dict(params=FLAT | {"h": 0.85}), True)),
    ),
    "shear_spectra": (
        cosmology.shear_spectra,
        dict(emulator=GOKU, params=FLAT, ell=100, z=X, dndz=X),
        dict(emulator=HMCODE, params=M000, ell=99, z=2 * X, dndz=X**2, intrinsic_alignment=1.0),
    ),
    "power_suite": (
        cosmology.power_suite,
        dict(curves=SPECTRA, redshift=0.0, design=NAMED),
        dict(curves={"a": dgp.Source(K, POWER)}, redshift=1.0, design=NAMED / 2, held_out="a")
        | dict(h_units=True, spectrum="cb"),
    ),
    "synthetic_suite": (
        cosmology.synthetic_suite,
        dict(train=1, test=0),
        dict(redshift=1.0, train=2, test=1, seed=1),
    ),
    "from_power": (cosmology.from_power, dict(k=K, power=POWER), dict(k=2 * K, power=2 * POWER)),
    "to_power": (cosmology.to_power, dict(x=X, y=CURVES), dict(x=2 * X, y=2 * CURVES)),
}


# The public names that are not above: what is only returned or raised; what takes one object or
# none; and those whose arguments are each followed to the result in the tests of these files.
RETURNED = {"Result", "Validation", "Calibration", "InputError", "FitWarning", "Emulator"}
ELSEWHERE = {
    "tests/test_models.py": {"dgp_fco", "gp_fco"},
    "tests/gp/test_solvers.py": {"MaternProcess"},
    "tests/sampling/test_kernel.py": {"EllipticalSlice"},
    "tests/fitting/test_given_y.py": {"predictive", "log_likelihood"},
    "tests/io/test_load.py": {"load_emulator", "save"},
    "tests/adapters/test_cobaya.py": {"CobayaTheory"},
    "tests/adapters/test_ccl.py": {"to_ccl", "to_pk2d_cb"},
}


def test_no_public_name_is_left_out():
    covered = {name.removeprefix("cosmology.") for name in CALLS} | RETURNED
    for file, names in ELSEWHERE.items():
        assert all(name in (ROOT / file).read_text("utf-8") for name in names), file
        covered |= names
    assert {*dgp.__all__, *cosmology.__all__} - covered == {"cosmology", "plots"}


def outcome(function, arguments):
    """The result, or that there was an error; and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            result = fingerprint(function(**arguments))
        except dgp.InputError as error:
            result = error.args
    return result, [str(one.message) for one in said]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_each_argument_is_used_or_reported(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file, (a, b, c) in (("runs.csv", RUNS[1, :3]), ("other.csv", RUNS[1, 3:])):
        pd.DataFrame({"t": X, "a": a, "b": b, "c": c}).to_csv(Path(file), index=False)
    function, good, changes = CALLS[name]
    arguments = {one for one in inspect.signature(function).parameters if one[0] != "_"}
    assert arguments - HARMLESS == set(changes)
    usual, ignored = outcome(function, good), []
    assert fingerprint(function(**good)) == usual[0]
    for argument, change in changes.items():
        is_pair = type(change) is tuple and type(change[0]) is dict
        others, value = change if is_pair else ({}, change)
        before = outcome(function, good | others) if others else usual
        if outcome(function, good | others | {argument: value}) == before:
            ignored.append(argument)
    assert ignored == []


@pytest.mark.parametrize("emulator", [GOKU, HMCODE], ids=["goku", "hmcode"])
def test_each_parameter_moves_the_spectrum_or_is_refused(emulator):
    random, usual = np.random.default_rng(0), emulator(FLAT | {"log_T_AGN": 7.8}, K)
    point = FLAT | dict(N_eff=3.046, alpha_s=0.0, Omega_k=0.0, log_T_AGN=7.8, tau=0.05)
    for name, value in point.items():
        moved = FLAT | {
            "log_T_AGN": 7.8,
            name: value + random.uniform(0.005, 0.02) * (abs(value) or 1.0),
        }
        try:
            assert not np.allclose(emulator(moved, K), usual, rtol=1e-6), name
        except dgp.InputError as error:
            assert name in str(error)  # noqa: PT017


def test_the_priors_of_a_warp_are_reported_where_there_is_none():
    fit = CALLS["fit"][0]
    with pytest.warns(dgp.FitWarning, match="theta_w and latent_mean are not used"):
        fit(x=X, curves=RUNS[1], model="gp", priors=dgp.Priors(theta_w=dist.Gamma(2, 1)))


@pytest.mark.parametrize("given", [dict(k=K), dict(z=1.0), dict(h_units=True), dict(sd=1.0)])
def test_fits_of_spectra_take_nothing_that_is_for_arrays(spectra, given):
    with pytest.warns(dgp.FitWarning, match=f"not used: {min(given)}"), stopped_at(Plan, "train"):
        cosmology.cross_validate(spectra, folds=2, **given)
