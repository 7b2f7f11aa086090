"""The pages of the site that are not in `docs`: the READMEs, the notebooks and the reference."""

import inspect
from collections.abc import Iterator
from pathlib import Path

import nbconvert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import dgpfco_jax as dgp
from dgpfco_jax._base.display import INTERNAL_MEMBERS

_ROOT = Path(__file__).parents[2]
_NOTICES = (path.relative_to(_ROOT) for path in _ROOT.glob("dgpfco_jax/io/shipped/*_LICENSE"))
_OUTSIDE_DOCS = ("CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", *map(Path.as_posix, _NOTICES))
_BENCHMARKS = "benchmarks/README.md"
_INTERNAL = f"^(_(?!_call__)|({'|'.join(sorted(INTERNAL_MEMBERS))})$)"


def _from_root(name: str) -> str:
    """A file beside `docs`, with its links as they are from within that folder."""
    text = (_ROOT / name).read_text("utf-8")
    return text.replace("](docs/", "](").replace(".ipynb)", ".md)")


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """Its page and its figures, from the outputs that it was saved with."""
    exporter = nbconvert.MarkdownExporter()
    text, resources = exporter.from_filename(str(path), {"unique_key": path.stem})
    link = f"\n\n[Download this notebook]({path.name})\n"
    yield f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../") + link
    yield f"notebooks/{path.name}", path.read_bytes()
    for name, figure in resources["outputs"].items():
        yield f"notebooks/{name}", figure


def _reference() -> str:
    """A directive of `mkdocstrings` for each public name."""
    lines = ["# Reference", "What `help` says of each name on [the API page](api.md)."]
    options = f"\n    options: {{filters: ['!{_INTERNAL}']}}"
    for module in (dgp, dgp.cosmology, dgp.plots):
        lines.append(f"## {module.__name__}")
        for item in (getattr(module, name) for name in sorted(module.__all__, key=str.lower)):
            if not inspect.ismodule(item):
                lines.append(f"::: {item.__module__}.{item.__name__}{options}")
    lines += ["## For Cobaya", f"::: dgpfco_jax.adapters.cobaya.CobayaTheory{options}"]
    return "\n\n".join(lines)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add them to the site."""
    made: dict[str, str | bytes] = {
        "index.md": _from_root("README.md"),
        **{name: _from_root(name) for name in _OUTSIDE_DOCS},
        _BENCHMARKS: (_ROOT / _BENCHMARKS).read_text("utf-8").replace("](../docs/", "](../"),
        "reference.md": _reference(),
    }
    for path in sorted((_ROOT / "notebooks").glob("*.ipynb")):
        made |= dict(_notebook(path))
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """On the site, the benchmarks' page lies within `docs`."""
    return markdown.replace(f"](../{_BENCHMARKS}", f"]({_BENCHMARKS}")
