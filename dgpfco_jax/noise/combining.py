"""Apply a noise model to a suite: each curve's sources → (ȳ, Σ_ε), standardised.

There is no mathematics here. Curves are sorted into batches, each of which is aligned, combined by
`joint` or `paper`, and standardised. A batch that cannot learn a source's bias is combined again,
if another batch of the pool has shown it.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from dgpfco_jax._base.devices import in_threads
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe, Suite, grid_of, why_blank
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.noise import departures, joint, paper
from dgpfco_jax.noise.batch import CHUNK_POINTS, GIVE_NOISE, align, chunked
from dgpfco_jax.noise.joint.learning import LearntBiases, ShownBias
from dgpfco_jax.noise.joint.smoothing import is_doubtful, is_scatter, with_learnt_sd
from dgpfco_jax.noise.standardised import StandardisedCurve, standardise
from dgpfco_jax.noise.ties import with_floor

NoiseModel: TypeAlias = Literal["joint", "paper"]
NOISE_MODELS: tuple[NoiseModel, ...] = get_args(NoiseModel)

_Curves: TypeAlias = Mapping[str, Sequence[Source]]


class _Part(NamedTuple):
    """Some combined curves, and what they say of their sources' biases."""

    curves: dict[str, StandardisedCurve]
    learnt: LearntBiases


# The error state is each thread's own.
@np.errstate(all="ignore")
def _combine(
    curves: _Curves, recipe: Recipe | None, pool: bool, known: Mapping[str, ShownBias]
) -> _Part:
    """Combine a batch by the paper's recipe, or without one by the `joint` model.

    Outside a pool, a curve whose arithmetic fails becomes NaN, and the others are unaffected.
    """
    found: dict[str, StandardisedCurve] = {}
    batch, learnt = align(curves, pool), LearntBiases({}, [])
    try:
        if recipe is None:
            combination, learnt = joint.combine(batch, pool, known)
        else:
            combination = paper.combine(batch, recipe, pool)
    except np.linalg.LinAlgError:
        if len(curves) == 1:
            return _Part({n: StandardisedCurve.failed(grid_of(curves[n])) for n in curves}, learnt)
        if pool:
            raise InputError(
                "no one noise model suits these curves; check their units, or pass pool=False"
            ) from None
        for name, sources in curves.items():
            alone = _combine({name: sources}, recipe, pool, known)
            found |= alone.curves
            learnt.unlearnt.extend(alone.learnt.unlearnt)
        return _Part(found, learnt)
    for i, (name, sources) in enumerate(curves.items()):
        with about(f"curve {name!r}"):
            found[name] = standardise(batch, combination, i, grid_of(sources))
    return _Part(found, learnt)


def _batches(suite: _Curves, pool: bool) -> list[_Curves]:
    """Curves whose sources are alike. Outside a pool they are also of one size, and chunked."""
    alike: dict[tuple[int, tuple[object, ...]], dict[str, list[Source]]] = {}
    for name, sources in suite.items():
        ordered = sorted(sources, key=lambda source: source.name)
        size = 0 if pool else np.unique(grid_of(sources)).size
        kinds = tuple((source.name, source.kind, source.biased) for source in ordered)
        alike.setdefault((size, kinds), {})[name] = ordered
    batches: list[_Curves] = []
    for (size, _), curves in alike.items():
        names = list(curves)
        for some in chunked(np.arange(len(names)), len(names) if pool else CHUNK_POINTS // size):
            batches.append({names[i]: curves[names[i]] for i in some})
    return batches


def _combine_all(
    curves: _Curves, recipe: Recipe | None, pool: bool
) -> dict[str, StandardisedCurve]:
    """Combine every batch, and warn of the biases that are left.

    A batch that could not learn a bias is combined again, with that of the batch that has shown it
    in the most curves.
    """
    batches = _batches(curves, pool)
    parts = in_threads(lambda some: _combine(some, recipe, pool, {}), batches)
    shown = [item for part in parts for item in part.learnt.shown.items()]
    best = dict(sorted(shown, key=lambda item: item[1].curves))
    found: dict[str, StandardisedCurve] = {}
    unlearnt = defaultdict(list)
    for some, part in zip(batches, parts, strict=True):
        biased = {source.name for source in next(iter(some.values())) if source.biased}
        if known := {name: best[name] for name in biased & best.keys() - part.learnt.shown.keys()}:
            part = _combine(some, recipe, pool, known)
        found |= part.curves
        for source, name in part.learnt.unlearnt:
            unlearnt[source].append(name)
    for source, names in unlearnt.items():
        message = (
            f"the bias of source {source!r} could not be learnt for {listing(names)}, so their "
            "fits keep it, and their intervals do not allow for it. Add an unbiased source "
            "that overlaps it, in the curve itself or in two others"
        )
        warnings.warn(message + ("" if pool else " with pool=True"), FitWarning, stacklevel=6)
    return found


def _with_level_errors(
    curves: Mapping[str, StandardisedCurve], errors: Mapping[str, departures.LevelError], pool: bool
) -> dict[str, StandardisedCurve]:
    """Add each curve's level error, and put the levels' variance back in the sd of one run."""
    # A curve that failed has no sources.
    errors = {name: error for name, error in errors.items() if curves[name].sources}
    run_noise = {name: next(iter(curves[name].sources.items())) for name in errors}
    runs = {name: error.freedom + 1.0 for name, error in errors.items()}
    if pool:
        spreads = {name: curves[name].scale for name in errors}
        noises = {name: float(np.nanmean(noise.sd)) for name, (_, noise) in run_noise.items()}
        errors = departures.pooled(errors, spreads, noises)
    done = {}
    for name, error in errors.items():
        curve, (source, noise) = curves[name], run_noise[name]
        of_one_run = runs[name] * error.squared_scale(curve.centre + curve.scale * curve.y[0])
        sources = {source: noise._replace(sd=np.sqrt(noise.sd**2 + of_one_run))}
        done[name] = curve._replace(sources=sources, level_error=error)
    return done


def _with_departures(
    curve: StandardisedCurve, source: Source, taken: departures.RunLevels | None
) -> StandardisedCurve:
    """Add the runs' own covariance to a curve whose one source is of replicates, unless biased."""
    noise = curve.noises[0]
    if source.biased or not (isinstance(noise, MarkovNoise) and np.isfinite(curve.y).all()):
        return curve
    batch = align({"": [source]}, pool=False)
    (aligned,) = batch.sources
    runs, floor = batch.unit * aligned.values[0], batch.unit * np.sqrt(aligned.floor[:, 0])
    coefficients = None if taken is None else taken.coefficients
    found = departures.find_departures(runs, coefficients, floor, noise, curve.scale)
    if found is None:
        return curve
    # The shifts of the variants make up for the model too, and so fade as the runs take over.
    y = curve.y[0] + np.sqrt(1.0 - found.share**2) * (curve.y - curve.y[0])
    return curve._replace(y=y, departures=found)


def _report_scatter(curve: StandardisedCurve, source: Source, sd: np.ndarray) -> None:
    """Make scatter report the sd of one value, even where x repeats or there is none."""
    if reported := curve.sources.get(source.name):
        x, first = np.unique(source.x[source.inside], return_index=True)
        at_grid = np.interp(curve.x, x, sd[source.inside][first], np.nan, np.nan)
        offset = np.where(np.isnan(at_grid), np.nan, np.nan_to_num(reported.offset))
        curve.sources[source.name] = reported._replace(offset=offset, sd=at_grid)


def _combine_jointly(given: _Curves, pool: bool) -> dict[str, StandardisedCurve]:
    """The `joint` model, with the steps that it takes before and after the combination."""
    curves, scatter_sds = {name: list(sources) for name, sources in given.items()}, {}
    for name, sources in given.items():
        for i, source in enumerate(sources):
            with about(f"curve {name!r}"):
                if is_scatter(source, sources):
                    curves[name][i], scatter_sds[name, source] = with_learnt_sd(source)
                else:
                    curves[name][i] = with_floor(source)
    if doubtful := dict.fromkeys(name for name, source in scatter_sds if is_doubtful(source)):
        message = (
            f"one run is taken for scatter with independent errors, but looks smoother in "
            f"{listing(f'curve {name!r}' for name in doubtful)}. Correlated errors would pass for "
            f"the curve, and its intervals be too narrow. Add replicates, or {GIVE_NOISE}"
        )
        warnings.warn(message, FitWarning, stacklevel=5)

    taken = {}
    for name, sources in curves.items():
        if len(sources) == 1 and sources[0].kind == "replicated":
            sources[0], taken[name] = departures.without_levels(sources[0])
    found = _combine_all(curves, None, pool)
    errors = {name: levels.error for name, levels in taken.items() if levels is not None}
    found |= _with_level_errors(found, errors, pool)
    found |= {name: _with_departures(found[name], curves[name][0], taken[name]) for name in taken}
    for (name, source), sd in scatter_sds.items():
        _report_scatter(found[name], source, sd)
    return found


def combine_suite(suite: Suite, model: NoiseModel, pool: bool) -> dict[str, StandardisedCurve]:
    """Every curve's ȳ and Σ_ε, by name.

    With `pool`, curves with like sources learn together. A `FitWarning` names the curves that are
    left with a bias. A blank curve, which has one value throughout, gets NaN.

    Raises:
        InputError: a source's noise is neither given nor can be learnt, a curve's ȳ is constant, or
            the curves of a pool suit no one noise model.
    """
    curves = {name: sources for name, sources in suite.items() if not why_blank(sources)}
    with np.errstate(all="ignore"):
        if model == "joint":
            found = _combine_jointly(curves, pool)
        else:
            found = _combine_all(curves, suite.recipe, pool)
    return {n: found.get(n) or StandardisedCurve.failed(grid_of(suite[n])) for n in suite}
