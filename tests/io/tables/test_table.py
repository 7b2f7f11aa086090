import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from dgpfco_jax import FitWarning, InputError, load_suite
from dgpfco_jax._base import checks, files
from dgpfco_jax.io.tables.decoding import read_text, to_text
from dgpfco_jax.io.tables.parsing import read_delimited
from dgpfco_jax.io.tables.table import write_csv


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@settings(max_examples=400)
@given(
    seed=st.integers(0, 2**32),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " ."]),
    exponent=st.sampled_from("eED"),
    above=st.lists(st.sampled_from(["Results of run 7", "# made on 2024-01-02", ""]), max_size=3),
    between=st.sampled_from([None, "", "# a comment"]),
    case=st.sampled_from([str.lower, str.upper]),
    quoted=st.booleans(),
)
def test_files_as_people_save_them(
    file, seed, encoding, newline, dialect, exponent, above, between, case, quoted
):
    random = np.random.default_rng(seed)
    values = random.standard_normal((random.integers(2, 12), 3)) * 10.0 ** random.integers(-9, 9, 3)
    cells = [
        [f"{v:.16e}".replace("e", exponent).replace(".", dialect[1]) for v in r] for r in values
    ]
    rows = [list(map(case, ["k", "low", "high"])), *cells]
    lines = [dialect[0].join(f'"{cell}"' if quoted else cell for cell in row) for row in rows]
    lines[2:2] = [] if between is None else [between]
    file.write_bytes(newline.join([*above, *lines, ""]).encode(encoding))
    table = read_delimited(file)
    found = [table.numbers(table.column(name)) for name in ("k", "low", "high")]
    np.testing.assert_array_equal(np.transpose(found), values)


UNICODE = [f"utf-{form}" for form in ["8", "8-sig", "16", "16-le", "16-be", "32", "32-le", "32-be"]]


@pytest.mark.parametrize("encoding", ["cp1252", *UNICODE])
@pytest.mark.parametrize("name", ["µg", "é", "Müller", "20 °C", "±1", "5 €", "œ’s"])
def test_a_short_file_keeps_its_names(file, name, encoding):
    file.write_bytes(f"x,{name},b\r\n1,2,3\r\n2,4,4\r\n3,5,6\r\n4,7,7\r\n".encode(encoding))
    ((source,),) = load_suite(file).values()
    assert source.run_names == (name, "b")


@settings(max_examples=400)
@given(
    names=st.lists(st.text("abP µéüß°±²€–", min_size=1, max_size=6), max_size=4),
    rows=st.lists(st.lists(st.floats().map(repr), min_size=1, max_size=3), min_size=1, max_size=9),
    delimiter=st.sampled_from(",;\t "),
    encoding=st.sampled_from(["cp1252", *UNICODE]),
)
def test_a_table_is_the_same_text_in_every_encoding(file, names, rows, delimiter, encoding):
    text = "\n".join(map(delimiter.join, [names, *rows]))
    data = text.encode(encoding)
    # A few pairs of letters, such as "ß°", are valid UTF-8 too.
    assume(encoding != "cp1252" or "\ufffd" in data.decode(errors="replace") or text.isascii())
    file.write_bytes(data)
    assert read_text(file) == text


@settings(max_examples=400)
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\ufeff")))
@example("Âµg")
@example("# coding: cp1252\nx,µg")
def test_valid_utf8_is_never_taken_for_anything_else(text):
    assert to_text(text.encode()) == text


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_a_line_from_windows_does_not_spoil_a_file_in_utf_8(file, mark):
    file.write_bytes(mark + "x,µg\n1,−2\n3,4\n".encode() + "# 20 °C\n".encode("cp1252"))
    table = read_delimited(file)
    assert (table.header, table.numbers(1).tolist()) == (["x", "µg"], [-2.0, 4.0])


def test_a_comment_in_another_code_page_does_no_harm(file):
    file.write_bytes("# 測定、１回目\nx,y\n1,2\n3,4\n".encode("shift_jis"))
    table = read_delimited(file)
    assert (table.header, table.rows) == (["x", "y"], [["1", "2"], ["3", "4"]])


@settings(max_examples=400)
@given(
    content=st.binary(max_size=60) | st.text('0123456789.,;e-x" \t\n#', max_size=60).map(str.encode)
)
def test_any_bytes_give_finite_numbers_or_a_message_with_the_file(file, content):
    file.write_bytes(content)
    try:
        table = read_delimited(file)
        outcome = all(np.isfinite(table.numbers(j)).all() for j in range(table.width))
    except InputError as error:
        outcome = file.name in str(error)
    assert outcome


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no rows"),
        (b"x,y,z\n1,2,3\n4,5,6\n7,8", "line 4.*truncated"),
        (b"x,y\n" + b"1,2.5000e-01\n" * 9 + b"2,3.10", "line 11.*truncated"),
        (b"x,y\n1,2\n2,oops\n3,4\n", "line 3, column 'y'.*'oops' is not a number"),
        (b"x,y\n1,2\n#DIV/0!,#REF!\n3,4\n", "line 3.*not a number"),
        (b'x,y\n"a\nb,2\n', "line 2.*cut off"),
        (b'x,y,notes\n1,2,same\n3,4,"\n5,6,"\n7,8,\n', "line 3.*not closed"),
        (b'name,y\na,1\n",2\n",3\n', "line 3.*not closed"),
        (b'x,y,notes\n1,2,"a\nb"\n3,oops,\n4,5,\n', "line 4, column 'y'"),
        (b"x,y\n1,2\n2,inf\n", "line 3.*finite"),
        (b"x;y\n1;1,234\n2;5,678\n", "decimal comma or a thousands separator"),
        (b"x;y\n1;1,5\n2;2,5\n3;3.5\n", "line 4.*decimal mark"),
        (b"PK\x03\x04\x00\x00" + b"spreadsheet" * 30, "not a text file"),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "truncated"),
        ("x,y\n1,2\n".encode("utf-32")[:-1], "truncated"),
        (np.random.default_rng(0).bytes(4000), "not a text file"),
        (np.linspace(0.0, 1.0, 50).tobytes(), "not a text file"),
    ],
)
def test_faults_are_named(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_delimited(file).numbers(1)


@pytest.mark.parametrize("units", ["-,m,", "[s],(kg),", "h/Mpc,(Mpc/h)^3,"])
def test_a_row_of_units_and_a_column_of_remarks_are_passed_over(file, units):
    file.write_text(f"k,P,Remarks\n{units}\n1,2,checked\n3,4,\n")
    table = read_delimited(file)
    assert (table.header, table.rows) == (["k", "P"], [["1", "2"], ["3", "4"]])


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_quoted_cell_may_hold_line_breaks(file, delimiter, ending):
    texts = ["two\nlines", 'a ""quote""\n# and no comment', 'ends, "so"\n\nlater', "plain"]
    frame = pd.DataFrame({"Time\n(s)": [0.5, 1.5, 2.5, 4.0], "a": texts, "b": texts[::-1], "y": 2})
    frame.to_csv(file, sep=delimiter, lineterminator=ending, index=False)
    table = read_delimited(file)
    assert table.header == ["Time (s)", "a", "b", "y"]
    assert table.rows == [[c.replace("\n", " ") for c in row] for row in frame.astype(str).values]


def test_a_header_that_leaves_out_rs_row_names_is_not_shifted(file):
    file.write_text('"x" "y"\n"1" 0.5 7\n"2" 1.5 9\n')
    with pytest.warns(FitWarning, match="one name short"):
        table = read_delimited(file)
    assert [table.cells(table.column(name)) for name in "xy"] == [["0.5", "1.5"], ["7", "9"]]


def test_a_markdown_fence_is_passed_over(file):
    file.write_text("```csv\nk,P\n1,2\n3,4\n```\n")
    assert read_delimited(file).rows == [["1", "2"], ["3", "4"]]


def test_a_huge_file_is_refused_unread(file, monkeypatch):
    monkeypatch.setattr(checks, "MAX_TEXT_BYTES", 5)
    file.write_text("x,y\n1,2\n")
    with pytest.raises(InputError, match="8 bytes exceed the limit of 5"):
        read_delimited(file)


def test_names_stay_text_in_a_csv(file):
    write_csv(pd.DataFrame({"curve": ["=1+1", "a,b"], "y": [-1.0, 2.0]}), file)
    assert file.read_text() == 'curve,y\n\'=1+1,-1.0\n"a,b",2.0\n'


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def write():
        with files.replacing(tmp_path / "kept") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"kept": "old"}
