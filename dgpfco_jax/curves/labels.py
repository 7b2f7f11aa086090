"""Pair whatever has labels by those labels, and count dates from one origin.

Every entry point passes its arguments through `aligned`. The labels along an axis are of three
kinds: a table's row numbers, which may have been shuffled or have gaps; other numbers, such as x;
and text. Labels that are another argument's decide the order. Other numbers, and text that
matches only in part, are refused. Any others leave the order as it is, with a warning if that is in
doubt.
"""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from dgpfco_jax._base import checks
from dgpfco_jax._base.compiling import is_traced
from dgpfco_jax._base.errors import FitWarning, InputError, listing

# An argument as a user gave it, with or without labels.
Given: TypeAlias = Any
LABELLED = (pd.Series, pd.DataFrame, xr.DataArray)
# What pandas calls an index that has become a column.
INDEX_COLUMNS = ("", "index", "unnamed: 0")

# Two numbers are one label if they differ by this share of the step to the next, as in print.
_SAME_NUMBER = 0.1
_SINCE = re.compile(r"(days|h) since (\d{4}-\d\d-\d\d(?: \d\d:\d\d:\d\d)?)")
_NO_LABELS = "no labels"
_BY_POSITION = "To pair them by position, reset the index or pass plain arrays"


class Labels(NamedTuple):
    """The labels of one axis of the argument `owner`. Text that is all numbers has those too."""

    owner: str
    index_: pd.Index
    kind: Literal["rows", "numbers", "text"]
    numbers: Float[np.ndarray, " label"] | None

    @classmethod
    def of(cls, index: pd.Index, owner: str = "") -> "Labels":
        """Find the kind of some labels."""
        found = index
        if index.dtype.kind == "O" and not isinstance(index, pd.MultiIndex):
            found = pd.Index(pd.to_numeric(index.astype(str), errors="coerce"))
        if found.dtype.kind not in "iuf" or found.hasnans:
            return cls(owner, index, "text", None)
        is_unnamed = str(index.name or "").lower() in (*INDEX_COLUMNS, "row", "id")
        are_rows = is_unnamed and found.dtype.kind != "f" and (found >= 0).all()
        return cls(owner, index, "rows" if are_rows else "numbers", found.to_numpy(float))

    @property
    def only_count(self) -> bool:
        """Whether they are 0, 1, 2…, which pandas gives to whatever has no labels."""
        return self.kind == "rows" and self.equal(np.arange(len(self.index_)))

    @property
    def are_serial(self) -> bool:
        """Whether they are whole numbers that rise, so that nothing has been shuffled."""
        steps = None if self.numbers is None else np.diff(self.numbers)
        return steps is not None and bool(((steps > 0) & (steps % 1 == 0)).all())

    def equal(self, numbers: np.ndarray) -> bool:
        """Whether they are these numbers, in this order."""
        return self.numbers is not None and np.array_equal(self.numbers, numbers)

    def follow(self, other: "Labels") -> bool:
        """Whether each is named after the other's in its place, as a_err is, or has its number."""
        words = [
            [re.findall(r"[^\W\d_]+|\d+", str(one)) for one in of.index_] for of in (self, other)
        ]
        # What tells a label from the rest is its words, less those that all have.
        common = [set.intersection(*map(set, own)) for own in words]
        own, theirs = (
            [[w for w in one if w not in of] for one in each]
            for each, of in zip(words, common, strict=True)
        )
        return self.kind == "text" and own == theirs

    def __str__(self) -> str:
        return f"{self.owner} ({listing(self.index_, 4)})"

    def order(self, wanted: "Labels") -> Int[np.ndarray, " label"] | None:
        """Where each of the wanted labels is among these; `None` unless they all are."""
        own, theirs = self.index_, wanted.index_
        if own.dtype.kind == theirs.dtype.kind == "M":
            own, theirs = (_in_utc(index).as_unit("ns") for index in (own, theirs))
        elif own.dtype != theirs.dtype or own.dtype.kind == "O":
            own, theirs = (pd.Index(list(map(str, index))) for index in (own, theirs))
        if own.equals(theirs):
            return np.arange(len(own))
        if own.is_unique and ((found := own.get_indexer(theirs)) >= 0).all():
            return found
        if self.numbers is None or wanted.numbers is None or len(own) != len(theirs):
            return None
        nodes, node = np.unique(wanted.numbers, return_inverse=True)
        steps = np.diff(nodes) if nodes.size > 1 else np.zeros(1)
        slack = _SAME_NUMBER * np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])[node]
        found = np.argsort(self.numbers)[np.argsort(np.argsort(wanted.numbers))]
        for places in (np.arange(len(own)), found):
            if (np.abs(self.numbers[places] - wanted.numbers) <= slack).all():
                if places is found and nodes.size < len(own):
                    raise InputError(f"the labels of {self} repeat, and are in another order")
                return places
        return None


def indexes(value: Given) -> list[pd.Index | None]:
    """The labels of each axis; of a list or a mapping, those of its first item with any."""
    if isinstance(value, xr.DataArray):
        return [value.indexes.get(dim) for dim in value.dims]
    if isinstance(value, list | tuple | Mapping) and len(value):
        items = list(value.values()) if isinstance(value, Mapping) else value
        is_flat = np.isscalar(items[0])
        return [] if is_flat else next(filter(None, map(indexes, items)), [])
    axes = value.axes if isinstance(value, LABELLED) else []
    return [None if axis.name == _NO_LABELS else axis for axis in axes]


def frame_of(values: np.ndarray, rows: pd.Index | None, columns: pd.Index | None) -> pd.DataFrame:
    """A frame that marks an axis with no labels, so that pandas' count is not taken for any."""
    pairs = zip((rows, columns), values.shape, strict=True)
    axes = (pd.RangeIndex(size, name=_NO_LABELS) if own is None else own for own, size in pairs)
    return pd.DataFrame(values, *axes)


@dataclasses.dataclass
class Axis:
    """What is known of an axis that several arguments share: its x, and labels of each kind.

    If it `is_strict`, as that of a design's runs is, labels are meant to match: a default index is
    as good as any, and names that have nothing in common are refused.
    """

    x: Labels | None = None
    known: dict[str, Labels] = dataclasses.field(default_factory=dict)
    is_strict: bool = False

    @classmethod
    def of(cls, labels: Labels, is_strict: bool = False) -> "Axis":
        """The axis that has these labels."""
        return cls(known={labels.kind: labels}, is_strict=is_strict)

    def match(self, own: Labels) -> Int[np.ndarray, " label"] | None:
        """The order that makes some labels this axis's, if there is one."""
        x = [] if self.x is None or own.only_count else [self.x]
        others = sorted(self.known.values(), key=lambda other: other.kind != own.kind)
        alike = int(own.kind in self.known)
        for other in others[:alike] + x + others[alike:]:
            # Row numbers 0, 1, 2 and an x of 0.0, 1.0, 2.0 are alike only by chance.
            is_chance = other.only_count and own.index_.dtype.kind == "f"
            if len(other.index_) == len(own.index_) and not is_chance:
                found = own.order(other)
                if found is not None and np.unique(found).size == found.size:
                    if other is self.x and own.kind == "rows":
                        return self._unless_rows(own, found)
                    if own.only_count and not self.is_strict and (np.diff(found) < 0).any():
                        _warn(
                            f"{own.owner} has the default index, and is put in the order of "
                            f"{other}. {_BY_POSITION}"
                        )
                    return found
        return None

    def _unless_rows(self, own: Labels, found: np.ndarray) -> np.ndarray:
        """Shuffled row numbers cannot be told from an x of whole numbers that are as low."""
        in_place = np.arange(found.size)
        if own.index_.astype(int).max() > 2 * found.size or (found == in_place).all():
            return found
        _warn(f"the labels of {own} are taken for row numbers. If they are x, name the index")
        return in_place

    def order(self, own: Labels) -> Int[np.ndarray, " label"]:
        """The order in which to take an argument's entries. Its labels are then known."""
        if (found := self.match(own)) is None:
            self._doubt(own, [o for o in self.known.values() if len(o.index_) == len(own.index_)])
            found = np.arange(len(own.index_))
        if len(found) > 1:
            self.known.setdefault(own.kind, Labels.of(own.index_[found], own.owner))
        return found

    def _doubt(self, own: Labels, others: list[Labels]) -> None:
        """Refuse labels that match nothing, or warn of them, unless they are harmless."""
        for other in others if len(own.index_) > 1 else ():
            names = {own.index_.name, other.index_.name} - {None}
            is_alike = own.kind == other.kind and len(names) < 2
            is_rows = own.kind == other.kind == "rows"
            if is_rows and not own.index_.astype(int).isin(other.index_.astype(int)).any():
                return  # They are parts of one table.
            if is_alike and not (own.only_count or other.only_count):
                shared = set(map(str, own.index_)) & set(map(str, other.index_))
                if self.is_strict or own.kind != "text" or shared:
                    raise InputError(
                        f"{own} and {other} do not match name for name. {_BY_POSITION}"
                    )
                if not own.follow(other):
                    _warn(
                        f"the labels of {own} are not those of {other}, so the order alone is used"
                    )
            elif not (all if is_rows else any)((own.are_serial, other.are_serial)):
                _warn(f"the labels of {own} are not those of {other}, so the order alone is used")
        x = self.x.numbers if self.x and len(self.x.index_) == len(own.index_) else None
        if x is not None and own.index_.dtype.kind in "fM":
            # An x that rises or falls with the labels is their logarithm, or the like.
            steps = np.diff(x[own.index_.argsort()])
            is_shifted = own.numbers is not None and np.isin(own.numbers, x).mean() > 0.5
            if is_shifted or ((steps > 0).any() and (steps < 0).any()):
                _warn(f"the labels of {own} are not the values of {self.x}, and are not used")


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)


def _in_order(value: Given, what: str, axes: list[Axis]) -> Given:
    """One argument, whose last axes are put in the order of these."""
    if isinstance(value, list | tuple | Mapping) and indexes(value):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        each = {key: _in_order(item, f"{what}[{key!r}]", axes) for key, item in items}
        return each if isinstance(value, Mapping) else list(each.values())
    if not isinstance(value, LABELLED) or not (count := min(value.ndim, len(axes))):
        return value
    axes = axes[-count:]
    own = [i if i is None else Labels.of(i, what) for i in indexes(value)[-count:]]
    if value.ndim == count == 2 and axes[0] is axes[1]:
        # A covariance may have labels along one side only.
        said = [one for one in own if one and not one.only_count]
        is_alone = None in own or (said and said[0].kind != "rows")
        if len(said) == 1 and is_alone and value.shape[0] == value.shape[1]:
            own = [said[0], said[0]]
    elif value.ndim == count == 2 and _fits(own[::-1], axes) and not _fits(own, axes):
        value, own = value.T, own[::-1]
    for place, (one, axis) in enumerate(zip(own, axes, strict=True), value.ndim - count):
        if one and not np.array_equal(found := axis.order(one), np.arange(len(one.index_))):
            is_array = isinstance(value, xr.DataArray)
            value = value.isel({value.dims[place]: found}) if is_array else value.take(found, place)
    return value


def _fits(own: list[Labels | None], axes: list[Axis]) -> bool:
    pairs = zip(own, axes, strict=True)
    return any(one and one.kind != "rows" and axis.match(one) is not None for one, axis in pairs)


def aligned(*arguments: tuple[str, Given, str], x: tuple[str, Given] | None = None) -> list[Given]:
    """Arguments that share axes, with their labels in the order of the first that has any.

    Args:
        arguments: each one's name, its value, and a letter for each of its last axes. A value may
            lack the first of those. A list or a mapping is aligned item by item.
        x: the name and the value of the grid along the axis "x". Its order comes first, and both
            its index and its values are labels.

    Returns:
        The arguments' values. Any that has no labels is left as it is, as is a wrong length.
    """
    if not any(indexes(value) for _, value, _ in arguments):
        return [value for _, value, _ in arguments]
    axes = {letter: Axis() for _, _, letters in arguments for letter in letters + "x"}
    if x is not None and x[1] is not None and not is_traced(x[1]):
        name, grid = x
        grid = pd.Index(grid) if are_dates(grid) else checks.numbers(checks.bare(grid), name)
        if grid.ndim == 1:
            axes["x"].x = Labels.of(pd.Index(grid, name="x"), name)
            if (own := indexes(x[1])) and own[0] is not None:
                axes["x"].known[Labels.of(own[0]).kind] = Labels.of(own[0], name)
    found = []
    dims: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
    for what, value, letters in arguments:
        if isinstance(value, xr.DataArray):
            value = value.transpose(*dims.setdefault(frozenset(value.dims), value.dims))
        found.append(_in_order(value, what, [axes[letter] for letter in letters]))
    return found


def by_first_axis(value: Given, names: Labels, what: str) -> list[Given]:
    """The items of a mapping, or of a labelled array, in the order of these names.

    The names may be along any axis of the array. By default they are along its first.
    """
    axis = Axis.of(names)
    if isinstance(value, Mapping):
        own, items = pd.Index(list(value)), list(value.values())
    else:
        named = [_fits([i if i is None else Labels.of(i)], [axis]) for i in indexes(value)]
        if isinstance(value, xr.DataArray):
            first = "curve" if "curve" in value.dims else value.dims[int(np.argmax(named))]
            value = value.transpose(first, ...)
        elif not named[0] and named[-1]:
            value = value.T
        own = indexes(value)[0]
        items = [row for _, row in value.iterrows()] if hasattr(value, "iterrows") else list(value)
    return items if own is None else [items[i] for i in axis.order(Labels.of(own, what))]


def unit_in(label: str) -> str:
    """The unit in a label's last brackets, or its sign of per cent; or "" if it has neither."""
    found = re.search(r"(?:^|\s)[(\[](.*)[)\]]$|\[(.*)]$|(%)\)?$|^(%)", label)
    return unicodedata.normalize("NFKC", "".join(found.groups(""))).strip() if found else ""


def are_dates(values: Given) -> bool:
    """Whether a vector holds dates, of pandas, NumPy or Python."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind not in "OM" or not (isinstance(values, list | tuple) or np.ndim(values) == 1):
        return False
    return kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime", "period")


def _in_utc(dates: Given) -> pd.DatetimeIndex:
    found = pd.Index(dates)
    found = found.to_timestamp() if isinstance(found, pd.PeriodIndex) else found
    return pd.to_datetime(found, utc=True).tz_localize(None)


class Origin(NamedTuple):
    """How dates became numbers: they are so many `unit`s since `start`, in UTC."""

    start: pd.Timestamp
    unit: str

    @classmethod
    def of(cls, dates: Given) -> "Origin":
        """Days since the earliest date; or hours, if the dates have a time of day."""
        found = _in_utc(dates)
        return cls(found.min().floor("s"), "days" if (found == found.normalize()).all() else "h")

    @classmethod
    def earliest(cls, origins: Collection["Origin"]) -> "Origin":
        """The first start of all, in hours if any is."""
        return cls(min(o.start for o in origins), max(o.unit for o in origins))

    @classmethod
    def in_label(cls, label: object) -> "Origin | None":
        """The origin that a label such as "date [days since 2024-01-31]" states."""
        found = _SINCE.search(str(label))
        start = found and pd.to_datetime(found[2], errors="coerce")
        return None if not found or pd.isna(start) else cls(start, found[1])

    def __str__(self) -> str:
        time = "" if self.unit == "days" else f" {self.start:%H:%M:%S}"
        return f"{self.unit} since {self.start:%Y-%m-%d}{time}"

    def counted(self, dates: Given) -> Float[np.ndarray, " point"]:
        """Dates as numbers."""
        return ((_in_utc(dates) - self.start) / pd.Timedelta(1, self.unit)).to_numpy()

    def converted(self, x: Given, other: "Origin") -> Given:
        """Numbers that count from another origin, as they count from this one."""
        step, own = pd.Timedelta(1, other.unit), pd.Timedelta(1, self.unit)
        return x * (step / own) + (other.start - self.start) / own


def as_x(x: Given, attrs: Mapping[str, object]) -> np.ndarray:
    """Points as the x of curves with these attrs. They may be dates, if that x was."""
    if not are_dates(x):
        return np.atleast_1d(checks.finite(x, "x"))
    if (origin := Origin.in_label(attrs.get("x_label"))) is None:
        raise InputError("x holds dates, but the curves' x did not. Give x as they have it")
    return checks.finite(origin.counted(x), "x")


def has_own_x(x: np.ndarray, attrs: Mapping[str, object]) -> bool:
    """Whether an emulator's x was given, and does not only count its points."""
    return "x_label" in attrs or not np.array_equal(x, np.arange(x.size))


def in_terms_of(
    wanted: Mapping[str, object], x: np.ndarray, own: Mapping[str, object]
) -> np.ndarray:
    """The x of curves with the attrs `own`, as curves with the attrs `wanted` would have it."""
    labels = [str(attrs.get("x_label", "")) for attrs in (wanted, own)]
    (to, origin), (unit, own_unit) = map(Origin.in_label, labels), map(unit_in, labels)
    if to and origin:
        return to.converted(x, origin)
    if origin or (unit and own_unit and unit != own_unit):
        beside = f"in {unit}" if unit else "that has no dates"
        _warn(f"an x in {own_unit or origin} is used as it is, beside one {beside}")
    return x
