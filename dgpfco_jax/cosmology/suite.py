"""A suite of power spectra, from arrays of k and P."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dgpfco_jax._base import checks
from dgpfco_jax._base.errors import InputError, about
from dgpfco_jax.cosmology.parameters import hubble, standard_names
from dgpfco_jax.cosmology.spectrum import attrs, fitted_range, log10_slope, to_fitted
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Suite


def _transformed(source: Source, h: float) -> Source:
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
    x, y = to_fitted(source.x[kept], power, h)
    low, high = fitted_range(*source.valid, h)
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
            those same units.
        redshift: that of all the spectra.
        design: the parameters behind each, indexed by name.
        held_out: cosmologies that emulators are tested on and never trained on.
        h_units: k is in h/Mpc and P in (Mpc/h)³, in place of 1/Mpc and Mpc³. The design then
            needs a column h.
        spectrum: what the spectra are, such as "P_cb". It is repeated with the predictions.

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
    transformed = {}
    for name, sources in given.items():
        with about(f"curve {name!r}"):
            if h_units and name not in known:
                raise InputError("h-units need a column h in the design, holding H0 / 100")
            h = known[name] if h_units else 1.0
            transformed[name] = [_transformed(source, h) for source in sources]
    return Suite(
        transformed, design=design, held_out=given.held_out, attrs=attrs(float(z), spectrum)
    )
