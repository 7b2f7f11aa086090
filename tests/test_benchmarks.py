"""Most benchmarks are too long to run here, but what they import must still exist."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

SCRIPTS = {path.stem: path for path in sorted((ROOT / "benchmarks").glob("*.py"))}


def statements(script):
    return ast.parse(SCRIPTS[script].read_text("utf-8")).body


def defines(module, name):
    """Another benchmark is only parsed, since it may need a rival's library."""
    if module not in SCRIPTS:
        return hasattr(__import__(module, fromlist=[name]), name)
    for statement in statements(module):
        targets = [
            node for target in getattr(statement, "targets", ()) for node in ast.walk(target)
        ]
        named = [statement, getattr(statement, "target", None), *targets]
        if any(name == getattr(node, "name", getattr(node, "id", None)) for node in named):
            return True
    return False


@pytest.mark.parametrize("script", SCRIPTS)
def test_every_name_that_it_imports_from_the_project_exists(script):
    imports = [one for one in statements(script) if isinstance(one, ast.ImportFrom)]
    ours = [one for one in imports if one.module in SCRIPTS or one.module.startswith("dgpfco_jax")]
    wanted = [(one.module, alias.name) for one in ours for alias in one.names]
    assert [pair for pair in wanted if not defines(*pair)] == []


@pytest.mark.slow
def test_the_short_form_of_the_gpu_benchmark_passes_and_times_every_task():
    printed = subprocess.check_output([sys.executable, SCRIPTS["gpu"], "--short"], text=True)
    for task in ("fit 12 curves, warm", "train", "1,000 of", "calibrate", "fit 24 synthetic"):
        assert f"| {task}" in printed
    assert "not reached" not in printed
    assert printed.count("passed:") == 4
