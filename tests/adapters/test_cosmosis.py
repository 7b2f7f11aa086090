import configparser
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, block_of, command

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import background, camb_emulator, structure
from dgpfco_jax.io import cosmosis_module

THEORY, COSMOLOGY = camb_emulator(), "cosmological_parameters"
GIVEN = dict(h0=0.7, omega_m=0.4, omega_b=0.05, n_s=0.9, sigma_8=0.7, mnu=0.1, w=-0.9)
MEANT = dict(h=0.7, Omega_m=0.4, Omega_b=0.05, n_s=0.9, sigma_8=0.7, m_nu=0.1, w_0=-0.9, w_a=0.0)
BY_A_S = dict(h0=0.7, ombh2=0.0224, omch2=0.08, n_s=0.96, a_s=2e-9, num_massive_neutrinos=3)
EXAMPLE = ROOT / "docs/examples/cosmosis"
IN_THE_EXAMPLE = dict(omega_cdm=0.12, omega_b=0.0224, h=0.68, n_s=0.96, A_s=2.1e-9, m_nu=0.06)
IN_THE_EXAMPLE |= dict(w_0=-1, w_a=0, log_T_AGN=7.8)


def module(emulator="hmcode", **options):
    return cosmosis_module.setup(
        block_of(module_options={"emulator": emulator, "nz": 9, **options})
    )


def assert_written(read, params, species=3):
    """`read` takes a section and a name."""
    params = params | {"num_massive_neutrinos": species}
    for section, kind in (("matter_power_lin", "linear"), ("matter_power_nl", "total")):
        k, z = read(section, "k_h")[1:-1], read(section, "z")
        expected = THEORY(params, k, z, kind=kind, h_units=True)
        np.testing.assert_allclose(read(section, "p_k")[:, 1:-1], expected, rtol=1e-8)
    z = read("distances", "z")
    expected = background(params | {"N_eff": 3.044}, z)
    np.testing.assert_allclose(read("distances", "d_m"), expected.comoving_distance)
    np.testing.assert_allclose(read("distances", "d_a"), expected.comoving_distance / (1 + z))
    np.testing.assert_allclose(read("distances", "d_l"), expected.comoving_distance * (1 + z))
    np.testing.assert_allclose(read("distances", "h") * 299792.458, expected.hubble)
    np.testing.assert_allclose(read("distances", "a"), 1 / (1 + z))


def test_it_writes_what_camb_would(capsys):
    block = block_of(cosmological_parameters=GIVEN, halo_model_parameters={"logt_agn": 8.1})
    assert cosmosis_module.execute(block, module(zmax_background=6.0)) == 0
    assert_written(lambda *key: block[key], MEANT | {"log_T_AGN": 8.1}, species=1)
    assert block["distances", "z"][-1] == 6.0
    assert block[COSMOLOGY, "s_8"] == pytest.approx(0.7 * (0.4 / 0.3) ** 0.5)
    assert "neutrino" not in capsys.readouterr().err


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
        ({COSMOLOGY: GIVEN | {"tcmb": 2.8}}, "TCMB = 2.8 is not covered"),
        ({COSMOLOGY: GIVEN | {"log1e10as": 3.04}}, "both log1e10as and sigma_8"),
        ({COSMOLOGY: GIVEN | {"s_8": 0.7}}, "both sigma_8 and S_8"),
        ({COSMOLOGY: GIVEN | {"sigma_8_input": 0.71}}, "both sigma_8_input and sigma_8"),
        ({COSMOLOGY: GIVEN | {"mnu": 0.6, "omega_lambda": 0.608}}, "both omega_m and omega_lambda"),
        ({COSMOLOGY: GIVEN | {"mnu": 0.6, "s_8": 0.795}}, "both sigma_8 and S_8"),
        ({COSMOLOGY: BY_A_S | {"log1e10as": np.log(20.1)}}, "both A_s and log1e10as"),
        ({COSMOLOGY: GIVEN | {"omega_lambda": 0.59}}, "both omega_m and omega_lambda"),
        ({COSMOLOGY: GIVEN | {"hubble": 68.0}}, "both h0 and hubble"),
        ({COSMOLOGY: GIVEN | {"nrunrun": 0.02}}, "nrunrun = 0.02 is not covered"),
        ({COSMOLOGY: GIVEN | {"cs2_de": 0.0}}, "cs2_de = 0.0 is not covered"),
        ({COSMOLOGY: GIVEN | {"yhe": 0.4}}, "YHe = 0.4 is not covered"),
        ({COSMOLOGY: {"omega_m": 0.3}}, "lacks h0 or hubble"),
        ({COSMOLOGY: GIVEN, "halo_model_parameters": {"a": 3.0}}, "give logT_AGN"),
    ],
)
def test_what_it_would_ignore_is_refused(sections, cause):
    with pytest.raises(dgp.InputError, match=cause):
        module().execute(block_of(**sections))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"use_tabulated_w": True}, "use_tabulated_w = True is not covered"),
        ({"initial": "iso_CDM"}, "initial = iso_CDM is not covered"),
        ({"power_spectra": "delta_tot weyl"}, "not weyl"),
        ({"pivot_scalar": 0.0}, "pivot_scalar must be a positive number"),
        ({"z_max": 4.0}, "no option z_max"),
        ({"logt_agn": 8.0}, "no option logT_AGN"),
        ({"zmid": 1.0}, "a whole nz_mid"),
        ({"n_logz": 5, "zmax_logz": 2.0}, "zmax_logz > zmax_background"),
    ],
)
def test_options_that_it_cannot_follow_are_refused_at_the_start(options, cause):
    with pytest.raises(dgp.InputError, match=cause):
        module(**options)


@pytest.mark.parametrize(
    ("version", "heat", "said"),
    [
        ("mead2020_feedback", {"log_T_AGN": 8.2}, []),
        ("", {"log_T_AGN": 8.2}, ["logT_AGN adds baryonic feedback"]),
        ("mead2020", {}, ["does not use logT_AGN"]),
        ("takahashi", {}, ["does not use logT_AGN", "does not use halofit_version = takahashi"]),
    ],
)
def test_the_version_decides_on_the_feedback(version, heat, said, capsys):
    values = GIVEN | {"num_massive_neutrinos": 3}
    block = block_of(cosmological_parameters=values, halo_model_parameters={"logt_agn": 8.2})
    assert module(halofit_version=version).execute(block) == 0
    assert_written(lambda *key: block[key], MEANT | heat)
    lines = capsys.readouterr().err.splitlines()
    assert all(words in line for words, line in zip(said, lines, strict=True))


@pytest.mark.parametrize("name", ["sigma8_input", "sigma_8_input"])
def test_the_spectrum_is_rescaled_from_any_a_s_to_an_input_sigma_8(name, capsys):
    block = block_of(cosmological_parameters=BY_A_S | {name: 0.7})
    assert module().execute(block) == 0
    assert f"does not use A_s: it disagrees with {name}" in capsys.readouterr().err
    plain = block_of(cosmological_parameters=BY_A_S)
    assert module().execute(plain) == 0
    factor = (0.7 / plain[COSMOLOGY, "sigma_8"]) ** 2
    assert abs(factor - 1) > 0.1
    for key in (("matter_power_lin", "p_k"), (COSMOLOGY, "a_s")):
        np.testing.assert_allclose(block[key], factor * plain[key], rtol=1e-6)


def test_what_other_modules_derive_without_the_neutrinos_is_corrected(capsys):
    """KiDS's S_8 omits them. So does an older `consistency`, which does not read mnu."""
    cold, neutrinos = 0.1024 / 0.49, 0.6 / 93.14 / 0.49
    values = BY_A_S | dict(mnu=0.6, sigma_8_input=0.7, s_8_input=0.7 * (cold / 0.3) ** 0.5)
    del values["a_s"]
    assert module().execute(block_of(cosmological_parameters=values)) == 0
    assert capsys.readouterr().err == ""
    values |= dict(omnuh2=0.0, omega_nu=0, omega_m=cold, omega_lambda=1 - cold)
    block = block_of(cosmological_parameters=values)
    assert module().execute(block) == 0
    assert "does not use omnuh2" in capsys.readouterr().err
    assert block[COSMOLOGY, "omega_m"] == pytest.approx(cold + neutrinos)
    assert block[COSMOLOGY, "omega_lambda"] == pytest.approx(1 - cold - neutrinos)
    assert isinstance(block[COSMOLOGY, "omega_nu"], int)  # CosmoSIS cannot change a type.


@pytest.mark.parametrize(
    ("change", "ending"),
    [({"ombh2": 0.06}, "[0.009, 0.058]"), ({"h0": 70.0}, "h is H0 / 100 = 0.7")],
)
def test_a_rejected_point_gets_no_guess_about_omegas(change, ending, capsys):
    assert module().execute(block_of(cosmological_parameters=BY_A_S | change)) == 1
    assert capsys.readouterr().err.strip().endswith(ending)


def test_feedback_needs_its_temperature():
    with pytest.raises(dgp.InputError, match="lacks logT_AGN"):
        module(halofit_version="mead2020_feedback").execute(block_of(**{COSMOLOGY: GIVEN}))


def test_values_that_do_nothing_are_named_once(capsys):
    theory = module(neutrino_hierarchy="normal", kmax_extrapolate=500.0)
    values = GIVEN | {"w1": 0.1, "omnuh2": 0.004, "num_massive_neutrinos": 3}
    for _ in range(2):
        block = block_of(cosmological_parameters=values, halo_model_parameters={"log_t": 8.0})
        block["redshift_as_parameter", "z"] = 0.5
        assert theory.execute(block) == 0
    said = capsys.readouterr().err
    assert said.count("use redshift_as_parameter:") == 1
    for words in ("use w1, log_t:", "use omnuh2:", "neutrino_hierarchy", "use kmax_extrapolate:"):
        assert said.count(words) == 1


def test_a_surveys_camb_section_and_values_run_in_silence_after_consistency(capsys):
    options = dict(emulator="hmcode", file="module.py", mode="power", lmax=2500, feedback=3)
    options |= dict(accuracyboost=1.1, do_tensors=True, nonlinear="pk", use_ppf_w=True, kmin=1e-4)
    options |= dict(halofit_version="mead2020", neutrino_hierarchy="degenerate", kmax=50.0)
    options |= dict(zmid=1.0, nz_mid=4, zmax=3.0, nz=7, nz_background=4, n_logz=3, zmax_logz=300.0)
    options |= dict(power_spectra="delta_tot delta_nonu", use_tabulated_w=False)
    shared = {"2pt_file": "data.fits"}
    theory = cosmosis_module.setup(
        block_of(module_options=options | shared, _cosmosis_default_section=shared)
    )
    omnuh2 = 0.1 * (3.046 / 3) ** 0.75 / 94.064
    values = GIVEN | dict(num_massive_neutrinos=3, nnu=3.046, tau=0.07, yhe=0.2454, tcmb=2.7255)
    values |= dict(hubble=70.0, ommh2=0.196, ombh2=0.0245, omch2=0.1715 - omnuh2, omnuh2=omnuh2)
    values |= dict(omega_nu=omnuh2 / 0.49, omega_c=0.35 - omnuh2 / 0.49, baryon_fraction=0.125)
    values |= dict(omega_k=0.0, omega_lambda=0.6, s_8=0.7 * (0.4 / 0.3) ** 0.5)
    block = block_of(cosmological_parameters=values | {"consistency_module_was_used": True})
    assert theory.execute(block) == 0
    assert capsys.readouterr().err == ""
    k, z, power = (block["cdm_baryon_power_nl", name] for name in ("k_h", "z", "p_k"))
    assert z.tolist() == [0.0, 0.25, 0.5, 0.75, 1.0, 2.0, 3.0]
    assert block["distances", "z"] == pytest.approx([0, 1, 2, 3, 30, 300])
    expected = THEORY(MEANT, k[1:-1], z, kind="cb", h_units=True)
    np.testing.assert_allclose(power[:, 1:-1], expected, rtol=1e-4)


def test_the_pivot_is_cambs_whichever_amplitude_is_given():
    camb = pytest.importorskip("camb", reason="needs the camb extra")
    shared = dict(ombh2=0.0224, omch2=0.12, mnu=0.0)
    primordial = dict(As=2.4e-9, ns=0.93, pivot_scalar=0.002)
    results = camb.get_results(
        camb.set_params(H0=68.0, **shared, **primordial, redshifts=[0], kmax=2.0, WantCls=False)
    )
    theory, sigma_8 = module(pivot_scalar=0.002), results.get_sigma8_0()
    amplitudes = dict(a_s=2.4e-9, a_s_1e9=2.4, log1e10as=np.log(24.0), sigma_8=sigma_8)
    for name, amplitude in amplitudes.items():
        block = block_of(
            cosmological_parameters=shared | {"h0": 0.68, "n_s": 0.93, name: amplitude}
        )
        assert theory.execute(block) == 0
        k, power = (block["matter_power_lin", name][..., 100:300] for name in ("k_h", "p_k"))
        expected = results.get_matter_power_interpolator(nonlinear=False).P(0.0, k)
        np.testing.assert_allclose(power[0], expected, rtol=5e-3)
        assert block[COSMOLOGY, "a_s"] == pytest.approx(2.4e-9, rel=3e-3, abs=0)
        assert block[COSMOLOGY, "sigma_8"] == pytest.approx(sigma_8, rel=2e-3)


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


@pytest.mark.parametrize(
    ("name", "value"),
    [("nk", 500.0), ("nk", 1), ("zmax", 11)]
    + [(name, "1d2") for name in ("kmax", "kmax_extrapolate", "zmin", "zmid", "zmax_background")],
)
def test_a_bad_number_among_the_options_is_refused_by_name(name, value):
    with pytest.raises(dgp.InputError, match=f"the option.* {name}"):
        module(**{name: value})


@pytest.mark.parametrize("name", ["logT_AGN", "consensus_1"])
def test_a_value_among_the_ini_files_defaults_is_reported(capsys, name):
    shared = {name.lower(): 7.8, "zmax_lens": "high"}
    options = {"emulator": "hmcode", "nz": 9} | shared
    cosmosis_module.setup(block_of(module_options=options, _cosmosis_default_section=shared))
    assert f"does not use {name}: give it in the values file" in capsys.readouterr().err


def test_an_infinite_kmax_is_only_reported(capsys):
    module(kmax=np.inf)
    assert "does not use kmax" in capsys.readouterr().err


def test_the_hierarchys_name_has_no_case():
    block = block_of(cosmological_parameters=GIVEN)
    assert module(neutrino_hierarchy="Degenerate").execute(block) == 0
    assert_written(lambda *key: block[key], MEANT, species=1)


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


@pytest.mark.parametrize("species", [1, 3])
def test_it_writes_the_camb_modules_distances_and_growth(camb, species):
    block = block_of(cosmological_parameters=BY_A_S | {"num_massive_neutrinos": species})
    assert module(nz=4, zmax=1.5, zmax_background=12.0, nz_background=7).execute(block) == 0
    z, distant = block["growth_parameters", "z"], block["distances", "z"][1:]
    assert z.tolist() == [0, 0.5, 1, 1.5, 2, 4, 6, 8, 10]
    given = dict(H0=70, ombh2=0.0224, omch2=0.08, ns=0.96, As=2e-9, WantCls=False)
    given = camb.set_params(**given, num_massive_neutrinos=species, redshifts=z[::-1], kmax=2.0)
    results = camb.get_results(given)
    derived = results.get_derived_params()
    wanted = {name: derived[name] for name in ("rdrag", "rstar", "zdrag", "zstar", "thetastar")}
    wanted |= {"rs_zdrag": derived["rdrag"], "dastar": derived["DAstar"]}
    wanted["chistar"] = results.conformal_time(0) - results.tau_maxvis
    assert {name: block["distances", name] for name in wanted} == pytest.approx(wanted, rel=6e-5)
    rs_dv, _, _, f_ap = results.get_BAO(distant, given).T
    found = [block["distances", name][1:] for name in ("rs_dv", "f_ap", "d_v")]
    np.testing.assert_allclose(found, [rs_dv, f_ap, derived["rdrag"] / rs_dv], rtol=5e-5)
    found = [block["growth_parameters", name][1:] for name in ("rs_dv", "h", "da", "f_ap")]
    np.testing.assert_allclose(found, results.get_BAO(z[1:], given).T, rtol=5e-5)
    sigma_8, f_sigma_8 = results.get_sigma8()[::-1], results.get_fsigma8()[::-1]
    found = [block["growth_parameters", name] for name in ("sigma_8", "fsigma_8", "f_z")]
    np.testing.assert_allclose(found, [sigma_8, f_sigma_8, f_sigma_8 / sigma_8], rtol=3e-3)
    sigma_12 = results.get_sigmaR(12.0, z_indices=-1, hubble_units=False)
    found = [block[COSMOLOGY, name] for name in ("sigma_8", "sigma_12")]
    assert found == pytest.approx([sigma_8[0], sigma_12], rel=1e-3)


@pytest.mark.parametrize(("helium", "is_said"), [(0.21, True), (0.245341, False)])
def test_another_helium_than_the_sound_horizons_is_named(capsys, helium, is_said):
    assert module().execute(block_of(cosmological_parameters=BY_A_S | {"yhe": helium})) == 0
    assert ("does not use YHe" in capsys.readouterr().err) == is_said


def test_a_point_beyond_the_sound_horizons_range_keeps_its_spectra(monkeypatch, capsys):
    narrow = structure.RECOMBINATION.with_bounds({"omega_b": (0.01, 0.02)})
    monkeypatch.setattr(structure, "RECOMBINATION", narrow)
    block = block_of(cosmological_parameters=BY_A_S)
    assert module().execute(block) == 0
    assert not block.has_value("distances", "rs_zdrag")
    assert block.has_value("matter_power_nl", "p_k")
    assert "of the sound horizon, so that is not written" in capsys.readouterr().err
