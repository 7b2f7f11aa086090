"""Most benchmarks are too long to run here, but the names that they use must still exist."""

import ast
import importlib
import os
import subprocess
import sys
from types import ModuleType

import pytest
from helpers import ROOT, xla_flags

SCRIPTS = {path.stem: path for path in sorted((ROOT / "benchmarks").glob("*.py"))}


def parsed(script):
    return ast.parse(SCRIPTS[script].read_text("utf-8"))


def imports(tree):
    """Each name that an import binds, at any depth, with the dotted path that it stands for."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((one.asname or one.name, one.name) for one in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((one.asname or one.name, f"{node.module}.{one.name}") for one in node.names)


def used_paths(tree):
    """The dotted paths of what is imported from the project, and of the attributes taken of it."""
    ours = [pair for pair in imports(tree) if pair[1].split(".")[0] in ("dgpfco_jax", *SCRIPTS)]
    attributes = {ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for name, path in ours:
        yield path
        for attribute in attributes:
            if attribute.startswith(f"{name}."):
                yield path + attribute.removeprefix(name).split("(")[0].split("[")[0]


def defines(script, name):
    """Another benchmark is only parsed, since it may need a rival's library."""
    for statement in parsed(script).body:
        targets = [
            node for target in getattr(statement, "targets", ()) for node in ast.walk(target)
        ]
        named = [statement, getattr(statement, "target", None), *targets]
        if any(name == getattr(node, "name", getattr(node, "id", None)) for node in named):
            return True
    return False


def exists(path):
    """Whether a dotted path leads somewhere, for as long as it goes through modules."""
    first, *names = path.split(".")
    if first in SCRIPTS:
        return not names or defines(first, names[0])
    found = importlib.import_module(first)
    for name in names:
        if not isinstance(found, ModuleType):
            break
        try:
            found = getattr(__import__(found.__name__, fromlist=[name]), name)
        except AttributeError:
            return False
    return True


def missing(tree):
    return sorted({path for path in used_paths(tree) if not exists(path)})


@pytest.mark.parametrize("script", SCRIPTS)
def test_every_name_that_it_takes_from_the_project_exists(script):
    assert missing(parsed(script)) == []


@pytest.mark.parametrize(
    ("code", "lost"),
    [
        ("from dgpfco_jax.gone import fit", "dgpfco_jax.gone.fit"),
        ("def f():\n    from dgpfco_jax.gp import gone", "dgpfco_jax.gp.gone"),
        ("from dgpfco_jax import gp\ngp.fused.gone(1).real", "dgpfco_jax.gp.fused.gone"),
        ("import dgpfco_jax as dgp\ndgp.cosmology.gone[0]", "dgpfco_jax.cosmology.gone"),
        ("import common\ncommon.gone, common.OUT.name", "common.gone"),
    ],
)
def test_a_lost_name_is_noticed(code, lost):
    assert missing(ast.parse(code)) == [lost]


@pytest.mark.exhaustive
@pytest.mark.parametrize("script", ["accelerator", "against_mean", "multifidelity", "scaling"])
def test_the_patches_of_a_benchmark_take_effect_in_its_short_form(script, tmp_path):
    if script == "scaling" and sys.platform != "linux":
        pytest.skip("it reads /proc")
    options = {"DGPFCO_OUT": str(tmp_path), "DGPFCO_DATA": "", "OPENBLAS_NUM_THREADS": "1"}
    options["XLA_FLAGS"] = xla_flags(optimised=False)
    subprocess.run(
        [sys.executable, SCRIPTS[script], "--short"], env=os.environ | options, check=True
    )
    assert (tmp_path / f"{script}_short.csv").exists()


@pytest.mark.exhaustive
def test_the_short_form_of_the_gpu_benchmark_passes_and_times_every_task():
    printed = subprocess.check_output([sys.executable, SCRIPTS["gpu"], "--short"], text=True)
    for task in ("fit 12 curves, warm", "train", "1,000 of", "calibrate", "fit 24 synthetic"):
        assert f"| {task}" in printed
    assert "not reached" not in printed
    assert printed.count("passed:") == 4
