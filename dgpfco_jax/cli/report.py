"""One self-contained HTML page on a run. It opens with verdicts on whether to trust the run."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dgpfco_jax import plots
from dgpfco_jax._base.display import is_logarithmic, quantities
from dgpfco_jax._base.errors import listing
from dgpfco_jax._base.files import PathLike, replacing
from dgpfco_jax._base.version import __version__
from dgpfco_jax.cosmology.mira_titan import SPECTRUM
from dgpfco_jax.cosmology.spectrum import are_spectra
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator.validation import Validation
from dgpfco_jax.fitting.result import Result

_WORST_SHOWN = 3
# Intervals that are meant to cover 95% are not to be trusted below this.
_LEAST_COVERAGE = 0.9
# How many curves, evenly spaced through the suite, get a figure.
_SHOWN_FITS = 6
_SHOWN_OUTLIERS = 200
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


class Verdict(NamedTuple):
    """A sentence or two, and whether they are good news, a warning or a remark."""

    text: str
    tone: Literal["good", "bad", "note"]


def _convergence_verdict(results: Sequence[Result]) -> Verdict:
    total = sum(map(len, results))
    done = sum(result.diagnostics.converged.sum() for result in results)
    if all(np.isinf(result.diagnostics.ess).all() for result in results):
        return Verdict(f"All {total} curves are exact, so none needed sampling.", "good")
    if done == total:
        return Verdict(f"All {total} fits converged.", "good")
    text = f"{total - done} of {total} fits did not converge, or failed: see Convergence."
    return Verdict(text, "bad")


def _accuracy(test: str, found: Validation) -> Verdict:
    """The verdict on one test of the emulator. Errors of a logarithm are given in per cent."""
    is_relative = is_logarithmic(found.attrs)
    errors = 100.0 * (10.0**found.error - 1.0) if is_relative else found.error
    unit = "%" if is_relative else ""
    by_curve = np.sqrt(np.mean(errors.reshape(len(errors), -1) ** 2, axis=1))
    worst = np.argsort(-by_curve)[:_WORST_SHOWN]
    of_what = " of P" if are_spectra(found.attrs) else ""
    is_honest = found.coverage >= _LEAST_COVERAGE
    named = listing(f"{found.names[i]} ({by_curve[i]:.2g}{unit})" for i in worst)
    text = (
        f"Emulator, {test}: the RMS error is {np.sqrt(np.mean(errors**2)):.2g}{unit}{of_what}, and "
        f"95% intervals cover {found.coverage:.1%}{'' if is_honest else ', which is too little'}. "
        f"The worst curves are {named}."
    )
    return Verdict(text, "good" if is_honest else "bad")


def verdicts(results: Sequence[Result], validations: Mapping[str, Validation]) -> list[Verdict]:
    """The verdicts at the top of a report: convergence, wild data, accuracy and units."""
    found = [_convergence_verdict(results)]
    if wild := sum(len(result.outliers) for result in results):
        text = f"Values or whole runs that were set aside: {wild}. See Wild values and runs."
        found.append(Verdict(text, "bad"))
    if odd := [run for result in results for run in result.odd_runs.itertuples()]:
        named = listing(dict.fromkeys(f"run {one.run} of {one.curve}" for one in odd))
        found.append(Verdict(f"Runs that are odd, but were kept: {named}.", "note"))
    found += [_accuracy(test, validation) for test, validation in validations.items()]
    if kind := results[0].attrs.get("spectrum"):
        detail = ", where f_cb = 1 − omega_nu / omega_m: not total matter"
        detail = detail if kind == SPECTRUM else ""
        text = f"The spectra are {kind}{detail}. k is in 1/Mpc and P in Mpc³, without h."
        found.append(Verdict(text, "note"))
    return found


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def _table(frame: pd.DataFrame) -> str:
    table = frame.to_html(
        index=False, border=0, na_rep="", float_format="{:.5g}".format, justify="left"
    )
    return f'<div class="scroll">{table}</div>'


def _figure(caption: str, plot: Callable[..., Axes], *arguments: Any, **options: Any) -> str:
    """Draw one of the package's plots, as an image inside the page."""
    figure, buffer = Figure(figsize=(6.4, 3.8), layout="constrained"), io.BytesIO()
    plot(*arguments, **options, ax=figure.subplots())
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the caption.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    text, encoded = html.escape(caption), base64.b64encode(buffer.getvalue()).decode()
    image = f'<img alt="{text}" src="data:image/png;base64,{encoded}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"


def _gallery(figures: Sequence[str]) -> str:
    return f'<div class="figures">{"".join(figures)}</div>'


def _redshift(result: Result) -> dict[str, object]:
    """The column z of a table, for a result that has a redshift."""
    return {"z": result.attrs["redshift"]} if "redshift" in result.attrs else {}


def _overview(results: Sequence[Result]) -> list[str]:
    rows = []
    for result in results:
        _, facts = result.describe()
        stated_elsewhere = quantities(result.attrs)
        row = _redshift(result) | {"curves": len(result), "held out": len(result.held_out)}
        rows.append(row | {label: facts[label] for label in facts if label not in stated_elsewhere})
    return ["<h2>What was fitted</h2>", _table(pd.DataFrame(rows).fillna(""))]


def _convergence(results: Sequence[Result]) -> list[str]:
    table = pd.concat(one.diagnostics.reset_index().assign(**_redshift(one)) for one in results)
    bad = table[~table.converged].drop(columns="converged")
    # Exact curves are not sampled, and have no diagnostics to show.
    table = table[~np.isinf(table.ess)]
    if table.empty:
        return []
    worst = min(results, key=lambda result: result.diagnostics.converged.sum())
    first = worst.diagnostics.query("failure == ''").index[0]
    rule = "A curve has converged when it lies below and to the right of the dashed lines."
    advice = "A pattern, or the wrong spread, shows a wrong noise model."
    figures = [
        _figure(rule, plots.convergence, worst),
        _figure(f"Whitened residuals of {first}. {advice}", plots.residuals, worst, first),
    ]
    return [
        "<h2>Convergence</h2>",
        *([_paragraph("These did not converge, or failed:"), _table(bad)] if len(bad) else []),
        _gallery(figures),
        f"<details><summary>Diagnostics of every fit</summary>{_table(table)}</details>",
    ]


def _outliers(results: Sequence[Result], suite: Suite) -> list[str]:
    """The section on wild values and runs. Its figures are of the first result."""
    tables = [one.outliers.assign(**_redshift(one)) for one in results if len(one.outliers)]
    if not tables:
        return []
    table, first = pd.concat(tables), results[0]
    names = [name for name in first.outliers.curve.unique() if not first.fits[name].failure]
    caption = "The sources of {}, about its fit. What is red was set aside.".format
    figures = [
        _figure(caption(name), plots.sources, suite, name, about=first)
        for name in names[:_SHOWN_FITS]
    ]
    words = (
        "A wild value was replaced by the expected one. A row with no x is a whole run, which was "
        "left out. Runs count from 0. To keep them all, pass --no-robust."
    )
    if len(table) > _SHOWN_OUTLIERS:
        words += f" These are the first {_SHOWN_OUTLIERS} of {len(table)}."
    shown = _table(table[:_SHOWN_OUTLIERS])
    return ["<h2>Wild values and runs</h2>", _paragraph(words, "bad"), shown, _gallery(figures)]


def _fits(result: Result, suite: Suite, truth: np.ndarray | None) -> list[str]:
    fitted = result.diagnostics.query("failure == ''").index
    names = fitted[np.unique(np.linspace(0, len(fitted) - 1, _SHOWN_FITS).astype(int))]
    first = names[0]
    sources, warps = f"The sources of {first}", f"Warps of {first}"
    figures = [
        _figure(f"{sources}. The bars mark their valid ranges.", plots.sources, suite, first),
        _figure(f"The fit of {first}.", plots.fit, result, first, centred=False),
        _figure(f"{sources}, about its fit.", plots.sources, suite, first, about=result),
        _figure(f"{warps}: steep where the curve varies quickly.", plots.warps, result, first),
    ]
    for name in names:
        caption = f"The fit of {name}, about its mean."
        figures.append(_figure(caption, plots.fit, result, name, truth=truth))
    where = f" at z = {result.attrs['redshift']:g}" if "redshift" in result.attrs else ""
    words = f"{len(names)} of the {len(result)} curves{where}."
    return ["<h2>The fits</h2>", _paragraph(words), _gallery(figures)]


def _emulator(validations: Mapping[str, Validation]) -> list[str]:
    rows = [
        {
            "test": name,
            "curves": len(validation.names),
            "mean squared error": validation.mse,
            "RMS error": validation.mse**0.5,
            "95% coverage": f"{validation.coverage:.1%}",
        }
        for name, validation in validations.items()
    ]
    drawn: dict[str, Callable[..., Axes]] = {
        "Errors": plots.held_out,
        "Error along the curve, and the emulator's own estimate of it": plots.error_by_x,
    }
    figures = [
        _figure(f"{caption}: {name}.", plot, validation)
        for name, validation in validations.items()
        for caption, plot in drawn.items()
    ]
    unit = plots.style.unit(next(iter(validations.values())).attrs)
    words = (
        "Each prediction is compared with the fit of a curve that the emulator was not trained on. "
        f"Errors are in {unit}."
    )
    heading = "<h2>Emulator accuracy and coverage</h2>"
    return [heading, _paragraph(words), _table(pd.DataFrame(rows)), _gallery(figures)]


def write_report(
    path: PathLike,
    title: str,
    results: Sequence[Result],
    suite: Suite,
    validations: Mapping[str, Validation],
    notes: Sequence[str],
    truth: np.ndarray | None,
) -> None:
    """Write the page.

    Args:
        path: the HTML file.
        title: the page's heading.
        results: the fits, one for each redshift where there are several.
        suite: the data of the first result.
        validations: the emulator's tests by name, if any.
        notes: remarks to show at the top.
        truth: the true curves of the first result, shaped like its `mean`, if they are known.
    """
    body = [
        f"<h1>{html.escape(title)}</h1>",
        *(_paragraph(*verdict) for verdict in verdicts(results, validations)),
        *(_paragraph(note, "note") for note in notes),
        *_overview(results),
        *_convergence(results),
        *_outliers(results, suite),
        *_fits(results[0], suite, truth),
        *(_emulator(validations) if validations else []),
        _paragraph(f"Made by dgpfco_jax {__version__}, with seed {results[0].settings['seed']}."),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style>"
    )
    lines = ["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', *body]
    with replacing(path) as scratch:
        scratch.write_text("\n".join([*lines, "</body></html>\n"]), "utf-8", "replace")
