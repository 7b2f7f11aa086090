"""One self-contained HTML page on a run."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dgpfco_jax import plots
from dgpfco_jax._base.atomic import PathLike, replacing
from dgpfco_jax._base.display import quantities
from dgpfco_jax._base.version import __version__
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.posterior.result import Result

_SHOWN_FITS = 6
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff }
body { max-width: 72em; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.8em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 0.2em 1.4em 0.2em 0; border-bottom: 1px solid #eee }
.scroll { overflow-x: auto }
.figures { display: grid; gap: 1em }
.figures { grid-template-columns: repeat(auto-fill, minmax(min(28em, 100%), 1fr)) }
figure { margin: 0 } img { width: 100% } figcaption { font-size: 0.85em; color: #555 }
p { overflow-wrap: anywhere }
.good, .bad, .note { padding: 0.6em 1em; border-left: 0.4em solid }
.good { border-color: #009E73; background: #e8f6f1 }
.bad { border-color: #D55E00; background: #fbefe6 }
.note { border-color: #0072B2; background: #e6f1f7 }
"""


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def _table(frame: pd.DataFrame) -> str:
    table = frame.to_html(index=False, border=0, float_format="{:.5g}".format, justify="left")
    return f'<div class="scroll">{table}</div>'


def _figures(drawings: Sequence[tuple[str, Callable[..., Any]]]) -> str:
    """Each drawing is a caption and a function of `ax`."""
    parts = []
    for caption, draw in drawings:
        figure = Figure(figsize=(6.4, 3.8), layout="constrained")
        buffer = io.BytesIO()
        text = html.escape(caption)
        draw(ax=figure.subplots())
        with warnings.catch_warnings():
            # A name in a script that the font lacks is still legible in the caption.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        encoded = base64.b64encode(buffer.getvalue()).decode()
        image = f'<img alt="{text}" src="data:image/png;base64,{encoded}">'
        parts.append(f"<figure>{image}<figcaption>{text}</figcaption></figure>")
    return f'<div class="figures">{"".join(parts)}</div>'


def _diagnostics(results: Sequence[Result]) -> pd.DataFrame:
    tables = [result.diagnostics.reset_index() for result in results]
    if "redshift" in results[0].attrs:
        tables = [
            table.assign(z=result.attrs["redshift"])
            for table, result in zip(tables, results, strict=True)
        ]
    return pd.concat(tables)


def _fitted(results: Sequence[Result]) -> list[str]:
    rows = [
        {
            **({"z": result.attrs["redshift"]} if "redshift" in result.attrs else {}),
            "curves": len(result),
            "held out": len(result.held_out),
            **{k: v for k, v in result.describe()[1].items() if k not in quantities(result.attrs)},
        }
        for result in results
    ]
    parts = ["<h2>What was fitted</h2>", _table(pd.DataFrame(rows).fillna(""))]
    if kind := results[0].attrs.get("spectrum"):
        detail = ": cold matter and baryons, as CosmicEmu defines it, not total matter"
        detail = detail if "P_cb" in kind else ""
        parts.append(
            _paragraph(f"The spectra are {kind}{detail}. k is in 1/Mpc and P in Mpc³, without h.")
        )
    return parts


def _convergence(results: Sequence[Result], table: pd.DataFrame) -> list[str]:
    worst = min(results, key=lambda result: result.diagnostics.converged.sum())
    bad = table[~table.converged].drop(columns="converged")
    drawings = [
        (
            "A curve has converged when it lies below and to the right of the dashed lines.",
            lambda ax: plots.convergence(worst, ax=ax),
        )
    ]
    first = worst.diagnostics.query("failure == ''").index[0]
    drawings += [
        (
            f"Whitened residuals of {first}. A pattern, or the wrong spread, shows a "
            "wrong noise model.",
            lambda ax: plots.residuals(worst, first, ax=ax),
        )
    ]
    return [
        "<h2>Convergence</h2>",
        *([_paragraph("These did not converge, or failed:"), _table(bad)] if len(bad) else []),
        _figures(drawings),
        f"<details><summary>Diagnostics of every fit</summary>{_table(table)}</details>",
    ]


def _fits(result: Result, suite: Any, truth: np.ndarray | None) -> list[str]:
    fitted = result.diagnostics.query("failure == ''").index
    names = fitted[np.unique(np.linspace(0, len(fitted) - 1, _SHOWN_FITS).astype(int))]

    def band(name: str) -> Callable[..., Any]:
        return lambda ax: plots.fit(result, name, truth=truth, ax=ax)

    drawings = [
        (
            f"The sources of {names[0]}. The bars mark their valid ranges.",
            lambda ax: plots.sources(suite, names[0], ax=ax),
        ),
        (
            f"The fit of {names[0]}.",
            lambda ax: plots.fit(result, names[0], centred=False, ax=ax),
        ),
        (
            f"The sources of {names[0]}, about its fit.",
            lambda ax: plots.sources(suite, names[0], about=result, ax=ax),
        ),
        (
            f"Warps of {names[0]}: steep where the curve varies quickly.",
            lambda ax: plots.warps(result, names[0], ax=ax),
        ),
        *((f"The fit of {name}, about its mean.", band(name)) for name in names),
    ]
    where = f" at z = {result.attrs['redshift']:g}" if "redshift" in result.attrs else ""
    return [
        "<h2>The fits</h2>",
        _paragraph(f"{len(names)} of the {len(result)} curves{where}."),
        _figures(drawings),
    ]


def _emulator(validations: Mapping[str, Validation]) -> list[str]:
    rows = [
        {
            "test": name,
            "curves": len(v.names),
            "mean squared error": v.mse,
            "RMS error": v.mse**0.5,
            "95% coverage": f"{v.coverage:.1%}",
        }
        for name, v in validations.items()
    ]
    drawings: list[tuple[str, Callable[..., Any]]] = []
    for name, v in validations.items():
        drawings.append((f"Errors: {name}.", lambda ax, v=v: plots.held_out(v, ax=ax)))
        drawings.append(
            (
                f"Error along the curve, and the emulator's own estimate of it: {name}.",
                lambda ax, v=v: plots.error_by_x(v, ax=ax),
            )
        )
    unit = plots.style.unit(next(iter(validations.values())).attrs)
    words = (
        "Each prediction is compared with the fit of a curve that the emulator was not trained on. "
        f"Errors are in {unit}."
    )
    return [
        "<h2>Emulator accuracy and coverage</h2>",
        _paragraph(words),
        _table(pd.DataFrame(rows)),
        _figures(drawings),
    ]


def write_report(
    path: PathLike,
    title: str,
    results: Sequence[Result],
    suite: Any,
    validations: Mapping[str, Validation],
    notes: Sequence[str],
    truth: np.ndarray | None,
) -> None:
    """`suite` and `truth` are those of the first result."""
    table = _diagnostics(results)
    done, total = table.converged.sum(), len(table)
    verdict = (
        f"All {total} fits converged."
        if done == total
        else f"{total - done} of {total} fits did not converge, or failed: see Convergence."
    )
    body = [
        f"<h1>{html.escape(title)}</h1>",
        _paragraph(verdict, "good" if done == total else "bad"),
        *(_paragraph(note, "note") for note in notes),
        *_fitted(results),
        *_convergence(results, table),
        *_fits(results[0], suite, truth),
        *(_emulator(validations) if validations else []),
        _paragraph(f"Made by dgpfco_jax {__version__}, with seed {results[0].settings['seed']}."),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style>"
    )
    with replacing(path) as scratch:
        scratch.write_text(
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n'
            + "\n".join(body)
            + "\n</body></html>\n",
            "utf-8",
            "replace",
        )
