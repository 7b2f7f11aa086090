"""Which axes of the runs are times, which replicates, and which the runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgpfco_jax as dgp
from dgpfco_jax.emulator.data import training_set

DESIGN = pd.DataFrame({"a": np.linspace(1.0, 2.0, 6)})
VALUES = np.random.default_rng(0).uniform(1.0, 2.0, (6, 3, 4))
NAMES, POINTS = list("pqrs"), ["k0", "k1", "k2", "k3"]


def runs_of(curves, x=None):
    return training_set(DESIGN, curves, x, None, True)


def shapes(curves):
    return {name: one.cells.shape for name, one in runs_of(curves).layout.outputs.items()}


def frames(index, columns):
    return [pd.DataFrame(run, index, columns) for run in VALUES]


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        ([0, 10, 20], NAMES),
        (pd.RangeIndex(3, name="step"), POINTS),
        (pd.Index([1, 2, 3], name="layer"), NAMES),
    ],
)
def test_whole_numbers_in_an_index_may_be_times(index, columns):
    cells = runs_of(frames(index, columns)).layout.outputs[""].cells
    assert (cells.shape, list(cells.indexes[cells.dims[0]])) == ((3, 4), list(index))


@pytest.mark.parametrize("index", [None, [1, 2, 3], pd.Index([1, 2, 3], name="box")])
def test_rows_that_are_only_counted_are_averaged_with_a_warning(index):
    with pytest.warns(dgp.FitWarning, match="rows of each run's frame are averaged"):
        np.testing.assert_allclose(runs_of(frames(index, POINTS)).curves, VALUES.mean(axis=1))


@pytest.mark.parametrize("index", [[0, 10, 20], pd.Index([1, 2, 3], name="box")])
def test_with_x_the_columns_are_one_curve(index):
    found = runs_of(frames(index, NAMES), np.arange(4.0))
    np.testing.assert_allclose(found.curves, VALUES.mean(axis=1))


@pytest.mark.parametrize("form", [xr.Dataset, dict])
def test_an_axis_of_samples_means_one_thing_in_all_outputs(form):
    curve = xr.DataArray(VALUES, dims=("run", "sample", "x"))
    with pytest.warns(dgp.FitWarning, match="axis sample is taken for replicates"):
        assert shapes(form({"c": curve, "s": curve[..., 0]})) == {"c": (4,), "s": ()}


def test_samples_beside_replicates_or_at_times_are_a_curve():
    runs = xr.DataArray(VALUES, dims=("run", "replicate", "sample"))
    np.testing.assert_allclose(runs_of(runs).curves, VALUES.mean(axis=1))
    waves = runs.rename(replicate="channel").assign_coords(sample=np.arange(4.0))
    assert shapes(waves) == {"": (3, 4)}


def test_the_replicates_of_each_run_may_come_last():
    runs = [xr.DataArray(run, dims=("t", "seed")) for run in VALUES]
    np.testing.assert_allclose(runs_of(runs).curves, VALUES.mean(axis=2))


def test_samples_are_the_runs_of_a_square_array_along_time():
    square = np.outer(DESIGN.a, np.arange(1.0, 7.0))
    array = xr.DataArray(square.T, dims=("time", "sample"))
    for runs in (array, array.to_dataset(name="p"), xr.DataArray(square, dims=("a", "point"))):
        np.testing.assert_allclose(runs_of(runs).curves, square)


def test_an_output_keeps_its_labels_if_the_first_run_failed():
    runs = [xr.DataArray(run, {"t": np.arange(4.0)}) for run in VALUES[1:, 0]]
    assert runs_of({"p": [None, *runs]}).layout.outputs["p"].is_labelled
