"""From standardised curves to fitted curves."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from dgpfco_jax._base.types import Arrays
from dgpfco_jax.gp import DenseNoise, LinearSolver
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.posterior.curve import WARP_DRAWS, CurveFit, blank_sites, problems
from dgpfco_jax.sampling import runner
from dgpfco_jax.sampling.pace import Pace
from dgpfco_jax.sampling.programs import Problem, Shape
from dgpfco_jax.sampling.sampler import Sampler

# Curves are padded together while their lengths lie within one power of `_LENGTH_RATIO` below the
# longest. All that are shorter than `_SHORT` count as that long, since padding them costs little.
_LENGTH_RATIO = 2.0
_SHORT = 64
# Up to this many points in all, compiling outweighs sampling. So the shape is rounded up to one
# that other fits share.
_LITTLE_WORK = 2000


def shapes(curves: Mapping[str, StandardisedCurve], solver: LinearSolver) -> dict[str, Shape]:
    """The shape each curve is padded to. Curves share one unless their sizes differ twofold."""
    lengths = {name: max(curve.y.shape[1], _SHORT) for name, curve in curves.items()}
    longest = max(lengths.values(), default=_SHORT)
    groups: dict[tuple[bool, int], list[str]] = {}
    for name, curve in curves.items():
        is_dense = isinstance(curve.noises[0], DenseNoise)
        length_class = int(np.log(longest / lengths[name]) / np.log(_LENGTH_RATIO))
        groups.setdefault((is_dense, length_class), []).append(name)
    shape_of: dict[str, Shape] = {}
    for names in groups.values():
        shape = Shape.holding([noise for name in names for noise in curves[name].noises], solver)
        if len(names) * shape.size <= _LITTLE_WORK:
            shape = shape.rounded()
        shape_of |= dict.fromkeys(names, shape)
    return shape_of


def fit_curves(
    curves: Mapping[str, StandardisedCurve],
    shape: Shape,
    sampler: Sampler,
    finish: Callable[[str, CurveFit], None],
    *,
    dense: bool = False,
    chunk_size: int | None = None,
) -> None:
    """Fit curves of one shape, and hand each to `finish` as soon as it is done."""
    names, model = list(curves), sampler.model
    # The dense solver is for the sampling alone, and sets how many curves fit in memory there.
    sampled_shape = shape._replace(band=None) if dense else shape
    pace = Pace.of(sampled_shape, len(names), sampler, chunk_size)
    turns = math.lcm(*(len(curve.noises) for curve in curves.values()))
    at_once = shape.curves_at_once(WARP_DRAWS, pace.slots, turns) if pace.is_batched else 1

    def problem_to_sample(name: str) -> Problem:
        best = shape.pad(problems(curves[name])[0])
        return best._replace(noise=DenseNoise(best.noise.to_dense())) if dense else best

    def moments(sites: Mapping[str, Arrays]) -> list[conditional.Moments]:
        each = [(sites[name], [shape.pad(p) for p in problems(curves[name])]) for name in sites]
        if pace.is_batched:
            return conditional.moments_of_many(model, each, turns, at_once)
        return [conditional.moments(model, *curve) for curve in each]

    def fail(name: str, why: str) -> None:
        finish(name, CurveFit.failed(curves[name], model, sampler.budget, why))

    def summarise(outcomes: runner.Outcomes) -> None:
        sampled = []
        for name, outcome in outcomes.items():
            if isinstance(outcome, str):
                fail(name, outcome)
            else:
                sampled.append((name, CurveFit.sampled(curves[name], model, outcome)))
        for first in range(0, len(sampled), at_once):
            some = dict(sampled[first : first + at_once])
            found = moments({name: fit.sites for name, fit in some.items()})
            for name, own in zip(some, found, strict=True):
                fit = some[name].summarised(own)
                if np.isfinite(fit.summary).all():
                    finish(name, fit)
                else:
                    fail(name, "its posterior is not finite")

    job = runner.Job(sampler, pace, names, problem_to_sample)
    runner.run(job, summarise, warm=lambda: moments({names[0]: blank_sites(model)}))
