"""Figures of data and of fits."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, listing
from dgpfco_jax.curves.inputs import LONE_NAME
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.emulator.training import NORMAL_95
from dgpfco_jax.fitting.conditional import Band
from dgpfco_jax.fitting.result import Result
from dgpfco_jax.plots import style
from dgpfco_jax.sampling.diagnostics import MAX_RHAT, MIN_ESS

# The most runs of a source that are drawn, and the most unconverged curves that are named.
_MOST_RUNS = 50
_MOST_NAMED = 10
# A slope or a simultaneous band is also drawn at this many even x.
_FINE_POINTS = 200
# The height of the first bar that marks a valid range, and the gap to the next, in axes heights.
_BAR_HEIGHT, _BAR_GAP = 0.02, 0.025

# The curve that is subtracted from the runs, as a function of x.
_Base = Callable[[np.ndarray], np.ndarray]


def _one_curve(result: Result, curve: str | int) -> tuple[Result, Int[np.ndarray, " point"]]:
    """One curve, and the order that sorts its x."""
    checks.instance(result, "result", Result)
    checks.instance(curve, "curve", str, int, np.integer)
    one = result[curve]
    if failure := one.diagnostics.failure.iloc[0]:
        raise InputError(f"the fit of {one.names[0]} failed: {failure}")
    return one, np.argsort(one.x, kind="stable")


def _titled(ax: Axes, one: Result) -> Axes:
    return style.titled(ax, one.attrs, None if one.names == [LONE_NAME] else one.names[0])


def _valid_runs(source: Source, base: _Base) -> tuple[np.ndarray, np.ndarray]:
    """A source's x in its valid range, ascending, and its runs there less `base`."""
    order = np.flatnonzero(source.inside)[np.argsort(source.x[source.inside])]
    return source.x[order], source.values[:, order] - base(source.x[order])


def _mark_outliers(ax: Axes, one: Result, runs: Sequence[Source], base: _Base) -> None:
    """Mark wild values with crosses and wild runs with dashes, after subtracting `base`."""
    by_name, table = {source.name: source for source in runs}, one.outliers
    table = table[table.source.isin(by_name)]
    values, whole = table[table.x.notna()], table[table.x.isna()]
    if len(values):
        x = values.x.to_numpy()
        ax.plot(x, values.value.to_numpy() - base(x), "x", color=style.RED, label="wild value")
    for i, (name, run) in enumerate(zip(whole.source, whole.run, strict=True)):
        x, drawn = _valid_runs(by_name[name], base)
        ax.plot(x, drawn[run], "--", color=style.RED, label=None if i else "wild run")


def _own_truth(truth: ArrayLike, result: Result, one: Result) -> Float[np.ndarray, " point"]:
    """The truth of one curve, given either alone or with the whole batch's."""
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
    """Each source's runs in its valid range, which a bar marks.

    At most 50 runs of a source are drawn.

    Args:
        suite: a suite, or the sources of one curve.
        curve: the name or position of a curve in the suite, and in `about`.
        about: a fit, whose posterior mean is subtracted from the runs, and whose wild values and
            runs are marked.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if an argument has the wrong type, or the curve is unknown or its fit failed.
        IndexError: if the position is out of range.
    """
    checks.instance(suite, "suite", Suite, Source, list, tuple)
    if isinstance(suite, Suite):
        curve = curve if isinstance(curve, str) else list(suite)[curve]
        attrs, runs = suite.attrs, suite.select(curve)[curve]
    else:
        attrs, runs = {}, Suite({"given": suite})["given"]
    label = None if about is None else f"run − posterior mean [{style.unit(attrs)}]"
    ax = style.labelled(ax, attrs, label)

    def base(x: np.ndarray) -> np.ndarray:
        if about is None:
            return np.zeros(x.size)
        one, ascending = _one_curve(about, curve)
        return np.interp(x, one.x[ascending], one.mean[ascending])

    for i, source in enumerate(runs):
        x, values = _valid_runs(source, base)
        colour, name, many = style.line(i)["color"], style.plain(source.name), len(values) > 1
        width, alpha = (0.5, 0.6) if many else (1.4, 1.0)
        lines = ax.plot(x, values[:_MOST_RUNS].T, color=colour, linewidth=width, alpha=alpha)
        lines[0].set_label(f"{name} × {len(values)}" if many else name)
        bar, frame = [_BAR_HEIGHT + _BAR_GAP * i] * 2, ax.get_xaxis_transform()
        ax.plot(x[[0, -1]], bar, color=colour, linewidth=4, solid_capstyle="butt", transform=frame)
    if about is not None:
        _mark_outliers(ax, about[curve], runs, base)
    ax.plot([], [], color=style.GREY, linewidth=4, label="valid ranges")
    ax.margins(y=0.12)
    return style.titled(ax, attrs, curve if isinstance(suite, Suite) else None)


def fit(
    result: Result,
    curve: str | int = 0,
    *,
    centred: bool | None = None,
    truth: ArrayLike | None = None,
    derivative: int = 0,
    simultaneous: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot a fit's 95% band, with the mean of the runs (ȳ) that it smooths; or its slope's band.

    Crosses along the bottom mark the x of wild values, and the legend names the wild runs.

    Args:
        result: a fit.
        curve: the name or position of one of its curves.
        centred: subtract the posterior mean from everything, so that a narrow band can be seen.
            The default is yes for the curve, and no for its slope.
        truth: the true curve or slope, (n,), or those of the whole batch, like `result.mean`.
        derivative: 1 for the slope. The dots are then the slopes of ȳ between neighbouring x.
        simultaneous: add the wider band that holds the whole curve or slope at once.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if an argument has the wrong type, the curve is unknown or its fit failed, the
            truth has the wrong shape, or the derivative is not 0 or 1.
        IndexError: if the position is out of range.
    """
    one, order = _one_curve(result, curve)
    own = at = one.x[order]
    x, band = own, Band(one.mean[order], one.sd[order], one.lower[order], one.upper[order])
    if derivative or simultaneous:
        x = np.union1d(own, np.linspace(own[0], own[-1], _FINE_POINTS))
        band = one.predict(x, derivative=derivative)
    observed = one.observed[order]
    if derivative:
        at, first = np.unique(own[np.isfinite(observed)], return_index=True)
        observed = np.diff(observed[np.isfinite(observed)][first]) / np.diff(at)
        at = 0.5 * (at[1:] + at[:-1])
    centred = not derivative if centred is None else centred
    base = band.mean if centred else np.zeros(x.size)
    label, unit = "slope" if derivative else None, style.unit(result.attrs)
    if centred:
        label = "difference from posterior mean " + ("slope" if derivative else f"[{unit}]")
    ax = style.labelled(ax, result.attrs, label)
    shown = [(band, 0.6, "95% interval")]
    if simultaneous:
        whole = one.predict(x, derivative=derivative, simultaneous=simultaneous)
        shown.insert(0, (whole, 0.25, "95% simultaneous band"))
    for (_, _, lower, upper), alpha, name in shown:
        ax.fill_between(
            x, lower - base, upper - base, color=style.SKY, alpha=alpha, linewidth=0, label=name
        )
    observed = observed - np.interp(at, x, base)
    ax.plot(at, observed, ".", color=style.GREY, markersize=3, label="mean of the runs")
    ax.plot(x, band.mean - base, color=style.BLUE, linewidth=1.2, label="posterior mean")
    if truth is not None:
        true = _own_truth(truth, result, one)[order] - np.interp(own, x, base)
        ax.plot(own, true, "--", color=style.RED, linewidth=1.2, label="truth")
    wild = one.outliers
    if len(places := wild.x.dropna()):
        low, frame = np.full(len(places), _BAR_HEIGHT), ax.get_xaxis_transform()
        ax.plot(places, low, "x", transform=frame, color=style.RED, label="wild value set aside")
    if len(left_out := wild.run[wild.x.isna()]):
        ax.plot([], [], " ", label=f"left out: run {listing(left_out, 5)}")
    return _titled(ax, one)


def warps(result: Result, curve: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Draws of the warp, each scaled to [0, 1]. It is steep where the curve varies quickly.

    Args:
        result: a fit.
        curve: the name or position of one of its curves.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if an argument has the wrong type, or the curve is unknown or its fit failed.
        IndexError: if the position is out of range.
    """
    one, order = _one_curve(result, curve)
    x = one.x[order]
    drawn = one.warps()[::2, order]  # Every second draw shows the spread, with less clutter.
    ax = style.labelled(ax, result.attrs, "warp [share of its range]")
    scaled = (drawn - drawn[:, :1]) / np.ptp(drawn, axis=1, keepdims=True)
    lines = ax.plot(x, scaled.T, color=style.BLUE, alpha=0.2, linewidth=0.7)
    lines[0].set_label("posterior draws")
    ax.plot(x[[0, -1]], [0, 1], "--", color=style.GREY, label="no warp")
    return _titled(ax, one)


def residuals(result: Result, curve: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Whitened residuals. Under the right noise model 95% lie in the band, with no pattern.

    Args:
        result: a fit.
        curve: the name or position of one of its curves.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if an argument has the wrong type, or the curve is unknown or its fit failed.
        IndexError: if the position is out of range.
    """
    one, order = _one_curve(result, curve)
    ax = style.labelled(ax, result.attrs, "whitened residual [sd]")
    ax.axhspan(-NORMAL_95, NORMAL_95, color=style.SKY, alpha=0.3, linewidth=0, label="95% expected")
    ax.plot(one.x[order], one.residuals()[order], ".", color=style.BLUE, markersize=4)
    return _titled(ax, one)


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Every curve's worst R-hat and least effective sample size.

    The ten unconverged curves of largest R-hat are named, and the title lists any that failed.

    Args:
        result: a fit.
        ax: the axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if `result` is not a `Result`.
    """
    checks.instance(result, "result", Result)
    table = result.diagnostics
    failed = table.index[table.failure != ""]
    fitted = table[table.failure == ""]
    good, bad = fitted[fitted.converged], fitted[~fitted.converged]
    ax = style.labelled(ax, {}, "worst R-hat [no unit]", "least bulk effective sample size [draws]")
    ax.axhline(MAX_RHAT, color=style.GREY, linestyle="--", linewidth=1, label="thresholds")
    ax.axvline(MIN_ESS, color=style.GREY, linestyle="--", linewidth=1)
    label = f"converged ({len(good)})"
    ax.plot(good.ess, good.rhat, "o", color=style.BLUE, markersize=4, alpha=0.7, label=label)
    ax.plot(bad.ess, bad.rhat, "x", color=style.RED, label=f"not converged ({len(bad)})")
    for name, row in bad.nlargest(_MOST_NAMED, "rhat").iterrows():
        text, at = style.plain(name), (row.ess, row.rhat)
        ax.annotate(text, at, xytext=(4, 2), textcoords="offset points", fontsize="x-small")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.titled(ax, result.attrs)
    if failed.size:
        ax.set_title(f"failed: {style.plain(listing(failed, 5))}", color=style.RED)
    return ax
