import os
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import M000, TRUTH, X, command, python, replicates, write_curves

import dgpfco_jax as dgp
from dgpfco_jax import cli


def run(*arguments):
    return cli.main(list(map(str, arguments)))


def test_help_imports_nothing_slow():
    code = """
import contextlib, sys
from dgpfco_jax import cli
with contextlib.suppress(SystemExit):
    cli.main(["fit", "--help"])
print(bool({"jax", "numpy", "requests"} & set(sys.modules)))
"""
    assert python(code).split()[-1] == "False"


@pytest.mark.slow
def test_predicting_imports_only_what_it_needs():
    loaded = python("import sys, dgpfco_jax.cli.commands; print(*sys.modules)").split()
    unwanted = ["_build", "calibration.calibrate", "cli.devices", "fitting.fit", "plots"]
    assert {"requests", *(f"dgpfco_jax.{name}" for name in unwanted)} & set(loaded) == set()


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    (tmp_path / "fit_z1.nc").write_text("of another run")
    assert run("demo", "--out", tmp_path, "--train", 18, "--test", 2) == 0
    printed, report = capsys.readouterr().out, (tmp_path / "report.html").read_text()
    error, covered = re.search(r"truth: RMS error (\S+) dex, 95% coverage (\S+)%", printed).groups()
    assert float(error) < 0.002
    assert float(covered) > 88
    assert float(error) < float(re.search(r"mean of the runs has (\S+) dex", printed)[1])
    assert report.count("P_cb") == 1
    assert "synthetic" in printed
    assert str(tmp_path) in printed.splitlines()[-1]
    assert "from an earlier run: fit_z1.nc." in printed
    assert "All 20 fits converged" in report
    tested = pd.read_csv(tmp_path / "held_out_by_curve.csv").set_index("curve").mse
    percent, worst = re.findall(r"the RMS error is (\S+)% of P.*? are (\w+)", report)[-1]
    assert float(percent) == pytest.approx(100 * np.log(10) * tested.mean() ** 0.5, rel=0.1)
    assert worst == tested.idxmax()
    assert report.count("src=") == report.count('src="data:image/png') > 10
    assert len(pd.read_csv(tmp_path / "predictions.csv")) == 2 * 351
    assert len(pd.read_csv(tmp_path / "cross_validation_by_curve.csv")) == 18

    table = tmp_path / "fitted.csv"
    assert run("fit", tmp_path / "suite", "--out", tmp_path / "again.nc", "--csv", table) == 0
    fitted, truth = pd.read_csv(table), pd.read_csv(tmp_path / "suite/truth_z0.csv")
    found = fitted.query("curve == 'M002'")[["k", "power"]]
    np.testing.assert_allclose(found, truth[["k", "M002"]], rtol=0.04)


@pytest.mark.slow
def test_a_run_whose_training_is_refused_still_reports(tmp_path, capsys):
    curves = write_curves(tmp_path / "curves.csv", replicates(4))
    curves.write_text(
        curves.read_text()
        + "".join(f"far,{r},{9 + i},{i * i + r * i % 3}\n" for r in range(3) for i in range(5))
    )
    (tmp_path / "design.csv").write_text("name,size\nc0,0\nc1,1\nc2,2\nc3,3\nfar,4\n")
    assert run("run", curves, "--design", tmp_path / "design.csv", "--out", tmp_path) == 2
    assert "no range of x in common" in capsys.readouterr().err
    assert "The emulator was not finished" in (tmp_path / "report.html").read_text()
    assert len(dgp.load(tmp_path / "fit.nc")) == 5


@pytest.mark.slow
def test_train_validate_and_predict_spectra(tmp_path, spectra, power, capsys):
    fits, emulator = [tmp_path / f"{i}.nc" for i in range(3)], tmp_path / "emulator.nc"
    for result, file in zip(spectra, fits, strict=True):
        dgp.save(result, file)
    assert run("train", *fits[::-1], "--out", emulator) == 0
    table, xstar, out = tmp_path / "params.csv", tmp_path / "xstar.dat", tmp_path / "out.csv"
    frame = pd.DataFrame([{**M000, "z": 0.0}, {**M000, "h": 0.6, "z": 0.7}])
    frame.iloc[:, ::-1].rename(columns=str.upper).to_csv(table, index=False)
    np.savetxt(xstar, frame)
    expected = np.array(power.predict(frame.drop(columns="z"), z=frame.z)).reshape(2, -1)
    for params in (table, xstar):
        assert run("predict", emulator, params, "--out", out) == 0
        found = pd.read_csv(out)
        assert list(found) == ["row", "z", "k", "power", "sd_dex"]
        np.testing.assert_allclose(found[["power", "sd_dex"]].T, expected, rtol=1e-6)
    assert "P_cb" in capsys.readouterr().out
    assert run("predict", emulator, xstar, "--out", out, "--h-units") == 0
    last = pd.read_csv(out).iloc[-1]
    assert (last.k, last.power) == pytest.approx((5 / 0.6, expected[0, -1] * 0.6**3))

    frame.assign(h=[0.7, 70.0]).to_csv(table, index=False)
    assert run("predict", emulator, table, "--out", out) == 2
    assert "params.csv, line 3: h = 70" in capsys.readouterr().err
    assert run("train", fits[1], "--out", fits[0]) == 2
    assert "holds a saved fit" in capsys.readouterr().err
    assert run("cross-validate", fits[0], "--out", tmp_path, "--folds", 2) == 0
    assert pd.read_csv(tmp_path / "cross_validation_by_k.csv").k.iloc[-1] == pytest.approx(5.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("default:.*extrapolated")
def test_run_on_a_csv_whose_names_stay_text(tmp_path, capsys):
    size, name = np.linspace(1.0, 2.0, 6), "=<script>$x^$"
    curves = write_curves(
        tmp_path / "curves.csv", replicates(6) + (size[:, None, None] - 1) * TRUTH
    )
    design = pd.DataFrame({"name": [name, *(f"c{i}" for i in range(1, 6))], "size": size})
    curves.write_text(curves.read_text().replace("c0,", f"{name},"))
    design.to_csv(tmp_path / "design.csv", index=False)
    assert run("run", curves, "--design", tmp_path / "design.csv", "--out", tmp_path) == 0
    report = (tmp_path / "report.html").read_text()
    assert "<script>" not in report
    assert "&lt;script&gt;" in report
    assert f"'{name}" in (tmp_path / "cross_validation_by_curve.csv").read_text()
    (tmp_path / "new.csv").write_text("size\n1.5\n")
    assert (
        run("predict", tmp_path / "emulator.nc", tmp_path / "new.csv", "--out", tmp_path / "p") == 0
    )
    found = pd.read_csv(tmp_path / "p")
    np.testing.assert_allclose(found.x, X)
    np.testing.assert_allclose(found["mean"], 1.5 * TRUTH, atol=0.1)
    (tmp_path / "new.csv").write_text("size\n1.5\n5\n")
    run("predict", tmp_path / "emulator.nc", tmp_path / "new.csv", "--out", tmp_path / "p")
    assert "line 3: size is outside the design's range [1, 2]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit missing.csv --out fit.nc", "missing.csv: no such file"),
        ("fit curves.csv --out curves.csv/fit.nc", "a file is in the way"),
        ("fit curves.csv --out .", "it is a folder"),
        ("fit curves.csv --out curves.csv", "also an input"),
        ("fit curves.csv --out fit.nc --csv fit.nc", "the same file"),
        ("fit curves.csv --out fit.nc --seed -1", "seed must be"),
        ("fit . --out fit.nc", "neither suite.toml"),
        ("run curves.csv --out curves.csv", "a file is in the way"),
        ("train curves.csv --out emulator.nc", "not a netCDF file"),
    ],
)
def test_bad_input_stops_before_the_work(tmp_path, monkeypatch, capsys, line, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr("dgpfco_jax.fitting.fit._sample")
    before = write_curves(tmp_path / "curves.csv", replicates(1)).read_text()
    assert run(*line.split()) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "curves.csv").read_text() == before
    assert os.listdir(tmp_path) == ["curves.csv"]


@pytest.mark.slow
def test_a_second_process_compiles_from_the_cache(tmp_path):
    curves = write_curves(tmp_path / "curves.csv", replicates(1))
    kept = []
    for hashing in "12":
        environment = {
            **os.environ,
            "DGPFCO_CACHE": str(tmp_path / "cache"),
            "PYTHONHASHSEED": hashing,
        }
        subprocess.run(
            command("fit", curves, "--out", tmp_path / "fit.nc"), env=environment, check=True
        )
        kept.append(sorted(path.name for path in tmp_path.glob("cache/jax*/jit_advance*-cache")))
    assert len(kept[0]) == 1
    assert kept[1] == kept[0]
