import configparser
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, block_of, command

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import background, camb_emulator
from dgpfco_jax.io import cosmosis_module

THEORY, COSMOLOGY = camb_emulator(), "cosmological_parameters"
GIVEN = dict(h0=0.7, omega_m=0.4, omega_b=0.05, n_s=0.9, sigma_8=0.7, mnu=0.1, w=-0.9)
MEANT = dict(h=0.7, Omega_m=0.4, Omega_b=0.05, n_s=0.9, sigma_8=0.7, m_nu=0.1, w_0=-0.9, w_a=0.0)
EXAMPLE = ROOT / "docs/examples/cosmosis"
IN_THE_EXAMPLE = dict(omega_cdm=0.12, omega_b=0.0224, h=0.68, n_s=0.96, A_s=2.1e-9, m_nu=0.06)
IN_THE_EXAMPLE |= dict(w_0=-1, w_a=0, log_T_AGN=7.8)


def module(emulator="hmcode", **options):
    return cosmosis_module.setup(
        block_of(module_options={"emulator": emulator, "nz": 9, **options})
    )


def assert_written(read, params):
    """`read` takes a section and a name."""
    for section, kind in (("matter_power_lin", "linear"), ("matter_power_nl", "total")):
        k, z = read(section, "k_h")[1:-1], read(section, "z")
        expected = THEORY(params, k, z, kind=kind, h_units=True)
        np.testing.assert_allclose(read(section, "p_k")[:, 1:-1], expected, rtol=1e-8)
    z = read("distances", "z")
    expected = background(params, z)
    np.testing.assert_allclose(read("distances", "d_m"), expected.comoving_distance)
    np.testing.assert_allclose(read("distances", "d_a"), expected.comoving_distance / (1 + z))
    np.testing.assert_allclose(read("distances", "d_l"), expected.comoving_distance * (1 + z))
    np.testing.assert_allclose(read("distances", "h") * 299792.458, expected.hubble)
    np.testing.assert_allclose(read("distances", "a"), 1 / (1 + z))


def test_it_writes_what_camb_would(capsys):
    block = block_of(cosmological_parameters=GIVEN, halo_model_parameters={"logt_agn": 8.1})
    assert cosmosis_module.execute(block, module(zmax_background=6.0)) == 0
    assert_written(lambda *key: block[key], MEANT | {"log_T_AGN": 8.1})
    assert block["distances", "z"][-1] == 6.0
    assert block[COSMOLOGY, "s_8"] == pytest.approx(0.7 * (0.4 / 0.3) ** 0.5)
    assert "three equal species" in capsys.readouterr().err


def test_it_extends_by_default_and_rejects_what_is_out_of_range(power, tmp_path, capsys):
    dgp.save(power, tmp_path / "emulator.nc")
    extending, cutting = (
        module(str(tmp_path / "emulator.nc"), **o) for o in ({}, {"extend": False})
    )
    for theory, change, status, said in (
        (extending, {}, 0, "set extend = F"),
        (extending, {"sigma_8": 1.6}, 1, "sigma_8 = 1.6"),
        (cutting, {}, 1, "cuts the prior"),
    ):
        for _ in range(2):
            assert theory.execute(block_of(cosmological_parameters=GIVEN | change)) == status
        assert capsys.readouterr().err.count(said) == 1


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({COSMOLOGY: GIVEN | {"a_s": 2e-9}}, "both A_s and sigma_8"),
        ({COSMOLOGY: GIVEN | {"tcmb": 2.8}}, "TCMB is not covered"),
        ({COSMOLOGY: {"omega_m": 0.3}}, "lacks h0 or hubble"),
        ({COSMOLOGY: GIVEN, "halo_model_parameters": {"a": 3.0}}, "give logT_AGN"),
    ],
)
def test_what_it_would_ignore_is_refused(sections, cause):
    with pytest.raises(dgp.InputError, match=cause):
        module().execute(block_of(**sections))


def test_the_manuals_files_hold_names_that_the_module_reads():
    """This needs no CosmoSIS. Of three numbers, it starts from the middle one."""
    files = configparser.ConfigParser(interpolation=None)
    files.read([EXAMPLE / "params.ini", EXAMPLE / "values.ini"])
    options = files["dgpfco"]
    theory = module(options["emulator"], zmax=options.getfloat("zmax"), nz=options.getint("nz"))
    block = block_of(
        **{
            section: {n: np.median(np.array(v.split(), float)) for n, v in files[section].items()}
            for section in (COSMOLOGY, "halo_model_parameters")
        }
    )
    assert theory.execute(block) == 0
    assert_written(lambda *key: block[key], IN_THE_EXAMPLE)


def test_the_manuals_files_run_in_cosmosis(tmp_path, monkeypatch):
    pytest.importorskip("cosmosis", reason="needs CosmoSIS, which conda-forge has")
    monkeypatch.chdir(tmp_path)
    path = subprocess.run(command("cosmosis-module"), capture_output=True, text=True, check=True)
    monkeypatch.setenv("DGPFCO_COSMOSIS", path.stdout.strip())
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    script = "import sys; from cosmosis.main import main; sys.exit(main())"
    done = subprocess.run(
        [sys.executable, "-c", script, "params.ini"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert_written(lambda s, name: np.loadtxt(f"output/{s}/{name}.txt"), IN_THE_EXAMPLE)
