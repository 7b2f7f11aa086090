"""Whatever is passed for any argument of an entry point, no other library's exception comes out."""

import importlib
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology.power import physics
from dgpfco_jax.emulator.levels import Levels

KEPT = ROOT / "tests/io/released"
FIT, EMULATOR = (dgp.load(KEPT / f"v4_{kind}.nc") for kind in ("fit", "emulator"))
GOKU, K, X = dgp.load_emulator("goku"), np.array([0.1, 1.0]), np.linspace(0.0, 1.0, 8)
FLAT = dict(Omega_m=0.3, Omega_b=0.048, h=0.68, sigma_8=0.8, n_s=0.96, m_nu=0.06, w_0=-1, w_a=0)
MIDDLE = {name: np.mean(ends) for name, ends in EMULATOR.bounds.items()}
CURVES, DESIGN = 2 + np.sin(0.2 * np.arange(6.0)[:, None] + 3 * X), {"h": np.linspace(0.6, 0.7, 6)}
SPECTRUM, FIRST = GOKU.on_grid(K), EMULATOR.names[0]
JUNK = [
    *(
        None,
        "abc",
        1j,
        np.nan,
        np.inf,
        -1,
        0,
        0.5,
        True,
        object(),
        {},
        {"q": 1},
        {1, 2},
        ["a", "b"],
    ),
    *([[1, 2], [3]], np.zeros(0), np.zeros((0, 3)), np.ones(3), np.ones((2, 2, 2)), pd.DataFrame()),
]


def everything(emulator, params):
    return emulator.predict(params), emulator.covariance(params), emulator.draws(params, 2)


def unset(names):
    return dict.fromkeys(names.split())


# Each entry point, with good values for the arguments that are to be spoilt.
CALLS = {
    "fit": (
        dgp.fit,
        dict(x=X, curves=CURVES, seed=0, noise="paper", model="gp", scheme="guided", chains=4)
        | dict(solver="auto", robust=False)
        | unset("noise_sd noise_cov pool priors prior_mean prior_sd chunk_size"),
    ),
    "Source": (dgp.Source, dict(x=X, values=CURVES) | unset("valid sd precision cov run_names")),
    "Suite": (
        dgp.Suite,
        dict(curves={"a": dgp.Source(X, CURVES)}, held_out=()) | unset("design attrs"),
    ),
    "Priors": (dgp.Priors, dict(theta_s=None, latent_mean=0.0)),
    "monotone_warp": (dgp.monotone_warp, dict(latent=np.arange(50.0), x=X)),
    "Result.predict": (FIT[0].predict, dict(x=None, level=0.9, derivative=0)),
    "Result.draws": (FIT[0].draws, dict(count=1, x=None, seed=0)),
    "Emulator.fit": (
        dgp.Emulator.fit,
        dict(params=DESIGN, curves=CURVES, cheaper=(), robust=False, log=False, seed=0)
        | unset("x sd baseline preset components"),
    ),
    "Emulator": (lambda value: everything(EMULATOR, MIDDLE | {FIRST: value}), dict(value=1.0)),
    "sensitivity": (dgp.sensitivity, dict(function=np.sin, bounds={"a": (0, 1)}, samples=16)),
    "calibrate": (
        dgp.calibrate,
        dict(emulator=EMULATOR, observed=EMULATOR(MIDDLE), sd=0.1, discrepancy=False)
        | unset("cov x priors fixed"),
    ),
    "a prior": (
        lambda prior: dgp.calibrate(EMULATOR, EMULATOR(MIDDLE), sd=0.1, priors={FIRST: prior}),
        dict(prior=(0, 1)),
    ),
    "load": (dgp.load, dict(path="")),
    "load_suite": (dgp.load_suite, dict(path="runs.csv") | unset("redshift design x runs_in")),
    "load_emulator": (dgp.load_emulator, dict(suite="goku")),
    "save": (dgp.save, dict(item=EMULATOR, path="saved.nc")),
    "PowerEmulator": (GOKU, dict(params=FLAT, k=K, z=0.5, kind=None, extend=False, h_units=False)),
    "on_grid": (lambda h: everything(SPECTRUM, FLAT | {"h": h}), dict(h=0.7)),
    "from_spectra": (
        cosmology.PowerEmulator.from_spectra,
        dict(design=DESIGN, k=X + 1, power=CURVES, z=0.0, sd=None, theory=None),
    ),
    "camb_emulator": (cosmology.camb_emulator, dict(bounds={"h": (0.6, 0.7)}, fixed=None)),
    "background": (lambda h, z: cosmology.background(FLAT | {"h": h}, z), dict(h=0.7, z=1.0)),
    "shear_spectra": (
        cosmology.shear_spectra,
        dict(emulator=GOKU, params=FLAT, ell=100, z=X, dndz=X, intrinsic_alignment=0.0),
    ),
    "power_suite": (
        cosmology.power_suite,
        dict(curves={"a": dgp.Source(X + 1, CURVES)}, redshift=0.0, design=None, spectrum="P"),
    ),
    "synthetic_suite": (cosmology.synthetic_suite, dict(redshift=0.0, train=1, test=0)),
}


class AcceptedError(Exception):
    """The long work would have begun."""


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch, tmp_path):
    def stop(*_, **__):
        raise AcceptedError

    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X, "first": CURVES[0], "second": CURVES[1]}).to_csv("runs.csv", index=False)
    monkeypatch.setattr(importlib.import_module("dgpfco_jax.fitting.fit"), "_sample", stop)
    monkeypatch.setattr("dgpfco_jax.calibration.calibrate.run_chains", stop)
    monkeypatch.setattr(Levels, "train", stop)
    monkeypatch.setattr(physics, "build_theory", stop)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_it_answers_or_names_the_cause(name):
    (function, good), escaped = CALLS[name], []
    for argument in good:
        for value in JUNK:
            try:
                with warnings.catch_warnings(action="ignore"):
                    function(**good | {argument: value})
            except (dgp.InputError, AcceptedError):
                continue
            except Exception as error:
                escaped.append(f"{argument}={value!r}: {error!r:.100}")
    assert escaped == []


def test_text_is_no_switch():
    with pytest.raises(dgp.InputError, match="extrapolate must be True or False, not a str"):
        GOKU(FLAT, K, extrapolate="False")


def test_an_empty_batch_gives_empty_answers():
    (power, sd), covariance, draws = everything(SPECTRUM, FLAT | {"h": np.zeros(0)})
    assert [a.shape for a in (power, sd, covariance, draws)] == [
        (0, 2),
        (0, 2),
        (0, 2, 2),
        (2, 0, 2),
    ]


def test_sensitivity_takes_one_value_of_one_parameter():
    found = dgp.sensitivity(np.sin, {"a": (0, 1)}, samples=256)
    assert found["first"].item() == pytest.approx(1.0, abs=0.02)
