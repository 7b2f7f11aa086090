"""Suites as the codes write them: their file names, designs, columns and artefacts."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import to_power
from dgpfco_jax.io.suites import codes

CASES = Path(__file__).parent / "cases"
K = np.linspace(0.05, 1.0, 20)
P, MODES = 300.0 / K, np.round(4e4 * K**2)


def case(folder, name, old="", new="", more=""):
    shutil.copytree(CASES / name, folder, dirs_exist_ok=True)
    file = folder / "suite.toml"
    file.write_text(file.read_text().replace(old, new) + more)
    return folder


def describe(folder, source, design="", top="", rows="name,h\na,0.5\n"):
    (folder / "design.csv").write_text(rows)
    (folder / "suite.toml").write_text(
        f'transform = "power"\nunits = "1/Mpc"\n{top}\n'
        f'[design]\nfile = "design.csv"\n{design}\n[[source]]\n{source}\n'
    )
    return folder


def save(file, *columns):
    np.savetxt(file, np.column_stack([K, *columns]))


def power(suite, name="a"):
    (source,) = suite[name]
    return to_power(source.x, source.values)[1][:, source.inside]


def test_swift(tmp_path):
    with pytest.raises(dgp.InputError, match=r"'P_noise' does not look like.*file's format"):
        dgp.load_suite(CASES / "swift_layout")
    folder = case(tmp_path, "swift_layout", 'x = "k"', 'format = "swift"')
    assert power(dgp.load_suite(folder))[:, 0] == pytest.approx([18896.6128])
    text = (folder / "a.txt").read_text()
    (folder / "a.txt").write_text("# Matter power spectrum\n" + text)
    assert power(dgp.load_suite(folder))[:, 0] == pytest.approx([18896.6128])
    for title in ("electron pressure power spectrum", "Matter-gas cross-spectrum"):
        (folder / "a.txt").write_text(f"# {title}\n{text}")
        with pytest.raises(dgp.InputError, match=f"{title}', which is not of all matter"):
            dgp.load_suite(folder)
    (folder / "a.txt").write_text("# Unit = 1.000000e+03 Mpc**-1\n" + text)
    with pytest.raises(dgp.InputError, match="unit of length is not the Mpc"):
        dgp.load_suite(folder)
    (folder / "a.txt").write_text(text.replace("1.00000000 ", "0.50000000 "))
    with pytest.raises(dgp.InputError, match=r"line 3: .*but the suite has z = 1"):
        dgp.load_suite(folder)


def test_constant_columns_without_names_are_refused(tmp_path):
    save(tmp_path / "a.txt", P, np.full(20, 12.5))
    with pytest.raises(dgp.InputError, match=r"column 3 would be averaged.*12\.5 throughout"):
        dgp.load_suite(describe(tmp_path, 'files = "{name}.txt"'))


@pytest.mark.parametrize(("transform", "x"), [("power", "k"), ("none", "x")])
def test_x_is_found_by_its_name(tmp_path, transform, x):
    np.savetxt(tmp_path / "a.txt", np.column_stack([P, K]), header=f"P {x}")
    file = describe(tmp_path, 'files = "{name}.txt"\ny = "P"') / "suite.toml"
    if transform == "none":
        file.write_text(file.read_text().split("\n", 2)[2])
    (source,) = dgp.load_suite(file)["a"]
    np.testing.assert_allclose(source.x, np.log10(K) if transform == "power" else K)


def test_a_wildcard_does_not_take_another_redshift(tmp_path):
    with pytest.raises(dgp.InputError, match=r"also matches a_z=0\.500\.dat.*\{z:\.3f\}"):
        dgp.load_suite(CASES / "redshift_glob")
    assert power(dgp.load_suite(CASES / "redshift_glob", 0.5))[:, 0] == pytest.approx([48000])
    folder = case(tmp_path, "redshift_glob", "{z}*", "{z:.3f}")
    assert power(dgp.load_suite(folder))[:, 0] == pytest.approx([80000])


@pytest.mark.parametrize(
    ("keys", "files"),
    [
        ('files = "{name}_z{label}_pk.dat"\nlabels = [2, 1]', ["a_z2_pk.dat", "a_z1_pk.dat"]),
        ('files = "{name}.pk.{label}"\nlabels = ["247", "fin"]', ["a.pk.247", "a.pk.fin"]),
        ('files = "{name}_{label:04d}.txt"\nlabels = [7, 12]', ["a_0007.txt", "a_0012.txt"]),
    ],
)
def test_labels_go_with_the_redshifts_in_their_order(tmp_path, keys, files):
    save(tmp_path / files[0], 0.4 * P)
    save(tmp_path / files[1], P)
    describe(tmp_path, keys, top="redshifts = [1.0, 0.0]")
    np.testing.assert_allclose(power(dgp.load_suite(tmp_path, 0)), [P])
    np.testing.assert_allclose(power(dgp.load_suite(tmp_path, 1)), [0.4 * P])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('files = "{name}_{label}*"\nlabels = [1, 10]', "a_10.txt at both z = 0 and z = 0.01"),
        ('files = "{name}_1{z:.0f}.txt"', "at both"),
        ('files = "{name}_{label}"\nlabels = [1]', "one for each of the redshifts"),
        ('files = "{name}_{label}"', "go together"),
        ('files = "{name}_{z:q}"', r"\{z:q\} cannot be filled"),
        ('files = "{name}_{z}"\nformat = "gadget"', "format 'gadget' is unknown.*swift"),
        ('files = "{name}_{z}"\nformat = "swift"\nshot_noise = 3', "subtracted its shot noise"),
        ('files = "{name}_{z}"\nshot_noise = -3', "cannot be -3"),
        ('files = "a.h5"\naxes = ["curve", "redshift"]', "x among them"),
    ],
)
def test_faults_are_named(tmp_path, keys, cause):
    save(tmp_path / "a_10.txt", P)
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_suite(describe(tmp_path, keys, top="redshifts = [0.0, 0.01]"))


def test_the_spectra_of_a_boltzmann_code_are_no_replicates(tmp_path):
    for kind, factor in {"pk": 1.0, "pk_cb": 1.0 + 0.02 * K, "pk_nl": 1.0 + 8.0 * K**2}.items():
        save(tmp_path / f"a_{kind}.dat", P * factor)
    with pytest.raises(dgp.InputError, match=r"3 groups.*a_pk_cb\.dat.*Narrow"):
        dgp.load_suite(describe(tmp_path, 'files = "{name}_pk*.dat"\nformat = "class"'))


def test_a_design_without_names():
    design = dgp.load_suite(CASES / "unnamed_design").design
    assert design.Omega_m.to_dict() == {"0": 0.21, "1": 0.30, "2": 0.39}


@pytest.mark.parametrize(
    ("rows", "keys", "expected"),
    [
        ("0.3 0.7\n0.4 0.6\n", 'columns = ["m", "h"]', {"0": [0.3, 0.7], "1": [0.4, 0.6]}),
        ("0,1\n0.3,0.7\n0.4,0.6\n0.2,1.0\n", 'columns = ["m", "h"]\nparameters = ["m"]',
         {"0": [0.3], "1": [0.4], "2": [0.2]}),
        ("2 0.7\n1 0.6\n", 'columns = ["id", "h"]', {"2": [0.7], "1": [0.6]}),
        ("m,h\n0.3,0.7\n0.4,0.6\n", "count_from = 1", {"1": [0.3, 0.7], "2": [0.4, 0.6]}),
        ("n,h\n2,0.7\n1,0.6\n", "name = false", {"0": [2, 0.7], "1": [1, 0.6]}),
        ("mass,h\n0.5,0.7\n1.5,0.6\n", "", {"0.5": [0.7], "1.5": [0.6]}),
    ],
)  # fmt: skip
def test_designs(tmp_path, rows, keys, expected):
    for name in ("0", "1", "2", "0.5", "1.5"):
        save(tmp_path / f"{name}.txt", P)
    design = dgp.load_suite(describe(tmp_path, 'files = "{name}.txt"', keys, rows=rows)).design
    assert design.T.to_dict("list") == expected


@pytest.mark.parametrize(
    ("rows", "keys", "cause"),
    [
        ("0.3 0.7\n0.4 0.6\n", "", "needs a header.*key columns"),
        ("0.3 0.7\n0.4 0.6\n", 'columns = ["h"]', "has 2 columns, but the key columns names 1"),
        ("m,h\n0.3,0.7\n", 'columns = ["h", "m"]', "another order"),
        ("m,h\n0.3,0.7\n0.4,0.6\n", "", "no column of names, so its rows are called 0, 1"),
        ("n,h\n64,0.7\n128,0.6\n", "", "names are taken from column 'n'"),
    ],
)
def test_faults_of_a_design_are_named(tmp_path, rows, keys, cause):
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_suite(describe(tmp_path, 'files = "{name}.txt"', keys, rows=rows))


def test_an_aliased_tail(tmp_path):
    cause = r"rises from k = 1\.8 h/Mpc.*End valid at 1\.6 or lower"
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_suite(CASES / "aliased_tail")
    valid = 'valid = [0, {}]\nvalid_units = "h/Mpc"'.format
    with pytest.warns(dgp.FitWarning, match=cause):
        dgp.load_suite(case(tmp_path, "aliased_tail", more=valid(2.5)))
    found = power(dgp.load_suite(case(tmp_path, "aliased_tail", more=valid(1.6))))
    np.testing.assert_allclose(found.mean(0) * 0.7**3, 800 / (0.025 * np.arange(1, 65)), rtol=0.02)


def test_the_count_of_modes_shows_the_nyquist_frequency(tmp_path):
    save(tmp_path / "a.txt", P, np.where(K < 0.62, MODES, np.round(3e4 * (1.01 - K))))
    with pytest.raises(dgp.InputError, match=r"modes falls from k = 0\.6 "):
        dgp.load_suite(describe(tmp_path, 'files = "{name}.txt"\nformat = "pylians"'))


def test_real_spectra_have_no_tail(data):
    for file in (data / "camb/pow64").glob("*/*.dat"):
        k, linear = np.loadtxt(file, unpack=True)
        for top in (0.07, 0.13, 0.3, np.inf):
            assert codes.find_tail(k[k < top], linear[k < top], None, np.inf) is None


def test_the_tails_of_real_hacc_files_are_found(data):
    for file in (data / "camb/pows/M001").glob("*/*/output/*"):
        k, measured, _, modes, _ = np.loadtxt(file, unpack=True)
        assert 2.0 < codes.find_tail(k, measured, modes, np.inf)[1] <= k[modes.argmax()]
        assert codes.find_tail(k, measured, modes, 2.0) is None


@pytest.mark.parametrize("keys", ["shot_noise = 200", "shot_noise_column = 3"])
def test_shot_noise_is_subtracted_and_still_counts_in_the_error(tmp_path, keys):
    save(tmp_path / "a.txt", P + 200, np.full(20, 200.0), MODES)
    suite = dgp.load_suite(
        describe(tmp_path, f'files = "{{name}}.txt"\nformat = "pylians"\n{keys}')
    )
    np.testing.assert_allclose(power(suite), [P])
    np.testing.assert_allclose(suite["a"][0].sd[0], (P + 200) / P / np.sqrt(MODES) / np.log(10))


def test_too_much_shot_noise_is_refused(tmp_path):
    save(tmp_path / "a.txt", P)
    with pytest.raises(dgp.InputError, match="less its shot noise, must be positive"):
        dgp.load_suite(describe(tmp_path, 'files = "{name}.txt"\nshot_noise = 400'))


def nbodykit(shape=(22,)):
    rows = [(np.nan, np.nan, 0), (0.0, 0.0, 1), *zip(K, P + 200, MODES, strict=True)]
    data = {
        "__dtype__": [["k", "<f8"], ["power", "<c16"], ["modes", "<i8"]],
        "__shape__": shape,
        "__data__": [[k, {"__complex__": [p, 0.0]}, int(n)] for k, p, n in rows],
    }
    return {"dims": ["k"], "data": data, "attrs": {"shotnoise": 200.0}}


@pytest.mark.parametrize("saved", [nbodykit(), {"power": nbodykit(), "poles": None, "attrs": {}}])
def test_nbodykit(tmp_path, saved):
    (tmp_path / "a.json").write_text(json.dumps(saved))
    keys = 'files = "{name}.json"\nformat = "nbodykit"\n'
    with pytest.warns(dgp.FitWarning, match="includes a shot noise of 200"):
        dgp.load_suite(describe(tmp_path, keys))
    kept = dgp.load_suite(describe(tmp_path, keys + "shot_noise = 0"))
    np.testing.assert_allclose(power(kept), [P + 200])
    np.testing.assert_allclose(kept["a"][0].sd[0], np.sqrt(2 / MODES) / np.log(10))
    less = dgp.load_suite(describe(tmp_path, keys + 'shot_noise_column = "shotnoise"'))
    np.testing.assert_allclose(power(less), [P])
    (tmp_path / "a.json").write_text(json.dumps(nbodykit((11, 2))))
    with pytest.raises(dgp.InputError, match="binned in k and mu"):
        dgp.load_suite(tmp_path)


def test_one_hdf5_file_may_hold_the_whole_suite(tmp_path):
    spectra = np.arange(1, 7).reshape(3, 2, 1) * P
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["params"] = [[0.3, 0.7], [0.4, 0.6], [0.5, 0.8]]
        file["kf"], file["stack"] = K, spectra.transpose(2, 0, 1)
        for (row, step), _ in np.ndenumerate(spectra[..., 0]):
            file[f"{row}/z{step}/k"], file[f"{row}/z{step}/P"] = K, spectra[row, step]
            file[f"{row}/z{step}/P"].attrs["units"] = "Mpc^3"
    text = (
        'transform = "power"\nredshifts = [1, 0]\n[design]\nfile = "all.h5"\ndataset = "params"\n'
        'columns = ["m", "h"]\n[[source]]\nfiles = "all.h5"\n'
    )
    stacked = 'x = "kf"\ny = "stack"\nunits = "1/Mpc"\naxes = '
    for keys in (
        stacked + '["x", "curve", "redshift"]',
        'dataset = "{name}/z{label}"\nlabels = [0, 1]',
    ):
        (tmp_path / "suite.toml").write_text(text + keys)
        suite = dgp.load_suite(tmp_path, 0)
        assert suite.design.h.tolist() == [0.7, 0.6, 0.8]
        np.testing.assert_allclose([power(suite, name)[0] for name in "012"], spectra[:, 1])
    (tmp_path / "suite.toml").write_text(text + stacked + '["x", "redshift", "curve"]')
    with pytest.raises(dgp.InputError, match="3 entries on its axis 'redshift'"):
        dgp.load_suite(tmp_path)


def test_named_arrays_are_not_taken_by_their_order(tmp_path):
    np.savez(tmp_path / "a.npz", k=K, modes=MODES, power=[P, P * (1 + 0.01 * np.cos(99 * K))])
    with pytest.raises(dgp.InputError, match="have names and no order"):
        dgp.load_suite(describe(tmp_path, 'files = "{name}.npz"\nformat = "pylians"'))
    suite = dgp.load_suite(describe(tmp_path, 'files = "{name}.npz"\ny = "power"'))
    np.testing.assert_allclose(power(suite), [P, P], rtol=0.011)


def test_the_header_that_pandas_writes_is_no_point():
    ((source,),) = dgp.load_suite(CASES / "numbered_header.csv").values()
    assert (source.values.shape, source.x[0]) == ((4, 12), 0.5)
