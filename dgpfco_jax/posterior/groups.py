"""Fits as labelled arrays and tables. A saved file holds these groups, and ArviZ reads them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from dgpfco_jax._base.types import Arrays, Attrs
from dgpfco_jax.model.warp import KNOTS
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior.curve import Band, CurveFit
from dgpfco_jax.sampling.diagnostics import Diagnostics


def padded(arrays: Sequence[np.ndarray]) -> Float[np.ndarray, "... curve point"]:
    """Stack along a new axis before the last, which is filled out with NaN."""
    out = np.full((*arrays[0].shape[:-1], len(arrays), max(a.shape[-1] for a in arrays)), np.nan)
    for i, array in enumerate(arrays):
        out[..., i, : array.shape[-1]] = array
    return out


def grid(fits: Sequence[CurveFit]) -> Float[np.ndarray, "*curve point"]:
    """The common x, or each curve's."""
    grids = padded([fit.data.grid for fit in fits])
    return grids[0] if (grids == grids[0]).all() else grids


def observed(curve: StandardisedCurve) -> Float[np.ndarray, " point"]:
    """The combined sources in the user's units and order."""
    values = curve.centre + curve.scale * curve.y[0]
    return curve.reported(np.where(curve.noises[0].observed, values, np.nan))


def diagnostics(fits: Mapping[str, CurveFit]) -> pd.DataFrame:
    """A row for each curve."""
    rows = [(*fit.diagnostics, fit.converged, fit.failure) for fit in fits.values()]
    columns = [*Diagnostics._fields, "converged", "failure"]
    return pd.DataFrame(rows, pd.Index(list(fits), name="curve"), columns)


def outliers(fits: Mapping[str, CurveFit]) -> pd.DataFrame:
    """A row for each wild value or run."""
    rows = [(name, *one) for name, fit in fits.items() for one in fit.outliers]
    table = pd.DataFrame(rows, columns=["curve", *Outlier._fields])
    return table.astype({"run": int, "x": float, "value": float, "expected": float})


def odd_runs(fits: Mapping[str, CurveFit]) -> pd.DataFrame:
    """A row for each run that is odd, but was kept."""
    rows = [(name, *one) for name, fit in fits.items() for one in fit.odd_runs]
    table = pd.DataFrame(rows, columns=["curve", *OddRun._fields])
    return table.astype({"run": int, "distance": float})


def by_site(each: Mapping[str, Arrays], draw: Int[np.ndarray, " draw"] | None = None) -> xr.Dataset:
    """Each curve's sites, from axes (chain, draw, ...) to (chain, draw, curve, ...).

    NaN fills out what a curve lacks: an exact one has no theta_w, and a short one fewer points.
    """
    variables = {}
    for name in dict.fromkeys(name for sites in each.values() for name in sites):
        found = {i: sites[name] for i, sites in enumerate(each.values()) if name in sites}
        chains, draws, *own = map(max, zip(*(v.shape for v in found.values()), strict=True))
        joined = np.full((len(each), chains, draws, *own), np.nan)
        for i, values in found.items():
            joined[i][tuple(slice(size) for size in values.shape)] = values
        is_latent = name.rpartition(".")[2] == "latent" and own == [KNOTS.size]
        dims = ["knot"] if is_latent else [f"{name}_dim_{axis}" for axis in range(len(own))]
        variables[name] = ("chain", "draw", "curve", *dims), np.moveaxis(joined, 0, 2)
    made = xr.Dataset(variables)
    coords = {dim: KNOTS if dim == "knot" else np.arange(size) for dim, size in made.sizes.items()}
    coords["curve"] = np.array(list(each), object)
    return made.assign_coords(coords if draw is None else coords | {"draw": draw})


def datasets(fits: Mapping[str, CurveFit], attrs: Attrs) -> dict[str, xr.Dataset]:
    """The groups `posterior`, with the small sites alone, `sample_stats` and `summary`."""
    curves = list(fits.values())
    names = np.array(list(fits), object)
    traces = by_site({name: fit.trace for name, fit in fits.items()})

    x = grid(curves)
    fields = (*Band._fields, "observed")
    values = padded([np.vstack([*fit.summary, observed(fit.data)]) for fit in curves])
    x_name, x_dims = ("x", ("x",)) if x.ndim == 1 else ("grid", ("curve", "x"))
    summary = xr.Dataset(
        {field: (("curve", "x"), value) for field, value in zip(fields, values, strict=True)},
        {"curve": names, x_name: (x_dims, x)},
    )
    table = diagnostics(fits)
    summary = summary.assign(
        {key: ("curve", table[key].to_numpy()) for key in ("rhat", "ess", "converged")}
    )
    summary.attrs = {key: value for key, value in attrs.items() if type(value) in (str, float, int)}
    summary[x_name].attrs["long_name"] = str(attrs.get("x_label", "x"))
    for field in fields:
        summary[field].attrs["long_name"] = f"{attrs.get('y_label', 'y')}: {field}"
    posterior = traces.drop_vars("loglik")
    return {"posterior": posterior, "sample_stats": traces[["loglik"]], "summary": summary}


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups in the container of whichever ArviZ is installed."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1 on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return (
        arviz.InferenceData(**groups)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(groups)
    )
