"""Each measured value keeps its own error and its own experiment's settings."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgpfco_jax as dgp
from dgpfco_jax.calibration.experiments import checked_data, split
from dgpfco_jax.emulator.gathering import gathered

GRID, NAMES = np.linspace(0.0, 1.0, 3), ["A", "B", "C"]


def target_with(**dims):
    coords = {"t": GRID, "u": GRID, "v": GRID, "q": ["p", "h", "w"], "k": [1e-3, 1e-2, 1e4]}
    coords["experiment"] = NAMES
    runs = {n: (("run", *own), np.ones((2, *[3] * len(own)))) for n, own in dims.items()}
    return SimpleNamespace(layout=gathered(xr.Dataset(runs, coords), range(2)).layout())


TARGET = target_with(trace="t", map="uv", air="q", size="", power="uk")


def data_of(observed, sd=None, cov=None, fixed=None, target=TARGET):
    each, settings = split(observed, fixed, target)
    return checked_data(target, each, None, sd, cov)[0], settings


AIR = pd.Series([3.0, 1.0, 2.0], ["w", "p", "h"])
FRAME = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), *(pd.Index(GRID, name=n) for n in "vu"))
FLIPPED = xr.DataArray(FRAME)[::-1]
SDS = {
    "a default index": ("air", AIR, pd.Series(AIR.values / 10)),
    "no coordinates": ("air", AIR, xr.DataArray(AIR.values / 10, dims="q")),
    "other labels": ("air", AIR, AIR.sort_index() / 10),
    "turned frames": ("map", FRAME, FRAME / 10),
    "a frame with no labels": ("map", FLIPPED, pd.DataFrame(FLIPPED.values / 10)),
    "a frame with no names": ("map", FLIPPED, pd.DataFrame(FRAME.values / 10, GRID, GRID)),
    "named axes alone": ("map", FLIPPED, FLIPPED.drop_vars(["u", "v"]).T / 10),
    "labels on one axis": ("map", FLIPPED, FLIPPED.drop_vars("v")[:, ::-1] / 10),
}


@pytest.mark.parametrize("form", SDS)
def test_an_sd_goes_by_its_labels_or_else_in_the_order_of_the_data(form):
    name, observed, sd = SDS[form]
    data, _ = data_of({name: observed}, {name: sd})
    np.testing.assert_allclose(data.variance**0.5, data.values / 10)


@pytest.mark.parametrize("wrap", [list, pd.Series, xr.DataArray])
@pytest.mark.parametrize(("name", "index"), [("air", AIR.index), ("trace", GRID[[2, 0, 1]])])
def test_a_labelled_cov_of_plain_values_goes_by_the_outputs_labels(wrap, name, index):
    cov = pd.DataFrame(np.diag(AIR), index, index)
    np.testing.assert_allclose(data_of({name: wrap([1, 2, 3])}, cov=cov)[0].variance, [1, 2, 3])


LEVELS = xr.DataArray([1.0, 2.0, 3.0], {"experiment": NAMES})
TRACES = (LEVELS * xr.DataArray(np.ones(3), {"t": GRID})).to_dataset(name="trace")
SIZES, FIXED = LEVELS.to_dataframe("size"), pd.DataFrame({"b": [3, 1, 2]}, ["C", "A", "B"])
EACH = {
    "a list": (TRACES, [0.1, 0.2, 0.3]),
    "an axis": (TRACES, LEVELS[::-1] / 10),
    "an axis, by output": (TRACES, {"trace": LEVELS[::-1] / 10}),
    "a Series": (TRACES, pd.Series([0.3, 0.2, 0.1], NAMES[::-1])),
    "a Dataset": (TRACES, TRACES.sel(experiment=FIXED.index.tolist()) / 10),
    "frames": (SIZES, SIZES[::-1] / 10),
    "a frame and a list": (SIZES, [0.1, 0.2, 0.3]),
    "a plain array": (TRACES.trace.T, TRACES.trace.T.values / 10),
    "one axis": (LEVELS, LEVELS.values / 10),
}


@pytest.mark.parametrize("form", EACH)
def test_each_experiment_has_its_own_sd_and_settings(form):
    lone = {"a plain array": target_with(trace="t"), "one axis": target_with(size="")}
    data, settings = data_of(*EACH[form], fixed=FIXED, target=lone.get(form, TARGET))
    np.testing.assert_allclose(data.variance**0.5, data.values / 10)
    np.testing.assert_array_equal([settings[i]["b"] for i in data.experiment], data.values)


def test_an_sd_for_other_experiments_is_refused():
    with pytest.raises(dgp.InputError, match="sd is for 2 experiments, but observed is for 3"):
        data_of(TRACES, LEVELS[:2])


def test_an_axis_experiment_may_be_the_emulators_own():
    assert len(split(LEVELS, None)[0]) == 1
    target, observed = target_with(gain=["experiment"]), LEVELS.to_dataset(name="gain")
    data, settings = data_of(observed, observed / 10, target=target)
    assert (len(settings), data.values.tolist()) == (1, [1, 2, 3])
    np.testing.assert_allclose(data.variance**0.5, data.values / 10)


def test_a_part_of_a_field_is_not_moved_along_a_logarithmic_axis():
    with pytest.raises(dgp.InputError, match=r"k = 0\.004 is not on the emulator's grid"):
        data_of({"power": xr.DataArray(np.ones((3, 1)), {"u": GRID, "k": [0.004]})}, 0.1)
