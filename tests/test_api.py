"""The public names: each is on the API page, and `help` explains it."""

import doctest
import inspect
import re

import pytest
from helpers import ROOT

import dgpfco_jax as dgp
from dgpfco_jax._base.display import INTERNAL_MEMBERS

PAGE = (ROOT / "docs/api.md").read_text("utf-8")
MODULES = {"`dgpfco_jax`": dgp, "`dgpfco_jax.cosmology`": dgp.cosmology}
MODULES["`dgpfco_jax.plots`"] = dgp.plots
HAVE_METHODS = dgp.Result, dgp.Suite, dgp.Emulator, dgp.Calibration, dgp.cosmology.PowerEmulator


def rows(title):
    """The names in the first column of the table under a heading."""
    section = re.split(r"^#+ ", PAGE.split(f"# {title}\n")[1], flags=re.M)[0]
    cells = re.findall(r"^\| ([^|]+) \|", section, re.M)
    return sorted(name for cell in cells for name in re.findall(r"`(\w+)`", cell))


@pytest.mark.parametrize("title", MODULES)
def test_each_public_name_has_a_row_and_each_row_a_name(title):
    optional = ["CobayaTheory"] if MODULES[title] is dgp else []  # `import *` leaves it out.
    assert rows(title) == sorted([*MODULES[title].__all__, *optional])


@pytest.mark.slow
def test_each_member_of_a_result_has_a_row(batch):
    assert rows("A result") == sorted({n for n in dir(batch) if n[0] != "_"} - INTERNAL_MEMBERS)


def public_callables():
    for module in MODULES.values():
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                continue
            yield pytest.param(item, item, id=f"{module.__name__}.{name}")
            if item in HAVE_METHODS:
                for key in vars(item):
                    method = getattr(item, key, None)
                    public = (key[0] != "_" or key == "__call__") and key not in INTERNAL_MEMBERS
                    if public and inspect.isroutine(method):
                        yield pytest.param(method, item, id=f"{name}.{key}")


@pytest.mark.parametrize(("item", "owner"), list(public_callables()))
def test_help_names_every_argument_and_what_is_returned(item, owner):
    if item in (dgp.Result, dgp.Calibration, dgp.Emulator, dgp.cosmology.PowerEmulator):
        assert "Attributes:" in item.__doc__  # Users never call these constructors.
        return
    signature = inspect.signature(item)
    # A class may describe the arguments that its methods share.
    text = f"{inspect.getdoc(item)}\n{inspect.getdoc(owner)}"
    arguments = [name for name in signature.parameters if name != "self" and name[0] != "_"]
    assert [a for a in arguments if not re.search(rf"^ +(\w+, )*{a}(, \w+)*:", text, re.M)] == []
    if inspect.isroutine(item) and signature.return_annotation is not None:
        assert "Returns:" in item.__doc__


@pytest.mark.slow
@pytest.mark.parametrize("item", [dgp.fit, dgp.Emulator, dgp.cosmology.PowerEmulator])
def test_the_example_in_help_runs(item):
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 2
    assert not outcome.failed
