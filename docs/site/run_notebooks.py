"""Run the notebooks that are named, and save them with small outputs."""

import base64
import io
import sys
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

_WIDEST_PIXELS, _COLOURS = 1100, 64


def _smaller(encoded: str) -> str:
    image, buffer = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    image.thumbnail((_WIDEST_PIXELS, _WIDEST_PIXELS))
    image.quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def run(path: Path) -> None:
    """Progress bars and warnings are printed here, and not kept."""
    notebook = nbformat.read(path, 4)
    client = nbclient.NotebookClient(notebook, timeout=None, record_timing=False)
    client.execute(cwd=path.parent)
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in list(cell.outputs):
            if output.get("name") == "stderr":
                print(output.text, end="", file=sys.stderr)
                cell.outputs.remove(output)
            elif "image/png" in output.get("data", ()):
                output.data["image/png"] = _smaller(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name))
