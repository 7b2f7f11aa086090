import csv
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dgpfco_jax as dgp
from dgpfco_jax import cli

HOURS = np.arange(40) * 0.75
RUNS = (
    0.5 + 0.4 * np.tanh(HOURS / 5 - 3) + np.random.default_rng(0).normal(0, 0.01, (6, 40))
).round(4)
WELLS, COUNT = [f"A{i}" for i in range(1, 7)], list(range(1, 41))
SPANS = [datetime.timedelta(hours=hours) for hours in HOURS]
MOMENTS = [datetime.datetime(2024, 1, 30, 9) + span for span in SPANS]
DAYS = [datetime.date(2024, 1, 20) + datetime.timedelta(days) for days in range(40)]


def columns(**leading):
    return [[*leading, *WELLS], *map(list, zip(*leading.values(), *RUNS.tolist(), strict=True))]


def turned(rows):
    return list(map(list, zip(*rows, strict=True)))


def written(path, rows):
    if path.suffix == ".csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    return path


def assert_loads(path, x, /, **options):
    suite = dgp.load_suite(path, **options)
    ((source,),) = suite.values()
    np.testing.assert_allclose(source.x, x, atol=1e-9)
    np.testing.assert_array_equal(source.values, RUNS)
    return suite


LAYOUTS = {
    "durations": (columns(Time=SPANS), HOURS),
    "pandas' durations": (columns(Time=[str(pd.Timedelta(span)) for span in SPANS]), HOURS),
    "moments": (columns(When=MOMENTS), HOURS),
    "date and time": (
        columns(Date=[m.date() for m in MOMENTS], Time=[m.time() for m in MOMENTS]),
        HOURS,
    ),
    "dates": (columns(Date=DAYS), np.arange(40)),
    "dotted dates": (columns(Date=[f"{day:%d.%m.%Y}" for day in DAYS]), np.arange(40)),
    "American dates": (columns(Date=[f"{day:%m/%d/%Y}" for day in DAYS]), np.arange(40)),
    "named months": (columns(Date=[f"{day:%d-%b-%y}" for day in DAYS]), np.arange(40)),
    "months first": (columns(Date=[f"{day:%B %d, %Y}" for day in DAYS]), np.arange(40)),
    "cycle first": (columns(**{"Cycle Nr.": COUNT, "Time [h]": HOURS.tolist()}), HOURS),
    "cycle alone": (columns(Cycle=COUNT), COUNT),
    "wells in rows": (turned(columns(curve=HOURS.tolist())), HOURS),
    "times along a row": (turned(columns(Well=SPANS)), HOURS),
    "cycle and time in rows": (turned(columns(Cycle=COUNT, Time=HOURS.tolist())), HOURS),
    "numbered rows": (
        [["run", *HOURS.tolist()], *([i, *r] for i, r in enumerate(RUNS.tolist()))],
        HOURS,
    ),
    "bare rows": ([HOURS.tolist(), *RUNS.tolist()], HOURS),
}


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_usual_layouts_give_the_runs_at_their_x(tmp_path, name, suffix):
    rows, x = LAYOUTS[name]
    assert_loads(written(tmp_path / f"runs{suffix}", rows), x)


def test_the_label_says_what_times_became(tmp_path):
    suite = assert_loads(written(tmp_path / "runs.csv", columns(Date=DAYS)), np.arange(40))
    assert suite.attrs["x_label"] == "Date [days since 2024-01-20]"
    assert next(iter(suite.values()))[0].run_names == tuple(WELLS)


def test_a_readers_temperature_is_no_run(tmp_path):
    rows = columns(**{"Time": SPANS, "Temp. [°C]": [37.0, 37.1] * 20})
    with pytest.warns(dgp.FitWarning, match="Temp.* is left out"):
        assert_loads(written(tmp_path / "runs.csv", rows), HOURS)


@pytest.mark.slow
def test_the_user_may_name_x_and_the_orientation(tmp_path):
    last = [[*row[1:], row[0]] for row in columns(dose=HOURS.tolist())]
    for x in ("dose", 7):
        assert_loads(written(tmp_path / "runs.csv", last), HOURS, x=x)
    rows = [["chick", *HOURS.tolist()], *([i, *run] for i, run in enumerate(RUNS.tolist(), 1))]
    path = written(tmp_path / "runs.csv", rows)
    with (
        pytest.warns(dgp.FitWarning, match="headed like the values of some quantity"),
        pytest.warns(dgp.FitWarning, match="'chick' is taken for x"),
    ):
        dgp.load_suite(path)
    assert_loads(path, HOURS, runs_in="rows")
    out = tmp_path / "fit.nc"
    line = ["fit", str(path), "--runs-in", "rows", "--model", "gp", "--out", str(out)]
    assert cli.main(line) == 0
    np.testing.assert_allclose(dgp.load(out).x, HOURS)


def test_a_description_reads_the_same_layouts(tmp_path):
    written(tmp_path / "a.csv", columns(Cycle=COUNT, Time=SPANS))
    written(tmp_path / "b.csv", turned(columns(Well=HOURS.tolist())))
    (tmp_path / "design.csv").write_text("name,p\na,1\nb,2\n")
    description = '[design]\nfile = "design.csv"\n[[source]]\nfiles = "{name}.csv"'
    (tmp_path / "suite.toml").write_text(description)
    for (source,) in dgp.load_suite(tmp_path).values():
        np.testing.assert_allclose(source.x, HOURS)
        np.testing.assert_array_equal(source.values, RUNS)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (columns(Time=[moment.time() for moment in MOMENTS]), "passes midnight"),
        (columns(Date=[f"0{1 + i // 8}/0{1 + i % 8}/2024" for i in range(40)]), "day or the month"),
        (columns(Depth=HOURS.tolist(), Time=HOURS.tolist()), "x may be column 'Depth' or"),
        (columns(Cycle=COUNT, Time=[f"{h} h" for h in HOURS]), "'Time': '0.0 h' is not a"),
        (
            [*turned(columns(Well=HOURS.tolist())), ["Total", *RUNS.sum(axis=0)]],
            "'Total' does not look like a replicate",
        ),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, rows, cause):
    with pytest.raises(dgp.InputError, match=cause):
        dgp.load_suite(written(tmp_path / "runs.csv", rows))
