import ast

import pytest
from helpers import ROOT

# Each may import those before it.
LAYERS = """_lazy errors checks display precision parallel compiling files curves gp noise model
sampling posterior emulator cosmology readers storage hosts fitting plots report commands cli
__main__""".split()  # noqa: SIM905


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("dgpfco_jax"):
            yield from node.module.split(".")[1:2] or (
                a.name for a in node.names if a.name in LAYERS
            )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    home = ROOT / "dgpfco_jax" / layer
    files = sorted(home.glob("*.py")) or [home.with_suffix(".py")]
    assert {name for file in files for name in imported(file)} <= set(
        LAYERS[: LAYERS.index(layer) + 1]
    )


def test_every_module_has_a_layer():
    names = {path.stem for path in (ROOT / "dgpfco_jax").iterdir()} - {"__init__", "__pycache__"}
    assert names == set(LAYERS)
