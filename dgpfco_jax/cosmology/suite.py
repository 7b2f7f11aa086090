"""A suite of power spectra, from arrays of k and P."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks, units
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.cosmology.parameters import hubble, standard_names
from dgpfco_jax.cosmology.spectrum import attrs, fitted_range, log10_slope, ratio_named, to_fitted
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite
from dgpfco_jax.curves.units import rescaled


def _without_h(source: Source, h_units: bool, h: float | None, is_ratio: bool) -> Source:
    """Convert a source to 1/Mpc and Mpc³.

    `h_units` applies only to values without astropy units.
    """
    factors = []
    length_powers = (-1, 0 if is_ratio else 3)
    for unit, power, what in zip(source.units, length_powers, ("k", "the power"), strict=True):
        factor, has_h = (1.0, h_units) if unit is None else units.in_megaparsecs(unit, power, what)
        if has_h and h is None:
            raise InputError("h-units need a column h in the design, holding H0 / 100")
        factors.append(factor * h**-power if has_h and h else factor)
    return rescaled(source, *factors)


def _transformed(source: Source) -> Source:
    """A source of k and P in the fitted space. Errors are carried over to first order."""
    bad = source.used & ((source.values <= 0) | (source.x <= 0))
    if bad.any():
        run, point = np.argwhere(bad)[0]
        raise InputError(
            f"source {source.name!r} has the power {source.values[run, point]:g} at k = "
            f"{source.x[point]:g}, but both must be positive where they are used. Give k and P "
            "themselves, not their logarithms"
        )
    kept = source.x > 0
    power = np.where(source.values > 0, source.values, np.nan)[:, kept]
    x, y = to_fitted(source.x[kept], power)
    low, high = fitted_range(*source.valid)
    # All runs' errors are carried over at their mean.
    slope = log10_slope(np.ma.masked_invalid(power).mean(axis=0).filled(1.0))
    return Source(
        x,
        y,
        name=source.name,
        valid=(low, high),
        sd=None if source.sd is None else source.sd[:, kept] * slope,
        cov=None if source.cov is None else source.cov[np.ix_(kept, kept)] * np.outer(slope, slope),
        exact=source.exact,
        biased=source.biased,
        run_names=source.run_names,
    )


def power_suite(
    curves: Mapping[Any, Source | Sequence[Source]],
    redshift: float,
    *,
    design: pd.DataFrame | None = None,
    held_out: Iterable[str] = (),
    h_units: bool = False,
    spectrum: str = "P",
) -> Suite:
    """Your own spectra as a suite for `fit`, whose result a `PowerEmulator` can be trained on.

    Args:
        curves: for each cosmology, sources of k and P(k). Their valid ranges and errors are in
            those same units. Astropy quantities are converted, `littleh` included.
        redshift: that of all the spectra.
        design: the parameters behind each, indexed by name.
        held_out: cosmologies that emulators are tested on and never trained on.
        h_units: k is in h/Mpc and P in (Mpc/h)³, in place of 1/Mpc and Mpc³. The design then
            needs a column h.
        spectrum: what the spectra are, such as "total" or "cb". Predictions repeat it. A
            "boost" or a "ratio" has no unit.

    Returns:
        The suite, with x = log10 k and y = log10(k^1.5·P / 2π²) in 1/Mpc and Mpc³, and errors in
        dex. The design's cosmological parameters have their standard names.

    Raises:
        InputError: k or the power is not positive where it is used, the redshift is not one number
            above −1, `h_units` finds no h in the design, or `Suite` refuses the curves.
    """
    z = checks.finite(redshift, "redshift")
    if z.ndim or z <= -1:
        raise InputError(f"redshift must be one number above −1, not {redshift!r}")
    given = Suite(curves, design=design, held_out=held_out)
    design = None if given.design is None else standard_names(given.design)
    known = hubble(design)
    transformed, is_ratio = {}, ratio_named(spectrum) is not None
    for name, sources in given.items():
        with about(f"curve {name!r}"):
            h = known.get(name)
            transformed[name] = [_transformed(_without_h(s, h_units, h, is_ratio)) for s in sources]
    return Suite(
        transformed, design=design, held_out=given.held_out, attrs=attrs(float(z), spectrum)
    )
