import numpy as np
import pandas as pd
import pytest
from helpers import X, replicates, write_curves
from hypothesis import given
from hypothesis import strategies as st

import dgpfco_jax as dgp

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
