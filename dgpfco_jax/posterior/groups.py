"""Fits as labelled arrays, in the groups that ArviZ reads and that saved files hold."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from dgpfco_jax._base.types import Arrays, Attrs
from dgpfco_jax.noise.outliers import OddRun, Outlier
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior.curve import WARP_DRAWS, Band, CurveFit
from dgpfco_jax.posterior.pointwise import pointwise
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


def _draws_to_score(fits: Sequence[CurveFit]) -> tuple[list[Arrays], Int[np.ndarray, " draw"]]:
    """Each curve's sites on axes (chain, draw), and those draws' numbers in the first chain."""
    chains, draws = fits[0].trace["loglik"].shape
    if all(fit.all_sites for fit in fits):
        return [fit.all_sites or {} for fit in fits], np.arange(draws)
    # The `WARP_DRAWS` are evenly spaced through the chains, end to end. Few draws come in repeats.
    place, first = np.unique(
        np.arange(WARP_DRAWS) * chains * draws // WARP_DRAWS, return_index=True
    )
    by_chain = [first[place // draws == chain] for chain in np.unique(place // draws)]
    each = min(map(len, by_chain))
    index = np.array([own[:each] for own in by_chain])
    return [{name: v[index] for name, v in fit.sites.items()} for fit in fits], place[:each]


def predictive_datasets(fits: Mapping[str, CurveFit], seed: int) -> dict[str, xr.Dataset]:
    """The groups `log_likelihood`, `posterior_predictive` and `observed_data`.

    All curves' observed points lie end to end on one dimension, since ArviZ allows no gaps.
    """
    fits = {name: fit for name, fit in fits.items() if not fit.failure}
    if not fits:
        return {}
    sites, draw = _draws_to_score(list(fits.values()))
    parts = [
        pointwise(
            fit,
            {key: np.concatenate(value) for key, value in its_sites.items()},
            np.random.default_rng([seed, *map(ord, name)]),
        )
        for (name, fit), its_sites in zip(fits.items(), sites, strict=True)
    ]
    x, y, log_density, copies = (np.concatenate(field, -1) for field in zip(*parts, strict=True))
    curve = np.repeat(np.array(list(fits), object), [part.x.size for part in parts])
    points = {"point": np.arange(x.size), "curve": ("point", curve), "x": ("point", x)}
    coords = {"chain": np.arange(len(copies) // draw.size), "draw": draw, **points}

    def by_draw(values: np.ndarray) -> xr.Dataset:
        shaped = values.reshape(-1, draw.size, x.size)
        return xr.Dataset({"y": (("chain", "draw", "point"), shaped)}, coords)

    return {
        "log_likelihood": by_draw(log_density),
        "posterior_predictive": by_draw(copies),
        "observed_data": xr.Dataset({"y": ("point", y)}, points),
    }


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
