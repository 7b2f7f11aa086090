"""From observations to fitted curves."""

from collections.abc import Callable, Mapping

import numpy as np

from dgpfco_jax.gp import DenseNoise
from dgpfco_jax.noise.standardised import StandardisedCurve
from dgpfco_jax.posterior import conditional
from dgpfco_jax.posterior.curve import CurveFit, blank_sites, problems
from dgpfco_jax.sampling import runner
from dgpfco_jax.sampling.programs import Problem, Shape
from dgpfco_jax.sampling.runner import Sampler
from dgpfco_jax.sampling.schedule import Chains


def shapes(observations: Mapping[str, StandardisedCurve]) -> dict[str, Shape]:
    """The shape each curve is padded to. Curves share one unless their sizes differ severalfold."""
    kinds: dict[tuple[bool, int], list[str]] = {}
    longest = max(seen.y.shape[1] for seen in observations.values())
    for name, seen in observations.items():
        ratio = int(np.log(max(longest, 256) / max(seen.y.shape[1], 128)) / np.log(4.0))
        kinds.setdefault((isinstance(seen.noises[0], DenseNoise), ratio), []).append(name)
    found: dict[str, Shape] = {}
    for names in kinds.values():
        found |= dict.fromkeys(
            names, Shape.holding([n for name in names for n in observations[name].noises])
        )
    return found


def fit_curves(
    observations: Mapping[str, StandardisedCurve],
    shape: Shape,
    sampler: Sampler,
    finish: Callable[[str, CurveFit], None],
    *,
    dense: bool = False,
    chunk_size: int | None = None,
) -> None:
    """Fit curves of one shape, and hand each to `finish` as soon as it is done."""

    def problem(name: str) -> Problem:
        padded = shape.pad(problems(observations[name])[0])
        return padded._replace(noise=DenseNoise(padded.noise.to_dense())) if dense else padded

    def summarise(name: str, chains: Chains | str) -> None:
        if not isinstance(chains, str):
            fit = CurveFit.sampled(observations[name], sampler.model, chains, shape)
            if np.isfinite(fit.summary).all():
                return finish(name, fit)
        why = chains if isinstance(chains, str) else "its posterior is not finite"
        return finish(name, CurveFit.failed(observations[name], sampler.model, sampler.budget, why))

    def warm() -> None:
        one = {name: value[:1] for name, value in blank_sites(sampler.model).items()}
        conditional.moments(
            sampler.model, one, [shape.pad(problems(next(iter(observations.values())))[0])]
        )

    runner.run(sampler, list(observations), problem, summarise, chunk_size=chunk_size, warm=warm)
