"""A batch of named curves, with the design that produced them, and their common units."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about, counted, listing
from dgpfco_jax.curves.labels import Origin
from dgpfco_jax.curves.source import Source

# Means that differ by this share of their size are equal, but for rounding.
_SAME_MEAN = 1e-13


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How the paper treats the noise of one suite. The defaults are its simulation study's.

    Attributes:
        precision: published precisions of one run, as functions of x, by source name.
        ratio: a single run's precision over a replicate's. `None` estimates it.
        window: precisions are averaged over this many neighbouring points.
        correlated: whether replicates get a Matérn covariance, or independent noise.
        span: take residuals about a LOESS smooth of this span, not about the replicates' mean.
        per_run: give the mean of the replicates the covariance of one of them.
    """

    precision: Mapping[str, Callable[[np.ndarray], np.ndarray | float]] = dataclasses.field(
        default_factory=dict
    )
    ratio: float | None = None
    window: int = 1
    correlated: bool = True
    span: float | None = None
    per_run: bool = False


class Suite(Mapping[str, tuple[Source, ...]]):
    """Curves from one simulator or instrument: a mapping from each name to its sources.

    `fit` learns one noise model from all of them. `suite.select(names)` takes some.

    Args:
        curves: for each name, a `Source` or several.
        design: the parameters behind each curve, indexed by name.
        held_out: names that emulators are tested on and never trained on.
        attrs: text and numbers that go with the fit, such as `x_label`, `y_label`, `redshift`.

    Raises:
        InputError: there are no curves, all are constant, or a name is used twice; a curve has
            values at fewer than four x, or has two sources of one name; the design does not have
            one finite row for each curve; or `held_out` names a curve that is not there.
    """

    def __init__(
        self,
        curves: Mapping[Any, Source | Sequence[Source]],
        *,
        design: pd.DataFrame | None = None,
        held_out: Iterable[str] = (),
        attrs: Mapping[str, str | float] | None = None,
        _recipe: Recipe | None = None,
    ) -> None:
        checks.instance(curves, "curves", Mapping, hint=": it takes each name to its sources")
        checks.at_most(len(curves), checks.MAX_CURVES, "curves")
        self._curves: dict[str, tuple[Source, ...]] = {}
        for name, sources in curves.items():
            with about(f"curve {str(name)!r}"):
                if str(name) in self._curves:
                    raise InputError("the name is used twice")
                self._curves[str(name)] = _checked(
                    (sources,) if isinstance(sources, Source) else sources
                )
        if not self._curves:
            raise InputError("there are no curves")
        if all(map(why_blank, self._curves.values())):
            name, sources = next(iter(self._curves.items()))
            raise InputError(f"curve {name!r}: {why_blank(sources)}")
        self.design = None if design is None else _matched(design, list(self._curves))
        self.held_out = checks.names(
            [held_out] if isinstance(held_out, str) else held_out, "held_out"
        )
        if self.held_out:
            with about("held_out"):
                require_names(self.held_out, self._curves)
        self.attrs = checks.by_name(attrs, "attrs")
        self.recipe = _recipe or Recipe()
        self._keep_dates()

    def _keep_dates(self) -> None:
        """Count all dates from one origin: the one in `x_label`, or else the earliest."""
        origins = {one.origin for sources in self.values() for one in sources if one.origin}
        if not origins:
            return
        label = str(self.attrs.get("x_label", "x"))
        if (origin := Origin.in_label(label)) is None:
            origin = Origin.earliest(origins)
            self.attrs["x_label"] = f"{label.partition(' [')[0]} [{origin}]"
        for name, sources in self._curves.items():
            self._curves[name] = tuple(source.since(origin) for source in sources)

    def __getitem__(self, name: str) -> tuple[Source, ...]:
        return self._curves[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def __repr__(self) -> str:
        runs: dict[str, int] = {}
        for sources in self.values():
            for source in sources:
                runs[source.name] = max(runs.get(source.name, 0), len(source.values))
        kinds = listing(f"{name} × {count}" for name, count in runs.items())
        curves = counted(len(self), "curve")
        return f"Suite({curves}, {len(self.held_out)} held out; replicates by source: {kinds})"

    def select(self, names: str | Iterable[str]) -> "Suite":
        """Take some of the curves.

        Args:
            names: one name, or several.

        Returns:
            The suite of those curves in that order, with their rows of the design.

        Raises:
            InputError: no name is given, or one that the suite does not have.
        """
        names = [names] if isinstance(names, str) else list(names)
        require_names(names, self._curves)
        return Suite(
            {name: self[name] for name in names},
            design=None if self.design is None else self.design.loc[names],
            held_out=[name for name in self.held_out if name in names],
            attrs=self.attrs,
            _recipe=self.recipe,
        )


def with_sources(suite: Suite, curves: Mapping[str, Sequence[Source]]) -> Suite:
    """A suite in which these curves have other sources."""
    if not curves:
        return suite
    return Suite(
        {**suite, **curves},
        design=suite.design,
        held_out=suite.held_out,
        attrs=suite.attrs,
        _recipe=suite.recipe,
    )


def require_names(names: Collection[str], known: Collection[str]) -> None:
    """Refuse a selection of curves that is empty, or names one that is not there."""
    if not names:
        raise InputError("no curve is selected")
    if unknown := sorted({name for name in names if name not in known}, key=str):
        raise InputError(f"no curve is named {listing(unknown)}; there are {listing(known)}")


def grid_of(sources: Sequence[Source]) -> Float[np.ndarray, " point"]:
    """Where a curve is reported: its sources' common x as given, or else their sorted union."""
    if all(np.array_equal(source.x, sources[0].x) for source in sources):
        return sources[0].x[np.any([source.inside for source in sources], axis=0)]
    return np.unique(np.concatenate([source.x[source.inside] for source in sources]))


def _checked(sources: Sequence[Source]) -> tuple[Source, ...]:
    all_sources = isinstance(sources, Sequence) and all(isinstance(s, Source) for s in sources)
    if not all_sources or not sources:
        raise InputError(
            "a curve must be a Source or a list of them; arrays go in Source(x, values)"
        )
    if len({source.name for source in sources}) < len(sources):
        raise InputError("two sources have the same name; give each its own `name`")
    checks.at_most(grid_of(sources).size, checks.MAX_POINTS, "points")
    seen = np.unique(np.concatenate([source.x[source.used.any(axis=0)] for source in sources]))
    if seen.size < checks.MIN_POINTS:
        raise InputError(f"it has values at {seen.size} distinct x, but needs {checks.MIN_POINTS}")
    return tuple(sources)


def why_blank(sources: Sequence[Source]) -> str:
    """Why a curve with one value or one mean throughout cannot be fitted; else ""."""
    values = np.concatenate([source.values[source.used] for source in sources])
    if values.min() == values.max():
        return f"it is constant ({values[0]:g}), so there is no curve to fit"
    if len(sources) == 1 and (source := sources[0]).sd is None:
        means = np.ma.array(source.values, mask=~source.used).mean(axis=0).compressed()
        if np.ptp(means) <= _SAME_MEAN * abs(means[0]):
            return f"its mean is constant ({means[0]:g}), so there is no curve to fit"
    return ""


def _matched(design: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    try:
        design = pd.DataFrame(design)
        design = design.set_axis(design.index.to_flat_index()).rename(index=str, columns=str)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the design must be a table with a row for each curve ({error})"
        ) from None
    faults = {
        "it repeats": design.index[design.index.duplicated()].tolist(),
        "it repeats the column": design.columns[design.columns.duplicated()].tolist(),
        "it has no row for": pd.Index(names).difference(design.index).tolist(),
        "there is no curve for": design.index.difference(names).tolist(),
    }
    if found := [f"{fault} {listing(which)}" for fault, which in faults.items() if which]:
        raise InputError(f"the design does not match the curves: {'; '.join(found)}")
    return pd.DataFrame(checks.finite(design.loc[names], "the design"), names, design.columns)


def rescaled(source: Source, x_factor: float, y_factor: float) -> Source:
    """A source of plain numbers, with its x and its values multiplied by these."""
    return Source(
        x_factor * source.x,
        y_factor * source.values,
        name=source.name,
        valid=(x_factor * source.valid[0], x_factor * source.valid[1]),
        sd=None if source.sd is None else y_factor * source.sd,
        cov=None if source.cov is None else y_factor**2 * source.cov,
        exact=source.exact,
        biased=source.biased,
        run_names=source.run_names,
    )


def _first_unit(given: list[checks.Unit | None], what: str) -> checks.Unit | None:
    known = [unit for unit in given if unit is not None]
    if known and len(known) < len(given):
        warnings.warn(
            f"only some sources give {what} a unit; the others are taken to be in {known[0]}",
            stacklevel=2,
        )
    return known[0] if known else None


def in_common_units(suite: Suite) -> Suite:
    """The suite in the units of its first source that was given as astropy quantities."""
    every = [source for sources in suite.values() for source in sources]
    x_unit = _first_unit([source.units[0] for source in every], "x")
    y_unit = _first_unit([source.units[1] for source in every], "the values")
    if x_unit is None and y_unit is None:
        return suite

    def converted(name: str, source: Source) -> Source:
        with about(f"source {source.name!r} of curve {name!r}"):
            x_factor, y_factor = (
                1.0 if own is None else checks.unit_factor(own, wanted, what)
                for own, wanted, what in zip(source.units, (x_unit, y_unit), "xy", strict=True)
            )
        return rescaled(source, x_factor, y_factor)

    curves = {name: [converted(name, s) for s in sources] for name, sources in suite.items()}
    return with_sources(suite, curves)
