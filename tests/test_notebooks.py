import nbclient
import nbformat
import pytest
from helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_notebooks_are_kept_without_outputs():
    cells = [cell for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells]
    assert len(NOTEBOOKS) == 4
    assert not any(cell.get("outputs") for cell in cells)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_says_where_and_on_what(path, tmp_path, monkeypatch, compilation_cache):
    monkeypatch.setenv("DGPFCO_SMALL", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", compilation_cache)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if path.stem.startswith("1"):  # One of them tries the stand-in for the real data.
        monkeypatch.delenv("DGPFCO_DATA", raising=False)
    client = nbclient.NotebookClient(nbformat.read(path, 4), timeout=900)
    outputs = [
        out for cell in client.execute(cwd=tmp_path).cells for out in cell.get("outputs", ())
    ]
    text = "".join(out.get("text", "") for out in outputs)
    assert "device: " in text
    assert "data: " in text
    assert "FitWarning" not in text
    assert any("image/png" in out.get("data", ()) for out in outputs)
