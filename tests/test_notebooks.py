import sys

import nbclient
import nbformat
import pytest
from helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_small_installs_first_and_shows_its_figures(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    outputs = [out for cell in cells for out in cell.outputs]
    assert "%pip install" in cells[0].source
    assert cells[0].outputs[0].text.startswith("device: ")
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in out.get("data", ()) for out in outputs)
    assert not any(out.output_type == "error" or out.get("name") == "stderr" for out in outputs)
    assert path.stat().st_size < 250_000


def installed_by(path, monkeypatch, platform="linux", card=None):
    """What a notebook's first cell gives to pip, where only dgpfco_jax is missing."""
    cell = next(cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code")
    code = cell.source.partition("\nimport jax")[0].replace("%pip install --quiet ", "given += f")
    names = {"given": ""}
    with monkeypatch.context() as patch:
        patch.setattr("importlib.util.find_spec", lambda name: name != "dgpfco_jax")
        patch.setattr("shutil.which", lambda _: card)
        patch.setattr("subprocess.getoutput", lambda _: card)
        patch.setattr(sys, "platform", platform)
        exec(code, names)
    return names["given"]


@pytest.mark.parametrize(
    ("platform", "card", "extra"),
    [
        ("linux", None, ""),
        ("linux", "580.65.06, 9.0\n580.65.06, 9.0", "[cuda13]"),
        ("linux", "580.65.06, 7.0", "[cuda12]"),
        ("linux", "550.54.15, 7.5", "[cuda12]"),
        ("linux", 'Field "compute_cap" is not a valid field to query.', "[cuda12]"),
        ("win32", "581.29, 8.9", ""),
    ],
)
def test_the_first_cell_installs_what_suits_the_machine(monkeypatch, platform, card, extra):
    monkeypatch.chdir(ROOT / "notebooks")
    found = {installed_by(path, monkeypatch, platform, card) for path in NOTEBOOKS}
    assert found == {f"{ROOT}{extra}"}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_alone_takes_a_wheel_or_says_what_it_needs(path, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ImportError, match="Put a wheel"):
        installed_by(path, monkeypatch)
    wheel = tmp_path / "dgpfco_jax-9.0-py3-none-any.whl"
    wheel.touch()
    assert installed_by(path, monkeypatch) == str(wheel)


@pytest.mark.exhaustive
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_says_where_and_on_what(
    path, request, tmp_path, monkeypatch, compilation_cache
):
    monkeypatch.setenv("DGPFCO_SMALL", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", compilation_cache)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if path.stem.startswith("1"):  # One of them tries the stand-in for the real data.
        monkeypatch.delenv("DGPFCO_DATA", raising=False)
    if "shear" in path.stem:
        pytest.importorskip("astropy")
        request.getfixturevalue("data")  # It has no stand-in for a survey.
    client = nbclient.NotebookClient(nbformat.read(path, 4), timeout=900)
    outputs = [
        out for cell in client.execute(cwd=tmp_path).cells for out in cell.get("outputs", ())
    ]
    text = "".join(out.get("text", "") for out in outputs)
    assert "device: " in text
    assert "data: " in text
    assert "FitWarning" not in text
    assert any("image/png" in out.get("data", ()) for out in outputs)
