import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, TRUTH, X, python, replicates, xla_flags

import dgpfco_jax as dgp
from dgpfco_jax.cli.parser import make_parser
from dgpfco_jax.io.suites.description import read_description

README, CHANGELOG = ROOT / "README.md", ROOT / "CHANGELOG.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
BENCHMARKS = ROOT / "benchmarks/README.md"
PAGES = [README, CHANGELOG, BENCHMARKS, *MANUAL]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def printed_by(tmp_path, monkeypatch, compilation_cache):
    """Runs code in a new process and an empty folder, where a FitWarning is an error."""
    monkeypatch.chdir(tmp_path)
    strict = "import warnings, dgpfco_jax\nwarnings.simplefilter('error', dgpfco_jax.FitWarning)"
    options = {"JAX_COMPILATION_CACHE_DIR": compilation_cache, "OPENBLAS_NUM_THREADS": "1"}
    options["XLA_FLAGS"] = xla_flags(optimised=False)
    return lambda *code: python("\n".join([strict, *code]), MPLBACKEND="Agg", **options)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in MANUAL if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples_run(page, printed_by):
    assert printed_by(*blocks(page, "python"), "print('the end')").endswith("the end\n")


@pytest.mark.slow
def test_each_example_of_the_readme_runs_alone_and_prints_what_it_says(printed_by):
    examples = blocks(README, "python")
    lines = printed_by(*(f"exec({example!r}, {{}})" for example in examples)).splitlines()
    promised = re.findall(r"^print.*  # ([\[\dT].*)", "".join(examples), re.M)
    assert len(promised) == 5
    assert lines[:5] == promised
    assert float(promised[2]) < float(promised[3])

    # HMcode is within 5% of the simulations (docs/results.md).
    params = dict(Omega_m=0.315, Omega_b=0.049, H0=67.4, A_s=2.1e-9, n_s=0.965, m_nu=0.06)
    hmcode = dgp.cosmology.camb_emulator()(params | dict(w_0=-1, w_a=0), [0.1, 1.0], 0.5)
    np.testing.assert_allclose(np.array(lines[0].strip("[]").split(), float), hmcode, rtol=0.05)
    for line, truth in zip(lines[-2:], (1.5, 200.0), strict=True):
        *_, low, high = line.split()
        assert float(low) < truth < float(high)


@pytest.mark.slow
def test_the_readmes_call_for_a_spreadsheet_fits_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(replicates(1)[0].T, X).rename_axis("x").add_prefix("run ").to_excel("runs.xlsx")
    (call,) = re.findall(r"`(dgp.*xlsx.*?)`", README.read_text("utf-8"))
    assert np.abs(eval(call).mean - TRUTH).max() < 0.15


@pytest.mark.slow
def test_the_manuals_chain_in_cobaya_recovers_the_amplitude(printed_by):
    pytest.importorskip("cobaya", reason="needs the cobaya extra")
    printed = printed_by(blocks(ROOT / "docs/surveys.md", "py")[-1])
    assert float(printed.split()[-1]) == pytest.approx(np.log(21.0), abs=0.01)


def test_each_headline_figure_names_the_script_that_measures_it():
    table = README.read_text("utf-8").split("## Headline figures")[1].split("\n## ")[0]
    _header, _rule, *rows = re.findall(r"^\|.*", table, re.M)
    scripts = [re.search(r"`(\w+\.py)[^`]*` \|$", row)[1] for row in rows]
    assert scripts
    assert [name for name in scripts if not (ROOT / "benchmarks" / name).exists()] == []


def test_the_benchmarks_page_lists_every_script():
    listed = re.findall(r"^\| `(\w+\.py)` \|", BENCHMARKS.read_text("utf-8"), re.M)
    files = BENCHMARKS.parent.glob("*.py")
    assert set(listed) == {file.name for file in files if '"__main__"' in file.read_text("utf-8")}


def test_the_changelog_begins_with_this_version():
    assert re.search(r"^## (.*)", CHANGELOG.read_text("utf-8"), re.M)[1] == dgp.__version__


def test_commands_parse():
    shell = "".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"dgpfco ([^#)\n]*)", shell)
    commands = {make_parser().parse_args(line.split()).command for line in lines}
    assert commands == {
        "demo",
        "download",
        "run",
        "fit",
        "train",
        "cross-validate",
        "predict",
        "calibrate",
        "build-theory",
        "build-species",
        "build-consensus",
        "build-goku",
        "time-solvers",
        "cosmosis-module",
    }


def test_the_toml_examples_are_valid(tmp_path):
    found = []
    for block in blocks(ROOT / "docs/your-data.md", "toml"):
        (tmp_path / "suite.toml").write_text(block)
        found += [(s.format, s.cheaper) for s in read_description(tmp_path / "suite.toml").source]
    assert found == [("camb", False), ("hacc", False), ("table", False), ("table", True)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


@pytest.mark.slow
def test_the_questions_of_the_girls_get_the_answers_that_the_page_gives(data, printed_by):
    code = "\n".join(blocks(ROOT / "docs/questions.md", "py"))
    code = code.replace('"growth_girls.csv"', repr(str(data / "replicates/growth_girls.csv")))
    lines = printed_by("warnings.filterwarnings('ignore', 'some runs are odd')", code).splitlines()
    promised = re.findall(r"^print.*  # (.*)", code, re.M)
    assert len(promised) == 7

    def numbers(line):
        return np.array(line.replace("True", "1").replace("False", "0").strip("[]").split(), float)

    for line, answer in zip(lines, promised, strict=True):
        np.testing.assert_allclose(numbers(line), numbers(answer), atol=0.11, rtol=0.02)
