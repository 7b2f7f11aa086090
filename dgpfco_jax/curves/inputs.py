"""Turn what users pass to `fit` (arrays, pandas, xarray, sources) into a `Suite`."""

import collections
import os
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.curves import replicates
from dgpfco_jax.curves.labels import (
    INDEX_COLUMNS,
    LABELLED,
    Labels,
    aligned,
    by_first_axis,
    indexes,
)
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite, in_common_units

# An argument as a user gave it: an array, a nested and perhaps ragged list, a mapping, or a pandas
# or xarray object.
UserInput: TypeAlias = Any

LONE_NAME = "0"
# The columns of a long table: those that say whose a value is, and the others.
LONG_LABELS = ("curve", "source", "replicate")
LONG_COLUMNS = (*LONG_LABELS, "x", "y", "sd")
REDSHIFT_COLUMNS = ("z", "redshift")
# Runs are held with a gap at each x that only others have. They are sparse if that takes this many
# times the room. Sparse runs are packed beyond the first size, or refused beyond the second.
_SPARSE, _MOST_UNPACKED, _MOST_SPARSE = 8, 2**21, 2**24


class _Unpacked(NamedTuple):
    """Curves taken out of their container. For one curve, `names` is `None`."""

    names: list[Hashable] | None
    x: UserInput
    values: UserInput


def as_suite(
    x: UserInput, curves: UserInput, sd: UserInput = None, cov: UserInput = None
) -> tuple[Suite, bool]:
    """The suite, and whether the input was a batch rather than one curve."""
    if curves is None and _holds_sources(x):
        if sd is not None or cov is not None:
            raise InputError(
                "noise_sd and noise_cov go with arrays; give each source its own noise"
            )
        if isinstance(x, pd.DataFrame):
            return Suite(from_long(x)), "curve" in _lower(x).columns
        if isinstance(x, Mapping):
            return in_common_units(x if isinstance(x, Suite) else Suite(x)), True
        return in_common_units(Suite({LONE_NAME: x})), False
    names, grids, values = _unpack(x, curves)
    batched = names is not None
    names = names if names is not None else [LONE_NAME]
    checks.at_most(len(names), checks.MAX_CURVES, "curves")
    if len(set(map(str, names))) < len(names):
        raise InputError("two curves have the same name")
    sds = _per_curve(sd, names, "noise_sd", axes=1) if batched else [sd]
    covs = _per_curve(cov, names, "noise_cov", axes=2) if batched else [cov]
    sources, doubts, headed = {}, [], []
    for i, name in enumerate(names):
        where = f"curve {str(name)!r}" if batched else None
        # A table's runs have names, which are checked. An array has none to check.
        runs = values[i].index if isinstance(values[i], pd.DataFrame) else None
        with about(where):
            replicates.check_replicate_names(() if runs is None else runs)
            run_names = _run_names(values[i])
            sources[name] = Source(grids[i], values[i], sd=sds[i], cov=covs[i], run_names=run_names)
            if runs is not None:
                doubts += _doubts(sources[name], [repr(run) for run in runs], where or "the table")
                # A frame that was not turned has its runs in rows, whose numbers may have gaps.
                is_serial = values[i] is curves or runs.name == "replicate"
                headed += replicates.doubt_headings(runs, is_serial)
    replicates.warn_of(headed)
    replicates.warn_of(doubts)
    return in_common_units(Suite(sources)), batched


def _as_names(labels: list[Hashable]) -> list[Hashable] | None:
    """The labels of some runs, unless they only count them from 0."""
    return None if labels == list(range(len(labels))) else labels


def _run_names(runs: UserInput) -> list[Hashable] | None:
    """The names of a table's or a DataArray's runs."""
    if isinstance(runs, xr.DataArray) and runs.ndim == 2:
        return _as_names(runs[runs.dims[0]].values.tolist())
    return _as_names(runs.index.tolist()) if isinstance(runs, pd.DataFrame) else None


def _doubts(source: Source, labels: list[str], where: str) -> list[str]:
    """Raise if a table's runs cannot be replicates, and return warnings if they only look odd."""
    replicates.check_replicate_values(source.x, source.values, labels)
    return [f"{where}: {doubt}" for doubt in replicates.doubt_replicates(source, labels)]


def _holds_sources(given: object) -> bool:
    """Whether a lone argument is sources, a mapping of them or a long table, and not values."""
    if isinstance(given, xr.Dataset):  # It is a mapping too.
        return False
    return isinstance(given, Source | Mapping | list | tuple) or _is_long(given)


def _depth(value: UserInput) -> int:
    """The number of axes, also of a ragged list."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return np.ndim(value)


def _per_curve(value: UserInput, names: list[Hashable], what: str, axes: int) -> list[UserInput]:
    """A list with one entry for each curve.

    A value of at most `axes` axes is shared by all curves, unless its labels are their names.
    """
    count, curves = len(names), Labels.of(pd.Index(names), "the curves")
    own = indexes(value) if isinstance(value, LABELLED) else []
    is_by_name = getattr(value, "dims", None) == ("curve",) or (
        curves.kind == "text" and any(set(names) == set(() if i is None else i) for i in own)
    )
    if isinstance(value, Mapping) or (own and (is_by_name or value.ndim > axes)):
        value = by_first_axis(value, curves, what)
    elif value is None or _depth(value) <= axes:
        return [value] * count
    if len(value) != count:
        raise InputError(f"{what} has {len(value)} entries on its first axis, for {count} curves")
    return list(value if isinstance(value, list | tuple) else np.asarray(value))


def _unpack(x: UserInput, curves: UserInput) -> _Unpacked:
    """The curves, with a list of each one's x and a list of its (replicate, n) values."""
    if curves is None:
        x, curves = None, x
        if isinstance(curves, str | os.PathLike):
            raise InputError("fit takes data, not a path; read the file with load_suite first")
        if not isinstance(curves, pd.DataFrame | pd.Series | xr.DataArray):
            raise InputError("give x and the curves, or one Suite, Source, DataFrame or DataArray")
    names: list[Hashable] | None = None
    if isinstance(curves, xr.DataArray):
        names, x, curves = _from_xarray(x, curves)
    elif isinstance(curves, pd.DataFrame) and x is None:
        names, x, curves = _from_wide(curves)
    elif isinstance(curves, pd.Series) and x is None:
        x = curves.index
    elif isinstance(curves, pd.DataFrame) and curves.shape[1] != np.size(x):
        curves = curves.T
    elif isinstance(curves, pd.DataFrame) and len(curves) == np.size(x):
        (curves,) = aligned(("the values", curves, "rx"), x=("x", x))  # Only labels say which way.
    elif isinstance(curves, Mapping):
        names, curves = list(curves), list(curves.values())
        if isinstance(x, Mapping):
            if set(x) != set(names):
                raise InputError(
                    f"x and the curves differ in the names {listing(set(x) ^ set(names))}"
                )
            x = [x[name] for name in names]
    if names is None and _depth(curves) < 3:
        return _Unpacked(None, [x], [curves])
    _check_axes(x, curves)
    names = list(range(len(curves))) if names is None else names
    return _Unpacked(names, _per_curve(x, names, "x", axes=1), list(curves))


def _check_axes(x: UserInput, curves: UserInput) -> None:
    """Refuse an array of three axes that has x along another than its last."""
    shape = tuple(getattr(curves, "shape", ()))
    if len(shape) != 3 or _depth(x) != 1 or shape[2] == len(x) or len(x) not in shape:
        return
    axis = 1 if shape[1] == len(x) else 0
    cure = f"Move axis {axis} to the end, with np.moveaxis(curves, {axis}, -1)"
    if shape[2] == 1 and axis == 1:
        cure = (
            f"If they are {shape[0]} replicates of one curve, drop the last axis: curves[..., 0]. "
            f"If they are {shape[0]} curves of one run each, pass curves[:, None, :, 0]"
        )
    raise InputError(
        f"the curves have shape {shape}, but must be (replicate, {len(x)}) or "
        f"(curve, replicate, {len(x)}). {cure}"
    )


def _from_xarray(x: UserInput, array: xr.DataArray) -> _Unpacked:
    """Dimensions named curve, replicate and x go in their places; others keep their order."""
    along = x.dims[0] if isinstance(x, xr.DataArray) and x.ndim == 1 else "x"
    wanted = ["curve", "replicate", along]
    spare = [dim for dim in array.dims if dim not in wanted]
    # Each role that no dimension is named for takes the last unused dimension, x first.
    roles: dict[str, Hashable | None] = {}
    for role, dim in (("x", along), ("replicate", "replicate"), ("curve", "curve")):
        if dim in array.dims:
            roles[role] = dim
        else:
            roles[role] = spare.pop() if spare else None
    if spare or roles["x"] is None:
        raise InputError(
            f"the array has dimensions {array.dims}; it needs (curve, replicate, x) or fewer"
        )
    order = [roles["curve"], roles["replicate"], roles["x"]]
    array = array.transpose(*(dim for dim in order if dim is not None))
    if x is None:
        if roles["x"] not in array.coords:
            raise InputError(f"dimension {roles['x']!r} has no coordinate to serve as x")
        x = array[roles["x"]].values
    names = None if roles["curve"] is None else array[roles["curve"]].values.tolist()
    return _Unpacked(names, x, array)


def _lower(frame: pd.DataFrame) -> pd.DataFrame:
    """A table with its headings in lower case, but for any that would then be another's."""
    lowered = {name: str(name).strip().lower() for name in frame.columns}
    twice = {low for low, count in collections.Counter(lowered.values()).items() if count > 1}
    return frame.rename(columns={name: low for name, low in lowered.items() if low not in twice})


def _is_long(frame: object) -> bool:
    if not isinstance(frame, pd.DataFrame):
        return False
    columns = set(_lower(frame).columns)
    return {"x", "y"} <= columns and bool(columns & {*LONG_LABELS, "sd"})


def _from_wide(frame: pd.DataFrame) -> _Unpacked:
    """A row for each x, and a column for each replicate or each (curve, replicate)."""
    if frame.columns.nlevels == 2:
        names = frame.columns.unique(0).tolist()
        return _Unpacked(names, frame.index, [frame[name].T for name in names])
    if reserved := set(_lower(frame).columns) & set(LONG_LABELS):
        raise InputError(
            f"the table has a column {min(reserved)!r}, so it is read in long format, with one "
            "value in each row. That needs columns x and y"
        )
    is_x = _lower(frame).columns == "x"
    if not is_x.any() and isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        raise InputError(
            "the table has no x: name a column 'x', or make it the index with set_index"
        )
    if is_x.sum() > 1:
        raise InputError("the table has several columns named 'x'")
    x = frame.loc[:, is_x].iloc[:, 0] if is_x.any() else frame.index
    return _Unpacked(None, x, frame.loc[:, ~is_x].T)


def from_long(frame: pd.DataFrame) -> dict[str, list[Source]]:
    """Sources from a table with a row for each value, and columns among `LONG_COLUMNS`."""
    frame = _lower(frame)
    if twice := set(frame.columns[frame.columns.duplicated()]):
        raise InputError(f"the table has several columns named {listing(map(repr, twice))}")
    labels = {"curve": LONE_NAME, "source": "runs"}
    for column in LONG_LABELS:
        if column in frame and frame[column].isna().any():
            raise InputError(f"row {frame.index[frame[column].isna()][0]} has no {column}")
    frame = frame.assign(**{key: label for key, label in labels.items() if key not in frame})
    frame = frame.assign(x=checks.finite(frame["x"], "x"))
    checks.at_most(frame["curve"].nunique(), checks.MAX_CURVES, "curves")
    curves: dict[str, list[Source]] = {}
    doubts = []
    for (curve, name), rows in frame.groupby(["curve", "source"], sort=False, observed=True):
        where = f"curve {str(curve)!r}"
        with about(where):
            _check_one_redshift(rows)
            doubts += [f"{where}: {doubt}" for doubt in _doubt_repeats(rows)]
            # Without a replicate column, the jth value at each x belongs to the jth replicate.
            label = rows["replicate"] if "replicate" in rows else rows.groupby("x").cumcount()
            run, runs = pd.factorize(label.to_numpy())
            replicates.check_replicate_names(runs)
            source = _pivoted(rows, run, str(name), _as_names(runs.tolist()))
            doubts += _doubts(source, [f"run {label!r}" for label in runs.tolist()], where)
        curves.setdefault(str(curve), []).append(source)
    replicates.warn_of(doubts)
    known, said = (*LONG_COLUMNS, *REDSHIFT_COLUMNS, *INDEX_COLUMNS), "".join(doubts[:1])
    unused = [repr(c) for c in frame.columns if c not in known and f"column {c!r}" not in said]
    if unused:
        message = f"a long table is read from the columns {listing(LONG_COLUMNS)}, so these are"
        replicates.warn_of([f"{message} not used: {listing(unused, len(unused))}"])
    return curves


def _check_one_redshift(rows: pd.DataFrame) -> None:
    for column in set(REDSHIFT_COLUMNS) & set(rows.columns):
        if rows.groupby("x")[column].nunique().max() > 1:
            raise InputError(
                f"values of different {column} would be averaged as replicates. Keep one "
                f"{column}, or give each its own curve"
            )


def _doubt_repeats(rows: pd.DataFrame) -> list[str]:
    """Warn if a run holds each x twice, and another column suggests that they are two curves."""
    others = [column for column in rows.columns if column not in LONG_COLUMNS]
    if not others or "replicate" not in rows or not rows.duplicated(["replicate", "x"]).any():
        return []
    return [
        f"rows that differ only in the column {column!r} are averaged as repeats. If it names the "
        "curves or the sources, call it curve or source; otherwise remove it"
        for column in others
        if not rows.duplicated(["replicate", "x", column]).any()
        and rows.groupby(column, observed=True)["x"].nunique().min() >= checks.MIN_POINTS
    ]


def _pivoted(
    rows: pd.DataFrame, run: Int[np.ndarray, " row"], name: str, run_names: list[Hashable] | None
) -> Source:
    """The source whose runs these rows belong to."""
    sparseness = (run.max() + 1) * rows["x"].nunique() / len(rows)
    if sparseness > _SPARSE and sparseness * len(rows) > _MOST_UNPACKED:
        if "sd" not in rows or rows["sd"].isna().all():
            what = "values, counting a gap wherever a run lacks another's x and no sd is given,"
            checks.at_most(round(sparseness * len(rows)), _MOST_SPARSE, what)
        else:  # Values with their own sd are independent, so it is no matter whose they are.
            run, run_names = rows.groupby("x").cumcount().to_numpy(), None
    repeat = rows.groupby([run, rows["x"].to_numpy()]).cumcount()
    # A point is an x, and which repeat of it this is within its run.
    places, column = np.unique(np.column_stack([rows["x"], repeat]), axis=0, return_inverse=True)
    checks.at_most((run.max() + 1) * len(places), checks.MAX_TEXT_BYTES, "values, gaps included,")
    values, sd = np.full((2, run.max() + 1, len(places)), np.nan)
    values[run, column.ravel()] = checks.numbers(rows["y"], "y")
    if "sd" in rows:
        sd[run, column.ravel()] = checks.numbers(rows["sd"], "sd")
    if np.all(sd[~np.isnan(values)] == 0):
        return Source(places[:, 0], values, name=name, exact=True, run_names=run_names)
    given_sd = None if np.isnan(sd).all() else sd
    return Source(places[:, 0], values, name=name, sd=given_sd, run_names=run_names)
