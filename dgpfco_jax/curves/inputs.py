"""Turn what users pass to `fit` (arrays, pandas, xarray, sources) into a `Suite`."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite

_NO_REPLICATE = re.compile(
    r"err(?:or)?(?:bar)?s?(?![a-z])|uncert|(?<![a-z])(?:sd|se|sem|std|stde?v|stddev|sigma|σ|var"
    r"|variance|precision|weights?|n?_?modes|mean|average|lower|upper)(?![a-z])",
    re.I,
)
_SD_ADVICE = "If it is the noise's sd, name the columns x, y and sd; otherwise remove it"
LONE_NAME = "0"
LONG_COLUMNS = ("curve", "source", "replicate", "x", "y", "sd")


def check_replicate_names(
    names: Iterable[Any], where: object = "the table", advice: str = _SD_ADVICE
) -> None:
    """Refuse columns that would be averaged as replicates, but are named as something else."""
    labels = [str(name) for name in names]
    odd = [label for label in labels if _NO_REPLICATE.search(label)]
    # Where all are so named, the word is the quantity's own.
    if 0 < len(odd) < len(labels):
        raise InputError(
            f"{where}: column {odd[0]!r} would be averaged as a replicate, but its name says that "
            f"it is none. {advice}"
        )


def as_suite(x: Any, curves: Any, sd: Any = None, cov: Any = None) -> tuple[Suite, bool]:
    """The suite, and whether the input was a batch rather than one curve."""
    if (
        curves is None
        and (isinstance(x, Source | Mapping | list | tuple) or _is_long(x))
        and not isinstance(x, xr.Dataset)
    ):
        if sd is not None or cov is not None:
            raise InputError(
                "noise_sd and noise_cov go with arrays; give each source its own noise"
            )
        if isinstance(x, pd.DataFrame):
            return Suite(from_long(x)), "curve" in _lower(x).columns
        if isinstance(x, Mapping):
            return (x if isinstance(x, Suite) else Suite(x)), True
        return Suite({LONE_NAME: x}), False
    names, grids, values = _unlabelled(x, curves)
    batched = names is not None
    names = names if names is not None else [LONE_NAME]
    checks.at_most(len(names), checks.MAX_CURVES, "curves")
    if len(set(map(str, names))) < len(names):
        raise InputError("two curves have the same name")
    sds = _each(sd, len(names), 1, batched, "noise_sd")
    covs = _each(cov, len(names), 2, batched, "noise_cov")
    sources = {}
    for i, name in enumerate(names):
        with about(f"curve {str(name)!r}" if batched else None):
            sources[name] = Source(grids[i], values[i], sd=sds[i], cov=covs[i])
    return Suite(sources), batched


def _depth(value: Any) -> int:
    """The number of axes, also of a ragged list."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return np.ndim(value)


def _each(value: Any, count: int, axes: int, batched: bool, what: str) -> list[Any]:
    """One entry a curve, from a value that all share or that has a leading curve axis."""
    if value is None or not batched or _depth(value) <= axes:
        return [value] * count
    if len(value) != count:
        raise InputError(f"{what} has {len(value)} entries on its first axis, for {count} curves")
    return list(value if isinstance(value, list | tuple) else np.asarray(value))


def _unlabelled(x: Any, curves: Any) -> tuple[list[Any] | None, list[Any], list[Any]]:
    """Names (`None` for one curve), and each curve's x and (replicate, n) values."""
    if curves is None:
        x, curves = None, x
        if isinstance(curves, str | os.PathLike):
            raise InputError("fit takes data, not a path; read the file with load_suite first")
        if not isinstance(curves, pd.DataFrame | pd.Series | xr.DataArray):
            raise InputError("give x and the curves, or one Suite, Source, DataFrame or DataArray")
    names: list[Any] | None = None
    if isinstance(curves, xr.DataArray):
        names, x, curves = _from_xarray(x, curves)
    elif isinstance(curves, pd.DataFrame) and x is None:
        names, x, curves = _from_wide(curves)
    elif isinstance(curves, pd.Series) and x is None:
        x = curves.index
    elif isinstance(curves, pd.DataFrame) and curves.shape[1] != np.size(x):
        curves = curves.T
    elif isinstance(curves, Mapping):
        names, curves = list(curves), list(curves.values())
        if isinstance(x, Mapping):
            if set(x) != set(names):
                raise InputError(
                    f"x and the curves differ in the names {listing(set(x) ^ set(names))}"
                )
            x = [x[name] for name in names]
    if names is None and _depth(curves) < 3:
        return None, [x], [curves]
    names = list(range(len(curves))) if names is None else names
    return names, _each(x, len(names), 1, True, "x"), list(curves)


def _from_xarray(x: Any, array: xr.DataArray) -> tuple[list[Any] | None, Any, np.ndarray]:
    """Dimensions named curve, replicate and x go in their places; others keep their order."""
    along = x.dims[0] if isinstance(x, xr.DataArray) and x.ndim == 1 else "x"
    wanted = ["curve", "replicate", along]
    spare = [dim for dim in array.dims if dim not in wanted]
    dims: list[Any] = []
    for dim in reversed(wanted):
        dims.insert(0, dim if dim in array.dims else spare.pop() if spare else None)
    if spare or dims[2] is None:
        raise InputError(
            f"the array has dimensions {array.dims}; it needs (curve, replicate, x) or fewer"
        )
    array = array.transpose(*(dim for dim in dims if dim is not None))
    if x is None and dims[2] not in array.coords:
        raise InputError(f"dimension {dims[2]!r} has no coordinate to serve as x")
    names = None if dims[0] is None else array[dims[0]].values.tolist()
    return names, array[dims[2]].values if x is None else x, array.values


def _lower(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(columns=lambda name: str(name).strip().lower())


def _is_long(frame: Any) -> bool:
    if not isinstance(frame, pd.DataFrame):
        return False
    columns = set(_lower(frame).columns)
    return {"x", "y"} <= columns and bool(columns & {"curve", "source", "replicate", "sd"})


def _from_wide(frame: pd.DataFrame) -> tuple[list[Any] | None, Any, Any]:
    """A row for each x, and a column for each replicate or each (curve, replicate)."""
    if frame.columns.nlevels == 2:
        names = frame.columns.unique(0).tolist()
        return names, frame.index, [frame[name].T for name in names]
    if reserved := set(_lower(frame).columns) & {"curve", "source", "replicate"}:
        raise InputError(
            f"the table has a column {min(reserved)!r}, so it is long, and needs columns x and y"
        )
    is_x = _lower(frame).columns == "x"
    if not is_x.any() and isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        raise InputError(
            "the table has no x: name a column 'x', or make it the index with set_index"
        )
    check_replicate_names(frame.columns[~is_x])
    return None, frame.loc[:, is_x].iloc[:, 0] if is_x.any() else frame.index, frame.loc[:, ~is_x].T


def from_long(frame: pd.DataFrame) -> dict[str, list[Source]]:
    """Sources from a table with a row for each value, and columns among `LONG_COLUMNS`."""
    frame = _lower(frame)
    labels = {"curve": LONE_NAME, "source": "runs"}
    for column in ("curve", "source", "replicate"):
        if column in frame and frame[column].isna().any():
            raise InputError(f"row {frame.index[frame[column].isna()][0]} has no {column}")
    frame = frame.assign(**{key: label for key, label in labels.items() if key not in frame})
    frame = frame.assign(x=checks.finite(frame["x"], "x"))
    checks.at_most(frame["curve"].nunique(), checks.MAX_CURVES, "curves")
    curves: dict[str, list[Source]] = {}
    for (curve, name), rows in frame.groupby(["curve", "source"], sort=False, observed=True):
        with about(f"curve {str(curve)!r}"):
            curves.setdefault(str(curve), []).append(_pivoted(rows, str(name)))
    return curves


def _pivoted(rows: pd.DataFrame, name: str) -> Source:
    """Without a replicate column, the jth value at each x belongs to the jth replicate."""
    label = rows["replicate"] if "replicate" in rows else rows.groupby("x").cumcount()
    run = pd.factorize(label.to_numpy())[0]
    repeat = rows.groupby([run, rows["x"].to_numpy()]).cumcount()
    places, column = np.unique(np.column_stack([rows["x"], repeat]), axis=0, return_inverse=True)
    checks.at_most((run.max() + 1) * len(places), checks.MAX_TEXT_BYTES, "values, gaps included,")
    values, sd = np.full((2, run.max() + 1, len(places)), np.nan)
    values[run, column.ravel()] = checks.numbers(rows["y"], "y")
    if "sd" in rows:
        sd[run, column.ravel()] = checks.numbers(rows["sd"], "sd")
    if np.all(sd[~np.isnan(values)] == 0):
        return Source(places[:, 0], values, name=name, exact=True)
    return Source(places[:, 0], values, name=name, sd=None if np.isnan(sd).all() else sd)
