"""`dgpfco predict` with parameters as people have them."""

import numpy as np
import pandas as pd
import pytest
from helpers import M000

import dgpfco_jax as dgp
from dgpfco_jax import cli

H = 0.674
FRACTIONS = dict(Omega_m=0.315, Omega_b=0.049, sigma_8=0.81, h=H, n_s=0.965, w_0=-1, w_a=0)
FRACTIONS["Omega_nu"] = 0.002
DENSITIES = {name.lower(): v * H**2 if name[0] == "O" else v for name, v in FRACTIONS.items()}


@pytest.fixture
def predict(power, tmp_path):
    def run(row, *flags, emulator=power):
        dgp.save(emulator, tmp_path / "emulator.nc")
        pd.DataFrame([row]).to_csv(tmp_path / "params.csv", index=False)
        files = [str(tmp_path / name) for name in ("emulator.nc", "params.csv", "out.csv")]
        status = cli.main(["predict", *files[:2], "--out", files[2], *flags])
        return pd.read_csv(files[2]) if status == 0 else status

    return run


def test_capital_omegas_are_fractions(predict, power):
    np.testing.assert_allclose(predict(FRACTIONS, "--extrapolate").power, power(DENSITIES), 1e-7)
    mixed = {**DENSITIES, "Omega_nu": 0.002}
    del mixed["omega_nu"]
    np.testing.assert_allclose(predict(mixed).power, power(DENSITIES), rtol=1e-7)


@pytest.mark.filterwarnings("default:.*values of Ωh²")
def test_capitals_with_the_values_of_densities_are_read_so_aloud(predict, power, capsys):
    found = predict({name.capitalize(): value for name, value in DENSITIES.items()})
    np.testing.assert_allclose(found.power, power(DENSITIES), rtol=1e-7)
    assert "have the values of Ωh²" in capsys.readouterr().err


def test_an_emulator_that_cannot_convert_refuses_the_other_omega(predict, capsys):
    density = np.linspace(0.12, 0.15, 5)
    generic = dgp.Emulator.fit({"omega_m": density}, np.outer(density, [1.0, 2.0]))
    assert predict({"Omega_m": 0.3}, emulator=generic) == 2
    assert "Omega is Ω, and omega is Ωh²" in capsys.readouterr().err
    assert predict({"omega_m": 0.13}, "--kind", "total", emulator=generic) == 2


def test_a_kind_beyond_the_suite(predict, power, capsys):
    row = {name: v for name, v in M000.items() if name not in ("h", "omega_nu")}
    row |= {"H0": 71.0, "m_nu [eV]": 0.09314, "z": 3.0}
    assert predict(row, "--kind", "total") == 2
    assert "line 2: z = 3 is outside" in capsys.readouterr().err
    found = predict(row, "--kind", "total", "--extend", "--h-units")
    assert "power is the total matter spectrum, in (Mpc/h)^3" in capsys.readouterr().out
    assert (found.k.iloc[0], found.k.iloc[-1]) == pytest.approx((1e-4 / 0.71, 100 / 0.71))
    point = {**M000, "omega_nu": 0.001}
    expected = power.predict(point, found.k, 3.0, kind="total", extend=True, h_units=True)
    np.testing.assert_allclose(found[["power", "sd_dex"]].T, expected, rtol=1e-6)
