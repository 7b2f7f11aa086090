"""Whatever names its values is matched by name, and quantities keep their units."""

import collections
import dataclasses
import pickle
import types

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import M000, python

import dgpfco_jax as dgp

X = np.linspace(0.0, 2.0, 20)
DESIGN = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (12, 2)), columns=["rate", "size"])


def simulator(rate, size):
    return np.asarray(size)[..., None] * np.sin(np.asarray(rate)[..., None] * X)


CURVES = simulator(DESIGN["rate"], DESIGN["size"])


def astropy_table(frame):
    return pytest.importorskip("astropy.table").Table.from_pandas(frame)


def first_as_dataclass(frame):
    return dataclasses.make_dataclass("Point", list(frame))(*frame.iloc[0])


def labelled(frame):
    return xr.DataArray(frame.to_numpy(), {"parameter": list(frame)}, ("run", "parameter"))


BATCHES = {
    "record array": lambda frame: frame.to_records(index=False),
    "dicts": lambda frame: frame.to_dict("records"),
    "named tuples": lambda frame: list(frame.itertuples()),
    "series": lambda frame: [row for _, row in frame.iterrows()],
    "DataArray": labelled,
    "DataArray, turned": lambda frame: labelled(frame).T,
    "Dataset": lambda frame: frame.to_xarray(),
    "astropy table": astropy_table,
}
POINTS = {
    "named tuple": lambda frame: next(frame.itertuples(index=False)),
    "record": lambda frame: frame.to_records(index=False)[0],
    "DataArray": lambda frame: labelled(frame)[0],
    "astropy row": lambda frame: astropy_table(frame)[0],
    "dataclass": first_as_dataclass,
    "namespace": lambda frame: types.SimpleNamespace(**frame.iloc[0]),
}


@pytest.fixture(scope="module")
def emulator():
    return dgp.Emulator.fit(DESIGN, CURVES, x=X)


@pytest.fixture(params=["any curves", "spectra"])
def case(request, emulator):
    """An emulator, some parameters in the reverse of its order, and its answer there."""
    if request.param == "spectra":
        emulator = dgp.cosmology.camb_emulator()
        design = pd.DataFrame([{**M000, "h": h} for h in (0.72, 0.6, 0.8)])
    else:
        design = DESIGN[:3]
    return emulator, design.iloc[:, ::-1], emulator(design.to_numpy())


@pytest.mark.parametrize("form", BATCHES)
def test_a_batch_is_matched_by_name(case, form):
    emulator, design, expected = case
    np.testing.assert_allclose(emulator(BATCHES[form](design)), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("form", POINTS)
def test_a_point_is_matched_by_name(case, form):
    emulator, design, expected = case
    np.testing.assert_allclose(emulator(POINTS[form](design)), expected[0], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("form", BATCHES)
def test_a_design_is_read_by_name(form):
    found = dgp.Emulator.fit(BATCHES[form](DESIGN[["size", "rate"]]), CURVES)
    np.testing.assert_allclose(found({"rate": 1.2, "size": 1.7}), simulator(1.2, 1.7), atol=0.02)


def test_other_labels_are_taken_in_order_aloud_unless_a_known_one_is_out_of_place(emulator):
    point = collections.namedtuple("Point", "r size")(1.2, 1.7)
    with pytest.warns(UserWarning, match="r are taken, in order, for rate"):
        np.testing.assert_array_equal(emulator(point), emulator([1.2, 1.7]))
    with pytest.raises(dgp.InputError, match="unknown parameters: r"):
        emulator(collections.namedtuple("Point", "size r")(1.7, 1.2))
    with pytest.raises(dgp.InputError, match=r"row 1 .* names of row 0"):
        emulator([{"rate": 1, "size": 1}, {"rate": 1}])


def test_quantities_are_converted_to_the_units_of_training(emulator, tmp_path):
    units = pytest.importorskip("astropy.units")
    design = {"rate": DESIGN["rate"].to_numpy(), "size": DESIGN["size"].to_numpy() * units.km}
    dgp.save(dgp.Emulator.fit(design, CURVES), tmp_path / "emulator.nc")
    loaded, expected = dgp.load(tmp_path / "emulator.nc"), emulator([1.2, 1.7])
    found = loaded({"rate": 120 * units.percent, "size": 1700 * units.m})
    np.testing.assert_allclose(found, expected, atol=1e-7)
    with pytest.raises(dgp.InputError, match="size is in s, which cannot be converted to km"):
        loaded({"rate": 1.2, "size": 1.7 * units.s})
    with pytest.warns(UserWarning, match="size is in m, and its numbers are used as they are"):
        emulator({"rate": 1.2, "size": 1.7 * units.m})


def test_a_parameter_that_never_varied_takes_no_other_value():
    emulator = dgp.Emulator.fit(DESIGN.assign(size=1.0), simulator(DESIGN["rate"], 1.0))
    np.testing.assert_allclose(emulator([1.5, 1.0]), simulator(1.5, 1.0), atol=1e-3)
    with pytest.raises(dgp.InputError, match="size is 100, but it was 1 in every training run"):
        emulator.predict({"rate": 1.5, "size": 100.0})
    traced = jax.jit(emulator)(np.array([[1.5, 1.0], [1.5, 100.0]]))
    assert np.isnan(traced).any(axis=1).tolist() == [False, True]


def test_equal_emulators_hash_alike(case, tmp_path):
    dgp.save(case[0], tmp_path / "emulator.nc")
    one, other = dgp.load(tmp_path / "emulator.nc"), dgp.load(tmp_path / "emulator.nc")
    assert len({one, other, pickle.loads(pickle.dumps(one))}) == 1
    assert one != dgp.Emulator.fit(DESIGN, 2 * CURVES, x=X)


@pytest.mark.slow
def test_plain_calls_start_no_backend_and_work_in_a_forked_pool(emulator, tmp_path):
    dgp.save(emulator, tmp_path / "any.nc")
    dgp.save(dgp.cosmology.camb_emulator(), tmp_path / "power.nc")
    code = f"""
import multiprocessing, sys
import dgpfco_jax as dgp
from jax._src import xla_bridge
generic, power = map(dgp.load, sys.argv[1:])
def work(sigma_8):
    generic.predict([1.2, 1.7]), generic.draws([1.2, 1.7])
    return float(power.predict({{**{M000}, "sigma_8": sigma_8}}, 1e-3, kind="linear")[0])
work(0.8)
with multiprocessing.get_context("fork").Pool(1) as pool:
    low, high = pool.map_async(work, [0.7, 0.9]).get(60)
print(xla_bridge.backends_are_initialized(), round((high / low) ** 0.5 * 0.7, 6))
"""
    assert python(code, tmp_path / "any.nc", tmp_path / "power.nc").split() == ["False", "0.9"]


def test_a_cheaper_set_may_have_other_units():
    units = pytest.importorskip("astropy.units")
    rate, size = DESIGN["rate"].to_numpy(), DESIGN["size"].to_numpy()
    cheaper = dgp.Runs({"rate": rate, "size": 1000 * size * units.m}, 0.9 * CURVES)
    costly = {"rate": rate[:3], "size": size[:3] * units.km}
    found = dgp.Emulator.fit(costly, CURVES[:3], cheaper=[cheaper])
    assert found.bounds["size"] == pytest.approx((size.min(), size.max()))
