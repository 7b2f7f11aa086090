"""The real suites of many cheap runs and a few costly ones."""

import numpy as np
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import PowerEmulator, to_power
from dgpfco_jax.io.suites import public

pytestmark = pytest.mark.filterwarnings("ignore:.*far from what the others predict")


def test_goku_is_read_in_megaparsecs(data):
    with pytest.warns(dgp.FitWarning, match="costly runs alone"):
        suite = dgp.load_suite(data / "goku-wide", 1.0)
    folder = next(data.glob("goku-wide/*1000*_z1"))
    h = np.loadtxt(folder / "train_input_fidelity_1.txt")[3, 2]
    (source,) = suite["H003"]
    k, power = to_power(source.x, source.values[0])
    np.testing.assert_allclose(k / h, 10 ** np.loadtxt(folder / "kf.txt"))
    expected = 10 ** np.loadtxt(folder / "train_output_fidelity_1.txt")[3]
    np.testing.assert_allclose(power * h**3, expected)
    assert [
        len(runs.design) for runs in public.goku_cheaper(data / "goku-wide", [1.0]).values()
    ] == [564] * 2


def test_three_costly_runs_of_mf_box_are_enough(data):
    costly, test = (
        public.mf_box_level(data / "mf-box", n, [0.0], public.MF_BOX_MAX_K)
        for n in public.MF_BOX_COSTLY
    )
    cheap = [public.mf_box_level(data / "mf-box", name, [0.0]) for name in public.MF_BOX_CHEAP[:2]]
    emulator = PowerEmulator.from_spectra(
        costly.design[-3:],
        costly.k,
        costly.power[-3:],
        h_units=True,
        cheaper=[dgp.Runs(runs.design, runs.power, x=runs.k) for runs in cheap],
    )
    power, sd = emulator.predict(test.design, test.k, h_units=True)
    assert np.mean(np.abs(power / test.power[:, 0] - 1)) < 0.008
    error = np.log10(power / test.power[:, 0])
    # The intervals are known to be cautious here (docs/results.md), but not by any factor.
    assert np.mean(np.abs(error) < 1.96 * sd) >= 0.9
    assert np.mean((error / sd) ** 2) > 0.2


def test_gokus_wide_design_predicts_the_costly_runs_of_its_narrow_one(data):
    """Two of those have a fault of their own at high k and z = 0, of up to 6%."""
    z = (0.0, 0.2, 1.0)
    costly, test = (public.goku_costly(data / name, z) for name in ("goku-wide", "goku-narrow"))
    cheaper = [
        dgp.Runs(r.design, r.power) for r in public.goku_cheaper(data / "goku-wide", z).values()
    ]
    emulator = PowerEmulator.from_spectra(
        *costly[:3], z=z, h_units=True, spectrum="total", cheaper=cheaper, theory=True
    )
    power, sd = emulator.predict(test.design, test.k, 0.0, h_units=True)
    error = power / test.power[:, 0] - 1
    assert np.abs(error).mean() < 0.004
    assert error.max() < 0.05
    assert np.mean(np.abs(np.log10(1 + error)) < 1.96 * sd) > 0.92
