import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import M000, X

import dgpfco_jax as dgp

RELEASED = Path(__file__).parent / "released"


@pytest.fixture
def saved(batch, tmp_path):
    dgp.save(batch, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_fit_comes_back_whole(batch, saved):
    loaded = dgp.load(saved)
    assert (repr(loaded), loaded.settings) == (repr(batch), batch.settings)
    for ask in (lambda r: r.predict([0.3, 0.77]), lambda r: r.draws(2), lambda r: r.predict_runs()):
        np.testing.assert_array_equal(ask(loaded), ask(batch))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_xarray_and_arviz_open_a_fit(batch, saved):
    import arviz

    with xr.open_datatree(saved) as tree:
        assert tree["sample_stats"]["loglik"].dims == ("chain", "draw", "curve")
        np.testing.assert_array_equal(tree["summary"]["x"], X)
        np.testing.assert_array_equal(tree["summary"]["upper"].sel(curve="c"), batch.upper[2])
        assert json.loads(tree.attrs["settings"])["noise"] == "joint"
    assert (arviz.rhat(arviz.from_netcdf(saved))["theta_s"] <= 1.01).all()


def test_an_emulator_comes_back_whole(power, tmp_path):
    dgp.save(power, tmp_path / "emulator.nc")
    loaded = dgp.load(tmp_path / "emulator.nc")
    np.testing.assert_array_equal(loaded.predict(M000, z=0.3), power.predict(M000, z=0.3))


def test_a_newer_file_asks_for_an_upgrade(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(dgp.InputError, match=r"version 99 is newer.*upgrade"):
        dgp.load(saved)


@pytest.mark.parametrize("damage", ["cut", "text", "number"])
def test_a_damaged_file_is_refused(saved, damage):
    if damage == "number":
        with h5py.File(saved, "r+") as file:
            file["state/summary"][5] += 1e-9
    else:
        saved.write_bytes(saved.read_bytes()[:50_000] if damage == "cut" else b"x,y\n")
    with pytest.raises(dgp.InputError, match=r"fit\.nc: it is damaged"):
        dgp.load(saved)


def test_version_1_files_open_and_give_the_values_they_were_released_with():
    expected = json.loads((RELEASED / "v1_expected.json").read_text())
    fit, generic, power = (dgp.load(RELEASED / f"v1_{n}.nc") for n in ("fit", "emulator", "power"))
    np.testing.assert_allclose(fit.predict([0.25, 0.9]), expected["fit"], rtol=1e-7)
    np.testing.assert_allclose(generic.predict({"a": 0.3}), expected["emulator"], rtol=1e-5)
    np.testing.assert_allclose(power.predict(M000, [0.02, 1.0], 0.4), expected["power"], rtol=1e-5)
    assert (fit.names, fit.held_out, list(fit.design)) == (["one", "twö"], ("twö",), ["a"])


def test_a_version_1_emulator_gains_the_kinds_and_keeps_them_when_saved(tmp_path):
    old, theory = dgp.load(RELEASED / "v1_power.nc"), dgp.cosmology.camb_emulator()
    dgp.save(old, tmp_path / "again.nc")
    point, k = {**M000, "omega_nu": 0.005}, [0.02, 1.0]
    for emulator in (old, dgp.load(tmp_path / "again.nc")):
        linear = emulator(point, k, 0.4, kind="linear")
        np.testing.assert_allclose(linear, theory(point, k, 0.4, kind="linear"))
        np.testing.assert_allclose(emulator.predict(point, k, 0.4), old.predict(point, k, 0.4))
        share = emulator(point, k, 0.4, kind="total") / emulator(point, k, 0.4, kind="cb")
        assert (1 - 0.005 / point["omega_m"]) ** 2 < share[1] < share[0] < 1


def test_version_2_files_open_and_give_the_values_they_were_released_with():
    expected = json.loads((RELEASED / "v2_expected.json").read_text())
    fit, generic, power = (dgp.load(RELEASED / f"v2_{n}.nc") for n in ("fit", "emulator", "power"))
    np.testing.assert_allclose(fit.predict([0.25, 0.9]), expected["fit"], rtol=1e-6)
    assert fit.outliers[["curve", "run", "value"]].to_numpy().tolist() == [["wild", 2, 9.0]]
    np.testing.assert_allclose(generic.predict({"a": 0.3}), expected["emulator"], rtol=1e-5)
    for kind, values in expected["power"].items():
        found = power.predict(expected["point"], [0.02, 1.0, 20.0], 0.4, kind=kind, extend=True)
        np.testing.assert_allclose(found, values, rtol=1e-5)


def test_version_3_files_open_and_give_the_values_they_were_released_with():
    expected = json.loads((RELEASED / "v3_expected.json").read_text())
    fit, generic, boost = (dgp.load(RELEASED / f"v3_{n}.nc") for n in ("fit", "emulator", "power"))
    np.testing.assert_allclose(fit.predict([0.25, 0.9]), expected["fit"], rtol=1e-6)
    assert fit.odd_runs[["curve", "run"]].to_numpy().tolist() == [["odd", 4]]
    np.testing.assert_allclose(generic.predict({"a": 0.3}), expected["emulator"], rtol=1e-5)
    found = boost.predict(expected["point"], [0.02, 1.0], h_units=True)
    np.testing.assert_allclose(found, expected["power"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_version_4_files_open_and_give_the_values_they_were_saved_with():
    expected = json.loads((RELEASED / "v4_expected.json").read_text())
    own, generic, boost = (dgp.load(RELEASED / f"v4_{n}.nc") for n in ("fit", "emulator", "power"))
    np.testing.assert_allclose(own.predict([0.25, 0.9]), expected["fit"], rtol=1e-6)
    runs = dgp.load(RELEASED / "v4_runs.nc")  # It holds the runs' own covariance.
    bands = [runs.predict([0.25, 0.9], derivative=order) for order in (0, 1)]
    np.testing.assert_allclose(bands, expected["runs"], rtol=1e-6)
    tree = own.to_arviz()
    assert set(tree["prior"].data_vars) == {"trend.slope", "factor", "rise", "theta_s"}
    np.testing.assert_allclose(tree["posterior"]["rise"].mean(("chain", "draw")), expected["rise"])
    assert float(tree["log_likelihood"]["y"].mean()) == pytest.approx(expected["log_likelihood"])
    np.testing.assert_allclose(generic.predict({"a": 0.3}), expected["emulator"], rtol=1e-5)
    found = boost.predict(expected["point"], [0.02, 1.0], h_units=True)
    np.testing.assert_allclose(found, expected["power"], rtol=1e-5)


def test_a_version_4_consensus_gives_the_values_it_was_saved_with():
    """Its theory and modes are whole. To keep it small, most of its cheap runs were cut out."""
    expected = json.loads((RELEASED / "v4_expected.json").read_text())["consensus"]
    found = dgp.load(RELEASED / "v4_consensus.nc").predict(
        expected["point"], [0.1, 3.0], z=0.5, kind="total"
    )
    np.testing.assert_allclose(found, expected["power"], rtol=1e-5)


def test_version_4_outputs_and_calibrations_give_the_values_they_were_saved_with():
    expected = json.loads((RELEASED / "v4_expected.json").read_text())
    mean, sd = dgp.load(RELEASED / "v4_outputs.nc").predict({"k": 1.7, "load": 1.4})
    assert (mean.cover.dims, mean.y.values.tolist()) == (("y", "x"), [10.0, 20.0])
    for name, values in expected["outputs"].items():
        found = np.nan_to_num([mean[name], sd[name]], nan=-1.0)
        np.testing.assert_allclose(found, values, rtol=1e-4, atol=1e-12)
    posterior, saved = dgp.load(RELEASED / "v4_calibration.nc"), expected["calibration"]
    np.testing.assert_allclose(posterior.summary(), saved["summary"])
    np.testing.assert_allclose(
        posterior.predict(fixed={"load": 1.5}), saved["predicted"], rtol=1e-4
    )
