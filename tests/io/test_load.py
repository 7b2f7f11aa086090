"""`load_emulator`, and suites in TOML that have cheaper sources."""

import errno
import socket
import subprocess
import sys

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import dgpfco_jax as dgp
from dgpfco_jax import cli
from dgpfco_jax.fitting import fit as fitting
from dgpfco_jax.io import download, load
from dgpfco_jax.io.download import SUITES
from dgpfco_jax.io.load import power_emulator

K = np.geomspace(0.05, 2.0, 40)
DESCRIPTION = """
transform = "power"
units = "h/Mpc"
[design]
file = "costly.csv"
held_out = ["costly4"]
[[source]]
name = "large"
files = "{name}.txt"
[[source]]
name = "small"
files = "{name}.txt"
cheaper = true
design = "cheap.csv"
"""


def truth(tilt, h):
    return 300 * h * K**-tilt * (1 + 0.1 * np.sin(20 * tilt) * np.log(K))


@pytest.fixture
def suite(tmp_path, monkeypatch):
    monkeypatch.setenv("DGPFCO_CACHE", str(tmp_path / "cache"))
    folder = tmp_path / "suite"
    folder.mkdir()
    for level, count, loss in (("costly", 5, 0.0), ("cheap", 30, 0.2)):
        points = qmc.scale(qmc.Halton(2, rng=count).random(count), [1.0, 0.6], [1.3, 0.8])
        design = pd.DataFrame(points, [f"{level}{i}" for i in range(count)], ["tilt", "h"])
        design.to_csv(folder / f"{level}.csv", index_label="name")
        for name, row in design.iterrows():
            np.savetxt(folder / f"{name}.txt", np.c_[K, truth(*row) * np.exp(-loss * K)])
    (folder / "suite.toml").write_text(DESCRIPTION)
    return folder


def error(emulator):
    return np.abs(emulator([1.12, 0.7], K, h_units=True) / truth(1.12, 0.7) - 1).max()


def test_it_trains_once_and_again_only_when_a_file_changes(suite, monkeypatch):
    calls, trained = [], load.trained
    monkeypatch.setattr(load, "trained", lambda *a, **k: calls.append(1) or trained(*a, **k))
    first = dgp.load_emulator(suite)
    assert error(first) < 0.005
    assert dgp.load_emulator(str(suite)) == first
    assert len(calls) == 1
    np.savetxt(suite / "costly0.txt", np.loadtxt(suite / "costly0.txt") * [1, 1.01])
    assert dgp.load_emulator(suite) != first
    (kept,) = (suite.parent / "cache").rglob("emulator.nc")
    kept.write_bytes(b"damaged")
    assert error(dgp.load_emulator(suite)) < 0.02
    assert len(calls) == 3


def test_it_resumes_after_an_interruption_and_works_without_a_cache(suite, monkeypatch):
    def interrupted(*arguments, **options):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(load, "trained", interrupted)
        with pytest.raises(KeyboardInterrupt):
            dgp.load_emulator(suite)
    assert len(list((suite.parent / "cache").rglob("*.npz"))) == 5
    with monkeypatch.context() as patch:
        patch.setattr(fitting.Checkpoint, "save", interrupted)  # No curve is fitted again.
        resumed = dgp.load_emulator(suite)
    assert not list((suite.parent / "cache").rglob("*.npz"))
    monkeypatch.setenv("DGPFCO_CACHE", "")
    assert error(dgp.load_emulator(suite)) == pytest.approx(error(resumed))


def test_hmcode_is_the_packages_theory_unless_it_is_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert eqx.tree_equal(dgp.load_emulator("hmcode"), dgp.cosmology.camb_emulator())
    (tmp_path / "hmcode").mkdir()  # Such as a chain's output.
    assert power_emulator("hmcode").names == dgp.cosmology.camb_emulator().names
    (tmp_path / "hmcode").rmdir()
    rate = np.linspace(1.0, 2.0, 6)
    dgp.save(dgp.Emulator.fit({"rate": rate}, np.outer(rate, [1.0, 2.0, 4.0])), "hmcode")
    assert dgp.load_emulator("hmcode").names == ("rate",)
    with pytest.raises(dgp.InputError, match="not an emulator of power spectra"):
        power_emulator("hmcode")


def test_a_public_suite_is_fetched_once(suite, monkeypatch):
    fetched = []
    monkeypatch.delenv("DGPFCO_DATA", raising=False)
    monkeypatch.setattr(download, "download", lambda *a: fetched.append(a[::2]) or suite)
    for _ in range(2):
        assert error(dgp.load_emulator("mf-box", base_url="http://127.0.0.1:1")) < 0.005
    assert fetched == [("mf-box", "http://127.0.0.1:1")]
    with pytest.raises(dgp.InputError, match=f"names hmcode, goku, consensus, {', '.join(SUITES)}"):
        dgp.load_emulator("mira_titan")


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_keeps_the_emulator(suite, monkeypatch, capsys, code):
    def refuse(*arguments):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    assert error(dgp.load_emulator(suite)) < 0.005
    assert "cannot be locked" in capsys.readouterr().err
    assert len(list((suite.parent / "cache").rglob("emulator.nc"))) == 1


@pytest.mark.slow
def test_the_processes_of_a_distributed_run_may_all_call_it(suite):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
import sys, jax, dgpfco_jax as dgp
jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
jax.devices()
print(dgp.load_emulator(sys.argv[1])([1.12, 0.7], 0.5, h_units=True))
"""
    line = [sys.executable, "-c", code, suite, address]
    children = [subprocess.Popen([*line, rank], stdout=subprocess.PIPE) for rank in "01"]
    try:
        printed = [float(child.communicate(timeout=300)[0].split()[-1]) for child in children]
    finally:
        for child in children:
            child.kill()
    assert printed == pytest.approx([np.interp(0.5, K, truth(1.12, 0.7))] * 2, rel=0.01)


@pytest.mark.slow
def test_two_processes_may_call_it_at_once(suite):
    code = "import sys, dgpfco_jax as dgp; print(dgp.load_emulator(sys.argv[1])([1.12, 0.7], 0.5))"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    children = [subprocess.Popen([sys.executable, "-c", code, suite], **options) for _ in range(2)]
    printed, said = zip(*(child.communicate(timeout=300) for child in children), strict=True)
    assert [child.returncode for child in children] == [0, 0]
    assert printed[0] == printed[1]
    assert sum("fitting" in words for words in said) == 1


@pytest.mark.slow
def test_run_does_the_rest(suite, tmp_path):
    assert cli.main(["run", str(suite), "--out", str(tmp_path / "out")]) == 0
    assert error(dgp.load(tmp_path / "out/emulator.nc")) < 0.005
    assert "builds on cheaper runs: small" in (tmp_path / "out/report.html").read_text()
    for name in ("cross_validation", "held_out"):
        table = pd.read_csv(tmp_path / f"out/{name}_by_k.csv")
        np.testing.assert_allclose(table["k [h/Mpc]"], K)
        assert table.mse.mean() < 0.003**2


@pytest.mark.slow
def test_a_cheaper_source_of_replicates_is_fitted_first(suite):
    random = np.random.default_rng(0)
    for file in suite.glob("cheap*.txt"):
        k, power = np.loadtxt(file).T
        np.savetxt(file, np.c_[k, power[:, None] * random.normal(1, 0.01, (k.size, 4))])
    assert error(dgp.load_emulator(suite)) < 0.02


def test_load_suite_says_that_it_leaves_the_cheaper_sources_out(suite):
    with pytest.warns(dgp.FitWarning, match="its costly runs alone"):
        assert len(dgp.load_suite(suite)) == 5


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("cheaper = true\n", "", "only a source with cheaper = true"),
        ('name = "large"', 'name = "large"\ncheaper = true', "every source is cheaper"),
        ("cheaper = true", "cheaper = true\nbiased = true", "bias is always learnt"),
        ('"cheap.csv"', '{file = "cheap.csv", parameters = ["h"]}', "small.*parameters are h"),
        ('units = "h/Mpc"', 'units = "h/Mpc"\ntheory = true', "theory needs omega_b"),
    ],
)
def test_a_bad_description_is_named(suite, old, new, cause):
    (suite / "suite.toml").write_text(DESCRIPTION.replace(old, new))
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_emulator(suite)
