"""`dgpfco predict` with parameters as people have them."""

import re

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


# A cosmology, and what CAMB derives from it.
SAMPLED = dict(ombh2=0.0223, omch2=0.119, H0=68.0, ns=0.96, logA=3.04)
HELD = dict(mnu=0.06, w=-1.0, wa=0.0)
DERIVED = dict(omegam=0.30697, omegamh2=0.14194, As=2.0905e-9, sigma8=0.80560, h=0.68)
SAMPLERS = dict(weight=3, minuslogpost=510.0)
shows_warnings = pytest.mark.filterwarnings("default::UserWarning")


@pytest.fixture
def chain(tmp_path):
    """Predict at two rows, of which the second has a lower ns; or give the status."""

    def run(row, *flags, name="chain.1.txt", header=True):
        rows = [list(row.values()), list((row | {"ns": row["ns"] - 1e-4}).values())]
        np.savetxt(tmp_path / name, rows, header="  ".join(row) if header else "")
        out = tmp_path / "out.csv"
        status = cli.main(["predict", "hmcode", str(tmp_path / name), "--out", str(out), *flags])
        return pd.read_csv(out).query("row == 0") if status == 0 else status

    return run


def hmcode(**changes):
    ours = dict(omega_b=0.0223, omega_cdm=0.119, h=0.68, n_s=0.96, ln10A_s=3.04)
    return dgp.load_emulator("hmcode")(ours | dict(m_nu=0.06, w_0=-1.0, w_a=0.0) | changes)


@shows_warnings
def test_a_cobaya_chain_as_it_stands(chain, tmp_path, capsys):
    settings = (
        "theory: null\nparams:\n  mnu:\n    value: 0.1\n  ns:\n    prior: {min: 0.8, max: 1.2}\n"
    )
    row = SAMPLERS | SAMPLED | {"A_planck": 1.0, "omegam": 0.30697, "chi2__planck": np.nan}
    assert chain(row) == 2
    assert "missing parameters: m_nu" in capsys.readouterr().err
    np.testing.assert_allclose(chain(row, "--fix", "mnu=0.06").power, hmcode(), rtol=1e-7)
    assert chain(row, "--fix", "h=0.7") == 2
    assert "already set h" in capsys.readouterr().err

    pytest.importorskip("yaml")
    (tmp_path / "chain.updated.yaml").write_text(settings)
    found, said = chain(row | {"omegam": 0.3079}), capsys.readouterr().err
    np.testing.assert_allclose(found.power, hmcode(m_nu=0.1), rtol=1e-7)
    assert set(found.weight) == {3}
    assert "not used: minuslogpost, A_planck, chi2__planck" in said
    assert "mnu = 0.1 (as fixed), w_0 = -1 (assumed), w_a = 0 (assumed)" in said


@shows_warnings
def test_a_chains_feedback_is_cambs_and_its_pivot_must_be_ours(chain, tmp_path, capsys):
    pytest.importorskip("yaml")

    def with_settings(text):
        text += ", num_massive_neutrinos: 3"
        settings = f"theory: {{camb: {{extra_args: {{{text}}}}}}}\nparams: {{}}\n"
        (tmp_path / "chain.updated.yaml").write_text(settings)
        return chain(SAMPLERS | SAMPLED | HELD)

    found = with_settings("halofit_version: mead2020, HMCode_logT_AGN: 8.0")
    np.testing.assert_allclose(found.power, hmcode(), rtol=1e-7)
    found = with_settings("halofit_version: mead2020_feedback")
    np.testing.assert_allclose(found.power, hmcode(log_T_AGN=7.8), rtol=1e-7)
    assert with_settings("pivot_scalar: 0.002") == 2
    assert "pivot_scalar = 0.002" in capsys.readouterr().err
    np.testing.assert_allclose(
        with_settings("non_linear_model: SPkNonLinear").power, hmcode(), 1e-7
    )
    assert "SPkNonLinear, is not used" in capsys.readouterr().err


@shows_warnings
def test_a_chain_that_derives_such_a_setting_with_no_column_is_refused(chain, tmp_path, capsys):
    pytest.importorskip("yaml")
    settings = "params: {omwdmh2: {value: 'lambda f: 0.12 * f', derived: false}}\n"
    (tmp_path / "chain.updated.yaml").write_text(settings)
    assert chain(SAMPLERS | SAMPLED | HELD | {"f": 0.3}) == 2
    assert "it has omwdmh2 = lambda f" in capsys.readouterr().err


@shows_warnings
@pytest.mark.parametrize(
    ("name", "usual", "other"),
    [
        ("omwdmh2", 0.0, 0.05),
        ("meffsterile", 0.0, 0.3),
        ("nrunrun", 0.0, 0.01),
        ("TCMB", 2.7255, 2.6),
    ],
)
def test_a_chain_that_samples_what_no_emulator_follows_is_refused(
    chain, capsys, name, usual, other
):
    row = SAMPLERS | SAMPLED | HELD
    np.testing.assert_allclose(chain(row | {name: usual}).power, hmcode(), rtol=1e-7)
    assert chain(row | {name: other}) == 2
    assert f"it has {name} = {other}, and the emulator {usual:g}" in capsys.readouterr().err
    assert chain(row | {name.swapcase(): other}) == 2


@shows_warnings
@pytest.mark.parametrize(
    ("theory", "count", "said"),
    [
        ("camb: null", 1, "num_massive_neutrinos = 1 (as fixed)"),
        ("dgpfco_jax.CobayaTheory: {emulator: goku}", 1, "num_massive_neutrinos = 1"),
        ("camb: {extra_args: {num_massive_neutrinos: 2}}", 2, "num_massive_neutrinos = 2"),
        ("camb: {extra_args: {neutrino_hierarchy: normal}}", 3, "three equal species"),
        ("classy: {extra_args: {N_ncdm: 1}}", 1, "num_massive_neutrinos = 1 (as fixed)"),
        ("classy: {extra_args: {N_ncdm: 1, deg_ncdm: 2}}", 2, "num_massive_neutrinos = 2"),
        ("classy: {extra_args: {N_ncdm: 2, m_ncdm: '0.01, 0.05'}}", 3, "three equal species"),
        ("classy: null", 3, "num_massive_neutrinos = 3 (assumed)"),
    ],
)
def test_a_chains_count_of_neutrinos_is_its_theorys(chain, tmp_path, capsys, theory, count, said):
    pytest.importorskip("yaml")
    (tmp_path / "chain.updated.yaml").write_text(f"theory: {{{theory}}}\nparams: {{mnu: 0.06}}\n")
    found = chain(SAMPLERS | SAMPLED | HELD)
    np.testing.assert_allclose(found.power, hmcode(num_massive_neutrinos=count), rtol=1e-7)
    assert said in capsys.readouterr().err


@shows_warnings
def test_a_count_of_neutrinos_that_is_no_number_is_refused(chain, tmp_path, capsys):
    pytest.importorskip("yaml")
    settings = "theory: {classy: {extra_args: {N_ncdm: one}}}\nparams: {mnu: 0.06}\n"
    (tmp_path / "chain.updated.yaml").write_text(settings)
    assert chain(SAMPLERS | SAMPLED | HELD) == 2
    assert "N_ncdm must be a fixed count of neutrinos, not 'one'" in capsys.readouterr().err


@shows_warnings
def test_a_getdist_chain_as_it_stands(chain, tmp_path, capsys):
    fractions = dict(omegab=0.0223 / 0.68**2, omegac=0.119 / 0.68**2)
    row = SAMPLERS | fractions | dict(H0=68.0, ns=0.96, logA=3.04, omegabh2=0.0223)
    names = "omegab\t\\Omega_b\nomegac  \\Omega_c\nH0\nns n_s\nlogA\nomegabh2*\t\\Omega_b h^2\n"
    (tmp_path / "base.paramnames").write_text(names)
    (tmp_path / "base.ranges").write_text("H0 20 N\nmnu 0.06 0.06\nw -0.9 -0.9\ntau 0.05 0.05\n")
    found = chain(row, name="base_2.txt", header=False)
    np.testing.assert_allclose(found.power, hmcode(w_0=-0.9), rtol=1e-7)
    assert chain(row | {"more": 1.0}, name="base_2.txt", header=False) == 2
    assert "the 6 that base.paramnames names" in capsys.readouterr().err


@shows_warnings
def test_derived_parameters_clash_only_if_they_disagree(chain, capsys):
    row = SAMPLED | HELD | DERIVED
    np.testing.assert_allclose(chain(row).power, hmcode(), rtol=1e-7)
    assert "not used: omegam, omegamh2, As, sigma8, h" in capsys.readouterr().err
    for name, value in DERIVED.items():
        assert chain(row | {name: 1.02 * value}) == 2
        assert re.search(f"line 2: .* and {name} = .* disagree", capsys.readouterr().err)


@pytest.mark.parametrize("name", ["Omega_m", "omegam"])
def test_an_omega_is_no_density_just_because_it_is_in_that_range(chain, name):
    row = {name: 0.30697} | {n: value for n, value in (SAMPLED | HELD).items() if n != "omch2"}
    np.testing.assert_allclose(chain(row).power, hmcode(), rtol=1e-3)


def test_only_a_chain_may_have_unknown_columns(chain, capsys):
    assert chain(SAMPLED | HELD | {"tau": 0.05}) == 2
    assert "unknown parameters: tau" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "is_refused"),
    [
        ("a,1.2\nb,1.9\nc,1.5\nTotal,1.7", True),
        ("a,1.2\nb,1.9\nc,1.5\n,4.6", True),
        ("a,1.2\nb,1.9\nc,1.5\nd,4.0", False),
        ("a,1\nb,2\nc,3", False),
    ],
)
def test_a_row_of_totals_is_refused(tmp_path, capsys, saved_emulator, rows, is_refused):
    (tmp_path / "params.csv").write_text(f"name,size\n{rows}\n")
    files = str(saved_emulator), str(tmp_path / "params.csv"), "--out", str(tmp_path / "out.csv")
    assert cli.main(["predict", *files, "--extrapolate"]) == (2 if is_refused else 0)
    assert ("row of totals" in capsys.readouterr().err) == is_refused


@pytest.fixture(scope="module")
def saved_emulator(tmp_path_factory):
    size, path = np.linspace(1.0, 2.0, 5), tmp_path_factory.mktemp("emulator") / "emulator.nc"
    dgp.save(dgp.Emulator.fit({"size": size}, np.outer(size, [1.0, 2.0])), path)
    return path
