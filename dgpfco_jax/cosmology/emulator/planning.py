"""From the arguments of `PowerEmulator.fit` and `from_spectra` to a plan of training."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dgpfco_jax._base.errors import InputError, about, listing
from dgpfco_jax.cosmology.emulator.physics import Physics, default_physics, own_physics
from dgpfco_jax.cosmology.emulator.plausibility import check_against_theory
from dgpfco_jax.cosmology.emulator.training import Plan
from dgpfco_jax.cosmology.emulator.training_spectra import (
    SAME_REDSHIFT,
    Spectra,
    from_arrays,
    from_fits,
)
from dgpfco_jax.cosmology.parameters import MIRA_TITAN, Space
from dgpfco_jax.cosmology.theory.model import Theory
from dgpfco_jax.emulator.runs import Cheaper, Runs, like, listed, without_gaps
from dgpfco_jax.emulator.training import Options
from dgpfco_jax.emulator.training_set import Design, design_of, held_out_design
from dgpfco_jax.posterior.result import Result

TheoryChoice: TypeAlias = bool | Literal["camb"] | Mapping[str, float] | Theory | None


class Given(NamedTuple):
    """How the costly runs' spectra were given, which a cheaper set follows unless it says not."""

    k: ArrayLike | None
    z: ArrayLike
    h_units: bool


def _at_redshifts(spectra: Spectra, redshifts: Sequence[float]) -> Spectra:
    distance = np.abs(np.log1p(spectra.redshifts) - np.log1p(redshifts)[:, None])
    if distance.min(axis=1).max() > SAME_REDSHIFT:
        raise InputError(
            f"it has z = {listing(spectra.redshifts)}, but needs the costly runs' "
            f"{listing(redshifts)}"
        )
    runs, nearest = spectra.runs, distance.argmin(axis=1)
    runs = runs._replace(curves=runs.curves[:, nearest], sd=runs.sd[:, nearest])
    return spectra._replace(runs=runs, redshifts=tuple(redshifts))


def _cheap_spectra(runs: Runs, given: Given, name: str, skip_failed: bool) -> Spectra:
    if runs.curves is None:
        return from_fits(runs.params, skip_failed)
    if isinstance(runs.curves, Result):
        raise InputError("a fit of spectra brings its own design, so give the fit alone")
    k = given.k if runs.x is None else runs.x
    if k is None:
        raise InputError("it needs its k, as x")
    return from_arrays(
        runs.params, k, runs.curves, given.z, runs.sd, given.h_units, name, gaps=True
    )


def _cheaper_sets(
    cheaper: Cheaper, costly: Spectra, given: Given, skip_failed: bool
) -> dict[str, Spectra]:
    sets = {}
    for name, runs in listed(cheaper).items():
        with about(name):
            spectra = _cheap_spectra(runs, given, costly.runs.attrs["spectrum"], skip_failed)
            spectra = _at_redshifts(spectra, costly.redshifts)
            sets[name] = spectra._replace(runs=like(costly.runs, without_gaps(spectra.runs, name)))
    return sets


def _physics(design: pd.DataFrame, space: Space, theory: TheoryChoice, progress: bool) -> Physics:
    default = default_physics(space)
    if theory is None or (theory in (True, "camb") and default.theory):
        return default
    if theory is False:
        return default._replace(theory=None)
    if theory in (True, "camb"):
        return own_physics(design, space, {}, progress)
    if isinstance(theory, Theory | Mapping):
        return own_physics(design, space, theory, progress)
    raise InputError(
        "theory must be True, False, a mapping of the fixed parameters, or a PowerEmulator that "
        f"has a theory, not {theory!r}"
    )


def _checked_plan(
    costly: Spectra, cheaper: Mapping[str, Spectra], physics: Physics, options: Options
) -> Plan:
    for label, spectra in {"the spectra": costly, **cheaper}.items():
        check_against_theory(spectra, label, costly.runs.attrs["spectrum"], physics)
    return Plan.of(costly, cheaper, physics, options)


def _all_designs(first: pd.DataFrame, cheaper: Mapping[str, Spectra]) -> pd.DataFrame:
    return pd.concat([first, *(spectra.runs.design for spectra in cheaper.values())])


def plan_from_fits(
    results: Result | Sequence[Result],
    cheaper: Cheaper,
    theory: TheoryChoice,
    skip_failed: bool,
    options: Options,
) -> Plan:
    """For `PowerEmulator.fit`. Held-out cosmologies are left out of every level."""
    costly = from_fits(results, skip_failed)
    fit = results[0] if isinstance(results, Sequence) else results
    sets = _cheaper_sets(cheaper, costly, Given(None, costly.redshifts, False), skip_failed)
    design = _all_designs(design_of(fit), sets)
    space = Space.of(design, fit.attrs.get("space"))
    with about("the design"):
        space.check({name: design[name].to_numpy() for name in space.names}, extrapolate=False)
    plan = _checked_plan(costly, sets, _physics(design, space, theory, options.progress), options)
    tested = held_out_design(fit)
    return plan if tested is None else plan.without(costly.runs, tested)


def plan_from_arrays(
    params: Design,
    power: ArrayLike,
    sd: ArrayLike | None,
    given: Given,
    spectrum: str,
    cheaper: Cheaper,
    theory: TheoryChoice,
    options: Options,
) -> Plan:
    """For `PowerEmulator.from_spectra`. It is valid over its designs' box, out to round numbers."""
    if given.k is None:
        raise InputError("give k with the spectra")
    costly = from_arrays(params, given.k, power, given.z, sd, given.h_units, str(spectrum))
    sets = _cheaper_sets(cheaper, costly, given, skip_failed=False)
    design = _all_designs(costly.runs.design, sets)
    filled = Space.of(design, None)
    space = filled.rounded()
    if filled.lies_within(MIRA_TITAN):
        low, high = np.clip([space.low, space.high], MIRA_TITAN.low, MIRA_TITAN.high).tolist()
        space = MIRA_TITAN._replace(low=tuple(low), high=tuple(high))
    return _checked_plan(costly, sets, _physics(design, space, theory, options.progress), options)
