"""Figures of a calibration."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError
from dgpfco_jax.calibration.model import refuse_unknown
from dgpfco_jax.calibration.posterior import Calibration
from dgpfco_jax.emulator.training import NORMAL_95
from dgpfco_jax.plots import style

_BINS, _SMOOTHING_BINS = 30, 1.2
# The probabilities that the contours hold, the outer first.
_CONTOURS = 0.95, 0.68
_PANEL_INCHES, _LEAST_INCHES = 1.7, 4.0


def _contours(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    counts, x_edges, y_edges = np.histogram2d(x, y, _BINS)
    density = gaussian_filter(counts, _SMOOTHING_BINS)
    falling = np.sort(density.ravel())[::-1]
    levels = falling[np.searchsorted(falling.cumsum() / falling.sum(), _CONTOURS)]
    x_middles, y_middles = ((edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges))
    ends = np.unique([*levels, 2.0 * falling[0]])
    ax.contourf(x_middles, y_middles, density.T, ends, colors=[style.SKY, style.BLUE])


def corner_axes(figure: Figure, size: int) -> np.ndarray:
    """A square array of axes, on a figure that is resized to hold them."""
    inches = max(_LEAST_INCHES, _PANEL_INCHES * size)
    figure.set_size_inches(inches, inches)
    return figure.subplots(size, size, squeeze=False)


def corner(
    posterior: Calibration,
    names: Sequence[str] | None = None,
    *,
    truth: Mapping[str, float] | None = None,
    ax: np.ndarray | None = None,
) -> np.ndarray:
    """Each parameter's posterior, and each pair's 68% and 95% regions.

    Args:
        posterior: what `calibrate` returns.
        names: the parameters to show. The default is all that are free.
        truth: values to mark, by name.
        ax: a square array of axes to draw on. The default is a new figure's.

    Returns:
        The square array of axes.

    Raises:
        InputError: if a parameter is unknown or fixed, or the axes have the wrong shape.
    """
    checks.instance(posterior, "posterior", Calibration)
    names = [names] if isinstance(names, str) else list(names or posterior.free)
    marked, size = dict({} if truth is None else truth), len(names)
    refuse_unknown(names, posterior.free)
    refuse_unknown(marked, list(posterior.draws))
    if ax is None:
        from matplotlib import pyplot  # It picks a backend, which callers with axes do not need.

        ax = corner_axes(pyplot.figure(layout="constrained"), size)
    if (axes := np.atleast_2d(ax)).shape != (size, size):
        raise InputError(f"ax has shape {axes.shape}, but {size} parameters need {size, size}")
    for (row, down), (column, across) in itertools.product(enumerate(names), repeat=2):
        panel, values = axes[row, column], posterior.draws[across].to_numpy()
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            panel.hist(values, _BINS, density=True, histtype="stepfilled", color=style.SKY)
            panel.set_yticks([])
        else:
            _contours(panel, values, posterior.draws[down].to_numpy())
            if down in marked:
                panel.axhline(marked[down], color=style.RED, linewidth=1.0)
        if across in marked:
            panel.axvline(marked[across], color=style.RED, linewidth=1.0)
        panel.sharex(axes[-1, column])
        style.labelled(panel, {}, style.plain(down) if row else "density", style.plain(across))
        panel.label_outer()
    return axes


def calibration(
    posterior: Calibration,
    *,
    output: str | None = None,
    experiment: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The data with their 1 sd errors, and the 95% band of the curve that fits them.

    Args:
        posterior: what `calibrate` returns. With a discrepancy, the simulator's own curve is shown
            too. Numbers, and a field's map, show the data less the fit, in the sds of both.
        output: which named output; by default the first measured, or all the numbers.
        experiment: which of several.
        ax: the axes to draw on. The default is a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: if it is not a calibration, or the output or the experiment is unknown.
    """
    checks.instance(posterior, "posterior", Calibration)
    layout, data = posterior.layout, posterior.parts[1].data
    count = int(data.experiment.max()) + 1
    if checks.whole(experiment, "experiment", 0) >= count:
        raise InputError(f"there is no experiment {experiment}: the last is {count - 1}")
    is_own, cells = data.experiment == experiment, data.reading.nearest
    if output is None and layout.form != "curve":
        first = next(one for one in layout.quantities if np.isin(one.present, cells[is_own]).any())
        output = first.label if first.rows.ndim else None
    found = [*posterior.predict()]
    found += [posterior.predict(discrepancy=False)[0]] if posterior.has_discrepancy else []
    batch = (count,) if count > 1 else ()
    fitted = np.array([layout.cells_of(one, batch).reshape(count, -1)[experiment] for one in found])
    residuals = np.full(fitted.shape, np.nan)
    at_data = np.asarray(data.reading(fitted))
    scores = (posterior.observed - at_data) / np.hypot(posterior.sd, at_data[1])
    residuals[:, cells[is_own]] = scores[:, is_own]

    if output is None and layout.form != "curve":
        numbers = {one.label: int(one.rows) for one in layout.quantities if not one.rows.ndim}
        left = xr.DataArray(
            residuals[:, list(numbers.values())], {"output": list(numbers)}, ("(row)", "output")
        )
    else:
        left = style.part(residuals, layout.x, layout, output)
    label, whose = "data − fit [sd]", f"experiment {experiment}" if count > 1 else None
    if left.ndim > 2:
        return style.field(ax, left[0], f"{label}, in {whose}" if whose else label)
    if left.dims[-1] == "output":
        ax, left = style.labelled(ax, {}, label, "output"), left.dropna("output", how="all")
        ax.axhspan(-NORMAL_95, NORMAL_95, color=style.SKY, alpha=0.5, linewidth=0, label="95% band")
        style.rows(ax, left[::2], ("calibrated", "without the discrepancy"))
        return style.titled(ax, {}, whose)

    shown = style.part(fitted, layout.x, layout, output)
    ax = style.labelled(ax, style.attrs_of(shown, posterior.attrs))
    order = np.argsort(grid := style.positions(ax, shown))
    x, (mean, sd, *alone) = grid[order], shown.to_numpy()[:, order]
    band = mean - NORMAL_95 * sd, mean + NORMAL_95 * sd
    ax.fill_between(x, *band, color=style.SKY, alpha=0.5, linewidth=0, label="95% band")
    ax.plot(x, mean, color=style.BLUE, label="calibrated curve")
    for own in alone:
        ax.plot(x, own, label="without the discrepancy", **style.line(1))
    is_own &= np.isin(cells, (layout.chosen(output) if output else layout.quantities)[0].present)
    at = posterior.x[is_own]
    if (kind := shown[shown.dims[-1]].dtype.kind) in "mM":  # Times were counted in other units.
        at = posterior.to_frame()[shown.dims[-1]][is_own].infer_objects().to_numpy()
        at = at / np.timedelta64(1, "s") if kind == "m" else at
    measured = at, posterior.observed[is_own], posterior.sd[is_own]
    ax.errorbar(*measured, fmt=".", color=style.BLACK, elinewidth=0.6, markersize=4, label="data")
    return style.titled(ax, {}, whose)
