import gzip
import pickle

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import X, replicates

import dgpfco_jax as dgp
from dgpfco_jax.io.suites.points import read_points
from dgpfco_jax.io.tables import read_table
from dgpfco_jax.io.tables.table import Selection

RUNS = replicates(1, 3)[0]
MATRIX = np.column_stack([X, *RUNS])
FRAME = pd.DataFrame(MATRIX, columns=["x", "a", "b", "c"])


def hdf5(file, **arrays):
    with h5py.File(file, "w") as opened:
        opened.update(arrays)


def workbook(file, hidden=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file)


ROWS = [list(FRAME), *MATRIX.tolist()]
WRITERS = {
    "matrix.npy": lambda f: np.save(f, MATRIX),
    "rows.npy": lambda f: np.save(f, [X, *RUNS]),
    "records.npy": lambda f: np.save(f, np.rec.fromarrays(MATRIX.T, names="x,a,b,c")),
    "columns.npz": lambda f: np.savez(f, a=RUNS[0], b=RUNS[1], x=X, c=RUNS[2], box=100.0),
    "runs.npz": lambda f: np.savez_compressed(f, y=RUNS, x=X),
    "turned.h5": lambda f: hdf5(f, runs=RUNS.T, k=X, params=[1.0, 2.0]),
    "lone.hdf5": lambda f: hdf5(f, **{"group/table": MATRIX}),
    "pandas.xlsx": lambda f: FRAME.to_excel(f),
    "numbered.xlsx": lambda f: pd.DataFrame(MATRIX).to_excel(f, index=False),
    "numbered.csv": lambda f: pd.DataFrame(MATRIX).to_csv(f, index=False),
    "dressed.xlsx": lambda f: workbook(
        f,
        hidden=["old"],
        about=[["Made by hand"]],
        old=ROWS[:9],
        data=[["Trial 7"], [], ["# a comment"], *([None] * 4 + row for row in ROWS)],
    ),
    "misnamed.csv": lambda f: workbook(f, data=ROWS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_runs(tmp_path, name):
    WRITERS[name](tmp_path / name)
    ((source,),) = dgp.load_suite(tmp_path / name).values()
    np.testing.assert_allclose([source.x, *source.values], MATRIX.T, rtol=1e-14)


FAULTS = {
    "a.txt.gz": (lambda f: f.write_bytes(gzip.compress(b"1 2")), "gzip, a format that is not read"),
    "a.xls": (lambda f: f.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99)), "old .xls workbook"),
    "a.pkl": (lambda f: f.write_bytes(pickle.dumps(ROWS)), "a Python pickle"),
    "a.bin": (lambda f: f.write_bytes(b"\x07\x00" + b"binary" * 50), "format is unknown"),
    "a.json": (lambda f: FRAME.to_json(f), "JSON, but not nbodykit's"),
    "objects.npy": (lambda f: np.save(f, np.array([{}])), "never loaded"),
    "lone.npy": (lambda f: np.save(f, X), "holds x too"),
    "no_x.npz": (lambda f: np.savez(f, X, RUNS), "not clear which of arr_0, arr_1 is x"),
    "cov.npz": (lambda f: np.savez(f, x=X, y=RUNS, c=np.eye(40)), r"'c' has shape \(40, 40\)"),
    "complex.npz": (lambda f: np.savez(f, x=X, y=1j * RUNS), "real numbers"),
    "two.xlsx": (lambda f: workbook(f, a=ROWS, b=ROWS), "sheets a, b all hold tables"),
    "formula.xlsx": (
        lambda f: workbook(f, a=[*ROWS, [3, 1, "=B2*2", 1]]),
        "row 42: the formula =B2.2 has no saved value",
    ),
    "error.xlsx": (lambda f: workbook(f, a=[*ROWS, [3, 1, "#REF!", 1]]), "row 42, column 'b'"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_named(tmp_path, name):
    write, cause = FAULTS[name]
    write(tmp_path / name)
    with pytest.raises(dgp.InputError, match=f"{name}.*{cause}"):
        dgp.load_suite(tmp_path / name)


@pytest.mark.parametrize("name", ["matrix.npy", "runs.npz", "turned.h5", "pandas.xlsx"])
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    file = tmp_path / name
    WRITERS[name](file)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(dgp.InputError, match="truncated or damaged"):
        dgp.load_suite(file)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_names_that_an_array_holds_as_bytes_keep_their_letters(tmp_path, encoding):
    names = ["µg", "é", "éé", "plain"]
    np.savez(tmp_path / "a.npz", name=[name.encode(encoding) for name in names], h=[1, 2, 3, 4])
    assert read_table(tmp_path / "a.npz").names(0) == names


def test_a_sheet_may_be_named(tmp_path):
    workbook(tmp_path / "two.xlsx", first=ROWS, second=ROWS[:5])
    assert len(read_table(tmp_path / "two.xlsx", Selection("Second")).rows) == 4
    with pytest.raises(dgp.InputError, match=r"no sheet 'third'; it has .*first, second"):
        read_table(tmp_path / "two.xlsx", Selection("third"))


def test_a_table_of_parameters_is_never_turned(tmp_path):
    np.save(tmp_path / "points.npy", [[1.0, 2, 3, 4], [5, 6, 7, 8]])
    read = read_points(tmp_path / "points.npy", dict.fromkeys("abcd", (0, 9)), False)
    assert read.columns["b"].tolist() == [2, 6]


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("0,1\n0.1,1.105\n0.2,1.221\n0.3,1.35\n", 4),
        ("0,1,2\n1,3,2\n2,4,5\n3,5,7\n", 4),
        ("0,1\n0.0,1.0\n0.1,1.105\n0.2,1.221\n", 3),
        ("0,1\n5.1,70.5\n5.2,71.2\n5.3,72.4\n", 3),
        ("0,1,2\n10,30,20\n11,31,21\n12,33,22\n", 3),
    ],
)
def test_a_first_row_of_0_1_is_a_point_only_if_it_fits(tmp_path, text, points):
    (tmp_path / "a.csv").write_text(text)
    assert len(read_table(tmp_path / "a.csv").rows) == points


def test_a_first_row_that_may_be_either_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("0,1\n1,0.02\n2,-0.01\n3,0.01\n")
    with pytest.raises(dgp.InputError, match="line 1: it may be data, or the header"):
        read_table(tmp_path / "a.csv")
