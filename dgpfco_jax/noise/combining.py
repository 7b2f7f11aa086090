"""Apply a noise model to a suite: each curve's sources → (ȳ, Σ_ε), standardised.

There is no mathematics here. Curves are sorted into batches, each of which is aligned, combined by
`joint` or `paper`, and standardised. A batch that cannot learn a source's bias is combined again,
if another batch of the pool has shown it.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from dgpfco_jax._base.devices import in_threads
from dgpfco_jax._base.errors import FitWarning, InputError, about, listing
from dgpfco_jax.curves.source import Source
from dgpfco_jax.curves.suite import Recipe, Suite, grid_of, why_blank
from dgpfco_jax.gp import MarkovNoise
from dgpfco_jax.noise import departures, joint, paper
from dgpfco_jax.noise.batch import CHUNK_POINTS, GIVE_NOISE, align
from dgpfco_jax.noise.departures import find_departures
from dgpfco_jax.noise.joint.learning import ShownBias
from dgpfco_jax.noise.joint.smoothing import is_doubtful, is_scatter, with_learnt_sd
from dgpfco_jax.noise.standardised import StandardisedCurve, standardise
from dgpfco_jax.noise.ties import with_floor

NoiseModel: TypeAlias = Literal["joint", "paper"]
NOISE_MODELS: tuple[NoiseModel, ...] = get_args(NoiseModel)

_Curves: TypeAlias = Mapping[str, Sequence[Source]]


class _Part(NamedTuple):
    """Some combined curves, the biases that they show, and the (source, curve) with none learnt."""

    curves: dict[str, StandardisedCurve]
    shown: dict[str, ShownBias]
    unlearnt: list[tuple[str, str]]


def _failed(sources: Sequence[Source]) -> StandardisedCurve:
    """A curve of NaN, which the sampler reports by name."""
    grid = grid_of(sources)
    size = np.unique(grid).size
    return StandardisedCurve(
        grid,
        centre=0.0,
        scale=1.0,
        y=np.full((1, size), np.nan),
        noises=(MarkovNoise.diagonal(np.ones(size)),),
        prior_mean=np.zeros(size),
        sources={},
    )


def _combine_batch(
    curves: _Curves, model: NoiseModel, recipe: Recipe, pool: bool, known: Mapping[str, ShownBias]
) -> _Part:
    batch, part = align(curves, pool), _Part({}, {}, [])
    if model == "joint":
        variants, learnt = joint.combine(batch, pool, known)
        part.shown.update(learnt.shown)
        for source, unlearnt in learnt.unlearnt.items():
            part.unlearnt.extend((source, batch.names[i]) for i in np.flatnonzero(unlearnt))
    else:
        variants = [[only] for only in paper.combine(batch, recipe, pool)]
    for name, unit, its_variants in zip(batch.names, batch.unit, variants, strict=True):
        with about(f"curve {name!r}"):
            part.curves[name] = standardise(grid_of(curves[name]), unit, its_variants)
    return part


def _combine_or_fail(
    curves: _Curves, model: NoiseModel, recipe: Recipe, pool: bool, known: Mapping[str, ShownBias]
) -> _Part:
    """Combine a batch.

    Outside a pool, a curve whose arithmetic fails becomes NaN, and the others are unaffected.
    """
    try:
        with np.errstate(all="ignore"):
            return _combine_batch(curves, model, recipe, pool, known)
    except np.linalg.LinAlgError:
        if len(curves) == 1:
            return _Part({name: _failed(sources) for name, sources in curves.items()}, {}, [])
        if pool:
            raise InputError(
                "no one noise model suits these curves; check their units, or pass pool=False"
            ) from None
    one_by_one = _Part({}, {}, [])
    for name, sources in curves.items():
        part = _combine_or_fail({name: sources}, model, recipe, pool, known)
        one_by_one.curves.update(part.curves)
        one_by_one.unlearnt.extend(part.unlearnt)
    return one_by_one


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
        width = len(names) if pool else max(1, CHUNK_POINTS // size)
        for first in range(0, len(names), width):
            batches.append({name: curves[name] for name in names[first : first + width]})
    return batches


def _with_shown_biases(batches: Sequence[_Curves], parts: list[_Part], recipe: Recipe) -> None:
    """Combine again the batches that could not learn a bias, if another batch has learnt it.

    The batch with the most curves supplies the bias.
    """
    shown = [item for part in parts for item in part.shown.items()]
    best = dict(sorted(shown, key=lambda item: item[1].curves))
    for i, curves in enumerate(batches):
        biased = {source.name for source in next(iter(curves.values())) if source.biased}
        if known := {name: best[name] for name in biased & best.keys() - parts[i].shown.keys()}:
            parts[i] = _combine_or_fail(curves, "joint", recipe, True, known)


def _warn_of_unlearnt(parts: Sequence[_Part], pool: bool) -> None:
    by_source: dict[str, list[str]] = {}
    for source, name in (pair for part in parts for pair in part.unlearnt):
        by_source.setdefault(source, []).append(name)
    for source, names in by_source.items():
        message = (
            f"the bias of source {source!r} could not be learnt for {listing(names)}, so their "
            "fits keep it, and their intervals do not allow for it. Add an unbiased source "
            "that overlaps it, in the curve itself or in two others"
        )
        warnings.warn(message + ("" if pool else " with pool=True"), FitWarning, stacklevel=5)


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
    curve: StandardisedCurve, sources: Sequence[Source], taken: departures.Levels | None
) -> StandardisedCurve:
    """Add the runs' own covariance, if the curve has just one source, of unbiased replicates."""
    noise, (source, *others) = curve.noises[0], sources
    has_plain_runs = not others and source.kind == "replicated" and not source.biased
    if not (has_plain_runs and isinstance(noise, MarkovNoise) and np.isfinite(curve.y).all()):
        return curve
    batch = align({"": sources}, pool=False)
    runs, floor = batch.sources[0].values[0], np.sqrt(batch.sources[0].floor[:, 0])
    coefficients = None if taken is None else taken.coefficients
    with np.errstate(all="ignore"):
        found = find_departures(
            batch.unit * runs, coefficients, batch.unit * floor, noise, curve.scale
        )
    if found is None:
        return curve
    # The shifts of `variants` make up for the model too, and so fade as the runs take over.
    y = curve.y[0] + np.sqrt(1.0 - found.share**2) * (curve.y - curve.y[0])
    return curve._replace(y=y, departures=found)


def combine_suite(suite: Suite, model: NoiseModel, pool: bool) -> dict[str, StandardisedCurve]:
    """Every curve's ȳ and Σ_ε, by name.

    With `pool`, curves with like sources learn together. A `FitWarning` names the curves that are
    left with a bias. A blank curve, which has one value throughout, gets NaN.

    Raises:
        InputError: a source's noise is neither given nor can be learnt, a curve's ȳ is constant, or
            the curves of a pool suit no one noise model.
    """
    curves = {name: list(sources) for name, sources in suite.items() if not why_blank(sources)}
    scatter_sds = {}
    for name in curves if model == "joint" else ():
        for i, source in enumerate(suite[name]):
            with np.errstate(all="ignore"), about(f"curve {name!r}"):
                if is_scatter(source, suite[name]):
                    curves[name][i], scatter_sds[name, source] = with_learnt_sd(source)
                else:
                    curves[name][i] = with_floor(source)
    if doubtful := dict.fromkeys(name for name, source in scatter_sds if is_doubtful(source)):
        message = (
            f"one run is taken for scatter with independent errors, but looks smoother in "
            f"{listing(f'curve {name!r}' for name in doubtful)}. Correlated errors would pass for "
            f"the curve, and its intervals be too narrow. Add replicates, or {GIVE_NOISE}"
        )
        warnings.warn(message, FitWarning, stacklevel=4)

    taken = {}
    for name in curves if model == "joint" else ():
        curves[name], taken[name] = departures.without_levels(curves[name])
    level_errors = {name: level.error for name, level in taken.items() if level is not None}

    batches = _batches(curves, pool)
    parts = in_threads(lambda some: _combine_or_fail(some, model, suite.recipe, pool, {}), batches)
    _with_shown_biases(batches, parts, suite.recipe)
    _warn_of_unlearnt(parts, pool)
    found = {name: curve for part in parts for name, curve in part.curves.items()}
    found |= _with_level_errors(found, level_errors, pool)
    found |= {name: _with_departures(found[name], curves[name], taken[name]) for name in taken}
    # Scatter reports the sd of one value, even where x repeats or there is none.
    for (name, source), sd in scatter_sds.items():
        if reported := found[name].sources.get(source.name):
            x, first = np.unique(source.x[source.inside], return_index=True)
            at_grid = np.interp(found[name].x, x, sd[source.inside][first], np.nan, np.nan)
            offset = np.where(np.isnan(at_grid), np.nan, np.nan_to_num(reported.offset))
            found[name].sources[source.name] = reported._replace(offset=offset, sd=at_grid)
    return {name: found.get(name) or _failed(sources) for name, sources in suite.items()}
