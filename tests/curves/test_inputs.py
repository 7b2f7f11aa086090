import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import X, kernel, replicates

import dgpfco_jax as dgp
from dgpfco_jax import Source
from dgpfco_jax._base import checks
from dgpfco_jax.curves.inputs import as_suite

RUNS = replicates(2, 3)
ARRAY = xr.DataArray(RUNS, {"curve": ["a", "b"], "x": X}, ("curve", "replicate", "x"))
LONG = ARRAY.to_dataframe("y").reset_index()
ONE = {
    "arrays": (X, RUNS[0]),
    "lists": (X.tolist(), RUNS[0].tolist()),
    "masked": (X, np.ma.array(RUNS[0])),
    "source": (Source(X, RUNS[0]), None),
    "wide frame": (pd.DataFrame(RUNS[0].T, X), None),
    "frame with a column x": (pd.DataFrame(RUNS[0].T).assign(X=X), None),
    "frame beside x": (X, pd.DataFrame(RUNS[0].T)),
    "long frame": (LONG.query("curve == 'a'").drop(columns="curve"), None),
    "data array": (ARRAY[0].T, None),
}
MANY = {
    "mapping": (X, {"a": RUNS[0], "b": RUNS[1]}),
    "a grid each": ({"b": X, "a": X}, {"a": RUNS[0], "b": RUNS[1]}),
    "data array": (ARRAY.transpose("x", "curve", "replicate"), None),
    "long frame": (LONG.rename(columns=str.upper), None),
    "two-level frame": (LONG.pivot(index="x", columns=["curve", "replicate"], values="y"), None),
}


@pytest.mark.parametrize("form", [*ONE.values(), *MANY.values()], ids=[*ONE, *MANY])
def test_every_form_gives_the_same_sources(form):
    suite, batched = as_suite(*form)
    assert batched == any(form is other for other in MANY.values())
    assert list(suite) == (["a", "b"] if batched else ["0"])
    for (source,), expected in zip(suite.values(), RUNS, strict=False):
        np.testing.assert_array_equal(source.x, X)
        np.testing.assert_array_equal(source.values, expected)


def spoilt(value):
    runs = RUNS[0].copy()
    runs[1, 4] = value
    return runs


@pytest.mark.parametrize(
    ("x", "curves", "options", "cause"),
    [
        (X[:-1], RUNS[0], {}, r"shape \(39,\)"),
        (np.where(X > 1, np.nan, X), RUNS[0], {}, "x must be finite"),
        (X, spoilt(np.inf), {}, "replicate 1 is infinite"),
        (X, [["a"] * 40] * 2, {}, "real numbers"),
        (X, RUNS[0] * 1j, {}, "complex"),
        (X, np.ones((3, 40)), {}, "constant"),
        (X, {"flat": np.ones((3, 40)), "dark": np.zeros((3, 40))}, {}, "'flat'.*constant"),
        (X, RUNS[0, :, :, None], {}, r"replicates of one curve, drop the last axis"),
        (X, RUNS.mT, {}, r"np.moveaxis\(curves, 1, -1\)"),
        (X, np.sin(X), {}, "one replicate and no noise given"),
        (X[:9], RUNS[0, 0, :9], {}, "one replicate and no noise given"),
        (X, np.where(np.arange(40) % 3 == np.c_[:3], RUNS[0], np.nan), {}, "share no x"),
        (X, [*RUNS[0], np.full(40, 5.0)], {}, "replicate 3 is 5 throughout"),
        (LONG.rename(columns={"y": "value"}), None, {}, "needs columns x and y"),
        (X, RUNS[0, [0, 0]], {}, "identical"),
        (X, RUNS[0] * np.nan, {}, "no values"),
        (X[:3], RUNS[0, :, :3], {}, "3 distinct x"),
        (X, RUNS[0], {"noise_sd": -1.0}, "must be positive"),
        (X, RUNS[0], {"noise_sd": [1.0, 2.0]}, "shape"),
        (X, RUNS[0], {"noise_cov": kernel(X, 0.1) - 0.01 * np.eye(40)}, "not positive definite"),
        (X, RUNS[0], {"noise_cov": np.tril(kernel(X, 0.1))}, "not symmetric"),
        (X, RUNS[0], {"noise_cov": np.eye(40), "noise_sd": 1.0}, "only one"),
        (X, RUNS[0], {"noise": "white"}, "'joint', 'paper'"),
        (X, RUNS[0], {"seed": 0.5}, "whole number"),
        (X, RUNS[0], {"chains": 1}, "at least 2"),
        (X, RUNS[0], {"prior_sd": 0.0}, "positive"),
        (X, RUNS[0], {"prior_mean": [1.0, 2.0]}, "prior_mean has shape"),
        (np.arange(checks.MAX_POINTS + 1), np.ones(checks.MAX_POINTS + 1), {}, "exceed the limit"),
        (X, np.broadcast_to(RUNS[0], (checks.MAX_CURVES + 1, 3, 40)), {}, "exceed the limit"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_sampling(monkeypatch, x, curves, options, cause):
    monkeypatch.delattr("dgpfco_jax.fitting.fit._sample")
    with pytest.raises(dgp.InputError, match=cause):
        dgp.fit(x, curves, **options)


def test_a_design_must_match_the_curves():
    curves = {name: Source(X, runs) for name, runs in zip("ab", RUNS, strict=True)}
    with pytest.raises(dgp.InputError, match="no row for b; there is no curve for c"):
        dgp.Suite(curves, design=pd.DataFrame({"p": [1, 2]}, ["a", "c"]))
    suite = dgp.Suite(curves, design=pd.DataFrame({"p": [2, 1]}, ["b", "a"]), held_out=["b"])
    assert suite.design.p.tolist() == [1, 2]
    assert suite.select("a").held_out == ()
