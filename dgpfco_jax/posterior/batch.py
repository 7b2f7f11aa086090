"""From standardised curves to fitted curves."""

from collections.abc import Callable, Mapping

import numpy as np

from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.posterior.curve import CurveFit, blank_sites, problems
from dgpfco_jax.sampling import runner
from dgpfco_jax.sampling.programs import Problem, Shape
from dgpfco_jax.sampling.runner import Sampler
from dgpfco_jax.sampling.schedule import KeptDraws

# Curves are padded together while their lengths lie within one power of `_LENGTH_RATIO` below the
# longest. All that are shorter than `_SHORT` count as that long, since padding them costs little.
_LENGTH_RATIO = 4.0
_SHORT = 128
# Up to this many points in all, compiling outweighs sampling. So the shape is rounded up to one
# that other fits share.
_LITTLE_WORK = 2000


def shapes(curves: Mapping[str, StandardisedCurve]) -> dict[str, Shape]:
    """The shape each curve is padded to. Curves share one unless their sizes differ severalfold."""
    lengths = {name: max(curve.y.shape[1], _SHORT) for name, curve in curves.items()}
    longest = max([2 * _SHORT, *lengths.values()])
    groups: dict[tuple[bool, int], list[str]] = {}
    for name, curve in curves.items():
        is_dense = isinstance(curve.noises[0], DenseNoise)
        length_class = int(np.log(longest / lengths[name]) / np.log(_LENGTH_RATIO))
        groups.setdefault((is_dense, length_class), []).append(name)
    shape_of: dict[str, Shape] = {}
    for names in groups.values():
        shape = Shape.holding([noise for name in names for noise in curves[name].noises])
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

    def padded_problem(name: str) -> Problem:
        best_estimate = problems(curves[name])[0]
        return shape.pad(best_estimate)

    def problem_to_sample(name: str) -> Problem:
        padded = padded_problem(name)
        return padded._replace(noise=DenseNoise(padded.noise.to_dense())) if dense else padded

    def failed(name: str, why: str) -> CurveFit:
        return CurveFit.failed(curves[name], sampler.model, sampler.budget, why)

    def summarise(name: str, outcome: KeptDraws | str) -> None:
        if isinstance(outcome, str):
            fit = failed(name, outcome)
        else:
            fit = CurveFit.sampled(curves[name], sampler.model, outcome, shape)
            if not np.isfinite(fit.summary).all():
                fit = failed(name, "its posterior is not finite")
        finish(name, fit)

    def warm() -> None:
        one_draw = {name: value[:1] for name, value in blank_sites(sampler.model).items()}
        conditional.moments(sampler.model, one_draw, [padded_problem(names[0])])

    names = list(curves)
    runner.run(sampler, names, problem_to_sample, summarise, chunk_size=chunk_size, warm=warm)
