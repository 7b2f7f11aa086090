"""Figures of data and of fits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.curves.inputs import LONE_NAME
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator.training import NORMAL_95
from dgpfco_jax.plots import style
from dgpfco_jax.posterior.result import Result
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS

_MOST_RUNS = 50


def _one(result: Result, curve: str | int) -> tuple[Result, np.ndarray]:
    """One curve, and the order that sorts its x."""
    checks.instance(result, "result", Result)
    checks.instance(curve, "curve", str, int, np.integer)
    one = result[curve]
    if failure := one.diagnostics.failure.iloc[0]:
        raise InputError(f"the fit of {one.names[0]} failed: {failure}")
    return one, np.argsort(one.x, kind="stable")


def _title(ax: Axes, one: Result) -> None:
    style.title(ax, one.attrs, None if one.names == [LONE_NAME] else one.names[0])


def _own_row(truth: ArrayLike, result: Result, one: Result) -> np.ndarray:
    values = checks.numbers(truth, "truth")
    if values.ndim == 2 and values.shape == result.mean.shape:
        values = values[result.names.index(one.names[0]), : one.x.size]
    if values.shape != one.x.shape:
        raise InputError(f"truth has shape {values.shape}, but the curve has {one.x.size} points")
    return values


def sources(
    suite: Suite | Sequence[Source] | Source,
    curve: str | int = 0,
    *,
    about: Result | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each source's runs in its valid range, which a bar marks. With `about`, minus that fit."""
    checks.instance(suite, "suite", Suite, Source, list, tuple)
    if isinstance(suite, Suite):
        curve = curve if isinstance(curve, str) else list(suite)[curve]
        attrs, runs = suite.attrs, suite.select(curve)[curve]
    else:
        attrs, runs = {}, Suite({"given": suite})["given"]
    ax = style.labelled(
        ax, attrs, None if about is None else f"run − posterior mean [{style.unit(attrs)}]"
    )
    for i, source in enumerate(runs):
        order = np.flatnonzero(source.inside)[np.argsort(source.x[source.inside])]
        x = source.x[order]
        values = source.values[:_MOST_RUNS, order]
        look = style.line(i)
        if about is not None:
            one, ascending = _one(about, curve)
            values = values - np.interp(x, one.x[ascending], one.mean[ascending])
        many = len(values) > 1
        lines = ax.plot(
            x,
            values.T,
            color=look["color"],
            linewidth=0.5 if many else 1.4,
            alpha=0.6 if many else 1.0,
        )
        name = style.plain(source.name)
        lines[0].set_label(f"{name} × {len(source.values)}" if many else name)
        ax.plot(
            x[[0, -1]],
            [0.02 + 0.025 * i] * 2,
            color=look["color"],
            linewidth=4,
            solid_capstyle="butt",
            transform=ax.get_xaxis_transform(),
        )
    ax.plot([], [], color=style.GREY, linewidth=4, label="valid ranges")
    ax.margins(y=0.12)
    style.title(ax, attrs, curve if isinstance(suite, Suite) else None)
    return style.legend(ax)


def fit(
    result: Result,
    curve: str | int = 0,
    *,
    centred: bool = True,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The 95% band and the combined data: about the posterior mean, or else as they are.

    `truth` is the true curve, (n,), or those of the whole batch, shaped like `result.mean`.
    """
    one, order = _one(result, curve)
    x, base = one.x[order], one.mean * centred
    ax = style.labelled(
        ax,
        result.attrs,
        f"difference from posterior mean [{style.unit(result.attrs)}]" if centred else None,
    )
    ax.fill_between(
        x,
        (one.lower - base)[order],
        (one.upper - base)[order],
        color=style.SKY,
        alpha=0.6,
        linewidth=0,
        label="95% interval",
    )
    ax.plot(
        x, (one.observed - base)[order], ".", color=style.GREY, markersize=3, label="combined data"
    )
    ax.plot(x, (one.mean - base)[order], color=style.BLUE, linewidth=1.2, label="posterior mean")
    if truth is not None:
        true = _own_row(truth, result, one) - base
        ax.plot(x, true[order], "--", color=style.RED, linewidth=1.2, label="truth")
    _title(ax, one)
    return style.legend(ax)


def warps(result: Result, curve: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Draws of the warp, each scaled to [0, 1]. It is steep where the curve varies quickly."""
    one, order = _one(result, curve)
    x, drawn = one.x[order], one.warps()[::2, order]
    ax = style.labelled(ax, result.attrs, "warp [share of its range]")
    scaled = (drawn - drawn[:, :1]) / np.ptp(drawn, axis=1, keepdims=True)
    ax.plot(x, scaled.T, color=style.BLUE, alpha=0.2, linewidth=0.7)[0].set_label("posterior draws")
    ax.plot(x[[0, -1]], [0, 1], "--", color=style.GREY, label="no warp")
    _title(ax, one)
    return style.legend(ax)


def residuals(result: Result, curve: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Whitened residuals. Under the right noise model 95% lie in the band, with no pattern."""
    one, order = _one(result, curve)
    ax = style.labelled(ax, result.attrs, "whitened residual [sd]")
    ax.axhspan(-NORMAL_95, NORMAL_95, color=style.SKY, alpha=0.3, linewidth=0, label="95% expected")
    ax.plot(one.x[order], one.residuals()[order], ".", color=style.BLUE, markersize=4)
    _title(ax, one)
    return style.legend(ax)


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Every curve's worst R-hat and least effective sample size. Unconverged ones are named."""
    checks.instance(result, "result", Result)
    table = result.diagnostics
    failed, table = table.index[table.failure != ""], table[table.failure == ""]
    good, bad = table[table.converged], table[~table.converged]
    ax = style.labelled(ax, {}, "worst R-hat [no unit]", "least bulk effective sample size [draws]")
    ax.axhline(MAX_RHAT, color=style.GREY, linestyle="--", linewidth=1, label="thresholds")
    ax.axvline(MIN_ESS, color=style.GREY, linestyle="--", linewidth=1)
    ax.plot(
        good.ess,
        good.rhat,
        "o",
        color=style.BLUE,
        markersize=4,
        alpha=0.7,
        label=f"converged ({len(good)})",
    )
    ax.plot(bad.ess, bad.rhat, "x", color=style.RED, label=f"not converged ({len(bad)})")
    for name, row in bad.nlargest(10, "rhat").iterrows():
        ax.annotate(
            style.plain(name),
            (row.ess, row.rhat),
            xytext=(4, 2),
            textcoords="offset points",
            fontsize="x-small",
        )
    style.title(ax, result.attrs)
    if failed.size:
        ax.set_title(f"failed: {style.plain(listing(failed, 5))}", color=style.RED)
    ax.ticklabel_format(axis="y", useOffset=False)
    return style.legend(ax)
