"""A quicker problem, in which the emulator's covariance is frozen at its average over some points.

For a spectrum, that covariance costs ten times as much as the mean, and changes little over a
narrow posterior. The quicker problem is used only where its likelihood is shown to be the same.
"""

from collections.abc import Sequence

import numpy as np

from dgpfco_jax.calibration.model import InverseProblem
from dgpfco_jax.calibration.target import Values

# The covariance is an average over so many points.
_AVERAGED = 16
# Two log likelihoods agree if their difference has a smaller sd than this over the posterior. No
# parameter's mean then moves by more than this share of its sd.
_AGREEMENT = 0.1
_MOST_POINTS = 500


def frozen_at(problem: InverseProblem, points: Sequence[Values]) -> InverseProblem | None:
    """The quicker problem, if its emulator has one."""
    simulator, target = problem.simulator, problem.simulator.target.without_errors()
    if target is None or simulator.experiments is not None or problem.observed.size > _MOST_POINTS:
        return None
    alone = simulator._replace(discrepancy=None)
    each = [alone.predicted(values, np) for values in points[:_AVERAGED]]
    errors = np.vstack([one.sds[:, None] * one.modes for one in each]) / np.sqrt(len(each))
    quick = problem._replace(simulator=simulator._replace(target=target))
    if (known := problem.covariance) is None:
        return quick._replace(noise=problem.noise.plus(errors))
    return quick._replace(
        covariance=errors.T @ errors + (np.diag(known) if known.ndim == 1 else known)
    )


def _log_likelihood(problem: InverseProblem, values: Values) -> float:
    (curve, sds, modes), noise = (
        problem.simulator.predicted(values, np),
        problem.noise_at(values, np),
    )
    white, residual = noise.whitened(sds[:, None] * modes), noise.whitened(problem.observed - curve)
    cov = np.eye(curve.size) + white.T @ white
    diagonal = noise.whiten if noise.whiten.ndim == 1 else noise.whiten.diagonal()
    squares = residual @ np.linalg.solve(cov, residual) + np.linalg.slogdet(cov)[1]
    return float(np.log(diagonal).sum() - 0.5 * squares)


def agrees(problem: InverseProblem, quick: InverseProblem, draws: Sequence[Values]) -> bool:
    """Whether two problems have the same posterior, judged by rough draws of it."""
    gaps = [_log_likelihood(problem, one) - _log_likelihood(quick, one) for one in draws]
    return bool(np.std(gaps) < _AGREEMENT)
