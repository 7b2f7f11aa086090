"""Shuffling labelled inputs changes nothing: each gives what plain arrays in order give."""

import functools
import importlib

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, leaves_of, stopped_at
from numpyro import handlers

import dgpfco_jax as dgp
from dgpfco_jax import cosmology

RANDOM = np.random.default_rng(0)
X, K, Z = np.linspace(0.1, 2.0, 9), np.geomspace(0.05, 2.0, 9), np.array([0.0, 0.5, 1.0])
RUNS, NAMES = list("pqrs"), list("abcdef")
VALUES = 2 + np.sin(3 * X) + RANDOM.normal(0, 0.1, (6, 4, 9))
SD = RANDOM.uniform(0.1, 0.2, (6, 4, 9))
COV = np.diag(SD[0, 0] ** 2) + 0.001 * np.exp(-abs(X[:, None] - X))
H, MATTER = np.linspace(0.62, 0.72, 6), RANDOM.uniform(0.28, 0.32, 6)
REST = dict(Omega_b=0.048, sigma_8=0.8, n_s=0.96, m_nu=0.06, w_0=-1, w_a=0)
ONE = REST | dict(Omega_m=0.3, h=0.68)
GOKU = dgp.load_emulator("goku")
POWER = GOKU(REST | dict(Omega_m=MATTER[:, None], h=H[:, None]), K, Z)
EMULATOR = dgp.load(ROOT / "tests/io/released/v4_emulator.nc")
MIDDLE = {name: np.mean(ends) for name, ends in EMULATOR.bounds.items()}
FIT = dgp.load(ROOT / "tests/io/released/v4_fit.nc")


def plain(values, **axes):
    return values


def in_pandas(values, **axes):
    if values.ndim == 3:
        return in_xarray(values, **axes)
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, *axes.values())


def in_xarray(values, **axes):
    return xr.DataArray(values, {dim: list(labels) for dim, labels in axes.items()}, list(axes))


def shuffled(kind, random, values, **axes):
    """Labelled values, with each axis in a random order."""
    for place, (dim, labels) in enumerate(axes.items()):
        order = random.permutation(len(labels))
        values, axes[dim] = values.take(order, place), np.asarray(labels)[order]
    return kind(values, **axes)


def fit(*arguments, **options):
    """What the sampler would be given, for each curve in turn."""
    module = importlib.import_module("dgpfco_jax.fitting.fit")
    with stopped_at(module, "_sample") as seen:
        dgp.fit(*arguments, robust=False, **options)
    return [(c.x, c.y, c.centre, c.noises[0].to_dense(), c.prior_mean) for c in seen[0].values()]


def trained(function, *arguments, **options):
    """The runs that training would be given."""
    with stopped_at(importlib.import_module("dgpfco_jax.emulator.levels").Levels, "train") as seen:
        function(*arguments, **options)
    sets = seen[0].high, *seen[0].low.values()
    return [(one.design.to_numpy(), one.curves, one.sd, one.x) for one in sets]


def calibrate(observed, **options):
    module = importlib.import_module("dgpfco_jax.calibration.calibrate")
    with stopped_at(module, "run_chains") as seen:
        dgp.calibrate(EMULATOR, observed, **options)
    return seen[0].observed, seen[0].noise, seen[0].simulator.predicted(MIDDLE, np).curve


def spectrum_model(power, **errors):
    model = handlers.substitute(handlers.seed(cosmology.spectrum_model, 0), {"h": 0.68})
    fixed = dict(Omega_m=0.3, Omega_b=0.048, A_s=2e-9, n_s=0.96, w_0=-1, w_a=0, m_nu=0.06)
    fixed = pd.Series(fixed | dict(N_eff=3.046, alpha_s=0.0))
    site = handlers.trace(model).get_trace(GOKU, K, power, fixed=fixed, **errors)["log10_power"]
    return site["value"], site["fn"].noise


def source(*arguments, **options):
    found = dgp.Source(*arguments, **options)
    return found.x, found.values, found.sd, found.cov


def batch(first, other):
    return REST | dict(Omega_m=first(MATTER, row=NAMES), h=other(H, row=NAMES))


def square(other, x):
    return other(COV, x=x, other_x=x)


GRID = np.linspace(EMULATOR.x[0], EMULATOR.x[-1], 11)[1:-1]
ROWS = np.arange(9)
# `first` labels the argument whose order is the result's. `other` labels and shuffles any other.
CALLS = {
    "Source, by x": lambda first, other: source(
        X, other(VALUES[0, 0], x=X), sd=other(SD[0, 0], x=X)
    ),
    "Source, by row": lambda first, other: source(
        first(X, x=ROWS), other(VALUES[0, 0], x=ROWS), precision=other(SD[0, 0], x=ROWS)
    ),
    "Source, by run": lambda first, other: source(
        X, first(VALUES[0], run=RUNS, x=X), sd=other(SD[0], run=RUNS, x=X)
    ),
    "Source, a list": lambda first, other: source(
        X, [other(run, x=X) for run in VALUES[0]], cov=square(other, X)
    ),
    "fit, one curve": lambda first, other: fit(
        X, other(VALUES[0], run=RUNS, x=X), noise_cov=square(other, X), prior_mean=other(K, x=X)
    ),
    "fit, a square": lambda first, other: fit(
        X[:4],
        VALUES[0, :, :4] if first is plain else other(VALUES[0, :, :4].T, x=X[:4], run=RUNS),
        noise_sd=0.2,
    ),
    "fit, by row": lambda first, other: fit(
        first(X, x=ROWS), other(VALUES[0, 0], x=ROWS), noise_sd=0.1, prior_mean=other(K, x=ROWS)
    ),
    "fit, a batch": lambda first, other: fit(
        X,
        first(VALUES, curve=NAMES, replicate=RUNS, x=X),
        noise_sd=other(SD[:, 0], curve=NAMES, x=X),
    ),
    "fit, a mapping": lambda first, other: fit(
        X,
        {name: other(runs, run=RUNS, x=X) for name, runs in zip(NAMES, VALUES, strict=True)},
        noise_sd=SD[:, 0] if first is plain else dict(zip(NAMES[::-1], SD[::-1, 0], strict=True)),
    ),
    "Emulator.fit": lambda first, other: trained(
        dgp.Emulator.fit,
        {"a": other(MATTER, curve=NAMES), "b": other(H, curve=NAMES)},
        first(VALUES[:, 0], curve=NAMES, x=X),
        x=X,
        sd=other(SD[:, 0], curve=NAMES, x=X),
        robust=False,
    ),
    "Emulator.fit, by row": lambda first, other: trained(
        dgp.Emulator.fit,
        {"a": other(MATTER, curve=range(6))},
        first(VALUES[:, 0], curve=range(6), x=X),
        x=X,
        sd=other(SD[0, 0], x=X),
        robust=False,
    ),
    "Emulator.fit, a list": lambda first, other: trained(
        dgp.Emulator.fit, {"a": H}, [other(run, x=X) for run in VALUES[:, 0]], x=X, robust=False
    ),
    "cross_validate": lambda first, other: trained(
        dgp.cross_validate,
        {"a": other(H, curve=NAMES)},
        first(VALUES, curve=NAMES, replicate=RUNS, x=X),
        x=X,
        robust=False,
    ),
    "from_spectra": lambda first, other: trained(
        cosmology.PowerEmulator.from_spectra,
        {"h": other(H, curve=NAMES)},
        K,
        first(POWER, curve=NAMES, z=Z, k=K),
        sd=other(POWER * SD[:, :3], curve=NAMES, z=Z, k=K),
        z=Z,
    ),
    "from_spectra, by z and k": lambda first, other: trained(
        cosmology.PowerEmulator.from_spectra,
        {"h": H},
        K,
        POWER if first is plain else in_xarray(POWER, c=NAMES, z=Z, k=K)[:, ::-1, ::-1],
        z=Z,
    ),
    "calibrate": lambda first, other: calibrate(
        other(VALUES[0, 0], x=GRID), x=GRID, sd=other(SD[0, 0], x=GRID)
    ),
    "calibrate, cov": lambda first, other: calibrate(
        first(VALUES[0, 0], x=GRID), x=GRID if first is plain else None, cov=square(other, GRID)
    ),
    "calibrate, by row": lambda first, other: calibrate(
        other(VALUES[0, 0], x=ROWS), x=first(GRID, x=ROWS), cov=square(other, ROWS)
    ),
    "Emulator": lambda first, other: EMULATOR.predict(
        {
            name: (other if place else first)(value * np.linspace(0.9, 1.1, 6), row=NAMES)
            for place, (name, value) in enumerate(MIDDLE.items())
        }
    ),
    "PowerEmulator": lambda first, other: GOKU.predict(batch(first, other), K, other(H, row=NAMES)),
    "covariance": lambda first, other: GOKU.covariance(batch(first, other), K, other(H, row=NAMES)),
    "draws": lambda first, other: GOKU.draws(batch(first, other), 2, K, other(H, row=NAMES)),
    "is_valid": lambda first, other: GOKU.is_valid(
        batch(first, other), K, other(np.arange(6.0), row=NAMES)
    ),
    "on_grid": lambda first, other: GOKU.on_grid(K)(batch(first, other)),
    "background": lambda first, other: cosmology.background(
        batch(first, other), other(H, row=NAMES)
    ),
    "shear_spectra": lambda first, other: cosmology.shear_spectra(
        GOKU, ONE, 100, X, first(VALUES[0], bin=RUNS, z=X), other(SD[0, :, 0], bin=RUNS)
    ),
    "shear_spectra, by z": lambda first, other: cosmology.shear_spectra(
        GOKU, ONE, 100, X, other(VALUES[0, 0], z=X)
    ),
    "spectrum_model": lambda first, other: spectrum_model(
        other(POWER[0, 0], x=K), cov_dex=square(other, K)
    ),
    "from_power": lambda first, other: cosmology.from_power(K, other(POWER[0, 0], x=K)),
    "to_power": lambda first, other: cosmology.to_power(X, other(VALUES[0, 0], x=X)),
    "a mask": lambda first, other: [
        FIT.names.index(name)
        for name in FIT[other(np.arange(len(FIT)) == 0, curve=FIT.names)].names
    ],
}


@pytest.mark.parametrize("name", CALLS)
def test_shuffling_changes_nothing(name):
    expected = leaves_of(CALLS[name](plain, plain))
    for seed, kind in enumerate([in_pandas, in_xarray, in_pandas]):
        other = functools.partial(shuffled, kind, np.random.default_rng(seed))
        for found, wanted in zip(leaves_of(CALLS[name](kind, other)), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def test_a_traced_parameter_may_stand_beside_labelled_ones():
    params = batch(in_pandas, functools.partial(shuffled, in_pandas, np.random.default_rng(0)))
    found = jax.jit(lambda mass: cosmology.background(params | {"m_nu": mass}, 1.0).hubble)(0.06)
    np.testing.assert_allclose(found, cosmology.background(batch(plain, plain), 1.0).hubble, 1e-6)
