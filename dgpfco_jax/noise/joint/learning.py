"""Learn the parts of the `joint` noise model from a batch, and draw variants where it is unsure.

Each part is learnt given those before it:

1. C_s of each replicated source, from its residuals, and each curve's factor φ (`run_noise`).
2. C_s of each single run, from its gap to a replicated source. In a pool with one grid, also the
   families that share phases, and their ω (`single_run`).
3. b̂_s and B_s of each biased source, from its gap to a reference (`bias`):

       gap = ȳ_s − (ȳ_ref − b̂_ref),      of covariance C_s / n_s + C_ref / n_ref.

   That is a rise, unless a free bias contradicts it. Step 2 will then have taken some of the bias
   for noise, so steps 2 and 3 are taken again with it removed. A source that overlaps no reference
   takes the free bias that other curves have shown, if there is one.
4. Each family's pattern p̂ and its error E (`single_run`).

Variants
--------
Few runs leave the noise unsure, so the posterior of the curve averages over draws of it. These
*variants* come in pairs, the first of which is the best estimate. Pair k has two changes.

1. The parameters of each C_s are drawn from the normal approximation to their posterior.
2. The mean of each replicated source is moved up by δ_k(u) in one of the pair, and down by as
   much in the other. That widens the posterior, and leaves its mean where it was.

The second allows for what the parameters miss. Let c(u) be the model's variance of one run, and
s²(u) the plain variance of the n runs near u, with ν = n − 1 degrees of freedom. For M curves
that learn together, the model is taken to be worth ν₀ = 2·M values there, and the two are
averaged:

    v = (ν₀·c + ν·s²) / (ν₀ + ν).

Let l(u) be the part of s² that the runs' levels explain, or all of it where runs are too short
to tell. That part has only M·ν degrees of freedom. The model already has a normal error of
variance c / n, and δ_k makes up the difference:

    δ_k² = max(0, t_k²·l + z_k²·max(0, v − l) − z_k²·c) / n,

where the t_k and z_k are evenly spaced quantiles of |t| and of a unit normal's size. So δ widens
the band where the runs scatter more than a smooth model can follow, as on a moving peak's flanks.

benchmarks/against_mean.py checks the constants.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import convolve1d
from scipy.special import ndtri, stdtrit

from dgpfco_jax.noise.batch import AlignedSource, Batch, CurveIndex, collapsed
from dgpfco_jax.noise.departures import fit_levels
from dgpfco_jax.noise.joint.bias import (
    Bias,
    ExactBias,
    FreeBias,
    comparable_points,
    contradicts,
    fit_free_bias,
    fit_rise,
    regressed,
)
from dgpfco_jax.noise.joint.run_noise import LEVEL, RunModel, curve_factors, fit_replicates
from dgpfco_jax.noise.joint.single_run import Members, Pattern, SingleRun, learn_single_run
from dgpfco_jax.noise.markov import BatchNoise, Estimate

# In a smaller pool, every curve has φ = 1.
_MIN_CURVES_FOR_FACTORS = 3
# Added to a gap's variance, which may otherwise be zero.
_JITTER = 1e-12

# The widest pair stands for the outer eighth of the errors, which a 95% interval rests on.
_PAIRS = 8
VARIANTS = 2 * _PAIRS
# A curve has variants if the log sd of a source's noise is less sure than this. A pool would store
# them for every curve, so it waits until they add about 1% to the variance.
_UNSURE_ALONE = 0.01
_UNSURE_IN_POOL = 0.08
# ν₀, for each curve that the model was learnt from.
_MODEL_WORTH = 2.0
# s² / c is averaged over neighbours with these weights, so that δ is smooth along x.
_NEIGHBOURS = np.array([1.0, 2.0, 3.0, 2.0, 1.0])

# A bias that some curves have shown, and that others can take.
ShownBias: TypeAlias = FreeBias | ExactBias


class LearntBiases(NamedTuple):
    """What a batch can tell other batches, and the user, of its biased sources.

    Attributes:
        shown: by name, the bias of a source that overlaps a reference in two or more pooled curves.
        unlearnt: the names of a source and a curve, wherever nothing is known of that bias.
    """

    shown: dict[str, ShownBias]
    unlearnt: list[tuple[str, str]]


class JointModel(NamedTuple):
    """The learnt parts of the `joint` noise model.

    Attributes:
        run_models: C_s, by name, for the sources whose noise was not given.
        biases: by name, for every source.
        patterns: by the source's name and a running number.
        factor: φ.
        shifts: in variants only: by name, what is added to a source's mean.
    """

    run_models: dict[str, RunModel]
    biases: dict[str, Bias]
    patterns: dict[tuple[str, int], Pattern]
    factor: Float[np.ndarray, " curve"]
    shifts: dict[str, Float[np.ndarray, "point curve"]]

    def take(self, index: CurveIndex) -> "JointModel":
        """The model of the curves at `index`."""
        return JointModel(
            {name: model.take(index) for name, model in self.run_models.items()},
            {name: bias.take(index) for name, bias in self.biases.items()},
            {key: p._replace(members=p.members[index]) for key, p in self.patterns.items()},
            self.factor[index],
            {name: values[:, index] for name, values in self.shifts.items()},
        )

    def pattern(self, name: str) -> Pattern | None:
        """The pattern in the first curve's run of a source, if it has one."""
        for (source, _), pattern in self.patterns.items():
            if source == name and pattern.members[0]:
                return pattern
        return None

    def mean_noise(self, batch: Batch, source: AlignedSource) -> BatchNoise:
        """C_s / n_s at every point, as if no run had gaps. A given noise is zero off its points."""
        if source.name not in self.run_models:
            return BatchNoise.white(collapsed(np.nan_to_num(source.variance, posinf=0.0)))
        runs = collapsed(source.runs[None])
        floor = BatchNoise.white(collapsed(source.floor))
        return self.run_models[source.name].noise(batch).times(runs**-0.5).plus(floor)


class _Reference(NamedTuple):
    """A source that a biased one could be compared with, and the gap between them."""

    name: str
    gap: Estimate
    touches: bool

    def merit(self) -> tuple[bool, float]:
        """A key for sorting references: first those that overlap, and then the more precise."""
        return not self.touches, float(np.mean(1.0 / self.gap.noise.variance))


def _learn_factors(
    batch: Batch, run_models: dict[str, RunModel], pool: bool
) -> Float[np.ndarray, " curve"]:
    """φ, from the replicated source with the most values."""
    replicated = batch.of_kind("replicated")
    large_pool = pool and len(batch.names) >= _MIN_CURVES_FOR_FACTORS
    # φ scales the combined noise, and so would scale a noise that the user gave.
    if not large_pool or not replicated or batch.of_kind("sd", "cov"):
        return np.ones(len(batch.names))
    largest = max(replicated, key=lambda source: source.counts.sum())
    return curve_factors(batch, largest, run_models[largest.name])


def _compare(
    batch: Batch, model: JointModel, source: AlignedSource, reference: AlignedSource, pool: bool
) -> _Reference:
    where, touches = comparable_points(batch, source, reference, pool)
    noise = model.mean_noise(batch, source).plus(model.mean_noise(batch, reference))
    noise = noise.plus_white(_JITTER).only(collapsed(where))
    gap = source.full_mean - reference.mean + model.biases[reference.name].offset
    return _Reference(reference.name, Estimate(np.where(where, gap, 0.0), noise), touches)


def _free_in_each(batch: Batch, source: AlignedSource, gap: Estimate, rise: Bias) -> Bias:
    """The biases of curves outside a pool: each one's rise, or a free bias if the data need it."""
    spans, columns = batch.span(source, False), []
    for index in np.arange(len(batch.names))[:, None]:
        one, bias, its_gap = batch.take(index), rise.take(index), gap.take(index)
        if its_gap.seen.any():
            free = fit_free_bias(one, its_gap, spans[:, index[0]], np.ones(1)).on(one)
            bias = free if contradicts(free, bias, its_gap) else bias
        columns.append(bias)
    return Bias(*map(np.hstack, zip(*columns, strict=True)))


def _add_biases(
    batch: Batch,
    model: JointModel,
    families: dict[str, list[Members]],
    known: Mapping[str, ShownBias],
    pool: bool,
) -> tuple[LearntBiases, list[str]]:
    """Compare each biased source with the best one that is unbiased or already corrected.

    Those that reach the highest x go first: so low-resolution runs are corrected by the
    high-resolution run, and theory by them. The names returned are those whose bias is no rise.
    """
    learnt, freed = LearntBiases({}, []), []
    trusted = [source for source in batch.sources if not source.biased]
    biased = [source for source in batch.sources if source.biased]
    for source in sorted(biased, key=lambda source: -batch.span(source, pool=True)[1, 0]):
        name, span = source.name, batch.span(source, pool)
        options = [_compare(batch, model, source, other, pool) for other in trusted]
        reference = max(options, key=_Reference.merit, default=None)
        trusted.append(source)
        if name in known:
            model.biases[name] = known[name].on(batch)
            freed.append(name)
            continue
        if reference is None:
            learnt.unlearnt.extend((name, curve) for curve in batch.names)
            continue
        gap = reference.gap
        # A family has one error between its members, so together they count as one curve.
        worth = np.ones(len(batch.names))
        for members in families.get(reference.name, []) + families.get(name, []):
            worth[members] = 1.0 / members.sum()
        rise = bias = fit_rise(gap, batch.position(span), reference.touches, worth, pool)
        if not reference.touches and pool:
            free = fit_free_bias(batch, gap, span[:, 0], worth)
            if contradicts(free.on(batch), rise, gap):
                bias = free.on(batch)
            if free.curves > 1:
                exact = {name, reference.name} <= {one.name for one in batch.of_kind("exact")}
                learnt.shown[name] = regressed(batch, source, gap, free) if exact else free
        elif not reference.touches:
            bias = _free_in_each(batch, source, gap, rise)
        if not np.array_equal(bias.offset, rise.offset):
            freed.append(name)
        model.biases[name] = bias
        unlearnt = ~gap.seen.any(axis=0) & ~bias.offset.any(axis=0)
        learnt.unlearnt.extend((name, batch.names[i]) for i in np.flatnonzero(unlearnt))
    return learnt, freed


def _learn_pattern(batch: Batch, model: JointModel, single: SingleRun, members: Members) -> Pattern:
    """Estimate a family's pattern. Its members have one noise model, so the first one's is used."""
    first = members.argmax(keepdims=True)
    its_batch, its_model = batch.take(first), model.take(first)
    return single.pattern(
        members,
        run=its_model.mean_noise(its_batch, single.source.take(first)),
        partner_mean=its_model.mean_noise(its_batch, single.partner.take(first)),
        partner_bias=its_model.biases[single.partner.name].on_average(),
    )


def learn_joint_model(
    batch: Batch, pool: bool, known: Mapping[str, ShownBias]
) -> tuple[JointModel, LearntBiases]:
    """Take the four steps. `known` has the biases, by name, that are to come from other curves."""
    replicated = {
        source.name: fit_replicates(batch, source, pool) for source in batch.of_kind("replicated")
    }
    factor = _learn_factors(batch, replicated, pool)

    removed: dict[str, np.ndarray] = {}
    for _ in range(2):
        singles = [
            learn_single_run(batch, source, replicated, removed, pool)
            for source in batch.of_kind("single")
        ]
        run_models = replicated | {single.source.name: single.run_model for single in singles}
        unbiased = {source.name: Bias.none(batch.x.shape) for source in batch.sources}
        model = JointModel(run_models, unbiased, {}, factor, {})
        families = {single.source.name: single.families for single in singles}
        learnt, freed = _add_biases(batch, model, families, known, pool)
        if not (singles and freed):
            break
        removed = {name: model.biases[name].offset for name in freed}

    for single in singles:
        # A pattern cannot be told from the run's own bias, and needs the same points in all curves.
        same_points = single.source.seen.shape[1] == 1
        if same_points and not single.source.biased:
            for members in single.families:
                key = single.source.name, len(model.patterns)
                model.patterns[key] = _learn_pattern(batch, model, single, members)
    return model, learnt


def unsure_curves(batch: Batch, model: JointModel, pooled: int) -> Int[np.ndarray, " unsure"]:
    """The curves that need variants, where `pooled` curves learn together."""
    doubt = np.zeros(len(batch.names))
    for run_model in model.run_models.values():
        # The posterior sd of LEVEL is the relative error of the noise's sd.
        doubt = np.maximum(doubt, np.linalg.norm(run_model.cov_root[:, LEVEL], axis=-1))
    return np.flatnonzero(doubt > (_UNSURE_IN_POOL if pooled > 1 else _UNSURE_ALONE))


def _plain_over_model(
    source: AlignedSource, variance: Float[np.ndarray, "point curve"]
) -> tuple[Float[np.ndarray, "point curve"], Float[np.ndarray, "point curve"]]:
    """s² / c and ν, each averaged over neighbours. Both are zero away from the replicates."""

    def near(values: np.ndarray) -> np.ndarray:
        return convolve1d(1.0 * values, _NEIGHBOURS, axis=0, mode="constant")

    freedom = near(np.maximum(source.counts - 1, 0))
    ratio = near(source.squares() / variance) / np.maximum(freedom, 1.0)
    return ratio, freedom / np.maximum(near(source.counts > 0), 1.0)


def _level_variance(
    source: AlignedSource, plain: Float[np.ndarray, "point curve"]
) -> Float[np.ndarray, "point curve"]:
    """l, given s². Each curve is repeated `VARIANTS` − 1 times in a row."""
    variance = plain.copy()
    for first in range(0, len(source.values), VARIANTS - 1):
        if (found := fit_levels(source.values[first])) is not None:
            of_one_run = np.sum(found.of_runs**2, axis=0) / found.error.freedom
            variance[:, first : first + VARIANTS - 1] = of_one_run[:, None]
    return variance


def _shift(
    batch: Batch, model: JointModel, source: AlignedSource, pooled: int, pair: np.ndarray
) -> Float[np.ndarray, "point curve"]:
    """δ of each curve, in the pair that it stands for."""
    noise = model.run_models[source.name].noise(batch).broadcast(batch.x.shape)
    modelled = noise.variance * model.factor**2  # c
    ratio, freedom = _plain_over_model(source, modelled)
    worth = _MODEL_WORTH * pooled  # ν₀
    averaged = modelled * (worth + freedom * ratio) / (worth + freedom)  # v
    level = _level_variance(source, modelled * ratio)  # l
    probability = 0.5 + 0.5 * (pair + 0.5) / _PAIRS
    student = stdtrit(pooled * np.maximum(freedom, 1.0), probability)
    normal = ndtri(probability)
    wanted = student**2 * level + normal**2 * np.maximum(averaged - level, 0.0)
    lacking = np.maximum(wanted - normal**2 * modelled, 0.0) * (pair > 0)
    return np.sqrt(lacking / np.maximum(source.counts, 1))


def drawn(batch: Batch, model: JointModel, pooled: int) -> JointModel:
    """The model of each variant but the first, which is the best estimate.

    Args:
        batch, model: with each curve `VARIANTS` − 1 times running, once for each such variant.
        pooled: M.
    """
    variant = np.resize(np.arange(1, VARIANTS), len(batch.names))
    pair, sign = variant // 2, (-1.0) ** variant
    # The normals are fixed, so that the noise depends on the data alone.
    random, draws = np.random.default_rng(0), _PAIRS - 1
    run_models = {}
    for name, fitted in model.run_models.items():
        normal = random.standard_normal((draws, fitted.cov_root.shape[-1]))
        # With the best estimate as a first row of zeros, each column has mean 0 and variance 1.
        normal = (normal - normal.mean(axis=0)) / normal.std(axis=0) * np.sqrt(_PAIRS / draws)
        moves = np.einsum("cij,cj->ci", fitted.cov_root, np.pad(normal, ((1, 0), (0, 0)))[pair])
        run_models[name] = fitted._replace(params=fitted.params + moves)
    shifts = {
        source.name: sign * _shift(batch, model, source, pooled, pair)
        for source in batch.of_kind("replicated")
    }
    return model._replace(run_models=run_models, shifts=shifts)
