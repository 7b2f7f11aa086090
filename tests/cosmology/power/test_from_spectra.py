"""Finished spectra in a suite's own parameters and units, with cheaper runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax import cosmology
from dgpfco_jax.cosmology import PowerEmulator
from dgpfco_jax.emulator import levels

THEORY = cosmology.camb_emulator()
K, Z = np.geomspace(0.05, 3.0, 40), [1.0, 0.0]
# The runs share their phases, and so these wiggles, on the grid in h/Mpc.
WIGGLES = 1 + np.random.default_rng(0).normal(0, 0.05, K.size)
FIXED = {"omega_b": 0.022, "n_s": 0.96, "m_nu": 0.0, "w_0": -1.0, "w_a": 0.0}


def design(count, seed, margin=0.0):
    unit = margin + (1 - 2 * margin) * qmc.Halton(3, rng=seed).random(count)
    values = qmc.scale(unit, [0.29, 0.66, 0.72], [0.31, 0.70, 0.88])
    return pd.DataFrame(values, columns=["Omega_m", "h", "sigma8"]).assign(**FIXED)


def spectra(params, z=Z):
    return WIGGLES * THEORY({n: params[n].to_numpy()[:, None] for n in params}, K, z, h_units=True)


CHEAP, COSTLY, NEW = design(40, 0), design(3, 1), design(20, 2, 0.15)
COARSE = spectra(CHEAP) * np.exp(-0.1 * K * CHEAP["sigma8"].to_numpy()[:, None, None] ** 0.1)


def error(emulator):
    return np.abs(emulator(NEW, K, 1.0, h_units=True) / spectra(NEW)[:, 0] - 1).mean()


@pytest.mark.slow
def test_either_unit_keeps_shared_wiggles_aligned():
    power, h = spectra(CHEAP), CHEAP["h"].to_numpy()[:, None]
    plain = dgp.Emulator.fit(CHEAP, np.log10(power[:, 0]))
    least = np.abs(10 ** plain(NEW) / spectra(NEW)[:, 0] - 1).mean()
    sources = {str(i): dgp.Source(K, p[0], exact=True) for i, p in enumerate(power)}
    fit = dgp.fit(cosmology.power_suite(sources, 1.0, design=CHEAP, h_units=True))
    for emulator in (
        PowerEmulator.from_spectra(CHEAP, K, power, z=Z, h_units=True),
        PowerEmulator.from_spectra(CHEAP, K * h, power / h[..., None] ** 3, z=Z),
        PowerEmulator.fit(fit),
    ):
        assert error(emulator) < max(1.5 * least, 2e-4)
        assert emulator.is_valid(CHEAP, emulator.k, 1.0).all()
        assert emulator(NEW, z=1.0).shape == (20, emulator.k.size)
        with pytest.raises(dgp.InputError, match=r"\[0.05, 3\] h/Mpc"):
            emulator(NEW, 3.1, 1.0, h_units=True)


@pytest.mark.slow
@pytest.mark.parametrize("theory", [False, THEORY])
def test_cheaper_runs_make_three_costly_ones_enough(theory, tmp_path):
    cheaper = [dgp.Runs(CHEAP, COARSE, x=K)]
    trained = PowerEmulator.from_spectra(
        COSTLY, K, spectra(COSTLY), z=Z, h_units=True, cheaper=cheaper, theory=theory
    )
    dgp.save(trained, tmp_path / "emulator.nc")
    emulator = dgp.load(tmp_path / "emulator.nc")
    assert error(emulator) < 1e-3
    assert (emulator.redshifts, emulator.bounds["h"]) == ((0.0, 1.0), (0.66, 0.7))
    if theory:
        other = NEW.drop(columns="h").assign(H0=100 * NEW["h"])
        linear = emulator(other, 50.0, 5.0, kind="linear")
        np.testing.assert_allclose(linear, THEORY(NEW, 50.0, 5.0, kind="linear"), rtol=1e-6)


@pytest.mark.slow
def test_cross_validation_of_spectra_is_on_their_own_grid():
    costly = CHEAP[:6]
    found = cosmology.cross_validate(
        costly, K, spectra(costly), z=Z, h_units=True, cheaper=[dgp.Runs(CHEAP, COARSE)], folds=2
    )
    np.testing.assert_allclose(10**found.x, K)
    assert (found.error.shape, found.attrs["x_label"]) == ((6, 2, 40), "log10 k [h/Mpc]")
    assert 0 < found.mse < 1e-6


def test_quantities_bring_their_units():
    u = pytest.importorskip("astropy.units")
    length = u.kpc / pytest.importorskip("astropy.cosmology.units").littleh
    power = 1e9 * spectra(CHEAP) * length**3
    assert error(PowerEmulator.from_spectra(CHEAP, K / 1000 / length, power, z=Z)) < 1e-3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"z": 0.0}, "z must hold 2 distinct redshifts"),
        ({"k": K[1:]}, r"k has shape \(39,\)"),
        ({"k": np.log10(K)}, "not their logarithms"),
        ({"power": -spectra(COSTLY)}, "must be positive"),
        ({"design": COSTLY.drop(columns="h")}, "h-units need a column h"),
        ({"design": COSTLY[:2]}, "a row for each of 3 curves"),
        ({"design": COSTLY.drop(columns="n_s"), "theory": True}, "theory needs n_s"),
        ({"design": COSTLY.assign(omega_b=0.049), "theory": True}, "implausible. It looks like Ω"),
        ({"design": COSTLY.assign(n_s=1.2), "theory": THEORY}, "outside the theory.*n_s = 1.2"),
        ({"theory": {"h": 0.7}}, "h is in the design"),
        ({"theory": "class"}, "theory must be True"),
    ],
)
def test_bad_input_is_named(change, cause):
    arguments = {"design": COSTLY, "k": K, "power": spectra(COSTLY), "z": Z, "h_units": True}
    with pytest.raises(dgp.InputError, match=cause):
        PowerEmulator.from_spectra(**arguments | change)


@pytest.fixture
def trained_on(monkeypatch):
    """The names of the high- and the low-fidelity runs that reach training, which then stops."""

    def stop(high, low, options):
        raise StopIteration(high.labels, *(level.labels for level in low.values()))

    def names(train, *arguments, **options):
        with pytest.raises(StopIteration) as stopped:
            train(*arguments, **options)
        return [list(map(int, labels)) for labels in stopped.value.args]

    monkeypatch.setattr(levels, "train_multifidelity", stop)
    return names


def test_a_folds_cosmologies_are_left_out_of_the_cheap_runs(trained_on):
    costly, options = CHEAP[:6], dict(z=Z, h_units=True, cheaper=[dgp.Runs(CHEAP, COARSE)], folds=2)
    high, low = trained_on(cosmology.cross_validate, costly, K, spectra(costly), **options)
    assert (high, low) == ([1, 3, 5], [1, 3, *range(5, 40)])


@pytest.mark.slow
def test_so_are_the_cosmologies_that_a_fit_holds_out(trained_on):
    h = CHEAP["h"].to_numpy()[:, None]
    sources = {str(i): dgp.Source(K, p[0], exact=True) for i, p in enumerate(spectra(CHEAP[:6]))}
    options = dict(design=CHEAP[:6], held_out=["0", "4"], h_units=True)
    fit = dgp.fit(cosmology.power_suite(sources, 1.0, **options))
    spectra_runs = dgp.Runs(CHEAP, COARSE[:, 0] / h**3, x=K * h)
    curve_runs = dgp.Runs(CHEAP, np.log10(COARSE[:, 0]), x=np.log10(K))
    for sort, runs in ((PowerEmulator, spectra_runs), (dgp.Emulator, curve_runs)):
        high, low = trained_on(sort.fit, fit, cheaper=[runs])
        assert (high, low) == ([1, 2, 3, 5], [1, 2, 3, *range(5, 40)])


def test_a_cheaper_fit_at_another_redshift_is_refused():
    sources = {str(i): dgp.Source(K, p[0], exact=True) for i, p in enumerate(COARSE[:6])}
    fit = dgp.fit(cosmology.power_suite(sources, 1.0, design=CHEAP[:6], h_units=True))
    with pytest.raises(dgp.InputError, match=r"it has z = 1.0, but needs the costly runs' 0.9"):
        PowerEmulator.from_spectra(
            COSTLY, K, spectra(COSTLY, 0.9), z=0.9, h_units=True, cheaper=[fit]
        )


@pytest.mark.slow
def test_an_error_that_all_spectra_share_is_in_the_sd_but_not_in_cross_validation():
    arguments = CHEAP, K, spectra(CHEAP)
    options = dict(z=Z, h_units=True, sd=0.02 * spectra(CHEAP), components=3)
    sd = PowerEmulator.from_spectra(*arguments, **options).predict(NEW, K, h_units=True)[1]
    assert np.median(sd) == pytest.approx(np.log10(1.02), rel=0.05)
    folds = cosmology.cross_validate(*arguments, **options, folds=2)
    assert np.median(folds.sd) < 0.5 * np.log10(1.02)
