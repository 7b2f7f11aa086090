"""Fits as labelled arrays, in the groups that ArviZ reads and that saved files hold."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from dgpfco_jax._base.types import Attrs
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


def datasets(fits: Mapping[str, CurveFit], attrs: Attrs) -> dict[str, xr.Dataset]:
    """The groups `posterior`, `sample_stats` and `summary`."""
    curves = list(fits.values())
    names = np.array(list(fits), object)
    chains, draws = curves[0].trace["loglik"].shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "curve": names}
    absent = np.full((chains, draws), np.nan)  # An exact curve has no theta_w.
    traces = {
        key: (tuple(coords), np.stack([f.trace.get(key, absent) for f in curves], axis=-1))
        for key in dict.fromkeys(key for fit in curves for key in fit.trace)
    }
    loglik = {"loglik": traces.pop("loglik")}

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
    return {
        "posterior": xr.Dataset(traces, coords),
        "sample_stats": xr.Dataset(loglik, coords),
        "summary": summary,
    }


def to_arviz(fits: Mapping[str, CurveFit], attrs: Attrs) -> Any:
    """The groups in the container of whichever ArviZ is installed."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces version 1 on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    groups = datasets(fits, attrs)
    return (
        arviz.InferenceData(**groups)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(groups)
    )
