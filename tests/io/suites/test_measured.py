"""Tables of measurements of named outputs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgpfco_jax as dgp
from dgpfco_jax.emulator.gathering import gathered
from dgpfco_jax.io.suites.measured import read_outputs

NUMBERS = pd.DataFrame(np.ones((2, 2)), columns=["delay", "peak"])


@pytest.fixture
def read(tmp_path):
    def read(text, runs=NUMBERS):
        (file := tmp_path / "measured.csv").write_text(text, encoding="utf-8")
        return read_outputs(file, gathered(runs, range(2)).layout(), ["err"])

    return read


def curves(grid):
    return xr.Dataset({"level": (("run", "t"), np.ones((2, len(grid))))}, {"t": grid})


@pytest.mark.parametrize("header", ["name,y\n", ",y\n", ",0\n", ",measured\n", ""])
def test_rows_that_are_labelled_by_outputs_go_by_name(read, header):
    assert read(header + "peak,2.5\ndelay,1.5\n")["observed"] == [{"delay": 1.5, "peak": 2.5}]


def test_other_rows_go_by_position(read):
    assert read("name,y\nfirst,1\nsecond,2\n") is None
    with pytest.warns(dgp.FitWarning, match="its rows are taken for delay, peak"):
        assert read("reading\n1\n2\n") is None


@pytest.mark.parametrize(
    ("text", "sd"),
    [
        ("output,y,sigma\ndelay,2,5\n", 5),
        ("output,y,sd (%)\ndelay,2,5\n", 0.1),
        ("output,y,sd (1σ)\ndelay,2,5\n", 5),
        ("output,y,err,sigma\ndelay,2,7,5\n", 5),
        ("delay,sd\n2,5\n", 5),
    ],
)
def test_an_sd_is_read_as_that_of_one_curve_is(read, text, sd):
    assert read(text)["sd"] == [{"delay": pytest.approx(sd)}]


BAD = {
    "line 3: column 'name' holds 'dealy'": "name,y\npeak,2\ndealy,1\n",
    "'dealy' is none of the outputs. Is it delay": "dealy\n1\n2\n",
    "line 3: column 'experiment' is empty": "experiment,output,y\nA,delay,1\n,peak,2\n",
    "'sd' cannot serve all of delay, peak": "delay,sd,peak\n1,2,3\n",
    "in the unit of y": "output,y (V),sd (mV)\ndelay,1,2\n",
}


@pytest.mark.parametrize("message", BAD)
def test_a_doubtful_table_is_refused(read, message):
    with pytest.raises(dgp.InputError, match=message):
        read(BAD[message])


@pytest.mark.parametrize(
    ("grid", "near", "far"),
    [(2460000.0 + np.arange(3), 2460001.001, 2460020), ([1e4, 1e-2, 1e-3], 0.010001, 0.09)],
)
def test_a_place_must_be_close_for_the_step_there(read, grid, near, far):
    (found,) = read(f"t,y\n{near},5\n", curves(grid))["observed"]
    np.testing.assert_array_equal(found["level"], [np.nan, 5, np.nan])
    with pytest.raises(dgp.InputError, match="not on the emulator's grid"):
        read(f"t,y\n{far},5\n", curves(grid))


@pytest.mark.parametrize("step", [1, -1])
def test_accents_may_be_composed_on_either_side(read, step):
    own, written = ["K\u00f6ln", "Ko\u0308ln"][::step]
    runs = curves(["Bonn", own]).rename(level=own)
    (found,) = read(f"output,t,y\n{written},{written},5\n", runs)["observed"]
    assert found[own][1] == 5
