import numpy as np
import pandas as pd
import pytest
from helpers import kernel

import dgpfco_jax as dgp
from dgpfco_jax.cosmology import mira_titan
from dgpfco_jax.curves.inputs import as_suite
from dgpfco_jax.curves.replicates import doubt_replicates

K = np.geomspace(0.01, 1.0, 40)
RUNS = 300.0 / K * np.random.default_rng(0).normal(1.0, 0.01, (8, 40))
SUITE = """transform = "power"
units = "1/Mpc"
[design]
file = "design.csv"
[[source]]
files = "{name}.csv"
"""


@pytest.fixture(params=["wide frame", "beside x", "long frame", "wide csv", "long csv", "toml"])
def load(request, tmp_path):
    """Take some named runs to a source, by each way that a table can come."""

    def suite(columns):
        wide = pd.DataFrame(columns, pd.Index(K, name="x"))
        long = wide.reset_index().melt("x", var_name="replicate", value_name="y")
        frames = {"wide frame": (wide, None), "beside x": (K, wide), "long frame": (long, None)}
        if request.param in frames:
            return as_suite(*frames[request.param])[0]
        table = long if request.param == "long csv" else wide.reset_index()
        table.to_csv(tmp_path / "a.csv", index=False)
        (tmp_path / "design.csv").write_text("name,h\na,0.7\n")
        (tmp_path / "suite.toml").write_text(SUITE)
        return dgp.load_suite(tmp_path if request.param == "toml" else tmp_path / "a.csv")

    return lambda columns: next(iter(suite(columns).values()))[0]


def named(runs):
    return {f"r{i}": run for i, run in enumerate(runs)}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"P": RUNS[0], "z": 1.0}, "is 1 throughout"),
        ({"P": RUNS[0], "P_noise": RUNS[1]}, "'P_noise' does not look like a replicate"),
        ({"mean": RUNS[0], "std": RUNS[1]}, "'mean' does not look like a replicate"),
        ({"P": RUNS[0], "N": np.round(1e5 * K**2)}, "'N' would .* count of modes"),
        ({**named(RUNS), "i": np.arange(1.0, 41.0)}, "'i' would .* count of modes or of rows"),
        ({**named(RUNS), "from": 0.95 * K, "to": 1.05 * K}, "'from' would .* a bin's edge"),
        ({**named(RUNS), "next": np.r_[K[1:], 1.1]}, "'next' would .* a bin's edge"),
        ({"P": RUNS[0], "up": RUNS[1] / 50, "down": -RUNS[1] / 50}, "'down' would .* signed error"),
        ({**named(RUNS), "scale +": RUNS[1] / 50}, "'scale \\+' does not look like"),
        ({**named(RUNS), "syst": RUNS[1] / 50}, "'syst' does not look like"),
    ],
)
def test_what_is_no_run_is_refused(load, columns, cause):
    with pytest.raises(dgp.InputError, match=cause):
        load(columns)


@pytest.mark.parametrize(
    "runs",
    [
        RUNS[:2] * [[1.0], [0.6]],
        RUNS * np.repeat([1.0, 0.6], 4)[:, None],
        RUNS[:5] * 0.6 ** np.arange(5)[:, None],
        300.0 / K * np.array([K**0, 1.0 + 0.02 * K / (K + 0.05), 1.0 + 8.0 * K**2]),
    ],
    ids=["two redshifts", "four runs of each", "five redshifts", "pk, pk_cb and pk_nl"],
)
def test_runs_that_stay_far_apart_are_suspect(load, runs):
    with pytest.warns(
        dgp.FitWarning, match="far more than the noise along each run.*'r1'"
    ) as caught:
        load(named(runs))
    assert len(caught) == 1


WIDE = pytest.mark.parametrize(
    "load", ["wide frame", "beside x", "wide csv", "toml"], indirect=True
)


@WIDE
@pytest.mark.parametrize(
    "names",
    [
        [0.1, 0.5, 1.0],
        [405, 488, 561],
        ["z=0", "z=1", "z=2"],
        ["1 mM", "2 mM", "3 mM"],
        ["20°C", "25°C", "37°C"],
        ["pk_z0.0", "pk_z0.5", "pk_z1.0"],
        ["T300", "T350", "T400"],
        ["pH 5", "pH 6"],
        ["pk", "z1", "z2"],
        ["control", "10 µM", "20 µM"],
    ],
    ids=str,
)
def test_columns_headed_by_a_quantitys_values_are_named(load, names):
    with pytest.warns(dgp.FitWarning, match=f"'{names[-1]}' are averaged .* some quantity"):
        load(dict(zip(names, RUNS, strict=False)))


@WIDE
@pytest.mark.parametrize(
    "names",
    [
        [1, 2, 4],
        [2019, 2020, 2021],
        ["seed=100", "seed=200", "seed=300"],
        ["M001", "M017", "M040"],
        ["OD600", "OD600.1", "OD600.2"],
        ["low", "high", "A1"],
    ],
    ids=str,
)
def test_the_usual_names_of_runs_raise_no_alarm(load, names):
    assert len(load(dict(zip(names, RUNS, strict=False))).values) == 3


def test_a_doubling_series_and_paired_runs_are_replicates(tmp_path):
    x = 2.0 ** np.arange(8)
    runs = np.outer([1.9, 2.1, 2.05], x) * (1 + 0.01 * np.random.default_rng(0).normal(size=(3, 8)))
    names = "pair0+", "pair0-", "Plate 1 edge"
    pd.DataFrame({"x": x, **dict(zip(names, runs, strict=True))}).to_csv(
        tmp_path / "a.csv", index=False
    )
    np.testing.assert_allclose(dgp.load_suite(tmp_path / "a.csv")["a"][0].values, runs)


def test_runs_that_follow_x_are_no_edges(load):
    assert len(load(named(1.05 * K * RUNS / RUNS.mean(axis=0))).values) == 8


def test_a_long_tables_other_columns_are_named(tmp_path):
    frame = pd.DataFrame({"curve": "a", "x": K, "y": RUNS[0], "sd": 1.0, "sys_err": 5.0})
    frame.to_csv(tmp_path / "a.csv")
    with pytest.warns(dgp.FitWarning, match="not used: 'sys_err'$"):
        dgp.load_suite(tmp_path / "a.csv")
    with pytest.warns(dgp.FitWarning, match="not used: 'sys_err'$"):
        as_suite(frame.reset_index(), None)


@pytest.mark.parametrize("count", [4, 8])
def test_one_odd_run_among_several_loads(load, count):
    assert len(load(named([2.0 * RUNS[0], *RUNS[1:count]])).values) == count


def test_rounded_runs_are_no_counts(load):
    assert len(load(named([np.round(RUNS[0, ::-1]), *RUNS[1:3, ::-1]])).values) == 3


def test_a_known_noise_that_cannot_explain_the_gap_is_refused():
    frame = pd.DataFrame(named(np.log10(RUNS[:2] * [[1.0], [0.6]])), K)
    with pytest.raises(dgp.InputError, match="2 groups"):
        as_suite(frame, None, sd=0.005)
    with pytest.warns(dgp.FitWarning, match="2 groups"):
        as_suite(frame, None, sd=0.2)


def test_a_long_table_of_two_redshifts_is_refused(tmp_path):
    parts = [pd.DataFrame({"curve": "a", "z": z, "x": K, "y": RUNS[z]}) for z in (0, 1)]
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(dgp.InputError, match="values of different z would be averaged"):
        as_suite(pd.concat(parts), None)
    with pytest.raises(dgp.InputError, match="values of different z would be averaged"):
        dgp.load_suite(tmp_path / "a.csv")
    assert list(as_suite(pd.concat([parts[0], parts[1].assign(curve="b")]), None)[0]) == ["a", "b"]


def test_a_column_that_labels_curves_under_another_name_is_pointed_out(tmp_path):
    parts = [pd.DataFrame({"model": m, "replicate": 1, "x": K, "y": RUNS[m]}) for m in (0, 1)]
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(dgp.FitWarning, match="differ only in the column 'model'"):
        dgp.load_suite(tmp_path / "a.csv")


def doubts(sources):
    return [doubt for source in sources for doubt in doubt_replicates(source, ["run"] * 99)]


@pytest.mark.parametrize(("count", "theta"), [(2, 0.001), (5, 0.01), (15, 0.05)])
def test_correlated_noise_raises_no_alarm(count, theta):
    x = np.linspace(0.0, 1.0, 200)
    root = np.linalg.cholesky(kernel(x, theta) + 1e-10 * np.eye(200))
    noise = 0.1 * np.random.default_rng(1).standard_normal((50, count, 200)) @ root.T
    assert doubts(dgp.Source(x, np.sin(6.0 * x) + runs) for runs in noise) == []


def test_the_demo_raises_no_alarm():
    suite = mira_titan.simulate(10, 1, (0.0,), seed=3).suite(0.0)
    assert doubts(source for sources in suite.values() for source in sources) == []


@pytest.mark.parametrize(
    "place", ["mira-titan", "camb", "replicates/electricity.csv", "replicates/motorcycle.csv"]
)
def test_real_replicates_raise_no_alarm(data, place):
    suite = dgp.load_suite(data / place)
    assert doubts(source for sources in suite.values() for source in sources) == []
