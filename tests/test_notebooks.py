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
        request.getfixturevalue("data")  # It has no stand-in for the survey.
    client = nbclient.NotebookClient(nbformat.read(path, 4), timeout=900)
    outputs = [
        out for cell in client.execute(cwd=tmp_path).cells for out in cell.get("outputs", ())
    ]
    text = "".join(out.get("text", "") for out in outputs)
    assert "device: " in text
    assert "data: " in text
    assert "FitWarning" not in text
    assert any("image/png" in out.get("data", ()) for out in outputs)
