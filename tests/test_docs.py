import importlib.util
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, TRUTH, X, python, replicates

from dgpfco_jax.cli.parser import make_parser
from dgpfco_jax.io.suites.toml_keys import read_description

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples_run(page, tmp_path, monkeypatch, compilation_cache):
    monkeypatch.chdir(tmp_path)
    strict = "import warnings, dgpfco_jax\nwarnings.simplefilter('error', dgpfco_jax.FitWarning)"
    code = "\n".join([strict, *blocks(page, "python"), "print('the end')"])
    options = {"JAX_COMPILATION_CACHE_DIR": compilation_cache, "OPENBLAS_NUM_THREADS": "1"}
    assert python(code, MPLBACKEND="Agg", **options).endswith("the end\n")


@pytest.mark.slow
def test_the_readmes_examples_for_a_spreadsheet_and_cobaya_run(tmp_path, monkeypatch):
    """They are `py` blocks, since they need a file and an extra. They follow on from the first."""
    monkeypatch.chdir(tmp_path)
    spreadsheet, chain = blocks(PAGES[0], "py")
    pd.DataFrame(replicates(1)[0].T, X).rename_axis("x").add_prefix("run ").to_excel("runs.xlsx")
    code = "\n".join([blocks(PAGES[0], "python")[0], "import numpy as np", spreadsheet])
    has_cobaya = importlib.util.find_spec("cobaya") is not None
    printed = python(f"{code}\n{chain}" if has_cobaya else code, MPLBACKEND="Agg")
    assert np.abs(pd.read_csv("fitted.csv")["mean"] - TRUTH).max() < 0.15
    if has_cobaya:
        assert float(printed.split()[-1]) == pytest.approx(np.log(21.0), abs=0.01)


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]
