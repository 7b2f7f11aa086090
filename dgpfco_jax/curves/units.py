"""Bring sources that were given as astropy quantities to common units."""

import warnings

from dgpfco_jax._base import units
from dgpfco_jax._base.errors import about
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite, with_sources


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


def _first(given: list[units.Unit | None], what: str) -> units.Unit | None:
    known = [unit for unit in given if unit is not None]
    if known and len(known) < len(given):
        warnings.warn(
            f"only some sources give {what} a unit; the others are taken to be in {known[0]}",
            stacklevel=2,
        )
    return known[0] if known else None


def in_common_units(suite: Suite) -> Suite:
    """The suite in the units of its first source that has any."""
    every = [source for sources in suite.values() for source in sources]
    x_unit = _first([source.units[0] for source in every], "x")
    y_unit = _first([source.units[1] for source in every], "the values")
    if x_unit is None and y_unit is None:
        return suite

    def converted(name: str, source: Source) -> Source:
        with about(f"source {source.name!r} of curve {name!r}"):
            x_factor, y_factor = (
                1.0 if own is None else units.factor(own, wanted, what)
                for own, wanted, what in zip(source.units, (x_unit, y_unit), "xy", strict=True)
            )
        return rescaled(source, x_factor, y_factor)

    curves = {name: [converted(name, s) for s in sources] for name, sources in suite.items()}
    return with_sources(suite, curves)
