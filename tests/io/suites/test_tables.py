import numpy as np
import pandas as pd
import pytest
from helpers import X, replicates, write_curves
from hypothesis import given
from hypothesis import strategies as st

import dgpfco_jax as dgp
from dgpfco_jax.io.suites.tables import read_measurement

RUNS = replicates(2, 3)


def test_wide(tmp_path):
    frame = pd.DataFrame({"Time [s]": X, "a": RUNS[0, 0], "b": RUNS[0, 1]})
    frame.iloc[3, 2] = np.nan
    frame.to_csv(tmp_path / "trial.csv", index=False)
    (source,) = dgp.load_suite(tmp_path / "trial.csv")["trial"]
    np.testing.assert_array_equal([source.x, *source.values], frame.T)


@given(seed=st.integers(0, 2**32))
def test_long_in_any_order_with_rows_missing(tmp_path_factory, seed):
    path = write_curves(tmp_path_factory.getbasetemp() / "long.csv", RUNS)
    frame = pd.read_csv(path, dtype=str).sample(frac=0.9, random_state=seed % 2**31)
    frame.sample(frac=1, axis=1, random_state=seed % 2**31).to_csv(path, index=False)
    suite = dgp.load_suite(path)
    for name, rows in frame.astype({"x": float, "y": float}).groupby("curve"):
        (source,), expected = suite[name], rows.groupby("x").y.sum()
        np.testing.assert_array_equal(source.x, expected.index)
        np.testing.assert_allclose(np.nansum(source.values, axis=0), expected, atol=1e-12)


def test_sources_and_their_sd(tmp_path):
    rows = [f"{s},{x},{x * x},{sd}\n" for s, sd in (("theory", 0), ("runs", 0.5)) for x in range(5)]
    (tmp_path / "one.csv").write_text("source,x,y,sd\n" + "".join(rows))
    theory, runs = dgp.load_suite(tmp_path / "one.csv")["one"]
    assert (theory.kind, runs.sd.tolist()) == ("exact", [[0.5] * 5])


def test_design(tmp_path):
    curves, design = write_curves(tmp_path / "curves.csv", RUNS), tmp_path / "design.csv"
    design.write_text("speed;Name\n2,5;c1\n1,5;c0\n")
    assert dgp.load_suite(curves, design=design).design.speed.to_dict() == {"c0": 1.5, "c1": 2.5}
    frame = pd.DataFrame({"speed": [2.5, 1.5]}, ["c1", "c0"])
    assert dgp.load_suite(curves, design=frame).design.speed.tolist() == [1.5, 2.5]
    design.write_text("name,speed\nc0,1\nc7,2\n")
    with pytest.raises(dgp.InputError, match="no row for c1; there is no curve for c7"):
        dgp.load_suite(curves, design=design)


@pytest.mark.parametrize("name", ["err", "P_err", "yerr", "Sigma", "ErrorBars", "nModes", "mean"])
def test_a_column_of_errors_is_not_averaged_as_a_replicate(tmp_path, name):
    frame = pd.DataFrame({"k": X, "P": RUNS[0, 0], name: 0.1})
    frame.to_csv(tmp_path / "one.csv", index=False)
    with pytest.raises(dgp.InputError, match=f"'{name}' does not look like a replicate"):
        dgp.load_suite(tmp_path / "one.csv")
    with pytest.raises(dgp.InputError, match=f"'{name}' does not look like a replicate"):
        dgp.fit(frame.set_index("k"))


@pytest.mark.parametrize("names", [["sigma_1", "sigma_2"], ["seed", "Kerry"]])
def test_replicates_may_have_such_words_in_their_names(tmp_path, names):
    pd.DataFrame(RUNS[0, :2].T, X, names).to_csv(tmp_path / "one.csv", index_label="x")
    np.testing.assert_array_equal(
        dgp.load_suite(tmp_path / "one.csv")["one"][0].values, RUNS[0, :2]
    )


def test_a_curves_sd_in_per_cent(tmp_path):
    (tmp_path / "one.csv").write_text("x,y,sd (%)\n1,100,5\n2,-200,5\n3,300,1\n4,50,2\n")
    np.testing.assert_allclose(dgp.load_suite(tmp_path / "one.csv")["one"][0].sd, [[5, 10, 3, 1]])


@pytest.fixture
def measure(tmp_path):
    def read(text, attrs=None):
        (tmp_path / "measured.csv").write_text(text, "utf-8")
        found = read_measurement(tmp_path / "measured.csv", attrs)
        return {name: values.tolist() for name, values in found.items()}

    return read


TIMES, Y, SD = {"x": [0.5, 4.0]}, {"observed": [12.5, 10.25]}, {"sd": [0.25, 0.41]}
MEASURED = pd.DataFrame({"y": Y["observed"], **SD}, TIMES["x"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MEASURED.to_csv(), TIMES | Y | SD),
        (MEASURED.reset_index().to_csv(index=False), TIMES | Y | SD),
        (MEASURED.reset_index(names="x").to_csv(), TIMES | Y | SD),
        (MEASURED.reset_index(drop=True).to_csv(), Y | SD),
        (MEASURED.y.to_csv(), TIMES | Y),
        (MEASURED.y.rename(None).to_csv(), TIMES | Y),
        (MEASURED.y.reset_index(drop=True).to_csv(), Y),
        ("y\n12,5\n10,25\n", Y),
        ("y\nNaN\n1.5\n", {"observed": [np.nan, 1.5]}),
        ("1,10\n2,20\n", {"x": [1, 2], "observed": [10, 20]}),
        ("y (V),sd (%)\n12.5,2\n10.25,4\n", Y | SD),
        ("x,y,sd\ns,m,%\n0.5,12.5,2\n4,10.25,4\n", TIMES | Y | SD),
        ("y (%),sd (%)\n12.5,0.25\n10.25,0.41\n", Y | SD),
        ("y (% of control),sd (%)\n12.5,0.25\n10.25,0.41\n", Y | SD),
        ("y (mg/L),sd (±mg/l)\n12.5,0.25\n10.25,0.41\n", Y | SD),
        ("y (mV),sd (n=3)\n12.5,0.25\n10.25,0.41\n", Y | SD),
        ("y,%sd\n12.5,2\n10.25,4\n", Y | SD),
        ("curve,x,mean,sd,lower,upper\na,.5,12.5,.25,1,2\na,4,10.25,.41,1,2\n", TIMES | Y | SD),
    ],
)
def test_a_measurement_is_read_as_written(measure, text, expected):
    assert measure(text) == {
        name: pytest.approx(values, nan_ok=True) for name, values in expected.items()
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("curve,x,y,sd\na,1,10,1\na,2,20,1\nb,1,11,1\n", "'curve' tells several curves apart"),
        ("z,x,y,sd\n0,1,10,1\n0,2,20,1\n1,1,11,1\n", "'z' tells several curves apart"),
        ("x,y (V),sd (mV)\n1,1.0,5\n2,2.0,5\n", "is in mV, but .* is in V"),
        ("x,y,sd\ns,m,mm\n1,1.0,5\n2,2.0,5\n", "is in mm, but .* is in m"),
        ("flux\n1,5\n2,25\n", "'1,5' may be x and y, or one number"),
        ("12,5\n10,25\n", "'12,5' may be x and y, or one number"),
        ("name,y\na,1\nb,2\nTotal,3\n", "line 4.*row of totals"),
    ],
)
def test_a_measurement_that_would_be_misread_is_refused(measure, text, cause):
    with pytest.raises(dgp.InputError, match=cause):
        measure(text)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("x,y,err,sys_err,y2\n1,10,1,5,3\n2,20,1,5,4\n", "not used: sys_err, y2"),
        ("x,y,lower,upper\n1,10,9,11\n2,20,19,21\n", "not used: lower, upper"),
        ("name,x,y\na,1,10\na,2,20\nb,1,11\n", "not used: name"),
        (",y,sd\n2024-01-01,10,1\n2024-01-05,20,1\n", "not used: column 1"),
        (",y,sd\n0,10,1\n3,20,1\n", "taken for x"),
        (",y,sd\n1,10,1\n2,20,1\n", "taken for row numbers"),
        ("x,y,sd (dex)\n1,10,1\n2,20,1\n", "is in dex"),
        ("x (ms),y (V)\n1,10\n2,20\n", "is in ms, but .* the emulator's unit, s"),
    ],
)
def test_what_a_measurement_leaves_in_doubt_is_named(measure, text, doubt):
    with pytest.warns(dgp.FitWarning, match=doubt):
        measure(text, {"x_label": "Time [s]", "y_label": "Signal [V]"})
