import numpy as np
import pytest

import dgpfco_jax as dgp
from dgpfco_jax.cli.run import write as write_synthetic
from dgpfco_jax.cosmology import from_power, mira_titan

H = {"a": 0.6, "b": 0.8}
K = np.geomspace(0.01, 1.0, 12)
P, MODES = 300.0 / K, np.arange(1.0, 13.0) ** 2 * 6
ERROR = P / np.sqrt(MODES)
HACC = "# k [h/Mpc]\tP_0(k) [(Mpc/h)^3]\t{}\t{}\tP_2(k)"
CLASS = """# Matter power spectrum P(k) at redshift z=0
# for k=0.01 to 1 h/Mpc,
# number of wavenumbers equal to 12
#    1:k (h/Mpc)              2:P (Mpc/h)^3"""
CODES = {
    "hacc, error first": ("hacc", HACC.format("ErrorBars", "nModes"), [ERROR, MODES, P], ""),
    "hacc, modes first": ("hacc", HACC.format("nModes", "ErrorBars"), [MODES, ERROR, P], ""),
    "hacc, bare": ("hacc", "", [MODES, ERROR], 'units = "h/Mpc"'),
    "camb": ("camb", "#           k/h    P", [], ""),
    "class": ("class", CLASS, [], ""),
    "pylians": ("pylians", "", [0.1 * P, 0.01 * P, MODES], 'units = "h/Mpc"'),
}


def write(folder, code="table", header="k,P", more=(), keys='units = "h/Mpc"', power=P, top=""):
    (folder / "design.csv").write_text("name,h\n" + "".join(f"{n},{h}\n" for n, h in H.items()))
    for name in H:
        columns = np.column_stack([K, power, *more])
        np.savetxt(folder / f"{name}.txt", columns, header=header.replace(",", " "), comments="")
    (folder / "suite.toml").write_text(
        f'transform = "power"\n{top}\n[design]\nfile = "design.csv"\n'
        f'[[source]]\nfiles = "{{name}}.txt"\nformat = "{code}"\n{keys}\n'
    )
    return folder


@pytest.mark.parametrize("case", CODES.values(), ids=CODES)
def test_codes_are_read_into_units_without_h(tmp_path, case):
    suite = dgp.load_suite(write(tmp_path, *case))
    for name, h in H.items():
        (source,) = suite[name]
        np.testing.assert_allclose([source.x, source.values[0]], from_power(K * h, P / h**3))
        if case[2]:
            np.testing.assert_allclose(source.sd[0], MODES**-0.5 / np.log(10))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keys": ""}, "a.txt: its header gives no units"),
        ({"code": "class", "header": CLASS, "keys": 'units = "1/Mpc"'}, "header says h/Mpc"),
        ({"code": "class", "header": CLASS, "top": "redshifts = [1.0]"}, "header says z = 0"),
        ({"code": "camb", "header": "", "more": [P]}, "transfer function"),
        ({"code": "hacc", "header": "", "more": [ERROR, ERROR]}, "column 3 or 4 is nModes"),
        ({"power": np.where(K > 0.9, -1, P)}, "a.txt, line 13: .*'-1.*power must be positive"),
        ({"keys": 'units = "1/Mpc"\nvalid = [0.01, 50]'}, "line 13.*truncated"),
        ({"keys": 'units = "h/Mpc"\nvalid = [0.01, 1]'}, "say what valid is in"),
        ({"keys": 'unit = "h/Mpc"'}, "unknown key 'unit'; did you mean 'units'"),
        ({"code": "camb", "header": "# P k"}, "first column is 'P'"),
        ({"header": "k,P,err", "more": [ERROR]}, "'err' does not look like.*sd_column"),
        (
            {"header": "k,P,P_err", "more": [ERROR], "keys": 'y = "P*"\nunits = "h/Mpc"'},
            "'P_err' does not look like a replicate",
        ),
        ({"keys": "exact = 1"}, "exact must be a bool"),
        ({"keys": "exact = "}, "not valid TOML"),
    ],
)
def test_faults_are_named(tmp_path, options, cause):
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_suite(write(tmp_path, **options))


def test_a_description_from_windows_keeps_its_letters(tmp_path):
    file = write(tmp_path, top='spectrum = "Pé"') / "suite.toml"
    file.write_bytes(file.read_text().encode("cp1252"))
    assert dgp.load_suite(tmp_path).attrs["spectrum"] == "Pé"


def test_bad_power_outside_the_valid_range_is_no_fault(tmp_path):
    keys = 'units = "h/Mpc"\nvalid = [0.0, 0.5]\nvalid_units = "h/Mpc"'
    suite = dgp.load_suite(write(tmp_path, keys=keys, power=np.where(K > 0.9, -1, P)))
    assert suite["b"][0].inside.tolist() == (K < 0.5).tolist()


@pytest.mark.parametrize(
    ("row", "cause"),
    [("c", "no file matches.*for c"), ("*", "no file matches"), ("../a", "part of a file name")],
)
def test_names_are_neither_patterns_nor_paths(tmp_path, row, cause):
    with (write(tmp_path) / "design.csv").open("a") as design:
        design.write(f"{row},0.7\n")
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_suite(tmp_path)


def test_the_demos_files_read_back_as_its_suite(tmp_path):
    made = mira_titan.simulate(3, 1, (0.0, 0.5), seed=2)
    read, suite = dgp.load_suite(write_synthetic(made, tmp_path), 0.5), made.suite(0.5)
    assert (read.held_out, read.attrs) == (suite.held_out, suite.attrs)
    np.testing.assert_allclose(read.design, suite.design)
    for name in suite:
        for ours, theirs in zip(read[name], suite[name], strict=True):
            assert repr(ours).split("valid")[0] == repr(theirs).split("valid")[0]
            np.testing.assert_array_equal(ours.inside, theirs.inside)
            np.testing.assert_allclose(ours.values, theirs.values, atol=1e-12)
    with pytest.raises(dgp.InputError, match=r"no data at z = 2; there are at 0, 0\.5"):
        dgp.load_suite(tmp_path, 2.0)


def test_a_logarithm_is_named_in_the_labels(tmp_path):
    file = write(tmp_path, keys="", top='y_label = "flux"') / "suite.toml"
    file.write_text(file.read_text().replace('"power"', '"loglog"'))
    suite = dgp.load_suite(tmp_path)
    assert (suite.attrs["x_label"], suite.attrs["y_label"]) == ("log10 x", "log10 flux")
    np.testing.assert_allclose([suite["a"][0].x, *suite["a"][0].values], np.log10([K, P]))


def test_a_pattern_takes_every_column_even_if_one_is_its_stem(tmp_path):
    folder = write(tmp_path, header="k,P,P2", more=[2 * P], keys='y = "P*"\nunits = "1/Mpc"')
    with pytest.warns(dgp.FitWarning, match="column 'P' of .*column 'P2' of "):
        (source,) = dgp.load_suite(folder)["a"]
    np.testing.assert_allclose(source.values, from_power(K, [P, 2 * P])[1])
