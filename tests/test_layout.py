import ast

import pytest
from helpers import ROOT

PACKAGE = ROOT / "dgpfco_jax"
# Each may import those before it. A folder within a folder is a layer only if it is listed.
LAYERS = [
    "_base",
    "curves",
    "gp",
    "noise",
    "models",
    "sampling",
    "fitting",
    "emulator",
    "calibration",
    "cosmology",
    "cosmology.power",
    "cosmology.structure",
    "cosmology.lensing",
    "cosmology.likelihood",
    "io.tables",
    "io",
    "adapters",
    "_build",
    "plots",
    "cli",
]
# These only gather names from other layers, at the paths that users know.
FRONTS = {"__init__.py", "__main__.py", "cosmology/__init__.py", "io/cosmosis_module.py"}
FILES = sorted({path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py")} - FRONTS)


def rank(module):
    """The position of a module's innermost layer. The package's own front ranks above all."""
    holding = [layer for layer in LAYERS if f"{module}.".startswith(f"dgpfco_jax.{layer}.")]
    return LAYERS.index(max(holding, key=len)) if holding else len(LAYERS)


def imported(code):
    """What some code imports from the package, in either form and at any depth."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name for name in names if name.split(".")[0] == "dgpfco_jax")


def upward_imports(file, code):
    own = rank("dgpfco_jax." + file.removesuffix(".py").replace("/", "."))
    assert own < len(LAYERS), f"{file} is in no layer"
    return [name for name in imported(code) if rank(name) > own]


def test_imports_run_one_way():
    found = {file: upward_imports(file, (PACKAGE / file).read_text("utf-8")) for file in FILES}
    assert {file: names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    [
        "import dgpfco_jax",
        "import dgpfco_jax.io.netcdf",
        "from dgpfco_jax import plots",
        "from dgpfco_jax.cosmology import likelihood",
        "def late():\n    from dgpfco_jax.io.tables.table import Table",
    ],
)
def test_an_upward_import_is_seen(line):
    assert upward_imports("cosmology/power/emulator.py", line)


def test_only_the_front_and_the_models_lie_loose():
    loose = {path.name for path in PACKAGE.iterdir() if path.is_file()}
    assert loose == {"__init__.py", "__init__.pyi", "__main__.py", "models.py", "py.typed"}


def test_files_are_few_and_none_is_long():
    lengths = {path: len(path.read_bytes().splitlines()) for path in PACKAGE.rglob("*.py")}
    assert len(lengths) <= 175
    assert [path for path, lines in lengths.items() if lines > 500] == []


def test_no_two_classes_share_a_name():
    bodies = (ast.parse((PACKAGE / file).read_text("utf-8")).body for file in FILES)
    names = [node.name for body in bodies for node in body if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1 and name[0] != "_"} == set()


def test_the_tests_mirror_the_package():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []
